"""Each step gives a slab the same values as it gives the whole scan there."""

import numpy as np
import pytest
from simulated import BINS, DEGREES, stack

from imsolve.scans.counts import filled
from imsolve.scans.geometry.build import geometry_of
from imsolve.scans.metadata import ScanMetadata
from imsolve.scans.steps import (
    base,
    filling,
    hardening,
    metal,
    padding,
    phase,
    resampling,
    shifts,
    stripes,
    tilt,
    zingers,
)
from imsolve.scans.steps.pipeline import Pipeline, Window

ROWS, RANDOM = 12, np.random.default_rng(0)
KEYS = ScanMetadata(
    beam="parallel", angles=tuple(np.deg2rad(DEGREES)), detector_offset=0.5, unit="um", detector_spacing=5.0
)
GEOMETRY = geometry_of(KEYS, ROWS, BINS)
STEPS = [
    filling.Filling(),
    filling.RowGaps(((7, 9),)),
    hardening.BeamHardening(0.1),
    metal.Metal.of(RANDOM.random((4, 8, 8)) < 0.05, GEOMETRY.grid(8, 20.0, None), range(4, 8), 1.0),
    padding.Truncation(24, 0.01),
    phase.Paganin(5, 30, 1e4),
    resampling.Binning(2),
    resampling.ViewStep(3),
    shifts.Shifts(RANDOM.uniform(-1.5, 1.5, (len(DEGREES), 2))),
    stripes.ColumnGains(tuple(RANDOM.normal(0, 0.01, BINS))),
    stripes.Defects(),
    stripes.Stripes(),
    tilt.Tilt(3),
    zingers.Zingers(),
]


def faulty_block():
    """It has noise, gains, a speck on the axis, a zinger, and rays with no weight."""
    random = np.random.default_rng(1)
    sinogram = (
        stack(ROWS)
        + random.normal(0, 0.002, (ROWS, len(DEGREES), BINS))
        + random.normal(0, 0.003, (ROWS, 1, BINS))
    )
    sinogram[5, :, round(GEOMETRY.centre)] += 0.3
    sinogram[3, 9, 12] -= 0.6
    is_sound = random.random(sinogram.shape) > 0.01
    return base.Block.whole(filled(np.float32(sinogram), is_sound), np.float32(is_sound), GEOMETRY)


def test_every_step_is_listed():
    def leaves(kind):
        ours = [one for one in kind.__subclasses__() if one.__module__.startswith("imsolve.")]
        return {leaf for one in ours for leaf in leaves(one)} or {kind}

    assert leaves(base.Step) == set(map(type, STEPS))


@pytest.mark.parametrize("step", STEPS, ids=lambda step: type(step).__name__)
@pytest.mark.parametrize("thickness", [1, 2, 5])
def test_slabs_equal_the_whole(step, thickness):
    pipeline, block = Pipeline(GEOMETRY, [step]), faulty_block()
    whole = pipeline.apply(block)
    assert not (
        np.array_equal(whole.sinogram, block.sinogram) and np.array_equal(whole.weights, block.weights)
    )
    # Paganin's filter has no end, so its halo is cut where a thousandth is left.
    allowed = 1e-3 if isinstance(step, phase.Paganin) else 1e-5
    for first in range(0, len(whole.rows), thickness):
        window = Window(whole.rows[first : first + thickness], whole.views)
        part, due = pipeline.apply(block.part(*pipeline.windows(window)[0]), window), whole.part(*window)
        assert np.abs(part.sinogram - due.sinogram).max() < allowed
        assert due.weights is None or np.array_equal(part.weights > 0, due.weights > 0)
