"""Angles and lengths in an HDF5 file, with the units that their attributes give."""

from __future__ import annotations

import math
from typing import Any

from ...files.errors import FileError
from ...files.hdf5 import Tree, attribute
from ...files.units import millimetres, radians, unit_name
from ..metadata import ScanMetadata


def unit_of(node: Any) -> str:
    return attribute(node, "units", "unit")


def angle_keys(tree: Tree, node: Any, given: ScanMetadata, chosen: Any = slice(None)) -> dict[str, Any]:
    if node is None or given.angles is not None or given.arc is not None:
        return {}
    angles, unit = tree.values(node)[chosen], unit_of(node)
    if not unit or given.angle_unit:
        return {"angles": angles}
    if (size := radians(unit)) is None:
        raise FileError(
            tree.file, f"{node.name} is in {unit!r}, which is no known unit of angle; give --angle-unit"
        )
    is_degrees = size == math.pi / 180
    return {
        "angles": angles if is_degrees else size * angles,
        "angle_unit": "degrees" if is_degrees else "radians",
    }


def number(tree: Tree, node: Any) -> float | None:
    """A positive size. Writers leave 0 or NaN for one that is not known."""
    if node is None or node.dtype.kind not in "iuf" or not node.size:
        return None
    value = abs(float(tree.values(node)[0]))
    return value if 0 < value < math.inf else None


def length_in_mm(tree: Tree, node: Any, flag: str, default_unit: str = "") -> float | None:
    """None where the file gives no size, or no unit. `flag` is what states it in the file's place."""
    value = number(tree, node)
    unit = "" if value is None else unit_of(node) or default_unit
    if value is None or unit_name(unit) in ("", "pixel"):
        return None
    if (size := millimetres(unit)) is None:
        raise FileError(
            tree.file, f"{node.name} is in {unit!r}, which is no known unit of length; give {flag}"
        )
    return value * size
