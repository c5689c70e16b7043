"""Bring the records and the unfinished runs of earlier releases to today's form."""

from __future__ import annotations

from typing import Any

from ...scans.steps.padding import truncation_warning
from .stored_job import StoredJob, store

# Version 1 stored all settings, so only one that differs from its default is known to have been stated.
_DEFAULTS = {
    "view_step": 1, "binning": 1, "method": "tv", "filter": "shepp-logan", "tv": "auto", "tv_3d": False,
    "loss": "least-squares", "weighted": True, "non_negative": True, "solver": "auto", "epochs": 300,
    "tol": 2e-3, "seed": 0, "zingers": True, "beam_hardening": 0.0,
}  # fmt: skip
_ALWAYS_FOUND = ("field", "padding", "disc")


def migrated(asked: StoredJob, planned: StoredJob) -> tuple[StoredJob, StoredJob]:
    """Return what was asked and what was planned in a record or an unfinished run of version 1."""
    stated = {
        name: value
        for name, value in asked["settings"].items()
        if value is not None and value != _DEFAULTS.get(name) and name not in _ALWAYS_FOUND
    }
    settings = {name: value for name, value in planned["settings"].items() if value is not None}
    # Version 1 undid no maker's flips and looked for no defects, and what it found holds only without them.
    values = {"flip": "none", "defects": False} | planned["geometry"] | settings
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


def differences(planned: StoredJob) -> list[str]:
    """Return a warning for each step of a plan of version 1 that today gives another result."""
    values = planned["geometry"] | planned["settings"]
    is_part, is_cone = values.get("slices") not in (None, "central"), values.get("beam") == "cone"
    changes = {
        "stripes are suppressed by a fit of the detector's gains, not by sorting": values.get("stripes"),
        "3D TV ties the chosen slices to those beyond them": is_part and values.get("tv_3d") and not is_cone,
        "slices in the central plane come from the whole cone, not from single rows": is_part and is_cone,
    }
    return [
        f"unlike in the release that planned this run, {told}" for told, holds in changes.items() if holds
    ]
