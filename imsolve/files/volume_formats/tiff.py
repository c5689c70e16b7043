"""TIFF as ImageJ writes it, OME-TIFF, and a TIFF file for each slice."""

from __future__ import annotations

import contextlib
import functools
import json
import math
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from ...base.arguments import Array
from ..errors import FileError, reading
from ..tiff import whole_tiff
from ..units import MILLIMETRES, OME_UNITS
from ..volumes import (
    FORMAT,
    HOUNSFIELD,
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
#: A resolution's unit in millimetres, by its code.
_RESOLUTION_UNITS = {2: 25.4, 3: 10.0, 4: 1.0, 5: 1e-3}
_PRINTERS_DPI = (1, 72, 96, 150, 300, 600)  # Programs write these where they know no size.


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
        resolution=(1 / pixel_size, 1 / (pixel_size * grid.aspect)),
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


def _volume_of(path: Path, tiff: tifffile.TiffFile) -> StoredVolume:
    series = tiff.series[0]
    if "S" in series.axes:
        raise FileError(path, "it has colours, but a volume has one value for each voxel")
    images = [one for one in tiff.series if not one.keyframe.is_reduced]
    if len(images) > 1:  # Slices that were appended one by one are a series each.
        if tiff.is_ome or {(one.shape, one.dtype) for one in images} != {(series.shape[-2:], series.dtype)}:
            raise FileError(path, f"it holds {len(images)} images, which are no slices of one volume")
        volume = StoredVolume(
            bare_layout((len(images), *series.shape), series.dtype), lambda at: images[at].asarray()
        )
    else:
        shape = (*(size for size in series.shape[:-3] if size > 1), *series.shape[-3:])
        layout = bare_layout(shape, series.dtype)
        if series.dataoffset is not None:
            stored_type = series.dtype.newbyteorder(tiff.byteorder)
            volume = StoredVolume(layout, raw_slices(path, series.dataoffset, shape, stored_type))
        elif len(series) == layout.grid.depth:  # It is compressed, or its slices lie apart.
            volume = StoredVolume(layout, lambda level: series.asarray(key=level).reshape(shape[-2:]))
        else:  # One page holds several slices.
            whole = functools.cache(lambda: series.asarray().reshape(-1, *shape[-2:]))
            volume = StoredVolume(layout, lambda level: whole()[level], held_voxels=series.size)
    if tiff.ome_metadata:
        return _with_ome(path, volume, tiff.ome_metadata)
    if "unit" in (tiff.imagej_metadata or {}) or "cf" in (tiff.imagej_metadata or {}):
        return _with_imagej(path, volume, dict(tiff.imagej_metadata or {}), tiff.pages.first.resolution)
    page = tiff.pages.first
    length = _RESOLUTION_UNITS.get(page.resolutionunit)
    if length is None or not all(page.resolution) or (length == 25.4 and page.resolution[0] in _PRINTERS_DPI):
        return volume
    x, y = (length / count for count in page.resolution)
    return _on_grid(volume, Grid.of(volume.layout.grid.shape, (x, y, x), "mm"), lacks_spacing=True)


def _on_grid(volume: StoredVolume, grid: Grid, lacks_spacing: bool) -> StoredVolume:
    return volume._replace(layout=volume.layout._replace(grid=grid), lacks_spacing=lacks_spacing)


def _with_ome(path: Path, volume: StoredVolume, xml: str) -> StoredVolume:
    root = ElementTree.fromstring(xml)
    fields = root.findall(".//{*}Pixels")[0].attrib
    text = root.findtext(".//{*}Description") or ""
    notes = json.loads(text) if FORMAT in text else {}
    if "PhysicalSizeX" in fields:
        keys = [
            key if key in fields else "PhysicalSizeX" for key in (f"PhysicalSize{axis}" for axis in "ZYX")
        ]
        sizes, units = [float(fields[key]) for key in keys], [fields.get(f"{key}Unit", "um") for key in keys]
        lacks_spacing = "PhysicalSizeZ" not in fields
        if lacks_spacing and "slice_spacing" in notes:  # It is one of our numbered slices.
            sizes[0], lacks_spacing = notes["slice_spacing"], False
        volume = _on_grid(volume, Grid.in_units(path, volume.layout.grid.shape, sizes, units), lacks_spacing)
    return volume._replace(
        layout=volume.layout._replace(record=notes.get(RECORD_KEY)).with_notes(path, notes)
    )


def _with_imagej(path: Path, volume: StoredVolume, fields: dict[str, Any], resolution: Any) -> StoredVolume:
    """ImageJ counts the origin in pixels, and shows the values c0 + c1 · (stored number)."""
    if "unit" in fields:
        spelled = (str(fields.get(key, fields["unit"])) for key in ("zunit", "yunit", "unit"))
        units = [unit.encode().decode("raw_unicode_escape") for unit in spelled]
        spacing = fields.get("spacing", fields.get("slice_spacing"))
        sizes = np.array([abs(spacing or 1), 1 / resolution[1], 1 / resolution[0]])
        origin = -sizes * [fields.get(f"{axis}origin", 0) for axis in "zyx"]
        grid = Grid.in_units(path, volume.layout.grid.shape, sizes, units, origin)
        volume, fields["unit"] = _on_grid(volume, grid, spacing is None), grid.unit
    layout = volume.layout
    if "c1" in fields or fields.get("cf", 0):
        if fields.get("cf", 0):
            raise FileError(path, "ImageJ's calibration of its values is no straight line; apply it there")
        quantity = HOUNSFIELD if str(fields.get("vunit")).upper() == "HU" else None
        layout = layout._replace(scale=float(fields["c1"]), offset=float(fields["c0"]), quantity=quantity)
    record = fields.get("Info", "").strip() if fields.get("format") == FORMAT else ""
    return volume._replace(layout=layout._replace(record=record or None).with_notes(path, fields))


@contextlib.contextmanager
def open_tiff(path: Path) -> Iterator[StoredVolume]:
    with whole_tiff(path) as tiff:
        yield _volume_of(path, tiff)


@contextlib.contextmanager
def open_numbered_tiffs(path: Path) -> Iterator[StoredVolume]:
    files = files_of(path)
    with whole_tiff(files[0]) as tiff:
        first = _volume_of(files[0], tiff)
    grid, dtype = first.layout.grid, first.layout.dtype

    def read(level: int) -> Array:
        with reading(files[level], "a slice") as file, whole_tiff(file) as tiff:
            values = tiff.asarray()
            if (values.shape, values.dtype.name) != (grid.shape, dtype):
                raise FileError(
                    file, f"its shape and type are not those of {files[0].name}, {grid.shape} of {dtype}"
                )
            return values

    yield first._replace(
        layout=first.layout._replace(grid=grid._replace(shape=(len(files), *grid.shape))), read=read
    )
