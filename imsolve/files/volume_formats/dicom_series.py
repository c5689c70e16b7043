"""A series of DICOM CT images: numbered files, or a folder of them. A lone slice is one file."""

from __future__ import annotations

import contextlib
import functools
import json
import math
import re
from collections.abc import Iterable, Iterator
from datetime import datetime
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...base.arguments import Array
from ..checksums import members
from ..dicom import decoded, module_of
from ..errors import FileError, reading
from ..volumes import (
    FORMAT,
    HOUNSFIELD,
    Layout,
    StoredVolume,
    bare_layout,
    files_of,
    is_numbered,
    numbered,
    stem_of,
    suffix_of,
)
from .patient_frame import placed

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
    image.PixelSpacing = _decimals(*grid.spacings[1:])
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
    if max(grid.shape[1:]) >= 2**16:
        raise ValueError(f"cannot write {path.name}: DICOM holds at most 65535 rows and columns; raise --bin")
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


class _Frame(NamedTuple):
    """One slice of a series, by its file's header."""

    file: Path
    number: int
    #: Its first pixel's place, and the steps along a row and down a column, in LPS.
    place: Array
    across: Array
    down: Array
    thickness: float
    rescale: tuple[float, float]


def _frames_of(file: Path, header: Any) -> Iterator[_Frame]:
    for number in range(int(header.get("NumberOfFrames") or 1)):
        position, orientation, measures, values = (
            module_of(header, f"{name}Sequence", number)
            for name in ("PlanePosition", "PlaneOrientation", "PixelMeasures", "PixelValueTransformation")
        )
        across, down = np.array(orientation.get("ImageOrientationPatient") or np.eye(3)[:2], float).reshape(
            2, 3
        )
        height, width = map(float, measures.get("PixelSpacing") or (1, 1))
        thickness = float(measures.get("SpacingBetweenSlices") or measures.get("SliceThickness") or 1)
        place = np.array(position.get("ImagePositionPatient") or np.zeros(3), float)
        if position is header:  # The frames of one file then follow each other.
            steps = (
                number
                if "ImagePositionPatient" in header
                else number + int(header.get("InstanceNumber") or 0)
            )
            place = place + steps * thickness * np.cross(across, down)
        rescale = float(values.get("RescaleSlope") or 1), float(values.get("RescaleIntercept") or 0)
        yield _Frame(file, number, place, width * across, height * down, thickness, rescale)


def _series(path: Path) -> tuple[Any, list[_Frame]]:
    """Return the header of the lowest slice, and all slices in their order along their normal."""
    import pydicom
    from pydicom.misc import is_dicom

    files = files_of(path)
    if path.is_dir():
        files = [one for one in members(path) if suffix_of(one) == ".dcm" or is_dicom(one)]
    headers = {}
    frames: list[_Frame] = []
    for file in files:
        with reading(file, "a DICOM image"):
            header = pydicom.dcmread(file, stop_before_pixels=True)
            if "Rows" in header or suffix_of(file) == ".dcm":  # A folder may hold its index, or reports.
                headers[file] = header
                frames += _frames_of(file, header)
                if header.SamplesPerPixel > 1:
                    raise FileError(file, "it has colours, but a volume has one value for each voxel")
    if not frames:
        raise FileError(path, "it holds no DICOM images; name numbered TIFFs by a pattern, as slice_%04d.tif")
    if (count := len({header.get("SeriesInstanceUID") for header in headers.values()})) > 1:
        raise FileError(path, f"it holds {count} series; put the one that you want into a folder of its own")
    normal = np.cross(frames[0].across, frames[0].down)
    frames.sort(key=lambda frame: frame.place @ normal)
    return headers[frames[0].file], frames


@contextlib.contextmanager
def open_dicom(path: Path) -> Iterator[StoredVolume]:
    import pydicom

    header, frames = _series(path)
    first, normal = frames[0], np.cross(frames[0].across, frames[0].down)
    steps = np.diff([frame.place for frame in frames], axis=0)
    step = steps.mean(0) if len(steps) else first.thickness * normal / np.linalg.norm(normal)
    if not step.any() or (np.linalg.norm(steps - step, axis=1) > 0.01 * np.linalg.norm(step)).any():
        raise FileError(path, "its slices are not evenly spaced; some may be missing, or of another series")
    if not np.allclose(
        [(frame.across, frame.down) for frame in frames], (first.across, first.down), 1e-3, 1e-6
    ):
        raise FileError(path, "its slices differ in their orientation, or in the size of their pixels")
    is_series = path.is_dir() or is_numbered(path) or len(frames) > 1
    shape = (len(frames), header.Rows, header.Columns)[0 if is_series else 1 :]
    layout = bare_layout(shape, pydicom.pixels.utils.pixel_dtype(header, as_float=False))
    is_uniform = len({frame.rescale for frame in frames}) == 1
    if is_uniform:
        layout = layout._replace(scale=first.rescale[0], offset=first.rescale[1])
    else:
        layout = layout._replace(dtype="float32")
    if header.get("Modality") == "CT" and (header.get("RescaleType") or "HU") == "HU":
        layout = layout._replace(quantity=HOUNSFIELD)

    @functools.lru_cache(1)
    def pixels(file: Path) -> Array:
        with reading(file, "a DICOM image"):
            return decoded(file, pydicom.dcmread(file)).reshape(
                int(header.get("NumberOfFrames") or 1), *shape[-2:]
            )

    def read(level: int) -> Array:
        frame = frames[level]
        values = pixels(frame.file)[frame.number]
        return values if is_uniform else frame.rescale[0] * values + frame.rescale[1]

    files = tuple({frame.file for frame in frames})
    volume = StoredVolume(layout, read, files, 2 * math.prod(shape) // len(files))
    is_ours = FORMAT in header.private_creators(_PRIVATE_GROUP)
    block = header.private_block(_PRIVATE_GROUP, FORMAT) if is_ours else None
    notes = {} if block is None else json.loads(block[_NOTES].value)
    has_lengths = (
        "PixelSpacing" in module_of(header, "PixelMeasuresSequence") and notes.get("unit", "mm") == "mm"
    )
    matrix = np.column_stack([first.across, first.down, step, first.place])
    volume = placed(path, volume, matrix, "mm" if has_lengths else "pixel")
    noted = volume.layout.with_notes(path, notes, has_origin=True)
    record = None if block is None else block[_RECORD].value or None
    yield volume._replace(layout=volume.layout._replace(grid=noted.grid, record=record))
