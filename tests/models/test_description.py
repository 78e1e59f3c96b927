"""What a fit says of itself: its method, its paragraph, and the textbook's table."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import stats

import sklearn_debias
from helpers import ALL, EVERY, clustered, fit, fit_quietly, make_data, warnings_of
from studies import FORMULA, STUDIES, reference, target


@pytest.mark.parametrize(
    ("model", "shape", "params", "method", "words"),
    [
        ("logistic", {"p": 4}, {}, "firth", "Every coefficient was estimated with Firth's"),
        ("logistic", {"p": 30}, {}, "equations", "solved over the rows"),
        ("logistic", {}, {"formula": "1"}, "none", "nothing was corrected"),
        ("logistic", {}, {"fit_intercept": False}, "firth", "no intercept"),
        ("poisson", {"p": 30}, {}, "count identity", "Stein and Chen"),
        ("weibull", {"follow_up": np.inf}, {}, "exact", "the exact solution"),
        ("cox", {}, {"ties": "breslow"}, "equations", "Breslow's rule"),
        ("cox", {}, {"focus": [2, 4]}, "equations", "profile likelihood for x2 and x4, and"),
        ("cox", {}, {"alpha": 0.05}, "equations", "alpha = 0.05. The penalised estimates"),
        ("lognormal", {}, {"calibrate": True}, "equations", "Predictions come from"),
    ],
)
def test_a_fit_names_its_method(model, shape, params, method, words):
    est = fit(model, *make_data(model, **shape), **params)
    text = pickle.loads(pickle.dumps(est)).describe()
    assert est.method_ == method
    assert words in text
    besides = "" if model == "cox" or "fit_intercept" in params else " besides the intercept"
    assert f"{est.rank_} coefficients{besides} to 200 rows" in text
    assert f" {est.n_events_} " in text
    assert (f"{est.k_:.3f}" in text) == (est.k_ > 1.0005 or est.k_ < 0.9995)
    assert text.endswith(f"version {sklearn_debias.__version__}.")
    assert "sandwich" not in text


def test_the_paragraph_is_of_the_fit_and_not_of_later_settings():
    est = fit("cox", *clustered("cox"), cluster=4)
    text = est.describe()
    assert "The rows were in 40 clusters" in text
    assert f"to {est.summary(details=True)['df'].max():.0f})" in text
    assert est.set_params(cluster=None, ties="breslow").describe() == text


def test_without_a_maximum_there_is_no_raw_table_and_the_paragraph_says_why():
    X, y = make_data("logistic", p=2)
    est = fit_quietly("logistic", pd.DataFrame(X).add_prefix("x").assign(leak=y, flat=1), y)
    with pytest.raises(ValueError, match="does not exist, because column 'leak' separates"):
        est.summary(raw=True)
    assert "does not exist, because column 'leak'" in est.describe()
    assert "dropped flat" in est.describe()
    with pytest.raises(ValueError, match=r"alpha=0\.1"):
        fit("logistic", X, y, alpha=0.1).summary(raw=True)


@pytest.mark.parametrize("model", ALL)
def test_the_raw_table_is_rs(model):
    frame = STUDIES["gbsg2"]()
    est = fit(model, frame, target(model, frame), formula=FORMULA)
    table = est.summary(raw=True)
    if model == "weibull":
        ratios = est.summary(raw=True, time_ratios=True)
        table = ratios.assign(std_error=ratios.std_error / ratios.estimate)
        table["estimate"] = np.log(ratios.estimate)
    table = table.drop(["(intercept)", "(rho)"], errors="ignore")
    coef, error = (np.array(reference()[f"gbsg2 {model} {part}"]) for part in ("coef", "error"))
    assert_allclose(table[["estimate", "std_error"]].T, [coef, error], rtol=1e-4)
    assert_allclose(table.p_value, 2 * stats.norm.sf(np.abs(coef / error)), rtol=1e-3)


def test_the_raw_table_of_overdispersed_counts_is_poissons():
    X, y = make_data("poisson", p=3)
    y, counts = y**2, 1 + np.arange(200) % 3
    est = fit_quietly("poisson", np.c_[X, X[:, 0]], y, sample_weight=counts)
    peer = sm.GLM(y, sm.add_constant(X), sm.families.Poisson(), freq_weights=counts).fit()
    table = est.summary(raw=True)
    assert_allclose(table[["ci_lower", "ci_upper"]][:4], peer.conf_int(), rtol=1e-5)
    assert table.loc["x3"].isna().all()
    assert "overdispersed" in est.describe()


@pytest.mark.parametrize("model", EVERY)
@pytest.mark.parametrize("robust", [False, True])
def test_details_explain_each_p_value_and_limit(model, robust):
    X, y = make_data(model, p=20)
    est = fit_quietly(model, np.c_[X, np.ones(200)], y, robust=robust, focus=[1])
    table = est.summary(details=True)
    assert table.iloc[:, :-2].equals(est.summary())
    assert table.loc["x20"].isna().all()
    assert_allclose(table.p_value, 2 * stats.t.sf(table.z.abs(), table.df.clip(upper=1e9)), 1e-5)
    is_student = "Student" in est.describe()  # as counts that seem overdispersed are too
    assert is_student == np.isfinite(table.df["x2"])
    assert is_student or not robust
    assert table.limits[["x1", "x2"]].tolist() == ["profile", "t" if is_student else "Wald"]
    assert est.summary(details=True, exponentiate=True).df.equals(table.df)


def test_the_paragraph_tells_the_form_of_the_data():
    X, y = make_data("poisson", p=3)
    text = fit_quietly("poisson", X, y / 7, sample_weight=1 + np.arange(200) % 2).describe()
    assert "to 300 rows. Each row was counted as often" in text
    assert "fractions" in text
    assert "overdispersed" not in text
    y[:4] = 0
    text = fit_quietly("poisson", np.c_[X, np.arange(200) > 3], y, exposure=3).describe()
    assert "left out 4 rows with no exposure" in text
    X, y = make_data("cox", p=3)
    late = sklearn_debias.survival_target(time=y["time"], event=y["event"], entry=y["time"] / 9)
    assert "time of entry" in fit("cox", X, late).describe()
    bounds = sklearn_debias.interval_target(lower=y["time"], upper=2 * y["time"])
    assert "in an interval" in fit("weibull", X, bounds).describe()


def test_a_ridge_that_leaves_firths_estimates_alone_is_not_reported():
    X, y = make_data("logistic", p=3)
    plain, ridge = (fit("logistic", X, y, alpha=alpha) for alpha in (0, 0.1))
    assert_allclose(ridge.coef_, plain.coef_, rtol=1e-5)
    assert "ridge" not in ridge.describe()


def test_an_unconverged_fit_has_no_raw_table():
    est = fit_quietly("weibull", *make_data("weibull"), max_iter=1)
    with pytest.raises(ValueError, match="not converged"):
        est.summary(raw=True)


def test_a_paragraph_counts_the_dropped_columns_that_it_does_not_name():
    X, y = make_data("logistic", p=3)
    text = fit_quietly("logistic", np.tile(X, 100), y).describe()
    assert "We dropped x3, x4, x5, x6, x7, x8, x9, x10, x11, x12 and 287 more, which" in text


@pytest.mark.parametrize("classes", [2, 3])
@pytest.mark.parametrize("is_factor", [False, True])
def test_a_paragraph_names_few_of_many_separating_columns(classes, is_factor):
    rng = np.random.default_rng(0)
    level = np.minimum(np.arange(900) // 3, 40)
    y = np.where(level < 40, 0, rng.integers(classes, size=900))
    X = pd.DataFrame({"ward": [f"w{each}" for each in level]})
    if not is_factor:
        X = pd.DataFrame(np.eye(41)[level, :40])
        X = X.add_prefix("ward")
    text = fit_quietly("logistic", X, y).describe()
    assert "does not exist" in text
    assert all(sentence.count("ward") <= 20 for sentence in text.split(". "))


@pytest.mark.parametrize("model", EVERY)
@pytest.mark.parametrize("robust", [False, True])
def test_the_paragraph_compares_the_errors_with_the_textbooks(model, robust):
    X, y = make_data(model, p=40)
    est = fit_quietly(model, np.c_[X, X[:, 0]], y, robust=robust)
    ratios = (est.summary().std_error / est.summary(raw=True).std_error).filter(like="x")
    textbook = "the usual sandwich errors" if robust else "the textbook's errors"
    span = " to ".join(dict.fromkeys([f"{ratios.min():.2f}", f"{ratios.max():.2f}"]))
    assert f"were {span} times {textbook}" in est.describe()


def test_errors_that_are_the_textbooks_or_that_have_no_peer_are_not_compared():
    X, y = make_data("logistic", n=5000, p=2)
    assert "standard errors were" not in fit("logistic", X, y).describe()
    assert "standard errors were" not in fit("logistic", X, y, alpha=0.1).describe()


@pytest.mark.parametrize(
    ("model", "ratio"),
    [("logistic", "odds"), ("poisson", "rate"), ("weibull", "hazard"), ("lognormal", "time")],
)
def test_the_paragraph_names_the_ratio(model, ratio):
    assert f"are {ratio} ratios." in fit(model, *make_data(model, p=3)).describe()


def test_a_robust_poisson_fit_of_0_and_1_gives_risk_ratios():
    X, y = make_data("logistic", p=3)
    assert "are risk ratios" in fit("poisson", X, y, robust=True).describe()
    assert "are rate ratios" in fit("poisson", X, 2 * y, robust=True).describe()
    exposed = fit("poisson", np.c_[X, 1 + np.arange(200) % 3], y, robust=True, exposure=3)
    assert "are rate ratios" in exposed.describe()


def test_clustered_coefficients_are_called_marginal():
    X, y = clustered("cox")
    assert "the coefficients are marginal" in fit("cox", X, y, cluster=4).describe()
    assert "marginal" not in fit("cox", X[:, :4], y, robust=True).describe()
    stratified = fit("cox", np.c_[X, X[:, 4] % 2], y, cluster=4, strata=[5])
    assert "conditional on the strata" in stratified.describe()


@pytest.mark.parametrize("model", ["ordinal", "weibull"])
def test_a_penalty_that_is_not_jeffreys_is_not_called_so(model):
    x, y = np.repeat([0, 1], [45, 15])[:, None], np.repeat([0, 1, 2, 3], [30, 10, 10, 10])
    est = sklearn_debias.DebiasedOrdinalRegression()
    if model == "weibull":
        est = sklearn_debias.DebiasedWeibullRegressor()
        y = sklearn_debias.survival_target(time=1 + np.arange(60), event=x[:, 0] == 0)
    (warning,) = warnings_of(est.fit, x, y)
    for text in (warning, est.describe()):
        assert "leverage penalty" in text
        assert "Jeffreys" not in text
        assert "Firth" not in text
