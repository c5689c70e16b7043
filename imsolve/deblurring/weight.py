"""What the search for a weight needs on a photograph, which may be large and may have smoothed noise."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..base.arguments import Array
from ..core.problem import Problem
from ..priors import TV
from ..tuning.criteria import Stein
from ..tuning.search import search

#: The side of the part of a large picture in which the weight is searched.
WINDOW = 256
# Smoothed noise is still about white under this frequency, in cycles a pixel. The search then counts with
# this power, and its weight is raised by this factor. They were fitted on benchmarks/picture_population.py.
_WHITE_BAND, _COLOURED_TRUST, _COLOURED_MARGIN = 0.3, 0.75, 1.35
_LEAST_SEARCHED = 0.25  # The search goes no lower than this share of its guess.


@torch.no_grad()
def tv_factor(problem: Problem, guess: float, is_white: bool, progress: bool | None) -> float:
    """Return the TV weight that SURE finds, over the `guess`."""
    criterion = Stein(problem, TV, band=None if is_white else _low_frequencies)
    criterion.least_weight = _LEAST_SEARCHED * guess
    factor = search(criterion, guess, progress, "TV") / guess
    return factor if is_white else _COLOURED_MARGIN * factor**_COLOURED_TRUST


def _low_frequencies(values: Tensor) -> Tensor:
    rows, columns = values.shape[-2:]
    is_low = torch.hypot(torch.fft.fftfreq(rows)[:, None], torch.fft.rfftfreq(columns)) < _WHITE_BAND
    return torch.fft.irfft2(torch.fft.rfft2(values) * is_low.to(values.device), (rows, columns))


def typical_window(slopes: Array, is_known: Array) -> Any:
    """Return the index of the window whose mean slope is nearest to the picture's.

    Windows whose pixels are mostly unknown do not count. If all are such, it returns None.
    """
    starts = (np.linspace(0, max(size - WINDOW, 0), 4).astype(int).tolist() for size in slopes.shape[-2:])
    windows: list[Any] = [
        (..., slice(top, top + WINDOW), slice(left, left + WINDOW))
        for top, left in itertools.product(*starts)
    ]
    usable = [window for window in windows if is_known[window].mean(axis=(-2, -1)).min() > 0.5]
    mean = slopes.mean()
    return min(usable, key=lambda window: abs(slopes[window].mean() - mean), default=None)
