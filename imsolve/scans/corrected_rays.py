"""Read part of a scan through its steps, in pieces that fit the memory."""

from __future__ import annotations

import contextlib
import math
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arguments import Array
from .formats.raw_scan import read_part
from .geometry.base import as_slice, places_in
from .rays import Rays
from .source import Source
from .steps.base import Block, Step
from .steps.pipeline import Pipeline, Window

#: So many values go through the later steps in one go. The C library maps larger arrays anew each time.
VALUES_AT_ONCE = 2**21
#: The key in `CorrectedRays.masked` of the rays that had no weight as they were read.
UNUSABLE = "masked_rays"


class CorrectedRays(Rays):
    """The `wanted` part of a pipeline's result, to be taken some views at a time.

    The steps that work through sinograms run at once, on a few rows at a time, and their result is held. With
    a folder to `spill` into, it waits on disk and has no weights. The later steps run as views are taken.

    `masked` counts the rays that each step gave no weight, beyond the part that was `counted` before.
    `digests` prove what the `stored` windows of the source held.
    """

    def __init__(
        self,
        source: Source,
        pipeline: Pipeline,
        wanted: Window,
        *,
        keeps_weights: bool = True,
        spill: Path | None = None,
        counted: Window | None = None,
    ) -> None:
        self._wanted = wanted
        self._early, self._late = pipeline.split()
        # Rows that lie far apart are read with their own halos, and not with all the rows between them.
        is_apart = wanted.rows.step > 1 and pipeline.input_rows(wanted.rows).step == 1
        self._runs = [range(row, row + 1) for row in wanted.rows] if is_apart else [wanted.rows]
        self.stored: list[Window] = []
        self.digests: list[str] = []
        self._counted = pipeline.windows(counted) if counted and all(counted) else None
        self._masked: dict[str, dict[tuple[int, int], int]] = defaultdict(dict)
        self._held = [self._read(source, run, keeps_weights, spill) for run in self._runs]
        rows = sum(len(block.rows) for block in self._held)
        self.views_at_once = math.ceil(VALUES_AT_ONCE / rows / self._early.geometry.bins)

    def _read(self, source: Source, run: range, keeps_weights: bool, spill: Path | None) -> Block:
        rows, views = self._late.windows(Window(run, self._wanted.views))[0]
        shape = len(rows), len(views), self._early.geometry.bins
        sinogram: Any = np.empty(0 if spill else shape, np.float32)
        weights = None
        one_row = self._early.windows(Window(rows[len(rows) // 2 :][:1], views))[0]
        span = one_row.views[-1] + 1 - one_row.views[0]
        two_rows = self._early.input_rows(rows[max(len(rows) // 2 - 1, 0) :][:2])
        for_each_more = max(len(two_rows) - len(one_row.rows), 1)
        step = 1 + max(source.rows_at_once(span) - len(one_row.rows), 0) // for_each_more
        with tempfile.TemporaryFile(dir=spill) if spill else contextlib.nullcontext() as waiting:
            for place in (slice(first, first + step) for first in range(0, len(rows), step)):
                block = self._read_piece(source, Window(rows[place], views))
                if waiting:
                    waiting.write(np.ascontiguousarray(block.sinogram).data)
                    continue
                sinogram[place] = block.sinogram
                if block.weights is not None and keeps_weights:
                    weights = np.ones(shape, np.float32) if weights is None else weights
                    weights[place] = block.weights
            if waiting:
                waiting.flush()
                sinogram = np.memmap(waiting, np.float32, "r", shape=shape)
        return Block(sinogram, weights, self._early.geometry, rows, views)

    def _read_piece(self, source: Source, piece: Window) -> Block:
        rows, views = self._early.windows(piece)[0]
        block, digests = source.read_with_digests(views, rows)
        self.stored.append(Window(rows, range(views[0], views[-1] + 1)))
        self.digests += digests
        if block.weights is not None:
            self._count(UNUSABLE, 0, block, block.weights == 0)
        return self._early.apply(block, piece, self._count_newly_masked)

    def _count_newly_masked(self, step: Step, before: Block, after: Block) -> None:
        if after.weights is None or after.weights is before.weights or after.geometry is not before.geometry:
            return
        earlier = before.part(after.rows, after.views).weights
        is_new = after.weights == 0 if earlier is None else (after.weights == 0) & (earlier > 0)
        stage = next(place for place, one in enumerate(self._early.steps, 1) if one is step)
        self._count(step.name, stage, after, is_new)

    def _count(self, name: str, stage: int, block: Block, is_masked: Array) -> None:
        """Pieces may share rows, so each row's count is set, and not added."""
        for row, marks in zip(block.rows, is_masked, strict=True):
            by_view = marks.sum(1)
            if self._counted is not None and row in self._counted[stage].rows:
                by_view = by_view[~np.isin(block.views, self._counted[stage].views)]
            self._masked[name][stage, row] = int(by_view.sum())

    @property
    def masked(self) -> dict[str, int]:
        return {name: sum(counts.values()) for name, counts in self._masked.items()}

    def take(self, views: slice) -> Block:
        """Return these of the wanted views, counted from their first."""
        numbers = self._wanted.views[views]
        blocks = []
        for run, held in zip(self._runs, self._held, strict=True):
            index = slice(None), places_in(held.views, numbers)
            weights = None if held.weights is None else held.weights[index]
            block = Block(read_part(held.sinogram, index), weights, held.geometry, held.rows, numbers)
            blocks.append(self._late.apply(block, Window(run, numbers)))
        sinogram, weights = joined([(block.sinogram, block.weights) for block in blocks])
        return Block(sinogram, weights, self._late.geometry, self._wanted.rows, numbers)

    def release(self) -> None:
        """Free the memory. No views can be taken after this."""
        self._held = []

    def for_operator(self) -> tuple[Array, Array | None]:
        """Return all line integrals and their weights, if any, with the axes that the operator takes."""
        geometry = self._late.geometry
        count = len(self._wanted.views)
        # Both arrays are filled through a view of (rows, views, bins), so that the result needs no copy.
        shape = geometry.arranged(np.broadcast_to(0, (len(self._wanted.rows), count, geometry.bins))).shape
        sinogram = np.empty(shape, np.float32)
        weights = None
        for first in range(0, count, self.views_at_once):
            views = range(first, min(first + self.views_at_once, count))
            block = self.take(as_slice(views))
            geometry.arranged(sinogram)[:, as_slice(views)] = block.sinogram
            if block.weights is not None:
                weights = np.ones(shape, np.float32) if weights is None else weights
                geometry.arranged(weights)[:, as_slice(views)] = block.weights
        return sinogram, weights


def joined(parts: list[tuple[Array, Array | None]]) -> tuple[Array, Array | None]:
    """Join pairs of line integrals and weights along their first axis."""
    if len(parts) == 1:
        return parts[0]
    sinogram = np.concatenate([values for values, _ in parts])
    if all(weights is None for _, weights in parts):
        return sinogram, None
    return sinogram, np.concatenate(
        [np.ones_like(values) if weights is None else weights for values, weights in parts]
    )
