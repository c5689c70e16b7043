import warnings

import cvxpy as cp
import h5py
import numpy as np
import PIL.Image
import pytest
import scipy.ndimage
import skimage
from ellipsoids import DETECTOR, PITCH, SOURCE, noisy, projections, truth
from oracles import distance

import imsolve
from imsolve.ct.tools import sweep
from imsolve.operators import ParallelBeam
from imsolve.priors import TV, Box, NonNegative
from imsolve.priors.directional import DirectionalTV
from imsolve.scans import Scan, field_size, padded

FLAT = 2e4
BODY = [
    ((0, 0, 0), 27, 0.02),
    ((7, 5, 0), 5, 0.02),
    ((-9, 3, 0), 4, -0.02),
    ((2, -17, 0), 4, 0.02),
    ((-3, -7, 0), 3, 0.03),
]
BEAMS = {
    "parallel": {"beam": "parallel", "detector_spacing": 1.0},
    "fan": {"source_origin": SOURCE, "source_detector": DETECTOR, "detector_spacing": PITCH},
}
BEAMS["cone"] = BEAMS["fan"]
each_beam = pytest.mark.parametrize("beam", BEAMS)


def measure(beam, bins, degrees=None, parts=BODY, offset=0.0):
    degrees = np.arange(0, 360, 4.0) if degrees is None else degrees
    source = 1e6 if beam == "parallel" else SOURCE
    return projections(
        parts, np.deg2rad(degrees), (9 if beam == "cone" else 1, bins), source, offset
    ), degrees


def run(folder, beam, integrals, degrees, counts=None, flats=None, darks=None, **options):
    """The middle slice, and the record."""
    with h5py.File(folder / "scan.h5", "w") as file:
        file["exchange/data"], file["exchange/theta"] = (
            noisy(integrals, FLAT) if counts is None else counts,
            degrees,
        )
        file["exchange/data_white"] = np.full((1, *integrals.shape[1:]), FLAT) if flats is None else flats
        if darks is not None:
            file["exchange/data_dark"] = darks
    record = imsolve.reconstruct(
        folder / "scan.h5", folder / "x.npy", **{"quiet": True, "tv": 0.02} | BEAMS[beam] | options
    )
    image = np.load(folder / "x.npy")
    return image[len(image) // 2] if image.ndim == 3 else image, record


def error(image, radius, parts=BODY):
    inside = np.hypot(*np.indices(image.shape) - (len(image) - 1) / 2) < radius
    return distance(image[inside], truth((1, *image.shape), parts)[0][inside])


def names(record):
    return {correction["name"]: correction.get("count") for correction in record["corrections"]}


@each_beam
@pytest.mark.parametrize(("method", "bound"), [("tv", 0.1), ("fbp", 0.15)])
def test_an_interior_scan(tmp_path, beam, method, bound):
    with pytest.warns(UserWarning, match="truncated"):
        image, record = run(tmp_path, beam, *measure(beam, 32), method=method)
    assert image.shape == (32, 32) and "truncation" in names(record)
    assert error(image, 14) < bound


def test_an_interior_scan_step_by_step():
    integrals, degrees = measure("parallel", 32)
    scan = Scan(integrals[:, 0], np.deg2rad(degrees))
    wide = padded(scan)
    assert (
        error(wide.operator(32).fbp(wide.sinogram), 14)
        < 0.15
        < 0.4
        < error(scan.operator().fbp(scan.sinogram), 14)
    )
    assert 50 < field_size(scan) < 80
    whole = Scan(measure("parallel", 80)[0][:, 0], scan.angles)
    assert padded(whole) is whole and 54 <= field_size(whole) <= 58


@each_beam
@pytest.mark.filterwarnings("error")
def test_an_offset_detector_gets_its_whole_field(tmp_path, beam):
    image, _ = run(tmp_path, beam, *measure(beam, 38, offset=12))
    assert len(image) >= 60 and error(image, 25) < 0.06


@each_beam
@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_a_small_image_is_a_true_region_of_interest(tmp_path, beam):
    scan = measure(beam, 64)
    whole, _ = run(tmp_path, beam, *scan)
    assert distance(run(tmp_path, beam, *scan, size=24)[0], whole[20:44, 20:44]) < 0.02
    assert distance(run(tmp_path, beam, *scan, roi="10:30,25:")[0], whole[10:30, 25:]) < 0.02
    with pytest.raises(ValueError, match="64 x 64"):
        run(tmp_path, beam, *scan, roi="0:70,0:9")


@each_beam
def test_zingers_are_counted_and_taken_out(tmp_path, beam):
    integrals, degrees = measure(beam, 64)
    counts, row = noisy(integrals, 1000), integrals.shape[1] // 2
    options = {"flats": np.full((1, *counts.shape[1:]), 1000), "method": "fbp"}
    clean, record = run(tmp_path, beam, integrals, degrees, counts, **options)
    assert "zingers" not in names(record)
    counts[20, row, 30], counts[0, row, 0], counts[50, row, 40:42] = 60000, 5000, 3000
    image, record = run(tmp_path, beam, integrals, degrees, counts, **options)
    assert names(record) == {"zingers": 4} and record["masked_rays"] == 0
    assert (
        distance(image, clean)
        < 0.02
        < 0.08
        < distance(run(tmp_path, beam, integrals, degrees, counts, zingers=False, **options)[0], clean)
    )


def test_thin_cracks_and_holes_are_no_zingers():
    """Only a ray that runs exactly along a crack, in one view, cannot be told from one."""
    image = truth((1, 64, 64), BODY)[0] * 3
    image[12:50, 30], image[20, 20] = 0, 0
    for views in (12, 180):
        angles = np.arange(views) * np.pi / views
        assert Scan(ParallelBeam((64, 64), angles, 64)(image), angles).without_zingers().masked <= 3


def test_flats_and_darks_unlike_the_rest_are_left_out(tmp_path):
    (integrals, degrees), random = measure("parallel", 64), np.random.default_rng(0)
    flats, darks = (
        random.poisson(FLAT * np.linspace(0.99, 1.01, 10)[:, None, None], (10, 1, 64)),
        random.poisson(20, (6, 1, 64)),
    )
    clean, record = run(tmp_path, "parallel", integrals, degrees, None, flats, darks, method="fbp")
    assert not record["corrections"]
    flats[2], flats[7], darks[0] = 20, noisy(integrals[0], FLAT), FLAT
    image, record = run(tmp_path, "parallel", integrals, degrees, None, flats, darks, method="fbp")
    assert names(record) == {"bad_flats": 2, "bad_darks": 1} and distance(image, clean) < 0.02
    assert "2 of the 10 flats" in " ".join(imsolve.read_scan(tmp_path / "scan.h5").notes)


@each_beam
@pytest.mark.parametrize("strength", [0.0, 0.2])
def test_beam_hardening_is_found_from_its_cupping(tmp_path, beam, strength):
    integrals, degrees = measure(beam, 64)
    hardened = 2 * integrals / (1 + np.sqrt(1 + 4 * strength * integrals))
    image, record = run(tmp_path, beam, hardened, degrees, beam_hardening="auto")
    assert record["settings"]["beam_hardening"] == pytest.approx(strength, abs=0.05)
    assert error(image, 25) < 0.07


def test_paganins_filter_undoes_the_transport_of_intensity(tmp_path):
    integrals = scipy.ndimage.gaussian_filter(
        projections([((3, 0, 0), 9, 0.01)], np.deg2rad(degrees := np.arange(0, 180, 6.0)), (48, 48), 1e6),
        (0, 1.5, 1.5),
    )
    ratio, kev, millimetres, pixel = 500, 25, 20, 2e-3
    squared = ratio * 1.2398e-6 / kev * millimetres / (4 * np.pi) / pixel**2
    contact = np.exp(-integrals)
    fringed = -np.log(contact - squared * np.array([scipy.ndimage.laplace(picture) for picture in contact]))
    scan = Scan(fringed.swapaxes(0, 1), np.deg2rad(degrees), pixel, unit="mm")
    assert (
        distance(scan.phase_retrieved(ratio, kev, millimetres).sinogram, integrals.swapaxes(0, 1))
        < 0.02
        < 0.3
        < distance(fringed, integrals)
    )
    options = {"detector_spacing": pixel, "unit": "mm", "method": "fbp", "slices": "20:29", "slab": 4}
    sharp = run(tmp_path, "parallel", integrals, degrees, FLAT * contact, **options)[0]
    image, record = run(
        tmp_path,
        "parallel",
        integrals,
        degrees,
        FLAT * np.exp(-fringed),
        paganin=ratio,
        energy=kev,
        distance=millimetres,
        **options,
    )
    assert distance(image, sharp) < 0.04 and "paganin" in names(record)
    with pytest.raises(ValueError, match="--distance"):
        run(tmp_path, "parallel", integrals, degrees, paganin=ratio, energy=kev, **options)


@each_beam
@pytest.mark.parametrize("fault", ["shuffled", "arc", "centre"])
@pytest.mark.slow
def test_data_that_do_not_fit_get_a_warning(tmp_path, beam, fault):
    integrals, degrees = measure(beam, 64)
    degrees = {"shuffled": np.random.default_rng(0).permutation(degrees), "arc": degrees / 2}.get(
        fault, degrees
    )
    with pytest.warns(UserWarning, match="do not fit the geometry.*angles.*order.*centre"):
        run(tmp_path, beam, integrals, degrees, method="fbp", centre=35 if fault == "centre" else None)


@pytest.mark.parametrize(
    ("name", "geometry"),
    [
        ("htc2022/htc2022_ta_full.mat", None),
        ("htc2022/ta_subsample73.mat", None),
        ("walnut/walnut_sinogram.png", "walnut"),
        ("beamline/tooth.h5", None),
        ("beamline/sinogram_360_neutron_image.tif", "neutron"),
        ("cone/walnut.npz", "walnut_cone"),
    ],
)
@pytest.mark.slow
def test_no_false_alarm_on_measured_scans(data, tmp_path, name, geometry):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        imsolve.reconstruct(data / name, tmp_path / "x.npy", geometry, method="fbp", binning=2, quiet=True)
    assert not [
        warning
        for warning in seen
        if "do not fit" in str(warning.message) or "truncated" in str(warning.message)
    ]


HOLES = [((2, -3, 0), 26, 0.03), *(((x, y, 0), 4, -0.03) for x, y in ((9, 6), (-8, 5), (3, -13), (-9, -9)))]


def hardened_disc():
    """From 60°, with a beam hardening of 0.15."""
    integrals, degrees = measure("fan", 64, np.arange(0, 60.0), HOLES)
    return 2 * integrals / (1 + np.sqrt(1 + 0.6 * integrals)), degrees


@pytest.mark.filterwarnings("ignore:the run had not converged")
@pytest.mark.parametrize("support", ["disc", "mask"])
def test_a_limited_arc_gains_from_what_is_known(tmp_path, support):
    scan, expected = hardened_disc(), truth((1, 64, 64), HOLES)[0]
    PIL.Image.fromarray(truth((1, 64, 64), HOLES[:1])[0] > 0.015).save(mask := tmp_path / "mask.png")
    known = {"support": "disc", "beam_hardening": "auto"}
    known = {"support": mask, "beam_hardening": 0.15} if support == "mask" else known
    image, record = run(tmp_path, "fan", *scan, upper="auto", tv=0.01, **known)
    found = record["settings"]
    assert support == "mask" or found["disc"] == pytest.approx((2, -3, 26), abs=0.3)
    assert found["upper"] == pytest.approx(0.03, rel=0.08 if support == "mask" else 0.04)
    assert found["beam_hardening"] == pytest.approx(0.15, abs=0.05)
    assert distance(image, expected) < 0.6 * distance(run(tmp_path, "fan", *scan, tv=0.01)[0], expected)


def test_a_fine_mask_shows_the_beam_hardening(tmp_path):
    y, x = (np.indices((512, 512)) - 255.5) / 8
    np.save(mask := tmp_path / "mask.npy", np.hypot(x - 2, -y + 3) < 26)
    known = {"support": mask, "size": 512, "pixel_size": 1 / 8, "method": "fbp", "tv": None}
    _, record = run(tmp_path, "fan", *hardened_disc(), upper="auto", beam_hardening="auto", **known)
    assert record["settings"]["upper"] == pytest.approx(0.03, rel=0.04)
    assert record["settings"]["beam_hardening"] == pytest.approx(0.15, abs=0.04)


@pytest.mark.filterwarnings("ignore:the run had not converged")
def test_directional_tv_is_the_default_on_a_short_arc_and_gains_there(tmp_path):
    scan, expected = measure("fan", 64, np.arange(0, 30.0), HOLES), truth((1, 64, 64), HOLES)[0]
    errors = [
        distance(run(tmp_path, "fan", *scan, support="disc", upper=0.03, tv=0.01, **more)[0], expected)
        for more in ({}, {"directional": False})
    ]
    assert errors[0] < 0.9 * errors[1]


def test_the_weight_is_chosen_for_the_directional_prior(tmp_path):
    known = BEAMS["fan"] | {"angles": np.arange(0, 40.0), "flat": FLAT, "beam": "fan", "binning": 2}
    counts = noisy(measure("fan", 64, known["angles"], HOLES)[0][:, 0], FLAT)
    found = [imsolve.plan(counts, directional=is_on, **known).findings["tv"] for is_on in (True, False)]
    assert "directional TV weight" in found[0].evidence and found[0].value != found[1].value


@pytest.mark.filterwarnings("ignore:the run had not converged")
def test_the_challenges_disc_from_50_degrees(data, tmp_path):
    scan = imsolve.read_scan(data / "htc2022/htc2022_ta_full.mat")
    np.savez(tmp_path / "cut.npz", sinogram=scan.sinogram[:101], angles=scan.angles[:101])
    known = {"support": "disc", "upper": "auto", "beam_hardening": "auto", "angle_unit": "radians"}
    imsolve.reconstruct(
        tmp_path / "cut.npz", tmp_path / "x.npy", "htc2022", binning=4, size=128, quiet=True, **known
    )
    image, expected = (
        np.load(tmp_path / "x.npy"),
        skimage.io.imread(data / "htc2022/htc2022_ta_full_recon_fbp_seg.png", as_gray=True),
    )
    assert (
        np.corrcoef(
            (image > image.max() / 2).ravel(),
            (skimage.transform.downscale_local_mean(expected > 0, 4) > 0.5).ravel(),
        )[0, 1]
        > 0.9
    )


@pytest.mark.parametrize("solver", ["auto", "fista", "pdhg"])
@pytest.mark.slow
def test_bounds_for_each_pixel_and_directional_tv_reach_cvxpy(solver):
    random = np.random.default_rng(0)
    A, lower, upper = (
        ParallelBeam((6, 7), np.linspace(0, 1, 9), 11).double(),
        random.uniform(0, 0.4, (6, 7)),
        random.uniform(0.5, 1, 7),
    )
    b, x = A(random.random((6, 7))), cp.Variable((6, 7))
    down, right = (
        cp.vstack([x[1:] - x[:-1], np.zeros((1, 7))]),
        cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((6, 1))]),
    )
    matrix = A(np.eye(42).reshape(42, 6, 7)).reshape(42, -1).T
    for prior, (angle, share) in ((TV(0.2), (0, 1)), (DirectionalTV(0.2, angle=0.5, share=0.3), (0.5, 0.3))):
        along, across = (
            share * (np.cos(angle) * down + np.sin(angle) * right),
            np.cos(angle) * right - np.sin(angle) * down,
        )
        variation = cp.sum(cp.norm(cp.vstack([along.flatten("C"), across.flatten("C")]), axis=0))
        cp.Problem(
            cp.Minimize(cp.sum_squares(matrix @ x.flatten("C") - b.ravel()) / 2 + 0.2 * variation),
            [x >= lower, x <= np.tile(upper, (6, 1))],
        ).solve()
        found = imsolve.solve(
            A, b, [prior, Box(lower), Box(upper=upper), NonNegative()], solver, epochs=5000, tol=1e-6
        ).x
        assert distance(found, x.value) < 2e-3 and (lower <= found).all() and (found <= upper).all()


def test_a_box_of_the_wrong_shape_or_order():
    with pytest.raises(ValueError, match="fails in 1 pixel"):
        Box([0, 2], [1, 1])
    with pytest.raises(ValueError, match=r"shape \(3,\), but the image has \(2,\)"):
        imsolve.solve(np.eye(2), np.ones(2), Box(0, np.ones(3)))


@pytest.mark.parametrize("solver", ["auto", "fista"])
def test_each_member_of_a_stack_may_have_its_weight(solver):
    A = ParallelBeam((12, 12), np.arange(20) * 0.157, 16)
    b, weights = A(np.random.default_rng(0).random((12, 12), np.float32)), [0.0, 0.3, 3.0]
    together = imsolve.solve(A, np.stack([b] * 3), [TV(weights), NonNegative()], solver, epochs=600).x
    for image, weight in zip(together[1:], weights[1:], strict=True):
        assert distance(image, imsolve.solve(A, b, [TV(weight), NonNegative()]).x) < 5e-3
    assert distance(A(together[0]), b) < 2e-3
    with pytest.raises(ValueError, match="3 weights"):
        imsolve.solve(A, b, TV(weights))


@each_beam
def test_a_sweep_draws_what_the_command_would_give(cli, tmp_path, beam, monkeypatch):
    scan, drawn, draw = measure(beam, 64, offset=-2), [], sweep.draw_sheet

    def keep(out, panels):
        drawn.append(([panel.image for panel in panels], [panel.label for panel in panels]))
        draw(out, panels)

    monkeypatch.setattr(sweep, "draw_sheet", keep)
    expected = run(tmp_path, beam, *scan, tv=0.3)[0]
    flags = [
        "scan.h5",
        "--out",
        "sheet.png",
        *(f"--{key.replace('_', '-')}={value}" for key, value in BEAMS[beam].items()),
    ]
    cli("sweep", *flags, "--tv", 0.01, 0.3, 3)
    cli("sweep", *flags, "--centre", 31.5, 32.5, 33.5, 34.5, 35.5)
    assert drawn[0][1] == ["TV weight 0.01", "TV weight 0.3", "TV weight 3"]
    assert (
        np.argmin([distance(image, expected) for image in drawn[0][0]]) == 1
        and distance(drawn[0][0][1], expected) < 0.03
    )
    assert np.argmin([error(image, 30) for image in drawn[1][0]]) == 2
    assert PIL.Image.open("sheet.png").width > 900
    assert "either" in cli("sweep", *flags, fails=True)


@pytest.mark.slow
def test_the_imperfect_faults(data, tmp_path):
    faults = data.parent / "faults"
    if not faults.is_dir():
        pytest.skip("there is no folder faults beside IMSOLVE_TEST_DATA")
    for name, known, radius, bound in (
        ("interior", "truth_wide", 44, 0.1),
        ("half_acquisition", "truth_wide", 85, 0.05),
        ("zinger", "truth", 44, 0.075),
    ):
        with warnings.catch_warnings(action="ignore"):
            imsolve.reconstruct(faults / f"{name}.h5", tmp_path / "x.npy", quiet=True)
        image, expected = np.load(tmp_path / "x.npy"), np.load(faults / f"{known}.npy")
        inside = [np.hypot(*np.indices(one.shape) - (len(one) - 1) / 2) < radius for one in (image, expected)]
        assert distance(image[inside[0]], expected[inside[1]]) < bound


@pytest.mark.parametrize("strength", [0.0, 0.3])
def test_beam_hardening_of_a_head_is_found(strength):
    scan = Scan(np.zeros((180, 96)), np.deg2rad(np.arange(0, 360, 2)), 2.0, 300, 600)
    b = scan.operator()(0.02 * imsolve.data.head_slice(96))
    hardened = -np.log(noisy(2 * b / (1 + np.sqrt(1 + 4 * strength * b)), FLAT) / FLAT)
    plan = imsolve.plan(Scan(hardened, scan.angles, 2.0, 300, 600), method="fbp", beam_hardening="auto")
    assert plan.settings.beam_hardening == pytest.approx(strength, abs=0.04)
