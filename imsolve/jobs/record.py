"""The JSON record beside an image: all that is needed to repeat its run."""

from __future__ import annotations

import json
import os
import platform
from importlib import metadata
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

import torch

from ..core.version import __version__
from ..files.atomic import replacing
from ..files.errors import FileError, check_version, reading
from .job import Job

FORMAT, VERSION = "imsolve-ct", 1
_LIBRARIES = ("torch", "numpy", "scipy", "numba", "h5py", "tifffile", "algotom")


def write_record(path: Path, asked: Job, planned: Job, outcome: dict[str, Any]) -> dict[str, Any]:
    versions = {"imsolve": __version__, "python": platform.python_version()}
    record = {
        "format": FORMAT,
        "version": VERSION,
        **outcome,
        "versions": versions | {name: metadata.version(name) for name in _LIBRARIES},
        "threads": torch.get_num_threads(),
        "folder": str(path.resolve().parent),
        **planned.as_json(),
        "asked": asked.as_json(),
    }
    with replacing(path) as draft:
        draft.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
    return record


def corrections(job: Job, zingers: int) -> list[dict[str, Any]]:
    """Those that changed the data, in the order in which they were made."""
    known, settings = job.metadata, job.settings
    made: dict[str, Any] = {
        "bad_flats": known.bad_flats and {"count": len(known.bad_flats)},
        "bad_darks": known.bad_darks and {"count": len(known.bad_darks)},
        "drift": known.drift and {"range": max(known.drift) - min(known.drift)},
        "zingers": zingers and {"count": zingers},
        "stripes": settings.stripes and {"method": "algotom.remove_all_stripe"},
        "paganin": settings.paganin and {"delta_over_beta": settings.paganin, "energy": settings.energy},
        "tilt": known.tilt and {"degrees": known.tilt},
        "beam_hardening": settings.beam_hardening and {"strength": settings.beam_hardening},
        "truncation": settings.padding and {"radius": settings.padding[0]},
    }
    return [{"name": name, **details} for name, details in made.items() if details]


def read_record(path: Path) -> tuple[Job, dict[str, Any]]:
    """The job as it ran, and the whole record."""
    with reading(path, "a record of a run") as file:
        record = json.loads(file.read_text(encoding="utf-8-sig"))
        check_version(file, record, FORMAT, VERSION)
        return Job.of_json(record).with_paths(
            lambda _, name: _moved(name, record.get("folder"), file.absolute().parent)
        ), record


def _moved(name: str, written_in: str | None, folder: Path) -> str:
    """Where an input is now: as far from the record as it was, or else in its old place."""
    parts, old = (PureWindowsPath(path).parts for path in (name, written_in or ""))
    if written_in:
        shared = next((at for at, part in enumerate(old) if parts[at : at + 1] != (part,)), len(old))
        places = [
            Path(os.path.normpath(folder.joinpath(*[".."] * (len(old) - shared), *parts[shared:]))),
            Path(name),
        ]
    else:  # The first release did not say where it wrote the record.
        places = [Path(name), *(folder.joinpath(*parts[-depth:]) for depth in (3, 2) if depth < len(parts))]
    return str(
        next(filter(Path.exists, places), folder / parts[-1] if (folder / parts[-1]).exists() else name)
    )


class Companions(NamedTuple):
    record: Path
    preview: Path
    #: The record that is there, if it is of this image.
    earlier: dict[str, Any]


def companions(out: Path) -> Companions:
    """The files beside `out`: x.json for x.tif, or x.tif.json where x.json is another image's record."""
    stems = (out.name,) if out.with_name(f"{out.name}.json").exists() else (out.stem, out.name)
    for stem in stems:
        path = out.with_name(f"{stem}.json")
        try:
            earlier = read_record(path)[1] if path.exists() else {}
        except FileError:
            raise ValueError(
                f"the run's record would replace {path}, which is not one; change --out"
            ) from None
        if not earlier or earlier["image"]["file"] == out.name:
            return Companions(path, out.with_name(f"{stem}_preview.png"), earlier)
    raise ValueError(f"the run's record would replace {path}, which is another image's; change --out")
