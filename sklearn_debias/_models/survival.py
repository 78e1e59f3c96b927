"""What the models and the estimators of censored times share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_consistent_length

from .._data.libraries import check_row_order
from .._data.study import Outcome, Study
from .._data.times import (
    SurvivalData,
    check_event_as_weight,
    read_given,
    read_levels,
    read_survival,
    read_times,
)
from .._data.weights import Sample
from .._likelihood.families import SurvivalFamily
from .._likelihood.partial_likelihood import make_risk_sets
from .._model import Model, Need, Observed, averaged_risk, repeated_rows
from .._prediction.bands import Linearised, MeanRisk, linearised, row_critical, survival_over_time
from .._prediction.concordance import concordance
from .._prediction.curves import Baseline, Curve, Forecast, pairs
from .._result import FitResult
from .._typing import NONE, Floats, Indices
from .base import DebiasedEstimator, coded, read_rows, result_of

_TINY = np.finfo(np.float64).tiny


class TimeEstimator(RegressorMixin, DebiasedEstimator):
    """Base class for models of censored times."""

    unique_times_: Floats

    def _forecast(self, X: Floats) -> Forecast:
        model, fit_result = time_model_of(self)
        return model.forecast(fit_result, X)

    def _survival_limits(self, X: Any, times: ArrayLike, level: float) -> Floats:
        X, times = coded(self, X), read_times(times)
        (model, fit_result), flat = time_model_of(self), times.reshape(1, -1)
        critical = row_critical(fit_result.estimates, X - fit_result.mean, level)
        z = model.z_limits(fit_result, X, flat, critical)
        upper, lower = np.exp(-model.family.cumulative_hazard(z))
        forecast = self._forecast(X)
        forecast.check_follow_up(times)
        return holding(forecast.survival(flat), lower, upper, times.shape)

    def _publish(self, fit_result: FitResult) -> None:
        super()._publish(fit_result)
        self.unique_times_ = np.asarray(fit_result.times)

    def predict_risk(self, X: Any) -> Floats:
        """Predict a score that is higher for an earlier event.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_samples,)
            ``X @ coef_`` for the Cox model. For the others it is the log cumulative hazard
            (Weibull), or the log odds (log-logistic) or probit (log-normal) of an event, by
            time 1. With ``calibrate=True``, its expected value.
        """
        return self._predictor(coded(self, X, new_strata=True))

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Return Harrell's C, or for a parametric model of plain times, R² of the median.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        y : array-like of length n_samples
            The outcome, in any form that ``fit`` takes.
        sample_weight : array-like of shape (n_samples,), default=None
            Counts, or sampling weights.

        Returns
        -------
        float
            The score, whatever ``predict_type`` is. Higher is better. C compares only the
            rows of one stratum whose order is known. One with a competing event outlives them all.
        """
        model, fit_result = time_model_of(self)
        return model.score(fit_result, *read_held_out(self, X, y, sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


class Forecaster(TimeEstimator):
    """A model of the law of each row's time."""

    predict_type: str

    def _check_settings(self) -> None:
        super()._check_settings()
        self._check_predict_type()

    def _check_predict_type(self) -> None:
        self._require("predict_type", self.predict_type in ("time", "risk"), '"time" or "risk"')

    def predict(self, X: Any) -> Floats:
        """Predict the median time, or the risk if ``predict_type="risk"``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_samples,)
            Median times or risks.
        """
        self._check_predict_type()
        return (
            self.predict_risk(X) if self.predict_type == "risk" else self.predict_quantile(X, 0.5)
        )

    def predict_quantile(self, X: Any, q: ArrayLike, *, given: ArrayLike = 0.0) -> Floats:
        """Predict the time by which the event has happened with probability ``q``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        q : float or array-like of shape (n_quantiles,)
            Probabilities, strictly between 0 and 1.
        given : float or array-like of shape (n_samples,), default=0.0
            A time by which the row is known to have had no event. All times still count
            from 0.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_quantiles)
            Times. One that a Cox model's curve never reaches is infinite.
        """
        rows, levels = coded(self, X), read_levels(q)
        survived = read_given(given, X, len(rows))
        forecast = self._forecast(rows)
        forecast.check_follow_up(NONE, survived)
        predicted = forecast.quantile(levels.reshape(1, -1), survived)
        return predicted.reshape(len(rows), *levels.shape)

    def predict_survival(self, X: Any, times: ArrayLike, *, given: ArrayLike = 0.0) -> Floats:
        """Predict the probability of no event by each time.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        times : float or array-like of shape (n_times,)
            Non-negative times, in the unit of the training times.
        given : float or array-like of shape (n_samples,), default=0.0
            A time by which the row is known to have had no event. All times still count
            from 0.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_times)
            Survival probabilities. A Cox model's stay flat after its last event, and it warns of
            a time after the end of follow-up in the row's stratum.
        """
        rows, times = coded(self, X), read_times(times)
        survived = read_given(given, X, len(rows))
        forecast = self._forecast(rows)
        forecast.check_follow_up(times, survived)
        predicted = forecast.survival(times.reshape(1, -1), survived)
        return predicted.reshape(len(rows), *times.shape)

    def predict_mean(self, X: Any, horizon: float = np.inf, *, given: ArrayLike = 0.0) -> Floats:
        """Predict the mean time, restricted to ``horizon``.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        horizon : float, default=inf
            Later times count as this one. The Cox model needs a horizon within follow-up.
        given : float or array-like of shape (n_samples,), default=0.0
            A time by which the row is known to have had no event. All times still count
            from 0.

        Returns
        -------
        ndarray of shape (n_samples,)
            Mean times. A mean that does not exist is infinite, as is the unrestricted mean
            of a log-logistic model with ``sigma_ >= 1``.
        """
        rows, limit = coded(self, X), read_times(horizon, "horizon")
        if limit.ndim:
            raise ValueError(f"horizon must be a single time; got {horizon!r}.")
        model, fit_result = time_model_of(self)
        model.check_horizon(fit_result, rows, float(limit))
        return self._forecast(rows).mean(float(limit), read_given(given, X, len(rows)))

    def predict_survival_interval(self, X: Any, times: ArrayLike, level: float = 0.95) -> Floats:
        """Bound the true probability of no event by each time, for new rows.

        The interval comes from ``covariance_`` and, for the Cox model, the baseline's error.
        It holds at each time, not at all at once. With ``calibrate=True`` it is extended, if
        need be, to hold the calibrated prediction.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        times : float or array-like of shape (n_times,)
            Non-negative times, in the unit of the training times.
        level : float, default=0.95
            Confidence level.

        Returns
        -------
        ndarray of shape (n_samples, 2) or (n_samples, n_times, 2)
            Lower and upper bounds. A Cox model's do not hold after the end of follow-up, and a
            warning says so.
        """
        return self._survival_limits(X, times, level)

    def predict_quantile_interval(self, X: Any, q: ArrayLike, level: float = 0.95) -> Floats:
        """Bound the true quantile of the time, for new rows.

        This is the uncertainty of the quantile, as in ``predict_survival_interval``. For the
        range in which a row's own time will fall, use ``predict_quantile`` at two levels.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        q : float or array-like of shape (n_quantiles,)
            Probabilities, strictly between 0 and 1.
        level : float, default=0.95
            Confidence level.

        Returns
        -------
        ndarray of shape (n_samples, 2) or (n_samples, n_quantiles, 2)
            Lower and upper bounds. One that a Cox model's band never reaches is infinite. If
            both are, a warning says that the quantile lies after the end of follow-up.
        """
        X, levels = coded(self, X), read_levels(q)
        (model, fit_result), flat = time_model_of(self), levels.reshape(1, -1)
        critical = row_critical(fit_result.estimates, X - fit_result.mean, level)
        lower, upper = model.time_limits(fit_result, X, model.family.quantile(flat), critical)
        forecast = self._forecast(X)
        predicted = forecast.quantile(flat)
        forecast.check_earliest(np.minimum(lower, predicted))
        return holding(predicted, lower, upper, levels.shape)

    def predict_survival_function(self, X: Any, return_array: bool = False) -> NDArray[Any]:
        """Predict each row's survival function, as scikit-survival does.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        return_array : bool, default=False
            Whether to return the values at ``unique_times_`` instead.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_unique_times)
            Callables that take any non-negative times. Each has the attributes ``x``
            (``unique_times_``), ``y`` (its values there) and ``domain``.
        """
        return self._curves(X, return_array, survival=True)

    def predict_cumulative_hazard_function(
        self, X: Any, return_array: bool = False
    ) -> NDArray[Any]:
        """Predict each row's cumulative hazard function, as scikit-survival does.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        return_array : bool, default=False
            Whether to return the values at ``unique_times_`` instead.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_unique_times)
            Callables that take any non-negative times. Each has the attributes ``x``
            (``unique_times_``), ``y`` (its values there) and ``domain``.
        """
        return self._curves(X, return_array, survival=False)

    def _curves(self, X: Any, return_array: bool, *, survival: bool) -> NDArray[Any]:
        forecast, times = self._forecast(coded(self, X)), self.unique_times_
        if return_array:
            return forecast.survival(times[None]) if survival else forecast.hazard(times[None])
        rows = range(len(forecast.risk))
        return np.array([Curve(forecast[i : i + 1], survival, times) for i in rows], dtype=object)


class TimeModel(Model):
    """A model of the law of each row's time. Arrays of times have the rows on axis 0."""

    family: ClassVar[SurvivalFamily]
    sides = "the events from some censored rows"
    refusals: ClassVar[Mapping[Need, str]] = {}

    def read_outcome(self, y: Any, *, is_training: bool = False) -> SurvivalData:
        """Read times and events."""
        return read_survival(y)

    @abstractmethod
    def forecast(self, fit_result: FitResult, X: Floats, *, calibrated: bool = True) -> Forecast:
        """Return the law of these rows' times."""

    @abstractmethod
    def z_limits(self, fit_result: FitResult, X: Floats, times: Floats, critical: Floats) -> Floats:
        """Return the lower and the upper limits of each row's ``z`` at these times."""

    @abstractmethod
    def time_limits(self, fit_result: FitResult, X: Floats, z: Floats, critical: Floats) -> Floats:
        """Return the lower and upper limits of the time at which each row reaches each ``z``."""

    @abstractmethod
    def log_likelihood(
        self, fit_result: FitResult, X: Floats, data: SurvivalData, sample: Sample
    ) -> float:
        """Return the log likelihood of some new rows."""

    def check_horizon(self, fit_result: FitResult, X: Floats, horizon: float) -> None:
        """Refuse a horizon beyond the times for which the model has a curve."""

    def strata(self, fit_result: FitResult, X: Floats) -> Indices | None:
        """Number the strata of some new rows, whether or not the fit saw them."""
        return None

    def concordance(
        self, fit_result: FitResult, X: Floats, data: SurvivalData, sample: Sample
    ) -> float:
        """Return Harrell's C of some new rows."""
        return concordance(data, fit_result.predictor(X), sample.omega, self.strata(fit_result, X))

    def score(self, fit_result: FitResult, X: Floats, data: SurvivalData, sample: Sample) -> float:
        return self.concordance(fit_result, X, data, sample)

    def read_times(self, fit_result: FitResult, times: ArrayLike | None) -> Floats:
        """Check the times at which a risk is wanted."""
        if times is None:
            raise ValueError(
                "A survival model's risk is that of an event by some time, so give times."
            )
        at = read_times(times)
        if at.ndim > 1 or not at.size or not np.all((at > 0) & (at < np.inf)):
            raise ValueError(
                f"times must be one positive, finite time or a list of them; got {at}."
            )
        return at

    def occasions(self, fit_result: FitResult, times: ArrayLike | None) -> pd.Index:
        at = self.read_times(fit_result, times)
        return pd.Index(at.ravel(), name="time" if at.ndim else None)

    def linearised(self, fit_result: FitResult, X: Floats, time: float) -> Linearised:
        """Return the corrected ``z`` of some rows at one time, and how it errs."""
        return linearised(fit_result.estimates, self.scale, X, float(np.log(time)))

    def mean_risk(
        self, fit_result: FitResult, X: Floats, shares: Floats, occasion: Any, level: float
    ) -> MeanRisk:
        return averaged_risk(fit_result, self.linearised(fit_result, X, occasion), shares, level)

    def quadrature(
        self, fit_result: FitResult, X: Floats, horizon: float
    ) -> tuple[Floats, Floats, Floats]:
        """Return rising times, and weights that average these rows' survival up to the horizon.

        Add the error of each stratum's cumulative baseline at those times, shape (times, strata).
        """
        shape = float(fit_result.natural(calibrated=False).shape[0])
        z = fit_result.predictor(X, calibrated=False)
        # The nodes crowd around the log time at which the curve falls.
        end, scale = np.log(horizon), min(np.sqrt(z.var() + 1) / shape, 1.0)
        middle = min(-z.mean() / shape, end)
        first, last = np.arcsinh(np.array([-20, end - middle]) / scale)
        nodes, weights = np.polynomial.legendre.leggauss(64)
        nodes = first + (last - first) * (1 + nodes) / 2
        times = np.exp(middle + scale * np.sinh(nodes))
        weights = weights * (last - first) / 2 * scale * np.cosh(nodes) * times / horizon
        weights[-1] += 1 - weights.sum()
        return times, weights, np.ones((len(nodes), 1))

    def mean_survival(
        self, fit_result: FitResult, X: Floats, shares: Floats, horizon: float, level: float
    ) -> MeanRisk:
        """Average some rows' survival over the time up to the horizon."""
        times, weights, errors = self.quadrature(fit_result, X, horizon)
        risks = [self.mean_risk(fit_result, X, shares, time, level) for time in times.tolist()]
        return survival_over_time(risks, weights, errors)

    def data_sentences(self, study: Study) -> Iterator[str]:
        outcome = study.outcome
        if outcome.width is not None:
            yield "Some times were known only to lie in an interval."
        if outcome.sample.person is not None:
            yield "Follow-up was split into start-stop rows."
        elif outcome.entry is not None:
            yield "Each row was at risk from its time of entry."
        if study.eventless is not None:
            yield "Strata with no event add nothing to the estimates."

    def observed(self, y: Any, times: ArrayLike | None, classes: Any) -> Observed:
        return observed_times(self.read_outcome(y), times)

    def draw_noise(self, study: Study, rng: np.random.Generator) -> tuple[Indices, Floats, Floats]:
        """Return the rows to simulate, the ``z`` at which each has its event, and its follow-up."""
        rows = repeated_rows(study)
        noise = self.family.quantile(rng.uniform(_TINY, 1.0, len(rows)))
        return rows, noise, _follow_up(study.outcome, rows, rng)


def time_model_of(estimator: TimeEstimator) -> tuple[TimeModel, FitResult]:
    fit_result = result_of(estimator)
    return cast(TimeModel, fit_result.model), fit_result  # as it is in any fit of such an estimator


def _follow_up(outcome: Outcome, rows: Indices, rng: np.random.Generator) -> Floats:
    """Draw the time at which each of these rows would be censored.

    A censored row keeps its own. Any other draws one from its stratum's reverse Kaplan-Meier law,
    given that it was no earlier than the row's event. This keeps much of any dependence of
    censoring on the covariates.
    """
    if outcome.d.all():
        return np.full(len(rows), np.inf)
    reverse = outcome.censoring()
    time, strata = np.asarray(reverse.time), reverse.stratum
    sets = make_risk_sets(time, reverse.d == 1, reverse.omega, reverse.entry, strata)
    staying = 1 - sets.events / sets.at_risk(reverse.omega)
    hazard = sets.accumulated(-np.log(np.maximum(staying, _TINY)))
    law = Baseline(sets.stratum.astype(np.float64), sets.time, np.log(hazard))
    own = np.searchsorted(pairs(law.stratum, law.time), pairs(strata, time), side="right") - 1
    passed = np.where((own >= 0) & (law.stratum[own] == strata), hazard[own], 0.0)[rows]
    step = law.step_reaching(strata[rows], np.log(passed + rng.exponential(size=len(rows))))
    return np.where(outcome.d[rows] == 1, np.append(sets.time, np.inf)[step], time[rows])


def holding(predicted: Floats, lower: Floats, upper: Floats, shape: tuple[int, ...]) -> Floats:
    """Stack limits on a last axis, extended to hold the prediction."""
    bounds = np.stack([np.minimum(lower, predicted), np.maximum(upper, predicted)], axis=-1)
    return bounds.reshape(len(predicted), *shape, 2)


def read_held_out(
    model: TimeEstimator, X: Any, y: Any, sample_weight: Any
) -> tuple[Floats, SurvivalData, Sample]:
    """Return the rows that have a positive weight."""
    check_row_order(X=X, y=y, sample_weight=sample_weight)
    X, sample = read_rows(model, X, sample_weight, new_strata=True)
    data = time_model_of(model)[0].read_outcome(y)
    check_consistent_length(X, data.time)
    check_event_as_weight(data, sample.omega)
    rows = sample.omega > 0
    return X if rows.all() else X[rows], data.rows(rows), sample.rows(rows)


def observed_times(data: SurvivalData, times: ArrayLike | None) -> Observed:
    """Mark the rows that had the event by each of some horizons, if any are given."""
    data = data.tied()
    horizons = np.zeros(0) if times is None else _horizons(data, times)
    has_happened = data.event[:, None] & (data.time[:, None] <= horizons)
    return Observed(
        labels=horizons.tolist(),
        values=has_happened.astype(np.float64),
        codes=data.event.astype(np.intp),
        index="time" if times is not None and np.ndim(times) else None,
        times=data,
    )


def _horizons(data: SurvivalData, times: ArrayLike) -> Floats:
    at = np.atleast_1d(read_times(times))
    if at.ndim > 1 or not at.size or not at.all() or len(np.unique(at)) < len(at):
        raise ValueError(f"times must be one positive time, or several that differ; got {times!s}.")
    if data.entry is not None or data.has_intervals:
        raise ValueError(
            "The risk by some time cannot be validated with delayed entry, start-stop rows or "
            "intervals. Leave out times, for the concordance and the calibration slope."
        )
    require_follow_up(data, at.max())
    return at


def require_follow_up(data: SurvivalData, horizon: float) -> None:
    if horizon > data.time.max():
        raise ValueError(
            f"The time {horizon:g} is beyond follow-up, which in these rows ends at "
            f"{data.time.max():g}. Give an earlier one, in the unit of y."
        )
