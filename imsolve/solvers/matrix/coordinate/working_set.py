"""Run a coordinate method on the few columns that matter.

A stage takes the blocks in use and those with the largest residuals, and sweeps them until their residual
is well below the whole problem's (as in Johnson and Guestrin, 2015). Once the signs settle, what is left
is a smooth problem, which conjugate gradients solve much sooner than sweeps do.
"""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np
from numpy.random import Generator

from ....base.arguments import Array
from ....core.problem import Problem
from .blocks import Blocks

_LEAST_NEWCOMERS = 50
_SWEEPS = 5  # Between two looks at the residual.
_PROGRESS = 0.2
_FINAL_PROGRESS = 1e-3  # Where no block outside has a residual.
_NEWTON_ITERATIONS, _NEWTON_PROGRESS = 200, 0.03


class Sweeping(Protocol):
    def begin(self, blocks: Blocks, vector: Array, predictions: Array) -> Any: ...
    def sweep(self, blocks: Blocks, state: Any, random: Generator) -> Any: ...
    def sweep_cost(self, blocks: Blocks, state: Any) -> float: ...


def allowance(problem: Problem) -> float:
    """Return the most passes of the next stage. It grows, so that a short budget is of use too."""
    return max(1.0, min(problem.passes, 100.0))


def stage(solver: Sweeping, whole: Blocks, state: Any, random: Generator) -> Any:
    problem = whole.problem
    deadline = problem.passes + allowance(problem)
    residuals = whole.residuals(state.vector, state.predictions)
    in_use = np.logical_or.reduceat(state.vector[whole.members] != 0, whole.starts[:-1])
    waiting = np.flatnonzero(~in_use & (residuals > 0))
    newcomers = waiting[np.argsort(-residuals[waiting], kind="stable")[: max(_LEAST_NEWCOMERS, in_use.sum())]]
    active = np.union1d(np.flatnonzero(in_use), newcomers)
    if not len(active):
        return state
    blocks = whole.only(active)
    goal = float(np.linalg.norm(residuals)) * (_PROGRESS if len(waiting) else _FINAL_PROGRESS)
    inner = solver.begin(blocks, state.vector, state.predictions)
    if solver.sweep_cost(blocks, inner) > deadline - problem.passes:  # The first stage of a small problem.
        blocks = whole.only(np.sort(np.argsort(-residuals, kind="stable")[: max(len(residuals) // 2, 1)]))
        return solver.sweep(blocks, solver.begin(blocks, state.vector, state.predictions), random)
    while True:
        for _ in range(_SWEEPS):
            if problem.passes + solver.sweep_cost(blocks, inner) > deadline:
                return inner
            inner = solver.sweep(blocks, inner, random)
        if problem.passes + blocks.share > deadline:
            return inner
        if math.sqrt(np.sum(blocks.residuals(inner.vector, inner.predictions) ** 2)) <= goal:
            return inner
        better = (
            None if blocks.penalty.group else _newton_step(blocks, inner.vector, inner.predictions, deadline)
        )
        inner = inner if better is None else solver.begin(blocks, *better)


def _newton_step(blocks: Blocks, x: Array, predictions: Array, deadline: float) -> tuple[Any, Any] | None:
    """Return a lower point with the same signs or zeros, if a Newton step finds one."""
    problem, design, penalty, columns = blocks.problem, blocks.design, blocks.penalty, blocks.columns
    free = np.flatnonzero((x != 0) & (x > penalty.lower) & (x < penalty.upper))
    share, signs, lengths = blocks.share_of(free), np.sign(x[free]), (1.0, 0.5, 0.2, 0.05, 0.01)
    iterations = min(_NEWTON_ITERATIONS, int((deadline - problem.passes) / share - (len(lengths) + 1) / 2))
    if iterations < 1 or not len(free):
        return None
    block_of = np.empty(len(x), np.int64)
    block_of[blocks.members] = np.repeat(np.arange(len(blocks.smoothness)), np.diff(blocks.starts))
    curvatures, scales = design.curvatures(predictions), 1 / blocks.smoothness[block_of[free]]

    def curve(direction: Array) -> Any:
        problem.count_passes(share)
        return columns.products(free, curvatures * columns.combination(free, direction))

    problem.count_passes(share / 2)
    downhill = -columns.products(free, design.gradients(predictions)) - penalty.l1 * signs
    lower, upper = np.full(len(free), penalty.lower), np.full(len(free), penalty.upper)
    if penalty.l1:
        lower, upper = (
            np.where(signs > 0, max(penalty.lower, 0), lower),
            np.where(signs < 0, min(penalty.upper, 0), upper),
        )
    move = _conjugate_gradients(curve, downhill, scales, iterations, lower - x[free], upper - x[free])
    objective = blocks.objective(x, predictions)
    for length in lengths:
        trial = x.copy()
        trial[free] = np.clip(x[free] + length * move, lower, upper)
        moved = predictions + columns.combination(free, trial[free] - x[free])
        problem.count_passes(share / 2)
        if blocks.objective(trial, moved) <= objective * (1 + 1e-14):
            return trial, moved
    return None


def _conjugate_gradients(
    curve: Any, residual: Array, scales: Array, iterations: int, lower: Array, upper: Array
) -> Any:
    """Solve curve(move) = residual, but stop if many entries leave their bounds: the signs are wrong."""
    move, direction = np.zeros_like(residual), scales * residual
    size = first = np.sum(residual * direction)
    for _ in range(iterations):
        image = curve(direction)
        curvature = np.sum(direction * image)
        if not curvature > 1e-14 * size:
            break
        move, residual = move + size / curvature * direction, residual - size / curvature * image
        size, last = np.sum(scales * residual**2), size
        if size <= _NEWTON_PROGRESS**2 * first or np.sum((move < lower) | (move > upper)) > 0.02 * len(move):
            break
        direction = scales * residual + size / last * direction
    return move
