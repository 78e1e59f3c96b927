"""Clusters, sampling weights, start-stop rows and the strata of a survey."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import expit

import sklearn_debias as sd
from sklearn_debias._tools.group_tests import TooFewClustersError

from ..designs import (
    ALL_BUT_LINEAR,
    BASIC_MODELS,
    BINARY_AND_TIMES,
    ESTIMATORS,
    NULL_FORMULAS,
    Null,
    as_reported,
    outcome_from_gaussian,
    two_large_effects,
)
from ..measures import (
    cell,
    coefficient_intervals,
    covered,
    interval_score,
    marked,
    pooled,
    ratio,
    slope,
    width,
)
from ..peers import maximum_likelihood, svyglm_on_nhanes
from ..running import table

# --- Known effects. ``draw`` returns X, y, any weights, the estimator's parameters and the truth.

#: The correlation of the latent noise within a cluster, on the Gaussian scale.
TIE = 0.4


@dataclass(frozen=True)
class Clustered:
    """Every other column is constant within clusters. Unequal sizes are log-normal, with σ = 1."""

    model: str
    clusters: int
    size: int
    p: int
    unequal: bool = False

    def __str__(self):
        sizes = f"{self.clusters} of {self.size}"
        if self.unequal:
            sizes += ", unequal"
        return f"{self.model}, {sizes}, p={self.p}"

    def draw(self, rng):
        sigma = 1.0 if self.unequal else 0.0
        shares = np.exp(sigma * rng.standard_normal(self.clusters))
        sizes = np.maximum(np.round(self.size * shares / shares.mean()), 1).astype(int)
        ids = np.repeat(np.arange(self.clusters), sizes)

        X = rng.standard_normal((len(ids), self.p))
        X[:, ::2] = rng.standard_normal((self.clusters, self.p))[ids, ::2]
        shared = rng.standard_normal(self.clusters)[ids]
        own = rng.standard_normal(len(ids))
        noise = np.sqrt(TIE) * shared + np.sqrt(1 - TIE) * own
        gamma = two_large_effects(self.p)
        y = outcome_from_gaussian(self.model, X @ gamma, noise, rng)
        return np.c_[X, ids], y, None, {"cluster": self.p}, gamma


@dataclass(frozen=True)
class Weighted:
    """Rows are sampled with a chance that depends on ``by``, and weighted by its inverse."""

    model: str
    n: int
    p: int
    by: str

    def __str__(self):
        return f"{self.model}, {self.n} by {self.p}, weights by {self.by}"

    def draw(self, rng):
        X = rng.standard_normal((6 * self.n, self.p))
        gamma = two_large_effects(self.p)
        y = outcome_from_gaussian(self.model, X @ gamma, rng.standard_normal(len(X)), rng)
        is_favoured = {
            "nothing": rng.random(len(X)) < 0.5,
            "a column": X[:, 0] > 0,
            "the outcome": y if self.model == "logistic" else y["event"],
        }[self.by]
        chance = np.where(is_favoured, 1.0, 0.25)
        rows = np.flatnonzero(rng.random(len(X)) < chance)[: self.n]
        return X[rows], y[rows], 1 / chance[rows], {"weight_type": "sampling"}, gamma


@dataclass(frozen=True)
class Treated:
    """A treatment follows a confounder, which only its estimated propensity weights adjust for."""

    model: str
    n: int
    p: int

    def __str__(self):
        return f"{self.model}, {self.n} by {self.p}, propensity weights"

    def draw(self, rng):
        X = rng.standard_normal((self.n, self.p))
        confounder = rng.standard_normal(self.n)
        is_treated = rng.random(self.n) < expit(0.8 * confounder)
        X[:, 0] = is_treated

        # The confounder is part of the noise, so the model holds where it is balanced.
        noise = 0.5 * confounder + np.sqrt(0.75) * rng.standard_normal(self.n)
        gamma = two_large_effects(self.p)
        y = outcome_from_gaussian(self.model, X @ gamma, noise, rng)

        propensity = sd.DebiasedLogisticRegression(focus=None).fit(confounder[:, None], is_treated)
        untreated, treated = propensity.predict_proba(confounder[:, None]).T
        weights = 1 / np.where(is_treated, treated, untreated)
        return X, y, weights, {"weight_type": "sampling"}, gamma


@dataclass(frozen=True)
class Followed:
    """People have a row for each of eight periods. The first column may be drawn anew in each."""

    n: int
    p: int
    kind: str  # "cut", "varying", "recurrent", or "recurrent, frail" with a variance of 0.5
    model = "cox"

    def __str__(self):
        return f"cox, {self.n} people by {self.p}, {self.kind}"

    def draw(self, rng):
        is_recurrent = "recurrent" in self.kind
        X = rng.standard_normal((self.n, self.p))
        gamma = two_large_effects(self.p)
        if is_recurrent:
            gamma /= 2
        frailty = rng.gamma(2, 0.5, self.n) if "frail" in self.kind else np.ones(self.n)
        limit = 4 * rng.random(self.n)

        # Each round adds a row for everyone who is still followed. A period lasts half a unit.
        ids = np.arange(self.n)
        entry = np.zeros(self.n)
        rounds = []
        while len(ids):
            if self.kind == "varying":
                X[:, 0] = rng.standard_normal(self.n)
            hazard = frailty * np.exp(X @ gamma)
            time = entry + rng.exponential(size=len(ids)) / hazard[ids]
            period_end = np.minimum(np.floor(2 * entry + 1) / 2, limit[ids])
            has_event = time <= period_end
            stop = np.minimum(time, period_end)
            rounds.append(np.c_[X[ids], ids, entry, stop, has_event])
            goes_on = np.where(has_event, is_recurrent, period_end < limit[ids])
            ids = ids[goes_on]
            entry = stop[goes_on]

        rows = np.vstack(rounds)
        y = sd.survival_target(entry=rows[:, -3], time=rows[:, -2], event=rows[:, -1])
        return rows[:, :-3], y, None, {"cluster": self.p}, gamma


def designs():
    for model in BINARY_AND_TIMES:
        has_more_studies = model in ("logistic", "cox")
        yield Clustered(model, 20, 15, 6)
        yield Clustered(model, 60, 5, 18)
        yield Clustered(model, 300, 2, 90)
        if has_more_studies:
            yield Clustered(model, 150, 2, 20)
            yield Clustered(model, 20, 15, 3)
        if model == "logistic":
            yield Clustered(model, 100, 2, 80)  # which is separable
        yield Clustered(model, 20, 15, 6, unequal=True)
        yield Clustered(model, 60, 5, 18, unequal=True)
        for by in ("nothing", "a column", "the outcome"):
            yield Weighted(model, 500, 30, by)
            if has_more_studies:
                yield Weighted(model, 200, 5, by)
        yield Treated(model, 400, 20)
    for kind in ("cut", "varying", "recurrent", "recurrent, frail"):
        yield Followed(200, 40, kind)


@table("clusters")
def clusters(run):
    """Clusters, weights and start-stop rows, beside maximum likelihood with R's sandwich."""
    rows = []
    for design in run.choose(designs(), quick=20):
        found = run.simulate(clusters_trial, design, run.count(1000))
        rows.append(clusters_row(design, found))
        if "moved" in found:
            moved = found["moved"]
            print(f"Cutting moves k_ by {moved.mean():.2%} on average, at most {moved.max():.2%}.")
    return rows


def clusters_trial(design, rng):
    X, y, weights, params, gamma = design.draw(rng)
    truth = as_reported(design.model, gamma)
    nulls = np.flatnonzero(gamma == 0)
    fit = ESTIMATORS[design.model](**params).fit(X, y, weights)
    ours = coefficient_intervals(fit)
    theirs = maximum_likelihood(design.model, X, y, weights, **params)

    found = {"width": np.mean(width(ours) / width(theirs)), "test": np.nan}
    for who, result in [("ours", ours), ("R", theirs)]:
        hits = covered(result, truth)
        found[who, "slope"] = slope(result[0], truth)
        found[who, "null"] = hits[nulls].mean()
        found[who, "first"] = hits[0]
        found[who, "second"] = hits[1]
        found[who, "score"] = interval_score(result, truth).mean()

    if rng.random() < 0.5 and len(nulls) > 1:  # in half of the studies, since it repeats the fit
        try:
            test = sd.likelihood_ratio_test(fit, X, y, nulls[-3:], sample_weight=weights)
            found["test"] = test.p_value < 0.05
        except TooFewClustersError:
            found["test"] = False
    if isinstance(design, Followed) and design.kind == "cut":
        whole = sd.DebiasedCoxPH().fit(*uncut(X, y))
        found["moved"] = abs(fit.k_ / whole.k_ - 1)
    return found


def uncut(X, y):
    """Return each person's last row, from time 0."""
    _, places_from_end = np.unique(X[::-1, -1], return_index=True)
    last = len(X) - 1 - places_from_end
    return X[last, :-1], sd.survival_target(time=y["time"][last], event=y["event"][last])


def clusters_row(design, found):
    worse_of_large = min(found["ours", "first"], found["ours", "second"], key=np.mean)
    return {
        "study": str(design),
        "slope": cell(found["ours", "slope"], (0.95, 1.05)),
        "R slope": cell(found["R", "slope"], error=False),
        "null": cell(found["ours", "null"], (0.935, 0.965)),
        "R null": cell(found["R", "null"], error=False),
        "large": cell(worse_of_large, (0.92, 1), error=False),
        "score / R": ratio(found["ours", "score"], found["R", "score"]),
        "width / R": cell(found["width"], error=False),
        "widest": f"{np.nan_to_num(found['width']).max():.1f}",
        "joint test": cell(found["test"], error=False),
    }


# --- Studies that are drawn at random, and have no effect at all

SAMPLINGS = ("plain", "robust", "clusters", "weights", "clusters and weights")
#: For each level of a test, the most that it may reject.
MOST_REJECTED = {0.05: 0.065, 0.001: 0.003}


@table("null_studies")
def null_studies(run):
    """How often the tests reject, in random studies with factors and no effect at all."""
    every = [Null(model, sampling) for model in ALL_BUT_LINEAR for sampling in SAMPLINGS]
    results = {
        design: run.simulate(null_trial, design, run.count(500))
        for design in run.choose(every, quick=10)
    }
    rows = [null_row(str(design), found) for design, found in results.items()]
    return rows + list(rows_by_formula(results))


def null_trial(design, rng):
    """Count the tests of the coefficients and of the terms, and those that reject."""
    place = rng.integers(len(NULL_FORMULAS))
    formula = list(NULL_FORMULAS.values())[place]
    X, y, weights = design.draw(rng)
    while design.model == "matched" and y.sum() < 25:  # too few sets for the wide formula
        X, y, weights = design.draw(rng)

    fit = design.estimator(formula).fit(X, y, weights)
    summary = fit.summary()
    is_coefficient = ~summary.index.get_level_values(-1).str.startswith("(")
    tests = {
        "coefficients": summary.p_value[is_coefficient],
        "terms": sd.term_tests(fit, X, y, sample_weight=weights).p_value,
    }
    found = {"formula": place}
    for kind, p_values in tests.items():
        found[kind] = p_values.count()
        for level in MOST_REJECTED:
            found[kind, level] = (p_values < level).sum()
    return found


def null_row(name, found):
    row = {"studies": name, "count": len(found["formula"])}
    for kind in ("coefficients", "terms"):
        for level, most in MOST_REJECTED.items():
            share = found[kind, level].sum() / found[kind].sum()
            row[f"{kind}, {level:g}"] = marked(f"{share:.2%}", share > most)
    row["some p < 0.001"] = f"{np.mean(found['coefficients', 0.001] > 0):.1%}"
    return row


def rows_by_formula(results):
    """Pool the binary, count and single-cause models, and split by the formula instead."""
    for sampling in SAMPLINGS:
        own = [
            found
            for design, found in results.items()
            if design.sampling == sampling and design.model in BASIC_MODELS
        ]
        if not own:
            continue
        joined = pooled(own)
        for place, name in enumerate(NULL_FORMULAS):
            is_chosen = joined["formula"] == place
            if is_chosen.any():
                part = {key: values[is_chosen] for key, values in joined.items()}
                yield null_row(f"{name}, {sampling}", part)


# --- A survey's strata, which we ignore

FORMULA = "factor(race) + agecat + factor(RIAGENDR)"


@table("survey_strata", needs=("R:survey",), is_saved=False)
def survey_strata(run):
    """Our intervals, which ignore a survey's strata, over svyglm's on R's nhanes."""
    run.require("R:survey")
    run.choose(["nhanes"])  # which gives up unless --only matches this one design
    rows, stratified, unstratified = svyglm_on_nhanes(FORMULA)
    model = sd.DebiasedLogisticRegression(formula=FORMULA, cluster="unit", weight_type="sampling")
    ours = model.fit(rows, rows["HI_CHOL"], rows["WTMEC2YR"]).summary(details=True)
    widths = (ours["ci_upper"] - ours["ci_lower"]).to_numpy()

    # Strata dealt at random explain nothing, so they show how far chance alone moves the ratio.
    influences = unit_influences(model, rows)
    strata = rows.groupby("unit")["SDMVSTRA"].first().to_numpy()
    assert np.allclose(design_error(influences, strata), stratified["error"], rtol=1e-3)
    rng = np.random.default_rng(0)
    shuffled = [design_error(influences, rng.permutation(strata)) for _ in range(run.count(2000))]
    by_chance = np.quantile(unstratified["error"].to_numpy() / shuffled, [0.025, 0.975], axis=0)

    columns = {
        "error / stratified": ours["std_error"] / stratified["error"].to_numpy(),
        "by chance, from": by_chance[0],
        "to": by_chance[1],
        "width / stratified": widths / stratified["width"].to_numpy(),
        "width / unstratified": widths / unstratified["width"].to_numpy(),
        "our df": ours["df"],
        "stratified df": stratified["df"].to_numpy(),
    }
    return pd.DataFrame(columns).round(2).reset_index(names="row").to_dict("records")


def unit_influences(model, rows):
    """Return each primary unit's influence on the maximum likelihood coefficients."""
    X = np.column_stack([np.ones(len(rows)), sd.model_matrix(model, rows).drop(columns="unit")])
    risk = expit(X @ model.summary(raw=True)["estimate"].to_numpy())
    weights = rows["WTMEC2YR"].to_numpy()
    information = (X.T * weights * risk * (1 - risk)) @ X
    scores = X * (weights * (rows["HI_CHOL"].to_numpy() - risk))[:, None]
    influences = pd.DataFrame(scores @ np.linalg.inv(information))
    return influences.groupby(rows["unit"].to_numpy()).sum().to_numpy()


def design_error(influences, strata):
    """Return the standard errors from the units' spread within strata."""
    groups = [influences[strata == stratum] for stratum in np.unique(strata)]
    return np.sqrt(sum(len(group) * group.var(axis=0, ddof=1) for group in groups))
