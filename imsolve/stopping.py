"""When a run has converged."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor


class Watch(NamedTuple):
    """Compares the image with the one from a fifth of the run before.

    One step's change says little: a slow solver moves little while far from its limit. The change
    over a fixed share of the run is about the distance left, whatever the solver's pace.
    """

    anchor: Tensor
    step: int = 0

    def after(self, x: Tensor, step: int, tolerance: float, image_axes: int) -> tuple[Watch, bool]:
        if step < max(1.25 * self.step, self.step + 4):
            return self, False
        x = x.detach()
        change, size = (values.double().flatten(-image_axes).norm(dim=-1) for values in (x - self.anchor, x))
        return Watch(x, step), tolerance > 0 and bool((change <= tolerance * size).all())
