"""What all survival estimators share beyond their predictions: the fit's checks, and scores."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_consistent_length

from ..._input.frames.libraries import check_row_order
from ..._input.sample import Sample
from ..._input.targets.survival_data import SurvivalData, check_event_as_weight
from ..._input.targets.times import read_survival
from ..._models.result import FitResult
from ..._typing import Floats
from ..base import DebiasedEstimator, read_rows
from .forecaster import Forecaster, time_model_of


class DebiasedSurvivalEstimator(RegressorMixin, Forecaster):
    """Base class for models of censored times."""

    def _check_settings(self) -> None:
        super()._check_settings()
        self._check_predict_type()

    def _publish(self, fit_result: FitResult) -> None:
        super()._publish(fit_result)
        self.unique_times_ = np.asarray(fit_result.times)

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
            rows of one stratum whose order is known.
        """
        model, fit_result = time_model_of(self)
        return model.score(fit_result, *read_held_out(self, X, y, sample_weight))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


def read_held_out(
    model: DebiasedEstimator, X: Any, y: Any, sample_weight: Any
) -> tuple[Floats, SurvivalData, Sample]:
    """Return the rows that have a positive weight."""
    check_row_order(X=X, y=y, sample_weight=sample_weight)
    (X, sample), data = read_rows(model, X, sample_weight, new_strata=True), read_survival(y)
    check_consistent_length(X, data.time)
    check_event_as_weight(data, sample.omega)
    rows = sample.omega > 0
    return X if rows.all() else X[rows], data.rows(rows), sample.rows(rows)
