"""Causes as people type them."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from sklearn.model_selection import cross_val_score

import sklearn_debias as sd
from helpers import TIMED, assert_same_fit, fit, warnings_of
from sklearn_debias import DebiasedFineGray as FineGray
from sklearn_debias import competing_target
from sklearn_debias.metrics import concordance_scorer

RNG = np.random.default_rng(0)
X = RNG.normal(size=(120, 2))
TIME = RNG.exponential(np.exp(-X[:, 0]))


def frame(cause):
    return pd.DataFrame({"time": TIME, "cause": cause})


FORMS = {
    "builder": lambda cause: competing_target(time=TIME, cause=cause),
    "frame": frame,
    "category": lambda cause: frame(pd.Categorical(cause, ["unused", *set(cause)])),
    "structured": lambda cause: np.rec.fromarrays([cause, TIME], names="cause,time"),
    "bytes": lambda cause: np.rec.fromarrays([TIME, np.char.encode(cause)], names="time,cause"),
    "polars": lambda cause: pl.DataFrame({"time": TIME, "cause": cause.tolist()}),
    "arrow": lambda cause: pa.table({"time": TIME, "cause": pa.array(cause).dictionary_encode()}),
}


def target(labels, form="frame"):
    return FORMS[form](np.resize(labels, len(TIME)))


@pytest.mark.parametrize("form", FORMS)
def test_censoring_may_be_spelt_in_any_way(form):
    spellings = ["Event free", "event_free", "EventFree", " No-Event.", "CENSORED\u00a0", "0.0"]
    y = target([label for each in spellings for label in (each, "relapse", "death")], form)
    assert_same_fit(FineGray(cause="relapse").fit(X, y), FineGray().fit(X, target([0, 1, 2])))


def test_whole_numbers_may_be_spelt_in_any_way():
    truth = FineGray().fit(X, target([0, 1, 2]))
    for cause in (1, "1.0", True):
        assert_same_fit(
            FineGray(cause=cause).fit(X, target(["00", " 1", "2", "0", "1.0", "2"])), truth
        )
    flags = frame(np.resize(np.array([False, True], dtype=object), len(TIME)))
    assert_same_fit(FineGray().fit(X, flags), FineGray().fit(X, target([0, 1])))


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (["0", "relapse", "Relapse ", "death"], "spaces or case: 'Relapse ', 'relapse'"),
        (["0", "relapse", "N/A"], "'N/A', which often marks a missing"),
        (["0", "relapse", "-9"], "'-9', which often marks a missing"),
        (["0", "relapse", "disease-free"], "'disease-free' was read as a competing event"),
        (["well", "relapse", "death"], "No row is censored"),
    ],
)
def test_a_doubt_is_told_once(labels, words, form):
    def analyse():
        y = target(labels, form)
        est = FineGray(cause="relapse").fit(X, y)
        est.score(X, y)
        sd.term_tests(est, X, y)
        sd.validate(est, X[:60], y[:60])

    (message,) = warnings_of(analyse)
    assert words in message


def test_validation_tells_a_doubt_once_for_all_folds():
    y = target(["0", "relapse", "Relapse", "death"])
    (message,) = warnings_of(sd.validate, FineGray(cause="relapse"), X, y, cv=3)
    assert "'Relapse', 'relapse'" in message


@pytest.mark.parametrize("form", FORMS)
def test_blank_causes_are_refused(form):
    with pytest.raises(ValueError, match="blank causes at rows 0, 3"):
        FineGray(cause="relapse").fit(X, target([" ", "relapse", "death"], form))


def test_new_rows_are_compared_with_the_causes_of_fit():
    est = FineGray(cause="relapse").fit(X, target(["0", "relapse", "death"]))
    with pytest.warns(UserWarning, match="'Death', 'death'"):
        concordance_scorer(est, X, target(["0", "relapse", "Death"]))
    with pytest.raises(ValueError, match="no event of the cause 'relapse'"):
        est.score(X, target([0, 1, 2]))
    for cause in ("Relapse", "Event free"):
        with pytest.raises(ValueError, match="Its causes are 'death', 'relapse'"):
            FineGray(cause=cause).fit(X, target(["Event free", "relapse", "death"]))


def test_held_out_rows_need_no_censoring_and_the_cause_of_interest_any_name():
    y = target(["dropout", "death"])
    y.loc[::30, "cause"] = "censored"
    est = FineGray(cause="dropout")
    assert not warnings_of(cross_val_score, est, X, y, cv=12, error_score="raise")
    assert not warnings_of(sd.validate, est.fit(X, y), X[1:30], y[1:30])


@pytest.mark.parametrize("model", TIMED)
@pytest.mark.parametrize("form", ["builder", "frame", "bytes"])
def test_models_of_one_event_read_causes_alike(model, form):
    truth = fit(model, X, sd.survival_target(time=TIME, event=np.arange(120) % 3 == 2))
    assert_same_fit(fit(model, X, target(["Event free", "0", "death"], form)), truth)
    (message,) = warnings_of(lambda: fit(model, X, target(["0", "lost"], form)))
    assert "'lost'" in message
    with pytest.raises(ValueError, match="missing or blank causes"):
        fit(model, X, target([0, np.nan]))


def test_no_advice_sends_competing_risks_to_a_tool_that_cannot_take_them():
    rng = np.random.default_rng(0)
    many = rng.normal(size=(1500, 1))
    time = np.ceil(rng.exponential(np.exp(-many[:, 0])))
    y = competing_target(time=time, cause=rng.choice(3, 1500, p=[0.1, 0.8, 0.1]))
    (message,) = warnings_of(FineGray().fit, many, y)
    assert "tied" in message
    assert "Weibull" not in message

    with pytest.raises(ValueError, match="competing_target"):
        FineGray().fit(X, target([1, 2]).rename(columns={"cause": "status"}))
    with pytest.warns(UserWarning, match="pass y=competing_target"):
        FineGray().fit(X, TIME, np.arange(120) % 2)

    skewed = rng.lognormal(0, 2, (120, 12))
    skewed[0] *= 300
    y = target([0, 1, 1, 2])
    est = FineGray()
    (message,) = [each for each in warnings_of(est.fit, skewed, y) if "1% of the rows" in each]
    assert "bootstrap" not in message
    display = sd.AssumptionDisplay.from_estimator(est, skewed, y)
    assert display.prefer_bootstrap
    assert "bootstrap" not in display.figure_.texts[0].get_text()
