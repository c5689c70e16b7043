"""DnCNN (Zhang et al., 2017), from a `.npz` of its convolutions' weights and biases."""

from __future__ import annotations

import re

import numpy as np
import torch


class DnCNN(torch.nn.Module):
    """For images in [0, 1]. It knows one level of noise, `trained`, so others are scaled to that."""

    def __init__(self, path: str, trained: float = 25 / 255) -> None:
        super().__init__()
        with np.load(path, allow_pickle=False) as file:
            names = sorted(file, key=lambda name: [int(number) for number in re.findall(r"\d+", name)])
            weights, biases = (
                [torch.tensor(file[name]).float() for name in names if file[name].ndim == axes]
                for axes in (4, 1)
            )
        if not weights or len(weights) != len(biases):
            raise ValueError(f"{path} must hold a weight and a bias for each convolution, numbered in order")
        self.weights, self.biases = (
            torch.nn.ParameterList(parts).requires_grad_(False) for parts in (weights, biases)
        )
        self.trained = trained

    def forward(self, x: torch.Tensor, sigma: float) -> torch.Tensor:
        gain = self.trained / sigma
        layer = 0.5 + gain * (x - x.mean())
        for number, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            layer = torch.nn.functional.conv2d(
                layer.relu() if number else layer, weight, bias, padding="same"
            )
        return x - layer / gain
