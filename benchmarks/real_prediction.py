"""Predictions on real data by repeated cross-validation, beside cross-validated ridge models."""

import warnings
from time import perf_counter

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.linear_model import LogisticRegressionCV
from sklearn.metrics import log_loss
from sklearn.model_selection import GridSearchCV, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxPHSurvivalAnalysis
from sksurv.metrics import integrated_brier_score

from datasets import tables
from scenarios import ESTIMATORS, arguments, print_table
from sklearn_debias.metrics import concordance_scorer

SAMPLE, LARGE = 500, 700


def folds(X, y, repeats):
    """Split five ways. Each repeat takes a new sample of a large set."""
    for seed in range(repeats):
        rows = np.random.default_rng(seed).permutation(len(X))[: SAMPLE if len(X) > LARGE else None]
        labels = y[rows]["event"] if y.dtype.names else y[rows]
        for train, test in StratifiedKFold(5).split(rows, labels):
            yield X[rows[train]], y[rows[train]], X[rows[test]], y[rows[test]]


def class_scores(X, y, X_new, y_new):
    warnings.simplefilter("ignore")
    found = {}
    for name, model in [
        ("ours", ESTIMATORS["logistic"](calibrate=True)),
        ("ridge", make_pipeline(StandardScaler(), LogisticRegressionCV(scoring="neg_log_loss"))),
    ]:
        start = perf_counter()
        model.fit(X, y)
        found[f"{name} time"] = perf_counter() - start
        found[name] = log_loss(y_new, model.predict_proba(X_new), labels=model.classes_)
    return found


def time_scores(X, y, X_new, y_new):
    warnings.simplefilter("ignore")
    scaler = StandardScaler().fit(X)
    X, X_new = scaler.transform(X), scaler.transform(X_new)
    search = GridSearchCV(
        CoxPHSurvivalAnalysis(tol=1e-4),
        {"alpha": [1, 10, 100, 1000]},
        cv=list(StratifiedKFold(3).split(X, y["event"])),
    )
    models = {name: ESTIMATORS[name](calibrate=True).fit(X, y) for name in ("cox", "weibull")}
    models["ridge"] = search.fit(X, y).best_estimator_
    last = min(np.quantile(part["time"], 0.8) for part in (y, y_new))
    times = np.linspace(np.quantile(y_new["time"], 0.05), last, 20, endpoint=False)
    found = {}
    for name, model in models.items():
        found[f"C, {name}"] = concordance_scorer(model, X_new, y_new)
        curves = [curve(times) for curve in model.predict_survival_function(X_new)]
        found[f"Brier, {name}"] = integrated_brier_score(np.r_[y, y_new], y_new, curves, times)
    return found


def means(score, sets, args):
    def mean(X, y):
        work = (delayed(score)(*fold) for fold in folds(X, y, args.replicates))
        return pd.DataFrame(Parallel(n_jobs=-1)(work)).mean()

    return pd.DataFrame({name: mean(*data) for name, data in sets.items() if args.only in name}).T


def main():
    parser = arguments(__doc__, replicates=3)
    parser.add_argument("--data", metavar="FOLDER", help="holds ionosphere.csv, endometrial.csv")
    args = parser.parse_args()
    labelled, timed = tables(args.data)

    found = means(class_scores, labelled, args)
    classes = pd.DataFrame(
        {
            "our log loss": found["ours"],
            "over the ridge's": found["ours"] / found["ridge"],
            "our time over the ridge's": found["ours time"] / found["ridge time"],
        }
    )
    classes.loc["geometric mean"] = np.exp(np.log(classes).mean())
    times = means(time_scores, timed, args).sort_index(
        axis=1, ascending=False, key=lambda c: c.str[0], kind="stable"
    )
    times.loc["mean"] = times.mean()
    for name, table in [("real_classes", classes), ("real_times", times)]:
        rows = table.map("{:.3f}".format).reset_index(names="data")
        print_table(name, rows, args.save and f"{args.save}/{name}.csv")


if __name__ == "__main__":
    main()
