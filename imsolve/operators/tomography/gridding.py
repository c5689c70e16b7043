"""Projection and filtered back projection of parallel views, by the Fourier slice theorem.

A filtered view is a sum of waves, q(p) = Re Σₖ cₖ exp(2πi k p / L), and a pixel's place p in it is affine in
the pixel. So the image is a sum of plane waves, whose frequencies lie on one spoke for each view. They are
spread onto a grid twice as fine as the image's spectrum, and one FFT sums them: a NUFFT of type 1, with the
kernel of Barnett, Magland and af Klinteberg (2019). Projection takes the same stages, transposed.
"""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from ...base.arguments import Array, Shape
from ..compiled import simd
from ..compiled.jit import exact, helper
from ..compiled.simd import OCTET
from ..compiled.tasks import launcher, run
from .geometry import Floats, Geometry

_WIDTH, _SHARPNESS = 4, 8.8  # Of the kernel. Four complex cells fill a vector, and err by about 1e-3.
_STEPS = 1024  # The kernel's table has this many entries for each cell.
_BAND = 32  # A task spreads onto so many lines of the grid.
_SLICES_AT_ONCE = 4  # They share the work on the geometry.
_VALUES_AT_ONCE = 2**20  # For each thread. The transforms of so many stay in the cache.
_straight, _swapped = simd.shuffler([0, 1] * 4), simd.shuffler([1, 0] * 4)
_other_half, _other_pair = simd.shuffler([4, 5, 6, 7, 0, 1, 2, 3]), simd.shuffler([2, 3, 0, 1] * 2)


class Spokes(NamedTuple):
    """The image's pixel (row, column) lies at the bin `places` · (column + ½, row + ½, 1) of each view."""

    places: Floats
    bins: int
    image_shape: Shape
    is_filtered: bool = True
    #: Some views of a scan take the period of all, so that they are rows of the same matrix.
    least_length: int = 0

    @staticmethod
    def of(geometry: Geometry, *, is_filtered: bool = True) -> Spokes:
        """Return those of a parallel beam."""
        first_ray, step = geometry.ray_coefficients().swapaxes(0, 1)
        return Spokes(-first_ray / step[:, 2:], geometry.bins, geometry.image_shape, is_filtered)

    @property
    def centres(self) -> Floats:
        """The bin of the pixel that the grid's FFT counts from."""
        rows, columns = self.image_shape
        return self.places @ (columns // 2 + 0.5, rows // 2 + 0.5, 1)

    @property
    def length(self) -> int:
        """The period L of the views. No pixel's shadow wraps onto the detector, nor a ramp's from any bin."""
        from_middle = np.abs(self.places[:, 1::-1]) @ np.array(self.image_shape) / 2
        reach = np.maximum(np.abs(self.centres), np.abs(self.bins - self.centres)) + from_middle
        half = reach.max() if self.is_filtered else max(reach.max(), self.bins) / 2 + _WIDTH
        return max(2 * scipy.fft.next_fast_len(math.ceil(half), real=True), self.least_length)

    @property
    def grid_shape(self) -> tuple[int, int]:
        rows, columns = (
            2 * scipy.fft.next_fast_len(max(side, _WIDTH), real=True) for side in self.image_shape
        )
        return rows, columns

    def table(self) -> Floats:
        """Return for each view its step on the grid, its turn of phase, its side, and its count of waves."""
        length, (height, width) = self.length, self.grid_shape
        # A wave's conjugate has the same real part, so each spoke is taken on the side of positive columns.
        signs = np.where(self.places[:, 0] < 0, -1.0, 1.0)
        steps = self.places[:, :2] * signs[:, None] / length
        # Frequencies beyond the image's own would alias.
        counts = np.minimum(0.5 / np.abs(steps).max(1) * (1 + 1e-9), length // 2).astype(int) + 1
        return np.column_stack([steps * (width, height), 2 * math.pi * self.centres / length, signs, counts])


def back_project_by_gridding(spokes: Spokes, sinograms: Tensor, weights: Floats, response: Tensor) -> Tensor:
    """Weight, filter and back-project float32 of (slices, views, bins) on the CPU.

    The filter's `response` is at the frequencies of a real FFT of the spokes' length.
    """
    length, (height, width) = spokes.length, spokes.grid_shape
    gains = response.double() / length
    gains[1:-1] *= 2  # These waves also stand for their conjugates.
    table = spokes.table()
    images = np.empty((len(sinograms), *spokes.image_shape), np.float32)
    at_once, weighting = min(len(sinograms), _SLICES_AT_ONCE), torch.tensor(weights, dtype=torch.float32)
    # NumPy asks for huge pages, where torch does not. The last vector of the spectra may overhang.
    spectra = np.zeros((at_once, len(table) + 1, length // 2 + _WIDTH), np.complex64)
    halves = np.empty((at_once, spokes.image_shape[0], width // 2 + _WIDTH), np.complex64)
    for first in range(0, len(sinograms), at_once):
        some = sinograms[first : first + at_once]
        _transform_views(some, weighting.expand(some.shape[1:]), length, torch.from_numpy(spectra))
        half = torch.from_numpy(halves[: len(some)])
        _sum_along_rows(spectra[: len(some)], table, gains.numpy(), height, half)
        _sum_along_columns(half, width, torch.from_numpy(images[first : first + at_once]))
    return torch.from_numpy(images)


def project_by_gridding(spokes: Spokes, images: Tensor, response: Tensor) -> Tensor:
    """Apply the transpose of `back_project_by_gridding` with weights of one."""
    length, (height, width), table = spokes.length, spokes.grid_shape, spokes.table()
    sinograms = torch.from_numpy(np.empty((len(images), len(table), spokes.bins), np.float32))
    at_once = min(len(images), _SLICES_AT_ONCE)
    spectra = np.zeros((at_once, len(table), length // 2 + 1), np.complex64)
    halves = torch.from_numpy(np.empty((at_once, spokes.image_shape[0], width // 2 + _WIDTH), np.complex64))
    for some, targets in zip(images.split(at_once), sinograms.split(at_once), strict=True):
        _transform_along_columns(some, width, halves[: len(some)])
        _transform_along_rows(halves[: len(some)], table, response.numpy(), height, spectra)
        for spectrum, sinogram in zip(torch.from_numpy(spectra), targets, strict=False):
            for part in _parts(len(table), length):
                sinogram[part] = torch.fft.irfft(spectrum[part], length)[:, : spokes.bins]
    return sinograms


def _parts(count: int, values_of_each: int) -> list[slice]:
    step = max(1, torch.get_num_threads() * _VALUES_AT_ONCE // 4 // values_of_each)
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]


def _transform_views(sinograms: Tensor, weights: Tensor, length: int, spectra: Tensor) -> None:
    for sinogram, spectrum in zip(sinograms, spectra, strict=False):
        for part in _parts(len(sinogram), length):
            spectrum[part, : length // 2 + 1] = torch.fft.rfft(sinogram[part] * weights[part], length)


def _sum_along_rows(spectra: Array, table: Floats, gains: Floats, height: int, half: Tensor) -> None:
    """Fill `half`, which is (slices, the image's rows, frequencies along its columns from −1 on).

    A line of the grid has one of those frequencies, and those along the rows from −1 − height / 2 on.
    """
    slices, rows, lines = half.shape
    factors = _row_factors(rows, height)
    at_once = _BAND * torch.get_num_threads()
    grid = torch.empty(slices, at_once, height + _WIDTH, dtype=torch.complex64, device="cpu")
    for first in range(0, lines, at_once):
        cells = torch.view_as_real(grid).flatten(2).numpy()
        run(_spread, spectra.view(np.float32), table, gains, _kernel_table(), first, cells)
        grid[..., :_WIDTH] += grid[..., height:]
        for band, target in zip(
            grid[:, : lines - first, :height], half[..., first : first + at_once], strict=True
        ):
            _copy_centred(torch.fft.ifft(band, norm="forward"), factors, target.T)


def _sum_along_columns(half: Tensor, width: int, images: Tensor) -> None:
    factors, last = _column_factors(images.shape[2], width) / 2, width // 2 + 1
    # The kernel spills over both ends of the half plane. What spills has its conjugate inside.
    for outside, inside in ((0, 2), (last + 1, last - 1), (last + 2, last - 2)):
        half[..., inside] += half[..., outside].conj()
    for end in (1, last):  # The real FFT counts these once, and the others twice.
        half[..., end] = 2 * half[..., end].real
    for spectrum, image in zip(half, images, strict=True):
        for part in _parts(len(image), width):
            sums = torch.fft.irfft(spectrum[part, 1 : last + 1], width, norm="forward")
            _copy_centred(sums, factors, image[part])


def _transform_along_columns(images: Tensor, width: int, half: Tensor) -> None:
    """Apply the transpose of `_sum_along_columns`."""
    factors, last = _column_factors(images.shape[2], width), width // 2 + 1
    parts = _parts(images.shape[1], width)
    padded = images.new_zeros(parts[0].stop, width)
    for spectrum, image in zip(half, images, strict=True):
        for part in parts:
            spectrum[part, 1 : last + 1] = torch.fft.rfft(_placed_centred(image[part], factors, padded))
    for outside, inside in ((0, 2), (last + 1, last - 1), (last + 2, last - 2)):
        half[..., outside] = half[..., inside].conj()


def _transform_along_rows(half: Tensor, table: Floats, gains: Floats, height: int, spectra: Array) -> None:
    """Apply the transpose of `_sum_along_rows`."""
    slices, rows, lines = half.shape
    factors, at_once = _row_factors(rows, height).conj_physical(), _BAND * torch.get_num_threads()
    padded = half.new_zeros(at_once + _WIDTH - 1, height)
    grid = half.new_zeros(slices, len(padded), height + _WIDTH)
    for first in range(0, lines - _WIDTH + 1, at_once):
        for band, source in zip(grid, half[..., first : first + len(padded)], strict=True):
            band[: source.shape[1], :height] = torch.fft.fft(_placed_centred(source.T, factors, padded))
        grid[..., height:] = grid[..., :_WIDTH]
        cells = torch.view_as_real(grid).flatten(2).numpy()
        run(_gather, spectra.view(np.float32), table, gains, _kernel_table(), first, cells)


@functools.lru_cache(maxsize=8)
def _row_factors(rows: int, height: int) -> Tensor:
    """Return what undoes the kernel's damping and the grid's shift, for each of the image's rows."""
    y = np.arange(rows) - rows // 2
    shift = np.exp(-2j * math.pi * (1 + height // 2) * y / height)
    return torch.from_numpy((shift / _kernel_spectrum(y / height)).astype(np.complex64))


@functools.lru_cache(maxsize=8)
def _column_factors(columns: int, width: int) -> Tensor:
    return torch.from_numpy(np.float32(1 / _kernel_spectrum((np.arange(columns) - columns // 2) / width)))


def _placed_centred(values: Tensor, factors: Tensor, zeros: Tensor) -> Tensor:
    """Apply the transpose of `_copy_centred`, and return the rows of `zeros` that now hold the values."""
    before, periodic = len(factors) // 2, zeros[: len(values)]
    torch.mul(values[:, :before], factors[:before], out=periodic[:, periodic.shape[1] - before :])
    torch.mul(values[:, before:], factors[before:], out=periodic[:, : len(factors) - before])
    return periodic


def _copy_centred(periodic: Tensor, factors: Tensor, out: Tensor) -> None:
    """Copy the values round the origin of the last axis, times the `factors`."""
    before, after = len(factors) // 2, len(factors) - len(factors) // 2
    torch.mul(periodic[:, periodic.shape[1] - before :], factors[:before], out=out[:, :before])
    torch.mul(periodic[:, :after], factors[before:], out=out[:, before:])


def _kernel(distances: Floats) -> Floats:
    return np.exp(_SHARPNESS * (np.sqrt(np.maximum(1 - (2 * distances / _WIDTH) ** 2, 0)) - 1))


@functools.cache
def _kernel_table() -> Array:
    """Return for each step from a cell to the next the weights of the four nearest cells, each twice."""
    distances = (np.arange(_STEPS)[:, None] + 0.5) / _STEPS + 1 - np.arange(_WIDTH)
    return np.repeat(_kernel(distances), 2, axis=1).astype(np.float32).ravel()


def _kernel_spectrum(frequencies: Floats) -> Floats:
    """Return the factor by which spreading damps the image, at these cycles for each cell."""
    nodes, shares = (values * _WIDTH / 2 for values in np.polynomial.legendre.leggauss(32))
    return np.cos(2 * math.pi * frequencies[:, None] * nodes) @ (shares * _kernel(nodes))


@helper
def _spread_band(
    task: int, spectra: Any, table: Any, gains: Any, kernel: Any, start: int, cells: Any
) -> None:
    """Clear one band of the lines from `start` on, and add each wave that reaches it."""
    slices, lines, pitch = cells.shape
    low, high = task * _BAND, (task + 1) * _BAND
    for member in range(slices):
        simd.clear(cells, (member * lines + low) * pitch, _BAND * pitch)
    middle, pattern = (pitch // 2 - _WIDTH) / 2, np.empty(2 * OCTET, np.float32)
    for view in range(len(table)):
        along, across, turn, sign, count = table[view]
        # Wave k reaches the lines from ⌊k · along⌋ on, and three more.
        first = int(min(max(start + low - _WIDTH, 0) / (along + 1e-12), count))
        end = int(min((start + high) / (along + 1e-12) + 1, count))
        for pair in range(0, OCTET, 2):
            pattern[pair], pattern[pair + 1] = 1, sign
            pattern[OCTET + pair], pattern[OCTET + pair + 1] = -1, sign
        of_cosine, of_sine = simd.load_octet(pattern, 0), simd.load_octet(pattern, OCTET)
        phase, rotation = np.exp(1j * turn * first), np.exp(1j * turn)
        for k in range(first, end):
            u, v = int(k * along * _STEPS), max(int((k * across + middle) * _STEPS), 0)
            line, shares = u // _STEPS - start, simd.load_octet(kernel, v % _STEPS * OCTET)
            cosines = shares * of_cosine * np.float32(gains[k] * phase.real)
            sines = shares * of_sine * np.float32(gains[k] * phase.imag)
            phase *= rotation
            for member in range(slices):
                wave = simd.load_octet(spectra, (member * spectra.shape[1] + view) * spectra.shape[2] + 2 * k)
                term = simd.multiply_add(_straight(wave, wave), cosines, _swapped(wave, wave) * sines)
                for tap in range(_WIDTH):
                    if low <= line + tap < high:
                        at = (member * lines + line + tap) * pitch + 2 * (v // _STEPS)
                        share = simd.load_one(kernel, u % _STEPS * OCTET + 2 * tap)
                        simd.store(cells, at, simd.multiply_add(term, share, simd.load_octet(cells, at)))


_spread_bands = launcher(_spread_band)


@exact
def _spread(loop: int, spectra: Any, table: Any, gains: Any, kernel: Any, start: int, cells: Any) -> bool:
    return _spread_bands(loop, cells.shape[1] // _BAND, (spectra, table, gains, kernel, start, cells))


@helper
def _gather_band(
    task: int, spectra: Any, table: Any, gains: Any, kernel: Any, start: int, cells: Any
) -> None:
    """Read off each wave whose first line lies in one band of the lines from `start` on."""
    slices, lines, pitch = cells.shape
    low, high, middle = task * _BAND, (task + 1) * _BAND, (pitch // 2 - _WIDTH) / 2
    for view in range(len(table)):
        along, across, turn, sign, count = table[view]
        first = int(min(max(start + low - 1, 0) / (along + 1e-12), count))
        end = int(min((start + high + 1) / (along + 1e-12) + 1, count))
        phase, rotation = np.exp(-1j * turn * first), np.exp(-1j * turn)
        for k in range(first, end):
            u, v = int(k * along * _STEPS), max(int((k * across + middle) * _STEPS), 0)
            line, factor = u // _STEPS - start, gains[k] * phase
            phase *= rotation
            for member in range(slices if low <= line < high else 0):
                at, total = (member * lines + line) * pitch + 2 * (v // _STEPS), simd.zero_octet(cells)
                for tap in range(_WIDTH):
                    share = simd.load_one(kernel, u % _STEPS * OCTET + 2 * tap)
                    total = simd.multiply_add(simd.load_octet(cells, at + tap * pitch), share, total)
                total = total * simd.load_octet(kernel, v % _STEPS * OCTET)
                total = total + _other_half(total, total)
                total = total + _other_pair(total, total)
                wave = factor * complex(simd.lane(total, 0), sign * simd.lane(total, 1))
                spectra[member, view, 2 * k], spectra[member, view, 2 * k + 1] = wave.real, wave.imag


_gather_bands = launcher(_gather_band)


@exact
def _gather(loop: int, spectra: Any, table: Any, gains: Any, kernel: Any, start: int, cells: Any) -> bool:
    return _gather_bands(loop, cells.shape[1] // _BAND, (spectra, table, gains, kernel, start, cells))
