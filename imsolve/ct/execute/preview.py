"""One picture to judge a reconstruction by."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...base.arguments import Array
from ...files.volumes import Grid
from ..findings import with_error
from ..quality.drawing import draw_scale_bar, grey_scale, save_figure, shrunk
from ..store.workspace import Sections

_MOST_PIXELS = 512  # A panel shows fewer along a side.
_BINS = 100  # This is the number of the histogram's bins.
_CELL = 5.4  # Inches for each panel.
_PICTURE, _BAR, _CURVE = (0.09, 0.11, 0.82, 0.82), (0.09, 0.07, 0.82, 0.025), (0.16, 0.11, 0.78, 0.82)


class Centre(NamedTuple):
    """The centre that was found and its error, in bins; and rows of a centre and the mismatch under it."""

    found: float
    error: float
    evidence: Array


def write_preview(
    path: Path,
    grid: Grid,
    sections: Sections,
    residual: Array | None,
    history: dict[str, Any] | None,
    quantity: str,
    centre: Centre | None = None,
    changes: dict[str, Array] | None = None,
) -> None:
    """`residual` is the middle slice's projection less its data, if it has a sinogram of its own. `changes`
    has by its title what each correction took out of the middle row's sinogram.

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
    sinograms = [] if residual is None else [("Residual", residual, "projected minus measured")]
    sinograms += [(title, values, "line integral") for title, values in (changes or {}).items()]
    count = len(planes) + 1 + len(sinograms) + (centre is not None) + bool(history)
    columns = count if count <= 4 else 3
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(_CELL * columns, _CELL * rows))

    def axes(number: int, box: tuple[float, float, float, float]) -> Any:
        """`box` is the left, the bottom, the width and the height, as shares of the numbered cell."""
        left, bottom = number % columns + box[0], rows - 1 - number // columns + box[1]
        return figure.add_axes((left / columns, bottom / rows, box[2] / columns, box[3] / rows))

    def draw(number: int, title: str, values: Any, **style: Any) -> Any:
        panel = axes(number, _PICTURE)
        panel.set_axis_off()
        panel.set_title(title, parse_math=False, y=1)
        return panel.imshow(values, **style)

    def draw_bar(number: int, shown: Any, label: str, values: Any, levels: Any) -> None:
        bar = figure.colorbar(shown, axes(number, _BAR), orientation="horizontal")
        bar.set_ticks(levels, labels=[f"{value:.3g}" for value in values])
        bar.set_label(label, parse_math=False, labelpad=-10 if len(values) == 2 else 0)

    small = [shrunk(plane, _MOST_PIXELS) for plane in planes.values()]
    greys = grey_scale(small)
    for number, (name, plane) in enumerate(planes.items()):
        spacing = grid.slice_spacing if number else grid.pixel_size
        width, height = plane.shape[1] * grid.pixel_size, len(plane) * spacing
        aspect = spacing / grid.pixel_size if height > width / 8 else "auto"
        title = f"{name}: {width:.4g} x {height:.4g} {grid.unit}"
        style = {"cmap": "gray", "vmin": 0, "vmax": 1, "extent": (0, plane.shape[1], len(plane), 0)}
        shown = draw(number, title, greys.shades(small[number]), aspect=aspect, **style)
        if number == 0:
            draw_bar(0, shown, quantity, *greys)
            draw_scale_bar(shown.axes, plane.shape, grid.pixel_size, grid.unit)
    _draw_histogram(axes(len(planes), _CURVE), list(planes.values()), quantity)

    def draw_signed(number: int, title: str, values: Any, label: str) -> None:
        values = shrunk(values, _MOST_PIXELS)
        reach = float(np.percentile(np.abs(values), 99.5)) or float(np.abs(values).max()) or 1.0
        style = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach, "aspect": "auto"}
        shown = draw(number, f"{title}: views down, bins across", values, **style)
        draw_bar(number, shown, label, (-reach, reach), (-reach, reach))

    for number, sinogram in enumerate(sinograms, len(planes) + 1):
        draw_signed(number, *sinogram)
    if centre is not None:
        _draw_centre(axes(len(planes) + 1 + len(sinograms), _CURVE), centre)
    if history:
        excess, panel = np.array(history["objective"]) - min(history["objective"]), axes(count - 1, _CURVE)
        panel.plot(np.array(history["passes"])[excess > 0], np.log10(excess[excess > 0]))
        panel.locator_params(nbins=4)
        panel.set_title("Convergence", y=1)
        panel.set(xlabel="passes", ylabel="log₁₀ of the objective above its least")
    save_figure(figure, path)


def _draw_centre(panel: Any, centre: Centre) -> None:
    panel.plot(*centre.evidence.T, "o-", color="dimgray")
    panel.axvspan(centre.found - centre.error, centre.found + centre.error, color="tab:red", alpha=0.3)
    panel.axvline(centre.found, color="tab:red")
    panel.locator_params(nbins=4)
    panel.set_title(f"Centre: bin {with_error(centre.found, centre.error)}", y=1)
    panel.set(xlabel="centre, in bins", ylabel="mismatch of opposite rays")


def _draw_histogram(panel: Any, planes: list[Array], quantity: str) -> None:
    """The planes are not binned for this, since that would narrow each material's peak."""
    values = np.concatenate([plane[np.isfinite(plane)] for plane in planes]).astype(np.float64)
    counts, edges = np.histogram(values, _BINS)
    panel.stairs(np.log10(1 + counts), edges, fill=True, color="dimgray")
    panel.locator_params(nbins=4)
    panel.set_title("Histogram of the planes shown", y=1)
    panel.set_xlabel(quantity, parse_math=False)
    panel.set_ylabel("log₁₀ of the number of voxels")
