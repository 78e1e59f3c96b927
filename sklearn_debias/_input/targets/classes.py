"""Read two classes."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, column_or_1d

from ..._text import listing, rows_where, warn
from ..frames.libraries import to_pandas
from ..rounding import with_true_zeros
from ..sample import Sample
from .outcome import ClassOutcome, Outcome

_COUNTS_ADVICE = (
    "For successes out of trials, give each group two rows, and the counts as weights: "
    "fit(np.repeat(X, 2, axis=0), np.tile([1, 0], len(X)), "
    "sample_weight=np.column_stack([successes, failures]).ravel())."
)


def binary_outcome(y: Any, sample: Sample) -> tuple[Outcome, NDArray[Any]]:
    """Code two classes as 0 and 1, and return the classes too. Rows of weight 0 are dropped."""
    labels = read_labels(y := to_pandas(y))
    check_consistent_length(sample.omega, labels)
    is_used = sample.omega > 0
    classes = np.unique(labels[is_used])
    if len(classes) < 2:
        raise ValueError(
            f"y holds only one class, {listing(classes)}; a fit needs rows of two classes."
        )
    if len(classes) > 2:
        advice = _COUNTS_ADVICE if labels.dtype.kind in "iuf" else ""
        raise ValueError(
            f"Only binary classification is supported, but y holds {len(classes)} "
            f"classes: {listing(classes)}. Wrap the estimator in "
            f"sklearn.multiclass.OneVsRestClassifier. {advice}"
        )
    _check_class_order(y, *classes.tolist())
    return ClassOutcome(
        d=1.0 * (labels[is_used] == classes[1]), sample=sample.rows(is_used)
    ), classes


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


def read_labels(y: Any) -> NDArray[Any]:
    """Return the classes of the rows, shape (n,), or refuse what are not labels."""
    array = np.asarray(y)
    if array.ndim == 2 and array.shape[1] == 2:
        raise ValueError(f"y should be a 1d array of labels, not two columns. {_COUNTS_ADVICE}")
    labels = (
        array if array.ndim == 1 and array.dtype.kind != "c" else column_or_1d(array, warn=True)
    )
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
    labels = with_true_zeros(labels) if labels.dtype.kind == "f" else labels
    if labels.dtype.kind == "f" and (labels % 1).any():
        raise ValueError(
            f"Unknown label type: continuous. y must hold two classes, not proportions or other "
            f"fractions. {_COUNTS_ADVICE}"
        )
    if labels.dtype.kind not in "biuf":
        if isinstance(labels[0], bytes):
            raise ValueError(
                f"y holds bytes, such as {bytes(labels[0])!r}, which scikit-learn takes as no "
                "labels. Decode them, or give pandas.read_sas an encoding."
            )
        check_classification_targets(labels)
    return labels
