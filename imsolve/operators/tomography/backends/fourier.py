"""A matched pair of projectors by the Fourier slice theorem, in N² log N operations where rays take N³."""

from __future__ import annotations

import math

import numpy as np
import torch
from torch import Tensor

from ....base.arguments import Rows
from ..geometry import Geometry, circular_scan
from ..gridding import Spokes, back_project_by_gridding, project_by_gridding

_MARGIN = 2  # Cubic interpolation reads this many samples on either side.
_BICUBIC, _ZEROS = 2, 0  # These are torch's codes for the interpolation and the padding.


class FourierParallel:
    """Pixels are squares, up to the highest frequency that both the image and the detector hold."""

    def __init__(self, geometry: Geometry, least_length: int = 0) -> None:
        self._geometry = geometry
        self._spokes = Spokes.of(geometry, is_filtered=False)._replace(least_length=least_length)
        bins_in_pixel = np.hypot(*self._spokes.places[:, :2].T)
        if np.ptp(bins_in_pixel) > 1e-6 * bins_in_pixel.max():
            raise ValueError('backend="fourier" needs bins that are as wide in all views')
        frequencies = bins_in_pixel[0] * np.fft.rfftfreq(self._spokes.length)  # These are cycles a pixel.
        # A square's spectrum, sinc(u) sinc(v), is nearly that of the radius.
        self._response = torch.from_numpy(geometry.pixel_size * bins_in_pixel[0] * np.sinc(frequencies))

    def select(self, views: Rows) -> FourierParallel:
        return FourierParallel(self._geometry[views], self._spokes.length)

    def project(self, images: Tensor) -> Tensor:
        return project_by_gridding(self._spokes, _on_host(images), self._response).to(images.dtype)

    def back_project(self, sinograms: Tensor) -> Tensor:
        images = back_project_by_gridding(self._spokes, _on_host(sinograms), np.ones(1), self._response)
        return images.to(sinograms.dtype)


class FourierFan:
    """Each ray is interpolated among parallel views, which lie a pixel apart at the rim of the field."""

    def __init__(self, geometry: Geometry) -> None:
        self._geometry, shape, pixel = geometry, geometry.image_shape, geometry.pixel_size
        source, centre, step = np.ascontiguousarray(geometry.vectors).view(complex).T[..., None] / pixel
        ways = centre + (np.arange(geometry.bins) - (geometry.bins - 1) / 2) * step - source
        angles = np.angle(1j * ways) % math.pi
        distances = (source * np.exp(-1j * angles)).real
        views = math.ceil(math.pi * max(shape) / 2)
        bins = 2 * (math.ceil(math.hypot(*shape) / 2) + _MARGIN)
        every = math.pi / views * np.arange(-_MARGIN, views + _MARGIN + 1)
        self._parallel = FourierParallel(circular_scan(shape, every, bins, pixel, pixel, 0.0, None))
        self._shape = len(every), bins
        # The places run from −1 at the first sample to 1 at the last.
        places = 2 * distances / (bins - 1), 2 * (angles - every[0]) / np.ptp(every) - 1
        self._places = torch.from_numpy(np.stack(places, -1, dtype=np.float32))

    def select(self, views: Rows) -> FourierFan:
        return FourierFan(self._geometry[views])

    def project(self, images: Tensor) -> Tensor:
        views = self._parallel.project(_on_host(images))[:, None]
        places = self._places.expand(len(images), -1, -1, -1)
        return torch.grid_sampler_2d(views, places, _BICUBIC, _ZEROS, True)[:, 0].to(images.dtype)

    def back_project(self, sinograms: Tensor) -> Tensor:
        rays, places = _on_host(sinograms)[:, None], self._places.expand(len(sinograms), -1, -1, -1)
        like = rays.new_empty(len(rays), 1, *self._shape)
        views = torch.ops.aten.grid_sampler_2d_backward(
            rays, like, places, _BICUBIC, _ZEROS, True, [True, False]
        )[0]
        return self._parallel.back_project(views[:, 0]).to(sinograms.dtype)


def _on_host(values: Tensor) -> Tensor:
    return values.detach().to("cpu", torch.float32)
