"""The kinds of prior that solvers know. A prior holds no state, and serves any number of runs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Self

import torch
from torch import Tensor

from ..operators.arguments import Shape, as_tensor, finite_number, like_input

#: A tensor with no axes lets gradients reach the weight.
Weight = float | Tensor


def checked_weight(weight: Any, owner: str) -> Weight:
    number = finite_number(weight, f"{owner}'s weight", at_least=0)
    return weight.reshape(()) if isinstance(weight, Tensor) and weight.requires_grad else number


class Prior(ABC):
    """A convex term of the objective."""

    def value(self, x: Any) -> float:
        """The term at `x`, summed over a stack."""
        with torch.no_grad():
            return float(self._value(as_tensor(x, "x")))

    @abstractmethod
    def _value(self, x: Tensor) -> Tensor | float: ...

    def for_images(self, shape: Shape) -> Self:
        """This prior for images of `shape`, so that it can tell their axes from a stack's."""
        return self

    @property
    def vanishes(self) -> bool:
        return False


class ProxPrior(Prior):
    """A prior whose proximal map is exact and cheap."""

    #: Whether it is a sum of functions of single pixels.
    separable = False

    def prox(self, x: Any, step: float) -> Any:
        """The minimiser over u of ½‖u − x‖² + step · prior(u)."""
        return like_input(self._prox(as_tensor(x, "x"), step), x)

    @abstractmethod
    def _prox(self, x: Tensor, step: float) -> Tensor: ...


class Norm(ProxPrior):
    """weight · ‖x‖, for a norm whose dual is known. A problem with one such prior has a duality gap."""

    weight: Weight

    @abstractmethod
    def dual_norms(self, x: Tensor) -> Tensor:
        """The dual norm of each member of a stack, which lies along the first axis."""


class Constraint(ProxPrior):
    """Zero inside a convex set, and infinite outside. Its proximal map is the projection."""


class CompositePrior(Prior):
    """g(Dx), for a linear D and a g whose conjugate has a cheap proximal map."""

    @abstractmethod
    def transform(self, x: Tensor) -> Tensor:
        """D x."""

    @abstractmethod
    def transform_adjoint(self, y: Tensor) -> Tensor:
        """Dᵀ y."""

    @abstractmethod
    def transform_norm(self, shape: Shape) -> float:
        """‖D‖ for arrays of `shape`."""

    @abstractmethod
    def dual_prox(self, y: Tensor, step: float) -> Tensor:
        """The proximal map of step · g*."""

    def ascend(self, y: Tensor, x: Tensor, step: float) -> tuple[Tensor, Tensor]:
        """The dual step y⁺ = prox(y + step · Dx), and Dᵀy⁺. Override it to fuse the three."""
        y = self.dual_prox(torch.add(y, self.transform(x), alpha=step), step)
        return y, self.transform_adjoint(y)


class Weighted:
    """What priors of the form weight · R(x) share."""

    weight: Weight

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", checked_weight(self.weight, type(self).__name__))

    @property
    def vanishes(self) -> bool:
        return not isinstance(self.weight, Tensor) and self.weight == 0
