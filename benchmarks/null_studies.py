"""How often the tests reject, in studies that are drawn at random and have no effect at all."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import ndtr
from scipy.stats import gamma, poisson

from classes import MODELS, class_shares
from matched import WITHIN
from scenarios import EVERY, arguments, print_table, replicate
from sklearn_debias import competing_target, survival_target, term_tests

ALL = EVERY | MODELS | WITHIN
NOISE = " + ".join(f"noise{j}" for j in range(16))
FORMULAS = {
    "interaction": "arm * site + age",
    "slopes": "age * site + arm",
    "thin levels": "arm + ward + age",
    "spline": "bs(lab, df=4) + arm * site",
    "wide": f"arm * site + age + {NOISE}",
}
SAMPLINGS = ("plain", "robust", "clusters", "weights", "clusters and weights")
TARGETS = {0.05: 0.065, 0.001: 0.003}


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

    def draw(self, rng):
        n, count = rng.integers(150, 601), rng.integers(20, 101)
        is_clustered = "clusters" in self.sampling
        ids = rng.choice(count, n, p=rng.dirichlet(np.full(count, 3.0)))
        unit = ids if is_clustered and rng.random() < 0.5 else np.arange(n)
        wards = np.array([40, 25, 15, 8, 5, 4, 2, 1]) / 100
        X = pd.DataFrame(rng.standard_normal((n, 16))).add_prefix("noise")
        X = X.assign(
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
            ids = X.id.to_numpy()
            X = X.assign(arm=rng.permutation(X.arm), site=rng.permutation(X.site))
        tie = is_clustered * rng.choice([0, 0.2])
        latent = np.sqrt(tie) * rng.standard_normal(count)[ids]
        chance = ndtr(latent + np.sqrt(1 - tie) * rng.standard_normal(n))
        weights = rng.lognormal(0, 0.5, n) if "weights" in self.sampling else None
        if self.model == "matched" and weights is not None:
            weights = pd.Series(weights).groupby(X["set"]).transform("first").to_numpy()
        return X, self._outcome(chance, rng.choice([0.1, 0.3]), rng), weights

    def _outcome(self, chance, share, rng):
        if self.model in MODELS:  # three or five classes
            shares = class_shares(3 if share < 0.2 else 5, balanced=share > 0.2)
            return np.digitize(chance, shares.cumsum()[:-1])
        is_risk = self.model == "poisson" and self.sampling != "plain" and rng.random() < 0.5
        if self.model in ("logistic", "matched") or is_risk:
            return 1 * (chance < share)
        if self.model == "poisson":  # half of them are overdispersed
            frailty = gamma.rvs(2, scale=0.5, size=len(chance), random_state=rng)
            return poisson.ppf(chance, share * frailty ** rng.integers(2))
        family = ALL[self.model]()._model().family
        time, end = np.exp(family.quantile(chance)), np.exp(family.quantile(np.array(share)))
        limit = end * rng.uniform(0.5, 1.5, len(time))
        if self.model == "finegray":  # with as many events of another cause
            times = np.array([limit, time, rng.permutation(time)])
            return competing_target(time=times.min(axis=0), cause=times.argmin(axis=0))
        return survival_target(time=np.minimum(time, limit), event=time <= limit)

    def estimator(self, formula):
        return ALL[self.model](
            **({"strata": "set"} if self.model == "matched" else {}),
            formula=formula,
            robust=self.sampling == "robust",
            cluster="id" if "clusters" in self.sampling else None,
            weight_type="sampling" if "weights" in self.sampling else "counts",
        )


def trial(case, rng):
    """Count the tests of the coefficients and of the terms, and those that reject."""
    design = rng.integers(len(FORMULAS))
    X, y, weights = case.draw(rng)
    while case.model == "matched" and y.sum() < 25:  # too few sets for the wide formula
        X, y, weights = case.draw(rng)
    est = case.estimator([*FORMULAS.values()][design]).fit(X, y, weights)
    table = est.summary()
    tests = {
        "coefficients": table.p_value[~table.index.get_level_values(-1).str.startswith("(")],
        "terms": term_tests(est, X, y, sample_weight=weights).p_value,
    }
    found = {"design": design}
    for kind, chances in tests.items():
        found[kind] = chances.count()
        found |= {(kind, level): (chances < level).sum() for level in TARGETS}
    return found


def row(group, found):
    cells = {"studies": group, "count": len(found["design"])}
    for kind in ("coefficients", "terms"):
        for level, most in TARGETS.items():
            share = found[kind, level].sum() / found[kind].sum()
            cells[f"{kind}, {level:g}"] = f"{share:.2%}" + " (!)" * bool(share > most)
    return cells | {"some p < 0.001": f"{np.mean(found['coefficients', 0.001] > 0):.1%}"}


def by_design(results):
    """Pool the binary, count and single-cause models, and split by the formula instead."""
    results = {case: found for case, found in results.items() if case.model in EVERY}
    for sampling in dict.fromkeys(case.sampling for case in results):
        own = [found for case, found in results.items() if case.sampling == sampling]
        pooled = {key: np.concatenate([found[key] for found in own]) for key in own[0]}
        for place, name in enumerate(FORMULAS):
            if (chosen := pooled["design"] == place).any():
                yield row(f"{name}, {sampling}", {key: pooled[key][chosen] for key in pooled})


def main():
    args = arguments(__doc__, replicates=500).parse_args()
    cases = (Null(model, sampling) for model in ALL for sampling in SAMPLINGS)
    chosen = (case for case in cases if re.search(args.only, str(case)))
    results = {case: replicate(trial, case, args.replicates) for case in chosen}
    rows = [*(row(str(case), found) for case, found in results.items()), *by_design(results)]
    print_table("Null studies", rows, args.save and f"{args.save}/null_studies.csv")


if __name__ == "__main__":
    main()
