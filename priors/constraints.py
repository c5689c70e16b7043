"""Sets that the image must lie in."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from ..operators.arguments import Shape, finite_number
from .base import Constraint, Weight

_ROUNDING = 1e-4  # A projection may miss a ball by this share of its radius.


@dataclass(frozen=True)
class Box(Constraint):
    """lower ≤ x ≤ upper in every pixel."""

    lower: float = -math.inf
    upper: float = math.inf
    separable = takes_any_shape = True
    takes_complex = False

    def __post_init__(self) -> None:
        for bound in ("lower", "upper"):
            object.__setattr__(self, bound, float(getattr(self, bound)))
        if not (self.lower <= self.upper and self.lower < math.inf and self.upper > -math.inf):
            raise ValueError(f"Box needs lower <= upper, not lower={self.lower} and upper={self.upper}")

    def _value(self, x: Tensor) -> float:
        least, most = _real(x).aminmax()
        return 0.0 if self.lower <= least and most <= self.upper else math.inf

    def _prox(self, x: Tensor, step: float) -> Tensor:
        return _real(x).clamp(self.lower, self.upper)


def _real(x: Tensor) -> Tensor:
    if x.is_complex():
        raise TypeError("a Box needs real values, since complex ones have no order")
    return x


class NonNegative(Box):
    """x ≥ 0."""

    def __init__(self) -> None:
        super().__init__(lower=0.0)

    def __repr__(self) -> str:
        return "NonNegative()"


@dataclass(frozen=True)
class L1Ball(Constraint):
    """‖x‖₁ ≤ radius."""

    radius: float
    _axes: int | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        radius = finite_number(self.radius, f"{type(self).__name__}'s radius", at_least=0)
        object.__setattr__(self, "radius", radius)

    def for_images(self, shape: Shape) -> Self:
        return replace(self, _axes=len(shape))

    def compiled_form(self) -> dict[str, Weight] | None:
        return {"radius": self.radius} if type(self)._prox is L1Ball._prox else None

    def _sizes(self, x: Tensor) -> Tensor:
        return x.abs().flatten(-(self._axes or x.ndim))

    def _value(self, x: Tensor) -> float:
        return 0.0 if self._sizes(x).sum(-1).max() <= self.radius * (1 + _ROUNDING) else math.inf

    def _prox(self, x: Tensor, step: float) -> Tensor:
        return x.sgn() * _shrunk(self._sizes(x), self.radius).reshape(x.shape)


@dataclass(frozen=True)
class NuclearBall(L1Ball):
    """The singular values of the matrix x add up to `radius` at most."""

    def for_images(self, shape: Shape) -> Self:
        # With a plain matrix and a stack of responses, the stack of unknowns is the matrix.
        return self

    def _sizes(self, x: Tensor) -> Tensor:
        return torch.linalg.svdvals(self._matrix(x))

    def _matrix(self, x: Tensor) -> Tensor:
        if x.ndim < 2:
            raise ValueError(
                f"NuclearBall needs a matrix, but the unknown has shape {tuple(x.shape)}; "
                "give the operator an in_shape of two sizes, or pass a stack of measurements"
            )
        return x

    def _prox(self, x: Tensor, step: float) -> Tensor:
        if not torch.isfinite(x.sum()):  # The driver reports divergence; an SVD would only raise.
            return x
        left, values, right = torch.linalg.svd(self._matrix(x), full_matrices=False)
        return left * _shrunk(values, self.radius)[..., None, :] @ right


def _shrunk(sizes: Tensor, radius: float) -> Tensor:
    """Lower non-negative numbers by one amount, and not below zero, until they add up to `radius`."""
    sums = sizes.double().sort(-1, descending=True).values.cumsum(-1)
    counts = torch.arange(1, sums.shape[-1] + 1, device=sums.device)
    amount = ((sums - radius) / counts).amax(-1, keepdim=True).clamp(min=0)
    return (sizes - amount).clamp(min=0).to(sizes.dtype)
