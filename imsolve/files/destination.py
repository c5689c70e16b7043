"""The one rule by which a command replaces files.

Without `--overwrite`, a file is replaced or deleted only if the record of that destination lists it, and it
is unchanged. An input never is.
"""

from __future__ import annotations

import contextlib
import json
import os
import shutil
from collections.abc import Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

from .atomic import put_in_place, replacing, sync, writing
from .checksums import checksum, is_sealed, members, sealed
from .errors import FileError, reading
from .outputs import check_destination, not_ours, owning
from .records import Companions, companions, files_proven_by, lists_files, record_text
from .volumes import files_of, is_numbered, is_zarr, stem_of, suffix_of

_RECORD_PATIENCE = 60  # Seconds. x.tif and x.npy may finish at once, and only one can have x.json.


class Destination:
    """An image with its record, and with the `drawings` beside it: "preview", "report" or none."""

    def __init__(
        self,
        out: Path,
        inputs: Collection[Path],
        overwrite: bool,
        drawings: Collection[str] = (),
        *,
        is_photograph: bool = False,
    ) -> None:
        self.out = out
        self.overwrite = overwrite
        self._drawings = drawings
        self._is_photograph = is_photograph
        self._inputs: set[Path] = set()
        self._checksums: dict[tuple[Any, ...], str] = {}
        #: The folder in which files are written before they take their places.
        self.drafts = out.with_name(f".{out.name}.draft")
        if is_numbered(out):
            with writing(out):
                out.parent.mkdir(exist_ok=True)
        self.spare(inputs)

    def spare(self, inputs: Collection[Path]) -> None:
        """Refuse a place that cannot be written, or that holds one of these inputs."""
        self._inputs.update(inputs)
        check_destination(self.out, self._inputs)
        for path in self._beside(companions(self.out, self._is_photograph)):
            check_destination(path, self._inputs)
        if self.out.is_dir():
            _check_is_volume(self.out)

    @contextlib.contextmanager
    def claimed(self) -> Iterator[None]:
        """Hold the destination against other runs. The drafts of one that was killed are removed."""
        with owning(self.out):
            shutil.rmtree(self.drafts, ignore_errors=True)
            try:
                with writing(self.out):
                    self.drafts.mkdir()
                yield
            finally:
                shutil.rmtree(self.drafts, ignore_errors=True)

    def drafted(self) -> dict[str, Path]:
        """Return the files and folders among the drafts, by their names."""
        return {draft.name: draft for draft in sorted(self.drafts.iterdir())}

    def check(self, *, keeps_image: bool = False) -> None:
        """Refuse to go on if a file that would be replaced is not ours."""
        paths = companions(self.out, self._is_photograph)
        taken = [*([] if keeps_image else files_of(self.out)), *filter(Path.exists, self._beside(paths))]
        if not self.overwrite and (foreign := set(taken) - self._ours(paths)):
            raise not_ours(min(foreign))

    def holds(self, record: dict[str, Any]) -> bool:
        """Return whether the image is whole, and as its `record` lists it."""
        paths, present = companions(self.out, self._is_photograph), files_of(self.out)
        if not lists_files(record):
            return bool(present) and set(present) <= files_proven_by(record, paths.record, self.out)
        listed = {
            name: value
            for name, value in record["files"].items()
            if name not in (paths.preview.name, paths.report.name)
        }
        return listed == {path.name: self._checksum(path) for path in present}

    def publish(
        self, image: Mapping[str, Path], record: dict[str, Any] | None, **drawings: Path
    ) -> tuple[dict[str, Any], Companions]:
        """Put the drafts of the image's files and of the `drawings` in place, and then the record.

        An empty `image` keeps the one that is there. Return the record as it was written, and its names.
        """
        drawings = {kind: draft for kind, draft in drawings.items() if draft.exists()}
        for draft in (*image.values(), *drawings.values()):
            with writing(self.out):
                sync(draft)
        new = {draft: self._checksum(draft) for draft in (*image.values(), *drawings.values())}
        with owning(self.out.with_name(f"{stem_of(self.out)}.json"), _RECORD_PATIENCE):
            self.spare(())
            self.check(keeps_image=not image)  # Files may have come or changed during a long run.
            paths = companions(self.out, self._is_photograph)
            ours = self._ours(paths)
            moves = {self.out.with_name(name): draft for name, draft in image.items()}
            moves |= {getattr(paths, kind): draft for kind, draft in drawings.items()}
            old = {path.name: self._checksum(path) for path in sorted(ours - {paths.record})}
            listed = ({} if image else old) | {path.name: new[draft] for path, draft in moves.items()}
            _write_journal(self.out, [*old.items(), *listed.items()], is_whole=False)
            if image:
                # A volume of several files goes before the new one comes, so that the two never mix.
                stale = [path for path in files_of(self.out) if path != self.out]
                stale += [path for path in ours & {paths.preview, paths.report} if path not in moves]
                for path in stale:
                    path.unlink()
            for path, draft in moves.items():
                put_in_place(draft, path, self.drafts)
            if record is None:
                if paths.record in ours:
                    paths.record.unlink()
                _write_journal(self.out, list(listed.items()), is_whole=True)
                return {}, paths
            record = sealed(record | {"files": listed})
            with replacing(paths.record, self.drafts) as draft:
                draft.write_text(record_text(record), encoding="utf-8")
            _journal(self.out).unlink()
        return record, paths

    def _beside(self, paths: Companions) -> list[Path]:
        return [paths.record, *(getattr(paths, kind) for kind in self._drawings)]

    def _ours(self, paths: Companions) -> set[Path]:
        """Return the destination's files that are as a run of ours left them, and that are no inputs."""
        present = {*files_of(self.out), *filter(Path.exists, (paths.preview, paths.report))}
        listed, ours, record = list(map(tuple, _read_journal(self.out)["files"])), set(), paths.contents
        if record is not None and not lists_files(record):
            ours = {
                paths.record,
                *files_proven_by(record, paths.record, self.out, paths.preview, paths.report),
            }
        elif record is not None:
            listed += record["files"].items()
            if is_sealed(record) and paths.record.read_text(encoding="utf-8") == record_text(record):
                ours = {paths.record}
        names, entries = {name for name, _ in listed}, set(listed)
        ours |= {one for one in present if one.name in names and (one.name, self._checksum(one)) in entries}
        inputs = {path.resolve() for path in self._inputs}
        return {path for path in ours if path.resolve() not in inputs}

    def _checksum(self, path: Path) -> str:
        """Read a file or a folder once, unless it has been touched since."""
        stats = map(os.stat, members(path))
        stamp = path, *((one.st_ino, one.st_size, one.st_mtime_ns, one.st_ctime_ns) for one in stats)
        if stamp not in self._checksums:
            self._checksums[stamp] = checksum(path)
        return self._checksums[stamp]


def check_whole(volume: Path) -> None:
    """Refuse a volume of several files if its run was stopped while it put them in place."""
    if files_of(volume) != [volume] and not _read_journal(volume)["is_whole"]:
        raise FileError(volume, "its run was stopped while it put the files in place; run that command again")


def _check_is_volume(folder: Path) -> None:
    """Refuse a folder that holds more than a volume, since not even `--overwrite` is meant for that."""
    names = [path.name for path in folder.iterdir() if path.is_dir() or not path.name.startswith(".")]
    if suffix_of(folder) == ".dcm":
        if not all(name.lower().endswith(".dcm") and (folder / name).is_file() for name in names):
            raise ValueError(f"cannot write {folder}: it is a folder that holds more than a DICOM series")
    elif names and not is_zarr(folder):
        raise ValueError(
            f"cannot write {folder}: it is a folder that imsolve did not write, and no Zarr store"
        )


def _journal(out: Path) -> Path:
    """Return the name of the file that lists what is ours while no record does."""
    return out.with_name(f".{out.name}.journal")


def _write_journal(out: Path, files: list[tuple[str, str]], is_whole: bool) -> None:
    with replacing(_journal(out)) as draft:
        contents = {"format": "imsolve-journal", "version": 1, "is_whole": is_whole, "files": files}
        draft.write_text(json.dumps(contents), encoding="utf-8")


def _read_journal(out: Path) -> dict[str, Any]:
    if not _journal(out).exists():
        return {"is_whole": True, "files": []}
    with reading(_journal(out), "a journal") as file:
        contents = json.loads(file.read_text(encoding="utf-8"))
        return {key: contents[key] for key in ("is_whole", "files")}
