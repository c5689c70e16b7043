"""A scan that is already in memory: an array, or a `Scan`."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..geometry.path import PathGeometry
from ..metadata import ScanMetadata
from ..scan import ConeScan, Scan
from .raw_scan import RawScan


def as_array(values: Any) -> Any:
    return values.numpy(force=True) if hasattr(values, "detach") else np.asanyarray(values)


def open_array(values: Any, flat: Any = None, dark: Any = None) -> RawScan:
    flat, dark = (None if frames is None else as_array(frames) for frames in (flat, dark))
    return RawScan(as_array(values), flat=flat, dark=dark)


def open_scan_object(scan: Scan) -> RawScan:
    """Its corrections and its weights stay. Its axis is found from the data unless it has an offset."""
    block = scan._block
    geometry = block.geometry
    keys: dict[str, Any] = {"unit": scan.unit, "view_axis": 1, "values": "line-integrals"}
    if isinstance(geometry, PathGeometry):
        keys["vectors"] = geometry.vectors()
    else:
        beam = "cone" if isinstance(scan, ConeScan) else "fan" if scan.source_origin else "parallel"
        is_known = scan.detector_offset != scan._assumed_offset
        keys |= {
            "beam": beam,
            "angles": scan.angles,
            "angle_unit": "radians",
            "detector_spacing": scan.detector_spacing,
            "source_origin": scan.source_origin,
            "source_detector": scan.source_detector,
            "detector_offset": scan.detector_offset if is_known else None,
        }
        if isinstance(scan, ConeScan):
            keys |= {"row_spacing": scan.row_spacing, "central_row": geometry.central_row}
    return RawScan(block.sinogram, ScanMetadata.of(keys), notes=scan.notes, weights=block.weights)
