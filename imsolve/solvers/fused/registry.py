"""The one place where a fused kernel is looked up."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from ...operators.compiled.jit import kernels_apply
from ...operators.compiled.triton_use import triton_applies
from ...operators.large import is_large
from ...priors import TV
from ...priors.base import Step
from ...priors.regulariser import Regulariser
from .spdhg_tv import TritonTVStepper, TVStepper
from .stepper import Stepper, Variables

#: By solver, the exact types of the priors beside a box, and compiler.
_FUSED = {("spdhg", (TV,), "numba"): TVStepper, ("spdhg", (TV,), "triton"): TritonTVStepper}


def _fused(priors: Regulariser, x: Tensor, others: Sequence[Tensor | None]) -> type[TVStepper] | None:
    terms = (*priors.composites, *priors.smooth, priors.prox_term)
    compiler = "numba" if kernels_apply(x, *others) else "triton" if triton_applies(x, *others) else None
    fused = _FUSED.get(("spdhg", tuple(type(prior) for prior in terms if prior is not None), compiler))  # type: ignore[arg-type]
    return fused if fused and fused.axes(priors, x) else None


def can_work_in_place(priors: Regulariser, x: Tensor, inputs: Sequence[Tensor | None]) -> bool:
    """Only a large volume is worth giving up the last sound iterate for."""
    fused = _fused(priors, x, inputs) if is_large(x.shape) else None
    return fused is not None and fused.axes(priors, x) == 3


def stepper_for(
    priors: Regulariser,
    start: Variables,
    tau: Step,
    alpha: float,
    inputs: Sequence[Tensor | None] = (),
    in_place: bool = False,
) -> Stepper:
    """A fused stepper if there is one, or else the plain one. No kernel records gradients for the
    `inputs`."""
    x, z, duals, dual_adjoint = start
    fused = None if isinstance(tau, Tensor) else _fused(priors, x, (z, *duals, dual_adjoint, *inputs))
    return Stepper(priors, start, tau, alpha) if fused is None else fused(priors, start, tau, alpha, in_place)
