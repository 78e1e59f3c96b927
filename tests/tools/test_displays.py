from itertools import pairwise

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from helpers import MODELS, fit, fit_quietly, make_data, outcome
from sklearn_debias import (
    AssumptionDisplay,
    CoefficientDisplay,
    DebiasedLogisticRegression,
    EffectDisplay,
    effects,
)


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
    est = fit(model, X, y)
    display = AssumptionDisplay.from_estimator(est, X, y)
    assert display.prefer_bootstrap == uneven
    # The bootstrap leaves Firth's fit as it is, and refuses a robust one.
    can_help = uneven and est.method_ != "firth"
    assert ("bootstrap" in display.figure_.get_suptitle()) == can_help
    robust = AssumptionDisplay.from_estimator(fit(model, X, y, robust=True), X, y)
    assert "bootstrap" not in robust.figure_.get_suptitle()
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


def test_forest_plot_says_what_it_shows():
    est = fit("logistic", *make_data("logistic", p=3))
    ax = CoefficientDisplay.from_estimator(est, level=0.9, feature_names=list("abc")).ax_
    assert [label.get_text() for label in ax.get_yticklabels()] == list("abc")
    assert ax.get_legend().get_texts()[0].get_text() == "corrected, 90% interval"
    assert (ax.get_xlabel(), ax.lines[0].get_xdata()[0]) == ("log odds ratio", 0)
    bottom, top = ax.get_ylim()
    assert top < 0 < 2 < bottom
    ax = CoefficientDisplay(est.summary()).plot().ax_
    assert ax.get_legend().get_texts()[0].get_text() == "corrected, 95% interval"
    assert ax.get_xlabel() == "log odds ratio"
    assert (
        CoefficientDisplay.from_estimator(est, exponentiate=True).ax_.get_xlabel() == "odds ratio"
    )


@pytest.mark.parametrize("model", ["logistic", "weibull"])
def test_assumption_check_shows_the_bulk_alone(model):
    X, y = make_data(model, n=400, p=40, theta=2.0)
    est, centred = fit(model, X + 3, y, focus=[0]), X - X.mean(axis=0)
    display = AssumptionDisplay.from_estimator(est, X + 3, y)
    assert_allclose(display.leverage, (np.linalg.qr(centred)[0][:, 1:] ** 2).sum(axis=1))
    assert abs(np.corrcoef(display.predictors, X[:, 0])[0, 1]) < 0.2
    assert (display.zeta, display.theta) == pytest.approx((39 / 400, est.theta_))
    if model == "logistic":
        assert display.intercept == pytest.approx(est.decision_function(X + 3).mean())
    else:
        assert display.intercept is None
    assert all(ax.has_data() for ax in display.ax_)


def test_assumption_check_needs_a_column():
    X, y = np.ones((200, 1)), make_data("logistic")[1]
    with pytest.raises(ValueError, match="no column"):
        AssumptionDisplay.from_estimator(fit_quietly("logistic", X, y), X, y)


@pytest.mark.parametrize(("stretch", "is_uneven"), [(1.9, False), (2.1, True)])
def test_leverage_is_uneven_at_twice_the_spread_that_gaussian_columns_give(stretch, is_uneven):
    X = np.random.default_rng(0).standard_normal((40, 200, 100))
    leverage = (np.linalg.qr(X - X.mean(axis=1, keepdims=True))[0] ** 2).sum(axis=2)
    stretched = 0.5 + stretch * leverage.std() * np.tile([-1, 1], 100)
    display = AssumptionDisplay(
        predictors=X[0, :, 0], leverage=stretched, zeta=0.5, theta=1.0, stability=1.0
    )
    assert display.prefer_bootstrap == is_uneven


@pytest.mark.parametrize(
    ("n", "skew", "is_bent"), [(15, 0.6, False), (300, 0.6, True), (9000, 0.15, False)]
)
def test_a_bend_counts_only_if_it_is_both_large_and_beyond_chance(n, skew, is_bent):
    predictors = np.exp(skew * stats.norm.ppf((np.arange(n) + 0.5) / n))
    display = AssumptionDisplay(
        predictors=predictors, leverage=np.full(n, 0.1), zeta=0.1, theta=1.0, stability=1.0
    )
    assert display.prefer_bootstrap == is_bent


def test_forest_plot_takes_the_names_that_a_pipeline_gives():
    X, y = make_data("logistic", p=2)
    pipeline = make_pipeline(StandardScaler(), DebiasedLogisticRegression())
    pipeline.fit(pd.DataFrame(X, columns=["age", "dose"]), y)
    ax = CoefficientDisplay.from_estimator(pipeline).ax_
    assert [label.get_text() for label in ax.get_yticklabels()] == ["age", "dose"]


def test_assumption_check_takes_large_counts_without_spelling_them_out():
    X, y = make_data("weibull", p=3)
    X[0], counts = 4.0, np.where(np.arange(200) == 0, 1, 10**7)
    est = fit_quietly("weibull", X, y, sample_weight=counts)
    display = AssumptionDisplay.from_estimator(est, X, y, sample_weight=counts)
    assert len(display.predictors) == len(display.leverage) == 200
    heights = [bar.get_height() for bar in display.ax_[1].patches if hasattr(bar, "get_height")]
    assert sum(heights) == counts.sum()
    assert not display.prefer_bootstrap


def test_forest_plot_groups_levels_and_prints_the_numbers():
    X, y = make_data("cox", p=2)
    bands = pd.cut(X[:, 1], [-9, -1, 1, 9])
    X = pd.DataFrame({"dose [mg], as given on the first day of treatment": X[:, 0], "x [a]": bands})
    est = fit("cox", X, y)
    display = CoefficientDisplay.from_estimator(est, exponentiate=True)
    ax, row = display.ax_, est.summary(exponentiate=True).iloc[-1]
    labels, numbers = (each.get_yticklabels() for each in (ax, ax.child_axes[0]))
    texts = [label.get_text() for label in labels]
    assert texts[0].count("\n") == 1
    assert texts[1:] == ["x [a]", "    (-9, -1]", "    (-1, 1]", "    (1, 9]"]
    assert [label.get_text() for label in numbers[1:3]] == ["", "reference"]
    assert (
        numbers[-1].get_text() == f"{row.estimate:.2f} ({row.ci_lower:.2f} to {row.ci_upper:.2f})"
    )
    assert ax.get_xlabel() == "hazard ratio"
    assert_allclose(ax.lines[1].get_ydata(), ax.get_yticks()[[0, 3, 4]])
    display.figure_.canvas.draw()
    boxes = [label.get_window_extent() for label in labels + numbers if label.get_text()]
    assert not any(box.overlaps(ax.bbox) for box in boxes)
    assert all(0 <= box.x0 < box.x1 <= display.figure_.bbox.x1 for box in boxes)


@pytest.mark.parametrize("model", ["logistic", "cox"])  # with profile limits, and with Wald's
@pytest.mark.parametrize("is_ratio", [False, True])
@pytest.mark.parametrize("decimals", [2, 12])
@pytest.mark.filterwarnings("ignore:The table does not say")
def test_a_table_of_only_estimates_and_limits_is_exponentiated_once(model, is_ratio, decimals):
    X, y = make_data(model, n=200, p=3)
    est = fit(model, X, y)
    shown = ["estimate", "ci_lower", "ci_upper"]
    bare = est.summary(exponentiate=is_ratio).loc[["x0", "x1"], shown].round(decimals)
    bare.attrs = {}
    expected = est.summary(exponentiate=True).loc[["x0", "x1"], shown]
    assert_allclose(CoefficientDisplay(bare, exponentiate=True).table, expected, rtol=0.02)
    assert CoefficientDisplay(bare).plot().ax_.get_xscale() == ("log" if is_ratio else "linear")


def test_a_guess_at_the_scale_and_a_curve_that_has_lost_its_subgroup_are_warned_of():
    table = pd.DataFrame({"estimate": [2.65], "ci_lower": [1.64], "ci_upper": [4.27]})
    with pytest.warns(UserWarning, match="taken to hold ratios"):
        CoefficientDisplay(table)

    X, y = make_data("cox", n=200, p=3)
    est = fit("cox", X, y)
    by_hand = np.exp(est.summary()[["estimate", "ci_lower", "ci_upper"]]).round(2)
    with pytest.warns(UserWarning, match="taken to hold ratios"):
        display = CoefficientDisplay(by_hand.astype(np.float32), exponentiate=True).plot()
    assert_allclose(display.table.estimate, np.exp(est.coef_), atol=0.01)

    X, y = make_data("logistic", n=200, p=2)
    X = pd.DataFrame({"age": X[:, 0], "sex": np.where(X[:, 1] > 0, "f", "m")})
    curves = effects(fit("logistic", X, y, formula="age * sex"), X, "age", by="sex")
    with pytest.warns(UserWarning, match="lost or moved a level"):
        EffectDisplay(curves.xs("m")).plot()


@pytest.mark.parametrize("model", ["logistic", "cox", "poisson"])
@pytest.mark.parametrize("decimals", [1, 2, 3])
@pytest.mark.parametrize("is_ratio", [False, True])
@pytest.mark.parametrize("keeps_attrs", [False, True])
def test_rounding_does_not_change_the_scale_of_a_table(model, decimals, is_ratio, keeps_attrs):
    for seed in range(5):
        X, y = make_data(model, n=300, p=4, seed=seed)
        X *= [1, 15, 100, 1]  # so that some limits are narrow, as a year of age's are
        table = fit(model, X, y).summary(exponentiate=is_ratio).round(decimals)
        if not keeps_attrs:
            table.attrs = {}
        assert CoefficientDisplay(table).table.attrs["exponentiated"] == is_ratio


@pytest.mark.parametrize("model", ["logistic", "cox", "poisson"])
@pytest.mark.parametrize("decimals", [2, 12])
def test_ratios_that_were_made_in_place_are_told_from_coefficients_row_by_row(model, decimals):
    X, y = make_data(model, n=200, p=4)
    coefficients = fit(model, X, y).summary().loc[["x0", "x1", "x2", "x3"]]
    shown = ["estimate", "ci_lower", "ci_upper"]
    ratios = coefficients.copy()
    ratios[shown] = np.exp(ratios[shown])
    for table, is_ratio in [(coefficients, False), (ratios, True)]:
        for rows in ([0], [1], [2], [3], [0, 1, 2, 3]):
            display = CoefficientDisplay(table.iloc[rows].round(decimals))
            assert display.table.attrs["exponentiated"] == is_ratio
