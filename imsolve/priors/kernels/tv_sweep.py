"""A dual and then a primal step of TV on two axes, in one sweep that leaves its inputs alone.

    y⁺ = prox(y + αDz);  ȳ = y⁺ + m(y⁺ − last);  x⁺ = clip(x − τ(gradient + Dᵀȳ));  z⁺ = x⁺ + θ(x⁺ − x).

With m = 0 that is Condat's step; with x and the gradient held, one of the fast gradient projection.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
import torch
from numba import prange
from torch import Tensor

from ...operators.compiled.jit import host_array, parts_for, serial, threaded
from .tv import adjoint_row, dual_row, inverse


class Swept(NamedTuple):
    y: Tensor
    y_bar: Tensor
    x: Tensor
    z: Tensor


def sweep(
    weight: float,
    box: tuple[float, float],
    steps: tuple[float, float],
    y: Tensor,
    z: Tensor,
    x: Tensor,
    gradient: Tensor,
    theta: float = 0.0,
    last: Tensor | None = None,
    momentum: float = 0.0,
) -> Swept:
    """Take a dual and a primal step in one sweep.

    `steps` are τ and α; with α = 0, the dual y stays as it is.
    """
    new, new_x = y.new_empty(y.shape) if steps[1] else y, x.new_empty(x.shape)
    out = Swept(
        new, y.new_empty(y.shape) if momentum else new, new_x, x.new_empty(x.shape) if theta else new_x
    )
    duals = (
        host_array(each).reshape(-1, 2, *x.shape[-2:]) for each in (y, y if last is None else last, *out[:2])
    )
    images = [host_array(each).reshape(-1, *x.shape[-2:]) for each in (z, x, gradient, *out[2:])]
    with np.errstate(over="ignore"):
        numbers = np.array([*steps, inverse(weight), *box, theta, momentum], images[0].dtype)
    _sweep(*duals, *images, numbers, parts_for(len(images[0]), torch.get_num_threads()))
    return out


@serial
def _extrapolate(new: Any, old: Any, share: Any, out: Any) -> None:
    for i in range(len(out)):
        out[i] = new[i] + share * (new[i] - old[i])


@serial
def _rows(
    y: Any, last: Any, new: Any, bar: Any, z: Any, x: Any, gradient: Any, new_x: Any, new_z: Any,
    numbers: Any, first: int, end: int,
) -> None:  # fmt: skip
    tau, alpha, inverse_weight, lower, upper, theta, momentum = numbers
    spare = np.zeros((5, x.shape[1]), x.dtype)
    above, adjoint = spare[0], spare[1]
    # Another thread owns the row above the first, so this one works it out again.
    for row in range(max(first - 1, 0), end):
        down, right = y[0, row], y[1, row]
        if alpha:
            down, right = (new[0, row], new[1, row]) if row >= first else (spare[2], spare[3])
            dual_row(y, z, row, alpha, inverse_weight, down, right)
        if momentum and row < first:
            _extrapolate(down, last[0, row], momentum, spare[4])
            down = spare[4]
        elif momentum:
            _extrapolate(down, last[0, row], momentum, bar[0, row])
            _extrapolate(right, last[1, row], momentum, bar[1, row])
            down, right = bar[0, row], bar[1, row]
        if row >= first:
            adjoint_row(above, down, right, adjoint)
            here, slope, out = x[row], gradient[row], new_x[row]
            for i in range(len(out)):
                moved = here[i] - tau * (adjoint[i] + slope[i])
                out[i] = lower if moved < lower else upper if moved > upper else moved
            if theta:
                _extrapolate(out, here, theta, new_z[row])
        above = down


@threaded
def _sweep(
    y: Any, last: Any, new: Any, bar: Any, z: Any, x: Any, gradient: Any, new_x: Any, new_z: Any,
    numbers: Any, parts: int,
) -> None:  # fmt: skip
    for task in prange(len(x) * parts):
        i, part = divmod(np.int64(task), parts)
        first, end = x.shape[1] * part // parts, x.shape[1] * (part + 1) // parts
        _rows(y[i], last[i], new[i], bar[i], z[i], x[i], gradient[i], new_x[i], new_z[i], numbers, first, end)
