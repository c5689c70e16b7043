"""Run the scans of a batch on Dask's workers, one scan on each at a time."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from ....base.limits import LIBRARY_BYTES
from ....base.notices import tell
from ...execute import cluster
from ...request import Request
from ...store.workspace import Workspace
from .member_run import Outcome, run_member
from .names import Member

#: A run sets its process's threads and collects its warnings, so two cannot share a worker.
_ONE_AT_A_TIME = threading.Lock()


class SideBySide:
    """The workers of one machine share its memory limit evenly."""

    def __init__(self, client: Any, most_on_a_machine: int) -> None:
        self._client = client
        self._addresses, self._sharing = cluster.chosen_workers(client, most_on_a_machine)

    @classmethod
    @contextlib.contextmanager
    def connected(cls, shared: Request, scans: int) -> Iterator[SideBySide]:
        workers, scheduler = shared.run_options.workers, shared.run_options.scheduler
        # Each worker needs the libraries, and as much again for its data.
        most = max(int(1e9 * shared.memory_limit / (2 * LIBRARY_BYTES)), 1)
        if workers is not None and most < min(workers, scans):
            tell(f"only {most} of {workers} workers fit the memory limit on one machine")
        with cluster.connected(workers and min(workers, scans, most), scheduler) as client:
            yield cls(client, most)

    def run(
        self, tasks: Iterable[tuple[Member, Request]], on_start: Callable[[Member], None]
    ) -> Iterator[tuple[Member, Outcome]]:
        """Yield the scans as they end. One that does not fit its share of the memory then runs alone."""
        requests = dict(tasks)
        too_large = []
        for member, outcome in self._run(requests, on_start, is_alone=len(requests) == 1):
            if outcome.lacked_memory and len(requests) > 1 and max(self._sharing.values()) > 1:
                too_large.append(member)
            else:
                yield member, outcome
        again = {member: requests[member].updated({"resume": True}) for member in too_large}
        yield from self._run(again, on_start, is_alone=True)

    def _run(
        self, requests: dict[Member, Request], on_start: Callable[[Member], None], is_alone: bool
    ) -> Iterator[tuple[Member, Outcome]]:
        dask = cluster.import_dask()
        sharing = dict.fromkeys(self._sharing, 1) if is_alone else self._sharing
        waiting = list(requests)[::-1]
        running: dict[Any, Member] = {}
        while waiting or running:
            while waiting and len(running) < (1 if is_alone else len(self._addresses)):
                on_start(member := waiting.pop())
                was_begun = Workspace(member.out).holds_work
                task = _on_worker, requests[member], member.out, was_begun, sharing, self._addresses
                future = self._client.submit(
                    *task, pure=False, workers=self._addresses, allow_other_workers=True
                )
                running[future] = member
            future = next(dask.as_completed(list(running), loop=self._client.loop))
            try:
                outcome = future.result()
            except dask.KilledWorker:
                outcome = Outcome(None, [], 0.0, "workers kept dying on it; they may lack memory", True)
            yield running.pop(future), outcome
            future.release()


def _on_worker(
    request: Request, out: Path, was_begun: bool, sharing: dict[str, int], addresses: list[str]
) -> Outcome:
    with _ONE_AT_A_TIME:
        device = cluster.settle_on_worker(request.device, sharing, addresses)
        options: dict[str, Any] = {"workers": None, "scheduler": None, "quiet": True, "device": device}
        if (count := max(sharing.values())) > 1:
            options["memory_limit"] = request.memory_limit / count
        if Workspace(out).holds_work and not was_begun:  # Another worker has died on this scan.
            options["resume"] = True
        return run_member(request.updated(options), out)
