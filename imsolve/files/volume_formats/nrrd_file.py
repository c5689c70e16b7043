"""NRRD. pynrrd handles only whole arrays, so raw values are streamed, and it reads all others."""

from __future__ import annotations

import contextlib
import functools
import json
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...base.arguments import Array
from ..errors import FileError
from ..volumes import RECORD_KEY, Grid, Layout, StoredVolume, bare_layout, raw_slices
from .patient_frame import placed, placement

_NOTES_KEY = "imsolve"
_SPACE = "left-posterior-superior"
#: The signs that bring each space's x, y and z to LPS.
_SIGNS = {
    "right-anterior-superior": (-1, -1, 1), "ras": (-1, -1, 1), "left-anterior-superior": (1, -1, 1),
    "las": (1, -1, 1), "3d-left-handed": (-1, 1, 1),
}  # fmt: skip
_PLACING_FIELDS = {"data file", "datafile", "line skip", "lineskip", "byte skip", "byteskip"}


def _as_value(text: str) -> str:
    r"""Spell JSON without \\ and \n, which some readers of NRRD take as their own escapes and others do
    not."""
    return re.sub(r"\\[\\n]", lambda escape: r"\u000a" if escape[0][1] == "n" else r"\u005c", text)


def write_nrrd(path: Path, layout: Layout, slices: Iterable[Array]) -> None:
    import nrrd

    grid = layout.grid.in_millimetres()
    lines = [
        "NRRD0004",
        f"type: {'float' if layout.dtype == 'float32' else layout.dtype}",
        "dimension: 3",
        f"space: {_SPACE}",
        f"sizes: {nrrd.format_number_list(np.array(grid.shape[::-1]))}",
        f"space directions: {nrrd.format_matrix(placement(grid)[:3, :3])}",
        "kinds: domain domain domain",
        "endian: little",
        "encoding: raw",
        f"space origin: {nrrd.format_vector(placement(grid)[:3, 3])}",
    ]
    if grid.unit == "mm":
        lines.append('space units: "mm" "mm" "mm"')
    if layout.dtype != "float32":  # NRRD's own fields for the values that the ends of the type stand for.
        limits = np.iinfo(layout.dtype)
        lines.append(f"old min: {limits.min * layout.scale + layout.offset!r}")
        lines.append(f"old max: {limits.max * layout.scale + layout.offset!r}")
    lines.append(f"{_NOTES_KEY}:={_as_value(json.dumps(layout._replace(grid=grid).notes()))}")
    if layout.record is not None:
        lines.append(f"{RECORD_KEY}:={_as_value(layout.record)}")
    with open(path, "wb") as opened:
        opened.write("\n".join([*lines, "", ""]).encode("ascii"))
        for image in slices:
            opened.write(image.data)


def _placement(path: Path, header: dict[str, Any]) -> tuple[Any, str]:
    """Return the matrix from voxels to their places in LPS, and its unit. Without one, viewers take mm."""
    matrix, axes = np.eye(4), header["dimension"]
    if "space directions" in header:
        directions = np.array(header["space directions"], float)
        if directions.shape[1] > 3 or np.isnan(directions).any():
            raise FileError(
                path, "one of its axes is not of space, but a volume has one value for each voxel"
            )
        matrix[: directions.shape[1], :axes] = directions.T
        matrix[: directions.shape[1], 3] = header.get("space origin", 0)
        if directions.shape == (2, 3):
            matrix[:3, 2] = np.cross(*directions) / np.linalg.norm(np.cross(*directions))
    else:
        matrix[range(axes), range(axes)] = np.nan_to_num(header.get("spacings", 1), nan=1)
    has_sizes = {"space directions", "spacings"} & header.keys() and _NOTES_KEY not in header
    units = [unit for unit in header.get("space units", header.get("units", [])) if unit] or [
        "mm" if has_sizes else "pixel"
    ]
    factors = Grid.in_units(path, (), np.ones(3), [*units, *units[:1] * 2][2::-1])
    signs = _SIGNS.get(header.get("space", _SPACE).lower(), (1, 1, 1))
    return np.diag([*np.multiply(signs, factors.spacings[::-1]), 1]) @ matrix, factors.unit


@contextlib.contextmanager
def open_nrrd(path: Path) -> Iterator[StoredVolume]:
    import nrrd

    with open(path, "rb") as opened:
        header = nrrd.read_header(opened)
        start = opened.tell()
    shape, stored_type = tuple(header["sizes"][::-1].tolist()), nrrd.reader._determine_datatype(header)
    if len(shape) not in (2, 3):
        raise FileError(path, f"it holds {shape}, but a volume is (slices, rows, columns)")
    layout = bare_layout(shape, stored_type)._replace(record=header.get(RECORD_KEY))
    if header["encoding"] == "raw" and not _PLACING_FIELDS & header.keys():
        volume = StoredVolume(layout, raw_slices(path, start, shape, stored_type))
    else:
        whole = functools.cache(lambda: nrrd.read(str(path), index_order="C")[0].reshape(-1, *shape[-2:]))
        named = tuple(path.parent / header[key] for key in ("data file", "datafile") if key in header)
        volume = StoredVolume(layout, lambda level: whole()[level], named, 2 * math.prod(shape))
    volume = placed(path, volume, *_placement(path, header))
    notes = json.loads(header.get(_NOTES_KEY, "{}"))
    layout = volume.layout.with_notes(path, notes, has_origin=True)
    low, high = (header.get(f"old {end}", header.get(f"old{end}")) for end in ("min", "max"))
    if "int" in layout.dtype and low is not None and high is not None:
        limits = np.iinfo(layout.dtype)
        scale = (high - low) / (int(limits.max) - int(limits.min))
        if not np.allclose((scale, low), (layout.scale, limits.min * layout.scale + layout.offset), 1e-9, 0):
            layout = layout._replace(scale=scale, offset=low - int(limits.min) * scale)
    yield volume._replace(layout=layout)
