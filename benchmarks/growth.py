"""How time and peak memory grow when the rows grow tenfold, for each option and tool."""

import re
import warnings
from functools import partial

import numpy as np

import sklearn_debias as sd
from classes import MODELS
from clusters import outcome
from matched import WITHIN, draw_cases, draw_causes
from scale import peak
from scenarios import EVERY, arguments, print_table, seconds
from speed import factor_frame

#: Sorting and the processor's cache make even proportional work grow by somewhat over 10.
MOST_TIME, MOST_MEMORY = 15, 11
ALL = {name: EVERY[name] for name in ("logistic", "poisson", "weibull", "cox")} | MODELS | WITHIN
FORMULA = "bs(x0, df=4) + x1 * arm + x2 + site"


def study(model, n):
    """Ten columns, two arms and a factor of 40 levels."""
    rng = np.random.default_rng(0)
    X = factor_frame(n, 10, 40, rng)[0].assign(arm=rng.integers(0, 2, n))
    eta = 0.5 * (X["x0"] + X["arm"]).to_numpy()
    if model == "poisson":
        return X, rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, n))
    if model in MODELS:
        return X, np.digitize(eta + rng.logistic(size=n), [-0.5, 1])
    if model == "finegray":
        return X, draw_causes(eta, 0 * eta, 0.5, rng)
    if model == "matched":
        return X.assign(set=np.arange(n) // 5), draw_cases(
            eta, np.arange(n) // 5, np.ones(n // 5), rng
        )
    return X, outcome(model, eta, rng.standard_normal(n), rng)


def works(model, n):
    X, y = study(model, n)
    make = partial(ALL[model], **{"strata": "set"} if model == "matched" else {})

    def fit(X=X, y=y, weights=None, **settings):
        return lambda: make(**settings).fit(X, y, weights).summary()

    est, weights = make().fit(X, y), np.random.default_rng(0).uniform(0.5, 2, n)
    timed = {"times": 1} if model in ("cox", "weibull", "finegray") else {}
    found = {
        "fit": fit(),
        "formula": fit(formula=FORMULA),
        "calibrate": fit(calibrate=True),
        "term_tests": partial(sd.term_tests, est, X, y),
        "effects": partial(sd.effects, est, X, "x0"),
    }
    if model == "matched":
        return found
    found |= {
        "sampling weights": fit(weights=weights, weight_type="sampling"),
        "clusters of 2": fit(X.assign(id=np.arange(n) // 2), cluster="id"),
        "100 clusters": fit(X.assign(id=np.arange(n) % 100), cluster="id"),
        "adjusted_risk": partial(sd.adjusted_risk, est, X, "arm", **timed),
        "validate": partial(sd.validate, make(), X, y, cv=3, **timed),
    }
    if model in EVERY:
        found["residuals"] = partial(sd.residuals, est, X, y)
    if model in ("cox", "weibull"):
        found["adjusted_mean"] = partial(sd.adjusted_mean, est, X, "arm", horizon=1)
    if model == "cox":
        cut, rows = y["time"] / 2, np.tile(np.arange(n), 2)
        pieces = sd.survival_target(
            entry=np.r_[0 * cut, cut], time=np.r_[cut, y["time"]], event=np.r_[cut < 0, y["event"]]
        )
        found["start-stop rows"] = fit(X.iloc[rows].assign(id=rows), pieces, cluster="id")
        found["proportional_hazards_test"] = partial(sd.proportional_hazards_test, est, X, y)
    return found


def cost(work):
    return np.array([min(seconds(work) for _ in range(2)), peak(work)])


def main():
    parser = arguments(__doc__)
    parser.add_argument("--rows", type=int, default=3000, help="the smaller size")
    parser.add_argument("--only", default="", help="keep the models that match this")
    args, table = parser.parse_args(), {}
    warnings.simplefilter("ignore")
    for model in filter(partial(re.search, args.only), ALL):
        small, large = works(model, args.rows), works(model, 10 * args.rows)
        for name in small:
            time, memory = cost(large[name]) / cost(small[name])
            mark = " (!)" * bool(time > MOST_TIME or memory > MOST_MEMORY)
            table.setdefault(name, {"work": name})[model] = f"{time:.1f}; {memory:.1f}{mark}"
    title = f"time; memory, at {10 * args.rows:,} rows over {args.rows:,}"
    print_table(title, list(table.values()), args.save and f"{args.save}/growth.csv")


if __name__ == "__main__":
    main()
