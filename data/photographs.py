"""A photograph to experiment with."""

from __future__ import annotations

import os

import numpy as np
import torch

from ..files.images import read_photograph
from ..operators.primitives import Array, whole_number


def photograph(size: int = 512, path: str | os.PathLike[str] | None = None) -> Array:
    """The central `size` x `size` pixels, in grey, of a file or of scikit-image's astronaut (NASA)."""
    import skimage.data
    from torchvision.transforms.v2 import functional

    pixels = (
        np.moveaxis(skimage.data.astronaut(), 2, 0) / np.float32(255)
        if path is None
        else read_photograph(path).pixels
    )
    crop = [min(whole_number(size, "size"), side) for side in pixels.shape[1:]]
    return functional.rgb_to_grayscale(functional.center_crop(torch.from_numpy(pixels), crop))[0].numpy()
