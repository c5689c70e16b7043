"""The ways from a slab's rays to its slices: filtered back projection, and a solve with priors.

`learning/method.py` has a third.

A plan describes its method without running it, so torch is loaded only by the functions that compute.
"""

from __future__ import annotations

import abc
import math
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Protocol, Self

import numpy as np

from ...base.arguments import Array
from ...files.errors import FileError
from ...scans.geometry.base import Footprint, Geometry, ViewReader, VoxelGrid
from ...scans.steps.base import Block
from ...scans.steps.padding import Truncation
from .constraints import Constraints
from .priors import PriorFamily

if TYPE_CHECKING:
    from ...core.problem import Problem
    from ...run.driver import Run

_PRIOR_REACH = 4  # Over so many slices, a prior ties a slab to its neighbours.
_RECORD_EVERY = 3  # That is enough for the preview's curve.
_DIRECTIONAL_SUBSETS = 15  # Directional TV has no fused step, so fewer steps pay.
# These are seconds on one core for a voxel and a view, in FBP and in a pass of TV. They come from
# `real_sizes` in benchmarks/.
FBP_SECONDS, PASS_SECONDS = 0.5e-9, 1.5e-9
_FOURIER_VIEWS = 200  # The Fourier form of FBP takes about as long as so many views do in the direct one.
_USUAL_PASSES = 30
_HALF_WEIGHT = 1.7


class Rays(ViewReader, Protocol):
    """A slab's corrected rays, as `CorrectedRays` has them."""

    def take(self, views: slice) -> Block: ...

    def for_operator(self) -> tuple[Array, Array | None]: ...

    def release(self) -> None: ...


class Task(NamedTuple):
    """One slab, and where it is computed."""

    geometry: Geometry
    grid: VoxelGrid
    footprint: Footprint
    #: The slices, rows and columns that are kept of those that are computed.
    crop: tuple[slice, ...]
    device: str = "cpu"
    checkpoint: Path | None = None
    progress: bool | None = False


@dataclass(frozen=True)
class Method(abc.ABC):
    constraints: Constraints
    #: What continues truncated views for filtered back projection.
    padding: Truncation | None
    #: Whether it rests on filtered back projection, which takes no weights and holds for one circle only.
    is_analytic: ClassVar[bool] = False

    @property
    def halo(self) -> int:
        """The slices on either side that are computed with a slab, beside those of its `reach`."""
        return 0

    def slab_sizes(self, geometry: Geometry, slices: int, workers: int) -> list[int]:
        return geometry.slab_sizes(slices, workers)

    def for_half_the_views(self) -> Self:
        """Return the method whose noise on half the views is √2 times that of this one on all."""
        return self

    @property
    @abc.abstractmethod
    def reach(self) -> int | None:
        """The neighbouring slices that a slab is tied to, or None if each voxel is computed alone."""

    @abc.abstractmethod
    def reconstruct(self, task: Task, rays: Rays) -> tuple[Array, dict[str, Any]]:
        """Return the slab's slices, and what its record should say of the run."""

    @abc.abstractmethod
    def bytes(self, geometry: Geometry, voxels: int, rays: int) -> float:
        """Return the peak memory for a slab, without the rays that it can take a few views at a time.

        A GPU needs about as much as the CPU.
        """

    @abc.abstractmethod
    def seconds(self, geometry: Geometry, voxels: int, views: int) -> float:
        """Return a rough guess of the time for one core."""

    def _constrained(self, task: Task, images: Array) -> Array:
        """Apply the upper bound and the support in place, and return the part that is kept."""
        if self.constraints.upper < math.inf:
            np.minimum(images, self.constraints.upper, out=images)
        if (mask := self.constraints.mask(task.grid)) is not None:
            images *= mask
        return images[task.crop]

    def _back_projected(self, task: Task, rays: Rays, window: str, as_start: bool = False) -> Any:
        geometry, data = task.geometry, rays
        if self.padding is None:
            return geometry.filtered_back_projection(
                task.grid, task.footprint, data, window, task.device, as_start
            )
        return self.padding._geometry_after(geometry).filtered_back_projection(
            task.grid, task.footprint, _Padded(rays, self.padding), window, task.device, as_start
        )


class _Padded:
    def __init__(self, rays: Rays, padding: Truncation) -> None:
        self._rays = rays
        self._padding = padding
        self.views_at_once = rays.views_at_once

    def sinogram(self, views: slice) -> Array:
        return self._padding.apply(self._rays.take(views)).sinogram


@dataclass(frozen=True)
class Analytic(Method):
    """FBP, or FDK for a cone beam. Its negative values stay, since they show its noise."""

    filter: str
    is_analytic = True

    @property
    def reach(self) -> None:
        return None

    def reconstruct(self, task: Task, rays: Rays) -> tuple[Array, dict[str, Any]]:
        return self._constrained(task, self._back_projected(task, rays, self.filter).numpy(force=True)), {}

    def bytes(self, geometry: Geometry, voxels: int, rays: int) -> float:
        return geometry.analytic_bytes(voxels, rays)

    def seconds(self, geometry: Geometry, voxels: int, views: int) -> float:
        is_parallel = geometry.has_independent_rows and geometry.source_origin is None
        return FBP_SECONDS * voxels * (min(views, _FOURIER_VIEWS) if is_parallel else views)

    def __str__(self) -> str:
        return f"filtered back projection, with the {self.filter} filter"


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

    def starts_from_fbp(self, geometry: Geometry) -> bool:
        """The solver's own start would take the edges of truncated views for the object's. It would also take
        rays of no weight for zeros, whose streaks cost a volume passes."""
        is_one_circle = geometry.is_circular and not geometry.has_independent_rows
        return self.padding is not None or (is_one_circle and self.solver == "auto")

    def start(self, task: Task, rays: Any) -> Any:
        return self._back_projected(task, rays, "shepp-logan", as_start=True)

    def reconstruct(self, task: Task, rays: Rays) -> tuple[Array, dict[str, Any]]:
        from ...core.problem import Problem
        from ...run.result import Status
        from ...solving import finish

        assert self.weight is not None
        start = self.start(task, rays) if self.starts_from_fbp(task.geometry) else None
        data, weights = rays.for_operator()
        rays.release()
        if weights is not None and not weights.any():
            shape = len(task.footprint.slices), task.grid.side, task.grid.side
            return np.zeros(shape, np.float32)[task.crop], {}
        began = time.perf_counter()
        operator = task.geometry.operator(task.grid, task.footprint, task.device)
        priors = [*self.prior(self.weight), *self.constraints.priors(task.grid)]
        # The solver crops the operator's own axes. The slices of a stack are no such axis.
        stacked = len(task.crop) - task.geometry.spatial_axes
        problem = Problem(
            operator, data, priors, self.data_weights(weights), self.seed, self.loss, crop=task.crop[stacked:]
        )
        del data, weights
        run = self._run(problem, began, start, task.checkpoint)
        del start
        result = finish(run, None, task.progress, keeps_interrupted=task.checkpoint is not None)
        if result.status == Status.DIVERGED:
            raise ArithmeticError(f"{result.solver.name} diverged; try --solver auto")
        return result.x[task.crop[:stacked]], {
            "status": result.status,
            "passes": result.passes,
            "seconds": result.seconds,
            "solver": repr(result.solver),
            "reason": result.reason,
            "history": {"passes": result.history.passes, "objective": result.history.objective},
        }

    def _run(self, problem: Problem, began: float, start: Any, checkpoint: Path | None) -> Run:
        from ...run.driver import Run

        subsets = self.subsets or self.usual_subsets(problem.operator.row_count)
        arguments = problem, began, self.solver, subsets, self.epochs, self.tol, start, checkpoint
        try:
            return Run(*arguments, record_every=_RECORD_EVERY)
        except FileError:
            if checkpoint is None or not checkpoint.exists():
                raise
            # The workspace has shown that the job is the same, so the scan differed while this was saved.
            checkpoint.unlink()
            return Run(*arguments, record_every=_RECORD_EVERY)

    def bytes(self, geometry: Geometry, voxels: int, rays: int) -> float:
        may_work_in_place = self.solver in ("auto", "spdhg") and self.prior.is_plain_tv
        return geometry.solving_bytes(round(self.prior.memory_factor * voxels), rays, may_work_in_place)

    def seconds(self, geometry: Geometry, voxels: int, views: int) -> float:
        return _USUAL_PASSES * PASS_SECONDS * voxels * views

    def __str__(self) -> str:
        weight = "that is still to be found" if self.weight is None else f"of {self.weight:.4g}"
        return f"the {self.loss} loss and the {self.prior.title} weight {weight}, by the solver {self.solver}"
