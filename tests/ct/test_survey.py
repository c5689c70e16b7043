"""The survey's fit, on simulated samples like a facility's. The benchmarks run 300 others."""

import warnings

import h5py
import numpy as np
import pytest
import skimage.registration
from facility_scans import Scene, outcome
from oracles import distance, first_is_quick
from solids import ball, densities, plate, rod

import imsolve
from imsolve.ct.execute.preview import Centre
from imsolve.ct.findings import with_error
from imsolve.ct.quality.drawing import grey_scale

pytestmark = pytest.mark.usefixtures("no_preview")
SMALL = {
    "bins": 96,
    "rows": 2,
    "beam": "parallel",
    "method": "fbp",
    "is_interior": False,
    "depth": 1.5,
    "photons": 2e4,
}


def small(sample="rock", turn="full", seed=0, **fixed):
    return Scene(seed, **SMALL | {"sample": sample, "turn": turn} | fixed)


def planned(scene, faults=(), **options):
    data, flat, dark = scene.frames(faults)
    with warnings.catch_warnings(action="ignore"):
        return imsolve.plan(data, flat=flat, dark=dark, **scene.keys | options)


def said(plan):
    return " ".join(finding.warning for finding in plan.findings.values() if finding.warning)


@pytest.mark.parametrize("seed", first_is_quick([701, 703, 704, 705, 707, 708, 709, 712, 713, 716]))
def test_a_clean_scan_comes_to_no_harm(seed):
    found = outcome(seed, faults=(), method="fbp")
    assert found.ratio < 1.05 and not found.false_warnings
    assert not {"shifts", "arc", "beam_hardening", "metal", "defects"} & set(found.corrections)
    assert abs(found.miss) < 3 * found.stated_error


@pytest.mark.parametrize(
    ("fault", "correction"),
    [
        ("creep", "shifts"),
        ("jitter", "shifts"),
        ("arc", "arc"),
        ("hardening", "beam_hardening"),
        ("white spots", "spots"),
    ],
)
def test_what_the_fit_proves_is_applied_unasked(fault, correction):
    found = outcome(0, **SMALL | {"sample": "rock", "turn": "full", "bins": 160, "faults": (fault,)})
    assert correction in found.corrections and found.ratio < 1.2 and not found.warnings


def test_a_misstated_arc_is_found_within_its_error_unless_the_sense_is_stated():
    scene = small()
    finding = planned(scene, angles=1.015 * scene.degrees).findings["angles"]
    assert (
        abs(np.ptp(finding.value) - np.deg2rad(np.ptp(scene.degrees))) < 3 * finding.error < np.deg2rad(1.5)
    )
    assert planned(scene, angles=1.015 * scene.degrees, sense="stated").findings["angles"].origin == "user"


@pytest.mark.parametrize("sample", ["fibres", "tissue"])
def test_the_centre_of_an_interior_half_turn(sample):
    scene = small(sample, "half", is_interior=True, rows=8, photons=5e4, bins=128)
    assert planned(scene).geometry.centre == pytest.approx(scene.centre, abs=0.25)


@pytest.mark.parametrize("seed", [530, 520])
def test_a_wall_or_a_stripe_near_the_edge_is_not_taken_for_the_axis(seed):
    assert abs(outcome(seed, method="fbp").miss) < 0.25


def test_a_centre_that_the_views_hardly_show_gets_a_warning():
    scene = small("tissue", "half", is_interior=True, rows=1, depth=0.5)
    assert "show the centre only" in said(planned(scene))


def test_the_slices_do_not_change_what_is_found():
    scene, names = (
        small(turn="half", rows=6, bins=160),
        ("detector_offset", "tilt", "stripes", "beam_hardening", "view_shifts"),
    )
    plans = [planned(scene, ("rings", "hardening"), slices=slices) for slices in (None, 0, "3:5")]
    assert plans[0].settings.stripes and plans[0].settings.beam_hardening
    assert [[plan.values.get(name) for name in names] for plan in plans[1:]] == [
        [plans[0].values.get(name) for name in names]
    ] * 2


@pytest.mark.parametrize("turn", ["half", "offset"])
def test_a_centred_wall_survives_the_removal_of_rings(turn):
    scene = small("tube", turn, rows=4, bins=128)
    volume = scene.reconstruct(scene.frames(("rings",)), stripes=True)[0]
    clean = scene.reconstruct(scene.frames(()), plain=True, centre=scene.centre)[0]
    is_wall = densities(scene.solids[:2], *volume.shape[:2]) > 0.8 * scene.solids[0, 2]
    assert volume[is_wall].mean() == pytest.approx(clean[is_wall].mean(), rel=0.03)


def test_plain_is_the_bare_back_projection():
    scene = small()
    data, flat, dark = frames = scene.frames(("rings", "dim source", "hardening"))
    volume, record = scene.reconstruct(frames, plain=True)
    integrals = np.log((flat.mean(0) - dark.mean(0)) / (data - dark.mean(0))).swapaxes(0, 1)
    bare = imsolve.operators.ParallelBeam((96, 96), np.deg2rad(scene.degrees), 96).fbp(
        integrals, "shepp-logan"
    )
    assert distance(volume, bare) < 1e-4 and not record["corrections"]
    assert (
        planned(
            scene, ("hardening",), plain=True, centre=scene.centre, beam_hardening="auto"
        ).settings.beam_hardening
        > 0.05
    )


def test_a_rim_that_is_really_denser_is_no_hardening():
    scene = small()
    scene.solids = np.array(
        [rod(1, 2, 38, 0.02), *(rod(1, 2, radius, -2.5e-4) for radius in np.arange(6, 37, 2.0))]
    )
    assert not planned(scene).settings.beam_hardening


def test_parts_below_zero_are_kept():
    scene = small(turn="half", method="tv")
    assert planned(scene, tv=0.01).method.constraints.non_negative
    scene.solids = np.array([rod(12, 5, 14, 0.01), rod(-15, -10, 9, -0.012)])
    plan = planned(scene, tv=0.01)
    assert not plan.method.constraints.non_negative and not said(plan)


def test_few_photons_take_the_poisson_loss_and_blame_no_geometry():
    assert planned(small(method="tv"), tv=0.01).method.loss == "least-squares"
    scene = small(method="tv", photons=100, depth=2.0)
    record = scene.reconstruct(scene.frames(()), tv=0.5)[1]
    assert record["settings"]["loss"] == "poisson" and not record["warnings"]


@pytest.mark.parametrize("level", [0.2, 3.0])
def test_air_at_any_level_is_normalised(level):
    scene = small(depth=0.8)
    clean = -np.log(scene.transmission(()))
    noisy = clean - np.log(level) + np.random.default_rng(0).normal(0, 0.005, clean.shape)
    keys = {"beam": "parallel", "angles": scene.degrees, "view_axis": 0}
    for scan in (
        imsolve.read_scan(noisy, values="line-integrals", **keys),
        imsolve.read_scan(1e4 * np.exp(-noisy), flat=np.full((1, 2, 96), 1e4), **keys),
    ):
        assert abs(np.mean(scan.sinogram - clean.swapaxes(0, 1))) < 0.005


@pytest.mark.parametrize("seed", first_is_quick([3010, 3050, 3297]))
def test_a_dim_source_is_found_beside_a_light_sample(seed):
    one = outcome(seed, method="fbp", faults=("dim source",))
    assert one.corrections == ["drift"] and one.ratio < 1.05 and not one.warnings


def test_a_level_shadow_that_is_believed_is_padded_and_is_no_hardening():
    scene = small("cell", depth=0.3)
    data, flat, dark = scene.frames(())
    dim = 0.6 * (data - dark.mean(0)) + dark.mean(0)
    with pytest.warns(UserWarning, match="wider than the detector"):
        plan = imsolve.plan(dim, flat=flat, dark=dark, air="ignore", **scene.keys)
    assert not plan.settings.beam_hardening


def test_a_plate_that_is_wider_than_the_detector_is_named_so():
    scene = Scene(5600, sample="plate", is_interior=True, rows=1, beam="parallel", turn="full", method="fbp")
    (warning,) = scene.reconstruct(scene.frames(()))[1]["warnings"]
    assert "wider than the detector" in warning


@pytest.mark.parametrize("seed", first_is_quick([6235, 3043]))
def test_the_centre_of_even_layers_on_an_offset_detector(seed):
    scene = Scene(seed, method="fbp")
    assert abs(planned(scene).geometry.centre - scene.centre) < 0.1


def test_rings_on_even_layers_are_no_hardening():
    scene = Scene(6298)
    assert not planned(scene, scene.faults).settings.beam_hardening


def test_a_flickering_source_is_found_with_no_air_in_view():
    scene = small("fibres", is_interior=True)
    data, flat, dark = scene.frames(())
    brightness = np.random.default_rng(0).normal(1, 0.03, len(data))
    with warnings.catch_warnings(action="ignore"):
        plan = imsolve.plan(
            (data - 100.0) * brightness[:, None, None] + 100, flat=flat, dark=dark, **scene.keys
        )
    assert np.std(np.diff(plan.metadata.drift / brightness)) < 0.01


def test_a_tilt_series_keeps_its_highest_tilts():
    scene = small()
    scene.degrees = np.arange(-60, 61, 3.0)
    scene.solids = np.array(
        [plate(0, 0, 2000, 40, 0.012, 0), *(ball((x, x / 9, 0), 6, 0.02) for x in (-30, -5, 22))]
    )
    assert planned(scene, centre=scene.centre).metadata.bad_views is None


def test_fdk_names_the_cone_only_where_there_are_layers():
    lengths = {
        "source_origin": 100,
        "source_detector": 200,
        "detector_spacing": 2,
        "arc": (0, 350),
        "view_axis": 0,
    }
    across, heights = np.arange(48) - 23.5, np.arange(48)[:, None] - 23.5
    for density, has_layers in ((1 + 0 * heights, False), (heights % 8 < 4, True)):
        views = np.tile(0.04 * density * np.sqrt(np.maximum(20**2 - across**2, 0)), (36, 1, 1))
        with warnings.catch_warnings(record=True, action="always") as caught:
            imsolve.plan(views, values="line-integrals", method="fbp", **lengths)
        assert any("flat layers" in str(one.message) for one in caught) == has_layers


def test_a_monitor_compares_with_the_flats_that_are_used(tmp_path):
    keys, monitor = np.array([1] * 5 + [0] * 20), np.array([1.0, 1.0, 0.5, 1.0, 1.0] + [0.9] * 20)
    with h5py.File(tmp_path / "scan.nxs", "w") as file:
        file["entry/definition"], file["entry/control/data"] = "NXtomo", monitor
        file["entry/instrument/detector/data"] = (
            1e4 * (monitor * np.exp(-0.5 * (keys == 0)))[:, None, None] * np.ones((2, 16))
        )
        file["entry/instrument/detector/image_key"] = keys
        file["entry/sample/rotation_angle"] = np.append([0] * 5, np.arange(20) * 9.0)
    assert imsolve.read_scan(tmp_path / "scan.nxs").sinogram == pytest.approx(0.5, abs=1e-4)


def test_the_preview_gets_the_evidence_for_the_centre(monkeypatch):
    shown, scene = [], small(bins=160)
    monkeypatch.setattr(
        "imsolve.ct.execute.results.write_preview", lambda *arguments: shown.extend(arguments[-2:])
    )
    record = scene.reconstruct(scene.frames(("hardening",)))[1]
    centre, changes = shown
    assert isinstance(centre, Centre) and "Changed for hardening" in changes
    assert centre.evidence[centre.evidence[:, 1].argmin(), 0] == pytest.approx(scene.centre, abs=0.25)
    assert with_error(centre.found, centre.error) in record["findings"]["detector_offset"]["evidence"]


def test_bone_in_water_gets_a_plain_grey_scale():
    image = np.zeros((40, 40))
    image[5:35, 5:35], image[15:22, 15:22] = 1, 3.5
    assert len(grey_scale([image]).values) == 2 and len(grey_scale([image**3]).values) == 3


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [(131.2871, 0.043, "131.29 ± 0.04"), (5.678, 1.4, "5.7 ± 1.4"), (357.6, 3.0, "358 ± 3")],
)
def test_a_value_has_the_digits_of_its_error(value, error, text):
    assert with_error(value, error) == text


@pytest.mark.slow
def test_the_walnuts_drift_is_what_its_first_and_last_views_show(data):
    path = data / "cone/walnut.npz"
    first, last = imsolve.read_scan(path, "walnut_cone").sinogram[[0, -1]]  # They are at 0° and 360°.
    due = skimage.registration.phase_cross_correlation(last, first, upsample_factor=20, normalization=None)[0]
    shifts = imsolve.plan(path, geometry="walnut_cone", method="fbp").found.view_shifts
    assert shifts[-1][0] - shifts[0][0] == pytest.approx(due[1], abs=0.25) and abs(due[1]) > 0.5
