"""Bring the records and the unfinished runs of earlier releases to today's form."""

from __future__ import annotations

import contextlib
import math
import re
from pathlib import Path
from typing import Any

import h5py

from ...files.checksums import members
from ...files.volume_formats.registry import open_volume
from ...files.volumes import files_of
from ...scans.steps.padding import truncation_warning
from .stored_job import StoredJob, store

# Version 1 stored all settings, so only one that differs from its default is known to have been stated.
_DEFAULTS = {
    "view_step": 1, "binning": 1, "method": "tv", "filter": "shepp-logan", "tv": "auto", "tv_3d": False,
    "loss": "least-squares", "weighted": True, "non_negative": True, "solver": "auto", "epochs": 300,
    "tol": 2e-3, "seed": 0, "zingers": True, "beam_hardening": 0.0,
}  # fmt: skip
_ALWAYS_FOUND = ("field", "padding", "disc")
_CLOCK_STEP = 2  # Seconds. Some file systems keep times no finer.
_IN_OUR_FOLDERS = re.compile(r"zarr\.json|c|\d+|slice_\d+\.dcm")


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


def files_proven_by(record: dict[str, Any], path: Path, out: Path, *drawings: Path) -> set[Path]:
    """Return the files that a record with no checksums, which lies at `path`, shows to be ours and unchanged.

    The record was written last, so they are no newer than it. A volume must also be what it describes.
    """
    latest = path.stat().st_mtime + _CLOCK_STEP
    is_picture = record["format"] == "imsolve-deblur"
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
