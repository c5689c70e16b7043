"""The Fourier projector: against exact chords through Gaussians, its own transpose, and autograd."""

import numpy as np
import pytest
import torch
from oracles import dense, distance

from imsolve.operators import FanBeam, ParallelBeam

pytestmark = pytest.mark.usefixtures("two_threads")


def random_scan(seed, least=1, most=90):
    random = np.random.default_rng(seed)
    shape, bins = tuple(random.integers(least, most, 2).tolist()), int(random.integers(least, most))
    angles = random.uniform(0, 6.3, 9) if seed % 3 else np.arange(9) * np.pi / 4
    pixel, spacing, offset = random.uniform(0.5, 2), random.uniform(0.6, 1.5), random.normal(0, 3)
    if seed % 2:
        far = 2 * most * pixel
        return FanBeam(shape, angles, bins, 2 * spacing * pixel, far, 2 * far, pixel, offset, "fourier")
    return ParallelBeam(shape, angles, bins, spacing * pixel, pixel, offset, "fourier")


@pytest.mark.parametrize("seed", range(12))
def test_back_projection_is_the_transpose(seed):
    A = random_scan(seed)
    x, y = (
        np.random.default_rng(seed).normal(size=(1 + seed % 6, *shape)) for shape in (A.in_shape, A.out_shape)
    )
    assert abs(np.vdot(A(x), y) - np.vdot(x, A.adjoint(y))) < 1e-5 * np.linalg.norm(A(x)) * np.linalg.norm(y)


@pytest.mark.parametrize("seed", range(8))
def test_it_gives_the_exact_integrals_of_a_gaussian(seed):
    A = random_scan(seed, least=50)
    scan, pixel = A.geometry, A.geometry.pixel_size
    centre, width = pixel * (5 - 3j), 4 * pixel
    rows, columns = np.indices(A.in_shape) - (np.array(A.in_shape)[:, None, None] - 1) / 2
    image = np.exp(-(np.abs(pixel * (columns - 1j * rows) - centre) ** 2) / 2 / width**2)
    source, middle, step = scan.vectors.view(complex).T[..., None]
    points = middle + (np.arange(scan.bins) - (scan.bins - 1) / 2) * step
    ways = points - source if scan.is_fan else source
    misses = ((centre - points) * np.abs(ways) / ways).imag
    exact = np.sqrt(2 * np.pi) * width * np.exp(-(misses**2) / 2 / width**2)
    assert distance(A(image), exact) < 0.01


@pytest.mark.parametrize("seed", range(2))
def test_blocks_and_gradients_agree_with_its_matrix(seed):
    A = random_scan(seed, least=5, most=9)
    x = torch.rand(A.in_shape, generator=torch.Generator().manual_seed(0), requires_grad=True)
    assert distance(A.select([1, 4])(x.detach()), A(x.detach())[[1, 4]]) < 2e-3
    A(x).square().sum().backward()
    matrix = dense(A)
    assert distance(x.grad.ravel(), 2 * matrix.T @ matrix @ x.detach().numpy().ravel()) < 1e-4


def test_the_offset_gets_its_gradient():
    offset, angles = torch.tensor(0.7, requires_grad=True), np.arange(12) * 0.27
    image = torch.exp(-torch.from_numpy(np.sum((np.indices((32, 32)) - 14.0) ** 2, 0)) / 18).float()
    ramp = torch.arange(32.0)
    (ParallelBeam(32, angles, 32, detector_offset=offset, backend="fourier")(image) * ramp).sum().backward()
    assert float(offset.grad) == pytest.approx(-12 * float(image.sum()), rel=0.02)
