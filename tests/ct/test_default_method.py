"""The default method stops at the noise and gives contrast back. A given weight yields its minimiser."""

import warnings

import numpy as np
import pytest
import textured
from oracles import distance

import imsolve
from imsolve.operators import ParallelBeam
from imsolve.priors import TV, NonNegative

pytestmark = pytest.mark.usefixtures("no_preview")
PHOTONS = 1000


def run(scan, out, **options):
    with warnings.catch_warnings(action="ignore"):
        record = imsolve.reconstruct(scan, out, quiet=True, **options)
    return np.load(out), record


def porous(rig, count):
    """Return the counts of a rock with pores of 3 voxels, the keys, the truth, and what the pores add."""
    solid = rig.made("rock", 2)
    if rig.is_cone:
        pores = textured.balls(np.random.default_rng(0), solid, [3], count)[3]
    else:
        down, right = np.indices(solid.shape[1:]) % (solid.shape[1] // count) - 8.3
        pores = np.hypot(down, right) <= 3
    counts = textured.counts(rig.transmission(solid * ~pores), PHOTONS)
    images = (textured.binned(fine, (0, 1, 2)) for fine in (solid * ~pores, -solid * pores))
    return counts, rig.keys | {"flat": PHOTONS, "view_axis": 0, "plain": True}, *images


@pytest.mark.parametrize(
    ("rig", "solver"),
    [
        (textured.Rig((1, 320, 320), 300, is_cone=False), "ProximalNewton"),
        (textured.Rig((2, 96, 96), 120, is_cone=False), "SPDHG"),
        (textured.Rig((16, 48, 48), 80), "SPDHG"),
    ],
)
def test_few_passes_keep_more_of_small_pores_than_the_minimiser_does(tmp_path, rig, solver):
    counts, keys, truth, added = porous(rig, 8)
    image, record = run(counts, tmp_path / "x.npy", **keys)
    minimiser, given = run(counts, tmp_path / "x.npy", tv=record["settings"]["tv"], **keys)
    assert solver in record["slabs"][0]["solver"] and record["settings"]["contrast"]
    assert (
        record["slabs"][0]["passes"] < 0.7 * given["slabs"][0]["passes"] and not given["settings"]["contrast"]
    )
    assert np.sum((image - minimiser) * added) / np.sum(added**2) > 0.05
    assert np.linalg.norm(image - truth) < 1.07 * np.linalg.norm(minimiser - truth)


def test_a_given_weight_yields_the_minimiser_also_from_a_record(tmp_path):
    rig = textured.Rig((2, 48, 48), 60, is_cone=False)
    counts, keys, *_ = porous(rig, 4)
    np.save(tmp_path / "scan.npy", counts)
    first, record = run(tmp_path / "scan.npy", tmp_path / "x.npy", **keys)
    assert np.array_equal(run(tmp_path / "x.json", tmp_path / "again.npy")[0], first)
    weight, rays = 2 * record["settings"]["tv"], counts.swapaxes(0, 1) / PHOTONS
    A = ParallelBeam(48, np.deg2rad(rig.degrees), 48)
    exact = imsolve.solve(A, -np.log(rays), [TV(weight), NonNegative()], weights=rays).x
    assert distance(run(tmp_path / "x.json", tmp_path / "given.npy", tv=weight)[0], exact) < 3e-3
    plain = run(tmp_path / "x.json", tmp_path / "plain.npy", strength=2, contrast=False, tol=2e-3)[0]
    assert distance(plain, exact) < 3e-3


def test_slabs_on_disk_stop_and_give_back_as_the_memory_does(tmp_path):
    counts, keys, *_ = porous(textured.Rig((16, 48, 48), 80), 8)
    keys |= {"tv": 0.1, "image_noise": 0.04, "contrast": True, "subsets": 8}
    whole, record = run(counts, tmp_path / "x.npy", **keys)
    parts, other = run(counts, tmp_path / "y.npy", memory_limit=0.005, **keys)
    assert "by slabs" in other["slabs"][0]["solver"]
    assert other["slabs"][0]["passes"] == record["slabs"][0]["passes"] and distance(parts, whole) < 2e-3


def test_the_last_passes_stay_within_the_budget(tmp_path):
    counts, keys, *_ = porous(textured.Rig((2, 48, 48), 60, is_cone=False), 4)
    for epochs in (1, 2, 3):
        assert run(counts, tmp_path / "x.npy", epochs=epochs, **keys)[1]["slabs"][0]["passes"] == epochs


def test_nothing_is_given_back_where_the_prior_takes_next_to_nothing(tmp_path):
    rig = textured.Rig((16, 48, 48), 80)
    counts = textured.counts(rig.transmission(rig.made("rock", 2)), 1e5)
    record = run(counts, tmp_path / "x.npy", flat=1e5, view_axis=0, plain=True, **rig.keys)[1]
    assert record["settings"]["image_noise"] and not record["settings"]["contrast"]
