"""The one loop: budgets, stopping, divergence, history and checkpoints live here, and in no solver."""

from __future__ import annotations

import contextlib
import functools
import math
import os
import time
import weakref
from collections.abc import Callable, Generator, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.arguments import finite_number, whole_number
from ..base.notices import warn
from ..core.duality import DualPoint, has_gap, relative_gap
from ..core.problem import Problem
from ..core.reader import Reader
from ..operators.arguments import Values
from ..operators.calling import Meter, metered
from ..operators.scalars import Scalar, fetch, scalar
from ..solvers.base import HasImage, Preconditioned, Solver
from ..solvers.groups import ByGroups
from .auto import Choice, choose
from .position import Position
from .recording import Recording
from .result import History, Progress, Result, Status
from .stopping import (
    MOST_SHORTENINGS,
    Climb,
    StoppingRule,
    default_limits,
    gap_and_allowance,
    misfit_scale,
    share_done,
    tolerance_after,
)

_BLOW_UP = 1e6  # A misfit this many times the start's objective has diverged.
_GRACE = 20  # Steps in which a sound primal-dual method may still be far above its start.


class Run:
    """A solver at work on a problem. Iterating takes its steps.

    `began` is when the caller's set-up began. `after` is a run on the same data to go on from. Given the
    image's `noise`, it stops once a step changes the image by less, and not by `tol`. Unless it `saves_end`,
    it writes no checkpoint once it is finished.
    """

    solver: Solver
    _reason: str

    def __init__(
        self,
        problem: Problem,
        began: float,
        solver: Solver | str = "auto",
        subsets: int | None = None,
        epochs: float | None = None,
        tol: float | None = None,
        x0: Values | None = None,
        checkpoint: str | os.PathLike[str] | None = None,
        after: Run | None = None,
        record_every: int = 1,
        *,
        noise: float | None = None,
        saves_end: bool = True,
    ) -> None:
        self.problem, self._began, self._noise, self._saves_end = problem, began, noise, saves_end
        budget, tolerance = default_limits(problem)
        self.budget = finite_number(budget if epochs is None else epochs, "epochs", at_least=0)
        self._tolerance = finite_number(tolerance if tol is None else tol, "tol", at_least=0)
        self._record_every = whole_number(record_every, "record_every", at_least=0)
        self.is_open_ended = epochs is None and self._tolerance > 0
        self._default_budget = budget if epochs is None and tol is None and problem.denoiser is None else None
        self._recording = Recording.of(problem, solver, x0, epochs is not None)
        problem.records_gradients = self._recording.is_on
        # A user's solver may learn by tensors that only its steps show.
        may_learn = isinstance(solver, Solver) and _is_users(solver) and epochs is not None
        self._records_gradients = self._recording.is_on or (
            may_learn and problem.has_tensor_data and torch.is_grad_enabled()
        )
        self._chose_solver = isinstance(solver, str) and solver == "auto"
        self._file = None
        if checkpoint is not None:
            from .checkpoints import Checkpoint  # It brings the libraries for files.

            self._file = Checkpoint(checkpoint, problem, solver, subsets, is_optional=not saves_end)
        self.status: Status | None = None
        self.history = History()
        self._groups: list[tuple[Tensor, Problem]] = []
        with torch.set_grad_enabled(self._records_gradients), _full_precision(problem):
            state = self._first_state(solver, subsets, x0, after)
        self._in_place = self._engine.works_in_place(problem, state.x)
        self._is_torn = False  # Whether the state has been overwritten since `_at` described it.
        self._last_progress: Callable[[], Progress | None] = lambda: None
        anchor = state.x.clone() if self._in_place else state.x.detach()
        self._at = Position(state, StoppingRule(anchor), rows=problem.work.rows)
        if self._file is not None and self._file.exists:
            self._at, self.history = self._file.restore(self._at, self.solver)
            self.setup_seconds = self.seconds
            self._began -= self.history.seconds[-1]
            problem.work.rows = self._at.rows
            if problem.denoiser is not None:
                problem.denoiser.calls = self._at.denoiser_calls
            if 0 < self._at.met_tolerance <= self._tolerance:
                self.status = Status.CONVERGED
        else:
            self._record(problem.objective(state.x))
            self._at = self._at._replace(climb=Climb(self.history.objective[0]), best=self._kept(state.x))
            self.setup_seconds = self.history.seconds[0]

    def _first_state(
        self, solver: Solver | str, subsets: int | None, x0: Values | None, after: Run | None
    ) -> HasImage:
        problem = self.problem
        if self._file is not None and self._file.exists:
            choice = self._file.choice()
        elif after is not None and _kinds(after.problem) == _kinds(problem):
            self.solver, self._reason = after.solver, after._reason
            if not after._groups:
                return self.solver.warm_start(problem, after._at.state)
            self._groups = problem.groups()
            return self._engine.init(problem, problem.regulariser.feasible(after._at.state.x))
        else:
            choice = choose(
                problem,
                solver,
                subsets,
                x0 if after is None else after.problem.image(after._at.state.x),
                self.budget,
            )
        self.solver, self._reason, start = choice.solver, choice.reason, problem.start(choice.start)
        del choice
        if self._recording.is_on and not start.requires_grad:
            start = start + start.new_zeros((), requires_grad=True)  # No kernel takes an image that asks.
        if problem.denoiser is not None and problem.denoiser.choices not in self._reason:
            self._reason += problem.denoiser.choices
        sides = problem.fields.shape[len(problem.fields.shape) - len(problem.crop) :]
        if any(len(range(side)[part]) < side for side, part in zip(sides, problem.crop, strict=True)):
            self._reason += (
                f"; solved for {problem.fields.shape}, to hold what the rays cross beyond the image"
            )
        is_shared = self._file is not None and self._file.exists and not self._file.has_groups
        if _takes_groups(self.solver) and not (is_shared or self.solver.works_in_place(problem, start)):
            self._groups = problem.groups()
        return self._engine.init(problem, start)

    @property
    def _engine(self) -> Solver:
        """What takes the steps: the solver, for the whole stack or for each group of its members."""
        return ByGroups(self.solver, self._groups) if self._groups else self.solver

    def _kept(self, x: Tensor) -> Tensor | None:
        """Return x, to be kept as the best iterate, where a run may return that."""
        return None if self._in_place or x.requires_grad or not self._has_best else x

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._began

    @property
    def share_done(self) -> float:
        """How far the run is on its way to its tolerance, or to the end of its budget if that is nearer."""
        if self.status is not None:
            return 1.0
        return share_done(self.problem.passes / (self.budget or 1), self._at.stopping.moved, self._tolerance)

    def __iter__(self) -> Generator[Progress, None, None]:
        try:
            while self.status is None:
                if self.problem.passes + self._next_cost() > self.budget + 1e-9:
                    self._spend_budget()
                elif self._step():
                    if self._file is not None and self._file.is_due:
                        self._save()
                    paused = time.perf_counter()
                    try:
                        yield self._progress()
                    finally:  # The caller's time is not the run's.
                        self._began += time.perf_counter() - paused
        finally:
            if self._saves_end or self.status is None:
                self._save()

    def give_back(self, share: float, steps: int) -> None:
        """Take a finished run's last steps, after `Solver.giving_back`. No checkpoint holds those."""
        state = self._engine.giving_back(self.problem, self._at.state, share)
        for _ in range(steps):
            self._at = self._at._replace(state=state)
            state = self._advance()
            self._at = self._at._replace(state=state, steps=self._at.steps + 1, is_recorded=False)

    def _next_cost(self) -> float:
        if type(self.solver).cost is Solver.cost and self._at.last_cost:
            return self._at.last_cost if _is_users(self.solver) else 1.0
        return self._engine.cost(self.problem, self._at.state)

    def _progress(self) -> Progress:
        x, recorded = self._at.state.x, self.history.objective[-1]
        objective = (
            (lambda: recorded) if self._at.is_recorded else functools.partial(self.problem.objective, x)
        )
        progress = Progress(
            functools.partial(_guarded_image, self._recording, self.problem, x),
            self.problem.passes,
            self.seconds,
            objective,
        )
        self._last_progress = weakref.ref(progress)
        return progress

    @property
    def _minimises(self) -> bool:
        return self.problem.denoiser is None and self.solver.minimises_objective

    @property
    def _has_best(self) -> bool:
        """Whether the objective of every iterate is at least the minimum."""
        return self._minimises and not self.problem.regulariser.dualised_constraints

    def _advance(self) -> HasImage:
        """Return the solver's next state, with its work counted."""
        if self._in_place:
            if (held := self._last_progress()) is not None:
                held.resolve()
            self.problem.forget()
            self._is_torn, self._at = True, self._at._replace(is_recorded=False)
        problem, at, before = self.problem, self._at, self.problem.work.rows
        # Our own solvers go through `problem.data`, which counts. A user's may call the operator itself.
        meter = Meter(problem.operator.family) if _is_users(self.solver) else None
        with torch.set_grad_enabled(self._records_gradients), metered(meter), _full_precision(problem):
            state = self._engine.step(problem, at.state, np.random.default_rng([problem.seed, at.steps]))
        problem.work.rows = max(problem.work.rows, before + (meter.rows if meter else 0))
        if problem.work.rows == before:  # It worked in a way that we cannot see.
            problem.count_passes(self._engine.cost(problem, at.state))
        return state

    def _records(self, step: int) -> bool:
        return self._record_every > 0 and step % self._record_every == 0

    def _readings(self, x: Tensor) -> dict[str, Scalar]:
        """Return the numbers by which the step that has just reached x is judged."""
        rule, step, total = self._at.stopping, self._at.steps + 1, scalar(x.sum().abs())
        readings = {"sum": total}
        if isinstance(total, Tensor) or math.isfinite(total):
            if self._noise or (self._tolerance > 0 and rule.is_due(step)):
                readings["movement"] = rule.movement(self.problem, x)
            if self._records(step):
                readings["misfit"], readings["penalty"] = self.problem.misfit_and_penalty(x)
        return readings

    def _step(self) -> bool:
        problem, at, before, reader = self.problem, self._at, self.problem.passes, Reader(self._readings)
        problem.reader = reader
        try:
            state, steps = self._advance(), at.steps + 1
        finally:
            problem.reader = None
        gap_is_small = functools.partial(self._gap_is_small, state) if self._minimises else None
        read, scale = reader.of(state.x), misfit_scale(problem)
        is_sound, movement = math.isfinite(read["sum"]), read.get("movement", math.inf)
        tolerance = tolerance_after(self._tolerance * is_sound, problem.passes, self._default_budget)
        in_place = self._in_place and is_sound
        if self._noise:
            stopping, converged = (
                at.stopping.moved_to(state.x, steps, movement, in_place),
                movement <= self._noise,
            )
        else:
            stopping, converged = at.stopping.after(
                problem, state.x, steps, movement, tolerance, gap_is_small, in_place
            )
        records = converged or self._records(steps)
        if converged and "misfit" not in read:
            read["misfit"], read["penalty"] = fetch(*problem.misfit_and_penalty(state.x))
        misfit = read.get("misfit", 0.0)
        objective = misfit + read.get("penalty", 0.0)
        if (
            not (is_sound and math.isfinite(objective))
            or misfit > _BLOW_UP * max(self.history.objective[0], problem.data.loss.at_zero) > 0
        ):
            self._fall_back()
            if not (self._chose_solver and self._shorten_steps()):
                self._diverge("the result is an earlier iterate")
            return False
        climb, climbs = at.climb.after(misfit, objective, scale) if records else (at.climb, False)
        if climbs and self._has_best:
            if not self._shorten_steps():
                self._diverge("its misfit stays far above its best")
            return False
        # A wrong adjoint closes its own gap, at a point that is worse than one already seen.
        converged = converged and (
            bool(self._noise) or not self._has_best or climb.is_near_best(objective, scale, self._tolerance)
        )
        if records:
            self._record(objective)
        calls = problem.denoiser.calls if problem.denoiser else 0
        # One assignment, so that Ctrl-C finds either the old position or the new one.
        self._at = Position(
            state, stopping, steps, problem.work.rows, self._tolerance * converged, climb,
            len(self.history), records, calls, problem.passes - before,
            self._kept(state.x) if climb.best < at.climb.best else at.best,
        )  # fmt: skip
        self._is_torn = False
        if converged:
            self.status = Status.CONVERGED
        return True

    def _gaps(self, state: HasImage, tolerance: float) -> Iterator[tuple[float, float]]:
        for solver, part, own in self._engine.parts(self.problem, state):
            yield gap_and_allowance(part, own.x, functools.partial(solver.dual_point, part, own), tolerance)

    def _gap_is_small(self, state: HasImage, tolerance: float) -> bool:
        return all(gap <= allowance for gap, allowance in self._gaps(state, tolerance))

    def _fall_back(self) -> None:
        """Undo a bad step that was taken in place, from the only sound image left: the stopping rule's."""
        if self._in_place:
            self._at.state.x.copy_(self._at.stopping.anchor)
            self.problem.forget()

    def _shorten_steps(self) -> bool:
        """Start again from the last sound iterate with half the step, if that may still help."""
        problem, at, shorter = self.problem, self._at, self.solver.with_shorter_steps()
        if shorter is None or at.climb.shortenings >= MOST_SHORTENINGS:
            return False
        with torch.set_grad_enabled(self._records_gradients):
            state = (ByGroups(shorter, self._groups) if self._groups else shorter).init(problem, at.state.x)
        climb = Climb(at.climb.best, shortenings=at.climb.shortenings + 1)
        self.solver, self._at = shorter, at._replace(state=state, climb=climb, rows=problem.work.rows)
        self._is_torn = False
        self._reason += f"; halved its step after {problem.passes:g} passes, because the objective climbed"
        return True

    def _spend_budget(self) -> None:
        self.status, objective, climb = Status.BUDGET_SPENT, self._final_objective(), self._at.climb
        is_high = (
            self._has_best
            and self._at.steps >= _GRACE
            and climb.is_far_above(objective, misfit_scale(self.problem))
        )
        if is_high or (self._at.steps and not math.isfinite(objective)):
            self._diverge(f"its objective ended at {objective:.3g}, far above its best, {climb.best:.3g}")
        elif self.is_open_ended:
            warn(self._shortfall(objective), stacklevel=5)

    def _shortfall(self, objective: float) -> str:
        """Say what is known of an image that the default budget left unfinished."""
        problem, at = self.problem, self._at
        facts = []
        if at.stopping.moved is not None:
            facts.append(
                f"the last fifth of the run changed the image by {at.stopping.moved:.2g} of its contrast"
            )
        if self._minimises and objective:
            if has_gap(problem):
                share = relative_gap(problem, at.state.x)
            else:
                share = sum(gap for gap, _ in self._gaps(at.state, self._tolerance)) / abs(objective)
            facts.append(f"the duality gap is {share:.2g} of the objective")
        remedy = "Raise `epochs` to go on; a run that is given `epochs` does not warn."
        if at.stopping.moved == 0 and at.state.x.real.dtype != torch.float64:
            remedy = (
                "Rounding has stopped it. Use `A.double()`, or subtract a large background from the data."
            )
        name, passes = self.solver.name, problem.passes
        return f"{name} had not converged after {passes:g} passes: {', and '.join(facts)}. {remedy}"

    def _diverge(self, detail: str) -> None:
        self.status = Status.DIVERGED
        warn(
            f"{self.solver.name} diverged after {self.problem.passes:g} passes; {detail}. "
            "Check that the operator's adjoint is right, or lower `step_scale`.",
            stacklevel=6,
        )

    def _record(self, objective: float) -> None:
        self.history.passes.append(self.problem.passes)
        self.history.seconds.append(self.seconds)
        self.history.objective.append(objective)
        self.history.denoiser_calls.append(self.problem.denoiser.calls if self.problem.denoiser else 0)

    def _drop_unfinished_record(self) -> None:
        for column in vars(self.history).values():
            del column[self._at.records :]

    def _final_objective(self) -> float:
        """Return the last iterate's objective, and add it to the history if it is not there."""
        self._drop_unfinished_record()
        if not self._at.is_recorded:
            self._record(self.problem.objective(self._at.state.x))
            self._at = self._at._replace(records=len(self.history), is_recorded=True)
        return self.history.objective[-1]

    def _save(self) -> None:
        self._drop_unfinished_record()
        if self._file is not None and not self._is_torn:
            self._file.save(Choice(self.solver, None, self._reason), self._at, self.history)

    @property
    def x(self) -> Any:
        return _image(self.problem, self._at.state.x)

    @property
    def state(self) -> Any:
        return self._at.state

    @property
    def dual_point(self) -> DualPoint:
        """The solver's dual variables, where it keeps them for the whole stack."""
        return DualPoint() if self._groups else self.solver.dual_point(self.problem, self._at.state)

    @property
    def predictions(self) -> Tensor:
        return self.problem.data.predict(self._at.state.x)

    def result(self) -> Result:
        assert self.status is not None
        problem, objective, at, reason = self.problem, self._final_objective(), self._at, self._reason
        x = at.state.x
        # In its first steps a sound method may trade the objective for progress that it does not yet show.
        may_go_back = self.status == Status.DIVERGED or (self.status != Status.STOPPED and at.steps >= _GRACE)
        is_worse = self._has_best and at.climb.is_much_worse(objective, misfit_scale(problem))
        if may_go_back and is_worse and at.best is not None and not x.requires_grad:
            reason += (
                f"; the image is the best one that it passed, since its last objective was {objective:.3g}"
            )
            x, objective = at.best, at.climb.best
        gap, image = relative_gap(problem, x) if has_gap(problem) else None, _image(problem, x)
        times = self.seconds, self.setup_seconds
        image = self._recording.guarded(image)
        return Result(
            image, self.status, problem.passes, *times, objective, self.solver, reason, self.history, gap
        )


def _full_precision(problem: Problem) -> contextlib.AbstractContextManager[Any]:
    device = problem.data.loss.b.device.type
    is_cast = torch._C._is_any_autocast_enabled() and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if is_cast else contextlib.nullcontext()


def _image(problem: Problem, unknown: Tensor) -> Any:
    """Return a copy of the image, as a tensor if b was one and else as a NumPy array."""
    x = problem.image(unknown).clone(memory_format=torch.contiguous_format)
    return x if problem.has_tensor_data else x.numpy(force=True)


def _takes_groups(solver: Solver) -> bool:
    """Return whether a stack may be solved in groups.

    A user's solver or preconditioner may need to see it whole.
    """
    is_ours = isinstance(solver, Preconditioned) and not _is_users(solver)
    return is_ours and (solver.preconditioner is None or not _is_users(solver.preconditioner))  # type: ignore[attr-defined]


def _is_users(solver: object) -> bool:
    return not type(solver).__module__.startswith("imsolve.")


def _kinds(problem: Problem) -> list[object]:
    priors = problem.regulariser
    duals = [getattr(prior, "axes", None) or getattr(prior, "operator", None) for prior in priors.composites]
    return [problem.denoiser is None, problem.fields, *map(type, priors.priors), *duals]


def _guarded_image(recording: Recording, problem: Problem, x: Tensor) -> Any:
    return recording.guarded(_image(problem, x))
