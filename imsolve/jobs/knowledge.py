"""Find what a job leaves open of the object: how far it reaches, its disc, its material."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..scans.angles import covered_arc
from ..scans.calibration.hardening import fit_hardening
from ..scans.calibration.outline import Disc, fit_disc, fit_material
from ..scans.field import find_extent, is_offset
from ..scans.scan import Scan
from .job import Settings
from .layout import Layout

_NEAREST_SOURCE = 0.95  # The grid's corners stay within this share of the source's distance.


def with_material(layout: Layout, rows: Scan, telling: Scan, say: Callable[[str], Any]) -> Settings:
    """With the disc, the beam hardening and the upper bound. `rows` are spread over the object."""
    settings, unit = replace(layout.settings, disc=None), layout.unit
    hardening = None if settings.beam_hardening == "auto" else float(settings.beam_hardening)
    chords = None
    if settings.support == "disc":
        disc = fit_disc(rows)
        settings, chords = replace(settings, disc=tuple(disc)), disc.chords(telling)
        say(f"fitted a disc of radius {disc.radius:.5g} {unit} at x = {disc.x:+.4g}, y = {disc.y:+.4g}")
    elif settings.support is not None:
        chords = telling.operator(layout.field, layout.pixel_size)(layout.support().astype(np.float32))
    if hardening is None and covered_arc(telling.angles)[1] > 0.95 * math.pi and settings.upper != "auto":
        hardening = fit_hardening(telling)
    if chords is not None and (hardening is None or settings.upper == "auto"):
        attenuation, hardening = fit_material(telling.sinogram, chords, hardening)
        if settings.upper == "auto":
            settings = replace(settings, upper=attenuation)
            say(
                f"found the upper bound {attenuation:.4g} per {unit}, taking the object for one material "
                "with holes"
            )
    if hardening is None:
        raise ValueError("under a half turn, --beam-hardening auto needs --support; or give a number")
    if settings.beam_hardening == "auto":
        say(f"found beam hardening, which b + {hardening:.3g} b² undoes")
    return replace(settings, beam_hardening=hardening)


def with_field(layout: Layout, rows: Scan, has_all_rows: bool, say: Callable[[str], Any]) -> Settings:
    """With the image's size, the grid that TV needs for the whole object, and the padding of cut views."""
    settings, extent, pixel = layout.settings, find_extent(rows), layout.pixel_size

    def side(radius: float, like: int) -> int:
        """Of a grid that reaches so many bins from the axis, and has the middle of one of `like` pixels."""
        reach = radius * rows.pixel_size
        if rows.source_origin is not None:
            reach = min(
                reach * math.cos(math.atan(reach / rows.source_origin)),
                _NEAREST_SOURCE * rows.source_origin / math.sqrt(2) - pixel,
            )
        pixels = math.ceil(2 * reach / pixel - 1e-6)
        return pixels + (pixels - like) % 2

    size = layout.size
    if settings.size is None and is_offset(rows) and extent.radius > rows.bins / 2:
        size = side(extent.seen, rows.bins)
        say(f"the detector is offset, so the image takes its whole field, of {size} pixels")
    padding = (extent.radius, extent.attenuation) if extent.attenuation else None
    # Rows that were not looked at may be wider, as far as the detector sees.
    field = side(extent.radius if has_all_rows else max(extent.radius, min(extent.seen, rows.bins / 2)), size)
    if settings.disc is not None:
        disc = Disc(*settings.disc)
        field = 2 * math.ceil((max(abs(disc.x), abs(disc.y)) + disc.radius) / pixel - size / 2) + size
    field = size if settings.mask_file else max(field, size)
    if padding:
        remedy = (
            "the views were padded"
            if settings.method == "fbp"
            else f"it is solved for on {field} x {field} pixels"
        )
        warnings.warn(
            f"the object is wider than the detector, so the views are truncated; {remedy}. Values may be "
            "off by "
            "a smooth 10%, and beyond the detector's field they mean little",
            stacklevel=2,
        )
    elif field > size and settings.method == "tv":
        say(f"the object is larger than the image, so it is solved for on {field} x {field} pixels")
    return replace(settings, size=size, field=field, padding=padding)
