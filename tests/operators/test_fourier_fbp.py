"""FBP by the Fourier slice theorem: against the sum that it stands for, exact discs, and the direct form."""

import numpy as np
import pytest
import torch
from oracles import distance

from imsolve.operators import FanBeam, ParallelBeam
from imsolve.operators.tomography import fbp
from imsolve.operators.tomography.filters import ray_weights
from imsolve.operators.tomography.gridding import Spokes, back_project_by_gridding

pytestmark = pytest.mark.usefixtures("two_threads")
SIDE = 128
DISCS = [((1, -2), 50, 1.0), ((20, 14), 13, 0.8), ((-30, -9), 6, -0.7)]
TURN = np.arange(360) * 2 * np.pi / 360


def chords(A):
    source, centre, step = A.geometry.vectors.view(complex).T[..., None]
    point = centre + (np.arange(A.geometry.bins) - (A.geometry.bins - 1) / 2) * step
    way = point - source if A.geometry.is_fan else source
    misses = (((complex(*at) - point) * np.abs(way) / way).imag for at, _, _ in DISCS)
    lengths = (
        2 * value * np.sqrt(np.maximum(r**2 - miss**2, 0))
        for miss, (_, r, value) in zip(misses, DISCS, strict=True)
    )
    return torch.from_numpy(sum(lengths)).float()[None]


def both_forms(A, b, window="ramp"):
    arguments = A.geometry, ray_weights(A.geometry), b, window
    return fbp.fourier_form(*arguments), fbp.direct_form(*arguments)


@pytest.mark.parametrize("seed", range(12))
def test_gridding_equals_the_sum_of_its_waves(seed):
    random = np.random.default_rng(seed)
    shape, bins = tuple(random.integers(1, 45, 2).tolist()), int(random.integers(2, 40))
    angles = random.uniform(0, 6.3, 7) if seed % 3 else np.arange(7) * np.pi / 4
    A = ParallelBeam(shape, angles, bins, random.uniform(1, 2.5) if seed % 2 else 1, 1, random.normal(0, 3))
    spokes, b = Spokes.of(A.geometry), random.normal(size=(1 + seed % 6, 7, bins))
    response = random.random(spokes.length // 2 + 1)
    found = back_project_by_gridding(spokes, torch.tensor(b).float(), np.ones(1), torch.tensor(response))

    waves = np.fft.rfft(b, spokes.length) * response / spokes.length
    waves[..., 1:-1] *= 2
    rows, columns = np.indices(shape) + 0.5
    places = np.tensordot(spokes.places, [columns, rows, np.ones(shape)], 1)
    phases = np.exp(2j * np.pi * places[..., None] * np.arange(len(response)) / spokes.length)
    assert distance(found, np.einsum("svk,vyxk->syx", waves, phases).real) < 2e-3


SCANS = {
    "half turn": lambda: ParallelBeam(SIDE, np.linspace(0, np.pi, 201), SIDE, detector_offset=1.3),
    "golden angles": lambda: ParallelBeam(SIDE, np.arange(233) * 2.39996 % (2 * np.pi), SIDE),
    "offset detector": lambda: ParallelBeam(SIDE, TURN, 80, detector_offset=25),
    "fine bins": lambda: ParallelBeam(SIDE, TURN[:180], 2 * SIDE, 0.5),
    "coarse bins": lambda: ParallelBeam(SIDE, TURN[:180], SIDE // 2, 2),
    "fan": lambda: FanBeam(SIDE, TURN, SIDE, 2, 200, 400),
    "fan, backwards and closed": lambda: FanBeam(SIDE, np.linspace(1, 1 - 2 * np.pi, 361), SIDE, 2, 200, 400),
    "fan, short scan": lambda: FanBeam(SIDE, TURN[:225] + 2, SIDE, 2, 200, 400),
    "fan, offset detector": lambda: FanBeam(SIDE, TURN, 84, 2, 200, 400, 1, 50),
}


@pytest.mark.parametrize("window", ["ramp", "hann"])
@pytest.mark.parametrize("name", SCANS)
def test_it_is_as_near_to_exact_discs_as_the_direct_form(name, window):
    A, x = SCANS[name](), np.arange(SIDE) - (SIDE - 1) / 2
    points = x - 1j * x[:, None]
    truth = sum(value * np.clip(r - np.abs(points - complex(*at)) + 0.5, 0, 1) for at, r, value in DISCS)
    fourier, direct = (image[0].numpy()[np.abs(points) < 60] for image in both_forms(A, chords(A), window))
    truth = truth[np.abs(points) < 60]
    assert distance(fourier, truth) < 1.5 * distance(direct, truth) < 0.2
    assert fourier.mean() == pytest.approx(truth.mean(), rel=3e-3)


def test_a_window_lets_through_as_much_noise_in_both_forms():
    for name in ("half turn", "fan"):
        A = SCANS[name]()
        noise = torch.randn(1, *A.out_shape, generator=torch.Generator().manual_seed(0))
        fourier, direct = (image[0, 32:96, 32:96].std() for image in both_forms(A, noise, "shepp-logan"))
        assert 0.8 < fourier / direct < 1.1


def test_it_is_chosen_where_it_is_faster_and_holds():
    def pays(A):
        return fbp.gridding_pays(A.geometry, ray_weights(A.geometry))

    turn = np.arange(1500) * 2 * np.pi / 1500
    jittered = turn + np.random.default_rng(0).uniform(0, 0.002, 1500)
    assert pays(ParallelBeam(1024, jittered, 1024)) and pays(FanBeam(1024, turn, 1024, 2, 2000, 4000))
    assert not pays(ParallelBeam(1024, turn[::50], 1024)) and not pays(SCANS["half turn"]())
    assert not any(pays(FanBeam(1024, angles, 1024, 2, 2000, 4000)) for angles in (jittered, turn[::2]))


def test_gradients_and_double_precision_take_the_direct_form(monkeypatch):
    monkeypatch.setattr(fbp, "gridding_pays", lambda *arguments: True)
    A = ParallelBeam(16, TURN[:180:9], 16)
    b = torch.rand(1, *A.out_shape, generator=torch.Generator().manual_seed(0))
    fourier, direct = both_forms(A, b)
    assert torch.equal(A.fbp(b), fourier) and distance(A.fbp(b.double()), direct) < 1e-5
    followed = A.fbp(b.requires_grad_())
    assert followed.requires_grad and distance(followed.detach(), direct) < 1e-5
