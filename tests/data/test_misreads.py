"""Columns and times that could be taken for what they are not."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from helpers import ALL, TIMED, assert_same_fit, fit, fit_quietly, make_data, outcome
from sklearn_debias import DebiasedCoxPH, interval_target, likelihood_ratio_test, survival_target
from sklearn_debias._correction.fit_warnings import tie_moves
from sklearn_debias._data.factors import TIME_TOLERANCE, merged
from sklearn_debias._models.cox import CoxModel
from sklearn_debias._tools.replay import replay
from sklearn_debias.metrics import concordance_scorer, log_likelihood_scorer

N = 300
Y = make_data("logistic", N)[1]


def column_of(levels):
    return np.resize(np.array(levels, dtype=object), N)


@pytest.mark.parametrize(
    ("levels", "message"),
    [
        (["placebo", " placebo", "drug", "Placebo"], "' placebo', 'Placebo', 'placebo'.*first"),
        (["low dose", "low  dose", "none"], "'low  dose', 'low dose'"),
        (["drug", "drug\u00a0", "\ufeffdrug"], "spaces or case"),
        (["M", "F", "m"], "'M', 'm'"),
        (["placebo", "drug", "NA"], "'NA', which often marks a missing.*first level is 'NA'"),
        (["a", "b", "nan", "#N/A", "-"], "'#N/A', '-', 'nan'"),
    ],
)
@pytest.mark.parametrize("dtype", [object, "category"])
def test_stray_levels_are_named(levels, message, dtype):
    X = pd.DataFrame({"arm": column_of(levels)}, dtype=dtype)
    with pytest.warns(UserWarning, match=f"'arm'.*{message}"):
        assert fit("logistic", X, Y).rank_ == len(levels) - 1
    numbers, y = make_data("cox", N, 1)
    with pytest.warns(UserWarning, match=message):
        fit("cox", X.assign(x=numbers), y, strata=["arm"])


@pytest.mark.parametrize(
    "levels",
    [["AA", "Aa", "aa"], ["None", "mild", "unknown"], ["-", "+", "++"], ["Nat.", "Nan Li"]],
)
def test_levels_that_are_meant_stay_quiet(levels):
    assert fit("logistic", pd.DataFrame({"x": column_of(levels)}), Y).rank_ == len(levels) - 1


@pytest.mark.parametrize(
    "X",
    [
        pd.DataFrame({"icd": column_of(["042", "250", "410"])}),
        pd.DataFrame({"icd": column_of(["042.1", "250.0", "V10"])}),
        pd.DataFrame({"icd": pd.Categorical(column_of(["01", "02", "10"]), ordered=True)}),
        pl.DataFrame({"icd": column_of(["1", "2", "9"]).tolist()}).cast(pl.Enum(["1", "2", "9"])),
    ],
)
def test_codes_are_levels(X):
    est = fit("logistic", X, Y)
    assert [name[:4] for name in est.coef_names_] == ["icd["] * 2
    assert_same_fit(est, fit("logistic", pd.DataFrame({"x": column_of(list("abc"))}), Y))


def test_codes_in_an_array_are_refused_and_decimals_are_numbers():
    with pytest.raises(ValueError, match=r"leading zero in column 'x0', such as '042'.*frame"):
        fit("logistic", column_of(["042", "250"])[:, None], Y)
    assert fit("logistic", pd.DataFrame({"x": column_of(["0", "0.5", "10"])}), Y).rank_ == 1


@pytest.mark.parametrize(("known", "new"), [("C50", "C50.0"), ("C50.0", "C50"), ("042", "042.0")])
def test_text_matches_a_level_only_exactly(known, new):
    est = fit("logistic", pd.DataFrame({"icd": column_of([known, "C61"])}), Y)
    with pytest.raises(ValueError, match=f"did not see: '{new}'"):
        est.predict(pd.DataFrame({"icd": [new]}))


@pytest.mark.parametrize("zero", [0.0, -0.0])
def test_zero_has_no_sign(zero):
    X, y = make_data("cox", p=2)
    X[:, 1] = np.resize([zero, 1.0, -zero], 200)
    est = fit("cox", X, y, strata=[1])
    assert_same_fit(est, fit("cox", X + 0.0, y, strata=[1]))
    assert np.ptp([est.predict_survival([[0.3, each]], 0.5) for each in (0.0, -0.0)]) == 0


@pytest.mark.parametrize("labels", [[0, 1, 2], [7, 3, 5], list(np.array(list("abc"))), [0.5, 1, 2]])
@pytest.mark.parametrize("model", ["logistic", "cox"])
def test_reordered_columns_are_refused_whatever_their_labels(model, labels):
    X, y = make_data(model, p=3)
    frame = pd.DataFrame(X, columns=labels)
    est = fit(model, frame, y)
    assert_array_equal(est.predict(frame), fit(model, X, y).predict(X))
    for call in (est.predict, lambda X: est.score(X, y)):
        with pytest.raises(ValueError, match="order"):
            call(frame.iloc[:, ::-1])


def test_a_table_of_counts_is_no_identifier():
    X = pd.DataFrame({"site": np.repeat(list("abcdefghijkl"), 2)[:23]})
    y, counts = np.resize([0, 1], 23), np.random.default_rng(0).integers(10, 40, 23)
    rows = np.repeat(np.arange(23), counts)
    table = fit_quietly("logistic", X, y, sample_weight=counts)
    assert_same_fit(table, fit_quietly("logistic", X.iloc[rows], y[rows]))


def test_accuracy_skips_the_levels_of_rows_of_weight_0_and_takes_fractions():
    X = pd.DataFrame({"site": column_of(list("ab")), "x": make_data("logistic", N)[0][:, 0]})
    est, weights = fit("logistic", X, Y), np.r_[0, np.linspace(0.1, 2, N - 1)]
    expected = np.average(est.predict(X) == Y, weights=weights)
    X.loc[0, "site"] = "z"
    assert est.score(X, Y, weights) == pytest.approx(expected)


def aged(seed):
    """Follow-up in tenths of a year, and the same as a difference of ages."""
    rng = np.random.default_rng(seed)
    X, y = make_data("cox", 200, 2, seed=seed, follow_up=6.0)
    time, age = np.ceil(20 * y["time"]) / 10, np.round(rng.uniform(40, 80, 200), 1)
    return X, y["event"], time, age, np.round(age + time, 1) - age


@given(seed=st.integers(0, 10**6), unit=st.sampled_from([1.0, 1e-9, 3e7]), late=st.booleans())
def test_times_that_differ_by_rounding_are_tied(seed, unit, late):
    X, event, time, age, noisy = aged(seed)
    assert len(np.unique(noisy)) > len(np.unique(time))
    entry = np.floor(5 * time * (np.arange(200) % 2)) / 10
    entries = (unit * entry, unit * (np.round(age + entry, 1) - age)) if late else (None, None)
    clean, rounded = (
        survival_target(time=unit * each, event=event, entry=start)
        for each, start in zip((time, noisy), entries, strict=True)
    )
    est, other = fit_quietly("cox", X, clean), fit_quietly("cox", X, rounded)
    assert_same_fit(other, est)
    times = unit * np.unique(time)
    assert_allclose(other.predict_survival(X[:2], times), est.predict_survival(X[:2], times))
    for scorer in (concordance_scorer, log_likelihood_scorer):
        assert scorer(est, X, rounded) == pytest.approx(scorer(est, X, clean), rel=1e-12)


def test_distinct_times_are_not_merged():
    for values in (np.geomspace(1e-30, 1e30, 200), np.r_[0.0, 1e-7, 1, 1 + 1e-7, np.inf]):
        assert_array_equal(merged(values, TIME_TOLERANCE), values)
    dense = 1.7e9 + 10.0 * np.arange(1000)  # each within the tolerance of the next
    assert np.abs(merged(dense, TIME_TOLERANCE) - dense).max() < 60
    assert_array_equal(
        merged(np.array([0, 1e-14, 0.3, 0.1 + 0.2]), TIME_TOLERANCE), [0, 0, 0.3, 0.3]
    )


def test_a_spell_that_is_only_a_rounding_error_is_refused():
    X, y = make_data("cox")
    entry = np.where(np.arange(200) == 3, y["time"] * (1 - 1e-15), 0.0)
    with pytest.raises(ValueError, match="but for rounding, at row 3"):
        fit("cox", X, survival_target(time=y["time"], event=y["event"], entry=entry))


def grouped(n, width, theta=1.0):
    X, y = make_data("cox", n, 2, theta, follow_up=np.inf)
    time = np.ceil(y["time"] / width)
    return X, survival_target(time=np.minimum(time, 4 // width), event=time <= 4 // width)


def test_heavy_ties_warn_and_the_remedy_works():
    X, y = grouped(1000, 0.5)
    with pytest.warns(UserWarning, match=r"4\d% of them at one time.*Efron.*interval_target"):
        assert fit("cox", X, y).summary().ci_upper["x0"] < 1
    bounds = interval_target(
        lower=y["time"] - y["event"], upper=np.where(y["event"], y["time"], np.inf)
    )
    row = fit("weibull", X, bounds).summary().loc["x0"]
    assert row.ci_lower < 1 < row.ci_upper


def test_ties_warn_only_if_they_cost_something():
    fit("cox", *grouped(300, 0.5, theta=0.0))
    fit("cox", *grouped(1000, 0.1))
    with pytest.warns(UserWarning, match='Breslow.*ties="efron"'):
        fit("cox", *grouped(1000, 0.1), ties="breslow")


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_the_cost_of_ties_is_the_way_to_the_grouped_fit(ties):
    X, y = grouped(1500, 0.5, theta=0.5)
    y["event"] &= y["time"] < 4
    y["time"] = np.minimum(y["time"], 3)
    rows, period = np.nonzero(y["time"][:, None] > np.arange(3))
    failed = y["event"][rows] & (y["time"][rows] == period + 1)
    family = sm.families.Binomial(sm.families.links.CLogLog())
    peer = sm.GLM(failed, np.c_[X[rows], np.eye(3)[period]], family).fit().params[0]
    raw = replay(fit_quietly("cox", X, y, ties=ties), X, y, None).raw
    assert tie_moves(raw, raw.objective.likelihood)[0] == pytest.approx(
        peer - raw.point.params[0], rel=0.3
    )


@pytest.mark.parametrize("model", TIMED)
@pytest.mark.parametrize("kind", [bool, int, float])
def test_an_indicator_is_neither_a_time_nor_a_weight(model, kind):
    X, y = make_data(model)
    with pytest.raises(ValueError, match="event indicator without its times"):
        fit(model, X, y["event"].astype(kind))
    with pytest.warns(UserWarning, match="If the third argument is the event indicator"):
        est = fit(model, X, y["time"], y["event"].astype(kind))
    with pytest.warns(UserWarning, match="third argument"):
        est.score(X, y["time"], y["event"].astype(kind))


@pytest.mark.parametrize("method", ["predict_survival", "predict_quantile", "predict_mean"])
def test_given_in_another_order_warns(method):
    X, y = make_data("weibull", p=2)
    frame, given = pd.DataFrame(X), pd.Series(np.linspace(0, 0.1, 200))
    predict = getattr(fit("weibull", frame, y), method)
    predict(frame, 0.5, given=given)
    with pytest.warns(UserWarning, match="X and given have the same index labels"):
        predict(frame, 0.5, given=given[::-1])


@pytest.mark.parametrize("model", ALL[1:])
def test_identical_rows_are_tied_in_risk(model):
    X, y = make_data(model, p=23)
    est, rng = fit(model, X, y), np.random.default_rng(0)
    for row in X[:30]:
        assert est.score(np.tile(row, (7, 1)), outcome(model, np.zeros(7), rng, np.inf)) == 0.5


def test_a_row_of_weight_0_does_not_join_two_times():
    X, y = make_data("cox", p=2, follow_up=np.inf)
    y["time"][:3] = 2.0 + np.array([0, 2e-8, 4e-8])
    kept = np.arange(200) != 1
    assert_same_fit(fit("cox", X, y, kept), fit("cox", X[kept], y[kept]), rtol=1e-9)


def test_a_saved_estimator_that_kept_rounded_times_apart_still_knows_its_data(monkeypatch):
    X, event, *_, noisy = aged(0)
    y = survival_target(time=noisy, event=event)
    with monkeypatch.context() as patch:
        patch.setattr(DebiasedCoxPH, "_model", lambda self: CoxModel(merges_times=False))
        loaded = fit_quietly("cox", X, y)
    assert likelihood_ratio_test(loaded, X, y, 0).p_value < 1e-6
