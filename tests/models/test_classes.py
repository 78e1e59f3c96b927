"""Ordinal and multinomial regression, and class weights."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
import sklearn
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit, softmax
from sklearn.datasets import load_digits, load_iris, load_wine
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import sklearn_debias as sd
from helpers import assert_mean_near
from sklearn_debias import DebiasedLogisticRegression as Nominal
from sklearn_debias import DebiasedOrdinalRegression as Ordinal
from sklearn_debias._likelihood.families import OrderedLogistic
from studies import STUDIES, reference

FORMULA = "horTh + I(age / 10) + log(pnodes) + log1p(progrec)"
both = pytest.mark.parametrize("kind", [Nominal, Ordinal])
quietly = pytest.mark.filterwarnings("ignore::UserWarning")


def grades():
    frame = STUDIES["gbsg2"]()
    return frame, pd.Categorical(frame["tgrade"], ["I", "II", "III"], ordered=True)


def chances(kind, first):
    """Four classes, which lie on a line with the first column."""
    if kind is Nominal:
        return softmax(np.outer(first, [0, 0.5, 1, 1.5]) + np.array([0, 0.5, 0.3, -0.5]), axis=1)
    return np.diff(expit(np.array([-np.inf, -1.5, 0, 2, np.inf]) - 1.5 * first[:, None]))


def draw(kind, n=300, p=5, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    return X, (chances(kind, X[:, 0]).cumsum(axis=1) < rng.random((n, 1))).sum(axis=1)


def with_factor(kind, p, seed=0):
    X, y = draw(kind, 240, p, seed)
    site = np.repeat(list("abcd"), [120, 70, 40, 10])
    y[site == "d"] = 3
    return pd.DataFrame(X).add_prefix("x").assign(site=site, id=np.arange(240) % 60), y


@pytest.mark.parametrize(("kind", "peer"), [(Ordinal, "polr"), (Nominal, "multinom")])
def test_the_raw_table_is_rs(kind, peer):
    est = kind(formula=FORMULA).fit(*grades())
    table = est.summary(raw=True)
    assert_allclose(table.estimate, reference()[f"{peer} estimate"], atol=2e-5)
    assert_allclose(table.std_error, reference()[f"{peer} error"], rtol=1e-3)
    assert_allclose(est.log_likelihood_, reference()[f"{peer} likelihood"])
    assert_allclose(est.summary().std_error, table.std_error, rtol=0.04)


def test_clustered_raw_errors_are_rs_and_statsmodels():
    frame, y = grades()
    table = Ordinal(formula=FORMULA, cluster="tsize").fit(frame, y).summary(raw=True)
    assert_allclose(table.std_error[2:], reference()["polr cluster error"], rtol=1e-3)
    est = Nominal(formula=FORMULA, cluster="tsize").fit(frame, y)
    X = sm.add_constant(sd.model_matrix(est, frame).drop(columns="tsize").to_numpy())
    peer = sm.MNLogit(y.codes, X).fit(disp=0)
    scores = pd.DataFrame(peer.model.score_obs(peer.params.ravel("F"))).groupby(frame.tsize).sum()
    moves = scores.to_numpy() @ peer.cov_params()
    errors = np.sqrt(np.sum(moves**2, axis=0) * len(moves) / (len(moves) - 1))
    assert_allclose(est.summary(raw=True).std_error, errors, rtol=1e-4)
    assert_allclose(est.summary().std_error, errors, rtol=0.15)


def test_an_empty_cell_gets_brglm2s_fit():
    frame = grades()[0][:90].query("not (horTh == 'yes' and tgrade == 'I')")
    with pytest.warns(UserWarning, match="some class never occurs in .*horTh"):
        est = Nominal(formula=FORMULA).fit(frame, frame["tgrade"])
    assert_allclose(est.summary().estimate, reference()["brmultinom estimate"], atol=1e-4)
    assert_allclose(est.summary().std_error, reference()["brmultinom error"], rtol=1e-3)


def test_the_derivatives_of_an_ordered_class_are_those_of_its_chance():
    z, gap, step = np.array([-3.0, 0.4, 2.0]), np.array([0.1, 1.0, 5.0]), 1e-4

    def value(dz, dg):
        return np.log(expit(z + dz + (gap + dg) / 2) - expit(z + dz - (gap + dg) / 2))

    grid = np.array([[value(a * step, b * step) for b in (-1, 0, 1)] for a in (-1, 0, 1)])
    first, second = np.array([-0.5, 0, 0.5]) / step, np.array([1, -2, 1]) / step**2
    expected = [grid[1, 1], first @ grid[:, 1], -second @ grid[:, 1], first @ grid[1]]
    expected += [-np.einsum("a,b,abn", first, first, grid), -second @ grid[1]]
    assert_allclose(OrderedLogistic().terms(z, np.ones(3), gap), expected, rtol=1e-3, atol=1e-5)


@both
@quietly
@pytest.mark.parametrize("p", [45, pytest.param(100, marks=pytest.mark.long)])
def test_wide_fits_are_unbiased_and_cover(kind, p):
    tables = [kind().fit(*draw(kind, 300, p, seed)).summary() for seed in range(25)]
    tables = [table.loc[3] for table in tables] if kind is Nominal else tables
    assert_mean_near([table.estimate["x0"] for table in tables], 1.5)
    assert abs(np.mean([table.raw_estimate["x0"] for table in tables]) - 1.5) > 0.15
    level, truth = ("(intercept)", -0.5) if kind is Nominal else ("(2|3)", 2)
    assert_mean_near([table.estimate[level] for table in tables], truth)
    assert_mean_near([np.mean(table.p_value["x1":] < 0.05) for table in tables], 0.05)


@pytest.mark.long
@both
def test_intervals_cover_the_true_probabilities_and_mean_risks(kind):
    new, covered, errors = draw(kind, 50, 20, 99)[0], [], []
    for seed in range(30):
        est = kind().fit(*draw(kind, 300, 20, seed))
        limits, truth = est.predict_proba_interval(new), chances(kind, new[:, 0])
        covered.append(np.mean((limits[..., 0] <= truth) & (truth <= limits[..., 1])))
        risks = sd.adjusted_risk(est, new, 0, [0, 1]).xs(1, level=1)
        gap = risks.difference - np.diff(chances(kind, np.arange(2.0)), axis=0)[0]
        errors.append(gap / (risks.difference_upper - risks.difference) * 1.96)
    assert_mean_near(covered, 0.95)
    assert_allclose(np.mean(np.square(errors)), 1, atol=0.4)
    assert_allclose(risks.risk.sum(), 1)


@quietly
@pytest.mark.parametrize("p", [2, 20, 90])
@pytest.mark.parametrize("params", [{}, {"cluster": "id", "calibrate": True}])
def test_no_result_depends_on_the_names_or_order_of_the_classes(p, params):
    X, y = with_factor(Nominal, p)
    names = np.array(list("cadb"))
    est, other = (Nominal(**params).fit(X, each) for each in (y, names[y]))
    table = other.summary(reference="c").rename(dict(zip(names, range(4), strict=True)), level=0)
    assert_allclose(table.loc[est.summary().index], est.summary(), rtol=2e-3, atol=2e-4)
    assert_allclose(other.predict_proba(X), est.predict_proba(X)[:, np.argsort(names)], atol=1e-4)
    assert_allclose(est.coef_.sum(axis=0), 0, atol=1e-9)


@both
@quietly
@pytest.mark.parametrize("p", [2, 20])
@pytest.mark.parametrize("robust", [False, True])
def test_counts_and_reference_levels_change_no_test(kind, p, robust):
    (X, y), counts = with_factor(kind, p), 1 + np.arange(240) % 2
    est = kind(robust=robust).fit(X, y, counts)
    rows = np.repeat(np.arange(240), counts)
    X2 = X.assign(site=pd.Categorical(X.site, list("dbca")), x1=9 * X.x1 + 50).iloc[rows]
    other = kind(robust=robust).fit(X2, y[rows])
    tests = sd.term_tests(est, X, y, sample_weight=counts)
    assert_allclose(sd.term_tests(other, X2, y[rows]).statistic, tests.statistic, rtol=0.02)
    assert tests.df["site"] == (9 if kind is Nominal else 3)
    assert_allclose(other.predict_proba(X2), est.predict_proba(X)[rows], atol=2e-3)


def test_tests_of_terms_are_near_the_textbooks_in_a_large_study():
    X, y = draw(Nominal, 3000, 3)
    fits = [sm.MNLogit(y, sm.add_constant(X[:, :j])).fit(disp=0) for j in (2, 3)]
    est = Nominal().fit(X, y)
    test = sd.likelihood_ratio_test(est, X, y, 2)
    assert (test.df, test.method) == (3, "likelihood ratio")
    assert test.statistic == pytest.approx(2 * (fits[1].llf - fits[0].llf), rel=0.01)
    wald = sd.likelihood_ratio_test(Nominal(focus=None).fit(X, y), X, y, 2)
    assert wald.statistic == pytest.approx(test.statistic, rel=0.03)
    with pytest.raises(ValueError, match="not the data"):
        sd.term_tests(est, X, y[::-1])


def test_contrasts_are_within_each_class_or_between_classes():
    est = Nominal().fit(*draw(Nominal))
    each = sd.contrast(est, {"x0": 1, "x1": -1})
    assert_allclose(each.estimate, (est.coef_[1:] - est.coef_[0]) @ [1, -1, 0, 0, 0])
    between = sd.contrast(est, {(3, "x0"): 1, (1, "x0"): -1})
    assert_allclose(between.iloc[0], est.summary(reference=1).loc[(3, "x0")])
    first = sd.contrast(est, {(3, "x0"): 1, (0, "x0"): -1})
    assert_allclose(first.iloc[0], est.summary().loc[(3, "x0")])


@both
@quietly
def test_every_tool_works_or_refuses(kind):
    X, y = with_factor(kind, 2)
    est = pickle.loads(pickle.dumps(kind(formula="x0 + site", cluster="id").fit(X, y)))
    labels = sd.CoefficientDisplay.from_estimator(est, exponentiate=True).ax_.get_yticklabels()
    assert sum(label.get_text() == "site" for label in labels) == (3 if kind is Nominal else 1)
    assert "in 4 classes" in est.describe()
    assert_allclose(sd.pooled_summary([est, est]).iloc[:, :2], est.summary().iloc[:, :2])
    for tool in (sd.residuals, sd.bootstrap, sd.proportional_hazards_test):
        with pytest.raises(ValueError, match=r"one linear predictor|residual|bootstrap|Cox"):
            tool(est, X, y)


@both
@quietly
@pytest.mark.parametrize("p", [60, pytest.param(300, marks=pytest.mark.long)])
def test_calibrated_probabilities_find_a_weak_signal_at_any_width(kind, p):
    shares = []
    for seed in range(4):
        X, y = draw(kind, 2200, p, seed)
        est = kind(calibrate=True).fit(X[:200], y[:200])
        best, null = (log_loss(y[200:], chances(kind, c * X[200:, 0])) for c in (1, 0))
        shares.append((null - log_loss(y[200:], est.predict_proba(X[200:]))) / (null - best))
    assert np.mean(shares) > 0.4
    assert np.isnan(est.coef_).all() == (p == 300)
    if kind is Nominal:
        rebuilt = softmax(X @ est.calibrated_coef_.T + est.calibrated_intercept_, axis=1)
    else:
        below = expit(est.calibrated_thresholds_ - (X @ est.calibrated_coef_)[:, None])
        rebuilt = np.diff(below, prepend=0, append=1)
    assert_allclose(est.predict_proba(X), rebuilt)


@pytest.mark.parametrize("load", [load_iris, load_wine])
def test_separable_classes_fit_with_a_warning(load):
    X, y = load(return_X_y=True)
    with pytest.warns(UserWarning, match="separates a class"):
        assert Nominal().fit(X, y).score(X, y) > 0.97


def test_thin_cells_do_not_stand_in_for_the_ridge_and_a_boundless_signal_is_said_to_be():
    X, y = load_digits(return_X_y=True)
    with pytest.warns(UserWarning, match="add nothing|does not exist|too strong|leverage") as said:
        est = Nominal().fit(X[:300], y[:300])
    assert any("too strong" in str(each.message) for each in said)
    assert est.alpha_ > 0
    assert est.score(X[:300], y[:300]) > 0.99


def test_the_order_is_declared_or_numeric():
    X, y = draw(Ordinal)
    names = ["none", "mild", "bad", "dead"]
    text, est = np.array(names)[y], Ordinal().fit(X, y / 2)
    for declared in (
        pd.Categorical(text, [*names, "unseen"], ordered=True),
        pl.Series(text, dtype=pl.Enum(names)),
    ):
        other = Ordinal().fit(X, declared)
        assert other.classes_.tolist() == names
        assert other.summary().index[0] == "(none|mild)"
        assert_allclose(other.coef_, est.coef_)
        assert other.score(X, declared) == est.score(X, y / 2)
    for undeclared in (text, pd.Categorical(text, names)):
        with pytest.raises(ValueError, match="ordered=True"):
            Ordinal().fit(X, undeclared)


def test_a_fine_score_with_classes_of_one_row_is_like_a_measurement():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 30))
    latent = X[:, 0] + rng.logistic(size=300)
    est = Ordinal().fit(X, y := np.round(6 * latent))
    assert len(est.classes_) > 50
    assert (np.unique(y, return_counts=True)[1] == 1).any()
    peer = sd.DebiasedLogLogisticAFT().fit(X, np.exp(latent))
    assert_allclose(est.coef_, peer.coef_ * peer.rho_, atol=0.05)


@both
def test_measurements_and_identifiers_are_refused(kind):
    X = np.random.default_rng(0).normal(size=(3000, 2))
    for y in (np.arange(3000), X[:, 0]):
        with pytest.raises(ValueError, match=r"measurement|continuous"):
            kind().fit(X, y)


def test_too_many_parameters_are_refused():
    X = np.random.default_rng(0).normal(size=(900, 300))
    with pytest.raises(ValueError, match="4,214 parameters"):
        Nominal().fit(X, np.arange(900) % 15)


@pytest.mark.parametrize("classes", [2, 4])
@pytest.mark.parametrize("weights", ["balanced", {0: 3.0}])
def test_class_weights_are_scikit_learns_and_sampling_weights(classes, weights):
    X, y = draw(Nominal)
    y, counts = np.minimum(y, classes - 1), 1 + np.arange(300) % 2
    rows = np.repeat(np.arange(300), counts)
    est = Nominal(class_weight=weights).fit(X, y, counts)
    peer = LogisticRegression(C=1e12, class_weight=weights, tol=1e-10).fit(X[rows], y[rows])
    assert_allclose(est.raw_coef_, peer.coef_, atol=1e-5)
    assert_allclose(est.raw_intercept_, peer.intercept_, atol=1e-5)
    own = 1 / np.bincount(y[rows]) if weights == "balanced" else 1 + 2.0 * (np.arange(classes) == 0)
    same = Nominal(weight_type="sampling").fit(X[rows], y[rows], own[y[rows]])
    assert_allclose(est.summary(), same.summary(), rtol=2e-3, atol=1e-5)
    assert sd.term_tests(est, X, y, sample_weight=counts).p_value["x0"] < 1e-4
    for bad in ({9: 1.0}, {0: 0}, "even"):
        with pytest.raises(ValueError, match="class_weight"):
            Nominal(class_weight=bad).fit(X, y)


@quietly
@pytest.mark.parametrize("calibrate", [False, True])
def test_the_ordinal_estimator_passes_scikit_learns_checks(calibrate):
    faulty = {"check_classifiers_classes": "Text has no order."}
    if sklearn.__version__.startswith("1.6."):
        reason = "That release relabels the weighted and the repeated classes differently."
        faulty |= {
            f"check_sample_weight_equivalence_on_{x}_data": reason for x in ("dense", "sparse")
        }
    results = check_estimator(Ordinal(calibrate=calibrate), expected_failed_checks=faulty)
    unpassed = {result["check_name"] for result in results if result["status"] != "passed"}
    assert unpassed <= {"check_array_api_input", *faulty}


@pytest.mark.parametrize(
    ("scoring", "top"), [("neg_log_loss", 3), ("roc_auc_ovr", 3), ("roc_auc", 1)]
)
def test_scorers_are_right_for_labels_that_do_not_sort_as_the_scale(scoring, top):
    X, y = draw(Ordinal)
    y = np.minimum(y, top)
    text = pd.Series(pd.Categorical.from_codes(y, ["none", "mild", "bad", "dead"], ordered=True))
    scores = [
        cross_val_score(make_pipeline(Ordinal()), X, each, scoring=scoring) for each in (y, text)
    ]
    assert_allclose(*scores)


@both
def test_the_intervals_of_pandas_cut_are_classes(kind):
    X, y = draw(kind)
    est = kind().fit(X, cut := pd.cut(y, 4))
    assert_allclose(est.coef_, kind().fit(X, y).coef_)
    assert est.score(X, cut) > 0.3


@pytest.mark.parametrize(("kind", "top"), [(Nominal, 1), (Nominal, 3), (Ordinal, 3)])
def test_weights_that_depend_on_the_class_do_not_inflate_the_errors(kind, top):
    X, y = draw(kind, 600, 2)
    est = kind(weight_type="sampling").fit(X, np.minimum(y, top), np.where(y, 1.0, 30.0))
    assert (est.summary().std_error / est.summary(raw=True).std_error).between(0.95, 1.3).all()


def test_risks_after_class_weights_come_with_a_warning():
    X, y = draw(Nominal)
    with pytest.warns(UserWarning, match="no risks"):
        sd.adjusted_risk(Nominal(class_weight="balanced").fit(X, y), X, 0, [0, 1])


def test_a_null_fit_that_has_not_converged_gives_no_test(monkeypatch):
    X, y = draw(Nominal, 150, 3, 0)
    est = Nominal().fit(X, y)
    monkeypatch.setattr("sklearn_debias._tools.group_tests._NULL_FIT_TOL", 0.0)
    monkeypatch.setattr("sklearn_debias._likelihood.multinomial._FLAT", -1.0)
    with pytest.raises(ValueError, match="fits that have converged"):
        sd.likelihood_ratio_test(est, X, y, [1])
