"""Accelerated proximal coordinate descent, plain and in two stages."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ....base.arguments import Array, finite_number, whole_number
from .accelerated import Accelerated, Stage, State
from .blocks import Blocks

_LEAST_MU = 1e-12
_LONG_STREAK = 5  # After so many like verdicts, option 2 takes its test for too strict or too lax.


def checked_mu(mu: Any, name: str = "mu") -> None:
    if mu is not None and finite_number(mu, name, above=0) > 1:
        raise ValueError(
            f"{name} is relative to each block's smoothness, so it must be in (0, 1], not {mu!r}"
        )


@dataclass(frozen=True, kw_only=True)
class APCG(Accelerated):
    """The accelerated proximal coordinate gradient method of Lin, Lu and Xiao (2015), for a matrix.

    Args:
        block: The columns that a step updates together.
        working_set: Whether to work only on the columns that seem to be in use.
        mu: The strong convexity in the norm of the blocks' smoothness. Without it the rate is 1/k².

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import L1
        >>> from imsolve.solvers import APCG
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], L1(10.0), APCG(), epochs=300).x.round(1).tolist()
        [2.5, 0.5]
    """

    name = "apcg"
    mu: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        checked_mu(self.mu)

    def first_stage(self, blocks: Blocks, vector: Array, predictions: Array) -> Stage:
        return Stage(math.inf, self.mu or 0.0)


@dataclass(frozen=True, kw_only=True)
class TwoStageAPCG(APCG):
    """`warm_up` passes of APCG, then stages whose length suits the restricted strong convexity `mu`.

    Algorithms 1 to 3 of the two-stage APCG paper. Option 1 restarts APCG without μ, and option 2 APCG with
    it. Left open, μ starts at `first_mu`, and is doubled after a stage that kept its promise, or else halved;
    that is a heuristic. With `first_stages` = J above one this is APCG+, whose warm-up is J restarts timed
    for `first_mu`.

    Args:
        block: The columns that a step updates together.
        working_set: Whether to work only on the columns that seem to be in use.
        mu: The restricted strong convexity; by default it is estimated.
        option: 1 or 2.
        beta: The factor by which a stage should cut the error.
        warm_up: The passes before the first stage.
        first_stages: The restarts that the warm-up is made of.
        first_mu: The first estimate of `mu`.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import L1
        >>> from imsolve.solvers import TwoStageAPCG
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], L1(10.0), TwoStageAPCG(), epochs=300).x.round(1).tolist()
        [2.5, 0.5]
    """

    name = "two-stage-apcg"
    option: int = 1
    beta: float = math.e
    warm_up: float = 20.0
    first_stages: int = 1
    first_mu: float = 0.1

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.option not in (1, 2):
            raise ValueError(f"option must be 1 or 2, not {self.option!r}")
        finite_number(self.beta, "beta", at_least=2)
        finite_number(self.warm_up, "warm_up", above=0)
        whole_number(self.first_stages, "first_stages")
        checked_mu(self.first_mu, "first_mu")

    def first_stage(self, blocks: Blocks, vector: Array, predictions: Array) -> Stage:
        count = len(blocks.active)
        restarted = count * (math.sqrt(8 + 8 / self.first_mu) - 2) + 1
        return Stage(math.ceil(self.warm_up * count if self.first_stages == 1 else restarted))

    def sweep_cost(self, blocks: Blocks, state: State) -> float:
        is_judged = self.mu is None and state.stage.iterations < len(blocks.active)
        return blocks.share * (1 + is_judged)

    def next_stage(self, blocks: Blocks, state: State) -> State:
        count, last, point = len(blocks.active), state.stage, (state.vector, state.predictions)
        if last.number + 1 < self.first_stages:
            return self.started(
                blocks, *point, self.first_stage(blocks, *point)._replace(number=last.number + 1)
            )
        stage = last._replace(number=last.number + 1, estimate=last.estimate or self.mu or self.first_mu)
        if self.mu is None:
            smoothness = np.full_like(blocks.smoothness, count * blocks.smoothness.max())
            stage = stage._replace(
                mark=float(np.sum(blocks.residuals(*point, smoothness) ** 2))
            )  # ‖G(x) − x‖²
            stage = self._judged(stage, last.mark) if last.estimate else stage
        mu = stage.estimate
        if self.option == 1:
            length = 2 * count * (self.beta * math.sqrt(2 + 1 / mu) - 1)
        else:
            length = math.log(16) / -math.log1p(-min(math.sqrt(mu) / count, 0.5))
        return self.started(
            blocks, *point, stage._replace(iterations=math.ceil(length), mu=mu * (self.option == 2))
        )

    def _judged(self, stage: Stage, last_mark: float) -> Stage:
        if stage.mark <= last_mark * (1 / self.beta**2 if self.option == 1 else stage.slack / 16):
            mu, streak = min(2 * stage.estimate, 1.0), max(stage.streak, 0) + 1
        else:
            mu, streak = max(stage.estimate / 2, _LEAST_MU), min(stage.streak, 0) - 1
        slack = stage.slack * (1 if abs(streak) < _LONG_STREAK else 2 if streak < 0 else 0.5)
        return stage._replace(estimate=mu, streak=streak, slack=max(slack, 1.0))
