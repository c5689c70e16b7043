"""`solver="auto"`: choose a solver, its subsets and a start from a cheap estimate of the SA factor.

Costs are those that operators declare, not timings, so that a run can be repeated exactly.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, NamedTuple

from ..operators import Operator
from ..operators.partitions import checked_subsets
from ..operators.spectrum import squared_norm, upper_bound
from ..problem import Problem
from ..solvers import CD, FISTA, SPDHG, AccPDSGD
from ..solvers.base import Solver
from ..solvers.names import fitting_solver
from ..solvers.stochastic.base import Stochastic
from .report import LEAST_USEFUL_FACTOR

_CANDIDATES = (3, 5, 7, 10, 13, 18, 24, 30, 40, 48, 60, 80, 120, 180, 240)
_TOLERANCE = 0.1
_PIXEL_COST = {False: 1.5, True: 4.5}  # Of one step, in sparse entries: without and with a prior's dual.
_ALWAYS_AFFORDABLE = 90
_NEAR = 1.5  # For cheaper blocks, a count moves by this factor at most,
_AMPLE = 60  # and falls only as far as this: fewer subsets would cost too many passes.
_TIME_SLACK = 1.5  # Time is flat round its minimum, and more subsets are the safer side of it.


class Choice(NamedTuple):
    solver: Solver
    start: Any
    reason: str


def choose(problem: Problem, solver: Any, subsets: int | None, x0: Any) -> Choice:
    """Decide whatever the caller left open."""
    if subsets is not None:
        subsets = checked_subsets(subsets, problem.operator.row_count, problem.operator.row_name)
    if not (isinstance(solver, str) and solver == "auto"):
        named = fitting_solver(solver, problem)
        return Choice(
            named.settled(problem, subsets or _default_subsets(named, problem)), x0, f"{named.name}, as asked"
        )
    coordinates = CD(working_set=True)
    is_sparse = getattr(problem.regulariser.simple, "weight", 0) != 0
    if subsets is None and is_sparse and coordinates.objection(problem) is None:
        return Choice(coordinates, x0, "cd on working sets, because few columns of the matrix will be in use")
    subsets, why = (
        _best_subsets(problem) if subsets is None else (subsets, f"subsets={subsets} was asked for")
    )
    minibatch = SPDHG(subsets) if problem.denoiser is None else AccPDSGD(subsets)
    takes_fista = subsets == 1 and FISTA().objection(problem) is None
    chosen = fitting_solver(FISTA() if takes_fista else minibatch, problem).settled(problem, None)
    reason = f"{chosen.name}, because {why}"
    # Without a prior the minimiser need not be unique, and zero leads to the one of least norm.
    if x0 is None and (problem.regulariser.priors or problem.denoiser):
        x0 = problem.operator.approximate_inverse(problem.data.loss.b)
        reason += "" if x0 is None else "; started from the operator's approximate inverse"
    return Choice(chosen, x0, reason)


def _default_subsets(solver: Solver, problem: Problem) -> int | None:
    """For a minibatch solver that was named, but not told its subsets."""
    if not isinstance(solver, Stochastic) or solver.subsets is not None:
        return None
    rows = problem.operator.row_count
    # A step on one row still visits every coordinate, which a very sparse row does not repay.
    is_filled = problem.operator.cost >= rows * math.prod(problem.operator.in_shape) / 10
    if is_filled and replace(solver, subsets=rows).is_compiled(problem):
        return rows
    best, _ = _best_subsets(problem)
    # Gradient noise grows with the number of subsets; SPDHG alone does not mind.
    return min(max(best if isinstance(solver, SPDHG) else min(best, 30), 2), rows)


def _best_subsets(problem: Problem) -> tuple[int, str]:
    """A number of interleaved subsets, or 1 for full gradients, and the reason."""
    operator = problem.operator
    rows, step = (
        operator.row_count,
        _PIXEL_COST[bool(problem.regulariser.composites)] * math.prod(operator.in_shape),
    )
    # Of the counts whose largest block has one size, the least loses nothing.
    even = {math.ceil(rows / max(round(rows / count), 1)) for count in _CANDIDATES}
    period = operator.period
    counts = sorted({_cheapened(count, period) for count in even})
    counts = [count for count in counts if 2 < count <= rows and not _aliases(operator, count)]
    if not counts:
        return 1, f"the operator has only {rows} {operator.row_name}"
    fixed = operator.select([0]).cost  # What even the smallest block costs.
    if fixed > operator.cost / 2:
        return 1, f"a block of {operator.row_name} costs about as much as the whole operator"

    step += max(fixed - operator.cost / rows, 0)
    # No run takes under a few passes, however large the factor.
    times = {count: (operator.cost + count * step) * (count**-0.5 + 1 / 12) for count in counts}
    slowest = _TIME_SLACK * min(times.values())
    whole = _rough_squared_norm(problem)
    factors: dict[int, float] = {}
    for count in reversed(
        [count for count in counts if count <= _ALWAYS_AFFORDABLE or times[count] <= slowest]
    ):
        if factors and count < max(factors.values()):
            break
        block = squared_norm(operator.select(slice(0, None, count)), _TOLERANCE)
        factors[count] = whole / max(block, whole / count) if whole else 1.0
        if factors[count] > 0.7 * count:
            break
    # Where the curve is flat, further subsets only add steps.
    highest = max(factors.values())
    if highest < LEAST_USEFUL_FACTOR:
        return 1, f"the SA factor reaches only {highest:.1f}, so subsets would not help"
    count = min(count for count, factor in factors.items() if factor >= 0.85 * highest)
    return count, f"the SA factor is about {factors[count]:.3g} with {count} interleaved subsets"


def _cheapened(count: int, period: int | None) -> int:
    """A count near this one whose blocks keep the rows that share their work, or else every other one."""
    for multiple in () if period is None else (period, 2 * period):
        least = max(math.ceil(count / _NEAR), min(count, _AMPLE))
        near = [other for other in range(least, int(count * _NEAR) + 1) if multiple % other == 0]
        if near:
            return min(near, key=lambda other: abs(other - count))
    return count


def _rough_squared_norm(problem: Problem) -> float:
    if not problem.operator.is_nonnegative:
        return squared_norm(problem.operator, _TOLERANCE)
    return upper_bound(problem.brackets(problem.data, None), 0.5).lower


def _aliases(operator: Operator, count: int) -> bool:
    """Whether interleaved pixels line up in columns or diagonals."""
    return len(operator.row_shape) > 1 and operator.row_shape[-1] % count in (0, 1, count - 1)
