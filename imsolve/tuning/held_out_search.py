"""Find a number by how well its image predicts measurements that it has not seen.

Unlike the least objective, that error has no bias towards an operator that is easy to invert, such as no blur
at all (Levin, Weiss, Durand and Freeman, 2009). The search walks downhill on a grid whose step is as wide as
the noise asks, so it also passes over the small bumps that pixels give the error.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..base.arguments import Array

_MOST_MOVES = 30
# A step suits if the error's bend over it lies between these multiples of that bend's own noise.
_LEAST_BEND, _MOST_BEND = 3, 12
_FINEST, _WIDEST = 1 / 64, 8  # The step stays between these multiples of the first one.


class Minimum(NamedTuple):
    value: float
    #: It is infinite if the held-out error does not change with the value.
    error: float
    is_settled: bool


def least_on_line(squares: Callable[[float], Array | None], start: float, unit: float) -> Minimum:
    """Search from `start`, with a first step of `unit`.

    `squares` returns each measurement's squared error when it is held out, or None for a value that is
    refused.
    """
    at = functools.cache(lambda place: squares(start + place * unit))
    place, step, wider, may_grow, has_grown, last = 0.0, 1.0, None, True, False, 0
    for _ in range(_MOST_MOVES):
        before, here, after = (at(place + side * step) for side in (-1, 0, 1))
        if before is None or here is None or after is None:
            step, may_grow = step / 2, False
            continue
        if best := int(np.argmin([here.sum(), before.sum(), after.sum()])):
            place += step * (-1, 1)[best - 1]
            step, last = step * (2 if best == last and may_grow else 1), best  # A long way takes long steps.
            continue
        slopes, bends = (after - before) / 2, after - 2 * here + before
        clearness = bends.sum() / max(float(np.linalg.norm(bends)), 1e-300)
        move = -slopes.sum() / max(bends.sum(), 1e-300)
        least = place + step * move
        # Each measurement's noise counts twice: where it is held out, and where it helps to predict others.
        spread = math.sqrt(2) * step * float(np.linalg.norm(slopes + move * bends)) / max(bends.sum(), 1e-300)
        # The step that a long way took is undone, and the first is halved once, to see how much that matters.
        needed = _MOST_BEND if has_grown else _LEAST_BEND if step > 1 else _MOST_BEND / (1 + (wider is None))
        if clearness < _LEAST_BEND and may_grow and step < _WIDEST:
            step, has_grown = 2 * step, True
        elif clearness > needed and step > max(2 * spread, _FINEST):
            step, wider, may_grow = step / 2, least, False
        elif clearness < 1:
            return Minimum(start, math.inf, True)
        else:
            # The error is no exact parabola, so its least is known to a part of a step at best.
            error = math.hypot(spread, step / 4, 0 if wider is None else least - wider)
            return Minimum(start + least * unit, error * unit, True)
    return Minimum(start + place * unit, step * unit, False)
