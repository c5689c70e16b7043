"""The whole check of a GPU: `python benchmarks/gpu.py`. It prints tables, and fails if a result is wrong."""

from __future__ import annotations

import argparse
import functools
import importlib.util
import json
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from large_scans import ROOT, Scanner, ct
from timing import table

sys.path.append(str(ROOT))  # So that imsolve need not be installed.

from imsolve.operators import ConeBeam, FanBeam, ParallelBeam
from imsolve.operators.tomography.backends.choice import has_triton_projector
from imsolve.operators.tomography.fbp import has_triton_fbp
from imsolve.operators.tomography.fdk import has_triton_fdk
from imsolve.priors import TV, NonNegative
from imsolve.priors.total_variation import has_triton_tv
from imsolve.solving import iterate

_CHECKS: tuple[Callable[[str], bool], ...] = (
    *(functools.partial(has_triton_projector, kind) for kind in ("lines", "cone", "upright")),
    has_triton_fbp,
    has_triton_fdk,
    has_triton_tv,
)
#: What is left out for want of any of these packages.
_OPTIONAL = {
    "the times of ASTRA": ("astra",),
    "the whole commands": ("h5py", "tifffile", "PIL", "matplotlib", "tqdm"),
}
_MOST_DIFFERENCE, _MOST_ERROR = 1e-3, 0.15
_BEYOND_AN_AXIS = 66_000  # The second axis of a CUDA grid ends at 65,535.


def _seconds(run: Callable[[], torch.Tensor], repeats: int = 3) -> float:
    """Return the median time of a call, after one to compile it."""
    times = []
    for _ in range(1 + repeats):
        began = time.perf_counter()
        run().flatten()[0].item()
        times.append(time.perf_counter() - began)
    return float(np.median(times[1:]))


def cone_scan(side: int, views: int) -> ConeBeam:
    return ConeBeam(side, np.arange(views) * 2 * np.pi / views + 0.01, side, 2.0, 3 * side, 6 * side)


def tilted(A: ConeBeam) -> ConeBeam:
    """Return the scan with its detector turned by five degrees, which takes the general kernels."""
    vectors, sin, cos = A.geometry.vectors.reshape(-1, 4, 3).copy(), np.sin(0.087), np.cos(0.087)
    vectors[:, 2:] = np.array([[cos, sin], [-sin, cos]]) @ vectors[:, 2:]
    return ConeBeam.from_vectors(A.in_shape, vectors.reshape(-1, 12), A.out_shape[1:])


def _solved(A: Any, b: torch.Tensor, **options: Any) -> torch.Tensor:
    steps = iterate(A, b, [TV(0.1), NonNegative()], tol=0, record_every=0, **options)
    return next(now.x for now in steps if now.passes >= options["epochs"] - 0.5)


def agreement(device: str) -> Iterator[tuple[Any, ...]]:
    """Yield how far the device's results are from the CPU's."""
    angles = np.random.default_rng(0).uniform(0, 2 * np.pi, _BEYOND_AN_AXIS)
    # Each has the operator, the size of a stack, and whether FBP and a solve are tried too.
    cases: dict[str, tuple[Any, int, bool]] = {
        "Fan": (FanBeam((70, 61), angles[:40], 90, 1.7, 200, 330), 3, True),
        "Parallel": (ParallelBeam((70, 61), angles[:40], 90), 1, True),
        "Cone": (ConeBeam((41, 70, 61), angles[:40], (150, 90), (0.9, 2), 90, 160), 1, True),
        "Tilted cone": (tilted(cone_scan(24, 20)), 1, False),
        "Source 1e5 voxels away": (ConeBeam(24, angles[:20], 24, 1.1, 1e5, 1.1e5), 1, False),
        "66,000 views": (ConeBeam(4, angles, 4, 2, 20, 35), 1, False),
        "66,000 images": (ParallelBeam((4, 4), angles[:3], 6), _BEYOND_AN_AXIS, False),
    }
    for name, (A, members, inverts) in cases.items():
        b = A(x := torch.rand(members, *A.in_shape, generator=torch.Generator().manual_seed(0)))
        calls: list[Any] = [(A, x), (A.adjoint, b)]
        if inverts:
            solve = functools.partial(_solved, A, solver="spdhg", subsets=4, epochs=5)
            calls += [(getattr(A, "fdk", None) or A.fbp, b), (solve, b)]
        pairs = ((call(value.to(device)).cpu(), call(value)) for call, value in calls)
        differences = [float((found - expected).norm() / expected.norm()) for found, expected in pairs]
        yield name, *differences, *[""] * (4 - len(calls))


def _astra_seconds(x: torch.Tensor, views: int) -> float | str:
    """Time a pair on the same scan, with the arrays left on the GPU."""
    import astra

    if not (x.is_cuda and astra.use_cuda()):
        return "needs CUDA"
    side, angles = len(x), np.arange(views) * 2 * np.pi / views + 0.01
    rays = astra.create_proj_geom("cone", 2.0, 2.0, side, side, angles, 3 * side, 3 * side)
    projector = astra.create_projector("cuda3d", rays, astra.create_vol_geom(side, side, side))
    b, back = x.new_zeros(side, views, side), torch.zeros_like(x)

    def pair() -> torch.Tensor:
        astra.projector3d.direct_FP(projector, x, out=b)
        astra.projector3d.direct_BP(projector, b, out=back)
        return back

    return _seconds(pair)


def speeds(device: str, side: int, views: int, has_astra: bool) -> tuple[Any, ...]:
    A, x = cone_scan(side, views), torch.rand((side,) * 3, device=device)
    b, general, on_host = A(x), tilted(A), x.cpu()
    return (
        f"{side}³",
        _seconds(lambda: A.adjoint(A(x))),
        _seconds(lambda: A.adjoint(A(on_host)), 1),
        _astra_seconds(x, views) if has_astra else "",
        _seconds(lambda: general.adjoint(general(x)), 1),
        _seconds(lambda: A.fdk(b)),
        _seconds(lambda: _solved(A, b, epochs=10), 1),
    )


def commands(device: str, side: int, views: int) -> Iterator[tuple[Any, ...]]:
    """Yield what `imsolve ct` takes from counts in HDF5 to a volume, and the middle slice's error."""
    scanner = Scanner(side, side, views, 3 * side)
    peak = "import torch\nprint(torch.cuda.max_memory_allocated() if torch.cuda.is_initialized() else 0)"
    with tempfile.TemporaryDirectory() as folder:
        scan, out = scanner.write_hdf5(Path(folder, "scan.h5"), device), Path(folder, "x.npy")
        for name, method in (("FDK", "fbp"), ("TV", "tv")):
            for _ in range(2):  # The first run compiles the kernels.
                seconds, gigabytes, printed = ct(
                    f"{scan} --method {method} --device {device}", out, after=peak
                )
            slabs = json.loads(out.with_suffix(".json").read_text())["slabs"]
            passes = int(max(slab.get("passes", 0) for slab in slabs)) or ""
            error = scanner.error(np.load(out, mmap_mode="r")[side // 2], side // 2)
            yield f"{name} of {side}³", seconds, passes, gigabytes, float(printed) / 1e9, error


def main(device: str, sides: list[int], views: int) -> bool:
    """Print the tables, and return whether all results were right."""
    lacking = {
        part: [name for name in names if importlib.util.find_spec(name) is None]
        for part, names in _OPTIONAL.items()
    }
    name = torch.cuda.get_device_name(device) if device.startswith("cuda") else device
    print(f"{name}, beside {torch.get_num_threads()} CPU threads, with torch {torch.__version__}")
    for part, names in lacking.items():
        if names:
            print(f"For want of the optional package(s) {', '.join(names)}, {part} are left out.")

    rows = list(agreement(device))
    print("", table(("Off the CPU by", "Projection", "Adjoint", "FBP", "Solve"), rows), sep="\n", flush=True)
    is_right = all(cell == "" or cell <= _MOST_DIFFERENCE for row in rows for cell in row[1:])

    rows = [speeds(device, side, views, not lacking["the times of ASTRA"]) for side in sides]
    header = "Pair", "On the CPU", "In ASTRA", "With a tilted detector", "FDK", "10 passes of TV"
    print("", table((f"Seconds, from {views} views", *header), rows), sep="\n", flush=True)
    if not lacking["the whole commands"]:
        torch.cuda.empty_cache()
        rows = list(commands(device, sides[-1], views))
        header = "`imsolve ct`", "Seconds", "Passes", "Host's peak, GB", "Device's peak, GB", "Error"
        print("", table(header, rows), sep="\n")
        is_right = is_right and all(row[-1] <= _MOST_ERROR for row in rows)
    return is_right


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--sides", type=int, nargs="+", default=[256, 512])
    parser.add_argument("--views", type=int, default=360)
    options = parser.parse_args()
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        parser.exit(1, "error: torch finds no CUDA device\n")
    if options.device.startswith("cuda") and not all(check(options.device) for check in _CHECKS):
        parser.exit(1, "error: a Triton kernel failed its first check\n")
    if not main(options.device, options.sides, options.views):
        parser.exit(1, "error: a result is wrong; see the tables\n")
