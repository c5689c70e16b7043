"""A problem as coordinate methods see it: blocks of columns, each with its own step."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import scipy.sparse
from torch import Tensor

from ....base.arguments import Array
from ....core.problem import Problem, step_for
from ....operators.compiled.jit import serial
from ..design import DesignMatrix, as_unknown, as_vector
from ..penalty import Penalty, prox
from ..row_storage import RowStorage, squared_lengths


class Blocks:
    """Block k holds the columns `members[starts[k] : starts[k + 1]]`. Only the `active` blocks move.

    With `batch` blocks moving at once, `smoothness` is the expected separable overapproximation (ESO)
    of Fercoq and Richtárik (2015, Theorem 1).
    """

    def __init__(self, problem: Problem, size: int, batch: int) -> None:
        penalty = Penalty.of(problem.regulariser)
        assert penalty is not None, "the solver would have objected"
        self.problem, self.design, self.penalty = problem, DesignMatrix.of(problem), penalty
        groups = getattr(problem.regulariser.prox_term, "labels", None)
        key = ("columns", size if groups is None else groups.numpy().tobytes(), batch)
        self.columns, self.members, self.starts, self.smoothness = problem.cached(
            key, lambda: self._measure(size, groups, batch)
        )
        self.active, self.moving = np.arange(len(self.smoothness)), self.members
        self.share = 1.0  # The share of the matrix's entries that lie in the active blocks.

    def _measure(self, size: int, groups: Tensor | None, batch: int) -> tuple[RowStorage, Any, Any, Any]:
        array = self.design.array(transposed=True)
        labels = np.arange(array.shape[0]) // size if groups is None else groups.numpy().ravel()
        members, starts = np.argsort(labels, kind="stable"), np.append(0, np.cumsum(np.bincount(labels)))
        columns, count, scales = RowStorage.of(array), len(starts) - 1, self.design.curvature
        if batch > 1:
            belonging = scipy.sparse.csr_array((np.ones(len(labels)), members, starts))
            touched = np.ravel((belonging @ abs(array) > 0).sum(axis=0))
            scales = scales * (1 + np.maximum(touched - 1, 0) * (min(batch, count) - 1) / max(count - 1, 1))
        smoothness = squared_lengths(columns, scales)[members[starts[:-1]]]
        for block in np.flatnonzero(np.diff(starts) > 1):
            part = array[members[starts[block] : starts[block + 1]]] * np.sqrt(scales)
            gram = part @ part.T if part.shape[0] <= part.shape[1] else part.T @ part
            smoothness[block] = np.linalg.eigvalsh(gram.toarray() if scipy.sparse.issparse(gram) else gram)[
                -1
            ]
        # A column of zeros has no slope, so any long step is right for it.
        return (
            columns,
            members,
            starts,
            np.where(smoothness > 0, smoothness, 1e-12 / step_for(smoothness.max())),
        )

    def only(self, active: Array) -> Blocks:
        fewer, is_active = copy.copy(self), np.zeros(len(self.smoothness), bool)
        is_active[active] = True
        fewer.active, fewer.moving = active, self.members[np.repeat(is_active, np.diff(self.starts))]
        fewer.share = self.share_of(fewer.moving)
        return fewer

    def share_of(self, columns: Array) -> float:
        pointers = self.columns.pointers
        return max(int(np.sum(pointers[columns + 1] - pointers[columns])), 1) / int(pointers[-1])

    @property
    def for_kernels(self) -> tuple[Any, ...]:
        return self.columns, self.design.weights, self.penalty, self.members, self.starts, self.smoothness

    def start(self, x: Tensor) -> tuple[Array, Array]:
        """Return `x` as a vector, and its predictions."""
        vector = as_vector(x)
        return vector, self.columns.combination(np.arange(len(vector)), vector) - self.design.target

    def unknown(self, vector: Array) -> Tensor:
        return self.problem.regulariser.feasible(as_unknown(self.problem, vector))

    def objective(self, x: Array, predictions: Array) -> float:
        lengths = (
            np.sqrt(np.add.reduceat(x[self.members] ** 2, self.starts[:-1])) if self.penalty.group else 0
        )
        prior = self.penalty.l1 * np.abs(x).sum() + self.penalty.group * np.sum(lengths)
        return self.design.value(predictions) + float(prior)

    def residuals(self, x: Array, predictions: Array, smoothness: Any = None) -> Array:
        """Return how far a proximal gradient step would move each active block, in the norm of its
        smoothness.
        """
        gradient = np.empty_like(x)
        gradient[self.moving] = self.columns.products(self.moving, self.design.gradients(predictions))
        self.problem.count_passes(self.share / 2)
        steps = self.smoothness if smoothness is None else smoothness
        return _residuals(self.penalty, self.members, self.starts, steps, self.active, x, gradient)


@serial
def _residuals(
    penalty: Any, members: Any, starts: Any, smoothness: Any, active: Any, x: Any, gradient: Any
) -> Any:
    out, moved = np.zeros(len(active)), np.empty(len(x))
    for place, block in enumerate(active):
        first, size = starts[block], starts[block + 1] - starts[block]
        for at in range(size):
            moved[at] = x[members[first + at]] - gradient[members[first + at]] / smoothness[block]
        prox(penalty, moved, size, 1 / smoothness[block])
        for at in range(size):
            out[place] += smoothness[block] * (moved[at] - x[members[first + at]]) ** 2
    return np.sqrt(out)
