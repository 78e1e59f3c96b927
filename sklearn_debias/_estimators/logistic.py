"""The classifier."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._inference.parameters import Parameters
from .._models.classes.binary import BinaryModel
from .._typing import Floats
from .base import coded, is_number, result_of
from .classifier import Classifier, class_model_of
from .docs import public_estimator
from .linear import LinearEstimator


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
