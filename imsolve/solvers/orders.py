"""The order in which an epoch visits the blocks."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from ..base.arguments import Array

ORDERS = ("shuffled", "replacement", "importance", "herman-meyer", "cyclic")


def block_probabilities(order: str, smoothness: Sequence[float] | Array) -> list[float]:
    """Return how often each block is drawn: equally, or for "importance" by its smoothness constant."""
    shares = np.ones(len(smoothness))
    if order == "importance" and max(smoothness) > 0:
        shares = np.maximum(smoothness, 1e-6 * max(smoothness))  # A block of zeros must still be drawn.
    return (shares / shares.sum()).tolist()


def draw_order(order: str, probabilities: Sequence[float] | Array, random: Generator) -> list[int]:
    """Return the blocks of one epoch in their order. It has as many visits as there are blocks."""
    count = len(probabilities)
    if order == "shuffled":
        return random.permutation(count).tolist()
    if order == "cyclic":
        return list(range(count))
    if order == "herman-meyer":
        return herman_meyer(count)
    return random.choice(count, count, p=probabilities).tolist()


def herman_meyer(count: int) -> list[int]:
    """Return the order of Herman and Meyer (1993).

    It reverses digits over the prime factors, which keeps successive views far apart.
    """
    order, remaining, factor = [0], count, 2
    while remaining > 1:
        if remaining % factor:
            factor += 1
            continue
        remaining //= factor
        order = [first + digit * remaining for digit in range(factor) for first in order]
    return order
