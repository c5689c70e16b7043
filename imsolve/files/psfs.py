"""Measured point spread functions, which come in a camera's counts and on top of its offset."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage

from .errors import FileError, reading
from .images import decode
from .limits import check_memory
from .matrices import read_matrix
from .tiff import whole_tiff

_VALUE_BYTES = 60
_LEAST_SHARE = 0.01  # Of the light: a lower floor does no harm.


def read_psfs(path: Path, memory_limit: float, axes: int = 2) -> tuple[Any, float]:
    """Each over its last `axes` with no floor, and scaled to pass all the light; and the highest floor."""
    with reading(path, "PSFs") as file:
        suffix = file.suffix.lower()
        if suffix.startswith(".tif"):
            with whole_tiff(file) as tiff:
                check_memory(_VALUE_BYTES * tiff.series[0].size, memory_limit, f"{file}: reading it")
                stored = tiff.asarray()
        else:
            stored = (
                decode(file, memory_limit)[0]
                if suffix in (".png", ".fits", ".fit")
                else read_matrix(file, memory_limit)
            )
        psfs, floors = np.array(stored, np.float64), [0.0]
        if psfs.ndim < axes:
            raise FileError(file, f"it has the shape {psfs.shape}, but a PSF needs {axes} axes")
        if unknown := np.sum(~np.isfinite(psfs)):
            raise FileError(file, f"psfs has {unknown} NaN or infinite values")
        for index in np.ndindex(psfs.shape[:-axes]):
            floors.append(_remove_floor(psfs[index]))
        sums = psfs.sum(axis=tuple(range(-axes, 0)), keepdims=True)
        return psfs / np.where(sums > 0, sums, 1), max(floors)


def _remove_floor(psf: Any) -> float:
    """In place. A floor is level, where the tail of a wide PSF still falls towards the corners."""
    if min(psf.shape) < 5:
        return 0.0
    distance = np.sqrt(
        sum(np.square(axis) for axis in np.ix_(*(np.linspace(-1, 1, side) for side in psf.shape)))
    )
    corners, rim = psf[distance > 1.1], psf[(distance > 0.8) & (distance <= 1.0)]
    floor = float(np.median(corners))
    noise = 1.4826 * float(np.median(np.abs(corners - floor)))
    is_level = abs(np.median(rim) - floor) <= noise + 0.1 * floor
    if not (is_level and floor < 0.9 * psf.max() - 5 * noise and floor * psf.size > _LEAST_SHARE * psf.sum()):
        return 0.0
    psf -= floor
    # Far from the spot, what is left is noise.
    is_spot = scipy.ndimage.binary_dilation(scipy.ndimage.uniform_filter(psf, 3) > 2 * noise)
    np.maximum(psf * is_spot, 0, out=psf)
    return floor
