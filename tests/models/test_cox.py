"""The Cox model, against R, lifelines, statsmodels and simulation."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, example, given
from hypothesis import strategies as st
from lifelines import CoxPHFitter, NelsonAalenFitter
from lifelines.datasets import load_lung
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import linprog
from scipy.special import logsumexp
from sklearn.model_selection import LeaveOneGroupOut, cross_val_score
from statsmodels.duration.hazard_regression import PHReg

import sklearn_debias as sd
from helpers import (
    PHI,
    RHO,
    assert_mean_near,
    assert_same_fit,
    fit,
    fit_quietly,
    make_data,
    outcome,
)
from sklearn_debias import (
    AssumptionDisplay,
    CoefficientDisplay,
    DebiasedCoxPH,
    bootstrap,
    interval_target,
    likelihood_ratio_test,
    survival_target,
)
from sklearn_debias._likelihood.partial_likelihood import make_draws, make_risk_sets
from sklearn_debias._tools.replay import replay
from sklearn_debias.metrics import concordance_scorer, log_likelihood_scorer

NUMBERS = ["x0", "x1", "x2"]


def study(n=300, p=3, seed=0, tied=True):
    """Ties, strata and delayed entry together. Only the first column has an effect."""
    rng = np.random.default_rng(seed)
    site = rng.integers(0, 3, 2 * n)
    X = rng.standard_normal((2 * n, p)) + site[:, None]
    time = rng.exponential(size=2 * n) * np.exp(1.5 * site - X[:, 0]) * 8
    entry = np.floor(4 * rng.random(2 * n) ** 2)
    limit = entry + 30 * rng.random(2 * n)
    rows, seen = np.flatnonzero(time > entry)[:n], np.minimum(time, limit)
    # An entry never equals an event's time, on which the peers disagree.
    y = survival_target(
        time=(np.ceil(seen) - 0.5 if tied else seen)[rows],
        event=(time < limit)[rows],
        entry=entry[rows],
    )
    return pd.DataFrame(X[rows]).add_prefix("x").assign(site=np.array(list("abc"))[site[rows]]), y


def raw_fit(X, y, **params):
    raw = replay(fit_quietly("cox", X, y, **params), X, y, None).raw
    return raw, np.linalg.norm(raw.curvature.root, axis=0)


def test_lung_data_give_the_coefficients_of_r():
    lung = load_lung()[["age", "sex", "ph.ecog", "time", "status"]].dropna()
    est = fit("cox", lung[["age", "sex", "ph.ecog"]], lung[["time", "status"]])
    assert_allclose(est.raw_coef_, [0.01106677, -0.5526124, 0.4637285], rtol=1e-6)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_raw_fit_is_statsmodels(ties):
    X, y = study()
    model = PHReg(y["time"], X[NUMBERS], y["event"], y["entry"], X["site"].to_numpy(), ties=ties)
    peer, (raw, errors) = model.fit(), raw_fit(X, y, strata=["site"], ties=ties)
    assert_allclose(raw.point.params, peer.params, atol=1e-7)
    assert_allclose(errors, peer.bse, rtol=1e-5)
    assert raw.point.value == pytest.approx(peer.llf)


@pytest.mark.parametrize("strata", [None, ["site"]])
@pytest.mark.parametrize("late", [False, True])
@pytest.mark.parametrize("tied", [False, True])
def test_the_blocks_of_long_data_change_nothing(tied, late, strata, monkeypatch):
    X, y = study(tied=tied)
    y = y if late else survival_target(time=y["time"], event=y["event"])
    whole = fit_quietly("cox", X, y, strata=strata, robust=True)
    for module in ("_linalg", "_likelihood.partial_likelihood"):
        monkeypatch.setattr(f"sklearn_debias.{module}._BLOCK_CELLS", 64)
    cut = fit_quietly("cox", X, y, strata=strata, robust=True)
    assert_allclose(cut.summary(), whole.summary(), rtol=1e-6)


def test_raw_fit_is_lifelines():
    X, y = study()
    frame = X.join(pd.DataFrame(y))
    options = {"entry_col": "entry", "strata": ["site"], "fit_options": {"precision": 1e-10}}
    peer, (raw, errors) = (
        CoxPHFitter().fit(frame, "time", "event", **options),
        raw_fit(X, y, strata=[3]),
    )
    assert_allclose(raw.point.params, peer.params_, atol=1e-5)
    assert_allclose(errors, peer.standard_errors_, rtol=1e-4)


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_raw_baseline_is_the_sum_over_risk_sets(ties):
    X, y = study()
    raw = raw_fit(X, y, strata=["site"], ties=ties)[0]
    outcome, risk = raw.objective.outcome, np.exp(raw.point.z)
    hazard = raw.objective.likelihood.hazard(raw.point.z)
    for stratum, time, jump in zip(
        hazard.sets.stratum, hazard.sets.time, hazard.jumps, strict=True
    ):
        at_risk = (outcome.strata == stratum) & (outcome.entry < time) & (time <= outcome.time)
        failing = risk[at_risk & (outcome.time == time) & (outcome.d == 1)]
        gone = np.arange(len(failing)) * failing.mean() * (ties == "efron")
        assert jump == pytest.approx(np.sum(1 / (risk[at_risk].sum() - gone)))


def test_raw_baseline_is_statsmodels():
    X, y = study()
    raw = raw_fit(X, y, strata=["site"], ties="breslow")[0]
    model = PHReg(y["time"], X[NUMBERS], y["event"], y["entry"], X["site"].to_numpy())
    risk = replay(fit("cox", X, y, strata=["site"]), X, y, None).study.X[:, :3] @ raw.point.params
    hazard = raw.objective.likelihood.hazard(risk)
    for stratum, (times, before, _) in enumerate(model.fit().baseline_cumulative_hazard):
        own = hazard.sets.stratum == stratum
        assert_allclose(hazard.sets.time[own], times)
        assert_allclose(hazard.jumps[own][:-1], np.diff(before), rtol=1e-6)


def test_with_many_rows_the_curves_are_lifelines():
    X, y = make_data("cox", n=3000, p=3)
    peer = CoxPHFitter().fit(pd.DataFrame(X).join(pd.DataFrame(y)), "time", "event")
    expected = peer.predict_survival_function(X[:5]).T
    assert_allclose(fit("cox", X, y).predict_survival(X[:5], expected.columns), expected, atol=3e-3)


def test_without_columns_the_curve_and_its_interval_are_nelson_and_aalens():
    y = make_data("cox")[1]
    est = fit_quietly("cox", np.ones((200, 1)), y)
    peer = NelsonAalenFitter(nelson_aalen_smoothing=False).fit(y["time"], y["event"])
    times = est.unique_times_[20:]
    assert_allclose(-np.log(est.predict_survival([[1]], times)[0]), peer.predict(times))
    bounds = -np.log(est.predict_survival_interval([[1]], times)[0, :, ::-1])
    variance = (peer.event_table.observed / peer.event_table.at_risk**2).cumsum()[times].to_numpy()
    hazard = peer.predict(times).to_numpy()[:, None]
    assert_allclose(bounds, hazard * np.exp(np.outer(variance**0.5, [-1.96, 1.96]) / hazard), 1e-4)


def test_a_huge_tie_is_integrated_to_the_sum():
    draws = make_draws(*[np.array([3.0, 50_000.0])] * 2, efron=True)
    expected = [np.sum(1 / (1.01 - np.arange(m) / m)) for m in (3, 50_000)]
    assert_allclose(draws.total(1 / (1.01 - draws.removed)), expected, rtol=1e-8)


@given(seed=st.integers(0, 10**6), alpha=st.sampled_from(["auto", 0.05]))
def test_only_the_order_of_the_times_matters(seed, alpha):
    X, y = study(n=120, p=10, seed=seed)
    rows = np.random.default_rng(seed).permutation(120)
    warped = survival_target(time=y["time"] ** 3, event=y["event"], entry=y["entry"] ** 3)
    est = fit_quietly("cox", X, y, strata=["site"], alpha=alpha)
    other = fit_quietly("cox", X.iloc[rows], warped[rows], strata=["site"], alpha=alpha)
    assert_same_fit(est, other, rtol=1e-5)
    assert_allclose(other.predict_survival(X, 5.0**3), est.predict_survival(X, 5.0), atol=1e-6)


def test_events_at_time_zero_are_fine():
    X, y = make_data("cox")
    time = np.floor(5 * y["time"])
    est = fit("cox", X, survival_target(time=time, event=y["event"]))
    assert_same_fit(est, fit("cox", X, survival_target(time=time + 1, event=y["event"])))
    assert np.all(est.predict_survival(X, 0) < 1)


@pytest.mark.parametrize(
    ("p", "follow_up"), [(90, 3.0), pytest.param(150, 0.7, marks=pytest.mark.long)]
)
def test_coefficients_and_baseline_are_unbiased(p, follow_up):
    found, times = [], np.array([0.1, 0.4])
    for seed in range(100):
        est = fit_quietly("cox", *make_data("cox", 300, p, 1.5, seed, follow_up))
        table, hazard = est.summary(), -np.log(est.predict_survival(np.zeros((1, p)), times))[0]
        found.append([*table.iloc[0, :2], np.mean(table.p_value[1:] < 0.05), *np.log(hazard)])
    estimate, error, size, *hazards = np.transpose(found)
    assert_mean_near(estimate, 1.5)
    assert np.median(error) / estimate.std() == pytest.approx(1, abs=0.25)
    assert 0.04 < size.mean() < 0.06
    for log_hazard, time in zip(hazards, times, strict=True):
        assert_mean_near(log_hazard, PHI + RHO * np.log(time))


def test_strata_and_entry_leave_no_bias():
    fits = [fit_quietly("cox", *study(300, 60, seed), strata=["site"]) for seed in range(60)]
    assert_mean_near([est.coef_[0] for est in fits], 1, slack=0.03)
    assert np.mean([est.raw_coef_[0] for est in fits]) > 1.15


def test_strata_have_no_coefficient_and_work_with_every_tool():
    X, y = study(p=20, tied=False)
    X = X.assign(arm=np.resize([7, 9], 300))[["site", "arm", *X.columns[:-1]]]
    est = fit("cox", X, y, strata=["site", 1], calibrate=True)
    assert_array_equal(est.coef_[:2], 0)
    assert list(est.summary().index) == list(est.coef_names_[2:]) == list(X.columns[2:])
    assert est.covariance_.shape == (20, 20)
    assert likelihood_ratio_test(est, X, y, ["x0", "x1"]).p_value < 1e-6
    table = bootstrap(est, X, y, n_resamples=60, random_state=0).summary()
    assert_allclose(table.estimate, est.coef_[2:], rtol=0.08)
    assert_allclose(table.std_error, est.summary().std_error, rtol=0.4)
    assert len(CoefficientDisplay.from_estimator(est).table) == 20
    assert not AssumptionDisplay.from_estimator(est, X, y).prefer_bootstrap
    assert_allclose(est.predict_survival(X[5:7], 4.0), est.predict_survival(X, 4.0)[5:7])
    with pytest.raises(ValueError, match="no coefficient for 'site'"):
        likelihood_ratio_test(est, X, y, "site")


def test_a_stratum_without_events_adds_nothing():
    X, y = study()
    quiet = survival_target(time=np.arange(1, 21), event=np.zeros(20), entry=np.zeros(20))
    more = pd.concat([X, X[:20].assign(site="0")], ignore_index=True)
    est = fit("cox", more, np.r_[y, quiet], strata=["site"])
    assert_same_fit(est, fit("cox", X, y, strata=["site"]))
    assert_array_equal(est.predict_survival(more[-1:], 10), 1)


def test_a_column_that_the_strata_explain_is_dropped():
    X, y = study()
    with pytest.warns(UserWarning, match="variable is: 'size'"):
        est = fit(
            "cox", X.assign(size=X["site"].map({"a": 0.1, "b": 0.7, "c": 0.3})), y, strata=[3]
        )
    assert_allclose(est.coef_[:4], fit("cox", X, y, strata=[3]).coef_)


def test_matched_pairs_are_unbiased():
    found = []
    for seed in range(40):
        X, y = make_data("cox", n=400, p=30, seed=seed, follow_up=np.inf)
        est = fit("cox", np.c_[X, np.arange(400) // 2], y, strata=[-1])
        found.append([est.raw_coef_[0], est.coef_[0], np.mean(est.summary().p_value[1:] < 0.05)])
    raw, corrected, size = np.mean(found, axis=0)
    assert abs(corrected - 1) < 0.08 < raw - 1.1
    assert 0.03 < size < 0.08


def test_a_monotone_partial_likelihood_falls_back_where_the_weibull_need_not():
    X, y = make_data("cox", n=60, p=2, follow_up=np.inf)
    X[:, 0] = -np.argsort(np.argsort(y["time"]))
    assert fit("weibull", X, y).alpha_ == 0
    with pytest.warns(UserWarning, match="ranks the events without error|too strong"):
        assert fit("cox", X, y, focus=None).alpha_ > 0
    with pytest.warns(UserWarning, match="ranks the events without error.*Every column"):
        assert fit("cox", X, y).summary().ci_lower["x0"] > 0
    X[:, 0] = X[:, 0] > -5  # the first five to fail
    with pytest.warns(UserWarning, match="Firth's penalty for the Cox model"):
        assert fit("cox", X, y).summary().ci_lower["x0"] > 1


@pytest.mark.filterwarnings("ignore:Follow-up")
def test_the_curve_is_flat_after_its_last_event():
    X, y = make_data("cox", follow_up=0.5)
    est, last = fit("cox", X, y, predict_type="time"), y["time"][y["event"]].max()
    final = est.predict_survival(X, last)
    assert_array_equal(est.predict_survival(X, np.inf), final)
    assert_array_equal(np.isinf(est.predict(X)), final > 0.5)
    with pytest.raises(ValueError, match="horizon of at most"):
        est.predict_mean(X)


def test_errors_name_the_rows_or_the_remedy():
    X, y = study()
    est = fit("cox", X.assign(arm=X["site"] == "a"), y, strata=["site", "arm"])
    with pytest.raises(ValueError, match=r"'site'.*did not see: 'z', at rows 0"):
        est.predict_survival(X.assign(site="z", arm=True), 1.0)
    with pytest.raises(ValueError, match=r"strata that fit did not see.*'site\[b\]'.*rows 0, 1"):
        est.predict_survival(X.assign(site="b", arm=True), 1.0)
    with pytest.raises(ValueError, match="entry at or after its time at rows 1, 2"):
        survival_target(time=[2, 2, 2], event=[1, 1, 0], entry=[1, 2, 3])
    with pytest.raises(ValueError, match="only DebiasedCoxPH"):
        fit("weibull", X, y)
    with pytest.raises(ValueError, match=r"interval-censored.*parametric"):
        fit("cox", X, interval_target(lower=y["entry"], upper=y["time"]))
    with pytest.raises(ValueError, match="Unknown feature 'ward'"):
        fit("cox", X, y, strata=["ward"])


@given(seed=st.integers(0, 10**6))
def test_scores_compare_the_rows_that_are_at_risk_together(seed):
    X, y = study(n=40, seed=seed)
    assume(y["event"].sum() > 10)
    est = fit_quietly("cox", X, y, strata=["site"], alpha=0.1)
    risk, site, (event, time, entry) = (
        est.predict(X),
        X["site"].to_numpy(),
        (y[k] for k in y.dtype.names),
    )
    outlived = (time > time[:, None]) | ((time == time[:, None]) & ~event)
    pairs = event[:, None] & outlived & (site == site[:, None]) & (entry < time[:, None])
    assert est.score(X, y) == pytest.approx(np.mean((risk[:, None] > risk)[pairs]))
    assert concordance_scorer(est, X, y) == est.score(X, y)
    peer = PHReg(time, X[NUMBERS], event, entry, site, ties="efron")
    assert log_likelihood_scorer(est, X, y) == pytest.approx(peer.loglike(est.coef_[:3]) / 40)


@given(seed=st.integers(0, 10**6), spread=st.sampled_from([1, 20, 100]))
def test_late_entrants_leave_no_rounding_in_other_risk_sets(seed, spread):
    rng = np.random.default_rng(seed)
    time, strata = rng.random(40), rng.integers(0, 2, 40)
    entry = time * rng.random(40) ** 0.2
    sets = make_risk_sets(time, rng.random(40) < 0.8, np.ones(40), entry, strata)
    steps = sets.time[:, None]
    at_risk = (entry < steps) & (steps <= time) & (strata == sets.stratum[:, None])
    risk, jumps = (np.exp(spread * rng.uniform(-1, 1, size)) for size in [(40, 2), len(steps)])
    assert_allclose(sets.at_risk(risk), at_risk @ risk, rtol=1e-12)
    assert_allclose(sets.exposure(jumps), jumps @ at_risk, rtol=1e-12)


def has_maximum(X, y):
    """Ask a linear program for a direction that favours each event over all at risk with it."""
    at_risk = (y["entry"] < y["time"][:, None]) & (y["time"][:, None] <= y["time"])
    gaps = (X[:, None] - X)[at_risk & y["event"][:, None]]
    assume(np.linalg.matrix_rank(gaps) == X.shape[1])
    return linprog(-gaps.sum(axis=0), -gaps, np.zeros(len(gaps)), bounds=(-1, 1)).fun > -1e-7


@given(seed=st.integers(0, 10**6), p=st.integers(1, 2))
@example(seed=0, p=1)
def test_separation_within_short_spells_is_found(seed, p):
    rng = np.random.default_rng(seed)
    X, time = rng.integers(0, 3, (14, p)).astype(float), rng.exponential(size=14)
    y = survival_target(time=time, event=np.ones(14), entry=time * rng.random(14) ** 0.1)
    exists = has_maximum(X, y)
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always", UserWarning)
        fit("cox", X, y)
    assert exists != any("does not exist" in str(note.message) for note in notes)


@pytest.mark.parametrize("alpha", ["auto", 0.1])
def test_rows_that_are_never_at_risk_together_are_refused(alpha):
    time = np.arange(1.0, 21)
    y = survival_target(time=time, event=np.ones(20), entry=time - 0.5)
    with pytest.raises(ValueError, match="say nothing about the coefficients"):
        fit("cox", np.random.default_rng(0).standard_normal((20, 2)), y, alpha=alpha)


def test_a_tie_between_two_equal_groups_is_an_estimate_of_0():
    y = survival_target(time=np.repeat(np.arange(1.0, 31), 2), event=np.ones(60))
    assert fit("cox", np.tile([[0.0], [1.0]], (30, 1)), y).coef_ == pytest.approx(0.0, abs=1e-9)


@pytest.mark.parametrize("seed", [4, 15, 36])
def test_a_root_that_is_approached_slowly_is_accepted(seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((30, 6))
    time = np.exp(-X[:, 0]) * rng.exponential(size=30) ** 0.01
    y = survival_target(time=time, event=np.ones(30), entry=time * rng.random(30) ** 0.05)
    est = fit_quietly("cox", X, y)
    assert est.alpha_ > 0
    assert np.isfinite(est.summary()).all(axis=None)
    assert np.isfinite(est.predict_survival_interval(X, [1.0])).all()


def test_strata_of_two_columns_are_their_combinations():
    X, y = study()
    X["sex"] = np.arange(len(X)) % 2
    joined = X[NUMBERS].assign(both=X["site"] + X["sex"].astype(str))
    two, one = fit("cox", X, y, strata=["site", "sex"]), fit("cox", joined, y, strata=["both"])
    assert_same_fit(two, one)
    assert_allclose(two.predict_survival(X, [3.0]), one.predict_survival(joined, [3.0]))


def test_two_strata_absorb_a_column_and_may_come_in_a_sparse_matrix():
    X, y = make_data("cox", p=2)
    side = np.arange(200) % 2
    with pytest.warns(UserWarning, match="'x3'"):
        est = fit("cox", sparse.csr_array(np.c_[X, side, 0.1 + side / 3]), y, strata=[2])
    assert_allclose(est.coef_[:3], fit("cox", np.c_[X, side], y, strata=[2]).coef_)


def test_a_row_that_enters_after_the_last_event_is_not_counted():
    X, y = make_data("cox")
    time, event = np.append(y["time"], 101), np.append(y["event"], False)
    late = survival_target(time=time, event=event, entry=100 * (time > 100))
    assert_same_fit(fit("cox", np.r_[X, X[:1]], late), fit("cox", X, y))


@given(seed=st.integers(0, 10**6))
def test_the_rows_that_count_are_those_at_risk_at_some_event_of_their_stratum(seed):
    rng = np.random.default_rng(seed)
    site, entry = rng.integers(0, 8, 80), rng.integers(0, 3, 80)
    time, event = entry + rng.integers(1, 3, 80), rng.random(80) < 0.3
    X = np.c_[rng.standard_normal(80), site]
    est = fit_quietly("cox", X, survival_target(time=time, event=event, entry=entry), strata=[1])
    at_risk = (entry < time[event, None]) & (time[event, None] <= time)
    assert est.zeta_ == 1 / (at_risk & (site == site[event, None])).any(axis=0).sum()


def test_risks_and_scores_need_no_baseline():
    X, y = study()
    model = DebiasedCoxPH(strata=["site"])
    for scorer in (None, concordance_scorer, log_likelihood_scorer):
        folds = {"cv": LeaveOneGroupOut(), "groups": X["site"], "error_score": "raise"}
        assert np.isfinite(cross_val_score(model, X, y, scoring=scorer, **folds)).all()
    est, renamed = model.fit(X, y), X.replace({"site": {"a": "y", "b": "z"}})
    assert_array_equal(est.predict(renamed), est.predict(X))
    assert est.score(renamed, y) == est.score(X, y)
    assert log_likelihood_scorer(est, renamed, y) == pytest.approx(log_likelihood_scorer(est, X, y))


def test_the_log_likelihood_does_not_underflow():
    X, y = study(n=60)
    est = fit("cox", X, y, strata=["site"], ties="breslow")
    offset = X.assign(x0=X["x0"] + 1e4 * (X["site"] == "a"))
    assert log_likelihood_scorer(est, offset, y) == pytest.approx(log_likelihood_scorer(est, X, y))
    X[NUMBERS] *= 300
    risk, site = est.predict(X), X["site"].to_numpy()
    at_risk = (y["entry"] < y["time"][:, None]) & (y["time"][:, None] <= y["time"])
    pools = logsumexp(np.where(at_risk & (site == site[:, None]), risk, -np.inf), axis=1)
    assert log_likelihood_scorer(est, X, y) == pytest.approx((risk - pools) @ y["event"] / 60)


def test_a_fold_with_nothing_to_compare_has_no_partial_likelihood():
    X, y = make_data("cox", follow_up=np.inf)
    with pytest.raises(ValueError, match=r"no event in y has another row.*folds"):
        log_likelihood_scorer(fit("cox", X, y), X[:1], y[:1])


@pytest.mark.parametrize("change", ["shift", "unit", "names"])
def test_the_tools_refuse_data_that_give_the_same_coefficients_but_another_baseline(change):
    X, y = study()
    est = fit("cox", X, y, strata=["site"])
    if change == "shift":
        X["x1"] += 1
    elif change == "unit":
        y = survival_target(time=7 * y["time"], event=y["event"], entry=7 * y["entry"])
    else:
        X = X.replace({"site": {"a": "b", "b": "a"}})
    with pytest.raises(ValueError, match="not the data"):
        bootstrap(est, X, y)


def test_strata_alone_leave_nothing_to_resample_or_draw():
    X, y = study()
    est = fit("cox", X[["site"]], y, strata=["site"])
    assert bootstrap(est, X[["site"]], y, n_resamples=3).summary().shape == (0, 7)
    with pytest.raises(ValueError, match="no coefficient to draw"):
        CoefficientDisplay.from_estimator(est)


def test_censoring_is_modelled_within_strata():
    """Each stratum has a clock of its own, so stretching one changes nothing."""
    X, y = make_data("cox", 400, 30, theta=0.0)
    site, rng = np.arange(400) % 2, np.random.default_rng(0)
    y = outcome("cox", X[:, 0], rng, follow_up=1.5 * np.exp(0.3 * X[:, 0]))
    X, stretched = np.c_[X, site], y.copy()
    stretched["time"] *= 1000.0**site
    fits = [fit("cox", X, each, strata=[30]) for each in (y, stretched)]
    assert_same_fit(*fits)
    pairs = zip(fits, (y, stretched), strict=True)
    assert_same_fit(*(bootstrap(f, X, each, n_resamples=4, random_state=0) for f, each in pairs))


@pytest.mark.parametrize(
    "params", [{}, {"strata": ["site"]}, {"cluster": "id", "calibrate": True}, {"robust": True}]
)
@pytest.mark.parametrize("kind", ["plain", "late", "competing"])
@pytest.mark.filterwarnings("ignore:The fit has clusters or sampling weights, but no y")
def test_sorting_a_large_study_by_time_changes_no_result(kind, params, monkeypatch):
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(300, 18))).add_prefix("x")
    X = X.assign(site=rng.choice(list("abc"), 300, p=[0.6, 0.37, 0.03]), id=np.arange(300) // 3)
    time, cause = rng.exponential(np.exp(-X.x0)).round(2) + 0.01, rng.integers(3, size=300)
    est, y = sd.DebiasedFineGray(**params), sd.competing_target(time=time, cause=cause)
    if kind != "competing":
        entry = time / 2 * rng.random(300) if kind == "late" else None
        est, y = (
            sd.DebiasedCoxPH(**params),
            sd.survival_target(time=time, event=cause > 0, entry=entry),
        )
    weights, found = rng.integers(3, size=300), []
    for rows in (1000, 0):
        monkeypatch.setattr("sklearn_debias._fit._CACHED_ROWS", rows)
        est.fit(X, y, weights)
        options = {"sample_weight": weights, "y": None if kind == "late" else y}
        risks = sd.adjusted_risk(est, X, "x0", [0, 1], times=0.1, **options)
        found.append(np.concatenate([est.summary(), risks, est.predict(X)], axis=None))
    assert_allclose(*found, rtol=1e-5, atol=1e-7)
