"""Bring the header of an older checkpoint up to the present version."""

from __future__ import annotations

from typing import Any

from ...solvers.names import SOLVERS

_RENAMED_IN_2 = {
    "watch": "stopping",
    "ahead": "x_bar",
    "pull": "dual_adjoint",
    "trail": "running_mean",
    "chances": "probabilities",
}


def migrated(header: dict[str, Any]) -> dict[str, Any]:
    if header["version"] > 1:
        return header
    # A user's own solver keeps its own names.
    position, history = _renamed(header["position"]), header["history"]
    if header["solver"]["name"] not in SOLVERS:
        position["fields"]["state"] = header["position"]["fields"]["state"]
    # Version 1 recorded every step, and kept no more of the run than its history.
    position["fields"] |= {
        "records": len(history["objective"]),
        "denoiser_calls": history["denoiser_calls"][-1],
        "climb": {"fields": {"best": min(history["objective"])}},
    }
    return header | {"position": position}


def _renamed(value: Any) -> Any:
    if not isinstance(value, dict) or "fields" not in value:
        return value
    return {
        "fields": {_RENAMED_IN_2.get(name, name): _renamed(part) for name, part in value["fields"].items()}
    }
