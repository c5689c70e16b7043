"""Keep the shards of a volume on Dask's workers, each as an actor that the client calls."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...run.slabwise.shard import Layout, Shard, VolumeProblem, even_parts
from ...run.slabwise.volume import LostShard
from .cluster import chosen_workers, import_dask, settle_on_worker

_LOOK_EVERY = 5  # Lost workers are looked for at this interval, in seconds.


class WorkerShards:
    """Each worker holds one shard, as far as its machine's memory allows."""

    def __init__(
        self,
        client: Any,
        most_on_a_machine: int,
        device: str,
        problem: VolumeProblem,
        layout: Layout,
        folder: Path,
    ) -> None:
        self._client = client
        height = problem.geometry.volume_shape[1]
        addresses, sharing = chosen_workers(client, most_on_a_machine)
        self._addresses = addresses[:height]
        self.rows = even_parts(range(height), len(self._addresses))
        futures = [
            client.submit(
                _ShardActor,
                (problem, rows, layout, folder.absolute()),
                (device, sharing, addresses),
                actor=True,
                pure=False,
                workers=[address],
                allow_other_workers=True,
            )
            for rows, address in zip(self.rows, self._addresses, strict=True)
        ]
        with self._noticing_losses():
            self._actors = [future.result() for future in futures]

    @contextlib.contextmanager
    def _noticing_losses(self) -> Iterator[None]:
        """An actor returns its own errors, so any that is raised here comes from the cluster."""
        try:
            with self._client.as_current():  # An actor calls its worker through the current client.
                yield
        except (
            OSError,
            RuntimeError,
            ValueError,
            KeyError,
            CancelledError,
            import_dask().KilledWorker,
        ) as error:
            raise LostShard from error

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
        with self._noticing_losses():
            waiting = [
                actor.call(method, *map(_as_array, own))
                for actor, own in zip(self._actors, arguments, strict=True)
            ]
        while waiting:
            with self._noticing_losses():
                result = self._result(waiting.pop(0))
            if isinstance(result, Exception):
                raise result
            yield _as_tensor(result)

    def _result(self, future: Any) -> Any:
        """A call to a worker that has vanished may never be answered."""
        while True:
            with contextlib.suppress(TimeoutError):
                return future.result(timeout=_LOOK_EVERY)
            if not set(self._addresses) <= set(self._client.nthreads()):
                raise LostShard

    def close(self) -> None:
        """Dask drops an actor with its last reference, and the shard's files go with it."""
        self._actors = []


class _ShardActor:
    def __init__(self, arguments: tuple[Any, ...], settings: tuple[Any, ...]) -> None:
        self._device = settle_on_worker(*settings)
        self._threads = torch.get_num_threads()
        self._arguments = arguments
        self._shard: Shard | None = None

    def call(self, method: str, *arguments: Any) -> Any:
        torch.set_num_threads(self._threads)  # An actor's methods run on another thread than its making.
        try:
            self._shard = self._shard or Shard(*self._arguments, self._device)  # type: ignore[call-arg]
            return _as_array(getattr(self._shard, method)(*map(_as_tensor, arguments)))
        except Exception as error:  # The client raises it.
            return error


def _as_array(value: Any) -> Any:
    return np.ascontiguousarray(value.numpy(force=True)) if isinstance(value, torch.Tensor) else value


def _as_tensor(value: Any) -> Any:
    return torch.from_numpy(np.require(value, requirements="W")) if isinstance(value, np.ndarray) else value
