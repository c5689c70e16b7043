"""The progress bars. With `shown` as None, one appears on a terminal once its work has taken a second."""

from __future__ import annotations

from typing import Any

from tqdm.auto import tqdm


class _Bar(tqdm):
    monitor_interval = 0  # tqdm would start a thread that outlives the run.


def progress_bar(shown: bool | None, name: str, unit: str, total: float | None = None, **style: Any) -> tqdm:
    """Return a bar that counts things."""
    hidden = None if shown is None else not shown
    return _Bar(
        total=total, desc=name, unit=unit, delay=0 if shown else 1, leave=bool(shown), disable=hidden, **style
    )


def share_bar(shown: bool | None, name: str) -> tqdm:
    """Return a bar that runs to 100%. It is drawn again on time, even where its share has not grown."""
    return progress_bar(shown, name, "%", 100, miniters=0, bar_format="{l_bar}{bar}| [{elapsed}{postfix}]")
