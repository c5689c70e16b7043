"""Several solvers on one problem, with the table that a paper needs."""

from __future__ import annotations

import functools
import math
import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from ..base.arguments import whole_number
from ..core.problem import Priors, Problem
from ..operators.arguments import Values, as_values
from ..solvers import Solver
from .driver import Run
from .result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_PROBLEM = ("weights", "seed", "loss")
_REFERENCE_PASSES = 20  # The long run gets this many times the solvers' budget.


class Curve(NamedTuple):
    """A value after each step. `distance` is relative to the reference's length, and `psnr` is in dB."""

    passes: Any
    seconds: Any
    objective: Any
    distance: Any
    psnr: Any


class Minimum(NamedTuple):
    """The least objective that any run reached, and how far above the true minimum that may be."""

    value: float
    accuracy: float


@dataclass(frozen=True, repr=False)
class Comparison:
    """Printed, it is the table. Each dictionary goes by the methods' labels."""

    reference: Any
    reference_name: str
    peak: float
    images: dict[str, Any]
    curves: dict[str, Curve]
    results: dict[str, Result]
    #: Each solver's curves, one for each seed. `curves`, `results` and the table are those of the first seed.
    repeats: dict[str, list[Curve]]
    #: What each solver started from, in words.
    starts: dict[str, str]
    #: The solvers that minimise the shared objective: they have no denoiser, and no terms of their own.
    minimising: list[str]
    _long_run: Callable[[], Result]

    def __getstate__(self) -> dict[str, Any]:
        """Put the long run's result in place of the function that makes it, which cannot be saved."""
        result = self._long_run() if self.minimising else None
        return vars(self) | {"_long_run": functools.partial(_given, result)}

    @property
    def minimum(self) -> Minimum:
        """The zero of the objective's panel. It takes one long run, which is made when it is first needed."""
        history = self._long_run().history
        objectives = np.minimum.accumulate(history.objective)
        others = [curve.objective.min() for name in self.minimising for curve in self.repeats[name]]
        least = float(min([objectives[-1], *others]))
        # For an error that falls as 1 / n or faster, the second half of a run gains at least what is left.
        halfway = np.interp(history.passes[-1] / 2, history.passes, objectives)
        rounding = np.finfo(_array(self._long_run().x).dtype).eps * abs(least)
        return Minimum(least, float(max(halfway - least, rounding)))

    @property
    def rows(self) -> list[dict[str, Any]]:
        """The table, as `pandas.DataFrame` takes it."""
        return [
            {"method": name} | {key: float(values[-1]) for key, values in curve._asdict().items()}
            for name, curve in self.curves.items()
        ]

    def __repr__(self) -> str:
        lines = [f"{'method':<30}{'passes':>8}{'seconds':>9}{'PSNR':>8}{'distance':>10}{'objective':>14}"]
        for row in self.rows:
            costs = (
                f"{row['passes']:>8g}{row['seconds']:>9.2f}"
                if row["method"] in self.results
                else f"{'-':>8}{'-':>9}"
            )
            lines.append(
                f"{row['method']:<30}{costs}{row['psnr']:>8.2f}{row['distance']:>10.3g}{row['objective']:>14.7g}"
            )
        return "\n".join([*lines, f"against: {self.reference_name}"])

    def plot(
        self,
        panels: str | Sequence[str] | None = None,
        against: str | Sequence[str] = ("passes", "seconds"),
        *,
        axes: Any = None,
        size: tuple[float, float] | None = None,
    ) -> Figure:
        """Draw each of `panels` against each of the costs in `against`, and return the figure.

        Several seeds are drawn as their median, in a band from the least to the most. If the solvers start
        from different images, each start gets a dot, and the legend names it.

        Args:
            panels: Of "objective", "distance" and "psnr". By default all, but the objective only if a solver
                minimises it. It is drawn above `minimum`, down to the accuracy of that.
            against: Of "passes" and "seconds". Each gets a row of panels.
            axes: Matplotlib axes to draw on, one for each panel, row by row.
            size: The width and height of a new figure, in inches.
        """
        from .figures import plot_curves

        return plot_curves(self, panels, against, axes, size)

    def plot_images(self) -> Figure:
        """Draw the images on one grey scale: moduli of complex ones,
        and three orthogonal slices of volumes.
        """
        from .figures import plot_images

        titles = [self.reference_name, *(f"{row['method']}: {row['psnr']:.1f} dB" for row in self.rows)]
        return plot_images(titles, [_array(image) for image in (self.reference, *self.images.values())])


def _given(result: Any) -> Any:
    return result


def _array(values: Any) -> Any:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)


def compare(
    A: object,
    b: Values,
    priors: Priors,
    solvers: Sequence[Solver | str] | Mapping[str, Any],
    epochs: float = 50,
    reference: Values | None = None,
    *,
    images: Mapping[str, Values] | None = None,
    peak: float | None = None,
    seeds: int | Iterable[int] = 1,
    **options: Any,
) -> Comparison:
    """Run each solver for `epochs` passes. Set-up is on the clock; compiling and scoring are not.

    Args:
        A: The operator, as for `solve`.
        b: The measurements.
        priors: The priors that all solvers share.
        solvers: Names or objects; or a dictionary from labels to those, or to arguments of `imsolve.solve`
            that replace the shared ones.
        epochs: The passes that each solver gets.
        reference: The truth. By default it is the minimiser, from a long run of `auto`.
        images: Results of direct methods, such as FBP, to score beside the solvers'.
        peak: Of the PSNR; by default the reference's largest modulus.
        seeds: How many times each solver runs, with seeds that count up from `seed`; or those seeds.
        options: `subsets`, `x0`, `weights`, `seed` or `loss`, for all solvers.

    Returns:
        A comparison, which prints as a table. It has `rows`, `curves`, `results`, `images` and `minimum`, and
        draws itself with `plot()` and `plot_images()`.

    Examples:
        >>> import imsolve
        >>> from imsolve.data import head_scan
        >>> from imsolve.priors import TV
        >>> A, b, truth = head_scan(32, views=20)
        >>> comparison = imsolve.compare(A, b, TV(2.0), ["fista", "acc-pd-sgd"], 5, truth, subsets=5)
        >>> list(comparison.results)
        ['fista', 'acc-pd-sgd']
    """
    entries = {
        name: options | (entry if isinstance(entry, dict) else {"solver": entry})
        for name, entry in _labelled(solvers).items()
    }
    if not entries:
        raise ValueError("solvers must hold at least one solver")
    listed = list(seeds) if isinstance(seeds, Iterable) else None
    count = whole_number(seeds if listed is None else len(listed), "the number of seeds")

    def started(settings: dict[str, Any], budget: float, tol: float | None = 0) -> Run:
        began = time.perf_counter()
        rest: dict[str, Any] = {"epochs": budget, "tol": tol, "record_every": 0} | settings
        problem = Problem(
            A, b, rest.pop("priors", priors), **{key: rest.pop(key) for key in _OF_PROBLEM if key in rest}
        )
        return Run(problem, began, **rest)

    @functools.cache
    def long_run() -> Result:
        shared = {key: value for key, value in options.items() if key != "subsets"}
        shared |= {"seed": options.get("seed", 0) + count, "record_every": 4}
        for _ in (run := started(shared, _REFERENCE_PASSES * epochs, 1e-5)):
            pass
        return run.result()

    for settings in entries.values():  # This also refuses an unfit solver before any long run.
        next(iter(started(settings, epochs)), None)
    name = "the reference"
    if reference is None:
        reference = long_run().x
        name = "the minimiser" if long_run().status == "converged" else "a long run of auto"
    target = _array(as_values(reference, "reference"))
    peak = float(np.abs(target).max()) if peak is None else peak

    def scores(image: Any) -> tuple[float, float]:
        if _array(image).shape != target.shape:
            raise ValueError(f"reference has shape {target.shape}, but the image has {_array(image).shape}")
        error = max(float(np.linalg.norm(_array(image) - target)), 1e-300)
        return error / (float(np.linalg.norm(target)) or 1.0), 20 * math.log10(
            max(peak, 1e-300) * math.sqrt(target.size) / error
        )

    found, curves = dict(images or {}), {}
    results: dict[str, Result] = {}
    for label, image in found.items():
        problem = Problem(A, b, priors, **{key: options[key] for key in _OF_PROBLEM if key in options})
        curves[label] = Curve(*np.array([[0, 0, problem.objective(problem.start(image)), *scores(image)]]).T)
    repeats: dict[str, list[Curve]] = {label: [] for label in entries}
    starts, minimising = {}, []
    for label, settings in entries.items():
        first = settings.get("seed", 0)
        for seed in listed or range(first, first + count):
            run = started(settings | {"seed": seed}, epochs)
            starts[label] = _start_in_words(_array(run.x), settings)
            points = [(0.0, run.setup_seconds, run.history.objective[0], *scores(run.x))]
            points += [(now.passes, now.seconds, now.objective, *scores(now.x)) for now in run]
            repeats[label].append(Curve(*np.array(points).T))
            results.setdefault(label, run.result())
        curves[label], found[label] = repeats[label][0], results[label].x
        has_own_terms = any(
            settings.get(key) is not options.get(key) for key in ("priors", "weights", "loss")
        )
        if run.problem.denoiser is None and not has_own_terms:
            minimising.append(label)
    return Comparison(reference, name, peak, found, curves, results, repeats, starts, minimising, long_run)


def _start_in_words(image: Any, settings: dict[str, Any]) -> str:
    if not image.any():
        return "zero"
    if settings.get("x0") is not None:
        return "x0"
    return "a constant" if (image == image.flat[0]).all() else "a direct estimate"


def _labelled(solvers: Sequence[Solver | str] | Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(solvers, Mapping):
        return dict(solvers)
    listed = [solvers] if isinstance(solvers, str | Solver) else list(solvers)
    names = [getattr(solver, "name", str(solver)) for solver in listed]
    return {
        name if names.count(name) == 1 else f"{name} ({names[: at + 1].count(name)})": listed[at]
        for at, name in enumerate(names)
    }
