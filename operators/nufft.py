"""The Fourier transform at points off the grid, by FINUFFT (Barnett, Magland and af Klinteberg, 2019)."""

from __future__ import annotations

import math
import threading
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arguments import Values, as_tensor, as_values, number_type, require_finite
from .base import Operator
from .linalg import Bracket, upper_bound
from .optional import require
from .primitives import Rows, Shape, ShapeLike, as_shape
from .transforms import own_tensor

_ACCURACY = {torch.complex64: 2e-5, torch.complex128: 1e-10}
_WIDEST_IN_SINGLE = 384  # Beyond this side, float32 cannot place the points well enough for that.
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
    _points: Tensor

    def __init__(self, shape: ShapeLike, points: Values) -> None:
        shape, places = as_shape(shape, "shape"), as_tensor(points, "points")
        if not (places.ndim > 1 and places.numel() and places.shape[-1] == len(shape) <= 3):
            raise ValueError(
                f"points has the shape {tuple(places.shape)}, but it must be (..., axes), with a coordinate "
                f"for each of the one to three axes of {shape}"
            )
        require_finite(places, "points")
        super().__init__(shape, places.shape[:-1], torch.complex64, spatial_axes=len(shape))
        self._finufft()
        own_tensor(self, "_points", places)
        self._plans: dict[Any, Any] = {}
        self._dual_steps: Tensor | None = None

    @staticmethod
    def _finufft() -> Any:
        return require("finufft", "NUFFT", _ADVICE)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_plans": {}}

    def _transform(self, stack: Tensor, is_adjoint: bool) -> Tensor:
        """Apply FINUFFT to each of a stack. A plan holds a work array, so each thread has its own."""
        dtype = stack.dtype if max(self.in_shape) <= _WIDEST_IN_SINGLE else torch.complex128
        values = stack.resolve_conj().contiguous().cpu().to(dtype).numpy(force=True)
        key = is_adjoint, stack.dtype, threading.get_ident()
        if key not in self._plans:
            # One thread each, since FINUFFT's idle threads would spin on the cores that torch's need.
            kind, sign = (1, 1) if is_adjoint else (2, -1)
            plan = self._finufft().Plan(
                kind, self.in_shape, 1, _ACCURACY[stack.dtype], sign, values.dtype, nthreads=1
            )
            turns = self._points.numpy(force=True).reshape(-1, len(self.in_shape)) / np.array(
                self.in_shape, float
            )
            plan.setpts(*np.ascontiguousarray(2 * np.pi * (turns - np.rint(turns)).T, values.real.dtype))
            self._plans[key] = plan
        shape = self.in_shape if is_adjoint else self.out_shape
        result = np.empty((len(values), *shape), values.dtype)
        for one, out in zip(values, result, strict=True):
            self._plans[key].execute(one.ravel() if is_adjoint else one, out if is_adjoint else out.ravel())
        return torch.from_numpy(result).to(stack).div_(math.sqrt(math.prod(self.in_shape)))

    def _first_order(self, like: Tensor) -> tuple[NUFFT, list[tuple[Tensor, Tensor]]]:
        """Return the transform at the points as they are now, and the parts of its derivative by them.

        ∂y / ∂kₐ is the transform of −2πi (nₐ − Nₐ // 2) / Nₐ · x. Each move is zero, but carries the
        gradient.
        """
        moves = (self._points - self._points.detach()).to(like.device)
        parts = []
        for axis, size in enumerate(self.in_shape):
            ramp = -2j * math.pi * (torch.arange(size, dtype=torch.float64) - size // 2) / size
            parts.append(
                (moves[..., axis], ramp.reshape(-1, *[1] * (len(self.in_shape) - 1 - axis)).to(like))
            )
        return NUFFT(self.in_shape, self._points.detach()).to(like.real.dtype), parts

    def forward(self, x: Tensor) -> Tensor:
        if not self._points.requires_grad:
            return self._transform(x, False)
        fixed, parts = self._first_order(x)
        return fixed(x) + sum(move * fixed(ramp * x) for move, ramp in parts)

    def adjoint(self, y: Tensor) -> Tensor:
        if not self._points.requires_grad:
            return self._transform(y, True)
        fixed, parts = self._first_order(y)
        return fixed.adjoint(y) + sum(ramp.conj() * fixed.adjoint(move * y) for move, ramp in parts)

    def _select(self, rows: Rows) -> Operator:
        return NUFFT(self.in_shape, self._points.flatten(0, -2)[rows.tolist()]).to(self.precision)

    def dual_steps(self) -> Tensor:
        """Return 1 / Σⱼ |⟨aᵢ, aⱼ⟩|², the preconditioner of Ong, Uecker and Lustig (2020), over its median.

        That sum is the transform of the point spread function times the image's own autocorrelation, a tent.
        """
        if self._dual_steps is None or self._points.requires_grad:
            self._dual_steps = self._inverse_overlaps()
        return self._dual_steps.to(self.device)

    def _inverse_overlaps(self) -> Tensor:
        wide = NUFFT([2 * size for size in self.in_shape], 2 * self._points.detach().cpu())
        tents = np.ix_(*(1 - np.abs(np.arange(-size, size)) / size for size in self.in_shape))
        spread = wide.adjoint(torch.ones(self.out_shape, dtype=torch.complex64))
        sums = 2 ** len(self.in_shape) * wide(spread * torch.from_numpy(math.prod(tents)).float()).real
        sums = sums.clamp(min=1)  # Each row overlaps itself, whatever the rounding.
        return sums.median() / sums

    @property
    def cost(self) -> float:
        return _CELL_COST * math.prod(self.in_shape) + _POINT_COST ** len(self.in_shape) * self.row_count


class NonCartesianSense(Operator):
    """x ↦ NUFFT(maps · x), from an image to (coils, ...). Subsets are coils."""

    batched = True
    row_name = "coils"
    stacks_colours = False
    _maps: Tensor
    _is_block = False

    def __init__(self, maps: Values, points: Values | NUFFT) -> None:
        coils = as_values(maps, "maps")
        if coils.ndim < 2:
            raise ValueError(f"maps must be (coils, ...), not {tuple(coils.shape)}")
        require_finite(coils, "maps")
        dtype = number_type(coils.dtype, True)
        nufft = points if isinstance(points, NUFFT) else NUFFT(coils.shape[1:], points).to(coils.real.dtype)
        super().__init__(nufft.in_shape, (len(coils), *nufft.out_shape), dtype, spatial_axes=coils.ndim - 1)
        self.nufft = nufft
        own_tensor(self, "_maps", coils.to(dtype))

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
