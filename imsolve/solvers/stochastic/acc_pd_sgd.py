"""Accelerated primal-dual stochastic gradient descent."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

from numpy.random import Generator
from torch import Tensor

from ...core.problem import Problem
from ...priors.regulariser import Duals
from ..fused.registry import primal_dual_step
from .estimators import Epoch, Estimator, GradientMethod

_YOUNG = (
    8  # Until this epoch after a restart, a growing residual shortens the step; later it drops the momentum.
)
# A denoiser's Jacobian is not symmetric, and momentum amplifies its rotation. So t ≤ max(_PEAK² / epoch,
# _LASTING).
_PEAK, _LASTING = 30, 8


class State(NamedTuple):
    x: Tensor  # vᵗ, the last inner iterate. The listing returns xᵗ, which may break a constraint.
    move: Tensor  # vᵗ − vᵗ⁻¹
    start: Tensor  # xᵗ
    t: int
    duals: Duals  # Carried from epoch to epoch, where the listing resets them.
    estimator: Estimator


@dataclass(frozen=True)
class AccPDSGD(GradientMethod):
    """Accelerated primal-dual SGD for f(x) + g(Dx) + h(x): SPDTCM inside Katyusha-X momentum.

    Tang, Egiazarian and Davies (ICASSP 2019); Algorithm 11 of Tang's thesis. It has no convergence proof.
    Plain SGD at a constant step stalls at a noise floor, so by default the gradients turn into SAGA's once
    noise takes over. With `restart`, the momentum is dropped when it points uphill or no longer brings
    progress. A denoiser leaves no objective to judge by, so the gradients stay plain and the momentum fades.

    Args:
        subsets: The number of minibatches; by default it is chosen from the SA factor.
        scheme: How the rows are dealt out: "interleaved", "contiguous" or "random".
        order: The order of the visits: "shuffled", "replacement", "importance", "herman-meyer" or "cyclic".
        step_scale: A multiple of the step that the operator's norms give.
        estimator: The estimate of the gradient: "sgd", "svrg", "saga", or "auto" for SGD that turns into
            SAGA.
        restart: Whether the momentum may be dropped.
        preconditioner: A `Preconditioner`, for steps that differ between pixels.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import L1
        >>> from imsolve.solvers import AccPDSGD
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], L1(10.0), AccPDSGD(subsets=5), epochs=300).x.round(1).tolist()
        [2.5, 0.5]
    """

    name = "acc-pd-sgd"
    takes_denoiser = takes_one_sided_curvature = True
    restart: bool = True

    def init(self, problem: Problem, x: Tensor) -> State:
        return State(x, 0 * x, x, 1, problem.regulariser.zero_duals(x), self.first_estimator(problem, x))

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        v, move, start, t, duals, estimator = state
        start = v + ((2 * t - 4) * move + t * (start - v)) / (2 * t + 2) if t > 1 else v
        x = z = start
        epoch = Epoch(self, problem, estimator, start, random)
        steps = self.steps(problem, estimator.tau)
        for block in epoch:
            x, z, duals = primal_dual_step(
                problem.regulariser, x, z, duals, epoch.gradient(block, x), steps, estimator.tau
            )
        move = x - v
        estimator = epoch.finish(x, move, may_damp=t < _YOUNG)
        if problem.denoiser is not None:
            t = min(t, max(_PEAK**2 // estimator.epochs, _LASTING) - 1)
        elif self.restart and _momentum_fails(epoch, estimator, t):
            return State(
                x, move, x, 1, duals, estimator._replace(least_residual=math.inf, epochs_since_least=0)
            )
        return State(x, move, start, t + 1, duals, estimator)


def _momentum_fails(epoch: Epoch, estimator: Estimator, t: int) -> bool:
    # The dual variable gets no momentum, so the pair can circle without ever pointing uphill.
    grown = epoch.length > 2 * estimator.least_residual
    return epoch.is_uphill or grown or estimator.epochs_since_least >= max(4, t / 3)
