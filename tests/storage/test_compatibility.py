"""The two promises to users, and the package's structure.

Entries may be added to what is pinned here, but never changed or removed.
"""

import ast
import dataclasses
import inspect
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone

import sklearn_debias
from helpers import ALL, ESTIMATORS, EVERY, MODELS, TIMED, fit, make_data, stored_values
from sklearn_debias._inference.parameters import Parameters
from sklearn_debias._model import MODELS as CATALOGUE
from sklearn_debias._storage import RECORDS, Record, from_stored, record_named, to_stored
from store_estimators import (
    SINCE_FORMAT_5,
    frame,
    load,
    other_outputs,
    other_studies,
    outputs,
    study,
    study_outputs,
    thin_levels,
    unstable_outputs,
    unstable_studies,
)

SETTINGS = (
    "tol=1e-06, max_iter=1000, formula=None, cluster=None, robust=False, weight_type='counts'"
)
SURVIVAL_METHODS = {
    "": "*, alpha='auto', calibrate=False, focus='auto', predict_type='time', solver='native', "
    + SETTINGS,
    ".predict_risk": "X",
    ".predict_quantile": "X, q, *, given=0.0",
    ".predict_survival": "X, times, *, given=0.0",
    ".predict_mean": "X, horizon=inf, *, given=0.0",
    ".predict_survival_interval": "X, times, level=0.95",
    ".predict_quantile_interval": "X, q, level=0.95",
    ".predict_survival_function": "X, return_array=False",
    ".predict_cumulative_hazard_function": "X, return_array=False",
    ".score": "X, y, sample_weight=None",
}
LOGISTIC_METHODS = {
    "": "*, alpha='auto', calibrate=False, focus='auto', fit_intercept=True, " + SETTINGS,
    ".decision_function": "X",
    ".predict_proba": "X",
    ".predict_log_proba": "X",
    ".predict_proba_interval": "X, level=0.95",
}
ORDINAL_METHODS = {name: LOGISTIC_METHODS[name] for name in LOGISTIC_METHODS if "prob" in name} | {
    "": "*, alpha='auto', calibrate=False, focus='auto', " + SETTINGS
}
COX_METHODS = SURVIVAL_METHODS | {
    "": "*, alpha='auto', calibrate=False, focus='auto', ties='efron', strata=None, "
    "predict_type='risk', " + SETTINGS
}
FINE_GRAY_METHODS = {
    "": "*, cause=1, alpha='auto', calibrate=False, focus='auto', ties='breslow', strata=None, "
    + SETTINGS,
    ".predict_risk": "X",
    ".predict_cumulative_incidence": "X, times",
    ".predict_cumulative_incidence_interval": "X, times, level=0.95",
}
MATCHED_METHODS = {
    "": "*, strata=None, alpha='auto', calibrate=False, focus='auto', " + SETTINGS,
    ".decision_function": "X",
    ".predict_proba": "X",
}
POISSON_METHODS = {
    "": LOGISTIC_METHODS[""].replace("*, ", "*, exposure=None, "),
    ".predict_interval": "X, level=0.95",
    ".score": "X, y, sample_weight=None",
}
LINEAR_METHODS = {
    "": LOGISTIC_METHODS[""].replace("*, ", "*, noise='normal', "),
    ".predict_interval": "X, level=0.95, *, kind='mean'",
    ".score": "X, y, sample_weight=None",
}
EFFECTS = (
    "estimator, X, column, values=None, *, reference=None, by=None, level=0.95, exponentiate=False"
)
VALIDATION = (
    "estimator, X, y, *, cv=None, times=None, groups=None, sample_weight=None, level=0.95, "
    "n_jobs=None"
)
SHARED_METHODS = {
    ".fit": "X, y, sample_weight=None",
    ".predict": "X",
    ".summary": "level=0.95, feature_names=None, *, exponentiate=False, raw=False, details=False",
}
SIGNATURES = {
    name + method: signature
    for name, methods in [
        ("DebiasedLogisticRegression", LOGISTIC_METHODS),
        ("DebiasedOrdinalRegression", ORDINAL_METHODS),
        ("DebiasedPoissonRegressor", POISSON_METHODS),
        ("DebiasedLinearRegression", LINEAR_METHODS),
        ("DebiasedWeibullRegressor", SURVIVAL_METHODS),
        ("DebiasedLogLogisticAFT", SURVIVAL_METHODS),
        ("DebiasedLogNormalAFT", SURVIVAL_METHODS),
        ("DebiasedCoxPH", COX_METHODS),
        ("DebiasedFineGray", FINE_GRAY_METHODS),
        ("DebiasedConditionalLogisticRegression", MATCHED_METHODS),
    ]
    for method, signature in (SHARED_METHODS | methods).items()
} | {
    "DebiasedWeibullRegressor.summary": SHARED_METHODS[".summary"].replace(
        "raw", "time_ratios=False, raw"
    ),
    "DebiasedLogisticRegression": LOGISTIC_METHODS[""] + ", class_weight=None",
    "DebiasedLogisticRegression.summary": SHARED_METHODS[".summary"] + ", reference=None",
    "MultipleImputation": "estimator, *, n_imputations=20, max_iter=5, random_state=None, "
    "n_jobs=None",
    "MultipleImputation.fit": SHARED_METHODS[".fit"],
    "MultipleImputation.complete": "X",
    "MultipleImputation.summary": SHARED_METHODS[".summary"] + ", **options",
    "DebiasedSelectFdr": "estimator, *, fdr=0.1, adjust_for=None, group_correlation=0.7",
    "DebiasedSelectFdr.fit": SHARED_METHODS[".fit"],
    "DebiasedSelectFdr.transform": "X",
    "DiscoveryDisplay": "table, threshold",
    "DiscoveryDisplay.from_estimator": "estimator, *, ax=None",
    "DiscoveryDisplay.plot": "*, ax=None",
    "competing_target": "*, time, cause",
    "contrast": "estimator, weights, *, level=0.95, exponentiate=False",
    "model_matrix": "estimator, X",
    "term_tests": "estimator, X, y, *, sample_weight=None",
    "proportional_hazards_test": "estimator, X, y, *, sample_weight=None",
    "proportional_odds_test": "estimator, X, y, *, sample_weight=None",
    "residuals": "estimator, X, y, *, kind='deviance', sample_weight=None",
    "adjusted_risk": "estimator, X, column, values=None, *, times=None, level=0.95, "
    "sample_weight=None, by=None, y=None, details=False",
    "adjusted_mean": "estimator, X, column, values=None, *, horizon=None, by=None, "
    "level=0.95, sample_weight=None, y=None, details=False",
    "effects": EFFECTS,
    "EffectDisplay": "table",
    "EffectDisplay.from_estimator": f"{EFFECTS}, ax=None",
    "EffectDisplay.plot": "*, ax=None",
    "pooled_summary": "estimators, *, level=0.95, exponentiate=False",
    "ProportionalHazardsDisplay": "effects, *, clock, weights, summary, level=0.95",
    "ProportionalHazardsDisplay.from_estimator": "estimator, X, y, *, features=None, level=0.95, "
    "ax=None, sample_weight=None",
    "ProportionalHazardsDisplay.plot": "*, ax=None",
    "sample_size": "model, n_coefficients, *, concordance, event_share, slope=0.9",
    "validate": f"{VALIDATION}, details=False, against=None",
    "ValidationDisplay": "curve, predictions, *, quantity='risk'",
    "ValidationDisplay.from_estimator": f"{VALIDATION}, ax=None",
    "ValidationDisplay.plot": "*, ax=None",
    "solve_rs": "model, zeta, *, theta=0.0, intercept=0.0, rho=1.0",
    "existence_boundary": "theta, intercept=0.0",
    "survival_target": "*, time, event, entry=None",
    "interval_target": "*, lower, upper",
    "likelihood_ratio_test": "est, X, y, features, *, sample_weight=None",
    "bootstrap": "est, X, y, *, n_resamples=200, n_jobs=None, random_state=None, verbose=0, "
    "sample_weight=None",
    "metrics.concordance_scorer": "estimator, X, y, sample_weight=None",
    "metrics.log_likelihood_scorer": "estimator, X, y, sample_weight=None",
    "CoefficientDisplay": "table, *, level=0.95, exponentiate=False",
    "CoefficientDisplay.from_estimator": "estimator, *, level=0.95, feature_names=None, "
    "ax=None, exponentiate=False",
    "CoefficientDisplay.plot": "*, ax=None",
    "AssumptionDisplay": "*, predictors, leverage, zeta, theta, stability, intercept=None",
    "AssumptionDisplay.from_estimator": "estimator, X, y, *, ax=None, sample_weight=None",
    "AssumptionDisplay.plot": "*, ax=None",
}
#: Estimators of formats 1 and 2 lack these.
NEWER = {"log_likelihood_", "n_samples_", "n_events_"}
SHARED_ATTRIBUTES = (
    "coef_ raw_coef_ k_ v_ tau_ theta_ zeta_ alpha_ rank_ n_iter_ "
    "converged_ covariance_ n_features_in_ coef_names_ focus_ n_clusters_ method_ "
    + " ".join(NEWER)
)
TIMED_ATTRIBUTES = "intercept_ raw_intercept_ rho_ sigma_ raw_rho_ raw_sigma_ unique_times_"
ATTRIBUTES = {
    "logistic": "intercept_ raw_intercept_ classes_",
    "weibull": f"{TIMED_ATTRIBUTES} aft_coef_ aft_intercept_",
    "loglogistic": TIMED_ATTRIBUTES,
    "lognormal": TIMED_ATTRIBUTES,
    "cox": "unique_times_",
    "poisson": "intercept_ raw_intercept_",
}
LAYERS = [
    *("_version", "_typing", "_constants", "_callers", "_text", "_linalg"),
    *("_data", "_likelihood", "_correction", "_inference", "_prediction"),
    *("_result", "_model", "_fit", "_storage", "_models", "_tools", "metrics", "__init__"),
]
FORMATS = [
    (model, version)
    for version, models in [(1, MODELS), (2, ALL), (3, EVERY), (4, EVERY), (5, EVERY)]
    for model in models
]
STORED = Path(__file__).parents[1] / "stored"


def public(thing):
    return {name for name in vars(thing) if not name.startswith("_")}


def test_public_names():
    assert set(sklearn_debias.__all__) == {name.split(".")[0] for name in SIGNATURES}
    assert public(sklearn_debias) == set(sklearn_debias.__all__)


@pytest.mark.parametrize("name", SIGNATURES)
def test_signatures(name):
    target = sklearn_debias
    for part in name.split("."):
        target = getattr(target, part)
    parameters = inspect.signature(target).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    assert str(inspect.Signature(bare)) == f"({SIGNATURES[name]})"
    assert "Parameters\n" in inspect.getdoc(target)


@pytest.mark.parametrize("model", EVERY)
def test_attributes(model):
    X, y = make_data(model)
    est = fit(model, X, y)
    expected = f"{SHARED_ATTRIBUTES} {ATTRIBUTES[model]}".split()
    assert public(est) - set(est.get_params()) == set(expected)
    assert " ".join(est.summary()) == "estimate std_error z p_value ci_lower ci_upper raw_estimate"
    assert public(sklearn_debias.solve_rs("weibull", 0.1)) == {"k", "v", "tau", "intercept", "rho"}
    assert public(sklearn_debias.likelihood_ratio_test(est, X, y, 0)) == {
        "statistic",
        "df",
        "p_value",
        "method",
    }
    assert public(sklearn_debias.bootstrap(est, X, y, n_resamples=2)) == {"n_resamples", "n_failed"}


@pytest.mark.parametrize(("model", "version"), FORMATS)
@pytest.mark.filterwarnings("error::DeprecationWarning")
def test_stored_estimators_reproduce_their_results(model, version):
    for est, expected in load(STORED / f"format{version}_{model}.pickle"):
        lacking = set(vars(fit(model, *make_data(model)))) - set(vars(est))
        assert lacking == {3: {"method_"}, 4: set(), 5: set()}.get(version, NEWER | {"method_"})
        for name in lacking:
            with pytest.raises(AttributeError, match=rf"lacks {name}\. Refit"):
                getattr(est, name)
        found = outputs(est)
        # From format 5 these fits have Student's quantiles, which have eight digits in scipy 1.11.
        tolerance = 1e-9 if version < 5 else 1e-7
        for name, values in expected.items():
            assert_allclose(found[name], values, rtol=tolerance, err_msg=name)


def test_a_stored_fit_with_many_empty_levels_is_replayed_with_its_own_penalty():
    est, statistic = load(STORED / "format2_thin_levels.pickle")
    result = sklearn_debias.likelihood_ratio_test(est, *thin_levels(), "age")
    assert result.statistic == pytest.approx(statistic, rel=1e-6)


def test_stored_fits_whose_penalty_has_changed_keep_their_tables_and_tests():
    stored = load(STORED / "format4_unstable.pickle")
    for (est, expected), (_, X, y) in zip(stored, unstable_studies(), strict=True):
        for name, found in unstable_outputs(est, X, y).items():
            assert_allclose(found, expected[name], rtol=1e-5)


@pytest.mark.parametrize("kind", SINCE_FORMAT_5)
def test_stored_measurements_imputers_and_selectors(kind):
    studies_of, outputs_of = SINCE_FORMAT_5[kind]
    stored = load(STORED / f"format5_{kind}.pickle")
    for (est, expected), (unfitted, X, y) in zip(stored, studies_of(), strict=True):
        for name, values in outputs_of(est, X, y).items():
            assert_allclose(values, expected[name], rtol=1e-6, err_msg=name)
        assert repr(clone(est)) == repr(unfitted)
        assert "rows" in est.describe()


@pytest.mark.parametrize("version", [4, 5])
def test_stored_classes_sets_causes_and_wide_fits(version):
    stored = load(STORED / f"format{version}_others.pickle")
    for (est, expected), (_, X, _) in zip(stored, other_studies(), strict=True):
        for name, values in other_outputs(est, X).items():
            assert_allclose(values, expected[name], rtol=1e-7, err_msg=name)
        assert clone(est).get_params() == est.get_params()
        assert "rows" in est.describe()


@pytest.mark.parametrize("version", [3, 4, 5])
@pytest.mark.filterwarnings("ignore:The fit has clusters or sampling weights, but no y")
def test_stored_formulas_clusters_and_weights(version):
    for est, model, expected in load(STORED / f"format{version}_studies.pickle"):
        found, (X, y, weights) = study_outputs(est, model), study(model)
        for name, values in expected.items():
            # Student's quantiles in scipy 1.11 have only eight digits.
            assert_allclose(found[name], values, rtol=1e-7, err_msg=name)
        assert_allclose(clone(est).fit(X, y, weights).raw_coef_, est.raw_coef_, atol=1e-5)
        tests = sklearn_debias.term_tests(est, X, y, sample_weight=weights)
        assert tests.df.tolist() == [2, 1, 2, 2, 7]


@pytest.mark.parametrize(("model", "version"), FORMATS)
@pytest.mark.filterwarnings("ignore:Some columns of X add nothing")
@pytest.mark.filterwarnings("ignore:Follow-up")
@pytest.mark.usefixtures("_undrawn")
@pytest.mark.filterwarnings("ignore:With alpha=0.1 the sandwich")
def test_stored_estimators_work_with_every_tool(model, version):
    X, y = make_data(model, n=60, p=3)
    X = frame(X)
    for est, _ in load(STORED / f"format{version}_{model}.pickle"):
        again = clone(est).fit(X, y)
        assert_allclose(again.raw_coef_, est.raw_coef_, atol=1e-6)
        tests = [sklearn_debias.likelihood_ratio_test(each, X, y, "age") for each in (est, again)]
        assert tests[0].statistic == pytest.approx(tests[1].statistic, rel=0.4)
        # With the same draws, two resamples show as much as many would.
        stored, fresh = (
            sklearn_debias.bootstrap(each, X, y, n_resamples=2, random_state=0).summary()
            for each in (est, again)
        )
        assert stored.estimate["age"] == pytest.approx(fresh.estimate["age"], rel=0.3)
        assert not sklearn_debias.AssumptionDisplay.from_estimator(est, X, y).prefer_bootstrap
        assert len(sklearn_debias.CoefficientDisplay.from_estimator(est).table) == 4
        assert_new_tools_work(est, again, X, y, version)
        if model in TIMED:
            curve = est.predict_survival_function(X[:1])[0]
            assert_allclose(curve.y, est.predict_survival(X[:1], est.unique_times_)[0])
            lower, upper = est.predict_quantile_interval(X, 0.5).T
            assert np.all((lower <= upper) & (est.predict_mean(X, 1.0) < 1))
        assert pickle.loads(pickle.dumps(est)).summary().equals(est.summary())
        with pytest.raises(ValueError, match="not the data"):
            sklearn_debias.bootstrap(est, X, y[::-1])


def assert_new_tools_work(est, again, X, y, version):
    tools, times = sklearn_debias, 0.5 if hasattr(est, "unique_times_") else None
    assert tools.term_tests(est, X, y).df.tolist() == [1, 1, 1, 0, 3]
    assert_allclose(tools.residuals(est, X, y), tools.residuals(again, X, y), atol=1e-5)
    difference = tools.contrast(est, {"age": 1, "dose": -1}).estimate.item()
    assert difference == pytest.approx(est.coef_.flat[0] - est.coef_.flat[1])
    risks = [tools.adjusted_risk(each, X, "age", [0, 1], times=times).risk for each in (est, again)]
    assert_allclose(*risks, atol=0.05)
    options = {"times": times, "y": y, "details": True}
    errors = [
        tools.adjusted_risk(each, X, "age", [0], **options).std_error for each in (est, again)
    ]
    assert_allclose(*errors, rtol=0.2)
    assert_allclose(tools.effects(est, X, "age", [2], reference=0).estimate, 2 * est.coef_.flat[0])
    scores = [tools.validate(each, X[1:], y[1:], times=times).estimate for each in (est, again)]
    assert_allclose(*scores, rtol=0.35)
    for call in (est.describe, lambda: est.summary(raw=True)) if version < 4 else ():
        with pytest.raises(ValueError, match="Refit"):
            call()
    degrees = np.inf if version < 5 else again.summary(details=True)["df"].min()
    assert est.summary(details=True)["df"].min() == pytest.approx(degrees, rel=1e-4)
    other = clone(est).fit(X.assign(age=X["age"].round()), y)
    if version < 3:
        with pytest.raises(ValueError, match="Refit"):
            tools.pooled_summary([est, other])
    else:
        pooled = tools.pooled_summary([est, other]).estimate["age"]
        assert pooled == pytest.approx((est.coef_.flat[0] + other.coef_.flat[0]) / 2)
    if isinstance(est, tools.DebiasedCoxPH):
        assert_allclose(
            *(tools.proportional_hazards_test(e, X, y) for e in (est, again)), rtol=0.01
        )


@pytest.mark.parametrize("model", EVERY)
def test_pickles_hold_plain_values_and_no_rows(model):
    small, large = (fit(model, *make_data(model, n=n), calibrate=True) for n in (500, 5000))
    # These are the times, and the baseline.
    numbers_a_row = {"logistic": 0, "poisson": 0, "cox": 7}.get(model, 1)
    assert len(pickle.dumps(large)) - len(pickle.dumps(small)) <= 8.01 * 4500 * numbers_a_row
    assert b"sklearn_debias._" not in pickle.dumps(large)
    assert all(isinstance(v, np.ndarray | float | int | str | None) for v in stored_values(large))


def test_stored_estimators_outlive_numpy_core(monkeypatch):
    if np.lib.NumpyVersion(np.__version__) >= "2.0.0":
        for name in ("numpy.core", "numpy.core.numeric", "numpy.core.multiarray"):
            monkeypatch.setitem(sys.modules, name, None)
    assert all(load(path) for path in STORED.iterdir())


class Subclass(sklearn_debias.DebiasedLogisticRegression):
    pass


@pytest.mark.parametrize("name", [*RECORDS, *CATALOGUE])
def test_the_schema_stores_every_field(name):
    record = record_named(name)
    assert {*record.fields.values()} == {each.name for each in dataclasses.fields(record.kind)}


def test_a_renamed_class_and_field_load_what_was_stored(monkeypatch):
    stored = to_stored(Parameters(1, 2, 3))
    renamed = dataclasses.make_dataclass("Values", ["level", "coef", "shape"])
    monkeypatch.setitem(RECORDS, "parameters", Record(renamed, "intercept=level coef shape"))
    assert from_stored(stored) == renamed(level=1, coef=2, shape=3)


def test_a_column_or_class_named_record_is_no_record():
    X, y = make_data("logistic", p=2)
    X, y = pd.DataFrame(X, columns=["record", "_kind"]), np.where(y, "record", "other")
    est = fit("logistic", X, y, formula="record + center(_kind)", class_weight={"record": 2})
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(est)).summary(), est.summary())


def test_a_subclass_is_pickled_as_itself():
    assert type(pickle.loads(pickle.dumps(Subclass()))) is Subclass


def test_a_later_format_is_refused():
    est = fit("logistic", *make_data("logistic"))
    with pytest.raises(ValueError, match="later release"):
        est.__setstate__(est.__getstate__() | {"_format": 99})


def test_import_leaves_the_extras_alone():
    late = {"formulaic", "lifelines", "matplotlib"}
    code = f"import sys, sklearn_debias; print({late} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_each_layer_imports_only_those_before_it():
    root = Path(sklearn_debias.__file__).parent
    for path in root.rglob("*.py"):
        parts = path.relative_to(root).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            is_annotation = parts == ("_result",) and getattr(node, "module", "") == "_model"
            if is_annotation:  # a result holds its model, whose methods take a result
                continue
            if isinstance(node, ast.ImportFrom) and node.level == len(parts) and node.module:
                assert LAYERS.index(node.module.split(".")[0]) < LAYERS.index(parts[0]), path


def test_the_tools_use_no_private_attribute_of_an_estimator():
    root = Path(sklearn_debias.__file__).parent
    private = {name for est in ESTIMATORS.values() for name in dir(est) if name[0] == "_"}
    for path in [*root.glob("_tools/**/*.py"), root / "metrics.py"]:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Attribute) and not node.attr.endswith("__"):
                is_its_own = isinstance(node.value, ast.Name) and node.value.id == "self"
                assert is_its_own or node.attr not in private, path


def test_only_one_module_looks_at_its_callers():
    root = Path(sklearn_debias.__file__).parent
    texts = {path.name: path.read_text(encoding="utf-8") for path in root.rglob("*.py")}
    looking = [name for name, text in texts.items() if re.search("_getframe|currentframe", text)]
    assert looking == ["_callers.py"]


def test_no_two_files_share_a_name():
    root = Path(sklearn_debias.__file__).parent
    names = [path.name for path in root.rglob("*.py") if path.name != "__init__.py"]
    assert len(set(names)) == len(names)
