"""The TV weight of a CT scan."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.ndimage

from ...base.notices import warn
from ...core.problem import Problem
from ...losses import Loss
from ...operators.arguments import Values
from ...priors import TV, NonNegative
from ...priors.base import Prior
from ...scans.source import Source
from ...tuning.choosing import choose_by_views
from ..methods.iterative import Iterative
from ..quality.measuring import HARMLESS_PULL, lost_features_warning, prior_pull
from ..settings import Settings
from ..slabs.sample import Sample, read_sample, rough_image, sample_footprints
from .notebook import Notebook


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
        )[0]
    )


def find_weight(
    notebook: Notebook, source: Source, rows: list[int], device: str, progress: bool | None
) -> None:
    """Enter what the prior leaves open, from a sample near these `rows` of the file."""
    plan, method = notebook.plan, notebook.plan.method
    assert isinstance(method, Iterative)
    needs_value = method.prior.needs_typical_value and plan.settings.typical_value is None
    if not (needs_value or method.weight is None):
        return
    footprints = sample_footprints(plan, rows)
    operator, data, weights = sample = read_sample(plan, source, footprints, device)
    if needs_value:
        notebook.add(Settings(typical_value=_typical_value(sample)))
    if method.weight is not None:
        return
    method = notebook.plan.method
    assert isinstance(method, Iterative)
    bounds, crop = method.constraints.priors(plan.grid), (slice(None),) * plan.geometry.spatial_axes
    # What a short arc or truncated views leave open settles so slowly that a small change proves nothing.
    is_quick = method.is_usual and plan.geometry.has_half_turn and method.padding is None
    weight, views = choose_by_views(
        Problem(operator, data, (), method.data_weights(weights), 0, method.loss, crop=crop),
        lambda weight: [*method.prior(weight), *bounds],
        progress,
        title=method.prior.title,
        pulls_like_tv=isinstance(method.prior.choice, str),
        subsets=method.usual_subsets(operator.row_count),
        is_quick=is_quick,
    )
    edge = f"the search ended at the weight {weight:.3g} without finding the best"
    edge += "; compare some with imsolve sweep"
    told = f"chose the {method.prior.title} weight {weight:.4g}"
    notebook.add(Settings(tv=float(weight)), told, warning=edge if weight.is_at_edge else None)
    if views is None:
        return
    pull = prior_pull(notebook.plan, sample)
    if is_quick:
        notebook.add(Settings(image_noise=views.image_noise(weight)))
        # Where the prior takes next to nothing, only noise would come back.
        notebook.assume(Settings(contrast=pull > HARMLESS_PULL / 2))
    if pull < HARMLESS_PULL:
        return
    image = views.best_image.reshape(-1, *views.best_image.shape[-2:])[: len(footprints[0].slices)]
    if warning := lost_features_warning(notebook.plan, sample, footprints[0], image, device):
        warn(warning, stacklevel=2)


def _typical_value(sample: Sample) -> float:
    """Return Σx² / Σx of a rough image x. For an object of one material, that is its attenuation."""
    smooth = scipy.ndimage.uniform_filter(rough_image(sample, non_negative=True), 3, axes=(-2, -1))
    return float(np.sum(smooth**2) / np.sum(smooth)) if smooth.any() else 1.0
