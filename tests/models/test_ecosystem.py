"""scikit-learn, lifelines and scikit-survival."""

import sys

import numpy as np
import pandas as pd
import pytest
import sklearn
from hypothesis import assume, given
from hypothesis import strategies as st
from lifelines.utils import concordance_index
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.datasets import load_iris
from sklearn.linear_model import LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_val_score
from sklearn.multiclass import OneVsRestClassifier
from sklearn.pipeline import Pipeline, make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import (
    check_dataframe_column_names_consistency,
    check_estimator,
)
from sksurv import metrics as sksurv_metrics
from sksurv.linear_model import CoxPHSurvivalAnalysis

from helpers import ESTIMATORS, EVERY, PARAMETRIC, TIMED, fit, make_data
from sklearn_debias import bootstrap, likelihood_ratio_test
from sklearn_debias._data.times import SurvivalData
from sklearn_debias._prediction.concordance import concordance
from sklearn_debias.metrics import concordance_scorer, log_likelihood_scorer

fallbacks_allowed = pytest.mark.filterwarnings("ignore::UserWarning")


@fallbacks_allowed
@pytest.mark.parametrize(
    ("model", "calibrate"),
    # The other laws of time differ from Weibull's only in their family.
    [(model, False) for model in EVERY]
    + [(model, True) for model in ("logistic", "poisson", "weibull", "cox")],
)
def test_estimator_checks(model, calibrate):
    faulty = {}
    if model == "logistic" and sklearn.__version__.startswith("1.6."):
        reason = "That release relabels the weighted and the repeated classes differently."
        faulty = {
            f"check_sample_weight_equivalence_on_{x}_data": reason for x in ("dense", "sparse")
        }
    results = check_estimator(ESTIMATORS[model](calibrate=calibrate), expected_failed_checks=faulty)
    unpassed = {result["check_name"] for result in results if result["status"] != "passed"}
    assert unpassed <= {"check_array_api_input", *faulty}  # that needs scipy to be set up for it


@fallbacks_allowed
@pytest.mark.parametrize("model", EVERY)
def test_column_names_are_checked(model):
    check_dataframe_column_names_consistency(model, ESTIMATORS[model]())


@pytest.mark.parametrize(
    ("model", "name", "value"),
    [
        *(("logistic", "alpha", value) for value in (-1, np.nan, np.inf, "big", None, True)),
        ("logistic", "calibrate", "yes"),
        ("logistic", "fit_intercept", None),
        *(("logistic", "focus", value) for value in ("age", True, 3, [0.5], [True, False])),
        ("logistic", "tol", 0),
        ("logistic", "max_iter", 2.5),
        ("cox", "ties", "exact"),
        ("cox", "strata", 0.5),
        ("weibull", "predict_type", "hazard"),
        ("loglogistic", "solver", "newton"),
    ],
)
def test_invalid_parameters(model, name, value):
    with pytest.raises(ValueError, match=f"'{name}' parameter"):
        fit(model, *make_data(model), **{name: value})


@pytest.mark.parametrize(
    ("model", "peer", "plain"),
    [
        ("logistic", LogisticRegression(), False),
        ("weibull", CoxPHSurvivalAnalysis(), False),
        ("loglogistic", Ridge(), True),
    ],
)
def test_grid_search_beside_other_estimators(model, peer, plain):
    X, y = make_data(model, n=300, follow_up=np.inf if plain else 3.0)
    grid = [
        {"model": [ESTIMATORS[model]()], "model__alpha": ["auto", 0, 0.01, 1]},
        {"model": [peer]},
    ]
    search = GridSearchCV(
        Pipeline([("scale", StandardScaler()), ("model", peer)]), grid, cv=3, error_score="raise"
    )
    scores = search.fit(X, y["time"] if plain else y).cv_results_["mean_test_score"]
    assert scores[0] == scores[1]
    assert_allclose(scores, scores[-1], atol=0.25 if plain else 0.03)


@fallbacks_allowed
def test_one_versus_rest():
    X, y = load_iris(return_X_y=True)
    assert OneVsRestClassifier(ESTIMATORS["logistic"]()).fit(X, y).score(X, y) > 0.9


@pytest.mark.parametrize("output", ["default", "pandas"])
def test_names_after_a_column_transformer(output):
    X, y = make_data("weibull", p=1)
    frame = pd.DataFrame({"age": X[:, 0], "site": np.resize(["a", "b", "c"], 200)})
    encode = make_column_transformer(
        (OneHotEncoder(drop="first", sparse_output=output == "default"), ["site"]),
        remainder="passthrough",
        verbose_feature_names_out=False,
    ).set_output(transform=output)
    pipeline = make_pipeline(encode, ESTIMATORS["weibull"]()).fit(frame, y)
    names = ["(intercept)", "site_b", "site_c", "age", "(rho)"]
    given_names = pipeline[:-1].get_feature_names_out() if output == "default" else None
    assert list(pipeline[-1].summary(feature_names=given_names).index) == names
    assert list(bootstrap(pipeline, frame, y, n_resamples=3).summary().index) == names
    assert likelihood_ratio_test(pipeline, frame, y, ["site_b", "site_c"]).df == 2


@pytest.mark.parametrize("model", PARAMETRIC)
def test_lifelines_solver_agrees_and_is_really_used(model):
    X, y = make_data(model, p=20)
    X = X * 10.0 ** np.arange(-10, 10) + 10.0 ** np.arange(-9, 11)
    native, other = fit(model, X, y), fit(model, X, y, solver="lifelines")
    assert_allclose(other.summary(), native.summary(), rtol=1e-3)
    assert not np.allclose(other.coef_, native.coef_, rtol=1e-12, atol=0)


def test_lifelines_solver_limits(monkeypatch):
    X, y = make_data("weibull")
    with pytest.warns(UserWarning, match="separates"):
        est = fit("weibull", np.c_[X, ~y["event"] & (X[:, 1] > 1)], y, solver="lifelines")
    assert est.focus_.tolist() == [10]
    with pytest.raises(ValueError, match=r"alpha.*lifelines"):
        fit("weibull", X, y, solver="lifelines", alpha=0.1)
    monkeypatch.setitem(sys.modules, "lifelines", None)
    with pytest.raises(ImportError, match="needs the lifelines package"):
        fit("weibull", X, y, solver="lifelines")


@pytest.mark.parametrize("model", TIMED)
@pytest.mark.parametrize(
    ("wrapper", "settings", "least"),
    [
        (sksurv_metrics.as_concordance_index_ipcw_scorer, {"tau": 1.0}, 0.65),
        (sksurv_metrics.as_cumulative_dynamic_auc_scorer, {"times": [0.3, 0.6]}, 0.7),
        (sksurv_metrics.as_integrated_brier_score_scorer, {"times": [0.3, 0.6]}, -0.2),
    ],
)
def test_scikit_survival_wrappers(model, wrapper, settings, least):
    X, y = make_data(model, n=300, theta=2)
    y["event"] &= y["time"] < 1.2  # its weights need training times as late as any test time
    y["time"] = np.minimum(y["time"], 1.2)
    wrapped = wrapper(ESTIMATORS[model](predict_type="risk"), **settings)
    search = GridSearchCV(wrapped, {"estimator__alpha": [0, 0.1]}, cv=3, error_score="raise")
    assert search.fit(X, y).best_score_ > least


@given(
    st.lists(
        st.tuples(st.integers(1, 6), st.booleans(), st.integers(0, 9)), min_size=8, max_size=80
    )
)
def test_concordance_equals_both_peers_with_ties(rows):
    time, event, risk = (np.array(column) for column in zip(*rows, strict=True))
    assume(event[time < time.max()].any())
    ours = concordance(SurvivalData(1.0 * time, event, 1.0 * time), 1.0 * risk, np.ones(len(time)))
    assert ours == pytest.approx(concordance_index(time, -risk, event))
    assert ours == pytest.approx(sksurv_metrics.concordance_index_censored(event, time, risk)[0])


@pytest.mark.parametrize("model", TIMED)
def test_scorers_on_a_pipeline_in_stratified_folds(model):
    X, y = make_data(model, n=300, p=40, theta=2)
    folds = list(StratifiedKFold(3).split(X, y["event"]))

    def scores(scoring, **params):
        pipeline = make_pipeline(StandardScaler(), ESTIMATORS[model](**params))
        return cross_val_score(pipeline, X, y, cv=folds, scoring=scoring, error_score="raise")

    assert_allclose(scores(concordance_scorer), scores(None, predict_type="risk"))
    assert scores(concordance_scorer).min() > 0.65
    assert (
        scores(log_likelihood_scorer, calibrate=True).mean() > scores(log_likelihood_scorer).mean()
    )


def test_scorers_with_other_estimators_and_without_pairs():
    X, y = make_data("weibull")
    cox = CoxPHSurvivalAnalysis().fit(X, y)
    assert concordance_scorer(cox, X, y) == pytest.approx(cox.score(X, y))
    with pytest.raises(TypeError, match="sklearn_debias estimator"):
        log_likelihood_scorer(cox, X, y)
    with pytest.raises(ValueError, match="stratify"):
        concordance_scorer(cox, X[~y["event"]], y[~y["event"]])
