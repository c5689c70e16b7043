"""The volume's side of the solver, as the sum of its shards."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import Any, Protocol

from torch import Tensor

from ...base.arguments import Shape
from ...solvers.stochastic.balance import Steps
from .shard import Layout, Shard, Sums, VolumeProblem
from .stacks import Stack, empty


class LostShard(Exception):
    """The process that held part of the volume has ended."""


class Shards(Protocol):
    """Shards in this process or on workers. Each has its `rows`."""

    rows: list[range]

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
        """Call a method of each shard with its own arguments, and yield the results in their order."""

    def close(self) -> None: ...


class OneShard:
    def __init__(self, shard: Shard, rows: range) -> None:
        self.shard = shard
        self.rows = [rows]

    def call(self, method: str, arguments: Sequence[tuple[Any, ...]]) -> Iterator[Any]:
        yield getattr(self.shard, method)(*arguments[0])

    def close(self) -> None:
        self.shard.close()


class ShardedStack:
    """One of the shards' stacks, as if it were whole. Only whole planes can move."""

    def __init__(self, shards: Shards, name: str, shape: Shape) -> None:
        self._shards = shards
        self._name = name
        self.shape = shape

    def read(self, planes: range, rows: range, out: Tensor) -> Tensor:
        parts = self._shards.call("read", [(self._name, planes, own) for own in self._shards.rows])
        for own, part in zip(self._shards.rows, parts, strict=True):
            out[:, own.start : own.stop] = part.to(out.device)
        return out

    def write(self, planes: range, rows: range, values: Tensor) -> None:
        parts = [(self._name, planes, own, values[:, own.start : own.stop]) for own in self._shards.rows]
        list(self._shards.call("write", parts))


class Volume:
    """`Shard` describes its methods. Projections are on `device`."""

    def __init__(self, problem: VolumeProblem, shards: Shards, layout: Layout, device: str) -> None:
        self._shards = shards
        self._device = device
        self.stacks: dict[str, Stack] = (
            shards.shard.stacks
            if isinstance(shards, OneShard)
            else {
                name: ShardedStack(shards, name, shape)
                for name, shape in problem.stack_shapes(problem.geometry.volume_shape[1]).items()
            }
        )
        # A halo may reach only into the next slab.
        thinnest = min(len(rows) // math.ceil(len(rows) / layout.rows) for rows in shards.rows)
        self._most_steps = min(layout.halo, thinnest)

    def _all(self, method: str, *arguments: Any) -> Iterator[Any]:
        return self._shards.call(method, [arguments] * len(self._shards.rows))

    def _with_halos(self, method: str, halo: int, *arguments: Any) -> Iterator[Any]:
        planes, _, width = self.stacks["variables"].shape
        nothing = empty(planes, 0, width)
        belows, aboves = [nothing], [nothing]
        if len(self._shards.rows) > 1:
            # The outermost edges are no shard's halo.
            ends = [rows[-halo:] for rows in self._shards.rows[:-1]] + [self._shards.rows[-1][:0]]
            starts = [self._shards.rows[0][:0]] + [rows[:halo] for rows in self._shards.rows[1:]]
            tops, bottoms = (
                list(self._shards.call("read", [("variables", range(planes), rows) for rows in edges]))
                for edges in (ends, starts)
            )
            belows, aboves = [nothing, *tops[:-1]], [*bottoms[1:], nothing]
        return self._shards.call(method, [(*arguments, *pair) for pair in zip(belows, aboves, strict=True)])

    def free_buffers(self) -> None:
        list(self._all("free_buffer"))

    def project(self, views: range) -> Tensor:
        parts = self._all("project", views)
        total = next(parts).to(self._device)
        for part in parts:
            total += part.to(self._device)
        return total

    def replace_image(self, views: range, projections: Tensor) -> float:
        return sum(self._all("replace_image", views, projections))

    def step(self, views: range, change: Tensor, steps: Steps, count: int) -> float:
        """Take the steps for one subset. If they are more than the halo allows, they take several sweeps."""
        square = 0.0
        for done in range(0, count, self._most_steps):
            now = min(count - done, self._most_steps)
            square += sum(self._with_halos("step", now, views, None if done else change, steps, now))
        return square

    def measure(self, tunes: bool, checks: bool) -> Sums:
        sums = Sums()
        for part in self._with_halos("measure", 1, tunes, checks):
            sums.add(part)
        return sums

    def residual_gap(self, step: float) -> float:
        return sum(self._with_halos("residual_gap", 1, step))

    def give_back(self, share: float) -> None:
        list(self._with_halos("give_back", 1, share))
