"""Find a loss by its name."""

from __future__ import annotations

from ..base.arguments import one_of
from .absolute import Absolute
from .base import Loss
from .emission import EmissionPoisson
from .least_squares import LeastSquares
from .logistic import Logistic
from .transmission import TransmissionPoisson

LOSSES: dict[str, Loss] = {
    loss.name: loss
    for loss in (LeastSquares(), TransmissionPoisson(), Logistic(), EmissionPoisson(), Absolute())
}


def as_loss(loss: object) -> Loss:
    if isinstance(loss, type) and issubclass(loss, Loss):
        raise TypeError(f"loss is the class {loss.__name__}; call it: {loss.__name__}()")
    return (
        loss
        if isinstance(loss, Loss)
        else LOSSES[one_of(loss, "loss, unless it is an imsolve.losses.Loss,", LOSSES)]
    )
