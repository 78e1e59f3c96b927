"""The predictions that all survival estimators share."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ..._input.targets.requests import read_given, read_levels, read_times
from ..._prediction.curves import Curve
from ..._prediction.intervals import row_critical
from ..._typing import NONE, Floats
from ..base import coded
from .time_estimator import TimeEstimator, holding, time_model_of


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
