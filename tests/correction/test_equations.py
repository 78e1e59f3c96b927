"""The RS equations over the rows, and the theory that they must agree with."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import integrate, stats

from helpers import (
    ALL,
    FAMILIES,
    MODELS,
    SURVIVAL,
    assert_mean_near,
    assert_same_fit,
    fit,
    make_data,
)
from sklearn_debias import solve_rs, survival_target
from sklearn_debias._correction import row_system as equations
from sklearn_debias._correction.paper import (
    Setting,
    State,
    evaluate_forward,
    make_grid,
    solve_forward,
    uncensored_covariance,
)
from sklearn_debias._correction.true_models import TrueModel, integrate_rows
from sklearn_debias._data.study import Outcome
from sklearn_debias._data.weights import Sample
from sklearn_debias._tools.replay import replay


@pytest.mark.parametrize("model", MODELS)
def test_jacobian_of_the_theory_is_the_numerical_one(model):
    setting = Setting(FAMILIES[model], 0.2, *((1.5, 0.3) if model == "logistic" else ()))
    state = solve_forward(setting)
    grid, x = make_grid(setting, state), state.vector()

    def residuals(x):
        return evaluate_forward(setting, grid, State.from_vector(x)).residuals

    steps = 1e-6 * np.eye(setting.size, 5)
    numerical = [(residuals(x + step) - residuals(x - step)) / 2e-6 for step in steps]
    assert_allclose(
        evaluate_forward(setting, grid, state).jacobian, np.transpose(numerical), atol=1e-4
    )


@pytest.mark.long
@pytest.mark.parametrize("model", SURVIVAL)
def test_uncensored_fits_vary_as_the_theory_says(model):
    found = []
    for seed in range(300):
        X, y = make_data(model, n=120, p=60, theta=0, seed=seed, follow_up=np.inf)
        est = fit(model, X - X.mean(axis=0), (y["time"] * np.exp(0.4 / 1.5)) ** 1.5)
        unit = 1 if model == "weibull" else -est.raw_rho_
        found.append([est.raw_intercept_ * unit, np.log(est.raw_rho_)])
    expected = np.sqrt(np.diag(uncensored_covariance(FAMILIES[model], 0.5)) / 120)
    assert_allclose(np.std(found, axis=0), expected, rtol=0.12)


@pytest.mark.parametrize("model", ALL[:4])
@pytest.mark.parametrize("spread", [0.01, 0.1, 0.3, 0.55, 1.0, 3.0, 10.0])
def test_posterior_scores_are_those_of_adaptive_quadrature(model, spread):
    family, mean, d = FAMILIES[model], np.tile([-6.0, -1, 0, 2], 2), np.repeat([0.0, 1.0], 4)
    channel = TrueModel(
        family, Outcome(d, Sample.counted(np.ones(8))), np.empty((8, 0)), np.ones(1), np.zeros(8)
    )

    def moment(power):
        def integrand(e):
            value, score, _ = family.derivatives(mean + spread * e, d)
            return stats.norm.pdf(e) * np.exp(value) * score**power

        return integrate.quad_vec(integrand, -12, 12, epsabs=1e-13)[0]

    expected = moment(1) / moment(0)
    assert_allclose(
        integrate_rows([channel], mean, spread).scores[0], expected, rtol=2e-3, atol=2e-4
    )


def corrected(model, X, y, places, **params):
    found = replay(fit(model, X, y, **params), X, y, None)
    return found.corrected(np.array(places))


@pytest.mark.parametrize("model", MODELS)
def test_jacobian_over_rows_is_the_numerical_one(model, monkeypatch):
    monkeypatch.setattr(equations._Sums, "information_ratio", lambda self: 1.1)  # it is held fixed
    system = corrected(model, *make_data(model, 2000, 200, 1.5), places=[0], alpha=0.02).system
    first = system.true_models[0]

    def residuals(step):
        moved = replace(first, params=first.params + step)
        return equations.evaluate(system.fit_statistics, [moved]).residuals

    steps = 1e-5 * np.eye(len(first.params))
    numerical = np.transpose([(residuals(step) - residuals(-step)) / 2e-5 for step in steps])
    # The leverages of Jeffreys' penalty are held fixed in it, which costs a few tenths.
    assert_allclose(
        equations.evaluate(system.fit_statistics, [first]).jacobian, numerical, 5e-3, 0.5
    )


def test_logistic_fits_agree_with_solve_rs():
    fits = [fit("logistic", *make_data("logistic", 1500, 300, 2, seed)) for seed in range(12)]
    limit = solve_rs("logistic", 0.2, theta=2, intercept=0.4)
    for name, value in [("k_", limit.k), ("v_", limit.v), ("tau_", limit.tau), ("theta_", 2)]:
        assert_mean_near([getattr(est, name) for est in fits], value)


@pytest.mark.parametrize("model", SURVIVAL)
def test_rows_agree_with_the_papers_solution(model):
    X, y = make_data(model, n=2000, p=600, follow_up=np.inf)
    exact, rows = fit(model, X, y), fit(model, X, y, alpha=1e-9)
    for name in ("k_", "v_", "tau_", "rho_", "theta_"):
        assert getattr(rows, name) == pytest.approx(getattr(exact, name), rel=0.04)
    assert_allclose(rows.summary().std_error, exact.summary().std_error, rtol=0.12)


@pytest.mark.parametrize("model", SURVIVAL)
def test_uncensored_fit_is_the_papers(model):
    X, y = make_data(model, n=100, p=50, follow_up=np.inf)
    est = fit(model, X, y["time"])
    ratio = {"weibull": 1.536817, "loglogistic": 1.461001}[model]
    assert est.raw_rho_ / est.rho_ == pytest.approx(ratio, rel=1e-6)
    assert est.k_ == pytest.approx(ratio if model == "weibull" else 1.0, rel=1e-6)
    assert_same_fit(est, fit(model, X, survival_target(time=y["time"], event=np.ones(100))))


def test_uncensored_lognormal_is_least_squares():
    X, y = make_data("lognormal", n=200, p=80, follow_up=np.inf)
    est, peer = fit("lognormal", X + 1, y), sm.OLS(np.log(y["time"]), sm.add_constant(X + 1)).fit()
    assert_allclose(np.r_[est.intercept_, est.coef_], peer.params, atol=1e-6)
    assert est.sigma_**2 == pytest.approx(peer.ssr / 120)
    assert_allclose(est.covariance_[:-1, :-1], peer.cov_params() * 119 / 120, atol=1e-6)
    assert est.covariance_[-1, -1] == pytest.approx(est.rho_**2 / 240, rel=1e-4)


@pytest.mark.parametrize("model", ALL)
def test_vanishing_penalty_is_maximum_likelihood(model):
    X, y = make_data(model, p=30)
    assert_same_fit(fit(model, X, y, alpha=1e-10), fit(model, X, y, alpha=0), rtol=1e-4)


@pytest.mark.parametrize("model", MODELS)
def test_no_signal_gives_theta_zero_about_half_the_time(model):
    thetas = np.array(
        [fit(model, *make_data(model, p=20, theta=0, seed=s)).theta_ for s in range(30)]
    )
    assert 6 <= np.sum(thetas == 0) <= 26
    assert thetas.max() < 1


@pytest.mark.parametrize("model", SURVIVAL)
@pytest.mark.parametrize(("follow_up", "theta"), [(np.inf, 150), (3.0, 40)])
def test_very_strong_signal_leaves_the_log_time_coefficient_precise(model, follow_up, theta):
    X, y = make_data(model, n=300, p=15, theta=theta, follow_up=follow_up)
    est = fit(model, X, y)
    slope = est.coef_[0] if model == "loglogistic" else est.aft_coef_[0]
    assert slope == pytest.approx(-theta / 1.5, abs=0.7)
    if model == "loglogistic":
        assert est.summary().std_error["x0"] < 0.3
