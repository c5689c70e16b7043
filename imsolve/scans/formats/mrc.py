"""A tilt series in MRC2014, with its angles in its extended header or in IMOD's and SerialEM's files."""

from __future__ import annotations

import contextlib
import re
from pathlib import Path
from typing import Any

import numpy as np

from ...base.limits import LISTED_NUMBER_BYTES, check_memory
from ...base.notices import ignoring
from ...files.errors import FileError
from ...files.text import read_text
from ..metadata import ScanMetadata
from .raw_scan import Frames, RawScan, read_part

SUFFIXES = (".mrc", ".mrcs", ".st", ".ali", ".preali")
_IMOD_STAMP = 1146047817
_OLD_FEI_RECORD = 128  # Bytes for each picture, of which the first four are its tilt.


def open_mrc(file: Path, given: ScanMetadata, memory_limit: float, files: contextlib.ExitStack) -> RawScan:
    import mrcfile

    # Microscopes break the standard in small ways, which only a permissive reader takes.
    with ignoring():
        opened = files.enter_context(mrcfile.mmap(file, permissive=True))
    if opened.data is None:
        raise FileError(file, "it is cut short, or no MRC file")
    if opened.data.ndim != 3:
        raise FileError(file, f"it holds an array of {opened.data.shape}; a tilt series has three axes")
    views = len(opened.data)
    check_memory(LISTED_NUMBER_BYTES * views, memory_limit, f"{file}: listing {views} views")
    keys: dict[str, Any] = {"view_axis": 0}
    pitch, row_pitch = float(opened.voxel_size.x), float(opened.voxel_size.y)
    if 0 < pitch < np.inf and pitch != 1:  # Writers that know no size leave 0 or 1.
        keys |= {"detector_spacing": pitch, "unit": "angstrom"}
        keys["row_spacing"] = row_pitch if row_pitch > 0 and abs(row_pitch / pitch - 1) > 1e-5 else None
    is_aligned = file.suffix.lower() == ".ali" or file.stem.lower().endswith("_ali")
    notes, used = [], []
    if given.angles is None and given.arc is None:
        used = _files_beside(file, ".tlt", ".rawtlt", ".mdoc")[:1]
        angles = _beside(used[0]) if used else _in_header(opened, views)
        if is_aligned and isinstance(angles, list):  # An `.mdoc` has the order in which they were taken.
            angles = sorted(angles)
        if angles is not None:
            keys |= {"angles": angles, "angle_unit": "degrees"}
            notes.append(f"the angles were taken from {used[0].name if used else 'the extended header'}")
    labels = b" ".join(opened.header.label).decode("latin-1")
    labels += "".join(map(read_text, _files_beside(file, ".mdoc")[:1]))
    turned = re.search(r"tilt ?axis ?(?:rotation )?angle\s*=\s*(-?\d+\.?\d*)", labels, re.IGNORECASE)
    cautions = []
    if (
        turned
        and not is_aligned
        and given.axis is None
        and given.tilt is None
        and abs((float(turned[1]) + 90) % 180 - 90) > 1
    ):
        cautions.append(
            f"its header or its .mdoc puts the tilt axis {turned[1]} degrees from the vertical. Unless the "
            "series has been aligned since, align it first, or give --axis and --tilt"
        )
    data = _as_meant(opened, notes)
    return RawScan(
        data,
        ScanMetadata.of(keys),
        notes=tuple(notes),
        usual_beam="parallel",
        cautions=tuple(cautions),
        files=frozenset(used),
    )


def _files_beside(file: Path, *suffixes: str) -> list[Path]:
    """IMOD calls the stacks that it makes of NAME.mrc NAME_ali.mrc and NAME_preali.mrc."""
    stem = re.sub(r"_(pre)?ali$", "", file.stem, flags=re.IGNORECASE)
    stems = (file.stem, file.name, stem, f"{stem}.mrc", f"{stem}.st")
    return [path for suffix in suffixes for one in stems if (path := file.with_name(one + suffix)).is_file()]


def _as_meant(opened: Any, notes: list[str]) -> Any:
    """Return the counts. IMOD's bytes are unsigned unless a flag says otherwise, and old cameras' software
    subtracts 32768 to fit their counts into signed numbers."""
    data, order = opened.data, opened.header.mode.dtype.byteorder
    stamp, flags = np.frombuffer(opened.header.tobytes(), order + "i4", 2, 152).tolist()
    if data.dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1:
        return data.view(np.uint8)
    if data.dtype.kind != "i" or np.median(data[len(data) // 2]) > np.iinfo(data.dtype).min / 8:
        return data
    least, unsigned = np.iinfo(data.dtype).min, np.dtype(f"u{data.dtype.itemsize}")
    notes.append(f"its numbers are mostly negative, so they were taken as counts from {least} on")

    def read(numbers: range, rows: slice) -> Any:
        stored = read_part(data, (slice(numbers.start, numbers.stop, numbers.step), rows))
        return (stored.astype(np.int32) - least).astype(unsigned)

    return Frames(data.shape, unsigned, read)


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
