"""Corrected rays in memory, which a method may reconstruct several times: whole, in halves, or changed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...base.arguments import Array
from ...scans.corrected_rays import VALUES_AT_ONCE, CorrectedRays
from ...scans.geometry.base import Footprint, as_slice
from ...scans.source import Source
from ...scans.steps.base import Block
from ...scans.steps.pipeline import Window
from ..methods.base import Task
from ..plan import Plan


@dataclass(frozen=True)
class HeldRays:
    """It serves a method as `CorrectedRays` does. Its `task` keeps all the slices that are computed."""

    block: Block
    task: Task

    @classmethod
    def read(cls, plan: Plan, source: Source, footprint: Footprint, device: str) -> HeldRays:
        block = CorrectedRays(source, plan.pipeline, Window(footprint.rows, footprint.views)).take(
            slice(None)
        )
        return cls(block, Task(plan.geometry, plan.grid, footprint, (slice(None),) * 3, device))

    def half(self, first: int) -> HeldRays:
        """Return every other view, from the first or the second on."""
        views = self.block.views[first::2]
        geometry = self.task.geometry.with_views(as_slice(views))
        block = replace(self.block.part(self.block.rows, views), geometry=geometry, views=range(len(views)))
        footprint = self.task.footprint._replace(views=block.views)
        return HeldRays(block, self.task._replace(geometry=geometry, footprint=footprint))

    def plus(self, integrals: Array) -> HeldRays:
        return replace(self, block=replace(self.block, sinogram=self.block.sinogram + integrals))

    @property
    def views_at_once(self) -> int:
        return max(VALUES_AT_ONCE // self.block.sinogram[:, 0].size, 1)

    def take(self, views: slice) -> Block:
        return self.block.part(self.block.rows, self.block.views[views])

    def sinogram(self, views: slice) -> Array:
        return self.block.sinogram[:, views]

    def for_operator(self) -> tuple[Any, Any]:
        data, weights = (
            None if values is None else np.ascontiguousarray(self.task.geometry.arranged(values))
            for values in (self.block.sinogram, self.block.weights)
        )
        return data, weights

    def release(self) -> None:
        """The rays stay, since they are needed again."""
