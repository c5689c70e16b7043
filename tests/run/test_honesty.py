"""A wrong result is never called right: bounds, statuses, and the faults that solvers met in the field."""

import os
import warnings

import numpy as np
import pytest
import sweep
import torch
from oracles import dense, disc, distance, minimiser
from processes import run_python

import imsolve
from imsolve.core.problem import Problem
from imsolve.operators import FanBeam, Matrix, Operator, ParallelBeam, as_operator, random_matrix
from imsolve.priors import TV, Box, Denoiser, NonNegative, ProxPrior
from imsolve.solvers import PDHG, SPDHG

A = ParallelBeam((16, 16), np.linspace(0, np.pi, 24, endpoint=False), 24)
B = A(disc((16, 16), 5, (1, 0))) + 0.1 * np.random.default_rng(0).standard_normal(A.out_shape, np.float32)


@pytest.mark.parametrize("seed", range(12))
def test_block_bounds_are_close_bounds_for_up_to_one_view_a_subset(seed):
    operator, b, _, weights = sweep.problem(seed)
    problem, views = Problem(operator, b, (), weights), len(b)
    scaled = np.sqrt(np.ones(b.shape) if weights is None else weights)[..., None] * dense(operator).reshape(
        *b.shape, -1
    )
    for subsets in {1, 2, min(9, views), views // 2, views}:
        blocks = problem.blocks(subsets, ["interleaved", "contiguous", "random"][seed % 3])
        exact = np.array([np.linalg.norm(np.concatenate(scaled[block.rows]), 2) ** 2 for block in blocks])
        bounds = problem.block_norms(blocks, [block.loss.weights for block in blocks], each=False)
        assert np.all(bounds >= exact * (1 - 1e-5))
        assert max(bounds) < 1.3 * exact.max()


def test_a_bound_finds_an_eigenvalue_that_hides_behind_a_flat_bulk():
    gains = torch.rand(400_000, generator=torch.Generator().manual_seed(0)).sqrt()
    for peak in (1.01, 1.04, 1.2):
        gains[1234] = peak
        smoothness = Problem(as_operator(gains.mul, gains.mul, gains.shape), gains).data.smoothness
        assert peak**2 <= smoothness < 1.04 * peak**2


@pytest.mark.parametrize("kind", ["gaussian", "uniform", "sparse"])
def test_bounds_of_matrices(kind):
    problem = Problem(random_matrix((60, 90), kind), np.ones(60))
    for term in (problem.data, *problem.blocks(7, "random"), *problem.blocks(60, "interleaved")[:5]):
        exact = np.linalg.norm(dense(term.operator), 2) ** 2
        assert exact <= term.smoothness <= 1.04 * exact


@pytest.mark.parametrize(("priors", "most"), [([], 1.02), ([TV(1e-3)], 1.2)])
def test_sparse_views_do_not_diverge(priors, most):
    scanner = ParallelBeam((64, 64), np.linspace(0, np.pi, 12, endpoint=False), 96)
    b = scanner(disc((64, 64), 20)) + 0.3 * np.random.default_rng(0).standard_normal(scanner.out_shape)
    matrix = dense(scanner)
    least = np.sum((matrix @ np.linalg.lstsq(matrix, b.ravel(), rcond=None)[0] - b.ravel()) ** 2) / 2
    result = imsolve.solve(scanner, b, priors, epochs=300)
    assert "halved" not in result.reason
    assert result.objective < most * least


@pytest.mark.parametrize("seed", [0, 1, 3, 4, 6, 7, 9, 11, 13, 14, 16, 18, 22])
def test_converged_means_within_one_percent(seed):
    status, _, excess = sweep.outcome(seed, epochs=600)
    assert status == "converged" and excess < 1


@pytest.mark.parametrize("seed", [2, 17, 20])
def test_a_hard_problem_is_not_called_converged_or_diverged(seed):
    assert sweep.outcome(seed, epochs=600).status == "budget-spent"


def with_one_heavy_ray(solver, heavy, **options):
    """Return the result, and its distance from the minimiser."""
    weights, priors = np.ones(B.shape), [TV(0.5), NonNegative()]
    weights[3, 12] = heavy
    result = imsolve.solve(A, B, priors, solver, weights=weights, **options)
    # Any weight from 1e6 on pins that ray, and the oracle is accurate at that one.
    return result, distance(result.x, minimiser(dense(A), B, priors, A.in_shape, weights.clip(max=1e6)))


@pytest.mark.parametrize("solver", ["auto", "fista", "acc-pd-sgd"])
@pytest.mark.parametrize(("heavy", "tol"), [(1e6, 2e-3), (1e10, None)])
def test_one_heavy_ray_does_not_pass_for_convergence(solver, heavy, tol):
    result, error = with_one_heavy_ray(solver, heavy, epochs=150, tol=tol)
    assert result.status == "budget-spent" and error > 0.01


@pytest.mark.parametrize("solver", ["auto", "fista"])
def test_a_run_with_a_fairly_heavy_ray_converges_to_the_minimiser(solver):
    result, error = with_one_heavy_ray(solver, 100, epochs=150, tol=2e-3)
    assert result.status == "converged" and error < 0.01


@pytest.mark.parametrize("solver", [SPDHG(8, step_scale=4), PDHG(step_scale=3)], ids=repr)
def test_a_climbing_run_shortens_its_step_and_says_so(solver):
    priors = [TV(0.1), Box(-3, 3)]  # The box keeps an unstable run from overflowing.
    exact = minimiser(dense(A), B, priors, A.in_shape)
    result = imsolve.solve(A, B, priors, solver, x0=exact)
    assert "halved its step" in result.reason
    assert result.solver.step_scale < solver.step_scale
    assert distance(result.x, exact) < 0.01


def test_a_wrong_adjoint_in_a_box_is_said_to_diverge():
    class Wrong(Operator):
        def forward(self, x):
            return A(x)

        def adjoint(self, y):
            return -A.adjoint(y)

    with pytest.warns(RuntimeWarning, match="diverged.*adjoint"):
        result = imsolve.solve(Wrong(A.in_shape, A.out_shape), B, Box(-9, 9), "fista", epochs=200)
    assert result.status == "diverged"


@pytest.mark.parametrize("denoiser", [[], [Denoiser(lambda x: x, weight=1e-6)]], ids=["plain", "denoiser"])
@pytest.mark.parametrize("loss", ["least-squares", "poisson", "logistic"])
def test_auto_takes_every_loss_with_one_subset(loss, denoiser):
    matrix, x = np.random.default_rng(0).random((2, 2)) + np.eye(2), np.array([0.3, 0.6])
    b = np.ones(2) if loss == "logistic" else matrix @ x
    result = imsolve.solve(matrix, b, [Box(0, 1), *denoiser], loss=loss, tol=1e-6)
    assert distance(result.x, np.ones(2) if loss == "logistic" else x) < 1e-3


@pytest.mark.parametrize(
    "counts", [np.random.default_rng(0).poisson(B.clip(0) / 2), 1.7 * B.clip(0)], ids=["whole", "scaled"]
)
def test_emission_counts_under_the_transmission_loss_get_a_warning(counts):
    with pytest.warns(UserWarning, match='emission counts.*loss="poisson" is for transmission'):
        imsolve.solve(A, counts, NonNegative(), loss="poisson", epochs=1)
    with warnings.catch_warnings(action="error"):
        imsolve.solve(A, B / 3, NonNegative(), loss="poisson", epochs=1)


class Ridge(ProxPrior):
    def __init__(self, weight):
        self.weight = weight

    def _value(self, x):
        return self.weight / 2 * x.square().sum()

    def _prox(self, x, step):
        return x / (1 + step * self.weight)


def shrinking(strength):
    return Denoiser(lambda x: torch.lerp(x, x.mean(), strength), weight=1.0)


@pytest.mark.parametrize(
    "make", [Ridge, shrinking, lambda upper: Box(0, 1e4 * upper)], ids=["class", "closure", "box"]
)
def test_a_checkpoint_knows_priors_by_what_they_do(tmp_path, make):
    options = {"solver": "fista", "checkpoint": tmp_path / "run"}
    imsolve.solve(A, B, make(0.5), epochs=2, **options)
    with pytest.raises(ValueError, match="belongs to another run"):
        imsolve.solve(A, B, make(0.51), epochs=4, **options)
    assert imsolve.solve(A, B, make(0.5), epochs=0, **options).passes == 2


def test_a_renamed_prior_and_a_random_denoiser_still_resume(tmp_path):
    def jittery(x):
        return x.roll(1, 0) + 0.01 * torch.from_numpy(np.random.default_rng().standard_normal(x.shape))

    options = {"solver": "fista", "checkpoint": tmp_path / "run"}
    imsolve.solve(A, B, [Ridge(2), Denoiser(jittery, 1.0)], epochs=2, **options)
    renamed = type("Tikhonov", (Ridge,), {})
    assert imsolve.solve(A, B, [renamed(2), Denoiser(jittery, 1.0)], epochs=0, **options).passes == 2


@pytest.mark.parametrize("planes", [2, 3, 4])
def test_a_network_decides_its_channels_and_is_left_as_it_was(planes):
    x = torch.rand(planes, 8, 8, generator=torch.Generator().manual_seed(0))
    grey = torch.nn.Sequential(
        torch.nn.Conv2d(1, 1, 3, padding=1), torch.nn.BatchNorm2d(1), torch.nn.Dropout()
    )
    colour, before = torch.nn.Conv2d(planes, planes, 1), {k: v.clone() for k, v in grey.state_dict().items()}
    denoised = Denoiser(grey).denoise(x)
    as_operator(grey, in_shape=(1, 1, 8, 8), check=False).norm()
    assert all(part.training for part in grey.modules())
    assert all(torch.equal(value, before[key]) for key, value in grey.state_dict().items())
    assert torch.equal(denoised, grey.eval()(x[:, None])[:, 0])
    assert torch.equal(Denoiser(colour).denoise(x), colour(x[None])[0])


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="forks")
@pytest.mark.parametrize(
    "before",
    [
        "work()",
        "import numba, torch; torch.ones(10**6).sum(); "
        "numba.njit(lambda x: (x + 1).sum(), parallel=True)(np.ones(99999))",
    ],
    ids=["imsolve", "numba"],
)
def test_a_forked_child_can_solve(before):
    code = f"""
        import os, signal
        import numpy as np

        def work():
            import imsolve
            A = imsolve.operators.ParallelBeam((200, 200), np.linspace(0, 3, 120), 300)
            return imsolve.solve(A, A(np.ones(A.in_shape)), imsolve.priors.TV(1), epochs=2).x.mean()

        {before}
        if os.fork() == 0:
            signal.alarm(200)
            print(round(work(), 1), flush=True)
            os._exit(0)
        print(os.wait()[1])
    """
    assert run_python(code, OMP_NUM_THREADS="2").split() == ["1.0", "0"]


@pytest.mark.parametrize("key", ["option", "options", "Option", "Options"])
@pytest.mark.parametrize("beam", [("parallel",), ("fanflat", 30, 20), ("fanflat", 30, -5)], ids=str)
@pytest.mark.parametrize("form", ["made", "read back", "vectors", "text"])
def test_every_spelling_of_an_astra_geometry(key, beam, form):
    astra = pytest.importorskip("astra")
    volume = astra.create_vol_geom(8, 12, -2, 4, -1, 3)
    views = astra.create_proj_geom(beam[0], 0.7, 20, np.array([0.1, 0.9, 2.0, 4.0]), *beam[1:])
    volume[key] = volume.pop("option")
    if form == "text":
        views |= {"DetectorWidth": "0.7", "DetectorCount": "20", "ProjectionAngles": "0.1,0.9,2,4"}
    views = astra.geom_2vec(views) if form == "vectors" else views
    x = np.random.default_rng(0).random((8, 12), np.float32)
    projector = astra.create_projector("line_fanflat" if len(beam) > 1 else "line", views, volume)
    sinogram, expected = astra.create_sino(x, projector)
    if form == "read back":
        volume, views = astra.projector.volume_geometry(projector), astra.data2d.get_geometry(sinogram)
    assert (
        distance((FanBeam if len(beam) > 1 else ParallelBeam).from_astra(volume, views)(x), expected) < 1e-4
    )


def test_extreme_values_and_empty_stacks_name_their_cause():
    with pytest.raises(
        ValueError, match=r"b reaches .*e\+2\d, whose square is too large for float32; rescale"
    ):
        imsolve.solve(A, 1e20 * B, TV(1e20))
    with pytest.warns(RuntimeWarning, match="too small for float32"):
        imsolve.solve(A, 1e-22 * B, epochs=1)
    with pytest.raises(ValueError, match="fit its precision"):
        imsolve.solve(Matrix(1e25 * np.eye(3, dtype=np.float32)), np.ones(3))
    with pytest.raises(ValueError, match="at least one member"):
        A.fbp(np.zeros((0, *A.out_shape)))
    plain = imsolve.solve(A, B, TV(0.5))
    assert distance(imsolve.solve(A, 1e15 * B, TV(0.5e15)).x / 1e15, plain.x) < 1e-3
