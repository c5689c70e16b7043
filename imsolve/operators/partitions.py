"""Divide an operator's rows into minibatches."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Generic, Protocol, Self, TypeVar

import numpy as np
from numpy.typing import NDArray
from torch import Tensor

from ..base.arguments import Rows, Shape, one_of, whole_number
from .arguments import Values, as_values, batch_shape, like_input

RowsLike = slice | Sequence[int] | NDArray[np.integer[Any] | np.bool_] | Tensor
SCHEMES = ("interleaved", "contiguous", "random")


def as_rows(rows: RowsLike, row_count: int) -> Rows:
    """Return a slice, a mask or a list of indices, as a fresh array of indices."""
    chosen = np.arange(row_count)[rows] if isinstance(rows, slice) else np.array(rows)
    if chosen.dtype == bool and chosen.shape == (row_count,):
        chosen = np.flatnonzero(chosen)
    listed = chosen.ndim == 1 and chosen.size > 0 and chosen.dtype.kind in "iu"
    if not listed or chosen.min() < 0 or chosen.max() >= row_count:
        raise ValueError(f"rows must be one or more indices from 0 to {row_count - 1}, not {rows!r}")
    return chosen.astype(np.int64, copy=False)


def as_slice(rows: Rows) -> slice | None:
    """Return the rows as a slice if they rise evenly, and otherwise None."""
    step = int(rows[1] - rows[0]) if len(rows) > 1 else 1
    is_even = step > 0 and bool((np.diff(rows) == step).all())
    return slice(int(rows[0]), int(rows[-1]) + 1, step) if is_even else None


def checked_subsets(subsets: object, row_count: int, row_name: str) -> int:
    if whole_number(subsets, "subsets") > row_count:
        raise ValueError(
            f"subsets is {subsets}, but the operator has only {row_count} {row_name}; use 1 to {row_count}"
        )
    return whole_number(subsets, "subsets")


@dataclass(frozen=True, eq=False)
class Partition:
    """Blocks of row indices that hold each row once, and differ in size by one at most."""

    blocks: tuple[Rows, ...]

    @staticmethod
    def make(row_count: int, subsets: int, scheme: str, seed: int = 0, row_name: str = "rows") -> Partition:
        subsets = checked_subsets(subsets, row_count, row_name)
        if one_of(scheme, "scheme", SCHEMES) == "interleaved":
            blocks = [np.arange(first, row_count, subsets) for first in range(subsets)]
        else:
            order = (
                np.random.default_rng(seed).permutation(row_count)
                if scheme == "random"
                else np.arange(row_count)
            )
            blocks = [np.sort(block) for block in np.array_split(order, subsets)]
        for block in blocks:
            block.flags.writeable = False
        return Partition(tuple(blocks))


class _Divisible(Protocol):
    out_shape: Shape

    def select(self, rows: RowsLike) -> Self: ...
    def take_rows(self, y: Tensor, rows: Rows) -> Tensor: ...


Block = TypeVar("Block", bound=_Divisible)


class Subsets(Sequence[Block], Generic[Block]):
    """An operator's blocks under a partition. Each is built when it is first used."""

    def __init__(self, operator: Block, partition: Partition) -> None:
        self._operator = operator
        self._built: dict[int, Block] = {}
        #: The rows of each block.
        self.indices = partition.blocks

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, number: Any) -> Any:
        number = range(len(self))[number]
        if isinstance(number, range):
            return [self[each] for each in number]
        if number not in self._built:
            self._built[number] = self._operator.select(self.indices[number])
        return self._built[number]

    def split(self, y: Values) -> list[Any]:
        """Return each block's part of the measurements `y`."""
        tensor = as_values(y, "y")
        batch_shape(tensor, self._operator.out_shape, "y")
        return [like_input(self._operator.take_rows(tensor, rows), y) for rows in self.indices]
