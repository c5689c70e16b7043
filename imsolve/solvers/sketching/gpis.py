"""Gradient projection on sketches of a least-squares problem."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
import scipy.sparse
import torch
from numpy.random import Generator
from torch import Tensor

from ...base.arguments import one_of, whole_number
from ...core.data_term import DataTerm
from ...core.misfit import Misfit
from ...core.problem import Problem, step_for
from ...losses import LeastSquares
from ...operators import as_operator
from ...operators.linalg import dot
from ...priors.regulariser import Duals, next_momentum
from ..base import Solver
from .sketches import SKETCHES

_ROWS_PER_COLUMN = 8  # As in the paper's experiments.
_SUBSETS = 10
_APPLICATIONS = 4  # Of the sketch, forwards or backwards, that an inner iteration may take on average.
_GROWTH = 2.0  # γ_u and γ_d of the line search.
_LARGEST_DENSE_SKETCH = 2**26


class State(NamedTuple):
    x: Tensor
    prediction: Tensor  # Ax
    duals: Duals
    eta: float
    stage: int = 0


@dataclass(frozen=True)
class GPIS(Solver):
    """Gradient projection iterative sketch, for least squares with constraints or any other priors.

    Tang, Golbabaee and Davies (ICML 2017), with the proximal form of Tang's thesis, §7.2.1. A step takes the
    full gradient at x₀, then makes `iterations` line-searched steps on a model whose curvature is that of a
    fresh sketch. With `classical_start`, the first step solves the sketched problem itself, as GPCS does.

    `sketch` is "count", "gaussian" or "orthogonal", with `size` rows, for a matrix; or "subset", a block of
    about `size` rows or views, for any operator. Where a poor sketch overshoots, the move is cut back to
    where the true objective's bound is least. The paper has no such guard.

    Args:
        sketch: "count", "gaussian", "orthogonal" or "subset"; by default it suits the operator.
        size: The rows of a sketch.
        iterations: The steps on each sketch.
        classical_start: Whether the first step solves the sketched problem itself.
        prox_iterations: The dual steps for a proximal map that is not exact, as TV's is not.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import L1
        >>> from imsolve.solvers import GPIS
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], L1(10.0), GPIS(), epochs=300).x.round(1).tolist()
        [2.5, 0.5]
    """

    name = "gpis"
    takes_complex = True
    is_accelerated: ClassVar[bool] = False
    sketch: str | None = None
    size: int | None = None
    iterations: int | None = None
    classical_start: bool = True
    prox_iterations: int = 5

    def __post_init__(self) -> None:
        if self.sketch is not None:
            one_of(self.sketch, "sketch", [*SKETCHES, "subset"])
        for name in ("size", "iterations", "prox_iterations"):
            if getattr(self, name) is not None:
                whole_number(getattr(self, name), name)

    def unsupported_reason(self, problem: Problem) -> str | None:
        if self.sketch in SKETCHES and not _has_matrix(problem):
            return f"needs a real matrix on the CPU for a {self.sketch} sketch; sketch='subset' takes any"
        if problem.data.loss.function.form != "squares":
            return f"cannot take the {problem.data.loss.name} loss"
        return super().unsupported_reason(problem)

    def resolve(self, problem: Problem, subsets: int | None) -> Self:
        rows, columns = problem.operator.row_count, math.prod(problem.operator.in_shape)
        sketch = self.sketch or ("count" if _has_matrix(problem) else "subset")
        usual = math.ceil(rows / _SUBSETS) if sketch == "subset" else min(_ROWS_PER_COLUMN * columns, rows)
        size = self.size or (math.ceil(rows / subsets) if subsets else usual)
        if size > rows:
            raise ValueError(f"size is {size}, but there are only {rows} {problem.operator.row_name}")
        is_sparse = scipy.sparse.issparse(problem.cached("matrix", problem.operator.stored_matrix))
        if is_sparse and sketch in ("gaussian", "orthogonal") and size * columns > _LARGEST_DENSE_SKETCH:
            raise ValueError(f"a {sketch} sketch would be a dense {size} x {columns}; use sketch='count'")
        # The inner loop then costs about what the full gradient does.
        return replace(
            self, sketch=sketch, size=size, iterations=self.iterations or max(round(rows / size), 5)
        )

    def _subsets(self, problem: Problem) -> int:
        return round(problem.operator.row_count / (self.size or 1))

    def cost(self, problem: Problem, state: State) -> float:
        rows = problem.operator.row_count
        size = math.ceil(rows / self._subsets(problem)) if self.sketch == "subset" else self.size or 0
        return (
            1 + (self.sketch != "subset") / 2 + (_APPLICATIONS * (self.iterations or 0) + 2) * size / rows / 2
        )

    def init(self, problem: Problem, x: Tensor) -> State:
        eta = step_for(problem.data.smoothness)
        return State(x, problem.operator(x), problem.regulariser.zero_duals(x), eta)

    def _draw(self, problem: Problem, random: Generator) -> tuple[DataTerm, float]:
        """Return the sketched data term, and the factor that makes it stand for the whole."""
        if self.sketch == "subset":
            blocks = problem.blocks(self._subsets(problem), "interleaved")
            return blocks[random.integers(len(blocks))], len(blocks)
        loss, matrix = problem.data.loss, problem.cached("matrix", problem.operator.stored_matrix)
        b = loss.b.numpy(force=True).reshape(-1, problem.operator.row_count)
        weights = np.ones_like(b) if loss.weights is None else loss.weights.numpy(force=True).reshape(b.shape)
        entries = matrix.numpy(force=True) if isinstance(matrix, Tensor) else matrix
        small, measured = SKETCHES[self.sketch or ""](
            self.size or 0, random, np.sqrt(weights.mean(0)), [entries, b.T]
        )
        problem.count_passes(0.5)
        sketched = torch.from_numpy(measured.T.copy()).to(loss.b).reshape(*loss.b.shape[:-1], -1)
        operator = as_operator(small, in_shape=problem.operator.in_shape)
        return DataTerm(operator, Misfit(LeastSquares(), sketched), problem.work), 1.0

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        data, start, priors = problem.data, state.x, problem.regulariser
        sketch, factor = self._draw(problem, random)
        residual = data.loss.gradient(state.prediction)
        is_classical = self.classical_start and state.stage == 0
        gradient = factor * sketch.gradient(start) if is_classical else data.back_project(residual)
        x, duals, eta, modelled = self._descend(problem, sketch, factor, gradient, state)

        change = data.project(x - start)
        curvature = dot(change, data.loss.weighted(change))
        gain = priors.value(start) - priors.value(x) - dot(residual, change)
        gain = gain if is_classical else max(gain, modelled / 2)  # A bound that rounding cannot spoil.
        share = min(max(gain / curvature, 0.0), 1.0) if curvature > 0 else 1.0
        x = priors.feasible(torch.lerp(start, x, share))
        return State(x, state.prediction + share * change, duals, eta, state.stage + 1)

    def _descend(
        self, problem: Problem, sketch: DataTerm, factor: float, gradient: Tensor, state: State
    ) -> tuple[Tensor, Duals, float, float]:
        """Lower ⟨gradient, x − x₀⟩ + ½ factor ‖S A (x − x₀)‖² + g(x). Also return twice its middle term."""
        x, duals, eta, t = state.x, state.duals, state.eta, 1.0
        x_bar, image = x, torch.zeros_like(sketch.loss.b)  # An image is S A (x − x₀).
        image_bar, left = image, _APPLICATIONS * (self.iterations or 0)
        for iteration in range(self.iterations or 0):
            direction = (
                gradient + factor * sketch.back_project(sketch.loss.weighted(image_bar))
                if iteration
                else gradient
            )
            eta, left, fits = eta * _GROWTH**2, left - 1, False
            while left > 0 and not fits:
                eta, left = eta / _GROWTH, left - 1
                new, new_duals = problem.regulariser.prox(
                    x_bar - eta * direction, eta, duals, self.prox_iterations
                )
                move = new - x_bar
                change, length = sketch.project(move), dot(move, move)
                curvature = factor * dot(change, sketch.loss.weighted(change))
                fits = eta * curvature <= length
            if curvature == 0 or not fits:  # With no curvature to hold it, the step would grow without end.
                eta /= _GROWTH
            if not fits:
                break
            previous, previous_image = x, image
            x, image, duals = new, image_bar + change, new_duals
            t, momentum = next_momentum(t if self.is_accelerated and dot(move, x - previous) > 0 else 1.0)
            x_bar, image_bar = (
                torch.lerp(x, previous, -momentum),
                torch.lerp(image, previous_image, -momentum),
            )
            if left < 2:
                break
        return x, duals, eta, factor * dot(image, sketch.loss.weighted(image))


@dataclass(frozen=True)
class AccGPIS(GPIS):
    """GPIS with Nesterov's momentum and gradient restart in its inner loop.

    Args:
        sketch: "count", "gaussian", "orthogonal" or "subset"; by default it suits the operator.
        size: The rows of a sketch.
        iterations: The steps on each sketch.
        classical_start: Whether the first step solves the sketched problem itself.
        prox_iterations: The dual steps for a proximal map that is not exact, as TV's is not.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.priors import L1
        >>> from imsolve.solvers import AccGPIS
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], L1(10.0), AccGPIS(), epochs=300).x.round(1).tolist()
        [2.5, 0.5]
    """

    name = "acc-gpis"
    is_accelerated = True


@dataclass(frozen=True)
class GPCS(AccGPIS):
    """Gradient projection on one classical sketch. It finds the minimiser of the sketched problem, which is
    near the true one only where the residual is small.

    Args:
        sketch: "count", "gaussian", "orthogonal" or "subset"; by default it suits the operator.
        size: The rows of a sketch.
        iterations: The steps on each sketch.
        classical_start: Whether the first step solves the sketched problem itself.
        prox_iterations: The dual steps for a proximal map that is not exact, as TV's is not.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.solvers import GPCS
        >>> A = np.tile(np.eye(2), (20, 1))
        >>> imsolve.solve(A, A @ [3, 1], solver=GPCS(), epochs=300).x.round(1).tolist()
        [3.0, 1.0]
    """

    name = "gpcs"
    minimises_objective = False

    def step(self, problem: Problem, state: State, random: Generator) -> State:
        sketch, factor = self._draw(problem, np.random.default_rng(problem.seed))
        x, duals, eta, _ = self._descend(problem, sketch, factor, factor * sketch.gradient(state.x), state)
        return State(x, state.prediction, duals, eta, state.stage + 1)


def _has_matrix(problem: Problem) -> bool:
    return (
        problem.cached("matrix", problem.operator.stored_matrix) is not None
        and problem.data.loss.b.is_cpu
        and not problem.is_complex
    )
