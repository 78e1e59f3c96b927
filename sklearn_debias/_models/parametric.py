"""The Weibull, log-logistic and log-normal models."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from sklearn.metrics import r2_score

from .._correction.paper import State, solve_uncensored
from .._correction.penalty_search import Maximiser
from .._correction.problem import Correction, Settings
from .._data.coding import Coding
from .._data.study import Outcome, Study, make_study
from .._data.time_outcomes import (
    distinct_times,
    refuse_rounded_zeros,
    require_shape,
    timed_outcome,
    training_times,
)
from .._data.times import SurvivalData, survival_target
from .._data.weights import Sample
from .._inference.parameters import LogTimeScale, Parameters
from .._likelihood.families import ExtremeValue, Logistic, Normal
from .._likelihood.lifelines_solver import maximise_with_lifelines, require_lifelines
from .._likelihood.likelihoods import TimeLikelihood
from .._likelihood.maximum import RawFit
from .._model import Model, Simulated
from .._prediction.bands import linear_error
from .._prediction.curves import SmoothForecast
from .._result import FitResult
from .._typing import Floats
from .base import public_estimator, result_of
from .survival import Forecaster, TimeModel


class ParametricTimeModel(TimeModel):
    """Times whose ``z`` is linear in the columns and in the log time."""

    other_cause = ", or fits the event times exactly"
    #: The lifelines fitter, its names for the scale and the shape, and the power of rho in that.
    lifelines: ClassVar[tuple[str, tuple[str, str, int]]]

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        outcome, used = timed_outcome(
            data := training_times(X, self.read_outcome(y), sample), sample
        )
        require_shape(outcome)
        refuse_rounded_zeros(outcome, used)
        times = distinct_times(data, sample.omega > 0)
        return replace(make_study(X, sample, used, coding, outcome), times=times)

    def likelihood(self, outcome: Outcome) -> TimeLikelihood:
        return TimeLikelihood(self.family, outcome, intercept=True)

    def check_maximum(self, raw: RawFit) -> None:
        """Refuse a shape of 0, which only single inspections of each row can give."""
        outcome, (rho,) = raw.objective.outcome, raw.objective.shape(raw.point.params)
        if outcome.width is not None and rho * np.std(np.asarray(outcome.y)) < 1e-4:
            raise ValueError(
                "The shape has no positive estimate, because the rows that were inspected later "
                "had no more events than the others. Model whether the event had happened with "
                "DebiasedLogisticRegression, or check the bounds in y."
            )

    def fit_warnings(self, study: Study, correction: Correction) -> Iterator[Warning]:
        return _rounding(correction)

    def forecast(
        self, fit_result: FitResult, X: Floats, *, calibrated: bool = True
    ) -> SmoothForecast:
        return fit_result.smooth_forecast(self.family, X, calibrated=calibrated)

    def _error(self, fit_result: FitResult, X: Floats, times: Floats) -> Floats:
        return linear_error(
            fit_result.estimates, self.scale, X, np.log(np.clip(times, 1e-300, 1e300))
        )

    def z_limits(self, fit_result: FitResult, X: Floats, times: Floats, critical: Floats) -> Floats:
        z = self.forecast(fit_result, X, calibrated=False).z(times)
        half_width = critical * self._error(fit_result, X, times)
        return np.array([z - half_width, z + half_width])

    def time_limits(self, fit_result: FitResult, X: Floats, z: Floats, critical: Floats) -> Floats:
        forecast = self.forecast(fit_result, X, calibrated=False)
        half_width = critical * self._error(fit_result, X, forecast.time_at(z))
        return np.array([forecast.time_at(z - half_width), forecast.time_at(z + half_width)])

    def log_likelihood(
        self, fit_result: FitResult, X: Floats, data: SurvivalData, sample: Sample
    ) -> float:
        outcome, used = timed_outcome(data, sample)
        forecast, log_time = self.forecast(fit_result, X[used]), np.log(data.time[used])
        gap = None if outcome.width is None else forecast.rho * outcome.width
        value = forecast.family.terms(forecast.risk + forecast.rho * log_time, outcome.d, gap).value
        return float(outcome.omega @ (value + outcome.exact * (np.log(forecast.rho) - log_time)))

    def score(self, fit_result: FitResult, X: Floats, data: SurvivalData, sample: Sample) -> float:
        if not data.plain:
            return super().score(fit_result, X, data, sample)
        median = self.forecast(fit_result, X).quantile(np.array([[0.5]]))[:, 0]
        return float(r2_score(data.time, median, sample_weight=sample.omega))

    def simulator(self, study: Study, raw: RawFit) -> Model:
        if study.outcome.width is not None:
            raise ValueError(
                "bootstrap cannot simulate interval-censored times, because y does not say when "
                "each row would have been inspected. Use summary() and likelihood_ratio_test."
            )
        return super().simulator(study, raw)

    def simulate(
        self, fit_result: FitResult, study: Study, truth: Parameters, rng: np.random.Generator
    ) -> Simulated:
        rows, noise, limit = self.draw_noise(study, rng)
        with np.errstate(over="ignore"):
            time = np.exp((noise - truth.predictor(study.X)[rows]) / truth.shape[0])
        y = survival_target(time=np.minimum(time, limit), event=time <= limit)
        return study.X[rows], y, np.ones(len(rows))

    def existence_boundary(self, theta: float, intercept: float) -> float:
        """Return the greatest ``zeta`` at which maximum likelihood exists, without censoring."""
        return 1.0

    def limit_of_maximum(self, zeta: float, theta: float, intercept: float, rho: float) -> State:
        """Return what maximum likelihood converges to, on the scale of ``coef_``."""
        k, v, tau, shift, _ = solve_uncensored(self.family, zeta)
        true, fitted = (self.scale.unit(np.array([each])) for each in (rho, k * rho))
        phi = (shift + k * true * intercept) / fitted
        return State(k * true / fitted, v / abs(fitted), tau / fitted**2, phi, k * rho)


class WeibullModel(ParametricTimeModel):
    """Proportional hazards with a baseline that is a power of time."""

    name, long_name, family, ratio = "weibull", "Weibull regression", ExtremeValue(), "hazard ratio"
    lifelines = ("WeibullAFTFitter", ("lambda_", "rho_", 1))


class WeibullTimeModel(WeibullModel):
    """The Weibull model, reported as accelerated failure times."""

    scale, ratio = LogTimeScale(), "time ratio"


class LogLogisticModel(ParametricTimeModel):
    """Log times with logistic noise."""

    name, long_name, family = "loglogistic", "log-logistic regression", Logistic()
    scale, ratio = LogTimeScale(), "time ratio"
    lifelines = ("LogLogisticAFTFitter", ("alpha_", "beta_", 1))


class LogNormalModel(ParametricTimeModel):
    """Log times with normal noise."""

    name, long_name, family = "lognormal", "log-normal regression", Normal()
    scale, ratio = LogTimeScale(), "time ratio"
    lifelines = ("LogNormalAFTFitter", ("mu_", "sigma_", -1))


def _rounding(correction: Correction) -> Iterator[Warning]:
    """See how far one Newton step moves the shape, if tied times are read as rounded up."""
    fit = correction.raw
    objective = correction.raw.objective
    outcome = correction.raw.objective.outcome
    if outcome.width is not None:
        return
    assert outcome.time is not None
    times = np.unique(outcome.time[outcome.d == 1])
    if len(times) == outcome.sample.repeats @ outcome.d or len(times) < 2:
        return
    unit = np.quantile(np.diff(times), 0.25, method="lower")
    with np.errstate(divide="ignore"):
        width = -np.log1p(-np.minimum(unit / outcome.time, 1.0) * outcome.d)
    likelihood = replace(objective.likelihood, outcome=replace(outcome, width=width))
    rounded = replace(objective, likelihood=likelihood)
    if width.max() > 1e-3:
        step = fit.curvature.solve(rounded.gradient(rounded.at(fit.point.params)))
        if (moved := abs(step[-1]) / fit.curvature.factor[-1, -1]) > 1:
            yield UserWarning(
                f"The event times look rounded to multiples of {unit:.3g}. They were fitted as "
                f"exact, which may move the shape by about {moved:.1f} standard errors, and the "
                "other estimates with it. Give the intervals that they stand for with "
                "interval_target, or use DebiasedCoxPH, which needs only their order."
            )


# --- Their estimators


class ParametricEstimator(Forecaster):
    """Base class for the models in which ``z`` is linear in the log time."""

    _model_class: ClassVar[type[ParametricTimeModel]]

    def __init__(
        self,
        *,
        alpha: float | str = "auto",
        calibrate: bool = False,
        focus: Any = "auto",
        predict_type: str = "time",
        solver: str = "native",
        tol: float = 1e-6,
        max_iter: int = 1000,
        formula: str | None = None,
        cluster: str | int | None = None,
        robust: bool = False,
        weight_type: str = "counts",
    ) -> None:
        self.alpha = alpha
        self.calibrate = calibrate
        self.focus = focus
        self.predict_type = predict_type
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.formula = formula
        self.cluster = cluster
        self.robust = robust
        self.weight_type = weight_type

    def _check_settings(self) -> None:
        super()._check_settings()
        self._require("solver", self.solver in ("native", "lifelines"), '"native" or "lifelines"')
        if self.solver == "lifelines":
            wanted = '"auto" or 0 with solver="lifelines", which has no such penalty'
            self._require("alpha", self.alpha in ("auto", 0), wanted)
            require_lifelines()

    def _model(self) -> ParametricTimeModel:
        return self._model_class()

    def _maximiser(self, settings: Settings) -> Maximiser:
        if self.solver == "native":
            return settings.maximise
        name, parameters = self._model_class.lifelines
        return partial(
            maximise_with_lifelines,
            fitter_name=name,
            parameters=parameters,
            tol=self.tol,
            max_iter=self.max_iter,
        )

    def _attributes(self, values: Parameters) -> dict[str, Any]:
        rho = float(values.shape[0])
        return super()._attributes(values) | {"rho_": rho, "sigma_": 1 / rho}


@public_estimator
class DebiasedWeibullRegressor(ParametricEstimator):
    """Weibull proportional hazards, corrected for the bias that many covariates cause.

    The cumulative hazard is ``t ** rho_ * exp(x @ coef_ + intercept_)``.
    %(times)s

    Parameters
    ----------
    %(penalty)s
    %(survival_settings)s
    %(stopping)s
    %(sampling)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        Corrected log hazard ratios.
    intercept_ : float
        The corrected intercept.
    aft_coef_, aft_intercept_ : ndarray or float
        The corrected model on the log-time scale, as lifelines reports it:
        ``-coef_ / rho_`` and ``-intercept_ / rho_``.
    %(shape)s
    %(unique_times)s
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedWeibullRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 300))
    >>> time = rng.weibull(2.0, size=1000) * np.exp(-X[:, 0] / 2)
    >>> model = DebiasedWeibullRegressor().fit(X, time)
    >>> print(f"raw {model.raw_rho_:.1f}, corrected {model.rho_:.1f}")
    raw 2.6, corrected 2.1
    """

    _model_class = WeibullModel

    def _publish(self, fit_result: FitResult) -> None:
        super()._publish(fit_result)
        on_log_time = WeibullTimeModel.scale.reported(self._parameters(fit_result.natural()))
        self.aft_coef_, self.aft_intercept_ = on_log_time.coef, float(on_log_time.intercept[0])

    def summary(
        self,
        level: float = 0.95,
        feature_names: Sequence[str] | None = None,
        *,
        exponentiate: bool = False,
        time_ratios: bool = False,
        raw: bool = False,
        details: bool = False,
    ) -> pd.DataFrame:
        """Tabulate the corrected estimates with their tests and intervals.

        Parameters
        ----------
        level : float, default=0.95
            Confidence level of the intervals.
        feature_names : sequence of str, default=None
            Names for the columns of ``X``, in place of those seen in ``fit``.
        exponentiate : bool, default=False
            Whether to give hazard ratios, with their limits, and not their logs.
        time_ratios : bool, default=False
            Whether to give time ratios instead, ``exp(aft_coef_)``, as from R's ``survreg``.
            Their errors allow for that of ``rho_``, so their tests differ a little.
        raw, details : bool, default=False
            As in :meth:`DebiasedLogNormalAFT.summary`.

        Returns
        -------
        DataFrame
            As in :meth:`DebiasedLogNormalAFT.summary`.
        """
        fit_result = result_of(self).uncorrected() if raw else result_of(self)
        if time_ratios:
            estimates = fit_result.estimates.rescaled(WeibullTimeModel.scale)
            fit_result = replace(fit_result, model=WeibullTimeModel(), corrected=estimates)
        return fit_result.table(level, feature_names, exponentiate or time_ratios, details)


@public_estimator
class DebiasedLogLogisticAFT(ParametricEstimator):
    """Log-logistic failure times, corrected for the bias that many covariates cause.

    ``log T = x @ coef_ + intercept_ + sigma_ * W``, with ``W`` standard logistic.
    %(times)s

    Parameters
    ----------
    %(penalty)s
    %(survival_settings)s
    %(stopping)s
    %(sampling)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        Corrected log time ratios.
    intercept_ : float
        The corrected intercept.
    %(shape)s
    %(unique_times)s
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedLogLogisticAFT
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 300))
    >>> time = np.exp(X[:, 0] + 0.5 * rng.logistic(size=1000))
    >>> model = DebiasedLogLogisticAFT().fit(X, time)
    >>> print(f"raw {model.raw_sigma_:.1f}, corrected {model.sigma_:.1f}")
    raw 0.4, corrected 0.5
    """

    _model_class = LogLogisticModel


@public_estimator
class DebiasedLogNormalAFT(ParametricEstimator):
    """Log-normal failure times, corrected for the bias that many covariates cause.

    ``log T = x @ coef_ + intercept_ + sigma_ * W``, with ``W`` standard normal.
    %(times)s

    Parameters
    ----------
    %(penalty)s
    %(survival_settings)s
    %(stopping)s
    %(sampling)s

    Attributes
    ----------
    coef_ : ndarray of shape (n_coefficients,)
        Corrected log time ratios.
    intercept_ : float
        The corrected intercept.
    %(shape)s
    %(unique_times)s
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedLogNormalAFT
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 300))
    >>> time = np.exp(X[:, 0] + 0.5 * rng.normal(size=1000))
    >>> model = DebiasedLogNormalAFT().fit(X, time)
    >>> print(f"raw {model.raw_sigma_:.1f}, corrected {model.sigma_:.1f}")
    raw 0.4, corrected 0.5
    """

    _model_class = LogNormalModel
