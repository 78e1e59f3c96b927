"""Multinomial and ordinal regression beside maximum likelihood, from known parameters."""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from scenarios import arguments, cell, print_table, ratio, replicate
from sklearn_debias import DebiasedLogisticRegression, DebiasedOrdinalRegression
from textbook import interval_score

MODELS = {"multinomial": DebiasedLogisticRegression, "ordinal": DebiasedOrdinalRegression}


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


@dataclass(frozen=True)
class Classes:
    """AR(1) Gaussian columns. A quarter have effects, and the first has half of their squares.

    ``theta`` is the spread of the log odds of two classes, in the root mean square. With a signal
    of rank 1 the classes lie on a line. The first column may be a dummy for a tenth of the rows.
    """

    model: str
    classes: int
    n: int
    p: int
    theta: float
    kind: str = ""

    def __str__(self):
        size = f"{self.classes} classes, {self.n} by {self.p}, θ={self.theta:g}"
        return f"{self.model}, {size}" + f", {self.kind}" * bool(self.kind)

    def draw(self, rng):
        X = lfilter([np.sqrt(0.75)], [1, -0.5], rng.standard_normal((self.n, self.p + 8)))[:, 8:]
        if "dummy" in self.kind:
            X[:, 0] = ((np.arange(self.n) < self.n / 10) - 0.1) / 0.6
        count, real = 1 if self.model == "ordinal" else self.classes, max(self.p // 4, 2)
        coef = np.zeros((self.p, max(count, 2)))
        coef[:real] = rng.standard_normal((real, len(coef.T)))
        if count == 1 or "rank 1" in self.kind:
            coef = np.outer(coef[:, 0], np.arange(len(coef.T)))
        coef -= coef.mean(axis=1, keepdims=True)
        coef[0] *= np.linalg.norm(coef[1:]) / np.linalg.norm(coef[0])
        coef *= self.theta / np.sqrt(2 * np.var(X @ coef, axis=1, ddof=1).mean())
        coef = coef[:, 1:] - coef[:, :1]
        shares = class_shares(self.classes, balanced="unbalanced" not in self.kind)
        while True:
            y, levels = draw_classes(self.model, X @ coef, shares, rng)
            if len(set(y)) == self.classes:
                return X, y, coef, levels


def cases():
    for model in MODELS:
        is_ordinal = model == "ordinal"
        for classes, n, p, theta, kind in [
            (3, 400, 8, 1.5, ""),
            (3, 400, 40, 1.5, ""),
            (3, 400, 40, 0.3, ""),
            (3, 400, 80, 1.5, "unbalanced"),
            (4, 400, 40, 1.5, "dummy"),
            (5, 300, 60 if is_ordinal else 30, 2, "" if is_ordinal else "rank 1"),
            (7, 300 if is_ordinal else 600, 105 if is_ordinal else 30, 1.5, ""),
            (7, 600, 30, 1.5, "unbalanced" + ", rank 1" * (not is_ordinal)),
            (3, 300, 170 if is_ordinal else 90, 2, ""),
            (5, 300, 210 if is_ordinal else 70, 2, "" if is_ordinal else "rank 1"),
        ]:
            yield Classes(model, classes, n, p, theta, kind)


def cells(table, coef):
    """Return the estimates and limits of the coefficients, laid out as ``coef``, and the rest."""
    names = table.index.get_level_values(-1)
    found = table[["estimate", "ci_lower", "ci_upper"]].to_numpy().T
    is_level = names.str.startswith("(")
    return found[:, ~is_level].reshape(3, *coef.T.shape).swapaxes(1, 2), found[:, is_level]


def centred(coef):
    """Carry log odds against the first class to coefficients that sum to 0."""
    return np.pad(coef, [(0, 0), (1, 0)]) - coef.sum(axis=1, keepdims=True) / (coef.shape[1] + 1)


def measures(est, coef, levels, unit=1.0):
    """Measure our table and, if it exists, maximum likelihood's."""
    tables, found = {"ours": est.summary(), "ML": est.summary() * np.nan}, {}
    with suppress(ValueError):
        tables["ML"] = est.summary(raw=True)
    is_null, unit = ~coef.any(axis=1), np.reshape(unit, (-1, 1))
    largest, weights = np.abs(unit * coef).sum(axis=1).argmax(), unit**2 * centred(coef)
    for name, table in tables.items():
        own, others = cells(table, coef)
        covered, gap = (own[1] <= coef) & (coef <= own[2]), 0 * own[0, 0, 0]
        found[name, "slope"] = np.sum(weights * centred(own[0])) / (
            np.sum(weights * centred(coef)) or np.nan
        )
        found[name, "null"] = covered[is_null].mean() + gap if is_null.any() else np.nan
        found[name, "large"] = covered[largest].mean() + gap
        found[name, "all"] = covered.mean() + gap
        found[name, "levels"] = (
            np.mean((others[1] <= levels) & (levels <= others[2])) + gap if others.size else np.nan
        )
        found[name, "square"] = np.mean((unit * (own[0] - coef)) ** 2)
        found[name, "score"] = np.mean(unit * interval_score(own, coef))
    return found


def trial(case, rng):
    X, y, coef, levels = case.draw(rng)
    return measures(MODELS[case.model]().fit(X, y), coef, levels)


def row(case, found, slack=0.05):
    exists = np.isfinite(found["ML", "score"])
    return {
        "study": str(case),
        "slope": cell(found["ours", "slope"], (1 - slack, 1 + slack)),
        "null": cell(found["ours", "null"], (0.935, 0.965), error=False),
        "large": cell(found["ours", "large"], (0.92, 1), error=False),
        "levels": cell(found["ours", "levels"], (0.92, 1), error=False),
        "score / ML": ratio(found["ours", "score"], found["ML", "score"]),
        "ML used": f"{exists.mean():.0%}",
    } | {f"ML {key}": cell(found["ML", key], error=False) for key in ("slope", "null", "large")}


def main():
    args = arguments(__doc__, replicates=1000).parse_args()
    chosen = (case for case in cases() if re.search(args.only, str(case)))
    rows = [row(case, replicate(trial, case, args.replicates)) for case in chosen]
    print_table("Several classes", rows, args.save and f"{args.save}/classes.csv")


if __name__ == "__main__":
    main()
