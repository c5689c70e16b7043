"""Find the axis and the faults of a new scan, in an order in which each can be told from the others.

Telling a faulty pixel from the object needs a rough axis, and such pixels mislead the search for the true
one. The fit then starts from that axis. Whenever it has moved the views or the source, the axis is found
anew.
"""

from __future__ import annotations

import numpy as np

from ...base.notices import warn
from ...scans.calibration import with_levels
from ...scans.metadata import ScanMetadata
from ...scans.source import Source
from ..findings import Found, with_error
from ..plan import Plan
from ..slabs.projections import read_spread_rows
from . import fitting
from .alignment import jitter_of
from .axis import FoundAxis, enter_axis, estimate_axis, rough_axis, with_axis, with_evidence
from .detector import estimate_detector
from .image_fit import ImageFit
from .notebook import Notebook
from .shifts import aligned_shifts, check_scanners_shifts, enter_shifts, slow_rise
from .terms import Term

_ROWS = 8  # The axis is first estimated from so many rows.
_SOME_GAIN = 0.93  # A change counts if it leaves under this share of the residual.
_SLIGHT_GAIN = 0.98  # This is enough for a term of three numbers.
_FELT_TILT = 0.3  # From this tilt on, in degrees, the views are aligned again.
_NAMED_JITTER = 0.35  # Shifts that could not be undone get a warning from this size on, in pixels.


class ScannerSurvey:
    """The findings go into the `notebook`, whose plan must hold all slices. `source` follows them."""

    def __init__(self, notebook: Notebook, source: Source) -> None:
        self._notebook, self.source = notebook, source
        self._axis = FoundAxis()
        self._fit: ImageFit | None = None
        self._read_rows()

    @property
    def _plan(self) -> Plan:
        return with_axis(self._notebook.plan, self._axis)

    def _read_rows(self) -> None:
        self._rows, self.sinograms = read_spread_rows(
            self._notebook.plan, self.source, range(self.source.rows), _ROWS
        )

    def _find_axis(self) -> None:
        self._axis = estimate_axis(self._notebook.plan, self.source, self.sinograms)

    def _start_anew(self) -> None:
        self._read_rows()
        self._find_axis()
        self._fit = fitting.fit_image(self._plan, self.source, self._rows[0])

    def _fitted_with(self, values: ScanMetadata | Found) -> tuple[FoundAxis, ImageFit | None]:
        """Return the axis and the fit that some values would give, and enter nothing."""
        plan = self._notebook.plan.updated(values)
        sinograms = read_spread_rows(plan, self.source, range(self.source.rows), _ROWS)[1]
        axis = estimate_axis(plan, self.source, sinograms)
        fit = fitting.fit_image(with_axis(plan, axis), self.source, self._rows[0])
        return axis, fit

    def run(self) -> None:
        notebook, is_plain = self._notebook, bool(self._notebook.plan.settings.plain)
        if not is_plain:
            self._find_detectors_faults()
        self._find_axis()
        if notebook.plan.settings.shifts is None:
            check_scanners_shifts(notebook, self._plan, self.source)
            if notebook.plan.found.view_shifts is not None:
                self._read_rows()
                self._find_axis()
        elif notebook.plan.settings.shifts == "auto":
            self._align(is_asked=True)
        if not is_plain or notebook.plan.settings.beam_hardening == "auto":
            self._fit = self._fit or fitting.fit_image(self._plan, self.source, self._rows[0])
        if not is_plain:
            self._fit_model()
        elif self._fit is not None:
            self._find_hardening(self._fit)
        if (
            self._axis.offset is not None
            and notebook.plan.metadata.detector_offset is None
            and notebook.plan.geometry.is_circular
        ):
            if notebook.plan.found.view_shifts is not None:
                self._read_rows()
            self._axis = with_evidence(notebook, self._axis, self.sinograms, self._rows)
            if self._fit is not None and not is_plain:
                self._axis = fitting.searched_axis(self._plan, self._axis, self._fit)
        enter_axis(notebook, self._axis)

    def _find_detectors_faults(self) -> None:
        before = self._notebook.plan
        if before.geometry.is_circular:
            self._axis = rough_axis(before, self.sinograms)
        else:
            self._find_axis()
        estimate_detector(self._notebook, self._plan, self.source)
        if self._notebook.plan.steps != before.steps:
            self._read_rows()

    def _fit_model(self) -> None:
        for stage in (
            self._find_path,
            self._check_air,
            self._find_sign,
            self._find_levels,
            self._find_jitter,
            self._find_terms,
            self._find_column_gains,
            self._find_hardening,
        ):
            if self._fit is not None:
                stage(self._fit)
        # Metal, clipping and a guessed flat spoil any fit, and each is named by itself.
        if self._fit is None or self.source.starved_share or self.source.doubts:
            return
        if (jitter := float(np.hypot(*jitter_of(self._fit)))) > _NAMED_JITTER:
            warn(
                f"{self.source.path}: the sample or the stage seems to have moved. The residual shows views "
                f"that are shifted by {jitter:.1f} pixels or more, which --shifts auto or a table of shifts "
                "may undo"
            )
        elif warning := fitting.misfit_warning(self._plan, self._fit):
            warn(warning)

    def _find_path(self, fit: ImageFit) -> None:
        """Find the row that a cone's source faces, and the sign of a pitch or of a lean."""
        if found := fitting.find_sources_row(self._plan, self.source, fit):
            told = f"found that the source faces row {with_error(*found)} (override with --central-row)"
            self._notebook.add(ScanMetadata(central_row=found.value), told, error=found.error)
            self._start_anew()
        for path in fitting.other_paths(self._plan, fit):
            axis, other = self._fitted_with(path)
            if other is not None and other.smooth_misfit < fitting.BETTER**2 * fit.smooth_misfit:
                ((name, value),) = path.stated().items()
                self._notebook.add(path, f"found that the {name} has the other sign, and took {value:g}")
                self._axis, self._fit, fit = axis, other, other

    def _find_sign(self, fit: ImageFit) -> None:
        self._fit = fitting.allow_negative_values(self._notebook, fit)

    def _try_source(self, source: Source, fit: ImageFit, share: float) -> None:
        """Read the scan in this way from now on, if that leaves under this `share` of the fit's residual."""
        other = fitting.fit_image(self._plan, source, self._rows[0])
        if other is not None and other.smooth_misfit < share * fit.smooth_misfit:
            self.source, self._fit = source, other

    def _check_air(self, fit: ImageFit) -> None:
        """A plate that covers the whole detector in some views looks like air there."""
        if self.source.before_air is not None and self.source.metadata.air is None:
            self._try_source(self.source.before_air, fit, _SOME_GAIN)

    def _find_levels(self, fit: ImageFit) -> None:
        known = self.source.metadata
        is_open = known.air != "ignore" and not (known.air_columns or self.source.has_given("drift"))
        if not (is_open and self._plan.geometry.is_circular):
            return
        if (levels := fitting.levels_of(self._plan, self.source, self._rows[0], fit)) is None:
            return
        note = (
            f"the views differ in brightness by {np.std(levels):.1%}, which no object explains, and were "
            "scaled (override with --air ignore)"
        )
        self._try_source(with_levels(self.source, levels, note), fit, fitting.BETTER)

    def _find_jitter(self, fit: ImageFit) -> None:
        plan = self._notebook.plan
        if plan.settings.shifts is None and jitter_of(fit).any():
            self._align(is_asked=False)

    def _align(self, *, is_asked: bool) -> None:
        """Shifted views show no tilt that can be trusted. Once they are aligned, they may show one."""
        before, axis = self._fit, self._axis._replace(tilt=None)
        # Where the rows differ little, shifts along the axis would follow the noise.
        moves_along = self.source.rows > _ROWS if before is None else bool(jitter_of(before)[1])
        for _ in range(2):
            shifts = aligned_shifts(
                with_axis(self._notebook.plan, axis), self.source, self._rows[0], moves_along
            )
            used, (axis, fit) = axis, self._fitted_with(Found(view_shifts=shifts.tolist()))
            if not moves_along and fit is not None and jitter_of(fit)[1]:
                moves_along = True
            elif abs(axis.tilt or 0) < _FELT_TILT and bool(axis.is_reversed) == bool(used.is_reversed):
                break
        if is_asked or (
            before and fit and fit.smooth_misfit < _SOME_GAIN * before.smooth_misfit and fit.alarm <= 1
        ):
            enter_shifts(self._notebook, shifts)
            self._axis, self._fit = axis, fit

    def _find_terms(self, fit: ImageFit) -> None:
        plan, known = self._plan, self._notebook.plan.metadata
        finds_centre = known.detector_offset is None
        if not (
            plan.geometry.has_half_turn
            or (plan.geometry.is_circular and finds_centre and self._axis.offset is not None)
        ):
            return
        if self.source.doubts and self._axis.offset is not None:  # Clipping would pass for a slow term.
            return
        terms = fitting.fit_smooth_terms(plan, fit, finds_angles=known.sense in (None, "auto"))
        if Term.RISE in terms.proved and (rise := slow_rise(plan, self.source, self._rows[0])) is not None:
            axis, other = self._fitted_with(Found(view_shifts=rise.tolist()))
            if other is not None and other.smooth_misfit < _SLIGHT_GAIN * fit.smooth_misfit:
                enter_shifts(self._notebook, rise)
                self._axis, self._fit = axis, other
                self._find_terms(other)
                return
        step, error = terms.centre
        if finds_centre:
            self._axis = fitting.refined_axis(plan, self._axis, terms)
        elif abs(step) > max(3 * error, _NAMED_JITTER):
            return  # The other terms hold for another centre than the one that was given.
        fitting.enter_terms(self._notebook, terms)
        self._fit = terms.fit

    def _find_column_gains(self, fit: ImageFit) -> None:
        if (
            not fit.is_suspicious
            and (gains := fitting.column_gains(self._plan, self.source, self._rows[0], fit)) is not None
        ):
            self._notebook.add(Found(column_gains=np.round(gains.astype(float), 6).tolist()))

    def _find_hardening(self, fit: ImageFit) -> None:
        is_hidden = self.source.starved_share and self._notebook.plan.settings.beam_hardening is None
        if not is_hidden and fitting.find_hardening(self._notebook, fit) and fit.is_suspicious:
            self._fit = fitting.fit_image(self._plan, self.source, self._rows[0])
