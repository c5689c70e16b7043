"""summary.csv: a row for each scan. It is written anew after each step, so it is true after a kill too."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ...files.atomic import replacing
from ...files.errors import FileError
from ...files.outputs import check_destination, owning
from .member_run import Outcome
from .names import SHEET, SUMMARY, Member

FORMAT = "imsolve-summary 1"
COLUMNS = (
    "name", "status", "seconds", "warnings", "error", "detector_offset", "tilt", "weight", "clipped",
    "corrections", "findings", "scan", "output", "format",
)  # fmt: skip
_NUMBERS = ("seconds", "detector_offset", "tilt", "weight", "clipped")
#: A spreadsheet takes text that starts with one of these for a formula, unless an apostrophe comes first.
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r", "\n", "'")
_PATIENCE = 60  # Seconds to wait for another batch that writes into the same folder.

Row = dict[str, str]


class Summary:
    """Rows of earlier batches into the same folder are kept."""

    def __init__(self, folder: Path) -> None:
        self.path = folder / SUMMARY
        check_destination(self.path)
        if (folder / SHEET).exists() and not self.path.exists():
            raise ValueError(
                f"the batch's contact sheet would replace {folder / SHEET}; move it, or change --out"
            )

    def rows(self) -> list[Row]:
        if not self.path.exists():
            return []
        with open(self.path, encoding="utf-8-sig", errors="replace", newline="") as opened:
            reader = csv.DictReader(opened, restval="")
            rows = list(reader)
        if reader.fieldnames != list(COLUMNS) or any(row["format"] != FORMAT for row in rows):
            raise FileError(self.path, "it is no summary as imsolve wrote it; move it, or change --out")
        return [{column: row[column].removeprefix("'") for column in COLUMNS} for row in rows]

    def note_waiting(self, members: Iterable[Member]) -> None:
        """A scan that an earlier batch has dealt with keeps its row until its turn comes."""
        self._update([self._row(member, status="waiting") for member in members], keeps_old=True)

    def note_start(self, member: Member) -> None:
        self._update([self._row(member, status="unfinished")])

    def note_end(self, member: Member, outcome: Outcome) -> None:
        row = self._row(member, seconds=f"{outcome.seconds:.1f}", warnings=" | ".join(outcome.warnings))
        if outcome.record is None:
            row |= {"status": "failed", "error": outcome.error or ""}
        else:
            row |= {"status": "warning" if outcome.warnings else "ok", **_findings(outcome.record)}
        self._update([row])

    def _row(self, member: Member, **cells: str) -> Row:
        output = Path(os.path.relpath(member.out, self.path.parent)).as_posix()
        names = {"name": member.name, "scan": str(member.scan), "output": output, "format": FORMAT}
        # A file's name may hold bytes that are no text.
        return {column: text.encode(errors="replace").decode() for column, text in names.items()} | cells

    def _update(self, changed: list[Row], keeps_old: bool = False) -> None:
        with owning(self.path, _PATIENCE):
            rows = {(row["scan"], row["output"]): row for row in self.rows()}
            for row in changed:
                if not (keeps_old and (row["scan"], row["output"]) in rows):
                    rows[row["scan"], row["output"]] = row
            text = io.StringIO()
            writer = csv.writer(text)
            writer.writerow(COLUMNS)
            writer.writerows(
                [_cell(column, row.get(column, "")) for column in COLUMNS] for row in rows.values()
            )
            # Excel reads UTF-8 only after a byte order mark, which other programs would put into a name.
            encoding = "utf-8" if text.getvalue().isascii() else "utf-8-sig"
            with replacing(self.path) as draft:
                draft.write_text(text.getvalue(), encoding, errors="replace", newline="")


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
