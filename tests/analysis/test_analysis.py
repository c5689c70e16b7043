import json
import sys

import numpy as np
import pytest
import scipy.io
import scipy.sparse
from matplotlib.figure import Figure
from oracles import dense, distance

import imsolve
from imsolve.analysis.report import Curve, SAReport
from imsolve.operators import FanBeam, Matrix, SpaceVaryingBlur, as_operator, random_matrix
from imsolve.priors import L1, TV, NonNegative, Tikhonov

CT = FanBeam((20, 20), np.linspace(0, 6.2, 40), 32, 2, 40, 80)


@pytest.mark.slow
@pytest.mark.parametrize("scheme", ["interleaved", "contiguous", "random"])
@pytest.mark.parametrize(
    "A",
    [CT, SpaceVaryingBlur.defocus((24, 24)), random_matrix((100, 400)), random_matrix((100, 400), "uniform")],
    ids=["ct", "blur", "gaussian", "uniform"],
)
def test_factors_agree_with_dense_svds(A, scheme):
    def squared_norm(operator):
        return np.linalg.norm(dense(operator), 2) ** 2

    counts = [1, 2, 7, 20]
    expected = [squared_norm(A) / max(map(squared_norm, A.partition(count, scheme))) for count in counts]
    report = imsolve.sa_factor(A, counts, scheme)
    assert report.subsets == counts
    assert report.factors == pytest.approx(expected, rel=0.01)


def test_a_sample_of_blocks_is_stated_and_finds_the_heavy_one():
    entries = np.random.default_rng(0).standard_normal((900, 30))
    entries[517] *= 6
    report = imsolve.sa_factor(entries, [300], max_blocks=5)
    assert report.curves[0].blocks_measured == [5]
    assert report.factors[0] == pytest.approx(
        (np.linalg.norm(entries, 2) / np.linalg.norm(entries[217::300], 2)) ** 2, rel=0.01
    )


def test_advice_for_operators_that_gain_nothing():
    assert "reaches only" in imsolve.sa_factor(random_matrix((200, 800))).recommendation
    black_box = as_operator(CT.forward, CT.adjoint, in_shape=CT.in_shape)
    report = imsolve.sa_factor(black_box, [1, 5, 11])
    assert report.factors[-1] > 5
    assert report.recommended_subsets == 1
    assert "costs too much" in report.recommendation


def test_advice_weighs_cost_and_avoids_aliasing():
    def advice(costs, width=None):
        factors = [1, 6, 14, 40]
        curve = Curve("interleaved", [1, 7, 16, 50], factors, [1, 7, 16, 50], costs, factors, factors)
        return SAReport([curve], "pixels", width, True).recommended_subsets

    assert advice([1, 1, 1, 1]) == 50
    assert advice([1, 1.1, 1.2, 3]) == 16
    assert advice([1, 1.1, 1.2, 3], width=64) == 7
    assert advice([1, 7, 16, 50]) == 1


def test_report_prints_plots_and_exports(tmp_path):
    report = imsolve.sa_factor(CT, [1, 4, 10], ["contiguous", "interleaved"], priors=TV(1))
    assert str(report).count("contiguous  ") == 3
    assert len(report.plot(Figure().add_subplot()).lines) == 2
    report.to_json(tmp_path / "sa.json")
    record = json.loads((tmp_path / "sa.json").read_text())
    assert (record["version"], record["factors"]) == (1, report.factors)


def test_auto_says_what_it_chose():
    def chosen(A, priors, **options):
        result = imsolve.solve(A, np.ones(A.out_shape), priors, epochs=1, **options)
        return result.solver.name, result.reason

    assert chosen(CT, TV(1))[0] == "spdhg"
    assert "approximate inverse" in chosen(CT, TV(1))[1]
    assert chosen(CT, TV(1), subsets=1)[0] == "spdhg"
    assert chosen(random_matrix((200, 800)), Tikhonov(1))[0] == "cgls"
    name, reason = chosen(random_matrix((200, 800)), NonNegative())
    assert name == "fista" and "SA factor reaches only" in reason
    name, reason = chosen(as_operator(CT.forward, CT.adjoint, in_shape=CT.in_shape), L1(1))
    assert name == "spdhg" and "as much as the whole" in reason


def test_auto_avoids_subsets_that_divide_the_width():
    A = SpaceVaryingBlur.defocus((40, 70))
    assert 70 % imsolve.solve(A, np.ones((40, 70)), TV(0.01), epochs=0).solver.subsets > 1


def test_auto_on_the_reference_problem(reference):
    A, arrays = reference
    for epochs, level in ((7, 1e-2), (15, 1e-3)):
        result = imsolve.solve(A, arrays["sinogram"], [TV(90), NonNegative()], epochs=epochs)
        assert distance(result.x, arrays["minimiser"]) < level


def test_command_reads_each_kind_of_source(cli, tmp_path, monkeypatch):
    entries = np.random.default_rng(0).random((12, 5)).round(4)
    np.save("m.npy", entries)
    np.savez("dense.npz", entries)
    np.savetxt("m.csv", entries, delimiter=";")
    scipy.sparse.save_npz("m.npz", scipy.sparse.csr_array(entries))
    scipy.io.mmwrite("m.mtx", entries)
    (tmp_path / "m.svm").write_text(
        "\n".join("1 " + " ".join(f"{j + 1}:{v}" for j, v in enumerate(row)) for row in entries)
    )
    (tmp_path / "mine.py").write_text("import numpy\ndef make():\n    return numpy.load('m.npy')")
    monkeypatch.setattr(sys, "path", list(sys.path))
    expected = imsolve.sa_factor(Matrix(entries), [1, 3]).factors
    for source in ("m.npy", "dense.npz", "m.csv", "m.npz", "m.mtx", "m.svm", "mine:make"):
        assert json.loads(cli("sa", source, "--subsets", 1, 3, "--json"))["factors"] == pytest.approx(
            expected
        )
    assert "SA factor" in cli("sa", "m.npy", "--plot", "curve.png")
    assert (tmp_path / "curve.png").exists()
    assert "defines no 'other'" in cli("sa", "mine:other", fails=True)
    assert "only 12 rows" in cli("sa", "m.npy", "--subsets", 13, fails=True)
    np.save("objects.npy", np.array([{}], object))
    assert "never loaded" in cli("sa", "objects.npy", fails=True)
