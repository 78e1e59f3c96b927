"""The time of ``fit`` plus ``summary``, as a ratio to peers that are treated alike.

Every method gets the same data, the same number of threads, and the same pause before each
timing, in which the last method's threads stop spinning.
"""

import os
import shutil
import subprocess
import tempfile
import warnings
from functools import partial
from pathlib import Path
from time import sleep

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from firthmodels import FirthLogisticRegression
from lifelines import WeibullAFTFitter
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import scale
from sksurv.linear_model import CoxPHSurvivalAnalysis
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from threadpoolctl import threadpool_limits

from classes import MODELS, Classes
from counts import Counts
from datasets import cohort, dummies
from matched import WITHIN, columns, draw_cases, draw_causes
from scenarios import ESTIMATORS, EVERY, Scenario, arguments, print_table, seconds
from sklearn_debias import DebiasedLinearRegression, survival_target


def lifelines(fitter):
    return lambda X, y: fitter().fit(pd.DataFrame(X).join(pd.DataFrame(y)), "time", "event")


#: The first of each is the one that a target refers to.
PEERS = {
    "logistic": {
        "newton-cholesky": LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-8).fit,
        "lbfgs, tol=1e-8": LogisticRegression(C=np.inf, tol=1e-8, max_iter=10_000).fit,
        "lbfgs, its defaults": LogisticRegression(C=np.inf).fit,
        "statsmodels": lambda X, y: sm.Logit(y, sm.add_constant(X)).fit(disp=0),
    },
    "weibull": {"lifelines": lifelines(WeibullAFTFitter)},
    "cox": {"scikit-survival": CoxPHSurvivalAnalysis().fit},
}
IN_R = {
    "logistic": ("glm", "glm(d[, 1] ~ X, family = binomial)"),
    "weibull": ("survreg", "survreg(Surv(d[, 2], d[, 1]) ~ X)"),
    "cox": ("coxph", "coxph(Surv(d[, 2], d[, 1]) ~ X)"),
}
#: model, rows, data sets, and the target
WORK = [
    ("logistic", 400, 21, 1.0),
    ("logistic", 4000, 9, 0.3),
    ("weibull", 400, 9, 0.04),
    ("weibull", 2000, 5, 0.02),
    ("cox", 400, 9, 0.2),
    ("cox", 2000, 5, 0.05),
]


def settled(work, *args):
    """Time one call. A short one is repeated, since waking from the pause would swamp it."""
    sleep(0.15)
    times = [seconds(work, *args)]
    while sum(times) < 0.1:
        times.append(seconds(work, *args))
    return np.median(times)


def in_r(model, X, y, threads):
    """Time the fit and its summary inside R, leaving out its start and the reading of data."""
    outcome = [y, y] if model == "logistic" else [y["event"], y["time"]]
    script = f"""library(survival); d <- matrix(readBin(commandArgs(TRUE), "double", 1e7), {len(X)})
        X <- d[, -(1:2)]; times <- c()
        while (sum(times) < 0.3) {{
          start <- Sys.time(); summary({IN_R[model][1]})
          times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
        }}
        cat(median(times))"""
    with tempfile.TemporaryDirectory() as folder:
        data, code = Path(folder, "data"), Path(folder, "time.R")
        np.column_stack([*outcome, X]).T.tofile(data)
        code.write_text(script)
        limit = {"OMP_NUM_THREADS": str(threads or os.cpu_count())}
        return float(subprocess.check_output(["Rscript", code, data], env=os.environ | limit))


def simulated(model, n, repeats, threads):
    rest = {} if model == "logistic" else {"censoring": "uniform", "censored": 0.4}
    scenario, rng = (
        Scenario(model, 0.2, 1.5, n=n, correlation=0.8, **rest),
        np.random.default_rng(0),
    )
    for repeat in range(repeats):
        X, y = scenario.draw(rng)
        ours = settled(lambda X, y: ESTIMATORS[model]().fit(X, y).summary(), X, y)
        row = {name: ours / settled(peer, X, y) for name, peer in PEERS[model].items()}
        if shutil.which("Rscript") and repeat < (3 if n < 1000 else 1):
            row[f"R's {IN_R[model][0]}"] = ours / in_r(model, X, y, threads)
        yield row


def clinical():
    frame, times = cohort("vlbw")
    X, y = scale(dummies(frame)), times["event"]
    peer = partial(FirthLogisticRegression, max_iter=100)
    for _ in range(7):
        ours = settled(lambda: ESTIMATORS["logistic"]().fit(frame, y).summary())
        theirs = settled(lambda: peer().fit(X, y).conf_int(method="pl"))
        yield {"firthmodels, profile limits": ours / theirs}


def factor_frame(n, p, levels, rng):
    """The levels' shares fall as their rank to the power 1.2."""
    X, shares = rng.standard_normal((n, p)), np.arange(1, levels + 1) ** -1.2
    site = rng.choice(levels, n, p=shares / shares.sum())
    eta = X[:, :3] @ [0.8, -0.5, 0.3] + rng.normal(0, 0.3, levels)[site]
    frame = pd.DataFrame(X).add_prefix("x").assign(site=[f"s{level:02}" for level in site])
    return frame, 1 * (eta + rng.logistic(size=n) > 0)


def with_factor(*size):
    rng = np.random.default_rng(0)
    for _ in range(11):
        X, y = factor_frame(*size, rng)
        ours = settled(lambda X, y: ESTIMATORS["logistic"]().fit(X, y).summary(), X, y)
        formula, data = "y ~ " + " + ".join(X), X.assign(y=y)
        peer = settled(lambda *args: smf.logit(*args).fit(disp=0).conf_int(), formula, data)
        yield {"statsmodels, from a formula": ours / peer}


def rates(n, repeats):
    """The counts are overdispersed, which is our dearer case."""

    def peer(X, y):
        model = sm.GLM(y, sm.add_constant(X[:, :-1]), sm.families.Poisson(), exposure=X[:, -1])
        return model.fit().conf_int()

    rng = np.random.default_rng(0)
    for _ in range(repeats):
        X, y, _ = Counts(0.2, 3, 0.5, n).draw(rng)
        ours = settled(lambda X, y: EVERY["poisson"](exposure=-1).fit(X, y).summary(), X, y)
        yield {"statsmodels": ours / settled(peer, X, y)}


def least_squares(n, p, repeats):
    rng = np.random.default_rng(0)
    for _ in range(repeats):
        X = rng.standard_normal((n, p))
        y = X[:, 0] + rng.standard_normal(n)
        ours = settled(lambda X, y: DebiasedLinearRegression().fit(X, y).summary(), X, y)
        peer = settled(lambda X, y: sm.OLS(y, sm.add_constant(X)).fit().conf_int(), X, y)
        yield {"statsmodels": ours / peer}


def several_classes(model, repeats):
    case, rng = (
        Classes(
            model,
            3 if model == "multinomial" else 5,
            2000,
            200 if model == "multinomial" else 20,
            1.5,
        ),
        np.random.default_rng(0),
    )
    name, peer = "newton-cholesky", PEERS["logistic"]["newton-cholesky"]
    if model == "ordinal":
        name = "statsmodels"

        def peer(X, y):
            return OrderedModel(y, X, distr="logit").fit(method="bfgs", disp=0).conf_int()

    for _ in range(repeats):
        X, y, _, _ = case.draw(rng)
        ours = settled(lambda X, y: MODELS[model]().fit(X, y).summary(), X, y)
        yield {name: ours / settled(peer, X, y)}


def competing(n, p, repeats):
    rng = np.random.default_rng(0)
    for _ in range(repeats):
        X, coef = columns(n, p, 1.0, rng)
        y = draw_causes(X @ coef, np.zeros(n), 0.7, rng)
        one = survival_target(time=y["time"], event=y["cause"] == 1)
        ours = settled(lambda X, y: WITHIN["finegray"]().fit(X, y).summary(), X, y)
        yield {
            "our Cox model": ours / settled(lambda X, y: EVERY["cox"]().fit(X, y).summary(), X, one)
        }


def matched_sets(size, p):
    rng, sets = np.random.default_rng(0), np.arange(200 * size) // size
    for _ in range(3):
        X, coef = columns(len(sets), p, 1.0, rng)
        y = draw_cases(X @ coef, sets, np.full(200, size // 2), rng)
        ours = settled(
            lambda X, y: WITHIN["matched"](strata=[p]).fit(X, y).summary(), np.c_[X, sets], y
        )
        peer = settled(
            lambda X, y: ConditionalLogit(1 * y, X, groups=sets).fit(disp=0).conf_int(), X, y
        )
        yield {"statsmodels": ours / peer}


def main():
    parser = arguments(__doc__)
    parser.add_argument("--only", default="", help="keep the work whose name has this text")
    args = parser.parse_args()
    warnings.simplefilter("ignore")
    table = {}
    for label, threads in [("one thread", 1), ("default threads", None)]:
        work = [
            (f"{model}, {n} by {n // 5}", target, simulated(model, n, repeats, threads))
            for model, n, repeats, target in WORK
        ] + [
            ("logistic, 300 by 6 and 8 levels", 0.7, with_factor(300, 6, 8)),
            ("logistic, 3000 by 10 and 40 levels", 1.5, with_factor(3000, 10, 40)),
            ("logistic, vlbw with its factors", 0.2, clinical()),
            ("linear, 2000 by 200", 1.0, least_squares(2000, 200, 9)),
            ("linear, 10,000 by 1000", 1.0, least_squares(10_000, 1000, 3)),
            ("linear, 200,000 by 20", 1.0, least_squares(200_000, 20, 3)),
            ("poisson, 400 by 80", 1.0, rates(400, 9)),
            ("poisson, 4000 by 800", 0.333, rates(4000, 3)),
            ("3 classes, 2000 by 200", 1.0, several_classes("multinomial", 7)),
            ("5 ordered classes, 2000 by 20", 0.1, several_classes("ordinal", 5)),
            ("Fine and Gray, 400 by 80", 1.5, competing(400, 80, 9)),
            ("Fine and Gray, 1,000,000 by 20", 1.5, competing(1_000_000, 20, 1)),
            ("200 matched pairs by 30", 0.1, matched_sets(2, 30)),
            ("200 matched pairs by 5", 0.1, matched_sets(2, 5)),
            ("200 matched sets of 3 and 3 by 30", 0.1, matched_sets(6, 30)),
        ]
        with threadpool_limits(threads):
            for name, target, ratios in (each for each in work if args.only in each[0]):
                for place, (peer, ratio) in enumerate(pd.DataFrame(ratios).median().items()):
                    goal = "" if place else target
                    row = table.setdefault(
                        (name, peer), {"work": name, "peer": peer, "target": goal}
                    )
                    row[label] = f"{ratio:.3f}" + " (!)" * (not place and ratio > target)
    title = "Our time over theirs; the median over the data sets"
    print_table(title, list(table.values()), args.save and f"{args.save}/speed.csv")


if __name__ == "__main__":
    main()
