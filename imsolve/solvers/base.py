"""What a solver is: frozen settings, with `init` and `step` over a plain state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Protocol, Self

from numpy.random import Generator
from torch import Tensor

from ..core.duality import DualPoint
from ..core.preconditioners import Preconditioner, primal_metric
from ..core.problem import Problem
from ..priors.base import Step


class HasImage(Protocol):
    """Any solver's state."""

    @property
    def x(self) -> Tensor: ...


@dataclass(frozen=True)
class Solver(ABC):
    """The base class for a solver: frozen settings, with `init` and `step` over a plain state.

    A state is a named tuple with the current unknown as `x`, and any priors' duals as `duals`. It holds all
    that affects the iterates, and `step` returns a new one and leaves the old one as it was.

    Whatever a step asks of the operator or its blocks counts against the budget. A problem with something
    that the class does not say it takes is refused.

    Examples:
        >>> import numpy as np
        >>> from imsolve.solvers import FISTA, Problem
        >>> problem = Problem(np.eye(1), np.array([3.0]))
        >>> state = FISTA().init(problem, problem.zeros())
        >>> FISTA().step(problem, state, np.random.default_rng(0)).x.round().tolist()
        [3.0]
    """

    name: ClassVar[str]
    takes_complex: ClassVar[bool] = False
    takes_smooth_priors: ClassVar[bool] = False
    takes_denoiser: ClassVar[bool] = False
    #: The loss's method that it needs: "curvature", with which the loss is smooth, or "prox_conjugate".
    needs: ClassVar[str] = "curvature"
    #: Whether it also takes a loss whose curvature is bounded only where Ax ≥ 0.
    takes_one_sided_curvature: ClassVar[bool] = False
    #: False where the limit is the minimiser of another problem, so that no gap can close.
    minimises_objective: ClassVar[bool] = True

    def __init_subclass__(cls) -> None:
        if not hasattr(cls, "name") and not cls.__module__.startswith("imsolve."):
            cls.name = cls.__name__

    def unsupported_reason(self, problem: Problem) -> str | None:
        """Return why this solver cannot take `problem`, or None if it can."""
        loss = problem.data.loss.function
        if problem.denoiser is not None and not self.takes_denoiser:
            return "cannot take a denoiser among the priors"
        if problem.is_complex and not self.takes_complex:
            return "cannot take complex values"
        if problem.regulariser.smooth and not self.takes_smooth_priors:
            return "cannot take a smooth prior"
        if not loss.can(self.needs):
            return f"cannot take the {loss.name} loss, which has no `{self.needs}`"
        if self.needs == "curvature" and loss.needs_nonnegative and not self.takes_one_sided_curvature:
            return f"cannot take the {loss.name} loss, whose curvature is bounded only where Ax ≥ 0"
        return None

    def resolve(self, problem: Problem, subsets: int | None) -> Self:
        """Return a copy with every open setting decided. `subsets` is the caller's wish, if any."""
        return self

    @abstractmethod
    def init(self, problem: Problem, x: Tensor) -> HasImage: ...

    def warm_start(self, problem: Problem, state: Any) -> HasImage:
        """Return a first state, from the last `state` of a problem with the same data and kinds of prior."""
        return self.init(problem, problem.regulariser.feasible(state.x))

    @abstractmethod
    def step(self, problem: Problem, state: Any, random: Generator) -> HasImage:
        """Return the state after one epoch or stage."""

    def cost(self, problem: Problem, state: Any) -> float:
        """Return the most passes that the next step takes.

        Unless this is overridden, the driver goes by the last step.
        """
        return 1.0

    def works_in_place(self, problem: Problem, x: Tensor) -> bool:
        """Return whether, from the start `x`, a step overwrites its state to save a volume's memory."""
        return False

    def dual_point(self, problem: Problem, state: Any) -> DualPoint:
        """Return the duals that show how near the minimum `state.x` is."""
        return DualPoint(duals=getattr(state, "duals", None))

    def giving_back(self, problem: Problem, state: Any, share: float) -> HasImage:
        """Return the state from which its steps give back contrast.

        A `share` of the priors' present pull Dᵀp is taken off the gradient from then on. At one that is a
        Bregman step (Osher, Burger, Goldfarb, Xu and Yin, 2005): old edges are free, and new ones are not.
        """
        raise ValueError(f"the solver {self.name} cannot give contrast back")

    def parts(self, problem: Problem, state: Any) -> list[tuple[Solver, Problem, Any]]:
        """Return the problems that this run solves side by side, each with its solver and its state."""
        return [(self, problem, state)]

    def with_shorter_steps(self) -> Self | None:
        """Return a copy with half the step, or None if it has no step to shorten."""
        scale = getattr(self, "step_scale", None)
        return None if scale is None else replace(self, step_scale=scale / 2)  # type: ignore[call-arg]


@dataclass(frozen=True)
class Preconditioned(Solver):
    """A solver whose primal step may be a tensor."""

    preconditioner: Preconditioner | None = field(default=None, kw_only=True, repr=False)

    def unsupported_reason(self, problem: Problem) -> str | None:
        if not isinstance(self.preconditioner, Preconditioner | None):
            raise TypeError(
                f"preconditioner must be an imsolve.solvers.Preconditioner, not {self.preconditioner!r}"
            )
        term = problem.regulariser.prox_term
        if term is not None and not term.separable and self.metric(problem) is not None:
            return f"cannot take {term!r} under steps that differ between pixels; wrap it in Composite"
        return super().unsupported_reason(problem)

    def metric(self, problem: Problem) -> Tensor | None:
        return primal_metric(self.preconditioner, problem)

    def steps(self, problem: Problem, tau: float) -> Step:
        """Return the primal steps, of which the longest is `tau`."""
        metric = self.metric(problem)
        return tau if metric is None else tau * metric
