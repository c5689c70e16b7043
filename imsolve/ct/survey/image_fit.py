"""The coarse image that best explains a scan, and the residual that it leaves.

The image minimises ½‖Ax − b‖² + λ TV(x), with λ = σ √views. Whatever is wrong with the scanner's model is
judged by that residual alone.
"""

from __future__ import annotations

import math
import time
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.ndimage

from ...base.arguments import Array
from ...base.noise import difference_gain, noise_of
from ...core.problem import Problem
from ...priors import TV, NonNegative
from ...run.driver import Run
from ...scans.steps.resampling import binned
from ...solving import finish
from .coarse import CoarseScan

_PASSES, _PATIENT_PASSES = 8, 30
_LEAST_NOISE = 1e-3  # Data with no noise are given a weight as if they had this share of their contrast.
# The data do not fit if the residual, beyond its noise, exceeds that noise and these shares: of the data, and
# of their change from view to view. What lies beyond the grid of truncated views leaves more.
_OF_DATA, _OF_MOTION, _OF_TRUNCATED_MOTION = 0.01, 0.15, 0.5
_BLOCK = 4  # The evidence is taken to be independent between blocks of so many bins, and of so many views.


class Estimate(NamedTuple):
    value: float
    error: float


class ImageFit:
    """The `image` of a coarse `scan`. The `model` is its projection, and leaves the `residual`."""

    def __init__(
        self, scan: CoarseScan, non_negative: bool, noise: float | None = None, *, is_patient: bool = False
    ) -> None:
        self.scan, self.non_negative, self._is_patient = scan, non_negative, is_patient
        self._operator = scan.operator()
        if noise is None:
            noise = float(noise_of(np.diff(np.diff(scan.data, 2), 2, axis=1), 2, 2))
        self.noise = max(noise, _LEAST_NOISE * float(scan.data.std()))
        self.image, self.model = self.solve(scan.data)
        self.residual = (scan.data - self.model) * scan.usable

    def again(self, scan: CoarseScan) -> ImageFit:
        """Return the fit of another scan under the same prior."""
        return ImageFit(scan, self.non_negative, self.noise)

    def solve(self, data: Array) -> tuple[Array, Array]:
        """Return the image of some data, and its projection. Independent rows may come in any number."""
        scan, geometry = self.scan, self.scan.geometry
        weight = self.noise * math.sqrt(data.shape[1]) * scan.grid.pixel_size
        priors = [TV(weight), *[NonNegative()] * self.non_negative]
        usable = np.tile(scan.usable, (len(data) // len(scan.usable), 1, 1))
        weights = None if usable.all() else np.ascontiguousarray(geometry.arranged(usable))
        problem = Problem(
            self._operator,
            np.ascontiguousarray(geometry.arranged(data)),
            priors,
            weights,
            crop=(slice(None),) * geometry.spatial_axes,
        )
        # A filtered back projection would take the ends of truncated views for edges of the object.
        shape = (len(data), *self._operator.in_shape)[-3:]
        start = np.zeros(shape, np.float32) if scan.is_truncated else None
        # On a limited arc, the start and the filter that `auto` takes settle slowly.
        solver, passes = ("spdhg", _PATIENT_PASSES) if self._is_patient else ("auto", _PASSES)
        run = Run(problem, time.perf_counter(), solver, epochs=passes, tol=0, x0=start, record_every=0)
        image = finish(run, None, False).x
        return image, geometry.arranged(self._operator(image))

    def responses(self, changes: Array) -> Array:
        """Return how the residual changes with each of some small `changes` of the data."""
        # The unchanged data are solved for alike, so that what the solver has left undone cancels.
        data = self.scan.data + np.concatenate([0 * changes[:1], changes])
        residuals = data - self.solve(data.reshape(-1, *data.shape[2:]))[1].reshape(data.shape)
        return (residuals[1:] - residuals[0]) * self.scan.usable

    @cached_property
    def _spectral_weights(self) -> Array:
        """One over the residual's power, so that frequencies at which the model errs count little."""
        power = np.mean(scipy.fft.dctn(self.residual, axes=(1, 2), norm="ortho") ** 2, axis=0)
        power = scipy.ndimage.uniform_filter(power, 5)
        return 1 / np.sqrt(np.maximum(power, max(np.median(power), 1e-30)))

    def whitened(self, residuals: Array) -> Array:
        """Return residuals filtered along their views and bins, such that this fit's own has unit power."""
        spectra = scipy.fft.dctn(residuals, axes=(-2, -1), norm="ortho")
        return scipy.fft.idctn(spectra * self._spectral_weights, axes=(-2, -1), norm="ortho")

    @cached_property
    def smooth_misfit(self) -> float:
        """The size of the residual without its finest scale, which any interpolation would change."""
        smooth = scipy.ndimage.gaussian_filter(self.residual, (1.0, 0, 1.2))
        return float(np.sqrt(np.mean(smooth**2)))

    @cached_property
    def excess(self) -> tuple[float, float]:
        """The root mean square of the residual beyond its noise, and that of the noise."""
        residual = _moving_part(self.residual)
        noise = float(np.std(np.diff(residual, 2))) / difference_gain(2)
        return math.sqrt(max(np.mean(residual**2) - noise**2, 0)), noise

    @property
    def alarm(self) -> float:
        """The excess over the most that a right geometry leaves."""
        data, (excess, noise) = self.scan.data, self.excess
        share = _OF_TRUNCATED_MOTION if self.scan.is_truncated else _OF_MOTION
        size = math.sqrt(np.mean(data**2))
        return excess / max(noise, share * float(np.std(_moving_part(data))), _OF_DATA * size, 1e-30)

    @property
    def is_suspicious(self) -> bool:
        """Whether the residual is large enough for other geometries to be tried."""
        return self.alarm > 0.5

    @property
    def field(self) -> Array:
        """The pixels of a slice that the detector sees."""
        geometry, side = self.scan.geometry, self.scan.grid.side
        reach = max(geometry.centre, geometry.bins - 1 - geometry.centre)
        return np.hypot(*(np.indices((side, side)) - (side - 1) / 2)) < reach - 2


def _moving_part(values: Array) -> Array:
    """Take out what all views share, such as stripes, and what all bins share, such as a level."""
    values = values - values.mean(1, keepdims=True)
    return values - values.mean(-1, keepdims=True)


def least_squares(residual: Array, responses: Array, instruments: Array) -> tuple[Array, Array]:
    """Return the θ for which r + L θ is orthogonal to the instruments, and its covariance.

    That comes from how the evidence scatters over blocks of bins and of views, and so holds the model's own
    faults too.
    """
    flat = instruments.reshape(len(instruments), -1).astype(float)
    inverse = np.linalg.pinv(flat @ responses.reshape(len(responses), -1).T, rcond=1e-8)
    step = -inverse @ (flat @ residual.ravel())
    evidence = instruments * (residual + np.tensordot(step.astype(np.float32), responses, 1))
    blocks = np.hstack([_BLOCK * binned(evidence.sum((1, axis), float), _BLOCK, 1) for axis in (2, 3)])
    return step, inverse @ blocks @ blocks.T @ inverse.T
