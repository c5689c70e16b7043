"""Apply a list of steps to any part of a scan, with the result that the whole scan would give."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..geometry.base import Geometry
from .base import Block, Step
from .resampling import Resampling


class Window(NamedTuple):
    """Some detector rows in some views."""

    rows: range
    views: range


class Pipeline:
    """The `steps` in their order. `geometries` has the geometry before each, and then that of the result."""

    def __init__(self, geometry: Geometry, steps: Sequence[Step]) -> None:
        self.steps = tuple(steps)
        self.geometries = list(
            itertools.accumulate(steps, lambda before, step: step._geometry_after(before), initial=geometry)
        )

    @property
    def geometry(self) -> Geometry:
        return self.geometries[-1]

    @property
    def bytes_per_value(self) -> int:
        return max((step.bytes_per_value for step in self.steps), default=0)

    def windows(self, wanted: Window) -> list[Window]:
        """Return what each step needs of its input for the `wanted` part of the result, then that part."""
        windows = [wanted]
        for step, geometry in zip(self.steps[::-1], self.geometries[-2::-1], strict=False):
            rows, views = windows[0]
            windows.insert(0, Window(step._rows_needed(geometry, rows), step._views_needed(geometry, views)))
        return windows

    def input_rows(self, rows: range) -> range:
        return self.windows(Window(rows, range(1)))[0].rows

    def split(self) -> tuple[Pipeline, Pipeline]:
        """Return the steps that work through sinograms, and the later ones that can take each view alone."""
        early = [step.view_halo != 0 or isinstance(step, Resampling) for step in self.steps]
        count = max((place + 1 for place, is_early in enumerate(early) if is_early), default=0)
        return (
            Pipeline(self.geometries[0], self.steps[:count]),
            Pipeline(self.geometries[count], self.steps[count:]),
        )

    def apply(
        self,
        block: Block,
        wanted: Window | None = None,
        watch: Callable[[Step, Block, Block], None] | None = None,
    ) -> Block:
        """Return the `wanted` part of the result, or else all of it.

        The `block` must hold the first of `windows(wanted)`. `watch` sees each step, before and after.
        """
        windows = self.windows(wanted or Window(range(self.geometry.rows), range(self.geometry.views)))
        block = replace(block.part(*windows[0]), geometry=self.geometries[0])
        for step, geometry, window in zip(self.steps, self.geometries[1:], windows[1:], strict=True):
            result = _checked(step, step.apply(replace(block, wanted_rows=window.rows)), geometry)
            result = result.part(*window)
            if watch is not None:
                watch(step, block, result)
            block = result
        return block


def _checked(step: Step, result: Block, geometry: Geometry) -> Block:
    """A user's step is named if its result cannot be used."""
    if not isinstance(result, Block):
        raise TypeError(
            f"the step {step.name} must return replace(block, sinogram=...), not {type(result).__name__}"
        )
    shape = len(result.rows), len(result.views), geometry.bins
    sinogram, weights = (
        None if values is None else np.asarray(values, np.float32)
        for values in (result.sinogram, result.weights)
    )
    for name, values in (("sinogram", sinogram), ("weights", weights)):
        if values is not None and values.shape != shape:
            raise ValueError(f"the step {step.name} returned {name} of shape {values.shape}, not {shape}")
        is_users = not type(step).__module__.startswith("imsolve.")
        if is_users and values is not None and not np.isfinite(values).all():
            raise ValueError(f"the step {step.name} returned NaN or infinite values in its {name}")
    return replace(result, sinogram=sinogram, weights=weights, geometry=geometry, wanted_rows=None)
