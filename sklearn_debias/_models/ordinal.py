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
from .classifiers import Classifier, ManyClassModel, index_of_class

#: A mean risk leaves out rows whose ``z`` is infinite, so infinite log odds are replaced by these.
#: Their exponential is still finite, and their probability is 0 or 1 to within 1e-304.
_MAX_LOG_ODDS = 700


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
        # Some of scikit-learn would mix up labels that do not sort as their scale does, in whatever
        # order it got them. See "Ordered classes" in ``doc/classes.rst``.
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
        """Keep the classes in the scale's order, unless the caller takes them to be sorted."""
        labels = vars(self)["classes_"]
        if _is_sorted(labels) or not caller_sorts_labels():
            return slice(None)
        return np.argsort(labels)

    def _model(self) -> OrdinalModel:
        return OrdinalModel()

    def _attributes(self, values: Parameters) -> dict[str, Any]:
        return {"coef_": values.coef.copy(), "thresholds_": values.intercept.copy()}

    def _parameters(self, like: Parameters) -> Parameters:
        thresholds = np.ravel(vars(self)["thresholds_"])
        return Parameters(thresholds, np.ravel(self.coef_), like.shape)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        # scikit-learn's checks measure the accuracy on classes that have no order.
        tags.classifier_tags.poor_score = True
        return tags


class OrdinalModel(ManyClassModel):
    """Ordered classes. The log odds of passing any threshold are linear in the columns.

    With the classes numbered from 0, the *cumulative logit* ``L_j`` is the log odds that a row's
    class is at least ``j``. It is ``x @ coef_ - thresholds_[j - 1]``. Among the natural parameters,
    the intercept is minus the lowest threshold, and the shape holds the gaps between thresholds.
    See "Ordered classes" in ``doc/theory.rst``.
    """

    name = "ordinal"
    long_name = "proportional odds regression"
    family = OrderedLogistic()
    scale = ThresholdScale()
    ratio = "odds ratio"
    firth_rank = FEW_COLUMNS
    empty_level_words = "there is only the lowest or only the highest class"
    is_ordered = True
    intercept_words = " besides the thresholds"

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        outcome, classes = ordered_outcome(y, sample)
        is_present = sample.omega > 0
        study = make_study(X, sample, is_present, coding, outcome)
        return replace(study, classes=classes)

    def likelihood(self, outcome: Outcome) -> OrderedLikelihood:
        return OrderedLikelihood(self.family, outcome, intercept=True)

    def title(self, fit_result: FitResult) -> str:
        return "odds of a higher class"

    def summary_index(self, fit_result: FitResult, labels: list[str]) -> list[str]:
        thresholds = [f"({low}|{high})" for low, high in pairwise(np.asarray(fit_result.classes))]
        return thresholds + labels

    def _cumulative_logits(self, fit_result: FitResult, X: Floats) -> Floats:
        """Return the corrected ``cumulative_logits`` of some coded rows."""
        z = fit_result.predictor(X, calibrated=False)
        return cumulative_logits(z, fit_result.natural(calibrated=False).shape)

    def log_probabilities(self, fit_result: FitResult, X: Floats, *, calibrated: bool) -> Floats:
        z = fit_result.predictor(X, calibrated=calibrated)
        return class_log_probabilities(z, fit_result.natural(calibrated=calibrated).shape)

    def _cumulative_logit_slopes(self, fit_result: FitResult, X: Floats, j: int) -> Floats:
        """Return the gradient of each row's ``L_j``, shape (n, parameters).

        It is ``x`` for the coefficients, and -1 for the threshold below class ``j``. The two
        infinite logits have no threshold.
        """
        estimates = fit_result.estimates
        n_thresholds = len(estimates.values.intercept)
        is_its_threshold = np.arange(n_thresholds) == j - 1
        return estimates.slopes(X, -is_its_threshold.astype(np.float64))

    def log_odds_slopes(self, fit_result: FitResult, X: Floats, class_index: int) -> Floats:
        """Return the gradient of the log odds of class ``j``, shape (n, parameters).

        It is the gradient of ``log(P)`` over ``1 - P``, where ``P`` is the class's probability.
        From the product in ``class_log_probabilities``, with ``c = 1 / (exp(gap) - 1)``::

            d log(P) = (P(below j) + c) * dL_j - (P(above j) + c) * dL_{j+1}
        """
        logits = self._cumulative_logits(fit_result, X)
        logit_at_least = logits[:, class_index]
        logit_above = logits[:, class_index + 1]
        probability_below = expit(-logit_at_least)
        probability_above = expit(logit_above)
        gap = logit_at_least[0] - logit_above[0]  # the same in every row
        gap_slope = np.exp(-gap) / -np.expm1(-gap)  # c, in a form that cannot overflow

        slopes_at_least = self._cumulative_logit_slopes(fit_result, X, class_index)
        slopes_above = self._cumulative_logit_slopes(fit_result, X, class_index + 1)
        log_probability_slopes = (probability_below + gap_slope)[:, None] * slopes_at_least
        log_probability_slopes -= (probability_above + gap_slope)[:, None] * slopes_above
        complement = probability_below + probability_above + 1e-300
        return log_probability_slopes / complement[:, None]

    def mean_risk(
        self, fit_result: FitResult, X: Floats, shares: Floats, occasion: Any, level: float
    ) -> MeanRisk:
        """Average the rows' probabilities of the class ``occasion``.

        That is the mean probability of at least this class, less that of a higher one. Each is a
        mean risk as in logistic regression.
        """
        class_index = index_of_class(fit_result, occasion)
        logits = self._cumulative_logits(fit_result, X)
        covariance = np.nan_to_num(fit_result.estimates.covariance)  # it is NaN for dropped columns
        # The model has no free baseline, so the rows form one stratum that adds no variance.
        strata = np.zeros(len(X), dtype=np.intp)
        baseline_variance = np.zeros(len(X))

        def mean_probability_of_at_least(j: int) -> MeanRisk:
            z = logits[:, j].clip(-_MAX_LOG_ODDS, _MAX_LOG_ODDS)
            slopes = self._cumulative_logit_slopes(fit_result, X, j)
            rows = Linearised(z, slopes, strata, baseline_variance)
            return mean_risk(self.family, rows, shares, covariance, 1)

        at_least = mean_probability_of_at_least(class_index)
        above = mean_probability_of_at_least(class_index + 1)
        return MeanRisk(
            value=at_least.value - above.value,
            slopes=at_least.slopes - above.slopes,
            baselines=np.zeros(1),
            level=0.0,
        )


def cumulative_logits(z: Floats, gaps: Floats) -> Floats:
    """Return each row's cumulative logits, (n, classes + 1), from ``z`` at the lowest threshold.

    The first is infinite, since every row is of at least the lowest class. The last is minus
    infinity, since none is beyond the highest.
    """
    heights_above_lowest = np.r_[-np.inf, 0.0, gaps.cumsum(), np.inf]
    return z[:, None] - heights_above_lowest


def class_log_probabilities(z: Floats, gaps: Floats) -> Floats:
    """Return the log probability of each class, shape (n, classes).

    That of class ``j`` is ``expit(L_j) - expit(L_{j+1})``. The difference would cancel in the
    tails, so with ``gap = L_j - L_{j+1}`` it is computed as the product::

        expit(L_j) * expit(-L_{j+1}) * (1 - exp(-gap))
    """
    logits = cumulative_logits(z, gaps)
    widths = np.r_[np.inf, gaps, np.inf]
    return log_expit(logits[:, :-1]) + log_expit(-logits[:, 1:]) + np.log(-np.expm1(-widths))


def _is_sorted(labels: NDArray[Any]) -> bool:
    return bool((labels[:-1] < labels[1:]).all())
