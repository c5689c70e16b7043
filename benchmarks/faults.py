"""Faulty scans: a population of them, the accuracy of the alignment, and what the diagnosis costs."""

from __future__ import annotations

import json
import multiprocessing
import os
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from timing import in_new_process, table

import imsolve

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from faulty_scans import FAULTS, Case, outcome

_SEEDS = range(3000, 3300)  # The product was calibrated and mended on seeds under 3000.


def population() -> str:
    os.environ["OMP_NUM_THREADS"] = os.environ["NUMBA_NUM_THREADS"] = "1"
    with multiprocessing.get_context("spawn").Pool() as pool:
        outcomes = pool.map(outcome, _SEEDS, chunksize=1)
    for one in outcomes:
        if not one.holds:
            print(one, file=sys.stderr)
    clean, faulty = ([one for one in outcomes if bool(one.faults) == kind] for kind in (False, True))

    def row(name: str, some: list[Any]) -> tuple[Any, ...]:
        mended = sum(one.ratio <= 1.3 for one in some)
        holding = sum(one.holds for one in some)
        silent = [one.ratio for one in some if not one.is_named]
        return name, len(some), mended, holding - mended, len(some) - holding, max(silent, default="")

    rows = [row(fault, [one for one in faulty if fault in one.faults]) for fault in FAULTS]
    header = (
        "Fault",
        "Scans",
        "Within 1.3 times the clean twin",
        "Else named",
        "Neither",
        "Worst ratio, unnamed",
    )
    return (
        f"{table(header, [*rows, row('**All faulty scans**', faulty)])}\n\n"
        f"Of {len(clean)} clean scans, {sum(bool(one.warnings) for one in clean)} drew a warning, and "
        f"{sum(one.ratio > 1.05 for one in clean)} had over 1.05 times the error of the true settings. "
        f"The worst had {max(one.ratio for one in clean):.2f} times."
    )


def shifts() -> str:
    errors: dict[str, list[Any]] = {}
    for seed in _SEEDS[:40]:
        case = Case(seed, ("jitter",))
        data, flat, dark = case.frames(case.faults)
        with warnings.catch_warnings(action="ignore"):
            plan = imsolve.plan(data, flat=flat, dark=dark, shifts="auto", **case.keys | {"tv": 1})
        errors.setdefault(case.beam, []).append(case.shift_errors(plan).max())
    rows = [(beam, len(found), float(np.median(found)), float(max(found))) for beam, found in errors.items()]
    return table(("Beam", "Scans", "Median error, in pixels", "Largest"), rows)


def cost() -> str:
    from ellipsoids import projections

    side, views = 512, 600
    random, degrees = np.random.default_rng(0), np.arange(views) * 360 / views
    # A ball on the axis looks the same in every view, which saves making them.
    picture = 2e4 * np.exp(-projections([((0, 0, 0), 200, 3e-3)], [0.0], (side, side), 3.0 * side)[0])
    gains = random.normal(1, 0.01, picture.shape)
    gains[tuple(random.integers(0, side, (2, 200)))] = 0.5
    keys = {"source_origin": 3 * side, "source_detector": 6 * side, "detector_spacing": 2, "method": "fbp"}
    # With these, no fault is looked for and none is corrected.
    bare = "import imsolve.ct.survey.stages as p; p.calibrated = lambda source, **_: source; "
    bare += "p.estimate_detector = lambda *_: None"
    seconds: dict[str, tuple[float, str]] = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in (("clean", picture), ("faulty", picture * gains)):
            counts = frame + np.sqrt(frame) * random.standard_normal((views, side, side), np.float32)
            np.save(Path(folder, f"{name}.npy"), counts.astype(np.uint16))
        for _ in range(3):
            for name, scan, first in (
                ("bare", "clean", bare),
                ("clean", "clean", ""),
                ("faulty", "faulty", ""),
            ):
                paths = f"{str(Path(folder, scan + '.npy'))!r}, {str(Path(folder, 'x.npy'))!r}"
                options = keys | {"arc": (0, float(degrees[-1])), "flat": 2e4, "quiet": True}
                taken = in_new_process(f"import imsolve\n{first}\nimsolve.reconstruct({paths}, **{options})")[
                    0
                ]
                made = [step["name"] for step in json.loads(Path(folder, "x.json").read_text())["steps"]]
                seconds[name] = min(seconds.get(name, (np.inf,))[0], taken), ", ".join(made)
    labels = {"bare": "No diagnosis", "clean": "A clean scan", "faulty": "With rings and 200 weak pixels"}
    rows = [
        (label, seconds[name][1], seconds[name][0], seconds[name][0] / seconds["bare"][0])
        for name, label in labels.items()
    ]
    return table((f"FDK of {side}³ from {views} views", "Steps", "Seconds", "Over no diagnosis"), rows)
