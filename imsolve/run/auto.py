"""`solver="auto"`: choose a solver, its preconditioner, its subsets and a start."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

from ..analysis.advice import choose_subsets, find_preconditioner
from ..analysis.costs import POLICY
from ..core.preconditioners import MeasuredPreconditioner
from ..core.problem import Problem
from ..operators.arguments import Values
from ..operators.partitions import checked_subsets
from ..solvers import (
    CD,
    CGLS,
    FISTA,
    SPDHG,
    AccPDSGD,
    DiagonalPreconditioner,
    MinibatchSolver,
    ProximalNewton,
    Solver,
)
from ..solvers.names import fitting_solver


class Choice(NamedTuple):
    solver: Solver
    start: Values | None
    reason: str


def choose(
    problem: Problem, solver: Solver | str, subsets: int | None, x0: Values | None, budget: float = math.inf
) -> Choice:
    """Decide whatever the caller left open. Finding a preconditioner may spend some of the `budget`."""
    if subsets is not None:
        subsets = checked_subsets(subsets, problem.operator.row_count, problem.operator.row_name)
    if not (isinstance(solver, str) and solver == "auto"):
        named = fitting_solver(solver, problem)
        return Choice(
            named.resolve(problem, subsets or _default_subsets(named, problem)), x0, f"{named.name}, as asked"
        )
    priors, coordinates = problem.regulariser, CD(working_set=True)
    is_sparse = getattr(priors.prox_term, "weight", 0) != 0
    if subsets is None and is_sparse and coordinates.unsupported_reason(problem) is None:
        return Choice(coordinates, x0, "cd on working sets, because few columns of the matrix will be in use")

    is_fourier = getattr(problem.operator, "backend", None) == "fourier"
    if subsets is None and is_fourier and ProximalNewton().unsupported_reason(problem) is None:
        return Choice(
            ProximalNewton(), x0, "proximal-newton, because a Fourier projector gains nothing by subsets"
        )

    # Without a prior the minimiser need not be unique, and zero leads to the one of least norm.
    start = problem.rough_inverse() if x0 is None and (priors.priors or problem.denoiser) else None
    takes_spdhg = SPDHG().unsupported_reason(problem) is None
    found = find_preconditioner(problem, budget) if takes_spdhg else None
    subsets, why = (
        (subsets, f"subsets={subsets} was asked for") if subsets else choose_subsets(problem, found)
    )
    if found and found.filter and start is None and x0 is None:
        found = None  # The filter damps low frequencies little, so it needs a start that has them already.
    preconditioner = DiagonalPreconditioner() if found == MeasuredPreconditioner(pixels=True) else found
    liked: list[Solver] = [SPDHG(subsets, preconditioner=preconditioner), AccPDSGD(subsets)]
    if subsets == 1:
        # FISTA has nothing to balance, but its one step cannot suit both the data and a penalty with corners.
        has_corners = bool(priors.composites) or (
            priors.prox_term is not None and not priors.prox_term.is_constraint
        )
        liked.insert(1 if has_corners or found else 0, FISTA())
        if priors.smooth and not found:  # On a quadratic, no gradient method beats conjugate gradients.
            liked.insert(0, CGLS())
    fitting = next((one for one in liked if one.unsupported_reason(problem) is None), liked[-1])
    chosen = fitting_solver(fitting, problem).resolve(problem, None)

    reason = f"{chosen.name}, because {why or _factor_of(chosen, problem)}"
    if found is not None:
        reason += f"; with {found}"
    if problem.passes:
        reason += f"; {problem.passes:g} passes went on probing the operator"
    if start is not None:
        reason += "; started from the operator's approximate inverse, or the best constant"
    return Choice(chosen, x0 if start is None else start, reason)


def _factor_of(solver: Solver, problem: Problem) -> str:
    """Quote the SA factor from the bounds on all blocks, which the solver needs for its steps anyway."""
    assert isinstance(solver, MinibatchSolver) and solver.subsets is not None
    if isinstance(solver, SPDHG):
        whole, largest = (max(one.block_norms(problem)) for one in (replace(solver, subsets=1), solver))
    else:
        whole, largest = problem.data.smoothness, solver.sampling(problem)[1] / solver.subsets
    factor = min(max(whole / largest, 1.0), solver.subsets) if largest else 1.0
    return f"the SA factor is about {factor:.2g} with {solver.subsets} interleaved subsets"


def _default_subsets(solver: Solver, problem: Problem) -> int | None:
    """Return the subsets for a minibatch solver that was named without them; or None for any other solver."""
    if not isinstance(solver, MinibatchSolver) or solver.subsets is not None:
        return None
    if solver.usual_subsets is not None:
        return solver.usual_subsets
    rows = problem.operator.row_count
    # A step on one row still visits every coordinate, which a very sparse row does not repay.
    is_filled = problem.operator.cost >= rows * math.prod(problem.operator.in_shape) / 10
    if is_filled and replace(solver, subsets=rows).is_compiled(problem):
        return rows
    best = choose_subsets(problem, None).number
    return min(max(min(best, POLICY.most_for_gradients) if solver.needs == "curvature" else best, 2), rows)
