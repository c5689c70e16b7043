"""How a prediction z = Ax is scored against the measurements.

Pass `imsolve.solve` one of these, or its name.
"""

from .absolute import Absolute
from .base import Loss
from .emission import EmissionPoisson
from .huber import Huber
from .least_squares import LeastSquares
from .logistic import Logistic
from .transmission import TransmissionPoisson

__all__ = ["Absolute", "EmissionPoisson", "Huber", "LeastSquares", "Logistic", "Loss", "TransmissionPoisson"]
