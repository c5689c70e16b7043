"""Estimate the noise in the measurements of any operator, from the part that no smooth image explains."""

from __future__ import annotations

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..operators import Operator
from ..operators.calling import metered
from ..operators.linalg import dot
from .misfit import Misfit
from .noise import noise_of_finest_detail

_IMAGE_STEPS = 6  # Later steps would add more noise to the rough image than detail.
_SMOOTH_FREQUENCY = 0.1  # In cycles a pixel. Above it, an image's power is taken to fall as 1 / f².
_LEAST_SAMPLES = 200  # A random mask leaves few whole patches, and the median of a few may be far too low.
_PROBE_SIZE = 1e-3  # Of the data. The probe is faint, so that the steps are spent on the signal.
_CLOSE_BOUND = 0.05  # Where no image explains this share of the noise, its estimate is close.
_EXHAUSTED = 1e-6  # The share of the probe's energy below which a residual is rounding.


class NoiseSurvey(NamedTuple):
    """All is for measurements that are scaled by the root of the loss's curvature."""

    #: An upper bound on the standard deviation of each real part of a measurement.
    noise: float
    #: The root mean square length of the operator's columns.
    column: float
    #: A rough reconstruction.
    image: Tensor
    #: The share of white noise that no image explains. Unless it is near zero, the bound is close.
    unexplained: float
    #: The standard deviation that the noise alone gives the rough image.
    image_noise: float

    @property
    def is_close(self) -> bool:
        """Whether the bound on the noise is near the noise itself."""
        return self.unexplained > _CLOSE_BOUND

    @property
    def contrast(self) -> float:
        """The standard deviation of the rough image; or its size, if it is flat."""
        centred = self.image - self.image.mean()
        return math.sqrt((dot(centred, centred) or dot(self.image, self.image)) / self.image.numel())


def measured_entries(A: Operator, loss: Misfit) -> Tensor:
    """Mark the entries of b that have weight and depend on the image. A mask's zeros do not."""
    image = 1 + torch.rand(A.in_shape, generator=torch.Generator().manual_seed(0))
    with torch.no_grad(), metered(None):
        is_reached = (A(image.to(loss.b.real)) != 0).expand(loss.b.shape)
    return is_reached if loss.weights is None else is_reached & (loss.weights > 0)


def quantile(values: Tensor, share: float) -> float:
    """Return a quantile of any number of values. That of torch refuses many."""
    return float(values.flatten().kthvalue(math.ceil(share * values.numel())).values)


def random_signs(like: Tensor, seed: int = 0) -> Tensor:
    """Return ±1 in each real part of an array like this one."""
    signs = 2.0 * torch.randint(2, (*like.shape, 2), generator=torch.Generator().manual_seed(seed)) - 1
    return (torch.view_as_complex(signs) if like.is_complex() else signs[..., 0]).to(like)


@torch.no_grad()
def survey_noise(A: Operator, loss: Misfit, steps: int = 24) -> NoiseSurvey:
    """Fit a smooth image to b, and in the same steps to white noise, and compare the two residuals.

    Conjugate gradients leave the residual R b, for a linear R. Since ‖R b‖² ≈ σ² ‖R w‖² + ‖R A x‖² for white
    noise w, their ratio bounds σ at each step. It is close unless even the faintest measurements hold more
    signal than noise, and then σ matters little. Each step takes two passes, which count as set-up.
    """
    is_measured = measured_entries(A, loss)
    roots = is_measured * (1 if loss.stiffness is None else loss.stiffness.detach().sqrt())
    b = roots * loss.b.detach()
    size = math.sqrt(dot(b, b) / max(int(is_measured.sum()), 1)) or 1.0
    with metered(None):
        white = random_signs(b.real.new_empty(A.in_shape), seed=1)
        response = roots * A(white)
        column = math.sqrt(dot(response, response) / white.numel() * math.prod(A.out_shape) / b.numel())
        probe = is_measured * random_signs(b)
        residuals = torch.stack([b / size, _PROBE_SIZE * probe])
        energy = first_energy = dot(residuals[1], residuals[1]) or 1.0
        noise, last_slope = size, math.inf
        image = direction = torch.zeros_like(A.adjoint(residuals))
        for step in range(steps):
            gradient = A.adjoint(roots * residuals)
            smoothed = _smoothed(gradient, A.spatial_axes)
            slope = dot(gradient, smoothed)
            direction = smoothed + slope / last_slope * direction
            change = roots * A(direction)
            if not (curvature := dot(change, change)):
                break
            if step < _IMAGE_STEPS:
                image = image + slope / curvature * direction
            residuals = residuals - slope / curvature * change
            last_slope = slope
            if (energy := dot(residuals[1], residuals[1])) < _EXHAUSTED * first_energy:
                break
            noise = min(noise, _PROBE_SIZE * size * math.sqrt(dot(residuals[0], residuals[0]) / energy))
    if len(A.out_shape) > 1 and min(A.out_shape[-2:]) > 4 and is_measured.float().mean() > 0.5:
        samples = 1 if is_measured.all() else _LEAST_SAMPLES
        noise = min(noise, noise_of_finest_detail(torch.where(is_measured, b, math.nan), samples) or noise)
    image_noise = noise / _PROBE_SIZE * math.sqrt(dot(image[1], image[1]) / image[1].numel())
    return NoiseSurvey(noise, column, size * image[0], energy / first_energy, image_noise)


def _smoothed(images: Tensor, axes: int) -> Tensor:
    """Filter by 1 / (1 + f² / f₀²)."""
    dims = tuple(range(-axes, 0))
    grids = torch.meshgrid(*(torch.fft.fftfreq(images.shape[dim]) for dim in dims), indexing="ij")
    response = 1 / (1 + torch.stack(grids).square().sum(0) / _SMOOTH_FREQUENCY**2)
    filtered = torch.fft.ifftn(torch.fft.fftn(images, dim=dims) * response.to(images.real), dim=dims)
    return filtered if images.is_complex() else filtered.real
