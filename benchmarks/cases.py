"""Studies of every kind, in one form, on which single rules and thresholds are judged.

``draw`` returns an estimator, the arguments of its fit, the truth by the rows of its summary, and
each coefficient's unit.
"""

from dataclasses import dataclass, field
from functools import cached_property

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
        return str(self.study) + ", all in focus" * ("focus" in self.params)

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
    def whole(self):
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


class LoneCluster:
    """Thirty clusters of twenty rows, each with its own risk. A dummy marks one of them."""

    def __str__(self):
        return "logistic, a dummy for one of 30 clusters"

    def draw(self, rng):
        ids = np.arange(600) // 20
        y = rng.normal(0, 0.7, 30)[ids] + rng.logistic(size=600) > 0
        X = np.c_[ids == 0, rng.standard_normal(600), ids]
        return labelled(EVERY["logistic"](cluster=2), X, y, np.zeros(2))


def censored(model, zeta, theta, censoring="uniform", **more):
    return Borrowed(Scenario(model, zeta, theta, censoring=censoring, censored=0.4, **more))


CASES = {
    "small logistic": Borrowed(Simulated("logistic", "Gaussian", 60, 5, 3)),
    "small cox": Borrowed(Simulated("cox", "Gaussian", 40, 3, 1)),
    "weak cox": Borrowed(Simulated("cox", "Gaussian", 60, 5, 0)),
    "small weibull": censored("weibull", 0.1, 1, n=30),
    "small lognormal": Borrowed(Simulated("lognormal", "Gaussian", 40, 3, 0.3)),
    "two arms": Borrowed(Simulated("cox", "two arms", 44, 1, 0.3)),
    "rare cox": Borrowed(Simulated("cox", "rare events", 80, 3, 3)),
    "rare lognormal": Borrowed(Simulated("lognormal", "rare events", 80, 3, 0.3)),
    "separable": Borrowed(Scenario("logistic", 0.4, 3)),
    "near boundary": Borrowed(Scenario("logistic", 0.3, 2.2, n=200)),
    "tiny wide": Borrowed(Scenario("logistic", 0.2, 2, n=100)),
    "weak wide": censored("cox", 0.2, 0.2, n=100),
    "strong weibull": censored("weibull", 0.3, 3),
    "uncensored": Borrowed(Scenario("weibull", 0.7, 1, n=100)),
    "diffuse": censored("weibull", 0.3, 1.5, "diffuse"),
    "dropout": censored("weibull", 0.3, 1.5, "dropout"),
    "entry": censored("weibull", 0.3, 1.5, "entry"),
    "skewed logistic": Borrowed(Skewed("logistic", "σ=1.5")),
    "skewed weibull": Borrowed(Skewed("weibull", "σ=1.5")),
    "skewed cox": Borrowed(Skewed("cox", "σ=1.5")),
    "t3 cox": Borrowed(Skewed("cox", "t3")),
    "one skewed": Borrowed(Skewed("cox", "one σ=1")),
    "all in focus": Borrowed(Skewed("cox", "σ=0.5"), {"focus": range(40)}),
    "support2": Cohort("support2", "weibull", 300),
    "flchain": Cohort("flchain", "cox", 300),
    "dialysis": Cohort("Dialysis", "cox", 600),
    "one dummy": Dummies("logistic", 400, 120, 1, 20, 2, 0),
    "lone effect": Dummies("cox", 200, 60, 1, 60, 2, 0),
    "huge dummy": Dummies("logistic", 300, 90, 1, 150, 5, 1),
    "many levels": Dummies("cox", 200, 35, 33, 6, 0, 1),
    "overdispersed": Dummies("poisson", 200, 4, 1, 60, 0, 0.5),
    "null clusters": Borrowed(Null("logistic", "clusters")),
    "lone cluster": LoneCluster(),
}
