"""A denoiser within one problem: its strength, and the count of its calls."""

from __future__ import annotations

import dataclasses
import math
from typing import Any

import torch
from torch import Tensor

from ..priors.base import Weight
from ..priors.denoiser import DenoisingPrior
from .misfit import Misfit
from .noise import estimate_noise

# Fitted on scikit-image's photographs by benchmarks/calibrate_deblurring.py.
_SIGMA_FACTOR, _SIGMA_POWER = 0.53, 0.6
_WEIGHT_FACTOR = 0.42
_BLIND_WEIGHT = 0.035  # Of ‖A‖², where the noise or the denoiser's strength is unknown.


def strength_for(
    noise: float, gain: float, typical: float, sigma: float | None = None
) -> tuple[float, float]:
    """A denoiser's sigma and weight, for this `noise`, ‖A‖ = `gain`, and pixels of about `typical`."""
    sigma = sigma or _SIGMA_FACTOR * typical * (noise / gain / typical) ** _SIGMA_POWER
    return sigma, _WEIGHT_FACTOR * (noise / sigma) ** 2


class PlugIn:
    def __init__(
        self, prior: DenoisingPrior, loss: Misfit, is_image: bool, smoothness: float, typical: float
    ) -> None:
        """`typical` is the root mean square of the image, roughly."""
        noise = 0.0
        if is_image and (prior.sigma is None or prior.weight is None):
            masked = loss.b if loss.weights is None else torch.where(loss.weights > 0, loss.b, math.nan)
            noise = estimate_noise(masked) * math.sqrt(loss.typical_weight)
        settings: dict[str, Any] = {"sigma": prior.sigma, "weight": prior.weight}
        if noise and typical and (prior.sigma or prior.needs_sigma):
            settings["sigma"], weight = strength_for(noise, math.sqrt(smoothness), typical, prior.sigma)
        elif prior.sigma is None and prior.needs_sigma:
            raise ValueError(
                f"the noise in b cannot be estimated; pass a level: {type(prior).__name__}(sigma=...)"
            )
        else:
            weight = _BLIND_WEIGHT * smoothness
        settings["weight"] = weight if prior.weight is None else prior.weight
        self.given, self.typical = prior, typical
        self.prior = dataclasses.replace(prior, **settings)  # type: ignore[type-var]
        self.weight: Weight = settings["weight"]
        self.calls = 0

    @property
    def smoothness(self) -> float:
        return float(self.weight.detach()) if isinstance(self.weight, Tensor) else self.weight

    def gradient(self, x: Tensor) -> Tensor:
        self.calls += 1
        return self.weight * (x - self.prior.denoise(x))
