"""What the models of classes share."""

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from ..._inference.limits import critical_value
from ..._input.frames.coding import Coding
from ..._input.sample import Sample
from ..._input.study import Study, make_study
from ..._input.targets.classes import class_outcome
from ..._text import listing
from ..._typing import Floats
from ..model import NO_CURVE, Model, Need
from ..result import Account, FitResult


class ClassModel(Model):
    """A model of ordered or unordered classes."""

    sides = "the classes"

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
