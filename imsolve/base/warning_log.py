"""Keep a run's warnings for its record, and for `--strict`."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Iterator

from .notices import collecting, warn


class StrictFailure(ValueError):
    """A strict run has written its result, but there was a warning."""


class WarningLog:
    """Each message is kept once, even if the caller's filters hide it."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    @contextlib.contextmanager
    def collecting(self, raises_them: bool = True) -> Iterator[None]:
        """Collect the block's warnings. At its end, raise the new ones under the caller's own filters."""
        try:
            with collecting() as caught:
                yield
        finally:
            for one in caught:
                self.add([one], raises_them=raises_them)

    def add(self, messages: Iterable[str], *, raises_them: bool = True) -> None:
        for message in messages:
            if message not in self.messages:
                self.messages.append(message)
                if raises_them:
                    warn(message, stacklevel=2)

    def check_strict(self, written: object) -> None:
        if self.messages:
            raise StrictFailure(
                f"{written} was written, but the run is strict and had {len(self.messages)} warning(s)"
            )
