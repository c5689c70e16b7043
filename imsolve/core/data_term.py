"""f(Ax), for all rows or a block of them, with a count of the work done."""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from ..base.arguments import Rows
from ..operators import Operator
from ..operators.base import NORM_TOLERANCE
from ..operators.calling import metered
from ..operators.large import is_large
from ..operators.linalg import Bracket, upper_bound
from ..operators.partitions import as_slice
from .dual_steps import for_one_member
from .misfit import Misfit


@dataclass
class Work:
    """What a run has used. A row applied forwards or backwards counts one."""

    rows: float = 0


@dataclass(eq=False)
class DataTerm:
    """The loss f(Ax) on all rows or on a block of them. A solver gets it from `Problem.data` or
    `Problem.blocks`.

    Args:
        operator: A, or its block.
        loss: The loss, with its measurements `b` and their `weights`.
        work: The count of the rows that the run has applied.
        rows: For a block, which rows of the whole it has.

    Examples:
        >>> import numpy as np
        >>> import torch
        >>> from imsolve.solvers import Problem
        >>> data = Problem(np.eye(2), np.array([1.0, 2.0])).data
        >>> data.gradient(torch.zeros(2, dtype=torch.float64)).tolist()
        [-1.0, -2.0]
    """

    operator: Operator
    loss: Misfit
    work: Work
    #: For a block, these are the rows of the whole that it has.
    rows: Rows | None = None
    _last: tuple[Tensor, int, Tensor] | None = None  # An x, its version, and Ax.

    def project(self, x: Tensor) -> Tensor:
        """Return Ax. It counts as work even where the driver has already projected this x."""
        self.work.rows += self.operator.row_count
        known = None if x.requires_grad else self._known(x)
        self._last = None  # The solver may write to what it gets.
        return self.operator(x) if known is None else known

    def back_project(self, y: Tensor) -> Tensor:
        self.work.rows += self.operator.row_count
        return self.operator.adjoint(y)

    def gradient(self, x: Tensor) -> Tensor:
        return self.back_project(self.loss.gradient(self.project(x)))

    def _known(self, x: Tensor) -> Tensor | None:
        last = self._last
        return last[2] if last is not None and last[0] is x and last[1] == _version(x) else None

    def remember(self, x: Tensor, prediction: Tensor) -> None:
        """Keep Ax for a solver's next iterate, which spares the driver that projection."""
        self._last = x, _version(x), prediction.detach()

    def forget(self) -> None:
        self._last = None

    @torch.no_grad()
    def predict(self, x: Tensor) -> Tensor:
        """Return Ax, to judge an iterate by. It is not counted as work, and the last one is kept."""
        if (known := self._known(x)) is None:
            self._last = None
            self.remember(x, known := self.operator(x))
        return known

    @cached_property
    def index(self) -> Tensor:
        """`rows`, on the data's device."""
        return torch.from_numpy(np.array(self.rows)).to(self.loss.b.device)

    def part(self, values: Tensor, rows: Rows, index: Tensor | None = None) -> Tensor:
        """Return these rows of `values`. Evenly spaced views of large data are not copied."""
        A = self.operator
        if is_large(values.shape) and len(A.row_shape) == 1 < len(A.out_shape) and (even := as_slice(rows)):
            return values[(slice(None),) * (values.ndim - len(A.out_shape)) + (even,)]
        return A.take_rows(values, rows if index is None else index)

    def restricted(self, operator: Operator, rows: Rows) -> DataTerm:
        return DataTerm(
            operator,
            self.loss.restricted(functools.partial(self.part, rows=rows)),
            self.work,
            rows,
        )

    def brackets(
        self, diagonal: Tensor | None, metric: Tensor | None = None, flat_response: Tensor | None = None
    ) -> Iterator[Bracket]:
        """Yield ever closer bounds on ‖√diagonal A √metric‖².

        For a stack, the members' largest entries count.
        """
        A = self.operator
        if diagonal is None and metric is None and type(A).norm_bound is not Operator.norm_bound:
            return iter([Bracket(A.norm_bound() ** 2, A.norm_bound() ** 2)])
        diagonal = None if diagonal is None else for_one_member(diagonal, A.out_shape)
        metric = None if metric is None else for_one_member(metric, A.in_shape)
        return A.brackets(diagonal, metric, self.loss.b, flat_response)

    @cached_property
    def smoothness(self) -> float:
        """A Lipschitz constant of the gradient. Finding it counts as set-up."""
        with metered(None):
            return upper_bound(self.brackets(self.loss.curvature), NORM_TOLERANCE).upper


def _version(x: Tensor) -> int:
    return 0 if x.is_inference() else x._version
