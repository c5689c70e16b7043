"""The criterion for CT: how well an image predicts views that it has not seen."""

from __future__ import annotations

import itertools
import math

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor

from ..base.arguments import Array, Rows
from ..base.noise import noise_from_median
from ..core.data_term import DataTerm
from ..core.noise import estimate_noise
from ..core.problem import Problem
from ..losses import TransmissionPoisson
from ..operators.arguments import in_double
from ..operators.linalg import dot
from ..operators.tomography.filters import ramp_filter
from .path import Family, WarmPath
from .search import Criterion

# Further below the first guess, runs gain from their added passes, not from the weight.
_LEAST_SHARE = 2.0**-5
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
_EPOCHS = 40
# A quick run has this window, and at most the passes that visit so many views, or else this number.
_QUICK_WINDOW, _QUICK_VIEWS, _QUICK_EPOCHS = 2, 600, 3
_SAMPLED_PIXELS = 2**17


def has_views(data: DataTerm) -> bool:
    """Return whether these are the line integrals of a CT scan."""
    function = data.loss.function
    is_transmission = function.form == "squares" or type(function) is TransmissionPoisson
    is_ct = data.operator.row_name == "views" and data.operator.row_count >= 4
    return is_transmission and is_ct and not data.loss.b.is_complex()


class HeldViews(Criterion):
    """The ramp-filtered error in the held views.

    By the Fourier slice theorem it measures the error of the image, where a plain one would count the low
    frequencies far too much. Unlike SURE, it allows for errors that are no white noise, as real scans have.
    `scale` is the weight at which the priors pull as hard as TV of weight one. A search `is_quick` where
    the solver is known to settle in a few passes.
    """

    method = "held-out"
    description = "the error in held-out views"

    def __init__(
        self, whole: DataTerm, priors: Family, scale: float, subsets: int | None, is_quick: bool = False
    ) -> None:
        self._whole, self._scale = whole, scale
        self.guess = scale * first_guess(whole)
        self.least_weight = _LEAST_SHARE * self.guess
        views = whole.operator.row_count
        self._step = step = min(max(views // 4, 4), 10)
        # The few views of a sparse scan differ too much for one choice of them to decide.
        self._is_sparse = views < _FEW_VIEWS
        firsts = np.arange(1, 8, 2) * step // 8 if self._is_sparse else (step // 2,)
        self._folds = [
            _Fold(whole, np.arange(first, views, step), priors, subsets, is_quick) for first in firsts
        ]
        self.paths = [fold.path for fold in self._folds]
        self._errors: dict[float, float] = {}
        self._details: dict[float, list[float]] = {}
        self._samples: dict[float, Array] = {}
        #: The image of the weight with the least error so far.
        self.best_image: Array = np.empty(0)

    def score(self, weight: float) -> float:
        if weight not in self._errors:
            means = np.mean([fold.scores(weight) for fold in self._folds], 0).tolist()
            self._errors[weight], self._details[weight] = means[0], means[1:]
            image = self._folds[0].image
            is_volume = self._whole.operator.spatial_axes == 3  # Few rays cross its outer slices.
            inner = image[..., image.shape[-3] // 2, :, :] if is_volume else image
            self._samples[weight] = inner.ravel()[:: max(inner.size // _SAMPLED_PIXELS, 1) | 1].copy()
            if self._errors[weight] <= min(self._errors.values()) or not self.best_image.size:
                self.best_image = image
        error = self._errors[weight]
        return error / _LEAST_GAIN ** math.log2(weight / self.guess) if self._is_sparse else error

    def image_noise(self, weight: float) -> float | None:
        """Return how much the image changes as this weight doubles, over its contrast.

        Near the best weight, the bias that this adds is about as large as the noise that it removes.
        """
        tried = sorted(self._samples)
        pairs = [(self._samples[low], self._samples[high]) for low, high in itertools.pairwise(tried)]
        changes = [np.std(high - low) / (np.std(low) or 1.0) for low, high in pairs]
        return (float(np.interp(math.log(weight), np.log(tried[:-1]), changes)) or None) if pairs else None

    def corrected(self, weight: float) -> float:
        whole, tried = self._whole, sorted(self._details)
        correlation, roughness = (
            float(np.interp(math.log(weight), np.log(tried), values))
            for values in np.transpose([self._details[one] for one in tried])
        )
        # An error that neighbouring views share passes for signal, and counts as often as it repeats.
        shared = min(max(correlation, 0.0), _MOST_CORRELATION)
        repeats = (1 + shared) / (1 - shared)
        held_out = _MARGIN * repeats * weight * math.sqrt(self._step / (self._step - 1))
        # Detail finer than a pixel is in all views, so fitting it predicts them well, though it spoils the
        # image. It shows as residual beyond the noise. Few views cannot fit it.
        unexplained = math.sqrt(max(roughness**2 - _NOISE_SLACK * weighted_noise(whole) ** 2, 0))
        density = min(1.0, math.sqrt(whole.operator.row_count / (2 * max(whole.operator.in_shape))))
        least = self._scale * _MODEL_ERROR * density * unexplained * column_length(whole)
        return max(held_out, least)


class _Fold:
    """A path of weights on all but the `held` views."""

    def __init__(
        self, whole: DataTerm, held: Rows, priors: Family, subsets: int | None, is_quick: bool
    ) -> None:
        A, loss = whole.operator, whole.loss.function
        seen, self._unseen = (
            whole.restricted(A.select(rows), rows) for rows in (np.delete(np.arange(A.row_count), held), held)
        )
        views = seen.operator.row_count
        self._window = max(_QUICK_WINDOW if is_quick else _LEAST_WINDOW, round(_SETTLING_VIEWS / views))
        self._epochs = min(max(round(_QUICK_VIEWS / views), _QUICK_EPOCHS), _EPOCHS) if is_quick else _EPOCHS
        self.image: Array = np.empty(0)
        self.path = WarmPath(
            Problem(seen.operator, seen.loss.b, (), seen.loss.weights, 0, loss), priors, subsets
        )

    def scores(self, weight: float) -> tuple[float, ...]:
        """Return the error in the held views, and `_residual_detail` of the seen ones."""
        errors: list[float] = []
        window = self._window

        def is_settled(x: Tensor) -> bool:
            errors.append(_filtered_error(self._unseen, x))
            return len(errors) >= window and bool(np.ptp(errors[-window:]) < _SETTLED * errors[-1])

        run = self.path.solve(weight, self._epochs, is_settled=is_settled)
        self.image = run.x.numpy(force=True)
        error = errors[-1] if errors else _filtered_error(self._unseen, run.x)
        return error, *_residual_detail(run.problem.data, run.predictions)


def first_guess(data: DataTerm) -> float:
    """Return a TV weight near the noise in a pixel's gradient: the data's, times the length of its column."""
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
    return noise_from_median(float(detail[is_used].median()), 4, 4) if is_used.any() else 0.0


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
