"""What a run and a conversion say of how their volume is stored."""

from __future__ import annotations

from pathlib import Path
from typing import Any

from ...files.encoding import Encoder
from ...files.units import MILLIMETRES
from ...files.volume_formats.registry import format_of

_MOST_ABOVE = 0.01  # Air is often cut off on purpose, but what lies above the window is the object.
_MOST_CLIPPED = 0.99


def describe_image(out: Path, encoder: Encoder) -> dict[str, Any]:
    """Return the "image" of a record. It has the clipped shares once the volume has been written."""
    layout = encoder.layout
    grid = layout.grid
    image = {
        "file": out.name,
        "shape": list(grid.shape),
        "pixel_size": grid.pixel_size,
        "unit": grid.unit,
        "voxel_size": grid.voxel_size,
        "quantity": layout.quantity,
    }
    if any(grid.origin):
        image["origin"] = list(grid.origin)
    if encoder.window is not None:
        image |= {"dtype": layout.dtype, "scale": layout.scale, "offset": layout.offset}
        image["window"] = list(encoder.window)
    if encoder.clipped is not None:
        image["clipped"] = encoder.clipped._asdict()
    return image


def clipping_warnings(encoder: Encoder) -> list[str]:
    if encoder.window is None or encoder.clipped is None:
        return []
    low, high = encoder.window
    if sum(encoder.clipped) > _MOST_CLIPPED:
        return [
            f"nearly all voxels lie outside the window of {low:.4g} to {high:.4g}; check --window "
            f"and its unit"
        ]
    if encoder.clipped.above > _MOST_ABOVE:
        share = encoder.clipped.above
        return [
            f"{share:.1%} of the voxels lie above the window, and are all stored as {high:.4g}; "
            f"widen --window"
        ]
    return []


def storage_lines(out: Path, image: dict[str, Any]) -> list[str]:
    """Return what to print of an image's window, and of lengths that had to be guessed."""
    lines = []
    if "clipped" in image:
        low, high = image["window"]
        lines.append(
            f"stored as {image['dtype']} from {low:.6g} to {high:.6g}, which clips "
            f"{image['clipped']['below']:.3%} of the voxels below and {image['clipped']['above']:.3%} above; "
            f"a value is {image['scale']:.6g} x (stored number) {image['offset']:+.6g}"
        )
    if format_of(out).is_in_millimetres and image["unit"] not in MILLIMETRES:
        lines.append(
            f"the voxel size is in no known unit, so viewers will show 1 {image['unit']} as 1 mm "
            "(override with --unit)"
        )
    return lines
