"""A blur that is the same everywhere, and the joining of pixels."""

from __future__ import annotations

import math

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from ..base.arguments import Shape, ShapeLike, as_shape, one_of
from .arguments import Values, as_tensor, require_finite
from .base import Operator
from .blur.reach import MARGIN_LIGHT, reach_of
from .following import Derived, follows, has_no_negative, own_tensor

_NUMPY_MODES = {"reflect": "symmetric", "wrap": "wrap"}


class Convolution(Operator):
    """A blur that is the same everywhere: y(n) = Σₘ psf(m) x(n − m).

    Args:
        shape: The image's shape, of one to three axes.
        psf: The image of a point, with as many axes. Its element n // 2 is the point itself. It is not
            normalised.
        boundary: Beyond the edge the scene is the image's mirror ("reflect"), black ("zero") or periodic
            ("wrap"). With "valid", only the outputs that need nothing from there are kept.

    Examples:
        >>> import numpy as np
        >>> from imsolve.operators import Convolution
        >>> Convolution((4,), [1.0, 2.0, 3.0], "zero")(np.array([0.0, 1, 0, 0])).round(3).astype(int).tolist()
        [1, 2, 3, 0]
    """

    batched = True
    row_name = "pixels"
    is_nonnegative = follows(lambda A: has_no_negative(A._psf))
    _psf: Tensor

    def __init__(self, shape: ShapeLike, psf: Values, boundary: str = "reflect") -> None:
        shape, kernel = as_shape(shape, "shape"), as_tensor(psf, "psf")
        self.boundary = one_of(boundary, "boundary", ("reflect", "zero", "wrap", "valid"))
        if not (kernel.ndim == len(shape) <= 3 and kernel.numel()):
            raise ValueError(
                f"the shape {shape} and the psf's, {tuple(kernel.shape)}, must both have one, two or three "
                "axes"
            )
        require_finite(kernel, "psf")
        out_shape = tuple(
            size - (side - 1) * (boundary == "valid") for size, side in zip(shape, kernel.shape, strict=True)
        )
        if min(out_shape) < 1:
            raise ValueError(
                f'with boundary="valid", the psf of {tuple(kernel.shape)} must fit within {shape}'
            )
        super().__init__(shape, out_shape, torch.float32, spatial_axes=len(shape))
        own_tensor(self, "_psf", kernel)
        self._widths = [
            (0, 0) if boundary == "valid" else (side - 1 - side // 2, side // 2) for side in kernel.shape
        ]
        self._padded = [size + sum(width) for size, width in zip(shape, self._widths, strict=True)]
        self._sizes = [scipy.fft.next_fast_len(size, real=True) for size in self._padded]
        self._spectra = Derived()

    def _reach(self) -> Shape:
        """Return how far, along each axis, nearly all of the PSF's light goes."""
        return reach_of(self._psf.numpy(force=True), self._psf.ndim, MARGIN_LIGHT)

    def _cropped(self, window: tuple[slice, ...]) -> Operator:
        """Return this blur on a part of the image."""
        shape = [len(range(size)[part]) for size, part in zip(self.in_shape, window, strict=True)]
        return Convolution(shape, self._psf).to(self.device, self.dtype)

    def _with_margin(self) -> tuple[Operator, Shape]:
        """Return this blur on a scene that holds all that lights the frame, and each axis's margin."""
        margins = self._reach()
        shape = [size + 2 * margin for size, margin in zip(self.in_shape, margins, strict=True)]
        return Convolution(shape, self._psf).to(self.device, self.dtype), margins

    def _filtered(self, x: Tensor, is_adjoint: bool) -> Tensor:
        axes = tuple(range(1, x.ndim))
        spectrum = self._spectra.get(
            (x.dtype, x.device),
            [self._psf],
            lambda: torch.fft.rfftn(self._psf.to(x.device, x.dtype), self._sizes),
        )
        spectrum = spectrum.conj() if is_adjoint else spectrum
        return torch.fft.irfftn(torch.fft.rfftn(x, self._sizes, axes) * spectrum, self._sizes, axes)

    def _sources(self, axis: int, like: Tensor) -> Tensor:
        """Return the pixel that each of the padded axis shows."""
        indices = np.pad(np.arange(self.in_shape[axis]), self._widths[axis], _NUMPY_MODES[self.boundary])  # type: ignore[call-overload]
        return torch.from_numpy(indices).to(like.device)

    def forward(self, x: Tensor) -> Tensor:
        if self.boundary in _NUMPY_MODES:
            for axis in range(x.ndim - 1):
                x = x.index_select(axis + 1, self._sources(axis, x))
        else:
            x = torch.nn.functional.pad(x, [width for pair in self._widths[::-1] for width in pair])
        kept = (slice(side - 1, size) for side, size in zip(self._psf.shape, self._padded, strict=True))
        return self._filtered(x, False)[(slice(None), *kept)].contiguous()

    def adjoint(self, y: Tensor) -> Tensor:
        placed = torch.nn.functional.pad(
            y, [width for side in self._psf.shape[::-1] for width in (side - 1, 0)]
        )
        x = self._filtered(placed, True)[(slice(None), *map(slice, self._padded))]
        for axis, size in enumerate(self.in_shape):
            if self.boundary in _NUMPY_MODES:
                x = x.new_zeros(*x.shape[: axis + 1], size, *x.shape[axis + 2 :]).index_add_(
                    axis + 1, self._sources(axis, x), x
                )
            else:
                x = x.narrow(axis + 1, self._widths[axis][0], size)
        return x.contiguous()

    def approximate_inverse(self, y: Tensor) -> Tensor | None:
        gain = self._psf.sum()
        is_blur = self._psf.min() >= 0 and gain > 0 and self.in_shape == self.out_shape
        return y / (gain if gain.requires_grad else float(gain)) if is_blur else None

    @property
    def cost(self) -> float:
        return 2.0 * math.prod(self._sizes) * math.log2(2 * math.prod(self._sizes))


class Downsample(Operator):
    """A coarser sensor: each output is the mean of one block of pixels.

    Args:
        shape: The fine image's shape. Pixels that are left over at the high ends are not seen.
        factor: The side of a block: a number, or one for each axis.

    Examples:
        >>> import numpy as np
        >>> from imsolve.operators import Downsample
        >>> Downsample((4,), 2)(np.array([1.0, 3, 5, 7])).tolist()
        [2.0, 6.0]
    """

    batched = True
    row_name = "pixels"
    is_nonnegative = True

    def __init__(self, shape: ShapeLike, factor: ShapeLike) -> None:
        shape = as_shape(shape, "shape")
        self.factor = as_shape(factor, "factor", len(shape))
        if any(step > size for step, size in zip(self.factor, shape, strict=True)):
            raise ValueError(f"factor is {self.factor}, which is more than the shape, {shape}")
        coarse = tuple(size // step for size, step in zip(shape, self.factor, strict=True))
        super().__init__(shape, coarse, torch.float32, spatial_axes=min(len(shape), 3))

    def forward(self, x: Tensor) -> Tensor:
        for axis, (size, step) in enumerate(zip(self.out_shape, self.factor, strict=True), start=1):
            x = x.narrow(axis, 0, size * step).unflatten(axis, (size, step)).mean(axis + 1)
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        for axis, step in enumerate(self.factor, start=1):
            y = (y / step).repeat_interleave(step, axis)
        return torch.nn.functional.pad(
            y, [width for axis in range(1, y.ndim) for width in (0, self.in_shape[-axis] - y.shape[-axis])]
        )

    def norm_bound(self) -> float:
        return math.prod(self.factor) ** -0.5

    @property
    def cost(self) -> float:
        return math.prod(self.in_shape)
