"""The ways in which imsolve speaks: `tell` for what a command does, and `warn` for what may be wrong.

Both go by the calling thread alone. Python's own `catch_warnings` changes the whole process, so with it one
run would take another's warnings.
"""

from __future__ import annotations

import contextlib
import logging
import threading
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

LOGGER = logging.getLogger("imsolve")
_collected: ContextVar[list[str] | None] = ContextVar("collected", default=None)
_is_telling: ContextVar[bool] = ContextVar("is_telling", default=False)
_filters_lock = threading.RLock()


class ImsolveWarning(UserWarning, RuntimeWarning):
    """A result may be wrong in the way that the message names. Filters of either base class apply."""


def warn(message: str, stacklevel: int = 1) -> None:
    """Warn as `warnings.warn` does, unless the caller is collecting."""
    if (collected := _collected.get()) is None:
        warnings.warn(message, ImsolveWarning, stacklevel=stacklevel + 1)
    else:
        collected.append(message)


def tell(*lines: str) -> None:
    """Print these lines, if a command that is not quiet is running."""
    for line in lines if _is_telling.get() else ():
        print(line, flush=True)


@contextlib.contextmanager
def telling(is_on: bool) -> Iterator[None]:
    token = _is_telling.set(is_on)
    try:
        yield
    finally:
        _is_telling.reset(token)


@contextlib.contextmanager
def collecting() -> Iterator[list[str]]:
    """Yield a list that takes our own warnings in this block, in place of the user."""
    collected: list[str] = []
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
