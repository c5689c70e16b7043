"""What a run reports, while it goes and when it ends."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property
from typing import Any


class Status(StrEnum):
    """Why a run ended. Each member equals its string."""

    CONVERGED = "converged"
    BUDGET_SPENT = "budget-spent"
    STOPPED = "stopped"  # By the callback.
    INTERRUPTED = "interrupted"  # By Ctrl-C.
    DIVERGED = "diverged"


class Progress:
    """A run after one of its steps. `x` is a copy. It, and an unrecorded `objective`, are made on
    first use."""

    def __init__(
        self, copy_image: Callable[[], Any], passes: float, seconds: float, objective: Callable[[], float]
    ) -> None:
        self._copy_image, self._objective = copy_image, objective
        self.passes, self.seconds = passes, seconds

    @cached_property
    def x(self) -> Any:
        return self._copy_image()

    @cached_property
    def objective(self) -> float:
        return self._objective()

    def resolve(self) -> dict[str, object]:
        """Make all values now."""
        return {name: getattr(self, name) for name in ("x", "passes", "seconds", "objective")}

    __getstate__ = resolve

    def __repr__(self) -> str:
        return f"Progress(passes={self.passes}, seconds={self.seconds}, objective={self.objective})"


@dataclass
class History:
    """One entry for the start, one every `record_every` steps, and one for the end."""

    passes: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    #: A denoiser has no value, and adds nothing to it.
    objective: list[float] = field(default_factory=list)
    denoiser_calls: list[int] = field(default_factory=list)

    def __len__(self) -> int:
        return len(self.passes)


@dataclass(frozen=True)
class Result:
    x: Any = field(repr=False)
    status: Status
    passes: float
    #: All the time of the call, but for that spent in the callback.
    seconds: float
    #: The part of `seconds` before the first step: norms, tracing rays, choosing a solver.
    setup_seconds: float
    objective: float
    #: The solver with the settings that it ran with.
    solver: Any
    #: What was chosen, and why.
    reason: str
    history: History = field(repr=False)
    #: The duality gap over the objective, where the only prior is `L1`, `HaarL1` or `GroupL1`.
    gap: float | None = None
