"""The forms that y takes, and what is refused."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from sklearn.exceptions import DataConversionWarning
from sksurv.util import Surv

from helpers import RHO, SURVIVAL, assert_same_fit, fit, make_data
from sklearn_debias import survival_target
from sklearn_debias._data.times import read_survival

PAIRS = {
    "sksurv": lambda e, t: Surv.from_arrays(e, t, "status", "days"),
    "fields": lambda e, t: np.rec.fromarrays([t, e.astype(int)]),
    "frame": lambda e, t: pd.DataFrame({"a": e, "b": t}),
    "frame reversed": lambda e, t: pd.DataFrame({"b": t, "a": 1.0 * e}),
    "nullable": lambda e, t: pd.DataFrame({"b": t, "a": e}).convert_dtypes(),
    "polars": lambda e, t: pl.DataFrame({"b": t, "a": e}),
    "arrow": lambda e, t: pa.table({"b": t, "a": e}),
    "array": lambda e, t: np.c_[e, t],
    "array reversed": lambda e, t: np.c_[t, e],
    "tuples": lambda e, t: list(zip(e, t, strict=True)),
}
X5, TIMES, EVENTS = (
    np.array([[0.0], [1], [3], [2], [5]]),
    np.array([50.0, 90, 70, 20, 30]),
    np.array([1, 0, 1, 1, 0]),
)


@pytest.mark.parametrize("form", PAIRS)
def test_survival_forms(form):
    X, y = make_data("weibull")
    plain, other = fit("weibull", X, y), PAIRS[form](y["event"], y["time"])
    assert_same_fit(fit("weibull", X, other), plain)
    assert plain.score(X, other) == plain.score(X, y)


@pytest.mark.parametrize(
    "labels",
    [
        lambda y: np.array(["no", "yes"])[y],
        lambda y: pd.Series(np.array(["no", "yes"])[y], dtype="category"),
        lambda y: y == 1,
        lambda y: pd.Series(y == 1, dtype="boolean"),
        lambda y: pd.Series(y, dtype="Int64"),
        lambda y: pl.Series(y),
        lambda y: pa.chunked_array([y]),
        lambda y: (2 * y - 1).tolist(),
    ],
)
def test_label_forms(labels):
    X, y = make_data("logistic")
    plain, other = fit("logistic", X, y), fit("logistic", X, labels(y))
    assert_same_fit(other, plain)
    assert_array_equal(other.predict(X), np.asarray(labels(plain.predict(X))))


@pytest.mark.parametrize(
    ("y", "message"),
    [
        ([1, 1, 1, 1, 1], "one class"),
        ([0, 1, np.nan, 1, 0], "missing.*row 2"),
        (pd.Series(["a", None, "b", "a", "b"]), "missing.*row 1"),
        (pd.Series(["a", 1, "a", 1, 1]), "mixes"),
        (np.ma.masked_equal([0, 1, 9, 1, 0], 9), "missing.*row 2"),
        (survival_target(time=TIMES, event=EVENTS), "survival model"),
        ([0, 1, 0], "inconsistent"),
    ],
)
def test_bad_labels(y, message):
    with pytest.raises(ValueError, match=message):
        fit("logistic", X5, y)


@pytest.mark.parametrize("form", ["sksurv", "frame", "array", "plain"])
@pytest.mark.parametrize(
    ("time", "message"),
    [(0, "event at time 0"), (-1, "negative"), (np.nan, "missing"), (np.inf, "infinite")],
)
def test_bad_times_are_located(form, time, message):
    times = np.where(np.arange(5) == 2, time, TIMES)
    build = PAIRS | {"plain": lambda e, t: t, "sksurv": lambda e, t: np.rec.fromarrays([e, t])}
    with pytest.raises(ValueError, match=f"{message}.*row 2"):
        fit("weibull", X5, build[form](EVENTS == 1, times))


@pytest.mark.parametrize("model", SURVIVAL)
@pytest.mark.parametrize(
    ("y", "message"),
    [
        (np.c_[TIMES, EVENTS + 1], "as in R"),
        (pd.DataFrame({"time": TIMES, "status": [0, 1, 2, 1, 0]}), "row 2.*competing"),
        (np.c_[TIMES, [1, np.nan, 0, 1, 1]], "missing.*events at row 1"),
        (pd.DataFrame({"time": TIMES, "status": list("dadda")}), "text"),
        (pd.DataFrame({"time": TIMES, "censored": EVENTS}), "named 'censored'"),
        (np.ma.masked_equal(TIMES, 70), "missing.*row 2"),
        (np.c_[TIMES, 0 * EVENTS], "no events"),
        (np.c_[TIMES, TIMES + 5], "cannot be told apart"),
        (np.c_[np.ones(5), EVENTS], "cannot be told apart"),
        (np.c_[TIMES, TIMES, EVENTS], "two columns"),
        (pd.to_timedelta(TIMES, "D"), "timedeltas"),
        (pd.DataFrame({"end": pd.date_range("2020", periods=5, tz="UTC"), "e": EVENTS}), "dates"),
        (np.rec.fromarrays([EVENTS == 1, TIMES.astype(int).astype("m8[D]")]), "timedeltas"),
        (np.full(5, 7.0), "no finite estimate.*all times are equal"),
        (np.c_[TIMES, TIMES == 90], "no finite estimate.*time 90"),
    ],
)
def test_bad_survival_targets(model, y, message):
    with pytest.raises(ValueError, match=message):
        fit(model, X5, y)


def test_survival_target_is_that_of_scikit_survival():
    assert_array_equal(survival_target(time=TIMES, event=EVENTS), Surv.from_arrays(EVENTS, TIMES))
    with pytest.raises(ValueError, match="one length"):
        survival_target(time=TIMES, event=[1])


@pytest.mark.parametrize("model", SURVIVAL)
def test_whole_weeks_with_one_end_of_study(model):
    X, y = make_data(model, n=1000, p=100, follow_up=np.inf)
    weeks = 60 * y["time"]
    exact = fit(model, X, survival_target(time=np.minimum(weeks, 52), event=weeks <= 52))
    rounded = np.clip(np.round(weeks), 1, 52)
    with pytest.warns(UserWarning, match="look rounded"):
        tied = fit(model, X, survival_target(time=rounded, event=weeks <= 52))
    assert tied.k_ == pytest.approx(exact.k_, abs=0.005)
    assert tied.summary().ci_lower["(rho)"] < RHO < tied.summary().ci_upper["(rho)"]


@pytest.mark.parametrize(
    "name", ["CNSR", "OS_CNSR", "pfscnsr", "Censorship", "isCensored", "right.censored", "CNSR1"]
)
@pytest.mark.parametrize(
    "form", [pd.DataFrame, pa.table, lambda y: pd.DataFrame(y).to_records(False)]
)
def test_indicators_of_censoring_are_refused(name, form):
    with pytest.raises(ValueError, match=f"named '{name}'.*survival_target"):
        fit("weibull", X5, form({name: EVENTS == 1, "AVAL": TIMES}))


@pytest.mark.parametrize("name", ["cens", "Censor", "os_cens", "alive", "isAlive", "censoring"])
def test_indicators_used_both_ways_warn(name):
    X, y = make_data("weibull")
    with pytest.warns(UserWarning, match=f"named '{name}'.*read as an event") as caught:
        est = fit("weibull", X, pd.DataFrame({"time": y["time"], name: y["event"]}))
    assert caught[0].filename.endswith("helpers.py")
    assert_same_fit(est, fit("weibull", X, Surv.from_arrays(y["event"], y["time"], name)))


@pytest.mark.parametrize("name", ["uncensored", "not_censored", "isNotCensored", "license_lost"])
def test_other_indicators_are_quiet(name):
    X, y = make_data("weibull")
    frame = pd.DataFrame({"censored_time": y["time"], name: y["event"]})
    assert_same_fit(fit("weibull", X, frame), fit("weibull", X, y))


@pytest.mark.parametrize("model", ["logistic", "weibull"])
def test_the_same_labels_in_another_order_warn(model):
    X, y = make_data(model)
    plain, X, y = fit(model, X, y), pd.DataFrame(X), pd.DataFrame(y).squeeze()
    shuffled = y.set_axis(y.index[::-1])
    with pytest.warns(UserWarning, match="X and y have the same index labels"):
        assert_same_fit(fit(model, X, shuffled), plain)
    with pytest.warns(UserWarning, match="paired by position"):
        plain.score(X, shuffled)
    assert_same_fit(fit(model, X, shuffled.set_axis(shuffled.index + 1)), plain)


def test_time_and_event_in_another_order_warn():
    with pytest.warns(UserWarning, match="time and event have the same index labels"):
        y = survival_target(time=pd.Series(TIMES), event=pd.Series(EVENTS)[::-1])
    assert_array_equal(y["event"], EVENTS[::-1])


@pytest.mark.parametrize(
    "ordered",
    [
        lambda labels, order: pd.Categorical(labels, order, ordered=True),
        lambda labels, order: pd.Series(pd.Categorical(labels, order, ordered=True)),
        lambda labels, order: pl.Series(labels, dtype=pl.Enum(order)),
    ],
)
def test_an_order_of_classes_that_sorting_reverses_warns(ordered):
    X, y = make_data("logistic")
    labels = np.array(["control", "case"])[y]
    with pytest.warns(UserWarning, match="odds of 'control'.*y == 'case'"):
        est = fit("logistic", X, ordered(labels, ["control", "case"]))
    assert list(est.classes_) == ["case", "control"]
    assert "P(y = control)" in str(est.summary())
    assert_same_fit(est, fit("logistic", X, ordered(labels, ["case", "control"])))


@pytest.mark.parametrize(
    ("names", "first", "second", "event"),
    [
        (["a", "b"], [0, 1, 1], [1, 2, 1], 0),
        (["death", "b"], [0, 1, 1], [1, 1, 0], 0),
        (["event_time", "status"], [0, 1, 1], [1, 1, 0], 1),
        (["years", "b"], [0, 1, 1], [1, 1, 0], 1),
    ],
)
def test_the_indicator_is_found_by_its_values_and_then_by_name(names, first, second, event):
    data = read_survival(pd.DataFrame(np.c_[first, second], columns=names))
    assert_array_equal([data.event, data.time], [[first, second], [second, first]][event])


@pytest.mark.parametrize("codes", [[-1, 1, 1], [1, 2, 3]])
def test_miscoded_events_are_told_from_the_times(codes):
    with pytest.raises(ValueError, match="Events must be boolean"):
        read_survival(np.c_[[1, 4, 2], codes])


def test_a_column_of_y_warns_as_in_scikit_learn():
    X, y = make_data("weibull", follow_up=np.inf)
    for model, values in [("weibull", y["time"]), ("logistic", y["time"] > 1)]:
        with pytest.warns(DataConversionWarning):
            assert_same_fit(fit(model, X, values[:, None]), fit(model, X, values))


@pytest.mark.parametrize(
    ("y", "message"), [([0.0, 1.0, np.inf], "infinite labels"), ([0.0, 1j], "Complex data")]
)
def test_labels_must_be_finite_and_real(y, message):
    with pytest.raises(ValueError, match=message):
        fit("logistic", make_data("logistic", n=60)[0], np.resize(y, 60))


def test_labels_that_only_overlap_are_not_a_reordering():
    X, y = make_data("logistic")
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        fit("logistic", pd.DataFrame(X), pd.Series(y, index=np.arange(200)[::-1] // 2))
    assert not notes


def test_a_frame_of_ordered_classes_warns_too():
    X, y = make_data("logistic")
    labels = pd.Categorical.from_codes(y, ["control", "case"], ordered=True)
    with pytest.warns(DataConversionWarning), pytest.warns(UserWarning, match="reverse of R"):
        fit("logistic", X, pd.DataFrame({"group": labels}))


def test_a_missing_time_of_a_nullable_type_is_located():
    time = np.array([1, pd.NA, 3], dtype=object)
    with pytest.raises(ValueError, match=r"missing \(NaN\) times at row 1"):
        survival_target(time=time, event=[1, 0, 1])
