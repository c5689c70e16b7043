"""The data, the table and the plots that the regression recipes share."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from matplotlib.figure import Figure
from report import save

import imsolve
from imsolve.data import read_regression
from imsolve.priors import L1

FLOOR = 1e-13  # Rounding hides a smaller relative error.


def parser_with_file(description: str | None, epochs: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--file", help="a LIBSVM or CSV file, in place of generated data")
    parser.add_argument(
        "--target", default="-1", metavar="COLUMN|FILE", help="of a CSV file (default: last column)"
    )
    parser.add_argument(
        "--epochs", type=int, default=epochs, help=f"passes for each solver (default {epochs})"
    )
    return parser


def main(parser: argparse.ArgumentParser, experiment: Callable[[argparse.Namespace], None]) -> None:
    try:
        experiment(parser.parse_args())
    except (ValueError, OSError) as error:
        parser.exit(1, f"error: {error}\n")


def from_file(options: argparse.Namespace) -> tuple[Any, Any]:
    """With columns of unit length, and centred unless that would fill a sparse matrix."""
    target = int(options.target) if options.target.lstrip("-").isdigit() else options.target
    A, b = read_regression(options.file, target)
    if not scipy.sparse.issparse(A):
        A, b = A - A.mean(axis=0), b - b.mean()
    lengths = np.sqrt(np.ravel((A**2).sum(axis=0)))
    return A / np.where(lengths > 0, lengths, 1), b


def l1_cases(A: Any, b: Any, shares: list[float]) -> dict[str, L1]:
    """By title, a prior for each share of the weight from which on the solution is zero."""
    largest = np.abs(A.T @ b).max()
    return {f"weight {share:g} ‖Aᵀb‖∞": L1(share * largest) for share in shares}


def compare(stem: str, A: Any, b: Any, cases: dict[str, Any], solvers: dict[str, Any], epochs: int) -> None:
    """For each case's priors, each solver's relative objective error by passes and by seconds."""
    figure = Figure(figsize=(5.2 * len(cases), 7.6), layout="constrained")
    for (title, priors), panels in zip(
        cases.items(), figure.subplots(2, len(cases), squeeze=False).T, strict=True
    ):
        runs = {}
        for name, solver in solvers.items():
            imsolve.solve(A, b, priors, solver, epochs=6)  # Keeps compilation off the clock.
            runs[name] = imsolve.solve(A, b, priors, solver, epochs=epochs, tol=0)
        exact = imsolve.solve(
            A, b, priors, tol=1e-10, x0=min(runs.values(), key=lambda run: run.objective).x, epochs=epochs
        )
        least = min(exact.objective, *(min(run.history.objective) for run in runs.values()))
        print(f"{title}: {np.count_nonzero(exact.x)} of {exact.x.size} entries in use")
        print(f"{'method':<30}{'passes':>8}{'seconds':>9}{'error':>10}")
        for name, run in runs.items():
            errors = np.maximum(np.array(run.history.objective) / max(least, 1e-300) - 1, FLOOR)
            print(f"{name:<30}{run.passes:>8.0f}{run.seconds:>9.2f}{errors[-1]:>10.1e}", flush=True)
            for axes, unit in zip(panels, ("passes", "seconds"), strict=True):
                axes.semilogy(getattr(run.history, unit), errors, label=name)
                axes.set(xlabel=unit, ylabel="relative objective error")
        panels[0].set_title(title)
        panels[0].legend(fontsize="small")
    save(figure, f"{stem}.png")
