"""Nothing that the data can estimate depends on how the columns are coded, or the rows ordered."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from helpers import EVERY, TIMED, fit_quietly, outcome
from sklearn_debias import (
    adjusted_risk,
    contrast,
    likelihood_ratio_test,
    proportional_hazards_test,
    residuals,
    term_tests,
)

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
SAMPLINGS = [
    {},
    {"robust": True},
    {"cluster": "id"},
    {"cluster": "id", "weight_type": "sampling"},
]


def study(model, seed, width):
    """Site C is thin and lies in three clusters. For odd seeds, its arm a has no event."""
    rng, place = np.random.default_rng(seed), np.arange(260)
    X = pd.DataFrame(rng.standard_normal((260, width))).add_prefix("w")
    site = np.array(list("CAB"))[np.searchsorted([40, 150], place, side="right")]
    X = X.assign(arm=np.array(["a", "b"])[place % 2], site=site, age=rng.normal(60, 10, 260))
    y = outcome(model, 0.04 * (X["age"].to_numpy() - 60) - 0.8, rng)
    events = y["event"] if model in TIMED else y
    events[(site == "C") & (place % 2 == 0)] *= seed % 2 == 0
    return X.assign(id=np.where(site == "C", place // 14, place // 5)), y, rng.uniform(1, 3, 260)


def limits(est, X):
    if hasattr(est, "classes_"):
        return est.predict_proba_interval(X)
    return (
        est.predict_interval(X)
        if hasattr(est, "exposure")
        else est.predict_survival_interval(X, 0.4)
    )


def results(model, X, y, weights, formula, params):
    est = fit_quietly(model, X, y, sample_weight=weights, formula=formula, **params)
    data, order = {"X": X, "y": y, "sample_weight": weights}, np.argsort(X.index)
    times = 0.4 if model in TIMED else None
    found = {
        "k": est.k_,
        "limits": limits(est, X)[order],
        "risks": adjusted_risk(est, X, "site", list("ABC"), times=times, sample_weight=weights),
        "terms": term_tests(est, **data).p_value,
        "arm": likelihood_ratio_test(est, features="arm", **data).p_value,
        "residuals": residuals(est, **data)[order],
    }
    if model == "cox":
        found["hazards"] = proportional_hazards_test(est, **data).p_value.iloc[-1]
    return found


def assert_same(first, second):
    for name, values in first.items():
        assert_allclose(second[name], values, rtol=5e-3, atol=3e-4, err_msg=name)


@pytest.mark.parametrize("model", EVERY)
@pytest.mark.parametrize("params", SAMPLINGS, ids=str)
def test_references_centring_and_the_order_of_rows(model, params):
    # Each model, and each kind of sampling, meets both few columns and many.
    seed = list(EVERY).index(model) + list(SAMPLINGS).index(params)
    width, shift = (0, -70.0) if seed % 2 else (14, 33.3)
    X, y, weights = study(model, seed, width)
    weights = weights if "weight_type" in params else np.ones(len(X))
    formula = " + ".join(["arm * site + arm * age", *X.columns[:width]])
    rng = np.random.default_rng(seed)
    rows = rng.permutation(len(X))
    recoded = X.assign(
        arm=pd.Categorical(X["arm"], ["b", "a"]),
        site=pd.Categorical(X["site"], rng.permutation(list("BCA"))),
        age=X["age"] + shift,
    ).iloc[rows]
    assert_same(
        results(model, X, y, weights, formula, params),
        results(model, recoded, y[rows], weights[rows], formula, params),
    )


@pytest.mark.parametrize("model", EVERY)
@pytest.mark.parametrize("params", SAMPLINGS[::2], ids=str)
@settings(max_examples=4)
@given(seed=st.integers(0, 999), width=st.sampled_from([0, 14]), sites=st.permutations("ABC"))
def test_hand_made_dummies_and_products(model, params, seed, width, sites):
    X, y, _ = study(model, seed, width)
    formula = " + ".join(["arm * site + arm * age", *X.columns[:width]])
    made = X.drop(columns=["arm", "site"] + ["id"] * (not params))
    made = made.assign(a=1.0 * (X["arm"] == "a"), **{site: X["site"] == site for site in sites[1:]})
    made = made.assign(**{f"a{name}": made["a"] * made[name] for name in [*sites[1:], "age"]})
    coded, by_hand = (
        fit_quietly(model, X, y, formula=formula, **params),
        fit_quietly(model, made, y, **params),
    )
    assert by_hand.alpha_ == coded.alpha_
    assert_allclose(limits(by_hand, made), limits(coded, X), rtol=5e-3, atol=3e-4)


def terms_of(X, counts=None):
    """Return the columns that are put in focus with the first, which are those of its term."""
    y = outcome("weibull", np.zeros(len(X)), np.random.default_rng(0))
    est = fit_quietly("weibull", X, y, sample_weight=counts, focus=[0])
    return set(est.coef_names_[est.focus_])


def test_a_dummy_of_two_repeated_rows_makes_no_column_an_interaction():
    X = pd.DataFrame(np.random.default_rng(1).normal(size=(200, 2)), columns=["age", "dose"])
    X = X.assign(two=1.0 * (X.index < 2), one=1.0 * (X.index < 1))
    counts = np.where(X.index < 2, 3, 1)
    assert terms_of(X, counts) == {"age", "two", "one"}
    assert terms_of(X.loc[X.index.repeat(counts)]) == {"age", "two", "one"}


@pytest.mark.parametrize("levels", ["ab", "ba"])
def test_a_thin_level_is_no_product_of_other_factors_by_chance(levels):
    place = np.arange(400)
    marks = {"first": place < 200, "second": (place < 3) | (place > 250), "thin": place < 3}
    X = pd.DataFrame({name: np.where(mark, *levels) for name, mark in marks.items()})
    assert {name.split("[")[0] for name in terms_of(X)} == {"first", "thin"}


@pytest.mark.parametrize("model", EVERY)
def test_a_contrast_is_the_coefficient_under_another_reference(model):
    rng, place = np.random.default_rng(0), np.arange(1960)
    site = np.where(place < 100, "A", np.array(["B", "C"])[place // 10 % 2])
    X = pd.DataFrame({"site": site, "id": np.where(place < 100, place // 50, place // 10)})
    y = outcome(model, 0.4 * (site == "C"), rng)
    first, second = (
        fit_quietly(model, X.assign(site=pd.Categorical(site, list(order))), y, cluster="id")
        for order in ("ABC", "BAC")
    )
    row = contrast(first, {"site[C]": 1, "site[B]": -1}).iloc[0]
    assert_allclose(row, second.summary().loc["site[C]"], rtol=1e-4)
    # The 186 clusters of B and C give nearly normal limits, and the two of A very wide ones.
    assert 1.96 < (row.ci_upper - row.estimate) / row.std_error < 1.98
    row = first.summary().loc["site[C]"]
    assert (row.ci_upper - row.estimate) / row.std_error > 6
