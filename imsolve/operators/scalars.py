"""Numbers that stay on their device until several can be read at once, since each read waits for it."""

from __future__ import annotations

import torch
from torch import Tensor

#: A float from the CPU's tensors, and a tensor with no axes from a device's.
Scalar = float | Tensor


def scalar(value: Tensor | float) -> Scalar:
    if isinstance(value, Tensor):
        value = value.detach()
        return float(value) if value.is_cpu else value
    return float(value)


def fetch(*values: Scalar) -> list[float]:
    """Return the scalars as floats, with one wait for the device at most."""
    far = [value for value in values if isinstance(value, Tensor)]
    read = iter(torch.stack(far).tolist() if far else ())
    return [next(read) if isinstance(value, Tensor) else value for value in values]


def ratio(numerator: Scalar, denominator: Scalar) -> Scalar:
    """Return the quotient, or zero where the denominator is not positive."""
    if isinstance(denominator, Tensor):
        return torch.where(denominator > 0, numerator / denominator, 0)
    return numerator / denominator if denominator > 0 else 0.0


def indicator(is_inside: Tensor) -> Scalar:
    """Return a constraint's value: zero or infinity."""
    return scalar(torch.where(is_inside, 0.0, torch.inf))
