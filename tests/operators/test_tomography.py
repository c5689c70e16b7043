import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracles import clipped_lengths, disc, distance

import imsolve
from imsolve.operators import FanBeam, ParallelBeam
from imsolve.priors import TV, NonNegative

pytestmark = pytest.mark.usefixtures("two_threads")
CIRCLE = np.linspace(0, 2 * np.pi, 180, endpoint=False)


@pytest.fixture(scope="module")
def astra():
    return pytest.importorskip("astra")


@st.composite
def geometries(draw):
    """Makers of an operator, from fine to coarse detectors, with the source from far to nearly inside."""
    random = np.random.default_rng(draw(st.integers(0, 2**31)))
    shape = draw(st.tuples(st.integers(1, 50), st.integers(1, 50)))
    pixel = draw(st.sampled_from([0.01, 1.0, 7.0]))
    angles, bins = random.uniform(-7, 7, draw(st.integers(1, 5))), draw(st.integers(1, 120))
    spacing, offset = pixel * np.exp(random.uniform(-3, 2)), pixel * random.normal(0, 4)
    if draw(st.booleans()):
        return lambda **options: ParallelBeam(shape, angles, bins, spacing, pixel, offset, **options)
    source = pixel * np.hypot(*shape) / 2 * (1 + np.exp(random.uniform(-6, 2)))
    return lambda **options: FanBeam(
        shape, angles, bins, spacing, source, 1.6 * source, pixel, offset, **options
    )


@settings(max_examples=150)
@given(geometries(), st.booleans(), st.sampled_from([torch.float32, torch.float64]))
def test_weights_are_the_lengths_in_each_pixel(make, store, dtype):
    A = make(store=store).to(dtype)
    lengths, random = clipped_lengths(A.geometry), np.random.default_rng(0)
    x, y = random.random(A.in_shape), random.random(A.out_shape)
    tolerance = 1e-4 if dtype == torch.float32 else 1e-10
    assert distance(A(x), np.einsum("vbij,ij->vb", lengths, x)) < tolerance
    assert distance(A.adjoint(y), np.einsum("vbij,vb->ij", lengths, y)) < tolerance


@given(geometries())
def test_adjoint_is_exact(make):
    A, random = make(store=False), np.random.default_rng(0)
    x, y = random.standard_normal(A.in_shape), random.standard_normal(A.out_shape)
    assert abs(np.sum(A(x) * y) - np.sum(x * A.adjoint(y))) <= 1e-5 * np.linalg.norm(A(x)) * np.linalg.norm(y)


def astra_pairs(astra):
    angles = np.concatenate([np.arange(4) * np.pi / 2, np.random.default_rng(0).uniform(0, 6.3, 40)])
    plain, window = astra.create_vol_geom(48, 64), astra.create_vol_geom(48, 64, -10, 22, -15, 9)
    fan = astra.create_proj_geom("fanflat", 1.3, 110, angles, 150, 70)
    yield plain, fan, "line_fanflat"
    yield window, fan, "line_fanflat"
    yield plain, astra.geom_postalignment(fan, 5.3), "line_fanflat"
    yield plain, astra.create_proj_geom("parallel", 1.0, 90, angles), "line"
    yield window, astra.geom_2vec(astra.create_proj_geom("parallel", 0.37, 90, angles)), "line"
    yield (
        plain,
        astra.create_proj_geom("parallel", 1.0, 91, angles[[0, *range(4, 44)]]),
        "line",
    )  # On pixel edges.


@pytest.mark.parametrize("options", [{}, {"store": True}, {"backend": "astra"}], ids=str)
def test_equals_astra(astra, options):
    for volume, projection, kernel in astra_pairs(astra):
        A = (ParallelBeam if kernel == "line" else FanBeam).from_astra(volume, projection, **options)
        x, y = (np.random.default_rng(0).random(shape, np.float32) for shape in (A.in_shape, A.out_shape))
        projector = astra.create_projector(kernel, projection, volume)
        assert distance(A(x), astra.projector.direct_FP(projector, x, out=np.zeros_like(y))) < 5e-4
        assert distance(A.adjoint(y), astra.projector.direct_BP(projector, y, out=np.zeros_like(x))) < 5e-4
        astra.projector.delete(projector)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA GPU")
def test_cuda_projector_equals_the_cpu_one():
    A, x = FanBeam((64, 64), CIRCLE, 96, 2.0, 128, 256), torch.from_numpy(disc((64, 64), 20))
    assert distance(A(x.cuda()).cpu(), A(x)) < 1e-4


def scan(beam, pixel=1.0, angles=CIRCLE, offset=0.0, bins=100):
    if beam == "parallel":
        return ParallelBeam((64, 72), angles, bins, pixel, pixel, offset * pixel)
    return FanBeam((64, 72), angles, bins, 2 * pixel, 120 * pixel, 240 * pixel, pixel, 2 * offset * pixel)


@pytest.mark.parametrize("beam", ["fan", "parallel"])
@pytest.mark.parametrize("pixel", [0.01, 1, 10])
def test_disc_keeps_its_attenuation(beam, pixel):
    A, attenuation = scan(beam, pixel), 0.03 / pixel
    from_axis = np.arange(100) - 49.5
    if beam == "fan":
        from_axis = 120 * np.sin(np.arctan(from_axis / 120))
    chords = np.tile(2 * pixel * np.sqrt(np.maximum(25**2 - from_axis**2, 0)), (180, 1))
    assert distance(A(attenuation * disc(A.in_shape, 25)), attenuation * chords) < 0.015
    core = disc(A.in_shape, 18) == 1
    assert A.fbp(attenuation * chords)[core].mean() == pytest.approx(attenuation, rel=0.01)
    result = imsolve.solve(A, attenuation * chords, [TV(0.3 * pixel), NonNegative()], tol=1e-3)
    assert result.x[core].mean() == pytest.approx(attenuation, rel=0.01)


@pytest.mark.parametrize("beam", ["fan", "parallel"])
@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("offset", [0.0, 6.5])
def test_dot_is_never_mirrored(beam, sense, offset):
    angles, (x, y) = sense * CIRCLE, (15.0, 8.0)
    A = scan(beam, angles=angles, offset=offset)
    sinogram = A(disc(A.in_shape, 3, (x, y)))
    along, depth = x * np.cos(angles) + y * np.sin(angles), y * np.cos(angles) - x * np.sin(angles)
    expected = (along * 120 / (120 + depth) if beam == "fan" else along) - offset + 49.5
    assert np.abs(sinogram @ np.arange(100) / sinogram.sum(1) - expected).mean() < 0.15
    assert distance(A.fbp(sinogram), disc(A.in_shape, 3, (x, y))) < 0.25


@pytest.mark.parametrize("beam", ["fan", "parallel"])
@pytest.mark.parametrize(
    "options",
    [
        {"angles": np.deg2rad(np.arange(0, 361, 2))},
        {"angles": np.deg2rad(np.arange(40, 272, 1.5))},
        {"angles": -np.deg2rad(np.arange(40, 272, 1.5))},
        {"angles": np.random.default_rng(0).uniform(0, 2 * np.pi, 500)},
        {"offset": 22.0, "bins": 60},
    ],
    ids=["0 and 360", "short", "short falling", "random", "half detector"],
)
def test_fbp_weighs_each_line_once(beam, options):
    A, x = scan(beam, **options), disc((64, 72), 17, (9, -5))
    error = (A.fbp(A(x)) - x)[disc((64, 72), 31) == 1]
    assert np.sqrt(np.mean(error**2)) < 0.035


def test_fbp_windows_lower_the_noise():
    A = scan("fan")
    noise = np.random.default_rng(0).standard_normal(A.out_shape)
    levels = [A.fbp(noise, window).std() for window in ("ramp", "shepp-logan", "cosine", "hann")]
    assert levels == sorted(levels, reverse=True)


def test_matrix_is_stored_only_within_the_budget():
    assert ParallelBeam((32, 32), CIRCLE, 48, store=True).is_stored
    assert not ParallelBeam((32, 32), CIRCLE, 48, store=True, memory_budget=10**5).is_stored
    assert ParallelBeam((32, 32), CIRCLE, 48).double().is_stored


def test_degrees_get_a_warning():
    with pytest.warns(UserWarning, match="degrees"):
        ParallelBeam((8, 8), np.arange(360), 12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"source_origin": 20}, r"source_origin is 20.*inside the image.*above 45\.25"),
        ({"source_detector": 50}, "source_detector is 50, less than source_origin"),
        ({"angles": []}, "angles must be a list"),
        ({"angles": [0, np.nan]}, "angles has 1 NaN"),
        ({"image_shape": (8, 8, 8)}, "image_shape must have 2 sizes"),
        ({"detector_count": 9.5}, "detector_count must be a whole number"),
        ({"pixel_size": 0}, "pixel_size must be a finite number above 0"),
        ({"backend": "gpu"}, "backend must be one of"),
    ],
)
def test_bad_geometry(change, message):
    good = {"image_shape": (64, 64), "angles": CIRCLE, "detector_count": 96, "detector_spacing": 2}
    with pytest.raises(ValueError, match=message):
        FanBeam(**(good | {"source_origin": 100, "source_detector": 200} | change))


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_single(dtype):
    b = scan("fan")(disc((64, 72), 20))
    half, single = (imsolve.solve(A, b, TV(1), epochs=2).x for A in (scan("fan").to(dtype), scan("fan")))
    assert np.array_equal(half, single)
