"""A tilt series in MRC2014, with its angles in its extended header or in IMOD's and SerialEM's files."""

from __future__ import annotations

import contextlib
import re
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ...files.errors import FileError
from ...files.limits import LISTED_NUMBER_BYTES, check_memory
from ...files.tables import read_text
from ..metadata import ScanMetadata
from .raw_scan import RawScan

SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".preali")
_OLD_FEI_RECORD = 128  # Bytes for each picture, of which the first four are its tilt.


def open_mrc(file: Path, given: ScanMetadata, memory_limit: float, files: contextlib.ExitStack) -> RawScan:
    import mrcfile

    # Microscopes break the standard in small ways, which only a permissive reader takes.
    with warnings.catch_warnings(record=True) as faults:
        warnings.simplefilter("always")
        opened = files.enter_context(mrcfile.mmap(file, permissive=True))
    if opened.data is None:
        raise FileError(
            file, f"it is cut short, or no MRC file ({faults[-1].message if faults else 'no data'})"
        )
    if opened.data.ndim != 3:
        raise FileError(file, f"it holds an array of {opened.data.shape}; a tilt series has three axes")
    views = len(opened.data)
    check_memory(LISTED_NUMBER_BYTES * views, memory_limit, f"{file}: listing {views} views")
    keys: dict[str, Any] = {"view_axis": 0}
    pitch, row_pitch = float(opened.voxel_size.x), float(opened.voxel_size.y)
    if 0 < pitch < np.inf and pitch != 1:  # Writers that know no size leave 0 or 1.
        keys |= {"detector_spacing": pitch, "unit": "angstrom"}
        keys["row_spacing"] = row_pitch if row_pitch > 0 and abs(row_pitch / pitch - 1) > 1e-5 else None
    notes, used = [], []
    if given.angles is None and given.arc is None:
        names = [file.with_suffix(suffix) for suffix in (".tlt", ".rawtlt", file.suffix + ".mdoc")]
        used = [path for path in names if path.is_file()][:1]
        angles = _beside(used[0]) if used else _in_header(opened, views)
        if angles is not None:
            keys |= {"angles": angles, "angle_unit": "degrees"}
            notes.append(f"the angles were taken from {used[0].name if used else 'the extended header'}")
    labels = b" ".join(opened.header.label).decode("latin-1")
    turned = re.search(r"tilt axis (?:rotation )?angle\s*=\s*(-?\d+\.?\d*)", labels, re.IGNORECASE)
    cautions = []
    if (
        turned
        and file.suffix.lower() != ".ali"
        and given.axis is None
        and given.tilt is None
        and abs((float(turned[1]) + 90) % 180 - 90) > 1
    ):
        cautions.append(
            f"its header puts the tilt axis {turned[1]} degrees from the vertical. Unless the series has "
            "been "
            "aligned since, align it first, or give --axis and --tilt"
        )
    return RawScan(
        opened.data,
        ScanMetadata.of(keys),
        notes=tuple(notes),
        usual_beam="parallel",
        cautions=tuple(cautions),
        files=frozenset(used),
    )


def _beside(path: Path) -> Any:
    if path.suffix != ".mdoc":
        return path
    found = re.findall(r"^\s*TiltAngle\s*=\s*(\S+)", read_text(path).replace("\r", "\n"), re.MULTILINE)
    try:
        return [float(angle) for angle in found] or None
    except ValueError as error:
        raise FileError(path, f"a TiltAngle is no number ({error})") from error


def _in_header(opened: Any, views: int) -> Any:
    kind, order = bytes(opened.header.exttyp), opened.header.mode.dtype.byteorder
    stored = b"" if opened.extended_header is None else opened.extended_header.tobytes()
    # IMOD's `nint` and `nreal`, which MRC2014 leaves unnamed.
    integers, reals = np.frombuffer(opened.header.tobytes(), order + "i2", 2, 128).tolist()

    def column(dtype: str, start: int, record: int) -> Any:
        fits = record > 0 and len(stored) >= views * record
        return np.ndarray(views, order + dtype, stored, start, record).astype(float) if fits else None

    if kind in (b"FEI1", b"FEI2"):
        table = opened.indexed_extended_header
        angles = None if table is None else table["Alpha tilt"][:views].astype(float)
    elif kind == b"SERI":  # `nint` is a record's bytes, and `nreal` flags its fields.
        hundredths = column("i2", 0, integers) if reals & 1 else None
        angles = None if hundredths is None else hundredths / 100
    elif kind == b"AGAR" and reals > 0:
        angles = column("f4", 4 * integers, 4 * (integers + reals))
    else:
        angles = column("f4", 0, _OLD_FEI_RECORD) if len(stored) == 1024 * _OLD_FEI_RECORD else None
    return angles if angles is not None and np.ptp(angles) > 0 else None
