"""Find the metal in a coarse volume."""

from __future__ import annotations

import dataclasses
from dataclasses import replace

import numpy as np
import scipy.ndimage

from ...scans.corrected_rays import CorrectedRays
from ...scans.source import Source
from ...scans.steps.metal import Metal
from ...scans.steps.pipeline import Window
from ..findings import Found
from ..methods.base import Task
from ..plan import Plan
from ..settings import Settings
from ..slabs.sample import read_sample, rough_image
from .coarse import coarsened
from .notebook import Notebook

_MOST_BINS, _MOST_VIEWS = 192, 240
_LEAST_RATIO = 5  # Metal attenuates at least this multiple of what the body round it does.
_LEAST_SHADOW = 2.5  # Unasked, it must have this line integral across its narrow side.
_OF_PEAK = 0.25  # Above this share of the densest voxel lies metal, and below it lie its streaks.


def estimate_metal(notebook: Notebook, plan: Plan, source: Source) -> None:
    """Enter the metal's mask, if anything is far denser than the body round it."""
    coarse = coarsened(plan, _MOST_BINS, _MOST_VIEWS)
    settings = replace(coarse.settings, support=None, upper=None)
    coarse = replace(coarse, settings=settings, found=replace(coarse.found, disc=None, padding=None))
    if plan.geometry.has_independent_rows:
        coarse = coarse.updated(Settings(slices=plan.settings.slices))
    if plan.geometry.is_circular:
        coarse = coarse.updated(Settings(method="fbp", filter="shepp-logan"))
        footprint = coarse.footprint(coarse.slices)
        rays = CorrectedRays(source, coarse.pipeline, Window(footprint.rows, footprint.views))
        task = Task(coarse.geometry, coarse.grid, footprint, (slice(None),) * 3)
        volume = coarse.method.reconstruct(task, rays)[0]
    else:
        footprint = coarse.footprint(coarse.slices)
        volume = rough_image(read_sample(coarse, source, [footprint]), non_negative=True)

    peak = float(scipy.ndimage.uniform_filter(volume, (1, 2, 2)).max())
    body = float(np.median(volume[volume > 0.02 * peak])) if peak > 0 else 0.0
    if peak <= _LEAST_RATIO * body:
        notebook.found_none(
            "metal_mask", f"found no metal: nothing is {_LEAST_RATIO} times as dense as the body"
        )
        return
    mask = volume > max(_OF_PEAK * peak, _LEAST_RATIO / 2 * body)
    labels = scipy.ndimage.label(mask)[0]  # Where streaks cross, they may just pass for metal.
    mask &= np.isin(labels, labels[volume > 1.6 * _OF_PEAK * peak])
    thickness = 2 * scipy.ndimage.distance_transform_edt(mask.any(0)).max() * coarse.grid.pixel_size
    if not plan.settings.metal and peak * thickness < _LEAST_SHADOW:
        return  # The rays are starved by the length of their path, as along a plate.
    holding = np.flatnonzero(mask.any((1, 2)))
    kept = slice(holding[0], holding[-1] + 1)
    metal = Metal.of(mask[kept], coarse.grid, footprint.slices[kept], float(np.median(volume[mask])))
    told = (
        f"found metal in {mask.mean():.2%} of the volume. Its trace was filled, and its voxels were set to "
        f"{metal.attenuation:.3g} per {plan.geometry.unit}, which is no measurement of it "
        "(override with --metal none)"
    )
    lost = "metal stops some of the rays, so detail beside it and between its parts is lost"
    notebook.add(
        Found(metal_mask=dataclasses.astuple(metal)), told, warning=None if plan.settings.metal else lost
    )
