"""Beam hardening: a spectrum loses its soft photons first, so long paths seem less dense."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .base import Block, Step


@dataclass(frozen=True)
class BeamHardening(Step):
    """Take b + `strength` · b² for each line integral b, which undoes the hardening of one material."""

    strength: float

    def apply(self, block: Block) -> Block:
        corrected = np.square(block.sinogram)
        corrected *= self.strength
        corrected += block.sinogram
        return replace(block, sinogram=corrected)
