"""The worst fits of every model, on both sides of each change of method.

A mean hides a fit that ran off. So this counts the fits that are far too large, and finds the
largest error and the tail of the null p-values.
"""

import re
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from classes import class_shares, draw_classes
from matched import draw_cases, draw_causes
from null_studies import ALL
from scenarios import ON_LOG_TIME, arguments, print_table, replicate
from sklearn_debias import likelihood_ratio_test, survival_target
from sklearn_debias._model import MODELS

#: A fit has run off if the slope of its coefficients on the true ones passes this.
TOO_LARGE = 2.5
#: The range that each measure must stay in.
TARGETS = {
    "too large": (0, 0.02),
    "real": (0.92, 1),
    "p < 0.05": (0.04, 0.058),
    "p < 0.001": (0, 0.0013),
    "joint": (0.04, 0.058),
}
#: Those with a shape are the paper's exact solution, if no time is censored.
WITH_SHAPE = ("weibull", *ON_LOG_TIME)


@dataclass(frozen=True)
class Study:
    """Independent columns, of which a quarter share the signal evenly.

    ``events`` is the share of the rows that have one, or of the second class, for a row at the
    mean. Matched sets are pairs. With ``rare``, so many rows are moved to a class of their own.
    """

    change: str
    model: str
    n: int
    p: int
    theta: float
    events: float = 0.5
    skew: float = 0.0  # the σ of log-normal columns
    rare: int = 0
    stratum: int = 0  # its rows, in the Cox model
    dummies: int = 0  # so many last columns, which each mark from 4% to 30% of the rows

    def __str__(self):
        words = [self.model, f"{self.n} by {self.p}", f"θ={self.theta:g}"]
        if self.events != 0.5:
            words.append(f"{self.events:.0%} events")
        if self.skew:
            words.append(f"σ={self.skew:g}")
        if self.rare:
            words.append(f"a class of {self.rare}")
        if self.stratum:
            words.append(f"strata of {self.stratum}")
        if self.dummies:
            words.append(f"{self.dummies} dummies")
        return ", ".join(words)

    def draw(self, rng):
        """Return an estimator, its data, and the truth by the columns and by the classes."""
        X = rng.standard_normal((self.n, self.p))
        if self.skew:
            X = np.exp(self.skew * X)
            X = (X - X.mean(axis=0)) / X.std(axis=0)
        for j, share in enumerate(np.geomspace(0.04, 0.3, self.dummies), start=1):
            X[:, -j] = rng.permutation(self.n) < share * self.n
        real = max(self.p // 4, 1)
        coef = (np.arange(self.p) < real) * self.theta / np.sqrt(real)
        truth = coef[:, None]
        if self.model == "multinomial" and not self.rare:
            truth = np.column_stack([coef, coef * rng.choice([-1, 1], self.p)])
        y = self._outcome(X @ truth, rng)

        set_size = 2 if self.model == "matched" else self.stratum
        if set_size:
            sets = np.arange(self.n) // set_size
            return ALL[self.model](strata=[self.p]), np.c_[X, sets], y, truth
        return ALL[self.model](), X, y, -truth if self.model in ON_LOG_TIME else truth

    def _outcome(self, predictors, rng):
        eta = predictors[:, 0]
        if self.model == "logistic" or self.rare:
            y = 1 * (eta + rng.logistic(size=self.n) > np.log(1 / self.events - 1))
            y[: self.rare] = 2
            return y
        if self.model in ("multinomial", "ordinal"):
            return draw_classes(self.model, predictors, class_shares(3, balanced=True), rng)[0]
        if self.model == "matched":
            return draw_cases(eta, np.arange(self.n) // 2, np.ones(self.n // 2), rng)
        if self.model == "poisson":
            return rng.poisson(self.events * np.exp(eta - self.theta**2 / 2))
        if self.model == "finegray":
            return draw_causes(eta, 0 * eta, self.events, rng, follow_up=10.0)
        family = MODELS[self.model].family
        time = np.exp(family.quantile(rng.random(self.n)) - eta)
        limit = np.full(self.n, np.inf)
        if self.events < 1:
            limit = np.quantile(time, self.events) * rng.uniform(0.5, 1.5, self.n)
        return survival_target(time=np.minimum(time, limit), event=time <= limit)


#: From a maximum in most studies, through the gradual penalty, to none in any.
SEPARATING_WIDTHS = {"matched": (18, 25, 35), "multinomial": (16, 20, 30), "logistic": (18, 28, 45)}
CLASSES = (*SEPARATING_WIDTHS, "ordinal")
#: The studies of a change lie on its two sides, or astride it.
STUDIES = [
    *(Study("ordinary", model, 300, 5, 0.3) for model in MODELS),
    *(Study("16th column", model, 120, p, 1.5) for model in MODELS for p in (15, 16)),
    *(Study("wide", model, 300, 60, 1) for model in MODELS),
    Study("wide", "cox", 300, 100, 1, events=0.32),
    *(
        Study("separation", model, 100, p, 2, events=0.5 if model in CLASSES else 0.3)
        for model in MODELS
        for p in SEPARATING_WIDTHS.get(model, (18, 35, 55))
    ),
    Study("separation", "matched", 100, 25, 1),
    Study("separation", "matched", 60, 18, 2),
    Study("separation", "matched", 200, 30, 4),
    *(Study("separation", model, 100, 10, 2, 0.06) for model in ("logistic", "cox", "weibull")),
    *(Study("ample information", "logistic", n, 12, 1) for n in (1200, 1600)),
    *(
        Study("uneven leverage", model, 300, 24, 1, skew=skew)
        for model in ("logistic", "poisson", "multinomial")
        for skew in (0.3, 1)
    ),
    *(Study("thin levels", model, 100, 20, 2, dummies=14) for model in MODELS),
    *(Study("thin levels", "multinomial", 100, 20, theta, dummies=14) for theta in (4, 12)),
    *(Study("rare class", "multinomial", 300, 20, 1, rare=rare) for rare in (1, 3, 10, 11)),
    *(Study("censoring", model, 100, 40, 1, share) for model in WITH_SHAPE for share in (1, 0.95)),
    *(Study("tiny strata", "cox", 240, 30, 1, stratum=rows) for rows in (8, 12)),
]


def coefficient_cells(table, truth):
    """Return each column of a table's coefficients, laid out as the truth."""
    rows = table[table.index.get_level_values(-1).str.startswith("x")][: truth.size]
    return {name: rows[name].to_numpy().reshape(truth.T.shape).T for name in rows}


def trial(study, rng):
    est, X, y, truth = study.draw(rng)
    ours = coefficient_cells(est.fit(X, y).summary(), truth)
    is_null = truth == 0
    covered = (ours["ci_lower"] <= truth) & (truth <= ours["ci_upper"])
    width_ratio = np.nan
    with suppress(ValueError):  # if maximum likelihood does not exist
        textbook = coefficient_cells(est.summary(raw=True), truth)
        widths = [np.mean(each["ci_upper"] - each["ci_lower"]) for each in (ours, textbook)]
        width_ratio = widths[0] / widths[1]
    joint = np.nan
    if rng.random() < 0.5:  # since the test repeats the fit
        last_three = list(range(study.p - 3, study.p))
        joint = likelihood_ratio_test(est, X, y, last_three).p_value < 0.05
    return {
        "joint": joint,
        "is_firth": est.method_ == "firth",
        "is_penalised": est.alpha_ > 0,
        "slope": np.sum(ours["estimate"] * truth) / np.sum(truth**2),
        "error": np.max(np.abs(ours["estimate"] - truth) / ours["std_error"]),
        "real": covered[~is_null].mean(),
        "p < 0.05": np.mean(ours["p_value"][is_null] < 0.05),
        "p < 0.001": np.mean(ours["p_value"][is_null] < 0.001),
        "width": width_ratio,
    }


def marked(name, values, digits):
    """Format a mean, with a mark if it misses its target by over two Monte Carlo errors."""
    low, high = TARGETS[name]
    mean = values.mean()
    slack = 2 * values.std() / np.sqrt(len(values))
    mark = "" if low - slack <= mean <= high + slack else " (!)"
    return f"{mean:.{digits}f}{mark}"


def row(study, found):
    widths = found["width"][np.isfinite(found["width"])]
    has_signal = study.theta >= 1  # or else chance alone makes a slope large
    return {
        "change": study.change,
        "study": str(study),
        "Firth": f"{found['is_firth'].mean():.0%}",
        "ridge": f"{found['is_penalised'].mean():.0%}",
        "median slope": f"{np.median(found['slope']):.2f}",
        "too large": marked("too large", found["slope"] > TOO_LARGE, 3) if has_signal else "--",
        "largest error": f"{found['error'].max():.1f}",
        "real": marked("real", found["real"], 3),
        "p < 0.05": marked("p < 0.05", found["p < 0.05"], 3),
        "p < 0.001": marked("p < 0.001", found["p < 0.001"], 4),
        "joint": marked("joint", found["joint"][np.isfinite(found["joint"])], 3),
        "width / ML": f"{np.median(widths):.2f}" if len(widths) >= 20 else "--",
    }


def main():
    args = arguments(__doc__, replicates=500).parse_args()
    chosen = [each for each in STUDIES if re.search(args.only, f"{each.change}: {each}")]
    rows = [row(study, replicate(trial, study, args.replicates)) for study in chosen]
    print_table("Worst fits", rows, args.save and f"{args.save}/worst_fits.csv")


if __name__ == "__main__":
    main()
