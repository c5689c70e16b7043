"""The progress bar."""

from __future__ import annotations

from tqdm.auto import tqdm


class _Bar(tqdm):
    monitor_interval = 0  # tqdm would start a thread that outlives the run.


def progress_bar(shown: bool | None, name: str, unit: str, total: float | None = None) -> tqdm:
    hidden = None if shown is None else not shown
    return _Bar(total=total, desc=name, unit=unit, delay=0 if shown else 1, leave=bool(shown), disable=hidden)
