"""The device that a command is asked to run on."""

from __future__ import annotations

import math

import torch

_USABLE_SHARE = 0.85  # Of a GPU's free memory. The allocator needs slack.


def checked_device(name: str) -> str:
    """A device that is here. "auto" is CUDA where there is one, and otherwise the CPU."""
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


def free_bytes(device: str) -> float:
    """Infinite where the device shares the host's memory, which has its own limit."""
    if torch.device(device).type != "cuda":
        return math.inf
    return _USABLE_SHARE * torch.cuda.mem_get_info(torch.device(device).index)[0]


def own_device(device: str, place: int) -> str:
    """For the worker at this `place` among its machine's: plain "cuda" goes round the GPUs."""
    device = checked_device(device)
    return f"cuda:{place % torch.cuda.device_count()}" if device == "cuda" else device
