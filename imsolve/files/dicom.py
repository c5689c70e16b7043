"""Read a DICOM image as an object to scan."""

from __future__ import annotations

import contextlib
import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arguments import Array
from ..base.limits import MEMORY_LIMIT, check_memory
from ..base.notices import warn
from .errors import FileError, reading

WATER_PER_MM = 0.02  # At the mean energy of a medical scanner.
_PIXEL_BYTES = 32
_LOSSLESS_JPEG = {
    "1.2.840.10008.1.2.4.57": "jpeg_decode",
    "1.2.840.10008.1.2.4.70": "jpeg_decode",
    "1.2.840.10008.1.2.4.80": "jpegls_decode",
}


def read_dicom(
    path: str | os.PathLike[str], *, memory_limit: float = MEMORY_LIMIT
) -> tuple[Any, float | None]:
    """Read one CT slice from a DICOM file.

    Args:
        path: The file.
        memory_limit: The most memory that it may take, in GB.

    Returns:
        Its attenuation relative to water's, and its pixel size in mm if the file gives one.

    Examples:
        >>> from imsolve.data import read_dicom
        >>> from pydicom.data import get_testdata_file
        >>> read_dicom(get_testdata_file("CT_small.dcm", download=False))[0].shape
        (128, 128)
    """
    import pydicom
    import pydicom.pixels

    with reading(path, "a DICOM image") as file:
        dataset = pydicom.dcmread(file)
        if "PixelData" not in dataset:
            raise FileError(file, "it holds no image")
        frames, colours = int(dataset.get("NumberOfFrames") or 1), dataset.get("SamplesPerPixel", 1)
        if frames > 1 or colours > 1:
            raise FileError(
                file, f"it has {frames} frame(s) of {colours} colour(s); one grey slice is needed"
            )
        task = f"{file}: reading {dataset.Rows} x {dataset.Columns} pixels"
        check_memory(_PIXEL_BYTES * dataset.Rows * dataset.Columns, memory_limit, task)
        stored, scale = decoded(file, dataset), module_of(dataset, "PixelValueTransformationSequence")
        unit, modality = scale.get("RescaleType") or "HU", dataset.get("Modality") or "CT"
        if unit not in ("HU", "US") or modality != "CT":
            kind = f"in {unit}" if modality == "CT" else f"of the modality {modality}"
            warn(f"{file}: its values are {kind}, but are taken as Hounsfield units", stacklevel=2)
        image = np.clip(1 + pydicom.pixels.apply_modality_lut(stored, scale) / 1000, 0, None).astype(
            np.float32
        )
        image[_is_padding(dataset, stored)] = 0
        spacing = module_of(dataset, "PixelMeasuresSequence").get("PixelSpacing")
        if spacing and not math.isclose(spacing[0], spacing[1], rel_tol=1e-3):
            raise FileError(
                file, f"its pixel spacing is {spacing[0]} x {spacing[1]} mm; resample it to square pixels"
            )
        return image, float(spacing[1]) if spacing else None


def module_of(dataset: Any, name: str, frame: int = 0) -> Any:
    """An enhanced image keeps in its functional groups what a classic one has at the top."""
    groups = (
        *(dataset.get("PerFrameFunctionalGroupsSequence") or ())[frame : frame + 1],
        *(dataset.get("SharedFunctionalGroupsSequence") or ()),
    )
    return next((group.get(name)[0] for group in groups if group.get(name)), dataset)


def decoded(file: Path, dataset: Any) -> Any:
    import pydicom.pixels

    syntax = dataset.file_meta.TransferSyntaxUID
    try:
        has_decoder = pydicom.pixels.get_decoder(syntax).is_available
    except NotImplementedError:
        has_decoder = False
    if not has_decoder and syntax in _LOSSLESS_JPEG:
        with contextlib.suppress(RuntimeError):  # The codecs know only the usual kinds.
            return _from_lossless_jpeg(dataset, _LOSSLESS_JPEG[syntax])
    if not has_decoder:
        raise FileError(
            file,
            f"it is compressed as {syntax.name}, for which pydicom has no decoder here; "
            "run `pip install pylibjpeg[all]`, or save it uncompressed",
        )
    return dataset.pixel_array


def _from_lossless_jpeg(dataset: Any, codec: str) -> Array:
    """Decode by imagecodecs what hospitals' archives mostly hold, since pydicom needs a plug-in for it."""
    import imagecodecs
    from pydicom.encaps import generate_frames

    count = int(dataset.get("NumberOfFrames") or 1)
    frames = list(
        map(getattr(imagecodecs, codec), generate_frames(dataset.PixelData, number_of_frames=count))
    )
    values = np.array(frames if count > 1 else frames[0])
    values = values.astype(f"{'ui'[dataset.PixelRepresentation]}{dataset.BitsAllocated // 8}")
    spare = dataset.BitsAllocated - dataset.BitsStored  # Shifting up and down spreads the sign's bit.
    return values << spare >> spare


def _is_padding(dataset: Any, stored: Array) -> Any:
    """Outside the reconstructed circle. In an unsigned image the mark may be the largest value."""
    first = dataset.get("PixelPaddingValue")
    if first is None:
        return np.zeros(stored.shape, bool)
    ends = [first, dataset.get("PixelPaddingRangeLimit", first)]
    numbers = [int.from_bytes(end, "little") if isinstance(end, bytes) else end for end in ends]
    low, high = sorted(np.array(numbers).astype(stored.dtype))  # Writers mix up signed and unsigned.
    return (low <= stored) & (stored <= high)
