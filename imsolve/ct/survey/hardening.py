"""Beam hardening, as the C for which b + C b² is a true line integral."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.ndimage

from ...base.arguments import Array
from .image_fit import Estimate, ImageFit, least_squares

_EVEN = 0.04  # An image is even where it changes by under this share of its height in a pixel.
_LEAST = 0.05  # A correction of under this share of the deepest shadow is within the estimate's own bias.
_ROUNDS, _OVERSHOOT = 3, 1.5


class Hardening:
    """The `change` of a fit's data is a small multiple of b² − αb, whose α keeps the edges' mean height."""

    def __init__(self, fit: ImageFit) -> None:
        self._fit, model = fit, fit.model
        slopes = np.gradient(model, axis=2) ** 2
        self._alpha = 2 * float(np.sum(model * slopes) / max(np.sum(slopes), 1e-30))
        self.unit = _LEAST / max(float(np.percentile(model, 99)), 1e-15)
        self.change = self.unit * model * (model - self._alpha)

    def strength(self, units: Estimate) -> Estimate:
        """Return the C for which b + C b² is a multiple of b plus so many units of the change."""
        scale = max(1 - units.value * self.unit * self._alpha, 0.25)
        return Estimate(units.value * self.unit / scale, units.error * self.unit / scale**2)

    def by_evenness(self) -> Estimate:
        """Return the units that level the image's even parts (Kachelrieß, Sourbelle and Kalender, 2006).

        The residual hardly shows cupping, since a cupped image explains it.
        """

        def slopes(images: Array) -> Array:
            return np.array(np.gradient(scipy.ndimage.gaussian_filter(images, (0, 0.7, 0.7)), axis=(1, 2)))

        fit, operator = self._fit, self._fit.scan.operator()
        steepest = scipy.ndimage.maximum_filter(np.hypot(*slopes(fit.image)), (1, 3, 3))
        is_even = (steepest < _EVEN * np.percentile(fit.image, 99)) & fit.field
        # Back projection is linear, so neither TV nor x ≥ 0 biases these.
        own, added = (slopes(operator.fbp(part, "shepp-logan")) for part in (fit.scan.data, self.change))
        # Only the change's slow part is compared, since the rest shares the image's own texture.
        slow = scipy.ndimage.gaussian_filter(added * is_even, (0, 0, 2, 2)) * is_even
        if not np.sum(slow * added) > 0:
            return Estimate(0.0, math.inf)
        return _one_term(np.concatenate(own), np.concatenate(added), np.concatenate(slow))

    def by_residual(self) -> Estimate:
        """Return the units that leave the least residual."""
        response = self._fit.whitened(self._fit.responses(self.change[None])[0])
        return _one_term(self._fit.whitened(self._fit.residual), response, response)


def _one_term(residual: Array, response: Array, instrument: Array) -> Estimate:
    step, covariance = least_squares(residual, response[None], instrument[None])
    return Estimate(float(step[0]), math.sqrt(covariance[0, 0]))


def fit_hardening(fit: ImageFit, proof: float) -> Estimate | None:
    """Return C, or None unless it is larger than its own bias, and than `proof` times its standard error.

    A real object may be denser at its rim, so for a proof the residual must show the hardening too. With a
    `proof` of zero, there is always a result.
    """
    first = Hardening(fit)
    even = first.by_evenness()
    if proof and even.value + 2 * even.error < 1:
        return None
    consistent = first.by_residual()
    is_even_better = even.error < 2 * consistent.error or consistent.value < 0 < even.value - 2 * even.error
    units = even if is_even_better else consistent
    # Without even parts, the residual alone must be far surer, since the grid's own errors are in it.
    needed = proof * (0.5 if is_even_better else 3)
    if proof and (units.value < max(1, proof * units.error) or consistent.value < needed * consistent.error):
        return None
    # Rings also leave a residual, but they do not cup the image.
    if proof and units.value - even.value > 3 * math.hypot(units.error, even.error):
        return None
    strength, error = first.strength(units)
    for _ in range(0 if is_even_better else _ROUNDS):  # The residual's steps fall short.
        data = fit.scan.data
        later = Hardening(fit.again(replace(fit.scan, data=data + np.float32(strength) * data**2)))
        more, error = later.strength(later.by_residual())
        strength += _OVERSHOOT * more * (1 + strength * float(np.percentile(data, 90)))
    return Estimate(max(strength, 0.0), error)
