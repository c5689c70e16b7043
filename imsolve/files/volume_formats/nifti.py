"""NIfTI, plain or compressed. Its first axis runs fastest, so its bytes lie as our slices do."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...base.arguments import Array
from ..errors import FileError
from ..units import unit_name
from ..volumes import FORMAT, HOUNSFIELD, Layout, StoredVolume, bare_layout
from .patient_frame import placed, placement

# NIfTI's frame is RAS. It is LPS after half a turn about z, so both are right-handed.
_HALF_TURN = np.diag([-1, -1, 1, 1])


def write_nifti(path: Path, layout: Layout, slices: Iterable[Array]) -> None:
    import nibabel

    grid = layout.grid.in_millimetres()
    header: Any = nibabel.Nifti1Header(endianness="<")
    header.set_data_shape(grid.shape[::-1])
    header.set_data_dtype(layout.stored_type)
    header.set_qform(_HALF_TURN @ placement(grid), "scanner")
    header.set_sform(_HALF_TURN @ placement(grid), "scanner")
    header.set_xyzt_units("mm" if grid.unit == "mm" else "unknown")
    header.set_slope_inter(layout.scale, layout.offset)
    remark = f", {HOUNSFIELD}" if layout.quantity == HOUNSFIELD else ""
    header["descrip"] = f"{FORMAT} {layout.notes()['version']}{remark}"
    if layout.record is not None:
        header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", layout.record.encode()))
    with nibabel.openers.ImageOpener(str(path), "wb") as opened:
        header.write_to(opened)
        for image in slices:
            opened.write(image.tobytes())


@contextlib.contextmanager
def open_nifti(path: Path) -> Iterator[StoredVolume]:
    import nibabel

    # From a stream, nibabel goes on where the last slice ended, and does not decompress all before it again.
    with nibabel.openers.ImageOpener(str(path)) as opened:
        image: Any = nibabel.load(path)
        header, proxy = image.header, image.dataobj
        if any(size > 1 for size in image.shape[3:]):
            raise FileError(path, f"it holds {image.shape}, a series of volumes; save one of them")
        remark = header["descrip"].item().decode(errors="replace")
        record = (
            header.extensions[0].get_content().decode() if FORMAT in remark and header.extensions else None
        )
        layout = bare_layout(image.shape[:3][::-1], proxy.dtype)._replace(
            scale=float(proxy.slope),
            offset=float(proxy.inter),
            quantity=HOUNSFIELD if HOUNSFIELD in remark else None,
            record=record,
        )
        unscaled = nibabel.arrayproxy.ArrayProxy(
            opened.fobj, (proxy.shape[:3], proxy.dtype, proxy.offset), mmap=False
        )
        volume = StoredVolume(layout, lambda level: unscaled[(..., level) if image.ndim > 2 else ...].T)
        # A header with neither form states sizes alone.
        is_placed = header["sform_code"] or header["qform_code"]
        matrix = _HALF_TURN @ image.affine if is_placed else np.diag([*np.abs(header["pixdim"][1:4]), 1])
        unit = unit_name(header.get_xyzt_units()[0].replace("unknown", "pixel"))
        yield placed(path, volume, matrix, unit, reads_in_order=path.suffix.lower() == ".gz")
