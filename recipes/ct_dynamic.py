"""Dynamic CT of a head in which a contrast agent rises and falls. Each frame has its own few views."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from report import psnr, save

import imsolve
from imsolve.data import head_slice
from imsolve.operators import BlockDiagonal, ParallelBeam
from imsolve.priors import TV, LowRank, NonNegative

GOLDEN_ANGLE = np.pi * (5**0.5 - 1) / 2


def moving_head(size: int, frames: int) -> Any:
    """Two regions take up the agent at different times, and a small dense bead crosses the brain."""
    y, x = np.indices((size, size)) / size - 0.5
    time = np.linspace(0, 1, frames)[:, None, None]

    def disc(row: Any, column: Any, radius: float) -> Any:
        return np.clip((radius - np.hypot(y - row, x - column)) * size + 0.5, 0, 1)

    early = np.exp(-(((time - 0.3) / 0.2) ** 2)) * disc(-0.1, -0.1, 0.07)
    late = np.exp(-(((time - 0.7) / 0.25) ** 2)) * disc(0.0, 0.12, 0.06)
    return np.float32(head_slice(size) + 0.6 * (early + late) + 0.8 * disc(0.17, 0.2 * time - 0.1, 0.03))


def compare(options: argparse.Namespace) -> None:
    truth = moving_head(options.size, options.frames)
    angles = GOLDEN_ANGLE * np.arange(options.frames * options.views).reshape(options.frames, -1) % np.pi
    A = BlockDiagonal([ParallelBeam(truth.shape[1:], some, 3 * options.size // 2) for some in angles])
    b = A(truth)
    b += np.random.default_rng(0).normal(0, 0.01 * b.max(), b.shape)
    families = {
        "TV of each frame": lambda weight: [TV(weight), NonNegative()],
        "TV + TV over time": lambda weight: [TV(weight), TV(4 * weight, axes=3, along=(0,)), NonNegative()],
        "TV + low rank": lambda weight: [TV(weight), LowRank(30 * weight, patch=8), NonNegative()],
    }
    images = {"Truth": truth}
    print(f"{'prior':<20}{'weight':>8}{'PSNR':>8}")
    for name, priors in families.items():
        weight = imsolve.choose_weight(A, b, priors)
        images[name] = imsolve.solve(A, b, priors(weight), tol=1e-3).x
        print(f"{name:<20}{weight:>8.3g}{psnr(images[name], truth):>8.2f}", flush=True)

    figure = Figure(figsize=(12, 6.4), layout="constrained")
    for column, (name, frames) in zip(figure.subplots(2, len(images)).T, images.items(), strict=True):
        for axes, frame in zip(column, (options.frames // 4, 3 * options.frames // 4), strict=True):
            axes.imshow(frames[frame], cmap="gray", vmin=0.5, vmax=2)
            axes.set(title=f"{name}, frame {frame}", xticks=[], yticks=[])
    save(figure, "ct_dynamic.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=96, help="the image's side in pixels (default 96)")
    parser.add_argument("--frames", type=int, default=16, help="of the series (default 16)")
    parser.add_argument("--views", type=int, default=8, help="in each frame (default 8)")
    try:
        compare(parser.parse_args())
    except ValueError as error:
        parser.exit(1, f"error: {error}\n")
