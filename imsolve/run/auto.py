"""`solver="auto"`: choose a solver, its subsets and a start from a cheap estimate of the SA factor.

Costs are those that operators declare, not timings, so that a run can be repeated exactly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..analysis.costs import VOXEL_COST
from ..analysis.report import LEAST_USEFUL_FACTOR
from ..core.preconditioners import DiagonalPreconditioner
from ..core.problem import Problem
from ..operators import Operator
from ..operators.arguments import Values, finite_number
from ..operators.linalg import dot, squared_norm
from ..operators.partitions import checked_subsets
from ..priors import TV, Box
from ..solvers import CD, FISTA, SPDHG, AccPDSGD, MinibatchSolver, Solver
from ..solvers.names import fitting_solver


@dataclass(frozen=True)
class SubsetPolicy:
    """Calibrated on `auto_grid.grid` and `kernels.scaling` in benchmarks/."""

    candidates: tuple[int, ...] = (3, 5, 7, 10, 13, 18, 24, 30, 40, 48, 60, 80, 120, 180, 240)
    tolerance: float = 0.1  # Of the norms in the SA factor.
    # What one step costs for each pixel, in sparse entries: without and with a prior's dual.
    pixel_cost: tuple[float, float] = (1.5, 4.5)
    always_affordable: tuple[int, int] = (90, 18)  # Subsets of views or rows, and of an image's pixels.
    time_slack: float = 1.5  # Time is flat round its minimum, and more subsets are the safer side of it.
    strong_weight: float = 100.0  # Times the typical one.
    most_for_gradients: int = 30  # Gradient noise grows with the subsets; SPDHG has none.
    # For a cheap blur, from `deblurring.weights`: few subsets under a weak TV, and then FISTA up to a strong
    # one, with this many inner steps times the root of the strength.
    for_cheap_blur: int = 3
    weak: float = 0.01
    strong: float = 0.2
    prox_iterations: float = 80.0


_POLICY = SubsetPolicy()


class Choice(NamedTuple):
    solver: Solver
    start: Values | None
    reason: str


def choose(problem: Problem, solver: Solver | str, subsets: int | None, x0: Values | None) -> Choice:
    """Decide whatever the caller left open."""
    if subsets is not None:
        subsets = checked_subsets(subsets, problem.operator.row_count, problem.operator.row_name)
    if not (isinstance(solver, str) and solver == "auto"):
        named = fitting_solver(solver, problem)
        return Choice(
            named.resolve(problem, subsets or _default_subsets(named, problem)), x0, f"{named.name}, as asked"
        )
    coordinates = CD(working_set=True)
    is_sparse = getattr(problem.regulariser.prox_term, "weight", 0) != 0
    if subsets is None and is_sparse and coordinates.unsupported_reason(problem) is None:
        return Choice(coordinates, x0, "cd on working sets, because few columns of the matrix will be in use")
    strength = _strength_on_cheap_blur(problem) if subsets is None else math.inf
    full, why = FISTA(), "the whole operator costs less than two steps of TV"
    if strength < _POLICY.weak:
        subsets = min(_POLICY.for_cheap_blur, problem.operator.row_count)
    elif strength <= _POLICY.strong:
        subsets, full = (
            1,
            FISTA(prox_iterations=max(10, round(_POLICY.prox_iterations * math.sqrt(strength)))),
        )
    elif subsets is None:
        subsets, why = _best_subsets(problem)
    else:
        why = f"subsets={subsets} was asked for"
    liked: list[Solver] = [full] if subsets == 1 else []
    if _needs_preconditioner(problem):
        liked, why = [SPDHG(subsets, preconditioner=DiagonalPreconditioner())], why + "; with diagonal steps"
    liked += [SPDHG(subsets), AccPDSGD(subsets)]
    fitting = next((one for one in liked if one.unsupported_reason(problem) is None), liked[-1])
    chosen = fitting_solver(fitting, problem).resolve(problem, None)
    reason = f"{chosen.name}, because {why}"
    # Without a prior the minimiser need not be unique, and zero leads to the one of least norm.
    if x0 is None and (problem.regulariser.priors or problem.denoiser):
        x0 = problem.rough_inverse()
        reason += "" if x0 is None else "; started from the operator's approximate inverse"
    return Choice(chosen, x0, reason)


def _strength_on_cheap_blur(problem: Problem) -> float:
    """How far TV's proximal map moves a pixel, over the image's contrast. Infinite for any other problem."""
    A, loss, terms = problem.operator, problem.data.loss, problem.regulariser.priors
    tv, pixels = next((prior for prior in terms if type(prior) is TV), None), math.prod(A.in_shape)
    is_plain = loss.function.form == "squares" and loss.weights is None and problem.denoiser is None
    if tv is None or not is_plain or not all(prior is tv or isinstance(prior, Box) for prior in terms):
        return math.inf
    is_cheap = A.in_shape == A.out_shape and A.cost <= 2 * _POLICY.pixel_cost[1] * pixels
    if not is_cheap or tv.spacing is not None or pixels < 2 or A.select([0]).cost >= A.cost:
        return math.inf
    contrast = float(loss.b.detach().reshape(-1, pixels).std(1).min()) * math.sqrt(problem.data.smoothness)
    weight = max(tv.weight) if isinstance(tv.weight, tuple) else finite_number(tv.weight, "TV's weight")
    return weight / contrast if contrast else math.inf


def _needs_preconditioner(problem: Problem) -> bool:
    """Steps for each pixel have no fused kernel, so they must save several times the passes."""
    loss = problem.data.loss
    is_uneven = (
        loss.weights is not None and float(loss.weights.max()) > _POLICY.strong_weight * loss.typical_weight
    )
    is_plain = problem.operator.is_nonnegative and not problem.fields.count and problem.denoiser is None
    return is_plain and (is_uneven or loss.usual_curvature is not None)


def _default_subsets(solver: Solver, problem: Problem) -> int | None:
    """For a minibatch solver that was named, but not told its subsets."""
    if not isinstance(solver, MinibatchSolver) or solver.subsets is not None:
        return None
    if solver.usual_subsets is not None:
        return solver.usual_subsets
    rows = problem.operator.row_count
    # A step on one row still visits every coordinate, which a very sparse row does not repay.
    is_filled = problem.operator.cost >= rows * math.prod(problem.operator.in_shape) / 10
    if is_filled and replace(solver, subsets=rows).is_compiled(problem):
        return rows
    best, _ = _best_subsets(problem)
    return min(max(min(best, _POLICY.most_for_gradients) if solver.needs == "curvature" else best, 2), rows)


def _best_subsets(problem: Problem) -> tuple[int, str]:
    """A number of interleaved subsets, or 1 for full gradients, and the reason."""
    operator = problem.operator
    rows, step = (
        operator.row_count,
        _POLICY.pixel_cost[bool(problem.regulariser.composites)] * math.prod(operator.in_shape),
    )
    # Of the counts whose largest block has one size, the least loses nothing.
    even = {math.ceil(rows / max(round(rows / count), 1)) for count in _POLICY.candidates}
    counts = sorted({operator.preferred_subsets(count) for count in even})
    counts = [count for count in counts if 2 < count <= rows and not _aliases(operator, count)]
    if not counts:
        return 1, f"the operator has only {rows} {operator.row_name}"
    if operator.spatial_axes == 3 and operator.is_nonnegative and operator.row_shape != operator.out_shape:
        return _subsets_for_volume(problem, counts)
    fixed = operator.select([0]).cost  # What even the smallest block costs.
    if fixed > operator.cost / 2:
        return 1, f"a block of {operator.row_name} costs about as much as the whole operator"

    step += max(fixed - operator.cost / rows, 0)
    # No run takes under a few passes, however large the factor.
    times = {count: (operator.cost + count * step) * (count**-0.5 + 1 / 12) for count in counts}
    slowest = _POLICY.time_slack * min(times.values())
    affordable = _POLICY.always_affordable[len(operator.row_shape) > 1]
    whole = _rough_squared_norm(problem)
    factors: dict[int, float] = {}
    for count in reversed([count for count in counts if count <= affordable or times[count] <= slowest]):
        if factors and count < max(factors.values()):
            break
        block = squared_norm(operator.select(slice(0, None, count)), _POLICY.tolerance)
        factors[count] = whole / max(block, whole / count) if whole else 1.0
        if factors[count] > 0.7 * count:
            break
    # Where the curve is flat, further subsets only add steps.
    highest = max(factors.values())
    if highest < LEAST_USEFUL_FACTOR:
        return 1, f"the SA factor reaches only {highest:.1f}, so subsets would not help"
    count = min(count for count, factor in factors.items() if factor >= 0.85 * highest)
    return count, f"the SA factor is about {factors[count]:.3g} with {count} interleaved subsets"


def _subsets_for_volume(problem: Problem, counts: list[int]) -> tuple[int, str]:
    """A step sweeps the whole volume, at the cost of several views. So time decides, well before
    the SA factor."""
    operator, step = problem.operator, VOXEL_COST * math.prod(problem.operator.in_shape)
    projecting = {count: count * operator.select(slice(0, None, count)).cost for count in counts}
    count = max((count for count in counts if count * step <= projecting[count]), default=counts[0])
    return (
        count,
        f"with more than {count} interleaved subsets, the steps would take longer than the projections",
    )


def _rough_squared_norm(problem: Problem) -> float:
    """Of an operator with no negative entry and whole views as rows, ‖A1‖² / ‖1‖² is close."""
    operator = problem.operator
    response = problem.flat_response() if operator.row_shape != operator.out_shape else None
    if response is None:
        return squared_norm(operator, _POLICY.tolerance)
    return dot(response, response) / math.prod(problem.fields.shape)


def _aliases(operator: Operator, count: int) -> bool:
    """Whether interleaved pixels line up in columns or diagonals."""
    return len(operator.row_shape) > 1 and operator.row_shape[-1] % count in (0, 1, count - 1)
