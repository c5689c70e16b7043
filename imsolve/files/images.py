"""Read and write photographs, keeping their depth, colour, alpha and colour profile."""

from __future__ import annotations

import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import imagecodecs
import numpy as np
import PIL.Image
import tifffile

from .atomic import replacing
from .errors import FileError, reading
from .matrices import load_numpy

WRITABLE = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".npy", ".h5")
_ORIENTATION_TAG, _PROFILE_TAG = 274, 34675
_FLOAT = np.dtype(np.float32)


@dataclass(frozen=True)
class Photograph:
    """`pixels` is (channels, rows, columns), upright. Integers are scaled so that white is one."""

    pixels: Any
    alpha: Any = None  # (1, rows, columns), scaled in the same way.
    dtype: Any = _FLOAT  # Of the file.
    is_tiff: bool = False
    profile: bytes | None = None


def decode(file: Path) -> tuple[Any, bytes | None]:
    """A picture's own numbers, upright and with channels last, and its colour profile."""
    if file.suffix.lower() == ".npy":
        array = load_numpy(file)
        return np.moveaxis(array, 0, 2) if array.ndim == 3 and array.shape[0] <= 4 < array.shape[
            2
        ] else array, None
    if file.suffix.lower() in (".tif", ".tiff"):
        with tifffile.TiffFile(file) as tiff:
            page, series = tiff.pages.first, tiff.series[0]
            array = series.asarray()
            if page.photometric == tifffile.PHOTOMETRIC.PALETTE and page.colormap is not None:
                array = page.colormap.T[array]
            elif page.photometric == tifffile.PHOTOMETRIC.MINISWHITE and array.dtype.kind in "ub":
                array = ~array
            elif array.ndim == 3 and not series.axes.endswith("S"):
                array = np.moveaxis(array, 0, 2)
            return _upright(array, page.tags.valueof(_ORIENTATION_TAG, 1)), page.tags.valueof(_PROFILE_TAG)
    with PIL.Image.open(file) as picture:
        orientation, profile = picture.getexif().get(_ORIENTATION_TAG, 1), picture.info.get("icc_profile")
        if picture.format == "PNG":  # Pillow would cut 16-bit colour to 8 bits.
            array = imagecodecs.png_decode(file.read_bytes())
        elif picture.mode in ("L", "LA", "RGB", "RGBA"):
            array = np.asarray(picture)
        else:
            array, profile = np.asarray(picture.convert("RGB")), None
    return _upright(array, orientation), profile


def _upright(array: Any, orientation: int) -> Any:
    array = array.swapaxes(0, 1) if orientation >= 5 else array
    return array[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def read_photograph(path: str | os.PathLike[str]) -> Photograph:
    with reading(path, "an image") as file:
        array, profile = decode(file)
        array = array[..., None] if array.ndim == 2 else array
        if array.ndim != 3 or array.shape[2] > 4 or array.dtype.kind not in "biuf":
            raise FileError(
                file,
                f"it holds {array.dtype} of shape {array.shape}; "
                "one image with up to four channels is needed",
            )
        planes = np.ascontiguousarray(np.moveaxis(array, 2, 0), np.float32)
        if not np.isfinite(planes).all():
            raise FileError(file, f"{np.sum(~np.isfinite(planes))} of its values are NaN or infinite")
        dtype = (
            array.dtype.newbyteorder("=")
            if array.dtype.kind == "u" and array.itemsize <= 2
            else np.dtype(np.float32)
        )
        planes /= _white(dtype)
        colours = 1 if len(planes) < 3 else 3
        alpha = planes[colours:] if len(planes) > colours else None
        return Photograph(planes[:colours], alpha, dtype, file.suffix.lower() in (".tif", ".tiff"), profile)


def _white(dtype: Any) -> int:
    return np.iinfo(dtype).max if dtype.kind == "u" else 1


def check_format(path: Path, photograph: Photograph) -> None:
    if path.suffix.lower() not in WRITABLE:
        raise ValueError(f"cannot write {path}: its extension must be one of {', '.join(WRITABLE)}")
    if path.suffix.lower() in (".jpg", ".jpeg") and photograph.alpha is not None:
        raise ValueError(f"cannot write {path}: JPEG would lose the alpha channel; use .png or .tif")


def write_photograph(path: Path, photograph: Photograph) -> None:
    """PNG, and TIFF from TIFF, have the input's depth; `.npy`, `.h5` and other TIFF hold floats."""
    check_format(path, photograph)
    planes = (
        photograph.pixels
        if photograph.alpha is None
        else np.concatenate([photograph.pixels, photograph.alpha])
    )
    array = np.moveaxis(planes, 0, 2) if len(planes) > 1 else planes[0]
    suffix, dtype = path.suffix.lower(), photograph.dtype
    if suffix == ".png" and dtype.kind == "f":  # Floats have no white of their own.
        array, dtype = array / (array.max() if array.max() > 2 else 1), np.dtype(np.uint16)
    elif suffix in (".jpg", ".jpeg"):
        dtype = np.dtype(np.uint8)
    elif suffix != ".png" and not (photograph.is_tiff and suffix.startswith(".tif")):
        dtype = np.dtype(np.float32)
    array = np.ascontiguousarray(
        np.rint(np.clip(array, 0, 1) * _white(dtype)) if dtype.kind == "u" else array, dtype
    )
    with replacing(path) as draft:
        if suffix == ".npy":
            with open(draft, "wb") as opened:
                np.save(opened, array)
        elif suffix == ".h5":
            with h5py.File(draft, "w") as container:
                container["image"] = array
        elif suffix.startswith(".tif"):
            tifffile.imwrite(
                draft,
                array,
                photometric="rgb" if len(planes) > 2 else "minisblack",
                planarconfig="contig" if len(planes) > 1 else None,
                extrasamples=None if photograph.alpha is None else ["unassalpha"],
                iccprofile=photograph.profile,
            )
        elif dtype == np.uint8:
            PIL.Image.fromarray(array).save(draft, quality=95, icc_profile=photograph.profile)
        else:
            draft.write_bytes(imagecodecs.png_encode(array))
