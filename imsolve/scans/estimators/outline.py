"""What the shadow of a round object of one material tells: its disc, its attenuation, and beam hardening."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.optimize

from ...base.arguments import Array
from ..scan import Scan

_EDGE = 0.04, 0.2  # Of the peak: where the shadow begins, and up to where it is taken for a disc's rim.

_SHORTEST_CHORD, _CHORD_GROUPS = 0.2, 16
_SOLID_PERCENTILE, _SOLID_SLACK = 15, 0.015


class Disc(NamedTuple):
    """In the scan's unit, from the axis: x along an image's columns, and y against its rows."""

    x: float
    y: float
    radius: float

    def mask(self, size: int, pixel_size: float) -> Array:
        """The pixels that it touches."""
        along = (np.arange(size) - (size - 1) / 2) * pixel_size
        return np.hypot(along - self.x, -along[:, None] - self.y) <= self.radius + pixel_size / 2

    def chords(self, scan: Scan) -> Array:
        """Each ray's way through it, as (views, bins)."""
        angles, from_axis = ray_lines(scan, np.arange(scan.bins)[None])
        return 2 * np.sqrt(
            np.maximum(
                self.radius**2 - (from_axis - self.x * np.cos(angles) - self.y * np.sin(angles)) ** 2, 0
            )
        )


def ray_lines(scan: Scan, bins: Array) -> tuple[Array, Array]:
    """(θ, s) of the lines x cos θ + y sin θ = s, for these bins in each view."""
    along = (bins - scan.centre) * scan.detector_spacing
    if scan.source_origin is None or scan.source_detector is None:
        return scan.angles[:, None] + 0 * along, along
    turn = np.arctan(along / scan.source_detector)
    return scan.angles[:, None] - turn, scan.source_origin * np.sin(turn)


def fit_disc(scan: Scan) -> Disc:
    """The disc that the rays at the shadow's two edges touch, by least squares; or one that holds them all,
    if the object is not round. Of a stack, it holds all slices."""
    shadow = scipy.ndimage.median_filter(scan.sinogram.reshape(-1, *scan.sinogram.shape[-2:]), (1, 1, 3)).max(
        0
    )
    rim = max(1, scan.bins // 100)
    shadow = shadow - min(np.median(shadow[:, :rim]), np.median(shadow[:, -rim:]))
    edges = np.array(
        [[_edge(row), scan.bins - 1 - _edge(row[::-1])] for row in shadow / max(shadow.max(), 1e-30)]
    )
    if (is_seen := np.isfinite(edges)).sum(0).min() < max(2, len(edges) / 4):
        raise ValueError(
            "no disc can be fitted, since the views do not show both edges of the object; give a mask"
        )
    angles, from_axis = np.broadcast_arrays(*ray_lines(scan, edges))
    sides = np.broadcast_to([-1.0, 1.0], edges.shape)[is_seen]
    table = np.column_stack([np.cos(angles[is_seen]), np.sin(angles[is_seen]), sides])
    x, y, radius = solution = np.linalg.lstsq(table, from_axis[is_seen], rcond=None)[0]
    beyond = float(np.percentile(sides * (from_axis[is_seen] - table @ solution), 98))
    return Disc(float(x), float(y), float(radius) + (beyond if beyond > scan.pixel_size else 0))


def _edge(row: Array) -> float:
    """Where a view's shadow begins. The square of a disc's chord rises linearly from there."""
    inner = int(np.argmax(row > _EDGE[1]))
    outer = np.flatnonzero(row[:inner] < _EDGE[0])
    if not len(outer):
        return math.nan
    bins = np.arange(outer[-1] + 1, max(inner, outer[-1] + 2) + 1).clip(max=len(row) - 1)
    slope, start = np.polyfit(bins - bins[0], row[bins] ** 2, 1)
    return float(bins[0] + np.clip(-start / slope, -1.5, 1.5)) if slope > 0 else bins[0] - 0.5


def fit_material(sinogram: Array, chords: Array, hardening: float | None = None) -> tuple[float, float]:
    """μ and c, for which b + c b² = μ · chord on the rays that meet no hole. A known c is kept.

    Those rays are the lower edge of chord / b = (1 + c b) / μ, against b.
    """
    b, lengths = (array.ravel() for array in np.broadcast_arrays(sinogram, chords))
    groups = np.digitize(lengths, np.linspace(_SHORTEST_CHORD, 1, _CHORD_GROUPS + 1)[:-1] * lengths.max())
    points = []
    for group in np.unique(groups[(groups > 0) & (b > 0)]):
        own = (groups == group) & (b > 0)
        ratios = lengths[own] / b[own]
        points.append(
            (np.median(b[own][ratios <= np.median(ratios)]), np.percentile(ratios, _SOLID_PERCENTILE))
        )
    if len(points) < 3:
        raise ValueError("too few rays cross the support to show the object's attenuation")
    values, ratios = np.transpose(points)
    terms = (
        np.column_stack([np.ones(len(values)), values])
        if hardening is None
        else (1 + hardening * values)[:, None]
    )
    # The line under all points that is highest among the short chords, which have the fewest holes.
    line = scipy.optimize.linprog(-terms[: len(terms) * 2 // 3].mean(0), terms, ratios).x
    is_solid = ratios <= (1 + _SOLID_SLACK) * (terms @ line)
    line = scipy.optimize.nnls(terms[is_solid], ratios[is_solid])[0]
    if line[0] <= 0:
        raise ValueError("the rays through the support do not look like those of one material")
    return 1 / float(line[0]), float(line[1] / line[0]) if hardening is None else hardening
