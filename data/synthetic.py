"""Generated regression problems."""

from __future__ import annotations

import numpy as np

from ..operators.primitives import Array, finite_number, whole_number


def sparse_signal(size: int, nonzeros: int, seed: int = 0) -> Array:
    """Gaussian entries at random places, and zeros elsewhere."""
    if whole_number(nonzeros, "nonzeros") > whole_number(size, "size"):
        raise ValueError(f"nonzeros is {nonzeros}, but the signal has only {size} entries")
    random, signal = np.random.default_rng(seed), np.zeros(size)
    signal[random.choice(size, nonzeros, replace=False)] = random.standard_normal(nonzeros)
    return signal


def ill_conditioned(rows: int, columns: int, condition: float, seed: int = 0) -> Array:
    """A Gaussian matrix whose singular values are made to fall geometrically, so that AᵀA has this
    `condition` number (thesis §3.A.7.1)."""
    shape = whole_number(rows, "rows"), whole_number(columns, "columns")
    left, values, right = np.linalg.svd(
        np.random.default_rng(seed).standard_normal(shape), full_matrices=False
    )
    fall = np.geomspace(1, finite_number(condition, "condition", at_least=1) ** -0.5, len(values))
    return left * (values[0] * fall) @ right
