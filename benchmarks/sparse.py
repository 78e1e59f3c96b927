"""One dummy that marks a few rows, among Gaussian columns."""

from dataclasses import dataclass

import numpy as np
from firthmodels import FirthLogisticRegression

from scenarios import ESTIMATORS, arguments, cell, print_table, replicate


@dataclass(frozen=True)
class Rare:
    """The other columns share a signal of strength 1. About 40% of times are censored."""

    model: str
    n: int
    p: int
    exposed: int
    effect: float

    def __str__(self):
        return f"{self.model}, {self.exposed} of {self.n} by {self.p}, effect {self.effect:g}"


CASES = [
    Rare(*design, effect)
    for design in [
        ("logistic", 100, 5, 10),
        ("logistic", 300, 10, 15),
        ("logistic", 400, 160, 20),
        ("weibull", 300, 30, 15),
        ("cox", 300, 30, 15),
    ]
    for effect in (-2, 0, 2)
]


def trial(case, rng):
    X = np.c_[np.arange(case.n) < case.exposed, rng.standard_normal((case.n, case.p - 1))]
    eta = case.effect * X[:, 0] + X[:, 1:].sum(axis=1) / np.sqrt(case.p - 1)
    y, firth = eta + rng.logistic(size=case.n) > 0, np.nan
    if case.model != "logistic":
        time, limit = rng.exponential(np.exp(-eta)), 2.7 * rng.random(case.n)
        y = np.c_[time < limit, np.minimum(time, limit)]
    elif case.p < case.n / 10:
        firth = FirthLogisticRegression().fit(X, y).lrt(0).lrt_pvalues_[0] < 0.05
    row = ESTIMATORS[case.model]().fit(X, y).summary().loc["x0"]
    return {
        "bias": row.estimate - case.effect,
        "coverage": row.ci_lower < case.effect < row.ci_upper,
        "power": row.p_value < 0.05,
        "firth": firth,
    }


def main():
    args, rows = arguments(__doc__, replicates=1000).parse_args(), []
    for case in (case for case in CASES if args.only in str(case)):
        found = replicate(trial, case, args.replicates)
        rows.append(
            {
                "case": str(case),
                "bias": cell(found["bias"], (-0.2, 0.2)),
                "coverage": cell(found["coverage"], (0.93, 0.98)),
                "rejected": cell(found["power"], error=False),
                "by Firth's test": cell(found["firth"], error=False),
            }
        )
    print_table("A rare dummy", rows, args.save and f"{args.save}/sparse.csv")


if __name__ == "__main__":
    main()
