"""Warn when no image fits the data, from a quick solve on a coarse grid."""

from __future__ import annotations

import math
import time
import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..core.problem import Problem
from ..priors import NonNegative
from ..run.driver import Run
from ..scans.metadata import ScanMetadata
from ..scans.scan_file import ScanFile
from ..solving import finish
from .cone import Cone
from .layout import Layout
from .slice_wise import SliceWise

_MOST_BINS, _LEAST_BINS, _MOST_VIEWS, _LEAST_VIEWS = 96, 32, 120, 8
_PASSES = 20
# What is left beyond the noise must exceed all three. From `imperfect.misfits` in benchmarks/.
_OF_NOISE, _OF_MOTION, _OF_DATA = 1.0, 0.15, 0.01


class Misfit(NamedTuple):
    """Root mean squares: of the residual beyond its noise, of that noise, of how the data change from view
    to view, and of the data."""

    excess: float
    noise: float
    motion: float
    data: float

    @property
    def alarm(self) -> float:
        """Above one, the data do not fit."""
        return self.excess / max(
            _OF_NOISE * self.noise, _OF_MOTION * self.motion, _OF_DATA * self.data, 1e-30
        )


def coarse_misfit(layout: Layout, file: ScanFile, known: ScanMetadata, rows: list[int]) -> Misfit | None:
    """None where there are too few data to contradict each other."""
    settings, fan = layout.settings, layout.detector.fan
    views = len(fan.angles)
    if views < _LEAST_VIEWS or fan.bins < _LEAST_BINS // 2:
        return None
    # With many more bins than views, an image fits any data.
    factor = max(1, min(math.ceil(fan.bins / min(_MOST_BINS, 2 * views)), fan.bins // _LEAST_BINS))
    factor = min(factor, layout.detector.rows) if file.is_cone(settings.slices) else factor
    side = math.ceil(max(settings.field or 0, layout.size) * layout.pixel_size / fan.pixel_size / factor) + 2
    if fan.source_origin is not None:
        side = min(side, math.floor(1.4 * fan.source_origin / (factor * fan.pixel_size)))
    coarse = replace(
        settings,
        binning=settings.binning * factor,
        view_step=settings.view_step * math.ceil(views / _MOST_VIEWS),
        size=side,
        field=side,
        pixel_size=None,
        roi=None,
        method="tv",
        stripes=False,
        weighted=False,
        loss="least-squares",
        slices=None if file.is_cone(settings.slices) else settings.slices,
        paganin=None,
        energy=None,
        distance=None,
    )
    operator, data, weights = (Cone if isinstance(layout, Cone) else SliceWise)(
        file, known, coarse
    ).sample_problem(file, rows[:1])
    if not np.any(data) or (weights is not None and not weights.any()):
        return None
    crop = (slice(None),) * len(operator.in_shape)
    problem = Problem(operator, data, [NonNegative()] * settings.non_negative, weights, crop=crop)
    image = finish(Run(problem, time.perf_counter(), epochs=_PASSES, tol=0, record_every=0), None, False).x

    def changes(values: np.ndarray) -> np.ndarray:
        """Without what all views share, such as stripes, or all bins, such as drift."""
        values = values - values.mean(-len(operator.out_shape), keepdims=True)
        return values - values.mean(-1, keepdims=True)

    residual = changes((operator(image) - data) * (1 if weights is None else weights > 0))
    noise = float(np.std(np.diff(residual, 2))) / math.sqrt(6)
    excess = math.sqrt(max(np.mean(residual**2) - noise**2, 0))
    return Misfit(excess, noise, float(np.std(changes(data))), float(np.sqrt(np.mean(data**2))))


def warn_of_misfit(misfit: Misfit | None, file: ScanFile) -> None:
    if misfit is not None and misfit.alarm > 1:
        warnings.warn(
            f"{file.path}: the data do not fit the geometry. The best image leaves a residual of "
            f"{misfit.excess / misfit.data:.1%} of the data, where noise explains "
            f"{misfit.noise / misfit.data:.1%}. "
            "Likely causes: wrong angles or their unit, views in another order, a wrong centre or sense "
            "of the "
            "axis, wrong distances, or a sample that moved",
            stacklevel=2,
        )
