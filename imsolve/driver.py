"""The one loop: budgets, stopping, divergence, history and progress live here, and in no solver."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from tqdm.auto import tqdm

from .analysis.choice import choose
from .operators import as_operator
from .operators.arguments import finite_number, like_input, whole_number
from .problem import Problem
from .result import History, Progress, Result, Status
from .stopping import Watch

_DEFAULTS = 2000, 1e-4  # The budget and the tolerance.
_DENOISER_DEFAULTS = 100, 2e-3  # A denoiser is dear, and its jumps keep the image from settling fully.
_BLOW_UP = 1e6  # An objective this many times the start's has diverged.


class Run:
    """A solver at work on a problem. Iterating takes its steps."""

    def __init__(
        self,
        A: Any,
        b: Any,
        priors: Any,
        solver: Any,
        subsets: int | None,
        epochs: float | None,
        tol: float | None,
        x0: Any,
        weights: Any,
        seed: int,
    ) -> None:
        began = time.perf_counter()
        self._b = b
        self.problem = problem = Problem(
            as_operator(A), b, priors, weights, whole_number(seed, "seed", at_least=0)
        )
        budget, tolerance = _DEFAULTS if problem.denoiser is None else _DENOISER_DEFAULTS
        self.budget = finite_number(budget if epochs is None else epochs, "epochs", at_least=0)
        self._tolerance = finite_number(tolerance if tol is None else tol, "tol", at_least=0)
        self.solver, start, self._reason = choose(problem, solver, subsets, x0)
        self.state = self.solver.init(problem, problem.start(start))
        self.status: Status | None = None
        self.steps, self.history = 0, History()
        self.seconds = self.setup_seconds = time.perf_counter() - began
        self._watch = Watch(self.state.x.detach())
        self._record(problem.objective(self.state.x))
        self._ceiling = _BLOW_UP * max(
            self.history.objective[0], problem.data.loss.value(0 * problem.data.loss.b)
        )

    def __iter__(self) -> Iterator[Progress]:
        while self.status is None:
            if self.problem.passes + self.solver.cost(self.problem, self.state) > self.budget + 1e-9:
                self.status = Status.BUDGET_SPENT
            elif self._step():
                yield Progress(self.x, self.history.passes[-1], self.seconds, self.history.objective[-1])

    def _step(self) -> bool:
        began = time.perf_counter()
        state = self.solver.step(
            self.problem, self.state, np.random.default_rng([self.problem.seed, self.steps])
        )
        watch, converged = self._watch.after(
            state.x, self.steps + 1, self._tolerance, len(self.problem.operator.in_shape)
        )
        self.seconds += time.perf_counter() - began
        objective = self.problem.objective(state.x)
        if not (math.isfinite(objective) and torch.isfinite(state.x.sum())) or objective > self._ceiling > 0:
            self.status = Status.DIVERGED
            warnings.warn(
                f"{self.solver.name} diverged after {self.problem.passes:g} passes; the result is the "
                "iterate before. Check that the operator's adjoint is right, or lower `step_scale`.",
                RuntimeWarning,
                stacklevel=4,
            )
            return False
        self.state, self._watch, self.steps = state, watch, self.steps + 1
        self._record(objective)
        if converged:
            self.status = Status.CONVERGED
        return True

    def _record(self, objective: float) -> None:
        self.history.passes.append(self.problem.passes)
        self.history.seconds.append(self.seconds)
        self.history.objective.append(objective)
        self.history.denoiser_calls.append(self.problem.denoiser.calls if self.problem.denoiser else 0)

    @property
    def x(self) -> Any:
        return like_input(self.state.x.clone(), self._b)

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
        )


def solve(
    A: Any,
    b: Any,
    priors: Any = (),
    solver: Any = "auto",
    subsets: int | None = None,
    epochs: float | None = None,
    tol: float | None = None,
    x0: Any = None,
    weights: Any = None,
    seed: int = 0,
    callback: Callable[[Progress], Any] | None = None,
    *,
    progress: bool | None = None,
) -> Result:
    """Minimise ½ ‖A x − b‖²_W + Σ priors(x).

    Args:
        A: An operator, a matrix, or a SciPy or PyLops operator.
        b: The measurements, or a stack of them. A NumPy array gives a NumPy `result.x`.
        priors: One prior, or a list. A function or torch module is taken as a denoiser.
        solver: A name, or an object from `imsolve.solvers`.
        subsets: The number of minibatches. Full-gradient solvers have no use for it.
        epochs: The budget of passes over the data; by default 2000, or 100 with a denoiser.
        tol: Stop when the last fifth of the run changed the image by this share; 0 never stops.
            By default 1e-4, or 2e-3 with a denoiser.
        x0: The start. It is clipped to the constraints.
        weights: The diagonal of W. Where it is zero, `b` may be NaN.
        seed: For the order of the minibatches.
        callback: Called with a `Progress` after each step. Returning True stops the run.
        progress: Whether to show a bar; by default, on a terminal once a run takes a second.
    """
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, not {callback!r}")
    run = Run(A, b, priors, solver, subsets, epochs, tol, x0, weights, seed)
    with _Bar(
        total=run.budget if epochs is not None or tol == 0 else None,
        desc=run.solver.name,
        unit=" passes",
        delay=0 if progress else 1,
        leave=bool(progress),
        disable=None if progress is None else not progress,
    ) as bar:
        try:
            for now in run:
                bar.set_postfix_str(f"objective {now.objective:.6g}", refresh=False)
                bar.update(int(now.passes) - bar.n)
                if callback is not None and _is_true(callback(now)):
                    run.status = run.status or Status.STOPPED
        except KeyboardInterrupt:
            run.status = Status.INTERRUPTED
    return run.result()


def _is_true(answer: Any) -> bool:
    """Only a truth value counts: a callback may return a count or an array by the way."""
    return (answer.item() if getattr(answer, "ndim", None) == 0 else answer) is True


class _Bar(tqdm):
    monitor_interval = 0  # tqdm would start a thread that outlives the run.
