"""A rank that the rows limit gives no table. One that the columns limit does."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn.preprocessing import PolynomialFeatures, scale

import sklearn_debias as sd
from helpers import EVERY, fit, outcome
from sklearn_debias._data.design import make_design

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
REFUSAL = r"X has rank.*set calibrate=True"


def dummies(codes):
    return pd.get_dummies(codes).to_numpy(dtype=float)


def one_repeat(X):
    return np.vstack([X, X[:1]])


def centred_apart(X, batches):
    return X - pd.DataFrame(X).groupby(np.arange(len(X)) % batches).transform("mean").to_numpy()


def adjusted_for(X, Z):
    return X - Z @ np.linalg.lstsq(Z, X, rcond=None)[0]


SHORT_OF_ROWS = {
    "a repeated row": lambda rng: one_repeat(rng.normal(size=(60, 200))),
    "one column too many": lambda rng: one_repeat(rng.normal(size=(60, 60))),
    "few rows": lambda rng: one_repeat(rng.normal(size=(12, 25))),
    "many repeats": lambda rng: np.tile(rng.normal(size=(20, 25)), (10, 1)),
    "few rows and many repeats": lambda rng: np.tile(rng.normal(size=(6, 50)), (30, 1)),
    "repeats but for rounding": lambda rng: rng.normal(
        np.tile(rng.normal(size=(30, 60)), (5, 1)), 1e-8
    ),
    "batches": lambda rng: centred_apart(rng.normal(size=(60, 200)), 4),
    "batches of two": lambda rng: centred_apart(rng.normal(size=(60, 200)), 30),
    "batches, and fewer columns": lambda rng: centred_apart(rng.normal(size=(60, 54)), 10) + 3,
    "repeated batches": lambda rng: np.tile(centred_apart(rng.normal(size=(60, 99)), 5), (3, 1)),
    "residuals": lambda rng: adjusted_for(rng.normal(size=(60, 200)), rng.normal(size=(60, 8))),
    "genotypes": lambda rng: np.tile(rng.binomial(2, 0.3, (40, 50)), (3, 1)),
    "rare mutations": lambda rng: one_repeat(rng.random((100, 400)) < 0.01),
    "counted mutations": lambda rng: np.tile(rng.random((60, 200)) < 0.04, (3, 1)),
    "many factors": lambda rng: one_repeat(
        np.hstack([dummies(rng.integers(4, size=60)) for _ in range(25)])
    ),
    "genes before their owners' dummies": lambda rng: np.tile(
        np.hstack([rng.normal(size=(30, 40)), np.eye(30)]), (4, 1)
    ),
    "a column that tells two eyes apart": lambda rng: np.column_stack(
        [rng.normal(size=120), np.tile(rng.normal(size=(60, 80)), (2, 1))]
    ),
}


@pytest.mark.parametrize("kind", SHORT_OF_ROWS)
@pytest.mark.parametrize("model", ["logistic", "cox"])
def test_a_rank_that_the_rows_limit_is_refused(model, kind):
    rng = np.random.default_rng(0)
    X = SHORT_OF_ROWS[kind](rng).astype(float)
    with pytest.raises(ValueError, match=REFUSAL):
        fit(model, X, outcome(model, X[:, -1], rng))


@pytest.mark.parametrize("model", EVERY)
def test_with_a_repeated_row_a_wide_fit_only_predicts_and_finds_the_real_column(model):
    rng = np.random.default_rng(0)
    X = one_repeat(rng.normal(size=(100, 200)))
    est = fit(model, X, outcome(model, 2 * X[:, -1], rng), calibrate=True)
    assert est.method_ == "prediction only"
    assert np.isnan(est.coef_).all()
    assert np.abs(est.calibrated_coef_).argmax() == 199
    with pytest.raises(ValueError, match=r"only predicts.*lack of rows"):
        est.summary()


@pytest.mark.parametrize("estimator", [sd.DebiasedLogisticRegression, sd.DebiasedOrdinalRegression])
@pytest.mark.parametrize("classes", [2, 3])
def test_counts_are_judged_as_repeated_rows(estimator, classes):
    rng = np.random.default_rng(0)
    X, counts = rng.normal(size=(40, 60)), rng.integers(1, 6, 40)
    y = np.digitize(X[:, -1], [-0.4, 0.4][: classes - 1])
    counted = estimator(calibrate=True).fit(X, y, sample_weight=counts)
    repeated = estimator(calibrate=True).fit(np.repeat(X, counts, axis=0), np.repeat(y, counts))
    assert counted.method_ == repeated.method_ == "prediction only"
    assert_allclose(counted.predict_proba(X), repeated.predict_proba(X), atol=1e-4)


def test_without_an_intercept_the_rows_limit_the_rank_too():
    rng = np.random.default_rng(0)
    X = np.tile(rng.normal(size=(30, 31)), (3, 1))
    with pytest.raises(ValueError, match=REFUSAL):
        fit("logistic", X, rng.random(90) < 0.5, fit_intercept=False)


@pytest.mark.parametrize("people", [79, 30])
def test_matched_sets_that_share_people_have_fewer_rows_than_they_seem(people):
    rng = np.random.default_rng(0)
    chosen = np.arange(80) % people
    if people == 79:  # one whole set is there twice
        chosen[-2:] = [0, 1]
    else:
        chosen = np.concatenate([rng.choice(people, 2, replace=False) for _ in range(150)])
    sets = np.arange(len(chosen)) // 2
    X = np.column_stack([sets, rng.normal(size=(people, 60))[chosen]])
    with pytest.raises(ValueError, match=REFUSAL):
        sd.DebiasedConditionalLogisticRegression(strata=[0]).fit(X, np.arange(len(X)) % 2)


def test_each_matched_set_costs_a_row():
    rng = np.random.default_rng(0)
    sets = np.arange(80) // 2
    covariates = np.hstack([dummies(sets), rng.normal(size=(80, 3))])
    X = np.column_stack([sets, adjusted_for(rng.normal(size=(80, 60)), covariates)])
    with pytest.raises(ValueError, match=REFUSAL):
        sd.DebiasedConditionalLogisticRegression(strata=[0]).fit(X, np.arange(80) % 2)


def test_strata_and_rows_that_no_event_sees_count_for_nothing():
    rng = np.random.default_rng(0)
    X = np.column_stack([np.arange(100) % 5, rng.normal(size=(100, 50))])
    X[-1] = X[-6]
    time = np.arange(1.0, 101.0)
    y = sd.survival_target(time=time, event=time > 50)
    with pytest.raises(ValueError, match=REFUSAL):
        fit("cox", X, y, strata=[0])


@pytest.mark.parametrize("cluster", [None, 0])
def test_start_stop_rows_count_once(cluster):
    rng = np.random.default_rng(0)
    person, piece = np.divmod(np.arange(150), 3)
    genes = centred_apart(rng.normal(size=(50, 70)), 5)
    X = np.column_stack([person, rng.normal(size=150), genes[person]])
    length = 1 + rng.random(50)[person]
    y = sd.survival_target(entry=piece * length, time=(piece + 1) * length, event=piece == 2)
    with pytest.raises(ValueError, match=REFUSAL):
        fit("cox", X, y, cluster=cluster)


def with_total(X, weights):
    return np.column_stack([X, X @ weights])


def table_with_an_empty_cell(coding):
    a, b = np.divmod(np.tile(np.arange(1, 25), 10), 5)
    products = coding[a][:, :, None] * coding[b][:, None, :]
    return np.hstack([coding[a], coding[b], products.reshape(len(a), -1)])


SITE = np.arange(240) % 40
RELATED_COLUMNS = {
    "copies": lambda rng: np.tile(rng.normal(size=(60, 35)), 8),
    "constants": lambda rng: np.hstack([rng.normal(size=(60, 5)), np.ones((60, 200))]),
    "a score": lambda rng: with_total(rng.normal(size=(60, 40)), rng.random(40)),
    "differences": lambda rng: with_total(rng.normal(size=(60, 35)), np.diff(np.eye(35))),
    "a few latent columns": lambda rng: rng.normal(size=(80, 20)) @ rng.normal(size=(20, 200)),
    "full dummies": lambda rng: dummies(SITE),
    "standardised dummies": lambda rng: scale(dummies(rng.integers(30, size=240))),
    "nested factors": lambda rng: np.hstack([dummies(SITE // n) for n in (8, 2, 1)]),
    "covariates of sites": lambda rng: np.hstack([rng.normal(size=(40, 3))[SITE], dummies(SITE)]),
    "many covariates of sites, last": lambda rng: np.hstack(
        [dummies(SITE), rng.normal(size=(40, 50))[SITE]]
    ),
    "all products of full dummies": lambda rng: PolynomialFeatures(3).fit_transform(
        np.hstack([dummies(np.arange(270) // n % 3) for n in (1, 3, 9)])
    ),
    "products of two of three factors": lambda rng: PolynomialFeatures(2).fit_transform(
        np.hstack([dummies(np.arange(240) % 60 // n % 4) for n in (1, 4, 16)])
    ),
    "an empty cell": lambda rng: table_with_an_empty_cell(np.eye(5)[:, 1:]),
    "an empty cell, sum contrasts": lambda rng: table_with_an_empty_cell(
        np.vstack([np.eye(4), -np.ones(4)])
    ),
    "powers of three doses": lambda rng: np.tile([1.0, 2, 5], 30)[:, None] ** np.arange(1, 5),
}


@pytest.mark.parametrize("kind", RELATED_COLUMNS)
def test_a_rank_that_the_columns_limit_keeps_its_table(kind):
    rng = np.random.default_rng(0)
    X = RELATED_COLUMNS[kind](rng)
    y = rng.poisson(20, len(X))
    est = fit("poisson", X, y)
    assert est.rank_ == np.linalg.matrix_rank(X - X.mean(axis=0)) < X.shape[1]
    kept = est.summary().estimate.notna().to_numpy()
    peer = sm.Poisson(y, np.column_stack([np.ones(len(X)), X])[:, kept]).fit(disp=0)
    assert_allclose(est.summary().raw_estimate[kept], peer.params, atol=1e-5)


def test_a_saturated_table_of_counts_with_an_empty_cell_keeps_its_table():
    cells = pd.DataFrame([(a, b) for a in "abcde" for b in "vwxyz"][1:], columns=["a", "b"])
    counts = np.random.default_rng(0).poisson(30, 24)
    est = fit("poisson", cells, counts, formula="a * b")
    raw = est.raw_intercept_ + sd.model_matrix(est, cells) @ est.raw_coef_
    assert_allclose(np.exp(raw), counts)


def test_rounding_does_not_pass_for_a_further_direction():
    for seed in range(30):
        X = np.tile(np.random.default_rng(seed).normal(size=(40, 100)), (3, 1))
        assert make_design(X, [""] * 100, np.ones(120)).rank == 39
