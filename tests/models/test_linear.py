"""The linear model: least squares, logistic noise, limits of detection and unequal variances."""

import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import stats
from sklearn.linear_model import LassoCV, Ridge, RidgeCV
from sklearn.metrics import r2_score
from sklearn.utils.estimator_checks import check_estimator

import sklearn_debias as sd
from helpers import assert_mean_near, warnings_of
from sklearn_debias import DebiasedLinearRegression as Linear
from sklearn_debias._correction.measurements import row_variances
from studies import STUDIES, reference

FORMULA = "age + log(pnodes) + horTh * tgrade"
TABLE = ["estimate", "std_error", "z", "p_value", "ci_lower", "ci_upper"]


def draw(n=80, p=4, seed=0, noise="standard_normal"):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((n, p))
    return X, 1 + X[:, 0] + getattr(rng, noise)(size=n)


def under(limit, values):
    lower = np.where(values < limit, -np.inf, values)
    return sd.interval_target(lower=lower, upper=np.maximum(values, limit))


def covers(table, truth):
    return ((table["ci_lower"] < truth) & (truth < table["ci_upper"])).to_numpy()


@pytest.fixture(scope="module")
def tumours():
    frame = STUDIES["gbsg2"]()
    y = np.log(frame["tsize"])
    return Linear(formula=FORMULA).fit(frame, y), frame, y


# --- Least squares


def test_the_table_and_the_scale_are_those_of_lm(tumours):
    fit, *_ = tumours
    assert_allclose(fit.summary()[TABLE].T.to_numpy().ravel(), reference()["lm table"], rtol=1e-9)
    assert_allclose([fit.scale_, fit.log_likelihood_], reference()["lm scale"], rtol=1e-10)
    assert fit.raw_scale_ < fit.scale_
    assert fit.k_ == pytest.approx(1, abs=1e-14)
    assert "least squares, and needed no correction" in fit.describe()


def test_the_tests_of_terms_are_the_f_tests_of_lm(tumours):
    table = sd.term_tests(*tumours)
    table["statistic"] /= table.pop("df")
    dropped = table.loc[["age", "log(pnodes)", "horTh:tgrade"]]
    assert_allclose(dropped.T.to_numpy().ravel(), reference()["lm drop1"], rtol=1e-9)
    assert_allclose(table.loc["(global)"], reference()["lm global"], rtol=1e-9)


@pytest.mark.parametrize(("kind", "in_r"), [("mean", "confidence"), ("observation", "prediction")])
def test_the_intervals_of_predictions_are_those_of_lm(tumours, kind, in_r):
    fit, frame, _ = tumours
    found = fit.predict_interval(frame[:3], 0.9, kind=kind)
    assert_allclose(found.T.ravel(), reference()[f"lm {in_r}"], rtol=1e-10)


@given(st.integers(0, 10**6), st.integers(0, 12), st.integers(1, 9), st.booleans())
def test_any_size_of_study_is_least_squares(seed, p, spare_rows, has_intercept):
    X, y = draw(p + 2 + spare_rows, p + 1, seed)
    X = 100 + X @ np.triu(np.ones((p + 1, p + 1)))
    fit = Linear(fit_intercept=has_intercept).fit(X, y)
    peer = sm.OLS(y, sm.add_constant(X) if has_intercept else X).fit()
    expected = [peer.params, peer.bse, peer.tvalues, peer.pvalues, *peer.conf_int().T]
    assert_allclose(fit.summary()[TABLE].T, expected, rtol=1e-7)
    assert_allclose(sd.residuals(fit, X, y), peer.resid, atol=1e-8)


def test_with_no_columns_it_is_the_t_test():
    _, y = draw(12)
    row = Linear(formula="~ 1").fit(pd.DataFrame({"id": range(12)}), y).summary().iloc[0]
    test = stats.ttest_1samp(y, 0)
    assert_allclose(row[TABLE[2:]], [test.statistic, test.pvalue, *test.confidence_interval()])


def test_thin_levels_and_counts_leave_it_least_squares():
    X, y = draw(60, 2)
    frame = pd.DataFrame(X).add_prefix("x").assign(site=np.repeat(list("abcd"), [54, 1, 2, 3]))
    counts = 1 + np.arange(60) % 3
    fit = Linear(focus=["x0"]).fit(frame, y, counts)
    rows = np.repeat(np.arange(60), counts)
    peer = sm.OLS(y[rows], sm.add_constant(sd.model_matrix(fit, frame).iloc[rows])).fit()
    assert_allclose(fit.summary()["p_value"], peer.pvalues, rtol=1e-9)
    assert not len(fit.focus_)


# --- Logistic noise


@pytest.mark.parametrize(("is_heavy", "most_error"), [(True, 0.55), (False, 1.1)])
def test_logistic_noise_resists_outliers_and_covers_under_any_noise(is_heavy, most_error):
    rng = np.random.default_rng(0)
    errors, covered, squared_z = [], [], []
    for _ in range(120):
        X = rng.standard_normal((200, 60))
        y = rng.standard_t(2 if is_heavy else 1000, 200)
        fit = Linear(noise="logistic").fit(X, y)
        errors.append(np.sum(fit.coef_**2) / np.sum(Linear().fit(X, y).coef_ ** 2))
        covered.append(covers(fit.summary(), 0).mean())
        squared_z.append(fit.coef_ @ np.linalg.solve(fit.covariance_[1:, 1:], fit.coef_) / 60)
    assert np.median(errors) < most_error
    assert_mean_near(covered, 0.95)
    assert_mean_near(squared_z, 1.02)  # the mean of F on these degrees of freedom


def test_the_scale_of_logistic_noise_is_unbiased():
    fits = [Linear(noise="logistic").fit(*draw(100, 40, seed, "logistic")) for seed in range(100)]
    assert_mean_near([fit.scale_ for fit in fits], 1)
    assert np.mean([fit.raw_scale_ for fit in fits]) < 0.8


@pytest.mark.parametrize("noise", ["normal", "logistic"])
@pytest.mark.parametrize("limit", [-np.inf, 0.5])
def test_the_interval_of_an_observation_covers_it(noise, limit):
    covered = []
    for seed in range(40):
        X, y = draw(400, 20, seed, noise)
        fit = Linear(noise=noise).fit(X[:100], under(limit, y[:100]))
        lower, upper = fit.predict_interval(X[100:], 0.9, kind="observation").T
        covered.append(np.mean((lower < y[100:]) & (y[100:] < upper)))
    assert_mean_near(covered, 0.9)


# --- Limits of detection


@pytest.mark.parametrize(("noise", "in_r"), [("normal", "gaussian"), ("logistic", "logistic")])
def test_the_raw_fit_of_censored_values_is_that_of_survreg(noise, in_r):
    frame = STUDIES["gbsg2"]()
    level = frame["progrec"]
    y = sd.interval_target(
        lower=np.where(level < 10, -np.inf, np.log(level.clip(1, 300))),
        upper=np.where(level > 300, np.inf, np.log(level.clip(10))),
    )
    fit = Linear(noise=noise, formula="age + log(pnodes) + tgrade").fit(frame, y)
    raw = fit.summary(raw=True)
    found = [*raw["estimate"], *raw["std_error"], fit.raw_scale_, fit.log_likelihood_]
    assert_allclose(found, reference()[f"tobit {in_r}"], rtol=1e-6)
    assert f"For {sum(level < 10)} rows the value was known only to lie under" in fit.describe()


def test_censored_values_of_many_columns_are_corrected():
    slopes, scales, covered = [], [], []
    for seed in range(40):
        X, y = draw(300, 90, seed)
        fit = Linear().fit(X, under(0.64, y))
        slopes.append(fit.coef_[0])
        scales.append(fit.scale_)
        covered.append(covers(fit.summary()[2:], 0).mean())
    assert_mean_near(slopes, 1)
    assert_mean_near(scales, 1)
    assert_mean_near(covered, 0.95)


def test_bounds_that_say_nothing_change_nothing():
    X, y = draw()
    lower, upper = np.minimum(y, 2), np.where(y > 2, np.inf, y)
    expected = Linear().fit(X[1:], sd.interval_target(lower=lower, upper=upper)[1:]).summary()
    upper[y > 2] = 1e12
    lower[0], upper[0] = -np.inf, np.inf
    fit = Linear().fit(X, pd.DataFrame({"upper": upper, "lower": lower}))
    assert_allclose(fit.summary(), expected)
    assert "1 row with no bound" in fit.describe()


def test_a_censored_residual_is_the_mean_given_its_bounds():
    X, y = draw()
    fit = Linear().fit(X, under(0.5, y))
    mean = X @ fit.raw_coef_ + fit.raw_intercept_
    truncated = stats.truncnorm(-np.inf, (0.5 - mean) / fit.raw_scale_, scale=fit.raw_scale_)
    expected = np.where(y < 0.5, truncated.mean(), y - mean)
    assert_allclose(sd.residuals(fit, X, under(0.5, y)), expected, atol=1e-8)


def test_the_scores_of_censored_values():
    X, y = draw()
    fit = Linear().fit(X, under(0.5, y))
    law = stats.norm(fit.predict(X), fit.scale_)
    expected = np.where(y < 0.5, law.logcdf(0.5), law.logpdf(y)).mean()
    assert sd.metrics.log_likelihood_scorer(fit, X, under(0.5, y)) == pytest.approx(expected)
    is_known_higher = np.maximum(y, 0.5)[:, None] > np.maximum(y, 0.5)
    is_ranked_higher = fit.predict(X)[:, None] > fit.predict(X)
    assert fit.score(X, under(0.5, y)) == pytest.approx(is_ranked_higher[is_known_higher].mean())


@pytest.mark.parametrize(("sign", "end"), [(1, "minimum"), (-1, "maximum")])
def test_a_pile_at_either_end_is_warned_of(sign, end):
    X, y = draw(200)
    with pytest.warns(UserWarning, match=f"exactly at its {end}.*interval_target"):
        Linear().fit(X, sign * np.maximum(y, 0))
    counts = np.random.default_rng(0).geometric(0.2, 200)
    for ordinary in (y.round(1), y.round(), y > 0, counts):
        assert not warnings_of(Linear().fit, X, sign * ordinary)


# --- Unequal variances, clusters and weights


def test_the_rows_variances_solve_the_dense_equations():
    X, y = draw(40, 15)
    rows, _ = np.linalg.qr(X)
    M = np.eye(40) - rows @ rows.T
    residuals = M @ y
    ridge = 0.02 * np.diag(np.diag(M) ** 2)
    expected = np.linalg.solve(M * M + ridge, residuals**2 + ridge @ (residuals**2 / np.diag(M)))
    assert_allclose(row_variances(rows, residuals, np.ones(40)), expected, atol=1e-3)


def test_robust_errors_are_right_for_the_column_that_drives_the_variance():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((200, 80))
    true_variances = np.linalg.pinv(sm.add_constant(X)) ** 2 @ X[:, 0] ** 2
    ratios = []
    for _ in range(100):
        fit = Linear(robust=True).fit(X, X[:, 0] * rng.standard_normal(200))
        ratios.append(np.diag(fit.covariance_) / true_variances)
    assert_mean_near(np.array(ratios)[:, 1], 1)  # where HC2 has 0.75
    assert_mean_near(np.mean(ratios, axis=1), 1)
    assert np.linalg.eigvalsh(fit.covariance_).min() > 0


def test_robust_errors_of_a_tall_study_are_the_usual_ones_in_little_memory():
    X, y = draw(20_000, 5)
    y *= np.exp(X[:, 1] / 2)
    tracemalloc.start()
    fit = Linear(robust=True).fit(X, y)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 20 * X.nbytes
    peer = sm.OLS(y, sm.add_constant(X)).fit(cov_type="HC2")
    assert_allclose(fit.summary()["std_error"], peer.bse, rtol=1e-3)


def test_robust_errors_ignore_the_reference_level_and_take_counts_as_rows():
    X, y = draw(60, 12)
    frame = pd.DataFrame(X).add_prefix("x").assign(site=np.repeat(list("abcd"), [30, 1, 9, 20]))
    counts = 1 + np.arange(60) % 2
    fit = Linear(robust=True).fit(frame, y, counts)
    rows = np.repeat(np.arange(60), counts)
    other = frame.replace({"site": {"a": "z"}}).iloc[rows, ::-1]
    refit = Linear(robust=True).fit(other, y[rows])
    of_sites = {"site[d]": 1, "site[c]": -1}
    for weights in ({"x0": 1}, of_sites, of_sites | {"x0": 1}):
        assert_allclose(sd.contrast(refit, weights), sd.contrast(fit, weights), rtol=1e-4)


def test_clusters_and_sampling_weights_have_the_usual_sandwich(tumours):
    _, frame, y = tumours
    frame = frame.assign(id=(1 + np.arange(len(y))) // 7)
    fit = Linear(formula=FORMULA, cluster="id").fit(frame, y)
    assert_allclose(fit.summary()["std_error"], reference()["lm clustered"], rtol=0.03)

    weights = 1 + frame["age"] / 10
    fit = Linear(formula=FORMULA, weight_type="sampling").fit(frame, y, weights)
    peer = sm.WLS(y, sm.add_constant(sd.model_matrix(fit, frame)), weights).fit(cov_type="HC2")
    assert_allclose(fit.summary()["estimate"], peer.params, rtol=1e-9)
    assert_allclose(fit.summary()["std_error"], peer.bse, rtol=0.02)


# --- Predictions and the tools


@pytest.mark.parametrize("n_effects", [2, 300])
def test_calibrated_predictions_of_wide_data_match_the_better_of_ridge_and_lasso(n_effects):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((2100, 300))
    y = 5 * X[:, :n_effects].sum(axis=1) / np.sqrt(n_effects) + rng.standard_normal(2100)
    peer = LassoCV(cv=3, tol=0.01) if n_effects == 2 else RidgeCV(np.logspace(-1, 3, 9))
    ours, theirs = (
        np.mean((model.fit(X[:100], y[:100]).predict(X[100:]) - y[100:]) ** 2)
        for model in (Linear(calibrate=True), peer)
    )
    assert ours < 1.05 * theirs


@pytest.mark.parametrize("estimator", [Linear(), Ridge()])
def test_validation_of_new_rows(estimator):
    X, y = draw(300)
    fit = estimator.fit(X[:100], y[:100])
    new, predicted = y[100:], fit.predict(X[100:])
    table = sd.validate(fit, X[100:], new)
    expected = {
        "r_squared": r2_score(new, predicted),
        "rmse": np.sqrt(np.mean((new - predicted) ** 2)),
        "calibration_slope": np.polyfit(predicted, new, 1)[0],
        "mean_error": np.mean(new - predicted),
    }
    assert table["estimate"].to_dict() == pytest.approx(expected)
    limits = stats.ttest_1samp(new - predicted, 0).confidence_interval()
    assert_allclose(table.loc["mean_error", "ci_lower":], limits)


def test_the_limits_of_validation_cover():
    X, y = draw(40, 4)
    fit = Linear().fit(X, y)
    X, y = draw(200_000, 4, seed=1)
    truth = sd.validate(fit, X, y)["estimate"]
    parts = np.split(np.arange(15_000), 150)
    covered = [covers(sd.validate(fit, X[rows], y[rows]), truth) for rows in parts]
    for of_measure in np.transpose(covered):
        assert_mean_near(of_measure, 0.95)


def test_adjusted_means_are_those_of_the_mean_row(tumours):
    fit, frame, y = tumours
    table = sd.adjusted_mean(fit, frame, "horTh")
    peer = sm.OLS(y, sm.add_constant(sd.model_matrix(fit, frame))).fit()
    no, yes = (
        np.append(1, sd.model_matrix(fit, frame.assign(horTh=arm)).mean()) for arm in ("no", "yes")
    )
    for row, columns in [(yes, table.columns[:3]), (yes - no, table.columns[3:6])]:
        test = peer.t_test(row)
        assert_allclose(table.loc["yes", columns], [*test.effect, *test.conf_int()[0]])


def test_pooling_and_the_bootstrap_stay_near_least_squares():
    X, y = draw(200)
    fit = Linear().fit(X, y)
    resampled = sd.bootstrap(fit, X, y, n_resamples=100, random_state=0).summary()
    pooled = sd.pooled_summary([fit, Linear().fit(X + 1e-6 * X[::-1], y)])
    for table in (resampled, pooled):
        assert_allclose(table["estimate"], fit.summary()["estimate"], atol=0.03)
        assert_allclose(table["std_error"], fit.summary()["std_error"], rtol=0.25)


def test_the_displays_name_differences_or_ratios_and_show_negative_values():
    X, y = draw(200)
    fit = Linear().fit(X, y - 50)
    for is_ratio, words in [(False, "difference in means"), (True, "ratio of geometric means")]:
        ax = sd.CoefficientDisplay.from_estimator(fit, exponentiate=is_ratio).ax_
        assert ax.get_xlabel().startswith(words)
        ax = sd.EffectDisplay.from_estimator(fit, X, 0, exponentiate=is_ratio).ax_
        assert ax.get_ylabel().startswith(words)
    display = sd.ValidationDisplay.from_estimator(Linear(), X, y - 50, cv=5, ax=Figure().subplots())
    assert_allclose(display.curve["observed"], display.curve["predicted"], atol=0.5)
    assert_allclose(display.ax_.get_xlim(), [-51.5, -46.5], atol=1)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda fit, X, y: sd.adjusted_mean(fit, X, 0, [0, 1], horizon=1), "only for survival"),
        (lambda fit, X, y: sd.residuals(fit, X, y, kind="martingale"), "no martingale"),
        (lambda fit, X, y: fit.predict_interval(X, kind="prediction"), '"mean" or "observation"'),
        (lambda fit, X, y: sd.validate(fit, X, y, times=1), "times is for survival"),
        (lambda fit, X, y: Linear(noise="t").fit(X, y), '"normal" or "logistic"'),
    ],
)
def test_what_makes_no_sense_is_refused(call, cause):
    X, y = draw()
    with pytest.raises(ValueError, match=cause):
        call(Linear().fit(X, y), X, y)


def test_the_bootstrap_refuses_limits_that_differ():
    X, y = draw()
    y = under(np.arange(80) % 2, y)
    with pytest.raises(ValueError, match="only if all rows share that limit"):
        sd.bootstrap(Linear().fit(X, y), X, y)


# --- The outcome


@pytest.mark.parametrize(("unit", "origin"), [(1e-9, 0), (1e9, 0), (1, 1e9), (1e-9, -1)])
@pytest.mark.parametrize("limit", [-np.inf, 0.5])
@pytest.mark.parametrize(
    "params", [{"calibrate": True}, {"noise": "logistic"}, {"robust": True, "focus": [1]}]
)
def test_the_unit_and_the_origin_of_y_change_nothing(unit, origin, limit, params):
    X, y = draw(100, 18)
    expected = Linear(**params).fit(X, under(limit, y))
    found = Linear(**params).fit(X, under(origin + unit * limit, origin + unit * y))
    table = found.summary()
    table.loc["(intercept)", ["estimate", "ci_lower", "ci_upper"]] -= origin
    sizes = ["estimate", "std_error", "ci_lower", "ci_upper"]
    assert_allclose(table[sizes][1:] / unit, expected.summary()[sizes][1:], atol=1e-5)
    assert_allclose(table[sizes][:1] / unit, expected.summary()[sizes][:1], atol=1e-2)
    assert found.scale_ / unit == pytest.approx(expected.scale_, rel=1e-5)
    assert_allclose((found.predict(X) - origin) / unit, expected.predict(X), atol=1e-5)


@pytest.mark.parametrize("params", [{}, {"noise": "logistic"}, {"robust": True, "calibrate": True}])
@pytest.mark.parametrize("noise", [0, 1e-9])
def test_a_perfect_fit_is_exact_and_warns(params, noise):
    X, y = draw()
    y = 3 + X @ [1, 2, 0, 0] + noise * y
    with pytest.warns(UserWarning, match="fit y perfectly"):
        fit = Linear(**params).fit(X, y)
    assert_allclose(fit.coef_, [1, 2, 0, 0], atol=1e-8)
    assert_allclose(pickle.loads(pickle.dumps(fit)).predict(X), y, atol=1e-8)
    assert fit.scale_ < 1e-8


@pytest.mark.parametrize(
    ("y", "cause"),
    [
        ([0.3, 0.1 + 0.2] * 3, "y is constant"),
        (["1.5", "<0.5", "2", "3", "4", "5"], r"row 1.*'<0.5'.*interval_target.*-numpy.inf"),
        (pd.Series([1.5, "BLQ", 2, 3, 4, 5]), "'BLQ'.*interval_target"),
        (list("abcabc"), "for classes"),
        ([1, 2, np.nan, 4, 5, 6], r"missing \(NaN\) values at row 2"),
        ([1, 2, -np.inf, 4, 5, 6], "infinite values at row 2.*limit of detection"),
        (np.ones((6, 2)), "one column"),
        (sd.survival_target(time=range(6), event=[1] * 6), "one column.*censored"),
        (sd.interval_target(lower=[-np.inf, 1] * 3, upper=[1, np.inf] * 3), "which side"),
    ],
)
def test_a_bad_outcome_is_refused(y, cause):
    with pytest.raises(ValueError, match=cause):
        Linear().fit(np.arange(6.0)[:, None], y)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("params", [{}, {"noise": "logistic"}, {"calibrate": True}])
def test_estimator_checks(params):
    results = check_estimator(Linear(**params))
    unpassed = {result["check_name"] for result in results if result["status"] != "passed"}
    assert unpassed <= {"check_array_api_input"}  # that needs scipy to be set up for it


# --- Values in bands, and thin levels


def with_thin_level(n_rows, seed=1, n=60):
    X, y = draw(n, 2, seed)
    levels = np.where(np.arange(n) < n_rows, "rare", np.resize(["a", "b"], n))
    return pd.DataFrame(X, columns=["x", "z"]).assign(g=levels), y


@pytest.mark.parametrize("noise", ["normal", "logistic"])
@pytest.mark.parametrize("top", [30.0, 500.0])
@pytest.mark.parametrize("is_level_in_top_band", [False, True])
def test_a_far_upper_bound_acts_as_none(noise, top, is_level_in_top_band):
    X, y = with_thin_level(3)
    y[:3] += 2.5 * is_level_in_top_band

    def fit(end):
        bounds = sd.interval_target(lower=y.clip(max=2), upper=np.where(y > 2, end, y))
        return Linear(noise=noise).fit(X, bounds)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore" if is_level_in_top_band else "error")
        bounded, unbounded = fit(top), fit(np.inf)
    assert bounded.alpha_ == 0
    assert_allclose(bounded.coef_, unbounded.coef_, atol=0.02)
    assert bounded.scale_ == pytest.approx(unbounded.scale_, rel=0.01)


def test_the_sign_of_banded_values_only_mirrors_the_fit():
    X, y = with_thin_level(2)
    lower = 2 * np.floor(y / 2)
    fit = Linear().fit(X, sd.interval_target(lower=lower, upper=lower + 2))
    mirrored = Linear().fit(X, sd.interval_target(lower=-lower - 2, upper=-lower))
    assert len(fit.focus_)
    assert_allclose(mirrored.coef_, -fit.coef_, atol=2e-3)
    assert_allclose(mirrored.summary()["ci_lower"], -fit.summary()["ci_upper"], atol=5e-3)


def test_narrow_bands_give_a_level_of_one_row_the_limits_of_least_squares():
    X, y = with_thin_level(1, n=200)
    exact = Linear().fit(X, y)
    banded = Linear().fit(X, sd.interval_target(lower=y - 1e-3, upper=y + 1e-3))
    of_times = sd.DebiasedLogNormalAFT().fit(X, np.exp(y))
    shown = ["estimate", "std_error", "ci_lower", "ci_upper"]
    wanted = exact.summary().loc["g[rare]", shown]
    assert_allclose(banded.summary().loc["g[rare]", shown], wanted, atol=0.04)
    assert_allclose(of_times.summary().loc["g[rare]", shown], wanted, atol=0.04)
    assert banded.scale_ == pytest.approx(exact.scale_, rel=3e-3)


def test_logistic_noise_warns_of_a_gross_error():
    X, y = draw(40)
    y[7] = 999
    with pytest.warns(UserWarning, match="Most of the scale of the noise comes from y at row 7 "):
        Linear(noise="logistic").fit(X, y)


def test_a_distant_origin_is_no_perfect_fit():
    X, y = draw()
    fit = Linear(fit_intercept=False).fit(np.column_stack([X, np.ones(len(X))]), y + 1e7)
    assert fit.scale_ == pytest.approx(Linear().fit(X, y).scale_, rel=1e-6)


def test_logistic_noise_warns_of_a_gross_error_in_bands():
    X, y = draw(40)
    y[7] = 999
    bands = sd.interval_target(lower=np.floor(y), upper=np.floor(y) + 1)
    with pytest.warns(UserWarning, match="Most of the scale of the noise comes from y at row 7 "):
        Linear(noise="logistic").fit(X, bands)


@pytest.mark.parametrize(
    ("noise", "half_width", "bounds"),
    [
        ("logistic", 0, [(12, 12), (-2, -2)]),
        ("logistic", 0.005, [(12, 12.01), (-2, -1.99)]),
        ("normal", 0.5, [(-6, 6), (-6, 6)]),
    ],
)
def test_a_plateau_in_a_rare_level_is_warned_of(noise, half_width, bounds):
    X, y = draw(60, 2)
    X[:, 1] = np.arange(60) < 2
    lower, upper = y - half_width, y + half_width
    Linear(noise=noise).fit(X, sd.interval_target(lower=lower, upper=upper))  # which is silent
    lower[:2], upper[:2] = np.transpose(bounds)
    with pytest.warns(UserWarning, match="nearly flat in 'x1'\\."):
        Linear(noise=noise).fit(X, sd.interval_target(lower=lower, upper=upper))


@pytest.mark.parametrize("bounds", [(-np.inf, 1e9), (-1e9, np.inf), (-1e9, 1e9), (-1e9, 0.0)])
def test_a_huge_bound_on_either_side_stands_for_none(bounds):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(100, 2))
    limits = np.tile(X[:, 0] + rng.normal(size=100), (2, 1))
    limits[:, 0] = bounds
    endless = np.where(np.abs(limits) < 1e8, limits, np.copysign(np.inf, limits))
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*no bound")
        found, expected = (
            sd.DebiasedLinearRegression().fit(X, sd.interval_target(lower=lower, upper=upper))
            for lower, upper in (limits, endless)
        )
    pd.testing.assert_frame_equal(found.summary(), expected.summary())
    assert found.describe() == expected.describe()
