"""Whole numbers in ``sample_weight`` that are no counts of rows, and tables that are."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_debias as sd
from helpers import ESTIMATORS, fit, make_data, outcome, warnings_of
from studies import reference

Matched = sd.DebiasedConditionalLogisticRegression
PAIRS = pd.DataFrame({"kind": np.repeat([0, 1, 2, 3], 2), "exposed": [1, 1, 1, 0, 0, 1, 0, 0]})
IS_CASE = np.tile([1, 0], 4)
COUNTS = np.repeat([30, 25, 10, 35], 2)
MODELS = {
    "matched": (Matched, IS_CASE),
    "cox": (sd.DebiasedCoxPH, sd.survival_target(time=np.ones(8), event=IS_CASE)),
    "finegray": (sd.DebiasedFineGray, sd.competing_target(time=np.ones(8), cause=IS_CASE)),
}


def about(words, messages):
    return [message for message in messages if words in message]


@pytest.mark.parametrize("model", MODELS)
def test_a_table_of_pairs_warns_and_its_recipe_gives_clogits_fit(model):
    estimator, y = MODELS[model]
    messages = warnings_of(estimator(strata="kind").fit, PAIRS, y, COUNTS)
    assert len(about("so many members of the same set", messages)) == 1

    rows = np.repeat(np.arange(len(PAIRS)), COUNTS)
    copy = np.concatenate([np.arange(c) for c in COUNTS])
    est = estimator(strata=["kind", "copy"])
    est.fit(PAIRS.iloc[rows].assign(copy=copy), np.asarray(y)[rows])
    raw = est.summary(raw=True).loc["exposed"]
    assert np.exp(raw.estimate) == pytest.approx(25 / 10)
    assert_allclose([raw.estimate, raw.std_error], reference()["clogit pairs"], rtol=1e-5)


def test_counts_of_members_and_of_large_strata_are_no_table_of_sets():
    table = pd.DataFrame({"site": np.repeat([0, 1], 4), "exposed": [1, 1, 0, 0] * 2})
    assert not warnings_of(Matched(strata="site").fit, table, IS_CASE, [9, 4, 5, 8, 7, 7, 3, 9])
    X, y = make_data("cox", p=2)
    X[:, 1] = X[:, 1] > 0
    assert not warnings_of(fit, "cox", X, y, 1 + X[:, 1], strata=[1])


def people(n, rng):
    age = rng.normal(55, 15, n).round().clip(18, 99)
    return pd.DataFrame({"age": age, "sex": rng.integers(0, 2, n), "area": rng.integers(0, 6, n)})


WEIGHTS = {
    "national": lambda rng: rng.integers(5_000, 120_000, 400),
    "modest": lambda rng: rng.integers(20, 400, 400),
    "strata": lambda rng: rng.choice([150, 400, 1200], 400),
}


@pytest.mark.parametrize("model", ["logistic", "cox", "weibull", "poisson"])
@pytest.mark.parametrize("weights", WEIGHTS)
@pytest.mark.parametrize("columns", [["dose"], ["age", "sex"], ["sex"]], ids=str)
def test_survey_weights_warn(model, weights, columns):
    rng = np.random.default_rng(0)
    X = people(400, rng).assign(dose=rng.normal(size=400))[columns]
    y = outcome(model, np.full(400, -1.5), rng)
    weights = WEIGHTS[weights](rng)
    assert len(about("looks like sampling weights", warnings_of(fit, model, X, y, weights))) == 1
    assert not warnings_of(fit, model, X, y, weights, weight_type="sampling")


def test_sampled_controls_and_a_rare_outcome_warn():
    X, y = make_data("logistic", p=1)
    with pytest.warns(UserWarning, match="would fill a table"):
        fit("logistic", X, y, np.where(y, 1, 50))
    with pytest.warns(UserWarning, match="only a few values"):
        fit("logistic", X > 0, y, np.where(y, 1, 50))
    with pytest.warns(UserWarning, match="would fill a table"):
        fit("logistic", X, np.arange(200) < 4, 20 + np.arange(200))


def test_classes_causes_and_validation_warn_too():
    X, y = make_data("cox", p=1)
    classes, weights = np.arange(200) % 3, 20 + np.arange(200) % 30
    causes = sd.competing_target(time=y["time"], cause=classes)
    for est, given in [
        (sd.DebiasedLogisticRegression(), classes),
        (sd.DebiasedOrdinalRegression(), classes),
        (sd.DebiasedFineGray(), causes),
    ]:
        assert len(about("sampling weights", warnings_of(est.fit, X, given, weights))) == 1
    messages = warnings_of(sd.validate, sd.DebiasedCoxPH(), X, y, cv=2, sample_weight=weights)
    assert len(about("sampling weights", messages)) == 1


@pytest.mark.parametrize("kind", ["common", "rare", "steep", "counts", "times"])
@pytest.mark.parametrize("size", [3_000, 200_000])
def test_a_registry_table_is_quiet_with_all_or_some_of_its_columns(kind, size):
    rng = np.random.default_rng(0)
    registry = people(size, rng)
    z = (registry["age"] - 55) / 15
    time = np.ceil(rng.exponential(8 * np.exp(-z)))
    end = 2 + registry["area"]  # follow-up differs between the patterns
    registry["time"] = np.minimum(time, end) if kind == "times" else 1
    registry["y"] = {
        "common": rng.logistic(size=size) < z,
        "rare": rng.logistic(size=size) < z - 6,
        "steep": rng.logistic(size=size) < 6 * z - 3,
        "counts": rng.poisson(np.exp(z / 2)),
        "times": time <= end,
    }[kind]
    model = {"counts": "poisson", "times": "cox"}.get(kind, "logistic")
    for made_with in (["age"], ["age", "sex", "area"]):
        table = registry.groupby([*made_with, "time", "y"]).size().reset_index(name="n")
        y = (
            sd.survival_target(time=table["time"], event=table["y"])
            if model == "cox"
            else table["y"]
        )
        for formula in (" + ".join(made_with), "age", "1"):
            est = ESTIMATORS[model](formula=formula)
            assert not about("sampling", warnings_of(est.fit, table[made_with], y, table["n"]))


def test_small_repeats_and_groups_with_measurements_are_quiet():
    X, y = make_data("logistic", p=2)
    rng = np.random.default_rng(0)
    for counts in (rng.poisson(1, 200), rng.integers(1, 11, 200), 3):
        assert not warnings_of(fit, "logistic", X, y, counts)
    cases = rng.binomial(100, 0.4, 200)
    counts = np.column_stack([cases, 100 - cases]).ravel()
    assert not warnings_of(fit, "logistic", np.repeat(X, 2, axis=0), np.tile([1, 0], 200), counts)
