"""What `sample` returns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from ..base.arguments import Array, finite_number
from ..core.problem import Problem
from ..priors import Box
from ..run.result import Status
from .moments import mixing_of
from .sampler import Sampler, SamplerState

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Samples:
    """A posterior, as far as a run has drawn from it. Its arrays are NumPy's if b was.

    Attributes:
        mean: The posterior's mean, which is the image of least squared error.
        std: Each pixel's standard deviation. Of a complex pixel, it counts both parts.
        draws: Up to a thousand images along the first axis, from all chains and all of the run.
        effective_draws: So many independent draws would tell the mean and the spread as well, in 99% of the
            pixels. A pixel's `std` is good to one over the root of twice this number.
        r_hat: The spread of all chains over that within one, in the worst pixel.
        status: "converged", "budget-spent" or "interrupted".
        noise: The noise that was given or estimated.
        weight: The priors' weight, if it was found.
        passes: The passes over the data that each chain took.
        seconds: The time of the run.
        reason: What was chosen and found.
    """

    mean: Any = field(repr=False)
    std: Any = field(repr=False)
    draws: Any = field(repr=False)
    effective_draws: float
    r_hat: float
    status: Status
    noise: float
    weight: float | None
    passes: float
    seconds: float
    reason: str
    _axes: int = field(default=2, repr=False)
    _bounds: tuple[Any, Any] = field(default=(-np.inf, np.inf), repr=False)

    @staticmethod
    def of(
        problem: Problem,
        sampler: Sampler,
        state: SamplerState,
        status: Status,
        seconds: float,
        most: int | None,
    ) -> Samples:
        index: Any = ..., *problem.crop

        def image(x: Tensor) -> Any:
            kept = problem.fields.image(x)[index].contiguous()
            return kept if problem.has_tensor_data else kept.numpy(force=True)

        mean, variance = state.moments.mean_and_variance()
        snapshots, settings = state.moments.draws, state.settings
        count = len(snapshots) * sampler.chains
        picked = np.linspace(0, count - 1, min(most or count, count)).round().astype(int)
        draws = torch.stack([snapshots[one // sampler.chains][one % sampler.chains] for one in picked])
        reason = f"{sampler.chains} Langevin chains"
        reason += f" on {sampler.subsets} subsets" * (sampler.subsets > 1)
        reason += f", whose steps raise the variance by {max(state.heat[0] / state.heat[1], 0):.1%}"
        reason += f"; the noise was estimated as {settings.noise:.3g}" * (sampler.noise is None)
        if sampler.noise is None and not problem.noise_survey().is_close:
            reason += ", which may be too high, since an image can explain all of these data"
        if settings.weight is not None:
            reason += f"; the weight {settings.weight:.3g} makes the data most likely"
        reason += "; with a denoiser, no exact density is drawn from" * (problem.denoiser is not None)
        box = problem.regulariser.box or Box()
        lower, upper = (np.asarray(torch.as_tensor(bound).cpu()) for bound in (box.lower, box.upper))
        effective_draws, r_hat = mixing_of(state.moments)
        return Samples(
            mean=image(state.x + mean),
            std=image(variance.sqrt()),
            draws=image(draws),
            effective_draws=effective_draws,
            r_hat=r_hat,
            status=status,
            noise=settings.noise,
            weight=settings.weight,
            passes=problem.passes,
            seconds=seconds,
            reason=reason,
            _axes=problem.operator.spatial_axes,
            _bounds=(lower, upper),
        )

    def interval(self, level: float = 0.9, of: Callable[[Any], Any] | None = None) -> tuple[Any, Any]:
        """Return the lower and the upper end of each pixel's central interval with this probability.

        A pixel's interval starts at its bound where that makes it shorter, so that empty space includes zero.
        `of` takes one image and returns a number or an array, such as a region's mean; the interval is then
        that of its result. A complex value gets one for each of its parts.
        """
        if not 0 < finite_number(level, "level") < 1:
            raise ValueError(f"level must lie between 0 and 1, such as 0.9, not {level!r}")
        values = self.draws if of is None else [of(draw) for draw in self.draws]
        stack = np.stack([one.numpy(force=True) if isinstance(one, Tensor) else one for one in values])
        bounds = self._bounds if of is None else (-np.inf, np.inf)
        ends = _interval(stack.real + 0.0, level, *bounds)
        if np.iscomplexobj(stack):
            ends = ends + 1j * _interval(stack.imag, level, *bounds)
        ends = ends.astype(np.result_type(stack, np.float32))
        lower, upper = (
            torch.from_numpy(ends).to(self.draws.device) if isinstance(self.draws, Tensor) else ends
        )
        return lower, upper

    def plot(self) -> Figure:
        """Draw the mean, the spread, and the spread of means over 4 and 16 pixels a side. Return the figure.

        Of a volume or a stack it shows the middle slice, and of complex values the modulus.
        """
        from .figures import draw_posterior

        arrays = (torch.as_tensor(one).numpy(force=True) for one in (self.mean, self.std, self.draws))
        return draw_posterior(*arrays, is_line=self._axes == 1)


def _interval(values: Array, level: float, lower: Any, upper: Any) -> Array:
    """Return the shortest of the central interval and the two that reach a bound."""
    shares = (1 - level) / 2, (1 + level) / 2, level, 1 - level
    # By this rule, an interval from few draws covers a further one as often as it should.
    low, high, from_lower, to_upper = np.quantile(values, shares, 0, method="weibull")
    candidates = np.array(
        [np.broadcast_arrays(*ends) for ends in ((low, high), (lower, from_lower), (to_upper, upper))]
    )
    return np.take_along_axis(candidates, np.diff(candidates, axis=1).argmin(0)[None], 0)[0]
