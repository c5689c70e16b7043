"""Zeiss Xradia's `.txrm`: streams in an OLE container. They mean what they do in CIL and DXchange."""

from __future__ import annotations

import functools
import itertools
import math
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage

from ...base.limits import LISTED_NUMBER_BYTES, check_memory
from ...files.errors import FileError
from ..metadata import ScanMetadata
from .laboratory import unsupported
from .raw_scan import Frames, RawScan, stacked

_TYPES = {3: "u1", 5: "<u2", 10: "<f4"}
_CONE = 1  # Of XrayGeometry. Microscopes with a zone plate have other values, and no true distances.
_PICTURES_IN_A_FOLDER = 100


class _Streams:
    def __init__(self, file: Path, container: Any) -> None:
        self._file, self._container = file, container

    def has(self, name: str) -> bool:
        return bool(self._container.exists(name))

    def values(self, name: str, dtype: str, count: int, default: float | None = None) -> Any:
        if not self.has(name):
            if default is None:
                raise FileError(self._file, f"it lacks the stream {name}")
            return np.full(count, default)
        with self._container.openstream(name) as stream:
            stored = stream.read(count * np.dtype(dtype).itemsize)
        if len(stored) < count * np.dtype(dtype).itemsize:
            raise FileError(self._file, f"its stream {name} is cut short of {count} values")
        return np.frombuffer(stored, dtype)

    def whole(self, name: str, default: int | None = None) -> int:
        return int(self.values(name, "<i4", 1, default)[0])

    def number_type(self, folder: str) -> str:
        if (code := self.whole(f"{folder}/DataType")) not in _TYPES:
            raise FileError(self._file, f"{folder}/DataType is {code}, which is no known type of number")
        return _TYPES[code]


def _references(streams: _Streams, picture: list[int], exposure: float) -> Frames | None:
    """Return the flats, each as it would read in this `exposure`."""
    if streams.has("MultiReferenceData/Image1"):
        folder = "MultiReferenceData"
        names = list(itertools.takewhile(streams.has, (f"{folder}/Image{n}" for n in itertools.count(1))))
    elif streams.has("ReferenceData/Image"):
        folder, names = "ReferenceData", ["ReferenceData/Image"]
    else:
        return None
    own = streams.values(f"{folder}/ExpTime", "<f4", 1, 0)[0]
    owns = streams.values(f"{folder}/ImageInfo/ExpTimes", "<f4", len(names), own)
    dtype = streams.number_type(folder if streams.has(f"{folder}/DataType") else f"{folder}/ImageInfo")

    def read_one(number: int) -> Any:
        counts = streams.values(names[number], dtype, math.prod(picture)).reshape(picture)
        return counts * np.float32(exposure / owns[number] if exposure > 0 and owns[number] > 0 else 1)

    def read(numbers: range, rows: slice) -> Any:
        return stacked(lambda number: read_one(number)[rows], numbers)

    return Frames((len(names), *picture), np.float32, read, picture[0])


def open_txrm(file: Path, container: Any, given: ScanMetadata, memory_limit: float) -> RawScan:
    streams = _Streams(file, container)
    views, *picture = (
        streams.whole(f"ImageInfo/{name}") for name in ("NoOfImages", "ImageHeight", "ImageWidth")
    )
    if min(views, *picture) < 1:
        raise FileError(file, f"it declares {views} pictures of {tuple(picture)}")
    check_memory(
        LISTED_NUMBER_BYTES * views + 32 * math.prod(picture),
        memory_limit,
        f"{file}: its {views} pictures of {tuple(picture)}",
    )
    if mode := streams.whole("ImageInfo/AcquisitionMode", 0):
        raise FileError(
            file, f"it holds no tomography, but a volume, a mosaic or a series (AcquisitionMode={mode})"
        )
    if (tiles := math.prod(streams.whole(f"ImageInfo/Mosiac{axis}", 1) for axis in ("Rows", "Columns"))) > 1:
        raise unsupported(file, "tiled scan", f"a mosaic of {tiles} pictures")
    pixel = float(streams.values("ImageInfo/PixelSize", "<f4", 1)[0])  # In µm, at the sample.
    travel = np.ptp(streams.values("ImageInfo/YPosition", "<f4", views, 0))
    is_helix = travel > pixel * max(picture[0] / 4, 32)
    other_path = f"helical scan (the sample rises by {travel:.4g} µm)" if is_helix else None
    keys: dict[str, Any] = {
        "beam": "parallel",
        "unit": "mm",
        "detector_spacing": pixel / 1000,
        # Zeiss stores the bottom row first, and counts the turn against our sense. Without the flip, the
        # file is read as earlier releases read it.
        "flip": "rows",
        "angles": streams.values("ImageInfo/Angles", "<f4", views).astype(float)
        * (1 if given.flip == "none" else -1),
        "angle_unit": "degrees",
        "view_axis": 0,
        "values": "counts",
    }
    notes = ["its XrayGeometry is no cone, so the beam was taken as parallel, and its distances were ignored"]
    if streams.whole("ImageInfo/XrayGeometry", _CONE) == _CONE:
        source, detector = (
            np.abs(streams.values(f"ImageInfo/{end}toRADistance", "<f4", views)).astype(float) for end in "SD"
        )
        if max(np.ptp(source), np.ptp(detector)) > 1e-3 * source.max():
            raise unsupported(file, "scan whose distances vary", "StoRADistance and DtoRADistance")
        notes, reach = [], source[0] + detector[0]
        keys |= {"beam": "cone", "source_origin": source[0], "source_detector": reach}
        keys["detector_spacing"] *= reach / (source[0] or 1)

    def stored(name: str, dtype: str) -> Any:
        return streams.values(name, dtype, math.prod(picture)).reshape(picture)

    dtype = streams.number_type("ImageInfo")
    exposures = streams.values("ImageInfo/ExpTimes", "<f4", views, 0).astype(float)
    exposure = float(np.median(exposures)) if exposures.min() > 0 else 0.0
    flats: Any = _references(streams, picture, exposure)
    if exposure and np.ptp(exposures) > 1e-3 * exposure:
        keys["drift"] = exposures / exposure
        notes.append("the views' exposures differ, so each was divided by its own")
    # The instrument takes a reference before the first view, after the last, and evenly between them.
    count = 0 if flats is None else flats.shape[0]
    times = np.linspace(0, views - 1, count)
    shifts = np.column_stack([streams.values(f"Alignment/{axis}-Shifts", "<f4", views, 0) for axis in "YX"])
    is_shifted = bool(shifts.any())
    if is_shifted:
        notes.append(
            f"the views were aligned by the file's shifts, of up to {np.abs(shifts).max():.3g} pixels"
        )
    # A flat belongs to the detector, so it is divided out before a picture is moved.
    level = float(np.mean(flats[:1,])) if count and is_shifted else 1.0

    @functools.lru_cache(maxsize=2)
    def reference(number: int) -> Any:
        return flats[number : number + 1,][0]

    def gain(view: int) -> Any:
        if not count:
            return 1
        earlier, share = divmod(float(np.interp(view, times, np.arange(count))), 1)
        flat = (1 - share) * reference(int(earlier)) + share * reference(math.ceil(earlier + share))
        with np.errstate(all="ignore"):
            return np.where(flat > 0, level / flat, 0).astype(np.float32)

    def read_one(number: int) -> Any:
        counts = stored(f"ImageData{number // _PICTURES_IN_A_FOLDER + 1}/Image{number + 1}", dtype)
        if not is_shifted:
            return counts
        return scipy.ndimage.shift(
            counts.astype(np.float32) * gain(number), shifts[number], order=1, mode="nearest"
        )

    def read(numbers: range, rows: slice) -> Any:
        return stacked(lambda number: read_one(number)[rows], numbers)

    data = Frames((views, *picture), np.float32 if is_shifted else dtype, read, picture[0])
    return RawScan(
        data,
        ScanMetadata.of(keys),
        np.full((1, *picture), level) if count and is_shifted else flats,
        notes=tuple(notes),
        other_path=other_path,
        flat_views=tuple(times.tolist()) if count > 1 and not is_shifted else None,
    )
