"""Accelerated parallel coordinate descent with restarts."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ....base.arguments import Array, finite_number, one_of, whole_number
from ....core.problem import Problem
from .accelerated import Accelerated, Stage, State
from .blocks import Blocks

_ROUNDING = 1e-13  # Near the minimum, the objective's last digits cannot rank two points.


@dataclass(frozen=True, kw_only=True)
class RestartedAPPROX(Accelerated):
    """APPROX (Fercoq and Richtárik, 2015) with the restarts of Fercoq and Qu, `tau` blocks at a time.

    `restart` is "fixed", every `period` passes; "variable", after 1, 2, 1, 4, 1, 2, 1, 8, ... periods, which
    converges nearly linearly for any period; or "none". With `decrease`, a stage that ends above its start is
    thrown away.

    Args:
        block: The columns that a step updates together.
        working_set: Whether to work only on the columns that seem to be in use.
        tau: The blocks that a step draws.
        restart: "variable", "fixed" or "none".
        period: The passes of the shortest stage.
        decrease: Whether a stage must lower the objective.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import L1
        >>> from imsolve.solvers import RestartedAPPROX
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], L1(10.0), RestartedAPPROX(), epochs=300).x.round(1).tolist()
        [2.5, 0.5]
    """

    name = "restarted-approx"
    tau: int = 1
    restart: str = "variable"
    period: float = 10.0
    decrease: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.tau, "tau")
        one_of(self.restart, "restart", ("variable", "fixed", "none"))
        finite_number(self.period, "period", above=0)

    def blocks(self, problem: Problem) -> Blocks:
        # A draw from a small working set is no τ-nice sample of all blocks, so it takes the worst case.
        return Blocks(
            problem, self.block, math.prod(problem.shape) if self.working_set and self.tau > 1 else self.tau
        )

    def drawn(self, blocks: Blocks) -> int:
        return min(self.tau, len(blocks.active))

    def first_theta(self, blocks: Blocks) -> float:
        return self.drawn(blocks) / len(blocks.active)

    def first_stage(self, blocks: Blocks, vector: Array, predictions: Array) -> Stage:
        return Stage(math.inf) if self.restart == "none" else self._stage(blocks, 1, vector, predictions)

    def _stage(self, blocks: Blocks, number: int, vector: Array, predictions: Array) -> Stage:
        periods = number & -number if self.restart == "variable" else 1
        iterations = periods * math.ceil(self.period / self.first_theta(blocks))
        return Stage(
            iterations, 0.0, number, mark=blocks.objective(vector, predictions), start=(vector, predictions)
        )

    def next_stage(self, blocks: Blocks, state: State) -> State:
        vector, predictions = state.vector, state.predictions
        if self.decrease and blocks.objective(vector, predictions) > state.stage.mark * (1 + _ROUNDING):
            vector, predictions = state.stage.start
        return self.started(
            blocks, vector, predictions, self._stage(blocks, state.stage.number + 1, vector, predictions)
        )
