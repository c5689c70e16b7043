"""The JSON record beside an image, as far as all commands share it."""

from __future__ import annotations

import contextlib
import json
import math
import platform
import re
from collections.abc import Iterable
from datetime import datetime
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import h5py

from ..base.version import __version__
from .checksums import members
from .errors import FileError, check_version, reading
from .volume_formats.registry import open_volume
from .volumes import files_of, stem_of

CT, CONVERSION, DEBLURRING = "imsolve-ct", "imsolve-convert", "imsolve-deblur"
VERSIONS = {CT: 3, CONVERSION: 2, DEBLURRING: 2}
_CLOCK_STEP = 2  # Some file systems keep times only to this number of seconds.
_IN_OUR_FOLDERS = re.compile(r"zarr\.json|c|\d+|slice_\d+\.dcm")


def new_record(kind: str, contents: dict[str, Any], libraries: Iterable[str] = ()) -> dict[str, Any]:
    """Return a record with its format, its date, and the versions of imsolve and of these libraries."""
    versions = {"imsolve": __version__, "python": platform.python_version()}
    return {
        "format": kind,
        "version": VERSIONS[kind],
        "date": datetime.now().astimezone().isoformat(timespec="seconds"),
        "versions": versions | {name: metadata.version(name) for name in libraries},
        **contents,
    }


def record_text(record: dict[str, Any]) -> str:
    return json.dumps(record, indent=1) + "\n"


def lists_files(record: dict[str, Any]) -> bool:
    """Return whether a record has the checksums of its files, as all have from release 0.4 on."""
    return isinstance(record.get("files"), dict)


class Companions(NamedTuple):
    record: Path
    preview: Path
    #: What the record that is there holds, if it is of this image.
    contents: dict[str, Any] | None

    @property
    def report(self) -> Path:
        return self.record.with_name(f"{self.record.stem}_report.png")


def companions(out: Path, may_be_taken: bool = False) -> Companions:
    """Name the files beside `out`: x.json for x.tif, or x.tif.json where x.json is another image's record.

    Photographs often have another program's x.json, so for them that name `may_be_taken` by anything.
    """
    stems = (out.name,) if out.with_name(f"{out.name}.json").exists() else (stem_of(out), out.name)
    for stem in stems:
        path = out.with_name(f"{stem}.json")
        preview = out.with_name(f"{stem}_preview.png")
        if not path.exists():
            return Companions(path, preview, None)
        try:
            with reading(path, "a record") as file:
                contents = json.loads(file.read_text(encoding="utf-8-sig"))
                check_version(file, contents, contents["format"], VERSIONS[contents["format"]])
                if contents["image"]["file"] == out.name:
                    return Companions(path, preview, contents)
        except FileError:
            if may_be_taken and stem != out.name:
                continue
            raise ValueError(
                f"the run's record would replace {path}, which is not one; change --out"
            ) from None
    raise ValueError(f"the run's record would replace {path}, which is another image's; change --out")


def files_proven_by(record: dict[str, Any], path: Path, out: Path, *drawings: Path) -> set[Path]:
    """Return the files that a record with no checksums, which lies at `path`, shows to be ours and unchanged.

    The record was written last, so they are no newer than it. A volume must also be what it describes.
    """
    latest = path.stat().st_mtime + _CLOCK_STEP
    is_picture = record["format"] == DEBLURRING
    files = files_of(out) if is_picture or _is_described(out, record["image"]) else []
    files += drawings[: ("slabs" in record) + ("report" in record)]
    return {one for one in files if one.exists() and all(m.stat().st_mtime <= latest for m in members(one))}


def _is_described(out: Path, image: dict[str, Any]) -> bool:
    """Return whether a volume has this image's size and type, and holds nothing else."""
    with contextlib.suppress(ValueError, OSError), open_volume(out) as volume:
        names = {file.relative_to(out).parts[0] for file in members(out)} if out.is_dir() else ()
        if out.is_file() and h5py.is_hdf5(out):
            with h5py.File(out, "r") as container:
                names = set(container) - {"image"}
        return (
            math.prod(volume.layout.grid.shape) == math.prod(image["shape"])
            and volume.layout.dtype == image.get("dtype", "float32")
            and all(map(_IN_OUR_FOLDERS.fullmatch, names))
        )
    return False
