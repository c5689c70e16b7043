"""Coil maps by ESPIRiT (Uecker et al., 2014).

Small patches of k-space lie in a subspace, since all coils see one image. Projecting each patch onto it is,
in the image, a small matrix G for each pixel, and the maps are G's eigenvectors of eigenvalue one.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.ndimage
import torch

from ..base.arguments import whole_number
from ..base.notices import warn
from . import FFT
from .coils import check_kspace_coils_first

_KERNEL, _LEAST_WIDTH = 6, 6
_NULL_SPACE = 0.02  # Singular values under this share of the largest are noise.
_ITERATIONS = 20
_ENTRIES_AT_ONCE = 2**23


def coil_maps(kspace: Any, width: int = 20) -> Any:
    """Estimate the coils' sensitivities by ESPIRiT (Uecker et al., 2014), for `Sense`.

    Their squares add up to one, outside the object too, where a prior would otherwise fill the image in. They
    take up the image's smooth phase, and the ramp of an echo that is off the middle.

    Args:
        kspace: An array of (coils, ...) that is zero where it is not sampled.
        width: The most samples along each axis to take from the fully sampled region round the echo's centre.

    Returns:
        The maps, in the shape of `kspace`.

    Examples:
        >>> from imsolve.data import coil_maps, mri_scan
        >>> coil_maps(mri_scan(48, coils=4, acceleration=1.0).kspace).shape
        (4, 48, 48)
    """
    kspace = np.asarray(kspace, np.complex64)
    if kspace.ndim < 2 or not np.isfinite(kspace).all() or not kspace.any():
        raise ValueError(f"kspace must be (coils, ...), finite and not all zero; its shape is {kspace.shape}")
    check_kspace_coils_first(torch.tensor(kspace))
    region = _calibration_region(kspace, whole_number(width, "width", _LEAST_WIDTH))
    calibration = kspace[(slice(None), *region)]
    tapered = np.zeros_like(kspace)
    tapered[(slice(None), *region)] = calibration * math.prod(
        np.ix_(*(np.hanning(size + 2)[1:-1] for size in calibration.shape[1:]))
    )
    blurred = torch.from_numpy(FFT(kspace.shape[1:]).adjoint(tapered)).movedim(0, -1)
    lags = _lags_of_projector(calibration)
    shape, maps = kspace.shape[1:], torch.empty_like(blurred)
    at_once = max(_ENTRIES_AT_ONCE // (len(kspace) * kspace[:, 0].size), 1)
    for first in range(0, shape[0], at_once):
        part = slice(first, first + at_once)
        maps[part] = _eigenvectors(_matrices(lags, shape, part), blurred[part])
    return maps.movedim(-1, 0).contiguous().numpy()


def _calibration_region(kspace: Any, width: int) -> list[slice]:
    """Grow a box from the echo's centre, side by side, for as long as all of it is sampled."""
    power = np.sum(np.abs(kspace).astype(np.float64) ** 2, 0)
    is_sampled, shape = power > 0, power.shape
    smooth = scipy.ndimage.gaussian_filter(power, 1) * is_sampled
    centre = [int(at) for at in np.unravel_index(smooth.argmax(), shape)]
    if max(abs(at - size // 2) / size for at, size in zip(centre, shape, strict=True)) > 0.4:
        warn("the echo lies at the edge of k-space, which must be centred; apply fftshift", stacklevel=3)
    box = [slice(at, at + 1) for at in centre]
    for step in range(2 * width):
        for axis, (part, size) in enumerate(zip(box, shape, strict=True)):
            grown = slice(max(part.start - 1 + step % 2, 0), min(part.stop + step % 2, size))
            if grown.stop - grown.start <= width and is_sampled[(*box[:axis], grown, *box[axis + 1 :])].all():
                box[axis] = grown
    sides = [part.stop - part.start for part in box]
    if any(side < min(_LEAST_WIDTH, size) for side, size in zip(sides, shape, strict=True)):
        raise ValueError(
            f"kspace has no calibration region: only {' x '.join(map(str, sides))} samples round "
            f"the echo's centre "
            f"are fully sampled, and coil maps need {_LEAST_WIDTH} along each axis. Take them from "
            f"a reference scan"
        )
    return box


def _lags_of_projector(calibration: Any) -> torch.Tensor:
    """Return the projector onto the patches' subspace, averaged over pairs of places with the same lag.

    The result is (lags along each axis..., coils, coils).
    """
    coils, axes = len(calibration), tuple(range(1, calibration.ndim))
    kernel = [min(_KERNEL, (size + 1) // 2) for size in calibration.shape[1:]]
    patches = np.lib.stride_tricks.sliding_window_view(calibration, kernel, axes)
    columns = np.moveaxis(patches, 0, -1).reshape(-1, coils * math.prod(kernel)).T
    vectors, values, _ = np.linalg.svd(columns / np.abs(columns).max(), full_matrices=False)
    basis = vectors[:, values > _NULL_SPACE * values[0]].reshape(*kernel, coils, -1)
    lags = np.zeros((*(2 * size - 1 for size in kernel), coils, coils), np.complex64)
    for place in np.ndindex(*kernel):
        window = tuple(
            slice(size - 1 - at, 2 * size - 1 - at) for at, size in zip(place, kernel, strict=True)
        )
        lags[window] += basis[place] @ basis.conj().swapaxes(-1, -2)
    return torch.from_numpy(lags / np.float32(math.prod(kernel)))


def _matrices(lags: torch.Tensor, shape: tuple[int, ...], part: slice) -> torch.Tensor:
    """Return G(n) = Σ lags[δ] exp(−2πi δ · n / N) for this `part` of the image's first axis."""
    for axis, size in enumerate(shape):
        pixels = (torch.arange(size) - size // 2)[part if axis == 0 else slice(None)]
        turns = torch.outer(pixels, torch.arange(lags.shape[axis]) - lags.shape[axis] // 2) / size
        lags = torch.tensordot(torch.exp(-2j * math.pi * turns), lags, ([1], [axis])).movedim(0, axis)
    return lags


def _eigenvectors(matrices: torch.Tensor, start: torch.Tensor) -> torch.Tensor:
    """Find them by power iteration.

    Each G is Hermitian and positive, so they keep the phase of the `start`.
    """
    vectors, matrices = start[..., None], matrices.contiguous()
    for _ in range(_ITERATIONS):
        vectors = matrices @ vectors
        values = torch.linalg.vector_norm(vectors, dim=-2, keepdim=True)
        vectors /= values.clamp(min=1e-30)
    return vectors[..., 0]
