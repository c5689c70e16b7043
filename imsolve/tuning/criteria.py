"""The criteria for any operator: Stein's risk estimate, held-out measurements, and the discrepancy."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..core.operator_noise import measured_entries, random_signs
from ..core.problem import Problem
from ..operators.linalg import dot
from .path import Family, WarmPath
from .search import Criterion

_NUDGE = 0.3  # Of the residual. A smaller one would drown in the error of the solves.
_MOST_DRIFT = 3.0  # The factor by which the residual may change before the nudge follows it.
_LEAST_FREE = 0.04  # Once the image follows all but this share of the data, a lower weight changes little.
_HELD_SHARE, _ENOUGH_HELD, _MOST_FOLDS = 8, 1500, 3  # One in so many is held out, until so many have been.


class Stein(Criterion):
    """Stein's unbiased estimate (SURE) of the error in Ax, with the noise taken from the residual itself.

    That is generalised cross-validation, here as −(1 − df)² over the mean of |r|², where df is the share of
    a change of b that Ax follows. A second solve measures it, on data that are nudged at random (Girard,
    1989; Ramani, Blu and Unser, 2008). With the `noise` σ known, the score is SURE itself:
    |r|² + σ² (2 df − 1).

    The noise that cross-validation implies is |r|² / (1 − df). Where that exceeds a known `most_noise`, the
    score goes over smoothly into SURE for that noise.

    `band` filters the residual, so that only frequencies whose noise is white count.
    """

    method = "sure"
    description = "Stein's unbiased estimate of the error (SURE)"

    def __init__(
        self,
        problem: Problem,
        priors: Family,
        noise: float | None = None,
        band: Callable[[Tensor], Tensor] | None = None,
        most_noise: float = math.inf,
    ) -> None:
        self._problem, self._priors, self._noise = problem, priors, noise
        self._most_variance = most_noise**2
        self._band = band or (lambda values: values)
        loss = problem.data.loss
        self._is_measured = measured_entries(problem.operator, loss)
        # Each measurement is counted in its own standard deviations, up to one common factor.
        self._roots = self._is_measured * (1 if loss.stiffness is None else loss.stiffness.sqrt())
        self._signs = self._is_measured * random_signs(loss.b)
        self._path = self._twin = WarmPath(problem, priors)
        self.paths = [self._path]
        self._nudge = 0.0

    def _nudged(self, size: float) -> Problem:
        loss = self._problem.data.loss
        b = loss.b + torch.where(self._is_measured, size * self._signs / self._roots, 0)
        return self._problem.with_data(b.clamp(min=0) if loss.function.starts_positive else b)

    def score(self, weight: float) -> float:
        loss, start = self._problem.data.loss, self._path.nearest(weight)
        run = self._path.solve(weight)
        predictions = run.predictions
        if loss.function.form == "squares":
            residual = self._band(self._roots * (predictions - loss.b))
            squares = dot(residual, residual) / dot(*[self._band(self._signs)] * 2)
        else:  # The deviance.
            deviance = 2 * self._is_measured * loss.weighted(loss.terms(predictions))
            squares = float(deviance.sum()) / dot(self._signs, self._signs)
        if not squares > 0:
            self.least_weight = weight
            return -math.inf

        nudge = _NUDGE * math.sqrt(squares)
        if not self._nudge / _MOST_DRIFT < nudge < self._nudge * _MOST_DRIFT:
            self._nudge = nudge
            self._twin = WarmPath(self._nudged(nudge), self._priors)
            self.paths.append(self._twin)
        twin = self._twin.solve(weight, run.problem.passes, 0, after=start)
        asked = self._band(self._roots * (twin.problem.data.loss.b - loss.b))
        followed = self._band(self._roots * (twin.predictions - predictions))
        free = 1 - dot(asked, followed) / dot(asked, asked)
        if free < _LEAST_FREE:
            self.least_weight = weight
        if self._noise is not None:
            return squares + self._noise**2 * (1 - 2 * free)
        free = max(free, _LEAST_FREE / 2)
        if squares <= self._most_variance * free:
            return -(free**2) / squares
        # This is SURE for the largest noise, scaled so that the two scores and their slopes meet.
        return (squares / self._most_variance - 2 * free) / self._most_variance


class HeldOut(Criterion):
    """The loss on a random eighth of the measurements, which the solve does not see. It suits any loss."""

    method = "held-out"
    description = "the loss on held-out measurements"

    def __init__(self, problem: Problem, priors: Family) -> None:
        self._loss = loss = problem.data.loss
        is_measured = measured_entries(problem.operator, loss)
        count = int(is_measured.sum())
        if count < _HELD_SHARE:
            raise ValueError(f"b has only {count} measurements, which are too few to hold some out")
        order = torch.randperm(count, generator=torch.Generator().manual_seed(0))
        fold_of = torch.full(loss.b.shape, -1, device=loss.b.device)
        fold_of[is_measured] = order.to(fold_of.device) % _HELD_SHARE
        folds = min(math.ceil(_ENOUGH_HELD * _HELD_SHARE / count), _MOST_FOLDS)
        self._held = [fold_of == fold for fold in range(folds)]
        self.paths = [
            WarmPath(problem.with_data(loss.b, loss.weighted((~held).to(loss.b.real))), priors)
            for held in self._held
        ]

    def score(self, weight: float) -> float:
        losses = [
            self._loss.weighted(self._loss.terms(path.solve(weight).predictions))[held]
            for path, held in zip(self.paths, self._held, strict=True)
        ]
        return float(torch.cat(losses).double().mean())

    def corrected(self, weight: float) -> float:
        """The noise in the data's gradient grows as the root of their number."""
        return weight * math.sqrt(_HELD_SHARE / (_HELD_SHARE - 1))


class Discrepancy(Criterion):
    """Morozov's principle: the residual should be as large as the `noise`.

    The score is log² of their ratio.
    """

    method = "discrepancy"
    description = "the discrepancy principle"

    def __init__(self, problem: Problem, priors: Family, noise: float) -> None:
        self._loss = loss = problem.data.loss
        self._is_measured = measured_entries(problem.operator, loss)
        self._expected = noise**2 * int(self._is_measured.sum()) * (2 if loss.b.is_complex() else 1)
        self.paths = [WarmPath(problem, priors)]
        self._ratios: dict[float, float] = {}

    def score(self, weight: float) -> float:
        terms = self._loss.weighted(self._loss.terms(self.paths[0].solve(weight).predictions))
        squares = 2 * float(terms[self._is_measured].double().sum())
        self._ratios[weight] = math.log(max(squares / self._expected, 1e-30))
        return self._ratios[weight] ** 2

    def corrected(self, weight: float) -> float:
        """Interpolate between the two weights whose residuals lie on either side of the noise."""
        weights = sorted(self._ratios)
        for low, high in itertools.pairwise(weights):
            if self._ratios[low] < 0 <= self._ratios[high]:
                return low * (high / low) ** (self._ratios[low] / (self._ratios[low] - self._ratios[high]))
        self.is_met = False
        return weight
