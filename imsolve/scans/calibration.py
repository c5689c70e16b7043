"""Measure on a few rows of all views what the detector and the source did, and say what stays in doubt.

Each result is a key of the scan's metadata, so a plan holds it and any part of the scan is read with it.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ..base.arguments import Array
from .angles import covered_arc
from .counts import is_attenuation
from .estimators.detector import clipped_share, clipping_level, least_beam, odd_views, starved_share
from .estimators.open_beam import Air, find_air, first_late_flat
from .references import odd_frames, without_spots
from .source import TOLERATED, Source

_LEAST_STARVED = 1e-4  # Of the rays.
_LEAST_DRIFT = 2e-3  # Of the contrast: a smaller change of the air is left as it is.
_LEAST_LEVEL = 5e-3  # The same, for its distance from the flat.


def calibrated(source: Source) -> Source:
    """Return the scan with all that was found. The `source` must know its values."""
    views, rows = range(source.views), source.spread_rows
    if source.metadata.values == "counts":
        flats, darks = source.reference_frames()
        source = _without_spots(_with_flats_in_time(source, flats), flats, darks)
    counts, flat, dark = source.stored(views, rows)
    if source.metadata.values == "counts":
        source = _with_limits(source, counts, flat, flats)
    if flat is not None:
        source = _with_starved_rays(source, counts, flat, 0 if dark is None else dark)
    block = source.as_integrals(views, rows, counts, flat, dark)
    del counts
    is_usable = np.ones(block.sinogram.shape, bool) if block.weights is None else block.weights > 0
    has_rays = is_usable.any((1, 2))
    if not has_rays.any() or not is_attenuation(block.sinogram[:, :: source.views // 16 + 1]):
        return source
    sinogram, is_usable = block.sinogram[has_rays], is_usable[has_rays]
    lit_bins = np.flatnonzero(is_usable.any((0, 1)))
    return _with_open_beam(source, sinogram[..., lit_bins[0] : lit_bins[-1] + 1], is_usable.mean((0, 2)))


def _without_spots(source: Source, flats: Array | None, darks: Array | None) -> Source:
    """Have the flats and the darks cleaned, if stray photons have lit up some of their pixels."""
    known, groups = source.metadata, []
    for frames, bad, times in ((flats, known.bad_flats, known.flat_views), (darks, known.bad_darks, None)):
        if frames is not None and known.spots is None:
            is_sound, times = ~np.isin(np.arange(len(frames)), bad or ()), times or (0.0,) * len(frames)
            groups += [
                frames[is_sound & np.equal(times, time)] for time in set(times) if len(times) == len(frames)
            ]
    if any(np.any(without_spots(group) != group) for group in groups):
        return source.with_keys("white spots in the flats or the darks were left out", spots=True)
    return source


def _with_flats_in_time(source: Source, frames: Array | None) -> Source:
    known = source.metadata
    if frames is None or len(frames) < 2 or known.flat_views is not None:
        return source
    times = source.flat_views
    if times is None:
        if (first := first_late_flat(frames.mean((1, 2)))) is None:
            return source
        times = (0.0,) * first + (source.views - 1.0,) * (len(frames) - first)
        note = (
            f"the first {first} flats differ from the other {len(frames) - first}, so they were taken as "
            "from before the scan and after it, and interpolated in time"
        )
    else:
        note = f"the flats were taken at {len(set(times))} times in the scan, and interpolated between those"
    if len(set(times)) < 2:
        return source
    keys: dict[str, Any] = {"flat_views": times}
    if not source.has_given("bad_flats"):
        groups = [np.flatnonzero(np.equal(times, time)) for time in set(times)]
        level = float(np.median(frames))
        bad = [group[list(odd_frames(frames[group], TOLERATED["flats"] * level))] for group in groups]
        bad += [group for group in groups if np.median(frames[group]) < level / 2]
        keys["bad_flats"] = tuple(sorted(set(np.concatenate(bad).tolist()))) or None
    return source.with_keys(note, **keys)


def _with_limits(source: Source, counts: Array, flat: Any, flats: Array | None) -> Source:
    """Find where the detector clips, and where it gets no beam."""
    known = source.metadata
    if source.has_flat_field and known.least_beam is None and (least := least_beam(source.whole_beam())):
        note = f"pixels whose open beam is under {least:.4g} get no beam, and were left out"
        source = source.with_keys(note, least_beam=least)
    if known.saturation is None and (level := clipping_level(counts)) is not None:
        doubt = f"the detector saturates: {np.mean(counts == level):.1%} of the rays are clipped at {level:g}"
        if flat is not None and np.mean(np.isclose(flat, level, rtol=1e-3)) > 0.01:
            doubt += (
                ", and so is the open beam. Attenuation comes out too low, and thin parts are lost. Give the "
                f"true open beam with --flat, and --saturation {level:g}; or scan with a shorter exposure"
            )
        else:
            source = source.with_keys("", saturation=level)
            doubt += ", and were left out (override with --saturation). Thin parts of the object may be lost"
        source = source.with_doubt(doubt)
    elif known.saturation is None and flats is not None and (share := clipped_share(flats)):
        source = source.with_doubt(
            f"the detector saturates: in the flats, {share:.1%} of the rays are clipped at {flats.max():g}. "
            "Attenuation comes out too low there, with rings. Give flats of a shorter exposure with --flat"
        )
    return source


def _with_starved_rays(source: Source, counts: Array, flat: Any, dark: Any) -> Source:
    beam = np.mean(np.atleast_2d(flat), axis=-2, keepdims=True) - dark
    beam = np.where(beam > (source.metadata.least_beam or 0), beam, np.nan)
    share = starved_share(counts.astype(np.float32) - dark, beam)
    return source.with_starved_share(share) if share > _LEAST_STARVED else source


def starved_warning(source: Source) -> str:
    return (
        f"{source.path}: almost no photons arrive along {source.starved_share:.2%} of the rays, which gives "
        "streaks. The likely cause is metal or too thick a sample; or the dark level is too high"
    )


def _with_open_beam(source: Source, sinogram: Array, usable_shares: Array) -> Source:
    """Find the views that are blank, and the source's brightness in each of the others."""
    known = source.metadata
    is_counted = known.values == "counts" and not known.air_columns
    is_lit = usable_shares > 0.5 * np.median(usable_shares)
    blank, offsets = odd_views(sinogram, is_lit, source.geometry.angles)
    if not is_counted:
        blank, offsets = tuple(sorted({*blank, *np.flatnonzero(offsets).tolist()})), 0 * offsets
    if blank and known.bad_views is None:
        note = f"{len(blank)} view(s) were blank or unlike their neighbours, and were filled in"
        source = source.with_keys(note, bad_views=blank)
    if known.air_columns or source.has_given("drift") or known.air == "ignore":
        return source

    if offsets.any():
        source = with_levels(
            source, offsets, f"{np.count_nonzero(offsets)} view(s) were dim or bright, and were scaled"
        )
    sound = np.setdiff1d(np.arange(source.views), blank)
    air = find_air((sinogram - offsets[:, None].astype(np.float32))[:, sound])
    if air is None and source.has_guessed_flat:
        source = source.with_doubt(
            "it has no flat and shows no air, so its open beam is a guess and attenuation comes out too low. "
            "Give --flat; or if its numbers are not counts, --values line-integrals"
        )
    if air is not None:
        levels, cause = _from_air(air, source)
        if cause and source.has_given("flat") and isinstance(known.flat, float) and known.air is None:
            doubt = (
                f"{cause}, but the flat that was given is kept; --air auto normalises each view on its air"
            )
            source = source.with_doubt(doubt)
        elif cause:
            note = f"{cause}, so each view was normalised on its own air (override with --air ignore)"
            normalised = with_levels(source, np.interp(np.arange(source.views), sound, levels), note)
            normalised.before_air = source
            return normalised
    return source


def with_levels(source: Source, levels: Array, note: str) -> Source:
    """Return the scan with these line integrals taken off its views."""
    drift = np.exp(-levels) * (1 if source.metadata.drift is None else np.array(source.metadata.drift))
    return source.with_keys(note, drift=tuple(np.round(drift, 6).tolist()))


def _from_air(air: Air, source: Source) -> tuple[Array, str]:
    """Return the part of the air's readings that is the source's doing, and what that is."""
    level = float(np.median(air.levels))
    changes = air.levels - level
    # A wide plate is as even as air. It can only be scanned over a limited arc, or by laminography.
    arc = covered_arc(source.geometry.angles)[1]
    may_be_plate = arc < math.radians(170) or source.metadata.lamino_angle or source.metadata.vectors
    is_off = abs(level) > _LEAST_LEVEL * air.contrast + 4 * air.noise / math.sqrt(len(changes))
    # A rim that reads the flats' level in some views is air, however far the source has fallen in the others.
    least = max(float(np.percentile(air.levels, 3)), 0.0) if air.surrounds_object else level
    if is_off and (air.may_be_object(min(level, least)) or (level > 0 and may_be_plate)):
        if not source.has_guessed_flat:
            return 0 * changes, ""
        is_off = False
    drifts = np.std(changes) > max(3 * air.noise, _LEAST_DRIFT * air.contrast)
    causes = [f"the source drifts by {np.ptp(np.exp(-changes)):.1%}"] * bool(drifts)
    causes += [f"the air reads {math.exp(-level):.1%} of the open beam"] * bool(is_off)
    if not causes:
        return 0 * changes, ""
    return drifts * changes + (drifts or is_off) * level, " and ".join(causes)
