"""Prove that a scan is the one that an earlier run read, without reading a large one twice."""

from __future__ import annotations

import hashlib
import json
import math
from datetime import UTC, datetime
from typing import Any

import numpy as np

from ..run.checkpoints.identity import digest
from ..scans.metadata import ScanMetadata
from ..scans.scan_file import ScanFile

#: Counts, flats and darks of up to this many values are hashed before the run. Larger ones go by their files.
HASHED_VALUES = 2**24


def fingerprint(file: ScanFile, slices: range) -> str:
    """Of three slices only. It is all that the first release kept."""
    ends = dict.fromkeys((slices[0], slices[len(slices) // 2], slices[-1]))
    return digest([file.fingerprint(number) for number in ends])


def gather(file: ScanFile, slices: range) -> dict[str, Any]:
    stated = {key: value for key, value in file.metadata.stated().items() if not _is_path(key, value)}
    del stated["angles"]
    stated.pop("drift", None)  # It follows from the values.
    return {
        "geometry": stated | {"shape": [file.slices, file.views, file.bins], "flips": list(file.flips)},
        "angles": angles_digest(file.metadata),
        "values": _values(file, slices),
        "files": stamps(file),
    }


def angles_digest(known: ScanMetadata) -> str:
    return digest(np.round(np.array(known.angles, float), 10) + 0.0)


def stamps(file: ScanFile) -> list[list[Any]]:
    """Each file's name, size and time of change; then what also changes when it is copied or its
    time is set."""
    found = ((path.name, path.stat()) for path in file.files if path.is_file())
    return sorted(
        [name, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns, stat.st_ino] for name, stat in found
    )


def _is_path(key: str, value: Any) -> bool:
    return key in ("flat", "dark") and isinstance(value, str)


def _values(file: ScanFile, slices: range) -> str | None:
    if file.stored_values(len(slices)) > HASHED_VALUES:
        return None
    return hashlib.sha256("".join(file.digests(slices)).encode()).hexdigest()[:32]


def change(saved: dict[str, Any], now: dict[str, Any]) -> str | None:
    """What differs between two results of `gather`."""
    now = json.loads(json.dumps(now))
    if saved["angles"] != now["angles"]:
        return "its angles differ"
    for key in saved["geometry"].keys() | now["geometry"].keys():
        old, new = saved["geometry"].get(key), now["geometry"].get(key)
        if old != new and not (isinstance(old, float) and isinstance(new, float) and math.isclose(old, new)):
            return f"its scan had the {key} {old}, not {new}"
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
    """Without a `change`, whether nothing is left to check. If not, the finished slabs' input is
    read again."""
    return bool(saved["values"] and now["values"]) or saved["files"] == now["files"]
