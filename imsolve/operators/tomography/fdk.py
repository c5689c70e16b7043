"""The method of Feldkamp, Davis and Kress (1984): fan-beam FBP of each detector row, along its own tilted
fan.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base.arguments import LARGE, Array
from ..compiled.triton_use import passes_check, probe, triton_applies
from ..large import zeros
from ..transforms import is_followed
from .backends.cone.upright import view_groups
from .backends.cone.voxel_driven import add_views
from .cone_geometry import ConeGeometry, circular_vectors
from .filters import ramp_filter, ray_weights
from .geometry import Floats, Geometry

_LEAST_ARC = 0.97 * math.pi
_ROUNDNESS = 0.01  # How far the source may stray from a circle, over its radius.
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


def fdk(
    geometry: ConeGeometry,
    projections: Any,
    window: str,
    extends_rows: bool = False,
    has_corners: bool = True,
) -> Tensor:
    """Reconstruct a volume from (views, rows, columns), on their device. `projections` is only asked for
    slices of views, in order.

    With `extends_rows`, the object is taken to go on beyond the first and the last row. Unless it
    `has_corners`, the volume is zero further from the axis than any ray passes.
    """
    (rows, count), fan, vectors = (
        geometry.detector_shape,
        _central_fan(geometry),
        geometry.vectors.reshape(-1, 4, 3),
    )
    weights, from_axis, bin_at_axis, _ = ray_weights(fan)
    # The filtered rows reach beyond the detector. Corners of the volume need that, and an offset detector.
    offset = int(np.abs(from_axis[:, 0] + from_axis[:, -1]).max() / bin_at_axis.min())
    most = rows * extends_rows, min((count // 2 if has_corners else 2) + offset, 2 * count)
    more_rows, margin = np.minimum(_overhang(geometry), most).tolist()
    is_wanted = _within(geometry, math.inf if has_corners else np.abs(from_axis).max())
    cutoff = min(1.0, float(bin_at_axis.mean()) / fan.pixel_size)
    source, centre, step = fan.vectors.reshape(-1, 3, 2).transpose(1, 0, 2)
    normal = step[:, ::-1] * (1, -1)
    axis_depths = np.abs(np.sum(source * normal, 1) / np.sum((centre - source) * normal, 1))
    flat = np.square(
        (centre - source)[:, None] + (np.arange(count) - (count - 1) / 2)[:, None] * step[:, None]
    ).sum(-1)
    heights = (vectors[:, 1, 2] - vectors[:, 0, 2])[:, None] + (np.arange(rows) - (rows - 1) / 2) * vectors[
        :, 3, 2:
    ]
    first = projections[0:1]
    is_compiled = first.is_cpu and not is_followed(first)
    like = first.new_empty(0, dtype=torch.float32 if is_compiled else None)
    weights_of, flat_of, heights_of = (
        torch.from_numpy(array).to(like) for array in (weights, 1 / flat, heights**2)
    )

    rays, flips = geometry.rays.copy(), geometry.rays[:, 3, 0] < 0
    rays[flips, 1] += (rows - 1) * rays[flips, 3]
    rays[flips, 3] *= -1
    rays[:, 1] -= margin * rays[:, 2] + more_rows * rays[:, 3]

    def filtered(part: slice) -> Tensor:
        # The cosine of each ray's angle to the source's plane.
        cosines = (heights_of[part, :, None] * flat_of[part, None]).add_(1).rsqrt_()
        weighted = cosines.mul_(weights_of[part, None]) * projections[part].to(like)
        pictures = ramp_filter(weighted, margin, window, cutoff)
        if flips[part].any():
            is_flipped = torch.from_numpy(flips[part]).to(like.device)[:, None, None]
            pictures = torch.where(is_flipped, pictures.flip(1), pictures)
        if more_rows:
            pictures = torch.nn.functional.pad(pictures[:, None], (0, 0, more_rows, more_rows), "replicate")[
                :, 0
            ]
        return pictures

    shape = rows + 2 * more_rows, count + 2 * margin
    groups = view_groups(len(geometry), 4 * math.prod(shape))
    takes_triton = triton_applies(like) and not is_followed(first) and has_triton_fdk(str(like.device))
    if not (is_compiled or takes_triton):
        volume = like.new_zeros(geometry.volume_shape)
        for group in groups:
            volume = _plain_add_views(filtered(group), rays[group], axis_depths[group], volume)
        return volume if has_corners else volume * torch.from_numpy(is_wanted).to(like)

    volume = zeros(like, geometry.volume_shape)
    held = zeros(like, (max(group.stop - group.start for group in groups), *shape))
    at_once = max(1, (_FILTERED_AT_ONCE if is_compiled else LARGE) // math.prod(shape))
    for group in groups:
        pictures = held[: group.stop - group.start]
        for at in range(group.start, group.stop, at_once):
            part = slice(at, min(at + at_once, group.stop))
            pictures[at - group.start :][:at_once] = filtered(part)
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
