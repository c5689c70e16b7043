"""What a loss is."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from ..operators.arguments import Values

#: Takes an array that broadcasts against b, and returns a block's part of it.
TakeRows = Callable[[Values], Tensor]


class Loss(ABC):
    """A convex φ(z; b) for one prediction z and its measurement b. The data term is Σ wᵢ φ(zᵢ; bᵢ).

    Methods work entry by entry, and know nothing of the weights w. Beside `value`, write `curvature` for the
    gradient methods, `prox_conjugate` for SPDHG, or both. Each solver asks `can` for what it needs.

    Examples:
        >>> import torch
        >>> from imsolve.losses import Loss
        >>> class Quartic(Loss):
        ...     def value(self, z, b):
        ...         return (z - b) ** 4
        >>> Quartic().gradient(torch.tensor([2.0]), torch.tensor([1.0])).tolist()
        [4.0]
    """

    name: ClassVar[str]
    takes_complex: ClassVar[bool] = False
    #: Whether `curvature` holds only where z ≥ 0. Solvers that step outside the constraints then refuse.
    needs_nonnegative: ClassVar[bool] = False
    #: Whether φ is steep or infinite at z = 0, so that runs start from a flat image of the data's size.
    starts_positive: ClassVar[bool] = False
    #: "squares" or "logistic", where φ is that function, which compiled solvers have built in.
    form: ClassVar[str | None] = None

    def __init_subclass__(cls) -> None:
        if "name" not in vars(cls):
            cls.name = cls.__name__
        if "form" not in vars(cls) and vars(cls).keys() & {"value", "gradient", "prox_conjugate"}:
            cls.form = None  # It is no longer its parent's function.

    @abstractmethod
    def value(self, z: Tensor, b: Tensor) -> Tensor:
        """Return φ(z; b)."""

    def gradient(self, z: Tensor, b: Tensor) -> Tensor:
        """Return ∂φ/∂z. By default autograd supplies it."""
        keeps_graph = torch.is_grad_enabled() and (z.requires_grad or b.requires_grad)
        with torch.enable_grad():
            z = z if keeps_graph and z.requires_grad else z.detach().requires_grad_()
            return torch.autograd.grad(self.value(z, b).sum(), z, create_graph=keeps_graph)[0]

    def curvature(self, b: Tensor) -> float | Tensor:
        """Return an upper bound on ∂²φ/∂z²."""
        raise NotImplementedError

    def usual_curvature(self, b: Tensor) -> Tensor | None:
        """Return ∂²φ/∂z² near the minimum, if it is far from one.

        It only scales steps, so it need be no bound.
        """
        return None

    def prox_conjugate(self, v: Tensor, step: float | Tensor, b: Tensor) -> Tensor:
        """Return the minimiser over y of ½(y − v)² + step · φ*(y; b)."""
        raise NotImplementedError

    def conjugate(self, y: Tensor, b: Tensor) -> Tensor:
        """Return φ*(y; b). It sharpens the duality gap, so that convergence is shown sooner."""
        raise NotImplementedError

    def can(self, method: str) -> bool:
        """Return whether `method` is written for this very φ, and not inherited from a loss with another
        `value`.
        """
        for kind in type(self).__mro__:
            if method in vars(kind) or "value" in vars(kind):
                return method in vars(kind) and kind is not Loss
        return False

    def prepare(self, b: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """Check the data once, and return them as the other methods need them."""
        return b, weights

    def _impossible_at_zero(self, b: Tensor) -> Tensor | None:
        """Mark the measurements whose φ is infinite at z = 0, if this loss has such."""
        return None

    def select(self, rows: TakeRows) -> Self:
        """Return the loss of a block of rows.

        By default every attribute that is an array has one value for each row.
        """
        arrays = {
            name: value
            for name, value in vars(self).items()
            if isinstance(value, Tensor | np.ndarray) and value.ndim
        }
        if not arrays:
            return self
        block = copy.copy(self)
        vars(block).update({name: rows(value) for name, value in arrays.items()})
        return block

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
