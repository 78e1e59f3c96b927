"""What the studies are drawn from: columns, outcomes, shared designs, and real data.

A design is a frozen dataclass. Its ``str`` names its row in a table and seeds its replicates. A
design that only one subject uses is in that subject's module. ζ is the columns over the rows, and
θ the standard deviation of the true predictor ``eta``.
"""

import re
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.signal import lfilter
from scipy.special import ndtr
from scipy.stats import gamma as gamma_law
from scipy.stats import poisson
from sklearn.datasets import load_breast_cancer, load_diabetes, load_digits, load_wine
from sklearn.preprocessing import PolynomialFeatures, scale

import sklearn_debias as sd

# --- The models

ESTIMATORS = {
    "logistic": sd.DebiasedLogisticRegression,
    "weibull": sd.DebiasedWeibullRegressor,
    "loglogistic": sd.DebiasedLogLogisticAFT,
    "lognormal": sd.DebiasedLogNormalAFT,
    "cox": sd.DebiasedCoxPH,
    "poisson": sd.DebiasedPoissonRegressor,
    "multinomial": sd.DebiasedLogisticRegression,
    "ordinal": sd.DebiasedOrdinalRegression,
    "matched": sd.DebiasedConditionalLogisticRegression,
    "finegray": sd.DebiasedFineGray,
    "linear": sd.DebiasedLinearRegression,
}
BINARY_AND_TIMES = ("logistic", "weibull", "loglogistic", "lognormal", "cox")
#: Those that ``peers.maximum_likelihood`` can fit.
BASIC_MODELS = (*BINARY_AND_TIMES, "poisson")
CLASS_MODELS = ("multinomial", "ordinal")
ALL_BUT_LINEAR = (*BASIC_MODELS, *CLASS_MODELS, "matched", "finegray")
#: Their coefficients are those of log time, so they have the opposite sign to the risk's.
ON_LOG_TIME = ("loglogistic", "lognormal")
#: The shape of simulated times.
RHO = 1.5
#: The intercept and the signal of the studies of clusters, tools and skewed columns.
PHI = -0.3
THETA = 1.2


def family_of(model):
    """Return the package's law of a model's latent noise."""
    return ESTIMATORS[model]()._model().family


def as_reported(model, gamma):
    """Carry coefficients of the risk to the scale of the model's ``coef_``."""
    return -gamma / RHO if model in ON_LOG_TIME else gamma


# --- Columns and their coefficients


def chain(rng, n, p, correlation):
    """Draw standard Gaussian AR(1) columns, of which neighbours have this correlation."""
    fresh = np.sqrt(1 - correlation**2)
    noise = rng.standard_normal((n, p))
    noise[:, 0] /= fresh  # the first column has no neighbour to give it the rest of its variance
    return lfilter([fresh], [1, -correlation], noise, axis=1)


def named(X, prefix="x"):
    """Return a frame with the columns x0, x1, ..."""
    return pd.DataFrame(X).add_prefix(prefix)


def pathways(rng, n, p):
    """Draw Gaussian columns with ten hidden factors, each of which loads on 15% of them."""
    loadings = rng.standard_normal((10, p)) * (rng.random((10, p)) < 0.15)
    return rng.standard_normal((n, 10)) @ loadings + rng.standard_normal((n, p))


def mutations(rng, n, p, burden):
    """Draw columns of 1% to 20% of ones. ``burden`` is the spread of the rows' log rates."""
    rates = np.exp(rng.uniform(np.log(0.01), np.log(0.2), p))
    of_rows = np.exp(burden * rng.standard_normal((n, 1)) - burden**2 / 2)
    return (rng.random((n, p)) < rates * of_rows).astype(float)


def varying(X):
    return X[:, np.ptp(X, axis=0) > 0]


def site_following(values, rng):
    """Draw a factor of three levels, which tend to rise with these values."""
    latent = values / 2 + rng.logistic(size=len(values))
    return np.array(list("abc"))[np.digitize(latent, [-0.5, 1])]


def factor_frame(rng, n, p, levels):
    """Draw Gaussian columns and a factor, with a binary outcome.

    The levels' shares fall as their rank to the power 1.2.
    """
    X = rng.standard_normal((n, p))
    shares = np.arange(1, levels + 1) ** -1.2
    site = rng.choice(levels, n, p=shares / shares.sum())
    eta = X[:, :3] @ [0.8, -0.5, 0.3] + rng.normal(0, 0.3, levels)[site]
    frame = named(X).assign(site=[f"s{level:02}" for level in site])
    return frame, draw_binary(eta, rng).astype(int)


def two_large_effects(p):
    """Two columns are large, a further quarter are small, and the rest are null."""
    gamma = np.zeros(p)
    gamma[2 : 2 + p // 4] = np.resize([1, -1], p // 4) * np.sqrt(0.6 / max(p // 4, 1))
    gamma[:2] = 1, -1
    return THETA * gamma / np.linalg.norm(gamma)


def chain_with_effects(rng, n, p, theta):
    """Return AR(1) columns and their effects. A quarter have one, and the first the most."""
    X = chain(rng, n, p, 0.5)
    coef = rng.standard_normal(p)
    coef[max(p // 4, 2) :] = 0
    coef[0] = np.linalg.norm(coef[1:])
    return X, coef * theta / np.std(X @ coef)


# --- Outcomes


def draw_binary(eta, rng):
    """Draw from the logistic model with these log odds."""
    return eta + rng.logistic(size=len(eta)) > 0


def right_censored(time, limit, entry=None):
    """Return what is seen of event times, if each row is followed up to its limit."""
    return sd.survival_target(time=np.minimum(time, limit), event=time <= limit, entry=entry)


def time_noise(model, n, rng):
    """Draw the noise of log time, which in the Cox model is the Weibull model's."""
    if model == "loglogistic":
        return rng.logistic(size=n)
    if model == "lognormal":
        return rng.normal(size=n)
    return np.log(rng.exponential(size=n))


def event_times(model, eta, rng, rho=RHO):
    """Draw times that fall as ``eta`` rises."""
    return np.exp((time_noise(model, len(eta), rng) - eta) / rho)


def draw_exponential(eta, follow_up, rng):
    """Draw times with the log hazard ``eta``, censored uniformly up to ``follow_up``."""
    time = rng.exponential(np.exp(-eta))
    return right_censored(time, follow_up * rng.random(len(eta)))


def draw_binary_or_times(model, eta, follow_up, rng):
    if model == "logistic":
        return draw_binary(eta, rng)
    return draw_exponential(eta, follow_up, rng)


def outcome_from_gaussian(model, eta, gaussian, rng):
    """Draw a class or a time, with latent noise that rises with the standard ``gaussian``.

    Each row follows the model, however those values are correlated.
    """
    noise = family_of(model).quantile(ndtr(gaussian))
    if model == "logistic":
        return noise < eta + PHI
    time = np.exp((noise - eta - PHI) / RHO)
    return right_censored(time, 4.5 * rng.random(len(eta)))


def draw_classes(model, eta, shares, rng):
    """Draw about these shares. Return the classes, and the true intercepts or thresholds.

    ``eta`` has a column for each class but the first, or a single one if they are ordered.
    """
    if model == "ordinal":
        below = np.cumsum(shares)[:-1]
        thresholds = np.log(below / (1 - below)) * np.hypot(1, eta.std() / 1.7)
        return np.digitize(eta[:, 0] + rng.logistic(size=len(eta)), thresholds), thresholds
    intercepts = np.log(shares[1:] / shares[0])
    z = np.pad(eta + intercepts, [(0, 0), (1, 0)])
    return np.argmax(z + rng.gumbel(size=z.shape), axis=1), intercepts


def class_shares(classes, *, balanced):
    """Unless they are balanced, the first class is five times as common as the last."""
    shares = np.geomspace(1, 1 if balanced else 0.2, classes)
    return shares / shares.sum()


def draw_every_class(model, eta, shares, rng):
    """Repeat ``draw_classes`` until no class is empty."""
    while True:
        y, levels = draw_classes(model, eta, shares, rng)
        if len(set(y)) == len(shares):
            return y, levels


def draw_cases(eta, sets, cases, rng):
    """Draw independent classes until each matched set has its number of cases."""
    # A set's own intercept leaves the conditional law alone. This one makes the draw end soon.
    sizes = np.bincount(sets)
    intercepts = np.log(cases / (sizes - cases)) - np.bincount(sets, eta) / sizes
    log_odds = eta + intercepts[sets]

    y = np.zeros(len(eta), dtype=bool)
    is_open = np.ones(len(cases), dtype=bool)
    while is_open.any():
        rows = is_open[sets]
        y[rows] = draw_binary(log_odds[rows], rng)
        is_open = np.bincount(sets, y) != cases
    return y


def draw_one_case_in_four(eta, rng):
    """Draw the case of each matched set of four consecutive rows."""
    utilities = (eta + rng.gumbel(size=len(eta))).reshape(-1, 4)
    return (utilities == utilities.max(axis=1, keepdims=True)).ravel()


def draw_causes(eta, share, rng, *, other=0.0, follow_up=3.0):
    """Draw from Fine and Gray's (1999) model, in which an average row has cause 1 with this share.

    ``other`` is the log rate of cause 2. Censoring is uniform up to ``follow_up``.
    """
    n = len(eta)
    uniform = rng.random(n)
    has_first = uniform < 1 - (1 - share) ** np.exp(eta)
    baseline_incidence = np.where(has_first, 1 - (1 - uniform) ** np.exp(-eta), 0.0)
    first_time = -np.log1p(-baseline_incidence / share)
    time = np.where(has_first, first_time, rng.exponential(np.exp(-other), n))
    limit = follow_up * rng.random(n)
    cause = np.where(has_first, 1, 2)
    cause[time > limit] = 0
    return sd.competing_target(time=np.minimum(time, limit), cause=cause)


def first_of_causes(limit, *times):
    """Return the competing risks that these times of censoring and of each cause make."""
    every = np.array([limit, *times])
    return sd.competing_target(time=every.min(axis=0), cause=every.argmin(axis=0))


# --- The scenarios of the manual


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
    censoring: str = "none"  # ``_relative_limits`` has the kinds
    censored: float = 0.0
    columns: str = "gaussian"  # or "shifted" (Gaussian with mean 1), "binary", "t5"
    correlation: float = 0.5  # AR(1); binary and t5 columns are independent
    dominance: float = 0.7
    study: str = ""  # or "humped", "tied", "strata", "delayed", "all late", "visits", "status"

    def __str__(self):
        words = [self.model, f"ζ={self.zeta:g}", f"θ={self.theta:g}"]
        if self.n != 400:
            words.append(f"n={self.n}")
        if self.phi != 0.4:
            words.append(f"φ={self.phi:g}")
        if self.censoring != "none":
            words.append(f"{self.censoring} {self.censored:.0%}")
        if self.columns != "gaussian":
            words.append(self.columns)
        if self.dominance == 1:
            words.append("single")
        if self.study:
            words.append(self.study)
        return " ".join(words)

    @property
    def p(self):
        return round(self.zeta * self.n)

    @property
    def rho(self):
        return 1.0 if self.model == "logistic" else RHO

    @property
    def n_active(self):
        return 1 if self.dominance == 1 else max(2, self.p // 4)

    @cached_property
    def gamma(self):
        """The coefficients of the risk, which give it the standard deviation θ."""
        others = self.n_active - 1
        size = np.sqrt((1 - self.dominance) / max(others, 1))
        active = np.append(np.sqrt(self.dominance), size * np.resize([1, 1, -1, -1], others))

        places = np.arange(self.n_active)
        neighbours = self.correlation if self.columns in ("gaussian", "shifted") else 0.0
        correlations = neighbours ** np.abs(places[:, None] - places)
        active = self.theta * active / np.sqrt(active @ correlations @ active)
        return np.pad(active, (0, self.p - self.n_active))

    @property
    def truth(self):
        """The intercept and the coefficients on the scale of ``coef_``."""
        intercept = self.phi - self._mean * self.gamma.sum()
        return as_reported(self.model, np.append(intercept, self.gamma))

    @property
    def quartiles(self):
        """Return those of the event times, and the true log baseline hazard there."""
        times = self._dates[[4, 9, 14]]
        if self.study == "humped":
            return times, np.log(np.log1p(times**3))
        return times, self.phi + self.rho * np.log(times)

    @property
    def settings(self):
        return {"strata": [self.p]} if self.study == "strata" else {}

    def estimator(self, **params):
        return ESTIMATORS[self.model](**self.settings, **params)

    def draw(self, rng, n=None, *, censor=True):
        n = n or self.n
        enters_late = self.study in ("delayed", "all late")
        # A row that fails before its entry is never seen, so more rows must be drawn.
        centred = self._draw_columns(rng, 3 * n if enters_late else n, self.p)
        X = centred + self._mean
        if self.model == "logistic":
            return X, draw_binary(centred @ self.gamma + self.phi, rng)

        time, limit = self._times(rng, centred)
        limit = limit * (self._follow_up if censor else np.inf)
        if self.study == "visits":
            return X, self._seen_at_visits(time, rng)
        if self.study == "status":
            return X, self._seen_once(time, rng)
        if self.study == "tied":
            return X, self._seen_on_dates(time, limit)
        if self.study == "strata":  # the third has the scenario's baseline
            stratum = np.arange(n) % 5
            return np.c_[X, stratum], right_censored(time * 1.5 ** (stratum - 2), limit)
        if enters_late:
            late_share = 0.8 if self.study == "delayed" else 1.0
            entry = self._median * rng.random(len(X))
            entry[rng.random(len(X)) >= late_share] = 0
            rows = np.flatnonzero(np.minimum(time, limit) > entry)[:n]
            return X[rows], right_censored(time[rows], limit[rows], entry[rows])
        return X, right_censored(time, limit)

    @property
    def _mean(self):
        return 1.0 if self.columns == "shifted" else 0.0

    def _draw_columns(self, rng, n, p):
        """Draw columns of mean 0 and variance 1."""
        if self.columns == "binary":
            return ((rng.random((n, p)) < 0.3) - 0.3) / np.sqrt(0.21)
        if self.columns == "t5":
            return rng.standard_t(5, (n, p)) * np.sqrt(0.6)
        return chain(rng, n, p, self.correlation)

    def _times(self, rng, X):
        """Return event times, and censoring times up to a common factor."""
        noise = time_noise(self.model, len(X), rng)
        risk = X @ self.gamma[: X.shape[1]]
        if self.study == "humped":  # the cumulative baseline hazard is log(1 + t ** 3)
            hazard = np.minimum(np.exp(noise - risk), 600)
            time = np.expm1(hazard) ** (1 / 3)
        else:
            time = np.exp((noise - self.phi - risk) / self.rho)
        return time, self._relative_limits(rng, X, risk)

    def _relative_limits(self, rng, X, risk):
        if self.censoring == "end":
            return np.ones(len(X))
        if self.censoring == "entry" and X.shape[1] == self.p:
            return ndtr(-X[:, -1])  # the last column is the date on which the row joined
        uniform = rng.random(len(X))
        if self.censoring == "diffuse":
            return uniform * np.exp(0.5 * risk / self.theta)
        if self.censoring == "covariate":
            return uniform * np.exp(0.5 * X[:, 0])
        if self.censoring == "dropout":
            return uniform * np.exp(-0.5 * X[:, 0])
        return uniform

    def _many_times(self, seed):
        rng = np.random.default_rng(seed)
        return self._times(rng, self._draw_columns(rng, 20_000, self.n_active))

    @cached_property
    def _follow_up(self):
        """The factor on the censoring times that censors the stated share."""
        if self.censoring == "none":
            return np.inf
        time, limit = self._many_times(seed=0)

        def excess(log_factor):
            return np.mean(time > np.exp(log_factor) * limit) - self.censored

        return np.exp(brentq(excess, -60, 60))

    @cached_property
    def _median(self):
        time, _ = self._many_times(seed=1)
        return np.median(time)

    @cached_property
    def _dates(self):
        """Twenty dates, between which equally many events are seen."""
        time, limit = self._many_times(seed=1)
        return np.quantile(time[time <= limit * self._follow_up], np.arange(1, 21) / 20)

    def _seen_at_visits(self, time, rng):
        """Twelve visits are a third of the median apart, from a random first one."""
        gap = self._median / 3
        first = rng.random(len(time))
        next_visit = np.ceil(time / gap - first) + first
        lower = np.clip(next_visit - 1, 0, first + 11)
        upper = np.where(next_visit < 12, next_visit, np.inf)
        return sd.interval_target(lower=lower * gap, upper=upper * gap)

    def _seen_once(self, time, rng):
        """One visit shows only whether the event has happened."""
        visit = self._median * np.exp(rng.standard_normal(len(time)))
        has_happened = time <= visit
        lower = np.where(has_happened, 0.0, visit)
        upper = np.where(has_happened, visit, np.inf)
        return sd.interval_target(lower=lower, upper=upper)

    def _seen_on_dates(self, time, limit):
        """An event is found at the next of the twenty dates, if the row is still there."""
        dates = np.r_[0, self._dates, np.inf]
        found_on = dates[np.searchsorted(dates, time)]
        last_seen = dates[np.minimum(np.searchsorted(dates, limit) - 1, 20)]
        return right_censored(found_on, last_seen)


# --- Other designs that several subjects share. ``draw`` returns X, y and the true coefficients.


@dataclass(frozen=True)
class Ordinary:
    """A study of few columns. Half of them have an effect, and the first the greatest.

    With *two arms* the first column marks half of the rows. With a *factor*, the first three mark
    levels with 30%, 20% and 10% of them. About a third of the times are censored, uniformly.
    With *rare events* the columns are Gaussian, and an eighth of the rows have the event.

    There are four classes, which lie on a line; with *rare events* the last is a tenth of the rows.
    Matched sets have four rows and one case. Two fifths of the rows would have a competing risk's
    first cause, or one fifth with *rare events*.
    """

    model: str
    design: str
    n: int
    p: int
    theta: float

    def __str__(self):
        return f"{self.model}, {self.design}, {self.n} by {self.p}, θ={self.theta:g}"

    @property
    def is_rare(self):
        return self.design == "rare events"

    def draw(self, rng):
        X, gamma = self._columns(rng)
        if self.model not in BASIC_MODELS:
            return self._with_other_outcome(rng.permutation(X), gamma, rng)

        signal = (X - X.mean(axis=0)) @ gamma
        intercept = -0.4
        if self.model == "logistic":
            if self.is_rare:  # the latent variable's upper eighth is 1.15 of its deviations out
                intercept = -1.15 * np.hypot(self.theta, 1.7)
            return X, draw_binary(signal + intercept, rng), gamma
        if self.model == "poisson":  # a third of the signal is as extreme, on the log scale
            mean = np.exp(signal / 3)
            mean *= 0.125 / mean.mean() if self.is_rare else 1.5
            return X, rng.poisson(mean), gamma / 3

        time = event_times(self.model, signal + intercept, rng)
        limit = (3.5 + self.theta) * rng.random(self.n)
        if self.is_rare:
            limit[:] = np.sort(time)[self.n // 8 - 1]
        return X, right_censored(time, limit), as_reported(self.model, gamma)

    def _columns(self, rng):
        X = rng.standard_normal((self.n, self.p))
        variances = np.ones(self.p)
        place = np.arange(self.n) / self.n
        edges = {"two arms": [0, 0.5], "factor": [0, 0.3, 0.5, 0.6]}.get(self.design, [0])
        for j in range(len(edges) - 1):
            X[:, j] = (edges[j] <= place) & (place < edges[j + 1])
            variances[j] = X[:, j].var()
        gamma = np.resize([1.0, 0.0, -1.0, 0.0], self.p) / np.sqrt(1 + np.arange(self.p))
        gamma *= self.theta / np.sqrt(variances * (gamma @ gamma))
        return X, gamma

    def _with_other_outcome(self, X, gamma, rng):
        """Here the truth has a column for each predictor."""
        steps = [1 / 3, 2 / 3, 1] if self.model == "multinomial" else [1]
        coef = np.outer(gamma, steps)
        eta = (X - X.mean(axis=0)) @ coef
        if self.model == "finegray":
            return X, draw_causes(eta[:, 0], 0.2 if self.is_rare else 0.4, rng), coef
        if self.model == "matched":
            return np.c_[X, np.arange(self.n) // 4], draw_one_case_in_four(eta[:, 0], rng), coef
        shares = class_shares(4, balanced=not self.is_rare)
        y, _ = draw_every_class(self.model, eta, shares, rng)
        return X, y, coef


@dataclass(frozen=True)
class Skewed:
    """Standardised columns, of which five have equal effects of alternating sign. θ is 1.5.

    They are log-normal with the given σ, or Student's with three degrees of freedom. With *half*,
    every other column is Gaussian. With *one*, all but the first are, and it alone has an effect.
    """

    model: str
    columns: str
    n: int = 250
    p: int = 40

    def __str__(self):
        return f"{self.model}, {self.columns}, {self.n} by {self.p}"

    def draw(self, rng):
        X = scale(self._columns(rng))
        real = 1 if "one" in self.columns else 5
        gamma = np.zeros(self.p)
        gamma[:real] = np.resize([1, -1], real) * 1.5 / np.sqrt(real)
        if self.model == "poisson":  # a third of the signal keeps the largest counts to thousands
            return X, rng.poisson(np.exp(X @ gamma / 3)), gamma / 3
        eta = X @ gamma + PHI
        if self.model == "logistic":
            return X, draw_binary(eta, rng), gamma
        time = event_times(self.model, eta, rng)
        return X, right_censored(time, 4.5 * rng.random(self.n)), as_reported(self.model, gamma)

    def _columns(self, rng):
        if self.columns == "t3":
            return rng.standard_t(3, (self.n, self.p))
        X = rng.standard_normal((self.n, self.p))
        if "correlated" in self.columns:
            X = np.sqrt(0.6) * X + np.sqrt(0.4) * rng.standard_normal((self.n, 1))
        sigma = float(re.search(r"σ=([\d.]+)", self.columns)[1])
        step = {"half": 2, "one": self.p}.get(self.columns.split()[0], 1)
        X[:, ::step] = np.exp(sigma * X[:, ::step])
        return X


@dataclass(frozen=True)
class Counts:
    """Counts with a signal of 0.7. The last column is the exposure, uniform from 0.5 to 1.5.

    ``frailty`` is the variance of a gamma factor. The truth starts with the intercept.
    """

    zeta: float
    mean: float
    frailty: float
    n: int = 400

    def __str__(self):
        name = f"ζ={self.zeta:g}, mean {self.mean:g}"
        return f"{name}, overdispersed" if self.frailty else name

    def draw(self, rng):
        signal = 0.7
        p = round(self.zeta * self.n)
        X = rng.standard_normal((self.n, p))
        exposure = rng.uniform(0.5, 1.5, self.n)
        intercept = np.log(self.mean) - signal**2 / 2
        coef = two_large_effects(p) * signal / THETA
        mean = exposure * np.exp(intercept + X @ coef)
        if self.frailty:
            mean *= rng.gamma(1 / self.frailty, self.frailty, self.n)
        return np.c_[X, exposure], rng.poisson(mean), np.append(intercept, coef)


@dataclass(frozen=True)
class Classes:
    """AR(1) Gaussian columns. A quarter have effects, and the first has half of their squares.

    ``theta`` is the spread of the log odds of two classes, in the root mean square. With a signal
    of rank 1 the classes lie on a line. The first column may be a dummy for a tenth of the rows.
    ``draw`` also returns the true intercepts or thresholds.
    """

    model: str
    classes: int
    n: int
    p: int
    theta: float
    kind: str = ""

    def __str__(self):
        name = f"{self.model}, {self.classes} classes, {self.n} by {self.p}, θ={self.theta:g}"
        return f"{name}, {self.kind}" if self.kind else name

    def draw(self, rng):
        X = chain(rng, self.n, self.p, 0.5)
        if "dummy" in self.kind:
            X[:, 0] = ((np.arange(self.n) < self.n / 10) - 0.1) / 0.6

        # Ordered classes have one predictor, which is drawn as the contrast of two.
        predictors = 2 if self.model == "ordinal" else self.classes
        real = max(self.p // 4, 2)
        coef = np.zeros((self.p, predictors))
        coef[:real] = rng.standard_normal((real, predictors))
        if self.model == "ordinal" or "rank 1" in self.kind:
            coef = np.outer(coef[:, 0], np.arange(predictors))
        coef -= coef.mean(axis=1, keepdims=True)
        coef[0] *= np.linalg.norm(coef[1:]) / np.linalg.norm(coef[0])
        coef *= self.theta / np.sqrt(2 * np.var(X @ coef, axis=1, ddof=1).mean())
        against_first = coef[:, 1:] - coef[:, :1]

        shares = class_shares(self.classes, balanced="unbalanced" not in self.kind)
        y, levels = draw_every_class(self.model, X @ against_first, shares, rng)
        return X, y, against_first, levels


@dataclass(frozen=True)
class SmallTrial:
    """A trial of 300 rows, with further columns that have small effects, up to this ζ.

    A table adds the columns that it studies.
    """

    model: str
    zeta: float
    n = 300

    def __str__(self):
        return f"{self.model}, ζ={self.zeta:g}"

    def other_columns(self, rng, taken):
        """Return the columns beside the ``taken`` ones, and their part of the predictor."""
        count = max(round(self.zeta * self.n) - taken, 1)
        X = rng.standard_normal((self.n, count))
        return named(X, "z"), X.sum(axis=1) * 0.6 / np.sqrt(count)

    def outcome(self, eta, rng):
        return draw_binary_or_times(self.model, eta, 4, rng)


# --- Clusters and weights, with no effect at all

NOISE = " + ".join(f"noise{j}" for j in range(16))
NULL_FORMULAS = {
    "interaction": "arm * site + age",
    "slopes": "age * site + arm",
    "thin levels": "arm + ward + age",
    "spline": "bs(lab, df=4) + arm * site",
    "wide": f"arm * site + age + {NOISE}",
}


@dataclass(frozen=True)
class Null:
    """Studies of 150 to 600 rows, of which 10% or 30% have an event.

    The sites have 60%, 30% and 10% of the rows, and the eight wards from 40% down to 1%. There are
    20 to 100 clusters of unequal sizes. In half of the studies they share a site and an arm, and
    their latent noise has a correlation of 0 or 0.2. Weights are log-normal, with σ = 0.5.
    """

    model: str
    sampling: str

    def __str__(self):
        return f"{self.model}, {self.sampling}"

    @property
    def is_clustered(self):
        return "clusters" in self.sampling

    @property
    def is_weighted(self):
        return "weights" in self.sampling

    def estimator(self, formula):
        estimator = ESTIMATORS[self.model](
            formula=formula,
            robust=self.sampling == "robust",
            cluster="id" if self.is_clustered else None,
            weight_type="sampling" if self.is_weighted else "counts",
        )
        if self.model == "matched":
            estimator.set_params(strata="set")
        return estimator

    def draw(self, rng):
        """Return X, y and any weights."""
        n = rng.integers(150, 601)
        clusters = rng.integers(20, 101)
        X = self._frame(n, clusters, rng)

        correlation = rng.choice([0, 0.2])
        if not self.is_clustered:
            correlation = 0.0
        shared = np.sqrt(correlation) * rng.standard_normal(clusters)[X["id"]]
        chance = ndtr(shared + np.sqrt(1 - correlation) * rng.standard_normal(n))

        weights = rng.lognormal(0, 0.5, n) if self.is_weighted else None
        if self.model == "matched" and self.is_weighted:
            weights = pd.Series(weights).groupby(X["set"]).transform("first").to_numpy()
        return X, self._outcome(chance, rng.choice([0.1, 0.3]), rng), weights

    def _frame(self, n, clusters, rng):
        ids = rng.choice(clusters, n, p=rng.dirichlet(np.full(clusters, 3.0)))
        shares_arm_and_site = self.is_clustered and rng.random() < 0.5
        unit = ids if shares_arm_and_site else np.arange(n)
        wards = np.array([40, 25, 15, 8, 5, 4, 2, 1]) / 100
        X = named(rng.standard_normal((n, 16)), "noise").assign(
            arm=rng.choice(["a", "b"], n)[unit],
            site=rng.choice(rng.permutation(list("ABC")), n, p=[0.6, 0.3, 0.1])[unit],
            ward=rng.choice(rng.permutation(list("stuvwxyz")), n, p=wards),
            age=rng.normal(60, 10, n),
            lab=rng.lognormal(0, 0.7, n),
            id=ids,
        )
        if self.model == "matched":  # in sets of four, within clusters
            X = X.sort_values("id", ignore_index=True)
            X = X.assign(set=X.id * n + X.groupby("id").cumcount() // 4)
            X = X.assign(arm=rng.permutation(X.arm), site=rng.permutation(X.site))
        return X

    def _outcome(self, chance, share, rng):
        """Turn each row's uniform ``chance`` into an outcome, with about this share of events."""
        if self.model in CLASS_MODELS:
            is_balanced = share > 0.2
            shares = class_shares(5 if is_balanced else 3, balanced=is_balanced)
            return np.digitize(chance, shares.cumsum()[:-1])
        is_risk = self.model == "poisson" and self.sampling != "plain" and rng.random() < 0.5
        if self.model in ("logistic", "matched") or is_risk:
            return (chance < share).astype(int)
        if self.model == "poisson":
            frailty = gamma_law.rvs(2, scale=0.5, size=len(chance), random_state=rng)
            is_overdispersed = rng.integers(2) == 1
            return poisson.ppf(chance, share * frailty if is_overdispersed else share)

        family = family_of(self.model)
        time = np.exp(family.quantile(chance))
        end = np.exp(family.quantile(np.array(share)))
        limit = end * rng.uniform(0.5, 1.5, len(time))
        if self.model == "finegray":  # with as many events of another cause
            return first_of_causes(limit, time, rng.permutation(time))
        return right_censored(time, limit)


# --- Real data. The cohorts come from SurvSet (Drysdale, 2022), which names their sources.

#: Columns that leak the outcome, or that repeat others.
COHORTS = {
    "support2": ["num_surv2m", "num_surv6m", "fac_sfdm2", "fac_dnr", "fac_dzclass", "fac_num_co"],
    "flchain": ["fac_chapter", "num_sample_yr"],
    "smarto": [],
    "vlbw": [],
    "prostate": [],
    "Dialysis": [],
    "NSBCD": [],
    "DLBCL": [],
}
#: The files that the user may supply, with their outcomes. The manual credits their sources.
FILES = {"ionosphere": "Class", "endometrial": "HG"}
FILES |= dict.fromkeys(["alzheimer", "dhfr", "cells", "spam", "churn", "vehicle"], "Class")
#: For a set that was collected for another outcome, the measurement that is predicted instead.
MEASURED = {
    "alzheimer": "tau",
    "cells": "width_ch_1",
    "vehicle": "Comp",
    "smarto": "num_systbp",
    "vlbw": "num_bwt",
    "support2": "num_meanbp",
    "prostate": "num_wt",
}


@cache
def cohort(name):
    """Return a frame and its times. Numbers are imputed, and the commonest level comes first."""
    from SurvSet.data import SurvLoader

    data = SurvLoader().load_dataset(name)["df"].query("time > 0").reset_index(drop=True)
    X = data.drop(columns=["pid", "event", "time", *COHORTS[name]])
    for column in X:
        if column.startswith("fac_"):
            cells = X[column].astype(str)
            X[column] = pd.Categorical(cells, cells.value_counts().index)
        else:
            X[column] = X[column].astype(float).fillna(X[column].median())
    return X, sd.survival_target(time=data["time"], event=data["event"])


def dummies(frame):
    """Code a frame as an array, as every peer can read it. Unless it is wide, it has full rank."""
    X = pd.get_dummies(frame, drop_first=True).to_numpy(dtype=float)
    return X[:, independent(X)] if X.shape[1] < len(X) else X


def independent(X):
    """Tell which columns vary, and are not explained by the earlier ones."""
    kept = np.zeros(X.shape[1], dtype=bool)
    basis = np.empty((len(X), 0))
    for j, column in enumerate((X - X.mean(axis=0)).T):
        rest = column - basis @ (column @ basis)
        if np.ptp(X[:, j]) and rest @ rest > 1e-9 * (column @ column):
            kept[j] = True
            basis = np.column_stack([basis, rest / np.linalg.norm(rest)])
    return kept


def quadratic(X):
    """Add the squares and products of the standardised columns."""
    products = PolynomialFeatures(include_bias=False).fit_transform(scale(X))
    return products[:, independent(products)]


def sample_of(X, y, n, rng):
    """Draw rows of a cohort. Return them without the columns that they alias, and those kept."""
    rows = rng.choice(len(X), n, replace=False)
    kept = independent(X[rows])
    return X[rows][:, kept], y[rows], kept


@cache
def fitted_cohort(name, model):
    """Return a cohort's columns, its outcome, and our coefficients for the whole of it."""
    frame, times = cohort(name)
    X = dummies(frame)
    y = times["event"] if model == "logistic" else times
    return X, y, ESTIMATORS[model]().fit(X, y).coef_.ravel()


def present(names, folder):
    """Leave out the sets that are the user's files, if there is no folder of them."""
    return [name for name in names if folder or name not in FILES]


TIME_SETS = (*COHORTS, "gbsg2", "rossi", "genes")


def frame_with_times(name):
    """Return one of ``TIME_SETS``, or veteran or whas500."""
    from lifelines import datasets as lifelines
    from sksurv import datasets as sksurv

    if name in COHORTS:
        return cohort(name)
    if name == "gbsg2":
        X = lifelines.load_gbsg2()
        return X.drop(columns=["time", "cens"]), sd.survival_target(time=X["time"], event=X["cens"])
    if name == "rossi":
        X = lifelines.load_rossi()
        y = sd.survival_target(time=X["week"], event=X["arrest"])
        return X.drop(columns=["week", "arrest"]), y

    loaders = {
        "genes": sksurv.load_breast_cancer,
        "veteran": sksurv.load_veterans_lung_cancer,
        "whas500": sksurv.load_whas500,
    }
    X, y = loaders[name]()
    event, time = y.dtype.names
    return X, sd.survival_target(time=y[time], event=y[event])


@cache
def time_set(name):
    frame, y = frame_with_times(name)
    return dummies(frame), y


SEVERAL_CLASS_SETS = ("wine", "digits", "vehicle")
TWO_CLASS_SETS = ("breast cancer", *(name for name in FILES if name != "vehicle"), *TIME_SETS)


def frame_with_classes(name, folder=None):
    """Return a frame and classes 0, 1, ... A survival set's class is whether the event was seen."""
    if name in FILES:
        X = pd.read_csv(Path(folder, f"{name}.csv"))
        return X.drop(columns=FILES[name]), X[FILES[name]].astype("category").cat.codes
    if name in TIME_SETS:
        X, y = frame_with_times(name)
        return X, y["event"]
    loaders = {"breast cancer": load_breast_cancer, "wine": load_wine, "digits": load_digits}
    return loaders[name](return_X_y=True, as_frame=True)


@cache
def class_set(name, folder=None):
    frame, y = frame_with_classes(name, folder)
    return dummies(frame), np.asarray(y)


COUNTED = {
    "randhie visits": "mdvis",
    "anes96 news": "TVnews",
    "gbsg2 nodes": "pnodes",
    "rossi convictions": "prio",
}
COUNT_SETS = tuple(name + suffix for name in COUNTED for suffix in ("", ", quadratic"))


@cache
def count_set(name):
    from lifelines.datasets import load_gbsg2, load_rossi
    from statsmodels.datasets import anes96, randhie

    if name.endswith(", quadratic"):
        X, y = count_set(name.removesuffix(", quadratic"))
        return quadratic(X), y
    loaders = {
        "randhie visits": lambda: randhie.load_pandas().data,
        "anes96 news": lambda: anes96.load_pandas().data,
        "gbsg2 nodes": load_gbsg2,
        "rossi convictions": load_rossi,
    }
    frame = loaders[name]()
    return dummies(frame.drop(columns=COUNTED[name])), frame[COUNTED[name]].to_numpy()


#: In a panel of markers, the measurement is the first marker.
PANELS = ("DLBCL", "NSBCD", "dhfr")
MEASUREMENT_SETS = (
    *sorted([*MEASURED, *PANELS, "star98", "statecrime", "genes", "diabetes"]),
    "diabetes, quadratic",
)


@cache
def measurement_set(name, folder=None):
    if name == "diabetes, quadratic":
        X, y = measurement_set("diabetes")
        return quadratic(X), y
    frame, outcome = _frame_with_measurement(name, folder)
    return dummies(frame.drop(columns=outcome)), frame[outcome].to_numpy(dtype=float)


def _frame_with_measurement(name, folder):
    """Return a frame, and the name of its column that is to be predicted."""
    from statsmodels.datasets import star98, statecrime

    if name == "star98":
        schools = star98.load_pandas().data.copy()
        above = schools.pop("NABOVE")
        below = schools.pop("NBELOW")
        return schools.assign(share=above / (above + below)), "share"
    if name == "statecrime":
        return statecrime.load_pandas().data, "murder"
    if name == "diabetes":
        return load_diabetes(as_frame=True).frame, "target"
    frame, _ = frame_with_classes(name, folder)
    if name == "genes":
        return frame, "size"
    return frame, frame.columns[0] if name in PANELS else MEASURED[name]
