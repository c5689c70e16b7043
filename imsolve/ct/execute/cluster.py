"""Run slabs on Dask distributed."""

from __future__ import annotations

import contextlib
import logging
import math
from collections import Counter
from collections.abc import Iterator
from typing import Any

import torch

from ...base.arguments import whole_number
from ...base.limits import usable_cores
from ...base.optional import require
from ...core.devices import checked_device, free_bytes, own_device
from ..plan import Plan
from ..slabs.computing import Slab, Workplace, reconstruct_slab

_CONNECT_SECONDS = 15
_UNPAUSED = 0.75  # By default, Dask pauses a worker at 80% of its limit.


def import_dask() -> Any:
    return require("distributed", "running on several workers", "install imsolve's extra [distributed]")


@contextlib.contextmanager
def connected(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """Yield a client of `scheduler`, or of a new cluster that listens on loopback only."""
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
            client = dask.Client(
                place,
                timeout=_CONNECT_SECONDS,
                set_as_default=False,
                direct_to_workers=None if scheduler else True,
            )
        except OSError as error:
            raise OSError(f"cannot reach the Dask scheduler at {scheduler}: {error}") from error
        with client:
            yield client


def busiest_machine(client: Any) -> int:
    """Return the most tasks that one machine can run at once."""
    return max(_slots(client).values(), default=1)


def memory_for_each(client: Any) -> float:
    """Return the bytes that any task may take before Dask pauses its worker."""
    limits = client.run(
        lambda dask_worker: (dask_worker.memory_manager.memory_limit or math.inf) / dask_worker.state.nthreads
    )
    return _UNPAUSED * min(limits.values(), default=math.inf)


def machine_count(client: Any) -> int:
    return max(len(_slots(client)), 1)


def bytes_for_each(device: str, tasks: int, place: int = 0, places: int = 1) -> float:
    """Return the share of a GPU's memory for each of a process's `tasks`. It asks no other GPU.

    The process has this `place` among the `places` on its machine, which take the GPUs in turn.
    """
    own = own_device(device, place)
    return free_bytes(own) / (tasks * sum(own_device(device, other) == own for other in range(places)))


def bytes_on_machine(device: str, workers: int) -> float:
    """Return the least share of a GPU's memory among the `workers` that this machine is to start."""
    return min(bytes_for_each(device, 1, place, workers) for place in range(workers))


def bytes_on_workers(client: Any, device: str) -> float:
    """Return the least share of a GPU's memory that any task gets."""
    shares = client.run(_bytes_on_worker, device, sorted(client.nthreads()))
    return min(shares.values(), default=math.inf)


def _bytes_on_worker(device: str, addresses: list[str], dask_worker: Any) -> float:
    neighbours = [other for other in addresses if _host(other) == _host(dask_worker.address)]
    place = sum(other < dask_worker.address for other in neighbours)
    return bytes_for_each(device, dask_worker.state.nthreads, place, max(len(neighbours), place + 1))


def chosen_workers(client: Any, most_on_a_machine: int) -> tuple[list[str], dict[str, int]]:
    """Return the addresses of the workers that are used, and their count on each machine."""
    client.wait_for_workers(1)
    addresses: list[str] = []
    sharing: Counter[str] = Counter()
    for address in sorted(client.nthreads()):
        if sharing[_host(address)] < most_on_a_machine:
            addresses.append(address)
            sharing[_host(address)] += 1
    return addresses, dict(sharing)


def _slots(client: Any) -> Counter[str]:
    slots: Counter[str] = Counter()
    for address, count in client.nthreads().items():
        slots[_host(address)] += count
    return slots


def run_slabs(
    client: Any, plan: Plan, workplace: Workplace, numbers: list[int], most_on_a_machine: int
) -> Iterator[tuple[int, Slab]]:
    """Yield each slab as it is finished. Few are under way at once, so that results cannot pile up."""
    dask = import_dask()
    waiting = sorted(numbers, reverse=True)
    running: dict[Any, tuple[int, str | None]] = {}
    sharing: Counter[str] = Counter()
    while waiting or running:
        slots = _slots(client)
        # It never falls: a lost worker must not change the threads, and so the rounding.
        sharing |= Counter({host: min(count, most_on_a_machine) for host, count in slots.items()})
        places: list[str | None] = [None] * (2 * max(slots.total(), 1) - len(running))
        if max(slots.values(), default=0) > most_on_a_machine:  # Not all of its workers fit its memory.
            places = list(
                (
                    Counter({host: sharing[host] for host in slots})
                    - Counter(h or "" for _, h in running.values())
                ).elements()
            )
        for host in places[: len(waiting)]:
            number = waiting.pop()
            there = [address for address in client.nthreads() if _host(address) == host] or None
            task = _on_worker, plan, workplace, number, dict(sharing), sorted(client.nthreads())
            future = client.submit(*task, pure=False, workers=there, allow_other_workers=bool(there))
            running[future] = number, host
        future = next(dask.as_completed(list(running), loop=client.loop))
        number = running.pop(future)[0]
        try:
            slab = future.result()
        except dask.KilledWorker as error:
            raise OSError(f"workers kept dying on slab {number}; they may lack memory") from error
        yield number, slab
        future.release()


def _host(address: str) -> str:
    return address.rpartition(":")[0]


def _on_worker(
    plan: Plan, workplace: Workplace, number: int, sharing: dict[str, int], addresses: list[str]
) -> Slab:
    device = settle_on_worker(workplace.device, sharing, addresses)
    return reconstruct_slab(plan, workplace._replace(device=device), number)


def settle_on_worker(device: str, sharing: dict[str, int], addresses: list[str]) -> str:
    """Take this worker's share of the cores, and return its device.

    `sharing` is how many tasks run at once on each machine, and `addresses` are all workers'.
    """
    cores, address = usable_cores(), import_dask().get_worker().address
    # A machine that has just joined is not listed, and is modest until the next slab.
    torch.set_num_threads(max(1, cores // sharing.get(_host(address), cores)))
    place = sum(other < address and _host(other) == _host(address) for other in addresses)
    return checked_device(own_device(device, place))
