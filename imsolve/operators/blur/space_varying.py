"""The blur operator."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base.arguments import Rows, Shape, ShapeLike, as_shape, finite_number, one_of
from ..algebra import Masked
from ..arguments import Values
from ..base import MEMORY_BUDGET, Operator
from ..compiled.sparse_rows import SparseRows
from ..following import may_ask, own_tensor
from ..matrix import Matrix
from . import field, stored
from .patchwise import Patchwise
from .radial import Radial
from .reach import MARGIN_LIGHT, reach_of
from .stencil import SWEEP_COST, Pixels, Stencil

_FFT_COST = 160  # The cost of the FFT form for each pixel, in stored sparse entries.
Engine = SparseRows | Patchwise | Stencil | Radial


class SpaceVaryingBlur(Operator):
    """A blur that varies across the image: each point m spreads by its own PSF, y(n) = Σₘ psfₘ(n − m) x(m).

    Colour channels are a batch axis. On the CPU a compiled stencil applies it, or the FFT where the PSFs are
    large. `defocus` and `gaussian` make the usual kinds.

    Args:
        image_shape: (rows, columns).
        psfs: An array of (grid rows, grid columns, h, w), measured at the centres of equal tiles and
            interpolated bilinearly; or one PSF. Element (h // 2, w // 2) is the point itself. They are not
            normalised.
        boundary: Beyond its edge the scene is the image's mirror ("reflect"), or black ("zero").
        store: Whether to store it as a sparse matrix; by default only where that is faster.
        memory_budget: The most bytes that a stored matrix may take.

    Examples:
        >>> import numpy as np
        >>> from imsolve.operators import SpaceVaryingBlur
        >>> blur = SpaceVaryingBlur.defocus((32, 32), centre_radius=1.0, corner_radius=3.0)
        >>> blur(np.ones((3, 32, 32))).shape
        (3, 32, 32)
    """

    batched = True
    row_name = "pixels"

    def __init__(
        self,
        image_shape: ShapeLike,
        psfs: Values | field.PSFField,
        boundary: str = "reflect",
        *,
        store: bool | None = None,
        memory_budget: float = MEMORY_BUDGET,
    ) -> None:
        shape = as_shape(image_shape, "image_shape", axes=2)
        super().__init__(shape, shape, torch.float32)
        is_learned = isinstance(psfs, Tensor) and may_ask(psfs)
        self._psfs: Any
        if is_learned:
            own_tensor(self, "_psfs", psfs)  # type: ignore[arg-type]
        else:
            self._psfs = None
        self._first_field = psfs if isinstance(psfs, field.PSFField) else field.from_grid(shape, psfs)
        self.boundary = one_of(boundary, "boundary", ("reflect", "zero"))
        self.is_nonnegative = not is_learned and bool(self._field.table.min() >= 0)
        self._entries = stored.entries_per_pixel(self._field)
        fits = 8 * (self._entries + 1) * math.prod(shape) <= finite_number(
            memory_budget, "memory_budget", at_least=0
        )
        self._stencil = Stencil(self._field, shape, self.boundary == "reflect")
        radial = Radial.of(self._field, shape, self.boundary == "reflect")
        self._compiled = radial if radial and radial.cost < self._stencil.cost else self._stencil
        # A stored entry costs more than it says here, since it must first be written.
        is_cheapest = 2 * self._entries + 8 < min(self._compiled.cost, _FFT_COST)
        self.is_stored = not is_learned and fits and (is_cheapest if store is None else store)
        self._engines: dict[Any, Engine] = {}

    @property
    def _field(self) -> field.PSFField:
        """The PSFs as they are now, with no gradient."""
        return self._first_field if self._psfs is None else field.from_grid(self.in_shape, self._psfs)

    @classmethod
    def defocus(
        cls,
        image_shape: ShapeLike,
        centre_radius: float = 1.0,
        corner_radius: float = 5.0,
        *,
        radius: Values | None = None,
        **options: Any,
    ) -> SpaceVaryingBlur:
        """Return an out-of-focus disc, whose radius in pixels grows linearly from the centre to the corners.

        `radius`, a number or one for each pixel, replaces those two. `options` go to the constructor.
        """
        shape = as_shape(image_shape, "image_shape", axes=2)
        if radius is None:
            centre = finite_number(centre_radius, "centre_radius", at_least=0)
            corner = finite_number(corner_radius, "corner_radius", at_least=0)
            distance = np.hypot(*np.ix_(*(np.arange(size) - (size - 1) / 2 for size in shape)))
            radius = centre + (corner - centre) / (distance[0, 0] or 1) * distance
        return cls(
            shape, field.from_widths(shape, radius, "the radius", field.disc_reach, field.disc), **options
        )

    @classmethod
    def gaussian(cls, image_shape: ShapeLike, sigma: Values, **options: Any) -> SpaceVaryingBlur:
        """Return a Gaussian whose standard deviation in pixels is a number, or one for each pixel."""
        shape = as_shape(image_shape, "image_shape", axes=2)
        return cls(
            shape, field.from_widths(shape, sigma, "sigma", field.gaussian_reach, field.gaussian), **options
        )

    def _reach(self) -> Shape:
        """Return how far, along each axis, nearly all of the PSFs' light goes."""
        return reach_of(self._field.table, 2, MARGIN_LIGHT)

    def _cropped(self, window: tuple[slice, ...]) -> Operator:
        """Return this blur on a part of the image."""
        table, *places = self._field
        shape = [len(range(size)[part]) for size, part in zip(self.in_shape, window, strict=True)]
        down, across = (
            place[
                tuple(
                    part if size > 1 else slice(None) for part, size in zip(window, place.shape, strict=True)
                )
            ].copy()
            for place in places
        )
        return SpaceVaryingBlur(shape, field.PSFField(table, down, across)).to(self.device, self.dtype)

    def _with_margin(self) -> tuple[Operator, Shape]:
        """Return this blur on a scene that holds all that lights the frame, and each axis's margin."""
        table, *places = self._field
        margins = self._reach()
        # A place that is the same along an axis has one entry there.
        down, across = (
            np.pad(
                place,
                [(margin * (size > 1),) * 2 for margin, size in zip(margins, place.shape, strict=True)],
                "edge",
            )
            for place in places
        )
        shape = [size + 2 * margin for size, margin in zip(self.in_shape, margins, strict=True)]
        return SpaceVaryingBlur(shape, field.PSFField(table, down, across)).to(
            self.device, self.dtype
        ), margins

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_engines": {}}

    def _engine(self, like: Tensor) -> Engine:
        key, reflect = (like.dtype, like.device), self.boundary == "reflect"
        if self._psfs is not None:  # They may have changed, and autograd must follow them.
            table = self._psfs.reshape((1, 1, *self._psfs.shape)[-4:])
            odd = torch.nn.functional.pad(table, (0, 1 - table.shape[3] % 2, 0, 1 - table.shape[2] % 2))
            return Patchwise(self._first_field._replace(table=odd), self.in_shape, reflect, like)  # type: ignore[arg-type]
        if key not in self._engines:
            if self.is_stored and like.is_cpu:
                dtype = np.float32 if like.dtype == torch.float32 else np.float64
                self._engines[key] = stored.store(self._field, self.in_shape, reflect, dtype)
            elif like.is_cpu and self._compiled.cost <= _FFT_COST:
                self._engines[key] = self._compiled
            else:
                self._engines[key] = Patchwise(self._field, self.in_shape, reflect, like)
        return self._engines[key]

    def forward(self, x: Tensor) -> Tensor:
        engine = self._engine(x)
        return (
            engine.multiply(x.flatten(1)) if isinstance(engine, SparseRows) else engine.forward(x)
        ).reshape(x.shape)

    def adjoint(self, y: Tensor) -> Tensor:
        engine = self._engine(y)
        if isinstance(engine, SparseRows):
            return engine.multiply_transposed(y.flatten(1)).reshape(y.shape)
        return engine.adjoint(y)

    def approximate_inverse(self, y: Tensor) -> Tensor | None:
        gain = float(self._field.table.sum(axis=(2, 3)).mean())
        gain = gain if self._psfs is None else self._psfs.sum((-2, -1)).mean().to(y.real)
        return y / gain if gain > 0 else None

    def dual_steps(self) -> float:
        return 1.0  # Each pixel overlaps its neighbours about as much as any other does.

    def _select(self, rows: Rows) -> Operator:
        if self.device.type != "cpu" or self._psfs is not None:
            return super()._select(rows)
        if self.is_stored:
            matrix = self._engine(torch.empty(0, dtype=self.dtype))
            assert isinstance(matrix, SparseRows)
            block = Matrix.of_checked((matrix.take(rows),), self.in_shape, self.dtype)
            block.is_nonnegative = self.is_nonnegative
            return block
        cost = SWEEP_COST * self.row_count + self._stencil.cost * len(rows)
        return _SomePixels(self, rows, cost) if cost < self.cost else super()._select(rows)

    @property
    def cost(self) -> float:
        if self.device.type != "cpu" or self._psfs is not None:
            return self.row_count * _FFT_COST
        return self.row_count * (self._entries if self.is_stored else min(self._compiled.cost, _FFT_COST))


class _SomePixels(Masked):
    """Some pixels of a blur. On the CPU they cost only their share."""

    def __init__(self, whole: SpaceVaryingBlur, rows: Rows, cost: float) -> None:
        super().__init__(whole, rows)
        self._precision = self._open_precision = whole._precision
        self._stencil, self._pixels, self._cost = whole._stencil, Pixels.of(rows, whole.in_shape), cost

    @property
    def cost(self) -> float:
        return self._cost

    def forward(self, x: Tensor) -> Tensor:
        return self._stencil.forward(x, self._pixels) if x.is_cpu else super().forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._stencil.adjoint(y, self._pixels) if y.is_cpu else super().adjoint(y)
