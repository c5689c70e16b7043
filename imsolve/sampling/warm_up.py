"""Fit the sampler's settings to the chains after each block, until they have settled."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.operator_noise import measured_entries
from ..operators.arguments import squared_modulus
from ..operators.linalg import dot
from .langevin import BLOCK, Block
from .mass import Forces, Mass
from .moments import quantile
from .posterior import Posterior, prior_dimensions

#: The step aims at the first heat. With more than the second, a run starts again with a shorter one.
USUAL_HEAT, MOST_HEAT = 0.02, 0.04
_FEVER = 0.15  # Chains that are hotter than this must cool, and say little of the noise and the weight.
_STABLE = 1.6  # The step times the highest frequency. At 2 the chains would diverge.
_BOUNCING_STEP = 0.45  # Under bounds. A longer one lifts a pixel off its bound, and that makes no heat.
_LEAST_BLOCKS, _MOST_BLOCKS, _QUIET_BLOCKS = 8, 60, 3
_RESPONSE_TIME = 4  # In the friction's time constants.
_QUIET_CHANGE = 0.1  # A logarithm of the noise or of the weight that has moved by less is quiet.
_STALE = 8  # A mass that exceeds the last block's forces by this factor does not do so by chance.
_POWER_STEPS = 4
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


def with_stable_step(posterior: Posterior, settings: Settings, iterations: int = _POWER_STEPS) -> Settings:
    """Shorten the step to what the stiffest mode allows, which the power method finds from the last one."""
    mass, mode, eigenvalue = mass_of(posterior, settings.forces), settings.stiffest, 0.0
    for _ in range(iterations):
        image = mass.acceleration(posterior.hessian_times(mass.velocity(mode / mode.norm())))
        eigenvalue = float(image.norm())
        mode = image if eigenvalue else mode
    # The priors' corners add about one, in the unit of the mass.
    step = min(settings.step, _STABLE / math.sqrt(eigenvalue + 1))
    is_bounded = posterior.problem.regulariser.box is not None
    return settings._replace(stiffest=mode, step=min(step, _BOUNCING_STEP) if is_bounded else step)


def heat_error(block: Block, settings: Settings, blocks: int = 1) -> float:
    """Return the standard error of the mean heat of so many blocks."""
    return math.sqrt(
        2 / block.chains.momenta.numel() / max(blocks * BLOCK * settings.step * settings.friction, 1)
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


def refitted(posterior: Posterior, settings: Settings, block: Block, finds_noise: bool) -> Settings:
    """Return the settings after a block. The step may still be too long for the new mass."""
    problem, precision = posterior.problem, posterior.precision
    data, mass = problem.data, mass_of(posterior, settings.forces)
    observations = block.observations[len(block.observations) // 2 :]
    predictions = [data.project(x) for x in observations]
    slopes = [precision * data.loss.gradient(z) for z in predictions]
    pulls = [precision * posterior.prior_gradient(x) for x in observations]
    gradients = [data.back_project(slope) + pull for slope, pull in zip(slopes, pulls, strict=True)]

    forces = mass.forces_of(torch.cat([_centred(gradient) for gradient in gradients]))
    if (box := problem.regulariser.box) is not None:
        # A steady force that holds a pixel against a bound is one over its mean distance from there.
        mean, steady = torch.cat(observations).mean(0), torch.cat(gradients).mean(0)
        lower, upper = (torch.as_tensor(bound).to(mean) for bound in box.bounds_for(mean))
        pressure = torch.minimum(steady.abs(), 1 / torch.minimum(mean - lower, upper - mean).abs())
        walls = torch.where(upper > lower, 4 / (upper - lower) ** 2, 0)
        forces = forces._replace(by_pixel=forces.by_pixel + pressure**2 + walls)
    deviations = torch.cat([_centred(x) for x in observations])
    variance = squared_modulus(deviations).mean(0) / (1 + problem.dtype.is_complex)
    # Later blocks weigh more, so that the start is forgotten as the fourth power of the time.
    share = 4 / (settings.blocks + 5)
    pairs = list(zip(settings.forces, forces, strict=True))
    forces = Forces(
        *(torch.lerp(old.minimum(_STALE * new).maximum(old / _STALE**2), new, share) for old, new in pairs)
    )
    has_dropped = any(quantile(new / old, 0.03) < 1 / _STALE for old, new in pairs if new.ndim)
    variance = torch.lerp(settings.variance, variance, share)

    # Changes that outran the chains would heat them, and then shorten the step without end.
    pace = 1 / settings.blocks_to_respond
    noise, weight = settings.noise, settings.weight
    gain = 0.5 * pace * min(1, 20 / (settings.blocks + 1)) / max(1, block.heat / _FEVER)
    if settings.blocks and weight is not None:
        terms = list(zip(observations, pulls, strict=True))
        # If the data allow a flat image, the likeliest weight is infinite. A weak prior keeps it finite.
        dimensions = prior_dimensions(problem)
        weight *= math.exp(gain * _scale_change(terms, dimensions, block.heat, math.sqrt(dimensions) / 2))
    if settings.blocks and finds_noise:
        is_measured = problem.cached("measured", lambda: measured_entries(problem.operator, data.loss))
        terms = [
            (is_measured * (z - data.loss.b), slope) for z, slope in zip(predictions, slopes, strict=True)
        ]
        count = int(is_measured.sum()) * (1 + data.loss.b.is_complex())
        doubt = _TRUST_IN_BOUND * count * ((problem.noise_survey().noise / noise) ** 2 - 1)
        factor = math.exp(-gain * _scale_change(terms, count, block.heat, doubt))
        noise, weight = noise * math.sqrt(factor), weight and weight * factor

    # The friction that damps the slowest pixels' swing mixes them soonest.
    slowness = quantile(variance / mass_of(posterior, forces).speeds ** 2, 0.97)
    heat = max(block.heat - heat_error(block, settings), 1e-6)
    step = settings.step * min(max((USUAL_HEAT / heat) ** 0.25, 0.6**pace), 1.3)
    now = math.log(noise), math.log(weight or 1)
    is_quiet = heat < MOST_HEAT and not has_dropped and bool(settings.landmark)
    is_quiet = is_quiet and math.dist(now, settings.landmark) < _QUIET_CHANGE
    quiet = (settings.landmark, settings.quiet_blocks + 1) if is_quiet else (now, 0)
    friction = 1 / math.sqrt(max(slowness, 1)) if block.heat < _FEVER else min(2 * settings.friction, 1)
    return Settings(
        noise, weight, step, friction, forces, variance, settings.stiffest, settings.blocks + 1, *quiet
    )
