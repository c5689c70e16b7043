"""Differentiate a minimiser through the equations that it satisfies, and not through the steps that found it.

Write each term that has corners as g(Dx), with a dual p, and P for the proximal map of α g*. With F the sum
of the smooth terms, the minimiser and its duals u = (x, p / √α) are a zero of

    R(u; θ) = (∇F(x) + Σ Dᵀ P(p + αDx),  (P(p + αDx) − p) / √α).

So for a gradient x̄ of the image, the gradient of anything θ that R depends on is −(∂R/∂θ)ᵀ w, where w solves
the adjoint system (∂R/∂u)ᵀ w = (x̄, 0). That matrix is symmetric unless there is a denoiser.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from ..base.arguments import Array
from ..base.notices import warn
from ..core.problem import Priors, Problem
from ..operators.arguments import Values
from ..operators.following import refusing
from ..operators.linalg import dot
from ..solvers import FISTA
from .driver import Run
from .result import Status

# The adjoint system's residual, over its right-hand side: what is aimed at, and what is accepted. MINRES
# measures its own against the size of the solution, so it is given a smaller one.
_TOLERANCE, _MINRES_TOLERANCE, _ACCEPTED = 1e-4, 1e-7, 5e-3
_MOST_PRODUCTS, _MOST_ROUNDS = 3000, 3
_DUAL_ITERATIONS = 2000  # To find the priors' duals, for a solver that keeps none.
_STIFFNESS = 30  # α‖D‖² over the data's curvature. Any value has the same solution, and this one is quick.


class _Term(NamedTuple):
    """g(Dx), by its D, its Dᵀ, the proximal map of α g*, and α."""

    transform: Callable[[Tensor], Tensor]
    adjoint: Callable[[Tensor], Tensor]
    dual_prox: Callable[[Tensor, float], Tensor]
    alpha: float


def differentiable_image(run: Run, b: Values, priors: Priors, weights: Values | None) -> Tensor:
    """Return the image of a finished run, with a graph to all that the problem depends on."""
    if run.status != Status.CONVERGED:
        warn(
            f'the solve ended as "{run.status}", and implicit gradients are right only at the minimiser; '
            "raise `epochs`, and leave `tol` above zero",
            stacklevel=3,
        )
    problem, x = run.problem.for_autograd(b, priors, weights), run.state.x.detach()
    # PnP-FISTA denoises the image after its gradient step, and so has another fixed point.
    lead = run.solver.steps(run.problem, run.state.tau) if isinstance(run.solver, FISTA) else 0.0
    with torch.no_grad():
        curvature = _typical_curvature(run.problem, x)
        terms, duals = _terms_and_duals(problem, run, lead, _STIFFNESS * curvature)
    scaled = (
        dual.detach() / math.sqrt(term.alpha * curvature) for term, dual in zip(terms, duals, strict=True)
    )
    point = [part.clone().requires_grad_() for part in (x, *scaled)]
    if problem.denoiser is not None and not problem.denoiser.prior.denoise(point[0]).requires_grad:
        raise ValueError(
            'gradients="implicit" needs a denoiser that autograd can follow, such as a torch module; '
            f"{type(problem.denoiser.given).__name__} leaves torch"
        )

    # R is scaled so that all its blocks are of order one, and it stays symmetric.
    gradient, rows = _smooth_gradient(problem, point[0], lead), []
    for term, part in zip(terms, point[1:], strict=True):
        unit = math.sqrt(term.alpha * curvature)
        dual = term.dual_prox(unit * part + term.alpha * term.transform(point[0]), term.alpha)
        gradient = gradient + term.adjoint(dual)
        rows.append(dual / unit - part)
    residual = [gradient / curvature, *rows]
    system = _AdjointSystem(residual, point, is_symmetric=problem.denoiser is None)
    return problem.image(_AtZero.apply(x, system, *residual)).clone()


def _is_smooth(problem: Problem) -> bool:
    loss = problem.data.loss.function
    return loss.can("curvature") or loss.can("gradient")


def _smooth_gradient(problem: Problem, x: Tensor, lead: float | Tensor) -> Tensor:
    of_data = problem.data.gradient(x) if _is_smooth(problem) else 0 * x
    gradient = problem.regulariser.add_gradient(of_data, x)
    return gradient if problem.denoiser is None else gradient + problem.denoiser.gradient(x - lead * gradient)


def _typical_curvature(problem: Problem, x: Tensor) -> float:
    """Return the curvature of the data term along a back projection of noise."""
    loss = problem.data.loss
    stiffness = loss.stiffness if _is_smooth(problem) else loss.dual_metric
    noise = torch.randn(x.shape, generator=torch.Generator().manual_seed(0)).to(x)
    response = problem.operator(noise)
    return dot(response, response if stiffness is None else stiffness * response) / dot(noise, noise) or 1.0


def _terms_and_duals(
    problem: Problem, run: Run, lead: float | Tensor, curvature: float
) -> tuple[list[_Term], list[Tensor]]:
    """Return each term that is not smooth, and its dual at the minimiser."""
    priors, loss, A = problem.regulariser, problem.data.loss, problem.operator
    x, known = run.state.x, run.dual_point
    terms, duals, gradient = [], [], _smooth_gradient(problem, x, lead)
    if not _is_smooth(problem):
        if known.y is None:
            raise ValueError(
                f"implicit gradients under the {loss.name} loss need each image solved on its own"
            )
        terms.append(_Term(A, A.adjoint, lambda y, alpha: loss.dual_update(y, 0 * y, alpha), loss.dual_unit))
        duals.append(known.y)
        gradient = gradient + A.adjoint(known.y)

    of_priors = known.duals or ()
    if priors.composites and not of_priors:
        start, step = x - gradient / curvature, 1 / curvature
        of_priors = priors.prox(start, step, priors.zero_duals(x), _DUAL_ITERATIONS)[1]
    for prior, dual in zip(priors.composites, of_priors, strict=True):
        alpha = curvature / prior.transform_norm(problem.shape) ** 2
        terms.append(_Term(prior.transform, prior.transform_adjoint, prior.dual_prox, alpha))
        duals.append(dual)
        gradient = gradient + prior.transform_adjoint(dual)

    if priors.box is not None or priors.prox_term is not None:

        def by_moreau(y: Tensor, alpha: float) -> Tensor:
            return y - alpha * priors.prox_h(y / alpha, 1 / alpha)

        terms.append(_Term(torch.positive, torch.positive, by_moreau, curvature))
        duals.append(-gradient)  # It balances all other terms.
    return terms, duals


class _AdjointSystem(NamedTuple):
    residual: Sequence[Tensor]
    point: Sequence[Tensor]
    is_symmetric: bool

    def _flat(self, parts: Sequence[Tensor]) -> Array:
        reals = (torch.view_as_real(part.resolve_conj()) if part.is_complex() else part for part in parts)
        return torch.cat([part.flatten() for part in reals]).numpy(force=True)

    def _parts(self, flat: Array) -> list[Tensor]:
        sizes = [part.numel() * (1 + part.is_complex()) for part in self.point]
        pieces = torch.from_numpy(flat).to(self.point[0].real).split(sizes)
        return [
            torch.complex(piece[0::2], piece[1::2]).reshape(like.shape)
            if like.is_complex()
            else piece.view(like.shape)
            for piece, like in zip(pieces, self.point, strict=True)
        ]

    def _product(self, flat: Array) -> Array:
        parts = torch.autograd.grad(self.residual, self.point, self._parts(flat), retain_graph=True)
        return self._flat(parts).astype(flat.dtype, copy=False)

    def _approximate_solution(self, matrix: Any, target: Array) -> Array:
        if self.is_symmetric:
            return scipy.sparse.linalg.minres(matrix, target, rtol=_MINRES_TOLERANCE, maxiter=_MOST_PRODUCTS)[
                0
            ]
        cycles = _MOST_PRODUCTS // 10
        return scipy.sparse.linalg.gcrotmk(matrix, target, rtol=_TOLERANCE, m=10, k=5, maxiter=cycles)[0]

    def solve(self, gradient: Tensor) -> list[Tensor]:
        """Return w for this gradient of the image."""
        target = self._flat([gradient, *map(torch.zeros_like, self.point[1:])])
        size = float(np.linalg.norm(target.astype(float)))
        if not 0 < size < math.inf:
            return self._parts(size * np.ones_like(target))
        target = target / size
        matrix = scipy.sparse.linalg.LinearOperator((len(target),) * 2, self._product, dtype=target.dtype)
        w, residual = np.zeros_like(target), target
        # MINRES stops early where w is large, and rounding stalls it. Solving again for the rest mends both.
        for _ in range(_MOST_ROUNDS):
            w += self._approximate_solution(matrix, residual)
            residual = target - self._product(w)
            if (left := float(np.linalg.norm(residual))) <= _ACCEPTED:
                break
        if not left <= _ACCEPTED:
            warn(
                f"the adjoint system of the implicit gradient did not converge: {left:.2g} of it is left. "
                "The minimiser may not be unique, or may need a smaller `tol` or double precision.",
                stacklevel=2,
            )
        return self._parts(size * w)


class _AtZero(torch.autograd.Function):
    """It returns the minimiser, and sends −w back into the residual's graph."""

    @staticmethod
    def forward(context: Any, x: Tensor, system: _AdjointSystem, *residual: Tensor) -> Tensor:
        context.system, image = system, x.clone()
        context.save_for_backward(image)
        return image

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        with torch.no_grad():
            parts = context.system.solve(gradient)
        reason = 'gradients="implicit" has no second derivatives; use gradients="unrolled"'
        sources = (gradient, *context.saved_tensors) if torch.is_grad_enabled() else ()
        return None, None, *(refusing(-part, sources, reason) for part in parts)
