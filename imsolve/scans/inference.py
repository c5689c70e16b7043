"""Work out from a scan's shape and numbers what its description leaves open, or ask for it."""

from __future__ import annotations

import math
import numbers
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ..base.arguments import Array
from ..base.limits import LISTED_NUMBER_BYTES, check_memory
from ..files.errors import FileError, reading
from ..files.matrices import load_numpy
from ..files.tables import read_named_columns, read_table
from .angles import listed_angles, stated_angles
from .counts import LARGEST_LINE_INTEGRAL, is_attenuation
from .estimators.open_beam import air_level, find_air
from .geometry.build import keys_of_vectors
from .metadata import ScanMetadata, checked_vectors

#: A header may name the columns as ASTRA does, such as srcX, or in full, such as source_x.
_VECTOR_COLUMNS = [
    rf"^({vector})[ _.-]?{axis}(?![a-z])"
    for vector in ("s|src|source", "d|det|detector", "u", "v")
    for axis in "xyz"
]
_LEAST_AIR = 0.9  # Of a scanner's white level. Below it, the brightest bins must prove to be air.


def with_listed_path(
    path: Path, known: ScanMetadata, other_path: str | None, memory_limit: float
) -> ScanMetadata:
    """Read the table of vectors, if there is one, and take the angles and the lengths from it."""
    if other_path and not known.states_path:
        raise FileError(
            path,
            f"it is a {other_path}, and imsolve cannot read that path from the file; "
            "give --pitch, --lamino-angle or --vectors",
        )
    if known.vectors is None:
        return known
    origin = known.vectors if isinstance(known.vectors, str) else path
    table = _read_vectors(known.vectors, memory_limit) if isinstance(known.vectors, str) else known.vectors
    try:
        vectors = checked_vectors(table, "vectors")
        implied = ScanMetadata.of(keys_of_vectors(np.array(vectors)))
    except ValueError as error:
        raise FileError(origin, str(error)) from None
    return replace(known, vectors=vectors, arc=None, pitch=None, lamino_angle=None, **implied.stated())


def _read_vectors(path: str, memory_limit: float) -> Array:
    with reading(path, "a table of vectors") as file:
        check_memory(LISTED_NUMBER_BYTES * file.stat().st_size / 4, memory_limit, f"{file}: reading it")
        if file.suffix.lower() == ".npy":
            return np.array(load_numpy(file, math.inf), float)
        named = read_named_columns(file, *_VECTOR_COLUMNS)
        return read_table(file) if named is None else named


def completed_metadata(
    path: Path, known: ScanMetadata, usual_beam: str | None, shape: tuple[int, int, int], memory_limit: float
) -> tuple[ScanMetadata, tuple[str, ...]]:
    """Return `known` with its beam, its unit, radians and an offset; and notes on what was assumed."""
    rows, views, bins = shape
    if known.drift is not None and len(known.drift) != views:
        raise FileError(path, f"it has {views} views, but drift lists {len(known.drift)}")
    if known.bad_views and max(known.bad_views) >= views:
        raise FileError(path, f"it has {views} views, but bad_views lists the view {max(known.bad_views)}")
    if known.states_path and rows == 1:
        raise FileError(
            path, "it has one detector row, but a path that leaves its plane needs whole projections"
        )
    known = _with_beam(path, known, usual_beam, rows)
    if known.centre is not None:
        offset = ((bins - 1) / 2 - known.centre) * (known.detector_spacing or 1.0)
        known = replace(known, detector_offset=offset, centre=None)
    angles, notes = stated_angles(known, views, memory_limit)
    return replace(known, angles=tuple(angles.tolist()), angle_unit="radians", arc=None, views=None), notes


def view_axis(path: Path, shape: tuple[int, ...], known: ScanMetadata, memory_limit: float, flat: Any) -> int:
    """Return the axis of the stored array along which the angle changes."""
    listed = listed_angles(known, memory_limit)[0]
    angle_count = None if listed is None else len(listed)
    if angle_count is None and known.arc is None:
        raise FileError(path, "its angles are not known; give --angles FILE, --arc FIRST LAST or --geometry")
    views = known.views if angle_count is None else angle_count
    axes = (0, 1) if known.view_axis is None else (known.view_axis,)
    fitting = [axis for axis in axes if views in (None, shape[axis])]
    if not fitting:
        listed_as = "angles" if known.vectors is None else "vectors"
        source = f" in {known.angles}" if isinstance(known.angles, str) else ""
        raise FileError(
            path,
            f"there are {views} {listed_as}{source}, but its shape is {shape}, "
            f"which has {' or '.join(str(shape[axis]) for axis in axes)} views",
        )
    if len(fitting) > 1 and min(shape[:2]) == 1:
        return int(shape[0] == 1)
    if len(fitting) > 1 and len(shape) == 3:
        is_cone = known.beam == "cone" or (known.source_origin and not known.beam) or known.states_path
        # A cone beam has no sinograms, and flats have the size of a projection.
        if is_cone or (flat is not None and tuple(flat.shape[-2:]) == tuple(shape[1:])):
            return 0
    if len(fitting) > 1:
        kinds = ("rows", "columns") if len(shape) == 2 else ("projections", "sinograms")
        question = "are its views the {} or the {}" if len(shape) == 2 else "are its pictures {} or {}"
        raise FileError(
            path,
            f"its shape {shape} is ambiguous: {question.format(*kinds)}? "
            f"Give --view-axis 0 for {kinds[0]}, or 1 for {kinds[1]}",
        )
    return fitting[0]


def _with_beam(path: Path, known: ScanMetadata, usual: str | None, rows: int) -> ScanMetadata:
    """Return `known` with its beam and unit. A distance is never guessed."""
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
    return replace(known, beam="fan" if rows == 1 else beam, unit=known.unit or "unit")


def known_values(
    known: ScanMetadata, sample: Array, white_level: float | None
) -> tuple[ScanMetadata, tuple[str, ...]]:
    """Find whether (rows, views, bins) with no flat field are counts, and if so their open beam."""
    largest = np.iinfo(sample.dtype).max if sample.dtype.kind in "iu" else np.inf
    sample = np.where(np.isfinite(sample), sample, 0).astype(np.float32)
    middle = sample[len(sample) // 2] if np.ptp(sample[len(sample) // 2]) else sample.mean(0)
    profile = np.median(sample if known.beam == "cone" else middle[None], axis=1)
    rim = max(1, sample.shape[2] // 20)
    # Air, if there is any, is at the ends, and the darkest rays lie between them.
    ends = np.mean([np.median(profile[:, :rim], axis=1), np.median(profile[:, -rim:], axis=1)])
    values = sample if known.beam == "cone" else middle
    if known.values is None and (ends <= values.mean() or np.median(values) <= 0):
        return replace(known, values="line-integrals"), ("the values were taken as line integrals",)
    level = air_level(sample)
    advice = "(override with --flat, --air-columns or --values)"
    if white_level is not None and white_level <= largest and _is_shadow(sample, level / white_level):
        return replace(known, flat=white_level), (
            f"no air is in view, so the open beam was taken as the scanner's {white_level:g} {advice}",
        )
    notes = [f"the values were taken as counts, with an open beam of {level:.5g} {advice}"]
    known = replace(known, values="counts", flat=level or 1.0)
    if level >= largest and known.saturation is None:
        known = replace(known, saturation=largest + 1.0)
        notes.append(f"the air is saturated at {largest}, so attenuation comes out too low")
    return known, tuple(notes)


def _is_shadow(counts: Array, transmission: float) -> bool:
    """Whether the brightest rays, which have this share of a scanner's white level, cross the object."""
    if transmission >= _LEAST_AIR:
        return False
    air = find_air(-np.log(np.maximum(counts, 1))) if transmission > 0 else None
    return air is None or air.may_be_object(-math.log(transmission))


def chosen_slices(path: Path, slices: Any, count: int) -> range | int:
    """Return a range of slices, or one number where there is to be no axis of slices."""
    slices = None if isinstance(slices, str) and slices == "all" else slices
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
        raise ValueError(
            f"slices must be N, FIRST:END, FIRST:END:STEP, central or all, not {slices!r}"
        ) from None
    except IndexError:
        chosen = range(0)
    if isinstance(chosen, range) and (len(chosen) == 0 or chosen.step < 0):
        raise FileError(path, f"it has the slices 0 to {count - 1}; pick some of those, in rising order")
    return 0 if count == 1 else chosen


def as_range(chosen: range | int) -> range:
    return range(chosen, chosen + 1) if isinstance(chosen, int) else chosen


def value_cautions(sinogram: Array) -> tuple[str, ...]:
    low, high = np.percentile(sinogram, (1, 99))
    if low < -3 * max(high, 0) and sinogram.mean() < 0.05 * low:
        return (
            f"the line integrals are negative, down to {low:.3g}, so their sign looks wrong and the image "
            "will be black; they must be -log(counts / flat), with a flat above the counts",
        )
    if not is_attenuation(sinogram):
        return (
            f"the line integrals reach {max(high, -low):.4g}, so they cannot be attenuation: no beam passes "
            f"more than about {LARGEST_LINE_INTEGRAL}. The image is in arbitrary units; if they are counts, "
            "give --values counts",
        )
    return ()
