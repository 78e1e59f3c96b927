"""The fallback penalty beside other rules, on data that seldom have an ML estimate."""

import numpy as np

from scenarios import ESTIMATORS, Scenario, arguments, print_table, replicate

RULES = {
    "auto": lambda zeta: "auto",
    "0.02": lambda zeta: 0.02,
    "ζ/50": lambda zeta: zeta / 50,
    "ζ/10": lambda zeta: zeta / 10,
    "ζ/2": lambda zeta: zeta / 2,
}
SCENARIOS = [
    Scenario("logistic", 0.5, 1),
    Scenario("logistic", 0.5, 3),
    Scenario("logistic", 0.3, 1.5, phi=-2.95),
    Scenario("logistic", 0.15, 8),
    Scenario("weibull", 0.5, 1, censoring="uniform", censored=0.7),
    Scenario("loglogistic", 0.5, 3, censoring="end", censored=0.7),
]


def trial(scenario, rng):
    X, y = scenario.draw(rng)
    errors = {}
    for name, rule in RULES.items():
        try:
            coef = ESTIMATORS[scenario.model](alpha=rule(scenario.zeta)).fit(X, y).coef_
            errors[name] = np.sum((coef - scenario.truth[1:]) ** 2)
        except ValueError:
            if name == "auto":
                raise
            errors[name] = np.nan
    return errors


def main():
    args = arguments(__doc__, replicates=60).parse_args()
    rows = []
    for scenario in (s for s in SCENARIOS if args.only in str(s)):
        errors = replicate(trial, scenario, args.replicates)
        best, row = min(map(np.nanmean, errors.values())), {"scenario": str(scenario)}
        for name, values in errors.items():
            refused = np.isnan(values).sum()
            row[name] = f"{np.nanmean(values) / best:.2f}" + f" ({refused} refused)" * bool(refused)
        rows.append(row)
    title = "Mean squared error of coef_, over that of the best rule"
    print_table(title, rows, args.save and f"{args.save}/penalty.csv")


if __name__ == "__main__":
    main()
