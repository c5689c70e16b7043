"""Give the bright and the faint members of a stack steps of their own."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from ..core.problem import Problem
from .base import Solver


class State(NamedTuple):
    x: Tensor
    groups: tuple[Any, ...]  # The solver's state for each group.


@dataclass(frozen=True, eq=False)
class ByGroups(Solver):
    """Runs `solver` on each of `groups`, from `Problem.groups`, side by side."""

    name = "groups"
    solver: Solver
    groups: list[tuple[Tensor, Problem]]

    def _joined(self, states: list[Any]) -> State:
        order = torch.cat([index for index, _ in self.groups]).argsort()
        return State(torch.cat([state.x for state in states])[order], tuple(states))

    def init(self, problem: Problem, x: Tensor) -> State:
        return self._joined([self.solver.init(part, x[index]) for index, part in self.groups])

    def parts(self, problem: Problem, state: State) -> list[tuple[Solver, Problem, Any]]:
        return [(self.solver, part, own) for (_, part), own in zip(self.groups, state.groups, strict=True)]

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        states, rows = [], 0.0
        for _, part, own in self.parts(problem, state):
            before = part.work.rows
            states.append(self.solver.step(part, own, random))
            rows = max(rows, part.work.rows - before)
        problem.work.rows += rows
        return self._joined(states)

    def cost(self, problem: Problem, state: State) -> float:
        return max(self.solver.cost(part, own) for _, part, own in self.parts(problem, state))

    def giving_back(self, problem: Problem, state: State, share: float) -> State:
        states = (self.solver.giving_back(part, own, share) for _, part, own in self.parts(problem, state))
        return state._replace(groups=tuple(states))
