"""A DICOM image is an object and not a scan, so a scan of it is simulated."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ... import operators
from ...base.limits import LISTED_NUMBER_BYTES, check_memory
from ...files.dicom import WATER_PER_MM, read_dicom
from ...files.errors import FileError
from ..angles import stated_angles
from ..metadata import ScanMetadata
from .raw_scan import RawScan, Whole

_PHOTONS = 1e5
_VIEWS = 360


def open_dicom(file: Path, given: ScanMetadata, memory_limit: float) -> RawScan:
    """With `given`'s geometry, or else a parallel beam. `given.flat` is the photons in a ray."""
    image, pixel = read_dicom(file, memory_limit=memory_limit)
    if given.unit not in (None, "mm" if pixel else "pixel"):
        raise FileError(file, f"its lengths are in {'mm' if pixel else 'pixels'}; give the geometry in those")
    check_memory(LISTED_NUMBER_BYTES * (given.views or 0), memory_limit, f"{file}: listing the views")
    is_fan = given.source_origin is not None and given.source_detector is not None
    arc = np.linspace(0, math.pi * (1 + is_fan), given.views or _VIEWS, endpoint=False)
    angles = (
        stated_angles(given, given.views or _VIEWS, memory_limit)[0] if given.angles or given.arc else arc
    )
    size, magnification = pixel or 1.0, 1.0
    if given.source_origin and given.source_detector:
        magnification = given.source_detector / given.source_origin
    spacing = given.detector_spacing or size * magnification
    bins = math.ceil(max(image.shape) * size * magnification / spacing - 1e-6)
    photons = given.flat if isinstance(given.flat, float) else _PHOTONS

    def counts() -> Any:
        placing: dict[str, Any] = {"pixel_size": size, "detector_offset": given.detector_offset or 0.0}
        if given.source_origin and given.source_detector:
            distances = given.source_origin, given.source_detector
            integrals = operators.FanBeam(image.shape, angles, bins, spacing, *distances, **placing)(image)
        else:
            integrals = operators.ParallelBeam(image.shape, angles, bins, spacing, **placing)(image)
        return np.random.default_rng(0).poisson(photons * np.exp(-WATER_PER_MM * integrals))

    metadata = ScanMetadata(unit="mm" if pixel else "pixel", detector_spacing=spacing, detector_offset=0.0)
    return RawScan(
        Whole((len(angles), bins), np.int64, counts),
        replace(metadata, angles=tuple(angles), angle_unit="radians", view_axis=0, flat=photons),
        notes=(f"the file is an image, so a scan of it was simulated with {photons:g} photons a ray",),
        usual_beam="parallel",
    )
