"""Calibration of predictions on new rows."""

import numpy as np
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
NEW_ROWS = 2000


def classes_trial(scenario, rng):
    X, y = scenario.draw(rng)
    X_new, y_new = scenario.draw(rng, NEW_ROWS)
    ridge = LogisticRegressionCV(scoring="neg_log_loss", max_iter=1000).fit(X, y)
    found = {"ridge": log_loss(y_new, ridge.predict_proba(X_new))}
    for name, calibrate in [("plain", False), ("calibrated", True)]:
        model = DebiasedLogisticRegression(calibrate=calibrate).fit(X, y)
        odds = model.decision_function(X_new)
        found[name] = log_loss(y_new, model.predict_proba(X_new))
        found[name, "slope"] = np.nan
        if np.ptp(odds) > 0:
            found[name, "slope"] = LogisticRegression(C=1e6).fit(odds[:, None], y_new).coef_[0, 0]
    truth = 1 / (1 + np.exp(-scenario.truth[0] - X_new @ scenario.truth[1:]))
    low, high = model.set_params(calibrate=False).fit(X, y).predict_proba_interval(X_new).T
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


def main():
    args = arguments(__doc__, replicates=1000).parse_args()
    rows = []
    for scenario in (s for s in CLASSES if args.only in str(s)):
        found = replicate(classes_trial, scenario, args.replicates)
        slopes = found["calibrated", "slope"]
        rows.append(
            {
                "scenario": f"{scenario} r={scenario.correlation:g}",
                "plain slope": cell(found["plain", "slope"], error=False),
                "calibrated slope": cell(slopes, (0.9, 1.1)),
                "median": f"{np.nanmedian(slopes):.3f}",
                "flat fits": int(np.isnan(slopes).sum()),
                "plain loss / ridge": cell(found["plain"] / found["ridge"], error=False),
                "calibrated loss / ridge": cell(found["calibrated"] / found["ridge"], (0, 1.03)),
                "95% interval": cell(found["interval"], error=False),
            }
        )
    print_table("Classes", rows, args.save and f"{args.save}/calibration.csv")
    rows = []
    for scenario in (s for s in TIMES if args.only in str(s)):
        found = replicate(times_trial, scenario, args.replicates)
        plain, calibrated = cell(found["plain"]), cell(found["calibrated"], (0.87, 0.93))
        rows.append({"scenario": str(scenario), "plain": plain, "calibrated": calibrated})
    title = "New event times between the 5% and 95% quantiles"
    print_table(title, rows, args.save and f"{args.save}/quantiles.csv")


if __name__ == "__main__":
    main()
