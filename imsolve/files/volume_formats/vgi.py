"""Raw values, with the VGI header by which VGStudio and scanners' software describe them."""

from __future__ import annotations

import contextlib
import json
import math
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np

from ...base.arguments import Array
from ..errors import FileError, reading
from ..text import read_text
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


def _sections(header: Path) -> dict[str, dict[str, str]]:
    """Return the keys of the first section of each name. Later ones describe other objects of a scene."""
    sections: dict[str, dict[str, str]] = {}
    keys: dict[str, str] = {}
    for line in map(str.strip, read_text(header).splitlines()):
        if line.startswith(("[", "{")):
            sections.setdefault(line[1:-1].strip().lower(), keys := {})
        elif "=" in line:
            key, _, value = line.partition("=")
            keys[key.strip().lower()] = value.strip()
    return sections


@contextlib.contextmanager
def open_vgi(path: Path) -> Iterator[StoredVolume]:
    with reading(raw_and_header(path)[1], "a VGI header") as header:
        sections = _sections(header)
        keys, geometry = sections.get("representation", {}) | sections["file1"], sections["geometry"]
        if "file2" in sections or keys.get("fileformat", "raw").lower() != "raw":
            raise FileError(header, "imsolve reads only a volume that lies in one raw file")
        shape = tuple(map(int, keys["size"].split()))[::-1]
        kind = {name: letter for letter, name in _KINDS.items()}[keys["datatype"].lower()]
        stored_type = np.dtype(f"<{kind}{int(keys['bitsperelement']) // 8}")
        grid = Grid.of(shape, geometry["resolution"].split()[::-1], unit_name(geometry.get("unit", "mm")))
        text = sections.get("description", {}).get("text", "")
        notes = json.loads(text) if FORMAT in text else {}
        named = header.with_name(re.split(r"[\\/]", keys["name"])[-1])
        start = int(keys.get("skipheader", 0))
        z, y, x = (-1 if int(flag) else 1 for flag in keys.get("mirror", "0 0 0").split()[2::-1])
    if path != header and named.exists() and not named.samefile(path):
        raise FileError(header, f"it describes {named.name}, not {path.name}")
    with reading(named if path == header else path, "a raw volume") as raw:
        if raw.stat().st_size != start + math.prod(shape) * stored_type.itemsize:
            raise FileError(raw, f"its size is not that of {shape} values of {stored_type.name}")
    if notes.get("unit", "mm") != "mm" and grid.unit == "mm":  # Our header says mm where no unit is known.
        grid = grid._replace(unit="pixel")
    read, levels = raw_slices(raw, start, shape, stored_type), range(grid.depth)[::z]
    layout = Layout(grid, stored_type.name).with_notes(header, notes)
    yield StoredVolume(layout, lambda level: read(levels[level])[::y, ::x], (raw,))
