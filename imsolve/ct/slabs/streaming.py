"""While one slab is corrected and reconstructed, read the next and write the last."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

from ...scans.source import HeldRows, Source
from ..plan import Plan
from .sizing import rows_to_hold, slab_memory


class ReadAhead:
    """For slabs that are computed in the order of these `numbers`, within `budget` bytes."""

    def __init__(self, plan: Plan, numbers: list[int], budget: float) -> None:
        self._plan = plan
        self._following = dict(itertools.pairwise(numbers))
        self._budget = budget
        self._held: HeldRows | None = None

    def _rows_after(self, number: int, source: Source) -> range | None:
        """Return the next slab's stored rows, if the memory has room for them and for this slab's."""
        if number not in self._following:
            return None
        plan, slab = self._plan, self._plan.slabs[self._following[number]]
        spare = self._budget - slab_memory(plan, source, plan.slabs[number], self._budget).peak_bytes
        return rows_to_hold(plan, source, plan.footprint(slab), spare / 2)

    @contextlib.contextmanager
    def during(self, number: int, source: Source) -> Iterator[Source]:
        """Yield the source with this slab's rows if they were read, and read the next one's meanwhile."""
        rows = self._rows_after(number, source)
        with ThreadPoolExecutor(1) as reader:
            reading = None if rows is None else reader.submit(source.read_rows, rows)
            yield source if self._held is None else source.with_held(self._held)
            # Rows that cannot be read fail again in their own slab, so this one is not lost.
            self._held = None if reading is None or reading.exception() else reading.result()


@contextlib.contextmanager
def writing_behind(put: Callable[[int, Any], None], has_room: bool) -> Iterator[Callable[[int, Any], None]]:
    """Yield a `put` that returns as soon as the slab before is written, if the memory `has_room` for that."""
    pending: list[Future[None]] = []

    def put_later(number: int, slab: Any) -> None:
        while pending:
            pending.pop().result()
        pending.append(writer.submit(put, number, slab))

    with ThreadPoolExecutor(1) as writer:
        yield put_later if has_room else put
        while pending:
            pending.pop().result()
