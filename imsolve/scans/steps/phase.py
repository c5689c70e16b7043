"""Paganin's phase retrieval, for an object of one material at a short distance from the detector."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy.fft

from ...base.option import checked_number
from ...files.units import MILLIMETRES
from ..geometry.base import Geometry, widened
from .base import Block, Step

_KEV_MILLIMETRES = 1.23984198e-6  # hc
_REACH = 8  # The filter has next to no weight beyond this multiple of ℓ, or of a pixel if that is larger.


@dataclass(frozen=True)
class Paganin(Step):
    """Filter the transmission by 1 / (1 + ℓ² k²), after Paganin, Mayo, Gureyev, Miller and Wilkins (2002).

    The `energy` is in keV. The `distance` runs from the sample to the detector, in the scan's unit; a point
    source's geometry already has it.
    """

    delta_over_beta: float
    energy: float | None
    distance: float | None = None

    def _length(self, geometry: Geometry) -> float:
        """Return ℓ on the detector, with ℓ² = (δ/β) λ R / 4π. R is the distance over the magnification."""
        distance = self.distance
        if distance is None and geometry.source_origin is not None and geometry.source_detector is not None:
            distance = geometry.source_detector - geometry.source_origin
        if geometry.unit not in MILLIMETRES or self.energy is None or distance is None:
            raise ValueError(
                "phase retrieval needs --energy, --distance, and lengths in a known --unit such as mm"
            )
        millimetres = MILLIMETRES[geometry.unit]
        ratio = checked_number(self.delta_over_beta, "δ/β", above=0)
        wavelength = _KEV_MILLIMETRES / checked_number(self.energy, "energy", above=0)
        reduced = millimetres * checked_number(distance, "distance", above=0) / geometry.magnification
        return math.sqrt(ratio * wavelength * reduced / (4 * math.pi)) / millimetres * geometry.magnification

    def _rows_needed(self, geometry: Geometry, rows: range) -> range:
        halo = math.ceil(_REACH * max(self._length(geometry) / geometry.row_spacing, 1))
        return widened(rows, halo, geometry.rows)

    def apply(self, block: Block) -> Block:
        """The cosine transform mirrors each picture at its edges, so nothing wraps round."""
        geometry, length = block.geometry, self._length(block.geometry)
        down, across = (
            (length / spacing * np.pi * np.arange(size) / size) ** 2
            for spacing, size in (
                (geometry.row_spacing, len(block.rows)),
                (geometry.detector_spacing, geometry.bins),
            )
        )
        spectrum = scipy.fft.dctn(np.exp(-block.sinogram), axes=(0, 2))
        spectrum /= (1 + down[:, None, None] + across).astype(np.float32)
        return replace(block, sinogram=-np.log(np.maximum(scipy.fft.idctn(spectrum, axes=(0, 2)), 1e-9)))
