"""Raw values, with the VGI header by which VGStudio and scanners' software describe them."""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Iterable, Iterator
from pathlib import Path, PureWindowsPath

import numpy as np

from ...operators.primitives import Array
from ..errors import FileError, reading
from ..units import unit_name
from ..volumes import FORMAT, Grid, Layout, StoredVolume, raw_and_header, raw_slices

_KINDS = {"f": "float", "u": "unsigned integer", "i": "signed integer"}


def _words(numbers: Iterable[float]) -> str:
    return " ".join(f"{number:.9g}" for number in numbers)


def write_vgi(path: Path, layout: Layout, slices: Iterable[Array]) -> None:
    """The header's description holds the scale and the offset. It has no room for the record."""
    raw, header = raw_and_header(path)
    low, high = math.inf, -math.inf
    with open(raw, "wb") as opened:
        for image in slices:
            opened.write(image.data)
            low = min(low, np.fmin.reduce(image, None))
            high = max(high, np.fmax.reduce(image, None))
    grid = layout.grid.in_millimetres()
    size = grid.shape[::-1]
    kind, bits = _KINDS[layout.stored_type.kind], 8 * layout.stored_type.itemsize
    text = f"""\
{{volume1}}
[representation]
size = {_words(size)}
datatype = {kind}
datarange = {_words((low, high))}
bitsperelement = {bits}
[file1]
RegionOfInterestStart = 0 0 0
RegionOfInterestEnd = {_words(count - 1 for count in size)}
FileFormat = raw
Size = {_words(size)}
Name = {raw.name}
Datatype = {kind}
datarange = {_words((low, high))}
BitsPerElement = {bits}
{{volumeprimitive1}}
[geometry]
status = visible
resolution = {_words(grid.voxel_size[::-1])}
unit = mm
[volume]
volume = volume1
[description]
text = {json.dumps(layout._replace(grid=grid).notes())}
"""
    header.write_text(text, "utf-8", "surrogateescape")


@contextlib.contextmanager
def open_vgi(path: Path) -> Iterator[StoredVolume]:
    with reading(raw_and_header(path)[1], "a VGI header") as header:
        # A key of the file's own section follows the one of the representation, and so replaces it.
        pairs = (
            line.partition("=") for line in header.read_text("utf-8-sig", "surrogateescape").splitlines()
        )
        keys = {key.strip().lower(): value.strip() for key, _, value in pairs}
        shape = tuple(map(int, keys["size"].split()))[::-1]
        kind = {name: letter for letter, name in _KINDS.items()}[keys["datatype"].lower()]
        stored_type = np.dtype(f"<{kind}{int(keys['bitsperelement']) // 8}")
        x, y, z = map(float, keys["resolution"].split())
        notes = json.loads(keys["text"]) if FORMAT in keys.get("text", "") else {}
        raw = header.with_name(PureWindowsPath(keys["name"]).name) if path == header else path
    if not math.isclose(x, y, rel_tol=1e-5):
        raise FileError(header, "its pixels are not square")
    with reading(raw, "a raw volume"):
        if raw.stat().st_size != math.prod(shape) * stored_type.itemsize:
            raise FileError(raw, f"its size is not that of {shape} values of {stored_type.name}")
    layout = Layout(Grid(shape, x, z, unit_name(keys.get("unit", "mm"))), stored_type.name)
    yield StoredVolume(layout.with_notes(header, notes), raw_slices(raw, 0, shape, stored_type))
