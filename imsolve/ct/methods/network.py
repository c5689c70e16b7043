"""A small convolutional network that denoises one slice, given its neighbours too."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor, nn

from ..stored_networks import CHANNELS, HIDDEN_LAYERS, SLICES

_TILE = 256  # Slices are denoised in tiles of this side, whose channels then stay in the cache.
_RADIUS = HIDDEN_LAYERS + 2  # A result depends on the pixels within this distance.


class Network(nn.Module):
    """It maps (batch, SLICES, rows, columns) to the middle slice, as a binomial blur plus a correction.

    The blur takes out the finest noise, which the few channels would otherwise have to carry and cancel.
    """

    blur: Tensor

    def __init__(self, seed: int = 0) -> None:
        super().__init__()
        inputs = SLICES, *[CHANNELS] * (HIDDEN_LAYERS + 1)
        outputs = *[CHANNELS] * (HIDDEN_LAYERS + 1), 1
        self.layers = nn.ModuleList(
            nn.utils.skip_init(nn.Conv2d, before, after, 3, padding=1)
            for before, after in zip(inputs, outputs, strict=True)
        )
        random = torch.Generator().manual_seed(seed)
        for name, parameter in self.named_parameters():
            nn.init.zeros_(parameter)
            if name.endswith("weight") and len(parameter) > 1:
                nn.init.orthogonal_(parameter, 0.5, random)
        binomial = torch.tensor([1.0, 2.0, 1.0]) / 4
        across = nn.functional.pad(binomial, ((SLICES - 3) // 2,) * 2)
        self.register_buffer("blur", torch.einsum("i,j,k->ijk", across, binomial, binomial)[None])

    def forward(self, x: Tensor) -> Tensor:
        x = x.contiguous(memory_format=torch.channels_last)
        first, *hidden, last = self.layers
        features = first(x).relu_()
        for layer in hidden:
            features = features + layer(features).relu_()
        return (nn.functional.conv2d(x, self.blur, padding=1) + last(features))[:, 0]

    def to_bytes(self) -> bytes:
        values = torch.cat([parameter.detach().flatten() for parameter in self.parameters()])
        return values.numpy(force=True).astype("<f2").tobytes()

    @classmethod
    def from_bytes(cls, stored: bytes, device: str) -> Network:
        network = cls()
        values = torch.from_numpy(np.frombuffer(stored, "<f2").astype(np.float32))
        nn.utils.vector_to_parameters(values, network.parameters())
        return network.to(device)

    @torch.no_grad()
    def denoise(self, volume: Tensor, mean: float, scale: float, out: Tensor) -> Tensor:
        """Write the denoised (slices, rows, columns) into `out`. Tiles overlap by all that a result sees."""
        around = torch.from_numpy(neighbours(len(volume))).to(volume.device)
        at_once = max(_TILE**2 // volume[0].numel(), 1)
        for first in range(0, len(volume), at_once):
            slices = slice(first, first + at_once)
            for top, left in np.ndindex(*(-(-side // _TILE) for side in volume.shape[1:])):
                kept = [slice(_TILE * at, _TILE * (at + 1)) for at in (top, left)]
                rows, columns = (slice(max(part.start - _RADIUS, 0), part.stop + _RADIUS) for part in kept)
                result = self(volume[:, rows, columns][around[slices]].sub_(mean).div_(scale))
                result = result[:, kept[0].start - rows.start :, kept[1].start - columns.start :]
                out[slices, kept[0], kept[1]] = result[:, :_TILE, :_TILE] * scale + mean
        return out


def neighbours(depth: int) -> np.ndarray:
    """Return for each slice the numbers of those that the network sees. They are mirrored at the ends."""
    numbers = np.pad(np.arange(depth), SLICES // 2, "reflect")
    return np.lib.stride_tricks.sliding_window_view(numbers, SLICES).copy()
