"""Contrasts, adjusted risks, and tests of terms and of proportional hazards."""

import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.stats import chi2

import sklearn_debias as sd
from clusters import PHI, RHO, coefficients, outcome
from scenarios import ESTIMATORS, ON_LOG_TIME, arguments, cell, print_table, replicate
from sklearn_debias._tools.group_tests import group_test
from sklearn_debias._tools.proportional_hazards import find_drift
from sklearn_debias._tools.replay import replay

ROWS, TIME, ARM = 400, 1.0, 0.8
COVERAGE, SIZE = (0.93, 0.97), (0.04, 0.065)


@dataclass(frozen=True)
class Study:
    """Two arms, a null factor of three levels, and Gaussian columns. Two of those are large."""

    model: str
    zeta: float
    table: str

    def __str__(self):
        return f"{self.table}: {self.model}, ζ={self.zeta:g}"

    def draw(self, rng, scale=1.0, site=0.0):
        """Return the frame, the outcome, and the predictor without the arm's part."""
        gaussian = rng.standard_normal((ROWS, round(self.zeta * ROWS) - 3))
        X = pd.DataFrame(gaussian).add_prefix("x")
        X = X.assign(arm=rng.integers(0, 2, ROWS), site=rng.choice(list("abc"), ROWS))
        rest = (
            scale * gaussian @ coefficients(gaussian.shape[1])
            + site * (X["site"] == "c").to_numpy()
        )
        eta = rest + scale * ARM * X["arm"].to_numpy()
        return X, outcome(self.model, eta, rng.standard_normal(ROWS), rng), rest

    def fit(self, X, y):
        return ESTIMATORS[self.model]().fit(X, y)

    @property
    def unit(self):
        return -1 / RHO if self.model in ON_LOG_TIME else 1.0


def covers(row, truth, name="ci"):
    return row[f"{name}_lower"] <= truth <= row[f"{name}_upper"]


def estimates(study, rng):
    X, y, rest = study.draw(rng)
    est, gamma = study.fit(X, y), study.unit * coefficients(X.shape[1] - 2)
    weights = pd.DataFrame([{"site[c]": 1, "site[b]": -1}, {"x0": 1, "x1": -1}])
    contrasts, times = sd.contrast(est, weights), None if study.model == "logistic" else TIME
    truth = [est._model().family.risk(rest + PHI + ARM * arm)[0].mean() for arm in (0, 1)]
    treated = sd.adjusted_risk(est, X, "arm", times=times).loc[1]
    plain = [
        est.predict_proba(rows)[:, 1] if times is None else 1 - est.predict_survival(rows, TIME)
        for rows in (X.assign(arm=0), X.assign(arm=1))
    ]
    return {
        "levels": covers(contrasts.iloc[0], 0.0),
        "large": covers(contrasts.iloc[1], gamma[0] - gamma[1]),
        "risk": covers(treated, truth[1]),
        "difference": covers(treated, truth[1] - truth[0], "difference"),
        "ratio": covers(treated, truth[1] / truth[0], "ratio"),
        "difference / truth": treated["difference"] / (truth[1] - truth[0]),
        "plain average / truth": np.mean(plain[1] - plain[0]) / (truth[1] - truth[0]),
    }


def terms(study, rng):
    def tests(features, **truth):
        """Return whether our test rejects, and whether R's likelihood ratio test does."""
        X, y, _ = study.draw(rng, **truth)
        est, tested = study.fit(X, y), features or list(X)
        full = replay(est, X, y, None)  # for one row of term_tests
        ours = group_test(full, full.fit_result.coding.select(tested), is_global=not features)
        fall = (
            est.log_likelihood_ - study.fit(X.assign(**dict.fromkeys(tested, 0)), y).log_likelihood_
        )
        return ours.p_value < 0.05, chi2.sf(2 * fall, ours.df) < 0.05

    found = {
        "term": tests(["site"]),
        "global": tests(None, scale=0.0),
        "power": tests(["site"], site=0.5),
    }
    return {
        f"{who}{name}": pair[j] for name, pair in found.items() for j, who in enumerate(["", "R "])
    }


def hazards(study, rng):
    def tests(X, y):
        """Return our rejections and those of ``cox.zph``, which the tests hold this to."""
        est = study.fit(X, y)
        full = replay(est, X, y, None)
        drift = find_drift(full.corrected(), full.raw.objective.likelihood)
        plain, rank = replace(drift, overfitting_weight=0.0), est.rank_
        groups = [[0], [rank - 2, rank - 1], range(rank), [rank - 3]]
        return [[each.test(np.array(at))[2] < 0.05 for each in (drift, plain)] for at in groups]

    X, y, _ = study.draw(rng)
    found = dict(zip(["large", "null", "global"], tests(X, y), strict=False))
    y["time"] **= np.where(X["arm"] == 1, 1.2, 1.0)  # which makes the arms' hazards cross
    found["power"] = tests(X, y)[3]
    return {
        f"{who}{name}": pair[j] for name, pair in found.items() for j, who in enumerate(["", "R "])
    }


TABLES = {
    "estimates": (estimates, ("logistic", "cox", "weibull", "lognormal"), COVERAGE),
    "terms": (terms, ("logistic", "cox", "weibull", "lognormal"), SIZE),
    "hazards": (hazards, ("cox",), SIZE),
}


def target(name, usual):
    if name == "difference / truth":
        return 0.95, 1.05
    return None if re.search("^R |power|truth", name) else usual


def main():
    args = arguments(__doc__, replicates=1000).parse_args()
    for table, (trial, models, usual) in TABLES.items():
        rows = []
        for study in (Study(model, zeta, table) for model in models for zeta in (0.02, 0.1, 0.25)):
            if re.search(args.only, str(study)):
                found = replicate(trial, study, args.replicates)
                cells = {key: cell(found[key], target(key, usual), error=False) for key in found}
                rows.append({"model": study.model, "ζ": study.zeta} | cells)
        if rows:
            print_table(table, rows, args.save and f"{args.save}/tools_{table}.csv")


if __name__ == "__main__":
    main()
