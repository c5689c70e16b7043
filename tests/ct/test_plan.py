"""One list of steps serves the plan, the record, the command and the sweep."""

import json
import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from ellipsoids import BALLS, noisy, projections, truth
from oracles import distance
from paths import LENGTHS
from simulated import DEGREES, IMAGE, SINOGRAM, stack, write_exchange

import imsolve
from imsolve.ct.settings import SETTINGS
from imsolve.ct.tools import sweep
from imsolve.operators.tomography.filters import FILTERS
from imsolve.priors import TV, HuberTV
from imsolve.scans import Step

pytestmark = pytest.mark.usefixtures("no_preview")

ROOT = Path(__file__).parents[2]
PARALLEL = {"beam": "parallel", "angles": DEGREES, "view_axis": 0}


@dataclass(frozen=True)
class Scale(Step):
    factor: float = 1.0

    def apply(self, block):
        return replace(block, sinogram=self.factor * block.sinogram)


@pytest.fixture
def scan(tmp_path):
    return write_exchange(tmp_path / "scan.h5")


@pytest.fixture
def panels(monkeypatch):
    """The panels of each sheet that is drawn."""
    drawn, draw = [], sweep.draw_sheet
    monkeypatch.setattr(sweep, "draw_sheet", lambda out, made: (drawn.extend(made), draw(out, made)))
    return drawn


def volume(scan, out, **options):
    imsolve.reconstruct(scan, out, quiet=True, **options)
    return np.load(out)


def test_a_plan_says_what_it_found_and_runs_to_the_same_volume(scan, tmp_path):
    plan = imsolve.plan(scan, binning=2)
    assert list(tmp_path.iterdir()) == [scan]
    origins = {name: plan.findings[name].origin for name in ("binning", "angles", "tv", "loss")}
    assert origins == {"binning": "user", "angles": "file", "tv": "data", "loss": "default"}
    assert [step.name for step in plan.steps] == ["zingers", "binning"]
    assert "chose the TV weight" in repr(plan) and plan.plot().axes
    plan.run(tmp_path / "planned.npy")
    assert np.array_equal(np.load(tmp_path / "planned.npy"), volume(scan, tmp_path / "x.npy", binning=2))
    with pytest.raises(ValueError, match="make another plan"):
        plan.run(tmp_path / "other.npy", size=8)


def test_a_scan_that_was_corrected_in_python_becomes_the_same_volume(scan, tmp_path):
    corrected = imsolve.read_scan(scan).without_zingers().corrected(Scale(2.0)).without_hardening(0.1)
    assert "3" in repr(corrected) and "array(" not in repr(corrected) and corrected.plot().axes
    options = {"tv": 0.01, "centre": 15.5, "epochs": 30}
    expected = volume(scan, tmp_path / "file.npy", steps=[Scale(2.0)], beam_hardening=0.1, **options)
    assert distance(volume(corrected, tmp_path / "x.npy", **options), expected) < 1e-4
    with pytest.raises(ValueError, match="array in memory"):
        imsolve.reconstruct(tmp_path / "x.json", tmp_path / "again.npy")


def test_an_array_is_read_like_its_file(tmp_path):
    frames = stack(3).swapaxes(0, 1)
    np.save(tmp_path / "frames.npy", frames)
    from_file = imsolve.read_scan(tmp_path / "frames.npy", **PARALLEL)
    assert np.array_equal(imsolve.read_scan(frames, **PARALLEL).sinogram, from_file.sinogram)
    assert distance(volume(SINOGRAM, tmp_path / "x.npy", **PARALLEL), IMAGE) < 0.1


def test_the_docs_correction_appears_in_the_plan_the_record_and_the_sweep(cli, scan, panels):
    section = (ROOT / "docs/how-to/extending.md").read_text("utf-8").split("## A correction of a scan")[1]
    Path("scatter.py").write_text(re.search(r"```python\n(.*?)```", section, re.DOTALL)[1], "utf-8")
    own = "--step", "scatter.py:Scatter", "share=0.1"
    assert "scatter share=0.1" in cli("info", scan, *own)
    cli("ct", scan, "--out", "plain.npy", "--method", "fbp")
    cli("ct", scan, "--out", "x.npy", "--method", "fbp", *own)
    assert np.load("x.npy").sum() > 1.05 * np.load("plain.npy").sum()
    record = json.loads(Path("x.json").read_text())
    assert {"name": "scatter", "share": 0.1} in record["corrections"]
    assert "--step" in cli("ct", "x.json", "--out", "again.npy", fails=True)
    cli("ct", "x.json", "--out", "again.npy", *own)
    assert np.array_equal(np.load("again.npy"), np.load("x.npy"))
    cli("sweep", scan, "--out", "sheet.png", *own, "--vary", "scatter.share", 0, 0.1)
    for panel, name in zip(panels, ("plain.npy", "x.npy"), strict=True):
        assert distance(panel.image, np.load(name)[1]) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flag", "values"), [("--tilt", (0, 3)), ("--beam-hardening", (0, 0.2)), ("--stripe-strength", (1, 3))]
)
def test_each_panel_of_a_sweep_is_the_slice_of_that_run(cli, panels, flag, values):
    degrees = np.arange(0, 360, 6.0)
    stripes = np.random.default_rng(0).normal(0, 0.01, (40, 40))
    np.save("scan.npy", noisy(projections(BALLS, np.deg2rad(degrees), (40, 40), tilt=3) + stripes, 2e4))
    known = [f"--{key.replace('_', '-')}={value}" for key, value in LENGTHS.items()]
    known += ["--arc", 0, 354, "--flat", 2e4, "--centre", 19.5, "--slices", 12, "--method", "fbp"]
    cli("sweep", "scan.npy", "--out", "sheet.png", flag, *values, *known)
    assert distance(panels[0].image, panels[1].image) > 1e-3
    for panel, value in zip(panels, values, strict=True):
        cli("ct", "scan.npy", "--out", "x.npy", flag, value, *known)
        assert distance(panel.image, np.load("x.npy")) < 1e-5


def test_settings_serve_the_next_scan_which_gets_its_own_findings(cli, scan):
    Path("lab.toml").write_text(
        'bin = 2\nprior = "huber"\nstrength = 2\nunit = "mm"\ndetector_spacing = 0.5\n'
    )
    flags = "--bin", 2, "--prior", "huber", "--strength", 2, "--unit", "mm", "--detector-spacing", 0.5
    cli("ct", scan, "--out", "flags.npy", *flags)
    cli("ct", scan, "--out", "file.npy", "--settings", "lab.toml")
    assert np.array_equal(np.load("file.npy"), np.load("flags.npy"))
    other = write_exchange("other.h5", slices=5)
    cli("ct", other, "--out", "expected.npy", *flags, "--bin", 1)
    cli("ct", other, "--out", "next.npy", "--settings", "flags.json", "--bin", 1)
    assert np.array_equal(np.load("next.npy"), np.load("expected.npy"))
    Path("lab.toml").write_text("strenght = 2\n")
    said = cli("ct", scan, "--out", "x.npy", "--settings", "lab.toml", fails=True)
    assert "lab.toml" in said and "'strength'" in said


@pytest.mark.slow
@pytest.mark.parametrize("prior", ["tv", "huber", "tgv", "wavelet", "bm3d"])
def test_every_prior_gets_a_weight_that_beats_fbp(tmp_path, prior):
    degrees = np.arange(0, 360, 6.0)
    counts = noisy(projections(BALLS, np.deg2rad(degrees), (1, 40)), 1e3)[:, 0]
    known = LENGTHS | {"beam": "fan", "angles": degrees, "flat": 1e3, "centre": 19.5}
    errors = [
        distance(volume(counts, tmp_path / "x.npy", **known, **options), truth((1, 40, 40))[0])
        for options in ({"prior": prior}, {"method": "fbp"})
    ]
    assert errors[0] < 0.75 * errors[1]


def test_strength_multiplies_the_weight_of_any_prior(scan, tmp_path):
    weight = imsolve.plan(scan).findings["tv"].value
    # A given weight yields its minimiser, and these two settings ask the same of one that is found.
    stronger = volume(scan, tmp_path / "x.npy", strength=4, contrast=False, tol=2e-3)
    assert np.array_equal(stronger, volume(scan, tmp_path / "y.npy", tv=4 * weight))
    own = volume(scan, tmp_path / "z.npy", prior=lambda weight: TV(2 * weight), tv=weight, strength=2)
    assert distance(own, stronger) < 1e-6


def test_a_users_prior_gets_its_own_weight(tmp_path):
    counts = noisy(SINOGRAM, 1e3)
    weights = [
        imsolve.plan(
            counts, flat=1e3, prior=lambda weight, unit=unit: HuberTV(unit * weight, 1e-3), **PARALLEL
        )
        for unit in (1, 100)
    ]
    assert weights[0].findings["tv"].value / weights[1].findings["tv"].value == pytest.approx(100, rel=0.4)


def test_info_prints_the_plan_and_draws_the_geometry(cli, scan):
    said = cli("info", scan, "--bin", 2, "--stripes", "--plot", "geometry.png")
    assert "steps: zingers; stripes strength=1; binning" in said and "to be found" in said
    assert Path("geometry.png").stat().st_size > 5000
    assert "chose the TV weight" in cli("info", scan, "--measure")


def test_strict_writes_the_volume_and_then_fails(cli, scan):
    said = cli("ct", scan, "--out", "x.tif", "--method", "fbp", "--tv", 1, "--strict", fails=True)
    assert "strict" in said and tifffile.imread("x.tif").shape == (3, 32, 32)
    cli("ct", scan, "--out", "x.tif", "--method", "fbp", "--strict")


def test_the_filters_of_the_command_are_those_of_fbp():
    assert set(SETTINGS["filter"].kind.parsing["choices"]) == set(FILTERS)
