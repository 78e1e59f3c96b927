"""Tests of terms, contrasts, adjusted risks, time ratios and pooled imputations."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit
from sklearn.compose import make_column_transformer
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

from helpers import ALL, ESTIMATORS, PHI, assert_mean_near, fit, fit_quietly, make_data, outcome
from sklearn_debias import (
    adjusted_risk,
    contrast,
    likelihood_ratio_test,
    pooled_summary,
    term_tests,
)
from sklearn_debias._tools.group_tests import group_test
from sklearn_debias._tools.replay import replay
from studies import FORMULA, STUDIES, reference, target

LIMITS = ["estimate", "ci_lower", "ci_upper"]


def trial(model, **params):
    frame = STUDIES["gbsg2"]().assign(id=np.arange(686) // 4)
    y = target(model, frame)
    return fit(model, frame, y, **({"formula": FORMULA} | params)), frame, y


def at(model, time):
    return {} if model == "logistic" else {"times": time}


@pytest.mark.parametrize("model", ALL)
def test_term_tests_are_rs_to_within_the_correction(model):
    est, X, y = trial(model)
    table = term_tests(est, X, y)
    assert list(table.index) == [
        "bs(age, df=4)",
        "log(pnodes)",
        "horTh",
        "tgrade",
        "horTh:tgrade",
        "(global)",
    ]
    assert table.df.tolist() == [4, 1, 1, 2, 2, 10]
    assert_allclose(table.statistic, reference()[f"gbsg2 {model} tests"], rtol=0.12, atol=0.2)
    degrees = min(est.summary(details=True)["df"]["log(pnodes)"], 1e12)
    terms, whole = table[:-1], table.iloc[-1]
    expected = stats.f.sf(terms.statistic / terms.df, terms.df, degrees)
    assert_allclose(terms.p_value, expected, rtol=1e-4)
    assert_allclose(whole.p_value, stats.chi2.sf(whole.statistic, whole.df))
    assert table.p_value["horTh:tgrade"] == likelihood_ratio_test(est, X, y, "horTh:tgrade").p_value


@pytest.mark.parametrize("model", ["logistic", "cox"])
@pytest.mark.parametrize("cluster", [None, "id"])
def test_no_term_test_depends_on_a_reference_level(model, cluster):
    est, X, y = trial(model, cluster=cluster)
    other = X.assign(
        tgrade=pd.Categorical(X["tgrade"], ["II", "III", "I"]), horTh=X["horTh"] == "no"
    )
    again = fit(model, other, y, formula=FORMULA, cluster=cluster)
    assert_allclose(term_tests(est, X, y), term_tests(again, other, y), rtol=2e-3)


@pytest.mark.parametrize("model", ["logistic", "cox"])
def test_the_global_test_of_many_columns_has_the_right_mean(model):
    found = []
    for seed in range(30):
        X, y = make_data(model, 240, 60, 0, seed)
        found.append(
            group_test(replay(fit(model, X, y), X, y, None), [*range(60)], is_global=True).statistic
        )
    assert_mean_near(found, 60)
    assert term_tests(fit(model, X, y), X, y).statistic["(global)"] == pytest.approx(found[-1])


def test_terms_that_cannot_be_tested_keep_their_rows():
    X, y = make_data("cox", 300, 8)
    X = np.c_[X, np.ones(300), np.arange(300) % 5]
    with pytest.warns(UserWarning, match=r"'\(global\)' was left as NaN"):
        table = term_tests(fit_quietly("cox", X, y, cluster=9), X, y)
    assert table.df.tolist() == [1] * 8 + [0, 8]
    assert table.p_value.isna().tolist() == [False] * 8 + [True] * 2


@pytest.mark.parametrize("model", ALL)
@pytest.mark.parametrize("cluster", [None, "id"])
def test_a_difference_of_levels_is_the_row_of_a_refit(model, cluster):
    est, X, y = trial(model, formula="age + tgrade", cluster=cluster)
    X["tgrade"] = pd.Categorical(X["tgrade"], ["II", "I", "III"])
    row = fit(model, X, y, formula="age + tgrade", cluster=cluster).summary(0.9).loc["tgrade[III]"]
    found = contrast(est, {"tgrade[III]": 1, "tgrade[II]": -1}, level=0.9)
    assert list(found.index) == ["tgrade[III] - tgrade[II]"]
    assert_allclose(found.iloc[0], row, rtol=0.01, atol=0.005)


def test_contrasts_from_a_frame():
    est = trial("logistic")[0]
    weights = pd.DataFrame(
        [{"tgrade[I]": 1, "tgrade[II]": -1}, {"(intercept)": 1, "horTh[yes]": 2}], ["a", "b"]
    )
    found, table = contrast(est, weights, exponentiate=True), est.summary(exponentiate=True)
    assert_allclose(found.loc["a", LIMITS], 1 / table.loc["tgrade[II]", LIMITS].iloc[[0, 2, 1]])
    assert found.p_value["a"] == table.p_value["tgrade[II]"]
    assert found.estimate["b"] == pytest.approx(
        table.estimate.iloc[0] * table.estimate["horTh[yes]"] ** 2
    )


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ({"x9": 1}, "not one coefficient.*'x0'"),
        ({"(rho)": 1}, "not one coefficient"),
        ({"x2": 1, "x0": 1}, "dropped 'x2'"),
        ({"x0": 0}, "no weight"),
        ({"x0": np.nan}, "finite"),
        ({"x0": "one"}, "numbers"),
        ([1, -1], "must be a dict"),
    ],
)
def test_bad_contrasts(weights, message):
    X, y = make_data("weibull", p=2)
    with pytest.raises((ValueError, TypeError), match=message):
        contrast(fit_quietly("weibull", np.c_[X, X[:, 0]], y), weights)


@pytest.mark.parametrize("model", ALL)
def test_adjusted_risks_are_rs_to_within_the_correction(model):
    est, X, _ = trial(model)
    before, table = X.copy(), adjusted_risk(est, X, "horTh", **at(model, 1000))
    expected = reference()[f"gbsg2 {model} risk"]
    assert list(table.index) == ["no", "yes"]
    assert_allclose(table.risk, expected, atol=0.005)
    assert_allclose(table.difference, np.subtract(expected, expected[0]), atol=0.005)
    assert_allclose(table.ratio, np.divide(expected, expected[0]), atol=0.015)
    pd.testing.assert_frame_equal(X, before)


@pytest.mark.parametrize("model", ["logistic", "cox"])
@pytest.mark.parametrize("params", [{}, {"strata": ["arm"]}, {"robust": True}])
def test_with_no_other_column_the_limits_are_those_of_two_proportions(model, params):
    rng, X = np.random.default_rng(0), pd.DataFrame({"arm": np.arange(4000) % 2})
    time = rng.exponential(size=4000) / (1 + X["arm"])
    is_early, end = time < 0.4, pd.DataFrame({"time": np.minimum(time, 0.4), "event": time < 0.4})
    est = fit(model, X, is_early) if model == "logistic" else fit(model, X, end, **params)
    row, p = (
        adjusted_risk(est, X, "arm", **at(model, 0.4)).loc[1],
        is_early.groupby(X["arm"]).mean().to_numpy(),
    )
    reach = 1.96 * np.array([-1, 1])
    assert_allclose(
        row[["ci_lower", "ci_upper"]], p[1] + reach * np.sqrt(p[1] * (1 - p[1]) / 2000), atol=0.003
    )
    assert_allclose(
        row[["difference_lower", "difference_upper"]],
        p[1] - p[0] + reach * np.sqrt(p @ (1 - p) / 2000),
        atol=0.005,
    )
    assert_allclose(
        row[["ratio_lower", "ratio_upper"]],
        p[1] / p[0] * np.exp(reach * np.sqrt(np.sum(1 / p - 1) / 2000)),
        rtol=0.015,
    )


def test_noise_in_many_coefficients_does_not_blur_the_risk():
    errors = []
    for seed in range(40):
        X, y = make_data("logistic", 400, 100, 1.0, seed)
        est = fit("logistic", X, y)
        plain = est.predict_proba(np.c_[np.full(400, 1.5), X[:, 1:]])[:, 1].mean()
        errors.append(
            np.array([adjusted_risk(est, X, 0, [1.5]).risk.item(), plain]) - expit(1.5 + PHI)
        )
    ours, plain = np.transpose(errors)
    assert abs(ours.mean()) < 0.4 * abs(plain.mean())


@pytest.mark.parametrize("model", ["logistic", "loglogistic", "cox"])
def test_every_tool_sees_through_a_pipeline(model):
    est, X, y = trial(model, formula="tgrade + age")
    steps = make_column_transformer(
        (OneHotEncoder(drop="first"), ["tgrade"]),
        (StandardScaler(), ["age"]),
        verbose_feature_names_out=False,
    )
    pipeline = make_pipeline(steps, ESTIMATORS[model]()).fit(X, y)
    for column, values in [("tgrade", None), ("age", [40, 60])]:
        assert_allclose(
            *(
                adjusted_risk(e, X, column, values, **at(model, [500, 900]))
                for e in (pipeline, est)
            ),
            atol=1e-6,
        )
    assert_allclose(
        term_tests(pipeline, X, y).loc["age"], term_tests(est, X, y).loc["age"], rtol=1e-4
    )
    assert_allclose(
        contrast(pipeline, {"tgrade_II": 1, "tgrade_III": 1}),
        contrast(est, {"tgrade[II]": 1, "tgrade[III]": 1}),
        rtol=1e-5,
    )


@pytest.mark.filterwarnings("ignore:The fit has clusters or sampling weights, but no y")
def test_weights_average_as_repeated_rows_do_and_times_index_the_table():
    est, X, _ = trial("cox", cluster="id", strata=["menostat"])
    counts = np.arange(686) % 3
    table = adjusted_risk(est, X, "tgrade", times=[1, 900], sample_weight=counts / 2)
    assert_allclose(
        table, adjusted_risk(est, X.loc[X.index.repeat(counts)], "tgrade", times=[1, 900])
    )
    assert table.index.names == ["time", "tgrade"]
    early = table.loc[(1.0, "II")]
    assert early.risk == early.ci_lower == 0 < early.ci_upper < 0.05
    assert early.difference_lower < 0 < early.difference_upper
    assert list(adjusted_risk(est, X[X["horTh"] == "yes"], "horTh", times=900).index) == [
        "no",
        "yes",
    ]


@pytest.mark.parametrize(
    ("model", "arguments", "message"),
    [
        ("logistic", {"column": "age"}, "Give the values"),
        ("logistic", {"column": "tsize", "values": [1]}, "No coefficient.*'tsize'"),
        ("logistic", {"column": "size"}, "Unknown feature"),
        ("logistic", {"column": "tgrade", "values": ["IV"]}, "did not see"),
        ("logistic", {"column": "horTh", "times": 1}, "only for survival"),
        ("weibull", {"column": "horTh"}, "give times"),
        ("weibull", {"column": "horTh", "times": 0}, "positive"),
        ("cox", {"column": "horTh", "times": 5000}, "follow-up ends"),
    ],
)
def test_bad_requests_for_risks(model, arguments, message):
    est, X, _ = trial(model)
    with pytest.raises(ValueError, match=message):
        adjusted_risk(est, X, **arguments)


@pytest.mark.parametrize("focus", ["auto", ["tgrade"]])
def test_weibull_time_ratios_are_survregs_to_within_the_correction(focus):
    est = trial("weibull", focus=focus)[0]
    table = est.summary(time_ratios=True)[1:-1]
    coef, error = (np.array(reference()[f"gbsg2 weibull {part}"]) for part in ("coef", "error"))
    assert_allclose(np.log(table.raw_estimate), coef, rtol=1e-5)
    assert_allclose(np.log(table.estimate), est.aft_coef_)
    assert_allclose(table.std_error / table.estimate, error, rtol=0.1)
    assert_allclose(np.log(table.ci_upper / table.ci_lower), 3.92 * error, rtol=0.12)
    assert_allclose(table.z, -est.summary().z[1:-1], rtol=0.1)
    assert ((table.p_value < 0.05) == ((table.ci_lower > 1) | (table.ci_upper < 1))).all()


@given(model=st.sampled_from(ALL), seed=st.integers(0, 10**6), count=st.integers(2, 5))
def test_pooling_follows_rubin_and_barnard(model, seed, count):
    rng, fits = np.random.default_rng(seed), []
    X = rng.standard_normal((80, 2))
    y = outcome(model, X[:, 0], rng)
    for _ in range(count):
        X[:20, 0] = rng.standard_normal(20)
        fits.append(make_pipeline(StandardScaler(with_std=False), ESTIMATORS[model]()).fit(X, y))
    rows = pd.DataFrame([each[-1].summary(details=True).loc["x0"] for each in fits])
    added = (count + 1) / count * rows.estimate.var()
    total = (rows.std_error**2).mean() + added
    residual = y["event"].sum() - 2 if model == "cox" else 77 - (model != "logistic")
    complete = rows.df.clip(upper=residual).mean()
    old = (count - 1) * (total / added) ** 2
    observed = (complete + 1) / (complete + 3) * complete * (1 - added / total)
    law = stats.t(old * observed / (old + observed), rows.estimate.mean(), np.sqrt(total))
    table = pooled_summary(fits, level=0.9, exponentiate=True)
    assert_allclose(np.log(table.loc["x0", LIMITS]), [law.median(), *law.interval(0.9)])
    assert table.p_value["x0"] == pytest.approx(2 * min(law.cdf(0), law.sf(0)))
    if "(rho)" in table.index:
        assert table.estimate["(rho)"] == pytest.approx(
            stats.gmean([each[-1].rho_ for each in fits])
        )


def test_fits_that_cannot_be_pooled():
    est, X, y = trial("cox")
    for others, message in [
        ([], "at least two"),
        ([trial("cox", formula="age")[0]], "of one model"),
        ([fit("cox", X.assign(age=X["age"] + 1), y, formula=FORMULA)], r"knots.*'bs\(age, df=4\)'"),
    ]:
        with pytest.raises(ValueError, match=message):
            pooled_summary([est, *others])
    with pytest.warns(UserWarning, match="All the fits are equal"):
        pooled_summary([est, est])


def test_long_calls_log_their_progress(caplog):
    with caplog.at_level("INFO", "sklearn_debias"):
        term_tests(*trial("cox"))
    for stage in ("Read 686 rows", "Step 2", "Correcting", "Testing tgrade"):
        assert stage in caplog.text


def test_a_pooled_shape_that_is_all_but_unknown_has_no_upper_limit():
    X, y = make_data("weibull", n=40, p=1)
    fits = [fit("weibull", X + shift * X**2, y) for shift in (0, 0.1)]
    for est in fits:
        est.covariance_[-1, -1] *= 1e9
    assert pooled_summary(fits).ci_upper["(rho)"] == np.inf


def test_the_adjusted_ratio_of_rates_is_the_rate_ratio():
    X, y = make_data("poisson", n=3000, p=3)
    est = fit("poisson", X, y)
    ratio = adjusted_risk(est, X, 0, [0, 1]).loc[1, ["ratio", "ratio_lower", "ratio_upper"]]
    assert_allclose(ratio, est.summary(exponentiate=True).loc["x0", LIMITS], rtol=1e-4)
