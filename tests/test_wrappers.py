"""The tools, when the estimator is inside something else."""

import inspect
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from joblib import Parallel, delayed, parallel_config
from numpy.testing import assert_allclose
from sklearn.base import BaseEstimator
from sklearn.ensemble import BaggingRegressor, VotingRegressor
from sklearn.feature_selection import RFE, RFECV
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler, TargetEncoder
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest
from sksurv.linear_model import IPCRidge
from sksurv.metrics import as_integrated_brier_score_scorer
from sksurv.svm import FastSurvivalSVM

from helpers import ESTIMATORS, MODELS, SURVIVAL, assert_same_fit, fit, make_data
from sklearn_debias import bootstrap, likelihood_ratio_test
from sklearn_debias._likelihood import lifelines_solver
from sklearn_debias.metrics import concordance_scorer

Weibull = ESTIMATORS["weibull"]
WRAPPERS = {
    "rfe": lambda est: RFE(est, n_features_to_select=2),
    "rfecv": lambda est: RFECV(est, cv=2),
    "bagging": lambda est: BaggingRegressor(est, n_estimators=3, random_state=0),
    "voting": lambda est: VotingRegressor(
        [("a", est), ("b", make_pipeline(StandardScaler(), est))]
    ),
    "brier": lambda est: as_integrated_brier_score_scorer(est, times=[0.3, 0.6]),
    "nested": lambda est: make_pipeline(StandardScaler(), RFE(est, n_features_to_select=2)),
}


@pytest.mark.parametrize("predict_type", ["time", "risk"])
@pytest.mark.parametrize("wrapper", WRAPPERS)
def test_concordance_has_the_right_direction_in_wrappers(wrapper, predict_type):
    X, y = make_data("weibull", p=3, theta=2, follow_up=np.inf)
    wrapped = WRAPPERS[wrapper](Weibull(predict_type=predict_type)).fit(X, y["time"])
    expected = fit("weibull", X, y).score(X, y)
    assert concordance_scorer(wrapped, X, y) == pytest.approx(expected, abs=0.01)
    assert concordance_scorer(FrozenEstimator(wrapped), X, y) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    "peer",
    [
        IPCRidge(),
        FastSurvivalSVM(rank_ratio=0.5, fit_intercept=True, max_iter=100),
        FastSurvivalSVM(max_iter=100),
        GradientBoostingSurvivalAnalysis(loss="ipcwls", n_estimators=10),
        RandomSurvivalForest(5, random_state=0),
        Ridge(),
    ],
)
def test_concordance_has_the_right_direction_for_other_models(peer):
    X, y = make_data("weibull", p=3, theta=2, follow_up=np.inf)
    peer.fit(X, y["time"] if type(peer) is Ridge else y)
    assert concordance_scorer(peer, X, y) > 0.75


class Opaque(BaseEstimator):
    def __init__(self, inner):
        self.inner = inner

    def predict(self, X):
        return self.inner.predict(X)


def test_concordance_is_refused_if_the_direction_is_unclear():
    X, y = make_data("weibull", follow_up=np.inf)
    mixed = VotingRegressor([("a", Weibull()), ("b", Weibull(predict_type="risk"))])
    for wrapped in (mixed.fit(X, y["time"]), Opaque(fit("weibull", X, y))):
        with pytest.raises(ValueError, match="risk or a time"):
            concordance_scorer(wrapped, X, y)


def test_tools_reach_into_a_search():
    X, y = make_data("logistic")
    pipeline = make_pipeline(StandardScaler(), "passthrough", ESTIMATORS["logistic"]())
    search = GridSearchCV(pipeline, {"debiasedlogisticregression__alpha": [0.1]}).fit(X + 5, y)
    expected = likelihood_ratio_test(fit("logistic", X, y, alpha=0.1), X, y, 0).statistic
    for wrapped in (search, FrozenEstimator(search)):
        assert likelihood_ratio_test(wrapped, X + 5, y, "x0").statistic == pytest.approx(expected)


def test_integer_labels_are_not_taken_for_positions():
    X, y = make_data("logistic", p=3)
    frame = pd.DataFrame(X, columns=[1, 50, 2])
    est = fit("logistic", frame, y)
    pipeline = make_pipeline(StandardScaler(), ESTIMATORS["logistic"]()).fit(frame, y)
    for wrapped, label in [(est, 1), (pipeline, 1), (pipeline, 50)]:
        with pytest.raises(ValueError, match="ambiguous"):
            likelihood_ratio_test(wrapped, frame, y, label)
    for feature, position in [(50, 1), (2, 2), (0, 0), ("x1", 1)]:
        found = likelihood_ratio_test(est, frame, y, feature)
        assert found.statistic == pytest.approx(
            likelihood_ratio_test(est, X, y, position).statistic
        )


def test_lost_names_are_not_taken_for_made_up_ones():
    X, y = make_data("logistic", p=3)
    frame = pd.DataFrame(X, columns=["x1", "x2", "x3"])
    pipeline = make_pipeline(FunctionTransformer(np.asarray), ESTIMATORS["logistic"]())
    with pytest.raises(ValueError, match=r"cannot name its output.*'x1'"):
        likelihood_ratio_test(pipeline.fit(frame, y), frame, y, "x1")
    assert likelihood_ratio_test(pipeline, frame, y, 0).p_value < 1e-4
    assert likelihood_ratio_test(pipeline.fit(X, y), X, y, "x0").p_value < 1e-4


def test_the_remedy_behind_a_target_encoder_works():
    X, y = make_data("logistic", p=2)
    X = np.round(2 * X)
    pipeline = make_pipeline(TargetEncoder(), ESTIMATORS["logistic"]()).fit(X, y)
    with pytest.raises(ValueError, match=r"TargetEncoder.*fit_transform"):
        likelihood_ratio_test(pipeline, X, y, 0)
    Xt = pipeline[:-1].fit_transform(X, y)
    assert likelihood_ratio_test(pipeline[-1].fit(Xt, y), Xt, y, 0).df == 1


@pytest.mark.parametrize("alpha", ["auto", 0.1])
def test_tools_use_the_settings_of_the_fit(alpha):
    X, y = make_data("logistic")
    est = fit("logistic", X, y, alpha=alpha)
    before = bootstrap(est, X, y, n_resamples=5, random_state=0)
    est.set_params(alpha=3.0, fit_intercept=False)
    assert_same_fit(bootstrap(est, X, y, n_resamples=5, random_state=0), before, rtol=1e-12)


def test_threads_leave_the_warning_filters_alone():
    X, y = make_data("weibull", n=80, p=2)
    est = fit("weibull", X, y, solver="lifelines")
    before = list(warnings.filters)
    with parallel_config(backend="threading", n_jobs=4):
        bootstrap(est, X, y, n_resamples=16, n_jobs=4)
        Parallel()(delayed(fit)("weibull", X, y, solver="lifelines") for _ in range(8))
    assert warnings.filters == before


def test_the_filters_are_only_ever_swapped_under_the_lock(monkeypatch):
    """A race is rarely lost, so this looks for the chance of one."""
    X, y = make_data("weibull", n=80, p=2)
    fit("weibull", X, y, solver="lifelines")
    locked, enter = [], warnings.catch_warnings.__enter__

    def watched(self):
        locked.append(lifelines_solver._FILTERS.locked())
        return enter(self)

    monkeypatch.setattr(warnings.catch_warnings, "__enter__", watched)
    fit("weibull", X, y, solver="lifelines")
    assert set(locked) == {True}


@pytest.mark.parametrize("model", SURVIVAL)
def test_scores_under_metadata_routing(model):
    X, y = make_data(model)
    pipeline = make_pipeline(StandardScaler(), ESTIMATORS[model]())
    search = GridSearchCV(pipeline, {"standardscaler__with_std": [True]}, error_score="raise")
    expected = pipeline.fit(X, y).score(X, y), search.fit(X, y).best_score_
    with sklearn.config_context(enable_metadata_routing=True):
        assert_allclose((pipeline.fit(X, y).score(X, y), search.fit(X, y).best_score_), expected)


@pytest.mark.parametrize("model", MODELS)
def test_source_can_be_shown(model):
    assert f"class {ESTIMATORS[model].__name__}(" in inspect.getsource(ESTIMATORS[model])
