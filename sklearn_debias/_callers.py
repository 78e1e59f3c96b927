"""The only place where the package looks up the stack, to see who is calling.

A result should not depend on its caller. But scikit-learn makes two assumptions that an estimator
has no way to deny: that ``coef_[j]`` belongs to column j of ``X``, and in places that the classes
are sorted. The released estimators already answer it as it expects. So the stack is read for those
two, and for the line number of a warning. Add nothing else.
"""

import sys
from collections.abc import Iterator
from inspect import currentframe
from itertools import groupby
from traceback import walk_stack
from typing import Any

from joblib import effective_n_jobs
from numpy.typing import NDArray
from sklearn.frozen import FrozenEstimator


def outside_stack_level() -> int:
    """Return the ``stacklevel`` at which our caller's warning points outside this package."""
    frame = sys._getframe(1)
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(f"{__package__}."):
        frame = frame.f_back
        level += 1
    return level


def is_read_by_selector() -> bool:
    """Tell whether one of scikit-learn's selectors is reading the attribute that asks this.

    They take ``coef_[j]`` for column j of ``X``, which a factor or a formula makes false.
    """
    # Frame 1 is the attribute's ``__get__``, and frame 2 is the code that reads the attribute.
    reader = sys._getframe(2).f_globals.get("__name__", "")
    return bool(reader.startswith("sklearn.feature_selection"))


# --- The order in which scikit-learn sees the classes
#
# An ordered category of text, such as low < medium < high, need not sort as its scale does. Some of
# scikit-learn takes the columns of ``predict_proba`` to follow ``classes_``, and some takes them to
# follow the sorted labels. It gives an estimator no way to say which holds, so the estimator looks
# up the stack to see who is asking. The tests compare each wrapper with a fit to integer codes.

# The modules of scikit-learn that interpret the classes.
_SCORERS = "sklearn.metrics._scorer"
_RESPONSES = "sklearn.utils._response"
_CALIBRATION = "sklearn.calibration"
_STACKING = "sklearn.ensemble._stacking"
_THRESHOLDS = "sklearn.model_selection._classification_threshold"
_PARTIAL_DEPENDENCE_PLOT = "sklearn.inspection._plot.partial_dependence"
_BOUNDARY_PLOT = "sklearn.inspection._plot.decision_boundary"

#: A threshold classifier hands these on unchanged, so their order is for its own caller to decide.
_HANDED_ON = ("classes_", "predict_proba", "predict_log_proba")


def caller_sorts_labels() -> bool:
    """Tell whether the nearest caller that interprets the classes takes them to be sorted.

    Pipelines, searches and other wrappers that only hand the answer on are passed over.
    """
    # Consecutive calls within one module count as one.
    modules = [module for module, _ in groupby(_calling_modules())]
    callees = ["", *modules[:-1]]
    callers = [*modules[1:], ""]
    for callee, module, caller in zip(callees, modules, callers, strict=True):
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


def fault_of_caller(labels: NDArray[Any]) -> str:
    """Say why no order of these unsorted labels would make the caller right, or return ""."""
    if labels.dtype.kind in "biuf" and _BOUNDARY_PLOT in _calling_modules():
        return "DecisionBoundaryDisplay takes labels that are numbers to be sorted"
    if len(labels) > 2 and _PARTIAL_DEPENDENCE_PLOT in _calling_modules():
        return "PartialDependenceDisplay looks its target up in sorted labels"
    return _calibration_fault(labels)


def _calibration_fault(labels: NDArray[Any]) -> str:
    """If a ``CalibratedClassifierCV`` is being fitted that would mix up the classes, say why."""
    wrapper = _calibrator_being_fitted()
    if wrapper is None or wrapper.ensemble is True or wrapper.cv == "prefit":
        return ""
    if isinstance(wrapper.estimator, FrozenEstimator):
        # A worker's stack does not show who is asking.
        if effective_n_jobs(wrapper.n_jobs) > 1:
            return "With n_jobs, CalibratedClassifierCV takes a frozen model's labels to be sorted"
    elif not wrapper.ensemble and len(labels) > 2:  # two classes would only swap their signs
        return "CalibratedClassifierCV(ensemble=False) fits its folds to the labels in sorted order"
    return ""


def _calibrator_being_fitted() -> Any:
    """Return the nearest ``CalibratedClassifierCV`` whose ``fit`` is on the stack, or None."""
    for frame, _ in walk_stack(currentframe()):
        module = frame.f_globals.get("__name__")
        if module == _CALIBRATION and frame.f_code.co_qualname == "CalibratedClassifierCV.fit":
            return frame.f_locals["self"]
    return None
