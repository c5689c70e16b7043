"""Fit the smooth terms of a scanner's model to a band of rows: the centre, a creep, and the arc.

Each term changes the data by J θ. A new image takes up part of that, and the residual changes by the rest, L
θ, which one more solve for each term gives (Golub and Pereyra, 1973). So a Gauss–Newton step minimises ‖r + L
θ‖. A term is kept only if it stands well clear of its errors, and if the misfit then really falls.
"""

from __future__ import annotations

import math
from dataclasses import replace
from enum import Enum
from typing import NamedTuple

import numpy as np

from ...base.arguments import Array
from .coarse import CoarseScan
from .image_fit import Estimate, ImageFit, least_squares

_HINT, PROOF = 3, 5  # A term is tried, and is proved, by these numbers of its standard errors.
_NUDGE = 0.25  # To measure L, each term moves the shadow by about this share of a coarse pixel.
_MOST_STEPS = 5
# These are moves of the shadow, in coarse pixels: under which the steps end, within which L holds, and the
# largest.
_SETTLED, _LINEAR, _FARTHEST = 0.03, 0.3, 6
_LEAST_MOVE = 0.06  # A coarse grid's own errors look like moves of up to this share of its pixel.
_LEAST_GAIN = 0.4  # The misfit must fall by this share of what the first step foretold.


class Term(Enum):
    CENTRE = "centre"
    #: The sample moves slowly across the axis, or along it.
    CREEP = "creep"
    RISE = "rise"
    #: All steps between the angles are larger than stated by one share.
    STRETCH = "stretch"


class FittedTerms(NamedTuple):
    """What the band shows. Lengths are in the scan's own bins, and `fit` is the band's under these values."""

    fit: ImageFit
    #: How far the axis lies towards higher bins than was assumed.
    centre: Estimate
    #: Each view's shift, and the root mean square of its error.
    creep: Array
    creep_error: float
    stretch: Estimate
    proved: frozenset[Term]


def slow_curves(angles: Array, degree: int) -> Array:
    """Return polynomials in time as (curves, views), less what a move of the centre or of the object does."""
    powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(angles)), degree)[:, 1:]
    basis = np.linalg.qr(np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles), powers]))[0]
    return basis[:, 3:].T * math.sqrt(len(angles))


def stretched(angles: Array, stretch: float) -> Array:
    return angles + stretch * (angles - angles.mean())


class _Terms:
    """The terms that are `sought`, as columns. One unit of each moves the shadow by about `_NUDGE` pixels."""

    def __init__(self, scan: CoarseScan, angles: Array, sought: set[Term]) -> None:
        self._scan = scan
        self.bins = _NUDGE * scan.binning[1]
        self.curves = slow_curves(angles, 3)
        self.stretch = _NUDGE / (scan.geometry.bins / 4 * max(float(np.std(scan.geometry.angles)), 1e-9))
        counts = {Term.CREEP: len(self.curves), Term.RISE: 2}
        self.owners = np.array([term for term in Term if term in sought for _ in range(counts.get(term, 1))])

    def changes(self, fit: ImageFit) -> Array:
        """Return J: what undoing one unit of each column does to the model, which has no noise."""
        model, scan = fit.model, fit.scan
        across = _NUDGE * np.gradient(model, axis=2)
        columns = [across]
        if Term.CREEP in self.owners:
            columns += [across * curve[:: scan.view_step, None] for curve in self.curves]
        if Term.RISE in self.owners:
            powers = np.polynomial.legendre.legvander(np.linspace(-1, 1, scan.geometry.views), 2).T[1:]
            columns += [_NUDGE * np.gradient(model, axis=0) * power[:, None] for power in powers]
        if Term.STRETCH in self.owners:
            less, more = (_with_stretch(scan, sign * self.stretch).operator()(fit.image) for sign in (-1, 1))
            columns.append((less - more) / 2)
        return np.array(columns, np.float32)

    def of(self, values: Array, term: Term) -> Array:
        return values[self.owners == term] if term in self.owners else np.zeros(1)

    def creep(self, values: Array) -> Array:
        return self.bins * np.sum(self.of(values, Term.CREEP)[:, None] * self.curves, axis=0)

    def applied(self, values: Array) -> CoarseScan:
        shifts = self.bins * self.of(values, Term.CENTRE) + self.creep(values)[:: self._scan.view_step]
        return _with_stretch(self._scan.moved_back(shifts), self.stretch * self.of(values, Term.STRETCH)[0])


def _with_stretch(scan: CoarseScan, stretch: float) -> CoarseScan:
    return replace(scan, geometry=replace(scan.geometry, angles=stretched(scan.geometry.angles, stretch)))


class _Linearised:
    """The responses of one fit's residual, which also serve the fits near it."""

    def __init__(self, fit: ImageFit, terms: _Terms) -> None:
        self.fit, self._owners = fit, terms.owners
        self._responses = fit.whitened(fit.responses(terms.changes(fit)))

    def misfit(self, fit: ImageFit) -> float:
        return float(np.sum(self.fit.whitened(fit.residual) ** 2, dtype=float))

    def solve(self, fit: ImageFit, values: Array, terms: set[Term]) -> tuple[Array, Array, float]:
        """Return the best values with these terms alone, their covariance, and the misfit that they foretell.

        The `fit` is that under the present `values`.
        """
        is_free = np.array([owner in terms for owner in self._owners])
        residual = self.fit.whitened(fit.residual) - np.tensordot(
            values.astype(np.float32), self._responses, 1
        )
        best, covariance = np.zeros(len(values)), np.zeros((len(values), len(values)))
        responses = self._responses[is_free]
        best[is_free], covariance[np.ix_(is_free, is_free)] = least_squares(residual, responses, responses)
        left = residual + np.tensordot(best.astype(np.float32), self._responses, 1)
        return best, covariance, float(np.sum(left**2, dtype=float))

    def significance(self, values: Array, covariance: Array, term: Term) -> float:
        """Return how many standard errors a term lies from zero, or zero if it does too little."""
        is_own = self._owners == term
        if _NUDGE * np.linalg.norm(values[is_own]) < _LEAST_MOVE:
            return 0.0
        inverse = np.linalg.pinv(covariance[np.ix_(is_own, is_own)])
        return math.sqrt(max(values[is_own] @ inverse @ values[is_own] - is_own.sum() + 1, 0))

    def proved(self, fit: ImageFit, values: Array, sought: set[Term], proof: float) -> set[Term]:
        """Return the centre, and those of the terms whose significance exceeds `proof` beside the others."""
        kept = sought | {Term.CENTRE}
        while len(kept) > 1:
            best, covariance, _ = self.solve(fit, values, kept)
            scores = {
                term: self.significance(best, covariance, term) for term in Term if term in kept & sought
            }
            if min(scores.values()) > proof:
                break
            # Two terms may explain the same misfit, and so hide each other. The one that is missed least
            # goes.
            weak = [term for term, score in scores.items() if score <= proof]
            kept = kept - {min(weak, key=lambda term: self.solve(fit, values, kept - {term})[2])}
        return kept


class _Search:
    """Gauss–Newton steps from the `first` fit. The `fit` is always that under the `values`."""

    def __init__(self, first: ImageFit, terms: _Terms) -> None:
        self._first, self._terms = first, terms
        self.start = self.linear = _Linearised(first, terms)
        self.fit, self.values = first, np.zeros(len(terms.owners))

    def _go_to(self, values: Array) -> bool:
        """Take these values if they lower the misfit, and return whether they did."""
        fit = self._first.again(self._terms.applied(values))
        if is_better := self.linear.misfit(fit) < self.linear.misfit(self.fit):
            self.fit, self.values = fit, values
        return is_better

    def settle(self, kept: set[Term]) -> None:
        origin = self.values
        for _ in range(_MOST_STEPS):
            step = self.linear.solve(self.fit, self.values, kept)[0] - self.values
            has_moved = _NUDGE * np.linalg.norm(step) > _SETTLED and (
                self._go_to(self.values + step) or self._go_to(self.values + step / 3)
            )
            # Far from the truth the image is blurred, which makes the steps too short.
            while has_moved and _NUDGE * np.linalg.norm(self.values) < _FARTHEST:
                if not self._go_to(self.values + step):
                    break
                step = 2 * step
            # Responses from elsewhere stop short too, so the search ends only where they were measured.
            if _NUDGE * np.linalg.norm(self.values - origin) > (_LINEAR if has_moved else _LEAST_MOVE):
                self.linear, origin = _Linearised(self.fit, self._terms), self.values
            elif not has_moved:
                return

    def keep_only(self, kept: set[Term]) -> None:
        self.values = self.linear.solve(self.fit, self.values, kept)[0]
        self.fit = self._first.again(self._terms.applied(self.values))

    def has_gained(self, kept: set[Term]) -> bool:
        """Return whether the misfit has fallen by a fair share of what the first step foretold."""
        without, foretold = (
            self.start.solve(self._first, 0 * self.values, some)[2] for some in ({Term.CENTRE}, kept)
        )
        has_fallen = self.fit.smooth_misfit < self._first.smooth_misfit
        return has_fallen and without - self.start.misfit(self.fit) > _LEAST_GAIN * (without - foretold)

    def restart(self) -> None:
        self.linear, self.fit, self.values = self.start, self._first, 0 * self.values


def fit_terms(first: ImageFit, angles: Array, sought: set[Term]) -> FittedTerms:
    """Fit the centre and the `sought` terms. The `angles` are those of all of the scan's views."""
    terms = _Terms(first.scan, angles, sought | {Term.CENTRE})
    search = _Search(first, terms)
    moving = sought - {Term.RISE}  # A band is too low to be moved along the axis, so that is only detected.
    kept = search.linear.proved(first, search.values, moving, _HINT)
    tried = moving | kept if first.is_suspicious else kept
    if tried != {Term.CENTRE}:
        search.settle(tried)
        kept = search.linear.proved(search.fit, search.values, tried - {Term.CENTRE}, PROOF)
        if kept not in (tried, {Term.CENTRE}):
            search.keep_only(kept)
            search.settle(kept)
        if kept == {Term.CENTRE} or not search.has_gained(kept):
            kept = {Term.CENTRE}
            search.restart()
    if (
        kept == {Term.CENTRE}
        and _NUDGE * abs(search.linear.solve(first, search.values, kept)[0][0]) > _LINEAR
    ):
        search.settle(kept)
    linear, fit, held = search.linear, search.fit, search.values
    values, covariance, _ = linear.solve(fit, held, kept)
    if (
        Term.RISE in sought
        and linear.significance(*linear.solve(fit, held, kept | {Term.RISE})[:2], Term.RISE) > _HINT
    ):
        kept = kept | {Term.RISE}
    errors = np.hypot(np.sqrt(np.diag(covariance).clip(0)), _LEAST_MOVE / 3 / _NUDGE)
    return FittedTerms(
        fit,
        Estimate(terms.bins * values[0], terms.bins * errors[0]),
        terms.creep(values),
        terms.bins * float(np.linalg.norm(terms.of(errors, Term.CREEP))),
        Estimate(*(terms.stretch * float(terms.of(part, Term.STRETCH)[0]) for part in (values, errors))),
        frozenset(kept),
    )
