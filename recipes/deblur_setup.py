"""The blurred photograph that both deblurring recipes start from."""

from __future__ import annotations

import argparse
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure
from report import save, show
from torchvision.utils import make_grid

import imsolve
from imsolve.data import photograph
from imsolve.operators import SpaceVaryingBlur


def parser_for(description: str | None, noise: float, size: int) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--image", metavar="FILE", help="a sharp photograph (default: one from scikit-image)")
    parser.add_argument(
        "--size", type=int, default=size, help=f"the side of the central crop (default {size})"
    )
    parser.add_argument(
        "--noise", type=float, default=noise, help=f"in 255ths of white (default {noise:.3g})"
    )
    parser.add_argument("--subsets", type=int, default=10, help="minibatches of pixels (default 10)")
    parser.add_argument("--epochs", type=int, default=40, help="passes for each solver (default 40)")
    return parser


def race(options: argparse.Namespace, priors: list[Any], solvers: dict[str, Any], stem: str) -> None:
    truth = photograph(options.size, options.image)
    A = SpaceVaryingBlur.defocus(truth.shape, centre_radius=1.0, corner_radius=5.0)
    b = A(truth) + np.float32(options.noise / 255) * np.random.default_rng(0).standard_normal(
        truth.shape, np.float32
    )
    shared: dict[str, Any] = {
        "images": {"Blurred": b},
        "peak": 1.0,
        "subsets": options.subsets,
        "x0": A.adjoint(b),
    }
    comparison = imsolve.compare(A, b, priors, solvers, options.epochs, truth, **shared)
    show(comparison, stem)
    # The top left corners, where the blur is widest: the truth, then the table's order.
    corners = torch.tensor(
        np.array([image[None, :96, :96] for image in (truth, *comparison.images.values())])
    )
    panel = Figure(figsize=(2.4 * len(corners), 2.5), layout="constrained").add_subplot()
    panel.imshow(make_grid(corners, len(corners), pad_value=1)[0].numpy(), cmap="gray", vmin=0, vmax=1)
    panel.set_axis_off()
    save(panel.figure, f"{stem}_corners.png")
