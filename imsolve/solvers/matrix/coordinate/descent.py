"""Plain coordinate descent."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ....base.arguments import Array, one_of
from ....operators.compiled.jit import serial
from ..penalty import prox
from ..row_storage import add, partial_derivative
from .base import Coordinate
from .blocks import Blocks


class State(NamedTuple):
    x: Any
    vector: Array
    predictions: Array


@dataclass(frozen=True, kw_only=True)
class CD(Coordinate):
    """Proximal coordinate descent on a matrix: xᵢ ← prox(xᵢ − ∇ᵢf(x) / Lᵢ).

    Args:
        block: The columns that a step updates together.
        working_set: Whether to work only on the columns that seem to be in use.
        order: "cyclic", "shuffled" or "replacement".

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import L1
        >>> from imsolve.solvers import CD
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], L1(10.0), CD(), epochs=300).x.round(1).tolist()
        [2.5, 0.5]
    """

    name = "cd"
    order: str = "shuffled"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(self.order, "order", ("cyclic", "shuffled", "replacement"))

    def begin(self, blocks: Blocks, vector: Array, predictions: Array) -> State:
        return State(None, vector, predictions)

    def sweep(self, blocks: Blocks, state: State, random: Generator) -> State:
        sample_order = blocks.active
        if self.order != "cyclic":
            sample_order = random.choice(sample_order, len(sample_order), replace=self.order == "replacement")
        x, predictions = state.vector.copy(), state.predictions.copy()
        _descend(*blocks.for_kernels, sample_order, x, predictions)
        blocks.problem.count_passes(blocks.share)
        return State(None, x, predictions)


@serial
def _descend(
    columns: Any,
    weights: Any,
    penalty: Any,
    members: Any,
    starts: Any,
    smoothness: Any,
    sample_order: Any,
    x: Any,
    p: Any,
) -> None:
    moved = np.empty(len(x))
    for block in sample_order:
        first, size, step = starts[block], starts[block + 1] - starts[block], 1 / smoothness[block]
        for at in range(size):
            column = members[first + at]
            moved[at] = x[column] - step * partial_derivative(columns, column, weights, p, 0.0, p)
        prox(penalty, moved, size, step)
        for at in range(size):
            column = members[first + at]
            if moved[at] != x[column]:
                add(columns, column, moved[at] - x[column], p)
                x[column] = moved[at]
