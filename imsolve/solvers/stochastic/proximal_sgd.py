"""Proximal SGD, SVRG and SAGA."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from ...base.arguments import whole_number
from ...core.problem import Problem, step_for
from ...operators.linalg import dot
from ...priors.regulariser import Duals
from ..fused.registry import proximal_step
from ..matrix.design import DesignMatrix, as_unknown, as_vector
from ..matrix.penalty import Penalty
from ..matrix.single_rows import gradient_epoch, row_sampling
from ..orders import draw_order
from .estimators import Epoch, Estimator, GradientMethod


class State(NamedTuple):
    x: Tensor
    duals: Duals
    estimator: Estimator


@dataclass(frozen=True)
class SGD(GradientMethod):
    """Proximal stochastic gradient descent, x ← prox(x − τg), for f(x) + g(x).

    The step shrinks whenever two epochs move in opposite directions. Where g has no exact proximal map,
    `prox_iterations` dual steps go on from the last ones.

    Args:
        subsets: The number of minibatches; by default it is chosen from the SA factor.
        scheme: How the rows are dealt out: "interleaved", "contiguous" or "random".
        order: The order of the visits: "shuffled", "replacement", "importance", "herman-meyer" or "cyclic".
        step_scale: A multiple of the step that the operator's norms give.
        estimator: The estimate of the gradient: "sgd", "svrg", "saga", or "auto" for SGD that turns into
            SAGA.
        prox_iterations: The dual steps for a proximal map that is not exact, as TV's is not.
        preconditioner: A `Preconditioner`, for steps that differ between pixels.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import L1
        >>> from imsolve.solvers import SGD
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], L1(10.0), SGD(subsets=5), epochs=300).x.round(1).tolist()
        [2.5, 0.5]
    """

    name = "sgd"
    compiles_single_rows = True
    estimator: str = "sgd"
    prox_iterations: int = 3

    def __post_init__(self) -> None:
        super().__post_init__()
        whole_number(self.prox_iterations, "prox_iterations")

    def is_compiled(self, problem: Problem) -> bool:
        return self.estimator != "auto" and super().is_compiled(problem)

    def init(self, problem: Problem, x: Tensor) -> State:
        if self.is_compiled(problem):
            probabilities, smoothness = row_sampling(problem, self.order)
            memory, total = (
                torch.zeros(size, dtype=torch.float64) for size in (len(probabilities), x.numel())
            )
            tau = self.step_scale * step_for(smoothness)
            return State(x, (), Estimator(self.estimator, probabilities, tau, (memory,), total, 0 * x))
        return State(x, problem.regulariser.zero_duals(x), self.first_estimator(problem, x))

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        if self.is_compiled(problem):
            return self._compiled_step(problem, state, random)
        x, duals, estimator = state
        epoch = Epoch(self, problem, estimator, x, random)
        steps = self.steps(problem, estimator.tau)
        for block in epoch:
            gradient = epoch.gradient(block, x)
            x, duals = proximal_step(
                problem.regulariser, x, gradient, duals, steps, estimator.tau, self.prox_iterations
            )
        return State(x, duals, epoch.finish(x, x - state.x))

    def _compiled_step(self, problem: Problem, state: State, random: Generator) -> State:
        design, estimator, vector = DesignMatrix.of(problem), state.estimator, as_vector(state.x)
        memory, total = as_vector(estimator.memory[0]), as_vector(estimator.total)
        if self.estimator == "svrg":
            memory, total = design.snapshot(vector)
        order = np.array(draw_order(self.order, estimator.probabilities, random))
        data = design.rows, design.target, design.weights, Penalty.of(problem.regulariser)
        gradient_epoch(
            *data,
            order,
            estimator.probabilities,
            estimator.tau,
            self.estimator == "saga",
            memory,
            total,
            vector,
        )
        problem.count_passes(self.cost(problem, state))
        x = problem.regulariser.feasible(as_unknown(problem, vector))
        move = x - state.x
        estimator = estimator.after(
            move, dot(move, estimator.last_move), self.order in ("herman-meyer", "cyclic")
        )
        if estimator.reduces_variance:
            estimator = estimator.remembering(
                (torch.from_numpy(memory),), torch.from_numpy(total), math.sqrt(dot(move, move)), True
            )
        return State(x, (), estimator)


@dataclass(frozen=True)
class SVRG(SGD):
    """Proximal SVRG (Xiao and Zhang, 2014), with a snapshot of the last iterate before each epoch.

    Args:
        subsets: The number of minibatches; by default it is chosen from the SA factor.
        scheme: How the rows are dealt out: "interleaved", "contiguous" or "random".
        order: The order of the visits: "shuffled", "replacement", "importance", "herman-meyer" or "cyclic".
        step_scale: A multiple of the step that the operator's norms give.
        estimator: The estimate of the gradient: "sgd", "svrg", "saga", or "auto" for SGD that turns into
            SAGA.
        prox_iterations: The dual steps for a proximal map that is not exact, as TV's is not.
        preconditioner: A `Preconditioner`, for steps that differ between pixels.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import L1
        >>> from imsolve.solvers import SVRG
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], L1(10.0), SVRG(subsets=5), epochs=300).x.round(1).tolist()
        [2.5, 0.5]
    """

    name = "svrg"
    takes_one_sided_curvature = True
    estimator: str = "svrg"


@dataclass(frozen=True)
class SAGA(SGD):
    """Minibatch SAGA (Defazio, Bach and Lacoste-Julien, 2014), with any constraints or priors.

    It steps as `SGD` does, along a block's gradient less that block's last one, plus the mean of all the last
    ones.

    Args:
        subsets: The number of minibatches; by default it is chosen from the SA factor.
        scheme: How the rows are dealt out: "interleaved", "contiguous" or "random".
        order: The order of the visits: "shuffled", "replacement", "importance", "herman-meyer" or "cyclic".
        step_scale: A multiple of the step that the operator's norms give.
        estimator: The estimate of the gradient: "sgd", "svrg", "saga", or "auto" for SGD that turns into
            SAGA.
        prox_iterations: The dual steps for a proximal map that is not exact, as TV's is not.
        preconditioner: A `Preconditioner`, for steps that differ between pixels.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import L1
        >>> from imsolve.solvers import SAGA
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], L1(10.0), SAGA(subsets=5), epochs=300).x.round(1).tolist()
        [2.5, 0.5]
    """

    name = "saga"
    estimator: str = "saga"
    step_scale: float = 0.5
