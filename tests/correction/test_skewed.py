"""Skewed columns, separation beside rare levels, and the inflation that a fit reports."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.preprocessing import scale

from helpers import assert_mean_near, firth, fit, fit_quietly, make_data, outcome, reported
from sklearn_debias import survival_target
from sklearn_debias._correction import choice, penalty_search
from sklearn_debias._correction.fit_statistics import measure_fit
from sklearn_debias._correction.focus import is_uneven
from sklearn_debias._data.design import make_design
from sklearn_debias._data.study import Outcome
from sklearn_debias._data.weights import Sample
from sklearn_debias._tools.replay import replay


def laboratory(model, seed, n=250, p=40):
    """Five of the log-normal columns have an effect."""
    rng = np.random.default_rng(seed)
    X, gamma = scale(rng.lognormal(0, 1.5, (n, p))), np.r_[[0.67, -0.67] * 2, 0.67, np.zeros(p - 5)]
    return X, outcome(model, X @ gamma, rng), reported(model, gamma)


def test_uneven_leverage_gives_firths_fit():
    X, y, _ = laboratory("logistic", 0, n=150, p=17)
    est = fit("logistic", X, y)
    assert len(est.focus_) == 17
    # The gradient of the likelihood with Jeffreys' penalty is 0.
    rows, chance = np.c_[np.ones(150), X], est.predict_proba(X)[:, 1]
    hat = np.linalg.qr(rows * np.sqrt(chance * (1 - chance))[:, None])[0]
    assert_allclose((y - chance + (hat**2).sum(axis=1) * (0.5 - chance)) @ rows, 0, atol=0.01)
    assert not len(fit("logistic", *make_data("logistic", 150, 17, theta=0.5)).focus_)


def test_uneven_leverage_warns_where_firths_fit_cannot_stand_in():
    X, y, _ = laboratory("logistic", 0)
    with pytest.warns(UserWarning, match="much of the leverage.*Transform them"):
        fit("logistic", X, y, focus=None)


@pytest.mark.long
@pytest.mark.parametrize("model", ["loglogistic", "cox"])
def test_real_effects_of_skewed_columns_are_covered(model):
    slopes, covered = [], []
    for seed in range(80):
        X, y, truth = laboratory(model, seed)
        table = fit_quietly(model, X, y).summary().filter(like="x", axis=0)[:5]
        slopes.append(np.mean(table.estimate / truth[:5]))
        covered.append(np.mean((table.ci_lower < truth[:5]) & (truth[:5] < table.ci_upper)))
    # Over 400 other seeds the slopes are 1.005 and 1.03, and the coverages 0.94 and 0.96.
    assert_mean_near(slopes, 1, slack=0.03)
    assert np.mean(covered) > 0.905


def test_a_strong_skewed_column_in_a_cox_model_keeps_its_size_and_its_error():
    moves, ratios = [], []
    for seed in range(16):
        rng = np.random.default_rng(seed)
        X = scale(np.c_[rng.lognormal(size=250), rng.standard_normal((250, 15))])
        y = outcome("cox", 1.5 * X[:, 0], rng)
        wide, narrow = fit_quietly("cox", X, y), fit_quietly("cox", X[:, :15], y)
        assert (0 in wide.focus_, 0 in narrow.focus_) == (True, False)
        first, second = wide.summary().loc["x0"], narrow.summary().loc["x0"]
        moves.append((first.estimate - second.estimate) / second.std_error)
        ratios.append(first.std_error / second.std_error)
    # Over 200 seeds these are 0.19 and 1.04, with standard deviations of 0.24 and 0.04.
    assert abs(np.mean(moves)) < 0.45
    assert 1 < np.mean(ratios) < 1.09


def test_a_cox_model_with_every_column_in_focus_is_unbiased():
    gamma, slopes = np.resize([0.3, 0, -0.3, 0], 32), []
    for seed in range(40):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((200, 32))
        est = fit("cox", X, outcome("cox", X @ gamma, rng), focus=list(range(32)))
        slopes.append(est.coef_ @ gamma / (gamma @ gamma))
    assert_mean_near(slopes, 1)


@pytest.mark.long
@pytest.mark.parametrize("model", ["logistic", "cox"])
def test_many_focus_columns_leave_the_others_unbiased(model):
    gamma, slopes = np.resize([0.27, 0, -0.27, 0], 40), []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        X = rng.standard_normal((250, 40))
        est = fit_quietly(model, X, outcome(model, X @ gamma, rng), focus=list(range(24)))
        slopes.append(est.k_ / np.mean(est.raw_coef_.ravel() @ gamma / (gamma @ gamma)))
    assert np.mean(slopes) == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.filterwarnings("ignore:The signal is too strong")
def test_a_rare_level_does_not_stand_in_for_the_ridge(seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.standard_normal((300, 130))).add_prefix("x")
    y = outcome("logistic", X.iloc[:, :9].sum(axis=1).to_numpy() * 2, rng)
    noise = rng.permutation(np.repeat(list("abcd"), [200, 92, 6, 2]))
    with pytest.warns(UserWarning, match="because a combination of columns separates") as caught:
        est = fit("logistic", X.assign(gene=noise), y)
    assert "small penalty" in str(caught[0].message)
    assert 0.5 < est.theta_ / fit_quietly("logistic", X, y).theta_ < 2


def test_k_is_the_inflation_that_firths_penalty_removed():
    X, y = make_data("logistic", 200, 14, theta=1.5)
    est, (exact, _) = fit("logistic", X, y), firth(X, y)
    assert len(est.focus_) == 14
    assert est.k_ == pytest.approx(est.raw_coef_[0, 0] / exact[1], abs=0.01)
    assert est.k_ > 1.1


def test_k_moves_little_with_each_event_after_which_follow_up_goes_on():
    rng, rows = np.random.default_rng(0), []
    X = rng.standard_normal((120, 25))
    rates = np.exp(X[:, 0] / 2) * rng.gamma(1, 1, 120)
    for person, rate in enumerate(rates):
        rows.append((person, 0.0, rng.exponential() / rate, True))
    ks = []
    for extra in range(0, 70, 2):
        later = [(i, rows[i][2], rows[i][2] * 1.5, False) for i in range(extra)]
        person, entry, time, event = np.array(rows + later).T
        y = survival_target(entry=entry, time=time, event=event)
        ks.append(fit_quietly("cox", np.c_[X[person.astype(int)], person], y, cluster=-1).k_)
    assert np.abs(np.diff(ks)).max() < 0.05


def test_sparse_columns_that_follow_the_signal_do_not_stand_in_for_the_ridge():
    rng = np.random.default_rng(0)
    signal = rng.standard_normal(300)
    X = signal[:, None] / 2 + rng.standard_normal((300, 150))
    y = outcome("logistic", 3 * signal, rng)
    X[:, 0] = (signal > 0) & (y == 1)
    X[:, 1] = (signal < 0) & (y == 0)
    assert fit_quietly("logistic", X, y).alpha_ > 0


def test_the_penalty_sets_in_gradually_near_the_boundary(monkeypatch):
    X, y = make_data("logistic", 200, 55, theta=2.2)
    plain = fit_quietly("logistic", X, y)
    stability = measure_fit(replay(plain, X, y, None).raw, plain.focus_).stability
    for module in (penalty_search, choice):
        monkeypatch.setattr(module, "MIN_STABILITY", 1.02 * stability)
    over = fit_quietly("logistic", X, y)
    assert plain.alpha_ == 0 < over.alpha_
    assert np.abs((over.coef_ - plain.coef_) / plain.summary().std_error[1:].to_numpy()).max() < 0.1


@pytest.mark.parametrize("spread", [0.0, 0.2, 0.3, 0.4, 0.8])
def test_the_rough_test_of_a_wide_designs_leverage_gives_the_exact_verdict(spread):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(1500, 260)) * rng.lognormal(0, spread, (1500, 1))
    outcome = Outcome(d=1.0 * (rng.random(1500) < 0.5), sample=Sample.counted(np.ones(1500)))
    design = make_design(X, [""] * 260, np.ones(1500))
    assert np.mean(design.rough_leverage() / design.leverage) == pytest.approx(1, abs=0.03)
    verdicts = {
        is_uneven(each, outcome, 375, np.zeros(0, int))
        for each in (design, replace(design, sketch=None))
    }
    assert verdicts == {np.exp(2 * spread**2) > 1.15}  # the mean over the median of the squares
