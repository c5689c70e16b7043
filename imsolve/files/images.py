"""Read and write photographs, keeping their depth, colour, alpha and colour profile."""

from __future__ import annotations

import contextlib
import math
import os
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import PIL.Image
import tifffile

from ..base.limits import MEMORY_LIMIT, check_memory
from ..base.notices import ignoring
from .atomic import replacing
from .errors import FileError, reading
from .matrices import load_numpy, numpy_header
from .tiff import ORIENTATION_TAG, whole_tiff

WRITABLE = (".png", ".jpg", ".jpeg", ".tif", ".tiff", ".npy", ".h5")
_PILLOW_FORMATS = ("PNG", "JPEG", "MPO", "TIFF", "BMP", "GIF", "WEBP", "PPM", "JPEG2000", "AVIF", "TGA")
_PROFILE_TAG = 34675
_PIXEL_BYTES = 16
_FLOAT = np.dtype(np.float32)


@dataclass(frozen=True)
class Photograph:
    """`pixels` is (channels, rows, columns), upright. Integers are scaled so that white is one."""

    pixels: Any
    alpha: Any = None  # (1, rows, columns), scaled in the same way.
    dtype: Any = _FLOAT  # Of the file.
    is_tiff: bool = False
    profile: bytes | None = None


@contextlib.contextmanager
def opened_picture(file: Path, memory_limit: float) -> Iterator[PIL.Image.Image]:
    """A picture's header, from Pillow."""
    try:
        with ignoring(category=PIL.Image.DecompressionBombWarning):
            picture = PIL.Image.open(file)
    except PIL.Image.DecompressionBombError as error:
        check_memory(
            _PIXEL_BYTES * int(re.findall(r"\d+", str(error))[0]), memory_limit, f"{file}: its picture"
        )
        raise FileError(file, "it has more pixels than Pillow's limit; save it as TIFF") from error
    with picture:
        yield picture


def _check_size(file: Path, shape: tuple[int, ...], memory_limit: float, pixel_bytes: int) -> None:
    check_memory(
        pixel_bytes * math.prod(shape), memory_limit, f"{file}: a picture of {' x '.join(map(str, shape))}"
    )


def decode(
    file: Path, memory_limit: float = MEMORY_LIMIT, pixel_bytes: int = _PIXEL_BYTES
) -> tuple[Any, bytes | None]:
    """A picture's own numbers, upright and with channels last, and its colour profile.

    `pixel_bytes` is what the caller will need for each value, which must fit the limit.
    """
    if file.suffix.lower() == ".npy":
        with open(file, "rb") as opened:
            if opened.read(6) == b"\x93NUMPY" and not opened.seek(0):
                _check_size(file, numpy_header(opened)[0], memory_limit, pixel_bytes)
        array = load_numpy(file, memory_limit)
        has_channels_first = array.ndim == 3 and array.shape[0] <= 4 < array.shape[2]
        return np.moveaxis(array, 0, 2) if has_channels_first else array, None
    if file.suffix.lower() in (".tif", ".tiff"):
        return _decode_tiff(file, memory_limit, pixel_bytes)
    with opened_picture(file, memory_limit) as picture:
        if picture.format not in _PILLOW_FORMATS:
            raise FileError(
                file, f"imsolve does not read {picture.format} files; save it as TIFF, PNG or .npy"
            )
        if picture.format != "MPO" and getattr(picture, "n_frames", 1) > 1:
            raise FileError(file, "it holds several frames; one image is needed")
        _check_size(file, (*picture.size[::-1], len(picture.getbands())), memory_limit, pixel_bytes)
        if picture.format == "TIFF":
            return _decode_tiff(file, memory_limit, pixel_bytes)
        orientation, profile = picture.getexif().get(ORIENTATION_TAG, 1), picture.info.get("icc_profile")
        if picture.format == "PNG":  # Pillow would cut 16-bit colour to 8 bits.
            import imagecodecs

            array = imagecodecs.png_decode(file.read_bytes())
        elif picture.mode in ("L", "LA", "RGB", "RGBA", "F"):
            array = np.asarray(picture)
        elif picture.mode.startswith("I"):  # Converting would clip at 255.
            array = np.asarray(picture).astype(np.uint16)
        else:
            array, profile = np.asarray(picture.convert("RGB")), None
    return _upright(array, orientation), profile


def _decode_tiff(file: Path, memory_limit: float, pixel_bytes: int) -> tuple[Any, bytes | None]:
    with whole_tiff(file) as tiff:
        page, series = tiff.pages.first, tiff.series[0]
        _check_size(file, series.shape, memory_limit, pixel_bytes)
        colours = getattr(page.photometric, "name", str(page.photometric))
        is_jpeg = colours == "YCBCR" and "JPEG" in getattr(page.compression, "name", "")  # Decoded to RGB.
        if colours not in ("MINISBLACK", "MINISWHITE", "RGB", "PALETTE") and not is_jpeg:
            raise FileError(
                file, f"its colours are {colours.replace('SEPARATED', 'CMYK')}; convert it to RGB or grey"
            )
        planes = series.size // page.size
        if planes in (2, 4) or (len(tiff.series) > 1 and tiff.series[1].shape == series.shape):
            raise FileError(file, "it is a stack of several pages; one grey or RGB image is needed")
        array = series.asarray()
        if colours == "PALETTE" and page.colormap is not None:
            array = page.colormap.T[array]
        elif array.ndim == 3 and not series.axes.endswith("S"):
            array = np.moveaxis(array, 0, 2)
        if colours == "MINISWHITE" and array.dtype.kind in "ub":
            array = ~array
        return _upright(array, page.tags.valueof(ORIENTATION_TAG, 1)), page.tags.valueof(_PROFILE_TAG)


def _upright(array: Any, orientation: int) -> Any:
    array = array.swapaxes(0, 1) if orientation >= 5 else array
    return array[:: -1 if orientation in (3, 4, 7, 8) else 1, :: -1 if orientation in (2, 3, 6, 7) else 1]


def read_photograph(
    path: str | os.PathLike[str],
    memory_limit: float = MEMORY_LIMIT,
    pixel_bytes: int = _PIXEL_BYTES,
    may_have_gaps: bool = False,
) -> Photograph:
    with reading(path, "an image") as file:
        array, profile = decode(file, memory_limit, pixel_bytes)
        array = array[..., None] if array.ndim == 2 else array
        if array.ndim != 3 or array.shape[2] > 4 or array.dtype.kind not in "biuf":
            raise FileError(
                file,
                f"it holds {array.dtype} of shape {array.shape}; "
                "one image with up to four channels is needed",
            )
        planes = np.ascontiguousarray(np.moveaxis(array, 2, 0), np.float32)
        if not (may_have_gaps or np.isfinite(planes).all()):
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


def jpeg_noise(path: Path) -> float:
    """The rounding error of a JPEG's coarse detail, where white is one; or 0 for another file."""
    with (
        contextlib.suppress(OSError, AttributeError, KeyError, PIL.Image.DecompressionBombError),
        PIL.Image.open(path) as picture,
    ):
        steps = np.reshape(picture.quantization[0], (8, 8))[np.add.outer(range(8), range(8)) <= 4]  # type: ignore[attr-defined]
        return math.sqrt(np.mean(np.square(steps)) / 12) / 255
    return 0.0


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
            # Through a Python file, a full disk raises. HDF5's own driver can crash on closing.
            with open(draft, "w+b") as handle, h5py.File(handle, "w") as container:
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
            import imagecodecs

            draft.write_bytes(imagecodecs.png_encode(array))
