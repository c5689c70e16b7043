"""Run slabs on Dask distributed."""

from __future__ import annotations

import contextlib
import logging
import os
from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any

import torch

from ..operators.arguments import whole_number
from ..operators.optional import require
from .job import Job
from .slab import Slab, reconstruct_slab

_CONNECT_SECONDS = 15


def import_dask() -> Any:
    return require("distributed", "running on several workers", "install imsolve's extra [distributed]")


@contextlib.contextmanager
def connected(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """A client of `scheduler`, or of a new cluster that listens on loopback only."""
    dask = import_dask()
    with contextlib.ExitStack() as stack:
        place = scheduler or stack.enter_context(
            dask.LocalCluster(
                n_workers=whole_number(workers, "workers"),
                threads_per_worker=1,
                host="127.0.0.1",
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0", "dashboard": False},
                memory_limit=0,
                silence_logs=logging.CRITICAL,
            )
        )
        try:
            client = dask.Client(place, timeout=_CONNECT_SECONDS, set_as_default=False)
        except OSError as error:
            raise OSError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from error
        with client:
            yield client


def run_slabs(client: Any, job: Job, slabs: Mapping[int, tuple[range, slice]]) -> Iterator[tuple[int, Slab]]:
    """Yield each slab as it is finished. Few are under way at once, so that results cannot pile up."""
    dask, waiting = import_dask(), sorted(slabs, reverse=True)
    running: dict[Any, int] = {}
    sharing: Counter[str] = Counter()
    while waiting or running:
        slots: Counter[str] = Counter()
        for address, count in client.nthreads().items():
            slots[_host(address)] += count
        sharing |= slots  # It never falls: a lost worker must not change the threads, and so the rounding.
        while waiting and len(running) < 2 * max(slots.total(), 1):
            number = waiting.pop()
            running[client.submit(_on_worker, job, *slabs[number], dict(sharing), pure=False)] = number
        future = next(dask.as_completed(list(running), loop=client.loop))
        try:
            slab = future.result()
        except dask.KilledWorker as error:
            raise OSError(f"workers kept dying on slab {running[future]}; they may lack memory") from error
        yield running.pop(future), slab
        future.release()


def _host(address: str) -> str:
    return address.rpartition(":")[0]


def _on_worker(job: Job, slices: range, kept: slice, sharing: dict[str, int]) -> Slab:
    """`sharing` is how many tasks run at once on each machine."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    # A machine that has just joined is not listed, and is modest until the next slab.
    torch.set_num_threads(max(1, cores // sharing.get(_host(import_dask().get_worker().address), cores)))
    return reconstruct_slab(job, slices, kept)
