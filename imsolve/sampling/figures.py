"""The picture of a posterior."""

from __future__ import annotations

import numpy as np
from matplotlib.figure import Figure
from skimage.util import view_as_blocks

from ..base.arguments import Array

_SCALES = 4, 16


def draw_posterior(mean: Array, std: Array, draws: Array, *, is_line: bool) -> Figure:
    middle = tuple(size // 2 for size in mean.shape[: -1 if is_line else -2])
    mean, std, draws = mean[middle], std[middle], draws[:, *middle]
    mean = np.abs(mean) if np.iscomplexobj(mean) else mean
    if is_line:
        figure = Figure(figsize=(7, 3.5), layout="constrained")
        axes = figure.subplots()
        axes.errorbar(np.arange(len(mean)), mean, std, fmt=".", color="black", ecolor="tab:red")
        axes.set(title="Mean and standard deviation", xlabel="entry")
        return figure
    panels = {"Mean": mean, "Standard deviation": std}
    for side in (side for side in _SCALES if 2 * side <= min(mean.shape)):
        rows, columns = (size // side * side for size in mean.shape)
        means = view_as_blocks(draws[:, :rows, :columns], (1, side, side)).mean((3, 4, 5))
        panels[f"That of means of {side} x {side}"] = means.std(0)
    figure = Figure(figsize=(3.8 * len(panels), 3.4), layout="constrained")
    for axes, (title, values) in zip(figure.subplots(1, len(panels)), panels.items(), strict=True):
        shown = axes.imshow(values, "gray") if values is mean else axes.imshow(values, "magma", vmin=0)
        figure.colorbar(shown, shrink=0.85)
        axes.set_title(title)
        axes.set_axis_off()
    return figure
