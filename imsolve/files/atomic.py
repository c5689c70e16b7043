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
