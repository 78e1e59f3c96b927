"""Fine and Gray's model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from lifelines import AalenJohansenFitter
from numpy.testing import assert_allclose
from sklearn.ensemble import VotingRegressor
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import check_estimator

import sklearn_debias as sd
from helpers import TIMED, assert_mean_near, assert_same_fit, fit, make_data
from sklearn_debias import DebiasedFineGray as FineGray
from sklearn_debias import competing_target
from sklearn_debias.metrics import concordance_scorer, log_likelihood_scorer
from studies import STUDIES, reference

COLUMNS = ["age", "sex", "ecog"]


def lung():
    frame = STUDIES["causes"]()
    return frame, competing_target(time=frame["time"], cause=frame["cause"])


def incidence(first, time):
    return 1 - (1 + 0.5 * np.expm1(-time)) ** np.exp(first)


def draw(n=300, p=3, seed=0):
    """The first column raises both causes."""
    rng = np.random.default_rng(seed)
    X, u = rng.normal(size=(n, p)), rng.random(n)
    first = u < incidence(X[:, 0], np.inf)
    own = -np.log1p(-2 * first * (1 - (1 - u) ** np.exp(-X[:, 0])))
    time, limit = np.where(first, own, rng.exponential(np.exp(-X[:, 0]))), 3 * rng.random(n)
    return X, competing_target(time=np.minimum(time, limit), cause=(2 - first) * (time < limit))


def test_estimates_errors_and_curves_are_crrs():
    frame, y = lung()
    est = FineGray().fit(frame[COLUMNS], y)
    assert_allclose(est.raw_coef_, reference()["crr coef"], rtol=1e-6)
    assert_allclose(est.summary(raw=True).std_error, reference()["crr error"], rtol=1e-6)
    assert_allclose(est.summary().std_error, reference()["crr error"], rtol=0.03)
    curves = est.predict_cumulative_incidence(frame[COLUMNS][:2], [15, 40])
    assert_allclose(curves.ravel(), reference()["crr incidence"], rtol=0.02)
    within = FineGray(strata="sex").fit(frame[COLUMNS], y)
    assert_allclose(within.raw_coef_[[0, 2]], reference()["crr strata"], rtol=0.01)


def test_without_competing_events_it_is_coxs_robust_model():
    X, y = make_data("cox")
    with pytest.warns(UserWarning, match="nothing competes"):
        est = FineGray(robust=True).fit(X, y)
    assert_same_fit(est, fit("cox", X, y, ties="breslow", robust=True))


def test_the_adjusted_risk_is_the_cumulative_incidence_which_the_cox_model_overstates():
    X, y = draw(1500)
    X[:, 1] = X[:, 1] > 0
    peer = AalenJohansenFitter(calculate_variance=False).fit(y["time"], y["cause"], 1).predict(2.0)
    risks = sd.adjusted_risk(FineGray().fit(X, y), X, 1, times=2.0).risk
    assert risks.mean() == pytest.approx(peer, abs=0.01)
    one = sd.survival_target(time=y["time"], event=y["cause"] == 1)
    assert sd.adjusted_risk(fit("cox", X, one), X, 1, times=2.0).risk.mean() > peer + 0.1


def test_wide_fits_are_unbiased_and_their_curves_cover():
    new, slopes, covered = draw(40, 40, 99)[0], [], []
    for seed in range(40):
        est = FineGray().fit(*draw(300, 40, seed))
        low, high = est.predict_cumulative_incidence_interval(new, 1.0).T
        slopes.append([est.coef_[0], est.raw_coef_[0]])
        covered.append(np.mean((low < incidence(new[:, 0], 1)) & (incidence(new[:, 0], 1) < high)))
    assert_mean_near(np.array(slopes)[:, 0], 1)
    assert np.mean(slopes, axis=0)[1] > 1.1
    assert_mean_near(covered, 0.95)


@pytest.mark.parametrize("params", [{}, {"calibrate": True, "ties": "efron"}, {"cluster": "inst"}])
def test_counts_labels_and_the_order_of_the_rows_change_nothing(params):
    (frame, y), counts = lung(), np.arange(226) % 3
    params |= {"formula": "age + ecog", "strata": "sex"}
    est = FineGray(**params).fit(frame, y, counts)
    rows = np.random.default_rng(0).permutation(np.repeat(np.arange(226), counts))
    labels = np.array(["Censored", "relapse", "death"])[y["cause"]]
    named = competing_target(time=y["time"][rows], cause=labels[rows])
    other = pickle.loads(
        pickle.dumps(FineGray(cause="relapse", **params).fit(frame.iloc[rows], named))
    )
    assert_same_fit(est, other, 1e-4)
    assert_allclose(est.summary(raw=True), other.summary(raw=True), rtol=1e-5)
    limits = (each.predict_cumulative_incidence_interval(frame[:3], 30) for each in (est, other))
    assert_allclose(*limits, rtol=1e-4)
    assert "cause relapse, beside" in other.describe()


def test_scores_keep_a_competing_row_at_risk():
    X, y = draw(80)
    est = FineGray().fit(X, y)
    risk, time, is_case = est.predict(X), y["time"], y["cause"] == 1
    pairs = is_case[:, None] & ((time[:, None] < time) | (y["cause"] == 2))
    expected = np.sum(pairs & (risk[:, None] > risk)) / pairs.sum()
    assert est.score(X, y) == concordance_scorer(est, X, y) == pytest.approx(expected)
    voter = VotingRegressor([("only", est)])
    voter.estimators_ = [est]
    assert concordance_scorer(voter, X, y) == pytest.approx(expected)
    est.coef_ = est.raw_coef_
    assert 80 * log_likelihood_scorer(est, X, y) == pytest.approx(est.log_likelihood_)
    search = GridSearchCV(FineGray(), {"calibrate": [False, True]}, scoring=concordance_scorer)
    assert search.fit(*draw()).best_score_ > 0.65


@pytest.mark.long
def test_tests_of_terms_and_of_proportional_hazards_hold_their_size():
    chances = []
    for seed in range(40):
        X, y = draw(seed=seed)
        est = FineGray().fit(X, y)
        drift = sd.proportional_hazards_test(est, X, y).p_value[:3]
        chances.append([*sd.term_tests(est, X, y).p_value[1:3], *drift])
    for each in np.transpose(chances):
        assert_mean_near(each, 0.5)


def test_a_wide_calibrated_fit_predicts():
    X, y = draw(1200, 300)
    est = FineGray(calibrate=True).fit(X[:200], y[:200])
    gaps = est.predict_cumulative_incidence(X[200:], 1.0) - incidence(X[200:, 0], 1.0)
    assert np.abs(gaps).mean() < 0.06


def test_what_it_cannot_do_is_refused():
    X, y = draw()
    late = sd.survival_target(time=y["time"], event=y["cause"] == 1, entry=y["time"] / 2)
    with pytest.raises(ValueError, match="delayed entry"):
        FineGray().fit(X, late)
    for cause in (3, 0, "death"):
        with pytest.raises(ValueError, match="Its causes are 1, 2"):
            FineGray(cause=cause).fit(X, y)
    with pytest.raises(ValueError, match="cannot simulate competing"):
        sd.bootstrap(FineGray().fit(X, y), X, y)
    for bad in ([0, np.nan], [0, -1], [0, 1.5]):
        with pytest.raises(ValueError, match="row 1"):
            competing_target(time=[1, 2], cause=bad)
    with pytest.warns(UserWarning, match="No row is censored"):
        competing_target(time=[1, 2], cause=["well", "death"])
    with pytest.warns(UserWarning, match="'lost' was read as a competing event"):
        competing_target(time=[1, 2], cause=["lost", "alive"])
    with pytest.raises(ValueError, match="of one model"):
        sd.pooled_summary([FineGray(cause=cause).fit(X, y) for cause in (1, 2)])


@pytest.mark.parametrize("model", TIMED)
def test_other_models_explain_both_choices(model):
    X, y = draw()
    for given in (y, pd.DataFrame({"time": y["time"], "status": y["cause"]})):
        with pytest.raises(ValueError, match=r"DebiasedFineGray.*cause-specific.*overstate"):
            fit(model, X, given)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_it_passes_scikit_learns_checks():
    unpassed = {r["check_name"] for r in check_estimator(FineGray()) if r["status"] != "passed"}
    assert unpassed <= {"check_array_api_input"}
