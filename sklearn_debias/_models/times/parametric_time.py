"""The Weibull, log-logistic and log-normal models."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
from sklearn.metrics import r2_score

from ..._correction.methods.correction import Correction
from ..._families import ExtremeValue, Logistic, Normal
from ..._inference.parameters import LogTimeScale, Parameters
from ..._input.frames.coding import Coding
from ..._input.sample import Sample
from ..._input.study import Study, make_study
from ..._input.targets.builders import survival_target
from ..._input.targets.log_times import refuse_rounded_zeros, require_shape, timed_outcome
from ..._input.targets.outcome import Outcome
from ..._input.targets.survival_data import SurvivalData
from ..._likelihood.likelihoods import TimeLikelihood
from ..._likelihood.solver import RawFit
from ..._prediction.forecast import SmoothForecast
from ..._prediction.intervals import linear_error
from ..._theory.forward import solve_uncensored
from ..._theory.state import State
from ..._typing import Floats
from ..model import Model, Simulated
from ..result import FitResult
from .time_model import TimeModel, distinct_times, training_times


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
