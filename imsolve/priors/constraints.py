"""Sets that the image must lie in."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..base.arguments import Shape, finite_number, refuse_gradient
from ..operators.arguments import as_tensor, in_double
from ..operators.scalars import Scalar, indicator
from .base import Constraint, Weight

_ROUNDING = 1e-4  # A projection may miss a ball by this share of its radius.


@dataclass(frozen=True)
class Box(Constraint):
    """The constraint lower ≤ x ≤ upper, in every pixel.

    Args:
        lower: A number, or an array that broadcasts against the image.
        upper: The same.

    Examples:
        >>> import numpy as np
        >>> from imsolve.priors import Box
        >>> Box(0, 1).prox(np.array([-2.0, 0.5, 3.0]), step=1.0).tolist()
        [0.0, 0.5, 1.0]
    """

    lower: Any = -math.inf
    upper: Any = math.inf
    separable = takes_any_shape = True
    takes_complex = False

    def __post_init__(self) -> None:
        lower, upper = (_bound(getattr(self, name), f"Box's {name}") for name in ("lower", "upper"))
        vars(self).update(lower=lower, upper=upper, _converted={})
        if isinstance(lower, float) and isinstance(upper, float):
            if not (lower <= upper and lower < math.inf and upper > -math.inf):
                raise ValueError(f"Box needs lower <= upper, not lower={lower} and upper={upper}")
            return
        vars(self).update(takes_any_shape=False)
        shapes = np.shape(lower), np.shape(upper)
        if not all(
            one == other or 1 in (one, other)
            for one, other in zip(shapes[0][::-1], shapes[1][::-1], strict=False)
        ):
            raise ValueError(
                f"Box's bounds have the shapes {tuple(shapes[0])} and {tuple(shapes[1])}, which do not "
                "broadcast"
            )
        if wrong := int(
            torch.sum(~torch.as_tensor((lower <= upper) & (lower < math.inf) & (upper > -math.inf)))
        ):
            raise ValueError(f"Box needs lower <= upper, which fails in {wrong} pixel(s)")

    @property
    def hull(self) -> tuple[float, float]:
        """The least lower and the greatest upper bound."""
        return float(torch.as_tensor(self.lower, dtype=torch.float64).min()), float(
            torch.as_tensor(self.upper, dtype=torch.float64).max()
        )

    def bounds_for(self, x: Tensor) -> tuple[Any, Any]:
        """Return the lower and the upper bound, as two numbers or as two tensors of the type of x."""
        if self.takes_any_shape:
            return self.lower, self.upper
        converted = vars(self)["_converted"]
        if (key := (x.dtype, x.device, x.shape)) not in converted:
            bounds = [
                torch.as_tensor(bound, dtype=x.dtype, device=x.device) for bound in (self.lower, self.upper)
            ]
            for bound in bounds:
                if bound.ndim > x.ndim or any(
                    size not in (1, side)
                    for size, side in zip(bound.shape[::-1], x.shape[::-1], strict=False)
                ):
                    raise ValueError(
                        f"Box has a bound of shape {tuple(bound.shape)}, but the image has {tuple(x.shape)}"
                    )
            converted[key] = tuple(bounds)
        return converted[key]

    def keeps_members_apart(self, shape: Shape) -> bool:
        return max(np.ndim(self.lower), np.ndim(self.upper)) <= len(shape)

    def within(self, other: Box) -> Box:
        lower, upper = (
            pick(*pair)
            if all(isinstance(bound, float) for bound in pair)
            else each(
                *(
                    torch.as_tensor(bound, dtype=torch.float64 if isinstance(bound, float) else None)
                    for bound in pair
                )
            )
            for pick, each, pair in (
                (max, torch.maximum, (self.lower, other.lower)),
                (min, torch.minimum, (self.upper, other.upper)),
            )
        )
        return Box(lower, upper)

    def _value(self, x: Tensor) -> Scalar:
        lower, upper = self.bounds_for(_real(x))
        least, most = x.aminmax() if self.takes_any_shape else (x, x)
        return indicator((lower <= least).all() & (most <= upper).all())

    def _prox(self, x: Tensor, step: float) -> Tensor:
        return _real(x).clamp(*self.bounds_for(x))


def _bound(value: Any, name: str) -> float | Tensor:
    refuse_gradient(value, name)
    return float(value) if np.ndim(value) == 0 else as_tensor(value, name).detach().clone()


def _real(x: Tensor) -> Tensor:
    if x.is_complex():
        raise TypeError("a Box needs real values, since complex ones have no order")
    return x


class NonNegative(Box):
    """The constraint x ≥ 0, in every pixel.

    Examples:
        >>> import numpy as np
        >>> from imsolve.priors import NonNegative
        >>> NonNegative().prox(np.array([-1.0, 2.0]), step=1.0).tolist()
        [0.0, 2.0]
    """

    def __init__(self) -> None:
        super().__init__(lower=0.0)

    def __repr__(self) -> str:
        return "NonNegative()"


@dataclass(frozen=True)
class L1Ball(Constraint):
    """The constraint ‖x‖₁ ≤ radius.

    Args:
        radius: The largest sum of moduli.

    Examples:
        >>> import numpy as np
        >>> from imsolve.priors import L1Ball
        >>> L1Ball(2.0).prox(np.array([3.0, 2.0]), step=1.0).tolist()
        [1.5, 0.5]
    """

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

    def _value(self, x: Tensor) -> Scalar:
        return indicator(self._sizes(x).sum(-1).max() <= self.radius * (1 + _ROUNDING))

    def _prox(self, x: Tensor, step: float) -> Tensor:
        return x.sgn() * _shrunk(self._sizes(x), self.radius).reshape(x.shape)


@dataclass(frozen=True)
class NuclearBall(L1Ball):
    """The constraint that the singular values of the matrix x add up to `radius` at most.

    Args:
        radius: The largest sum of singular values.

    Examples:
        >>> import numpy as np
        >>> from imsolve.priors import NuclearBall
        >>> NuclearBall(2.0).prox(np.diag([3.0, 2.0]), step=1.0).diagonal().round(3).tolist()
        [1.5, 0.5]
    """

    def for_images(self, shape: Shape) -> Self:
        # With a plain matrix and a stack of responses, the stack of unknowns is the matrix.
        return self

    def _sizes(self, x: Tensor) -> Tensor:
        return torch.linalg.svdvals(self._matrix(x).nan_to_num())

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
    sums = in_double(sizes).sort(-1, descending=True).values.cumsum(-1)
    counts = torch.arange(1, sums.shape[-1] + 1, device=sums.device)
    amount = ((sums - radius) / counts).amax(-1, keepdim=True).clamp(min=0)
    return (sizes - amount).clamp(min=0).to(sizes.dtype)
