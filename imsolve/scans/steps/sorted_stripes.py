"""The suppression of stripes in plans of release 0.2 and before, which still repeat and resume with it."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ...operators.optional import require
from ..counts import filled
from .base import Block, Step

_LARGE_SHARE, _SMALL_SHARE = 1 / 10, 1 / 40  # The two median filters' widths, over the detector's.
_SIGNAL_TO_NOISE = 3.0


@dataclass(frozen=True)
class SortedStripes(Step):
    """Suppress stripes by Algotom's method (Vo et al., 2018). `strength` multiplies its filters' widths."""

    strength: float = 1.0
    view_halo = None

    @property
    def name(self) -> str:
        return "stripes"

    def apply(self, block: Block) -> Block:
        removal = require("algotom.prep.removal", "stripe suppression", "pip install algotom")
        bins = block.geometry.bins
        large, small = (
            max(3, round(min(self.strength * share, 0.5) * bins) | 1)
            for share in (_LARGE_SHARE, _SMALL_SHARE)
        )
        planes = []
        with np.errstate(all="ignore"):  # The method divides by the data, so it gets transmissions.
            for plane in block.sinogram:
                scale = max(float(np.abs(plane).max()) / 5, 1.0)
                clean = np.exp(-plane / scale)
                # These are the stages of `remove_all_stripe`. The first two refuse a row in which most bins
                # equal the median of their neighbours, as they do beside a smooth object.
                with contextlib.suppress(ValueError):
                    clean = removal.remove_dead_stripe(clean, _SIGNAL_TO_NOISE, large, residual=False)
                with contextlib.suppress(ValueError):
                    clean = removal.remove_large_stripe(clean, _SIGNAL_TO_NOISE, large)
                clean = removal.remove_stripe_based_sorting(clean, small)
                planes.append(-scale * np.log(clean))
        integrals = np.stack(planes)
        return replace(block, sinogram=filled(integrals, np.isfinite(integrals)))

    def _summary(self, masked: int) -> dict[str, Any]:
        return {"method": "algotom.remove_all_stripe", "strength": self.strength}
