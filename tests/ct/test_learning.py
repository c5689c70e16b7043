"""`--method noise2inverse` and `--report`, on small scans of objects with texture."""

import json
from pathlib import Path

import numpy as np
import pytest
import scipy.ndimage
import textured
import torch
from oracles import distance

import imsolve
from imsolve.ct.execute import runner
from imsolve.ct.methods import network, training
from imsolve.ct.methods.network import Network
from imsolve.ct.quality import measuring, planting
from imsolve.ct.quality.correlation import shell_correlation
from imsolve.ct.slabs import computing as slab
from imsolve.ct.slabs.computing import Workplace
from imsolve.ct.slabs.held_rays import HeldRays
from imsolve.ct.survey import networks as fitting
from imsolve.ct.survey import weight as weight_search

pytestmark = pytest.mark.usefixtures("no_preview")
STACK, CONE = textured.Rig((20, 48, 48), 72, is_cone=False), textured.Rig((20, 48, 48), 90)
LEARNED = {"method": "noise2inverse", "rounds": 2, "training_steps": 80}


class Scan:
    def __init__(self, rig, folder, photons=1000):
        self.fine = rig.made("rock")
        self.truth = textured.binned(self.fine, (0, 1, 2))
        self.rig, self.photons, self.folder = rig, photons, folder
        self.path = self.saved("scan", self.fine)
        self.keys = rig.keys | {"flat": photons, "quiet": True, "sense": "stated", "view_axis": 0}

    def saved(self, name, fine, seed=0):
        np.save(
            path := self.folder / f"{name}.npy",
            textured.counts(self.rig.transmission(fine), self.photons, seed),
        )
        return path

    def run(self, name="x", path=None, **options):
        imsolve.reconstruct(path or self.path, self.folder / f"out-{name}.npy", **self.keys | options)
        return np.load(self.folder / f"out-{name}.npy")


@pytest.fixture(scope="module", params=[STACK, CONE], ids=["stack", "cone"])
def scan(request, tmp_path_factory):
    return Scan(request.param, tmp_path_factory.mktemp("scan"))


@pytest.fixture(scope="module")
def learned(scan):
    return scan.run("learned", **LEARNED), scan.folder / "out-learned.json"


@pytest.mark.slow
def test_it_denoises_and_keeps_the_mean_and_a_second_round_gains(scan, learned):
    images = scan.run(method="fbp"), scan.run(**LEARNED | {"rounds": 1}, network=learned[1]), learned[0]
    plain, first, second = (distance(image[6:14], scan.truth[6:14]) for image in images)
    assert second < 0.95 * first and first < 0.9 * plain and second < 0.75 * plain
    assert learned[0][6:14, 12:36, 12:36].mean() == pytest.approx(scan.truth[6:14, 12:36, 12:36].mean(), 0.02)


@pytest.mark.slow
@pytest.mark.parametrize("rounds", [1, 2])
def test_slabs_leave_no_seam(scan, learned, rounds):
    whole, parts = (
        scan.run(**LEARNED | {"rounds": rounds}, network=learned[1], slab=size) for size in (20, 3)
    )
    assert max(map(distance, parts[5:15], whole[5:15])) < (1e-4 if rounds == 1 else 0.01)


@pytest.mark.slow
def test_a_run_repeats_and_resumes_without_training(scan, learned, monkeypatch, tmp_path):
    unbroken = scan.run("unbroken", **LEARNED, slab=10)

    def stop_at_the_second(plan, workplace, number, *more):
        if number:
            raise KeyboardInterrupt
        return slab.reconstruct_slab(plan, workplace, number, *more)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(runner, "reconstruct_slab", stop_at_the_second)
        scan.run("broken", **LEARNED, slab=10)
    monkeypatch.setattr(fitting, "train", None)
    assert np.array_equal(scan.run("broken", **LEARNED, slab=10, resume=True), unbroken)
    imsolve.reconstruct(learned[1], tmp_path / "again.npy", quiet=True)
    assert np.array_equal(np.load(tmp_path / "again.npy"), learned[0])


def test_a_series_trains_once(cli, tmp_path):
    scan = Scan(STACK._replace(shape=(1, 48, 48)), tmp_path)
    flags = (
        "--beam parallel --arc 0 177.5 --flat 1000 --centre 23.5 --method noise2inverse --training-steps 4"
    )
    said = cli(
        "ct", scan.path, scan.saved("b", scan.fine, 1), "--out", "o/{name}.npy", "--series", *flags.split()
    )
    first, second = (
        json.loads(Path(f"o/{name}.json").read_text())["settings"]["network"] for name in ("scan", "b")
    )
    assert said.count("trained networks") == 1 and first == second
    first["weights"][0] = first["weights"][0][:400]
    with pytest.raises(ValueError, match="damaged"):
        scan.run(method="noise2inverse", network=first)


@pytest.mark.parametrize(
    "options",
    [{"view_step": 2}, {"angles": np.linspace(0, 120, 72)}, {"beam": "parallel", "lamino_angle": 30}],
)
def test_what_cannot_be_learned_is_refused(tmp_path, options):
    with pytest.raises(ValueError, match="--method tv"):
        Scan(STACK._replace(shape=(4, 32, 32)), tmp_path).run(**LEARNED, **options)


def test_the_stored_weights_of_version_1_mean_what_they_did():
    """Layers follow each other as weights of (out, in, 3, 3) and then biases, beside a binomial blur."""
    random = np.random.default_rng(0)
    shapes = [(16, 5, 3, 3), *[(16, 16, 3, 3)] * 5, (1, 16, 3, 3)]
    layers = [[random.normal(0, 0.1, size).astype("<f2") for size in (shape, shape[0])] for shape in shapes]
    x = features = random.random((5, 9, 11))
    for number, (weights, biases) in enumerate(layers):
        sums = [
            sum(
                scipy.ndimage.correlate(one, np.float64(kernel), mode="constant")
                for one, kernel in zip(features, row, strict=True)
            )
            + float(bias)
            for row, bias in zip(weights, biases, strict=True)
        ]
        features = np.maximum(sums, 0) + (features if 0 < number < 6 else 0)
    binomial = np.array([0.25, 0.5, 0.25])
    blurred = scipy.ndimage.correlate(x, np.einsum("i,j,k", binomial, binomial, binomial), mode="constant")
    stored = Network.from_bytes(b"".join(part.tobytes() for layer in layers for part in layer), "cpu")
    assert distance(stored(torch.tensor(x).float()[None])[0].detach().numpy(), sums[0] + blurred[2]) < 1e-5


def test_tiles_leave_no_seam(monkeypatch):
    weights = np.random.default_rng(0).normal(0, 0.1, len(Network().to_bytes()) // 2).astype("<f2")
    denoiser, volume = Network.from_bytes(weights.tobytes(), "cpu"), torch.rand(3, 50, 41)
    whole = denoiser.denoise(volume, 0.5, 2, torch.empty_like(volume))
    monkeypatch.setattr(network, "_TILE", 16)
    assert torch.allclose(denoiser.denoise(volume, 0.5, 2, torch.empty_like(volume)), whole, atol=1e-4)


def test_training_that_spoils_the_held_blocks_is_undone(monkeypatch):
    monkeypatch.setattr(training, "_OTHER_STEP", 30.0)
    pair = torch.from_numpy(np.random.default_rng(0).normal(size=(2, 3, 40, 40))).float()
    patches = training.Patches([pair], torch.ones(40, 40, dtype=bool), np.random.default_rng(0))
    denoiser, steps = Network(), []
    training.train(denoiser, patches, 20, lambda: steps.append(1))
    assert denoiser.to_bytes() == Network().to_bytes() and len(steps) < 20


def test_a_planted_ball_casts_the_shadow_of_a_real_one(scan):
    plan = imsolve.plan(scan.path, method="fbp", **scan.keys)
    with Workplace(scan.path, 1e9).open(plan) as source:
        task = HeldRays.read(plan, source, plan.footprint(range(8, 16)), "cpu").task
    ball = planting.Ball("dense", 6, (4.3, 12.6, 30.2), 1e-3, False)
    z, y, x = (
        np.arange(size).reshape(-1, *[1] * (2 - axis)) / 2 - 0.25 for axis, size in enumerate(scan.fine.shape)
    )
    real = np.float32(1e-3) * ((z - 12.3) ** 2 + (y - 12.6) ** 2 + (x - 30.2) ** 2 <= 9)
    shadow = -np.log(scan.rig.transmission(real)).swapaxes(0, 1)[task.footprint.rows]
    assert distance(planting.projected([ball], task), shadow) < 0.05


@pytest.mark.parametrize("method", ["fbp", pytest.param("tv", marks=pytest.mark.slow)])
def test_the_report_is_true(scan, method):
    plan = imsolve.plan(scan.path, method=method, **scan.keys)
    report = plan.report(scan.folder / "sheet.png")
    found = {name: getattr(plan.settings, name) for name in ("tv", "image_noise", "contrast")}
    options = {"method": method} | (found if method == "tv" else {})
    image, part = scan.run(**options), slice(*report["slices"])
    noise = (image - scan.run(path=scan.saved("again", scan.fine, 1), **options))[part] / np.sqrt(2)
    assert report["noise"] == pytest.approx(noise[measuring.object_mask(image[part])].std(), 0.15)
    assert 0.6 < report["residual_over_noise"] < 1.5
    pores = textured.balls(np.random.default_rng(0), scan.fine, [3], 12, slice(14, 26))[3]
    removed = textured.binned(scan.fine * pores, (0, 1, 2))
    change = image - scan.run(path=scan.saved("porous", scan.fine * ~pores), **options)
    assert report["contrast"]["pore"]["3"] == pytest.approx(
        np.vdot(change, removed) / np.vdot(removed, removed), abs=0.15
    )


@pytest.mark.parametrize("shape", [(1, 128, 128), (16, 64, 64)])
@pytest.mark.parametrize("period", [3, 6])
def test_the_shells_find_where_a_signal_ends(shape, period):
    signal, *noises = np.random.default_rng(0).normal(size=(3, *shape))
    frequencies = np.sqrt(sum(axis**2 for axis in np.ix_(*map(np.fft.fftfreq, shape))))
    signal = np.fft.ifftn(np.fft.fftn(signal) * (frequencies < 1 / period)).real
    assert shell_correlation(*(signal + noise for noise in noises), 1).period == pytest.approx(period, 0.15)


def test_the_command_reports_on_a_finished_volume(cli, tmp_path):
    scan = Scan(STACK._replace(shape=(2, 48, 48)), tmp_path)
    flags = "--beam parallel --arc 0 177.5 --view-axis 0 --flat 1000 --method fbp --out x.tif"
    command = "ct", scan.path, *flags.split()
    at_once = cli(*command, "--report")
    assert "rods of 2 / 3 / 6 voxels keep" in at_once
    report = json.loads(Path("x.json").read_text())["report"]
    Path("x_report.png").unlink()
    cli(*command)
    later = cli(*command, "--report", "--resume")
    assert "already finished" in later and later.splitlines()[-1] in at_once and Path("x_report.png").exists()
    assert json.loads(Path("x.json").read_text())["report"] == report


@pytest.mark.slow
def test_lost_pores_are_named_and_the_shortcut_misses_none(tmp_path, monkeypatch):
    scan, pulls = Scan(CONE, tmp_path, photons=300), []
    pull = measuring.prior_pull
    monkeypatch.setattr(weight_search, "prior_pull", lambda *given: pulls.append(pull(*given)) or pulls[-1])
    with pytest.warns(UserWarning, match=r"a pore of 3 voxels keeps only \d+% .*--strength"):
        plan = imsolve.plan(scan.path, strength=4, **scan.keys)
    # At the highest weight that is not checked, a pore must keep well over the share that is warned of.
    harmless = 4 * plan.settings.tv * measuring.HARMLESS_PULL / pulls[0]
    assert imsolve.plan(scan.path, tv=harmless, **scan.keys).report()["contrast"]["pore"]["3"] > 0.6
