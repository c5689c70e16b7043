"""Turn what callers pass into clean tensors, or say what is wrong with it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from ..base.arguments import Shape, as_numbers, not_finite

#: What callers may pass as an image or as measurements.
Values = Tensor | ArrayLike
_DOUBLE = (torch.float64, torch.complex128)


def number_type(precision: torch.dtype | None, is_complex: bool) -> torch.dtype:
    """Return the real or complex type that is double if `precision` is, and otherwise single."""
    if precision in _DOUBLE:
        return torch.complex128 if is_complex else torch.float64
    return torch.complex64 if is_complex else torch.float32


def in_double(values: Tensor) -> Tensor:
    """Return the values in double precision; or unchanged on a device that may lack it, as Apple's does."""
    has_double = values.is_cpu or values.is_cuda
    return values.to(number_type(torch.float64, values.is_complex())) if has_double else values


def wide_sum(values: Tensor, axis: int | None = None) -> Tensor:
    """Return the sum of real values, added up in float64 where the device has it."""
    return values.sum(axis, dtype=torch.float64 if values.is_cpu or values.is_cuda else None)


def as_values(value: Values, name: str, dtype: torch.dtype | None = None) -> Tensor:
    """Return `value` as a real or complex tensor, which may share its memory. `dtype` only gives a precision.

    NumPy makes float64 by default, so an array takes that precision where one is given. A tensor in double
    precision is a choice, and is kept.
    """
    if isinstance(value, Tensor):
        return value.to(number_type(value.dtype if value.dtype in _DOUBLE else dtype, value.is_complex()))
    array = as_numbers(value, name)
    is_complex = array.dtype.kind == "c"
    precise = dtype in _DOUBLE if dtype else array.dtype.kind in "fc" and array.itemsize > 4 << is_complex
    array = np.require(array, (("f4", "f8"), ("c8", "c16"))[is_complex][precise], ["C", "W", "A", "E"])
    # A reversed axis of length one counts as contiguous for NumPy, but not for torch.
    return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)


def as_tensor(value: Values, name: str, dtype: torch.dtype | None = None) -> Tensor:
    """Do what `as_values` does, but refuse complex values."""
    tensor = as_values(value, name, dtype)
    if tensor.is_complex():
        raise TypeError(f"{name} is complex, but must be real")
    return tensor


def like_input(result: Tensor, original: object) -> Any:
    """Return the result as a tensor if the input was one, and otherwise as a NumPy array."""
    return result if isinstance(original, Tensor) else result.numpy(force=True)


def on_parts(linear: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply a real map of stacks to a stack that may be complex: A(u + iv) = Au + iAv."""
    if not x.is_complex():
        return linear(x)
    return torch.complex(*linear(torch.cat([x.real, x.imag])).split(len(x)))


def squared_modulus(x: Tensor) -> Tensor:
    return x.real.square() + x.imag.square() if x.is_complex() else x.square()


def batch_shape(value: Tensor, shape: Shape, name: str) -> Shape:
    """Return the axes of `value` that come before `shape`."""
    leading = value.ndim - len(shape)
    if leading < 0 or value.shape[leading:] != shape:
        transposed = len(shape) == 2 and value.shape[-2:] == shape[::-1]
        is_permuted = sorted(value.shape) == sorted(shape)
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but the operator needs {shape}, or a stack of that"
            + ("; it looks transposed" if transposed else "; its axes are in another order" * is_permuted)
        )
    return tuple(value.shape[:leading])


def require_finite(value: Tensor, name: str, remedy: str = "replace them") -> None:
    if torch.isfinite(value.detach().sum()):  # One sweep, and no copy of a large array.
        return
    bad = ~torch.isfinite(value)
    if bad.any():
        raise not_finite(name, int(bad.sum()), bad.nonzero()[0].tolist(), remedy)
