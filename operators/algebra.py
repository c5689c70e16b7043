"""Operators made of other operators."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from .arguments import Shape, finite_number
from .base import Operator
from .partitions import Rows


class Adjoint(Operator):
    batched = True

    def __init__(self, inner: Operator) -> None:
        super().__init__(inner.out_shape, inner.in_shape)
        self.inner = inner

    def forward(self, x: Tensor) -> Tensor:
        return self.inner.adjoint(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner(y)

    @property
    def T(self) -> Operator:
        return self.inner

    def norm(self) -> float:
        return self.inner.norm()

    @property
    def cost(self) -> float:
        return self.inner.cost


class _RowsOfOuter(Operator):
    """An operator whose rows are those of the one applied last."""

    batched = True

    def __init__(self, outer: Operator, in_shape: Shape) -> None:
        super().__init__(in_shape, outer.out_shape)
        self.outer, self.row_name = outer, outer.row_name

    @property
    def row_shape(self) -> Shape:
        return self.outer.row_shape

    @property
    def period(self) -> int | None:
        return self.outer.period


class Scaled(_RowsOfOuter):
    def __init__(self, outer: Operator, factor: float) -> None:
        super().__init__(outer, outer.in_shape)
        self.factor = finite_number(factor, "an operator's factor")
        self.is_nonnegative = outer.is_nonnegative and self.factor >= 0

    def approximate_inverse(self, y: Tensor) -> Tensor | None:
        return self.outer.approximate_inverse(y / self.factor) if self.factor else None

    def stored_matrix(self) -> Any:
        matrix = self.outer.stored_matrix()
        return None if matrix is None else self.factor * matrix

    def forward(self, x: Tensor) -> Tensor:
        return self.factor * self.outer(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.factor * self.outer.adjoint(y)

    def norm(self) -> float:
        return abs(self.factor) * self.outer.norm()

    def _select(self, rows: Rows) -> Operator:
        return Scaled(self.outer.select(rows), self.factor)

    @property
    def cost(self) -> float:
        return self.outer.cost


class Composition(_RowsOfOuter):
    def __init__(self, outer: Operator, inner: Operator) -> None:
        if inner.out_shape != outer.in_shape:
            raise ValueError(
                f"cannot compose: the right operator yields {inner.out_shape}, "
                f"but the left one needs {outer.in_shape}"
            )
        super().__init__(outer, inner.in_shape)
        self.inner = inner

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return self.inner.adjoint(self.outer.adjoint(y))

    def _select(self, rows: Rows) -> Operator:
        return Composition(self.outer.select(rows), self.inner)

    @property
    def cost(self) -> float:
        return self.outer.cost + self.inner.cost


class Masked(Operator):
    """Some rows of an operator, at the cost of all of them."""

    batched = True

    def __init__(self, whole: Operator, rows: Rows) -> None:
        super().__init__(whole.in_shape, (len(rows), *whole.out_shape[len(whole.row_shape) :]))
        self.whole, self.rows, self.row_name = whole, rows, whole.row_name
        self.is_nonnegative = whole.is_nonnegative

    @property
    def row_shape(self) -> Shape:
        return self.out_shape[:1]

    @property
    def cost(self) -> float:
        return self.whole.cost

    def forward(self, x: Tensor) -> Tensor:
        return self.whole.take_rows(self.whole(x), self.rows)

    def adjoint(self, y: Tensor) -> Tensor:
        full = y.new_zeros(len(y), self.whole.row_count, *self.out_shape[1:])
        full = full.index_add(1, torch.tensor(self.rows, device=y.device), y)
        return self.whole.adjoint(full.reshape(len(y), *self.whole.out_shape))
