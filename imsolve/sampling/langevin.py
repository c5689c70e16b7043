"""Langevin dynamics with momentum, in the splitting BAOAB of Leimkuhler and Matthews (2013).

Each step is

    p ← p − ε Lᴴ ∇U(x),    q ← a p + √(1 − a²) ξ,    x ← x + ε L (p + q) / 2,    p ← q,

for a = exp(−γ ε) and white noise ξ. On a Gaussian it is exact at any stable step ε. Elsewhere its errors
heat the chains, so that the variance of p rises over one, and the spreads with it. That `heat` is measured,
and the step is kept short enough for it.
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


def advance(
    posterior: Posterior, mass: Mass, chains: Chains, step: float, friction: float, stride: int, seed: int
) -> Block:
    """Take a block of steps, and observe the chains after every `stride` of them."""
    (x, p), box = chains, posterior.problem.regulariser.box
    random, kept = torch.Generator(x.device).manual_seed(seed), math.exp(-friction * step)
    kick = torch.empty_like(p)
    noise = torch.view_as_real(kick) if kick.is_complex() else kick
    observations: list[Tensor] = []
    energy: Scalar = 0.0
    for turn in range(BLOCK):
        gradient = posterior.prior_gradient(x).add_(posterior.data_gradient(x, turn))
        acceleration = mass.acceleration(gradient)
        if box is not None:
            acceleration.clamp_(-_LONGEST_KICK / posterior.precision, _LONGEST_KICK / posterior.precision)
        p = torch.add(p, acceleration, alpha=-step * posterior.precision)
        # What all chains share is their way to the posterior, and no heat.
        energy = energy + inner(p, p) - inner(shared := p.sum(0), shared) / len(p)
        noise.normal_(std=math.sqrt(1 - kept**2), generator=random)
        q = torch.add(kick, p, alpha=kept)
        x, p = mass.velocity(p.add_(q)).mul_(step / 2).add_(x), q
        if box is not None:
            _reflect(x, p, *box.bounds_for(x[0]), box.hull)
        if (turn + 1) % stride == 0:
            observations.append(x)
    return Block(Chains(x, p), float(energy) / BLOCK / noise[1:].numel() - 1, observations)


def _reflect(
    x: Tensor, p: Tensor, lower: float | Tensor, upper: float | Tensor, hull: tuple[float, float]
) -> None:
    """Bounce the chains off the bounds, in place."""
    inside = x.clamp(lower, upper)  # type: ignore[arg-type]
    overshoot = x - inside
    p.addcmul_(p, overshoot.sign().abs_(), value=-2)
    torch.sub(inside, overshoot, out=x)
    if all(map(math.isfinite, hull)) or isinstance(lower, Tensor):  # It may have passed the other bound.
        x.clamp_(lower, upper)  # type: ignore[arg-type]
