"""Seeded random matrices, with entries of order one."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
import scipy.sparse

from .matrix import Matrix
from .primitives import as_shape, finite_number, one_of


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
    """A float32 matrix of (rows, columns). `kind` is one of:

    - "gaussian": unit variance round `mean`; columns i and j correlate by `correlation` ** |i − j|.
    - "uniform": from [0, 1).
    - "rademacher": −1 or 1.
    - "sparse": Gaussian in a share `density` of the entries, and zero elsewhere.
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
