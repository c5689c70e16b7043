"""The front doors: one problem, its steps one by one, or a path of problems."""

from __future__ import annotations

import contextlib
import dataclasses
import os
import time
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from .base.arguments import one_of
from .core.problem import Priors, Problem
from .losses import Loss
from .operators import as_operator
from .operators.arguments import Values
from .operators.following import is_transforming
from .run.driver import Run
from .run.result import Progress, Result, Status
from .solvers import Solver


def solve(
    A: object,
    b: Values,
    priors: Priors = (),
    solver: Solver | str = "auto",
    subsets: int | None = None,
    epochs: float | None = None,
    tol: float | None = None,
    x0: Values | None = None,
    weights: Values | None = None,
    seed: int = 0,
    callback: Callable[[Progress], object] | None = None,
    *,
    loss: Loss | str = "least-squares",
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
    record_every: int = 1,
    gradients: str = "unrolled",
) -> Result:
    """Minimise loss(A x) + Σ priors(x), where the loss is ½ ‖A x − b‖²_W by default.

    Args:
        A: An operator, a matrix, or a SciPy or PyLops operator.
        b: The measurements, real or complex, or a stack of them. A NumPy array gives a NumPy `result.x`.
        priors: One prior, or a list. A function or torch module is taken as a denoiser.
        solver: A name, or an object from `imsolve.solvers`.
        subsets: The number of minibatches. Full-gradient and coordinate solvers have no use for it.
        epochs: The budget of passes over the data; by default 2000, or 100 with a denoiser.
        tol: Stop when the last fifth of the run changed the image by this share, and the objective is
            within its root of the minimum; 0 never stops. By default 1e-4, or 5e-3 with a denoiser.
            Where the only prior is `L1`, `HaarL1` or `GroupL1`, it bounds the duality gap over the
            objective, by default 1e-6 in float64.
        x0: The start. It is clipped to the constraints.
        weights: The diagonal of W. Where it is zero, `b` may be NaN.
        seed: For the order of the minibatches.
        callback: Called with a `Progress` after each step. Returning True stops the run.
        loss: An object from `imsolve.losses`, or a name: "least-squares"; "poisson", for b = −log(counts /
            flat) with `weights` the counts in any unit; "emission", for counts b; "absolute"; or "logistic".
        checkpoint: A file that keeps the run. If it exists, the run goes on from it, and `epochs`
            counts the passes that it holds.
        progress: Whether to show a bar; by default, on a terminal once a run takes a second.
        record_every: Steps between two entries of the history; 0 keeps the first and the last. For a
            minibatch solver each entry costs a projection.
        gradients: How autograd reaches the inputs. "unrolled" records every step, so its memory grows with
            the passes. "implicit" differentiates the minimiser itself, and keeps no step.

    Returns:
        A `Result`, with the image as `x`, why the run ended as `status`, and what was chosen as `reason`.

    Examples:
        >>> import imsolve
        >>> from imsolve.data import head_scan
        >>> from imsolve.priors import TV, NonNegative
        >>> A, b, truth = head_scan(64, views=60)
        >>> result = imsolve.solve(A, b, [TV(10.0), NonNegative()])
        >>> result.x.shape, str(result.status)
        ((64, 64), 'converged')
    """
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function of one argument, not {callback!r}")
    began = time.perf_counter()
    is_implicit = one_of(gradients, "gradients", ("unrolled", "implicit")) == "implicit"
    if is_implicit and not isinstance(b, Tensor):
        raise TypeError('gradients="implicit" needs b as a torch tensor, so that the image is one too')
    if is_implicit and is_transforming():
        raise RuntimeError(
            'gradients="implicit" works neither in forward mode nor under `torch.func`; use `backward` or '
            "`torch.autograd.grad`"
        )
    operator, is_recording = as_operator(A), torch.is_grad_enabled()
    with torch.set_grad_enabled(is_recording and not is_implicit):
        problem = Problem(operator, b, priors, weights, seed, loss, may_extend=solver == "auto")
        run = Run(problem, began, solver, subsets, epochs, tol, x0, checkpoint, record_every=record_every)
        result = finish(run, callback, progress, keeps_interrupted=True)
    if is_implicit and is_recording:
        from .run.implicit import differentiable_image  # It brings SciPy's solvers.

        return dataclasses.replace(result, x=differentiable_image(run, b, priors, weights))
    return result


def iterate(
    A: object,
    b: Values,
    priors: Priors = (),
    solver: Solver | str = "auto",
    subsets: int | None = None,
    epochs: float | None = None,
    tol: float | None = None,
    x0: Values | None = None,
    weights: Values | None = None,
    seed: int = 0,
    *,
    loss: Loss | str = "least-squares",
    checkpoint: str | os.PathLike[str] | None = None,
    record_every: int = 1,
) -> Iterator[Progress]:
    """Solve as `solve` does, but hand back control after each step.

    Args:
        A: This and all other arguments are those of `solve`.

    Returns:
        An iterator of the run's progress. Each item has `x`, `passes`, `seconds` and `objective`.

    Examples:
        >>> import imsolve
        >>> from imsolve.data import head_scan
        >>> from imsolve.priors import TV
        >>> A, b, truth = head_scan(32, views=20)
        >>> [now.passes for now in imsolve.iterate(A, b, TV(2.0), "fista", epochs=3)]
        [1.0, 2.0, 3.0]
    """
    began = time.perf_counter()
    problem = Problem(A, b, priors, weights, seed, loss, may_extend=solver == "auto")
    return iter(Run(problem, began, solver, subsets, epochs, tol, x0, checkpoint, record_every=record_every))


def solve_path(
    A: object,
    b: Values,
    path: Iterable[Priors],
    solver: Solver | str = "auto",
    subsets: int | None = None,
    epochs: float | None = None,
    tol: float | None = None,
    x0: Values | None = None,
    weights: Values | None = None,
    seed: int = 0,
    *,
    loss: Loss | str = "least-squares",
    progress: bool | None = None,
    record_every: int = 1,
) -> list[Result]:
    """Solve one problem for each priors of a path, such as a list of falling weights.

    Each run starts where the last one ended, and shares its set-up.

    Args:
        path: The priors of each run, such as `[L1(w) for w in falling_weights]`.
        epochs: The budget of each run.
        A: This and all other arguments are those of `solve`.

    Returns:
        A `Result` for each run. After Ctrl-C the list ends with the interrupted one.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import L1
        >>> runs = imsolve.solve_path(np.eye(1), np.array([3.0]), [L1(2.0), L1(1.0)])
        >>> [round(float(run.x[0]), 3) for run in runs]
        [1.0, 2.0]
    """
    results: list[Result] = []
    run = None
    for priors in path:
        began = time.perf_counter()
        problem = (
            Problem(A, b, priors, weights, seed, loss, may_extend=solver == "auto")
            if run is None
            else run.problem.with_priors(priors)
        )
        run = Run(problem, began, solver, subsets, epochs, tol, x0, after=run, record_every=record_every)
        results.append(finish(run, None, progress, keeps_interrupted=True))
        if run.status == Status.INTERRUPTED:
            break
    return results


def finish(
    run: Run,
    callback: Callable[[Progress], object] | None,
    progress: bool | None,
    *,
    keeps_interrupted: bool = False,
) -> Result:
    """Take all of a run's steps. Ctrl-C is raised, unless the caller has a use for the image so far."""
    from .run.progress import share_bar  # `iterate` needs no tqdm.

    steps = run.__iter__()
    with share_bar(progress, run.solver.name) as bar:
        try:
            with contextlib.closing(steps):
                for now in steps:
                    facts = f"{now.passes:.0f} passes, objective {run.history.objective[-1]:.6g}"
                    bar.set_postfix_str(facts, refresh=False)
                    bar.update(max(int(100 * run.share_done) - bar.n, 0))
                    if callback is not None and _is_true(callback(now)):
                        run.status = run.status or Status.STOPPED
                    del now  # Or a solver that works in place would have to copy its image.
            if run.status != Status.STOPPED:
                bar.update(100 - bar.n)
        except KeyboardInterrupt:
            if not keeps_interrupted:
                raise
            run.status = Status.INTERRUPTED
    return run.result()


def _is_true(answer: Any) -> bool:
    """Return whether a callback's answer is True itself.

    A count or an array that it happens to return is not.
    """
    return (answer.item() if getattr(answer, "ndim", None) == 0 else answer) is True
