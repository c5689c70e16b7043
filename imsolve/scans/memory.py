"""Refuse a job that would not fit, before anything is allocated."""

from __future__ import annotations

from ..operators.arguments import finite_number

MEMORY_LIMIT = 8.0  # GB

# Bytes at the peak of a reconstruction, beside the libraries' own: the solver's state and its
# temporaries for each slice, and the traced rays and FBP's weights once.
_PER_PIXEL, _PER_RAY, _PER_TRACED_RAY = 110, 90, 120
_PER_VALUE_READ = 40


def reading_bytes(values: int) -> int:
    return _PER_VALUE_READ * values


def solving_bytes(slices: int, pixels: int, rays: int) -> int:
    return slices * (_PER_PIXEL * pixels + _PER_RAY * rays) + _PER_TRACED_RAY * rays


def check_memory(needed: float, limit: float, task: str, remedy: str = "") -> None:
    if needed > 1e9 * finite_number(limit, "memory_limit", above=0):
        raise MemoryError(
            f"{task} needs about {needed / 1e9:.3g} GB, over the memory limit of {limit:g} GB; "
            f"{remedy}raise --memory-limit"
        )
