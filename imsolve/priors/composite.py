"""A prior of a transform of the image."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

from torch import Tensor

from ..base.arguments import Shape, whole_number
from ..operators import Operator
from .base import CompositePrior, ProxPrior


@dataclass(frozen=True, eq=False)
class Composite(CompositePrior):
    """A prior on a transform of the image: function(operator(x)).

    Args:
        function: A prior with a proximal map, such as `L1`, `GroupL1` or `Box`.
        operator: The transform. With none, the function acts on the image itself, through its dual.
        auxiliary: A number m of further fields that are minimised over. The operator then takes (1 + m,
            *image shape), with the image first.

    Examples:
        >>> import numpy as np
        >>> from imsolve.operators import FiniteDifferences
        >>> from imsolve.priors import Composite, L1
        >>> Composite(L1(1.0), FiniteDifferences((2, 2))).value(np.eye(2))
        4.0
    """

    function: ProxPrior
    operator: Operator | None = None
    auxiliary: int = 0

    def __post_init__(self) -> None:
        if not isinstance(self.function, ProxPrior):
            raise TypeError(
                f"Composite needs a function with a proximal map, such as L1(1.0), not {self.function!r}"
            )
        if not isinstance(self.operator, Operator | None):
            raise TypeError(
                f"Composite needs an Operator, not {type(self.operator).__name__}; use as_operator"
            )
        whole_number(self.auxiliary, "auxiliary", at_least=0)
        D = self.operator
        gives_real = D is not None and D.is_complex == (True, False)
        vars(self).update(
            is_constraint=self.function.is_constraint, takes_complex=gives_real or self.function.takes_complex
        )

    def for_operator(self, shape: Shape, spatial_axes: int) -> Self:
        D, needed = self.operator, (1 + self.auxiliary, *shape) if self.auxiliary else shape
        if D is None:
            return replace(self, function=self.function.for_operator(needed, spatial_axes))
        if D.in_shape != needed[len(needed) - len(D.in_shape) :] or (self.auxiliary and D.in_shape != needed):
            raise ValueError(f"Composite's operator takes {D.in_shape}, but it must take {needed}")
        return replace(
            self, function=self.function.for_operator(D.out_shape, min(spatial_axes, len(D.out_shape)))
        )

    def auxiliary_fields(self, shape: Shape) -> int:
        return self.auxiliary

    def keeps_members_apart(self, shape: Shape) -> bool:
        return self.function.keeps_members_apart(shape if self.operator is None else self.operator.out_shape)

    @property
    def vanishes(self) -> bool:
        return self.function.vanishes

    def _value(self, x: Tensor) -> Tensor | float:
        return self.function._scalar(self.transform(x))

    def transform(self, x: Tensor) -> Tensor:
        return x if self.operator is None else self.operator(x)

    def transform_adjoint(self, y: Tensor) -> Tensor:
        return y if self.operator is None else self.operator.adjoint(y)

    @cached_property
    def _norm(self) -> float:
        return 1.0 if self.operator is None else self.operator.norm_bound()

    def transform_norm(self, shape: Shape) -> float:
        return self._norm

    def dual_prox(self, y: Tensor, step: float) -> Tensor:
        return y - step * self.function.prox(y / step, 1 / step)  # Moreau's identity.

    def distance(self, x: Tensor) -> float:
        image = self.transform(x)
        return float((image - self.function.prox(image, 1.0)).norm()) / self._norm
