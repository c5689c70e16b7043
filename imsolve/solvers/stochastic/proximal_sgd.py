from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from ...operators.arguments import whole_number
from ...priors.regulariser import Duals
from ...problem import Problem
from .estimators import Epoch, Estimator, GradientMethod


class State(NamedTuple):
    x: Tensor
    duals: Duals
    estimator: Estimator


@dataclass(frozen=True)
class SGD(GradientMethod):
    """Proximal stochastic gradient descent, x ← prox(x − τg), for f(x) + g(x); thesis §2.4.

    The step shrinks whenever two epochs move in opposite directions. Where g has no exact proximal
    map, `prox_iterations` dual steps go on from the last ones.
    """

    name = "sgd"
    estimator: str = "sgd"
    prox_iterations: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.prox_iterations, "prox_iterations")

    def init(self, problem: Problem, x: Tensor) -> State:
        return State(x, problem.regulariser.zero_duals(x), self.first_estimator(problem, x))

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        x, duals, estimator = state
        epoch = Epoch(self, problem, estimator, x, random)
        for block in epoch:
            descended = torch.sub(x, epoch.gradient(block, x), alpha=estimator.tau)
            x, duals = problem.regulariser.prox(descended, estimator.tau, duals, self.prox_iterations)
        return State(x, duals, epoch.finish(x, x - state.x))


@dataclass(frozen=True)
class SVRG(SGD):
    """Proximal SVRG (Xiao and Zhang, 2014), with a snapshot of the last iterate before each epoch."""

    name = "svrg"
    estimator: str = "svrg"


@dataclass(frozen=True)
class SAGA(SGD):
    """Minibatch SAGA, with any constraints or priors."""

    name = "saga"
    estimator: str = "saga"
    step_scale: float = 0.5
