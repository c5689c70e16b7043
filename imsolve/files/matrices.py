"""Read a matrix, or a regression problem."""

from __future__ import annotations

import math
import os
import re
import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from ..base.limits import MEMORY_LIMIT, check_memory
from .errors import FileError, reading
from .tables import read_table
from .text import read_text

_LINE_BYTES, _ENTRY_BYTES = 64, 24  # For the vectors that a row or a column needs, and for a listed entry.


def numpy_header(stream: IO[bytes]) -> tuple[tuple[int, ...], Any]:
    """The shape and the type that an `.npy` stream declares."""
    is_old = np.lib.format.read_magic(stream) == (1, 0)
    shape, _, dtype = (
        np.lib.format.read_array_header_1_0 if is_old else np.lib.format.read_array_header_2_0
    )(stream)
    return shape, dtype


def _declared_bytes(file: Path) -> int:
    if not zipfile.is_zipfile(file):
        with open(file, "rb") as opened:
            headers = [numpy_header(opened)]
    else:
        with zipfile.ZipFile(file) as archive:
            headers = [
                numpy_header(archive.open(name)) for name in archive.namelist() if name.endswith(".npy")
            ]
    return sum(math.prod(shape) * dtype.itemsize for shape, dtype in headers)


def load_numpy(file: Path, memory_limit: float = MEMORY_LIMIT, **options: Any) -> Any:
    """`numpy.load`, with a plain refusal of pickles.

    An infinite limit is for a size that is already checked.
    """
    with open(file, "rb") as opened:
        start = opened.read(256)
    if not start.startswith((b"\x93NUMPY", b"PK")) or b"'|O'" in start:
        raise FileError(
            file, "it is not an array of numbers saved by NumPy; pickled objects are never loaded"
        )
    if memory_limit < math.inf:
        check_memory(_declared_bytes(file), memory_limit, f"{file}: reading it")
    return np.load(file, allow_pickle=False, **options)


def read_matrix(path: str | os.PathLike[str], memory_limit: float = MEMORY_LIMIT) -> Any:
    """A dense or sparse matrix from `.npy`, `.npz`, Matrix Market, LIBSVM or a delimited text file."""
    with reading(path, "a matrix") as file:
        suffix = file.suffix.lower()

        def check_size(rows: int, columns: int, entries: int = 0) -> None:
            needed = _LINE_BYTES * (int(rows) + int(columns)) + _ENTRY_BYTES * entries
            check_memory(needed, memory_limit, f"{file}: a matrix of {rows} x {columns}")

        if suffix == ".npy":
            return load_numpy(file, memory_limit)
        if suffix == ".npz":
            with load_numpy(file, memory_limit) as archive:
                if "format" in archive and "shape" in archive:
                    check_size(*archive["shape"])
                    return scipy.sparse.load_npz(file)
                if len(archive) != 1:
                    raise FileError(file, f"it holds the arrays {', '.join(archive)}; one matrix is needed")
                return archive[archive.files[0]]
        if suffix == ".mtx":
            check_size(*scipy.io.mminfo(file)[:3])
            return scipy.io.mmread(file)
        matrix = (
            _read_libsvm(file)[0] if _is_libsvm(file) else _complete(file, read_table(file, categories=True))
        )
        check_size(*matrix.shape)
        return matrix


def read_regression(
    path: str | os.PathLike[str], target: int | str | os.PathLike[str] = -1
) -> tuple[Any, Any]:
    """Read a regression problem from a LIBSVM file or from delimited text.

    Args:
        path: The file.
        target: For delimited text, the targets' column, or a file that holds them. A column of words becomes
            the numbers 0, 1, ... in their sorted order.

    Returns:
        The features and the targets.

    Examples:
        >>> import numpy as np
        >>> from imsolve.data import read_regression
        >>> np.savetxt("table.csv", [[1, 2, 10], [3, 4, 20]], delimiter=",")
        >>> read_regression("table.csv")[1].tolist()
        [10.0, 20.0]
    """
    with reading(path, "a regression problem") as file:
        if _is_libsvm(file):
            return _read_libsvm(file)
        table = _complete(file, read_table(file, categories=True))
        if not isinstance(target, int):
            targets = _complete(Path(target), read_table(target, vector=True, categories=True))
            if len(targets) != len(table):
                raise FileError(target, f"it holds {len(targets)} targets, but {file} has {len(table)} rows")
            return table, targets
        if not -table.shape[1] <= target < table.shape[1] or table.shape[1] < 2:
            raise FileError(file, f"it has {table.shape[1]} columns, so column {target} cannot be the target")
        return np.delete(table, target, axis=1), table[:, target]


def _complete(file: Path, table: Any) -> Any:
    gaps = np.argwhere(~np.isfinite(table))
    if len(gaps):
        raise FileError(
            file, f"{len(gaps)} values are missing, the first in data row {gaps[0][0] + 1}; fill them in"
        )
    return table


def _is_libsvm(file: Path) -> bool:
    return (
        re.search(
            r"^\s*[-+]?[\d.]+(e[-+]?\d+)?\s+(qid:\d+\s+)?\d+:[-+.\d]",
            read_text(file)[:100_000].replace("\r", "\n"),
            re.MULTILINE,
        )
        is not None
    )


def _read_libsvm(file: Path) -> tuple[Any, Any]:
    targets, rows, columns, values = [], [], [], []
    for number, line in enumerate(read_text(file).replace("\x1a", "").splitlines(), start=1):
        words = line.partition("#")[0].split()
        if not words:
            continue
        try:
            targets.append(float(words[0]))
            for column, value in (word.split(":") for word in words[1:] if not word.startswith("qid:")):
                rows.append(len(targets) - 1)
                columns.append(int(column))
                values.append(float(value))
        except ValueError:
            raise FileError(file, f"line {number} is not of LIBSVM's form `target index:value ...`") from None
    indices = np.array(columns) - min(min(columns), 1)  # The format counts from one; some writers from zero.
    return scipy.sparse.csr_array(
        (values, (rows, indices)), shape=(len(targets), indices.max() + 1)
    ), np.array(targets)
