import copy

import numpy as np
import pytest
import scipy.optimize
from matplotlib.figure import Figure

import imsolve
from imsolve.priors import Denoiser, NonNegative, Tikhonov
from imsolve.solvers import SPDHG

RANDOM = np.random.default_rng(0)
MATRIX, B = RANDOM.standard_normal((60, 20)) + 0.5, RANDOM.standard_normal(60) + 3
BEST, RESIDUAL = scipy.optimize.nnls(MATRIX, B)
SOLVERS = {"FISTA": "fista", "SPDHG": SPDHG(6)}


def compared(solvers=SOLVERS, **options):
    return imsolve.compare(MATRIX, B, NonNegative(), solvers, 12, BEST, **options)


def test_the_objective_is_drawn_above_the_true_minimum():
    comparison = compared()
    assert comparison.minimum.value == pytest.approx(RESIDUAL**2 / 2, rel=1e-7)
    assert copy.deepcopy(comparison).minimum == comparison.minimum
    (panel,) = comparison.plot("objective", "passes").axes
    for line, curve in zip(panel.lines, comparison.curves.values(), strict=True):
        assert np.allclose(line.get_ydata(), curve.objective - RESIDUAL**2 / 2, rtol=0.01)


def test_seeds_make_a_band_round_their_median():
    comparison = compared(seeds=[3, 4, 5])
    ends = [imsolve.solve(MATRIX, B, NonNegative(), SPDHG(6), epochs=12, tol=0, seed=n).x for n in (3, 4, 5)]
    distances = np.linalg.norm(np.array(ends) - BEST, axis=1) / np.linalg.norm(BEST)
    (panel,) = comparison.plot("distance", "passes").axes
    corners = panel.collections[1].get_paths()[0].vertices
    at_end = corners[corners[:, 0] == 12, 1]
    assert (at_end.min(), at_end.max()) == pytest.approx((distances.min(), distances.max()))
    assert panel.lines[1].get_ydata()[-1] == pytest.approx(np.median(distances))
    assert np.ptp(distances) > 0


def test_starts_are_named_only_where_they_differ():
    def legend(comparison):
        return [text.get_text() for text in comparison.plot("psnr", "seconds").axes[0].get_legend().texts]

    assert legend(compared()) == ["FISTA", "SPDHG"]
    assert legend(compared({"cold": "fista", "warm": {"x0": BEST}})) == ["cold, from zero", "warm, from x0"]


def test_other_objectives_stay_off_the_objectives_panel():
    others = {"ridge": {"priors": Tikhonov(1.0)}, "plugged": {"priors": Denoiser(lambda x: 0.9 * x, 1.0)}}
    figure = compared(SOLVERS | others).plot(["objective", "psnr"], "passes")
    assert [len(panel.lines) for panel in figure.axes] == [2, 4]
    assert len(compared(others).plot().axes) == 4
    with pytest.raises(ValueError, match="minimises the shared objective"):
        compared(others).plot("objective")


def test_it_draws_on_the_callers_axes():
    figure, comparison = Figure(), compared()
    assert comparison.plot("psnr", axes=figure.subplots(1, 2)) is figure
    assert [panel.get_xlabel() for panel in figure.axes] == ["passes", "seconds"]
    with pytest.raises(ValueError, match="6 panels to draw, but 2 axes"):
        comparison.plot(axes=figure.axes)
    with pytest.raises(ValueError, match="panels must be"):
        comparison.plot("ssim")
