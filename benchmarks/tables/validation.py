"""Planned sample sizes, and the measures of ``validate``, against their true values."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy.optimize import brentq
from scipy.special import expit, ndtri
from scipy.stats import bernoulli
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import sklearn_debias as sd
from sklearn_debias._data.times import read_survival
from sklearn_debias._prediction.concordance import concordance

from ..designs import (
    ESTIMATORS,
    draw_binary,
    draw_causes,
    draw_exponential,
    event_times,
    right_censored,
)
from ..measures import cell, covers
from ..running import table

COVERAGE = (0.93, 0.97)
#: What ``validate`` is told for a model of times.
AT_HORIZON = {"times": 0.8, "details": True}
#: The rows of ``validate``, and their names in our tables.
MEASURES = {
    "concordance": "C",
    "calibration_slope": "slope",
    "observed_over_expected": "O/E",
    "brier": "Brier",
    "auc": "AUC",
}
#: True values come from a *census* of very many rows. In a quick run it has only these.
QUICK_CENSUS = 3000


def harrell(y, score):
    """Return C. A class counts as an event that comes before every other row's censoring."""
    if y.dtype.names is None:
        y = sd.survival_target(time=2.0 - y, event=y)
    return concordance(read_survival(y), score, np.ones(len(score)))


# --- Planned sample sizes


@dataclass(frozen=True)
class Plan:
    """A study of the planned size. Follow-up has one end, or is uniform where it is staggered."""

    model: str
    p: int
    c: float
    share: float
    staggered: bool = False

    def __str__(self):
        name = f"{self.model}, {self.p} columns, C={self.c:g}, {self.share:.0%} events"
        return f"{name}, staggered" if self.staggered else name

    def rows(self):
        return sd.sample_size(self.model, self.p, concordance=self.c, event_share=self.share)

    def rileys_rows(self, theta, phi, shrinkage=0.9):
        """Return the size by Riley et al.'s (2019) shrinkage criterion, for two classes.

        It gets the true model's Cox-Snell R², from the log likelihood that this gains for a row.
        """
        risks = expit(phi + theta * ndtri(np.linspace(0, 1, 10_002)[1:-1]))
        gain = bernoulli.entropy(risks.mean()) - bernoulli.entropy(risks).mean()
        r_squared = 1 - np.exp(-2 * gain)
        return int(np.ceil(self.p / ((shrinkage - 1) * np.log(1 - r_squared / shrinkage))))

    def outcome(self, eta, rng):
        if self.model == "logistic":
            return draw_binary(eta, rng)
        time = event_times(self.model, eta, rng, rho=1)
        return right_censored(time, rng.random(len(eta)) if self.staggered else 1.0)

    def truth(self, census):
        """Find the signal and the intercept by simulation, apart from the quadrature under test."""
        z = np.random.default_rng(0).standard_normal(census)

        def outcome_at(theta, phi):
            return self.outcome(phi + theta * z, np.random.default_rng(1))

        def excess_events(phi, theta):
            y = outcome_at(theta, phi)
            events = y if self.model == "logistic" else y["event"]
            return events.mean() - self.share

        def phi_for(theta):
            return brentq(excess_events, -20, 20, args=(theta,), xtol=1e-2)

        def excess_concordance(theta):
            return harrell(outcome_at(theta, phi_for(theta)), z) - self.c

        theta = brentq(excess_concordance, 0.2, 6, xtol=2e-3)
        return theta, phi_for(theta)

    def coefficients(self, X, y):
        """Return the raw fit's, on the scale of the predicted risks."""
        fit = ESTIMATORS[self.model]().fit(X, y)
        if self.model == "lognormal":
            return -fit.raw_rho_ * fit.raw_coef_
        return np.ravel(fit.raw_coef_)

    def trial(self, rng, rows, theta, phi):
        """Return the cosine and the length of the raw fit, which fix its calibration slope."""
        X = rng.standard_normal((rows, self.p))
        coef = self.coefficients(X, self.outcome(phi + theta * X[:, 0], rng))
        length = np.linalg.norm(coef)
        return {"cosine": coef[0] / length, "length": length}

    def slope_curve(self, cosines, theta, phi, census):
        """Return a polynomial: the calibration slope of a predictor of length 1, by its cosine.

        We refit a census to predictors of these cosines, and interpolate between them.
        """
        rng = np.random.default_rng(2)
        signal, noise = rng.standard_normal((2, census))
        y = self.outcome(phi + theta * signal, rng)

        def refitted(cosine):
            score = cosine * signal + np.sqrt(1 - cosine**2) * noise
            return self.coefficients(score[:, None], y)[0]

        curve = np.polyfit(cosines, [refitted(cosine) for cosine in cosines], 2)
        luck = refitted(1.0) / theta  # of these rows, which would be 1 for infinitely many
        return curve / luck


PLANS = [
    *(Plan("logistic", 12, c, 0.1) for c in (0.65, 0.8, 0.92)),
    *(Plan("logistic", 30, c, 0.3) for c in (0.65, 0.92)),
    Plan("logistic", 5, 0.8, 0.3),
    *(Plan("cox", 20, c, share) for c, share in [(0.65, 0.3), (0.8, 0.7), (0.92, 0.3)]),
    Plan("cox", 20, 0.8, 0.3, staggered=True),
    Plan("weibull", 20, 0.8, 0.3),
    Plan("lognormal", 20, 0.75, 0.5),
]


@table("planned")
def planned(run):
    """The calibration slope of studies that have the size which sample_size asks for."""
    census = run.size(200_000, quick=QUICK_CENSUS)
    rows = []
    for plan in run.choose(PLANS, quick=3):
        n = plan.rows()
        theta, phi = run.alone(Plan.truth, plan, census)
        slopes = calibration_slopes(run, plan, n, theta, phi, census)
        row = {
            "study": str(plan),
            "rows": n,
            "mean slope": cell(slopes, (0.88, 0.92)),
            "lowest tenth": f"{np.quantile(slopes, 0.1):.2f}",
        }
        if plan.model == "logistic":
            n = plan.rileys_rows(theta, phi)
            row["Riley's rows"] = str(n)
            row["their slope"] = cell(calibration_slopes(run, plan, n, theta, phi, census))
        rows.append(row)
    return rows


def calibration_slopes(run, plan, n, theta, phi, census):
    """Return the calibration slope of each of many studies of ``n`` rows."""
    found = run.simulate(Plan.trial, plan, run.count(1000), n, theta, phi)
    cosines = np.quantile(found["cosine"], np.linspace(0, 1, 4)).tolist()
    curve = run.alone(Plan.slope_curve, plan, cosines, theta, phi, census)
    return np.polyval(curve, found["cosine"]) / found["length"]


# --- The limits of validate, on new rows and by cross-validation


@dataclass(frozen=True)
class Study:
    """Gaussian columns, of which the first has the effect θ. Any clusters of 8 share a frailty."""

    model: str
    n: int
    p: int = 5
    theta: float = 1.0
    sampling: str = ""

    def __str__(self):
        name = f"{self.model}, {self.n} by {self.p}, θ={self.theta:g}"
        return f"{name}, {self.sampling}" if self.sampling else name

    def draw(self, n, rng):
        """Return X, y and the options of ``validate``."""
        X = rng.standard_normal((n, self.p))
        eta = self.theta * X[:, 0]
        options = {}
        if self.sampling == "clusters":
            ids = np.arange(n) // 8
            X[:, 0] = (X[:, 0] + rng.standard_normal(n)[ids]) / np.sqrt(2)
            eta = self.theta * X[:, 0] + 0.7 * rng.standard_normal(n)[ids]
            options["groups"] = ids
        if self.sampling == "weights":
            options["sample_weight"] = rng.lognormal(0.3 * X[:, 0], 0.4)

        if self.model == "logistic":
            return X, draw_binary(eta - 1, rng), options
        if self.model == "poisson":
            return X, rng.poisson(np.exp(eta / 2) * rng.gamma(3, 1 / 3, n)), options
        if self.model == "finegray":
            return X, draw_causes(eta, 0.5, rng, follow_up=2.0), options | AT_HORIZON
        return X, draw_exponential(eta, 2, rng), options | AT_HORIZON


@table("on_new_rows")
def on_new_rows(run):
    """Coverage of the limits of validate, for a fixed fit on new rows."""
    studies = [Study(model, 400) for model in ("logistic", "poisson", "cox", "finegray")]
    studies += [Study("logistic", 150), Study("lognormal", 150)]
    for model in ("logistic", "cox"):
        studies += [Study(model, 400, sampling=sampling) for sampling in ("clusters", "weights")]
    census = run.size(400_000, quick=QUICK_CENSUS)
    rows = []
    for study in run.choose(studies):
        found = run.simulate(new_rows_trial, study, run.count(1000), census)
        rows.append({"study": str(study)} | coverage_cells(found, COVERAGE))
    return rows


def coverage_cells(found, target):
    return {
        short: cell(found[name], target, error=False) if name in found else "--"
        for name, short in MEASURES.items()
    }


@cache
def fixed_fit(study, census):
    """Return a fit to 200 rows, and its true measures."""
    rng = np.random.default_rng(0)
    X, y, _ = study.draw(200, rng)
    fit = ESTIMATORS[study.model]().fit(X, y)
    X, y, options = study.draw(census, rng)
    return fit, sd.validate(fit, X, y, **options)["estimate"]


def new_rows_trial(study, rng, census):
    fit, truth = fixed_fit(study, census)
    X, y, options = study.draw(study.n, rng)
    return dict(covers(sd.validate(fit, X, y, **options), truth))


@table("cross_validated")
def cross_validated(run):
    """Bias and coverage of C from ten folds, against the true C of the whole fit."""
    studies = [
        Study("logistic", 300, 5, 0.3),
        Study("logistic", 300, 30),
        Study("cox", 200, 20, 0.5),
        Study("logistic", 400, 10, sampling="clusters"),
        Study("logistic", 200, 1000, 0, "the best 10"),
    ]
    census = run.size(100_000, quick=QUICK_CENSUS)
    rows = []
    for study in run.choose(studies, quick=3):
        found = run.simulate(cross_validated_trial, study, run.count(1000, quick=2), census)
        rows.append(
            {
                "study": str(study),
                "true C": cell(found["true C"], error=False),
                "bias": cell(found["bias"], (-0.01, 0.01)),
                "width": cell(found["width"], error=False),
                "coverage": cell(found["coverage"], (0.9, 1), error=False),
            }
        )
    return rows


@cache
def true_concordances(study, census):
    """Return cosines between the fitted and the true coefficients, and C at each."""
    X, y, _ = study.draw(census, np.random.default_rng(0))
    cosines = np.linspace(-1, 1, 21)
    scores = (cosine * X[:, 0] + np.sqrt(1 - cosine**2) * X[:, 1] for cosine in cosines)
    return cosines, [harrell(y, score) for score in scores]


def cross_validated_trial(study, rng, census):
    X, y, options = study.draw(study.n, rng)
    if study.sampling == "the best 10":  # of columns that are all noise
        estimator = make_pipeline(SelectKBest(k=10), LogisticRegression())
        truth = 0.5
    else:
        estimator = ESTIMATORS[study.model]().fit(X, y)
        coef = np.ravel(estimator.coef_)
        truth = np.interp(coef[0] / np.linalg.norm(coef), *true_concordances(study, census))
    row = sd.validate(estimator, X, y, cv=10, groups=options.get("groups")).loc["concordance"]
    return {
        "true C": truth,
        "bias": row.estimate - truth,
        "width": row.ci_upper - row.ci_lower,
        "coverage": covers(row, truth),
    }


# --- One model against another


@dataclass(frozen=True)
class Gain:
    """A model of three clinical columns, against one that adds markers, of which one may be real.

    The truth is the difference between the two whole fits, on 20,000 new rows.
    """

    model: str
    markers: int
    effect: float
    cv: int | None
    n: int = 300

    def __str__(self):
        markers = f"{self.markers} marker" + ("s" if self.markers > 1 else "")
        gain = "a real gain" if self.effect else "no gain"
        return f"{self.model}, {markers}, {gain}, {'ten folds' if self.cv else 'new rows'}"

    def draw(self, n, rng):
        X = rng.standard_normal((n, 3 + self.markers))
        eta = X[:, :4] @ [0.6, 0.5, 0.4, self.effect]
        if self.model == "logistic":
            return X, draw_binary(eta - 0.7, rng)
        return X, draw_exponential(eta, 2, rng)

    def trial(self, rng, census):
        options = {} if self.model == "logistic" else AT_HORIZON
        X, y = self.draw(self.n, rng)
        large = ESTIMATORS[self.model]().fit(X, y)
        small = ESTIMATORS[self.model](formula="x0 + x1 + x2").fit(X, y)
        everyone = self.draw(census, rng)
        first, second = (sd.validate(fit, *everyone, **options) for fit in (large, small))
        truth = first.estimate - second.estimate

        tested = (X, y) if self.cv else self.draw(self.n, rng)
        measured = sd.validate(large, *tested, cv=self.cv, against=small, **options)
        is_covered = covers(measured, truth, "difference")
        row = measured.loc["concordance"]
        return dict(is_covered) | {
            "gain": row.difference_lower > 0,
            "width": (row.difference_upper - row.difference_lower) / (row.ci_upper - row.ci_lower),
        }


@table("compared")
def compared(run):
    """Coverage of the differences between two models, on new rows and by ten folds."""
    gains = [
        Gain(model, markers, effect, cv)
        for cv in (None, 10)
        for model in ("logistic", "cox")
        for markers, effect in [(1, 0.0), (10, 0.0), (3, 0.6)]
    ]
    census = run.size(20_000, quick=QUICK_CENSUS)
    rows = []
    for gain in run.choose(gains, quick=2):
        found = run.simulate(Gain.trial, gain, run.count(500, quick=2), census)
        row = {"study": str(gain)} | coverage_cells(found, (0.9, 1) if gain.cv else COVERAGE)
        row["gain in C is claimed"] = cell(found["gain"], error=False)
        row["width over one model's"] = f"{found['width'].mean():.2f}"
        rows.append(row)
    return rows
