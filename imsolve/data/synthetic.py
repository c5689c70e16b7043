"""Generated regression problems."""

from __future__ import annotations

import numpy as np

from ..base.arguments import Array, finite_number, whole_number


def sparse_signal(size: int, nonzeros: int, seed: int = 0) -> Array:
    """Make a vector with Gaussian entries at random places, and zeros elsewhere.

    Args:
        size: Its length.
        nonzeros: The number of entries that are not zero.
        seed: The seed of the random numbers.

    Returns:
        The vector.

    Examples:
        >>> import numpy as np
        >>> from imsolve.data import sparse_signal
        >>> int(np.count_nonzero(sparse_signal(100, nonzeros=5)))
        5
    """
    if whole_number(nonzeros, "nonzeros") > whole_number(size, "size"):
        raise ValueError(f"nonzeros is {nonzeros}, but the signal has only {size} entries")
    random, signal = np.random.default_rng(seed), np.zeros(size)
    signal[random.choice(size, nonzeros, replace=False)] = random.standard_normal(nonzeros)
    return signal


def ill_conditioned(rows: int, columns: int, condition: float, seed: int = 0) -> Array:
    """Make a Gaussian matrix whose singular values fall geometrically (thesis §3.A.7.1).

    Args:
        rows: The number of rows.
        columns: The number of columns.
        condition: The condition number of AᵀA.
        seed: The seed of the random numbers.

    Returns:
        The matrix.

    Examples:
        >>> import numpy as np
        >>> from imsolve.data import ill_conditioned
        >>> round(float(np.linalg.cond(ill_conditioned(20, 5, condition=100.0))))
        10
    """
    shape = whole_number(rows, "rows"), whole_number(columns, "columns")
    left, values, right = np.linalg.svd(
        np.random.default_rng(seed).standard_normal(shape), full_matrices=False
    )
    fall = np.geomspace(1, finite_number(condition, "condition", at_least=1) ** -0.5, len(values))
    return left * (values[0] * fall) @ right
