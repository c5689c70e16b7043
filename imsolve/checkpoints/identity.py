"""Tell whether a checkpoint belongs to a problem."""

from __future__ import annotations

import dataclasses
import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..problem import Problem

_PROBES = 4
_ROUNDING = 1e-5  # Another processor or thread count changes an operator's response by less.
_NAMES = {
    "shape": "its unknown has another shape",
    "precision": "it has another precision",
    "b": "its measurements differ",
    "weights": "its weights differ",
}


def identity(problem: Problem) -> dict[str, Any]:
    loss, plugged = problem.data.loss, problem.denoiser
    return {
        "shape": list(problem.shape),
        "precision": str(loss.b.dtype).removeprefix("torch."),
        "b": digest(loss.b),
        "weights": None if loss.weights is None else digest(loss.weights),
        "loss": loss.name,
        "priors": [_describe(prior) for prior in problem.regulariser.priors],
        "denoiser": None if plugged is None else _describe(plugged.given),
        "seed": problem.seed,
        "response": _response(problem),
    }


def difference(saved: dict[str, Any], now: dict[str, Any]) -> str | None:
    for key, value in saved.items():
        if key != "response" and value != now[key]:
            return _NAMES.get(key, f"it has {key} {value}, not {now[key]}")
    change = np.linalg.norm(np.subtract(saved["response"], now["response"]))
    return "its operator differs" if change > _ROUNDING * np.linalg.norm(saved["response"]) else None


def digest(values: Any) -> str:
    array = values.numpy(force=True) if isinstance(values, Tensor) else np.asarray(values)
    return hashlib.sha256(np.ascontiguousarray(array).data).hexdigest()[:32]


@torch.no_grad()
def _response(problem: Problem) -> list[float]:
    """Random projections of the operator's response to noise. This generator's stream never changes."""
    random, A = np.random.RandomState(0), problem.operator
    noise = torch.from_numpy(random.uniform(-1, 1, A.in_shape)).to(problem.data.loss.b)
    response = A(noise).numpy(force=True).astype(np.float64)
    return [float(np.sum(response * random.uniform(-1, 1, A.out_shape))) for _ in range(_PROBES)]


def _describe(value: Any) -> Any:
    """The same in every process, unlike a repr, which may hold an address."""
    if isinstance(value, torch.nn.Module):
        return [type(value).__name__, digest([digest(tensor) for tensor in value.state_dict().values()])]
    if dataclasses.is_dataclass(value):
        shown = [field.name for field in dataclasses.fields(value) if field.repr]
        return [type(value).__name__, {name: _describe(getattr(value, name)) for name in shown}]
    if isinstance(value, Tensor | np.ndarray | np.generic):
        return value.item() if value.ndim == 0 else digest(value)
    if isinstance(value, list | tuple):
        return [_describe(part) for part in value]
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__qualname__", type(value).__name__)
