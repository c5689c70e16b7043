"""`imsolve.sample`: against exact answers, its coverage of real pictures, and its speed."""

from __future__ import annotations

import itertools
import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import reference
import torch
from large_scans import ROOT
from timing import in_parallel, table

import imsolve
from imsolve.data import head_scan, photograph
from imsolve.operators import Convolution, SpaceVaryingBlur
from imsolve.operators.linalg import squared_norm
from imsolve.priors import TV, Tikhonov
from imsolve.sampling.moments import Moments, mixing_of

sys.path.insert(0, str(ROOT / "tests"))
import posteriors

_FIRST_SEED = 3000  # Those below it played a part in the design.
_PEERS_SECONDS, _MOST_BIAS = 15, 0.15


def _quietly(*arguments: Any, **options: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return imsolve.sample(*arguments, **options)


def _against_exact(case: tuple[str, str]) -> tuple[bool, float, float]:
    arguments, *exact = posteriors.with_exact_answer(*case, _FIRST_SEED, 24 if case[1] == "tikhonov" else 10)
    drawn = _quietly(**arguments)
    return drawn.status == "converged", *posteriors.errors_of(drawn, *exact)


def _large_gaussian() -> tuple[str, ...]:
    """A blur that wraps round is diagonal in Fourier's basis."""
    A, noise, weight = Convolution((128, 128), np.outer(*[np.hanning(7) / 3] * 2), "wrap"), 0.01, 0.003
    b = A(photograph(128)) + np.random.default_rng(_FIRST_SEED).normal(0, noise, A.out_shape).astype(
        np.float32
    )
    response = np.fft.fft2(A(np.eye(1, 128**2).reshape(128, 128)))
    inverse = 1 / (np.abs(response) ** 2 + weight)
    mean = np.fft.ifft2(inverse * response.conj() * np.fft.fft2(b)).real
    drawn = _quietly(A, b, Tikhonov(weight), noise)
    errors = posteriors.errors_of(drawn, mean, noise * np.sqrt(inverse.mean()))
    return f"{drawn.status == 'converged':d} of 1", *(f"{one:.1%}" for one in errors)


def exact() -> str:
    pairs = itertools.product(posteriors.KINDS, posteriors.PRIORS)
    cases = [(kind, prior) for kind, prior in pairs if kind != "mri" or prior == "tikhonov"]
    results, rows = np.array(in_parallel(_against_exact, cases)), []
    for prior in posteriors.PRIORS:
        own = results[[one == prior for _, one in cases]]
        worst = own[own[:, 0] == 1, 1:].max(0, initial=0)
        rows.append((prior, f"{own[:, 0].sum():.0f} of {len(own)}", *(f"{one:.1%}" for one in worst)))
    rows.append(("tikhonov, 128²", *_large_gaussian()))
    return table(("Posterior", "Converged", "Of those, the worst pixel's mean", "Its spread"), rows)


def coverage_of(case: tuple[str, int]) -> tuple[float, ...]:
    """Return the shares of pixels and of means that are covered, the errors' ratio, and the success."""
    A, b, truth, noise = posteriors.case(*case, 32)
    drawn = _quietly(A, b, TV, noise if case[1] % 2 else None, draws=300)

    def covered(of: Any) -> float:
        lower, upper = drawn.interval(0.9, of)
        return float(np.mean((lower.real <= of(truth)) & (of(truth) <= upper.real)))

    ratio = np.sqrt(np.mean(drawn.std**2) / np.mean(np.abs(drawn.mean - truth) ** 2))
    shares = covered(lambda x: x), covered(lambda x: x.reshape(8, 4, 8, 4).mean((1, 3)))
    return *shares, float(ratio), drawn.status == "converged"


def coverage() -> str:
    cases = list(itertools.product(posteriors.KINDS, range(_FIRST_SEED, _FIRST_SEED + 12)))
    results, rows = np.array(in_parallel(coverage_of, cases)), []
    groups = {kind: [one == kind for one, _ in cases] for kind in posteriors.KINDS}
    groups |= {
        name: [seed % 2 == odd for _, seed in cases]
        for odd, name in enumerate(("Noise found", "Noise given"))
    }
    for name, is_own in (groups | {"**All**": [True] * len(cases)}).items():
        pixels, means, ratios, successes = results[is_own].T
        holds = (pixels >= 0.85) & (means >= 0.8) & (ratios <= 2.5)
        spans = (f"{one.min():.0%} to {one.max():.0%}" for one in (pixels, means))
        rows.append(
            (
                name,
                f"{holds.sum()} of {len(holds)}",
                *spans,
                f"{ratios.min():.2f} to {ratios.max():.2f}",
                int(successes.sum()),
            )
        )
    return table(
        ("Problems", "Hold", "Pixels covered", "Means of 4 x 4", "Stated error over the true", "Converged"),
        rows,
    )


def _peers(A: Any, b: torch.Tensor, drawn: Any) -> Iterator[tuple[float, str]]:
    """Yield the effective draws a second of each setting whose spread is right, and its name.

    The peer gets our operator, eight chains at once, and a start from our draws, so it needs no warm-up.
    """
    import deepinv

    physics = deepinv.physics.LinearPhysics(A, A.adjoint)
    terms = deepinv.optim.L2(drawn.noise), deepinv.optim.TVPrior()
    settings = {"alpha": drawn.weight / drawn.noise**2, "sigma": 1.0, "eta": 0.05}
    limit = drawn.noise**2 / squared_norm(A, 0.01)
    trials = [(deepinv.sampling.ULAIterator, 1, share * limit) for share in (0.5, 1.8)]
    for stages, share in itertools.product((5, 15), (0.3, 0.9)):
        trials.append(
            (deepinv.sampling.SKRockIterator, stages, share * limit * (1.93 * (stages - 0.5) ** 2 - 1.5))
        )
    for kind, stages, step in trials:
        iterator = kind(settings | {"step_size": step, "inner_iter": stages})
        state, moments, began = {"x": drawn.draws[:8, None]}, Moments(), time.perf_counter()
        while time.perf_counter() - began < _PEERS_SECONDS or not moments.ends_a_segment:
            for number in range(15 // stages):
                state = iterator(state, b[None, None], physics, *terms, number)
            moments = moments.with_observations([state["x"][:, 0]], drawn.mean)
        rate = mixing_of(moments).effective_draws / (time.perf_counter() - began)
        bias = float((moments.mean_and_variance()[1].sqrt() / drawn.std).median()) - 1
        print(kind.__name__, stages, step, rate, bias, file=sys.stderr)
        if abs(bias) < _MOST_BIAS:
            yield rate, f"{kind.__name__.removesuffix('Iterator')}{f' of {stages} stages' * (stages > 1)}"


def speed() -> str:
    ct, sinogram, _ = head_scan(128, views=120)
    blur = SpaceVaryingBlur.defocus((128, 128), 3, 3)
    blurred = blur(photograph(128)) + np.random.default_rng(0).normal(0, 0.01, (128, 128)).astype(np.float32)
    rows: list[tuple[Any, ...]] = []
    for name, A, b in (("CT, 128² from 120 views", ct, sinogram), ("Defocus, 128²", blur, blurred)):
        imsolve.solve(
            A, (b := torch.as_tensor(b)).expand(8, *b.shape), TV(1), epochs=2
        )  # It loads the kernels.
        drawn = imsolve.sample(A, b, TV)
        rate = drawn.effective_draws / drawn.seconds
        best, setting = max(_peers(A, b, drawn))
        rows.append((name, drawn.seconds, round(drawn.effective_draws), rate / best, setting))
    drawn = imsolve.sample(reference.scanner(), reference.problem()[0], reference.PRIORS)
    rows.append(("The reference CT problem, 256²", drawn.seconds, round(drawn.effective_draws), "", ""))
    return table(
        ("Problem", "Seconds", "Effective draws", "Times DeepInverse's rate", "Its best sampler"), rows
    )
