"""Dense and sparse matrices as operators."""

from __future__ import annotations

import math
from typing import Any

import scipy.sparse
import torch
from torch import Tensor

from .arguments import Shape, as_shape, as_tensor, require_finite
from .base import Operator
from .compiled.sparse_rows import SparseRows
from .partitions import Rows


class Matrix(Operator):
    """A NumPy, torch or SciPy matrix, dense or sparse, in its own precision.

    With `in_shape`, the columns are the pixels of an image of that shape, row after row. A dense
    matrix is not copied. A sparse one is never made dense, and is multiplied on the CPU.
    """

    batched = True
    dense: Tensor
    sparse: SparseRows | None = None

    def __init__(self, matrix: Any, in_shape: Any = None) -> None:
        if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
            listed = matrix.detach().cpu().to_sparse_coo().coalesce()
            matrix = scipy.sparse.coo_array((listed.values().numpy(), listed.indices().numpy()), listed.shape)
        is_sparse = scipy.sparse.issparse(matrix)
        matrix = scipy.sparse.csr_array(matrix, copy=True) if is_sparse else as_tensor(matrix, "matrix")
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise ValueError(f"matrix must have rows and columns, not shape {tuple(matrix.shape)}")
        column_count = matrix.shape[1]
        in_shape = as_shape(column_count if in_shape is None else in_shape, "in_shape")
        if math.prod(in_shape) != column_count:
            raise ValueError(f"in_shape {in_shape} must have a pixel for each of the {column_count} columns")
        if is_sparse:
            matrix.sum_duplicates()
        values = as_tensor(matrix.data, "matrix") if is_sparse else matrix
        if not math.isfinite(values.detach().sum()):
            require_finite(values, "matrix")
        if is_sparse:
            matrix.data = values.numpy()
        self._hold(SparseRows.of(matrix) if is_sparse else matrix, in_shape, values.dtype)

    def _hold(self, entries: Tensor | SparseRows, in_shape: Shape, dtype: torch.dtype | None) -> None:
        if isinstance(entries, SparseRows):
            super().__init__(in_shape, len(entries.pointers) - 1, dtype)
            self.sparse = entries
        else:
            super().__init__(in_shape, len(entries), entries.dtype)
            self.to(entries.device)
            self.register_buffer("dense", entries)

    @classmethod
    def _of(cls, entries: Tensor | SparseRows, in_shape: Shape, dtype: torch.dtype | None) -> Matrix:
        """A matrix whose entries are already checked."""
        matrix = cls.__new__(cls)
        matrix._hold(entries, in_shape, dtype)
        return matrix

    @property
    def entries(self) -> Tensor | SparseRows:
        return self.dense if self.sparse is None else self.sparse

    def stored_matrix(self) -> Any:
        if self.sparse is None:
            return self.dense
        pointers, columns, values, column_count = self.sparse
        return scipy.sparse.csr_array(
            (values, columns.astype(pointers.dtype), pointers), (self.row_count, column_count)
        )

    def forward(self, x: Tensor) -> Tensor:
        entries = self.entries
        if isinstance(entries, SparseRows):
            return entries.multiply(x.flatten(1))
        return x.flatten(1) @ entries.to(x.dtype).T

    def adjoint(self, y: Tensor) -> Tensor:
        entries = self.entries
        flat = entries.multiply_transposed(y) if isinstance(entries, SparseRows) else y @ entries.to(y.dtype)
        return flat.reshape(len(y), *self.in_shape)

    def _select(self, rows: Rows) -> Operator:
        entries = self.entries
        chosen = entries.take(rows) if isinstance(entries, SparseRows) else entries[torch.from_numpy(rows)]
        return Matrix._of(chosen, self.in_shape, self.dtype)

    @property
    def cost(self) -> float:
        entries = self.entries
        return len(entries.values) if isinstance(entries, SparseRows) else entries.numel() / 4
