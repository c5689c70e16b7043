"""Projection from the traced rays alone, by the kernel that suits the views and the number of slices."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

from .....base.arguments import Array, Rows, Shape
from ....compiled.jit import host_array, parts_for
from ....compiled.simd import OCTET, WINDOW, in_octets
from . import batched, rot90_symmetric, single_slice
from .rays import Rays
from .symmetry import Symmetry


class MatrixFree:
    def __init__(self, rays: Rays, bins: int, image_shape: Shape, views: Rows, symmetry: Symmetry) -> None:
        self._rays, self._bins, self._shape = rays, bins, image_shape
        self._views, self.symmetry = views, symmetry
        self._packets = rays.table, rays.packets, rays.view_packets
        bases = np.flatnonzero(np.bincount(symmetry.bases))
        self._orbits = bases, bases.searchsorted(symmetry.bases), symmetry.turns
        # In views of `single_slice`: the cost of laying out an image or a group of eight, and then of each
        # view.
        sweep = 0.9 + len(views)
        quad = 1.1 + 1.15 * len(self._orbits[0])
        self._octet_cost = 8.0 + 2.0 * len(views)
        self._slice_cost, self._takes_turns = min(sweep, quad), quad < sweep and symmetry.turns.any()

    def select(self, views: Rows) -> MatrixFree:
        return MatrixFree(self._rays, self._bins, self._shape, self._views[views], self.symmetry.of(views))

    def fills_octets(self, slices: int) -> bool:
        return -(-slices // OCTET) * self._octet_cost < slices * self._slice_cost

    def project(self, images: Tensor) -> Tensor:
        images, views, threads = images.cpu(), self._views, torch.get_num_threads()
        if self.fills_octets(len(images)):
            groups = in_octets(images)
            parts = parts_for(len(groups), threads)
            sums = images.new_zeros(parts, len(groups), len(views), self._bins, OCTET)
            batched.sweep(host_array(groups), sums.numpy(), views, *self._packets, parts, False)
            return sum(sums[1:], sums[0]).permute(0, 3, 1, 2).flatten(0, 1)[: len(images)].contiguous()
        return torch.from_numpy(self.project_slices(host_array(images)))

    def project_slices(self, pixels: Array) -> Array:
        views, threads = self._views, torch.get_num_threads()
        if self._takes_turns:
            return rot90_symmetric.project(pixels, self._bins, self._orbits, self._packets, threads)
        out = np.zeros((len(pixels), len(views), self._bins), pixels.dtype)
        parts = max(1, min(threads, len(views) // 3))  # Each part pads its own copy of the image.
        single_slice.project(pixels, views, *self._packets, parts, out)
        return out

    def back_project(self, sinograms: Tensor) -> Tensor:
        sinograms, views, threads = sinograms.cpu(), self._views, torch.get_num_threads()
        if self.fills_octets(len(sinograms)):
            groups = host_array(in_octets(sinograms).permute(0, 2, 3, 1))
            images = sinograms.new_zeros(len(groups), OCTET, *self._shape)
            parts = parts_for(len(groups), threads)
            batched.sweep(images.numpy(), groups[None], views, *self._packets, parts, True)
            return images.flatten(0, 1)[: len(sinograms)]
        return torch.from_numpy(self.back_project_slices(host_array(sinograms)))

    def back_project_slices(self, data: Array) -> Array:
        rays, views = self._rays, self._views
        if self._takes_turns:
            threads = torch.get_num_threads()
            return rot90_symmetric.back_project(data, self._shape[0], self._orbits, self._packets, threads)
        out = np.empty((len(data), *self._shape), data.dtype)
        values = np.empty((len(data), len(views), self._bins + rays.most_groups + WINDOW), data.dtype)
        single_slice.back_project(
            data, views, rays.table, rays.ray_groups, rays.group_maps, rays.view_groups, values, out
        )
        return out
