"""SA-factor curves beside the gain that Katyusha really shows over FISTA (thesis Figure 6.2)."""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import skimage
from matplotlib.figure import Figure
from report import save

import imsolve
from imsolve.data import head_scan, read_regression
from imsolve.operators import Matrix, SpaceVaryingBlur, random_matrix
from imsolve.priors import L1, TV

SUBSETS = [1, 2, 5, 10, 21, 50, 101]


def lasso(A: Any, b: Any) -> tuple[Any, Any, Any]:
    return A, b, L1(1e-3 * np.abs(A.adjoint(b)).max())


def problems(options: argparse.Namespace) -> Iterator[tuple[str, Any, Any, Any]]:
    random = np.random.default_rng(0)
    A, b, _ = head_scan(options.size)
    yield "fan-beam CT", A, b, TV(options.size / 3)
    photograph = skimage.transform.resize(skimage.data.camera(), (options.size,) * 2)
    blur = SpaceVaryingBlur.defocus(photograph.shape)
    yield "space-varying blur", blur, blur(photograph) + random.normal(0, 1 / 255, photograph.shape), TV(2e-4)
    sparse = random.standard_normal(2000) * (random.random(2000) < 0.02)
    for kind in ("gaussian", "uniform"):
        matrix = random_matrix((500, 2000), kind)
        yield f"{kind} 500 x 2000", *lasso(matrix, matrix(sparse) + random.normal(0, 0.01, 500))
    if options.regression:
        features, targets = read_regression(options.regression, options.target)
        lengths = np.sqrt(np.asarray((features**2).sum(axis=0))).ravel()
        yield "regression file", *lasso(Matrix(features / np.where(lengths > 0, lengths, 1)), targets)


def compare(options: argparse.Namespace) -> None:
    figure = Figure(figsize=(11, 4.4), layout="constrained")
    curves, gaps = figure.subplots(1, 2)
    print(f"{'operator':<22}{'subsets':>8}{'SA factor':>11}{'FISTA gap / Katyusha gap':>27}")
    for name, A, b, prior in problems(options):
        subsets = min(options.subsets, A.row_count)
        report = imsolve.sa_factor(
            A, sorted({subsets, *(count for count in SUBSETS if count <= A.row_count)})
        )
        colour = report.plot(curves, label=name).lines[-1].get_color()
        runs = [
            imsolve.solve(A, b, prior, solver, subsets, options.epochs, tol=0)
            for solver in ("fista", "katyusha")
        ]
        least = min(run.objective for run in (*runs, imsolve.solve(A, b, prior, tol=1e-5)))
        last = []
        for run, style in zip(runs, ("--", "-"), strict=True):
            gap = np.maximum(np.array(run.history.objective) - least, 1e-7 * least)
            gaps.semilogy(run.history.passes, gap / gap[0], style, color=colour)
            last.append(gap[-1])
        factor = report.factors[report.subsets.index(subsets)]
        print(f"{name:<22}{subsets:>8}{factor:>11.1f}{last[0] / last[1]:>27.2g}")
    gaps.set(xlabel="passes", ylabel="relative objective gap", title="FISTA (dashed) and Katyusha (solid)")
    save(figure, "sa_curve.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--regression", metavar="FILE", help="a LIBSVM or CSV file to add")
    parser.add_argument(
        "--target", type=int, default=-1, metavar="COLUMN", help="a CSV file's targets (default: last)"
    )
    parser.add_argument("--subsets", type=int, default=50, help="for Katyusha (default 50)")
    parser.add_argument("--epochs", type=int, default=30, help="passes for each solver (default 30)")
    parser.add_argument("--size", type=int, default=256, help="the images' side in pixels")
    try:
        compare(parser.parse_args())
    except (ValueError, OSError) as error:
        parser.exit(1, f"error: {error}\n")
