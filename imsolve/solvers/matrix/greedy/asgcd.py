"""Accelerated stochastic greedy coordinate descent."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator
from torch import Tensor

from ....base.arguments import Array, whole_number
from ....core.problem import Problem, step_for
from ....operators.compiled.jit import serial
from ...base import Solver
from ..design import DesignMatrix, as_unknown, as_vector
from ..penalty import Penalty
from ..row_storage import add, distinct_draws, dot, row_gradient
from .steps import mirror, pcomid, sotopo

_LEAST_DIMENSION = 8  # Below it, the paper's δ is not real. Any δ in (0, 1] is valid.


class State(NamedTuple):
    x: Tensor
    snapshot: Array
    y: Array
    z: Array
    dual: Array  # ϑ, the mirror image of z.
    eta: float
    s: int = 0


@dataclass(frozen=True)
class ASGCD(Solver):
    """Accelerated stochastic greedy coordinate descent, for a matrix and f(x) + λ‖x‖₁.

    Song, Cui, Jiang and Xia (NIPS 2017), Algorithm 2: Katyusha in the ℓ1 norm. Each minibatch is `batch`
    different rows: one by default, or the rows over `subsets`. With all rows it needs no snapshot.

    Args:
        batch: The rows in a minibatch.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import L1
        >>> from imsolve.solvers import ASGCD
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], L1(10.0), ASGCD(), epochs=300).x.round(1).tolist()
        [2.5, 0.5]
    """

    name = "asgcd"
    batch: int | None = None

    def __post_init__(self) -> None:
        if self.batch is not None:
            whole_number(self.batch, "batch")

    def unsupported_reason(self, problem: Problem) -> str | None:
        reason, penalty = DesignMatrix.unsupported_reason(problem, "rows"), Penalty.of(problem.regulariser)
        if reason is None and (penalty is None or penalty != Penalty(l1=penalty.l1)):
            return "takes no prior but L1"
        return reason

    def resolve(self, problem: Problem, subsets: int | None) -> Self:
        rows = problem.operator.row_count
        if (self.batch or 1) > rows:
            raise ValueError(f"batch is {self.batch}, but the matrix has only {rows} rows; use 1 to {rows}")
        return replace(self, batch=self.batch or math.ceil(rows / (subsets or rows)))

    def cost(self, problem: Problem, state: State) -> float:
        rows, batch = problem.operator.row_count, self.batch or 1
        return 1.0 if batch == rows else 1 + math.ceil(rows / batch) * batch / rows

    def init(self, problem: Problem, x: Tensor) -> State:
        design, rows, batch, vector = (
            DesignMatrix.of(problem),
            problem.operator.row_count,
            self.batch or 1,
            as_vector(x),
        )
        squares = design.array(transposed=False) ** 2 * design.curvature[:, None]
        if batch == rows:
            smoothness = squares.sum(axis=0).max()
        else:
            smoothness = rows * squares.max() * (1 + 2 * (rows - batch) / (batch * (rows - 1)))
        dual = np.empty_like(vector)
        mirror(vector, 1 + _delta(len(vector)), dual)
        return State(x, vector, vector, vector, dual, step_for(float(smoothness)))

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        design, rows, batch = DesignMatrix.of(problem), problem.operator.row_count, self.batch or 1
        size, delta = len(state.y), _delta(len(state.y))
        tau = 2 / (state.s + 4)
        alpha = state.eta * delta / (tau * size ** (2 * delta / (1 + delta)))
        memory, gradient = (
            (np.zeros(rows), np.zeros(size)) if batch == rows else design.snapshot(state.snapshot)
        )
        batches = distinct_draws(rows, random.random((math.ceil(rows / batch), batch)))
        y, z, dual = state.y.copy(), state.z.copy(), state.dual.copy()
        numbers = (
            (Penalty.of(problem.regulariser) or Penalty()).l1,
            state.eta,
            tau,
            alpha,
            1 + 1 / delta,
        )
        data = design.rows, design.target, design.weights
        snapshot = _epoch(*data, batches, numbers, memory, gradient, state.snapshot, y, z, dual)
        problem.count_passes(self.cost(problem, state))
        return State(as_unknown(problem, snapshot), snapshot, y, z, dual, state.eta, state.s + 1)


def _delta(dimension: int) -> float:
    shifted = math.log(max(dimension, _LEAST_DIMENSION)) - 1
    return shifted - math.sqrt(shifted**2 - 1)


@serial
def _epoch(
    rows: Any,
    target: Any,
    weights: Any,
    batches: Any,
    numbers: Any,
    memory: Any,
    gradient: Any,
    snapshot: Any,
    y: Any,
    z: Any,
    dual: Any,
) -> Any:
    weight, eta, tau, alpha, q = numbers
    mean, estimate = np.zeros(len(y)), np.empty(len(y))
    for batch in batches:
        for index in range(len(y)):
            y[index] = tau * z[index] + 0.5 * snapshot[index] + (0.5 - tau) * y[index]
            estimate[index] = gradient[index]
        for row in batch:
            change = row_gradient(weights, row, dot(rows, row, y) - target[row]) - memory[row]
            add(rows, row, change * len(target) / len(batch), estimate)
        sotopo(estimate, y, weight, eta)
        pcomid(estimate, dual, q, weight, alpha, z)
        for index in range(len(y)):
            mean[index] += y[index] / len(batches)
    return mean
