"""Data simulated from known parameters, and the plumbing that the benchmarks share."""

import argparse
import sys
import warnings
import zlib
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from scipy.optimize import brentq
from scipy.signal import lfilter
from scipy.special import ndtr

from sklearn_debias import (
    DebiasedCoxPH,
    DebiasedLogisticRegression,
    DebiasedLogLogisticAFT,
    DebiasedLogNormalAFT,
    DebiasedPoissonRegressor,
    DebiasedWeibullRegressor,
    interval_target,
    survival_target,
)

ESTIMATORS = {
    "logistic": DebiasedLogisticRegression,
    "weibull": DebiasedWeibullRegressor,
    "loglogistic": DebiasedLogLogisticAFT,
    "lognormal": DebiasedLogNormalAFT,
    "cox": DebiasedCoxPH,
}
#: Counts have scenarios of their own.
EVERY = ESTIMATORS | {"poisson": DebiasedPoissonRegressor}
ON_LOG_TIME = ("loglogistic", "lognormal")


@dataclass(frozen=True)
class Scenario:
    """A true model. ``theta`` and ``phi`` are on the scale of ``z``.

    The first column carries ``dominance`` of the squared coefficients, the rest of the
    first quarter of the columns share what is left, and the others are null.
    """

    model: str
    zeta: float
    theta: float
    n: int = 400
    phi: float = 0.4
    censoring: str = "none"  # the manual's page on accuracy describes each kind
    censored: float = 0.0
    columns: str = "gaussian"  # or "shifted" (Gaussian with mean 1), "binary", "t5"
    correlation: float = 0.5  # AR(1); binary and t5 columns are independent
    dominance: float = 0.7
    study: str = ""  # or "humped", "tied", "strata", "delayed", "all late", "visits", "status"

    def __str__(self):
        words = [self.model, f"ζ={self.zeta:g}", f"θ={self.theta:g}"]
        words += [f"n={self.n}"] * (self.n != 400) + [f"φ={self.phi:g}"] * (self.phi != 0.4)
        words += [f"{self.censoring} {self.censored:.0%}"] * (self.censoring != "none")
        words += [self.columns] * (self.columns != "gaussian") + ["single"] * (self.dominance == 1)
        return " ".join(words + [self.study] * bool(self.study))

    @property
    def p(self):
        return round(self.zeta * self.n)

    @property
    def rho(self):
        return 1.0 if self.model == "logistic" else 1.5

    @property
    def n_active(self):
        return 1 if self.dominance == 1 else max(2, self.p // 4)

    @cached_property
    def gamma(self):
        gamma, rest = np.zeros(self.p), self.n_active - 1
        gamma[0] = np.sqrt(self.dominance)
        signs = np.resize([1, 1, -1, -1], rest)
        gamma[1 : self.n_active] = signs * np.sqrt((1 - self.dominance) / max(rest, 1))
        lags = np.abs(np.subtract.outer(*[np.arange(self.n_active)] * 2))
        active = gamma[: self.n_active]
        return self.theta * gamma / np.sqrt(active @ self._correlation**lags @ active)

    @property
    def truth(self):
        """The intercept and the coefficients on the scale of ``coef_``."""
        natural = np.append(self.phi - self._mean * self.gamma.sum(), self.gamma)
        return -natural / self.rho if self.model in ON_LOG_TIME else natural

    @property
    def _mean(self):
        return float(self.columns == "shifted")

    @property
    def _correlation(self):
        return self.correlation if self.columns in ("gaussian", "shifted") else 0.0

    def _draw_columns(self, rng, shape):
        if self.columns == "binary":
            return ((rng.random(shape) < 0.3) - 0.3) / np.sqrt(0.21)
        if self.columns == "t5":
            return rng.standard_t(5, shape) * np.sqrt(0.6)
        noise, fresh = rng.standard_normal(shape), np.sqrt(1 - self.correlation**2)
        noise[:, 0] /= fresh
        return lfilter([fresh], [1, -self.correlation], noise, axis=1)

    def _times(self, rng, X):
        """Return event times, and censoring times up to a common factor."""
        n = len(X)
        draw = {"loglogistic": rng.logistic, "lognormal": rng.normal}.get(self.model)
        noise = draw(size=n) if draw else np.log(rng.exponential(size=n))
        risk = X @ self.gamma[: X.shape[1]]
        time = np.exp((noise - self.phi - risk) / self.rho)
        if self.study == "humped":  # the cumulative baseline hazard is log(1 + t ** 3)
            time = np.expm1(np.minimum(np.exp(noise - risk), 600)) ** (1 / 3)
        if self.censoring == "entry":  # the last column is the date on which the row joined
            return time, ndtr(-X[:, -1]) if X.shape[1] == self.p else rng.random(n)
        limit = np.ones(n) if self.censoring == "end" else rng.random(n)
        if self.censoring == "diffuse":
            return time, limit * np.exp(0.5 * risk / self.theta)
        tilt = {"covariate": 0.5, "dropout": -0.5}.get(self.censoring, 0.0)
        return time, limit * np.exp(tilt * X[:, 0])

    @cached_property
    def _follow_up(self):
        if self.censoring == "none":
            return np.inf
        rng = np.random.default_rng(0)
        time, limit = self._times(rng, self._draw_columns(rng, (20_000, self.n_active)))
        return np.exp(brentq(lambda x: np.mean(time > np.exp(x) * limit) - self.censored, -60, 60))

    @cached_property
    def _sample(self):
        """Return many event times, and those of them that are seen."""
        rng = np.random.default_rng(1)
        time, limit = self._times(rng, self._draw_columns(rng, (20_000, self.n_active)))
        return time, time[time <= limit * self._follow_up]

    @cached_property
    def _grid(self):
        return np.quantile(self._sample[1], np.arange(1, 21) / 20)

    @property
    def quartiles(self):
        """Return those of the event times, and the true log baseline hazard there."""
        times = self._grid[[4, 9, 14]]
        humped = np.log(np.log1p(times**3))
        return times, humped if self.study == "humped" else self.phi + self.rho * np.log(times)

    @property
    def settings(self):
        return {"strata": [self.p]} if self.study == "strata" else {}

    def estimator(self, **params):
        return ESTIMATORS[self.model](**self.settings, **params)

    def draw(self, rng, n=None, censor=True):
        n = n or self.n
        late = {"delayed": 0.8, "all late": 1.0}.get(self.study, 0)
        X = self._draw_columns(rng, (n * (1 + 2 * bool(late)), self.p))
        if self.model == "logistic":
            return X + self._mean, X @ self.gamma + self.phi + rng.logistic(size=len(X)) > 0
        time, limit = self._times(rng, X)
        limit, entry = limit * (self._follow_up if censor else np.inf), None
        X, median = X + self._mean, np.median(self._sample[0])
        if self.study == "visits":  # a third of the median apart, from a random first one
            first = rng.random(n)
            due = np.ceil(3 * time / median - first) + first
            lower = np.maximum(np.minimum(due - 1, first + 11), 0)
            return X, interval_target(
                lower=lower * median / 3, upper=np.where(due < 12, due, np.inf) * median / 3
            )
        if self.study == "status":
            visit = median * np.exp(rng.standard_normal(n))
            upper = np.where(time <= visit, visit, np.inf)
            return X, interval_target(lower=visit * (time > visit), upper=upper)
        if self.study == "tied":  # an event is found at the next of 20 dates, if the row is there
            dates = np.r_[0, self._grid, np.inf]
            time = dates[np.searchsorted(dates, time)]
            limit = dates[np.minimum(np.searchsorted(dates, limit) - 1, 20)]
        if self.study == "strata":  # the third has the scenario's baseline
            stratum = np.arange(n) % 5
            X, time = np.c_[X, stratum], time * 1.5 ** (stratum - 2)
        if late:  # a row that fails before its entry is never seen
            entry = median * rng.random(len(X)) * (rng.random(len(X)) < late)
            rows = np.flatnonzero(np.minimum(time, limit) > entry)[:n]
            X, time, limit, entry = X[rows], time[rows], limit[rows], entry[rows]
        return X, survival_target(time=np.minimum(time, limit), event=time <= limit, entry=entry)


def _batch(trial, scenario, seeds):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", RuntimeWarning)
        key = zlib.crc32(str(scenario).encode())
        return [trial(scenario, np.random.default_rng([key, seed])) for seed in seeds]


def replicate(trial, scenario, replicates):
    """Run ``trial(scenario, rng)`` and stack its dicts. Any failure stops the run."""
    print(f"Simulating {scenario}", file=sys.stderr, flush=True)
    batches = np.array_split(np.arange(replicates), 8)
    done = Parallel(n_jobs=-1)(delayed(_batch)(trial, scenario, seeds) for seeds in batches)
    rows = [row for batch in done for row in batch]
    return {key: np.array([row[key] for row in rows], dtype=float) for key in rows[0]}


def seconds(work, *args):
    start = perf_counter()
    work(*args)
    return perf_counter() - start


def mean_and_error(values):
    values = values[~np.isnan(values)]
    if len(values) < 2:
        return np.nan, np.nan
    return values.mean(), values.std(ddof=1) / np.sqrt(len(values))


def cell(values, target=None, error=True):
    """Format a mean, its Monte Carlo error, and a mark if it misses ``target``."""
    mean, spread = mean_and_error(values)
    if np.isnan(mean):
        return "--"
    missed = target is not None and not target[0] <= mean <= target[1]
    return f"{mean:.3f}" + f" ±{spread:.3f}" * error + " (!)" * missed


def ratio(ours, theirs, most=1.0):
    """Format a ratio of means, and mark it if it exceeds ``most`` by two Monte Carlo errors."""
    both = np.isfinite(theirs)
    if both.sum() < 20:
        return "--"
    value = ours[both].mean() / theirs[both].mean()
    error = mean_and_error(ours[both] - value * theirs[both])[1] / theirs[both].mean()
    return f"{value:.3f} ±{error:.3f}" + " (!)" * bool(value - 2 * error > most)


def print_table(title, rows, save=None):
    """Print dicts as a table and, if ``save`` is a path, write them there as CSV."""
    frame = pd.DataFrame(rows).fillna("--")
    print(f"\n{title}\n{frame.to_string(index=False)}", flush=True)
    if save:
        frame.to_csv(save, index=False)


def arguments(description, replicates=None):
    parser = argparse.ArgumentParser(description=description)
    if replicates:
        parser.add_argument("--replicates", type=int, default=replicates)
        parser.add_argument("--only", default="", help="keep scenarios whose name matches this")
    parser.add_argument("--save", metavar="FOLDER", help="also write each table there as CSV")
    return parser
