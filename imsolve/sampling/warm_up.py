"""Fit the sampler's settings to the chains after each block, until they have settled."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.operator_noise import measured_entries, quantile
from ..core.problem import Problem
from ..operators.arguments import squared_modulus
from ..operators.linalg import dot
from .langevin import BLOCK, Block
from .mass import Forces, Mass
from .posterior import Posterior, prior_dimensions

#: The step aims at the first heat. With more than the second, a run starts again with a shorter one.
USUAL_HEAT, MOST_HEAT = 0.02, 0.04
_FEVER = 0.15  # Chains that are hotter than this must cool, and say little of the noise and the weight.
_STABLE = 1.8  # The step times the highest frequency. At 2 the chains would diverge.
_BOUNCING_STEP = 0.45  # Under bounds. A longer one lifts a pixel off its bound, and that makes no heat.
_LEAST_BLOCKS, _MOST_BLOCKS, _QUIET_BLOCKS = 8, 60, 3
_RESPONSE_TIME = 4  # In the friction's time constants.
_QUIET_CHANGE = 0.1  # A logarithm of the noise or of the weight that has moved by less is quiet.
_STALE = 8  # A mass that exceeds the last block's forces by this factor does not do so by chance.
_POWER_STEPS = 20  # Fewer miss a stiff mode of a few pixels among thousands.
# Where an image can explain all data, as for holes, the likeliest noise is none. So the survey's bound on it
# counts as much as this share of the measurements.
_TRUST_IN_BOUND = 0.01


class Settings(NamedTuple):
    noise: float
    #: The argument of the function that makes the priors, or None if they were given.
    weight: float | None
    step: float
    friction: float
    forces: Forces
    #: Each pixel's variance among the chains, and the mode that limits the step.
    variance: Tensor
    stiffest: Tensor
    blocks: int = 0
    #: The noise and the weight when the settings last changed much, and the blocks since then.
    landmark: tuple[float, ...] = ()
    quiet_blocks: int = 0

    @property
    def blocks_to_respond(self) -> float:
        """After so many blocks, and at least one, the chains have forgotten earlier settings."""
        return max(_RESPONSE_TIME / (BLOCK * self.step * self.friction), 1)

    @property
    def have_settled(self) -> bool:
        needed = max(_QUIET_BLOCKS, self.blocks_to_respond)
        return self.blocks >= (_LEAST_BLOCKS if self.quiet_blocks >= needed else _MOST_BLOCKS)


def mass_of(posterior: Posterior, forces: Forces) -> Mass:
    problem = posterior.problem
    return Mass(forces, problem.operator.spatial_axes * (problem.regulariser.box is None))


def with_stable_step(posterior: Posterior, settings: Settings) -> Settings:
    """Shorten the step to what the stiffest mode allows, which the power method finds from the last one."""
    mass, mode, eigenvalue = mass_of(posterior, settings.forces), settings.stiffest, 0.0
    like = posterior.problem.zeros()
    for _ in range(_POWER_STEPS):
        image = mass.acceleration(posterior.hessian_times(mass.velocity(mode / mode.norm(), like)))
        eigenvalue = float(image.norm())
        mode = image if eigenvalue else mode
    # The priors' corners add about one, in the unit of the mass.
    step = min(settings.step, _STABLE / math.sqrt(eigenvalue + 1))
    is_bounded = posterior.problem.regulariser.box is not None
    return settings._replace(stiffest=mode, step=min(step, _BOUNCING_STEP) if is_bounded else step)


def heat_error(block: Block, settings: Settings, blocks: int = 1) -> float:
    """Return the standard error of the mean heat of so many blocks."""
    return math.sqrt(
        2 / block.chains.positions.numel() / max(blocks * BLOCK * settings.step * settings.friction, 1)
    )


def _centred(values: Tensor) -> Tensor:
    return (values - values.mean(0)) * math.sqrt(len(values) / (len(values) - 1))


def _scale_change(terms: list[tuple[Tensor, Tensor]], count: float, heat: float, more: float = 0) -> float:
    """Return the logarithm of the factor on a term that takes it towards the greatest marginal likelihood.

    There the mean of ⟨u, ∇term(u)⟩ equals the `count` of its dimensions. `terms` holds such pairs. The
    chains' spread adapts to the term, so only their mean's share of that product responds (MacKay, 1992).
    A prior on the factor adds `more` to it.
    """
    draws = sum(len(u) for u, _ in terms)
    whole = more + sum(dot(u, gradient) for u, gradient in terms) / draws
    of_spread = sum(dot(_centred(u), _centred(gradient)) for u, gradient in terms) / draws
    excess = whole - of_spread * heat / (1 + heat) - count
    return -math.log(min(max(1 + excess / max(whole - of_spread - excess, math.sqrt(count)), 0.25), 4))


class _Snapshots(NamedTuple):
    """The chains at a few times late in a block, with the parts of the gradient there."""

    positions: list[Tensor]
    predictions: list[Tensor]
    #: The gradients of the loss by the predictions, and of the priors by the positions.
    slopes: list[Tensor]
    pulls: list[Tensor]

    @staticmethod
    def of(posterior: Posterior, block: Block) -> _Snapshots:
        data, precision = posterior.problem.data, posterior.precision
        positions = block.observations[len(block.observations) // 2 :]
        predictions = [data.project(x) for x in positions]
        slopes = [precision * data.loss.gradient(z) for z in predictions]
        return _Snapshots(
            positions, predictions, slopes, [precision * posterior.prior_gradient(x) for x in positions]
        )


def _measured_forces(posterior: Posterior, settings: Settings, seen: _Snapshots) -> Forces:
    problem = posterior.problem
    gradients = [
        problem.data.back_project(slope) + pull for slope, pull in zip(seen.slopes, seen.pulls, strict=True)
    ]
    forces = mass_of(posterior, settings.forces).forces_of(torch.cat([_centred(one) for one in gradients]))
    if (box := problem.regulariser.box) is None:
        return forces
    # A steady force that holds a pixel against a bound is one over its mean distance from there.
    mean, steady = torch.cat(seen.positions).mean(0), torch.cat(gradients).mean(0)
    lower, upper = (torch.as_tensor(bound).to(mean) for bound in box.bounds_for(mean))
    pressure = torch.minimum(steady.abs(), 1 / torch.minimum(mean - lower, upper - mean).abs())
    walls = torch.where(upper > lower, 4 / (upper - lower) ** 2, 0)
    return forces._replace(by_pixel=forces.by_pixel + pressure**2 + walls)


def _with_likelier_scales(
    problem: Problem, settings: Settings, seen: _Snapshots, heat: float, finds_noise: bool
) -> Settings:
    """Move the weight, and the noise if it is to be found, towards those that make the data most likely."""
    # Changes that outran the chains would heat them, and then shorten the step without end.
    gain = min(0.5, 10 / (settings.blocks + 1)) / settings.blocks_to_respond / max(1, heat / _FEVER)
    noise, weight, loss = settings.noise, settings.weight, problem.data.loss
    if weight is not None:
        # If the data allow a flat image, the likeliest weight is infinite. A weak prior keeps it finite.
        terms, count = list(zip(seen.positions, seen.pulls, strict=True)), prior_dimensions(problem)
        weight *= math.exp(gain * _scale_change(terms, count, heat, math.sqrt(count) / 2))
    if finds_noise:
        is_measured = problem.cached("measured", lambda: measured_entries(problem.operator, loss))
        terms = [
            (is_measured * (z - loss.b), slope)
            for z, slope in zip(seen.predictions, seen.slopes, strict=True)
        ]
        count = int(is_measured.sum()) * (1 + loss.b.is_complex())
        of_bound = _TRUST_IN_BOUND * count * ((problem.noise_survey().noise / noise) ** 2 - 1)
        # The weight is in the unit of the noise's square, so it follows that.
        factor = math.exp(-gain * _scale_change(terms, count, heat, of_bound))
        noise, weight = noise * math.sqrt(factor), weight and weight * factor
    return settings._replace(noise=noise, weight=weight)


def refitted(posterior: Posterior, settings: Settings, block: Block, finds_noise: bool) -> Settings:
    """Return the settings after a block. The step may still be too long for the new mass."""
    seen = _Snapshots.of(posterior, block)
    # Later blocks weigh more, so that the start is forgotten as the fourth power of the time.
    share = 4 / (settings.blocks + 5)
    pairs = list(zip(settings.forces, _measured_forces(posterior, settings, seen), strict=True))
    forces = Forces(
        *(torch.lerp(old.minimum(_STALE * new).maximum(old / _STALE**2), new, share) for old, new in pairs)
    )
    has_dropped = any(quantile(new / old, 0.03) < 1 / _STALE for old, new in pairs if new.ndim)
    deviations = torch.cat([_centred(x) for x in seen.positions])
    variance = torch.lerp(
        settings.variance, squared_modulus(deviations).mean(0) / (1 + deviations.is_complex()), share
    )
    if settings.blocks:
        settings = _with_likelier_scales(posterior.problem, settings, seen, block.heat, finds_noise)

    # The friction that damps the slowest pixels' swing mixes them soonest.
    slowness = quantile(variance / mass_of(posterior, forces).speeds ** 2, 0.97)
    friction = 1 / math.sqrt(max(slowness, 1)) if block.heat < _FEVER else min(2 * settings.friction, 1)
    heat = max(block.heat - heat_error(block, settings), 1e-6)
    step = settings.step * min(max((USUAL_HEAT / heat) ** 0.25, 0.6 ** (1 / settings.blocks_to_respond)), 1.3)
    now = math.log(settings.noise), math.log(settings.weight or 1)
    has_moved = not settings.landmark or math.dist(now, settings.landmark) >= _QUIET_CHANGE
    is_quiet = heat < MOST_HEAT and not (has_dropped or has_moved)
    return settings._replace(
        step=step,
        friction=friction,
        forces=forces,
        variance=variance,
        blocks=settings.blocks + 1,
        landmark=settings.landmark if is_quiet else now,
        quiet_blocks=(settings.quiet_blocks + 1) * is_quiet,
    )
