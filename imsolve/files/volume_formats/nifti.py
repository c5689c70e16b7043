"""NIfTI-1, plain or compressed. Its first axis runs fastest, so its bytes lie as our slices do."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...operators.primitives import Array
from ..units import unit_name
from ..volumes import FORMAT, HOUNSFIELD, Layout, StoredVolume
from .patient_frame import grid_from, placement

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
        image: Any = nibabel.Nifti1Image.from_stream(opened.fobj)
        header = image.header
        unit = unit_name(header.get_xyzt_units()[0].replace("unknown", "pixel"))
        grid = grid_from(path, image.shape[::-1], _HALF_TURN @ image.affine, unit)
        remark = header["descrip"].item().decode(errors="replace")
        record = (
            header.extensions[0].get_content().decode() if FORMAT in remark and header.extensions else None
        )
        proxy = image.dataobj
        quantity = HOUNSFIELD if HOUNSFIELD in remark else None
        layout = Layout(grid, proxy.dtype.name, float(proxy.slope), float(proxy.inter), quantity, record)
        unscaled = nibabel.arrayproxy.ArrayProxy(
            opened.fobj, (proxy.shape, proxy.dtype, proxy.offset), mmap=False
        )
        yield StoredVolume(layout, lambda level: unscaled[(..., level) if image.ndim == 3 else ...].T)
