"""Where the recipes put their tables and pictures."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import imsolve

OUTPUT = Path("results")


def psnr(x: Any, truth: Any, peak: float | None = None) -> float:
    peak = float(truth.max()) if peak is None else peak
    return float(10 * np.log10(peak**2 / np.mean((x - truth) ** 2)))


def save(figure: Any, name: str) -> None:
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / name, dpi=110)
    print(f"wrote {OUTPUT / name}")


def named(*labels: str) -> dict[str, str]:
    return {label: label.lower() for label in labels}


def show(comparison: Any, stem: str) -> None:
    print(comparison)
    save(comparison.plot_images(), f"{stem}_images.png")
    save(comparison.plot(), f"{stem}_curves.png")


def show_sa_curve(A: Any, subsets: list[int], stem: str) -> None:
    report = imsolve.sa_factor(A, [count for count in subsets if count <= A.row_count])
    print(report)
    save(report.plot(Figure(layout="constrained").add_subplot()).figure, f"{stem}_sa.png")
