"""Measured scans: from a scanner's file to an image, in one call or step by step."""

from .calibration.axis import find_axis
from .calibration.centre import find_offset
from .calibration.weight import choose_tv_weight
from .corrections.counts import line_integrals
from .field import field_size, padded
from .reading import read_scan
from .scan import ConeScan, Scan

__all__ = [
    "ConeScan",
    "Scan",
    "choose_tv_weight",
    "field_size",
    "find_axis",
    "find_offset",
    "line_integrals",
    "padded",
    "read_scan",
]
