"""The estimator of ordered classes."""

from collections.abc import Iterator
from inspect import currentframe
from itertools import groupby
from traceback import walk_stack
from typing import Any

import numpy as np
from joblib import effective_n_jobs
from numpy.typing import NDArray
from sklearn.frozen import FrozenEstimator
from sklearn.utils import Tags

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
        if not _is_sorted(labels):
            _check_caller(labels)
        return labels[self._shown_order()]

    @classes_.setter
    def classes_(self, labels: Any) -> None:
        self.__dict__["classes_"] = labels

    def _shown_order(self) -> Any:
        """Return the order of the classes for this caller: the scale's, or that of sorting."""
        labels = vars(self)["classes_"]
        if _is_sorted(labels) or not _caller_sorts_labels():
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


# --- The order in which scikit-learn sees the classes
#
# An ordered category of text, such as low < medium < high, need not sort as its scale does. Some of
# scikit-learn takes the columns of ``predict_proba`` to follow ``classes_``, and some takes them to
# follow the sorted labels. It gives an estimator no way to say which holds, so the estimator looks
# up the stack to see who is asking. The tests compare each wrapper with a fit to integer codes.

_SCORERS = "sklearn.metrics._scorer"
_RESPONSES = "sklearn.utils._response"
_CALIBRATION = "sklearn.calibration"
_STACKING = "sklearn.ensemble._stacking"
_THRESHOLDS = "sklearn.model_selection._classification_threshold"
_PARTIAL_DEPENDENCE_PLOT = "sklearn.inspection._plot.partial_dependence"
_BOUNDARY_PLOT = "sklearn.inspection._plot.decision_boundary"
#: A threshold classifier hands these on unchanged, so their order is for its own caller to decide.
_HANDED_ON = ("classes_", "predict_proba", "predict_log_proba")


def _caller_sorts_labels() -> bool:
    """Tell whether the nearest caller that interprets the classes takes them to be sorted.

    Pipelines, searches and other wrappers that only hand the answer on are passed over.
    """
    modules = [module for module, _ in groupby(_calling_modules())]
    for callee, module, caller in zip(["", *modules], modules, [*modules[1:], ""], strict=False):
        # These read ``classes_``, or need only that the order is the same inside a scorer.
        if module in (_THRESHOLDS, _STACKING):
            return False
        if module == _CALIBRATION or module.startswith("sklearn.ensemble."):
            return True
        # A metric gets the probabilities without their labels. But the scorer that tunes a
        # threshold makes labels of them, and must do so as the threshold classifier will.
        if module == _SCORERS and callee == _RESPONSES and caller != _THRESHOLDS:
            return True
    return False


def _calling_modules() -> Iterator[str]:
    """Name the module of each call on the stack that may interpret the classes, nearest first."""
    for frame, _ in walk_stack(currentframe()):
        module = frame.f_globals.get("__name__") or ""
        function = frame.f_code.co_qualname
        if module.startswith("sklearn.utils.") and module != _RESPONSES:
            continue  # a decorator, or the like
        if module == _THRESHOLDS and function.endswith(_HANDED_ON):
            continue
        if module == _CALIBRATION and function.startswith("CalibrationDisplay."):
            continue  # like the other displays, it reads ``classes_``
        yield module


def _check_caller(labels: NDArray[Any]) -> None:
    """Refuse a caller that no order of these unsorted labels would make right."""
    fault = _calibration_fault(labels)
    if len(labels) > 2 and _PARTIAL_DEPENDENCE_PLOT in _calling_modules():
        fault = "PartialDependenceDisplay looks its target up in sorted labels"
    if labels.dtype.kind in "biuf" and _BOUNDARY_PLOT in _calling_modules():
        fault = "DecisionBoundaryDisplay takes labels that are numbers to be sorted"
    if fault:
        raise ValueError(
            f"{fault}, but their order on the scale is {listing(labels)}. Give y as its integer "
            "codes, such as y.cat.codes."
        )


def _calibration_fault(labels: NDArray[Any]) -> str:
    """If a ``CalibratedClassifierCV`` is being fitted that would mix up the classes, say why."""
    fitting = (
        frame.f_locals["self"]
        for frame, _ in walk_stack(currentframe())
        if frame.f_globals.get("__name__") == _CALIBRATION
        and frame.f_code.co_qualname == "CalibratedClassifierCV.fit"
    )
    wrapper = next(fitting, None)
    if wrapper is None or wrapper.ensemble is True or wrapper.cv == "prefit":
        return ""
    if isinstance(wrapper.estimator, FrozenEstimator):
        # A worker's stack does not show who is asking.
        if effective_n_jobs(wrapper.n_jobs) > 1:
            return "With n_jobs, CalibratedClassifierCV takes a frozen model's labels to be sorted"
    elif not wrapper.ensemble and len(labels) > 2:  # two classes would only swap their signs
        return "CalibratedClassifierCV(ensemble=False) fits its folds to the labels in sorted order"
    return ""


def _is_sorted(labels: NDArray[Any]) -> bool:
    return bool((labels[:-1] < labels[1:]).all())
