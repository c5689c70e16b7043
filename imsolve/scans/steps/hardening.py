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
        return replace(block, sinogram=block.sinogram + self.strength * np.square(block.sinogram))
