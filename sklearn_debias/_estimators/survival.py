"""The predictions and scores that all survival estimators share."""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_consistent_length

from .._correction.solution import Correction
from .._families import SurvivalFamily
from .._inference.estimates import Estimates
from .._inference.summary import critical_value
from .._input.frames import check_row_order
from .._input.study import Study
from .._input.times import SurvivalData, read_survival
from .._prediction.concordance import concordance
from .._prediction.curves import Curve, read_times
from .._prediction.forecast import Forecast
from .._typing import Floats, Indices
from .base import DebiasedEstimator, coded, counted


class DebiasedSurvivalEstimator(RegressorMixin, DebiasedEstimator):
    """Base class for models of censored times."""

    _family: ClassVar[SurvivalFamily]
    predict_type: str

    @abstractmethod
    def _forecast(self, X: Floats, *, calibrated: bool = True) -> Forecast:
        """Return the law of these rows' times."""

    @abstractmethod
    def _error(self, X: Floats, times: Floats) -> Floats:
        """Return the standard error of each row's ``z`` at these times."""

    @abstractmethod
    def _log_likelihood(self, X: Floats, data: SurvivalData, counts: Floats) -> float:
        """Return that of some new rows."""

    def _stratum_of(self, X: Floats) -> Indices | None:
        return None

    def _check_horizon(self, X: Floats, horizon: float) -> None:
        """Refuse one beyond the times for which the model has a curve."""

    def _check_predict_type(self) -> None:
        self._require("predict_type", self.predict_type in ("time", "risk"), '"time" or "risk"')

    def _check_settings(self) -> None:
        super()._check_settings()
        self._check_predict_type()

    def _store(self, study: Study, found: Correction, estimates: Estimates) -> None:
        super()._store(study, found, estimates)
        self.unique_times_ = np.asarray(study.times)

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
        return self._predictor(coded(self, X))[0]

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
        X, levels = coded(self, X), _read_levels(q)
        found = self._forecast(X).quantile(levels.reshape(1, -1), _read_given(given, len(X)))
        return found.reshape(len(X), *levels.shape)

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
            Survival probabilities. A Cox model's stay flat after its last event.
        """
        X, times = coded(self, X), read_times(times)
        found = self._forecast(X).survival(times.reshape(1, -1), _read_given(given, len(X)))
        return found.reshape(len(X), *times.shape)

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
        X, limit = coded(self, X), read_times(horizon, "horizon")
        if limit.ndim:
            raise ValueError(f"horizon must be a single time; got {horizon!r}.")
        self._check_horizon(X, float(limit))
        return self._forecast(X).mean(float(limit), _read_given(given, len(X)))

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
            Lower and upper bounds.
        """
        X, times = coded(self, X), read_times(times)
        flat = times.reshape(1, -1)
        z = self._forecast(X, calibrated=False).z(flat)
        reach = critical_value(level) * self._error(X, flat)
        lower, upper = np.exp(-self._family.cumulative_hazard(np.array([z + reach, z - reach])))
        return _holding(self._forecast(X).survival(flat), lower, upper, times.shape)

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
            Lower and upper bounds. One that a Cox model's band never reaches is infinite.
        """
        X, levels = coded(self, X), _read_levels(q)
        flat, forecast = levels.reshape(1, -1), self._forecast(X, calibrated=False)
        z = self._family.quantile(flat)
        reach = critical_value(level) * self._error(X, forecast.time_at(z))
        lower, upper = forecast.time_at(z - reach), forecast.time_at(z + reach)
        return _holding(self._forecast(X).quantile(flat), lower, upper, levels.shape)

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

    def score(self, X: Any, y: Any, sample_weight: ArrayLike | None = None) -> float:
        """Return Harrell's C, or for a parametric model of plain times, R² of the median.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        y : array-like of length n_samples
            The outcome, in any form that ``fit`` takes.
        sample_weight : array-like of shape (n_samples,), default=None
            How many rows each row stands for, in whole numbers.

        Returns
        -------
        float
            The score, whatever ``predict_type`` is. Higher is better. C compares only the
            rows of one stratum whose order is known.
        """
        X, data, counts = _read_held_out(self, X, y, sample_weight)
        if data.plain and self._baseline() is None:
            median = self._forecast(X).quantile(np.array([[0.5]]))[:, 0]
            return float(r2_score(data.time, median, sample_weight=counts))
        return concordance(data, self._predictor(X)[0], counts, self._stratum_of(X))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


def concordance_of(model: DebiasedSurvivalEstimator, X: Any, y: Any, sample_weight: Any) -> float:
    X, data, counts = _read_held_out(model, X, y, sample_weight)
    return concordance(data, model._predictor(X)[0], counts, model._stratum_of(X))


def log_likelihood_of(
    model: DebiasedSurvivalEstimator, X: Any, y: Any, sample_weight: Any
) -> float:
    X, data, counts = _read_held_out(model, X, y, sample_weight)
    return model._log_likelihood(X, data, counts) / float(counts.sum())


def _read_held_out(
    model: DebiasedEstimator, X: Any, y: Any, sample_weight: Any
) -> tuple[Floats, SurvivalData, Floats]:
    check_row_order(X=X, y=y, sample_weight=sample_weight)
    (X, counts), data = counted(model, X, sample_weight), read_survival(y)
    check_consistent_length(X, data.time)
    return X, data, counts


def _read_levels(q: ArrayLike) -> Floats:
    levels = np.asarray(q, dtype=np.float64)
    if not np.all((levels > 0) & (levels < 1)):
        raise ValueError(f"q must lie strictly between 0 and 1; got {q!r}.")
    return levels


def _read_given(given: ArrayLike, n: int) -> Floats | None:
    """Return a column of times, or None if they are no condition."""
    times = read_times(given, "given")
    if times.shape not in ((), (n,)) or np.isinf(times).any():
        raise ValueError(f"given must be one finite time, or one for each of the {n} rows of X.")
    return np.broadcast_to(times, n)[:, None] if times.any() else None


def _holding(predicted: Floats, lower: Floats, upper: Floats, shape: tuple[int, ...]) -> Floats:
    bounds = np.stack([np.minimum(lower, predicted), np.maximum(upper, predicted)], axis=-1)
    return bounds.reshape(len(predicted), *shape, 2)
