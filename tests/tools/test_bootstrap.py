"""The bootstrap: the models that it draws, their outcomes, and what it makes of the refits."""

from itertools import count

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from helpers import SURVIVAL, assert_mean_near, fit, fit_quietly, make_data, outcome
from sklearn_debias import bootstrap, survival_target
from sklearn_debias._inference.parameters import Parameters
from sklearn_debias._tools import resampling
from sklearn_debias._tools.replay import replay
from sklearn_debias._tools.resampling import plausible_coefficients


@pytest.mark.parametrize("model", ["logistic", "loglogistic", "cox"])
def test_bootstrap_agrees_with_the_theory_on_gaussian_columns(model):
    X, y = make_data(model, n=300, p=40, theta=1.5)
    X = np.c_[X + 3, np.ones(300)]
    est = fit_quietly(model, X, y)
    theory, table = est.summary(), bootstrap(est, X, y, n_resamples=150, random_state=0).summary()
    assert table.isna().equals(theory.isna())
    assert (np.abs(table.estimate - theory.estimate) / theory.std_error).max() < 0.5
    assert (table.std_error / theory.std_error).dropna().between(0.75, 1.3).all()


@pytest.mark.long
@pytest.mark.parametrize(("model", "follow_up"), [("logistic", None), ("weibull", 0.3)])
def test_bootstrap_adds_no_bias_past_the_boundary(model, follow_up):
    changes = []
    for seed in range(15):
        X, y = make_data(model, 200, 100, 2.5, seed, follow_up)
        est = fit_quietly(model, X, y)
        table = bootstrap(est, X, y, n_resamples=12, random_state=seed).summary()
        changes.append(np.log(table.estimate["x0"] / est.summary().estimate["x0"]))
    assert_mean_near(changes, 0)


@pytest.mark.long
def test_bootstrap_removes_bias_that_uneven_rows_leave():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((300, 40)) * rng.choice([0.3, 1.7], (300, 1), p=[0.67, 0.33])
    truth, slopes = np.full(40, 1.5 / np.sqrt(40)), []
    for _ in range(25):
        y = outcome("logistic", X @ truth, rng)
        est = fit_quietly("logistic", X, y, focus=None)  # which would be Firth's fit otherwise
        tables = est.summary(), bootstrap(est, X, y, n_resamples=20, random_state=rng).summary()
        slopes.append([table.estimate[1:] @ truth / (truth @ truth) for table in tables])
    theory, resampled = np.mean(slopes, axis=0)
    assert abs(theory - 1) > 0.07
    assert abs(resampled - 1) < abs(theory - 1) / 2


def test_bootstrap_is_the_same_for_any_n_jobs_and_can_show_progress(capsys):
    X, y = make_data("weibull")
    est = fit("weibull", X, y)
    serial = bootstrap(est, X, y, n_resamples=8, random_state=1)
    assert capsys.readouterr() == ("", "")
    parallel = bootstrap(est, X, y, n_resamples=8, random_state=1, n_jobs=2, verbose=1)
    assert "8 out of" in "".join(capsys.readouterr())
    assert_allclose(parallel.summary(), serial.summary(), rtol=1e-9)
    other = bootstrap(est, X, y, n_resamples=8, random_state=2)
    assert not np.allclose(other.summary(), serial.summary())


@pytest.mark.parametrize("focus", ["auto", None])
def test_bootstrap_does_not_narrow_a_separating_column(focus):
    X, y = make_data("logistic", p=3)
    X = np.c_[X, y * (X[:, 1] > 1)]
    est = fit_quietly("logistic", X, y, focus=focus)
    table = bootstrap(est, X, y, n_resamples=30, random_state=0).summary()
    assert table.std_error["x3"] >= est.summary().std_error["x3"]


def test_bootstrap_counts_and_reports_failures():
    X, y = make_data("logistic")
    dummy = np.zeros(200)
    dummy[np.r_[np.flatnonzero(y == 0)[:2], np.flatnonzero(y == 1)[:2]]] = 1
    X = np.c_[X, dummy]
    est = fit("logistic", X, y, alpha=0, focus=None)
    with pytest.warns(UserWarning, match="of 80 resamples failed.*separates") as caught:
        result = bootstrap(est, X, y, n_resamples=80, random_state=0)
    assert str(caught[0].message).startswith(f"{result.n_failed} of")
    assert bootstrap(fit("logistic", X, y), X, y, n_resamples=80, random_state=0).n_failed == 0


def simulate(found, intercept, coef, shape, rng):
    truth = Parameters(*(np.array(each, dtype=float) for each in (intercept, coef, shape)))
    return found.fit_result.model.simulate(found.fit_result, found.study, truth, rng)[1]


@pytest.mark.parametrize("model", SURVIVAL)
def test_simulated_censoring_matches_the_study(model):
    X, y = make_data(model, n=20_000, p=1, follow_up=2.0)
    y = survival_target(time=np.minimum(y["time"], 1.5), event=y["event"] & (y["time"] < 1.5))
    found = replay(fit(model, X, y), X, y, None)
    drawn = simulate(found, [0.4], [1], [1.5], np.random.default_rng(1))
    assert drawn["event"].mean() == pytest.approx(y["event"].mean(), abs=0.015)
    assert drawn["time"].max() == 1.5
    assert stats.ks_2samp(drawn["time"], y["time"]).statistic < 0.02


def test_bootstrap_undoes_the_bias_and_the_error_in_scale_that_refits_show(monkeypatch):
    X, y = make_data("weibull", p=2)
    est, rng = fit("weibull", X - X.mean(axis=0), y), np.random.default_rng(0)
    variance = np.diag(est.covariance_)

    def refit(record, study, truth, seed):
        truth = truth.stacked()
        values = truth + [0.5, 0, 0, 0.3] + 2 * np.sqrt(variance) * rng.standard_normal(4)
        return np.array([truth, values, variance])

    monkeypatch.setattr(resampling, "_refit", refit)
    table = bootstrap(est, X - X.mean(axis=0), y, n_resamples=4000, random_state=0).summary()
    assert_allclose(table.std_error, 2 * np.sqrt(variance), rtol=0.15)
    expected = [
        est.intercept_ - 0.5 / (1 + 0.3 / est.rho_),
        *est.coef_,
        est.rho_**2 / (est.rho_ + 0.3),
    ]
    assert_allclose(table.estimate, expected, atol=0.02)


def true_models(est, X, y, monkeypatch, n_resamples):
    """Return the parameters from which the resamples are drawn, laid out as in the summary."""
    truths = []

    def refit(record, study, truth, seed):
        truths.append(record.estimates.rows(truth))
        return np.array([truths[-1], truths[-1], record.estimates.variance])

    monkeypatch.setattr(resampling, "_refit", refit)
    bootstrap(est, X, y, n_resamples=n_resamples, random_state=0)
    return np.array(truths)


@pytest.mark.parametrize("model", ["logistic", "weibull", "loglogistic"])
@pytest.mark.parametrize("p", [2, 3, 60])
def test_true_models_keep_the_strength_the_level_and_the_focus_of_the_fit(model, p, monkeypatch):
    X, y = make_data(model, n=300 if p > 15 else 3000, p=p, theta=1.5)
    X[:, 1] += X[:, 0] / 2
    est, centred = fit(model, X + 3, y, focus=[1]), X - X.mean(axis=0)
    truths = true_models(est, X + 3, y, monkeypatch, 5)
    coef, predictors = np.ravel(est.coef_), centred @ truths[:, 1 : 1 + p].T
    assert_allclose(predictors.std(axis=0), est.theta_, rtol=1e-3)
    assert_allclose(centred[:, 1] @ predictors, centred[:, 1] @ centred @ coef, rtol=1e-3)
    level = np.append(1.0, X.mean(axis=0) + 3)
    assert_allclose(truths[:, : 1 + p] @ level, np.append(est.intercept_, coef) @ level)
    assert np.corrcoef(centred @ coef, predictors.T)[0].min() > 0.5
    assert (np.ptp(truths[:, 1]) > 1e-6) == (p > 2)


@pytest.mark.parametrize("theta", [0.8, 2.0])
def test_true_models_lie_as_far_from_the_fit_as_the_truth_does(theta):
    real, drawn = [], []
    for seed in range(20):
        X, y = make_data("weibull", n=200, p=80, theta=theta, seed=seed, follow_up=30.0)
        est = fit_quietly("weibull", X, y, focus=None)
        draws = plausible_coefficients(replay(est, X, y, None), 2, np.random.default_rng(seed))
        cosines = np.corrcoef([X @ est.coef_, X[:, 0], *(draws @ X.T)])[0]
        real.append(cosines[1])
        drawn.append(cosines[2:].mean())
    assert_mean_near(np.subtract(drawn, real), 0.0)


@pytest.mark.parametrize("tied", [False, True])
def test_simulated_cox_studies_keep_their_entries_their_ties_and_their_events(tied):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((8000, 1))
    time, entry = 10 * rng.exponential(size=8000) * np.exp(-X[:, 0] / 2), rng.integers(0, 8, 8000)
    X, time, entry = X[time > entry] + 5, time[time > entry], entry[time > entry]
    time = np.ceil(time) if tied else time
    y = survival_target(time=np.minimum(time, 12), event=time <= 12, entry=entry)
    found = replay(fit("cox", X, y), X, y, None)
    drawn = simulate(found, [], [0.3], [], rng)
    assert_array_equal(drawn["entry"], found.study.outcome.entry)
    assert drawn["event"].mean() == pytest.approx(y["event"].mean(), abs=0.025)
    refit = fit("cox", found.study.X, drawn).summary().iloc[0]
    assert refit.estimate == pytest.approx(0.3, abs=4 * refit.std_error)
    times = drawn["time"][drawn["event"]]
    assert len(np.unique(times)) == (12 if tied else pytest.approx(len(times), rel=0.01))


def test_a_row_is_followed_past_a_censoring_that_ties_with_its_event_only_by_chance():
    """Half of those still followed after week 1 leave then, the others at week 2."""
    time, event = np.repeat([1.0, 1.0, 2.0], 1000), np.repeat([True, False, False], 1000)
    X, y = make_data("weibull", n=3000, p=1)[0], survival_target(time=time, event=event)
    found = replay(fit_quietly("weibull", X, y), X, y, None)
    drawn = simulate(found, [-50], [0], [1], np.random.default_rng(0))
    assert_array_equal(drawn["time"][~event], time[~event])
    assert_mean_near(drawn["time"][event] == 1, 0.5)


def test_bootstrap_divides_the_bulk_by_the_slope_of_the_refits_about_the_means(monkeypatch):
    X, y = make_data("logistic", n=3000, p=4, theta=2.0)  # too many rows for Firth's rule
    X, rng = X + 3, np.random.default_rng(0)
    est, mean = fit("logistic", X, y, focus=[1]), X.mean(axis=0)
    theory, slopes = est.summary(), np.array([1.5, 1, 1.5, 1.5])

    def refit(record, study, truth, seed):
        errors = np.r_[0.0, 1.5 * theory.std_error[1:]]
        coef = slopes * (truth.coef + 2 * errors[1:] * rng.standard_normal(4))
        values = np.r_[truth.intercept + 0.2 + (truth.coef - coef) @ mean, coef]
        return np.array([truth.stacked(), values, errors**2 + 1e-9])

    monkeypatch.setattr(resampling, "_refit", refit)
    table = bootstrap(est, X, y, n_resamples=6000, random_state=0).summary()
    assert_allclose(table.estimate[1:], est.coef_[0] / slopes, rtol=0.02)
    level = np.r_[1.0, mean]
    assert table.estimate @ level == pytest.approx(theory.estimate @ level - 0.2, abs=0.01)
    bulk, limits = ["x0", "x2", "x3"], ["ci_lower", "ci_upper"]
    assert_allclose(table.z[bulk], theory.z[bulk] / 1.5 / 2, rtol=0.05)
    assert_allclose(table.loc["x1"], theory.loc["x1"])
    assert_allclose(
        table[limits].iloc[0] - table.estimate.iloc[0],
        theory[limits].iloc[0] - theory.estimate.iloc[0],
    )


@pytest.mark.parametrize("failures", [4, 5])
def test_bootstrap_gives_up_when_half_of_the_refits_fail(failures, monkeypatch):
    X, y = make_data("logistic")
    est, calls, refit = fit("logistic", X, y), count(), resampling._refit
    monkeypatch.setattr(
        resampling, "_refit", lambda *args: "No." if next(calls) < failures else refit(*args)
    )
    check, kind = (pytest.warns, UserWarning) if failures < 5 else (pytest.raises, ValueError)
    with check(kind, match=f"{failures} of 10 resamples failed.*No"):
        bootstrap(est, X, y, n_resamples=10, random_state=0)


def test_bootstrap_refuses_too_few_resamples_and_too_many_rows():
    X, y = make_data("weibull")
    for n_resamples in (1, 10.0):
        with pytest.raises(ValueError, match="at least 2"):
            bootstrap(fit("weibull", X, y), X, y, n_resamples=n_resamples)
    counts = np.full(200, 10**6)
    with pytest.raises(ValueError, match="200,000,000 rows"):
        bootstrap(fit_quietly("weibull", X, y, sample_weight=counts), X, y, sample_weight=counts)


def test_without_an_intercept_the_first_coefficient_does_not_stand_in_for_one(monkeypatch):
    X, y = make_data("cox", p=2)
    X += 3
    est = fit("cox", X, y)
    variance = np.diag(est.covariance_)

    def refit(record, study, truth, seed):
        return np.array([truth.coef, 2 * truth.coef, variance])

    monkeypatch.setattr(resampling, "_refit", refit)
    table = bootstrap(est, X, y, n_resamples=50, random_state=0).summary()
    assert_allclose(table.estimate, est.coef_ / 2, rtol=1e-3)


def test_with_hardly_any_signal_the_noise_of_the_refits_does_not_set_the_scale():
    ratios = []
    for seed in range(8):
        X, y = make_data("logistic", p=20, theta=0.0, seed=seed)
        est = fit("logistic", X, y)
        table = bootstrap(est, X, y, n_resamples=4, random_state=seed).summary()
        ratios.append(table.estimate["x0"] / est.coef_[0, 0])
    assert np.abs(np.log(ratios)).max() < np.log(1.5)


def test_the_refits_of_a_cox_study_without_ties_have_none(monkeypatch):
    X, y = make_data("cox", n=80, p=2)
    studies, estimate = [], resampling.estimate
    monkeypatch.setattr(
        resampling, "estimate", lambda *a, **k: studies.append(a[1]) or estimate(*a, **k)
    )
    bootstrap(fit("cox", X, y), X, y, n_resamples=2, random_state=0)
    times = studies[0].outcome.time[studies[0].outcome.d == 1]
    assert len(np.unique(times)) > 0.95 * len(times)
