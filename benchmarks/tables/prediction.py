"""Calibration of predictions on new rows, in simulations."""

from dataclasses import dataclass

import numpy as np
from scipy import stats
from scipy.special import expit, log_expit, logit
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.metrics import log_loss

from sklearn_debias import DebiasedLogisticRegression

from ..designs import Scenario, draw_binary
from ..measures import cell, marked
from ..running import table

REPLICATES = 100
NEW_ROWS = 2000

# --- Risks

DENSE = {"correlation": 0.0, "dominance": 0.05}
CLASSES = [
    Scenario("logistic", 0.1, 1, **DENSE),
    Scenario("logistic", 0.2, 2.2, **DENSE),
    Scenario("logistic", 0.3, 1.6, **DENSE),
    Scenario("logistic", 0.5, 2.2, **DENSE),
    Scenario("logistic", 0.2, 2, correlation=0.8),
]


@table("calibration")
def calibration(run):
    """Calibration and log loss of predicted risks, beside a tuned ridge."""
    rows = []
    for scenario in run.choose(CLASSES, quick=2):
        found = run.simulate(risks_trial, scenario, run.count(REPLICATES))
        slopes = found["calibrated", "slope"]
        rows.append(
            {
                "scenario": f"{scenario} r={scenario.correlation:g}",
                "plain slope": cell(found["plain", "slope"], error=False),
                "calibrated slope": cell(slopes, (0.9, 1.1)),
                "median": f"{np.nanmedian(slopes):.3f}",
                "plain loss / ridge": cell(found["plain"] / found["ridge"], error=False),
                "calibrated loss / ridge": cell(found["calibrated"] / found["ridge"], (0, 1.03)),
                "95% interval": cell(found["interval"], error=False),
            }
        )
    return rows


def risks_trial(scenario, rng):
    X, y = scenario.draw(rng)
    X_new, y_new = scenario.draw(rng, NEW_ROWS)
    ridge = LogisticRegressionCV(scoring="neg_log_loss", max_iter=1000).fit(X, y)
    found = {"ridge": log_loss(y_new, ridge.predict_proba(X_new))}

    plain = DebiasedLogisticRegression().fit(X, y)
    calibrated = DebiasedLogisticRegression(calibrate=True).fit(X, y)
    for name, fit in [("plain", plain), ("calibrated", calibrated)]:
        log_odds = fit.decision_function(X_new)
        found[name] = log_loss(y_new, fit.predict_proba(X_new))
        found[name, "slope"] = LogisticRegression(C=1e6).fit(log_odds[:, None], y_new).coef_[0, 0]

    truth = expit(scenario.truth[0] + X_new @ scenario.truth[1:])
    lower, upper = plain.predict_proba_interval(X_new).T
    found["interval"] = np.mean((lower <= truth) & (truth <= upper))
    return found


# --- Times

TIMES = [
    Scenario(model, zeta, 1.5, censoring=censoring, censored=censored)
    for model in ("weibull", "loglogistic")
    for zeta, censoring, censored in [
        (0.3, "none", 0),
        (0.3, "uniform", 0.4),
        (0.5, "uniform", 0.7),
    ]
]
CURVES = [
    Scenario(model, zeta, 1.5, censoring="uniform", censored=0.4)
    for model in ("weibull", "loglogistic", "lognormal", "cox")
    for zeta in (0.02, 0.3)
] + [
    Scenario("cox", zeta, 1.5, censoring="uniform", censored=0.4, study=study)
    for study in ("delayed", "all late")
    for zeta in (0.02, 0.3)
]
LAWS = {"loglogistic": stats.logistic, "lognormal": stats.norm}


@table("quantiles")
def quantiles(run):
    """The share of new event times between the predicted 5% and 95% quantiles."""
    rows = []
    for scenario in run.choose(TIMES, quick=2):
        found = run.simulate(quantiles_trial, scenario, run.count(REPLICATES))
        rows.append(
            {
                "scenario": str(scenario),
                "plain": cell(found["plain"]),
                "calibrated": cell(found["calibrated"], (0.87, 0.93)),
            }
        )
    return rows


def quantiles_trial(scenario, rng):
    X, y = scenario.draw(rng)
    X_new, y_new = scenario.draw(rng, NEW_ROWS, censor=False)
    found = {}
    for name, calibrate in [("plain", False), ("calibrated", True)]:
        model = scenario.estimator(calibrate=calibrate).fit(X, y)
        low, high = model.predict_quantile(X_new, [0.05, 0.95]).T
        found[name] = np.mean((low <= y_new["time"]) & (y_new["time"] <= high))
    return found


@table("curves")
def curves(run):
    """Coverage of the 95% intervals of survival curves and of quantiles."""
    rows = []
    for scenario in run.choose(CURVES):
        found = run.simulate(curves_trial, scenario, run.count(REPLICATES))
        cells = {name: cell(values, (0.93, 0.97)) for name, values in found.items()}
        rows.append({"scenario": str(scenario)} | cells)
    return rows


def curves_trial(scenario, rng):
    fit = scenario.estimator().fit(*scenario.draw(rng))
    X, _ = scenario.draw(rng, 200)
    law = LAWS.get(scenario.model, stats.gumbel_l)
    risk = X @ scenario.gamma + scenario.phi
    times, _ = scenario.quartiles
    # Beyond follow-up a Cox model's lower bound is infinite, which says only "later than that".
    last = fit.unique_times_[-1] if scenario.model == "cox" else np.inf

    def coverage(bounds, truth):
        return np.mean((np.minimum(bounds[..., 0], last) <= truth) & (truth <= bounds[..., 1]))

    survival = law.sf(risk[:, None] + scenario.rho * np.log(times))
    found = {"survival": coverage(fit.predict_survival_interval(X, times), survival)}
    for name, share in [("median", 0.5), ("first decile", 0.1)]:
        quantile = np.exp((law.ppf(share) - risk) / scenario.rho)
        found[name] = coverage(fit.predict_quantile_interval(X, share), quantile)
    return found


# --- From sparse to dense, and at any width

SPARSE_ROWS = 200
SPARSE_THETA = 2.0
#: Gauss and Hermite's rule for the mean over a standard Gaussian.
NODES, _weights = np.polynomial.hermite_e.hermegauss(40)
WEIGHTS = _weights / _weights.sum()


@dataclass(frozen=True)
class Sparse:
    """Independent Gaussian columns, of which so many have Gaussian effects."""

    real: int | None
    zeta: float

    def __str__(self):
        return f"{self.real or 'all'} real, p/n = {self.zeta:g}"


@table("sparsity")
def sparsity(run):
    """Calibration and the worst loss of calibrate=True, from sparse to dense and at any width."""
    designs = [Sparse(real, zeta) for real in (3, 30, None) for zeta in (0.2, 0.98, 1.02, 5)]
    rows = []
    for design in run.choose(designs, quick=2):
        found = run.simulate(sparsity_trial, design, run.count(1000))
        worst = found["loss"].max()
        rows.append(
            {
                "study": str(design),
                "calibration slope": cell(found["slope"], (0.9, 1.1)),
                "loss / no columns": cell(found["loss"], error=False),
                "at worst": marked(f"{worst:.3f}", worst > 1.15),
            }
        )
    return rows


def sparsity_trial(design, rng):
    p = round(design.zeta * SPARSE_ROWS)
    X = rng.standard_normal((SPARSE_ROWS, p))
    truth = rng.standard_normal(p)
    if design.real is not None:
        truth[design.real :] = 0
    truth *= SPARSE_THETA / np.linalg.norm(truth)
    y = draw_binary(X @ truth, rng)
    fit = DebiasedLogisticRegression(calibrate=True).fit(X, y)

    # On new rows the fitted and the true predictor are jointly Gaussian, so quadrature is exact.
    # ``risk`` is the true risk at each node of the standardised fitted predictor.
    coef = fit.calibrated_coef_[0]
    spread = np.linalg.norm(coef)
    along = coef @ truth / spread
    across = np.sqrt(SPARSE_THETA**2 - along**2)
    risk = expit(along * NODES[:, None] + across * NODES) @ WEIGHTS

    def loss(log_odds):
        return -WEIGHTS @ (risk * log_expit(log_odds) + (1 - risk) * log_expit(-log_odds))

    return {
        "slope": recalibrated_slope(risk) / spread,
        "loss": loss(fit.calibrated_intercept_ + spread * NODES) / loss(logit(y.mean())),
    }


def recalibrated_slope(risk):
    """Fit these risks at the nodes by Newton's method. By symmetry, the intercept is 0."""
    slope = 0.0
    for _ in range(12):
        fitted = expit(slope * NODES)
        score = WEIGHTS @ (NODES * (risk - fitted))
        information = WEIGHTS @ (NODES**2 * fitted * (1 - fitted))
        slope += score / information
    return slope
