"""Total generalised variation of second order (Bredies, Kunisch and Pock, 2010)."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Self

import torch
from torch import Tensor

from ..base.arguments import Shape, finite_number
from ..operators.arguments import squared_modulus, wide_sum
from ..operators.differences import differences, differences_adjoint
from .base import CompositePrior, Weight, Weighted

_VALUE_ITERATIONS = 1000


@dataclass(frozen=True)
class TGV(Weighted, CompositePrior):
    """Total generalised variation: weight · min over w of Σ |∇x − w| + ratio · Σ |Ew|.

    E is the symmetrised gradient. Like TV it keeps edges, but a ramp costs nothing. Differences are forward,
    and left out at the last pixel. The vector field w is solved for with the image.

    Args:
        weight: A number, or a tensor that may ask for gradients.
        ratio: The weight of the second-order term, over that of the first.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import TGV
        >>> ramp = np.arange(6.0)
        >>> bool(np.allclose(imsolve.solve(np.eye(6), ramp, TGV(1.0)).x, ramp, atol=0.02))
        True
    """

    weight: Weight
    ratio: float = 2.0
    #: The numbers of spatial axes, and of all the image's.
    _axes: tuple[int, int] = field(default=(0, 0), repr=False, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self).update(ratio=finite_number(self.ratio, "TGV's ratio", above=0))

    def for_images(self, shape: Shape) -> Self:
        return self.for_operator(shape, min(len(shape), 2))

    def for_operator(self, shape: Shape, spatial_axes: int) -> Self:
        return replace(self, _axes=(spatial_axes, len(shape)))

    def auxiliary_fields(self, shape: Shape) -> int:
        return self._axes[0]

    def _inside(self, w: Tensor) -> Tensor:
        """Return each component, with a zero at the last pixel of its own axis."""
        w = w.clone()
        for axis in range(-len(w), 0):
            w[axis].narrow(axis, -1, 1).zero_()
        return w

    def transform(self, x: Tensor) -> Tensor:
        """Return ∇x − w, and then the entries of Ew, along a new first axis."""
        axes, fields = self._axes[0], x.movedim(-self._axes[1] - 1, 0)
        gradients = differences(fields, axes).movedim(-axes - 1, 1)
        symmetric = (gradients[1:] + gradients[1:].swapaxes(0, 1)) / 2
        return torch.cat([gradients[0] - self._inside(fields[1:]), symmetric.flatten(0, 1)])

    def transform_adjoint(self, y: Tensor) -> Tensor:
        axes = self._axes[0]
        matrix = y[axes:].unflatten(0, (axes, axes))
        fields = differences_adjoint(
            torch.cat([y[None, :axes], (matrix + matrix.swapaxes(0, 1)) / 2]).movedim(1, -axes - 1), axes
        )
        return torch.cat([fields[:1], fields[1:] - self._inside(y[:axes])]).movedim(0, -self._axes[1] - 1)

    def transform_norm(self, shape: Shape) -> float:
        squared = 4 * self._axes[0]  # This bounds both ‖∇‖² and ‖E‖².
        return math.sqrt(squared + (1 + math.sqrt(1 + 4 * squared)) / 2)

    def _terms(self, y: Tensor) -> tuple[tuple[Tensor, Weight], ...]:
        return (y[: self._axes[0]], self.weight), (y[self._axes[0] :], self.weight * self.ratio)

    def dual_prox(self, y: Tensor, step: float) -> Tensor:
        return torch.cat(
            [
                part * squared_modulus(part / bound).sum(0).clamp(min=1).rsqrt()
                for part, bound in self._terms(y)
            ]
        )

    def _value(self, x: Tensor) -> Tensor | float:
        if self._axes == (0, 0):
            return self.for_images(x.shape)._least_over_field(x) if self.weight else 0.0
        return sum(
            bound * wide_sum(squared_modulus(part).sum(0).sqrt())
            for part, bound in self._terms(self.transform(x))
        )

    def _least_over_field(self, image: Tensor) -> Tensor | float:
        """Return the value of an image alone, by Chambolle and Pock's method on w."""
        axes = self._axes[0]
        x = torch.cat([image[None], differences(image, axes).movedim(-axes - 1, 0)])
        scale = float(x[1:].abs().mean()) / float(self.weight) or 1.0
        tau, sigma = (factor / self.transform_norm(image.shape) for factor in (0.1 * scale, 10 / scale))
        y, x_bar = self.zero_dual(x), x
        for _ in range(_VALUE_ITERATIONS):
            y = self.dual_prox(y + sigma * self.transform(x_bar), sigma)
            new = torch.cat([x[:1], x[1:] - tau * self.transform_adjoint(y)[1:]])
            x, x_bar = new, 2 * new - x
        return self._value(x)
