"""Write a finished volume in another format, type or size. It holds a few slices at a time."""

from __future__ import annotations

import contextlib
import functools
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from ...base.arguments import Array
from ...base.limits import MEMORY_LIMIT, check_disk, check_memory
from ...base.notices import tell, warn
from ...files.atomic import writing
from ...files.destination import Destination, check_whole
from ...files.encoding import Encoder, Encoding
from ...files.outputs import with_linked_files
from ...files.records import CONVERSION, CT, companions, new_record
from ...files.units import MILLIMETRES, unit_name
from ...files.volume_formats.registry import check_volume_format, format_of, open_volume, write_volume
from ...files.volumes import Grid, Layout, StoredVolume, files_of, suffix_of
from ...scans.inference import as_range, chosen_slices
from ...scans.steps.resampling import binned
from ..methods.constraints import region_of
from ..settings import Conversion
from ..store.image import clipping_warnings, describe_image, storage_lines

_PIXEL_BYTES = 32  # For each pixel of a slice, while it is encoded.


def convert(path: Path, out: Path, options: Conversion, overwrite: bool) -> None:
    """Write the volume and its record."""
    check_whole(path)
    with open_volume(path) as volume:
        check_volume_format(out)
        inputs = with_linked_files([path, *files_of(path), *volume.data_files])
        destination = Destination(out, inputs, overwrite)
        plane, each = math.prod(volume.layout.grid.shape[-2:]), np.dtype(volume.layout.dtype).itemsize
        needed = _PIXEL_BYTES * plane + each * volume.held_voxels
        check_memory(needed, options.memory_limit or MEMORY_LIMIT, f"{path}: converting it")
        made_from = _record_of(path, volume.layout)
        if suffix_of(path) in (".npy", ".png") and made_from is not None:
            volume = volume._replace(layout=_as_recorded(volume.layout, made_from["image"]))
        volume = volume._replace(layout=_with_lengths(volume.layout, made_from, options))
        part = _Part(path, volume, options)
        check_volume_format(out, part.grid.depth)
        encoding = _encoding(out, volume.layout, options)
        size = np.dtype(encoding.dtype).itemsize * math.prod(part.grid.shape)
        check_disk(size, out.absolute().parent, f"{out}: writing it", "crop it, or raise --bin")
        with destination.claimed():
            destination.check()
            encoder = Encoder(volume.layout._replace(grid=part.grid), part.read, encoding, out)
            contents: dict[str, Any] = {
                "image": describe_image(out, encoder),
                "warnings": [],
                "source": str(path.absolute()),
                "options": options.stated(),
                "made_from": made_from,
            }
            record = new_record(CONVERSION, contents)
            origin = made_from and (made_from["format"], made_from["version"])
            if format_of(out).is_in_millimetres and origin == (CT, 1):
                record["warnings"] = [
                    f"{path} is from release 0.2 or before, which did not undo the makers' flips, "
                    f"so it may be "
                    "the object's mirror image; reconstruct the scan again to be sure"
                ]
            if volume.lacks_spacing and volume.layout.grid.depth > 1 and options.slice_spacing is None:
                grid = volume.layout.grid
                record["warnings"].append(
                    f"{path} states no distance between its slices, so that was taken as "
                    f"{grid.slice_spacing:g} {grid.unit}; give --slice-spacing"
                )
            with writing(out):
                layout = encoder.layout._replace(record=json.dumps(record))
                write_volume(destination.drafts / out.name, layout, encoder.slices())
            image = record["image"] = describe_image(out, encoder)
            messages = record["warnings"] = [*record["warnings"], *clipping_warnings(encoder)]
            paths = destination.publish(destination.drafted(), record)[1]
    for message in messages:
        warn(message, stacklevel=2)
    shape = " x ".join(map(str, part.grid.shape))
    voxel = " x ".join(f"{size:.5g}" for size in part.grid.voxel_size)
    for line in storage_lines(out, image):
        tell(line)
    tell(f"wrote {out} ({shape} voxels of {voxel} {part.grid.unit}) and {paths.record.name}")


def _record_of(path: Path, layout: Layout) -> dict[str, Any] | None:
    """Return the volume's record: that inside it, or else that beside it."""
    with contextlib.suppress(ValueError):
        record = json.loads(layout.record) if layout.record else companions(path).contents
        if (
            record is not None
            and "unit" in record["image"]
            and math.prod(record["image"]["shape"]) == math.prod(layout.grid.shape)
        ):
            return record
    return None


def _as_recorded(layout: Layout, image: dict[str, Any]) -> Layout:
    """Return the layout of a format that holds only numbers, with all else from the record beside it."""
    sizes = [image["pixel_size"]] * 3 + image.get("voxel_size", [])
    grid = Grid.of(layout.grid.shape, sizes[-3:], image["unit"], image.get("origin", layout.grid.origin))
    if image.get("dtype") == layout.dtype:
        layout = layout._replace(scale=image["scale"], offset=image["offset"])
    return layout._replace(grid=grid)


def _with_lengths(layout: Layout, record: dict[str, Any] | None, options: Conversion) -> Layout:
    """Return the layout with the lengths that are given, and with the quantity that its record names."""
    grid = layout.grid
    if record is not None:
        layout = layout._replace(quantity=record["image"].get("quantity"))
        grid = grid._replace(unit=record["image"]["unit"]) if grid.unit == "pixel" else grid
    unit = unit_name(options.unit or grid.unit)
    factor = MILLIMETRES[grid.unit] / MILLIMETRES[unit] if {unit, grid.unit} <= MILLIMETRES.keys() else 1.0
    if options.pixel_size is not None:
        factor = options.pixel_size / grid.pixel_size
    spacing = options.slice_spacing or grid.slice_spacing * factor
    z, y, x = grid.origin
    origin = z * spacing / grid.slice_spacing, y * factor, x * factor
    return layout._replace(
        grid=Grid(grid.shape, grid.pixel_size * factor, spacing, unit, origin, grid.aspect)
    )


def _encoding(out: Path, source: Layout, options: Conversion) -> Encoding:
    """Integers keep their type and their steps if the format allows, so that nothing is rounded twice."""
    dtype, window, water = options.dtype, options.window, options.water
    if dtype is None and water is None and source.dtype in format_of(out).dtypes:
        dtype = source.dtype
    encoding = Encoding.for_output(out, dtype, window, water)
    if window is not None or water is not None or "float" in encoding.dtype or "int" not in source.dtype:
        return encoding
    old, new = np.iinfo(source.dtype), np.iinfo(encoding.dtype)
    if new.bits < old.bits:
        return encoding
    ends = old.min, old.min + new.max - new.min
    low, high = sorted(end * source.scale + source.offset for end in ends)
    return encoding._replace(window=(low, high))


class _Part:
    """The chosen slices, rows and columns of a volume, binned along all three."""

    def __init__(self, path: Path, volume: StoredVolume, options: Conversion) -> None:
        whole = volume.layout.grid
        chosen = chosen_slices(path, options.slices, whole.depth)
        self._volume = volume
        self._slices = as_range(chosen)
        self._rows, self._columns = region_of(options.roi, whole.shape[-2:])
        self._factor = factor = options.binning or 1
        if factor > min(len(self._rows), len(self._columns)):
            raise ValueError(
                f"--bin is {factor}, but the slices are {len(self._rows)} x {len(self._columns)}"
            )
        self._joined = min(factor, len(self._slices))
        shape: tuple[int, ...] = len(self._rows) // factor, len(self._columns) // factor
        if isinstance(chosen, range):
            shape = len(self._slices) // self._joined, *shape
        spacing = whole.slice_spacing * self._slices.step
        # A joined voxel's centre lies in the middle of those that it joins.
        z, y, x = whole.origin
        origin = (
            z + whole.slice_spacing * self._slices.start + spacing * (self._joined - 1) / 2,
            y + whole.spacings[1] * (self._rows.start + (factor - 1) / 2),
            x + whole.pixel_size * (self._columns.start + (factor - 1) / 2),
        )
        self.grid = Grid(
            shape, whole.pixel_size * factor, spacing * self._joined, whole.unit, origin, whole.aspect
        )

    def read(self, level: int) -> Array:
        crop = tuple(slice(part.start, part.stop) for part in (self._rows, self._columns))
        levels = self._slices[level * self._joined :][: self._joined]
        mean = functools.reduce(np.add, (self._volume.values(one)[crop] for one in levels)) / self._joined
        return binned(binned(mean, self._factor, 0), self._factor, 1)
