"""``validate`` and its display, against R, scikit-survival and direct computation."""

import logging
from itertools import product

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from lifelines import AalenJohansenFitter, KaplanMeierFitter
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from sklearn import config_context
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.decomposition import PCA
from sklearn.ensemble import StackingClassifier
from sklearn.feature_selection import SelectFromModel, SelectKBest
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, LeaveOneOut, RepeatedKFold
from sklearn.pipeline import make_pipeline, make_union
from sklearn.preprocessing import FunctionTransformer, StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import brier_score, concordance_index_censored, cumulative_dynamic_auc
from sksurv.util import Surv

import sklearn_debias as sd
from helpers import ESTIMATORS, EVERY, TIMED, fit, make_data
from sklearn_debias._data.times import SurvivalData
from sklearn_debias._inference.profile import Profile
from sklearn_debias._prediction.concordance import pair_sums
from sklearn_debias._tools.blocks import censored_means
from studies import STUDIES, reference, target

MEASURES = ["concordance", "calibration_slope", "observed_over_expected", "brier"]


def halves(model, formula):
    frame = STUDIES["gbsg2"]()
    y = target(model, frame)
    return fit(model, frame[::2], y[::2], formula=formula), frame[1::2], y[1::2]


def study(model="logistic", n=300, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, 3)), columns=list("abc"))
    if model == "logistic":
        return X, (X.a + rng.logistic(size=n) > 0).to_numpy()
    if model == "poisson":
        return X, rng.poisson(np.exp(X.a / 2))
    times = rng.exponential(size=(n, 3)) * np.exp(-np.outer(X.a, [0, 1, 0])) * [3, 1, 2]
    if model == "finegray":
        return X, sd.competing_target(time=times.min(axis=1), cause=times.argmin(axis=1))
    return X, sd.survival_target(time=times[:, :2].min(axis=1), event=times[:, 1] < times[:, 0])


def test_classes_agree_with_rms():
    est, X, y = halves("logistic", "age + log(pnodes) + horTh")
    est.coef_, est.intercept_ = est.raw_coef_, est.raw_intercept_
    table = sd.validate(est, X, y)
    assert table.index.tolist() == MEASURES
    assert table.columns.tolist() == ["estimate", "ci_lower", "ci_upper"]
    assert_allclose(table.estimate.iloc[[0, 1, 3]], reference()["val.prob"], rtol=1e-4)
    assert table.estimate.iloc[2] == pytest.approx(y.mean() / est.predict_proba(X)[:, 1].mean())


def test_times_agree_with_r_and_scikit_survival():
    est, X, y = halves("cox", "log(pnodes)")
    est.coef_ = est.raw_coef_
    table, (c, error) = sd.validate(est, X, y, times=1200.5), reference()["validated cox"]
    assert table.estimate.iloc[0] == pytest.approx(c)
    assert c == pytest.approx(concordance_index_censored(y["event"], y["time"], est.predict(X))[0])
    assert np.ptp(table.iloc[0]) / 2 / 1.967 == pytest.approx(error, rel=0.01)
    assert table.estimate.iloc[1] == pytest.approx(reference()["validated slope"][0], rel=1e-4)
    survival = est.predict_survival(X, 1200.5)
    observed = 1 - KaplanMeierFitter().fit(y["time"], y["event"]).predict(1200.5)
    assert table.estimate.iloc[2] == pytest.approx(observed / (1 - survival.mean()))
    assert table.estimate.iloc[3] == pytest.approx(brier_score(y, y, survival, 1200.5)[1][0], 1e-3)


def test_the_observed_risk_of_one_cause_is_aalen_and_johansens():
    est, (X, y) = sd.DebiasedFineGray().fit(*study("finegray")), study("finegray", seed=1)
    curve = AalenJohansenFitter(calculate_variance=False).fit(y["time"], y["cause"], 1)
    table = sd.validate(est, X, y, times=[0.5, 1.0]).estimate
    expected = est.predict_cumulative_incidence(X, [0.5, 1.0]).mean(axis=0)
    assert_allclose(table[:, "observed_over_expected"] * expected, curve.predict([0.5, 1.0]))
    assert table[0.5, "concordance"] == pytest.approx(est.score(X, y))


def test_counts_are_ranked_and_refitted_as_rates():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=400), "years": rng.lognormal(size=400)})
    y = rng.poisson(X.years * np.exp(X.a / 2))
    est, X, y = (
        sd.DebiasedPoissonRegressor(exposure="years").fit(X[:200], y[:200]),
        X[200:],
        y[200:],
    )
    expected, rates = est.predict(X), (y / X.years).to_numpy()
    score = np.log(expected / X.years.to_numpy())
    slope = sm.GLM(y, sm.add_constant(score), sm.families.Poisson(), exposure=X.years).fit()
    right = np.greater.outer(score, score)[np.greater.outer(rates, rates)].mean()
    wanted = [
        right,
        np.asarray(slope.params)[1],
        y.sum() / expected.sum(),
        np.mean((y - expected) ** 2),
    ]
    assert_allclose(sd.validate(est, X, y).estimate, wanted, rtol=1e-5)


@pytest.mark.parametrize("model", [sd.DebiasedLogisticRegression, sd.DebiasedOrdinalRegression])
def test_several_classes_have_a_block_each(model):
    rng, names = np.random.default_rng(0), ["low", "mid", "high"]
    X = rng.normal(size=(400, 2))
    codes = np.digitize(X[:, 0] + rng.logistic(size=400), [-1, 1])
    y = pd.Series(pd.Categorical.from_codes(codes, names, ordered=True))
    est = model().fit(X[:200], y[:200])
    chances = pd.DataFrame(est.predict_proba(X[200:]), columns=est.classes_)
    within = ["mid", "high"] if model is sd.DebiasedOrdinalRegression else ["mid"]
    wanted = roc_auc_score(y[200:].isin(within), chances[within].sum(axis=1))
    assert sd.validate(est, X[200:], y[200:]).estimate["mid", "concordance"] == pytest.approx(
        wanted
    )
    assert sd.validate(model(), X, y, cv=3).estimate["high", "concordance"] > 0.65


@given(st.integers(0, 10**6), st.booleans())
def test_each_rows_pairs_are_those_of_a_double_loop(seed, is_late):
    rng = np.random.default_rng(seed)
    time, risk, strata = (
        2.0 + rng.integers(6, size=20),
        1.0 * rng.integers(5, size=20),
        rng.integers(2, size=20),
    )
    event, omega, entry = (
        rng.random(20) < 0.6,
        rng.random(20),
        is_late * (time - 1 - rng.integers(2, size=20)),
    )
    wanted = np.zeros((2, 20))
    for i, j in product(np.flatnonzero(event), range(20)):
        outlives = time[j] > time[i] or (time[j] == time[i] and not event[j])
        if outlives and strata[i] == strata[j] and entry[j] < time[i]:
            wanted[:, [i, j]] += np.outer([1, (1 + np.sign(risk[i] - risk[j])) / 2], omega[[j, i]])
    data = SurvivalData(time, event, time, entry if is_late else None)
    assert_allclose(pair_sums(data, risk, omega, strata, both=True), wanted, atol=1e-12)


@given(st.integers(0, 10**6))
def test_a_rows_influence_is_the_derivative_in_its_weight(seed):
    rng = np.random.default_rng(seed)
    time, event = np.r_[9, 9, 1.0 + rng.integers(8, size=23)], rng.random(25) < 0.5
    strata = np.arange(25) % 2
    data, omega, values = SurvivalData(time, event, time), rng.uniform(0.5, 2, 25), rng.random(25)
    mean, influence = censored_means(omega, data, 6.0, [strata])(values)
    moved = [
        censored_means(omega * (1 + step), data, 6.0, [strata])(values)[0]
        for step in 1e-7 * np.eye(25)
    ]
    assert_allclose(influence, (np.array(moved) - mean) / 1e-7, atol=1e-6)


@pytest.mark.parametrize("model", [*EVERY, "finegray"])
def test_a_right_model_is_calibrated_and_has_a_curve(model):
    est = sd.DebiasedFineGray() if model == "finegray" else ESTIMATORS[model]()
    X, y = study(model, 1500) if model in ("finegray", "poisson") else make_data(model, n=1500, p=3)
    times = float(np.median(y["time"])) if model in [*TIMED, "finegray"] else None
    table = sd.validate(est, X, y, cv=3, times=times)
    assert_allclose(table.estimate.iloc[1:3], 1, atol=0.06)
    assert table.estimate.iloc[0] > 0.6
    assert ((table.ci_lower < table.estimate) & (table.estimate < table.ci_upper)).all()
    curve = sd.ValidationDisplay.from_estimator(est, X, y, cv=3, times=times).curve
    assert (np.abs(curve.observed - curve.predicted) < curve.ci_upper - curve.ci_lower).all()


def test_the_curve_follows_a_bent_truth():
    est, rng = sd.DebiasedLogisticRegression(formula="a").fit(*study()), np.random.default_rng(1)
    X = pd.DataFrame({"a": rng.normal(size=20_000)})
    curve = sd.ValidationDisplay.from_estimator(
        est, X, X.a**2 / 2 + rng.logistic(size=20_000) > 1
    ).curve
    a = (np.log(curve.predicted / (1 - curve.predicted)) - est.intercept_[0]) / est.coef_[0, 0]
    assert_allclose(curve.observed, expit(a**2 / 2 - 1), atol=0.06)


def test_selection_is_refitted_so_noise_scores_a_half():
    found = []
    for rng in map(np.random.default_rng, range(8)):
        pipe = make_pipeline(SelectKBest(k=10), LogisticRegression())
        X, y = rng.normal(size=(150, 500)), rng.random(150) < 0.5
        found.append(sd.validate(pipe, X, y, cv=5).estimate["concordance"])
    assert np.mean(found) == pytest.approx(0.5, abs=0.05)


def test_only_rows_of_one_fold_are_compared_and_noise_widens_the_limits():
    X, y = study()
    X, splits, model = X[["b", "c"]], list(KFold(10).split(X)), LogisticRegression()
    areas = [
        roc_auc_score(y[b], model.fit(X.iloc[a], y[a]).predict_proba(X.iloc[b])[:, 1])
        for a, b in splits
    ]
    pairs = [y[b].sum() * (~y[b]).sum() for _, b in splits]
    row = sd.validate(model, X, y, cv=splits).loc["concordance"]
    assert row.estimate == pytest.approx(np.average(areas, weights=pairs))
    assert (
        1.2 < np.ptp(row) / (2 * 1.96 * np.sqrt(1 / (3 * 300))) < 1.6
    )  # over that of a fixed score


def test_repeating_folds_or_rows_does_not_shorten_the_limits():
    (X, y), est = study(), sd.DebiasedLogisticRegression()
    width = lambda table: table.ci_upper - table.ci_lower  # noqa: E731
    once = width(sd.validate(est, X, y, cv=5))
    repeated = sd.validate(est, X, y, cv=RepeatedKFold(n_splits=5, n_repeats=3, random_state=0))
    assert_allclose(width(repeated), once, rtol=0.15)
    rows = np.repeat(np.arange(300), 3)
    X, y = X.iloc[rows].assign(id=rows), y[rows]
    named = sd.validate(clone(est).set_params(cluster="id"), X, y, cv=5)
    assert_allclose(width(named), once, rtol=0.15)
    assert_allclose(sd.validate(est, X.drop(columns="id"), y, cv=5, groups=rows), named, rtol=0.03)
    with pytest.raises(ValueError, match="both sides"):
        sd.validate(est, X, y, cv=KFold(3, shuffle=True, random_state=0), groups=rows)


@pytest.mark.parametrize("cv", [None, 3])
def test_counts_are_repeated_rows(cv):
    est, (X, y) = sd.DebiasedCoxPH().fit(*study("cox")), study("cox", seed=1)
    counts = np.random.default_rng(0).integers(3, size=300)
    rows = np.repeat(np.arange(300), counts)
    assert_allclose(
        sd.validate(est, X, y, cv=cv, times=1, sample_weight=counts),
        sd.validate(est, X.iloc[rows], y[rows], cv=cv, times=1),
    )


def test_sampling_weights_and_groups_reach_a_search_over_a_pipeline():
    (X, y), weights = study(), np.random.default_rng(0).uniform(0.2, 3, 300)
    weights *= 1 + 3 * y
    pipe = make_pipeline(StandardScaler(), LogisticRegression())
    search = GridSearchCV(pipe, {"logisticregression__C": [1, 10]}, cv=GroupKFold(2))
    table = sd.validate(
        search, X, y, cv=GroupKFold(3), groups=np.arange(300) // 5, sample_weight=weights
    )
    assert table.estimate["observed_over_expected"] == pytest.approx(1, abs=0.03)


def test_scikit_survivals_cox_model_gives_ours_and_polars_gives_pandas(caplog):
    X, y = study("cox", 900)
    with caplog.at_level(logging.INFO, "sklearn_debias"):
        ours = sd.validate(sd.DebiasedCoxPH(), pl.DataFrame(X.to_dict("list")), y, cv=3, times=1)
    assert "fold 3 of 3" in caplog.text
    assert_allclose(sd.validate(CoxPHSurvivalAnalysis(), X, y, cv=3, times=1), ours, rtol=0.02)


def test_strata_and_delayed_entry_are_ranked_as_score_does():
    X, y = study("cox", 600)
    X["site"] = np.arange(600) % 3
    y = sd.survival_target(entry=y["time"] / 3, time=y["time"] * (1 + X.site), event=y["event"])
    est = sd.DebiasedCoxPH(strata="site").fit(X[:300], y[:300])
    table = sd.validate(est, X[300:], y[300:])
    assert table.index.tolist() == MEASURES[:2]
    assert table.estimate["concordance"] == pytest.approx(est.score(X[300:], y[300:]))
    with pytest.raises(ValueError, match="delayed entry"):
        sd.validate(est, X[300:], y[300:], times=1)


def test_the_training_rows_are_recognised():
    X, y = study()
    with pytest.warns(UserWarning, match="flatters"):
        sd.validate(sd.DebiasedLogisticRegression().fit(X, y), X[::-1], y[::-1])


@pytest.mark.parametrize(
    ("model", "est", "options", "words"),
    [
        ("cox", sd.DebiasedWeibullRegressor(), {"cv": 3, "times": 99}, "beyond follow-up"),
        ("cox", sd.DebiasedCoxPH(), {}, "not fitted"),
        ("logistic", LogisticRegression(), {"cv": 3, "times": 1}, "for survival models"),
        ("logistic", LogisticRegression(), {"cv": 1}, "from 2"),
        ("logistic", LogisticRegression(), {"cv": 3, "level": 95}, "level"),
        ("logistic", LogisticRegression(), {"cv": LeaveOneOut()}, "leave-one-out"),
        ("logistic", FrozenEstimator(LogisticRegression()), {"cv": 3}, "frozen"),
        ("logistic", sd.DebiasedConditionalLogisticRegression(), {"cv": 3}, "Matched sets"),
    ],
)
def test_what_cannot_be_validated_is_refused(model, est, options, words):
    with pytest.raises(ValueError, match=words):
        sd.validate(est, *study(model, 40), **options)


def test_small_folds_do_not_inflate_the_slope():
    X, y = study(n=120)
    slopes = [sd.validate(LogisticRegression(), X, y, cv=k).estimate.iloc[1] for k in (5, 40)]
    assert slopes[1] == pytest.approx(slopes[0], abs=0.1)


def test_the_curve_of_two_groups_ignores_how_folds_differ():
    frame = STUDIES["gbsg2"]()
    est = sd.DebiasedLogisticRegression(formula="horTh")
    curve = sd.ValidationDisplay.from_estimator(est, frame, frame["event"], cv=10).curve
    assert_allclose(curve.observed, curve.predicted, atol=0.03)


def test_censoring_may_differ_between_strata():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"a": rng.normal(size=3000), "site": np.arange(3000) % 2})
    time, end = rng.exponential(np.exp(1.5 - X.a - 2 * X.site)), rng.exponential(9 - 8.3 * X.site)
    y = sd.survival_target(time=np.minimum(time, end), event=time < end)
    table = sd.validate(sd.DebiasedCoxPH(strata="site"), X, y, cv=3, times=1)
    assert table.estimate["observed_over_expected"] == pytest.approx(1, abs=0.04)


def test_the_slope_of_time_ratios_shows_a_scale_that_is_too_small():
    est = sd.DebiasedLogNormalAFT().fit(*make_data("lognormal", n=4000, p=3))
    X, y = (each[1:] for each in make_data("lognormal", n=4000, p=3))
    before = sd.validate(est, X, y).loc["calibration_slope"]
    est.rho_ *= 2
    assert_allclose(sd.validate(est, X, y).loc["calibration_slope"], before / 2, rtol=1e-4)
    assert before.ci_lower < 1 < before.ci_upper


def test_clusters_cannot_leak_through_groups_or_a_search():
    (X, y), est = study(), sd.DebiasedLogisticRegression()
    X["id"] = np.arange(300) // 5
    with pytest.raises(ValueError, match="as groups"):
        sd.validate(GridSearchCV(est, {"cluster": ["id"]}, cv=2), X, y, cv=3)
    with pytest.raises(ValueError, match="divides"):
        sd.validate(est.set_params(cluster="id"), X, y, cv=3, groups=np.arange(300))


def noise():
    rng = np.random.default_rng(0)
    return rng.normal(size=(120, 200)), rng.random(120) < 0.5


class Stubborn(SelectKBest):
    def __sklearn_clone__(self):
        return self


def before_a_model(step):
    return make_pipeline(step, sd.DebiasedLogisticRegression())


@pytest.mark.parametrize(
    ("wrap", "words"),
    [
        (lambda seen: before_a_model(FrozenEstimator(seen)), "SelectKBest is frozen"),
        (lambda seen: before_a_model(make_union(make_pipeline(FrozenEstimator(seen)))), "frozen"),
        (
            lambda seen: before_a_model(
                make_column_transformer(("drop", [0]), remainder=FrozenEstimator(seen))
            ),
            "frozen",
        ),
        (
            lambda seen: GridSearchCV(
                before_a_model(SelectKBest()), [{"selectkbest": [FrozenEstimator(seen)]}]
            ),
            "frozen",
        ),
        (lambda seen: before_a_model(FunctionTransformer(seen.transform)), "fitted SelectKBest"),
        (lambda seen: before_a_model(Stubborn().fit(*noise())), "stays fitted"),
        (
            lambda seen: before_a_model(
                SelectFromModel(LogisticRegression().fit(*noise()), prefit=True)
            ),
            "SelectFromModel is prefit",
        ),
        (
            lambda seen: StackingClassifier([("a", before_a_model(seen))], cv="prefit"),
            "StackingClassifier is prefit",
        ),
    ],
)
def test_a_step_that_no_fold_would_refit_is_refused(wrap, words):
    X, y = noise()
    with pytest.raises(ValueError, match=f"cv must refit every step.*{words}"):
        sd.validate(wrap(SelectKBest().fit(X, y)), X, y, cv=3)


def test_a_fitted_step_that_is_not_frozen_is_refitted():
    X, y = noise()
    est = make_pipeline(FunctionTransformer(np.tanh), before_a_model(SelectKBest())).fit(X, y)
    limits = sd.validate(est, X, y, cv=3).loc["concordance"]
    assert limits["ci_lower"] < 0.5 < limits["ci_upper"]


def search_by_groups(estimator=None, grid=None):
    estimator = sd.DebiasedLogisticRegression() if estimator is None else estimator
    return GridSearchCV(estimator, grid or {"alpha": [0.1]}, cv=GroupKFold(2))


def tuned_transformer():
    return search_by_groups(PCA(), {"whiten": [True]})


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize(
    "est",
    [
        make_pipeline(StandardScaler(with_std=False), search_by_groups()),
        make_pipeline(tuned_transformer(), make_pipeline(search_by_groups())),
        search_by_groups(make_pipeline(search_by_groups()), {"memory": [None]}),
    ],
)
def test_groups_reach_each_search_inside_a_pipeline(est, routing, monkeypatch):
    X, y = make_data("logistic", p=2)
    groups = np.arange(200) // 4
    X[:, 1] = groups
    split, matched = GroupKFold.split, []

    def checked_split(self, X, y=None, groups=None):
        if np.ptp(X[:, 1]) > 40:  # the ids, which no step has yet transformed
            matched.append(len(set(zip(X[:, 1], groups, strict=True))) == len(set(groups)))
        return split(self, X, y, groups)

    monkeypatch.setattr(GroupKFold, "split", checked_split)
    with config_context(enable_metadata_routing=routing):
        table = sd.validate(est, X, y, cv=2, groups=groups)
    assert table.loc["concordance", "ci_lower"] > 0.5
    assert matched
    assert all(matched)


def test_groups_that_only_routing_can_deliver_ask_for_it():
    X, y = make_data("logistic", p=2)
    est = before_a_model(make_union(tuned_transformer()))
    with pytest.raises(ValueError, match="enable_metadata_routing"):
        sd.validate(est, X, y, cv=2, groups=np.arange(200) // 4)
    with config_context(enable_metadata_routing=True):
        assert sd.validate(est, X, y, cv=2, groups=np.arange(200) // 4).notna().all(axis=None)


# --- The area under the ROC curve by some time


def test_auc_is_scikit_survivals():
    X, y = make_data("cox", n=600, p=3)
    est = fit("cox", X[:300], y[:300])
    X, y = X[300:], y[300:]
    times = np.quantile(y["time"][y["event"]], [0.2, 0.5, 0.8]) + 1e-6
    table = sd.validate(est, X, y, times=times, details=True)
    pairs = Surv.from_arrays(y["event"], y["time"])
    expected, _ = cumulative_dynamic_auc(pairs, pairs, est.predict_risk(X), times)
    assert_allclose(table.xs("auc", level="measure").estimate, expected, rtol=1e-10)
    assert "all follow-up" in table.columns.name
    plain = sd.validate(est, X, y, times=times)
    pd.testing.assert_frame_equal(table.drop(index="auc", level="measure"), plain)
    with pytest.raises(ValueError, match="so give times"):
        sd.validate(est, X, y, details=True)


def competing_study(rng, n, follow_up):
    X = rng.normal(size=(n, 2))
    first, second = rng.exponential(np.exp(-X)).T
    end = follow_up * rng.uniform(0.1, 1, n)
    time = np.minimum(np.minimum(first, second), end)
    cause = np.select([time == first, time == second], [1, 2], 0)
    return X, sd.competing_target(time=time, cause=cause), (first < second) & (first <= 0.7)


def test_auc_of_competing_risks_is_that_of_the_uncensored_outcomes_with_the_jackknifes_error():
    rng = np.random.default_rng(0)
    est = sd.DebiasedFineGray().fit(*competing_study(rng, 300, 2.0)[:2])
    X, y, has_event = competing_study(rng, 8000, 1.5)
    found = sd.validate(est, X, y, times=0.7, details=True).loc["auc"]
    assert found.estimate == pytest.approx(roc_auc_score(has_event, est.predict_risk(X)), abs=0.008)

    X, y = X[:400], y[:400]
    ids = np.arange(400) // 10
    found = sd.validate(est, X, y, times=0.7, details=True, groups=ids).loc["auc"]
    without = [
        sd.validate(est, X[ids != k], y[ids != k], times=0.7, details=True).estimate["auc"]
        for k in range(40)
    ]
    error = (found.ci_upper - found.ci_lower) / (2 * stats.t.ppf(0.975, 39))
    assert error == pytest.approx(np.sqrt(39 * np.var(without)), rel=0.03)


# --- One model against another


@pytest.mark.parametrize("model", ["logistic", "poisson", "cox", "lognormal", "linear"])
def test_differences_have_the_jackknifes_paired_errors(model):
    X, y = make_data("lognormal" if model == "linear" else model, n=900, p=3, follow_up=30.0)
    estimator = sd.DebiasedLinearRegression if model == "linear" else ESTIMATORS[model]
    y = np.log(y["time"]) if model == "linear" else y
    options = {"times": 1.0, "details": True} if model in TIMED else {}
    large = estimator().fit(X[:100], y[:100])
    small = estimator(formula="x0 + x1").fit(X[100:300], y[100:300])
    X, y = X[300:], y[300:]
    ids = np.arange(600) // 20

    def differences(rows):
        first, second = (sd.validate(one, X[rows], y[rows], **options) for one in (large, small))
        return first.estimate - second.estimate

    table = sd.validate(large, X, y, against=small, groups=ids, **options)
    assert_allclose(table.iloc[:, :3], sd.validate(large, X, y, groups=ids, **options))
    assert_allclose(table.difference, differences(ids >= 0), atol=1e-6)
    errors = (table.difference_upper - table.difference) / stats.t.ppf(0.975, 29)
    without = [differences(ids != k) for k in range(30)]
    assert_allclose(errors, np.sqrt(29 * np.var(without, axis=0)), rtol=0.12)


def test_both_models_get_the_same_folds_even_of_a_splitter_with_no_seed():
    X, y = study()
    est = sd.DebiasedLogisticRegression()
    table = sd.validate(est, X, y, cv=KFold(5, shuffle=True), against=clone(est))
    assert_allclose(table.filter(like="difference"), 0, atol=1e-12)


def test_limits_allow_for_the_fits_noise_when_the_added_columns_are_useless():
    """The true gain is the whole fits' difference in error on new rows."""
    rng = np.random.default_rng(0)
    new = rng.normal(size=(5000, 2))
    small = sd.DebiasedLinearRegression(formula="x0")
    large = sd.DebiasedLinearRegression()
    covered = []
    for _ in range(40):
        X = rng.normal(size=(100, 2))
        y = X[:, 0] + rng.normal(size=100)
        errors = [clone(one).fit(X, y).predict(new) - new[:, 0] for one in (large, small)]
        truth = np.subtract(*np.sqrt(1 + np.mean(np.square(errors), axis=1)))
        row = sd.validate(large, X, y, cv=5, against=small).loc["rmse"]
        covered.append(row.difference_lower <= truth <= row.difference_upper)
    assert np.mean(covered) >= 0.9


def test_models_that_cannot_be_compared_are_refused_or_named():
    X, y = study()
    X = X.assign(id=np.arange(300) // 3, site=np.arange(300) % 2)
    est = sd.DebiasedLogisticRegression(formula="a + b")
    with pytest.raises(ValueError, match="predicts another thing"):
        sd.validate(est, X, y.astype(int), cv=3, against=sd.DebiasedPoissonRegressor())
    with pytest.raises(ValueError, match=r"as against: .*not fitted"):
        sd.validate(clone(est).fit(X, y), X[1:], y[1:], against=est)
    with pytest.raises(TypeError, match="against must be one estimator"):
        sd.validate(est, X, y, cv=3, against=[est])

    clustered = clone(est).set_params(cluster="id", formula="a")
    expected = sd.validate(est, X, y, cv=3, groups=X.id)
    assert_allclose(sd.validate(est, X, y, cv=3, against=clustered).iloc[:, :3], expected)

    time = np.random.default_rng(0).exponential(np.exp(-X.a))
    stratified = sd.DebiasedCoxPH(formula="a", strata=["site"])
    with pytest.warns(UserWarning, match="different strata"):
        table = sd.validate(
            sd.DebiasedCoxPH(formula="a"), X, time, cv=3, times=0.5, against=stratified
        )
    assert table.difference.isna().tolist() == [True, True, False, False]


def test_a_rival_shares_the_weights_for_censoring_and_for_sampling():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"x": rng.normal(size=2000), "site": np.arange(2000) % 2})
    time = rng.exponential(np.exp(-X.x - 1.5 * X.site))
    end = rng.exponential(np.where(X.site, 0.4, 20))
    y = sd.survival_target(time=np.minimum(time, end), event=time <= end)
    stratified = sd.DebiasedCoxPH(strata=["site"])
    with pytest.warns(UserWarning, match="different strata"):
        table = sd.validate(
            sd.DebiasedCoxPH(), X, y, cv=3, times=0.5, details=True, against=stratified
        )
    assert_allclose(table.difference[2:], 0, atol=0.015)

    # A rival's tiny strata cannot serve, and must not cost the first model its own.
    X["centre"] = np.arange(2000) // 10
    models = [sd.DebiasedCoxPH(formula="x", strata=[name]) for name in ("site", "centre")]
    first, rival = (model.fit(X[::3], y[::3]) for model in models)
    with pytest.warns(UserWarning, match="different strata|Follow-up"):
        table, mirrored = (
            sd.validate(one, X, y, times=0.5, details=True, against=other)
            for one, other in [(first, rival), (rival, first)]
        )
    assert_allclose(table.difference, -mirrored.difference)
    assert_allclose(table.iloc[:, :3], sd.validate(first, X, y, times=0.5, details=True))

    X, y = study()
    ours = sd.DebiasedLogisticRegression(weight_type="sampling")
    weights = 1 + X.index % 3
    table = sd.validate(LogisticRegression(), X, y, cv=3, sample_weight=weights, against=ours)
    assert_allclose(
        table.iloc[:, :3],
        sd.validate(LogisticRegression(), X, y, cv=3, sample_weight=weights * (1 + 1e-9)),
    )


def test_rates_are_not_ranked_against_counts_but_classes_may_be_ordered_or_not():
    X, _ = study()
    rng = np.random.default_rng(0)
    X["e"] = rng.lognormal(size=300)
    counts = rng.poisson(X.e * np.exp(X.a / 2))
    rates = sd.DebiasedPoissonRegressor(formula="a", exposure="e")
    with pytest.warns(UserWarning, match="different strata or exposures"):
        table = sd.validate(
            rates, X, counts, cv=3, against=sd.DebiasedPoissonRegressor(formula="a + log(e)")
        )
    assert table.difference.isna().tolist() == [True, True, False, False]

    y = np.digitize(2 * X.a + rng.logistic(size=300), [-1, 1])
    table = sd.validate(
        sd.DebiasedOrdinalRegression(), X, y, cv=3, against=sd.DebiasedLogisticRegression()
    )
    assert table.index.names == ["at least", "measure"]
    assert_allclose(table.xs("brier", level="measure").difference, 0, atol=0.01)


def test_an_auc_of_a_few_events_is_warned_of():
    X, y = make_data("cox", n=300, p=2)
    est = fit("cox", X[:150], y[:150])
    third = np.sort(y["time"][150:][y["event"][150:]])[2]
    with pytest.warns(UserWarning, match="events of only 3 rows"):
        sd.validate(est, X[150:], y[150:], times=third, details=True)


@pytest.mark.parametrize("wrapper", ["none", "pipeline", "imputer", "search"])
def test_folds_find_profiles_only_where_a_scorer_could_read_them(wrapper, monkeypatch):
    X, y = study(n=120)
    widths = []
    knots = Profile.knots

    def counted(profile):
        found = knots(profile)
        widths.append(len(found))
        return found

    monkeypatch.setattr(Profile, "knots", counted)
    est = sd.DebiasedLogisticRegression()
    wrapped = {
        "none": est,
        "pipeline": make_pipeline(StandardScaler(), est),
        "imputer": sd.MultipleImputation(est, n_imputations=2, random_state=0),
        "search": GridSearchCV(est, {"tol": [1e-6]}, cv=2),
    }[wrapper]
    sd.validate(wrapped, X.assign(a=X.a.mask(X.index < 5)) if wrapper == "imputer" else X, y, cv=2)
    assert widths.count(4) == (6 if wrapper == "search" else 0)  # of the intercept and 3 columns
    assert "profile" in est.fit(X, y).summary(details=True)["limits"].tolist()


def test_sampling_weights_reach_each_fold_as_given():
    X, y = study()
    weights = 1000.5 * (1 + np.arange(300) % 3)
    est = LogisticRegression(C=1e-3)
    train, test = np.arange(200), np.arange(200, 300)
    found = sd.validate(est, X, y, cv=[(train, test)], sample_weight=weights)
    fitted = clone(est).fit(X.iloc[train], y[train], weights[train])
    expected = sd.validate(fitted, X.iloc[test], y[test], sample_weight=weights[test])
    assert_allclose(found.estimate, expected.estimate)
