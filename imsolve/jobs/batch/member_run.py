"""Run one scan of a batch, so that whatever goes wrong with it becomes its outcome."""

from __future__ import annotations

import os
import time
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from ...files.atomic import writing
from ...files.volumes import files_of
from ..explaining import explained
from ..record import companions
from ..request import Request
from ..runner import run_request
from ..warning_log import WarningLog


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


def with_run_options(request: Request, **options: Any) -> Request:
    """Return the request with these run options. None takes one back."""
    merged = {**request.run_options, **options}
    return replace(request, run_options={name: value for name, value in merged.items() if value is not None})


def run_member(request: Request, out: Path) -> Outcome:
    began, log = time.perf_counter(), WarningLog()
    try:
        with writing(out):
            out.parent.mkdir(parents=True, exist_ok=True)
        _check_same_scan(request, out)
        with log.collecting(raises_them=False):
            record = run_request(request, out)
    except Exception as error:  # A damaged scan can make a library raise nearly anything.
        return Outcome.of_error(error, log.messages, time.perf_counter() - began)
    return Outcome(record, record.get("warnings", []), record["seconds"])


def _check_same_scan(request: Request, out: Path) -> None:
    """Another night's scan of the same name must not take the place of this night's volume."""
    earlier = companions(out).earlier
    if earlier is None or request.run_options.get("overwrite") or not files_of(out):
        return
    scan = earlier.planned["scan"]
    if scan is None or Path(scan).resolve() != Path(str(request.scan)).resolve():
        raise ValueError(f"{out} was made from another scan, {scan}; change --out, or give --overwrite")
