"""Run one scan of a batch, so that whatever goes wrong with it becomes its outcome."""

from __future__ import annotations

import os
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ....base.explaining import explained
from ....base.warning_log import WarningLog
from ....files.atomic import writing
from ...execute.runner import run_request
from ...request import Request


class Outcome(NamedTuple):
    """A scan has a record, or else an error."""

    record: dict[str, Any] | None
    warnings: list[str]
    seconds: float
    error: str | None = None
    lacked_memory: bool = False

    @classmethod
    def of_error(cls, error: Exception, warnings: list[str], seconds: float) -> Outcome:
        if os.environ.get("IMSOLVE_TRACEBACK"):
            raise error
        return cls(None, warnings, seconds, explained(error), isinstance(error, MemoryError))


def run_member(request: Request, out: Path) -> Outcome:
    began, log = time.perf_counter(), WarningLog()
    try:
        with writing(out):
            out.parent.mkdir(parents=True, exist_ok=True)
        with log.collecting(raises_them=False):
            record = run_request(replace(request, is_in_batch=True), out)
    except Exception as error:  # A damaged scan can make a library raise nearly anything.
        return Outcome.of_error(error, log.messages, time.perf_counter() - began)
    return Outcome(record, record.get("warnings", []), record["seconds"])
