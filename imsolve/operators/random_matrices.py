"""Seeded random matrices, with entries of order one."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse

from ..base.arguments import as_shape, finite_number, one_of
from .matrix import Matrix


def random_matrix(
    shape: tuple[int, int],
    kind: str = "gaussian",
    *,
    mean: float = 0.0,
    correlation: float = 0.0,
    density: float = 0.01,
    seed: int = 0,
    in_shape: Any = None,
) -> Matrix:
    """Make an operator from a random float32 matrix.

    Args:
        shape: (rows, columns).
        kind: "gaussian" has unit variance, "uniform" lies in [0, 1), "rademacher" is −1 or 1, and "sparse" is
            Gaussian in some entries and zero in the others.
        mean: The mean of a Gaussian matrix.
        correlation: Columns i and j of a Gaussian matrix correlate by `correlation` ** |i − j|.
        density: The share of a sparse matrix's entries that are not zero.
        seed: The seed of the entries.
        in_shape: The shape of an image whose pixels are the columns.

    Returns:
        A `Matrix`.

    Examples:
        >>> import numpy as np
        >>> from imsolve.operators import random_matrix
        >>> random_matrix((10, 16), in_shape=(4, 4))(np.ones((4, 4))).shape
        (10,)
    """
    size, random = as_shape(shape, "shape", axes=2), np.random.default_rng(seed)
    if one_of(kind, "kind", ("gaussian", "uniform", "rademacher", "sparse")) != "gaussian" and (
        mean or correlation
    ):
        raise ValueError(f'mean and correlation belong to kind="gaussian", not to {kind!r}')
    if not (abs(correlation) <= 1 and 0 < density <= 1):
        raise ValueError(
            f"correlation must be in [-1, 1] and density in (0, 1], not {correlation} and {density}"
        )
    entries: Any
    if kind == "uniform":
        entries = random.random(size, np.float32)
    elif kind == "rademacher":
        entries = 2 * random.integers(0, 2, size, np.int8) - 1
    elif kind == "sparse":
        places = random.choice(math.prod(size), round(density * math.prod(size)), replace=False)
        entries = scipy.sparse.coo_array(
            (random.standard_normal(len(places), np.float32), np.divmod(places, size[1])), size
        )
    else:
        entries = random.standard_normal(size, np.float32)
        for column in range(1, size[1] if correlation else 0):
            entries[:, column] = (
                correlation * entries[:, column - 1] + math.sqrt(1 - correlation**2) * entries[:, column]
            )
        entries += finite_number(mean, "mean")
    return Matrix(entries, in_shape)
