"""Call a user's module without changing it."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator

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
