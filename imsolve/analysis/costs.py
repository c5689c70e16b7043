"""The one cost model, by which both `auto` and `sa_factor` choose a number of subsets.

Costs are those that operators declare, in stored sparse entries, and never timings. So the advice is the
same on a busy machine, and a run can be repeated exactly.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass

from ..operators import Operator


@dataclass(frozen=True)
class SubsetPolicy:
    """Calibrated on `auto_grid.grid` and `kernels.scaling` in benchmarks/."""

    candidates: tuple[int, ...] = (3, 5, 7, 10, 13, 18, 24, 30, 40, 48, 60, 80, 120, 180, 240)
    pixel_cost: float = 4.5  # The cost of one step with TV, for each pixel of an image,
    voxel_cost: float = 3.5  # and for each voxel of a volume.
    call_cost: float = 6e4  # The cost of the Python in one step.
    time_slack: float = 1.3  # Time is flat round its minimum, and more subsets are the safer side of it.
    pass_slack: float = 1.4
    most_epoch_cost: float = 1.4  # In full-gradient steps, where the steps' cost alone decides.
    most_for_gradients: int = 30  # Gradient noise grows with the subsets; SPDHG has none.


POLICY = SubsetPolicy()
#: Where subsets are not advised, a smaller SA factor than this is named as the reason.
LOW_FACTOR = 2.5


def step_cost(operator: Operator) -> float:
    """Return the cost of the priors' step, which follows each block."""
    each = POLICY.voxel_cost if operator.spatial_axes == 3 else POLICY.pixel_cost
    return each * math.prod(operator.in_shape)


def epoch_cost(operator: Operator, block: Operator, subsets: int) -> float:
    """Return the cost of an epoch of such blocks, in full-gradient steps."""
    step, overshoot = step_cost(operator), subsets * block.row_count / operator.row_count
    return max(subsets * (block.cost / overshoot + step) / (operator.cost + step), 1.0)


def call_cost(operator: Operator) -> float:
    """Return the cost of the Python in one step, in full-gradient steps."""
    return POLICY.call_cost / (operator.cost + step_cost(operator))


def predicted_passes(factor: float) -> float:
    """Return the passes as a share of a full-gradient method's. No run takes under a few of them."""
    return factor**-0.5 + 1 / 12


def affordable(factors: Mapping[int, float], costs: Mapping[int, float]) -> dict[int, float]:
    """Return the predicted passes of the numbers of subsets, one included, whose time is near the least."""
    passes = {count: predicted_passes(factor) for count, factor in {**factors, 1: 1.0}.items()}
    times = {count: passes[count] * costs.get(count, 1.0) for count in passes}
    return {
        count: passes[count] for count in passes if times[count] <= POLICY.time_slack * min(times.values())
    }


def best_count(factors: Mapping[int, float], costs: Mapping[int, float], call: float) -> int:
    """Return a number of subsets that is near the best both in passes and in time, Python's included."""
    passes = affordable(factors, costs)
    good = [count for count in passes if passes[count] <= POLICY.pass_slack * min(passes.values())]
    times = {count: passes[count] * (costs.get(count, 1.0) + count * call) for count in good}
    quick = [count for count in good if times[count] <= POLICY.time_slack * min(times.values())]
    return min(quick, key=lambda count: (passes[count], count))


def most_cheap_count(costs: Mapping[int, float]) -> int:
    """Return the most subsets whose steps add little to the projections, or else the fewest over one."""
    several = [count for count in costs if count > 1]
    cheap = [count for count in several if costs[count] <= POLICY.most_epoch_cost]
    return max(cheap, default=min(several, default=1))
