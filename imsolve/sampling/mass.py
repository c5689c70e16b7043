"""The preconditioner: a mass matrix M = D C D, with a diagonal D and a convolution C.

The covariance of a density's gradient is its mean Hessian, even where it has corners. So both factors are
fitted to the gradients that the chains meet, whatever the operator, the loss and the priors are.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from ..operators.arguments import squared_modulus

_SCATTER = 0.5  # A logarithm that stands out from its neighbours' by less is mostly noise.
_LEAST = 1e-12  # No entry is lighter than this share of the mean one.


class Forces(NamedTuple):
    """The gradient's mean square in each pixel, and its power at each frequency once that is taken out."""

    by_pixel: Tensor
    by_frequency: Tensor


class Mass:
    """C acts on the last `axes` axes. That is none under bounds, where a bounce needs a diagonal M."""

    def __init__(self, forces: Forces, axes: int) -> None:
        self._dims = tuple(range(-axes, 0))
        self.pixel_scale = _denoised(forces.by_pixel, max(axes, min(forces.by_pixel.ndim, 2))).rsqrt()
        self._filter = None
        if axes:
            power = _denoised(forces.by_frequency, axes)
            self._filter = (power / power.mean()).rsqrt()

    @property
    def speeds(self) -> Tensor:
        """Each pixel's root mean square velocity."""
        return self.pixel_scale * (1 if self._filter is None else self._filter.square().mean().sqrt())

    def modes(self, x: Tensor) -> Tensor:
        """Return x in the orthonormal basis in which C is diagonal. Momenta are held in that."""
        if self._filter is None:
            return x
        transform = torch.fft.fftn if x.is_complex() else torch.fft.rfftn
        return transform(x, dim=self._dims, norm="ortho")

    def velocity(self, momentum: Tensor, like: Tensor) -> Tensor:
        """Return L p as an image `like` this one, where L Lᴴ is the inverse of M."""
        if self._filter is None:
            return self.pixel_scale * momentum
        inverse = torch.fft.ifftn if like.is_complex() else torch.fft.irfftn
        spectrum = momentum * self._filter[..., : momentum.shape[-1]]
        return inverse(spectrum, like.shape[self._dims[0] :], self._dims, norm="ortho").mul_(self.pixel_scale)

    def acceleration(self, gradient: Tensor) -> Tensor:
        """Return Lᴴ g."""
        modes = self.modes(self.pixel_scale * gradient)
        return modes if self._filter is None else modes.mul_(self._filter[..., : modes.shape[-1]])

    def forces_of(self, deviations: Tensor) -> Forces:
        """Return the mean squares of each real part of these gradients, which lie along the first axis."""
        parts = 1 + deviations.is_complex()
        by_pixel = squared_modulus(deviations).mean(0) / parts
        if not self._dims:
            return Forces(by_pixel, by_pixel.new_ones(()))
        spectra = torch.fft.fftn(self.pixel_scale * deviations, dim=self._dims, norm="ortho")
        power = squared_modulus(spectra).mean(0)
        return Forces(by_pixel, power / power.mean().clamp(min=1e-30))


def _denoised(squares: Tensor, axes: int) -> Tensor:
    """Average the logarithms over five neighbours along each axis, but keep those that stand out."""
    logarithms = squares.clamp(min=max(_LEAST * float(squares.mean()), 1e-35)).log()
    smooth = logarithms
    for axis in range(-axes, 0):
        smooth = torch.stack([smooth.roll(shift, axis) for shift in range(-2, 3)]).mean(0)
    detail = logarithms - smooth
    return (smooth + detail**3 / (detail**2 + _SCATTER**2)).exp()
