"""Scans of real size, from exact chords through balls, and whole commands on them."""

from __future__ import annotations

import shlex
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from timing import in_new_process

ROOT = Path(__file__).resolve().parent.parent
PHOTONS, DARK = 20000, 100
#: Each is (x, y, z), a radius, and the attenuation that it adds, for a field of width one.
BALLS = [
    ((0.01, -0.02, 0.0), 0.42, 2.0),
    ((0.15, 0.1, 0.05), 0.12, 1.5),
    ((-0.2, -0.05, -0.1), 0.1, -1.2),
    ((0.0, -0.25, 0.01), 0.04, 4.0),
    ((-0.1, 0.22, -0.005), 0.02, 3.0),
    ((0.05, 0.0, 0.25), 0.06, -2.0),
]


class Scanner(NamedTuple):
    """Pixels are as large as voxels at the axis. With no `distance` to the source the beam is parallel."""

    rows: int
    bins: int
    views: int
    distance: float | None = None
    #: How far the detector's middle lies beside the axis, in pixels.
    offset: float = 2.3

    @property
    def degrees(self) -> Any:
        if self.distance is None:
            return np.linspace(0, 180, self.views)
        return np.arange(self.views) * 360 / self.views

    @property
    def flags(self) -> str:
        if self.distance is None:
            return "--beam parallel"
        return f"--source-origin {self.distance} --source-detector {2 * self.distance} --detector-spacing 2"

    def integrals(self, degrees: float, device: str = "cpu") -> torch.Tensor:
        """Return one view. Points are (across the beam, along it, up), and the detector is at the axis."""
        sin, cos = np.sin(np.deg2rad(degrees)), np.cos(np.deg2rad(degrees))
        across = torch.arange(self.bins, device=device) - (self.bins - 1) / 2 + self.offset
        up = torch.arange(self.rows, device=device)[:, None] - (self.rows - 1) / 2
        closeness = 0 if self.distance is None else 1 / self.distance
        squared_way = 1 + (across * closeness) ** 2 + (up * closeness) ** 2
        total = torch.zeros_like(squared_way)
        for centre, radius, value in BALLS:
            x, y, z = self.bins * np.array(centre)
            along = y * cos - x * sin
            miss_across = across * (1 + along * closeness) - (x * cos + y * sin)
            miss_up = up * (1 + along * closeness) - z
            on_way = (miss_across * across + miss_up * up) * closeness
            squared_miss = miss_across**2 + miss_up**2 - on_way**2 / squared_way
            total += 2 * value / self.bins * ((radius * self.bins) ** 2 - squared_miss).clamp(min=0).sqrt()
        return total

    def counts(self, device: str = "cpu") -> Any:
        """Yield each view's counts, with noise."""
        random = torch.Generator(device).manual_seed(0)
        for degrees in self.degrees:
            mean = PHOTONS * torch.exp(-self.integrals(degrees, device))
            noise = torch.randn(mean.shape, generator=random, device=device)
            yield (mean + mean.sqrt() * noise + DARK).round().numpy(force=True).astype(np.uint16)

    def write_hdf5(self, path: Path, device: str = "cpu") -> str:
        """Write the scan as Data Exchange, and return the words that read it."""
        import h5py

        with h5py.File(path, "w") as file:
            data = file.create_dataset("exchange/data", (self.views, self.rows, self.bins), np.uint16)
            for view, picture in enumerate(self.counts(device)):
                data[view] = picture
            file["exchange/data_white"] = np.full((4, self.rows, self.bins), PHOTONS + DARK, np.uint16)
            file["exchange/data_dark"] = np.full((4, self.rows, self.bins), DARK, np.uint16)
            file["exchange/theta"] = self.degrees
        return f"{shlex.quote(str(path))} {self.flags}"

    def write_tiffs(self, folder: Path) -> str:
        """Write a file for each view, and return the words that read them."""
        import tifffile

        folder.mkdir()
        for view, picture in enumerate(self.counts()):
            tifffile.imwrite(folder / f"view_{view:04d}.tif", picture)
        levels = f"--flat {PHOTONS + DARK} --dark {DARK} --arc 0 {self.degrees[-1]}"
        return f"{shlex.quote(str(folder))} {self.flags} {levels}"

    def truth(self, level: int) -> Any:
        """Return one slice of the balls, with the pixels on their surfaces partly filled."""
        x = np.arange(self.bins) - (self.bins - 1) / 2
        image = np.zeros((self.bins, self.bins))
        for centre, radius, value in BALLS:
            at = self.bins * np.array(centre)
            rise = level - (self.rows - 1) / 2 - at[2]
            distance = np.sqrt((x - at[0]) ** 2 + (-x[:, None] - at[1]) ** 2 + rise**2)
            image += value / self.bins * np.clip(radius * self.bins - distance + 0.5, 0, 1)
        return image

    def error(self, image: Any, level: int) -> float:
        """Return a slice's distance from the truth, within the circle that all views see."""
        x = np.arange(self.bins) - (self.bins - 1) / 2
        is_seen, truth = np.hypot(x, x[:, None]) < 0.48 * self.bins, self.truth(level)
        return float(np.linalg.norm((image - truth)[is_seen]) / np.linalg.norm(truth))


def ct(
    words: str, out: Path, before: str = "", after: str = "", environment: dict[str, str] | None = None
) -> tuple[float, float, str]:
    """Run `imsolve ct` between two pieces of code, by `in_new_process`."""
    arguments = ["ct", *shlex.split(words), "--out", str(out), "--quiet", "--overwrite"]
    code = f"from imsolve.cli.main import main\n{before}\nassert main({arguments!r}) == 0\n{after}"
    return in_new_process(code, environment)
