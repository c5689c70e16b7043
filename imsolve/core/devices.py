"""The device that a command is asked to run on."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator

import torch

_USABLE_SHARE = 0.85  # The share of a GPU's free memory that is used. The allocator needs slack.


def checked_device(name: str) -> str:
    """Return a device that is here. "auto" is CUDA where there is one, and otherwise the CPU."""
    if name == "auto":
        return "cuda" if torch.cuda.is_available() else "cpu"
    try:
        device = torch.device(name)
    except RuntimeError:
        raise ValueError(
            f"device must be cpu, auto, or one such as cuda, cuda:1 or mps, not {name!r}"
        ) from None
    try:
        torch.zeros(1, device=device).sum().item()
    except (AssertionError, RuntimeError, ImportError) as error:
        raise ValueError(f"torch cannot use the device {name} here: {str(error).splitlines()[0]}") from None
    return str(device)


@contextlib.contextmanager
def naming_lack_of_memory() -> Iterator[None]:
    """Turn a device's lack of memory, which torch reports in a paragraph, into one line."""
    try:
        yield
    except torch.cuda.OutOfMemoryError as error:
        raise MemoryError(
            "the GPU ran out of memory, perhaps because another program has taken some; free it, make the "
            "job smaller, or take --device cpu"
        ) from error


def free_bytes(device: str) -> float:
    """Return infinity where the device shares the host's memory, which has its own limit."""
    if torch.device(checked_device(device)).type != "cuda":
        return math.inf
    return _USABLE_SHARE * torch.cuda.mem_get_info(torch.device(device).index)[0]


def own_device(device: str, place: int) -> str:
    """Return the device of the worker at this `place` among its machine's, without touching any GPU.

    Plain "cuda" goes round the GPUs.
    """
    if device == "auto":
        device = "cuda" if torch.cuda.is_available() else "cpu"
    return f"cuda:{place % max(torch.cuda.device_count(), 1)}" if device == "cuda" else device
