"""One picture to judge a reconstruction by."""

from __future__ import annotations

import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..files.atomic import replacing
from ..files.volumes import Grid, window
from ..operators.primitives import Array
from ..scans.steps.resampling import binned

_MOST_PIXELS = 512  # A panel shows fewer along a side.
_CELL = 5.4  # Inches for each panel.
_PICTURE, _BAR, _CURVE = (0.09, 0.11, 0.82, 0.82), (0.09, 0.07, 0.82, 0.025), (0.16, 0.11, 0.78, 0.82)


class Sections(NamedTuple):
    """The three middle planes of a volume."""

    across: Array
    rows: Array
    columns: Array


def write_preview(
    path: Path,
    grid: Grid,
    sections: Sections,
    residual: Array | None,
    history: dict[str, Any] | None,
    quantity: str,
    removed: Any = None,
) -> None:
    """`residual` is the middle slice's projection less its data, if it has a sinogram of its own. `removed`
    is what was taken out of the middle row's sinogram as rings, if anything was.

    Matplotlib spends most of its time on ticks and on automatic layout, so the figure has few of the first
    and none of the second.
    """
    from matplotlib.figure import Figure

    planes = {"Image": sections.across}
    if len(sections.rows) > 1:
        planes = {
            "Middle slice": sections.across,
            "Middle row": sections.rows,
            "Middle column": sections.columns,
        }
    count = len(planes) + (residual is not None) + (removed is not None) + bool(history)
    columns = count if count <= 4 else 3
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(_CELL * columns, _CELL * rows))

    def axes(number: int, box: tuple[float, float, float, float]) -> Any:
        """`box` is the left, the bottom, the width and the height, as shares of the numbered cell."""
        left, bottom = number % columns + box[0], rows - 1 - number // columns + box[1]
        return figure.add_axes((left / columns, bottom / rows, box[2] / columns, box[3] / rows))

    def draw(number: int, title: str, values: Any, label: str | None, **style: Any) -> None:
        panel = axes(number, _PICTURE)
        shown = panel.imshow(_shrunk(values), extent=(0, values.shape[1], len(values), 0), **style)
        panel.set_axis_off()
        panel.set_title(title, parse_math=False, y=1)
        if label is not None:
            bar = figure.colorbar(shown, axes(number, _BAR), orientation="horizontal")
            bar.set_ticks(limits := shown.get_clim(), labels=[f"{limit:.3g}" for limit in limits])
            bar.set_label(label, parse_math=False, labelpad=-10)

    low, high = window(np.concatenate([_shrunk(plane).ravel() for plane in planes.values()]))
    for number, (name, plane) in enumerate(planes.items()):
        spacing = grid.slice_spacing if number else grid.pixel_size
        width, height = plane.shape[1] * grid.pixel_size, len(plane) * spacing
        aspect = spacing / grid.pixel_size if height > width / 8 else "auto"
        title = f"{name}: {width:.4g} x {height:.4g} {grid.unit}"
        draw(
            number,
            title,
            plane,
            None if number else quantity,
            cmap="gray",
            vmin=low,
            vmax=high,
            aspect=aspect,
        )

    def draw_signed(number: int, title: str, values: Any, label: str) -> None:
        values = _shrunk(values)
        reach = float(np.percentile(np.abs(values), 99.5)) or float(np.abs(values).max()) or 1.0
        draw(
            number,
            f"{title}: views down, bins across",
            values,
            label,
            cmap="RdBu_r",
            vmin=-reach,
            vmax=reach,
            aspect="auto",
        )

    if residual is not None:
        draw_signed(len(planes), "Residual", residual, "projected minus measured")
    if removed is not None:
        draw_signed(len(planes) + (residual is not None), "Removed as rings", removed, "line integral")
    if history:
        excess, panel = np.array(history["objective"]) - min(history["objective"]), axes(count - 1, _CURVE)
        panel.plot(np.array(history["passes"])[excess > 0], np.log10(excess[excess > 0]))
        panel.locator_params(nbins=4)
        panel.set_title("Convergence", y=1)
        panel.set(xlabel="passes", ylabel="log₁₀ of the objective above its least")
    with replacing(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(draft, dpi=100, pil_kwargs={"compress_level": 1})


def _shrunk(values: Array) -> Array:
    for axis, size in enumerate(values.shape):
        values = binned(values, max(size // _MOST_PIXELS, 1), axis)
    return values
