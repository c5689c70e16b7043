"""A loss with its measurements and their weights: f(z) = Σ wᵢ φ(zᵢ; bᵢ)."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..base.notices import warn
from ..losses import Loss
from ..operators.arguments import (
    Values,
    as_tensor,
    as_values,
    in_double,
    require_finite,
    squared_modulus,
    wide_sum,
)
from ..operators.large import is_large, pieces
from ..operators.linalg import inner
from ..operators.scalars import Scalar, scalar

_LIKELY_RESIDUAL = 0.1  # The residual is taken to be about this share of b.


@dataclass(frozen=True, eq=False)
class Misfit:
    """`weights` has the shape of `b`, or is None for all ones. `typical_weight` is their geometric mean."""

    function: Loss
    b: Tensor
    weights: Tensor | None = None
    typical_weight: float = 1.0
    #: Of a dual step. Where φ has no curvature to set it, it is φ's slope over a likely residual.
    dual_unit: float = 1.0

    @staticmethod
    def of(function: Loss, b: Tensor, weights: Values | None) -> Misfit:
        """Check the caller's arguments, and return their misfit."""
        if b.is_complex() and not function.takes_complex:
            raise TypeError(f"the {function.name} loss cannot take complex values")
        scales = None if weights is None else _checked_weights(weights, b)
        if scales is not None and not (scales.min() > 0):
            b = torch.where(scales > 0, b, 0)
        require_finite(b, "b", "replace them, or give them zero `weights`")
        _check_range(b, scales)
        b, scales = function.prepare(b, scales)
        typical = 1.0 if scales is None else _geometric_mean(scales.detach())
        misfit = Misfit(function, b, scales, typical).restricted(lambda values: values)
        if misfit.usual_curvature is not None:
            return replace(
                misfit, dual_unit=float(misfit.usual_curvature.clamp(min=1e-30).log().mean().exp())
            )
        if function.can("curvature") or not function.can("prox_conjugate") or not (size := float(b.norm())):
            return misfit
        # After a long dual step from z = 0, the dual is a subgradient there.
        slopes = misfit.function.prox_conjugate(torch.zeros_like(b), 1e3 * math.sqrt(b.numel()) / size, b)
        return replace(misfit, dual_unit=float(slopes.norm()) / (_LIKELY_RESIDUAL * size) or 1.0)

    def restricted(self, take: Callable[[Tensor], Tensor]) -> Misfit:
        def rows(values: Values) -> Tensor:
            return take(
                _broadcast(as_values(values, "an array", self.b.dtype), self.b, f"an array of {self.name}")
            )

        weights = None if self.weights is None else take(self.weights)
        return replace(self, function=self.function.select(rows), b=take(self.b), weights=weights)

    @property
    def name(self) -> str:
        return self.function.name

    def weighted(self, values: Tensor) -> Tensor:
        return values if self.weights is None else self.weights * values

    def terms(self, z: Tensor) -> Tensor:
        """Return each φ, without its weight."""
        terms = self.function.value(z, self.b)
        return (
            terms if self.weights is None or self.function.form else torch.where(self.weights > 0, terms, 0)
        )

    def value(self, z: Tensor) -> float:
        return float(self.scalar(z))

    def scalar(self, z: Tensor) -> Scalar:
        """Return `value` without reading it from the device."""
        if self.function.form == "squares" and self.weights is None and not is_large(z.shape):
            residual = z - self.b
            return inner(residual, residual) / 2
        return self._total(lambda part, z: part.weighted(part.terms(z)), z)

    def total(self, terms: Callable[..., Tensor], *arrays: Tensor) -> float:
        """Return Σ terms(self, *arrays), in pieces where the temporaries would be large."""
        return float(self._total(terms, *arrays))

    def _total(self, terms: Callable[..., Tensor], *arrays: Tensor) -> Scalar:
        if not is_large(self.b.shape):
            return scalar(wide_sum(terms(self, *arrays).detach()))
        takes = map(operator.itemgetter, pieces(self.b.shape))
        return sum(
            scalar(wide_sum(terms(self.restricted(take), *map(take, arrays)).detach())) for take in takes
        )

    @cached_property
    def at_zero(self) -> float:
        """f(0), as a scale for the objective; zero for a loss that is infinite there."""
        value = abs(self.value(self.b.new_zeros(()).expand(self.b.shape)))
        return value if math.isfinite(value) else 0.0

    def gradient(self, z: Tensor) -> Tensor:
        return self.weighted(self._gradient(self.function, z, self.b))

    @cached_property
    def _gradient(self) -> Callable[[Loss, Tensor, Tensor], Tensor]:
        return type(self.function).gradient if self.function.can("gradient") else Loss.gradient

    @property
    def curvature(self) -> Tensor | None:
        """A bound on each second derivative; None for all ones."""
        bound = self.function.curvature(self.b.detach())
        if not isinstance(bound, Tensor) and bound == 1:
            return self.weights
        return self.weighted(torch.as_tensor(bound).to(self.b.real).expand(self.b.shape)).detach()

    @cached_property
    def usual_curvature(self) -> Tensor | None:
        return self.function.usual_curvature(self.b.detach())

    @cached_property
    def stiffness(self) -> Tensor | None:
        """Each row's weight times its usual curvature; None for all ones."""
        return self.weights if self.usual_curvature is None else self.weighted(self.usual_curvature)

    @cached_property
    def dual_metric(self) -> Tensor | None:
        """The default dual step of each row, relative to the others: √(typical_weight · w).

        In proportion to w, heavy rows would limit the primal step; with equal steps, their duals would lag.
        """
        if self.usual_curvature is not None:
            return (
                self.dual_unit * self.typical_weight * self.weighted(self.usual_curvature).detach()
            ).sqrt()
        if self.weights is None:
            return None if self.dual_unit == 1 else torch.full_like(self.b.real, self.dual_unit)
        return self.dual_unit * (self.typical_weight * self.weights.detach()).sqrt()

    def dual_update(self, y: Tensor, z: Tensor, steps: float | Tensor) -> Tensor:
        """Return the proximal map of steps · f* at y + steps · z.

        For f = wφ, that is w times the map of (steps / w) φ* at that point over w.
        """
        if self.function.form == "squares":  # The same, with nothing large to cancel.
            if self.weights is None and not isinstance(steps, Tensor):
                return torch.lerp(y, z - self.b, steps / (1 + steps))
            share = steps / (steps + self.divisors)
            return torch.addcmul(y, torch.as_tensor(share), self.gradient(z) - y)
        if self.weights is None:
            return self.function.prox_conjugate(y + steps * z, steps, self.b)
        ratios = torch.where(self.weights > 0, steps / self.divisors, 1)
        return self.weights * self.function.prox_conjugate(y / self.divisors + ratios * z, ratios, self.b)

    @cached_property
    def divisors(self) -> float | Tensor:
        """The weights, with ones in place of zeros."""
        weights = self.weights
        return (
            1.0 if weights is None else weights if weights.min() > 0 else torch.where(weights > 0, weights, 1)
        )

    def fenchel_gaps(self, z: Tensor, y: Tensor) -> Tensor:
        """Return f(z) + f*(y) − ⟨z, y⟩ for each row, which is zero where y is the gradient at z."""
        if self.function.form == "squares":
            return self.weighted(0.5 * squared_modulus(z - self.b - y / self.divisors))
        z, y, b = in_double(z), in_double(y) / self.divisors, in_double(self.b)
        return self.weighted(self.function.value(z, b) + self.function.conjugate(y, b) - (z.conj() * y).real)


def _broadcast(values: Tensor, b: Tensor, name: str) -> Tensor:
    values = values.to(b if values.is_complex() else b.real)
    try:
        return values.expand(b.shape)
    except RuntimeError:
        raise ValueError(
            f"{name} has shape {tuple(values.shape)}, which does not broadcast to b's, {tuple(b.shape)}"
        ) from None


def _checked_weights(weights: Values, b: Tensor) -> Tensor:
    scales = _broadcast(as_tensor(weights, "weights", b.dtype), b, "weights")
    require_finite(scales, "weights")
    if scales.min() < 0 or scales.max() == 0:
        raise ValueError(
            f"weights run from {scales.min():g} to {scales.max():g}; "
            "none may be negative, and some must be positive"
        )
    return scales.contiguous()


def _check_range(b: Tensor, weights: Tensor | None) -> None:
    """Refuse data whose squares would overflow, and warn of data whose squares would vanish."""
    limits, precision = torch.finfo(b.dtype), str(b.dtype).removeprefix("torch.")
    size = float(torch.linalg.vector_norm(b.detach(), math.inf))
    weighted = size if weights is None else float((b.detach() * weights.detach().sqrt()).abs().max())
    remedy = "rescale b and the priors' weights"
    if limits.eps > 1e-9:
        remedy += ", or solve in double precision"
    if max(size, weighted) > math.sqrt(limits.max) / 100:
        subject = "b times the root of `weights`" if weighted > size else "b"
        raise ValueError(
            f"{subject} reaches {max(size, weighted):.3g}, "
            f"whose square is too large for {precision}; {remedy}"
        )
    if 0 < min(size, weighted) < math.sqrt(limits.tiny) * 100:
        warn(
            f"b reaches only {min(size, weighted):.3g}, whose square is too small for {precision}; {remedy}",
            stacklevel=5,
        )


def _geometric_mean(weights: Tensor) -> float:
    """Return that of the positive weights."""
    total = sum(wide_sum(weights[piece].log().nan_to_num_(neginf=0)) for piece in pieces(weights.shape))
    return math.exp(float(total / weights.count_nonzero()))
