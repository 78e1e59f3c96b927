"""Formulas: their columns, their names, and what a fit fixes of them."""

import pickle

import formulaic
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV

from helpers import ALL, EVERY, assert_same_fit, fit, fit_quietly, make_data, warnings_of
from sklearn_debias import (
    AssumptionDisplay,
    CoefficientDisplay,
    bootstrap,
    likelihood_ratio_test,
    model_matrix,
    term_tests,
)
from studies import FORMULA, STUDIES, reference, target


def study(model="cox", n=300):
    X, y = make_data(model, n, 2)
    rng = np.random.default_rng(1)
    columns = {
        "age": 50 + 9 * X[:, 0],
        "dose mg": np.exp(X[:, 1]),
        "stage": rng.choice([2, 9, 10], n),
    }
    return pd.DataFrame(columns).assign(
        arm=rng.choice(["c", "t"], n), site=rng.choice([*"abc"], n)
    ), y


@pytest.mark.parametrize("model", ALL)
def test_raw_fits_are_rs(model):
    frame = STUDIES["gbsg2"]()
    est = fit(model, frame, target(model, frame), formula=FORMULA)
    coef = est.raw_coef_ / -est.raw_rho_ if model == "weibull" else np.ravel(est.raw_coef_)
    assert_allclose(coef, reference()[f"gbsg2 {model} coef"], rtol=1e-5)
    assert est.log_likelihood_ == pytest.approx(
        reference()[f"gbsg2 {model} likelihood"][0], rel=1e-9
    )
    assert (est.n_samples_, est.n_events_, est.n_clusters_) == (686, 299, None)
    assert list(est.coef_names_[[0, 4, 5, 9]]) == [
        *("bs(age, df=4)[1]", "log(pnodes)", "horTh[yes]", "horTh[yes]:tgrade[III]")
    ]


@pytest.mark.parametrize(
    "formula",
    [
        "cr(age, df=3) + arm",
        "cr(age, df=3, constraints='center'):arm + arm",
        "poly(age, 2) + scale(`dose mg`) + center(stage):site",
        "site / age + np.sqrt(Q('dose mg'))",
        "C(stage) * arm + I(age > 50) + {age**2 / 100}",
        "(arm + site + age)**3",
        "C(site, contr.treatment(base='b')) + bs(log(`dose mg`), df=3):arm",
        "~ . + arm:site",
    ],
)
def test_the_columns_span_formulaics_and_one_row_predicts_as_it_does_among_all(formula):
    X, y = study()
    est = fit("cox", X, y, formula=formula)
    peer = fit_quietly("cox", np.asarray(formulaic.model_matrix(formula, X), dtype=float), y)
    assert est.rank_ == peer.rank_ == len(est.coef_)
    assert est.log_likelihood_ == pytest.approx(peer.log_likelihood_, rel=1e-10)
    saved = pickle.dumps(est)
    assert b"formulaic" not in saved
    assert_allclose(pickle.loads(saved).predict(X[7:8]), est.predict(X)[7:8])


def test_names_and_references():
    X, y = study()
    est = fit(
        "cox", X, y, formula="`dose mg` + C(stage) + C(site, levels=['c', 'a', 'b']):age + arm"
    )
    assert list(est.coef_names_[:4]) == ["dose mg", "C(stage)[9]", "C(stage)[10]", "arm[t]"]
    assert est.coef_names_[4] == "C(site, levels=['c', 'a', 'b'])[c]:age"
    assert_same_fit(fit("cox", X, y, formula="."), fit("cox", X, y))
    assert_same_fit(
        fit("cox", pl.DataFrame(X.to_dict("list")), y, formula="arm * age"),
        fit("cox", X, y, formula="arm * age"),
    )


def test_no_name_or_cell_is_run(tmp_path):
    X, y = study()
    code = f"open({str(tmp_path / 'made')!r}, 'w')"
    X = X.rename(columns={"age": code, "stage": "scale"}).assign(site=X["site"].replace("b", code))
    est = fit("cox", X, y, formula=". + scale(log(scale)):site")
    assert {code, f"site[{code}]"} < set(est.coef_names_)
    assert not list(tmp_path.iterdir())


def test_other_columns_are_ignored_and_those_apart_keep_their_roles():
    X, y = study()
    X = X.assign(
        name=[f"p{i}" for i in range(300)],
        lost=np.nan,
        seen=pd.Timestamp(0),
        id=np.arange(300) // 2,
    )
    est = fit("cox", X, y, formula="age + age:site", strata=["site"], cluster="id", calibrate=True)
    assert list(est.summary().index) == ["age", "age:site[b]", "age:site[c]"]
    by_hand = X[["age", "site", "id"]].assign(b=X.age * (X.site == "b"), c=X.age * (X.site == "c"))
    peer = fit("cox", by_hand, y, strata=["site"], cluster="id", calibrate=True)
    assert_same_fit(est, peer)
    assert_allclose(
        est.predict_survival_interval(X, 0.5), peer.predict_survival_interval(by_hand, 0.5)
    )


def test_counts_set_the_knots_as_repeated_rows_do():
    (X, y), counts = study(), np.random.default_rng(0).integers(0, 4, 300)
    rows, formula = np.repeat(np.arange(300), counts), "bs(age, df=5) + site"
    X.loc[counts == 0, ["age", "site"]] = np.nan, "z"
    assert_same_fit(
        fit("cox", X, y, counts, formula=formula),
        fit("cox", X.iloc[rows], y[rows], formula=formula),
    )


@pytest.mark.parametrize("model", ["logistic", "cox"])
def test_a_sparse_interaction_does_not_depend_on_the_reference(model):
    X, y = study(model)
    X.loc[X.index[X["site"] == "c"][14:], "site"] = "a"
    X = X.join(pd.DataFrame(np.random.default_rng(2).standard_normal((300, 16))).add_prefix("z"))
    other = X.assign(
        site=pd.Categorical(X["site"], [*"cba"]), arm=pd.Categorical(X["arm"], [*"tc"])
    )
    first, second = (
        term_tests(fit_quietly(model, each, y, formula=". + arm:site"), each, y)
        for each in (X, other)
    )
    assert_allclose(first, second, rtol=5e-3)


@pytest.mark.parametrize("model", EVERY)
def test_the_older_tools_take_a_formula(model):
    X, y = study(model)
    est = fit(model, X, y, formula="cr(age, df=4) + arm * site", focus=["site"])
    assert {"arm[t]", "site[b]", "arm[t]:site[c]"} < set(est.coef_names_[est.focus_])
    degrees = [
        likelihood_ratio_test(est, X, y, each).df for each in ("age", 0, "arm:site", "site[b]")
    ]
    assert degrees == [3, 3, 2, 1]
    assert bootstrap(est, X, y, n_resamples=3).summary().index.equals(est.summary().index)
    assert len(CoefficientDisplay.from_estimator(est).table) == 5  # all but the spline
    assert len(AssumptionDisplay.from_estimator(est, X, y).leverage) == 300
    search = GridSearchCV(clone(est).set_params(focus="auto"), {"formula": ["age", "arm"]}, cv=2)
    assert search.fit(X, y).best_params_ == {"formula": "age"}


def test_new_rows_meet_our_rules():
    X, y = study()
    est = fit("cox", X, y, formula="bs(age, df=4) + C(stage) + I(site == 'b')")
    with pytest.warns(UserWarning, match="outside the range of a bs"):
        assert np.isfinite(est.predict(X[:1].assign(age=120.0))).all()
    for change, message in [
        ({"stage": 3}, "levels that fit did not see: '3'"),
        ({"site": "z"}, "levels that fit did not see: 'z'"),
        ({"age": np.nan}, r"missing \(NaN\).*'age'.*MultipleImputation"),
    ]:
        with pytest.raises(ValueError, match=message):
            est.predict(X[:1].assign(**change))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ age", "right side alone"),
        ("age | arm", "right side alone"),
        ("age - 1", "removes the intercept"),
        ("age +* ", "cannot be read"),
        ("dose mg", "backticks"),
        ("weight", "no such column"),
        ("log(weight)", "reads no column"),
        ("spline(age)", "cannot be evaluated.*spline"),
        ("log(age - 50)", r"missing \(NaN\).*log\(age - 50\)"),
        ("I(age - age.mean())", "depends on the other rows"),
        ("I(age / np.std(age))", "depends on the other rows"),
        ("I(age.sum())", "one value for each row"),
        ("C(age)", "looks like an identifier"),
        ("C(site, contr.sum)", "only treatment contrasts"),
        ("C(site, Treatment('z'))", "reference level.*does not occur"),
        (["age"], "None, or a string"),
    ],
)
def test_bad_formulas(formula, message):
    with pytest.raises(ValueError, match=message):
        fit("logistic", *study("logistic"), formula=formula)


def test_the_null_model_gives_the_overall_rate_and_the_null_likelihood():
    X, y = study("poisson")
    rate = fit("poisson", X, y, formula="1").predict(X[:1])
    assert rate == pytest.approx(y.mean())
    X, y = study("cox")
    at_risk = (y["time"] >= y["time"][y["event"], None]).sum(axis=1)
    assert fit("cox", X, y, formula="1").log_likelihood_ == pytest.approx(-np.log(at_risk).sum())


def test_a_tilde_may_lead_the_null_model():
    X, y = make_data("logistic", p=2)
    assert_same_fit(fit("logistic", X, y, formula="~ 1"), fit("logistic", X, y, formula="1"))


def test_a_frame_with_no_columns_gets_no_prediction():
    X, y = make_data("logistic", p=1)
    X = pd.DataFrame({"age": X[:, 0], "site": np.resize(["a", "b"], len(X))})
    with pytest.raises(ValueError, match=r"expecting 2 features|seen at fit time"):
        warnings_of(fit("logistic", X, y).predict_proba, X[[]])


@pytest.mark.parametrize("params", [{"cluster": "id"}, {"robust": True}])
def test_a_robust_null_cox_model_has_the_curve_of_the_plain_one(params):
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"age": rng.normal(size=80), "id": np.arange(80) // 2})
    time = rng.exponential(size=80)
    found = fit("cox", X, time, formula="~ 1", **params).predict_survival(X[:1], 1.0)
    assert_allclose(found, fit("cox", X, time, formula="~ 1").predict_survival(X[:1], 1.0))


def test_a_frame_of_no_columns_is_pointed_to_the_null_formula():
    with pytest.raises(ValueError, match=r"no columns.*at least one column.*~ 1"):
        fit("logistic", pd.DataFrame(index=range(10)), np.arange(10) % 2)


# --- Publishing the equation


def test_the_published_knots_and_centres_code_the_rows_again():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.gamma(4, size=(300, 5)), columns=["a", "b", "c", "body mass", "e"])
    formula = "ns(a, df=3) + bs(scale(b), df=5) + center(c):center(`body mass`) + poly(e, 2)"
    est = fit("logistic", X, rng.random(300) < 0.5, formula=formula)
    matrix = model_matrix(est, X[:7])
    learnt = matrix.attrs
    b = (X.b - X.b.mean()) / X.b.std()
    thirds = [0, 1 / 3, 2 / 3, 1]
    assert_allclose(learnt["knots"]["ns(a, df=3)"], X.a.quantile(thirds))
    assert_allclose(learnt["knots"]["bs(scale(b), df=5)"], b.quantile(thirds))
    assert learnt["scales"] == pytest.approx({"scale(b)": X.b.std()})
    means = {"scale(b)": "b", "center(c)": "c", "center(`body mass`)": "body mass"}
    assert learnt["centres"] == pytest.approx({call: X[j].mean() for call, j in means.items()})

    # This is the recurrence of R's poly.
    alpha, norm2 = learnt["polynomials"]["poly(e, 2)"].values()
    second = (X.e - alpha[1]) * (X.e - alpha[0]) - norm2[2] / norm2[1]
    assert_allclose(matrix["poly(e, 2)[2]"], second[:7] / np.sqrt(norm2[3]))

    words = est.describe()
    assert f"The centre of center(`body mass`) was {X['body mass'].mean():.7g}." in words
    assert f"The knots of ns(a, df=3) were {X.a.min():.7g}, {X.a.quantile(1 / 3):.7g}, " in words
