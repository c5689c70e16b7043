"""Time to the reference problem's minimiser against ODL and PyProximal, and to equal PSNR against svmbir."""

from __future__ import annotations

import contextlib
import functools
import itertools
import math
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import odl
import pylops
import pyproximal
import svmbir
import torch
from matplotlib.figure import Figure
from odl.contrib.solvers.spdhg import spdhg
from reference import ANGLES, PRIORS, WEIGHT, astra_pair, distance, problem, scanner
from timing import race, table

import imsolve
from imsolve.data import head_slice

LEVELS = (1e-2, 1e-3)
BUDGET = 200
CHART = Path(__file__).parent.parent / "docs/images/race.png"
SPACE = odl.uniform_discr([0, 0], [256, 256], (256, 256), dtype="float32")
GRADIENT_NORM = math.sqrt(8)


class Finished(Exception):
    pass


class Watch:
    """A peer's callback. It notes passes and seconds at each level, and keeps itself off the clock."""

    def __init__(self, minimiser: Any, budget: float) -> None:
        self.minimiser, self.budget, self.calls_a_pass = minimiser, budget, 1
        self.reached = dict.fromkeys(LEVELS, (math.inf, math.inf))
        self.calls, self.began, self.error = 0, math.nan, math.inf

    def start(self, calls_a_pass: int = 1) -> Watch:
        self.calls_a_pass, self.began = calls_a_pass, time.perf_counter()
        return self

    def __call__(self, x: Any) -> None:
        self.calls, now = self.calls + 1, time.perf_counter()
        if self.calls % self.calls_a_pass:
            return
        passes, self.error = (
            self.calls / self.calls_a_pass,
            distance(np.reshape(x, (256, 256)), self.minimiser),
        )
        self.reached |= {
            level: min(self.reached[level], (passes, now - self.began))
            for level in LEVELS
            if self.error < level
        }
        if self.error < LEVELS[-1] or passes >= self.budget:
            raise Finished
        self.began += time.perf_counter() - now


class InODL(odl.Operator):
    def __init__(self, A: Any, is_adjoint: bool = False) -> None:
        spaces = SPACE, odl.rn(A.out_shape, dtype="float32")
        super().__init__(*spaces[:: -1 if is_adjoint else 1], linear=True)
        self.A, self.is_adjoint = A, is_adjoint

    def _call(self, x: Any) -> Any:
        return self.A.adjoint(x.asarray()) if self.is_adjoint else self.A(x.asarray())

    @functools.cached_property
    def adjoint(self) -> InODL:
        return InODL(self.A, not self.is_adjoint)


def _odl_terms(blocks: Any, parts: Any, scale: float) -> tuple[list[Any], list[Any]]:
    gradient = odl.Gradient(SPACE, pad_mode="symmetric")
    operators = [InODL(block) for block in blocks]
    fits = [
        0.5 * odl.functionals.L2NormSquared(A.range).translated(A.range.element(part))
        for A, part in zip(operators, parts, strict=True)
    ]
    return [*operators, scale * gradient], [
        *fits,
        WEIGHT / scale * odl.functionals.GroupL1Norm(gradient.range),
    ]


def _pdhg_steps(sigma: float | None) -> tuple[float, float, float]:
    """The gradient's scale, τ and σ. By default τ = σ; tuned, the gradient is as large as A."""
    norm = scanner().norm()
    if sigma is None:
        return 1.0, 0.95 / norm, 0.95 / norm
    return norm / GRADIENT_NORM, 0.95 / (sigma * norm**2), sigma


def odl_pdhg(A: Any, b: Any, x0: Any, watch: Watch, sigma: float | None = None) -> None:
    scale, tau, sigma = _pdhg_steps(sigma)
    operators, terms = _odl_terms([A], [b], scale)
    stack, total = odl.BroadcastOperator(*operators), odl.functionals.SeparableSum(*terms)
    watch.start()
    positive = odl.functionals.IndicatorNonnegativity(SPACE)
    odl.solvers.pdhg(
        SPACE.element(x0.copy()),
        positive,
        total,
        stack,
        10**6,
        tau,
        sigma,
        callback=lambda x: watch(x.asarray()),
    )


def odl_spdhg(A: Any, b: Any, x0: Any, watch: Watch, subsets: int = 60, sigma: float | None = None) -> None:
    """By default the usual steps and uniform sampling. Tuned, shuffled blocks and TV's dual at every step."""
    blocks, norm = A.partition(subsets), 1.01 * scanner().partition(subsets)[0].norm()
    operators, terms = _odl_terms(blocks, blocks.split(b), 1.0)
    np.random.seed(0)
    # ODL's own uniform draw fails under recent NumPy.
    options: dict[str, Any] = {"fun_select": lambda _: [np.random.randint(subsets + 1)]}
    if sigma is None:
        tau, sigmas = 0.99 / (norm * (subsets + 1)), [0.99 / norm] * subsets + [0.99 / GRADIENT_NORM]
    else:
        tau = 0.7 / (sigma * subsets * norm**2)
        sigmas = [sigma] * subsets + [0.3 / (tau * GRADIENT_NORM**2)]
        order = itertools.chain.from_iterable(np.random.permutation(subsets) for _ in itertools.count())
        options = {"prob": [1 / subsets] * subsets + [1], "fun_select": lambda _: [int(next(order)), subsets]}
    watch.start(subsets + (sigma is None))
    positive, stack = odl.functionals.IndicatorNonnegativity(SPACE), odl.BroadcastOperator(*operators)
    spdhg(
        SPACE.element(x0.copy()),
        terms,
        positive,
        stack,
        tau,
        sigmas,
        10**8,
        callback=lambda pair: watch(pair[0].asarray()),
        **options,
    )


def pyproximal_pdhg(A: Any, b: Any, x0: Any, watch: Watch, sigma: float | None = None) -> None:
    scale, tau, sigma = _pdhg_steps(sigma)
    gradient = pylops.Gradient(x0.shape, kind="forward", dtype="float32")
    stack = pylops.VStack([pylops.aslinearoperator(A.to_scipy()), scale * gradient], dtype="float32")
    terms = pyproximal.VStack(
        [pyproximal.L2(b=b.ravel()), pyproximal.L21(2, WEIGHT / scale)], nn=[b.size, 2 * x0.size]
    )
    pyproximal.optimization.primaldual.PrimalDual(
        pyproximal.Box(0), terms, stack, x0.ravel(), tau, sigma, niter=10**5, callback=watch.start()
    )


def minimiser() -> str:
    b, exact = problem()
    fbp, zero = scanner().fbp(b, "shepp-logan").clip(0), np.zeros_like(exact)

    def run(
        peer: Callable[..., None], x0: Any, budget: int = BUDGET, backend: str = "astra", **options: Any
    ) -> Watch:
        watch = Watch(exact, budget)
        with contextlib.suppress(Finished):
            peer(scanner(backend=backend), b, x0, watch, **options)
        return watch

    def tuned(peer: Callable[..., None], budget: int, choices: list[dict[str, Any]]) -> Watch:
        """Choices are sifted on our projector, which is the same model, and the best few then race."""
        sifted = [(run(peer, fbp, budget, "native", **options), options) for options in choices]
        sifted.sort(key=lambda trial: (trial[0].reached[LEVELS[0]][1], trial[0].error))
        finalists = [run(peer, fbp, **options) for _, options in sifted[:2]]
        return min(finalists, key=lambda watch: watch.reached[LEVELS[0]][1])

    def ours(backend: str = "auto", subsets: int | None = None) -> Watch:
        watch = Watch(exact, BUDGET).start()
        with contextlib.suppress(Finished):
            imsolve.solve(
                scanner(backend=backend),
                b,
                PRIORS,
                "auto",
                subsets,
                tol=0,
                callback=lambda now: watch(now.x),
                progress=False,
            )
        return watch

    sigmas = [{"sigma": sigma} for sigma in (0.02, 0.04, 0.08, 0.16)]
    runs = {
        "imsolve, no settings": sorted(
            (ours() for _ in range(9)), key=lambda watch: watch.reached[LEVELS[0]]
        )[4],
        "imsolve, on ASTRA's projector": ours("astra", 60),
        "ODL SPDHG, tuned": tuned(
            odl_spdhg, 9, [{"subsets": k, "sigma": s} for k in (30, 60, 120) for s in (0.25, 0.5, 1)]
        ),
        "ODL SPDHG, usual steps": run(odl_spdhg, zero, 100),
        "ODL PDHG, tuned": tuned(odl_pdhg, 60, sigmas),
        "ODL PDHG, default steps": run(odl_pdhg, zero),
        "PyProximal PDHG, tuned": tuned(pyproximal_pdhg, 60, sigmas),
        "PyProximal PDHG, usual steps": run(pyproximal_pdhg, zero),
    }
    pair = race({"astra": astra_pair()})["astra"]
    _chart({name: watch.reached[LEVELS[0]][1] for name, watch in runs.items()})
    rows = [
        (
            name,
            *itertools.chain.from_iterable(
                (passes, seconds, seconds / pair) if passes < math.inf else (f"over {watch.budget}", "–", "–")
                for passes, seconds in watch.reached.values()
            ),
        )
        for name, watch in runs.items()
    ]
    return table(
        ("Solver", "Passes to 1e-2", "Seconds", "ASTRA pairs", "Passes to 1e-3", "Seconds", "ASTRA pairs"),
        rows,
    )


def _chart(seconds: dict[str, float]) -> None:
    reached = dict(
        sorted((item for item in seconds.items() if item[1] < math.inf), key=lambda item: -item[1])
    )
    figure = Figure(figsize=(7, 0.9 + 0.4 * len(reached)), layout="constrained")
    axes = figure.add_subplot(xlabel="seconds to come within 1% of the minimiser")
    bars = axes.barh(
        list(reached), list(reached.values()), color=["C1" if "imsolve" in name else "C7" for name in reached]
    )
    axes.bar_label(bars, fmt="%.3g", padding=3)
    axes.margins(x=0.1)
    figure.savefig(CHART, dpi=100)


def equal_psnr() -> str:
    (b, _), truth, rows = problem(), head_slice(), []

    def psnr(x: Any) -> float:
        return float(10 * np.log10(truth.max() ** 2 / np.mean((x - truth) ** 2)))

    def theirs(cache: str, **options: Any) -> tuple[float, float]:
        began = time.perf_counter()
        image = svmbir.recon(
            b[:, None].copy(),
            math.pi / 2 - ANGLES,
            "fan-flat",
            1024.0,
            2.0,
            num_rows=256,
            num_cols=256,
            roi_radius=182.0,
            delta_channel=2.0,
            delta_pixel=1.0,
            num_threads=torch.get_num_threads(),
            svmbir_lib_path=cache,
            verbose=0,
            **options,
        )
        return time.perf_counter() - began, psnr(image[0])

    with tempfile.TemporaryDirectory() as cache:
        tracing = theirs(cache)[0] - theirs(cache)[0]
        sweep = [theirs(cache, sharpness=sharpness) for sharpness in (0.0, -0.3, -0.7, 0.3, 0.7)]
    for name, (seconds, level) in (
        ("defaults", sweep[0]),
        ("best sharpness", max(sweep, key=lambda run: run[1])),
    ):

        def ours(level: float = level) -> Any:
            return imsolve.solve(
                scanner(), b, PRIORS, epochs=40, callback=lambda now: psnr(now.x) >= level, progress=False
            )

        mine, best = race({"ours": ours})["ours"], psnr(ours().x)
        gains = (
            [seconds / mine, (seconds + tracing) / mine]
            if best >= level
            else [f"we stop at {best:.2f} dB"] * 2
        )
        rows.append((name, f"{level:.2f}", seconds, *gains))
    return table(
        ("svmbir", "Its PSNR, dB", "Its seconds, cached", "× its speed, cached", "× its speed, not cached"),
        rows,
    )
