"""Predictions on real data by repeated cross-validation, beside tuned ridges and lassos."""

import re
import warnings
from time import perf_counter

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from sklearn.linear_model import LassoCV, LogisticRegressionCV, PoissonRegressor, RidgeCV
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.model_selection import GridSearchCV, KFold, StratifiedKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model import CoxnetSurvivalAnalysis, CoxPHSurvivalAnalysis
from sksurv.metrics import concordance_index_censored, integrated_brier_score

from datasets import counts, measurements, tables
from scenarios import EVERY, arguments, print_table
from sklearn_debias import DebiasedLinearRegression

SAMPLE, LARGE = 500, 700


def folds(X, y, repeats):
    """Split five ways. Each repeat takes a new sample of a large set."""
    for seed in range(repeats):
        rows = np.random.default_rng(seed).permutation(len(X))[: SAMPLE if len(X) > LARGE else None]
        labels = y[rows]["event"] if y.dtype.names else y[rows]
        has_classes = labels.dtype.kind != "f" and np.bincount(labels.astype(int)).min() >= 5
        splitter = StratifiedKFold(5) if has_classes else KFold(5)
        for train, test in splitter.split(rows, labels):
            yield X[rows[train]], y[rows[train]], X[rows[test]], y[rows[test]]


def tuned(**settings):
    return make_pipeline(StandardScaler(), LogisticRegressionCV(scoring="neg_log_loss", **settings))


def class_scores(X, y, X_new, y_new):
    warnings.simplefilter("ignore")
    found, path = {}, {"Cs": np.logspace(-2, 1, 10), "random_state": 0}
    models = {"ours": EVERY["logistic"](calibrate=True), "ridge": tuned()}
    if len(np.unique(y)) == 2:
        lasso = {"l1_ratios": (1,), "solver": "liblinear", "intercept_scaling": 10, "tol": 1e-3}
        net = {"l1_ratios": (0.5,), "solver": "saga", "cv": 3, "tol": 1e-2}
        models |= {"lasso": tuned(**lasso, **path), "net": tuned(**net, **path)}
    for name, model in models.items():
        start = perf_counter()
        model.fit(X, y)
        found[f"{name} time"] = perf_counter() - start
        found[name] = log_loss(y_new, model.predict_proba(X_new), labels=model.classes_)
    return found


def count_scores(X, y, X_new, y_new):
    warnings.simplefilter("ignore")
    grid = {"alpha": np.logspace(-3, 2, 8)}
    search = GridSearchCV(PoissonRegressor(), grid, scoring="neg_mean_poisson_deviance")
    models = {"ours": EVERY["poisson"](calibrate=True)}
    models["ridge"] = make_pipeline(StandardScaler(), search)
    return {k: mean_poisson_deviance(y_new, v.fit(X, y).predict(X_new)) for k, v in models.items()}


def measurement_scores(X, y, X_new, y_new):
    warnings.simplefilter("ignore")
    models = {
        "ours": DebiasedLinearRegression(calibrate=True),
        "ridge": make_pipeline(StandardScaler(), RidgeCV(alphas=np.logspace(-3, 5, 33))),
        "lasso": make_pipeline(StandardScaler(), LassoCV()),
    }
    found = {}
    for name, model in models.items():
        start = perf_counter()
        model.fit(X, y)
        found[f"{name} time"] = perf_counter() - start
        found[name] = np.mean((y_new - model.predict(X_new)) ** 2)
    return found


def harrell(y, risk):
    return concordance_index_censored(y["event"], y["time"], risk)[0]


def coxnet(X, y, splits):
    """Return the elastic net whose penalty has the best cross-validated C."""
    whole = CoxnetSurvivalAnalysis(n_alphas=12, alpha_min_ratio=0.05, tol=1e-5).fit(X, y)
    alphas, scores = whole.alphas_, 0.0
    for train, test in splits:
        path = CoxnetSurvivalAnalysis(alphas=alphas, tol=1e-5).fit(X[train], y[train])
        scores += np.array([harrell(y[test], path.predict(X[test], alpha)) for alpha in alphas])
    chosen = alphas[: scores.argmax() + 1]  # of which it predicts with the last
    return CoxnetSurvivalAnalysis(alphas=chosen, tol=1e-5, fit_baseline_model=True).fit(X, y)


def time_scores(X, y, X_new, y_new):
    warnings.simplefilter("ignore")
    scaler = StandardScaler().fit(X)
    X, X_new = scaler.transform(X), scaler.transform(X_new)
    splits = list(StratifiedKFold(3).split(X, y["event"]))
    grid = {"alpha": [1, 10, 100, 1000, 10_000]}
    search = GridSearchCV(CoxPHSurvivalAnalysis(tol=1e-4), grid, cv=splits)
    axes = np.linalg.svd(X, full_matrices=False)[2].T  # which leave a ridge alone, but quicker
    models = {name: (EVERY[name](calibrate=True).fit(X, y), X_new) for name in ("cox", "weibull")}
    models["ridge"] = search.fit(X @ axes, y).best_estimator_, X_new @ axes
    models["Coxnet"] = coxnet(X, y, splits), X_new
    last = min(np.quantile(part["time"], 0.8) for part in (y, y_new))
    times = np.linspace(np.quantile(y_new["time"], 0.05), last, 20, endpoint=False)
    found = {}
    for name, (model, rows) in models.items():
        found[f"C, {name}"] = harrell(y_new, getattr(model, "predict_risk", model.predict)(rows))
        curves = [curve(times) for curve in model.predict_survival_function(rows)]
        found[f"Brier, {name}"] = integrated_brier_score(np.r_[y, y_new], y_new, curves, times)
    return found


def means(score, sets, args):
    def mean(X, y):
        work = (delayed(score)(*fold) for fold in folds(X, y, args.replicates))
        return pd.DataFrame(Parallel(n_jobs=-1)(work)).mean()

    return pd.DataFrame({name: mean(*data) for name, data in sets.items()}).T


def geometric_mean(table):
    return np.exp(np.log(table).mean())


def with_classes(args, *, several):
    sets = tables(args.data)[0].items()
    return {name: (X, y) for name, (X, y) in sets if (len(set(y)) > 2) == several}


def multinomial_table(args):
    found = means(class_scores, with_classes(args, several=True), args)
    table = pd.DataFrame({"our log loss": found["ours"]})
    table["over the ridge's"] = found["ours"] / found["ridge"]
    table["our time over the ridge's"] = found["ours time"] / found["ridge time"]
    table.loc["geometric mean"] = geometric_mean(table)
    return table


def class_table(args):
    found = means(class_scores, labelled := with_classes(args, several=False), args)
    table = pd.DataFrame({"our log loss": found["ours"]})
    for name in ("ridge", "lasso", "net"):
        table[f"over the {name}'s"] = found["ours"] / found[name]
    table["over the better of ridge and lasso"] = found["ours"] / found[["ridge", "lasso"]].min(
        axis=1
    )
    table["our time over the ridge's"] = found["ours time"] / found["ridge time"]
    wide = [name for name, (X, _) in labelled.items() if X.shape[1] >= 50]
    whole, part = geometric_mean(table), geometric_mean(table.loc[wide])
    table = table.rename(lambda name: f"{name} ({labelled[name][0].shape[1]})")
    table.loc["geometric mean"], table.loc["of 50 columns or more"] = whole, part
    return table


def time_table(args):
    table = means(time_scores, tables(args.data)[1], args)
    table = table.sort_index(axis=1, ascending=False, key=lambda c: c.str[0], kind="stable")
    table.loc["mean"] = table.mean()
    return table


def count_table(args):
    found = means(count_scores, counts(), args)
    table = pd.DataFrame({"our deviance": found["ours"]})
    table["over the ridge's"] = found["ours"] / found["ridge"]
    table.loc["geometric mean"] = geometric_mean(table)
    return table


def measurement_table(args):
    sets = measurements(args.data)
    found = means(measurement_scores, sets, args)
    table = pd.DataFrame({"over RidgeCV's": found["ours"] / found["ridge"]})
    table["over LassoCV's"] = found["ours"] / found["lasso"]
    table["over the better one's"] = table.max(axis=1)
    table["our time over LassoCV's"] = found["ours time"] / found["lasso time"]
    overall = geometric_mean(table)
    table = table.rename(lambda name: f"{name} ({sets[name][0].shape[1]})")
    table.loc["geometric mean"] = overall
    return table


TABLES = {"real_classes": class_table, "real_times": time_table, "real_counts": count_table}
TABLES["real_multinomial"] = multinomial_table
TABLES["real_measurements"] = measurement_table


def main():
    parser = arguments(__doc__, replicates=3)
    parser.add_argument("--data", metavar="FOLDER", help="holds the files of datasets.FILES")
    args = parser.parse_args()
    for name in (name for name in TABLES if re.search(args.only, name)):
        rows = TABLES[name](args).map("{:.3f}".format).reset_index(names="data")
        print_table(name, rows, args.save and f"{args.save}/{name}.csv")


if __name__ == "__main__":
    main()
