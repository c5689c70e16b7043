"""Sparsity in an orthogonal wavelet basis of PyWavelets."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.arguments import Shape, whole_number
from ..base.notices import ignoring
from ..operators import Operator
from ..operators.arguments import wide_sum
from .base import Norm, Weight, Weighted
from .composite import Composite
from .sparsity import L1, soft_threshold

_MOST_LEVELS = 4


class _Transform(Operator):
    """The wavelet transform of an image padded with zeros to a multiple of 2^levels, so that WᵀW = I."""

    batched = True

    def __init__(self, shape: Shape, wavelet: str, levels: int) -> None:
        super().__init__(shape, tuple(size + -size % 2**levels for size in shape))
        self._wavelet, self._levels, self._axes = wavelet, levels, tuple(range(-len(shape), 0))

    def _coefficients(self, images: np.ndarray) -> tuple[np.ndarray, Any]:
        import pywt

        with ignoring():  # PyWavelets warns of filters that wrap, as ours should.
            return pywt.coeffs_to_array(
                pywt.wavedecn(images, self._wavelet, "periodization", self._levels, self._axes),
                axes=self._axes,
            )

    def forward(self, x: Tensor) -> Tensor:
        widths = [
            (0, 0),
            *((0, wide - size) for wide, size in zip(self.out_shape, self.in_shape, strict=True)),
        ]
        return torch.from_numpy(self._coefficients(np.pad(x.numpy(force=True), widths))[0]).to(x)

    def adjoint(self, y: Tensor) -> Tensor:
        import pywt

        values = y.numpy(force=True)
        if "_places" not in vars(self):
            self._places = self._coefficients(values[:1])[1]
            self._places[0] = (slice(None), *self._places[0][1:])
        images = pywt.waverecn(
            pywt.array_to_coeffs(values, self._places), self._wavelet, "periodization", self._axes
        )
        return torch.from_numpy(np.ascontiguousarray(images[(slice(None), *map(slice, self.in_shape))])).to(y)

    def norm_bound(self) -> float:
        return 1.0


@dataclass(frozen=True)
class WaveletL1(Weighted, Norm):
    """Sparsity in a periodic, orthogonal wavelet basis W: weight · ‖Wx‖₁.

    Sides that 2^levels does not divide are padded with zeros. Solvers then take it through its dual.

    Args:
        weight: A number, or a tensor that may ask for gradients.
        wavelet: The name of an orthogonal wavelet of PyWavelets.
        levels: The levels of the transform; by default up to 4.

    Examples:
        >>> import numpy as np
        >>> from imsolve.priors import WaveletL1
        >>> round(WaveletL1(1.0, "db2", levels=1).value(np.ones((8, 8))), 3)
        32.0
    """

    weight: Weight
    wavelet: str = "db4"
    levels: int | None = None
    _transform: Any = field(default=None, repr=False, compare=False, kw_only=True)

    def __post_init__(self) -> None:
        import pywt

        super().__post_init__()
        if self.levels is not None:
            whole_number(self.levels, "levels")
        if (
            self.wavelet not in pywt.wavelist(kind="discrete")
            or not pywt.Wavelet(self.wavelet).orthogonal
            or self.wavelet == "dmey"
        ):
            raise ValueError(
                f'wavelet must be an orthogonal one of PyWavelets, such as "db4", not {self.wavelet!r}'
            )

    def _transform_for(self, shape: Shape) -> _Transform:
        import pywt

        levels = self.levels or min(max(pywt.dwtn_max_level(shape, self.wavelet), 1), _MOST_LEVELS)
        return self._transform or _Transform(shape, self.wavelet, levels)

    def for_operator(self, shape: Shape, spatial_axes: int) -> Any:
        W = replace(self, _transform=None)._transform_for(shape[-spatial_axes:])
        return replace(self, _transform=W) if W.in_shape == W.out_shape else Composite(L1(self.weight), W)

    def _value(self, x: Tensor) -> Tensor:
        return self.weight * wide_sum(self._transform_for(tuple(x.shape[-2:]))(x).abs())

    def _prox(self, x: Tensor, step: float) -> Tensor:
        W = self._transform_for(tuple(x.shape[-2:]))
        if W.in_shape != W.out_shape:
            raise ValueError(
                f"WaveletL1 has an exact proximal map only for a shape such as {W.out_shape}, not "
                f"{W.in_shape}"
            )
        return W.adjoint(soft_threshold(W(x), step * self.weight))

    def dual_norms(self, x: Tensor) -> Tensor:
        return self._transform_for(tuple(x.shape[-2:]))(x).abs().flatten(1).amax(1)
