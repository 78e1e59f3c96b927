"""``sample_weight``, which must give what repeating the rows gives."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from sklearn import config_context
from sklearn.model_selection import GridSearchCV, KFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from helpers import ALL, ESTIMATORS, assert_same_fit, fit, make_data
from sklearn_debias import bootstrap, likelihood_ratio_test
from sklearn_debias.metrics import concordance_scorer, log_likelihood_scorer

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize("model", ALL)
def test_a_tool_refuses_the_rows_without_their_counts(model):
    X, y = make_data(model)
    est = fit(model, X, y, np.random.default_rng(0).integers(0, 4, 200))
    with pytest.raises(ValueError, match=r"not the data.*sample_weight"):
        likelihood_ratio_test(est, X, y, 1)


def test_twenty_rows_that_stand_for_ten_million_are_statsmodels():
    rng = np.random.default_rng(0)
    X = np.repeat(rng.standard_normal((10, 3)), 2, axis=0)
    ones = rng.binomial(10**6, 1 / (1 + np.exp(-X[::2, 0])))
    y, counts = np.tile([1, 0], 10), np.c_[ones, 10**6 - ones].ravel()
    est = ESTIMATORS["logistic"]().fit(X, y, counts)
    peer = sm.GLM(y, sm.add_constant(X), sm.families.Binomial(), freq_weights=counts).fit()
    assert_allclose(np.r_[est.raw_intercept_, est.raw_coef_[0]], peer.params, atol=1e-8)
    assert_allclose(est.summary().std_error, peer.bse, rtol=1e-3)
    table = bootstrap(est, X, y, sample_weight=counts, random_state=0).summary()
    assert_allclose(table.std_error, peer.bse, rtol=0.2)


@pytest.mark.parametrize("model", ["logistic", "cox"])
def test_a_level_that_only_dropped_rows_have_does_not_exist(model):
    X, y = make_data(model, p=1)
    X = pd.DataFrame({"age": X[:, 0], "site": ["a"] * 9 + [None] + ["b", "c"] * 95})
    counts = np.arange(200) >= 10
    est = ESTIMATORS[model]().fit(X, y, counts)
    assert list(est.coef_names_) == ["age", "site[c]"]
    assert_same_fit(est, fit(model, X[10:], y[10:]))
    assert est.score(X[10:], y[10:], counts[10:]) > 0.6
    assert likelihood_ratio_test(est, X, y, "site", sample_weight=counts).df == 1


@pytest.mark.parametrize("model", ALL)
def test_fractional_weights_are_refused_with_the_reason(model):
    with pytest.raises(ValueError, match=r"fractional at row 3.*wrong intervals.*weight_type"):
        ESTIMATORS[model]().fit(*make_data(model), np.where(np.arange(200) == 3, 1.5, 1))


@pytest.mark.parametrize(
    "y", [[0.2, 0.5, 1.0, 0.0], [[3, 1], [2, 2], [0, 4], [1, 1]], np.arange(120) % 30]
)
def test_grouped_outcomes_are_shown_how_to_pass_counts(y):
    with pytest.raises(ValueError, match=r"sample_weight=np\.column_stack"):
        fit("logistic", np.arange(len(y))[:, None], y)


@pytest.mark.parametrize("scorer", [None, concordance_scorer, log_likelihood_scorer])
def test_counts_are_routed_to_the_fit_and_the_scorer(scorer):
    X, y = make_data("cox")
    counts, folds = np.random.default_rng(0).integers(1, 4, 200), list(KFold(2).split(X))
    score = scorer or (lambda est, *data: est.score(*data))
    expected = [
        score(ESTIMATORS["cox"]().fit(X[a], y[a], counts[a]), X[b], y[b], counts[b])
        for a, b in folds
    ]
    with config_context(enable_metadata_routing=True):
        est = ESTIMATORS["cox"]().set_fit_request(sample_weight=True)
        scale = StandardScaler().set_fit_request(sample_weight=False)
        # scikit-learn 1.6 cannot route to a pipeline's own score from a search.
        model = make_pipeline(scale, est) if scorer else est.set_score_request(sample_weight=True)

        def best(scoring):
            search = GridSearchCV(model, {}, cv=folds, scoring=scoring, error_score="raise")
            return search.fit(X, y, sample_weight=counts).best_score_

        assert best(scorer) == pytest.approx(np.mean(expected))
        if scorer:
            assert best(scorer.set_score_request(sample_weight=False)) != pytest.approx(
                best(scorer)
            )


@pytest.mark.parametrize("model", ["weibull", "cox"])
def test_the_outcome_of_a_row_of_weight_0_leaves_no_trace(model):
    X, y = make_data(model)
    y["time"][0], y["event"][0] = 0.0, True
    counted, cut = fit(model, X, y, np.arange(200) > 0), fit(model, X[1:], y[1:])
    assert_same_fit(counted, cut)
    assert_allclose(counted.unique_times_, cut.unique_times_)
    with pytest.raises(ValueError, match="no events"):
        fit(model, X, y, ~y["event"])


def test_one_weight_serves_all_rows_and_rounding_is_forgiven():
    X, y = make_data("logistic")
    many = 10**6 * np.ones(200)
    assert_same_fit(fit("logistic", X, y, 10**6), fit("logistic", X, y, many * (1 + 1e-15)))


@pytest.mark.parametrize("weight", [-1, np.inf, np.nan])
def test_a_weight_that_is_no_count_is_located(weight):
    X, y = make_data("logistic")
    with pytest.raises(ValueError, match="negative, missing or infinite at row 199"):
        fit("logistic", X, y, np.append(np.ones(199), weight))
