"""Minimise ⟨g, d⟩ + ½‖d‖²_M + λ TV(x + d) within a box, for one slice and M = κCκ.

It is near-circulant splitting (Ryu, Ko and Won, 2020). With u = κd, duals p of TV and q of the box, and the
periodic Laplacian L, a step is

    p⁺ = prox(p + ρκ² D(x + d));   q⁺ = prox(q + γρκ² (x + d));   r = (g + Dᵀ(2p⁺ − p) + 2q⁺ − q) / κ;
    u⁺ = (C + T)⁻¹ (Tu − r),  with T = ρ (L + γ).

So it takes one sweep through the slice, and one pair of FFTs.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...operators.compiled.jit import loop, serial
from ...operators.compiled.tasks import launcher, run
from ...priors.kernels.tv import LARGEST, adjoint_row, inverse

_OF_TV = 10  # ρ is this multiple of the least value of C.
_OF_BOX = 0.7  # This is γ.
_ROWS = 32  # A task sweeps this many rows.


class InnerSolver:
    """It holds the filters for a `convolution` C, and the space that all slices share."""

    def __init__(self, convolution: Tensor, shape: tuple[int, ...], weight: float, box: tuple[float, float]):
        rho = _OF_TV * float(convolution.min())
        down, right = (
            4 * torch.sin(math.pi * frequencies).square().to(convolution)
            for frequencies in (torch.fft.fftfreq(shape[0]), torch.fft.rfftfreq(shape[1]))
        )
        metric = rho * (down[:, None] + right + _OF_BOX)
        self._filters = torch.stack([metric, -torch.ones_like(metric)]).div_(convolution + metric).numpy()
        self._convolution, self._shape, self._box = convolution, shape, box
        self._numbers = torch.tensor([rho, _OF_BOX, inverse(weight), *box], dtype=metric.dtype).numpy()
        self._work = np.empty((4, *shape), self._numbers.dtype)

    def solve(self, x: Tensor, gradient: Tensor, kappa: Tensor, duals: Tensor, steps: int) -> Tensor:
        """Return x + d. The `duals` are p and q as (3, rows, columns), and are updated in place."""
        u, pull = torch.zeros_like(x), self._work[3]
        old, new = duals.numpy(), self._work[:3]
        spectrum = x.new_zeros(len(x), 2 * self._filters.shape[2])
        for _ in range(2 * math.ceil(steps / 2)):  # An even number leaves the duals in their own place.
            run(_sweep, x.numpy(), u.numpy(), kappa.numpy(), gradient.numpy(), old, new, pull, self._numbers)
            old, new = new, old
            pulls = torch.view_as_real(torch.fft.rfft2(torch.from_numpy(pull))).flatten(1)
            run(_filter, self._filters, pulls.contiguous().numpy(), spectrum.numpy())
            u = torch.fft.irfft2(torch.view_as_complex(spectrum.unflatten(1, (-1, 2))), self._shape)
        return u.div_(kappa).add_(x).clamp_(*self._box)

    def curvature(self, change: Tensor, kappa: Tensor) -> float:
        """Return ‖change‖²_M."""
        parts = torch.view_as_real(torch.fft.rfft2(kappa * change, norm="ortho")).square_()
        columns = (parts[..., 0] + parts[..., 1]).mul_(self._convolution).sum(0)
        # The real FFT leaves out the conjugates of its inner columns.
        return float(columns.sum() + columns[1 : (self._shape[1] + 1) // 2].sum())


@loop
def _image_row(x: Any, u: Any, kappa: Any, out: Any) -> None:
    for column in range(len(x)):
        out[column] = x[column] + u[column] / kappa[column]
    out[len(x)] = out[len(x) - 1]  # The last difference is zero.


@loop
def _tv_row(here: Any, below: Any, kappa: Any, old: Any, numbers: Any, new: Any, bar: Any) -> None:
    """Write p⁺ and 2p⁺ − p. Each of `old`, `new` and `bar` is a pair of rows."""
    one, most, rho, inverse_weight = here.dtype.type(1), here.dtype.type(LARGEST), numbers[0], numbers[2]
    (old_down, old_right), (down, right), (bar_down, bar_right) = old, new, bar
    for column in range(len(kappa)):
        step = rho * kappa[column] * kappa[column]
        down[column] = old_down[column] + step * (below[column] - here[column])
        right[column] = old_right[column] + step * (here[column + 1] - here[column])
    for column in range(len(kappa)):
        a, b = down[column] * inverse_weight, right[column] * inverse_weight
        shrink = one / np.sqrt(min(max(a * a + b * b, one), most))
        down[column], right[column] = down[column] * shrink, right[column] * shrink
    for column in range(len(kappa)):
        bar_down[column] = down[column] + down[column] - old_down[column]
        bar_right[column] = right[column] + right[column] - old_right[column]


@loop
def _box_row(here: Any, kappa: Any, gradient: Any, old: Any, numbers: Any, new: Any, pull: Any) -> None:
    """Write q⁺, and turn `pull` from Dᵀ(2p⁺ − p) into r."""
    rho, lower, upper = numbers[0] * numbers[1], numbers[3], numbers[4]
    for column in range(len(kappa)):
        step = rho * kappa[column] * kappa[column]
        moved = here[column] + old[column] / step
        dual = step * (moved - (lower if moved < lower else upper if moved > upper else moved))
        new[column] = dual
        pull[column] = (pull[column] + gradient[column] + dual + dual - old[column]) / kappa[column]


@loop
def _sweep_rows(
    task: int, x: Any, u: Any, kappa: Any, gradient: Any, old: Any, new: Any, pull: Any, numbers: Any
) -> None:
    first, (rows, columns) = task * _ROWS, x.shape
    images, spare = np.empty((2, columns + 1), x.dtype), np.zeros((5, columns), x.dtype)
    start = max(first - 1, 0)  # Another task owns the row above the first, so this one works it out again.
    _image_row(x[start], u[start], kappa[start], images[start % 2])
    for row in range(start, min(first + _ROWS, rows)):
        here, below, under = images[row % 2], images[1 - row % 2], min(row + 1, rows - 1)
        _image_row(x[under], u[under], kappa[under], below)
        duals = (new[0, row], new[1, row]) if row >= first else (spare[3], spare[4])
        bar = spare[row % 2], spare[2]
        _tv_row(here, below, kappa[row], (old[0, row], old[1, row]), numbers, duals, bar)
        if row >= first:
            adjoint_row(spare[1 - row % 2], bar[0], bar[1], pull[row])
            _box_row(here, kappa[row], gradient[row], old[2, row], numbers, new[2, row], pull[row])


@loop
def _filter_row(row: int, filters: Any, pulls: Any, spectrum: Any) -> None:
    kept, added, pull, values = filters[0, row], filters[1, row], pulls[row], spectrum[row]
    for k in range(len(kept)):
        values[2 * k] = kept[k] * values[2 * k] + added[k] * pull[2 * k]
        values[2 * k + 1] = kept[k] * values[2 * k + 1] + added[k] * pull[2 * k + 1]


_sweep_tasks, _filter_tasks = launcher(_sweep_rows), launcher(_filter_row)


@serial
def _sweep(
    threads: int, x: Any, u: Any, kappa: Any, gradient: Any, old: Any, new: Any, pull: Any, numbers: Any
) -> bool:
    return _sweep_tasks(threads, -(-len(x) // _ROWS), (x, u, kappa, gradient, old, new, pull, numbers))


@serial
def _filter(threads: int, filters: Any, pulls: Any, spectrum: Any) -> bool:
    return _filter_tasks(threads, len(spectrum), (filters, pulls, spectrum))
