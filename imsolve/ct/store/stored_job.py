"""A job as JSON, in the form that records and unfinished runs share.

It has the "scan", its "geometry" and the "settings". What was asked also lists the settings that were
"stated", and what was planned says of its "findings" where they came from.
"""

from __future__ import annotations

import json
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ...base.arguments import digest
from ...scans.metadata import GEOMETRY_KEYS, PATHS, ScanMetadata
from ...scans.steps.base import Step
from ..findings import Finding
from ..settings import RENAMED, SETTINGS, Settings, names_file

StoredJob = dict[str, Any]
_FUNCTION = "a function that gives "


def as_json(value: Any) -> Any:
    """Return an option's value as JSON holds it. A user's code is described, and never stored."""
    if isinstance(value, Step):
        return {"name": value.name, "parameters": as_json(value.parameters)}
    if isinstance(value, Mapping):
        return {str(key): as_json(one) for key, one in value.items()}
    if isinstance(value, list | tuple):
        return [as_json(one) for one in value]
    if value is None or isinstance(value, str | bool | int | float):
        return value
    if hasattr(value, "shape"):
        array = np.asarray(value)
        return (
            array.item() if array.ndim == 0 else f"an array of {array.shape} with the digest {digest(array)}"
        )
    return re.sub(r" at 0x[0-9a-fA-F]+", "", repr(value))


def setting_as_json(name: str, value: Any) -> Any:
    return _FUNCTION + as_json(repr(value(1.0))) if name == "prior" and callable(value) else as_json(value)


def holds_users_code(name: str, stored: Any) -> bool:
    return bool(stored) if name == "steps" else name == "prior" and str(stored).startswith(_FUNCTION)


def store(scan: str | None, values: Mapping[str, Any]) -> StoredJob:
    """Return these values of options, with the defaults of all the settings that they lack."""
    return {
        "scan": scan,
        "geometry": {key: as_json(values[key]) for key in GEOMETRY_KEYS if values.get(key) is not None},
        "settings": {
            name: setting_as_json(name, values.get(name, option.default)) for name, option in SETTINGS.items()
        },
    }


def store_findings(scan: str | None, findings: Mapping[str, Finding]) -> StoredJob:
    origins = {
        name: {key: text for key, text in finding._asdict().items() if key != "value" and text}
        for name, finding in findings.items()
    }
    return store(scan, {name: finding.value for name, finding in findings.items()}) | {"findings": origins}


def stored_settings(job: StoredJob, names: Any) -> dict[str, Any]:
    """Return these settings, checked in case the file was edited. A user's code stays a description."""
    values = {}
    for name in names:
        value, name = job["settings"][name], RENAMED.get(name, name)
        is_plain = value is not None and not holds_users_code(name, value)
        values[name] = SETTINGS[name].kind.check(value, name) if is_plain else value
    return values


def stored_findings(job: StoredJob) -> dict[str, Finding]:
    values = ScanMetadata.of(job["geometry"]).stated() | stored_settings(job, job["settings"])
    return {
        name: Finding(value, **job["findings"].get(name, {"origin": "user"}))
        for name, value in values.items()
        if value is not None or name in job["findings"]
    }


def with_paths(job: StoredJob, place: Callable[[str, str], str]) -> StoredJob:
    """Return the job with each of its files where `place(key, path)` says."""
    geometry = {
        key: place(key, value) if key in PATHS and isinstance(value, str) else value
        for key, value in job["geometry"].items()
    }
    settings = {
        name: place(name, value) if names_file(name, value) else value
        for name, value in job["settings"].items()
    }
    return job | {
        "scan": job["scan"] and place("scan", job["scan"]),
        "geometry": geometry,
        "settings": settings,
    }


def difference(saved: StoredJob, planned: StoredJob, asked: StoredJob) -> str | None:
    """Return how a request differs from a `saved` one.

    Files may have moved, and their contents are compared apart. Stating a value that was `planned` anyway
    is no difference.
    """
    saved, asked = (
        json.loads(json.dumps(with_paths(job, lambda key, _: "a file"))) for job in (saved, asked)
    )
    for part, names in (("settings", Settings.options()), ("geometry", GEOMETRY_KEYS)):
        for name in names:
            # An earlier release did not know all of today's settings.
            default = SETTINGS[name].default if part == "settings" else None
            old, new = saved[part].get(name, as_json(default)), asked[part].get(name)
            # An earlier release's series did not share these.
            is_new = name in ("image_noise", "contrast") and name not in saved[part]
            if is_new or (name == "typical_value" and old is None):
                continue
            if old == new or (part == "settings" and old is None and new == planned[part].get(name)):
                continue
            return (
                f"its {name} differ"
                if name in ("angles", "drift", "vectors", "shifts")
                else "its network differs"
                if name == "network"
                else f"its {name} is {old}, not {new}"
            )
    return None
