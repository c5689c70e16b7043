"""The text files of `key=value` lines in [sections] that laboratory scanners write."""

from __future__ import annotations

import math
import re
from pathlib import Path

from ...files.errors import FileError
from ...files.text import read_text

LARGEST = 2**24  # Bytes. A scanner's settings take a few thousand.


def _plain(name: str) -> str:
    """Versions of one scanner's software differ in case and spacing."""
    return re.sub(r"\s", "", name).lower()


class SettingsFile:
    """A key is "Section/Name", or a name alone, which stands for its first use in any section."""

    def __init__(self, path: Path) -> None:
        if path.stat().st_size > LARGEST:
            raise FileError(path, "it is too large to be a scanner's settings")
        self.path, section = path, ""
        self._values: dict[str, str] = {}
        self._repeated: set[str] = set()
        self._sections: set[str] = set()
        for line in re.split(r"\r\n?|\n", read_text(path)):
            line = line.strip().strip("\ufeff\x1a")
            name, equals, value = line.partition("=")
            if line.startswith("[") and line.endswith("]"):
                self._sections.add(section := _plain(line[1:-1]))
            elif equals and not line.startswith((";", "#")):
                if (
                    self._values.setdefault(key := f"{section}/{_plain(name)}", value.strip())
                    != value.strip()
                ):
                    self._repeated.add(key)
                self._values.setdefault(_plain(name), value.strip())

    def has_section(self, name: str) -> bool:
        return _plain(name) in self._sections

    def text(self, key: str, default: str = "") -> str:
        if _plain(key) in self._repeated:
            raise FileError(self.path, f"it gives {key} twice, with different values")
        return self._values.get(_plain(key)) or default

    def number(self, key: str, default: float | None = None) -> float:
        """A computer set to German writes a decimal comma."""
        text = self.text(key)
        if not text and default is not None:
            return default
        if not text:
            raise FileError(self.path, f"it lacks {key}; it may be cut short")
        try:
            value = float(text.replace(",", "."))
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise FileError(self.path, f"{key} must be a number, not {text[:40]!r}")
        return value

    def length(self, key: str, default: float | None = None) -> float:
        if (value := self.number(key, default)) <= 0:
            raise FileError(self.path, f"{key} must be above zero, not {value:g}")
        return value

    def count(self, key: str, default: int | None = None) -> int:
        if (value := self.length(key, default)) % 1:
            raise FileError(self.path, f"{key} must be a whole number, not {value:g}")
        return int(value)
