"""Prove that a scan is the one that an earlier run read, without reading a large one twice.

The proof is stored in records and unfinished runs under the key "evidence".
"""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from ...base.arguments import digest
from ...scans.shift_table import read_shifts
from ...scans.source import Source
from ..plan import Plan

#: Counts, flats and darks of up to this many values are hashed before the run. Larger ones go by their files.
HASHED_VALUES = 2**24
_USUAL_TILT = 1 / 16  # A tilt of some degrees draws on this many more rows, for each bin.


def rows_in_use(plan: Plan) -> range:
    """Return the rows of the file that the job may read, whatever tilt is found."""
    surveyed = plan.geometry.rows_to_survey(plan.slices)
    needed = plan.footprint(plan.slices).rows or surveyed
    span = surveyed[0], surveyed[-1], needed[0], needed[-1]
    rows = plan.pipeline.input_rows(range(min(span), max(span) + 1))
    margin = 0 if len(surveyed) == 1 else math.ceil(_USUAL_TILT * plan.shape[2])
    last = plan.pipeline.input_rows(range(plan.geometry.rows)).stop
    return range(max(rows.start - margin, 0), min(rows.stop + margin, last))


def gather(plan: Plan, source: Source, file_stamps: list[list[Any]]) -> dict[str, Any]:
    """Return the proof of the scan's geometry and values. The stamps are those from before it was read."""
    known = source.metadata
    # The angles have a digest of their own, and so have the flips. The drift follows from the values.
    geometry = {
        key: value
        for key, value in known.stated().items()
        if key not in ("angles", "drift", "flip") and not (key in ("flat", "dark") and isinstance(value, str))
    }
    if known.vectors is not None:
        geometry["vectors"] = digest(np.array(known.vectors))
    if plan.settings.mask_file is not None:
        geometry["support"] = hashlib.sha256(plan.settings.mask_file.read_bytes()).hexdigest()[:16]
    if (table := plan.settings.shifts_file) is not None:
        geometry["shifts"] = digest(read_shifts(str(table)))
    rows = rows_in_use(plan)
    values = None
    if source.stored_values(len(rows)) <= HASHED_VALUES or not source.files:
        digests = source.digests(range(source.views), rows)
        values = hashlib.sha256("".join(digests).encode()).hexdigest()[:32]
    return {
        "geometry": geometry | {"shape": list(source.shape), "flips": list(source.flips)},
        "angles": angles_digest(known.angles),
        "values": values,
        "files": file_stamps,
    }


def angles_digest(angles: Any) -> str:
    return digest(np.round(np.array(angles, float), 10) + 0.0)


def stamps(files: Iterable[Path]) -> list[list[Any]]:
    """Return each file's name, size and time, and what also changes if it is copied or its time is set."""
    found = ((path.name, path.stat()) for path in files if path.is_file())
    return sorted(
        [name, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_ino] for name, stat in found
    )


def stamps_digest(files: Iterable[Path]) -> str:
    return hashlib.sha256(repr(stamps(files)).encode()).hexdigest()[:16]


def change(saved: dict[str, Any], now: dict[str, Any]) -> str | None:
    """Return what differs between two results of `gather`."""
    now = json.loads(json.dumps(now))
    if saved["angles"] != now["angles"]:
        return "its angles differ"
    for key in saved["geometry"].keys() | now["geometry"].keys():
        old, new = saved["geometry"].get(key), now["geometry"].get(key)
        if old != new and not (isinstance(old, float) and isinstance(new, float) and math.isclose(old, new)):
            return f"its scan had the {key} {old}, not {new}"
    return change_of_values(saved, now)


def change_of_values(saved: dict[str, Any], now: dict[str, Any]) -> str | None:
    """Return how the counts, flats or darks differ between two results of `gather`."""
    if saved["values"] and now["values"]:
        return None if saved["values"] == now["values"] else "its scan holds other data, flats or darks"
    present = {tuple(stamp[1:3]) for stamp in now["files"]}
    for name, size, changed, *_ in saved["files"]:
        if (size, changed) not in present:
            when = datetime.fromtimestamp(changed // 10**9, UTC).strftime("%Y-%m-%dT%H:%M:%S")
            return (
                f"its scan may hold other data: {name} had {size} bytes, and was last modified at "
                f"{when}.{changed % 10**9:09d}Z (a copy must keep that time, as `cp -p` does)"
            )
    return None if len(saved["files"]) == len(now["files"]) else "its scan has other files"


def is_proven(saved: dict[str, Any], now: dict[str, Any]) -> bool:
    """Return whether a scan that shows no `change` is certain to be the same."""
    return bool(saved["values"] and now["values"]) or saved["files"] == now["files"]


def is_of_scan(saved: dict[str, Any], now: dict[str, Any], files: Iterable[Path]) -> bool:
    """Return whether an earlier run read the scan that has these `files`, whatever its settings were."""
    known = {tuple(stamp[1:3]) for stamp in saved["files"]}
    is_untouched = all(tuple(stamp[1:3]) in known for stamp in stamps(files))
    return is_untouched or (saved["values"] is not None and saved["values"] == now["values"])


def was_made_from(report: dict[str, Any], source: Source, slab: range) -> bool:
    """Read a finished slab's input again, and return whether it still has the digests in its `report`."""
    if "digests" not in report:
        return True
    runs = [range(*ends) for ends in report["rows"]] if "rows" in report else [slab]
    views = range(*report.get("views", [source.views]))
    return report["digests"] == [one for rows in runs for one in source.digests(views, rows)]
