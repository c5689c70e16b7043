"""Draw a geometry to scale: from above, from the side, and in perspective."""

from __future__ import annotations

from typing import Any

import numpy as np

from ...base.arguments import Array
from .base import Geometry, VoxelGrid

_PARALLEL_REACH = 1.5  # Detector widths from the axis, at which a parallel beam is drawn to start and to end.
_CORNERS = np.array([(-1, -1), (1, -1), (1, 1), (-1, 1), (-1, -1)]) / 2


def draw_geometry(geometry: Geometry, grid: VoxelGrid) -> Any:
    """Return a figure with the source's path, the first view's beam and detector, and the volume."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(13, 4.6), layout="constrained")
    above, side = figure.add_subplot(1, 3, 1), figure.add_subplot(1, 3, 2)
    perspective = figure.add_subplot(1, 3, 3, projection="3d")
    for label, colour, lines in _lines(geometry, grid):
        style: dict[str, Any] = {"color": colour, "linewidth": 1}
        if label == "source's path":
            style |= {"linestyle": "", "marker": ".", "markersize": 3}
        for number, (x, y, z) in enumerate(line.T for line in lines):
            above.plot(x, y, label=None if number else label, **style)
            side.plot(y, z, **style)
            perspective.plot(x, y, z, **style)
    for panel, title, names in ((above, "From above", "xy"), (side, "From the side", "yz")):
        panel.set_title(title)
        panel.set_aspect("equal", "datalim")
        panel.set_xlabel(f"{names[0]}, {geometry.unit}", parse_math=False)
        panel.set_ylabel(f"{names[1]}, {geometry.unit}", parse_math=False)
    perspective.set(xlabel="x", ylabel="y", zlabel="z", aspect="equal")
    perspective.locator_params(nbins=3)
    figure.legend(loc="outside lower center", ncols=4)
    figure.suptitle(str(geometry).splitlines()[0], parse_math=False)
    return figure


def _lines(geometry: Geometry, grid: VoxelGrid) -> list[tuple[str, str, list[Array]]]:
    """Return each part's label and colour, and its lines as rows of (x, y, z)."""
    sources, centres, across, up = geometry.vectors().reshape(-1, 4, 3).transpose(1, 0, 2)
    outline = _CORNERS @ np.stack([geometry.bins * across[0], geometry.rows * up[0]])
    if geometry.source_origin is None:
        backwards = (sources - centres) / np.linalg.norm(sources - centres, axis=1, keepdims=True)
        way = _PARALLEL_REACH * geometry.bins * geometry.detector_spacing * backwards
        sources, detector = centres + way, centres[0] - way[0] + outline
        starts = sources[0] + outline
    else:
        detector = centres[0] + outline
        starts = np.repeat(sources[:1], len(detector), 0)
    if geometry.has_independent_rows:  # Each row's rays stay in its own slice.
        detector[:, 2] /= geometry.magnification
        starts[:, 2] = detector[:, 2]
    ends = (np.array([-0.5, grid.depth - 0.5]) - geometry.central_slice(grid)) * grid.slice_spacing
    faces = [np.column_stack([_CORNERS * grid.side * grid.pixel_size, np.full(5, end)]) for end in ends]
    return [
        ("source's path", "tab:red", [sources]),
        ("first view's beam", "tab:orange", list(np.stack([starts, detector], 1))),
        ("detector", "tab:blue", [detector]),
        ("volume", "black", [*faces, *np.stack(faces, 1)]),
    ]
