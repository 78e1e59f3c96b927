"""Predictions on real data by repeated cross-validation, beside tuned ridges and lassos.

A replicate is one repeat of five folds. Every method gets the same folds, and one thread.
"""

from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit, softmax
from sklearn.metrics import log_loss, mean_poisson_deviance, mean_squared_error
from sklearn.model_selection import KFold, StratifiedKFold
from sklearn.preprocessing import StandardScaler
from sksurv.linear_model.coxph import BreslowEstimator
from sksurv.metrics import integrated_brier_score
from threadpoolctl import threadpool_limits

from .. import designs, peers
from ..designs import ESTIMATORS, present
from ..measures import geometric_mean, marked, seconds
from ..running import table

FOLDS = 5
#: A set of more than ``LARGE`` rows gives a new sample of ``SAMPLE`` rows to each repeat.
LARGE = 700
SAMPLE = 500
#: A quick run takes so many of a set's first columns.
QUICK_COLUMNS = 12
#: The target for our time with two classes, over the tuned ridge's.
MOST_TIME = 1 / 3
NEEDS = ("R:glmnet", "--data")


# --- The folds


def mean_scores(run, kind, names):
    """Return a row for each set, with the means over its folds of what ``SCORES[kind]`` gives."""
    folds = [(repeat, fold) for repeat in range(run.count(3, quick=1)) for fold in range(FOLDS)]
    folds = run.size(folds, quick=folds[:2])
    folder = run.folder() if any(name in designs.FILES for name in names) else None
    columns = run.size(None, quick=QUICK_COLUMNS)
    with_glmnet = run.has("R:glmnet")
    rows = {}
    for name in run.choose(present(names, folder), quick=1):
        found = run.in_parallel(one_fold, name, folds, kind, folder, columns, with_glmnet)
        rows[name] = pd.DataFrame(found).mean()
    return pd.DataFrame(rows).T


def one_fold(name, place, kind, folder, columns, with_glmnet):
    X, y = load(kind, name, folder)
    X = X[:, :columns]
    train, test = split(y, *place)
    with threadpool_limits(1):
        found = SCORES[kind](X[train], y[train], X[test], y[test], with_glmnet)
    return found | {"columns": X.shape[1]}


def load(kind, name, folder):
    if kind == "classes":
        return designs.class_set(name, folder)
    if kind == "times":
        return designs.time_set(name)
    if kind == "counts":
        return designs.count_set(name)
    return designs.measurement_set(name, folder)


def split(y, repeat, fold):
    """Return one fold's training and test rows, stratified if every label has enough rows."""
    rows = np.random.default_rng(repeat).permutation(len(y))
    if len(rows) > LARGE:
        rows = rows[:SAMPLE]
    labels = y[rows]["event"] if y.dtype.names else y[rows]
    has_classes = labels.dtype.kind != "f" and np.bincount(labels.astype(int)).min() >= FOLDS
    splitter = StratifiedKFold(FOLDS) if has_classes else KFold(FOLDS)
    train, test = list(splitter.split(rows, labels))[fold]
    return rows[train], rows[test]


# --- Each method's loss and time in one fold


def class_scores(X, y, X_new, y_new, with_glmnet):
    labels = np.unique(y)
    models = {"ours": ESTIMATORS["logistic"](calibrate=True)}
    models |= peers.tuned_classifiers(two_classes=len(labels) == 2)
    found = {}
    for name, model in models.items():
        found[f"{name} time"] = seconds(model.fit, X, y)
        found[name] = log_loss(y_new, model.predict_proba(X_new), labels=labels)
    if with_glmnet:
        if len(labels) == 2:
            fit = peers.cv_glmnet("binomial", X, y)
            risks = expit(fit.predictor(X_new))
        else:
            fit = peers.cv_glmnet("multinomial", X, y)
            risks = softmax(fit.predictors(X_new), axis=1)
        found["glmnet time"] = fit.seconds
        found["glmnet"] = log_loss(y_new, risks, labels=labels)
    return found


def count_scores(X, y, X_new, y_new, with_glmnet):
    models = {"ours": ESTIMATORS["poisson"](calibrate=True)} | peers.tuned_count_models()
    found = losses_and_times(models, X, y, X_new, partial(mean_poisson_deviance, y_new))
    if with_glmnet:
        fit = peers.cv_glmnet("poisson", X, y)
        found["glmnet time"] = fit.seconds
        found["glmnet"] = mean_poisson_deviance(y_new, np.exp(fit.predictor(X_new)))
    return found


def measurement_scores(X, y, X_new, y_new, with_glmnet):
    models = {"ours": ESTIMATORS["linear"](calibrate=True)} | peers.tuned_linear_models()
    found = losses_and_times(models, X, y, X_new, partial(mean_squared_error, y_new))
    if with_glmnet:
        fit = peers.cv_glmnet("gaussian", X, y)
        found["glmnet time"] = fit.seconds
        found["glmnet"] = mean_squared_error(y_new, fit.predictor(X_new))
    return found


def losses_and_times(models, X, y, X_new, loss):
    """Time each regressor's fit, and give the ``loss`` of its predictions."""
    found = {}
    for name, model in models.items():
        found[f"{name} time"] = seconds(model.fit, X, y)
        found[name] = loss(model.predict(X_new))
    return found


def time_scores(X, y, X_new, y_new, with_glmnet):
    """Give Harrell's C, and the Brier score up to the 80% quantile of the times."""
    scaler = StandardScaler().fit(X)
    X = scaler.transform(X)
    X_new = scaler.transform(X_new)
    last = min(np.quantile(y["time"], 0.8), np.quantile(y_new["time"], 0.8))
    times = np.linspace(np.quantile(y_new["time"], 0.05), last, 20, endpoint=False)
    found = {}

    def score(name, risk, curves):
        survival = [curve(times) for curve in curves]
        found[f"C, {name}"] = peers.harrell(y_new, risk)
        found[f"Brier, {name}"] = integrated_brier_score(np.r_[y, y_new], y_new, survival, times)

    for name in ("cox", "weibull"):
        ours = ESTIMATORS[name](calibrate=True)
        found[f"{name} time"] = seconds(ours.fit, X, y)
        score(name, ours.predict_risk(X_new), ours.predict_survival_function(X_new))

    # The principal axes leave a ridge alone, but make it quicker on wide sets.
    splits = list(StratifiedKFold(3).split(X, y["event"]))
    axes = np.linalg.svd(X, full_matrices=False)[2].T
    ridge = peers.cox_ridge(X @ axes, y, splits)
    score("ridge", ridge.predict(X_new @ axes), ridge.predict_survival_function(X_new @ axes))
    net = peers.coxnet(X, y, splits)
    score("Coxnet", net.predict(X_new), net.predict_survival_function(X_new))

    if with_glmnet:  # whose curves, like the other peers', have Breslow's baseline
        fit = peers.cv_glmnet("cox", X, y)
        baseline = BreslowEstimator().fit(fit.predictor(X), y["event"], y["time"])
        risk = fit.predictor(X_new)
        found["glmnet time"] = fit.seconds
        score("cv.glmnet", risk, baseline.get_survival_function(risk))
    return found


SCORES = {
    "classes": class_scores,
    "times": time_scores,
    "counts": count_scores,
    "measurements": measurement_scores,
}


# --- The tables


def add_glmnet(frame, found):
    if "glmnet" in found:
        frame["over cv.glmnet's"] = found["ours"] / found["glmnet"]
        frame["our time over cv.glmnet's"] = found["ours time"] / found["glmnet time"]


def with_widths(frame, found):
    """Add its number of columns to the name of each set."""
    return frame.rename({name: f"{name} ({count:.0f})" for name, count in found["columns"].items()})


def as_rows(frame):
    cells = frame.map("{:.3f}".format, na_action="ignore")
    return cells.reset_index(names="data").to_dict("records")


@table("real_classes", needs=NEEDS)
def real_classes(run):
    """Log loss and time on real sets with two classes."""
    found = mean_scores(run, "classes", designs.TWO_CLASS_SETS)
    frame = pd.DataFrame({"our log loss": found["ours"]})
    for name in ("ridge", "lasso", "net"):
        frame[f"over the {name}'s"] = found["ours"] / found[name]
    better = found[["ridge", "lasso"]].min(axis=1)
    frame["over the better of ridge and lasso"] = found["ours"] / better
    frame["our time over the ridge's"] = found["ours time"] / found["ridge time"]
    add_glmnet(frame, found)

    of_all = geometric_mean(frame)
    of_wide = geometric_mean(frame[found["columns"] >= 50])
    frame.loc["geometric mean"] = of_all
    frame.loc["of 50 columns or more"] = of_wide
    rows = as_rows(with_widths(frame, found))
    column = "our time over the ridge's"
    for row, time in zip(rows, frame[column], strict=True):
        row[column] = marked(row[column], time > MOST_TIME)
    return rows


@table("real_multinomial", needs=NEEDS)
def real_multinomial(run):
    """Log loss and time on real sets with several classes."""
    found = mean_scores(run, "classes", designs.SEVERAL_CLASS_SETS)
    frame = pd.DataFrame({"our log loss": found["ours"]})
    frame["over the ridge's"] = found["ours"] / found["ridge"]
    frame["our time over the ridge's"] = found["ours time"] / found["ridge time"]
    add_glmnet(frame, found)
    frame.loc["geometric mean"] = geometric_mean(frame)
    return as_rows(frame)


@table("real_times", needs=("R:glmnet",))
def real_times(run):
    """Harrell's C and the integrated Brier score on real sets with times."""
    found = mean_scores(run, "times", designs.TIME_SETS)
    methods = ("cox", "weibull", "ridge", "Coxnet")
    frame = found[[f"{measure}, {name}" for measure in ("C", "Brier") for name in methods]].copy()
    if "glmnet time" in found:
        frame["C, cv.glmnet"] = found["C, cv.glmnet"]
        frame["Brier, cv.glmnet"] = found["Brier, cv.glmnet"]
        frame["cox's time over cv.glmnet's"] = found["cox time"] / found["glmnet time"]
    frame.loc["mean"] = frame.mean()
    return as_rows(frame)


@table("real_counts", needs=("R:glmnet",))
def real_counts(run):
    """Poisson deviance on real sets with counts."""
    found = mean_scores(run, "counts", designs.COUNT_SETS)
    frame = pd.DataFrame({"our deviance": found["ours"]})
    frame["over the ridge's"] = found["ours"] / found["ridge"]
    add_glmnet(frame, found)
    frame.loc["geometric mean"] = geometric_mean(frame)
    return as_rows(frame)


@table("real_measurements", needs=NEEDS)
def real_measurements(run):
    """Squared error and time on real sets with measurements."""
    found = mean_scores(run, "measurements", designs.MEASUREMENT_SETS)
    frame = pd.DataFrame({"over RidgeCV's": found["ours"] / found["ridge"]})
    frame["over LassoCV's"] = found["ours"] / found["lasso"]
    frame["over the better one's"] = frame.max(axis=1)
    frame["our time over LassoCV's"] = found["ours time"] / found["lasso time"]
    add_glmnet(frame, found)
    frame.loc["geometric mean"] = geometric_mean(frame)
    return as_rows(with_widths(frame, found))
