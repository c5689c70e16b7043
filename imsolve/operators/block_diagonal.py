"""An operator of its own for each member of a batch, or for each frame of a series."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ..base.arguments import Rows, Shape
from .base import Operator
from .following import follows


class _OnMembers(Operator):
    """Each of `parts` acts on one of the `members` of the unknown, and their rows follow each other."""

    batched = True
    is_nonnegative = follows(lambda A: all(part.is_nonnegative for part in A.parts))
    stacks_colours = False

    def __init__(
        self, parts: Sequence[Operator], members: Sequence[int], count: int, out_shape: Shape
    ) -> None:
        first = parts[0]
        super().__init__((count, *first.in_shape), out_shape, spatial_axes=first.spatial_axes)
        self._listed, self.parts, self._members = nn.ModuleList(parts), tuple(parts), list(members)
        self.is_complex = first.is_complex
        self.row_name = f"{first.row_name} of all members"

    def _first_float(self) -> Tensor | None:
        return self.parts[0]._first_float()

    def forward(self, x: Tensor) -> Tensor:
        rows = [part(x[:, member]).flatten(1) for part, member in zip(self.parts, self._members, strict=True)]
        return torch.cat(rows, 1).reshape(len(x), *self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        pieces = y.flatten(1).split([int(np.prod(part.out_shape)) for part in self.parts], 1)
        images = {
            member: part.adjoint(piece.reshape(len(y), *part.out_shape))
            for part, member, piece in zip(self.parts, self._members, pieces, strict=True)
        }
        unseen = torch.zeros_like(images[self._members[0]])
        return torch.stack([images.get(member, unseen) for member in range(self.in_shape[0])], 1)

    def dual_filter(self, frequencies: Tensor) -> Tensor | None:
        return self.parts[0].dual_filter(frequencies)

    @property
    def row_shape(self) -> Shape:
        first = self.parts[0]
        return self.out_shape[: len(self.out_shape) - len(first.out_shape) + len(first.row_shape)]

    @property
    def cost(self) -> float:
        return sum(part.cost for part in self.parts)


class BlockDiagonal(_OnMembers):
    """(x₁, x₂, ...) ↦ (A₁x₁, A₂x₂, ...), along a new first axis.

    It serves a batch in which each member has its own mask, PSF or coil maps, and a dynamic scan in which
    each frame has its own views. Priors treat the members as a stack. Subsets divide each member's own rows.

    Args:
        operators: One for each member. They must agree in their shapes, and in being real or complex.

    Examples:
        >>> import torch
        >>> from imsolve.operators import BlockDiagonal, Mask
        >>> masks = torch.rand(4, 16, 16) < 0.5
        >>> BlockDiagonal([Mask(mask) for mask in masks]).in_shape
        (4, 16, 16)
    """

    def __init__(self, operators: Sequence[Operator]) -> None:
        parts = list(operators)
        if not parts or not all(isinstance(part, Operator) for part in parts):
            raise TypeError("BlockDiagonal needs a list of one or more operators; use as_operator")
        kinds = [(part.in_shape, part.out_shape, part.row_shape, part.is_complex) for part in parts]
        for number, kind in enumerate(kinds):
            if kind != kinds[0]:
                raise ValueError(
                    f"operator {number} is {parts[number]}, but the first is {parts[0]}; they must agree in "
                    "their shapes, their rows, and in being real or complex"
                )
        if len({part.precision for part in parts} - {None}) > 1:
            raise TypeError("the operators are in both float32 and float64; convert them by `.to(dtype)`")
        super().__init__(parts, range(len(parts)), len(parts), (len(parts), *parts[0].out_shape))

    def _select(self, rows: Rows) -> Operator:
        if (np.diff(rows // self.parts[0].row_count) < 0).any():  # The members' rows are mixed.
            return super()._select(rows)
        members, own = np.divmod(rows, self.parts[0].row_count)
        used = np.unique(members).tolist()
        blocks = [self.parts[member].select(own[members == member]) for member in used]
        return _OnMembers(blocks, used, len(self.parts), (len(rows), *blocks[0].out_shape[1:]))

    def approximate_inverse(self, y: Tensor) -> Tensor | None:
        pieces = y.unbind(-len(self.out_shape))
        images = [part.approximate_inverse(piece) for part, piece in zip(self.parts, pieces, strict=True)]
        found = [image for image in images if image is not None]
        return torch.stack(found, -len(self.in_shape)) if len(found) == len(images) else None

    def norm_bound(self) -> float:
        return max(part.norm_bound() for part in self.parts)
