"""Calibration of predictions on new rows."""

import re

import numpy as np
from scipy import stats
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV
from sklearn.metrics import log_loss

from scenarios import ESTIMATORS, Scenario, arguments, cell, print_table, replicate
from sklearn_debias import DebiasedLogisticRegression

DENSE = {"correlation": 0.0, "dominance": 0.05}
CLASSES = [
    Scenario("logistic", 0.1, 1, **DENSE),
    Scenario("logistic", 0.2, 2.2, **DENSE),
    Scenario("logistic", 0.3, 1.6, **DENSE),
    Scenario("logistic", 0.5, 2.2, **DENSE),
    Scenario("logistic", 0.2, 2, correlation=0.8),
]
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
NEW_ROWS = 2000


def classes_trial(scenario, rng):
    X, y = scenario.draw(rng)
    X_new, y_new = scenario.draw(rng, NEW_ROWS)
    ridge = LogisticRegressionCV(scoring="neg_log_loss", max_iter=1000).fit(X, y)
    found = {"ridge": log_loss(y_new, ridge.predict_proba(X_new))}
    for name, calibrate in [("calibrated", True), ("plain", False)]:
        model = DebiasedLogisticRegression(calibrate=calibrate).fit(X, y)
        odds = model.decision_function(X_new)
        found[name] = log_loss(y_new, model.predict_proba(X_new))
        found[name, "slope"] = LogisticRegression(C=1e6).fit(odds[:, None], y_new).coef_[0, 0]
    truth = 1 / (1 + np.exp(-scenario.truth[0] - X_new @ scenario.truth[1:]))
    low, high = model.predict_proba_interval(X_new).T
    return found | {"interval": np.mean((low <= truth) & (truth <= high))}


def times_trial(scenario, rng):
    X, y = scenario.draw(rng)
    X_new, y_new = scenario.draw(rng, NEW_ROWS, censor=False)
    found = {}
    for name, calibrate in [("plain", False), ("calibrated", True)]:
        model = ESTIMATORS[scenario.model](calibrate=calibrate).fit(X, y)
        low, high = model.predict_quantile(X_new, [0.05, 0.95]).T
        found[name] = np.mean((low <= y_new["time"]) & (y_new["time"] <= high))
    return found


def curves_trial(scenario, rng):
    model = ESTIMATORS[scenario.model]().fit(*scenario.draw(rng))
    X = scenario.draw(rng, 200)[0]
    law, risk = LAWS.get(scenario.model, stats.gumbel_l), X @ scenario.gamma + scenario.phi
    times = scenario.quartiles[0]
    truths = {
        "survival": law.sf(risk[:, None] + scenario.rho * np.log(times)),
        "median": np.exp((law.median() - risk) / scenario.rho),
        "first decile": np.exp((law.ppf(0.1) - risk) / scenario.rho),
    }
    bounds = [model.predict_survival_interval(X, times)]
    bounds += [model.predict_quantile_interval(X, q) for q in (0.5, 0.1)]
    # Beyond follow-up a Cox model's lower bound is infinite, which says only "later than that".
    last = model.unique_times_[-1] if scenario.model == "cox" else np.inf
    return {
        name: np.mean((np.minimum(found[..., 0], last) <= truth) & (truth <= found[..., 1]))
        for (name, truth), found in zip(truths.items(), bounds, strict=True)
    }


def main():
    args = arguments(__doc__, replicates=100).parse_args()
    rows = []
    for scenario in (s for s in CLASSES if re.search(args.only, str(s))):
        found = replicate(classes_trial, scenario, args.replicates)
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
    print_table("Classes", rows, args.save and f"{args.save}/calibration.csv")
    rows = []
    for scenario in (s for s in TIMES if re.search(args.only, str(s))):
        found = replicate(times_trial, scenario, args.replicates)
        plain, calibrated = cell(found["plain"]), cell(found["calibrated"], (0.87, 0.93))
        rows.append({"scenario": str(scenario), "plain": plain, "calibrated": calibrated})
    title = "New event times between the 5% and 95% quantiles"
    print_table(title, rows, args.save and f"{args.save}/quantiles.csv")
    rows = []
    for scenario in (s for s in CURVES if re.search(args.only, str(s))):
        found = replicate(curves_trial, scenario, args.replicates)
        cells = {name: cell(values, (0.93, 0.97)) for name, values in found.items()}
        rows.append({"scenario": str(scenario)} | cells)
    print_table("Coverage of 95% intervals", rows, args.save and f"{args.save}/curves.csv")


if __name__ == "__main__":
    main()
