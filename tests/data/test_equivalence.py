"""Inputs that mean the same must give the same, through fit, every method and every tool."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.frozen import FrozenEstimator
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from helpers import ALL, ESTIMATORS, outcome
from sklearn_debias import (
    AssumptionDisplay,
    CoefficientDisplay,
    bootstrap,
    likelihood_ratio_test,
    survival_target,
)
from sklearn_debias._tools.wrappers import steps
from sklearn_debias.metrics import concordance_scorer, log_likelihood_scorer

# The displays' numbers are compared here. test_displays.py checks how they are drawn.
pytestmark = [
    pytest.mark.filterwarnings("ignore::UserWarning"),
    pytest.mark.usefixtures("_undrawn"),
]
N = 110


def make_study(model, rng):
    """Draw a frame with a factor and a rare dummy, its outcome, its counts, and some options."""
    X = pd.DataFrame(rng.standard_normal((N, rng.choice([2, 16])))).add_prefix("x")
    X["grade"] = rng.choice(list("abc"), N)
    X["rare"] = 1.0 * (rng.permutation(N) < 9)
    y = outcome(model, (X["x0"] + (X["grade"] == "b")).to_numpy() - 0.5, rng)
    options = {"calibrate": bool(rng.integers(2)), "alpha": ["auto", 0.05][rng.integers(2)]}
    options["focus"] = ["auto", None, ["x1"]][rng.integers(3)]
    if model == "cox":
        X["site"] = rng.choice(["north", "south"], N)
        options |= {"strata": ["site"], "ties": rng.choice(["efron", "breslow"]).item()}
        entry = y["time"] * rng.random(N) * (rng.random(N) < 0.3) if rng.integers(2) else None
        y = survival_target(time=np.ceil(50 * y["time"]) / 50, event=y["event"], entry=entry)
    return X, y, rng.integers(1, 3, N), options


def results(est, X, y, counts, new, *, simulates):
    """Call every method and every tool. A row's order is that of ``new``, a column's by name."""
    model, weights = steps(est)[-1], {"sample_weight": counts}
    found = {
        "summary": model.summary().sort_index(),
        "sizes": [model.k_, model.v_, model.tau_, model.theta_, model.zeta_, model.alpha_],
        "predict": est.predict(new),
        "score": model.score(X, y, counts),
        "forest": CoefficientDisplay.from_estimator(est).table.sort_index(),
        "tests": [
            likelihood_ratio_test(est, X, y, tested, **weights).statistic
            for tested in ("grade", ["x0", "rare"])
        ],
    }
    checks = AssumptionDisplay.from_estimator(est, X, y, **weights)
    found["checks"] = np.sort(checks.predictors), np.sort(checks.leverage)[: len(checks.predictors)]
    if simulates:
        resampled = bootstrap(est, X, y, n_resamples=2, random_state=0, **weights)
        found["bootstrap"] = resampled.summary().sort_index()
    if hasattr(model, "classes_"):
        return found | {
            "proba": [model.predict_proba(new), model.predict_proba_interval(new)],
            "odds": [model.decision_function(new), model.predict_log_proba(new)[:, 0]],
        }
    times = [1e-4, 0.3, 0.9]
    return found | {
        "scorers": [f(est, X, y, counts) for f in (concordance_scorer, log_likelihood_scorer)],
        "risk": [model.predict_risk(new), model.predict_mean(new, 0.5, given=0.1)],
        "survival": model.predict_survival(new, times),
        "quantile": model.predict_quantile(new, [0.2, 0.5]),
        "band": model.predict_survival_interval(new, times),
        "range": model.predict_quantile_interval(new, 0.3),
        "curves": model.predict_survival_function(new, return_array=True),
        "hazard": model.predict_cumulative_hazard_function(new)[0](0.4),
    }


def same(X):
    return X


def reordered_rows(X, y, counts, rng):
    rows = rng.permutation(N)
    return X.iloc[rows], y[rows], counts[rows], same


def reordered_columns(X, y, counts, rng):
    columns = rng.permutation(X.columns).tolist()
    return X[columns], y, counts, lambda new: new[columns]


def repeated_rows(X, y, counts, rng):
    rows = np.repeat(np.arange(N), counts)
    return X.iloc[rows], y[rows], None, same


def wild_rows_of_weight_0(X, y, counts, rng):
    wild, other = X[:6].assign(x0=[1e9, -1e9] * 3, x1=3e4, rare=7.0, grade="NA"), y[:6].copy()
    if "site" in X:
        wild["site"] = ["east", "north"] * 3
    if y.dtype.names:
        other["time"] = [1e12] * 3 + list(y["time"][3:6] * (1 - 1e-9))
    return pd.concat([wild, X], ignore_index=True), np.r_[other, y], np.r_[[0] * 6, counts], same


def converted(convert):
    return lambda X, y, counts, rng: (convert(X), y, counts, convert)


def sparse_frame(X):
    return X.astype({name: pd.SparseDtype(float, 0.0) for name in X.select_dtypes("number")})


#: Each with whether the bootstrap draws the same outcomes under it.
CHANGES = {
    "rows": (reordered_rows, False),
    "columns": (reordered_columns, False),
    "repeats": (repeated_rows, False),
    "weight 0": (wild_rows_of_weight_0, True),
    "polars": (converted(lambda X: pl.DataFrame(X.to_dict("list"))), True),
    "arrow": (converted(lambda X: pa.table(X.to_dict("list"))), True),
    "batch": (converted(lambda X: pa.record_batch(X.to_dict("list"))), True),
    "sparse": (converted(sparse_frame), True),
    "numpy labels": (converted(lambda X: X.set_axis(list(np.array(list(X))), axis=1)), True),
}


def assert_same_results(found, expected, label):
    for name in found:
        assert_allclose(found[name], expected[name], 2e-4, 2e-5, err_msg=f"{label}: {name}")


@pytest.mark.parametrize("model", ALL)
@settings(max_examples=3)
@given(seed=st.integers(0, 10**6))
def test_equivalent_inputs_give_equal_results(model, seed):
    rng = np.random.default_rng(seed)
    X, y, counts, options = make_study(model, rng)
    est = ESTIMATORS[model](**options).fit(X, y, counts)
    expected = results(est, X, y, counts, X[:5], simulates=True)
    names = list(CHANGES)
    for name in [*names[:4], rng.choice(names[4:])]:
        change, simulates = CHANGES[name]
        *data, convert = change(X, y, counts, rng)
        other = ESTIMATORS[model](**options).fit(*data)
        found = results(other, *data, convert(X[:5]), simulates=simulates)
        assert_same_results(found, expected, name)


@pytest.mark.parametrize("name", list(CHANGES)[4:])
def test_each_frame_library_gives_the_same(name):
    X, y, counts, options = make_study("cox", np.random.default_rng(0))
    other, *_, convert = CHANGES[name][0](X, y, counts, None)
    fits = [ESTIMATORS["cox"](**options).fit(data, y, counts) for data in (X, other)]
    assert_allclose(fits[1].summary().loc[fits[0].summary().index], fits[0].summary())
    assert_allclose(fits[1].predict(convert(X[:5])), fits[0].predict(X[:5]))


@pytest.mark.parametrize("model", ALL)
@settings(max_examples=2)
@given(seed=st.integers(0, 10**6))
def test_a_wrapped_estimator_gives_what_a_bare_one_does(model, seed):
    X, y, _, options = make_study(model, np.random.default_rng(seed))
    est = ESTIMATORS[model](**options)
    pipeline = make_pipeline(FunctionTransformer(feature_names_out="one-to-one"), est)
    search = GridSearchCV(pipeline, {}, cv=[(np.arange(N), np.arange(N))]).fit(X, y)
    found, expected = (
        results(each, X, y, None, X[:5], simulates=True)
        for each in (FrozenEstimator(search), est.fit(X, y))
    )
    assert_same_results(found, expected, "wrapped")
