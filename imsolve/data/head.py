"""A simulated fan-beam scan of the real head slice that ships inside pydicom."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ..base.arguments import Array, finite_number, whole_number
from ..files.dicom import WATER_PER_MM, read_dicom
from ..operators import FanBeam

_FIELD_OF_VIEW_MM = 220.7
_THESIS_LOG_SNR = 3.16


class HeadScan(NamedTuple):
    """What `head_scan` returns.

    Attributes:
        operator: The `FanBeam`.
        sinogram: The noisy line integrals.
        truth: The slice.

    Examples:
        >>> from imsolve.data import head_scan
        >>> head_scan(32, views=20).sinogram.shape
        (20, 48)
    """

    operator: FanBeam
    sinogram: Array
    truth: Array


def head_slice(size: int = 256) -> Array:
    """Load the CT slice of a head that ships with pydicom.

    Args:
        size: The side that it is resized to.

    Returns:
        Its attenuation, relative to water's.

    Examples:
        >>> from imsolve.data import head_slice
        >>> head_slice(32).shape
        (32, 32)
    """
    import pydicom.data
    from skimage.transform import resize_local_mean

    file: Any = pydicom.data.get_testdata_file("J2K_pixelrep_mismatch.dcm", download=False)
    return resize_local_mean(read_dicom(file)[0], (whole_number(size, "size"),) * 2).astype(np.float32)


def head_scan(
    size: int = 256, views: int = 240, dose: float = 1.0, seed: int = 0, backend: str = "auto"
) -> HeadScan:
    """Simulate the fan-beam scan of the thesis's §6.5.2, of a real head, with Poisson noise on the counts.

    Args:
        size: The image's side. Lengths are in pixels.
        views: The number of views round the circle.
        dose: At 1, the signal has 10^3.16 times the energy of the noise, as in the thesis.
        seed: The seed of the random numbers.
        backend: The projector, as for `FanBeam`.

    Returns:
        A `HeadScan` of the operator, the sinogram and the truth.

    Examples:
        >>> from imsolve.data import head_scan
        >>> A, b, truth = head_scan(32, views=20)
        >>> b.shape, truth.shape
        ((20, 48), (32, 32))
    """
    truth = head_slice(size)
    angles = np.linspace(0, 2 * np.pi, whole_number(views, "views"), endpoint=False)
    operator = FanBeam(truth.shape, angles, 3 * size // 2, 2.0, 2.0 * size, 4.0 * size, backend=backend)
    water = WATER_PER_MM * _FIELD_OF_VIEW_MM / size
    attenuation = water * operator(truth).astype(np.float64)
    # The logarithm of a count has a variance of one over the expected count.
    photons = 10**_THESIS_LOG_SNR * np.exp(attenuation).sum() / np.square(attenuation).sum()
    photons *= finite_number(dose, "dose", above=0)
    counts = np.random.default_rng(seed).poisson(photons * np.exp(-attenuation))
    sinogram = -np.log(np.maximum(counts, 0.5) / photons) / water
    return HeadScan(operator, sinogram.astype(np.float32), truth)
