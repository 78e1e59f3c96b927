"""Coverage of the limits of adjusted risks and means, for a population and in a trial."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import sklearn_debias as sd

from ..designs import draw_binary, draw_causes, draw_exponential, named
from ..measures import cell, covers
from ..peers import apipop, svypredmeans
from ..running import table

COVERAGE = (0.93, 0.97)
TRIAL_COVERAGE = (0.935, 0.965)
CLUSTER_SIZE = 10
HORIZON = 0.8

# --- Randomised trials, analysed with a model that is wrong


@dataclass(frozen=True)
class Trial:
    """The model has a linear term for the arm and for each covariate, and default settings.

    The truth has a square, a product, an effect of the arm that varies and, in a measurement, noise
    that is skewed and larger in the control arm. Only the first four covariates matter.
    """

    outcome: str
    p: int
    treated: float = 0.5
    n: int = 200

    def __str__(self):
        allocation = "1:1" if self.treated == 0.5 else "2:1"
        return f"{self.outcome}, {self.p} covariates, {allocation}"

    def mean(self, X, arm):
        eta = X[:, 0] + 0.5 * X[:, 2:4].sum(axis=1) + 0.5 * (X[:, 1] ** 2 - 1)
        eta += 0.5 * X[:, 0] * X[:, 1] + arm * (0.8 + 0.8 * X[:, 0])
        return expit(eta - 0.7) if self.outcome == "binary" else eta

    def trial(self, rng, census):
        truth = true_difference(self, census)
        X = rng.standard_normal((self.n, self.p))
        arm = rng.random(self.n) < self.treated
        columns = np.column_stack([arm, X])
        if self.outcome == "binary":
            y = rng.random(self.n) < self.mean(X, arm)
            fit = sd.DebiasedLogisticRegression().fit(columns, y)
            row = sd.adjusted_risk(fit, columns, 0, y=y).iloc[1]
        else:
            y = self.mean(X, arm) + (2 - arm) * (rng.exponential(size=self.n) - 1)
            fit = sd.DebiasedLinearRegression().fit(columns, y)
            row = sd.adjusted_mean(fit, columns, 0, y=y).iloc[1]
        welch = stats.ttest_ind(y[arm].astype(float), y[~arm].astype(float), equal_var=False)
        lower, upper = welch.confidence_interval()
        return {
            "bias": row.difference - truth,
            "coverage": covers(row, truth, "difference"),
            "width": row.difference_upper - row.difference_lower,
            "unadjusted": upper - lower,
        }


@cache
def true_difference(trial, census):
    X = np.random.default_rng(0).standard_normal((census, min(trial.p, 4)))
    return trial.mean(X, 1).mean() - trial.mean(X, 0).mean()


@table("population_trials")
def population_trials(run):
    """Adjusted differences in randomised trials whose model is wrong, beside Welch's interval."""
    designs = []
    for outcome in ("binary", "measured"):
        designs += [Trial(outcome, p) for p in (2, 10, 20, 40)]
        designs += [Trial(outcome, p, treated=2 / 3) for p in (2, 40)]
    census = run.size(2_000_000, quick=5000)
    rows = []
    for design in run.choose(designs):
        found = run.simulate(Trial.trial, design, run.count(4000), census)
        ratios = found["width"] / found["unadjusted"]
        rows.append(
            {
                "trial": str(design),
                "bias": cell(found["bias"], error=False),
                "coverage": cell(found["coverage"], TRIAL_COVERAGE, error=False),
                "width over unadjusted": f"{ratios.mean():.2f}",
                "widest": f"{ratios.max():.2f}",
            }
        )
    return rows


# --- Samples from a simulated population


@dataclass(frozen=True)
class Survey:
    """An exposure whose effect varies with a confounder, of which clusters share a half.

    A cluster's mean of the confounder has an effect of its own, which the model lacks. The truth is
    the same analysis of a very large sample.
    """

    model: str
    sampling: str
    p: int = 2
    n: int = 400

    def __str__(self):
        return f"{self.model}, {self.sampling}, {self.p} covariates"

    def draw(self, n, rng):
        X = named(rng.standard_normal((n, self.p)))
        weights = None
        context = 0.0
        if self.sampling == "clusters":
            X["id"] = np.arange(n) // CLUSTER_SIZE
            shared, frailty = rng.standard_normal((2, n))[:, X["id"]]
            X["x0"] = (X["x0"] + shared) / np.sqrt(2)
            context = 0.4 * shared + 0.3 * frailty
        if self.sampling == "weights":  # high values are sampled more often
            X["x0"] += 0.5
            weights = np.exp(-0.5 * X["x0"])
        X["exposed"] = (rng.random(n) < expit(0.5 * X["x0"])).astype(int)
        eta = X["x0"] + 0.5 * X["x1"] + X["exposed"] * (0.5 + 0.6 * X["x0"]) + context
        return X, self.outcome(eta.to_numpy(), rng), weights

    def outcome(self, eta, rng):
        n = len(eta)
        match self.model:
            case "linear":
                return eta + rng.standard_normal(n)
            case "logistic":
                return draw_binary(eta - 0.5, rng)
            case "poisson":
                return rng.poisson(np.exp(eta / 3) * rng.gamma(4, 1 / 4, n))
            case "ordinal" | "multinomial":
                return np.digitize(eta + rng.logistic(size=n), [-1, 1])
            case "fine-gray":
                return draw_causes(0.7 * eta, 0.5, rng)
        return draw_exponential(eta, 3, rng)

    def analyse(self, X, y, weights, *, for_population):
        """Return the exposed rows' line of the table, for the last class if there are several."""
        estimator = {
            "linear": sd.DebiasedLinearRegression,
            "poisson": sd.DebiasedPoissonRegressor,
            "ordinal": sd.DebiasedOrdinalRegression,
            "cox": sd.DebiasedCoxPH,
            "cox mean": sd.DebiasedCoxPH,
            "weibull": sd.DebiasedWeibullRegressor,
            "fine-gray": sd.DebiasedFineGray,
        }.get(self.model, sd.DebiasedLogisticRegression)
        formula = "exposed * x0 + " + " + ".join(f"x{j}" for j in range(1, self.p))
        fit = estimator(
            formula=formula,
            cluster="id" if "id" in X else None,
            weight_type="counts" if weights is None else "sampling",
        ).fit(X, y, weights)

        rows = []
        for outcome in (y, None) if for_population else (None,):
            options = {"y": outcome, "sample_weight": weights}
            if self.model in ("linear", "cox mean"):
                horizon = None if self.model == "linear" else HORIZON
                table = sd.adjusted_mean(fit, X, "exposed", horizon=horizon, **options)
            else:
                times = HORIZON if self.model in ("cox", "weibull", "fine-gray") else None
                table = sd.adjusted_risk(fit, X, "exposed", times=times, **options)
            rows.append(table.iloc[-1])
        return rows

    def truth(self, census):
        everyone = self.draw(census, np.random.default_rng(0))
        (row,) = self.analyse(*everyone, for_population=False)
        return true_values(row)

    def trial(self, rng, truth):
        sample = self.draw(self.n, rng)
        return judged(*self.analyse(*sample, for_population=True), truth)


def true_values(row):
    """Return the average and the difference in a row of a census's table."""
    return {"average": float(row.iloc[0]), "difference": float(row.difference)}


def judged(population, fixed, truth):
    """Compare two rows of tables, with ``y`` and without, with the true values."""
    return {
        "average": covers(population, truth["average"]),
        "difference": covers(population, truth["difference"], "difference"),
        "average without y": covers(fixed, truth["average"]),
        "difference without y": covers(fixed, truth["difference"], "difference"),
    }


def coverages(found):
    return {
        name: cell(values, None if "without" in name else COVERAGE, error=False)
        for name, values in found.items()
    }


@table("population_samples")
def population_samples(run):
    """Coverage of a population's adjusted risks and means, under three kinds of sampling."""
    surveys = [
        Survey(model, sampling)
        for model in ("linear", "logistic", "cox")
        for sampling in ("simple", "weights", "clusters")
    ]
    others = ("poisson", "ordinal", "multinomial", "weibull", "fine-gray", "cox mean")
    surveys += [Survey(model, "clusters") for model in others]
    surveys += [Survey(model, "simple", p=60) for model in ("linear", "logistic", "cox")]
    surveys += [Survey("logistic", "clusters", p=30)]
    rows = []
    for survey in run.choose(surveys, quick=10):
        truth = run.alone(Survey.truth, survey, run.size(400_000, quick=2000))
        found = run.simulate(Survey.trial, survey, run.count(1000), truth)
        rows.append({"study": str(survey)} | coverages(found))
    return rows


# --- Samples from R's apipop, the census of California's schools in 2000


@cache
def every_school(has_largest):
    rows = apipop()
    if not has_largest:
        rows = rows[rows["dnum"] != rows["dnum"].mode()[0]].reset_index(drop=True)
    rows["elementary"] = (rows["stype"] == "E").astype(int)
    rows["high"] = (rows["api00"] > 700).astype(int)
    return rows[["dnum", "elementary", "meals", "ell", "api00", "high"]]


@dataclass(frozen=True)
class Schools:
    """Schools or whole districts, drawn with replacement. One district has 9% of the schools."""

    outcome: str
    sampling: str
    size: int
    has_largest: bool = True  # whether the census keeps that district

    def __str__(self):
        outcome = "score" if self.outcome == "api00" else "score over 700"
        name = f"{outcome}, {self.size} {self.sampling}"
        return name if self.has_largest else f"{name}, without the largest"

    @property
    def schools(self):
        return every_school(self.has_largest)

    def draw(self, rng):
        """Return the positions of the rows, with their units and weights."""
        weights = np.ones(len(self.schools))
        if self.sampling == "districts":
            members = list(self.schools.groupby("dnum").indices.values())
            drawn = [members[j] for j in rng.integers(len(members), size=self.size)]
            rows = np.concatenate(drawn)
            ids = np.repeat(np.arange(self.size), [len(district) for district in drawn])
        else:
            if self.sampling == "weighted schools":
                weights += 2 * self.schools["elementary"].to_numpy()
            rows = rng.choice(len(weights), self.size, p=1 / weights / np.sum(1 / weights))
            ids = np.arange(self.size)
        return pd.DataFrame({"row": rows, "id": ids, "weight": weights[rows]})

    def analyse(self, drawn):
        X = self.schools.iloc[drawn["row"]].assign(id=drawn["id"].to_numpy())
        y = X[self.outcome].to_numpy()
        weights = drawn["weight"].to_numpy()
        is_measured = self.outcome == "api00"
        estimator = sd.DebiasedLinearRegression if is_measured else sd.DebiasedLogisticRegression
        fit = estimator(
            formula="elementary + meals + ell",
            cluster="id" if self.sampling == "districts" else None,
            weight_type="sampling" if self.sampling == "weighted schools" else "counts",
        ).fit(X, y, weights)
        tool = sd.adjusted_mean if is_measured else sd.adjusted_risk
        tables = [tool(fit, X, "elementary", y=given, sample_weight=weights) for given in (y, None)]
        return [table.iloc[1] for table in tables]

    def truth(self):
        everyone = np.arange(len(self.schools))
        row, _ = self.analyse(pd.DataFrame({"row": everyone, "id": everyone, "weight": 1.0}))
        return true_values(row)

    def trial(self, rng, truth):
        population, fixed = self.analyse(self.draw(rng))
        width = population.ci_upper - population.ci_lower
        return judged(population, fixed, truth) | {"width": width}

    def of_peer(self, replicates, truth):
        """Return the coverage and the widths of svypredmeans' average, with Student's t."""
        rng = np.random.default_rng(0)
        drawn = pd.concat([self.draw(rng).assign(sample=k) for k in range(replicates)])
        family = "gaussian" if self.outcome == "api00" else "quasibinomial"
        estimate, error, degrees = svypredmeans(self.schools, drawn, self.outcome, family)
        half_width = stats.t.ppf(0.975, degrees) * error
        return np.abs(estimate - truth["average"]) <= half_width, 2 * half_width


@table("population_schools", needs=("R:survey",))
def population_schools(run):
    """Samples of California's schools, beside R's svypredmeans."""
    run.require("R:survey")
    samplings = [("schools", 200), ("weighted schools", 200)]
    samplings += [("districts", 15), ("districts", 40), ("districts", 100)]
    studies = [
        Schools(outcome, *sampling) for outcome in ("api00", "high") for sampling in samplings
    ]
    studies.append(Schools("api00", "districts", 100, has_largest=False))
    replicates = run.count(1000)
    rows = []
    for study in run.choose(studies, quick=2):
        truth = run.alone(Schools.truth, study)
        found = run.simulate(Schools.trial, study, replicates, truth)
        peer_covered, peer_widths = run.alone(Schools.of_peer, study, replicates, truth)
        shown = {key: found[key] for key in ("average", "difference", "average without y")}
        row = {"study": str(study)} | coverages(shown)
        row["average by svypredmeans"] = cell(peer_covered, error=False)
        row["median width over its"] = f"{np.median(found['width']) / np.median(peer_widths):.2f}"
        rows.append(row)
    return rows
