"""Stochastic primal-dual splitting of three terms."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from numpy.random import Generator
from torch import Tensor

from ...base.arguments import finite_number
from ...core.problem import Problem
from ...priors.regulariser import Duals
from ..fused.registry import primal_dual_step
from .estimators import Epoch, Estimator, GradientMethod


class State(NamedTuple):
    x: Tensor
    z: Tensor
    duals: Duals
    estimator: Estimator
    steps: int


@dataclass(frozen=True)
class SPDTCM(GradientMethod):
    """Stochastic primal-dual splitting for f(x) + g(Dx) + h(x): PDHG on minibatch gradients.

    Zhao and Cevher (AISTATS 2018), Algorithm 1. With `decay` = a, step k is shortened by min(1, a / √(k +
    1)), their rule for an open horizon. Their guarantee is for `estimator="sgd"`, `order="replacement"` and
    an average of the iterates; this returns the last one.

    Args:
        subsets: The number of minibatches; by default it is chosen from the SA factor.
        scheme: How the rows are dealt out: "interleaved", "contiguous" or "random".
        order: The order of the visits: "shuffled", "replacement", "importance", "herman-meyer" or "cyclic".
        step_scale: A multiple of the step that the operator's norms give.
        estimator: The estimate of the gradient: "sgd", "svrg", "saga", or "auto" for SGD that turns into
            SAGA.
        decay: The a of the falling steps; by default they do not fall.
        preconditioner: A `Preconditioner`, for steps that differ between pixels.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import L1
        >>> from imsolve.solvers import SPDTCM
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], L1(10.0), SPDTCM(subsets=5), epochs=300).x.round(1).tolist()
        [2.5, 0.5]
    """

    name = "spdtcm"
    takes_denoiser = takes_one_sided_curvature = True
    decay: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.decay is not None:
            finite_number(self.decay, "decay", above=0)

    def _shortening(self, k: int) -> float:
        return 1.0 if self.decay is None else min(1.0, self.decay / math.sqrt(k + 1))

    def init(self, problem: Problem, x: Tensor) -> State:
        return State(x, x, problem.regulariser.zero_duals(x), self.first_estimator(problem, x), 0)

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        x, z, duals, estimator, k = state
        epoch = Epoch(self, problem, estimator, x, random)
        for block in epoch:
            tau, theta = estimator.tau * self._shortening(k), self._shortening(k) / self._shortening(k + 1)
            x, z, duals = primal_dual_step(
                problem.regulariser,
                x,
                z,
                duals,
                epoch.gradient(block, x),
                self.steps(problem, tau),
                tau,
                theta,
            )
            k += 1
        return State(x, z, duals, epoch.finish(x, x - state.x), k)
