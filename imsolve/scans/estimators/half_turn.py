"""The axis of a parallel beam's half turn, in which no ray has an opposite.

Mirrored about the right axis, the views continue themselves to a full turn. The spectrum of such a sinogram
is empty where the angular frequency exceeds the object's radius times the spatial one (Vo, Drakopoulos,
Atwood and Reinhard, 2014). We minimise the squares in that double wedge.
"""

from __future__ import annotations

import math

import numpy as np
import scipy.fft

from ...base.arguments import Array
from .air import is_in_clear_air
from .opposite_rays import OppositeRays, Pictures

_RADII = (
    1.25,
    2.2,
)  # The object's radius, over the part of it that is seen: in clear air, and where it is cut.
_MARGIN = 3  # Harmonics by which the spectrum may spill into the wedge.
_CUT_MARGIN = 0.04  # More of them, over the views, since the window then cuts the object.
_TAPERS = 0.1, 0.3  # Of the window's half: in clear air, and where it cuts the object.


class HalfTurn(OppositeRays):
    def __init__(self, pictures: Pictures, width: float) -> None:
        angles, self._is_cut = pictures.angles, not is_in_clear_air(pictures.values.mean(1))
        count = round(math.pi / float(np.median(np.diff(angles))))
        # Views beyond what the smoothed detail needs are averaged, which loses nothing.
        joined = max(
            1, count // math.ceil(_RADII[self._is_cut] * pictures.values.shape[2] / width + 10 * _MARGIN)
        )
        count = round(count / joined) * joined
        places = np.interp(angles[0] + math.pi * np.arange(count) / count, angles, np.arange(len(angles)))
        before = np.minimum(places.astype(int), len(angles) - 2)
        share = (places - before).astype(np.float32)[:, None, None]
        even = (1 - share) * pictures.values[before] + share * pictures.values[before + 1]
        even = even.reshape(-1, joined, *even.shape[1:]).mean(1)
        super().__init__(
            pictures._replace(values=even, angles=math.pi * np.arange(len(even)) / len(even)), width
        )

    def pairs(self, offset: float, tilt: float, window: tuple[Array, Array]) -> tuple[Array, Array]:
        """The wedge of the half turn alone, and minus that of its mirror image."""
        views, across = len(self._values), window[1]
        inside = np.clip(
            (across[-1] - np.abs(across[1:] + across[:-1]) / 2) / (_TAPERS[self._is_cut] * across[-1]), 0, 1
        )
        taper, steps = inside**2 * (3 - 2 * inside), len(across) - 1
        # In radians for each step across, of which the radius has half of their number.
        frequencies = 2 * math.pi * scipy.fft.rfftfreq(steps)
        edges = _RADII[self._is_cut] * steps / 2 * frequencies + _MARGIN + _CUT_MARGIN * views * self._is_cut
        wedge = np.abs(scipy.fft.fftfreq(2 * views, 0.5 / views))[:, None] > edges[edges < views]
        scale = ((frequencies[edges < views] + 4 * frequencies[1]) ** -0.5).astype(np.float32)

        def spectra(slopes: Array) -> tuple[Array, Array]:
            one, twin = (
                scipy.fft.fft(
                    scipy.fft.rfft(half * taper.astype(np.float32))[..., : len(scale)] * scale,
                    2 * views,
                    axis=0,
                ).swapaxes(1, 2)
                for half in (slopes, slopes[..., ::-1])
            )
            twin[1::2] *= -1  # It starts half a turn later.
            return one[wedge], twin[wedge]

        one, twin = spectra(np.diff(self._upright(slice(None), offset, tilt, window).swapaxes(1, 2)))
        # A background that slopes does not mirror, so the slope that fits best is taken out.
        ramp, ramp_twin = spectra(np.ones((views, 1, steps), np.float32))
        slope = np.mean((ramp - ramp_twin).conj() * (one - twin)).real / np.mean(
            np.abs(ramp - ramp_twin) ** 2
        )
        return (one - slope * ramp).view(np.float32), (twin - slope * ramp_twin).view(np.float32)


def rays_of(pictures: Pictures, width: float, sense: int = 1) -> OppositeRays:
    """The better of the two measures for these `ordered` pictures."""
    is_half_turn = math.isinf(pictures.distance) and np.ptp(pictures.angles) < 1.1 * math.pi
    return (
        HalfTurn(pictures, width)
        if is_half_turn and len(pictures.angles) > 4 * _MARGIN
        else OppositeRays(pictures, width, sense)
    )
