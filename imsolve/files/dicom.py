"""Read a DICOM image as an object to scan."""

from __future__ import annotations

import os
from typing import Any

import numpy as np

from .errors import FileError, reading

WATER_PER_MM = 0.02  # At the mean energy of a medical scanner.


def read_dicom(path: str | os.PathLike[str]) -> tuple[Any, float | None]:
    """A CT slice as attenuation relative to water, and its pixel size in mm if the file gives one."""
    import pydicom
    import pydicom.pixels

    with reading(path, "a DICOM image") as file:
        dataset = pydicom.dcmread(file)
        if "PixelData" not in dataset:
            raise FileError(file, "it holds no image")
        hounsfield = pydicom.pixels.apply_modality_lut(dataset.pixel_array, dataset)
        if hounsfield.ndim != 2:
            raise FileError(file, f"its image has shape {hounsfield.shape}; one grey slice is needed")
        spacing = dataset.get("PixelSpacing")
        return np.clip(1 + hounsfield / 1000, 0, None).astype(np.float32), float(
            spacing[1]
        ) if spacing else None
