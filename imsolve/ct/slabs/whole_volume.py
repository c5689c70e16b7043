"""Solve for a cone beam's whole volume by `run.slabwise`, where it exceeds the memory or has workers."""

from __future__ import annotations

import contextlib
import functools
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch

from ...analysis.advice import epoch_prices
from ...analysis.costs import most_cheap_count
from ...base.arguments import Array
from ...operators.partitions import checked_subsets
from ...priors.regulariser import Regulariser
from ...run.progress import progress_bar, share_bar
from ...run.result import Status
from ...run.slabwise.rays import RayStacks
from ...run.slabwise.saving import Checkpoints, clear_all_but_checkpoints
from ...run.slabwise.shard import Layout, Shard, VolumeProblem, even_parts
from ...run.slabwise.solver import SlabwiseSolver
from ...run.slabwise.stacks import Stack, new_stack, runs, whole_planes
from ...run.slabwise.volume import LostShard, OneShard, Shards, Volume
from ...scans.rays import Rays
from ...scans.source import Source
from ...scans.steps.base import Block
from ..methods.base import Task
from ..methods.by_slabs import BySlabs
from ..plan import Plan
from . import proof
from .computing import Slab, corrected_rays, end_slices_warning, report_of
from .sizing import Resources, slabwise_sizes_for

_MOST_LOSSES = 5  # A run goes on after it has lost a worker up to this number of times.
#: It makes the shards of a problem, from their layout and the folder for their files.
ShardMaker = Callable[[VolumeProblem, Layout, Path], Shards]


class WholeVolume:
    """Making it reads the scan's rays into `folder`, where the checkpoints are too."""

    def __init__(
        self, plan: Plan, source: Source, resources: Resources, folder: Path, progress: bool | None
    ) -> None:
        assert isinstance(plan.method, BySlabs)
        self._plan = plan
        self._method = plan.method
        self._resources = resources
        self._folder = folder
        self._progress = progress
        self._footprint = plan.footprint(plan.slices)
        self._problem = self._volume_problem()
        sizes = slabwise_sizes_for(plan, resources, self._problem.subsets)
        if sizes is None:
            raise MemoryError(f"{self._problem.subsets} subsets do not fit the memory; raise --memory-limit")
        self._sizes = sizes
        clear_all_but_checkpoints(folder)
        stamp = proof.stamps_digest(source.files)
        self._read(source)
        is_steady = proof.stamps_digest(source.files) == stamp
        self._report |= {"stamp": stamp if is_steady else "changing", "warnings": []}

    def _volume_problem(self) -> VolumeProblem:
        plan, method = self._plan, self._method
        operator = plan.geometry.operator(plan.grid, self._footprint)
        subsets = method.subsets or max(most_cheap_count(epoch_prices(operator)), method.least_subsets)
        priors = method.priors(plan.grid)
        return VolumeProblem(
            operator.geometry,
            Regulariser(priors, operator.in_shape),
            plan.crop(plan.slices, self._footprint),
            checked_subsets(subsets, operator.row_count, operator.row_name),
        )

    def _new_rays(self, name: str) -> Stack:
        shape = len(self._footprint.views), len(self._footprint.rows), self._plan.geometry.bins
        return new_stack(
            shape, self._folder / name if self._sizes.are_rays_on_disk else None, self._resources.device
        )

    def _read(self, source: Source) -> None:
        """Correct the rays, a band of the detector's rows at a time."""
        self._b, self._weights = self._new_rays("b"), self._new_rays("weights")
        (views, rows, _), bins = self._footprint, self._plan.geometry.bins
        has_weights, before, reports = False, None, []
        # A band is held and copied, with its weights, and takes at most a third of the memory.
        room = self._resources.slab_budget
        with progress_bar(self._progress, "reading", " rows", len(rows)) as bar:
            for band in runs(range(len(rows)), 48 * len(views) * bins, int(room)):
                part = self._footprint._replace(rows=rows[band.start : band.stop])
                rays = corrected_rays(self._plan, source, part, before, room / 3)
                data, weights = rays.for_operator()
                reports.append(report_of(rays))
                weights = self._method.data_weights(weights)
                has_weights |= weights is not None
                self._b.write(range(len(views)), band, torch.from_numpy(data))
                values = torch.from_numpy(data).fill_(1) if weights is None else torch.from_numpy(weights)
                self._weights.write(range(len(views)), band, values)
                before = part
                del rays, data, weights, values
                bar.update(len(band))
        self._has_weights = has_weights
        self._report: dict[str, Any] = {"views": reports[0]["views"]}
        for key in dict.fromkeys(key for report in reports for key in report if key != "views"):
            parts = [report[key] for report in reports if key in report]
            self._report[key] = sum(parts[1:], parts[0])

    def _start(self) -> Iterator[torch.Tensor]:
        """Yield FDK's slices, as `Iterative` starts from them."""
        plan, slices = self._plan, self._footprint.slices
        geometry, room = plan.geometry, min(self._resources.slab_budget, self._resources.device_bytes)
        room = max(room - geometry.analytic_bytes(0, self._footprint.rays(geometry.bins)), room / 4)

        def take(chosen: slice) -> Block:
            views = range(self._b.shape[0])[chosen]
            sinogram = whole_planes(self._b, views).numpy().swapaxes(0, 1)
            return Block(sinogram, None, geometry, self._footprint.rows, views)

        rays = Rays(take, views_at_once=1)
        for part in even_parts(
            slices, min(math.ceil(5 * len(slices) * plan.grid.side**2 / room), len(slices))
        ):
            task = Task(
                geometry, plan.grid, self._footprint._replace(slices=part), (), self._resources.device
            )
            yield self._method.start(task, rays)

    def solve(self, make_shards: ShardMaker | None = None) -> Slab:
        """Return the plan's one slab. Asking for its pieces runs the solve, and completes its report."""
        return Slab(self._pieces(make_shards or self._one_shard), self._report)

    def _one_shard(self, problem: VolumeProblem, layout: Layout, folder: Path) -> Shards:
        rows = range(problem.geometry.volume_shape[1])
        return OneShard(Shard(problem, rows, layout, folder, self._resources.device), rows)

    def _pieces(self, make_shards: ShardMaker) -> Iterator[Array]:
        plan, masses = self._plan, list[float]()
        layout = Layout(self._sizes.rows, self._sizes.halo, self._sizes.is_on_disk)
        kept, rows, columns = self._problem.crop
        began = time.perf_counter()
        for losses in range(_MOST_LOSSES + 1):
            try:
                with contextlib.closing(make_shards(self._problem, layout, self._folder)) as shards:
                    volume = Volume(self._problem, shards, layout, self._resources.device)
                    self._report |= self._converge(volume) | {"seconds": time.perf_counter() - began}
                    volume.free_buffers()
                    for run in runs(range(kept.start + len(masses), kept.stop), plan.grid.side**2):
                        images = whole_planes(volume.stacks["variables"], run).numpy()[:, rows, columns]
                        if plan.metal is not None:
                            slab = plan.slices[len(masses) :][: len(run)]
                            plan.metal.paint(images, plan.geometry, plan.grid, slab, (rows, columns))
                        masses += images.sum((1, 2)).tolist()
                        yield images
                break
            except LostShard as error:
                if losses == _MOST_LOSSES:
                    raise OSError("workers kept dying; they may lack memory") from error
        self._report["warnings"] += filter(None, [end_slices_warning(plan, np.array(masses), plan.slices)])

    def _converge(self, volume: Volume) -> dict[str, Any]:
        """Run from the last checkpoint, or else from the start. Return what the record says of the run."""
        method, device = self._method, self._resources.device
        rays = RayStacks(
            self._problem, self._b, self._weights if self._has_weights else None, self._new_rays("y"), device
        )
        solver = SlabwiseSolver(self._problem, rays, volume, method.tol, method.seed, method.noise)
        last_passes = method.last_passes(is_fourier=False)
        checkpoints = Checkpoints(self._folder, solver)
        status: Status | None = None
        with share_bar(self._progress, "spdhg") as bar:
            if not checkpoints.restore():
                solver.start(self._start() if method.starts_from_fbp(self._plan.geometry) else None)
            numbers = solver.numbers
            show = functools.partial(_show, bar, solver, method.epochs)
            while status is None and numbers.epoch < method.epochs - last_passes:
                if (status := solver.advance(show)) is None:
                    checkpoints.save_if_due()
            if last_passes and status != Status.DIVERGED:
                solver.give_back(method.share_given_back, last_passes, show)
            bar.update(100 - bar.n)
        if status == Status.DIVERGED:
            raise ArithmeticError("spdhg diverged; try more --subsets")
        place = "on disk" if self._sizes.is_on_disk else "in memory"
        return {
            "status": status or Status.BUDGET_SPENT,
            "passes": float(numbers.epoch),
            "solver": f"SPDHG(subsets={self._problem.subsets}), by slabs",
            "reason": f"the state was kept {place}, in slabs of up to {self._sizes.rows} rows",
            "history": {"passes": list(range(1, numbers.epoch + 1)), "objective": numbers.objectives},
        }


def _show(bar: Any, solver: SlabwiseSolver, budget: int, share_of_epoch: float) -> None:
    bar.set_postfix_str(f"{solver.numbers.epoch + share_of_epoch:.1f} passes", refresh=False)
    bar.update(max(int(100 * solver.share_done(budget)) - bar.n, 0))
