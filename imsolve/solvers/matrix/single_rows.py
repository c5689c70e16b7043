"""Compiled epochs for minibatches of one row of a matrix, where Python would take all the time."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...core.problem import Problem
from ...operators.compiled.jit import serial
from ..orders import block_probabilities
from .design import DesignMatrix
from .penalty import Penalty, prox
from .row_storage import add, dot, row_gradient


def can_compile(problem: Problem) -> bool:
    penalty = Penalty.of(problem.regulariser)
    return (
        penalty is not None and not penalty.group and DesignMatrix.unsupported_reason(problem, "rows") is None
    )


def row_sampling(problem: Problem, order: str) -> tuple[Any, float]:
    """Return what `MinibatchSolver.sampling` does, from the exact norms of the rows."""
    smoothness = DesignMatrix.of(problem).row_smoothness
    probabilities = np.array(block_probabilities(order, smoothness))
    return probabilities, float(np.max(smoothness / probabilities))


@serial
def gradient_epoch(
    rows: Any,
    target: Any,
    weights: Any,
    penalty: Any,
    sample_order: Any,
    probabilities: Any,
    tau: float,
    remembers: bool,
    memory: Any,
    total: Any,
    x: Any,
) -> None:
    """Do `SGD.step` in place. With `remembers` it is SAGA."""
    for row in sample_order:
        change = row_gradient(weights, row, dot(rows, row, x) - target[row]) - memory[row]
        for index in range(len(x)):
            x[index] -= tau * total[index]
        add(rows, row, -tau * change / probabilities[row], x)
        prox(penalty, x, len(x), tau)
        if remembers:
            memory[row] += change
            add(rows, row, change, total)


@serial
def katyusha_epoch(
    rows: Any,
    target: Any,
    weights: Any,
    penalty: Any,
    sample_order: Any,
    probabilities: Any,
    tau: float,
    theta: float,
    memory: Any,
    total: Any,
    snapshot: Any,
    y: Any,
    z: Any,
) -> Any:
    """Do `Katyusha._epoch` in place on y and z, and return the mean of y."""
    mean = np.zeros(len(y))
    for row in sample_order:
        for index in range(len(y)):
            y[index] = theta * z[index] + 0.5 * snapshot[index] + (0.5 - theta) * y[index]
        change = (row_gradient(weights, row, dot(rows, row, y) - target[row]) - memory[row]) / probabilities[
            row
        ]
        for vector, step in ((z, tau / theta), (y, tau)):
            for index in range(len(y)):
                vector[index] -= step * total[index]
            add(rows, row, -step * change, vector)
            prox(penalty, vector, len(y), step)
        for index in range(len(y)):
            mean[index] += y[index] / len(sample_order)
    return mean
