"""The values that a plan rests on, each with where it came from."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

from ..base.notices import warn

Origin = Literal["user", "file", "data", "default"]
Log = Callable[[str], Any]


class Finding(NamedTuple):
    value: Any
    #: Whether the user gave it, the scan's file states it, it was found from the data, or it is a default.
    origin: Origin
    #: A sentence on how it was found.
    evidence: str = ""
    #: How it may make the image wrong.
    warning: str | None = None


class Findings(dict[str, Finding]):
    """A plan's findings while it is made. Each new one is printed, and its warning is raised."""

    def __init__(self, known: Mapping[str, Finding], log: Log) -> None:
        super().__init__(known)
        self.log = log

    def value(self, name: str) -> Any:
        return self[name].value if name in self else None

    def is_open(self, name: str) -> bool:
        """Return whether this value is still to be found."""
        return name not in self or (isinstance(self[name].value, str) and self[name].value == "auto")

    def add(
        self, name: str, value: Any, evidence: str = "", origin: Origin = "data", warning: str | None = None
    ) -> None:
        self[name] = Finding(value, origin, evidence, warning)
        if evidence:
            self.log(evidence)
        if warning:
            warn(warning, stacklevel=2)

    def assume(self, name: str, value: Any, evidence: str = "") -> None:
        """Take this default, unless the value is known."""
        if self.is_open(name):
            self.add(name, value, evidence, "default")
