"""Choose the TV weight from the data alone, by holding out views."""

from __future__ import annotations

import math
import time
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..driver import Run
from ..noise import estimate_noise
from ..operators.tomography.fbp import ramp_filter
from ..priors import TV, NonNegative
from ..problem import DataTerm, Problem
from ..solving import progress_bar

_RATIO = 2.0  # Between neighbouring weights on the path.
_MOST_WEIGHTS = 14
_LEAST_NOISE = 3e-3  # Of the data's root mean square: no projector matches a scanner better.
_FIRST_EPOCHS, _EPOCHS, _TOLERANCE = 80, 40, 3e-3


def choose_tv_weight(
    A: Any,
    b: Any,
    weights: Any = None,
    *,
    non_negative: bool = True,
    loss: str = "least-squares",
    progress: bool | None = None,
) -> float:
    """The weight whose image best predicts views that it has not seen. A stack gets one weight.

    The error of the prediction is ramp-filtered. By the Fourier slice theorem it then measures the
    error of the image, where a plain one would count the low frequencies far too much.
    """
    whole = Problem(A, b, (), weights, 0, loss).data
    views = whole.operator.row_count
    if whole.operator.row_name != "views" or views < 4:
        raise ValueError("choosing the TV weight takes a CT operator with 4 or more views; give a weight")
    step = min(max(views // 4, 4), 10)
    held = np.arange(step // 2, views, step)
    seen, unseen = (
        whole.restricted(whole.operator.select(rows), rows) for rows in (np.delete(np.arange(views), held), held)
    )
    guess = _first_guess(seen)
    if guess == 0:
        return 0.0
    problem = Problem(seen.operator, seen.loss.b, (), seen.loss.weights, 0, loss)
    errors: dict[int, float] = {}
    ends: dict[int, Run] = {}  # The runs at the two ends of the path, from which it may grow.
    with progress_bar(progress, "choosing the TV weight", " tried") as bar:
        place, neighbour = 0, None
        while len(errors) < _MOST_WEIGHTS:
            priors = [TV(guess * _RATIO**place), *[NonNegative()] * non_negative]
            epochs = _FIRST_EPOCHS if neighbour is None else _EPOCHS
            run = Run(problem.with_priors(priors), time.perf_counter(), epochs=epochs, tol=_TOLERANCE, after=neighbour)
            for _ in run:
                pass
            errors[place] = _filtered_error(unseen, run.x)
            ends = {end: ends.get(end, run) for end in (min(errors), max(errors))}
            bar.update()
            best = min(errors, key=errors.__getitem__)
            if best not in ends:
                break
            place, neighbour = best - 1 if best == min(errors) else best + 1, ends[best]
    return guess * _RATIO ** _lowest(errors) * math.sqrt(views / seen.operator.row_count)


def _first_guess(data: DataTerm) -> float:
    """Noise pulls on a pixel by its level times the length of the pixel's column of A."""
    b, A = data.loss.b, data.operator
    scales = torch.ones_like(b) if data.loss.weights is None else data.loss.weights
    noise = _LEAST_NOISE * float(b.square().mean().sqrt())
    if min(A.out_shape) > 4:
        noise = max(noise, estimate_noise(torch.where(scales > 0, b, math.nan)))
    point = b.new_zeros(A.in_shape)
    point[tuple(side // 2 for side in A.in_shape)] = 1
    return 2 * noise * float(scales.mean() * A(point).norm())


@torch.no_grad()
def _filtered_error(data: DataTerm, x: Tensor) -> float:
    residual = (data.operator(x) - data.loss.b).double().cpu()
    if data.loss.weights is not None:
        residual = residual * (data.loss.weights > 0).cpu()
    return float((residual * ramp_filter(residual, 0, "ramp", 1.0)).sum())


def _lowest(errors: dict[int, float]) -> float:
    """Where the parabola through the least error and its neighbours is lowest."""
    best = min(errors, key=errors.__getitem__)
    before, at, after = (errors.get(best + shift, math.nan) for shift in (-1, 0, 1))
    bend = before - 2 * at + after
    return best + (before - after) / (2 * bend) if bend > 0 else best
