"""The Fourier transform at points off the grid, by FINUFFT (Barnett, Magland and af Klinteberg, 2019)."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.arguments import Rows, Shape, ShapeLike, as_shape
from ..base.notices import warn
from ..base.optional import require
from .arguments import Values, as_tensor, as_values, number_type, require_finite
from .base import Operator
from .coils import check_coils_first
from .following import Derived, asks, is_transformed, own_tensor
from .linalg import Bracket, upper_bound

_ACCURACY = {torch.complex64: 2e-5, torch.complex128: 1e-10}
# In float32 a point is placed to 6e-8 of the side, and FINUFFT refuses to be asked for more than that gives.
_ACCURACY_BY_SIDE, _WIDEST_IN_SINGLE = 7e-8, 384
# Points that reach less or more than these shares of the grid's edge are likely to be in another unit.
_LEAST_REACH, _MOST_REACH = 0.25, 1.5
_TOLERANCE = 0.1  # The bound on the norm may be loose by this share.
_CELL_COST, _POINT_COST = 40, 5  # In stored entries: for a pixel, and along each axis for a point.
_ADVICE = (
    "install finufft. On macOS take it and torch from conda-forge, since their wheels' two OpenMP "
    "libraries crash together"
)


class NUFFT(Operator):
    """The Fourier transform at points off the grid.

    y(k) = Σₙ xₙ exp(−2πi k · (n − N // 2) / N) / √(number of pixels), which is `FFT` for whole k. It is
    computed on the CPU, to about 2e-5 in single precision.

    Args:
        shape: The image's shape, of one to three axes.
        points: An array of (..., axes), in cycles for each field of view. The result has its leading shape.
            Gradients reach the points too, if they ask for them.

    Examples:
        >>> import numpy as np
        >>> from imsolve.operators import NUFFT
        >>> A = NUFFT((32, 32), 16 * np.random.default_rng(0).uniform(-1, 1, (500, 2)))
        >>> A(np.ones((32, 32))).shape
        (500,)
    """

    batched = True
    row_name = "points"
    stacks_colours = False
    _blocks_copy_tensors = True
    _points: Tensor

    def __init__(self, shape: ShapeLike, points: Values) -> None:
        shape, places = as_shape(shape, "shape"), as_tensor(points, "points")
        if not (places.ndim > 1 and places.numel() and places.shape[-1] == len(shape) <= 3):
            raise ValueError(
                f"points has the shape {tuple(places.shape)}, but it must be (..., axes), with a coordinate "
                f"for each of the one to three axes of {shape}"
            )
        if not is_transformed(places):
            require_finite(places, "points")
            _check_unit(shape, places.detach())
        self._hold(shape, places)

    @classmethod
    def _of_checked(cls, shape: Shape, points: Tensor) -> NUFFT:
        transform = cls.__new__(cls)
        transform._hold(shape, points)
        return transform

    def _hold(self, shape: Shape, places: Tensor) -> None:
        super().__init__(shape, places.shape[:-1], torch.complex64, spatial_axes=len(shape))
        self._finufft()
        own_tensor(self, "_points", places)
        self._plans: dict[Any, tuple[Tensor, Any]] = {}
        self._dual_steps = Derived()

    @staticmethod
    def _finufft() -> Any:
        return require("finufft", "NUFFT", _ADVICE)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_plans": {}}

    def _transform(self, points: Tensor, stack: Tensor, is_adjoint: bool) -> Tensor:
        """Apply FINUFFT to each of a stack. A plan holds a work array, so each thread has its own."""
        dtype = stack.dtype if max(self.in_shape) <= _WIDEST_IN_SINGLE else torch.complex128
        values = stack.resolve_conj().contiguous().cpu().to(dtype).numpy(force=True)
        key = is_adjoint, stack.dtype, threading.get_ident()
        points = points.detach().cpu()
        if key not in self._plans or not torch.equal(self._plans[key][0], points):
            # One thread each, since FINUFFT's idle threads would spin on the cores that torch's need.
            kind, sign = (1, 1) if is_adjoint else (2, -1)
            accuracy = _ACCURACY[stack.dtype]
            if dtype == torch.complex64:
                accuracy = max(accuracy, _ACCURACY_BY_SIDE * max(self.in_shape))
            plan = self._finufft().Plan(kind, self.in_shape, 1, accuracy, sign, values.dtype, nthreads=1)
            turns = points.numpy().reshape(-1, len(self.in_shape)) / np.array(self.in_shape, float)
            plan.setpts(*np.ascontiguousarray(2 * np.pi * (turns - np.rint(turns)).T, values.real.dtype))
            self._plans[key] = points.clone(), plan
        shape = self.in_shape if is_adjoint else self.out_shape
        result = np.empty((len(values), *shape), values.dtype)
        for one, out in zip(values, result, strict=True):
            self._plans[key][1].execute(
                one.ravel() if is_adjoint else one, out if is_adjoint else out.ravel()
            )
        return torch.from_numpy(result).to(stack).div_(math.sqrt(math.prod(self.in_shape)))

    def _ramps(self, like: Tensor) -> Iterator[Tensor]:
        """Yield −2πi (nₐ − Nₐ // 2) / Nₐ for each axis a. ∂y / ∂kₐ is the transform of x times that."""
        for axis, size in enumerate(self.in_shape):
            ramp = -2j * math.pi * (torch.arange(size, dtype=torch.float64) - size // 2) / size
            yield ramp.reshape(-1, *[1] * (len(self.in_shape) - 1 - axis)).to(like)

    def _apply_to(self, stack: Tensor, is_adjoint: bool) -> Tensor:
        if asks(self._points):
            return _AtPoints.apply(self, self._points, stack, is_adjoint)
        return self._transform(self._points, stack, is_adjoint)

    def forward(self, x: Tensor) -> Tensor:
        return self._apply_to(x, False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._apply_to(y, True)

    def _select(self, rows: Rows) -> Operator:
        return NUFFT._of_checked(self.in_shape, self._points.flatten(0, -2)[rows.tolist()]).to(self.precision)

    def dual_steps(self) -> Tensor:
        """Return 1 / Σⱼ |⟨aᵢ, aⱼ⟩|², the preconditioner of Ong, Uecker and Lustig (2020), over its median.

        That sum is the transform of the point spread function times the image's own autocorrelation, a tent.
        """
        return self._dual_steps.get(None, [self._points], self._inverse_overlaps).to(self.device)

    def _inverse_overlaps(self) -> Tensor:
        wide = NUFFT._of_checked(tuple(2 * size for size in self.in_shape), 2 * self._points.detach().cpu())
        tents = np.ix_(*(1 - np.abs(np.arange(-size, size)) / size for size in self.in_shape))
        spread = wide.adjoint(torch.ones(self.out_shape, dtype=torch.complex64))
        sums = 2 ** len(self.in_shape) * wide(spread * torch.from_numpy(math.prod(tents)).float()).real
        sums = sums.clamp(min=1)  # Each row overlaps itself, whatever the rounding.
        return sums.median() / sums

    @property
    def cost(self) -> float:
        return _CELL_COST * math.prod(self.in_shape) + _POINT_COST ** len(self.in_shape) * self.row_count


def _check_unit(shape: Shape, points: Tensor) -> None:
    """Warn of points that stay far inside the image's band, or go far beyond it."""
    peaks = points.flatten(0, -2).abs().amax(0).tolist()
    reach = max(2 * peak / size for peak, size in zip(peaks, shape, strict=True))
    is_radians = abs(max(peaks) / math.pi - 1) < 0.02 and reach < 0.6
    if is_radians or not _LEAST_REACH <= reach <= _MOST_REACH:
        warn(
            f"the points reach ±{max(peaks):.3g}, but an image of {shape} has ±{max(shape) / 2:g} cycles for "
            "each field of view. If they are in another unit, multiply those in ±0.5 by the side in pixels, "
            "radians by the side over 2π, and 1/m by the field of view in metres",
            stacklevel=3,
        )


class _AtPoints(torch.autograd.Function):
    """The transform as a function of its points too. Its derivatives are such transforms, to any order."""

    @staticmethod
    def forward(nufft: NUFFT, points: Tensor, stack: Tensor, is_adjoint: bool) -> Tensor:
        return nufft._transform(points, stack, is_adjoint)

    @staticmethod
    def setup_context(context: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        context.nufft, points, stack, context.is_adjoint = inputs
        context.save_for_backward(points, stack)
        context.save_for_forward(points, stack)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        nufft, (points, stack), is_adjoint = context.nufft, context.saved_tensors, context.is_adjoint
        images, samples = (gradient, stack) if is_adjoint else (stack, gradient)
        slopes = [_AtPoints.apply(nufft, points, ramp * images, False) for ramp in nufft._ramps(images)]
        by_points = torch.stack([(slope.conj() * samples).real.sum(0) for slope in slopes], -1)
        return None, by_points.to(points), _AtPoints.apply(nufft, points, gradient, not is_adjoint), None

    @staticmethod
    def jvp(context: Any, _: None, moves: Tensor, tangent: Tensor, __: None) -> Tensor:
        nufft, (points, stack), is_adjoint = context.nufft, context.saved_tensors, context.is_adjoint
        change = _AtPoints.apply(nufft, points, tangent, is_adjoint)
        for move, ramp in zip(moves.to(stack.real).unbind(-1), nufft._ramps(stack), strict=True):
            inner, outer = (move, ramp.conj()) if is_adjoint else (ramp, move)
            change = change + outer * _AtPoints.apply(nufft, points, inner * stack, is_adjoint)
        return change

    @staticmethod
    def vmap(
        info: Any, axes: tuple[Any, ...], nufft: NUFFT, points: Tensor, stack: Tensor, is_adjoint: bool
    ) -> tuple[Tensor, int]:
        each = (
            [values] * info.batch_size if axis is None else values.unbind(axis)
            for values, axis in zip((points, stack), axes[1:3], strict=True)
        )
        return torch.stack([_AtPoints.apply(nufft, *pair, is_adjoint) for pair in zip(*each, strict=True)]), 0


class NonCartesianSense(Operator):
    """x ↦ NUFFT(maps · x), from an image to (coils, ...). Subsets are coils."""

    batched = True
    row_name = "coils"
    stacks_colours = False
    _blocks_copy_tensors = True
    _maps: Tensor
    _is_block = False

    def __init__(self, maps: Values, points: Values | NUFFT) -> None:
        coils = as_values(maps, "maps")
        if coils.ndim < 2:
            raise ValueError(f"maps must be (coils, ...), not {tuple(coils.shape)}")
        require_finite(coils, "maps")
        if not isinstance(points, NUFFT):
            check_coils_first(coils)
        dtype = number_type(coils.dtype, True)
        nufft = points if isinstance(points, NUFFT) else NUFFT(coils.shape[1:], points).to(coils.real.dtype)
        super().__init__(nufft.in_shape, (len(coils), *nufft.out_shape), dtype, spatial_axes=coils.ndim - 1)
        self.nufft = nufft
        own_tensor(self, "_maps", coils)

    def forward(self, x: Tensor) -> Tensor:
        return self.nufft(self._maps * x[:, None])

    def adjoint(self, y: Tensor) -> Tensor:
        return (self._maps.conj() * self.nufft.adjoint(y)).sum(1)

    @property
    def row_shape(self) -> Shape:
        return self.out_shape[:1]

    def _select(self, rows: Rows) -> Operator:
        block = NonCartesianSense(self._maps[rows.tolist()], self.nufft)
        block._is_block = True
        return block

    def dual_steps(self) -> Tensor:
        return self.nufft.dual_steps()

    def brackets(
        self,
        weights: Tensor | None = None,
        metric: Tensor | None = None,
        like: Tensor | None = None,
        flat_response: Tensor | None = None,
    ) -> Iterator[Bracket]:
        """Use ‖√W F S‖² ≤ ‖√W F‖² max Σ |S|² over the coils S, which takes only one transform in each step.

        That is close for all coils together, whose squares add up to about a constant, but not for a block.
        """
        if self._is_block or weights is None or metric is not None:
            return super().brackets(weights, metric, like, flat_response)
        peak = float(self._maps.detach().abs().square().sum(0).max())
        bound = upper_bound(
            self.nufft.brackets(weights.expand(self.out_shape).amax(0), None, like), _TOLERANCE
        )
        return iter([Bracket(0.0, peak * bound.upper)])

    @property
    def cost(self) -> float:
        return len(self._maps) * self.nufft.cost
