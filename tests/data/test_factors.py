"""Text and categorical columns."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from helpers import MODELS, assert_same_fit, fit, make_data, mean_dispersion, outcome
from sklearn_debias import bootstrap, likelihood_ratio_test
from sklearn_debias._data.factors import find_levels

N = 400
CODES = np.random.default_rng(1).integers(0, 4, N)
AGE = np.random.default_rng(2).normal(size=N)
SITES = np.array(list("cabd"))[CODES]
DECLARED = list("cabd")


def response(model="logistic"):
    return outcome(model, np.array([0, 1.5, 1.5, 0])[CODES] - 1 + AGE, np.random.default_rng(3))


def dummies(order):
    return np.column_stack([*(level == SITES for level in order[1:]), AGE])


def arrow_dictionary():
    return pa.DictionaryArray.from_arrays(CODES, DECLARED)


FRAMES = {
    "object": (lambda: pd.DataFrame({"site": SITES.astype(object), "age": AGE}), "abcd"),
    "string": (lambda: pd.DataFrame({"site": SITES, "age": AGE}).convert_dtypes(), "abcd"),
    "category": (
        lambda: pd.DataFrame({"site": pd.Categorical(SITES, ["unused", *DECLARED]), "age": AGE}),
        "cabd",
    ),
    "polars": (lambda: pl.DataFrame({"site": SITES, "age": AGE}), "abcd"),
    "polars category": (
        lambda: pl.DataFrame({"site": SITES, "age": AGE}).cast({"site": pl.Categorical}),
        "abcd",
    ),
    "polars enum": (
        lambda: pl.DataFrame({"site": SITES, "age": AGE}).cast({"site": pl.Enum(DECLARED)}),
        "cabd",
    ),
    "arrow": (lambda: pa.table({"site": SITES, "age": AGE}), "abcd"),
    "arrow dictionary": (lambda: pa.table({"site": arrow_dictionary(), "age": AGE}), "cabd"),
    "pandas on arrow": (
        lambda: pa.table({"site": arrow_dictionary(), "age": AGE}).to_pandas(
            types_mapper=pd.ArrowDtype
        ),
        "cabd",
    ),
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("form", FRAMES)
def test_a_factor_is_its_dummies(model, form):
    build, order = FRAMES[form]
    X, y = build(), response(model)
    est, plain = fit(model, X, y), fit(model, dummies(order), y)
    assert_same_fit(est, plain)
    assert list(est.coef_names_) == [*(f"site[{level}]" for level in order[1:]), "age"]
    assert list(est.summary().index[1:5]) == list(est.coef_names_)
    assert (est.n_features_in_, list(est.feature_names_in_)) == (2, ["site", "age"])
    assert_allclose(est.predict(X[:3]), plain.predict(dummies(order)[:3]))


def test_codes_are_levels_as_in_a_formula():
    X, y = pd.DataFrame({"site": pd.Categorical(CODES + 1), "age": AGE}), response()
    est, data = fit("logistic", X, y, focus=None), X.assign(y=y)
    full, null = (smf.logit(f"y ~ {terms}", data).fit(disp=0) for terms in ("site + age", "age"))
    assert_allclose(est.raw_coef_[0], full.params[1:])
    for whole in ("site", 0, ["site[2]", "site[3]", "site[4]"]):
        result = likelihood_ratio_test(est, X, y, whole)
        assert result.df == 3
        assert result.statistic == pytest.approx(
            2 * (full.llf - null.llf) / mean_dispersion(est, 3)
        )
    assert likelihood_ratio_test(est, X, y, 1) == likelihood_ratio_test(est, X, y, "age")
    assert_allclose(est.predict_proba(X.astype(float)), est.predict_proba(X))
    names = ["(intercept)", "s[2]", "s[3]", "s[4]", "a"]
    assert list(est.summary(feature_names=["s", "a"]).index) == names
    assert list(est.summary(feature_names=list("wxyz")).index[1:]) == list("wxyz")
    assert bootstrap(est, X, y, n_resamples=3).summary().index.equals(est.summary().index)


@given(st.lists(st.integers(0, N - 1), min_size=1, max_size=6))
def test_predictions_match_levels_by_value(rows):
    X = FRAMES["category"][0]()
    est = fit("weibull", X, response("weibull"))
    subset = X.iloc[rows].astype({"site": str})
    for form in (subset, subset.astype({"site": "category"}), pl.DataFrame(subset.to_dict("list"))):
        assert_allclose(est.predict(form), est.predict(X)[rows])


def test_bands_are_levels_in_their_order():
    bands = pd.cut(10 * AGE, [-50, -5, 5, 10, 50])
    for column in (bands, bands.astype(object)):
        est = fit("logistic", pd.DataFrame({"band": column}), response())
        assert list(est.coef_names_) == ["band[(-5, 5]]", "band[(5, 10]]", "band[(10, 50]]"]
    floats = pd.DataFrame({"band": pd.cut(10 * AGE, [-50.0, -5, 5, 10, 50])})
    assert_allclose(est.predict_proba(floats), est.predict_proba(pd.DataFrame({"band": bands})))


@pytest.mark.parametrize(
    ("column", "values"),
    [
        (pd.Categorical(CODES, ordered=True), CODES),
        (pd.Categorical(3 * (CODES > 1) + 1), 3 * (CODES > 1) + 1),
        (CODES.astype(str), CODES),
        ([Decimal(int(code)) for code in CODES], CODES),
        ((CODES > 1).astype(object), CODES > 1),
    ],
)
def test_these_stay_numbers(column, values):
    est = fit("logistic", pd.DataFrame({"dose": column}), response())
    assert list(est.coef_names_) == ["dose"]
    assert_same_fit(est, fit("logistic", values[:, None], response()))


@pytest.mark.parametrize(
    "levels", [["1", "2", "3a", "3b"], ["<40", "40-59", "60-79", "80+"], ["1_1", "1_2", "2_1", "3"]]
)
def test_levels_may_look_like_numbers(levels):
    assert fit("logistic", pd.DataFrame({"x": np.array(levels)[CODES]}), response()).rank_ == 3


def spoilt(values, cell):
    return [cell if row == 7 else str(value) for row, value in enumerate(values)]


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (spoilt(AGE, "n/a"), "'n/a'"),
        (spoilt(CODES, "?"), r"'\?'"),
        (spoilt(CODES, "two"), "'two'"),
        (np.array(["0", "1", "N/A", "2"])[CODES], "'N/A'"),
        ([f"{code},5" for code in CODES], "'.,5'"),
        ([f"{age:.1f} mg" for age in AGE], " mg'"),
        ([f"2020-01-{1 + row % 28:02}" for row in range(N)], "'2020-01-01'"),
        ([f"P{row:03}" for row in range(N)], "'P000'.*identifier"),
        ([f"P{row // 3:03}" for row in range(N)], "'P000'.*identifier"),
        (pd.Categorical(np.arange(N)), "'0'.*identifier"),
        (spoilt(SITES, " "), "row 7"),
    ],
)
@pytest.mark.parametrize("library", [pd.DataFrame, lambda columns: pa.table(pd.DataFrame(columns))])
def test_spoilt_numbers_and_identifiers_are_refused(column, message, library):
    with pytest.raises(ValueError, match=f"'dose'.*{message}"):
        fit("logistic", library({"age": AGE, "dose": column}), response())


@pytest.mark.parametrize(
    "column",
    [
        pd.period_range("2020-01", periods=4, freq="M")[CODES],
        pd.Categorical(pd.date_range("2020", periods=4)[CODES]),
        pd.date_range("2020", periods=4)[CODES].date,
    ],
)
def test_periods_are_dates(column):
    with pytest.raises(ValueError, match=r"dates.*'month'"):
        fit("logistic", pd.DataFrame({"month": column}), response())


@pytest.mark.parametrize("library", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize(
    ("cell", "message"), [("e", "'site'.*did not see: 'e', at row 1"), (None, "'site', at row 1")]
)
def test_unseen_and_missing_levels_are_named(library, cell, message):
    est = fit("logistic", FRAMES["object"][0](), response())
    with pytest.raises(ValueError, match=message):
        est.predict(library({"site": ["a", cell], "age": [0.0, 1.0]}))
    with pytest.raises(ValueError, match="text in columns 'age', such as 'old'"):
        est.predict(library({"site": ["a"], "age": ["old"]}))


def test_a_factor_with_one_level_is_reported_as_constant():
    with pytest.warns(UserWarning, match="constant: 'site'"):
        est = fit("logistic", pd.DataFrame({"site": "a", "age": AGE}), response())
    assert_array_equal(est.summary().estimate.isna(), [False, True, False])


def test_a_factor_without_an_intercept_warns():
    with pytest.warns(UserWarning, match="fit_intercept=False") as caught:
        fit("logistic", FRAMES["object"][0](), response(), fit_intercept=False)
    assert "reference level" in str(caught[0].message)


def test_frames_are_not_changed_and_lazy_ones_are_refused():
    X = FRAMES["category"][0]()
    fit("logistic", X, response()).predict(X)
    pd.testing.assert_frame_equal(X, FRAMES["category"][0]())
    with pytest.raises(TypeError, match="collect"):
        fit("logistic", pl.LazyFrame({"age": AGE}), response())


@pytest.mark.parametrize("model", MODELS)
def test_ratios(model):
    X, y = make_data(model, p=2)
    est = fit(model, X, y)
    for source in (est, bootstrap(est, X, y, n_resamples=5)):
        plain, ratios = source.summary(0.9), source.summary(0.9, exponentiate=True)
        columns = ["estimate", "ci_lower", "ci_upper", "raw_estimate"]
        assert_allclose(ratios[columns][:3], np.exp(plain[columns][:3]))
        assert_allclose(ratios.std_error[:3], (plain.std_error * ratios.estimate)[:3])
        assert_array_equal(ratios[["z", "p_value"]], plain[["z", "p_value"]])
        assert_array_equal(ratios[3:], plain[3:])


@pytest.mark.parametrize(("ordered", "width"), [(False, 2), (True, 1)])
@pytest.mark.parametrize("library", ["pandas", "arrow"])
def test_three_numeric_categories_are_levels_unless_ordered(library, ordered, width):
    X = pd.DataFrame({"dose": pd.Categorical(CODES % 3, ordered=ordered)})
    X = X if library == "pandas" else pa.Table.from_pandas(X)
    assert len(fit("logistic", X, response()).coef_names_) == width


def test_a_whole_number_is_named_as_one_but_text_is_left_as_it_is():
    X = pd.DataFrame({"dose": pd.Categorical(1.0 * (CODES % 3))})
    assert list(fit("logistic", X, response()).coef_names_) == ["dose[1]", "dose[2]"]
    X = pd.DataFrame({"version": np.array(["v1", "v1.0", "v2", "v2"])[CODES]})
    est = fit("logistic", X, response())
    assert list(est.coef_names_) == ["version[v1.0]", "version[v2]"]
    assert len(np.unique(est.decision_function(X))) == 3


@pytest.mark.parametrize(
    ("rows", "levels", "message"),
    [
        (8, 7, None),
        (8, 8, "its levels. $"),
        (60, 30, None),
        (60, 31, "its levels. $"),
        (400, 100, None),
        (400, 101, "declare"),
    ],
)
def test_where_a_factor_ends_and_an_identifier_begins(rows, levels, message):
    column = pd.Series([f"site {row % levels} north" for row in range(rows)])
    if message is None:
        assert len(find_levels(column, "site")) == levels
    else:
        with pytest.raises(ValueError, match=message):
            find_levels(column, "site")
