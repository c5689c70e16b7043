"""Each tensor that asks gets the derivative that finite differences give, or an error that says why not."""

import numpy as np
import pytest
import torch
from oracles import distance

import imsolve
from imsolve.losses import EmissionPoisson, Loss
from imsolve.operators import (
    NUFFT,
    BlockDiagonal,
    Convolution,
    Diagonal,
    Matrix,
    Operator,
    ParallelBeam,
    Sense,
    SpaceVaryingBlur,
    Stack,
    as_operator,
)  # fmt: skip
from imsolve.priors import BM3D, L1, TV, Box, Composite, Denoiser, LowRank, SmoothPrior, Tikhonov

SHAPE = (6, 6)
pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")


def noise(*shape, seed=0):
    return torch.rand(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


IMAGE, SCANNER = noise(*SHAPE, seed=1), ParallelBeam(SHAPE, np.arange(12) * np.pi / 12, 9).double()
POINTS, PSF = 6 * noise(90, 2) - 3, 0.1 * noise(3, 3) + torch.diag(torch.tensor([0, 1, 0]))


class Scaling(Operator):
    def __init__(self, store):
        super().__init__(SHAPE, SHAPE, torch.float64)
        self.store = store

    def forward(self, x):
        return self.store["gain"] * x

    adjoint = forward


def in_a_dict(gain):
    store = {"gain": gain}
    return as_operator(lambda x: store["gain"] * x, in_shape=SHAPE, dtype=torch.float64, check=False)


#: How to make each operator from its tensor, and a value of that.
OPERATORS = {
    "convolution": (lambda psf: Convolution(SHAPE, psf).double(), PSF),
    "varying blur": (lambda psfs: SpaceVaryingBlur(SHAPE, psfs).double(), PSF + 0.1 * noise(2, 2, 3, 3)),
    "diagonal": (Diagonal, 1 + noise(*SHAPE)),
    "weighted scan": (lambda gains: Diagonal(gains) @ SCANNER, 1 + noise(12, 9)),
    "blurred scan": (lambda psf: SCANNER @ Convolution(SHAPE, psf).double(), PSF),
    "matrix": (lambda matrix: Matrix(matrix, SHAPE), torch.eye(48, 36) + 0.2 * noise(48, 36)),
    "coil maps": (lambda maps: Sense(maps, np.arange(6) != 1), 0.5 + noise(4, *SHAPE)),
    "mask": (lambda mask: Sense(0.5 + noise(4, *SHAPE), mask), 0.5 + noise(*SHAPE)),
    "points": (lambda points: NUFFT(SHAPE, points).double(), POINTS),
    "radial maps": (lambda maps: Sense.non_cartesian(maps, POINTS), 0.5 + noise(4, *SHAPE)),
    "radial points": (lambda points: Sense.non_cartesian(0.5 + noise(4, *SHAPE), points), POINTS),
    "stack": (lambda gains: Stack([Diagonal(gains), 2 * Diagonal(gains**2)]), 1 + noise(*SHAPE)),
    "members": (lambda gains: BlockDiagonal([Diagonal(row) for row in gains]), 1 + noise(*SHAPE)),
    "closure": (in_a_dict, 1 + noise(*SHAPE)),
    "subclass": (lambda gain: Scaling({"gain": gain}), 1 + noise(*SHAPE)),
}


def score(values):
    values = torch.view_as_real(values.resolve_conj()) if values.is_complex() else values
    return (noise(*values.shape, seed=2) * (values + values.square())).sum()


def difference(function, at, along, step=1e-5):
    with torch.no_grad():
        return float(function(at + step * along) - function(at - step * along)) / (2 * step)


def by_backward(function, at, along):
    leaf = at.clone().requires_grad_()
    return (torch.autograd.grad(function(leaf), leaf)[0] * along).sum()


def by_dual(function, at, along):
    with torch.autograd.forward_ad.dual_level():
        result = function(torch.autograd.forward_ad.make_dual(at, along))
        return torch.autograd.forward_ad.unpack_dual(result).tangent


WAYS = {
    "backward": by_backward,
    "func.grad": lambda function, at, along: (torch.func.grad(function)(at) * along).sum(),
    "func.jvp": lambda function, at, along: torch.func.jvp(function, (at,), (along,))[1],
    "dual": by_dual,
}


@pytest.mark.parametrize("name", OPERATORS)
@pytest.mark.parametrize("way", [*WAYS, "twice"])
def test_an_operator_by_its_tensor(name, way):
    make, at = OPERATORS[name]
    along = noise(*at.shape, seed=3) - 0.3

    def function(tensor):
        A = make(tensor)
        block = A.select([0, 1])
        return score(A.adjoint(A(IMAGE))) + score(block.adjoint(block(IMAGE)))

    if way == "twice":
        leaf = at.clone().requires_grad_()
        (first,) = torch.autograd.grad(function(leaf), leaf, create_graph=True)
        found = (torch.autograd.grad((first * along).sum(), leaf)[0] * along).sum()
        expected = (by_backward(function, at + 1e-5 * along, along) - (first * along).sum().detach()) / 1e-5
    else:
        found, expected = WAYS[way](function, at, along), difference(function, at, along)
    assert float(found) == pytest.approx(float(expected), rel=1e-3)


@pytest.mark.parametrize("name", [name for name in OPERATORS if name not in ("stack", "members")])
def test_an_operator_follows_its_tensor(name):
    make, at = OPERATORS[name]
    tensor, other = torch.nn.Parameter(at.clone(), requires_grad=False), make(0.9 * at)
    A = make(tensor)
    block, _ = A.select([0, 1]), A(IMAGE)
    tensor.requires_grad_()
    assert torch.autograd.grad(score(A(IMAGE)), tensor)[0].any()
    tensor.requires_grad_(False), A(IMAGE), block(IMAGE), tensor.data.mul_(0.9)
    assert (
        distance(A(IMAGE), other(IMAGE)) < 1e-9 and distance(block(IMAGE), other.select([0, 1])(IMAGE)) < 1e-9
    )
    if state := other.state_dict():
        used = make(at.clone())
        used(IMAGE)
        assert (
            distance(torch.func.functional_call(used, state, IMAGE, tie_weights=False), other(IMAGE)) < 1e-9
        )
        used.load_state_dict(state)
        assert distance(used(IMAGE), other(IMAGE)) < 1e-9


class Ridge(SmoothPrior):
    def __init__(self, store):
        self.store = store

    def _value(self, x):
        return self.store["weight"] * x.abs().square().sum() / 2

    def lipschitz(self, shape):
        return 1.0


def scaled_loss(scale):
    class Scaled(Loss):
        def value(self, z, b):
            return (1 + scale) * (z - b) ** 2 / 2

        def curvature(self, b):
            return 2.0

    return Scaled()


BLUR = Convolution(SHAPE, PSF).double()
B = BLUR(IMAGE) + 0.1 * noise(*SHAPE, seed=4)
#: The arguments of a solve, from one number.
TERMS = {
    "TV": lambda t: {"priors": TV(t / 5)},
    "L1": lambda t: {"priors": L1(t)},
    "TV's scale": lambda t: {"priors": TV(0.2, scale=t * noise(*SHAPE))},
    "prior in a dict": lambda t: {"priors": [Ridge({"weight": t}), TV(0.02)]},
    "inside a composite": lambda t: {"priors": Composite(L1(0.3), in_a_dict(t * noise(*SHAPE)))},
    "weights": lambda t: {"priors": TV(0.05), "weights": 1 + t * noise(*SHAPE)},
    "data": lambda t: {"priors": TV(0.05), "b": t * B},
    "loss": lambda t: {"priors": Tikhonov(0.3), "loss": scaled_loss(t)},
    "denoiser in a closure": lambda t: {"priors": Denoiser(lambda x: t * x.tanh(), weight=0.5)},
    "sigma": lambda t: {"priors": Denoiser(lambda x, sigma: x / (1 + sigma), 0.5, sigma=t)},
    "low rank": lambda t: {"priors": LowRank(t), "b": torch.stack([B, B.T, B, 0 * B, 0 * B])},
}
PROBLEMS = [*TERMS, *OPERATORS]
#: These are the solver and the kind of gradient.
SOLVES = [("auto", "unrolled"), ("fista", "unrolled"), ("spdhg", "unrolled"), ("acc-pd-sgd", "unrolled")]
SOLVES += [("pdhg", "unrolled"), ("auto", "implicit")]


def each_solve():
    """Yield every pair. The quick tests take one kind of solve for each problem."""
    for row, name in enumerate(PROBLEMS):
        for column, solve in enumerate(SOLVES):
            has_denoiser = name in ("sigma", "denoiser in a closure")
            is_unsuited = solve[0] in ("spdhg", "pdhg") and (has_denoiser or name == "loss")
            if not is_unsuited:
                marks = () if row % len(SOLVES) == column else pytest.mark.slow
                yield pytest.param(name, *solve, marks=marks)


@pytest.mark.parametrize(("name", "solver", "gradients"), list(each_solve()))
def test_a_solve_by_any_tensor(name, solver, gradients):
    """Steps count as constants, so the runs are long enough to forget them."""

    def function(t):
        if name in TERMS:
            arguments = {"A": BLUR, "b": B} | TERMS[name](t)
        else:
            make, at = OPERATORS[name]
            A = make(at * (1 + (t - 0.3) * noise(*at.shape, seed=3) / 10))
            arguments = {
                "A": A,
                "b": make(at)(IMAGE),
                "priors": [TV(0.02), Tikhonov(0.1 * make(at).norm() ** 2)],
            }
        budget = {"epochs": 150, "tol": 0} if gradients == "unrolled" else {"epochs": 3000, "tol": 1e-9}
        subsets = None if solver in ("fista", "pdhg", "auto") else 2
        return score(
            imsolve.solve(**arguments, solver=solver, subsets=subsets, gradients=gradients, **budget).x
        )

    at = torch.tensor(0.3, dtype=torch.float64)
    assert float(by_backward(function, at, 1)) == pytest.approx(difference(function, at, 1, 1e-4), rel=0.02)


def test_a_tensor_is_recorded_for_without_a_budget():
    def function(gain):
        return score(imsolve.solve(in_a_dict(gain), B, TV(0.05), tol=1e-7).x)

    at, along = 1 + noise(*SHAPE), noise(*SHAPE, seed=3)
    assert float(by_backward(function, at, along)) == pytest.approx(
        difference(function, at, along, 1e-3), rel=0.02
    )


def twice(function):
    def second(t):
        (first,) = torch.autograd.grad(score(function(t)), t, create_graph=True)
        return first

    return second


class OutsideTorch(Operator):
    def __init__(self, gain):
        super().__init__(SHAPE, SHAPE)
        self.gain = gain

    def forward(self, x):
        return self.gain.item() * x.numpy(force=True)

    adjoint = forward


REFUSED = {
    "second derivatives; use": twice(lambda t: imsolve.solve(BLUR, B, TV(t), gradients="implicit").x),
    "LowRank has no second": twice(lambda t: LowRank(t).prox(torch.stack([B, B.T]), 1.0)),
    "torch.func": torch.func.grad(lambda t: imsolve.solve(BLUR, B, TV(t), gradients="implicit").x.sum()),
    "forward mode": lambda t: by_dual(lambda u: imsolve.solve(BLUR, B, TV(u)).x, t.detach(), t.detach()),
    "reach the background": lambda t: EmissionPoisson(t),
    "reach .*upper": lambda t: Box(0, t),
    "reach an operator's factor": lambda t: BLUR * t,
    "reach TV's spacing": lambda t: TV(1.0, spacing=(t, 1)),
    "without autograd": lambda t: imsolve.solve(noise(8, 4), noise(8), L1(t), "cd").x,
    "BM3D.weight.*leaves torch": lambda t: (
        imsolve.solve(Diagonal(1 + noise(16, 16)), noise(16, 16), BM3D(0.1, t), epochs=2).x
    ),
    "gain, since OutsideTorch leaves": lambda t: OutsideTorch(t)(t * B),
    "gain, since OutsideTorch leaves torch": lambda t: t * OutsideTorch(t)(B),
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_can_get_no_gradient_says_so(message):
    with pytest.raises((RuntimeError, ValueError), match=message):
        REFUSED[message](torch.tensor(0.3, dtype=torch.float64, requires_grad=True)).sum().backward()


@pytest.mark.parametrize("shape", [(3, 2, 4), (5, 1, 2)])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_low_rank_with_repeated_and_blank_frames(shape, dtype):
    frames = torch.randn(shape, dtype=dtype, generator=torch.Generator().manual_seed(0))
    frames = torch.cat([frames, frames[:1], 0 * frames[:2]]).requires_grad_()
    weight = torch.tensor(0.7, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda x, t: LowRank(t).prox(x, 1.0), (frames, weight))
