"""The settings that all minibatch methods share."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, Self

from torch import Tensor

from ...operators.arguments import finite_number, one_of, whole_number
from ...operators.partitions import SCHEMES
from ...problem import DataTerm, Problem
from ..base import Solver
from .orders import ORDERS, probabilities
from .single_rows import can_compile


@dataclass(frozen=True)
class Stochastic(Solver):
    """`subsets` blocks, dealt by `scheme` and visited in `order`, with `step_scale` times the usual step."""

    #: Whether it has a compiled epoch for as many subsets as a matrix has rows.
    compiles_single_rows: ClassVar[bool] = False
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

    def settled(self, problem: Problem, subsets: int | None) -> Self:
        if None not in (subsets, self.subsets) and subsets != self.subsets:
            raise ValueError(
                f"subsets is {subsets}, but the solver was given {self.subsets}; set it in one place"
            )
        return replace(self, subsets=subsets or self.subsets)

    def is_compiled(self, problem: Problem) -> bool:
        return (
            self.compiles_single_rows and self.subsets == problem.operator.row_count and can_compile(problem)
        )

    def blocks(self, problem: Problem) -> tuple[DataTerm, ...]:
        assert self.subsets is not None, "the driver settles a solver before it runs"
        return problem.blocks(self.subsets, self.scheme)

    def sampling(self, problem: Problem, diagonals: list[Tensor | None]) -> tuple[tuple[float, ...], float]:
        """Each block's probability pₖ, and L_b: the largest ‖Aₖᵀ diagₖ Aₖ‖ / pₖ."""
        norms = problem.block_norms(self.blocks(problem), diagonals, each=self.order == "importance")
        chances = probabilities(self.order, norms)
        return tuple(chances), max(norm / chance for norm, chance in zip(norms, chances, strict=True))
