"""The sampler as a solver, so that the driver gives it a budget, seeds and checkpoints."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass
from typing import NamedTuple

import torch
from numpy.random import Generator
from torch import Tensor

from ..core.operator_noise import random_signs
from ..core.problem import Problem
from ..operators.linalg import dot
from ..run.driver import Run
from ..solvers.base import Solver
from ..solving import finish
from ..tuning.choosing import guess_weight
from ..tuning.path import Family
from . import warm_up
from .langevin import BLOCK, Chains, advance, steps_between
from .mass import Forces
from .moments import Moments
from .posterior import Posterior, prior_dimensions
from .warm_up import MOST_HEAT, Settings

_START_PASSES, _START_TOLERANCE = 40, 1e-3
_WARM_UP_STRIDE = 6
_BLOW_UP = 10  # A block that is heated by more has diverged, and is taken back.


class SamplerState(NamedTuple):
    #: The chains' mean at the end of the warm-up, from which the moments are counted.
    x: Tensor
    chains: Chains
    settings: Settings
    moments: Moments = Moments()
    #: The heat of each block that is in the moments, as their sum and their number.
    heat: tuple[float, int] = (0.0, 0)


@dataclass(frozen=True)
class Sampler(Solver):
    """It finds the weight of a `family` of priors, and a `noise` that is None. Its step is a whole block."""

    chains: int
    subsets: int
    noise: float | None
    family: Family | None
    name = "langevin"
    minimises_objective = False

    def unsupported_reason(self, problem: Problem) -> str | None:
        return None  # `sample` has refused what it cannot take, in its own words.

    def cost(self, problem: Problem, state: SamplerState) -> float:
        measuring = 0 if state.settings.have_settled else BLOCK / _WARM_UP_STRIDE / 2
        return BLOCK / self.subsets + (self.subsets > 1) + measuring

    def _weighted(self, problem: Problem, weight: float | None) -> Problem:
        if self.family is None or weight is None:
            return problem
        rows, weighted = problem.work.rows, problem.with_priors(self.family(weight))
        problem.work.rows = rows
        return weighted

    def _posterior(self, problem: Problem, settings: Settings, anchor: Tensor) -> Posterior:
        curvature = float(settings.forces.by_pixel.mean())
        return Posterior(
            self._weighted(problem, settings.weight), settings.noise, curvature, self.subsets, anchor
        )

    def init(self, problem: Problem, x: Tensor) -> SamplerState:
        """Start all chains near the minimiser, with a mass that is the same for every pixel."""
        survey = problem.noise_survey()
        noise = self.noise or max(survey.noise, 1e-4 * survey.contrast * survey.column)
        if not noise:
            raise ValueError("the noise cannot be estimated from data that are zero; give `noise`")
        weight = (
            None if self.family is None else guess_weight(problem, self.family, survey._replace(noise=noise))
        )
        rows, weighted = problem.work.rows, self._weighted(problem, weight)
        run = Run(weighted, time.perf_counter(), epochs=_START_PASSES, tol=_START_TOLERANCE, record_every=0)
        finish(run, None, False)
        x, problem.work.rows = run.state.x, rows

        if weight is not None:
            # The weight that makes the minimiser likeliest is too high already, so it caps the guess.
            penalty = weighted.regulariser.value(x) / noise**2
            weight /= max(penalty / prior_dimensions(weighted), 1)
            weighted = self._weighted(problem, weight)

        # A corner's curvature shows only under a perturbation of about the right size.
        of_data, signs = (survey.column / noise) ** 2 or 1.0, random_signs(x)
        posterior = Posterior(weighted, noise, 1e3 * of_data, 1, x)
        pull = posterior.prior_gradient((x + signs / math.sqrt(of_data))[None])
        curvature = of_data + dot(pull, pull) / noise**4 / x.numel()
        forces = Forces(torch.full_like(x.real, curvature), torch.ones_like(x.real))
        modes = warm_up.mass_of(posterior, forces).modes
        settings = Settings(noise, weight, 0.5, 1.0, forces, torch.zeros_like(x.real), modes(1 + signs))
        settings = warm_up.with_stable_step(self._posterior(problem, settings, x), settings)
        positions = x.expand(self.chains, *x.shape).clone()
        return SamplerState(x, Chains(positions, modes(random_signs(positions, problem.seed))), settings)

    def step(self, problem: Problem, state: SamplerState, random: Generator) -> SamplerState:
        settings = state.settings
        posterior = self._posterior(problem, settings, state.x)
        # Images that follow each other sooner than this tell nearly the same.
        stride = steps_between(settings.step, settings.friction)
        block = advance(
            posterior,
            warm_up.mass_of(posterior, settings.forces),
            state.chains,
            settings.step,
            settings.friction,
            stride if settings.have_settled else _WARM_UP_STRIDE,
            int(random.integers(2**62)),
        )
        if not block.heat < _BLOW_UP:
            return SamplerState(state.x, state.chains, settings._replace(step=settings.step / 2))
        if not settings.have_settled:
            settings = warm_up.refitted(posterior, settings, block, finds_noise=self.noise is None)
            # A new mass may have another stiffest mode, of which the last one holds too little.
            stiffest = sum(mode / mode.norm() for mode in (settings.stiffest, block.chains.momenta[0]))
            x, settings = (
                block.chains.positions.mean(0),
                settings._replace(stiffest=torch.as_tensor(stiffest)),
            )
            settings = warm_up.with_stable_step(self._posterior(problem, settings, x), settings)
            return SamplerState(x, block.chains, settings)
        heat, blocks = state.heat[0] + block.heat, state.heat[1] + 1
        is_hot = heat / blocks > MOST_HEAT + 3 * warm_up.heat_error(block, settings, blocks)
        if is_hot and blocks >= 2 * settings.blocks_to_respond:
            return SamplerState(state.x, block.chains, settings._replace(step=0.75 * settings.step))
        moments = state.moments.with_observations(block.observations, state.x)
        return SamplerState(state.x, block.chains, settings, moments, (heat, blocks))
