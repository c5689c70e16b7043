"""What a solver is: frozen settings, with `init` and `step` over a plain state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from numpy.random import Generator
from torch import Tensor

from ..duality import DualPoint
from ..problem import Problem


@dataclass(frozen=True)
class Solver(ABC):
    """A state is a named tuple with the current image as `x`. It holds all that affects the iterates,
    and `step` returns a new one and leaves the old one as it was."""

    name: ClassVar[str]
    takes_denoiser: ClassVar[bool] = False
    #: False where the limit is the minimiser of another problem, so that no gap can close.
    minimises_objective: ClassVar[bool] = True
    losses: ClassVar[tuple[str, ...]] = ("least-squares", "logistic")

    def objection(self, problem: Problem) -> str | None:
        """Why this solver cannot take `problem`, if so."""
        if problem.denoiser is not None and not self.takes_denoiser:
            return "cannot take a denoiser among the priors"
        if problem.data.loss.name not in self.losses:
            return f"cannot take the {problem.data.loss.name} loss"
        return None

    def settled(self, problem: Problem, subsets: int | None) -> Self:
        """A copy with every open setting decided. `subsets` is the caller's wish, if any."""
        return self

    @abstractmethod
    def init(self, problem: Problem, x: Tensor) -> Any: ...

    def carry(self, problem: Problem, state: Any) -> Any:
        """A warm start from the last `state` of a problem with the same data and kinds of prior."""
        return self.init(problem, problem.start(state.x))

    @abstractmethod
    def step(self, problem: Problem, state: Any, random: Generator) -> Any:
        """One epoch or stage."""

    def cost(self, problem: Problem, state: Any) -> float:
        """The most passes that the next step takes."""
        return 1.0

    def dual_point(self, problem: Problem, state: Any) -> DualPoint:
        """The duals that show how near the minimum `state.x` is."""
        return DualPoint(duals=getattr(state, "duals", None))

    def with_shorter_steps(self) -> Self | None:
        """A copy with half the step, or None if it has no step to shorten."""
        scale = getattr(self, "step_scale", None)
        return None if scale is None else replace(self, step_scale=scale / 2)  # type: ignore[call-arg]
