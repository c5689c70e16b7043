"""A solve with priors. Torch is loaded only once it runs, so that a plan can describe it quickly."""

from __future__ import annotations

import functools
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ...base.arguments import Array
from ...files.errors import FileError
from ...scans.geometry.base import Footprint, Geometry, VoxelGrid
from ...scans.rays import Rays
from .base import PASS_SECONDS, Method, Task
from .priors import PriorFamily

if TYPE_CHECKING:
    from ...core.problem import Problem
    from ...run.driver import Run

_PRIOR_REACH = 4  # A prior ties a slab to this number of slices on either side.
_RECORD_EVERY = 3  # That is enough for the preview's curve.
_DIRECTIONAL_SUBSETS = 15  # Directional TV has no fused step, so fewer steps pay.
_USUAL_PASSES, _QUICK_PASSES = 20, 5  # These include the start. The second is for a stop at the noise.
_NEWTON_SECONDS = 1.5e-7  # A proximal Newton step takes this long on one core, for a pixel.
_STEP_VIEWS = 60  # The priors' steps in a pass cost about as much as this many views.
_HALF_WEIGHT = 1.7  # The weight is divided by this for half the views.
# To give contrast back, a solve takes this multiple of the weight, for TV along 2 and along 3 axes. It then
# frees this share of TV's pull.
_SMOOTHER, _GIVEN_BACK = {2: 1.6, 3: 2.0}, 0.85
_JUDGED_VIEWS = 20  # A run that stops at the noise estimates its misfit from about this many views.


@dataclass(frozen=True)
class Iterative(Method):
    """Minimise the loss plus the prior of this `weight`, within the constraints."""

    prior: PriorFamily
    #: None, until it has been found.
    weight: float | None
    loss: str
    weighted: bool
    solver: str
    subsets: int | None
    epochs: int
    tol: float
    seed: int
    #: The change in one pass at which it stops, over the image's contrast. It takes the place of `tol`.
    noise: float | None
    gives_contrast_back: bool
    name = "tv"

    @property
    def reach(self) -> int:
        return _PRIOR_REACH if self.prior.axes == 3 else 0

    def for_half_the_views(self) -> Self:
        """The noise in the loss's gradient falls by √2, and the object's part of it by 2.

        The weight that leaves as much noise lies between. `learning.report` in benchmarks/ checks it.
        """
        assert self.weight is not None
        return replace(self, weight=self.weight / _HALF_WEIGHT)

    def data_weights(self, weights: Array | None) -> Array | None:
        """Return the rays' weights as the loss takes them. Even with no weighting, bad rays have none."""
        if weights is None or self.weighted or self.loss == "poisson":
            return weights
        return None if weights.all() else (weights > 0).astype(np.float32)

    def usual_subsets(self, views: int) -> int | None:
        return min(_DIRECTIONAL_SUBSETS, views) if self.prior.direction else None

    @property
    def is_usual(self) -> bool:
        """Whether it is least squares with plain TV by the default solver, which has the fast paths."""
        return self.prior.is_plain_tv and self.loss == "least-squares" and self.solver == "auto"

    def takes_fourier(self, geometry: Geometry, grid: VoxelGrid, device: str = "cpu") -> bool:
        """Return whether it solves by proximal Newton steps, with the Fourier projector."""
        is_allowed = self.solver in ("auto", "proximal-newton") and replace(self, solver="auto").is_usual
        is_allowed &= self.subsets is self.constraints.support is None and self.prior.axes == 2
        return is_allowed and device == "cpu" and geometry.suits_fourier(grid)

    def operator(self, geometry: Geometry, grid: VoxelGrid, footprint: Footprint, device: str) -> Any:
        if self.takes_fourier(geometry, grid, device):
            return geometry.fourier_operator(grid)
        return geometry.operator(grid, footprint, device)

    def priors(self, grid: VoxelGrid) -> list[Any]:
        assert self.weight is not None
        weight = self.weight * (_SMOOTHER[self.prior.axes] if self.gives_contrast_back else 1)
        return [*self.prior(weight), *self.constraints.priors(grid)]

    @property
    def share_given_back(self) -> float:
        return _GIVEN_BACK * self.gives_contrast_back

    def last_passes(self, is_fourier: bool) -> int:
        """Return the passes that follow the stop. Each cuts what is left to move to about a third."""
        return min(1 if is_fourier else 2, self.epochs - 1) if self.noise or self.gives_contrast_back else 0

    def starts_from_fbp(self, geometry: Geometry) -> bool:
        """The solver's own start would take the edges of truncated views for the object's. It would also take
        rays of no weight for zeros, whose streaks cost a volume passes."""
        is_one_circle = geometry.is_circular and not geometry.has_independent_rows
        return self.padding is not None or (is_one_circle and self.solver == "auto")

    def start(self, task: Task, rays: Rays) -> Any:
        return self._back_projected(task, rays, "shepp-logan", as_start=True)

    def reconstruct(self, task: Task, rays: Rays) -> tuple[Array, dict[str, Any]]:
        from ...core.problem import Problem
        from ...run.result import Status
        from ...solving import finish

        start = self.start(task, rays) if self.starts_from_fbp(task.geometry) else None
        data, weights = rays.for_operator()
        rays.release()
        if weights is not None and not weights.any():
            shape = len(task.footprint.slices), task.grid.side, task.grid.side
            return np.zeros(shape, np.float32)[task.crop], {}
        began = time.perf_counter()
        operator, priors = (
            self.operator(task.geometry, task.grid, task.footprint, task.device),
            self.priors(task.grid),
        )
        # The solver crops the operator's own axes. The slices of a stack are no such axis.
        stacked = len(task.crop) - task.geometry.spatial_axes
        problem = Problem(
            operator, data, priors, self.data_weights(weights), self.seed, self.loss, crop=task.crop[stacked:]
        )
        del data, weights
        is_fourier = self.takes_fourier(task.geometry, task.grid, task.device)
        if self.noise and not is_fourier:
            views = operator.row_count
            problem.estimate_misfit_from(np.arange(0, views, max(views // _JUDGED_VIEWS, 1)))
        last_passes = self.last_passes(is_fourier)
        run = self._run(problem, began, start, task.checkpoint, self.epochs - last_passes)
        del start
        result = finish(run, None, task.progress, keeps_interrupted=task.checkpoint is not None)
        if result.status == Status.DIVERGED:
            raise ArithmeticError(f"{result.solver.name} diverged; try --solver auto")
        if last_passes and result.status != Status.INTERRUPTED:
            del result
            run.give_back(self.share_given_back, last_passes)
            result = run.result()
        return result.x[task.crop[:stacked]], {
            "status": result.status,
            "passes": result.passes,
            "seconds": result.seconds,
            "solver": repr(result.solver),
            "reason": result.reason,
            "history": {"passes": result.history.passes, "objective": result.history.objective},
        }

    def _run(self, problem: Problem, began: float, start: Any, checkpoint: Path | None, epochs: int) -> Run:
        from ...run.driver import Run

        subsets = self.subsets or self.usual_subsets(problem.operator.row_count)
        arguments = problem, began, self.solver, subsets, epochs, self.tol, start, checkpoint
        new_run = functools.partial(
            Run,
            *arguments,
            record_every=1 if self.noise else _RECORD_EVERY,
            noise=self.noise,
            saves_end=False,
        )
        try:
            return new_run()
        except FileError:
            if checkpoint is None or not checkpoint.exists():
                raise
            # The workspace has shown that the job is the same, so the scan differed while this was saved.
            checkpoint.unlink()
            return new_run()

    def _bytes(self, geometry: Geometry, voxels: int, rays: int) -> float:
        may_work_in_place = self.solver in ("auto", "spdhg") and self.prior.is_plain_tv
        return geometry.solving_bytes(round(self.prior.memory_factor * voxels), rays, may_work_in_place)

    def seconds(self, geometry: Geometry, grid: VoxelGrid, footprint: Footprint) -> float:
        voxels, views = len(footprint.slices) * grid.side**2, len(footprint.views)
        is_quick = self.noise or (self.weight is None and self.is_usual and geometry.has_half_turn)
        each = _NEWTON_SECONDS if self.takes_fourier(geometry, grid) else PASS_SECONDS * (views + _STEP_VIEWS)
        return min(_QUICK_PASSES if is_quick else _USUAL_PASSES, self.epochs) * each * voxels

    def __str__(self) -> str:
        weight = "that is still to be found" if self.weight is None else f"of {self.weight:.4g}"
        return (
            f"the {self.loss} loss and the {self.prior.title} weight {weight}, by the solver {self.solver}"
            + ", with contrast given back" * self.gives_contrast_back
        )
