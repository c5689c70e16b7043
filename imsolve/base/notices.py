"""Warnings that a run can collect for its record, even while other threads run too.

Python's own `catch_warnings` changes the whole process, so one thread would take another's warnings.
"""

from __future__ import annotations

import contextlib
import threading
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

_collected: ContextVar[list[Warning] | None] = ContextVar("collected", default=None)
_filters_lock = threading.RLock()


def warn(message: str, category: type[Warning] = UserWarning, stacklevel: int = 1) -> None:
    """Warn as `warnings.warn` does, unless the caller is collecting."""
    if (collected := _collected.get()) is None:
        warnings.warn(message, category, stacklevel=stacklevel + 1)
    else:
        collected.append(category(message))


@contextlib.contextmanager
def collecting() -> Iterator[list[Warning]]:
    """Yield a list that takes our own warnings in this block, in place of the user."""
    collected: list[Warning] = []
    token = _collected.set(collected)
    try:
        yield collected
    finally:
        _collected.reset(token)


@contextlib.contextmanager
def ignoring(message: str = "", category: type[Warning] = Warning) -> Iterator[None]:
    """Ignore a library's warnings that start with this pattern. One thread at a time may do so."""
    with _filters_lock, warnings.catch_warnings():
        warnings.filterwarnings("ignore", message, category)
        yield
