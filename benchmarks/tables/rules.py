"""The package's own rules: what each is worth, its threshold, the penalty, and the worst fits."""

import sys
from collections.abc import Callable
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cache
from typing import NamedTuple
from unittest.mock import patch

import numpy as np
import pandas as pd
from scipy.special import ndtri
from sklearn.base import clone

from sklearn_debias import _constants, interval_target, likelihood_ratio_test
from sklearn_debias._correction.true_models import HazardTrueModel, ShapedTrueModel
from sklearn_debias._model import MODELS, Model

from ..designs import (
    ESTIMATORS,
    NULL_FORMULAS,
    ON_LOG_TIME,
    Null,
    Ordinary,
    Scenario,
    Skewed,
    class_shares,
    draw_binary,
    draw_binary_or_times,
    draw_cases,
    draw_causes,
    draw_classes,
    family_of,
    fitted_cohort,
    right_censored,
    sample_of,
)
from ..measures import (
    FEWEST_COMPARED,
    covers,
    interval_score,
    intervals,
    marked,
    mean_and_error,
    percent,
    rejection_rate,
    slope,
    squared_error,
)
from ..running import table

# --- Studies of every kind, in one form, on which single rules and thresholds are judged


class Case(NamedTuple):
    """One study, as each ``draw`` below returns it."""

    estimator: object
    data: tuple  # the arguments of its fit
    truth: pd.Series  # by the rows of its summary
    scale: pd.Series  # each coefficient's column's standard deviation


def labelled(estimator, X, y, coef, **nuisance):
    names = [f"x{j}" for j in range(len(coef))]
    truth = dict(zip(names, coef, strict=True))
    truth |= {f"({name})": value for name, value in nuisance.items()}
    scale = pd.Series(X.std(axis=0)[: len(coef)], names)
    return Case(estimator, (X, y), pd.Series(truth), scale)


@dataclass(frozen=True)
class Borrowed:
    """One of the shared designs. So many of its first columns may be put in focus."""

    study: object
    focus: int = 0

    def __str__(self):
        return f"{self.study}, {self.focus} in focus" if self.focus else str(self.study)

    def draw(self, rng):
        study = self.study
        if isinstance(study, Null):
            names = ["arm[b]", "site[B]", "site[C]", "arm[b]:site[B]", "arm[b]:site[C]"]
            scale = pd.Series(dict.fromkeys(names, 1.0) | {"age": 10.0})
            truth = pd.Series(0.0, scale.index)
            estimator = study.estimator(NULL_FORMULAS["interaction"])
            return Case(estimator, study.draw(rng), truth, scale)
        if isinstance(study, Scenario):
            X, y = study.draw(rng)
            nuisance = {"intercept": study.truth[0], "rho": study.rho}
            return labelled(study.estimator(), X, y, study.truth[1:], **nuisance)
        params = {"focus": range(self.focus)} if self.focus else {}
        return labelled(ESTIMATORS[study.model](**params), *study.draw(rng))


@dataclass(frozen=True)
class Cohort:
    """Samples of a cohort, with the fit to all of it as the truth."""

    name: str
    model: str
    n: int

    def __str__(self):
        return f"{self.model}, {self.n} rows of {self.name}"

    def draw(self, rng):
        whole_X, whole_y, truth = fitted_cohort(self.name, self.model)
        X, y, kept = sample_of(whole_X, whole_y, self.n, rng)
        return labelled(ESTIMATORS[self.model](), X, y, truth[kept])


@dataclass(frozen=True)
class Dummies:
    """The levels of a factor, the first with an effect, beside Gaussian columns.

    The Gaussian columns share a signal of strength ``theta``. Counts have a gamma frailty.
    """

    model: str
    n: int
    p: int
    levels: int
    rows: int  # of each level
    effect: float
    theta: float

    def __str__(self):
        noun = "dummies" if self.levels > 1 else "dummy"
        return (
            f"{self.model}, {self.n} by {self.p}, θ={self.theta:g}, "
            f"{self.levels} {noun} of {self.rows} rows, effect {self.effect:g}"
        )

    def draw(self, rng):
        level = np.arange(self.n) // self.rows
        others = self.p - self.levels
        X = np.c_[level[:, None] == np.arange(self.levels), rng.standard_normal((self.n, others))]
        truth = np.zeros(self.p)
        truth[0] = self.effect
        truth[self.levels :] = self.theta / np.sqrt(others)
        eta = (X - X.mean(axis=0)) @ truth
        if self.model == "poisson":
            # The first level's frailty has three times the others' mean, which adds to its effect.
            y = rng.poisson(np.exp(eta) * rng.gamma(1, 1 + 2 * X[:, 0]))
            truth[0] += np.log(3)
        else:
            y = draw_binary_or_times(self.model, eta, 2.7, rng)
        return labelled(ESTIMATORS[self.model](), X, y, truth)


@dataclass(frozen=True)
class LoneCluster:
    """Twelve clusters of 1,000 rows. Only the first has a random effect, and a dummy marks it."""

    def __str__(self):
        return "logistic, a dummy for one of 12 large clusters, which alone is unlike the others"

    def draw(self, rng):
        ids = np.arange(12_000) // 1000
        is_first = ids == 0
        y = draw_binary(np.where(is_first, rng.normal(), 0.0), rng)
        return labelled(ESTIMATORS["logistic"](cluster=1), np.c_[is_first, ids], y, np.zeros(1))


@dataclass(frozen=True)
class WrongModel:
    """Exponential columns, and times with a frailty whose log is Student's with 3 df."""

    def __str__(self):
        return "weibull, 2,000 by 4, with a heavy-tailed frailty, against the fit to 200,000 rows"

    def draw(self, rng):
        return labelled(ESTIMATORS["weibull"](), *with_frailty(rng, 2000), frailty_limit())


def with_frailty(rng, n):
    X = rng.exponential(size=(n, 4))
    log_frailty = np.clip(rng.standard_t(3, n), -8, 8)
    return X, draw_binary_or_times("weibull", X[:, 0] + log_frailty, 3, rng)


@cache
def frailty_limit():
    X, y = with_frailty(np.random.default_rng(0), 200_000)
    return ESTIMATORS["weibull"]().fit(X, y).raw_coef_


@dataclass(frozen=True)
class NearlyTheOutcome:
    """Independent dummies that each mark 40% of the rows. The first all but fixes the class."""

    def __str__(self):
        return "logistic, 300 by 60 dummies, of which one has an effect of 7"

    def draw(self, rng):
        X = (rng.random((300, 60)) < 0.4).astype(float)
        truth = np.zeros(60)
        truth[0] = 7
        return labelled(ESTIMATORS["logistic"](), X, draw_binary(X @ truth - 3.5, rng), truth)


def censored(model, zeta, theta, censoring="uniform", **more):
    return Borrowed(Scenario(model, zeta, theta, censoring=censoring, censored=0.4, **more))


CASES = {
    "small logistic": Borrowed(Ordinary("logistic", "Gaussian", 60, 5, 3)),
    "small weibull": censored("weibull", 0.1, 1, n=30),
    "near boundary": Borrowed(Scenario("logistic", 0.3, 2.2, n=200)),
    "tiny wide": Borrowed(Scenario("logistic", 0.2, 2, n=100)),
    "uncensored": Borrowed(Scenario("weibull", 0.7, 1, n=100)),
    "skewed logistic": Borrowed(Skewed("logistic", "σ=1.5")),
    "skewed weibull": Borrowed(Skewed("weibull", "σ=1.5")),
    "skewed cox": Borrowed(Skewed("cox", "σ=1.5")),
    "one skewed": Borrowed(Skewed("cox", "one σ=1")),
    "all in focus": Borrowed(Skewed("cox", "σ=0.5"), focus=40),
    "support2": Cohort("support2", "weibull", 300),
    "huge dummy": Dummies("logistic", 300, 90, 1, 150, 5, 1),
    "many levels": Dummies("cox", 200, 35, 33, 6, 0, 1),
    "overdispersed": Dummies("poisson", 200, 4, 1, 60, 0, 0.5),
    "null clusters": Borrowed(Null("logistic", "clusters")),
    "lone cluster": LoneCluster(),
    "wrong model": WrongModel(),
    "nearly the outcome": NearlyTheOutcome(),
    "overwhelming": Dummies("logistic", 300, 150, 1, 150, 8, 1),
    "wide single": censored("weibull", 0.5, 3, "covariate", dominance=1, n=300),
    "wide diffuse": censored("weibull", 0.5, 3, "diffuse", n=300),
    "wide entry": censored("weibull", 0.5, 1, "entry", n=200),
    "t3 logistic": Borrowed(Skewed("logistic", "t3", 600, 110)),
}

# --- Each small-sample term and each special rule, turned off where it is meant to matter

#: The range that each measure must stay in. ``real``, ``null``, ``first`` and ``nuisance`` are
#: coverages: of real and null effects, of the first column, and of the intercept and shape.
ABLATION_TARGETS = {
    "slope": (0.95, 1.05),
    "real": (0.92, 1),
    "null": (0.935, 0.97),
    "all": (0.935, 1),
    "first": (0.92, 1),
    "nuisance": (0.92, 1),
    "intercept's bias": (-0.05, 0.05),
    "shape's ratio": (0.97, 1.03),
    "p < 0.001": (0, 0.003),
}
#: An interval score or a squared error counts as worse if it grows by this much.
WORSE = 1.03


@dataclass(frozen=True)
class Switch:
    """A stand-in for the one function or constant of the package that holds a term."""

    target: str
    stand_in: Callable | float
    study: str  # in CASES

    def off(self):
        return patch(f"sklearn_debias.{self.target}", self.stand_in)


def always(value):
    return lambda *arguments: value


def argument(place):
    """Return a function that hands back one of its arguments unchanged."""
    return lambda *arguments: arguments[place]


def shape_terms_of_all_events(self, shape, spent, original=ShapedTrueModel.shape_terms):
    return original(self, shape, np.zeros_like(spent))


def penalty_without_lean(*arguments, original=HazardTrueModel.penalty):
    return replace(original(*arguments), bias_score=0.0)


EQUATION = "_correction.inflation."
ROWS = "_correction.row_equations."
TRUTH = "_correction.true_models."
CHOICE = "_correction.choice."
FOCUS = "_correction.focus."
SANDWICH = "_likelihood.sandwich."
SWITCHES = {
    "information ratio": Switch(
        EQUATION + "InflationEquation.steadying", argument(2), "wrong model"
    ),
    "score of the slope": Switch(EQUATION + "InflationEquation.score_weight", 0.0, "t3 logistic"),
    "noise of the focus": Switch(EQUATION + "FOCUS_WEIGHT", 0.0, "support2"),
    "floor on the noise": Switch(
        "_correction.fit_statistics._textbook_floor", always(0.0), "nearly the outcome"
    ),
    "floor on k": Switch(ROWS + "_least_inflation", always(0.0), "small weibull"),
    "skew of 1/k": Switch(ROWS + "_without_skew", argument(1), "tiny wide"),
    "negative signal": Switch(ROWS + "_continued_to_negative_signal", argument(1), "wide single"),
    "shape's degrees of freedom": Switch(
        TRUTH + "ShapedTrueModel.shape_terms", shape_terms_of_all_events, "small weibull"
    ),
    "sandwich of the equations": Switch(ROWS + "sandwich_weight", always(0.0), "near boundary"),
    "Cox focus: attrition": Switch(
        TRUTH + "HazardTrueModel.penalty", penalty_without_lean, "all in focus"
    ),
    "Cox focus: baseline": Switch(
        TRUTH + "HazardTrueModel.baseline_variance", always(0.0), "one skewed"
    ),
    "focus dispersion": Switch(ROWS + "_focus_dispersion", always(1.0), "support2"),
    "even penalty": Switch(CHOICE + "_with_even_penalty", argument(0), "skewed cox"),
    "fading noise in profiles": Switch(
        "_inference.profile.Profile._fade", always(None), "overwhelming"
    ),
    "Firth for few columns": Switch("_model.Model.firth_information", 0.0, "small logistic"),
    "Firth for uneven leverage": Switch(CHOICE + "fits_firth", always(False), "skewed logistic"),
    "Firth beside thin levels": Switch(
        "_models.cox.CoxModel.is_inflated_by_thin_levels", False, "many levels"
    ),
    "sparse terms": Switch(FOCUS + "_sparse_cells", always([]), "support2"),
    "dominant terms": Switch(FOCUS + "DOMINANT_SHARE", np.inf, "huge dummy"),
    "heavy tails": Switch(FOCUS + "HEAVY_SHAPE", np.inf, "skewed weibull"),
    "model of censoring": Switch(TRUTH + "Censoring.may_follow", always(False), "wide diffuse"),
    "terms that drive censoring": Switch(CHOICE + "driving_terms", always([]), "wide entry"),
    "stability": Switch(CHOICE + "MIN_STABILITY", -np.inf, "near boundary"),
    "exact solution": Switch(CHOICE + "_has_exact_solution", always(False), "uncensored"),
    "overdispersion": Switch(
        "_correction.effective_size._overdispersion", always(0.0), "overdispersed"
    ),
    "floor on the sandwich": Switch(SANDWICH + "_floored", argument(2), "null clusters"),
    "lone clusters": Switch(SANDWICH + "LONE_CLUSTER", np.inf, "lone cluster"),
}


@table("ablation")
def ablation(run):
    """What is lost without each small-sample term and each special rule."""
    rows = []
    # A quick run takes every switch, since each names a part of the package that may move.
    for name in run.choose(SWITCHES, quick=len(SWITCHES)):
        case = CASES[SWITCHES[name].study]
        replicates = run.count(300, quick=2)
        on = run.simulate(ablation_trial, case, replicates, None)
        off = run.simulate(ablation_trial, case, replicates, name)
        lost = "; ".join(changes(on, off)) or "no change (!)"
        rows.append({"without": name, "study": str(case), "what is lost": lost})
    return rows


def ablation_trial(design, rng, without):
    case = design.draw(rng)
    with SWITCHES[without].off() if without else nullcontext():
        try:
            summary = case.estimator.fit(*case.data).summary()
        except (ValueError, RuntimeWarning):
            return dict.fromkeys([*ABLATION_TARGETS, "missed", "score", "error"], np.nan)

    summary = summary[summary["estimate"].notna()]
    truth = case.truth.reindex(summary.index)
    hits = covers(summary, truth).astype(float)
    is_coef = ~truth.index.str.startswith("(")
    ours = intervals(summary[is_coef])
    coef = truth[is_coef].to_numpy()
    scale = case.scale.reindex(truth.index[is_coef]).to_numpy()
    return {
        "slope": slope(ours[0], coef, scale),
        "real": hits[is_coef & (truth != 0)].mean(),
        "null": hits[truth == 0].mean(),
        "all": hits[is_coef].mean(),
        "first": hits[is_coef].iloc[0],
        "nuisance": hits[~is_coef & truth.notna()].mean(),
        "intercept's bias": (summary["estimate"] - truth).get("(intercept)", np.nan),
        "shape's ratio": (summary["estimate"] / truth).get("(rho)", np.nan),
        "missed": summary["p_value"][is_coef].iloc[0] > 0.05 if coef[0] else np.nan,
        "p < 0.001": (summary["p_value"][truth == 0] < 0.001).mean(),
        "score": np.mean(scale * interval_score(ours, coef)),
        "error": squared_error(ours[0], coef, scale),
    }


def changes(on, off):
    """Yield each measure that a switch takes out of its target, or clearly makes worse."""
    more_failures = np.isnan(off["score"]).sum() - np.isnan(on["score"]).sum()
    if more_failures:
        yield f"{more_failures} more fits fail"

    for name, (low, high) in ABLATION_TARGETS.items():
        before, error = mean_and_error(on[name])
        after, _ = mean_and_error(off[name])
        _, error_of_change = mean_and_error(off[name] - on[name])
        is_worse = max(low - after, after - high) > max(low - before, before - high, 0)
        if name == "slope":  # or an estimate that showed no bias gains one
            is_worse |= abs(before - 1) < 3 * error < abs(after - 1)
        if is_worse and abs(after - before) > 2 * error_of_change:
            yield f"{name} {before:.3f} to {after:.3f}"

    lost_power, error = mean_and_error(off["missed"] - on["missed"])
    if lost_power > max(0.03, 2 * error):
        yield f"power {1 - np.nanmean(on['missed']):.2f} to {1 - np.nanmean(off['missed']):.2f}"

    for name in ("score", "error"):
        growth, error = np.divide(mean_and_error(off[name] - on[name]), np.nanmean(on[name]))
        if 1 + growth > WORSE and growth > 2 * error:
            yield f"{name} {growth:+.0%}"


# --- How far the results jump where a study crosses a threshold

#: The median jump of an estimate may be half a standard error.
MOST_JUMP = 0.5
#: These thresholds lie at large studies, which get a tenth of the replicates.
SLOW_THRESHOLDS = ("FIRTH_WORK", "LITTLE_NOISE")


def gaussian(model, n, p, theta=1.5):
    return Borrowed(Ordinary(model, "Gaussian", n, p, theta))


def skewed(model, columns, n=250, p=40):
    return Borrowed(Skewed(model, columns, n, p))


#: Each threshold, by how much it is moved to either side, and studies that lie near it.
THRESHOLDS = {
    "FEW_COLUMNS": (
        1.07,
        [
            *(gaussian(model, 100, 16) for model in ("logistic", "cox", "lognormal")),
            *(skewed(m, "σ=1", 150, 16) for m in ("logistic", "poisson", "cox", "weibull")),
            skewed("cox", "one σ=1", 250, 16),
        ],
    ),
    "AMPLE_INFORMATION": (
        1.2,
        [gaussian("logistic", 1700, 15), skewed("logistic", "σ=1", 1700, 15)],
    ),
    "UNEVEN_LEVERAGE": (1.05, [skewed("logistic", "σ=0.5"), skewed("logistic", "t3")]),
    "AMPLE_FOR_A_COLUMN": (1.2, [skewed("logistic", "σ=1", 1100, 20)]),
    "FIRTH_WORK": (1.2, [skewed("logistic", "σ=1", 1600, 99)]),
    "EVENTS_FOR_A_COLUMN": (1.2, [Dummies("cox", 600, 20, 18, 15, 0, 1)]),
    "LITTLE_NOISE": (1.5, [skewed("cox", "σ=1", 28000, 16)]),
    "MIN_STABILITY": (1.03, [CASES["near boundary"]]),
    "COX_FIRTH_RANK": (1.3, [gaussian("cox", 12, 5, 4)]),
    "FEW_ROWS": (1.1, [Dummies("cox", 300, 60, 1, 20, 0.5, 1)]),
    "FEW_SEEN": (1.3, [Dummies("logistic", 300, 60, 1, 28, 1.5, 1)]),
    "DOMINANT_P": (10, [Dummies("cox", 200, 40, 1, 60, 1, 0.5), skewed("logistic", "σ=0.5")]),
    "SKEWED_SHAPE": (1.3, [skewed("logistic", "σ=0.5")]),
    "SHAPE_EVIDENCE": (1.5, [Dummies("cox", 150, 30, 1, 70, 2, 0.5)]),
    "HEAVY_P": (
        1.3,
        [skewed(m, "σ=1.5") for m in ("cox", "weibull")],
    ),
    "HEAVY_SHAPE": (1.3, [skewed("cox", "σ=1")]),
    "CENSORING_FALSE_ALARM": (10, [censored("weibull", 0.2, 1.5, "dropout", n=200)]),
    "OVERDISPERSION_Z": (1.1, [gaussian("poisson", 100, 5)]),
    "THIN_SUPPORT": (1.1, [CASES["null clusters"]]),
}


@table("jumps")
def jumps(run):
    """How far the results jump where a study crosses a threshold of _constants.py.

    Each study is fitted with the threshold a little lower and a little higher. If the fits differ,
    the study lies at the threshold, and that difference is the jump.
    """
    rows = []
    # A quick run takes every threshold, since each names a constant that may move.
    for name in run.choose(THRESHOLDS, quick=len(THRESHOLDS)):
        factor, cases = THRESHOLDS[name]
        replicates = run.count(100, quick=2, share=0.1 if name in SLOW_THRESHOLDS else 1)
        for case in run.size(cases, quick=cases[:1]):
            found = run.simulate(jump_trial, case, replicates, name, factor)
            rows.append(jump_row(name, case, found))
    return rows


@contextmanager
def moved(name, factor):
    """Multiply a constant by this factor, in every module that has imported it."""
    value = getattr(_constants, name) * factor
    with ExitStack() as stack:
        for key, module in list(sys.modules.items()):
            if key.startswith("sklearn_debias.") and name in vars(module):
                stack.enter_context(patch.object(module, name, value))
        # A model's class took a copy of each of these.
        if name == "AMPLE_INFORMATION":
            stack.enter_context(patch.object(Model, "firth_information", value))
        if name == "COX_FIRTH_RANK":
            stack.enter_context(patch.object(MODELS["cox"], "firth_rank", value))
        yield


def jump_trial(design, rng, name, factor):
    """Return the largest move of a coefficient and of a limit, in standard errors."""
    case = design.draw(rng)

    def summary_with(factor):
        with moved(name, factor):
            return clone(case.estimator).fit(*case.data).summary().reindex(case.scale.index)

    lower = summary_with(1 / factor)
    higher = summary_with(factor)
    error = (lower["std_error"] + higher["std_error"]) / 2
    moves = (lower - higher).abs().div(error, axis=0)
    return {"estimate": moves["estimate"].max(), "limit": moves.filter(like="ci_").max(axis=None)}


def jump_row(name, case, found):
    has_crossed = found["limit"] > 1e-4
    row = {"threshold": name, "study": str(case), "at it": has_crossed.sum()}
    if has_crossed.any():
        for key, moves in found.items():
            median, high = np.quantile(moves[has_crossed], [0.5, 0.9])
            row[f"{key}, median"] = marked(
                f"{median:.2f}", key == "estimate" and median > MOST_JUMP
            )
            row[f"{key}, 90%"] = f"{high:.2f}"
    return row


# --- The fallback penalty beside other rules, on data that seldom have an ML estimate

PENALTY_RULES = {
    "auto": lambda zeta: "auto",
    "0.02": lambda zeta: 0.02,
    "ζ/50": lambda zeta: zeta / 50,
    "ζ/10": lambda zeta: zeta / 10,
    "ζ/2": lambda zeta: zeta / 2,
}
SEPARABLE = [
    Scenario("logistic", 0.5, 1),
    Scenario("logistic", 0.5, 3),
    Scenario("logistic", 0.3, 1.5, phi=-2.95),
    Scenario("logistic", 0.15, 8),
    Scenario("weibull", 0.5, 1, censoring="uniform", censored=0.7),
    Scenario("loglogistic", 0.5, 3, censoring="end", censored=0.7),
]


@table("penalty")
def penalty(run):
    """The squared error of coef_ under each rule for alpha, over that of the best rule."""
    rows = []
    for scenario in run.choose(SEPARABLE, quick=2):
        errors = run.simulate(penalty_trial, scenario, run.count(60, quick=2))
        best = np.nanmin([mean_and_error(values)[0] for values in errors.values()])
        row = {"scenario": str(scenario)}
        for name, values in errors.items():
            row[name] = f"{mean_and_error(values)[0] / best:.2f}"
            refused = np.isnan(values).sum()
            if refused:
                row[name] += f" ({refused} refused)"
        rows.append(row)
    return rows


def penalty_trial(scenario, rng):
    X, y = scenario.draw(rng)
    errors = {}
    for name, rule in PENALTY_RULES.items():
        try:
            coef = ESTIMATORS[scenario.model](alpha=rule(scenario.zeta)).fit(X, y).coef_
            errors[name] = squared_error(coef, scenario.truth[1:])
        except ValueError:
            if name == "auto":
                raise
            errors[name] = np.nan
    return errors


# --- The worst fits, on both sides of each change of method

#: A fit has run off if the slope of its coefficients on the true ones passes this.
TOO_LARGE = 2.5
#: The range that each measure must stay in.
WORST_TARGETS = {
    "too large": (0, 0.02),
    "real": (0.92, 1),
    "p < 0.05": (0.04, 0.058),
    "p < 0.001": (0, 0.0013),
    "joint": (0.04, 0.058),
}
#: Those with a shape are the paper's exact solution, if no time is censored.
WITH_SHAPE = ("weibull", *ON_LOG_TIME)
WORST_MODELS = (
    "logistic",
    "multinomial",
    "ordinal",
    "matched",
    "poisson",
    *WITH_SHAPE,
    "cox",
    "finegray",
    "linear",
)


@dataclass(frozen=True)
class Study:
    """Independent columns, of which a quarter share the signal evenly.

    ``events`` is the share of the rows that have one, or of the second class, for a row at the
    mean. In the linear model it is the share of the measurements over a limit of detection. Matched
    sets are pairs. With ``rare``, so many rows are moved to a class of their own.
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
        coef = np.zeros(self.p)
        coef[:real] = self.theta / np.sqrt(real)
        truth = coef[:, None]
        if self.model == "multinomial" and not self.rare:
            truth = np.column_stack([coef, coef * rng.choice([-1, 1], self.p)])
        y = self._outcome(X @ truth, rng)

        set_size = 2 if self.model == "matched" else self.stratum
        if set_size:
            sets = np.arange(self.n) // set_size
            return ESTIMATORS[self.model](strata=[self.p]), np.c_[X, sets], y, truth
        return ESTIMATORS[self.model](), X, y, -truth if self.model in ON_LOG_TIME else truth

    def _outcome(self, predictors, rng):
        eta = predictors[:, 0]
        if self.model == "logistic" or self.rare:
            y = draw_binary(eta - np.log(1 / self.events - 1), rng).astype(int)
            y[: self.rare] = 2
            return y
        if self.model in ("multinomial", "ordinal"):
            return draw_classes(self.model, predictors, class_shares(3, balanced=True), rng)[0]
        if self.model == "matched":
            return draw_cases(eta, np.arange(self.n) // 2, np.ones(self.n // 2), rng)
        if self.model == "poisson":
            return rng.poisson(self.events * np.exp(eta - self.theta**2 / 2))
        if self.model == "finegray":
            return draw_causes(eta, self.events, rng, follow_up=10.0)
        if self.model == "linear":
            value = eta + rng.standard_normal(self.n)
            limit = ndtri(1 - self.events) * np.hypot(self.theta, 1)
            return interval_target(
                lower=np.where(value < limit, -np.inf, value), upper=value.clip(limit)
            )
        family = family_of(self.model)
        time = np.exp(family.quantile(rng.random(self.n)) - eta)
        limit = np.full(self.n, np.inf)
        if self.events < 1:
            limit = np.quantile(time, self.events) * rng.uniform(0.5, 1.5, self.n)
        return right_censored(time, limit)


#: From a maximum in most studies, through the gradual penalty, to none in any.
SEPARATING_WIDTHS = {"matched": (18, 25, 35), "multinomial": (16, 20, 30), "logistic": (18, 28, 45)}
CLASSES = (*SEPARATING_WIDTHS, "ordinal")
#: The studies of a change lie on its two sides, or astride it.
STUDIES = [
    *(Study("ordinary", model, 300, 5, 0.3) for model in WORST_MODELS),
    *(Study("16th column", model, 120, p, 1.5) for model in WORST_MODELS for p in (15, 16)),
    *(Study("wide", model, 300, 60, 1) for model in WORST_MODELS),
    Study("wide", "cox", 300, 100, 1, events=0.32),
    *(
        Study("separation", model, 100, p, 2, events=0.5 if model in CLASSES else 0.3)
        for model in WORST_MODELS
        for p in SEPARATING_WIDTHS.get(model, (18, 35, 55))
    ),
    Study("separation", "matched", 100, 25, 1),
    Study("separation", "matched", 60, 18, 2),
    Study("separation", "matched", 200, 30, 4),
    Study("separation", "multinomial", 100, 20, 4),
    *(Study("separation", "logistic", 100, 18, theta) for theta in (7, 12)),
    *(Study("separation", model, 100, 10, 2, 0.06) for model in ("logistic", "cox", "weibull")),
    *(Study("ample information", "logistic", n, 12, 1) for n in (1200, 1600)),
    *(
        Study("uneven leverage", model, 300, 24, 1, skew=skew)
        for model in ("logistic", "poisson", "multinomial")
        for skew in (0.3, 1)
    ),
    *(Study("thin levels", model, 100, 20, 2, dummies=14) for model in WORST_MODELS),
    *(Study("thin levels", "multinomial", 100, 20, theta, dummies=14) for theta in (4, 12)),
    Study("thin levels", "lognormal", 100, 13, 2, events=0.13, dummies=11),
    *(Study("rare class", "multinomial", 300, 20, 1, rare=rare) for rare in (1, 3, 10, 11)),
    *(
        Study("censoring", model, 100, 40, 1, share)
        for model in (*WITH_SHAPE, "linear")
        for share in (1, 0.95)
    ),
    *(Study("tiny strata", "cox", 240, 30, 1, stratum=rows) for rows in (8, 12)),
]


@table("worst_fits")
def worst_fits(run):
    """The worst fits on both sides of each change of method.

    A mean hides a fit that ran off. So this counts the fits that are far too large, and finds the
    largest error and the tail of the null p-values.
    """
    return [
        worst_row(study, run.simulate(worst_trial, study, run.count(500)))
        for study in run.choose(STUDIES, quick=14, label=lambda each: f"{each.change}: {each}")
    ]


def coefficient_cells(table, truth):
    """Return each column of a table's coefficients, laid out as the truth."""
    rows = table[table.index.get_level_values(-1).str.startswith("x")][: truth.size]
    return {name: rows[name].to_numpy().reshape(truth.T.shape).T for name in rows}


def worst_trial(study, rng):
    estimator, X, y, truth = study.draw(rng)
    fit = estimator.fit(X, y)
    ours = coefficient_cells(fit.summary(), truth)
    is_null = truth == 0
    width_ratio = np.nan
    with suppress(ValueError):  # if maximum likelihood does not exist
        textbook = coefficient_cells(fit.summary(raw=True), truth)
        widths = [np.mean(each["ci_upper"] - each["ci_lower"]) for each in (ours, textbook)]
        width_ratio = widths[0] / widths[1]
    joint = np.nan
    if rng.random() < 0.5:  # since the test repeats the fit
        last_three = list(range(study.p - 3, study.p))
        joint = likelihood_ratio_test(fit, X, y, last_three).p_value < 0.05
    return {
        "joint": joint,
        "is_firth": fit.method_ == "firth",
        "is_penalised": fit.alpha_ > 0,
        "slope": slope(ours["estimate"], truth),
        "error": np.max(np.abs(ours["estimate"] - truth) / ours["std_error"]),
        "real": covers(ours, truth)[~is_null].mean(),
        "p < 0.05": rejection_rate(ours["p_value"][is_null]),
        "p < 0.001": rejection_rate(ours["p_value"][is_null], 0.001),
        "width": width_ratio,
    }


def judged(name, values, digits):
    """Format a mean, with a mark if it misses its target by over two Monte Carlo errors."""
    low, high = WORST_TARGETS[name]
    if not len(values):
        return "--"
    mean = values.mean()
    slack = 2 * values.std() / np.sqrt(len(values))
    return marked(f"{mean:.{digits}f}", not low - slack <= mean <= high + slack)


def worst_row(study, found):
    widths = found["width"][np.isfinite(found["width"])]
    has_signal = study.theta >= 1  # or else chance alone makes a slope large
    return {
        "change": study.change,
        "study": str(study),
        "Firth": percent(found["is_firth"]),
        "ridge": percent(found["is_penalised"]),
        "median slope": f"{np.median(found['slope']):.2f}",
        "too large": judged("too large", found["slope"] > TOO_LARGE, 3) if has_signal else "--",
        "largest error": f"{found['error'].max():.1f}",
        "real": judged("real", found["real"], 3),
        "p < 0.05": judged("p < 0.05", found["p < 0.05"], 3),
        "p < 0.001": judged("p < 0.001", found["p < 0.001"], 4),
        "joint": judged("joint", found["joint"][np.isfinite(found["joint"])], 3),
        "width / ML": f"{np.median(widths):.2f}" if len(widths) >= FEWEST_COMPARED else "--",
    }
