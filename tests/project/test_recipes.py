import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

from imsolve.data import head_scan

pytestmark = pytest.mark.slow

RECIPES = Path(__file__).parents[2] / "recipes"


@pytest.fixture
def recipe(tmp_path, monkeypatch, capsys):
    """Run a recipe in an empty folder; return what it printed."""

    def run(name, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(RECIPES)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        runpy.run_path(str(RECIPES / name), run_name="__main__")
        return capsys.readouterr().out

    return run


def psnr_column(printed):
    lines = printed[printed.index("method") :].splitlines()[1:]
    return {
        line[:30].strip(): float(line[30:].split()[2])
        for line in lines
        if not line.startswith(("wrote", "against"))
    }


def test_head_scan_has_the_thesis_noise():
    for dose, level in ((1, 3.16), (0.5, 2.86)):
        A, b, truth = head_scan(dose=dose)
        assert np.log10(np.sum(A(truth) ** 2) / np.sum((b - A(truth)) ** 2)) == pytest.approx(level, abs=0.04)


def test_ct_tv(recipe, tmp_path):
    psnr = psnr_column(recipe("ct_tv.py", "--subsets", 10, "--epochs", 20))
    assert psnr["Acc-PD-SGD"] > psnr["SPDTCM"] > psnr["FISTA"] > psnr["FBP"]
    assert len(list(tmp_path.glob("results/ct_tv_*.png"))) == 2


def test_ct_tv_is_the_same_through_astra(recipe):
    pytest.importorskip("astra")
    native, astra = (
        psnr_column(recipe("ct_tv.py", "--size", 48, "--epochs", 4, "--backend", name))
        for name in ("native", "astra")
    )
    assert astra == pytest.approx(native, abs=0.3)


def test_ct_tv_on_a_measured_scan(recipe, data):
    scan = data / "htc2022/htc2022_ta_full.mat"
    psnr = psnr_column(recipe("ct_tv.py", "--scan", scan, "--view-step", 20, "--epochs", 12))
    assert psnr["Acc-PD-SGD"] > psnr["FBP"] + 8


def test_ct_tv_haar(recipe):
    psnr = psnr_column(recipe("ct_tv_haar.py", "--epochs", 20))
    assert psnr["Acc-PD-SGD"] > psnr["SPDTCM"] > psnr["PDHG"]


def test_deblur_tv(recipe, tmp_path):
    psnr = psnr_column(recipe("deblur_tv.py", "--size", 128, "--epochs", 15))
    assert psnr["Acc-PD-SGD"] > psnr["SPDTCM"] > psnr["FISTA"] > psnr["Blurred"]
    assert len(list(tmp_path.glob("results/deblur_tv_*.png"))) == 3


def test_deblur_pnp(recipe, data):
    psnr = psnr_column(
        recipe("deblur_pnp.py", "--image", data / "kodak/kodim06.png", "--size", 64, "--epochs", 20)
    )
    assert psnr["Acc-PD-SGD, lazy BM3D"] > psnr["PnP-FISTA"] > psnr["Blurred"]


def errors_by_method(printed):
    return {
        line[:30].strip(): float(line.split()[-1])
        for line in printed.splitlines()
        if line[-4:-2] in ("e-", "e+")
    }


def test_lasso(recipe, tmp_path):
    errors = errors_by_method(recipe("lasso.py", "--epochs", 150, "--weights", 0.05))
    assert errors["two-stage APCG, option 1"] < errors["APCG"] / 10
    assert errors["auto: working sets"] < 1e-11
    assert (tmp_path / "results/lasso.png").exists()


def test_compressed_sensing(recipe):
    printed = recipe("compressed_sensing.py", "--epochs", 450, "--weights", 0.01)
    assert errors_by_method(printed)["adaptive Rest-Katyusha"] < errors_by_method(printed)["Katyusha"] / 10
    assert float(printed.split()[-1]) < 0.1


def test_sketching(recipe):
    errors = errors_by_method(recipe("sketching.py", "--rows", 20000))
    assert errors["Acc-GPIS"] < min(errors["GPCS"], errors["accelerated projected gradient"])


def test_sketching_on_ct(recipe):
    psnr = psnr_column(recipe("sketching.py", "--ct", "--epochs", 20))
    assert psnr["Acc-GPIS"] > psnr["FISTA"]


@pytest.mark.parametrize("name", ["lasso.py", "compressed_sensing.py", "sketching.py"])
def test_regression_recipes_take_a_libsvm_file(recipe, tmp_path, name):
    table = np.random.default_rng(0).normal(size=(80, 6))
    lines = (f"{row[1] + row[0] / 3} " + " ".join(f"{j}:{row[j]}" for j in range(1, 6)) for row in table)
    (tmp_path / "own.svm").write_text("\n".join(lines))
    assert min(errors_by_method(recipe(name, "--file", "own.svm", "--epochs", 90)).values()) < 1e-8


def test_sa_curve(recipe, data):
    printed = recipe(
        "sa_curve.py", "--size", 48, "--epochs", 12, "--regression", data / "regression/abalone.data"
    )
    factors = {line[:22].strip(): float(line.split()[-2]) for line in printed.splitlines()[1:-1]}
    assert factors["fan-beam CT"] > 30 > factors["space-varying blur"] > factors["gaussian 500 x 2000"]
    assert "regression file" in factors


def test_learn_weight(recipe):
    rows = np.loadtxt(
        recipe(
            "learn_weight.py", "--size", 32, "--steps", 7, "--map-steps", 0, "--epochs", 8, "--start", 100
        ).splitlines()[1:-1]
    )
    assert rows[-1, 1] < rows[0, 1] / 5
    assert rows[-1, 2] > rows[0, 2] + 3


def test_learn_a_weight_for_each_pixel(recipe):
    rows = np.loadtxt(
        recipe("learn_weight.py", "--size", 32, "--steps", 7, "--map-steps", 4).splitlines()[1:-1]
    )
    assert rows[-1, 2] > rows[:7, 2].max() + 0.3


def test_ct_dynamic(recipe):
    lines = recipe("ct_dynamic.py", "--size", 48, "--frames", 12, "--views", 5).splitlines()[1:-1]
    each_frame, over_time, low_rank = (float(line.split()[-1]) for line in lines)
    assert min(over_time, low_rank) > each_frame + 3


def test_ct_cone(recipe, tmp_path):
    psnr = psnr_column(recipe("ct_cone.py", "--subsets", 10, "--size", 64, "--epochs", 8))
    assert min(psnr[name] for name in ("FISTA", "Acc-PD-SGD", "SPDHG")) > psnr["FDK"]
    assert len(list((tmp_path / "results").glob("ct_cone_*.png"))) == 2


def test_ct_cone_on_a_measured_scan(recipe, data):
    scan = "--scan", data / "cone/walnut.npz", "--geometry", "walnut_cone"
    psnr = psnr_column(recipe("ct_cone.py", *scan, "--bin", 4, "--view-step", 12, "--epochs", 8))
    assert psnr["SPDHG"] > psnr["FDK"] + 3


@pytest.mark.parametrize(
    ("name", "flags", "better", "worse"),
    [
        ("mri", ("--size", 64), "SPDHG", "Zero-filled"),
        ("mri_radial", ("--size", 48, "--spokes", 24), "auto", "Gridding"),
        ("pet", ("--size", 48, "--counts", 2e5), "SPDHG", "OSEM"),
        ("deconvolve_3d", ("--size", 32), "auto, with TV", "Blurred"),
    ],
)
def test_other_modalities(recipe, tmp_path, name, flags, better, worse):
    psnr = psnr_column(recipe(f"{name}.py", *flags))
    assert psnr[better] > psnr[worse] + 2
    assert len(list(tmp_path.glob(f"results/{name}_*.png"))) == 3


def test_other_modalities_on_measured_data(recipe, data):
    psnr = psnr_column(recipe("mri.py", "--kspace", data / "mri/brain_8_coils.npz", "--epochs", 8))
    assert psnr["SPDHG"] > psnr["Zero-filled"] + 3
    psnr = psnr_column(
        recipe("deblur_pnp.py", "--network", data / "networks/dncnn_25.npz", "--size", 48, "--epochs", 10)
    )
    assert psnr["Acc-PD-SGD, lazy DnCNN"] > psnr["Blurred"] + 1


def test_learning_through_operators(recipe):
    assert float(recipe("learn_psf.py", "--size", 64).split()[5]) < 0.1
    words = recipe("train_unrolled.py", "--size", 32, "--steps", 150).split()
    assert float(words[4]) > float(words[1]) + 1


@pytest.mark.parametrize("instrument", ["ct", "mri", "blur"])
def test_calibrate(recipe, instrument):
    lines = [line.split() for line in recipe("calibrate.py", instrument, "--size", 32).splitlines()[1:-1]]
    assert lines and all(float(words[-3]) < float(words[3]) / 2 for words in lines)
