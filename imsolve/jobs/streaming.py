"""While one slab is corrected and reconstructed, read the next and write the last."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from ..scans.source import HeldRows
from .plan import Plan
from .slab import Slab, Workplace, reconstruct_slab, rows_to_hold
from .tiling import slab_memory
from .warning_log import WarningLog


def slabs_read_ahead(
    plan: Plan,
    workplace: Workplace,
    numbers: list[int],
    checkpoint: Callable[[int], Path],
    progress: bool | None,
) -> Iterator[tuple[int, Slab]]:
    """Yield these slabs. Rows are read ahead only where the memory has room for them beside a slab."""
    with contextlib.ExitStack() as stack:
        with WarningLog().collecting(raises_them=False):  # Each slab opens the scan too, and reports those.
            source = stack.enter_context(workplace.open(plan))
        reader = stack.enter_context(ThreadPoolExecutor(1))

        def start_reading(number: int) -> Future[HeldRows] | None:
            slab = plan.slabs[number]
            spare = workplace.budget - slab_memory(plan, source, slab, workplace.budget).peak_bytes
            rows = rows_to_hold(plan, source, plan.footprint(slab), spare / 2)
            return None if rows is None else reader.submit(source.read_rows, rows)

        reading = None
        for place, number in enumerate(numbers):
            held = None if reading is None else reading.result()
            reading = start_reading(numbers[place + 1]) if place + 1 < len(numbers) else None
            yield number, reconstruct_slab(plan, workplace, number, checkpoint(number), progress, held)


@contextlib.contextmanager
def writing_behind(put: Callable[[int, Slab], None], has_room: bool) -> Iterator[Callable[[int, Slab], None]]:
    """Yield a `put` that returns as soon as the slab before is written, if the memory `has_room` for that."""
    pending: list[Future[None]] = []

    def put_later(number: int, slab: Slab) -> None:
        while pending:
            pending.pop().result()
        pending.append(writer.submit(put, number, slab))

    with ThreadPoolExecutor(1) as writer:
        yield put_later if has_room else put
        while pending:
            pending.pop().result()
