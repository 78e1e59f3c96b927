"""Skewed and heavy-tailed columns, such as untransformed laboratory values, beside Firth's fit."""

import re
from dataclasses import dataclass

import numpy as np
from sklearn.preprocessing import scale

from scenarios import EVERY, ON_LOG_TIME, arguments, cell, print_table, ratio, replicate
from sklearn_debias import survival_target
from textbook import firth, interval_score, maximum_likelihood

PHI, RHO, THETA = -0.3, 1.5, 1.5
COLUMNS = ("σ=0.5", "σ=1", "σ=1.5", "σ=1.5 correlated", "half σ=1.5", "t3", "one σ=1")


@dataclass(frozen=True)
class Skewed:
    """Standardised columns, of which five have equal effects of alternating sign.

    They are log-normal with the given σ, or Student's with three degrees of freedom. With *half*,
    every other column is Gaussian. With *one*, all but the first are, and it alone has an effect.
    """

    model: str
    columns: str
    n: int = 250
    p: int = 40

    def __str__(self):
        return f"{self.model}, {self.columns}, {self.n} by {self.p}"

    def _columns(self, rng):
        if self.columns == "t3":
            return rng.standard_t(3, (self.n, self.p))
        X = rng.standard_normal((self.n, self.p))
        if "correlated" in self.columns:
            X = np.sqrt(0.6) * X + np.sqrt(0.4) * rng.standard_normal((self.n, 1))
        step = {"half": 2, "one": self.p}.get(self.columns.split()[0], 1)
        X[:, ::step] = np.exp(float(re.search(r"σ=([\d.]+)", self.columns)[1]) * X[:, ::step])
        return X

    def draw(self, rng):
        X, gamma = scale(self._columns(rng)), np.zeros(self.p)
        real = 1 if "one" in self.columns else 5
        gamma[:real] = np.resize([1, -1], real) * THETA / np.sqrt(real)
        if self.model == "poisson":  # which keeps the largest counts to thousands
            return X, rng.poisson(np.exp(X @ gamma / 3)), gamma / 3
        eta = X @ gamma + PHI
        if self.model == "logistic":
            return X, eta + rng.logistic(size=self.n) > 0, gamma
        law = {"loglogistic": rng.logistic, "lognormal": rng.normal}.get(self.model)
        noise = law(size=self.n) if law else np.log(rng.exponential(size=self.n))
        time, limit = np.exp((noise - eta) / RHO), 4.5 * rng.random(self.n)
        y = survival_target(time=np.minimum(time, limit), event=time <= limit)
        return X, y, -gamma / RHO if self.model in ON_LOG_TIME else gamma


def cases():
    for model in EVERY:
        yield from (Skewed(model, columns) for columns in COLUMNS)
        yield Skewed(model, "one σ=1", p=16)


def trial(case, rng):
    X, y, truth = case.draw(rng)
    est = EVERY[case.model]().fit(X, y)
    table = est.summary().filter(regex=r"^x\d", axis=0)
    ours = table[["estimate", "ci_lower", "ci_upper"]].to_numpy().T
    peers = {"ML": maximum_likelihood(case.model, X, y), "Firth": firth(case.model, X, y)}
    found = {"focus": len(est.focus_)}
    for name, result in ({"ours": ours} | peers).items():
        result = np.nan * ours if result is None else result
        covered = np.heaviside(truth - result[1], 1) * np.heaviside(result[2] - truth, 1)
        found[name, "slope"] = result[0] @ truth / (truth @ truth)
        found[name, "real"] = covered[truth != 0].mean()
        found[name, "null"] = covered[truth == 0].mean()
        found[name, "square"] = np.mean((result[0] - truth) ** 2)
        found[name, "score"] = interval_score(result, truth).mean()
    return found


def row(case, found):
    return {
        "study": str(case),
        "in focus": f"{found['focus'].mean():.0f}",
        "slope": cell(found["ours", "slope"], (0.95, 1.05)),
        "real": cell(found["ours", "real"], (0.92, 1)),
        "null": cell(found["ours", "null"], error=False),
        "error / Firth": ratio(found["ours", "square"], found["Firth", "square"], 1.15),
        "score / ML": ratio(found["ours", "score"], found["ML", "score"]),
    } | {
        f"{name} {key}": cell(found[name, key], error=False)
        for name in ("ML", "Firth")
        for key in ("slope", "real")
    }


def main():
    args = arguments(__doc__, replicates=1000).parse_args()
    chosen = (case for case in cases() if re.search(args.only, str(case)))
    rows = [row(case, replicate(trial, case, args.replicates)) for case in chosen]
    print_table("Skewed columns", rows, args.save and f"{args.save}/skewed.csv")


if __name__ == "__main__":
    main()
