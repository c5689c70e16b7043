"""Seeded small CT problems, and `auto` on each against an independent minimum; the benchmarks run 300."""

import math
from typing import NamedTuple

import numpy as np
from oracles import dense, difference_matrices, minimiser

import imsolve
from imsolve.operators import FanBeam, ParallelBeam
from imsolve.priors import TV, NonNegative


class Outcome(NamedTuple):
    status: str
    passes: float
    excess: (
        float  # Over the minimum, as a share of what is allowed: 1% of it, or 1e-6 of the objective at zero.
    )


def problem(seed):
    random = np.random.default_rng(seed)
    shape, views = tuple(random.integers(5, 22, 2)), int(np.exp(random.uniform(np.log(4), np.log(201))))
    arc, size = random.choice([0.6, 1, 1, 2]) * np.pi, max(shape)
    angles = np.linspace(0, arc, views, endpoint=False) + (seed % 3 == 0) * random.uniform(0, 0.3, views)
    bins, offset = int(size * random.uniform(0.8, 1.8)), random.choice([0, random.uniform(-2, 2)])
    if seed % 2:
        A = ParallelBeam(shape, angles, bins, random.uniform(0.7, 1.4), detector_offset=offset)
    else:
        source = size * random.uniform(0.8, 4)
        A = FanBeam(shape, angles, bins, random.uniform(1.4, 3), source, 2 * source, detector_offset=offset)
    rows, columns = np.indices(shape)
    truth = sum(
        random.random() * (np.hypot(rows - row, columns - column) < random.uniform(2, size / 2))
        for row, column in random.uniform(0, shape, (4, 2))
    )
    clean = A(truth)
    b = clean + clean.max() * random.choice([0, 1e-3, 1e-2, 1e-1]) * random.standard_normal(clean.shape)
    kind = random.integers(5)
    weights = (
        None if kind < 2 else np.exp(-4 * clean / clean.max() if kind == 2 else random.normal(0, 1, b.shape))
    )
    if kind == 4:
        weights = weights * (random.random(b.shape) > 0.1)
        weights.flat[random.integers(b.size)] = 10 ** random.uniform(2, 6)
    priors = [TV(10 ** random.uniform(-5, 4))] * (random.random() < 0.8) + [NonNegative()] * (
        random.random() < 0.5
    )
    return A, b.astype(np.float32), priors, None if weights is None else weights.astype(np.float32)


def outcome(seed, **options):
    A, b, priors, weights = problem(seed)
    result = imsolve.solve(A, b, priors, weights=weights, progress=False, **options)
    if result.status != "converged":
        return Outcome(result.status, result.passes, math.nan)
    roots = np.sqrt(np.ones(b.size) if weights is None else weights.ravel().astype(float))
    matrix, target = roots[:, None] * dense(A), roots * b.ravel()

    def objective(x):
        gradient = [along @ x.ravel() for along in difference_matrices(A.in_shape)]
        tv = sum(prior.weight for prior in priors if isinstance(prior, TV)) * np.hypot(*gradient).sum()
        return np.sum((matrix @ x.ravel() - target) ** 2) / 2 + tv

    # The triangular factor has the same minimiser, and far fewer rows.
    orthogonal, triangle = np.linalg.qr(matrix)
    if priors:
        best = minimiser(triangle, orthogonal.T @ target, priors, A.in_shape)
    else:
        best = np.linalg.lstsq(matrix, target, rcond=None)[0]
    allowed = max(0.01 * objective(best), 1e-6 * objective(0 * best))
    return Outcome(
        result.status, result.passes, (objective(result.x.astype(float)) - objective(best)) / allowed
    )
