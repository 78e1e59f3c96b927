"""Columns that are estimated on their own: sparse, separating and dominant ones."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import brentq

from helpers import (
    ALL,
    PHI,
    SURVIVAL,
    assert_mean_near,
    assert_same_fit,
    firth,
    fit,
    fit_quietly,
    make_data,
    outcome,
    reported,
)
from sklearn_debias import bootstrap, likelihood_ratio_test
from sklearn_debias._inference import profile


def table_of(sizes, events):
    """Return a factor, and classes with these counts in its levels."""
    frame = pd.DataFrame({"g": np.repeat(list("abcdef")[: len(sizes)], sizes)})
    return frame, np.concatenate([np.arange(n) < k for n, k in zip(sizes, events, strict=True)])


def with_dummy(model, n, p, exposed, effect, seed):
    """The last column marks a few rows. The first has a coefficient of 1."""
    rng = np.random.default_rng(seed)
    X = np.c_[rng.standard_normal((n, p - 1)), np.arange(n) < exposed]
    return X, outcome(model, X[:, 0] + effect * X[:, -1], rng)


def test_a_zero_cell_gives_firths_estimate_and_limits():
    with pytest.warns(UserWarning, match=r"one class in level 'g\[b\]'.*Jeffreys") as caught:
        est = fit("logistic", *table_of([110, 12], [76, 0]))
    assert len(caught) == 1
    row = est.summary().loc["g[b]"]
    assert_allclose(row[["estimate", "ci_lower", "ci_upper"]], [-4.015, -8.879, -1.938], atol=2e-3)
    assert row.p_value < 1e-5
    assert (est.alpha_, est.k_, est.focus_.tolist()) == (0, pytest.approx(1, abs=1e-4), [0])


@pytest.mark.parametrize("level", [0.5, 0.9, 0.99, 0.999])
def test_an_empty_reference_level_is_named_and_profiled(level):
    frame, y = table_of([100, 300, 300, 80], [0, 15, 110, 0])
    with pytest.warns(UserWarning, match=r"'g\[d\]'.*'g\[a\]'"):
        est = fit("logistic", frame, y)
    X = pd.get_dummies(frame, drop_first=True).to_numpy(dtype=float)
    table, (values, best) = est.summary(level), firth(X, y)
    assert_allclose(table.estimate, values, atol=2e-3)
    for j, limits in enumerate(table[["ci_lower", "ci_upper"]].to_numpy()):
        falls = [best - firth(X, y, {j: limit})[1] for limit in limits]
        assert_allclose(falls, stats.chi2.ppf(level, 1), rtol=0.02)
    expected = best - firth(X, y, {1: 0, 2: 0, 3: 0})[1]
    assert likelihood_ratio_test(est, frame, y, "g").statistic == pytest.approx(expected, rel=1e-3)
    with pytest.warns(UserWarning, match="reference level of the dummies 'x0', 'x1', 'x2'"):
        assert_same_fit(fit("logistic", X, y), est)


def test_a_separating_dummy_among_other_columns_is_near_firths():
    X, y = with_dummy("logistic", 80, 3, 13, 6.0, seed=0)
    row = fit_quietly("logistic", X, y).summary().iloc[-1]
    values, best = firth(X, y)
    ends = [
        brentq(lambda b: best - firth(X, y, {3: b})[1] - 3.841, values[3], end) for end in (-5, 15)
    ]
    assert row.estimate == pytest.approx(values[3], abs=0.2)
    assert row.ci_upper - row.ci_lower == pytest.approx(ends[1] - ends[0], rel=0.1)
    assert_allclose(fit_quietly("logistic", X, y, focus=[0, 1]).coef_[0], values[1:], atol=2e-3)


def test_a_tiny_separated_table_cannot_exceed_its_null_deviance():
    frame, y = table_of([3, 3], [0, 3])
    result = likelihood_ratio_test(fit_quietly("logistic", frame, y), frame, y, "g")
    X = np.repeat([[0.0], [1.0]], 3, axis=0)
    assert result.statistic == pytest.approx(firth(X, y)[1] - firth(X, y, {1: 0})[1], rel=1e-3)
    assert result.statistic < 12 * np.log(2)


@pytest.mark.parametrize("model", ALL)
@given(seed=st.integers(0, 10**6), effect=st.sampled_from([-5, -1, 0, 2]), p=st.integers(2, 70))
def test_test_and_interval_agree(model, seed, effect, p):
    X, y = with_dummy(model, 120, p, 9, effect, seed)
    est = fit_quietly(model, X, y)
    row = est.summary().loc[f"x{p - 1}"]
    assert p - 1 in est.focus_
    assert row.ci_lower < row.estimate < row.ci_upper
    assert likelihood_ratio_test(est, X, y, -1).p_value == pytest.approx(row.p_value)
    if row.p_value > 1e-9:  # or else the level rounds
        at_p = est.summary(1 - row.p_value).loc[f"x{p - 1}"]
        assert min(abs(at_p.ci_lower), abs(at_p.ci_upper)) < 1e-6
    bulk = np.delete(np.arange(p), est.focus_)
    assert_array_equal(est.coef_.flat[bulk], est.raw_coef_.flat[bulk] / est.k_)


@pytest.mark.parametrize(
    ("model", "p", "effect"),
    [
        ("logistic", 80, -2),
        pytest.param("loglogistic", 40, 0, marks=pytest.mark.long),
        pytest.param("cox", 5, -2, marks=pytest.mark.long),
    ],
)
def test_a_rare_dummy_is_unbiased_and_covered(model, p, effect):
    fits = (fit_quietly(model, *with_dummy(model, 200, p, 16, effect, seed)) for seed in range(100))
    rows, truth = (
        pd.DataFrame([est.summary().loc[f"x{p - 1}"] for est in fits]),
        reported(model, effect),
    )
    assert_mean_near(rows.estimate, truth, slack=0.1)
    assert np.mean((rows.ci_lower < truth) & (truth < rows.ci_upper)) > 0.88
    assert (rows.ci_upper - rows.ci_lower).median() < 7 * rows.estimate.std()


@pytest.mark.long
def test_a_factor_of_sparse_and_common_levels_has_a_test_of_the_right_size():
    model = "loglogistic"
    level = np.repeat(np.arange(5), [150, 60, 60, 15, 15])
    frame, statistics = pd.DataFrame({"g": pd.Categorical(level)}), []
    for seed in range(80):
        X, y = make_data(model, 300, 45, seed=seed)
        X = pd.DataFrame(X).add_prefix("x").join(frame)
        statistics.append(likelihood_ratio_test(fit_quietly(model, X, y), X, y, "g").statistic)
    assert_mean_near(statistics, 4)


@pytest.mark.parametrize("model", SURVIVAL)
def test_a_level_without_events_needs_no_penalty(model):
    X, y = with_dummy(model, 200, 4, 12, -30, seed=0)
    frame = pd.DataFrame(X[:, :3]).add_prefix("x").assign(site=np.where(X[:, 3], "a", "b"))
    with pytest.warns(UserWarning, match=r"no event in level 'site\[a\]'"):
        est = fit(model, frame, y, alpha=0)
    assert est.summary().p_value["site[b]"] < 1e-3
    resampled = bootstrap(est, frame, y, n_resamples=10, random_state=0).summary()
    assert resampled.loc["site[b]"].equals(est.summary().loc["site[b]"])
    assert resampled.std_error.iloc[0] == est.summary().std_error.iloc[0]


@pytest.mark.long
@pytest.mark.parametrize("model", ["logistic", "cox"])
def test_gaussian_columns_are_almost_never_chosen(model):
    fits = (fit_quietly(model, *make_data(model, 150, 30, 2, seed)) for seed in range(150))
    assert sum(len(est.focus_) > 0 for est in fits) <= 5


@pytest.mark.long
def test_a_dominant_skewed_column_leaves_the_intercept_unbiased():
    found = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        X = ((rng.random((300, 150)) < 0.25) - 0.25) / np.sqrt(0.1875)
        est = fit_quietly("logistic", X, outcome("logistic", 2 * X[:, 0], rng))
        found.append([est.intercept_[0], est.coef_[0, 0], 0 in est.focus_])
    intercept, slope, chosen = np.transpose(found)
    assert chosen.mean() > 0.9
    assert_mean_near(intercept, PHI)
    assert_mean_near(slope, 2)


def test_a_column_that_is_nearly_always_zero_is_sparse():
    X, y = make_data("weibull", p=3)
    X[12:, 1] = 0
    assert fit("weibull", np.abs(X), y).focus_.tolist() == [1]


def test_named_columns_add_to_the_automatic_choice():
    X, y = with_dummy("weibull", 300, 4, 10, 0, seed=0)
    frame = pd.DataFrame(X, columns=list("abcd")).assign(site=np.resize(list("uvw"), 300))
    frame.insert(0, "flat", 1.0)
    assert fit_quietly("weibull", frame, y, focus=["site", 2, 0]).focus_.tolist() == [2, 4, 5, 6]
    assert fit_quietly("weibull", frame, y, focus=["site[w]"]).focus_.tolist() == [4, 5, 6]
    with pytest.raises(ValueError, match="Unknown feature 'age'"):
        fit("weibull", frame, y, focus=["age"])


def test_when_most_columns_are_sparse_the_sparsest_are_chosen():
    rng = np.random.default_rng(0)
    # They all mark the first row, or some would pass for the levels of one factor.
    X = np.column_stack([np.r_[True, rng.permutation(99) < 11 + j // 5] for j in range(30)])
    y = outcome("weibull", np.zeros(100), rng)
    with pytest.warns(UserWarning, match="30 columns have a sparse cell.*20 sparsest.*'x20'"):
        assert fit("weibull", X, y).focus_.tolist() == list(range(20))


def test_rows_that_barely_move_may_be_taken_as_quadratic(monkeypatch):
    X, y = with_dummy("weibull", 20_000, 3, 8, -1, seed=0)
    quick = fit("weibull", X, y)
    monkeypatch.setattr(profile, "_SLIGHT_MOVE", 0.0)
    assert_same_fit(quick, fit("weibull", X, y), rtol=1e-3)


@pytest.mark.parametrize(("model", "bulk"), [("logistic", 0), ("logistic", 3), ("loglogistic", 3)])
def test_profiles_traced_one_at_a_time_are_those_traced_together(model, bulk, monkeypatch):
    X, y = make_data(model, 3000, 3)
    frame = pd.DataFrame(X[:, :bulk]).add_prefix("x")
    frame["g"] = np.repeat(list("abcde"), [2500, 300, 150, 44, 6])
    together = fit_quietly(model, frame, y)
    monkeypatch.setattr(profile, "_JOINT_WORK", 0)
    assert_allclose(fit_quietly(model, frame, y).summary(), together.summary(), 0.01, 2e-3)


@pytest.mark.parametrize("wrong", [0, 3, 10])
@pytest.mark.parametrize("seed", range(3))
def test_a_column_that_almost_is_the_outcome_keeps_the_size_of_its_table(wrong, seed):
    X = 1.0 * (np.random.default_rng(seed).random((300, 60)) < 0.4)
    y = np.where(np.arange(300) < wrong, 1 - X[:, 0], X[:, 0])
    cells = pd.crosstab(X[:, 0], y).to_numpy() + 0.5
    row = fit_quietly("logistic", X, y).summary().loc["x0"]
    # With no wrong row the other columns have nothing to fit, and the table is the whole answer.
    slack = 2 * np.sqrt(np.sum(1 / cells)) if wrong else 0.3
    assert row.estimate == pytest.approx(np.log(cells).ravel() @ [1, -1, -1, 1], abs=slack)
    assert row.ci_lower > 0


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("seed", range(3))
def test_doubt_about_the_scale_does_not_hide_an_overwhelming_effect(seed, sign):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((300, 150))
    X[:, 0] = np.sign(X[:, 0]) / 2
    y = 8 * sign * X[:, 0] + X[:, 1:].sum(axis=1) / 12 + rng.logistic(size=300) > 0
    est = fit_quietly("logistic", X, y, focus=[0])
    row = est.summary().loc["x0"]
    assert sign * row.z > 3
    assert row.ci_lower < 8 * sign < row.ci_upper
    assert row.ci_lower * row.ci_upper > 0
    assert likelihood_ratio_test(est, X, y, [0]).statistic == pytest.approx(row.z**2, rel=0.01)


def test_a_measurement_is_dominant_only_if_it_is_skewed():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 40))
    for column, expected in [(X[:, 0].copy(), []), (rng.exponential(size=400) - 1, [0])]:
        X[:, 0] = column
        assert fit("logistic", X, outcome("logistic", 2 * column, rng)).focus_.tolist() == expected


def test_firths_limits_on_many_rows_are_walds():
    X, y = np.random.default_rng(0).standard_normal((20_000, 2)), np.arange(20_000) % 2
    table = fit("logistic", X, y, focus=[0, 1]).summary()
    design = np.c_[np.ones(len(X)), X]
    error = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) / y.var())
    assert_allclose(table.ci_upper - table.ci_lower, 2 * 1.96 * error, rtol=2e-3)


@pytest.mark.parametrize(
    ("model", "level"), [("logistic", -2), ("poisson", -2), ("lognormal", -2), ("cox", 0)]
)
def test_many_thin_levels_leave_the_other_columns_unbiased(model, level):
    found = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        age, site = rng.standard_normal(420), pd.Categorical(np.arange(420) % 60)
        y = outcome(model, (age + level) * (2 if model == "poisson" else 1), rng)
        found.append(fit_quietly(model, pd.DataFrame({"age": age, "site": site}), y).coef_.flat[0])
    assert np.mean(found) == pytest.approx(reported(model, 1), rel=0.1)
