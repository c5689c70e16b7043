"""What is kept of the chains' draws, in memory that does not grow, and what it says of their errors."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from ..core.operator_noise import quantile
from ..operators.arguments import squared_modulus

SEGMENTS = 4  # Once each chain has so many, they are joined in pairs.
_MOST_DRAWS, _MOST_BYTES, _LEAST_DRAWS = 1024, 2**28, 64
# All but the first share of the pixels have the effective draws, and none has fewer by over that factor.
_SLOWEST, _WORST = 0.01, 4


class Moments(NamedTuple):
    """Sums of each chain's distance from an anchor, and of its square, over equal segments of the run.

    The last segment is still being filled. `draws` holds all chains at every `stride`-th observation.
    """

    sums: tuple[Tensor, ...] = ()
    squares: tuple[Tensor, ...] = ()
    #: The observations in each finished segment, and in all.
    length: int = 0
    observed: int = 0
    draws: tuple[Tensor, ...] = ()
    stride: int = 1

    def with_observations(self, observations: list[Tensor], anchor: Tensor) -> Moments:
        """Add the chains' next images. Each call must bring equally many."""
        sums, squares, length = self.sums, self.squares, self.length or len(observations)
        if self.observed == SEGMENTS * length:
            sums, squares = (tuple(map(torch.add, one[::2], one[1::2])) for one in (sums, squares))
            length *= 2
        total, square = torch.zeros_like(observations[0]), torch.zeros_like(observations[0].real)
        if self.observed % length:
            total, square, sums, squares = total + sums[-1], square + squares[-1], sums[:-1], squares[:-1]
        draws, stride, chains = self.draws, self.stride, observations[0]
        most = max(min(_MOST_DRAWS, _MOST_BYTES // chains[0].nbytes), _LEAST_DRAWS) / len(chains)
        for number, chains in enumerate(observations, self.observed + 1):
            total += (deviations := chains - anchor)
            square += squared_modulus(deviations)
            draws += (chains,) * (number % stride == 0)
            if len(draws) >= most and len(draws) % 2 == 0:
                draws, stride = draws[1::2], 2 * stride
        return Moments(
            (*sums, total), (*squares, square), length, self.observed + len(observations), draws, stride
        )

    @property
    def ends_a_segment(self) -> bool:
        return self.observed > self.length and self.observed % self.length == 0

    def mean_and_variance(self) -> tuple[Tensor, Tensor]:
        """Return those of all observations. The mean is counted from the anchor."""
        mean, square = (torch.stack(one).sum(0).mean(0) / self.observed for one in (self.sums, self.squares))
        return mean, (square - squared_modulus(mean)).clamp(min=0)


class Mixing(NamedTuple):
    #: So many independent draws would tell a pixel's mean and its spread as well.
    effective_draws: float = 0.0
    #: Gelman and Rubin's ratio of the pooled spread to that within a chain, in the worst pixel.
    r_hat: float = math.inf


def mixing_of(moments: Moments) -> Mixing:
    """Judge the finished segments by how far they disagree. A drift that all chains share counts too."""
    if (finished := moments.observed // max(moments.length, 1)) < 2:
        return Mixing()
    means, squares = (torch.stack(one[:finished]) / moments.length for one in (moments.sums, moments.squares))
    mean = means.mean((0, 1))
    variances = squares - 2 * (mean.conj() * means).real + squared_modulus(mean)
    variance = variances.mean((0, 1))
    if not (is_free := variance > 0).any():
        return Mixing()
    count = finished * means.shape[1]
    # With n independent draws, these two squared errors are 1 / n for a Gaussian.
    of_mean = (means.var((0, 1)) / variance)[is_free] / count
    of_spread = (variances / variance).var((0, 1))[is_free] / (2 * count)
    slowest = max(
        max(_quantile_beyond_chance(one, _SLOWEST, count), _quantile_beyond_chance(one, 0, count) / _WORST)
        for one in (of_mean, of_spread)
    )
    between = float((means.mean(0).var(0, correction=0) / variance)[is_free].max())
    return Mixing(1 / max(slowest, 1e-12), math.sqrt(1 / (1 - between)) if between < 1 else math.inf)


def _quantile_beyond_chance(variances: Tensor, share: float, count: int) -> float:
    """Return the value that this share exceed, over the factor that chance gives it among `count` samples."""
    z = NormalDist().inv_cdf(1 - max(share, 1 / (len(variances) + 1)))
    # This is that quantile of a χ², over its mean (Wilson and Hilferty).
    return quantile(variances, 1 - share) / (1 - 2 / (9 * count) + z * math.sqrt(2 / (9 * count))) ** 3
