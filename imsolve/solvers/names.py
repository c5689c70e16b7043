"""Find a solver by its name, and refuse one that cannot take the problem."""

from __future__ import annotations

from ..base.arguments import one_of
from ..core.problem import Problem
from .base import Solver
from .classical.admm import ADMM
from .classical.cgls import CGLS
from .classical.ordered_subsets import OSEM, SIRT
from .full_gradient.fista import FISTA
from .full_gradient.pdhg import PDHG
from .matrix.coordinate.apcg import APCG, TwoStageAPCG
from .matrix.coordinate.approx import RestartedAPPROX
from .matrix.coordinate.descent import CD
from .matrix.greedy.asgcd import ASGCD
from .newton.proximal_newton import ProximalNewton
from .sketching.gpis import GPCS, GPIS, AccGPIS
from .stochastic.acc_pd_sgd import AccPDSGD
from .stochastic.katyusha import Katyusha, RestKatyusha
from .stochastic.proximal_sgd import SAGA, SGD, SVRG
from .stochastic.spdhg import SPDHG
from .stochastic.spdtcm import SPDTCM

_GENERAL = FISTA(), PDHG(), SPDTCM(), AccPDSGD(), SPDHG(), SGD(), SVRG(), SAGA(), Katyusha(), RestKatyusha()
_STRUCTURED = CD(), APCG(), TwoStageAPCG(), RestartedAPPROX(), ASGCD(), GPIS(), AccGPIS(), GPCS()
SOLVERS: dict[str, Solver] = {
    solver.name: solver
    for solver in (*_GENERAL, *_STRUCTURED, CGLS(), SIRT(), OSEM(), ADMM(), ProximalNewton())
}


def fitting_solver(solver: object, problem: Problem) -> Solver:
    if isinstance(solver, type) and issubclass(solver, Solver):
        raise TypeError(f"solver is the class {solver.__name__}; call it: {solver.__name__}()")
    chosen = solver if isinstance(solver, Solver) else SOLVERS[one_of(solver, "solver", ["auto", *SOLVERS])]
    reason = chosen.unsupported_reason(problem)
    if reason is not None:
        fitting = [name for name, other in SOLVERS.items() if other.unsupported_reason(problem) is None]
        raise ValueError(f"solver {chosen.name!r} {reason}; these would work: {', '.join(fitting) or 'none'}")
    return chosen
