"""What every operator promises, run on each."""

import copy
import pickle

import numpy as np
import pylops
import pytest
import scipy.sparse.linalg
import torch
from oracles import dense, distance

from imsolve.operators import (
    BlockDiagonal,
    ConeBeam,
    Convolution,
    Diagonal,
    Downsample,
    FanBeam,
    FiniteDifferences,
    Haar,
    Mask,
    Matrix,
    Operator,
    ParallelBeam,
    SpaceVaryingBlur,
    Stack,
    as_operator,
    random_matrix,
)

pytestmark = pytest.mark.usefixtures("two_threads")
ANGLES = np.random.default_rng(0).uniform(-3, 3, 9)
ENTRIES = np.random.default_rng(1).standard_normal((11, 30)).astype(np.float32)


class RunningSum(Operator):
    """A user's subclass, in NumPy, for one array at a time."""

    def __init__(self):
        super().__init__((4, 5), (4, 5), torch.float32)

    def forward(self, x):
        return np.cumsum(x.numpy(), axis=0)

    def adjoint(self, y):
        return np.cumsum(y.numpy()[::-1], axis=0)[::-1]


def mixed_rows(x):
    return (x - 2 * x.flip(0))[:3]


def fan(**options):
    return FanBeam((6, 5), ANGLES, 12, 0.4, 4.0, 7.0, pixel_size=0.5, detector_offset=0.3, **options)


OPERATORS = {
    "fan": fan,
    "fan stored": lambda: fan(store=True),
    "fan matrix-free": lambda: fan(store=False),
    "fan astra": lambda: fan(backend="astra"),
    "parallel": lambda: ParallelBeam((5, 7), ANGLES, 9),
    "cone": lambda: ConeBeam((3, 5, 4), ANGLES, (4, 6), (1.1, 0.9), 8, 14, 0.8, (0.2, -0.3)),
    "cone tilted": lambda: ConeBeam.from_vectors(
        (3, 2, 4), 0.2 * ENTRIES[:4, :12] + np.ravel([[1, -9, 7], [0, 5, -4], [1, 0, 0], [0, 1, 1]]), (3, 4)
    ),
    "dense": lambda: Matrix(ENTRIES),
    "sparse": lambda: Matrix(scipy.sparse.csc_matrix(ENTRIES * (ENTRIES > 0.5)), in_shape=(6, 5)),
    "torch sparse": lambda: Matrix(torch.from_numpy(ENTRIES).relu().to_sparse()),
    "differences": lambda: FiniteDifferences((4, 6)),
    "differences 3d": lambda: FiniteDifferences((2, 1, 4)),
    "haar": lambda: Haar((5, 6)),
    "haar 3d": lambda: Haar((3, 4, 5), axes=3),
    "exported": lambda: fan().to_matrix(),
    "composition": lambda: fan() @ Haar((6, 5)).T,
    "scaled": lambda: np.float64(-2.5) * fan(),
    "transpose": lambda: fan().T,
    "block of a block": lambda: fan().select([7, 1, 2, 5, 8]).select([4, 0, 2]),
    "masked": lambda: Haar((5, 6)).select(slice(1, None, 3)),
    "subclass": RunningSum,
    "function": lambda: as_operator(mixed_rows, in_shape=(4, 5)).float(),
    "module": lambda: as_operator(
        torch.nn.Conv2d(1, 2, 3, bias=False).requires_grad_(False), in_shape=(1, 4, 5)
    ),
    "scipy": lambda: as_operator(scipy.sparse.linalg.aslinearoperator(ENTRIES), in_shape=(5, 6)),
    "pylops": lambda: as_operator(pylops.Gradient((4, 5), dtype="float32")),
    "random": lambda: random_matrix((9, 7), "sparse", density=0.5),
    "blur stored": lambda: SpaceVaryingBlur((7, 9), ENTRIES[:4].reshape(2, 3, 4, 5)),
    "blur fft": lambda: SpaceVaryingBlur((7, 9), ENTRIES[:4].reshape(2, 3, 4, 5), store=False),
    "defocus": lambda: SpaceVaryingBlur.defocus((8, 7), 0.5, 2.5, boundary="zero"),
    "convolution": lambda: Convolution((5, 6), ENTRIES[:4, :3]),
    "convolution 3d": lambda: Convolution((3, 4, 5), ENTRIES[:2, :6].reshape(2, 3, 2) ** 2, "valid"),
    "downsample": lambda: Downsample((7, 6), (2, 3)) @ Convolution((7, 6), ENTRIES[:3, :3], "wrap"),
    "diagonal": lambda: Diagonal(ENTRIES[:4, :5]),
    "attenuated": lambda: Mask(ENTRIES[:9, :12] > -1) @ (Diagonal(ENTRIES[:9, :12] ** 2) @ fan()),
    "sum": lambda: fan() - 0.3 * fan() @ Haar((6, 5)),
    "frames": lambda: BlockDiagonal([fan(), 2 * fan()]),
    "masks of a batch": lambda: BlockDiagonal([Mask(ENTRIES[:6, :5] > 0), Mask(ENTRIES[:6, 1:6] > 0)]),
    "stack of views": lambda: Stack([fan(), 2 * fan().select([1, 3, 4, 6, 7, 8])]),
    "stack of equals": lambda: Stack([Haar((6, 5)), Diagonal(ENTRIES[:6, :5]), Mask(ENTRIES[:6, :5] > 0)]),
    "stack of others": lambda: Stack([fan(), FiniteDifferences((6, 5))]),
}


@pytest.fixture(params=OPERATORS)
def A(request):
    if "astra" in request.param:
        pytest.importorskip("astra")
    return OPERATORS[request.param]()


def noise(*shape, seed=0):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed))


def assert_adjoint(A):
    x, y = noise(*A.in_shape), noise(*A.out_shape, seed=1)
    assert abs((A(x) * y).sum() - (x * A.adjoint(y)).sum()) <= 3e-6 * A(x).norm() * y.norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex64, torch.complex128], ids=str)
def test_every_number_type_against_the_dense_matrix(A, dtype):
    matrix = dense(A)
    for apply, entries, shape in ((A, matrix, A.in_shape), (A.H, matrix.T, A.out_shape)):
        value = torch.randn(2, *shape, dtype=dtype, generator=torch.Generator().manual_seed(0))
        assert apply(value).dtype == dtype
        assert distance(apply(value).reshape(2, -1), value.reshape(2, -1).numpy() @ entries.T) < 1e-5


def test_the_norm_bound_is_a_close_bound(A):
    assert 1 - 1e-6 <= A.norm_bound() / np.linalg.norm(dense(A), 2) < 1.03


def test_adjoint(A):
    assert_adjoint(A)
    assert distance(dense(A.T), dense(A).T) < 1e-5


def test_linear(A):
    x, z = noise(2, *A.in_shape)
    assert distance(A(2 * x - 3 * z), 2 * A(x) - 3 * A(z)) < 1e-5


def test_norm(A):
    assert A.norm() == pytest.approx(np.linalg.norm(dense(A), 2), rel=2e-4)


@pytest.mark.parametrize("scheme", ["interleaved", "contiguous", "random"])
def test_blocks_add_up(A, scheme):
    x, blocks = noise(*A.in_shape), A.partition(3, scheme)
    for block, part in zip(blocks, blocks.split(A(x)), strict=True):
        assert_adjoint(block)
        assert distance(block(x), part) < 1e-5
    assert distance(sum(block.adjoint(block(x)) for block in blocks), A.adjoint(A(x))) < 1e-5


def test_batches(A):
    for apply, shape in ((A, A.in_shape), (A.adjoint, A.out_shape)):
        stack = noise(2, 3, *shape)
        assert (
            distance(apply(stack), torch.stack([torch.stack([apply(item) for item in row]) for row in stack]))
            < 1e-6
        )


def awkward_forms(clean):
    read_only = clean.copy()
    read_only.flags.writeable = False
    strided = np.repeat(clean, 2, axis=-1)[..., ::2]
    return [
        np.asfortranarray(clean),
        strided,
        clean[::-1].copy()[::-1],
        read_only,
        *map(clean.astype, (">f4", "u2", "f8")),
    ]


def test_awkward_arrays_act_as_clean_ones(A):
    for apply, shape in ((A, A.in_shape), (A.adjoint, A.out_shape)):
        clean = np.random.default_rng(0).integers(0, 99, shape).astype(np.float32)
        for form in awkward_forms(clean):
            result = apply(form)
            assert isinstance(result, np.ndarray)
            assert distance(result, apply(torch.tensor(clean))) < 1e-6
            assert np.array_equal(form, clean)


def test_precision_follows_to(A):
    x = noise(*A.in_shape).numpy()
    single = A(x)
    double = A.to(torch.float64)(x)
    assert (single.dtype, double.dtype) == (np.float32, np.float64)
    assert distance(single, double) < 1e-5


def test_gradcheck(A):
    single_only = getattr(A, "backend", "") == "astra" or hasattr(A, "inner") or hasattr(A, "function")
    for apply, shape in ((A, A.in_shape), (A.adjoint, A.out_shape)):
        value = noise(*shape).double().requires_grad_()
        assert torch.autograd.gradcheck(apply, value, eps=1.0 if single_only else 1e-6, fast_mode=True)


def test_copies_work_after_use(A):
    x = noise(*A.in_shape)
    expected = A(x)
    for duplicate in (pickle.loads(pickle.dumps(A)), copy.deepcopy(A)):
        assert torch.equal(duplicate(x), expected)


def test_wrong_shape_is_named(A):
    with pytest.raises(ValueError, match=r"x has shape \(3, 101\), but the operator needs"):
        A(torch.zeros(3, 101))
    with pytest.raises(ValueError, match="y has shape"):
        A.adjoint(np.zeros(101))
