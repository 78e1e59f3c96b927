"""A formula fits the model that it says, whatever the names and the types of the columns."""

import pickle
import warnings
from contextlib import suppress
from pathlib import Path

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.feature_selection import SelectFromModel

from helpers import ESTIMATORS, fit, fit_quietly, make_data
from sklearn_debias import CoefficientDisplay, adjusted_risk, likelihood_ratio_test, term_tests
from sklearn_debias._data.formulas import parse
from store_estimators import awkward, load, misread_outputs, misread_studies
from studies import STUDIES, TEXTBOOK, reference


def assert_means(formula, X, y, columns, new=None):
    """Compare with the hand-made ``columns``, at fit and on new rows."""
    est, made = fit("logistic", X, y, formula=formula), np.column_stack(columns).astype(float)
    peer = fit("logistic", made, y)
    assert_allclose(est.raw_coef_, peer.raw_coef_, rtol=1e-5, atol=1e-8)
    new = X[:1] if new is None else new
    assert_allclose(est.decision_function(new), peer.decision_function(made[: len(new)]), atol=2e-3)
    return est


@pytest.mark.parametrize("place", range(len(TEXTBOOK)), ids=TEXTBOOK)
def test_textbook_formulas_give_rs_likelihood(place):
    X = STUDIES["gbsg2"]()
    est = fit_quietly("logistic", X, X["event"], formula=TEXTBOOK[place])
    assert est.log_likelihood_ == pytest.approx(
        reference()["textbook likelihoods"][place], abs=1e-5
    )


def test_natural_splines_have_rs_basis_and_go_on_in_its_straight_lines():
    X = STUDIES["gbsg2"]()
    est = fit("logistic", X, X["event"], formula="ns(age, df=4)")
    raw = np.append(est.raw_intercept_, est.raw_coef_)
    assert_allclose(raw, reference()["natural spline coef"], rtol=1e-5)
    est.intercept_, est.coef_ = est.raw_intercept_, est.raw_coef_
    found = est.decision_function(pd.DataFrame({"age": [10, 50, 95]}))
    assert_allclose(found, reference()["natural spline beyond"], rtol=1e-5)


NAMES = st.one_of(
    st.sampled_from(
        [
            "1",
            "0",
            ".",
            "week 1",
            "week 12",
            "CD4+",
            "CD4-",
            "exp(a)",
            "a",
            "class",
            "t",
            "dose µg",
            "kg/m²",
            "log",
            "C",
            "I",
            "np",
            "a:b",
            "_column1",
            "_dot",
            "x.y",
            "it's",
            "a`b",
            "ﬁ",
            "fi",
        ]
    ),
    st.text(st.characters(exclude_categories=["Cc", "Cs"], exclude_characters='"'), min_size=1),
)
TYPES = {
    "number": ["float64", "float32", "int8", "Int64", "str"],
    "flag": ["bool", "boolean", "object", "int64"],
    "text": ["object", "category", "string"],
}
LIBRARIES = {
    "pandas": lambda X: X,
    "polars": lambda X: pl.DataFrame(X.astype(object).to_dict("list")),
    "arrow": lambda X: pa.Table.from_pandas(X, preserve_index=False),
}


@settings(max_examples=60)
@given(
    names=st.lists(NAMES, min_size=4, max_size=4, unique=True),
    types=st.tuples(*[st.tuples(*map(st.sampled_from, TYPES.values()))] * 2),
    libraries=st.tuples(*[st.sampled_from(list(LIBRARIES))] * 2),
    order=st.permutations(range(4)),
)
def test_a_formula_is_its_hand_made_columns(names, types, libraries, order):
    rng = np.random.default_rng(0)
    a, b = rng.integers(20, 100, (2, 200))
    flag, text, y = rng.random(200) < 0.5, rng.choice([*"uvw"], 200), rng.random(200) < 0.5
    frames = []
    for (number, truth, words), library, rows in zip(types, libraries, (200, 1), strict=True):
        cells = zip(names, (a, b, flag, text), (number, "float64", truth, words), strict=True)
        X = pd.DataFrame({name: pd.Series(values).astype(kind) for name, values, kind in cells})
        frames.append(LIBRARIES[library](X.iloc[:rows, order if rows == 1 else slice(None)]))
    A, B, F, T = (f"Q({name!r})" if "`" in name else f"`{name}`" for name in names)
    formula = (
        f"{A} + I({A}**2 / {B}) + log({B}) + I(({A} > 50) + {F}) + I(~{F} & ({T} != 'v')) + C({T})"
        f" + center({B}):{F}"
    )
    columns = [a, a**2 / b, np.log(b), (a > 50) + 1 * flag, ~flag & (text != "v")]
    columns += [text == "v", text == "w"]
    if types[0][1] != "int64":  # a logical column is a factor, and gets a slope on each side
        columns.append((b - b.mean()) * ~flag)
    columns.append((b - b.mean()) * flag)
    assert_means(formula, frames[0], y, columns, frames[1])


def test_names_that_look_like_each_other_or_like_syntax():
    X, y = awkward()
    est = assert_means("I(`week 12` - `week 1`)", X, y, [X["week 12"] - X["week 1"]])
    assert est.coef_names_.tolist() == ["I(`week 12` - `week 1`)"]
    X = X[["age", "bmi", "week 1", "week 2"]].set_axis(["CD4+", "CD4-", "1", "exp(a)"], axis=1)
    assert_means("I(`CD4+` / `CD4-`)", X, y, [X["CD4+"] / X["CD4-"]])
    X["a"] = np.cos(np.arange(300))
    assert assert_means(".", X, y, [X]).coef_names_.tolist() == list(X)
    assert_means("`exp(a)` + exp(a)", X, y, [X["exp(a)"], np.exp(X["a"])])


def test_expressions_see_the_types_of_fit():
    X, y = awkward()
    plain = X.astype({"grade": str, "arm": int, "code": int})
    assert_means("I(grade >= 'medium')", X, y, [X["grade"] >= "medium"], plain)
    columns = [X["code"] == "2", np.log(X["code"].astype(int))]
    assert_means("I(code == '2') + log(code)", X, y, columns, plain)
    assert_means("I(code.isin(['1', '3']))", X, y, [X["code"] != "2"], plain)
    est = assert_means("C(arm) + C(flag)", X, y, [X["arm"] == 5, X["arm"] == 10, X["flag"]], plain)
    assert est.coef_names_.tolist() == ["C(arm)[5]", "C(arm)[10]", "C(flag)[1]"]


def test_a_slope_for_each_level_does_not_depend_on_the_reference():
    X, y = awkward()
    columns = [
        X["age"] * X["bmi"],
        *(X["age"] * (X["grade"] == g) for g in X["grade"].cat.categories),
    ]
    assert_means("age:bmi + age:grade", X, y, columns)


@settings(max_examples=60)
@given(
    st.recursive(
        st.sampled_from([*"abcd", "(a + b + c)**2"]),
        lambda parts: st.builds("({} {} {})".format, parts, st.sampled_from("+:*/"), parts),
        max_leaves=5,
    )
)
def test_the_terms_and_their_order_are_formulaics(text):
    theirs = [str(term) for term in formulaic.Formula(text)][1:]
    assert parse(text, [*"abcd"], [], intercept=True).names == theirs


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + age**2", r"power of 'age' itself, write I\(x\*\*2\)"),
        ("age^2", r"I\(x\*\*2\)"),
        ("age + bmi-change", "'change': there is no such column.*backticks"),
        (". - Age", "'Age': there is no such column"),
        ("log(flag)", r"'log\(flag\)', at rows \d.*the log of 0"),
        ("ns(log(flag + 0), df=2)", "the log of 0"),
        ("sqrt(`week 1`)", "root of a negative number"),
        ("I(1 / (age > 50))", "division by 0"),
        ("age + offset(log(bmi))", "exposure="),
        ("age + strata(grade)", "strata="),
        ("age + cluster(grade)", "cluster="),
        ("rcs(age, 4)", r"ns\(x, df=3\)"),
        ("relevel(grade, ref='high')", "Treatment"),
        ("Surv(time, status) ~ age", "right side alone.*survival_target"),
        ("np.minimum(age, age.quantile(0.9))", "depends on the other rows"),
        ("age.clip(upper=np.quantile(age, 1))", "depends on the other rows"),
        ("np.clip(code, *np.percentile(code, [1, 99]))", "depends on the other rows"),
        ("I(age.rank())", "depends on the other rows"),
        ("I(age.cumsum())", "depends on the other rows"),
        ("I(age - age.iloc[0])", "depends on the other rows"),
        ("ns(code, df=6)", "not inside the boundary"),
        ("bs(code, df=6)", "not inside the boundary"),
        ("bs(age, knots=c(45, 70), Boundary.knots=c(40, 60))", "not inside the boundary"),
        ("!flag + age", "'!' is no operator between terms"),
        ("age + 1 / bmi", r"I\(1 / x\)"),
        ("log(age", "bracket is not closed"),
        ("I(grade > 1)", "compares column 'grade' with a number.*'low'"),
    ],
)
def test_formulas_that_would_fit_another_model_are_refused(formula, message):
    with pytest.raises(ValueError, match=message) as caught:
        fit("logistic", *awkward(), formula=formula)
    assert "imput" not in str(caught.value)


def test_taking_away_what_is_not_there_warns():
    X, y = awkward()
    with pytest.warns(UserWarning, match="takes away 'bmi'.*backticks"):
        fit("logistic", X, y, formula="age-bmi")
    X = X[["age", "bmi"]].assign(id=np.arange(300) // 2)
    assert fit("logistic", X, y, formula=". - id - bmi", cluster="id").rank_ == 1


def test_knots_may_be_quantiles_and_in_any_order():
    X, y = awkward()
    low, high = np.quantile(X["age"], [0.3, 0.6])
    first, second = (
        fit("logistic", X, y, formula=f"bs(age, knots={knots})")
        for knots in (f"[{high}, {low}]", "np.quantile(age, [0.3, 0.6])")
    )
    assert_allclose(first.decision_function(X)[:1], second.decision_function(X[:1]))


def test_formulas_that_are_too_large_are_counted_and_not_built():
    X, y = make_data("logistic", 300, 30)
    with pytest.raises(ValueError, match="rank 299"):
        fit("logistic", X, y, formula="(.)**3")
    with pytest.raises(ValueError, match="over 16,382 terms"):
        fit("logistic", X, y, formula="(.)**9")
    X = pd.DataFrame(np.random.default_rng(0).integers(0, 50, (300, 3)), columns=[*"abc"])
    with pytest.raises(ValueError, match=r"too large to fit: it has 1\d\d,\d+ columns"):
        fit("logistic", X.astype("category"), y, formula="a * b * c")


@pytest.mark.filterwarnings("ignore:The fit has clusters or sampling weights, but no y")
def test_predictions_need_only_the_columns_that_the_model_uses():
    X, y = awkward()
    X = X.assign(id=np.arange(300) // 2, years=2.0)
    params = {"formula": "age + grade", "cluster": "id", "exposure": "years"}
    est, few = fit("poisson", X, y, **params), X[["years", "grade", "age"]].assign(other="?")
    assert_allclose(est.predict_interval(few), est.predict_interval(X))
    assert_allclose(adjusted_risk(est, few, "grade"), adjusted_risk(est, X, "grade"))
    assert_allclose(term_tests(est, few.assign(id=X["id"]), y), term_tests(est, X, y))
    with pytest.raises(ValueError, match="lacks or repeats 'years'"):
        est.predict(few.drop(columns="years"))
    with pytest.raises(ValueError, match=r"No coefficient .* 'other'"):
        adjusted_risk(est, few, "other")


def test_a_selector_refuses_coefficients_that_are_not_its_columns():
    X, y = awkward()
    X = X[["week 12", "age"]]
    selector = SelectFromModel(ESTIMATORS["logistic"](formula="age + `week 12`"))
    with pytest.raises(ValueError, match=r"takes coef_\[j\] for column j"):
        selector.fit(X, y).get_support()
    assert selector.set_params(estimator__formula=".").fit(X, y).get_support().tolist() == [1, 0]


def test_plots_name_the_column_and_not_its_coding():
    est = fit("logistic", *awkward(), formula="C(grade, Treatment('high')) * age + factor(flag)")
    labels = [
        text.get_text().strip()
        for text in CoefficientDisplay.from_estimator(est).ax_.get_yticklabels()
    ]
    assert labels[:2] == ["grade", "high"]
    assert {"flag", "grade[low]:age"} < set(labels)


def test_formulas_of_release_0_3_predict_as_they_did():
    X = awkward()[0][:40].astype({"grade": str})
    for est, expected, names in load(
        Path(__file__).parents[1] / "stored" / "format3_formulas.pickle"
    ):
        assert_allclose(est.decision_function(X), expected, rtol=1e-9)
        assert est.summary().index.tolist() == names


def test_numbers_and_text_compare_as_they_read():
    X, y = awkward()
    X = X.assign(
        stage=X["code"].astype(int), site="0" + X["code"], band=pd.cut(X["age"], [0, 50, 99])
    )
    X["dose"] = (X["stage"] / 10).astype(np.float32)
    for condition in ["stage == '2'", "site == 2", "np.isin(site, [2])", "arm.isin(['5'])"]:
        truth = X["arm"] == 5 if "arm" in condition else X["stage"] == 2
        assert_means(f"I({condition} | flag)", X, y, [truth | X["flag"]])
    assert_means("I(dose <= 0.2 & dose > 0.1)", X, y, [X["stage"] == 2])
    assert_means("C(band, Treatment('(50, 99]'))", X, y, [X["age"] <= 50])
    assert_means("C(stage, Treatment('2'))", X, y, [X["stage"] == 1, X["stage"] == 3])
    assert_means("I((age > 50) ^ flag)", X, y, [(X["age"] > 50) ^ X["flag"]])
    high = X["flag"] & (X["grade"] >= "medium")
    assert_means("I(ifelse(flag, grade, 'low') >= 'medium')", X, y, [high])
    with pytest.raises(ValueError, match="text is no condition"):
        fit("logistic", X, y, formula="I(grade & flag)")


def test_a_sum_of_very_many_terms_and_a_column_named_dot():
    names = [f"v{j}" for j in range(1500)]
    assert parse(" + ".join(names), names, [], intercept=True).names == names
    assert parse(".", ["x", "."], [], intercept=True).names == ["x", "."]


def test_a_term_may_be_named_as_the_formula_spells_it():
    X, y = awkward()
    est = fit("logistic", X, y, formula="ns(age,3) + I(bmi^2)")
    assert [likelihood_ratio_test(est, X, y, name).df for name in ("ns(age,3)", "I(bmi^2)")] == [
        3,
        1,
    ]
    with pytest.raises(ValueError, match="No coefficient of the model depends on 'flag'"):
        likelihood_ratio_test(est, X, y, "flag")


@pytest.mark.parametrize("dtype", ["bool", "boolean", "object", "category"])
def test_a_logical_column_is_coded_as_rs_factor_of_two_levels(dtype):
    X, y = awkward()
    flag, age = X["flag"], X["age"]
    X = X.astype({"flag": dtype})
    est = assert_means("flag / age", X, y, [flag, age * ~flag, age * flag])
    assert est.coef_names_.tolist() == ["flag", "flag[False]:age", "flag[True]:age"]
    est = assert_means("flag * age", X, y, [flag, age, age * flag])
    assert est.coef_names_.tolist() == ["flag", "age", "flag:age"]
    assert_means("I(1 * flag):age", X.assign(flag=flag), y, [age * flag])


def test_a_category_of_two_numbers_warns_where_r_would_give_two_slopes():
    X, y = awkward()
    X["sex"] = (1 + X["flag"]).astype("category")
    with pytest.warns(UserWarning, match=r"'sex' is a category of two numbers.*'sex:age'"):
        fit("logistic", X, y, formula="sex:age")
    fit("logistic", X, y, formula="sex * age")


def test_a_tilde_keeps_pythons_precedence_and_terms_keep_their_names():
    X, y = awkward()
    flag, age = X["flag"], X["age"]
    assert_means("I(~flag * age)", X, y, [~flag * age])
    assert_means("I((~flag) > age - 50)", X, y, [~flag > age - 50])
    formula = "I(!flag*age) + I(!age>50 & flag) + I(bmi%%3) + {age.clip(40).round(1)}"
    names = fit_quietly("logistic", X, y, formula=formula).coef_names_
    assert names.tolist() == [
        *("I(!flag*age)", "I(~age > 50 & flag)", "I(bmi % 3)", "age.clip(40).round(1)")
    ]


def test_fits_that_release_0_4_misread_keep_their_numbers():
    stored = load(Path(__file__).parents[1] / "stored" / "format4_misread.pickle")
    with pytest.warns(UserWarning, match="'Relapse', 'relapse'"):
        studies = list(misread_studies())
    for (est, expected), (fresh, X, y) in zip(stored, studies, strict=True):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Some values lie outside")
            found = misread_outputs(pickle.loads(pickle.dumps(est)), X, y)
        for name, values in expected.items():
            assert_allclose(found[name], values, rtol=1e-6, atol=1e-12, err_msg=name)
        with warnings.catch_warnings(), suppress(ValueError):  # blank causes are now refused
            warnings.simplefilter("ignore")
            assert fresh.fit(X, y).log_likelihood_ != pytest.approx(est.log_likelihood_)


@pytest.mark.parametrize("formula", ["C(s + t)", "I(s + '_' + t)"])
def test_plus_joins_text_into_a_factor_as_in_release_0_4(formula):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"s": rng.choice([*"ab"], 200), "t": rng.choice([*"uv"], 200)})
    y = rng.random(200) < 0.5
    joined = fit("logistic", X, y, formula=formula)
    by_hand = fit("logistic", pd.DataFrame({"both": X["s"] + X["t"]}), y)
    assert_allclose(joined.coef_, by_hand.coef_)
