import numpy as np
import pytest
import scipy.sparse
import torch
from hypothesis import given
from hypothesis import strategies as st
from oracles import dense, difference_matrices, distance, haar_matrix

from imsolve.operators import FiniteDifferences, Haar, Matrix, ParallelBeam
from imsolve.operators.wavelets import haar

pytestmark = pytest.mark.usefixtures("two_threads")


@pytest.mark.parametrize("scheme", ["interleaved", "contiguous", "random"])
@pytest.mark.parametrize("subsets", [1, 7, 32, 360])
def test_each_view_is_in_one_subset(scheme, subsets):
    blocks = ParallelBeam((4, 4), np.deg2rad(np.arange(360)), 6).partition(subsets, scheme)
    assert sorted(np.concatenate(blocks.indices)) == list(range(360))
    assert len(blocks) == subsets
    assert {block.out_shape[0] for block in blocks} <= {360 // subsets, -(-360 // subsets)}


def test_schemes_deal_as_named():
    A = Matrix(np.eye(7))
    assert [rows.tolist() for rows in A.partition(3).indices] == [[0, 3, 6], [1, 4], [2, 5]]
    assert [rows.tolist() for rows in A.partition(3, "contiguous").indices] == [[0, 1, 2], [3, 4], [5, 6]]
    first, same, other = (
        np.concatenate(A.partition(3, "random", seed).indices).tolist() for seed in (0, 0, 1)
    )
    assert first == same != other


@pytest.mark.parametrize("shape", [(5,), (4, 6), (1, 3), (3, 2, 4)])
def test_differences_equal_their_matrix(shape):
    assert np.array_equal(
        dense(FiniteDifferences(shape)), scipy.sparse.vstack(difference_matrices(shape)).toarray()
    )


@pytest.mark.parametrize("shape", [(29, 31), (1, 17), (17,), (1, 1), (12, 2)])
@pytest.mark.parametrize("levels", [None, 1, 2])
def test_haar_is_orthonormal(shape, levels):
    H = Haar(shape, levels)
    matrix = dense(H)
    assert np.allclose(matrix.T @ matrix, np.eye(len(matrix)), atol=1e-12)
    assert np.allclose(dense(H.T), matrix.T, atol=1e-12)


def test_haar_has_the_haar_basis():
    overlaps = np.abs(dense(Haar((8, 8))) @ haar_matrix(8).T)
    assert np.allclose(overlaps.max(axis=1), 1)


@given(st.integers(1, 40), st.integers(1, 40), st.booleans())
def test_haar_kernel_equals_the_torch_path(rows, columns, inverse):
    x = torch.randn(2, rows, columns, generator=torch.Generator().manual_seed(0))
    assert (
        distance(haar(x, 2, None, inverse), haar(x.clone().requires_grad_(), 2, None, inverse).detach())
        < 1e-6
    )
    assert Haar((rows, columns))(torch.ones(rows, columns)).abs().gt(1e-4).sum() == 1


def test_matrices_multiply_as_numpy_does():
    random = np.random.default_rng(0)
    entries = scipy.sparse.random_array(
        (300, 70_000), density=0.02, random_state=random
    )  # Past 16-bit indices.
    x, y = random.standard_normal(70_000), random.standard_normal(300)
    for A in (Matrix(entries), Matrix(entries.toarray())):
        assert distance(A(x), entries @ x) < 1e-12
        assert distance(A.adjoint(y), entries.T @ y) < 1e-12


@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e12])
def test_norm_finds_a_lone_value_above_a_flat_spectrum(scale):
    diagonal = np.ones(20_000, np.float32)
    diagonal[123] = 1.1
    assert Matrix(scipy.sparse.diags(scale * diagonal).astype("f")).norm() == pytest.approx(
        1.1 * scale, rel=1e-3
    )


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Matrix(np.zeros(4)), "rows and columns"),
        (lambda: Matrix([[1, np.nan]]), r"matrix has 1 NaN .* \(0, 1\)"),
        (lambda: Matrix(np.eye(4), in_shape=(3, 3)), "in_shape"),
        (lambda: Matrix(np.eye(4)) @ Matrix(np.eye(3)), r"yields \(3,\).*needs \(4,\)"),
        (lambda: Matrix(np.eye(4)).partition(5), "subsets is 5.* 4 rows"),
        (lambda: Matrix(np.eye(4)).partition(0), "subsets must be a whole number"),
        (lambda: Matrix(np.eye(4)).partition(2, "striped"), "scheme must be one of 'interleaved'"),
        (lambda: Matrix(np.eye(4)).select([4]), "from 0 to 3"),
    ],
)
def test_bad_input(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
