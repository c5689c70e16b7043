"""The blur against PyLops, Acc-PD-SGD against FISTA, and the memory of a large photograph."""

from __future__ import annotations

import functools
import itertools
from typing import Any

import numpy as np
import pylops
import torch
from calibrate_deblurring import blurred, psnr
from projection import pair
from reference import astra_pair, distance, public_data
from timing import in_new_process, race, table

import imsolve
from imsolve.data import photograph
from imsolve.operators import SpaceVaryingBlur
from imsolve.priors import TV
from imsolve.priors.regulariser import Regulariser
from imsolve.solvers import FISTA
from imsolve.solvers.fused.registry import primal_dual_step

_WEIGHT, _LEVEL = 2e-4, 27.8
_LARGE = """
import numpy as np, skimage, tifffile, tempfile, os
from imsolve.cli.main import main
with tempfile.TemporaryDirectory() as folder:
    image, psfs, out = (os.path.join(folder, name) for name in ("image.tif", "psfs.npy", "out.tif"))
    tifffile.imwrite(image, np.tile(skimage.data.astronaut(), (6, 8, 1))[:3000, :4000])
    np.save(psfs, np.random.default_rng(0).random((5, 7, 31, 31)))
    assert main(["deblur", image, "--out", out, "--psfs", psfs, "--epochs", "5", "--quiet"]) == 0
"""


def operator() -> str:
    rows, x, centres = [], photograph(512), np.arange(4) * 128 + 64
    image = torch.from_numpy(x)
    for side in (5, 11, 31):
        psfs = np.random.default_rng(0).random((4, 4, side, side), np.float32)
        ours = SpaceVaryingBlur(x.shape, psfs, "zero")
        theirs = pylops.signalprocessing.NonStationaryConvolve2D(
            x.shape, psfs, centres, centres, engine="numba", dtype="float32"
        )
        rivals = {"ours": _pair(ours, x), "theirs": _pair(theirs, x), "astra": astra_pair()}
        seconds = race(rivals | {"blocks": pair(ours.partition(10), image)}, rounds=15)
        ratios = (
            seconds["ours"] / seconds["astra"],
            *(seconds[name] / seconds["ours"] for name in ("theirs", "blocks")),
        )
        rows.append((f"{side} × {side}", 1e3 * seconds["ours"], *ratios))
    return table(
        ("PSFs", "ms a pair", "ASTRA pairs", "× PyLops's speed (Numba engine)", "10 subsets cost, in pairs"),
        rows,
    )


def _pair(A: Any, x: Any) -> Any:
    transpose = A.T
    return lambda: transpose @ (A @ x)


def _thesis() -> tuple[Any, Any, Any]:
    truth = photograph(512, public_data("kodak/kodim05.png"))
    return truth, *blurred(truth, 1 / 255)


def _pyproximal(A: Any, b: Any, iterations: int, inner: int, watch: Any = None) -> None:
    """Its FISTA with its TV, on the blur as a SciPy matrix."""
    import pyproximal

    fit = pyproximal.L2(Op=A, b=b.ravel())
    prior = pyproximal.TV(b.shape, sigma=_WEIGHT, niter=inner, rtol=0)
    pyproximal.optimization.primal.ProximalGradient(
        fit, prior, A.H @ b.ravel(), tau=np.float32(1), niter=iterations, acceleration="fista", callback=watch
    )


def _torch_csr(matrix: Any) -> torch.Tensor:
    pointers, columns = (torch.tensor(part, dtype=torch.int32) for part in (matrix.indptr, matrix.indices))
    return torch.sparse_csr_tensor(pointers, columns, torch.tensor(matrix.data), matrix.shape)


def _deepinv(A: Any, b: Any, iterations: int, inner: int, watch: Any = None) -> None:
    """FISTA's iteration round its TV prior, on the blur as a torch CSR matrix."""
    import deepinv

    forward, back = A
    prior, y = deepinv.optim.TVPrior(n_it_max=inner), torch.from_numpy(b)[None, None]
    prior.TVModel.tau, prior.TVModel.rho = 100.0, 1.0  # Its default step would need hundreds of inner ones.
    physics = deepinv.physics.LinearPhysics(
        *(lambda v, M=M, **_: (M @ v.flatten()).reshape(v.shape) for M in (forward, back))
    )
    model = deepinv.optim.optim_builder(
        "FISTA",
        max_iter=iterations,
        params_algo={"stepsize": 1.0, "lambda": _WEIGHT, "a": 3},
        data_fidelity=deepinv.optim.L2(),
        prior=prior,
        custom_metrics=watch and {"watch": lambda _, __, x: watch(x.numpy()) or 0.0},
    )
    model(y, physics, compute_metrics=watch is not None)


def solvers() -> str:
    """Each rival runs for the passes that it needs, with no watcher."""
    truth, A, b = _thesis()
    rivals: dict[str, Any] = {}
    passes: dict[str, float] = {}
    own: dict[str, Any] = {
        "`auto`": ("auto", None),
        "FISTA, one inner step": (FISTA(prox_iterations=1), None),
    }
    own |= {
        f"{name}, {count} subsets": (name, count) for name in ("acc-pd-sgd", "spdhg") for count in (2, 5, 10)
    }
    for name, (solver, subsets) in own.items():
        run = functools.partial(
            imsolve.solve, A, b, TV(_WEIGHT), solver, subsets, tol=0, x0=A.adjoint(b), progress=False
        )
        passes[name] = run(epochs=200, callback=lambda now: psnr(now.x, truth) >= _LEVEL).passes
        rivals[name] = functools.partial(run, epochs=passes[name])
    entries = SpaceVaryingBlur.defocus(truth.shape, store=True).partition(1)[0].stored_matrix()
    in_torch = [_torch_csr(matrix) for matrix in (entries, entries.T.tocsr())]
    peers = {
        "PyProximal": (
            _pyproximal,
            pylops.FunctionOperator(entries.dot, entries.T.tocsr().dot, *entries.shape, dtype="float32"),
        ),
        "DeepInverse": (_deepinv, in_torch),
    }
    for (peer, (method, blur)), inner in itertools.product(peers.items(), (1, 3, 5, 10)):
        if any(peer in name for name in passes):
            continue
        seen: list[float] = []
        method(blur, b, 100, inner, lambda x, seen=seen: seen.append(psnr(x.reshape(b.shape), truth)))
        if max(seen) >= _LEVEL:
            name = f"{peer}'s FISTA, {inner} inner step(s)"
            passes[name] = int(np.argmax(np.array(seen) >= _LEVEL)) + 1
            rivals[name] = functools.partial(method, blur, b, passes[name], inner)
    seconds = race(rivals, rounds=5)
    rows = [(name, float(passes[name]), taken, taken / seconds["`auto`"]) for name, taken in seconds.items()]
    return table(("Solver", "Passes", "Seconds", "× `auto`'s time"), rows)


def epoch_profile() -> str:
    """What an epoch's parts cost, on the same problem."""
    _, A, b = _thesis()
    x, priors, rows = torch.from_numpy(b), Regulariser([TV(_WEIGHT, 2)], b.shape), []
    step = functools.partial(primal_dual_step, priors, x, x, priors.zero_duals(x), x, 1.0, 1.0)
    for count in (1, 2, 5, 10):
        seconds = race({"blur": pair(A.partition(count), x), "step": step})
        rows.append((count, 1e3 * seconds["blur"], 1e3 * count * seconds["step"]))
    return table(("Subsets", "Blur and adjoint, ms an epoch", "Fused TV steps, ms an epoch"), rows)


def weights() -> str:
    truth, rows = photograph(384), []
    for noise, weight in ((1 / 255, 2e-4), (0.01, 1e-3), (0.03, 5e-3), (0.1, 0.03), (0.1, 0.2)):
        A, b = blurred(truth, noise)
        run: Any = functools.partial(imsolve.solve, A, b, TV(weight), tol=0, x0=b, progress=False)
        least = run("spdhg", 11, 600).x
        rivals = ("auto",), (FISTA(prox_iterations=1),), ("fista",), ("spdhg", 11)
        ends = [
            run(*rival, epochs=300, callback=lambda now, least=least: distance(now.x, least) < 2e-3)
            for rival in rivals
        ]
        solver = ends[0].solver
        chosen = f"{solver.name}, {getattr(solver, 'subsets', 1)} subset(s)"
        rows.append((weight, chosen, *(end.seconds if end.status == "stopped" else "–" for end in ends)))
    return table(
        (
            "TV weight",
            "`auto`'s choice",
            "`auto`, s",
            "FISTA, 1 inner step",
            "FISTA, 10",
            "SPDHG, 11 subsets",
        ),
        rows,
    )


def large_photograph() -> str:
    seconds, gigabytes, _ = in_new_process(_LARGE)
    return table(
        ("Job", "Seconds", "Peak GB"), [("12 megapixels, RGB, 31 × 31 PSFs, 5 passes", seconds, gigabytes)]
    )
