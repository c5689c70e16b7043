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
    """A run after one of its steps.

    `x` is a copy. It, and an unrecorded `objective`, are made on first use.
    """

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
    """What `solve` returns: the image, and how it was reached.

    Attributes:
        x: The image. It is a NumPy array if b was one, and otherwise a tensor.
        status: Why the run ended: "converged", "budget-spent", "stopped", "interrupted" or "diverged".
        passes: The passes over the data. One is an application of A and one of its adjoint.
        seconds: All the time of the call, but for that spent in the callback.
        setup_seconds: The part of `seconds` before the first step.
        objective: The loss plus the priors at `x`.
        solver: The solver, with the settings that it ran with.
        reason: What was chosen, and why.
        history: Lists of `passes`, `seconds`, `objective` and `denoiser_calls` along the run.
        gap: The duality gap over the objective, where the only prior is `L1`, `HaarL1` or `GroupL1`.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import L1
        >>> result = imsolve.solve(np.eye(2), np.array([3.0, 0.5]), L1(1.0))
        >>> result.x.round(3).tolist(), str(result.status), round(result.objective, 3)
        ([2.0, 0.0], 'converged', 2.625)
    """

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
