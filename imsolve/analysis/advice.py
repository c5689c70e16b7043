"""Measure which preconditioner and how many subsets suit a problem."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from ..core.dual_steps import for_one_member
from ..core.preconditioners import MeasuredPreconditioner, dual_steps, primal_metric
from ..core.probing import PASSES_PER_PROBE, PROBES, SURVEY_PASSES, Probe, typical_eigenvalue
from ..core.problem import Problem
from ..operators import Operator
from ..operators.linalg import dot, squared_norm
from . import costs
from .costs import POLICY

_OUTSTANDING = 5.0  # The first eigenvalue of AAᴴ over the second.
_CONCENTRATED = 0.1  # The share of the rows that hold the top vector.
_LEAST_GAIN = 6.0  # The top eigenvalue over a typical row's, for which probing pays.
_ROUGH = 0.1  # The tolerance of the norms in a quick SA factor.


class Subsets(NamedTuple):
    number: int
    #: Why; or None where the SA factor is the reason.
    reason: str | None


def find_preconditioner(problem: Problem, budget: float) -> MeasuredPreconditioner | None:
    """Return what SPDHG should be preconditioned by, if anything.

    Five Lanczos steps estimate the norm, as set-up. What is done for a preconditioner alone counts as passes,
    and is left out unless the `budget` is at least twice as large.
    """
    A, loss = problem.operator, problem.data.loss
    # Steps for each pixel have no fused kernel. They pay where the loss's curvature varies, as for counts.
    pixels = A.is_nonnegative and not problem.fields.count and loss.usual_curvature is not None
    term = problem.regulariser.prox_term
    found = MeasuredPreconditioner(pixels=pixels and (term is None or term.separable))
    if A.dual_filter(torch.zeros(1)) is not None:
        takes_filter = loss.function.form == "squares" and not (found.pixels or problem.is_complex)
        found = replace(found, filter=takes_filter)
    elif (offered := A.dual_steps()) is not None:
        found = replace(found, rows=torch.as_tensor(offered).numel() > 1)
    elif budget >= 2 * SURVEY_PASSES:
        found = _probed(problem, found, budget)
    return None if found == MeasuredPreconditioner() else found


def _probed(problem: Problem, plain: MeasuredPreconditioner, budget: float) -> MeasuredPreconditioner:
    """Return the preconditioner that probing calls for.

    Few rows that hold the top singular vector need shorter steps on those rows, and a lone large eigenvalue
    needs a shorter step along its vector.
    """
    spectrum = plain.probe(problem, problem.data).spectrum()
    may_pay = spectrum.spread < _CONCENTRATED and budget >= 2 * PROBES * PASSES_PER_PROBE
    if may_pay and spectrum.first > _LEAST_GAIN * typical_eigenvalue(*plain.energies(problem, 1)[0]):
        plain.energies(problem, PROBES)
        return replace(plain, rows=True)
    is_real = problem.data.loss.function.form == "squares" or not problem.is_complex
    if spectrum.first > _OUTSTANDING * spectrum.second > 0 and is_real:
        problem.count_passes(SURVEY_PASSES)
        return replace(plain, top_vector=True)
    return plain


def is_decided_by_cost(operator: Operator, preconditioner: MeasuredPreconditioner | None) -> bool:
    """Return whether subsets gain passes for as long as they can be afforded.

    Under a filter they give the priors more steps, even where the SA curve is flat. In a cone beam a step
    sweeps the whole volume, at the cost of several views, so time decides well before the SA factor does.
    """
    has_views = operator.is_nonnegative and operator.row_shape != operator.out_shape
    return bool(preconditioner and preconditioner.filter) or (operator.spatial_axes == 3 and has_views)


def epoch_prices(A: Operator) -> dict[int, float]:
    """Return the cost of an epoch for each number of subsets that is worth a look."""
    rows = A.row_count
    # Of the counts whose largest block has one size, the least loses nothing.
    even = {math.ceil(rows / max(round(rows / count), 1)) for count in POLICY.candidates}
    counts = sorted({A.preferred_subsets(count) for count in even})
    prices: dict[int, float] = {}
    for count in (count for count in counts if 2 < count <= rows and not _aliases(A, count)):
        prices[count] = costs.epoch_cost(A, A.select(slice(0, None, count)), count)
        if prices[count] > math.sqrt(count):  # Not even an SA factor of K would repay more subsets.
            break
    return prices


def choose_subsets(problem: Problem, preconditioner: MeasuredPreconditioner | None) -> Subsets:
    """Return a number of interleaved subsets, which is one for full gradients."""
    A, quickest = problem.operator, _quickest_subsets(problem, preconditioner)
    if quickest.number > 1 or problem.denoiser is None:
        return quickest
    # A denoiser's call costs far more than any epoch, so subsets pay wherever they save passes.
    count = next((count for count in (7, 5, 11) if count <= A.row_count and not _aliases(A, count)), 1)
    helps = count > 1 and _rough_factor(problem, count, None) >= costs.LOW_FACTOR
    return Subsets(count, None) if helps else quickest


def _quickest_subsets(problem: Problem, preconditioner: MeasuredPreconditioner | None) -> Subsets:
    A = problem.operator
    if not (prices := epoch_prices(A)):
        return Subsets(1, f"the operator has only {A.row_count} {A.row_name}")
    if is_decided_by_cost(A, preconditioner):
        count = costs.most_cheap_count(prices)
        return Subsets(
            count, f"more than {count} interleaved subsets would cost more in steps than they save"
        )
    too_costly = f"a block of {A.row_name} and its step cost about as much as the whole operator"
    most = max(costs.affordable({count: count for count in prices}, prices))
    if most == 1:
        return Subsets(1, too_costly)
    highest = _rough_factor(problem, most, preconditioner)
    # The curve 1 / Υ(K) = c + (1 − c) / K runs through that point, and flattens at 1 / c.
    floor = (most / highest - 1) / (most - 1)
    factors = {count: 1 / (floor + (1 - floor) / count) for count in prices if count <= most}
    count = costs.best_count(factors, prices, costs.call_cost(A))
    if count > 1:
        return Subsets(count, None)
    is_flat = highest < min(costs.LOW_FACTOR, 0.7 * most)
    return Subsets(
        1, f"the SA factor reaches only {highest:.1f}, so subsets would not help" if is_flat else too_costly
    )


def _rough_factor(problem: Problem, count: int, preconditioner: MeasuredPreconditioner | None) -> float:
    """Return the SA factor of one of `count` blocks: that with the row which responds most to noise."""
    A = problem.operator
    has_views = A.is_nonnegative and A.row_shape != A.out_shape
    heaviest = 0 if has_views else Probe(A, None, None, problem.data.loss.b).heaviest_row()
    rows = np.arange(heaviest % count, A.row_count, count)
    block = problem.data.restricted(A.select(rows), rows)
    if preconditioner is None and has_views:
        response = problem.flat_response()  # With whole views as rows, ‖A1‖² / ‖1‖² is close to ‖A‖².
        whole, part = (
            dot(response, response) / math.prod(problem.fields.shape),
            squared_norm(block.operator, _ROUGH),
        )
    elif preconditioner is None:
        whole, part = squared_norm(A, _ROUGH), squared_norm(block.operator, _ROUGH)
    else:
        metric = primal_metric(preconditioner, problem)
        metric = None if metric is None else for_one_member(metric, A.in_shape)
        steps = dual_steps(preconditioner, problem, (problem.data, block))
        whole, part = (
            squared_norm(term.operator, _ROUGH, one.times, metric, problem.data.loss.b)
            for term, one in zip((problem.data, block), steps, strict=True)
        )
    return min(max(whole / part, 1.0), count) if part else 1.0


def _aliases(operator: Operator, count: int) -> bool:
    """Return whether interleaved pixels line up in columns or diagonals."""
    return len(operator.row_shape) > 1 and operator.row_shape[-1] % count in (0, 1, count - 1)
