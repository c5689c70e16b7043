"""The table and the pictures that the recipes share."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from matplotlib.figure import Figure

import imsolve

OUTPUT = Path("results")


def psnr(x: Any, truth: Any, peak: float | None = None) -> float:
    peak = float(truth.max()) if peak is None else peak
    return float(10 * np.log10(peak**2 / np.mean((x - truth) ** 2)))


def save(figure: Figure, name: str) -> None:
    OUTPUT.mkdir(exist_ok=True)
    figure.savefig(OUTPUT / name, dpi=110)
    print(f"wrote {OUTPUT / name}")


def orthogonal_slices(volume: Any) -> Any:
    """Through the centre, one under the other: across z, then across y and x with z upwards."""
    z, y, x = (size // 2 for size in volume.shape)
    planes, width = (volume[z], volume[::-1, y], volume[::-1, :, x]), max(volume.shape[1:])
    return np.vstack(
        [np.pad(plane, ((0, 2), (0, width - plane.shape[1])), constant_values=np.nan) for plane in planes]
    )[:-2]


@dataclass
class Comparison:
    """Methods on one problem, judged against `truth`."""

    A: Any
    b: Any
    truth: Any
    truth_name: str = "Truth"
    peak: float | None = None
    images: dict[str, Any] = field(default_factory=dict)
    curves: dict[str, Any] = field(default_factory=dict)

    def _row(self, name: str, passes: str, seconds: float, x: Any, objective: float) -> None:
        if not self.images:
            print(f"{'method':<30}{'passes':>8}{'seconds':>9}{'PSNR':>8}{'objective':>14}")
        self.images[name] = x
        print(
            f"{name:<30}{passes:>8}{seconds:>9.2f}{psnr(x, self.truth, self.peak):>8.2f}{objective:>14.7g}",
            flush=True,
        )

    def add_image(self, name: str, x: Any, seconds: float, priors: list[Any]) -> None:
        objective = 0.5 * float(np.sum((self.A(x) - self.b) ** 2)) + sum(prior.value(x) for prior in priors)
        self._row(name, "-", seconds, x, objective)

    def run(self, name: str, priors: list[Any], solver: Any, epochs: int, **options: Any) -> imsolve.Result:
        curve: list[tuple[float, float, float]] = []

        def record(now: Any) -> None:
            curve.append((now.passes, now.seconds, float(np.sum((now.x - self.truth) ** 2))))

        imsolve.solve(self.A, self.b, priors, solver, epochs=1, **options)  # Keeps compilation off the clock.
        result = imsolve.solve(
            self.A, self.b, priors, solver, epochs=epochs, tol=0, callback=record, **options
        )
        self.curves[name] = np.array(curve).reshape(-1, 3)
        self._row(name, f"{result.passes:g}", result.seconds, result.x, result.objective)
        return result

    def save(self, stem: str) -> None:
        panels = {self.truth_name: self.truth, **self.images}
        is_volume = self.truth.ndim == 3
        columns = len(panels) if is_volume else min(len(panels), 4 if len(panels) in (4, 7, 8) else 3)
        rows = -(-len(panels) // columns)
        figure = Figure(
            figsize=(2.8 * columns, 8.6) if is_volume else (4 * columns, 4.2 * rows), layout="constrained"
        )
        white = self.peak or np.percentile(self.truth, 99.5)
        for number, (name, image) in enumerate(panels.items(), start=1):
            axes = figure.add_subplot(rows, columns, number)
            axes.imshow(
                image if image.ndim == 2 else orthogonal_slices(image), cmap="gray", vmin=0, vmax=white
            )
            axes.set_title(
                name if image is self.truth else f"{name}: {psnr(image, self.truth, self.peak):.1f} dB"
            )
            axes.set_axis_off()
        save(figure, f"{stem}_images.png")
        for column, unit in enumerate(("passes", "seconds")):
            figure = Figure(figsize=(6, 4.2), layout="constrained")
            axes = figure.add_subplot(
                xlabel=unit, ylabel=f"squared distance to: {self.truth_name}", yscale="log"
            )
            for name, curve in self.curves.items():
                axes.plot(curve[:, column], curve[:, 2], label=name)
            axes.legend()
            axes.grid(alpha=0.3)
            save(figure, f"{stem}_error_by_{unit}.png")

    def save_corners(self, stem: str) -> None:
        """The top left corners side by side and enlarged, in the table's order after the truth."""
        from torchvision.utils import make_grid

        corners = torch.tensor(
            np.array([image[None, :96, :96] for image in (self.truth, *self.images.values())])
        )
        figure = Figure(figsize=(2.4 * len(corners), 2.5), layout="constrained")
        axes = figure.add_subplot()
        axes.imshow(
            make_grid(corners, len(corners), pad_value=1)[0].numpy(), cmap="gray", vmin=0, vmax=self.peak
        )
        axes.set_axis_off()
        save(figure, f"{stem}_corners.png")
