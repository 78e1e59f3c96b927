"""Effects of a column, restricted means, subgroups, and pooling over imputations."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats
from sklearn.base import clone
from sklearn.decomposition import PCA
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import PolynomialFeatures

import sklearn_debias as sd
from helpers import EVERY, TIMED, assert_mean_near, fit, make_data, outcome
from studies import STUDIES, reference, target

FORMULA = "ns(age, df=4) + horTh * tgrade + log(pnodes)"


def trial(model="cox", **params):
    frame = STUDIES["gbsg2"]()
    y = frame["event"] if model == "poisson" else target(model, frame)
    return fit(model, frame, y, **{"formula": FORMULA} | params), frame, y


def imputed(model, count=4, formula="x0 * x1 + x2", **params):
    X, y = make_data(model, p=3)
    frames = [pd.DataFrame(X).add_prefix("x") for _ in range(count)]
    for seed, frame in enumerate(frames):
        frame.loc[:40, "x2"] = np.random.default_rng(seed).normal(size=41)
    return [fit(model, frame, y, formula=formula, **params) for frame in frames], frames, y


def test_curves_and_subgroups_are_those_of_emmeans():
    est, X, y = trial()
    curve = sd.effects(est, X, "age", [35, 70], reference=50)
    groups = sd.effects(est, X, "horTh", by="tgrade")
    assert groups.index.tolist() == [("I", "yes"), ("II", "yes"), ("III", "yes")]
    for table, name in [(curve, "curve"), (groups, "subgroups")]:
        estimate, error = np.reshape(reference()[f"emmeans {name}"], (2, -1))
        assert_allclose(table.raw_estimate, estimate, rtol=1e-5)
        assert_allclose(table.std_error, error, rtol=0.08)
    test = sd.term_tests(est, X, y).p_value["horTh:tgrade"]
    assert groups.attrs["interaction"] == pytest.approx(test, abs=0.03)
    assert curve.attrs["held"] == groups.attrs["held"] == {}


@pytest.mark.parametrize("model", EVERY)
def test_an_interacting_column_is_held_and_the_table_says_where(model):
    est, X, _ = trial(model, formula="horTh * (age + tgrade) + tsize", cluster="pnodes")
    table = sd.effects(est, pl.from_pandas(X), "horTh", exponentiate=True)
    assert table.attrs["held"] == {"age": 53, "tgrade": "II"}
    assert table.columns.name.endswith("horTh against no, at age=53, tgrade=II")
    weights = {"horTh[yes]": 1, "horTh[yes]:age": 53, "horTh[yes]:tgrade[II]": 1}
    assert_allclose(table, sd.contrast(est, weights, exponentiate=True))
    at_ages = sd.effects(est, X, "horTh", by={"age": [53, 70]}, exponentiate=True)
    assert_allclose(at_ages.loc[53], table)


def test_effects_follow_a_pipeline_and_each_class():
    X, y = make_data("logistic", p=2)
    steps = make_pipeline(PolynomialFeatures(include_bias=False), sd.DebiasedLogisticRegression())
    table = sd.effects(steps.fit(X, y), X, 0, [2.0], reference=0.0)
    ends = steps.decision_function([[x, table.attrs["held"]["x1"]] for x in (0, 2)])
    assert_allclose(table.estimate, np.diff(ends))
    est = sd.DebiasedLogisticRegression().fit(X, y + (X[:, 1] + np.cos(np.arange(200)) > 0))
    table = sd.effects(est, X, 1, [1.0], reference=0.0)
    assert_allclose(table, est.summary().xs("x1", level=1))


def test_the_default_curve_spans_the_data_and_is_null_at_the_median():
    est, X, _ = trial()
    table = sd.effects(est, X, "age")
    assert_allclose(table.index[[0, -1]], X.age.quantile([0.025, 0.975]))
    assert sd.effects(est, X, "age", 53).iloc[0, [0, 1, 4, 5]].tolist() == [0] * 4


def test_effects_that_the_model_or_the_data_cannot_give():
    est, X, y = trial(strata="menostat")
    with pytest.warns(UserWarning, match="equal by assumption"):
        assert np.isnan(sd.effects(est, X, "age", 60, by="horTh").attrs["interaction"])
    for column, more, words in [
        ("menostat", {}, "marks strata"),
        ("tsize", {}, "No coefficient"),
        ("horTh", {"by": "age"}, "is a measurement"),
        ("horTh", {"by": "horTh"}, "another column"),
    ]:
        with pytest.raises(ValueError, match=words):
            sd.effects(est, X, column, **more)
    rows = ((X.horTh == "no") | (X.tgrade != "I")).to_numpy()
    with pytest.warns(UserWarning, match="add nothing"):
        est = fit("cox", X[rows], y[rows], formula=FORMULA)
    with pytest.raises(ValueError, match="cannot estimate"):
        sd.effects(est, X, "horTh", by="tgrade")
    assert len(sd.effects(est, X, "horTh", by={"tgrade": ["II", "III"]})) == 2


def test_restricted_means_of_strata_are_kaplan_and_meiers():
    est, X, _ = trial(formula="1", strata="horTh")
    table = sd.adjusted_mean(est, X, "horTh", horizon=1800)
    mean, error = np.reshape(reference()["restricted means"], (2, 2))
    assert_allclose(table["mean"], mean, rtol=3e-3)
    assert_allclose((table.ci_upper - table.ci_lower) / 3.92, error, rtol=0.03)
    half_width = table.difference_upper["yes"] - table.difference["yes"]
    assert half_width / 1.96 == pytest.approx(np.hypot(*error), rel=0.03)


@pytest.mark.parametrize("model", TIMED)
def test_a_restricted_mean_is_the_area_under_the_adjusted_curve(model):
    est, X, _ = trial(model)
    times = np.linspace(1, 1500, 200)
    curve = 1 - sd.adjusted_risk(est, X, "horTh", "yes", times=times).risk
    table = sd.adjusted_mean(est, X, "horTh", horizon=1500)
    assert table["mean"]["yes"] == pytest.approx(1 + integrate.trapezoid(curve, times), rel=2e-3)
    assert table.ratio["yes"] == pytest.approx(table["mean"]["yes"] / table["mean"]["no"])


@pytest.mark.parametrize("model", ["weibull", pytest.param("cox", marks=pytest.mark.long)])
def test_a_difference_of_restricted_means_has_its_error(model):
    X, grid, found = make_data(model, p=20)[0], np.linspace(0, 1, 400), []
    X[:, 1] = X[:, 1] > 0
    curves = [np.exp(-np.outer(np.exp(X[:, 0] + 0.4 + arm), grid**1.5)).mean(0) for arm in (0, 1)]
    for seed in range(40):
        est = fit(model, X, outcome(model, X[:, 0] + X[:, 1], np.random.default_rng(seed)))
        row = sd.adjusted_mean(est, X, 1, horizon=1).loc[1]
        gap = row.difference - integrate.trapezoid(curves[1] - curves[0], grid)
        found.append(1.96 * gap / (row.difference_upper - row.difference))
    assert_mean_near(found, 0)
    assert_mean_near(np.square(found), 1)


def test_subgroups_are_averaged_over_their_own_rows():
    est, X, _ = trial()
    for tool, when in [(sd.adjusted_risk, {"times": [900]}), (sd.adjusted_mean, {"horizon": 900})]:
        table = tool(est, X, "horTh", by="menostat", **when)
        assert_allclose(table.loc["Pre"], tool(est, X[X.menostat == "Pre"], "horTh", **when))
    with pytest.raises(ValueError, match="by must name a factor"):
        sd.adjusted_risk(est, X, "horTh", times=900, by="age")
    with pytest.raises(ValueError, match="after follow-up ends"):
        sd.adjusted_mean(est, X, "horTh", horizon=9000)
    with pytest.raises(ValueError, match="logistic regression gives none"):
        sd.adjusted_mean(trial("logistic")[0], X, "horTh", horizon=1)


@pytest.mark.parametrize("model", ["logistic", "cox"])
@pytest.mark.parametrize("robust", [False, True])
def test_every_tool_pools_as_the_summary_does(model, robust):
    fits, frames, y = imputed(model, robust=robust)
    row = sd.pooled_summary(fits).loc["x2"]
    assert_allclose(sd.contrast(fits, {"x2": 1}).iloc[0], row)
    assert_allclose(sd.effects(fits, frames, "x2", 1, reference=0).iloc[0], row)
    test = sd.term_tests(fits, frames, y)
    assert test.statistic["x2"] == pytest.approx(row.z**2)
    assert test.p_value["x2"] == pytest.approx(row.p_value, abs=0.01)
    assert test.df.tolist() == [1, 1, 1, 1, 4]


def test_adjusted_differences_follow_rubins_rules():
    fits, frames, _ = imputed("weibull")
    each = pd.DataFrame(
        sd.adjusted_mean(est, X, "x2", [0, 1], horizon=1).loc[1]
        for est, X in zip(fits, frames, strict=True)
    )
    within = np.mean(((each.difference_upper - each.difference) / stats.norm.isf(0.025)) ** 2)
    total = within + 1.25 * each.difference.var()
    degrees = 1 / ((1 - within / total) ** 2 / 3 + total / within / 192)
    row = sd.adjusted_mean(fits, frames, "x2", [0, 1], horizon=1).loc[1]
    assert row.difference == pytest.approx(each.difference.mean())
    half_width = stats.t.isf(0.025, degrees) * np.sqrt(total)
    assert row.difference_upper - row.difference == pytest.approx(half_width, rel=1e-3)


def test_knots_that_differ_are_pooled_as_effects_or_refused():
    fits, frames, y = imputed("cox", formula="x0 + ns(x2, df=3)")
    each = [sd.effects(est, frames[0], "x2", 1, reference=0).estimate[1] for est in fits]
    assert sd.effects(fits, frames, "x2", 1, reference=0).estimate[1] == pytest.approx(
        np.mean(each)
    )
    for refused in (lambda: sd.term_tests(fits, frames, y), lambda: sd.contrast(fits, {"x0": 1})):
        with pytest.raises(ValueError, match="knots"):
            refused()
    with pytest.raises(ValueError, match="4 fits, but X holds 2"):
        sd.effects(fits, frames[:2], "x2")


def test_the_displays_draw_curves_subgroups_and_several_fits():
    est, X, _ = trial()
    curve = sd.EffectDisplay.from_estimator(est, X, "age", exponentiate=True)
    assert_allclose(curve.ax_.lines[0].get_ydata(), curve.table.estimate)
    assert curve.ax_.get_yscale() == "log"
    subgroups = sd.EffectDisplay.from_estimator(est, X, "horTh", by="tgrade").ax_
    labels = [label.get_text().strip() for label in subgroups.get_yticklabels()]
    assert labels == ["horTh: yes against no", "tgrade I", "tgrade II", "tgrade III", "interaction"]
    fits = {"crude": trial(formula="horTh")[0], "adjusted": trial(formula="ns(age, 3) + horTh")[0]}
    ax = sd.CoefficientDisplay.from_estimator(fits).ax_
    drawn = {line.get_label(): line.get_xdata().tolist() for line in ax.lines[1:]}
    assert drawn == {name: [each.coef_[-1]] for name, each in fits.items()}
    assert "not shown: ns(age, 3)" in ax.get_xlabel()


def test_maketables_sets_fits_side_by_side():
    maketables = pytest.importorskip("maketables")
    fits = [trial(model, formula="horTh + age")[0] for model in ("cox", "logistic")]
    table = maketables.ETable(fits, coef_fmt="ratio:.2f (ratio_lower:.2f, ratio_upper:.2f)")
    text, row = table.make(type="tex"), fits[0].summary(exponentiate=True).loc["horTh[yes]"]
    assert f"({row.ci_lower:.2f}, {row.ci_upper:.2f})" in text
    assert all(words in text for words in ("Cox regression", "Logistic regression", "686", "299"))


def test_a_difference_of_means_does_not_depend_on_the_origin_of_time():
    rng, X = np.random.default_rng(0), pd.DataFrame({"arm": np.arange(400) % 2})
    entry, time = rng.uniform(0, 20, 400), rng.exponential(10 / (1 + X.arm))
    found = []
    for origin in (0, 50):
        y = sd.survival_target(entry=origin + entry, time=origin + entry + time, event=time > 0)
        table = sd.adjusted_mean(sd.DebiasedCoxPH().fit(X, y), X, "arm", horizon=origin + 20)
        found.append(table.filter(like="difference"))
    assert_allclose(*found, atol=0.02)


@pytest.mark.parametrize("model", ["weibull", "loglogistic", "lognormal"])
@pytest.mark.parametrize("shape", [0.5, 3, 20])
@pytest.mark.parametrize("horizon", [0.5, 10, 100, 1e5])
def test_a_parametric_mean_is_right_at_any_horizon(model, shape, horizon):
    X = pd.DataFrame({"arm": np.arange(400) % 2})
    est = fit(model, X, 10 * np.random.default_rng(0).weibull(shape, 400))
    found = sd.adjusted_mean(est, X, "arm", horizon=horizon)
    assert_allclose(found["mean"], est.predict_mean(X[:2], horizon), rtol=1e-4)


def test_subgroups_have_the_same_limits_whichever_level_is_first():
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"arm": np.arange(120) % 2, "g": np.repeat(list("abc"), 40)})
    y = (rng.random(120) < 0.5) & ((X.arm == 0) | (X.g != "b"))
    with pytest.warns(UserWarning, match="arm"):
        fits = [fit("logistic", X, y, formula=f"arm * C(g, Treatment('{g}'))") for g in "ab"]
    assert_allclose(*(sd.effects(est, X, "arm", by="g").sort_index() for est in fits), rtol=1e-3)


def test_pooling_warns_of_fits_that_are_not_one_analysis():
    fits, frames, y = imputed("logistic")
    with pytest.warns(UserWarning, match="number of rows"):
        sd.pooled_summary([fits[0], clone(fits[0]).fit(frames[1][:150], y[:150])])
    pipes = [make_pipeline(PCA(2), sd.DebiasedLogisticRegression()).fit(X, y) for X in frames]
    with pytest.warns(UserWarning, match="PCA has learnt"):
        sd.pooled_summary(pipes)


def test_a_forest_plot_pools_a_list_and_warns_of_unlike_tables():
    fits, frames, y = imputed("logistic")
    assert_allclose(sd.CoefficientDisplay.from_estimator(fits).table, sd.pooled_summary(fits)[1:])
    other = clone(fits[0]).fit(frames[0], np.where(y, "dead", "well"))
    with pytest.warns(UserWarning, match="different things"):
        sd.CoefficientDisplay.from_estimator({"pooled": fits, "other": other})


@pytest.mark.filterwarnings("ignore:X does not have valid feature names")
@pytest.mark.filterwarnings("ignore:The model has no interaction")
@pytest.mark.parametrize("by", [None, {"dose": [0, 1]}])
def test_an_array_stands_for_the_frame_that_was_fitted(by):
    X, y = make_data("logistic", p=2)
    frame = pd.DataFrame(X, columns=["age", "dose"])
    est = fit("logistic", frame, y)
    table = sd.effects(est, X, "age", [1], reference=0, by=by)
    assert_allclose(table["estimate"], est.coef_[0, 0])
