"""The other kinds of outcome: several classes, counts, matched sets and competing risks.

For matched sets and competing risks, *R* is our raw table, which the tests hold to those of
``clogit`` and ``crr``.
"""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.stats import lognorm

from sklearn_debias import DebiasedFineGray, DebiasedPoissonRegressor

from ..designs import (
    ESTIMATORS,
    Classes,
    Counts,
    chain_with_effects,
    draw_cases,
    draw_causes,
    draw_exponential,
    first_of_causes,
)
from ..measures import (
    beside_raw_table,
    cell,
    covered,
    interval_score,
    intervals,
    percent,
    ratio,
    raw_table_row,
    slope,
    width,
)
from ..peers import maximum_likelihood, no_answer
from ..running import table

# --- Several classes

CLASSES = [
    Classes("multinomial", 3, 400, 8, 1.5),
    Classes("multinomial", 3, 400, 40, 1.5),
    Classes("multinomial", 3, 400, 40, 0.3),
    Classes("multinomial", 3, 400, 80, 1.5, "unbalanced"),
    Classes("multinomial", 4, 400, 40, 1.5, "dummy"),
    Classes("multinomial", 5, 300, 30, 2, "rank 1"),
    Classes("multinomial", 7, 600, 30, 1.5),
    Classes("multinomial", 7, 600, 30, 1.5, "unbalanced, rank 1"),
    Classes("multinomial", 3, 300, 90, 2),
    Classes("multinomial", 5, 300, 70, 2, "rank 1"),
    Classes("ordinal", 3, 400, 8, 1.5),
    Classes("ordinal", 3, 400, 40, 1.5),
    Classes("ordinal", 3, 400, 40, 0.3),
    Classes("ordinal", 3, 400, 80, 1.5, "unbalanced"),
    Classes("ordinal", 4, 400, 40, 1.5, "dummy"),
    Classes("ordinal", 5, 300, 60, 2),
    Classes("ordinal", 7, 300, 105, 1.5),
    Classes("ordinal", 7, 600, 30, 1.5, "unbalanced"),
    Classes("ordinal", 3, 300, 170, 2),
    Classes("ordinal", 5, 300, 210, 2),
]


@table("classes")
def classes(run):
    """Multinomial and ordinal regression, beside maximum likelihood."""
    return [
        raw_table_row(design, run.simulate(classes_trial, design, run.count(1000)))
        for design in run.choose(CLASSES)
    ]


def classes_trial(design, rng):
    X, y, coef, levels = design.draw(rng)
    return beside_raw_table(ESTIMATORS[design.model]().fit(X, y), coef, levels)


# --- Counts

COUNTS = [
    Counts(zeta, mean, frailty)
    for zeta in (0.02, 0.1, 0.2, 0.4)
    for mean in (0.1, 0.5, 3, 50)
    for frailty in (0, 0.5)
]


@table("counts")
def counts(run):
    """Poisson regression, with and without overdispersion, beside maximum likelihood."""
    return [
        counts_row(design, run.simulate(counts_trial, design, run.count(1000)))
        for design in run.choose(COUNTS)
    ]


def counts_trial(design, rng):
    X, y, truth = design.draw(rng)
    intercept = truth[0]
    coef = truth[1:]
    fit = DebiasedPoissonRegressor(exposure=-1).fit(X, y)
    ours = intervals(fit.summary())
    hits = covered(ours, truth)

    ml = no_answer(len(coef))
    if fit.alpha_ == 0:
        ml = maximum_likelihood("poisson", X, y, exposure=-1)
    has_maximum = np.isfinite(ml).all()
    return {
        "penalised": fit.alpha_ > 0,
        "slope": slope(ours[0, 1:], coef),
        "ML slope": slope(ml[0], coef),
        "bias": ours[0, 0] - intercept,
        "ML bias": fit.raw_intercept_ - intercept if has_maximum else np.nan,
        "null": hits[truth == 0].mean(),
        "ML null": covered(ml, coef)[coef == 0].mean(),
        "large": hits[1:3].mean(),
        "intercept": hits[0],
        "score": interval_score(ours, truth)[1:].mean(),
        "ML score": interval_score(ml, coef).mean(),
    }


def counts_row(design, found):
    return {
        "study": str(design),
        "penalised": percent(found["penalised"]),
        "slope": cell(found["slope"], (0.97, 1.03)),
        "ML slope": cell(found["ML slope"], error=False),
        "bias": cell(found["bias"], (-0.05, 0.05), error=False),
        "ML bias": cell(found["ML bias"], error=False),
        "null": cell(found["null"], (0.935, 0.965), error=False),
        "ML null": cell(found["ML null"], error=False),
        "large": cell(found["large"], (0.92, 1), error=False),
        "intercept": cell(found["intercept"], (0.92, 1), error=False),
        "score / ML": ratio(found["score"], found["ML score"]),
    }


# --- Matched sets


@dataclass(frozen=True)
class Matched:
    """Sets of one size with one case, or of 2 to 10 rows with up to 4. In Cox's model, strata."""

    size: int | None
    sets: int
    p: int
    theta: float = 1.0
    model: str = "matched"

    def __str__(self):
        kind = f"sets of {self.size}" if self.size else "mixed sets"
        return f"{self.model}, {self.sets} {kind}, {self.p} columns, θ={self.theta:g}"

    def trial(self, rng):
        if self.size:
            sizes = np.full(self.sets, self.size)
            cases = np.ones(self.sets)
        else:
            sizes = rng.integers(2, 11, self.sets)
            cases = rng.integers(1, np.minimum(sizes, 5))
        sets = np.repeat(np.arange(self.sets), sizes)
        X, coef = chain_with_effects(rng, len(sets), self.p, self.theta)
        if self.model == "cox":
            y = draw_exponential(X @ coef, 3, rng)
        else:
            y = draw_cases(X @ coef, sets, cases, rng)
        fit = ESTIMATORS[self.model](strata=[self.p]).fit(np.c_[X, sets], y)
        return beside_raw_table(fit, coef[:, None])


MATCHED = [
    *(Matched(2, 200, p) for p in (4, 30, 60)),
    Matched(2, 200, 30, 0.3),
    *(Matched(5, 120, p) for p in (3, 18, 36)),
    *(Matched(None, 80, p) for p in (3, 24)),
    *(Matched(size, 300 // size, 30, model="cox") for size in (2, 5)),
]


@table("matched")
def matched(run):
    """Conditional logistic regression, and the Cox model in tiny strata, beside R's fits."""
    return [
        row_beside_r(design, run.simulate(Matched.trial, design, run.count(1000)))
        for design in run.choose(MATCHED)
    ]


def row_beside_r(design, found):
    row = raw_table_row(design, found, peer="R")
    del row["levels"]  # these models have no intercept
    return row


# --- Competing risks

#: When the cumulative incidence is predicted.
TIMES = np.array([0.3, 1.0])
NEW_ROWS = 50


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
        every_row, coef = chain_with_effects(rng, self.n + NEW_ROWS, self.p, self.theta)
        if self.is_skewed:
            every_row[:, 0] = (np.exp(every_row[:, 0]) - lognorm(1).mean()) / lognorm(1).std()
        new, X = np.split(every_row, [NEW_ROWS])
        eta = X @ coef
        share = 0.9 if self.other == "rare" else 0.4
        y = draw_causes(eta, share, rng, other=eta if self.other == "driven alike" else 0.0)

        fit = DebiasedFineGray().fit(X, y)
        truth = 1 - (1 + share * np.expm1(-TIMES)) ** np.exp(new @ coef)[:, None]
        limits = fit.predict_cumulative_incidence_interval(new, TIMES)
        is_covered = (limits[..., 0] <= truth) & (truth <= limits[..., 1])
        return beside_crr(fit, coef) | {"incidence": is_covered.mean()}


@dataclass(frozen=True)
class WrongModel:
    """Studies drawn with replacement from a population that does not follow the model."""

    fault: str
    n: int
    population: int

    def __str__(self):
        return f"finegray, omitting the {self.fault}, {self.n} by 4"

    def trial(self, rng):
        X, y, coef = wrong_population(self.fault, self.population)
        rows = rng.integers(self.population, size=self.n)
        fit = DebiasedFineGray().fit(X[rows], y[rows])
        return beside_crr(fit, coef) | {"incidence": np.nan}


@cache
def wrong_population(fault, n):
    """Return rows for which the model is wrong, and the least false coefficients: their own fit."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, 4))
    if fault == "log of a skewed column":
        y = draw_causes(0.5 * X[:, 0] + 0.1 * X[:, 1], 0.4, rng)
        X[:, 0] = np.exp(X[:, 0] / 2)
    else:  # the first column's effect is not linear, and the hazards of the causes are proportional
        first = 0.6 * X[:, 0] + 0.4 * X[:, 0] ** 2 + 0.5 * X[:, 0] * X[:, 1] - 1
        rates = np.exp([first, 0.5 * X[:, 1] - 0.5])
        limit = 3 * rng.random(n)
        y = first_of_causes(limit, *rng.exponential(1 / rates))
    return X, y, DebiasedFineGray().fit(X, y).raw_coef_


def beside_crr(fit, coef):
    """Add the width of the first column's interval, over that of ``crr``."""
    widths = width(intervals(fit.summary())) / width(intervals(fit.summary(raw=True)))
    return beside_raw_table(fit, coef[:, None]) | {"width": widths[0]}


@table("competing")
def competing(run):
    """Fine and Gray's model beside R's crr, where it is true and where it is not."""
    population = run.size(100_000, quick=5000)
    designs = [
        *(
            Competing(other, n, p)
            for other, n in [("rare", 300), ("common", 600), ("driven alike", 600)]
            for p in (4, 30, 60)
        ),
        Competing("common", 600, 4, 0.3, is_skewed=True),
        Competing("driven alike", 600, 4, 0.6, is_skewed=True),
        WrongModel("square and product", 600, population),
        WrongModel("log of a skewed column", 600, population),
    ]
    rows = []
    for design in run.choose(designs, quick=7):
        found = run.simulate(type(design).trial, design, run.count(1000))
        row = row_beside_r(design, found)
        row["incidence"] = cell(found["incidence"], (0.93, 0.97), error=False)
        row["width / R"] = f"{np.median(found['width']):.2f}"
        row["widest"] = f"{found['width'].max():.2f}"
        rows.append(row)
    return rows
