"""The sweep behind BM3D's default strength and TV's for volumes, on scikit-image's photographs."""

from __future__ import annotations

from typing import Any

import numpy as np
import skimage
from timing import table

import imsolve
from imsolve.operators import SpaceVaryingBlur
from imsolve.priors import BM3D, TV


def photographs(size: int) -> dict[str, Any]:
    whole = {
        name: skimage.util.img_as_float32(getattr(skimage.data, name)())
        for name in ("camera", "astronaut", "coffee", "gravel")
    }
    return {
        name: centre(skimage.color.rgb2gray(image) if image.ndim == 3 else image, size)
        for name, image in whole.items()
    }


def centre(image: Any, size: int) -> Any:
    top, left = ((side - size) // 2 for side in image.shape[:2])
    return image[top : top + size, left : left + size]


def blurred(truth: Any, noise: float) -> tuple[Any, Any]:
    A = SpaceVaryingBlur.defocus(truth.shape)
    return A, A(truth) + np.float32(noise) * np.random.default_rng(0).standard_normal(truth.shape, np.float32)


def psnr(x: Any, truth: Any) -> float:
    return float(-10 * np.log10(np.mean((x - truth) ** 2)))


def sweep(noise: float) -> str:
    truths = photographs(128)
    priors: list[Any] = [TV(factor * noise**1.5) for factor in (0.25, 0.5, 1, 2)]
    priors += [
        BM3D(sigma, factor * (noise / sigma) ** 2)
        for sigma in np.array([0.25, 0.4, 0.65]) * noise**0.5
        for factor in (0.35, 0.7, 1.4)
    ]
    rows = [
        (
            prior,
            *(
                psnr(imsolve.solve(*blurred(truth, noise), prior, epochs=40, tol=0).x, truth)
                for truth in truths.values()
            ),
        )
        for prior in priors
    ]
    return table(
        (f"Noise {255 * noise:.3g} / 255", *truths),
        [(row[0], *(f"{value:.2f}" for value in row[1:])) for row in rows],
    )


if __name__ == "__main__":
    for level in (1, 5**0.5, 6, 15):
        print(sweep(level / 255), end="\n\n", flush=True)
