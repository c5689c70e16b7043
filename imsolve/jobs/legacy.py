"""Bring the jobs that earlier releases stored as `imsolve-ct` and `imsolve-partial` to today's form."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

from ..scans.inference import as_range, chosen_slices
from ..scans.steps.padding import truncation_warning
from .stored_job import StoredJob, store

# Version 1 stored all settings, so only one that differs from its default is known to have been stated.
_DEFAULTS = {
    "view_step": 1, "binning": 1, "method": "tv", "filter": "shepp-logan", "tv": "auto", "tv_3d": False,
    "loss": "least-squares", "weighted": True, "non_negative": True, "solver": "auto", "epochs": 300,
    "tol": 2e-3, "seed": 0, "zingers": True, "beam_hardening": 0.0,
}  # fmt: skip
_ALWAYS_FOUND = ("field", "padding", "disc")


def migrated(
    asked: StoredJob, planned: StoredJob, evidence: dict[str, Any] | None
) -> tuple[StoredJob, StoredJob]:
    """Return what was asked and what was planned, such that the plan gives the volume that it gave."""
    stated = {
        name: value
        for name, value in asked["settings"].items()
        if value is not None and value != _DEFAULTS.get(name) and name not in _ALWAYS_FOUND
    }
    values = planned["geometry"] | {
        name: value for name, value in planned["settings"].items() if value is not None
    }
    if values.get("tv_3d") and values.get("slices") and values.get("beam") != "cone":
        values["confined_to"] = "slices"  # 3D TV tied only the slices that were asked for.
    if evidence is not None and _took_rows_as_fans(values, evidence["geometry"]["shape"][0]):
        values["beam"] = "fan"
    given = stated | asked["geometry"]
    findings: dict[str, Any] = {
        name: {"origin": "user" if given.get(name) == value else "data"} for name, value in values.items()
    }
    if "padding" in values:
        findings["padding"]["warning"] = truncation_warning("the views were padded")
    return (
        store(asked["scan"], given) | {"stated": list(stated)},
        store(planned["scan"], values) | {"findings": findings},
    )


def unflipped(planned: StoredJob) -> StoredJob:
    """Release 0.2 and those before it read each maker's pictures as they are stored. Their plans still do."""
    if "defects" in planned["findings"]:
        return planned
    return planned | {"geometry": {"flip": "none", **planned["geometry"]}}


def may_be_mirrored(record: dict[str, Any] | None) -> bool:
    """Return whether a record is that of a run in such a release."""
    return record is not None and "settings" in record and "defects" not in record.get("findings", {})


def _took_rows_as_fans(values: dict[str, Any], rows: int) -> bool:
    """Slices of a cone beam whose numbers were those of its central rows were taken for those rows."""
    if values.get("beam") != "cone" or values.get("slices") in (None, "central"):
        return False
    centre = values.get("central_row", (rows - 1) / 2)
    try:
        picked = as_range(chosen_slices(Path(), values["slices"], rows))
    except ValueError:
        return False
    return math.floor(centre) <= picked[0] and picked[-1] <= math.ceil(centre)
