"""Choose a prior's weight from the data alone, by holding out views."""

from __future__ import annotations

import math
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from ...core.data_term import DataTerm
from ...core.noise import estimate_noise
from ...core.problem import Problem
from ...losses import Loss
from ...operators.arguments import Values, in_double
from ...operators.linalg import dot
from ...operators.primitives import Rows
from ...operators.tomography.filters import ramp_filter
from ...priors import TV, NonNegative
from ...priors.base import Prior
from ...run.driver import Run
from ...run.progress import progress_bar
from ...run.result import Status

# Neighbouring weights on the path differ by the first ratio, or by the second if their scale is unknown.
_RATIO, _WIDE_RATIO = 2.0, 4.0
_MOST_WEIGHTS = 14
# Further below the gradient's noise, runs gain from their added passes, not from the weight.
_LOWEST_PLACE = -5
_FEW_VIEWS = 32
# Errors at the scale of a pixel barely show in a view, so held-out views favour too low a weight.
_MARGIN = 1.3
_LEAST_GAIN = 1.01  # What halving the weight must gain, where few views leave the error's curve flat.
_MOST_CORRELATION = 0.55
_MODEL_ERROR, _NOISE_SLACK = 2.5, 1.15
_SMOOTH_SHARE = 0.3  # Of the rays, in which the noise is measured.
_LEAST_NOISE = 3e-3  # Of the data's root mean square: no projector matches a scanner better.
# A run ends once the held views' error stays within this share while so many views are visited.
_SETTLED, _SETTLING_VIEWS, _LEAST_WINDOW = 3e-3, 250, 4
_FIRST_EPOCHS, _EPOCHS, _TOLERANCE = 80, 40, 3e-3


def choose_tv_weight(
    A: object,
    b: Values,
    weights: Values | None = None,
    *,
    non_negative: bool = True,
    loss: Loss | str = "least-squares",
    progress: bool | None = None,
    constraints: Sequence[Prior] = (),
) -> float:
    """Return the weight whose image best predicts views that it has not seen. A stack gets one weight.

    `constraints` are further priors of the problem, such as a `Box`.

    The error of the prediction is ramp-filtered. By the Fourier slice theorem it then measures the
    error of the image, where a plain one would count the low frequencies far too much.
    """
    bounds = [NonNegative(), *constraints] if non_negative else list(constraints)
    whole = Problem(A, b, (), weights, 0, loss).data
    return choose_prior_weight(whole, lambda weight: [TV(weight), *bounds], progress)


def choose_prior_weight(
    whole: DataTerm,
    priors: Callable[[float], list[Any]],
    progress: bool | None,
    *,
    title: str = "TV",
    pulls_like_tv: bool = True,
    subsets: int | None = None,
) -> float:
    """Return the weight for any `priors`, as `choose_tv_weight` does.

    Unless they pull on a pixel about as hard as TV of the same weight, the search takes wider steps.
    """
    ratio = _RATIO if pulls_like_tv else _WIDE_RATIO
    views = whole.operator.row_count
    if whole.operator.row_name != "views" or views < 4:
        raise ValueError(
            f"choosing the {title} weight takes a CT operator with 4 or more views; give a weight"
        )
    step = min(max(views // 4, 4), 10)
    # The few views of a sparse scan differ too much for one choice of them to decide.
    is_sparse = views < _FEW_VIEWS
    firsts = np.arange(1, 8, 2) * step // 8 if is_sparse else (step // 2,)
    folds = [_Fold(whole, np.arange(first, views, step), priors, subsets) for first in firsts]
    guess, place = _first_guess(whole), 0
    if guess == 0:
        return 0.0
    errors: dict[int, float] = {}
    correlations: dict[int, float] = {}
    roughnesses: dict[int, float] = {}
    with progress_bar(progress, f"choosing the {title} weight", " tried") as bar:
        while len(errors) < _MOST_WEIGHTS and place >= _LOWEST_PLACE:
            scores = [fold.scores(guess * ratio**place) for fold in folds]
            errors[place], correlations[place], roughnesses[place] = np.mean(scores, axis=0).tolist()
            errors[place] /= _LEAST_GAIN**place if is_sparse else 1
            bar.update()
            best = min(errors, key=errors.__getitem__)
            if min(errors) < best < max(errors):
                break
            place = best + 1 if best == max(errors) else best - 1  # Upwards first, where runs are shorter.
    lowest, places = _lowest(errors), sorted(errors)
    correlation, roughness = (
        float(np.interp(lowest, places, [values[place] for place in places]))
        for values in (correlations, roughnesses)
    )
    # An error that neighbouring views share passes for signal, and counts as often as it repeats.
    shared = min(max(correlation, 0.0), _MOST_CORRELATION)
    repeats = (1 + shared) / (1 - shared)
    held_out = _MARGIN * repeats * guess * ratio**lowest * math.sqrt(step / (step - 1))
    if not pulls_like_tv:
        return held_out
    # Detail finer than a pixel is in all views, so fitting it predicts them well, though it spoils the image.
    # It shows as residual beyond the noise.
    unexplained = math.sqrt(max(roughness**2 - _NOISE_SLACK * weighted_noise(whole) ** 2, 0))
    density = min(1.0, math.sqrt(views / (2 * max(whole.operator.in_shape))))  # Few views cannot fit it.
    return max(held_out, _MODEL_ERROR * density * unexplained * column_length(whole))


class _Fold:
    """A path of weights on all but the `held` views, which may grow at either end."""

    def __init__(
        self, whole: DataTerm, held: Rows, priors: Callable[[float], list[Any]], subsets: int | None
    ) -> None:
        A, loss = whole.operator, whole.loss.function
        seen, self._unseen = (
            whole.restricted(A.select(rows), rows) for rows in (np.delete(np.arange(A.row_count), held), held)
        )
        self._problem = Problem(seen.operator, seen.loss.b, (), seen.loss.weights, 0, loss)
        self._priors = priors
        self._subsets = subsets and min(subsets, seen.operator.row_count)
        self._ends: dict[float, Run] = {}

    def scores(self, weight: float) -> tuple[float, ...]:
        """Return the error in the held views, and `_residual_detail` of the seen ones."""
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".* diverged after")
            run = self._solved(weight)
        # These runs do not watch their objective, so they cannot shorten their steps on the way.
        if run.status == Status.DIVERGED:
            run = self._solved(weight, run.solver.with_shorter_steps() or "auto", is_fresh=True)
        tried = self._ends | {weight: run}
        self._ends = {end: tried[end] for end in (min(tried), max(tried))}
        return _filtered_error(self._unseen, run.x), *_residual_detail(run.problem.data, run.predictions)

    def _solved(self, weight: float, solver: Any = "auto", is_fresh: bool = False) -> Run:
        nearest = min(self._ends, key=lambda end: abs(math.log(end / weight)), default=0.0)
        problem = self._problem.with_priors(self._priors(weight))
        epochs = _EPOCHS if self._ends and not is_fresh else _FIRST_EPOCHS
        run = Run(
            problem,
            time.perf_counter(),
            solver,
            subsets=self._subsets,
            epochs=epochs,
            tol=_TOLERANCE,
            after=None if is_fresh else self._ends.get(nearest),
            record_every=0,
        )
        errors: list[float] = []
        window = max(_LEAST_WINDOW, round(_SETTLING_VIEWS / problem.operator.row_count))
        for now in run:
            errors.append(_filtered_error(self._unseen, now.x))
            if len(errors) >= window and np.ptp(errors[-window:]) < _SETTLED * errors[-1]:
                break
        return run


def _first_guess(data: DataTerm) -> float:
    """The noise in a pixel's gradient is the data's noise times the length of its column of A."""
    b, A = data.loss.b, data.operator
    scales = torch.ones_like(b) if data.loss.weights is None else data.loss.weights
    noise = _LEAST_NOISE * float(b.square().mean().sqrt())
    if min(A.out_shape) > 4:
        noise = max(noise, estimate_noise(torch.where(scales > 0, b, math.nan)))
    return 0.7 * noise * float(scales.mean() * _column(data).norm())


def _column(data: DataTerm) -> Tensor:
    """Return the column of A that belongs to the middle pixel."""
    point = data.loss.b.new_zeros(data.operator.in_shape)
    point[tuple(side // 2 for side in point.shape)] = 1
    return data.operator(point)


def column_length(data: DataTerm) -> float:
    weights = (
        1 if data.loss.weights is None else data.loss.weights.reshape(-1, *data.operator.out_shape).mean(0)
    )
    return float((weights * _column(data).square()).sum().sqrt())


def weighted_noise(data: DataTerm) -> float:
    """Estimate the noise from the finest detail of views and bins, each scaled by the root of its weight."""
    b, weights, axis = data.loss.b, data.loss.weights, -len(data.operator.out_shape)
    if min(b.shape[axis], b.shape[-1]) <= 4:
        return math.inf
    detail = b.diff(4, dim=axis).diff(4, dim=-1).abs()
    is_used = detail > 0
    if weights is not None:
        roots = weights.narrow(axis, 2, detail.shape[axis])[..., 2:-2].sqrt()
        detail, is_used = detail * roots, is_used & (roots > 0)
        # Edges add to the detail. Weights from counts even out the noise, so smooth places can show it.
        if is_used.any() and roots[is_used].min() < roots.max():
            bends = _bends(b, axis).narrow(axis, 2, detail.shape[axis])[..., 2:-2]
            is_used &= bends <= bends[is_used].kthvalue(math.ceil(_SMOOTH_SHARE * int(is_used.sum()))).values
    return float(detail[is_used].median()) / 0.6745 / 70 if is_used.any() else 0.0


def _bends(b: Tensor, view_axis: int) -> Tensor:
    """Return the largest curvature along the bins near each ray. The blur keeps out the finest detail."""
    axes = view_axis, -1
    curvature = scipy.ndimage.gaussian_filter(b.numpy(force=True), 1.0, order=(0, 2), axes=axes)
    return torch.from_numpy(scipy.ndimage.maximum_filter(np.abs(curvature), 5, axes=axes)).to(b.device)


@torch.no_grad()
def _filtered_error(data: DataTerm, x: Tensor) -> float:
    residual = in_double(data.operator(x) - data.loss.b)
    if data.loss.weights is not None:
        residual = residual * (data.loss.weights > 0)
    return float((residual * ramp_filter(residual, 0, "ramp", 1.0)).sum())


@torch.no_grad()
def _residual_detail(data: DataTerm, predictions: Tensor) -> tuple[float, float]:
    """Return the residual's correlation from one view to the next, and the white noise that is as rough."""
    residual = in_double(predictions - data.loss.b)
    if data.loss.weights is not None:
        residual = residual * data.loss.weights.sqrt()
    detail = residual.diff(dim=-1)
    detail = detail.movedim(-len(data.operator.out_shape), 0)
    return dot(detail[1:], detail[:-1]) / (dot(detail, detail) or 1.0), math.sqrt(math.pi) / 2 * float(
        detail.abs().mean()
    )


def _lowest(errors: dict[int, float]) -> float:
    """Return where the parabola through the least error and its neighbours is lowest."""
    best = min(errors, key=errors.__getitem__)
    before, at, after = (errors.get(best + shift, math.nan) for shift in (-1, 0, 1))
    curvature = before - 2 * at + after
    return best + (before - after) / (2 * curvature) if curvature > 0 else best
