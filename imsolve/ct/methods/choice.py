"""Build the method that the settings ask for. A new method gets its branch here."""

from __future__ import annotations

import math
from dataclasses import replace
from pathlib import Path

from ...scans.angles import covered_arc
from ...scans.estimators.outline import Disc
from ...scans.geometry.base import Geometry
from ...scans.steps.padding import Truncation
from ..findings import Found
from ..settings import Defaults, Settings, given, number_in
from ..stored_networks import in_unit
from .analytic import Analytic
from .base import Method
from .by_slabs import BySlabs
from .constraints import Constraints
from .iterative import Iterative
from .learned import Learned
from .priors import PriorFamily

_LEAST_SHARE = 0.3  # Directional TV counts changes along the rays by at least this share.
# After a pass that moves the image by this multiple of its noise, and the last passes, a fifth is left.
_OF_NOISE, _MOST_NOISE = 2, 0.04
# Passes gain less with fewer views than this for each pixel of the side; or in all, which means few subsets.
_AMPLE_DENSITY, _AMPLE_VIEWS = 0.8, 400
_DENOISER_TOLERANCE = 5e-3  # A denoiser's jumps keep the image from settling further.


def method_for(settings: Settings, found: Found, geometry: Geometry) -> Method:
    support: Disc | Path | None = settings.mask_file if found.disc is None else Disc(*found.disc)
    constraints = Constraints(
        given(settings.non_negative, Defaults.non_negative),
        given(number_in(settings.upper), math.inf),
        support,
        settings.size or geometry.bins,
    )
    padding = None if found.padding is None else Truncation(*found.padding)
    if settings.method == Analytic.name:
        return Analytic(
            constraints, padding, given(settings.filter, Defaults.filter), settings.corners is not False
        )
    if settings.method == Learned.name:
        rounds, networks = given(settings.rounds, Defaults.rounds), settings.network
        if networks is not None:
            rounds = min(rounds, len(networks["weights"]))
            networks = in_unit(networks, geometry.unit, settings.pixel_size or geometry.pixel_size)
        return Learned(constraints, padding, rounds, networks)
    weight = number_in(settings.tv)
    iterative = Iterative(
        constraints,
        padding,
        _prior(settings, geometry),
        None if weight is None else weight * given(settings.strength, Defaults.strength),
        given(settings.loss, Defaults.loss),
        given(settings.weighted, Defaults.weighted),
        given(settings.solver, Defaults.solver),
        settings.subsets,
        given(settings.epochs, Defaults.epochs),
        given(settings.tol, _usual_tolerance(settings, geometry)),
        given(settings.seed, Defaults.seed),
        None,
        False,
    )
    if iterative.is_usual:
        noise = _change_to_stop_at(settings, found, geometry)
        iterative = replace(iterative, noise=noise, gives_contrast_back=bool(settings.contrast))
    return iterative if found.slabwise is None else BySlabs(**vars(iterative), least_subsets=found.slabwise)


def _change_to_stop_at(settings: Settings, found: Found, geometry: Geometry) -> float | None:
    if settings.image_noise is None or settings.tol is not None:
        return None
    density = geometry.views / (_AMPLE_DENSITY * max(found.field or 0, geometry.bins))
    return (
        _OF_NOISE
        * min(settings.image_noise, _MOST_NOISE)
        * min(density**1.5, geometry.views / _AMPLE_VIEWS, 1)
    )


def _usual_tolerance(settings: Settings, geometry: Geometry) -> float:
    return max(geometry.usual_tolerance, _DENOISER_TOLERANCE if settings.prior == "bm3d" else 0)


def _prior(settings: Settings, geometry: Geometry) -> PriorFamily:
    prior, direction = settings.prior or Defaults.prior, None
    if settings.directional and prior == "tv":
        start, arc = covered_arc(geometry.angles)
        direction = start + arc / 2, min(max((arc / math.pi) ** 2, _LEAST_SHARE), 1.0)
    axes = 3 if settings.tv_3d and prior in ("tv", "huber") else geometry.spatial_axes
    return PriorFamily(prior, axes, settings.typical_value or 1.0, direction)
