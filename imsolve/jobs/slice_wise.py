"""Parallel and fan beams: each detector row is a scan of its own."""

from __future__ import annotations

import functools
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ..scans.memory import solving_bytes
from ..scans.metadata import ScanMetadata
from ..scans.scan import Scan
from ..scans.scan_file import ScanFile
from .band import Band, Detector
from .job import Settings
from .layout import Layout, Part, Slab

_LANES = 8  # Of the projector.
_USUAL_TILT = 1 / 16  # Of the bins: the rows that a tilt of some degrees draws on.


class SliceWise(Layout):
    def __init__(self, file: ScanFile, known: ScanMetadata, settings: Settings) -> None:
        super().__init__(file, known, settings, 1)
        self.chosen, self._known, self._bins = file.choose(settings.slices), known, file.bins
        if settings.tv_3d and len(self.slices) == 1:
            raise ValueError("3D TV needs more than one slice")
        self.slice_spacing = (
            self.detector.row_spacing * self.detector.fan.pixel_size / self.detector.fan.detector_spacing
        )

    @property
    def halo(self) -> int:
        return 4 if self.settings.tv_3d else 0

    def whole_operator(self) -> Any:
        return _operator(self._known, replace(self.settings, tv=0, size=self.field), self._bins, self.device)

    @property
    def stored_rows(self) -> range:
        slices = self.detector.drawn_on(range(self.slices[0], self.slices[-1] + 1))
        margin = 0 if len(self.slices) == 1 else math.ceil(_USUAL_TILT * self._bins)
        return range(max(slices.start - margin, 0), min(slices.stop + margin, self.detector.rows))

    def slab_sizes(self, workers: int) -> list[int]:
        most = min(_LANES, len(self.slices))
        return [most >> halvings for halvings in range(most.bit_length())]

    def slab_bytes(self, file: ScanFile, slab: int, budget: float) -> float:
        solved, middle = slab + 2 * self.halo, self.detector.rows // 2
        reading = file.reading_bytes(solved)
        if self.detector.mixes_rows:
            reading += 16 * self.detector.rays(
                solved + len(self.detector.drawn_on(range(middle, middle + 1)))
            )
        return file.held_bytes + max(solving_bytes(solved, self.field**2, self.detector.rays(1)), reading)

    def read(self, file: ScanFile, slices: range, own: range = range(0)) -> tuple[Scan, dict[str, Any]]:
        """The slices as they are solved, and their bands' reports as one."""
        is_apart = slices.step > 1 and self.detector.mixes_rows
        scans, reports = [], []
        for run in [range(row, row + 1) for row in slices] if is_apart else [slices]:
            band = Band(file, self.settings, self.detector, run)
            scans.append(band.views(slice(None)))
            reports.append(band.report(own if not is_apart else run if run[0] in own else range(0)))
        return _joined(scans), {
            key: sum((more[key] for more in reports[1:]), first) for key, first in reports[0].items()
        }

    def sample_problem(self, file: ScanFile, rows: list[int]) -> tuple[Any, Any, Any]:
        scan = _joined([self.read(file, range(row, row + 1))[0] for row in rows])
        return self.whole_operator(), scan.sinogram, self.data_weights(scan.weights)

    def reconstruct(
        self, file: ScanFile, part: Part, budget: float, checkpoint: Path | None, progress: bool | None
    ) -> Slab:
        scan, report = self.read(file, part.slices, part.slices[part.kept])
        weights, operator = self.data_weights(scan.weights), self.whole_operator()
        if self.settings.method == "fbp" or (weights is not None and not weights.any()):
            return Slab(self._finished_fbp(self._fbp(scan))[part.kept], report)
        start = self._fbp(scan) if self.settings.padding else None
        crop = () if self.grid.shape[-2:] == operator.in_shape else self.crop
        images, outcome = self._solve(
            operator,
            scan.sinogram,
            weights,
            3 if self.settings.tv_3d else 2,
            checkpoint,
            progress,
            crop,
            start,
        )
        return Slab(images[part.kept], report | outcome)

    def _fbp(self, scan: Scan) -> Any:
        wide = self.padded(scan)
        operator = self.whole_operator() if wide is scan else wide.operator(self.field, self.pixel_size)
        return operator.fbp(
            torch.as_tensor(wide.sinogram).to(self.device, torch.float32), self.settings.filter
        ).numpy(force=True)


def _joined(stacks: list[Scan]) -> Scan:
    if len(stacks) == 1:
        return stacks[0]
    weights = [np.ones_like(stack.sinogram) if stack.weights is None else stack.weights for stack in stacks]
    is_weighted = any(stack.weights is not None for stack in stacks)
    return replace(
        stacks[0],
        sinogram=np.concatenate([stack.sinogram for stack in stacks]),
        weights=np.concatenate(weights) if is_weighted else None,
    )


@functools.lru_cache(maxsize=1)
def _operator(known: ScanMetadata, settings: Settings, bins: int, device: str) -> Any:
    """Built once in each process. It depends on these arguments alone, and on no file."""
    return Detector(known, settings, 1, bins).fan.operator(settings.size, settings.pixel_size).to(device)
