import cvxpy as cp
import numpy as np
import pytest
import pywt
import scipy.ndimage
import scipy.signal
import scipy.sparse.linalg
import tifffile
import torch
from oracles import dense, difference_matrices, distance, minimiser, psnr

import imsolve
from imsolve.data import pet_scan
from imsolve.losses import EmissionPoisson, Huber
from imsolve.operators import (
    FFT,
    Convolution,
    Diagonal,
    FiniteDifferences,
    Mask,
    ParallelBeam,
    Sense,
    Stack,
    check_operator,
)
from imsolve.priors import (
    L1,
    TGV,
    TV,
    Denoiser,
    HuberTV,
    NonNegative,
    RelativeDifference,
    Tikhonov,
    WaveletL1,
)
from imsolve.solvers import ADMM, SPDHG, SVRG, DiagonalPreconditioner

SHAPE = (6, 8)
A = ParallelBeam(SHAPE, np.linspace(0, 3, 12), 11).double()
MATRIX = dense(A)
DOWN, RIGHT = (matrix.toarray() for matrix in difference_matrices(SHAPE))


def small_scan():
    random = np.random.default_rng(0)
    truth = random.random(SHAPE) + np.arange(8) / 3
    b, background = A(truth) + random.normal(0, 0.5, A.out_shape), random.uniform(0.5, 2, A.out_shape)
    return truth, b, background, random.poisson(A(truth) + background).astype(float)


TRUTH, B, BACKGROUND, COUNTS = small_scan()


def complex_noise(*shape):
    return np.random.default_rng(len(shape)).normal(size=(*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize(("shape", "size"), [((9,), (4,)), ((5, 6), (3, 8)), ((4, 5, 6), (3, 2, 5))])
def test_convolution_equals_scipys(shape, size):
    random = np.random.default_rng(0)
    x, psf = random.random(shape), random.normal(size=size)
    for boundary, mode in {"reflect": "reflect", "zero": "constant", "wrap": "wrap"}.items():
        check_operator(blur := Convolution(shape, psf, boundary).double())
        assert distance(blur(x), scipy.ndimage.convolve(x, psf, mode=mode)) < 1e-12
    if len(shape) != 2:
        assert distance(Convolution(shape, psf, "valid")(x), scipy.signal.convolve(x, psf, "valid")) < 1e-5


@pytest.mark.parametrize("shape", [(6, 8), (5, 7), (3, 4, 5)])
def test_sense_and_fft_equal_sigpys(shape):
    random = np.random.default_rng(0)
    sigpy = pytest.importorskip("sigpy.mri")
    maps, mask, x = complex_noise(4, *shape), random.random(shape) < 0.5, complex_noise(*shape)
    ours, theirs = Sense(maps, mask), sigpy.linop.Sense(maps, weights=mask * 1.0)
    composed = Stack([Mask(mask) @ FFT(shape) @ Diagonal(one) for one in maps]).double()
    for operator in (ours, composed):
        assert distance(operator(x), theirs(x)) < 1e-10 and distance(operator.H(maps), theirs.H(maps)) < 1e-10
        block = operator.select([3, 1])
        assert distance(block(x), theirs(x)[[3, 1]]) < 1e-10 and block.cost < 0.6 * operator.cost
        check_operator(block)
    assert ours.norm() <= ours.norm_bound()


def test_attenuation_and_stacks_keep_cheap_subsets():
    for operator in (Diagonal(BACKGROUND) @ A, Stack([A, A]), A + A):
        assert operator.row_name == "views" and operator.partition(6)[0].cost < operator.cost / 5


def lengths(*parts):
    return cp.norm(cp.vstack(parts), axis=0)


def tgv(x):
    u, v = cp.Variable(48), cp.Variable(48)
    first = lengths(DOWN @ x - cp.multiply(DOWN.any(1), u), RIGHT @ x - cp.multiply(RIGHT.any(1), v))
    return cp.sum(first) + 1.5 * cp.sum(lengths(DOWN @ u, RIGHT @ v, (DOWN @ v + RIGHT @ u) / np.sqrt(2)))


def relative_difference(x, gamma, epsilon):
    pairs = np.vstack([D[D.any(1)] for D in (DOWN, RIGHT)])
    d, t = pairs @ x, np.abs(pairs) @ x + epsilon
    if gamma == 0:
        return sum(cp.quad_over_lin(d[at], t[at]) for at in range(len(pairs)))
    # With m ≥ |d|, m² / (t + γm) rises with m, so the least over m is the term.
    m = cp.Variable(len(pairs))
    return sum(
        cp.quad_over_lin(m[at], t[at] + gamma * m[at]) for at in range(len(pairs))
    ) + cp.transforms.indicator([m >= cp.abs(d)])


def wavelet_matrix(name, levels, padding):
    basis = np.pad(np.eye(48).reshape(48, *SHAPE), ((0, 0), (0, padding), (0, 0)))
    return np.array(
        [pywt.ravel_coeffs(pywt.wavedec2(image, name, "periodization", levels))[0] for image in basis]
    ).T


PRIORS = {
    "tgv": (TGV(0.7, 1.5), lambda x: 0.7 * tgv(x)),
    "huber tv": (HuberTV(2, 0.3), lambda x: 2 * cp.sum(cp.huber(lengths(DOWN @ x, RIGHT @ x), 0.3)) / 0.6),
    "tikhonov": (Tikhonov(3), lambda x: 1.5 * cp.sum_squares(x)),
    "tikhonov of slopes": (
        Tikhonov(3, FiniteDifferences(SHAPE)),
        lambda x: 1.5 * cp.sum_squares(np.vstack([DOWN, RIGHT]) @ x),
    ),
    "relative difference": (RelativeDifference(4), lambda x: 4 * relative_difference(x, 2, 0)),
    "relative squares": (RelativeDifference(4, 0, 0.1), lambda x: 4 * relative_difference(x, 0, 0.1)),
    "wavelets": (WaveletL1(2, "db2", 1), lambda x: 2 * cp.norm1(wavelet_matrix("db2", 1, 0) @ x)),
    "padded wavelets": (WaveletL1(2, "db2", 2), lambda x: 2 * cp.norm1(wavelet_matrix("db2", 2, 2) @ x)),
    "spacing": (TV(2, spacing=(1, 3)), lambda x: 2 * cp.sum(lengths(DOWN @ x, RIGHT @ x / 3))),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Level value")
@pytest.mark.parametrize("name", PRIORS)
def test_each_prior_reaches_cvxpy(name):
    (prior, cost), x = PRIORS[name], cp.Variable(48)
    least = cp.Problem(cp.Minimize(cp.sum_squares(MATRIX @ x - B.ravel()) / 2 + cost(x)), [x >= 0]).solve(
        cp.CLARABEL
    )
    for solver in ("auto", "admm"):
        result = imsolve.solve(A, B, [prior, NonNegative()], solver, epochs=3000)
        assert result.status == "converged" and distance(result.x.ravel(), x.value) < 2e-3
        assert result.objective == pytest.approx(least, rel=1e-3)


def test_tgv_of_an_image_alone():
    assert TGV(1).value(np.add.outer(np.arange(6.0), 2 * np.arange(8))) < 0.05
    assert TGV(0.7, 1.5).value(TRUTH) == pytest.approx(
        cp.Problem(cp.Minimize(0.7 * tgv(TRUTH.ravel()))).solve(), rel=5e-3
    )


def test_joint_tv_reaches_cvxpy():
    b, x = np.stack([B, A(TRUTH[::-1])]), cp.Variable((2, 48))
    slopes = lengths(*(D @ x[channel] for D in (DOWN, RIGHT) for channel in (0, 1)))
    cp.Problem(cp.Minimize(cp.sum_squares(x @ MATRIX.T - b.reshape(2, -1)) / 2 + 2 * cp.sum(slopes))).solve()
    assert distance(imsolve.solve(A, b, TV(2, joint=True)).x.reshape(2, -1), x.value) < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize(
    "solver", ["auto", SPDHG(4), SVRG(4, preconditioner=DiagonalPreconditioner()), "pdhg"], ids=str
)
def test_each_loss_reaches_cvxpy(solver):
    random = np.random.default_rng(0)
    priors = [TV(0.3), NonNegative()]
    for r in (BACKGROUND, 0 * BACKGROUND)[: 1 + (solver == "auto")]:
        counts = COUNTS * (A(TRUTH) + r > 0)
        used = (counts > 0).ravel()
        expected = minimiser(
            MATRIX,
            counts,
            priors,
            SHAPE,
            loss=lambda z, r=r, counts=counts, used=used: (
                cp.sum(z) - counts.ravel()[used] @ cp.log((z + r.ravel())[used])
            ),
        )
        result = imsolve.solve(A, counts, priors, solver, epochs=3000, loss=EmissionPoisson(r))
        assert distance(result.x, expected) < (
            3e-3 if "spdhg" in result.reason else 3e-2
        )  # Their steps are short.
    spiked = B + 30 * (random.random(B.shape) < 0.05)
    expected = minimiser(
        MATRIX, spiked, priors, SHAPE, loss=lambda z: cp.sum(cp.huber(z - spiked.ravel(), 0.4)) / 2
    )
    assert distance(imsolve.solve(A, spiked, priors, solver, epochs=3000, loss=Huber(0.4)).x, expected) < 3e-3


def test_emission_refuses_what_it_cannot_take():
    with pytest.raises(ValueError, match="counts cannot"):
        imsolve.solve(A, -COUNTS, loss="emission")
    with pytest.raises(ValueError, match=r"no `curvature`.*spdhg.*osem"):
        imsolve.solve(A, COUNTS, solver="pdhg", loss="emission")
    with pytest.raises(ValueError, match="needs loss=EmissionPoisson"):
        imsolve.solve(A, COUNTS, solver="osem")


def test_auto_copes_with_one_very_heavy_ray():
    weights = np.ones(B.shape)
    weights[3, 5] = 1e5
    result = imsolve.solve(A, B, TV(1), weights=weights, subsets=4)
    assert result.status == "converged"
    assert distance(result.x, minimiser(MATRIX, B, [TV(1)], SHAPE, weights)) < 5e-3


@pytest.mark.parametrize("damping", [0, 2])
def test_cgls_equals_scipys_lsqr(damping):
    expected = scipy.sparse.linalg.lsqr(MATRIX, B.ravel(), damping, atol=0, btol=0, iter_lim=6)[0]
    assert (
        distance(imsolve.solve(A, B, Tikhonov(damping**2), "cgls", epochs=6, tol=0).x.ravel(), expected)
        < 1e-9
    )


@pytest.mark.parametrize("subsets", [1, 3])
def test_sirt_and_osem_follow_their_recursions(subsets):
    def over(top, bottom):
        return np.divide(top, bottom, out=np.zeros_like(top), where=bottom > 1e-9)

    x, u = np.zeros(48), np.ones(48)
    for rows in [np.arange(132).reshape(12, 11)[first::subsets].ravel() for first in range(subsets)] * 4:
        M = MATRIX[rows]
        x = np.maximum(x + over(M.T @ over(B.ravel()[rows] - M @ x, M.sum(1)), M.sum(0)), 0)
        u = u * (M.T @ (COUNTS.ravel()[rows] / (M @ u + BACKGROUND.ravel()[rows]))) / M.sum(0)
    assert distance(imsolve.solve(A, B, NonNegative(), "sirt", subsets, 4, 0).x.ravel(), x) < 1e-9
    assert (
        distance(
            imsolve.solve(
                A, COUNTS, (), "osem", subsets, 4, 0, np.ones(SHAPE), loss=EmissionPoisson(BACKGROUND)
            ).x.ravel(),
            u,
        )
        < 1e-9
    )


def test_admm_follows_boyds_lasso():
    z, u, rho = np.zeros(48), np.zeros(48), 30.0
    for _ in range(5):
        x = np.linalg.solve(MATRIX.T @ MATRIX + rho * np.eye(48), MATRIX.T @ B.ravel() + rho * (z - u))
        z = np.sign(x + u) * np.maximum(np.abs(x + u) - 20 / rho, 0)
        u += x - z
    assert distance(imsolve.solve(A, B, L1(20), ADMM(rho, 20), epochs=101, tol=0).x.ravel(), z) < 1e-7


def test_networks_in_3d_in_colour_and_with_a_level_for_each_image():
    class Colour(torch.nn.Module):
        def forward(self, x, sigma):
            assert x.shape[1] == 3
            return x * sigma.view(-1, 1, 1, 1)

    volume, solid = torch.rand(4, 5, 6), torch.nn.Conv3d(1, 1, 3, padding=1)
    assert torch.allclose(Denoiser(solid).denoise(volume), solid(volume[None, None])[0, 0])
    assert torch.allclose(Denoiser(Colour(), sigma=0.5).denoise(volume), volume / 2)
    with pytest.raises(ValueError, match="for volumes"):
        Denoiser(solid).denoise(volume[0])


def test_compare_scores_what_solve_gives():
    A, counts, background, truth = pet_scan(24, 20, 1e5)
    priors, loss = [TV(1.0), NonNegative()], EmissionPoisson(background)
    comparison = imsolve.compare(A, counts, priors, ["auto", SPDHG(1), SPDHG(2)], 10, truth, loss=loss)
    alone = imsolve.solve(A, counts, priors, epochs=10, tol=0, loss=loss)
    row = comparison.rows[0]
    assert [row[key] for key in ("passes", "objective", "distance", "psnr")] == pytest.approx(
        [10, alone.objective, distance(alone.x, truth), psnr(alone.x, truth, truth.max())], rel=1e-4
    )
    assert "spdhg (2)" in str(comparison) and len(comparison.plot().axes) == 6
    # On so small a scan a step costs more than its views, so `auto` takes one subset: more passes, less time.
    for solver, passes in ((SPDHG(10, preconditioner=DiagonalPreconditioner()), 60), ("auto", 80)):
        assert imsolve.compare(A, counts, priors, [solver], passes, loss=loss).rows[0]["distance"] < 0.01


def spot(*shape, sigma):
    return np.exp(-np.sum(((np.indices(shape).T - np.array(shape) // 2) / sigma) ** 2, -1).T / 2)


def test_a_bright_star_in_fits_does_not_ring_below_zero(cli):
    random = np.random.default_rng(0)
    fits = pytest.importorskip("astropy.io.fits")
    sky, psf = np.full((48, 48), 20.0), spot(15, 15, sigma=2)
    sky[20, 30] = 1e6
    fits.writeto(
        "sky.fits",
        random.poisson(scipy.ndimage.convolve(sky, psf / psf.sum())).astype(np.uint16),
        fits.Header({"CRVAL1": 12.5}),
    )
    fits.writeto("psf.fits", psf)
    cli("deblur", "sky.fits", "--out", "x.fits", "--psfs", "psf.fits", "--noise", "poisson")
    sharp, header = fits.getdata("x.fits", header=True)
    assert header["CRVAL1"] == 12.5 and sharp.min() >= 0 and sharp[19:22, 29:32].sum() > 0.9e6
    assert np.median(sharp) == pytest.approx(20, rel=0.15)


def test_a_stack_with_a_psf_for_each_channel(cli):
    random = np.random.default_rng(0)
    truth = np.stack([10 + 500 * (spot(14, 20, 20, sigma=3) > level) for level in (0.5, 0.3)])
    psfs = np.stack([spot(9, 7, 7, sigma=sigma) for sigma in ((2, 1, 1), (1, 1.5, 1.5))])
    counts = random.poisson(
        [scipy.ndimage.convolve(one * 1.0, psf / psf.sum()) for one, psf in zip(truth, psfs, strict=True)]
    )
    tifffile.imwrite(
        "stack.tif",
        counts.swapaxes(0, 1).astype(np.uint16),
        imagej=True,
        metadata={"axes": "ZCYX", "spacing": 0.4},
    )
    np.save("psfs.npy", psfs)
    for noise in ((), ("--noise", "poisson")):
        cli("deblur", "stack.tif", "--out", "x.tif", "--psfs", "psfs.npy", "--epochs", 80, *noise)
        assert distance(tifffile.imread("x.tif").swapaxes(0, 1), truth) < 0.6 * distance(counts, truth)
    with tifffile.TiffFile("x.tif") as written:
        assert written.imagej_metadata["spacing"] == 0.4
    np.save("psfs.npy", psfs[[0, 1, 0]])
    assert "for 3 channels" in cli("deblur", "stack.tif", "--out", "x.tif", "--psfs", "psfs.npy", fails=True)
