"""Operators between real and complex arrays, against their dense matrices."""

import numpy as np
import pylops
import pytest
import scipy.sparse.linalg
import torch
from oracles import dense, distance

import imsolve
from imsolve.operators import Haar, Matrix, Operator, ParallelBeam, as_operator, check_operator
from imsolve.priors import TV, Box, HaarL1, NonNegative

RANDOM = np.random.default_rng(0)
ENTRIES = (RANDOM.standard_normal((9, 6)) + 1j * RANDOM.standard_normal((9, 6))).astype(np.complex64)
FOURIER, HAAR = np.fft.fft(np.eye(6)), dense(Haar(6))


class Phases(Operator):
    def __init__(self, **types):
        super().__init__(6, 6, **types)
        self.register_buffer("factors", torch.tensor(ENTRIES[0]))

    def forward(self, x):
        return self.factors * x

    def adjoint(self, y):
        return self.factors.conj() * y


def of_real():
    return Phases(dtype=torch.float32, out_dtype=torch.complex64)


# The operator, its matrix, and whether its input and its output are complex.
CASES = {
    "dense": (lambda: Matrix(ENTRIES), ENTRIES, True, True),
    "sparse": (lambda: Matrix(scipy.sparse.csr_array(ENTRIES)), ENTRIES, True, True),
    "scipy": (lambda: as_operator(scipy.sparse.linalg.aslinearoperator(ENTRIES)), ENTRIES, True, True),
    "pylops": (lambda: as_operator(pylops.MatrixMult(ENTRIES, dtype="complex64")), ENTRIES, True, True),
    "function": (lambda: as_operator(torch.fft.fft, in_shape=6), FOURIER, True, True),
    "function of real": (
        lambda: as_operator(torch.fft.fft, in_shape=6, dtype=torch.float32),
        FOURIER,
        False,
        True,
    ),
    "real fft": (lambda: as_operator(torch.fft.rfft, in_shape=6), FOURIER[:4], False, True),
    "matrix of real": (lambda: as_operator(ENTRIES, dtype=torch.float32), ENTRIES, False, True),
    "subclass": (lambda: Phases(dtype=torch.complex64), np.diag(ENTRIES[0]), True, True),
    "subclass of real": (of_real, np.diag(ENTRIES[0]), False, True),
    "to real": (lambda: of_real().H, np.diag(ENTRIES[0].conj()), True, False),
    "transpose": (lambda: Matrix(ENTRIES).T, ENTRIES.conj().T, True, True),
    "scaled": (lambda: (2 - 1j) * Haar(6), (2 - 1j) * HAAR, True, True),
    "after a real one": (lambda: Matrix(ENTRIES) @ Haar(6), ENTRIES @ HAAR, True, True),
    "before a real one": (lambda: Haar(6) @ of_real(), HAAR * ENTRIES[0], False, True),
}


@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("name", CASES)
def test_against_the_dense_matrix(name, double):
    make, matrix, takes_complex, gives_complex = CASES[name]
    A = make().to(torch.float64 if double else torch.float32)
    types = [
        (torch.complex128 if double else torch.complex64)
        if kind
        else (torch.float64 if double else torch.float32)
        for kind in (takes_complex, gives_complex)
    ]
    assert [A.dtype, A.out_dtype] == types
    x, y = (
        torch.randn(2, size, dtype=dtype, generator=torch.Generator().manual_seed(0))
        for size, dtype in zip(matrix.shape[::-1], types, strict=True)
    )
    forwards, backwards = x.numpy() @ matrix.T, y.numpy() @ matrix.conj()
    assert [A.adjoint(y).dtype, A(x).dtype] == types
    assert distance(A(x), forwards if gives_complex else forwards.real) < 1e-5
    assert distance(A.H(y), backwards if takes_complex else backwards.real) < 1e-5
    blocks = A.partition(2)
    assert (
        distance(
            sum(block.adjoint(part) for block, part in zip(blocks, blocks.split(y), strict=True)),
            A.adjoint(y),
        )
        < 1e-5
    )
    real_form = (
        matrix
        if takes_complex and gives_complex
        else np.concatenate([matrix.real, matrix.imag], int(takes_complex))
    )
    assert A.norm() == pytest.approx(np.linalg.norm(real_form, 2), rel=1e-3)
    assert A.norm_bound() >= np.linalg.norm(real_form, 2) * (1 - 1e-6)
    check_operator(A)
    if double:
        assert torch.autograd.gradcheck(A, x.requires_grad_(), eps=1.0)


def test_a_real_image_under_complex_data_takes_constraints():
    A, x = as_operator(ENTRIES, dtype=torch.float64), np.array([0, 1, 2, 0, 0, 3.0])
    result = imsolve.solve(A, ENTRIES @ x, NonNegative(), tol=1e-6)
    assert result.x.dtype == np.float64
    assert distance(result.x, x) < 1e-4


def test_ct_of_complex_values():
    A, x = ParallelBeam((12, 12), np.linspace(0, 3, 20), 18), np.pad(np.ones((6, 6)), 3)
    assert distance(imsolve.solve(A, 1j * A(x), TV(0.3)).x, 1j * imsolve.solve(A, A(x), TV(0.3)).x) < 1e-3
    assert distance(A.fbp((1 + 2j) * A(x)), (1 + 2j) * A.fbp(A(x))) < 1e-5


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Phases(dtype=torch.float32)(np.ones(6)), "returned complex values"),
        (lambda: of_real()(np.ones(6, complex)), "needs it real"),
        (lambda: of_real() @ of_real(), "cannot compose"),
        (lambda: imsolve.solve(ENTRIES, np.ones(9), Box(0, 1)), "needs real values"),
        (lambda: imsolve.solve(ENTRIES, np.ones(9), loss="logistic"), "logistic loss cannot take complex"),
        (
            lambda: imsolve.solve(ENTRIES, np.ones(9), solver="cd"),
            "cannot take complex values; these would work: fista",
        ),
        (lambda: imsolve.solve(ENTRIES, np.ones(9), weights=1j), "weights is complex"),
        (lambda: imsolve.solve(np.eye(2), np.ones(2), x0=[1j, 0]), "x0 is complex"),
    ],
)
def test_what_cannot_be_complex_says_so(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


@pytest.mark.parametrize("prior", [TV(0.5), HaarL1(0.5)], ids=repr)
def test_priors_span_the_operators_spatial_axes(prior):
    volume = np.random.default_rng(1).standard_normal((4, 4, 4))

    def denoised(axes, data):
        return imsolve.solve(
            as_operator(torch.clone, in_shape=data.shape, spatial_axes=axes), data, prior, "fista"
        ).x

    assert distance(denoised(None, volume), [denoised(None, plane) for plane in volume]) < 2e-3
    assert distance(denoised(3, volume.transpose(2, 0, 1)), denoised(3, volume).transpose(2, 0, 1)) < 2e-3
    assert distance(denoised(3, volume), denoised(2, volume)) > 0.05
