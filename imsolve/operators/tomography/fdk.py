"""The method of Feldkamp, Davis and Kress (1984): fan-beam FBP of each detector row, along its own tilted
fan.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base.arguments import LARGE, Array
from ..compiled.triton_use import passes_check, probe, triton_applies
from ..large import zeros
from ..transforms import is_followed
from .backends.cone.arcs import Arc, choose_arcs, spline_gain
from .backends.cone.hierarchical import back_project
from .backends.cone.upright import view_groups
from .backends.cone.voxel_driven import add_views
from .cone_geometry import ConeGeometry, circular_vectors
from .filters import ramp_filter, ray_weights
from .geometry import Floats, Geometry

_LEAST_ARC = 0.97 * math.pi
_ROUNDNESS = 0.01  # How far the source may stray from a circle, over its radius.
_REACH = 6  # In the hierarchical form, a voxel reads columns that lie up to so far from its own.
_FILTERED_AT_ONCE = 2**17  # Values; their spectra then stay in the cache.


def _axis(geometry: ConeGeometry) -> Floats:
    """Return (x, y) of the centre of the source's circle: the origin,
    unless the volume is set off from it.
    """
    sources = geometry.vectors[:, :2]
    radii = np.hypot(*sources.T)
    if len(sources) < 3 or np.ptp(radii) <= 1e-6 * radii.max():
        return np.zeros(2)
    return np.linalg.lstsq(np.column_stack([2 * sources, np.ones(len(sources))]), radii**2, rcond=None)[0][:2]


def _central_fan(geometry: ConeGeometry) -> Geometry:
    planar = geometry.vectors.reshape(-1, 4, 3)[:, :3, :2] - np.array([1, 1, 0])[:, None] * _axis(geometry)
    return Geometry(
        True,
        geometry.volume_shape[1:],
        max(geometry.voxel_size[1:]),
        geometry.detector_shape[1],
        planar.reshape(-1, 6),
    )


def unsupported_reason(geometry: ConeGeometry) -> str | None:
    """Return why FDK does not hold for this trajectory, or None if it does."""
    source, _, column, _ = geometry.vectors.reshape(-1, 4, 3).transpose(1, 0, 2)
    radii = np.hypot(*(source[:, :2] - _axis(geometry)).T)
    if np.ptp(source[:, 2]) > geometry.voxel_size[0]:
        return f"the source moves by {np.ptp(source[:, 2]):g} along z, as in a helical scan"
    if np.ptp(radii) > _ROUNDNESS * radii.max():
        return "the source does not move on a circle round an axis along z"
    if (
        not geometry.has_upright_rows
        or np.abs(column[:, 2]).max() * geometry.detector_shape[1] > geometry.voxel_size[0]
    ):
        return "the detector is tilted against the axis, as in laminography"
    return None


def covered_arc(geometry: ConeGeometry) -> float:
    """Return the arc that the views cover, in radians. Each view stands for the usual gap between two."""
    angles = np.unique(np.round(_central_fan(geometry).angles % (2 * math.pi), 6))
    gaps = np.sort(np.diff(angles, append=angles[0] + 2 * math.pi))
    return float(gaps[:-1].sum() + (np.median(gaps[:-1]) if len(gaps) > 1 else 0))


def check_invertible(geometry: ConeGeometry, alternative: str) -> None:
    reason = unsupported_reason(geometry)
    if reason is None and (arc := covered_arc(geometry)) < _LEAST_ARC:
        reason = f"its views cover only {math.degrees(arc):.3g} degrees, under a half turn"
    if reason is not None:
        raise ValueError(f"FDK cannot invert this scan: {reason}; {alternative} takes any trajectory")


def _overhang(geometry: ConeGeometry) -> tuple[int, int]:
    """Return by how many rows and columns the volume's shadow may pass the detector's edge."""
    source, first, column, row = geometry.rays.transpose(1, 0, 2)
    corners = np.array(list(np.ndindex(2, 2, 2))) * (np.array(geometry.volume_shape) - 1)
    t, columns, rows = np.linalg.solve(
        np.stack([first, column, row], -1), corners.T - source[..., None]
    ).transpose(1, 0, 2)
    places = (place / np.maximum(t, 1e-6) for place in (rows, columns))
    beyond = [
        max(-place.min(), place.max() - size + 1, 0)
        for place, size in zip(places, geometry.detector_shape, strict=True)
    ]
    return math.ceil(beyond[0]), math.ceil(beyond[1])


def _within(geometry: ConeGeometry, radius: float) -> Array:
    """Mark the pixels of a slice that lie within `radius` of the axis."""
    y, x = (
        (np.arange(count) - (count - 1) / 2) * size
        for count, size in zip(geometry.volume_shape[1:], geometry.voxel_size[1:], strict=True)
    )
    axis = _axis(geometry)
    return np.hypot(x - axis[0], y[:, None] + axis[1]) <= radius


class _Filter:
    """Weigh and filter a scan's views, and say where the filtered pixels lie. Their rows run upwards.

    Beyond the columns that the voxels fall on, it keeps `reach` more on either side.
    """

    def __init__(
        self, geometry: ConeGeometry, window: str, extends_rows: bool, has_corners: bool, reach: int = 0
    ) -> None:
        (rows, count), fan = geometry.detector_shape, _central_fan(geometry)
        weights, from_axis, bin_at_axis, _ = ray_weights(fan)
        #: The distance from the axis to the farthest ray.
        self.field = float(np.abs(from_axis).max())
        # The filtered rows reach beyond the detector, for the volume's corners and for an offset detector.
        offset = int(np.abs(from_axis[:, 0] + from_axis[:, -1]).max() / bin_at_axis.min())
        most = rows * extends_rows, min((count // 2 if has_corners else 2) + offset, 2 * count)
        self._more_rows, margin = np.minimum(_overhang(geometry), most).tolist()
        self._margin = margin + reach
        self.shape = rows + 2 * self._more_rows, count + 2 * self._margin
        self._window, self._cutoff = window, min(1.0, float(bin_at_axis.mean()) / fan.pixel_size)

        source, centre, step = fan.vectors.reshape(-1, 3, 2).transpose(1, 0, 2)
        normal = step[:, ::-1] * (1, -1)
        #: The share of the way from the source to the detector at which each view has the axis.
        self.axis_depths = np.abs(np.sum(source * normal, 1) / np.sum((centre - source) * normal, 1))
        across = np.arange(count) - (count - 1) / 2
        flat = sum(np.square((centre - source)[:, [axis]] + across * step[:, [axis]]) for axis in (0, 1))
        source_z, centre_z, _, row_z = geometry.vectors[:, 2::3].T[:, :, None]
        heights = centre_z - source_z + (np.arange(rows) - (rows - 1) / 2) * row_z
        self._tables: tuple[Any, ...] = weights, 1 / flat, heights**2

        self.rays, self._flips = geometry.rays.copy(), geometry.rays[:, 3, 0] < 0
        self.rays[self._flips, 1] += (rows - 1) * self.rays[self._flips, 3]
        self.rays[self._flips, 3] *= -1
        self.rays[:, 1] -= self._margin * self.rays[:, 2] + self._more_rows * self.rays[:, 3]

    def __call__(self, views: Tensor, part: slice, gain: Callable[[Floats], Floats] | None = None) -> Tensor:
        """Return the filtered `views`, which are this `part` of the scan. `gain` is that of `ramp_filter`."""
        weights, per_flat, heights = (torch.from_numpy(table[part]).to(views) for table in self._tables)
        # The cosine of each ray's angle to the source's plane.
        cosines = (heights[:, :, None] * per_flat[:, None]).add_(1).rsqrt_()
        weighted = cosines.mul_(weights[:, None]) * views
        pictures = ramp_filter(weighted, self._margin, self._window, self._cutoff, gain)
        if self._flips[part].any():
            is_flipped = torch.from_numpy(self._flips[part]).to(views.device)[:, None, None]
            pictures = torch.where(is_flipped, pictures.flip(1), pictures)
        if more := self._more_rows:
            pictures = torch.nn.functional.pad(pictures[:, None], (0, 0, more, more), "replicate")[:, 0]
        return pictures


def _parts(views: slice, at_once: int) -> list[slice]:
    return [slice(at, min(at + at_once, views.stop)) for at in range(views.start, views.stop, at_once)]


def _hierarchical(
    geometry: ConeGeometry, projections: Any, filtered: _Filter, has_corners: bool
) -> Tensor | None:
    """Reconstruct by the hierarchical form, or return None if the direct one should serve."""
    is_wanted, shape = _within(geometry, math.inf if has_corners else filtered.field), geometry.volume_shape
    angles, field = _central_fan(geometry).angles, filtered.field / max(geometry.voxel_size[1:])
    if not (arcs := choose_arcs(filtered.rays, filtered.axis_depths, angles, field, shape, is_wanted)):
        return None
    at_once = max(1, _FILTERED_AT_ONCE // math.prod(filtered.shape))

    def views_of(arc: Arc) -> Iterator[Array]:
        for part in _parts(arc.views, at_once):
            gain = functools.partial(spline_gain, arc.slides[part.start - arc.views.start :][:at_once])
            yield filtered(projections[part].float(), part, gain).contiguous().numpy()

    return torch.from_numpy(
        back_project(views_of, arcs, filtered.axis_depths, filtered.shape[1], is_wanted, shape)
    )


def fdk(
    geometry: ConeGeometry,
    projections: Any,
    window: str,
    extends_rows: bool = False,
    has_corners: bool = True,
) -> Tensor:
    """Reconstruct a volume from (views, rows, columns), on their device.

    `projections` is only asked for slices of views, in order. With `extends_rows`, the object is taken to go
    on beyond the first and the last row. Unless it `has_corners`, the volume is zero further from the axis
    than any ray passes. Float32 on the CPU takes the hierarchical form, where that is faster and accurate.
    """
    first = projections[0:1]
    is_compiled = first.is_cpu and not is_followed(first)
    if is_compiled and first.dtype != torch.float64:
        wider = _Filter(geometry, window, extends_rows, has_corners, _REACH)
        if (volume := _hierarchical(geometry, projections, wider, has_corners)) is not None:
            return volume

    filtered = _Filter(geometry, window, extends_rows, has_corners)
    rays, axis_depths, shape = filtered.rays, filtered.axis_depths, geometry.volume_shape
    is_wanted = _within(geometry, math.inf if has_corners else filtered.field)
    like = first.new_empty(0, dtype=torch.float32 if is_compiled else None)
    at_once = max(1, (_FILTERED_AT_ONCE if is_compiled else LARGE) // math.prod(filtered.shape))
    groups = view_groups(len(geometry), 4 * math.prod(filtered.shape))
    takes_triton = triton_applies(like) and not is_followed(first) and has_triton_fdk(str(like.device))
    if not (is_compiled or takes_triton):
        volume = like.new_zeros(shape)
        for group in groups:
            pictures = filtered(projections[group].to(like), group)
            volume = _plain_add_views(pictures, rays[group], axis_depths[group], volume)
        return volume if has_corners else volume * torch.from_numpy(is_wanted).to(like)

    volume = zeros(like, shape)
    held = zeros(like, (max(group.stop - group.start for group in groups), *filtered.shape))
    for group in groups:
        pictures = held[: group.stop - group.start]
        for part in _parts(group, at_once):
            pictures[part.start - group.start :][:at_once] = filtered(projections[part].to(like), part)
        if is_compiled:
            add_views(pictures.numpy(), rays[group], axis_depths[group], is_wanted, volume.numpy())
        else:
            from .backends.triton import analytic

            analytic.add_views(pictures, rays[group], axis_depths[group], volume)
    return volume if has_corners or is_compiled else volume.mul_(torch.from_numpy(is_wanted).to(like))


@functools.cache
def has_triton_fdk(device: str) -> bool:
    def pairs() -> Iterator[tuple[Tensor, Tensor]]:
        from .backends.triton import analytic

        scan = ConeGeometry.of(
            (4, 5, 6), circular_vectors([0.3, 4.0], 1.5, (20, 35), (0.3, 0.2)), (5, 9), 1, ""
        )
        tiny = probe(device, 2, 5, 9), scan.rays, np.array([0.5, 0.6])
        yield (
            analytic.add_views(*tiny, probe(device, 4, 5, 6)),
            _plain_add_views(*tiny, probe(device, 4, 5, 6)),
        )

    return passes_check("FDK", pairs)


def _plain_add_views(filtered: Tensor, rays: Floats, axis_depths: Floats, volume: Tensor) -> Tensor:
    """Back-project by the definition, for other devices and for autograd."""
    for picture, view, axis_depth in zip(filtered, rays, axis_depths.tolist(), strict=True):
        volume = volume + _plain_view(picture, view, axis_depth, volume.shape)
    return volume


def _plain_view(picture: Tensor, rays: Floats, axis_depth: float, shape: tuple[int, ...]) -> Tensor:
    """Return one filtered view's share of each voxel."""
    ways = [
        (torch.arange(size, dtype=torch.float64) - rays[0, axis]).to(picture).reshape(-1, *[1] * (2 - axis))
        for axis, size in enumerate(shape)
    ]
    t, column, row = (
        line[0] * ways[0] + (line[1] * ways[1] + line[2] * ways[2])
        for line in np.linalg.inv(rays[1:].T).tolist()
    )
    inverse = torch.where(t > 1e-6, 1 / t, 0)
    grid = torch.stack(
        [
            (2 * place * inverse + 1) / size - 1
            for place, size in zip((column, row), picture.shape[::-1], strict=True)
        ],
        -1,
    )
    values = torch.nn.functional.grid_sample(
        picture[None, None], grid.reshape(1, shape[0], -1, 2), align_corners=False
    )
    return (axis_depth * inverse) ** 2 * values.reshape(shape)
