"""How the benchmarks measure: rivals take turns in one process, so that they share its noise."""

from __future__ import annotations

import multiprocessing
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import torch

_SETTLING = 0.05  # Seconds for the last rival's threads to stop spinning.


def race(
    rivals: Mapping[str, Callable[[], Any]], rounds: int = 7, least_seconds: float = 0.1, warm_up: bool = True
) -> dict[str, float]:
    """Each rival's median seconds a call, after one call to warm up."""
    times: dict[str, list[float]] = {name: [] for name in rivals}
    for run in rivals.values() if warm_up else ():
        run()
    for _ in range(rounds):
        for name, run in rivals.items():
            time.sleep(_SETTLING)
            began, calls = time.perf_counter(), 0
            while not calls or time.perf_counter() - began < least_seconds:
                run()
                calls += 1
            times[name].append((time.perf_counter() - began) / calls)
    return {name: statistics.median(seconds) for name, seconds in times.items()}


def in_new_process(code: str, environment: Mapping[str, str] | None = None) -> tuple[float, float, str]:
    """Seconds, peak resident GB (Linux) and output of running `code` in a new interpreter."""
    report = "\nprint([line.split()[1] for line in open('/proc/self/status') if 'VmHWM' in line][0])"
    began = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code + report], stdout=subprocess.PIPE, text=True, check=True, env=environment
    )
    *printed, kilobytes = done.stdout.splitlines()
    return time.perf_counter() - began, int(kilobytes) * 1024 / 1e9, "\n".join(printed)


def in_parallel(function: Callable[[Any], Any], cases: Iterable[Any]) -> list[Any]:
    """Small problems gain more from a process for each core than from threads."""
    with multiprocessing.get_context("spawn").Pool(
        torch.get_num_threads(), torch.set_num_threads, (1,)
    ) as pool:
        results = pool.map(function, cases, 1)
        pool.close()
        pool.join()
    return results


def table(header: Iterable[str], rows: Iterable[Iterable[Any]]) -> str:
    """Markdown, with floats to three digits."""
    header = list(header)
    cells = [
        [
            f"{cell:.3g}"
            if isinstance(cell, float) and abs(cell) < 999
            else f"{cell:.0f}"
            if isinstance(cell, float)
            else str(cell)
            for cell in row
        ]
        for row in rows
    ]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *cells))
