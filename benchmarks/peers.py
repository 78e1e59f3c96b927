"""What we are compared with: textbook fits, other Python packages, and R.

A fit returns intervals as ``measures.py`` describes them, which are NaN if it has no answer.
"""

import os
import subprocess
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import pandas as pd
from firthmodels import FirthCoxPH, FirthLogisticRegression
from scipy.stats import false_discovery_control, norm
from sklearn.linear_model import (
    LassoCV,
    LogisticRegression,
    LogisticRegressionCV,
    PoissonRegressor,
    RidgeCV,
)
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale

from sklearn_debias._inference.parameters import natural_parameters
from sklearn_debias._likelihood.influence import Influence
from sklearn_debias._likelihood.maximum import NoMaximumError, Objective, maximise

from .designs import ESTIMATORS

CRITICAL = norm.isf(0.025)
FIRTH = {"logistic": FirthLogisticRegression, "cox": FirthCoxPH}

# --- Textbook estimates and intervals


def wald(estimate, error):
    """Stack the estimates, the lower limits and the upper limits."""
    return estimate + CRITICAL * np.outer([0, -1, 1], error)


def no_answer(columns):
    return np.full((3, columns), np.nan)


def maximum_likelihood(model, X, y, sample_weight=None, **params):
    """Return the coefficients with their textbook intervals, or NaN if there is no maximum.

    This is our own solver, whose tables the tests hold to R's. Unlike R's, it can tell whether a
    maximum exists. With clusters or weights the errors are robust, times G / (G - 1) for G units.
    """
    est = ESTIMATORS[model](**params)
    own = est._model()
    coded, sample, reading, _ = est._read(own, X, y, sample_weight, knots={})
    study = own.read(coded, y, sample, reading.coding)
    objective = Objective(own.likelihood(study.outcome), study.design)
    try:
        fit = maximise(objective, tol=1e-6, max_iter=1000)
    except NoMaximumError:
        return no_answer(len(study.design.kept))

    root = fit.curvature.factor  # of the covariance
    if study.outcome.sample.robust:
        influence = Influence(objective, fit.point, fit.curvature)
        scores = np.vstack([found.scores for _, found in influence.departures()])
        root = np.linalg.qr(scores, mode="r") @ root * np.sqrt(len(scores) / (len(scores) - 1))

    values = own.scale.reported(natural_parameters(objective, fit.point.params))
    error = values.like(own.scale.reported_error(natural_parameters(objective, root.T), values))
    return wald(values.coef, np.linalg.norm(error.coef, axis=1))[:, study.design.kept]


def firth(model, X, y):
    """Return firthmodels' coefficients with its Wald intervals."""
    columns = X.shape[1]
    if model not in FIRTH:
        return no_answer(columns)
    try:
        fit = FIRTH[model](max_iter=100).fit(scale(X), y)
    except np.linalg.LinAlgError:
        return no_answer(columns)
    return wald(fit.coef_, fit.bse_[:columns]) / X.std(axis=0)


def newton_cholesky():
    """Return scikit-learn's quickest exact logistic fit without a penalty."""
    return LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-8)


# --- Tuned predictors


def tuned_classifiers(*, two_classes):
    """Return a ridge and, for two classes, a lasso and an elastic net, on standardised columns."""
    settings = {"ridge": {}}
    if two_classes:
        path = {"Cs": np.logspace(-2, 1, 10), "random_state": 0}
        lasso = {"l1_ratios": (1,), "solver": "liblinear", "intercept_scaling": 10, "tol": 1e-3}
        net = {"l1_ratios": (0.5,), "solver": "saga", "cv": 3, "tol": 1e-2}
        settings["lasso"] = lasso | path
        settings["net"] = net | path
    return {
        name: make_pipeline(StandardScaler(), LogisticRegressionCV(scoring="neg_log_loss", **own))
        for name, own in settings.items()
    }


def tuned_count_models():
    grid = {"alpha": np.logspace(-3, 2, 8)}
    search = GridSearchCV(PoissonRegressor(), grid, scoring="neg_mean_poisson_deviance")
    return {"ridge": make_pipeline(StandardScaler(), search)}


def tuned_linear_models():
    return {
        "ridge": make_pipeline(StandardScaler(), RidgeCV(alphas=np.logspace(-3, 5, 33))),
        "lasso": make_pipeline(StandardScaler(), LassoCV()),
    }


def harrell(y, risk):
    from sksurv.metrics import concordance_index_censored

    return concordance_index_censored(y["event"], y["time"], risk)[0]


def cox_ridge(X, y, splits):
    """Return scikit-survival's ridge whose penalty has the best cross-validated C."""
    from sksurv.linear_model import CoxPHSurvivalAnalysis

    grid = {"alpha": [1, 10, 100, 1000, 10_000]}
    search = GridSearchCV(CoxPHSurvivalAnalysis(tol=1e-4), grid, cv=splits)
    return search.fit(X, y).best_estimator_


def coxnet(X, y, splits):
    """Return scikit-survival's elastic net whose penalty has the best cross-validated C."""
    from sksurv.linear_model import CoxnetSurvivalAnalysis

    alphas = CoxnetSurvivalAnalysis(n_alphas=12, alpha_min_ratio=0.05, tol=1e-5).fit(X, y).alphas_
    scores = np.zeros(len(alphas))
    for train, test in splits:
        path = CoxnetSurvivalAnalysis(alphas=alphas, tol=1e-5).fit(X[train], y[train])
        scores += [harrell(y[test], path.predict(X[test], alpha)) for alpha in alphas]
    chosen = alphas[: scores.argmax() + 1]  # of which it predicts with the last
    return CoxnetSurvivalAnalysis(alphas=chosen, tol=1e-5, fit_baseline_model=True).fit(X, y)


# --- Searches among many columns. Each returns a q-value for each group of columns.


def null_residuals(model, y):
    """Return the outcome less its mean or, for times, the martingale residuals."""
    if model == "cox":
        at_risk = y["time"] >= y["time"][y["event"], None]
        return y["event"] - (1 / at_risk.sum(axis=1)) @ at_risk
    return scale(np.unique(y, return_inverse=True)[1] if model == "logistic" else y)


def one_at_a_time(X, residuals, groups):
    """Join each column's own score test by Simes's rule, and return the groups' q-values."""
    z = scale(X).T @ scale(residuals) / np.sqrt(len(X))
    p_values = pd.Series(2 * norm.sf(np.abs(z)))[groups >= 0]
    by_group = p_values.groupby(groups[groups >= 0])
    simes = p_values * by_group.transform("size") / by_group.rank(method="first")
    return false_discovery_control(simes.groupby(groups[groups >= 0]).min())


def group_means(X, groups):
    """Give each group one column: the mean of its members, each turned to agree with the first."""
    X = scale(X)
    blocks = [X[:, groups == group] for group in range(groups.max() + 1)]
    return scale(np.column_stack([block @ np.sign(block.T @ block[:, 0]) for block in blocks]))


def lasso(means, residuals, levels, rng):
    """The lasso has no level, so a group that it keeps has the q-value 0."""
    fit = LassoCV(cv=5, alphas=30, eps=0.02).fit(means, residuals)
    return np.where(fit.coef_ == 0, 1.0, 0.0)


def desparsified(means, residuals, levels, rng):
    from hidimstat import DesparsifiedLasso

    fit = DesparsifiedLasso(random_state=int(rng.integers(2**31)))
    fit.fit_importance(means, residuals)
    return false_discovery_control(fit.pvalues_)


def knockoffs(means, residuals, levels, rng):
    from knockpy import KnockoffFilter
    from knockpy.knockoff_stats import data_dependent_threshhold

    np.random.seed(rng.integers(2**31))  # noqa: NPY002, since knockpy has no other seed
    fit = KnockoffFilter(ksampler="gaussian", fstat="lasso")
    is_binary = len(np.unique(residuals)) == 2  # for which it fits a logistic lasso
    fit.forward(X=means, y=(residuals > 0).astype(int) if is_binary else residuals)
    q_values = np.ones(len(fit.W))
    for level in sorted(levels, reverse=True):
        q_values[data_dependent_threshhold(fit.W, fdr=level) <= fit.W] = level
    return q_values


# --- R


@contextmanager
def scratch_folder():
    with TemporaryDirectory() as name:
        yield Path(name)


def run_r(script, folder, *, threads=1):
    """Run a script in a folder, and return what it prints. ``threads=None`` means every core."""
    count = str(threads or os.cpu_count())
    environment = os.environ | {"OMP_NUM_THREADS": count, "OPENBLAS_NUM_THREADS": count}
    Path(folder, "script.R").write_text(script)
    done = subprocess.run(
        ["Rscript", "script.R"], cwd=folder, env=environment, capture_output=True, text=True
    )
    if done.returncode:
        raise RuntimeError(f"R failed:\n{done.stderr}")
    return done.stdout


def _send_study(X, y, folder):
    """Write a study into the folder, and return the lines of R that read it as X and y."""
    np.asarray(X, dtype=float).T.tofile(folder / "X")
    lines = [f'X <- matrix(readBin("X", "double", {X.size}), {len(X)})']
    read_y = f'readBin("y", "double", {2 * len(y)})'
    if y.dtype.names:
        np.array([y["time"], y["event"]], dtype=float).tofile(folder / "y")
        lines.append(f"y <- matrix({read_y}, ncol = 2)")
        lines.append("y <- survival::Surv(y[, 1], y[, 2])")
    else:
        y.astype(float).tofile(folder / "y")
        lines.append(f"y <- {read_y}")
    return "\n".join(lines)


#: For each model, the name of R's function and its call.
R_FITS = {
    "logistic": ("glm", "glm(y ~ X, family = binomial)"),
    "weibull": ("survreg", "survreg(y ~ X)"),
    "cox": ("coxph", "coxph(y ~ X)"),
}
TIMED_FIT = """
library(survival)
times <- c()
while (sum(times) < 0.3) {{
  start <- Sys.time()
  summary({call})
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}}
cat(median(times))
"""


def seconds_in_r(model, X, y, threads):
    """Time the fit and its summary inside R, leaving out its start and the reading of data."""
    _, call = R_FITS[model]
    with scratch_folder() as folder:
        script = _send_study(X, y, folder) + TIMED_FIT.format(call=call)
        return float(run_r(script, folder, threads=threads))


GLMNET = """
suppressMessages(library(glmnet))
set.seed(1)
# The first fit in a process loads methods for sparse matrices, which is no part of its work.
invisible(cv.glmnet(matrix(rnorm(200), 50), rnorm(50)))
start <- Sys.time()
fit <- cv.glmnet(X, y, family = "{family}")
cat(as.numeric(Sys.time() - start, units = "secs"))
found <- coef(fit, s = "lambda.min")
if (!is.list(found)) found <- list(found)
writeBin(unlist(lapply(found, as.numeric), use.names = FALSE), "coef")
"""


class Glmnet(NamedTuple):
    """A fit of cv.glmnet. Only a multinomial one has more than one predictor."""

    intercepts: np.ndarray  # one for each predictor
    coef: np.ndarray  # predictors by columns
    seconds: float

    def predictors(self, X):
        return self.intercepts + X @ self.coef.T

    def predictor(self, X):
        return self.predictors(X)[:, 0]


def cv_glmnet(family, X, y):
    """Fit R's cv.glmnet with its defaults, a lasso tuned by ten folds, and take ``lambda.min``.

    It is timed inside R, on one thread.
    """
    with scratch_folder() as folder:
        script = _send_study(X, y, folder) + GLMNET.format(family=family)
        seconds = float(run_r(script, folder))
        values = np.fromfile(folder / "coef")
    if family == "cox":  # which has no intercept
        return Glmnet(np.zeros(1), values[None, :], seconds)
    values = values.reshape(-1, 1 + X.shape[1])
    return Glmnet(values[:, 0], values[:, 1:], seconds)


MICE = """
for (k in seq_len({studies}) - 1) {{
  file <- paste0(k, ".csv")
  study <- read.csv(file, stringsAsFactors = TRUE, na.strings = "")
  start <- Sys.time()
  imputed <- mice::mice(study, m = {copies}, printFlag = FALSE, seed = 1)
  cat(as.numeric(Sys.time() - start, units = "secs"), "\\n")
  write.csv(mice::complete(imputed, "long")[names(study)], file, row.names = FALSE, na = "")
}}
"""


def outcome_columns(y):
    """Give a peer the outcome. For times that is the event and Nelson and Aalen's hazard."""
    if y.dtype.names is None:
        return pd.DataFrame({"outcome": y})
    order = np.argsort(y["time"])
    hazard = np.cumsum(y["event"][order] / np.arange(len(y), 0, -1))[np.argsort(order)]
    return pd.DataFrame({"event": y["event"].astype(int), "hazard": hazard})


def mice(studies, copies):
    """Return the imputed frames of each pair of X and y, and the seconds that each took."""
    with scratch_folder() as folder:
        for k, (X, y) in enumerate(studies):
            X.join(outcome_columns(y)).to_csv(folder / f"{k}.csv", index=False)
        times = run_r(MICE.format(studies=len(studies), copies=copies), folder)
        frames = []
        for k, (X, _) in enumerate(studies):
            stacked = pd.read_csv(folder / f"{k}.csv")[X.columns]
            starts = range(0, len(stacked), len(X))
            frames.append([stacked[start : start + len(X)] for start in starts])
    return frames, [float(time) for time in times.split()]


SVYPREDMEANS = """
suppressMessages(library(survey))
schools <- read.csv("schools.csv")
samples <- read.csv("samples.csv")
one <- function(drawn) {{
  rows <- cbind(schools[drawn$row + 1, ], id = drawn$id, weight = drawn$weight)
  design <- svydesign(id = ~id, weights = ~weight, data = rows)
  fit <- svyglm({outcome} ~ meals + ell, design, family = {family})
  means <- svypredmeans(fit, ~factor(elementary))
  c(coef(means)[["1"]], SE(means)[["1"]], degf(design))
}}
write.csv(t(sapply(split(samples, samples$sample), one)), "peer.csv", row.names = FALSE)
"""


def svypredmeans(schools, samples, outcome, family):
    """Return, for each sample, the elementary schools' adjusted mean, its error and its df."""
    with scratch_folder() as folder:
        schools.to_csv(folder / "schools.csv")
        samples.to_csv(folder / "samples.csv")
        run_r(SVYPREDMEANS.format(outcome=outcome, family=family), folder)
        return pd.read_csv(folder / "peer.csv").to_numpy().T


def apipop():
    """Return the census of California's schools in 2000, from R's package survey."""
    with scratch_folder() as folder:
        run_r("library(survey); data(api); write.csv(apipop, 'apipop.csv')", folder)
        return pd.read_csv(folder / "apipop.csv")


SVYGLM = """
suppressMessages(library(survey))
data(nhanes)
rows <- transform(subset(nhanes, !is.na(HI_CHOL)), unit = paste(SDMVSTRA, SDMVPSU))
table <- function(...) {{
  design <- svydesign(id = ~unit, weights = ~WTMEC2YR, data = rows, ...)
  fit <- svyglm(HI_CHOL ~ {formula}, design, family = quasibinomial)
  data.frame(error = SE(fit), width = apply(confint(fit), 1, diff), df = fit$df.residual)
}}
write.csv(rows, "rows.csv")
write.csv(table(strata = ~SDMVSTRA), "stratified.csv")
write.csv(table(), "unstratified.csv")
"""


def svyglm_on_nhanes(formula):
    """Return the rows of nhanes, and svyglm's tables with and without the strata."""
    with scratch_folder() as folder:
        run_r(SVYGLM.format(formula=formula), folder)
        names = ("rows", "stratified", "unstratified")
        return [pd.read_csv(folder / f"{name}.csv", index_col=0) for name in names]
