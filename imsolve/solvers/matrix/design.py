"""A problem with a stored matrix, folded into the form that compiled loops read, in float64."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse
import scipy.special
import torch
from torch import Tensor

from ...base.arguments import Array
from ...core.problem import Problem
from ...operators.compiled.jit import kernels_apply
from .row_storage import RowStorage, squared_lengths, transposed_copy


class DesignMatrix:
    """Predictions are p = Ãx − target.

    For least squares, Ã and the target carry the roots of the weights, and the loss is ½‖p‖². For the
    logistic loss, Ã carries the labels, and the loss is Σ weights · log(1 + exp(−p)).
    """

    def __init__(self, problem: Problem) -> None:
        loss = problem.data.loss
        self._matrix: Any = problem.cached("matrix", problem.operator.stored_matrix)
        b = as_vector(loss.b)
        weights = np.ones(len(b)) if loss.weights is None else as_vector(loss.weights)
        if loss.function.form == "squares":
            self._scales, self.target, self.weights = np.sqrt(weights), np.sqrt(weights) * b, np.empty(0)
        else:
            self._scales, self.target, self.weights = b, np.zeros(len(b)), weights
        #: A bound on each row's second derivative.
        self.curvature = self.weights / 4 if len(self.weights) else np.ones(len(b))

    @staticmethod
    def of(problem: Problem) -> DesignMatrix:
        return problem.cached("design", lambda: DesignMatrix(problem))

    @staticmethod
    def unsupported_reason(problem: Problem, lines: str) -> str | None:
        loss = problem.data.loss
        if problem.cached("matrix", problem.operator.stored_matrix) is None:
            return f"needs the {lines} of a matrix, and {type(problem.operator).__name__} has none"
        if problem.shape != problem.operator.in_shape:
            return "cannot take a stack of measurements"
        if problem.is_complex:
            return "cannot take complex values"
        if loss.function.form is None or problem.denoiser is not None:
            return "takes only least squares or the logistic loss, with no denoiser"
        is_plain = kernels_apply(loss.b, loss.weights) and not problem.records_gradients
        return None if is_plain else "runs on the CPU only, without autograd"

    def array(self, transposed: bool) -> Array:
        """Return Ã or Ãᵀ, as CSR or as a C-ordered array."""
        if scipy.sparse.issparse(self._matrix):
            scaled = scipy.sparse.diags_array(self._scales) @ self._matrix
            return scipy.sparse.csr_array(scaled.T if transposed else scaled)
        scaled = self._matrix.detach().double()
        scaled = scaled if np.all(self._scales == 1) else torch.from_numpy(self._scales)[:, None] * scaled
        return transposed_copy(scaled.contiguous().numpy()) if transposed else scaled.contiguous().numpy()

    @cached_property
    def rows(self) -> RowStorage:
        return RowStorage.of(self.array(transposed=False))

    @cached_property
    def row_smoothness(self) -> Array:
        return self.curvature * squared_lengths(self.rows, np.ones(self.rows.length))

    def value(self, predictions: Array) -> float:
        if len(self.weights):
            return float(np.sum(self.weights * np.logaddexp(0, -predictions)))
        return float(np.sum(predictions**2)) / 2

    def gradients(self, predictions: Array) -> Array:
        return -self.weights * scipy.special.expit(-predictions) if len(self.weights) else predictions

    def curvatures(self, predictions: Array) -> Array:
        """Return the second derivatives."""
        if not len(self.weights):
            return self.curvature
        return self.weights * scipy.special.expit(-predictions) * scipy.special.expit(predictions)

    def snapshot(self, x: Array) -> tuple[Array, Array]:
        """Return each row's derivative at `x`, and the gradient: one pass."""
        every = np.arange(len(self.target))
        gradients = self.gradients(self.rows.products(every, x) - self.target)
        return gradients, self.rows.combination(every, gradients)


def as_vector(values: Tensor) -> Array:
    """Return a flat float64 copy."""
    return np.array(values.numpy(force=True), np.float64).reshape(-1)


def as_unknown(problem: Problem, vector: Array) -> Tensor:
    return torch.from_numpy(vector).to(problem.data.loss.b.dtype).reshape(problem.shape)
