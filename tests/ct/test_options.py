"""Seeded properties of the options: a part equals the whole, and no option is ignored in silence."""

import json
import warnings
from datetime import datetime
from pathlib import Path

import numpy as np
import pytest
from ellipsoids import BALLS, along, noisy, projections
from oracles import distance, first_is_quick
from paths import LENGTHS, helix
from simulated import write_exchange

import imsolve
from imsolve.base.option import flag_of
from imsolve.ct.settings import FOUND, SETTINGS
from imsolve.scans.metadata import GEOMETRY_KEYS

pytestmark = pytest.mark.usefixtures("no_preview")

DEGREES, FLAT = np.arange(0, 360, 10.0), 2e4
PARTS = [(np.array(centre) * 0.6, 0.6 * radius, value) for centre, radius, value in BALLS]


def simulated(kind):
    """Return counts with one zinger, and the keys that describe them."""
    degrees = np.arange(0, 1080, 15.0) if kind == "helix" else DEGREES
    if kind == "helix":
        integrals = along(PARTS, helix(degrees, 8), (12, 24))
    else:
        integrals = projections(PARTS, np.deg2rad(degrees), (20, 24), 1e5 if kind == "parallel" else 150)
    counts = noisy(integrals, FLAT)
    counts[5, 6, 11] = 60000
    keys = {"beam": "parallel", "detector_spacing": 1.0} if kind == "parallel" else dict(LENGTHS)
    keys |= {"pitch": 8} if kind == "helix" else {}
    return counts, keys | {"angles": degrees, "view_axis": 0, "flat": FLAT, "centre": 11.5, "unit": "mm"}


def run(counts, folder, **options):
    """Return the volume and the warnings."""
    with warnings.catch_warnings(action="ignore"):
        record = imsolve.reconstruct(counts, folder / "x.npy", quiet=True, **options)
    return np.load(folder / "x.npy"), record["warnings"]


@pytest.mark.parametrize("seed", first_is_quick(range(15)))
def test_any_part_equals_that_part_of_the_whole_volume(tmp_path, seed):
    random = np.random.default_rng(seed)
    kind, method = [
        ("parallel", "fbp"),
        ("cone", "fbp"),
        ("parallel", "tv"),
        ("cone", "tv"),
        ("helix", "tv"),
    ][seed % 5]
    counts, options = simulated(kind)
    extras = {"binning": 2, "view_step": 2, "stripes": True, "beam_hardening": 0.1, "tilt": 2.0, "size": 18}
    options |= {name: value for name, value in extras.items() if random.random() < 0.4}
    options |= {"method": method} | ({"tv": 0.05, "tol": 3e-3} if method == "tv" else {})
    whole, _ = run(counts, tmp_path, **options)
    depth, side, _ = whole.shape
    first, last = sorted(random.integers(0, depth, 2).tolist())
    top, left = random.integers(0, side // 2, 2).tolist()
    step = int(random.integers(1, 4))
    parts = [
        ({"slices": last}, np.s_[last]),
        ({"slices": f"{first}:{last + 1}:{step}"}, np.s_[first : last + 1 : step]),
        (
            {"roi": f"{top}:{side - 1},{left}:{side}", "slab": int(random.integers(depth // 3, depth))},
            np.s_[:, top:-1, left:],
        ),
    ]
    for part, index in parts:
        image, _ = run(counts, tmp_path, **options, **part)
        assert image.shape == whole[index].shape, part
        error = np.sqrt(np.mean((image - whole[index]) ** 2) / np.mean(whole**2))
        assert error < (0.02 if method == "tv" else 1e-5), part


#: Another value for each option, and what else that needs.
OTHER_VALUES = {
    "size": 20,
    "pixel_size": 1.1,
    "depth": 12,
    "view_step": 2,
    "binning": 2,
    "slices": "2:5",
    "roi": "2:20,2:20",
    "filter": "hann",
    "prior": "wavelet",
    "tv": 0.5,
    "strength": 3,
    "contrast": True,
    "tv_3d": True,
    "loss": "poisson",
    "weighted": False,
    "non_negative": False,
    "solver": "fista",
    "subsets": 5,
    "epochs": 2,
    "tol": 0.9,
    "seed": 1,
    "zingers": False,
    "stripes": True,
    "stripe_strength": 3,
    "beam_hardening": 0.1,
    "paganin": {"paganin": 1e3, "energy": 20},
    "energy": 30,
    "distance": 500,
    "support": "disc",
    "upper": 0.03,
    "directional": True,
    "detector_spacing": 1.2,
    "row_spacing": 1.5,
    "source_origin": 140,
    "source_detector": 320,
    "centre": 12,
    "central_row": 7,
    "tilt": 2.0,
    "sense": "reversed",
    "flat": 2.1e4,
    "dark": 500,
    "saturation": 2.01e4,
    "air_columns": 2,
    "dataset": "data",
    "pitch": 1,
    "lamino_angle": 10,
    "field": 30,
    "padding": (20, 0.01),
    "disc": (0, 0, 5),
    "confined_to": "depth",
    "typical_value": 3,
    "shifts": np.full((len(DEGREES), 2), 0.5),
    "flip": "columns",
    "filling": True,
    "row_gaps": [(5, 7)],
    "view_shifts": [(1, 1)] * len(DEGREES),
    "metal_mask": (1, 2, 3, 4),
    "complete_slices": (1, 2),
    "slabwise": 2,
    "centre_evidence": [(11, 1)],
    "column_gains": [0.1] * 24,
    "plain": True,
    "corners": False,
    "count_warnings": ("a warning",),
    "dtype": "uint16",
    "water": 0.02,
    "rounds": 2,
    "training_steps": 5,
}
#: These have tests of their own, or are another way to state one of those above.
TESTED_ELSEWHERE = {
    *("spots", "method", "slab", "steps", "vectors", "beam", "unit", "values", "axis", "view_axis", "views"),
    *("angles", "arc", "angle_unit", "detector_offset", "drift", "bad_flats", "bad_darks"),
    *("defects", "metal", "air", "flat_views", "least_beam", "bad_views", "window", "network"),
    "image_noise",
}


def test_every_option_has_another_value():
    assert OTHER_VALUES.keys() | TESTED_ELSEWHERE == SETTINGS.keys() | GEOMETRY_KEYS.keys()


@pytest.mark.parametrize("method", first_is_quick(["fbp", "tv"]))
@pytest.mark.parametrize("kind", first_is_quick(["parallel", "cone"]))
def test_each_option_changes_the_result_or_says_that_it_cannot(tmp_path, monkeypatch, kind, method):
    monkeypatch.setattr("imsolve.ct.survey.fitting.fit_image", lambda *arguments: None)  # It takes time.

    def voxel_size():
        return json.loads((tmp_path / "x.json").read_text())["image"]["voxel_size"]

    counts, options = simulated(kind)
    options |= {"stripes": False}  # On 24 bins, the poles of the balls would turn them on.
    options |= {"method": method, "slices": "5:8"} | ({"tv": 0.05, "epochs": 6} if method == "tv" else {})
    plain, _ = run(counts, tmp_path, **options)
    ignored, refused, plain_voxel = [], [], voxel_size()
    for name, value in OTHER_VALUES.items():
        change = value if isinstance(value, dict) else {name: value}
        try:
            image, said = run(counts, tmp_path, **options | change)
        except ValueError:
            refused.append(name)
            continue
        flag = flag_of(name, (SETTINGS | GEOMETRY_KEYS)[name])
        is_named = any("has no effect" in line and line.split()[0] in (name, flag) for line in said)
        is_same = np.array_equal(image, plain) and voxel_size() == plain_voxel
        if is_same != is_named:
            ignored.append(name)
    assert ignored == []
    assert set(refused) <= {"paganin", "energy", "distance", "directional", "pitch", "lamino_angle"}


def test_what_is_always_found_cannot_be_given(tmp_path):
    counts, options = simulated("parallel")
    _, said = run(counts, tmp_path, method="fbp", **options, **{name: OTHER_VALUES[name] for name in FOUND})
    assert [line.split()[0] for line in said] == list(FOUND)


@pytest.mark.parametrize("change", [{"binning": 1}, {"slices": ":"}, {"view_step": 1}], ids=str)
@pytest.mark.slow
def test_a_record_that_is_repeated_with_other_options_finds_all_again(tmp_path, change):
    np.save(tmp_path / "scan.npy", noisy(projections(BALLS, np.deg2rad(DEGREES), (40, 40), tilt=2.5), FLAT))
    options = LENGTHS | {"angles": DEGREES, "flat": FLAT, "view_axis": 0, "epochs": 2}
    look = options | {"slices": "central", "binning": 2, "view_step": 2}
    imsolve.reconstruct(tmp_path / "scan.npy", tmp_path / "look.npy", quiet=True, **look)
    repeated, _ = run(tmp_path / "look.json", tmp_path, **change)
    assert np.array_equal(repeated, run(tmp_path / "scan.npy", tmp_path, **look | change)[0])


def test_the_record_has_the_warnings_and_the_date_and_the_log_ends_with_the_outcome(cli):
    said = cli("ct", write_exchange("scan.h5"), "--out", "x.npy", "--filter", "hann")
    record = json.loads(Path("x.json").read_text())
    assert record["warnings"] == ["--filter has no effect: only --method fbp has a filter"]
    assert abs((datetime.now().astimezone() - datetime.fromisoformat(record["date"])).days) <= 1
    last = said.splitlines()[-1]
    assert f"{record['seconds']:.1f} s after {record['slabs'][0]['passes']:g} passes: converged" in last


def test_a_sweep_names_an_option_that_does_nothing(cli, capsys):
    with pytest.warns(UserWarning, match="--seed has no effect"):
        imsolve.plan(write_exchange("scan.h5"), method="fbp", seed=3)
    flags = "--centre", 15, 16, "--seed", 3, "--method", "fbp", "--strict"
    assert "--seed has no effect" in cli("sweep", "scan.h5", "--out", "x.png", *flags, fails=True)


def test_a_dark_does_nothing_to_line_integrals():
    _, options = simulated("parallel")
    integrals = projections(PARTS, np.deg2rad(DEGREES), (4, 24), 1e5)
    with pytest.warns(UserWarning, match="--dark has no effect"):
        imsolve.plan(integrals, **options | {"flat": None, "dark": 5, "values": "line-integrals", "tv": 1})


def test_another_unit_converts_the_files_lengths(tmp_path):
    counts, options = simulated("cone")
    np.save(tmp_path / "scan.npy", counts)
    geometry = tmp_path / "scan.toml"
    geometry.write_text("".join(f"{key} = {options.pop(key)!r}\n" for key in (*LENGTHS, "unit")))
    options |= {"geometry": geometry, "method": "fbp"}
    per_mm, _ = run(tmp_path / "scan.npy", tmp_path, **options)
    assert distance(1000 * run(tmp_path / "scan.npy", tmp_path, unit="um", **options)[0], per_mm) < 1e-4


def test_other_spellings_work_and_slips_get_the_right_suggestion(cli):
    scan = write_exchange("scan.h5")
    cli("ct", scan, "--out", "a.npy", "--center", 15, "--method", "fdk", "--slices", "all")
    cli("ct", scan, "--out", "b.npy", "--centre", 15, "--method", "fbp")
    assert np.array_equal(np.load("a.npy"), np.load("b.npy"))
    with pytest.raises(ValueError, match=r"view_stp.*did you mean 'view_step'"):
        imsolve.reconstruct(scan, "x.npy", view_stp=2)


@pytest.mark.parametrize(
    ("slip", "name"),
    [
        ({"centre": 500}, "centre"),
        ({"row_spacing": 1e-9}, "row_spacing"),
        ({"source_detector": 1e300}, "source_detector"),
        ({"source_origin": 1e-30}, "source_origin"),
        ({"central_row": 1e12}, "central_row"),
        ({"pitch": 1e9}, "pitch"),
    ],
    ids=str,
)
def test_absurd_numbers_are_refused_by_name(tmp_path, slip, name):
    counts, options = simulated("cone")
    with pytest.raises(ValueError, match=name):
        run(counts, tmp_path, **options | slip)


def test_flats_of_the_frames_size_show_that_they_are_projections(cli, data):
    cli("ct", data.parent / "faults/open_beam", "--out", "x.npy", "--beam", "parallel", "--arc", 0, 178)
    assert json.loads(Path("x.json").read_text())["geometry"]["view_axis"] == 0
