"""What the preview and the other sheets share: the grey scale, the scale bar, and saving."""

from __future__ import annotations

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...base.arguments import Array
from ...base.notices import ignoring
from ...files.atomic import replacing
from ...files.checksums import seal_drawing
from ...files.volumes import window
from ...scans.steps.resampling import binned

_KNEE_SHADE = 0.7  # The bulk of an object gets at least this much of the way from black to white.
_METAL = 5  # Metal is at least so many times as dense as the bulk. Bone in water is not.
_FAINTEST_OBJECT = 0.01  # This share of the highest values tells the object from air, if noise does not.


class GreyScale(NamedTuple):
    """The `values` that get these `levels` of grey, from 0 for black to 1 for white.

    Between, it is linear.
    """

    values: tuple[float, ...]
    levels: tuple[float, ...]

    def shades(self, image: Array) -> Array:
        return np.interp(image, self.values, self.levels)


def grey_scale(images: Iterable[Array]) -> GreyScale:
    """Return a linear scale; or one with a knee, where a little metal would leave all else nearly black."""
    values = np.concatenate([image[np.isfinite(image)] for image in images])
    if not values.size:
        return GreyScale((0.0, 1.0), (0.0, 1.0))
    low, high = window(values)
    # Noise reaches as far above the air's zero as it does below.
    inside = values[values > max(-low, _FAINTEST_OBJECT * high)]
    knee = 2 * float(np.median(inside)) if inside.size else high
    if low < knee < low + _KNEE_SHADE * (high - low) and high > _METAL * knee / 2:
        return GreyScale((low, knee, high), (0.0, _KNEE_SHADE, 1.0))
    return GreyScale((low, high), (0.0, 1.0))


def shrunk(values: Array, side: int) -> Array:
    """Bin each axis of a picture to between one and two times this side."""
    for axis, size in enumerate(values.shape):
        values = binned(values, max(size // side, 1), axis)
    return values


def draw_scale_bar(axes: Any, shape: tuple[int, ...], pixel_size: float, unit: str) -> None:
    """Draw a round length, of up to a quarter of the width, onto axes that count a picture's pixels."""
    from matplotlib.patheffects import withStroke

    rows, columns = shape
    longest = columns * pixel_size / 4
    decade = 10.0 ** math.floor(math.log10(longest))
    length = decade * max(step for step in (1, 2, 5) if step == 1 or step * decade <= longest)
    left, right, level = 0.04 * columns, 0.04 * columns + length / pixel_size, 0.96 * rows
    line = {"linewidth": 3, "solid_capstyle": "butt", "scalex": False, "scaley": False}
    outline = [withStroke(linewidth=5, foreground="black")]
    axes.plot([left, right], [level, level], color="white", path_effects=outline, **line)
    style = {
        "color": "white",
        "path_effects": [withStroke(linewidth=2, foreground="black")],
        "parse_math": False,
    }
    axes.annotate(f"{length:g} {unit}", (left, level), (0, 5), textcoords="offset points", **style)


def save_figure(figure: Any, path: Path) -> None:
    """Write a figure with a seal, by which a later run knows that it may replace it."""
    options = {"pil_kwargs": {"compress_level": 1}} if path.suffix.lower() == ".png" else {}
    with replacing(path) as draft, ignoring("Glyph .* missing"):
        figure.savefig(draft, dpi=100, **options)
        seal_drawing(draft)
