"""Matched sets and competing risks beside R's fits, from known parameters.

R's fits are our raw tables, which the tests hold to those of ``clogit`` and ``crr``.
"""

import re
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.signal import lfilter
from scipy.stats import lognorm

from classes import measures, row
from scenarios import arguments, cell, print_table, replicate
from sklearn_debias import (
    DebiasedConditionalLogisticRegression,
    DebiasedCoxPH,
    DebiasedFineGray,
    competing_target,
    survival_target,
)

WITHIN = {"matched": DebiasedConditionalLogisticRegression, "finegray": DebiasedFineGray}
TIMES = np.array([0.3, 1.0])
#: The rows from which the studies of a wrong model are drawn.
POPULATION = 100_000


def columns(n, p, theta, rng):
    """Return AR(1) columns and their effects. A quarter have one, and the first the most."""
    X = lfilter([np.sqrt(0.75)], [1, -0.5], rng.standard_normal((n, p + 8)))[:, 8:]
    coef = rng.standard_normal(p) * (np.arange(p) < max(p // 4, 2))
    coef[0] = np.linalg.norm(coef[1:])
    return X, coef * theta / np.std(X @ coef)


def draw_cases(eta, sets, cases, rng):
    """Draw independent classes until each set has its number of cases."""
    y, is_open = np.zeros(len(eta), dtype=bool), np.ones(len(cases), dtype=bool)
    sizes = np.bincount(sets)
    z = eta - (np.bincount(sets, eta) / sizes - np.log(cases / (sizes - cases)))[sets]
    while is_open.any():
        rows = is_open[sets]
        y[rows] = z[rows] + rng.logistic(size=rows.sum()) > 0
        is_open = np.bincount(sets, y) != cases
    return y


def draw_causes(eta, other, share, rng, follow_up=3.0):
    """Draw from Fine and Gray's (1999) model, in which an average row has cause 1 with this share.

    ``other`` is the log rate of cause 2.
    """
    first = (u := rng.random(len(eta))) < 1 - (1 - share) ** np.exp(eta)
    reached = np.where(first, 1 - (1 - u) ** np.exp(-eta), 0.0) / share
    time = np.where(first, -np.log1p(-reached), rng.exponential(np.exp(-other)))
    limit = follow_up * rng.random(len(eta))
    cause = (2 - first) * (time <= limit)
    return competing_target(time=np.minimum(time, limit), cause=cause)


@dataclass(frozen=True)
class Matched:
    """Sets of one size with one case, or of 2 to 10 rows with up to 4."""

    size: int | None
    sets: int
    p: int
    theta: float = 1.0
    model: str = "matched"

    def __str__(self):
        kind = f"sets of {self.size}" if self.size else "mixed sets"
        return f"{self.model}, {self.sets} {kind}, {self.p} columns, θ={self.theta:g}"

    def trial(self, rng):
        sizes = np.full(self.sets, self.size) if self.size else rng.integers(2, 11, self.sets)
        cases = np.ones(self.sets) if self.size else rng.integers(1, np.minimum(sizes, 5))
        sets = np.repeat(np.arange(self.sets), sizes)
        X, coef = columns(len(sets), self.p, self.theta, rng)
        if self.model == "cox":
            time, limit = rng.exponential(np.exp(-X @ coef)), 3 * rng.random(len(sets))
            est, y = (
                DebiasedCoxPH,
                survival_target(time=np.minimum(time, limit), event=time < limit),
            )
        else:
            est, y = DebiasedConditionalLogisticRegression, draw_cases(X @ coef, sets, cases, rng)
        return measures(est(strata=[self.p]).fit(np.c_[X, sets], y), coef[:, None], np.nan)


def competing_measures(est, coef):
    """Add the width of the first column's interval, over that of ``crr``."""
    ours, theirs = est.summary().iloc[0], est.summary(raw=True).iloc[0]
    width = (ours.ci_upper - ours.ci_lower) / (theirs.ci_upper - theirs.ci_lower)
    return measures(est, coef[:, None], np.nan) | {"width": width}


@dataclass(frozen=True)
class Competing:
    """The other cause is rare or common and has no effects, or is common and has the same ones.

    If the first column is skewed, it is log-normal.
    """

    other: str
    n: int
    p: int
    theta: float = 1.0
    is_skewed: bool = False

    def __str__(self):
        name = f"finegray, other cause {self.other}, {self.n} by {self.p}, θ={self.theta:g}"
        return f"{name}, skewed" if self.is_skewed else name

    def trial(self, rng):
        X, coef = columns(self.n + 50, self.p, self.theta, rng)
        if self.is_skewed:
            X[:, 0] = (np.exp(X[:, 0]) - lognorm(1).mean()) / lognorm(1).std()
        X, new, share = X[50:], X[:50], 0.9 if self.other == "rare" else 0.4
        y = draw_causes(X @ coef, X @ coef * (self.other == "driven alike"), share, rng)
        est = DebiasedFineGray().fit(X, y)
        truth = 1 - (1 + share * np.expm1(-TIMES)) ** np.exp(new @ coef)[:, None]
        limits = est.predict_cumulative_incidence_interval(new, TIMES)
        covered = np.mean((limits[..., 0] <= truth) & (truth <= limits[..., 1]))
        return competing_measures(est, coef) | {"incidence": covered}


@cache
def population(fault):
    """Return rows for which the model is wrong, and the least false coefficients: their own fit."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((POPULATION, 4))
    if fault == "log of a skewed column":
        y = draw_causes(0.5 * X[:, 0] + 0.1 * X[:, 1], np.zeros(POPULATION), 0.4, rng)
        X[:, 0] = np.exp(X[:, 0] / 2)
    else:  # the first column's effect is not linear, and the hazards of the causes are proportional
        first = 0.6 * X[:, 0] + 0.4 * X[:, 0] ** 2 + 0.5 * X[:, 0] * X[:, 1] - 1
        rates = np.exp([first, 0.5 * X[:, 1] - 0.5])
        times = np.vstack([3 * rng.random(POPULATION), rng.exponential(1 / rates)])
        y = competing_target(time=times.min(axis=0), cause=times.argmin(axis=0))
    return X, y, DebiasedFineGray().fit(X, y).raw_coef_


@dataclass(frozen=True)
class WrongModel:
    """Studies drawn with replacement from a population that does not follow the model."""

    fault: str
    n: int

    def __str__(self):
        return f"finegray, omitting the {self.fault}, {self.n} by 4"

    def trial(self, rng):
        X, y, coef = population(self.fault)
        rows = rng.integers(POPULATION, size=self.n)
        est = DebiasedFineGray().fit(X[rows], y[rows])
        return competing_measures(est, coef) | {"incidence": np.nan}


CASES = [
    *(Matched(2, 200, p) for p in (4, 30, 60)),
    Matched(2, 200, 30, 0.3),
    *(Matched(5, 120, p) for p in (3, 18, 36)),
    *(Matched(None, 80, p) for p in (3, 24)),
    *(Matched(size, 300 // size, 30, model="cox") for size in (2, 5)),
    *(
        Competing(other, n, p)
        for other, n in [("rare", 300), ("common", 600), ("driven alike", 600)]
        for p in (4, 30, 60)
    ),
    Competing("common", 600, 4, 0.3, is_skewed=True),
    Competing("driven alike", 600, 4, 0.6, is_skewed=True),
    WrongModel("square and product", 600),
    WrongModel("log of a skewed column", 600),
]


def main():
    args, rows = arguments(__doc__, replicates=1000).parse_args(), []
    for case in (case for case in CASES if re.search(args.only, str(case))):
        found = replicate(type(case).trial, case, args.replicates)
        cells = {k.replace("ML", "R"): v for k, v in row(case, found).items() if k != "levels"}
        if "incidence" in found:
            cells["incidence"] = cell(found["incidence"], (0.93, 0.97), error=False)
            cells["width / R"] = f"{np.median(found['width']):.2f}"
            cells["widest"] = f"{found['width'].max():.2f}"
        rows.append(cells)
    for name, is_competing in [("matched", False), ("competing", True)]:
        if own := [each for each in rows if ("incidence" in each) == is_competing]:
            print_table(name, own, args.save and f"{args.save}/{name}.csv")


if __name__ == "__main__":
    main()
