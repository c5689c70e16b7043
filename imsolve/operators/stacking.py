"""Several operators on one image: their outputs added, or side by side."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn

from ..base.arguments import Rows, Shape
from .base import Operator
from .following import follows


class _Several(Operator):
    batched = True
    is_nonnegative = follows(lambda A: all(part.is_nonnegative for part in A.parts))

    def __init__(self, parts: Sequence[Operator], out_shape: Shape) -> None:
        if any(part.in_shape != parts[0].in_shape for part in parts):
            raise ValueError(f"the operators must take one shape, not {[part.in_shape for part in parts]}")
        if {(True, True), (False, True)} <= {part.is_complex for part in parts}:
            raise TypeError("one operator takes complex values, but another needs real ones")
        super().__init__(parts[0].in_shape, out_shape, spatial_axes=max(part.spatial_axes for part in parts))
        self.listed, self.parts = nn.ModuleList(parts), tuple(parts)
        takes, gives = (any(part.is_complex[side] for part in parts) for side in (0, 1))
        self.is_complex = takes, gives or (takes and (False, False) in {part.is_complex for part in parts})
        self.row_name, self.stacks_colours = parts[0].row_name, all(part.stacks_colours for part in parts)

    def _first_float(self) -> Tensor | None:
        return next(
            (tensor for part in self.parts if (tensor := part._first_float()) is not None),
            super()._first_float(),
        )

    def _back(self, pieces: Sequence[Tensor]) -> Tensor:
        terms = [
            part.adjoint(y.real if part.is_complex == (True, False) else y)
            for part, y in zip(self.parts, pieces, strict=True)
        ]
        return sum(terms[1:], terms[0])

    @property
    def cost(self) -> float:
        return sum(part.cost for part in self.parts)


class Sum(_Several, role="sum"):
    def __init__(self, one: Operator, other: Operator) -> None:
        if one.out_shape != other.out_shape:
            raise ValueError(
                f"cannot add an operator that yields {one.out_shape} to one that yields {other.out_shape}"
            )
        super().__init__((one, other), one.out_shape)

    def forward(self, x: Tensor) -> Tensor:
        return self.parts[0](x) + self.parts[1](x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._back((y, y))

    @property
    def row_shape(self) -> Shape:
        return min((part.row_shape for part in self.parts), key=len)

    def _select(self, rows: Rows) -> Operator:
        one, other = self.parts
        return (
            Sum(one.select(rows), other.select(rows))
            if one.row_shape == other.row_shape
            else super()._select(rows)
        )


class Stack(_Several):
    """Several operators on one image: x ↦ (A₁x, A₂x, ...).

    The outputs lie along a new first axis if their shapes are equal, along their own first axis if only that
    differs, and otherwise flat. Subsets divide the operators' own rows where those are cheap, as views are,
    and otherwise the operators.

    Args:
        operators: A list of operators that take one shape.

    Examples:
        >>> import numpy as np
        >>> from imsolve.operators import Diagonal, Stack
        >>> Stack([Diagonal([1.0, 1.0]), Diagonal([2.0, 3.0])])(np.ones(2)).tolist()
        [[1.0, 1.0], [2.0, 3.0]]
    """

    def __init__(self, operators: Sequence[Operator]) -> None:
        parts = list(operators)
        if not parts or not all(isinstance(part, Operator) for part in parts):
            raise TypeError("Stack needs a list of one or more operators; use as_operator")
        shapes = [part.out_shape for part in parts]
        is_equal, is_joined = len(set(shapes)) == 1, len({shape[1:] for shape in shapes}) == 1
        flat = (
            (sum(shape[0] for shape in shapes), *shapes[0][1:])
            if is_joined
            else (sum(map(math.prod, shapes)),)
        )
        super().__init__(parts, (len(parts), *shapes[0]) if is_equal else flat)
        depths = {len(part.row_shape) for part in parts}
        self._divides_rows = (
            is_joined and len(depths) == 1 and all(part.select([0]).cost < part.cost / 2 for part in parts)
        )
        self._row_axes = depths.pop() + is_equal if self._divides_rows else 1
        self._divides_parts = is_equal and not self._divides_rows
        self.row_name = self.row_name if self._divides_rows else "operators" if is_equal else "rows"

    def forward(self, x: Tensor) -> Tensor:
        return torch.cat([part(x).flatten(1) for part in self.parts], 1).reshape(len(x), *self.out_shape)

    def adjoint(self, y: Tensor) -> Tensor:
        pieces = y.flatten(1).split([math.prod(part.out_shape) for part in self.parts], 1)
        return self._back(
            [piece.reshape(len(y), *part.out_shape) for part, piece in zip(self.parts, pieces, strict=True)]
        )

    @property
    def row_shape(self) -> Shape:
        return self.out_shape[: self._row_axes]

    def _select(self, rows: Rows) -> Operator:
        rest = self.out_shape[self._row_axes :]
        if self._divides_parts:
            return _Rows([self.parts[row] for row in rows], np.arange(len(rows)), rest)
        if not self._divides_rows:
            return super()._select(rows)
        firsts = np.cumsum([0, *(part.row_count for part in self.parts)])
        owners = np.searchsorted(firsts, rows, "right") - 1
        blocks = [
            self.parts[owner].select(rows[owners == owner] - firsts[owner]) for owner in np.unique(owners)
        ]
        return _Rows(blocks, np.argsort(owners, kind="stable"), rest)


class _Rows(_Several):
    """The rows of several blocks, each of the shape `rest`, put in their `places`."""

    def __init__(self, blocks: Sequence[Operator], places: Rows, rest: Shape) -> None:
        super().__init__(blocks, (len(places), *rest))
        self._places = torch.from_numpy(places)

    @property
    def row_shape(self) -> Shape:
        return self.out_shape[:1]

    def forward(self, x: Tensor) -> Tensor:
        rows = torch.cat([part(x).flatten(1) for part in self.parts], 1).reshape(len(x), *self.out_shape)
        return rows[:, self._places.argsort().to(x.device)]

    def adjoint(self, y: Tensor) -> Tensor:
        pieces = (
            y[:, self._places.to(y.device)]
            .flatten(1)
            .split([math.prod(part.out_shape) for part in self.parts], 1)
        )
        return self._back(
            [piece.reshape(len(y), *part.out_shape) for part, piece in zip(self.parts, pieces, strict=True)]
        )
