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
from .base import coded, is_number, public_estimator
from .canonical import CanonicalModel, LinearEstimator
from .classifiers import (
    Classifier,
    ClassModel,
    ManyClassModel,
    class_model_of,
    class_study,
    index_of_class,
    weight_sentences,
)

#: A class weight must be positive, which is taken to mean at least this.
_LEAST_CLASS_WEIGHT = 1e-300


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
        class_weight = self.class_weight
        if isinstance(class_weight, Mapping):
            weights = class_weight.values()
            is_valid = all(is_number(weight, _LEAST_CLASS_WEIGHT) for weight in weights)
        elif isinstance(class_weight, str):
            is_valid = class_weight == "balanced"
        else:
            is_valid = class_weight is None
        self._require("class_weight", is_valid, 'None, "balanced", or a dict of positive numbers')

    def _model(self) -> BinaryModel:
        """Return the model of two classes. If ``y`` has more, its ``suited_to`` replaces it."""
        class_weight = self.class_weight
        if isinstance(class_weight, Mapping):
            class_weight = dict(class_weight)  # a plain copy, since the fit keeps it
        return BinaryModel(intercept=bool(self.fit_intercept), class_weight=class_weight)

    def _is_robust(self) -> bool:
        return super()._is_robust() or self.class_weight is not None

    def _attributes(self, values: Parameters) -> dict[str, Any]:
        """Use scikit-learn's shapes: a row for each class, or a single row for two classes."""
        return {
            "coef_": np.atleast_2d(values.coef.T).copy(),
            "intercept_": np.atleast_1d(values.intercept.sum(axis=0)),
        }

    def _parameters(self, like: Parameters) -> Parameters:
        is_binary = like.coef.ndim == 1
        if is_binary:
            return super()._parameters(like)
        # Parameters has the classes on its last axis, and no row for an intercept that is absent.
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
        return self._tabulated(raw, reference).table(level, feature_names, exponentiate, details)

    def _tabulated(self, raw: bool, reference: Any = None) -> FitResult:
        fit_result = super()._tabulated(raw)
        if reference is None:
            return fit_result
        return class_model_of(fit_result).against(fit_result, reference)


@dataclass(frozen=True)
class BinaryModel(CanonicalModel, ClassModel):
    """Two classes, whose log odds are linear in the columns."""

    name = "logistic"
    long_name = "logistic regression"
    family = Bernoulli()
    ratio = "odds ratio"
    empty_level_words = "there is only one class"
    _solve_forward = staticmethod(solve_forward)

    class_weight: Any = None

    def read(self, X: Floats, y: Any, sample: Sample, coding: Coding) -> Study:
        return class_study(X, y, sample, coding, self.intercept, self.class_weight)

    def suited_to(self, study: Study) -> Model:
        n_classes = len(np.asarray(study.classes))
        if n_classes == 2:
            return self
        return MultinomialModel(intercept=self.intercept, class_weight=self.class_weight)

    def log_probabilities(self, fit_result: FitResult, X: Floats, *, calibrated: bool) -> Floats:
        log_odds = fit_result.predictor(X, calibrated=calibrated)
        return log_expit(np.column_stack([-log_odds, log_odds]))

    def probabilities(self, fit_result: FitResult, X: Floats) -> Floats:
        log_odds = fit_result.predictor(X)
        return expit(np.column_stack([-log_odds, log_odds]))

    def probability_limits(self, fit_result: FitResult, X: Floats, level: float) -> Floats:
        """Return the limits of the second class's probability, shape (n, 2)."""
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
        """Accept a study of any size, since one binomial draw serves all the repeats of a row."""
        return self

    def simulate(
        self, fit_result: FitResult, study: Study, truth: Parameters, rng: np.random.Generator
    ) -> Simulated:
        """Draw how many of each row's repeats are of the second class.

        A row is returned once for each class that it then has, with that class's count.
        """
        X = study.X
        outcome = study.outcome
        trials = outcome.sample.repeats.astype(np.int64)
        successes = rng.binomial(trials, expit(truth.predictor(X)))
        counts = np.array([outcome.omega - successes, successes])  # (classes, n)
        classes, rows = np.nonzero(counts)
        return X[rows], classes, counts[counts > 0]


@dataclass(frozen=True)
class MultinomialModel(ManyClassModel):
    """Three or more classes. The log odds of any two are linear in the columns.

    See "Several classes" in ``doc/theory.rst``.
    """

    name = "multinomial"
    long_name = "multinomial logistic regression"
    family = Bernoulli()
    ratio = "odds ratio"
    jeffreys_suffices = True
    firth_words = "Firth's penalty (Kosmidis and Firth, 2011)"
    firth_rank = FEW_COLUMNS
    # A study of few columns gets Firth's fit however much information it has, since for several
    # classes the equations are no quicker.
    firth_information = np.inf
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
        reference = _class_estimates(fit_result).reference
        compared_classes = np.delete(np.asarray(fit_result.classes), reference)
        coefficients = list(super().summary_index(fit_result, labels))
        return pd.MultiIndex.from_product(
            [compared_classes, coefficients], names=["class", "coefficient"]
        )

    def title(self, fit_result: FitResult) -> str:
        reference = _class_estimates(fit_result).reference
        return f"against {np.asarray(fit_result.classes)[reference]}"

    def against(self, fit_result: FitResult, reference: Any) -> FitResult:
        classes = np.asarray(fit_result.classes).tolist()
        if reference not in classes:
            raise ValueError(f"reference must be one of {listing(classes)}; got {reference!r}.")
        estimates = _class_estimates(fit_result).against(classes.index(reference))
        return replace(fit_result, corrected=estimates)

    def data_sentences(self, study: Study) -> Iterator[str]:
        return weight_sentences(self.class_weight)

    def log_probabilities(self, fit_result: FitResult, X: Floats, *, calibrated: bool) -> Floats:
        z = fit_result.predictor(X, calibrated=calibrated)
        return log_softmax(z.T).T  # log_softmax takes the classes on axis 0

    def log_odds_slopes(self, fit_result: FitResult, X: Floats, class_index: int) -> Floats:
        """Return the gradient of the log odds of class ``j``, shape (n, parameters).

        The log odds are ``z_j - log(sum(exp(z_c)))``, summed over the other classes ``c``. Their
        slope is 1 in ``z_j``. In each ``z_c`` it is minus the probability of ``c``, given that the
        class is not ``j``.
        """
        z = fit_result.predictor(X, calibrated=False).T  # (classes, n)
        z[class_index] = -np.inf
        conditional_probabilities = np.exp(log_softmax(z)).T
        slopes_in_z = np.eye(len(z))[class_index] - conditional_probabilities
        return _class_estimates(fit_result).class_slopes(X, slopes_in_z)

    def mean_risk(
        self, fit_result: FitResult, X: Floats, shares: Floats, occasion: Any, level: float
    ) -> MeanRisk:
        """Average the rows' probabilities of the class ``occasion``."""
        class_index = index_of_class(fit_result, occasion)
        return mean_class_risk(_class_estimates(fit_result), X, shares, class_index)


def _class_estimates(fit_result: FitResult) -> ClassEstimates:
    """Return the estimates of a multinomial fit, which are always ``ClassEstimates``."""
    return cast(ClassEstimates, fit_result.estimates)
