"""The data's side of the solver: b, its weights and its dual y, of which a few views are in use at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...base.arguments import LARGE
from ...core.dual_steps import FilteredSteps
from ...core.misfit import Misfit
from ...losses import LeastSquares
from ...operators import ConeBeam
from ...operators.linalg import dot
from ...solvers.stochastic.balance import squared_distance
from ..stopping import tempered_terms
from .shard import VolumeProblem
from .stacks import Stack, runs, whole_planes


class Piece(NamedTuple):
    """Some `views` of a block, and their `place` in it."""

    place: slice
    views: range
    steps: FilteredSteps


class DualStep(NamedTuple):
    #: ⟨y⁺ − y, residual⟩.
    length: float
    #: The block's loss before the step.
    misfit: float
    #: The squared distances that y and the weighted Ax have moved since the last tuning.
    of_y: float
    of_predictions: float


class RayStacks:
    """Each stack is (views, rows, bins). The blocks are interleaved."""

    def __init__(
        self, problem: VolumeProblem, b: Stack, weights: Stack | None, y: Stack, device: str
    ) -> None:
        self._b = b
        self._weights = weights
        self.y = y
        self._device = device
        self._stride = problem.stride
        self._operator = ConeBeam._of(problem.geometry)
        self.blocks = [range(k, b.shape[0], problem.subsets) for k in range(problem.subsets)]
        #: For each block, the samples of y and of Ax from the last tuning.
        self.samples = [
            np.zeros((2, math.ceil(len(views) * math.prod(b.shape[1:]) / self._stride)), np.float32)
            for views in self.blocks
        ]
        self._typical_weight = 1.0
        self.heaviest_block = self.blocks[0]
        if weights is not None:
            self._survey_weights(weights)

    def _runs(self, views: range) -> Iterator[range]:
        return runs(views, math.prod(self._b.shape[1:]), LARGE // 8 if self._device == "cpu" else 4 * LARGE)

    def _survey_weights(self, weights: Stack) -> None:
        logarithms, count, means = 0.0, 0, []
        for views in self.blocks:
            means.append(0.0)
            for run in self._runs(views):
                values = whole_planes(weights, run, self._device)
                logarithms += float(torch.where(values > 0, values, 1).log().sum())
                count += int((values > 0).sum())
                means[-1] += float(values.sum()) / len(views)
        if not count:
            raise ValueError("every ray is dead, saturated or NaN; check the flat and the dark")
        self._typical_weight = math.exp(logarithms / count)
        self.heaviest_block = self.blocks[means.index(max(means))]

    def loss(self, views: range) -> Misfit:
        b = whole_planes(self._b, views, self._device)
        if self._weights is None:
            return Misfit(LeastSquares(), b)
        weights = whole_planes(self._weights, views, self._device)
        return Misfit(LeastSquares(), b.mul_(weights > 0), weights, self._typical_weight)

    def _pieces(self, views: range) -> Iterator[Piece]:
        response = self._operator.select(slice(views.start, views.stop, views.step)).dual_filter
        for run in self._runs(views):
            first = views.index(run[0])
            yield Piece(slice(first, first + len(run)), run, FilteredSteps(self.loss(run), response))

    def apply_metric(self, views: range, values: Tensor) -> float:
        """Multiply a block's `values` by its dual steps' metric M in place, and return ⟨values, M values⟩."""
        square = 0.0
        for place, _, steps in self._pieces(views):
            result = steps.times(values[place])
            square += dot(result, values[place])
            values[place] = result
        return square

    def step(self, k: int, prediction: Tensor, sigma: float, tunes: bool) -> DualStep:
        """Step the block's y, and overwrite the `prediction` with y⁺ − y."""
        sums = np.zeros(len(DualStep._fields))
        for piece in self._pieces(self.blocks[k]):
            place, views, steps = piece
            y, z = whole_planes(self.y, views, self._device), prediction[place]
            residual = steps.residual(y, z)
            change = steps.change(residual, sigma)
            self.y.write(views, range(y.shape[1]), y.add_(change))
            moved = self._moved_since_tuning(self.samples[k], piece, y, z) if tunes else (0.0, 0.0)
            sums += dot(change, residual), steps.loss.value(z), *moved
            z.copy_(change)
        return DualStep(*sums.tolist())

    def _moved_since_tuning(
        self, kept: np.ndarray, piece: Piece, y: Tensor, z: Tensor
    ) -> tuple[float, float]:
        before = piece.place.start * y[0].numel()

        def sample(values: Tensor | None) -> Tensor | None:
            return None if values is None else values.reshape(-1)[-before % self._stride :: self._stride]

        new = torch.stack([y, z]).flatten(1)[:, -before % self._stride :: self._stride]
        old = kept[:, math.ceil(before / self._stride) :][:, : new.shape[1]]
        of_y, of_z = new - torch.from_numpy(old).to(self._device)
        old[:] = new.numpy(force=True)
        weights, diagonal = sample(piece.steps.loss.weights), sample(piece.steps.diagonal)
        of_z = of_z if weights is None else of_z * weights
        return float(squared_distance(of_y, diagonal)), float(squared_distance(of_z, diagonal))

    def gap_terms(self, views: range, prediction: Tensor) -> np.ndarray:
        """Return a block's loss, the same and that of zero with heavy rays tempered, and its Fenchel gap."""
        sums = np.zeros(4)
        for place, run, steps in self._pieces(views):
            loss, z, y = steps.loss, prediction[place], whole_planes(self.y, run, self._device)
            tempered = (loss.total(tempered_terms, at) for at in (z, 0 * z))
            sums += loss.value(z), *tempered, loss.total(Misfit.fenchel_gaps, z, y)
        return sums
