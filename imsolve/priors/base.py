"""The kinds of prior that solvers know. A prior holds no state, and serves any number of runs."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Self

import torch
from torch import Tensor

from ..base.arguments import Shape, finite_number
from ..operators.arguments import Values, as_values, like_input
from ..operators.following import may_ask
from ..operators.scalars import Scalar, scalar

#: A tensor with no axes lets gradients reach the weight.
Weight = float | Tensor
#: A step size: one number, or one for each pixel.
Step = float | Tensor


def checked_weight(weight: Weight, owner: str) -> Weight:
    return learnable_number(weight, f"{owner}'s weight", at_least=0)


def learnable_number(value: Weight, name: str, **bounds: float) -> Weight:
    """Return a checked number; or the caller's own tensor if it may be learned."""
    number = finite_number(value.detach() if isinstance(value, Tensor) else value, name, **bounds)
    if not (isinstance(value, Tensor) and may_ask(value)):
        return number
    return value.reshape(()) if value.ndim else value


def descend(x: Tensor, direction: Tensor, step: Step) -> Tensor:
    """Return x − step · direction."""
    return (
        torch.addcmul(x, step, direction, value=-1)
        if isinstance(step, Tensor)
        else torch.sub(x, direction, alpha=step)
    )


def largest(step: Step) -> float:
    return float(step.max()) if isinstance(step, Tensor) else step


class Prior(ABC):
    """A convex term of the objective."""

    takes_complex = True
    #: Whether it is zero inside a convex set, and infinite outside.
    is_constraint = False
    #: Whether it means the same for an image of another size.
    takes_any_shape = False

    def value(self, x: Values) -> float:
        """Return the term at `x`, summed over a stack."""
        with torch.no_grad():
            return float(self._value(as_values(x, "x")))

    def _scalar(self, x: Tensor) -> Scalar:
        """Return `value` without reading it from the device."""
        if type(self).value is not Prior.value:
            return self.value(x)
        with torch.no_grad():
            return scalar(self._value(x))

    @abstractmethod
    def _value(self, x: Tensor) -> Tensor | float: ...

    def for_images(self, shape: Shape) -> Self:
        """Return this prior for images of `shape`, so that it can tell their axes from a stack's."""
        return self

    def for_operator(self, shape: Shape, spatial_axes: int) -> Self:
        """Do what `for_images` does, where the last `spatial_axes` of `shape` are space."""
        return self.for_images(shape)

    def auxiliary_fields(self, shape: Shape) -> int:
        """Return how many further unknowns of the image's `shape` it is minimised over.

        With m of them, all its methods get (1 + m, *shape) in place of the image, which comes first.
        """
        return 0

    def keeps_members_apart(self, shape: Shape) -> bool:
        """Return whether, on a stack of images of `shape`,
        it is known to be one and the same term for each.
        """
        return False

    @property
    def vanishes(self) -> bool:
        return False


class SmoothPrior(Prior):
    """The base class for a prior with a Lipschitz gradient, which solvers add to the loss's.

    A subclass writes `_value(x)` and `lipschitz(shape)`. Autograd supplies the gradient.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import SmoothPrior
        >>> class Ridge(SmoothPrior):
        ...     def _value(self, x):
        ...         return x.square().sum() / 2
        ...
        ...     def lipschitz(self, shape):
        ...         return 1.0
        >>> imsolve.solve(np.eye(1), np.array([4.0]), Ridge()).x.round(2).tolist()
        [2.0]
    """

    #: Whether that gradient is linear in x.
    is_quadratic = False

    def gradient(self, x: Tensor) -> Tensor:
        """Return the gradient at x. By default autograd supplies it."""
        keeps_graph = torch.is_grad_enabled() and x.requires_grad
        with torch.enable_grad():
            x = x if keeps_graph else x.detach().requires_grad_()
            return torch.autograd.grad(torch.as_tensor(self._value(x)), x, create_graph=keeps_graph)[0]

    @abstractmethod
    def lipschitz(self, shape: Shape) -> float:
        """Return an upper bound on the gradient's Lipschitz constant, for arrays of `shape`."""


class ProxPrior(Prior):
    """The base class for a prior whose proximal map is exact and cheap.

    A subclass writes `_value(x)`, and `_prox(x, step)`: the minimiser over u of ½‖u − x‖² + step · prior(u).

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import ProxPrior
        >>> class Ridge(ProxPrior):
        ...     def _value(self, x):
        ...         return x.square().sum() / 2
        ...
        ...     def _prox(self, x, step):
        ...         return x / (1 + step)
        >>> imsolve.solve(np.eye(1), np.array([4.0]), Ridge()).x.round(2).tolist()
        [2.0]
    """

    #: Whether it is a sum of functions of single pixels. Its step may then be a tensor.
    separable = False

    def prox(self, x: Values, step: Step) -> Any:
        """Return the minimiser over u of ½‖u − x‖² + step · prior(u)."""
        return like_input(self._prox(as_values(x, "x"), step), x)

    @abstractmethod
    def _prox(self, x: Tensor, step: Any) -> Tensor: ...

    def compiled_form(self) -> dict[str, Weight] | None:
        """Return its `l1` or `group` weight or its `radius`, if the matrix solvers have its proximal map
        built in.
        """
        return None


class Norm(ProxPrior):
    """weight · ‖x‖, for a norm whose dual is known. A problem with one such prior has a duality gap."""

    weight: Weight

    @abstractmethod
    def dual_norms(self, x: Tensor) -> Tensor:
        """Return the dual norm of each member of a stack, which lies along the first axis."""


class Constraint(ProxPrior):
    """Its proximal map is the projection onto the set."""

    is_constraint = True


class CompositePrior(Prior):
    """The base class for a prior g(Dx), with a linear D and a g whose conjugate has a cheap proximal map.

    A subclass writes `_value`, `transform`, `transform_adjoint`, `transform_norm` and `dual_prox`.
    `Composite` does that for any operator, so subclass this only to fuse the steps.

    Examples:
        >>> from imsolve.priors import CompositePrior, TV
        >>> isinstance(TV(1.0), CompositePrior)
        True
    """

    @abstractmethod
    def transform(self, x: Tensor) -> Tensor:
        """Return D x."""

    @abstractmethod
    def transform_adjoint(self, y: Tensor) -> Tensor:
        """Return Dᵀ y."""

    @abstractmethod
    def transform_norm(self, shape: Shape) -> float:
        """Return an upper bound on ‖D‖ for arrays of `shape`."""

    @abstractmethod
    def dual_prox(self, y: Tensor, step: float) -> Tensor:
        """Return the proximal map of step · g*."""

    def dual_update(self, y: Tensor, x: Tensor, step: float) -> tuple[Tensor, Tensor]:
        """Return y⁺ = prox(y + step · Dx), and Dᵀy⁺. Override it to fuse the three."""
        y = self.dual_prox(torch.add(y, self.transform(x), alpha=step), step)
        return y, self.transform_adjoint(y)

    def zero_dual(self, x: Tensor) -> Tensor:
        return torch.zeros_like(self.transform(x))

    def conjugate_value(self, y: Tensor) -> Scalar:
        """Return g*(y), for the duality gap. It is zero for a norm."""
        return 0.0

    def distance(self, x: Tensor) -> float:
        """Return, for a constraint, how far Dx is from its set, over ‖D‖."""
        return 0.0


class Weighted:
    """What priors of the form weight · R(x) share."""

    weight: Weight

    def __post_init__(self) -> None:
        object.__setattr__(self, "weight", checked_weight(self.weight, type(self).__name__))

    def keeps_members_apart(self, shape: Shape) -> bool:
        return True

    @property
    def vanishes(self) -> bool:
        return not isinstance(self.weight, Tensor) and self.weight == 0
