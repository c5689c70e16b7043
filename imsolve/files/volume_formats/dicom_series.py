"""A series of DICOM CT images: numbered files, or a folder of them. A lone slice is one file."""

from __future__ import annotations

import contextlib
import json
import re
from collections.abc import Iterable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np

from ...operators.primitives import Array
from ..errors import FileError, reading
from ..volumes import FORMAT, HOUNSFIELD, Layout, StoredVolume, files_of, is_numbered, numbered, stem_of
from .patient_frame import grid_from

_PRIVATE_GROUP, _NOTES, _RECORD = 0x0011, 0x01, 0x02
#: A CT image must have these attributes, but they may be empty.
_UNKNOWN = (
    "PatientBirthDate", "PatientSex", "ReferringPhysicianName", "AccessionNumber", "PatientPosition",
    "PositionReferenceIndicator", "Manufacturer", "KVP", "AcquisitionNumber", "Laterality",
)  # fmt: skip


def _decimals(*numbers: float) -> list[Any]:
    """DICOM stores a number as text of at most 16 characters."""
    from pydicom.valuerep import DSfloat

    return [DSfloat(float(number), auto_format=True) for number in numbers]


def _first_image(name: str, layout: Layout) -> Any:
    """Return all that the images of a series share."""
    import pydicom
    from pydicom.uid import CTImageStorage, generate_uid

    grid, now = layout.grid, datetime.now()
    image = pydicom.Dataset()
    for keyword in _UNKNOWN:
        setattr(image, keyword, None)
    image.SpecificCharacterSet = "ISO_IR 192"  # UTF-8
    # These characters would split the name into several values, or into its parts.
    name = re.sub(r"[\\^=\x00-\x1f]", "_", name).encode(errors="replace")[:64].decode(errors="ignore")
    image.PatientName = image.PatientID = image.SeriesDescription = name
    image.SOPClassUID = CTImageStorage
    image.StudyInstanceUID = generate_uid(None)
    image.SeriesInstanceUID = generate_uid(None)
    image.FrameOfReferenceUID = generate_uid(None)
    image.StudyDate = f"{now:%Y%m%d}"
    image.StudyTime = f"{now:%H%M%S}"
    image.StudyID = image.SeriesNumber = "1"
    image.Modality = "CT"
    image.ImageType = ["DERIVED", "SECONDARY", "AXIAL"]
    image.SoftwareVersions = "imsolve"
    image.ImageOrientationPatient = [1, 0, 0, 0, 1, 0]
    image.PixelSpacing = _decimals(grid.pixel_size, grid.pixel_size)
    image.SliceThickness = image.SpacingBetweenSlices = _decimals(grid.slice_spacing)[0]
    image.RescaleSlope, image.RescaleIntercept = _decimals(layout.scale, layout.offset)
    image.RescaleType = "HU" if layout.quantity == HOUNSFIELD else "US"  # US is "unspecified".
    block = image.private_block(_PRIVATE_GROUP, FORMAT, create=True)
    block.add_new(_NOTES, "UT", json.dumps(layout.notes()))
    block.add_new(_RECORD, "UT", layout.record)
    return image


def write_dicom(path: Path, layout: Layout, slices: Iterable[Array]) -> None:
    """The first file has the record."""
    grid = layout.grid.in_millimetres()
    image = _first_image(stem_of(path), layout._replace(grid=grid))
    if len(layout.grid.shape) == 3 and not is_numbered(path):
        path.mkdir()
        path /= "slice_%05d.dcm"
    for number, values in enumerate(slices):
        z, y, x = grid.origin
        image.ImagePositionPatient = _decimals(x, y, z + number * grid.slice_spacing)
        image.SliceLocation = image.ImagePositionPatient[2]
        image.InstanceNumber = number + 1
        image.set_pixel_data(values, "MONOCHROME2", 16)  # That also gives it a new SOPInstanceUID.
        image.save_as(numbered(path, number), enforce_file_format=True)
        image.private_block(_PRIVATE_GROUP, FORMAT)[_RECORD].value = None


@contextlib.contextmanager
def open_dicom(path: Path) -> Iterator[StoredVolume]:
    import pydicom

    files = sorted(path.glob("*.dcm")) if path.is_dir() else files_of(path)
    if not files:
        raise FileError(path, "it holds no .dcm files")
    heights = {}
    for file in files:
        with reading(file, "a DICOM image"):
            heights[file] = float(pydicom.dcmread(file, stop_before_pixels=True).ImagePositionPatient[2])
    files.sort(key=heights.__getitem__)
    first = pydicom.dcmread(files[0])
    steps = np.diff(sorted(heights.values())) if len(files) > 1 else [float(first.SliceThickness or 1)]
    if not np.allclose(steps, np.mean(steps), rtol=0.01, atol=0):
        raise FileError(path, "its slices are not evenly spaced; some may be missing, or of another series")
    across, down = np.reshape(first.ImageOrientationPatient, (2, 3)).astype(float)
    axes = across * first.PixelSpacing[1], down * first.PixelSpacing[0], np.array([0, 0, np.mean(steps)])
    matrix = np.column_stack([*axes, np.array(first.ImagePositionPatient, float)])
    is_series = path.is_dir() or is_numbered(path)
    shape = (len(files), first.Rows, first.Columns)[0 if is_series else 1 :]
    layout = Layout(grid_from(path, shape, matrix, "mm"), first.pixel_array.dtype.name, quantity=HOUNSFIELD)
    scale, offset = float(first.get("RescaleSlope", 1)), float(first.get("RescaleIntercept", 0))
    if FORMAT in first.private_creators(_PRIVATE_GROUP):
        block = first.private_block(_PRIVATE_GROUP, FORMAT)
        layout = layout.with_notes(path, json.loads(block[_NOTES].value))
        layout = layout._replace(record=block[_RECORD].value or None)

    def read(level: int) -> Array:
        """Each image may have a scale and an offset of its own, so its numbers are brought to the first's."""
        with reading(files[level], "a DICOM image") as file:
            image = pydicom.dcmread(file)
            return (
                pydicom.pixels.apply_rescale(image.pixel_array, image).reshape(shape[-2:]) - offset
            ) / scale

    yield StoredVolume(layout._replace(scale=scale, offset=offset), read)
