"""What all projectors share: views as rows, and a backend for each device."""

from __future__ import annotations

from typing import Any, Self

import torch
from torch import Tensor

from ...base.arguments import Rows, Shape
from ..base import Operator
from ..following import held_tensors, refusing
from ..transforms import OPERATORS
from .backends.choice import Backend, Backends
from .learned_geometry import LearnedGeometry

# The shape of the dual filter, calibrated on `auto_grid.grid` in benchmarks/.
_LEAST_RAMP, _RAMP_PER_VIEW, _LOWEST = 0.02, 0.17, 0.55


class ViewOperator(Operator):
    """Line integrals, with the views along the output's first axis."""

    batched = True
    row_name = "views"
    is_nonnegative = True
    stacks_colours = False
    _own_backends: Backends
    _own_geometry: Any
    #: What follows the tensors of a geometry that may be learned.
    learned: LearnedGeometry | None

    def _hold_geometry(self, geometry: Any, backends: Backends, learned: LearnedGeometry | None) -> None:
        self._own_geometry, self._own_backends, self.learned = geometry, backends, learned

    @property
    def geometry(self) -> Any:
        return self._own_geometry if self.learned is None else self.learned.fixed().geometry

    @property
    def _backends(self) -> Backends:
        return self._own_backends if self.learned is None else self.learned.fixed()._backends

    def _without_geometrys_gradient(self, result: Tensor, method: str) -> Tensor:
        tensors = [] if self.learned is None else [tensor for _, tensor in held_tensors(self.learned)]
        return refusing(result, tensors, f"no gradient reaches a scan's geometry through {method}")

    def _backend(self) -> Backend:
        """Return the backend that serves NumPy input."""
        return self._backends.get(str(self.device), self.precision or torch.float32)

    def forward(self, x: Tensor) -> Tensor:
        if self.learned is not None:
            return self.learned.project(x, False)
        if x.is_cpu:
            return self._backends.get("cpu", x.dtype).project(x)
        return self._backends.get(str(x.device), x.dtype).project(x).to(x.device)

    def adjoint(self, y: Tensor) -> Tensor:
        if self.learned is not None:
            return self.learned.project(y, True)
        if y.is_cpu:
            return self._backends.get("cpu", y.dtype).back_project(y)
        return self._backends.get(str(y.device), y.dtype).back_project(y).to(y.device)

    @property
    def row_shape(self) -> Shape:
        return self.out_shape[:1]

    @property
    def _bin_width(self) -> float:
        """The width of a detector bin at the axis, in pixels of the image."""
        raise NotImplementedError

    def dual_filter(self, frequencies: Tensor) -> Tensor:
        """Return a ramp, as in FBP. It is flat from the frequency at which these views no longer overlap in
        the Fourier plane, and below that of the image's width.
        """
        width = max(self.in_shape[-2:])
        flat_from = _LEAST_RAMP + _RAMP_PER_VIEW * self.out_shape[0] / width  # In cycles a pixel.
        return (frequencies / self._bin_width).clamp(min=_LOWEST / width).div(flat_from).clamp(max=1)

    def _with_views(self, rows: Rows, geometry: object) -> Self:
        # A copy, since making a module anew takes longer than projecting a few views does.
        block = Operator.__new__(type(self))
        OPERATORS[id(block)] = block
        vars(block).update(
            {name: part.copy() if isinstance(part, dict | set) else part for name, part in vars(self).items()}
        )
        vars(block).update(
            _own_geometry=geometry,
            out_shape=(len(rows), *self.out_shape[1:]),
            _own_backends=self._backends.select(rows),
        )
        if self.learned is not None:
            block.learned = self.learned.of_views(rows)
        return block
