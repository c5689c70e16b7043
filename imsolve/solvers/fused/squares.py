"""SPDHG's step for a block of squares, in NumPy. torch's calls would take longer than a few views do."""

from __future__ import annotations

import torch
from torch import Tensor

from ...core.data_term import DataTerm
from ...operators.arguments import Array, ArrayMaps
from ...operators.compiled.jit import host_array


class SquaresBlock:
    def __init__(self, block: DataTerm, maps: ArrayMaps) -> None:
        self._block, self._maps, loss = block, maps, block.loss
        self._stack, self._rows = (-1, *block.operator.in_shape), 2 * block.operator.row_count
        self._b = host_array(loss.b).reshape(-1, *block.operator.out_shape)
        self._weights = None if loss.weights is None else host_array(loss.weights).reshape(self._b.shape)
        # The dual step's metric over the weight; where both are zero, any number serves.
        self._ratio = None
        if loss.weights is not None and loss.dual_metric is not None:
            self._ratio = host_array((loss.dual_metric / loss.weights).nan_to_num(0)).reshape(self._b.shape)

    def dual_step(self, x: Tensor, y: Tensor, sigma: float) -> tuple[Tensor, Tensor, Array]:
        """Ax, y⁺ = `Misfit.dual_update`, and Aᵀ(y⁺ − y)."""
        self._block.work.rows += self._rows
        prediction, old = self._maps[0](x.numpy().reshape(self._stack)), host_array(y).reshape(self._b.shape)
        change = prediction - self._b
        if self._weights is not None:
            change *= self._weights
        change -= old
        step = sigma if self._ratio is None else sigma * self._ratio
        change *= step / (1 + step)
        shape = tuple(y.shape)
        seen, new = (
            torch.from_numpy(prediction.reshape(shape)),
            torch.from_numpy((old + change).reshape(shape)),
        )
        return seen, new, self._maps[1](change).reshape(tuple(x.shape))
