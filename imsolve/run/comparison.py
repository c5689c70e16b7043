"""Several solvers on one problem, with the table and the plots that a paper needs."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from torch import Tensor

from ..core.problem import Priors, Problem
from ..operators.arguments import Values, as_values
from ..solvers import Solver
from .driver import Run
from .result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OF_PROBLEM = ("weights", "seed", "loss")
_REFERENCE_PASSES = 20  # Times the solvers' budget.


class Curve(NamedTuple):
    """A value after each step. `distance` is relative to the reference's length, and `psnr` is in dB."""

    passes: Any
    seconds: Any
    objective: Any
    distance: Any
    psnr: Any


@dataclass(frozen=True, repr=False)
class Comparison:
    """Printed, it is the table. Each dictionary goes by the methods' labels."""

    reference: Any
    reference_name: str
    peak: float
    images: dict[str, Any]
    curves: dict[str, Curve]
    results: dict[str, Result]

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

    def plot(self) -> Figure:
        """The objective above its least, the distance and the PSNR, against passes and against seconds."""
        from matplotlib.figure import Figure

        figure = Figure(figsize=(13, 7.5), layout="constrained")
        curves = {name: self.curves[name] for name in self.results}
        least = min(curve.objective.min() for curve in curves.values())
        labels = {
            "objective": "objective above its least",
            "distance": "relative distance",
            "psnr": "PSNR, dB",
        }
        for panels, cost in zip(figure.subplots(2, 3), ("passes", "seconds"), strict=True):
            for panel, (key, label) in zip(panels, labels.items(), strict=True):
                for name, curve in curves.items():
                    values = getattr(curve, key) - least * (key == "objective")
                    shown = values if key == "psnr" else np.log10(np.where(values > 0, values, np.nan))
                    panel.plot(getattr(curve, cost), shown, label=name)
                panel.set(xlabel=cost, ylabel=label if key == "psnr" else f"log₁₀ of the {label}")
                panel.grid(alpha=0.3)
        figure.axes[0].legend()
        return figure

    def plot_images(self) -> Figure:
        """On one grey scale: moduli of complex images, and three orthogonal slices of volumes."""
        from matplotlib.figure import Figure

        titles = [self.reference_name, *(f"{row['method']}: {row['psnr']:.1f} dB" for row in self.rows)]
        pictures = [_picture(image) for image in (self.reference, *self.images.values())]
        aspect = len(pictures[0]) / pictures[0].shape[1]
        columns = len(pictures) if aspect > 2 else min(len(pictures), 4 if len(pictures) in (4, 7, 8) else 3)
        rows, inches = math.ceil(len(pictures) / columns), 2.8 if aspect > 2 else 4
        figure = Figure(
            figsize=(inches * columns, (inches * min(max(aspect, 0.3), 3.1) + 0.3) * rows),
            layout="constrained",
        )
        for place, (title, picture) in enumerate(zip(titles, pictures, strict=True), start=1):
            panel = figure.add_subplot(rows, columns, place, title=title)
            panel.imshow(picture, cmap="gray", vmin=0, vmax=np.nanpercentile(pictures[0], 99.7))
            panel.set_axis_off()
        return figure


def _array(values: Any) -> Any:
    return values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)


def _picture(image: Any) -> Any:
    image = np.atleast_2d(np.abs(_array(image)) if np.iscomplexobj(_array(image)) else _array(image))
    if image.ndim == 2:
        return image
    volume = image.reshape(-1, *image.shape[-3:])[0]
    z, y, x = (size // 2 for size in volume.shape)
    planes, width = (volume[z], volume[:, y], volume[:, :, x]), max(volume.shape[1:])
    return np.vstack(
        [np.pad(plane, ((0, 2), (0, width - plane.shape[1])), constant_values=np.nan) for plane in planes]
    )[:-2]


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
    **options: Any,
) -> Comparison:
    """Run each solver for `epochs` passes. Set-up is on the clock; compiling and scoring are not.

    Args:
        solvers: Names or objects; or a dictionary from labels to those, or to arguments of `imsolve.solve`
            that replace the shared ones.
        reference: The truth. By default it is the minimiser, from a long run of `auto`.
        images: Results of direct methods, such as FBP, to score beside the solvers'.
        peak: Of the PSNR; by default the reference's largest modulus.
        options: `subsets`, `x0`, `weights`, `seed` or `loss`, for all solvers.
    """
    entries = {
        name: options | (entry if isinstance(entry, dict) else {"solver": entry})
        for name, entry in _labelled(solvers).items()
    }
    if not entries:
        raise ValueError("solvers must hold at least one solver")

    def started(settings: dict[str, Any], budget: float, tol: float | None = 0) -> Run:
        began = time.perf_counter()
        rest: dict[str, Any] = {"epochs": budget, "tol": tol} | settings
        problem = Problem(
            A, b, rest.pop("priors", priors), **{key: rest.pop(key) for key in _OF_PROBLEM if key in rest}
        )
        return Run(problem, began, **rest, record_every=0)

    for settings in entries.values():  # This also refuses an unfit solver before any long run.
        next(iter(started(settings, epochs)), None)
    shared, name = {key: value for key, value in options.items() if key != "subsets"}, "the reference"
    if reference is None:
        for _ in (
            run := started(shared | {"seed": options.get("seed", 0) + 1}, _REFERENCE_PASSES * epochs, 1e-5)
        ):
            pass
        reference, name = run.x, "the minimiser" if run.status == "converged" else "a long run of auto"
    target = _array(as_values(reference, "reference"))
    peak = float(np.abs(target).max()) if peak is None else peak

    def scores(image: Any) -> tuple[float, float]:
        if _array(image).shape != target.shape:
            raise ValueError(f"reference has shape {target.shape}, but the image has {_array(image).shape}")
        error = max(float(np.linalg.norm(_array(image) - target)), 1e-300)
        return error / (float(np.linalg.norm(target)) or 1.0), 20 * math.log10(
            max(peak, 1e-300) * math.sqrt(target.size) / error
        )

    found, curves, results = dict(images or {}), {}, {}
    for label, image in found.items():
        problem = Problem(A, b, priors, **{key: options[key] for key in _OF_PROBLEM if key in options})
        curves[label] = Curve(*np.array([[0, 0, problem.objective(problem.start(image)), *scores(image)]]).T)
    for label, settings in entries.items():
        run = started(settings, epochs)
        points = [(0.0, run.setup_seconds, run.history.objective[0], *scores(run.x))]
        points += [(now.passes, now.seconds, now.objective, *scores(now.x)) for now in run]
        results[label], curves[label] = run.result(), Curve(*np.array(points).T)
        found[label] = results[label].x
    return Comparison(reference, name, peak, found, curves, results)


def _labelled(solvers: Sequence[Solver | str] | Mapping[str, Any]) -> dict[str, Any]:
    if isinstance(solvers, Mapping):
        return dict(solvers)
    listed = [solvers] if isinstance(solvers, str | Solver) else list(solvers)
    names = [getattr(solver, "name", str(solver)) for solver in listed]
    return {
        name if names.count(name) == 1 else f"{name} ({names[: at + 1].count(name)})": listed[at]
        for at, name in enumerate(names)
    }
