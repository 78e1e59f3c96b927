"""Numbers that were sorted as text, wherever their order changes a result."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import sklearn_debias as sd
from helpers import fit, make_data, warnings_of

X, Y = make_data("logistic", 180, 1)


def ordered(labels, categories=None):
    return pd.Categorical(np.resize(labels, len(X)), categories, ordered=True)


@pytest.mark.parametrize(
    "scale",
    [
        ["0", "5", "10"],
        ["-2", "-1", "0.5"],
        ["grade 1", "Grade 2", "grade 10"],
        ["<5", "5-9", "10-14", "15+"],
        ["<1", "1-2", ">2"],
        ["under 2 years", "2 to 4 years", "5 years or more"],
        ["(0, 5]", "(5, 10]", "(10, 20]"],
        ["500", "1,000", "2,000"],
    ],
    ids=str,
)
def test_an_ordinal_scale_sorted_as_text_is_named_with_its_order(scale):
    est = sd.DebiasedOrdinalRegression()
    (message,) = warnings_of(est.fit, X, ordered(scale))
    assert f"If the scale is {str(scale)[1:-1]}," in message
    assert not warnings_of(est.fit, X, ordered(scale, scale))
    assert not warnings_of(est.fit, X, ordered(scale, scale[::-1]))


def test_a_polars_enum_and_a_reversed_sort_warn():
    labels = ["0", "10", "5"]
    for y in (pl.Series(labels * 60, dtype=pl.Enum(labels)), ordered(labels, labels[::-1])):
        with pytest.warns(UserWarning, match="sorted as text"):
            sd.DebiasedOrdinalRegression().fit(X, y)


@pytest.mark.parametrize(
    ("labels", "categories"),
    [
        (["12 hours", "2 days", "3 weeks"], None),
        (["1a", "1b", "2a"], None),
        (["day-1", "day-2", "day-3"], None),
        (["3", "1", "2"], ["3", "1", "2"]),
        (["10", "5"], ["20", "10", "5"]),
    ],
)
def test_orders_that_are_right_or_were_chosen_are_quiet(labels, categories):
    assert not warnings_of(sd.DebiasedOrdinalRegression().fit, X, ordered(labels, categories))


@pytest.mark.parametrize(("low", "high"), [("5", "10"), ("<65", "65+")])
def test_two_classes_whose_lower_one_is_modelled(low, high):
    y = np.where(Y, high, low)
    for given in (y, ordered(y), ordered(y, [low, high])):
        (message,) = warnings_of(fit, "logistic", X, given)
        assert f"pass y == {high!r}" in message
    assert not warnings_of(fit, "logistic", X, np.where(Y, ">=65", "<65"))


@pytest.mark.parametrize(
    "formula",
    ["I(dose >= '5')", "I(dose.cat.codes)", "I(!dose < '5')", "I(dose < '5') + I('10' <= dose):x"],
)
def test_formulas_that_use_the_order(formula):
    labels = ["0", "5", "10"]
    frame = pd.DataFrame({"x": X[:, 0], "dose": ordered(labels)})
    (message,) = warnings_of(fit, "logistic", frame, Y, formula=formula)
    assert "column 'dose', whose numbers look sorted as text" in message
    frame["dose"] = ordered(labels, labels)
    assert not warnings_of(fit, "logistic", frame, Y, formula=formula)


def test_text_warns_only_where_it_is_compared_as_text():
    frame = pd.DataFrame({"dose": np.resize(["0", "5", "10"], len(X))})
    with pytest.warns(UserWarning, match="sorted as text"):
        fit("logistic", frame, Y, formula="I(dose >= '5')")
    for formula in ("I(dose >= 5)", "I(dose == '5')", "factor(dose)", "dose"):
        assert not warnings_of(fit, "logistic", frame, Y, formula=formula)
