"""Pictures that are no photographs: a microscope's 3D stack, and FITS."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import tifffile

from ..base.limits import check_memory
from ..base.optional import require
from ..files.atomic import replacing
from ..files.errors import FileError, reading
from ..files.matrices import load_numpy, numpy_header
from ..files.tiff import whole_tiff

FITS = (".fits", ".fit", ".fts")
_WRITABLE = (".npy", ".tif", ".tiff", ".h5", *FITS)
_MOST_COLOURS = 4


class Frames(NamedTuple):
    """`values` are float32, in the file's own unit and order,
    with the channels first if it `has_channels`.
    """

    values: Any
    has_channels: bool = False
    header: Any = None  # FITS's.
    #: ImageJ's voxel size, as arguments of tifffile.
    calibration: dict[str, Any] | None = None
    #: Whether the frames follow each other in time, and not in depth.
    is_series: bool = False


def _fits() -> Any:
    return require("astropy.io.fits", "FITS", "install imsolve's extra [fits]")


def read_frames(path: Path, memory_limit: float, value_bytes: int) -> Frames | None:
    """Return a file's stack or FITS image, or None if it holds a photograph."""
    suffix = path.suffix.lower()

    def check(shape: tuple[int, ...]) -> None:
        check_memory(
            value_bytes * math.prod(shape),
            memory_limit,
            f"{path}: a picture of {' x '.join(map(str, shape))}",
        )
        if not 2 <= sum(side > 1 for side in shape) <= 4:
            raise FileError(
                path, f"it has the shape {shape}; a stack is (slices, rows, columns), with any channels"
            )

    with reading(path, "an image") as file:
        if suffix in FITS:
            with _fits().open(file) as units:
                unit = next((unit for unit in units if unit.is_image and len(unit.shape) >= 2), None)
                if unit is None:
                    raise FileError(file, "it holds no image")
                check(unit.shape)
                values = np.squeeze(np.array(unit.data, np.float32))
                return Frames(values, values.ndim == 4, unit.header.copy())
        if suffix == ".npy":
            with open(file, "rb") as opened:
                if opened.read(6) != b"\x93NUMPY" or opened.seek(0) or len(numpy_header(opened)[0]) < 3:
                    return None
            stored = load_numpy(file, math.inf, mmap_mode="r")
            if (
                stored.ndim not in (3, 4)
                or min(stored.shape[-3], stored.shape[-1]) <= _MOST_COLOURS
                or stored.dtype.kind not in "iuf"
            ):
                return None
            check(stored.shape)
            return Frames(np.array(stored, np.float32), stored.ndim == 4)
        if suffix not in (".tif", ".tiff"):
            return None
        with whole_tiff(file) as tiff:
            series = tiff.series[0]
            if "S" in series.axes or series.ndim < 3:
                return None
            check(series.shape)
            if series.ndim == 4 and "C" not in series.axes:
                raise FileError(
                    file, f"its axes are {series.axes}; a stack may have channels, but no further axis"
                )
            values = series.asarray().astype(np.float32)
            described = {
                key: value
                for key, value in (tiff.imagej_metadata or {}).items()
                if key in ("spacing", "unit", "finterval", "tunit")
            }
            calibration = {"resolution": tiff.pages.first.resolution, "metadata": described}
            return Frames(
                np.moveaxis(values, max(series.axes.find("C"), 0), 0),
                "C" in series.axes,
                None,
                calibration,
                "T" in series.axes,
            )


def check_frames_format(path: Path) -> None:
    if path.suffix.lower() not in _WRITABLE:
        raise ValueError(
            f"cannot write {path}: for a stack or FITS, its extension must be one of {', '.join(_WRITABLE)}"
        )
    if path.suffix.lower() in FITS:
        _fits()


def write_frames(path: Path, frames: Frames) -> None:
    suffix, values = path.suffix.lower(), np.asarray(frames.values, np.float32)
    with replacing(path) as draft, open(draft, "w+b") as handle:
        if suffix in FITS:
            header = _fits().Header() if frames.header is None else frames.header.copy(strip=True)
            for stale in ("BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX"):
                header.remove(stale, ignore_missing=True)
            _fits().PrimaryHDU(values, header).writeto(str(draft), overwrite=True, output_verify="silentfix")
        elif suffix == ".npy":
            np.save(handle, values)
        elif suffix == ".h5":
            with h5py.File(handle, "w") as container:
                container["image"] = values
        else:
            axes = (
                "ZCYX"
                if values.ndim == 4
                else ("C" if frames.has_channels else "Z") * (values.ndim == 3) + "YX"
            )
            axes = axes.replace("Z", "T") if frames.is_series else axes
            options = frames.calibration or {"metadata": {}}
            metadata = options["metadata"] | {"axes": axes, "format": "imsolve-volume", "version": 1}
            tifffile.imwrite(
                handle,
                values.swapaxes(0, 1) if values.ndim == 4 else values,
                imagej=True,
                **options | {"metadata": metadata},
            )
