"""Neighbouring detector rows, corrected, binned and turned upright, to be taken some views at a time."""

from __future__ import annotations

import contextlib
import math
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..scans.corrections.tilt import rows_drawn_on, untilted
from ..scans.formats.raw_scan import read_part
from ..scans.inference import central_row
from ..scans.metadata import ScanMetadata
from ..scans.scan import Scan, binned_rows
from ..scans.scan_file import ScanFile, described_scan
from .job import Settings

_AT_ONCE = 2**23  # Values.


def prepared(scan: Scan, settings: Settings) -> Scan:
    scan = scan.without_stripes() if settings.stripes else scan
    return scan.binned(settings.binning).every(settings.view_step)


class Detector:
    """The detector as a job uses it: `row_binning` rows as one. `fan` has the geometry of a row, and no
    data."""

    def __init__(
        self, known: ScanMetadata, settings: Settings, rows: int, bins: int, row_binning: int = 1
    ) -> None:
        self.row_binning, self.rows = row_binning, rows // row_binning
        self.row_spacing = (known.row_spacing or known.detector_spacing or 1.0) * row_binning
        self.central_row = (central_row(known, rows) + 0.5) / row_binning - 0.5
        self.tilt = known.tilt if isinstance(known.tilt, float) and rows > 1 else 0.0
        blank = described_scan(known, np.empty((0, len(known.angles or ()), bins), np.float32))
        self.fan = blank.binned(settings.binning).every(settings.view_step)

    def drawn_on(self, rows: range) -> range:
        """The rows that are read for these neighbouring ones."""
        wide = rows_drawn_on(self.fan, self.tilt, self.row_spacing, self.central_row, rows)
        return range(min(max(wide.start, 0), self.rows - 1), max(min(wide.stop, self.rows), 1))

    def rays(self, rows: int) -> int:
        return rows * len(self.fan.angles) * self.fan.bins


class Band:
    """`rows` of a `detector`. With a folder to `spill` into, they wait on disk, and have no weights.

    `stored` are the file's rows that were read, and `digests` theirs.
    """

    def __init__(
        self, file: ScanFile, settings: Settings, detector: Detector, rows: range, spill: Path | None = None
    ) -> None:
        self.rows, self._detector, self._read = rows, detector, detector.drawn_on(rows)
        factor, shape = detector.row_binning, (len(self._read), len(detector.fan.angles), detector.fan.bins)
        self.stored = range(self._read.start * factor, self._read.stop * factor)
        self.digests: list[str] = []
        self._masked = np.zeros(len(self._read), np.int64)
        self._sinogram: Any = np.empty(0 if spill else shape, np.float32)
        self._weights: Any = None
        # Stripes show best in all views. Without them, views that are left out need no logarithm.
        views, rest = (
            (slice(None), settings)
            if settings.stripes
            else (slice(None, None, settings.view_step), replace(settings, view_step=1))
        )
        with tempfile.TemporaryFile(dir=spill) if spill else contextlib.nullcontext() as waiting:
            for piece in file.pieces(self.stored, factor):
                scan, digests = file.read_with_digests(piece, views)
                scan, self.digests = prepared(scan, rest), self.digests + digests
                place = slice(
                    piece.start // factor - self._read.start, piece.stop // factor - self._read.start
                )
                weights = None if scan.weights is None else binned_rows(scan.weights, factor, 0)
                self._masked[place] = 0 if weights is None else np.sum(weights == 0, axis=(1, 2))
                if waiting:
                    waiting.write(np.ascontiguousarray(binned_rows(scan.sinogram, factor, 0)).data)
                    continue
                self._sinogram[place] = binned_rows(scan.sinogram, factor, 0)
                if weights is not None and settings.method != "fbp":
                    if self._weights is None:
                        self._weights = np.ones(shape, np.float32)
                    self._weights[place] = weights
            if waiting:
                waiting.flush()
                self._sinogram = np.memmap(waiting, np.float32, "r", shape=shape)

    def masked(self, rows: range) -> int:
        return int(sum(self._masked[row - self._read.start] for row in rows if row in self._read))

    def views(self, views: slice) -> Scan:
        """As a stack of (rows, views, bins)."""
        detector, index = self._detector, (slice(None), views)
        weights = None if self._weights is None else self._weights[index]
        scan = replace(
            detector.fan,
            sinogram=read_part(self._sinogram, index),
            angles=detector.fan.angles[views],
            weights=weights,
        )
        if not detector.tilt:
            return scan
        first = self._read.start
        return untilted(
            scan,
            detector.tilt,
            detector.row_spacing,
            detector.central_row - first,
            range(self.rows.start - first, self.rows.stop - first),
        )

    @property
    def views_at_once(self) -> int:
        return math.ceil(_AT_ONCE / len(self._read) / self._detector.fan.bins)

    def projections(self) -> tuple[Any, Any]:
        """The line integrals and their weights, if any, as (views, rows, bins)."""
        shape = len(self._detector.fan.angles), len(self.rows), self._detector.fan.bins
        sinogram, weights = (
            np.empty(shape, np.float32),
            None if self._weights is None else np.empty(shape, np.float32),
        )
        for first in range(0, shape[0], self.views_at_once):
            scan = self.views(views := slice(first, first + self.views_at_once))
            sinogram[views] = scan.sinogram.swapaxes(0, 1)
            if weights is not None:
                weights[views] = scan.weights.swapaxes(0, 1)
        return sinogram, weights
