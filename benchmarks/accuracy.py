"""Bias, coverage and test size, in simulations from known parameters."""

import numpy as np
from scipy.stats import chi2, norm

from scenarios import ESTIMATORS, Scenario, arguments, cell, print_table, replicate
from sklearn_debias import likelihood_ratio_test

RARE = -2.95  # with theta = 1.5, this intercept gives 10% events

SCENARIOS = [
    *(Scenario("logistic", zeta, theta) for zeta in (0.02, 0.1, 0.3, 0.5) for theta in (1, 3)),
    Scenario("logistic", 0.2, 3),
    Scenario("logistic", 0.3, 1.6, dominance=1),
    Scenario("logistic", 0.5, 2, dominance=1),
    Scenario("logistic", 0.2, 2, columns="shifted"),
    Scenario("logistic", 0.5, 2, columns="shifted"),
    Scenario("logistic", 0.1, 1.5, phi=RARE),
    Scenario("logistic", 0.3, 1.5, phi=RARE),
    Scenario("logistic", 0.1, 1.5, phi=RARE, n=1600),
    *(
        Scenario(model, zeta, theta, censoring=censoring, censored=censored, **rest)
        for model in ("weibull", "loglogistic")
        for zeta, theta, censoring, censored, rest in [
            (0.02, 1, "uniform", 0.4, {}),
            (0.1, 3, "none", 0, {}),
            (0.5, 1, "none", 0, {"dominance": 1}),
            (0.3, 1, "uniform", 0.4, {}),
            (0.3, 3, "end", 0.4, {"columns": "shifted"}),
            (0.3, 1, "covariate", 0.4, {}),
            (0.2, 3, "covariate", 0.7, {}),
            (0.2, 3, "dropout", 0.7, {}),
            (0.3, 1, "end", 0.7, {}),
            (0.5, 1, "uniform", 0.7, {}),
            (0.5, 3, "end", 0.7, {}),
            (0.5, 1, "covariate", 0.7, {}),
            (0.5, 3, "covariate", 0.7, {}),
            (0.2, 3, "diffuse", 0.7, {"dominance": 0.02}),
            (0.5, 1, "diffuse", 0.7, {"dominance": 0.02}),
            (0.1, 1, "end", 0.9, {}),
        ]
    ),
    *(
        scenario
        for columns in ("binary", "t5")
        for scenario in [
            Scenario("logistic", 0.2, 2, columns=columns),
            Scenario("logistic", 0.5, 2, columns=columns),
            Scenario("weibull", 0.3, 1, censoring="uniform", censored=0.4, columns=columns),
            Scenario("loglogistic", 0.3, 1, censoring="uniform", censored=0.4, columns=columns),
        ]
    ),
]


def trial(scenario, rng):
    X, y = scenario.draw(rng)
    model = ESTIMATORS[scenario.model]().fit(X, y)
    if not model.converged_:
        raise RuntimeError(f"A fit of {scenario} did not converge.")
    table, truth, p = model.summary(), scenario.truth, scenario.p
    survival, is_ml = scenario.model != "logistic", model.alpha_ == 0
    target = np.append(truth, scenario.rho)[: len(table)]
    covered = ((table.ci_lower <= target) & (target <= table.ci_upper)).to_numpy()
    nulls = slice(1 + scenario.n_active, 1 + p)
    z = table.z.to_numpy()[nulls]

    # Several tests a replicate, of one null column and of three, cut the Monte Carlo error.
    groups = [[p - 1], [p - 4], [p - 2, p - 3, p - 5], [p - 1, p - 4, p - 6]]
    tests = [likelihood_ratio_test(model, X, y, group) for group in groups]
    # The uncorrected statistics are ours with the factor v**2 / tau put back.
    factor = model.v_**2 / model.tau_

    def slope(coef):
        return np.ravel(coef) @ truth[1:] / (truth[1:] @ truth[1:])

    def if_ml(value):
        return value if is_ml else np.nan

    return {
        "penalised": not is_ml,
        "slope": slope(model.coef_),
        "ml_slope": if_ml(slope(model.raw_coef_)),
        "intercept": table.estimate.iloc[0] - truth[0],
        "rho": model.rho_ / scenario.rho if survival else np.nan,
        "ml_rho": if_ml(model.raw_rho_ / scenario.rho) if survival else np.nan,
        "cover_null": covered[nulls].mean(),
        "cover_dominant": covered[1],
        "cover_intercept": covered[0],
        "cover_rho": covered[-1] if survival else np.nan,
        "wald": np.mean(table.p_value.to_numpy()[nulls] < 0.05),
        "ml_wald": if_ml(np.mean(np.abs(z) * np.sqrt(factor) > norm.isf(0.025))),
        "lrt": np.mean([test.p_value < 0.05 for test in tests]),
        "ml_lrt": if_ml(np.mean([chi2.sf(t.statistic * factor, t.df) < 0.05 for t in tests])),
    }


def main():
    args = arguments(__doc__, replicates=1000).parse_args()
    bias, coverage, size = [], [], []
    for scenario in SCENARIOS:
        if args.only not in str(scenario):
            continue
        found = replicate(trial, scenario, args.replicates)
        penalised = found["penalised"].mean()
        slack = 0.04 if penalised > 0.5 else 0.03
        name = {"scenario": str(scenario)}
        bias.append(
            name
            | {
                "penalised": f"{penalised:.0%}",
                "slope": cell(found["slope"], (1 - slack, 1 + slack)),
                "ML slope": cell(found["ml_slope"], error=False),
                "intercept bias": cell(found["intercept"], (-0.05, 0.05)),
                "rho / truth": cell(found["rho"], (0.97, 1.03)),
                "ML rho / truth": cell(found["ml_rho"], error=False),
            }
        )
        coverage.append(
            name
            | {"null": cell(found["cover_null"], (0.935, 0.965))}
            | {
                key: cell(found[f"cover_{key}"], (0.92, 0.98))
                for key in ("dominant", "intercept", "rho")
            }
        )
        size.append(
            name
            | {
                "Wald": cell(found["wald"], (0.04, 0.06)),
                "ML Wald": cell(found["ml_wald"], error=False),
                "LR": cell(found["lrt"], (0.04, 0.06)),
                "ML LR": cell(found["ml_lrt"], error=False),
            }
        )
    print(f"{args.replicates} replicates; ± is the Monte Carlo error; (!) misses its target.")
    print_table("Bias", bias, args.save and f"{args.save}/bias.csv")
    print_table("Coverage of 95% intervals", coverage, args.save and f"{args.save}/coverage.csv")
    print_table("True nulls rejected at 5%", size, args.save and f"{args.save}/size.csv")


if __name__ == "__main__":
    main()
