"""BM3D as a prior."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import torch
from torch import Tensor

from ...base.arguments import Array, one_of
from ...base.optional import require
from ...operators.arguments import require_finite
from ..base import Weight
from ..denoiser import DenoisingPrior
from . import filtering
from .matching import PATCH


@dataclass(frozen=True)
class BM3D(DenoisingPrior):
    """The BM3D denoiser D of Dabov et al. (2007). As a prior, it adds weight · (x − D(x)) to the gradient.

    Images are (rows, columns), with up to four channels before or after those, or a stack. A CT stack's
    slices, and the two parts of complex values, are filtered one by one.

    Args:
        sigma: The standard deviation of the noise that it removes, in the image's own unit. By default
            `solve` sets it from the noise in the data.
        weight: By default `solve` sets it too.
        backend: "builtin"; or "package" for the authors' `bm3d` package, which is for non-commercial use
            only.
        colour: Whether three channels are filtered together, as RGB.

    Examples:
        >>> import numpy as np
        >>> from imsolve.priors import BM3D
        >>> noisy = np.random.default_rng(0).normal(0.5, 0.1, (32, 32))
        >>> bool(BM3D(0.1).denoise(noisy).std() < 0.02)
        True
    """

    sigma: float | None = None
    weight: Weight | None = None
    backend: str = "builtin"
    colour: bool = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if one_of(self.backend, "backend", ("builtin", "package")) == "package":
            _package()

    def for_slices(self) -> Self:
        return replace(self, colour=False)

    def _denoise(self, x: Tensor) -> Tensor:
        if x.is_complex():
            return torch.complex(self._denoise(x.real), self._denoise(x.imag))
        if self.sigma is None:
            raise ValueError("BM3D needs the noise level to denoise: BM3D(sigma=0.03)")
        if x.ndim == 3 and x.shape[2] <= 4 < x.shape[0]:
            return self._denoise(x.movedim(2, 0)).movedim(0, 2)
        if x.ndim < 2 or min(x.shape[-2:]) < PATCH:
            raise ValueError(
                f"BM3D needs images of at least {PATCH} x {PATCH} pixels, not of shape {tuple(x.shape)}"
            )
        require_finite(x, "the image given to BM3D")
        channels = 3 if self.colour and x.shape[-3:-2] == (3,) else 1
        images = x.numpy(force=True).reshape(-1, channels, *x.shape[-2:])
        denoise = filtering.denoise if self.backend == "builtin" else _through_package
        return torch.from_numpy(np.stack([denoise(image, self.sigma) for image in images])).reshape(x.shape)


def _package() -> Any:
    return require("bm3d", 'BM3D(backend="package")', 'run `pip install bm3d`, or use backend="builtin"')


def _through_package(image: Array, sigma: float) -> Array:
    if min(image.shape[1:]) <= PATCH:  # Its library ends the process on these.
        raise ValueError(f"the bm3d package needs images larger than {PATCH} x {PATCH} pixels")
    if len(image) == 1:
        return _package().bm3d(image[0], sigma)[None]
    return np.moveaxis(_package().bm3d_rgb(np.moveaxis(image, 0, 2), sigma), 2, 0)
