"""Denoisers, physics and losses of other libraries work as they are."""

import deepinv
import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from oracles import distance

import imsolve
from imsolve.data import head_scan, photograph
from imsolve.losses import Loss
from imsolve.operators import FFT, BlockDiagonal, Convolution, Mask, Matrix, as_operator
from imsolve.priors import TV, Denoiser, LowRank, NonNegative
from imsolve.scans import choose_tv_weight

IMAGE, BLUR = torch.from_numpy(photograph(32)), Convolution((32, 32), torch.ones(3, 3) / 9)
B = BLUR(IMAGE) + 0.04 * torch.randn(32, 32, generator=torch.Generator().manual_seed(0))


def shrunk(x, threshold, white=1):
    """Shrink an image's detail. Like a trained network, it knows no value beyond its white."""
    mean = torch.nn.functional.avg_pool2d(x[None], 3, 1, 1, count_include_pad=False)[0]
    return (mean + torch.nn.functional.softshrink(x - mean, float(threshold))).clamp(0, white)


@pytest.mark.parametrize(
    "make",
    [
        lambda: lambda x, sigma: shrunk(x, 2 * sigma),
        lambda: lambda x, sigma: shrunk(x, 2 * sigma, 255),
        lambda: lambda x, sigma: shrunk(x, 0.1),
        lambda: lambda x: shrunk(x, 25, 255),
        lambda: deepinv.models.TVDenoiser(n_it_max=30),
    ],
    ids=["level", "level, 8 bits", "ignored level", "no level", "deepinv"],
)
def test_a_denoisers_result_does_not_depend_on_the_unit(make):
    images = [imsolve.solve(BLUR, unit * B, Denoiser(make()), epochs=20).x / unit for unit in (1, 1e-3, 4096)]
    assert all(distance(image, images[0]) < 5e-3 for image in images)
    assert distance(images[0], IMAGE) < distance(B, IMAGE)


def test_stacked_physics():
    physics, x = deepinv.physics.Pansharpen((3, 32, 32), factor=2), IMAGE.repeat(3, 1, 1)
    A = as_operator(physics, in_shape=x.shape)
    assert torch.allclose(A(x), torch.cat([part.flatten() for part in physics.A(x[None])]))
    assert distance(imsolve.solve(A, A(x), TV(1e-3), epochs=50).x, x) < 0.1


def test_a_real_unknown_under_a_complex_operator():
    half = Mask(np.arange(32)[:, None] < np.full(32, 19)) @ FFT((32, 32))
    assert distance(imsolve.solve(as_operator(half, dtype=torch.float32), half(IMAGE)).x, IMAGE) < 1e-3
    G, truth = np.random.default_rng(0).normal(size=(30, 40, 2)) @ [1, 1j], np.arange(40.0)
    inner = scipy.sparse.linalg.LinearOperator(G.shape, G.dot, lambda y: (G.conj().T @ y).real, dtype=float)
    assert distance(imsolve.solve(inner, G @ truth).x, truth) < 1e-3


def test_phase_retrieval_leaves_the_maximum_at_zero():
    class Modulus(Loss):
        def value(self, z, b):
            return (z.abs() - b) ** 2 / 2

        def curvature(self, b):
            return 1.0

    A = np.random.default_rng(0).normal(size=(200, 5))
    assert distance(abs(imsolve.solve(A, abs(A.sum(1)), loss=Modulus()).x), np.ones(5)) < 1e-2


def test_a_users_convolution_runs_without_tf32():
    A = as_operator(lambda x: x + 0.1 * torch.backends.cudnn.allow_tf32, in_shape=(3,))
    assert A(torch.zeros(3)).tolist() == [0, 0, 0] and torch.backends.cudnn.allow_tf32


def test_a_default_type_of_float64():
    expected = imsolve.solve(BLUR, B, TV(0.01)).x
    torch.set_default_dtype(torch.float64)
    try:
        A, b, truth = head_scan(16, views=20)
        assert distance(imsolve.solve(A, b, [TV(0.3), NonNegative()]).x, truth) < 0.3
        assert (
            distance(
                imsolve.solve(as_operator(lambda x: BLUR(x), in_shape=(32, 32)), B, TV(0.01)).x, expected
            )
            < 0.01
        )
        assert distance(imsolve.solve(FFT((32, 32)), FFT((32, 32))(IMAGE), TV(1e-4)).x, IMAGE) < 0.01
        assert distance(imsolve.solve(BLUR, B, Denoiser(shrunk), epochs=5).x, IMAGE) < 0.3
        assert imsolve.deblur(B.numpy(), BLUR).shape == (32, 32) and imsolve.choose_weight(BLUR, B, TV) > 0
    finally:
        torch.set_default_dtype(torch.float32)


def test_small_arguments():
    assert LowRank(1, np.array([2, 4])).patch == (2, 4)
    assert Matrix(scipy.sparse.eye_array(3)).is_nonnegative and not Matrix(-np.eye(3)).is_nonnegative
    with pytest.raises(TypeError, match="float32 and float64"):
        BlockDiagonal([Matrix(np.eye(3, dtype="f4")), Matrix(np.eye(3))])


def test_both_ways_to_a_scans_weight_give_one_answer():
    A, b, _ = head_scan(32, views=24, seed=5)
    chosen = imsolve.choose_weight(A, b, lambda weight: [TV(weight), NonNegative()])
    assert chosen == pytest.approx(choose_tv_weight(A, b), rel=0.01)
