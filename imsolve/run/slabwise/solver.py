"""The loop: the steps of `SPDHG`, the tuning of `balance`, and the stopping rule of `run.stopping`."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ...core.flat_fit import fit_flat_image, fitted_views
from ...core.problem import FILTERED_SHARE, FILTERED_STEPS
from ...operators.linalg import dot, finite_product
from ...solvers.orders import draw_order
from ...solvers.stochastic import balance
from ...solvers.stochastic.balance import POLICY
from .. import stopping
from ..result import Status
from .rays import RayStacks
from .shard import Sums, VolumeProblem
from .stacks import empty, runs
from .volume import Volume

_NOISE_PLANES = 16  # torch draws normal numbers in sixteens, so such parts give what one call would.


@dataclass
class Numbers:
    """The solver's state beside its arrays."""

    sigma: float
    alphas: list[float]
    #: The largest ‖Aₖ‖² / pₖ, in the steps' metric.
    smoothness: float
    #: The contrast that the data show, and the loss of the best constant image.
    contrast: float
    flat_misfit: float
    step_scale: float = 1.0
    epoch: int = 0
    #: The epochs of the last tuning and the last check, and the change that this found.
    tuned: int = 0
    checked: int = 0
    moved: float | None = None
    climb: tuple[float, ...] = ()
    #: After each epoch: the prior, plus each block's loss as it was when the epoch met that block.
    objectives: list[float] = field(default_factory=list)


class SlabwiseSolver:
    """Call `start`, or else set `numbers` beside the arrays that they were saved with. Then `advance`."""

    numbers: Numbers

    def __init__(
        self,
        problem: VolumeProblem,
        rays: RayStacks,
        volume: Volume,
        tolerance: float,
        seed: int,
        noise: float | None = None,
    ) -> None:
        self._problem = problem
        self._noise = noise
        self.rays = rays
        self.volume = volume
        self._tolerance = tolerance
        self._seed = seed
        self._shape = problem.geometry.volume_shape

    def _set_image(self, parts: Iterable[Tensor]) -> float:
        """Set x to these groups of slices, and return ‖x‖²."""
        first, square = 0, 0.0
        for part in parts:
            for run in runs(range(len(part)), part[0].numel()):
                values = part[run.start : run.stop]
                planes = range(first + run.start, first + run.stop)
                self.volume.stacks["variables"].write(planes, range(self._shape[1]), values)
                square += dot(values, values)
            first += len(part)
            del part, values  # They are freed before the next is made.
        return square

    def _constant(self, value: float) -> Iterable[Tensor]:
        parts = runs(range(self._shape[0]), math.prod(self._shape[1:]))
        return (empty(len(run), *self._shape[1:]).fill_(value) for run in parts)

    def start(self, parts: Iterable[Tensor] | None) -> None:
        """Measure the problem. Then start from these groups of slices, or else from the best constant."""
        views = range(self.rays.y.shape[0])[fitted_views(self.rays.y.shape)]
        self._set_image(self._constant(1.0))
        response = self.volume.project(views)
        self.volume.free_buffers()
        fit = fit_flat_image(
            self.rays.loss(views), response[fitted_views(response.shape)], tuple(response.shape), False
        )
        del response
        smoothness = FILTERED_SHARE * self._block_norm() * self._problem.subsets
        self.volume.free_buffers()
        self._set_image(map(self._feasible, self._constant(float(fit.levels)) if parts is None else parts))
        self.volume.free_buffers()
        self.volume.measure(tunes=True, checks=True)
        sigma, priors = POLICY.first_flattened_sigma, self._problem.priors
        alphas = list(balance.first_alphas(len(priors.composites), sigma, smoothness))
        self.numbers = Numbers(sigma, alphas, smoothness, fit.contrasts[0], views.step * fit.misfit)

    def _feasible(self, x: Tensor) -> Tensor:
        box = self._problem.priors.box
        return x if box is None else x.clamp_(*box.hull)

    def _block_norm(self) -> float:
        """Return what some Lanczos steps find of ‖B‖, for B = AₖᵀMAₖ, from the start of `linalg`.

        The moments μⱼ = ⟨v, Bʲv⟩ give the same Ritz values, and need only one volume.
        """
        random, views = torch.Generator().manual_seed(0), self.rays.heaviest_block
        parts = runs(range(self._shape[0]), 1, _NOISE_PLANES)
        moments = [
            self._set_image(
                empty(len(run), *self._shape[1:]).normal_(generator=random).add_(2) for run in parts
            )
        ]
        scale = 0.0
        for step in range(FILTERED_STEPS):
            projections = self.volume.project(views)
            square = finite_product(self.rays.apply_metric(views, projections))
            scale = scale or square / moments[0]  # That keeps the powers within float32's range.
            moments.append(square / scale)
            if step + 1 < FILTERED_STEPS:
                moments.append(self.volume.replace_image(views, projections.div_(scale)))
            del projections
        orders = np.add.outer(range(FILTERED_STEPS), range(FILTERED_STEPS))
        lengths = np.sqrt(np.array(moments)[::2])
        gram, product = (np.array(moments)[orders + more] / np.outer(lengths, lengths) for more in (0, 1))
        sizes, vectors = np.linalg.eigh(gram)
        basis = vectors[:, sizes > 1e-6] / np.sqrt(sizes[sizes > 1e-6])
        return scale * float(np.linalg.eigvalsh(basis.T @ product @ basis)[-1])

    def share_done(self, budget: int) -> float:
        return stopping.share_done(self.numbers.epoch / budget, self.numbers.moved, self._tolerance)

    def advance(self, after_block: Callable[[float], None]) -> Status | None:
        """Run an epoch, telling `after_block` how much of it is done. Return a status if it is the last."""
        now, count = self.numbers, self._problem.subsets
        random = np.random.default_rng([self._seed, now.epoch])
        steps = balance.adapted_steps(0.0, now.sigma, now.alphas, now.smoothness, count, now.step_scale)
        tunes = balance.is_due(now.tuned, now.epoch + 1)
        sums = Sums()
        for visits, k in enumerate(draw_order("shuffled", [1 / count] * count, random), 1):
            views = self.rays.blocks[k]
            change = self.volume.project(views)
            dual = self.rays.step(k, change, now.sigma, tunes)
            repeats = int(random.geometric(1 / steps.repeats)) if steps.repeats > 1 else 1
            square = self.volume.step(views, change, steps, repeats)
            del change
            if dual.length > 0:  # The step shows a lower bound on the block's norm.
                now.smoothness = max(now.smoothness, count * square / (now.sigma * dual.length))
            sums.add(dual._asdict())
            after_block(visits / count)
        now.epoch += 1
        checks = bool(self._noise) or (self._tolerance > 0 and stopping.is_check_due(now.checked, now.epoch))
        sums.add(self.volume.measure(tunes, checks))
        now.objectives.append(sums["misfit"] + sums["penalty"])
        if not self._is_sound(sums["misfit"]):
            return Status.DIVERGED
        if tunes:
            self._tune(sums)
        return Status.CONVERGED if checks and self._has_converged(sums) else None

    def give_back(self, share: float, epochs: int, after_block: Callable[[float], None]) -> None:
        """Do what `Run.give_back` does."""
        self.volume.give_back(share)
        self._tolerance = 0.0
        for _ in range(epochs):
            self.advance(after_block)

    def _is_sound(self, misfit: float) -> bool:
        """Halve the steps if the misfit keeps climbing, and return whether the run can go on."""
        now = self.numbers
        climb, climbs = stopping.Climb(*now.climb).after(misfit, now.objectives[-1], now.flat_misfit)  # type: ignore[arg-type]
        if climbs:
            now.step_scale /= 2
            climb = stopping.Climb(climb.best, shortenings=climb.shortenings + 1)
        now.climb = tuple(climb)
        return math.isfinite(now.objectives[-1]) and climb.shortenings <= stopping.MOST_SHORTENINGS

    def _tune(self, sums: Sums) -> None:
        now, count = self.numbers, self._problem.subsets
        if sums["of x"] > 0:
            now.alphas = [
                balance.next_alpha(
                    alpha,
                    sums["of dual"],
                    sums["of x"],
                    prior.transform_norm(self._shape),
                    sums["penalty"],
                    sums["bound"],
                )
                for prior, alpha in zip(self._problem.priors.composites, now.alphas, strict=True)
            ]
            squares = sums["of x"], sums["of_y"], sums["of_predictions"]
            now.sigma = balance.next_sigma(
                now.sigma, squares, now.smoothness / count, count, now.tuned, is_smooth=True, is_filtered=True
            )
        now.tuned = now.epoch

    def _squared_scale(self, total: float, size: float, count: int) -> float:
        return stopping.squared_scale(size - total**2 / count, size, self.numbers.contrast**2 * count)

    def _has_converged(self, sums: Sums) -> bool:
        now = self.numbers
        kept = math.prod(
            len(range(side)[part]) for side, part in zip(self._shape, self._problem.crop, strict=True)
        )
        scale = self._squared_scale(sums["kept total"], sums["kept size"], kept)
        now.checked = now.epoch
        now.moved = stopping.moved_share(sums["moved"], scale, sums["kept size"], torch.float32)
        if self._noise:
            return now.moved <= self._noise
        if now.moved > self._tolerance:
            return False
        misfit, tempered, at_zero, gap = sum(
            self.rays.gap_terms(views, self.volume.project(views)) for views in self.rays.blocks
        ).tolist()  # type: ignore[union-attr]
        penalty, precision = sums["penalty"], torch.finfo(torch.float32).eps
        scale = self._squared_scale(sums["total"], sums["size"], math.prod(self._shape))
        radius, tolerance = math.sqrt(max(scale, precision * sums["size"])), max(self._tolerance, precision)
        negligible = stopping.negligible_gap(at_zero, now.flat_misfit, penalty, precision, tolerance)
        if misfit + penalty <= negligible:
            return True
        allowance = max(
            stopping.allowed_gap(tempered, penalty, radius * math.sqrt(sums["pull"]), tolerance), negligible
        )
        gap += max(penalty - sums["bound"], 0.0)
        if radius > 0:
            gap += self.volume.residual_gap(radius**2 / allowance) + allowance / 2
        return gap <= allowance
