"""Read a measured scan."""

from __future__ import annotations

import os
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.io

from ..operators import FanBeam


@dataclass(frozen=True)
class Scan:
    sinogram: Any
    angles: Any
    detector_spacing: float
    source_origin: float
    source_detector: float

    def every(self, step: int) -> Scan:
        return replace(self, sinogram=self.sinogram[::step], angles=self.angles[::step])

    def operator(self, size: int | None = None, backend: str = "auto") -> FanBeam:
        bins, distances = self.sinogram.shape[1], (self.source_origin, self.source_detector)
        pixel = self.detector_spacing * self.source_origin / self.source_detector
        return FanBeam(
            size or bins, self.angles, bins, self.detector_spacing, *distances, pixel, backend=backend
        )


def read_scan(path: str | os.PathLike[str]) -> Scan:
    """Read an HTC 2022 `.mat` file."""
    structs = [
        value for value in scipy.io.loadmat(path, simplify_cells=True).values() if isinstance(value, dict)
    ]
    if not structs or "sinogram" not in structs[0]:
        raise ValueError(f"{path} holds no struct with a `sinogram`")
    found = structs[0]["parameters"]
    distances = found["distanceSourceOrigin"], found["distanceSourceDetector"]
    return Scan(
        structs[0]["sinogram"].astype(np.float32),
        np.deg2rad(found["angles"]),
        found["pixelSizePost"],
        *distances,
    )
