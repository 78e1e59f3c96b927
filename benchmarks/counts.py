"""Poisson regression, with and without overdispersion, beside maximum likelihood."""

import re
from dataclasses import dataclass

import numpy as np

from clusters import THETA, coefficients
from scenarios import arguments, cell, print_table, ratio, replicate
from sklearn_debias import DebiasedPoissonRegressor
from textbook import interval_score, maximum_likelihood

SIGNAL = 0.7


@dataclass(frozen=True)
class Counts:
    """Exposures are uniform from 0.5 to 1.5. ``frailty`` is the variance of a gamma factor."""

    zeta: float
    mean: float
    frailty: float
    n: int = 400

    def __str__(self):
        return f"ζ={self.zeta:g}, mean {self.mean:g}" + ", overdispersed" * bool(self.frailty)

    def draw(self, rng):
        X, exposure = (
            rng.standard_normal((self.n, round(self.zeta * self.n))),
            rng.uniform(0.5, 1.5, self.n),
        )
        truth = np.append(
            np.log(self.mean) - SIGNAL**2 / 2, coefficients(X.shape[1]) * SIGNAL / THETA
        )
        mean = exposure * np.exp(truth[0] + X @ truth[1:])
        if self.frailty:
            mean *= rng.gamma(1 / self.frailty, self.frailty, self.n)
        return np.c_[X, exposure], rng.poisson(mean), truth


CASES = [
    Counts(zeta, mean, frailty)
    for zeta in (0.02, 0.1, 0.2, 0.4)
    for mean in (0.1, 0.5, 3, 50)
    for frailty in (0, 0.5)
]


def trial(case, rng):
    X, y, truth = case.draw(rng)
    est = DebiasedPoissonRegressor(exposure=-1).fit(X, y)
    table, gamma = est.summary(), truth[1:]
    ours = table[["estimate", "ci_lower", "ci_upper"]].to_numpy().T
    ml = None if est.alpha_ else maximum_likelihood("poisson", X, y, exposure=-1)
    ml = np.nan * ours[:, 1:] if ml is None else ml
    covered = (ours[1] <= truth) & (truth <= ours[2])
    return {
        "penalised": est.alpha_ > 0,
        "slope": ours[0, 1:] @ gamma / (gamma @ gamma),
        "ML slope": ml[0] @ gamma / (gamma @ gamma),
        "bias": ours[0, 0] - truth[0],
        "ML bias": est.raw_intercept_ - truth[0] + 0 * ml[0, 0],
        "null": covered[truth == 0].mean(),
        "ML null": np.heaviside(-ml[1] * ml[2], 1)[gamma == 0].mean(),
        "large": covered[1:3].mean(),
        "intercept": covered[0],
        "score": interval_score(ours, truth)[1:].mean(),
        "ML score": interval_score(ml, gamma).mean(),
    }


def row(case, found):
    targets = {"slope": (0.97, 1.03), "bias": (-0.05, 0.05), "null": (0.935, 0.965)}
    targets |= dict.fromkeys(["large", "intercept"], (0.92, 1))
    cells = {
        key: cell(found[key], targets.get(key), error=key == "slope") for key in list(found)[1:-2]
    }
    first = {"study": str(case), "penalised": f"{found['penalised'].mean():.0%}"}
    return first | cells | {"score / ML": ratio(found["score"], found["ML score"])}


def main():
    args = arguments(__doc__, replicates=1000).parse_args()
    chosen = (case for case in CASES if re.search(args.only, str(case)))
    rows = [row(case, replicate(trial, case, args.replicates)) for case in chosen]
    print_table("Counts", rows, args.save and f"{args.save}/counts.csv")


if __name__ == "__main__":
    main()
