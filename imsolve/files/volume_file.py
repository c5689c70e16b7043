"""A volume's file that is filled in place, with its slabs in any order."""

from __future__ import annotations

import os
import shutil
from pathlib import Path

import numpy as np

from ..operators.primitives import Array
from .atomic import put_in_place, replacing, writing
from .volumes import Grid, create_volume, write_picture


class VolumeFile:
    """The draft of `target`, which grows in `folder`. Slices that the draft already holds are kept."""

    PATTERN = ".growing.*"

    def __init__(self, target: Path, grid: Grid, folder: Path) -> None:
        self._target = target
        self._grid = grid
        self._suffix = ".npy" if target.suffix.lower() == ".png" else target.suffix.lower()
        self._path = folder / self.PATTERN.replace(".*", self._suffix)
        self._slice_bytes = 4 * grid.shape[-2] * grid.shape[-1]
        self._depth = grid.shape[0] if len(grid.shape) == 3 else 1
        blank = folder / f".blank.draft{self._suffix}"
        with writing(target):
            shutil.rmtree(blank, ignore_errors=True)
            self._offset = create_volume(blank, grid, is_ome=target.stem.lower().endswith(".ome"))
            if self._path.exists():
                self._renew_header(blank)
            else:
                os.replace(blank, self._path)

    @classmethod
    def recover(cls, target: Path, folder: Path) -> None:
        """Copy `target` back as the draft, for a run that was cut off just after it had put that in place."""
        if target.exists() and target.suffix.lower() != ".png" and not any(folder.glob(cls.PATTERN)):
            with replacing(folder / cls.PATTERN.replace(".*", target.suffix.lower())) as draft:
                (shutil.copytree if target.is_dir() else shutil.copyfile)(target, draft)

    def _renew_header(self, blank: Path) -> None:
        """Slices have checksums, but what surrounds them has none. So that is written anew."""
        if blank.is_dir():
            shutil.copytree(blank, self._path, dirs_exist_ok=True)
            shutil.rmtree(blank)
            return
        with open(blank, "rb") as source, open(self._path, "rb+") as draft:
            draft.write(source.read(self._offset))
            draft.seek(source.seek(self._offset + self._depth * self._slice_bytes))
            draft.write(source.read())
            draft.truncate()
        blank.unlink()

    def _zarr_array(self) -> object:
        import zarr

        node = zarr.open(str(self._path), mode="r+")
        return node["0"] if isinstance(node, zarr.Group) else node

    def write(self, first: int, images: Array) -> None:
        """Write (slices, rows, columns) from this slice on."""
        with writing(self._target):
            if self._suffix == ".zarr":
                array = self._zarr_array()
                for level, image in enumerate(images, first):
                    array[level if len(self._grid.shape) == 3 else ()] = image  # type: ignore[index]
                return
            with open(self._path, "rb+") as draft:
                draft.seek(self._offset + first * self._slice_bytes)
                for image in images:
                    draft.write(np.ascontiguousarray(image, "<f4").data)
                draft.flush()
                os.fsync(draft.fileno())

    def read(self, level: int) -> Array:
        if self._suffix == ".zarr":
            return self._zarr_array()[level if len(self._grid.shape) == 3 else ()]  # type: ignore[index]
        offset = self._offset + level * self._slice_bytes
        return np.fromfile(self._path, "<f4", self._slice_bytes // 4, offset=offset).reshape(
            self._grid.shape[-2:]
        )

    def publish(self, place: Path | None = None) -> None:
        """Let the draft take the target's place, or this other one."""
        if self._target.suffix.lower() == ".png":
            write_picture(place or self._target, self.read(0))
        else:
            put_in_place(self._path, place or self._target)
