"""Labels that do not sort as their scale does give what integer codes give, or are refused."""

import warnings

import numpy as np
import pandas as pd
import pytest
from joblib import parallel_config
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import ensemble, inspection, metrics, model_selection
from sklearn.calibration import CalibratedClassifierCV, CalibrationDisplay
from sklearn.feature_selection import RFE
from sklearn.frozen import FrozenEstimator
from sklearn.multiclass import OneVsRestClassifier
from sklearn.multioutput import MultiOutputClassifier
from sklearn.pipeline import make_pipeline
from sklearn.semi_supervised import SelfTrainingClassifier

from sklearn_debias import DebiasedOrdinalRegression as Ordinal
from sklearn_debias import validate

THREE, TWO = ["low", "medium", "high"], ["low", "high"]
FOLDS = model_selection.KFold(2)
X = np.random.default_rng(0).normal(size=(150, 2))
LATENT = 2 * X[:, 0] + np.random.default_rng(1).logistic(size=150)


def category(labels):
    codes = np.digitize(LATENT, [-1, 1.5][: len(labels) - 1])
    return pd.Series(pd.Categorical.from_codes(codes, labels, ordered=True))


def frozen(y):
    return FrozenEstimator(Ordinal().fit(X, y))


def search():
    grid = {"alpha": [0.01, 1.0]}
    return model_selection.GridSearchCV(Ordinal(), grid, scoring="neg_log_loss", cv=FOLDS)


WRAPPERS = {
    "pipeline": lambda y: make_pipeline(Ordinal()),
    "search": lambda y: search(),
    "frozen": frozen,
    "calibrated": lambda y: CalibratedClassifierCV(Ordinal(), cv=FOLDS),
    "calibrated, frozen": lambda y: CalibratedClassifierCV(frozen(y), cv=FOLDS),
    "one against the rest": lambda y: OneVsRestClassifier(Ordinal()),
    "vote, frozen": lambda y: ensemble.VotingClassifier([("a", frozen(y))], voting="soft"),
    "stack, frozen": lambda y: ensemble.StackingClassifier([("a", frozen(y))], cv=FOLDS),
}
THRESHOLDS = {
    "fixed": lambda y: model_selection.FixedThresholdClassifier(Ordinal(), threshold=0.3),
    "tuned": lambda y: model_selection.TunedThresholdClassifierCV(search(), cv=FOLDS, thresholds=7),
}


def answers(make, y, labels):
    """Return all that a wrapper says, in the order of the scale."""
    wrapper = make(y).fit(X, y)
    order = pd.Index(wrapper.classes_).get_indexer(labels)
    found = [
        pd.Index(labels).get_indexer(wrapper.predict(X)),
        wrapper.predict_proba(X)[:, order].ravel(),
        [metrics.get_scorer(name)(wrapper, X, y) for name in ("neg_log_loss", "accuracy")],
    ]
    if len(labels) > 2:
        dependence = inspection.partial_dependence(wrapper, X, [0], grid_resolution=3)
        found.append(dependence["average"][order].ravel())
    return np.concatenate(found)


@pytest.mark.parametrize(
    ("name", "labels"),
    [(name, THREE) for name in WRAPPERS] + [(name, TWO) for name in WRAPPERS | THRESHOLDS],
)
def test_a_wrapper_gives_what_it_does_for_codes(name, labels):
    make, y = (WRAPPERS | THRESHOLDS)[name], category(labels)
    expected = answers(make, y.cat.codes, range(len(labels)))
    assert_allclose(answers(make, y, labels), expected, atol=2e-3)


TOOLS = {
    "roc": (TWO, lambda est, y: metrics.RocCurveDisplay.from_estimator(est, X, y).tpr),
    "calibration": (TWO, lambda est, y: CalibrationDisplay.from_estimator(est, X, y).prob_true),
    "dependence": (TWO, lambda est, y: inspection.partial_dependence(est, X, [0])["average"]),
    "boundary": (
        THREE,
        lambda est, y: (
            inspection.DecisionBoundaryDisplay.from_estimator(
                est, X, grid_resolution=5, response_method="predict_proba", class_of_interest=y[0]
            ).response
        ),
    ),
    "importance": (
        THREE,
        lambda est, y: (
            inspection.permutation_importance(
                est, X, y, scoring="neg_log_loss", random_state=0
            ).importances
        ),
    ),
    "validate": (THREE, lambda est, y: validate(est, X, y, cv=2)),
}


@pytest.mark.parametrize("name", TOOLS)
def test_a_tool_gives_what_it_does_for_codes(name):
    labels, tool = TOOLS[name]
    y = category(labels)
    assert_allclose(*(tool(Ordinal().fit(X, each), each) for each in (y, y.cat.codes)), atol=1e-8)


def test_a_stack_keeps_the_order_that_saved_ones_were_fitted_to():
    y = category(THREE)
    stack = ensemble.StackingClassifier([("a", frozen(y))], cv=FOLDS).fit(X, y)
    assert_allclose(stack.transform(X), Ordinal().fit(X, y.cat.codes).predict_proba(X))


def test_a_direct_caller_and_a_callable_scorer_get_the_scale():
    y = category(THREE)
    expected = Ordinal().fit(X, y.cat.codes).predict_proba(X)

    def scorer(est, X, y):
        assert_array_equal(est.classes_, THREE)
        assert_allclose(est.predict_proba(X), expected)
        return 1.0

    est, every = make_pipeline(Ordinal()).fit(X, y), np.arange(len(X))
    scorer(est, X, y)
    scores = model_selection.cross_validate(est, X, y, scoring={"a": scorer}, cv=[(every, every)])
    assert scores["test_a"] == [1.0]


@pytest.mark.parametrize(
    "call",
    [
        lambda y: CalibratedClassifierCV(Ordinal(), cv=FOLDS, ensemble=False).fit(X, y),
        lambda y: CalibratedClassifierCV(frozen(y), cv=FOLDS, n_jobs=2).fit(X, y),
        lambda y: inspection.PartialDependenceDisplay.from_estimator(
            make_pipeline(Ordinal()).fit(X, y), X, [0], target=y[0], grid_resolution=3
        ),
    ],
)
def test_what_no_order_can_serve_is_refused(call):
    with parallel_config(backend="threading"), warnings.catch_warnings():
        with pytest.raises(ValueError, match=r"'low', 'medium', 'high'\. Give y as its .*codes"):
            call(category(THREE))
        call(category(["I", "II", "III"]))


def test_a_boundary_is_refused_for_numbers_that_fall():
    est = Ordinal().fit(X, category([3, 2, 1]))
    with pytest.raises(ValueError, match="integer codes"):
        inspection.DecisionBoundaryDisplay.from_estimator(est, X, response_method="predict")


@pytest.mark.parametrize(
    "wrapper", [ensemble.AdaBoostClassifier, RFE, SelfTrainingClassifier, MultiOutputClassifier]
)
@pytest.mark.filterwarnings("ignore:y contains no unlabeled")
def test_a_wrapper_that_drops_the_order_of_text_is_refused(wrapper):
    y = category(THREE)
    if wrapper is MultiOutputClassifier:
        y = pd.DataFrame({"first": y, "second": y})
    with pytest.raises(ValueError, match=r"no declared order.*numbers"):
        wrapper(Ordinal(weight_type="sampling")).fit(X, y)
