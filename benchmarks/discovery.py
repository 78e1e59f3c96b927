"""The false discovery rate and the power of DebiasedSelectFdr, beside its peers.

A discovery is false if its group holds no real effect. Every peer gets our groups.
"""

import re
import tracemalloc
import warnings
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import pandas as pd
from scipy.signal import lfilter
from scipy.stats import false_discovery_control, norm
from sklearn.linear_model import LassoCV
from sklearn.preprocessing import scale
from threadpoolctl import threadpool_limits

import sklearn_debias as sd
from datasets import FILES, real_study
from scenarios import arguments, cell, print_table, replicate, seconds

LEVELS = (0.05, 0.1, 0.2)
#: The rate may be this many times its level.
TOLERANCE = 1.25
#: A real design has at most so many rows, drawn anew for each study.
MOST_ROWS = 400

# --- The columns


def chain(rng, n, p, correlation):
    """Draw Gaussian columns, of which neighbours have this correlation."""
    noise = rng.standard_normal((n, p + 50))
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)[:, 50:]


def pathways(rng):
    loadings = rng.standard_normal((10, 2000)) * (rng.random((10, 2000)) < 0.15)
    return rng.standard_normal((150, 10)) @ loadings + rng.standard_normal((150, 2000))


def mutations(rng, n, p, burden):
    """Draw columns of 1% to 20% of ones. ``burden`` is the spread of the rows' log rates."""
    rates = np.exp(rng.uniform(np.log(0.01), np.log(0.2), p))
    of_rows = np.exp(burden * rng.standard_normal((n, 1)) - burden**2 / 2)
    return (rng.random((n, p)) < rates * of_rows).astype(float)


SIMULATED = {
    "chain 0.9": lambda rng: chain(rng, 300, 400, 0.9),
    "log-normal": lambda rng: np.exp(chain(rng, 200, 500, 0.5)),
    "mutations": lambda rng: mutations(rng, 300, 600, burden=0),
    "pathways": pathways,
    "chain 0.5": lambda rng: chain(rng, 300, 100, 0.5),
    "independent": lambda rng: rng.standard_normal((150, 2000)),
    "chi-squared": lambda rng: chain(rng, 200, 500, 0.8) ** 2,
    "mutations, burden": lambda rng: mutations(rng, 250, 800, burden=0.6),
}
#: The constants were chosen on the first list. Of the second, only DLBCL tuned one.
TUNING = ["chain 0.9", "log-normal", "mutations", "pathways", "NSBCD", "dhfr", "spam", "genes"]
HELD_OUT = ["chain 0.5", "independent", "chi-squared", "mutations, burden"]
HELD_OUT += ["DLBCL", "alzheimer", "cells", "digits", "breast cancer", "support2"]


def varying(X):
    return X[:, np.ptp(X, axis=0) > 0]


def with_batch(X, is_late, rng):
    """Shift three tenths of the columns in the later batch, or triple their rates of ones."""
    is_moved = np.outer(is_late, rng.random(X.shape[1]) < 0.3)
    if np.isin(X, (0, 1)).all():
        return np.maximum(X, is_moved & (rng.random(X.shape) < 2 * X.mean(axis=0)))
    return X + is_moved * rng.standard_normal(X.shape[1]) * X.std(axis=0)


# --- The outcomes

ESTIMATORS = {
    "logistic": sd.DebiasedLogisticRegression,
    "cox": sd.DebiasedCoxPH,
    "linear": sd.DebiasedLinearRegression,
    "poisson": sd.DebiasedPoissonRegressor,
    "weibull": sd.DebiasedWeibullRegressor,
    "log-logistic": sd.DebiasedLogLogisticAFT,
    "log-normal": sd.DebiasedLogNormalAFT,
    "ordinal": sd.DebiasedOrdinalRegression,
    "fine-gray": sd.DebiasedFineGray,
    "matched": sd.DebiasedConditionalLogisticRegression,
}
#: A strong effect in 200 rows, for a standard deviation of its column. Alone, each has a z near 6.
STRONG = dict.fromkeys(["logistic", "matched", "ordinal", "log-logistic"], 1.0)
STRONG |= {"cox": 0.6, "weibull": 0.6, "fine-gray": 0.7, "linear": 0.5, "log-normal": 0.55}
STRONG |= {"poisson": 0.35}
#: How many real effects each signal has, and their size over a strong one's.
SIGNALS = {"none": (0, 0), "few": (4, 1), "many": (30, 0.5), "batch": (4, 1)}


def outcome(model, eta, rng):
    """Draw an outcome that rises with ``eta``, or a time that falls with it."""
    n = len(eta)
    if model == "logistic":
        return eta - 0.7 + rng.logistic(size=n) > 0
    if model == "linear":
        return eta + rng.standard_normal(n)
    if model == "poisson":
        return rng.poisson(np.exp(np.minimum(eta + 1, 8)))
    if model == "ordinal":
        return np.digitize(eta + rng.logistic(size=n), [-1, 0.5, 2])
    if model == "matched":  # in sets of four consecutive rows
        utilities = (eta + rng.gumbel(size=n)).reshape(-1, 4)
        return (utilities == utilities.max(axis=1, keepdims=True)).ravel()

    limit = rng.exponential(2, n)
    if model == "fine-gray":
        incidence = 1 - rng.random(n) ** np.exp(-eta)
        has_cause = incidence < 0.7
        time = rng.exponential(size=n)
        time[has_cause] = -np.log1p(-incidence[has_cause] / 0.7) + 1e-300
        cause = np.where(time < limit, 2 - has_cause, 0)
        return sd.competing_target(time=np.minimum(time, limit), cause=cause)
    noise = {"log-logistic": rng.logistic, "log-normal": rng.normal}.get(model)
    time = np.exp(noise(size=n) - eta) if noise else rng.exponential(size=n) / np.exp(eta)
    return sd.survival_target(time=np.minimum(time, limit), event=time < limit)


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


def lasso(means, residuals, rng):
    """The lasso has no level, so a group that it keeps has the q-value 0."""
    fit = LassoCV(cv=5, alphas=30, eps=0.02).fit(means, residuals)
    return np.where(fit.coef_ == 0, 1.0, 0.0)


def desparsified(means, residuals, rng):
    from hidimstat import DesparsifiedLasso

    fit = DesparsifiedLasso(random_state=int(rng.integers(2**31)))
    fit.fit_importance(means, residuals)
    return false_discovery_control(fit.pvalues_)


def knockoffs(means, residuals, rng):
    from knockpy import KnockoffFilter
    from knockpy.knockoff_stats import data_dependent_threshhold

    np.random.seed(rng.integers(2**31))  # noqa: NPY002, since knockpy has no other seed
    fit = KnockoffFilter(ksampler="gaussian", fstat="lasso")
    is_binary = len(np.unique(residuals)) == 2  # for which it fits a logistic lasso
    fit.forward(X=means, y=(residuals > 0).astype(int) if is_binary else residuals)
    q_values = np.ones(len(fit.W))
    for level in LEVELS[::-1]:
        q_values[data_dependent_threshhold(fit.W, fdr=level) <= fit.W] = level
    return q_values


PEERS = {"lasso": lasso, "hidimstat": desparsified, "knockpy": knockoffs}


def trial(design, rng, peers=()):
    model, X, y, real = design.draw(rng)
    found, groups, is_real = search(ESTIMATORS[model](), X, y, real)
    residuals = null_residuals(model, y)
    found |= measures("one at a time", one_at_a_time(X, residuals, groups), is_real)
    for peer in peers:
        with np.errstate(all="ignore"):
            q_values = PEERS[peer](group_means(X, groups), residuals, rng)
        found |= measures(peer, q_values, is_real)
    return found


def pair(found, who, level=0.1):
    """Format a rate, with a mark if it misses its target, and any power."""
    rate = found[who, level, "rate"].mean()
    power = found[who, level, "power"]
    text = f"{rate:.2f}" + " (!)" * bool(rate > TOLERANCE * level)
    return text if np.isnan(power).all() else f"{text}; {np.nanmean(power):.2f}"


def pooled(results):
    return {key: np.concatenate([found[key] for found in results]) for key in results[0]}


def available(names, args):
    return [name for name in names if args.data or name not in FILES]


# --- The tables


def by_design(names, title, args):
    """Return a row for each design at the level 0.1, one for each signal and level, and all."""
    results = {}
    for name in available(names, args):
        signals = [*SIGNALS] if name in SIMULATED else [*SIGNALS, "permuted"]
        count = args.replicates // 2 if name == "DLBCL" else args.replicates  # which is slow
        for signal in signals:
            results[name, signal] = replicate(trial, Design(name, signal, args.data), count)

    designs = {}
    in_full = []
    for (name, signal), found in results.items():
        designs.setdefault(name, {"design": name})[signal] = pair(found, "ours")
        row = {"design": name, "signal": signal}
        for level in LEVELS:
            row[f"rate at {level}"] = cell(found["ours", level, "rate"], (0, TOLERANCE * level))
            row[f"power at {level}"] = cell(found["ours", level, "power"], error=False)
        row["warned"] = cell(found["warned"], error=False)
        in_full.append(row | {"one at a time, at 0.1": pair(found, "one at a time")})

    levels = []
    for signal in [*SIGNALS, "permuted"]:
        found = pooled([each for (_, of), each in results.items() if of == signal])
        row = {"signal": signal} | {f"at {at}": pair(found, "ours", at) for at in LEVELS}
        row["warned"] = f"{found['warned'].mean():.0%}"
        levels.append(row | {"one at a time, at 0.1": pair(found, "one at a time")})
    return {title: [*designs.values()], f"{title}_levels": levels, f"{title}_all": in_full}


def tuning(args):
    return by_design(TUNING, "discovery_tuning", args)


def held_out(args):
    return by_design(HELD_OUT, "discovery", args)


def peers(args):
    """The peers have no Cox model, and take too long on thousands of columns."""
    names = available([name for name in HELD_OUT if name not in ("independent", "DLBCL")], args)
    rows = []
    for signal in SIGNALS:
        designs = [Design(name, signal, args.data, ("logistic", "linear")) for name in names]
        with_peers = partial(trial, peers=tuple(PEERS))
        found = pooled([replicate(with_peers, each, args.replicates // 10) for each in designs])
        for level in LEVELS:
            cells = {who: pair(found, who, level) for who in ["ours", "one at a time", *PEERS]}
            rows.append({"signal": signal, "level": level} | cells)
    return {"discovery_peers": rows}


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
    X = pd.DataFrame(values).add_prefix("x").join(pd.DataFrame(parts.others, range(240)))
    y = outcome(setting.model, eta + parts.shared, rng)
    return search(ESTIMATORS[setting.model](**parts.params), X, y, real, **parts.options)[0]


SETTINGS = {
    "": ESTIMATORS,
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


def settings(args):
    rows = []
    for kind, models in SETTINGS.items():
        for model in models:
            row = {"study": str(Setting(model, kind))}
            for signal in ("none", "few"):
                found = replicate(setting_trial, Setting(model, kind, signal), args.replicates)
                row[signal] = pair(found, "ours")
            rows.append(row)
    return {"discovery_settings": rows}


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
    estimator = ESTIMATORS[study.model]()
    found, _, _ = search(estimator, X, y, real)
    table = estimator.fit(X, y).summary(raw=True).filter(like="x", axis=0)
    is_real = np.isin(np.arange(study.columns), real)
    return found | measures("textbook", false_discovery_control(table["p_value"]), is_real)


def narrow(args):
    rows = []
    for model in ("logistic", "cox", "linear"):
        for study in (Narrow(model, 5, 0.0), Narrow(model, 5, 0.5), Narrow(model, 20, 0.5)):
            found = replicate(narrow_trial, study, 4 * args.replicates)
            cells = {who: pair(found, who) for who in ("ours", "textbook")}
            rows.append({"study": str(study)} | cells)
    return {"discovery_narrow": rows}


def speed(args):
    rng = np.random.default_rng(0)
    designs = {
        "independent": rng.standard_normal((200, 20_000)),
        "chain 0.9": chain(rng, 200, 20_000, 0.9),
    }
    rows = []
    for name, X in designs.items():
        for model in ("logistic", "cox", "linear"):
            y = outcome(model, true_effects(X, "few", STRONG[model], rng)[1], rng)
            selector = sd.DebiasedSelectFdr(ESTIMATORS[model]())
            calibrated = ESTIMATORS[model](calibrate=True)
            with threadpool_limits(1):
                times = [
                    [seconds(each.fit, X, y) for each in (selector, calibrated)] for _ in "abc"
                ]
            ours, theirs = np.min(times, axis=0)
            tracemalloc.start()
            selector.fit(X, y)
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            rows.append(
                {
                    "200 by 20,000": f"{model}, {name}",
                    "time over calibrate=True's": f"{ours / theirs:.1f}",
                    "memory over X's": f"{peak / X.nbytes:.1f}",
                }
            )
    return {"discovery_speed": rows}


def main():
    parser = arguments(__doc__, replicates=120)
    parser.add_argument("--data", metavar="FOLDER", help="holds the files of datasets.FILES")
    args = parser.parse_args()
    for part in (tuning, held_out, peers, settings, narrow, speed):
        if re.search(args.only, part.__name__):
            for name, rows in part(args).items():
                print_table(name, rows, args.save and f"{args.save}/{name}.csv")


if __name__ == "__main__":
    main()
