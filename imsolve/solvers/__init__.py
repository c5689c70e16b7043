"""The solvers. Pass `imsolve.solve` a name, or one of these objects to change its settings."""

from .coordinate.apcg import APCG, TwoStageAPCG
from .coordinate.approx import RestartedAPPROX
from .coordinate.descent import CD
from .full_gradient.fista import FISTA
from .full_gradient.pdhg import PDHG
from .greedy.asgcd import ASGCD
from .sketching.gpis import GPCS, GPIS, AccGPIS
from .stochastic.acc_pd_sgd import AccPDSGD
from .stochastic.katyusha import Katyusha, RestKatyusha
from .stochastic.proximal_sgd import SAGA, SGD, SVRG
from .stochastic.spdhg import SPDHG
from .stochastic.spdtcm import SPDTCM

__all__ = [
    "APCG",
    "ASGCD",
    "CD",
    "FISTA",
    "GPCS",
    "GPIS",
    "PDHG",
    "SAGA",
    "SGD",
    "SPDHG",
    "SPDTCM",
    "SVRG",
    "AccGPIS",
    "AccPDSGD",
    "Katyusha",
    "RestKatyusha",
    "RestartedAPPROX",
    "TwoStageAPCG",
]
