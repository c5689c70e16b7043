"""Helices, laminography and listed vectors, from a file to a volume."""

import json
import warnings

import numpy as np
import pytest
import tifffile
from ellipsoids import BALLS, SOURCE, along, noisy, write_maker
from oracles import distance
from paths import LENGTHS, PHOTONS, PLATE, filled, helix, laminography, write_scan

import imsolve
from imsolve.operators import ConeBeam
from imsolve.priors import TV, NonNegative

pytestmark = pytest.mark.usefixtures("no_preview")

FLAGS = [f"--{key.replace('_', '-')}={value}" for key, value in LENGTHS.items()]
TURNS, ONE_TURN, RISE = np.arange(0, 5 * 360, 10.0), np.arange(0, 360, 6.0), 10


@pytest.fixture(scope="module")
def helical(tmp_path_factory):
    """The detector sees under half of the object's height at a time."""
    return write_scan(
        tmp_path_factory.mktemp("helix") / "scan.h5", BALLS, helix(TURNS, RISE), TURNS, (14, 40)
    )


def volume(scan, out, **options):
    imsolve.reconstruct(scan, out, quiet=True, **options)
    return np.load(out)


def test_a_helix_by_one_command(cli, helical):
    said = cli("ct", helical, "--out", "x.npy", *FLAGS, "--pitch", RISE, "--strict")
    assert "helix" in said
    image = np.load("x.npy")
    # On so coarse a grid a circle does no better. `pipeline.paths` in benchmarks/ has a finer one.
    assert distance(image, filled(image.shape, BALLS)) < 0.08


@pytest.mark.slow
def test_a_slab_of_a_helix_reads_only_the_views_that_see_it(helical, tmp_path):
    options = LENGTHS | {"pitch": RISE, "tv": 0.1, "centre": 19.5, "sense": "stated"}
    plan = imsolve.plan(helical, slab=17, **options)
    assert max(len(plan.footprint(slab).views) for slab in plan.slabs) < len(TURNS)
    plan.run(tmp_path / "slabs.npy")
    assert distance(np.load(tmp_path / "slabs.npy"), volume(helical, tmp_path / "x.npy", **options)) < 0.02


def test_a_table_of_vectors_gives_the_helix_again(cli, helical):
    np.savetxt("path.csv", helix(TURNS, RISE), delimiter=",")
    known = "--tv", 0.1, "--depth", 40, "--slices", "10:30"
    cli("ct", helical, "--out", "listed.npy", "--vectors", "path.csv", *known)
    cli(
        "ct",
        helical,
        "--out",
        "x.npy",
        *FLAGS,
        "--pitch",
        RISE,
        "--centre",
        19.5,
        "--sense",
        "stated",
        *known,
    )
    assert distance(np.load("listed.npy"), np.load("x.npy")) < 0.005
    cli("ct", "listed.json", "--out", "again.npy")
    assert np.array_equal(np.load("again.npy"), np.load("listed.npy"))


def test_named_vectors_may_come_in_any_order(cli, helical):
    names = [vector + axis for vector in ("src", "d", "u", "v") for axis in "XYZ"]
    table = np.column_stack([np.arange(len(TURNS)), helix(TURNS, RISE)[:, ::-1]])
    np.savetxt("named.csv", table, delimiter=",", header=",".join(["view", *names[::-1]]), comments="")
    np.savetxt("plain.csv", helix(TURNS, RISE), delimiter=",")
    named, plain = (cli("info", helical, "--vectors", f"{name}.csv") for name in ("named", "plain"))
    assert named == plain


def test_a_pitch_of_the_wrong_sign_is_mended_and_one_of_the_wrong_size_is_named(helical):
    assert imsolve.plan(helical, pitch=-RISE, tv=0.1, **LENGTHS).findings["pitch"][:2] == (RISE, "data")
    with pytest.warns(UserWarning, match="do not fit the geometry.*--pitch"):
        imsolve.plan(helical, pitch=2 * RISE, tv=0.1, **LENGTHS)


def test_fdk_of_a_helix_is_refused(cli, helical):
    said = cli("ct", helical, "--out", "x.npy", *FLAGS, "--pitch", RISE, "--method", "fdk", fails=True)
    assert "--method tv" in said


@pytest.mark.slow
def test_laminography_by_one_command_matches_a_solve_by_hand(cli):
    vectors, detector = laminography(ONE_TURN, 30), (32, 40)
    write_scan("scan.h5", PLATE, vectors, ONE_TURN, detector)
    cli("ct", "scan.h5", "--out", "x.npy", *FLAGS, "--lamino-angle", 30, "--depth", 14, "--strict")
    image = np.load("x.npy")
    expected = filled(image.shape, PLATE)
    A = ConeBeam.from_vectors(image.shape, vectors, detector)
    b = -np.log(noisy(along(PLATE, vectors, detector), PHOTONS) / PHOTONS).astype(np.float32)
    path = [[TV(weight), NonNegative()] for weight in (0.1, 0.03, 0.01)]
    by_hand = min(distance(result.x, expected) for result in imsolve.solve_path(A, b, path, epochs=30))
    assert distance(image, expected) < 1.2 * by_hand


def test_laminography_in_a_parallel_beam(tmp_path):
    scan = write_scan(tmp_path / "s.h5", PLATE, laminography(ONE_TURN, 30, 1e4), ONE_TURN, (32, 40), 1e4)
    image = volume(scan, tmp_path / "x.npy", beam="parallel", lamino_angle=30, depth=14, tv=0.02)
    assert distance(image, filled(image.shape, PLATE)) < 0.2


def test_a_plate_that_is_wider_than_the_detector_gets_a_warning_and_a_wider_grid(tmp_path):
    plate = [((0, 0, 0), (30, 26, 4), 0.03), *PLATE[1:]]
    scan = write_scan(tmp_path / "s.h5", plate, laminography(ONE_TURN, 30)[::2], ONE_TURN[::2], (24, 24))
    with pytest.warns(UserWarning, match="truncated"):
        plan = imsolve.plan(scan, lamino_angle=30, depth=14, tv=0.02, **LENGTHS)
    assert plan.grid.side >= 36


def test_nikons_object_tilt_is_read(cli, tmp_path):
    settings = write_maker(tmp_path / "scan", "nikon", "ObjectTilt=30\n", views=60)
    integrals = along(PLATE, laminography(np.arange(0, 361, 6.0), 30), (40, 40))
    for number, picture in enumerate(noisy(integrals, 50000), 1):
        tifffile.imwrite(settings.with_name(f"scan_{number:04}.tif"), picture[:, ::-1])
    assert json.loads(cli("info", settings, "--json"))["lamino_angle"] == 30
    with warnings.catch_warnings(action="error"):
        image = volume(settings, "x.npy", depth=14, tv=0.02)
    assert distance(image, filled(image.shape, PLATE)) < 0.2


def test_the_written_vectors_lift_the_source():
    assert laminography(ONE_TURN, 30)[:, 2] == pytest.approx(SOURCE / 2)
