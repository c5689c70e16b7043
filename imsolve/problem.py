"""minimise loss(Ax) + Σ priors(x): the one place that knows gradients, smoothness and work done."""

from __future__ import annotations

import copy
import math
import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from .losses import LOSSES, Loss
from .operators import Operator, as_operator
from .operators.arguments import Shape, as_tensor, batch_shape, one_of, require_finite, whole_number
from .operators.spectrum import Bracket, lanczos_brackets, perron_brackets, upper_bound
from .plug_and_play import PlugIn
from .priors.base import CompositePrior, Prior, ProxPrior
from .priors.denoiser import Denoiser, DenoisingPrior
from .priors.regulariser import Regulariser

_NORM_TOLERANCE, _BLOCK_TOLERANCE = 0.03, 0.15  # A loose bound shortens the step, but is still a bound.
Value = TypeVar("Value")


@dataclass
class Work:
    """What a run has used. A row applied forwards or backwards counts one."""

    rows: float = 0


@dataclass(eq=False)
class DataTerm:
    """loss(Ax), for all rows or for one block of them."""

    operator: Operator
    loss: Loss
    work: Work
    #: Of a block, which rows of the whole it has.
    rows: Any = None

    def project(self, x: Tensor) -> Tensor:
        self.work.rows += self.operator.row_count
        return self.operator(x)

    def back_project(self, y: Tensor) -> Tensor:
        self.work.rows += self.operator.row_count
        return self.operator.adjoint(y)

    def gradient(self, x: Tensor) -> Tensor:
        return self.back_project(self.loss.derivative(self.project(x)))

    def restricted(self, operator: Operator, rows: Any) -> DataTerm:
        b, weights = (
            None if values is None else self.operator.take_rows(values, rows)
            for values in (self.loss.b, self.loss.weights)
        )
        assert b is not None
        return DataTerm(operator, replace(self.loss, b=b, weights=weights), self.work, rows)

    def brackets(self, diagonal: Tensor | None, flat_response: Tensor | None = None) -> Iterator[Bracket]:
        """Of ‖Aᵀ diag A‖, which serves a stack by its largest entries. They count as set-up."""
        A, b = self.operator, self.loss.b
        scales = None if diagonal is None else diagonal.detach().reshape(-1, *A.out_shape).amax(0)
        if not A.is_nonnegative:
            return lanczos_brackets(A, scales, b)
        return perron_brackets(
            A, scales, A(b.new_ones(A.in_shape)) if flat_response is None else flat_response
        )

    @cached_property
    def smoothness(self) -> float:
        """A Lipschitz constant of the gradient."""
        return upper_bound(self.brackets(self.loss.curvature), _NORM_TOLERANCE).upper


class Problem:
    """The arguments of `imsolve.solve`, checked, and in the operator's precision."""

    def __init__(
        self,
        A: Any,
        b: Any,
        priors: Any = (),
        weights: Any = None,
        seed: int = 0,
        loss: str = "least-squares",
    ) -> None:
        self.operator = operator = as_operator(A)
        self.seed = whole_number(seed, "seed", at_least=0)
        self.has_tensor_data = isinstance(b, Tensor)
        measured = as_tensor(b, "b", operator.dtype)
        if not isinstance(b, Tensor):
            measured = measured.to(operator.device)
        #: The unknown's shape, with the leading axes of a stack.
        self.shape: Shape = batch_shape(measured, operator.out_shape, "b") + operator.in_shape
        if measured.numel() == 0:
            raise ValueError(f"b has shape {tuple(measured.shape)}; a stack needs at least one member")
        scales = None if weights is None else _checked_weights(weights, measured)
        if scales is not None:
            measured = torch.where(scales > 0, measured, 0)
        require_finite(measured, "b", "replace them, or give them zero `weights`")
        _check_range(measured, scales)
        self.work = Work()
        self.data = DataTerm(operator, LOSSES[one_of(loss, "loss", LOSSES)].of(measured, scales), self.work)
        self._kept: dict[Hashable, Any] = {}
        self._predicted: tuple[Tensor, Tensor] | None = None
        self._take(priors)

    def _take(self, priors: Any) -> None:
        terms, denoiser = sorted_priors(priors, self.operator.in_shape)
        self.regulariser = Regulariser(terms, self.shape)
        self.denoiser = None if denoiser is None else self._plug_in(denoiser)

    def with_priors(self, priors: Any) -> Problem:
        """The same data and all that is known of them, with the count of work back at zero."""
        other = copy.copy(self)
        other.work.rows = 0
        other._take(priors)
        return other

    def kept(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Something that depends on the data term alone, computed once."""
        if key not in self._kept:
            self._kept[key] = compute()
        return self._kept[key]

    def count_passes(self, passes: float) -> None:
        """For compiled loops, which read a matrix directly."""
        self.work.rows += passes * 2 * self.operator.row_count

    def _plug_in(self, denoiser: DenoisingPrior) -> PlugIn:
        loss, shape = self.data.loss, self.operator.out_shape
        smoothness = 1 / step_for(self.data.smoothness)
        pixels = self.zeros().numel()
        typical = math.sqrt(2 * loss.value(torch.zeros_like(loss.b)) / smoothness / pixels)
        return PlugIn(denoiser, loss, len(shape) > 1 and min(shape[-2:]) > 4, smoothness, typical)

    @property
    def passes(self) -> float:
        return self.work.rows / (2 * self.operator.row_count)

    def blocks(self, subsets: int, scheme: str) -> tuple[DataTerm, ...]:
        """Terms that add up to `data`."""

        def build() -> tuple[DataTerm, ...]:
            parts = self.operator.partition(subsets, scheme, self.seed)
            return tuple(map(self.data.restricted, parts, parts.indices))

        return self.kept(("blocks", subsets, scheme), build)

    def joined(self, blocks: Sequence[DataTerm], parts: Sequence[Tensor]) -> Tensor:
        """Measurements from each block's part of them."""
        axis = len(self.shape) - len(self.operator.in_shape)
        order = torch.from_numpy(np.argsort(np.concatenate([block.rows for block in blocks])))
        whole = torch.cat(list(parts), axis)
        return whole.index_select(axis, order.to(whole.device)).reshape(self.data.loss.b.shape)

    def brackets(self, term: DataTerm, diagonal: Tensor | None) -> Iterator[Bracket]:
        """`term.brackets`, with one projection of the flat image for all blocks."""
        A, response = self.operator, None
        if A.is_nonnegative:
            response = self.kept("flat response", lambda: A(self.data.loss.b.new_ones(A.in_shape)))
            response = response if term.rows is None else A.take_rows(response, term.rows)
        return term.brackets(diagonal, response)

    def block_norms(
        self, blocks: Sequence[DataTerm], diagonals: Sequence[Tensor | None], each: bool
    ) -> list[float]:
        """Upper bounds on every ‖Aₖᵀ diagₖ Aₖ‖. Without `each`, only the largest need be close."""
        bounds, floor = [], 0.0
        for block, diagonal in zip(blocks, diagonals, strict=True):
            tolerance = _BLOCK_TOLERANCE if len(blocks) > 1 else _NORM_TOLERANCE
            lower, upper = upper_bound(self.brackets(block, diagonal), tolerance, floor)
            floor = 0.0 if each else max(floor, lower)
            bounds.append(upper)
        return bounds

    def zeros(self) -> Tensor:
        return self.data.loss.b.new_zeros(self.shape)

    def start(self, x0: Any) -> Tensor:
        """`x0`, or zero, as a new array within the constraints."""
        x = self.zeros()
        if x0 is not None:
            given = as_tensor(x0, "x0", x.dtype).to(x)
            if given.shape not in (self.shape, self.operator.in_shape):
                raise ValueError(f"x0 has shape {tuple(given.shape)}, but the unknown has shape {self.shape}")
            require_finite(given, "x0")
            x = x + given
        return self.regulariser.feasible(x)

    @torch.no_grad()
    def predictions(self, x: Tensor) -> Tensor:
        """Ax, to judge an iterate by; the last is kept. Not counted as work: solvers do not use it."""
        if self._predicted is None or self._predicted[0] is not x:
            self._predicted = x, self.operator(x)
        return self._predicted[1]

    @torch.no_grad()
    def misfit_and_objective(self, x: Tensor) -> tuple[float, float]:
        misfit = self.data.loss.value(self.predictions(x))
        return misfit, misfit + self.regulariser.value(x)

    def objective(self, x: Tensor) -> float:
        return self.misfit_and_objective(x)[1]


def step_for(smoothness: float) -> float:
    """1 / L."""
    if smoothness == 0:
        raise ValueError(
            "A is zero wherever `weights` is not, so the data say nothing; check the geometry and the weights"
        )
    return 1 / smoothness


def sorted_priors(priors: Any, image_shape: Shape) -> tuple[list[Prior], DenoisingPrior | None]:
    """The terms of the objective, and the denoiser if there is one. A bare function or module is one."""
    terms: list[Prior] = []
    denoisers: list[DenoisingPrior] = []
    for prior in () if priors is None else priors if isinstance(priors, list | tuple) else (priors,):
        if isinstance(prior, ProxPrior | CompositePrior):
            terms.append(prior.for_images(image_shape))
        elif isinstance(prior, DenoisingPrior):
            denoisers.append(prior)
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


def _checked_weights(weights: Any, b: Tensor) -> Tensor:
    scales = as_tensor(weights, "weights", b.dtype).to(b)
    try:
        scales = scales.expand(b.shape)
    except RuntimeError:
        raise ValueError(
            f"weights has shape {tuple(scales.shape)}, which does not broadcast to b's, {tuple(b.shape)}"
        ) from None
    require_finite(scales, "weights")
    if scales.min() < 0 or scales.max() == 0:
        raise ValueError(
            f"weights run from {scales.min():g} to {scales.max():g}; "
            "none may be negative, and some must be positive"
        )
    return scales.contiguous()


def _check_range(b: Tensor, weights: Tensor | None) -> None:
    """Losses and priors take squares, which must neither overflow nor vanish."""
    limits, precision = torch.finfo(b.dtype), str(b.dtype).removeprefix("torch.")
    size = float(b.detach().abs().max())
    weighted = size if weights is None else float((b.detach() * weights.detach().sqrt()).abs().max())
    remedy = "rescale b and the priors' weights" + ", or solve in float64" * (b.dtype != torch.float64)
    if max(size, weighted) > math.sqrt(limits.max) / 100:
        raise ValueError(
            f"b{' times the root of `weights`' * (weighted > size)} reaches {max(size, weighted):.3g}, "
            f"whose square is too large for {precision}; {remedy}"
        )
    if 0 < min(size, weighted) < math.sqrt(limits.tiny) * 100:
        warnings.warn(
            f"b reaches only {min(size, weighted):.3g}, whose square is too small for {precision}; {remedy}",
            RuntimeWarning,
            stacklevel=4,
        )
