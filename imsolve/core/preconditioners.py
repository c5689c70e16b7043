"""Step sizes that differ from pixel to pixel, and from ray to ray."""

from __future__ import annotations

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..base.arguments import Array, Shape, refuse_gradient
from ..operators.arguments import Values, as_tensor
from .data_term import DataTerm
from .dual_steps import DeflatedSteps, DualSteps, FilteredSteps, for_one_member
from .probing import PASSES_PER_PROBE, PROBES, Probe, row_steps
from .problem import Problem

_LEAST_SUM = 0.1


class Preconditioner:
    """The base class for steps that differ from pixel to pixel, or from ray to ray.

    A subclass gives the steps' proportions. The solver scales them by a bound on the operator's norm under
    them, so any positive values are safe. This class itself is the default: one primal step, and dual steps
    by the weights.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.solvers import FISTA, Preconditioner
        >>> class ByColumns(Preconditioner):
        ...     def primal_step(self, problem):
        ...         return np.array([1.0, 1e-4])
        >>> A = np.diag([1.0, 100.0])
        >>> solver = FISTA(preconditioner=ByColumns())
        >>> imsolve.solve(A, A @ np.ones(2), solver=solver, epochs=10).x.round(2).tolist()
        [1.0, 1.0]
    """

    def primal_step(self, problem: Problem) -> float | Values:
        """Return a number, or positive values that broadcast against the image."""
        return 1.0

    def dual_step(self, block: DataTerm) -> float | Values:
        """Return a number, or values that broadcast against the block's measurements.

        Only SPDHG has such steps.
        """
        return 1.0 if block.loss.dual_metric is None else block.loss.dual_metric


def primal_metric(preconditioner: Preconditioner | None, problem: Problem) -> Tensor | None:
    """Return the primal steps over their largest; None where they are equal."""
    if preconditioner is None:
        return None

    def build() -> tuple[Preconditioner, Tensor | None]:
        steps = _checked(preconditioner.primal_step(problem), "primal_step", problem.shape, problem.data)
        if not steps.min() > 0:
            raise ValueError("the preconditioner's primal_step must be positive everywhere")
        return preconditioner, None if steps.min() == steps.max() else steps / steps.max()

    # The entry holds the preconditioner, so that its id stays its own.
    return problem.cached(("primal metric", id(preconditioner)), build)[1]


def dual_steps(
    preconditioner: Preconditioner | None, problem: Problem, blocks: tuple[DataTerm, ...]
) -> list[DualSteps]:
    """Return each block's dual steps, as multiples of the solver's σ. The list is built once."""

    def build() -> tuple[Preconditioner | None, list[DualSteps]]:
        if isinstance(preconditioner, MeasuredPreconditioner):
            return preconditioner, [preconditioner.steps_of(problem, block) for block in blocks]
        return preconditioner, [DualSteps(block.loss, _diagonal(preconditioner, block)) for block in blocks]

    return problem.cached(("dual steps", id(preconditioner), blocks), build)[1]


def _diagonal(preconditioner: Preconditioner | None, block: DataTerm) -> Tensor | None:
    if preconditioner is None or type(preconditioner).dual_step is Preconditioner.dual_step:
        return block.loss.dual_metric
    steps = _checked(preconditioner.dual_step(block), "dual_step", tuple(block.loss.b.shape), block)
    is_used = True if block.loss.weights is None else block.loss.weights > 0
    if (steps < 0).any() or ((steps == 0) & is_used).any():
        raise ValueError("the preconditioner's dual_step must be positive wherever the weights are")
    return steps


def _checked(steps: float | Values, name: str, shape: Shape, data: DataTerm) -> Tensor:
    refuse_gradient(steps, f"the preconditioner's {name}")
    values = as_tensor(steps, f"the preconditioner's {name}", data.loss.b.dtype).detach().to(data.loss.b.real)
    if not values.isfinite().all():
        raise ValueError(f"the preconditioner's {name} has NaN or infinite values")
    try:
        return values.expand(shape)
    except RuntimeError:
        raise ValueError(
            f"the preconditioner's {name} has shape {tuple(values.shape)}, which does not broadcast to "
            f"{shape}"
        ) from None


class DiagonalPreconditioner(Preconditioner):
    """Each pixel's step is one over its row sum of AᵀWA, for W the weights times the loss's usual curvature.

    For an operator with no negative entry, those sums bound the Hessian (Erdoğan and Fessler, 1999). It pays
    where they differ much, as in emission data or under a few heavy weights.

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.solvers import DiagonalPreconditioner, FISTA
        >>> from imsolve.operators import Diagonal
        >>> A = Diagonal([1.0, 100.0])
        >>> solver = FISTA(preconditioner=DiagonalPreconditioner())
        >>> imsolve.solve(A, A @ np.ones(2), solver=solver, epochs=10).x.round(2).tolist()
        [1.0, 1.0]
    """

    def primal_step(self, problem: Problem) -> Tensor:
        A, loss = problem.operator, problem.data.loss
        if not A.is_nonnegative:
            raise ValueError("DiagonalPreconditioner needs an operator with no negative entry")
        response = A(loss.b.real.new_ones(A.in_shape))
        sums = A.adjoint(response if loss.stiffness is None else loss.stiffness.detach() * response)
        # A pixel that few rays see would take a step too long for the priors' duals.
        return 1 / sums.clamp(min=_LEAST_SUM * float(sums[sums > 0].median()) if sums.max() > 0 else 1.0)

    def dual_step(self, block: DataTerm) -> float | Tensor:
        return 1.0 if block.loss.stiffness is None else block.loss.stiffness.detach()


@dataclass(frozen=True)
class MeasuredPreconditioner(Preconditioner):
    """What `auto` found that a problem needs. The steps themselves are derived from the problem again."""

    #: The steps of `DiagonalPreconditioner`.
    pixels: bool = False
    #: The operator's `dual_filter`.
    filter: bool = False
    #: A step for each row: the operator's `dual_steps`, or else steps from probes.
    rows: bool = False
    #: A shorter step along each block's top singular vector.
    top_vector: bool = False

    def __str__(self) -> str:
        names = {
            "diagonal steps": self.pixels,
            "a filter along the detector": self.filter,
            "a dual step for each row": self.rows,
            "a step of its own for the top singular vector": self.top_vector,
        }
        return " and ".join(name for name, is_used in names.items() if is_used)

    def primal_step(self, problem: Problem) -> float | Tensor:
        return DiagonalPreconditioner().primal_step(problem) if self.pixels else 1.0

    def probe(self, problem: Problem, block: DataTerm) -> Probe:
        """Return the block under the diagonal steps."""
        A = block.operator
        diagonal, metric = self._diagonal(problem, block), primal_metric(self, problem)
        return Probe(
            A,
            None if diagonal is None else for_one_member(diagonal, A.out_shape),
            None if metric is None else for_one_member(metric, A.in_shape),
            block.loss.b,
        )

    def _diagonal(self, problem: Problem, block: DataTerm) -> Tensor | None:
        diagonal = _diagonal(DiagonalPreconditioner() if self.pixels else None, block)
        if not self.rows:
            return diagonal
        steps = problem.part(problem.cached("row steps", lambda: self._row_steps(problem)), block)
        return steps.expand(block.loss.b.shape) if diagonal is None else diagonal * steps

    def _row_steps(self, problem: Problem) -> Tensor:
        A = problem.operator
        if (offered := A.dual_steps()) is not None:
            steps = _checked(offered, "dual_steps", A.out_shape, problem.data)
            if not steps.min() > 0:
                raise ValueError("the operator's dual_steps must be positive everywhere")
            return steps
        return torch.from_numpy(row_steps(self.energies(problem, PROBES))).to(problem.data.loss.b.real)

    def energies(self, problem: Problem, count: int) -> list[tuple[Array, Array]]:
        """Return the first `count` probes' energies. Each probe is made once, and counts as work."""
        none_yet: list[tuple[Array, Array]] = []
        probe, samples = problem.cached(
            "probes", lambda: (replace(self, rows=False).probe(problem, problem.data), none_yet)
        )
        while len(samples) < count:
            samples.append(probe.energies())
            problem.count_passes(PASSES_PER_PROBE)
        return samples[:count]

    def steps_of(self, problem: Problem, block: DataTerm) -> DualSteps:
        if self.filter:
            return FilteredSteps(block.loss, block.operator.dual_filter)
        diagonal = self._diagonal(problem, block)
        if self.top_vector:
            spectrum = self.probe(problem, block).spectrum()
            if spectrum.first > 2 * spectrum.second > 0:
                return DeflatedSteps(block.loss, diagonal, spectrum.vector, spectrum.second / spectrum.first)
        return DualSteps(block.loss, diagonal)
