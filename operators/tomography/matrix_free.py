"""Projection from the traced rays alone, by the kernel that suits the number of slices."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..arguments import Shape
from ..compiled.jit import host_array
from ..compiled.simd import OCTET, WINDOW, in_octets
from ..partitions import Rows
from . import lanes, sweeps
from .rays import Rays

_LEAST_SLICES, _LEAST_VIEWS = 4, 3  # Below these, interleaving the slices costs more than it saves.


class MatrixFree(NamedTuple):
    rays: Rays
    bins: int
    image_shape: Shape

    def project(self, images: Tensor, views: Rows) -> Tensor:
        rays, threads = self.rays, torch.get_num_threads()
        if len(images) < _LEAST_SLICES or len(views) < _LEAST_VIEWS:
            out = np.zeros((len(images), len(views), self.bins), rays.table.dtype)
            parts = max(1, min(threads, len(views) // 3))  # Each part pads its own copy of the image.
            sweeps.project(host_array(images), views, rays.table, rays.packets, rays.view_packets, parts, out)
            return torch.from_numpy(out)
        groups = in_octets(images)
        parts = threads // math.gcd(threads, len(groups))
        sums = images.new_zeros(parts, len(groups), len(views), self.bins, OCTET)
        lanes.sweep(
            host_array(groups), sums.numpy(), views, rays.table, rays.packets, rays.view_packets, parts, False
        )
        return sum(sums[1:], sums[0]).permute(0, 3, 1, 2).flatten(0, 1)[: len(images)].contiguous()

    def back_project(self, sinograms: Tensor, views: Rows) -> Tensor:
        rays, threads = self.rays, torch.get_num_threads()
        if len(sinograms) < _LEAST_SLICES or len(views) < _LEAST_VIEWS:
            out = np.empty((len(sinograms), *self.image_shape), rays.table.dtype)
            values = np.empty((len(sinograms), len(views), self.bins + rays.most_fans + WINDOW), out.dtype)
            fans = rays.fans, rays.fan_maps, rays.view_fans
            sweeps.back_project(host_array(sinograms), views, rays.table, *fans, values, out)
            return torch.from_numpy(out)
        groups = host_array(in_octets(sinograms).permute(0, 2, 3, 1))
        images, parts = (
            sinograms.new_zeros(len(groups), OCTET, *self.image_shape),
            threads // math.gcd(threads, len(groups)),
        )
        lanes.sweep(
            images.numpy(), groups[None], views, rays.table, rays.packets, rays.view_packets, parts, True
        )
        return images.flatten(0, 1)[: len(sinograms)]
