"""The types and the checks of arguments that need no torch, so that `imsolve info` can do without it."""

from __future__ import annotations

import hashlib
import math
import numbers
import sys
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

Shape = tuple[int, ...]
ShapeLike = int | Iterable[int]
Array = NDArray[Any]
#: The numbers of some of an operator's rows.
Rows = NDArray[np.int64]
#: An operator and its adjoint.
ArrayMaps = tuple[Callable[[Array], Array], Callable[[Array], Array]]
#: An array with at least this number of values is too large for spare copies.
LARGE = 2**22


_FEW = 16  # A longer list holds data, and is not searched for tensors.


def is_tensor(value: object) -> bool:
    """Return whether this is a tensor, without loading torch: a program that has not loaded it has none."""
    return "torch" in sys.modules and isinstance(value, sys.modules["torch"].Tensor)


def refuse_gradient(value: Any, name: str) -> None:
    """Raise an error if this value, which is about to be taken as plain numbers, asks for a derivative."""
    if isinstance(value, list | tuple) and len(value) <= _FEW:
        for part in value:
            refuse_gradient(part, name)
    if not is_tensor(value):
        return
    torch = sys.modules["torch"]
    has_tangent = torch.autograd.forward_ad.unpack_dual(value).tangent is not None
    if has_tangent or (value.requires_grad and torch.is_grad_enabled()):
        raise ValueError(f"no gradient can reach {name}; pass it detached")


def digest(values: Any) -> str:
    array = values.numpy(force=True) if is_tensor(values) else np.asarray(values)
    return hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()[:32]


def as_numbers(value: Any, name: str) -> Array:
    """Return a list or an array as an array, unless it holds other things than numbers."""
    if np.ma.is_masked(value):
        raise TypeError(f"{name} has masked entries; fill them, and give them zero `weights`")
    array = np.asarray(value)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, not {type(value).__name__} of {array.dtype}")
    return array


def finite_floats(value: Any, name: str) -> Array:
    """Return a copy in float64 of real and finite numbers, which may be a tensor's."""
    refuse_gradient(value, name)
    array = as_numbers(value.tolist() if is_tensor(value) else value, name)
    if array.dtype.kind == "c":
        raise TypeError(f"{name} is complex, but must be real")
    if len(places := np.argwhere(~np.isfinite(array))):
        raise not_finite(name, len(places), places[0].tolist())
    return array.astype(np.float64, order="C")


def not_finite(name: str, count: int, first: list[int], remedy: str = "replace them") -> ValueError:
    return ValueError(f"{name} has {count} NaN or infinite values, the first at {tuple(first)}; {remedy}")


def finite_number(value: Any, name: str, *, above: float = -math.inf, at_least: float = -math.inf) -> float:
    refuse_gradient(value, name)
    try:
        number = float(value.detach() if is_tensor(value) else value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    if isinstance(value, str) or not (math.isfinite(number) and number > above and number >= at_least):
        bound = f" above {above:g}" if above > -math.inf else ""
        bound += f" of at least {at_least:g}" if at_least > -math.inf else ""
        raise ValueError(f"{name} must be a finite number{bound}, not {value!r}")
    return number


def whole_number(value: Any, name: str, at_least: int = 1) -> int:
    if (isinstance(value, np.ndarray) or is_tensor(value)) and value.ndim == 0:
        value = value.item()
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < at_least:
        raise ValueError(f"{name} must be a whole number of at least {at_least}, not {value!r}")
    return int(value)


def as_shape(value: ShapeLike, name: str, axes: int | None = None) -> Shape:
    sizes = tuple(value) if isinstance(value, Iterable) else (value,) * (axes or 1)
    if axes is not None and len(sizes) != axes:
        raise ValueError(f"{name} must have {axes} sizes, not {value!r}")
    return tuple(whole_number(size, f"each size in {name}") for size in sizes)


def one_of(value: object, name: str, choices: Iterable[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value
