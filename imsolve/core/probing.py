"""Learn from an operator's products alone which dual steps would suit it."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from ..base.arguments import Array, Shape
from ..operators import Operator
from ..operators.arguments import number_type, squared_modulus
from ..operators.linalg import dot, finite_product

SURVEY_PASSES = 5
PROBES = 6
#: A probe applies AAᴴ to one array of noise, and A to another.
PASSES_PER_PROBE = 1.5
_WINDOWS = (3, 9, 27, math.inf)  # Rows over which the probes' energies may be averaged, along each axis.


class Spectrum(NamedTuple):
    """The two largest eigenvalues of B Bᴴ, estimated from below, and the first one's vector."""

    first: float
    second: float
    vector: Tensor
    #: The number of rows that hold the vector, over the number that are not zero.
    spread: float


class Probe:
    """B = √steps · A · √metric, as a black box. `like` gives the precision and the device."""

    def __init__(self, operator: Operator, steps: Tensor | None, metric: Tensor | None, like: Tensor) -> None:
        self._operator = operator
        self._left = 1.0 if steps is None else steps.sqrt()
        self._metric = 1.0 if metric is None else metric
        self._like = like.real
        self._random = torch.Generator().manual_seed(0)

    def _noise(self, shape: Shape, is_complex: bool) -> Tensor:
        noise = torch.randn(shape, generator=self._random, dtype=number_type(torch.float32, is_complex))
        return noise.to(self._like.device, number_type(self._like.dtype, is_complex))

    def _response(self, mean: float = 0.0) -> Tensor:
        noise = self._noise(self._operator.in_shape, self._operator.is_complex[0])
        return self._left * self._operator(self._metric**0.5 * (noise + mean))

    def _gram(self, y: Tensor) -> Tensor:
        return self._left * self._operator(self._metric * self._operator.adjoint(self._left * y))

    @torch.no_grad()
    def spectrum(self) -> Spectrum:
        """Take a few Lanczos steps, with the basis kept orthogonal so that no eigenvalue appears twice."""
        plain = self._response()
        basis, images = [_unit(plain + self._response(mean=2.0))], []
        for _ in range(SURVEY_PASSES):
            images.append(rest := self._gram(basis[-1]))
            size = finite_product(_length(rest))
            for vector in basis * 2:
                rest = rest - _product(vector, rest) * vector
            if len(images) == SURVEY_PASSES or _length(rest) <= 1e-5 * size:
                break
            basis.append(_unit(rest))
        values, vectors = np.linalg.eigh([[dot(vector, image) for image in images] for vector in basis])
        top = _unit(torch.tensordot(torch.as_tensor(vectors[:, -1]).to(plain), torch.stack(images), 1))
        rows = max(int(torch.count_nonzero(plain)), 1)
        # Where the steps end early, one eigenvalue may stand for many, as it does for a mask.
        second = values[-2] if len(values) > 1 else values[-1]
        return Spectrum(float(values[-1]), float(second), top, _rows_holding(top) / rows)

    @torch.no_grad()
    def heaviest_row(self) -> int:
        """Return the row, as partitions count them, that responds most to noise."""
        return int(squared_modulus(self._response()).reshape(self._operator.row_count, -1).sum(1).argmax())

    @torch.no_grad()
    def energies(self) -> tuple[Array, Array]:
        """Return one sample each of ‖bᵢ‖² and Σⱼ |⟨bᵢ, bⱼ⟩|², for every row bᵢ."""
        # Noise of modulus one adds no scatter to a row's product with itself, which is most of a heavy row's.
        noise = self._noise(self._operator.out_shape, self._operator.is_complex[1]).sgn()
        own, shared = (values.abs().numpy(force=True) for values in (self._response(), self._gram(noise)))
        return np.square(own, dtype=float), np.square(shared, dtype=float)


def typical_eigenvalue(own: Array, shared: Array) -> float:
    """Return the geometric mean of Σⱼ |⟨bᵢ, bⱼ⟩|² / ‖bᵢ‖², in which the noise of one probe cancels."""
    is_used = (own > 1e-12 * own.max()) & (shared > 0)
    return float(np.exp(np.mean(np.log(shared[is_used] / own[is_used])))) if is_used.any() else 0.0


def row_steps(samples: list[tuple[Array, Array]]) -> Array:
    """Return a step for each row, scaled so that most rows have one under one.

    With sᵢ = Σⱼ |⟨bᵢ, bⱼ⟩|², the steps ‖bᵢ‖² / sᵢ make M B Bᴴ nearest to the identity (Ong, Uecker and
    Lustig, 2020). A few probes show sᵢ well but ‖bᵢ‖² poorly, so that is fitted as a power of sᵢ over all
    rows. The power is 0 for rows of one length that crowd together, and ½ for rows that differ in length.
    """
    own, shared = (np.stack(energies) for energies in zip(*samples, strict=True))
    is_used = (own.mean(0) > 1e-12 * own.max()) & (shared.mean(0) > 0)
    halves = np.maximum([shared[::2].mean(0), shared[1::2].mean(0)], 0.01 * shared.mean(0))
    halves = _denoised(halves, is_used)[:, is_used]
    # Two halves of the probes share no noise, so their covariance is the true variance.
    covariances = np.cov(np.log([own.mean(0)[is_used], *halves]), bias=True)
    power = np.clip(covariances[0, 1:].mean() / max(covariances[1, 2], 1e-30), 0, 0.5)
    steps = halves.mean(0) ** (power - 1)
    result = np.ones(is_used.shape)
    result[is_used] = np.minimum(steps / np.quantile(steps, 0.8), 1)
    return result


def _denoised(halves: Array, is_used: Array) -> Array:
    """Average each half of the probes over those neighbouring rows that help it to predict the other half."""

    def error(estimate: Array) -> float:
        return float(np.mean(np.log(estimate[:, is_used] / halves[::-1, is_used]) ** 2))

    estimate = halves
    for axis in range(1, halves.ndim):
        estimate = min([estimate, *(_averaged(estimate, axis, window) for window in _WINDOWS)], key=error)
    return estimate


def _averaged(values: Array, axis: int, window: float) -> Array:
    if window >= values.shape[axis]:
        return np.broadcast_to(values.mean(axis, keepdims=True), values.shape)
    return scipy.ndimage.correlate1d(values, np.full(int(window), 1 / window), axis)


def _product(vector: Tensor, values: Tensor) -> Tensor:
    return (vector.conj() * values).sum()


def _length(values: Tensor) -> float:
    return math.sqrt(dot(values, values))


def _unit(values: Tensor) -> Tensor:
    return values / (_length(values) or 1.0)


def _rows_holding(values: Tensor) -> float:
    """Return the participation number (Σ|v|²)² / Σ|v|⁴."""
    shares = squared_modulus(_unit(values))
    return 1 / (dot(shares, shares) or 1.0)
