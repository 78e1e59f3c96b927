"""Ordinary studies, of few columns, beside maximum likelihood and Firth's regression."""

import re
from dataclasses import dataclass, field

import numpy as np

from classes import MODELS, class_shares, draw_classes, measures
from datasets import cohort, dummies, independent
from matched import WITHIN, draw_causes
from scenarios import EVERY, ON_LOG_TIME, arguments, cell, print_table, ratio, replicate
from sklearn_debias import survival_target
from textbook import firth, interval_score, maximum_likelihood

PHI, RHO = -0.4, 1.5
UNTIMED = ("logistic", "poisson")
#: The kind of design, its rows and columns, and the strengths of signal.
DESIGNS = [
    ("Gaussian", 30, 1, (0, 1, 3)),
    ("Gaussian", 40, 3, (0.3, 1, 3)),
    ("Gaussian", 60, 5, (0, 1, 3)),
    ("Gaussian", 140, 9, (0, 0.3, 3)),
    ("Gaussian", 100, 15, (0.3, 1, 3)),
    ("Gaussian", 1000, 6, (0, 3)),
    ("two arms", 44, 1, (0, 0.3, 1)),
    ("rare events", 80, 3, (0.3, 3)),
    ("two arms", 200, 4, (0.3, 3)),
    ("factor", 80, 5, (0, 1)),
    ("factor", 300, 12, (0.3, 3)),
]
#: The rows in a sample of each cohort, and the columns.
SAMPLES = {
    "support2": (120, ["num_age", "num_meanbp", "num_scoma", "fac_sex", "fac_ca"]),
    "flchain": (200, ["num_age", "num_kappa", "num_creatinine", "fac_sex"]),
    "smarto": (400, ["num_age", "num_creat", "num_hdl", "fac_sex", "fac_cerebral"]),
}


@dataclass(frozen=True)
class Simulated:
    """Half of the columns have an effect, and the first the greatest.

    With *two arms* the first column marks half of the rows. With a *factor*, the first three mark
    levels with 30%, 20% and 10% of them. About a third of the times are censored, uniformly.
    With *rare events* the columns are Gaussian, and an eighth of the rows have the event.
    """

    model: str
    design: str
    n: int
    p: int
    theta: float

    def __str__(self):
        return f"{self.model}, {self.design}, {self.n} by {self.p}, θ={self.theta:g}"

    def draw(self, rng):
        X, place = rng.standard_normal((self.n, self.p)), np.arange(self.n) / self.n
        variances = np.ones(self.p)
        edges = {"two arms": [0, 0.5], "factor": [0, 0.3, 0.5, 0.6]}.get(self.design, [0])
        for j in range(len(edges) - 1):
            X[:, j] = (edges[j] <= place) & (place < edges[j + 1])
            variances[j] = X[:, j].var()
        gamma = np.resize([1.0, 0.0, -1.0, 0.0], self.p) / np.sqrt(1 + np.arange(self.p))
        gamma *= self.theta / np.sqrt(variances * (gamma @ gamma))
        eta = (X - X.mean(axis=0)) @ gamma + PHI
        truth = -gamma / RHO if self.model in ON_LOG_TIME else gamma
        is_rare = self.design == "rare events"
        if self.model == "logistic":
            latent = eta + rng.logistic(size=self.n)
            return X, latent > is_rare * 1.15 * np.hypot(self.theta, 1.7) + is_rare * PHI, truth
        if self.model == "poisson":  # a third of the signal is as extreme, on the log scale
            mean = np.exp((eta - PHI) / 3)
            return X, rng.poisson(mean * (0.125 / mean.mean() if is_rare else 1.5)), truth / 3
        law = {"loglogistic": rng.logistic, "lognormal": rng.normal}.get(self.model)
        noise = law(size=self.n) if law else np.log(rng.exponential(size=self.n))
        time = np.exp((noise - eta) / RHO)
        limit = (3.5 + self.theta) * rng.random(self.n)
        if is_rare:
            limit[:] = np.sort(time)[self.n // 8 - 1]
        return X, survival_target(time=np.minimum(time, limit), event=time <= limit), truth


@dataclass(frozen=True)
class Sampled:
    """Samples of a cohort, with maximum likelihood on all of it as the truth."""

    model: str
    name: str
    X: np.ndarray = field(repr=False)
    y: np.ndarray = field(repr=False)
    truth: np.ndarray = field(repr=False)

    def __str__(self):
        return f"{self.model}, {self.name}, {SAMPLES[self.name][0]} by {self.X.shape[1]}"

    def draw(self, rng):
        rows = rng.choice(len(self.X), SAMPLES[self.name][0], replace=False)
        kept = independent(self.X[rows])
        return self.X[rows][:, kept], self.y[rows], self.truth[kept]


@dataclass(frozen=True)
class SeveralClasses(Simulated):
    """Four classes, which lie on a line. With *rare events* the last is a tenth of the rows."""

    def draw(self, rng):
        X, _, gamma = Simulated("logistic", self.design, self.n, self.p, self.theta).draw(rng)
        coef = np.outer(gamma, [1] if self.model == "ordinal" else [1 / 3, 2 / 3, 1])
        shares = class_shares(4, balanced=self.design != "rare events")
        while len(set(y := draw_classes(self.model, (X - X.mean(0)) @ coef, shares, rng)[0])) < 4:
            pass
        return X, y, coef


@dataclass(frozen=True)
class Compared(Simulated):
    """Sets of four with one case, or a cause that two fifths of the rows would have."""

    def draw(self, rng):
        X, _, gamma = Simulated("logistic", self.design, self.n, self.p, self.theta).draw(rng)
        X, is_rare = rng.permutation(X), self.design == "rare events"
        eta, sets = (X - X.mean(axis=0)) @ gamma, np.arange(self.n) // 4
        if self.model == "finegray":
            return X, draw_causes(eta, 0 * eta, 0.2 if is_rare else 0.4, rng), gamma[:, None]
        latent = (eta + rng.gumbel(size=self.n)).reshape(-1, 4)
        return np.c_[X, sets], (latent == latent.max(axis=1)[:, None]).ravel(), gamma[:, None]


def raw_table_trial(case, rng):
    """Measure a model whose peer is its own raw table."""
    X, y, truth = case.draw(rng)
    params = {"strata": [case.p]} if case.model == "matched" else {}
    own = measures(
        (MODELS | WITHIN)[case.model](**params).fit(X, y), truth, 0.0, X[:, : case.p].std(0)
    )
    found = {"widest": 0.0, "k": np.nan, "plain": False, "slope": own["ours", "slope"]}
    for name in ("ours", "ML"):
        found |= {(name, key): own[name, key] for key in ("score", "square")}
        found[name, "coverage"] = own[name, "all"]
    return found | {("Firth", "square"): np.nan}


def cases():
    for model in EVERY:
        for design, n, p, thetas in DESIGNS:
            yield from (Simulated(model, design, n, p, theta) for theta in thetas)
        for name, (_, columns) in SAMPLES.items():
            frame, times = cohort(name)
            X, y = dummies(frame[columns]), times["event"] if model in UNTIMED else times
            yield Sampled(model, name, X, y, maximum_likelihood(model, X, y)[0])
    for model in MODELS | WITHIN:
        kind = SeveralClasses if model in MODELS else Compared
        for design, n, p, thetas in (each for each in DESIGNS if each[1] >= 60):
            yield from (kind(model, design, n, p, theta) for theta in thetas)


def trial(case, rng):
    """Measure each method. A coefficient's errors are in units of its column's spread."""
    if case.model not in EVERY:
        return raw_table_trial(case, rng)
    X, y, truth = case.draw(rng)
    are_risks = case.model == "poisson" and isinstance(case, Sampled)
    est, unit = EVERY[case.model](robust=are_risks).fit(X, y), X.std(axis=0)
    table = est.summary().filter(regex=r"^x\d", axis=0)
    ours = table[["estimate", "ci_lower", "ci_upper"]].to_numpy().T
    ml, missing = maximum_likelihood(case.model, X, y), np.full_like(ours, np.nan)
    found = {}
    for name, result in [("ours", ours), ("ML", ml), ("Firth", firth(case.model, X, y))]:
        result = missing if result is None else result
        found[name, "score"] = np.mean(unit * interval_score(result, truth))
        found[name, "square"] = np.mean((unit * (result[0] - truth)) ** 2)
        found[name, "coverage"] = np.mean((result[1] <= truth) & (truth <= result[2]))
    ratios = (ours[2] - ours[1]) / (np.nan if ml is None else ml[2] - ml[1])
    is_counted = case.model in UNTIMED or y["event"].sum() >= 30
    return found | {
        "slope": np.sum(unit**2 * ours[0] * truth) / (np.sum((unit * truth) ** 2) or np.nan),
        "widest": np.max(np.delete(ratios, est.focus_), initial=0.0),
        "k": est.k_,
        "plain": is_counted and est.alpha_ == 0,
    }


def row(case, found):
    exists = np.isfinite(found["ML", "score"])
    judged = exists if exists.sum() >= 20 else ~exists
    widest = found["widest"][exists].max(initial=0)
    k = found["k"][found["plain"] == 1] if "Gaussian" in str(case) else []
    most = 1.15 if case.model == "logistic" else np.inf
    return {
        "study": str(case),
        "ML exists": f"{exists.mean():.0%}",
        "slope": cell(found["slope"], error=False),
        "score / ML": ratio(found["ours", "score"], found["ML", "score"]),
        "error / ML": ratio(found["ours", "square"], found["ML", "square"]),
        "error / Firth": ratio(found["ours", "square"], found["Firth", "square"], most),
        "coverage": cell(found["ours", "coverage"][judged], (0.935, 0.97)),
        "ML coverage": cell(found["ML", "coverage"][exists], error=False),
        "widest / ML": f"{widest:.2f}" + " (!)" * bool(widest > 2) if widest else "--",
        "least k": f"{min(k):.3f}" + " (!)" * bool(min(k) < 0.98) if len(k) else "--",
    }


def overview(rows):
    """Give each model's ranges."""
    for model in EVERY | MODELS | WITHIN:
        own = [each for each in rows if each["study"].startswith(f"{model},")]

        def span(key, own=own):
            values = [float(each[key].split()[0]) for each in own if each[key] != "--"]
            return f"{min(values):.2f} to {max(values):.2f}" if values else "--"

        if own:
            keys = ["score / ML", "error / ML", "coverage", "ML coverage", "widest / ML"]
            misses = sum("(!)" in str(each) for each in own)
            spans = {key: span(key) for key in keys}
            yield {"model": model, "studies": len(own)} | spans | {"with a miss": misses}


def main():
    args = arguments(__doc__, replicates=1000).parse_args()
    chosen = (case for case in cases() if re.search(args.only, str(case)))
    rows = [row(case, replicate(trial, case, args.replicates)) for case in chosen]
    print_table("Ordinary studies", rows, args.save and f"{args.save}/ordinary.csv")
    print_table("Overview", overview(rows), args.save and f"{args.save}/ordinary_overview.csv")


if __name__ == "__main__":
    main()
