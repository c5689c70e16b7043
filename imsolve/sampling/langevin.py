"""Langevin dynamics with momentum, in the splitting BAOAB of Leimkuhler and Matthews (2013).

Each step is

    p ← p − ε Lᴴ ∇U(x),    q ← a p + √(1 − a²) ξ,    x ← x + ε L (p + q) / 2,    p ← q,

for white noise ξ. That is costly to draw, so a = exp(−k γ ε) at every k-th step, and one between those.
On a Gaussian this is exact at any stable step ε. Elsewhere its errors heat the chains, so that the variance
of p rises over one, and the spreads with it. That `heat` is measured, and the step is kept short enough.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.linalg import inner
from ..operators.scalars import Scalar
from .mass import Mass
from .posterior import Posterior

BLOCK = 24  # The steps in a block. Each number of subsets that is used divides it.
_LONGEST_KICK = 10  # In a pixel's usual forces. The Poisson loss has no bound where a mean count nears zero.


class Chains(NamedTuple):
    positions: Tensor
    momenta: Tensor


class Block(NamedTuple):
    chains: Chains
    #: The variance of the momenta, less one.
    heat: float
    #: The positions at even intervals.
    observations: list[Tensor]


def steps_between(step: float, friction: float) -> int:
    """Return how many steps go by in under one time constant of the friction. The number divides a block."""
    return max(one for one in (1, 2, 3, 6, 12) if one == 1 or one * step * friction < 0.8)


def advance(
    posterior: Posterior, mass: Mass, chains: Chains, step: float, friction: float, stride: int, seed: int
) -> Block:
    """Take a block of steps, and observe the chains after every `stride` of them."""
    (x, p), box = chains, posterior.problem.regulariser.box
    interval = steps_between(step, friction)
    random, kept = torch.Generator(x.device).manual_seed(seed), math.exp(-friction * step * interval)
    kick = torch.empty_like(x)
    noise = torch.view_as_real(kick) if kick.is_complex() else kick
    observations: list[Tensor] = []
    energy: Scalar = 0.0
    for turn in range(BLOCK):
        gradient = posterior.prior_gradient(x).add_(posterior.data_gradient(x, turn))
        acceleration = mass.acceleration(gradient)
        if box is not None:
            acceleration.clamp_(-_LONGEST_KICK / posterior.precision, _LONGEST_KICK / posterior.precision)
        p = torch.add(p, acceleration, alpha=-step * posterior.precision)
        if turn % interval:
            x = torch.add(x, mass.velocity(p, x), alpha=step)
        else:
            # What all chains share is their way to the posterior, and no heat.
            energy = energy + inner(p, p) - inner(shared := p.sum(0), shared) / len(p)
            noise.normal_(std=math.sqrt(1 - kept**2), generator=random)
            q = torch.add(mass.modes(kick), p, alpha=kept)
            x, p = torch.add(x, mass.velocity(p.add_(q), x), alpha=step / 2), q
        if box is not None:
            _reflect(x, p, *box.bounds_for(x[0]))
        if (turn + 1) % stride == 0:
            observations.append(x)
    return Block(
        Chains(x, p),
        float(energy) * interval / BLOCK / (p[1:].numel() * (1 + x.is_complex())) - 1,
        observations,
    )


def _reflect(x: Tensor, p: Tensor, lower: float | Tensor, upper: float | Tensor) -> None:
    """Bounce the chains off the bounds, in place."""
    inside = x.clamp(lower, upper)  # type: ignore[arg-type]
    overshoot = x - inside
    p.addcmul_(p, overshoot.sign().abs_(), value=-2)
    torch.sub(inside, overshoot, out=x)
    if isinstance(lower, Tensor) or math.isfinite(upper - lower):  # It may have passed the other bound.
        x.clamp_(lower, upper)  # type: ignore[arg-type]
