"""Sort a folder's files into projections, flats and darks, by their names."""

from __future__ import annotations

import fnmatch
import re
from collections import defaultdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...files.errors import FileError

_NUMBER = re.compile(r"(\d+(?:\.\d+)?)")
_FLAT, _DARK = (
    re.compile(rf"(^|[\W_])({words})s?([\W_]?fields?)?([\W\d_]|$)")
    for words in ("flat|white|bright|ob|open[\\W_]?beam|ff|ref|refhst|io|i0", "dark|darkend|dc|df|di")
)


class Series(NamedTuple):
    views: list[Path]
    flats: list[Path]
    darks: list[Path]
    notes: tuple[str, ...]
    cautions: tuple[str, ...]


def sorted_folder(folder: Path, files: list[Path], pattern: str | None) -> Series:
    """Files whose names differ only in their numbers are a series. The projections are one series."""
    files = sorted(
        files, key=lambda file: [float(part) if at % 2 else part for at, part in enumerate(_parts(file))]
    )
    # Words that all names share, such as the sample's, say nothing of a file's kind.
    shared = set.intersection(*(set(re.findall("[a-z]+", file.stem.lower())) for file in files))

    def is_kind(kind: re.Pattern[str], file: Path) -> bool:
        return bool(
            kind.search(
                re.sub("[a-z]+", lambda word: "" if word[0] in shared else word[0], file.stem.lower())
            )
        )

    darks = [file for file in files if is_kind(_DARK, file)]
    flats = [file for file in files if is_kind(_FLAT, file) and not is_kind(_DARK, file)]
    references = {*flats, *darks}
    views = [file for file in files if file not in references]
    if pattern is not None:
        glob = pattern if re.search(r"[*?\[]", pattern) else pattern + "*"
        views, named = (
            [file for file in among if fnmatch.fnmatch(file.name, glob)] for among in (views, files)
        )
        views = views or named
        if not views:
            raise FileError(folder, f"no TIFF file matches {glob!r}; its series are {_listed(files)}")
        flats, darks = (sorted(set(part) - set(views)) for part in (flats, darks))
    elif not views and not (flats and darks):  # A folder of flats alone, in series from before and after.
        return Series(files, [], [], (), ())
    elif not views or len(_by_form(views)) > 1 or _counter(views) is None:
        raise FileError(
            folder,
            f"it holds several series: {_listed(views or files)}. Which are the projections? "
            "Give a pattern, such as --dataset 'proj_*'",
        )
    taken = [
        f"{_listed(part)} as {name}"
        for part, name in ((views, "projections"), (flats, "flats"), (darks, "darks"))
        if part
    ]
    return Series(views, flats, darks, (f"took {'; '.join(taken)}",), _gaps(views))


def _parts(file: Path) -> list[str]:
    """Text and numbers in turn."""
    return _NUMBER.split(file.stem.lower())


def _by_form(files: list[Path]) -> dict[str, list[Path]]:
    forms = defaultdict(list)
    for file in files:
        forms["#".join(_parts(file)[::2])].append(file)
    return forms


def _counter(files: list[Path]) -> list[float] | None:
    """The number in the names that counts the files. With none, two numbers count series and their files."""
    fields = zip(*([float(part) for part in _parts(file)[1::2]] for file in files), strict=False)
    return (
        [0.0]
        if len(files) == 1
        else next((list(field) for field in fields if len(set(field)) == len(files)), None)
    )


def _listed(files: list[Path]) -> str:
    shown = [
        part[0].name if len(part) == 1 else f"{part[0].name} to {part[-1].name} ({len(part)})"
        for part in _by_form(files).values()
    ]
    return ", ".join(shown[:6] + ["and more"] * (len(shown) > 6))


def _gaps(views: list[Path]) -> tuple[str, ...]:
    steps = np.diff(_counter(views) or [0.0]) if len(_by_form(views)) == 1 else np.zeros(0)
    breaks: Any = (
        np.flatnonzero(np.abs(steps - np.median(steps)) > 0.6 * abs(np.median(steps)))
        if len(steps) > 2
        else []
    )
    return tuple(
        f"the files' numbers jump after {views[at].name}; if views are missing, an --arc gives wrong angles"
        for at in breaks[:1]
    )
