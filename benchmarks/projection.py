"""Forward + back projection against ASTRA's CPU projector."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from reference import ANGLES, astra_pair, scanner
from timing import race, table

UNEVEN = np.sort(np.random.default_rng(0).uniform(0, 6.28, 240))


def pair(blocks: Sequence[Any], x: torch.Tensor) -> Callable[[], Any]:
    return lambda: [block.adjoint(block(x)) for block in blocks]


def modes() -> str:
    rows, x, stack = [], torch.rand(256, 256), torch.rand(16, 256, 256)
    for name, angles in (("even", ANGLES), ("no symmetry", UNEVEN)):
        operators = {
            "matrix-free (the default)": scanner(angles=angles, store=False),
            "stored": scanner(angles=angles, store=True),
        }
        rivals: dict[str, Callable[[], Any]] = {"astra": astra_pair(angles=angles)}
        for mode, A in operators.items():
            rivals |= {
                mode: pair([A], x),
                mode + " epoch": pair(A.partition(10), x),
                mode + " stack": pair([A], stack),
            }
        seconds = race(rivals)
        for mode in operators:
            times = seconds[mode], seconds[mode + " stack"] / len(stack), seconds[mode + " epoch"]
            rows.append(
                (
                    mode,
                    name,
                    1e3 * times[0],
                    *(seconds["astra"] / time for time in times),
                    times[2] / times[0],
                )
            )
    return table(
        (
            "Projector",
            "Angles",
            "One slice, ms",
            "One slice",
            "Stack of 16, per slice",
            "In 10 subsets",
            "10 subsets cost, in pairs",
        ),
        rows,
    )


def sizes() -> str:
    import deepinv

    rows = []
    for size in (512, 1024):
        fan = {"pixel_spacing": 1.0, "source_radius": 2.0 * size, "detector_radius": 2.0 * size}
        fan |= {"n_detector_pixels": 3 * size // 2, "detector_spacing": 2.0}
        physics = deepinv.physics.Tomography(
            np.rad2deg(ANGLES).tolist(),
            size,
            circle=True,
            parallel_computation=size < 1024,
            normalize=False,
            fan_beam=True,
            fan_parameters=fan,
        )
        x = torch.rand(size, size)
        rivals = {
            "even": pair([scanner(size)], x),
            "uneven": pair([scanner(size, UNEVEN)], x),
            "astra": astra_pair(size),
            "deepinv": _physics_pair(physics, x[None, None]),
        }
        seconds = race(rivals, rounds=3 if size < 1024 else 1)
        gains = (
            seconds[peer] / seconds[ours] for ours in ("even", "uneven") for peer in ("astra", "deepinv")
        )
        rows.append((f"{size}²", seconds["even"], *gains))
    return table(
        (
            "Image",
            "Seconds",
            "× ASTRA's speed",
            "× DeepInverse's",
            "× ASTRA's, no symmetry",
            "× DeepInverse's, no symmetry",
        ),
        rows,
    )


def _physics_pair(physics: Any, x: torch.Tensor) -> Callable[[], Any]:
    return lambda: physics.A_adjoint(physics.A(x))
