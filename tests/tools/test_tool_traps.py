"""Uses of the tools that could give a wrong number with no sign of it."""

import io
import pickle
from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from lifelines.datasets import load_gbsg2
from numpy.testing import assert_allclose
from sklearn.feature_selection import RFE
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from helpers import ESTIMATORS, fit, fit_quietly, make_data, outcome
from sklearn_debias import (
    CoefficientDisplay,
    adjusted_risk,
    bootstrap,
    likelihood_ratio_test,
    survival_target,
)


def test_a_column_is_tested_with_every_term_that_holds_it():
    X = load_gbsg2()
    y, results = survival_target(time=X["time"], event=X["cens"]), []
    for grades in (["I", "II", "III"], ["II", "I", "III"], ["III", "I", "II"]):
        X = X.assign(tgrade=pd.Categorical(X["tgrade"], grades))
        est = fit("cox", X, y, formula="horTh * tgrade")
        results.append(likelihood_ratio_test(est, X, y, "horTh"))
    assert_allclose([each.p_value for each in results], results[0].p_value, rtol=1e-3)
    assert results[0].df == 3
    assert results[0].method == "likelihood ratio, of the terms 'horTh', 'horTh:tgrade'"
    assert likelihood_ratio_test(est, X, y, "horTh:tgrade").method == "likelihood ratio"
    est = fit("cox", X, y, formula="age + I(age**2) + horTh")
    assert likelihood_ratio_test(est, X, y, "age").df == 2


def dosed(model):
    """Controls only ever have the dose "none"."""
    rng, dose = np.random.default_rng(0), np.resize(["none", "none", "low", "high"], 400)
    X = pd.DataFrame({"arm": np.where(dose == "none", "control", "drug"), "dose": dose})
    X = X.assign(age=rng.standard_normal(400), ward=np.arange(400) // 200)
    return X, outcome(model, 1.0 * (dose == "high"), rng)


@pytest.mark.parametrize("is_older", [False, True])
@pytest.mark.parametrize(
    ("model", "params"), [("logistic", {}), ("cox", {}), ("cox", {"strata": "ward"})], ids=str
)
def test_risks_that_the_data_cannot_estimate_are_refused(model, params, is_older):
    X, y = dosed(model)
    est, times = fit_quietly(model, X, y, **params), 0.5 if model == "cox" else None
    if is_older:
        est._aliases_ = None
    for column in ("arm", "dose"):
        with pytest.raises(ValueError, match=f"cannot estimate the average with {column}="):
            adjusted_risk(est, X, column, times=times)
    # Among the treated both doses were seen, and age can be set in any row.
    whole = fit(model, X.drop(columns="arm"), y, **params)
    for rows, *setting in [(X["arm"] == "drug", "dose", ["low", "high"]), (X.index, "age", [0, 1])]:
        assert_allclose(
            adjusted_risk(est, X.loc[rows], *setting, times=times),
            adjusted_risk(whole, X.loc[rows].drop(columns="arm"), *setting, times=times),
            rtol=1e-4,
        )


def test_a_cell_of_an_interaction_that_was_never_seen_is_refused():
    X, y = dosed("logistic")
    X["site"] = np.where((X.index > 300) & (X["arm"] == "control"), "B", "A")
    est = fit_quietly("logistic", X, y, formula="arm * site")
    with pytest.raises(ValueError, match=r"arm='drug' at rows 301, 304"):
        adjusted_risk(est, X, "arm")


@pytest.mark.parametrize("weight_type", ["counts", "sampling"])
@pytest.mark.filterwarnings("ignore:The fit has clusters or sampling weights, but no y")
def test_forgotten_weights_are_named(weight_type):
    X, y = make_data("logistic", p=2)
    est = fit("logistic", X, y, weights := 1 + 4 * (X[:, 0] > 0), weight_type=weight_type)
    with pytest.warns(UserWarning, match="fitted with sample_weight"):
        forgotten = adjusted_risk(est, X, 1, [0])
    assert_allclose(adjusted_risk(est, X, 1, [0], sample_weight=1), forgotten)
    assert adjusted_risk(est, X, 1, [0], sample_weight=weights).risk[0] > forgotten.risk[0] + 0.05


def test_adjusted_risks_follow_the_formulas_reference_and_see_through_its_expressions():
    X, y = dosed("logistic")
    est = fit("logistic", X, y, formula="C(dose, Treatment('none'))")
    assert adjusted_risk(est, X, "dose").index.tolist() == ["none", "high", "low"]
    X["arm"] = 1 + (X["arm"] == "drug")
    tables = [
        adjusted_risk(fit("logistic", X, y, formula=formula), X, "arm")
        for formula in ("C(arm == 2)", "arm")
    ]
    assert tables[0].index.tolist() == [1, 2]
    assert_allclose(*tables, rtol=1e-5)


def joined(model, level=0.95, exponentiate=True, **params):
    X, y = dosed(model)
    tables = [
        fit(model, X[columns], y, **params).summary(level, exponentiate=exponentiate).iloc[1:]
        for columns in (["dose"], ["arm", "age"])
    ]
    return pd.concat(tables, keys=["crude", "adjusted"]).drop("(rho)", level=1, errors="ignore")


@pytest.mark.parametrize("model", ["logistic", "weibull"])
@pytest.mark.parametrize("are_ratios", [False, True])
@pytest.mark.parametrize("exponentiate", [False, True])
def test_a_joined_table_is_drawn_on_its_own_scale(model, are_ratios, exponentiate):
    table = joined(model, exponentiate=are_ratios)
    table = pd.read_csv(io.StringIO(table.to_csv()), index_col=[0, 1])
    display = CoefficientDisplay(table, exponentiate=exponentiate).plot()
    is_ratio = are_ratios or exponentiate
    assert display.ax_.get_xscale() == ("log" if is_ratio else "linear")
    assert_allclose(display.table.estimate, joined(model, exponentiate=is_ratio).estimate)
    assert display.ax_.get_yticklabels()[0].get_text().startswith("crude, ")
    assert not table.attrs


def test_ratios_and_coefficients_in_one_table_are_refused():
    with pytest.raises(ValueError, match="mixes ratios"):
        CoefficientDisplay(pd.concat([joined("weibull", exponentiate=flag) for flag in (0, 1)]))


def legend(table, **params):
    return CoefficientDisplay(table, **params).plot().ax_.get_legend().get_texts()[0].get_text()


def test_the_legend_has_the_level_of_the_table():
    assert "90%" in legend(fit("logistic", *dosed("logistic"), formula="dose").summary(0.9))
    assert "90%" in legend(joined("weibull", 0.9))
    assert "80%" in legend(joined("weibull", 0.8, robust=True))
    assert "%" not in legend(pd.concat([joined("weibull", level) for level in (0.9, 0.99)]))
    # Profile limits show only whether the stated level is plausible.
    assert "%" not in legend(joined("logistic", 0.9))
    assert "90%" in legend(joined("logistic", 0.9), level=0.9)
    assert "95%" in legend(joined("logistic"))


@pytest.mark.parametrize(
    ("low", "high"), [(0.5, 1.1), (0.98, 1.01), (0.3, 4), (0.01, 3), (0.004, 0.9), (1e-6, 1e7)]
)
def test_a_ratio_axis_has_several_ticks_that_do_not_touch(low, high):
    table = joined("weibull").assign(ci_lower=low, ci_upper=high)
    table = table.assign(estimate=np.geomspace(low, high, len(table)), raw_estimate=1.0, z=np.nan)
    table.attrs["exponentiated"] = True
    display = CoefficientDisplay(table).plot()
    display.figure_.canvas.draw()
    boxes = [label.get_window_extent() for label in display.ax_.get_xticklabels()]
    assert len(boxes) >= 3
    assert all(first.x1 + 2 < second.x0 for first, second in pairwise(boxes))


def test_later_settings_do_not_reach_the_tools_of_a_fit():
    X, y = make_data("logistic", p=20)
    est = fit("logistic", X, y)
    test = likelihood_ratio_test(est, X, y, [0, 1])
    est = pickle.loads(pickle.dumps(est.set_params(max_iter=1, tol=5.0)))
    assert likelihood_ratio_test(est, X, y, [0, 1]) == test
    assert bootstrap(est, X, y, n_resamples=2, random_state=0).n_failed == 0


def test_names_pass_through_the_elimination_of_a_pandas_pipeline():
    X, y = make_data("logistic", p=4, theta=2)
    X = pd.DataFrame(X[:, ::-1], columns=["a", "b", "c", "real"])
    steps = StandardScaler().set_output(transform="pandas"), ESTIMATORS["logistic"]()
    getter = "named_steps.debiasedlogisticregression.coef_"
    rfe = RFE(make_pipeline(*steps), n_features_to_select=1, importance_getter=getter).fit(X, y)
    assert CoefficientDisplay.from_estimator(rfe).table.index.tolist() == ["real"]
    assert likelihood_ratio_test(rfe, X, y, "real").p_value < 1e-6


def test_a_prediction_for_a_cell_that_was_never_seen_warns():
    X, y = dosed("logistic")
    X["site"] = np.where((X.index > 300) & (X["arm"] == "control"), "B", "A")
    for sites in (["A", "B"], ["B", "A"]):
        X["site"] = pd.Categorical(X["site"], sites)
        est = fit_quietly("logistic", X, y, formula="arm * site")
        assert np.isfinite(est.predict_proba(X)).all()
        with pytest.warns(UserWarning, match="cannot estimate the prediction for row 1 "):
            est.predict_proba(X.iloc[[0, 301]].assign(arm="drug"))


def test_a_column_that_the_strata_explain_bars_only_the_setting_of_those():
    X = load_gbsg2()
    y = survival_target(time=X["time"], event=X["cens"])
    first, second = (
        fit_quietly("cox", X, y, formula=formula, strata="tgrade")
        for formula in ("horTh * tgrade", "horTh + horTh:tgrade")
    )
    risks = [adjusted_risk(est, X, "horTh", times=1000) for est in (first, second)]
    assert_allclose(*risks, rtol=1e-4)
    X["is_high"] = X["tgrade"] == "III"
    est = fit_quietly("cox", X, y, formula="horTh + is_high", strata="tgrade")
    with pytest.raises(ValueError, match="cannot estimate the average with tgrade="):
        adjusted_risk(est, X, "tgrade", times=1000)


def test_elimination_does_not_make_another_column_the_exposure():
    X, y = make_data("poisson", p=4)
    with pytest.raises(ValueError, match="drop any column of strata, clusters or exposure"):
        RFE(ESTIMATORS["poisson"](exposure=0), n_features_to_select=3).fit(np.abs(X), y)
