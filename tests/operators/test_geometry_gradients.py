"""Derivatives by a scan's geometry, against those of a Gaussian's exact line integrals."""

import numpy as np
import pytest
import torch
from cone_oracles import circle
from oracles import distance

import imsolve
from imsolve.operators import ConeBeam, FanBeam, ParallelBeam
from imsolve.priors import Tikhonov

# Along the pixels' own rows, a projection is rough in the geometry, and unlike the Gaussian's.
ANGLES = torch.tensor([0.25, 0.4, 1.1, 1.9, 2.2, 2.8, 4.1, 5.2], dtype=torch.float64)
SIDE, BINS, WIDTH = 48, 40, 4.5
CENTRE = torch.tensor([5.0, -4.0, 2.0], dtype=torch.float64)
PLACES = torch.arange(SIDE, dtype=torch.float64) - (SIDE - 1) / 2
X, Y, Z = (
    torch.exp(-((sign * PLACES - at) ** 2) / (2 * WIDTH**2))
    for sign, at in zip((1, -1, 1), CENTRE, strict=True)
)
IMAGE = Y[:, None] * X
VOLUME = Z[:, None, None] * IMAGE


def exact(source, pixels, centre):
    """Return the Gaussian's integrals along the lines from each source through its pixels."""
    ways = torch.nn.functional.normalize(pixels - source, dim=-1)
    apart = centre - source
    squares = apart.square().sum(-1) - (apart * ways).sum(-1) ** 2
    return np.sqrt(2 * np.pi) * WIDTH * torch.exp(-squares / (2 * WIDTH**2))


def exact_fan(angles=ANGLES, spacing=2.0, origin=90.0, detector=180.0, offset=0.7):
    outward, along = (
        torch.stack([angles.sin(), -angles.cos()], 1)[:, None],
        torch.stack([angles.cos(), angles.sin()], 1)[:, None],
    )
    bins = (torch.arange(BINS, dtype=torch.float64) - (BINS - 1) / 2)[:, None] * spacing + offset
    return exact(origin * outward, (origin - detector) * outward + bins * along, CENTRE[:2])


def exact_cone(vectors):
    source, middle, across, up = vectors.reshape(-1, 1, 1, 4, 3).unbind(3)
    bins = torch.arange(BINS, dtype=torch.float64) - (BINS - 1) / 2
    return exact(source, middle + bins[:, None] * across + bins[:, None, None] * up, CENTRE)


def fan(angles=ANGLES, spacing=2.0, origin=90.0, detector=180.0, offset=0.7):
    return FanBeam(IMAGE.shape, angles, BINS, spacing, origin, detector, detector_offset=offset).double()


def parallel(angles=ANGLES, offset=0.7):
    return ParallelBeam(IMAGE.shape, angles, BINS, detector_offset=offset).double()


def cone(offset):
    return ConeBeam(VOLUME.shape, ANGLES, (BINS, BINS), 2.0, 90.0, 180.0, detector_offset=offset).double()


VECTORS = torch.tensor(circle(ANGLES.numpy(), 2.0, 90.0, 180.0))


def moved(offset):
    return VECTORS + torch.nn.functional.pad(
        (offset[0] * VECTORS[:, 9:] + offset[1] * VECTORS[:, 6:9]) / 2, (3, 6)
    )


#: For each case: the operator of a tensor, its exact projections, and a value of the tensor.
CASES = {
    **{
        f"fan {name}": (
            lambda t, name=name: fan(**{name: t}),
            lambda t, name=name: exact_fan(**{name: t}),
            value,
        )
        for name, value in {
            "angles": ANGLES,
            "spacing": 2.0,
            "origin": 90.0,
            "detector": 180.0,
            "offset": 0.7,
        }.items()
    },
    "parallel angles": (parallel, lambda t: exact_fan(t, 1.0, 1e5, 1e5), ANGLES),
    "parallel offset": (lambda t: parallel(offset=t), lambda t: exact_fan(ANGLES, 1.0, 1e5, 1e5, t), 0.7),
    "cone offset": (cone, lambda t: exact_cone(moved(t)), [1.0, -0.6]),
    "cone vectors": (
        lambda t: ConeBeam.from_vectors(VOLUME.shape, t, (BINS, BINS)).double(),
        exact_cone,
        VECTORS,
    ),
}


def gradient(function, value):
    tensor = torch.as_tensor(value, dtype=torch.float64).clone().requires_grad_()
    return torch.autograd.grad(function(tensor), tensor)[0]


@pytest.mark.parametrize("name", CASES)
def test_gradients_are_those_of_exact_line_integrals(name):
    make, due, value = CASES[name]
    x, value = VOLUME if "cone" in name else IMAGE, torch.as_tensor(value, dtype=torch.float64)
    # The target is a shadow that lies a little aside, as in a fit.
    target = due(value).roll((1, 1), (-1, -2) if "cone" in name else (-1, -1))
    expected = gradient(lambda t: (due(t) * target).sum(), value)
    assert distance(gradient(lambda t: (make(t)(x) * target).sum(), value), expected) < 0.05
    assert distance(gradient(lambda t: (make(t).adjoint(target) * x).sum(), value), expected) < 0.05
    along = torch.rand(value.shape, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    change = torch.func.jvp(lambda t: (make(t)(x) * target).sum(), (value,), (along,))[1]
    assert float(change) == pytest.approx(
        float((gradient(lambda t: (make(t)(x) * target).sum(), value) * along).sum())
    )


def test_blocks_and_taller_volumes_keep_the_gradient():
    target = exact_fan().roll(2, -1)
    whole = gradient(lambda t: (fan(t)(IMAGE) * target)[[1, 5]].sum(), ANGLES)
    assert (
        distance(gradient(lambda t: (fan(t).select([1, 5])(IMAGE) * target[[1, 5]]).sum(), ANGLES), whole)
        < 1e-9
    )
    target = exact_cone(VECTORS).roll((2, 1), (-1, -2))

    def taller(offset):
        A, inside = (
            ConeBeam((8, SIDE, SIDE), ANGLES, (BINS, BINS), 2.0, 90.0, 180.0, detector_offset=offset)
            .double()
            .extended()
        )
        heights = torch.arange(A.in_shape[0], dtype=torch.float64) - inside.start - 3.5
        return (
            A(torch.exp(-((heights - CENTRE[2]) ** 2) / (2 * WIDTH**2))[:, None, None] * IMAGE) * target
        ).sum()

    assert (
        distance(
            gradient(taller, [1.0, -0.6]),
            gradient(lambda t: (exact_cone(moved(t)) * target).sum(), [1.0, -0.6]),
        )
        < 0.05
    )


def test_an_operator_follows_its_geometry_and_descent_finds_an_offset():
    offset = torch.nn.Parameter(torch.tensor(0.0, dtype=torch.float64))
    A, b = fan(offset=offset), exact_fan(offset=1.5)
    optimiser = torch.optim.SGD(A.parameters(), 0.002)
    for _ in range(25):
        optimiser.zero_grad()
        (A(IMAGE) - b).square().sum().backward()
        optimiser.step()
    assert offset.item() == pytest.approx(1.5, abs=0.01)


@pytest.mark.parametrize("gradients", ["unrolled", "implicit"])
def test_a_solve_passes_the_gradient_on(gradients):
    def loss(offset):
        x = imsolve.solve(
            fan(offset=offset),
            exact_fan(offset=2.5),
            Tikhonov(30.0),
            epochs=60,
            tol=1e-9,
            gradients=gradients,
        ).x
        return (x - IMAGE).square().sum()

    assert float(gradient(loss, 0.7)) == pytest.approx(float(loss(0.71) - loss(0.69)) / 0.02, rel=0.03)


def test_where_the_geometry_has_no_gradient_it_is_an_error():
    with pytest.raises((ValueError, RuntimeError), match="through fbp"):
        gradient(lambda t: fan(offset=t).fbp(exact_fan()).sum(), 0.7)
    with pytest.raises((ValueError, RuntimeError), match="through fdk"):
        gradient(lambda t: cone(t).fdk(exact_cone(VECTORS)).sum(), [0.0, 0.0])
