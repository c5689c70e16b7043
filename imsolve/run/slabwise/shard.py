"""One process's part of the volume, which it works through a slab at a time.

The volume is cut across its rows, and not across its slices. A slab then has whole columns of voxels along z,
on which the projector is fastest. Its projections add up to the volume's. A step of TV ties each row to its
two neighbours, so n steps are exact in a slab that has n rows of halo.
"""

from __future__ import annotations

import math
import tempfile
from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor

from ...base.arguments import LARGE, Shape
from ...base.limits import give_back_freed_memory
from ...operators import ConeBeam
from ...operators.large import zeros
from ...operators.linalg import dot
from ...operators.tomography.cone_geometry import ConeGeometry
from ...priors.regulariser import Regulariser
from ...solvers.fused.registry import stepper_for
from ...solvers.fused.spdhg_tv import TVStepper
from ...solvers.fused.stepper import Stepper
from ...solvers.stochastic.balance import Steps, sample_stride
from .stacks import empty, new_stack, runs

#: The variables lie above each other in one stack: x, the three duals p of TV, and z = Aᵀy.
VARIABLES = 5


class VolumeProblem(NamedTuple):
    """What all shards must know. `priors` are TV and a box of two numbers, or either."""

    geometry: ConeGeometry
    priors: Regulariser
    #: The part of the volume whose change decides when the run has converged.
    crop: tuple[slice, ...]
    subsets: int

    @property
    def stride(self) -> int:
        return sample_stride(self.geometry.volume_shape, (len(self.geometry), *self.geometry.detector_shape))

    def stack_shapes(self, rows: int) -> dict[str, Shape]:
        """Return the shapes of the state's arrays.

        They include x at the last check, and samples of x and p at the last tuning.
        """
        depth, _, width = self.geometry.volume_shape
        return {
            "variables": (VARIABLES * depth, rows, width),
            "checked": (depth, rows, width),
            "samples": (4 * depth, rows, math.ceil(width / self.stride)),
        }


class Layout(NamedTuple):
    """A slab has up to so many `rows`, and up to `halo` more on either side."""

    rows: int
    halo: int
    #: Whether the stacks are on disk, and not in the device's memory.
    is_on_disk: bool


class Sums(dict[str, float]):
    """Totals by their names."""

    def add(self, terms: Mapping[str, float]) -> None:
        for name, term in terms.items():
            self[name] = self.get(name, 0.0) + term


def even_parts(rows: range, count: int) -> list[range]:
    return [rows[len(rows) * part // count : len(rows) * (part + 1) // count] for part in range(count)]


class Shard:
    """These `rows` of the volume. Its files are in `folder`, or where this machine keeps temporary ones.

    The methods that need a halo take the neighbouring shards' rows of the variables as `below` and `above`.
    """

    def __init__(
        self, problem: VolumeProblem, rows: range, layout: Layout, folder: Path, device: str
    ) -> None:
        self._problem = problem
        self._rows = rows
        self._layout = layout
        self._device = device
        self._depth, self._height, self._width = problem.geometry.volume_shape
        self._slabs = even_parts(rows, math.ceil(len(rows) / layout.rows))
        self._folder = tempfile.TemporaryDirectory(
            prefix="shard-", dir=folder if folder.exists() else None, ignore_cleanup_errors=True
        )
        self.stacks = {
            name: new_stack(shape, Path(self._folder.name, name) if layout.is_on_disk else None, device)
            for name, shape in problem.stack_shapes(len(rows)).items()
        }
        self._buffer: Tensor | None = None

    def close(self) -> None:
        self.stacks, self._buffer = {}, None
        self._folder.cleanup()

    def free_buffer(self) -> None:
        self._buffer = None
        give_back_freed_memory()

    def read(self, name: str, planes: range, rows: range) -> Tensor:
        out = empty(len(planes), len(rows), self.stacks[name].shape[2], device=self._device)
        return self.stacks[name].read(planes, self._own(rows), out)

    def write(self, name: str, planes: range, rows: range, values: Tensor) -> None:
        self.stacks[name].write(planes, self._own(rows), values)

    def _own(self, rows: range) -> range:
        return range(rows.start - self._rows.start, rows.stop - self._rows.start)

    def _work(self, arrays: int, rows: int) -> Tensor:
        """Return space for so many arrays of a slab. It is used again, since fresh memory is slow to fill."""
        if self._buffer is None:
            most = min(max(map(len, self._slabs)) + 2 * self._layout.halo, self._height)
            size = (VARIABLES + 1) * self._depth * most * self._width
            self._buffer = zeros(empty(0, device=self._device), (size,))
        shape = arrays, self._depth, rows, self._width
        return self._buffer[: math.prod(shape)].view(shape)

    def _operator(self, rows: range, views: range) -> ConeBeam:
        scan = self._problem.geometry
        vectors = scan.vectors[views].copy()
        # An operator's volume is centred on the origin, and y runs against the rows.
        vectors[:, [1, 4]] += (rows[0] + rows[-1] - (self._height - 1)) / 2 * scan.voxel_size[1]
        return ConeBeam._of(
            replace(scan, volume_shape=(self._depth, len(rows), self._width), vectors=vectors)
        )

    def project(self, views: range) -> Tensor:
        """Return this shard's part of Ax."""
        total = zeros(empty(0, device=self._device), (len(views), *self._problem.geometry.detector_shape))
        for slab in self._slabs:
            x = self.stacks["variables"].read(
                range(self._depth), self._own(slab), self._work(1, len(slab))[0]
            )
            total += self._operator(slab, views)(x)
        return total

    def replace_image(self, views: range, projections: Tensor) -> float:
        """Set x to the back projection, and return ‖x‖²."""
        square = 0.0
        for slab in self._slabs:
            x = self._operator(slab, views).adjoint(projections.to(self._device))
            self.stacks["variables"].write(range(self._depth), self._own(slab), x)
            square += dot(x, x)
        return square

    def _sweep(self, halo: int, below: Tensor, above: Tensor) -> Iterator[tuple[range, range, Tensor]]:
        """Yield each slab's rows, those with its halo, and its variables as they were before the sweep.

        The last of the arrays is space for Dᵀp.
        """
        stack, planes = self.stacks["variables"], range(VARIABLES * self._depth)
        for slab in self._slabs:
            rows = range(max(slab.start - halo, 0), min(slab.stop + halo, self._height))
            work = self._work(VARIABLES + 1, len(rows))
            variables, first = work[:VARIABLES].flatten(0, 1), slab.start - rows.start
            stored = range(slab.start, min(rows.stop, self._rows.stop))
            variables[:, :first] = below.to(self._device)
            stack.read(planes, self._own(stored), variables[:, first : first + len(stored)])
            variables[:, first + len(stored) :] = above[:, : rows.stop - stored.stop].to(self._device)
            below = variables[:, max(first + len(slab) - halo, 0) : first + len(slab)].clone()
            yield slab, rows, work

    def _stepper(self, work: Tensor, tau: float, alphas: tuple[float, ...]) -> Stepper:
        priors = self._problem.priors
        duals = (work[1:4],) if priors.composites else ()
        return stepper_for(priors, (work[0], work[4], duals, work[5]), tau, alphas, in_place=True)

    def _find_dual_adjoint(self, work: Tensor) -> None:
        """Compute Dᵀp by a step of no length, which changes nothing else.

        That is quicker than reading it from disk.
        """
        stepper = self._stepper(work, 0.0, (0.0,))
        stepper.step(work[5].zero_(), 0.0)
        _take_results(stepper, work)

    def step(
        self, views: range, change: Tensor | None, steps: Steps, count: int, below: Tensor, above: Tensor
    ) -> float:
        """Take `count` steps, the first with this `change` of y in the `views`. Return ‖Aᵀ change‖²."""
        square, extrapolation = 0.0, steps.repeats * self._problem.subsets
        for slab, rows, work in self._sweep(count, below, above):
            self._find_dual_adjoint(work)
            own = slice(slab.start - rows.start, slab.stop - rows.start)
            if change is None:
                image = zeros(work, work[0].shape)
            else:
                image = self._operator(rows, views).adjoint(change.to(self._device))
                square += sum(dot(image[part, own], image[part, own]) for part in self._pieces(len(slab)))
            stepper = self._stepper(work, steps.tau, steps.alphas)
            for number in range(count):
                stepper.step(image.zero_() if number == 1 else image, extrapolation)
            _take_results(stepper, work)
            del image, stepper
            variables = work[:VARIABLES].flatten(0, 1)
            self.stacks["variables"].write(range(len(variables)), self._own(slab), variables[:, own])
        return square

    def give_back(self, share: float, below: Tensor, above: Tensor) -> None:
        """Take this share of Dᵀp off z, as `SPDHG.giving_back` does."""
        for slab, rows, work in self._sweep(1, below, above):
            self._find_dual_adjoint(work)
            z = work[4].sub_(work[5], alpha=share)[:, slab.start - rows.start : slab.stop - rows.start]
            self.stacks["variables"].write(range(4 * self._depth, 5 * self._depth), self._own(slab), z)

    def _pieces(self, rows: int) -> list[slice]:
        """Return groups of slices whose temporaries are small."""
        values = LARGE // 8 if self._device == "cpu" else 4 * LARGE
        return [slice(run.start, run.stop) for run in runs(range(self._depth), rows * self._width, values)]

    def measure(self, tunes: bool, checks: bool, below: Tensor, above: Tensor) -> Sums:
        """Return sums over this shard. Where it `tunes` or `checks`, they include how far it has moved."""
        sums = Sums()

        def value(x: Tensor) -> float:
            return sum(float(prior._scalar(x)) for prior in self._problem.priors.composites if x.numel())

        for slab, rows, work in self._sweep(1, below, above):
            self._find_dual_adjoint(work)
            own = slice(slab.start - rows.start, slab.stop - rows.start)
            # A last row has no differences to the next, so a row of the halo adds what it would alone.
            ends = (work[0, :, : own.start + 1], work[0, :, own.start :][:, :1], work[0, :, own.stop :])
            outside = value(ends[0]) - value(ends[1]) + value(ends[2])
            sums.add({"penalty": float(value(work[0]) - outside)})
            for part in self._pieces(len(slab)):
                x, adjoint = work[0, part, own].contiguous(), work[5, part, own].contiguous()
                sums.add({"total": float(x.sum()), "size": dot(x, x)})
                sums.add({"bound": dot(x, adjoint), "pull": dot(adjoint, adjoint)})
                if checks:
                    sums.add(self._moved_since_check(x, range(self._depth)[part], slab))
                if tunes:
                    sums.add(self._moved_since_tuning(work[:4, part, own], range(self._depth)[part], slab))
        return sums

    def _moved_since_check(self, x: Tensor, slices: range, slab: range) -> dict[str, float]:
        old = self.read("checked", slices, slab)
        self.write("checked", slices, slab, x)
        kept_slices, kept_rows, kept_columns = self._problem.crop
        index = (
            _within(range(self._depth)[kept_slices], slices),
            _within(range(self._height)[kept_rows], slab),
            kept_columns,
        )
        kept, change = x[index], (x - old)[index]
        return {"kept total": float(kept.sum()), "kept size": dot(kept, kept), "moved": dot(change, change)}

    def _moved_since_tuning(self, variables: Tensor, slices: range, slab: range) -> Sums:
        """Measure how far x and p have moved since the steps were set, on the samples that `balance.sample`
        would take.
        """
        stride, sums = self._problem.stride, Sums()
        levels, rows, places = (
            torch.arange(numbers.start, numbers.stop, numbers.step, device=self._device)
            for numbers in (slices, slab, range(0, self._width, stride))
        )
        for number, values in enumerate(variables):
            lines = (max(number - 1, 0) * self._depth + levels[:, None]) * self._height + rows
            columns = (-lines * self._width % stride)[..., None] + places
            new = values.gather(2, columns.clamp(max=self._width - 1)) * (columns < self._width)
            planes = range(number * self._depth + slices.start, number * self._depth + slices.stop)
            change = new - self.read("samples", planes, slab)
            self.write("samples", planes, slab, new)
            sums.add({"of dual" if number else "of x": dot(change, change)})
        return sums

    def residual_gap(self, step: float, below: Tensor, above: Tensor) -> float:
        """Return ⟨r, x − x⁺⟩ − ‖x − x⁺‖² / 2t, for r = z + Dᵀp, as `duality.restricted_gap` defines it."""
        gap = 0.0
        for slab, rows, work in self._sweep(1, below, above):
            self._find_dual_adjoint(work)
            own = slice(slab.start - rows.start, slab.stop - rows.start)
            for part in self._pieces(len(slab)):
                x, direction = work[0, part, own], work[4, part, own] + work[5, part, own]
                change = x - self._problem.priors.prox_h(x - step * direction, step)
                gap += dot(direction, change) - dot(change, change) / (2 * step)
        return gap


def _take_results(stepper: Stepper, work: Tensor) -> None:
    """Copy the plain stepper's results into the slab. A fused stepper has already worked in place."""
    if not isinstance(stepper, TVStepper):
        work[0], work[4], work[5] = stepper.x, stepper.z, stepper.dual_adjoint
        for dual in stepper.duals:
            work[1:4] = dual


def _within(wanted: range, run: range) -> slice:
    """Return where the `wanted` numbers lie in a run of neighbouring ones."""
    first = max(wanted.start, run.start + (wanted.start - run.start) % wanted.step)
    return slice(first - run.start, max(wanted.stop - run.start, 0), wanted.step)
