"""The Poisson loss for emitted counts."""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.arguments import refuse_gradient
from ..operators.arguments import Values, as_tensor, require_finite
from .base import Loss

_LEAST_MEAN = 1e-9  # Of the count. An iterate that predicts less has a large loss, and not an infinite one.


class EmissionPoisson(Loss):
    """The loss for emitted counts b: m − b + b log(b / m), for the mean m = z + `background`.

    That is their negative log-likelihood, less its least value. Its name is "emission".

    Args:
        background: A number or an array, such as PET's randoms and scatter. Gradient methods need it above
            zero.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.losses import EmissionPoisson
        >>> from imsolve.priors import NonNegative
        >>> counts = np.array([5.0, 9.0])
        >>> result = imsolve.solve(np.ones((2, 1)), counts, NonNegative(), loss=EmissionPoisson(1.0))
        >>> result.x.round(1).tolist()
        [6.0]
    """

    name = "emission"
    needs_nonnegative = starts_positive = True

    def __init__(self, background: Values = 0.0) -> None:
        refuse_gradient(background, "the background")
        values = as_tensor(background, "background").detach()
        require_finite(values, "background")
        if values.min() < 0:
            raise ValueError(f"background falls to {float(values.min()):g}; it must not be negative")
        self.background: float | Tensor = values.clone() if values.ndim else float(values)
        self._is_smooth = bool(values.min() > 0)

    def can(self, method: str) -> bool:
        return super().can(method) and (method != "curvature" or self._is_smooth)

    def prepare(self, b: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor | None]:
        if b.min() < 0:
            raise ValueError(
                f"b falls to {float(b.min()):g}, but counts cannot; pass what was subtracted as `background`"
            )
        return b, weights

    def _impossible_at_zero(self, b: Tensor) -> Tensor | None:
        return (b > 0) & (self.background == 0)

    def mean(self, z: Tensor, b: Tensor) -> Tensor:
        return torch.maximum(z + self.background, _LEAST_MEAN * b).clamp(min=torch.finfo(z.dtype).tiny)

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        mean = self.mean(z, b)
        return mean - b + b * torch.where(b > 0, b / mean, 1).log()

    def gradient(self, z: Tensor, b: Tensor) -> Tensor:
        return 1 - b / self.mean(z, b)

    def curvature(self, b: Tensor) -> Tensor:
        return b / self.background**2

    def usual_curvature(self, b: Tensor) -> Tensor:
        # One over the mean, of which a low count says little.
        return 1 / (b + self.background + 0.1 * b.mean()).clamp(min=1e-30)

    def prox_conjugate(self, v: Tensor, step: float | Tensor, b: Tensor) -> Tensor:
        # 1 − y is the positive root of t² + (w − 1) t − step · b, in the form that does not cancel.
        excess = v + step * self.background - 1
        root = (excess.square() + 4 * step * b).sqrt()
        return 1 - torch.where(excess > 0, 2 * step * b / (root + excess), (root - excess) / 2)

    def conjugate(self, y: Tensor, b: Tensor) -> Tensor:
        return -y * self.background - torch.xlogy(b, (1 - y).clamp(min=1e-30))

    def __repr__(self) -> str:
        return f"EmissionPoisson({'an array' if isinstance(self.background, Tensor) else self.background})"
