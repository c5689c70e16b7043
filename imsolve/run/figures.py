"""The figures of a comparison of solvers."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import numpy as np
from matplotlib.figure import Figure

from ..base.arguments import Array, one_of

_LABELS = {"objective": "objective above its minimum", "distance": "relative distance", "psnr": "PSNR (dB)"}
_DASHES = ("-", "--", "-.", ":")  # So that the curves can be told apart in grey.


class Compared(Protocol):
    """What the figure reads of a `Comparison`."""

    @property
    def repeats(self) -> Mapping[str, Sequence[Any]]: ...
    @property
    def starts(self) -> Mapping[str, str]: ...
    @property
    def minimising(self) -> Sequence[str]: ...
    @property
    def minimum(self) -> tuple[float, float]: ...


def plot_curves(
    comparison: Compared,
    panels: str | Sequence[str] | None,
    against: str | Sequence[str],
    axes: Any,
    size: tuple[float, float] | None,
) -> Figure:
    if panels is None:
        panels = [name for name in _LABELS if name != "objective" or comparison.minimising]
    panels, against = (
        _chosen(panels, "panels", list(_LABELS)),
        _chosen(against, "against", ["passes", "seconds"]),
    )
    if "objective" in panels and not comparison.minimising:
        raise ValueError("no solver here minimises the shared objective, so it has no panel")
    if axes is None:
        figure = Figure(figsize=size or (4.3 * len(panels), 3.7 * len(against)), layout="constrained")
        axes = figure.subplots(len(against), len(panels))
    axes = np.ravel(axes)
    if len(axes) != len(panels) * len(against):
        raise ValueError(f"there are {len(panels) * len(against)} panels to draw, but {len(axes)} axes")
    for panel, (cost, name) in zip(axes, itertools.product(against, panels), strict=True):
        _draw_panel(panel, comparison, name, cost)
    max(axes, key=lambda panel: len(panel.get_legend_handles_labels()[1])).legend(frameon=False)
    return axes[0].figure


def _chosen(names: str | Sequence[str], argument: str, allowed: list[str]) -> list[str]:
    listed = [names] if isinstance(names, str) else list(names)
    if not listed:
        raise ValueError(f"{argument} must hold at least one of {', '.join(allowed)}")
    return [one_of(name, argument, allowed) for name in listed]


def _draw_panel(panel: Any, comparison: Compared, name: str, cost: str) -> None:
    zero, accuracy = comparison.minimum if name == "objective" else (0.0, 0.0)
    starts_differ = len(set(comparison.starts.values())) > 1
    for number, (label, curves) in enumerate(comparison.repeats.items()):
        if name == "objective" and label not in comparison.minimising:
            continue
        costs = getattr(curves[0], cost)
        if len({len(curve.passes) for curve in curves}) == 1:  # Then the seeds' times are comparable too.
            costs = np.median([getattr(curve, cost) for curve in curves], axis=0)
        values = np.array(
            [np.interp(curves[0].passes, curve.passes, getattr(curve, name)) for curve in curves]
        )
        values -= zero
        if name != "psnr":
            values[values <= accuracy] = np.nan
        colour = f"C{number}"
        panel.plot(
            costs,
            np.median(values, axis=0),
            color=colour,
            linestyle=_DASHES[number % len(_DASHES)],
            marker="o" if starts_differ else "",
            markevery=[0],
            label=f"{label}, from {comparison.starts[label]}" if starts_differ else label,
        )
        if len(curves) > 1:
            panel.fill_between(costs, values.min(0), values.max(0), color=colour, alpha=0.25, linewidth=0)
    panel.set(xlabel=cost, ylabel=_LABELS[name], yscale="linear" if name == "psnr" else "log")
    panel.grid(alpha=0.3)


def plot_images(titles: list[str], images: list[Array]) -> Figure:
    pictures = [_picture(image) for image in images]
    aspect = len(pictures[0]) / pictures[0].shape[1]
    columns = len(pictures) if aspect > 2 else min(len(pictures), 4 if len(pictures) in (4, 7, 8) else 3)
    rows, inches = math.ceil(len(pictures) / columns), 2.8 if aspect > 2 else 4
    height = (inches * min(max(aspect, 0.3), 3.1) + 0.3) * rows
    figure = Figure(figsize=(inches * columns, height), layout="constrained")
    for place, (title, picture) in enumerate(zip(titles, pictures, strict=True), start=1):
        panel = figure.add_subplot(rows, columns, place, title=title)
        panel.imshow(picture, cmap="gray", vmin=0, vmax=np.nanpercentile(pictures[0], 99.7))
        panel.set_axis_off()
    return figure


def _picture(image: Array) -> Array:
    image = np.atleast_2d(np.abs(image) if np.iscomplexobj(image) else image)
    if image.ndim == 2:
        return image
    volume = image.reshape(-1, *image.shape[-3:])[0]
    z, y, x = (size // 2 for size in volume.shape)
    planes, width = (volume[z], volume[:, y], volume[:, :, x]), max(volume.shape[1:])
    return np.vstack(
        [np.pad(plane, ((0, 2), (0, width - plane.shape[1])), constant_values=np.nan) for plane in planes]
    )[:-2]
