"""Studies of every kind, in one form, on which single rules and thresholds are judged.

``draw`` returns an estimator, the arguments of its fit, the truth by the rows of its summary, and
each coefficient's unit.
"""

from dataclasses import dataclass, field
from functools import cache, cached_property

import numpy as np
import pandas as pd

from datasets import cohort, dummies, independent
from null_studies import FORMULAS, Null
from ordinary import Simulated
from scenarios import EVERY, Scenario
from skewed import Skewed
from sklearn_debias import survival_target


def labelled(est, X, y, coef, **nuisance):
    names = [f"x{j}" for j in range(len(coef))]
    truth = dict(zip(names, coef, strict=True)) | {f"({k})": v for k, v in nuisance.items()}
    return est, (X, y), pd.Series(truth), pd.Series(X.std(axis=0)[: len(coef)], names)


@dataclass(frozen=True)
class Borrowed:
    """A study of another benchmark."""

    study: object
    params: dict = field(default_factory=dict)

    def __str__(self):
        return str(self.study) + f", {len(self.params.get('focus') or [])} in focus" * bool(
            self.params
        )

    def draw(self, rng):
        study = self.study
        if isinstance(study, Null):
            X, y, weights = study.draw(rng)
            est = study.estimator(FORMULAS["interaction"])
            names = ["arm[b]", "site[B]", "site[C]", "arm[b]:site[B]", "arm[b]:site[C]"]
            units = pd.Series(dict.fromkeys(names, 1.0) | {"age": 10.0})
            return est, (X, y, weights), 0 * units, units
        if not isinstance(study, Scenario):
            return labelled(EVERY[study.model](**self.params), *study.draw(rng))
        nuisance = {"intercept": study.truth[0], "rho": study.rho}
        return labelled(study.estimator(), *study.draw(rng), study.truth[1:], **nuisance)


@dataclass(frozen=True)
class Cohort:
    """Samples of a cohort, with the fit to all of it as the truth."""

    name: str
    model: str
    n: int

    def __str__(self):
        return f"{self.model}, {self.n} rows of {self.name}"

    @cached_property
    def whole_terms(self):
        frame, y = cohort(self.name)
        return (X := dummies(frame)), y, EVERY[self.model]().fit(X, y).coef_

    def draw(self, rng):
        X, y, truth = self.whole
        kept = independent(X[rows := rng.choice(len(X), self.n, replace=False)])
        return labelled(EVERY[self.model](), X[rows][:, kept], y[rows], truth[kept])


@dataclass(frozen=True)
class Dummies:
    """The levels of a factor, the first with an effect, beside Gaussian columns.

    The Gaussian columns share a signal of strength ``theta``. Counts have a gamma frailty.
    """

    model: str
    n: int
    p: int
    levels: int
    rows: int  # of each level
    effect: float
    theta: float

    def __str__(self):
        return (
            f"{self.model}, {self.n} by {self.p}, θ={self.theta:g}, {self.levels} "
            f"dumm{'ies' if self.levels > 1 else 'y'} of {self.rows} rows, effect {self.effect:g}"
        )

    def draw(self, rng):
        level, rest = np.arange(self.n)[:, None] // self.rows, self.p - self.levels
        X = np.c_[level == np.arange(self.levels), rng.standard_normal((self.n, rest))]
        truth = np.r_[self.effect * np.eye(self.levels)[0], np.full(rest, self.theta / rest**0.5)]
        eta = (X - X.mean(axis=0)) @ truth
        time, limit = rng.exponential(np.exp(-eta)), 2.7 * rng.random(self.n)
        y = {
            "logistic": eta + rng.logistic(size=self.n) > 0,
            "poisson": rng.poisson(np.exp(eta) * rng.gamma(1, 1 + 2 * X[:, 0])),
        }.get(self.model, survival_target(time=np.minimum(time, limit), event=time < limit))
        truth[0] += np.log(3) * (self.model == "poisson")
        return labelled(EVERY[self.model](), X, y, truth)


@dataclass(frozen=True)
class Special:
    """A study that one function draws, and that its docstring names."""

    draw: object

    def __str__(self):
        return self.draw.__doc__.rstrip(".")


def lone_cluster(rng):
    """logistic, a dummy for one of 12 large clusters, which alone is unlike the others."""
    ids = np.arange(12_000) // 1000
    y = rng.normal() * (ids == 0) + rng.logistic(size=12_000) > 0
    return labelled(EVERY["logistic"](cluster=1), np.c_[ids == 0, ids], y, np.zeros(1))


def wrong_model(rng):
    """weibull, 2,000 by 4, with a heavy-tailed frailty, against the fit to 200,000 rows."""
    return labelled(EVERY["weibull"](), *_with_frailty(rng, 2000), _frailty_limit())


def _with_frailty(rng, n):
    X = rng.exponential(size=(n, 4))
    time = rng.exponential(np.exp(-X[:, 0] - np.clip(rng.standard_t(3, n), -8, 8)))
    return X, survival_target(time=np.minimum(time, limit := 3 * rng.random(n)), event=time < limit)


@cache
def _frailty_limit():
    return EVERY["weibull"]().fit(*_with_frailty(np.random.default_rng(0), 200_000)).raw_coef_


def nearly_the_outcome(rng):
    """logistic, 300 by 60 dummies, of which one has an effect of 7."""
    X, truth = 1.0 * (rng.random((300, 60)) < 0.4), 7 * np.eye(60)[0]
    return labelled(EVERY["logistic"](), X, X @ truth - 3.5 + rng.logistic(size=300) > 0, truth)


def censored(model, zeta, theta, censoring="uniform", **more):
    return Borrowed(Scenario(model, zeta, theta, censoring=censoring, censored=0.4, **more))


CASES = {
    "small logistic": Borrowed(Simulated("logistic", "Gaussian", 60, 5, 3)),
    "small weibull": censored("weibull", 0.1, 1, n=30),
    "near boundary": Borrowed(Scenario("logistic", 0.3, 2.2, n=200)),
    "tiny wide": Borrowed(Scenario("logistic", 0.2, 2, n=100)),
    "uncensored": Borrowed(Scenario("weibull", 0.7, 1, n=100)),
    "dropout": censored("weibull", 0.3, 1.5, "dropout"),
    "skewed logistic": Borrowed(Skewed("logistic", "σ=1.5")),
    "skewed weibull": Borrowed(Skewed("weibull", "σ=1.5")),
    "skewed cox": Borrowed(Skewed("cox", "σ=1.5")),
    "one skewed": Borrowed(Skewed("cox", "one σ=1")),
    "all in focus": Borrowed(Skewed("cox", "σ=0.5"), {"focus": range(40)}),
    "support2": Cohort("support2", "weibull", 300),
    "huge dummy": Dummies("logistic", 300, 90, 1, 150, 5, 1),
    "many levels": Dummies("cox", 200, 35, 33, 6, 0, 1),
    "overdispersed": Dummies("poisson", 200, 4, 1, 60, 0, 0.5),
    "null clusters": Borrowed(Null("logistic", "clusters")),
    "lone cluster": Special(lone_cluster),
    "wrong model": Special(wrong_model),
    "nearly the outcome": Special(nearly_the_outcome),
    "overwhelming": Dummies("logistic", 300, 150, 1, 150, 8, 1),
    "wide single": censored("weibull", 0.5, 3, "covariate", dominance=1, n=300),
    "wide diffuse": censored("weibull", 0.5, 3, "diffuse", n=300),
    "wide entry": censored("weibull", 0.5, 1, "entry", n=200),
    "t3 logistic": Borrowed(Skewed("logistic", "t3", 600, 110)),
}
