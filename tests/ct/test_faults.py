"""Faults of detectors, sources and stages, and ordinary scans that look faulty."""

import dataclasses
import json
import warnings
from dataclasses import replace

import numpy as np
import pytest
from ellipsoids import DETECTOR, PITCH, SOURCE, projections
from faulty_scans import FAULTS, Case, Outcome, outcome, voxels
from oracles import distance, first_is_quick

import imsolve
from imsolve.ct.survey.alignment import without_translation
from imsolve.scans import ConeScan, Scan
from imsolve.scans.estimators.detector import clipping_level

pytestmark = pytest.mark.usefixtures("no_preview")

SIDE, FLAT, DEGREES = 48, 2e4, np.arange(0, 360, 4.0)
CONE = {"source_origin": SOURCE, "source_detector": DETECTOR, "detector_spacing": PITCH, "view_axis": 0}
BODY = [((0, 0, 0), 19, 0.025), ((7, -4, 3), 6, 0.03), ((-8, 6, -4), 4.5, -0.02), ((3, 10, 0), 3, 0.05)]


def rod(x, y, radius, attenuation):
    return (x, y, 0), (radius, radius, 1e3), attenuation


def views(parts=BODY, rows=24, degrees=DEGREES, **geometry):
    return projections(parts, np.deg2rad(degrees), (rows, SIDE), **geometry)


def counted(integrals, beam=FLAT, seed=0):
    return np.random.default_rng(seed).poisson(beam * np.exp(-integrals)).astype("u2")


def error(volume, parts=BODY, where=True):
    due = voxels(parts, volume.shape)
    inside = (np.hypot(*np.indices(volume.shape[1:]) - (SIDE - 1) / 2) < 22) & np.broadcast_to(
        where, due.shape
    )
    inside[: len(due) // 8] = inside[len(due) - len(due) // 8 :] = False
    return np.linalg.norm((volume - due)[inside]) / np.linalg.norm(due[inside])


@pytest.fixture
def run(tmp_path):
    """Return FDK of some counts, its warnings in one text, and its record."""

    def reconstructed(data, **options):
        known = CONE | {"angles": DEGREES, "angle_unit": "degrees", "method": "fbp", "flat": FLAT}
        with warnings.catch_warnings(action="ignore"):
            record = imsolve.reconstruct(data, tmp_path / "x.npy", quiet=True, **known | options)
        return np.load(tmp_path / "x.npy"), " ".join(record["warnings"]), record

    return reconstructed


def shortfall(reason):
    """Mark a bound that the product misses. Once it is met, the test fails until the mark is taken off."""
    return pytest.mark.xfail(reason=reason, raises=AssertionError, strict=True)


def names(record):
    return [correction["name"] for correction in record["corrections"]]


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize("seed", first_is_quick([6, 12]))  # FBP of a fan, and of a cone.
def test_each_fault_is_mended_or_named(seed, fault):
    found = outcome(seed, (fault,))
    assert found.holds, found
    if fault not in ("clipping", "metal", "gaps"):
        assert found.ratio < 1.3 and len(found.warnings) <= (fault == "gains")


@pytest.mark.slow
def test_the_population_in_short():
    """`faults.population` in benchmarks/ runs 300 others. The helices are left to it, for their time."""
    outcomes = [outcome(seed) for seed in range(500, 530) if seed % 5 != 4]
    assert {len(one.faults) for one in outcomes} == {0, 1, 2}
    assert [one for one in outcomes if not one.holds] == []


@pytest.mark.parametrize("method", ["fbp", "tv"])
@pytest.mark.slow
def test_weak_pixels_on_the_axis_and_opposite_each_other(run, method):
    gains = np.ones((24, SIDE))
    gains[7:9, 23:25] = gains[14:16, 29:31] = 0.5
    gains[:, 17] = 0.8
    clean = error(run(counted(views()), method=method)[0])
    volume, said, record = run(counted(views() - np.log(gains)), method=method)
    assert error(volume) < 1.15 * clean and not said
    assert record["corrections"][0] == {"name": "defects", "count": len(DEGREES) * np.sum(gains < 1)}
    assert (
        error(run(counted(views() - np.log(gains)), method=method, defects=False, stripes=False)[0])
        > 2 * clean
    )


@pytest.mark.parametrize(
    "centred",
    [
        [rod(0, 0, 11, 0.04), rod(0, 0, 9, -0.04)],
        [rod(0, 0, 1, 0.3)],
        [((0, 0, 0), 1.7, 0.3)],
        [rod(0.7, 0, 1.5, 0.2)],
    ],
    ids=["tube", "wire", "bead", "wire off the axis"],
)
def test_what_lies_on_the_axis_survives_the_suppression_of_rings(run, centred):
    parts = [*BODY, *centred]
    data = counted(views(parts))
    plain, _, record = run(data)
    assert names(record) == []
    assert error(run(data, stripes=True, defects=True)[0], parts) < 1.03 * error(plain, parts)


def test_half_the_harm_of_a_cones_rings_is_taken_out(request):
    case = Case(2)
    striped, _, record = case.reconstruct(("gains",), method="fbp")
    assert "stripes" in names(record)
    clean, left = (case.reconstruct(faults, method="fbp", stripes=False)[0] for faults in ((), ("gains",)))
    request.applymarker(
        shortfall("61% of the harm is left: it lies on a centred tube's wall, which is spared")
    )
    assert striped - clean < 0.5 * (left - clean)


def test_a_higher_strength_takes_a_faint_wide_stripe():
    wide = views()
    wide[..., 30:36] += 0.06
    scan = ConeScan(wide, np.deg2rad(DEGREES), PITCH, SOURCE, DETECTOR)
    left = [distance(scan.without_stripes(strength).sinogram, views()) for strength in (1, 3)]
    assert left[1] < 0.5 * left[0]


@pytest.mark.slow
def test_rings_are_found_and_a_higher_strength_takes_wider_ones(run):
    harm = np.zeros(2)
    for case in map(Case, (0, 1, 3, 5, 6)):
        clean = case.reconstruct((), method="fbp")[0]
        harm += [
            case.reconstruct(("gains",), method="fbp", stripes=on)[0] / clean - 1 for on in (None, False)
        ]
    assert harm[0] < 0.5 * harm[1]
    wide = views()
    wide[..., 30:36] += 0.2
    scan = ConeScan(wide, np.deg2rad(DEGREES), PITCH, SOURCE, DETECTOR)
    left = [distance(scan.without_stripes(strength).sinogram, views()) for strength in (1, 3)]
    assert left[1] < 0.5 * left[0]


def test_the_preview_gets_what_was_removed(run, monkeypatch):
    shown, stripes = [], np.random.default_rng(0).normal(0, 0.03, SIDE)
    monkeypatch.setattr(
        "imsolve.ct.execute.results.write_preview", lambda *arguments: shown.append(arguments[-1])
    )
    run(counted(views()))
    run(counted(views() + stripes))
    assert (
        shown[0] == {}
        and np.corrcoef(np.diff(shown[1]["Removed as rings"].mean(0)), np.diff(stripes))[0, 1] > 0.7
    )


def test_gaps_between_modules_are_filled_across_rows_in_any_slab(run):
    data, flat = counted(views()).astype("u4"), np.full((1, 24, SIDE), FLAT, "u4")
    for frames in (data, flat):
        frames[:, 14:16] = frames[:, :, 15:17] = 2**32 - 1
    volume, said, _ = run(data, flat=flat)
    assert error(volume) < 1.25 * error(run(counted(views()))[0]) and "gap" in said
    assert distance(run(data, flat=flat, slab=3)[0], volume) < 1e-5


@pytest.mark.parametrize("method", ["fbp", "tv"])
def test_metal_is_named_and_its_trace_filled(run, method):
    metal = [((-8, -7, 0), 3, 2.0), ((9, 6, 0), 3, 2.0)]
    away = voxels([(at, 6, 1) for at, _, _ in metal], (24, SIDE, SIDE)) == 0
    data = counted(views(BODY + metal))
    unasked, said, _ = run(data, method=method)
    assert "metal stops" in said and "metal" not in names(run(data, method="fbp", metal="none")[2])
    volume, said, record = run(data, method=method, metal="auto")
    assert error(volume, where=away) < 0.14 and not said and names(record)[-1] == "metal"
    assert volume[voxels(metal, volume.shape) == 2].min() > 0.5 and np.array_equal(unasked, volume)


def test_metal_in_a_stack_and_none_where_there_is_none(run, tmp_path):
    assert names(run(counted(views()), metal="auto")[2]) == []
    np.save(tmp_path / "s.npy", counted(views([*BODY, ((-8, -7, 2), 3, 2.0)], 12, source=1e6)))
    parallel = {
        "beam": "parallel",
        "detector_spacing": 1.0,
        "metal": "auto",
        "source_origin": None,
        "source_detector": None,
    }
    volume, _, _ = run(tmp_path / "s.npy", **parallel)
    assert volume[7, 30, 15] > 0.5 > volume[:3].max()
    assert error(volume, where=volume < 0.5) < 0.14
    imsolve.reconstruct(tmp_path / "x.json", tmp_path / "again.npy", quiet=True)
    assert np.array_equal(np.load(tmp_path / "again.npy"), volume)


def test_clipping_is_named_at_any_level_but_not_in_data_without_noise(run):
    flat = np.full((1, 24, SIDE), 12000, "u2")
    assert "saturates" in run(np.minimum(counted(views()), 12000), flat=flat)[1]
    assert run(np.minimum(counted(views()), 17000))[2]["geometry"]["saturation"] == 17000
    assert not run(np.round(FLAT * np.exp(-views())).astype("u2"))[1]
    assert not run(np.minimum(counted(views()), int(FLAT)))[1]  # A scanner's white level does no harm.


@pytest.mark.parametrize("other", ["borders", "gaps", "metal"])
def test_clipping_is_found_beside_rays_that_have_no_beam(other):
    for seed in (0, 1, 3, 4, 5, 13, 14, 19):
        counts = Case(seed).frames(("clipping", other))[0].swapaxes(0, 1)
        assert clipping_level(counts) == counts[counts < 65535].max(), seed
        assert clipping_level(Case(seed).frames((other,))[0].swapaxes(0, 1)) is None, seed


def test_flats_from_before_and_after_are_interpolated_even_with_no_air(run):
    parts, tilt = [rod(0, 0, 30, 0.01), *BODY[1:]], np.linspace(-0.1, 0.1, SIDE)
    early, late = FLAT * (1.1 + tilt), FLAT * (0.9 - tilt)
    flat = counted(np.zeros((9, 24, SIDE)), np.repeat([early, late], [5, 4], axis=0)[:, None], seed=1)
    data = counted(views(parts), np.linspace(early, late, len(DEGREES))[:, None])
    scan = imsolve.read_scan(data, flat=flat, angles=DEGREES, **CONE)
    assert np.abs((scan.sinogram - views(parts)).mean(1)).max() < 0.012
    assert names(run(data, flat=flat)[2])[0] == "flats_in_time"


def test_a_flat_that_is_given_as_a_number_is_kept_until_the_air_is_asked_for(run):
    dim, clean = counted(views(), 0.9 * FLAT), error(run(counted(views()))[0])
    assert "--air auto" in run(dim)[1]
    volume, said, _ = run(dim, air="auto")
    assert error(volume) < 1.05 * clean and not said
    frames = np.full((1, 24, SIDE), FLAT)
    assert error(run(dim, flat=frames)[0]) < 1.05 * clean < error(run(dim, flat=frames, air="ignore")[0])


def test_what_is_no_air_is_not_taken_for_it(run):
    rods = [rod(17, 0, 6, 0.05), rod(-17, 0, 6, 0.05)]  # They hide the ends of some views.
    assert names(run(counted(views(rods, 8)), flat=None)[2]) == []
    assert "shows no air" in run(counted(views([rod(0, 0, 30, 0.02)], 8)), flat=None)[1]
    pipe = views([rod(0, 0, 27, 0.05), rod(0, 0, 23, -0.05), BODY[1]], 8)  # It is deepest at the ends.
    assert "--values" in run(np.log(FLAT / counted(pipe)), flat=None)[1]
    wide = counted(views([rod(0, 0, 50, 0.01), rod(0, 0, 45, -0.01), BODY[1]], 8))
    assert names(run(wide, flat=np.full((1, 8, SIDE), FLAT))[2]) == ["truncation"]


@pytest.mark.parametrize(("outer", "inner"), [(24, 22), (25.5, 23), (27, 24), (30, 27), (25.5, 0), (36, 0)])
@pytest.mark.slow
def test_padding_is_never_worse_than_none(run, outer, inner):
    parts = [rod(0, 0, outer, 0.03), *[rod(0, 0, inner, -0.03)] * bool(inner), BODY[1]]
    data = counted(views(parts, 8))
    scan = ConeScan(np.log(FLAT / data), np.deg2rad(DEGREES), PITCH, SOURCE, DETECTOR)
    volume, said, _ = run(data)
    assert "truncated" in said and error(volume, parts) < error(scan.operator().fdk(scan.sinogram), parts)


PINS = [rod(x + 0.3, y, 1.2, 0.2) for x in range(-12, 13, 4) for y in range(-12, 13, 4)]


@pytest.mark.parametrize(
    ("parts", "degrees"),
    [
        ([((0, 0, 0), 5, 0)], DEGREES),
        ([((3, 0, 0), 12, 4e-4)], DEGREES),
        (PINS, DEGREES),
        ([rod(x, y, 0.6, 0.5) for x in range(-12, 13, 6) for y in range(-12, 13, 6)], DEGREES),
        ([((11, -6, 7), 5, 0.05)], np.linspace(0, 200, 80)),
        (BODY, np.arange(90) * 137.50776),
    ],
    ids=["empty", "faint", "pins", "thin pins", "one ball over 200 degrees", "golden angle"],
)
def test_odd_but_clean_scans_are_left_alone(run, parts, degrees):
    _, said, record = run(counted(views(parts, 32, degrees)), angles=degrees)
    assert (said, names(record)) == ("", [])


def test_a_source_that_faces_an_end_of_the_detector_is_found(run):
    raised = [(np.add(at, (0, 0, 20)), radius, value) for at, radius, value in BODY]
    data = counted(views(raised, SIDE, source=90.0, rise=20))
    lengths = {"source_origin": 90, "source_detector": 180}
    found, said, record = run(data, **lengths)
    assert record["geometry"]["central_row"] == pytest.approx(3.5, abs=1.5) and not said
    given, said, _ = run(data, central_row=3.5, **lengths)
    assert (
        distance(found, given) < 0.3 * distance(run(data, central_row=23.5, **lengths)[0], given) and not said
    )


def test_fdk_says_which_slices_of_a_long_object_are_incomplete(run):
    parts = [rod(0, 0, 20, 0.02)]
    volume, _, record = run(counted(views(parts, SIDE)))
    first, end = record["settings"]["complete_slices"]
    means = volume[:, voxels([rod(0, 0, 18, 1)], volume.shape)[0] == 1].mean(1) / 0.02
    assert means[first:end] == pytest.approx(1, abs=0.01) and max(means[0], means[-1]) < 0.9
    assert f"0 to {first - 1} and {end} to {SIDE - 1}" in record["findings"]["complete_slices"]["evidence"]
    assert run(counted(views(rows=SIDE)))[2]["settings"]["complete_slices"] is None


@pytest.mark.parametrize(
    "seed", first_is_quick([0, 1, 2, 3, 4, 3019])
)  # In the last, a view shows only a tube.
def test_shifts_are_found_to_a_fifth_of_a_pixel(seed):
    case = Case(seed, ("jitter",))
    data, flat, dark = case.frames(case.faults)
    weight = {"tv": 1} if case.method == "tv" else {}
    with warnings.catch_warnings(action="error"):
        plan = imsolve.plan(data, flat=flat, dark=dark, shifts="auto", **case.keys | weight)
    assert case.shift_errors(plan).max() < 0.2


def test_a_table_of_shifts_as_a_file_an_array_or_in_a_record(run, tmp_path):
    shifts = np.random.default_rng(0).normal(0, 1.2, (len(DEGREES), 2))
    moved = [
        views(degrees=[angle], offset=-across, rise=-along)
        for angle, (across, along) in zip(DEGREES, shifts, strict=True)
    ]
    np.save(scan := tmp_path / "s.npy", counted(np.concatenate(moved)))
    assert names(run(scan)[2])[-1] == "shifts" and "--shifts auto" in run(scan, shifts="none")[1]
    volume, said, _ = run(scan, shifts=shifts)
    assert error(volume) < 1.15 * error(run(counted(views()))[0]) and not said
    rows = "".join(f"{view};{along!r};{across!r}\r\n" for view, (across, along) in enumerate(shifts.tolist()))
    (table := tmp_path / "shifts.csv").write_text("view;y;x\r\n" + rows.replace(".", ","), "utf-8-sig")
    assert distance(volume, volume := run(scan, shifts=table, slab=5)[0]) < 1e-5
    assert json.loads((tmp_path / "x.json").read_text())["settings"]["shifts"] == str(table)
    imsolve.reconstruct(tmp_path / "x.json", tmp_path / "again.npy", quiet=True)
    assert np.array_equal(np.load(tmp_path / "again.npy"), volume)
    for wrong, cause in (
        (shifts[1:], "89 shifts"),
        (100 * shifts, "in pixels"),
        (np.tile(shifts, 2), "a row for each"),
    ):
        with pytest.raises(ValueError, match=cause):
            run(scan, shifts=wrong)


@pytest.mark.parametrize(("first", "count"), [(0, 121), (100, 81), (300, 81), (500, 61)])
@pytest.mark.slow
def test_a_limited_arc_of_a_measured_scan_draws_no_warning(data, first, count):
    whole, kept = imsolve.read_scan(data / "htc2022/htc2022_ta_full.mat"), slice(first, first + count)
    part = replace(whole, sinogram=whole.sinogram[..., kept, :], angles=whole.angles[kept], weights=None)
    with warnings.catch_warnings(record=True, action="always") as said:
        imsolve.plan(part, tv=1)
    assert [str(one.message) for one in said] == []


def test_moving_the_whole_object_is_no_shift():
    geometry = Scan(np.zeros((len(DEGREES), 8)), np.deg2rad(DEGREES))._geometry
    turning = np.column_stack([2 + 3 * np.cos(geometry.angles + 1), 1 + 0 * geometry.angles])
    assert without_translation(turning, geometry) == pytest.approx(np.tile([2, 0], (len(DEGREES), 1)))


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.slow
def test_any_small_scan_gives_a_finite_volume_or_our_own_refusal(tmp_path, seed):
    random = np.random.default_rng(seed)
    count, rows, bins = (
        random.choice([3, 9, 20, 40]),
        random.choice([1, 2, 7, 18]),
        random.choice([4, 9, 17, 33]),
    )
    data = random.poisson(random.choice([0.5, 3, 1000]), (count, rows, bins)).astype(
        random.choice(["u2", "f4"])
    )
    data[:, : random.integers(rows)] *= random.integers(2, dtype="u1")
    options = {
        "stripes": True,
        "defects": True,
        "shifts": "auto",
        "metal": "auto",
        "binning": 2,
        "view_step": 2,
    }
    options = {name: value for name, value in options.items() if random.random() < 0.6}
    options |= (CONE, {"beam": "parallel", "view_axis": 0})[seed % 2]
    flat = random.poisson(1000, (4, rows, bins)) if seed % 3 else None
    try:
        with warnings.catch_warnings(action="ignore"):
            imsolve.reconstruct(
                data, tmp_path / "x.npy", flat=flat, arc=(0, 350), method="fbp", quiet=True, **options
            )
    except ValueError as refusal:
        assert "binning is 2" in str(refusal) or "every ray is dead" in str(refusal)
    else:
        assert np.isfinite(np.load(tmp_path / "x.npy")).all()


def test_a_librarys_error_is_explained(cli, tmp_path, monkeypatch):
    np.save(tmp_path / "s.npy", views(rows=1)[:, 0])
    monkeypatch.setattr("imsolve.ct.survey.stages.estimate_field", lambda *arguments: np.stack([]))
    said = cli(
        "ct", "s.npy", "--out", "x.npy", "--beam", "parallel", "--arc", 0, 356, "--view-axis", 0, fails=True
    )
    assert "numpy refused what imsolve.ct.survey.stages gave it" in said


def test_rings_are_suppressed_in_the_nikon_balls(data):
    with warnings.catch_warnings(action="ignore"):
        scan = imsolve.read_scan(data / "cone/nikon_balls", slices="central")
    stripes = np.zeros_like(scan.sinogram[0])
    stripes[[211, 340, 617, 777]] = 0.05, -0.04, 0.06, -0.05
    cleaned = scan.without_stripes().sinogram
    left = dataclasses.replace(scan, sinogram=scan.sinogram + stripes).without_stripes().sinogram - cleaned
    assert distance(cleaned, scan.sinogram) < 0.02
    assert np.linalg.norm(left.mean(0)) < 0.3 * np.linalg.norm(stripes)


def test_a_warning_excuses_only_its_own_fault_and_no_harm():
    clipped = "the detector saturates: 3% of the rays are clipped at 9"
    assert Outcome(0, "fan", "tv", ("clipping",), 2.0, [clipped], 1.0).holds
    assert not Outcome(0, "fan", "tv", ("clipping",), 9.0, [clipped], 4.0).holds
    assert not Outcome(0, "fan", "tv", ("weak pixels",), 2.0, ["a ring of pixels", clipped], 1.0).holds
