"""TIFF as ImageJ writes it, OME-TIFF, and a TIFF file for each slice."""

from __future__ import annotations

import contextlib
import json
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from ...operators.primitives import Array
from ..errors import FileError, reading
from ..tiff import whole_tiff
from ..units import MILLIMETRES, OME_UNITS, unit_name
from ..volumes import (
    FORMAT,
    RECORD_KEY,
    Grid,
    Layout,
    StoredVolume,
    bare_layout,
    files_of,
    is_ome,
    numbered,
    raw_slices,
)

_LARGEST_CLASSIC_TIFF = 2**32 - 2**26
#: Beyond 4 GB, no tag of ImageJ's form can point past the values. So the record gets these letters before
#: them.
_ROOM_FOR_RECORD = 2**22


def _is_big(layout: Layout) -> bool:
    return layout.stored_type.itemsize * math.prod(layout.grid.shape) > _LARGEST_CLASSIC_TIFF


def _ome_metadata(layout: Layout) -> dict[str, Any]:
    grid = layout.grid
    record = {} if layout.record is None else {RECORD_KEY: layout.record}
    metadata: dict[str, Any] = {"axes": grid.axes, "Description": json.dumps(layout.notes() | record)}
    for axis, size in zip(grid.axes, grid.voxel_size, strict=True):
        metadata[f"PhysicalSize{axis}"] = size
        metadata[f"PhysicalSize{axis}Unit"] = OME_UNITS.get(grid.unit, ("pixel",))[0]
    return metadata


def _imagej_metadata(layout: Layout) -> dict[str, Any]:
    grid = layout.grid
    # ImageJ's header is ASCII, and reads other letters from escapes.
    unit = "".join(
        letter if " " <= letter <= "~" and letter != "=" else f"\\u{ord(letter):04X}" for letter in grid.unit
    )
    metadata = layout.notes() | {"unit": unit, "axes": grid.axes}
    if len(grid.shape) == 3:
        metadata["spacing"] = grid.slice_spacing
    if layout.dtype.startswith("uint"):  # ImageJ then shows c0 + c1 * (stored number).
        metadata |= {"cf": 0, "c0": layout.offset, "c1": layout.scale, "vunit": "value"}
    return metadata | {"Info": " " * (_ROOM_FOR_RECORD if _is_big(layout) else 1)}


def create_tiff(path: Path, layout: Layout) -> int:
    """Write OME-TIFF, or else as ImageJ does: beyond 4 GB, with one header for all planes."""
    grid, as_ome = layout.grid, is_ome(path)
    # ITK and 3D Slicer read a size only in centimetres. ImageJ takes the same tag to be in its own unit.
    in_centimetres = grid.unit == "cm" or (as_ome and grid.unit in MILLIMETRES)
    pixel_size = grid.pixel_size * (MILLIMETRES[grid.unit] / 10 if in_centimetres else 1)
    place = tifffile.imwrite(
        path,
        returnoffset=True,
        byteorder="<",
        shape=grid.shape,
        dtype=layout.dtype,
        bigtiff=_is_big(layout) and as_ome,
        truncate=_is_big(layout) and not as_ome,
        imagej=not as_ome,
        ome=as_ome,
        photometric="minisblack",
        resolution=(1 / pixel_size,) * 2,
        resolutionunit="CENTIMETER" if in_centimetres else "NONE",
        metadata=_ome_metadata(layout._replace(record=None)) if as_ome else _imagej_metadata(layout),
    )
    assert place is not None
    return place[0]


def complete_tiff(path: Path, layout: Layout) -> None:
    """Put the record into OME's description, or where ImageJ's "Show Info" finds it."""
    if layout.record is None:
        return
    with tifffile.TiffFile(path, mode="r+") as tiff:
        tags = tiff.pages.first.tags
        if is_ome(path):
            shape = layout.grid.shape
            xml = tifffile.OmeXml()
            xml.addimage(
                layout.dtype,
                shape,
                (layout.grid.depth, 1, 1, shape[-2], shape[-1], 1),
                **_ome_metadata(layout),
            )
            tags["ImageDescription"].overwrite(xml.tostring(declaration=True).encode())
        elif not _is_big(layout) or len(layout.record) <= _ROOM_FOR_RECORD:
            for code, _, _, value, _ in tifffile.imagej_metadata_tag({"Info": layout.record}, "<"):
                tags[code].overwrite(
                    value if tags[code].name == "IJMetadata" else np.frombuffer(value, "<u4")
                )


def write_numbered_tiffs(path: Path, layout: Layout, slices: Iterable[Array]) -> None:
    """Count the slices from 0. The first file has the record."""
    one = layout._replace(grid=layout.grid._replace(shape=layout.grid.shape[-2:]))
    for number, image in enumerate(slices):
        file = numbered(path, number)
        start = create_tiff(file, one)
        with open(file, "rb+") as opened:
            opened.seek(start)
            opened.write(image.data)
        if number == 0:
            complete_tiff(file, one)


def _layout_of(path: Path, tiff: tifffile.TiffFile) -> Layout:
    series = tiff.series[0]
    if "S" in series.axes:
        raise FileError(path, "it has colours, but a volume has one value for each voxel")
    layout = bare_layout(series.shape, series.dtype)
    if tiff.ome_metadata:
        root = ElementTree.fromstring(tiff.ome_metadata)
        sizes = root.findall(".//{*}Pixels")[0].attrib
        if "PhysicalSizeX" in sizes:
            pixel_size = float(sizes["PhysicalSizeX"])
            spacing = float(sizes.get("PhysicalSizeZ", pixel_size))
            grid = Grid(series.shape, pixel_size, spacing, unit_name(sizes.get("PhysicalSizeXUnit", "um")))
            layout = layout._replace(grid=grid)
        text = root.findtext(".//{*}Description") or ""
        notes = json.loads(text) if FORMAT in text else {}
        return layout._replace(record=notes.get(RECORD_KEY)).with_notes(path, notes)
    notes = dict(tiff.imagej_metadata or {})
    if "unit" in notes:
        notes["unit"] = unit_name(str(notes["unit"]).encode().decode("raw_unicode_escape"))
        pixel_size = 1 / tiff.pages.first.resolution[0]
        layout = layout._replace(grid=Grid(series.shape, pixel_size, notes.get("spacing", 1), notes["unit"]))
    record = notes.get("Info", "").strip() if notes.get("format") == FORMAT else ""
    return layout._replace(record=record or None).with_notes(path, notes)


@contextlib.contextmanager
def open_tiff(path: Path) -> Iterator[StoredVolume]:
    with whole_tiff(path) as tiff:
        layout, series = _layout_of(path, tiff), tiff.series[0]
        if series.dataoffset is None:  # It is compressed, or its slices lie apart.
            yield StoredVolume(layout, lambda level: series.asarray(key=level))
        else:
            stored_type = series.dtype.newbyteorder(tiff.byteorder)
            yield StoredVolume(layout, raw_slices(path, series.dataoffset, series.shape, stored_type))


@contextlib.contextmanager
def open_numbered_tiffs(path: Path) -> Iterator[StoredVolume]:
    files = files_of(path)
    with whole_tiff(files[0]) as tiff:
        layout = _layout_of(files[0], tiff)

    def read(level: int) -> Array:
        with reading(files[level], "a slice") as file, whole_tiff(file) as tiff:
            if tiff.series[0].shape != layout.grid.shape:
                raise FileError(file, f"its shape is not that of {files[0].name}, {layout.grid.shape}")
            return tiff.asarray()

    yield StoredVolume(
        layout._replace(grid=layout.grid._replace(shape=(len(files), *layout.grid.shape))), read
    )
