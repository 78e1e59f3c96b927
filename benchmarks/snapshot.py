"""Record every output of some hundreds of seeded fits, to show that a change moves no number.

Run it with ``--record FILE`` before the change, and with ``--compare FILE`` after. It refuses to
record unless every model, every method and every public name has its turn.
"""

import argparse
import inspect
import pickle
import re
import sys
import warnings
from collections import Counter
from dataclasses import astuple
from functools import partial
from itertools import product

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from matplotlib.figure import Figure
from sklearn.model_selection import GroupKFold

import sklearn_debias as sd
from sklearn_debias._model import MODELS

from . import designs

TOLERANCE = 1e-6
METHODS = {
    "none",
    "exact",
    "equations",
    "count identity",
    "firth",
    "sets",
    "scale only",
    "prediction only",
}
ESTIMATORS = designs.ESTIMATORS | {
    "linear_logistic": partial(sd.DebiasedLinearRegression, noise="logistic"),
}
#: The rows, the columns of numbers, and the strength of the signal.
SIZES = {"small": (72, 3, 1.0), "wide": (160, 22, 1.0), "separable": (72, 30, 3.0)}
#: A kind of study names what is drawn, and has these parameters.
KINDS = {
    "plain": {},
    "factor": {},
    "skewed": {},
    "counts": {},
    "aliased": {},
    "calibrated": {"calibrate": True},
    "more columns than rows": {"calibrate": True},
    "penalised": {"alpha": 0.05, "calibrate": True},
    "unpenalised, factor": {"alpha": 0},
    "unfinished": {"max_iter": 2},
    "unfocused, factor": {"focus": None},
    "focused": {"focus": ["x1"]},
    "formula, factor": {"formula": ". + x1:site + I(x2**2)"},
    "null": {"formula": "1", "calibrate": True},
    "robust, factor": {"robust": True},
    "clusters, factor": {"cluster": "id", "calibrate": True},
    "weights, factor": {"weight_type": "sampling"},
}
NO_INTERCEPT = {"no intercept": {"fit_intercept": False, "calibrate": True}}
PARAMETRIC = {"uncensored": {}, "intervals": {}, "intervals, factor": {}, "dropout": {}, "tied": {}}
MEASURED = NO_INTERCEPT | {"censored": {"calibrate": True}, "censored, factor": {}}
STRATIFIED = {
    "tied": {"ties": "breslow"},
    "tied, by Efron": {"ties": "efron"},
    "strata, factor": {"strata": "ward", "calibrate": True},
    "tiny strata": {"strata": "set"},
}
OWN_KINDS = {
    "logistic": NO_INTERCEPT | {"balanced": {"class_weight": "balanced"}},
    "multinomial": NO_INTERCEPT | {"rare class": {}, "rare class, factor": {}},
    "ordinal": {"rare class": {}},
    "matched": {"several cases": {}, "several cases, factor": {}},
    "poisson": NO_INTERCEPT
    | {"exposure": {"exposure": "years"}, "overdispersed": {}, "fractions": {}},
    "linear": MEASURED,
    "linear_logistic": MEASURED,
    "weibull": PARAMETRIC,
    "loglogistic": PARAMETRIC,
    "lognormal": PARAMETRIC,
    "cox": STRATIFIED
    | {"dropout": {}, "entry": {}, "pieces": {"cluster": "id"}, "recurrent": {"cluster": "id"}},
    "finegray": STRATIFIED,
}
#: The tools that refit many times, or draw, run only on these kinds.
KINDS_FOR_SLOW_TOOLS = {"factor", "clusters, factor", "exposure", "strata, factor", "intervals"}
TIME = 0.2
SET_SIZE = 4


# --- The studies


def draw(model, size, kind, params):
    """Return ``X``, ``y`` and any weights."""
    n, p, theta = SIZES[size]
    rng = np.random.default_rng([n, p, len(kind)])
    place = np.arange(n)
    if kind == "more columns than rows":
        p += n
    cells = rng.lognormal(0, 1.2, (n, p)) / 3 if kind == "skewed" else rng.standard_normal((n, p))
    X = pd.DataFrame(cells).add_prefix("x")
    eta = theta * (cells[:, 0] - cells[:, 1] / 2)
    if kind == "aliased":
        X = X.assign(flat=1.0, total=X["x0"] + X["x2"])
    if "factor" in kind:
        is_rare = np.isin(place, [0, 5, 10, 15])
        X["site"] = np.where(is_rare, "c", np.array(["a", "b"])[place % 2])
        eta -= 5 * is_rare

    unit = place // (SET_SIZE if model == "matched" else 2)
    roles = {"id": unit, "set": place // SET_SIZE, "years": 1.0 + place % 3, "ward": place % 3}
    X = X.assign(**{name: cells for name, cells in roles.items() if name in params.values()})

    weights = None
    if kind == "counts":
        weights = rng.integers(0, 4, n)
    elif "weights" in kind:
        weights = rng.uniform(1, 4, n)[unit]

    if model == "poisson":
        return X, draw_counts(eta / 2 - (size == "separable"), kind, rng), weights
    if model in ("logistic", "multinomial", "ordinal", "matched"):
        return X, draw_classes(model, eta, kind, rng), weights
    if model.startswith("linear"):
        return X, draw_values(eta, kind, rng), weights
    follow_up = 0.3 if size == "separable" else 3
    return X, draw_times(model, X, eta, kind, follow_up, rng), weights


def draw_counts(eta, kind, rng):
    frailty = rng.gamma(1, 1, len(eta)) if kind == "overdispersed" else 1
    counts = rng.poisson(frailty * np.exp(eta))
    return counts / 3 if kind == "fractions" else counts


def draw_values(eta, kind, rng):
    values = eta + rng.logistic(size=len(eta))
    if "censored" not in kind:
        return values
    return sd.interval_target(lower=np.where(values < 0, -np.inf, values), upper=values.clip(0))


def draw_classes(model, eta, kind, rng):
    latent = eta + rng.logistic(size=len(eta))
    if model == "logistic":
        return latent > 0
    if model == "matched":
        ranks = latent.reshape(-1, SET_SIZE).argsort(axis=1).argsort(axis=1)
        cases = 2 if "several cases" in kind else 1
        return ranks.ravel() >= SET_SIZE - cases
    if model == "ordinal":
        y = np.digitize(latent, [-0.7, 0.7])
    else:
        y = np.argmax(np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(len(eta), 3)), axis=1)
    if "rare class" in kind:
        y[-2:] = 3
    return y


def draw_times(model, X, eta, kind, follow_up, rng):
    """For start-stop rows, this also makes each odd row of ``X`` like the one before it."""
    time = np.exp((np.log(rng.exponential(size=len(X))) - eta) / 1.5)
    limit = follow_up * rng.random(len(X)) * np.exp(-eta * (kind == "dropout"))
    if kind == "uncensored":
        return time
    if "intervals" in kind:
        upper = np.where(time < 2, np.ceil(3 * time) / 3, np.inf)
        return sd.interval_target(lower=np.minimum(upper - 1 / 3, 2).clip(0), upper=upper)

    event = time <= limit
    time = np.minimum(time, limit)
    entry = None
    if kind in ("pieces", "recurrent"):
        X.iloc[1::2, :-1] = X.iloc[::2, :-1].to_numpy()
        entry = np.zeros(len(X))
        entry[1::2] = time[::2]
        time[1::2] += time[::2]
        event[::2] &= kind == "recurrent"
    if kind == "entry":
        entry = time * rng.random(len(X)) / 2
    if "tied" in kind:
        time = np.ceil(3 * time) / 16
    if model == "finegray":
        return sd.competing_target(time=time, cause=event * rng.choice([1, 1, 1, 2], len(X)))
    return sd.survival_target(time=time, event=event, entry=entry)


# --- The outputs


def attributes(est):
    names = [name for name in vars(est) if name.endswith("_") and not name.startswith("_")]
    return {name: partial(getattr, est, name) for name in names}


def methods(est, X, y, weights):
    """Return a call of each public method."""
    arguments = {"X": X[4:12], "times": [0.01, TIME], "q": 0.2, "horizon": TIME}
    arguments["return_array"] = True
    calls = {}
    for name in dir(type(est)):
        if name.startswith(("predict", "decision")):
            wanted = inspect.signature(getattr(est, name)).parameters
            own = {key: value for key, value in arguments.items() if key in wanted}
            calls[name] = partial(getattr(est, name), **own)
    return calls | {
        "summary": lambda: est.summary(0.9, details=True),
        "raw summary": lambda: est.summary(raw=True, exponentiate=True),
        "time ratios": lambda: est.summary(time_ratios=True),
        "reference": lambda: est.summary(reference=2),
        "describe": est.describe,
        "score": lambda: est.score(X, y, weights),
        "pickled": lambda: pickle.loads(pickle.dumps(est)).summary(0.9, details=True),
        "pickled prediction": lambda: pickle.loads(pickle.dumps(est)).predict(X[4:12]),
    }


def tools(est, X, y, weights):
    data = {"X": X, "y": y, "sample_weight": weights}
    averaged = {"X": X, "column": "x0", "values": [0, 1], "sample_weight": weights}
    times = TIME if hasattr(est, "unique_times_") else None
    return {
        "likelihood_ratio_test": lambda: astuple(
            sd.likelihood_ratio_test(est, features=["x0", "x2"], **data)
        )[:3],
        "contrast": lambda: sd.contrast(est, {"x0": 1, "x1": -2}),
        "effects": lambda: sd.effects(est, X, "x1", [-1, 1]),
        "model_matrix": lambda: sd.model_matrix(est, X[:2]),
        "adjusted_risk": lambda: sd.adjusted_risk(est, times=times, **averaged),
        "residuals": lambda: sd.residuals(est, **data),
        "martingale residuals": lambda: sd.residuals(est, kind="martingale", **data),
        "proportional_hazards_test": lambda: sd.proportional_hazards_test(est, **data),
        "pooled_summary": lambda: sd.pooled_summary([est, est]),
        "metrics": lambda: sd.metrics.log_likelihood_scorer(est, **data),
        "concordance": lambda: sd.metrics.concordance_scorer(est, **data),
    }


def slow_tools(est, X, y, weights):
    data = {"X": X, "y": y, "sample_weight": weights}
    times = TIME if hasattr(est, "unique_times_") else None
    horizon = None if hasattr(est, "noise") else TIME
    folds = {"cv": GroupKFold(2), "groups": np.arange(len(X)) // SET_SIZE}
    return {
        "term_tests": lambda: sd.term_tests(est, **data),
        "adjusted_mean": lambda: sd.adjusted_mean(est, X, "x0", [0, 1], horizon=horizon),
        "bootstrap": lambda: sd.bootstrap(est, n_resamples=3, random_state=0, **data).summary(),
        "schoenfeld residuals": lambda: sd.residuals(est, kind="schoenfeld", **data),
        "validate": lambda: sd.validate(est, times=times, **data),
        "validate without times": lambda: sd.validate(est, **folds, **data),
        "AssumptionDisplay": lambda: drawn(sd.AssumptionDisplay, 3, est, **data),
        "CoefficientDisplay": lambda: drawn(sd.CoefficientDisplay, 1, est),
        "EffectDisplay": lambda: drawn(sd.EffectDisplay, 1, est, X, "x0", [0, 1]),
        "ProportionalHazardsDisplay": lambda: drawn(
            sd.ProportionalHazardsDisplay, 2, est, features=["x0", "x1"], **data
        ),
        "ValidationDisplay": lambda: drawn(sd.ValidationDisplay, 1, est, times=times, **data),
    }


def drawn(display, count, *arguments, **options):
    """Return the points of every line that a display draws on so many axes."""
    figure = Figure()
    display.from_estimator(*arguments, ax=figure.subplots(1, count), **options)
    lines = [line.get_xydata().ravel() for axes in figure.axes for line in axes.lines]
    return np.concatenate([np.zeros(0), *lines])


def plans():
    """Return a call of each function that takes no fit."""
    calls = {("existence_boundary", ""): partial(sd.existence_boundary, 2.0, 0.5)}
    for model in MODELS:
        calls["solve_rs", model] = lambda model=model: astuple(
            sd.solve_rs(model, 0.1, theta=1, intercept=0.5)
        )
        calls["sample_size", model] = partial(
            sd.sample_size, model, 10, concordance=0.7, event_share=0.3
        )
    return calls


def attempt(function):
    """Return the result, or the message of a refusal."""
    try:
        return function()
    except (ValueError, TypeError) as error:
        return f"{type(error).__name__}: {error}"


def as_arrays(name, value):
    """Split a table into its numbers and its words, which are compared differently."""
    if isinstance(value, pd.Series):
        value = value.to_frame()
    if not isinstance(value, pd.DataFrame):
        return {name: np.asarray(value)}
    numbers = value.select_dtypes("number")
    words = [*value.index, *value.columns, value.columns.name]
    words += value.drop(columns=numbers.columns).to_numpy().ravel().tolist()
    return {name: numbers.to_numpy(float), f"{name}: words": np.array([*map(str, words)])}


def outputs_of(model, size, kind, params):
    if model == "matched":
        params = params | {"strata": "set"}
    X, y, weights = draw(model, size, kind, params)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        est = attempt(partial(ESTIMATORS[model](**params).fit, X, y, weights))
        found = {"fit's warnings": sorted(str(each.message) for each in caught)}
        if isinstance(est, str):
            found["fit"] = est
        else:
            calls = attributes(est) | methods(est, X, y, weights) | tools(est, X, y, weights)
            if kind in KINDS_FOR_SLOW_TOOLS:
                calls |= slow_tools(est, X, y, weights)
            found |= {name: attempt(call) for name, call in calls.items()}
    found["warnings"] = sorted({str(each.message) for each in caught})
    return {
        (model, size, kind, part): array
        for name, value in found.items()
        for part, array in as_arrays(name, value).items()
    }


def outputs(only):
    studies = [
        (model, size, kind, params)
        for model, size in product(MODELS, SIZES)
        for kind, params in (KINDS | OWN_KINDS[model]).items()
        if re.search(only, f"{model} {size} {kind}")
    ]
    found = {}
    for each in Parallel(n_jobs=-1)(delayed(outputs_of)(*study) for study in studies):
        found |= each
    for (name, model), call in plans().items():
        if re.search(only, f"{model} plan {name}"):
            for part, array in as_arrays(name, attempt(call)).items():
                found[model, "plan", name, part] = array
    print(f"{len(found):,} outputs of {len(studies):,} fits")
    return found


# --- Recording and comparing


def check_coverage(found):
    """Exit if some method never ran, or some tool never gave numbers."""
    ran = {str(value) for key, value in found.items() if key[-1] == "method_"}
    gave_numbers = {key[-1] for key, value in found.items() if value.dtype.kind in "fi"}
    wanted = {name for name in sd.__all__ if not re.search("^Debiased|_target$", name)}
    missing = (METHODS - ran) | (wanted - gave_numbers)
    if missing:
        sys.exit(f"The snapshot does not cover {sorted(missing)}.")


def is_same(old, new):
    if old is None or new is None:
        return False
    if old.shape != new.shape or "f" not in (old.dtype.kind, new.dtype.kind):
        return np.array_equal(old, new)
    return old.dtype == new.dtype and np.allclose(old, new, TOLERANCE, TOLERANCE, equal_nan=True)


def excerpt(value):
    return " ".join(str(value).split())[:300]


def compare(recorded, found, only):
    keys = [key for key in recorded | found if re.search(only, " ".join(key[:3]))]
    moved = [key for key in keys if not is_same(recorded.get(key), found.get(key))]
    if not moved:
        return
    first_of_each_name = {key[-1]: key for key in reversed(moved)}
    for key in list(first_of_each_name.values())[-12:]:
        print(key, *(excerpt(each.get(key)) for each in (recorded, found)), sep="\n  ")
    for study, count in Counter(key[:3] for key in moved).most_common(30):
        print(count, "in", *study)
    sys.exit(f"{len(moved):,} moved.")


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.snapshot", description=__doc__)
    group = parser.add_mutually_exclusive_group(required=True)
    group.add_argument("--record", type=argparse.FileType("wb"))
    group.add_argument("--compare", type=argparse.FileType("rb"))
    parser.add_argument("--only", default="", help='a pattern for the studies, such as "cox wide"')
    args = parser.parse_args()
    found = outputs(args.only)
    if args.compare:
        compare(pickle.load(args.compare), found, args.only)
        return
    if not args.only:
        check_coverage(found)
    pickle.dump(found, args.record)


if __name__ == "__main__":
    main()
