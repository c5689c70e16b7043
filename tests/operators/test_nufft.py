"""MRI off the grid, and coil maps from the data."""

import copy
import pickle
import warnings

import numpy as np
import pytest
import sigpy.mri
import torch
from oracles import distance

import imsolve
from imsolve.data import coil_maps, head_slice, read_cfl
from imsolve.operators import FFT, NUFFT, Sense, check_operator
from imsolve.priors import TV


def complex_noise(random, *shape):
    return random.normal(size=(*shape, 2)) @ [1, 1j]


def direct_sum(shape, points):
    """Return the matrix of the definition, through which autograd finds the gradient too."""
    sizes = torch.tensor(shape)
    pixels = (torch.from_numpy(np.indices(shape).reshape(len(shape), -1).T) - sizes // 2) / sizes.double()
    return (
        torch.exp(-2j * np.pi * (torch.as_tensor(points).reshape(-1, len(shape)) @ pixels.T))
        / np.prod(shape) ** 0.5
    )


@pytest.mark.parametrize("shape", [(33,), (512,), (12, 9), (1, 7), (64, 64), (5, 8, 7)])
@pytest.mark.parametrize(("precision", "bound"), [(torch.float32, 1e-4), (torch.float64, 1e-8)])
def test_it_equals_the_direct_sum(shape, precision, bound):
    random = np.random.default_rng(0)
    points = random.uniform(-2, 2, (7, 30, len(shape))) * shape
    A, matrix = NUFFT(shape, points).to(precision), direct_sum(shape, points).numpy()
    x, y = complex_noise(random, 2, *shape), complex_noise(random, 7, 30)
    assert distance(A(x).reshape(2, -1), x.reshape(2, -1) @ matrix.T) < bound
    assert distance(A.adjoint(y).ravel(), matrix.conj().T @ y.ravel()) < bound
    assert distance(A.select([3, 40])(x[0]), matrix[[3, 40]] @ x[0].ravel()) < 10 * bound
    assert np.array_equal(pickle.loads(pickle.dumps(A))(x), copy.deepcopy(A)(x))


def test_on_the_grid_it_is_the_fft():
    x = complex_noise(np.random.default_rng(0), 6, 7)
    assert distance(NUFFT((6, 7), np.indices((6, 7)).transpose(1, 2, 0) - 3)(x), FFT((6, 7))(x)) < 1e-4


def test_gradients_reach_the_image_the_maps_and_the_points():
    random = np.random.default_rng(0)
    arrays = complex_noise(random, 5, 6), complex_noise(random, 3, 5, 6), random.uniform(-3, 3, (20, 2))
    x, maps, points = inputs = [torch.tensor(one, requires_grad=True) for one in arrays]
    A, matrix = Sense.non_cartesian(maps, points), direct_sum((5, 6), points)
    expected = (maps.conj() * ((maps * x).flatten(1) @ matrix.T @ matrix.conj()).reshape(3, 5, 6)).sum(0)
    ours, theirs = (
        torch.autograd.grad(one.abs().pow(3).sum(), inputs) for one in (A.adjoint(A(x)), expected)
    )
    assert all(
        distance(one.resolve_conj().numpy(), other.resolve_conj().numpy()) < 1e-7
        for one, other in zip(ours, theirs, strict=True)
    )


def test_the_dual_steps_are_the_rows_overlaps():
    points = np.random.default_rng(0).normal(0, 2, (80, 2))
    matrix = direct_sum((8, 11), points).numpy()
    products = NUFFT((8, 11), points).dual_steps().numpy() * np.sum(np.abs(matrix @ matrix.conj().T) ** 2, 1)
    assert np.ptp(products) < 1e-3 * products.mean()


def test_coils_are_subsets_and_the_steps_pay():
    maps, points = sigpy.mri.birdcage_maps((4, 32, 32)).astype("c8"), sigpy.mri.radial((24, 64, 2), (32, 32))
    A, truth = Sense.non_cartesian(maps, points), head_slice(32)
    check_operator(A)
    assert distance(A(truth), sigpy.nufft(maps * truth, points, 2, 6)) < 2e-3
    assert A.row_count == 4 and distance(A.select([2])(truth), A(truth)[2:3]) < 1e-6
    exact = imsolve.solve(A, A(truth), TV(0.01), "fista", epochs=400).x
    assert distance(imsolve.solve(A, A(truth), TV(0.01), epochs=25).x, exact) < 0.01


def test_the_bound_for_all_coils_is_one():
    random = np.random.default_rng(0)
    maps, points = complex_noise(random, 3, 6, 7), random.normal(0, 2, (50, 2))
    A, matrix = Sense.non_cartesian(maps, points), direct_sum((6, 7), points).numpy()
    for weights in (A.dual_steps().expand(3, 50), torch.from_numpy(5 * random.random((3, 50)))):
        rows = np.sqrt(weights.numpy())[..., None] * matrix * maps.reshape(3, 1, -1)
        assert next(A.brackets(weights.double())).upper >= np.linalg.norm(rows.reshape(150, -1), 2) ** 2


@pytest.mark.parametrize("points", [np.zeros(2), np.zeros((5, 3)), np.full((5, 2), np.nan)])
def test_bad_points_are_refused(points):
    with pytest.raises(ValueError, match="points"):
        NUFFT((4, 4), points)


def coil_scan(shape, lines, shift=0):
    places = np.ix_(*(np.linspace(-1, 1, size) for size in shape))
    x = (
        (sum(place**2 for place in places) < 0.6)
        * (1 + 0.3 * np.cos(9 * places[-1]))
        * np.exp(1j * places[0])
    )
    maps = sigpy.mri.birdcage_maps((8, *shape))
    rows = np.arange(shape[-2]) - shape[-2] // 2
    mask = ((rows % 2 == 0) | (np.abs(rows) < lines / 2))[:, None]
    kspace = FFT(shape)(maps * x) + 1e-3 * complex_noise(np.random.default_rng(0), 8, *shape)
    return np.roll(kspace, shift, -1) * mask, mask, maps, x


@pytest.mark.slow
@pytest.mark.parametrize(("shape", "shift"), [((48, 41), 0), ((48, 48), 13), ((16, 24, 20), 0)])
def test_the_maps_are_the_coils(shape, shift):
    kspace, mask, maps, x = coil_scan(shape, 18, shift)
    found = coil_maps(1e-6 * kspace)
    assert np.abs(np.sum(found.conj() * maps, 0))[x != 0].min() > 0.995
    image = imsolve.solve(Sense(found, mask), kspace, solver="cgls", epochs=20).x
    assert distance(np.abs(image), np.abs(x)) < 0.04 and distance(image, np.abs(image)) < 0.06


def test_kspace_with_no_calibration_region_is_refused():
    with pytest.raises(ValueError, match="no calibration region: only 1 x 20"):
        coil_maps(coil_scan((48, 48), 0)[0])
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="fftshift"):
        coil_maps(np.fft.fftshift(coil_scan((48, 48), 48)[0], (1, 2)))


def test_barts_first_dimension_runs_fastest(tmp_path):
    values = complex_noise(np.random.default_rng(0), 5, 4, 1, 3).astype("c8")
    (tmp_path / "k.1.cfl").write_bytes(values.tobytes("F"))
    (tmp_path / "k.1.hdr").write_bytes(b"# Dimensions\r\n5 4 1 3 1 1 \r\n# Command\r\nphantom -k\r\n")
    assert all(np.array_equal(read_cfl(tmp_path / name), values[:, :, 0].T) for name in ("k.1", "k.1.cfl"))
    (tmp_path / "k.1.cfl").write_bytes(values.tobytes()[:-8])
    with pytest.raises(ValueError, match="its size"):
        read_cfl(tmp_path / "k.1")


def check_side(side, dtype):
    random = np.random.default_rng(side)
    image, points = complex_noise(random, side, side), random.uniform(-side / 2, side / 2, (60, 2))
    rows, columns = (np.exp(-2j * np.pi * np.outer(k, np.arange(side) - side // 2) / side) for k in points.T)
    A, b = NUFFT((side, side), points).to(dtype), ((rows @ image) * columns).sum(1) / side
    assert distance(A(image), b) < (1e-4 if dtype == torch.float32 else 1e-8)
    result = imsolve.solve(A, b, TV(1e-4), epochs=2, tol=0)
    assert result.objective < np.sum(np.abs(b) ** 2) / 2


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("side", [8, 168, 192, 335, 336, 384, 385])
def test_sides_at_the_limits_of_single_precision(side, dtype):
    check_side(side, dtype)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_every_side(dtype):
    for side in range(8, 521):
        check_side(side, dtype)


@pytest.mark.parametrize("side", [16, 128])
def test_points_in_another_unit_are_named(side):
    points = np.linspace(-0.5, 0.5, 33)[:, None] * [1, 0.3]
    for factor in (1, 2, 2 * np.pi, 4 * side):
        with pytest.warns(UserWarning, match="another unit"):
            NUFFT((side, side), factor * points)
    with warnings.catch_warnings(action="error"):
        NUFFT((side, side), side * points).partition(33, "contiguous")[16](np.ones((side, side)))


@pytest.mark.parametrize("coils", [4, 12])
def test_coils_on_another_axis_are_named(coils):
    maps = sigpy.mri.birdcage_maps((coils, 48, 48))
    kspace = FFT((48, 48))(maps * head_slice(48))
    for axis in (1, 2):
        with pytest.raises(ValueError, match=f"coils seem to lie along axis {axis}"):
            coil_maps(np.moveaxis(kspace, 0, axis))
        with pytest.raises(ValueError, match=f"coils seem to lie along axis {axis}"):
            Sense(np.moveaxis(maps, 0, axis), 1)
    with pytest.raises(ValueError, match="no axis of coils"):
        coil_maps(kspace[0])
    with pytest.raises(ValueError, match="frames and coils"):
        coil_maps(np.stack([kspace] * 3))


def test_barts_frames_never_stand_in_for_coils(tmp_path):
    np.ones(60, "c8").tofile(tmp_path / "k.cfl")
    (tmp_path / "k.hdr").write_text("# Dimensions\n5 4 1 1 1 1 1 1 1 1 3\n")
    assert read_cfl(tmp_path / "k").shape == (3, 1, 4, 5)
    (tmp_path / "k.hdr").write_text("# Dimensions\n10 6\n")
    assert read_cfl(tmp_path / "k", coils=True).shape == (1, 6, 10)
