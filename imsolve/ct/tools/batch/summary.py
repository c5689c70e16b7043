"""summary.csv: a row for each scan. It is written as the batch goes on, so it is true after a kill too."""

from __future__ import annotations

import contextlib
import csv
import io
import os
import re
import time
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

from ....files.atomic import replacing
from ....files.errors import FileError
from ....files.outputs import check_destination, owning
from .member_run import Outcome
from .names import SUMMARY, Member

FORMAT = "imsolve-summary 1"
COLUMNS = (
    "name", "status", "seconds", "warnings", "error", "detector_offset", "tilt", "weight", "clipped",
    "corrections", "findings", "scan", "output", "format",
)  # fmt: skip
_NUMBERS = ("seconds", "detector_offset", "tilt", "weight", "clipped")
#: A spreadsheet takes text that starts with one of these for a formula, unless an apostrophe comes first.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", "'")
_PATIENCE = 60  # Seconds to wait for another batch that writes into the same folder.
# Each writing takes all rows, so writing may take one second and this share of a batch's time, and no more.
_SHARE_OF_TIME = 0.02
_UNSPELLED = re.compile("[?\udc80-\udcff]")  # What a spreadsheet's own encoding leaves of other letters.

Row = dict[str, str]


class _Table(NamedTuple):
    """The file as it stands, with whatever columns, rows and cells a user has added."""

    header: list[str]
    lines: list[list[str]]
    delimiter: str

    def row(self, line: list[str]) -> Row:
        return {column: line[self.header.index(column)].removeprefix("'") for column in COLUMNS}


class Summary:
    """Rows of earlier batches into the same folder are kept, and so are a user's own notes."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / SUMMARY
        check_destination(self.path)
        self._read()
        self._unwritten: dict[tuple[str, str], Row] = {}
        self._began, self._spent = time.perf_counter(), 0.0

    def rows(self) -> list[Row]:
        table = self._read()
        return [row for row in map(table.row, table.lines) if row["format"] == FORMAT]

    def note_waiting(self, members: Iterable[Member]) -> None:
        """A scan that an earlier batch has dealt with keeps its row until its turn comes."""
        self._note(self._row(member, status="waiting") for member in members)

    def note_start(self, member: Member) -> None:
        self._note([self._row(member, status="unfinished")])

    def note_end(self, member: Member, outcome: Outcome) -> None:
        row = self._row(member, seconds=f"{outcome.seconds:.1f}", warnings=" | ".join(outcome.warnings))
        if outcome.record is None:
            row |= {"status": "failed", "error": outcome.error or ""}
        else:
            row |= {"status": "warning" if outcome.warnings else "ok", **_findings(outcome.record)}
        self._note([row])

    def _row(self, member: Member, **cells: str) -> Row:
        output = Path(os.path.relpath(member.out, self.path.parent)).as_posix()
        cells |= {"name": member.name, "scan": str(member.scan), "output": output, "format": FORMAT}
        # A file's name may hold bytes that are no text.
        return {column: text.encode(errors="replace").decode() for column, text in cells.items()}

    def _note(self, rows: Iterable[Row]) -> None:
        self._unwritten |= {_key(row): row for row in rows}
        began = time.perf_counter()
        if self._spent <= 1 + _SHARE_OF_TIME * (began - self._began):
            with contextlib.suppress(OSError, FileError):  # A spreadsheet may be holding or saving the file.
                self.write()
            self._spent += time.perf_counter() - began

    def write(self) -> None:
        """Put the rows that have changed into the file as it is now."""
        with owning(self.path, _PATIENCE):
            table = self._read()
            lines = {_key(table.row(line)): line for line in table.lines}
            unspelled = {_ascii(key): line for key, line in lines.items() if _UNSPELLED.search("".join(key))}
            for key, row in self._unwritten.items():
                line = lines.get(key) or unspelled.pop(_ascii(key), None)
                if line is None:
                    table.lines.append(line := [""] * len(table.header))
                elif row["status"] == "waiting":
                    continue
                for column in COLUMNS:
                    line[table.header.index(column)] = _cell(column, row.get(column, ""))
            text = io.StringIO()
            csv.writer(text, delimiter=table.delimiter).writerows([table.header, *table.lines])
            # Excel reads UTF-8 only after a byte order mark, which other programs would put into a name.
            encoding = "utf-8" if text.getvalue().isascii() else "utf-8-sig"
            with replacing(self.path) as draft:
                draft.write_text(text.getvalue(), encoding, errors="surrogateescape", newline="")
        self._unwritten.clear()

    def _read(self) -> _Table:
        if not self.path.exists():
            return _Table(list(COLUMNS), [], ",")
        text = self.path.read_bytes().decode("utf-8-sig", errors="surrogateescape")
        for delimiter in ",;\t":
            with contextlib.suppress(csv.Error, ValueError):
                header, *lines = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter)
                if set(COLUMNS) <= set(header):
                    return _Table(
                        header, [line + [""] * (len(header) - len(line)) for line in lines], delimiter
                    )
        raise FileError(self.path, "it is no summary as imsolve wrote it; move it, or change --out")


def _key(row: Row) -> tuple[str, str]:
    return row["scan"], row["output"]


def _ascii(key: tuple[str, str]) -> bytes:
    return "\n".join(key).encode("ascii", "ignore").replace(b"?", b"")


def _cell(column: str, text: str) -> str:
    return f"'{text}" if column not in _NUMBERS and text.lstrip(" ").startswith(_FORMULA_STARTS) else text


def _findings(record: dict[str, Any]) -> Row:
    numbers = {
        "detector_offset": record["geometry"].get("detector_offset"),
        "tilt": record["geometry"].get("tilt"),
        "weight": record["settings"]["tv"],
        "clipped": sum(record["image"]["clipped"].values()) if "clipped" in record["image"] else None,
    }
    sentences = (finding.get("evidence") for finding in record.get("findings", {}).values())
    return {name: f"{value:.6g}" for name, value in numbers.items() if isinstance(value, int | float)} | {
        "corrections": " | ".join(correction["name"] for correction in record.get("corrections", ())),
        "findings": " | ".join(filter(None, sentences)),
    }
