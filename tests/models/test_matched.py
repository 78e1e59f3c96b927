"""Conditional logistic regression, and the Cox model's tiny strata."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.special import logsumexp, softmax
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.utils.estimator_checks import check_estimator

import sklearn_debias as sd
from helpers import assert_mean_near, fit, fit_quietly
from sklearn_debias import DebiasedConditionalLogisticRegression as Matched
from sklearn_debias.metrics import log_likelihood_scorer
from studies import STUDIES, reference

quietly = pytest.mark.filterwarnings("ignore::UserWarning")


def draw(sets=100, size=2, p=3, seed=0):
    """Each set has one case, and the last column is its number."""
    rng = np.random.default_rng(seed)
    X = np.c_[rng.normal(size=(sets * size, p)), np.arange(sets * size) // size]
    latent = (X[:, 0] + rng.gumbel(size=len(X))).reshape(sets, size)
    return X, (latent == latent.max(axis=1, keepdims=True)).ravel()


def mixed(sets=40, p=2, seed=0):
    """Sets of 2 to 6 rows, with any number of cases."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(np.arange(sets), rng.integers(2, 7, sets))
    X = np.c_[rng.normal(size=(len(ids), p)), ids]
    return X, X[:, 0] + rng.normal(size=sets)[ids] + rng.logistic(size=len(ids)) > 0


def penalised(coef, X, y):
    """Return the conditional log likelihood with Firth's penalty, by listing every choice."""
    value, information = 0.0, 0.0
    for rows in (np.flatnonzero(X[:, -1] == each) for each in np.unique(X[:, -1])):
        totals = np.array([X[list(c), :-1].sum(0) for c in combinations(rows, y[rows].sum())])
        value += y[rows] @ X[rows, :-1] @ coef - logsumexp(totals @ coef)
        centred = totals - (chances := softmax(totals @ coef)) @ totals
        information = information + (centred.T * chances) @ centred
    return value + np.linalg.slogdet(information)[1] / 2


def test_the_raw_table_is_clogits():
    frame = STUDIES["lung"]()
    with pytest.warns(UserWarning, match=r"In \d sets? there is no case or no control"):
        est = Matched(strata="inst", formula="age + sex + ecog").fit(frame, frame["event"])
    assert_allclose(est.summary(raw=True).estimate, reference()["clogit coef"], rtol=1e-6)
    assert_allclose(est.summary(raw=True).std_error, reference()["clogit error"], rtol=1e-5)
    assert_allclose(est.log_likelihood_, reference()["clogit likelihood"])
    assert_allclose(est.summary().std_error, reference()["clogit error"], rtol=0.03)
    assert "after we dropped" in est.describe()


@quietly
@pytest.mark.parametrize("separable", [False, True])
def test_a_small_study_has_firths_estimates_and_profile(separable):
    X, y = mixed(25)
    X[:, 1] = y * (X[:, 1] > 0) if separable else X[:, 1]
    est = Matched(strata=[2]).fit(X, y)
    best = minimize(lambda coef: -penalised(coef, X, y), [0.0, 0.0], tol=1e-9)
    assert_allclose(est.coef_[:2], best.x, atol=1e-4)
    for limit in est.summary().loc["x1", ["ci_lower", "ci_upper"]]:
        held = minimize(lambda b, limit=limit: -penalised(np.r_[b, limit], X, y), best.x[:1])
        assert 2 * (held.fun - best.fun) == pytest.approx(3.841, rel=0.03)
    test = sd.term_tests(est, X, y).loc["(global)"]
    assert test.statistic == pytest.approx(-2 * (best.fun + penalised(0 * best.x, X, y)), rel=0.01)


def test_sets_of_hundreds_with_a_strong_signal_are_nearly_logistic():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(2400, 2)), np.arange(2400) % 3]
    y = 12 * X[:, 0] + 5 * X[:, 2] + rng.logistic(size=2400) > 0
    peer = fit("logistic", np.c_[X[:, :2], X[:, 2] == 1, X[:, 2] == 2], y).summary(raw=True)
    assert_allclose(
        Matched(strata=[2]).fit(X, y).summary(raw=True).iloc[:, :2], peer.iloc[1:3, :2], rtol=0.015
    )


@quietly
@pytest.mark.parametrize("kind", ["pairs", "fives", "mixed", "cox"])
def test_wide_fits_are_unbiased(kind):
    found = []
    for seed in range(40):
        X, y = {"fives": draw(80, 5, 25, seed), "mixed": mixed(70, 25, seed)}.get(
            kind, draw(150, 2, 25, seed)
        )
        if kind == "cox":
            est = fit("cox", X, sd.survival_target(time=np.ones(len(y)), event=y), strata=[25])
        else:
            est = Matched(strata=[25]).fit(X, y)
        assert est.method_ in ("sets", "firth")
        found.append([est.coef_[0], est.raw_coef_[0], np.mean(est.summary().p_value[1:] < 0.05)])
    ours, raw, size = np.transpose(found)
    assert_mean_near(ours, 1)
    assert raw.mean() > 1.1 * ours.mean()
    assert_mean_near(size, 0.05)


@pytest.mark.parametrize("model", ["matched", "cox"])
def test_robust_errors_take_a_set_as_one_unit(model):
    X, y = draw(400, 2, 20)
    times = sd.survival_target(time=np.ones(800), event=y)
    plain, robust = (
        Matched(strata=[20], robust=flag).fit(X, y)
        if model == "matched"
        else fit("cox", X, times, strata=[20], robust=flag)
        for flag in (False, True)
    )
    assert robust.k_ == pytest.approx(plain.k_, rel=0.01)
    assert np.mean(robust.summary().std_error / plain.summary().std_error) == pytest.approx(
        1, abs=0.05
    )


def test_a_cluster_of_two_copies_of_a_set_counts_once():
    X, y = draw(150, 3, 20)
    twice = np.c_[np.tile(X, (2, 1)), np.tile(X[:, -1], 2)]
    twice[450:, 20] += 150
    est = Matched(strata=[20], cluster=21).fit(twice, np.tile(y, 2))
    assert_allclose(
        est.summary().iloc[:, :2],
        Matched(strata=[20], robust=True).fit(X, y).summary().iloc[:, :2],
        rtol=0.02,
    )


def test_uneven_weights_of_pairs_leave_room_for_the_columns():
    X, y = draw(600, 2, 20)
    weights = np.repeat(np.random.default_rng(0).lognormal(0, 0.9, 600), 2)
    table = Matched(strata=[20], weight_type="sampling").fit(X, y, weights).summary()
    assert np.mean(((table.estimate - np.eye(20)[0]) / table.std_error) ** 2) == pytest.approx(
        1, abs=0.6
    )


def test_a_matching_variable_is_dropped_with_that_explanation():
    X, y = draw()
    frame = pd.DataFrame(X, columns=["a", "b", "c", "pair"]).assign(age=lambda f: f.pair % 30)
    with pytest.warns(UserWarning, match="as a matching variable is: 'age'"):
        est = Matched(strata="pair", formula="a * age").fit(frame, y)
    assert est.summary().estimate.isna().tolist() == [False, True, False]


@pytest.mark.parametrize("calibrate", [False, True])
def test_predictions_and_scores_are_within_sets(calibrate):
    (X, y), (new, truth) = draw(100, 4), draw(300, 4, seed=1)
    est, new[:, -1] = Matched(strata=[3], calibrate=calibrate).fit(X, y), new[:, -1] + 1000
    z = est.decision_function(new).reshape(-1, 4)
    assert_allclose(est.predict_proba(new)[:, 1], softmax(z, axis=1).ravel())
    assert est.predict(new).sum() == 300
    pairs = z.ravel()[truth][:, None] > z
    assert est.score(new, truth) == pytest.approx(pairs.sum() / 900)
    mean = np.log(est.predict_proba(new)[truth, 1]).sum() / 1200
    assert log_likelihood_scorer(est, new, truth) == pytest.approx(mean)
    assert cross_val_score(est, X, y, groups=X[:, -1], cv=GroupKFold(3)).min() > 0.6


@quietly
@pytest.mark.parametrize("p", [60, 400])
def test_calibrated_pairs_have_a_slope_near_one_at_any_width(p):
    slopes = []
    for seed in range(6):
        est = Matched(strata=[p], calibrate=True).fit(*draw(150, 2, p, seed))
        slopes.append(est.calibrated_coef_[0] / np.sum(est.calibrated_coef_**2))
    assert np.median(slopes) == pytest.approx(1, abs=0.25)


def test_what_sets_cannot_give_is_refused():
    X, y = draw()
    est = Matched(strata=[3]).fit(X, y)
    for refused, words in [
        (lambda: sd.adjusted_risk(est, X, 0, [0, 1]), "absolute risks"),
        (lambda: Matched(strata=[3]).fit(X, np.where(y, "case", "control")), "y == 'case'"),
        (lambda: sd.bootstrap(est, X, y), "matched sets"),
        (lambda: Matched(strata=[3]).fit(X, X[:, 3] < 50), "No set has both"),
        (lambda: Matched(strata=[3], cluster=2).fit(np.round(X), y), "several clusters"),
        (lambda: Matched(strata=[3], weight_type="sampling").fit(X, y, 1.0 + y), "differ within"),
    ]:
        with pytest.raises(ValueError, match=words):
            refused()
    assert_allclose(sd.residuals(est, X, y, kind="martingale").reshape(-1, 2).sum(1), 0, atol=1e-9)


@pytest.mark.parametrize("seed", [15, 17, 51])
def test_a_steep_equation_has_its_root_and_lone_rows_add_nothing(seed):
    rng, sets = np.random.default_rng(seed), np.arange(400) // 2
    X = np.c_[rng.normal(size=(400, 20)), sets]
    time, limit = rng.exponential(np.exp(-X[:, 0] - X[:, 1])), rng.exponential(3, 400)
    y = sd.survival_target(time=np.minimum(time, limit), event=time < limit)
    first = (y["time"] == np.repeat(y["time"].reshape(-1, 2).min(axis=1), 2)) & y["event"]
    with pytest.warns(UserWarning, match="no case"):
        peer = Matched(strata=[20], alpha=0).fit(X, first)
    assert fit("cox", X, y, strata=[20], alpha=0).k_ == pytest.approx(peer.k_, rel=0.02)


def test_pairs_are_the_same_study_for_the_cox_model():
    X, y = draw(200, 2, 30)
    cox = fit_quietly("cox", X, sd.survival_target(time=np.ones(400), event=y), strata=[30])
    assert_allclose(cox.coef_, Matched(strata=[30]).fit(X, y).coef_, rtol=0.02)


@quietly
def test_it_passes_scikit_learns_checks():
    faulty = {}
    if sklearn.__version__.startswith("1.6."):
        reason = "That release relabels the weighted and the repeated classes differently."
        faulty = {
            f"check_sample_weight_equivalence_on_{x}_data": reason for x in ("dense", "sparse")
        }
    results = check_estimator(Matched(), expected_failed_checks=faulty)
    unpassed = {result["check_name"] for result in results if result["status"] != "passed"}
    assert unpassed <= {"check_array_api_input", *faulty}
