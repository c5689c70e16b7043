"""Train each round's network on a few slabs of the scan."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch

from ...run.progress import progress_bar
from ...scans.geometry.base import places_in
from ...scans.source import Source
from ..methods.learned import Learned
from ..methods.network import Network
from ..methods.training import Patches, train
from ..plan import Plan
from ..settings import Defaults, given
from ..slabs.held_rays import HeldRays
from ..slabs.sample import sample_slabs
from ..slabs.sizing import Resources
from ..stored_networks import stored_networks

_AMPLE_VOXELS, _LEAST_SLICES = 2**21, 8  # A training slab has about these voxels and slices.
_MOST_SLABS = 2
_COPIES = 2  # A slab takes about this multiple of its memory in the run.
# Held views cannot show edges that are sharpened beyond a voxel, since all views share that detail. What such
# edges put below zero is certain error, and is about a quarter of theirs.
_OF_UNDERSHOOT = 4


class _TrainingSlab:
    """One slab, with F b of each half of its views and the image of the last round."""

    def __init__(self, plan: Plan, source: Source, slab: range, device: str) -> None:
        assert isinstance(plan.method, Learned)
        self._method = plan.method
        rays = HeldRays.read(plan, source, plan.footprint(slab), device)
        halves = rays.half(0), rays.half(1)
        self.task = rays.task
        self.kept = places_in(rays.task.footprint.slices, slab)
        self._tasks = [half.task for half in halves]
        self._noisy = torch.stack([self._method.noisy_image(half.task, half) for half in halves])
        self.halves = self._noisy.clone()
        self._image = torch.empty_like(self._noisy[0])

    def advance(self, weights: bytes, mean: float, scale: float) -> float:
        """Apply a round's network, and mend the halves for the next.

        Return the held-out error: how far the image of the first half alone misses the second half's views.
        """
        method, held_task = self._method, self._tasks[1]
        method.denoised(self.task, weights, mean, scale, self.halves[0], self._image)
        miss = method.artefacts(held_task, self._image).add_(self._image).sub_(self._noisy[1])[self.kept]
        method.denoised(self.task, weights, mean, scale, self.halves.mean(0), self._image)
        for half, noisy, task in zip(self.halves, self._noisy, self._tasks, strict=True):
            torch.sub(noisy, method.artefacts(task, self._image), out=half)
        undershoot = self._image[self.kept].clamp(max=0).square().sum() * method.constraints.non_negative
        return float((miss * method.seen_pixels(self.task)).square().sum() + _OF_UNDERSHOOT * undershoot)


def fit_networks(
    plan: Plan, source: Source, rows: list[int], resources: Resources, progress: bool | None
) -> dict[str, Any]:
    """Return the stored networks. `rows` are some of the file's, with the fullest first."""
    method = plan.method
    assert isinstance(method, Learned)
    thickness = max(math.ceil(_AMPLE_VOXELS / plan.grid.side**2), _LEAST_SLICES)
    slabs = sample_slabs(plan, source, rows, thickness, _MOST_SLABS, resources.slab_budget / _COPIES)
    samples = [_TrainingSlab(plan, source, slab, resources.device) for slab in slabs]
    is_seen = method.seen_pixels(samples[0].task)
    values = torch.cat([sample.halves[:, sample.kept].mean(0)[:, is_seen].flatten() for sample in samples])
    mean, scale = float(values.mean()), float(values.std()) or 1.0
    del values
    network = Network(given(plan.settings.seed, Defaults.seed)).to(resources.device)
    random, steps = (
        np.random.default_rng(given(plan.settings.seed, Defaults.seed)),
        given(plan.settings.training_steps, Defaults.training_steps),
    )
    weights: list[bytes] = []
    last_error = math.inf
    with progress_bar(progress, "training", " steps", method.rounds * steps) as bar:
        for _ in range(method.rounds):
            pairs = [(sample.halves[:, sample.kept] - mean) / scale for sample in samples]
            train(network, Patches(pairs, is_seen, random), steps, bar.update)
            del pairs
            if method.rounds > 1:
                error = sum(sample.advance(network.to_bytes(), mean, scale) for sample in samples)
                if error >= last_error:
                    break
                last_error = error
            weights.append(network.to_bytes())
    return stored_networks(mean, scale, weights, plan.geometry.unit, plan.grid.pixel_size)
