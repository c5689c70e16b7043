"""The JSON record beside an image: all that is needed to repeat its run."""

from __future__ import annotations

import json
import os
from collections.abc import Mapping
from pathlib import Path, PureWindowsPath
from typing import Any, NamedTuple

from ...files.errors import check_version, reading
from ...files.records import CT, VERSIONS, companions, new_record
from ..plan import Plan
from .migration import migrated
from .stored_job import StoredJob, as_json, store_findings, stored_findings, with_paths

_LIBRARIES = ("torch", "numpy", "scipy", "numba", "h5py", "tifffile")


class Record(NamedTuple):
    """An earlier run, with its files where they are now."""

    asked: StoredJob
    planned: StoredJob
    #: All that the file holds, as it was written.
    contents: dict[str, Any]


def make_record(folder: Path, asked: StoredJob, plan: Plan, outcome: dict[str, Any]) -> dict[str, Any]:
    import torch

    contents = {
        **outcome,
        "threads": torch.get_num_threads(),
        "folder": str(folder.resolve()),
        "steps": as_json(plan.steps),
        "method": str(plan.method),
        **store_findings(asked["scan"], plan.findings),
        "asked": asked,
    }
    return new_record(CT, contents, _LIBRARIES)


def corrections(plan: Plan, masked: Mapping[str, int]) -> list[dict[str, Any]]:
    """Return those that changed the data, in their order. `masked` has the rays that each step took out."""
    known = plan.metadata
    frames = {"bad_flats": known.bad_flats, "bad_darks": known.bad_darks, "bad_views": known.bad_views}
    made: list[tuple[str, dict[str, Any] | None]] = [
        (name, {"count": len(bad)}) for name, bad in frames.items() if bad
    ]
    if known.spots:
        made.append(("spots", {}))
    if known.flat_views:
        made.append(("flats_in_time", {"times": len(set(known.flat_views))}))
    if known.drift:
        made.append(("drift", {"range": max(known.drift) - min(known.drift)}))
    steps = plan.steps if plan.method.padding is None else (*plan.steps, plan.method.padding)
    made += [(step.name, step._summary(masked.get(step.name, 0))) for step in steps]
    return [{**as_json(details), "name": name} for name, details in made if details is not None]


def read_record(path: Path) -> Record:
    with reading(path, "a record of a run") as file:
        contents = json.loads(file.read_text(encoding="utf-8-sig"))
        check_version(file, contents, CT, VERSIONS[CT])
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


def earlier_run(out: Path) -> Record | None:
    """Return the record of the reconstruction that was last written to this place, if there is one."""
    paths = companions(out)
    return read_record(paths.record) if paths.contents and paths.contents["format"] == CT else None
