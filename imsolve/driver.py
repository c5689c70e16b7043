"""The one loop: budgets, stopping, divergence, history and checkpoints live here, and in no solver."""

from __future__ import annotations

import functools
import math
import os
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .analysis.choice import Choice, choose
from .checkpoints import Checkpoint, Position
from .duality import has_gap, relative_gap
from .operators.arguments import finite_number
from .problem import Problem
from .result import History, Progress, Result, Status
from .solvers.base import Solver
from .stopping import Climb, Watch, default_limits

_BLOW_UP = 1e6  # A misfit this many times the start's objective has diverged.
_MOST_SHORTENINGS = 4
_GRACE = 20  # Steps in which a sound primal-dual method may still be far above its start.


class Run:
    """A solver at work on a problem. Iterating takes its steps.

    `began` is when the caller's set-up began. `after` is a run on the same data to go on from.
    """

    solver: Solver
    _reason: str

    def __init__(
        self,
        problem: Problem,
        began: float,
        solver: Any = "auto",
        subsets: int | None = None,
        epochs: float | None = None,
        tol: float | None = None,
        x0: Any = None,
        checkpoint: str | os.PathLike[str] | None = None,
        after: Run | None = None,
    ) -> None:
        self.problem = problem
        budget, tolerance = default_limits(problem)
        self.budget = finite_number(budget if epochs is None else epochs, "epochs", at_least=0)
        self._tolerance = finite_number(tolerance if tol is None else tol, "tol", at_least=0)
        self.is_open_ended = epochs is None and self._tolerance > 0
        self._records = _records_gradients(problem, x0, epochs)
        self._file = None if checkpoint is None else Checkpoint(checkpoint, problem, solver, subsets)
        self.status: Status | None = None
        self.history = History()
        with torch.set_grad_enabled(self._records):
            state = self._first_state(solver, subsets, x0, after)
        self._at = Position(state, Watch(state.x.detach()))
        self.seconds = self.setup_seconds = time.perf_counter() - began
        if self._file is not None and self._file.exists:
            self._at, self.history = self._file.restore(self._at)
            self.seconds += self.history.seconds[-1]
            problem.work.rows = self._at.rows
            if problem.denoiser is not None:
                problem.denoiser.calls = self.history.denoiser_calls[-1]
            if 0 < self._at.met_tolerance <= self._tolerance:
                self.status = Status.CONVERGED
        else:
            self._at = self._at._replace(rows=problem.work.rows)
            self._record(problem.objective(state.x))
            self._at = self._at._replace(climb=Climb(self.history.objective[0]))
        self._at_zero = problem.data.loss.value(0 * problem.data.loss.b)
        self._ceiling = _BLOW_UP * max(self.history.objective[0], self._at_zero)
        self._chose_solver = isinstance(solver, str) and solver == "auto"

    def _first_state(self, solver: Any, subsets: int | None, x0: Any, after: Run | None) -> Any:
        problem = self.problem
        if self._file is not None and self._file.exists:
            choice = self._file.choice()
        elif after is not None and _kinds(after.problem) == _kinds(problem):
            self.solver, self._reason = after.solver, after._reason
            return self.solver.carry(problem, after._at.state)
        else:
            choice = choose(problem, solver, subsets, x0 if after is None else after._at.state.x)
        self.solver, start, self._reason = choice
        return self.solver.init(problem, problem.start(start))

    def __iter__(self) -> Iterator[Progress]:
        try:
            while self.status is None:
                if self.problem.passes + self.solver.cost(self.problem, self._at.state) > self.budget + 1e-9:
                    self._spend_budget()
                elif self._step():
                    if self._file is not None and self._file.is_due:
                        self._save()
                    yield Progress(self.x, self.history.passes[-1], self.seconds, self.history.objective[-1])
        finally:
            self._save()

    @property
    def _minimises(self) -> bool:
        return self.problem.denoiser is None and self.solver.minimises_objective

    @property
    def _has_best(self) -> bool:
        """Whether the objective of every iterate is at least the minimum."""
        return self._minimises and not self.problem.regulariser.has_loose_constraints

    def _step(self) -> bool:
        began, problem, at = time.perf_counter(), self.problem, self._at
        with torch.set_grad_enabled(self._records):
            state = self.solver.step(problem, at.state, np.random.default_rng([problem.seed, at.steps]))
        duals = functools.partial(self.solver.dual_point, problem, state) if self._minimises else None
        watch, converged = at.watch.after(problem, state.x, at.steps + 1, self._tolerance, duals)
        self.seconds += time.perf_counter() - began
        misfit, objective = problem.misfit_and_objective(state.x)
        if not (math.isfinite(objective) and torch.isfinite(state.x.sum())) or misfit > self._ceiling > 0:
            if not (self._chose_solver and self._shorten_steps()):
                self._diverge("the result is the iterate before")
            return False
        climb, climbs = at.climb.after(misfit, objective, self._at_zero)
        if climbs and self._has_best:
            if not self._shorten_steps():
                self._diverge("its misfit stays far above its best")
            return False
        # A wrong adjoint closes its own gap, at a point that is worse than one already seen.
        converged &= not self._has_best or climb.is_near_best(objective, self._at_zero, self._tolerance)
        self._record(objective)
        # One assignment, so that Ctrl-C finds either the old position or the new one.
        self._at = Position(state, watch, at.steps + 1, problem.work.rows, self._tolerance * converged, climb)
        if converged:
            self.status = Status.CONVERGED
        return True

    def _shorten_steps(self) -> bool:
        """Start again from the last sound iterate with half the step, if that may still help."""
        problem, at, shorter = self.problem, self._at, self.solver.with_shorter_steps()
        if shorter is None or at.climb.shortenings >= _MOST_SHORTENINGS:
            return False
        with torch.set_grad_enabled(self._records):
            state = shorter.init(problem, at.state.x)
        climb = Climb(at.climb.best, shortenings=at.climb.shortenings + 1)
        self.solver, self._at = shorter, at._replace(state=state, climb=climb, rows=problem.work.rows)
        self._reason += f"; halved its step after {problem.passes:g} passes, because the objective climbed"
        return True

    def _spend_budget(self) -> None:
        self.status, objectives = Status.BUDGET_SPENT, self.history.objective
        is_high = self._at.climb.is_far_above(objectives[-1], self._at_zero)
        if self._has_best and self._at.steps >= _GRACE and is_high:
            self._diverge(
                f"its objective ended at {objectives[-1]:.3g}, far above its best, {min(objectives):.3g}"
            )

    def _diverge(self, detail: str) -> None:
        self.status = Status.DIVERGED
        warnings.warn(
            f"{self.solver.name} diverged after {self.problem.passes:g} passes; {detail}. "
            "Check that the operator's adjoint is right, or lower `step_scale`.",
            RuntimeWarning,
            stacklevel=6,
        )

    def _record(self, objective: float) -> None:
        self.history.passes.append(self.problem.passes)
        self.history.seconds.append(self.seconds)
        self.history.objective.append(objective)
        self.history.denoiser_calls.append(self.problem.denoiser.calls if self.problem.denoiser else 0)

    def _save(self) -> None:
        for column in vars(self.history).values():
            del column[self._at.steps + 1 :]
        if self._file is not None:
            self._file.save(Choice(self.solver, None, self._reason), self._at, self.history)

    @property
    def x(self) -> Any:
        x = self._at.state.x.clone()
        return x if self.problem.has_tensor_data else x.numpy(force=True)

    @property
    def predictions(self) -> Tensor:
        """Ax, which the history has already needed."""
        return self.problem.predictions(self._at.state.x)

    def result(self) -> Result:
        assert self.status is not None
        return Result(
            self.x,
            self.status,
            self.problem.passes,
            self.seconds,
            self.setup_seconds,
            self.history.objective[-1],
            self.solver,
            self._reason,
            self.history,
            relative_gap(self.problem, self._at.state.x) if has_gap(self.problem) else None,
        )


def _kinds(problem: Problem) -> list[Any]:
    priors = problem.regulariser.priors
    return [problem.denoiser is None, *((type(prior), getattr(prior, "axes", None)) for prior in priors)]


def _records_gradients(problem: Problem, x0: Any, epochs: float | None) -> bool:
    """A module's parameters ask for gradients by default, so they alone count only under a fixed budget."""
    weights = [getattr(prior, "weight", None) for prior in (*problem.regulariser.priors, problem.denoiser)]
    inputs = problem.data.loss.b, problem.data.loss.weights, x0, *weights
    asked = any(isinstance(value, Tensor) and value.requires_grad for value in inputs)
    return torch.is_grad_enabled() and problem.has_tensor_data and (asked or epochs is not None)
