"""The solvers. Pass `imsolve.solve` a name, or one of these objects to change its settings."""

from ..core.data_term import DataTerm
from ..core.preconditioners import DiagonalPreconditioner, Preconditioner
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
from .stochastic.base import MinibatchSolver
from .stochastic.katyusha import Katyusha, RestKatyusha
from .stochastic.proximal_sgd import SAGA, SGD, SVRG
from .stochastic.spdhg import SPDHG
from .stochastic.spdtcm import SPDTCM

__all__ = [
    "ADMM",
    "APCG",
    "ASGCD",
    "CD",
    "CGLS",
    "FISTA",
    "GPCS",
    "GPIS",
    "OSEM",
    "PDHG",
    "SAGA",
    "SGD",
    "SIRT",
    "SPDHG",
    "SPDTCM",
    "SVRG",
    "AccGPIS",
    "AccPDSGD",
    "DataTerm",
    "DiagonalPreconditioner",
    "Katyusha",
    "MinibatchSolver",
    "Preconditioner",
    "Problem",
    "ProximalNewton",
    "RestKatyusha",
    "RestartedAPPROX",
    "Solver",
    "TwoStageAPCG",
]
