"""The line model of fan and parallel beams in plain torch, for any device. It holds few rays at a time."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor

from ....base.arguments import Rows
from ..geometry import Floats, Geometry
from .cpu.rays import NO_DRIFT

_SAMPLES = 2**21  # Rays times rows, at a time.


def ray_table(geometry: Geometry) -> Floats:
    """Return (views, bins, 5), in the terms of cpu/rays.py: the centre in row 0, the slope, its steepness,
    the length in each row, and whether the ray is followed through the transposed image.
    """
    first, step = geometry.ray_coefficients()[:, :, None].transpose(1, 0, 2, 3)
    across, along, constant = (first + np.arange(geometry.bins)[:, None] * step).transpose(2, 0, 1)
    transposed = np.abs(along) > np.abs(across)
    across, along = np.where(transposed, along, across), np.where(transposed, across, along)
    slope, top, height = (
        -along / across,
        -constant / across,
        np.take(geometry.image_shape, transposed.astype(int)),
    )
    is_straight = np.abs(slope) * height < NO_DRIFT
    centre = np.where(is_straight, np.floor(top + slope * height / 2 + NO_DRIFT) + 0.5, top + slope / 2)
    slope = np.where(is_straight, 0, slope)
    steepness = 1 / np.where(is_straight, 1, np.abs(slope))
    return np.stack([centre, slope, steepness, geometry.pixel_size * np.hypot(1, slope), transposed], -1)


class PlainLines:
    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._tables: dict[tuple[torch.device, torch.dtype], list[tuple[Tensor, Tensor]]] = {}

    def select(self, views: Rows) -> PlainLines:
        return PlainLines(self._geometry[views])

    def _entries(self, like: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Yield some rays at a time, and as (rays, rows) the flat pixel that each
        meets and its length there.
        """
        if (key := (like.device, like.dtype)) not in self._tables:
            table = ray_table(self._geometry).reshape(-1, 5)
            groups = (np.flatnonzero(table[:, 4] == transposed) for transposed in (0, 1))
            self._tables[key] = [
                (torch.from_numpy(rays).to(like.device), torch.from_numpy(table[rays]).to(like))
                for rays in groups
            ]
        rows, columns = self._geometry.image_shape
        layouts = (rows, columns, columns, 1), (columns, rows, 1, columns)
        for (numbers, lines), (height, width, row_stride, stride) in zip(
            self._tables[key], layouts, strict=True
        ):
            row, count = torch.arange(height, device=like.device), max(1, _SAMPLES // height)
            for first in range(0, len(numbers), count):
                centre, slope, steepness, length, _ = lines[first : first + count].T[..., None]
                position = centre + row * slope
                edge = position.round()
                left = (0.5 + (edge - position) * steepness).clamp(0, 1)
                for column, share in ((edge - 1, left), (edge, 1 - left)):
                    pixels = row * row_stride + column.clamp(0, width - 1).long() * stride
                    yield (
                        numbers[first : first + count],
                        pixels,
                        length * share * (column >= 0) * (column < width),
                    )

    def project(self, images: Tensor) -> Tensor:
        scan, flat = self._geometry, images.flatten(1)
        out = images.new_zeros(len(images), len(scan) * scan.bins)
        for rays, pixels, lengths in self._entries(images):
            out.index_add_(1, rays, (flat[:, pixels] * lengths).sum(-1))
        return out.reshape(len(images), len(scan), scan.bins)

    def back_project(self, sinograms: Tensor) -> Tensor:
        shape = self._geometry.image_shape
        out = sinograms.new_zeros(len(sinograms), shape[0] * shape[1])
        for rays, pixels, lengths in self._entries(sinograms):
            out.index_add_(1, pixels.flatten(), (sinograms.flatten(1)[:, rays, None] * lengths).flatten(1))
        return out.reshape(len(sinograms), *shape)
