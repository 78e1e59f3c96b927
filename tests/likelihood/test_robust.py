"""Clusters, sampling weights and sandwich errors."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from helpers import (
    ALL,
    ESTIMATORS,
    TIMED,
    as_in_r,
    assert_mean_near,
    assert_same_fit,
    clustered,
    fit,
    fit_quietly,
    make_data,
)
from sklearn_debias import AssumptionDisplay, bootstrap, likelihood_ratio_test
from sklearn_debias.metrics import concordance_scorer, log_likelihood_scorer
from studies import COLUMNS, STUDIES, reference, target

KINDS = ["cluster", "robust", "sampling", "both"]
THREE = ["logistic", "loglogistic", "cox"]


@pytest.mark.parametrize(
    ("study", "model", "kind"),
    [("lung", model, kind) for model in ALL for kind in KINDS]
    + [("heart", "cox", "cluster"), ("recur", "cox", "cluster")],
)
def test_raw_fits_and_their_scores_are_rs(study, model, kind):
    est, _ = as_in_r(study, model, kind)
    coef, error = (reference()[f"{study} {model} {kind} {part}"] for part in ("coef", "error"))
    assert_allclose(np.ravel(est.raw_coef_)[: len(coef)], coef, rtol=1e-6)
    table = est.summary(raw=True).drop(["(intercept)", "(rho)"], errors="ignore")
    assert_allclose(table.std_error, error, rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("model", ALL)
def test_with_thousands_of_clusters_the_errors_are_rs(model, kind):
    table = as_in_r("many", model, kind)[0].summary()
    expected = reference()[f"many {model} {kind} error"]
    assert_allclose(table.std_error[["a", "b", "c"]], expected, rtol=0.02)


@pytest.mark.parametrize("model", ["weibull", "cox"])
def test_focus_columns_of_a_wrong_model_get_rs_errors_too(model):
    frame = STUDIES["many"]()
    est = fit(model, frame[COLUMNS["many"]], target(model, frame), cluster="id", focus=["a", "b"])
    table, expected = est.summary().loc[["a", "b", "c"]], reference()[f"many {model} cluster error"]
    assert_allclose(table.std_error, expected, rtol=0.02)
    assert_allclose((table.ci_upper - table.ci_lower) / 3.92, expected, rtol=0.025)


@pytest.mark.parametrize("model", ALL)
def test_robust_errors_leave_the_estimates_alone(model):
    X, y = make_data(model, 300, 30)
    plain, robust = fit(model, X, y), fit(model, X, y, robust=True)
    assert_allclose(robust.coef_, plain.coef_)
    assert np.mean(robust.summary().std_error / plain.summary().std_error) == pytest.approx(
        1, abs=0.04
    )
    singles = fit(model, np.c_[X, np.arange(300)], y, cluster=-1)
    assert_allclose(singles.summary(), robust.summary(), rtol=1e-6)
    assert_same_fit(fit(model, X, y, np.full(300, 0.37), weight_type="sampling"), robust)


@pytest.mark.parametrize("model", THREE)
def test_copies_of_a_row_in_one_cluster_add_nothing(model):
    X, y = make_data(model, 200, 30)
    X = np.c_[X, np.arange(200)]
    params = {"cluster": 30} | ({"ties": "breslow"} if model == "cox" else {})
    once = fit(model, X, y, **params)
    thrice = fit(model, np.tile(X, (3, 1)), np.tile(y, 3), **params)
    assert thrice.k_ == pytest.approx(once.k_, rel=0.02)
    assert_allclose(thrice.summary().std_error, once.summary().std_error, rtol=0.03)
    assert_same_fit(fit(model, X, y, np.full(200, 3), **params), thrice, rtol=1e-5)


@pytest.mark.parametrize("model", ALL)
@pytest.mark.parametrize("cluster", [None, 4])
def test_counts_repeat_the_rows_of_a_robust_fit(model, cluster):
    X, y = clustered(model)
    counts = np.random.default_rng(0).integers(0, 4, 200)
    rows, params = np.repeat(np.arange(200), counts), {"cluster": cluster, "robust": True}
    assert_same_fit(
        fit(model, X, y, counts, **params), fit(model, X[rows], y[rows], **params), 2e-3
    )


@given(
    model=st.sampled_from(ALL), seed=st.integers(0, 10**6), scale=st.sampled_from([1e-30, 7, 1e200])
)
def test_nothing_depends_on_the_weights_scale_the_order_or_the_ids(model, seed, scale):
    X, y = clustered(model, seed=seed)
    rng, params = np.random.default_rng(seed), {"cluster": 4, "weight_type": "sampling"}
    weights, order = rng.uniform(1, 4, 200), rng.permutation(200)
    first = fit(model, X, y, weights, **params)
    X[:, 4] = 1e150 * np.cos(X[:, 4])
    assert_same_fit(fit(model, X[order], y[order], scale * weights[order], **params), first, 1e-5)


@pytest.mark.parametrize("model", ["logistic", "cox"])
def test_clustered_fits_are_unbiased_and_cover(model):
    slopes, covered, raw = [], [], []
    for seed in range(50):
        est = fit(model, *clustered(model, 60, 5, 18, seed, theta=1.5, tie=0.7), cluster=18)
        table = est.summary().filter(like="x", axis=0)
        slopes.append(table.estimate.iloc[0] / 1.5)
        raw.append(table.raw_estimate.iloc[0] / 1.5)
        covered.append(np.mean(table.p_value.iloc[2::2] > 0.05))
    assert_mean_near(slopes, 1)
    assert np.mean(raw) - np.mean(slopes) > 0.1
    assert_mean_near(covered, 0.95)


def test_few_clusters_get_students_limits():
    """With two arms of equal clusters, this is the t test of the clusters' means."""
    rng, ids = np.random.default_rng(0), np.arange(800) // 100
    log_time = rng.normal(size=8)[ids] + rng.normal(size=800)
    est = fit("lognormal", np.c_[ids % 2, ids], np.exp(log_time), cluster=1)
    means = log_time.reshape(8, 100).mean(axis=1)
    peer, row = stats.ttest_ind(means[1::2], means[::2]), est.summary().loc["x0"]
    assert_allclose(row[["ci_lower", "ci_upper"]], peer.confidence_interval(), atol=0.25)
    assert row.p_value == pytest.approx(2 * stats.t.sf(abs(row.z), 7))
    lower, upper = np.log(est.predict_quantile_interval([[0, 0]], 0.5)[0])
    assert (upper - lower) / 2 > 2.3 * est.summary().std_error.iloc[0]


@pytest.mark.parametrize("model", ALL)
@pytest.mark.parametrize("size", [4, 40])
def test_a_level_held_by_one_cluster_is_not_narrow(model, size):
    X, y = clustered(model, 20, size)
    X = pd.DataFrame(X).rename(columns=str).assign(site=np.where(X[:, 4] == 3, "b", "a"))
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        est = fit(model, X, y, cluster="4")
    assert any("'site[b]' rest on one or two clusters" in str(w.message) for w in caught)
    ours, plain = (
        e.summary().loc["site[b]"] for e in (est, fit_quietly(model, X.drop(columns="4"), y))
    )
    assert ours.std_error > 0.5 * np.sqrt(size) * plain.std_error
    assert ours.ci_upper - ours.ci_lower > 3 * (plain.ci_upper - plain.ci_lower)


@pytest.mark.parametrize("model", ALL)
@pytest.mark.parametrize("alpha", ["auto", 0.05])
def test_a_level_without_events_is_no_surer_than_in_a_plain_fit(model, alpha):
    X, y = make_data(model, 300, 20)
    X[:, 1] = 0
    X[np.flatnonzero(~np.asarray(y if model == "logistic" else y["event"], bool))[:25], 1] = 1
    plain, robust = (fit_quietly(model, X, y, robust=flag, alpha=alpha) for flag in (False, True))
    assert robust.summary().std_error["x1"] > 0.85 * plain.summary().std_error["x1"]


@pytest.mark.parametrize("model", THREE)
def test_the_fallback_and_calibration_work_with_clusters_and_weights(model):
    params = {"cluster": -1, "weight_type": "sampling", "calibrate": True}
    params["alpha"], rejected = "auto" if model == "logistic" else 0.02, []
    for seed in range(10):
        X, y = clustered(model, 100, 2, 80, seed, theta=2)
        weights = np.random.default_rng(seed).uniform(1, 2, 200)
        est = fit_quietly(model, X, y, sample_weight=weights, **params)
        rejected += [np.mean(est.summary().p_value.iloc[2:-1] < 0.05)] * (est.alpha_ > 0)
    assert len(rejected) > 5
    assert_mean_near(rejected, 0.05)


@pytest.mark.parametrize("model", ["logistic", "weibull", "cox"])
@pytest.mark.parametrize("p", [25, 200])
def test_calibration_leaves_whole_clusters_out(model, p):
    """A row's twin would vouch for it, and noise would pass for signal."""
    X, y = make_data(model, 120, p, theta=1.5)
    twins = np.tile(np.c_[X, np.arange(120)], (4, 1)), np.tile(y, 4)
    single = fit_quietly(model, X, y, calibrate=True).calibrated_coef_.ravel()
    ours = fit_quietly(model, *twins, calibrate=True, cluster=p).calibrated_coef_.ravel()[:-1]
    assert np.linalg.norm(ours - single) < 0.25 * np.linalg.norm(single)


@pytest.mark.parametrize("model", ["weibull", "cox"])
def test_curves_have_the_errors_that_their_clusters_and_weights_give_them(model):
    found = []
    for seed in range(60):
        X, y = clustered(model, 60, 6, 1, seed, theta=0.3, tie=0.7)
        X[:, 0] = X[:, 1] % 2
        weights = np.where(X[:, 0] * (X[:, 1] % 10 == 1), 10.0, 1.0)
        est = fit(model, X, y, weights, cluster=1, weight_type="sampling")
        found.append(
            np.log(-np.log(est.predict_survival_interval([[0, 0], [1, 0]], 0.7, level=0.5)))
        )
    spread, error = (
        np.std(np.mean(found, 2), axis=0),
        -np.diff(found).mean(axis=0)[:, 0] / (2 * stats.t.isf(0.25, 20)),
    )
    assert_allclose(error, spread, rtol=0.25)


@pytest.mark.parametrize("model", ALL)
def test_ids_of_any_kind_are_not_kept_and_do_not_matter(model):
    X, y = clustered(model)
    X[:, 4] += 987654321
    numbers, frame = fit(model, X, y, cluster=4), pd.DataFrame(X).rename(columns="x{}".format)
    assert numbers.n_clusters_ == 40
    assert np.ravel(numbers.coef_)[4] == 0
    assert "x4" not in numbers.summary().index
    kept = [v for v in vars(numbers).values() if isinstance(v, np.ndarray) and v.dtype == float]
    assert max(np.nanmax(values, initial=0) for values in kept) < 1e8
    names = frame["x4"].map("patient {}".format)
    for ids in (names, names.astype("category"), pd.to_datetime(frame["x4"], unit="s")):
        est = fit(model, frame.assign(x4=ids), y, cluster="x4")
        assert_same_fit(est, numbers)
        assert b"patient" not in pickle.dumps(est)
        assert_allclose(est.predict(frame.assign(x4=None)), numbers.predict(X))
    assert_allclose(numbers.predict(np.c_[X[:, :4], np.full(200, np.nan)]), numbers.predict(X))


def test_a_column_may_be_both_strata_and_cluster():
    X, y = clustered("cox", 30, 20, tie=0.0)
    est = fit_quietly("cox", X, y, cluster=4, strata=[4])
    plain = fit_quietly("cox", X, y, strata=[4])
    assert_allclose(est.summary().std_error, plain.summary().std_error, rtol=0.35)
    assert_allclose(*(e.predict_survival_interval(X[:5], 0.5) for e in (est, plain)), atol=0.08)


@pytest.mark.parametrize("model", ALL)
def test_the_joint_test_is_robust_and_says_so(model):
    X, y = clustered(model)
    est = fit(model, X, y, cluster=4)
    pipeline = make_pipeline(FunctionTransformer(), est)
    one, two = (likelihood_ratio_test(pipeline, X, y, columns) for columns in (2, [1, 2]))
    assert one.method == two.method == ("robust profile" if len(est.focus_) else "robust Wald")
    assert one.p_value == pytest.approx(est.summary().p_value["x2"])
    at = est.summary().index.get_indexer(["x1", "x2"])
    values = est.summary().estimate.to_numpy()[at]
    wald = values @ np.linalg.solve(est.covariance_[np.ix_(at, at)], values)
    assert two.statistic == pytest.approx(wald, rel=0.1)
    assert stats.chi2.sf(two.statistic, 2) < two.p_value < stats.f.sf(two.statistic / 2.5, 2, 4)
    assert likelihood_ratio_test(fit(model, X, y), X, y, 2).method == "likelihood ratio"
    with pytest.raises(ValueError, match="not the data"):
        likelihood_ratio_test(est, np.c_[X[:, :4], X[:, 4] // 2], y, 2)
    with pytest.raises(ValueError, match="bootstrap simulates independent rows"):
        bootstrap(est, X, y)
    assert len(AssumptionDisplay.from_estimator(est, X, y).leverage) == 200


@pytest.mark.parametrize("model", TIMED)
def test_the_scorers_take_sampling_weights(model):
    X, y = clustered(model)
    counts = np.random.default_rng(0).integers(1, 4, 200)
    est, rows = (
        fit(model, X, y, counts / 7, cluster=4, weight_type="sampling"),
        np.repeat(np.arange(200), counts),
    )
    assert concordance_scorer(est, X, y, counts / 7) == pytest.approx(est.score(X[rows], y[rows]))
    score = log_likelihood_scorer(est, X, y, counts / 7)
    assert score == pytest.approx(log_likelihood_scorer(est, X, y, counts * 10))
    if model != "cox":
        assert score == pytest.approx(log_likelihood_scorer(est, X[rows], y[rows]))
    folds = cross_val_score(ESTIMATORS[model](cluster=4), X, y, groups=X[:, 4], cv=GroupKFold(2))
    assert folds.min() > 0.6


@pytest.mark.parametrize("blank", [np.nan, None, " ", pd.NA, np.inf])
def test_a_missing_id_is_refused_unless_its_row_has_no_weight(blank):
    X, y = clustered("logistic")
    ids = X[:, 4].astype(float if isinstance(blank, float) else object)
    ids[7] = blank
    X = pd.DataFrame({"a": X[:, 0], "id": ids})
    with pytest.raises(ValueError, match=r"'id' has a missing id at row 7.*Fill it in"):
        fit("logistic", X, y, cluster="id")
    rows = np.arange(200) != 7
    assert_same_fit(
        fit("logistic", X, y, rows, cluster="id"), fit("logistic", X[rows], y[rows], cluster="id")
    )


@pytest.mark.parametrize("model", THREE)
def test_too_few_clusters(model):
    X, y = clustered(model, 5, 60, 8)
    with pytest.raises(ValueError, match="single cluster of 'x8'"):
        fit(model, X * (np.arange(9) < 8), y, cluster=8)
    with pytest.warns(UserWarning, match="only 5 clusters for 8 coefficients"):
        est = fit(model, X, y, cluster=8)
    # Four columns and the level fit the five clusters exactly.
    assert (est.summary().std_error / fit(model, X[:, :8], y).summary().std_error)["x2"] > 3
    with pytest.raises(ValueError, match="too few to test them together"):
        likelihood_ratio_test(est, X, y, range(8))


def test_weights_that_dwarf_the_rest():
    X, y = make_data("logistic", 300, 3)
    weights = np.ones(300)
    weights[[4, 9]] = 40
    with pytest.warns(UserWarning, match=r"dwarf the rest, at rows 4, 9.*worth 40.8.*trim"):
        fit("logistic", X, y, weights, weight_type="sampling")
    weights[4] = 1e6
    with pytest.warns(UserWarning, match="dwarf"), pytest.raises(ValueError, match="weights or"):
        fit("logistic", X, y, weights, weight_type="sampling")


@pytest.mark.parametrize(
    ("params", "message"),
    [
        ({"cluster": [0, 1]}, "one column"),
        ({"cluster": "id"}, "Unknown feature 'id'"),
        ({"robust": "yes"}, "True or False"),
        ({"weight_type": "survey"}, '"counts" or "sampling"'),
        ({"robust": True}, 'set weight_type="sampling"'),
    ],
)
def test_bad_settings(params, message):
    with pytest.raises(ValueError, match=message):
        fit(
            "cox",
            *make_data("cox"),
            np.full(200, 1 + 0.5 * (params.get("robust") is True)),
            **params,
        )
