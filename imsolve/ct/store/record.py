"""The JSON record beside an image: all that is needed to repeat its run."""

from __future__ import annotations

import json
import os
import platform
from collections.abc import Mapping
from datetime import datetime
from importlib import metadata
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

from ...base.version import __version__
from ...files.errors import FileError, check_version, reading
from ...files.volumes import stem_of
from ..plan import Plan
from .migration import migrated
from .stored_job import StoredJob, as_json, store_findings, stored_findings, with_paths

FORMAT, VERSION = "imsolve-ct", 3
CONVERSION_FORMAT, CONVERSION_VERSION = "imsolve-convert", 2
DEBLUR_FORMAT, DEBLUR_VERSION = "imsolve-deblur", 2
_LIBRARIES = ("torch", "numpy", "scipy", "numba", "h5py", "tifffile")


class Record(NamedTuple):
    """An earlier run, with its files where they are now."""

    asked: StoredJob
    planned: StoredJob
    #: All that the file holds, as it was written.
    contents: dict[str, Any]


def make_record(folder: Path, asked: StoredJob, plan: Plan, outcome: dict[str, Any]) -> dict[str, Any]:
    import torch

    versions = {"imsolve": __version__, "python": platform.python_version()}
    return {
        "format": FORMAT,
        "version": VERSION,
        "date": datetime.now().astimezone().isoformat(timespec="seconds"),
        **outcome,
        "versions": versions | {name: metadata.version(name) for name in _LIBRARIES},
        "threads": torch.get_num_threads(),
        "folder": str(folder.resolve()),
        "steps": as_json(plan.steps),
        "method": str(plan.method),
        **store_findings(asked["scan"], plan.findings),
        "asked": asked,
    }


def record_text(record: dict[str, Any]) -> str:
    return json.dumps(record, indent=1) + "\n"


def lists_files(record: dict[str, Any]) -> bool:
    """Return whether a record has the checksums of its files, as all have from release 0.4 on."""
    return isinstance(record.get("files"), dict)


def corrections(plan: Plan, masked: Mapping[str, int]) -> list[dict[str, Any]]:
    """Return those that changed the data, in their order. `masked` has the rays that each step took out."""
    made: list[tuple[str, dict[str, Any] | None]] = [
        (name, {"count": len(plan[name])}) for name in ("bad_flats", "bad_darks", "bad_views") if plan[name]
    ]
    if plan["flat_views"]:
        made.append(("flats_in_time", {"times": len(set(plan["flat_views"]))}))
    if plan["drift"]:
        made.append(("drift", {"range": max(plan["drift"]) - min(plan["drift"])}))
    steps = plan.steps if plan.method.padding is None else (*plan.steps, plan.method.padding)
    made += [(step.name, step._summary(masked.get(step.name, 0))) for step in steps]
    return [{**as_json(details), "name": name} for name, details in made if details is not None]


def read_record(path: Path) -> Record:
    with reading(path, "a record of a run") as file:
        contents = json.loads(file.read_text(encoding="utf-8-sig"))
        check_version(file, contents, FORMAT, VERSION)
        asked, planned = contents["asked"], contents
        if contents["version"] == 1:
            asked, planned = migrated(asked, planned)

        def place(key: str, name: str) -> str:
            return _moved(name, contents.get("folder"), file.absolute().parent)

        record = Record(with_paths(asked, place), with_paths(planned, place), contents)
        stored_findings(record.planned)  # A damaged record is refused here, by its name.
        return record


def _moved(name: str, written_in: str | None, folder: Path) -> str:
    """Return where an input is now: as far from the record as it was, or else in its old place."""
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
    #: What the record that is there holds, if it is of this image.
    contents: dict[str, Any] | None
    #: That record, if it is of a reconstruction.
    earlier: Record | None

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
            return Companions(path, preview, None, None)
        try:
            with reading(path, "a record") as file:
                contents = json.loads(file.read_text(encoding="utf-8-sig"))
                earlier = (
                    None if contents["format"] in (CONVERSION_FORMAT, DEBLUR_FORMAT) else read_record(path)
                )
                if contents["image"]["file"] == out.name:
                    return Companions(path, preview, contents, earlier)
        except FileError:
            if may_be_taken and stem != out.name:
                continue
            raise ValueError(
                f"the run's record would replace {path}, which is not one; change --out"
            ) from None
    raise ValueError(f"the run's record would replace {path}, which is another image's; change --out")
