"""Fast, tuning-free solvers for imaging inverse problems."""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from .core.version import __version__ as __version__

if TYPE_CHECKING:
    from .analysis.factors import sa_factor
    from .core.noise import estimate_noise
    from .deblurring import deblur
    from .jobs.api import plan, reconstruct
    from .run.comparison import compare
    from .run.result import Result
    from .scans.reading import read_scan
    from .solving import iterate, solve, solve_path
    from .tuning.choosing import choose_weight

# Loaded on first use, so that `imsolve --help` does not wait for torch.
_HOMES = {
    "choose_weight": "tuning.choosing",
    "compare": "run.comparison",
    "deblur": "deblurring",
    "plan": "jobs.api",
    "reconstruct": "jobs.api",
    "estimate_noise": "core.noise",
    "sa_factor": "analysis.factors",
    "solve": "solving",
    "solve_path": "solving",
    "iterate": "solving",
    "Result": "run.result",
    "read_scan": "scans.reading",
}
_PACKAGES = ("data", "losses", "operators", "priors", "scans", "solvers")
__all__ = [
    "Result",
    "choose_weight",
    "compare",
    "deblur",
    "estimate_noise",
    "iterate",
    "plan",
    "read_scan",
    "reconstruct",
    "sa_factor",
    "solve",
    "solve_path",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(importlib.import_module(f".{_HOMES[name]}", __name__), name)
    if name in _PACKAGES:
        return importlib.import_module(f".{name}", __name__)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_PACKAGES]
