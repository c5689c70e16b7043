"""Fit one model of the scanner to a coarse copy of the scan, and enter what the data prove.

    b(view, pixel) = h([A(geometry) x](view, pixel)) + level(view) + gain(pixel) + noise

Direct estimators give the start, and the gains. Each other term is proposed by the residual of the best image
x, and is applied only if that residual then falls.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy.ndimage

from ...base.arguments import Array
from ...scans.angles import are_in_order, covered_arc
from ...scans.counts import is_attenuation
from ...scans.estimators.gains import gains_in_residual, gains_power
from ...scans.metadata import ScanMetadata
from ...scans.source import Source
from ..findings import Found, with_error
from ..plan import Plan
from ..settings import Settings
from .axis import FoundAxis
from .coarse import LEAST_BINS, read_band, read_volume
from .hardening import fit_hardening
from .image_fit import Estimate, ImageFit
from .notebook import Notebook
from .terms import PROOF, FittedTerms, Term, fit_terms, stretched

_LEAST_VIEWS = 8  # With fewer, or with under half of `LEAST_BINS`, the data can hardly contradict each other.
BETTER = 0.85  # Another geometry or image fits clearly better if it leaves under this share of the residual.
_MANY_VIEWS = 64  # With fewer, streaks pass for parts below zero.
_NEGATIVE = 0.02  # An image is tried without x ≥ 0 if this share of its squares lies below zero.
_LEAST_FLICKER = 0.007  # A source whose brightness changes by less is left as it is.
_MOST_UNBINNED, _GAIN_ROUNDS = 320, 3
_OF_COLUMNS = 0.3  # The columns are fitted if they have this share of the gains' variance.
_CLEAR_MOVE = 0.3  # The fit's centre is sure to within this share of a coarse pixel.


def fit_image(plan: Plan, source: Source, row: int) -> ImageFit | None:
    """Return the fit of the scan near this `row`, or None if there is too little to fit."""
    if source.views < _LEAST_VIEWS or source.bins < LEAST_BINS // 2:
        return None
    is_circular = plan.geometry.is_circular
    scan = read_band(plan, source, row) if is_circular else read_volume(plan, source, is_whole=False)
    if min(scan.data.shape[1:]) < _LEAST_VIEWS or not np.any(scan.data * scan.usable):
        return None
    return ImageFit(scan, plan.settings.non_negative is not False)


def whole_misfit(plan: Plan, source: Source) -> float:
    """Return the size of the residual of all rays, so that grids and paths can be compared."""
    scan = read_volume(plan, source, is_whole=True)
    if min(scan.data.shape[1:]) < 3 or not np.any(scan.data * scan.usable):
        return 0.0
    return ImageFit(scan, plan.settings.non_negative is not False, noise=0.0).smooth_misfit


def _is_partly_negative(values: Array) -> bool:
    return bool(np.sum(values.clip(max=0) ** 2) > _NEGATIVE * np.sum(values**2))


def allow_negative_values(notebook: Notebook, fit: ImageFit) -> ImageFit:
    """Drop x ≥ 0 if the object has parts that attenuate less than what the flats were taken through.

    Return the fit that holds from now on. On a limited arc or from few views, a free image always fits
    better, so that proves nothing.
    """
    plan = notebook.plan
    if plan.settings.non_negative is not None or plan.settings.paganin or not plan.geometry.has_half_turn:
        return fit
    if fit.smooth_misfit < 0.6 * fit.noise:  # Noise alone leaves less than that.
        return fit
    if fit.scan.geometry.views < _MANY_VIEWS and not _is_partly_negative(fit.scan.data):
        return fit
    free = ImageFit(fit.scan, False, fit.noise)
    smooth = scipy.ndimage.gaussian_filter(free.image, (0, 1, 1))[:, fit.field]
    is_negative = _is_partly_negative(smooth) and smooth.max() > -smooth.min() / 10
    if not (is_negative and free.smooth_misfit < BETTER * fit.smooth_misfit and free.alarm < 1):
        return fit
    told = "found parts that attenuate less than the open beam's path, so the image may go below zero"
    notebook.add(Settings(non_negative=False), f"{told} (override with --non-negative)")
    return free


def find_sources_row(plan: Plan, source: Source, fit: ImageFit) -> Estimate | None:
    """Return the stored row that a cone's source faces, if it fits clearly better than the middle one."""
    geometry = plan.pipeline.geometries[0]
    is_open = plan.metadata.central_row is None and geometry.is_circular and not geometry.has_independent_rows
    if not is_open or not fit.is_suspicious or source.rows < LEAST_BINS // 2:
        return None

    scan = read_volume(plan, source, is_whole=True)

    def squares(stored_rows: Array) -> Array:
        rows = stored_rows if plan.metadata.signs[0] > 0 else source.rows - 1 - stored_rows
        return np.array(
            [ImageFit(scan.facing(row), fit.non_negative, 0.0).smooth_misfit ** 2 for row in rows]
        )

    rows, step = np.linspace(0, source.rows - 1, 5, retstep=True)
    coarse = squares(rows)
    if coarse.min() >= BETTER * coarse[2]:
        return None
    near = rows[coarse.argmin()] + step * np.linspace(-2, 2, 5) / 3
    (square, slope, _), covariance = np.polyfit(near - near[2], squares(near), 2, cov=True)
    best = near[2] - slope / (2 * square) if square > 0 else near[2]
    error = math.sqrt(covariance[1, 1]) / (2 * square) if square > 0 else step
    return Estimate(float(np.clip(best, near[0], near[-1])), float(error))


def other_paths(plan: Plan, fit: ImageFit) -> list[ScanMetadata]:
    """Return the signs of a pitch or of a lean that are worth a trial, since makers differ in them."""
    known = plan.metadata
    if not fit.is_suspicious:
        return []
    paths = [ScanMetadata(pitch=-known.pitch)] if known.pitch else []
    return paths + ([ScanMetadata(lamino_angle=-known.lamino_angle)] if known.lamino_angle else [])


def _levels(residual: Array, angles: Array, step: int) -> Array:
    """Return what the source has added to each view of a residual, since the first.

    Of a slow change, an image takes up nearly all. But a full turn sees each ray twice, so there a steady
    fall leaves a step of half its size between the two half turns.
    """
    levels = np.median(residual, axis=(0, 2))
    halves, fall = np.sign(np.linspace(-1, 1, len(levels))), 0.0
    if covered_arc(angles)[1] == 2 * math.pi and np.ptp(angles) < 2.1 * math.pi and are_in_order(angles):
        fall = 4 * float(np.median(levels * halves))
    levels = levels - fall / 4 * halves
    jumps = levels - scipy.ndimage.gaussian_filter1d(levels, 2.0 * step, mode="nearest")
    return jumps + np.linspace(0, fall, len(levels))


def levels_of(plan: Plan, source: Source, row: int, fit: ImageFit) -> Array | None:
    """Return what the source has added to each view, if both halves of the shadow show the same."""
    scan = fit.scan
    left, right = (_levels(half, scan.geometry.angles, 1) for half in np.array_split(fit.residual, 2, axis=2))
    size = np.std(left + right) / 2
    if size <= max(_LEAST_FLICKER, 1.5 * np.std(left - right), fit.excess[0]) or not is_attenuation(
        scan.data
    ):
        return None
    whole = read_band(plan, source, row, has_all_views=True)
    model = replace(whole, grid=scan.grid).operator()(fit.image)
    return _levels((whole.data - model) * whole.usable, whole.geometry.angles, scan.view_step)


def column_gains(plan: Plan, source: Source, row: int, fit: ImageFit) -> Array | None:
    """Return the gains of whole columns, or of a detector's only row, from the residual of unbinned rows.

    Neighbouring rows cannot tell those from the object. A wide detector needs no fit, since there the mean
    view is smooth from bin to bin.
    """
    is_possible = plan.geometry.has_half_turn and not (
        fit.scan.is_truncated or plan.found.view_shifts or source.starved_share
    )
    if not (plan.settings.stripes and is_possible and source.bins <= _MOST_UNBINNED):
        return None
    scan = read_band(plan.updated(Settings(stripes=False)), source, row, is_binned=False)
    means = scan.data.mean(1)
    power = float(gains_power(means.mean(0))[0])
    if len(means) > 1 and power < (_OF_COLUMNS + (1 - _OF_COLUMNS) / len(means)) * gains_power(means).mean():
        return None
    gains = np.zeros(source.bins, np.float32)
    for _ in range(_GAIN_ROUNDS):
        later = ImageFit(replace(scan, data=scan.data - gains), fit.non_negative, math.sqrt(power))
        gains = gains_in_residual(gains + later.residual.mean((0, 1)), means.mean(0))
    return gains


def fit_smooth_terms(plan: Plan, fit: ImageFit, *, finds_angles: bool) -> FittedTerms:
    """Fit the terms that the plan leaves open, and that this scan can show."""
    settings, angles, scan = plan.settings, plan.pipeline.geometries[0].angles, fit.scan
    has_half_turn, steps = plan.geometry.has_half_turn, np.diff(angles)
    may_move = has_half_turn and settings.shifts in (None, "auto")
    is_sought = {
        Term.CREEP: may_move,
        Term.RISE: may_move and len(scan.data) > 3 and plan.found.view_shifts is None,
        Term.STRETCH: has_half_turn and finds_angles and bool(np.all(steps > 0) or np.all(steps < 0)),
    }
    return fit_terms(fit, angles, {term for term, holds in is_sought.items() if holds})


def refined_axis(plan: Plan, axis: FoundAxis, terms: FittedTerms) -> FoundAxis:
    """Opposite rays owe nothing to a coarse grid, so their centre stays unless the fit disproves it."""
    (step, error), geometry = terms.centre, plan.pipeline.geometries[0]
    is_disproved = abs(step) > max(3 * error, _CLEAR_MOVE * terms.fit.scan.binning[1])
    if axis.offset is None and error > _CLEAR_MOVE * terms.fit.scan.binning[1]:
        return axis
    if (
        axis.offset is None
        or is_disproved
        or terms.proved & {Term.CREEP, Term.STRETCH}
        or not plan.geometry.has_half_turn
    ):
        return axis._replace(
            offset=(axis.offset or 0.0) - step * geometry.detector_spacing, centre_error=error
        )
    return axis._replace(centre_error=axis.centre_error or error)


def searched_axis(plan: Plan, axis: FoundAxis, fit: ImageFit) -> FoundAxis:
    """Try the centres within two errors of one that is in doubt, and take any that fits clearly better."""
    error, geometry = axis.centre_error or 0.0, fit.scan.geometry
    if error < fit.scan.binning[1] / 2:
        return axis
    spacing = plan.pipeline.geometries[0].detector_spacing
    moves, step = np.linspace(-2 * error, 2 * error, 9, retstep=True)
    trials = (replace(geometry, detector_offset=geometry.detector_offset + spacing * one) for one in moves)
    misfits = np.array([fit.again(replace(fit.scan, geometry=one)).smooth_misfit for one in trials])
    best = int(misfits.argmin())
    if not (0 < best < len(moves) - 1 and misfits[best] < BETTER * fit.smooth_misfit):
        return axis
    square, slope, _ = np.polyfit([-step, 0, step], misfits[best - 1 : best + 2] ** 2, 2)
    move = moves[best] - slope / (2 * square)
    return axis._replace(offset=(axis.offset or 0.0) + spacing * move, centre_error=step / 4)


def enter_terms(notebook: Notebook, terms: FittedTerms) -> None:
    """Enter the creep and the arc, as far as they are proved."""
    plan = notebook.plan
    if Term.CREEP in terms.proved:
        shifts = (
            np.zeros((len(terms.creep), 2))
            if plan.found.view_shifts is None
            else np.array(plan.found.view_shifts)
        )
        shifts[:, 0] += terms.creep
        size = with_error(float(np.ptp(terms.creep)), terms.creep_error)
        told = f"found a slow drift of {size} pixels across the axis"
        notebook.add(
            Found(view_shifts=np.round(shifts, 3).tolist()),
            f"{told} (override with --shifts none)",
            error=terms.creep_error,
        )
    if Term.STRETCH in terms.proved:
        angles, (stretch, error) = np.array(plan.metadata.angles), terms.stretch
        arc = math.degrees(np.ptp(angles))
        span = with_error(arc * (1 + stretch), arc * error)
        told = f"found that the views span {span} degrees, and not {arc:.5g}"
        notebook.add(
            ScanMetadata(angles=tuple(stretched(angles, stretch).tolist())),
            f"{told} (override with --sense stated)",
            error=math.radians(arc * error),
        )


def find_hardening(notebook: Notebook, fit: ImageFit) -> bool:
    """Enter the hardening if it is proved or asked for, and return whether it was."""
    settings = notebook.plan.settings
    is_asked = settings.beam_hardening == "auto"
    # Truncated views cup the image by themselves, and phase contrast gives it a bright rim.
    is_open = settings.beam_hardening is None and not (
        fit.scan.is_truncated or settings.paganin or settings.plain
    )
    if settings.upper or not (notebook.plan.geometry.has_half_turn and (is_asked or is_open)):
        return False
    if found := fit_hardening(fit, 0 if is_asked else PROOF):
        told = f"found beam hardening, which b + C b² undoes with C = {with_error(*found)}"
        notebook.add(
            Settings(beam_hardening=found.value),
            f"{told} (override with --beam-hardening 0)",
            error=found.error,
        )
    return found is not None


def misfit_warning(plan: Plan, fit: ImageFit) -> str | None:
    """Say so if no image explains the data, even with all that was found."""
    if fit.alarm <= 1 or (fit := ImageFit(fit.scan, fit.non_negative, fit.noise, is_patient=True)).alarm <= 1:
        return None
    causes = "wrong angles or their unit, views in another order, a wrong centre or sense of the axis"
    if not plan.geometry.is_circular:
        causes = f"a wrong size of --pitch or --lamino-angle, wrong vectors, {causes}"
    if plan.shape[0] > 1 and plan.metadata.axis is None:
        causes += ", an axis that lies across the pictures (give --axis horizontal)"
    excess, noise = np.array(fit.excess) / math.sqrt(np.mean(fit.scan.data**2))
    return (
        f"{plan.scan}: the data do not fit the geometry. The best image leaves a residual of {excess:.1%} "
        f"of the data, where noise explains {noise:.1%}. Likely causes: {causes}, wrong distances, or a "
        "sample that deformed"
    )
