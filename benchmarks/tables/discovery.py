"""The false discovery rate and the power of DebiasedSelectFdr, beside its peers.

A discovery is false if its group holds no real effect. Every peer gets our groups.
"""

import warnings
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy.stats import false_discovery_control
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

import sklearn_debias as sd

from .. import peers
from ..designs import (
    ESTIMATORS,
    TIME_SETS,
    chain,
    class_set,
    draw_binary,
    draw_one_case_in_four,
    event_times,
    mutations,
    named,
    pathways,
    present,
    right_censored,
    time_set,
    varying,
)
from ..measures import cell, marked, peak_bytes, percent, pooled, seconds
from ..running import table

REPLICATES = 120
LEVELS = (0.05, 0.1, 0.2)
#: The rate may be this many times its level.
TOLERANCE = 1.25
#: A real design has at most so many rows, drawn anew for each study.
MOST_ROWS = 400

# --- The columns

SIMULATED = {
    "chain 0.9": lambda rng: chain(rng, 300, 400, 0.9),
    "log-normal": lambda rng: np.exp(chain(rng, 200, 500, 0.5)),
    "mutations": lambda rng: mutations(rng, 300, 600, burden=0),
    "pathways": lambda rng: pathways(rng, 150, 2000),
    "chain 0.5": lambda rng: chain(rng, 300, 100, 0.5),
    "independent": lambda rng: rng.standard_normal((150, 2000)),
    "chi-squared": lambda rng: chain(rng, 200, 500, 0.8) ** 2,
    "mutations, burden": lambda rng: mutations(rng, 250, 800, burden=0.6),
}
#: The constants were chosen on the first list. Of the second, only DLBCL tuned one.
TUNING = ["chain 0.9", "log-normal", "mutations", "pathways", "NSBCD", "dhfr", "spam", "genes"]
HELD_OUT = ["chain 0.5", "independent", "chi-squared", "mutations, burden"]
HELD_OUT += ["DLBCL", "alzheimer", "cells", "digits", "breast cancer", "support2"]


def with_batch(X, is_late, rng):
    """Shift three tenths of the columns in the later batch, or triple their rates of ones."""
    is_moved = np.outer(is_late, rng.random(X.shape[1]) < 0.3)
    if np.isin(X, (0, 1)).all():
        return np.maximum(X, is_moved & (rng.random(X.shape) < 2 * X.mean(axis=0)))
    return X + is_moved * rng.standard_normal(X.shape[1]) * X.std(axis=0)


def real_study(name, folder):
    """Return a real design as an array, its own outcome, and the name of that outcome's model."""
    if name in TIME_SETS:
        return *time_set(name), "cox"
    X, y = class_set(name, folder)
    if name == "digits":
        y = y > 4
    return X, y, "logistic"


# --- The outcomes

MODELS = (
    "logistic",
    "cox",
    "linear",
    "poisson",
    "weibull",
    "log-logistic",
    "log-normal",
    "ordinal",
    "fine-gray",
    "matched",
)
#: A strong effect in 200 rows, for a standard deviation of its column. Alone, each has a z near 6.
STRONG = dict.fromkeys(["logistic", "matched", "ordinal", "log-logistic"], 1.0)
STRONG |= {"cox": 0.6, "weibull": 0.6, "fine-gray": 0.7, "linear": 0.5, "log-normal": 0.55}
STRONG |= {"poisson": 0.35}
#: How many real effects each signal has, and their size over a strong one's.
SIGNALS = {"none": (0, 0), "few": (4, 1), "many": (30, 0.5), "batch": (4, 1)}


def estimator_of(model, **params):
    return ESTIMATORS[model.replace("-", "")](**params)


def outcome(model, eta, rng):
    """Draw an outcome that rises with ``eta``, or a time that falls with it."""
    n = len(eta)
    if model == "logistic":
        return draw_binary(eta - 0.7, rng)
    if model == "linear":
        return eta + rng.standard_normal(n)
    if model == "poisson":
        return rng.poisson(np.exp(np.minimum(eta + 1, 8)))
    if model == "ordinal":
        return np.digitize(eta + rng.logistic(size=n), [-1, 0.5, 2])
    if model == "matched":
        return draw_one_case_in_four(eta, rng)

    limit = rng.exponential(2, n)
    if model == "fine-gray":
        incidence = 1 - rng.random(n) ** np.exp(-eta)
        has_cause = incidence < 0.7
        time = rng.exponential(size=n)
        time[has_cause] = -np.log1p(-incidence[has_cause] / 0.7) + 1e-300
        cause = np.where(time < limit, np.where(has_cause, 1, 2), 0)
        return sd.competing_target(time=np.minimum(time, limit), cause=cause)
    return right_censored(event_times(model.replace("-", ""), eta, rng, rho=1), limit)


def true_effects(X, signal, strong, rng):
    """Return the columns with a real effect, and the predictor. The signs are random."""
    count, size = SIGNALS[signal]
    real = rng.choice(X.shape[1], min(count, X.shape[1] // 3), replace=False)
    if not len(real):
        return real, np.zeros(len(X))
    return real, scale(X[:, real]) @ rng.choice([-1, 1], len(real)) * size * strong


@dataclass(frozen=True)
class Design:
    """Each study takes one of the ``models`` at random."""

    name: str
    signal: str
    folder: str | None
    models: tuple = ("logistic", "cox", "linear")

    def __str__(self):
        return f"{self.name}, {self.signal}"

    def draw(self, rng):
        """Return the model's name, ``X``, ``y``, and the columns that have a real effect."""
        if self.name in SIMULATED:
            X = varying(SIMULATED[self.name](rng))
        else:
            X, y, model = real_study(self.name, self.folder)
            X = varying(X[rng.permutation(len(X))[:MOST_ROWS]])
            if self.signal == "permuted":
                return model, X, rng.permutation(y)[:MOST_ROWS], np.zeros(0, dtype=int)

        model = rng.choice(self.models)
        strong = STRONG[model] * np.sqrt(200 / len(X))
        hidden = 0.0
        if self.signal == "batch":
            is_late = rng.permutation(len(X)) % 2 == 1
            X = with_batch(X, is_late, rng)
            hidden = 2 * strong * (is_late - 0.5)
        real, eta = true_effects(X, self.signal, strong, rng)
        return model, X, outcome(model, eta + hidden, rng), real


# --- The methods, and their measures

#: The searches that work on the means of our groups.
PEERS = {"lasso": peers.lasso, "hidimstat": peers.desparsified, "knockpy": peers.knockoffs}
OPTIONAL_PEERS = ("hidimstat", "knockpy")


def measures(who, q_values, is_real):
    """Return the share of false discoveries and the power, given each group's q-value."""
    found = {}
    for level in LEVELS:
        is_found = q_values <= level
        found[who, level, "rate"] = np.sum(is_found & ~is_real) / max(is_found.sum(), 1)
        found[who, level, "power"] = is_found[is_real].mean() if is_real.any() else np.nan
    return found


def search(estimator, X, y, real, sample_weight=None, **params):
    """Return our measures, each column's group, and which groups hold a real effect."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        selector = sd.DebiasedSelectFdr(estimator, **params).fit(X, y, sample_weight)
    is_warned = any("A pattern that many" in str(each.message) for each in caught)
    groups = selector.groups_
    is_real = np.isin(np.arange(groups.max() + 1), groups[real])
    q_values = pd.Series(selector.qvalues_).groupby(groups).first().loc[0:].to_numpy()
    return measures("ours", q_values, is_real) | {"warned": is_warned}, groups, is_real


def design_trial(design, rng, other_peers=()):
    model, X, y, real = design.draw(rng)
    found, groups, is_real = search(estimator_of(model), X, y, real)
    residuals = peers.null_residuals(model, y)
    found |= measures("one at a time", peers.one_at_a_time(X, residuals, groups), is_real)
    for name in other_peers:
        with np.errstate(all="ignore"):
            q_values = PEERS[name](peers.group_means(X, groups), residuals, LEVELS, rng)
        found |= measures(name, q_values, is_real)
    return found


def pair(found, who, level=0.1):
    """Format a rate, with a mark if it misses its target, and any power."""
    rate = found[who, level, "rate"].mean()
    power = found[who, level, "power"]
    text = marked(f"{rate:.2f}", rate > TOLERANCE * level)
    return text if np.isnan(power).all() else f"{text}; {np.nanmean(power):.2f}"


# --- Wide designs


@table("discovery", "discovery_levels", "discovery_all", needs=("--data",))
def held_out(run):
    """The false discovery rate and the power, on the designs that tuned no constant."""
    return by_design(run, HELD_OUT, "discovery")


@table(
    "discovery_tuning",
    "discovery_tuning_levels",
    "discovery_tuning_all",
    needs=("--data",),
    is_saved=False,
)
def tuning(run):
    """The same on the designs on which the constants of discovery were tuned."""
    return by_design(run, TUNING, "discovery_tuning")


def by_design(run, names, title):
    """Return a row for each design at the level 0.1, one for each signal and level, and all."""
    designs = []
    for name in present(names, run.folder()):
        signals = [*SIGNALS] if name in SIMULATED else [*SIGNALS, "permuted"]
        designs += [Design(name, signal, run.folder()) for signal in signals]
    results = {}
    for design in run.choose(designs):
        share = 0.5 if design.name == "DLBCL" else 1  # which is slow
        replicates = run.count(REPLICATES, quick=2, share=share)
        results[design] = run.simulate(design_trial, design, replicates)

    by_name = {}
    for design, found in results.items():
        row = by_name.setdefault(design.name, {"design": design.name})
        row[design.signal] = pair(found, "ours")

    by_signal = []
    for signal in [*SIGNALS, "permuted"]:
        own = [found for design, found in results.items() if design.signal == signal]
        if own:
            by_signal.append(signal_row(signal, pooled(own)))
    return {
        title: list(by_name.values()),
        f"{title}_levels": by_signal,
        f"{title}_all": [full_row(design, found) for design, found in results.items()],
    }


def signal_row(signal, found):
    row = {"signal": signal}
    for level in LEVELS:
        row[f"at {level}"] = pair(found, "ours", level)
    row["warned"] = percent(found["warned"])
    row["one at a time, at 0.1"] = pair(found, "one at a time")
    return row


def full_row(design, found):
    row = {"design": design.name, "signal": design.signal}
    for level in LEVELS:
        row[f"rate at {level}"] = cell(found["ours", level, "rate"], (0, TOLERANCE * level))
        row[f"power at {level}"] = cell(found["ours", level, "power"], error=False)
    row["warned"] = cell(found["warned"], error=False)
    row["one at a time, at 0.1"] = pair(found, "one at a time")
    return row


@table("discovery_peers", needs=("--data", *OPTIONAL_PEERS))
def beside_peers(run):
    """The rate and the power beside the lasso, the desparsified lasso and knockoffs.

    The peers have no Cox model, and take too long on thousands of columns.
    """
    others = tuple(name for name in PEERS if name not in OPTIONAL_PEERS or run.has(name))
    names = [name for name in HELD_OUT if name not in ("independent", "DLBCL")]
    designs = [
        Design(name, signal, run.folder(), models=("logistic", "linear"))
        for signal in SIGNALS
        for name in present(names, run.folder())
    ]
    results = {
        design: run.simulate(design_trial, design, run.count(12, quick=1), others)
        for design in run.choose(designs, quick=2)
    }

    rows = []
    for signal in dict.fromkeys(design.signal for design in results):
        found = pooled([each for design, each in results.items() if design.signal == signal])
        for level in LEVELS:
            cells = {who: pair(found, who, level) for who in ["ours", "one at a time", *others]}
            rows.append({"signal": signal, "level": level} | cells)
    return rows


# --- Every model, and its complications


@dataclass(frozen=True)
class Setting:
    """A model with one complication, on 240 rows of Gaussian, skewed, sparse or factor columns."""

    model: str
    kind: str = ""
    signal: str = "few"

    def __str__(self):
        return f"{self.model}, {self.kind}".strip(", ")


#: For each kind of cluster, the rows in one.
CLUSTER_SIZES = {"3 rows a patient": 3, "20 hospitals": 12, "8 hospitals": 30}


def mixed_columns(rng, n):
    gaussian = chain(rng, n, 150, 0.6)
    skewed = np.exp(0.7 * chain(rng, n, 75, 0.6))
    return np.hstack([gaussian, skewed, mutations(rng, n, 75, burden=0)])


@dataclass
class Parts:
    """What a complication may change."""

    values: np.ndarray  # of the markers
    shared: np.ndarray  # the part of the predictor that is no marker's
    others: dict = field(default_factory=dict)  # further columns
    params: dict = field(default_factory=dict)  # of the estimator
    options: dict = field(default_factory=dict)  # of the search


def add_structure(parts, setting, rng):
    """Add any clusters, sites or matched sets."""
    n = len(parts.values)
    strong = STRONG[setting.model]
    if setting.kind in CLUSTER_SIZES:
        # Half of the columns belong to the cluster, and so does much of the noise.
        ids = np.arange(n) // CLUSTER_SIZES[setting.kind]
        parts.values[:, ::2] = parts.values[ids, ::2]
        parts.shared = 2 * strong * rng.standard_normal(n)[ids]
        parts.others["id"] = ids
        parts.params["cluster"] = "id"
    if setting.kind == "random slopes":
        # Each patient's markers and outcome drift over six visits, each at a rate of its own.
        ids = np.arange(n) // 6
        visit = np.resize(np.linspace(-1.5, 1.5, 6), n)
        parts.values[:, :150] = parts.values[ids, :150] * visit[:, None] + parts.values[:, :150] / 2
        parts.shared = 2 * strong * rng.standard_normal(n)[ids] * visit
        parts.others["id"] = ids
        parts.params["cluster"] = "id"
    if setting.kind in ("strata", "adjusted", "20 adjusted"):
        # The site confounds a third of the columns.
        site = rng.integers(4, size=n)
        parts.values[:, :100] += np.outer(site, rng.standard_normal(100))
        parts.shared = strong * (site - 1.5)
        parts.others["site"] = np.array(list("abcd"))[site]
    if setting.kind == "strata":
        parts.params["strata"] = "site"
    if setting.kind == "20 adjusted":
        parts.others |= {f"clinical {j}": rng.standard_normal(n) for j in range(17)}
    if setting.kind.endswith("adjusted"):
        parts.options["adjust_for"] = list(parts.others)
    if setting.model == "matched" or setting.kind == "pairs":
        parts.others["set"] = np.arange(n) // (2 if setting.kind else 4)
        parts.params["strata"] = "set"


def add_complication(parts, kind, rng):
    n = len(parts.values)
    first = parts.values[:, 0]
    if kind == "overdispersed":
        parts.shared = np.log(rng.exponential(size=n))
    if kind == "exposure":
        parts.shared = first
        parts.others["years"] = np.exp(first)
        parts.params["exposure"] = "years"
    if kind == "heavy tails":
        parts.shared = rng.standard_t(3, n) / 2
    if kind == "uneven spread, robust":
        parts.shared = np.exp(parts.values[:, :150:10].sum(axis=1) / 6) * rng.standard_normal(n)
        parts.params["robust"] = True
    if kind == "rare events":
        parts.shared -= 2.2
    if kind == "factors":
        shares = [0.6, 0.25, 0.1, 0.03, 0.02]
        parts.others = {f"f{j}": rng.choice(list("abcde"), n, p=shares) for j in range(100)}
    if kind == "sampling weights":
        parts.options["sample_weight"] = np.exp((first + rng.standard_normal(n)) / 2)
        parts.params["weight_type"] = "sampling"


def setting_trial(setting, rng):
    parts = Parts(mixed_columns(rng, 240), shared=np.zeros(240))
    add_structure(parts, setting, rng)
    add_complication(parts, setting.kind, rng)
    values = varying(parts.values)
    real, eta = true_effects(values, setting.signal, STRONG[setting.model], rng)
    X = named(values).join(pd.DataFrame(parts.others, range(240)))
    y = outcome(setting.model, eta + parts.shared, rng)
    return search(estimator_of(setting.model, **parts.params), X, y, real, **parts.options)[0]


SETTINGS = {
    "": MODELS,
    "overdispersed": ["poisson"],
    "exposure": ["poisson"],
    "heavy tails": ["linear"],
    "uneven spread, robust": ["linear"],
    "rare events": ["logistic", "cox"],
    "factors": ["logistic", "cox"],
    "strata": ["cox"],
    "pairs": ["cox"],
    "adjusted": ["logistic", "cox"],
    "20 adjusted": ["logistic", "cox", "linear"],
    "sampling weights": ["logistic", "cox"],
    "3 rows a patient": ["logistic", "cox", "linear", "poisson"],
    "random slopes": ["linear"],
    "20 hospitals": ["logistic", "linear"],
    "8 hospitals": ["linear"],
}


@table("discovery_settings")
def settings(run):
    """The rate and the power for every model, and with clusters, weights or adjustment."""
    every = [Setting(model, kind) for kind, models in SETTINGS.items() for model in models]
    rows = []
    for setting in run.choose(every, quick=12):
        row = {"study": str(setting)}
        for signal in ("none", "few"):
            design = Setting(setting.model, setting.kind, signal)
            found = run.simulate(setting_trial, design, run.count(REPLICATES, quick=2))
            row[signal] = pair(found, "ours")
        rows.append(row)
    return rows


# --- Few columns


@dataclass(frozen=True)
class Narrow:
    """A study of 200 rows, in which two columns have an effect of the same sign."""

    model: str
    columns: int
    correlation: float

    def __str__(self):
        return f"{self.model}, {self.columns} columns, neighbours' r = {self.correlation}"


def narrow_trial(study, rng):
    X = chain(rng, 200, study.columns, study.correlation)
    real = rng.choice(study.columns, 2, replace=False)
    y = outcome(study.model, 0.4 * STRONG[study.model] * X[:, real].sum(axis=1), rng)
    estimator = estimator_of(study.model)
    found, _, _ = search(estimator, X, y, real)
    summary = estimator.fit(X, y).summary(raw=True).filter(like="x", axis=0)
    is_real = np.isin(np.arange(study.columns), real)
    return found | measures("textbook", false_discovery_control(summary["p_value"]), is_real)


@table("discovery_narrow")
def narrow(run):
    """The search among 5 or 20 columns, beside Benjamini and Hochberg on the textbook fit."""
    studies = [
        Narrow(model, columns, correlation)
        for model in ("logistic", "cox", "linear")
        for columns, correlation in [(5, 0.0), (5, 0.5), (20, 0.5)]
    ]
    rows = []
    for study in run.choose(studies, quick=3):
        found = run.simulate(narrow_trial, study, run.count(4 * REPLICATES))
        cells = {who: pair(found, who) for who in ("ours", "textbook")}
        rows.append({"study": str(study)} | cells)
    return rows


# --- Speed

#: The targets for a search: its time over a calibrated fit's, and its peak memory over that of X.
MOST_TIME = 3
MOST_MEMORY = 10


@dataclass(frozen=True)
class Timed:
    """A study of 200 rows and Gaussian columns, with four strong effects."""

    model: str
    correlation: float

    def __str__(self):
        columns = f"chain {self.correlation}" if self.correlation else "independent"
        return f"{self.model}, {columns}"

    def cost(self, p):
        """Return the search's time over a calibrated fit's, and its peak memory over X's."""
        rng = np.random.default_rng(0)
        X = chain(rng, 200, p, self.correlation)
        _, eta = true_effects(X, "few", STRONG[self.model], rng)
        y = outcome(self.model, eta, rng)
        selector = sd.DebiasedSelectFdr(estimator_of(self.model))
        calibrated = estimator_of(self.model, calibrate=True)
        with threadpool_limits(1):
            rounds = [
                (seconds(selector.fit, X, y), seconds(calibrated.fit, X, y)) for _ in range(3)
            ]
        searching, predicting = np.min(rounds, axis=0)
        return searching / predicting, peak_bytes(selector.fit, X, y) / X.nbytes


@table("discovery_speed")
def speed(run):
    """The time and the peak memory of a search among 20,000 columns."""
    p = run.size(20_000, quick=300)
    studies = [Timed(model, r) for r in (0.0, 0.9) for model in ("logistic", "cox", "linear")]
    rows = []
    for study in run.choose(studies, quick=1):
        time, memory = run.alone(Timed.cost, study, p)
        rows.append(
            {
                f"200 by {p:,}": str(study),
                "time over calibrate=True's": marked(f"{time:.1f}", time > MOST_TIME),
                "memory over X's": marked(f"{memory:.1f}", memory > MOST_MEMORY),
            }
        )
    return rows
