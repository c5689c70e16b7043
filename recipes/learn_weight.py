"""Learn a TV weight by gradient descent through a fixed number of a solver's iterations."""

from __future__ import annotations

import argparse

import torch
from matplotlib.figure import Figure
from report import psnr, save

import imsolve
from imsolve.data import head_scan
from imsolve.priors import TV, NonNegative


def learn(options: argparse.Namespace) -> None:
    A, sinogram, truth = head_scan(options.size, views=60)
    b, target = torch.from_numpy(sinogram), torch.from_numpy(truth)
    log_weight = torch.tensor(options.start).log().requires_grad_()
    optimiser, seen = torch.optim.Rprop([log_weight], lr=0.4), []
    print(f"{'step':>4}{'weight':>10}{'PSNR':>8}")
    for step in range(options.steps):
        priors = [TV(log_weight.exp()), NonNegative()]
        x = imsolve.solve(A, b, priors, options.solver, 10, options.epochs, tol=0, progress=False).x
        seen.append((log_weight.exp().item(), psnr(x.detach().numpy(), truth)))
        print(f"{step:>4}{seen[-1][0]:>10.3g}{seen[-1][1]:>8.2f}", flush=True)
        optimiser.zero_grad()
        torch.nn.functional.mse_loss(x, target).backward()
        optimiser.step()
    figure = Figure(figsize=(6, 4.2), layout="constrained")
    figure.add_subplot(xlabel="TV weight", ylabel="PSNR, dB", xscale="log").plot(
        *zip(*seen, strict=True), "o-"
    )
    save(figure, "learn_weight.png")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--solver", choices=("acc-pd-sgd", "fista", "pdhg"), default="acc-pd-sgd")
    parser.add_argument("--start", type=float, default=0.2, help="the first weight (default 0.2)")
    parser.add_argument("--steps", type=int, default=15, help="of gradient descent (default 15)")
    parser.add_argument("--epochs", type=int, default=15, help="passes in each solve (default 15)")
    parser.add_argument("--size", type=int, default=96, help="the image's side in pixels")
    try:
        learn(parser.parse_args())
    except (ValueError, OSError) as error:
        parser.exit(1, f"error: {error}\n")
