from dataclasses import replace

import numpy as np
import pytest
from ellipsoids import PHOTONS, PITCH, misaligned, noisy, projections, random_object
from oracles import distance

import imsolve
from imsolve.scans import ConeScan, Scan, find_axis, find_offset


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "kind"), list(enumerate(["balls", "body", "long"])))
@pytest.mark.parametrize(
    ("beam", "arc", "views"),
    [
        ("cone", 360, 48),
        ("cone", 205, 60),
        ("parallel", 180, 90),
        ("parallel", 360, 45),
        ("fan", 360, 60),
        ("fan", 210, 90),
    ],
)
def test_offset_tilt_and_sense(beam, arc, views, kind, seed):
    scan, (offset, tilt, sense) = misaligned(beam, arc, views, kind, seed)
    axis = find_axis(scan)
    assert axis.offset / PITCH == pytest.approx(offset, abs=0.25)
    assert axis.tilt == (None if beam == "fan" else pytest.approx(tilt, abs=0.1))
    assert axis.is_reversed == (None if beam == "parallel" else sense < 0)


def test_a_full_turn_needs_no_air():
    scan, (offset, tilt, sense) = misaligned("cone", 360, 60, "wide", 5)
    assert find_axis(scan) == pytest.approx((PITCH * offset, tilt, sense < 0), abs=0.1)


def test_what_the_data_cannot_tell_is_none():
    scan, _ = misaligned("cone", 90, 20, "body", 0, 64)
    assert find_axis(scan) == (None, None, None)
    noise = np.random.default_rng(0).normal(size=(40, 32, 32))
    assert find_axis(ConeScan(noise, np.arange(40) * np.pi / 20, 1, 100, 200)) == (None, None, None)


@pytest.mark.parametrize("bins", [96, 60])
def test_a_faint_object_on_a_sloping_background(bins):
    angles, parts = (
        np.deg2rad(np.arange(0, 180, 2)),
        [((0, 0, 0), (36, 30, 30), 0.002), ((12, 9, 0), 7, 0.004)],
    )
    values = projections(parts, angles, (1, bins), 1e6, -2.5)[:, 0] + np.linspace(0, 0.08, bins)
    scan = Scan(values + np.random.default_rng(0).normal(0, 0.002, values.shape), angles)
    assert find_offset(scan) == pytest.approx(-2.5, abs=0.3)


def test_a_wide_half_turn_with_no_air():
    random, angles = np.random.default_rng(0), np.deg2rad(np.arange(360) / 2)
    parts = [((0, 0, 0), 900, 5e-4)] + [
        ((*random.uniform(-500, 500, 2), 0), random.uniform(10, 60), 2e-3) for _ in range(20)
    ]
    values = -np.log(noisy(projections(parts, angles, (1, 1260), 1e6, 31.3)[:, 0], PHOTONS) / PHOTONS)
    assert find_offset(Scan(values, angles)) == pytest.approx(31.3, abs=0.3)


@pytest.mark.parametrize("slices", [None, "20:50:3", "9"])
def test_the_command_turns_a_tilted_stack_upright(tmp_path, slices):
    angles, parts = np.deg2rad(np.arange(0, 180, 3)), random_object("long", 24, np.random.default_rng(0))
    options = {
        "beam": "parallel",
        "arc": (0, 177),
        "view_axis": 0,
        "method": "fbp",
        "slices": slices,
        "quiet": True,
    }
    for name, (offset, tilt) in {"straight": (0, 0), "tilted": (2.2, 2.5)}.items():
        np.save(tmp_path / f"{name}.npy", projections(parts, angles, (64, 64), 1e6, offset, tilt))
        record = imsolve.reconstruct(
            tmp_path / f"{name}.npy",
            tmp_path / f"{name}_x.npy",
            **options,
            tilt="auto" if slices == "9" else None,
        )
        assert (record["geometry"]["detector_offset"], record["geometry"]["tilt"]) == pytest.approx(
            (offset, tilt), abs=0.12
        )
    assert distance(np.load(tmp_path / "tilted_x.npy"), np.load(tmp_path / "straight_x.npy")) < 0.1


def test_a_fan_that_turns_the_other_way_is_said_and_may_be_overridden(cli):
    scan, (offset, _, _) = misaligned("fan", 360, 90, "body", 1)
    np.savez(
        "scan.npz",
        sinogram=scan.sinogram[0],
        angles=scan.angles,
        detector_spacing=PITCH,
        source_origin=scan.source_origin,
        source_detector=scan.source_detector,
    )
    right = (
        replace(scan, angles=-scan.angles, detector_offset=offset * PITCH)
        .operator()
        .fbp(scan.sinogram[0], "shepp-logan")
    )
    assert "sense of rotation is reversed" in cli("ct", "scan.npz", "--out", "x.npy", "--method", "fbp")
    cli("ct", "x.json", "--out", "again.npy")
    assert "sense" not in cli("ct", "scan.npz", "--out", "stated.npy", "--method", "fbp", "--sense", "stated")
    assert distance(np.load("x.npy"), right) < 0.03 < 0.2 < distance(np.load("stated.npy"), right)
    assert np.array_equal(np.load("x.npy"), np.load("again.npy"))


def test_the_faults_of_geometry(data, tmp_path):
    faults = data.parent / "faults"
    if not faults.is_dir():
        pytest.skip("there is no folder faults beside IMSOLVE_TEST_DATA")
    scan = imsolve.read_scan(faults / "sloping_background.h5")
    assert replace(scan, detector_offset=find_offset(scan)).centre == pytest.approx(50, abs=0.3)
    imsolve.reconstruct(faults / "tilted_axis.h5", tmp_path / "x.npy", method="fbp", quiet=True)
    truth, inside = np.load(faults / "truth.npy"), np.hypot(*np.indices((96, 96)) - 47.5) < 44
    assert max(distance(image[inside], truth[inside]) for image in np.load(tmp_path / "x.npy")) < 0.12
