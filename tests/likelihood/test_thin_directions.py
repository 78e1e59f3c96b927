"""Robust errors where few events or few clusters support them."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import t

from helpers import EVERY, TIMED, fit, fit_quietly, outcome
from sklearn_debias import contrast, survival_target


def zero_cell(model):
    """The cell without events, arm a at site C, has no dummy of its own."""
    cells = [("a", "A", 13, 100), ("b", "A", 10, 100), ("a", "C", 0, 26), ("b", "C", 4, 26)]
    X = pd.DataFrame([c[:2] for c in cells for _ in range(c[3])], columns=["arm", "site"])
    event = np.concatenate([np.arange(rows) < events for *_, events, rows in cells])
    rng = np.random.default_rng(0)
    time = np.where(event, rng.random(len(X)), 1.0)
    y = survival_target(time=time, event=event) if model in TIMED else 1 * event
    return X.assign(id=rng.integers(0, 40, len(X))), y


@pytest.mark.parametrize("model", EVERY)
@pytest.mark.parametrize("params", [{"robust": True}, {"cluster": "id"}], ids=str)
def test_a_cell_without_events_or_a_dummy_is_as_unsure_as_in_a_plain_fit(model, params):
    X, y = zero_cell(model)
    plain, robust = (
        fit_quietly(model, X, y, formula="arm * site", **each).summary().loc["site[C]"]
        for each in ({}, params)
    )
    assert robust.estimate == pytest.approx(plain.estimate, rel=0.07)
    assert 0.93 < robust.std_error / plain.std_error < 1.15
    assert plain.p_value < robust.p_value < 0.1
    if model == "logistic":  # as firthmodels gives it
        assert_allclose(plain[["estimate", "p_value"]], [-2.101, 0.047], atol=1e-3)


def test_the_warning_names_a_cell_that_has_no_dummy():
    with pytest.warns(UserWarning, match=r"one class in the cell of 'arm\[a\]' and 'site\[C\]'"):
        fit("logistic", *zero_cell("logistic"), formula="arm * site")


def degrees(row):
    """Recover a Wald row's degrees of freedom from its limits."""

    grid = np.geomspace(1, 1e4, 4000)
    return grid[np.abs(t.isf(0.025, grid) - (row.ci_upper - row.estimate) / row.std_error).argmin()]


@pytest.mark.parametrize("size", [4, 12])
def test_degrees_of_freedom_are_satterthwaites_in_a_trial_of_tied_arms(size):
    # Uncensored log-normal rows all have one weight, so the three arms are exactly alike.
    rng, ids = np.random.default_rng(0), np.arange(18 * size) // size
    X = pd.DataFrame({"arm": np.array(list("abc"))[ids % 3], "id": ids})
    est = fit("lognormal", X, np.exp(rng.standard_normal(len(X))), cluster="id")
    assert degrees(est.summary().loc["arm[b]"]) == pytest.approx(12 - 1, rel=0.1)
    row = contrast(est, {"arm[c]": 1, "arm[b]": -1}).iloc[0]
    assert degrees(row) == pytest.approx(12 - 1, rel=0.1)
    assert degrees(est.summary().loc["(intercept)"]) == pytest.approx(6 - 1, rel=0.1)


def risks(events_in_thin=8, share=0.55):
    rng, level = np.random.default_rng(0), np.repeat(list("abc"), [500, 485, 15])
    y = 1 * (rng.random(1000) < share)
    y[-15:] = np.arange(15) < events_in_thin
    return pd.DataFrame({"age": rng.normal(60, 10, 1000), "level": level}), y


def test_a_risk_ratio_beside_a_thin_level_has_the_limits_of_its_own_error():
    X, y = risks()
    row = fit("poisson", X, y, robust=True).summary().loc["level[b]"]
    first, second = y[:500], y[500:985]
    textbook = np.sqrt(sum((1 - own.mean()) / own.sum() for own in (first, second)))
    assert row.std_error == pytest.approx(textbook, rel=0.03)
    assert row.ci_upper - row.ci_lower == pytest.approx(2 * 1.96 * textbook, rel=0.03)


def test_a_risk_ratio_of_a_level_with_only_events_is_not_certain():
    # Fifteen events in fifteen rows happen in a fifth of such studies.
    row = fit("poisson", *risks(15, share=0.9), robust=True).summary().loc["level[c]"]
    assert row.p_value > 0.05


@pytest.mark.parametrize("model", ["logistic", "weibull", "cox"])
@pytest.mark.parametrize("seed", range(3))
def test_the_order_of_the_rows_with_weights_clusters_and_several_empty_cells(model, seed):
    rng = np.random.default_rng(seed)
    X = pd.DataFrame({"arm": rng.choice(list("ab"), 150), "id": rng.integers(0, 25, 150)})
    X["site"] = rng.choice(list("ABCD"), 150, p=[0.6, 0.2, 0.1, 0.1])
    y, weights = outcome(model, np.full(150, -2.5), rng), rng.lognormal(0, 0.6, 150)
    params = {"formula": "arm * site", "cluster": "id", "weight_type": "sampling"}
    first, second = (
        fit_quietly(model, X.iloc[rows], y[rows], sample_weight=weights[rows], **params).summary()
        for rows in (np.arange(150), rng.permutation(150))
    )
    assert_allclose(first, second, rtol=1e-3)
    assert first.std_error.max() < 6
