import numpy as np
import pytest
from lifelines import KaplanMeierFitter
from numpy.testing import assert_allclose

from helpers import FAMILIES, MODELS, SURVIVAL, assert_same_fit, fit, make_data
from sklearn_debias import solve_rs, survival_target
from sklearn_debias._rs.censoring import NO_CENSORING, Censoring, reverse_kaplan_meier
from sklearn_debias._rs.equations import evaluate
from sklearn_debias._rs.fluctuations import fluctuations
from sklearn_debias._rs.forward import solve_forward, solve_pivotal
from sklearn_debias._rs.solution import Solution
from sklearn_debias._rs.state import Setting, State

LAW = Censoring(np.linspace(-2, 1, 40), np.full(40, 0.02))


def setting_for(model, zeta, alpha, drift=0.0):
    law, drift = (NO_CENSORING, 0.0) if model == "logistic" else (LAW, drift)
    return Setting(FAMILIES[model], zeta, alpha, law, drift=drift, score_power=0.5)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize(("alpha", "drift"), [(0.0, 0.0), (0.05, 0.0), (0.05, 0.5)])
def test_jacobian_is_the_numerical_one(model, alpha, drift):
    setting = setting_for(model, 0.2, alpha, drift)
    at = solve_forward(setting, 1.5, 0.3, 1.2)

    def residuals(x):
        return evaluate(setting, at.grid, State.from_vector(x), 1.0).residuals

    x = at.state.vector()
    numerical = [(residuals(x + step) - residuals(x - step)) / 2e-6 for step in 1e-6 * np.eye(8)]
    assert_allclose(at.jacobian, np.transpose(numerical), atol=1e-5)


@pytest.mark.parametrize("model", SURVIVAL)
@pytest.mark.parametrize("drift", [0.0, 0.6, -0.95, -2.0])
def test_censored_penalised_root_holds_under_monte_carlo(model, drift):
    """Check equations (1) to (5) as written, with draws in place of the quadrature."""
    zeta, alpha, n, family = 0.3, 0.05, 400_000, FAMILIES[model]
    k, v, tau, theta, phi0, rho0, phi, rho = solve_forward(
        setting_for(model, zeta, alpha, drift), 1.5, 0.3, 1.2
    ).state
    rng = np.random.default_rng(0)
    z0, q = rng.standard_normal((2, n))
    event = (family.quantile(rng.random(n)) - phi0 - theta * z0) / rho0
    limit = rng.choice(np.append(LAW.y, np.inf), n, p=np.append(LAW.mass, 0.2))
    limit += drift * theta * z0 / rho0
    y, d, shrink = np.minimum(event, limit), 1.0 * (event <= limit), 1 + tau * alpha
    z = family.prox((k * theta * z0 + v * q) / shrink + phi + rho * y, d, tau / shrink)
    _, score, second, _ = family.derivatives(z, d)
    psi = score - alpha * (z - phi - rho * y)
    for term in [
        tau**2 * psi**2 - zeta * v**2,
        1 / (1 + tau * (alpha - second)) - 1 + zeta,
        psi * z0,  # equation (3) before Stein's lemma
        score,
        d + rho * y * score,
    ]:
        assert abs(term.mean()) < 4 * term.std() / np.sqrt(n)


@pytest.mark.parametrize("model", SURVIVAL)
def test_general_system_agrees_with_the_location_scale_one(model):
    setting = Setting(FAMILIES[model], 0.4)
    general = solve_forward(setting, 2.0, -0.5, 1.7).state
    assert_allclose(general, solve_pivotal(setting, 2.0, -0.5, 1.7), atol=1e-6)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("drift", [0.0, 0.6])
def test_sandwich_is_the_inverse_information_at_small_zeta(model, drift):
    setting = setting_for(model, 1e-5, 0.0, drift)
    at = solve_forward(setting, 1.5, 0.3, 1.2)
    found = fluctuations(Solution(setting, at.state, False, at))
    assert_allclose(found.corrected, found.nominal, atol=2e-3)


def test_censoring_law_is_kaplan_meier_reversed():
    y = make_data("weibull", n=3000)[1]
    law = reverse_kaplan_meier(np.log(y["time"]), 1.0 * y["event"])
    times = np.linspace(0.1, 2.5, 9)
    expected = KaplanMeierFitter().fit(y["time"], ~y["event"]).predict(times)
    assert_allclose(law.survival(np.log(times)), expected, atol=1e-9)
    small = law.compressed()
    assert len(small.y) <= 256 < len(law.y)
    assert small.mass @ small.y == pytest.approx(law.mass @ law.y)


def test_an_event_tied_with_censoring_comes_first():
    law = reverse_kaplan_meier(np.array([1.0, 1, 1, 2]), np.array([1.0, 1, 0, 0]))
    assert_allclose(law.mass, [0.5, 0.5])


def test_logistic_fit_inverts_solve_rs():
    X, y = make_data("logistic", n=400, p=80, theta=2)
    est = fit("logistic", X, y)
    centred = est.intercept_[0] + X.mean(axis=0) @ est.coef_[0]
    found = solve_rs("logistic", 0.2, theta=est.theta_, intercept=centred)
    raw = X @ est.raw_coef_[0] + est.raw_intercept_[0]
    assert_allclose(
        [est.k_, est.v_, est.tau_, raw.mean()],
        [found.k, found.v, found.tau, found.intercept],
        rtol=1e-5,
    )
    assert raw.var() == pytest.approx((est.k_ * est.theta_) ** 2 + 0.8 * est.v_**2)


@pytest.mark.parametrize("model", SURVIVAL)
def test_uncensored_fit_is_the_papers(model):
    X, y = make_data(model, n=100, p=50, follow_up=np.inf)
    est = fit(model, X, y["time"])
    ratio = {"weibull": 1.536817, "loglogistic": 1.461001}[model]
    assert est.raw_rho_ / est.rho_ == pytest.approx(ratio, rel=1e-6)
    assert est.k_ == pytest.approx(ratio if model == "weibull" else 1.0, rel=1e-6)
    assert_same_fit(est, fit(model, X, survival_target(time=y["time"], event=np.ones(100))))


@pytest.mark.parametrize("model", MODELS)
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
