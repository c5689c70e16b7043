"""BM3D's two stages, for noise of unit variance: hard thresholding, then Wiener filtering."""

from __future__ import annotations

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from numba import prange

from ...operators.compiled import simd
from ...operators.compiled.jit import serial, threaded
from ...operators.compiled.simd import LANES
from .matching import PATCH, REACH, match

_AREA = PATCH * PATCH
_STRIDE = 3
_BAND = 16  # Rows of reference patches. Two bands with one between them never touch the same pixel.
_THRESHOLD = 2.7
assert _BAND * _STRIDE >= 2 * REACH + PATCH


class _Stage(NamedTuple):
    group_size: int
    analysis: Any  # (pixels, coefficients)
    synthesis: Any  # (coefficients, pixels), with the aggregation window folded in.


def _spline_wavelets() -> Any:
    """Return the biorthogonal 1.5 transform on a circle of PATCH points, each function of unit length."""
    smoothing = np.array([3, -3, -22, 22, 128, 128, 22, -22, -3, 3]) / 128
    functions: list[Any] = []
    averages = np.eye(PATCH)
    while len(averages) > 1:
        size = len(averages)
        functions = [*(averages[0::2] - averages[1::2]), *functions]
        averages = np.array(
            [smoothing @ averages[(np.arange(-4, 6) + start) % size] for start in range(0, size, 2)]
        )
    matrix = np.array([averages[0], *functions])
    return matrix / np.linalg.norm(matrix, axis=1, keepdims=True)


@functools.cache
def _stages() -> tuple[Any, _Stage, _Stage]:
    window = np.outer(*[np.kaiser(PATCH, 2.0)] * 2).ravel()

    def stage(group_size: int, line: Any) -> _Stage:
        analysis = np.kron(line, line).T
        return _Stage(
            group_size,
            *(np.ascontiguousarray(m, np.float32) for m in (analysis, np.linalg.inv(analysis) * window)),
        )

    cosines = scipy.fft.dct(np.eye(PATCH), norm="ortho", axis=0)
    return window.astype(np.float32), stage(16, _spline_wavelets()), stage(32, cosines)


def denoise(channels: Any, sigma: float) -> Any:
    """Denoise (channels, rows, columns).

    Patches are matched in the channels' mean, as for colour in the paper.
    """
    rows, columns = channels.shape[1:]
    # For three channels the cosine transform is the opponent colour space.
    opponent = scipy.fft.dct(channels / sigma, norm="ortho", axis=0)
    means = opponent.mean(axis=(1, 2), keepdims=True)
    noisy = np.ascontiguousarray(np.pad(opponent - means, [(0, 0), (0, 0), (0, LANES)]), np.float32)
    tops, lefts = (np.unique([*range(0, size - PATCH, _STRIDE), size - PATCH]) for size in (rows, columns))
    window, *stages = _stages()
    estimate: Any = noisy
    for number, stage in enumerate(stages):
        sums, weights = np.zeros_like(noisy), np.zeros_like(noisy)
        _filter(noisy, estimate, number == 1, tops, lefts, *stage, window, sums, weights)
        estimate = sums / np.maximum(weights, np.float32(1e-20))
    return scipy.fft.idct(estimate[..., :columns] + means, norm="ortho", axis=0) * sigma


@serial
def _transform(source: Any, place: int, pitch: int, matrix: Any, out: Any, at: int) -> None:
    """Multiply the patch at `place`, as a row of pixels, by `matrix`."""
    for part in range(0, _AREA, 4 * LANES):
        a = b = c = d = simd.filled(out, 0)
        for line in range(PATCH):
            for column in range(PATCH):
                pixel, row = (
                    simd.load_one(source, place + line * pitch + column),
                    (line * PATCH + column) * _AREA + part,
                )
                a = simd.multiply_add(simd.load(matrix, row), pixel, a)
                b = simd.multiply_add(simd.load(matrix, row + LANES), pixel, b)
                c = simd.multiply_add(simd.load(matrix, row + 2 * LANES), pixel, c)
                d = simd.multiply_add(simd.load(matrix, row + 3 * LANES), pixel, d)
        for number, vector in enumerate((a, b, c, d)):
            simd.store(out, at + part + number * LANES, vector)


@serial
def _haar(group: Any, size: int, inverse: bool) -> None:
    """Apply the Haar transform across the first `size` patches, in place."""
    gap = size // 2 if inverse else 1
    while 0 < gap < size:
        for first in range(0, size * _AREA, 2 * gap * _AREA):
            for at in range(first, first + _AREA, LANES):
                a, b = simd.load(group, at), simd.load(group, at + gap * _AREA)
                simd.store(group, at, (a + b) * 0.5**0.5)
                simd.store(group, at + gap * _AREA, (a - b) * 0.5**0.5)
        gap = gap // 2 if inverse else gap * 2


@serial
def _analyse(image: Any, places: Any, analysis: Any, group: Any) -> None:
    for number, place in enumerate(places):
        _transform(image, place, image.shape[1], analysis, group, number * _AREA)
    _haar(group, len(places), np.bool_(False))


@serial
def _shrink(group: Any, pilot: Any, wiener: bool) -> Any:
    """Shrink all but the group's mean; return the variance of the noise that is left."""
    one = np.float32(1)
    mean, left = group[0], one
    for at in range(len(group)):
        energy = pilot[at] * pilot[at] if wiener else group[at] * group[at]
        gain = energy / (energy + one) if wiener else np.float32(energy > np.float32(_THRESHOLD**2))
        group[at] *= gain
        left += gain * gain
    group[0] = mean
    return left


@serial
def _filter_band(
    noisy: Any,
    guide: Any,
    wiener: bool,
    tops: Any,
    lefts: Any,
    group_size: int,
    analysis: Any,
    synthesis: Any,
    window: Any,
    sums: Any,
    weights: Any,
) -> None:
    pitch, places = noisy.shape[2], np.empty(group_size, np.int64)
    scratch = simd.aligned(np.empty((2 * group_size + 1 + 2 * _AREA) * _AREA + LANES, np.float32)).reshape(
        -1, _AREA
    )
    group, pilot, patch = (
        scratch[:group_size].ravel(),
        scratch[group_size : 2 * group_size].ravel(),
        scratch[2 * group_size],
    )
    forwards, backwards = scratch[-2 * _AREA : -_AREA].ravel(), scratch[-_AREA:].ravel()
    for at in range(_AREA * _AREA):
        forwards[at], backwards[at] = simd.load_one(analysis, at), simd.load_one(synthesis, at)
    for top in tops:
        for left in lefts:
            size = match(guide[0], pitch - LANES, top, left, places)
            for channel in range(len(noisy)):
                _analyse(noisy[channel], places[:size], forwards, group)
                if wiener:
                    _analyse(guide[channel], places[:size], forwards, pilot)
                weight = np.float32(1) / _shrink(group[: size * _AREA], pilot, wiener)
                _haar(group, size, np.bool_(True))
                total, total_weight = sums[channel].ravel(), weights[channel].ravel()
                for number in range(size):
                    _transform(group, number * _AREA, np.int64(PATCH), backwards, patch, np.int64(0))
                    _add_patch(patch, weight, places[number], pitch, total)
                    _add_patch(window, weight, places[number], pitch, total_weight)


@serial
def _add_patch(patch: Any, weight: Any, place: int, pitch: int, image: Any) -> None:
    for line in range(PATCH):
        at, i = np.uint64(place + line * pitch), line * PATCH
        for column in range(PATCH):
            image[at + np.uint64(column)] += weight * patch[i + column]


@threaded
def _filter(
    noisy: Any,
    guide: Any,
    wiener: bool,
    tops: Any,
    lefts: Any,
    group_size: int,
    analysis: Any,
    synthesis: Any,
    window: Any,
    sums: Any,
    weights: Any,
) -> None:
    bands = (len(tops) + _BAND - 1) // _BAND
    for parity in range(2):
        for turn in prange((bands + 1 - parity) // 2):
            first = (2 * np.int64(turn) + parity) * _BAND
            _filter_band(
                noisy,
                guide,
                wiener,
                tops[first : first + _BAND],
                lefts,
                group_size,
                analysis,
                synthesis,
                window,
                sums,
                weights,
            )
