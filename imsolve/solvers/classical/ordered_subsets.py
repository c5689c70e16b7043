"""SIRT and OSEM. Each scales a block's correction by that block's row and column sums."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from ...core.data_term import DataTerm
from ...core.problem import Problem
from ...losses import EmissionPoisson
from ..orders import draw_order
from ..stochastic.base import MinibatchSolver


class State(NamedTuple):
    x: Tensor


def _inverse(sums: Tensor) -> Tensor:
    """Return one over each sum, and zero where a sum is zero to rounding."""
    return torch.where(sums > 1e-6 * sums.max(), 1 / sums, 0)


@dataclass(frozen=True)
class _OrderedSubsets(MinibatchSolver):
    """With subsets these end in a cycle, so "converged" only says that the image has stopped changing."""

    minimises_objective = False
    takes_one_sided_curvature = True
    needs = "prox_conjugate"
    order: str = "cyclic"

    def unsupported_reason(self, problem: Problem) -> str | None:
        priors = problem.regulariser
        if priors.composites or priors.prox_term:
            return "takes no prior but a box"
        if self.preconditioner is not None:
            return "has steps of its own, and takes no preconditioner"
        matrix = None if problem.operator.is_nonnegative else problem.operator.stored_matrix()
        if matrix is not None and not problem.is_complex and matrix.min() < 0:
            return "needs an operator with no negative entry"
        return super().unsupported_reason(problem)

    def init(self, problem: Problem, x: Tensor) -> State:
        return State(x)

    def _visits(self, problem: Problem, random: Generator) -> list[tuple[DataTerm, Tensor, Tensor]]:
        """Return an epoch's blocks, each with one over its row sums and its weighted column sums."""
        blocks = self.blocks(problem)

        def sums(block: DataTerm) -> tuple[Tensor, Tensor]:
            A, ones = block.operator, torch.ones_like(block.loss.b)
            both = A(ones.new_ones(A.in_shape)), A.adjoint(block.loss.weighted(ones))
            if any(part.min() < -1e-4 * part.max() for part in both):
                raise ValueError(f"solver {self.name!r} needs an operator with no negative entry")
            return _inverse(both[0]), _inverse(both[1])

        scales = problem.cached(
            ("sums", self.subsets, self.scheme), lambda: [sums(block) for block in blocks]
        )
        return [
            (blocks[k], *scales[k]) for k in draw_order(self.order, [1 / len(blocks)] * len(blocks), random)
        ]


@dataclass(frozen=True)
class SIRT(_OrderedSubsets):
    """The simultaneous iterative reconstruction technique: x ← clip(x + λ C Aᵀ R (b − Ax)).

    R and C are one over the row and column sums, and λ is `step_scale`. With subsets it is OS-SART. It
    minimises the squares weighted by R, not the objective.

    Args:
        subsets: The number of minibatches; by default it is chosen from the SA factor.
        scheme: How the rows are dealt out: "interleaved", "contiguous" or "random".
        order: The order of the visits: "shuffled", "replacement", "importance", "herman-meyer" or "cyclic".
        step_scale: A multiple of the step that the operator's norms give.
        preconditioner: A `Preconditioner`, for steps that differ between pixels.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.solvers import SIRT
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], solver=SIRT(subsets=1), epochs=300).x.round(1).tolist()
        [3.0, 1.0]
    """

    name = "sirt"
    usual_subsets = 1

    def unsupported_reason(self, problem: Problem) -> str | None:
        is_squares = problem.data.loss.function.form == "squares"
        return super().unsupported_reason(problem) if is_squares else "needs least squares"

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        x = state.x
        for block, rows, columns in self._visits(problem, random):
            correction = columns * block.back_project(rows * block.loss.gradient(block.project(x)))
            x = problem.regulariser.feasible(x - self.step_scale * correction)
        return State(x)


@dataclass(frozen=True)
class OSEM(_OrderedSubsets):
    """Ordered-subsets expectation maximisation, for emission: x ← x · Aᵀ(b / (Ax + r)) / Aᵀ1, block by block.

    Hudson and Larkin (1994). r is the background. With one subset it is MLEM, which microscopists call
    Richardson–Lucy.

    Args:
        subsets: The number of minibatches; by default it is chosen from the SA factor.
        scheme: How the rows are dealt out: "interleaved", "contiguous" or "random".
        order: The order of the visits: "shuffled", "replacement", "importance", "herman-meyer" or "cyclic".
        step_scale: A multiple of the step that the operator's norms give.
        preconditioner: A `Preconditioner`, for steps that differ between pixels.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.solvers import OSEM
        >>> counts = np.array([5.0, 9.0])
        >>> result = imsolve.solve(np.ones((2, 1)), counts, solver=OSEM(subsets=1), loss="emission")
        >>> result.x.round(1).tolist()
        [7.0]
    """

    name = "osem"

    def unsupported_reason(self, problem: Problem) -> str | None:
        is_emission = isinstance(problem.data.loss.function, EmissionPoisson)
        return super().unsupported_reason(problem) if is_emission else "needs loss=EmissionPoisson()"

    def init(self, problem: Problem, x: Tensor) -> State:
        if x.min() < 0 or (x.max() == 0 and problem.data.loss.b.max() > 0):
            raise ValueError("osem only multiplies, so x0 must not be negative, nor zero everywhere")
        return State(x)

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        x = state.x
        for block, _, columns in self._visits(problem, random):
            # The gradient is Aᵀ1 − Aᵀ(b / (Ax + r)).
            factors = 1 - self.step_scale * columns * block.gradient(x)
            x = problem.regulariser.feasible(x * factors.clamp(min=0))
        return State(x)
