"""Noise2Inverse against TV, and the report against the truth."""

from __future__ import annotations

import base64
import itertools
import json
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.ndimage
import torch
from large_scans import ROOT, Scanner, ct
from reference import public_data
from timing import in_parallel, table

import imsolve
from imsolve.ct.methods.network import Network
from imsolve.ct.methods.priors import PriorFamily
from imsolve.ct.quality.measuring import object_mask
from imsolve.ct.quality.planting import DIAMETERS, KINDS
from imsolve.operators import ConeBeam
from imsolve.priors import TV, Denoiser, NonNegative

sys.path.insert(0, str(ROOT / "tests"))
import textured

_RIG, _SCORED, _DOSES = textured.Rig((32, 128, 128), 200), slice(10, 22), (300, 1500, 10000)


def _run(counts: Any, **options: Any) -> tuple[Any, dict[str, Any]]:
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        record = imsolve.reconstruct(counts, out := Path(folder, "x.npy"), quiet=True, **options)
        return np.load(out), record


def _kept(change: Any, added: Any) -> float:
    """Return the mean over the separate features in `added` of the share that the `change` has of each."""
    labels, count = scipy.ndimage.label(added != 0)
    found, whole = (
        scipy.ndimage.sum_labels(one * added, labels, range(1, count + 1)) for one in (change, added)
    )
    return float(np.mean(found / whole)) if count else np.nan


def _score(case: tuple[str, int]) -> dict[str, Any]:
    kind, photons = case
    solid = _RIG.made(kind, seed=1)
    pores = textured.balls(np.random.default_rng(0), solid, DIAMETERS, 8, slice(24, 40))
    porous = solid * ~np.any(list(pores.values()), 0)
    truth = textured.binned(porous, (0, 1, 2))
    counts, without = (textured.counts(_RIG.transmission(fine), photons) for fine in (porous, solid))

    def psnr(x: Any) -> float:
        return float(10 * np.log10(truth.max() ** 2 / np.mean((x - truth)[_SCORED] ** 2)))

    known = _RIG.keys | {"flat": photons}
    A = ConeBeam(_RIG.shape, np.deg2rad(_RIG.degrees), counts.shape[1:], 2, 384, 768)
    problem = {"A": A, "b": -np.log(counts / photons), "weights": counts / photons, "record_every": 0}
    weights = 0.12 * np.sqrt(3000 / photons) * 2 ** -(np.arange(4) / 2)
    path = imsolve.solve_path(path=[[TV(weight), NonNegative()] for weight in weights], tol=5e-3, **problem)
    best = int(np.argmax([psnr(result.x) for result in path]))
    assert 0 < best < len(weights) - 1, "the best weight must lie within those that were tried"
    before = imsolve.solve(
        A, -np.log(without / photons), [TV(weights[best]), NonNegative()], tol=5e-3, weights=without / photons
    )
    pairs = {"Best TV": (path[best].x, before.x)}
    for name, options in (
        ("FDK", {"method": "fbp"}),
        ("TV", {}),
        ("Noise2Inverse", {"method": "noise2inverse"}),
    ):
        image, record = _run(counts, **known, **options)
        found = {
            key: value
            for key in ("tv", "network")
            if (value := record["settings"][key]) not in (None, "auto")
        }
        pairs[name] = image, _run(without, **known, **options, **found)[0]
    first, second = (
        _run(one, method="noise2inverse", rounds=1, **known, **found)[0] for one in (counts, without)
    )
    pairs["Its first round"] = first, second
    scores: dict[str, Any] = {}
    for name, (image, other) in pairs.items():
        means = [
            one[_SCORED, 28:100, 28:100].reshape(12, 6, 12, 6, 12).mean((0, 2, 4)) for one in (image, truth)
        ]
        kept = [_kept(image - other, textured.binned(-solid * pores[size], (0, 1, 2))) for size in DIAMETERS]
        scores[name] = psnr(image) - psnr(path[best].x), float(np.abs(means[0] / means[1] - 1).max()), *kept
    if photons == _DOSES[1]:
        scores |= _lazy(
            problem,
            found["network"],
            pairs["Noise2Inverse"][0],
            weights[best],
            lambda x: psnr(x) - psnr(path[best].x),
        )
    return scores | {"dB": psnr(path[best].x)}


def _lazy(problem: dict[str, Any], networks: Any, start: Any, weight: float, gain: Any) -> dict[str, float]:
    """Return the best gain of Acc-PD-SGD from the learned image, over some weights and the first 8 passes."""
    network = Network.from_bytes(base64.b64decode(networks["weights"][-1]), "cpu")
    typical = float(np.sum(start**2) / start.sum())

    def denoise(x: torch.Tensor) -> torch.Tensor:
        return network.denoise(x, networks["mean"], networks["scale"], torch.empty_like(x))

    families = {
        "Lazy network": [[Denoiser(denoise, factor * weight / typical)] for factor in (5, 15, 45)],
        "Lazy BM3D": [PriorFamily("bm3d", 3, typical)(factor * weight) for factor in (1, 3)],
    }
    return {
        name: max(
            gain(now.x)
            for priors in family
            for now in imsolve.iterate(
                priors=[*priors, NonNegative()],
                solver="acc-pd-sgd",
                subsets=10,
                epochs=8,
                x0=start,
                **problem,
            )
            if now.passes >= 4
        )
        for name, family in families.items()
    }


def quality() -> str:
    """Score each method on three objects at three doses."""
    cases = list(itertools.product(textured.OBJECTS, _DOSES))
    scores = in_parallel(_score, cases)
    names = "FDK", "TV", "Its first round", "Noise2Inverse"
    lazy = "Lazy network", "Lazy BM3D"
    rows = [
        (
            *case,
            one["dB"],
            *(f"{one[name][0]:+.2f}" for name in names),
            *(f"{one[name]:+.2f}" if name in one else "" for name in lazy),
        )
        for case, one in zip(cases, scores, strict=True)
    ]
    rows.append(
        ("Mean", "", "", *(f"{np.mean([one[name][0] for one in scores]):+.2f}" for name in names), "", "")
    )
    header = "Object", "Photons", "Best TV, dB", "FDK", "Default TV", "One round", "Noise2Inverse", *lazy
    kept = [
        (
            name.replace("Its first", "One"),
            *(
                " / ".join(
                    f"{share:.0%}" for share in np.nanmean([one[name][2:] for one in scores[at::3]], 0)
                )
                for at in range(3)
            ),
            f"{max(one[name][1] for one in scores):.1%}",
        )
        for name in ("Best TV", *names)
    ]
    second = "Method", *(f"Pores' contrast at {dose}" for dose in _DOSES), "Worst mean of a cube of 12³"
    return f"{table(header, rows)}\n\n{table(second, kept)}"


def _check_report(seed: int) -> tuple[str, float, list[float]]:
    """Return a random case's method, its reported noise over the true one, and its errors of contrast."""
    random = np.random.default_rng(seed)
    method = ("fbp", "tv", "noise2inverse")[seed % 3]
    side = 8 * int(random.integers(10, 14))
    rig = textured.Rig((24, side, side), int(side * random.uniform(1.3, 2.5)), bool(random.integers(2)))
    photons = int(np.exp(random.uniform(np.log(300), np.log(10000))))
    fine = rig.made(random.choice(list(textured.OBJECTS)), seed)
    options = rig.keys | {"flat": photons, "method": method}
    options |= {"training_steps": 150, "rounds": 3} if method == "noise2inverse" else {}
    transmission = rig.transmission(fine)
    image, record = _run(textured.counts(transmission, photons), report=True, **options)
    options |= {
        key: value for key in ("tv", "network") if (value := record["settings"][key]) not in (None, "auto")
    }
    report = record["report"]
    slab = slice(*report["slices"])
    noise = (image - _run(textured.counts(transmission, photons, 1), **options)[0])[slab] / np.sqrt(2)
    errors = []
    for kind, share in KINDS.items():
        masks = textured.balls(random, fine, DIAMETERS, 12, slice(16, 32))
        changed = fine * (1 + np.float32(share) * np.any(list(masks.values()), 0))
        change = _run(textured.counts(rig.transmission(changed), photons), **options)[0] - image
        for size in DIAMETERS:
            real = _kept(change, textured.binned(share * fine * masks[size], (0, 1, 2)))
            errors.append((report["contrast"][kind][str(size)] or np.nan) - real)
    return method, report["noise"] / float(np.sqrt(np.mean(noise[object_mask(image[slab])] ** 2))), errors


def report() -> str:
    """Compare the report with a second scan's noise, and with balls that are really in the object."""
    results = in_parallel(_check_report, range(100, 124))
    rows = []
    for method in ("fbp", "tv", "noise2inverse"):
        ratios = np.array([ratio for name, ratio, _ in results if name == method])
        errors = np.abs([errors for name, _, errors in results if name == method])
        errors = errors[np.isfinite(errors)]
        noise = (
            f"{ratios.min():.2f} to {ratios.max():.2f}",
            f"{np.sum(np.abs(ratios - 1) <= 0.15)} of {len(ratios)}",
        )
        rows.append(
            (
                method,
                *noise,
                f"{errors.mean():.2f}",
                f"{errors.max():.2f}",
                f"{np.sum(errors <= 0.15)} of {len(errors)}",
            )
        )
    return table(
        ("Method", "Noise, over the true", "Within 15%", "Contrast, mean error", "Largest", "Within 0.15"),
        rows,
    )


def speed() -> str:
    """Time whole commands on 256³ from 360 views."""
    scanner = Scanner(256, 256, 360, 768)
    rows: list[list[Any]] = []
    with tempfile.TemporaryDirectory() as folder:
        out = Path(folder, "x.npy")
        ct(f"{Scanner(40, 40, 64, 150).write_hdf5(Path(folder, 'small.h5'))}", out)  # This compiles.
        words = scanner.write_hdf5(Path(folder, "scan.h5"))
        for flags in ("tv", "noise2inverse", "noise2inverse --rounds 1"):
            seconds, gigabytes, _ = ct(f"{words} --memory-limit 16 --method {flags}", out)
            error = scanner.error(np.load(out, mmap_mode="r")[128], 128)
            passes = json.loads(out.with_suffix(".json").read_text())["slabs"][0].get("passes", "")
            rows.append([f"`{flags}`", seconds, 1.0, passes, gigabytes, error])
            rows[-1][2] = seconds / rows[0][1]
    return table(("Method", "Seconds", "Over TV's", "Passes", "Peak GB", "Error"), rows)


def _measured_slice(case: tuple[str, str]) -> tuple[Any, dict[str, Any]]:
    name, method = case
    if name == "tooth":
        volume, record = _run(public_data("beamline/tooth.h5"), method=method, report=True)
        return volume[0, 180:480, 190:490], record
    volume, record = _run(
        public_data("cone/walnut.npz"), geometry="walnut_cone", slices="124:132", method=method, report=True
    )
    return volume[4, 20:236, 20:236], record


def pictures() -> str:
    """Draw the measured walnut and tooth by each method, and list their reports."""
    from matplotlib.figure import Figure

    public_data("cone/walnut.npz")
    cases = list(itertools.product(("walnut", "tooth"), ("fbp", "tv", "noise2inverse")))
    results = in_parallel(_measured_slice, cases)
    figure, rows = Figure(figsize=(12, 8.4), layout="constrained"), []
    for number, ((name, method), (image, record)) in enumerate(zip(cases, results, strict=True)):
        axes = figure.add_subplot(2, 3, number + 1, title=f"--method {method}")
        axes.imshow(image, cmap="gray", vmin=0, vmax=np.percentile(results[number // 3 * 3][0], 99.8))
        axes.set_axis_off()
        found = record["report"]
        kept = (
            " / ".join(f"{share:.0%}" for share in found["contrast"][kind].values())
            for kind in ("pore", "faint")
        )
        rows.append(
            (
                name,
                method,
                f"{found['noise'] / found['attenuation']:.1%}",
                found["resolution_in_voxels"],
                *kept,
            )
        )
    figure.savefig(ROOT / "docs/images/methods.jpg", dpi=100, pil_kwargs={"quality": 92})
    return table(("Scan", "Method", "Noise", "Period, voxels", "Pores keep", "Faint ones keep"), rows)
