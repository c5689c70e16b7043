"""Find the views that are turns and mirror images of each other.

Such a view sees of the image what its base view sees of a turned or mirrored image. So up to eight
views cost one base view of eight images, which is what the lanes are for.
"""

from __future__ import annotations

import itertools
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..compiled.simd import OCTET
from ..partitions import Rows
from .geometry import Geometry

# Lane l holds the image transposed if l & 4, then upside down if l & 2, then mirrored if l & 1.
_MOVES = list(itertools.product((False, True), repeat=3))
_ALONG_AXIS = 4e-4  # A drift across the image, in pixels, that `rays` may take for none.


class Symmetry(NamedTuple):
    """For each view: its base view, the lane of its image, and whether its bins run backwards."""

    bases: Rows
    lanes: Rows
    backwards: Any

    def of(self, views: Rows) -> Symmetry:
        return Symmetry(*(column[views] for column in self))


def find_symmetry(geometry: Geometry, tolerance: float) -> Symmetry:
    """Views match if their rays lie within `tolerance` of each other, as a share of the scan's size."""
    count, (rows, columns) = len(geometry), geometry.image_shape
    vectors = geometry.vectors.reshape(-1, 3, 2) * np.array([1, 1, geometry.bins / 2])[:, None]
    size = np.abs(vectors).max()
    if not geometry.is_fan:
        vectors[:, 0] *= size / np.hypot(*vectors[:, 0].T)[:, None]
    order, is_regular = np.argsort(geometry.angles), ~_has_ray_along_an_axis(geometry)
    angles, found = (
        geometry.angles[order],
        Symmetry(np.arange(count), np.zeros(count, np.int64), np.zeros(count, bool)),
    )
    for lane, (transposed, upside_down, mirrored) in enumerate(
        _MOVES[: OCTET if rows == columns else OCTET // 2]
    ):
        moved = (-vectors[..., ::-1] if transposed else vectors) * [1 - 2 * mirrored, 1 - 2 * upside_down]
        backwards = bool(transposed ^ upside_down ^ mirrored)
        moved[:, 2] *= 1 - 2 * backwards
        turned = np.arctan2(moved[:, 0, 0], -moved[:, 0, 1])
        for shift in (0, -1):
            twins = order[(np.searchsorted(angles, turned) + shift) % count]
            matches = np.abs(moved - vectors[twins]).max(axis=(1, 2)) <= tolerance * size
            better = matches & is_regular & is_regular[twins] & (twins < found.bases)
            found.bases[better], found.lanes[better], found.backwards[better] = twins[better], lane, backwards
    return found


def _has_ray_along_an_axis(geometry: Geometry) -> Any:
    """Such a ray may run on a pixel edge, and which side it then counts for does not turn with the image."""
    first, step = geometry.pencils()[..., :2].transpose(1, 0, 2)
    with np.errstate(all="ignore"):
        nearest = np.clip(np.nan_to_num(np.round(-first / step)), 0, geometry.bins - 1)
    small, large = np.abs(first + nearest * step), np.abs(first[:, ::-1] + nearest * step[:, ::-1])
    return (small * max(geometry.image_shape) < _ALONG_AXIS * large).any(axis=1)


def _flips(lane: int) -> list[int]:
    return [axis for axis, is_flipped in zip((-2, -1), _MOVES[lane][1:], strict=True) if is_flipped]


def moved(images: Tensor, lane: int) -> Tensor:
    return (images.mT if _MOVES[lane][0] else images).flip(_flips(lane))


def moved_back(images: Tensor, lane: int) -> Tensor:
    images = images.flip(_flips(lane))
    return images.mT if _MOVES[lane][0] else images


def in_lanes(image: Tensor) -> Tensor:
    """(8, rows, columns). An image that is not square has no use for the last four."""
    both = torch.stack([image, image.T if image.shape[0] == image.shape[1] else image])
    return torch.stack([both.flip(_flips(lane)) if lane else both for lane in range(4)], dim=1).flatten(0, 1)


def from_lanes(images: Tensor) -> Tensor:
    """The adjoint of `in_lanes`."""
    pairs = images.unflatten(0, (2, 2, 2))
    mirrored = pairs[:, :, 0] + pairs[:, :, 1].flip(-1)
    plain, transposed = mirrored[:, 0] + mirrored[:, 1].flip(-2)
    return plain + (transposed.T if plain.shape[0] == plain.shape[1] else transposed)
