"""Checkpoints of a slabwise solver. Each is a folder that appears whole, and serves any layout of shards."""

from __future__ import annotations

import dataclasses
import json
import os
import shutil
import time
import zipfile
from pathlib import Path

import numpy as np

from ...files.atomic import put_in_place, sync, writing
from ...files.checksums import checksum, is_sealed, sealed
from ...files.errors import FileError, check_version
from .solver import Numbers, SlabwiseSolver
from .stacks import Stack, StackOnDisk, copy_stack

FORMAT, VERSION = "imsolve-slabwise", 2
PATTERN = "saved-*"
_PATIENCE = 20  # Saves are this many times their own duration apart.
_FIRST_GUESS = 4e8  # Bytes a second, until a save has been timed.


def clear_all_but_checkpoints(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    for path in set(folder.iterdir()) - set(folder.glob(PATTERN)):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


class Checkpoints:
    def __init__(self, folder: Path, solver: SlabwiseSolver) -> None:
        self._folder = folder
        self._solver = solver
        self._stacks: dict[str, Stack] = solver.volume.stacks | {"y": solver.rays.y}
        self.bytes = sum(4 * int(np.prod(stack.shape)) for stack in self._stacks.values())
        self._due = time.perf_counter() + _PATIENCE * self.bytes / _FIRST_GUESS

    def _saved(self) -> list[Path]:
        return sorted(self._folder.glob(PATTERN))

    def save_if_due(self) -> None:
        """Save a checkpoint if it is time.

        A state in memory needs none to run, so on a small disk none is saved.
        """
        began = time.perf_counter()
        is_on_disk = isinstance(self._stacks["variables"], StackOnDisk)
        if began >= self._due and (is_on_disk or shutil.disk_usage(self._folder).free > 1.5 * self.bytes):
            self._save()
            self._due = time.perf_counter() + _PATIENCE * (time.perf_counter() - began)

    def _save(self) -> None:
        """Write a checkpoint.

        To spare the disk, a stack that is on it is moved in, and copied back once the last checkpoint is
        gone.
        """
        draft, earlier = self._folder / "draft", self._saved()
        target = self._folder / PATTERN.replace("*", f"{self._solver.numbers.epoch:08d}")
        on_disk = {name: stack for name, stack in self._stacks.items() if isinstance(stack, StackOnDisk)}
        with writing(target):
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir()
            for name, stack in self._stacks.items():
                if name in on_disk:
                    os.replace(on_disk[name].path, draft / name)
                else:
                    copy_stack(stack, StackOnDisk.create(stack.shape, draft / name))
            np.savez(draft / "samples.npz", *self._solver.rays.samples)
            numbers = {
                "format": FORMAT,
                "version": VERSION,
                "numbers": dataclasses.asdict(self._solver.numbers),
                "files": {file.name: checksum(file) for file in draft.iterdir()},
            }
            (draft / "numbers.json").write_text(json.dumps(sealed(numbers)), encoding="utf-8")
            sync(draft)
        put_in_place(draft, target)
        for folder in earlier:
            shutil.rmtree(folder)
        for name, stack in on_disk.items():
            with writing(stack.path):
                shutil.copyfile(target / name, stack.path)

    def restore(self) -> bool:
        """Load the last checkpoint, and return whether there was one. A damaged one is removed."""
        for folder in self._saved()[::-1]:
            if (numbers := self._read_numbers(folder)) is None:
                shutil.rmtree(folder)
                continue
            for name, stack in self._stacks.items():
                copy_stack(StackOnDisk(stack.shape, folder / name), stack)
            self._solver.numbers = numbers
            return True
        return False

    def _read_numbers(self, folder: Path) -> Numbers | None:
        try:
            contents = json.loads((folder / "numbers.json").read_text(encoding="utf-8"))
            if (contents["version"] != 1 or "files" in contents) and not is_sealed(contents):
                return None
            check_version(folder, contents, FORMAT, VERSION)
            if any(checksum(folder / name) != value for name, value in contents.get("files", {}).items()):
                return None
            sizes = (
                (folder / name).stat().st_size / np.prod(stack.shape) for name, stack in self._stacks.items()
            )
            if any(size != 4 for size in sizes):
                return None
            with np.load(folder / "samples.npz") as archive:
                self._solver.rays.samples = [
                    archive[f"arr_{k}"] for k in range(len(self._solver.rays.blocks))
                ]
        except FileError:
            raise
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None
        return Numbers(**contents["numbers"])
