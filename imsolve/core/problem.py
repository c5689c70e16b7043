"""minimise loss(Ax) + Σ priors(x): the one place that knows gradients, smoothness and work done."""

from __future__ import annotations

import copy
import itertools
import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..base.arguments import Rows, Shape, whole_number
from ..base.notices import collecting, warn
from ..losses import Loss
from ..losses.names import as_loss
from ..operators import Operator, as_operator
from ..operators.arguments import Values, as_values, batch_shape, number_type, require_finite
from ..operators.base import NORM_TOLERANCE
from ..operators.calling import metered
from ..operators.large import is_large, zeros
from ..operators.linalg import Bracket, lanczos_brackets, upper_bound
from ..operators.scalars import Scalar, fetch
from ..priors.auxiliary import Fields
from ..priors.base import Prior
from ..priors.denoiser import Denoiser, DenoisingPrior
from ..priors.regulariser import Regulariser
from .data_term import DataTerm, Work
from .denoiser_probes import traits_of
from .dual_steps import DualSteps, FilteredSteps, for_one_member
from .flat_fit import FlatFit, fit_flat_image, fitted_views
from .misfit import Misfit
from .operator_noise import NoiseSurvey, survey_noise
from .plug_and_play import PlugIn
from .reader import Reader

_BLOCK_TOLERANCE = 0.15  # One step of a block's bound usually gets this close.
FILTERED_STEPS, FILTERED_SHARE = 4, 0.55  # Under a filter: Lanczos's steps, and the share of its estimate.
_ALL_FLAT, _MOSTLY_FLAT = 0.01, 0.5  # The loss of the best constant image, over that of zero.
_GROUP_RATIO = 10  # Members of a stack whose contrasts lie within this factor can share their steps.
Value = TypeVar("Value")
OnePrior = Prior | DenoisingPrior | Callable[..., Any]
Priors = OnePrior | Sequence[OnePrior] | None

_FAINT = 1e-3  # A start that must not be zero explains this share of the data.


class Problem:
    """The arguments of `imsolve.solve`, checked, and in the operator's precision.

    A solver uses `gradient` and `smoothness` for the smooth part, or `data` and `blocks` for the loss alone,
    and `regulariser` for the priors. Its unknown has `shape`; that includes any prior's auxiliary fields.

    Args:
        may_extend: Whether a cone beam's volume may grow, to hold an object that is longer.
        crop: Where the image that was asked for lies in the one that is solved for.
        A: This, `b`, `priors`, `weights`, `seed` and `loss` are those of `imsolve.solve`.

    Examples:
        >>> import numpy as np
        >>> from imsolve.priors import L1
        >>> from imsolve.solvers import Problem
        >>> problem = Problem(np.eye(2), np.array([3.0, 4.0]), L1(1.0))
        >>> problem.objective(problem.zeros())
        12.5
    """

    def __init__(
        self,
        A: object,
        b: Values,
        priors: Priors = (),
        weights: Values | None = None,
        seed: int = 0,
        loss: Loss | str = "least-squares",
        *,
        may_extend: bool = False,
        crop: tuple[slice, ...] = (),
    ) -> None:
        self._measuring = operator = as_operator(A)
        self.seed = whole_number(seed, "seed", at_least=0)
        self.has_tensor_data = isinstance(b, Tensor)
        measured = as_values(b, "b", operator.precision)
        if not isinstance(b, Tensor):
            measured = measured.to(operator.device)
        takes_complex, gives_complex = operator.is_complex
        if measured.is_complex() and takes_complex and not gives_complex:
            raise TypeError("b is complex, but the operator yields real values")
        measured = measured.to(number_type(measured.dtype, gives_complex or measured.is_complex()))
        #: The unknown's type. Under a real operator it is that of b.
        self.dtype = number_type(
            measured.dtype, takes_complex or (measured.is_complex() and not gives_complex)
        )
        self._batch = batch_shape(measured, operator.out_shape, "b")
        if measured.numel() == 0:
            raise ValueError(f"b has shape {tuple(measured.shape)}; a stack needs at least one member")
        #: Where the image that was asked for lies in a larger one that is solved for, if the object needs
        #: that.
        self.crop = crop
        if not crop and (extension := operator.extension_for(measured)) is not None:
            if may_extend and all(prior.takes_any_shape for prior in sorted_priors(priors, operator)[0]):
                self._measuring, self.crop = extension
                operator = self._measuring
            else:
                warn(
                    "the object goes on beyond the volume's ends, which will come out too bright; solve "
                    "with the "
                    'operator from `A.extended()`, as solver="auto" does with TV',
                    stacklevel=3,
                )
        self.work = Work()
        #: Whether a run records its steps for autograd. No compiled loop can do that.
        self.records_gradients = False
        self.reader: Reader | None = None
        self.data = DataTerm(
            operator, _possible_part(operator, Misfit.of(as_loss(loss), measured, weights)), self.work
        )
        self._cache: dict[Hashable, Any] = {}
        self._judged: DataTerm | None = None
        self.fields = Fields(operator.in_shape, 0)
        self._take(priors)

    def _take(self, priors: Priors) -> None:
        terms, denoiser = sorted_priors(priors, self._measuring)
        self._terms = terms
        for prior in terms if self.dtype.is_complex else ():
            if not prior.takes_complex:
                raise TypeError(f"{prior!r} needs real values, but the unknown is complex")
        fields, terms = Fields.of(terms, self._measuring.in_shape)
        if fields.count and denoiser is not None:
            raise ValueError("a denoiser cannot stand beside a prior with auxiliary variables")
        if fields != self.fields:
            self.fields, self._cache = fields, {}
            self.data = DataTerm(fields.lifted(self._measuring), self.data.loss, self.work)
        self.operator: Operator = self.data.operator
        self.shape: Shape = self._batch + self.operator.in_shape
        self.regulariser = Regulariser(terms, self.shape)
        self.denoiser = None if denoiser is None else self._plug_in(denoiser)

    def with_priors(self, priors: Priors) -> Problem:
        """Return a problem with other priors, which shares all that is known of the data.

        The count of work restarts.
        """
        other = copy.copy(self)
        other.work.rows = 0
        other._take(priors)
        return other

    def with_data(self, b: Tensor, weights: Tensor | None = None) -> Problem:
        """Return a problem with no priors and other measurements. By default it has the same weights."""
        loss = self.data.loss
        weights = loss.weights if weights is None else weights
        with collecting():  # The caller has had any warning about such data.
            return Problem(self._measuring, b, (), weights, self.seed, loss.function, crop=self.crop)

    def for_autograd(self, b: Values, priors: Priors, weights: Values | None) -> Problem:
        """Return this problem made anew from the caller's arguments, so that gradients reach them."""
        terms = sorted_priors(priors, self._measuring)[0]
        with collecting():
            other = Problem(
                self._measuring, b, terms, weights, self.seed, self.data.loss.function, crop=self.crop
            )
        other.denoiser = self.denoiser
        return other

    def groups(self) -> list[tuple[Tensor, Problem]]:
        """Return a stack's members along its first axis, grouped by contrast, each group as a problem of its
        own.

        The list is empty where the members are alike, or where a prior may tie them together.
        """
        image = self._measuring.in_shape
        is_separable = self.denoiser is None and all(term.keeps_members_apart(image) for term in self._terms)
        if not (self._batch and is_separable and self._terms):
            return []
        contrasts = np.reshape(self.flat_fit.contrasts, (self._batch[0], -1)).max(1)
        shares = np.maximum(contrasts / (contrasts.max() or 1.0), 1e-12)
        ranks = np.floor(-np.log(shares) / math.log(_GROUP_RATIO))
        if len(set(ranks)) == 1:
            return []
        device = self.data.loss.b.device
        indices = [torch.from_numpy(np.flatnonzero(ranks == rank)).to(device) for rank in np.unique(ranks)]
        return [(index, self._of_members(index)) for index in indices]

    def _of_members(self, index: Tensor) -> Problem:
        other = copy.copy(self)
        other._batch, other.work, other._cache = (len(index), *self._batch[1:]), Work(), {}
        other.data = DataTerm(
            self.operator, self.data.loss.restricted(lambda values: values[index]), other.work
        )
        other.shape = other._batch + self.operator.in_shape
        other.regulariser = Regulariser(self.regulariser.priors, other.shape)
        return other

    @property
    def is_complex(self) -> bool:
        return self.dtype.is_complex or self.data.loss.b.is_complex()

    def cached(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Return `compute()`, which must depend on the data term alone.

        It is computed once, and counts as set-up.
        """
        if key not in self._cache:
            with metered(None):
                self._cache[key] = compute()
        return self._cache[key]

    def fetch(self, x: Tensor, *scalars: Scalar) -> list[float]:
        """Return the numbers that a step decides by, once it has its new iterate x.

        On a device, a step that reads them all here waits only once.
        """
        return fetch(*scalars) if self.reader is None or x.is_cpu else self.reader.fetch(x, *scalars)

    def count_passes(self, passes: float) -> None:
        """Count the work of a compiled loop, which reads a matrix without calling the operator."""
        self.work.rows += passes * 2 * self.operator.row_count

    def _plug_in(self, denoiser: DenoisingPrior) -> PlugIn:
        loss = self.data.loss
        if not loss.function.can("curvature"):
            raise ValueError(f"a denoiser needs a loss with a `curvature`, and the {loss.name} loss has none")
        smoothness = 1 / step_for(self.data.smoothness)
        typical = math.sqrt(2 * loss.at_zero / smoothness / math.prod(self.shape))
        traits = traits_of(denoiser, self.shape, loss.b.new_empty(0, dtype=self.dtype))
        return PlugIn(denoiser, traits, self.noise_survey, smoothness, typical)

    def noise_survey(self) -> NoiseSurvey:
        """Return the noise in b, and a rough image. They are measured once."""
        return self.cached("noise survey", lambda: survey_noise(self._measuring, self.data.loss))

    @property
    def passes(self) -> float:
        return self.work.rows / (2 * self.operator.row_count)

    def gradient(self, x: Tensor) -> Tensor:
        """Return the gradient of the smooth part: the loss and the smooth priors."""
        return self.regulariser.add_gradient(self.data.gradient(x), x)

    def smoothness(self, metric: Tensor | None = None) -> float:
        """Return a Lipschitz constant of `gradient`, for steps in the proportions `metric`."""
        data = self.data
        with metered(None):
            of_data = (
                data.smoothness
                if metric is None
                else upper_bound(data.brackets(data.loss.curvature, metric), NORM_TOLERANCE).upper
            )
        return of_data + self.regulariser.smoothness

    def blocks(self, subsets: int, scheme: str = "interleaved") -> tuple[DataTerm, ...]:
        """Return a data term for each subset of the rows. They add up to `data`."""

        def build() -> tuple[DataTerm, ...]:
            # The blocks are kept, so they need their graph even if set-up is the first to ask for them.
            with torch.set_grad_enabled(self.records_gradients or torch.is_grad_enabled()):
                parts = self.operator.partition(subsets, scheme, self.seed)
                return tuple(map(self.data.restricted, parts, parts.indices))

        return self.cached(("blocks", subsets, scheme), build)

    def snapshot(self, blocks: Sequence[DataTerm], x: Tensor) -> tuple[list[Tensor], Tensor]:
        """Return each block's gradient of the loss at Ax, and the data term's gradient at x: one pass."""
        residual = self.data.loss.gradient(self.data.project(x))
        return [self.part(residual, block) for block in blocks], self.data.back_project(residual)

    def part(self, measurements: Tensor, term: DataTerm) -> Tensor:
        """Return the rows of these measurements that belong to the block `term`."""
        return (
            measurements
            if term.rows is None
            else self.data.part(measurements, term.rows, None if measurements.is_cpu else term.index)
        )

    def joined(self, blocks: Sequence[DataTerm], parts: Sequence[Tensor]) -> Tensor:
        """Put each block's part of the measurements together, in the order of b."""
        b, axis, A = self.data.loss.b, len(self._batch), self.operator
        whole = b.new_empty(*self._batch, A.row_count, *A.out_shape[len(A.row_shape) :])
        for block, part in zip(blocks, parts, strict=True):
            whole.index_copy_(axis, block.index, part.detach())
        return whole.reshape(b.shape)

    @torch.no_grad()
    def flat_response(self) -> Tensor:
        """Return A applied to an image of ones.

        Where no entry of A is negative, it is near the top singular vector of every block.
        """
        A = self.operator
        return self.cached("flat response", lambda: A(self.data.loss.b.real.new_ones(A.in_shape)))

    @property
    def flat_fit(self) -> FlatFit:
        """The constant image that fits the data best, for each member of a stack."""

        def fit() -> FlatFit:
            A, views = self.operator, fitted_views(self.operator.out_shape)
            if views.step == 1 or len(A.row_shape) > 1 or A.row_shape == A.out_shape:
                response = self.flat_response()[views]
            else:
                with torch.no_grad():
                    response = A.select(views)(self.data.loss.b.real.new_ones(A.in_shape))
            if views.step > 1:
                self._cache.pop("flat response", None)
            return fit_flat_image(self.data.loss, response, A.out_shape, self.dtype.is_complex)

        return self.cached("flat fit", fit)

    def brackets(
        self, term: DataTerm, diagonal: Tensor | None, metric: Tensor | None = None
    ) -> Iterator[Bracket]:
        response = self.part(self.flat_response(), term) if self.operator.is_nonnegative else None
        return term.brackets(diagonal, metric, response)

    def dual_norms(
        self, blocks: Sequence[DataTerm], steps: Sequence[DualSteps], each: bool, metric: Tensor | None
    ) -> list[float]:
        """Return every ‖√Mₖ Aₖ √metric‖², for the dual steps Mₖ. These are upper bounds, except under a
        filter.

        A filter flattens the spectrum, so a bound would take many passes, and the errors of a run lie far
        from the top vector. The run starts from a share of an estimate, and raises it to what its steps show.
        """
        if all(type(one) is DualSteps for one in steps):
            return self.block_norms(blocks, [one.diagonal for one in steps], each, metric)
        like, shape = self.data.loss.b.real, self.operator.in_shape
        metric = None if metric is None else for_one_member(metric, shape)
        brackets = [
            lanczos_brackets(block.operator, one.times, metric, like)
            for block, one in zip(blocks, steps, strict=True)
        ]
        if not isinstance(steps[0], FilteredSteps):
            return [
                upper_bound(some, _BLOCK_TOLERANCE if blocks[1:] else NORM_TOLERANCE).upper
                for some in brackets
            ]
        weights = [
            0.0 if block.loss.weights is None else float(block.loss.weights.detach().mean())
            for block in blocks
        ]
        *_, estimate = itertools.islice(brackets[weights.index(max(weights))], FILTERED_STEPS)
        return [FILTERED_SHARE * estimate.lower] * len(blocks)

    @torch.no_grad()
    def block_norms(
        self,
        blocks: Sequence[DataTerm],
        diagonals: Sequence[Tensor | None],
        each: bool,
        metric: Tensor | None = None,
    ) -> list[float]:
        """Return upper bounds on every ‖√diagonalₖ Aₖ √metric‖².

        Without `each`, only the largest need be close.
        """
        bounds, floor = [], 0.0
        tolerance = _BLOCK_TOLERANCE if len(blocks) > 1 else NORM_TOLERANCE
        with metered(None):
            for block, diagonal in zip(blocks, diagonals, strict=True):
                lower, upper = upper_bound(self.brackets(block, diagonal, metric), tolerance, floor)
                floor = 0.0 if each else max(floor, lower)
                bounds.append(upper)
        self._cache.pop("flat response", None)  # It is as large as the data.
        return bounds

    def zeros(self) -> Tensor:
        return zeros(self.data.loss.b, self.shape, self.dtype)

    def start(self, x0: Values | None) -> Tensor:
        """Return `x0`, or zero, as a new array within the constraints. Auxiliary fields start at zero."""
        x = self.zeros()
        if x0 is None and self.data.loss.function.starts_positive:
            x0 = self._flat_image()
        elif x0 is None and self._is_level_at_zero():
            x0 = self._faint_noise()
        if x0 is not None:
            given, image = as_values(x0, "x0", x.dtype), self.fields.image(x)
            for axis, kept in enumerate(
                self.crop if given.shape[-len(self.crop) :] != self.fields.shape else (), -len(self.crop)
            ):
                if (
                    kept.start is not None
                    and given.ndim >= -axis
                    and given.shape[axis] == kept.stop - kept.start
                ):
                    nearest = (torch.arange(image.shape[axis]) - kept.start).clamp(0, given.shape[axis] - 1)
                    given = given.index_select(axis, nearest.to(given.device))
            if given.shape not in (image.shape, self._measuring.in_shape):
                raise ValueError(
                    f"x0 has shape {tuple(given.shape)}, but the unknown has shape {tuple(image.shape)}"
                )
            if given.is_complex() and not x.is_complex():
                raise TypeError("x0 is complex, but the unknown is real")
            require_finite(given, "x0")
            image.copy_(given)
        feasible = self.regulariser.feasible(x)
        return (
            x.copy_(feasible) if is_large(x.shape) and not x.requires_grad else feasible
        )  # x has the huge pages.

    @torch.no_grad()
    def _is_level_at_zero(self) -> bool:
        """Return whether the loss is level at zero though it is not least there, as in phase retrieval."""
        loss = self.data.loss
        is_smooth = loss.function.form is None and loss.function.can("curvature")
        return is_smooth and loss.at_zero > 0 and not loss.gradient(torch.zeros_like(loss.b)).any()

    @torch.no_grad()
    def _faint_noise(self) -> Tensor:
        A, b = self._measuring, self.data.loss.b
        noise = torch.randn(A.in_shape, dtype=self.dtype, generator=torch.Generator().manual_seed(self.seed))
        with metered(None):
            return _FAINT * b.abs().max() / A(noise.to(b.device)).abs().max() * noise.to(b.device)

    def _flat_image(self) -> Tensor:
        """Return, for each member of a stack, the constant image whose predictions add up to its
        measurements.
        """
        A, b = self._measuring, self.data.loss.b.detach()
        with metered(None):
            total = A(b.new_ones(A.in_shape)).sum().abs().clamp(min=1e-30)
        levels = b.reshape(*self._batch, -1).sum(-1) / total
        return levels.reshape(*self._batch, *[1] * len(A.in_shape)).expand(*self._batch, *A.in_shape)

    def image(self, x: Tensor) -> Tensor:
        """Return a view of what the caller asked for, within the unknown."""
        return self.fields.image(x)[(slice(None),) * len(self._batch) + self.crop]

    def rough_inverse(self) -> Tensor | None:
        """Return a quick estimate of the image: the operator's own, a constant, or both; or None if neither
        fits.

        The operator's estimate errs in proportion to the data, so a constant that explains nearly all of them
        is taken out first.
        """
        loss, A = self.data.loss, self._measuring
        if loss.function.starts_positive:
            return None
        fit = self.flat_fit
        flat = fit.levels.reshape(*self._batch, *[1] * len(A.in_shape))
        if fit.misfit < _ALL_FLAT * loss.at_zero:
            rest = loss.b - fit.levels.reshape(*self._batch, *[1] * len(A.out_shape)) * self.flat_response()
            estimate = A.approximate_inverse(rest if loss.weights is None else rest * (loss.weights > 0))
            estimate = None if estimate is None else estimate + flat
        else:
            estimate = A.approximate_inverse(loss.b)
        if estimate is None and fit.misfit < _MOSTLY_FLAT * loss.at_zero:
            return flat.expand(*self._batch, *A.in_shape)
        return estimate

    @torch.no_grad()
    def misfit_and_penalty(self, x: Tensor) -> tuple[Scalar, Scalar]:
        term = self._judged or self.data
        misfit = term.loss.scalar(term.predict(x)) * (self.operator.row_count / term.operator.row_count)
        return misfit, self.regulariser.scalar(x)

    def estimate_misfit_from(self, rows: Rows) -> None:
        """From now on, scale the misfit up from these rows. A run of few passes then spends none on it."""
        self._judged = self.data.restricted(self.operator.select(rows), rows)

    def forget(self) -> None:
        """Drop the predictions that are kept, since their image is about to be overwritten."""
        for term in filter(None, (self.data, self._judged)):
            term.forget()

    def objective(self, x: Tensor) -> float:
        return sum(fetch(*self.misfit_and_penalty(x)))


def _possible_part(operator: Operator, misfit: Misfit) -> Misfit:
    """Give no weight to counts in bins that no image reaches and that have no background."""
    b = misfit.b.detach()
    is_impossible = misfit.function._impossible_at_zero(b)
    if is_impossible is None or not is_impossible.any():
        return misfit
    # In a random image, the entries of a row that is not empty do not cancel.
    probe = 1 + torch.rand(operator.in_shape, generator=torch.Generator().manual_seed(0))
    with torch.no_grad(), metered(None):
        is_impossible &= operator(probe.to(b)) == 0
    if not is_impossible.any() or is_impossible.all():
        return misfit
    warn(
        f"{float(b[is_impossible].sum()):g} counts lie in {int(is_impossible.sum())} bins that can "
        f"have none, "
        "since the operator and the background are zero there; they were left out",
        stacklevel=4,
    )
    return Misfit.of(misfit.function, misfit.b, misfit.weighted((~is_impossible).to(b)))


def step_for(smoothness: float) -> float:
    """Return the step 1 / L for the smoothness L, and refuse an operator that is zero."""
    if smoothness == 0:
        raise ValueError(
            "A is zero wherever `weights` is not, so the data say nothing; check the geometry and the weights"
        )
    return 1 / smoothness


def sorted_priors(priors: Priors, operator: Operator) -> tuple[list[Prior], DenoisingPrior | None]:
    """Return the terms of the objective, and the denoiser if there is one.

    A bare function or module is one.
    """
    terms: list[Prior] = []
    denoisers: list[DenoisingPrior] = []
    for prior in () if priors is None else priors if isinstance(priors, list | tuple) else (priors,):
        if isinstance(prior, Prior):
            terms.append(prior.for_operator(operator.in_shape, operator.spatial_axes))
        elif isinstance(prior, DenoisingPrior):
            denoisers.append(prior if operator.stacks_colours else prior.for_slices())
        elif not isinstance(prior, type) and (hasattr(prior, "prox") or hasattr(prior, "_prox")):
            raise TypeError(_foreign_prior(prior))
        elif callable(prior) and not isinstance(prior, type):
            denoisers.append(Denoiser(prior))
        else:
            advice = f"; call it: {prior.__name__}(...)" if isinstance(prior, type) else ""
            raise TypeError(
                f"priors holds {prior!r}, which no solver can take; each must be a denoiser, or an object "
                f"from imsolve.priors such as TV(1.0){advice}"
            )
    if len(denoisers) > 1:
        raise ValueError(f"priors holds {len(denoisers)} denoisers; use one, or combine them in one function")
    return terms, denoisers[0] if denoisers else None


def _foreign_prior(prior: object) -> str:
    """Say how to use a prior of PyProximal, DeepInverse or SigPy, which can be called but is no denoiser."""
    return (
        f"{type(prior).__name__} is a prior of {type(prior).__module__.partition('.')[0]}. Wrap it in a "
        "subclass of `imsolve.priors.ProxPrior`, whose `_value(x)` returns its value and whose "
        "`_prox(x, step)` calls its proximal map. For plug-and-play, pass the denoiser itself, or "
        "`Denoiser(function)`."
    )
