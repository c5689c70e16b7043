"""Call a user's module without changing it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

import torch
from torch import nn


@contextlib.contextmanager
def evaluating(function: object) -> Iterator[None]:
    """Hold a module in evaluation mode.

    Otherwise BatchNorm would learn from our iterates, and dropout would be random.
    """
    training = (
        [part for part in function.modules() if part.training] if isinstance(function, nn.Module) else []
    )
    for part in training:
        part.training = False
    try:
        yield
    finally:
        for part in training:
            part.training = True


@contextlib.contextmanager
def without_tf32() -> Iterator[None]:
    """Turn off cuDNN's default rounding to TF32, under which a convolution is linear only to 1e-3."""
    was_allowed = False
    with contextlib.suppress(RuntimeError):  # The user has chosen a precision by torch's newer settings.
        was_allowed = torch.backends.cudnn.allow_tf32
    if was_allowed:
        torch.backends.cudnn.allow_tf32 = False
    try:
        yield
    finally:
        if was_allowed:
            torch.backends.cudnn.allow_tf32 = True
