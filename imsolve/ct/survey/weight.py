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
    """Choose the TV weight whose image best predicts views that it has not seen.

    It is `imsolve.choose_weight` for TV on a CT scan.

    Args:
        A: A CT operator with four or more views.
        b: The line integrals. A stack gets one weight.
        weights: The rays' weights.
        non_negative: Whether the problem has the constraint x ≥ 0.
        loss: "least-squares" or "poisson".
        progress: Whether to show a bar.
        constraints: Further priors of the problem, such as a `Box`.

    Returns:
        The weight.

    Examples:
        >>> from imsolve.data import head_scan
        >>> from imsolve.scans import choose_tv_weight
        >>> A, b, truth = head_scan(32, views=40)
        >>> 0.1 < choose_tv_weight(A, b) < 10
        True
    """
    bounds = [NonNegative(), *constraints] if non_negative else list(constraints)
    problem = Problem(A, b, (), weights, 0, loss)
    return float(
        choose_by_views(
            problem, lambda weight: [TV(weight), *bounds], progress, title="TV", pulls_like_tv=True
        )
    )
