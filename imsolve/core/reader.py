"""A step's one wait for its device, which the solver and the driver share."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from ..operators.calling import metered
from ..operators.scalars import Scalar, fetch


class Reader:
    """`readings` gives the numbers that the driver wants of the step's new iterate."""

    def __init__(self, readings: Callable[[Tensor], dict[str, Scalar]]) -> None:
        self._readings = readings
        self._last: tuple[Tensor, dict[str, float]] | None = None

    def fetch(self, x: Tensor, *scalars: Scalar) -> list[float]:
        """Return the solver's `scalars` as numbers,
        and read the driver's numbers about x in the same wait.
        """
        with torch.no_grad(), metered(None):
            readings = self._readings(x)
        values = fetch(*readings.values(), *scalars)
        self._last = x, dict(zip(readings, values, strict=False))
        return values[len(readings) :]

    def of(self, x: Tensor) -> dict[str, float]:
        if self._last is None or self._last[0] is not x:
            self.fetch(x)
        assert self._last is not None
        return self._last[1]
