"""Residuals, and the checks of proportional hazards."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from helpers import (
    ALL,
    PARAMETRIC,
    as_in_r,
    assert_mean_near,
    clustered,
    fit,
    fit_quietly,
    make_data,
)
from sklearn_debias import (
    ProportionalHazardsDisplay,
    interval_target,
    proportional_hazards_test,
    residuals,
)
from sklearn_debias._tools import proportional_hazards as proportional
from studies import FORMULA, STUDIES, reference, target


def stratified():
    frame = STUDIES["lung"]()
    data = frame[["age", "ecog", "sex"]], target("cox", frame), frame["weight"]
    return fit("cox", *data, strata=["sex"], weight_type="sampling"), data


def zph_case(name):
    if name == "gbsg2":
        frame = STUDIES[name]()
        est = fit("cox", frame, target("cox", frame), formula=FORMULA)
        return est, (frame, target("cox", frame), None), reference()["gbsg2 zph"]
    if name == "strata":
        return *stratified(), reference()["lung strata zph"]
    kind = "robust" if name == "lung" else "cluster"
    return *as_in_r(name, "cox", kind), reference()[f"{name} zph {kind}"]


@pytest.mark.parametrize("name", ["gbsg2", "lung", "strata", "heart", "recur"])
def test_without_its_corrections_the_test_is_cox_zph(name, monkeypatch):
    est, (X, y, weights), expected = zph_case(name)
    if name in ("gbsg2", "lung", "heart"):
        table = proportional_hazards_test(est, X, y)
        assert_allclose(table.statistic, expected, rtol=0.1, atol=0.15)
    find = proportional.find_drift
    monkeypatch.setattr(
        proportional, "find_drift", lambda *found: replace(find(*found), overfitting_weight=0.0)
    )
    monkeypatch.setattr("sklearn_debias._data.weights.Sample.is_simple", True)
    found = proportional_hazards_test(est, X, y, sample_weight=weights).statistic
    kish = 1.0 if weights is None else weights.mean() ** 2 / (weights**2).mean()
    assert_allclose(found / kish, expected, rtol=1e-4)


def test_with_many_columns_the_statistics_keep_their_means():
    found = []
    for seed in range(30):
        X, y = make_data("cox", 300, 75, 1.5, seed)
        statistics = proportional_hazards_test(fit("cox", X, y), X, y).statistic
        found.append([statistics.iloc[0], statistics.iloc[1:-1].mean(), statistics.iloc[-1] / 75])
    for each in np.transpose(found):
        assert_mean_near(each, 1.0, slack=0.03)


@pytest.mark.long
def test_with_clusters_the_test_keeps_its_size():
    found = []
    for seed in range(60):
        X, y = clustered("cox", 40, 10, 2, seed, theta=0.5, tie=0.9)
        found.append(proportional_hazards_test(fit("cox", X, y, cluster=2), X, y).p_value["x0"])
    assert stats.kstest(found, "uniform").pvalue > 0.01


def test_a_dropped_column_has_no_test():
    X, y = make_data("cox", p=2)
    X = np.c_[X, X[:, 0]]
    table = proportional_hazards_test(fit_quietly("cox", X, y), X, y)
    assert table.df.tolist() == [1, 1, 0, 2]
    assert table.p_value.isna().tolist() == [False, False, True, False]


@pytest.mark.parametrize("model", ALL)
def test_deviance_residuals_are_rs(model):
    frame = STUDIES["gbsg2"]()
    est = fit(model, frame, target(model, frame), formula=FORMULA)
    found = residuals(est, frame, target(model, frame))[:12] * (-1 if model in PARAMETRIC else 1)
    assert_allclose(found, reference()[f"gbsg2 {model} deviance"], rtol=1e-4)


def test_martingale_and_schoenfeld_residuals_are_rs():
    est, (X, y, weights) = stratified()
    found = residuals(est, X, y, kind="martingale", sample_weight=weights)
    assert_allclose(found[:12], reference()["lung strata martingale"], rtol=1e-6)
    found = residuals(est, X, y, kind="schoenfeld", sample_weight=weights)
    assert list(found) == ["age", "ecog"]
    assert_allclose(found.index, np.sort(y["time"][y["event"]]))
    assert_allclose(
        found.index.to_numpy() @ found**2, reference()["lung strata schoenfeld"], rtol=1e-6
    )


@pytest.mark.parametrize("study", ["lung", "recur"])
def test_the_likelihood_of_a_robust_fit_is_rs(study):
    kind = "both" if study == "lung" else "cluster"
    expected = reference()[f"{study} cox {kind} likelihood"][0]
    assert as_in_r(study, "cox", kind)[0].log_likelihood_ == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("model", ALL)
def test_rows_of_no_weight_get_nan_and_others_keep_their_places(model):
    (X, y), weights = make_data(model), np.arange(200) % 4 > 0
    found = residuals(fit(model, X, y, weights), X, y, kind="martingale", sample_weight=weights)
    assert np.isnan(found[~weights]).all()
    X, y = X[weights], y[weights]
    assert_allclose(found[weights], residuals(fit(model, X, y), X, y, kind="martingale"), atol=1e-9)
    assert abs(np.nanmean(found)) < (0.05 if model in PARAMETRIC[1:] else 1e-6)


@pytest.mark.parametrize("model", PARAMETRIC)
@pytest.mark.parametrize("kind", ["martingale", "deviance"])
def test_narrow_intervals_have_the_residuals_of_exact_times(model, kind):
    X, y = make_data(model, p=2)
    bounds = interval_target(
        lower=y["time"] * 0.9999, upper=np.where(y["event"], y["time"], np.inf)
    )
    assert_allclose(*(residuals(fit(model, X, t), X, t, kind=kind) for t in (bounds, y)), atol=2e-3)


def test_bad_requests():
    X, y = make_data("weibull")
    est = fit("weibull", X, y)
    with pytest.raises(ValueError, match="kind must be"):
        residuals(est, X, y, kind="pearson")
    with pytest.raises(ValueError, match="need a Cox model"):
        proportional_hazards_test(est, X, y)
    with pytest.raises(ValueError, match="not the data"):
        residuals(est, X, y[::-1])


def test_the_plot_follows_an_effect_that_changes():
    rng = np.random.default_rng(0)
    X = np.c_[rng.integers(0, 2, 3000), rng.standard_normal(3000)]
    time = (rng.exponential(size=3000) * np.exp(-X[:, 1] / 2)) ** (1 / (1 + X[:, 0]))
    display = ProportionalHazardsDisplay.from_estimator(fit("cox", X, time), X, time)
    changing, level = (ax.lines[2].get_ydata() for ax in display.ax_)
    times = np.interp(display.ax_[0].lines[2].get_xdata(), display.clock, display.effects.index)
    assert_allclose(changing[20:80], np.log(2 * times[20:80]), atol=0.25)
    assert_allclose(level[10:90], 0.5, atol=0.1)
    assert [ax.get_title() for ax in display.ax_] == ["x0", "x1"]
    with pytest.raises(ValueError, match="Name from 1 to 24"):
        ProportionalHazardsDisplay.from_estimator(
            fit("cox", *(data := make_data("cox", p=30))), *data
        )


def test_copies_within_a_cluster_add_no_evidence_of_drift():
    X, y = make_data("cox", n=1000, p=2)
    y["time"] **= np.where(X[:, 1] > 0, 1.3, 1.0)
    rows = np.repeat(np.arange(1000), 4)
    noise = np.random.default_rng(1).standard_normal((4000, 3))  # whose design effect is 1
    copies = np.c_[X[rows], noise, rows], y[rows]
    once = proportional_hazards_test(fit("cox", X, y), X, y)
    often = proportional_hazards_test(fit("cox", *copies, cluster=-1), *copies)
    assert often.statistic["x1"] == pytest.approx(once.statistic["x1"], rel=0.1)
