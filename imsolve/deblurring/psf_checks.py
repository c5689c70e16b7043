"""Check a PSF before it is trusted: where its middle lies, and the size of its voxels."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import scipy.interpolate
import scipy.ndimage

from ..base.arguments import Array
from ..operators.blur.reach import reach_of

_SYMMETRIC = (
    0.9  # A bead correlates with its own image through its centre by more. A camera's shake does not.
)
_LEAST_OFFSET = 0.75  # A PSF is moved from this offset on, since an even side alone gives half a pixel.
_SAME_SIZE, _ALL_LIGHT = 0.02, 1 - 1e-5


def _spread(psf: Array) -> float:
    """Return the mean squared distance of the PSF's energy from the element n // 2."""
    squares = sum(place**2 for place in np.ix_(*(np.arange(size) - size // 2 for size in psf.shape)))
    return float(np.sum(squares * psf**2) / np.sum(psf**2))


def _mean_psf(psfs: Array, axes: int) -> Array:
    return psfs.reshape(-1, *psfs.shape[-axes:]).mean(0)


def in_centred_order(psfs: Array, axes: int) -> tuple[Array, list[str]]:
    """Return PSFs that lie over their last `axes` with the point in the middle, if it was in the corners."""
    mean = _mean_psf(psfs, axes)
    mean = mean - mean.min()
    if not mean.any() or _spread(np.fft.fftshift(mean)) >= _spread(mean) / 4:
        return psfs, []
    return np.fft.fftshift(psfs, range(-axes, 0)), ["the PSF was in the order of an FFT, and was centred"]


def centred(psfs: Array, axes: int) -> tuple[Array, list[str]]:
    """Move beads that are off centre. All move alike, so that the shifts between channels are kept."""
    mean = _mean_psf(psfs, axes)
    core = np.maximum(mean - 0.2 * mean.max(), 0)
    offsets = np.array(scipy.ndimage.center_of_mass(core)) - np.array(mean.shape) // 2
    if not np.abs(offsets).max() > _LEAST_OFFSET:
        return psfs, []
    moved = scipy.ndimage.shift(np.pad(core, [(0, 1 - size % 2) for size in core.shape]), -offsets, order=1)
    if np.sum(moved * np.flip(moved)) < _SYMMETRIC * np.sum(moved**2):
        return psfs, []
    # Whole pixels, since interpolation would widen the PSF. It grows, so that none of its light is cut off.
    steps = np.rint(offsets).astype(int).tolist()
    widths = [(0, 0)] * (psfs.ndim - axes) + [(max(-2 * step, 0), max(2 * step, 0)) for step in steps]
    return np.pad(psfs, widths), [f"the PSF lay {tuple(steps)} pixels off its middle, and was centred"]


def resampled(
    psfs: Array, sizes: Sequence[float | None], wanted: Sequence[float | None]
) -> tuple[Array, list[str]]:
    """Bring the last axes from these voxel sizes to the `wanted` ones, where both are known.

    Each new voxel gets the light that falls on it, from a monotone interpolation of the cumulated light.
    """
    notes = []
    for axis, (old, new) in enumerate(zip(sizes, wanted, strict=True), -len(sizes)):
        if old is None or new is None or abs(old / new - 1) < _SAME_SIZE:
            continue
        count = psfs.shape[axis]
        edges = old * (np.arange(count + 1) - count // 2 - 0.5)
        half = round(count // 2 * old / new)
        new_edges = np.clip(new * (np.arange(2 * half + 2) - half - 0.5), edges[0], edges[-1])
        cumulated = np.insert(np.cumsum(psfs, axis), 0, 0, axis)
        psfs = np.diff(scipy.interpolate.PchipInterpolator(edges, cumulated, axis)(new_edges), axis=axis)
        notes.append(
            f"the PSF's {'zyx'[axis]} step of {1e3 * old:.4g} um was resampled to the image's "
            f"{1e3 * new:.4g} um"
        )
    return psfs, notes


def trimmed(psfs: Array, shape: Sequence[int]) -> Array:
    """Cut PSFs round their middles to their light, and to what can pass between two pixels of this shape."""
    reaches = reach_of(psfs, len(shape), _ALL_LIGHT)
    for axis, (reach, size) in enumerate(zip(reaches, shape, strict=True), -len(shape)):
        middle, reach = psfs.shape[axis] // 2, min(reach, size - 1)
        if reach < middle:
            psfs = np.take(psfs, range(middle - reach, middle + reach + 1), axis)
    return psfs
