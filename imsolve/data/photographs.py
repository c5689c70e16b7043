"""A photograph to experiment with."""

from __future__ import annotations

import os

import numpy as np
import torch

from ..base.arguments import Array, whole_number
from ..files.images import read_photograph


def photograph(size: int = 512, path: str | os.PathLike[str] | None = None) -> Array:
    """Load the centre of a photograph, in grey.

    Args:
        size: The side of the crop.
        path: A picture's file; by default scikit-image's astronaut (NASA).

    Returns:
        An array with values from 0 to 1.

    Examples:
        >>> from imsolve.data import photograph
        >>> photograph(64).shape
        (64, 64)
    """
    import skimage.data
    from torchvision.transforms.v2 import functional

    pixels = (
        np.moveaxis(skimage.data.astronaut(), 2, 0) / np.float32(255)
        if path is None
        else read_photograph(path).pixels
    )
    crop = [min(whole_number(size, "size"), side) for side in pixels.shape[1:]]
    return functional.rgb_to_grayscale(functional.center_crop(torch.from_numpy(pixels), crop))[0].numpy()
