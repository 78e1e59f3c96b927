"""Coverage of the limits of adjusted risks and means, for a population and in a trial.

The table of schools needs ``Rscript`` and its package survey.
"""

import re
import subprocess
import warnings
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import expit

import sklearn_debias as sd
from matched import draw_causes
from scenarios import arguments, cell, print_table, replicate

COVERAGE = (0.93, 0.97)
TRIAL_COVERAGE = (0.935, 0.965)
CLUSTER_SIZE = 10
HORIZON = 0.8


def covers(row, truth, prefix):
    return row[f"{prefix}_lower"] <= truth <= row[f"{prefix}_upper"]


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

    @cached_property
    def truth(self):
        X = np.random.default_rng(0).standard_normal((2_000_000, min(self.p, 4)))
        return self.mean(X, 1).mean() - self.mean(X, 0).mean()

    def run(self, rng):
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
            "bias": row.difference - self.truth,
            "coverage": covers(row, self.truth, "difference"),
            "width": row.difference_upper - row.difference_lower,
            "unadjusted": upper - lower,
        }


def trials(replicates):
    for outcome in ("binary", "measured"):
        designs = [Trial(outcome, p) for p in (2, 10, 20, 40)]
        designs += [Trial(outcome, p, treated=2 / 3) for p in (2, 40)]
        for trial in designs:
            _ = trial.truth  # so that it is found once, and not in each worker
            found = replicate(Trial.run, trial, 4 * replicates)
            ratios = found["width"] / found["unadjusted"]
            yield {
                "trial": str(trial),
                "bias": cell(found["bias"], error=False),
                "coverage": cell(found["coverage"], TRIAL_COVERAGE, error=False),
                "width over unadjusted": f"{ratios.mean():.2f}",
                "widest": f"{ratios.max():.2f}",
            }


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
        X = pd.DataFrame(rng.standard_normal((n, self.p))).add_prefix("x")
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
                return eta + rng.logistic(size=n) > 0.5
            case "poisson":
                return rng.poisson(np.exp(eta / 3) * rng.gamma(4, 1 / 4, n))
            case "ordinal" | "multinomial":
                return np.digitize(eta + rng.logistic(size=n), [-1, 1])
            case "fine-gray":
                return draw_causes(0.7 * eta, 0 * eta, 0.5, rng)
        time = rng.exponential(np.exp(-eta))
        end = 3 * rng.random(n)
        return sd.survival_target(time=np.minimum(time, end), event=time <= end)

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

    @cached_property
    def truth(self):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            census = self.draw(400_000, np.random.default_rng(0))
            return self.analyse(*census, for_population=False)[0]

    def run(self, rng):
        sample = self.draw(self.n, rng)
        return judged(*self.analyse(*sample, for_population=True), self.truth)


def judged(population, fixed, truth):
    """Compare two rows of tables, with ``y`` and without, with the true one."""
    return {
        "average": covers(population, truth.iloc[0], "ci"),
        "difference": covers(population, truth.difference, "difference"),
        "average without y": covers(fixed, truth.iloc[0], "ci"),
        "difference without y": covers(fixed, truth.difference, "difference"),
    }


def coverages(found):
    return {
        name: cell(values, None if "without" in name else COVERAGE, error=False)
        for name, values in found.items()
    }


def samples(replicates):
    designs = ("simple", "weights", "clusters")
    surveys = [
        Survey(model, design) for model in ("linear", "logistic", "cox") for design in designs
    ]
    others = ("poisson", "ordinal", "multinomial", "weibull", "fine-gray", "cox mean")
    surveys += [Survey(model, "clusters") for model in others]
    surveys += [Survey(model, "simple", p=60) for model in ("linear", "logistic", "cox")]
    surveys += [Survey("logistic", "clusters", p=30)]
    for survey in surveys:
        _ = survey.truth
        yield {"study": str(survey)} | coverages(replicate(Survey.run, survey, replicates))


# --- Samples from R's apipop, the census of California's schools in 2000


PEER = """
suppressMessages(library(survey))
schools <- read.csv("schools.csv")
samples <- read.csv("samples.csv")
one <- function(drawn) {{
  rows <- cbind(schools[drawn$row + 1, ], id = drawn$id, weight = drawn$weight)
  design <- svydesign(id = ~id, weights = ~weight, data = rows)
  fit <- svyglm({outcome} ~ meals + ell, design, family = {family})
  means <- svypredmeans(fit, ~factor(elementary))
  c(coef(means)[["1"]], SE(means)[["1"]], degf(design))
}}
write.csv(t(sapply(split(samples, samples$sample), one)), "peer.csv", row.names = FALSE)
"""


def run_r(script, folder):
    subprocess.run(["Rscript", "-"], input=script, text=True, cwd=folder, check=True)


@cache
def census():
    with TemporaryDirectory() as folder:
        script = "suppressMessages(library(survey)); data(api); write.csv(apipop, 'apipop.csv')"
        run_r(script, folder)
        rows = pd.read_csv(Path(folder, "apipop.csv"))
    rows["elementary"] = (rows["stype"] == "E").astype(int)
    rows["high"] = (rows["api00"] > 700).astype(int)
    return rows[["dnum", "elementary", "meals", "ell", "api00", "high"]]


@dataclass(frozen=True)
class Schools:
    """Schools or whole districts, drawn with replacement. One district has 9% of the schools."""

    outcome: str
    sampling: str
    size: int

    def __str__(self):
        outcome = "score" if self.outcome == "api00" else "score over 700"
        return f"{outcome}, {self.size} {self.sampling}"

    @cached_property
    def schools(self):
        return census()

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

    @cached_property
    def truth(self):
        everyone = np.arange(len(self.schools))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return self.analyse(pd.DataFrame({"row": everyone, "id": everyone, "weight": 1.0}))[0]

    def run(self, rng):
        population, fixed = self.analyse(self.draw(rng))
        width = population.ci_upper - population.ci_lower
        return judged(population, fixed, self.truth) | {"width": width}

    def of_peer(self, replicates):
        """Return the coverage and the widths of svypredmeans' average, with Student's t."""
        rng = np.random.default_rng(0)
        drawn = pd.concat([self.draw(rng).assign(sample=k) for k in range(replicates)])
        family = "gaussian" if self.outcome == "api00" else "quasibinomial"
        with TemporaryDirectory() as folder:
            self.schools.to_csv(Path(folder, "schools.csv"))
            drawn.to_csv(Path(folder, "samples.csv"))
            run_r(PEER.format(outcome=self.outcome, family=family), folder)
            estimate, error, degrees = pd.read_csv(Path(folder, "peer.csv")).to_numpy().T
        half_width = stats.t.ppf(0.975, degrees) * error
        return (np.abs(estimate - self.truth.iloc[0]) <= half_width).astype(float), 2 * half_width


def schools(replicates):
    designs = [("schools", 200), ("weighted schools", 200)]
    designs += [("districts", 15), ("districts", 40), ("districts", 100)]
    for outcome in ("api00", "high"):
        for sampling, size in designs:
            study = Schools(outcome, sampling, size)
            _ = study.truth
            found = replicate(Schools.run, study, replicates)
            peer_coverage, peer_widths = study.of_peer(replicates)
            width_ratio = np.median(found.pop("width")) / np.median(peer_widths)
            del found["difference without y"]
            yield {
                "study": str(study),
                **coverages(found),
                "average by svypredmeans": cell(peer_coverage, error=False),
                "median width over its": f"{width_ratio:.2f}",
            }


def main():
    args = arguments(__doc__, replicates=1000).parse_args()
    for rows in (trials, samples, schools):
        name = f"population_{rows.__name__}"
        if re.search(args.only, name):
            print_table(name, list(rows(args.replicates)), args.save and f"{args.save}/{name}.csv")


if __name__ == "__main__":
    import population  # workers can unpickle the classes of a module, but not those of a script

    population.main()
