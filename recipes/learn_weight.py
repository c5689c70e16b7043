"""Learn a TV weight, and then one for each pixel, by gradient descent through converged solves."""

from __future__ import annotations

import argparse

import torch
from matplotlib.figure import Figure
from report import psnr, save

import imsolve
from imsolve.data import head_scan
from imsolve.priors import TV, NonNegative

CELLS = 12  # The map of weights is interpolated from so many values along each side.


def learn(options: argparse.Namespace) -> None:
    A, sinogram, truth = head_scan(options.size, views=60)
    b, target = torch.from_numpy(sinogram), torch.from_numpy(truth)
    log_weight = torch.tensor(options.start).log().requires_grad_()
    log_scale = torch.zeros(1, 1, CELLS, CELLS, requires_grad=True)
    # A fixed number of passes is no minimiser, so its steps are recorded.
    limits = {"gradients": "implicit"} if options.epochs is None else {"epochs": options.epochs, "tol": 0}
    scores: list[float] = []
    print(f"{'step':>4}{'weight':>10}{'PSNR':>8}")
    for learned, steps in ((log_weight, options.steps), (log_scale, options.map_steps)):
        optimiser = torch.optim.Rprop([learned], lr=0.4)
        for _ in range(steps):
            scale = torch.nn.functional.interpolate(log_scale, A.in_shape, mode="bilinear")[0, 0].exp()
            priors = [TV(log_weight.exp(), scale=scale if learned is log_scale else None), NonNegative()]
            x = imsolve.solve(A, b, priors, options.solver, 10, progress=False, **limits).x
            scores.append(psnr(x.detach().numpy(), truth))
            print(f"{len(scores) - 1:>4}{log_weight.exp().item():>10.3g}{scores[-1]:>8.2f}", flush=True)
            optimiser.zero_grad()
            torch.nn.functional.mse_loss(x, target).backward()
            optimiser.step()

    figure = Figure(figsize=(12, 3.8), layout="constrained")
    curve, image, weights = figure.subplots(1, 3)
    curve.plot(scores, "o-")
    curve.axvline(options.steps - 0.5, color="black", linestyle="--")
    curve.set(xlabel="step", ylabel="PSNR, dB", title="One weight, then one for each pixel")
    image.imshow(x.detach(), cmap="gray")
    image.set(title="The last image", xticks=[], yticks=[])
    figure.colorbar(weights.imshow((log_weight.exp() * scale).detach(), norm="log"))
    weights.set(title="Its TV weights", xticks=[], yticks=[])
    save(figure, "learn_weight.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solver", choices=("auto", "acc-pd-sgd", "fista", "pdhg"), default="auto")
    parser.add_argument("--start", type=float, default=2.0, help="the first weight (default 2)")
    parser.add_argument("--steps", type=int, default=10, help="of descent on the one weight (default 10)")
    parser.add_argument("--map-steps", type=int, default=6, help="on the weight of each pixel (default 6)")
    parser.add_argument("--epochs", type=int, help="unroll so many passes, in place of implicit gradients")
    parser.add_argument("--size", type=int, default=96, help="the image's side in pixels")
    try:
        options = parser.parse_args()
        if options.steps < 1:
            raise ValueError("--steps must be at least 1")
        learn(options)
    except (ValueError, OSError) as error:
        parser.exit(1, f"error: {error}\n")
