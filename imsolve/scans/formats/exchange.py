"""Data Exchange, as the dxfile project specifies it and tomoScan writes it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...files.errors import FileError
from ...files.hdf5 import Tree, attribute, text
from ..metadata import ScanMetadata
from .quantities import angle_keys, length_in_mm, number, unit_of
from .raw_scan import RawScan, Transposed

_DETECTOR, _OBJECTIVE = "measurement/instrument/detector", "measurement/instrument/detection_system/objective"
_LEVELS = "process/acquisition/{0}_fields/{0}_field_{1}", _DETECTOR + "/{0}_field_{1}"
_LARGEST_LIKELY_PIXEL = 10.0  # mm


def read_exchange(tree: Tree, group: str, given: ScanMetadata) -> RawScan:
    stored, theta = tree.required(f"{group}/data"), tree.optional(f"{group}/theta")
    notes: list[str] = []
    order, keys = _axis_order(tree, stored), angle_keys(tree, theta, given)
    data = stored
    if order == (1, 0, 2) or order == (1, 0):  # Sinograms are read as they lie.
        keys["view_axis"] = 1
    elif order is not None or theta is None or stored.shape[:1] == (theta.size,):
        keys["view_axis"] = 0
        data = stored if order in (None, (0, 1), (0, 1, 2)) else Transposed(stored, order or ())
    if theta is None and given.angles is None and given.arc is None:
        keys |= {"arc": (0, 180), "angle_unit": "degrees"}
        notes.append(
            "the file has no theta, so the views were spread evenly from 0 to 180 degrees, as Data Exchange "
            "specifies (override with --arc or --angles)"
        )
    for axis in "xy":
        shifts = tree.optional(f"{group}/data_shift_{axis}")
        if shifts is not None and shifts.size and np.ptp(tree.values(shifts)) > 0:
            raise FileError(
                tree.file, f"data_shift_{axis} moves each view, which imsolve cannot undo; align them first"
            )
    cautions = []
    if given.detector_spacing is None and (spacing := _pixel(tree, "x", notes)):
        rows = _pixel(tree, "y", [])
        keys |= {"detector_spacing": spacing, "unit": "mm", "row_spacing": None if rows == spacing else rows}
        if spacing > _LARGEST_LIKELY_PIXEL:
            cautions.append(
                f"the file's pixels are {spacing:g} mm wide; if not, give --detector-spacing and --unit"
            )
    flat, dark = (_reference(tree, group, *names, notes) for names in (("white", "flat"), ("dark", "dark")))
    return RawScan(data, ScanMetadata.of(keys), flat, dark, tuple(notes), "parallel", tuple(cautions))


def _axis_order(tree: Tree, node: Any) -> tuple[int, ...] | None:
    """Where the frames, the rows and the columns lie, if the `axes` attribute says."""
    if "axes" not in node.attrs:
        return None
    listed = ":".join(text(part) for part in np.ravel(node.attrs["axes"])).lower().replace(",", ":")
    names = ["theta" if name.strip().startswith("theta") else name.strip() for name in listed.split(":")]
    names = ["y" if name == "z" and "y" not in names else name for name in names]
    wanted = ("theta", "y", "x") if node.ndim == 3 else ("theta", "x")
    if sorted(names) == sorted(wanted):
        return tuple(map(names.index, wanted))
    if node.ndim == 3 and node.name.endswith("/data"):
        raise FileError(
            tree.file,
            f"{node.name} has the axes {attribute(node, 'axes')!r}; a scan's are theta, y and x, in any "
            f"order",
        )
    return None


def _reference(tree: Tree, group: str, stored: str, kind: str, notes: list[str]) -> Any:
    """The flats or the darks. Where tomoScan took none, it writes one level, and may leave a blank frame."""
    frames = tree.optional(f"{group}/data_{stored}")
    if frames is not None and not frames.size:
        frames = None
    for place in _LEVELS:
        level, mode = (tree.optional(place.format(kind, key)) for key in ("value", "mode"))
        is_blank = frames is None or (mode is not None and text(tree.values(mode)).lower() == "none")
        if (value := number(tree, level)) and (is_blank or (len(frames) == 1 and not frames[0, :1].any())):
            notes.append(f"the file's constant {kind} level of {value:g} was used")
            return np.array(value)
    order = None if frames is None or frames.ndim != 3 else _axis_order(tree, frames)
    return frames if order in (None, (0, 1, 2)) else Transposed(frames, order or ())


def _pixel(tree: Tree, axis: str, notes: list[str]) -> float | None:
    """In mm, at the sample."""

    def first(*names: str) -> float | None:
        for node in map(tree.optional, names):
            if size := length_in_mm(tree, node, "--detector-spacing and --unit", "m"):
                if not unit_of(node):
                    notes.append(
                        f"{node.name} has no unit, so it was taken as metres, as Data Exchange specifies"
                    )
                return size
        return None

    actual = first(
        f"{_OBJECTIVE}/resolution",
        f"{_DETECTOR}/actual_pixel_size_{axis}",
        f"{_DETECTOR}/{axis}_actual_pixel_size",
    )
    if actual or not (physical := first(f"{_DETECTOR}/pixel_size_{axis}", f"{_DETECTOR}/{axis}_pixel_size")):
        return actual
    binning, magnification = (
        next(filter(None, (number(tree, tree.optional(name)) for name in names)), 1.0)
        for names in (
            (f"{_DETECTOR}/binning_{axis}", f"{_DETECTOR}/{axis}_binning"),
            (
                f"{_OBJECTIVE}/magnification",
                f"{_DETECTOR}/objective/magnification",
                "measurement/instrument/objective/magnification",
            ),
        )
    )
    notes.append(
        f"the detector's pixel of {physical:g} mm was taken as binned by {binning:g} and magnified by "
        f"{magnification:g}"
    )
    return physical * binning / magnification
