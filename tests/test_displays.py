from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose

from helpers import MODELS, fit, fit_quietly, make_data, outcome
from sklearn_debias import AssumptionDisplay, CoefficientDisplay


@pytest.mark.parametrize("model", MODELS)
def test_forest_plot_draws_the_summary(model):
    X, y = make_data(model, p=3)
    est, ax = fit_quietly(model, np.c_[X, X[:, 0]], y), plt.subplots()[1]
    assert CoefficientDisplay.from_estimator(est, level=0.9, ax=ax).ax_ is ax
    table = est.summary(0.9)[1:5]
    assert_allclose(
        [line.get_xdata() for line in ax.lines[1:]], table[["estimate", "raw_estimate"]].T
    )
    assert_allclose(
        ax.collections[0].get_segments()[0][:, 0], table.loc["x0", ["ci_lower", "ci_upper"]]
    )
    assert [label.get_text() for label in ax.get_yticklabels()] == [
        "x0",
        "x1",
        "x2",
        "x3 (dropped)",
    ]


def test_no_labels_overlap_at_200_features():
    display = CoefficientDisplay.from_estimator(fit("logistic", *make_data("logistic", 1000, 200)))
    display.figure_.canvas.draw()
    panels = [[label.get_window_extent() for label in ax.get_yticklabels()] for ax in display.ax_]
    assert sum(map(len, panels)) == 200
    assert not any(a.overlaps(b) for boxes in panels for a, b in pairwise(boxes))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("uneven", [False, True])
def test_assumption_check_advises_the_bootstrap_only_when_due(model, uneven):
    X, y = make_data(model, n=400, p=40)
    if uneven:
        X[::5, 1:] *= 4
    display = AssumptionDisplay.from_estimator(fit(model, X, y), X, y)
    assert display.prefer_bootstrap == uneven
    assert ("bootstrap" in display.figure_.get_suptitle()) == uneven
    orthonormal = np.linalg.qr(X - X.mean(axis=0))[0]
    assert_allclose(display.leverage, (orthonormal**2).sum(axis=1))


def test_forest_plot_of_ratios_without_an_intercept():
    est = fit("logistic", *make_data("logistic", p=3), fit_intercept=False)
    ratios = est.summary(exponentiate=True)
    for display in (
        CoefficientDisplay.from_estimator(est, exponentiate=True),
        CoefficientDisplay(ratios).plot(),
        CoefficientDisplay(ratios, exponentiate=True).plot(),
    ):
        reference, corrected, _ = display.ax_.lines
        assert (display.ax_.get_xscale(), reference.get_xdata()[0]) == ("log", 1)
        assert_allclose(corrected.get_xdata(), np.exp(est.coef_[0]))


def test_assumption_check_sees_a_skewed_predictor():
    X, rng = make_data("weibull", n=600, p=40)[0], np.random.default_rng(1)
    X[:, 0] = rng.exponential(size=600)
    y = outcome("weibull", 3 * X[:, 0], rng, np.inf)
    display = AssumptionDisplay.from_estimator(fit("weibull", X, y), X, y)
    assert display.figure_.get_suptitle().endswith(": the predictors are not Gaussian.")


def test_assumption_check_keeps_the_title_of_a_figure_that_it_is_given():
    X, y = make_data("logistic")
    figure, axes = plt.subplots(1, 3)
    figure.suptitle("Mine")
    AssumptionDisplay.from_estimator(fit("logistic", X, y), X, y, ax=axes)
    assert figure.get_suptitle() == "Mine"
    assert "No clear departure" in axes[1].texts[0].get_text()
