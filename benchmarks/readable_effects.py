"""Curves, subgroups, restricted means and pooled results, against their true values."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid
from scipy.stats import rankdata

import sklearn_debias as sd
from scenarios import EVERY, arguments, cell, print_table, replicate

ROWS, COVERAGE = 300, (0.93, 0.97)


@dataclass(frozen=True)
class Trial:
    """A trial of 300 rows, with further columns that have small effects, up to this ζ."""

    model: str
    zeta: float

    def __str__(self):
        return f"{self.model}, ζ={self.zeta:g}"

    def others(self, rng, taken):
        count = max(round(self.zeta * ROWS) - taken, 1)
        X = pd.DataFrame(rng.standard_normal((ROWS, count))).add_prefix("z")
        return X, X.to_numpy().sum(axis=1) * 0.6 / np.sqrt(count)

    def outcome(self, eta, rng):
        if self.model == "logistic":
            return eta + rng.logistic(size=ROWS) > 0
        time, limit = rng.exponential(np.exp(-eta)), 4 * rng.random(ROWS)
        return sd.survival_target(time=np.minimum(time, limit), event=time <= limit)


def covers(table, truth, prefix="ci"):
    return np.mean((table[f"{prefix}_lower"] <= truth) & (truth <= table[f"{prefix}_upper"]))


def effects_trial(case, rng):
    X, rest = case.others(rng, 5)
    formula = " + ".join(["bs(age, df=2, degree=2) + arm * sex", *X])
    X = X.assign(
        age=rng.uniform(-1, 1, ROWS), arm=np.arange(ROWS) % 2, sex=1 * (rng.random(ROWS) < 0.4)
    )
    rest, gain = (rest + X.age**2 + X.age / 2).to_numpy(), (-0.8 + 0.5 * X.sex).to_numpy()
    est = EVERY[case.model](formula=formula).fit(
        X, case.outcome(rest + X.arm.to_numpy() * gain, rng)
    )
    ages = np.array([-0.8, 0.4, 0.8])
    found = {
        "curve": covers(sd.effects(est, X, "age", ages, reference=0), ages**2 + ages / 2),
        "subgroups": covers(sd.effects(est, X, "arm", by="sex"), np.array([-0.8, -0.3])),
    }
    if case.model != "logistic":
        grid = np.linspace(0, 2, 200)
        curves = [np.exp(-np.outer(np.exp(rest + arm * gain), grid)).mean(0) for arm in (0, 1)]
        truth, row = (
            trapezoid(curves[1] - curves[0], grid),
            sd.adjusted_mean(est, X, "arm", horizon=2)[1:],
        )
        found["difference of means"] = covers(row, truth, "difference")
        found["its ratio to the truth"] = row["difference"].iloc[0] / truth
    return found


def pooled_trial(case, rng):
    """A fifth of a factor and of a skewed column is missing, more often where z0 is high.

    Half of the studies give neither an effect, for the size of their tests.
    """
    X, rest = case.others(rng, 3)
    X["lab"], size = np.exp(0.3 * X.z0 + 0.6 * rng.standard_normal(ROWS)), rng.integers(2)
    X["site"] = np.array(list("abc"))[np.digitize(X.z0 / 2 + rng.logistic(size=ROWS), [-0.5, 1])]
    truth = size * pd.Series({"lab": 0.4, "site[b]": 0.7, "site[c]": -0.3})
    y = case.outcome((rest + np.c_[X.lab - 1, X.site == "b", X.site == "c"] @ truth), rng)
    for name in ("lab", "site"):
        X[name] = X[name].mask(rng.random(ROWS) < 0.4 * rankdata(X.z0) / ROWS)
    imputer = sd.MultipleImputation(EVERY[case.model](), n_imputations=5, random_state=rng)
    tests = sd.term_tests(imputer.fit(X, y), X, y).p_value[["lab", "site"]]
    return {
        "coverage": covers(imputer.summary().loc[truth.index], truth),
        "size": np.nan if size else np.mean(tests < 0.05),
    }


TARGETS = {"its ratio to the truth": (0.95, 1.05), "size": (0.03, 0.065)}
TABLES = {
    "effects": (effects_trial, ("logistic", "weibull", "cox")),
    "imputed": (pooled_trial, ("logistic", "cox")),
}


def main():
    args = arguments(__doc__, replicates=1000).parse_args()
    for name, (trial, models) in (each for each in TABLES.items() if re.search(args.only, each[0])):
        rows = []
        for case in (Trial(model, zeta) for model in models for zeta in (0.02, 0.1, 0.25)):
            found = replicate(trial, case, args.replicates)
            cells = {key: cell(values, TARGETS.get(key, COVERAGE)) for key, values in found.items()}
            rows.append({"study": str(case)} | cells)
        print_table(name, rows, args.save and f"{args.save}/{name}.csv")


if __name__ == "__main__":
    main()
