"""Work out from a scan's shape and numbers what its description leaves open, or ask for it."""

from __future__ import annotations

import numbers
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..files.errors import FileError
from ..operators.arguments import Array
from .corrections.counts import LARGEST_LINE_INTEGRAL, is_attenuation
from .corrections.open_beam import air_level, source_drift
from .metadata import ScanMetadata

_LEAST_AIR = 0.9  # Of a scanner's white level. Below it, the brightest bins are in the object's shadow.


def view_axis(path: Path, shape: tuple[int, ...], known: ScanMetadata, angle_count: int | None) -> int:
    if angle_count is None and known.arc is None:
        raise FileError(path, "its angles are not known; give --angles FILE, --arc FIRST LAST or --geometry")
    views = known.views if angle_count is None else angle_count
    axes = (0, 1) if known.view_axis is None else (known.view_axis,)
    fitting = [axis for axis in axes if views in (None, shape[axis])]
    if not fitting:
        source = f" in {known.angles}" if isinstance(known.angles, str) else ""
        raise FileError(
            path,
            f"there are {views} angles{source}, but its shape is {shape}, "
            f"which has {' or '.join(str(shape[axis]) for axis in axes)} views",
        )
    if len(fitting) > 1 and min(shape[:2]) == 1:
        return int(shape[0] == 1)
    if (
        len(fitting) > 1
        and len(shape) == 3
        and (known.beam == "cone" or (known.source_origin and not known.beam))
    ):
        return 0  # A cone beam has no sinograms.
    if len(fitting) > 1:
        kinds = ("rows", "columns") if len(shape) == 2 else ("projections", "sinograms")
        question = "are its views the {} or the {}" if len(shape) == 2 else "are its pictures {} or {}"
        raise FileError(
            path,
            f"its shape {shape} is ambiguous: {question.format(*kinds)}? "
            f"Give --view-axis 0 for {kinds[0]}, or 1 for {kinds[1]}",
        )
    return fitting[0]


def known_beam(path: Path, known: ScanMetadata, usual: str | None, slices: int) -> ScanMetadata:
    """`known` with its beam and unit. A distance is never guessed."""
    beam = known.beam
    if beam is None:
        beam = "cone" if known.source_origin or known.source_detector else usual
    if beam is None:
        raise FileError(
            path,
            "its geometry is not known; give --beam parallel, or for a fan beam --source-origin, "
            "--source-detector and --detector-spacing, or put those keys in a --geometry file",
        )
    if beam == "parallel":
        unit = known.unit or "unit" if known.detector_spacing else "pixel"
        return replace(known, beam=beam, unit=unit, source_origin=None, source_detector=None)
    missing = [
        key for key in ("source_origin", "source_detector", "detector_spacing") if not getattr(known, key)
    ]
    if missing:
        raise FileError(
            path,
            f"a fan beam needs {' and '.join(missing)}; give "
            f"{' and '.join('--' + key.replace('_', '-') for key in missing)}, or a --geometry file",
        )
    return replace(known, beam="fan" if slices == 1 else beam, unit=known.unit or "unit")


def known_values(
    known: ScanMetadata, sample: Array, white_level: float | None
) -> tuple[ScanMetadata, tuple[str, ...]]:
    """From (slices, views, bins) with no flat field: whether they are counts, and then their open beam."""
    largest = np.iinfo(sample.dtype).max if sample.dtype.kind in "iu" else np.inf
    sample = np.where(np.isfinite(sample), sample, 0).astype(np.float32)
    middle = sample[len(sample) // 2] if np.ptp(sample[len(sample) // 2]) else sample.mean(0)
    profile, rim = (
        np.median(sample if known.beam == "cone" else middle[None], axis=1),
        max(1, sample.shape[2] // 20),
    )
    # Air, if there is any, is at the ends, and the darkest rays lie between them.
    ends = np.mean([np.median(profile[:, :rim], axis=1), np.median(profile[:, -rim:], axis=1)])
    values = sample if known.beam == "cone" else middle
    if known.values is None and (ends <= values.mean() or np.median(values) <= 0):
        return replace(known, values="line-integrals"), ("the values were taken as line integrals",)
    level, advice = air_level(sample), "--flat, --air-columns or --values says otherwise"
    if white_level is not None and level < _LEAST_AIR * white_level and white_level <= largest:
        return replace(known, flat=white_level), (
            f"no air is in view, so the open beam was taken as the scanner's {white_level:g}; {advice}",
        )
    notes = [f"the values were taken as counts, with an open beam of {level:.5g}; {advice}"]
    known = replace(known, values="counts", flat=level or 1.0)
    if level >= largest and known.saturation is None:
        known = replace(known, saturation=largest + 1.0)
        notes.append(f"the air is saturated at {largest}, so attenuation comes out too low")
    if known.drift is None and (drift := source_drift(sample, level)) is not None:
        known = replace(known, drift=tuple(np.round(drift.astype(float), 6).tolist()))
        notes.append(f"the source drifts by {np.ptp(drift):.1%}, so each view was normalised on its own air")
    return known, tuple(notes)


def chosen_slices(path: Path, slices: Any, count: int) -> range | int:
    """A range of slices, or one number where there is to be no axis of slices."""
    try:
        if isinstance(slices, str) and slices != "central":
            parts = [int(part) if part.strip() else None for part in slices.split(":")]
            slices = slice(*parts) if len(parts) > 1 else int(slices)
        if not (slices in (None, "central") or isinstance(slices, slice | numbers.Integral)):
            raise TypeError
        chosen = (
            count // 2 if slices == "central" else range(count)[slice(None) if slices is None else slices]
        )
    except (ValueError, TypeError):
        raise ValueError(f"slices must be N, FIRST:END, FIRST:END:STEP or central, not {slices!r}") from None
    except IndexError:
        chosen = range(0)
    if isinstance(chosen, range) and (len(chosen) == 0 or chosen.step < 0):
        raise FileError(path, f"it has the slices 0 to {count - 1}; pick some of those, in rising order")
    return 0 if count == 1 else chosen


def central_row(known: ScanMetadata, rows: int) -> float:
    """Where the source's plane meets the detector."""
    return (rows - 1) / 2 if known.central_row is None else known.central_row


def value_cautions(sinogram: Array) -> tuple[str, ...]:
    low, high = np.percentile(sinogram, (1, 99))
    if low < -3 * max(high, 0) and sinogram.mean() < 0.05 * low:
        return (
            f"the line integrals are negative, down to {low:.3g}, so their sign looks wrong and the image "
            f"will "
            "be black; they must be -log(counts / flat), with a flat above the counts",
        )
    if not is_attenuation(sinogram):
        return (
            f"the line integrals reach {max(high, -low):.4g}, so they cannot be attenuation: no beam "
            f"passes more "
            f"than about {LARGEST_LINE_INTEGRAL}. The image is in arbitrary units; if they are counts, "
            f"give --values counts",
        )
    return ()
