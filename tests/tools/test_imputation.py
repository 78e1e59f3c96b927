"""Multiple imputation: the cells that it draws, the pooled results, and new rows."""

import logging
import pickle
import warnings
from types import SimpleNamespace

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

import sklearn_debias as sd
from every_model import draw
from helpers import assert_mean_near, warnings_of
from sklearn_debias import DebiasedLinearRegression as Linear
from sklearn_debias import DebiasedLogisticRegression as Logistic
from sklearn_debias._tools.chained_equations import draw_regression, match_donors
from sklearn_debias._tools.pooling import pooled_chi_squares
from sklearn_debias._tools.replay import replay
from sklearn_debias._tools.working_model import _law_of_counts

pytestmark = pytest.mark.filterwarnings("ignore:.*imputations are too few")


def imputer(estimator=None, count=3, **params):
    params = {"max_iter": 2, "random_state": 0} | params
    return sd.MultipleImputation(estimator or Logistic(), n_imputations=count, **params)


def cohort(n=150, seed=0):
    """Return a frame in which all but ``age`` lack a fifth of their cells, and two classes."""
    rng = np.random.default_rng(seed)
    age = rng.normal(60, 10, n)
    X = pd.DataFrame(
        {
            "age": age,
            "dose": np.exp(age / 30 + rng.normal(size=n) / 2),
            "stage": rng.integers(1, 5, n).astype(float),
            "site": rng.choice(["arm", "leg", "lung"], n).astype(object),
        }
    )
    y = (np.log(X.dose) - 2 + (X.site == "leg") + rng.logistic(size=n) > 0).to_numpy(dtype=int)
    is_lost = rng.random(X.shape) < [0, 0.2, 0.2, 0.2]
    return X.mask(is_lost), y


def lose(X, columns, rng, share=0.3, by=None):
    """Blank some cells, more often where ``by`` is above its median."""
    chance = share if by is None else np.where(by > np.median(by), 1.5, 0.5) * share
    return X.assign(**{name: X[name].mask(rng.random(len(X)) < chance) for name in columns})


# --- The cells


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_cells_are_copied_from_seen_ones_and_nothing_else_changes(seed):
    X, y = cohort(seed=seed)
    X.index = np.random.default_rng(seed).integers(0, 20, len(X))
    before = X.copy()
    first, second = imputer(count=2, random_state=seed).fit(X, y).complete(X)
    assert_frame_equal(X, before)
    assert not first.equals(second)
    assert first.notna().all(axis=None)
    assert all(first[name].isin(X[name]).all() for name in X)
    assert_array_equal(first.to_numpy()[X.notna()], X.to_numpy()[X.notna()])
    assert first.index.equals(X.index)


LIBRARIES = {
    "nullable": lambda X: X.convert_dtypes(),
    "arrow types": lambda X: X.convert_dtypes(dtype_backend="pyarrow"),
    "categories": lambda X: X.astype({"site": "category"}),
    "blank text": lambda X: X.fillna({"site": " "}),
    "polars": pl.from_pandas,
    "pyarrow": pa.Table.from_pandas,
}


@pytest.mark.parametrize("library", LIBRARIES)
def test_every_kind_of_frame_gives_the_same_fit_and_keeps_its_types(library):
    X, y = cohort()
    expected = imputer().fit(X, y)
    table = LIBRARIES[library](X)
    fit = imputer().fit(table, y)
    assert_allclose(fit.summary(), expected.summary())
    assert_allclose(fit.predict_proba(table), expected.predict_proba(X))
    filled = fit.complete(table)[0]
    assert type(filled) is type(table)
    if isinstance(table, pd.DataFrame):
        assert filled.dtypes.equals(table.dtypes)


def test_an_array_gives_the_fit_of_its_frame():
    X, y = cohort()
    X = X.drop(columns="site")
    assert_allclose(imputer().fit(X.to_numpy(), y).coef_, imputer().fit(X, y).coef_)


def test_units_and_origins_change_no_draw():
    X, y = cohort()
    moved = X.assign(age=X.age / 10 - 6, dose=1000 * X.dose + 5)
    formula = "age * dose + stage + site"
    fit, other = (imputer(Logistic(formula=formula)).fit(frame, y) for frame in (X, moved))
    assert_allclose(other.complete(moved)[0].dose, 1000 * fit.complete(X)[0].dose + 5)
    assert_allclose(other.predict_proba(moved), fit.predict_proba(X), atol=1e-6)


def test_a_seed_gives_one_result_for_any_number_of_jobs():
    X, y = cohort()
    table = imputer().fit(X, y).summary()
    assert_allclose(imputer(n_jobs=2).fit(X, y).summary(), table, rtol=1e-10)
    assert not np.allclose(imputer(random_state=1).fit(X, y).summary(), table)


def test_other_columns_inform_the_cells_but_ids_do_not():
    rng = np.random.default_rng(0)
    dose = np.sort(rng.normal(size=300))
    X = lose(pd.DataFrame({"dose": dose}), ["dose"], rng)
    X["patient_id"] = np.arange(300) // 2
    X["number"] = np.arange(300)
    y = rng.random(300) < 0.5

    def agreement(frame, is_lost):
        fit = imputer(Logistic(formula="dose")).fit(frame, y)
        filled = fit.complete(frame)[0]
        assert_frame_equal(filled.iloc[:, 1:], frame.iloc[:, 1:])
        return np.corrcoef(filled.dose[is_lost], dose[is_lost])[0, 1]

    assert abs(agreement(X, X.dose.isna())) < 0.3
    with_proxy = lose(X.assign(proxy=dose + rng.normal(size=300) / 10), ["proxy"], rng, 0.05)
    assert agreement(with_proxy, X.dose.isna() & with_proxy.proxy.notna()) > 0.9


@pytest.mark.parametrize(
    "made",
    [
        lambda X, y: X.dose > 8,
        lambda X, y: X.dose.fillna(X.dose.median()),
        lambda X, y: X.dose.isna(),
        lambda X, y: X.dose.ffill().bfill(),
        lambda X, y: np.random.default_rng(0).poisson(1 + 9 * y),
        lambda X, y: X.dose / X.age,
        lambda X, y: np.where(y, "dead", "well"),
        lambda X, y: np.r_[np.inf, X.age[1:]],
    ],
)
def test_a_column_that_would_mislead_informs_nothing(made):
    X, y = cohort()
    fit = imputer(Logistic(formula="age + dose + stage + site"))
    assert_allclose(clone(fit).fit(X.assign(made=made(X, y)), y).coef_, fit.fit(X, y).coef_)


@pytest.mark.parametrize("factor", [2.2, -1])
def test_one_measurement_in_two_units_is_drawn_once(factor):
    X, y = cohort()
    X["again"] = factor * X.dose
    with pytest.warns(UserWarning, match="linear combinations of earlier columns: 'again'"):
        filled = imputer().fit(X, y).complete(X)[0]
    assert_allclose(filled.again, factor * filled.dose)


def test_a_column_of_the_clusters_stays_constant_in_each():
    rng = np.random.default_rng(0)
    patient = np.arange(240) // 3
    X = pd.DataFrame({"weight": rng.normal(size=80)[patient], "patient": patient})
    X = lose(X, ["weight"], rng, 0.45)
    fit = imputer(Logistic(cluster="patient")).fit(X, rng.random(240) < 0.5)
    assert (X.groupby("patient").weight.count() == 0).any()
    assert (fit.complete(X)[0].groupby("patient").weight.nunique() == 1).all()


@pytest.mark.parametrize("n_strata", [5, 60])
def test_cells_follow_their_stratum(n_strata):
    rng = np.random.default_rng(0)
    centre = np.arange(480) % n_strata
    level = 3 * rng.normal(size=n_strata)[centre]
    X = pd.DataFrame({"lab": level + rng.normal(size=480), "centre": centre})
    X = lose(X, ["lab"], rng)
    fit = imputer(sd.DebiasedCoxPH(strata=["centre"])).fit(X, rng.exponential(size=480))
    assert (fit.complete(X)[0].lab - level)[X.lab.isna()].std() < 1.6


def test_counts_are_repeated_rows():
    X, y = cohort()
    counts = np.random.default_rng(0).choice([0, 1, 2], len(X), p=[0.1, 0.7, 0.2])
    rows = np.repeat(np.arange(len(X)), counts)
    counted = imputer().fit(X, y, counts)
    assert_allclose(counted.summary(), imputer().fit(X.iloc[rows], y[rows]).summary())
    assert len(counted.complete(X)[0]) == counts.sum()


def test_an_average_counts_each_row_once_unless_it_is_given_the_counts():
    X, y = cohort()
    counts = 1 + 2 * (X.age > 60)
    fit = imputer().fit(X, y, counts)
    with pytest.warns(UserWarning, match="each row counts once"):
        unweighted = sd.adjusted_risk(fit, X, "site")
    assert_allclose(unweighted, sd.adjusted_risk(fit, X, "site", sample_weight=1))


def test_splines_have_the_knots_of_the_seen_cells_in_every_copy():
    X, y = cohort()
    formula = "ns(dose, df=3)"
    seen = X.dose.notna().to_numpy()
    expected = sd.model_matrix(Logistic(formula=formula).fit(X[seen], y[seen]), X[seen])
    for fit in imputer(Logistic(formula=formula)).fit(X, y).estimators_:
        assert_allclose(sd.model_matrix(fit, X[seen]), expected, atol=1e-12)


def test_a_free_coefficient_is_drawn_from_the_posterior_of_least_squares():
    rng = np.random.default_rng(0)
    free = np.column_stack([np.ones(100), rng.normal(size=100)])
    response = free @ [0, 0.6] + rng.normal(size=100)
    copies = np.tile(response[:, None], 4000)
    means, _ = draw_regression(free, free[:, :0], copies, np.arange(100), rng)
    slopes = np.linalg.lstsq(free, means, rcond=None)[0][1]
    textbook = stats.linregress(free[:, 1], response)
    assert slopes.mean() == pytest.approx(textbook.slope, abs=0.01)
    assert slopes.std() == pytest.approx(textbook.stderr, rel=0.05)


def test_the_copies_are_as_unsure_of_a_mean_as_the_seen_cells_are():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"dose": np.r_[rng.normal(size=60), np.full(340, np.nan)]})
    with pytest.warns(UserWarning, match=r"mostly missing: dose \(85%\)"):
        fit = imputer(Linear(), count=80, max_iter=1).fit(X, rng.normal(size=400))
    between = np.var([frame.dose[60:].mean() for frame in fit.complete(X)], ddof=1)
    assert 0.6 < between / (X.dose.var() * (1 / 60 + 1 / 340)) < 2


# --- Known truths


@pytest.mark.parametrize("model", ["logistic", "cox"])
def test_many_columns_neither_inflate_nor_dilute_the_effects(model):
    slopes = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        whole = pd.DataFrame(rng.normal(size=(300, 40))).add_prefix("x")
        coef = np.resize([0.2, 0.2, -0.2, -0.2], 40)
        estimator, _, y = draw(model, whole, coef, rng)
        X = lose(whole, whole.columns[::2], rng, 0.25)
        found = imputer(estimator, count=2).fit(X, y).coef_.ravel()
        slopes.append(found @ coef / (estimator.fit(whole, y).coef_.ravel() @ coef))
    assert np.mean(slopes) == pytest.approx(1, abs=0.1)


def test_an_interaction_survives_cells_that_are_missing_by_the_outcome():
    rng = np.random.default_rng(0)
    whole = pd.DataFrame({"lab": rng.normal(size=4000), "arm": np.arange(4000) % 2})
    y = (whole.lab * (whole.arm - 0.3) + rng.normal(size=4000)).to_numpy()
    X = lose(whole, ["lab"], rng, 0.4, by=y)
    assert_allclose(imputer(Linear(formula="lab * arm")).fit(X, y).coef_, [-0.3, 0, 1], atol=0.1)


def test_the_product_of_two_measurements_survives():
    rng = np.random.default_rng(0)
    whole = pd.DataFrame({"x": rng.normal(size=3000), "z": rng.normal(size=3000)})
    y = (whole.x + whole.z + whole.x * whole.z + rng.normal(size=3000)).to_numpy()
    fit = imputer(Linear(formula="x * z"), max_iter=5).fit(lose(whole, ["x"], rng, 0.4), y)
    assert_allclose(fit.coef_, 1, atol=0.06)


@pytest.mark.parametrize("size", [2, 1e6])
def test_counts_with_an_exposure_keep_a_strong_effect(size):
    rng = np.random.default_rng(0)
    whole = pd.DataFrame({"x": rng.normal(size=4000), "years": rng.lognormal(size=4000)})
    y = rng.poisson(whole.years * np.exp(0.8 * whole.x) * rng.gamma(size, 1 / size, 4000))
    poisson = sd.DebiasedPoissonRegressor(exposure="years")
    fit = imputer(poisson, max_iter=5).fit(lose(whole, ["x"], rng, 0.4, by=y), y)
    assert fit.coef_[0] == pytest.approx(0.8, abs=0.06)


@pytest.mark.parametrize("model", ["matched", "cox"])
def test_pairs_that_look_alike_keep_their_effect(model):
    rng = np.random.default_rng(0)
    pair = np.arange(8000) // 2
    whole = pd.DataFrame({"x": 3 * rng.normal(size=4000)[pair] + rng.normal(size=8000)})
    whole["pair"] = pair
    time = rng.exponential(size=8000) / np.exp(0.7 * whole.x)
    estimator, y = sd.DebiasedCoxPH(strata=["pair"]), time
    if model == "matched":
        estimator = sd.DebiasedConditionalLogisticRegression(strata=["pair"])
        y = time == time.groupby(pair).transform("min")
    fit = imputer(estimator, max_iter=5).fit(lose(whole, ["x"], rng), y)
    assert fit.summary().loc["x", "estimate"] == pytest.approx(0.7, abs=0.09)


def test_the_working_law_of_counts_is_the_negative_binomial_that_drew_them():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(5000, 1))
    mean = np.exp(1 + X[:, 0] / 2)
    y = rng.negative_binomial(2, 2 / (2 + mean))
    raw = replay(sd.DebiasedPoissonRegressor(robust=True).fit(X, y), X, y, None).raw
    family, dispersion = _law_of_counts(raw, effective_df=1)
    assert (family.size, dispersion) == pytest.approx((2, 1), rel=0.1)

    means = np.array([0.5, 9.0])
    expected = stats.nbinom.logpmf(4, family.size, family.size / (family.size + means))
    found = family.terms(np.log(means), np.full(2, 4.0)).value
    assert_allclose(np.diff(found), np.diff(expected))


def test_a_risk_ratio_is_kept():
    rng = np.random.default_rng(0)
    whole = pd.DataFrame({"exposed": (rng.random(20000) < 0.3).astype(float)})
    y = (rng.random(20000) < 0.45 * 2**whole.exposed).astype(int)
    fit = imputer(sd.DebiasedPoissonRegressor(robust=True), max_iter=5)
    fit.fit(lose(whole, ["exposed"], rng, 0.45), y)
    assert fit.coef_[0] == pytest.approx(np.log(2), abs=0.035)


def test_outliers_in_y_do_not_hide_it_from_the_other_rows():
    rng = np.random.default_rng(0)
    whole = pd.DataFrame({"x": rng.normal(size=5000)})
    y = whole.x + rng.normal(size=5000) * np.where(rng.random(5000) < 0.02, 10, 0.5)
    fit = imputer(Linear(), max_iter=5).fit(lose(whole, ["x"], rng, 0.45), y)
    assert fit.coef_[0] == pytest.approx(1, abs=0.08)


def test_a_nearly_exact_line_stays_so():
    rng = np.random.default_rng(0)
    whole = pd.DataFrame({"x": rng.normal(size=1000), "z": rng.normal(size=1000)})
    y = (whole.x + whole.z + rng.normal(size=1000) / 20).to_numpy()
    fit = imputer(Linear(), max_iter=5).fit(lose(whole, ["x"], rng), y)
    assert_allclose(fit.coef_, 1, atol=0.02)
    assert fit.scale_ < 0.075


def test_sampling_weights_reach_the_imputer():
    rng = np.random.default_rng(0)
    lab = rng.normal(size=12000)
    chance = np.where(lab > 0.5, 0.5, 0.1)
    is_sampled = rng.random(12000) < chance
    X = lose(pd.DataFrame({"lab": lab[is_sampled]}), ["lab"], rng, 0.4)
    weights = 1 / chance[is_sampled]
    fit = imputer(Linear(weight_type="sampling")).fit(X, rng.normal(size=len(X)), weights)
    assert np.average(fit.complete(X)[0].lab, weights=weights) == pytest.approx(0, abs=0.1)


# --- Pooling


def test_the_table_follows_rubins_rules():
    X, y = cohort()
    fit = imputer(Linear(), count=5).fit(X, y + X.age.to_numpy() / 10)
    tables = [one.summary() for one in fit.estimators_]
    estimates = np.array([table["estimate"] for table in tables])
    within = np.mean([table["std_error"] ** 2 for table in tables], axis=0)
    between = (1 + 1 / 5) * estimates.var(axis=0, ddof=1)
    share = between / (within + between)
    observed = (144 + 1) / (144 + 3) * 144 * (1 - share)  # Barnard and Rubin (1999)
    degrees = 1 / (share**2 / 4 + 1 / observed)

    table = fit.summary(details=True)
    assert_allclose(table["estimate"], estimates.mean(axis=0))
    assert_allclose(table["std_error"], np.sqrt(within + between))
    assert_allclose(table["df"], degrees)
    increase = between / within
    assert_allclose(table["missing_information"], (increase + 2 / (degrees + 3)) / (1 + increase))
    assert_allclose(np.r_[fit.intercept_, fit.coef_], table["estimate"])
    assert_allclose(np.sqrt(np.diag(fit.covariance_)), table["std_error"])


def test_chi_squares_are_pooled_as_by_mice():
    statistics = [6.1, 9.4, 4.2, 11.0, 7.7]
    tests = [(value, 3, stats.chi2.sf(value, 3)) for value in statistics]
    statistic, _, p_value = pooled_chi_squares(tests)
    # From R's mitml 0.4.4, which computes mice's D2.
    assert (statistic / 3, p_value) == pytest.approx((1.63045791, 0.197747), rel=1e-5)


def test_the_summary_takes_the_estimators_own_options():
    X, y = cohort()
    classes = imputer().fit(X, np.array(list("abc"))[y + (X.age > 65)])
    against_a = classes.summary(reference="a")
    against_b = classes.summary(reference="b")
    assert_allclose(against_b.loc["a", "estimate"], -against_a.loc["b", "estimate"])
    assert_allclose(against_b.loc["a", "std_error"], against_a.loc["b", "std_error"])
    assert_allclose(classes.summary(raw=True)["estimate"], classes.summary()["raw_estimate"])

    times = imputer(sd.DebiasedWeibullRegressor()).fit(X, X.age * (1 + y))
    by_fit = [one.summary(time_ratios=True).loc["dose", "estimate"] for one in times.estimators_]
    ratios = times.summary(time_ratios=True)
    assert ratios.loc["dose", "estimate"] == pytest.approx(stats.gmean(by_fit))


@pytest.mark.parametrize(
    "tool",
    [
        lambda fit, X, y: sd.term_tests(fit, X, y),
        lambda fit, X, y: sd.contrast(fit, {"site[leg]": 1, "site[lung]": -1}),
        lambda fit, X, y: sd.effects(fit, X, "dose", [5, 9], reference=7),
        lambda fit, X, y: sd.adjusted_risk(fit, X, "site"),
    ],
)
def test_a_tool_gives_what_it_gives_the_list_of_fits(tool):
    X, y = cohort()
    fit = imputer().fit(X, y)
    assert_frame_equal(tool(fit, X, y), tool(fit.estimators_, fit.complete(X), y))


def test_a_tool_refuses_other_incomplete_rows():
    X, y = cohort()
    with pytest.raises(ValueError, match="not the table that was imputed"):
        sd.adjusted_risk(imputer().fit(X, y), X[::-1], "site")


def test_the_description_states_the_shares_the_method_and_the_assumption():
    X, y = cohort()
    text = imputer().fit(X, y).describe()
    assert f"dose ({X.dose.isna().mean():.0%})" in text
    assert f"missing in {X.isna().any(axis=1).sum()} rows" in text
    for words in ("missing at random", "3 times by chained equations", "Rubin's rules"):
        assert words in text


# --- Errors, warnings and progress


@pytest.mark.parametrize(
    ("estimator", "role"),
    [
        (sd.DebiasedCoxPH(strata=["stage"]), "strata"),
        (sd.DebiasedPoissonRegressor(exposure="stage"), "exposure"),
        (Linear(cluster="stage"), "clusters"),
    ],
)
def test_a_column_with_a_role_must_be_complete(estimator, role):
    X, y = cohort()
    with pytest.raises(ValueError, match=f"'stage' holds the {role}, which cannot be imputed"):
        imputer(estimator).fit(X, y + 1)


def test_bad_input_is_named_and_leaves_no_fit():
    X, y = cohort()
    gap = np.where(np.arange(len(y)) == 3, np.nan, 1)
    fit = imputer().fit(X, y)
    with pytest.raises(ValueError, match="Every cell of 'dose' is missing"):
        fit.fit(X.assign(dose=np.nan), y)
    with pytest.raises(NotFittedError):
        fit.predict(X)
    with pytest.raises(ValueError, match=r"\by\b.*(NaN|missing)"):
        fit.fit(X, y * gap)
    with pytest.raises(ValueError, match="sample_weight"):
        fit.fit(X, y, gap)
    with pytest.raises(ValueError, match="n_imputations"):
        imputer(count=1).fit(X, y)
    with pytest.raises(TypeError, match="takes an estimator of sklearn_debias"):
        imputer(StandardScaler()).fit(X, y)
    with pytest.raises(ValueError, match=r"'dose'.*MultipleImputation"):
        Logistic().fit(X.drop(columns="site"), y)


def test_too_few_imputations_are_warned_of_with_a_number_that_is_enough():
    X, y = cohort()
    with pytest.warns(UserWarning, match="3 imputations are too few") as caught:
        imputer().fit(X, y)
    needed = int(str(caught[-1].message).split("=")[-1].split(".")[0])
    assert not warnings_of(imputer(count=needed, max_iter=1).fit, X, y)


def test_an_alias_that_the_draws_break_is_warned_of():
    X, y = cohort()
    with pytest.warns(UserWarning, match="complete rows, 'total' is a linear combination"):
        imputer().fit(X.assign(total=X.age + X.dose), y)


def test_a_term_that_a_draw_leaves_undefined_is_blamed_on_it():
    X, y = cohort()
    X["highest"] = X.dose.fillna(1) + 0.1
    with pytest.raises(ValueError, match=r"log of a negative number.*the cause is an imputed one"):
        imputer(Logistic(formula="log(highest - dose)")).fit(X, y)


def test_a_needed_column_that_follows_the_outcome_is_used_and_warned_of():
    rng = np.random.default_rng(0)
    x = rng.normal(size=600)
    time = rng.exponential(size=600) / np.exp(x)
    X = lose(pd.DataFrame({"x": x, "proxy": x + rng.normal(size=600)}), ["x"], rng)
    fit = imputer(sd.DebiasedCoxPH(formula="x")).fit(X, time)  # which is silent
    assert "informed by proxy" in fit.describe()

    dose = time * np.exp(x / 2)
    is_lost = (dose > np.median(dose)) & (rng.random(600) < 0.6)
    with pytest.warns(UserWarning, match="used 'dose', which the model lacks"):
        fit.fit(pd.DataFrame({"x": np.where(is_lost, np.nan, x), "dose": dose}), time)
    assert "informed by dose" in fit.describe()


@pytest.mark.parametrize(
    "effect_of_outcome",
    [
        lambda x, y, noise: np.exp(x + noise) * (1 + 4 * y),
        lambda x, y, noise: x * y + noise,
        lambda x, y, noise: x + noise * (1 + 5 * y),
        lambda x, y, noise: np.exp(0.4 * x + noise) + 5 * y * (np.arange(len(y)) % 8 == 0),
    ],
    ids=["level", "slope", "spread", "tail"],
)
def test_a_column_that_the_outcome_affects_is_set_aside_if_it_is_not_needed(effect_of_outcome):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 600))
    y = x + rng.logistic(size=600) > 0
    X = lose(pd.DataFrame({"x": x}), ["x"], rng)
    with_cost = X.assign(cost=effect_of_outcome(x, y, 0.3 * noise))
    fit = imputer(Logistic(formula="x")).fit(with_cost, y)
    assert_allclose(fit.coef_, imputer(Logistic(formula="x")).fit(X, y).coef_)
    assert "did not use cost" in fit.describe()


def test_a_compatible_match_leaves_the_exact_law_of_a_cell_as_it_is():
    """A cell is N(0, 1), and its outcome adds N(0, 1). So the cell's slope on that is 0.5."""
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 100_000))
    y = x + noise
    rows = np.arange(len(x))
    likelihoods = SimpleNamespace(at=lambda at, donors: -((y[at, None] - x[donors]) ** 2) / 2)
    matches = match_donors(np.zeros((len(x), 1)), x[:, None], rows, rows, likelihoods, rng)
    assert np.polyfit(y, x[matches], 1)[0] == pytest.approx(0.5, abs=0.006)


@pytest.mark.parametrize("kind", ["curved", "by outcome", "wild cell", "infinite", "long tail"])
@pytest.mark.filterwarnings("ignore:The imputations used")
def test_a_column_that_decides_what_is_missing_keeps_the_effect_unbiased(kind):
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 4000))
    y = x + rng.logistic(size=4000) > 0
    proxy = x + noise / 2
    other, log_odds = {
        "curved": (proxy + y, 1.5 * np.abs(proxy + y - 0.5) - 2.5),
        "by outcome": (proxy + y, (proxy + y - 0.5) * (2 * y - 1) - 1),
        "wild cell": (np.append(9999, proxy[1:]), 1.5 * proxy * y - 1),
        "infinite": (np.append(-np.inf, proxy[1:]), 1.5 * proxy * y - 1),
        "long tail": (np.exp(2 * proxy), 1.5 * proxy * y - 1),
    }[kind]
    is_lost = log_odds + rng.logistic(size=4000) > 0
    X = pd.DataFrame({"x": np.where(is_lost, np.nan, x), "other": other})
    fit = imputer(Logistic(formula="x")).fit(X, y)
    assert_allclose(fit.coef_, Logistic().fit(x[:, None], y).coef_, rtol=0.12)


def test_curved_proxies_of_strong_columns_are_kept():
    rng = np.random.default_rng(0)
    a, b, noise = rng.normal(size=(3, 1000))
    y = 2 * a + 2 * b + rng.normal(size=1000)
    X = lose(pd.DataFrame({"a": a, "b": b}), ["a", "b"], rng, 0.4)
    X = X.assign(curved=a**2 + a + noise / 3, total=a + b + rng.normal(size=1000) / 3)
    fit = imputer(sd.DebiasedLinearRegression(formula="a + b")).fit(X, y)
    assert "informed by curved and total" in fit.describe()


def test_a_measurement_is_no_id_for_its_name_alone():
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 300))
    X = lose(pd.DataFrame({"x": x}), ["x"], rng).assign(
        body_mass_index=25 + x + noise, smoker_no=x > noise, ward_no=np.round(9 + x - noise)
    )
    fit = imputer(Logistic(formula="x")).fit(X, rng.random(300) < 0.5)
    assert "informed by body_mass_index and smoker_no." in fit.describe()


def test_a_warning_of_the_fits_is_given_once():
    X, y = cohort()
    messages = warnings_of(imputer().fit, X.assign(twin=X.age), y)
    assert sum("twin" in message for message in messages) == 1


def test_progress_is_logged(caplog):
    with caplog.at_level(logging.INFO, "sklearn_debias"):
        imputer().fit(*cohort())
    assert "copy 3 of 3" in caplog.text


# --- New rows


def test_new_rows_are_filled_each_on_its_own():
    X, y = cohort()
    fit = imputer().fit(X, y)
    new = cohort(12, seed=1)[0]
    new.loc[0, "age"] = np.nan  # which was complete in training
    new.loc[1] = np.nan
    alone = [fit.predict_proba(new[i : i + 1])[0] for i in range(12)]
    assert_allclose(fit.predict_proba(new), alone)
    with pytest.warns(UserWarning, match="take the filled values as known"):
        fit.predict_proba_interval(new)


def test_a_missing_term_gets_its_mean_given_the_rest_of_the_row():
    rng = np.random.default_rng(0)
    first = rng.normal(size=5000)
    X = pd.DataFrame({"first": first, "second": 2 + 0.8 * first + rng.normal(size=5000)})
    fit = imputer(Linear()).fit(X, X.second + rng.normal(size=5000))
    new = pd.DataFrame({"first": [-1.0, 1.5], "second": np.nan})
    assert_allclose(fit.predict(new), [1.2, 3.2], atol=0.08)


@pytest.mark.parametrize("p", [4, 90])
def test_one_calibrated_equation_predicts_at_any_width(p):
    rng = np.random.default_rng(0)
    whole = pd.DataFrame(rng.normal(size=(70, p))).add_prefix("x")
    y = 2 * whole.x0 + rng.logistic(size=70) > 0
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        fit = imputer(Logistic(calibrate=True), count=2).fit(lose(whole, ["x0"], rng, 0.1), y)
    by_fit = [one.calibrated_coef_ for one in fit.estimators_]
    assert_allclose(fit.calibrated_coef_, np.mean(by_fit, axis=0))
    equation = whole @ fit.calibrated_coef_[0] + fit.calibrated_intercept_
    assert_allclose(fit.decision_function(whole), equation)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_validation_finds_no_signal_in_noise():
    concordances = []
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = pd.DataFrame(rng.normal(size=(120, 8))).add_prefix("x")
        X = lose(X, X.columns, rng, 0.45)
        table = sd.validate(imputer(count=2, max_iter=1), X, rng.random(120) < 0.5, cv=3)
        concordances.append(table.loc["concordance", "estimate"])
    assert_mean_near(concordances, 0.5)


# --- scikit-learn


def test_it_ends_a_pipeline_in_a_search():
    X, y = cohort()
    X = X.drop(columns="site")
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), imputer())
    grid = {"multipleimputation__estimator__alpha": ["auto"]}
    search = GridSearchCV(pipeline, grid, cv=2, scoring="neg_log_loss").fit(X, y)
    plain = imputer().fit(X, y)
    assert_allclose(search.predict_proba(X), plain.predict_proba(X), atol=1e-6)
    found, expected = (sd.adjusted_risk(fit, X, "dose", [5, 9]) for fit in (search, plain))
    assert_allclose(found, expected, atol=1e-6)


def test_a_pickle_keeps_all_but_the_data():
    X, y = cohort()
    fit = imputer().fit(X, y)
    saved = pickle.dumps(fit)
    loaded = pickle.loads(saved)
    assert_frame_equal(loaded.summary(), fit.summary())
    assert_frame_equal(loaded.complete(X)[1], fit.complete(X)[1])
    assert loaded.describe() == fit.describe()
    assert_array_equal(loaded.predict_proba(X), fit.predict_proba(X))
    assert_frame_equal(clone(loaded).fit(X, y).summary(), fit.summary())
    assert sum(age.tobytes() in saved for age in X.age.to_numpy()) <= 2  # the least and greatest


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("estimator", [Logistic(), Linear()])
def test_check_estimator(estimator):
    results = check_estimator(imputer(estimator, count=2, max_iter=1))
    unpassed = {result["check_name"] for result in results if result["status"] != "passed"}
    assert unpassed <= {"check_array_api_input"}  # that needs scipy to be set up for it


def test_an_earlier_fit_of_the_estimator_and_weights_of_0_or_1_leave_no_trace():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(150, 2)), columns=["a", "b"])
    y = X.a + rng.logistic(size=150) > 0
    used = sd.DebiasedLogisticRegression().fit(X, np.arange(150) % 3)
    X = X.assign(a=X.a.mask(X.index < 10))
    fits = [
        sd.MultipleImputation(est, random_state=0).fit(X, y, np.sign(np.arange(150) % 7))
        for est in (used, sd.DebiasedLogisticRegression())
    ]
    assert_allclose(fits[0].coef_, fits[1].coef_)
    assert "sampling weights" not in fits[0].describe()


def test_the_description_compares_the_errors_with_the_textbooks():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 12))).add_prefix("x")
    time = rng.exponential(np.exp(-X.x0))
    imputed = sd.MultipleImputation(sd.DebiasedCoxPH(), random_state=0)
    imputed.fit(X.assign(x1=X.x1.mask(X.index < 5)), time)
    ratios = [
        fit.summary().std_error / fit.summary(raw=True).std_error for fit in imputed.estimators_
    ]
    assert f"{np.mean(ratios, axis=0).max():.2f} times the textbook's" in imputed.describe()


def test_a_copy_of_the_outcome_that_lacks_some_cells_informs_nothing():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(150, 2)), columns=["a", "b"])
    y = X.a + rng.logistic(size=150) > 0
    X = X.assign(a=X.a.mask(X.index < 10), copy=y.astype(float).mask(X.index % 9 == 0))
    est = sd.MultipleImputation(sd.DebiasedLogisticRegression(formula="a + b"), random_state=0)
    assert "copy" not in est.fit(X, y).describe()
