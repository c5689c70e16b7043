"""The settings that all minibatch methods share."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from numpy.random import Generator
from torch import Tensor

from ...base.arguments import finite_number, one_of, whole_number
from ...core.data_term import DataTerm
from ...core.problem import Problem
from ...operators.partitions import SCHEMES
from ..base import Preconditioned
from ..matrix.single_rows import can_compile
from ..orders import ORDERS, block_probabilities, draw_order


@dataclass(frozen=True)
class MinibatchSolver(Preconditioned):
    """The base class for a solver that steps on one block of the rows at a time.

    A subclass writes `init` and `step`, as for `Solver`, and gets its blocks from `blocks`, `sampling` and
    `epoch`.

    Args:
        subsets: The number of minibatches; by default it is chosen from the SA factor.
        scheme: How the rows are dealt out: "interleaved", "contiguous" or "random".
        order: The order of the visits: "shuffled", "replacement", "importance", "herman-meyer" or "cyclic".
        step_scale: A multiple of the step that the operator's norms give.
        preconditioner: A `Preconditioner`, for steps that differ between pixels.

    Examples:
        >>> import numpy as np
        >>> from imsolve.solvers import Problem, SPDHG
        >>> len(SPDHG(subsets=3).blocks(Problem(np.eye(6), np.ones(6))))
        3
    """

    #: Whether it has a compiled epoch for as many subsets as a matrix has rows.
    compiles_single_rows: ClassVar[bool] = False
    #: Where none are asked for; by default they are chosen from the SA factor.
    usual_subsets: ClassVar[int | None] = None
    subsets: int | None = None
    scheme: str = "interleaved"
    order: str = "shuffled"
    step_scale: float = 1.0

    def __post_init__(self) -> None:
        if self.subsets is not None:
            whole_number(self.subsets, "subsets")
        one_of(self.scheme, "scheme", SCHEMES)
        one_of(self.order, "order", ORDERS)
        finite_number(self.step_scale, "step_scale", above=0)

    def resolve(self, problem: Problem, subsets: int | None) -> Self:
        if None not in (subsets, self.subsets) and subsets != self.subsets:
            raise ValueError(
                f"subsets is {subsets}, but the solver was given {self.subsets}; set it in one place"
            )
        return replace(self, subsets=subsets or self.subsets)

    def is_compiled(self, problem: Problem) -> bool:
        is_plain = self.preconditioner is None and self.subsets == problem.operator.row_count
        return self.compiles_single_rows and is_plain and can_compile(problem)

    def blocks(self, problem: Problem) -> tuple[DataTerm, ...]:
        """Return the minibatches, which add up to `problem.data`."""
        assert self.subsets is not None, "the driver resolves a solver before it runs"
        return problem.blocks(self.subsets, self.scheme)

    def sampling(
        self, problem: Problem, diagonals: Sequence[Tensor | None] | None = None
    ) -> tuple[tuple[float, ...], float]:
        """Return each block's probability pₖ, and a bound on the largest ‖Aₖᵀ diagₖ Aₖ‖ / pₖ.

        By default the diagonals are the loss's curvatures, so that it is the smoothness of gradientₖ / pₖ.
        """
        blocks = self.blocks(problem)
        diagonals = [block.loss.curvature for block in blocks] if diagonals is None else diagonals
        norms = problem.block_norms(blocks, diagonals, self.order == "importance", self.metric(problem))
        probabilities = block_probabilities(self.order, norms)
        return tuple(probabilities), max(norm / p for norm, p in zip(norms, probabilities, strict=True))

    def epoch(
        self, problem: Problem, probabilities: Sequence[float], random: Generator
    ) -> list[tuple[DataTerm, float]]:
        """Return one epoch's blocks in their order, each with its probability."""
        blocks = self.blocks(problem)
        return [(blocks[k], probabilities[k]) for k in draw_order(self.order, probabilities, random)]
