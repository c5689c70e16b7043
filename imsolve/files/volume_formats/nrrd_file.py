"""NRRD. pynrrd handles only whole arrays, so it formats and parses the header,
and the values are streamed.
"""

from __future__ import annotations

import contextlib
import gzip
import json
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ...operators.primitives import Array
from ..errors import FileError
from ..volumes import RECORD_KEY, Layout, StoredVolume
from .patient_frame import grid_from, placement

_NOTES_KEY = "imsolve"
_SPACE = "left-posterior-superior"
_C_TYPES = {"float": "float32", "short": "int16", "unsigned short": "uint16", "unsigned char": "uint8"}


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


@contextlib.contextmanager
def open_nrrd(path: Path) -> Iterator[StoredVolume]:
    import nrrd

    with open(path, "rb") as opened:
        header = nrrd.read_header(opened)
        is_plain = header["encoding"] in ("raw", "gzip") and not {"data file", "byte skip"} & header.keys()
        if not is_plain or header.get("space") != _SPACE or header["dimension"] != 3:
            raise FileError(path, f"imsolve reads NRRD of three axes in one file, raw or gzip, in {_SPACE}")
        matrix = np.column_stack([header["space directions"].T, header.get("space origin", np.zeros(3))])
        shape = tuple(header["sizes"][::-1].tolist())
        stored_type = np.dtype(_C_TYPES.get(header["type"], header["type"]))
        stored_type = stored_type.newbyteorder(header.get("endian", "little"))
        grid = grid_from(path, shape, matrix, header.get("space units", ["mm"])[0])
        layout = Layout(grid, stored_type.name, record=header.get(RECORD_KEY))
        values = opened.tell()
        size = math.prod(shape[1:]) * stored_type.itemsize
        stream = gzip.GzipFile(fileobj=opened) if header["encoding"] == "gzip" else None

        def read(level: int) -> Array:
            nonlocal stream
            if stream is not None and level * size < stream.tell():  # gzip would rewind to the header.
                opened.seek(values)
                stream = gzip.GzipFile(fileobj=opened)
            source = stream or opened
            source.seek(level * size + (0 if stream else values))
            return np.frombuffer(source.read(size), stored_type).reshape(shape[1:])

        yield StoredVolume(layout.with_notes(path, json.loads(header.get(_NOTES_KEY, "{}"))), read)
