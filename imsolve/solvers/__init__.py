"""The solvers. Pass `imsolve.solve` a name, or one of these objects to change its settings."""

from .full_gradient.fista import FISTA
from .full_gradient.pdhg import PDHG
from .stochastic.acc_pd_sgd import AccPDSGD
from .stochastic.proximal_sgd import SAGA, SGD, SVRG
from .stochastic.spdhg import SPDHG
from .stochastic.spdtcm import SPDTCM

__all__ = ["FISTA", "PDHG", "SAGA", "SGD", "SPDHG", "SPDTCM", "SVRG", "AccPDSGD"]
