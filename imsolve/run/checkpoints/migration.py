"""Bring the header of an older checkpoint up to the present version."""

from __future__ import annotations

from typing import Any

from ...solvers.names import SOLVERS
from ...solvers.stochastic.balance import first_alphas

_RENAMED_IN_2 = {
    "watch": "stopping",
    "ahead": "x_bar",
    "pull": "dual_adjoint",
    "trail": "running_mean",
    "chances": "probabilities",
}


def migrated(header: dict[str, Any]) -> dict[str, Any]:
    header = _to_version_2(header) if header["version"] < 2 else header
    return _to_version_3(header) if header["version"] < 3 else header


def _to_version_3(header: dict[str, Any]) -> dict[str, Any]:
    """Give SPDHG's priors dual steps of their own, from the share of the steps that they had.

    It keeps its σ.
    """
    fields = header["position"]["fields"]
    fields["best"] = None
    if header["solver"]["name"] == "spdhg":
        state = fields["state"]["fields"]
        for dropped in ("predictions", "running_mean"):
            state.pop(dropped, None)
        state["alphas"] = list(first_alphas(len(state["duals"]), state["sigma"], state["smoothness"]))
    return header


def _to_version_2(header: dict[str, Any]) -> dict[str, Any]:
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
