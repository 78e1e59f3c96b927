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
from sklearn.compose import ColumnTransformer
from sklearn.ensemble import BaggingRegressor, VotingRegressor
from sklearn.feature_selection import RFE, RFECV
from sklearn.frozen import FrozenEstimator
from sklearn.linear_model import Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, StandardScaler, TargetEncoder
from sksurv.ensemble import GradientBoostingSurvivalAnalysis, RandomSurvivalForest
from sksurv.linear_model import IPCRidge
from sksurv.meta import MeanEstimator, Stacking
from sksurv.meta.ensemble_selection import MeanRankEstimator
from sksurv.metrics import as_concordance_index_ipcw_scorer, as_integrated_brier_score_scorer
from sksurv.svm import FastSurvivalSVM

from helpers import ESTIMATORS, MODELS, SURVIVAL, assert_same_fit, fit, make_data
from sklearn_debias import bootstrap, likelihood_ratio_test
from sklearn_debias._likelihood import lifelines_solver
from sklearn_debias.metrics import concordance_scorer, log_likelihood_scorer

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


@pytest.mark.parametrize("predict_type", ["time", "risk"])
@pytest.mark.parametrize("averager", [MeanEstimator, MeanRankEstimator])
def test_an_average_has_the_direction_of_its_members(averager, predict_type):
    X, y = make_data("weibull", p=3, theta=2)
    members = [(model, ESTIMATORS[model](predict_type=predict_type)) for model in SURVIVAL]
    expected = fit("weibull", X, y).score(X, y)
    stack = Stacking(averager(), members).fit(X, y)
    assert concordance_scorer(stack, X, y) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    "wrapper",
    [
        lambda est: Stacking(MeanEstimator(), [("a", est)]),
        lambda est: VotingRegressor([("a", make_pipeline(FunctionTransformer(), est))]),
        lambda est: BaggingRegressor(est, n_estimators=1, bootstrap=False, random_state=0),
        lambda est: as_concordance_index_ipcw_scorer(est),
        lambda est: RFE(est, n_features_to_select=3),
    ],
)
def test_concordance_keeps_to_the_strata_inside_a_wrapper(wrapper):
    X, y = make_data("cox", p=2, follow_up=np.inf)
    X = np.c_[X, np.arange(200) % 2]
    y["time"] *= 100.0 ** X[:, 2]
    est = ESTIMATORS["cox"](strata=[2])
    wrapped = wrapper(est)
    wrapped.fit(X, y if type(wrapped).__module__.startswith("sksurv") else y["time"])
    assert concordance_scorer(wrapped, X, y) == pytest.approx(est.fit(X, y).score(X, y))


@pytest.mark.parametrize("wrapper", ["rfe", "brier", "nested", "voting"])
def test_the_log_likelihood_is_that_of_a_single_model_inside(wrapper):
    X, y = make_data("weibull", p=3, theta=2, follow_up=np.inf)
    wrapped = WRAPPERS[wrapper](Weibull()).fit(X, y["time"])
    if wrapper == "voting":
        with pytest.raises(TypeError, match=r"one fitted.*got VotingRegressor"):
            log_likelihood_scorer(wrapped, X, y)
        return
    kept = X[:, getattr(wrapped[-1] if wrapper == "nested" else wrapped, "support_", slice(3))]
    expected = log_likelihood_scorer(fit("weibull", kept, y), kept, y)
    assert log_likelihood_scorer(wrapped, X, y) == pytest.approx(expected)


def test_a_pipeline_whose_output_names_repeat_works_by_position():
    X, y = make_data("weibull", p=1)
    square = FunctionTransformer(np.square, feature_names_out="one-to-one")
    both = [("a", "passthrough", ["dose"]), ("b", square, ["dose"])]
    pipeline = make_pipeline(ColumnTransformer(both, verbose_feature_names_out=False), Weibull())
    frame, plain = pd.DataFrame({"dose": X[:, 0]}), np.c_[X, X**2]
    est = fit("weibull", plain, y)
    pipeline.fit(frame, y)
    assert log_likelihood_scorer(pipeline, frame, y) == log_likelihood_scorer(est, plain, y)
    assert likelihood_ratio_test(pipeline, frame, y, 1) == likelihood_ratio_test(est, plain, y, 1)
    with pytest.raises(ValueError, match="cannot name its output"):
        likelihood_ratio_test(pipeline, frame, y, "dose")


@pytest.mark.skipif(sklearn.__version__ < "1.7", reason="its searches give scorers no weights")
def test_several_scorers_each_get_the_weights():
    X, y = make_data("weibull")
    counts, rows = np.random.default_rng(0).integers(0, 4, 200), np.arange(200)
    scoring = {"c": concordance_scorer, "fit": log_likelihood_scorer}
    search = GridSearchCV(Weibull(), {}, scoring=scoring, refit="c", cv=[(rows, rows)])
    search.fit(X, y, sample_weight=counts)
    for name, scorer in scoring.items():
        expected = scorer(search, X, y, counts)
        assert search.cv_results_[f"mean_test_{name}"] == pytest.approx([expected])
