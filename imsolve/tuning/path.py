"""Solve one problem for one weight after another, each time from the nearest solution so far."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from typing import Any

import torch

from ..base.notices import collecting, warn
from ..core.problem import Priors, Problem
from ..priors.base import Prior
from ..priors.denoiser import DenoisingPrior
from ..run.driver import Run
from ..run.result import Status

#: It maps a weight to one prior, or to a list of them.
Family = Callable[[float], Priors]
#: A search needs each image far less exactly than its user does.
TOLERANCE, EPOCHS = 3e-3, 120


def is_family(priors: object) -> bool:
    """Return whether `priors` is a function from a weight to priors, and no prior or network itself."""
    return callable(priors) and not isinstance(priors, Prior | DenoisingPrior | torch.nn.Module)


class WarmPath:
    """A path of weights that may grow at either end. Only the runs at its two ends are kept."""

    def __init__(self, problem: Problem, priors: Family, subsets: int | None = None) -> None:
        self.problem = problem
        self.passes = 0.0
        self._priors = priors
        self._subsets = subsets and min(subsets, problem.operator.row_count)
        self._ends: dict[float, Run] = {}

    def nearest(self, weight: float) -> Run | None:
        """Return the run that one at this weight would start from."""
        return self._ends.get(min(self._ends, key=lambda end: abs(math.log(end / weight)), default=0.0))

    def solve(
        self,
        weight: float,
        epochs: float = EPOCHS,
        tol: float = TOLERANCE,
        is_settled: Callable[[Any], bool] | None = None,
        after: Run | None = None,
    ) -> Run:
        """Return the run at this weight. `is_settled` gets each image, and may end the run sooner.

        A run that has none to start from gets twice the `epochs`. `after` is a run of another path to start
        from, while this one has none.
        """

        def finished(solver: Any, start: Run | None) -> Run:
            problem = self.problem.with_priors(self._priors(weight))
            budget = epochs * (2 if start is None and tol else 1)
            run = Run(
                problem, time.perf_counter(), solver, self._subsets, budget, tol, after=start, record_every=0
            )
            for now in run:
                if is_settled is not None and is_settled(now.x):
                    break
            self.passes += problem.passes
            return run

        with collecting() as caught:
            run = finished("auto", self.nearest(weight) or after)
        for one in caught if run.status != Status.DIVERGED else ():
            warn(one, stacklevel=2)
        # These runs do not watch their objective, so they cannot shorten their steps on the way.
        if run.status == Status.DIVERGED:
            run = finished(run.solver.with_shorter_steps() or "auto", None)
        tried = self._ends | {weight: run}
        self._ends = {end: tried[end] for end in (min(tried), max(tried))}
        return run
