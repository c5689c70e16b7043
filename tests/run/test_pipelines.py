import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse.linalg
import torch
from oracles import dense, disc, distance
from processes import run_python

import imsolve
from imsolve.operators import FanBeam, ParallelBeam, SpaceVaryingBlur, as_operator
from imsolve.priors import TV, Denoiser, NonNegative

pytestmark = pytest.mark.usefixtures("two_threads")
TINY = ParallelBeam((4, 4), np.linspace(0.1, 3, 6), 5).double()
B = TINY(torch.rand(4, 4, generator=torch.Generator().manual_seed(0), dtype=torch.float64))
SCANNER = FanBeam((24, 24), np.linspace(0, 6, 30), 36, 2, 50, 100)
IMAGES = torch.tensor(
    np.array([scale * disc((24, 24), 5 + scale / 2, (scale / 3, 1)) for scale in range(1, 10)])
)


@pytest.mark.parametrize("solver", ["fista", "pdhg", "acc-pd-sgd"])
def test_gradients_reach_the_data_and_the_weight(solver):
    def unrolled(b, weight):
        return imsolve.solve(TINY, b, [TV(weight), NonNegative()], solver, 2, epochs=3, tol=0).x

    assert torch.autograd.gradcheck(
        unrolled, (B.clone().requires_grad_(), torch.tensor(0.1).double().requires_grad_()), fast_mode=True
    )


@pytest.mark.parametrize("solver", ["fista", "acc-pd-sgd"])
def test_gradients_reach_a_denoisers_parameters(solver):
    def unrolled(kernel):
        denoiser = Denoiser(lambda x: torch.conv2d(x[None], kernel, padding=1)[0].tanh(), weight=0.5)
        return imsolve.solve(TINY, B, denoiser, solver, 2, epochs=3, tol=0).x

    assert torch.autograd.gradcheck(
        unrolled, torch.full((1, 1, 3, 3), 0.1).double().requires_grad_(), fast_mode=True
    )


def test_a_module_is_recorded_only_under_a_fixed_budget():
    network = torch.nn.Conv2d(1, 1, 1, bias=False)
    torch.nn.init.constant_(network.weight, 0.9)
    with pytest.raises(RuntimeError, match=r"no gradient reaches Denoiser\.function\.weight.*epochs"):
        imsolve.solve(TINY, B, network).x.sum().backward()
    imsolve.solve(TINY, B, network, "fista", epochs=3).x.sum().backward()
    assert network.weight.grad > 0


@pytest.mark.parametrize("solver", ["auto", "fista", "acc-pd-sgd"])
def test_a_stack_is_independent_problems(solver):
    b, priors = SCANNER(IMAGES), [TV(2.0), NonNegative()]
    together = imsolve.solve(SCANNER, b, priors, solver).x
    for member in (0, 8):
        assert distance(together[member], imsolve.solve(SCANNER, b[member], priors, solver).x) < 1e-3


def test_the_iterator_yields_the_steps_of_solve():
    steps = list(imsolve.iterate(TINY, B, TV(0.1), "fista", epochs=5))
    assert [now.passes for now in steps] == [1, 2, 3, 4, 5]
    assert torch.equal(steps[2].x, imsolve.solve(TINY, B, TV(0.1), "fista", epochs=3).x)


def test_scipy_takes_our_operators():
    linear, matrix = TINY.to_scipy(), dense(TINY)
    assert distance(linear @ np.eye(16), matrix) + distance(linear.T @ np.eye(30), matrix.T) < 1e-14
    x = scipy.sparse.linalg.lsqr(linear, B.numpy().ravel(), atol=1e-13, btol=1e-13, iter_lim=999)[0]
    assert distance(matrix @ x, B.ravel()) < 1e-9


def test_deepinverse_physics_and_denoiser():
    deepinv = pytest.importorskip("deepinv")
    truth, kernel = IMAGES[0], torch.tensor([[[[1.0, 2, 0], [1, 3, 1], [0, 1, 1]]]]) / 10
    A = as_operator(deepinv.physics.Blur(kernel, padding="constant"), in_shape=truth.shape)
    ours = SpaceVaryingBlur(truth.shape, kernel, "zero")
    b = A(truth) + 0.03 * torch.randn(truth.shape, generator=torch.Generator().manual_seed(0))
    assert distance(imsolve.solve(A, b, TV(0.02)).x, imsolve.solve(ours, b, TV(0.02)).x) < 2e-3
    sharp = imsolve.solve(A, b, Denoiser(deepinv.models.MedianFilter(3), weight=0.3), epochs=30).x
    median = Denoiser(lambda x: scipy.ndimage.median_filter(x, 3, mode="mirror"), weight=0.3)
    assert distance(sharp, imsolve.solve(A, b, median, epochs=30).x) < 1e-4


class Projections(torch.utils.data.Dataset):
    def __init__(self, operator):
        self.operator = operator

    def __len__(self):
        return 2

    def __getitem__(self, index):
        return self.operator(IMAGES[index])


@pytest.mark.slow
@pytest.mark.parametrize("start", ["spawn", *["fork"] * (sys.platform == "linux")])
def test_data_loader_workers(start):
    expected = SCANNER(IMAGES[:2])  # This starts the thread pool, which a fork must survive.
    loader = torch.utils.data.DataLoader(
        Projections(SCANNER), 2, num_workers=1, multiprocessing_context=start, timeout=200
    )
    assert distance(next(iter(loader)), expected) < 1e-6


def test_several_threads_share_one_operator():
    fresh = FanBeam((24, 24), np.linspace(0, 6, 30), 36, 2, 50, 100)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(lambda x: fresh.adjoint(fresh(x)), list(IMAGES) * 5))
    assert distance(torch.stack(results), SCANNER.adjoint(SCANNER(IMAGES)).repeat(5, 1, 1)) < 1e-5


def test_importing_and_solving_change_no_global_state():
    code = """
        import logging, os, signal, warnings
        import h5py, numba, numpy as np, torch
        import scipy.fft, scipy.io, scipy.optimize, scipy.ndimage, scipy.special

        def state():
            return repr((
                torch.get_num_threads(), torch.get_default_dtype(), torch.is_grad_enabled(), np.geterr(),
                torch.get_rng_state().tolist(), np.random.get_state()[1:3], dict(os.environ),
                warnings.filters, logging.root.handlers, signal.getsignal(signal.SIGINT),
            ))

        torch.set_num_threads(1)
        before = state()
        import imsolve
        for name in dir(imsolve):
            getattr(imsolve, name)
        imported = state()
        A = imsolve.operators.ParallelBeam((4, 4), [0, 1, 2], 4)
        imsolve.solve(A, np.ones((3, 4)), imsolve.priors.TV(1))
        print(imported == before, torch.get_num_threads(), repr(torch.get_rng_state().tolist()) in before)
    """
    assert run_python(code).split() == ["True", "1", "True"]
