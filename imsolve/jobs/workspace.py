"""The folder beside the output that holds a job's finished slabs until all are there."""

from __future__ import annotations

import glob
import json
import math
import shutil
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from ..files.atomic import replacing
from ..files.errors import FileError, check_version, reading
from ..files.matrices import load_numpy
from .evidence import angles_digest, change, is_proven
from .job import Job
from .layout import Slab
from .stage import PATTERN as DECODED_COPY

FORMAT, VERSION = "imsolve-partial", 1


class Workspace:
    """Each file appears whole or not at all, so a run may be killed at any moment."""

    def __init__(self, out: Path) -> None:
        self.folder = out.with_name(out.name + ".partial")
        self._plan = self.folder / "plan.json"

    @property
    def holds_work(self) -> bool:
        return self._plan.exists() and any(self.folder.glob("[!.]*.npz"))

    def begin(self, asked: Job, planned: Job, fingerprint: str, evidence: dict[str, Any]) -> None:
        self._remove("slab-*.npz", "checkpoint-*.npz", ".*.draft*", glob.escape(self.folder.stem))
        self.folder.mkdir(exist_ok=True)
        jobs = {
            "asked": asked.as_json(),
            "planned": planned.as_json(),
            "fingerprint": fingerprint,
            "evidence": evidence,
        }
        with replacing(self._plan) as draft:
            draft.write_text(json.dumps({"format": FORMAT, "version": VERSION} | jobs), encoding="utf-8")

    def resume(self, asked: Job, fingerprint: str, evidence: dict[str, Any]) -> tuple[Job, bool] | None:
        """The plan of the unfinished job, if there is one, and whether its input is proven unchanged."""
        if not self._plan.exists():
            return None
        with reading(self._plan, "a plan") as file:
            saved = json.loads(file.read_text(encoding="utf-8"))
            check_version(file, saved, FORMAT, VERSION)
            planned, earlier = Job.of_json(saved["planned"]), saved.get("evidence")
            reason = difference(Job.of_json(saved["asked"]), asked)
            if reason is None and saved["fingerprint"] != fingerprint:
                reason = "its scan holds other data"
            if earlier is not None:
                reason = reason or change(earlier, evidence)
            elif angles_digest(planned.metadata) != evidence["angles"]:
                reason = reason or "its angles differ"
            if reason is not None:
                raise self.refusal(reason)
        if earlier is None:
            warnings.warn(
                f"{self.folder} is from the first release, which kept no proof of the flats, the darks or "
                f"all "
                "slices; they are taken to be unchanged",
                stacklevel=3,
            )
        planned = planned.with_paths(
            lambda key, _: {**vars(asked.metadata), "scan": asked.scan, "support": asked.settings.support}[
                key
            ]
        )
        return planned, earlier is not None and is_proven(earlier, evidence)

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


def difference(saved: Job, asked: Job) -> str | None:
    """In what was asked. Files may have moved: what they hold is compared apart."""
    saved, asked = (job.with_paths(lambda key, _: "a file") for job in (saved, asked))
    for part in ("settings", "metadata"):
        for key, value in vars(getattr(saved, part)).items():
            if value != (other := getattr(getattr(asked, part), key)):
                return (
                    f"its {key} differ"
                    if key in ("angles", "drift")
                    else f"its {key} is {value}, not {other}"
                )
    return None
