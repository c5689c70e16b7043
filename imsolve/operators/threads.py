"""Share NumPy's work on a large array among threads. Its loops let go of the interpreter."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

_LEAST_VALUES = 2**20  # For less, starting the threads costs more than they save.
Item = TypeVar("Item")
Result = TypeVar("Result")


def map_on_threads(function: Callable[[Item], Result], items: Sequence[Item], values: int) -> list[Result]:
    """Apply `function` to the items, which hold so many `values` in all, on as many threads as torch has."""
    import torch

    threads = min(torch.get_num_threads(), len(items))
    if threads < 2 or values < _LEAST_VALUES:
        return list(map(function, items))
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(function, items))
