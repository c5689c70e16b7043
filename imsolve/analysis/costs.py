"""Time what an epoch of minibatches costs, beside a full-gradient step."""

from __future__ import annotations

import math
import time
from collections.abc import Callable

import torch
from torch import Tensor

from ..operators import Matrix, Operator
from ..operators.partitions import Subsets
from ..priors.regulariser import Regulariser
from ..solvers import FISTA
from ..solvers.fused.registry import stepper_for

#: Of a step with 3D TV, for each voxel, in the unit of `Operator.cost`. Measured by `cone_beam.memory`.
VOXEL_COST = 3.5


def _seconds(run: Callable[[], Tensor]) -> float:
    """The best of a few calls, after one to warm up."""
    run()
    times: list[float] = []
    while len(times) < 2 or (len(times) < 30 and sum(times) < 0.01):
        began = time.perf_counter()
        run().flatten()[0].item()  # Waits for a GPU.
        times.append(time.perf_counter() - began)
    return min(times)


def _pair_seconds(operator: Operator) -> float:
    x = torch.ones(operator.in_shape, dtype=operator.dtype, device=operator.device)
    return _seconds(lambda: operator.adjoint(operator(x)))


def _step_seconds(priors: Regulariser, x: Tensor) -> float:
    stepper = stepper_for(priors, (x, 0 * x, priors.zero_duals(x), 0 * x), 1e-3, 1.0)

    def step() -> Tensor:
        stepper.step(x, 1.0)
        return stepper.x

    return _seconds(step)


class Stopwatch:
    """Leaves out the fixed cost of a Python call, so that a small trial speaks for the full-size problem."""

    @torch.no_grad()
    def __init__(self, operator: Operator, priors: Regulariser) -> None:
        x = torch.ones(operator.in_shape, dtype=operator.dtype, device=operator.device)
        self._operator, self._call = operator, _pair_seconds(Matrix(x.new_ones(1, 1)))
        pair = _pair_seconds(operator)
        self._pair = max(pair - self._call, pair / 4)
        corner = x[(slice(2),) * x.ndim].contiguous()
        self._step = max(_step_seconds(priors, x) - _step_seconds(priors, corner), 0)
        self._full = self._pair + self._step * (FISTA.prox_iterations if priors.composites else 1)

    @torch.no_grad()
    def epoch_cost(self, blocks: Subsets[Operator]) -> float:
        """The time of one epoch over `blocks`, in FISTA steps."""
        least = self._pair * min(blocks[0].cost / max(self._operator.cost, 1), 1)
        block = max(_pair_seconds(blocks[0]) - self._call, least)
        return len(blocks) * (block + self._step) / self._full


class DeclaredCosts:
    """As `Stopwatch`, from the costs that the operator declares, where one projection would take too long."""

    def __init__(self, operator: Operator, priors: Regulariser) -> None:
        self._operator, self._step = (
            operator,
            VOXEL_COST * math.prod(operator.in_shape) * (1 if priors.composites else 0.5),
        )
        self._full = operator.cost + self._step * (FISTA.prox_iterations if priors.composites else 1)

    def epoch_cost(self, blocks: Subsets[Operator]) -> float:
        return len(blocks) * (self._operator.select(blocks.indices[0]).cost + self._step) / self._full
