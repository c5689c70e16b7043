"""A solver's state and settings as JSON and plain arrays."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..solvers.base import Solver
from ..solvers.names import SOLVERS


def encode(value: Any, arrays: list[Any]) -> Any:
    """A JSON value for a state, in which each array is its place in `arrays`."""
    if isinstance(value, Tensor):
        arrays.append(value.numpy(force=True))
        return {"tensor": len(arrays) - 1}
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if hasattr(value, "_fields"):
        return {"fields": {name: encode(part, arrays) for name, part in value._asdict().items()}}
    if isinstance(value, tuple):
        return [encode(part, arrays) for part in value]
    return value.item() if isinstance(value, np.generic) else value


def decode(saved: Any, fresh: Any, arrays: list[Any], device: torch.device) -> Any:
    """The inverse of `encode`. A `fresh` state gives the classes, and any field that the file lacks."""
    if isinstance(saved, list):
        fresh = (*(fresh or ()), *[None] * len(saved))
        return tuple(decode(part, like, arrays, device) for part, like in zip(saved, fresh, strict=False))
    if not isinstance(saved, dict):
        return saved
    if "fields" in saved:
        parts = saved["fields"].items()
        return fresh._replace(
            **{name: decode(part, getattr(fresh, name), arrays, device) for name, part in parts}
        )
    # A copy has torch's own alignment, on which the order of a sum can depend.
    return (
        arrays[saved["array"]] if "array" in saved else torch.tensor(arrays[saved["tensor"]], device=device)
    )


def encode_solver(solver: Any) -> Any:
    if not isinstance(solver, Solver):
        return encode(solver, [])
    settings = {
        field.name: encode_solver(getattr(solver, field.name)) for field in dataclasses.fields(solver)
    }
    return {"name": solver.name, "settings": settings}


def decode_solver(saved: Any, given: Any = None) -> Any:
    """`given` supplies the class of a solver that is not one of ours."""
    if not isinstance(saved, dict):
        return saved
    kind = given if isinstance(given, Solver) and given.name == saved["name"] else SOLVERS[saved["name"]]
    settings = saved["settings"].items()
    return type(kind)(**{name: decode_solver(value, getattr(kind, name, None)) for name, value in settings})
