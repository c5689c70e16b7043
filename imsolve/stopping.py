"""When a run has converged."""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from .duality import has_gap, relative_gap
from .problem import Problem


class Watch(NamedTuple):
    """Compares the image with the one from a fifth of the run before, or checks the duality gap.

    One step's change says little: a slow solver moves little while far from its limit. The change
    over a fixed share of the run is about the distance left, whatever the solver's pace.
    """

    anchor: Tensor
    step: int = 0

    def after(self, problem: Problem, x: Tensor, step: int, tolerance: float) -> tuple[Watch, bool]:
        if tolerance > 0 and has_gap(problem):
            # A gap costs a pass, so it is checked ever more rarely, though often enough to stop on time.
            if step % min(1 + step // 12, 10) == 0 and relative_gap(problem, x) <= tolerance:
                return self, True
            tolerance = 8 * torch.finfo(x.dtype).eps  # Rounding may keep the gap from closing.
        if step < max(1.25 * self.step, self.step + 4):
            return self, False
        x, axes = x.detach(), len(problem.operator.in_shape)
        change, size = (values.double().flatten(-axes).norm(dim=-1) for values in (x - self.anchor, x))
        return Watch(x, step), tolerance > 0 and bool((change <= tolerance * size).all())


def default_limits(problem: Problem) -> tuple[float, float]:
    """The budget of passes and the tolerance."""
    if problem.denoiser is not None:  # It is dear, and its jumps keep the image from settling fully.
        return 100, 2e-3
    return 2000, 1e-6 if has_gap(problem) and problem.data.loss.b.dtype == torch.float64 else 1e-4
