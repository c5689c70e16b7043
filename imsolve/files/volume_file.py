"""A volume of float32 that is filled in place, with its slabs in any order."""

from __future__ import annotations

import os
import shutil
from pathlib import Path

from ..base.arguments import Array
from .atomic import replacing, writing
from .encoding import Encoder, Encoding
from .volume_formats.registry import format_of, write_slices, write_volume
from .volume_formats.zarr_store import finest_array
from .volumes import Grid, Layout, files_of, is_ome, raw_slices, suffix_of


def grows_in_place(target: Path, encoding: Encoding) -> bool:
    return format_of(target).create is not None and encoding == Encoding()


class VolumeFile:
    """The draft of `target`, which grows in `folder`. Slices that the draft already holds are kept.

    The draft has the target's format if that can be filled in place and the `encoding` changes no value.
    Otherwise it is a .npy, from which the target is written. `is_whole` says that an earlier run has finished
    all its slabs.
    """

    PATTERN = ".growing.*"

    def __init__(self, target: Path, grid: Grid, folder: Path, encoding: Encoding, is_whole: bool) -> None:
        self._target = target
        self._layout = Layout(grid)
        self._is_final = is_final = grows_in_place(target, encoding)
        suffix = ".npy"
        if is_final:
            suffix = f".ome{suffix_of(target)}" if is_ome(target) else suffix_of(target)
        self._path = folder / self.PATTERN.replace(".*", suffix)
        # A run may have been cut off just after it had put its draft in place.
        if is_final and is_whole and target.exists() and not self._path.exists():
            with replacing(self._path) as draft:
                (shutil.copytree if target.is_dir() else shutil.copyfile)(target, draft)
        blank = folder / f".blank.draft{suffix}"
        create = format_of(blank).create
        assert create is not None
        with writing(target):
            shutil.rmtree(blank, ignore_errors=True)
            self._start = create(blank, self._layout)
            if self._path.exists():
                self._renew_header(blank)
            else:
                os.replace(blank, self._path)

    def _renew_header(self, blank: Path) -> None:
        """Slices have checksums, but what surrounds them has none. So that is written anew."""
        if blank.is_dir():
            shutil.copytree(blank, self._path, dirs_exist_ok=True)
            shutil.rmtree(blank)
            return
        grid = self._layout.grid
        with open(blank, "rb") as source, open(self._path, "rb+") as draft:
            draft.write(source.read(self._start))
            draft.seek(source.seek(self._start + 4 * grid.depth * grid.shape[-2] * grid.shape[-1]))
            draft.write(source.read())
            draft.truncate()
        blank.unlink()

    def write(self, first: int, images: Array) -> None:
        """Write (slices, rows, columns) from this slice on."""
        with writing(self._target):
            write_slices(self._path, self._start, self._layout, first, images)
            if self._path.is_file():
                with open(self._path, "rb+") as draft:
                    os.fsync(draft.fileno())

    def read(self, level: int) -> Array:
        shape = self._layout.grid.shape
        if self._path.is_dir():
            return finest_array(self._path)[level if len(shape) == 3 else ()]
        return raw_slices(self._path, self._start, shape, "<f4")(level)

    def finish(self, encoder: Encoder, record: str | None, place: Path) -> dict[str, Path]:
        """Return the finished files by their names, with the run's `record` inside them.

        The `encoder` reads the draft. If that cannot serve as it is, it is written anew as `place`.
        """
        with writing(self._target):
            if self._is_final:
                format_of(self._path).complete(self._path, self._layout._replace(record=record))
                return {place.name: self._path}
            write_volume(place, encoder.layout._replace(record=record), encoder.slices())
        return {file.name: file for file in files_of(place)}
