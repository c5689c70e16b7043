"""Write a file whole, or not at all."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], drafts: Path | None = None) -> Iterator[Path]:
    """Yield a draft with the suffix of `path`, which takes its place once the block succeeds.

    The draft is beside `path`, or in the folder `drafts`. It may be made a folder itself.
    """
    target = Path(path)
    draft, old = (
        (drafts or target.parent) / f".{target.stem}.{secrets.token_hex(4)}.draft{target.suffix}"
        for _ in range(2)
    )
    try:
        yield draft
        for file in filter(Path.is_file, [draft, *draft.rglob("*")]):
            with open(file, "rb+") as written:
                os.fsync(written.fileno())
        if draft.is_dir() and target.is_dir():
            os.replace(target, old)
        os.replace(draft, target)
    except OSError as error:
        raise OSError(error.errno, f"cannot write {target}: {error.strerror or error}") from error
    finally:
        for leftover in (draft, old):
            shutil.rmtree(leftover, ignore_errors=True)
            with contextlib.suppress(OSError):
                leftover.unlink()


def check_destination(path: Path, inputs: Iterable[Path | None] = ()) -> None:
    """Refuse, before any work is done, a place that cannot be written or that holds an input."""
    for source in inputs:
        if source is None or not source.exists():
            continue
        if path.exists() and path.samefile(source):
            raise ValueError(f"{path} would replace the input {source}; choose another name")
        if source.is_dir() and path.resolve().parent == source.resolve():
            raise ValueError(f"{path} would land among the inputs in {source}; choose another folder")
    if not path.parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no folder {path.parent}")
    if path.is_dir() and path.suffix.lower() != ".zarr":
        raise ValueError(f"cannot write {path}: it is a folder")
    probe = path.with_name(f".{secrets.token_hex(4)}.probe")
    try:
        probe.touch()
        probe.unlink()
    except OSError as error:
        raise ValueError(f"cannot write {path}: {error.strerror}") from error
