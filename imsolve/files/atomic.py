"""Write a file whole, or not at all."""

from __future__ import annotations

import contextlib
import os
import secrets
import shutil
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def replacing(path: str | os.PathLike[str], drafts: Path | None = None) -> Iterator[Path]:
    """Yield a draft with the suffix of `path`, which takes its place once the block succeeds.

    The draft is beside `path`, or in the folder `drafts`. It may be made a folder itself.
    """
    target = Path(path)
    draft = _hidden_name(drafts or target.parent, target)
    try:
        with writing(target):
            yield draft
            sync(draft)
        put_in_place(draft, target)
    finally:
        _remove(draft)


def sync(draft: Path) -> None:
    """Wait until a file, or all in a folder, is safely on the disk."""
    for file in filter(Path.is_file, [draft, *draft.rglob("*")]):
        with open(file, "rb+") as written:
            os.fsync(written.fileno())


def put_in_place(draft: Path, target: Path, drafts: Path | None = None) -> None:
    """Let a finished file or folder take the place of `target`. An old folder leaves by way of `drafts`."""
    old = _hidden_name(drafts or draft.parent, target)
    with writing(target):
        if draft.is_dir() and target.exists():
            os.replace(target, old)
        os.replace(draft, target)
    _remove(old)


@contextlib.contextmanager
def writing(target: Path) -> Iterator[None]:
    """Name `target` in the block's errors."""
    try:
        yield
    except OSError as error:
        raise OSError(error.errno, f"cannot write {target}: {error.strerror or error}") from error


def _hidden_name(folder: Path, target: Path) -> Path:
    return folder / f".{target.stem}.{secrets.token_hex(4)}.draft{target.suffix}"


def _remove(leftover: Path) -> None:
    shutil.rmtree(leftover, ignore_errors=True)
    with contextlib.suppress(OSError):
        leftover.unlink()
