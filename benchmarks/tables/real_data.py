"""Slope, coverage and standard errors on real columns, with simulated and with real outcomes."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from sklearn.preprocessing import scale

from sklearn_debias import DebiasedCoxPH, bootstrap

from ..designs import (
    CLASS_MODELS,
    ESTIMATORS,
    chain,
    class_set,
    cohort,
    draw_binary,
    draw_binary_or_times,
    draw_classes,
    dummies,
    fitted_cohort,
    present,
    sample_of,
    time_set,
)
from ..measures import (
    beside_raw_table,
    cell,
    coefficient_intervals,
    covered,
    interval_score,
    mean_of_any,
    percent,
    ratio,
    raw_table_row,
    slope,
    width,
)
from ..peers import firth, maximum_likelihood
from ..running import table

THETA = 1.5
COLUMN_SETS = ("breast cancer", "ionosphere", "prostate", "vlbw", "support2", "smarto")
#: The rows in a sample of each cohort.
SAMPLES = {"support2": 300, "flchain": 300, "smarto": 600, "Dialysis": 600}


@cache
def standardised(name, folder):
    """Return a set's columns. The two large cohorts give 400 rows, which are always the same."""
    if name in ("support2", "smarto"):
        frame, _ = cohort(name)
        return scale(dummies(frame.sample(400, random_state=0)))
    X, _ = class_set(name, folder)
    return scale(X)


def common_columns(X):
    """Return those that may get an effect.

    A standardised effect of a level with a handful of rows would be absurdly large.
    """
    return np.flatnonzero(np.abs(X).max(axis=0) ** 2 < len(X) / 3)


def beside_peers(model, X, y, truth, direction, is_judged):
    """Measure us, maximum likelihood and Firth's fit.

    Coverage is given for the judged columns and for the others. ``direction`` is the columns'
    covariance times the truth, so the slope is the predictor's.
    """
    results = {
        "ours": coefficient_intervals(ESTIMATORS[model]().fit(X, y)),
        "ML": maximum_likelihood(model, X, y),
        "Firth": firth(model, X, y),
    }
    spreads = X.std(axis=0)
    found = {}
    for who, result in results.items():
        hits = covered(result, truth)
        found[who, "slope"] = result[0] @ direction / (truth @ direction)
        found[who, "coefficients"] = slope(result[0], truth, spreads)
        found[who, "score"] = interval_score(result, truth) @ spreads
        found[who, "width"] = width(result) @ spreads
        found[who, "coverage"] = hits[is_judged].mean()
        found[who, "others"] = mean_of_any(hits[~is_judged])
    return found


def peers_row(design, size, found):
    row = {
        "data": str(design),
        "size": size,
        "slope": cell(found["ours", "slope"], (0.9, 1.1)),
        "slope of coefficients": cell(found["ours", "coefficients"]),
        "coverage": cell(found["ours", "coverage"], (0.935, 0.97)),
    }
    if isinstance(design, SimulatedClass):
        row["non-null coverage"] = cell(found["ours", "others"], (0.92, 1))
    row["width / ML"] = ratio(found["ours", "width"], found["ML", "width"], most=np.inf)
    row["score / ML"] = ratio(found["ours", "score"], found["ML", "score"])
    row["ML exists"] = percent(np.isfinite(found["ML", "slope"]))
    for who in ("ML", "Firth"):
        for key in ("slope", "coverage"):
            row[f"{who} {key}"] = cell(found[who, key], error=False)
    return row


# --- Two simulated classes


@dataclass(frozen=True)
class SimulatedClass:
    """Two classes drawn on standardised real columns, of which three or half have an effect."""

    name: str
    truth: str
    folder: str | None

    def __str__(self):
        return f"{self.name}, {self.truth} truth"

    def trial(self, rng):
        X = standardised(self.name, self.folder)
        common = common_columns(X)
        count = 3 if self.truth == "sparse" else len(common) // 2
        real = rng.choice(common, count, replace=False)
        truth = np.zeros(X.shape[1])
        truth[real] = rng.normal(size=count)
        truth *= THETA / np.std(X @ truth)
        y = draw_binary(X @ truth, rng)
        return beside_peers("logistic", X, y, truth, (X @ truth) @ X, is_judged=truth == 0)


@table("real_columns", needs=("--data",))
def real_columns(run):
    """Two simulated classes on real columns. Coverage is that of the null coefficients."""
    designs = [
        SimulatedClass(name, truth, run.folder())
        for name in present(COLUMN_SETS, run.folder())
        for truth in ("dense", "sparse")
    ]
    rows = []
    for design in run.choose(designs, quick=2):
        found = run.simulate(SimulatedClass.trial, design, run.count(300))
        n, p = standardised(design.name, design.folder).shape
        rows.append(peers_row(design, f"{n} by {p}", found))
    return rows


# --- Real outcomes


@dataclass(frozen=True)
class Sampled:
    """Samples of a cohort, with the fit to all of it as the truth."""

    name: str
    model: str

    def __str__(self):
        return f"{self.name}, {self.model}"

    def trial(self, rng):
        whole_X, whole_y, whole_truth = fitted_cohort(self.name, self.model)
        X, y, kept = sample_of(whole_X, whole_y, SAMPLES[self.name], rng)
        truth = whole_truth[kept]
        direction = np.cov(whole_X[:, kept].T) @ truth
        return beside_peers(self.model, X, y, truth, direction, is_judged=np.isfinite(truth))


@table("real_outcomes")
def real_outcomes(run):
    """Small samples of large cohorts. Coverage is that of the whole cohort's coefficients."""
    designs = [Sampled(name, model) for name in SAMPLES for model in ("logistic", "weibull", "cox")]
    rows = []
    for design in run.choose(designs, quick=2):
        found = run.simulate(Sampled.trial, design, run.count(300))
        X, _ = time_set(design.name)
        rows.append(peers_row(design, f"{SAMPLES[design.name]} by {X.shape[1]}", found))
    return rows


# --- Three simulated classes


@dataclass(frozen=True)
class ThreeClasses:
    """Three classes drawn on standardised real columns, of which half have an effect."""

    name: str
    model: str
    folder: str | None

    def __str__(self):
        return f"{self.name}, {self.model}"

    def trial(self, rng):
        X = standardised(self.name, self.folder)
        common = common_columns(X)
        coef = np.zeros((X.shape[1], 1 if self.model == "ordinal" else 2))
        coef[rng.choice(common, len(common) // 2, replace=False)] = 1
        coef *= rng.normal(size=coef.shape)
        coef *= THETA / np.std(X @ coef)
        y, levels = draw_classes(self.model, X @ coef, np.full(3, 1 / 3), rng)
        return beside_raw_table(ESTIMATORS[self.model]().fit(X, y), coef, levels)


@table("real_columns_classes", needs=("--data",))
def real_columns_classes(run):
    """Three simulated classes on real columns."""
    designs = [
        ThreeClasses(name, model, run.folder())
        for name in present(COLUMN_SETS, run.folder())
        for model in CLASS_MODELS
    ]
    return [
        raw_table_row(design, run.simulate(ThreeClasses.trial, design, run.count(300)), slack=0.1)
        for design in run.choose(designs, quick=2)
    ]


# --- The bootstrap


@dataclass(frozen=True)
class Resampled:
    """Columns that are far from Gaussian, of which every second one has a Gaussian effect.

    They are a real set's, or else log-normal with σ = 1.5, from a chain with the correlation 0.5.
    """

    model: str
    columns: str
    n: int = 0  # with p, the size of log-normal columns
    p: int = 0

    def __str__(self):
        size = f", {self.n} by {self.p}" if self.n else ""
        return f"{self.model}, {self.columns}{size}"

    def draw(self, rng, folder):
        if self.n:
            X = scale(np.exp(1.5 * chain(rng, self.n, self.p, 0.5)))
        else:
            X = standardised(self.columns, folder)
        truth = rng.normal(size=X.shape[1])
        truth[::2] = 0
        truth *= THETA / np.std(X @ truth)
        return X, draw_binary_or_times(self.model, X @ truth, FOLLOW_UP, rng), truth


FOLLOW_UP = 3.0
RESAMPLED = [
    Resampled("weibull", "ionosphere"),
    Resampled("cox", "ionosphere"),
    Resampled("weibull", "log-normal", 250, 40),
    Resampled("logistic", "log-normal", 700, 110),
]


@table("resampling", needs=("--data",))
def resampling(run):
    """The fit before and after the bootstrap, on real columns and on skewed ones."""
    folder = run.folder()
    studies = [study for study in RESAMPLED if folder or study.n]
    resamples = run.size(100, quick=10)
    rows = []
    for study in run.choose(studies, quick=2):
        found = run.simulate(bootstrap_trial, study, run.count(100, quick=2), folder, resamples)
        for method in ("fit", "bootstrap"):
            row = {"study": str(study), "from": method, "in focus": f"{found['focus'].mean():.0f}"}
            for key in ("slope", "predictor slope", "null coverage", "other coverage"):
                row[key] = cell(found[method, key])
            for key in ("squared error", "width"):
                row[f"{key} / fit's"] = (
                    f"{found[method, key].mean() / found['fit', key].mean():.2f}"
                )
            rows.append(row)
    return rows


def bootstrap_trial(study, rng, folder, resamples):
    X, y, truth = study.draw(rng, folder)
    fit = ESTIMATORS[study.model]().fit(X, y)
    resampled = bootstrap(fit, X, y, n_resamples=resamples, random_state=rng)

    found = {"focus": len(fit.focus_)}
    for method, source in [("fit", fit), ("bootstrap", resampled)]:
        result = coefficient_intervals(source)
        estimates, lower, upper = result
        hits = covered(result, truth)
        found[method, "slope"] = slope(estimates, truth)
        found[method, "predictor slope"] = slope(X @ estimates, X @ truth)
        found[method, "null coverage"] = hits[truth == 0].mean()
        found[method, "other coverage"] = hits[truth != 0].mean()
        found[method, "squared error"] = np.mean((estimates - truth) ** 2)
        found[method, "width"] = np.mean(upper - lower)
    return found


# --- Whose standard errors are right on textbook data: ours, or those of R's Cox model?


@table("permutation")
def permutation(run):
    """Cox standard errors of a shuffled copy of a column, in four textbook studies."""
    rows = []
    for name in run.choose(["veteran", "whas500", "gbsg2", "rossi"]):
        found = run.simulate(shuffled_trial, name, run.count(4000))
        row = {"study": name, "our error / R's": cell(found["ratio"], error=False)}
        for who in ("ours", "R"):
            row[f"spread of z, {who}"] = f"{found[who].std():.2f}"
        for who in ("ours", "R"):
            row[f"rejected, {who}"] = cell(np.abs(found[who]) > 1.96)
        rows.append(row)
    return rows


def shuffled_trial(name, rng):
    """Add a shuffled copy of a column. It has no effect, so its z should have a spread of 1."""
    X, y = time_set(name)
    has_no_outlier = np.abs(X - X.mean(axis=0)).max(axis=0) < 5 * X.std(axis=0)
    noise = rng.permutation(X[:, rng.choice(np.flatnonzero(has_no_outlier))])
    fit = DebiasedCoxPH().fit(np.c_[X, noise], y)
    ours = fit.summary().iloc[-1]
    theirs = fit.summary(raw=True).iloc[-1]
    return {"ours": ours.z, "R": theirs.z, "ratio": ours.std_error / theirs.std_error}
