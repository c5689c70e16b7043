"""Seeded small problems of many kinds, each with its minimiser from CVXPY.

A seed draws an operator, a scene, a loss, priors, their weight, the units and an offset. CVXPY solves the
problem in units of one and with no offset, where it is accurate; imsolve gets it as it was drawn.

The solvers were calibrated on seeds under 1000. The tests and `benchmarks/untuned.py` use seeds from 1000 on.
"""

import functools
import math
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import scipy.ndimage
import scipy.sparse
import skimage
import torch
from oracles import dense, difference_matrices

import imsolve
from imsolve.data import mri_scan
from imsolve.losses import EmissionPoisson, Huber, Loss
from imsolve.operators import (
    Convolution,
    Downsample,
    FanBeam,
    FiniteDifferences,
    Haar,
    Mask,
    Matrix,
    ParallelBeam,
    SpaceVaryingBlur,
    Stack,
    as_operator,
)
from imsolve.priors import L1, TGV, TV, Box, HaarL1, HuberTV, Tikhonov


class UsersAbsolute(Loss):
    def value(self, z, b):
        return (z - b).abs()

    def prox_conjugate(self, v, step, b):
        return (v - step * b).clamp(-1, 1)


def _gaussian_psf(width, shift=(0, 0)):
    y, x = np.mgrid[-4:5, -4:5]
    psf = np.exp(-((y - shift[0]) ** 2 + (x - shift[1]) ** 2) / 2 / width**2)
    return psf / psf.sum()


def _function(matrix, side, out_shape):
    """A black box, of which the solver can know nothing but its products."""
    entries = torch.as_tensor(matrix).to(torch.complex128 if np.iscomplexobj(matrix) else torch.float64)
    single = entries.to(torch.complex64 if entries.is_complex() else torch.float32)

    def held(values):
        return entries if values.real.dtype == torch.float64 else single

    return as_operator(
        lambda x: (held(x) @ x.ravel().to(held(x).dtype)).reshape(out_shape),
        lambda y: (y.ravel().conj() @ held(y)).conj().reshape(side, side),
        in_shape=(side, side),
    )


def _ct(side, random):
    views = int(np.exp(random.uniform(np.log(8), np.log(70))))
    angles = np.linspace(0, random.choice([0.65, 1, 2]) * np.pi, views, endpoint=False) + 0.01
    if random.random() < 0.5:
        return ParallelBeam((side, side), angles, int(1.5 * side))
    return FanBeam((side, side), angles, int(1.6 * side), 2, 2 * side, 4 * side)


def _blur(side, random):
    if random.random() < 0.3:
        return SpaceVaryingBlur.defocus((side, side), 0.5, random.uniform(1.5, 3))
    return Convolution((side, side), _gaussian_psf(random.uniform(0.5, 2)))


def _holes(side, random):
    return Mask(torch.as_tensor(random.random((side, side)) < random.choice([0.2, 0.5, 0.8, 1])))


def _frames(side, random):
    shifts = random.uniform(-2, 2, (random.integers(2, 9), 2))
    shape, factor = (side, side), int(random.choice([2, 4]))
    return Stack([Downsample(shape, factor) @ Convolution(shape, _gaussian_psf(0.7, at)) for at in shifts])


def _gaussian_rows(side, random):
    rows = int(side**2 * random.choice([0.3, 0.6, 1.5]))
    scales = np.exp(random.choice([0, 1]) * random.standard_normal((rows, 1)))
    return Matrix(scales * random.standard_normal((rows, side**2)), in_shape=(side, side))


def _mirrors(side, random):
    """Patterns of zeros and ones. One singular value stands far above the rest."""
    patterns = (random.random((int(side**2 * random.uniform(0.3, 0.8)), side**2)) < 0.5).astype(float)
    if random.random() < 0.5:
        return Matrix(patterns, in_shape=(side, side))
    return _function(patterns, side, len(patterns))


def _lensless(side, random):
    ripples = scipy.ndimage.gaussian_filter(random.standard_normal((side + 1, side + 1)), 1)
    psf = np.clip(scipy.ndimage.laplace(ripples), 0, None) ** 3
    return _function(dense(Convolution((side, side), psf / psf.sum(), "zero")), side, (side, side))


def _circles(side, random):
    """Integrals over circles round each sensor, as a sparse matrix."""
    y, x = (np.mgrid[:side, :side] - (side - 1) / 2).reshape(2, -1)
    radii, blocks = np.arange(int(1.5 * side) + 2)[:, None], []
    for angle in np.linspace(0, random.choice([1, 2]) * np.pi, random.integers(8, 30), endpoint=False):
        ranges = np.hypot(x - 0.75 * side * np.cos(angle), y - 0.75 * side * np.sin(angle))
        blocks.append(np.clip(1 - np.abs(ranges - radii), 0, None) / np.sqrt(ranges))
    return Matrix(scipy.sparse.csr_array(np.vstack(blocks)), in_shape=(side, side))


def _coils(side, random):
    return mri_scan(side, int(random.integers(2, 5)), int(random.integers(2, 4)), seed=random.integers(99))[0]


def _radial(side, random):
    turns = np.arange(random.integers(side // 2, side)) * np.pi * (5**0.5 - 1) / 2
    points = np.exp(1j * turns)[:, None] * (np.arange(2 * side) - side) / 2
    y, x = (np.mgrid[:side, :side] - side // 2).reshape(2, -1)
    phases = np.outer(points.real, x) + np.outer(points.imag, y)
    return _function(np.exp(-2j * np.pi * phases / side) / side, side, points.shape)


OPERATORS = {
    "ct": _ct,
    "blur": _blur,
    "holes": _holes,
    "frames": _frames,
    "gaussian": _gaussian_rows,
    "mirrors": _mirrors,
    "lensless": _lensless,
    "circles": _circles,
    "coils": _coils,
    "radial": _radial,
}
_SPARSE = ("ct", "blur", "holes", "frames", "circles")  # CVXPY can take these at a larger size.


def _scene(side, random):
    """Values from zero to one: a piece of a photograph, or discs."""
    if random.random() < 0.5:
        top, left = random.integers(0, 256, 2)
        scene = skimage.data.camera()[top : top + 256, left : left + 256].astype(float)
        scene = skimage.transform.resize_local_mean(scene, (side, side))
    else:
        y, x = np.indices((side, side))
        scene = sum(
            random.uniform(0.2, 1) * (np.hypot(y - row, x - column) < random.uniform(2, side / 3))
            for row, column in random.uniform(0.2 * side, 0.8 * side, (4, 2))
        )
    return (scene - scene.min()) / np.ptp(scene)


class Outcome(NamedTuple):
    status: str
    passes: float
    distance: float  # From the minimiser, over its length less the offset.
    excess: float  # Of the objective, over the minimum.
    warned: bool

    @property
    def is_wrong(self):
        """Whether "converged" is false. Another image with the least objective is a minimiser too."""
        return self.status == "converged" and (
            self.excess > 0.01 or (self.distance > 0.02 and self.excess > 1e-5)
        )


@dataclass
class Drawn:
    """`arguments` are those of `imsolve.solve`. The other fields are the problem in units of one."""

    name: str
    arguments: dict
    matrix: np.ndarray
    data: np.ndarray
    weights: np.ndarray
    loss: str
    prior: str
    weight: float
    noise: float
    level: float
    offset: float

    def _objective(self, parts):
        """Of an image's real part, and its imaginary part if it has one."""
        side = math.isqrt(self.matrix.shape[1])
        matrix, data, weights = self.matrix, self.data, self.weights
        if len(parts) == 2:
            matrix = np.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
            data, weights = np.r_[data.real, data.imag], np.tile(weights, 2)
        matrix = scipy.sparse.csr_array(np.where(np.abs(matrix) > 1e-13 * np.abs(matrix).max(), matrix, 0))
        z = matrix @ cp.hstack(parts)
        if self.loss == "absolute":
            misfit = cp.norm1(z - data)
        elif self.loss == "huber":
            misfit = cp.sum(cp.huber(z - data, self.noise)) / 2
        elif self.loss == "emission":
            misfit = cp.sum(cp.kl_div(data, z + self.noise))
        else:
            misfit = cp.sum_squares(cp.multiply(np.sqrt(weights), z - data)) / 2
        return misfit + self.weight * _penalty(self.prior.removesuffix(" ≥ 0"), parts, side)

    def _least(self, objective, constraints=()):
        problem = cp.Problem(cp.Minimize(objective / self.weight), list(constraints))
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver=cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
        return problem.value * self.weight

    @functools.cached_property
    def solution(self):
        """The minimiser and the minimum."""
        parts = [cp.Variable(self.matrix.shape[1]) for _ in range(1 + np.iscomplexobj(self.matrix))]
        least = self._least(self._objective(parts), [parts[0] >= 0] if self.prior.endswith("≥ 0") else [])
        return sum(part.value * unit for part, unit in zip(parts, (1, 1j), strict=False)), least

    def _in_units_of_one(self, x):
        x = np.ravel(x)
        return x.astype(complex if np.iscomplexobj(x) else float) / self.level - self.offset

    def distance(self, x):
        best = self.solution[0]
        return float(np.linalg.norm(self._in_units_of_one(x) - best) / max(np.linalg.norm(best), 1e-3))

    def excess(self, x):
        x = self._in_units_of_one(x)
        objective = self._objective(
            [cp.Constant(part) for part in (x.real, x.imag)[: 1 + np.iscomplexobj(x)]]
        )
        value = self._least(objective) if objective.variables() else objective.value
        return float(value / self.solution[1] - 1)

    def outcome(self, **options):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            result = imsolve.solve(**self.arguments, progress=False, **options)
        return Outcome(
            result.status, result.passes, self.distance(result.x), self.excess(result.x), bool(caught)
        )

    def passes_to(self, distance, budget, **options):
        """Infinite if the run does not come that close to the minimiser."""
        result = imsolve.solve(
            **self.arguments | options,
            epochs=budget,
            tol=0,
            record_every=0,
            progress=False,
            callback=lambda now: self.distance(now.x) < distance,
        )
        return result.passes if result.status == "stopped" else math.inf


def _penalty(prior, parts, side):
    down, right = difference_matrices((side, side))
    slopes = [along @ part for part in parts for along in (down, right)]
    lengths = cp.norm(cp.vstack(slopes), 2, axis=0)
    if prior == "huber-tv":
        return cp.sum(cp.huber(lengths, 0.02)) / 0.04
    if prior == "tikhonov":
        return 10 * cp.sum_squares(cp.hstack(slopes)) / 2
    if prior == "tgv":
        inside = [np.ravel(abs(along).sum(axis=1)) > 0 for along in (down, right)] * len(parts)
        fields = [cp.Variable(side * side) for _ in slopes]
        rest = [slope - cp.multiply(kept, w) for slope, kept, w in zip(slopes, inside, fields, strict=True)]
        bends = []
        for w, v in zip(fields[::2], fields[1::2], strict=True):
            bends += [down @ w, right @ v, (right @ w + down @ v) / 2**0.5]
        return cp.sum(cp.norm(cp.vstack(rest), 2, axis=0)) + 2 * cp.sum(cp.norm(cp.vstack(bends), 2, axis=0))
    basis = scipy.sparse.csr_array(dense(Haar((side, side))) if "haar" in prior else np.eye(side * side))
    sparsity = cp.sum(cp.norm(cp.vstack([basis @ part for part in parts]), 2, axis=0))
    return {"tv": cp.sum(lengths), "tv + haar": cp.sum(lengths) + sparsity / 2}.get(prior, sparsity)


def _priors(prior, weight, level, side):
    return {
        "tv": [TV(weight)],
        "huber-tv": [HuberTV(weight, 0.02 * level)],
        "tgv": [TGV(weight)],
        "haar": [HaarL1(weight)],
        "l1": [L1(weight)],
        "tv + haar": [TV(weight), HaarL1(weight / 2)],
        "tikhonov": [Tikhonov(10 * weight / level, FiniteDifferences((side, side)))],
    }[prior]


def draw(seed, side=None):
    random = np.random.default_rng(seed)
    kind = list(OPERATORS)[seed % len(OPERATORS)]
    drawn_side = int(random.choice([24, 32] if kind in _SPARSE else [12, 16]))
    side = side or drawn_side
    A, scene = OPERATORS[kind](side, random), _scene(side, random)
    matrix = dense(A)
    is_complex, is_nonnegative = np.iscomplexobj(matrix), np.isrealobj(matrix) and bool(matrix.min() > -1e-9)
    losses = ["squares"] * 5 + ["weighted"] * 2
    loss = str(
        random.choice(losses + ["huber", "absolute"] * (not is_complex) + ["emission"] * is_nonnegative)
    )
    prior = str(random.choice([*["tv"] * 5, "huber-tv", "tgv", "tgv", "haar", "l1", "tv + haar", "tikhonov"]))
    if prior == "l1" and kind in ("holes", "frames"):  # Their minimisers would be zero, or not unique.
        prior = "tv"
    is_bounded = loss == "emission" or (not is_complex and random.random() < 0.4)

    # The matrix gets columns of about unit length, so that one range of weights suits all operators.
    unit = np.sqrt(np.mean(np.sum(np.abs(matrix) ** 2, axis=0)))
    matrix = matrix / unit
    clean = matrix @ (scene * np.exp(1j * np.linspace(0, 1, side)) if is_complex else scene).ravel()
    noise, weights = 10 ** random.uniform(-2.7, -1), np.ones(len(clean))
    if loss == "weighted":
        weights = np.exp(random.standard_normal(len(clean))) * (random.random(len(clean)) > 0.05)
    errors = random.standard_normal(len(clean)) + (
        1j * random.standard_normal(len(clean)) if is_complex else 0
    )
    data = clean + noise * errors / np.sqrt(np.maximum(weights, 1e-3))
    weight = noise * 10 ** random.uniform(-2, 0.7)
    if loss in ("huber", "absolute"):
        data = data + (random.random(len(clean)) < 0.1) * random.standard_normal(len(clean)) * clean.std()
        weight = (noise if loss == "huber" else 1) * 10 ** random.uniform(-1.2, 0.2)
    gain, level = 10 ** random.uniform(-3, 3, 2)
    if loss == "emission":  # Counts have no unit. `noise` becomes their background.
        counts = 10 ** random.uniform(1, 3) / clean.mean()
        matrix, unit, noise = counts * matrix, unit / counts, 0.05 * counts * clean.mean()
        data, gain = random.poisson(counts * np.maximum(clean, 0) + noise).astype(float), 1 / level
        weight = counts / np.sqrt(data.mean()) * 10 ** random.uniform(-1.5, 0.3)

    takes_offset = prior in ("tv", "huber-tv", "tgv", "tikhonov") and loss != "emission"
    offset = float(random.choice([0, 0, 0, 3, 100, 1e4])) * takes_offset
    is_double = offset > 3 or random.random() < 0.3
    b = gain * level * (data + offset * matrix.sum(axis=1))
    scale = {"absolute": gain * level, "emission": 1}.get(loss, (gain * level) ** 2)  # Of the objective.
    priors = _priors(prior, weight * scale / level, level, side) + [Box(lower=offset * level)] * is_bounded
    precision = torch.float64 if is_double else torch.float32
    number = (np.complex64, np.complex128) if is_complex else (np.float32, np.float64)
    losses = {
        "huber": Huber(noise * gain * level),
        "absolute": UsersAbsolute(),
        "emission": EmissionPoisson(noise),
    }
    arguments = {
        "A": (gain / unit * A).to(precision),
        "b": b.reshape(A.out_shape).astype(number[is_double]),
        "priors": priors,
        "loss": losses.get(loss, "least-squares"),
        "weights": weights.reshape(A.out_shape) if loss == "weighted" else None,
    }
    prior += " ≥ 0" * is_bounded
    name = f"{kind} {side}, {loss}, {prior}, offset {offset:g}, float{64 if is_double else 32}"
    return Drawn(name, arguments, matrix, data, weights, loss, prior, weight, noise, level, offset)
