"""What all estimators of times share: a risk, and a score."""

from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_consistent_length

from ..._input.frames.libraries import check_row_order
from ..._input.sample import Sample
from ..._input.targets.requests import read_times
from ..._input.targets.survival_data import SurvivalData, check_event_as_weight
from ..._models.result import FitResult
from ..._models.times.time_model import TimeModel
from ..._prediction.forecast import Forecast
from ..._prediction.intervals import row_critical
from ..._typing import Floats
from ..base import DebiasedEstimator, coded, read_rows, result_of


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


def time_model_of(estimator: TimeEstimator) -> tuple[TimeModel, FitResult]:
    fit_result = result_of(estimator)
    return cast(TimeModel, fit_result.model), fit_result  # as it is in any fit of such an estimator


def holding(predicted: Floats, lower: Floats, upper: Floats, shape: tuple[int, ...]) -> Floats:
    """Stack limits on a last axis, extended to hold the prediction."""
    bounds = np.stack([np.minimum(lower, predicted), np.maximum(upper, predicted)], axis=-1)
    return bounds.reshape(len(predicted), *shape, 2)
