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
from .._prediction.bands import RowRisks
from .._result import Account, FitResult
from .._text import listing
from .._typing import Floats
from .base import DebiasedEstimator, coded, read_rows, result_of

#: The description of a fit names this many classes, and counts the rest.
_MOST_LISTED_CLASSES = 7
#: numpy's codes for the kinds of number: boolean, integer, unsigned integer and float.
_NUMBER_KINDS = "biuf"


class Classifier(ClassifierMixin, DebiasedEstimator):
    """Base class for the estimators whose outcome is a class."""

    def _publish(self, fit_result: FitResult) -> None:
        super()._publish(fit_result)
        self.classes_: Any = fit_result.classes

    def _shown_order(self) -> Any:
        """Return the index that puts the model's classes in the order of ``classes_``."""
        return slice(None)

    def _log_probabilities(self, X: Floats) -> Floats:
        """Return each coded row's log probabilities, in the order of ``classes_``."""
        fit_result = result_of(self)
        model = class_model_of(fit_result)
        log_probabilities = model.log_probabilities(fit_result, X, calibrated=True)
        return log_probabilities[:, self._shown_order()]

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
        rows = coded(self, X)
        fit_result = result_of(self)
        probabilities = class_model_of(fit_result).probabilities(fit_result, rows)
        return probabilities[:, self._shown_order()]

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
        rows = coded(self, X)
        fit_result = result_of(self)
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
        weights = None
        has_weight = None
        if sample_weight is not None:
            weights = np.asarray(to_pandas(sample_weight), float)
            has_weight = weights != 0
        # The levels of a row of weight 0 are not read, so it may have one that fit did not see.
        rows, _ = read_rows(self, X, has_weight)
        labels = read_labels(to_pandas(y), fractions=True)
        log_probabilities = self._log_probabilities(rows)
        check_consistent_length(labels, log_probabilities)

        labels_are_numbers = labels.dtype.kind in _NUMBER_KINDS
        classes_are_numbers = self.classes_.dtype.kind in _NUMBER_KINDS
        if labels_are_numbers != classes_are_numbers:
            raise ValueError("y mixes text and numbers with the classes that fit saw.")
        predicted = self.classes_[log_probabilities.argmax(axis=1)]
        return float(np.average(predicted == labels, weights=weights))


class ClassModel(Model):
    """A model of ordered or unordered classes."""

    sides = "the classes"
    is_ordered: ClassVar[bool] = False

    def observed(self, y: Any, times: ArrayLike | None, classes: Any) -> Observed:
        """Turn the classes in ``y`` into binary outcomes, for validation.

        There is an outcome for each class: whether the row is of that class or, if the classes
        are ordered, of at least that class. If ``classes`` is None they are taken from ``y``.
        """
        labels = read_labels(to_pandas(y), fractions=self.is_ordered)
        if classes is None and self.is_ordered:
            _, classes = ordered_outcome(y, Sample.counted(np.ones(len(labels))))
        elif classes is None:
            classes = np.unique(labels)
        known_classes = pd.Index(as_comparable(classes))
        codes = known_classes.get_indexer(as_comparable(labels))
        is_unknown = codes < 0
        if is_unknown.any():
            raise ValueError(
                f"y has the classes {listing(pd.unique(labels[is_unknown]))}, which fit did not "
                f"see; it saw {listing(classes)}."
            )

        # classes_in_block[i, j] tells whether a row of class i has outcome j.
        n_classes = len(classes)
        if self.is_ordered:
            classes_in_block = np.tri(n_classes, dtype=np.bool_)
            index_name = "at least"
        else:
            classes_in_block = np.eye(n_classes, dtype=np.bool_)
            index_name = "class"

        # The first outcome may add nothing. Every row is of at least the lowest class, and of two
        # classes the first is the complement of the second.
        first_outcome = 1 if self.is_ordered or n_classes == 2 else 0
        classes_in_block = classes_in_block[:, first_outcome:]
        return Observed(
            labels=classes[first_outcome:],
            values=classes_in_block[codes].astype(np.float64),
            codes=codes,
            index=index_name if n_classes > 2 else None,
            classes=known_classes,
            classes_in_block=classes_in_block,
        )

    @abstractmethod
    def log_probabilities(self, fit_result: FitResult, X: Floats, *, calibrated: bool) -> Floats:
        """Return the log probability of each class for some coded rows, shape (n, classes)."""

    def probabilities(self, fit_result: FitResult, X: Floats) -> Floats:
        """Return the predicted probability of each class, shape (n, classes)."""
        return np.exp(self.log_probabilities(fit_result, X, calibrated=True))

    @abstractmethod
    def probability_limits(self, fit_result: FitResult, X: Floats, level: float) -> Floats:
        """Return the lower and the upper limits of the probabilities, on the last axis."""

    def against(self, fit_result: FitResult, reference: Any) -> FitResult:
        """Return the result in which every other class is compared with the class ``reference``."""
        raise ValueError("reference is only for three or more classes. Leave it out.")


class ManyClassModel(ClassModel):
    """The ordinal or the multinomial model, which report a probability for each class."""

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
    def log_odds_slopes(self, fit_result: FitResult, X: Floats, class_index: int) -> Floats:
        """Return the gradient of each coded row's log odds of one class against all the others.

        The shape is (n, parameters), with the parameters in the order of a summary's rows.
        """

    def probability_limits(self, fit_result: FitResult, X: Floats, level: float) -> Floats:
        """Return the limits of each class's probability, shape (n, classes, 2).

        They are Wald's limits of the class's log odds against all the others. By the delta method
        those have the variance ``g' V g``, where ``g`` is their gradient and ``V`` is
        ``covariance_``. The limits are extended, if need be, to hold the calibrated probability.
        See "Intervals on predictions" in ``doc/intervals.rst``.
        """
        estimates = fit_result.estimates
        covariance = np.nan_to_num(estimates.covariance)  # it is NaN for dropped columns
        log_probabilities = self.log_probabilities(fit_result, X, calibrated=False)
        # A probability that has rounded to 1 would have infinite log odds.
        log_probabilities = np.minimum(log_probabilities, -1e-300)
        log_odds = log_probabilities - np.log(-np.expm1(log_probabilities))

        half_width = np.empty_like(log_odds)
        no_baseline_slope = np.zeros(len(X))  # these models have no free baseline
        for class_index in range(log_odds.shape[1]):
            slopes = self.log_odds_slopes(fit_result, X, class_index)
            variance = np.einsum("ij,ij->i", slopes @ covariance, slopes).clip(0)
            degrees = estimates.degrees_of(slopes, no_baseline_slope)
            half_width[:, class_index] = critical_value(level, degrees) * np.sqrt(variance)

        predicted = self.probabilities(fit_result, X)
        lower = np.minimum(expit(log_odds - half_width), predicted)
        upper = np.maximum(expit(log_odds + half_width), predicted)
        return np.stack([lower, upper], axis=-1)

    def occasions(self, fit_result: FitResult, times: ArrayLike | None) -> pd.Index:
        super().occasions(fit_result, times)  # which refuses any times
        return pd.Index(fit_result.classes, name="class")

    def row_risks(self, fit_result: FitResult, X: Floats, occasion: Any) -> RowRisks:
        """Return each coded row's probability of the class ``occasion``, with its gradient."""
        class_index = index_of_class(fit_result, occasion)
        risk = np.exp(self.log_probabilities(fit_result, X, calibrated=False)[:, class_index])
        slope_in_log_odds = risk * (1 - risk)
        slopes = slope_in_log_odds[:, None] * self.log_odds_slopes(fit_result, X, class_index)
        return RowRisks(risk, slopes)

    def outcome_words(self, fit_result: FitResult, account: Account) -> str:
        classes = np.asarray(fit_result.classes)
        return f", in {len(classes)} classes ({listing(classes.tolist(), _MOST_LISTED_CLASSES)})"


def class_model_of(fit_result: FitResult) -> ClassModel:
    """Return the model of a classifier's fit, which is always a ``ClassModel``."""
    return cast(ClassModel, fit_result.model)


def index_of_class(fit_result: FitResult, label: Any) -> int:
    """Return the index of a label among the classes of a fit."""
    classes: list[Any] = np.asarray(fit_result.classes).tolist()
    return classes.index(label)


def class_study(
    X: Floats, y: Any, sample: Sample, coding: Coding, intercept: bool, class_weight: Any
) -> Study:
    """Make the study of two or more unordered classes, from the rows of positive weight."""
    outcome, classes = class_outcome(y, sample, class_weight)
    is_present = sample.omega > 0
    study = make_study(X, sample, is_present, coding, outcome, intercept=intercept)
    return replace(study, classes=classes)


def weight_sentences(class_weight: Any) -> Iterator[str]:
    if class_weight is not None:
        yield "The rows were weighted by their class, which shifts the predicted probabilities."


def as_comparable(labels: Any) -> Any:
    """Return labels as an array in which booleans are 0 and 1, so that they match those numbers."""
    labels = np.asarray(labels)
    return labels.astype(np.int64) if labels.dtype == np.bool_ else labels
