"""The classifier."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, log_expit
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score
from sklearn.utils import Tags

from .._inference.parameters import Parameters
from .._input.frames.libraries import check_row_order, to_pandas
from .._models.binary import BinaryModel
from .._models.result import FitResult
from .._typing import Floats
from .base import coded, read_rows
from .docs import public_estimator
from .linear import LinearEstimator


@public_estimator
class DebiasedLogisticRegression(ClassifierMixin, LinearEstimator):
    """Logistic regression, corrected for the bias that many covariates cause.

    ``y`` holds two classes, with labels of any kind.

    Parameters
    ----------
    %(penalty)s
    %(fit_intercept)s
    %(stopping)s
    %(sampling)s

    Attributes
    ----------
    classes_ : ndarray of shape (2,)
        The labels. The second is the positive class.
    coef_ : ndarray of shape (1, n_coefficients)
        Corrected log odds ratios.
    intercept_ : ndarray of shape (1,)
        The corrected intercept.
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

    def _model(self) -> BinaryModel:
        return BinaryModel(bool(self.fit_intercept))

    def _attributes(self, values: Parameters) -> dict[str, Any]:
        return {
            "coef_": values.coef[None].copy(),
            "intercept_": values.intercept.sum(keepdims=True),
        }

    def _publish(self, fit_result: FitResult) -> None:
        super()._publish(fit_result)
        self.classes_: Any = fit_result.classes

    def decision_function(self, X: Any) -> Floats:
        """Predict the log odds of the positive class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_samples,)
            Log odds of ``classes_[1]``.
        """
        return self._predictor(coded(self, X))

    def predict(self, X: Any) -> NDArray[Any]:
        """Predict the likelier class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_samples,)
            Labels from ``classes_``.
        """
        positive = self.decision_function(X) > 0
        return self.classes_[positive.astype(np.intp)]

    def predict_proba(self, X: Any) -> Floats:
        """Predict the probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            Probabilities, in the order of ``classes_``.
        """
        return expit(np.outer(self.decision_function(X), [-1.0, 1.0]))

    def predict_log_proba(self, X: Any) -> Floats:
        """Predict the log probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            Covariates.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            Log probabilities, in the order of ``classes_``.
        """
        return log_expit(np.outer(self.decision_function(X), [-1.0, 1.0]))

    def predict_proba_interval(self, X: Any, level: float = 0.95) -> Floats:
        """Bound the true probability of the positive class for new rows.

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
        ndarray of shape (n_samples, 2)
            Lower and upper bounds on the probability of ``classes_[1]``.
        """
        return expit(self._limits(coded(self, X), level))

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
        predicted = self.classes_[(self._predictor(X) > 0).astype(np.intp)]
        return float(accuracy_score(to_pandas(y), predicted, sample_weight=weights))

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_class = False
        return tags
