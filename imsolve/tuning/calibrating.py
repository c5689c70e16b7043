"""`calibrate`: find an operator's unknown parameters θ from the very data that it reconstructs.

Up to three numbers are found by held-out measurements. More take Gauss–Newton steps, as follows.

With x the image at θ, and J = ∂(A x)/∂θ, the least objective has the slope Jᵀ(Ax − b). That slope is biased,
since x has fitted some of the noise. By Stein's lemma the bias is −σ² tr(A′ ∂x/∂b), so we look for the zero
of

    g(θ) = Jᵀ(Ax − b) + σ² tr(A′ ∂x/∂b),

which is also the slope of the marginal likelihood in Laplace's approximation. The steps use the part of J
that a new image cannot take up, J − A (∂x/∂b) J (Golub and Pereyra, 1973). Each product with ∂x/∂b is one
more solve, with changed data. Here b and A are whitened by the roots of the weights.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..base.arguments import Array, whole_number
from ..base.notices import collecting, warn
from ..core.operator_noise import random_signs
from ..core.problem import Priors, Problem
from ..operators import Operator, as_operator
from ..operators.arguments import Values, like_input
from ..run.driver import Run
from ..run.progress import progress_bar
from .choosing import choose_weight
from .held_out_search import least_on_line
from .parameters import Parameters
from .path import Family, is_family

_PROBES = 4  # The trace is estimated from this number of random changes of the data.
_AT_ONCE = 2**22  # Changed data are solved for in stacks of up to this number of values.
_EPOCHS, _TOLERANCE = 150, 2e-4
_FIRST_STEPS, _MOST_STEPS, _MOST_SWEEPS = 3, 30, 4
_FEW, _FOLDS = 3, 4  # So many numbers are found by held-out measurements, of which there are so many groups.
_FIRST_WIDTH = 4  # Their first differences are wider than a derivative's by this factor.
_SETTLED = 0.3  # The search ends with a step of less than this share of each value's error.
_LONGEST_STEP = 0.3  # A step may change the predictions by this share of their contrast.
_LEAST_NOISE = 2e-3  # The data are changed by at least this share of their contrast, to outweigh rounding.
_LEAST_SHARE = 1e-3  # A combination of parameters is unknown if an image takes up all but this share of it.


@dataclass(frozen=True)
class Calibration:
    """What `calibrate` found.

    Attributes:
        parameters: The values, by the names and in the forms of the starting ones.
        errors: The standard error of each. It is infinite where the data cannot tell the value.
        x: The image under those values.
        reason: In words, what was found and how far it can be trusted.
    """

    parameters: dict[str, Any]
    errors: dict[str, Any]
    x: Any
    reason: str


@torch.no_grad()
def calibrate(
    make: Callable[..., object],
    parameters: Mapping[str, Any],
    b: Values,
    priors: Priors | Family = (),
    weights: Values | None = None,
    *,
    seed: int = 0,
    progress: bool | None = None,
) -> Calibration:
    """Find an operator's parameters together with the image, and a standard error for each.

    The search is local: the starting values should be near enough to give a recognisable image. A step takes
    some solves for each number that is sought. The noise must be independent from one
    measurement to the next, and is found from the residual.

    Args:
        make: A function that takes the parameters by their names, as tensors, and returns an operator.
            It need not be differentiable.
        parameters: The starting values by their names: real numbers, arrays or tensors.
        b: The measurements, under the least-squares loss.
        priors: The priors, as for `solve`; or a function from a weight to priors, such as `TV`, whose
            weight is then found too.
        weights: The measurements' weights, as for `solve`.
        seed: For the solves, and for the random changes of the data.
        progress: Whether to show a bar; by default, on a terminal once the search takes a second.

    Returns:
        A result with the `parameters`, their `errors`, the image `x`, and the `reason` in words.

    Examples:
        >>> import numpy as np, imsolve
        >>> from imsolve.data import head_slice
        >>> from imsolve.operators import ParallelBeam
        >>> from imsolve.priors import TV
        >>> def make(offset):
        ...     return ParallelBeam((24, 24), np.arange(30) * np.pi / 30, 36, detector_offset=offset)
        >>> b = make(1.3)(head_slice(24)) + np.random.default_rng(0).normal(0, 0.1, (30, 36))
        >>> round(imsolve.calibrate(make, {"offset": 0.0}, b, TV(0.3)).parameters["offset"], 1)
        1.3
    """
    if not callable(make) or isinstance(make, Operator):
        raise TypeError(f"make must be a function from the parameters to an operator, not {make!r}")
    named = Parameters(parameters)
    fit = _Fit(
        lambda values: as_operator(make(**named.as_tensors(values))),
        named,
        b,
        weights,
        whole_number(seed, "seed", 0),
    )
    values = named.start
    told: list[str] = []

    def priors_at(values: Array) -> Any:
        if not is_family(priors):
            return priors
        family: Any = priors
        weight = float(choose_weight(fit.make(values), b, family, weights, progress=False))
        told[:] = [f"the prior's weight is {weight:.3g}"]
        return family(weight)

    with progress_bar(progress, "calibrating", " steps", None) as bar, collecting():
        # A weight that is found under wrong values is high, which widens the search. It is then found again.
        if len(values) <= _FEW:
            values, errors, point, is_settled = fit.search_held_out(values, priors_at(values), bar.update)
            chosen = priors_at(values)
        else:
            # Its heavy prior would bend the values that the data hold weakly, so the clearest go first.
            for _ in range(_FIRST_STEPS):
                values = fit.first_step(values, priors_at(values))
                bar.update()
            values, point, is_settled = fit.search(values, chosen := priors_at(values), bar.update)
            errors = fit.errors(values, chosen, point)
        A = fit.make(values)
        x = fit.solve(A, fit.b, chosen, point.x, None)
    doubts = named.unknown(errors, point.free)
    if not is_settled:
        doubts.append("the search did not settle; start nearer to the truth")
    for doubt in doubts:
        warn(doubt, stacklevel=3)
    reason = "; ".join([*named.described(values, errors), *told, *doubts])
    return Calibration(named.as_given(values), named.as_given(errors), like_input(x, b), reason)


class _Point(NamedTuple):
    """What the data say near some values of the parameters."""

    x: Tensor
    noise: float
    #: The Gauss–Newton step, and its standard deviation from the noise.
    step: Array
    spread: Array
    #: The pseudo-inverse of the slope of g, and as columns the directions that it leaves out.
    inverse: Array
    free: Array
    #: JᵀJ, which measures how far a step changes the predictions.
    metric: Array


class _Fit:
    def __init__(
        self,
        make: Callable[[Array], Operator],
        named: Parameters,
        b: Values,
        weights: Values | None,
        seed: int,
    ) -> None:
        self.make, self._named, self.seed = make, named, seed
        loss = Problem(make(named.start), b, (), weights).data.loss
        self.b, self._weights = loss.b, loss.weights
        self._roots = torch.ones_like(loss.b.real) if loss.weights is None else loss.weights.sqrt()
        self._count = int(torch.count_nonzero(self._roots)) * (1 + loss.b.is_complex())
        self._contrast = float((self._roots * (loss.b - loss.b.mean())).norm()) or 1.0

    def whitened(self, measurements: Tensor) -> Array:
        """Return each member of a stack of measurements as one row of real numbers."""
        scaled = self._roots * measurements
        reals = torch.view_as_real(scaled) if scaled.is_complex() else scaled
        return reals.reshape(len(measurements), -1).numpy(force=True).astype(float)

    def solve(
        self,
        A: Operator,
        b: Tensor,
        priors: Priors,
        x0: Tensor | None,
        epochs: int | None = _EPOCHS,
        trust: float | Tensor = 1.0,
    ) -> Tensor:
        """Return the image or the stack of images. `trust` multiplies the measurements' weights."""
        weights = (
            None
            if self._weights is None and isinstance(trust, float) and trust == 1
            else (trust * self._roots**2).expand(b.shape)
        )
        problem = Problem(A, b, priors, weights, self.seed, crop=(slice(None),) * len(A.in_shape))
        start = None if x0 is None else x0.expand(*b.shape[: b.ndim - len(A.out_shape)], *A.in_shape)
        run = Run(problem, 0.0, epochs=epochs, tol=epochs and _TOLERANCE, x0=start, record_every=0)
        for _ in run:
            pass
        return run.result().x

    def _responses(
        self, A: Operator, priors: Priors, x: Tensor, changes: Tensor, size: float, trust: float
    ) -> Tensor:
        """Return (∂x/∂b) times each of the `changes`, from data that are changed by `size` times it."""
        are_apart = self._are_apart(A, priors)
        scales = size / torch.as_tensor(np.linalg.norm(self.whitened(changes), axis=1)).clamp(min=1e-30)
        responses = []
        at_once = max(_AT_ONCE // max(self.b.numel(), x.numel()) - 1, 1)
        for part, scale in zip(changes.split(at_once), scales.to(self.b.real).split(at_once), strict=True):
            # The unchanged data are solved for alike, so that what the solver has left undone cancels.
            data = self.b + torch.cat([0 * part[:1], _times(scale, part)])
            if are_apart:
                images = self.solve(A, data, priors, x, trust=trust)
            else:
                images = torch.stack([self.solve(A, one, priors, x, trust=trust) for one in data])
            responses.append(_times(1 / scale, images[1:] - images[0]))
        return torch.cat(responses)

    def _slopes(self, values: Array, images: Tensor) -> Tensor:
        """Return the derivative of A's predictions for a stack of images, by each number that is sought."""

        def change(direction: Array) -> Tensor:
            return (self.make(values + direction)(images) - self.make(values - direction)(images)) / 2

        steps = self._named.steps(
            lambda direction: float((self._roots * change(direction)[0]).norm()) / self._contrast
        )
        return torch.stack(
            [change(direction) / step for direction, step in zip(np.diag(steps), steps, strict=True)]
        )

    def _measure(
        self, values: Array, priors: Priors, x0: Tensor | None, trust: float = 1.0
    ) -> tuple[Tensor, float, Array, Tensor]:
        """Return the image, the noise, g by each of the probes, and J."""
        A = self.make(values)
        x = self.solve(A, self.b, priors, x0, trust=trust)
        residual = self.whitened((A(x) - self.b)[None])[0]
        signs = torch.stack([random_signs(self.b, _PROBES * self.seed + number) for number in range(_PROBES)])
        probes = torch.where(self._roots > 0, signs / self._roots, 0)
        size = max(float(np.linalg.norm(residual)), _LEAST_NOISE * self._contrast)
        responses = self._responses(A, priors, x, probes, size / 2, trust)
        white = self.whitened(probes)
        fitted = float(np.mean(np.sum(white * self.whitened(A(responses)), 1)))
        variance = float(residual @ residual) / max(self._count - fitted, 0.02 * self._count)
        slopes = self._slopes(values, torch.cat([x[None], responses]))
        traces = np.array([np.sum(white * self.whitened(one[1:]), 1) for one in slopes])
        scores = (self.whitened(slopes[:, 0]) @ residual)[:, None] + variance * traces
        return x, math.sqrt(variance), scores, slopes[:, 0]

    def _point(self, values: Array, priors: Priors, x0: Tensor | None) -> _Point:
        x, noise, scores, slopes = self._measure(values, priors, x0)
        A, whole = self.make(values), self.whitened(slopes)
        # Each change of the data is as large as the noise, over the measurements that it touches.
        touched = np.median(np.sum(whole**2, 1) ** 2 / np.maximum(np.sum(whole**4, 1), 1e-300))
        size = max(noise, _LEAST_NOISE * self._contrast / math.sqrt(self._count)) * math.sqrt(max(touched, 1))
        left = whole - self.whitened(A(self._responses(A, priors, x, slopes, size, 1.0)))
        metric, lengths = whole @ whole.T, np.maximum(np.linalg.norm(whole, axis=1), 1e-150)
        curvature = (whole @ left.T + left @ whole.T) / 2
        shares, directions = np.linalg.eigh(curvature / np.outer(lengths, lengths))
        is_told = shares > _LEAST_SHARE
        kept = directions[:, is_told] / lengths[:, None]
        inverse = kept / shares[is_told] @ kept.T
        steps = -inverse @ scores
        variances = noise**2 * np.sum((inverse @ left) ** 2, 1) + steps.var(1, ddof=1) / _PROBES
        return _Point(x, noise, steps.mean(1), np.sqrt(variances), inverse, directions[:, ~is_told], metric)

    def first_step(self, values: Array, priors: Priors) -> Array:
        """Return the values after a step in the one parameter that is most clearly wrong."""
        point = self._point(values, priors, None)
        step = self._trusted_step(point)
        step = step * self._named.with_largest(step / np.maximum(point.spread, 1e-300))
        return values + min(1, self._longest(point, step)) * step

    def _trusted_step(self, point: _Point) -> Array:
        """A step within its own error may be huge, and goes no farther than the differences have reached."""
        reach = np.where(np.abs(point.step) < point.spread, self._named.last_steps, np.inf)
        return point.step.clip(-reach, reach)

    def _longest(self, point: _Point, step: Array) -> float:
        return _LONGEST_STEP * self._contrast / math.sqrt(max(step @ point.metric @ step, 1e-300))

    def search(
        self, values: Array, priors: Priors, on_step: Callable[[], object]
    ) -> tuple[Array, _Point, bool]:
        """Return the zero of g, the last point before it, and whether the steps have settled."""
        x, last, length = None, None, 1.0
        for _ in range(_MOST_STEPS):
            point = self._point(values, priors, x)
            on_step()
            x, step = point.x, self._trusted_step(point)
            if last is not None:
                # The secant along the last step corrects the length, since Gauss–Newton leaves out g's own
                # curvature.
                ratio = float(step @ point.metric @ last) / (float(last @ point.metric @ last) or 1.0)
                length *= min(1 / max(1 - ratio, 1e-3), 2.0)
                length = min(length, 4.0)
            length = min(length, self._longest(point, step))
            values, last = values + length * step, step
            if np.sqrt(np.mean((length * point.step / np.maximum(point.spread, 1e-300)) ** 2)) < _SETTLED:
                return values, point, True
        return values, point, False

    def search_held_out(
        self, values: Array, priors: Priors, on_step: Callable[[], object]
    ) -> tuple[Array, Array, _Point, bool]:
        """Return the values that best predict held-out measurements, and their errors.

        Also return what the data say near the start, and whether the search has settled.
        """
        point = self._point(values, priors, None)
        held_out = _HeldOut(self, priors, point.x)
        values, errors, widths = (
            values.copy(),
            np.full(len(values), np.inf),
            _FIRST_WIDTH * self._named.last_steps,
        )
        axes = np.flatnonzero(np.sum(point.free**2, 1) <= 0.25)

        def squares(axis: int, value: float) -> Array | None:
            on_step()
            try:
                A = self.make(np.where(np.arange(len(values)) == axis, value, values))
            except ValueError:
                return None
            return held_out.squares(A)

        for _ in range(_MOST_SWEEPS):
            before, is_settled = values.copy(), True
            for axis in axes:
                values[axis], errors[axis], has_ended = least_on_line(
                    functools.partial(squares, int(axis)), values[axis], widths[axis]
                )
                is_settled &= has_ended
            if len(axes) < 2 or np.all(np.abs(values - before) < errors):
                break
        else:
            is_settled = False
        # Each was searched with the others held, so values that are alike are less sure than that showed.
        kept = np.ix_(axes, axes)
        inflation = np.diag(point.inverse[kept]) * np.diag(np.linalg.pinv(point.inverse[kept]))
        errors[axes] *= np.sqrt(np.maximum(inflation, 1))
        return values, errors, point, is_settled

    def solve_each(self, A: Operator, trusts: Tensor, priors: Priors, starts: Tensor) -> Tensor:
        """Return an image for each of a stack of factors on the measurements' weights."""
        if self._are_apart(A, priors):
            return self.solve(A, self.b.expand(trusts.shape), priors, starts, trust=trusts)
        return torch.stack(
            [self.solve(A, self.b, priors, x0, trust=one) for one, x0 in zip(trusts, starts, strict=True)]
        )

    def _are_apart(self, A: Operator, priors: Priors) -> bool:
        """Return whether the members of a stack would not affect each other."""
        problem = Problem(A, self.b, priors, self._weights)
        return problem.denoiser is None and all(
            one.keeps_members_apart(A.in_shape) for one in problem.regulariser.priors
        )

    def errors(self, values: Array, priors: Priors, point: _Point) -> Array:
        """Return each error: the noise's part, and how far twice the priors' weight moves the value."""
        once, twice = (self._measure(values, priors, point.x, trust)[2].mean(1) for trust in (1.0, 0.5))
        errors = np.hypot(point.spread, point.inverse @ (twice - once))
        return np.where(np.sum(point.free**2, 1) > 0.25, np.inf, errors)


class _HeldOut:
    """The error on each of some groups of measurements, of the image from all the others.

    A wrong operator is partly made up for by another weight of the priors. So each gets its own best weight.
    """

    def __init__(self, fit: _Fit, priors: Priors, x: Tensor) -> None:
        groups = torch.randint(_FOLDS, fit.b.shape, generator=torch.Generator().manual_seed(fit.seed))
        self._is_held = torch.stack([groups == fold for fold in range(_FOLDS)]).to(fit.b.device)
        self._fit, self._priors, self._x, self._octave = fit, priors, x, 0

    def squares(self, A: Operator) -> Array:
        fit = self._fit
        for _ in range(_MOST_SWEEPS):
            trusts = torch.cat([2.0 ** (self._octave + side) * ~self._is_held for side in (-1, 0, 1)])
            images = fit.solve_each(A, trusts, self._priors, self._x.expand(len(trusts), *self._x.shape))
            misses = (A(images) - fit.b).unflatten(0, (3, _FOLDS)) * self._is_held
            less, here, more = table = fit.whitened(misses.sum(1)) ** 2
            best = int(table.sum(1).argmin())
            self._x, self._octave = images[best * _FOLDS], self._octave + best - 1
            if best == 1:
                slopes, bends = (more - less) / 2, more - 2 * here + less
                move = -slopes.sum() / max(bends.sum(), 1e-300)
                return here + move * slopes + move**2 * bends / 2
        return table[best]


def _times(numbers: Tensor, stack: Tensor) -> Tensor:
    return numbers.reshape(-1, *[1] * (stack.ndim - 1)) * stack
