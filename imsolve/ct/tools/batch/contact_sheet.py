"""One picture of a whole batch: the middle slice of each scan, under its name and its status."""

from __future__ import annotations

import contextlib
import math
import textwrap
from pathlib import Path
from typing import Any

import numpy as np

from ....base.arguments import Array
from ....files.checksums import is_sealed_drawing
from ....files.outputs import check_drawing
from ....files.records import companions
from ....files.volume_formats.registry import open_volume
from ...quality.drawing import grey_scale, save_figure, shrunk
from .summary import Row

_TILE_PIXELS = 256
_MOST_TILES = 400  # The latest are shown, since a larger picture is of no use.
_COLOURS = {"ok": "darkgreen", "warning": "darkorange", "failed": "red"}
_LETTERS = 34  # This number of letters fits a tile's width.


def check_contact_sheet(path: Path, summary: Path, overwrite: bool) -> None:
    """Refuse to replace another's picture. Release 0.3 sealed no sheet, but drew one beside each summary."""
    is_unsealed = path.is_file() and is_sealed_drawing(path) is None
    if not (is_unsealed and summary.exists() and b"Matplotlib" in path.read_bytes()):
        check_drawing(path, (), overwrite)


def draw_contact_sheet(path: Path, rows: list[Row], shares_grey_scale: bool) -> None:
    from matplotlib.figure import Figure

    rows = rows[-_MOST_TILES:]
    images = [_middle_slice(path.parent, row) for row in rows]
    present = [image for image in images if image is not None]
    shared = grey_scale(present) if shares_grey_scale and present else None
    across = math.ceil(math.sqrt(1.5 * len(rows))) if len(rows) > 4 else len(rows)
    down = math.ceil(len(rows) / across)
    figure = Figure(figsize=(2.7 * across, 3.2 * down))
    # One set of axes, in which a tile is one unit wide, draws far faster than a set for each tile.
    axes = figure.add_axes((0, 0, 1, 1))
    for number, (row, image) in enumerate(zip(rows, images, strict=True)):
        middle, top = number % across + 0.5, number // across * 1.2
        name = row["name"] if len(row["name"]) <= _LETTERS else "…" + row["name"][1 - _LETTERS :]
        label = f"{' '.join(name.split())}\n{row['status']}"
        style: dict[str, Any] = {"ha": "center", "va": "top", "parse_math": False, "fontsize": 9}
        axes.text(middle, top + 0.04, label, color=_COLOURS.get(row["status"], "grey"), **style)
        if image is None:
            cause = textwrap.fill(row["error"].replace(row["scan"], row["name"]), _LETTERS, max_lines=12)
            axes.text(middle, top + 0.3, cause, **style)
            continue
        height, width = 0.96 * np.array(image.shape) / max(image.shape)
        extent = middle - width / 2, middle + width / 2, top + 0.2 + height, top + 0.2
        axes.imshow((shared or grey_scale([image])).shades(image), cmap="gray", vmin=0, vmax=1, extent=extent)
    axes.set(xlim=(0, across), ylim=(1.2 * down, 0))
    axes.set_axis_off()
    save_figure(figure, path)


def _middle_slice(folder: Path, row: Row) -> Array | None:
    """Return None for a scan that has no volume, or whose volume has since been moved."""
    if row["status"] in ("ok", "warning"):
        with contextlib.suppress(ValueError, OSError), open_volume(out := folder / row["output"]) as volume:
            # A .npy has its scale in its record alone.
            image = (companions(out).contents or {}).get("image", {})
            scale, offset = image.get("scale", 1), image.get("offset", 0)
            return shrunk(
                scale * volume.read(volume.layout.grid.depth // 2).astype(np.float32) + offset, _TILE_PIXELS
            )
    return None
