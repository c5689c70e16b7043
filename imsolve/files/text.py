"""Read a text file as any editor or spreadsheet may have saved it."""

from __future__ import annotations

from pathlib import Path

from .errors import FileError


def read_text(path: Path) -> str:
    """Return the text of a file in UTF-8, UTF-16 or a western code page."""
    import ftfy

    text = ftfy.guess_bytes(path.read_bytes())[0].removeprefix("\ufeff")
    if "\0" in text[:4096]:
        raise FileError(path, "it is not a text file")
    return text
