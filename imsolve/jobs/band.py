"""Neighbouring detector rows, corrected, binned and turned upright, to be taken some views at a time."""

from __future__ import annotations

import contextlib
import math
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..scans.corrections.phase import REACH, retrieved
from ..scans.corrections.tilt import rows_drawn_on, untilted
from ..scans.formats.raw_scan import read_part
from ..scans.inference import central_row
from ..scans.metadata import ScanMetadata
from ..scans.scan import Scan, binned_rows
from ..scans.scan_file import ScanFile, described_scan
from .job import Settings

_AT_ONCE = 2**23  # Values.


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
        self.paganin = None  # Its length, in rows and in bins.
        if settings.paganin is not None:
            length = self.fan._paganin_bins(settings.paganin, settings.energy, settings.distance)
            self.paganin = length * self.fan.detector_spacing / self.row_spacing, length

    @property
    def mixes_rows(self) -> bool:
        return bool(self.tilt or self.paganin)

    def drawn_on(self, rows: range) -> range:
        """The rows that are read for these."""
        if not self.mixes_rows:
            return rows
        wide = rows_drawn_on(self.fan, self.tilt, self.row_spacing, self.central_row, rows)
        reach = math.ceil(REACH * self.paganin[0]) if self.paganin else 0
        return range(
            min(max(wide[0] - reach, 0), self.rows - 1), max(min(wide[-1] + 1 + reach, self.rows), 1)
        )

    def rays(self, rows: int) -> int:
        return rows * len(self.fan.angles) * self.fan.bins


class Band:
    """`rows` of a `detector`. With a folder to `spill` into, they wait on disk, and have no weights.

    `stored` are the file's rows that were read, and `digests` theirs.
    """

    def __init__(
        self,
        file: ScanFile,
        settings: Settings,
        detector: Detector,
        rows: range,
        keeps_weights: bool = True,
        spill: Path | None = None,
    ) -> None:
        self.rows, self._detector, self._read = rows, detector, detector.drawn_on(rows)
        factor, shape = detector.row_binning, (len(self._read), len(detector.fan.angles), detector.fan.bins)
        self.stored = (
            self._read if factor == 1 else range(self._read.start * factor, self._read.stop * factor)
        )
        self.digests: list[str] = []
        self._counted = np.zeros((2, len(self._read)), np.int64)
        self._hardening = 0.0 if isinstance(settings.beam_hardening, str) else settings.beam_hardening
        self._sinogram: Any = np.empty(0 if spill else shape, np.float32)
        self._weights: Any = None
        with tempfile.TemporaryFile(dir=spill) if spill else contextlib.nullcontext() as waiting:
            for piece in file.pieces(self.stored, factor):
                place = slice(len(self.digests) // factor, (len(self.digests) + len(piece)) // factor)
                scan = self._corrected(file, settings, piece, place)
                if waiting:
                    waiting.write(np.ascontiguousarray(binned_rows(scan.sinogram, factor, 0)).data)
                    continue
                self._sinogram[place] = binned_rows(scan.sinogram, factor, 0)
                if scan.weights is not None and keeps_weights:
                    if self._weights is None:
                        self._weights = np.ones(shape, np.float32)
                    self._weights[place] = binned_rows(scan.weights, factor, 0)
            if waiting:
                waiting.flush()
                self._sinogram = np.memmap(waiting, np.float32, "r", shape=shape)

    def _corrected(self, file: ScanFile, settings: Settings, piece: range, place: slice) -> Scan:
        # Stripes show best in all views. Without them, views that are left out need no logarithm.
        early, late = (1, settings.view_step) if settings.stripes else (settings.view_step, 1)
        scan, digests = file.read_with_digests(piece, slice(None, None, early))
        self.digests += digests
        for kind in range(2):
            if kind and settings.zingers:
                scan = scan.without_zingers()
            if scan.weights is not None:
                masked = np.sum(scan.weights[:, ::late] == 0, axis=(1, 2))
                self._counted[kind, place] = masked.reshape(-1, self._detector.row_binning).sum(1)
        return (scan.without_stripes() if settings.stripes else scan).binned(settings.binning).every(late)

    def report(self, own: range) -> dict[str, Any]:
        """The proof of what was read, and the bad rays in the rows that are a slab's `own`."""
        masked, with_zingers = self._counted[:, [row in own for row in self._read]].sum(1).tolist()
        rows = [[self.stored.start, self.stored.stop, self.stored.step]]
        return {
            "digests": self.digests,
            "rows": rows,
            "masked_rays": masked,
            "zingers": with_zingers - masked,
        }

    def views(self, views: slice) -> Scan:
        """As a stack of (rows, views, bins)."""
        detector, index, first = self._detector, (slice(None), views), self._read.start
        sinogram, weights = (
            read_part(self._sinogram, index),
            None if self._weights is None else self._weights[index],
        )
        sinogram = sinogram if detector.paganin is None else retrieved(sinogram, detector.paganin)
        scan = replace(detector.fan, sinogram=sinogram, angles=detector.fan.angles[views], weights=weights)
        within = range(self.rows.start - first, self.rows.stop - first, self.rows.step)
        if detector.tilt:
            scan = untilted(scan, detector.tilt, detector.row_spacing, detector.central_row - first, within)
        elif detector.mixes_rows:
            scan = replace(
                scan, sinogram=sinogram[within], weights=None if weights is None else weights[within]
            )
        return scan.without_hardening(self._hardening)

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
