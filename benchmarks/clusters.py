"""Clusters, sampling weights and start-stop rows, beside maximum likelihood with R's sandwich."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.special import expit, ndtr

from scenarios import ESTIMATORS, ON_LOG_TIME, arguments, cell, print_table, ratio, replicate
from sklearn_debias import likelihood_ratio_test, survival_target
from sklearn_debias._tools.group_tests import TooFewClustersError
from textbook import interval_score, maximum_likelihood

PHI, RHO, THETA = -0.3, 1.5, 1.2
#: The correlation of the latent noise within a cluster, on the Gaussian scale.
TIE = 0.4


def coefficients(p):
    """Two columns are large, a further quarter are small, and the rest are null."""
    gamma = np.zeros(p)
    gamma[2 : 2 + p // 4] = np.resize([1, -1], p // 4) * np.sqrt(0.6 / max(p // 4, 1))
    gamma[:2] = 1, -1
    return THETA * gamma / np.linalg.norm(gamma)


def outcome(model, eta, gaussian, rng):
    """Draw from the model, with latent noise that rises with ``gaussian``."""
    noise = ESTIMATORS[model]()._model().family.quantile(ndtr(gaussian))
    if model == "logistic":
        return noise < eta + PHI
    time, limit = np.exp((noise - eta - PHI) / RHO), 4.5 * rng.random(len(eta))
    return survival_target(time=np.minimum(time, limit), event=time <= limit)


@dataclass(frozen=True)
class Clustered:
    """Every other column is constant within clusters. Unequal sizes are log-normal, with σ = 1."""

    model: str
    clusters: int
    size: int
    p: int
    unequal: bool = False

    def __str__(self):
        sizes = f"{self.clusters} of {self.size}" + ", unequal" * self.unequal
        return f"{self.model}, {sizes}, p={self.p}"

    def draw(self, rng):
        shares = np.exp(self.unequal * rng.standard_normal(self.clusters))
        sizes = np.maximum(np.round(self.size * shares / shares.mean()), 1).astype(int)
        ids = np.repeat(np.arange(self.clusters), sizes)
        X, gamma = rng.standard_normal((len(ids), self.p)), coefficients(self.p)
        X[:, ::2] = rng.standard_normal((self.clusters, self.p))[ids, ::2]
        shared, own = rng.standard_normal(self.clusters)[ids], rng.standard_normal(len(ids))
        y = outcome(self.model, X @ gamma, np.sqrt(TIE) * shared + np.sqrt(1 - TIE) * own, rng)
        return np.c_[X, ids], y, None, {"cluster": self.p}, gamma


@dataclass(frozen=True)
class Weighted:
    """Rows are sampled with a chance that depends on ``by``, and weighted by its inverse."""

    model: str
    n: int
    p: int
    by: str

    def __str__(self):
        return f"{self.model}, {self.n} by {self.p}, weights by {self.by}"

    def draw(self, rng):
        X, gamma = rng.standard_normal((6 * self.n, self.p)), coefficients(self.p)
        y = outcome(self.model, X @ gamma, rng.standard_normal(len(X)), rng)
        mark = {
            "nothing": rng.random(len(X)) < 0.5,
            "a column": X[:, 0] > 0,
            "the outcome": y if self.model == "logistic" else y["event"],
        }[self.by]
        chance = np.where(mark, 1.0, 0.25)
        rows = np.flatnonzero(rng.random(len(X)) < chance)[: self.n]
        return X[rows], y[rows], 1 / chance[rows], {"weight_type": "sampling"}, gamma


@dataclass(frozen=True)
class Treated:
    """A treatment follows a confounder, which only its estimated propensity weights adjust for."""

    model: str
    n: int
    p: int

    def __str__(self):
        return f"{self.model}, {self.n} by {self.p}, propensity weights"

    def draw(self, rng):
        X, gamma = rng.standard_normal((self.n, self.p)), coefficients(self.p)
        confounder = rng.standard_normal(self.n)
        X[:, 0] = treated = rng.random(self.n) < expit(0.8 * confounder)
        # The confounder is part of the noise, so the model holds where it is balanced.
        noise = 0.5 * confounder + np.sqrt(0.75) * rng.standard_normal(self.n)
        propensity = ESTIMATORS["logistic"](focus=None).fit(confounder[:, None], treated)
        chances = propensity.predict_proba(confounder[:, None])[np.arange(self.n), 1 * treated]
        y = outcome(self.model, X @ gamma, noise, rng)
        return X, y, 1 / chances, {"weight_type": "sampling"}, gamma


@dataclass(frozen=True)
class Followed:
    """People have a row for each of eight periods. The first column may be drawn anew in each."""

    n: int
    p: int
    kind: str  # "cut", "varying", "recurrent", or "recurrent, frail" with a variance of 0.5
    model = "cox"

    def __str__(self):
        return f"cox, {self.n} people by {self.p}, {self.kind}"

    def draw(self, rng):
        X, gamma = rng.standard_normal((self.n, self.p)), coefficients(self.p)
        is_recurrent = "recurrent" in self.kind
        frailty = rng.gamma(2, 0.5, self.n) if "frail" in self.kind else np.ones(self.n)
        ids, entry, limit = np.arange(self.n), np.zeros(self.n), 4 * rng.random(self.n)
        found, gamma = [], gamma / (1 + is_recurrent)
        while len(ids):
            if self.kind == "varying":
                X[:, 0] = rng.standard_normal(self.n)
            time = entry + rng.exponential(size=len(ids)) / (frailty * np.exp(X @ gamma))[ids]
            stop = np.minimum(np.floor(2 * entry + 1) / 2, limit[ids])
            found.append(np.c_[X[ids], ids, entry, np.minimum(time, stop), time <= stop])
            goes_on = np.where(time <= stop, is_recurrent, stop < limit[ids])
            ids, entry = ids[goes_on], np.minimum(time, stop)[goes_on]
        *columns, entry, time, event = np.vstack(found).T
        y = survival_target(time=time, event=event, entry=entry)
        return np.transpose(columns), y, None, {"cluster": self.p}, gamma


def cases():
    for model in ESTIMATORS:
        shapes = [(20, 15, 6), (60, 5, 18), (300, 2, 90)]
        shapes += [(150, 2, 20), (20, 15, 3)] * (model in ("logistic", "cox"))
        for shape in shapes + [(100, 2, 80)] * (model == "logistic"):  # which is separable
            yield Clustered(model, *shape)
        yield from (Clustered(model, *shape, unequal=True) for shape in shapes[:2])
        for by in ("nothing", "a column", "the outcome"):
            yield Weighted(model, 500, 30, by)
            yield from [Weighted(model, 200, 5, by)] * (model in ("logistic", "cox"))
        yield Treated(model, 400, 20)
    for kind in ("cut", "varying", "recurrent", "recurrent, frail"):
        yield Followed(200, 40, kind)


def uncut(X, y):
    """Return each person's last row, from time 0."""
    last = len(X) - 1 - np.unique(X[::-1, -1], return_index=True)[1]
    return X[last, :-1], survival_target(time=y["time"][last], event=y["event"][last])


def trial(case, rng):
    X, y, weights, params, gamma = case.draw(rng)
    truth = -gamma / RHO if case.model in ON_LOG_TIME else gamma
    est = ESTIMATORS[case.model](**params).fit(X, y, weights)
    ours = est.summary().filter(regex=r"^x\d", axis=0)[["estimate", "ci_lower", "ci_upper"]]
    ours, theirs = ours.to_numpy().T, maximum_likelihood(case.model, X, y, weights, **params)
    found, nulls = {}, np.flatnonzero(gamma == 0)
    for name, result in [("ours", ours), ("R", np.nan * ours if theirs is None else theirs)]:
        covered = np.heaviside(truth - result[1], 1) * np.heaviside(result[2] - truth, 1)
        found[name, "slope"] = result[0] @ truth / (truth @ truth)
        found[name, "null"] = covered[nulls].mean()
        found[name, "first"], found[name, "second"] = covered[:2]
        found[name, "score"] = interval_score(result, truth).mean()
    found["width"] = np.mean(
        (ours[2] - ours[1]) / (np.nan if theirs is None else np.ptp(theirs, 0))
    )
    found["test"] = found["moved"] = np.nan
    if rng.random() < 0.5 and len(nulls) > 1:
        found["test"] = False
        with suppress(TooFewClustersError):
            test = likelihood_ratio_test(est, X, y, nulls[-3:], sample_weight=weights)
            found["test"] = test.p_value < 0.05
    if getattr(case, "kind", "") == "cut":
        found["moved"] = abs(est.k_ / ESTIMATORS["cox"]().fit(*uncut(X, y)).k_ - 1)
    return found


def row(case, found):
    large = min((found["ours", key] for key in ("first", "second")), key=np.mean)
    return {
        "study": str(case),
        "slope": cell(found["ours", "slope"], (0.95, 1.05)),
        "R slope": cell(found["R", "slope"], error=False),
        "null": cell(found["ours", "null"], (0.935, 0.965)),
        "R null": cell(found["R", "null"], error=False),
        "large": cell(large, (0.92, 1), error=False),
        "score / R": ratio(found["ours", "score"], found["R", "score"]),
        "width / R": cell(found["width"], error=False),
        "widest": f"{np.nan_to_num(found['width']).max():.1f}",
        "joint test": cell(found["test"], error=False),
    }


def main():
    args = arguments(__doc__, replicates=1000).parse_args()
    rows = []
    for case in (case for case in cases() if re.search(args.only, str(case))):
        rows.append(row(case, found := replicate(trial, case, args.replicates)))
        if not np.isnan(moved := found["moved"]).all():
            print(
                f"Cutting moves k_ by {moved.mean():.2%} on average, and at most {moved.max():.2%}."
            )
    print_table("Clusters and weights", rows, args.save and f"{args.save}/clusters.csv")


if __name__ == "__main__":
    main()
