"""Train a small unrolled network for sparse-view CT on random ellipses, and try it on a head."""

from __future__ import annotations

import argparse

import numpy as np
import torch
from matplotlib.figure import Figure
from report import psnr, save
from torch import Tensor, nn

from imsolve.data import head_slice
from imsolve.operators import ParallelBeam


class Unrolled(nn.Module):
    """From FBP, each stage corrects x by a small network of x and the data's gradient."""

    def __init__(self, A: ParallelBeam, stages: int = 3, width: int = 16) -> None:
        super().__init__()
        self.A, self.step = A, 1 / A.norm() ** 2
        self.stages = nn.ModuleList(
            nn.Sequential(nn.Conv2d(2, width, 3, padding=1), nn.ReLU(), nn.Conv2d(width, 1, 3, padding=1))
            for _ in range(stages)
        )

    def forward(self, b: Tensor) -> Tensor:
        x = self.A.fbp(b, "hann")
        for stage in self.stages:
            x = x + stage(torch.stack([x, 10 * self.step * self.A.adjoint(self.A(x) - b)], 1))[:, 0]
        return x


def ellipses(count: int, size: int) -> Tensor:
    x, y, wide, high, value = torch.rand(5, count, 8, 1, 1)
    along = torch.linspace(-1, 1, size)
    inside = ((along - x + 0.5) / (0.05 + wide / 2)) ** 2 + (
        (along[:, None] - y + 0.5) / (0.05 + high / 2)
    ) ** 2 < 1
    return (inside * value).sum(1)


def train(options: argparse.Namespace) -> None:
    torch.manual_seed(0)
    A = ParallelBeam((options.size,) * 2, np.arange(16) * np.pi / 16, options.size * 3 // 2)
    network = Unrolled(A)
    optimiser = torch.optim.Adam(network.parameters(), 3e-3)

    def scanned(images: Tensor) -> Tensor:
        return (clean := A(images)) + 0.01 * options.size * torch.randn_like(clean)

    for _ in range(options.steps):
        images = ellipses(8, options.size)
        optimiser.zero_grad()
        nn.functional.mse_loss(network(scanned(images)), images).backward()
        optimiser.step()
    b, figure = (
        scanned(torch.from_numpy(truth := head_slice(options.size))[None]),
        Figure(figsize=(7, 3.7), layout="constrained"),
    )
    for panel, (name, image) in zip(
        figure.subplots(1, 2), {"FBP": A.fbp(b, "hann"), "Unrolled": network(b).detach()}.items(), strict=True
    ):
        print(f"{name:<10}{psnr(image[0].numpy(), truth):.2f} dB")
        panel.imshow(image[0].numpy(), cmap="gray", vmin=0, vmax=truth.max())
        panel.set_title(name)
    save(figure, "train_unrolled.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=400, help="of Adam (default 400)")
    parser.add_argument("--size", type=int, default=64, help="the images' side in pixels")
    train(parser.parse_args())
