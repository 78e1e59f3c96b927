"""Fits in which the equation for k could run off: separable studies, and rare classes."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import sklearn_debias as sd
from helpers import warnings_of
from sklearn_debias import DebiasedConditionalLogisticRegression as Matched
from sklearn_debias import DebiasedLogisticRegression as Logistic
from sklearn_debias._correction import several_classes
from sklearn_debias._likelihood.firth_penalty import firth_counts

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def pairs(seed, effect=0.8, sets=50, p=25):
    """Return separable pairs, whose last column is the set, and the true coefficients."""
    rng = np.random.default_rng(seed)
    X, truth = rng.normal(size=(2 * sets, p)), effect * (np.arange(p) < 6)
    latent = (X @ truth + rng.gumbel(size=2 * sets)).reshape(sets, 2)
    is_case = (latent == latent.max(axis=1, keepdims=True)).ravel()
    return np.c_[X, np.arange(2 * sets) // 2], is_case, truth


def two_classes(seed, n=300, p=20):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    return X, 1 + (0.45 * X[:, :5].sum(axis=1) + rng.logistic(size=n) > 0)


def test_separable_pairs_are_seldom_far_too_large_and_cover_their_effects():
    slopes, covered = [], []
    for seed in range(100):
        X, y, truth = pairs(seed)
        table = Matched(strata=[25]).fit(X, y).summary()
        slopes.append(table.estimate @ truth / (truth @ truth))
        covered.append(((table.ci_lower <= truth) & (truth <= table.ci_upper))[:6].mean())
    assert np.mean(np.array(slopes) > 2.5) <= 0.02
    assert 0.8 < np.median(slopes) < 1.2
    assert np.mean(covered) > 0.92 - 2 * np.std(covered) / 10


def test_separable_classes_are_seldom_far_too_large():
    slopes = []
    for seed in range(100):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(50, 25))
        y = X[:, :4].sum(axis=1) + rng.logistic(size=50) > 0
        slopes.append(Logistic().fit(X, y).coef_[0, :4].mean())
    assert np.mean(np.array(slopes) > 2.5) <= 0.02
    assert 0.7 < np.median(slopes) < 1.2


def test_a_fit_says_when_the_prior_sets_its_scale():
    def is_warned(effect, sets):
        X, y, _ = pairs(0, effect, sets)
        est = Matched(strata=[25])
        found = any("weak prior" in text for text in warnings_of(est.fit, X, y))
        assert ("weak prior" in est.describe()) >= found
        return found

    assert is_warned(effect=20, sets=50)
    assert not is_warned(effect=0.3, sets=200)


@pytest.mark.parametrize("rows", [1, 2, 3])
@pytest.mark.parametrize("options", [{}, {"robust": True}, {"alpha": 0.01}])
@pytest.mark.parametrize("seed", range(3))
def test_a_rare_class_leaves_the_common_ones_alone(rows, options, seed):
    X, y = two_classes(seed)
    without = Logistic(**options).fit(X[rows:], y[rows:]).summary()[1:]
    y[:rows] = 3
    table = Logistic(**options).fit(X, y).summary().loc[2][1:]
    assert (abs(table.estimate - without.estimate) / without.std_error).max() < 0.5
    assert (table.std_error / without.std_error).max() < 1.25


def strong_classes(seed):
    """Return three classes that are all but separable, and a dummy that only row 0 has."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(240, 18))
    y = np.argmax(4 * X[:, :3] + rng.gumbel(size=(240, 3)), axis=1)
    return np.column_stack([X, np.arange(240) == 0]), y, rng.uniform(1, 3, 240)


@pytest.mark.parametrize(
    "options", [{}, {"class_weight": {1: 3.0}}, {"weight_type": "sampling"}, {"alpha": 0.02}]
)
@pytest.mark.parametrize("seed", range(2))
def test_rare_classes_leave_a_strong_signal_exactly_as_it_is(options, seed):
    X, y, weights = strong_classes(seed)
    weights = weights if "weight_type" in options else np.ones(len(y))
    common = X[3:], y[3:]
    without = Logistic(**options).fit(*common, weights[3:])
    y[:3] = -1, -1, 7
    est = Logistic(**options)
    assert any("'x18' added nothing" in text for text in warnings_of(est.fit, X, y, weights))
    found = est.summary(reference=0, details=True).loc[[1, 2]].drop(columns="limits")
    expected = without.summary(details=True).drop(columns="limits")
    assert_allclose(found, expected, rtol=1e-5, atol=1e-6)
    test = sd.likelihood_ratio_test(est, X, y, [0, 5], sample_weight=weights)
    alone = sd.likelihood_ratio_test(without, *common, [0, 5], sample_weight=weights[3:])
    assert (test.df, test.statistic) == (alone.df, pytest.approx(alone.statistic, rel=1e-5))


def test_a_level_of_only_rare_rows_leaves_the_other_rows_their_risks():
    X, y, _ = strong_classes(0)
    y[:2] = 7
    est = Logistic().fit(X, y)
    risks = sd.adjusted_risk(est, X[1:], 0, [1])["risk"]
    assert risks.sum() == pytest.approx(1)
    with pytest.raises(ValueError, match=r"at row 0 \(counting"):
        sd.adjusted_risk(est, X, 0, [1])


@pytest.mark.parametrize(("level", "dropped"), [("a", "g[w]"), ("z", "g[z]")])
def test_a_level_of_only_rare_rows_is_named_in_the_fit_and_at_its_predictions(level, dropped):
    X, y, _ = strong_classes(0)
    X = pd.DataFrame(X[:, :-1]).add_prefix("x")
    X["g"] = [level] * 2 + list(np.resize(list("uvw"), 238))
    y[:3] = 7
    est = Logistic()
    said = " ".join(warnings_of(est.fit, X, y))
    assert f"Without those rows '{dropped}' added nothing" in said
    assert "Remove them" not in said
    assert f"Only the rare rows have 'g[{level}]'" in said
    assert ("'g[w]' has become the reference" in said) == (level == "a")

    (warning,) = warnings_of(est.predict_proba, X)
    assert "prediction for rows 0, 1 (counting" in warning
    assert not warnings_of(est.predict_proba, X[2:])
    with pytest.raises(ValueError, match=r"outside the rare classes.*Pass only the values"):
        sd.adjusted_risk(est, X[3:], "g")


def test_a_rare_class_is_predicted_as_often_as_it_occurs():
    X, y, _ = strong_classes(0)
    y[:3] = 7
    assert Logistic().fit(X, y).predict_proba(X)[:, -1].sum() == pytest.approx(3)


@pytest.mark.parametrize("seed", [17, 25, 47, 49])
def test_counts_equal_repeats_where_the_equations_of_the_classes_are_hard(seed):
    rng = np.random.default_rng(seed)
    X, counts = rng.normal(size=(45, 23)), rng.integers(seed % 4 // 2, 4, 45)
    X[:, -1], X[:, -2] = rng.random(45) < 0.1, rng.random(45) < 0.33
    y = rng.integers(0, [[2], [3]], (2, 45))[1]
    rows = np.repeat(np.arange(45), counts)
    counted, repeated = Logistic().fit(X, y, counts).summary(), Logistic().fit(X[rows], y[rows])
    moves = (counted.estimate - repeated.summary().estimate) / counted.std_error
    assert moves.abs().max() < 0.001


@pytest.mark.parametrize("seed", [14, 17, 21, 29])
def test_labels_and_counts_do_not_choose_among_the_roots_of_separable_classes(seed):
    rng = np.random.default_rng(seed)
    n, p, classes = rng.integers(35, 160), rng.integers(16, 40), 3 + seed % 3
    X = rng.normal(size=(n, p))
    X[:, -3:] = rng.random((n, 3)) < [0.05, 0.1, 0.3]
    y = np.argmax(30 * X[:, :classes] + rng.gumbel(size=(n, classes)), axis=1)
    X[:, 0] += 8 * (seed % 2) * (y == 0)
    counts = rng.integers(0, [3, 8][seed // 2 % 2], n)
    rows = np.repeat(np.arange(n), counts)

    repeated = Logistic().fit(X[rows], y[rows])
    relabelled = Logistic().fit(X[rows], classes - 1 - y[rows])
    counted = Logistic().fit(X, y, counts)
    tolerance = 0.001 * repeated.summary().std_error.median()
    assert_allclose(relabelled.coef_[::-1], repeated.coef_, rtol=0, atol=tolerance)
    assert_allclose(counted.coef_, repeated.coef_, rtol=0, atol=tolerance)


def test_the_ridge_of_a_rare_class_is_reported_whichever_class_it_is():
    X, y = two_classes(0)
    tables = []
    for label in (0, 3):
        y[:2] = label
        est = Logistic()
        (warning,) = warnings_of(est.fit, X, y)
        assert f"too few rows of the rare class {label}" in warning
        assert ("another reference" in warning) == (label == 0)
        assert f"the rare class {label}. The other classes were compared without" in est.describe()
        assert est.alpha_ == 0
        tables.append(est.summary(reference=1).loc[2])
        assert sd.likelihood_ratio_test(est, X, y, range(5)).p_value < 0.001
    assert_allclose(*tables, rtol=1e-3, atol=1e-4)
    with pytest.raises(ValueError, match='Use alpha="auto"'):
        Logistic(alpha=0).fit(X, y)


def test_a_small_multinomial_fit_reports_no_deflation():
    for seed in range(70, 90):
        rng = np.random.default_rng(seed)
        X, y = np.exp(rng.normal(size=(60, 2))), rng.choice(3, 60, p=[0.8, 0.1, 0.1])
        assert 1 <= Logistic().fit(X, y).k_ < 10


def test_firths_multinomial_fit_obeys_the_stopping_options():
    rng = np.random.default_rng(80)
    X, y = np.exp(rng.normal(size=(60, 2))), rng.choice(3, 60, p=[0.8, 0.1, 0.1])
    loose, tight = (Logistic(tol=tol).fit(X, y) for tol in (1e-2, 1e-9))
    assert loose.n_iter_ < tight.n_iter_
    assert 1e-7 < np.abs(loose.coef_ - tight.coef_).max() < 0.05
    stopped = Logistic(tol=1e-9, max_iter=tight.n_iter_ - 1)
    assert any("had not converged" in text for text in warnings_of(stopped.fit, X, y))
    assert not stopped.converged_


def thin_levels(model, seed):
    """Return 100 rows of 6 Gaussian columns and 14 null dummies. Five columns have the effect 1."""
    rng = np.random.default_rng(seed)
    dummies = [rng.permutation(100) < size for size in np.geomspace(4, 30, 14)]
    X = np.column_stack([rng.normal(size=(100, 6)), *dummies])
    eta = X[:, :5].sum(axis=1)
    if model == "multinomial":
        return X, np.argmax(np.outer(eta, [0, 1, -1]) + rng.gumbel(size=(100, 3)), axis=1)
    latent = (eta + rng.gumbel(size=100)).reshape(50, 2)
    return np.c_[X, np.arange(100) // 2], (latent == latent.max(axis=1, keepdims=True)).ravel()


def test_many_thin_levels_do_not_pass_for_a_signal_of_several_classes():
    fits = [Logistic().fit(*thin_levels("multinomial", seed)) for seed in range(12)]
    slopes = [(est.coef_[1, :5] - est.coef_[2, :5]).mean() / 2 for est in fits]
    assert 0.8 < np.median(slopes) < 1.3
    assert max(slopes) < 2.5


def test_many_thin_levels_do_not_pass_for_a_signal_in_pairs():
    fits = [Matched(strata=[20]).fit(*thin_levels("matched", seed)) for seed in range(12)]
    slopes = [est.coef_.ravel()[:5].mean() for est in fits]
    assert 0.7 < np.median(slopes) < 1.3
    assert max(slopes) < 2.5


def test_the_penalty_of_thin_levels_adds_half_a_count_for_each_parameter(monkeypatch):
    """More would drag a thin level to the nearest class boundary, under a strong signal."""
    totals = []

    def recorded(*arguments):
        counts = firth_counts(*arguments)
        totals.append(counts.sum())
        return counts

    monkeypatch.setattr(several_classes, "firth_counts", recorded)
    est = Logistic().fit(*thin_levels("multinomial", seed=0))
    parameters = 2 * (len(est.focus_) + 1)
    assert est.method_ == "equations"
    assert totals[-1] == pytest.approx(parameters / 2, rel=1e-3)


@pytest.mark.parametrize("classes", [2, 3])
def test_a_penalised_fit_warns_if_the_signal_is_very_strong(classes):
    def said(effect):
        rng = np.random.default_rng(0)
        X = rng.normal(size=(200, 20))
        y = np.argmax(effect * X[:, :classes] + rng.gumbel(size=(200, classes)), axis=1)
        return " ".join(warnings_of(Logistic(alpha=0.02).fit, X, y))

    assert said(effect=9).startswith(("The signal is so strong", "The signal is too strong"))
    assert not said(effect=2)


def test_a_profile_of_thin_levels_in_pairs_does_not_overflow():
    table = Matched(strata=[20]).fit(*thin_levels("matched", seed=36)).summary()
    assert np.isfinite(table.to_numpy()).all()


def test_a_level_that_lacks_a_class_is_not_promised_a_valid_test():
    X, y = pd.DataFrame({"site": list("aaab")}), [0, 1, 2, 0]
    est = Logistic()
    (warning,) = warnings_of(est.fit, X, y, [5000, 500, 15, 2])
    assert est.summary().loc[(2, "site[b]"), "estimate"] > 0
    assert (
        "lacks a class towards equal shares. So do not report a row that involves both" in warning
    )
