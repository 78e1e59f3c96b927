"""Data that maximum likelihood cannot serve."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from lifelines.datasets import load_rossi
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.preprocessing import PolynomialFeatures
from sksurv.datasets import load_breast_cancer as load_gene_study

from helpers import ALL, PARAMETRIC, SURVIVAL, TIMED, assert_same_fit, fit, fit_quietly, make_data
from sklearn_debias import _fit, survival_target
from sklearn_debias._inference.estimates import infer


def indicator(y):
    return y["event"] if y.dtype.names else y == 1


def assert_sound(est):
    kept = np.isfinite(np.diag(est.covariance_))
    assert est.converged_
    assert kept.sum() >= est.rank_
    assert np.isfinite(est.summary()[kept].drop(columns="ci_upper")).all(axis=None)
    errors = np.sqrt(np.diag(est.covariance_)[kept])
    assert np.linalg.eigvalsh(est.covariance_[kept][:, kept] / np.outer(errors, errors))[0] > -1e-9


@pytest.mark.parametrize("model", ALL)
@pytest.mark.parametrize("flip", [False, True])
def test_separating_column_is_named(model, flip):
    X, y = make_data(model)
    rare = ~indicator(y) & (np.arange(200) < 30)
    frame = pd.DataFrame(X).add_prefix("x").assign(marker=rare ^ flip)
    with pytest.warns(UserWarning, match="column 'marker' separates.*alpha=.*focus") as caught:
        est = fit(model, frame, y, focus=None)
    assert len(caught) == 1
    assert_sound(est)
    assert_same_fit(est, fit(model, frame, y, alpha=est.alpha_, focus=None))
    with pytest.raises(ValueError, match=r"'marker' separates.*auto"):
        fit(model, frame, y, alpha=0, focus=None)


@pytest.mark.parametrize("model", ALL)
def test_separation_by_many_columns(model):
    X, y = make_data(model, n=100, p=80, follow_up=1.0)
    with pytest.warns(UserWarning, match="does not exist, because a combination"):
        assert_sound(fit(model, X, y))


@pytest.mark.parametrize("model", SURVIVAL)
def test_times_without_noise_have_no_maximum(model):
    X, _ = make_data(model)
    with pytest.raises(ValueError, match="fits the event times exactly"):
        fit(model, X, np.exp(X[:, 0]), alpha=0)


def test_fallback_takes_over_next_to_the_boundary():
    messages = []
    for seed in range(30):
        try:
            est = fit(
                "logistic", *make_data("logistic", n=200, p=76, theta=1.5, seed=seed), alpha=0
            )
            assert est.k_ < 10
        except ValueError as error:
            messages.append(str(error))
    assert any("too near the boundary" in message for message in messages)
    assert len(messages) < 30


def test_unbounded_signal_is_reported():
    X, _ = make_data("logistic", p=2)
    y = X[:, 0] > 0
    X[:, 0] += 6 * y
    with pytest.warns(UserWarning, match="signal is too strong"):
        est = fit("logistic", X, y, alpha=0.01, focus=None)
    assert est.theta_ == pytest.approx(20)
    assert est.score(X, y) == 1


def test_uncentred_predictor_without_an_intercept_warns():
    X, y = make_data("logistic", theta=2)
    y[X[:, 1] > -0.5] = 1
    with pytest.warns(UserWarning, match="fit_intercept=False"):
        fit("logistic", X + 2, y, fit_intercept=False, focus=None)
    with_ones = fit("logistic", np.c_[np.ones(200), X], y, fit_intercept=False).summary()
    np.testing.assert_allclose(with_ones.estimate, fit("logistic", X, y).summary().estimate, 0.05)


@pytest.mark.parametrize("digit", [None, 0, 8])
def test_real_classification_data(digit):
    X, y = (load_breast_cancer if digit is None else load_digits)(return_X_y=True)
    y = y if digit is None else y == digit
    est = fit_quietly("logistic", X, y)
    assert_sound(est)
    assert est.alpha_ > 0 if digit is None else len(est.focus_)
    assert est.score(X, y) > 0.96


@pytest.mark.parametrize("model", TIMED)
def test_real_survival_data(model):
    X, y = load_gene_study()
    assert_sound(fit_quietly(model, pd.get_dummies(X, drop_first=True), y))
    rossi = load_rossi()
    pairs = PolynomialFeatures(interaction_only=True, include_bias=False)
    X = pairs.fit_transform(rossi.drop(columns=["week", "arrest"]))
    assert_sound(fit(model, X, rossi[["week", "arrest"]]))


@pytest.mark.parametrize("model", ALL)
@given(
    n=st.integers(4, 120),
    share=st.floats(0, 0.9),
    theta=st.sampled_from([0, 1, 5, 15]),
    follow_up=st.sampled_from([0.3, 3, np.inf]),
    calibrate=st.booleans(),
    seed=st.integers(0, 10**6),
)
def test_any_valid_data_give_a_sound_fit(model, n, share, theta, follow_up, calibrate, seed):
    X, y = make_data(model, n, max(1, int(share * (n - 2))), theta, seed, follow_up)
    assume(1 < indicator(y).sum() < n + (model != "logistic"))
    if model == "cox":  # to which the rows that leave before the first event are lost
        assume(X.shape[1] + 1 < sum(y["time"] >= y["time"][y["event"]].min()))
    est = fit_quietly(model, X, y, calibrate=calibrate)
    assert_sound(est)
    assert np.isfinite(est.predict(X)).all()


@pytest.mark.parametrize("model", PARAMETRIC)
def test_times_that_hardly_vary_are_fitted_like_any_others(model):
    """The rows censored early lie so deep in the tail that they say nothing."""
    X, y = make_data(model, n=300, p=20, theta=0.0, follow_up=np.inf)
    early = np.arange(300) < 150
    y = survival_target(time=np.where(early, y["time"] / 1e12, y["time"]), event=~early)
    squeezed = survival_target(time=np.where(early, 0.5, y["time"] ** 1e-5), event=~early)
    first, second = fit(model, X, y), fit(model, X, squeezed)
    assert second.rho_ == pytest.approx(1e5 * first.rho_, rel=1e-3)
    np.testing.assert_allclose(second.summary().z[1:-1], first.summary().z[1:-1], atol=0.01)


def test_a_fit_whose_errors_are_singular_gives_way_to_the_next(monkeypatch):
    def infer_if_penalised(found, *args, **options):
        if not found.raw.objective.alpha:
            raise np.linalg.LinAlgError
        return infer(found, *args, **options)

    monkeypatch.setattr(_fit, "infer", infer_if_penalised)
    with pytest.warns(UserWarning, match="too near"):
        assert fit("weibull", *make_data("weibull")).alpha_ > 0
