"""Calibrated fits: their priors, any width, and the equation that they publish."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.special import expit
from sklearn.feature_selection import SelectFromModel
from sklearn.linear_model import LogisticRegression
from sklearn.metrics import log_loss, mean_poisson_deviance
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import sklearn_debias as sd
from helpers import ESTIMATORS, EVERY, TIMED, fit, fit_quietly, make_data, outcome
from sklearn_debias._prediction.posteriors import Columns, gaussian_posterior
from sklearn_debias._prediction.shrinkage import _gamma_mixture, first_sites


def predictor(est, X):
    if hasattr(est, "predict_risk"):
        return est.predict_risk(X)
    return est.decision_function(X) if hasattr(est, "classes_") else np.log(est.predict(X))


def clinic(model, n=150, seed=0):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"age": rng.normal(60, 9, n), "site": rng.choice(list("abcd"), n)})
    X["arm"] = rng.choice(["new", "old"], n)
    return X, outcome(model, ((X.age - 60) / 9 + (X.site == "c")).to_numpy(), rng)


@pytest.mark.parametrize("spread", [0.0, 1.0])
@pytest.mark.parametrize("shape", [(9, 4), (4, 9)])
def test_both_forms_of_the_posterior_invert_the_precision(spread, shape):
    rng = np.random.default_rng(0)
    columns, precision = rng.normal(size=shape), rng.lognormal(1, spread, size=shape[1])
    weighing = rng.normal(size=(shape[0], shape[0]))
    rows = weighing @ columns
    covariance = np.linalg.inv(rows.T @ rows + np.diag(precision))
    posterior = gaussian_posterior(Columns(columns), lambda values: weighing @ values, precision)
    assert_allclose(posterior.solve(np.eye(shape[1])), covariance)
    assert_allclose(posterior.cavity_precision, 1 / np.diag(covariance) - precision)
    assert_allclose(posterior.leverage(), np.diag(rows @ covariance @ rows.T))
    whitened = posterior.whitened_rows()
    assert_allclose(whitened @ whitened.T, rows @ covariance @ rows.T, atol=1e-12)


@pytest.mark.filterwarnings("ignore:The columns outnumber the different rows")
@pytest.mark.parametrize("noise", [1.0, 1e-4])
def test_single_precision_moves_no_prediction_of_a_wide_fit(noise, monkeypatch):
    """Repeated rows with little noise are where its rounding would tell."""
    rng = np.random.default_rng(0)
    X = rng.normal(size=(50, 300)).repeat(2, axis=0)
    y = X[:, 0] + noise * rng.normal(size=100)
    new = rng.normal(size=(20, 300))
    found = []
    for cells in (0, np.inf):
        monkeypatch.setattr("sklearn_debias._prediction.posteriors._MANY_CELLS", cells)
        found.append(sd.DebiasedLinearRegression(calibrate=True).fit(X, y).predict(new))
    assert_allclose(*found, atol=1e-3)
    assert not np.array_equal(*found)


def test_sites_converge_to_the_posterior_means_of_orthogonal_columns():
    estimates, precision, sites = np.array([0.02, -0.1, 0.3, 1.5]), np.full(4, 50.0), first_sites(4)
    for _ in range(80):
        means = (precision * estimates + sites.shift) / (precision + sites.precision)
        sites = sites.updated(_gamma_mixture(0.25), means, precision)
    grid, (relative, log_weight) = np.linspace(-3, 3, 60_001), _gamma_mixture(0.25)
    variances = sites.variance * relative
    prior = np.sum(np.exp(log_weight - grid**2 / (2 * variances)) / np.sqrt(variances), axis=0)
    density = prior * np.exp(-25 * (grid - estimates[:, None]) ** 2)
    assert_allclose(means, density @ grid / density.sum(axis=1), rtol=1e-4)


def test_a_sparse_signal_is_found_where_every_ridge_fails():
    X, y = make_data("logistic", 3150, 300, theta=2)
    ours = fit("logistic", X[:150], y[:150], calibrate=True)
    ridges = [LogisticRegression(C=C).fit(X[:150], y[:150]) for C in (0.003, 0.03, 0.3)]
    own, *theirs = (log_loss(y[150:], est.predict_proba(X[150:])) for est in (ours, *ridges))
    assert own < 0.8 * min(theirs)
    assert own < 1.08 * log_loss(y[150:], expit(2 * X[150:, 0] + 0.4))


@pytest.mark.parametrize("model", EVERY)
@pytest.mark.parametrize("p", [119, 400])
def test_a_wide_fit_predicts_and_refuses_to_infer(model, p):
    X, y = make_data(model, 120, p, theta=2)
    with pytest.raises(ValueError, match="set calibrate=True"):
        fit(model, X, y)
    est = pickle.loads(pickle.dumps(fit(model, X, y, calibrate=True)))
    new = np.random.default_rng(1).normal(size=(300, p))
    assert np.corrcoef(predictor(est, new), new[:, 0])[0, 1] > 0.9
    assert np.isnan(est.coef_).all()
    assert (est.method_, est.rank_ >= 110) == ("prediction only", True)
    assert "only to predict" in est.describe()
    assert not hasattr(est, "covariance_")
    assert est.score(X, y) > 0
    times = {"times": 0.5} if model in TIMED else {}
    interval = next(name for name in dir(est) if name.endswith("_interval"))
    for refused in (
        est.summary,
        lambda: est.summary(raw=True),
        lambda: getattr(est, interval)(X, *times.values()),
        lambda: sd.term_tests(est, X, y),
        lambda: sd.likelihood_ratio_test(est, X, y, 0),
        lambda: sd.contrast(est, {"x0": 1}),
        lambda: sd.adjusted_risk(est, X, 0, [0, 1], **times),
        lambda: sd.bootstrap(est, X, y),
        lambda: sd.residuals(est, X, y),
        lambda: sd.pooled_summary([est, est]),
        lambda: sd.CoefficientDisplay.from_estimator(est),
        lambda: sd.AssumptionDisplay.from_estimator(est, X, y),
    ):
        with pytest.raises(ValueError, match=r"only predicts.*X has rank"):
            refused()


def test_a_selector_is_sent_to_the_calibrated_coefficients():
    X, y = make_data("logistic", 100, 150, theta=3)
    est = ESTIMATORS["logistic"](calibrate=True)
    with pytest.raises(ValueError, match="importance_getter"):
        SelectFromModel(est).fit_transform(X, y)
    chosen = SelectFromModel(est, max_features=1, importance_getter="calibrated_coef_").fit(X, y)
    assert chosen.get_support()[0]


def test_more_columns_than_inference_allows_need_little_memory():
    X, y = make_data("cox", 40, 17_000, theta=3)
    tracemalloc.start()
    est = fit_quietly("cox", X, y, calibrate=True)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * X.nbytes
    again = fit_quietly("cox", sparse.csr_array(X), y, calibrate=True)
    assert_allclose(again.calibrated_coef_, est.calibrated_coef_, atol=1e-9)


@pytest.mark.parametrize("seed", range(4))
def test_no_disaster_just_under_the_rank(seed):
    rng = np.random.default_rng(seed)
    X = np.exp(0.7 * rng.normal(size=(1100, 1)) + 0.7 * rng.normal(size=(1100, 97)))
    y = X[:, :5].sum(axis=1) / 3 - 2.5 + rng.logistic(size=1100) > 0
    est = fit_quietly("logistic", X[:100], y[:100], calibrate=True)
    with pytest.warns(UserWarning, match="far outside"):
        assert log_loss(y[100:], est.predict_proba(X[100:])) < 0.65


@pytest.mark.parametrize("model", EVERY)
def test_a_far_cell_is_held_one_range_beyond_the_training_range(model):
    X, y = make_data(model)
    est, far, edge = fit(model, X, y, calibrate=True), X[:3].copy(), X[:3].copy()
    far[1, 0], edge[1, 0] = 1e6, X[:, 0].max() + 0.999999 * np.ptp(X[:, 0])
    with pytest.warns(UserWarning, match="range of 'x0', at row 1"):
        assert_allclose(predictor(est, far), predictor(est, edge), rtol=1e-5)
    assert far[1, 0] == 1e6


@pytest.mark.parametrize("model", EVERY)
@pytest.mark.parametrize("formula", [None, "ns(age, df=3) + site * arm"])
def test_the_published_equation_gives_the_predictions(model, formula):
    X, y = clinic(model)
    est = fit_quietly(model, X, y, calibrate=True, formula=formula)
    matrix = sd.model_matrix(est, X[5:])
    assert matrix.columns.tolist() == est.coef_names_.tolist()
    assert matrix.index.equals(X.index[5:])
    assert est.calibrated_coef_.shape == est.coef_.shape
    rebuilt = matrix @ est.calibrated_coef_.ravel() + getattr(est, "calibrated_intercept_", 0)
    is_log_time = model in ("loglogistic", "lognormal")
    assert_allclose(rebuilt, np.log(est.predict(X[5:])) if is_log_time else predictor(est, X[5:]))
    assert not hasattr(fit_quietly(model, X, y), "calibrated_coef_")


def test_the_model_matrix_of_a_pipeline_has_its_names():
    X, y = make_data("logistic", p=2)
    X = pd.DataFrame(5 * X + 2, columns=["u", "v"])
    steps = make_pipeline(StandardScaler(), ESTIMATORS["logistic"]()).fit(X, y)
    pd.testing.assert_frame_equal(sd.model_matrix(steps, X), (X - X.mean()) / X.std(ddof=0))


@pytest.mark.parametrize("model", EVERY)
@pytest.mark.parametrize("extra", [0, 160])
def test_levels_units_order_and_counts_change_no_prediction(model, extra):
    X, y = clinic(model, 120)
    rng = np.random.default_rng(0)
    X = X.join(pd.DataFrame(rng.normal(size=(120, extra))).add_prefix("gene"))
    counts = 1 + (np.arange(120) < 10)
    est = fit_quietly(model, X, y, sample_weight=counts, calibrate=True)
    other = X.assign(age=12 * X.age - 7, site=pd.Categorical(X.site, list("cabd"))).iloc[:, ::-1]
    rows = rng.permutation(np.repeat(np.arange(120), counts))
    again = fit_quietly(model, other.iloc[rows], y[rows], calibrate=True)
    ours, theirs = predictor(est, X), predictor(again, other)
    assert_allclose(ours - ours.mean(), theirs - theirs.mean(), atol=1e-4)


def test_overdispersion_does_not_pass_for_signal():
    rng = np.random.default_rng(0)
    X = rng.normal(size=(2100, 150))
    mean = 50 * np.exp(X[:, 0] / 2)
    est = fit(
        "poisson", X[:100], rng.poisson(mean * rng.gamma(3, 1 / 3, 2100))[:100], calibrate=True
    )
    assert np.std(np.log(est.predict(X[100:]) / mean[100:])) < 0.25


@pytest.mark.parametrize("p", [5, 120])
def test_a_column_of_ones_is_an_intercept(p):
    X, y = make_data("poisson", 80, p)
    est = fit_quietly("poisson", X, 20 * y, calibrate=True)
    X1 = np.c_[X, np.full(80, 2.0)]
    own = fit_quietly("poisson", X1, 20 * y, calibrate=True, fit_intercept=False)
    assert_allclose(own.predict(X1), est.predict(X), rtol=0.1)


def test_a_constant_column_separates_no_counts():
    X, y = make_data("poisson", p=2)
    own = fit_quietly("poisson", np.c_[X, np.ones(200)], y, fit_intercept=False)
    assert_allclose(own.summary(raw=True).estimate[:2], fit("poisson", X, y).raw_coef_, rtol=1e-5)


def test_a_stretch_neither_overshoots_a_count_nor_makes_noise_certain():
    X, y = make_data("poisson", 200, 300)
    X[:, 1], y[0] = np.arange(200) == 0, 60
    assert fit_quietly("poisson", X, y, calibrate=True).predict(X[:1]) < 120
    est = fit_quietly("logistic", X[:80], np.arange(80) == 0, calibrate=True)
    assert np.median(est.predict_proba(np.delete(X, 0, 0))[80:, 1]) > 0.003


def test_a_selector_is_refused_the_calibrated_coefficients_of_a_factor():
    est = ESTIMATORS["logistic"](calibrate=True)
    with pytest.raises(ValueError, match=r"takes calibrated_coef_\[j\]"):
        SelectFromModel(est, importance_getter="calibrated_coef_").fit_transform(
            *clinic("logistic")
        )


@pytest.mark.parametrize("kind", [sd.DebiasedCoxPH, sd.DebiasedFineGray])
@pytest.mark.parametrize("p", [20, 500])
@pytest.mark.parametrize("has_wild_cell", [False, True])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_calibrated_risks_are_right_in_strata_whose_covariates_differ(kind, p, has_wild_cell):
    rng = np.random.default_rng(0)
    stratum = np.arange(400) % 2
    X = np.column_stack([rng.normal(size=(400, p)), stratum])
    X[:, 0] += 2 * stratum - 1
    time = rng.exponential(size=400) * np.exp(-X[:, 0])
    training = X.copy()
    training[0, 0] += 999 * has_wild_cell

    est = kind(strata=[p], calibrate=True)
    if kind is sd.DebiasedCoxPH:
        risk = 1 - est.fit(training, time).predict_survival(X, 0.5)
    else:
        y = sd.competing_target(time=time, cause=np.where(time < 3, 1, 2))
        risk = est.fit(training, y).predict_cumulative_incidence(X, 0.5)
    for rows in (stratum == 0, stratum == 1):
        assert risk[rows].mean() == pytest.approx(np.mean(time[rows] <= 0.5), abs=0.04)


@pytest.mark.parametrize("kind", [sd.DebiasedCoxPH, sd.DebiasedFineGray])
@pytest.mark.parametrize("p", [5, 200])
@pytest.mark.filterwarnings("ignore:y has a single kind of event")
def test_shifting_a_column_within_each_stratum_changes_no_calibrated_prediction(kind, p):
    rng = np.random.default_rng(0)
    X = np.column_stack([rng.standard_normal((120, p)), np.arange(120) % 2])
    time = rng.exponential(size=120) / np.exp(X[:, 0])
    shifted = X.copy()
    shifted[:, 0] += 20 * X[:, p]
    first, second = (kind(strata=[p], calibrate=True).fit(rows, time) for rows in (X, shifted))
    assert first.calibrated_coef_[0] > 0.4
    assert_allclose(second.calibrated_coef_, first.calibrated_coef_, atol=1e-6)
    assert second.score(shifted, time) == pytest.approx(first.score(X, time))


@pytest.mark.parametrize("model", ["logistic", "cox", "poisson", "multinomial"])
def test_a_few_strong_effects_are_found_among_thousands_of_columns(model):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 3000))
    eta = 2 * (X[:, 0] - X[:, 1])
    if model == "multinomial":
        est = fit(
            "logistic", X, np.digitize(eta + rng.logistic(size=100), [-1.5, 1.5]), calibrate=True
        )
        coef = est.calibrated_coef_[2] - est.calibrated_coef_[0]
    else:
        y = outcome(model, eta / 3 if model == "poisson" else eta, rng)
        coef = np.ravel(fit(model, X, y, calibrate=True).calibrated_coef_)
    assert (coef[0] - coef[1]) / np.sqrt(2) / np.linalg.norm(coef) > 0.85


def test_a_few_strong_effects_are_told_from_their_correlates():
    rng = np.random.default_rng(10)
    X = 0.45 * rng.normal(size=(420, 1500)) + 0.9 * rng.normal(size=(420, 75)).repeat(20, axis=1)
    eta = X[:, 0] - X[:, 20] + 0.7 * X[:, 40]
    est = fit("cox", X[:120], rng.exponential(np.exp(-eta[:120])), calibrate=True)
    assert np.corrcoef(est.predict_risk(X[120:]), eta[120:])[0, 1] > 0.88


@pytest.mark.parametrize("as_weights", [False, True])
def test_copies_of_wide_rows_are_warned_of_unless_chance_could_make_them(as_weights):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(40, 200))
    y = X[:, 0] > 0
    counts = 1 + np.arange(40) % 2

    def messages(X, **params):
        data = (X, y, counts) if as_weights else (X.repeat(counts, axis=0), y.repeat(counts))
        with warnings.catch_warnings(record=True, action="always") as caught:
            sd.DebiasedLogisticRegression(calibrate=True, **params).fit(*data)
        return " ".join(str(warning.message) for warning in caught)

    assert "predicts its copy" in messages(X)
    X[1] = X[0].astype(np.float32)
    y[1] = y[0]
    assert "predicts its copy" in messages(np.column_stack([np.arange(40), X]), cluster=0)
    X[1] = -X[0]
    assert "predicts its copy" not in messages((X > 2).astype(float))
    assert "predicts its copy" not in messages(np.column_stack([np.arange(40), X]), cluster=0)


@pytest.mark.parametrize("p", [150, 1000])
@pytest.mark.parametrize("cluster", [None, 0])
@pytest.mark.parametrize(("level", "effect"), [(8, 0), (8, 0.6), (3000, 0.6)])
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_wide_fit_of_large_counts_does_not_take_interpolation_for_prediction(
    level, effect, cluster, p
):
    losses = []
    for seed in range(4):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(1100, p))
        X[:, 0] = np.arange(1100) // 2 % 50
        frailty = rng.gamma(2, 0.5, 1100) if effect else rng.gamma(0.5, 2, 1100)
        y = rng.poisson(level * np.exp(effect * X[:, 1:4].sum(axis=1)) * frailty)
        est = fit("poisson", X[:100], y[:100], calibrate=True, cluster=cluster)
        null = mean_poisson_deviance(y[100:], np.full(1000, y[:100].mean()))
        losses.append(mean_poisson_deviance(y[100:], est.predict(X[100:])) / null)
        assert est.predict(X[100:]).mean() == pytest.approx(y[:100].mean(), rel=0.4)
    if effect:
        assert max(losses) < 0.9
    else:  # one fit may still take up a column that fits by chance
        assert np.mean(losses) < 1.25


def test_a_few_strong_effects_are_found_as_well_among_500_columns_as_among_501():
    cosines = []
    for seed in range(6):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(100, 501))
        y = 1.2 * X[:, :3].sum(axis=1) + rng.logistic(size=100) > 0
        coefs = [
            fit("logistic", X[:, :p], y, calibrate=True).calibrated_coef_[0] for p in (500, 501)
        ]
        cosines.append([coef[:3].sum() / np.sqrt(3) / np.linalg.norm(coef) for coef in coefs])
    assert_allclose(*np.mean(cosines, axis=0), atol=0.05)


def quartile_classes(seed, p, effect):
    """Return 500 rows, and four ordered classes that their first three columns all but decide."""
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(500, p))
    latent = effect * X[:, :3].sum(axis=1) + rng.normal(size=500)
    return X, np.digitize(latent, np.quantile(latent, [0.25, 0.5, 0.75]))


@pytest.mark.filterwarnings("ignore:Even the leave-one-out")
def test_thresholds_go_with_the_final_slope_when_ordered_classes_are_all_but_certain():
    for seed in range(4):
        X, y = quartile_classes(seed, p=800, effect=8)
        est = sd.DebiasedOrdinalRegression(calibrate=True).fit(X[:100], y[:100])
        assert_allclose(est.predict_proba(X[100:]).mean(axis=0), 0.25, atol=0.08)
        assert log_loss(y[100:], est.predict_proba(X[100:])) < 0.5 * np.log(4)


def test_a_row_with_most_of_the_counts_is_named_unless_its_exposure_explains_them():
    rng = np.random.default_rng(0)
    X = pd.DataFrame(rng.normal(size=(100, 120))).add_prefix("x").assign(years=1.0)
    y = rng.poisson(3 * np.exp(X["x0"] / 2))
    y[7] = 3000
    weights = np.r_[0, np.ones(99)]
    est = sd.DebiasedPoissonRegressor(calibrate=True, exposure="years")
    with pytest.warns(UserWarning) as caught:  # noqa: PT030
        est.fit(X, y, weights)
    share = 3000 / y[1:].sum()
    assert any(f"{share:.0%} of all the counts are at row 7 " in str(w.message) for w in caught)

    X.loc[7, "years"] = 1000.0
    with warnings.catch_warnings(record=True, action="always") as caught:
        est.fit(X, y)
    assert not any("all the counts" in str(w.message) for w in caught)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_strong_signal_in_counts_does_not_pass_for_overdispersion():
    for seed in range(10):
        rng = np.random.default_rng(seed)
        X = rng.normal(size=(100, 500))
        y = rng.poisson(10 * np.exp(1.2 * X[:, :3].sum(axis=1)))
        assert_allclose(fit("poisson", X, y, calibrate=True).calibrated_coef_[:3], 1.2, atol=0.15)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_ever_weaker_ridges_do_not_run_away_on_separable_classes():
    for seed in range(10):
        X, y = quartile_classes(seed, p=30, effect=4)
        est = sd.DebiasedOrdinalRegression(calibrate=True).fit(X[:100], y[:100])
        assert log_loss(y[100:], est.predict_proba(X[100:])) < 0.5 * np.log(4)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_one_event_at_a_tiny_exposure_does_not_pass_for_overdispersion():
    rng = np.random.default_rng(0)
    X = np.c_[np.ones(100), rng.normal(size=(100, 200))]
    y = rng.poisson(2 * np.exp(0.6 * X[:, 1:4].sum(axis=1)))
    X[0, 0], y[0] = 1e-4, 1
    est = fit("poisson", X, y, calibrate=True, exposure=0)
    assert_allclose(est.calibrated_coef_[1:4], 0.6, atol=0.15)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("slope", [5, 20, 100])
@pytest.mark.parametrize("shares", [[0.9], [0.7], [0.25, 0.5, 0.75], [0.1, 0.8]])
def test_calibrated_risks_add_up_to_the_classes_beside_a_column_with_two_humps(shares, slope):
    model = sd.DebiasedOrdinalRegression if len(shares) > 1 else sd.DebiasedLogisticRegression
    for seed in range(14, 20):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=700)
        x += 3 * np.sign(x)
        latent = slope * x + rng.logistic(size=700)
        X, y = x[:100, None], np.digitize(latent, np.quantile(latent, shares))[:100]
        risks = model(calibrate=True).fit(X, y).predict_proba(X)
        assert_allclose(risks.mean(axis=0), np.bincount(y) / 100, atol=0.03)
