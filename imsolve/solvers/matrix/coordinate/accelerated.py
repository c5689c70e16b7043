"""The core of APCG and APPROX. The methods differ only in their stages: how long, and with which μ.

With n blocks, τ drawn at a time, and momentum θ, an iteration is

    y = (1 − θ) x + θ z                              μ = 0: θ falls as in Nesterov's method
    y = (x + θ z) / (1 + θ),  z ← (1 − θ) z + θ y    μ > 0: θ = √μ / n
    zᵢ ← prox(zᵢ − τ ∇ᵢf(y) / (n θ Lᵢ))   and   x ← y + (n θ / τ) · (that change of zᵢ).

As written, that touches every coordinate. The kernel keeps y = v + scale · u instead (Lin, Lu and
Xiao, 2015; Fercoq and Richtárik, 2015), and the scale starts afresh in each sweep, long before it
could underflow.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ....base.arguments import Array
from ....operators.compiled.jit import serial
from ..penalty import prox
from ..row_storage import add, distinct_draws, partial_derivative
from .base import Coordinate
from .blocks import Blocks

_LARGEST_MU = 1 - 1e-9  # At one, with a single block, the scale would be zero.


class Stage(NamedTuple):
    iterations: float  # Still to go.
    mu: float = 0.0  # The μ of the iteration above.
    number: int = 0
    estimate: float = 0.0  # The estimate of the restricted strong convexity.
    mark: float = 0.0  # What the next stage is judged against.
    start: tuple[Any, ...] = ()  # The vector and predictions that it began with.
    streak: int = 0  # Doublings of the estimate in a row, or halvings if negative.
    slack: float = 1.0  # C in option 2 of two-stage APCG.


class State(NamedTuple):
    x: Any
    vector: Array
    predictions: Array
    z: Array
    z_predictions: Any
    theta: float
    stage: Stage


@dataclass(frozen=True, kw_only=True)
class Accelerated(Coordinate):
    def drawn(self, blocks: Blocks) -> int:
        """Return τ, the number of blocks that a step draws."""
        return 1

    def first_theta(self, blocks: Blocks) -> float:
        return next_theta(1 / len(blocks.active))

    @abstractmethod
    def first_stage(self, blocks: Blocks, vector: Array, predictions: Array) -> Stage: ...

    def next_stage(self, blocks: Blocks, state: State) -> State:
        """Return the state from which the next stage starts."""
        raise NotImplementedError

    def started(self, blocks: Blocks, vector: Array, predictions: Array, stage: Stage) -> State:
        mu = min(stage.mu, _LARGEST_MU)
        theta = math.sqrt(mu) / len(blocks.active) if mu else self.first_theta(blocks)
        return State(None, vector, predictions, vector, predictions, theta, stage)

    def begin(self, blocks: Blocks, vector: Array, predictions: Array) -> State:
        return self.started(blocks, vector, predictions, self.first_stage(blocks, vector, predictions))

    def _sweep_length(self, blocks: Blocks) -> int:
        return math.ceil(len(blocks.active) / self.drawn(blocks))

    def sweep_cost(self, blocks: Blocks, state: State) -> float:
        return blocks.share * self._sweep_length(blocks) * self.drawn(blocks) / len(blocks.active)

    def sweep(self, blocks: Blocks, state: State, random: Generator) -> State:
        count, drawn = len(blocks.active), self.drawn(blocks)
        sample_order = blocks.active[
            distinct_draws(count, random.random((self._sweep_length(blocks), drawn)))
        ]
        blocks.problem.count_passes(blocks.share * sample_order.size / count)
        while len(sample_order):
            if state.stage.iterations <= 0:
                state = self.next_stage(blocks, state)
            now = int(min(state.stage.iterations, len(sample_order)))
            state, sample_order = _advanced(blocks, state, sample_order[:now]), sample_order[now:]
        return state


def _advanced(blocks: Blocks, state: State, sample_order: Array) -> State:
    mirror = float(state.stage.mu > 0)  # z = v − mirror · scale · u
    u, p_u = (
        (x - z) / (1 + mirror) for x, z in ((state.vector, state.z), (state.predictions, state.z_predictions))
    )
    v, p_v = state.z + mirror * u, state.z_predictions + mirror * p_u
    theta, scale = _iterate(
        *blocks.for_kernels, sample_order, len(blocks.active), state.theta, mirror, u, v, p_u, p_v
    )
    u, p_u, stage = (
        scale * u,
        scale * p_u,
        state.stage._replace(iterations=state.stage.iterations - len(sample_order)),
    )
    return State(None, v + u, p_v + p_u, v - mirror * u, p_v - mirror * p_u, theta, stage)


@serial
def next_theta(theta: float) -> float:
    return theta * (math.sqrt(theta * theta + 4) - theta) / 2


@serial
def _iterate(
    columns: Any,
    weights: Any,
    penalty: Any,
    members: Any,
    starts: Any,
    smoothness: Any,
    sample_order: Any,
    count: int,
    theta: float,
    mirror: float,
    u: Any,
    v: Any,
    p_u: Any,
    p_v: Any,
) -> tuple[float, float]:
    scale, moved, gradients = 1.0, np.empty(len(u)), np.empty(len(u))
    for iteration in range(len(sample_order)):
        # At θ = 1, x = z and u is zero, so any scale serves.
        scale *= (1 - theta) / (1 + mirror * theta) if theta < 1 else 1.0
        pace = count * theta / sample_order.shape[1]
        for draw in range(sample_order.shape[1]):
            for place in range(
                starts[sample_order[iteration, draw]], starts[sample_order[iteration, draw] + 1]
            ):
                gradients[place] = partial_derivative(columns, members[place], weights, p_v, scale, p_u)
        for draw in range(sample_order.shape[1]):
            block = sample_order[iteration, draw]
            first, size, step = (
                starts[block],
                starts[block + 1] - starts[block],
                1 / (pace * smoothness[block]),
            )
            for at in range(size):
                column = members[first + at]
                moved[at] = v[column] - mirror * scale * u[column] - step * gradients[first + at]
            prox(penalty, moved, size, step)
            for at in range(size):
                column = members[first + at]
                change = (moved[at] - (v[column] - mirror * scale * u[column])) / (1 + mirror)
                if change != 0:
                    u_change, v_change = (pace - 1) / scale * change, (1 + mirror * pace) * change
                    u[column], v[column] = u[column] + u_change, v[column] + v_change
                    add(columns, column, u_change, p_u)
                    add(columns, column, v_change, p_v)
        theta = theta if mirror else next_theta(theta)
    return theta, scale
