"""The one way in which a method gets its rays."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..base.arguments import Array
from .steps.base import Block


class Rays:
    """Corrected rays, of which `take` gives some views. No more than `views_at_once` should be taken.

    A subclass that knows a cheaper way overrides the other methods.
    """

    def __init__(self, take: Callable[[slice], Block], views_at_once: int) -> None:
        self._take = take
        self.views_at_once = views_at_once

    def take(self, views: slice) -> Block:
        return self._take(views)

    def sinogram(self, views: slice) -> Array:
        return self.take(views).sinogram

    def for_operator(self) -> tuple[Array, Array | None]:
        """Return all line integrals and their weights, with the axes of the geometry's operator."""
        block = self.take(slice(None))
        arranged = block.geometry.arranged
        weights = None if block.weights is None else np.ascontiguousarray(arranged(block.weights))
        return np.ascontiguousarray(arranged(block.sinogram)), weights

    def release(self) -> None:
        """Free what is held only for this one reconstruction."""
