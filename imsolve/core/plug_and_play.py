"""A denoiser within one problem: its level, its weight, and the count of its calls.

The constants were fitted on the seeds under 1000 of benchmarks/operator_population.py.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..priors.base import Weight
from ..priors.denoiser import Denoiser, DenoisingPrior
from .denoiser_probes import GREY, Traits
from .operator_noise import NoiseSurvey, quantile, random_signs

_SIGMA_FACTOR, _SIGMA_POWER = 0.23, 0.55
_WEIGHT_FACTOR, _WELL_POSED_FACTOR = 0.36, 0.9
_LEAST_SIGNAL_SHARE = 1 / 3  # Of the rough image's variance. A smaller share is too uncertain to act on.
_BLIND_WEIGHT = 0.035  # The weight over ‖A‖², where the noise or the denoiser's level is unknown.
# These are shares of the image's contrast: the least noise that is assumed, and the level of the first call.
_LEAST_NOISE, _FIRST_SIGMA = 0.02, 0.4
# A denoiser may fail on detail that is far above its noise. Its level is then at least this share of the
# detail's peak, which is this quantile of it.
_LEAST_NARROW_SIGMA, _PEAK_QUANTILE = 0.18, 0.998
_NARROW_FACTOR = 1.5  # Such a denoiser's level is at least so much higher than another's.
_LOWERING = 0.85  # The level falls by this factor from one call to the next.
_MOST_REMOVED = 1.1  # A denoiser that takes away more than this multiple of the noise takes signal too.
_MARGIN = 1.6  # It is tried at a level that is lower by this factor, since later images are sharper.
_DETAIL_WIDTH = 2.0  # In pixels: the Gaussian whose complement is an image's detail.


def sigma_for(survey: NoiseSurvey) -> float:
    """Return a level between the image's contrast and the noise in the image's own unit, noise / column."""
    in_image = max(survey.noise / survey.column / survey.contrast, _LEAST_NOISE)
    return _SIGMA_FACTOR * survey.contrast * in_image**_SIGMA_POWER


def weight_for(survey: NoiseSurvey, sigma: float, smoothness: float) -> float:
    """Return about (noise / sigma)², since (x − D(x)) / sigma² is the negative log-prior's gradient
    (Tweedie).

    An operator whose typical eigenvalue, column², is near its largest passes much of the noise straight into
    the image, which takes a stronger pull to remove.
    """
    noise = max(survey.noise, _LEAST_NOISE * survey.contrast * survey.column)
    evenness = survey.column**2 / smoothness if survey.is_close else 0.0
    return (_WEIGHT_FACTOR + _WELL_POSED_FACTOR * evenness) * (noise / sigma) ** 2


def _faintness(survey: NoiseSurvey) -> float:
    """Return the rough image's variance over that of the signal in it.

    Wiener's weight is the noise's variance over the signal's, so noise that passes for contrast lowers it.
    """
    noise_share = (survey.image_noise / survey.contrast) ** 2 if survey.contrast else 0.0
    return 1 / max(1 - noise_share, _LEAST_SIGNAL_SHARE)


class PlugIn:
    """The term weight · (x − D(x)) of the gradient, with whatever its prior left open filled in.

    `survey` measures the noise, and is called only if that is needed. `typical` is about the root mean square
    of the image, and `smoothness` is ‖A‖².
    """

    def __init__(
        self,
        prior: DenoisingPrior,
        traits: Traits,
        survey: Callable[[], NoiseSurvey],
        smoothness: float,
        typical: float,
    ) -> None:
        self.given = self.prior = self._open = prior
        self.typical = typical
        self.calls = 0
        self._first_sigma = self._sigma = None if prior.sigma is None else _number(prior.sigma)
        self._sees_detail = False
        self._raised_by = 1.0
        self._trained_sigma = traits.trained_sigma if prior.weight is None else None
        if traits.white is not None:
            # The denoiser gets the image in the unit that suits it, so the result does not depend on ours.
            peak = quantile(survey().image.abs(), _PEAK_QUANTILE)
            self.prior = self._open = dataclasses.replace(prior, _gain=traits.white / (peak or 1.0))  # type: ignore[type-var]
        if prior.sigma is None and (traits.uses_level or self._trained_sigma):
            self._choose_sigma(survey())
        weight = prior.weight
        if weight is None and self._sigma and survey().column and (survey().noise or survey().contrast):
            factor = math.sqrt(self._raised_by) if self._sees_detail else _faintness(survey())
            weight = factor * weight_for(survey(), self._sigma, smoothness)
            if isinstance(prior.sigma, Tensor):  # That weight falls with the level's square.
                weight = weight * (self._sigma / prior.sigma) ** 2
        self.weight: Weight = _BLIND_WEIGHT * smoothness if weight is None else weight

    def _choose_sigma(self, survey: NoiseSurvey) -> None:
        if not (survey.column and survey.contrast):
            raise ValueError(
                f"the noise in b cannot be estimated; pass a level: {type(self.given).__name__}(sigma=...)"
            )
        sigma = sigma_for(survey)
        # A network that knows one level of noise meets another as a rescaled image, whose values may then lie
        # far outside those that it was trained on. The image's detail alone stays within them for longer.
        is_open = isinstance(self.given, Denoiser) and self.given.weight is None
        if is_open and (self._trained_sigma or self._harms(survey.image, sigma / _MARGIN)):
            self._sees_detail = True
            peak = quantile(_detail(survey.image).abs(), _PEAK_QUANTILE)
            self._raised_by = max(_LEAST_NARROW_SIGMA * peak / sigma, _NARROW_FACTOR)
            sigma *= self._raised_by
        self._sigma = sigma
        self._first_sigma = _FIRST_SIGMA * survey.contrast
        if not self._trained_sigma:
            self.prior = _at_level(self._open, sigma)

    @torch.no_grad()
    def _harms(self, image: Tensor, sigma: float) -> bool:
        noise = sigma * random_signs(image)
        removed = image + noise - _at_level(self._open, sigma).denoise(image + noise)
        return image.ndim > 1 and bool(removed.norm() > _MOST_REMOVED * noise.norm())

    @property
    def smoothness(self) -> float:
        return _number(self.weight)

    @property
    def choices(self) -> str:
        """Say in words what was filled in."""
        words = []
        if self.given.sigma is None and self._sigma:
            words.append(f"its level falls to {self._sigma:.3g}, from the noise in b")
        if self._trained_sigma:
            words.append(f"its input is scaled to the noise that it removes best, {self._trained_sigma:.3g}")
        if self._sees_detail:
            words.append("it sees only the image's detail")
        if self.given.weight is None:
            words.append(f"its weight is {self.smoothness:.3g}")
        return f"; of the denoiser, {', and '.join(words)}" if words else ""

    def gradient(self, x: Tensor) -> Tensor:
        self.calls += 1
        if not (self._sigma and self._first_sigma) or self.given.sigma is not None:
            return self.weight * (x - self._open.denoise(x))
        # A high level fills in what the data leave open within a few calls, and a low one keeps the detail.
        sigma = max(self._first_sigma * _LOWERING ** (self.calls - 1), self._sigma)
        if self._trained_sigma:
            gain = self._trained_sigma / sigma
            seen = GREY * self._trained_sigma * (1 + 1j if x.is_complex() else 1) + gain * _detail(x)
            return self.weight / gain * (seen - self.given.denoise(seen))
        seen = _detail(x) + x.mean() if self._sees_detail else x
        return self.weight * (seen - _at_level(self._open, sigma).denoise(seen))


def _number(value: Weight) -> float:
    return float(value.detach()) if isinstance(value, Tensor) else value


def _at_level(prior: Any, sigma: float) -> DenoisingPrior:
    return dataclasses.replace(prior, sigma=sigma)


def _detail(x: Tensor) -> Tensor:
    """Return x less its Gaussian blur over the last two axes."""
    blurred = x
    for _ in range(2):
        places = torch.arange(blurred.shape[-1], device=x.device)
        matrix = (-(places[:, None] - places).square() / (2 * _DETAIL_WIDTH**2)).softmax(0)
        blurred = (blurred @ matrix.to(x.dtype)).transpose(-1, -2)
    return x - blurred
