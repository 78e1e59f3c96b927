"""The Weibull, log-logistic and log-normal models."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd
from sklearn.metrics import r2_score

from .._constants import MOST_ROUNDING_SHIFT, NEGLIGIBLE_ROUNDING_WIDTH, ROUNDING_UNIT_QUANTILE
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
from .base import public_estimator
from .survival import Forecaster, TimeModel

#: The shape is taken to be 0 if ``rho * log(t)`` has a smaller standard deviation than this.
_ZERO_SHAPE = 1e-4


class LifelinesFitter(NamedTuple):
    """How the lifelines package fits a parametric model."""

    class_name: str
    #: The names that it gives to the scale and the shape.
    scale_name: str
    shape_name: str
    #: The power of ``rho`` that its shape is: 1, or -1 if that is ``sigma``.
    rho_power: int


class ParametricTimeModel(TimeModel):
    """Times for which ``z = x @ gamma + phi + rho * log(t)``, at the event, has the family's law.

    See "One likelihood" in ``doc/theory.rst``.
    """

    other_cause = ", or fits the event times exactly"
    lifelines: ClassVar[LifelinesFitter]

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        data = training_times(X, self.read_outcome(y), sample)
        outcome, is_used = timed_outcome(data, sample)
        require_shape(outcome)
        refuse_rounded_zeros(outcome, is_used)
        times = distinct_times(data, sample.omega > 0)
        study = make_study(X, sample, is_used, coding, outcome)
        return replace(study, times=times)

    def likelihood(self, outcome: Outcome) -> TimeLikelihood:
        return TimeLikelihood(self.family, outcome, intercept=True)

    def check_maximum(self, raw: RawFit) -> None:
        """Refuse a shape of 0, at which the chance of an event does not rise with time.

        Only current status data can give that, in which each row is inspected once. An exact time
        or a bounded interval would have a likelihood of 0.
        """
        if has_zero_shape(raw):
            raise ValueError(
                "The shape has no positive estimate, because the rows that were inspected later "
                "had no more events than the others. Model whether the event had happened with "
                "DebiasedLogisticRegression, or check the bounds in y."
            )

    def fit_warnings(self, study: Study, correction: Correction) -> Iterator[Warning]:
        return _rounding_warning(correction.raw)

    def forecast(
        self, fit_result: FitResult, X: Floats, *, calibrated: bool = True
    ) -> SmoothForecast:
        return fit_result.smooth_forecast(self.family, X, calibrated=calibrated)

    def _z_std_error(self, fit_result: FitResult, X: Floats, times: Floats) -> Floats:
        """Return the delta method's standard error of each row's ``z`` at each time, (n, m)."""
        log_times = np.log(np.clip(times, 1e-300, 1e300))  # finite even at times of 0 and infinity
        return linear_error(fit_result.estimates, self.scale, X, log_times)

    def z_limits(self, fit_result: FitResult, X: Floats, times: Floats, critical: Floats) -> Floats:
        z = self.forecast(fit_result, X, calibrated=False).z(times)
        half_width = critical * self._z_std_error(fit_result, X, times)
        return np.array([z - half_width, z + half_width])

    def time_limits(self, fit_result: FitResult, X: Floats, z: Floats, critical: Floats) -> Floats:
        """Return Wald's limits of the time at which each row reaches each ``z``, shape (2, n, m).

        They are symmetric in the log time. By the delta method, its standard error is that of
        ``z`` at the estimated time, divided by ``rho``.
        """
        forecast = self.forecast(fit_result, X, calibrated=False)
        estimated_times = forecast.time_at(z)
        half_width = critical * self._z_std_error(fit_result, X, estimated_times)
        return np.array([forecast.time_at(z - half_width), forecast.time_at(z + half_width)])

    def log_likelihood(
        self, fit_result: FitResult, X: Floats, data: SurvivalData, sample: Sample
    ) -> float:
        """Return the weighted sum of some new rows' log likelihoods.

        A censored row or an interval has a probability. An exact event has the density of its
        time, which is that of ``z`` times the Jacobian ``dz / dt = rho / t``.
        """
        outcome, is_used = timed_outcome(data, sample)
        forecast = self.forecast(fit_result, X[is_used])
        log_time = np.log(data.time[is_used])
        z = forecast.risk + forecast.rho * log_time
        width_in_z = None if outcome.width is None else forecast.rho * outcome.width
        log_likelihood_of_z = forecast.family.terms(z, outcome.d, width_in_z).value
        log_jacobian = np.log(forecast.rho) - log_time
        return float(outcome.omega @ (log_likelihood_of_z + outcome.exact * log_jacobian))

    def score(self, fit_result: FitResult, X: Floats, data: SurvivalData, sample: Sample) -> float:
        """Return the R² of the predicted median if ``y`` was times alone, or else Harrell's C."""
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
        """Draw each time as the solution of ``risk + rho * log(t) = noise``, and censor it."""
        rows, noise, censoring_time = self.draw_noise(study, rng)
        rho = truth.shape[0]
        with np.errstate(over="ignore"):  # a time may be infinite
            risk = truth.predictor(study.X)[rows]
            event_time = np.exp((noise - risk) / rho)
        y = survival_target(
            time=np.minimum(event_time, censoring_time), event=event_time <= censoring_time
        )
        return study.X[rows], y, np.ones(len(rows))

    def existence_boundary(self, theta: float, intercept: float) -> float:
        """Return the greatest ``zeta`` at which maximum likelihood exists, without censoring."""
        return 1.0

    def limit_of_maximum(self, zeta: float, theta: float, intercept: float, rho: float) -> State:
        """Return what maximum likelihood converges to without censoring, on the scale of ``coef_``.

        On the scale of ``z`` the solution depends on ``zeta`` alone. The coefficients and the shape
        are multiplied by ``k``, and an intercept ``phi0`` becomes ``phi + k * phi0``. See "The
        exact solution" in ``doc/theory.rst``.
        """
        natural = solve_uncensored(self.family, zeta)
        fitted_rho = natural.k * rho

        # A reported coefficient is the natural one over a unit. That is 1 for log hazard ratios,
        # but -rho for log time ratios, where the truth and the fit then have different units.
        true_unit = self.scale.unit(np.array([rho]))
        fitted_unit = self.scale.unit(np.array([fitted_rho]))
        fitted_phi = natural.phi + natural.k * true_unit * intercept
        return State(
            k=natural.k * true_unit / fitted_unit,
            v=natural.v / abs(fitted_unit),
            tau=natural.tau / fitted_unit**2,
            phi=fitted_phi / fitted_unit,
            rho=fitted_rho,
        )


class WeibullModel(ParametricTimeModel):
    """Proportional hazards with a baseline that is a power of time."""

    name = "weibull"
    long_name = "Weibull regression"
    family = ExtremeValue()
    ratio = "hazard ratio"
    lifelines = LifelinesFitter("WeibullAFTFitter", "lambda_", "rho_", rho_power=1)


class WeibullTimeModel(WeibullModel):
    """The Weibull model, reported as accelerated failure times."""

    scale = LogTimeScale()
    ratio = "time ratio"


class LogLogisticModel(ParametricTimeModel):
    """Log times with logistic noise."""

    name = "loglogistic"
    long_name = "log-logistic regression"
    family = Logistic()
    scale = LogTimeScale()
    ratio = "time ratio"
    lifelines = LifelinesFitter("LogLogisticAFTFitter", "alpha_", "beta_", rho_power=1)


class LogNormalModel(ParametricTimeModel):
    """Log times with normal noise."""

    name = "lognormal"
    long_name = "log-normal regression"
    family = Normal()
    scale = LogTimeScale()
    ratio = "time ratio"
    lifelines = LifelinesFitter("LogNormalAFTFitter", "mu_", "sigma_", rho_power=-1)


def has_zero_shape(raw: RawFit) -> bool:
    """Tell whether a fit of intervals has its maximum at ``rho = 0``."""
    outcome = raw.objective.outcome
    (rho,) = raw.objective.shape(raw.point.params)
    has_intervals = outcome.width is not None
    return bool(has_intervals and rho * np.std(np.asarray(outcome.y)) < _ZERO_SHAPE)


def _rounding_warning(raw: RawFit) -> Iterator[Warning]:
    """Warn if tied event times look rounded, and fitting them as exact may bias the shape.

    Each event at ``t`` is read instead as one in ``(t - unit, t]``. One Newton step from the raw
    fit, on the likelihood of those intervals, estimates how far the shape would move. See "Times
    between visits" in ``doc/survival.rst``.
    """
    objective = raw.objective
    outcome = objective.outcome
    if outcome.width is not None:  # y already has intervals
        return
    assert outcome.time is not None
    event_times = np.unique(outcome.time[outcome.d == 1])
    n_events = outcome.sample.repeats @ outcome.d
    has_ties = len(event_times) != n_events
    if not has_ties or len(event_times) < 2:
        return

    # An interval's width in log time is -log(1 - unit / t). It is infinite if the interval reaches
    # back to time 0, and 0 for a censored row.
    unit = np.quantile(np.diff(event_times), ROUNDING_UNIT_QUANTILE, method="lower")
    share_of_time = np.minimum(unit / outcome.time, 1.0) * outcome.d
    with np.errstate(divide="ignore"):
        width = -np.log1p(-share_of_time)
    if width.max() <= NEGLIGIBLE_ROUNDING_WIDTH:
        return

    interval_likelihood = replace(objective.likelihood, outcome=replace(outcome, width=width))
    interval_objective = replace(objective, likelihood=interval_likelihood)
    gradient = interval_objective.gradient(interval_objective.at(raw.point.params))
    newton_step = raw.curvature.solve(gradient)
    # The shape is the last parameter. The covariance is R.T @ R for a lower triangular R, so the
    # last entry of R is the shape's standard error.
    shape_std_error = raw.curvature.factor[-1, -1]
    shift = abs(newton_step[-1]) / shape_std_error
    if shift > MOST_ROUNDING_SHIFT:
        yield UserWarning(
            f"The event times look rounded to multiples of {unit:.3g}. They were fitted as "
            f"exact, which may move the shape by about {shift:.1f} standard errors, and the "
            "other estimates with it. Give the intervals that they stand for with "
            "interval_target, or use DebiasedCoxPH, which needs only their order."
        )


# --- Their estimators


class ParametricEstimator(Forecaster):
    """Base class for the estimators of the Weibull, log-logistic and log-normal models."""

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
            expected = '"auto" or 0 with solver="lifelines", which has no such penalty'
            self._require("alpha", self.alpha in ("auto", 0), expected)
            require_lifelines()

    def _model(self) -> ParametricTimeModel:
        return self._model_class()

    def _maximiser(self, settings: Settings) -> Maximiser:
        if self.solver == "native":
            return settings.maximise
        fitter = self._model_class.lifelines
        return partial(
            maximise_with_lifelines,
            fitter_name=fitter.class_name,
            parameters=(fitter.scale_name, fitter.shape_name, fitter.rho_power),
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
        # Log hazard ratios are on the scale of z, so the attributes are natural parameters.
        natural = self._parameters(like=fit_result.natural())
        on_log_time = WeibullTimeModel.scale.reported(natural)
        self.aft_coef_ = on_log_time.coef
        self.aft_intercept_ = float(on_log_time.intercept[0])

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
        fit_result = self._tabulated(raw, time_ratios)
        return fit_result.table(level, feature_names, exponentiate or time_ratios, details)

    def _tabulated(self, raw: bool, time_ratios: bool = False) -> FitResult:
        fit_result = super()._tabulated(raw)
        if not time_ratios:
            return fit_result
        estimates = fit_result.estimates.rescaled(WeibullTimeModel.scale)
        return replace(fit_result, model=WeibullTimeModel(), corrected=estimates)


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
