"""The sandwich of Fine and Gray's model."""

import pickle
import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import sklearn_debias as sd
from sklearn_debias import DebiasedFineGray as FineGray
from sklearn_debias import competing_target
from sklearn_debias._constants import ADDED_DEGREES
from sklearn_debias._data.study import Outcome
from sklearn_debias._data.weights import Sample
from sklearn_debias._likelihood.families import ExtremeValue
from sklearn_debias._likelihood.partial_likelihood import PartialLikelihood
from studies import STUDIES, reference

COLUMNS = ["marker", "age", "arm"]


def target(frame):
    return competing_target(time=frame["time"], cause=frame["cause"])


def raw_errors(est):
    return est.summary(raw=True).std_error.to_numpy()


def widths(table):
    return (table.ci_upper - table.ci_lower).to_numpy()


def one_cause(eta, rng):
    time, limit = rng.exponential(np.exp(-eta)), 2 * rng.random(len(eta))
    return sd.survival_target(time=np.minimum(time, limit), event=time < limit)


def beside_cox(X, y, **params):
    """Fit where nothing competes, so that the Cox model gives the errors of the information."""
    with pytest.warns(UserWarning, match="nothing competes") as heard:
        est = FineGray(**params).fit(X, y)
    assert len(heard) == 1
    return est, sd.DebiasedCoxPH(ties="breslow", **params).fit(X, y)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize("kind", ["skewed", "tied"])
def test_the_raw_errors_are_crrs(kind, robust):
    frame = STUDIES["skewed_causes"]()
    if kind == "tied":
        frame = frame.assign(time=np.ceil(8 * frame["time"]))
    est = FineGray(robust=robust).fit(frame[COLUMNS], target(frame))
    assert_allclose(raw_errors(est), reference()[f"crr {kind} error"], rtol=1e-6)


def test_a_copy_of_the_study_in_another_stratum_halves_crrs_variance():
    frame = STUDIES["skewed_causes"]()
    both = frame.iloc[np.tile(np.arange(300), 2)].assign(site=np.repeat([0, 1], 300))
    both = both.assign(time=both["time"] * (1 + both["site"]))
    est = FineGray(strata="site").fit(both[[*COLUMNS, "site"]], target(both))
    assert_allclose(raw_errors(est) * np.sqrt(2), reference()["crr skewed error"], rtol=1e-6)


def test_a_cluster_for_each_row_gives_crrs_errors():
    frame = STUDIES["skewed_causes"]()
    est = FineGray(cluster="id").fit(frame[COLUMNS].assign(id=np.arange(300)), target(frame))
    assert_allclose(raw_errors(est), reference()["crr skewed error"], rtol=1e-6)


def test_the_hazard_means_are_the_slopes_of_efrons_baseline():
    rng = np.random.default_rng(0)
    z, column = rng.normal(size=(2, 40))
    outcome = Outcome(
        d=np.ones(40), sample=Sample.counted(np.ones(40)), time=1.0 + np.arange(40) % 5
    )
    likelihood = PartialLikelihood(ExtremeValue(), outcome, intercept=False, efron=True)
    lower, upper = (likelihood.hazard(z + step * column).jumps for step in (-1e-6, 1e-6))
    means = likelihood.hazard_means(z, column[:, None])
    assert_allclose(means[:, 0], (lower - upper) / 2e-6, rtol=1e-6)


def test_counts_are_repeated_rows_in_the_censoring_curves_error_too():
    frame, counts = STUDIES["skewed_causes"](), np.arange(300) % 4
    repeated = frame.iloc[np.repeat(np.arange(300), counts)]
    est = FineGray().fit(frame[COLUMNS], target(frame), counts)
    other = FineGray().fit(repeated[COLUMNS], target(repeated))
    for raw in (True, False):
        assert_allclose(est.summary(raw=raw), other.summary(raw=raw), rtol=1e-6)


def test_with_clusters_weights_strata_and_efrons_rule_it_is_the_infinitesimal_jackknife():
    frame = STUDIES["skewed_causes"]()
    # Events tie with each other alone, since crr's rule for ties with censoring is no derivative.
    time = np.where(frame["cause"] == 1, np.ceil(20 * frame["time"]) / 20, frame["time"])
    # Follow-up ends early, since crr's term is the derivative only while many are followed.
    y = competing_target(time=np.minimum(time, 0.61), cause=frame["cause"] * (time < 0.61))
    # The first cluster has no row in any risk set.
    ids = np.where((time < 0.06) & (frame["cause"] == 0), 0, 1 + np.arange(300) % 11)
    X, weights = frame[COLUMNS].assign(id=ids), 1.0 + np.arange(300) % 3
    est = FineGray(cluster="id", strata="arm", ties="efron", weight_type="sampling", tol=1e-10)

    def coef(weights):
        return est.fit(X, y, weights).raw_coef_[:2]

    step = 1e-5
    moved = [coef(weights * (1 + step * (ids == each))) for each in range(12)]
    slopes = (np.array(moved) - coef(weights)) / step
    assert_allclose(raw_errors(est), np.linalg.norm(slopes, axis=0), rtol=5e-4)


def test_a_wrong_models_errors_and_tests_follow_the_sandwich():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(3000, 2))
    y = one_cause(0.7 * X[:, 0] ** 2 + 0.1 * X[:, 1] + 0.1 * X[:, 0] - 1, rng)
    est, cox = beside_cox(X, y)
    table = est.summary()
    assert table.std_error.iloc[0] > 1.2 * cox.summary().std_error.iloc[0]
    assert_allclose(table.std_error, raw_errors(est), rtol=0.02)
    other = pickle.loads(pickle.dumps(est))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(nothing competes|fits are equal)")
        alone, pooled = sd.term_tests(other, X, y), sd.term_tests([other, other], X, y)
    for tests in (alone, pooled):
        assert_allclose(tests.statistic[:2], table.z**2, rtol=0.02)
    assert alone.statistic["(global)"] < 0.85 * sd.term_tests(cox, X, y).statistic["(global)"]


def test_an_error_that_few_rows_carry_does_not_fall_below_the_informations():
    ratios = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        X = np.exp(1.3 * rng.normal(size=(200, 1)))
        est, cox = beside_cox(X, one_cause(np.zeros(200), rng))
        row = est.summary(details=True).iloc[0]
        if row.df - ADDED_DEGREES + 1 <= 6:  # the effective number of rows
            errors = np.array([row.std_error, raw_errors(est)[0]])
            ratios.append(errors / cox.summary().std_error.iloc[0])
    ours, crrs = np.min(ratios, axis=0)
    assert crrs < 0.75
    assert ours > 0.98


def test_one_row_that_decides_a_coefficient_widens_its_interval_within_reason():
    frame = STUDIES["skewed_causes"]().copy()
    row = frame["time"].where(frame["cause"] == 2).idxmax()
    frame.loc[row, "marker"] = 60.0
    X, y = frame[COLUMNS].assign(rare=np.arange(300) % 25 == 0), target(frame)
    est, strict = (FineGray(cause=2, robust=robust).fit(X, y) for robust in (False, True))
    without = FineGray(cause=2).fit(X.drop(row), y[frame.index != row])
    assert abs(without.raw_coef_[0] - est.raw_coef_[0]) > 3 * raw_errors(est)[0]
    ratio, strict_ratio = (
        widths(each.summary()) / widths(est.summary(raw=True)) for each in (est, strict)
    )
    assert 1.5 < ratio[0] < strict_ratio[0] / 3
    assert (ratio[1:3] < 1.2).all()
    # The rare level's floor owes nothing to that row.
    assert est.summary().std_error.iloc[3] < 1.1 * without.summary().std_error.iloc[3]


def test_matched_pairs_keep_their_whole_variance_and_are_not_called_clusters():
    rng = np.random.default_rng(0)
    X = np.c_[rng.normal(size=(800, 2)), np.arange(800) // 2]
    y = one_cause(0.3 * X[:, 0], rng)
    est, cox = beside_cox(X, y, strata=[2])
    for raw in (True, False):
        assert_allclose(est.summary(raw=raw).std_error, cox.summary(raw=raw).std_error, rtol=0.08)
    beside_cox(np.c_[X[:20, :2], np.arange(20) % 3], y[:20], strata=[2])


def test_any_number_of_columns_can_be_tested_together():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(300, 60))
    y = one_cause(X[:, 0] + X[:, 1], rng)
    est, cox = beside_cox(X, y)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(nothing competes|fits are equal)")
        ours, theirs = (sd.likelihood_ratio_test(each, X, y, range(60)) for each in (est, cox))
        pooled = sd.term_tests([est, est], X, y)
    assert ours.method == "robust likelihood ratio"
    assert 0.8 * theirs.statistic < ours.statistic <= theirs.statistic * (1 + 1e-6)
    assert pooled.p_value["(global)"] < 0.01


def test_the_description_is_true_of_the_errors():
    frame = STUDIES["skewed_causes"]()
    est, strict = (FineGray(robust=r).fit(frame[COLUMNS], target(frame)) for r in (False, True))
    for each in (est, strict):
        assert "They use sandwich errors" in each.describe()
        assert "estimation of the censoring curve" in each.describe()
        assert each.__maketables_stat__("se_type") == "robust"
    assert "include 15 added" in est.describe()
    assert "added" not in strict.describe()
    assert_allclose(est.summary(details=True).df, strict.summary(details=True).df + 15, rtol=0.05)
