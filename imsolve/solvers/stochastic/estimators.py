"""Minibatch estimates of the gradient, and how their noise is kept from ending progress.

All are one formula. With rₖ the loss's gradient on block k, drawn with probability pₖ,

    g = Aₖᵀ(rₖ(x) − mₖ) / pₖ + Σⱼ Aⱼᵀmⱼ.

SGD has m = 0. SVRG (Johnson and Zhang, 2013) sets m = r(x) before each epoch. SAGA (Defazio, Bach
and Lacoste-Julien, 2014) sets mₖ = rₖ(x) at each visit. So the memory is one set of measurements.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from numpy.random import Generator
from torch import Tensor

from ...base.arguments import Array, one_of
from ...core.data_term import DataTerm
from ...core.problem import Problem, step_for
from ...operators.linalg import inner
from ..orders import draw_order
from .base import MinibatchSolver

ESTIMATORS = ("auto", "sgd", "svrg", "saga")


@dataclass(frozen=True)
class NoisePolicy:
    """Calibrated on `convergence.solvers` and `deblurring.solvers` in benchmarks/."""

    kesten: float = 0.25  # What 1 / step grows by, in full steps, when plain SGD meets noise.
    denoiser_kesten: float = 0.02  # A denoiser averages the noise out, and a short step would only slow it.
    settling_epoch: int = 30  # From then on its noise is damped too, so that the image comes to rest.
    settling_kesten: float = 0.6
    switch_damping: float = 0.7  # At SGD's full step, SAGA is barely stable where blocks differ.
    cycle_epochs: int = 8  # A fixed order ends in a cycle that shows no noise, so it is given this long.
    least_damping: float = 1 / 8  # Variance reduction is proven stable from about a third of 1/L on.


_POLICY = NoisePolicy()


class Estimator(NamedTuple):
    kind: str  # "auto" is SGD that turns into SAGA when noise takes over.
    probabilities: Sequence[float] | Array
    full_step: float
    memory: tuple[Tensor, ...]
    total: Tensor  # Σ Aⱼᵀmⱼ
    last_move: Tensor
    epochs: int = 0
    damping: float = 1.0
    least_residual: float = math.inf
    epochs_since_least: int = 0

    @property
    def tau(self) -> float:
        return self.damping * self.full_step

    @property
    def reduces_variance(self) -> bool:
        return self.kind in ("svrg", "saga")

    def after(
        self, move: Tensor, turn: float, cycles: bool = False, kesten: float = _POLICY.kesten
    ) -> Estimator:
        """Return the estimator after an epoch.

        A negative `turn`, ⟨move, last_move⟩, shows noise (Kesten, 1958; Pflug, 1983).
        """
        estimator = self._replace(last_move=move, epochs=self.epochs + 1)
        if self.reduces_variance or len(self.probabilities) == 1:
            return estimator
        if not (turn < 0 or (cycles and estimator.epochs >= _POLICY.cycle_epochs)):
            return estimator
        if self.kind == "sgd":
            return estimator._replace(damping=1 / (1 / self.damping + kesten))
        return estimator._replace(kind="saga", damping=_POLICY.switch_damping)

    def remembering(
        self, memory: tuple[Tensor, ...], total: Tensor, size: float, may_damp: bool
    ) -> Estimator:
        """Return the estimator with a new memory, and a shorter step if the `size` of the epoch's move has
        grown.
        """
        estimator = self._replace(memory=memory, total=total)
        if size < self.least_residual:
            return estimator._replace(least_residual=size, epochs_since_least=0)
        if may_damp and size > 2 * self.least_residual:
            return estimator._replace(
                damping=max(0.7 * self.damping, _POLICY.least_damping), least_residual=size
            )
        return estimator._replace(epochs_since_least=self.epochs_since_least + 1)


class Epoch:
    """One epoch's gradients. Iterate for the blocks, call `gradient` on each, then `finish`."""

    #: Once it is finished: ‖x − start‖, and whether the move since the last epoch's end opposes x − start.
    length: float
    is_uphill: bool

    def __init__(
        self, solver: GradientMethod, problem: Problem, estimator: Estimator, x: Tensor, random: Generator
    ) -> None:
        self._blocks: tuple[DataTerm, ...] = solver.blocks(problem)
        self._sample_order = draw_order(solver.order, estimator.probabilities, random)
        self._estimator, self._start, self._problem = estimator, x, problem
        self._memory, self._total = list(estimator.memory), estimator.total
        self._cycles = solver.order in ("herman-meyer", "cyclic")
        self._unseen = set(self._sample_order)
        self._kesten = _POLICY.kesten
        if problem.denoiser is not None:
            is_settling = estimator.epochs >= _POLICY.settling_epoch
            self._kesten = _POLICY.settling_kesten if is_settling else _POLICY.denoiser_kesten
        # Lazy plug-and-play (Tang's thesis, §7.2.6): one call of the denoiser serves the whole epoch.
        self._denoising = None if problem.denoiser is None else problem.denoiser.gradient(x)
        if estimator.kind == "svrg":
            self._memory, self._total = problem.snapshot(self._blocks, x)

    def __iter__(self) -> Iterator[int]:
        return iter(self._sample_order)

    def gradient(self, k: int, x: Tensor) -> Tensor:
        block, kind, scale = self._blocks[k], self._estimator.kind, 1 / self._estimator.probabilities[k]
        derivative = block.loss.gradient(block.project(x))
        if self._estimator.reduces_variance:
            change = block.back_project(derivative - self._memory[k])
            estimate = torch.add(self._total, change, alpha=scale)
        else:
            change = block.back_project(derivative)
            estimate = scale * change
        # SGD fills a memory on the side, so that SAGA can take over without a jolt.
        if kind == "saga" or (kind == "auto" and k in self._unseen):
            self._memory[k], self._total = derivative, self._total + change
            self._unseen.discard(k)
        estimate = self._problem.regulariser.add_gradient(estimate, x)
        return estimate if self._denoising is None else estimate + self._denoising

    def finish(self, x: Tensor, move: Tensor, may_damp: bool = True) -> Estimator:
        """Return the next estimator, after an epoch that ended at `x`,
        `move` away from the last one's end.
        """
        own = x - self._start
        turn, squared, along = self._problem.fetch(
            x, inner(move, self._estimator.last_move), inner(own, own), inner(own, move)
        )
        self.length, self.is_uphill = math.sqrt(squared), along < 0
        estimator = self._estimator.after(move, turn, self._cycles, self._kesten)
        if not estimator.reduces_variance:
            return estimator
        return estimator.remembering(tuple(self._memory), self._total, self.length, may_damp)


@dataclass(frozen=True)
class GradientMethod(MinibatchSolver):
    """A method that steps along an `estimator` of the gradient, by `step_scale` / L_b."""

    takes_complex = takes_smooth_priors = True
    estimator: str = "auto"

    def __post_init__(self) -> None:
        super().__post_init__()
        one_of(self.estimator, "estimator", ESTIMATORS)

    def resolve(self, problem: Problem, subsets: int | None) -> Self:
        # SAGA's memory would lag behind a direction that changes with every epoch.
        plain = problem.denoiser is not None and self.estimator == "auto"
        return replace(super().resolve(problem, subsets), estimator="sgd" if plain else self.estimator)

    def cost(self, problem: Problem, state: object) -> float:
        return 2.0 if self.estimator == "svrg" else 1.0

    def first_estimator(self, problem: Problem, x: Tensor) -> Estimator:
        blocks = self.blocks(problem)
        probabilities, smoothness = self.sampling(problem)
        smoothness += problem.regulariser.smoothness
        if problem.denoiser is not None:  # An epoch applies one denoising direction once for each block.
            smoothness = max(smoothness, len(blocks) * problem.denoiser.smoothness)
        memory, zero = tuple(torch.zeros_like(block.loss.b) for block in blocks), torch.zeros_like(x)
        return Estimator(
            self.estimator, probabilities, self.step_scale * step_for(smoothness), memory, zero, zero
        )
