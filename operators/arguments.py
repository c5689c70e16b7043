"""Turn what callers pass into clean tensors and numbers, or say what is wrong with it."""

from __future__ import annotations

import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

Shape = tuple[int, ...]


def as_tensor(value: Any, name: str, dtype: torch.dtype | None = None) -> Tensor:
    """`value` as a real tensor, which may share its memory.

    NumPy makes float64 by default, so an array takes `dtype` where one is given. A float64 tensor
    is a choice, and is kept.
    """
    if isinstance(value, Tensor):
        if value.is_complex():
            raise TypeError(f"{name} is complex; pass real values, with the imaginary part on an axis")
        precise = torch.float64 in (value.dtype, dtype)
        return value.to(torch.float64 if precise else torch.float32)
    if np.ma.is_masked(value):
        raise TypeError(f"{name} has masked entries; fill them, and give them zero `weights`")
    array = np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise TypeError(
            f"{name} must be an array of real numbers, not {type(value).__name__} of {array.dtype}"
        )
    precise = dtype == torch.float64 if dtype else array.dtype.kind == "f" and array.itemsize > 4
    array = np.require(array, np.float64 if precise else np.float32, ["C", "W", "A", "E"])
    # A reversed axis of length one counts as contiguous for NumPy, but not for torch.
    return torch.from_numpy(array.copy() if min(array.strides, default=0) < 0 else array)


def like_input(result: Tensor, original: Any) -> Any:
    """A tensor for a tensor, and a NumPy array for anything else."""
    return result if isinstance(original, Tensor) else result.numpy(force=True)


def batch_shape(value: Tensor, shape: Shape, name: str) -> Shape:
    """The axes of `value` that come before `shape`."""
    leading = value.ndim - len(shape)
    if leading < 0 or value.shape[leading:] != shape:
        transposed = len(shape) == 2 and value.shape[-2:] == shape[::-1]
        raise ValueError(
            f"{name} has shape {tuple(value.shape)}, but the operator needs {shape}, or a stack of that"
            + ("; it looks transposed" if transposed else "")
        )
    return tuple(value.shape[:leading])


def require_finite(value: Tensor, name: str, remedy: str = "replace them") -> None:
    bad = ~torch.isfinite(value)
    if bad.any():
        first = tuple(bad.nonzero()[0].tolist())
        raise ValueError(
            f"{name} has {int(bad.sum())} NaN or infinite values, the first at {first}; {remedy}"
        )


def finite_number(value: Any, name: str, *, above: float = -math.inf, at_least: float = -math.inf) -> float:
    try:
        number = float(value.detach() if isinstance(value, Tensor) else value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if isinstance(value, str) or not (math.isfinite(number) and number > above and number >= at_least):
        bound = f" above {above:g}" if above > -math.inf else ""
        bound += f" of at least {at_least:g}" if at_least > -math.inf else ""
        raise ValueError(f"{name} must be a finite number{bound}, not {value!r}")
    return number


def whole_number(value: Any, name: str, at_least: int = 1) -> int:
    if isinstance(value, np.ndarray | Tensor) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < at_least:
        raise ValueError(f"{name} must be a whole number of at least {at_least}, not {value!r}")
    return int(value)


def as_shape(value: Any, name: str, axes: int | None = None) -> Shape:
    sizes = tuple(value) if isinstance(value, Iterable) else (value,) * (axes or 1)
    if axes is not None and len(sizes) != axes:
        raise ValueError(f"{name} must have {axes} sizes, not {value!r}")
    return tuple(whole_number(size, f"each size in {name}") for size in sizes)


def one_of(value: Any, name: str, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value
