"""Give each scan of a batch a name and an output of its own."""

from __future__ import annotations

import os
import unicodedata
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ....files.volumes import stem_of

NAME_FIELD = "{name}"
SUMMARY, SHEET = "summary.csv", "summary.png"


class Member(NamedTuple):
    """One scan of a batch. Its paths are absolute."""

    name: str
    scan: Path
    out: Path


def summary_folder(template: Path) -> Path:
    """Return the innermost folder that all outputs share."""
    return next(folder for folder in template.absolute().parents if NAME_FIELD not in str(folder))


def members_of(scans: Sequence[Path], template: Path) -> list[Member]:
    """Return the scans in their order, each once. Refuse a batch in which two files would be one."""
    if NAME_FIELD not in str(template):
        raise ValueError(
            f"there are {len(scans)} scans, so --out must hold {NAME_FIELD}, as in 'volumes/{NAME_FIELD}.tif'"
        )
    distinct: dict[Path, Path] = {}
    for scan in scans:
        distinct.setdefault(Path(os.path.realpath(scan)), Path(os.path.abspath(scan)))
    members = [
        Member(name, scan, Path(str(template).replace(NAME_FIELD, name)).absolute())
        for scan, name in _names(list(distinct.values())).items()
    ]
    owners = {_folded(scan): f"the scan {scan}" for scan in distinct}
    owners |= {_folded(summary_folder(template).resolve() / name): "the summary" for name in (SUMMARY, SHEET)}
    for member in members:
        out = member.out.resolve()
        for path in (
            out,
            *(out.with_name(stem_of(out) + end) for end in (".json", "_preview.png", "_report.png")),
        ):
            if _folded(path) in owners:
                raise ValueError(
                    f"{member.scan} would write {path}, which belongs to {owners[_folded(path)]}; "
                    "change --out, or rename one of them"
                )
            owners[_folded(path)] = f"the results of {member.scan}"
    return members


def _folded(name: object) -> str:
    """Return a name as the disks of macOS and Windows compare it."""
    return unicodedata.normalize("NFC", str(name)).casefold()


def _names(scans: list[Path]) -> dict[Path, str]:
    """A scan is named by its stem. Scans that share one get longer names until they differ."""
    stems = Counter(_folded(scan.with_suffix("")) for scan in scans if scan.name)

    def longer_names(scan: Path) -> Iterator[str]:
        name = scan.name if scan.is_dir() else scan.stem
        if scan.name and stems[_folded(scan.with_suffix(""))] > 1:
            name = scan.name.replace(".", "_")
        yield name
        for folder in scan.parents[:-1]:
            yield (name := f"{folder.name}_{name}")

    # In an output's name, %d would stand for a slice's number.
    choices = {scan: [name.replace("%", "_") for name in longer_names(scan)] for scan in scans}
    while True:
        counts = Counter(_folded(names[0]) for names in choices.values())
        shared = [names for names in choices.values() if counts[_folded(names[0])] > 1 and len(names) > 1]
        if not shared:
            return {scan: names[0] for scan, names in choices.items()}
        for names in shared:
            del names[0]
