"""Fan and parallel beams: the length of each ray in each pixel.

The members of a stack are the first axis of a block, so each thread traces its ray once for several of them.
"""

from __future__ import annotations

import numpy as np
import torch
import triton
import triton.language as tl
from torch import Tensor

from .....base.arguments import Rows
from ...geometry import Geometry
from ..plain import ray_table
from .blocks import clamp, gather, patch_count, stack_block, voxel_columns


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
def project(
    images, transposes, table, out, members, rows, columns, rays, SLICES: tl.constexpr, THREADS: tl.constexpr
):
    blocks = tl.cdiv(rays, THREADS)
    ray = tl.program_id(0) % blocks * THREADS + tl.arange(0, THREADS)
    member = (tl.program_id(0) // blocks * SLICES + tl.arange(0, SLICES)[:, None]).to(tl.int64)
    centre, slope, steepness, length, transposed = _ray(table, ray, ray < rays)
    height, width = tl.where(transposed, columns, rows), tl.where(transposed, rows, columns)
    # Neighbouring rays then read neighbouring pixels, whichever way they run.
    image = tl.where(transposed, transposes, images) + tl.minimum(member, members - 1) * rows * columns
    total = tl.zeros([SLICES, THREADS], tl.float32)
    for row in range(tl.maximum(rows, columns)):
        position = centre + row * slope
        edge = tl.floor(position + 0.5)
        left, column = _left_of(edge, position, steepness), edge.to(tl.int32)
        line = image + tl.minimum(row, height - 1) * width
        for side in tl.static_range(2):
            pixel = column - 1 + side
            is_inside = (row < height) & (pixel >= 0) & (pixel < width)
            share = tl.where(is_inside, 1 - left if side else left, 0.0)
            total += share * gather(line + clamp(pixel, 0, width - 1))
    tl.store(out + member * rays + ray, total * length, (ray < rays) & (member < members))


@triton.jit
def back_project(
    sinograms, table, lines, out, members, rows, columns, views, bins,
    SLICES: tl.constexpr, THREADS: tl.constexpr, WIDE: tl.constexpr,
):  # fmt: skip
    member, pixel_row, pixel_column = voxel_columns(rows, columns, SLICES, THREADS, WIDE)
    is_on = (pixel_row < rows) & (pixel_column < columns)
    y, x = pixel_row.to(tl.float32), pixel_column.to(tl.float32)
    sinogram = sinograms + tl.minimum(member, members - 1).to(tl.int64) * views * bins
    total = tl.zeros([SLICES, THREADS], tl.float32)
    for view in range(views):
        # The bins between those whose rays pass the pixel's corners.
        line, least, most = (
            lines + 6 * view,
            tl.full([THREADS], 1e9, tl.float32),
            tl.full([THREADS], -1e9, tl.float32),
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
            total += share * length * gather(sinogram + tl.where(meets, ray, 0))
    at = out + (member.to(tl.int64) * rows + pixel_row) * columns + pixel_column
    tl.store(at, total, is_on & (member < members))


class TritonLines:
    """The fan-beam and parallel-beam projector in Triton, in float32."""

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
        block = stack_block(len(images))
        grid = (triton.cdiv(rays, block["THREADS"]) * triton.cdiv(len(images), block["SLICES"]),)
        arrays = images.contiguous(), images.mT.contiguous(), self._on(images.device)[0], out
        with torch.cuda.device_of(images):
            project[grid](
                *arrays,
                *images.shape,
                rays,
                block["SLICES"],
                block["THREADS"],
                num_warps=block["THREADS"] // 32,
            )
        return out

    def back_project(self, sinograms: Tensor) -> Tensor:
        out = sinograms.new_empty(len(sinograms), *self._geometry.image_shape)
        block = stack_block(len(sinograms))
        arrays = sinograms.contiguous(), *self._on(sinograms.device), out
        with torch.cuda.device_of(sinograms):
            back_project[(patch_count(out.shape, **block),)](
                *arrays, *out.shape, *sinograms.shape[1:], **block, num_warps=block["THREADS"] // 32
            )
        return out
