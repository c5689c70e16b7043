"""The front doors: one problem, its steps one by one, or a path of problems."""

from __future__ import annotations

import contextlib
import os
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from tqdm.auto import tqdm

from .driver import Run
from .problem import Problem
from .result import Progress, Result, Status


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
    loss: str = "least-squares",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Result:
    """Minimise ½ ‖A x − b‖²_W + Σ priors(x).

    Args:
        A: An operator, a matrix, or a SciPy or PyLops operator.
        b: The measurements, or a stack of them. A NumPy array gives a NumPy `result.x`.
        priors: One prior, or a list. A function or torch module is taken as a denoiser.
        solver: A name, or an object from `imsolve.solvers`.
        subsets: The number of minibatches. Full-gradient and coordinate solvers have no use for it.
        epochs: The budget of passes over the data; by default 2000, or 100 with a denoiser.
        tol: Stop when the last fifth of the run changed the image by this share; 0 never stops.
            By default 1e-4, or 2e-3 with a denoiser. Where the only prior is `L1`, `HaarL1` or
            `GroupL1`, it bounds the duality gap over the objective, by default 1e-6 in float64.
        x0: The start. It is clipped to the constraints.
        weights: The diagonal of W. Where it is zero, `b` may be NaN.
        seed: For the order of the minibatches.
        callback: Called with a `Progress` after each step. Returning True stops the run.
        loss: "least-squares"; "poisson", for b = −log(counts / flat) with `weights` the counts in
            any unit; or "logistic", for labels b.
        checkpoint: A file that keeps the run. If it exists, the run goes on from it, and `epochs`
            counts the passes that it holds.
        progress: Whether to show a bar; by default, on a terminal once a run takes a second.
    """
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, not {callback!r}")
    began = time.perf_counter()
    run = Run(Problem(A, b, priors, weights, seed, loss), began, solver, subsets, epochs, tol, x0, checkpoint)
    return finish(run, callback, progress)


def iterate(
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
    *,
    loss: str = "least-squares",
    checkpoint: str | os.PathLike[str] | None = None,
) -> Iterator[Progress]:
    """As `solve`, but yield a `Progress` after each step."""
    began = time.perf_counter()
    problem = Problem(A, b, priors, weights, seed, loss)
    return iter(Run(problem, began, solver, subsets, epochs, tol, x0, checkpoint))


def solve_path(
    A: Any,
    b: Any,
    path: Iterable[Any],
    solver: Any = "auto",
    subsets: int | None = None,
    epochs: float | None = None,
    tol: float | None = None,
    x0: Any = None,
    weights: Any = None,
    seed: int = 0,
    *,
    loss: str = "least-squares",
    progress: bool | None = None,
) -> list[Result]:
    """`solve` for each priors in `path`, such as `[L1(w) for w in falling_weights]`.

    Each run starts where the last one ended and shares its set-up. `epochs` is for each. After Ctrl-C
    the list ends with the interrupted run.
    """
    results: list[Result] = []
    run = None
    for priors in path:
        began = time.perf_counter()
        problem = (
            Problem(A, b, priors, weights, seed, loss) if run is None else run.problem.with_priors(priors)
        )
        run = Run(problem, began, solver, subsets, epochs, tol, x0, after=run)
        results.append(finish(run, None, progress))
        if run.status == Status.INTERRUPTED:
            break
    return results


def finish(run: Run, callback: Callable[[Progress], Any] | None, progress: bool | None) -> Result:
    steps: Any = iter(run)
    with progress_bar(progress, run.solver.name, " passes", None if run.is_open_ended else run.budget) as bar:
        try:
            with contextlib.closing(steps):
                for now in steps:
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


def progress_bar(shown: bool | None, name: str, unit: str, total: float | None = None) -> Any:
    hidden = None if shown is None else not shown
    return _Bar(total=total, desc=name, unit=unit, delay=0 if shown else 1, leave=bool(shown), disable=hidden)
