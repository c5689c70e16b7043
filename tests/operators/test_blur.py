import numpy as np
import pytest
import scipy.ndimage
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import dense, distance

import imsolve
import imsolve.data
from imsolve.core.problem import Problem
from imsolve.operators import SpaceVaryingBlur
from imsolve.operators.blur.patchwise import Patchwise
from imsolve.operators.blur.radial import Radial
from imsolve.operators.blur.stencil import Stencil
from imsolve.priors import TV

pytestmark = pytest.mark.usefixtures("two_threads")


def spread_point_by_point(shape, psfs, boundary):
    """The matrix, from each point's own interpolated PSF and, for a mirrored scene, its mirror images."""
    height, width = psfs.shape[2:]
    matrix = np.zeros((*shape, *shape))
    margin = max(height, width)
    mirrors = [np.pad(np.arange(size), margin, "symmetric") for size in shape]
    for row in range(-margin, shape[0] + margin):
        for column in range(-margin, shape[1] + margin):
            source = mirrors[0][row + margin], mirrors[1][column + margin]
            if boundary == "zero" and source != (row, column):
                continue
            shares = [
                [np.interp(at + 0.5, (np.arange(count) + 0.5) * size / count, node) for node in np.eye(count)]
                for at, size, count in zip(source, shape, psfs.shape[:2], strict=True)
            ]
            for (down, right), value in np.ndenumerate(np.einsum("u,v,uvhw->hw", *shares, psfs)):
                target = row + down - height // 2, column + right - width // 2
                if 0 <= target[0] < shape[0] and 0 <= target[1] < shape[1]:
                    matrix[(*target, *source)] += value
    return matrix.reshape(np.prod(shape), -1)


@given(st.integers(0, 10**6), st.sampled_from(["reflect", "zero"]), st.booleans())
def test_equals_the_dense_matrix_of_asymmetric_psfs(seed, boundary, store):
    random = np.random.default_rng(seed)
    shape = tuple(random.integers(5, 11, 2))
    psfs = random.random((*random.integers(1, 4, 2), *random.integers(1, 6, 2)))
    A = SpaceVaryingBlur(shape, psfs, boundary, store=store)
    expected = spread_point_by_point(shape, psfs, boundary)
    assert distance(dense(A), expected) < 1e-6
    assert distance(dense(A.T), expected.T) < 1e-6
    rows = random.integers(0, A.row_count, 9)  # In any order, and some twice.
    assert distance(dense(A.select(rows)), expected[rows]) < 1e-6
    assert distance(dense(A.select(rows).T), expected[rows].T) < 1e-6


@given(
    st.integers(0, 10**6), st.sampled_from(["reflect", "zero"]), st.sampled_from(["grid", "disc", "gaussian"])
)
def test_the_stencils_equal_the_fft(seed, boundary, kind):
    """With PSFs wider than a vector, and widths that change slowly or jump."""
    random = np.random.default_rng(seed)
    shape, reflect = tuple(random.integers(37, 70, 2).tolist()), boundary == "reflect"
    widths = (
        np.hypot(*np.ix_(*(np.linspace(-1, 2, size) for size in shape))) / 3
        if seed % 3
        else random.random(shape)
    )
    if kind == "grid":
        A = SpaceVaryingBlur(
            shape, random.normal(size=(*random.integers(1, 9, 2), *random.integers(1, 37, 2))), boundary
        )
    elif kind == "disc":
        A = SpaceVaryingBlur.defocus(
            shape, radius=random.uniform(0, 4) + random.uniform(0, 14) * widths, boundary=boundary
        )
    else:
        A = SpaceVaryingBlur.gaussian(shape, random.uniform(0.3, 3) * widths, boundary=boundary)
    x = torch.tensor(random.normal(size=(1 + seed % 2, *shape)), dtype=torch.float32)
    oracle = Patchwise(A._field, shape, reflect, x)
    for engine in filter(None, (Stencil(A._field, shape, reflect), Radial.of(A._field, shape, reflect))):
        assert distance(engine.forward(x).reshape(x.shape), oracle.forward(x)) < 2e-5
        assert distance(engine.adjoint(x), oracle.adjoint(x)) < 2e-5


@pytest.mark.parametrize("store", [True, False])
def test_one_width_is_scipys_gaussian_filter(store):
    x = np.random.default_rng(0).random((3, 40, 33))
    expected = scipy.ndimage.gaussian_filter(x, 2.0, truncate=3.5, axes=(1, 2))
    assert distance(SpaceVaryingBlur.gaussian((40, 33), 2.0, store=store)(x), expected) < 1e-5


def test_defocus_disc_grows_from_centre_to_corner():
    A = SpaceVaryingBlur.defocus((201, 201), 2.0, 6.0)
    for place in (100, 55, 10):
        point = np.zeros((201, 201))
        point[place, place] = 1
        radius = 2 + 4 * (100 - place) / 100
        assert A(point).sum() == pytest.approx(1, abs=1e-5)
        assert A(point).max() == pytest.approx(1 / (np.pi * radius**2), rel=0.01)


def test_blocks_cost_their_share_and_the_sa_curve_flattens():
    A = SpaceVaryingBlur.defocus((128, 128))
    for side in (11, 31, 63):
        grid = SpaceVaryingBlur((128, 128), np.ones((2, 2, side, side)))
        assert grid.partition(10)[3].cost < (0.15 if side < 63 else 0.5) * grid.cost
    two, ten, fifty = imsolve.sa_factor(A, [2, 10, 50]).factors
    assert two < 2 < 4 < ten < fifty < 1.4 * ten


@pytest.mark.parametrize(
    ("psfs", "message"),
    [
        (np.full((1, 1, 3, 3), np.nan), "psfs has 9 NaN"),
        (np.arange(2.0).reshape(1, 2, 1, 1), r"all zero at grid position \(0, 0\)"),
        (np.ones((1, 1, 9, 3)), "9 x 3, larger than the image of 8 x 8"),
        (np.ones((2, 3, 3)), r"psfs has shape \(2, 3, 3\)"),
    ],
)
def test_bad_psfs(psfs, message):
    with pytest.raises(ValueError, match=message):
        SpaceVaryingBlur((8, 8), psfs)


@given(st.integers(0, 10**6), st.sampled_from(["reflect", "zero"]), st.booleans(), st.sampled_from([0, 0.3]))
def test_the_step_size_rests_on_a_close_bound(seed, boundary, store, negative):
    random = np.random.default_rng(seed)
    psfs = random.random((2, 2, *random.integers(1, 6, 2))) ** 4 - negative
    A = SpaceVaryingBlur((12, 13), psfs, boundary, store=store)
    assert A.is_nonnegative == (psfs.min() >= 0)
    problem = Problem(A, np.zeros(A.out_shape))
    for term in (problem.data, *problem.blocks(5, "interleaved")):
        ratio = term.smoothness / np.linalg.norm(dense(term.operator), 2) ** 2
        assert 0.9999 < ratio < 1.4


@pytest.mark.slow
@pytest.mark.parametrize("weight", [2e-4, 4e-3, 3e-2])
@pytest.mark.parametrize("offset", [0, 30])
def test_auto_converges_on_a_cheap_blur(weight, offset):
    truth = imsolve.data.photograph(48) + offset
    A = SpaceVaryingBlur.defocus(truth.shape, 2, 3)
    b = A(truth) + np.random.default_rng(0).normal(0, 0.1 * weight**0.5, truth.shape)
    found, best = imsolve.solve(A, b, TV(weight)), imsolve.solve(A, b, TV(weight), "spdhg", 5, 400, 0)
    assert found.status == "converged"
    assert found.objective < 1.01 * best.objective


def test_auto_does_not_drown_a_wide_psf_in_tv_steps():
    """Its SA factor goes on rising, but each subset costs a TV step."""
    A = SpaceVaryingBlur((89, 97), np.random.default_rng(0).random((2, 2, 25, 25)))
    assert 5 < imsolve.solve(A, A(np.ones(A.in_shape)), TV(1.0), epochs=0).solver.subsets < 45
