"""`sample`: set a run up, and end it once its draws are good enough."""

from __future__ import annotations

import contextlib
import math
import os
import time
from collections.abc import Callable
from typing import Any

import torch

from ..analysis.advice import choose_subsets
from ..base.arguments import finite_number, whole_number
from ..base.limits import MEMORY_LIMIT
from ..base.notices import warn
from ..core.problem import Priors, Problem
from ..losses import Loss, TransmissionPoisson
from ..operators.arguments import Values
from ..run.driver import Run
from ..run.progress import share_bar
from ..run.result import Status
from ..tuning.path import Family, is_family
from .langevin import BLOCK
from .moments import Mixing, mixing_of
from .posterior import unsupported_reason
from .sampler import Sampler, SamplerState
from .samples import Samples

# With the first number of effective draws, even the worst pixel's spread is good to 10%. A large problem
# settles for the second, once it has had this much work, in the unit of an operator's `cost`.
_FULL_DRAWS, _LEAST_DRAWS, _PATIENCE = 2000, 100, 8e10
_PIXEL_COST, _CALL_COST = 12, 3e5  # Those of a step, beside its operator.
_IMAGES_PER_CHAIN = 60  # That is the peak of the memory, with the draws that are kept.
_MOST_R_HAT = 1.2
_EPOCHS = 20_000
_SUBSETS = 4  # With more, a round of them would last as long as a pixel's swing, and drive it.
_LEAST_CHAINS, _MOST_CHAINS, _CHAINS_PIXELS = 8, 64, 2**15  # A small problem's chains share the Python.


@torch.no_grad()
def sample(
    A: object,
    b: Values,
    priors: Priors | Family = (),
    noise: float | None = None,
    draws: int | None = None,
    weights: Values | None = None,
    seed: int = 0,
    *,
    loss: Loss | str = "least-squares",
    epochs: float | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Samples:
    """Draw images from the posterior exp(−F(x) / noise²), where F is the objective of `solve`.

    The error bars hold if the operator, the noise's model and the priors do, and know nothing else.

    Args:
        A: The operator, as for `solve`.
        b: The measurements, real or complex.
        priors: A function from a weight to priors, such as `TV` or `lambda w: [TV(w), NonNegative()]`; the
            weight is then found too. Or priors as for `solve`. A `Denoiser` that takes its level serves as a
            score, but then no exact density is drawn from.
        noise: The standard deviation of a measurement of weight one, or of each of its two parts. By default
            it is estimated for least squares, and 1 for any other loss.
        draws: The effective draws to reach. By default 2000, or on a large problem as few as 100.
        weights: The measurements' weights, as for `solve`. For `loss="poisson"` they are the counts.
        seed: For the chains' random numbers.
        loss: The loss, as for `solve`.
        epochs: The budget of passes over the data, for each chain; by default 20,000.
        checkpoint: A file that keeps the run. If it exists, the run goes on from it, also to more `draws`.
        progress: Whether to show a bar; by default, on a terminal once a run takes a second.

    Returns:
        The posterior's `mean`, `std`, `interval()` and some `draws`, with the run's `status` and `plot()`.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> drawn = imsolve.sample(np.ones((4, 1)), np.array([1.0, 2, 3, 6]), noise=2.0, draws=10_000)
        >>> drawn.mean.round(1).tolist(), drawn.std.round(1).tolist(), str(drawn.status)
        ([3.0], [1.0], 'converged')
    """
    began = time.perf_counter()
    goal = _FULL_DRAWS if draws is None else whole_number(draws, "draws")
    family: Any = priors if is_family(priors) else None
    problem = Problem(A, b, priors if family is None else family(1.0), weights, seed, loss, may_extend=True)
    sampler = _sampler_for(problem, family, noise, has_weights=weights is not None)
    budget = _EPOCHS if epochs is None else epochs
    run = Run(problem, began, sampler, None, budget, 0, None, checkpoint, record_every=0)
    work = _work_of_a_block(problem, sampler)

    def share_done(state: SamplerState, mixing: Mixing) -> float:
        shares = [mixing.effective_draws / max(goal, _LEAST_DRAWS)]
        if draws is None:
            spent = (state.settings.blocks + state.heat[1]) * work / _PATIENCE
            shares.append(min(mixing.effective_draws / _LEAST_DRAWS, spent))
        return min(max(shares), (_MOST_R_HAT - 1) / max(mixing.r_hat - 1, 1e-9), 1)

    _take_steps(run, share_done, progress)
    state: SamplerState = run.state
    if not state.moments.observed:
        if run.status == Status.INTERRUPTED:
            raise KeyboardInterrupt
        raise ValueError(f"the chains were still warming up after {problem.passes:g} passes; raise `epochs`")
    samples = Samples.of(problem, sampler, state, run.status or Status.CONVERGED, run.seconds, draws)
    if samples.status == Status.BUDGET_SPENT:
        warn(
            f"the chains had not mixed after {problem.passes:g} passes: they hold "
            f"{samples.effective_draws:.0f} effective draws, and R-hat is {samples.r_hat:.2f}, so the spread "
            "may be too small. Raise `epochs`; or add a prior, if the data leave some pixels free",
            stacklevel=3,
        )
    return samples


def _sampler_for(problem: Problem, family: Family | None, noise: float | None, has_weights: bool) -> Sampler:
    if (reason := unsupported_reason(problem)) is not None:
        raise ValueError(f"sample {reason}")
    priors, function = problem.regulariser.priors, problem.data.loss.function
    if family is not None and (problem.denoiser is not None or all(prior.is_constraint for prior in priors)):
        raise ValueError(
            "the function for `priors` yields no prior with a weight to find; pass the priors themselves"
        )
    if noise is not None:
        noise = finite_number(noise, "noise", above=0)
    elif isinstance(function, TransmissionPoisson) and not has_weights:
        raise ValueError('loss="poisson" needs the counts as `weights`, since they set the noise')
    elif function.form != "squares":
        noise = 1.0
    pixels = math.prod(problem.shape)
    chains = min(max(_CHAINS_PIXELS // pixels // _LEAST_CHAINS, 1) * _LEAST_CHAINS, _MOST_CHAINS)
    is_costly = problem.operator.cost > _SUBSETS * _PIXEL_COST * math.prod(problem.operator.in_shape)
    # Subsets need short steps. Bounds do too, and elsewhere the mass allows long ones, which gain as much.
    may_pay = is_costly and problem.regulariser.box is not None
    subsets = _SUBSETS if may_pay and choose_subsets(problem, None).number >= _SUBSETS else 1
    image = max(pixels, problem.data.loss.b.numel() // 4) * problem.dtype.itemsize
    if problem.data.loss.b.is_cpu and (needed := _IMAGES_PER_CHAIN * chains * image / 1e9) > 2 * MEMORY_LIMIT:
        raise MemoryError(
            f"sampling needs about {needed:.3g} GB, more than this machine has; take fewer slices"
        )
    return Sampler(chains, subsets, noise, family)


def _work_of_a_block(problem: Problem, sampler: Sampler) -> float:
    pixels = math.prod(problem.shape)
    of_operator = 2 * problem.operator.cost * pixels / math.prod(problem.operator.in_shape) / sampler.subsets
    return BLOCK * (sampler.chains * (of_operator + _PIXEL_COST * pixels) + _CALL_COST)


def _take_steps(run: Run, share_done: Callable[[SamplerState, Mixing], float], progress: bool | None) -> None:
    """Step until the share is one, or until the budget or Ctrl-C ends the run and sets its status."""
    mixing = mixing_of(run.state.moments)
    with share_bar(progress, "sampling") as bar, contextlib.closing(run.__iter__()) as steps:
        try:
            while (share := share_done(run.state, mixing)) < 1 and next(steps, None) is not None:
                moments = run.state.moments
                if moments.ends_a_segment or moments.observed <= moments.length:
                    mixing = mixing_of(moments)
                bar.set_postfix_str(f"{mixing.effective_draws:.0f} effective draws", refresh=False)
                bar.update(max(int(100 * share) - bar.n, 0))
            if run.status is None:
                bar.update(100 - bar.n)
        except KeyboardInterrupt:
            run.status = Status.INTERRUPTED
