"""The one place where a fused kernel is looked up."""

from __future__ import annotations

from collections.abc import Sequence

from torch import Tensor

from ...operators.compiled.jit import kernels_apply
from ...priors import TV
from ...priors.base import Step
from ...priors.regulariser import Regulariser
from .spdhg_tv import TVStepper
from .stepper import Stepper, Variables

#: By solver, the exact types of the priors beside a box, and device.
_FUSED = {("spdhg", (TV,), "cpu"): TVStepper}


def stepper_for(
    priors: Regulariser, start: Variables, tau: Step, alpha: float, inputs: Sequence[Tensor | None] = ()
) -> Stepper:
    """A fused stepper if there is one, or else the plain one. No kernel records gradients for the
    `inputs`."""
    x, z, _, dual_adjoint = start
    kinds = tuple(
        type(prior) for prior in (*priors.composites, *priors.smooth, priors.prox_term) if prior is not None
    )
    fused = _FUSED.get(("spdhg", kinds, x.device.type))  # type: ignore[arg-type]
    is_plain = not isinstance(tau, Tensor) and kernels_apply(z, dual_adjoint, *inputs)
    return (fused if fused and is_plain and fused.applies(priors, start) else Stepper)(
        priors, start, tau, alpha
    )
