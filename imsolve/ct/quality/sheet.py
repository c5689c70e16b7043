"""Draw a report on one sheet."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

from .drawing import draw_scale_bar, grey_scale, save_figure
from .measuring import Pictures, report_lines
from .planting import DIAMETERS


def draw_report(path: Path, report: dict[str, Any], pictures: Pictures, pixel_size: float, unit: str) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13.5, 9))
    figure.subplots_adjust(0.05, 0.06, 0.98, 0.88, 0.15, 0.15)
    figure.suptitle("\n".join(report_lines(report, unit)), parse_math=False, fontsize=11)
    panels: Any = figure.subplot_mosaic([["image", "noise", "change"], ["shells", "shells", "contrast"]])
    rows, columns = pictures.image.shape
    extent = 0, columns, rows, 0
    shades = grey_scale([pictures.image]).shades(pictures.image)
    panels["image"].imshow(shades, cmap="gray", vmin=0, vmax=1, extent=extent)
    draw_scale_bar(panels["image"], pictures.image.shape, pixel_size, unit)
    reach = 3 * report["noise"] or 1
    panels["noise"].imshow(pictures.noise, cmap="gray", vmin=-reach, vmax=reach)
    reach = abs(report["attenuation"]) or 1
    panels["change"].imshow(pictures.change, cmap="RdBu_r", vmin=-reach, vmax=reach)
    centres = np.reshape([ball.centre for ball in pictures.balls], (-1, 3))
    panels["change"].scatter(
        centres[:, 2], centres[:, 1], (3500 / columns) ** 2, "none", edgecolors="grey", linewidths=0.5
    )
    titles = {
        "image": "The sample",
        "noise": "Its noise: (odd − even views) / 2",
        "change": "What came back of the planted objects",
    }
    for name, title in titles.items():
        panels[name].set_title(title)
        panels[name].set_axis_off()

    curve = report["correlation"]
    panels["shells"].plot(
        curve["frequencies"], curve["values"], label="Fourier shell correlation of the halves"
    )
    panels["shells"].plot(curve["frequencies"], curve["thresholds"], "--", label="Half-bit threshold")
    panels["shells"].set(xlabel="cycles for each voxel", xlim=(0, 0.5), ylim=(-0.1, 1.05))
    panels["shells"].legend()
    for kind, shares in report["contrast"].items():
        panels["contrast"].plot(DIAMETERS, np.array(list(shares.values()), float), "o-", label=kind)
    panels["contrast"].set(xlabel="diameter in voxels", xticks=DIAMETERS, ylim=(-0.1, 1.05))
    panels["contrast"].legend(title="Share of the contrast kept")
    save_figure(figure, path)
