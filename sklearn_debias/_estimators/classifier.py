"""What the classifiers share."""

from typing import Any, cast

import numpy as np
from numpy.typing import NDArray
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_consistent_length

from .._input.frames.libraries import check_row_order, to_pandas
from .._input.targets.classes import read_labels
from .._models.classes.class_model import ClassModel
from .._models.result import FitResult
from .._typing import Floats
from .base import DebiasedEstimator, coded, read_rows, result_of


class Classifier(ClassifierMixin, DebiasedEstimator):
    """Base class for the estimators whose outcome is a class."""

    def _publish(self, fit_result: FitResult) -> None:
        super()._publish(fit_result)
        self.classes_: Any = fit_result.classes

    def _shown_order(self) -> Any:
        """Return the order of ``classes_`` among the model's classes."""
        return slice(None)

    def _log_probabilities(self, X: Floats) -> Floats:
        fit_result = result_of(self)
        logs = class_model_of(fit_result).log_probabilities(fit_result, X, calibrated=True)
        return logs[:, self._shown_order()]

    def predict(self, X: Any) -> NDArray[Any]:
        """Predict the likeliest class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_samples,)
            Labels from ``classes_``.
        """
        likeliest = self._log_probabilities(coded(self, X)).argmax(axis=1)
        return self.classes_[likeliest]

    def predict_proba(self, X: Any) -> Floats:
        """Predict the probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            Probabilities, in the order of ``classes_``.
        """
        rows, fit_result = coded(self, X), result_of(self)
        return class_model_of(fit_result).probabilities(fit_result, rows)[:, self._shown_order()]

    def predict_log_proba(self, X: Any) -> Floats:
        """Predict the log probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            Log probabilities, in the order of ``classes_``.
        """
        return self._log_probabilities(coded(self, X))

    def predict_proba_interval(self, X: Any, level: float = 0.95) -> Floats:
        """Bound the true probability of each class, for new rows.

        The interval comes from ``covariance_``, on the scale of the log odds. With
        ``calibrate=True`` it is extended, if need be, to hold the calibrated prediction.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        level : float, default=0.95
            Confidence level.

        Returns
        -------
        ndarray of shape (n_samples, n_classes, 2) or (n_samples, 2)
            Lower and upper bounds. Logistic regression of two classes gives only those of
            ``classes_[1]``.
        """
        rows, fit_result = coded(self, X), result_of(self)
        return class_model_of(fit_result).probability_limits(fit_result, rows, level)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Return the share of rows whose class is predicted rightly.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.
        y : array-like of shape (n_samples,)
            The true labels.
        sample_weight : array-like of shape (n_samples,), default=None
            The weight of each row.

        Returns
        -------
        float
            The accuracy.
        """
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        weights = None if sample_weight is None else np.asarray(to_pandas(sample_weight), float)
        X = read_rows(self, X, None if weights is None else weights != 0)[0]
        labels, predicted = read_labels(to_pandas(y), fractions=True), self._log_probabilities(X)
        check_consistent_length(labels, predicted)
        if (labels.dtype.kind in "biuf") != (self.classes_.dtype.kind in "biuf"):
            raise ValueError("y mixes text and numbers with the classes that fit saw.")
        return float(np.average(self.classes_[predicted.argmax(axis=1)] == labels, weights=weights))


def class_model_of(fit_result: FitResult) -> ClassModel:
    return cast(ClassModel, fit_result.model)  # as it is in any classifier's fit
