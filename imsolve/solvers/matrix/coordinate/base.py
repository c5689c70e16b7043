"""What all coordinate methods share."""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any

from numpy.random import Generator
from torch import Tensor

from ....base.arguments import Array, whole_number
from ....core.problem import Problem
from ...base import Solver
from ..design import DesignMatrix
from ..penalty import Penalty
from . import working_set
from .blocks import Blocks


@dataclass(frozen=True, kw_only=True)
class Coordinate(Solver):
    """A coordinate method for a matrix, with priors that separate: `L1` and a box, or `GroupL1`.

    A block is `block` neighbouring columns, or a group. With `working_set`, a step solves the problem
    on the columns that matter, as `working_set.py` describes. A state has `vector` and `predictions`.
    """

    block: int = 1
    working_set: bool = False

    def __post_init__(self) -> None:
        whole_number(self.block, "block")

    def unsupported_reason(self, problem: Problem) -> str | None:
        reason, penalty = DesignMatrix.unsupported_reason(problem, "columns"), Penalty.of(problem.regulariser)
        if reason is None and (penalty is None or penalty.radius < math.inf):
            priors = " + ".join(map(repr, problem.regulariser.priors))
            return f"needs priors that separate by coordinate or group, and {priors} does not"
        return reason

    def blocks(self, problem: Problem) -> Blocks:
        return Blocks(problem, self.block, 1)

    @abstractmethod
    def begin(self, blocks: Blocks, vector: Array, predictions: Array) -> Any:
        """Return the first state."""

    @abstractmethod
    def sweep(self, blocks: Blocks, state: Any, random: Generator) -> Any:
        """Take as many block steps as there are active blocks. The state's `x` may be left stale."""

    def sweep_cost(self, blocks: Blocks, state: Any) -> float:
        return blocks.share

    def init(self, problem: Problem, x: Tensor) -> Any:
        blocks = self.blocks(problem)
        return self.begin(blocks, *blocks.start(x))._replace(x=x)

    def cost(self, problem: Problem, state: Any) -> float:
        return (
            working_set.allowance(problem)
            if self.working_set
            else self.sweep_cost(self.blocks(problem), state)
        )

    def step(self, problem: Problem, state: Any, random: Generator) -> Any:
        blocks = self.blocks(problem)
        if self.working_set:
            state = working_set.stage(self, blocks, state, random)
        else:
            state = self.sweep(blocks, state, random)
        return state._replace(x=blocks.unknown(state.vector))
