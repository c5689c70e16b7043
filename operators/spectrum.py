"""The largest eigenvalue of a positive semi-definite map, from its action alone."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    from .base import Operator

# A lone large eigenvalue hides behind a flat bulk for the first few steps.
_LEAST_STEPS = 4
_MOST_STEPS = 300


class Eigenvalue(NamedTuple):
    value: float  # Never above the true one.
    residual: float  # An eigenvalue lies within this of `value`.

    @property
    def bound(self) -> float:
        """A value that a step size can rest on."""
        return self.value + self.residual


def dot(a: Tensor, b: Tensor) -> float:
    return float(torch.dot(a.detach().reshape(-1), b.detach().reshape(-1)))


def squared_norm(
    operator: Operator, tolerance: float, weights: Tensor | None = None, like: Tensor | None = None
) -> Eigenvalue:
    """The largest eigenvalue of Aᵀ diag(weights) A, in the precision of `like` or else the operator's."""

    def normal(x: Tensor) -> Tensor:
        return operator.adjoint(operator(x) if weights is None else weights * operator(x))

    like = torch.empty(0, dtype=operator.dtype, device=operator.device) if like is None else like
    return largest_eigenvalue(normal, like.new_empty(operator.in_shape), tolerance)


@torch.no_grad()
def local_bound(operator: Operator, tolerance: float, like: Tensor) -> float:
    """An upper bound on ‖A‖² for A with no negative entry, until a step gains less than `tolerance`.

    No eigenvalue of M = AAᵀ exceeds the largest (Mv)ᵢ / vᵢ for any positive v (Collatz and Wielandt).
    For a blur that is close after two steps, where Lanczos needs a dozen on so flat a spectrum.
    """
    vector, bound = like.new_ones(operator.out_shape), math.inf
    while True:
        image = operator(operator.adjoint(vector))
        last, bound = bound, float((image / vector).max())
        if not 0 < bound < last * (1 - tolerance):
            return min(bound, last)
        vector = (image / image.max()).clamp(min=1e-3)


@torch.no_grad()
def largest_eigenvalue(apply: Callable[[Tensor], Tensor], like: Tensor, tolerance: float) -> Eigenvalue:
    """Lanczos iteration on arrays such as `like`, until the relative residual is below `tolerance`.

    The basis is not kept: its loss of orthogonality repeats eigenvalues, but does not move the top one.
    """
    # The mean helps imaging operators, whose top eigenvector is smooth; the noise serves all others.
    noise = torch.rand(like.shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32)
    vector = noise.to(like)
    vector /= vector.norm()
    previous, coupling, scale = torch.zeros_like(vector), 0.0, 0.0
    tridiagonal = np.zeros((_MOST_STEPS + 1, _MOST_STEPS + 1))
    for step in range(_MOST_STEPS):
        image = apply(vector)
        scale = scale or float(image.abs().max()) or 1.0  # Keeps the squares within float32's range.
        image = image / scale
        tridiagonal[step, step] = diagonal = dot(image, vector)
        image.sub_(vector, alpha=diagonal).sub_(previous, alpha=coupling)
        tridiagonal[step + 1, step] = coupling = math.sqrt(dot(image, image))
        if not math.isfinite(coupling):
            raise ValueError("the operator returned NaN or infinity for a finite input; check its entries")
        values, vectors = np.linalg.eigh(tridiagonal[: step + 1, : step + 1])
        top = np.abs(values).argmax()  # It is negative only under a wrong adjoint.
        value, residual = abs(float(values[top])), coupling * abs(float(vectors[-1, top]))
        if coupling <= 1e-6 * value or (step + 1 >= _LEAST_STEPS and residual <= tolerance * value):
            break
        previous, vector = vector, image.div_(coupling)
    return Eigenvalue(value * scale, residual * scale)
