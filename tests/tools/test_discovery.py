"""The selector of discoveries: its groups, its tests, its interface and its display."""

import pickle
import warnings
from itertools import pairwise

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import sklearn
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import sparse, stats
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.signal import lfilter
from scipy.spatial.distance import squareform
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import adjusted_rand_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator
from statsmodels.stats.multitest import multipletests

import sklearn_debias as sd
from sklearn_debias._models.base import model_of, read_study
from sklearn_debias._prediction.shrinkage import RowMode, Sites
from sklearn_debias._tools.cavity_tests import _condensed, _without_group, saddlepoint_factor
from sklearn_debias._tools.near_twins import group_columns

Logistic = sd.DebiasedLogisticRegression
Linear = sd.DebiasedLinearRegression


def search(estimator, X, y, sample_weight=None, **params):
    return sd.DebiasedSelectFdr(estimator, **params).fit(X, y, sample_weight)


def chain(rng, n, p, correlation):
    return lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], rng.normal(size=(n, p)))


def panel(n=150, p=60, seed=0):
    """Return a frame and a measurement that rises with g0, falls with g1, and is high at site c."""
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("g")
    X["twin"] = -X.g0 + 0.5 * rng.normal(size=n)
    X["site"] = rng.choice(list("abc"), n)
    X["age"] = rng.normal(60, 10, n)
    return X, X.g0 - X.g1 + 2 * (X.site == "c") + X.age / 20 + rng.normal(size=n)


def z_of(selector):
    return stats.norm.isf(selector.pvalues_ / 2)


# --- The groups


def groups_of(X, cut=0.7):
    return group_columns(X - X.mean(axis=0), np.arange(X.shape[1]), cut)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(seed=st.integers(0, 10**6), p=st.integers(2, 700), cut=st.floats(0.6, 0.95))
def test_the_groups_are_those_of_scipys_average_linkage(seed, p, cut):
    rng = np.random.default_rng(seed)
    X = rng.permutation(chain(rng, 60, p, 0.9) * rng.choice([-1, 1], p), axis=1)
    distances = squareform(1 - np.abs(np.corrcoef(X.T)), checks=False)
    expected = fcluster(linkage(distances, "average"), 1 - cut, "distance")
    assert adjusted_rand_score(groups_of(X, cut), expected) == 1


def test_a_group_that_grows_large_is_nearly_the_exact_one():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 1)) + rng.normal(size=(100, 1200)) * rng.uniform(0.1, 1.5, 1200)
    distances = squareform(1 - np.abs(np.corrcoef(X.T)), checks=False)
    expected = fcluster(linkage(distances, "average"), 0.3, "distance")
    assert np.bincount(expected).max() > 500
    assert adjusted_rand_score(groups_of(X), expected) > 0.93


def test_tied_correlations_are_settled_whatever_the_order_and_the_units():
    rng = np.random.default_rng(0)
    X = (rng.random((20, 300)) < 0.1).astype(float)
    X = X[:, X.any(axis=0)]
    order = rng.permutation(X.shape[1])
    moved = (X * rng.normal(size=X.shape[1]) + 7)[:, order]
    assert adjusted_rand_score(groups_of(moved, 0.6), groups_of(X, 0.6)[order]) == 1


def test_the_groups_do_not_depend_on_the_outcome():
    rng = np.random.default_rng(0)
    X = chain(rng, 60, 80, 0.75)
    time = rng.exponential(size=60)
    late_events = sd.survival_target(time=time, event=time > np.median(time))
    assert_array_equal(search(sd.DebiasedCoxPH(), X, late_events).groups_, groups_of(X))


def test_a_row_of_wild_cells_leaves_the_groups_as_they_are():
    X, y = panel()
    wild = X.copy()
    wild.loc[0, X.filter(like="g").columns] = 999
    assert_array_equal(search(Linear(), wild, y).groups_, search(Linear(), X, y).groups_)


@pytest.mark.parametrize("role", ["strata", "adjust_for"])
def test_a_known_batch_makes_no_twins(role):
    rng = np.random.default_rng(0)
    batch = np.arange(200) % 2
    X = np.column_stack([rng.normal(size=(200, 20)) + 4 * batch[:, None], batch])
    cox = sd.DebiasedCoxPH(strata=[20] if role == "strata" else None)
    selector = search(
        cox, X, rng.exponential(size=200), adjust_for=[] if role == "strata" else [20]
    )
    assert selector.groups_.tolist() == [*range(20), -1]


def test_noise_in_matched_pairs_has_no_principal_component():
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.normal(size=(200, 500)), np.arange(200) // 2])
    matched = sd.DebiasedConditionalLogisticRegression(strata=[500])
    assert "component" not in search(matched, X, np.arange(200) % 2).describe()


# --- The tests


@pytest.mark.parametrize("size", [3, 12])
def test_a_groups_directions_are_its_residuals_on_the_other_columns(size):
    rng = np.random.default_rng(0)
    rows, variances = rng.normal(size=(8, 20)), rng.exponential(size=20)

    def residuals(kept):
        kernel = (rows[:, kept] * variances[kept]) @ rows[:, kept].T
        return np.linalg.solve(np.eye(8) + kernel, rows[:, :size]).T

    found = _without_group(residuals(slice(None)), rows[:, :size].T, 1 / variances[:size])
    assert_allclose(found, residuals(slice(size, None)), atol=1e-10)


def test_the_saddlepoint_gives_the_tail_of_a_permutation_test():
    rng = np.random.default_rng(0)
    column = (np.arange(200) < 8).astype(float)
    residuals = rng.exponential(size=200)
    residuals[:8] += 2
    z = np.corrcoef(column, residuals)[0, 1] * np.sqrt(200)
    sums = residuals[rng.integers(200, size=(400_000, 8))].sum(axis=1)
    expected = np.mean(sums >= residuals[:8].sum())
    found = stats.norm.sf(z * saddlepoint_factor(column, residuals, np.ones(200)))
    assert stats.norm.sf(z) < expected / 2  # so the normal law would not do
    assert found == pytest.approx(expected, rel=0.4)


@pytest.mark.parametrize("model", ["linear", "logistic", "poisson", "cox"])
def test_with_many_rows_the_statistics_are_the_textbooks(model):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 5))
    eta = X @ [0.07, -0.05, 0.1, 0, 0]
    if model == "cox":
        time = rng.exponential(size=3000) / np.exp(eta)
        selector, expected = search(sd.DebiasedCoxPH(), X, time), sm.PHReg(time, X).fit().tvalues
    else:
        estimator, family, y = {
            "linear": (Linear(), sm.families.Gaussian(), eta + rng.normal(size=3000)),
            "logistic": (Logistic(), sm.families.Binomial(), eta + rng.logistic(size=3000) > 0),
            "poisson": (
                sd.DebiasedPoissonRegressor(),
                sm.families.Poisson(),
                rng.poisson(np.exp(eta)),
            ),
        }[model]
        selector = search(estimator, X, y)
        expected = sm.GLM(y, sm.add_constant(X), family).fit().tvalues[1:]
    assert_allclose(z_of(selector), np.abs(expected), rtol=0.07, atol=0.07)


def test_the_q_values_are_benjamini_and_hochbergs_and_decide_the_support():
    X, y = panel()
    selector = search(Linear(), X, y)
    table = selector.summary()
    assert_allclose(table.q_value, multipletests(table.p_value, method="fdr_bh")[1])
    assert_allclose(selector.pvalues_, table.p_value[selector.groups_])
    for fdr in (1e-30, 0.1, 0.9):
        assert_array_equal(selector.set_params(fdr=fdr).get_support(), selector.qvalues_ <= fdr)
        assert (
            f"rate of {fdr:g}, selected {selector.summary().selected.sum()} " in selector.describe()
        )


def test_a_duplicate_leaves_its_groups_p_value_as_it_is():
    X, y = panel()
    X = X.drop(columns="twin")
    found = z_of(search(Linear(), X.assign(copy=2 * X.g1), y))
    assert found[-1] == found[1] == pytest.approx(z_of(search(Linear(), X, y))[1], rel=0.03)


def null_studies(rng):
    """Name some studies in which no marker matters: an estimator, its data, and any options."""
    n, p = 180, 240
    values, noise = rng.normal(size=(2, n, p))
    time = rng.exponential(size=n)
    cause, error, effects = rng.normal(size=(3, n))
    ids = np.arange(n) // 12
    unequal = np.minimum(np.arange(n) // 3, 35)
    moved = values + np.outer(cause, rng.normal(size=p)) / 2
    spread = np.exp(cause / 2)
    trend = np.resize(np.linspace(-1.5, 1.5, 12), n)
    drifting = np.c_[values[ids] * trend[:, None] + noise / 3, ids]
    loudness = np.where(np.arange(n) < 30, 3.0, 1.0)
    clustered = Linear(cluster=p)
    return {
        "rare classes": (Logistic(), values > 1.9, time > 2.3, {}),
        "rare times": (sd.DebiasedCoxPH(), values > 1.9, time, {}),
        "skewed": (Linear(), np.exp(values), np.exp(error), {}),
        "wild outcome": (Linear(), np.exp(values), np.append(1000, time[1:]), {}),
        "overdispersed": (sd.DebiasedPoissonRegressor(), values, rng.poisson(20 * time), {}),
        "clusters": (clustered, np.c_[values[ids] + noise / 2, ids], 2 * time[ids] + error, {}),
        "one large": (clustered, np.c_[values[unequal], unequal], effects[unequal] + error / 2, {}),
        "slopes": (clustered, drifting, effects[ids] * trend + error / 3, {}),
        "pairs": (sd.DebiasedCoxPH(strata=[p]), np.c_[values, np.arange(n) // 2], time, {}),
        "weights": (Linear(weight_type="sampling"), values, time, {"sample_weight": spread**2}),
        "uneven spread": (Linear(robust=True), values * spread[:, None], error * spread, {}),
        "noisy rows": (Linear(), values[:, :40] * loudness[:, None], error * loudness, {}),
        "batch": (Linear(), moved, cause + error, {}),
        "adjusted": (Linear(), np.c_[moved[:, :25], cause], cause + error, {"adjust_for": [25]}),
    }


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("kind", list(null_studies(np.random.default_rng(0))))
def test_null_p_values_are_not_too_small(kind):
    rng = np.random.default_rng(0)
    p_values = []
    while len(p_values) < 1900:
        estimator, X, y, options = null_studies(rng)[kind]
        p_values += search(estimator, X, y, **options).summary().p_value.tolist()
    for level in (0.05, 0.005, 0.0005):
        assert np.sum(np.less(p_values, level)) <= stats.binom.isf(0.005, len(p_values), level)
    # Beside a wild outcome a z is one skewed cell, which is mostly near 0.
    assert np.mean(np.less(p_values, 0.5)) > 0.3 or kind == "wild outcome"


def test_among_thousands_of_columns_the_real_ones_are_found_and_their_correlates_are_not():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(150, 2000))
    X[:, 3:33] += 0.7 * np.repeat(X[:, :3], 10, axis=1)
    y = X[:, :3].sum(axis=1) + rng.normal(size=150)
    assert search(Linear(), X, y, fdr=0.01).get_support(indices=True).tolist() == [0, 1, 2]


@pytest.mark.parametrize("p", [1, 60, 400])
@pytest.mark.parametrize("log_ratio", [3, 5, 30])
def test_the_carriers_of_an_overwhelming_risk_are_found(log_ratio, p):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(200, p))
    X[:, 0] = np.arange(200) < 20
    time = rng.exponential(size=200) / np.exp(log_ratio * X[:, 0])
    best = search(sd.DebiasedCoxPH(), X, time).summary().iloc[0]
    assert (best.leading, best.direction) == ("x0", 1)
    assert best.p_value < 1e-6


def test_a_few_carriers_in_a_long_tail_get_the_p_value_of_a_permutation_test():
    y = stats.expon.ppf(np.linspace(0.001, 0.99, 400))
    carriers = [390, 392, 394]
    sums = y[np.random.default_rng(0).integers(400, size=(10**6, 3))].sum(axis=1)
    found = search(Linear(), np.isin(np.arange(400), carriers)[:, None], y).pvalues_[0]
    assert found == pytest.approx(2 * np.mean(sums >= y[carriers].sum()), rel=0.4)


def test_repeated_visits_of_a_few_carriers_add_no_evidence():
    y = stats.norm.ppf(np.linspace(0.01, 0.99, 60))
    is_carrier = np.isin(np.arange(60), range(42, 54))
    once = search(Linear(), is_carrier[:, None], y).pvalues_[0]
    ids = np.repeat(np.arange(60), 8)
    assert search(Linear(cluster=1), np.c_[is_carrier[ids], ids], y[ids]).pvalues_[0] > once / 2


def test_a_condensed_fit_has_the_same_newton_step():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(30, 80))
    study = read_study(Logistic(calibrate=True), X, rng.random(30) < 0.5, None, knots={})
    sites = Sites(rng.uniform(1, 50, 80), rng.normal(size=80), variance=1.0, columns=80)
    mode = RowMode.start(model_of(Logistic()).likelihood(study.outcome), X).step(sites)
    small_mode, small_sites = _condensed(mode, sites, np.array([7, 2]))
    assert len(small_mode.coef) == 32
    assert_allclose(small_mode.step(small_sites).eta, mode.step(sites).eta, atol=1e-8)


@pytest.mark.parametrize("model", ["logistic", "linear"])
def test_adjusted_columns_that_determine_the_outcome_are_refused(model):
    X, y = panel()
    estimator, y = (Logistic(), y > y.median()) if model == "logistic" else (Linear(), y)
    with pytest.raises(ValueError, match="adjust_for determine the outcome"):
        search(estimator, X.assign(batch=y), y, adjust_for=["batch"])


def test_an_outcome_that_is_in_x_is_warned_of():
    X, y = panel()
    with pytest.warns(UserWarning, match="give the outcome almost exactly"):
        search(Linear(), X.assign(leak=y), y)


def test_a_missing_cell_is_named_and_sent_to_an_imputer_that_the_selector_takes():
    X, y = panel()
    with pytest.raises(ValueError, match=r"'g3'.*row 0.*before the selector") as caught:
        search(Linear(), X.assign(g3=X.g3[1:]), y)
    assert "MultipleImputation" not in str(caught.value)


def test_tiny_strata_of_times_are_warned_of():
    X, y = panel()
    with pytest.warns(UserWarning, match="strata average few events"):
        search(sd.DebiasedCoxPH(strata="pair"), X.assign(pair=X.index // 2), np.exp(y))


def test_a_batch_of_cases_alone_makes_no_discovery_of_its_marker():
    X, y = panel()
    is_case = np.where(X.site == "c", y > y.median(), X.site == "a")
    X["g9"] += 3 * (X.site == "a")
    selector = search(Logistic(), X, is_case, adjust_for=["site"])
    assert selector.pvalues_[9] > 0.01
    assert "adjusted for site (a factor)" in selector.describe()


def test_few_clusters_are_warned_of():
    X, y = panel()
    with pytest.warns(UserWarning, match="With only 3 clusters"):
        search(Linear(cluster="site"), X, y)


def test_a_hidden_cause_is_named_and_is_warned_of_beside_a_discovery():
    rng = np.random.default_rng(0)
    cause = rng.normal(size=(200, 1))
    X = rng.normal(size=(200, 300)) + cause * rng.normal(size=300) / 2
    y = cause[:, 0] + rng.normal(size=200)
    selector = search(Linear(), X, y, fdr=0.01)
    assert not selector.get_support().any()
    assert "component was linked to the outcome" in selector.describe()
    with pytest.warns(UserWarning, match="A pattern that many columns share"):
        search(Linear(), X, y + X[:, 0])


# --- The interface


def test_the_summary_has_a_row_for_each_group_best_first():
    X, y = panel()
    selector = search(Linear(), X.assign(flat=3.0), y, adjust_for="age", fdr=0.001)
    table = selector.summary()
    assert list(table) == [
        "leading",
        "members",
        "direction",
        "level",
        "p_value",
        "q_value",
        "selected",
    ]
    assert table.p_value.is_monotonic_increasing
    assert len(table) == 61
    found = table[table.selected].set_index("leading").sort_index()
    assert found.members.tolist() == [("g0", "twin"), ("g1",), ("site",)]
    assert found.direction.tolist() == [1, -1, 1]
    assert found.level.tolist() == ["", "", "c"]
    assert selector.get_feature_names_out().tolist() == ["g0", "g1", "twin", "site", "age"]
    assert selector.groups_[-2:].tolist() == [-1, -1]
    assert np.isnan(selector.qvalues_[-2:]).all()
    for words in (
        "62 columns",
        "adjusted for age",
        "61 groups",
        "under 100 groups",
        "No theorem",
        "simulation",
    ):
        assert words in selector.describe()


@pytest.mark.parametrize("p", [60, 300])
@pytest.mark.parametrize("model", ["logistic", "cox"])
def test_order_units_and_reference_levels_change_nothing(model, p):
    X, y = panel(p=p)
    estimator, y = (
        (Logistic(), y > y.median()) if model == "logistic" else (sd.DebiasedCoxPH(), np.exp(y))
    )
    moved = X.assign(
        g0=5 - 1e6 * X.g0, age=X.age / 365, site=pd.Categorical(X.site, list("cab"))
    ).iloc[:, ::-1]
    found, expected = (search(estimator, frame, y, adjust_for=["age"]) for frame in (moved, X))
    assert_allclose(found.pvalues_[::-1], expected.pvalues_, rtol=1e-5)
    assert found.summary().leading.tolist() == expected.summary().leading.tolist()


def test_a_copy_of_an_adjusted_column_is_not_tested():
    X, y = panel()
    selector = search(Linear(), X.assign(months=12 * X.age), y + X.age, adjust_for=["age"])
    assert selector.groups_[-1] == -1
    assert not selector.get_support()[-1]


def test_exposure_is_an_offset_and_is_kept():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(200, 10))).add_prefix("g")
    X["years"] = np.exp(X.g0)
    selector = search(
        sd.DebiasedPoissonRegressor(exposure="years"), X, rng.poisson(X.years), fdr=0.01
    )
    assert selector.get_feature_names_out().tolist() == ["years"]


@pytest.mark.parametrize("convert", [lambda X: X, pl.from_pandas, pa.Table.from_pandas])
def test_a_frame_stays_a_frame_so_a_later_step_finds_its_strata(convert):
    X, y = panel()
    table, time = convert(X), np.exp(-y.to_numpy())
    cox = sd.DebiasedCoxPH(strata="site")
    pipeline = make_pipeline(sd.DebiasedSelectFdr(cox, adjust_for=["age"], fdr=0.001), cox)
    assert type(pipeline.fit(table, time)[0].transform(table)) is type(table)
    assert pipeline[-1].summary().index.tolist() == ["g0", "g1", "twin", "age"]
    assert sd.validate(pipeline, X, time, cv=3, times=0.02).loc["concordance", "estimate"] > 0.7


def test_sparse_and_dense_arrays_agree_and_are_not_changed():
    rng = np.random.default_rng(0)
    X = (rng.random((80, 200)) < 0.2).astype(float)
    y = 3 * X[:, 0] + rng.normal(size=80)
    X.flags.writeable = False
    selector = search(Linear(), sparse.csr_array(X), y)
    assert_allclose(selector.pvalues_, search(Linear(), X, y).pvalues_)
    assert_array_equal(selector.transform(sparse.csr_array(X)).toarray(), selector.transform(X))


@pytest.mark.parametrize("columns", [["g5", "g6", "g7"], ["flat"]])
def test_no_discovery_is_an_ordinary_result(columns):
    X, y = panel()
    X = X.assign(flat=1.0)[columns]
    selector = search(Linear(), X, y, fdr=0.01)
    assert selector.transform(X).shape == (150, 0)
    assert not selector.summary().selected.any()
    assert "selected 0 groups" in selector.describe()
    assert not sd.DiscoveryDisplay.from_estimator(selector, ax=Figure().subplots()).ax_.texts


@pytest.mark.parametrize(
    ("estimator", "params", "cause"),
    [
        (Linear(formula="g0"), {}, "takes no formula"),
        (Linear(fit_intercept=False), {}, "needs fit_intercept=True"),
        (LogisticRegression(), {}, "estimator of sklearn_debias"),
        (sd.MultipleImputation(Linear()), {}, "Put any imputer"),
        (Linear(), {"fdr": 5}, "'fdr'.*between 0 and 1"),
        (Linear(), {"group_correlation": 0}, "'group_correlation'"),
        (Linear(), {"adjust_for": ["sex"]}, "Unknown feature 'sex'"),
        (Linear(), {"adjust_for": [1.5]}, "'adjust_for'"),
        (Linear(), {"adjust_for": range(50)}, "50 coefficients for 150 rows"),
    ],
)
def test_a_refusal_names_its_cause_and_leaves_no_fit(estimator, params, cause):
    X, y = panel()
    selector = search(Linear(), X, y).set_params(estimator=estimator, **params)
    with pytest.raises((ValueError, TypeError), match=cause):
        selector.fit(X, y)
    with pytest.raises(NotFittedError):
        selector.summary()


@pytest.mark.parametrize("shape", [(20, 100_001), (1000, 50_001)])
def test_too_large_a_table_is_refused_before_it_is_read(shape):
    with pytest.raises(ValueError, match="at most 100,000 columns and 50,000,000 cells"):
        search(Linear(), np.broadcast_to(np.nan, shape), np.arange(shape[0]))


def test_new_rows_must_have_the_columns_of_the_fit():
    X, y = panel()
    with pytest.raises(ValueError, match="same order"):
        search(Linear(), X, y).transform(X.iloc[:, ::-1])


def test_a_pickle_keeps_the_search_and_names_no_private_module():
    selector = search(Linear(), *panel())
    stored = pickle.dumps(selector)
    assert b"sklearn_debias._" not in stored
    assert_frame_equal(pickle.loads(stored).summary(), selector.summary())
    assert pickle.loads(stored).describe() == selector.describe()


@pytest.mark.parametrize("estimator", [Logistic(), Linear(), sd.DebiasedPoissonRegressor()])
def test_it_passes_scikit_learns_checks(estimator):
    faulty = {}
    if isinstance(estimator, Logistic) and sklearn.__version__.startswith("1.6."):
        reason = "That release relabels the weighted and the repeated classes differently."
        faulty = {
            f"check_sample_weight_equivalence_on_{x}_data": reason for x in ("dense", "sparse")
        }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        results = check_estimator(sd.DebiasedSelectFdr(estimator), expected_failed_checks=faulty)
    assert sum(result["status"] == "passed" for result in results) > 40


# --- The display


def test_the_display_draws_each_column_and_the_line_that_divides_the_discoveries():
    X, y = panel()
    pipeline = make_pipeline(sd.DebiasedSelectFdr(Linear(), fdr=0.001), Linear()).fit(X, y)
    ax = sd.DiscoveryDisplay.from_estimator(pipeline, ax=Figure().subplots()).ax_
    others, found = (np.asarray(points.get_offsets()) for points in ax.collections)
    selector = pipeline[0]
    assert_array_equal(found[:, 0], selector.get_support(indices=True))
    assert_allclose(found[:, 1], -np.log10(selector.pvalues_[selector.get_support()]))
    assert len(others) + len(found) == X.shape[1]
    assert others[:, 1].max() < ax.lines[0].get_ydata()[0] <= found[:, 1].min()
    assert {text.get_text() for text in ax.texts} == {"g0", "g1", "site", "age"}


def test_labels_of_neighbours_do_not_cover_each_other():
    table = pd.DataFrame(
        {"p_value": 0.5, "selected": False}, index=[f"gene{j}" for j in range(500)]
    )
    table.iloc[:20] = 1e-5, True
    figure = Figure((7, 2.8), layout="constrained")
    ax = sd.DiscoveryDisplay(table.assign(leading=True), 1e-3).plot(ax=figure.subplots()).ax_
    figure.draw_without_rendering()
    offsets = sorted(text.get_position()[1] for text in ax.texts)
    assert len(offsets) > 10
    assert all(upper - lower >= ax.texts[0].get_fontsize() for lower, upper in pairwise(offsets))
    assert ax.get_position().height > 0.6


def test_the_display_refuses_an_estimator_that_is_no_selector():
    with pytest.raises(TypeError, match="needs a fitted DebiasedSelectFdr"):
        sd.DiscoveryDisplay.from_estimator(Linear())


@pytest.mark.parametrize("n_batches", [4, 20])
@pytest.mark.parametrize("spelling", ["numbers", "digits", "ordered", "filled"])
def test_batch_codes_that_enter_as_one_slope_are_warned_of(n_batches, spelling):
    X, y = panel()
    codes = pd.Series(np.arange(len(X)) % n_batches + 1)
    spelt = {
        "numbers": codes.astype(float),
        "filled": codes.replace(2, 2.4),
        "digits": codes.astype(str),
        "ordered": codes.astype("category").cat.as_ordered(),
    }
    with pytest.warns(UserWarning, match=f"'batch' of adjust_for has only {n_batches} different"):
        search(Linear(), X.assign(batch=spelt[spelling]), y, adjust_for=["batch"])

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        X = X.assign(batch=codes.astype("category"), age=X.age.round(), sex=codes % 2)
        search(Linear(), X, y, adjust_for=["batch", "age", "sex"])
