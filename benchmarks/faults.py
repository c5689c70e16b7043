"""Faulty scans: a population of them, the accuracy of the alignment, and what the survey costs."""

from __future__ import annotations

import sys
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from timing import in_parallel, table

import imsolve
from imsolve.ct.execute import results

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "tests"))
from facility_scans import FAULTS, outcome
from faulty_scans import Case

_SEEDS = range(7000, 7300)  # The survey was designed on lower seeds.


def scored(seed: int) -> Any:
    results.write_preview = lambda *_: None
    one = outcome(seed)
    if not one.holds or one.false_warnings or abs(one.miss) > min(0.25, 3 * one.stated_error):
        print(
            seed,
            one.scene.sample,
            one.scene.beam,
            one.scene.turn,
            one.scene.faults,
            *one[1:],
            file=sys.stderr,
        )
    return one


def population() -> str:
    outcomes = in_parallel(scored, _SEEDS)
    clean, faulty = ([one for one in outcomes if bool(one.scene.faults) == kind] for kind in (False, True))

    def row(name: str, some: list[Any]) -> tuple[Any, ...]:
        mended, holding = sum(one.ratio <= 1.2 for one in some), sum(one.holds for one in some)
        return name, len(some), mended, holding - mended, float(np.median([one.ratio for one in some]))

    rows = [row(fault, [one for one in faulty if fault in one.scene.faults]) for fault in FAULTS]
    header = "Fault", "Scans", "Within 1.2 times the clean twin", "Else named as lost data", "Median ratio"
    misses, errors = np.abs([(one.miss, one.stated_error) for one in outcomes if np.isfinite(one.miss)]).T
    return (
        f"{table(header, [*rows, row('**All faulty scans**', faulty)])}\n\n"
        f"Of {len(clean)} clean scans, {sum(not one.holds for one in clean)} had over 1.05 times the error "
        f"of `--plain` with the true centre, and the worst had {max(one.ratio for one in clean):.2f} times. "
        f"Of all {len(outcomes)}, {sum(bool(one.false_warnings) for one in outcomes)} drew a false warning. "
        f"Where the sample stood still, the centre was within 0.25 pixel on {np.mean(misses <= 0.25):.1%}, "
        f"and within three stated errors on {np.mean(misses <= 3 * errors):.1%}."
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


def _fibres(beam: str, side: int, faults: tuple[str, ...]) -> tuple[Any, dict[str, Any]]:
    """Return the counts of a bundle of fibres, whose rows share their memory, and the scan's keys."""
    random, views = np.random.default_rng(0), min(side * 5 // 4, 2000)
    degrees, distance = np.arange(views) * (180 if beam == "parallel" else 360) / views, 4.0 * side
    shifts = (
        side
        / 256
        * (
            3 * np.linspace(0, 1, views) ** 2 * ("creep" in faults)
            + random.normal(0, "jitter" in faults, views)
        )
    )
    along = np.arange(side) - side / 2 - 3.2 - shifts[:, None]
    fan = np.arctan(along / distance) * (beam == "cone")
    angles, along = np.deg2rad(degrees)[:, None] - fan, along * np.cos(fan)
    cos, sin, integrals = (
        np.float32(np.cos(angles)),
        np.float32(np.sin(angles)),
        np.zeros((views, side), np.float32),
    )
    for x, y, radius in side * np.vstack(
        [(0.01, 0.02, 0.42), random.uniform((-0.27, -0.27, 0.01), (0.27, 0.27, 0.03), (30, 3))]
    ):
        integrals += 4 / side * np.sqrt(np.maximum(radius**2 - (along - x * cos - y * sin) ** 2, 0))
    integrals -= 0.08 * integrals**2 * ("hardening" in faults)
    counts = random.poisson(2e4 * np.exp(-integrals)).astype(np.uint16)
    keys = {"beam": beam, "angles": degrees, "view_axis": 0, "flat": 2e4, "method": "fbp", "memory_limit": 8}
    lengths = {"source_origin": distance, "source_detector": 2 * distance, "detector_spacing": 2}
    return np.broadcast_to(counts[:, None], (views, side, side)), keys | (lengths if beam == "cone" else {})


def cost() -> str:
    rows = []
    for beam, side, faults in (
        ("cone", 128, ("creep", "hardening")),  # This one only warms up.
        ("parallel", 256, ()),
        ("parallel", 2048, ()),
        ("cone", 512, ()),
        ("cone", 2048, ()),
        ("cone", 2048, ("creep", "hardening")),
        ("cone", 1024, ("jitter",)),
    ):
        (data, keys), seconds = _fibres(beam, side, faults), []
        for plain in (True, False):
            began = time.perf_counter()
            with warnings.catch_warnings(action="ignore"):
                plan = imsolve.plan(data, plain=plain, **keys)
            seconds.append(time.perf_counter() - began)
        found = ", ".join(step.name for step in plan.steps[1:]) or "none"
        miss = "" if faults else f"{abs(plan.geometry.centre - side / 2 - 3.2):.2f}"
        rows.append(
            (f"{beam}, {len(data)} views of {side}²", " and ".join(faults) or "none", found, miss, *seconds)
        )
    return table(
        ("Scan", "Faults", "Corrections", "Centre off by", "Seconds with `--plain`", "Seconds"), rows[1:]
    )
