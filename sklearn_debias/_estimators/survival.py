"""What all survival estimators share beyond their predictions: the fit's checks, and scores."""

from abc import abstractmethod
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import RegressorMixin
from sklearn.metrics import r2_score
from sklearn.utils import Tags
from sklearn.utils.validation import check_consistent_length

from .._correction.solution import Correction
from .._inference.estimates import Estimates
from .._input.frames import check_row_order
from .._input.sample import Sample
from .._input.study import Study
from .._input.survival_data import SurvivalData, check_event_as_weight
from .._input.times import read_survival
from .._prediction.concordance import concordance
from .._typing import Floats, Indices
from .base import DebiasedEstimator, coded, weighed
from .forecaster import Forecaster


class DebiasedSurvivalEstimator(RegressorMixin, Forecaster):
    """Base class for models of censored times."""

    @abstractmethod
    def _log_likelihood(self, X: Floats, data: SurvivalData, sample: Sample) -> float:
        """Return that of some new rows."""

    def _groups(self, X: Floats) -> Indices | None:
        """Number the strata of some new rows, whether or not the fit saw them."""
        return None

    def _check_settings(self) -> None:
        super()._check_settings()
        self._check_predict_type()

    def _store(self, study: Study, found: Correction, estimates: Estimates) -> None:
        super()._store(study, found, estimates)
        self.unique_times_ = np.asarray(study.times)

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
        X, data, sample = _read_held_out(self, X, y, sample_weight)
        if data.plain and self._baseline() is None:
            median = self._forecast(X).quantile(np.array([[0.5]]))[:, 0]
            return float(r2_score(data.time, median, sample_weight=sample.omega))
        return concordance(data, self._predictor(X)[0], sample.omega, self._groups(X))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        return tags


def concordance_of(model: DebiasedSurvivalEstimator, X: Any, y: Any, sample_weight: Any) -> float:
    X, data, sample = _read_held_out(model, X, y, sample_weight)
    return concordance(data, model._predictor(X)[0], sample.omega, model._groups(X))


def log_likelihood_of(
    model: DebiasedSurvivalEstimator, X: Any, y: Any, sample_weight: Any
) -> float:
    X, data, sample = _read_held_out(model, X, y, sample_weight)
    return model._log_likelihood(X, data, sample) / float(sample.omega.sum())


def strata_of(model: DebiasedSurvivalEstimator, X: Any) -> Indices | None:
    return model._groups(coded(model, X, new_strata=True))


def _read_held_out(
    model: DebiasedEstimator, X: Any, y: Any, sample_weight: Any
) -> tuple[Floats, SurvivalData, Sample]:
    """Return the rows that have a positive weight."""
    check_row_order(X=X, y=y, sample_weight=sample_weight)
    (X, sample), data = weighed(model, X, sample_weight, new_strata=True), read_survival(y)
    check_consistent_length(X, data.time)
    check_event_as_weight(data, sample.omega)
    rows = sample.omega > 0
    return X if rows.all() else X[rows], data.rows(rows), sample.rows(rows)
