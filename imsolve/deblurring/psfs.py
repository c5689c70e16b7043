"""Measured point spread functions, which come in a camera's counts and on top of its offset."""

from __future__ import annotations

from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import scipy.ndimage

from ..base.limits import check_memory
from ..base.noise import noise_of
from ..files.errors import reading
from ..files.images import decode
from ..files.matrices import read_matrix
from ..files.tiff import whole_tiff
from ..files.units import millimetres
from .stacks import FITS, read_frames

_VALUE_BYTES = 60
_LEAST_SHARE = 0.01  # Of the light: a lower floor does no harm.


def read_psfs(path: Path, memory_limit: float) -> Any:
    with reading(path, "PSFs") as file:
        suffix = file.suffix.lower()
        if suffix in FITS or suffix.startswith(".tif"):
            frames = (
                read_frames(file, memory_limit, _VALUE_BYTES)
                if suffix in FITS or _has_channels(file)
                else None
            )
            if frames is not None:
                return frames.values
            with whole_tiff(file) as tiff:
                check_memory(_VALUE_BYTES * tiff.series[0].size, memory_limit, f"{file}: reading it")
                return (
                    np.moveaxis(tiff.asarray(), max(tiff.series[0].axes.find("S"), 0), 0)
                    if tiff.series[0].ndim == 3
                    else tiff.asarray()
                )
        if suffix == ".png":
            picture = decode(file, memory_limit)[0]
            return np.moveaxis(picture[..., :3], 2, 0) if picture.ndim == 3 else picture
        return read_matrix(file, memory_limit)


def voxel_size(path: Path) -> list[float | None]:
    """Return the (z, y, x) in millimetres that an ImageJ or OME TIFF states, with None for any that it does
    not.
    """
    if not path.suffix.lower().startswith(".tif"):
        return [None] * 3
    with reading(path, "a TIFF") as file, whole_tiff(file) as tiff:
        lengths: list[tuple[Any, str]]
        if tiff.ome_metadata:
            stated = ElementTree.fromstring(tiff.ome_metadata).findall(".//{*}Pixels")[0].attrib
            lengths = [
                (stated.get(f"PhysicalSize{axis}"), stated.get(f"PhysicalSize{axis}Unit", "um"))
                for axis in "ZYX"
            ]
        else:
            notes: Any = tiff.imagej_metadata or {}
            unit = str(notes.get("unit", "")).encode().decode("raw_unicode_escape")
            sizes = (
                notes.get("spacing"),
                *(count and 1 / count for count in tiff.pages.first.resolution[::-1]),
            )
            lengths = [(size, unit) for size in sizes]
        return [
            float(size) * factor if size and (factor := millimetres(unit)) else None for size, unit in lengths
        ]


def _has_channels(file: Path) -> bool:
    with whole_tiff(file) as tiff:
        return "C" in tiff.series[0].axes and "S" not in tiff.series[0].axes


def normalised(stored: Any, axes: int) -> tuple[Any, float]:
    """Each PSF over the last `axes` with no floor, and scaled to pass all the light;
    and the highest floor.
    """
    psfs = np.array(stored, np.float64)
    if psfs.ndim < axes:
        raise ValueError(f"it has the shape {psfs.shape}, but a PSF needs {axes} axes")
    if unknown := np.sum(~np.isfinite(psfs)):
        raise ValueError(f"psfs has {unknown} NaN or infinite values")
    floor = max(_remove_floor(psfs[index]) for index in np.ndindex(psfs.shape[:-axes]))
    sums = psfs.sum(axis=tuple(range(-axes, 0)), keepdims=True)
    return psfs / np.where(sums > 0, sums, 1), floor


def _remove_floor(psf: Any) -> float:
    """In place. A floor is level, where the tail of a wide PSF still falls towards the corners."""
    if min(psf.shape) < 5:
        return 0.0
    distance = np.sqrt(
        sum(np.square(axis) for axis in np.ix_(*(np.linspace(-1, 1, side) for side in psf.shape)))
    )
    corners, rim = psf[distance > 1.1], psf[(distance > 0.8) & (distance <= 1.0)]
    floor = float(np.median(corners))
    noise = float(noise_of(corners - floor))
    is_level = abs(np.median(rim) - floor) <= noise + 0.1 * floor
    if not (is_level and floor < 0.9 * psf.max() - 5 * noise and floor * psf.size > _LEAST_SHARE * psf.sum()):
        return 0.0
    psf -= floor
    # Far from the spot, what is left is noise.
    is_spot = scipy.ndimage.binary_dilation(scipy.ndimage.uniform_filter(psf, 3) > 2 * noise)
    np.maximum(psf * is_spot, 0, out=psf)
    return floor
