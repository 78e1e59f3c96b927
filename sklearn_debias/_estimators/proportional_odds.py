"""The estimator of ordered classes."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.utils import Tags

from .._callers import caller_sorts_labels, fault_of_caller
from .._inference.parameters import Parameters
from .._models.classes.ordinal import OrdinalModel
from .._text import listing
from .classifier import Classifier
from .docs import public_estimator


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


def _is_sorted(labels: NDArray[Any]) -> bool:
    return bool((labels[:-1] < labels[1:]).all())
