"""What the models and the estimators of classes share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit
from sklearn.base import ClassifierMixin
from sklearn.utils.validation import check_consistent_length

from .._data.coding import Coding
from .._data.libraries import check_row_order, to_pandas
from .._data.study import Study, make_study
from .._data.targets import class_outcome, ordered_outcome, read_labels
from .._data.weights import Sample
from .._inference.limits import critical_value
from .._model import NO_CURVE, Model, Need, Observed
from .._result import Account, FitResult
from .._text import listing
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


class ClassModel(Model):
    """A model of ordered or unordered classes."""

    sides = "the classes"
    is_ordered: ClassVar[bool] = False

    def observed(self, y: Any, times: ArrayLike | None, classes: Any) -> Observed:
        """Set each class against the rest or, if they are ordered, each one and those above it."""
        labels = read_labels(to_pandas(y), fractions=self.is_ordered)
        if classes is None and self.is_ordered:
            classes = ordered_outcome(y, Sample.counted(np.ones(len(labels))))[1]
        elif classes is None:
            classes = np.unique(labels)
        known = pd.Index(as_comparable(classes))
        codes = known.get_indexer(as_comparable(labels))
        if (codes < 0).any():
            raise ValueError(
                f"y has the classes {listing(pd.unique(labels[codes < 0]))}, which fit did not "
                f"see; it saw {listing(classes)}."
            )

        places = np.arange(len(classes))
        relation = np.greater_equal if self.is_ordered else np.equal
        # All rows are at least of the lowest class, and the first of two says what the second does.
        first = int(self.is_ordered or len(classes) == 2)
        members = relation.outer(places, places)[:, first:]
        index = "at least" if self.is_ordered else "class"
        return Observed(
            labels=classes[first:],
            values=members[codes].astype(np.float64),
            codes=codes,
            index=index if len(classes) > 2 else None,
            classes=known,
            members=members,
        )

    @abstractmethod
    def log_probabilities(self, fit_result: FitResult, X: Floats, *, calibrated: bool) -> Floats:
        """Return the log probability of each class for some coded rows, shape (n, classes)."""

    def probabilities(self, fit_result: FitResult, X: Floats) -> Floats:
        return np.exp(self.log_probabilities(fit_result, X, calibrated=True))

    @abstractmethod
    def probability_limits(self, fit_result: FitResult, X: Floats, level: float) -> Floats:
        """Return limits on the probabilities, on the last axis."""

    def against(self, fit_result: FitResult, reference: Any) -> FitResult:
        """Return the result with each other class compared with this one."""
        raise ValueError("reference is only for three or more classes. Leave it out.")


class ManyClassModel(ClassModel):
    """A model that reports on each of its classes."""

    refusals: ClassVar[Mapping[Need, str]] = {
        "survival curve": NO_CURVE,
        "residuals": (
            "In {model} no one number is a row's residual. Compare y with predict_proba, or take "
            "the residuals of a fit to two classes."
        ),
        "simulation": (
            "bootstrap does not simulate {model}, whose rare classes would vanish from some "
            "resamples. Use summary()."
        ),
    }

    @abstractmethod
    def log_odds_slopes(self, fit_result: FitResult, X: Floats, which: int) -> Floats:
        """Return the slopes of one class's log odds on a summary's rows, shape (n, rows)."""

    def probability_limits(self, fit_result: FitResult, X: Floats, level: float) -> Floats:
        """Return Wald's limits on the log odds, extended to hold any calibrated probability."""
        estimates, limits = fit_result.estimates, []
        logs, covariance = (
            self.log_probabilities(fit_result, X, calibrated=False),
            estimates.covariance,
        )
        for which, log in enumerate(np.minimum(logs, -1e-300).T):
            slopes = self.log_odds_slopes(fit_result, X, which)
            error = np.sqrt(
                np.einsum("ij,ij->i", slopes @ np.nan_to_num(covariance), slopes).clip(0)
            )
            degrees = estimates.degrees_of(slopes, 0 * error)
            reach = critical_value(level, degrees) * error
            limits.append(expit(log - np.log(-np.expm1(log)) + [-reach, reach]))
        lower, upper = np.transpose(limits, (1, 2, 0))
        predicted = self.probabilities(fit_result, X)
        return np.stack([np.minimum(lower, predicted), np.maximum(upper, predicted)], axis=-1)

    def occasions(self, fit_result: FitResult, times: ArrayLike | None) -> pd.Index:
        super().occasions(fit_result, times)  # which refuses any times
        return pd.Index(fit_result.classes, name="class")

    def outcome_words(self, fit_result: FitResult, account: Account) -> str:
        classes = np.asarray(fit_result.classes)
        return f", in {len(classes)} classes ({listing(classes.tolist(), 7)})"


def class_model_of(fit_result: FitResult) -> ClassModel:
    return cast(ClassModel, fit_result.model)  # as it is in any classifier's fit


def class_study(
    X: Floats, y: Any, sample: Sample, coding: Coding, intercept: bool, class_weight: Any
) -> Study:
    """Read unordered classes."""
    outcome, classes = class_outcome(y, sample, class_weight)
    study = make_study(X, sample, sample.omega > 0, coding, outcome, intercept=intercept)
    return replace(study, classes=classes)


def weight_sentences(class_weight: Any) -> Iterator[str]:
    if class_weight is not None:
        yield "The rows were weighted by their class, which shifts the predicted probabilities."


def as_comparable(labels: Any) -> Any:
    """Make booleans match the numbers 0 and 1."""
    labels = np.asarray(labels)
    return labels.astype(np.int64) if labels.dtype == np.bool_ else labels
