"""Proportional odds regression, for ordered classes."""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, log_expit
from sklearn.utils import Tags

from .._callers import caller_sorts_labels, fault_of_caller
from .._constants import FEW_COLUMNS
from .._data.coding import Coding
from .._data.study import Outcome, Study, make_study
from .._data.targets import ordered_outcome
from .._data.weights import Sample
from .._inference.parameters import Parameters, ThresholdScale
from .._likelihood.families import OrderedLogistic
from .._likelihood.likelihoods import OrderedLikelihood
from .._prediction.bands import Linearised, MeanRisk, mean_risk
from .._result import FitResult
from .._text import listing
from .._typing import Floats
from .base import public_estimator
from .classifiers import Classifier, ManyClassModel


@public_estimator
class DebiasedOrdinalRegression(Classifier):
    """Proportional odds regression, corrected for the bias that many covariates cause.

    The probability that ``y`` is at most class ``j`` is ``expit(thresholds_[j] - x @ coef_)``, as
    in R's ``polr``. ``y`` holds numbers or an ordered category, with up to 100 values.

    Parameters
    ----------
    %(penalty)s
    %(stopping)s
    %(sampling)s

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels that occur, from the lowest to the highest.
    coef_ : ndarray of shape (n_coefficients,)
        Corrected log odds ratios of a higher class.
    thresholds_ : ndarray of shape (n_classes - 1,)
        The corrected thresholds. In ``summary`` they are the first rows, named like ``(low|high)``.
    calibrated_thresholds_ : ndarray of shape (n_classes - 1,)
        With ``calibrate=True``, those that go with ``calibrated_coef_``.
    raw_coef_, raw_thresholds_ : ndarray
        The fit before correction: maximum likelihood or, failing that, a penalised fit.
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedOrdinalRegression
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 300))
    >>> y = np.digitize(2 * X[:, 0] + rng.logistic(size=1000), [-2, 0, 1, 3])
    >>> model = DebiasedOrdinalRegression().fit(X, y)
    >>> print(f"raw {model.raw_coef_[0]:.1f}, corrected {model.coef_[0]:.1f}")
    raw 2.9, corrected 2.2
    """

    def __init__(
        self,
        *,
        alpha: float | str = "auto",
        calibrate: bool = False,
        focus: Any = "auto",
        tol: float = 1e-6,
        max_iter: int = 1000,
        formula: str | None = None,
        cluster: str | int | None = None,
        robust: bool = False,
        weight_type: str = "counts",
    ) -> None:
        self.alpha = alpha
        self.calibrate = calibrate
        self.focus = focus
        self.tol = tol
        self.max_iter = max_iter
        self.formula = formula
        self.cluster = cluster
        self.robust = robust
        self.weight_type = weight_type

    @property
    def classes_(self) -> Any:
        """The labels that occur, from the lowest to the highest."""
        if "classes_" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute 'classes_'")
        labels = vars(self)["classes_"]
        fault = "" if _is_sorted(labels) else fault_of_caller(labels)
        if fault:
            raise ValueError(
                f"{fault}, but their order on the scale is {listing(labels)}. Give y as its "
                "integer codes, such as y.cat.codes."
            )
        return labels[self._shown_order()]

    @classes_.setter
    def classes_(self, labels: Any) -> None:
        self.__dict__["classes_"] = labels

    def _shown_order(self) -> Any:
        """Return the order of the classes for this caller: the scale's, or that of sorting."""
        labels = vars(self)["classes_"]
        if _is_sorted(labels) or not caller_sorts_labels():
            return slice(None)
        return np.argsort(labels)

    def _model(self) -> OrdinalModel:
        return OrdinalModel()

    def _attributes(self, values: Parameters) -> dict[str, Any]:
        return {"coef_": values.coef.copy(), "thresholds_": values.intercept.copy()}

    def _parameters(self, like: Parameters) -> Parameters:
        return Parameters(np.ravel(vars(self)["thresholds_"]), np.ravel(self.coef_), like.shape)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.poor_score = True  # on classes that have no order
        return tags


class OrdinalModel(ManyClassModel):
    """Ordered classes. The log odds of passing any threshold is linear in the columns."""

    name, long_name, ratio = "ordinal", "proportional odds regression", "odds ratio"
    family, scale, firth_rank = OrderedLogistic(), ThresholdScale(), FEW_COLUMNS
    empty_level_words = "there is only the lowest or only the highest class"
    is_ordered = True
    intercept_words = " besides the thresholds"

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        outcome, classes = ordered_outcome(y, sample)
        return replace(make_study(X, sample, sample.omega > 0, coding, outcome), classes=classes)

    def likelihood(self, outcome: Outcome) -> OrderedLikelihood:
        return OrderedLikelihood(self.family, outcome, intercept=True)

    def title(self, fit_result: FitResult) -> str:
        return "odds of a higher class"

    def summary_index(self, fit_result: FitResult, labels: list[str]) -> list[str]:
        thresholds = [f"({low}|{high})" for low, high in pairwise(np.asarray(fit_result.classes))]
        return thresholds + labels

    def _margins(self, fit_result: FitResult, X: Floats, *, calibrated: bool = False) -> Floats:
        """Return the log odds of passing each threshold, and of the ends, (n, classes + 1)."""
        gaps = fit_result.natural(calibrated=calibrated).shape
        below = np.r_[-np.inf, 0.0, gaps.cumsum(), np.inf]
        return fit_result.predictor(X, calibrated=calibrated)[:, None] - below

    def log_probabilities(self, fit_result: FitResult, X: Floats, *, calibrated: bool) -> Floats:
        margins = self._margins(fit_result, X, calibrated=calibrated)
        gaps = np.r_[np.inf, fit_result.natural(calibrated=calibrated).shape, np.inf]
        return log_expit(margins[:, :-1]) + log_expit(-margins[:, 1:]) + np.log(-np.expm1(-gaps))

    def _slopes(self, fit_result: FitResult, X: Floats, margin: int) -> Floats:
        """Return the slopes of one of the margins on a summary's rows."""
        count = len(fit_result.estimates.values.intercept)
        return fit_result.estimates.slopes(X, -1.0 * (np.arange(count) == margin - 1))

    def log_odds_slopes(self, fit_result: FitResult, X: Floats, which: int) -> Floats:
        margins = self._margins(fit_result, X)[:, which : which + 2]
        (lower, upper), gap = margins.T, -np.diff(margins[:1])[0, 0]
        rest, odds = expit(-lower) + expit(upper) + 1e-300, np.exp(-gap) / -np.expm1(-gap)
        first, second = (self._slopes(fit_result, X, which + end) for end in (0, 1))
        on_log = (expit(-lower) + odds) * first.T - (expit(upper) + odds) * second.T
        return (on_log / rest).T

    def mean_risk(
        self, fit_result: FitResult, X: Floats, shares: Floats, occasion: Any, level: float
    ) -> MeanRisk:
        which = np.asarray(fit_result.classes).tolist().index(occasion)
        margins, covariance = (
            self._margins(fit_result, X),
            np.nan_to_num(fit_result.estimates.covariance),
        )
        none, passing = np.zeros(len(X)), []
        for margin in (which, which + 1):
            z, slopes = margins[:, margin].clip(-700, 700), self._slopes(fit_result, X, margin)
            rows = Linearised(z, slopes, none.astype(np.intp), none)
            passing.append(mean_risk(self.family, rows, shares, covariance, 1))
        first, second = passing
        return MeanRisk(first.value - second.value, first.slopes - second.slopes, none[:1], 0.0)


def _is_sorted(labels: NDArray[Any]) -> bool:
    return bool((labels[:-1] < labels[1:]).all())
