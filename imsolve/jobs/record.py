"""The JSON record beside an image: all that is needed to repeat its run."""

from __future__ import annotations

import json
import platform
from dataclasses import replace
from importlib import metadata
from pathlib import Path, PureWindowsPath
from typing import Any

import torch

from .. import __version__
from ..files.atomic import replacing
from ..files.errors import check_version, reading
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
        **planned.as_json(),
        "asked": asked.as_json(),
    }
    with replacing(path) as draft:
        draft.write_text(json.dumps(record, indent=1) + "\n", encoding="utf-8")
    return record


def read_record(path: Path) -> tuple[Job, dict[str, Any]]:
    """The job as it ran, and the whole record."""
    with reading(path, "a record of a run") as file:
        record = json.loads(file.read_text(encoding="utf-8-sig"))
        check_version(file, record, FORMAT, VERSION)
        job = Job.of_json(record)
        # A record that has moved with its scan finds it beside itself.
        beside = file.absolute().with_name(PureWindowsPath(job.scan).name)
        return job if Path(job.scan).exists() else replace(job, scan=str(beside)), record
