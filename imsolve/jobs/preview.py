"""One picture to judge a reconstruction by."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..files.atomic import replacing
from ..files.volumes import window
from ..operators.arguments import Array
from ..scans import Scan


def write_preview(
    path: Path, image: Array, scan: Scan, operator: Any, history: dict[str, Any] | None, quantity: str
) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(15 if history else 10.5, 4.8), layout="constrained")
    picture, residuals, *curve = figure.subplots(1, 3 if history else 2)
    half = len(image) * operator.geometry.pixel_size / 2
    low, high = window(image)
    shown = picture.imshow(image, cmap="gray", vmin=low, vmax=high, extent=(-half, half, -half, half))
    figure.colorbar(shown).set_label(quantity, parse_math=False)
    picture.set_title("Image")
    picture.set_xlabel(scan.unit, parse_math=False)

    residual = operator(image) - scan.sinogram
    residual = residual if scan.weights is None else np.where(scan.weights > 0, residual, 0)
    reach = float(np.percentile(np.abs(residual), 99.5)) or 1.0
    figure.colorbar(residuals.imshow(residual, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto"))
    residuals.set(title="Residual: projected minus measured", xlabel="bin", ylabel="view")

    if history:
        excess = np.array(history["objective"]) - min(history["objective"])
        curve[0].plot(np.array(history["passes"])[excess > 0], np.log10(excess[excess > 0]))
        curve[0].set(title="Convergence", xlabel="passes", ylabel="log₁₀ of the objective above its least")
    with replacing(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(draft, dpi=100)
