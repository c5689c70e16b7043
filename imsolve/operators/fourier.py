"""The Fourier transform, and parallel MRI. Both are centred and orthonormal, as in SigPy and BART."""

from __future__ import annotations

import math

import torch
from torch import Tensor

from ..base.arguments import Rows, Shape, ShapeLike, as_shape
from .arguments import Values, as_values, number_type, require_finite
from .base import Operator
from .coils import check_coils_first
from .following import Derived, may_ask, own_tensor
from .nufft import NonCartesianSense

_FFT_COST = 1.5  # In stored entries, for each value and each doubling of their number.


def _axes(count: int) -> tuple[int, ...]:
    return tuple(range(-count, 0))


def _times(values: Tensor, factors: Tensor) -> Tensor:
    """Multiply in place, unless a derivative by the factors needs the values."""
    return values * factors if may_ask(factors) else values.mul_(factors)


class FFT(Operator):
    """The centred, orthonormal discrete Fourier transform.

    y(k) = Σₙ xₙ exp(−2πi k · n / N) / √(number of pixels), where n and k are both counted from index N // 2.

    Args:
        shape: The image's shape. All its axes are transformed.

    Examples:
        >>> import numpy as np
        >>> from imsolve.operators import FFT
        >>> abs(FFT((4,))(np.ones(4, np.complex64))).round(3).tolist()
        [0.0, 0.0, 2.0, 0.0]
    """

    batched = True

    def __init__(self, shape: ShapeLike) -> None:
        shape = as_shape(shape, "shape")
        super().__init__(shape, shape, torch.complex64, spatial_axes=min(len(shape), 3))

    def forward(self, x: Tensor) -> Tensor:
        axes = _axes(len(self.in_shape))
        return torch.fft.fftshift(torch.fft.fftn(torch.fft.ifftshift(x, axes), dim=axes, norm="ortho"), axes)

    def adjoint(self, y: Tensor) -> Tensor:
        axes = _axes(len(self.in_shape))
        return torch.fft.fftshift(torch.fft.ifftn(torch.fft.ifftshift(y, axes), dim=axes, norm="ortho"), axes)

    def norm(self) -> float:
        return 1.0

    def norm_bound(self) -> float:
        return 1.0

    def approximate_inverse(self, y: Tensor) -> Tensor | None:
        return self.adjoint(y)

    @property
    def cost(self) -> float:
        return _FFT_COST * math.prod(self.in_shape) * math.log2(2 * math.prod(self.in_shape))


class Sense(Operator):
    """Parallel MRI on a Cartesian grid: y = mask · FFT(maps · x), with zeros outside the mask.

    Subsets are coils, since any subset of k-space would cost a whole FFT.

    Args:
        maps: The coils' sensitivities, as (coils, ...).
        mask: Where k-space is sampled. It broadcasts against the maps.

    Examples:
        >>> import numpy as np
        >>> from imsolve.operators import Sense
        >>> A = Sense(np.ones((4, 8, 8), np.complex64), np.arange(8) % 2 == 0)
        >>> A(np.ones((8, 8))).shape
        (4, 8, 8)
    """

    batched = True
    row_name = "coils"
    stacks_colours = False
    _blocks_copy_tensors = True
    _coil_maps: Tensor
    _sampled: Tensor

    def __init__(self, maps: Values, mask: Values) -> None:
        coils = as_values(maps, "maps")
        sampled = as_values(mask, "mask").to(coils.device)
        if coils.ndim < 2:
            raise ValueError(f"maps must be (coils, ...), not {tuple(coils.shape)}")
        if sampled.ndim > coils.ndim or any(
            size not in (1, side) for size, side in zip(sampled.shape[::-1], coils.shape[::-1], strict=False)
        ):
            raise ValueError(
                f"mask has shape {tuple(sampled.shape)}, which does not broadcast to the maps', "
                f"{tuple(coils.shape)}"
            )
        require_finite(coils, "maps")
        require_finite(sampled, "mask")
        check_coils_first(coils)
        self._hold(coils, sampled)

    @staticmethod
    def non_cartesian(maps: Values, points: Values) -> Operator:
        """Return x ↦ NUFFT(maps · x), to (coils, ...), for `points` as `NUFFT` takes them.

        Subsets are coils.
        """
        return NonCartesianSense(maps, points)

    def _hold(self, maps: Tensor, mask: Tensor) -> None:
        dtype = number_type(maps.dtype, True)
        super().__init__(maps.shape[1:], maps.shape, dtype, spatial_axes=min(maps.ndim - 1, 3))
        own_tensor(self, "_coil_maps", maps)
        own_tensor(self, "_sampled", mask)
        self._phased = Derived()

    def _factors(self) -> tuple[Tensor, Tensor]:
        """Return the maps and the mask, with the two shifts of a centred transform folded in as phases."""

        def phased() -> tuple[Tensor, Tensor]:
            maps, mask, shape = self._coil_maps, self._sampled, self.in_shape
            for axis, size in enumerate(shape, start=-len(shape)):
                places = torch.arange(size, dtype=torch.float64).reshape(-1, *[1] * (-axis - 1))
                before, after = (
                    torch.exp(2j * math.pi * (index * (size // 2) % size) / size).to(maps.device, self.dtype)
                    for index in (places, places - size // 2)
                )
                maps, mask = maps * before, mask * after
            return maps.to(self.dtype), mask.to(self.dtype).reshape(-1, *shape)

        return self._phased.get(self.dtype, [self._coil_maps, self._sampled], phased)

    def forward(self, x: Tensor) -> Tensor:
        maps, mask = self._factors()
        return _times(torch.fft.fftn(maps * x[:, None], dim=_axes(len(self.in_shape)), norm="ortho"), mask)

    def adjoint(self, y: Tensor) -> Tensor:
        maps, mask = self._factors()
        images = torch.fft.ifftn(mask.conj() * y, dim=_axes(len(self.in_shape)), norm="ortho")
        return _times(images, maps.conj()).sum(1)

    @property
    def row_shape(self) -> Shape:
        return self.out_shape[:1]

    def _select(self, rows: Rows) -> Operator:
        block, coils, (maps, mask) = _SomeCoils.__new__(_SomeCoils), rows.tolist(), self._factors()
        block._hold(maps[coils], mask[coils] if len(mask) > 1 else mask)
        return block

    def dual_steps(self) -> float:
        return 1.0  # No point of the grid is sampled more densely than another.

    def _sensitivity(self) -> Tensor:
        return torch.view_as_real(self._factors()[0]).square().sum((0, -1))

    def norm_bound(self) -> float:
        """Return the norm under full sampling. It is close where the centre of k-space is sampled."""
        return math.sqrt(float(self._sensitivity().detach().max())) * float(
            self._sampled.detach().abs().max()
        )

    def approximate_inverse(self, y: Tensor) -> Tensor | None:
        sensitivity = self._sensitivity() * self._factors()[1].abs().max() ** 2
        return self.adjoint(y) / (sensitivity + 1e-2 * sensitivity.max()).clamp(min=1e-30)

    @property
    def cost(self) -> float:
        return _FFT_COST * math.prod(self.out_shape) * math.log2(2 * math.prod(self.in_shape))


class _SomeCoils(Sense):
    """A block of `Sense`, whose maps and mask already have their phases."""

    def _factors(self) -> tuple[Tensor, Tensor]:
        return self._coil_maps, self._sampled
