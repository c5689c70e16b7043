"""Operators made of other operators."""

from __future__ import annotations

import cmath
import numbers
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..base.arguments import Rows, Shape, finite_number
from .base import Operator
from .following import follows
from .partitions import as_slice

if TYPE_CHECKING:
    from scipy.sparse import csr_array


def _adjoint(operator: Operator, y: Tensor) -> Tensor:
    """Apply the adjoint. An operator whose real output was taken as complex gets the real part of `y`."""
    return operator.adjoint(y.real if operator.is_complex == (True, False) else y)


class Adjoint(Operator, role="adjoint"):
    batched = True

    def __init__(self, inner: Operator) -> None:
        super().__init__(inner.out_shape, inner.in_shape)
        self.inner, self.is_complex = inner, (inner.is_complex[1], inner.is_complex[0])
        if inner.in_shape == inner.out_shape:
            self.spatial_axes = inner.spatial_axes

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
        self.outer, self.row_name, self.stacks_colours = outer, outer.row_name, outer.stacks_colours

    @property
    def row_shape(self) -> Shape:
        return self.outer.row_shape

    def preferred_subsets(self, wanted: int) -> int:
        return self.outer.preferred_subsets(wanted)

    def dual_filter(self, frequencies: Tensor) -> Tensor | None:
        return self.outer.dual_filter(frequencies)


class Scaled(_RowsOfOuter, role="scaled"):
    is_nonnegative = follows(lambda A: A.outer.is_nonnegative and not A.factor.imag and A.factor.real >= 0)

    def __init__(self, outer: Operator, factor: complex) -> None:
        super().__init__(outer, outer.in_shape)
        is_complex = isinstance(factor, numbers.Complex) and factor.imag != 0 and cmath.isfinite(factor)
        self.factor: complex = (
            complex(factor)
            if is_complex
            else finite_number(
                factor.real if isinstance(factor, complex) and not factor.imag else factor,
                "an operator's factor",
            )
        )
        self.is_complex, self.spatial_axes = outer.is_complex, outer.spatial_axes
        if is_complex:
            self.is_complex = outer.is_complex != (False, True), True

    def approximate_inverse(self, y: Tensor) -> Tensor | None:
        return self.outer.approximate_inverse(y / self.factor) if self.factor else None

    def dual_steps(self) -> float | Tensor | None:
        return self.outer.dual_steps()

    def stored_matrix(self) -> Tensor | csr_array | None:
        matrix = self.outer.stored_matrix()
        return None if matrix is None else self.factor * matrix

    def forward(self, x: Tensor) -> Tensor:
        return self.factor * self.outer(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return _adjoint(self.outer, self.factor.conjugate() * y)

    def norm(self) -> float:
        return abs(self.factor) * self.outer.norm()

    def _select(self, rows: Rows) -> Operator:
        return Scaled(self.outer.select(rows), self.factor)

    @property
    def cost(self) -> float:
        return self.outer.cost


class Composition(_RowsOfOuter, role="composition"):
    is_nonnegative = follows(lambda A: A.outer.is_nonnegative and A.inner.is_nonnegative)

    def __init__(self, outer: Operator, inner: Operator) -> None:
        if inner.out_shape != outer.in_shape:
            raise ValueError(
                f"cannot compose: the right operator yields {inner.out_shape}, "
                f"but the left one needs {outer.in_shape}"
            )
        if inner.is_complex[1] and outer.is_complex == (False, True):
            raise TypeError(
                "cannot compose: the right operator yields complex values, but the left one needs real ones"
            )
        super().__init__(outer, inner.in_shape)
        self.inner = inner
        self.spatial_axes = max(inner.spatial_axes, outer.spatial_axes * (inner.in_shape == inner.out_shape))
        # A real operator passes on whichever kind of number the other one has.
        first, last = (
            one if any(one.is_complex) else other for one, other in ((inner, outer), (outer, inner))
        )
        self.is_complex = first.is_complex[0], last.is_complex[1]

    def forward(self, x: Tensor) -> Tensor:
        return self.outer(self.inner(x))

    def adjoint(self, y: Tensor) -> Tensor:
        return _adjoint(self.inner, self.outer.adjoint(y))

    def _select(self, rows: Rows) -> Operator:
        return Composition(self.outer.select(rows), self.inner)

    @property
    def cost(self) -> float:
        return self.outer.cost + self.inner.cost


class Masked(Operator, role="masked"):
    """Some rows of an operator, at the cost of all of them."""

    batched = True
    is_nonnegative = follows(lambda block: block.whole.is_nonnegative)

    def __init__(self, whole: Operator, rows: Rows) -> None:
        super().__init__(whole.in_shape, (len(rows), *whole.out_shape[len(whole.row_shape) :]))
        self.whole, self.rows, self.row_name = whole, rows, whole.row_name
        self.is_complex = whole.is_complex
        self._slice = as_slice(rows)
        self._indices: dict[torch.device, Tensor] = {}

    def _index(self, device: torch.device) -> Tensor:
        if device not in self._indices:
            with torch.inference_mode(False):
                self._indices[device] = torch.tensor(self.rows, device=device)
        return self._indices[device]

    @property
    def row_shape(self) -> Shape:
        return self.out_shape[:1]

    @property
    def cost(self) -> float:
        return self.whole.cost

    def forward(self, x: Tensor) -> Tensor:
        full = self.whole(x).reshape(len(x), self.whole.row_count, *self.out_shape[1:])
        return (
            full[:, self._slice].contiguous() if self._slice else full.index_select(1, self._index(x.device))
        )

    def adjoint(self, y: Tensor) -> Tensor:
        full = y.new_zeros(len(y), self.whole.row_count, *self.out_shape[1:])
        if self._slice:
            full[:, self._slice] = y
        else:
            full = full.index_add(1, self._index(y.device), y)
        return self.whole.adjoint(full.reshape(len(y), *self.whole.out_shape))


class Reselected(Masked, role="reselected"):
    """Some rows of an operator whose tensors may be learned. They are taken from those anew at each call."""

    def forward(self, x: Tensor) -> Tensor:
        return self.whole._select(self.rows)(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.whole._select(self.rows).adjoint(y)

    def dual_filter(self, frequencies: Tensor) -> Tensor | None:
        return self.whole._select(self.rows).dual_filter(frequencies)

    @property
    def cost(self) -> float:
        return self.whole._select(self.rows).cost
