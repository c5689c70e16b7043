"""SPDHG's step for a block of squares, in NumPy. torch's calls would take longer than a few views do."""

from __future__ import annotations

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from ...base.arguments import Array, ArrayMaps
from ...core.data_term import DataTerm
from ...core.dual_steps import DualSteps, FilteredSteps
from ...operators.compiled.jit import host_array
from ...operators.linalg import dot


class SquaresBlock:
    """`steps` are diagonal or filtered."""

    def __init__(self, block: DataTerm, steps: DualSteps, maps: ArrayMaps) -> None:
        loss, diagonal = block.loss, steps.diagonal
        self._block, self._maps = block, maps
        self._stack, self._rows = (-1, *block.operator.in_shape), 2 * block.operator.row_count
        self._filter = steps if isinstance(steps, FilteredSteps) else None

        def array(values: Tensor | float | None) -> Array | float:
            if not isinstance(values, Tensor):
                return 1.0
            return host_array(values).reshape(-1, *block.operator.out_shape)

        self._b, self._divisors, self._diagonal = array(loss.b), array(loss.divisors), array(diagonal)
        self._weights = array(loss.weights)

    def dual_step(self, x: Tensor, y: Tensor, sigma: float) -> tuple[Tensor, Tensor, Array, float | None]:
        """Return Ax, y⁺, Aᵀ(y⁺ − y), and under a filter the lower bound on the block's norm."""
        self._block.work.rows += self._rows
        prediction = self._maps[0](x.numpy().reshape(self._stack))
        old = host_array(y).reshape(prediction.shape)
        residual = prediction - self._b - old / self._divisors
        if self._filter is None:
            steps = sigma * self._diagonal
            change = residual * (self._weights * (steps / (steps + self._divisors)))
        else:
            size, response, roots = (
                self._filter.size,
                sigma * self._filter.response.numpy(),
                self._diagonal**0.5,
            )
            spectrum = scipy.fft.rfft(roots * residual, size) * (response / (1 + response))
            change = np.ascontiguousarray(roots * scipy.fft.irfft(spectrum, size)[..., : old.shape[-1]])
        image, gain = self._maps[1](change), None
        if self._filter is not None and (length := sigma * _dot(change, residual)) > 0:
            gain = _dot(image, image) / length
        seen, new = (
            torch.from_numpy(values.reshape(tuple(y.shape))) for values in (prediction, old + change)
        )
        return seen, new, image.reshape(tuple(x.shape)), gain


def _dot(a: Array, b: Array) -> float:
    return dot(torch.from_numpy(a), torch.from_numpy(b))
