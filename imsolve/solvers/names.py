"""Find a solver by its name, and refuse one that cannot take the problem."""

from __future__ import annotations

from typing import Any

from ..operators.arguments import one_of
from ..problem import Problem
from . import (
    APCG,
    ASGCD,
    CD,
    FISTA,
    GPCS,
    GPIS,
    PDHG,
    SAGA,
    SGD,
    SPDHG,
    SPDTCM,
    SVRG,
    AccGPIS,
    AccPDSGD,
    Katyusha,
    RestartedAPPROX,
    RestKatyusha,
    TwoStageAPCG,
)
from .base import Solver

_GENERAL = FISTA(), PDHG(), SPDTCM(), AccPDSGD(), SPDHG(), SGD(), SVRG(), SAGA(), Katyusha(), RestKatyusha()
_STRUCTURED = CD(), APCG(), TwoStageAPCG(), RestartedAPPROX(), ASGCD(), GPIS(), AccGPIS(), GPCS()
SOLVERS: dict[str, Solver] = {solver.name: solver for solver in (*_GENERAL, *_STRUCTURED)}


def fitting_solver(solver: Any, problem: Problem) -> Solver:
    if isinstance(solver, type) and issubclass(solver, Solver):
        raise TypeError(f"solver is the class {solver.__name__}; call it: {solver.__name__}()")
    chosen = solver if isinstance(solver, Solver) else SOLVERS[one_of(solver, "solver", ["auto", *SOLVERS])]
    objection = chosen.objection(problem)
    if objection is not None:
        fitting = [name for name, other in SOLVERS.items() if other.objection(problem) is None]
        raise ValueError(
            f"solver {chosen.name!r} {objection}; these would work: {', '.join(fitting) or 'none'}"
        )
    return chosen
