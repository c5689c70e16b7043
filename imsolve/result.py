"""What a run reports, while it goes and when it ends."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any


class Status(StrEnum):
    """Why a run ended. Each member equals its string."""

    CONVERGED = "converged"
    BUDGET_SPENT = "budget-spent"
    STOPPED = "stopped"  # By the callback.
    INTERRUPTED = "interrupted"  # By Ctrl-C.
    DIVERGED = "diverged"


@dataclass(frozen=True)
class Progress:
    """A run after one of its steps. `x` is a copy."""

    x: Any = field(repr=False)
    passes: float
    seconds: float
    objective: float


@dataclass
class History:
    """One entry for the start, then one a step. Seconds include set-up, but not this record or callbacks."""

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
