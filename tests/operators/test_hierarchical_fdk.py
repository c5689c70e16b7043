"""FDK's hierarchical form against its direct one, which float64 takes, and against exact balls."""

from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import torch
from cone_oracles import ball, ball_chords, circle
from oracles import distance
from processes import run_python

import imsolve
from imsolve.operators import ConeBeam
from imsolve.operators.tomography import fdk

pytestmark = pytest.mark.usefixtures("two_threads")


@pytest.fixture
def chosen(monkeypatch):
    """Whether each FDK in float32 took the hierarchical form."""
    choices, choose = [], fdk.choose_arcs

    def recording(*arguments):
        choices.append(bool(arcs := choose(*arguments)))
        return arcs

    monkeypatch.setattr(fdk, "choose_arcs", recording)
    return choices


def random_circle(seed):
    """Short and uneven arcs; offset, turned and mirrored detectors; regions, and slabs at any height."""
    random = np.random.default_rng(seed)
    side, views, depth = random.integers(150, 200), random.integers(400, 600), random.integers(1, 24)
    far = side * random.choice([0.9, 1.5, 3, 30])
    angles = np.arange(views) / views * np.pi * random.choice([1.45, 2, 2, 4])
    angles = random.uniform(0, 7) + random.choice([-1, 1]) * angles
    if seed % 3 == 0:
        angles = np.sort(angles + random.normal(0, 0.02, views))
    if seed % 11 == 10:
        angles = random.permutation(angles)
    height, pixel = random.choice([0, 1]) * random.uniform(-0.4, 0.4) * side, random.uniform(0.7, 1.6)
    offset = 2 * height, random.choice([2, 0.6 * side]) * random.uniform(-1, 1)
    vectors = circle(angles, 2 * pixel, far, 2 * far, offset).reshape(-1, 4, 3)
    vectors[:, 2:] *= random.choice([-1, 1], (2, 1))
    vectors[:, :2] -= (*random.choice([0, 0.15]) * side * random.uniform(-1, 1, 2), height)
    if seed % 4 == 1:  # The detector jitters, and is turned about z.
        vectors[:, 1] += random.normal(0, 1, (views, 3))
        vectors[:, 2, :2] += 0.05 * vectors[:, 2, 1::-1] * (1, -1)
    if seed % 7 == 6:  # The source wobbles, by too much for an arc to be straight.
        vectors[:, 0] += random.uniform(-0.003, 0.003, (views, 3)) * (far, far, 100)
    rows = int((depth + 1.5 * abs(height) * side / far) / pixel) + random.integers(2, 20)
    voxel = random.uniform(0.8, 1.3, 3) * (random.choice([1, 2]), 1, 1) if seed % 5 == 2 else 1
    shape = depth, side, side + random.integers(-9, 10)
    return ConeBeam.from_vectors(shape, vectors.reshape(-1, 12), (rows, int(side / pixel)), voxel)


def both_forms(seed):
    """The views are unrelated noise, which is harder than any object, but for its finest scale."""
    scan = random_circle(seed).geometry
    noise = np.random.default_rng(seed).standard_normal((len(scan), *scan.detector_shape), np.float32)
    rows, columns = (np.sin(np.pi * (np.arange(size) + 0.5) / size) for size in scan.detector_shape)
    y = torch.from_numpy(scipy.ndimage.gaussian_filter(noise, (0, 2, 2)) * rows[:, None] * columns)
    return [
        fdk.fdk(scan, data, "shepp-logan", seed % 8 == 3, seed % 2 == 0).numpy() for data in (y.float(), y)
    ]


@pytest.mark.parametrize("seeds", [range(16), pytest.param(range(16, 120), marks=pytest.mark.slow)])
def test_whichever_form_is_chosen_agrees_with_the_direct_one(seeds, chosen):
    for seed in seeds:
        found, direct = both_forms(seed)
        assert distance(found, direct) < 0.08, seed
        assert np.abs(found - direct).max() < 0.1 * np.abs(direct).max(), seed
    assert 0.4 < np.mean(chosen) < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "environment",
    [
        {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "1"},
        {"NUMBA_CPU_NAME": "x86-64", "NUMBA_CPU_FEATURES": "+avx,+avx2,+fma"},
    ],
    ids=["bounds", "avx2"],
)
def test_the_kernels_keep_within_their_arrays_and_run_in_shorter_vectors(environment, tmp_path):
    if "NUMBA_CPU_NAME" in environment and torch.backends.cpu.get_cpu_capability() != "AVX512":
        pytest.skip("this processor takes that path in the other tests, or cannot take it")
    code = f"""
        import sys
        sys.path[:0] = r"{Path(__file__).parent}", r"{Path(__file__).parents[1]}"
        from imsolve.operators.compiled import jit
        from test_hierarchical_fdk import both_forms, distance

        jit._Pool.usable = False  # An error in a parallel loop may be lost.
        print(max(distance(*both_forms(seed)) for seed in range(12)))
    """
    assert float(run_python(code, NUMBA_CACHE_DIR=str(tmp_path), **environment)) < 0.08


def test_exact_balls_come_out_as_well_and_noise_is_as_even(chosen):
    vectors = circle(np.arange(300) * np.pi / 150, 2, 400, 800, (100, 1.3))
    vectors[:, [2, 5]] -= 50
    A = ConeBeam.from_vectors((16, 160, 160), vectors, (56, 160))
    balls = [(5, (60, -30, 1)), (2, (-40.3, 52, -2)), (7, (3, 4.5, 0)), (1.5, (-70, 0.4, 3))]
    y = torch.from_numpy(sum(ball_chords(vectors, (56, 160), *one) for one in balls))
    truth = sum(ball(A.in_shape, *one) for one in balls)
    assert distance(A.fdk(y.float()), truth) < 1.08 * distance(A.fdk(y), truth)

    noise = torch.from_numpy(np.random.default_rng(0).standard_normal(A.out_shape))
    found, direct = (
        A.fdk(data).numpy()[:, 32:128, 32:128].reshape(16, 6, 16, 6, 16).std((0, 2, 4))
        for data in (noise.float(), noise)
    )
    assert np.abs(found / direct - 1).max() < 0.06 and chosen == [True, True]


def test_a_slice_is_the_same_in_any_slab(chosen, tmp_path, no_preview):
    noise = np.random.default_rng(0).random((300, 170, 160), np.float32)
    np.save(tmp_path / "scan.npy", noise * (np.abs(np.arange(160) - 80) < 70))
    lengths = {"source_origin": 400, "source_detector": 800, "detector_spacing": 2, "detector_offset": 1}
    options = lengths | {"beam": "cone", "arc": (0, 358.8), "view_axis": 0, "values": "line-integrals"}
    options |= {"method": "fbp", "plain": True, "quiet": True, "tilt": 0, "sense": "stated"}
    for name, more in (("whole", {}), ("slabs", {"slices": "110:155", "slab": 11})):
        imsolve.reconstruct(tmp_path / "scan.npy", tmp_path / f"{name}.npy", **options, **more)
    whole, slabs = np.load(tmp_path / "whole.npy")[110:155], np.load(tmp_path / "slabs.npy")
    assert np.abs(slabs - whole).max() < 1e-3 * whole.std() and chosen == [True] * 6
