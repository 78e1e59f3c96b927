"""The tools that read a fit: contrasts, risks, effects, and tests of terms and of assumptions."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.integrate import trapezoid
from scipy.signal import lfilter
from scipy.stats import chi2, norm

import sklearn_debias as sd
from sklearn_debias._tools.group_tests import group_test
from sklearn_debias._tools.proportional_hazards import find_drift
from sklearn_debias._tools.replay import replay

from ..designs import (
    ESTIMATORS,
    PHI,
    SmallTrial,
    as_reported,
    family_of,
    named,
    outcome_from_gaussian,
    two_large_effects,
)
from ..measures import cell, covers
from ..running import table

COVERAGE = (0.93, 0.97)
SIZE = (0.04, 0.065)
RATIO_TO_TRUTH = (0.95, 1.05)
ZETAS = (0.02, 0.1, 0.25)

# --- Contrasts, adjusted risks, and tests of terms and of proportional hazards

ROWS = 400
#: When risks are predicted.
TIME = 1.0
ARM_EFFECT = 0.8
MODELS = ("logistic", "cox", "weibull", "lognormal")


@dataclass(frozen=True)
class TwoArms:
    """Two arms, a null factor of three levels, and Gaussian columns. Two of those are large."""

    model: str
    zeta: float
    table: str

    def __str__(self):
        return f"{self.table}: {self.model}, ζ={self.zeta:g}"

    def draw(self, rng, signal=1.0, site_effect=0.0):
        """Return the frame, the outcome, and the predictor without the arm's part."""
        gaussian = rng.standard_normal((ROWS, round(self.zeta * ROWS) - 3))
        arm = rng.integers(0, 2, ROWS)
        site = rng.choice(list("abc"), ROWS)
        rest = signal * gaussian @ two_large_effects(gaussian.shape[1])
        rest[site == "c"] += site_effect
        eta = rest + signal * ARM_EFFECT * arm
        y = outcome_from_gaussian(self.model, eta, rng.standard_normal(ROWS), rng)
        return named(gaussian).assign(arm=arm, site=site), y, rest

    def fit(self, X, y):
        return ESTIMATORS[self.model]().fit(X, y)


def two_arm_rows(run, name, trial, models, targets):
    rows = []
    studies = [TwoArms(model, zeta, name) for model in models for zeta in ZETAS]
    for study in run.choose(studies, quick=2):
        found = run.simulate(trial, study, run.count(1000))
        cells = {key: cell(values, targets.get(key), error=False) for key, values in found.items()}
        rows.append({"model": study.model, "ζ": study.zeta} | cells)
    return rows


@table("tools_estimates")
def tools_estimates(run):
    """Coverage of contrasts and of adjusted risks."""
    targets = dict.fromkeys(["levels", "large", "risk", "difference", "ratio"], COVERAGE)
    targets["difference / truth"] = RATIO_TO_TRUTH
    return two_arm_rows(run, "estimates", estimates_trial, MODELS, targets)


def estimates_trial(study, rng):
    X, y, rest = study.draw(rng)
    fit = study.fit(X, y)
    coef = as_reported(study.model, two_large_effects(X.shape[1] - 2))
    weights = pd.DataFrame([{"site[c]": 1, "site[b]": -1}, {"x0": 1, "x1": -1}])
    contrasts = sd.contrast(fit, weights)

    def true_risk(arm):
        return family_of(study.model).risk(rest + PHI + ARM_EFFECT * arm)[0].mean()

    def plain_risk(arm):
        if study.model == "logistic":
            return fit.predict_proba(X.assign(arm=arm))[:, 1].mean()
        return 1 - fit.predict_survival(X.assign(arm=arm), TIME).mean()

    times = None if study.model == "logistic" else TIME
    treated = sd.adjusted_risk(fit, X, "arm", times=times).loc[1]
    difference = true_risk(1) - true_risk(0)
    return {
        "levels": covers(contrasts.iloc[0], 0.0),
        "large": covers(contrasts.iloc[1], coef[0] - coef[1]),
        "risk": covers(treated, true_risk(1)),
        "difference": covers(treated, difference, "difference"),
        "ratio": covers(treated, true_risk(1) / true_risk(0), "ratio"),
        "difference / truth": treated["difference"] / difference,
        "plain average / truth": (plain_risk(1) - plain_risk(0)) / difference,
    }


@table("tools_terms")
def tools_terms(run):
    """Size and power of the tests of terms, beside R's likelihood ratio test."""
    return two_arm_rows(run, "terms", terms_trial, MODELS, {"term": SIZE, "global": SIZE})


def terms_trial(study, rng):
    found = {}
    for name, truth in [("term", {}), ("global", {"signal": 0.0}), ("power", {"site_effect": 0.5})]:
        X, y, _ = study.draw(rng, **truth)
        fit = study.fit(X, y)
        is_global = name == "global"
        tested = list(X) if is_global else ["site"]

        # This is one row of term_tests, without the cost of the others.
        full = replay(fit, X, y, None)
        ours = group_test(full, full.fit_result.coding.select(tested), is_global=is_global)
        reduced = study.fit(X.assign(**dict.fromkeys(tested, 0)), y)
        statistic = 2 * (fit.log_likelihood_ - reduced.log_likelihood_)
        found[name] = ours.p_value < 0.05
        found[f"R {name}"] = chi2.sf(statistic, ours.df) < 0.05
    return found


@table("tools_hazards")
def tools_hazards(run):
    """Size and power of the test of proportional hazards, beside R's cox.zph."""
    targets = dict.fromkeys(["large", "null", "global"], SIZE)
    return two_arm_rows(run, "hazards", hazards_trial, ["cox"], targets)


def hazards_trial(study, rng):
    X, y, _ = study.draw(rng)
    rank = X.shape[1] + 1  # the arm is followed by the site's two dummies
    groups = {"large": [0], "null": [rank - 2, rank - 1], "global": range(rank)}
    found = drift_rejections(study, X, y, groups)
    y["time"] **= np.where(X["arm"] == 1, 1.2, 1.0)  # which makes the arms' hazards cross
    return found | drift_rejections(study, X, y, {"power": [rank - 3]})


def drift_rejections(study, X, y, groups):
    """Test each group of columns. Without our term for overfitting, the test is ``cox.zph``."""
    full = replay(study.fit(X, y), X, y, None)
    ours = find_drift(full.corrected(), full.raw.objective.likelihood)
    plain = replace(ours, overfitting_weight=0.0)
    found = {}
    for name, columns in groups.items():
        for label, drift in [(name, ours), (f"R {name}", plain)]:
            _, _, p_value = drift.test(np.array(columns))
            found[label] = p_value < 0.05
    return found


# --- Curves, subgroups and restricted means


@table("effects")
def effects(run):
    """Coverage of a curved effect, of effects in subgroups and of restricted means."""
    trials = [SmallTrial(model, zeta) for model in ("logistic", "weibull", "cox") for zeta in ZETAS]
    rows = []
    for trial in run.choose(trials, quick=2):
        row = {"study": str(trial)}
        for key, values in run.simulate(effects_trial, trial, run.count(1000)).items():
            row[key] = cell(values, RATIO_TO_TRUTH if "ratio" in key else COVERAGE)
        rows.append(row)
    return rows


def effects_trial(trial, rng):
    """Age has a curved effect, and the treatment's effect differs between the sexes."""
    X, others = trial.other_columns(rng, taken=5)
    formula = " + ".join(["bs(age, df=2, degree=2) + arm * sex", *X])
    age = rng.uniform(-1, 1, trial.n)
    arm = np.arange(trial.n) % 2
    sex = (rng.random(trial.n) < 0.4).astype(int)
    X = X.assign(age=age, arm=arm, sex=sex)
    untreated = others + age**2 + age / 2
    gain = -0.8 + 0.5 * sex
    y = trial.outcome(untreated + arm * gain, rng)
    fit = ESTIMATORS[trial.model](formula=formula).fit(X, y)

    ages = np.array([-0.8, 0.4, 0.8])
    curve = sd.effects(fit, X, "age", ages, reference=0)
    subgroups = sd.effects(fit, X, "arm", by="sex")
    found = {
        "curve": covers(curve, ages**2 + ages / 2).mean(),
        "subgroups": covers(subgroups, np.array([-0.8, -0.3])).mean(),
    }
    if trial.model != "logistic":
        truth = restricted_mean(untreated + gain, 2) - restricted_mean(untreated, 2)
        treated = sd.adjusted_mean(fit, X, "arm", horizon=2).iloc[1]
        found["difference of means"] = covers(treated, truth, "difference")
        found["its ratio to the truth"] = treated["difference"] / truth
    return found


def restricted_mean(log_hazards, horizon):
    """Return the mean time up to the horizon, over rows with these constant hazards."""
    grid = np.linspace(0, horizon, 200)
    survival = np.exp(-np.outer(np.exp(log_hazards), grid))
    return trapezoid(survival.mean(axis=0), grid)


# --- The test of proportional odds

CLUSTER_SIZE = 6


@dataclass(frozen=True)
class Ordered:
    """Correlated columns, of which a third are Gaussian, a third binary and a third skewed.

    The first has half of the signal's variance. ``sizes`` are the classes' expected numbers of
    rows. With ``widening``, the noise grows with the first column, against proportional odds.
    """

    sizes: tuple[int, ...]
    p: int
    theta: float = 1.2
    sampling: str = ""
    widening: float = 0.0

    def __str__(self):
        words = [f"classes of {'/'.join(map(str, self.sizes))}", f"p={self.p}", f"θ={self.theta:g}"]
        if self.sampling:
            words.append(self.sampling)
        if self.widening:
            words.append("false model")
        return ", ".join(words)

    def draw(self, n, rng):
        latent = rng.standard_normal((n, self.p))
        noise = rng.standard_normal(n)
        ids = np.arange(n) // CLUSTER_SIZE
        if self.sampling == "clusters":  # a Gaussian copula keeps each row's own law
            latent = (latent + rng.standard_normal((n, self.p))[ids]) / np.sqrt(2)
            noise = (noise + rng.standard_normal(n)[ids]) / np.sqrt(2)
        X = lfilter([np.sqrt(0.84)], [1, -0.4], latent)
        X[:, 1::3] = (X[:, 1::3] > 1) / 0.37
        X[:, 2::3] = np.exp(0.6 * X[:, 2::3]) / 0.8
        others = (-1) ** np.arange(self.p - 1) / np.sqrt(self.p - 1)
        eta = X @ np.append(1.0, others) * self.theta / np.sqrt(2)
        logistic_noise = norm.logcdf(noise) - norm.logsf(noise)
        frame = named(X)
        if self.sampling == "clusters":
            frame["id"] = ids
        return frame, eta + np.exp(self.widening * X[:, 0]) * logistic_noise

    def trial(self, rng):
        n = sum(self.sizes)
        _, census = self.draw(10 * n, rng)
        thresholds = np.quantile(census, np.cumsum(self.sizes)[:-1] / n)
        X, latent = self.draw(n, rng)
        y = np.digitize(latent, thresholds)
        weights = rng.lognormal(0.3 * X["x0"], 0.4) if self.sampling == "weights" else None
        fit = sd.DebiasedOrdinalRegression(
            cluster="id" if "id" in X else None,
            weight_type="counts" if weights is None else "sampling",
        ).fit(X, y, weights)
        rejects = sd.proportional_odds_test(fit, X, y, sample_weight=weights)["p_value"] < 0.05
        names = {"x0": "strong", "x1": "binary", "x2": "skewed", "(global)": "global"}
        return {label: rejects[name] for name, label in names.items()}


ORDERED = [
    Ordered((100, 100, 100), 4),
    Ordered((30, 30, 30, 10), 4),
    Ordered((100, 100, 100), 60),
    Ordered((100, 100, 100), 60, theta=0.0),
    Ordered((60,) * 5, 60, theta=2.5),
    Ordered((120, 100, 70, 10), 30),
    Ordered((120, 100, 70, 10), 60),
    Ordered((10, 90, 100, 100), 60, theta=2.0),
    Ordered((100, 10, 90, 100), 60),
    Ordered((30, 30, 30, 10), 20),
    Ordered((120,) * 4, 6, sampling="clusters"),
    Ordered((120,) * 4, 48, sampling="clusters"),
    Ordered((120,) * 4, 48, sampling="weights"),
    Ordered((100, 100, 100), 4, widening=0.25),
    Ordered((100, 100, 100), 60, widening=0.25),
]


@table("proportional_odds")
def proportional_odds(run):
    """Size and power of the test of proportional odds."""
    rows = []
    for study in run.choose(ORDERED):
        found = run.simulate(Ordered.trial, study, run.count(2000))
        target = None if study.widening else (0.03, 0.07)
        rates = {name: cell(values, target, error=False) for name, values in found.items()}
        rows.append({"study": str(study)} | rates)
    return rows
