"""ASGCD's gradient step and mirror step, both in the geometry of the ℓ1 norm."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ....operators.compiled.jit import serial


@serial
def sotopo(gradient: Any, x: Any, weight: float, eta: float) -> None:
    """Add to x the h that minimises ⟨gradient, h⟩ + ‖h‖₁² / 2η + weight · ‖x + h‖₁ (Algorithm 1).

    Each further unit of ‖h‖₁ costs ‖h‖₁ / η, so it goes where it gains most, while that pays. Moving a
    coordinate to zero gains sign(x) · gradient + weight; any move away from zero gains
    |gradient| − weight, and has no end, so only the best of those is ever made.
    """
    steepest = 0
    for index in range(len(x)):
        if abs(gradient[index]) > abs(gradient[steepest]):
            steepest = index
    endless, count = max(abs(gradient[steepest]) - weight, 0.0), 0
    candidates, losses = np.empty(len(x), np.int64), np.empty(len(x))
    for index in range(len(x)):
        gain = (gradient[index] if x[index] > 0 else -gradient[index]) + weight
        if x[index] != 0 and gain > endless:
            candidates[count], losses[count], count = index, -gain, count + 1
    length = 0.0
    for place in np.argsort(losses[:count]):
        index, room = candidates[place], max(-eta * losses[place] - length, 0.0)
        if room < abs(x[index]):
            x[index] -= math.copysign(room, x[index])
            return
        length, x[index] = length + abs(x[index]), 0.0
    x[steepest] -= math.copysign(max(eta * endless - length, 0.0), gradient[steepest])


@serial
def pcomid(gradient: Any, dual: Any, q: float, weight: float, alpha: float, out: Any) -> None:
    """Take a step of composite mirror descent in the p-norm (Algorithm 3): update `dual`, and put its image
    in `out`.
    """
    for index in range(len(dual)):
        moved = dual[index] - alpha * gradient[index]
        dual[index] = moved - min(max(moved, -alpha * weight), alpha * weight)
    mirror(dual, q, out)


@serial
def mirror(vector: Any, power: float, out: Any) -> None:
    """Compute the gradient of ½‖vector‖² in the norm of this `power`. Conjugate powers undo each other."""
    largest, total = 0.0, 0.0
    for value in vector:
        largest = max(largest, abs(value))
    for index, value in enumerate(vector):
        # Relative to the largest entry, high powers cannot overflow.
        out[index] = math.copysign((abs(value) / largest) ** (power - 1), value) if value != 0 else 0.0
        total += out[index] * value
    if largest > 0:
        factor = largest * (total / largest) ** (2 / power - 1)
        for index in range(len(out)):
            out[index] *= factor
