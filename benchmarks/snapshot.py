"""Record every output of some hundreds of seeded fits, to show that a change moves no number.

Run it with ``--record FILE`` before the change, and with ``--compare FILE`` after.
"""

import argparse
import pickle
import sys
import warnings
from itertools import product

import numpy as np
import pandas as pd

import sklearn_debias as sd
from scenarios import EVERY

TOLERANCE = 1e-6
#: The rows, the columns of numbers, and the strength of the signal.
SIZES = {"small": (70, 3, 1.0), "wide": (160, 22, 1.0), "separable": (70, 30, 3.0)}
OPTIONS = {
    "plain": {},
    "factor": {},
    "skewed": {},
    "counts": {},
    "calibrated": {"calibrate": True},
    "penalised": {"alpha": 0.05, "calibrate": True},
    "unfocused": {"focus": None},
    "focused": {"focus": ["x1"]},
    "formula": {"formula": ". + x1:site + I(x2**2)"},
    "null": {"formula": "1"},
    "robust": {"robust": True},
    "clusters": {"cluster": "id", "calibrate": True},
    "weights": {"weight_type": "sampling"},
}
PARAMETRIC = {"uncensored": {}, "intervals": {}, "intervals, factor": {}, "dropout": {}}
OWN = {
    "logistic": {"no intercept": {"fit_intercept": False}},
    "poisson": {"exposure": {"exposure": "years"}, "overdispersed": {}, "fractions": {}},
    "cox": {
        "dropout": {},
        "tied": {"ties": "breslow"},
        "strata, factor": {"strata": "ward", "calibrate": True},
        "pairs": {"strata": "id"},
        "entry": {},
        "pieces": {"cluster": "id"},
        "recurrent": {"cluster": "id"},
    },
}


def draw(model, size, kind, params):
    n, p, theta = SIZES[size]
    rng, place = np.random.default_rng([n, p, len(kind)]), np.arange(n)
    cells = rng.lognormal(0, 1.2, (n, p)) / 3 if kind == "skewed" else rng.standard_normal((n, p))
    X = pd.DataFrame(cells).add_prefix("x")
    eta = theta * (cells[:, 0] - cells[:, 1] / 2)
    if "factor" in kind or kind in ("formula", "robust", "clusters", "weights"):
        X["site"] = np.where(place < 4, "c", np.array(["a", "b"])[place % 2])
        eta -= 5 * (place < 4)
    roles = {"id": place // 2, "years": 1.0 + place % 3, "ward": place % 3}
    X = X.assign(**{name: cells for name, cells in roles.items() if name in params.values()})
    weights = {"counts": rng.integers(0, 4, n), "weights": rng.uniform(1, 4, n)}.get(kind)
    if model == "logistic":
        return X, eta + rng.logistic(size=n) > 0, weights
    if model == "poisson":
        mean = np.exp(eta / 2 - (size == "separable")) * rng.gamma(1, 1, n) ** ("over" in kind)
        return X, rng.poisson(mean) / (3 if kind == "fractions" else 1), weights
    return *draw_times(X, eta, kind, 0.3 if size == "separable" else 3, rng), weights


def draw_times(X, eta, kind, follow_up, rng):
    time = np.exp((np.log(rng.exponential(size=len(X))) - eta) / 1.5)
    limit = follow_up * rng.random(len(X)) * np.exp(-eta * (kind == "dropout"))
    if kind == "uncensored":
        return X, time
    if "intervals" in kind:
        upper = np.where(time < 2, np.ceil(3 * time) / 3, np.inf)
        return X, sd.interval_target(lower=np.minimum(upper - 1 / 3, 2).clip(0), upper=upper)
    event, time, entry = time <= limit, np.minimum(time, limit), None
    if kind in ("pieces", "recurrent"):  # each odd row goes on from the one before it
        X.iloc[1::2, :-1], entry = X.iloc[::2, :-1].to_numpy(), 0 * time
        entry[1::2], time[1::2] = time[::2], time[::2] + time[1::2]
        event[::2] &= kind == "recurrent"
    entry = time * rng.random(len(X)) / 2 if kind == "entry" else entry
    time = np.ceil(8 * time) if kind == "tied" else time
    return X, sd.survival_target(time=time, event=event, entry=entry)


def calls(est, X, y, weights):
    """Yield the name of each output, and a function that gives it."""
    data, new, is_timed = {"sample_weight": weights}, X[4:9], hasattr(est, "unique_times_")
    for name in sorted(vars(est)):
        if name.endswith("_") and not name.startswith("_"):
            yield name, lambda name=name: getattr(est, name)
    methods = [
        *[(name, [new]) for name in ("predict", "predict_proba", "predict_risk")],
        *[(name, [new]) for name in ("predict_interval", "predict_proba_interval")],
        *[(name, [new, [0.01, 0.2]]) for name in ("predict_survival", "predict_survival_interval")],
        *[(name, [new, 0.2]) for name in ("predict_quantile_interval", "predict_mean")],
        ("summary", [0.9]),
        ("score", [X, y, weights]),
    ]
    for name, arguments in (pair for pair in methods if hasattr(est, pair[0])):
        yield name, lambda name=name, arguments=arguments: getattr(est, name)(*arguments)
    times = 0.2 if is_timed else None
    yield from {
        "time ratios": lambda: est.summary(time_ratios=True) if hasattr(est, "aft_coef_") else 0,
        "pickled": lambda: pickle.loads(pickle.dumps(est)).summary(),
        "test": lambda: sd.likelihood_ratio_test(est, X, y, [0, 2], **data).p_value,
        "terms": lambda: sd.term_tests(est, X, y, **data),
        "contrast": lambda: sd.contrast(est, {"x0": 1, "x1": -2}),
        "risks": lambda: sd.adjusted_risk(est, X, "x0", [0, 1], times=times, **data),
        "deviance": lambda: sd.residuals(est, X, y, **data),
        "martingale": lambda: sd.residuals(est, X, y, kind="martingale", **data),
        "hazards": lambda: sd.proportional_hazards_test(est, X, y, **data),
        "bootstrap": lambda: sd.bootstrap(
            est, X, y, n_resamples=3, random_state=0, **data
        ).summary(),
        "pooled": lambda: sd.pooled_summary([est, est]),
        "likelihood": lambda: sd.metrics.log_likelihood_scorer(est, X, y, weights),
    }.items()


def outputs():
    found = {}
    for (model, estimator), size in product(EVERY.items(), SIZES):
        for kind, params in (OPTIONS | OWN.get(model, PARAMETRIC)).items():
            X, y, weights = draw(model, size, kind, params)
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                est = attempt(estimator(**params).fit, X, y, weights)
                own = {"fit": est} if isinstance(est, str) else {}
                own |= (
                    {name: attempt(call) for name, call in calls(est, X, y, weights)}
                    if not own
                    else {}
                )
            own["warnings"] = sorted({str(each.message) for each in caught})
            found |= {(model, size, kind, name): np.asarray(value) for name, value in own.items()}
    for model in set(EVERY) - {"cox"}:
        found[model, "plan"] = np.array(
            [*vars(sd.solve_rs(model, 0.1, theta=1, intercept=0.5)).values()]
        )
    return found


def attempt(function, *arguments):
    """Return the result, or the message of a refusal."""
    try:
        return function(*arguments)
    except (ValueError, TypeError) as error:
        return f"{type(error).__name__}: {error}"


def is_same(old, new):
    if old.shape != new.shape or "f" not in (old.dtype.kind, new.dtype.kind):
        return np.array_equal(old, new)
    return old.dtype == new.dtype and np.allclose(old, new, TOLERANCE, TOLERANCE, equal_nan=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    group = parser.add_mutually_exclusive_group(required=True)
    group.add_argument("--record", type=argparse.FileType("wb"))
    group.add_argument("--compare", type=argparse.FileType("rb"))
    args, found = parser.parse_args(), outputs()
    print(f"{len(found):,} outputs of {len({key[:3] for key in found if key[2:]}):,} fits")
    if args.record:
        return pickle.dump(found, args.record)
    recorded = pickle.load(args.compare)
    moved = [
        key for key, old in recorded.items() if not is_same(old, found.get(key, np.array(None)))
    ]
    for key in moved[:20]:
        print(key, str(recorded[key])[:200], str(found.get(key))[:200], sep="\n  ")
    sys.exit(f"{len(moved):,} moved." if moved else 0)


if __name__ == "__main__":
    main()
