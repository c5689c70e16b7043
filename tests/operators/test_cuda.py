"""On a real GPU, each part gives what it gives on the CPU. `IMSOLVE_TEST_DEVICE=cpu` rehearses the file."""

import os

import numpy as np
import pytest
import scipy.sparse
import torch

import imsolve
from imsolve import operators as op
from imsolve import priors as pr
from imsolve.data import head_slice

DEVICE = os.environ.get("IMSOLVE_TEST_DEVICE", "cuda")
pytestmark = [
    pytest.mark.skipif(DEVICE == "cuda" and not torch.cuda.is_available(), reason="needs a CUDA GPU"),
    pytest.mark.filterwarnings("error:the Triton"),
]

SHAPE, CIRCLE = (24, 24), np.arange(36) * np.pi / 18 + 0.02


def distance(found, expected):
    """That of `oracles` would bring CVXPY, which a machine with a GPU may lack."""
    found, expected = torch.as_tensor(found), torch.as_tensor(expected)
    return float((found - expected).norm() / expected.norm())


def uniform(*shape):
    return np.random.default_rng(len(shape)).random(shape, np.float32)


def fan():
    return op.FanBeam(SHAPE, CIRCLE, 40, 1.7, 60, 110, detector_offset=0.3)


OPERATORS = {
    "fan": fan,
    "parallel": lambda: op.ParallelBeam(SHAPE, CIRCLE / 2, 36),
    "cone": lambda: op.ConeBeam((6, 24, 24), CIRCLE, (9, 40), 1.7, 60, 110),
    "dense": lambda: op.Matrix(uniform(700, 576) - 0.5, SHAPE),
    "sparse": lambda: op.Matrix(scipy.sparse.csr_array(uniform(900, 576) > 0.97, dtype="f"), SHAPE),
    "convolution": lambda: op.Convolution(SHAPE, uniform(3, 3)),
    "defocus": lambda: op.SpaceVaryingBlur.defocus(SHAPE, 0.5, 2),
    "grid of PSFs": lambda: op.SpaceVaryingBlur(SHAPE, uniform(2, 2, 3, 3)),
    "downsample": lambda: op.Downsample(SHAPE, 2),
    "holes": lambda: op.Mask(uniform(*SHAPE) > 0.3),
    "sense": lambda: op.Sense(uniform(3, *SHAPE) * (1 + 1j), uniform(*SHAPE) > 0.4),
    "nufft": lambda: op.NUFFT(SHAPE, 24 * uniform(900, 2) - 12),
    "stack": lambda: op.Stack([fan(), op.Haar(SHAPE)]),
    "frames": lambda: op.BlockDiagonal([fan(), 2 * fan()]),
    "function": lambda: op.as_operator(lambda x: x + 0.5 * x.flip(0), in_shape=SHAPE),
}
PRIORS = {
    "huber": lambda: pr.HuberTV(0.3, 0.05),
    "tgv": lambda: pr.TGV(0.3),
    "l1": lambda: [pr.L1(0.3), pr.Box(0, 1)],
    "haar": lambda: pr.HaarL1(0.3),
    "wavelets": lambda: pr.WaveletL1(0.3),
    "tikhonov": lambda: pr.Tikhonov(1.0),
    "low rank": lambda: pr.LowRank(1.0),
    "l1 ball": lambda: pr.L1Ball(50),
    "relative difference": lambda: [pr.RelativeDifference(0.3, epsilon=0.1), pr.NonNegative()],
    "denoiser": lambda: pr.Denoiser(lambda x: (x + x.roll(1, -1) + x.roll(-1, -1)) / 3, 1.0),
    "bm3d": lambda: pr.BM3D(0.05, 5.0),
}


def measured(A):
    truth = torch.as_tensor(head_slice(24)).float().expand(A.in_shape)
    b = A(truth / truth.max())
    return b + 0.02 * b.abs().mean() * torch.from_numpy(uniform(*b.shape))


def assert_same(call, b, bound=1e-2):
    found = call(b.to(DEVICE))
    assert found.device.type == DEVICE and distance(found.cpu(), call(b)) < bound


@pytest.mark.parametrize("name", OPERATORS)
def test_each_operator_is_applied_and_solved(name):
    A = OPERATORS[name]()
    assert_same(A.adjoint, b := measured(A), 1e-4)
    assert_same(A, A.adjoint(b), 1e-4)
    assert_same(lambda b: imsolve.solve(A, b, pr.TV(0.03), tol=1e-4).x, b)
    far = OPERATORS[name]().to(DEVICE)
    assert imsolve.sa_factor(far, [2]).factors == pytest.approx(imsolve.sa_factor(A, [2]).factors, rel=0.03)


@pytest.mark.parametrize("name", PRIORS)
def test_each_prior(name):
    assert_same(lambda b: imsolve.solve(fan(), b, PRIORS[name](), epochs=40).x, measured(fan()), 0.03)


@pytest.mark.parametrize(
    "solver", ["fista", "pdhg", "spdtcm", "acc-pd-sgd", "spdhg", "saga", "katyusha", "admm"]
)
def test_each_solver_resumes_from_a_checkpoint(solver, tmp_path):
    def solved(b):
        options = {"tol": 0, "checkpoint": tmp_path / f"{len(list(tmp_path.glob('*.npz')))}.npz"}
        for epochs in (5, 15):
            x = imsolve.solve(fan(), b, [pr.TV(0.1), pr.NonNegative()], solver, 4, epochs, **options).x
        return x

    assert_same(solved, measured(fan()))


@pytest.mark.parametrize("loss", ["emission", "huber", "absolute"])
def test_each_loss(loss):
    loss = imsolve.losses.Huber(0.5) if loss == "huber" else loss
    priors = [pr.TV(0.1), pr.NonNegative()]
    assert_same(lambda b: imsolve.solve(fan(), b, priors, loss=loss, epochs=60).x, measured(fan()), 0.03)


@pytest.mark.parametrize("way", ["implicit", "unrolled"])
def test_gradients_through_a_solve(way):
    def gradient(b):
        b = b.clone().requires_grad_()
        x = imsolve.solve(fan(), b, pr.HuberTV(1.0, 0.1), "fista", epochs=150, gradients=way).x
        return torch.autograd.grad(x.square().sum(), b)[0]

    assert_same(gradient, measured(fan()), 0.03)


def test_the_weight_and_a_parameter_are_found():
    def make(offset):
        return op.ParallelBeam(SHAPE, CIRCLE / 2, 36, detector_offset=offset)

    b = measured(make(1.3))
    weights = [imsolve.choose_weight(make(1.3), data, pr.TV) for data in (b.to(DEVICE), b)]
    assert weights[0] == pytest.approx(weights[1], rel=0.3)
    found = imsolve.calibrate(make, {"offset": 0.0}, b.to(DEVICE), pr.TV(0.1))
    assert found.parameters["offset"] == pytest.approx(1.3, abs=0.1)


@pytest.mark.parametrize(
    ("beam", "flags"),
    [
        *((beam, flags) for beam in ("parallel", "cone") for flags in ("", "--method fbp", "--report")),
        ("parallel", "--tv-3d"),
        ("parallel", "--prior wavelet"),
        ("parallel", "--loss poisson"),
        ("parallel", "--method noise2inverse --rounds 2 --training-steps 50"),
        ("cone", "--slab 4"),
        ("cone", "--prior tgv"),
        ("cone", "--method fbp --slab 4 --roi 5:30,8:40"),
    ],
)
def test_the_ct_command(beam, flags, cli):
    angles, x = np.arange(90) * np.pi / 45, np.zeros((12, 48, 48), np.float32)
    x[:, 8:40, 8:40] = head_slice(32) / head_slice(32).max() / 20
    distance_to_source = 150 if beam == "cone" else 1e5
    A = op.ConeBeam(x.shape, angles, (12, 48), 2, distance_to_source, 2 * distance_to_source)
    np.save("scan.npy", np.random.default_rng(0).poisson(5000 * np.exp(-A(x))).astype(np.uint16))
    scan = f"scan.npy --beam {beam} --arc 0 356 --flat 5000 --view-axis 0 {flags}"
    scan += " --source-origin 150 --source-detector 300 --detector-spacing 2" * (beam == "cone")
    cli("ct", *scan.split(), "--out", "near.npy")
    cli("ct", *scan.split(), "--out", "far.npy", "--device", DEVICE)
    # The CPU has solvers and transforms of its own, which stop within the noise too.
    assert distance(np.load("far.npy"), np.load("near.npy")) < 0.06


@pytest.mark.parametrize("flags", ["", "--prior bm3d --epochs 10", "--noise poisson"])
def test_the_deblur_command(flags, cli):
    blurred = op.SpaceVaryingBlur.defocus((64, 64), 1, 2)(head_slice(64) / head_slice(64).max())
    np.save("in.npy", np.random.default_rng(0).poisson(2000 * blurred + 50).astype(np.float32))
    for out, device in (("near.npy", "cpu"), ("far.npy", DEVICE)):
        cli("deblur", "in.npy", "--defocus", 1, 2, *flags.split(), "--out", out, "--device", device)
    assert distance(np.load("far.npy"), np.load("near.npy")) < 0.02


@pytest.mark.parametrize("name", ["fan", "sense"])
def test_sampling(name):
    priors = pr.TV if name == "sense" else lambda weight: [pr.TV(weight), pr.NonNegative()]
    A = OPERATORS[name]()
    assert_same(lambda b: imsolve.sample(A, b, priors, 0.05).std, measured(A), 0.1)
