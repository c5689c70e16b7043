"""Step sizes that differ from pixel to pixel, and from ray to ray."""

from __future__ import annotations

from torch import Tensor

from ..operators.arguments import Shape, Values, as_tensor
from .data_term import DataTerm
from .problem import Problem

_LEAST_SUM = 0.1


class Preconditioner:
    """Gives the steps' proportions. The solver scales them by a bound on the operator's norm under them, so
    any positive values are safe. This base class is the default: one primal step, and dual steps by
    the weights."""

    def primal_step(self, problem: Problem) -> float | Values:
        """A number, or positive values that broadcast against the image."""
        return 1.0

    def dual_step(self, block: DataTerm) -> float | Values:
        """A number, or values that broadcast against the block's measurements. Only SPDHG has such steps."""
        return 1.0 if block.loss.dual_metric is None else block.loss.dual_metric


def primal_metric(preconditioner: Preconditioner | None, problem: Problem) -> Tensor | None:
    """The primal steps over their largest; None where they are equal."""
    if preconditioner is None:
        return None

    def build() -> tuple[Preconditioner, Tensor | None]:
        steps = _checked(preconditioner.primal_step(problem), "primal_step", problem.shape, problem.data)
        if not steps.min() > 0:
            raise ValueError("the preconditioner's primal_step must be positive everywhere")
        return preconditioner, None if steps.min() == steps.max() else steps / steps.max()

    # The entry holds the preconditioner, so that its id stays its own.
    return problem.cached(("primal metric", id(preconditioner)), build)[1]


def dual_metric(preconditioner: Preconditioner | None, problem: Problem, block: DataTerm) -> Tensor | None:
    """A block's dual steps, as multiples of the solver's σ; None for all ones."""
    if preconditioner is None or type(preconditioner).dual_step is Preconditioner.dual_step:
        return block.loss.dual_metric

    def build() -> tuple[Preconditioner, Tensor]:
        steps = _checked(preconditioner.dual_step(block), "dual_step", tuple(block.loss.b.shape), block)
        is_used = True if block.loss.weights is None else block.loss.weights > 0
        if (steps < 0).any() or ((steps == 0) & is_used).any():
            raise ValueError("the preconditioner's dual_step must be positive wherever the weights are")
        return preconditioner, steps

    return problem.cached(("dual metric", id(preconditioner), block), build)[1]


def _checked(steps: float | Values, name: str, shape: Shape, data: DataTerm) -> Tensor:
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
