"""Forward + back projection against ASTRA's CPU projector."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from reference import ANGLES, astra_pair, scanner
from timing import race, table


def pair(blocks: Sequence[Any], x: torch.Tensor) -> Callable[[], Any]:
    return lambda: [block.adjoint(block(x)) for block in blocks]


def modes() -> str:
    rows = []
    for name, angles in (
        ("even", ANGLES),
        ("random", np.sort(np.random.default_rng(0).uniform(0, 6.28, 240))),
    ):
        x = torch.rand(256, 256)
        operators = {
            "matrix-free (the default)": scanner(angles=angles, store=False),
            "stored": scanner(angles=angles, store=True),
            '`backend="astra"`': scanner(angles=angles, backend="astra"),
        }
        rivals = {"astra": astra_pair(angles=angles)}
        for mode, A in operators.items():
            rivals |= {mode: pair([A], x), mode + " epoch": pair(A.partition(10), x)}
        seconds = race(rivals)
        rows += [
            (
                mode,
                name,
                1e3 * seconds[mode],
                seconds["astra"] / seconds[mode],
                seconds[mode + " epoch"] / seconds[mode],
            )
            for mode in operators
        ]
    return table(("Projector", "Angles", "ms a pair", "× ASTRA's speed", "10 subsets / one pair"), rows)


if __name__ == "__main__":
    print(modes())
