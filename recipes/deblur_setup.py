"""The blurred photograph that both deblurring recipes start from."""

from __future__ import annotations

import argparse

import numpy as np
from report import Comparison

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


def blurred_photograph(options: argparse.Namespace) -> Comparison:
    truth = photograph(options.size, options.image)
    A = SpaceVaryingBlur.defocus(truth.shape, centre_radius=1.0, corner_radius=5.0)
    b = A(truth) + np.float32(options.noise / 255) * np.random.default_rng(0).standard_normal(
        truth.shape, np.float32
    )
    comparison = Comparison(A, b, truth, peak=1.0)
    comparison.add_image("Blurred", b, 0.0, [])
    return comparison
