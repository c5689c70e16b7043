"""Dense and sparse matrices as operators."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from .arguments import as_shape, as_tensor, require_finite
from .base import Operator
from .compiled.sparse_rows import SparseRows, column_type
from .partitions import Rows


class Matrix(Operator):
    """A NumPy, torch or SciPy matrix, dense or sparse, in its own precision.

    With `in_shape`, the columns are the pixels of an image of that shape, row after row. A dense
    matrix is not copied; a sparse one is never made dense, and is multiplied on the CPU.
    """

    batched = True
    values: Tensor
    pointers: Tensor
    columns: Tensor

    def __init__(self, matrix: Any, in_shape: Any = None) -> None:
        if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
            entries = matrix.detach().cpu().to_sparse_coo().coalesce()
            matrix = scipy.sparse.coo_array(
                (entries.values().numpy(), entries.indices().numpy()), entries.shape
            )
        is_sparse = scipy.sparse.issparse(matrix)
        matrix = scipy.sparse.csr_array(matrix, copy=True) if is_sparse else as_tensor(matrix, "matrix")
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise ValueError(f"matrix must have rows and columns, not shape {tuple(matrix.shape)}")
        row_count, column_count = matrix.shape
        in_shape = as_shape(column_count if in_shape is None else in_shape, "in_shape")
        if math.prod(in_shape) != column_count:
            raise ValueError(
                f"in_shape {in_shape} must have as many pixels as the matrix has columns, {column_count}"
            )
        super().__init__(in_shape, row_count)
        #: For a sparse matrix, the rows in use: blocks share their matrix's entries.
        self.rows: Rows | None = None
        if is_sparse:
            matrix.sum_duplicates()
            self.rows = np.arange(row_count)
            self.register_buffer("pointers", torch.from_numpy(matrix.indptr.astype(np.int64)))
            # Held as bytes, because torch cannot pickle its wider unsigned types.
            self.register_buffer(
                "columns", torch.from_numpy(matrix.indices.astype(column_type(column_count)).view(np.uint8))
            )
            matrix = as_tensor(matrix.data, "matrix")
        if not math.isfinite(matrix.detach().sum()):
            require_finite(matrix, "matrix")
        self.register_buffer("values", matrix)
        self.register_buffer("_precision", matrix.new_empty(0), persistent=False)

    def _sparse_rows(self) -> SparseRows:
        columns = self.columns.numpy(force=True).view(column_type(math.prod(self.in_shape)))
        return SparseRows(self.pointers.numpy(force=True), columns, self.values.numpy(force=True))

    def forward(self, x: Tensor) -> Tensor:
        if self.rows is None:
            return x.flatten(1) @ self.values.to(x.dtype).T
        return self._sparse_rows().multiply(self.rows, x.flatten(1).cpu()).to(x.device)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.rows is None:
            flat = y @ self.values.to(y.dtype)
        else:
            flat = self._sparse_rows().multiply_transposed(self.rows, y.cpu(), math.prod(self.in_shape))
        return flat.reshape(len(y), *self.in_shape).to(y.device)

    def _select(self, rows: Rows) -> Operator:
        block = Matrix.__new__(Matrix)
        Operator.__init__(block, self.in_shape, len(rows))
        block._buffers.update(self._buffers)
        block.rows = None if self.rows is None else self.rows[rows]
        if self.rows is None:
            block.values = self.values[torch.from_numpy(rows)]
        return block
