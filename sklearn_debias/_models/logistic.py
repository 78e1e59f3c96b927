"""Logistic regression, of two classes or of several."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, cast

import numpy as np
import pandas as pd
from scipy.special import expit, log_expit

from .._constants import FEW_COLUMNS
from .._correction.paper import solve_forward
from .._data.coding import Coding
from .._data.study import Outcome, Study
from .._data.weights import Sample
from .._inference.estimates import ClassEstimates
from .._inference.parameters import Parameters
from .._likelihood.families import Bernoulli
from .._likelihood.likelihoods import BinaryLikelihood
from .._likelihood.maximum import RawFit
from .._likelihood.multinomial import ClassLikelihood, log_softmax
from .._model import Model, Need, Simulated
from .._prediction.bands import MeanRisk, mean_class_risk
from .._result import Account, FitResult
from .._text import listing
from .._typing import Floats
from .base import coded, is_number, public_estimator, result_of
from .canonical import CanonicalModel, LinearEstimator
from .classifiers import (
    Classifier,
    ClassModel,
    ManyClassModel,
    class_model_of,
    class_study,
    weight_sentences,
)


@public_estimator
class DebiasedLogisticRegression(Classifier, LinearEstimator):
    """Logistic regression, corrected for the bias that many covariates cause.

    ``y`` holds classes, with labels of any kind. Three or more get one multinomial fit.

    Parameters
    ----------
    %(penalty)s
    %(fit_intercept)s
    %(stopping)s
    %(sampling)s
    class_weight : dict or "balanced", default=None
        A positive weight for the rows of each class, as in scikit-learn. ``"balanced"`` gives all
        classes one total weight. It multiplies ``sample_weight``, and implies ``robust``. It
        shifts the intercepts, so the predicted probabilities are no longer the classes' risks.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels. Of two, the second is the positive class.
    coef_ : ndarray of shape (1, n_coefficients) or (n_classes, n_coefficients)
        Corrected log odds ratios. With three or more classes each column sums to 0, and the
        difference of two rows is a log odds ratio. ``k_``, ``v_``, ``tau_`` and ``theta_`` are
        then means over the pairs of classes.
    intercept_ : ndarray of shape (1,) or (n_classes,)
        The corrected intercept, likewise.
    raw_coef_, raw_intercept_ : ndarray
        The fit before correction: maximum likelihood or, failing that, a penalised fit.
    %(attributes)s

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import DebiasedLogisticRegression
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(1000, 200))
    >>> y = 2 * X[:, 0] + rng.logistic(size=1000) > 0
    >>> model = DebiasedLogisticRegression().fit(X, y)
    >>> raw, corrected = model.raw_coef_[0, 0], model.coef_[0, 0]
    >>> print(f"raw {raw:.1f}, corrected {corrected:.1f}")
    raw 3.1, corrected 2.1
    """

    def __init__(
        self,
        *,
        alpha: float | str = "auto",
        calibrate: bool = False,
        focus: Any = "auto",
        fit_intercept: bool = True,
        tol: float = 1e-6,
        max_iter: int = 1000,
        formula: str | None = None,
        cluster: str | int | None = None,
        robust: bool = False,
        weight_type: str = "counts",
        class_weight: Mapping[Any, float] | str | None = None,
    ) -> None:
        self.alpha = alpha
        self.calibrate = calibrate
        self.focus = focus
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.formula = formula
        self.cluster = cluster
        self.robust = robust
        self.weight_type = weight_type
        self.class_weight = class_weight

    def _check_settings(self) -> None:
        super()._check_settings()
        given = self.class_weight
        is_valid = given is None or (isinstance(given, str) and given == "balanced")
        if isinstance(given, Mapping):
            is_valid = all(is_number(each, 1e-300) for each in given.values())
        self._require("class_weight", is_valid, 'None, "balanced", or a dict of positive numbers')

    def _model(self) -> BinaryModel:
        given = self.class_weight
        weights = dict(given) if isinstance(given, Mapping) else given
        return BinaryModel(bool(self.fit_intercept), weights)

    def _is_robust(self) -> bool:
        return super()._is_robust() or self.class_weight is not None

    def _attributes(self, values: Parameters) -> dict[str, Any]:
        return {
            "coef_": np.atleast_2d(values.coef.T).copy(),
            "intercept_": np.atleast_1d(values.intercept.sum(axis=0)),
        }

    def _parameters(self, like: Parameters) -> Parameters:
        if like.coef.ndim == 1:
            return super()._parameters(like)
        intercept = np.atleast_2d(self.intercept_)[: len(like.intercept)]
        return Parameters(intercept, np.transpose(self.coef_), like.shape)

    def decision_function(self, X: Any) -> Floats:
        """Predict the log odds of the positive class, or each class's linear predictor.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            With two classes, the log odds of ``classes_[1]``. With more, predictors that sum to 0,
            whose differences are log odds.
        """
        return self._predictor(coded(self, X))

    def summary(
        self,
        level: float = 0.95,
        feature_names: Sequence[str] | None = None,
        *,
        exponentiate: bool = False,
        raw: bool = False,
        details: bool = False,
        reference: Any = None,
    ) -> pd.DataFrame:
        """Tabulate the corrected estimates with their tests and intervals.

        Parameters
        ----------
        level, feature_names, exponentiate, raw, details
            As in :meth:`DebiasedLogNormalAFT.summary`.
        reference : label, default=None
            With three or more classes, the one that the others are compared with. By default it
            is ``classes_[0]``.

        Returns
        -------
        DataFrame
            As in :meth:`DebiasedLogNormalAFT.summary`. With three or more classes it is indexed
            by class and coefficient, and all its limits are Wald's.
        """
        fit_result = result_of(self).uncorrected() if raw else result_of(self)
        if reference is not None:
            fit_result = class_model_of(fit_result).against(fit_result, reference)
        return fit_result.table(level, feature_names, exponentiate, details)


@dataclass(frozen=True)
class BinaryModel(CanonicalModel, ClassModel):
    """Two classes, whose log odds are linear in the columns."""

    name, long_name, family, ratio = "logistic", "logistic regression", Bernoulli(), "odds ratio"
    empty_level_words = "there is only one class"
    _solve_forward = staticmethod(solve_forward)

    class_weight: Any = None

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        return class_study(X, y, sample, coding, self.intercept, self.class_weight)

    def suited_to(self, study: Study) -> Model:
        is_binary = len(np.asarray(study.classes)) == 2
        return self if is_binary else MultinomialModel(self.intercept, self.class_weight)

    def log_probabilities(self, fit_result: FitResult, X: Floats, *, calibrated: bool) -> Floats:
        return log_expit(np.outer(fit_result.predictor(X, calibrated=calibrated), [-1.0, 1.0]))

    def probabilities(self, fit_result: FitResult, X: Floats) -> Floats:
        return expit(np.outer(fit_result.predictor(X), [-1.0, 1.0]))

    def probability_limits(self, fit_result: FitResult, X: Floats, level: float) -> Floats:
        return expit(self.z_limits(fit_result, X, level))

    def data_sentences(self, study: Study) -> Iterator[str]:
        return weight_sentences(self.class_weight)

    def likelihood(self, outcome: Outcome) -> BinaryLikelihood:
        return BinaryLikelihood(self.family, outcome, self.intercept)

    def title(self, fit_result: FitResult) -> str:
        return f"P(y = {np.asarray(fit_result.classes)[1]})"

    def outcome_words(self, fit_result: FitResult, account: Account) -> str:
        label = np.asarray(fit_result.classes)[1]
        return f", of which {fit_result.figures.n_events:,} had the outcome {label}"

    def simulator(self, study: Study, raw: RawFit) -> Model:
        return self  # which draws a row's counts at once, however many they are

    def simulate(
        self, fit_result: FitResult, study: Study, truth: Parameters, rng: np.random.Generator
    ) -> Simulated:
        X, outcome = study.X, study.outcome
        ones = rng.binomial(outcome.sample.repeats.astype(np.int64), expit(truth.predictor(X)))
        omega = np.append(outcome.omega - ones, ones)
        classes, rows = np.divmod(np.flatnonzero(omega), len(X))
        return X[rows], classes, omega[omega > 0]


@dataclass(frozen=True)
class MultinomialModel(ManyClassModel):
    """Three or more classes. The log odds of any two are linear in the columns."""

    name, long_name, ratio = "multinomial", "multinomial logistic regression", "odds ratio"
    family, jeffreys_suffices = Bernoulli(), True
    firth_words = "Firth's penalty (Kosmidis and Firth, 2011)"
    firth_rank = FEW_COLUMNS
    firth_information = np.inf  # since the equations of several classes are no quicker
    sides = "a class"
    empty_level_words = "some class never occurs"
    intercept_words = " and an intercept"
    refusals: ClassVar[Mapping[Need, str]] = {
        **ManyClassModel.refusals,
        "replay": (
            "This tool needs one linear predictor, and a fit to three or more classes has several. "
            "Use summary(), contrast and term_tests, or fit one class against another."
        ),
    }

    class_weight: Any = None

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        return class_study(X, y, sample, coding, self.intercept, self.class_weight)

    def likelihood(self, outcome: Outcome) -> ClassLikelihood:
        return ClassLikelihood(self.family, outcome, self.intercept)

    def summary_index(self, fit_result: FitResult, labels: list[str]) -> pd.Index:
        others = np.delete(np.asarray(fit_result.classes), _estimates(fit_result).reference)
        labels = list(super().summary_index(fit_result, labels))
        return pd.MultiIndex.from_product([others, labels], names=["class", "coefficient"])

    def title(self, fit_result: FitResult) -> str:
        return f"against {np.asarray(fit_result.classes)[_estimates(fit_result).reference]}"

    def against(self, fit_result: FitResult, reference: Any) -> FitResult:
        if reference not in (classes := np.asarray(fit_result.classes).tolist()):
            raise ValueError(f"reference must be one of {listing(classes)}; got {reference!r}.")
        estimates = _estimates(fit_result).against(classes.index(reference))
        return replace(fit_result, corrected=estimates)

    def data_sentences(self, study: Study) -> Iterator[str]:
        return weight_sentences(self.class_weight)

    def log_probabilities(self, fit_result: FitResult, X: Floats, *, calibrated: bool) -> Floats:
        return log_softmax(fit_result.predictor(X, calibrated=calibrated).T).T

    def log_odds_slopes(self, fit_result: FitResult, X: Floats, which: int) -> Floats:
        z = fit_result.predictor(X, calibrated=False).T
        z[which] = -np.inf
        on_classes = np.eye(len(z))[which] - np.exp(log_softmax(z)).T
        return _estimates(fit_result).class_slopes(X, on_classes)

    def mean_risk(
        self, fit_result: FitResult, X: Floats, shares: Floats, occasion: Any, level: float
    ) -> MeanRisk:
        which = np.asarray(fit_result.classes).tolist().index(occasion)
        return mean_class_risk(_estimates(fit_result), X, shares, which)


def _estimates(fit_result: FitResult) -> ClassEstimates:
    return cast(ClassEstimates, fit_result.estimates)  # as they are in any fit of this model
