"""Dense and sparse matrices as operators."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse
import torch
from torch import Tensor, nn

from ..base.arguments import Rows, Shape, ShapeLike, as_shape, refuse_gradient
from .arguments import Values, as_values, number_type, on_parts, require_finite
from .base import Operator
from .compiled.sparse_rows import SparseRows
from .following import follows, has_no_negative


class Matrix(Operator):
    """A stored matrix as an operator: y = M x.

    Args:
        matrix: A NumPy, torch or SciPy matrix, real or complex. It keeps its precision. A dense one is not
            copied, and a sparse one is never made dense.
        in_shape: The shape of an image whose pixels, row after row, are the columns.

    Examples:
        >>> import numpy as np
        >>> from imsolve.operators import Matrix
        >>> Matrix(np.ones((1, 4)), in_shape=(2, 2))(np.eye(2)).tolist()
        [2.0]
    """

    batched = True
    _blocks_copy_tensors = True
    dense: Tensor
    #: Of a sparse matrix: its real part, and its imaginary part if it has one.
    sparse: tuple[SparseRows, ...] = ()

    def __init__(self, matrix: Values | scipy.sparse.sparray, in_shape: ShapeLike | None = None) -> None:
        if isinstance(matrix, Tensor) and matrix.layout != torch.strided:
            refuse_gradient(matrix, "a sparse matrix")
            listed = matrix.detach().cpu().to_sparse_coo().coalesce()
            matrix = scipy.sparse.coo_array((listed.values().numpy(), listed.indices().numpy()), listed.shape)
        is_sparse = scipy.sparse.issparse(matrix)
        entries = scipy.sparse.csr_array(matrix, copy=True) if is_sparse else as_values(matrix, "matrix")
        if entries.ndim != 2 or 0 in entries.shape:
            raise ValueError(f"matrix must have rows and columns, not shape {tuple(entries.shape)}")
        column_count = entries.shape[1]
        in_shape = as_shape(column_count if in_shape is None else in_shape, "in_shape")
        if math.prod(in_shape) != column_count:
            raise ValueError(f"in_shape {in_shape} must have a pixel for each of the {column_count} columns")
        if not isinstance(entries, Tensor):
            entries.sum_duplicates()
        values = entries if isinstance(entries, Tensor) else as_values(entries.data, "matrix")
        if not torch.isfinite(values.detach().sum()):
            require_finite(values, "matrix")
        if is_sparse:
            pattern, parts = (
                SparseRows.of(entries),
                (values.real, values.imag) if values.is_complex() else (values,),
            )
            self._hold(
                tuple(pattern._replace(values=part.contiguous().numpy()) for part in parts),
                in_shape,
                values.dtype,
            )
        else:
            self._hold(values, in_shape, values.dtype)

    def _hold(
        self, entries: Tensor | tuple[SparseRows, ...], in_shape: Shape, dtype: torch.dtype | None
    ) -> None:
        if isinstance(entries, tuple):
            super().__init__(in_shape, len(entries[0].pointers) - 1, dtype)
            self.sparse = entries
        else:
            super().__init__(in_shape, len(entries), entries.dtype)
            self.to(entries.device)
            register = self.register_parameter if isinstance(entries, nn.Parameter) else self.register_buffer
            register("dense", entries)  # type: ignore[arg-type]

    @classmethod
    def of_checked(
        cls, entries: Tensor | tuple[SparseRows, ...], in_shape: Shape, dtype: torch.dtype | None
    ) -> Matrix:
        """Return a matrix whose entries need no check or copy."""
        matrix = cls.__new__(cls)
        matrix._hold(entries, in_shape, dtype)
        return matrix

    @follows
    def is_nonnegative(self) -> bool:
        if self.sparse:
            return len(self.sparse) == 1 and bool(self.sparse[0].values.min(initial=0) >= 0)
        return has_no_negative(self.dense)

    def stored_matrix(self) -> Tensor | scipy.sparse.csr_array:
        if not self.sparse:
            return self.dense
        pointers, columns, values, column_count = self.sparse[0]
        values = values + 1j * self.sparse[1].values if self.sparse[1:] else values
        return scipy.sparse.csr_array(
            (values, columns.astype(pointers.dtype), pointers), (self.row_count, column_count)
        )

    def _dense_for(self, values: Tensor) -> tuple[Tensor, Tensor]:
        dtype = number_type(values.dtype, self.dense.is_complex())
        return values.to(dtype), self.dense.to(dtype)

    def _product(self, part: SparseRows, like: Tensor, is_transposed: bool) -> Callable[[Tensor], Tensor]:
        if like.is_cpu:
            return part.multiply_transposed if is_transposed else part.multiply
        # Not every device has sparse tensors, but all can gather and add.
        copies = vars(self).setdefault("_copies", {})
        if (key := (self.sparse[0] is part, like.device, like.real.dtype)) not in copies:
            indices = (
                np.repeat(np.arange(self.row_count), np.diff(part.pointers)),
                part.columns.astype(np.int64),
            )
            copies[key] = (
                *(torch.from_numpy(array).to(like.device) for array in indices),
                torch.tensor(part.values).to(like.real),
            )
        rows, columns, values = copies[key]
        targets, sources, size = (
            (columns, rows, math.prod(self.in_shape)) if is_transposed else (rows, columns, self.row_count)
        )
        return lambda stack: stack.new_zeros(len(stack), size).index_add_(
            1, targets, stack[:, sources] * values
        )

    def forward(self, x: Tensor) -> Tensor:
        if not self.sparse:
            x, dense = self._dense_for(x.flatten(1))
            return x @ dense.T
        real, *imaginary = (on_parts(self._product(part, x, False), x.flatten(1)) for part in self.sparse)
        return real + 1j * imaginary[0] if imaginary else real

    def adjoint(self, y: Tensor) -> Tensor:
        if not self.sparse:
            y, dense = self._dense_for(y)
            flat = (y.conj() @ dense).conj().resolve_conj()  # Conjugating the matrix would copy it.
        else:
            real, *imaginary = (on_parts(self._product(part, y, True), y) for part in self.sparse)
            flat = real - 1j * imaginary[0] if imaginary else real
        return flat.reshape(len(y), *self.in_shape)

    def _select(self, rows: Rows) -> Operator:
        chosen = tuple(part.take(rows) for part in self.sparse) or self.dense[torch.from_numpy(rows)]
        block = Matrix.of_checked(chosen, self.in_shape, self.out_dtype)
        if self.device.type != "cpu":
            block.to(self.device)
        block.is_complex, block.is_nonnegative = self.is_complex, self.is_nonnegative
        return block

    @property
    def cost(self) -> float:
        return (len(self.sparse[0].values) if self.sparse else self.dense.numel() / 4) * (
            4 if self.is_complex[1] else 1
        )
