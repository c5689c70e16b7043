"""Measure a plan's method on one slab: whole, in its two halves, and with planted balls."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage

from ...base.arguments import Array
from ...core.problem import Problem
from ...scans.geometry.base import Footprint, places_in
from ...scans.source import Source
from ...scans.steps.base import Block
from ...tuning.held_views import column_length, weighted_noise
from ..methods.base import Task
from ..methods.iterative import Iterative
from ..plan import Plan
from ..slabs.held_rays import HeldRays
from ..slabs.sample import Sample, sample_slabs
from ..slabs.sizing import Resources
from .correlation import shell_correlation
from .planting import DIAMETERS, KINDS, Ball, arrangements, contrast_kept, projected

_THICKNESS = 8
_BALLS_OF_EACH, _MOST_RUNS, _MANY_BALLS = 12, 3, 48
_LEAST_VIEWS = 8
_SMALL_PORE, _LEAST_KEPT = 3, 0.5
#: Where the prior's pull on a voxel is under this share of the data's, a small pore keeps most of its
#: contrast.
HARMLESS_PULL = 0.2


class Pictures(NamedTuple):
    """The middle slice of the sample: as it is, its noise, and what the first run's balls changed in it."""

    image: Array
    noise: Array
    change: Array
    balls: list[Ball]


class _Slab:
    def __init__(self, plan: Plan, source: Source, rows: list[int], resources: Resources) -> None:
        (self.slices,) = sample_slabs(plan, source, rows, _THICKNESS, 1, resources.slab_budget)
        self.method = plan.method
        self.rays = HeldRays.read(plan, source, plan.footprint(self.slices), resources.device)
        self.kept = places_in(self.rays.task.footprint.slices, self.slices)
        self.image = self.method.reconstruct(self.rays.task, self.rays)[0]

    def plant(
        self, classes: Sequence[tuple[str, int]], most_runs: int
    ) -> tuple[dict[Any, float], Array, list[Ball]]:
        """Return the mean share that each class keeps; and the last run's change to the image,
        and its balls.
        """
        shares = defaultdict(list)
        change = np.zeros_like(self.image)
        balls: list[Ball] = []
        for balls in arrangements(self.image, self.kept, classes, _BALLS_OF_EACH, most_runs):
            rays = self.rays.plus(projected(balls, self.rays.task))
            change = self.method.reconstruct(rays.task, rays)[0] - self.image
            for ball in balls:
                shares[ball.kind, ball.diameter].append(contrast_kept(ball, change))
        return {key: float(np.mean(values)) for key, values in shares.items()}, change, balls

    def residual_over_noise(self) -> float | None:
        """Return the weighted residual's root mean square over the data's noise, in the rays that count."""
        if self.method.is_analytic and self.method.padding is not None:
            return None  # The image lacks the part of the object that lies beyond the detector's field.
        task, (data, weights) = self.rays.task, self.rays.for_operator()
        operator = task.geometry.operator(task.grid, task.footprint, task.device)
        noise = weighted_noise(
            Problem(operator, data, (), weights, crop=task.crop[-len(operator.in_shape) :]).data
        )
        counts = np.ones_like(data) if weights is None else weights
        if self.method.is_analytic:  # A ray that leaves the slab meets slices that are unknown or poor.
            inside = np.zeros_like(self.image)
            inside[self.kept] = 1
            lengths = task.geometry.arranged(operator(inside))
            counts = counts * task.geometry.arranged(lengths >= 0.99 * lengths.max(0))
        if not (0 < noise < math.inf and counts.any()):
            return None
        return (
            math.sqrt(np.sum(counts * (operator(self.image) - data) ** 2) / np.count_nonzero(counts)) / noise
        )


def measure(
    plan: Plan, source: Source, rows: list[int], resources: Resources
) -> tuple[dict[str, Any], Pictures]:
    """Return the report and its pictures. `rows` are some of the file's, with the fullest first."""
    check_enough_views(plan)
    slab = _Slab(plan, source, rows, resources)
    halved = plan.method.for_half_the_views()
    first, second = (
        halved.reconstruct(half.task, half)[0][slab.kept] for half in map(slab.rays.half, (0, 1))
    )
    noise, image = (first - second) / 2, slab.image[slab.kept]
    is_inside = object_mask(image)
    box = (slice(None), *(slice(at.min(), at.max() + 1) for at in np.nonzero(is_inside.any(0))))
    grid = plan.grid
    correlation = shell_correlation(first[box], second[box], grid.slice_spacing / grid.pixel_size)
    shares, change, balls = slab.plant(list(itertools.product(KINDS, DIAMETERS)), _MOST_RUNS)
    report = {
        "slices": [slab.slices.start, slab.slices.stop],
        "attenuation": float(image[is_inside].mean()),
        "noise": float(np.sqrt(np.mean(noise[is_inside] ** 2))),
        "resolution": correlation.period * grid.pixel_size,
        "resolution_in_voxels": correlation.period,
        "residual_over_noise": slab.residual_over_noise(),
        "planted": "rods" if balls and balls[0].is_rod else "balls",
        "contrast": {kind: {str(size): shares.get((kind, size)) for size in DIAMETERS} for kind in KINDS},
        "correlation": correlation._asdict(),
    }
    middle = len(image) // 2
    return report, Pictures(image[middle], noise[middle], change[slab.kept][middle], balls)


def check_enough_views(plan: Plan) -> None:
    if plan.geometry.views < _LEAST_VIEWS:
        raise ValueError(f"a report splits the views in two, so it needs {_LEAST_VIEWS} or more of them")


def object_mask(image: Array) -> Array:
    """Mark the voxels that hold material, or all if none does."""
    smooth = np.maximum(scipy.ndimage.uniform_filter(image, 3), 0).astype(np.float64)
    # Σx² / Σx is the attenuation of an object of one material.
    is_inside = smooth * smooth.sum() > np.sum(smooth**2) / 3
    return is_inside if is_inside.any() else ~is_inside


def report_lines(report: dict[str, Any], unit: str) -> list[str]:
    noise, period = report["noise"], report["resolution_in_voxels"]
    share = (
        f", or {noise / report['attenuation']:.1%} of the object's values"
        if report["attenuation"] > 0
        else ""
    )
    first = f"noise {noise:.3g} per {unit}{share}; the two halves agree down to "
    first += (
        "the voxels' own limit"
        if period <= 2
        else f"a period of {period:.1f} voxels ({report['resolution']:.3g} {unit})"
    )
    if report["residual_over_noise"] is not None:
        first += f"; the residual is {report['residual_over_noise']:.2f} times the data's noise"
    if all(share is None for shares in report["contrast"].values() for share in shares.values()):
        return [first, "the object has no solid part that is wide enough to plant test objects in"]
    kept = [
        f"{' / '.join('?' if share is None else f'{share:.0%}' for share in shares.values())} if {adjective}"
        for adjective, shares in zip(("empty", "faint", "dense"), report["contrast"].values(), strict=True)
    ]
    sizes = " / ".join(map(str, DIAMETERS))
    return [first, f"of their contrast, {report['planted']} of {sizes} voxels keep {', '.join(kept)}"]


def prior_pull(plan: Plan, sample: Sample) -> float:
    """Return λ / (c ‖√W A e‖²): what the prior takes from a lone voxel e of the object's attenuation c."""
    method, (operator, data, weights) = plan.method, sample
    assert isinstance(method, Iterative) and method.weight is not None
    thickest = float(np.percentile(data, 99))
    width = np.mean(data > thickest / 10) * plan.geometry.bins * plan.geometry.pixel_size
    crop = (slice(None),) * len(operator.in_shape)
    length = column_length(Problem(operator, data, (), method.data_weights(weights), crop=crop).data)
    return method.weight * width / (thickest * length**2) if thickest > 0 and length else 0.0


def lost_features_warning(
    plan: Plan, sample: Sample, footprint: Footprint, image: Array, device: str
) -> str | None:
    """Measure what a small pore keeps, and warn if that is little.

    The `image` is the one that the weight's search made of the sample's first `footprint`. It differs a
    little from the method's own, which evens out over many pores.
    """
    runs = arrangements(image, slice(0, len(image)), [("pore", _SMALL_PORE)], _MANY_BALLS, 1)
    if not runs:
        return None
    geometry, task = plan.geometry, Task(plan.geometry, plan.grid, footprint, (slice(None),) * 3, device)
    data, weights = (
        None if values is None else geometry.arranged(values)[: len(footprint.rows)] for values in sample[1:]
    )
    block = Block(data + projected(runs[0], task), weights, geometry, footprint.rows, footprint.views)
    change = plan.method.reconstruct(task, HeldRays(block, task))[0] - image
    kept = float(np.mean([contrast_kept(ball, change) for ball in runs[0]]))
    if kept >= _LEAST_KEPT:
        return None
    return (
        f"the prior takes small features with the noise: a pore of {_SMALL_PORE} voxels keeps only "
        f"{max(kept, 0):.0%} of its contrast. Lower --strength to keep more of both; --report measures them"
    )
