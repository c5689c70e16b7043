"""The same jobs under this checkout and under the first release, taking turns."""

from __future__ import annotations

import json
import os
import statistics
import subprocess
import sys
import tempfile
from pathlib import Path

from reference import public_data
from timing import table

_RELEASE = "f02e1a9"
_ROOT = Path(__file__).resolve().parent.parent
_JOBS = """
import json, warnings
import numpy as np
import imsolve
from imsolve.data import head_scan, photograph, sparse_signal
from imsolve.operators import SpaceVaryingBlur
from imsolve.priors import BM3D, L1, TV
from imsolve.solvers import FISTA
from calibrate_deblurring import blurred as blurred_by_defocus, psnr
from reference import ANGLES, PRIORS, milestones, problem, public_data, scanner
from timing import race

warnings.simplefilter("ignore")
random, (b, minimiser) = np.random.default_rng(0), problem()
jobs = {}
for name in ("auto", "acc-pd-sgd", "fista"):
    options = {"solver": name, "subsets": None if name == "auto" else 10}
    (passes,) = milestones(scanner(), b, PRIORS, minimiser, (1e-2,), 99, **options)
    run = lambda n=passes, o=options: imsolve.solve(scanner(), b, PRIORS, epochs=n, **o)
    jobs[f"Reference CT to 1e-2, `{name}`"] = run
jobs["Reference CT to `converged`"] = lambda: imsolve.solve(scanner(), b, PRIORS)
uneven = ANGLES + random.uniform(0, 0.01, 240)
for name, A in (("even", scanner()), ("uneven", scanner(angles=uneven)), ("stored", scanner(store=True))):
    jobs[f"A projection pair, {name}"] = lambda A=A: A.adjoint(A(minimiser))
jobs["The SA curve"] = lambda: imsolve.sa_factor(scanner(), [1, 2, 5, 10, 20, 60], priors=PRIORS)
kodim = photograph(512, public_data("kodak/kodim05.png"))
blur, seen = blurred_by_defocus(kodim, 1 / 255)
start, rivals = blur.adjoint(seen), {"`auto`": (), "FISTA, one inner step": (FISTA(prox_iterations=1),)}
for name, solver in (rivals | {"SPDHG, 5 subsets": ("spdhg", 5)}).items():
    run = lambda s=solver, **o: imsolve.solve(blur, seen, TV(2e-4), *s, tol=0, x0=start, **o)
    passes = run(epochs=200, callback=lambda now: psnr(now.x, kodim) >= 27.8).passes
    jobs[f"Deblurring to 27.8 dB, {name}"] = lambda run=run, n=passes: run(epochs=n)
grid = SpaceVaryingBlur((512, 512), random.random((4, 4, 11, 11)))
jobs["A blur and its adjoint, 11 × 11"] = lambda: grid.adjoint(grid(seen))
jobs["BM3D, 256²"] = lambda: BM3D(0.05).denoise(seen[:256, :256])
matrix = random.standard_normal((2000, 4000))
target = matrix @ sparse_signal(4000, 300) + random.standard_normal(2000)
sparsity = L1(0.02 * abs(matrix.T @ target).max())
jobs["Lasso, 2000 × 4000"] = lambda: imsolve.solve(matrix, target, sparsity, tol=1e-8)
np.save("scan.npy", head_scan(128, 180)[1] / 25)
keys = dict(source_origin=256, source_detector=512, detector_spacing=2, arc=(0, 358), view_axis=0, size=128)
jobs["`imsolve ct`, 128²"] = lambda: imsolve.reconstruct("scan.npy", "x.npy", quiet=True, **keys)
print(json.dumps(race(jobs, rounds=3)))
"""


def first_release() -> str:
    public_data("kodak/kodim05.png")
    seconds: dict[Path, list[dict[str, float]]] = {}
    with tempfile.TemporaryDirectory() as folder:
        old = Path(os.environ.get("IMSOLVE_RELEASE") or folder)  # A kept copy need not compile again.
        if not (old / "imsolve").exists():
            archive = subprocess.run(["git", "archive", _RELEASE], cwd=_ROOT, capture_output=True, check=True)
            subprocess.run(["tar", "-x"], cwd=old, input=archive.stdout, check=True)
        for root in (old, _ROOT) * 3:
            with tempfile.TemporaryDirectory() as scratch:
                environment = os.environ | {
                    "PYTHONPATH": os.pathsep.join(map(str, (root, _ROOT / "benchmarks")))
                }
                printed = subprocess.check_output([sys.executable, "-c", _JOBS], cwd=scratch, env=environment)
            seconds.setdefault(root, []).append(json.loads(printed))
    then, now = (
        {job: statistics.median(run[job] for run in runs) for job in runs[0]} for runs in seconds.values()
    )
    return table(
        ("Job", "First release, s", "Time now, over that"),
        [(job, then[job], now[job] / then[job]) for job in now],
    )
