"""The logistic loss."""

from __future__ import annotations

import torch
from torch import Tensor

from .base import Loss


class Logistic(Loss):
    """The loss for labels b of −1 and 1: log(1 + exp(−bz)). Labels of 0 are taken as −1. Its name is
    "logistic".

    Examples:
        >>> import numpy as np
        >>> import imsolve
        >>> from imsolve.losses import Logistic
        >>> imsolve.solve(np.ones((4, 1)), np.array([1.0, 1, 1, 0]), loss=Logistic()).x.round(1).tolist()
        [1.1]
    """

    name = "logistic"
    form = "logistic"

    def prepare(self, b: Tensor, weights: Tensor | None) -> tuple[Tensor, Tensor | None]:
        labels = b.unique() if weights is None else b[weights > 0].unique()
        if not (set(labels.tolist()) <= {-1, 1} or set(labels.tolist()) <= {0, 1}):
            raise ValueError(
                f"b holds {len(labels)} values from {labels[0]:g} to {labels[-1]:g}; "
                "the logistic loss needs labels of -1 and 1, or of 0 and 1"
            )
        return torch.where(b > 0, b, -1), weights

    def value(self, z: Tensor, b: Tensor) -> Tensor:
        return -torch.nn.functional.logsigmoid(b * z)

    def gradient(self, z: Tensor, b: Tensor) -> Tensor:
        return -b * torch.sigmoid(-b * z)

    def curvature(self, b: Tensor) -> float:
        return 0.25

    def prox_conjugate(self, v: Tensor, step: float | Tensor, b: Tensor) -> Tensor:
        # y = φ'(u), where φ'(u) + step · u = v. From the inflection at zero, Newton's method never
        # overshoots.
        u = torch.zeros_like(v)
        for _ in range(12):
            u = u - (self.gradient(u, b) + step * u - v) / (torch.sigmoid(u) * torch.sigmoid(-u) + step)
        return self.gradient(u, b)

    def conjugate(self, y: Tensor, b: Tensor) -> Tensor:
        wrong = (-b * y).clamp(0, 1)  # The probability of the other label.
        return torch.xlogy(wrong, wrong) + torch.xlogy(1 - wrong, 1 - wrong)
