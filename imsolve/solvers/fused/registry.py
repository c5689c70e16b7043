"""The one place where a fused kernel is looked up."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ...core.data_term import DataTerm
from ...core.dual_steps import DeflatedSteps, DualSteps
from ...core.problem import Problem
from ...operators.compiled.jit import kernels_apply
from ...operators.compiled.triton_use import triton_applies
from ...operators.large import is_large
from ...priors import TV, Composite, HaarL1
from ...priors.base import Step
from ...priors.regulariser import Duals, Regulariser
from .primal_dual import Steps, TVSteps
from .spdhg_tv import TritonTVStepper, TVStepper
from .squares import SquaresBlock
from .stepper import Stepper, Variables

#: By the kind of step, the exact types of the priors beside a box, and the compiler.
_FUSED: dict[tuple[type, tuple[type, ...], str | None], Any] = {
    (Stepper, (TV,), "numba"): TVStepper,
    (Stepper, (TV,), "triton"): TritonTVStepper,
    (Steps, (TV,), "numba"): TVSteps,
    (Steps, (TV, HaarL1), "numba"): TVSteps,
    (Steps, (TV, Composite), "numba"): TVSteps,
}


def _lookup(plain: type, priors: Regulariser, *tensors: Tensor | None) -> Any:
    terms = (*priors.composites, *priors.smooth, priors.prox_term)
    compiler = "numba" if kernels_apply(*tensors) else "triton" if triton_applies(*tensors) else None
    return _FUSED.get((plain, tuple(type(prior) for prior in terms if prior is not None), compiler))


def _fused(priors: Regulariser, x: Tensor, others: Sequence[Tensor | None]) -> type[TVStepper] | None:
    fused = _lookup(Stepper, priors, x, *others)
    return fused if fused and fused.axes(priors, x) else None


def _steps(priors: Regulariser, tau: Step, x: Tensor, *others: Tensor | None) -> Steps:
    """Return the priors' steps, fused if a kernel can take x and these `others`."""
    fused = None if isinstance(tau, Tensor) else _lookup(Steps, priors, x, *others)
    return (fused if fused and fused.applies(priors, x) else Steps)(priors)


def primal_dual_step(
    priors: Regulariser,
    x: Tensor,
    z: Tensor,
    duals: Duals,
    gradient: Tensor,
    tau: Step,
    longest: float,
    theta: float = 1.0,
) -> tuple[Tensor, Tensor, Duals]:
    return _steps(priors, tau, x, z, gradient, *duals).primal_dual(x, z, duals, gradient, tau, longest, theta)


def proximal_step(
    priors: Regulariser, x: Tensor, gradient: Tensor, duals: Duals, tau: Step, longest: float, iterations: int
) -> tuple[Tensor, Duals]:
    return _steps(priors, tau, x, gradient, *duals).proximal(x, gradient, duals, tau, longest, iterations)


def fused_blocks(
    problem: Problem, blocks: Sequence[DataTerm], steps: list[DualSteps], stepper: Stepper
) -> list[SquaresBlock] | None:
    """Return each block's fused dual step, for real least squares beside a fused stepper on the CPU; or else
    None.
    """

    def build() -> list[SquaresBlock] | None:
        maps = [block.operator._on_arrays(block.loss.b) for block in blocks]
        return list(map(SquaresBlock, blocks, steps, filter(None, maps))) if all(maps) else None

    applies = type(stepper) is TVStepper and problem.data.loss.function.form == "squares"
    if not applies or any(isinstance(each, DeflatedSteps) for each in steps):
        return None
    return problem.cached(("fused blocks", id(steps)), build)


def can_work_in_place(priors: Regulariser, x: Tensor, inputs: Sequence[Tensor | None]) -> bool:
    """Return whether steps may overwrite the state.

    That gives up the last sound iterate, so only a large volume does it.
    """
    fused = _fused(priors, x, inputs) if is_large(x.shape) else None
    return fused is not None and fused.axes(priors, x) == 3


def stepper_for(
    priors: Regulariser,
    start: Variables,
    tau: Step,
    alphas: Sequence[float],
    inputs: Sequence[Tensor | None] = (),
    in_place: bool = False,
) -> Stepper:
    """Return a fused stepper if there is one, or else the plain one.

    No kernel records gradients for the `inputs`.
    """
    x, z, duals, dual_adjoint = start
    fused = None if isinstance(tau, Tensor) else _fused(priors, x, (z, *duals, dual_adjoint, *inputs))
    return (
        Stepper(priors, start, tau, alphas) if fused is None else fused(priors, start, tau, alphas, in_place)
    )
