"""Whether `auto`'s statuses are true, on many small problems; and how two jobs share a machine."""

from __future__ import annotations

import importlib
import os
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import torch
from timing import table

from imsolve.data import head_scan

_PROBLEMS = 300


def _outcome(seed: int) -> tuple[Any, ...]:
    sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
    torch.set_num_threads(1)
    return tuple(importlib.import_module("sweep").outcome(seed))


def sweep() -> str:
    with ProcessPoolExecutor(torch.get_num_threads(), get_context("spawn")) as pool:
        outcomes = list(pool.map(_outcome, range(_PROBLEMS)))
    statuses, excesses = [outcome[0] for outcome in outcomes], [outcome[2] for outcome in outcomes]
    counts = [statuses.count(status) for status in ("converged", "budget-spent", "diverged")]
    header = (
        "Problems",
        "Converged",
        "Budget spent",
        "Diverged",
        "Wrongly converged",
        "Worst excess, of the allowed",
    )
    return table(
        header, [(_PROBLEMS, *counts, sum(excess > 1 for excess in excesses), float(np.nanmax(excesses)))]
    )


def two_jobs() -> str:
    _, b, _ = head_scan(256, 240)
    flags = "--source-origin 512 --source-detector 1024 --detector-spacing 2 --size 256 "
    flags += "--arc 0 358.5 --view-axis 0"
    with tempfile.TemporaryDirectory() as folder:
        np.save(Path(folder, "scan.npy"), b / 50)

        def seconds(jobs: int, **environment: str) -> float:
            began = time.perf_counter()
            command = [sys.executable, "-m", "imsolve", "ct", "scan.npy", "--quiet", *flags.split(), "--out"]
            running = [
                subprocess.Popen([*command, f"{job}.npy"], cwd=folder, env=os.environ | environment)
                for job in range(jobs)
            ]
            if any(process.wait() for process in running):
                raise RuntimeError("a job failed")
            return time.perf_counter() - began

        seconds(1)
        rows = []
        for name, environment in (("The command's", {}), ("OpenMP's default", {"GOMP_SPINCOUNT": "300000"})):
            alone, together = seconds(1, **environment), seconds(2, **environment)
            rows.append((name, alone, together, together / alone))
    return table(("Spin of idle threads", "One job, s", "Two at once, s", "Ratio"), rows)
