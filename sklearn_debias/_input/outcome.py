"""The outcome as the likelihood sees it, and the checks that a fit needs of it."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import column_or_1d

from .._text import listing, rows_where, warn
from .._typing import Floats, Mask
from .frames import to_pandas


@dataclass(frozen=True)
class Outcome:
    """Classes or events ``d`` and, for survival data, ``y = log(time) - centre``."""

    d: Floats
    y: Floats | None = None
    centre: float = 0.0


def binary_outcome(y: Any) -> tuple[Outcome, NDArray[Any]]:
    """Code two classes as 0 and 1, and return the classes too."""
    y = to_pandas(y)
    labels = column_or_1d(np.asarray(y), warn=True)
    if labels.dtype.names is not None:
        raise ValueError("y is a structured array, not labels. For times, use a survival model.")
    missing = pd.isna(labels) | (np.isinf(labels) if labels.dtype.kind == "f" else False)
    if missing.any():
        raise ValueError(
            f"y has missing (NaN) or infinite labels at {rows_where(missing)}. Drop those rows."
        )
    if labels.dtype == object:  # as from pandas' nullable types
        labels = pd.Series(labels, dtype=object).infer_objects().to_numpy()
        if labels.dtype == object and len({type(label) for label in labels}) > 1:
            raise ValueError(
                "y mixes labels of different types. Make them all text or all numbers."
            )
    check_classification_targets(labels)
    classes, d = np.unique(labels, return_inverse=True)
    if len(classes) < 2:
        raise ValueError(
            f"y holds only one class, {listing(classes)}; a fit needs rows of two classes."
        )
    if len(classes) > 2:
        raise ValueError(
            f"Only binary classification is supported, but y holds {len(classes)} "
            f"classes: {listing(classes)}. Wrap the estimator in "
            "sklearn.multiclass.OneVsRestClassifier."
        )
    _check_class_order(y, *classes.tolist())
    return Outcome(d.astype(np.float64)), classes


def _check_class_order(y: Any, first: Any, second: Any) -> None:
    dtype = y.dtypes.iloc[0] if isinstance(y, pd.DataFrame) else getattr(y, "dtype", None)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        order = list(dtype.categories)
        if order.index(first) > order.index(second):
            warn(
                f"y is ordered as {second!r} < {first!r}, but classes are sorted, as everywhere in "
                f"scikit-learn. So the model is for the odds of {second!r}, and every sign is the "
                f"reverse of R's. To model {first!r}, pass y == {first!r}."
            )


def survival_outcome(time: Floats, event: Mask) -> Outcome:
    """Code positive times, refusing data for which no penalty gives a finite shape."""
    if not event.any():
        raise ValueError(
            "y has no events: every row is censored, so nothing can be estimated. "
            "Check that the indicator is True or 1 for an event."
        )
    y = np.log(time)
    if y.max() - y[event].min() <= 1e-12:
        cause = (
            "all times are equal"
            if np.ptp(y) <= 1e-12
            else f"every event is at time {time.max():g} and no row is followed for longer"
        )
        raise ValueError(
            f"The shape has no finite estimate, because {cause}. A fit needs an event "
            "that is earlier than some other row's time."
        )
    centre = float(y[event].mean())
    return Outcome(event.astype(np.float64), y - centre, centre)
