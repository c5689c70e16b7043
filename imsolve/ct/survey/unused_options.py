"""Name each option that the user gave and that cannot change this job's result."""

from __future__ import annotations

from collections.abc import Iterable

from ...base.option import flag_of
from ...scans.source import Source
from ...solvers import MinibatchSolver
from ...solvers.names import SOLVERS
from ..methods.analytic import Analytic
from ..methods.iterative import Iterative
from ..methods.learned import Learned
from ..plan import Plan
from ..settings import ALL_OPTIONS, Defaults


def _conditions(plan: Plan, source: Source) -> dict[str, tuple[bool, str]]:
    """Return for each name in an option's `needs` whether it holds, and what to say if it does not."""
    geometry, solver, prior = (
        plan.geometry,
        plan.settings.solver or Defaults.solver,
        plan.settings.prior or Defaults.prior,
    )
    takes_subsets = solver == "auto" or isinstance(SOLVERS[solver], MinibatchSolver)
    uses_central_row = not geometry.has_independent_rows or plan.is_central_slice or bool(plan.metadata.tilt)
    has_optional_weights = source.has_weights and plan.settings.loss != "poisson"
    no_solver = "filtered back projection has no prior, loss or solver"
    no_subsets = f"the solver {solver} takes no subsets of the views"
    is_learned, is_solved = isinstance(plan.method, Learned), isinstance(plan.method, Iterative)
    return {
        "learned": (is_learned, "it is for --method noise2inverse"),
        "random": (is_learned or (is_solved and takes_subsets), no_subsets if is_solved else no_solver),
        "iterative": (is_solved, "noise2inverse has no prior, loss or solver" if is_learned else no_solver),
        "analytic": (isinstance(plan.method, Analytic), "only --method fbp has a filter"),
        "usual_solve": (
            isinstance(plan.method, Iterative) and plan.method.is_usual,
            "it is for least squares with plain TV, by the solver auto",
        ),
        "minibatches": (takes_subsets, no_subsets),
        "scaled_prior": (prior in ("huber", "bm3d"), "only the priors huber and bm3d have a scale"),
        "tv_prior": (prior == "tv", "it is a form of --prior tv"),
        "prior_with_axes": (
            prior in ("tv", "huber"),
            "only the priors tv and huber can tie a stack together",
        ),
        "optional_weights": (has_optional_weights, "it needs counts, and the least-squares loss"),
        "stripes": (bool(plan.settings.stripes), "stripes are not suppressed"),
        "counts": (plan.metadata.values == "counts", "the scan holds line integrals"),
        "datasets": (source.has_datasets, f"{source.format} holds one scan only"),
        "lengths": (
            plan.metadata.detector_spacing is not None,
            "no length is known; give --detector-spacing too",
        ),
        "point_source": (geometry.source_origin is not None, "the beam is parallel"),
        "no_vectors": (plan.metadata.vectors is None, "--vectors gives the whole geometry"),
        "rows": (source.rows > 1, "the detector has one row"),
        "central_row": (uses_central_row, "each row is a scan of its own, and the axis has no tilt"),
        "independent_rows": (geometry.has_independent_rows, "a cone beam's slices are always tied together"),
        "shared_rays": (
            not geometry.has_independent_rows,
            "each detector row gives one slice; pick some with --slices",
        ),
        "may_be_given": (False, "it is always found from the data"),
    }


def unused_option_warnings(stated: Iterable[str], plan: Plan, source: Source) -> list[str]:
    conditions = _conditions(plan, source)
    warnings = []
    for name in stated:
        option = ALL_OPTIONS[name]
        reasons = [conditions[need][1] for need in option.needs if not conditions[need][0]]
        if reasons:
            label = flag_of(name, option) if option.help else name
            keyword = "" if label in (name, f"--{name}") else f" ({name})"
            warnings.append(f"{label}{keyword} has no effect: {reasons[0]}")
    return warnings
