"""Slope and coverage on real columns, with simulated and with real outcomes."""

from dataclasses import dataclass, field
from itertools import product

import numpy as np
from sklearn.preprocessing import scale

from classes import MODELS, draw_classes
from classes import measures as class_measures
from classes import row as class_row
from datasets import classes, cohort, dummies, independent
from scenarios import ESTIMATORS, arguments, cell, print_table, ratio, replicate
from textbook import firth, interval_score, maximum_likelihood

THETA = 1.5
#: The rows in a sample of each cohort.
SAMPLES = {"support2": 300, "flchain": 300, "smarto": 600, "Dialysis": 600}


def ours(model, X, y):
    table = ESTIMATORS[model]().fit(X, y).summary().filter(regex=r"^x\d", axis=0)
    return table[["estimate", "ci_lower", "ci_upper"]].to_numpy().T


METHODS = {"ours": ours, "ML": maximum_likelihood, "Firth": firth}


def measures(model, X, y, truth, direction, judged):
    """Give each method's slope on the truth, its intervals' width and score, and its coverage of
    the ``judged`` columns and of the others.

    ``direction`` is the columns' covariance times the truth, so the slope is the predictor's.
    """
    found, weights = {}, truth * X.var(axis=0)
    for name, method in METHODS.items():
        result = method(model, X, y)
        estimate, lower, upper = np.full((3, len(truth)), np.nan) if result is None else result
        covered = np.where(np.isnan(lower), np.nan, (lower <= truth) & (truth <= upper))
        found[name, "slope"] = estimate @ direction / (truth @ direction)
        found[name, "coefficients"] = estimate @ weights / (truth @ weights)
        found[name, "score"] = interval_score((estimate, lower, upper), truth) @ X.std(axis=0)
        found[name, "width"] = (upper - lower) @ X.std(axis=0)
        found[name, "coverage"] = covered[judged].mean()
        found[name, "others"] = np.nan if judged.all() else covered[~judged].mean()
    return found


@dataclass(frozen=True)
class Simulated:
    """Classes drawn on standardised real columns, of which three or half have an effect."""

    name: str
    truth: str
    X: np.ndarray = field(repr=False)

    def __str__(self):
        return f"{self.name}, {self.truth} truth"

    def trial(self, rng):
        n, p = self.X.shape
        # A standardised effect of a level with a handful of rows would be absurdly large.
        able = np.flatnonzero(np.abs(self.X).max(axis=0) ** 2 < n / 3)
        active = rng.choice(able, 3 if self.truth == "sparse" else len(able) // 2, replace=False)
        truth = np.zeros(p)
        truth[active] = rng.normal(size=len(active))
        truth *= THETA / np.std(self.X @ truth)
        y = self.X @ truth + rng.logistic(size=n) > 0
        return measures("logistic", self.X, y, truth, (self.X @ truth) @ self.X, truth == 0)


@dataclass(frozen=True)
class Sampled:
    """Samples of a cohort, with the fit to all of it as the truth."""

    name: str
    model: str
    X: np.ndarray = field(repr=False)
    y: np.ndarray = field(repr=False)
    truth: np.ndarray = field(repr=False)

    def __str__(self):
        return f"{self.name}, {self.model}"

    def trial(self, rng):
        rows = rng.choice(len(self.X), SAMPLES[self.name], replace=False)
        kept = independent(self.X[rows])
        X, truth = self.X[rows][:, kept], self.truth[kept]
        direction = np.cov(self.X[:, kept].T) @ truth
        return measures(self.model, X, self.y[rows], truth, direction, np.isfinite(truth))


@dataclass(frozen=True)
class SeveralClasses:
    """Three classes drawn on standardised real columns, of which half have an effect."""

    name: str
    model: str
    X: np.ndarray = field(repr=False)

    def __str__(self):
        return f"{self.name}, {self.model}"

    def trial(self, rng):
        able = np.flatnonzero(np.abs(self.X).max(axis=0) ** 2 < len(self.X) / 3)
        coef = np.zeros((self.X.shape[1], 1 if self.model == "ordinal" else 2))
        coef[rng.choice(able, len(able) // 2, replace=False)] = 1
        coef *= rng.normal(size=coef.shape)
        coef *= THETA / np.std(self.X @ coef)
        y, levels = draw_classes(self.model, self.X @ coef, np.full(3, 1 / 3), rng)
        return class_measures(MODELS[self.model]().fit(self.X, y), coef, levels)


def real_frames(folder):
    frames = {
        name: X
        for name, (X, _) in classes(folder).items()
        if name in ("breast cancer", "ionosphere")
    }
    frames |= {name: cohort(name)[0] for name in ("prostate", "vlbw")}
    frames |= {name: cohort(name)[0].sample(400, random_state=0) for name in ("support2", "smarto")}
    return {name: scale(dummies(frame)) for name, frame in frames.items()}


def simulated(folder):
    for name, X in real_frames(folder).items():
        yield from (Simulated(name, truth, X) for truth in ("dense", "sparse"))


def class_table(args):
    cases = (
        SeveralClasses(*pair, X)
        for name, X in real_frames(args.data).items()
        for pair in product([name], MODELS)
    )
    for case in (case for case in cases if args.only in str(case)):
        yield class_row(case, replicate(SeveralClasses.trial, case, args.replicates), 0.1)


def sampled():
    for name in SAMPLES:
        frame, times = cohort(name)
        X = dummies(frame)
        for model in ("logistic", "weibull", "cox"):
            y = times["event"] if model == "logistic" else times
            yield Sampled(name, model, X, y, ESTIMATORS[model]().fit(X, y).coef_.ravel())


def table(cases, args):
    for case in (case for case in cases if args.only in str(case)):
        found = replicate(type(case).trial, case, args.replicates)
        rows = SAMPLES[case.name] if isinstance(case, Sampled) else len(case.X)
        row = {"data": str(case), "size": f"{rows} by {case.X.shape[1]}"}
        row["slope"] = cell(found["ours", "slope"], (0.9, 1.1))
        row["slope of coefficients"] = cell(found["ours", "coefficients"])
        row["coverage"] = cell(found["ours", "coverage"], (0.935, 0.97))
        if isinstance(case, Simulated):
            row["non-null coverage"] = cell(found["ours", "others"], (0.92, 1))
        row["width / ML"] = ratio(found["ours", "width"], found["ML", "width"], most=np.inf)
        row["score / ML"] = ratio(found["ours", "score"], found["ML", "score"])
        row["ML exists"] = f"{np.isfinite(found['ML', 'slope']).mean():.0%}"
        yield row | {
            f"{name} {key}": cell(found[name, key], error=False)
            for name in ("ML", "Firth")
            for key in ("slope", "coverage")
        }


def main():
    parser = arguments(__doc__, replicates=300)
    parser.add_argument("--data", metavar="FOLDER", help="where ionosphere.csv is, if you have it")
    args = parser.parse_args()
    for name, title, cases in [
        ("real_columns", "Simulated classes; coverage of null coefficients", simulated(args.data)),
        ("real_outcomes", "Real outcomes; coverage of the full cohort's coefficients", sampled()),
    ]:
        print_table(title, list(table(cases, args)), args.save and f"{args.save}/{name}.csv")
    path = args.save and f"{args.save}/real_columns_classes.csv"
    print_table("Three classes on real columns", list(class_table(args)), path)


if __name__ == "__main__":
    main()
