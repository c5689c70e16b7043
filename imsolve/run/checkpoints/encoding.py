"""A solver's state and settings as JSON and plain arrays."""

from __future__ import annotations

import dataclasses
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...base.arguments import Array
from ...core.preconditioners import DiagonalPreconditioner, MeasuredPreconditioner
from ...solvers.base import Solver
from ...solvers.names import SOLVERS


def encode(value: Any, arrays: list[Array]) -> Any:
    """Return a JSON value for a state, in which each array is its place in `arrays`."""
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


def decode(saved: Any, fresh: Any, arrays: list[Array], device: torch.device) -> Any:
    """Undo `encode`. A `fresh` state gives the classes, and any field that the file lacks."""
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


def encode_solver(solver: object) -> Any:
    """Return a solver's name and settings as JSON. Of a setting that JSON cannot hold, only the class is
    named.
    """
    if isinstance(solver, MeasuredPreconditioner):
        return {"measured": dataclasses.asdict(solver)}
    if not isinstance(solver, Solver):
        parts = solver if isinstance(solver, tuple) else (solver,)
        is_plain = all(isinstance(part, str | int | float | np.generic | None) for part in parts)
        return encode(solver, []) if is_plain else {"object": type(solver).__name__}
    settings = {
        field.name: encode_solver(getattr(solver, field.name)) for field in dataclasses.fields(solver)
    }
    if settings.get("preconditioner", True) is None:  # As in version 1.
        del settings["preconditioner"]
    return {"name": solver.name, "settings": settings}


def decode_solver(saved: Any, given: object = None) -> Any:
    """Undo `encode_solver`.

    `given` supplies the class of a user's solver, and the settings that JSON could not hold.
    """
    if not isinstance(saved, dict):
        return saved
    if "measured" in saved:
        return MeasuredPreconditioner(**saved["measured"])
    if "object" in saved:  # `auto` may have chosen this one itself.
        return (
            DiagonalPreconditioner()
            if given is None and saved["object"] == "DiagonalPreconditioner"
            else given
        )
    kind = given if isinstance(given, Solver) and given.name == saved["name"] else SOLVERS[saved["name"]]
    settings = saved["settings"].items()
    return type(kind)(**{name: decode_solver(value, getattr(kind, name, None)) for name, value in settings})
