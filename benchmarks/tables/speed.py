"""Time and memory: beside other tools, on wide data, on large data, and as the rows grow."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from firthmodels import FirthLogisticRegression
from lifelines import WeibullAFTFitter
from scipy.special import expit
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.preprocessing import scale
from sksurv.linear_model import CoxPHSurvivalAnalysis
from statsmodels.discrete.conditional_models import ConditionalLogit
from statsmodels.miscmodels.ordinal_model import OrderedModel
from threadpoolctl import threadpool_limits

import sklearn_debias as sd

from ..designs import (
    BASIC_MODELS,
    CLASS_MODELS,
    ESTIMATORS,
    Classes,
    Counts,
    Scenario,
    chain_with_effects,
    cohort,
    draw_binary_or_times,
    draw_cases,
    draw_causes,
    dummies,
    factor_frame,
    outcome_from_gaussian,
)
from ..measures import marked, partial_likelihood_loss, peak_bytes, seconds, settled_seconds
from ..peers import R_FITS, cv_glmnet, newton_cholesky, seconds_in_r
from ..running import stack, table


def draw_gaussian(model, n, p, rng):
    """Draw AR(1) columns with a correlation of 0.8. Of any times, 40% are censored."""
    censoring = {} if model == "logistic" else {"censoring": "uniform", "censored": 0.4}
    return Scenario(model, p / n, 1.5, n=n, correlation=0.8, **censoring).draw(rng)


def fit_and_summary(model, X, y, sample_weight=None, **params):
    return ESTIMATORS[model](**params).fit(X, y, sample_weight).summary()


# --- Beside other tools
#
# Each kind of work draws a data set, and returns it as a ``Race``. Every method then gets the same
# data, the same number of threads, and the same pause before it is timed.


class Race(NamedTuple):
    ours: partial
    peers: dict  # of calls by name. The first is the one that a target refers to.
    for_r: tuple | None = None  # the model, X and y, if R has the same fit


def gaussian(rng, n, p, model):
    X, y = draw_gaussian(model, n, p, rng)
    if model == "logistic":
        tight = LogisticRegression(C=np.inf, tol=1e-8, max_iter=10_000)
        peers = {
            "newton-cholesky": partial(newton_cholesky().fit, X, y),
            "lbfgs, tol=1e-8": partial(tight.fit, X, y),
            "lbfgs, its defaults": partial(LogisticRegression(C=np.inf).fit, X, y),
            "statsmodels": lambda: sm.Logit(y, sm.add_constant(X)).fit(disp=0),
        }
    elif model == "weibull":
        peers = {"lifelines": partial(lifelines_weibull, X, y)}
    else:
        peers = {"scikit-survival": partial(CoxPHSurvivalAnalysis().fit, X, y)}
    return Race(partial(fit_and_summary, model, X, y), peers, (model, X, y))


def lifelines_weibull(X, y):
    return WeibullAFTFitter().fit(pd.DataFrame(X).join(pd.DataFrame(y)), "time", "event")


def few_columns(rng, n, p):
    """With so few columns, our fit is Firth's, with a profile for each."""
    X, y = draw_gaussian("logistic", n, p, rng)
    peers = {"newton-cholesky": partial(newton_cholesky().fit, X, y)}
    return Race(partial(fit_and_summary, "logistic", X, y), peers)


def with_factor(rng, n, p, levels):
    X, y = factor_frame(rng, n, p, levels)
    formula = "y ~ " + " + ".join(X)
    data = X.assign(y=y)
    peers = {"statsmodels, from a formula": lambda: smf.logit(formula, data).fit(disp=0).conf_int()}
    return Race(partial(fit_and_summary, "logistic", X, y), peers)


def clinical(rng, n, p):
    """The frame vlbw, which is the same each time and has its own size."""
    frame, times = cohort("vlbw")
    X = scale(dummies(frame))
    y = times["event"]

    def peer():
        return FirthLogisticRegression(max_iter=100).fit(X, y).conf_int(method="pl")

    return Race(
        partial(fit_and_summary, "logistic", frame, y), {"firthmodels, profile limits": peer}
    )


def least_squares(rng, n, p):
    X = rng.standard_normal((n, p))
    y = X[:, 0] + rng.standard_normal(n)
    peers = {"statsmodels": lambda: sm.OLS(y, sm.add_constant(X)).fit().conf_int()}
    return Race(partial(fit_and_summary, "linear", X, y), peers)


def rates(rng, n, p):
    """The counts are overdispersed, which is our dearer case."""
    X, y, _ = Counts(p / n, 3, 0.5, n).draw(rng)

    def peer():
        model = sm.GLM(y, sm.add_constant(X[:, :-1]), sm.families.Poisson(), exposure=X[:, -1])
        return model.fit().conf_int()

    return Race(partial(fit_and_summary, "poisson", X, y, exposure=-1), {"statsmodels": peer})


def three_classes(rng, n, p):
    X, y, _, _ = Classes("multinomial", 3, n, p, 1.5).draw(rng)
    peers = {"newton-cholesky": partial(newton_cholesky().fit, X, y)}
    return Race(partial(fit_and_summary, "multinomial", X, y), peers)


def five_ordered_classes(rng, n, p):
    X, y, _, _ = Classes("ordinal", 5, n, p, 1.5).draw(rng)

    def peer():
        return OrderedModel(y, X, distr="logit").fit(method="bfgs", disp=0).conf_int()

    return Race(partial(fit_and_summary, "ordinal", X, y), {"statsmodels": peer})


def competing(rng, n, p):
    X, coef = chain_with_effects(rng, n, p, 1.0)
    y = draw_causes(X @ coef, 0.7, rng)
    first_cause = sd.survival_target(time=y["time"], event=y["cause"] == 1)
    peers = {"our Cox model": partial(fit_and_summary, "cox", X, first_cause)}
    return Race(partial(fit_and_summary, "finegray", X, y), peers)


def matched_sets(rng, n, p, size):
    """There are ``n`` sets, and half of the rows of each are cases."""
    sets = np.arange(n * size) // size
    X, coef = chain_with_effects(rng, len(sets), p, 1.0)
    y = draw_cases(X @ coef, sets, np.full(n, size // 2), rng)

    def peer():
        return ConditionalLogit(y.astype(int), X, groups=sets).fit(disp=0).conf_int()

    ours = partial(fit_and_summary, "matched", np.c_[X, sets], y, strata=[p])
    return Race(ours, {"statsmodels": peer})


class Work(NamedTuple):
    draw: object
    n: int
    p: int
    data_sets: int
    target: float | None  # for our time over the first peer's


WORK = {
    "logistic, 400 by 80": Work(partial(gaussian, model="logistic"), 400, 80, 21, 1.0),
    "logistic, 4000 by 800": Work(partial(gaussian, model="logistic"), 4000, 800, 9, 0.3),
    "weibull, 400 by 80": Work(partial(gaussian, model="weibull"), 400, 80, 9, 0.04),
    "weibull, 2000 by 400": Work(partial(gaussian, model="weibull"), 2000, 400, 5, 0.02),
    "cox, 400 by 80": Work(partial(gaussian, model="cox"), 400, 80, 9, 0.2),
    "cox, 2000 by 400": Work(partial(gaussian, model="cox"), 2000, 400, 5, 0.05),
    "logistic, 400 by 14": Work(few_columns, 400, 14, 21, None),
    "logistic, 300 by 6 and 8 levels": Work(partial(with_factor, levels=8), 300, 6, 11, 0.7),
    "logistic, 3000 by 10 and 40 levels": Work(partial(with_factor, levels=40), 3000, 10, 11, 1.5),
    "logistic, vlbw with its factors": Work(clinical, 0, 0, 7, 0.2),
    "linear, 2000 by 200": Work(least_squares, 2000, 200, 9, 1.0),
    "linear, 10,000 by 1000": Work(least_squares, 10_000, 1000, 3, 1.0),
    "linear, 200,000 by 20": Work(least_squares, 200_000, 20, 3, 1.0),
    "poisson, 400 by 80": Work(rates, 400, 80, 9, 1.0),
    "poisson, 4000 by 800": Work(rates, 4000, 800, 3, 0.333),
    "3 classes, 2000 by 200": Work(three_classes, 2000, 200, 7, 1.0),
    "5 ordered classes, 2000 by 20": Work(five_ordered_classes, 2000, 20, 5, 0.1),
    "Fine and Gray, 400 by 80": Work(competing, 400, 80, 9, 1.5),
    "Fine and Gray, 1,000,000 by 20": Work(competing, 1_000_000, 20, 1, 1.5),
    "200 matched pairs by 30": Work(partial(matched_sets, size=2), 200, 30, 3, 0.1),
    "200 matched pairs by 5": Work(partial(matched_sets, size=2), 200, 5, 3, 0.1),
    "200 matched sets of 3 and 3 by 30": Work(partial(matched_sets, size=6), 200, 30, 3, 0.1),
}
#: A quick run takes one work of each kind.
QUICK_WORK = (
    "logistic, 400 by 80",
    "weibull, 400 by 80",
    "cox, 400 by 80",
    "logistic, 400 by 14",
    "logistic, 300 by 6 and 8 levels",
    "logistic, vlbw with its factors",
    "linear, 2000 by 200",
    "poisson, 400 by 80",
    "3 classes, 2000 by 200",
    "5 ordered classes, 2000 by 20",
    "Fine and Gray, 400 by 80",
    "200 matched pairs by 5",
)
THREADS = {"one thread": 1, "default threads": None}


@table("speed", needs=("R:survival", "R:glmnet"))
def speed(run):
    """Our time over that of other tools: the median over the data sets."""
    every = [*run.size(WORK, quick=QUICK_WORK), *WIDE]
    rows = []
    for work in run.choose(every, quick=len(every)):
        if not isinstance(work, Wide):
            rows += race_rows(run, work)
        elif run.has("R:glmnet"):
            rows.append(wide_speed_row(run, work))
    return rows


def race_rows(run, name):
    """Return a row for each peer."""
    work = WORK[name]
    size = run.size((work.n, work.p), quick=(150, 4))
    data_sets = run.count(work.data_sets, quick=1)
    rows = {}
    for label, threads in run.size(THREADS, quick={"one thread": 1}).items():
        ratios = run.alone(time_ratios, name, *size, data_sets, threads, run.has("R:survival"))
        for place, (peer, ratio) in enumerate(ratios.items()):
            has_target = place == 0 and work.target is not None
            target = work.target if has_target else ""
            row = rows.setdefault(peer, {"work": name, "peer": peer, "target": target})
            row[label] = marked(f"{ratio:.3f}", has_target and ratio > work.target)
    return list(rows.values())


def time_ratios(name, n, p, data_sets, threads, with_r):
    """Return the median of our time over each peer's. R is slow, so it gets fewer data sets."""
    rng = np.random.default_rng(0)
    sets_for_r = 3 if n < 1000 else 1
    rows = []
    with threadpool_limits(threads):
        for number in range(data_sets):
            race = WORK[name].draw(rng, n, p)
            ours = settled_seconds(race.ours)
            row = {peer: ours / settled_seconds(call) for peer, call in race.peers.items()}
            if with_r and race.for_r is not None and number < sets_for_r:
                model, X, y = race.for_r
                function, _ = R_FITS[model]
                row[f"R's {function}"] = ours / seconds_in_r(model, X, y, threads)
            rows.append(row)
    return pd.DataFrame(rows).median().to_dict()


# --- Far more columns than rows, beside cv.glmnet

WIDE_ROWS = 200
WIDE_NEW_ROWS = 2000
#: The target for the peak memory of a fit, over that of X.
MOST_WIDE_MEMORY = 4


@dataclass(frozen=True)
class Wide:
    """Independent Gaussian columns, of which ten have Gaussian effects, with θ = 2.

    About 40% of the times are censored. The loss is on new rows: the log loss, or minus the log
    partial likelihood for each event.
    """

    model: str
    target: float  # for our time over cv.glmnet's

    def __str__(self):
        return f"{self.model}, calibrate=True, {WIDE_ROWS} by 20,000"

    def draw(self, n, coef, rng):
        X = rng.standard_normal((n, len(coef)))
        return X, draw_binary_or_times(self.model, X @ coef, 2.7, rng)

    def loss(self, y, predictor):
        if self.model == "logistic":
            return log_loss(y, expit(predictor))
        return partial_likelihood_loss(y, predictor)

    def measure(self, seed, p, with_glmnet):
        """Fit one data set with both methods in turn, on one thread."""
        rng = np.random.default_rng(seed)
        coef = np.zeros(p)
        coef[rng.choice(p, 10, replace=False)] = rng.standard_normal(10)
        coef *= 2 / np.linalg.norm(coef)
        X, y = self.draw(WIDE_ROWS, coef, rng)
        X_new, y_new = self.draw(WIDE_NEW_ROWS, coef, rng)

        ours = ESTIMATORS[self.model](calibrate=True)
        with threadpool_limits(1):
            our_seconds = settled_seconds(ours.fit, X, y)
            memory = peak_bytes(ours.fit, X, y) / X.nbytes
        predict = ours.decision_function if self.model == "logistic" else ours.predict_risk
        found = {
            "memory": memory,
            "loss": self.loss(y_new, predict(X_new)),
            "null loss": self.loss(y_new, np.zeros(WIDE_NEW_ROWS)),
        }
        if with_glmnet:
            peer = cv_glmnet("binomial" if self.model == "logistic" else "cox", X, y)
            found["time ratio"] = our_seconds / peer.seconds
            found["glmnet loss"] = self.loss(y_new, peer.predictor(X_new))
        return found


WIDE = [Wide("logistic", 0.3), Wide("cox", 0.08)]


def wide_results(run, study):
    """Both tables ask for these, so in one run or with one cache they show the same fits."""
    p = run.size(20_000, quick=300)
    seeds = range(run.count(5, quick=1))
    return stack([run.alone(Wide.measure, study, seed, p, run.has("R:glmnet")) for seed in seeds])


def wide_time_cell(study, found):
    ratio = np.median(found["time ratio"])
    return marked(f"{ratio:.3f}", ratio > study.target)


def wide_speed_row(run, study):
    return {
        "work": str(study),
        "peer": "R's cv.glmnet",
        "target": study.target,
        "one thread": wide_time_cell(study, wide_results(run, study)),
    }


@table("wide", needs=("R:glmnet",))
def wide(run):
    """Held-out loss, time and peak memory of calibrate=True at 200 by 20,000, beside cv.glmnet."""
    rows = []
    for study in run.choose(WIDE):
        found = wide_results(run, study)
        row = {
            "work": str(study),
            "loss with no columns": f"{found['null loss'].mean():.3f}",
            "our loss": f"{found['loss'].mean():.3f}",
        }
        if "glmnet loss" in found:
            row["cv.glmnet's loss"] = f"{found['glmnet loss'].mean():.3f}"
            row["our time over cv.glmnet's"] = wide_time_cell(study, found)
        peak = found["memory"].max()
        row["peak / X"] = marked(f"{peak:.1f}", peak > MOST_WIDE_MEMORY)
        rows.append(row)
    return rows


# --- Large data

LARGE_MODELS = ("logistic", "weibull", "cox")
#: The targets for a fit: its time over that of X'X, and its peak memory over that of X.
MOST_LARGE_TIME = 90
MOST_LARGE_MEMORY = 3.5
#: The targets for a robust or clustered fit, over a plain one.
MOST_ROBUST_TIME = 2
MOST_ROBUST_MEMORY = 1.5


@dataclass(frozen=True)
class Large:
    """One data set of Gaussian columns. Memory is what a fit allocates, beyond X itself."""

    model: str
    n: int
    p: int

    def __str__(self):
        return f"{self.model}, {self.n:,} by {self.p:,}"

    def draw(self):
        return draw_gaussian(self.model, self.n, self.p, np.random.default_rng(0))

    def scale_row(self):
        X, y = self.draw()
        plain = partial(fit_and_summary, self.model, X, y)
        calibrated = partial(plain, calibrate=True)
        product = min(seconds(np.matmul, X.T, X) for _ in range(3))
        total = seconds(plain)
        time = total / product
        memory = peak_bytes(plain) / X.nbytes
        return {
            "work": str(self),
            "seconds": round(total, 2),
            "time / X'X": marked(f"{time:.0f}", time > MOST_LARGE_TIME),
            "peak / X": marked(f"{memory:.1f}", memory > MOST_LARGE_MEMORY),
            "with calibrate": round(peak_bytes(calibrated) / X.nbytes, 1),
        }

    def robust_row(self, rounds):
        """Time the fits in turn, so that any load on the machine slows all alike."""
        X, y = self.draw()
        estimator = ESTIMATORS[self.model]
        fits = {
            "plain": partial(estimator().fit, X, y),
            "robust": partial(estimator(robust=True).fit, X, y),
        }
        for name, size in [("clusters of 2", 2), ("100 clusters", self.n // 100)]:
            with_ids = np.c_[X, np.arange(self.n) // size]
            fits[name] = partial(estimator(cluster=self.p).fit, with_ids, y)

        timings = [{name: seconds(fit) for name, fit in fits.items()} for _ in range(rounds)]
        best = pd.DataFrame(timings).min()
        peaks = {name: peak_bytes(fit) for name, fit in fits.items()}
        row = {"work": str(self)}
        for name in ("robust", "clusters of 2", "100 clusters"):
            time = best[name] / best["plain"]
            memory = peaks[name] / peaks["plain"]
            is_miss = time > MOST_ROBUST_TIME or memory > MOST_ROBUST_MEMORY
            row[name] = marked(f"{time:.2f}; {memory:.2f}", is_miss)
        return row


@table("scale")
def large_data(run):
    """The time and the peak memory of fit and summary on large data."""
    sizes = run.size([(10_000, 1000), (100_000, 20), (1_000_000, 20)], quick=[(2000, 20)])
    studies = [Large(model, n, p) for n, p in sizes for model in LARGE_MODELS]
    return [run.alone(Large.scale_row, study) for study in run.choose(studies)]


@table("robust_cost")
def robust_cost(run):
    """The time and the peak memory of robust and clustered fits, over a plain one's."""
    sizes = run.size([(400, 80), (1_000_000, 20)], quick=[(400, 20)])
    rows = []
    for study in run.choose([Large(model, n, p) for n, p in sizes for model in LARGE_MODELS]):
        rounds = run.count(200 if study.n < 1000 else 2, quick=1)
        rows.append(run.alone(Large.robust_row, study, rounds))
    return rows


# --- Growth with the rows

#: Sorting and the processor's cache make even proportional work grow by somewhat over 10.
MOST_TIME_GROWTH = 15
MOST_MEMORY_GROWTH = 11
GROWTH_MODELS = ("logistic", "poisson", "weibull", "cox", *CLASS_MODELS, "matched", "finegray")
GROWTH_FORMULA = "bs(x0, df=4) + x1 * arm + x2 + site"


@table("growth")
def growth(run):
    """How time and peak memory grow from 3,000 rows to 30,000, for each option and tool."""
    small, large = run.size((3000, 30_000), quick=(200, 400))
    levels = run.size(40, quick=3)
    timings = run.count(2, quick=1)
    rows = {}
    for model in run.choose(GROWTH_MODELS, quick=len(GROWTH_MODELS)):
        ratios = run.alone(growth_ratios, model, small, large, levels, timings)
        for name, (time, memory) in ratios.items():
            is_miss = time > MOST_TIME_GROWTH or memory > MOST_MEMORY_GROWTH
            row = rows.setdefault(name, {"work": name})
            row[model] = marked(f"{time:.1f}; {memory:.1f}", is_miss)
    return list(rows.values())


def growth_ratios(model, small, large, levels, timings):
    def cost(work):
        best = min(seconds(work) for _ in range(timings))
        return np.array([best, peak_bytes(work)])

    on_small = growth_works(model, small, levels)
    on_large = growth_works(model, large, levels)
    return {name: cost(on_large[name]) / cost(on_small[name]) for name in on_small}


def growth_study(model, n, levels):
    """Draw ten columns, two arms and a factor."""
    rng = np.random.default_rng(0)
    X, _ = factor_frame(rng, n, 10, levels)
    X["arm"] = rng.integers(0, 2, n)
    eta = 0.5 * (X["x0"] + X["arm"]).to_numpy()
    if model == "poisson":
        return X, rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, n))
    if model in CLASS_MODELS:
        return X, np.digitize(eta + rng.logistic(size=n), [-0.5, 1])
    if model == "finegray":
        return X, draw_causes(eta, 0.5, rng)
    if model == "matched":
        sets = np.arange(n) // 5
        return X.assign(set=sets), draw_cases(eta, sets, np.ones(n // 5), rng)
    return X, outcome_from_gaussian(model, eta, rng.standard_normal(n), rng)


def growth_works(model, n, levels):
    """Return a call of each option and tool that the model has."""
    X, y = growth_study(model, n, levels)
    params = {"strata": "set"} if model == "matched" else {}
    fit = ESTIMATORS[model](**params).fit(X, y)
    refit = partial(fit_and_summary, model, **params)
    works = {
        "fit": partial(refit, X, y),
        "formula": partial(refit, X, y, formula=GROWTH_FORMULA),
        "calibrate": partial(refit, X, y, calibrate=True),
        "term_tests": partial(sd.term_tests, fit, X, y),
        "effects": partial(sd.effects, fit, X, "x0"),
    }
    if model == "matched":
        return works

    weights = np.random.default_rng(0).uniform(0.5, 2, n)
    when = {"times": 1} if model in ("cox", "weibull", "finegray") else {}
    works |= {
        "sampling weights": partial(refit, X, y, weights, weight_type="sampling"),
        "clusters of 2": partial(refit, X.assign(id=np.arange(n) // 2), y, cluster="id"),
        "100 clusters": partial(refit, X.assign(id=np.arange(n) % 100), y, cluster="id"),
        "adjusted_risk": partial(sd.adjusted_risk, fit, X, "arm", **when),
        "validate": partial(sd.validate, ESTIMATORS[model](), X, y, cv=3, **when),
    }
    if model in BASIC_MODELS:
        works["residuals"] = partial(sd.residuals, fit, X, y)
    if model in ("cox", "weibull"):
        works["adjusted_mean"] = partial(sd.adjusted_mean, fit, X, "arm", horizon=1)
    if model == "cox":
        works["start-stop rows"] = partial(refit, *cut_in_two(X, y), cluster="id")
        works["proportional_hazards_test"] = partial(sd.proportional_hazards_test, fit, X, y)
    return works


def cut_in_two(X, y):
    """Give each person a row for each half of their follow-up."""
    n = len(X)
    halfway = y["time"] / 2
    pieces = sd.survival_target(
        entry=np.r_[np.zeros(n), halfway],
        time=np.r_[halfway, y["time"]],
        event=np.r_[np.zeros(n, dtype=bool), y["event"]],
    )
    ids = np.tile(np.arange(n), 2)
    return X.iloc[ids].assign(id=ids), pieces
