"""Fan and parallel beams: the length of each ray in each pixel."""

from __future__ import annotations

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from ....partitions import Rows
from ...geometry import Geometry
from ..plain import ray_table

BLOCK = 128


@triton.jit
def _ray(table, ray, mask):
    at = table + 5 * ray.to(tl.int64)
    return (
        tl.load(at, mask, 0.0),
        tl.load(at + 1, mask, 0.0),
        tl.load(at + 2, mask, 0.0),
        tl.load(at + 3, mask, 0.0),
        tl.load(at + 4, mask, 0.0) > 0,
    )


@triton.jit
def _left_of(edge, position, steepness):
    return tl.minimum(tl.maximum(0.5 + (edge - position) * steepness, 0.0), 1.0)


@triton.jit
def project(images, table, out, rows, columns, rays, BLOCK: tl.constexpr):
    ray, member = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK), tl.program_id(1).to(tl.int64)
    centre, slope, steepness, length, transposed = _ray(table, ray, ray < rays)
    height, width = tl.where(transposed, columns, rows), tl.where(transposed, rows, columns)
    row_stride, stride = tl.where(transposed, 1, columns), tl.where(transposed, columns, 1)
    total = tl.zeros([BLOCK], tl.float32)
    for row in range(tl.maximum(rows, columns)):
        position = centre + row * slope
        edge = tl.floor(position + 0.5)
        left, column = _left_of(edge, position, steepness), edge.to(tl.int32)
        at, is_on = (
            images + member * rows * columns + row * row_stride + column * stride,
            (ray < rays) & (row < height),
        )
        total += left * tl.load(at - stride, is_on & (column >= 1) & (column <= width), 0.0)
        total += (1 - left) * tl.load(at, is_on & (column >= 0) & (column < width), 0.0)
    tl.store(out + member * rays + ray, total * length, ray < rays)


@triton.jit
def back_project(sinograms, table, lines, out, rows, columns, views, bins, BLOCK: tl.constexpr):
    pixel, member = tl.program_id(0) * BLOCK + tl.arange(0, BLOCK), tl.program_id(1).to(tl.int64)
    is_on, y, x = pixel < rows * columns, (pixel // columns).to(tl.float32), (pixel % columns).to(tl.float32)
    total = tl.zeros([BLOCK], tl.float32)
    for view in range(views):
        # The bins between those whose rays pass the pixel's corners.
        line, least, most = (
            lines + 6 * view,
            tl.full([BLOCK], 1e9, tl.float32),
            tl.full([BLOCK], -1e9, tl.float32),
        )
        for corner in tl.static_range(4):
            u, v = x + corner % 2, y + corner // 2
            depth = tl.load(line + 3) * u + tl.load(line + 4) * v + tl.load(line + 5)
            place = -(tl.load(line) * u + tl.load(line + 1) * v + tl.load(line + 2)) / tl.where(
                depth == 0, 1e-20, depth
            )
            least, most = tl.minimum(least, place), tl.maximum(most, place)
        first = tl.minimum(tl.maximum(tl.ceil(least - 0.01), 0.0), bins * 1.0).to(tl.int32)
        last = tl.maximum(tl.minimum(tl.floor(most + 0.01), bins - 1.0), -1.0).to(tl.int32)
        for step in range(tl.max(tl.where(is_on, last - first + 1, 0), 0)):
            ray, meets = view * bins + first + step, is_on & (first + step <= last)
            centre, slope, steepness, length, transposed = _ray(table, ray, meets)
            position, column = centre + tl.where(transposed, x, y) * slope, tl.where(transposed, y, x)
            share = _left_of(column + 1, position, steepness) - _left_of(column, position, steepness)
            total += share * length * tl.load(sinograms + member * views * bins + ray, meets, 0.0)
    tl.store(out + member * rows * columns + pixel, total, is_on)


class TritonLines:
    """For float32."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry = geometry
        self._tables: dict[torch.device, list[Tensor]] = {}

    def select(self, views: Rows) -> TritonLines:
        return TritonLines(self._geometry[views])

    def _on(self, device: torch.device) -> list[Tensor]:
        if device not in self._tables:
            arrays = ray_table(self._geometry), self._geometry.ray_coefficients()
            self._tables[device] = [
                torch.from_numpy(np.ascontiguousarray(array, np.float32)).to(device) for array in arrays
            ]
        return self._tables[device]

    def project(self, images: Tensor) -> Tensor:
        scan, rays = self._geometry, len(self._geometry) * self._geometry.bins
        out = images.new_empty(len(images), len(scan), scan.bins)
        with torch.cuda.device_of(images):
            project[triton.cdiv(rays, BLOCK), len(images)](
                images.contiguous(), self._on(images.device)[0], out, *scan.image_shape, rays, BLOCK
            )
        return out

    def back_project(self, sinograms: Tensor) -> Tensor:
        scan, (rows, columns) = self._geometry, self._geometry.image_shape
        out = sinograms.new_empty(len(sinograms), rows, columns)
        with torch.cuda.device_of(sinograms):
            back_project[triton.cdiv(rows * columns, BLOCK), len(sinograms)](
                sinograms.contiguous(),
                *self._on(sinograms.device),
                out,
                rows,
                columns,
                len(scan),
                scan.bins,
                BLOCK,
            )
        return out
