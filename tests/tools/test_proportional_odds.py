"""The test of proportional odds."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_debias as sd
from helpers import assert_mean_near
from studies import STUDIES, reference

Ordinal = sd.DebiasedOrdinalRegression


def odds_table(X, y, sample_weight=None, **params):
    est = Ordinal(**params).fit(X, y, sample_weight)
    return sd.proportional_odds_test(est, X, y, sample_weight=sample_weight)


def study(n=300, p=3, seed=0, sizes=(1, 1, 1, 1), theta=1.0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame(rng.normal(size=(n, p))).add_prefix("x")
    latent = theta * X.x0 + rng.logistic(size=n)
    return X, np.digitize(latent, np.quantile(latent, np.cumsum(sizes)[:-1] / sum(sizes)))


def test_with_few_columns_it_is_near_nominal_test():
    frame = STUDIES["gbsg2"]()
    size = np.digitize(frame.tsize, [15, 25, 40], right=True)
    table = odds_table(frame, size, formula="age + log(pnodes) + horTh + tgrade")
    statistics, degrees = np.split(np.array(reference()["nominal test"]), 2)
    assert table.index.tolist() == ["age", "log(pnodes)", "horTh", "tgrade", "(global)"]
    assert table.df.tolist() == [*degrees, degrees.sum()]
    assert_allclose(table.statistic, [*statistics, *reference()["nominal global"]], rtol=0.1)


@pytest.mark.parametrize("sizes", [(1, 1, 1), (50, 50, 40, 10)])
def test_a_true_model_with_many_columns_gives_even_p_values(sizes):
    tables = [odds_table(*study(150, 30, seed, sizes, theta=2.0)) for seed in range(40)]
    assert_mean_near([table.p_value["(global)"] for table in tables], 0.5)
    assert_mean_near([(table.statistic / table.df)[1:-1].mean() for table in tables], 1, 0.01)


def test_the_tail_of_a_sparse_column_is_heavier_than_chi_squares():
    """Two of a level's nine rows are in a class of ten, which happens by chance once in 30."""
    rng = np.random.default_rng(0)
    y = np.repeat([0, 1, 2], [145, 10, 145])
    X = pd.DataFrame({"x": rng.normal(size=300), "rare": 0})
    X.loc[[0, 1, 2, 3, 145, 146, 200, 201, 202], "rare"] = 1
    row = odds_table(X, y, focus=[]).loc["rare"]
    assert 5 * stats.chi2.sf(row.statistic, 1) < row.p_value < 1 / 30


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_recoding_and_reversing_the_scale_change_nothing(seed):
    X, y = study(seed=seed)
    X["site"] = np.random.default_rng(seed).choice(list("abc"), len(X))
    expected = odds_table(X, y)
    recoded = X.assign(x0=1e6 - 1e3 * X.x0, site=pd.Categorical(X.site, list("cab")))
    assert_allclose(odds_table(recoded, -y), expected, rtol=1e-3, atol=1e-5)


def test_copies_of_the_rows_within_clusters_add_no_evidence():
    X, y = study()
    copies = X.assign(id=X.index).loc[X.index.repeat(4)]
    assert_allclose(odds_table(copies, y.repeat(4), cluster="id"), odds_table(X, y), rtol=0.15)


def test_pipelines_imputations_and_dropped_columns():
    X, y = study()
    expected = odds_table(X, y)
    pipeline = make_pipeline(StandardScaler(), Ordinal()).fit(X, y)
    pd.testing.assert_frame_equal(sd.proportional_odds_test(pipeline, X, y), expected, rtol=1e-4)

    lacking = X.assign(x1=X.x1.mask(X.index < 2))
    imputed = sd.MultipleImputation(Ordinal(), n_imputations=3, random_state=0).fit(lacking, y)
    assert_allclose(
        sd.proportional_odds_test(imputed, lacking, y).p_value, expected.p_value, atol=0.1
    )

    with pytest.warns(UserWarning, match="constant"):
        table = odds_table(X.assign(one=1.0), y)
    assert table.df["one"] == 0
    assert_allclose(table.drop(index="one"), expected, rtol=1e-6)


def test_small_or_many_classes_are_merged_and_two_are_refused():
    X, y = study(sizes=(100, 100, 97, 3))
    with pytest.warns(UserWarning, match="merged into 3"):
        table = odds_table(X, y)
    assert_allclose(table, odds_table(X, np.minimum(y, 2)), rtol=0.05)
    with pytest.warns(UserWarning, match="30 classes .* merged into 12"):
        assert odds_table(*study(sizes=range(20, 50))).df.tolist() == [10, 10, 10, 30]
    with pytest.raises(ValueError, match="needs three classes"):
        odds_table(X, (y > 1).astype(int))


def test_no_centre_decides_an_interaction():
    X, y = study()
    moved = X.assign(x0=X.x0 + 10, x1=1 - X.x1)
    assert_allclose(*(odds_table(one, y, formula="x0 * x1") for one in (X, moved)), rtol=1e-4)


@pytest.mark.parametrize(
    "sizes",
    [
        (40,) * 14 + (20, 20),
        (20,) * 20,
        (20,) * 13,
        (60, 90, 3, 90, 60),
        (80, 3, 80, 3, 80),
        (2, 2, 2, 50, 50, 2, 2, 2),
    ],
)
def test_the_merging_is_the_same_from_either_end_of_the_scale(sizes):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(sum(sizes), 2))
    ranks = (X[:, 0] + rng.logistic(size=len(X))).argsort().argsort()
    y = np.repeat(np.arange(len(sizes)), sizes)[ranks]
    with pytest.warns(UserWarning, match="only the cuts above"):
        assert_allclose(odds_table(X, y), odds_table(X, -y), rtol=1e-4)
