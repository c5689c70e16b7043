"""Proximal Newton steps for CT with TV, on a model of the Hessian."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from ...base.arguments import whole_number
from ...core.duality import DualPoint
from ...core.problem import Problem
from ...operators.large import zeros
from ...operators.linalg import dot
from ...operators.tomography.projector import Projector
from ...priors import TV, Box
from ..base import Solver
from . import model
from .inner import InnerSolver


class State(NamedTuple):
    x: Tensor
    prediction: Tensor  # Ax
    slice_duals: Tensor  # These are TV's two duals and the box's, as (slices, 3, rows, columns).
    #: What `giving_back` has taken off the gradient.
    offset: Tensor | None = None


@dataclass(frozen=True)
class ProximalNewton(Solver):
    """Few projections for least squares with TV, in a parallel or a fan beam on the CPU.

    An outer step takes the exact gradient g, and minimises ⟨g, d⟩ + ½‖d‖²_M + λ TV(x + d), where M is a
    convolution between two weightings that stands for AᵀWA. That needs FFTs, and no projection. The step is
    cut to ‖d‖²_M / ‖Ad‖²_W where the model was too flat, so the limit is the true minimiser. It follows the
    thesis's proximal GPIS (§7.2.1), with this model in place of a sketch.

    From zero, it starts with filtered back projection, denoised under M. It suits a half turn or more.

    Args:
        inner_steps: The steps on the model for each outer one.

    Examples:
        >>> import imsolve
        >>> from imsolve.data import head_scan
        >>> from imsolve.priors import TV, NonNegative
        >>> A, b, truth = head_scan(32, views=40)
        >>> imsolve.solve(A, b, [TV(1.0), NonNegative()], "proximal-newton", epochs=3).passes
        3.0
    """

    name = "proximal-newton"
    inner_steps: int = 6

    def __post_init__(self) -> None:
        whole_number(self.inner_steps, "inner_steps")

    def unsupported_reason(self, problem: Problem) -> str | None:
        priors, loss = problem.regulariser, problem.data.loss
        if not isinstance(problem.operator, Projector) or loss.function.form != "squares":
            return "takes only least squares with a `ParallelBeam` or a `FanBeam`"
        if not loss.b.is_cpu or problem.records_gradients:
            return "runs only on the CPU, and cannot be unrolled"
        tv = priors.composites[0] if len(priors.composites) == 1 else None
        is_tv = type(tv) is TV and not isinstance(tv.weight, tuple) and tv.axes == 2
        is_plain = isinstance(tv, TV) and is_tv and tv.scale is tv.steps(2) is None and not tv.joint
        if not (is_plain and priors.prox_term is None and (priors.box or Box()).takes_any_shape):
            return "takes only plain TV within each slice, and bounds that are numbers"
        return super().unsupported_reason(problem)

    def _inner_solver(self, problem: Problem) -> InnerSolver:
        A: Any = problem.operator
        priors, like = problem.regulariser, problem.data.loss.b.new_empty(0)
        convolution = problem.cached("convolution", lambda: model.convolution(A, like))
        weight = float(torch.as_tensor(priors.composites[0].weight).detach())  # type: ignore[attr-defined]
        return InnerSolver(convolution, A.in_shape, weight, (priors.box or Box()).hull)

    def _slices(self, problem: Problem, *images: Tensor) -> Iterator[tuple[Tensor, ...]]:
        """Yield each slice's κ, and its part of each of these images."""
        A: Any = problem.operator
        loss = problem.data.loss
        kappas = problem.cached("kappa", lambda: model.root_weights(A, loss.weights, loss.b))
        stacks = [values.view(-1, *A.in_shape) for values in images]
        return zip(kappas.expand(len(stacks[0]), -1, -1), *stacks, strict=True)

    @torch.no_grad()
    def init(self, problem: Problem, x: Tensor) -> State:
        A, x = problem.operator, x.contiguous()
        duals = zeros(x, (x.numel() // A.in_shape[0] // A.in_shape[1], 3, *A.in_shape))
        if not x.any() and (start := problem.rough_inverse()) is not None:
            x, inner = start.contiguous().clone(), self._inner_solver(problem)
            for (kappa, image), own in zip(self._slices(problem, x), duals, strict=True):
                image.copy_(inner.solve(image, torch.zeros_like(image), kappa, own, self.inner_steps))
        return State(x, problem.data.predict(x), duals)

    def warm_start(self, problem: Problem, state: State) -> State:
        x = problem.regulariser.feasible(state.x)
        return state if torch.equal(x, state.x) else state._replace(x=x, prediction=problem.data.predict(x))

    @torch.no_grad()
    def step(self, problem: Problem, state: State, random: Generator) -> State:
        data, inner, duals = problem.data, self._inner_solver(problem), state.slice_duals.clone()
        change = data.back_project(data.loss.gradient(state.prediction)).contiguous()
        if state.offset is not None:
            change -= state.offset
        modelled = []
        for (kappa, x, gradient), own in zip(self._slices(problem, state.x, change), duals, strict=True):
            torch.sub(inner.solve(x, gradient, kappa, own, self.inner_steps), x, out=gradient)
            modelled.append(inner.curvature(gradient, kappa))
        response = data.project(change).contiguous()
        rays, weighted = (
            values.reshape(len(duals), -1) for values in (response, data.loss.weighted(response))
        )
        for number, curvature in enumerate(modelled):
            if (true := dot(rays[number], weighted[number])) > curvature:
                for values in (change, response):
                    values.view(len(duals), -1)[number] *= curvature / true
        x, prediction = change.add_(state.x), response.add_(state.prediction)
        x.clamp_(*(problem.regulariser.box or Box()).hull)  # Rounding may have crossed a bound.
        data.remember(x, prediction)
        return State(x, prediction, duals, state.offset)

    def _tv_duals(self, state: State) -> Tensor:
        return state.slice_duals[:, :2].reshape(*state.x.shape[:-2], 2, *state.x.shape[-2:])

    def dual_point(self, problem: Problem, state: State) -> DualPoint:
        return DualPoint(duals=(self._tv_duals(state),))

    def giving_back(self, problem: Problem, state: State, share: float) -> State:
        return state._replace(offset=problem.regulariser.adjoint((self._tv_duals(state),)).mul_(share))
