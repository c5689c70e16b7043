"""The constant image that fits the data best. What it leaves is a scale that no offset changes."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..base.arguments import Shape
from ..operators.arguments import squared_modulus, wide_sum
from .misfit import Misfit

_MOST_VIEWS, _MANY_VALUES = 16, 2**19  # Of so many values or more, the fit looks at about this many views.


class FlatFit(NamedTuple):
    #: The constant, for each member of a stack.
    levels: Tensor
    #: For each member, the root mean square of an image that would explain the rest of its data.
    contrasts: list[float]
    #: The loss at those constants.
    misfit: float


def fitted_views(shape: Shape) -> slice:
    return slice(None, None, max(shape[0] // _MOST_VIEWS, 1) if math.prod(shape) >= _MANY_VALUES else 1)


@torch.no_grad()
def fit_flat_image(loss: Misfit, response: Tensor, shape: Shape, is_complex: bool) -> FlatFit:
    """Fit by weighted least squares.

    `shape` is that of one member's measurements, and `response` is A1 in its `fitted_views`.
    """
    stride = fitted_views(shape).step
    if stride > 1:
        views: tuple[Any, ...] = (..., slice(0, None, stride), *[slice(None)] * len(shape[1:]))
        loss = loss.restricted(lambda values: values[views])
    gain = float(response.abs().max()) or 1.0
    response = response / gain
    size = float(loss.b.abs().max()) or 1.0

    def sums(values: Tensor) -> Tensor:
        values = (
            loss.weighted(values).expand(loss.b.shape).reshape(-1, response.numel()) / loss.typical_weight
        )
        if values.is_complex():
            return torch.complex(wide_sum(values.real, 1), wide_sum(values.imag, 1))
        return wide_sum(values, 1)

    energies = sums(squared_modulus(response)).clamp(min=1e-30)
    levels = sums(response.conj() * loss.b) / energies
    levels = (levels if is_complex or not levels.is_complex() else levels.real).to(
        loss.b.dtype if is_complex else loss.b.real.dtype
    )
    prediction = (levels.reshape(-1, *[1] * len(shape)) * response).reshape(loss.b.shape)
    contrasts = (sums(squared_modulus((loss.b - prediction) / size)) / energies).sqrt()
    return FlatFit(
        levels / gain,
        [contrast * size / gain for contrast in contrasts.tolist()],
        stride * loss.value(prediction),
    )
