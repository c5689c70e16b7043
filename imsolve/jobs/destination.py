"""Make sure that a volume and the files beside it take nobody's place."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterator
from pathlib import Path

from ..files.atomic import writing
from ..files.outputs import check_destination, check_replaceable, owning
from ..files.volume_formats.registry import check_volume_format
from ..files.volumes import is_numbered, stem_of
from .record import Companions, companions

_RECORD_PATIENCE = 60  # Seconds. x.tif and x.npy may finish at once, and only one can have x.json.


def check_output(out: Path, inputs: Collection[Path], overwrite: bool) -> None:
    """Refuse an output that cannot or must not be written. Numbered slices get their folder made."""
    check_volume_format(out)
    if is_numbered(out):
        with writing(out):
            out.parent.mkdir(exist_ok=True)
    check_destination(out, inputs)
    paths = companions(out)
    for path in (paths.record, paths.preview, paths.report):
        check_destination(path, inputs)
    stored_as = paths.contents["image"].get("dtype", "float32") if paths.contents else "float32"
    check_replaceable(out, overwrite, is_volume=True, own_type=stored_as)


@contextlib.contextmanager
def claiming_companions(out: Path) -> Iterator[Companions]:
    """Yield the names of the record and the preview, which no other run takes meanwhile."""
    with owning(out.with_name(f"{stem_of(out)}.json"), _RECORD_PATIENCE):
        yield companions(out)
