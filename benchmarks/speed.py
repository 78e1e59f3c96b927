"""The time of ``fit`` plus ``summary``, as a ratio to peers measured in the same run."""

import warnings
from dataclasses import replace
from functools import cache
from time import sleep

import numpy as np
import pandas as pd
import statsmodels.api as sm
from firthmodels import FirthLogisticRegression
from lifelines import LogLogisticAFTFitter, WeibullAFTFitter
from sklearn.linear_model import LogisticRegression, LogisticRegressionCV

from scenarios import ESTIMATORS, Scenario, arguments, print_table, seconds

CLASS_PEERS = {
    "newton-cholesky": LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-8).fit,
    "lbfgs": LogisticRegression(C=np.inf, tol=1e-8, max_iter=10_000).fit,
    "statsmodels": lambda X, y: sm.Logit(y, sm.add_constant(X)).fit(disp=0),
    "LogisticRegressionCV": LogisticRegressionCV(scoring="neg_log_loss").fit,
    "firthmodels": FirthLogisticRegression().fit,
}
FITTERS = {"weibull": WeibullAFTFitter, "loglogistic": LogLogisticAFTFitter}
CENSORED = {"censoring": "uniform", "censored": 0.4}
#: model, rows, repeats, and the target for the ratio to the first peer
WORK = [
    ("logistic", 400, 40, 2),
    ("logistic", 4000, 5, 0.5),
    *((model, 400, 15, 0.1) for model in FITTERS),
    *((model, 2000, 3, 0.05) for model in FITTERS),
]


def peers(model):
    if model == "logistic":
        return CLASS_PEERS

    def lifelines(X, y):
        frame = pd.DataFrame(X).assign(time=y["time"], event=y["event"])
        FITTERS[model]().fit(frame, "time", "event")

    return {"lifelines": lifelines}


def ours(model, X, y, penalised=False):
    est = ESTIMATORS[model]().fit(X, y)
    if (est.alpha_ > 0) != penalised or not est.converged_:
        raise RuntimeError("This fit is not of the kind that was to be timed.")
    return est.summary()


def separable(scenario, rng):
    """Yield data of the scenario's size with no ML estimate, for each cause."""
    X, y = scenario.draw(rng)
    X[:, -1] = (~y["event"] if y.dtype.names else y) & (rng.random(len(X)) < 0.1)
    yield "one column", X.copy(), y
    X[:, -1] += X[:, -2]
    yield "two columns", X, y
    X, y = past_boundary(scenario).draw(rng)
    while not ESTIMATORS[scenario.model]().fit(X, y).alpha_:  # a small sample may not separate
        X, y = past_boundary(scenario).draw(rng)
    yield "all columns", X, y


@cache
def past_boundary(scenario):
    if scenario.model == "logistic":
        return replace(scenario, theta=10)
    return replace(scenario, censoring="end", censored=0.93)


def main():
    save = arguments(__doc__).parse_args().save
    warnings.simplefilter("ignore")
    rng, against_peers, against_regular = np.random.default_rng(0), [], []
    for model, n, repeats, target in WORK:
        rest = {} if model == "logistic" else CENSORED
        scenario = Scenario(model, 0.2, 1.5, n=n, correlation=0.8, **rest)
        work, rivals = f"{model}, {n} by {scenario.p}", peers(model)
        times, causes = [], []
        for _ in range(repeats + 1):  # the first only warms up
            X, y = scenario.draw(rng)
            row = {"ours": seconds(ours, model, X, y)}
            row |= {name: seconds(peer, X, y) for name, peer in rivals.items()}
            sleep(0.3)  # until the peers' BLAS threads stop spinning
            times.append(row | {"X'X": min(seconds(np.matmul, X.T, X) for _ in range(3))})
        for _ in range(repeats):
            regular = seconds(ours, model, *scenario.draw(rng))
            causes.append(
                {
                    cause: seconds(ours, model, X, y, True) / regular
                    for cause, X, y in separable(scenario, rng)
                }
            )
        frame = pd.DataFrame(times[1:])
        against_peers += [
            {
                "work": work,
                "peer": name,
                "our time / theirs": f"{(frame.ours / frame[name]).median():.3f}",
                "target": target if place == 0 else "",
            }
            for place, name in enumerate([*rivals, "X'X"])
        ]
        against_regular.append({"work": work} | pd.DataFrame(causes).median().round(1).to_dict())
    print_table("Median ratio to peers", against_peers, save and f"{save}/speed.csv")
    title = "Separable fit over regular fit, by what separates (target 3)"
    print_table(title, against_regular, save and f"{save}/separable.csv")


if __name__ == "__main__":
    main()
