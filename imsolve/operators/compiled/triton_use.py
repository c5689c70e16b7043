"""When a Triton kernel may stand for its plain torch form."""

from __future__ import annotations

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from ...base.notices import warn
from ..following import asks

DEVICES = ("cuda",)


def triton_applies(*values: Tensor | float | None) -> bool:
    """Return whether all are float32 on a device that Triton serves, with no gradient to record."""
    return all(
        value.device.type in DEVICES and value.dtype == torch.float32 and not asks(value)
        for value in values
        if isinstance(value, Tensor)
    )


def passes_check(name: str, pairs: Callable[[], Iterable[tuple[Tensor, Tensor]]]) -> bool:
    """Return whether a kernel builds, and gives what its plain form gives.

    `pairs` yields both, for a tiny case.
    """
    try:
        with torch.no_grad():
            if not all((found - expected).norm() <= 1e-4 * expected.norm() for found, expected in pairs()):
                raise ArithmeticError("its result differs from the plain form's")
    except Exception as error:  # A compiler or a driver may raise anything.
        warn(
            f"the Triton {name} cannot be used ({error}); the much slower plain torch form serves",
            stacklevel=3,
        )
        return False
    return True


def probe(device: torch.device | str, *shape: int) -> Tensor:
    """Return irregular numbers that leave torch's random state alone."""
    return (
        torch.arange(float(torch.Size(shape).numel()), dtype=torch.float32)
        .square()
        .cos()
        .reshape(shape)
        .to(device)
    )
