"""Find the detector's faults in what stands still over some views: gaps, defective pixels and rings."""

from __future__ import annotations

import math

import numpy as np
import scipy.ndimage

from ...base.arguments import Array
from ...base.noise import noise_of
from ...scans.counts import is_attenuation
from ...scans.source import Source
from ...scans.steps.base import Block
from ...scans.steps.stripes import stationary_pattern
from ..findings import Found
from ..plan import Plan
from ..settings import Settings
from ..slabs.projections import pieces_of
from .notebook import Notebook

_MOST_VIEWS, _VIEWS_FOR_GAPS = 64, 4
_MOST_VALUES, _BANDS = 2**24, 8  # A larger detector is judged by so many bands, of so many values in all.
_DEAD_ROW = 0.9  # A row is a gap if this share of its rays have no weight.
# Stripes spoil an image about as much as noise of their size does. They count from this share of the noise,
# or in data with hardly any, from this share of the data.
_OF_NOISE, _OF_DATA = 0.35, 3e-3
_STRONG = 0.02  # Stripes over this share of the data get a warning, since a third of their harm is left.
_IN_ONE_ROW = 3  # One row is enough if its stripes are this multiple of the threshold.


def estimate_detector(notebook: Notebook, plan: Plan, source: Source) -> None:
    """Switch on the steps that the detector calls for. The `plan` must know the axis."""
    is_open = plan.settings.defects is None or plan.settings.stripes is None
    views = range(0, source.views, math.ceil(source.views / _MOST_VIEWS))
    dead_shares: list[float] = []
    for piece in pieces_of(
        plan,
        source,
        range(source.rows),
        range(0, source.views, math.ceil(source.views / _VIEWS_FOR_GAPS)),
        [],
    ):
        dead_shares += (
            [0.0] * len(piece.rows) if piece.weights is None else (piece.weights == 0).mean((1, 2)).tolist()
        )
    is_gap = np.array(dead_shares) >= _DEAD_ROW
    defects, sizes = 0, []
    for rows in _bands(source.rows, _MOST_VALUES // (len(views) * source.bins)) if is_open else ():
        for piece in pieces_of(plan, source, rows, views, []):
            pattern = stationary_pattern(piece, plan.tilt)
            if pattern is not None and is_attenuation(piece.sinogram[:, ::8]):
                is_defect = pattern.defects()
                defects += int(is_defect.sum())
                sizes.append(_sizes(piece, pattern.stripes() * ~is_defect)[:, ~is_gap[piece.rows]])
    if plan.settings.defects is None and defects:
        told = f"found {defects} pixel(s) far off their neighbours in all views, and left them out"
        notebook.add(Settings(defects=True), f"{told} (override with --no-defects)")
    if plan.settings.stripes is None and sizes:
        _judge_stripes(notebook, np.concatenate(sizes, axis=1), may_warn=not source.doubts)
    if is_gap.any() and not is_gap.all():
        runs = scipy.ndimage.find_objects(scipy.ndimage.label(is_gap)[0])
        gaps = [(run.start, run.stop) for (run,) in runs]
        told = f"{is_gap.sum()} detector row(s) measure nothing, and were filled from those beside them"
        if any(first > 0 and end < source.rows for first, end in gaps):
            notebook.add(Found(row_gaps=gaps), warning=f"{told}. Detail that lay in this gap is lost")
        else:
            notebook.add(Found(row_gaps=gaps), told)
    if notebook.plan.settings.defects or plan.metadata.bad_views or np.any(np.array(dead_shares)[~is_gap]):
        notebook.add(Found(filling=True))


def _bands(rows: int, most: int) -> list[range]:
    """Return all rows, or evenly spread bands that hold about the `most` of them."""
    height = max(most // _BANDS, 1)
    firsts = np.linspace(0, rows - height, _BANDS).round().astype(int).tolist()
    return [range(rows)] if rows <= most else [range(first, first + height) for first in firsts]


def _sizes(piece: Block, stripes: Array) -> Array:
    """Return for each row the root mean square of its stripes, its noise and its data."""
    some = piece.sinogram[:, : len(piece.views) // 4 + 2]
    noise = noise_of(np.diff(np.diff(some, 2), axis=1).reshape(len(some), -1), 2, 1, axis=1)
    return np.array([np.sqrt(np.mean(stripes**2, axis=1)), noise, np.sqrt(np.mean(some**2, axis=(1, 2)))])


def _judge_stripes(notebook: Notebook, sizes: Array, may_warn: bool) -> None:
    stripes, noise, data = sizes
    if not stripes.size:
        return
    ratios = stripes / np.maximum(_OF_NOISE * noise, max(_OF_DATA * data.max(), 1e-30))
    if np.sqrt(np.mean(ratios**2)) > 1 or ratios.max() > _IN_ONE_ROW:
        told = f"found stripes of up to {stripes.max():.2g} beside noise of {np.median(noise):.2g}"
        warning = None
        if may_warn and np.median(stripes) > max(_STRONG * data.max(), 2 * _OF_NOISE * np.median(noise)):
            warning = (
                "the stripes are so strong that some rings will remain; the likely cause is a flat that does "
                "not fit the scan. Give a newer one with --flat, or raise --stripe-strength"
            )
        notebook.add(
            Settings(stripes=True),
            f"{told}, so rings are suppressed (override with --no-stripes)",
            warning=warning,
        )
