"""MRI beside SigPy, PET beside PDHG, a network as a prior, and how well the SA factor predicts."""

from __future__ import annotations

import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from reference import distance, public_data
from timing import race, table

import imsolve
from imsolve.data import coil_maps, cone_scan, head_scan, mri_scan, pet_scan, photograph
from imsolve.losses import EmissionPoisson
from imsolve.operators import Sense, SpaceVaryingBlur, as_operator
from imsolve.priors import L1, TV, Composite, Denoiser, NonNegative, RelativeDifference
from imsolve.solvers import SPDHG, DiagonalPreconditioner

sys.path.insert(0, str(Path(__file__).parent.parent / "recipes"))


def _passes(A: Any, b: Any, priors: Any, solver: Any, target: Any, budget: int, **options: Any) -> float:
    """To within 1% of the minimiser, or else the budget."""
    for now in imsolve.iterate(A, b, priors, solver, epochs=budget, tol=0, record_every=0, **options):
        if distance(now.x, target) < 0.01:
            break
    return now.passes


def _periodic_slopes(shape: tuple[int, ...]) -> Any:
    """SigPy's TV is anisotropic and periodic."""
    return as_operator(
        lambda x: torch.stack([x - x.roll(1, axis) for axis in (0, 1)]),
        lambda y: sum(y[axis] - y[axis].roll(-1, axis) for axis in (0, 1)),
        shape,
        check=False,
    )


def mri() -> str:
    import sigpy.mri

    kspace, weight = np.load(public_data("mri/brain_8_coils.npz"))["kspace"].astype(np.complex64), 0.003
    maps, mask = coil_maps(kspace), kspace[0] != 0
    kspace /= np.abs(Sense(maps, mask).adjoint(kspace)).max()
    slopes = _periodic_slopes(mask.shape)
    rows, targets = [], []
    for name, prior in (
        ("imsolve, SigPy's TV", Composite(L1(weight), slopes)),
        ("imsolve, isotropic TV", TV(weight)),
    ):
        targets.append(imsolve.solve(Sense(maps, mask), kspace, prior, epochs=500, tol=1e-5).x)
        passes = _passes(Sense(maps, mask), kspace, prior, "auto", targets[-1], 300)
        run = {
            "": lambda prior=prior, passes=passes: imsolve.solve(
                Sense(maps, mask), kspace, prior, epochs=passes
            )
        }
        rows.append((name, int(passes), race(run, 3)[""]))
    for solver in ("PrimalDualHybridGradient", "ADMM"):
        options = {"solver": solver, "max_iter": 2000, "show_pbar": False}
        sigpy.mri.app.TotalVariationRecon(kspace, maps, weight, **options | {"max_iter": 1}).run()
        began, app = time.perf_counter(), sigpy.mri.app.TotalVariationRecon(kspace, maps, weight, **options)
        while not app.alg.done() and distance(app.x, targets[0]) >= 0.01 and time.perf_counter() - began < 60:
            app.alg.update()
        seconds, is_there = time.perf_counter() - began, distance(app.x, targets[0]) < 0.01
        rows.append((f"SigPy, {solver}{'' if is_there else ', not there yet'}", app.alg.iter, seconds))
    return table(
        ("To 1% of the minimiser", "Iterations", "Seconds", "× ours"),
        [(*row, row[2] / rows[0][2]) for row in rows],
    )


def radial() -> str:
    """Race to within 1% of the minimiser of SigPy's own objective, on 128² from 48 spokes and 8 coils."""
    import sigpy.mri

    shape, weight = (128, 128), 0.004
    maps, points = (
        sigpy.mri.birdcage_maps((8, *shape)).astype(np.complex64),
        sigpy.mri.radial((48, 256, 2), shape),
    )
    noise = np.random.default_rng(0).normal(0, 0.01, (8, 48, 256, 2)) @ [1, 1j]
    kspace = np.complex64(Sense.non_cartesian(maps, points)(photograph(128)) + noise)
    prior = Composite(L1(weight), _periodic_slopes(shape))
    target = imsolve.solve(Sense.non_cartesian(maps, points), kspace, prior, epochs=300, tol=1e-5).x
    passes = _passes(Sense.non_cartesian(maps, points), kspace, prior, "auto", target, 300)
    ours = race(
        {
            "": lambda: imsolve.solve(
                Sense.non_cartesian(maps, points), kspace, prior, epochs=passes, record_every=0
            )
        },
        3,
    )[""]
    rows: list[tuple[Any, ...]] = [("imsolve", int(passes), ours, 1)]

    def run_sigpy(scale: float, most_seconds: float) -> tuple[Any, ...]:
        """Its steps for the data are its preconditioner's. Those for TV are left to its user."""
        began = time.perf_counter()
        steps = sigpy.mri.kspace_precond(maps, coord=points).real.ravel()
        sigma = np.concatenate([steps, np.full(2 * maps[0].size, scale, np.float32)])
        options = {"coord": points, "sigma": sigma, "max_iter": 2000, "show_pbar": False}
        app = sigpy.mri.app.TotalVariationRecon(kspace, maps, weight, **options)
        while distance(app.x, target) >= 0.01 and time.perf_counter() - began < most_seconds:
            app.alg.update()
        seconds, is_there = time.perf_counter() - began, distance(app.x, target) < 0.01
        name = f"SigPy, preconditioned PDHG, TV's step {scale:g}{'' if is_there else ', not there yet'}"
        return name, app.alg.iter, seconds, seconds / ours

    run_sigpy(0.1, 0)  # This compiles.
    rows += [run_sigpy(scale, 15) for scale in (0.01, 0.1, 1)]
    return table(("To 1% of the minimiser", "Iterations", "Seconds, with set-up", "× ours"), rows)


def pet() -> str:
    A, counts, background, _ = pet_scan(96, 120, 5e5)
    loss, rows = EmissionPoisson(background), []
    for prior in (TV(1.0), RelativeDifference(2.0)):
        priors = [prior, NonNegative()]
        target = imsolve.solve(A, counts, priors, epochs=200, loss=loss).x
        solvers = "auto", SPDHG(30), SPDHG(1, preconditioner=DiagonalPreconditioner()), SPDHG(1), "pdhg"
        found = (_passes(A, counts, priors, solver, target, 1000, loss=loss) for solver in solvers)
        rows.append(
            (type(prior).__name__, *("over 1000" if passes == 1000 else int(passes) for passes in found))
        )
    return table(
        ("Passes to 1%", "`auto`", "Plain SPDHG", "Diagonal PDHG", "Chambolle–Pock PDHG", "`pdhg`"), rows
    )


def network() -> str:
    from dncnn import DnCNN

    rows, denoiser = [], Denoiser(DnCNN(str(public_data("networks/dncnn_25.npz"))))
    for name, noise in (("kodim05", 5**0.5), ("kodim06", 5**0.5), ("kodim05", 8)):
        truth = photograph(128, public_data(f"kodak/{name}.png"))
        A = SpaceVaryingBlur.defocus(truth.shape, 1.0, 5.0)
        b = (A(truth) + np.random.default_rng(0).normal(0, noise / 255, truth.shape)).astype(np.float32)
        curves = imsolve.compare(
            A, b, denoiser, ["fista", "acc-pd-sgd"], 40, truth, peak=1, subsets=10, x0=A.adjoint(b)
        ).curves
        rows.append(
            (
                name,
                float(noise),
                *(
                    f"{curves['fista'].psnr[calls]:.2f} / {curves['acc-pd-sgd'].psnr[calls]:.2f}"
                    for calls in (10, 20, 40)
                ),
            )
        )
    return table(("dB, PnP-FISTA / lazy", "Noise, of 255", "10 calls", "20", "40"), rows)


def _problems() -> Iterator[tuple[str, Any, Any, list[Any], int, dict[str, Any]]]:
    yield "Fan-beam CT", *head_scan(96, 120)[:2], [TV(8.0), NonNegative()], 20, {}
    yield "Cone-beam CT", *cone_scan(40, 60)[:2], [TV(0.15), NonNegative()], 20, {}
    A, counts, background, _ = pet_scan(64, 120, 5e5)
    yield "PET", A, counts, [TV(1.5), NonNegative()], 20, {"loss": EmissionPoisson(background)}
    yield "MRI", *mri_scan(96)[:2], [TV(0.004)], 8, {}
    blur = SpaceVaryingBlur.defocus((96, 96))
    yield (
        "Defocus",
        blur,
        blur(photograph(96)) + np.random.default_rng(0).normal(0, 0.01, (96, 96)),
        [TV(1e-3)],
        7,
        {},
    )


def predictions() -> str:
    rows = []
    for name, A, b, priors, subsets, options in _problems():
        target, factor = (
            imsolve.solve(A, b, priors, epochs=600, tol=1e-5, **options).x,
            imsolve.sa_factor(A, subsets).factors[0],
        )
        full, minibatch = (
            _passes(A, b, priors, SPDHG(count), target, 1500, **options) for count in (1, subsets)
        )
        rows.append((name, subsets, factor, factor**0.5, int(full), int(minibatch), full / minibatch))
    return table(
        (
            "Problem",
            "Subsets",
            "SA factor Υ",
            "Predicted gain, √Υ",
            "Passes, one subset",
            "Passes",
            "Measured gain",
        ),
        rows,
    )
