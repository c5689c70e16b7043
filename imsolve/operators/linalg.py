"""The inner product; and ‖√weights A √metric‖² from the action of A alone, estimated or bounded."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from torch import Tensor

from ..base.arguments import Array, ArrayMaps
from .arguments import in_double, number_type
from .calling import LinearMap
from .large import is_large, pieces
from .scalars import Scalar

_LEAST_STEPS = 4  # For an estimate: a lone large eigenvalue hides behind a flat bulk at first.
_ROUNDING = 1e-6  # A bound that is exact in theory must hold in float32 too.
_MOST_STEPS = 300
_FAILURE_PROBABILITY = 1e-3  # Lanczos's upper bound fails for at most this share of random starts.
#: A positive semi-definite matrix on the measurements: its diagonal, or a function that applies it.
Weights = Tensor | Callable[[Tensor], Tensor] | None


class Bracket(NamedTuple):
    """lower ≤ the largest eigenvalue ≤ upper."""

    lower: float
    upper: float


def dot(a: Tensor, b: Tensor) -> float:
    """Return Re Σ conj(aᵢ) bᵢ: the one inner product, for real and complex arrays."""
    return float(inner(a, b))


def inner(a: Tensor, b: Tensor) -> Scalar:
    """Return `dot` without reading it from the device."""
    if a.is_complex() or b.is_complex():
        a, b = (torch.view_as_real(part.to(number_type(a.dtype, True)).resolve_conj()) for part in (a, b))
    a, b = a.detach().reshape(-1), b.detach().reshape(-1)
    if not a.is_cpu:
        return sum(torch.dot(in_double(a[piece]), in_double(b[piece])) for piece in pieces(a.shape))
    if is_large(a.shape):  # A float32 sum of so many loses digits.
        return math.fsum(dot(a[piece], b[piece]) for piece in pieces(a.shape))
    product = float(torch.dot(a, b))
    if 1e-30 < abs(product) < math.inf or a.dtype == torch.float64:
        return product
    return float(torch.dot(in_double(a), in_double(b)))  # The products may have left float32's range.


def squared_norm(
    operator: LinearMap,
    tolerance: float,
    weights: Weights = None,
    metric: Tensor | None = None,
    like: Tensor | None = None,
) -> float:
    """Estimate ‖A‖² from below, until Lanczos's relative residual is under `tolerance`.

    The result is no upper bound.
    """
    like = torch.empty(0, dtype=operator.precision, device=operator.device) if like is None else like.real
    for step, (bracket, residual) in enumerate(
        _lanczos(operator, weights, metric, like, bounds=False), start=1
    ):
        if step >= _LEAST_STEPS and residual <= tolerance * bracket.lower:
            break
    return bracket.lower


def lanczos_brackets(
    operator: LinearMap, weights: Weights, metric: Tensor | None, like: Tensor
) -> Iterator[Bracket]:
    """Yield ever closer bounds on the squared norm of any operator, in the precision of `like`."""
    return (bracket for bracket, _ in _lanczos(operator, weights, metric, like))


@torch.no_grad()
def perron_brackets(
    operator: LinearMap, weights: Any, metric: Any, start: Any, on_arrays: ArrayMaps | None = None
) -> Iterator[Bracket]:
    """Yield ever closer bounds for an operator with no negative entry, by power iteration on M =
    A·metric·Aᵀ·weights.

    No eigenvalue of M exceeds maxᵢ (Mv)ᵢ / vᵢ, for any v > 0 (Collatz and Wielandt). From v = A1 that is
    within 15% after one step, for projectors and blurs. It ends once a step gains nothing. A small block is
    quicker `on_arrays`.
    """
    forward, adjoint, product = cast(
        Any, (*on_arrays, _array_dot) if on_arrays else (operator, operator.adjoint, dot)
    )
    if on_arrays:
        weights, metric, start = (
            None if part is None else part[None].numpy(force=True) for part in (weights, metric, start)
        )
    vector, upper = abs(start), math.inf
    for _ in range(_MOST_STEPS):
        vector = (vector / (float(vector.max()) or 1.0)).clip(min=1e-3)
        weighted = _times(weights, vector)
        image = forward(_times(metric, adjoint(weighted)))
        image = image if weights is None else image * (weights > 0)
        ratio = finite_product(float((image / vector).max())) * (1 + _ROUNDING)
        yield Bracket(product(weighted, image) / (product(weighted, vector) or 1.0), min(ratio, upper))
        if ratio > 0.995 * upper:
            return
        vector, upper = image, ratio


def _array_dot(a: Array, b: Array) -> float:
    return float(np.multiply(a, b, dtype=np.float64).sum())


def upper_bound(brackets: Iterator[Bracket], tolerance: float, floor: float = 0.0) -> Bracket:
    """Return the first bracket whose upper end is within `tolerance` of its lower end, or of `floor`."""
    for bracket in brackets:
        if bracket.upper <= (1 + tolerance) * max(bracket.lower, floor):
            break
    return bracket


@torch.no_grad()
def _lanczos(
    operator: LinearMap, weights: Weights, metric: Tensor | None, like: Tensor, bounds: bool = True
) -> Iterator[tuple[Bracket, float]]:
    """Yield, after each step, a bracket of the top eigenvalue and the residual of its lower end.

    The basis is not kept: its loss of orthogonality repeats eigenvalues, but does not move the top one.
    """
    # The mean helps imaging operators, whose top eigenvector is smooth; the noise serves all others.
    noise = torch.randn(operator.in_shape, generator=torch.Generator().manual_seed(0), dtype=torch.float32)
    if operator.is_complex[0]:
        noise = torch.complex(
            noise, torch.randn(noise.shape, dtype=noise.dtype, generator=torch.Generator().manual_seed(1))
        )
    vector, roots = (
        (noise + 2).to(like.device, number_type(like.dtype, noise.is_complex())),
        None if metric is None else metric.sqrt(),
    )
    length = math.sqrt(dot(vector, vector))
    vector /= length
    # The start's component along any unit vector is smaller than this only with that probability.
    log_component = math.log(_FAILURE_PROBABILITY * math.sqrt(math.pi / 2) / length)
    previous, coupling, scale, log_couplings = torch.zeros_like(vector), 0.0, 0.0, 0.0
    rounding = 1 + 100 * torch.finfo(like.dtype).eps
    tridiagonal = np.zeros((_MOST_STEPS + 1, _MOST_STEPS + 1))
    for step in range(_MOST_STEPS):
        image = _times(roots, operator.adjoint(_times(weights, operator(_times(roots, vector)))))
        scale = scale or float(image.abs().max()) or 1.0  # Keeps the squares within float32's range.
        image = image / scale
        tridiagonal[step, step] = diagonal = dot(image, vector)
        image.sub_(vector, alpha=diagonal).sub_(previous, alpha=coupling)
        tridiagonal[step + 1, step] = coupling = finite_product(math.sqrt(dot(image, image)))
        values, vectors = np.linalg.eigh(tridiagonal[: step + 1, : step + 1])
        top = np.abs(values).argmax()  # It is negative only under a wrong adjoint.
        lower, residual = abs(float(values[top])), coupling * abs(float(vectors[-1, top]))
        if coupling <= 1e-6 * lower:  # An invariant subspace: the values are exact, but for rounding.
            yield Bracket(lower * scale, (lower * rounding + coupling) * scale), 0.0
            return
        log_couplings += math.log(coupling)
        excess = _excess(np.abs(values[top] - values), log_couplings - log_component) if bounds else math.inf
        yield Bracket(lower * scale, (lower * rounding + excess) * scale), residual * scale
        previous, vector = vector, image.div_(coupling)


def _times(factors: Weights, values: Tensor) -> Tensor:
    return values if factors is None else factors(values) if callable(factors) else factors * values


def _excess(distances: Array, log_limit: float) -> float:
    """Return the e with Π (distancesⱼ + e) = exp(log_limit): how far λ can lie above the top Ritz value.

    The next Lanczos vector is p(M)v with p(t) = Π (t − θⱼ) / Π βⱼ, and has length one. So p(λ) |⟨u, v⟩| ≤ 1
    for the top eigenpair (λ, u) (Hochstenbach, 2013).
    """
    log_excess = log_limit / len(distances)
    for _ in range(8):  # The sum is convex in log e, so Newton's method stays above the root.
        sums = distances + math.exp(log_excess)
        log_excess -= (np.log(sums).sum() - log_limit) / (math.exp(log_excess) / sums).sum()
        log_excess = max(log_excess, -40.0)
    return math.exp(log_excess)


def finite_product(number: float) -> float:
    """Return a number that was computed from an operator's product, unless it is NaN or infinite."""
    if not math.isfinite(number):
        raise ValueError(
            "the operator returned NaN or infinity for a finite input; check its entries, and that their "
            "squares, times `weights`, fit its precision"
        )
    return number
