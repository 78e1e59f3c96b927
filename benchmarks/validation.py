"""Planned sample sizes, and the measures of ``validate``, against their true values."""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import brentq
from sklearn.feature_selection import SelectKBest
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

import sklearn_debias as sd
from matched import WITHIN, draw_causes
from scenarios import EVERY, arguments, cell, print_table, replicate
from sklearn_debias._data.times import read_survival
from sklearn_debias._prediction.concordance import concordance

ALL, COVERAGE, HORIZON = EVERY | WITHIN, (0.93, 0.97), 0.8
MEASURES = {"concordance": "C", "calibration_slope": "slope"}
MEASURES |= {"observed_over_expected": "O/E", "brier": "Brier", "auc": "AUC"}


@dataclass(frozen=True)
class Plan:
    """A study of the planned size. Follow-up has one end, or is uniform where it is staggered."""

    model: str
    p: int
    c: float
    share: float
    staggered: bool = False

    def __str__(self):
        words = f"{self.model}, {self.p} columns, C={self.c:g}, {self.share:.0%} events"
        return words + ", staggered" * self.staggered

    def outcome(self, eta, rng):
        if self.model == "logistic":
            return eta + rng.logistic(size=len(eta)) > 0
        noise = rng.normal if self.model == "lognormal" else lambda size: -rng.gumbel(size=size)
        time = np.exp(noise(size=len(eta)) - eta)
        end = rng.random(len(eta)) if self.staggered else 1.0
        return sd.survival_target(time=np.minimum(time, end), event=time <= end)

    @cached_property
    def truth(self):
        """Find the signal and the intercept by simulation, apart from the quadrature under test."""
        z = np.random.default_rng(0).standard_normal(200_000)

        def data(theta, phi):
            y = self.outcome(phi + theta * z, np.random.default_rng(1))
            is_binary = self.model == "logistic"
            return read_survival(sd.survival_target(time=2.0 - y, event=y) if is_binary else y)

        def phi_of(theta):
            return brentq(lambda x: data(theta, x).event.mean() - self.share, -20, 20, xtol=1e-2)

        def excess(theta):
            return concordance(data(theta, phi_of(theta)), z, np.ones(len(z))) - self.c

        theta = brentq(excess, 0.2, 6, xtol=2e-3)
        return theta, phi_of(theta)

    @cached_property
    def rows(self):
        return sd.sample_size(self.model, self.p, concordance=self.c, event_share=self.share)

    def coefficients(self, X, y):
        """Return the raw fit's, on the scale of the predicted risks."""
        est = ALL[self.model]().fit(X, y)
        return np.ravel(est.raw_coef_) * (-est.raw_rho_ if self.model == "lognormal" else 1)

    def trial(self, rng):
        """Return the cosine and the length of the raw fit, which fix its calibration slope."""
        (theta, phi), X = self.truth, rng.standard_normal((self.rows, self.p))
        coef = self.coefficients(X, self.outcome(phi + theta * X[:, 0], rng))
        return {"cosine": coef[0] / np.linalg.norm(coef), "length": np.linalg.norm(coef)}

    def slopes(self, found):
        """Refit 200,000 new rows to predictors of some cosines, and interpolate between those."""
        (theta, phi), rng = self.truth, np.random.default_rng(2)
        z, q = rng.standard_normal((2, 200_000))
        y = self.outcome(phi + theta * z, rng)

        def refitted(cosine):
            score = cosine * z + np.sqrt(1 - cosine**2) * q
            return self.coefficients(score[:, None], y)[0]

        grid = np.quantile(found["cosine"], np.linspace(0, 1, 4))
        curve = np.polyfit(grid, [refitted(cosine) for cosine in grid], 2)
        luck = refitted(1.0) / theta  # of these rows, which would be 1 for infinitely many
        return np.polyval(curve, found["cosine"]) / found["length"] / luck


PLANS = [
    *(Plan("logistic", 12, c, 0.1) for c in (0.65, 0.8, 0.92)),
    *(Plan("logistic", 30, c, 0.3) for c in (0.65, 0.92)),
    Plan("logistic", 5, 0.8, 0.3),
    *(Plan("cox", 20, c, share) for c, share in [(0.65, 0.3), (0.8, 0.7), (0.92, 0.3)]),
    Plan("cox", 20, 0.8, 0.3, staggered=True),
    Plan("weibull", 20, 0.8, 0.3),
    Plan("lognormal", 20, 0.75, 0.5),
]


def planned(replicates):
    for plan in PLANS:
        _ = plan.truth, plan.rows  # so that they are found once, and not in each worker
        slopes = plan.slopes(replicate(Plan.trial, plan, replicates))
        tenth = f"{np.quantile(slopes, 0.1):.2f}"
        yield {
            "study": str(plan),
            "rows": plan.rows,
            "mean slope": cell(slopes, (0.88, 0.92)),
            "lowest tenth": tenth,
        }


@dataclass(frozen=True)
class Study:
    """Gaussian columns, of which the first has the effect θ. Any clusters of 8 share a frailty."""

    model: str
    n: int
    p: int = 5
    theta: float = 1.0
    sampling: str = ""

    def __str__(self):
        words = f"{self.model}, {self.n} by {self.p}, θ={self.theta:g}"
        return words + f", {self.sampling}" * bool(self.sampling)

    def draw(self, n, rng):
        X, options = rng.standard_normal((n, self.p)), {}
        eta = self.theta * X[:, 0]
        if self.sampling == "clusters":
            options["groups"] = ids = np.arange(n) // 8
            X[:, 0] = (X[:, 0] + rng.standard_normal(n)[ids]) / np.sqrt(2)
            eta = self.theta * X[:, 0] + 0.7 * rng.standard_normal(n)[ids]
        if self.sampling == "weights":
            options["sample_weight"] = rng.lognormal(0.3 * X[:, 0], 0.4)
        if self.model == "logistic":
            return X, eta + rng.logistic(size=n) > 1, options
        if self.model == "poisson":
            return X, rng.poisson(np.exp(eta / 2) * rng.gamma(3, 1 / 3, n)), options
        if self.model == "finegray":
            return (
                X,
                draw_causes(eta, 0 * eta, 0.5, rng, 2.0),
                options | {"times": HORIZON, "details": True},
            )
        time, end = rng.exponential(np.exp(-eta)), 2 * rng.random(n)
        y = sd.survival_target(time=np.minimum(time, end), event=time <= end)
        return X, y, options | {"times": HORIZON, "details": True}

    @cached_property
    def fixed(self):
        """Return a fit to a small study, and its true measures, from 400,000 new rows."""
        rng = np.random.default_rng(0)
        est, (X, y, options) = (
            ALL[self.model]().fit(*self.draw(200, rng)[:2]),
            self.draw(400_000, rng),
        )
        return est, sd.validate(est, X, y, **options)["estimate"]

    def on_new_rows(self, rng):
        (est, truth), (X, y, options) = self.fixed, self.draw(self.n, rng)
        table = sd.validate(est, X, y, **options)
        return dict((table.ci_lower <= truth) & (truth <= table.ci_upper))

    @cached_property
    def true_c(self):
        """Return C at each cosine between the fitted and the true coefficients."""
        X, y, _ = self.draw(100_000, np.random.default_rng(0))
        y = sd.survival_target(time=2.0 - y, event=y) if self.model == "logistic" else y
        grid, data = np.linspace(-1, 1, 21), read_survival(y)
        scores = (c * X[:, 0] + np.sqrt(1 - c * c) * X[:, 1] for c in grid)
        return grid, [concordance(data, score, np.ones(len(X))) for score in scores]

    def cross_validated(self, rng):
        X, y, options = self.draw(self.n, rng)
        options = {name: value for name, value in options.items() if name == "groups"}
        if self.sampling == "the best 10":
            est, truth = make_pipeline(SelectKBest(k=10), LogisticRegression()), 0.5
        else:
            coef = np.ravel((est := ALL[self.model]()).fit(X, y).coef_)
            truth = np.interp(coef[0] / np.linalg.norm(coef), *self.true_c)
        row = sd.validate(est, X, y, cv=10, **options).loc["concordance"]
        found = {
            "true C": truth,
            "bias": row.estimate - truth,
            "width": row.ci_upper - row.ci_lower,
        }
        return found | {"coverage": row.ci_lower <= truth <= row.ci_upper}


def on_new_rows(replicates):
    studies = [Study(model, 400) for model in ("logistic", "poisson", "cox", "finegray")]
    studies += [Study("logistic", 150), Study("lognormal", 150)]
    studies += [
        Study(m, 400, sampling=s) for m in ("logistic", "cox") for s in ("clusters", "weights")
    ]
    for study in studies:
        _ = study.fixed
        found = replicate(Study.on_new_rows, study, replicates)
        yield {"study": str(study)} | {
            short: cell(found[name], COVERAGE, error=False)
            for name, short in MEASURES.items()
            if name in found
        }


def cross_validated(replicates):
    studies = [
        Study("logistic", 300, 5, 0.3),
        Study("logistic", 300, 30),
        Study("cox", 200, 20, 0.5),
    ]
    studies += [
        Study("logistic", 400, 10, sampling="clusters"),
        Study("logistic", 200, 1000, 0, "the best 10"),
    ]
    for study in studies:
        _ = study.theta and study.true_c
        found = replicate(Study.cross_validated, study, replicates)
        targets = {"bias": (-0.01, 0.01), "coverage": (0.9, 1)}
        yield {"study": str(study)} | {
            name: cell(values, targets.get(name), error=name == "bias")
            for name, values in found.items()
        }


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
            return X, eta + rng.logistic(size=n) > 0.7
        time = rng.exponential(np.exp(-eta))
        end = 2 * rng.random(n)
        return X, sd.survival_target(time=np.minimum(time, end), event=time <= end)

    def run(self, rng):
        options = {} if self.model == "logistic" else {"times": HORIZON, "details": True}
        X, y = self.draw(self.n, rng)
        large = ALL[self.model]().fit(X, y)
        small = ALL[self.model](formula="x0 + x1 + x2").fit(X, y)
        census = self.draw(20_000, rng)
        first, second = (sd.validate(fit, *census, **options) for fit in (large, small))
        truth = first.estimate - second.estimate

        tested = (X, y) if self.cv else self.draw(self.n, rng)
        table = sd.validate(large, *tested, cv=self.cv, against=small, **options)
        is_covered = (table.difference_lower <= truth) & (truth <= table.difference_upper)
        row = table.loc["concordance"]
        return dict(is_covered) | {
            "gain": row.difference_lower > 0,
            "width": (row.difference_upper - row.difference_lower) / (row.ci_upper - row.ci_lower),
        }


def compared(replicates):
    gains = [
        Gain(model, markers, effect, cv)
        for cv in (None, 10)
        for model in ("logistic", "cox")
        for markers, effect in [(1, 0.0), (10, 0.0), (3, 0.6)]
    ]
    for gain in gains:
        found = replicate(Gain.run, gain, replicates // 2)
        target = (0.9, 1) if gain.cv else COVERAGE
        yield {
            "study": str(gain),
            **{
                short: cell(found[name], target, error=False) if name in found else "--"
                for name, short in MEASURES.items()
            },
            "gain in C is claimed": cell(found["gain"], error=False),
            "width over one model's": f"{found['width'].mean():.2f}",
        }


def main():
    args = arguments(__doc__, replicates=1000).parse_args()
    for rows in (planned, on_new_rows, cross_validated, compared):
        if re.search(args.only, name := rows.__name__):
            print_table(name, list(rows(args.replicates)), args.save and f"{args.save}/{name}.csv")


if __name__ == "__main__":
    import validation  # workers can unpickle the classes of a module, but not those of a script

    validation.main()
