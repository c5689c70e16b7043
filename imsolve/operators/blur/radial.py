"""A whole blur whose PSFs have a square's symmetry, as discs and Gaussians have.

A vector's lanes run along a row of the image. The eight taps (±a, ±b) and (±b, ±a) share one weight.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.ndimage
import torch
from numba import prange
from torch import Tensor

from ...base.arguments import Array, Shape
from ..compiled import simd
from ..compiled.jit import helper, host_array, inlined, parts_for, threaded
from ..compiled.simd import LANES, load, load_one, multiply_add, pick, store
from .field import PSFField

_PIXEL_COST, _TAP_COST = 0.8, 0.09  # In stored sparse entries; the taps are those of a quadrant.
_STEEPEST = 0.85  # The index's change from pixel to pixel, so that a vector's nodes fit in a vector.


class Radial:
    """The scene is the image with a border of half a PSF, in rows of whole vectors."""

    def __init__(self, quadrants: Array, index: Array, reflect: bool) -> None:
        self._quadrants, self._index, self._reflect = quadrants, index, reflect
        # For each node and row of a quadrant, the count of taps that it or a narrower PSF has.
        counts = np.where(quadrants != 0, np.arange(1, quadrants.shape[1] + 1), 0).max(2)
        self._extents = np.maximum.accumulate(np.maximum.accumulate(counts)[:, ::-1], 1)[:, ::-1].astype(
            np.int64, order="C"
        )
        #: This is the cost for each pixel.
        self.cost = _PIXEL_COST + _TAP_COST * float(
            self._extents.sum(1)[np.ceil(index[::7, ::7]).astype(int)].mean()
        )
        self._fields: dict[torch.dtype, tuple[Any, ...]] = {}

    @staticmethod
    def of(field: PSFField, shape: Shape, reflect: bool) -> Radial | None:
        psfs, half = field.table[:, 0], field.table.shape[2] // 2
        if field.table.shape[1] > 1 or psfs.shape[1] != psfs.shape[2]:
            return None
        if any(
            np.abs(psfs - turned).max() > 1e-13 * np.abs(psfs).max()
            for turned in (psfs[:, ::-1], psfs.swapaxes(1, 2))
        ):
            return None
        index = np.broadcast_to(field.down, shape)
        if len(psfs) > 8 and np.abs(np.diff(field.down)).max(initial=0) > _STEEPEST:
            return None
        return Radial(psfs[:, half:, half:], index, reflect)

    def _field(self, like: Tensor) -> tuple[Any, ...]:
        if like.dtype not in self._fields:
            number, half = (
                np.float32 if like.dtype == torch.float32 else np.float64,
                self._quadrants.shape[1] - 1,
            )
            spare = -(self._index.shape[1] + 2 * half) % LANES
            index = np.pad(self._index.astype(number), ((0, 0), (half, half + spare)), "symmetric")
            vectors = torch.from_numpy(index).unflatten(1, (-1, LANES))
            first, last = vectors.amin(2).long().numpy(), vectors.amax(2).ceil().long().numpy()
            # A vector gets light from its neighbours, and so must also give what their neighbours ask for.
            near, far = (
                scipy.ndimage.maximum_filter1d(last, 2 * steps * -(-half // LANES) + 1) for steps in (1, 2)
            )
            values = np.pad(
                self._quadrants[:, *np.tril_indices(half + 1)].T, ((0, 0), (0, LANES + 1)), "edge"
            )
            table = np.stack([values[:, :-1], np.diff(values)], 1).astype(number, order="C")
            nodes = np.stack([first, last, near, far], -1).astype(np.int16)
            self._fields[like.dtype] = table, index, nodes, self._extents, self._reflect
        return self._fields[like.dtype]

    def _apply(self, images: Tensor, spreads: bool) -> Tensor:
        out, parts = images.new_empty(images.shape), parts_for(len(images), torch.get_num_threads())
        _apply(self._field(images), min(parts, images.shape[1]), host_array(images), out.numpy(), spreads)
        return out

    def forward(self, x: Tensor) -> Tensor:
        return self._apply(x, True)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._apply(y, False)


@helper
def _weigh(field: Any, row: int, scene: Any, products: Any, pitch: int, margin: int) -> None:
    """Multiply a row of the scene by each tap's weight.

    Tap (a, b), for b ≤ a, is number a (a + 1) / 2 + b.
    """
    table, index, nodes, extents, _ = field
    side, count = extents.shape[1], table.shape[2]
    for vector in range(nodes.shape[1]):
        own, at = 4 * (row * nodes.shape[1] + vector), vector * LANES
        first, top = load_one(nodes, own), load_one(nodes, own + 3) * side
        there = load(index, row * index.shape[1] + at) - first
        node, light = simd.truncate(there), load(scene, at)
        share, a, start = there - simd.to_float(table, node), 0, 0
        while a < side and load_one(extents, top + a):
            tap, end = start, start + min(a + 1, load_one(extents, top + a))
            while tap < end:
                entry = 2 * tap * count + first
                weight = multiply_add(share, pick(table, entry + count, node), pick(table, entry, node))
                store(products, tap * pitch + margin + at, light * weight)
                tap += 1
            a, start = a + 1, start + a + 1


@helper
def _spread(field: Any, row: int, products: Any, pitch: int, margin: int, ring: Any, rows: Any) -> None:
    """Add the products, shifted, to the rows of the ring that lie a above and below."""
    _, _, nodes, extents, _ = field
    half = extents.shape[1] - 1
    for vector in range(nodes.shape[1]):
        top, at, a = (
            load_one(nodes, 4 * (row * nodes.shape[1] + vector) + 2) * (half + 1),
            margin + vector * LANES,
            0,
        )
        while a <= half and load_one(extents, top + a):
            place, b, count = (a * (a + 1) >> 1) * pitch + at, 1, load_one(extents, top + a)
            total = load(products, place)
            while b < count:
                place += pitch if b <= a else b * pitch
                total = total + (load(products, place - b) + load(products, place + b))
                b += 1
            below, above = load_one(rows, half + a) + at, load_one(rows, half - a) + at
            store(ring, below, load(ring, below) + total)
            if a:
                store(ring, above, load(ring, above) + total)
            a += 1


@helper
def _collect(field: Any, row: int, folded: Any, pitch: int, margin: int, scene: Any) -> None:
    """Apply the transpose of weighing and spreading.

    Row a of `folded` is the sum of the rows a above and below.
    """
    table, index, nodes, extents, _ = field
    side, count = extents.shape[1], table.shape[2]
    for vector in range(nodes.shape[1]):
        own, at = 4 * (row * nodes.shape[1] + vector), vector * LANES
        first, top = load_one(nodes, own), load_one(nodes, own + 1) * side
        there = load(index, row * index.shape[1] + at) - first
        node, flat, sloped, a = simd.truncate(there), load(scene, at), simd.filled(scene, 0), 0
        while a < side and load_one(extents, top + a):
            b, end, entry = 0, min(a + 1, load_one(extents, top + a)), a * (a + 1) * count + first
            here, other = a * pitch + margin + at, margin + at
            while b < end:
                light = load(folded, here - b) + load(folded, here + b) if b else load(folded, here)
                if b < a:
                    light = light + (load(folded, other - a) + load(folded, other + a))
                flat = multiply_add(light, pick(table, entry, node), flat)
                sloped = multiply_add(light, pick(table, entry + count, node), sloped)
                b, other, entry = b + 1, other + pitch, entry + 2 * count
            a += 1
        store(scene, at, multiply_add(there - simd.to_float(table, node), sloped, flat))


@helper
def _forward(field: Any, first: int, end: int, x: Any, out: Any) -> None:
    table, index, _, extents, reflect = field
    (count, width), half = x.shape, extents.shape[1] - 1
    margin, height = (half // LANES + 1) * LANES, 2 * half + 1
    pitch, rows = index.shape[1] + margin, np.empty(height, np.int64)
    memory = simd.aligned(np.zeros((1 + height + len(table)) * pitch + margin + LANES, x.dtype))
    scene, ring, products = memory, memory[pitch:], memory[(1 + height) * pitch :]
    for place in range(first - half, end + half):
        row, slot = -1 - place if place < 0 else min(place, 2 * count - 1 - place), (place - half) % height
        for i in range(height):
            rows[i] = (slot + i - height * (slot + i >= height)) * pitch
        if reflect or row == place:
            simd.copy(x, row * width, scene, half, width)
            for i in range(half * reflect):
                scene[half - 1 - i], scene[half + width + i] = scene[half + i], scene[half + width - 1 - i]
            _weigh(field, row, scene, products, pitch, margin)
            _spread(field, row, products, pitch, margin, ring, rows)
        if place - half >= first:
            simd.copy(ring, rows[0] + margin + half, out, (place - half) * width, width)
        simd.clear(ring, rows[0], pitch)


@helper
def _adjoint(field: Any, first: int, end: int, y: Any, out: Any) -> None:
    _, index, _, extents, reflect = field
    (count, width), half = y.shape, extents.shape[1] - 1
    margin = (half // LANES + 1) * LANES
    pitch = index.shape[1] + margin
    memory = simd.aligned(np.zeros((2 + half) * pitch + margin + LANES, y.dtype))
    scene, folded = memory, memory[pitch:]
    for row in range(first, end):
        simd.clear(scene, 0, pitch)
        for place in (row, -1 - row, 2 * count - 1 - row):
            if place == row or (reflect and -half <= place < count + half):
                for a in range(half + 1):
                    _fold(y, place - a, place + a if a else -1, folded, a * pitch + margin + half)
                _collect(field, row, folded, pitch, margin, scene)
        for i in range(half * reflect):
            scene[half + i] += scene[half - 1 - i]
            scene[half + width - 1 - i] += scene[half + width + i]
        simd.copy(scene, half, out, row * width, width)


@inlined
def _fold(y: Any, above: int, below: int, target: Any, at: int) -> None:
    """Add two rows, of which any beyond the image is zero."""
    count, width = y.shape
    has_above, has_below = 0 <= above < count, 0 <= below < count
    if has_above and has_below:
        for i in range(0, width - LANES + 1, LANES):
            store(target, at + i, load(y, above * width + i) + load(y, below * width + i))
        for i in range(width - width % LANES, width):
            target[at + i] = y[above, i] + y[below, i]
    elif has_above or has_below:
        simd.copy(y, (above if has_above else below) * width, target, at, width)
    else:
        for i in range(width):
            target[at + i] = 0


@threaded
def _apply(field: Any, parts: int, images: Any, out: Any, spreads: bool) -> None:
    for task in prange(len(images) * parts):
        item, part = divmod(np.int64(task), parts)
        first, end = images.shape[1] * part // parts, images.shape[1] * (part + 1) // parts
        if spreads:
            _forward(field, first, end, images[item], out[item])
        else:
            _adjoint(field, first, end, images[item], out[item])
