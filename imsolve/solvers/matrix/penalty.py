"""The priors that compiled loops can take."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np

from ...operators.compiled.jit import kernels_apply, serial
from ...priors.regulariser import Regulariser


class Penalty(NamedTuple):
    """l1 · ‖x‖₁ within a box; or group · ‖x‖₂ on each block; or ‖x‖₁ ≤ radius."""

    l1: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf
    group: float = 0.0
    radius: float = math.inf

    @staticmethod
    def of(priors: Regulariser) -> Penalty | None:
        term, box = priors.prox_term, priors.box
        form = {} if term is None else term.compiled_form()
        if priors.composites or priors.smooth or form is None or not kernels_apply(*form.values()):
            return None
        if box is not None and not box.takes_any_shape:
            return None
        bounds = {} if box is None else {"lower": box.lower, "upper": box.upper}
        return Penalty(**bounds, **{name: float(value) for name, value in form.items()})


@serial
def shrink(penalty: Any, value: float, step: float) -> float:
    """Return the proximal map of the ℓ1 norm and the box, on one coordinate."""
    threshold = step * penalty.l1
    return min(max(value - min(max(value, -threshold), threshold), penalty.lower), penalty.upper)


@serial
def prox(penalty: Any, x: Any, size: int, step: float) -> None:
    """Apply the proximal map in place to the first `size` entries, which are one group."""
    for index in range(size):
        x[index] = shrink(penalty, x[index], step)
    if penalty.group > 0:
        length = 0.0
        for index in range(size):
            length += x[index] ** 2
        factor = max(1 - step * penalty.group / math.sqrt(length), 0.0) if length > 0 else 0.0
        for index in range(size):
            x[index] *= factor
    if penalty.radius < np.inf:
        amount = 0.0
        while True:  # Michelot (1986): the amount to take from each entry only ever rises.
            total, count = 0.0, 0
            for index in range(size):
                is_above = abs(x[index]) > amount
                total, count = total + is_above * abs(x[index]), count + is_above
            if count == 0 or not (total - penalty.radius) / count > amount:
                break
            amount = (total - penalty.radius) / count
        for index in range(size):
            x[index] -= min(max(x[index], -amount), amount)
