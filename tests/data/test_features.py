"""The forms that X takes, and what is refused."""

import tracemalloc

import numpy as np
import pandas as pd
import polars as pl
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.preprocessing import OneHotEncoder

from helpers import MODELS, assert_same_fit, fit, fit_quietly, make_data
from sklearn_debias._data import frames
from sklearn_debias._data.coding import Coding

FORMS = {
    "float32": lambda X: X.astype(np.float32),
    "int8": lambda X: X.astype(np.int8),
    "boolean": lambda X: X.astype(bool),
    "fortran": np.asfortranarray,
    "lists": lambda X: X.tolist(),
    "nullable": lambda X: pd.DataFrame(X).astype({0: "Int64", 1: "boolean", 2: "Float32"}),
    "polars": lambda X: pl.DataFrame(X).cast({"column_0": pl.Boolean, "column_1": pl.Int32}),
    "sparse frame": lambda X: pd.DataFrame(X).astype(pd.SparseDtype(float, 0)),
    "csr": sparse.csr_matrix,
    "coo": sparse.coo_array,
}


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("form", FORMS)
def test_containers_and_types(model, form):
    X, y = make_data(model, p=4)
    X = 1.0 * (X > 0)
    plain, other = fit(model, X, y), fit(model, FORMS[form](X), y)
    assert_same_fit(other, plain)
    assert_allclose(other.predict(FORMS[form](X)), plain.predict(X))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("alpha", ["auto", 0.05])
def test_redundant_columns_are_dropped_in_one_warning(model, alpha):
    X, y = make_data(model, p=3)
    dummies = OneHotEncoder().fit_transform(np.arange(200)[:, None] % 3).toarray()
    clean = pd.DataFrame(np.c_[X, dummies[:, :2]], columns=list("abcde"))
    messy = clean.assign(level=dummies[:, 2], twin=clean.a, flat=0.1, total=clean.b - 3 * clean.c)
    messy["rounded"] = np.where(clean.a > 0, 0.3, 0.1 + 0.2)
    with pytest.warns(UserWarning, match="'flat', 'rounded'.*'level', 'twin', 'total'") as caught:
        est = fit(model, messy, y, alpha=alpha)
    assert len(caught) == 1
    assert (est.rank_, est.zeta_) == (5, 5 / 200)
    assert_array_equal(np.ravel(est.coef_)[5:], 0)
    assert est.summary().iloc[6:11].isna().all(axis=None)
    plain = fit(model, clean, y, alpha=alpha)
    assert_allclose(est.summary().dropna(), plain.summary(), rtol=1e-6)
    assert_allclose(est.predict(messy), plain.predict(clean))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("row", range(4))
def test_dummy_with_a_single_one(model, row):
    """It fits its own row, so the other coefficients are those without that row."""
    X, y = make_data(model, n=400)
    est = fit_quietly(model, np.c_[X, np.arange(400) == row], y, calibrate=True)
    without = fit(model, np.delete(X, row, 0), np.delete(y, row))
    assert_allclose(np.ravel(est.coef_)[:-1], np.ravel(without.coef_), atol=0.02)
    assert np.isfinite(est.summary()).all(axis=None)


@pytest.mark.parametrize("model", MODELS)
def test_only_constant_columns_give_the_null_model(model):
    y = make_data(model)[1]
    est = fit_quietly(model, np.ones((200, 2)), y, calibrate=True)
    assert (est.rank_, est.k_, est.theta_) == (0, 1, 0)
    if model == "logistic":
        assert est.predict_proba(np.ones((1, 2)))[0, 1] == pytest.approx(y.mean())
        assert est.covariance_[0, 0] == pytest.approx(1 / (200 * y.var()))


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("p", [19, 20, 30_000])
def test_too_high_a_rank_is_refused(model, p):
    with pytest.raises(ValueError, match=r"rank 19 with n_samples = 20.*fewer columns"):
        fit(model, *make_data(model, n=20, p=p))


def test_wide_data_of_low_rank_are_fitted():
    X, y = make_data("logistic", n=60, p=3)
    assert fit_quietly("logistic", np.tile(X, 40), y).rank_ == 3


@pytest.mark.parametrize(
    ("cell", "dtype", "message"),
    [
        (np.nan, float, "missing.*'dose'.*row 7"),
        (np.inf, float, "infinite.*'dose'.*row 7"),
        (pd.NA, "Float64", "missing.*'dose'.*row 7"),
        (pd.NA, object, "missing.*'dose'.*row 7"),
        (None, object, "missing.*'dose'.*row 7"),
        ("n/a", object, "text in columns 'dose', such as 'n/a'"),
        (1e200, float, "'dose'.*Rescale"),
    ],
)
def test_bad_cells_are_located(cell, dtype, message):
    X, y = make_data("logistic", p=2)
    frame = pd.DataFrame(X, columns=["age", "dose"]).astype({"dose": dtype})
    frame.loc[7, "dose"] = cell
    with pytest.raises(ValueError, match=message):
        fit("logistic", frame, y)


def test_dates_and_masked_cells_are_refused():
    X, y = make_data("logistic", p=2)
    days = np.datetime64("2020-01-01") + np.arange(200)
    for library in (pd, pl):
        with pytest.raises(ValueError, match=r"dates.*'entry'"):
            fit("logistic", library.DataFrame({"age": X[:, 0], "entry": days}), y)
    with pytest.raises(ValueError, match="missing"):
        fit("logistic", np.ma.masked_greater(X, 2), y)


def test_huge_sparse_matrix_is_refused_before_it_is_made_dense():
    with pytest.raises(ValueError, match=r"too large.*500,000,000"):
        fit("logistic", sparse.csr_array((10**6, 10**5)), np.arange(10**6) % 2)


@pytest.mark.parametrize("model", MODELS)
def test_inputs_are_never_written_to(model):
    X, y = make_data(model)
    X.flags.writeable = y.flags.writeable = False
    assert fit(model, X, y, calibrate=True).score(X, y) > 0.6


def peak_bytes_of_refusal(message, work, *args):
    tracemalloc.start()
    with pytest.raises(ValueError, match=message):
        work(*args)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


@pytest.mark.parametrize("size", [12_000, 20_000])
def test_a_wide_sparse_matrix_is_refused_while_it_is_sparse(size):
    X, y = sparse.eye(size, format="csr"), np.arange(size) % 2
    assert peak_bytes_of_refusal("too large", fit, "logistic", X, y) < 1e7


def test_many_constant_columns_do_not_ask_for_a_huge_covariance():
    X, y = make_data("logistic", n=300, p=8)
    X = np.c_[X, np.zeros((300, 30_000))]
    assert peak_bytes_of_refusal("30,008 columns", fit, "logistic", X, y) < 2 * X.nbytes


@pytest.mark.parametrize("form", [np.asarray, pd.DataFrame, sparse.csr_array])
def test_a_wrong_column_count_is_refused_without_a_copy(form):
    est, X = fit("logistic", *make_data("logistic")), form(np.ones((10_000, 500), dtype=np.int8))
    assert peak_bytes_of_refusal("500 features", est.predict, X) < 1e6


@pytest.mark.parametrize("size", [1e120, -1e120, 1e-120])
def test_columns_whose_variance_cannot_be_represented_are_refused(size):
    X, y = make_data("logistic", p=2)
    X[:, 1] = size * np.abs(X[:, 1])
    with pytest.raises(ValueError, match="'x1' of X have magnitudes"):
        fit("logistic", X, y)


def test_wide_data_are_refused_by_their_rank_in_any_units():
    X, y = make_data("logistic", n=30, p=12_000)
    with pytest.raises(ValueError, match=r"rank 29 .* below n - 1 = 29"):
        fit("logistic", X * 1e-9, y)


def test_a_rank_of_n_less_two_is_the_most_that_is_fitted():
    assert fit_quietly("weibull", *make_data("weibull", n=30, p=28)).rank_ == 28


def test_without_an_intercept_nothing_is_centred():
    X, y = make_data("logistic", p=2)
    X = np.c_[X + 1, np.ones(200)]
    est = fit_quietly("logistic", X, y, fit_intercept=False)
    assert_allclose(est.raw_coef_[0], sm.Logit(y, X).fit(disp=0).params, atol=1e-6)


def test_a_name_that_two_columns_share_is_refused_and_positions_run_both_ways():
    X, y = make_data("logistic", n=2000, p=3)
    assert_array_equal(fit("logistic", X, y, focus=[-3]).focus_, [0])
    with pytest.raises(ValueError, match="from 0 to 2,"):
        fit("logistic", X, y, focus=[-4])
    with pytest.raises(ValueError, match="Several columns are named 'a'"):
        Coding(["a", "b", "a"], {}).column("a")


@pytest.mark.parametrize(
    ("labels", "place"), [([0, 1, 2], 1), ([7, 3, 0], 1), ([7, -4, 0], 1), ([7, -3, 0], None)]
)
def test_an_integer_label_is_taken_unless_it_could_be_another_position(labels, place):
    X, y = make_data("logistic", n=2000, p=3)
    frame = pd.DataFrame(X, columns=labels)
    if place is None:
        with pytest.raises(ValueError, match="ambiguous"):
            fit("logistic", frame, y, focus=[labels[1]])
    else:
        assert_array_equal(fit("logistic", frame, y, focus=[labels[1]]).focus_, [place])


def test_text_in_a_list_of_rows_is_located():
    X, y = make_data("logistic", p=2)
    with pytest.raises(ValueError, match="text in columns 'x1', such as 'n/a' at row 199"):
        fit("logistic", [*X[:-1].tolist(), [1.0, "n/a"]], y)


def test_a_frame_whose_dummies_would_be_too_large_is_refused(monkeypatch):
    X, y = make_data("logistic", p=1)
    monkeypatch.setattr(frames, "MAX_CELLS", 500)
    with pytest.raises(ValueError, match="200 rows by 4 columns"):
        fit("logistic", pd.DataFrame({"age": X[:, 0], "site": list("abcd") * 50}), y)
