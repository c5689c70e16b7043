"""The ℓ1 norm: of the pixels, of their Haar coefficients, or of groups."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ..base.arguments import Shape, whole_number
from ..operators.arguments import Values, squared_modulus, wide_sum
from ..operators.wavelets import haar
from .base import Norm, Step, Weight, Weighted


def soft_threshold(x: Tensor, threshold: Weight) -> Tensor:
    """Shrink each modulus by `threshold`, and keep the sign or the phase."""
    if x.is_complex():
        return x.sgn() * (x.abs() - threshold).clamp(min=0)
    if isinstance(threshold, Tensor):
        return x - x.clamp(-threshold, threshold)
    return torch.nn.functional.softshrink(x, threshold)


@dataclass(frozen=True)
class L1(Weighted, Norm):
    """Sparsity of the pixels: weight · Σ |xᵢ|.

    Args:
        weight: A number, or a tensor that may ask for gradients.

    Examples:
        >>> import numpy as np
        >>> from imsolve.priors import L1
        >>> L1(1.0).prox(np.array([3.0, 0.5]), step=1.0).tolist()
        [2.0, 0.0]
    """

    weight: Weight
    separable = takes_any_shape = True

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * wide_sum(x.abs())

    def _prox(self, x: Tensor, step: Step) -> Tensor:
        return soft_threshold(x, step * self.weight)

    def compiled_form(self) -> dict[str, Weight] | None:
        return {"l1": self.weight} if type(self)._prox is L1._prox else None

    def dual_norms(self, x: Tensor) -> Tensor:
        return x.abs().flatten(1).amax(1)


@dataclass(frozen=True)
class HaarL1(Weighted, Norm):
    """Sparsity of the Haar coefficients: weight · ‖Hx‖₁, where H is `imsolve.operators.Haar`.

    Args:
        weight: A number, or a tensor that may ask for gradients.
        levels: The levels of the transform; by default all.

    Examples:
        >>> import numpy as np
        >>> from imsolve.priors import HaarL1
        >>> round(HaarL1(1.0).value(np.ones((2, 2))), 6)
        2.0
    """

    weight: Weight
    levels: int | None = None
    _axes: int = field(default=2, repr=False, kw_only=True)
    takes_any_shape = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.levels is not None:
            whole_number(self.levels, "levels")

    def for_images(self, shape: Shape) -> Self:
        return self.for_operator(shape, min(len(shape), 2))

    def for_operator(self, shape: Shape, spatial_axes: int) -> Self:
        return replace(self, _axes=spatial_axes)

    def _haar(self, x: Tensor, inverse: bool = False) -> Tensor:
        return haar(x, min(self._axes, x.ndim), self.levels, inverse)

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * wide_sum(self._haar(x).abs())

    def _prox(self, x: Tensor, step: float) -> Tensor:
        return self._haar(soft_threshold(self._haar(x), step * self.weight), inverse=True)

    def dual_norms(self, x: Tensor) -> Tensor:
        return self._haar(x).abs().flatten(1).amax(1)


@dataclass(frozen=True, eq=False)
class GroupL1(Weighted, Norm):
    """Sparsity of groups of entries that do not overlap: weight · Σ ‖x_g‖₂.

    Args:
        weight: A number, or a tensor that may ask for gradients.
        groups: A size, for runs of that many entries; a label for each entry; or lists of indices.
        labels: Each entry's group, which `solve` works out from `groups`.

    Examples:
        >>> import numpy as np
        >>> from imsolve.priors import GroupL1
        >>> round(GroupL1(1.0, groups=2).value(np.array([3.0, 4.0, 0.0, 1.0])), 6)
        6.0
    """

    weight: Weight
    groups: int | Values | Sequence[Sequence[int]]
    #: Each entry's group, counted from zero, in the shape of the unknown.
    labels: Any = field(default=None, repr=False, kw_only=True)

    def for_images(self, shape: Shape) -> Self:
        size = math.prod(shape)
        groups: Any = self.groups
        if isinstance(groups, int | np.integer):
            groups = np.arange(size) // whole_number(groups, "groups")
        elif isinstance(groups, list | tuple) and groups and np.ndim(groups[0]) == 1:
            members = np.concatenate(groups)
            if not np.array_equal(np.sort(members), np.arange(size)):
                raise ValueError(f"groups must hold each index from 0 to {size - 1} exactly once")
            groups = np.repeat(np.arange(len(groups)), [len(group) for group in groups])[np.argsort(members)]
        if np.size(np.asarray(groups)) != size:
            raise ValueError(f"groups has {np.size(groups)} labels, but the unknown has {size} entries")
        labels = np.unique(np.asarray(groups), return_inverse=True)[1]
        return replace(self, labels=torch.from_numpy(labels.reshape(shape)))

    def compiled_form(self) -> dict[str, Weight] | None:
        return {"group": self.weight} if type(self)._prox is GroupL1._prox else None

    def _lengths(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """Return each group's length, as (stack, groups), and the flat labels."""
        if self.labels is None:
            return self.for_images(x.shape)._lengths(x)
        copies = vars(self).setdefault("_copies", {})
        if x.device not in copies:
            copies[x.device] = self.labels.flatten().to(x.device), int(self.labels.max()) + 1
        labels, count = copies[x.device]
        squares = squared_modulus(x.reshape(-1, len(labels)))
        sums = squares.new_zeros(len(squares), count).index_add(1, labels, squares)
        return sums.clamp(min=torch.finfo(x.dtype).tiny).sqrt(), labels

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * wide_sum(self._lengths(x)[0])

    def _prox(self, x: Tensor, step: float) -> Tensor:
        lengths, labels = self._lengths(x)
        return x * (1 - step * self.weight / lengths).clamp(min=0)[:, labels].reshape(x.shape)

    def dual_norms(self, x: Tensor) -> Tensor:
        return self._lengths(x)[0].amax(1)
