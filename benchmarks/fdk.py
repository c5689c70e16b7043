"""FDK's hierarchical form at real size: its speed, its error, and whole commands."""

from __future__ import annotations

import functools
import math
import shlex
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from cone_peers import RTK, Scan
from default_command import BEFORE, with_earlier_commit
from large_scans import ROOT, Scanner, ct
from matplotlib.figure import Figure
from reference import distance, public_data
from timing import in_new_process, race, table

from imsolve.ct.quality.planting import Ball, contrast_kept
from imsolve.operators import ConeBeam
from imsolve.operators.tomography.cone_geometry import circular_vectors

_SLAB = """
import time
import numpy as np
from imsolve.operators import ConeBeam

for side, views, depth in ((160, 300, 8), ({side}, {views}, {depth})):  # The first compiles the kernels.
    angles = np.arange(views) * 2 * np.pi / views
    A = ConeBeam((depth, side, side), angles, ({rows}, side), 2, 3 * side, 6 * side)
    y, began = np.random.default_rng(0).random(A.out_shape, np.float32), time.perf_counter()
    A.fdk(y)
print(time.perf_counter() - began)
"""
_RTK_VIEWS = 16
_SIDE, _VIEWS, _DEPTH, _SEED = 1024, 1608, 16, 40


def _rtk_seconds(side: int, views: int, depth: int, rows: int) -> float:
    """RTK would take an hour, so it is timed on a few of the views. Each costs it the same."""
    scan = Scan(side, np.arange(_RTK_VIEWS) * 2 * np.pi / _RTK_VIEWS, side, 2.0, 3.0 * side, 6.0 * side)
    rtk, y = RTK(scan, depth), np.random.default_rng(0).random((_RTK_VIEWS, rows, side), np.float32)
    rtk.fdk(y[:, :2])
    began = time.perf_counter()
    rtk.fdk(y)
    return (time.perf_counter() - began) * views / _RTK_VIEWS


def slabs() -> str:
    rows = []
    with with_earlier_commit() as (_, earlier):
        for side, views, depth in ((1024, 1608, 128), (2048, 3142, 64)):
            sizes = {"side": side, "views": views, "depth": depth, "rows": depth * 4 // 3}
            old, new = (float(in_new_process(_SLAB.format(**sizes), one)[2]) for one in (earlier, None))
            rows.append(
                (f"{depth} x {side}² from {views} views", new, old / new, _rtk_seconds(**sizes) / new)
            )
    return table(("Slab", "Seconds", f"Times as fast as {BEFORE}", "As RTK"), rows)


@numba.njit(parallel=True)
def _add_chords(balls: Any, angles: Any, far: float, low: float, out: Any) -> None:
    """Add each ball's exact chords, as the mean of 2 x 2 rays in each pixel. The detector is on the axis."""
    for view in numba.prange(len(angles)):
        sin, cos, middle = math.sin(angles[view]), math.cos(angles[view]), (out.shape[2] - 1) / 2
        for x, y, z, radius, value in balls:
            across, along = x * cos + y * sin, far + y * cos - x * sin
            u, v, reach = across * far / along + middle, z * far / along - low, 1.1 * radius * far / along + 1
            for row in range(max(int(v - reach), 0), min(int(v + reach) + 1, out.shape[1])):
                for column in range(max(int(u - reach), 0), min(int(u + reach) + 1, out.shape[2])):
                    for part in range(4):
                        a, b = column - middle + part % 2 / 2 - 0.25, row + low + part // 2 / 2 - 0.25
                        on_ray = (across * a + along * far + z * b) ** 2 / (a * a + far * far + b * b)
                        square = radius**2 - (across**2 + along**2 + z**2 - on_ray)
                        out[view, row, column] += value * math.sqrt(max(square, 0)) / 2


@numba.njit
def _add_balls(balls: Any, height: float, out: Any) -> None:
    """Add each ball's share of each voxel, from 4³ points."""
    for x, y, z, radius, value in balls:
        at = np.array([z - height, -y, x]) + (np.array(out.shape) - 1) / 2
        first, end = (
            np.maximum(at - radius, 0).astype(np.int64),
            np.minimum(at + radius + 2, np.array(out.shape)),
        )
        for i in range(4 * first[0], 4 * int(end[0])):
            for j in range(4 * first[1], 4 * int(end[1])):
                for k in range(4 * first[2], 4 * int(end[2])):
                    square = (i / 4 - 0.375 - at[0]) ** 2 + (j / 4 - 0.375 - at[1]) ** 2
                    if square + (k / 4 - 0.375 - at[2]) ** 2 < radius**2:
                        out[i // 4, j // 4, k // 4] += value / 64


class _Slab(NamedTuple):
    """Slices at a `height` over the source's plane, in a cone whose source is `far` from the axis."""

    far: float
    height: float

    def balls(self, count: int, radii: tuple[float, float], reach: float) -> Any:
        """Return rows of (x, y, z, radius, value) in one quadrant, within `reach` of the slab's middle."""
        random = np.random.default_rng(_SEED)
        place = (
            0.46 * _SIDE * np.sqrt(random.random(count)) * np.exp(1j * np.pi * random.uniform(0.5, 1, count))
        )
        heights = self.height + random.uniform(-reach, reach, count)
        return np.column_stack(
            [place.real, place.imag, heights, random.uniform(*radii, count), np.ones(count)]
        )

    def reconstructed(self, balls: Any) -> Iterator[Any]:
        """Yield the hierarchical form's slices, the direct one's, and the true ones."""
        angles, spread = np.arange(_VIEWS) * 2 * np.pi / _VIEWS, _SIDE / 2 / self.far
        low, high = math.floor((self.height - _DEPTH) / (1 + spread)), (self.height + _DEPTH) / (1 - spread)
        y = np.zeros((_VIEWS, 2 * math.ceil((high - low) / 2), _SIDE), np.float32)
        _add_chords(balls, angles, self.far, low + 0.5, y)
        vectors = circular_vectors(angles, 2.0, (self.far, 2 * self.far), (2 * low + y.shape[1], 0))
        vectors[:, [2, 5]] -= self.height
        A = ConeBeam.from_vectors((_DEPTH, _SIDE, _SIDE), vectors, y.shape[1:])
        is_seen = np.hypot(*(np.indices(A.in_shape[1:]) - (_SIDE - 1) / 2)) < 0.48 * _SIDE
        for dtype in (torch.float32, torch.float64):
            yield A.fdk(torch.from_numpy(y).to(dtype)).numpy() * is_seen
        _add_balls(balls, self.height, truth := np.zeros(A.in_shape))
        yield truth * is_seen

    def contrasts(self) -> list[float]:
        """Return what each form keeps of balls of two voxels, as `--report` measures it."""
        balls = self.balls(150, (1, 1), 3)
        centres = (balls[:, 2::-1] - (self.height, 0, 0)) * (1, -1, 1) + (
            np.array([_DEPTH, _SIDE, _SIDE]) - 1
        ) / 2
        return [
            float(np.mean([contrast_kept(Ball("", 2, tuple(at), 1, False), x) for at in centres]))
            for x in list(self.reconstructed(balls))[:2]
        ]


def _draw(pictures: dict[str, Any], path: Path) -> None:
    figure = Figure(figsize=(4 * len(pictures), 4.2), layout="constrained")
    for axes, (title, (picture, limits)) in zip(
        figure.subplots(1, len(pictures)), pictures.items(), strict=True
    ):
        axes.imshow(picture[_DEPTH // 2, 120:520, 120:520], "gray", vmin=limits[0], vmax=limits[1])
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(path, dpi=90)


def errors() -> str:
    """Also draw the last slab, and how the two forms differ on it."""
    rows = []
    pictures: dict[str, Any] = {}
    for degrees in (5, 20):
        far = _SIDE / 2 / math.tan(math.radians(degrees / 2))
        # The end is the last slab that all views see on a square detector.
        for place, height in (("middle", 0), ("end", round(_SIDE / 2 * (1 - _SIDE / 2 / far)) - _DEPTH // 2)):
            slab, ratios = _Slab(far, height), []
            for name, balls in (
                ("Balls", slab.balls(60, (3, 30), 20)),
                ("Texture", slab.balls(40_000, (0.7, 2), 12)),
            ):
                found, direct, truth = slab.reconstructed(balls)
                ratios.append(distance(found, truth) / distance(direct, truth))
                pictures |= {
                    name: (found, (-0.2, 2)),
                    f"{name}: the difference, x 10": (found - direct, (-0.11, 0.11)),
                }
            rows.append((f"{degrees}°, {place}", *ratios, "{:.3f} / {:.3f}".format(*slab.contrasts())))
    _draw(pictures, ROOT / "docs/images/hierarchical_fdk.png")
    return table(
        (
            "Cone",
            "Error over the direct form's: balls",
            "Texture",
            "Contrast of 2 voxels, and the direct form's",
        ),
        rows,
    )


def commands() -> str:
    scanner, rows = Scanner(_SIDE, _SIDE, _VIEWS, 3 * _SIDE), []
    walnut = f"{shlex.quote(str(public_data('cone/walnut.npz')))} --geometry walnut_cone"
    with with_earlier_commit() as (folder, earlier):
        commits = {folder / "then.npy": earlier, folder / "now.npy": None}
        for out, environment in commits.items():  # This compiles the kernels.
            ct(f"{walnut} --method fbp", out, environment=environment)
        for name, words, repeats in (
            ("The walnut, 256³ from 241 views", walnut, 5),
            ("1024³ from 1608 TIFF files", scanner.write_tiffs(folder / "views"), 1),
        ):
            runs = [
                [ct(f"{words} --method fbp", out, environment=one)[:2] for out, one in commits.items()]
                for _ in range(repeats)
            ]
            (old, old_peak), (new, peak) = np.median(runs, 0).tolist()
            rows.append((name, new, old / new, peak, old_peak))
        error = scanner.error(np.load(out, mmap_mode="r")[_SIDE // 2], _SIDE // 2)
    header = "`--method fbp`", "Seconds", f"Times as fast as {BEFORE}", "Peak GB", "Then"
    return (
        f"{table(header, rows)}\n\nThe last one's middle slice is {error:.3f} from the truth, with its noise."
    )


def subsets() -> str:
    """Time FDK beside the projector's adjoint, on the subsets that a solver might take of 500 views."""
    scan = ConeBeam((160, 320, 320), np.arange(500) * np.pi / 250, (160, 320), 2.0, 960, 1920)
    rows = []
    for count in (1, 2, 5, 10):
        block: Any = scan.partition(count)[0]
        y = torch.rand(block.out_shape)
        calls: dict[str, Any] = {
            "adjoint": (block.adjoint, y),
            "direct": (block.fdk, y.double()),
            "chosen": (block.fdk, y),
        }
        times = race({name: functools.partial(*call) for name, call in calls.items()}, rounds=1)
        rows.append((count, times["adjoint"] / times["direct"], times["adjoint"] / times["chosen"]))
    return table(("Subsets", "The adjoint's time over the direct FDK's", "Over the chosen form's"), rows)
