"""Measured scans: from a scanner's file to an image, in one call or step by step."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from .counts import line_integrals
    from .estimators.axis import find_axis
    from .estimators.centre import find_offset
    from .estimators.extent import field_size, padded
    from .estimators.weight import choose_tv_weight
    from .reading import read_scan
    from .scan import ConeScan, Scan
    from .steps.base import Step

# These are loaded on first use, so that the command line can read `metadata.py` without waiting for torch.
_HOMES = {
    "ConeScan": "scan",
    "Scan": "scan",
    "Step": "steps.base",
    "choose_tv_weight": "estimators.weight",
    "field_size": "estimators.extent",
    "find_axis": "estimators.axis",
    "find_offset": "estimators.centre",
    "line_integrals": "counts",
    "padded": "estimators.extent",
    "read_scan": "reading",
}
__all__ = [
    "ConeScan",
    "Scan",
    "Step",
    "choose_tv_weight",
    "field_size",
    "find_axis",
    "find_offset",
    "line_integrals",
    "padded",
    "read_scan",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
