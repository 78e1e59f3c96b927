"""Bias, coverage and test size, in simulations from known parameters."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from firthmodels import FirthLogisticRegression
from matplotlib.figure import Figure
from scipy.stats import chi2

from sklearn_debias import likelihood_ratio_test

from ..designs import (
    ALL_BUT_LINEAR,
    BASIC_MODELS,
    BINARY_AND_TIMES,
    ESTIMATORS,
    Ordinary,
    Scenario,
    Skewed,
    cohort,
    draw_binary_or_times,
    dummies,
    sample_of,
)
from ..measures import (
    are_enough,
    beside_raw_table,
    cell,
    coefficient_intervals,
    covered,
    covers,
    has_miss,
    interval_score,
    intervals,
    marked,
    numbers_in,
    percent,
    ratio,
    rejection_rate,
    slope,
    span,
    squared_error,
    width,
)
from ..peers import firth, maximum_likelihood, no_answer
from ..running import replicate_number, table

# --- The scenarios, of 400 rows and up to 200 columns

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

#: Maximum likelihood is summed up over the scenarios in which fewer fits than this need a penalty.
MOSTLY_UNPENALISED = 0.2


@table("bias", "coverage", "size", "overview", "accuracy")
def scenarios(run):
    """Bias, coverage and size in the main scenarios, with their overview and its figure."""
    results = {
        scenario: run.simulate(scenario_trial, scenario, run.count(1000))
        for scenario in run.choose(SCENARIOS, quick=20)
    }
    return {
        "bias": [bias_row(*pair) for pair in results.items()],
        "coverage": [coverage_row(*pair) for pair in results.items()],
        "size": [size_row(*pair) for pair in results.items()],
        "overview": list(overview_rows(results)),
        "accuracy": accuracy_figure(results),
    }


def scenario_trial(scenario, rng):
    X, y = scenario.draw(rng)
    fit = scenario.estimator().fit(X, y)
    if not fit.converged_:
        raise RuntimeError(f"A fit of {scenario} did not converge.")

    # A row that the model lacks, such as the Cox model's intercept, is NaN.
    names = [f"x{j}" for j in range(scenario.p)]
    summary = fit.summary().reindex(["(intercept)", *names, "(rho)"])
    intercept, coef, shape = summary.iloc[:1], summary.iloc[1:-1], summary.iloc[-1:]
    truth = scenario.truth[1:]
    nulls = slice(scenario.n_active, None)
    hits = covered(intervals(coef), truth)
    found = {
        "penalised": fit.alpha_ > 0,
        "focus": len(fit.focus_) > 0,
        "slope": slope(coef["estimate"].to_numpy(), truth),
        "square": squared_error(coef["estimate"], truth),
        "rho": shape["estimate"].item() / scenario.rho,
        "covered null": hits[nulls].mean(),
        "covered dominant": hits[0],
        "covered intercept": covered(intervals(intercept), scenario.truth[0]).item(),
        "covered rho": covered(intervals(shape), scenario.rho).item(),
        "Wald": rejection_rate(coef["p_value"].iloc[nulls]),
        "score": interval_score(intervals(coef), truth).mean(),
    }
    for place, error in enumerate(level_errors(scenario, fit)):
        found["level", place] = error
    found["entry date"] = np.nan
    if scenario.censoring == "entry":
        found["entry date"] = coef["p_value"].iloc[-1] < 0.05

    has_maximum = fit.alpha_ == 0
    found["ML slope"] = np.nan
    found["ML rho"] = np.nan
    if has_maximum:
        found["ML slope"] = slope(coef["raw_estimate"].to_numpy(), truth)
        found["ML rho"] = shape["raw_estimate"].item() / scenario.rho

    # The tests and ML's intervals refit the model, so to save time they take turns.
    ml = no_answer(scenario.p)
    found["LR"] = np.nan
    found["ML LR"] = np.nan
    if replicate_number(rng) % 2 == 0:
        found |= likelihood_ratio_sizes(fit, X, y, scenario.p)
    elif has_maximum:
        ml = maximum_likelihood(scenario.model, X, y, **scenario.settings)
    found["ML Wald"] = 1 - covered(ml, 0.0)[nulls].mean()
    found["ML score"] = interval_score(ml, truth).mean()
    return found


def level_errors(scenario, fit):
    """Return the error of the intercept, or of Cox's log baseline hazard at three quartiles."""
    if scenario.model != "cox":
        return np.full(3, fit.summary().loc["(intercept)", "estimate"] - scenario.truth[0])
    times, log_hazard = scenario.quartiles
    origin = np.zeros(scenario.p)
    if scenario.study == "strata":
        origin = np.append(origin, 2)  # the stratum that has the scenario's baseline
    survival = fit.predict_survival(origin[None, :], times)[0]
    return np.log(-np.log(survival)) - log_hazard


def likelihood_ratio_sizes(fit, X, y, p):
    """Test one null column, and three others jointly."""
    groups = [[p - 4], [p - 2, p - 3, p - 5]]
    tests = [likelihood_ratio_test(fit, X, y, group) for group in groups]
    found = {"LR": rejection_rate([test.p_value for test in tests])}
    if fit.alpha_ == 0:
        # The uncorrected statistics are ours with the factor v**2 / tau put back.
        factor = fit.v_**2 / fit.tau_
        raw_p_values = [chi2.sf(test.statistic * factor, test.df) for test in tests]
        found["ML LR"] = rejection_rate(raw_p_values)
    return found


def bias_row(scenario, found):
    is_hard = found["penalised"].mean() > 0.5 or scenario.censoring == "entry"
    slack = 0.04 if is_hard else 0.03
    levels = [found["level", place] for place in range(3)]
    worst_level = max(levels, key=lambda errors: abs(errors.mean()))
    return {
        "scenario": str(scenario),
        "penalised": percent(found["penalised"]),
        "with focus": percent(found["focus"]),
        "slope": cell(found["slope"], (1 - slack, 1 + slack)),
        "ML slope": cell(found["ML slope"], error=False),
        "RMSE": f"{np.sqrt(found['square'].mean()):.3f}",
        "level bias": cell(worst_level, (-0.05, 0.05)),
        "rho / truth": cell(found["rho"], (0.97, 1.03)),
        "ML rho / truth": cell(found["ML rho"], error=False),
    }


def coverage_row(scenario, found):
    return {
        "scenario": str(scenario),
        "null": cell(found["covered null"], (0.935, 0.965)),
        "dominant": cell(found["covered dominant"], (0.92, 0.98)),
        "intercept": cell(found["covered intercept"], (0.92, 0.98)),
        "rho": cell(found["covered rho"], (0.92, 0.98)),
        "score": cell(found["score"]),
        "score / ML": ratio(found["score"], found["ML score"]),
    }


def size_row(scenario, found):
    return {
        "scenario": str(scenario),
        "Wald": cell(found["Wald"], (0.04, 0.06)),
        "ML Wald": cell(found["ML Wald"], error=False),
        "LR": cell(found["LR"], (0.04, 0.06)),
        "ML LR": cell(found["ML LR"], error=False),
        "entry date": cell(found["entry date"], (0.04, 0.065)),
    }


def mostly_has_maximum(found):
    return found["penalised"].mean() < MOSTLY_UNPENALISED


def overview_rows(results):
    """Give each model's ranges. ML's are over the scenarios in which it mostly exists."""
    for model in BINARY_AND_TIMES:
        own = {scenario: found for scenario, found in results.items() if scenario.model == model}
        if not own:
            continue
        plain = [found for found in own.values() if mostly_has_maximum(found)]
        scores = [ratio(found["score"], found["ML score"]) for found in plain]
        rows = [(bias_row(*pair), coverage_row(*pair), size_row(*pair)) for pair in own.items()]
        yield {
            "model": model,
            "scenarios": len(own),
            "ML slope": span([np.nanmean(found["ML slope"]) for found in plain], 3),
            "our slope": span([found["slope"].mean() for found in own.values()], 3),
            "ML coverage": span([1 - np.nanmean(found["ML Wald"]) for found in plain], 3),
            "our coverage": span([found["covered null"].mean() for found in own.values()], 3),
            "score / ML": span(numbers_in(scores), 3),
            "with a miss": sum(has_miss(three) for three in rows),
        }


def accuracy_figure(results):
    figure = Figure(figsize=(8, 3.2), dpi=100, layout="constrained")
    left, right = figure.subplots(1, 2)
    jitter = np.linspace(-0.012, 0.012, len(results))
    zeta = np.array([scenario.zeta for scenario in results]) + jitter
    is_plain = [mostly_has_maximum(found) for found in results.values()]
    plain = [found for found in results.values() if mostly_has_maximum(found)]
    for ax, key, ideal, label in [
        (left, "slope", 1, "slope on the truth"),
        (right, "Wald", 0.05, "true nulls rejected at 5%"),
    ]:
        raw = [np.nanmean(found[f"ML {key}"]) for found in plain]
        corrected = [found[key].mean() for found in results.values()]
        ax.axhline(ideal, color="black", linewidth=1)
        ax.plot(zeta[is_plain], raw, "x", color="C1", label="maximum likelihood")
        ax.plot(zeta, corrected, ".", label="corrected")
        ax.set(xlabel="columns / rows", ylabel=label)
    left.legend(frameon=False)
    return figure


# --- Ordinary studies, of few columns

#: The kind of design, its rows and columns, and the strengths of signal.
ORDINARY = [
    ("Gaussian", 30, 1, (0, 1, 3)),
    ("Gaussian", 40, 3, (0.3, 1, 3)),
    ("Gaussian", 60, 5, (0, 1, 3)),
    ("Gaussian", 140, 9, (0, 0.3, 3)),
    ("Gaussian", 100, 15, (0.3, 1, 3)),
    ("Gaussian", 1000, 6, (0, 3)),
    ("two arms", 44, 1, (0, 0.3, 1)),
    ("rare events", 80, 3, (0.3, 3)),
    ("two arms", 200, 4, (0.3, 3)),
    ("factor", 80, 5, (0, 1)),
    ("factor", 300, 12, (0.3, 3)),
]
#: The rows in a sample of each cohort, and the columns.
SAMPLES = {
    "support2": (120, ["num_age", "num_meanbp", "num_scoma", "fac_sex", "fac_ca"]),
    "flchain": (200, ["num_age", "num_kappa", "num_creatinine", "fac_sex"]),
    "smarto": (400, ["num_age", "num_creat", "num_hdl", "fac_sex", "fac_cerebral"]),
}


@dataclass(frozen=True)
class Sampled:
    """Samples of a few columns of a cohort, with maximum likelihood on all of it as the truth."""

    model: str
    name: str

    def __str__(self):
        n, columns = SAMPLES[self.name]
        X = dummies(cohort(self.name)[0][columns])
        return f"{self.model}, {self.name}, {n} by {X.shape[1]}"

    def draw(self, rng):
        X, y, truth = whole_cohort(self.name, self.model)
        n, _ = SAMPLES[self.name]
        X, y, kept = sample_of(X, y, n, rng)
        return X, y, truth[kept]


@cache
def whole_cohort(name, model):
    frame, times = cohort(name)
    _, columns = SAMPLES[name]
    X = dummies(frame[columns])
    y = times["event"] if model in ("logistic", "poisson") else times
    return X, y, maximum_likelihood(model, X, y)[0]


def ordinary_designs():
    for model in ALL_BUT_LINEAR:
        for kind, n, p, thetas in ORDINARY:
            if model in BASIC_MODELS or n >= 60:
                yield from (Ordinary(model, kind, n, p, theta) for theta in thetas)
        if model in BASIC_MODELS:
            yield from (Sampled(model, name) for name in SAMPLES)


@table("ordinary", "ordinary_overview")
def ordinary(run):
    """Studies of 1 to 15 columns, beside maximum likelihood and Firth's regression."""
    rows = []
    for design in run.choose(ordinary_designs(), quick=20):
        trial = ordinary_trial if design.model in BASIC_MODELS else raw_table_trial
        rows.append(ordinary_row(design, run.simulate(trial, design, run.count(1000))))
    return {"ordinary": rows, "ordinary_overview": list(ordinary_overview(rows))}


def ordinary_trial(design, rng):
    """Measure each method. A coefficient's errors are in units of its column's spread."""
    X, y, truth = design.draw(rng)
    are_risks = design.model == "poisson" and isinstance(design, Sampled)
    fit = ESTIMATORS[design.model](robust=are_risks).fit(X, y)
    ours = coefficient_intervals(fit)
    ml = maximum_likelihood(design.model, X, y)
    scale = X.std(axis=0)

    found = {}
    for who, result in [("ours", ours), ("ML", ml), ("Firth", firth(design.model, X, y))]:
        found[who, "score"] = np.mean(scale * interval_score(result, truth))
        found[who, "square"] = squared_error(result[0], truth, scale)
        found[who, "coverage"] = covered(result, truth).mean()
    found["ours", "slope"] = slope(ours[0], truth, scale)
    found["widest"] = np.max(np.delete(width(ours) / width(ml), fit.focus_), initial=0.0)
    has_enough_events = design.model in ("logistic", "poisson") or y["event"].sum() >= 30
    found["k"] = fit.k_ if has_enough_events and fit.alpha_ == 0 else np.nan
    return found


def raw_table_trial(design, rng):
    """Measure a model whose only peer is its own raw table."""
    X, y, truth = design.draw(rng)
    params = {"strata": [design.p]} if design.model == "matched" else {}
    fit = ESTIMATORS[design.model](**params).fit(X, y)
    found = beside_raw_table(fit, truth, scale=X[:, : design.p].std(axis=0))
    return found | {"widest": 0.0, "k": np.nan, ("Firth", "square"): np.nan}


def ordinary_row(design, found):
    exists = np.isfinite(found["ML", "score"])
    judged = exists if are_enough(exists) else ~exists
    most_over_firth = 1.15 if design.model == "logistic" else np.inf
    row = {
        "study": str(design),
        "ML exists": percent(exists),
        "slope": cell(found["ours", "slope"], error=False),
        "score / ML": ratio(found["ours", "score"], found["ML", "score"]),
        "error / ML": ratio(found["ours", "square"], found["ML", "square"]),
        "error / Firth": ratio(found["ours", "square"], found["Firth", "square"], most_over_firth),
        "coverage": cell(found["ours", "coverage"][judged], (0.935, 0.97)),
        "ML coverage": cell(found["ML", "coverage"][exists], error=False),
        "widest / ML": "--",
        "least k": "--",
    }
    widest = found["widest"][exists].max(initial=0)
    if widest:
        row["widest / ML"] = marked(f"{widest:.2f}", widest > 2)
    if "Gaussian" in str(design) and np.isfinite(found["k"]).any():
        least = np.nanmin(found["k"])
        row["least k"] = marked(f"{least:.3f}", least < 0.98)
    return row


def ordinary_overview(rows):
    """Give each model's ranges."""
    for model in ALL_BUT_LINEAR:
        own = [row for row in rows if row["study"].startswith(f"{model},")]
        if not own:
            continue
        ranges = {"model": model, "studies": len(own)}
        for key in ("score / ML", "error / ML", "coverage", "ML coverage", "widest / ML"):
            ranges[key] = span(numbers_in(row[key] for row in own), 2)
        ranges["with a miss"] = sum(has_miss(row) for row in own)
        yield ranges


# --- Skewed and heavy-tailed columns, such as untransformed laboratory values

SKEWED_COLUMNS = ("σ=0.5", "σ=1", "σ=1.5", "σ=1.5 correlated", "half σ=1.5", "t3", "one σ=1")


@table("skewed")
def skewed(run):
    """Skewed and heavy-tailed columns, beside maximum likelihood and Firth's regression."""
    designs = []
    for model in BASIC_MODELS:
        designs += [Skewed(model, columns) for columns in SKEWED_COLUMNS]
        designs.append(Skewed(model, "one σ=1", p=16))
    return [
        skewed_row(design, run.simulate(skewed_trial, design, run.count(1000)))
        for design in run.choose(designs, quick=6)
    ]


def skewed_trial(design, rng):
    X, y, truth = design.draw(rng)
    fit = ESTIMATORS[design.model]().fit(X, y)
    results = {
        "ours": coefficient_intervals(fit),
        "ML": maximum_likelihood(design.model, X, y),
        "Firth": firth(design.model, X, y),
    }
    found = {"focus": len(fit.focus_)}
    for who, result in results.items():
        hits = covered(result, truth)
        found[who, "slope"] = slope(result[0], truth)
        found[who, "real"] = hits[truth != 0].mean()
        found[who, "null"] = hits[truth == 0].mean()
        found[who, "square"] = squared_error(result[0], truth)
        found[who, "score"] = interval_score(result, truth).mean()
    return found


def skewed_row(design, found):
    row = {
        "study": str(design),
        "in focus": f"{found['focus'].mean():.0f}",
        "slope": cell(found["ours", "slope"], (0.95, 1.05)),
        "real": cell(found["ours", "real"], (0.92, 1)),
        "null": cell(found["ours", "null"], error=False),
        "error / Firth": ratio(found["ours", "square"], found["Firth", "square"], 1.15),
        "score / ML": ratio(found["ours", "score"], found["ML", "score"]),
    }
    for who in ("ML", "Firth"):
        for key in ("slope", "real"):
            row[f"{who} {key}"] = cell(found[who, key], error=False)
    return row


# --- One dummy that marks a few rows


@dataclass(frozen=True)
class RareDummy:
    """A dummy marks the ``exposed`` rows, and Gaussian columns share a signal of strength 1.

    About 40% of times are censored.
    """

    model: str
    n: int
    p: int
    exposed: int
    effect: float

    def __str__(self):
        return f"{self.model}, {self.exposed} of {self.n} by {self.p}, effect {self.effect:g}"


RARE_DUMMIES = [
    RareDummy(*design, effect)
    for design in [
        ("logistic", 100, 5, 10),
        ("logistic", 300, 10, 15),
        ("logistic", 400, 160, 20),
        ("weibull", 300, 30, 15),
        ("cox", 300, 30, 15),
    ]
    for effect in (-2, 0, 2)
]


@table("sparse")
def sparse(run):
    """The effect of a dummy that marks 10 to 20 rows."""
    rows = []
    for design in run.choose(RARE_DUMMIES):
        found = run.simulate(rare_dummy_trial, design, run.count(1000))
        rows.append(
            {
                "case": str(design),
                "bias": cell(found["bias"], (-0.2, 0.2)),
                "coverage": cell(found["coverage"], (0.93, 0.98)),
                "rejected": cell(found["rejected"], error=False),
                "by Firth's test": cell(found["Firth"], error=False),
            }
        )
    return rows


def rare_dummy_trial(design, rng):
    is_exposed = np.arange(design.n) < design.exposed
    others = rng.standard_normal((design.n, design.p - 1))
    X = np.column_stack([is_exposed, others])
    eta = design.effect * is_exposed + others.sum(axis=1) / np.sqrt(design.p - 1)
    y = draw_binary_or_times(design.model, eta, 2.7, rng)

    row = ESTIMATORS[design.model]().fit(X, y).summary().loc["x0"]
    found = {
        "bias": row.estimate - design.effect,
        "coverage": covers(row, design.effect),
        "rejected": row.p_value < 0.05,
        "Firth": np.nan,
    }
    if design.model == "logistic" and design.p < design.n / 10:
        found["Firth"] = FirthLogisticRegression().fit(X, y).lrt(0).lrt_pvalues_[0] < 0.05
    return found
