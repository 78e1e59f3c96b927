"""Frames as pandas reads them from the files of SAS and Stata."""

import io
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from helpers import EVERY, PARAMETRIC, assert_same_fit, fit, make_data
from sklearn_debias import survival_target

SAS_ZERO = 5.397605346934028e-79


def with_levels(levels, model="logistic"):
    X, y = make_data(model, p=1)
    return pd.DataFrame({"age": X[:, 0], "site": pd.Series(levels * 100, dtype=object)[:200]}), y


@pytest.mark.parametrize(
    ("read", "meant"),
    [
        ([b"042", b"043", b"107"], ["042", "043", "107"]),
        (["Z\xfcrich".encode("latin-1"), "Gen\xe8ve".encode()], ["Z\xfcrich", "Gen\xe8ve"]),
        (["north\0\0", "south", "north"], ["north", "south", "north"]),
    ],
)
def test_bytes_and_padding_are_text(read, meant):
    (X, y), (clean, _) = with_levels(read), with_levels(meant)
    est = fit("logistic", X, y)
    assert est.summary().equals(fit("logistic", clean, y).summary())
    assert_allclose(est.predict_proba(X), est.predict_proba(clean))


def test_levels_that_an_older_release_spelt_as_bytes_still_match():
    X, y = with_levels([b"north", b"s\xfcd"])
    est = fit("logistic", X, y)
    older = pickle.loads(pickle.dumps(est))
    older._levels_ = np.array([str(b"north"), str(b"s\xfcd")])
    assert_allclose(older.predict_proba(X), est.predict_proba(X))


def test_bytes_are_refused_as_classes():
    X, y = make_data("logistic")
    with pytest.raises(ValueError, match=r"y holds bytes.*encoding"):
        fit("logistic", X, np.array([b"no", b"yes"], dtype=object)[y])


@pytest.mark.parametrize("model", EVERY)
def test_the_zero_of_sas_is_zero(model):
    X, y = make_data(model, p=2)
    X = pd.DataFrame({"age": X[:, 0], "dose": np.arange(200.0) % 3})
    y = pd.DataFrame(y).astype(float).squeeze()
    tiny = [each.replace(0.0, SAS_ZERO) for each in (X, y)]
    assert_same_fit(*(fit(model, *data, formula="age + C(dose)") for data in (tiny, (X, y))))
    assert "C(dose)[1]" in fit(model, *tiny, formula="C(dose)").summary().index


@pytest.mark.parametrize("model", PARAMETRIC)
@pytest.mark.parametrize("zero", [SAS_ZERO, 0.1 + 0.2 - 0.3])
def test_a_death_at_a_rounded_zero_is_refused(model, zero):
    X, y = make_data(model)
    time, event = np.append([zero] * 3, y["time"][3:]), np.append([True] * 3, y["event"][3:])
    with pytest.raises(ValueError, match=r"rows 0, 1, 2 .*interval_target"):
        fit(model, X, survival_target(time=time, event=event))


def test_times_that_really_span_many_magnitudes_are_fitted():
    rng = np.random.default_rng(0)
    est = fit("weibull", rng.standard_normal((300, 2)), rng.weibull(0.08, 300))
    assert est.rho_ == pytest.approx(0.08, rel=0.15)


def test_a_measurement_with_one_labelled_value_is_named():
    file, (_, y) = io.BytesIO(), make_data("logistic", 600)
    ages = pd.DataFrame({"age": np.resize([*range(40, 70), 99], 600).astype(np.int8)})
    ages.to_stata(file, write_index=False, value_labels={"age": {99: "refused"}})
    with pytest.warns(UserWarning, match="30 numbers and the text 'refused'.*convert_categoricals"):
        fit("logistic", pd.read_stata(io.BytesIO(file.getvalue())), y)


def test_ids_are_one_cluster_whatever_their_type():
    X, y = make_data("logistic", p=1)
    spelt = [(int, str, float, lambda i: b"%d" % i)[row % 4](row // 5) for row in range(200)]
    X = pd.DataFrame({"age": X[:, 0], "id": np.arange(200) // 5})
    assert_same_fit(*(fit("logistic", each, y, cluster="id") for each in (X, X.assign(id=spelt))))
    with pytest.warns(UserWarning, match="differ only in padding: '007', '7'"):
        fit(
            "logistic", X.assign(id=X["id"].astype(str).mask(X.index == 35, "007")), y, cluster="id"
        )


@pytest.mark.parametrize("levels", [["Other", "Other.", "A"], ["non-smoker", "non smoker", "x"]])
def test_levels_that_differ_in_punctuation_are_named(levels):
    with pytest.warns(UserWarning, match="differ only in punctuation"):
        fit("logistic", *with_levels(levels))


@pytest.mark.parametrize("levels", [["A+", "A-", "A"], ["1.5 mg", "15 mg"], ["I-II", "III"]])
def test_levels_whose_signs_have_meaning_stay_quiet(levels):
    assert fit("logistic", *with_levels(levels)).rank_ == len(levels)
