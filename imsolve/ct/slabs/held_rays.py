"""Corrected rays in memory, which a method may reconstruct several times: whole, in halves, or changed."""

from __future__ import annotations

from dataclasses import replace

from ...base.arguments import Array
from ...scans.corrected_rays import VALUES_AT_ONCE, CorrectedRays
from ...scans.geometry.base import Footprint, as_slice
from ...scans.rays import Rays
from ...scans.source import Source
from ...scans.steps.base import Block
from ...scans.steps.pipeline import Window
from ..methods.base import Task
from ..plan import Plan


class HeldRays(Rays):
    """The rays of one `block`. Its `task` keeps all the slices that are computed."""

    def __init__(self, block: Block, task: Task) -> None:
        at_once = max(VALUES_AT_ONCE // block.sinogram[:, 0].size, 1)
        super().__init__(lambda views: block.part(block.rows, block.views[views]), at_once)
        self.block, self.task = block, task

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
        return HeldRays(replace(self.block, sinogram=self.block.sinogram + integrals), self.task)
