"""The folder beside the output in which a job's volume grows until all its slabs are there.

Once a slab's slices are in the volume, a small file says so. It has their checksum, the slab's report, and
its part of the preview.
"""

from __future__ import annotations

import glob
import json
import math
import shutil
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...base.arguments import Array
from ...base.notices import warn
from ...files.atomic import replacing
from ...files.checksums import is_sealed, sealed
from ...files.errors import FileError, check_version, reading
from ...files.matrices import load_numpy
from ...files.volume_file import VolumeFile
from ...files.volumes import is_one_file
from ...run.slabwise.saving import PATTERN as SAVED_STATE
from ..plan import Plan
from ..slabs.computing import Slab
from ..slabs.decoded_copy import PATTERN as DECODED_COPY
from ..slabs.proof import angles_digest, change
from .migration import differences, migrated
from .stored_job import StoredJob, difference, stored_findings

FORMAT, VERSION = "imsolve-partial", 4
#: What a job puts there, beside its plan and an image that was saved on Ctrl-C.
_WORK = ("slab-*.npz", "checkpoint-*.npz", ".*.draft*", VolumeFile.PATTERN, "state")


class Sections(NamedTuple):
    """The three middle planes of a volume."""

    across: Array
    rows: Array
    columns: Array


class SavedRun(NamedTuple):
    """What an unfinished run was asked and what it planned, with the proof of its scan."""

    asked: StoredJob
    planned: StoredJob
    #: The result of `proof.gather`. The first release kept none.
    evidence: dict[str, Any] | None
    #: A digest of the scan's files as they were during planning, and the warnings of that.
    stamp: str | None
    warnings: list[str]


class Workspace:
    """Each file appears whole or not at all, so a run may be killed at any moment."""

    def __init__(self, out: Path) -> None:
        self.folder = out.with_name(out.name + ".partial")
        self._plan = self.folder / "plan.json"
        self._out = out
        #: Where Ctrl-C leaves the image if a finished one is in its place. It is one file or one folder.
        self.image_so_far = self.folder / (out.name if is_one_file(out) else "image.tif")
        #: The folder of a solver whose state is kept by slabs.
        self.state = self.folder / "state"

    @property
    def holds_work(self) -> bool:
        return self._plan.exists() and (
            any(self.folder.glob("[!.]*.npz")) or any(self.state.glob(SAVED_STATE))
        )

    def check_ours(self) -> None:
        """Refuse a folder in which someone else's files have the names that a job would remove."""
        names = (self._plan, self.state, self.image_so_far)
        if any(map(Path.exists, names)) and not (
            self._plan.is_file() and b"imsolve" in self._plan.read_bytes()
        ):
            raise FileError(
                self.folder, "it is no unfinished run, or a damaged one; move it, or change --out"
            )

    def drop_scratch(self) -> None:
        """Remove what a run that finished nothing has left, so that it does not count against the disk."""
        self._remove(VolumeFile.PATTERN, self.state.name)

    def begin(self, run: SavedRun) -> None:
        self._remove(*_WORK, glob.escape(self.image_so_far.name))
        self.folder.mkdir(exist_ok=True)
        with replacing(self._plan) as draft:
            contents = sealed({"format": FORMAT, "version": VERSION} | run._asdict())
            draft.write_text(json.dumps(contents), encoding="utf-8")

    def saved_run(self, asked: StoredJob) -> SavedRun | None:
        """Return the unfinished run if there is one, and refuse it if it was `asked` for something else."""
        if not self._plan.exists():
            return None
        with reading(self._plan, "a plan") as file:
            saved = json.loads(file.read_text(encoding="utf-8"))
            check_version(file, saved, FORMAT, VERSION)
            if (saved["version"] > 3 or "checksum" in saved) and not is_sealed(saved):
                raise FileError(file, f"it is damaged, as its checksum shows; delete {self.folder}")
            jobs = saved["asked"], saved["planned"]
            changes = differences(saved["planned"]) if saved["version"] == 1 else []
            if saved["version"] == 1:
                jobs = migrated(*jobs)
            stored_findings(jobs[1])  # A damaged plan is refused here, by its name.
            if reason := difference(*jobs, asked):
                raise self.refusal(reason)
        if changes:  # A solver cannot go on from a state of another problem.
            self._remove("checkpoint-*.npz")
        return SavedRun(*jobs, saved.get("evidence"), saved.get("stamp"), saved.get("warnings", []) + changes)

    def check_same_scan(self, saved: SavedRun, evidence: dict[str, Any]) -> None:
        if saved.evidence is not None:
            if reason := change(saved.evidence, evidence):
                raise self.refusal(reason)
            return
        if angles_digest(saved.planned["geometry"]["angles"]) != evidence["angles"]:
            raise self.refusal("its angles differ")
        warn(
            f"{self.folder} is from the first release, which kept no proof of the scan's values; "
            "they are taken to be unchanged",
            stacklevel=3,
        )

    def refusal(self, reason: str) -> FileError:
        return FileError(self.folder, f"it belongs to another job: {reason}; delete it, or change --out")

    def open_volume(self, plan: Plan) -> int:
        """Make the volume ready for slabs, and return how many damaged ones had to be dropped."""
        damaged = [
            path
            for kind in ("slab", "checkpoint")
            for path in self.folder.glob(f"{kind}-*.npz")
            if not _is_whole(path)
        ]
        for path in damaged:
            path.unlink()
        self._slabs = plan.slabs
        finished = list(filter(self.has, range(len(plan.slabs))))
        self.volume = VolumeFile(
            self._out,
            plan.output_grid,
            self.folder,
            plan.encoding(self._out),
            len(finished) == len(plan.slabs),
        )
        for number in finished:
            if (images := self._member(number, "images")) is not None:  # Before version 3, they were here.
                self.put(number, Slab(images, self.report(number)))
            elif not self._is_in_volume(number):
                damaged.append(self._slab(number))
                self.drop(number)
        return len(damaged)

    def _levels(self, number: int) -> range:
        first = number * len(self._slabs[0])
        return range(first, first + len(self._slabs[number]))

    def _is_in_volume(self, number: int) -> bool:
        try:
            checksums = [_checksum(self.volume.read(level)) for level in self._levels(number)]
        except (ValueError, RuntimeError):  # A damaged chunk of Zarr cannot be decoded.
            return False
        return checksums == self._member(number, "checksums").tolist()

    def _slab(self, number: int) -> Path:
        return self.folder / f"slab-{number}.npz"

    def checkpoint(self, number: int) -> Path:
        return self.folder / f"checkpoint-{number}.npz"

    def has(self, number: int) -> bool:
        return self._slab(number).exists()

    def put(self, number: int, slab: Slab) -> None:
        checksums: list[int] = []
        rows: list[Array] = []
        columns: list[Array] = []
        for images in slab.pieces:
            self.volume.write(self._levels(number)[len(checksums)], images)
            checksums += map(_checksum, images)
            rows.extend(images[:, images.shape[1] // 2].copy())
            columns.extend(images[:, :, images.shape[2] // 2].copy())
            del images  # It is freed before the next is made.
        report = np.frombuffer(json.dumps(slab.report).encode(), np.uint8)
        with replacing(self._slab(number)) as draft, open(draft, "wb") as opened:
            np.savez(opened, checksums=checksums, rows=rows, columns=columns, report=report)
        self.checkpoint(number).unlink(missing_ok=True)

    def drop(self, number: int) -> None:
        self._slab(number).unlink()

    def _member(self, number: int, name: str) -> Any:
        with reading(self._slab(number), "a finished slab") as file, load_numpy(file, math.inf) as archive:
            return archive.get(name)

    def sections(self) -> Sections:
        rows, columns = (
            np.concatenate([self._member(number, name) for number in range(len(self._slabs))])
            for name in ("rows", "columns")
        )
        return Sections(self.volume.read(len(rows) // 2), rows, columns)

    def report(self, number: int) -> dict[str, Any]:
        return json.loads(self._member(number, "report").tobytes())

    def clear(self) -> None:
        """Only what a job puts there is removed. The plan goes last, since slabs mean nothing without it."""
        self._remove(*_WORK, glob.escape(self.image_so_far.name), DECODED_COPY, "plan.json")
        if self.folder.is_dir() and not any(self.folder.iterdir()):
            self.folder.rmdir()

    def _remove(self, *patterns: str) -> None:
        for path in (path for pattern in patterns for path in self.folder.glob(pattern)):
            shutil.rmtree(path) if path.is_dir() else path.unlink()


def _checksum(image: Array) -> int:
    return zlib.crc32(np.ascontiguousarray(image, "<f4").data)


def _is_whole(path: Path) -> bool:
    try:
        with zipfile.ZipFile(path) as archive:
            return bool(archive.namelist()) and archive.testzip() is None
    except (zipfile.BadZipFile, EOFError, ValueError, NotImplementedError):
        return False
