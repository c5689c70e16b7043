"""A scan in memory: line integrals with their geometry. Its methods are the command's own steps."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np

from .. import operators
from ..base.arguments import Array, whole_number
from .geometry.base import Geometry
from .geometry.circle import CircleGeometry
from .geometry.path import PathGeometry
from .geometry.stack import StackGeometry
from .steps.base import Block, Step
from .steps.hardening import BeamHardening
from .steps.phase import Paganin
from .steps.pipeline import Pipeline
from .steps.resampling import Binning, ViewStep
from .steps.stripes import Defects, Stripes
from .steps.zingers import Zingers


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """A fan-beam or parallel-beam scan, as line integrals with their geometry. Each method returns a new
    scan.

    Args:
        sinogram: (views, bins), or (slices, views, bins).
        angles: The views' angles, in radians.
        detector_spacing: The distance between two bins.
        source_origin: The distance from the source to the axis. With no distances the beam is parallel.
        source_detector: The distance from the source to the detector.
        detector_offset: The detector's shift towards its higher bins, or None if it is not yet known.
        unit: The unit of all lengths.
        weights: The rays' weights, as `imsolve.solve` takes them.
        notes: What was assumed in reading it.

    Examples:
        >>> import numpy as np
        >>> from imsolve.scans import Scan
        >>> scan = Scan(np.zeros((8, 6), np.float32), np.arange(8) * np.pi / 8)
        >>> scan.every(2).binned(2).sinogram.shape
        (4, 3)
    """

    sinogram: Any
    angles: Any
    detector_spacing: float = 1.0
    source_origin: float | None = None
    source_detector: float | None = None
    detector_offset: float | None = None
    unit: str = "pixel"
    weights: Any = None
    notes: tuple[str, ...] = ()
    #: An offset that only says where a step moved the detector's middle, while the axis is still not known.
    _assumed_offset: float | None = field(default=None, kw_only=True)
    _VIEW_AXIS: ClassVar[int] = -2

    def __post_init__(self) -> None:
        object.__setattr__(self, "sinogram", np.asarray(self.sinogram, np.float32))
        object.__setattr__(self, "angles", np.asarray(self.angles, np.float64))
        if self.sinogram.ndim not in (2, 3) or (self.sinogram.shape[self._VIEW_AXIS],) != self.angles.shape:
            due = "(views, bins) or (slices, views, bins)" if self._VIEW_AXIS else "(views, rows, bins)"
            raise ValueError(
                f"sinogram has shape {self.sinogram.shape}, but it must be {due}, with a view for each of "
                f"the {self.angles.size} angles"
            )
        if (self.source_origin is None) != (self.source_detector is None):
            raise ValueError("a fan beam needs both source_origin and source_detector")

    @property
    def bins(self) -> int:
        return self.sinogram.shape[-1]

    @property
    def pixel_size(self) -> float:
        """The width of a bin as seen at the rotation axis."""
        return self._geometry.pixel_size

    @property
    def centre(self) -> float:
        """The bin, counted from zero, that the rotation axis projects to."""
        return self._geometry.centre

    @property
    def masked(self) -> int:
        """The number of rays that carry no weight."""
        return 0 if self.weights is None else int(np.sum(self.weights == 0))

    def operator(self, size: int | None = None, pixel_size: float | None = None, **options: Any) -> Any:
        """Return the projector of one slice. By default the image has a pixel for each bin.

        `options` go to `FanBeam` or `ParallelBeam`.
        """
        side = self.bins if size is None else whole_number(size, "size")
        pixel_size = self.pixel_size if pixel_size is None else pixel_size
        return StackGeometry(**self._detector()).new_operator(side, pixel_size, **options)

    def corrected(self, *steps: Step) -> Self:
        """Apply these steps in turn. A stack's slices are taken as neighbouring rows of the detector."""
        return self._with_block(Pipeline(self._geometry, steps).apply(self._block))

    def every(self, step: int) -> Self:
        """Keep every `step`-th view."""
        return self.corrected(ViewStep(whole_number(step, "view_step")))

    def binned(self, factor: int) -> Self:
        """Join `factor` neighbouring bins into one, and of a cone beam as many rows.

        Those that are left over at the high ends are dropped.
        """
        return self.corrected(Binning(whole_number(factor, "binning")))

    def without_stripes(self, strength: float = 1.0) -> Self:
        """Suppress the stripes that turn into rings. A higher `strength` takes out wider ones too.

        A shadow that lies on both sides of the axis is the object's, and stays. If the scan does not know its
        `detector_offset`, the axis is taken at the detector's middle.
        """
        return self.corrected(Defects(), Stripes(strength))

    def without_zingers(self) -> Self:
        """Give no weight to rays that stray photons have lit up, and fill them in from their neighbours."""
        return self.corrected(Zingers())

    def without_hardening(self, strength: float) -> Self:
        """Take b + `strength` · b² for b, which undoes the beam hardening of one material."""
        return self.corrected(BeamHardening(strength)) if strength else self

    def phase_retrieved(self, delta_over_beta: float, energy: float, distance: float | None = None) -> Self:
        """Apply Paganin's filter, for `energy` in keV.

        `distance` runs from the sample to the detector, in the scan's unit. A fan or a cone knows it.
        """
        return self.corrected(Paganin(delta_over_beta, energy, distance))

    def plot(self) -> Any:
        """Return a Matplotlib figure of the middle row's sinogram and of the first projection."""
        import matplotlib.pyplot as plt

        stack = self._as_stack(self.sinogram)
        row = len(stack) // 2
        figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4.2), layout="constrained")
        low, high = np.percentile(stack[row], (0.1, 99.9))
        shown = left.imshow(stack[row], cmap="gray", vmin=low, vmax=high, aspect="auto")
        left.set(
            title="Sinogram" if len(stack) == 1 else f"Sinogram of row {row}", xlabel="bin", ylabel="view"
        )
        if len(stack) == 1:
            right.plot(stack[0, 0])
        else:
            right.imshow(stack[:, 0], cmap="gray", vmin=low, vmax=high, aspect="auto")
        right.set(
            title="First projection", xlabel="bin", ylabel="line integral" if len(stack) == 1 else "row"
        )
        figure.colorbar(shown, ax=left, label="line integral")
        return figure

    def __str__(self) -> str:
        geometry = self._geometry
        return str(geometry) if self.detector_offset is None else f"{geometry}\n{geometry.describe_offset()}"

    def __repr__(self) -> str:
        axes = (
            ("slices", "views", "bins")[-self.sinogram.ndim :]
            if self._VIEW_AXIS
            else ("views", "rows", "bins")
        )
        weights = "" if self.weights is None else f", with weights and {self.masked} masked rays"
        return f"{type(self).__name__} of shape {self.sinogram.shape} as ({', '.join(axes)}){weights}\n{self}"

    def _as_stack(self, values: Array) -> Array:
        """Return an array that is laid out like the sinogram as (rows, views, bins)."""
        return np.moveaxis(values, self._VIEW_AXIS, -2).reshape(-1, len(self.angles), self.bins)

    def _from_stack(self, stack: Array) -> Array:
        return stack[0] if self.sinogram.ndim == 2 else np.moveaxis(stack, -2, self._VIEW_AXIS)

    def _detector(self) -> dict[str, Any]:
        rows = self.sinogram.shape[1 if self._VIEW_AXIS == 0 else 0] if self.sinogram.ndim == 3 else 1
        return {
            "angles": self.angles,
            "rows": rows,
            "bins": self.bins,
            "detector_spacing": self.detector_spacing,
            "row_spacing": self.detector_spacing,
            "central_row": (rows - 1) / 2,
            "detector_offset": self.detector_offset or 0.0,
            "source_origin": self.source_origin,
            "source_detector": self.source_detector,
            "unit": self.unit,
        }

    @property
    def _geometry(self) -> Geometry:
        return StackGeometry(**self._detector())

    @property
    def _block(self) -> Block:
        weights = self.weights
        if weights is not None:
            weights = self._as_stack(np.broadcast_to(weights, self.sinogram.shape).astype(np.float32))
        return Block.whole(self._as_stack(self.sinogram), weights, self._geometry)

    def _with_block(self, block: Block, **more: Any) -> Self:
        geometry = block.geometry
        is_unknown = self.detector_offset == self._assumed_offset or self.detector_offset is None
        offset = (geometry.detector_offset or None) if is_unknown else geometry.detector_offset
        return replace(
            self,
            sinogram=self._from_stack(block.sinogram),
            weights=None if block.weights is None else self._from_stack(block.weights),
            angles=geometry.angles,
            detector_spacing=geometry.detector_spacing,
            detector_offset=offset,
            _assumed_offset=offset if is_unknown else None,
            **more,
        )


@dataclass(frozen=True, eq=False, repr=False)
class ConeScan(Scan):
    """A cone-beam scan, as line integrals with their geometry.

    Args:
        sinogram: (views, detector rows, bins), as `ConeBeam` takes them.
        row_spacing: The distance between two detector rows; by default that between two bins.
        row_offset: The height of the detector's middle over the source's plane, towards its higher rows.
        angles: This and the other arguments are those of `Scan`.

    Examples:
        >>> import numpy as np
        >>> from imsolve.scans import ConeScan
        >>> scan = ConeScan(np.zeros((8, 6, 6), np.float32), np.arange(8) * np.pi / 4, 2.0, 40.0, 80.0)
        >>> scan.operator(detector_offset=0.0).in_shape
        (6, 6, 6)
    """

    row_spacing: float | None = None
    row_offset: float = 0.0
    #: Where the source and the detector are in each view, if the path is no circle.
    _poses: Any = field(default=None, kw_only=True)
    _VIEW_AXIS: ClassVar[int] = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.sinogram.ndim != 3 or (self.source_origin is None and self._poses is None):
            raise ValueError(
                "a cone beam needs a sinogram of (views, rows, bins), source_origin and source_detector"
            )

    def operator(
        self, size: int | None = None, pixel_size: float | None = None, **options: Any
    ) -> operators.ConeBeam:
        """Return the projector of a volume of cubic voxels, with the height that the scan sees on the axis.

        On a circle, its middle faces the detector's. `options` may give the `detector_offset`.
        """
        if unknown := set(options) - {"detector_offset"}:
            raise TypeError(f"a cone beam's operator has no option {unknown.pop()!r}")
        geometry = replace(self, **options)._geometry
        side = self.bins if size is None else whole_number(size, "size")
        return geometry.operator(geometry.grid(side, pixel_size or self.pixel_size))

    def binned(self, factor: int) -> Self:
        """Join `factor` x `factor` pixels into one. Those that are left over at the high ends are dropped."""
        return super().binned(factor)

    @property
    def _geometry(self) -> Geometry:
        detector = self._detector()
        detector["row_spacing"] = self.row_spacing or self.detector_spacing
        detector["central_row"] -= self.row_offset / detector["row_spacing"]
        return (
            CircleGeometry(**detector)
            if self._poses is None
            else PathGeometry(**detector, listed=self._poses)
        )

    def _with_block(self, block: Block, **more: Any) -> Self:
        is_resized = block.geometry.row_spacing != self._geometry.row_spacing
        rows = _row_fields(block.geometry)
        return super()._with_block(block, **rows if is_resized else {"_poses": rows["_poses"]})


def _row_fields(geometry: Geometry) -> dict[str, Any]:
    return {
        "row_spacing": geometry.row_spacing,
        "row_offset": ((geometry.rows - 1) / 2 - geometry.central_row) * geometry.row_spacing,
        "_poses": geometry.poses() if isinstance(geometry, PathGeometry) else None,
    }


def _cone_of_rows(stack: Scan, **rows: Any) -> ConeScan:
    sinogram, weights = (
        None if part is None else np.ascontiguousarray(part.swapaxes(0, 1))
        for part in (stack.sinogram, stack.weights)
    )
    fields: dict[str, Any] = vars(stack) | {"sinogram": sinogram, "weights": weights}
    return ConeScan(**fields, **rows)


def stack_of(sinogram: Array, geometry: Geometry, weights: Array | None = None) -> Scan:
    """Return some rows of a scan with this geometry, each as a fan or a parallel scan of its own."""
    lengths = geometry.source_origin, geometry.source_detector, geometry.detector_offset
    return Scan(sinogram, geometry.angles, geometry.detector_spacing, *lengths, geometry.unit, weights)


def scan_of(block: Block) -> Scan:
    """Return a block of all views as the kind of scan that its geometry calls for."""
    stack = stack_of(block.sinogram, block.geometry, block.weights)
    if block.geometry.has_independent_rows:
        return stack
    return _cone_of_rows(stack, **_row_fields(block.geometry.with_rows(block.rows)))
