"""The cone-beam projector and FDK."""

from pathlib import Path

import numpy as np
import pytest
import torch
from cone_oracles import ball, ball_chords, circle, random_scan
from oracles import distance
from processes import run_python
from scipy.spatial.transform import Rotation

from imsolve.operators import ConeBeam, FanBeam
from imsolve.operators.tomography.backends.cone import tiles, upright
from imsolve.operators.tomography.backends.cone.general import GeneralCone
from imsolve.operators.tomography.backends.cone.plain import PlainCone

pytestmark = pytest.mark.usefixtures("two_threads")
TURN = np.linspace(0, 2 * np.pi, 90, endpoint=False)


@pytest.mark.parametrize("seed", range(60))
def test_the_three_forms_are_one_model(seed, monkeypatch):
    if seed % 2:  # Many tiles along every axis, and several groups of views.
        monkeypatch.setattr(tiles, "_SIDES", (8, 8, 16))
    if seed % 8 < 3:
        monkeypatch.setattr(upright, "_GROUP_BYTES", 0)
        monkeypatch.setattr(upright, "_LEAST_GROUP", 2)
    A = random_scan(seed)
    plain, general, random = PlainCone(A.geometry), GeneralCone(A.geometry), torch.Generator().manual_seed(0)
    x, y = (
        torch.randn(2, *shape, dtype=torch.float64, generator=random) for shape in (A.in_shape, A.out_shape)
    )
    forwards, backwards = plain.project(x), plain.back_project(y)
    assert distance(general.project(x), forwards) + distance(general.back_project(y), backwards) < 1e-11
    assert distance(A(x.float()), forwards) + distance(A.adjoint(y.float()), backwards) < 5e-6
    assert (forwards * y).sum().item() == pytest.approx((x * backwards).sum().item(), rel=1e-10)


def test_the_random_scans_reach_every_kernel():
    backends = [random_scan(seed)._backend() for seed in range(60)]
    assert {getattr(backend, "_levels", 0) for backend in backends} == set(range(6))


@pytest.mark.slow
def test_no_kernel_leaves_its_arrays(tmp_path):
    code = f"""
        import sys
        import numpy as np
        sys.path.insert(0, r"{Path(__file__).parents[1]}")
        from cone_oracles import random_scan
        from imsolve.operators import ConeBeam
        from imsolve.operators.compiled import jit, lanes

        jit._Pool.usable = False  # An error in a parallel loop may be lost.
        for seed in range(300):
            A = random_scan(seed, 70 if seed % 10 == 0 else 24)
            A.adjoint(A(np.ones(A.in_shape)))
            if seed % 2 == 0:
                A.approximate_inverse(jit.torch.ones(A.out_shape))
        try:
            jit.numba.njit(lambda array: lanes.store(array, 0, lanes.load(array, 3)))(np.zeros(10, "f4"))
        except IndexError:
            print("checked")
    """
    assert (
        run_python(code, NUMBA_BOUNDSCHECK="1", NUMBA_CACHE_DIR=str(tmp_path), NUMBA_OPT="1").strip()
        == "checked"
    )


def test_the_dot_test_on_a_long_volume():
    A = ConeBeam((500, 40, 40), TURN[::9] + 0.1, (700, 60), 1.5, 900, 1800)
    x, y = (
        torch.randn(shape, generator=torch.Generator().manual_seed(1)) for shape in (A.in_shape, A.out_shape)
    )
    y = y + A(x) / A(x).std()
    assert (A(x).double() * y).sum().item() == pytest.approx(
        (x.double() * A.adjoint(y)).sum().item(), rel=1e-6
    )


@pytest.mark.parametrize("voxel", [0.01, 1, 10, (1.2, 0.9, 1.0)], ids=str)
def test_balls_cast_their_exact_shadows_by_the_documented_convention(voxel):
    unit, angles = np.mean(voxel), [0.3, 2.0, -1.1, 4.0]
    layout = 1.7 * unit, 300 * unit, 520 * unit
    A = ConeBeam((100, 120, 140), angles, (112, 160), *layout, voxel, (3 * unit, -5 * unit))
    vectors, balls = circle(angles, *layout, (3 * unit, -5 * unit)), ((36, (-10, 6, 1)), (13, (44, -30, -22)))
    volume = sum(
        ball(A.in_shape, radius * unit, np.multiply(centre, unit), voxel) for radius, centre in balls
    )
    exact = sum(
        ball_chords(vectors, (112, 160), radius * unit, np.multiply(centre, unit)) for radius, centre in balls
    )
    assert distance(A(volume), exact) < 0.02


@pytest.mark.parametrize("kind", ["helix", "laminography"])
def test_other_trajectories_cast_exact_shadows_and_fdk_refuses_them(kind):
    vectors = circle(TURN[::9], 1.7, 150, 260).reshape(-1, 4, 3)
    if kind == "helix":
        vectors[:, :2, 2] += np.linspace(-12, 12, 10)[:, None]
    else:
        vectors = np.stack([Rotation.from_rotvec(0.9 * view[2] / 1.7).apply(view) for view in vectors])
    A = ConeBeam.from_vectors(52, vectors.reshape(-1, 12), 64)
    assert (
        distance(A(ball(A.in_shape, 21, (2, -3, 1))), ball_chords(vectors, (64, 64), 21, (2, -3, 1))) < 0.02
    )
    with pytest.raises(ValueError, match=f"FDK cannot invert.*{kind[:4]}"):
        A.fdk(np.ones(A.out_shape))


def test_the_central_slice_lies_like_a_fan_beam_image():
    image = ball((1, 40, 50), 9, (11, 6, 0))
    cone, fan = (
        ConeBeam(image.shape, TURN, (1, 70), 1.6, 90, 150, 1, (0, 4)),
        FanBeam((40, 50), TURN, 70, 1.6, 90, 150, 1, 4),
    )
    assert distance(cone(image)[:, 0], fan(image[0])) < 0.03
    assert distance(cone.fdk(fan(image[0])[:, None])[0], fan.fbp(fan(image[0]), "shepp-logan")) < 5e-3


@pytest.mark.parametrize("form", ["cone", "cone_vec"])
def test_astras_geometries(form):
    astra = pytest.importorskip("astra")
    volume = astra.create_vol_geom(
        40, 50, 30, -20, 30, -17, 23, -10, 14
    )  # Voxels of 1 x 1 x 0.8, off centre.
    views = astra.create_proj_geom("cone", 1.8, 1.5, 44, 56, TURN, 120, 80)
    A = ConeBeam.from_astra(volume, astra.geom_2vec(views) if form == "cone_vec" else views)
    truth, exact = (
        ball((30, 40, 50), 10, (-2, 4, 0), (0.8, 1, 1)),
        ball_chords(astra.geom_2vec(views)["Vectors"], (44, 56), 10, (3, 7, 2)),
    )
    assert distance(A(truth), exact) < 0.045  # Voxels miss a ball of radius r by 0.4 / r.
    assert distance(A.fdk(exact), truth) < 0.15


SCANS = {
    "full": {},
    "falling and uneven": {"angles": -np.sort(np.random.default_rng(0).uniform(0, 2 * np.pi, 240))},
    "both ends of the turn": {"angles": np.linspace(0, 2 * np.pi, 91)},
    "short": {"angles": np.linspace(1, 1 + np.pi + 0.5, 80)},
    "offset": {"detector_shape": (60, 40), "detector_offset": (4, 22), "angles": np.arange(180) * np.pi / 90},
    "fine pixels": {"detector_shape": (150, 160), "detector_spacing": 0.6},
}


@pytest.mark.parametrize("unit", [0.01, 10])
@pytest.mark.parametrize("name", SCANS)
def test_fdk_returns_the_attenuation_of_a_ball(name, unit):
    scan = {"angles": TURN, "detector_shape": 60, "detector_spacing": 1.6, "detector_offset": (0, 0)} | SCANS[
        name
    ]
    scan |= {key: np.multiply(scan[key], unit) for key in ("detector_spacing", "detector_offset")}
    A, centre = (
        ConeBeam((44, 48, 52), source_origin=150 * unit, source_detector=240 * unit, voxel_size=unit, **scan),
        np.array([4, -3, 2]),
    )
    volume = A.fdk(0.3 * ball_chords(A.geometry.vectors, A.out_shape[1:], 17 * unit, centre * unit))
    inside = volume[ball(A.in_shape, 14, centre) == 1]
    assert inside.mean() == pytest.approx(0.3, rel=0.005) and inside.std() < 0.004
    assert distance(volume, 0.3 * ball(A.in_shape, 17, centre)) < 0.14


def test_fdk_of_rows_that_run_downwards_and_of_stacks():
    vectors = circle(TURN, 1.6, 150, 240, (3, 0))
    upward, downward = (
        ConeBeam.from_vectors(30, vectors * np.repeat([1, 1, 1, sign], 3), 40) for sign in (1, -1)
    )
    b = upward(ball((30,) * 3, 8, (1, 2, 5)))
    assert (
        distance(downward.fdk(np.stack([b, 2j * b])[:, :, ::-1]), [upward.fdk(b), 2j * upward.fdk(b)]) < 1e-5
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (
            lambda: ConeBeam(32, TURN, 32, 1, 20, 90),
            "source_origin is 20, which puts the source inside the volume",
        ),
        (lambda: ConeBeam(32, TURN, 32, 1, 90, 50), "measured from the source"),
        (lambda: ConeBeam(8, TURN, 8, 1, 90, 180, 1, (99, 0)), "every ray misses the volume"),
        (lambda: ConeBeam(8, TURN, 8, 1, 90, 180, 1, 3), "detector_offset must be a pair"),
        (lambda: ConeBeam((8, 8), TURN, 8, 1, 90, 180), "volume_shape must have 3 sizes"),
        (lambda: ConeBeam(8, TURN, 8, 1, 90, 180, -1), "voxel_size must be a finite number above 0"),
        (lambda: ConeBeam.from_vectors(8, np.ones((3, 6)), 8), "12 numbers"),
        (lambda: ConeBeam.from_vectors(8, [[0, -50, 0, 0, -90, 0, 1, 0, 0, 0, 0, 1]], 8), "every ray misses"),
        (lambda: ConeBeam.from_vectors(8, [[0, -50, 0, 0, 50, 0, 1, 0, 0, 2, 0, 0]], 8), "zero or parallel"),
        (
            lambda: ConeBeam.from_vectors(8, [[0, -50, 0, 0, 50, 0, 0, 1, 0, 0, 0, 1]], 8),
            "in the detector's plane",
        ),
        (lambda: ConeBeam(8, TURN[:23], 8, 1, 90, 180).fdk(np.ones((23, 8, 8))), "only 92 degrees"),
        (
            lambda: ConeBeam(8, TURN, 8, 1, 90, 180).fdk(np.ones((8, 90, 8))),
            r"projections has shape \(8, 90, 8\)",
        ),
    ],
)
def test_what_cannot_be_names_its_cause(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_degrees_get_a_warning():
    with pytest.warns(UserWarning, match="degrees"):
        ConeBeam(8, np.arange(360), 8, 1, 90, 180)
