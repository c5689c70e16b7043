"""Multiplying entry by entry."""

from __future__ import annotations

from typing import Any

import torch
from torch import Tensor

from ..base.arguments import Rows, Shape
from .arguments import Values, as_values, require_finite
from .base import Operator
from .following import follows, has_no_negative, may_ask, own_tensor


class Diagonal(Operator):
    """Multiplication entry by entry: y = values · x. After another operator, it keeps that one's cheap
    subsets.

    Args:
        values: The factors, real or complex. Their shape is the operator's.

    Examples:
        >>> import numpy as np
        >>> from imsolve.operators import Diagonal
        >>> Diagonal([2.0, 3.0])(np.ones(2)).tolist()
        [2.0, 3.0]
    """

    batched = True
    is_nonnegative = follows(lambda A: has_no_negative(A.values))
    values: Tensor

    def __init__(self, values: Values) -> None:
        factors = as_values(values, "values")
        require_finite(factors, "values")
        super().__init__(factors.shape, factors.shape, factors.dtype)
        own_tensor(self, "values", factors)

    def forward(self, x: Tensor) -> Tensor:
        return self.values.to(x.device) * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self.values.to(y.device).conj() * y

    def norm(self) -> float:
        return float(self.values.detach().abs().max())

    def norm_bound(self) -> float:
        return self.norm()

    def approximate_inverse(self, y: Tensor) -> Tensor | None:
        """Divide by the values. Entries that are not seen get the mean of the others."""
        is_seen, axes = self.values != 0, tuple(range(-self.values.ndim, 0))
        seen = torch.where(is_seen, y / torch.where(is_seen, self.values, 1), 0)
        return torch.where(is_seen, seen, seen.sum(axes, keepdim=True) / is_seen.sum().clamp(min=1))

    @property
    def cost(self) -> float:
        return self.values.numel()

    def __matmul__(self, other: Any) -> Any:
        return _Weighted(self, other) if isinstance(other, Operator) else self(other)


class Mask(Diagonal):
    """It keeps some entries and sets the others to zero: y = keep · x.

    Args:
        keep: An array that is true where an entry is measured.

    Examples:
        >>> import numpy as np
        >>> from imsolve.operators import Mask
        >>> Mask([True, False])(np.array([5.0, 7.0])).tolist()
        [5.0, 0.0]
    """

    def __init__(self, keep: Values) -> None:
        super().__init__((as_values(keep, "keep") != 0).float())


class _Weighted(Operator):
    """A `Diagonal` after an operator, with the rows of that operator."""

    batched = True
    is_nonnegative = follows(lambda A: A.whole.is_nonnegative)

    def __init__(self, diagonal: Diagonal, inner: Operator) -> None:
        whole = self._derived("composition")(diagonal, inner)
        super().__init__(whole.in_shape, whole.out_shape, spatial_axes=whole.spatial_axes)
        self.whole, self.diagonal, self.inner = whole, diagonal, inner
        self.is_complex = whole.is_complex
        self.row_name, self.stacks_colours = inner.row_name, inner.stacks_colours

    def forward(self, x: Tensor) -> Tensor:
        return self.whole(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.whole.adjoint(y)

    @property
    def row_shape(self) -> Shape:
        return self.inner.row_shape

    def preferred_subsets(self, wanted: int) -> int:
        return self.inner.preferred_subsets(wanted)

    def dual_filter(self, frequencies: Tensor) -> Tensor | None:
        return self.inner.dual_filter(frequencies)

    def approximate_inverse(self, y: Tensor) -> Tensor | None:
        unweighted = torch.where(self.diagonal.values != 0, y / self.diagonal.values, 0)
        return (
            None
            if unweighted.is_complex() > self.inner.is_complex[1]
            else self.inner.approximate_inverse(unweighted)
        )

    def _select(self, rows: Rows) -> Operator:
        if not may_ask(self.diagonal.values):
            return _Weighted(
                Diagonal(self.inner.take_rows(self.diagonal.values, rows)), self.inner.select(rows)
            )
        return _WeightedRows(self, rows)

    @property
    def cost(self) -> float:
        return self.whole.cost


class _WeightedRows(Operator):
    """Some rows of a weighted operator whose factors may be learned, and so are read at each call."""

    batched = True

    def __init__(self, whole: _Weighted, rows: Rows) -> None:
        block = whole.inner.select(rows)
        super().__init__(block.in_shape, block.out_shape)
        self.whole, self.block, self._rows = whole, block, rows
        self.is_complex, self.row_name = whole.is_complex, whole.row_name

    def _now(self) -> Operator:
        return Diagonal(self.whole.inner.take_rows(self.whole.diagonal.values, self._rows)) @ self.block

    def forward(self, x: Tensor) -> Tensor:
        return self._now()(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._now().adjoint(y)

    @property
    def row_shape(self) -> Shape:
        return self.block.row_shape

    def dual_filter(self, frequencies: Tensor) -> Tensor | None:
        return self.block.dual_filter(frequencies)

    @property
    def cost(self) -> float:
        return self.block.cost
