"""Find the patches that most resemble a reference patch."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...operators.compiled import simd
from ...operators.compiled.jit import serial
from ...operators.compiled.simd import LANES

PATCH = 8
REACH = 19  # The search window is 39 x 39.


@serial
def _row_distances(guide: Any, top: int, left: int, row: int, first: int, count: int, out: Any) -> None:
    """Compute the squared distances to the patches that start at (row, first) and to its right, one in each
    lane.
    """
    pitch = guide.shape[1]
    for start in range(0, count, LANES):
        a = b = c = d = simd.filled(guide, 0)
        for line in range(PATCH):
            own, other = (top + line) * pitch + left, (row + line) * pitch + first + start
            for at in range(0, PATCH, 4):
                p = simd.load(guide, other + at) - simd.load_one(guide, own + at)
                q = simd.load(guide, other + at + 1) - simd.load_one(guide, own + at + 1)
                r = simd.load(guide, other + at + 2) - simd.load_one(guide, own + at + 2)
                s = simd.load(guide, other + at + 3) - simd.load_one(guide, own + at + 3)
                a, b = simd.multiply_add(p, p, a), simd.multiply_add(q, q, b)
                c, d = simd.multiply_add(r, r, c), simd.multiply_add(s, s, d)
        simd.store(out, start, a + b + c + d)


@serial
def match(guide: Any, columns: int, top: int, left: int, places: Any) -> int:
    """Fill `places` with offsets into `guide`, nearest first.

    Returns how many to use: a power of two. Rows of `guide` have LANES to spare after `columns`.
    The paper's limit on the distance changes results by under 0.1 dB and has a unit, so there is none.
    """
    first, most = max(left - REACH, 0), len(places)
    count = min(left + REACH, columns - PATCH) + 1 - first
    distances, best = np.empty(2 * REACH + 1 + LANES, guide.dtype), np.empty(most, guide.dtype)
    best[:] = np.inf
    best[0], places[0], found = -1, top * guide.shape[1] + left, 1
    for step in range(2 * REACH + 1):
        row = top + (step + 1) // 2 * (1 if step % 2 else -1)  # Near rows first: they tighten the bar.
        if not 0 <= row <= len(guide) - PATCH:
            continue
        _row_distances(guide, top, left, row, first, count, distances)
        bar = best[most - 1]
        for offset in range(count):
            distance = distances[offset]
            if distance < bar and (row != top or first + offset != left):
                slot = min(found, most - 1)
                while best[slot - 1] > distance:
                    best[slot], places[slot] = best[slot - 1], places[slot - 1]
                    slot -= 1
                best[slot], places[slot] = distance, row * guide.shape[1] + first + offset
                found, bar = min(found + 1, most), best[most - 1]
    while found & (found - 1):
        found -= 1
    return found
