"""Read a table of numbers as people, Windows and spreadsheets save it."""

from __future__ import annotations

import csv
import itertools
import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ..base.arguments import Array
from .errors import FileError, reading
from .text import read_text

_MISSING = {"", "na", "n/a", "#n/a", "nan", "null", "none", "?", "-"}
_NUMBER = re.compile(r"[-+]?((\d[\d.,' ]*|[.,]\d+)([ed][-+]?\d+)?|inf(inity)?)", re.IGNORECASE)
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+") for mark in ".,"}
_PLAIN = str.maketrans("−’", "-'", "°\x1a\ufeff\u200b")
_SPREADSHEET_ERROR = r"#(N/A|DIV/0!|REF!|VALUE!|NUM!|NULL!|NAME\?)"
_COMMENT = re.compile(rf"\s*(?!{_SPREADSHEET_ERROR})(#|%|//)")
_SUMMARY = re.compile(r"(grand )?totals?:?|sum:?|mean:?|average:?", re.IGNORECASE)
_DELIMITERS = ";\t|,"  # Where a line has several, the comma marks decimals.
_WITH_DECIMAL_COMMAS = re.compile(r"(\s*[-+]?\d+(,\d+)?([eE][-+]?\d+)?(?!\S))+\s*")
_TWO_WHOLE_NUMBERS = re.compile(r"\s*(0|-?[1-9]\d{0,15}),(0|[1-9]\d{0,15})\s*")

#: How many columns a reader can use. That settles whether "1,5" is one number or two.
Columns = Literal["one", "several", "any"]
Row = tuple[int, list[str]]  # A line's number and its cells.


def read_table(path: str | os.PathLike[str], *, vector: bool = False, categories: bool = False) -> Array:
    """The numbers in a delimited text file, with NaN for empty cells.

    Titles, a header, comments, totals and a data frame's index are left out. `vector` asks for one row or
    column. With `categories`, a column of words becomes the numbers 0, 1, ... in their sorted order.
    """
    with reading(path, "a table of numbers") as file:
        table = _values(file, _rows(file, "one" if vector else "several")[0], categories)
        return _vector(file, table) if vector else table


def read_column(path: str | os.PathLike[str], pattern: str, what: str) -> tuple[Any, str]:
    """The only row or column, or else the column whose name matches `pattern`; and its name,
    if it has one.
    """
    with reading(path, "a table of numbers") as file:
        rows, names = _rows(file, "one")
        matching = [column for column, name in enumerate(names) if re.search(pattern, name, re.IGNORECASE)]
        if len(rows) == 1 or len(rows[0][1]) == 1:
            return _values(file, rows, False).ravel(), names[0] if len(names) == 1 else ""
        if len(matching) != 1:
            found = f"its columns are {', '.join(names)}" if any(names) else "its columns have no names"
            raise FileError(
                file,
                f"it holds {len(rows)} x {len(rows[0][1])} cells, and {found}; one row or one column is "
                f"needed, or exactly one column named for the {what}",
            )
        return _values(file, [(line, [cells[matching[0]]]) for line, cells in rows], False).ravel(), names[
            matching[0]
        ]


def read_named_columns(path: str | os.PathLike[str], *patterns: str) -> Array | None:
    """Return for each pattern the one column whose name matches it, or None if the names do not tell."""
    with reading(path, "a table of numbers") as file:
        rows, names = _rows(file, "several")
        found = [
            [at for at, name in enumerate(names) if re.search(one, name, re.IGNORECASE)] for one in patterns
        ]
        if any(len(columns) != 1 for columns in found):
            return None
        return _values(file, [(line, [cells[at] for (at,) in found]) for line, cells in rows], False)


def read_numeric_columns(path: str | os.PathLike[str]) -> tuple[Array, list[str]]:
    """Return the columns that hold numbers, and their names, which may be empty."""
    with reading(path, "a table of numbers") as file:
        rows, names = _rows(file, "any")
        columns = enumerate(zip(*(cells for _, cells in rows), strict=True))
        # An empty column stays if it has a name, so that what is missing there shows.
        kept = [
            at
            for at, cells in columns
            if any(map(_is_number, cells)) or (names and names[at] and not any(cells))
        ]
        values = _values(file, [(line, [cells[at] for at in kept]) for line, cells in rows], False)
        return values, [names[at] if names else "" for at in kept]


def _rows(file: Path, columns: Columns) -> tuple[list[Row], list[str]]:
    """The rows of data, and the columns' names, each with its unit if a row gives those."""
    text = unicodedata.normalize("NFKC", read_text(file)).translate(_PLAIN)
    filled = [
        (number, line) for number, line in enumerate(text.splitlines(), start=1) if line.strip(' \t,;|"')
    ]
    lines = [line for line in filled if not _COMMENT.match(line[1])]
    # A comment may be the header, as NumPy writes it.
    told = [
        line
        for number, line in filled
        if not _COMMENT.match(line) or (lines and number == lines[0][0] - 1 and not re.search(r"\d", line))
    ]
    rows, names = _body(file, _split(lines, _delimiter(file, told, columns)))
    comments = [
        line.strip().lstrip("#%/") for number, line in filled if number < rows[0][0] and _COMMENT.match(line)
    ]
    if not any(names) and comments:  # As NumPy writes a header.
        cells = re.split(
            r"\s*[,;\t|]\s*" if re.search(r"[,;\t|]", comments[-1]) else r"\s+(?![(\[])", comments[-1].strip()
        )
        names = cells if len(cells) == len(rows[0][1]) else names
    return rows, names


def _values(file: Path, rows: list[Row], categories: bool) -> Array:
    columns = [list(column) for column in zip(*(cells for _, cells in rows), strict=True)]
    decimal = _decimal_mark(file, (cell for column in columns for cell in column))
    return np.column_stack([_numbers(file, column, rows, decimal, categories) for column in columns])


def _vector(file: Path, table: Array) -> Array:
    if min(table.shape) > 1:
        raise FileError(
            file, f"it holds {table.shape[0]} x {table.shape[1]} numbers; one row or one column is needed"
        )
    return table.ravel()


def _is_number(cell: str) -> bool:
    return _NUMBER.fullmatch(cell) is not None


def _delimiter(file: Path, lines: list[str], columns: Columns) -> str | None:
    """Return the mark between the cells of these lines, or None if spaces part them."""
    is_data = [sum(map(str.isdigit, line)) > sum(map(str.isalpha, line)) for line in lines]
    data = list(itertools.compress(lines, is_data)) or lines[-1:]
    sniffer = csv.Sniffer()
    sniffer.preferred = list(_DELIMITERS)
    try:
        delimiter = sniffer.sniff("".join(data[-1:]).strip(), _DELIMITERS).delimiter
    except csv.Error:
        return "\t" if any("\t" in line.strip() for line in data) else None
    if delimiter != "," or not all(map(_WITH_DECIMAL_COMMAS.fullmatch, data[-50:])):
        return delimiter
    # Each line reads as numbers with decimal commas, and perhaps also as two whole numbers.
    if not all(pairs := [_TWO_WHOLE_NUMBERS.fullmatch(line) for line in data]):
        return None
    firsts, seconds = np.array([pair.groups() for pair in pairs if pair], int).T
    header = "".join(lines[: lines.index(data[0])][-1:])
    counts = len(firsts) > 1 and (np.diff(firsts) == 1).all() and np.ptp(seconds) > 0
    if header.count(",") == 1 and (counts or ", " not in header):
        return ","
    if columns == "several" or (columns == "one" and len(data) == 1):
        return ","
    if (columns == "one" or header) and not counts and "," not in header:
        return None
    raise FileError(
        file,
        f"a line such as {data[-1].strip()!r} may be two whole numbers, or one with a decimal comma; write "
        "decimal points, or name each column in a header",
    )


def _split(lines: list[tuple[int, str]], delimiter: str | None) -> list[Row]:
    rows = []
    for number, line in lines:
        cells = (
            next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            if delimiter
            else line.split()
        )
        rows.append((number, [cell.strip().strip("\"'").removeprefix('="').strip() for cell in cells]))
    return rows


def _first_data_row(file: Path, rows: list[Row]) -> int:
    def counted(cells: list[str]) -> tuple[int, int]:
        numbers = sum(map(_is_number, cells))
        return numbers, sum(cell.lower() not in _MISSING for cell in cells) - numbers

    most_words = min(
        (words for numbers, words in (counted(cells) for _, cells in rows[-5:]) if numbers), default=0
    )
    sound = (
        index
        for index, (_, cells) in enumerate(rows)
        if (count := counted(cells))[0] and count[1] <= most_words
    )
    first = next(sound, None)
    if first is None:
        raise FileError(file, "it holds no numbers")
    # A damaged row at the top must not pass for a header, and vanish.
    while first and len(cells := rows[first - 1][1]) == len(rows[first][1]):
        (numbers, words), has_error = counted(cells), re.search(_SPREADSHEET_ERROR, " ".join(cells))
        is_label = words or "-" in cells  # A dash is how a row of units says "none".
        if is_label and not has_error and 2 * numbers < max(counted(rows[first][1])[0], 1):
            break
        first -= 1
    return first


def _body(file: Path, rows: list[Row]) -> tuple[list[Row], list[str]]:
    """The rows of data, all of one length, and the columns' names."""
    first = _first_data_row(file, rows)
    above, rows = [cells for _, cells in rows[:first]], rows[first:]
    numbered = [cell for cell in rows[0][1] if cell]
    if len(rows) > 1 and len(numbered) > 2 and numbered == [str(column) for column in range(len(numbered))]:
        if rows[0][1][0] and not above:
            raise FileError(
                file,
                f"line {rows[0][0]} counts 0, 1, 2, so it may be data or a data frame's names for the "
                "columns; delete it, or put a header above it",
            )
        if not above:
            above, rows = [rows[0][1]], rows[1:]
    if len(rows) > 2 and [bool(_SUMMARY.fullmatch(cells[0])) for _, cells in rows[-2:]] == [False, True]:
        rows = rows[:-1]
    width = len(rows[0][1])
    for number, cells in rows:
        if len(cells) != width:
            raise FileError(file, f"line {number} has {len(cells)} cells, but line {rows[0][0]} has {width}")
    # Titles and units fill fewer cells than names do.
    header = max(
        (cells for cells in above if len(cells) == width), key=lambda cells: sum(map(bool, cells)), default=[]
    )
    # Nameless, empty columns at the sides are margins.
    used = [
        column
        for column in range(width)
        if any(cells[column] for cells in (*(row[1] for row in rows), header) if cells)
    ]
    has_index = width > 1 and used[0] == 0 and bool(header) and not header[0]
    kept, labels = slice(used[0] + has_index, used[-1] + 1), above[above.index(header) :] if header else []
    names = [
        " ".join(words).strip()
        for words in zip(*(cells for cells in labels if len(cells) == width), strict=True)
    ]
    return [(number, cells[kept]) for number, cells in rows], names[kept]


def _decimal_mark(file: Path, cells: Iterable[str]) -> str:
    """ "." or ",", from the first number that can be read in one way only."""
    doubtful = None
    for cell in cells:
        marks = [mark for mark in ".," if mark in cell]
        if not marks or not _is_number(cell):
            continue
        if len(marks) == 2:
            return max(marks, key=cell.rindex)
        if not _GROUPED[marks[0]].fullmatch(cell):
            return marks[0]
        if cell.count(marks[0]) > 1:
            return ".,".replace(marks[0], "")
        doubtful = cell if marks == [","] else doubtful
    if doubtful:
        raise FileError(
            file,
            f"the comma in {doubtful} may mark decimals or thousands; save the file with decimal points and "
            "no grouping",
        )
    return "."


def _numbers(file: Path, cells: list[str], rows: list[Row], decimal: str, categories: bool) -> Array:
    if decimal == ".":
        try:
            return np.array(cells, dtype=np.float64)
        except ValueError:
            pass
    if categories and any(cells) and not any(map(_is_number, cells)):
        return np.unique([cell.casefold() for cell in cells], return_inverse=True)[1].astype(np.float64)
    grouping = ".,".replace(decimal, "")
    values = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        whole, mark, fraction = cell.partition(decimal)
        if re.fullmatch(rf"[-+]?\d{{1,3}}([{grouping}' ]\d{{3}})+", whole):
            whole = re.sub(rf"[{grouping}' ]", "", whole)
        try:
            if cell.lower() not in _MISSING:
                values[index] = float(
                    (whole.replace(grouping, "?") + "." * bool(mark) + fraction).lower().replace("d", "e")
                )
        except ValueError:
            raise FileError(file, f"line {rows[index][0]} has {cell!r} where a number is needed") from None
    return values
