"""`choose_weight`: pick the criterion that suits a problem, guess a weight, and search from there."""

from __future__ import annotations

import math

import torch

from ..base.arguments import finite_number, one_of
from ..base.notices import LOGGER, warn
from ..core.operator_noise import NoiseSurvey, random_signs, survey_noise
from ..core.problem import Problem
from ..losses import EmissionPoisson, Loss, TransmissionPoisson
from ..operators.arguments import Values
from ..operators.linalg import dot
from ..priors import TV, Box
from .criteria import Discrepancy, HeldOut, Stein
from .held_views import HeldViews, first_guess, has_views
from .path import Family
from .search import ChosenWeight, Criterion, search

_SURVEY_STEPS = 6  # A first guess needs only the noise's order of magnitude.
_EVEN = 0.9  # An operator whose mean eigenvalue is over this share of its largest loses nothing.
_NOISE_MARGIN = 1.08  # On a small image, the survey's bound on the noise may itself be low by this factor.


@torch.no_grad()
def choose_weight(
    A: object,
    b: Values,
    priors: Family,
    weights: Values | None = None,
    loss: Loss | str = "least-squares",
    *,
    noise: float | None = None,
    method: str = "auto",
    progress: bool | None = None,
) -> ChosenWeight:
    """Return the weight λ for which the minimiser of loss(Ax) + priors(λ) is nearest to the true image.

    It solves roughly along a path of weights that double or halve, each from the last one's image, and scores
    each from the data alone. The noise must be independent from one measurement to the next.

    Args:
        A: The operator, as for `solve`.
        b: The measurements. A stack gets one weight.
        priors: A function from a weight to one prior or a list, such as `TV` itself, or
            `lambda weight: [TV(weight), NonNegative()]`.
        weights: The measurements' weights, as for `solve`.
        loss: The loss, as for `solve`.
        noise: The standard deviation of a measurement of weight one, or of each of its two parts, if known.
        method: "sure", "held-out" or "discrepancy". By default it is the discrepancy principle if `noise` is
            given; SURE for squares and counts; and else held-out measurements. For CT, views are held out.
        progress: Whether to show a bar; by default, on a terminal once the search takes a second.

    Returns:
        A float. Its `reason` says how it was found, as does the logger "imsolve" at the level INFO, and its
        `plot()` draws the scores.

    Examples:
        >>> import numpy as np, imsolve
        >>> from imsolve.data import photograph
        >>> from imsolve.operators import Mask
        >>> from imsolve.priors import TV
        >>> A = Mask(np.ones((48, 48)))
        >>> b = photograph(48) + np.random.default_rng(0).normal(0, 0.05, (48, 48))
        >>> weight = imsolve.choose_weight(A, b, TV)
        >>> weight.method
        'sure'
        >>> x = imsolve.solve(A, b, TV(weight)).x
    """
    if not callable(priors):
        raise TypeError(
            f"priors must be a function from a weight to priors, such as TV or "
            f"`lambda weight: [TV(weight), NonNegative()]`, not {priors!r}"
        )
    one_of(method, "method", ("auto", "sure", "held-out", "discrepancy"))
    noise = None if noise is None else finite_number(noise, "noise", above=0)
    problem = Problem(A, b, (), weights, 0, loss)
    suitable = _suitable_method(problem, method, noise)
    if suitable == "held-out" and has_views(problem.data):
        chosen = choose_by_views(problem, priors, progress)[0]
    else:
        chosen = _choose_by_measurements(problem, priors, suitable, noise, progress)
    LOGGER.info(chosen.reason)
    if chosen.is_at_edge:
        cause = "`noise` may be wrong" if noise else "the data may have no noise, or noise that is correlated"
        warn(
            f"the search ended at the weight {chosen:.3g} without finding the best; {cause}",
            stacklevel=3,
        )
    return chosen


def _choose_by_measurements(
    problem: Problem, priors: Family, method: str, noise: float | None, progress: bool | None
) -> ChosenWeight:
    """Return the weight by a criterion that takes each measurement on its own."""
    survey = survey_noise(problem.operator, problem.data.loss, _SURVEY_STEPS)
    if not survey.contrast:
        return ChosenWeight(0.0)
    criterion: Criterion
    if method == "sure":
        most_noise = (
            _NOISE_MARGIN * survey.noise if problem.data.loss.function.form == "squares" else math.inf
        )
        known = noise or (survey.noise if _only_adds_noise(problem, survey) else None)
        criterion = Stein(problem, priors, known, most_noise=most_noise)
    elif noise is not None and method == "discrepancy":
        criterion = Discrepancy(problem, priors, noise)
    else:
        criterion = HeldOut(problem, priors)
    return search(criterion, guess_weight(problem, priors, survey), progress)


def guess_weight(problem: Problem, priors: Family, survey: NoiseSurvey) -> float:
    """Return the weight at which the priors pull as hard as the noise does."""
    pull = _pull(problem, priors, survey)
    return (_gradient_noise(problem, survey) or 1.0) / pull if pull else 1.0


def choose_by_views(
    problem: Problem,
    priors: Family,
    progress: bool | None,
    *,
    title: str = "prior's",
    pulls_like_tv: bool = False,
    subsets: int | None = None,
    is_quick: bool = False,
) -> tuple[ChosenWeight, HeldViews | None]:
    """Return the weight for a CT scan, and its criterion unless the data are zero.

    Unless the priors are known to pull as TV does, that is measured.
    """
    if problem.operator.row_name != "views" or problem.operator.row_count < 4:
        raise ValueError(
            f"choosing the {title} weight takes a CT operator with 4 or more views; give a weight"
        )
    if first_guess(problem.data) == 0:
        return ChosenWeight(0.0), None
    survey = None if pulls_like_tv else survey_noise(problem.operator, problem.data.loss, _SURVEY_STEPS)
    views = _held_views(problem, priors, survey, subsets, is_quick)
    return search(views, views.guess, progress, title), views


def _held_views(
    problem: Problem,
    priors: Family,
    survey: NoiseSurvey | None,
    subsets: int | None = None,
    is_quick: bool = False,
) -> HeldViews:
    """Return the criterion. With no `survey`, the priors are taken to pull as hard as TV does."""
    scale = 1.0
    if survey is not None:
        # Constraints clip the probe, so TV is measured beside the same ones.
        bounds = [one for one in problem.with_priors(priors(1.0)).regulariser.priors if isinstance(one, Box)]
        pull = _pull(problem, priors, survey)
        scale = _pull(problem, lambda weight: [TV(weight), *bounds], survey) / pull if pull else 1.0
    return HeldViews(problem.data, priors, scale, subsets, is_quick)


def _suitable_method(problem: Problem, asked: str, noise: float | None) -> str:
    function = problem.data.loss.function
    # These losses are half a squared residual near their minimum, in units of a variance that they know.
    is_deviance = function.form == "squares" or type(function) in (EmissionPoisson, TransmissionPoisson)
    if asked == "auto":
        is_ct = has_views(problem.data)
        asked = "discrepancy" if noise else "sure" if is_deviance and not is_ct else "held-out"
    if asked == "discrepancy" and noise is None:
        raise ValueError('method="discrepancy" needs the `noise`')
    if asked != "held-out" and not is_deviance:
        raise ValueError(
            f'the {function.name} loss does not measure a noise, so its weight needs method="held-out"'
        )
    return asked


def _only_adds_noise(problem: Problem, survey: NoiseSurvey) -> bool:
    """Return whether an image is measured whole and unblurred.

    Cross-validation then has almost no residual to judge by, while the finest detail shows the noise well.
    """
    A = problem.operator
    is_image = A.in_shape == A.out_shape and len(A.in_shape) > 1 and min(A.in_shape[-2:]) > 4
    is_squares = problem.data.loss.function.form == "squares"
    if not (is_image and is_squares and survey.column**2 > _EVEN * problem.data.smoothness):
        return False
    # An orthogonal transform loses nothing either, but its finest detail is not the image's.
    white = random_signs(survey.image)
    response = A(white)
    overlap = dot(white.to(response), response)
    return overlap**2 > _EVEN * dot(white, white) * dot(response, response)


def _gradient_noise(problem: Problem, survey: NoiseSurvey) -> float:
    """Return the noise in one pixel of the loss's gradient, which a good prior just balances."""
    loss = problem.data.loss
    if loss.function.form == "squares":
        return survey.noise * survey.column
    slopes = loss.gradient(problem.operator(survey.image))
    pulls = problem.operator.adjoint(slopes * random_signs(slopes.real))
    return math.sqrt(dot(pulls, pulls) / pulls.numel())


def _pull(problem: Problem, priors: Family, survey: NoiseSurvey) -> float:
    """Return about how hard the priors of weight one pull on each pixel of a rough image."""
    weighted = problem.with_priors(priors(1.0))
    size = survey.contrast / 2
    x = weighted.start(size * random_signs(survey.image.real))
    pull = weighted.regulariser.value(x) / size / survey.image.numel()
    if weighted.denoiser is not None:
        pull += float(weighted.denoiser.gradient(x).abs().square().mean().sqrt())
    return pull
