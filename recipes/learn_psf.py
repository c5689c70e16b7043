"""Learn a PSF from a sharp photograph and its blurred, noisy twin,
by gradient descent through `Convolution`.
"""

from __future__ import annotations

import argparse

import numpy as np
import torch
from matplotlib.figure import Figure
from report import save

from imsolve.data import photograph
from imsolve.operators import Convolution


def learn(options: argparse.Namespace) -> None:
    sharp, (y, x) = torch.from_numpy(photograph(options.size)), np.indices((9, 9)) - 4
    streak = np.exp(-((y - x * x / 5 + 1) ** 2) - x * x / 12)
    truth = torch.tensor(streak / streak.sum(), dtype=torch.float32)
    blurred = Convolution(sharp.shape, truth)(sharp) + 0.002 * torch.randn(
        sharp.shape, generator=torch.Generator().manual_seed(0)
    )
    psf = torch.nn.Parameter(torch.full((9, 9), 1 / 81))
    A, optimiser = (
        Convolution(sharp.shape, psf),
        torch.optim.LBFGS([psf], max_iter=options.steps, line_search_fn="strong_wolfe"),
    )

    def misfit() -> torch.Tensor:
        optimiser.zero_grad()
        (value := (A(sharp) - blurred).square().sum()).backward()
        return value

    optimiser.step(misfit)
    print(f"relative error of the PSF: {(psf.detach() - truth).norm() / truth.norm():.3f}")
    figure = Figure(figsize=(6, 3.2), layout="constrained")
    for panel, title, image in zip(
        figure.subplots(1, 2), ("True", "Learned"), (truth, psf.detach()), strict=True
    ):
        panel.imshow(image.numpy(), cmap="gray", vmin=0, vmax=float(truth.max()))
        panel.set_title(title)
    save(figure, "learn_psf.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=100, help="of L-BFGS (default 100)")
    parser.add_argument("--size", type=int, default=128, help="the image's side in pixels")
    learn(parser.parse_args())
