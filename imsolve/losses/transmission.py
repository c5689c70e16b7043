"""The Poisson loss for transmitted counts."""

from __future__ import annotations

import torch
from torch import Tensor

from ..base.notices import warn
from .base import Loss

_LARGEST_B = 40.0
_LARGEST_LIKELY_B = 14.0  # One photon in a million.


class TransmissionPoisson(Loss):
    """The loss for transmitted counts: exp(b − z) − 1 + z − b. Its name is "poisson".

    It is their negative log-likelihood. b is −log(counts / flat), and the weights are the counts in any unit;
    without them, the flat is taken as even. Near z = b it is least squares.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.losses import TransmissionPoisson
        >>> from imsolve.priors import NonNegative
        >>> b = -np.log(np.array([0.2, 0.8]))
        >>> x = imsolve.solve(np.ones((2, 1)), b, NonNegative(), loss=TransmissionPoisson()).x
        >>> np.exp(-x).round(2).tolist()
        [0.5]
    """

    name = "poisson"
    needs_nonnegative = True

    def prepare(self, b: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor | None]:
        peak = float(b.detach().abs().max())
        advice = 'loss="poisson" is for transmission, and needs b = -log(counts / flat), not counts'
        advice += "; for emission, use imsolve.losses.EmissionPoisson"
        if peak > _LARGEST_B:
            raise ValueError(f"b reaches {peak:g}; {advice}")
        if peak > _LARGEST_LIKELY_B or (peak > 0 and bool((b == b.round()).all())):
            seen = f"reaches {peak:g}" if peak > _LARGEST_LIKELY_B else "holds only whole numbers"
            warn(f"b {seen}, as emission counts would; {advice}", stacklevel=5)
        return b, torch.exp(-b) if weights is None else weights

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        return torch.expm1(b - z) + (z - b)

    def gradient(self, z: Tensor, b: Tensor) -> Tensor:
        return -torch.expm1(b - z)

    def curvature(self, b: Tensor) -> Tensor:
        return b.exp()

    def prox_conjugate(self, v: Tensor, step: float | Tensor, b: Tensor) -> Tensor:
        # y = 1 − step · ω, where ω + log ω = t: Wright's omega function, by Newton's method.
        t = ((1 - v) / step + b - torch.as_tensor(step, dtype=v.dtype).log()).clamp(min=-60)
        omega = torch.nn.functional.softplus(t)
        for _ in range(3 + (t.dtype == torch.float64)):
            omega = omega / (1 + omega) * (1 + t - omega.log())
        return 1 - step * omega

    def conjugate(self, y: Tensor, b: Tensor) -> Tensor:
        transmission = (1 - y).clamp(min=0)  # exp(b − z), where y is the gradient at z.
        return torch.xlogy(transmission, transmission) + y * (b + 1)
