"""Tikhonov's quadratic prior."""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from ..base.arguments import Shape
from ..operators import Operator
from ..operators.arguments import squared_modulus, wide_sum
from .base import SmoothPrior, Weight, Weighted


@dataclass(frozen=True)
class Tikhonov(Weighted, SmoothPrior):
    """The quadratic prior ½ weight · ‖Dx‖².

    Args:
        weight: A number, or a tensor that may ask for gradients.
        operator: D, such as `FiniteDifferences`; by default the identity.

    Examples:
        >>> import numpy as np
        >>> from imsolve.priors import Tikhonov
        >>> Tikhonov(2.0).value(np.array([3.0, 4.0]))
        25.0
    """

    weight: Weight
    operator: Operator | None = None
    is_quadratic = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.operator, Operator | None):
            raise TypeError(
                f"Tikhonov needs an Operator, not {type(self.operator).__name__}; use as_operator"
            )
        vars(self).update(takes_any_shape=self.operator is None)

    def keeps_members_apart(self, shape: Shape) -> bool:
        return self.operator is None or len(self.operator.in_shape) <= len(shape)

    def _value(self, x: Tensor) -> Tensor:
        return self.weight / 2 * wide_sum(squared_modulus(x if self.operator is None else self.operator(x)))

    def gradient(self, x: Tensor) -> Tensor:
        return self.weight * (x if self.operator is None else self.operator.adjoint(self.operator(x)))

    def lipschitz(self, shape: Shape) -> float:
        return float(torch.as_tensor(self.weight).detach()) * (
            1.0 if self.operator is None else self.operator.norm_bound() ** 2
        )
