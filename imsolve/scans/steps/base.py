"""What a correction is, and the block of data that it works on."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar

import numpy as np

from ..geometry.base import Geometry, places_in, widened


@dataclass(frozen=True, eq=False)
class Block:
    """Part of a scan: a `sinogram` of (rows, views, bins), and its `weights` or None.

    `rows` and `views` are their numbers in the `geometry`, which is that of the whole scan.
    """

    sinogram: Any = field(repr=False)
    weights: Any = field(repr=False)
    geometry: Geometry
    rows: range
    views: range
    #: The rows that are kept after the step. The others are its halo, which it may leave out of its result.
    wanted_rows: range | None = None

    @staticmethod
    def whole(sinogram: Any, weights: Any, geometry: Geometry) -> Block:
        return Block(sinogram, weights, geometry, range(geometry.rows), range(geometry.views))

    def part(self, rows: range, views: range) -> Block:
        if (rows, views) == (self.rows, self.views):
            return self
        index = places_in(self.rows, rows), places_in(self.views, views)
        weights = None if self.weights is None else self.weights[index]
        return replace(self, sinogram=self.sinogram[index], weights=weights, rows=rows, views=views)


class Step:
    """One correction of a scan's line integrals.

    Make a dataclass of it whose fields are its parameters, and write `apply`. The plan prints those
    parameters, the record stores them, and `imsolve sweep` can vary each that is a number.

    A scan is corrected in blocks, so a step says how much it needs to see round each ray. A block always has
    all bins.

    Examples:
        >>> import numpy as np
        >>> from imsolve.scans import Scan, Step
        >>> from dataclasses import dataclass, replace
        >>> @dataclass(frozen=True)
        ... class Scale(Step):
        ...     factor: float = 1.0
        ...
        ...     def apply(self, block):
        ...         return replace(block, sinogram=self.factor * block.sinogram)
        >>> scan = Scan(np.ones((4, 6), np.float32), np.arange(4) * np.pi / 4)
        >>> float(scan.corrected(Scale(3.0)).sinogram.mean())
        3.0
    """

    #: The neighbouring detector rows that it needs on either side.
    row_halo: ClassVar[int] = 0
    #: The neighbouring views that it needs on either side, or None if it needs all views.
    view_halo: ClassVar[int | None] = 0
    #: Its peak memory, for each value of a block.
    bytes_per_value: ClassVar[int] = 16

    def apply(self, block: Block) -> Block:
        """Return the block with a new `sinogram` or new `weights`. Leave its arrays as they are."""
        raise NotImplementedError(f"{type(self).__name__} must define apply(block)")

    @property
    def name(self) -> str:
        """Its name in the plan and the record: that of its class, in lower case with underscores."""
        return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", type(self).__name__).lower()

    @property
    def parameters(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if not key.startswith("_")}

    def __str__(self) -> str:
        shown = (
            f"{key}={value:.6g}" if isinstance(value, float) else f"{key}={_short(value)}"
            for key, value in self.parameters.items()
        )
        return " ".join([self.name, *shown])

    def _geometry_after(self, geometry: Geometry) -> Geometry:
        return geometry

    def _rows_needed(self, geometry: Geometry, rows: range) -> range:
        """Return the rows of its input, which has this `geometry`, that make these rows of its result."""
        return widened(rows, self.row_halo, geometry.rows)

    def _views_needed(self, geometry: Geometry, views: range) -> range:
        if self.view_halo is None:
            return range(geometry.views)
        return widened(views, self.view_halo, geometry.views)

    def _summary(self, masked: int) -> dict[str, Any] | None:
        """Return its entry among a record's corrections, or None if it corrected nothing."""
        return self.parameters | ({"count": masked} if masked else {})


def _short(value: Any) -> str:
    return f"array of {np.shape(value)}" if np.size(value) > 8 else str(value)
