"""Bias, coverage and test size, in simulations from known parameters."""

import re
from itertools import compress

import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import chi2

from scenarios import ESTIMATORS, Scenario, arguments, cell, print_table, ratio, replicate
from sklearn_debias import likelihood_ratio_test
from textbook import interval_score, maximum_likelihood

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
    *(
        Scenario(model, zeta, 1, censoring="entry", censored=0.5)
        for model in ("weibull", "cox")
        for zeta in (0.3, 0.5)
    ),
    *(
        Scenario("cox", zeta, theta, censoring=censoring, censored=censored, **rest)
        for zeta, theta, censoring, censored, rest in [
            (0.02, 1, "uniform", 0.4, {}),
            (0.1, 3, "none", 0, {}),
            (0.5, 1, "none", 0, {}),
            (0.3, 1, "uniform", 0.4, {"study": "humped"}),
            (0.3, 3, "end", 0.4, {}),
            (0.3, 1, "covariate", 0.4, {}),
            (0.2, 3, "dropout", 0.7, {}),
            (0.2, 3, "diffuse", 0.7, {"dominance": 0.02}),
            (0.5, 1, "uniform", 0.7, {}),
            (0.5, 3, "end", 0.7, {}),
            (0.1, 1, "end", 0.9, {}),
            (0.3, 1, "uniform", 0.4, {"study": "tied"}),
            (0.3, 1, "uniform", 0.4, {"study": "strata"}),
            (0.3, 1, "uniform", 0.4, {"study": "delayed"}),
        ]
    ),
    Scenario("lognormal", 0.3, 1),
    Scenario("lognormal", 0.3, 1, censoring="uniform", censored=0.4),
    Scenario("lognormal", 0.2, 3, censoring="end", censored=0.7),
    *(
        Scenario(model, 0.3, 1, study=study)
        for study in ("visits", "status")
        for model in ("weibull", "loglogistic", "lognormal")
    ),
]


def trial(scenario, rng):
    X, y = scenario.draw(rng)
    model = scenario.estimator().fit(X, y)
    if not model.converged_:
        raise RuntimeError(f"A fit of {scenario} did not converge.")
    table, truth, p = model.summary().to_numpy(), scenario.truth, scenario.p
    is_cox, is_ml, has_shape = scenario.model == "cox", model.alpha_ == 0, hasattr(model, "rho_")
    # Rows that a model lacks are NaN, so that all tables have the same layout.
    table = np.pad(table, [(int(is_cox), int(not has_shape)), (0, 0)], constant_values=np.nan)
    estimate, _, _, p_value, lower, upper, raw = table.T
    target, nulls = np.append(truth, scenario.rho), slice(1 + scenario.n_active, 1 + p)
    covered = np.where(np.isnan(lower), np.nan, (lower <= target) & (target <= upper))

    # The tests and ML's intervals refit the model, so to save time they take turns.
    is_odd = rng.bit_generator.seed_seq.entropy[1] % 2
    groups = [] if is_odd else [[p - 4], [p - 2, p - 3, p - 5]]
    ml = maximum_likelihood(scenario.model, X, y, **scenario.settings) if is_odd and is_ml else None
    ml = np.full((3, p), np.nan) if ml is None else ml
    tests = [likelihood_ratio_test(model, X, y, group) for group in groups]
    # The uncorrected statistics are ours with the factor v**2 / tau put back.
    factor = model.v_**2 / model.tau_
    level = np.full(3, estimate[0] - truth[0])
    if is_cox:
        times, log_hazard = scenario.quartiles
        origin = np.append(np.zeros(p), 2)[None, : X.shape[1]]
        level = np.log(-np.log(model.predict_survival(origin, times)[0])) - log_hazard

    def slope(values):
        return values[1:-1] @ truth[1:] / (truth[1:] @ truth[1:])

    def if_ml(value):
        return value if is_ml else np.nan

    return {
        "penalised": not is_ml,
        "focus": len(model.focus_) > 0,
        "slope": slope(estimate),
        "ml_slope": if_ml(slope(raw)),
        "square": np.sum((estimate - target)[1:-1] ** 2),
        **{f"level {j}": value for j, value in enumerate(level)},
        "rho": estimate[-1] / scenario.rho,
        "ml_rho": if_ml(raw[-1] / scenario.rho),
        "cover_null": covered[nulls].mean(),
        "cover_dominant": covered[1],
        "cover_intercept": covered[0],
        "cover_rho": covered[-1],
        "wald": np.mean(p_value[nulls] < 0.05),
        "ml_wald": np.mean(np.heaviside(ml[1] * ml[2], 0)[scenario.n_active :]),
        "score": interval_score(np.array([estimate, lower, upper]), target)[1:-1].mean(),
        "ml_score": interval_score(ml, truth[1:]).mean(),
        "lrt": np.mean([test.p_value < 0.05 for test in tests] or np.nan),
        "ml_lrt": if_ml(
            np.mean([chi2.sf(t.statistic * factor, t.df) < 0.05 for t in tests] or np.nan)
        ),
        "entry": p_value[p] < 0.05 if scenario.censoring == "entry" else np.nan,
    }


def rows(scenario, found):
    """Return the scenario's row in each table."""
    penalised = found["penalised"].mean()
    slack = 0.04 if penalised > 0.5 or scenario.censoring == "entry" else 0.03
    level = max((found[f"level {j}"] for j in range(3)), key=lambda errors: abs(errors.mean()))
    tables = {
        "bias": {
            "penalised": f"{penalised:.0%}",
            "with focus": f"{found['focus'].mean():.0%}",
            "slope": cell(found["slope"], (1 - slack, 1 + slack)),
            "ML slope": cell(found["ml_slope"], error=False),
            "RMSE": f"{np.sqrt(found['square'].mean() / scenario.p):.3f}",
            "level bias": cell(level, (-0.05, 0.05)),
            "rho / truth": cell(found["rho"], (0.97, 1.03)),
            "ML rho / truth": cell(found["ml_rho"], error=False),
        },
        "coverage": {"null": cell(found["cover_null"], (0.935, 0.965))}
        | {
            key: cell(found[f"cover_{key}"], (0.92, 0.98))
            for key in ("dominant", "intercept", "rho")
        }
        | {"score": cell(found["score"]), "score / ML": ratio(found["score"], found["ml_score"])},
        "size": {
            "Wald": cell(found["wald"], (0.04, 0.06)),
            "ML Wald": cell(found["ml_wald"], error=False),
            "LR": cell(found["lrt"], (0.04, 0.06)),
            "ML LR": cell(found["ml_lrt"], error=False),
            "entry date": cell(found["entry"], (0.04, 0.065)),
        },
    }
    return {name: {"scenario": str(scenario)} | row for name, row in tables.items()}


def overview(found):
    """Give each model's ranges. ML's are over the scenarios in which it mostly exists."""

    def span(values):
        return f"{min(values):.3f} to {max(values):.3f}"

    for model in ESTIMATORS:
        own = {s: each for s, each in found.items() if s.model == model}
        plain = [each for each in own.values() if each["penalised"].mean() < 0.2]
        if plain:
            yield {
                "model": model,
                "scenarios": len(own),
                "ML slope": span([np.nanmean(each["ml_slope"]) for each in plain]),
                "our slope": span([each["slope"].mean() for each in own.values()]),
                "ML coverage": span([1 - np.nanmean(each["ml_wald"]) for each in plain]),
                "our coverage": span([each["cover_null"].mean() for each in own.values()]),
                "score / ML": span([float(ratio(e["score"], e["ml_score"])[:5]) for e in plain]),
                "with a miss": sum("(!)" in str(rows(*pair)) for pair in own.items()),
            }


def draw(found, path):
    figure, axes = plt.subplots(1, 2, figsize=(8, 3.2), layout="constrained")
    zeta = np.array([s.zeta for s in found]) + np.linspace(-0.012, 0.012, len(found))
    plain = np.array([each["penalised"].mean() < 0.2 for each in found.values()])
    for ax, key, ideal, label in [
        (axes[0], "slope", 1, "slope on the truth"),
        (axes[1], "wald", 0.05, "true nulls rejected at 5%"),
    ]:
        raw = [np.nanmean(each[f"ml_{key}"]) for each in compress(found.values(), plain)]
        ax.axhline(ideal, color="black", linewidth=1)
        ax.plot(zeta[plain], raw, "x", color="C1", label="maximum likelihood")
        ax.plot(zeta, [each[key].mean() for each in found.values()], ".", label="corrected")
        ax.set(xlabel="columns / rows", ylabel=label)
    axes[0].legend(frameon=False)
    figure.savefig(path, dpi=100)


def report(found, save):
    print("± is the Monte Carlo error; (!) misses its target.")
    for name in ("bias", "coverage", "size"):
        table = [rows(*pair)[name] for pair in found.items()]
        print_table(name, table, save and f"{save}/{name}.csv")
    print_table("overview", list(overview(found)), save and f"{save}/overview.csv")
    if save:
        draw(found, f"{save}/accuracy.png")


def main():
    args = arguments(__doc__, replicates=1000).parse_args()
    chosen = (scenario for scenario in SCENARIOS if re.search(args.only, str(scenario)))
    report({s: replicate(trial, s, args.replicates) for s in chosen}, args.save)


if __name__ == "__main__":
    main()
