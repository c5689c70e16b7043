"""One picture to judge a reconstruction by."""

from __future__ import annotations

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from ..files.atomic import replacing
from ..files.volumes import Grid, window


class Sections:
    """The three middle planes of a volume, gathered as its slabs pass by."""

    def __init__(self, grid: Grid) -> None:
        self.grid, self._depth = grid, grid.shape[0] if len(grid.shape) == 3 else 1
        self.across: Any = None
        self.rows: list[Any] = []
        self.columns: list[Any] = []

    def take(self, slab: Any) -> Any:
        if 0 <= (middle := self._depth // 2 - len(self.rows)) < len(slab):
            self.across = slab[middle].copy()
        self.rows.extend(slab[:, slab.shape[1] // 2].copy())
        self.columns.extend(slab[:, :, slab.shape[2] // 2].copy())
        return slab


def write_preview(
    path: Path, sections: Sections, fitted: Any, history: dict[str, Any] | None, quantity: str
) -> None:
    """`fitted` is the middle slice's (operator, data, weights), if it has a sinogram of its own."""
    from matplotlib.figure import Figure

    grid, planes = sections.grid, {"Image": sections.across}
    if len(sections.rows) > 1:
        planes = {
            "Middle slice": sections.across,
            "Middle row": np.array(sections.rows),
            "Middle column": np.array(sections.columns),
        }
    count = len(planes) + (fitted is not None) + bool(history)
    columns = min(count, 3) if count != 4 else 4
    figure = Figure(figsize=(5 * columns + 0.5, 4.8 * -(-count // columns)), layout="constrained")
    panels = (figure.add_subplot(-(-count // columns), columns, place + 1) for place in range(count))
    low, high = window(np.concatenate([plane.ravel() for plane in planes.values()]))
    for (title, plane), panel in zip(planes.items(), panels, strict=False):
        spacing = grid.pixel_size if plane is sections.across else grid.slice_spacing
        half, height = plane.shape[1] * grid.pixel_size / 2, len(plane) * spacing / 2
        aspect: Any = "equal" if height > half / 8 else "auto"
        shown = panel.imshow(
            plane, cmap="gray", vmin=low, vmax=high, extent=(-half, half, -height, height), aspect=aspect
        )
        panel.set_title(title)
        panel.set_xlabel(grid.unit, parse_math=False)
    figure.colorbar(shown).set_label(quantity, parse_math=False)

    if fitted is not None:
        (operator, data, weights), panel = fitted, next(panels)
        residual = operator(sections.across) - data[0]
        residual = residual if weights is None else np.where(weights[0] > 0, residual, 0)
        reach = float(np.percentile(np.abs(residual), 99.5)) or 1.0
        figure.colorbar(panel.imshow(residual, cmap="RdBu_r", vmin=-reach, vmax=reach, aspect="auto"))
        panel.set(title="Residual: projected minus measured", xlabel="bin", ylabel="view")
    if history:
        excess, panel = np.array(history["objective"]) - min(history["objective"]), next(panels)
        panel.plot(np.array(history["passes"])[excess > 0], np.log10(excess[excess > 0]))
        panel.set(title="Convergence", xlabel="passes", ylabel="log₁₀ of the objective above its least")
    with replacing(path) as draft, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(draft, dpi=100)
