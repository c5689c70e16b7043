"""The TV weight of a CT scan."""

from __future__ import annotations

from collections.abc import Sequence

from ...core.problem import Problem
from ...losses import Loss
from ...operators.arguments import Values
from ...priors import TV, NonNegative
from ...priors.base import Prior
from ...tuning.choosing import choose_by_views


def choose_tv_weight(
    A: object,
    b: Values,
    weights: Values | None = None,
    *,
    non_negative: bool = True,
    loss: Loss | str = "least-squares",
    progress: bool | None = None,
    constraints: Sequence[Prior] = (),
) -> float:
    """Return the TV weight whose image best predicts views that it has not seen. A stack gets one weight.

    It is `imsolve.choose_weight` for TV, with non-negativity unless `non_negative` is false. `constraints`
    are further priors of the problem, such as a `Box`.
    """
    bounds = [NonNegative(), *constraints] if non_negative else list(constraints)
    problem = Problem(A, b, (), weights, 0, loss)
    return float(
        choose_by_views(
            problem, lambda weight: [TV(weight), *bounds], progress, title="TV", pulls_like_tv=True
        )
    )
