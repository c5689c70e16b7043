"""The folder beside the output that holds a job's finished slabs until all are there."""

from __future__ import annotations

import glob
import json
import math
import shutil
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..files.atomic import replacing
from ..files.errors import FileError, check_version, reading
from ..files.matrices import load_numpy
from .decoded_copy import PATTERN as DECODED_COPY
from .input_hash import angles_digest, change
from .legacy import migrated
from .slab import Slab
from .stored_job import StoredJob, difference, stored_findings

FORMAT, VERSION = "imsolve-partial", 2


class SavedRun(NamedTuple):
    """What an unfinished run was asked and what it planned, with the proof of its scan."""

    asked: StoredJob
    planned: StoredJob
    fingerprint: str
    #: The result of `input_hash.gather`. The first release kept none.
    evidence: dict[str, Any] | None
    #: A digest of the scan's files as they were during planning, and the warnings of that.
    stamp: str | None
    warnings: list[str]


class Workspace:
    """Each file appears whole or not at all, so a run may be killed at any moment."""

    def __init__(self, out: Path) -> None:
        self.folder = out.with_name(out.name + ".partial")
        self._plan = self.folder / "plan.json"

    @property
    def holds_work(self) -> bool:
        return self._plan.exists() and any(self.folder.glob("[!.]*.npz"))

    def begin(self, run: SavedRun) -> None:
        self._remove("slab-*.npz", "checkpoint-*.npz", ".*.draft*", glob.escape(self.folder.stem))
        self.folder.mkdir(exist_ok=True)
        with replacing(self._plan) as draft:
            draft.write_text(
                json.dumps({"format": FORMAT, "version": VERSION} | run._asdict()), encoding="utf-8"
            )

    def saved_run(self, asked: StoredJob) -> SavedRun | None:
        """Return the unfinished run if there is one, and refuse it if it was `asked` for something else."""
        if not self._plan.exists():
            return None
        with reading(self._plan, "a plan") as file:
            saved = json.loads(file.read_text(encoding="utf-8"))
            check_version(file, saved, FORMAT, VERSION)
            jobs = saved["asked"], saved["planned"]
            if saved["version"] == 1:
                jobs = migrated(*jobs, saved.get("evidence"))
            stored_findings(jobs[1])  # A damaged plan is refused here, by its name.
            if reason := difference(*jobs, asked):
                raise self.refusal(reason)
            return SavedRun(
                *jobs,
                saved["fingerprint"],
                saved.get("evidence"),
                saved.get("stamp"),
                saved.get("warnings", []),
            )

    def check_same_scan(self, saved: SavedRun, fingerprint: str, evidence: dict[str, Any]) -> None:
        if saved.fingerprint != fingerprint:
            raise self.refusal("its scan holds other data")
        if saved.evidence is not None:
            if reason := change(saved.evidence, evidence):
                raise self.refusal(reason)
            return
        if angles_digest(saved.planned["geometry"]["angles"]) != evidence["angles"]:
            raise self.refusal("its angles differ")
        warnings.warn(
            f"{self.folder} is from the first release, which kept no proof of the flats, the darks or "
            "all slices; they are taken to be unchanged",
            stacklevel=3,
        )

    def refusal(self, reason: str) -> FileError:
        return FileError(self.folder, f"it belongs to another job: {reason}; delete it, or change --out")

    def drop_damaged(self) -> int:
        """Remove the slabs and checkpoints that fail their checksums, so that they are done again."""
        damaged = [
            path
            for kind in ("slab", "checkpoint")
            for path in self.folder.glob(f"{kind}-*.npz")
            if not _is_whole(path)
        ]
        for path in damaged:
            path.unlink()
        return len(damaged)

    def _slab(self, number: int) -> Path:
        return self.folder / f"slab-{number}.npz"

    def checkpoint(self, number: int) -> Path:
        return self.folder / f"checkpoint-{number}.npz"

    def has(self, number: int) -> bool:
        return self._slab(number).exists()

    def put(self, number: int, slab: Slab) -> None:
        with replacing(self._slab(number)) as draft, open(draft, "wb") as opened:
            np.savez(
                opened, images=slab.images, report=np.frombuffer(json.dumps(slab.report).encode(), np.uint8)
            )
        self.checkpoint(number).unlink(missing_ok=True)

    def drop(self, number: int) -> None:
        self._slab(number).unlink()

    def _member(self, number: int, name: str) -> Any:
        with reading(self._slab(number), "a finished slab") as file, load_numpy(file, math.inf) as archive:
            return archive[name]

    def images(self, number: int) -> Any:
        return self._member(number, "images")

    def report(self, number: int) -> dict[str, Any]:
        return json.loads(self._member(number, "report").tobytes())

    def clear(self) -> None:
        """Only what a job puts there is removed. The plan goes last, since slabs mean nothing without it."""
        self._remove(
            "slab-*.npz",
            "checkpoint-*.npz",
            ".*.draft*",
            glob.escape(self.folder.stem),
            DECODED_COPY,
            "plan.json",
        )
        if self.folder.is_dir() and not any(self.folder.iterdir()):
            self.folder.rmdir()

    def _remove(self, *patterns: str) -> None:
        for path in (path for pattern in patterns for path in self.folder.glob(pattern)):
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def _is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return bool(archive.namelist()) and archive.testzip() is None
    except (zipfile.BadZipFile, EOFError, ValueError, NotImplementedError):
        return False
