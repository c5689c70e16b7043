"""The checkpoint file: a NumPy archive of a JSON header and the state's arrays."""

from __future__ import annotations

import json
import math
import os
import time
from pathlib import Path

import numpy as np

from ...base.arguments import Array
from ...base.limits import MEMORY_LIMIT
from ...base.notices import warn
from ...core.problem import Problem
from ...files.atomic import replacing
from ...files.errors import FileError, check_version, reading
from ...files.matrices import load_numpy
from ...files.outputs import check_destination
from ...operators.large import is_large
from ...solvers.base import Solver
from ..auto import Choice, choose
from ..position import Position
from ..result import History
from .encoding import decode, decode_solver, encode, encode_solver
from .identity import difference, identity, metric_response
from .migration import migrated

FORMAT, VERSION = "imsolve-checkpoint", 3
_PATIENCE = 30  # Saves are this many times their own duration apart, and at least a second.
_FIRST_LARGE_SAVE = 60  # Seconds.


def _memory_limit(problem: Problem) -> float:
    """Return the most GB that a checkpoint may declare: a hundred copies of the image and the data."""
    return MEMORY_LIMIT + 100 * (16 * math.prod(problem.shape) + problem.data.loss.b.nbytes) / 1e9


class Checkpoint:
    """One that `is_optional` may never be written, so it costs nothing until it is."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        problem: Problem,
        solver: Solver | str,
        subsets: int | None,
        is_optional: bool = False,
    ) -> None:
        self._path, self._problem, self._solver, self._subsets = Path(path), problem, solver, subsets
        check_destination(self._path)
        self._request = {"solver": encode_solver(solver), "subsets": encode(subsets, [])}
        self._next_save, self._saved = (
            time.perf_counter() + _FIRST_LARGE_SAVE * is_large(problem.shape),
            (-1, -1),
        )
        self.exists = self._path.exists() and self._path.stat().st_size > 0
        saved = None
        if self.exists:
            with reading(path, "a checkpoint") as file, load_numpy(file, _memory_limit(problem)) as archive:
                self._header = json.loads(archive["header"].tobytes()) if "header" in archive else {}
                check_version(file, self._header, FORMAT, VERSION)
                self._arrays = [archive[f"arr_{number}"] for number in range(len(archive) - 1)]
                self._header = migrated(self._header)
                saved = self._header["problem"]
        self._identity = None if is_optional and saved is None else identity(problem, saved)
        if saved and self._identity and (reason := difference(saved, self._identity, problem)) is not None:
            raise self._refusal(reason)

    def _refusal(self, reason: str) -> FileError:
        return FileError(self._path, f"the checkpoint belongs to another run: {reason}; choose another file")

    @property
    def has_groups(self) -> bool:
        """Whether the saved run gave groups of a stack's members their own steps."""
        return self._header["position"]["fields"]["state"].get("fields", {}).keys() == {"x", "groups"}

    def choice(self) -> Choice:
        """Return the solver as it ran, even if `auto` would now choose another."""
        saved = self._header["solver"]
        if self._request != self._header["request"]:
            asked = choose(self._problem, self._solver, self._subsets, None).solver
            if encode_solver(asked) != saved:
                raise self._refusal(f"its solver is {saved['name']} with {saved['settings']}, not {asked}")
        with reading(self._path, "a checkpoint"):
            return Choice(decode_solver(saved, self._solver), None, self._header["reason"])

    def restore(self, fresh: Position, solver: Solver) -> tuple[Position, History]:
        if not np.allclose(
            self._header.get("metric") or 0, metric_response(solver, self._problem) or 0, rtol=1e-4, atol=0
        ):
            raise self._refusal("its preconditioner differs")
        with reading(self._path, "a checkpoint"):
            position = decode(self._header["position"], fresh, self._arrays, fresh.state.x.device)
            self._saved, self._arrays = (position.steps, position.records), []
            return position, History(**self._header["history"])

    @property
    def is_due(self) -> bool:
        return time.perf_counter() >= self._next_save

    def save(self, choice: Choice, position: Position, history: History) -> None:
        if (position.steps, position.records) == self._saved:
            return
        began, self._saved = time.perf_counter(), (position.steps, position.records)
        arrays: list[Array] = []
        self._identity = self._identity or identity(self._problem)
        header = {
            "format": FORMAT,
            "version": VERSION,
            "problem": self._identity,
            "request": self._request,
            "solver": encode_solver(choice.solver),
            "metric": metric_response(choice.solver, self._problem),
            "reason": choice.reason,
            "position": encode(position, arrays),
            "history": vars(history),
        }
        try:
            with replacing(self._path) as draft, open(draft, "wb") as opened:
                np.savez(opened, *arrays, header=np.frombuffer(json.dumps(header).encode(), np.uint8))
        except OSError as error:  # The run itself is sound, and would be lost with it.
            warn(f"{error.strerror}; the run goes on", stacklevel=2)
        now = time.perf_counter()
        self._next_save = now + max(1.0, _PATIENCE * (now - began))
