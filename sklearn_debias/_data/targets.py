"""Read an outcome of classes, ordered or not, or of counts. ``times.py`` reads times."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, column_or_1d

from .._text import listing, rows_where, warn
from .._typing import Floats, Indices, Mask
from .coding import Coding
from .factors import numeric_order, whole_if_rounded, with_true_zeros
from .libraries import to_pandas
from .study import ClassOutcome, NominalOutcome, OrderedOutcome, Outcome
from .times import as_numbers
from .weights import Sample

# --- Classes


#: The most classes, and the most that plain numbers are taken to stand for.
MOST_CLASSES, _MOST_NUMBERED = 100, 20
_COUNTS_ADVICE = (
    "For successes out of trials, give each group two rows, and the counts as weights: "
    "fit(np.repeat(X, 2, axis=0), np.tile([1, 0], len(X)), "
    "sample_weight=np.column_stack([successes, failures]).ravel())."
)


def class_outcome(y: Any, sample: Sample, class_weight: Any) -> tuple[Outcome, NDArray[Any]]:
    """Code the classes, and return them too, sorted. Rows of weight 0 are dropped."""
    labels = read_labels(y := to_pandas(y))
    check_consistent_length(sample.omega, labels)
    is_used = sample.omega > 0
    classes, codes = np.unique(labels[is_used], return_inverse=True)
    _require_two(classes)
    sample = sample.rows(is_used)
    if class_weight is not None:
        sample = sample.reweighted(_class_weights(class_weight, classes, codes, sample)[codes])
    if len(classes) == 2:
        _check_class_order(y, *classes.tolist())
        return ClassOutcome(d=1.0 * codes, sample=sample), classes
    is_declared = labels.dtype.kind not in "iuf" or isinstance(_dtype(y), pd.CategoricalDtype)
    counts = np.bincount(codes, sample.repeats).astype(np.float64)
    _require_categories(classes, counts, is_declared)
    is_rarest = codes == counts.argmin()
    return NominalOutcome(d=1.0 * is_rarest, sample=sample, codes=codes), classes


def read_labels(y: Any, *, fractions: bool = False) -> NDArray[Any]:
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
    if labels.dtype.kind == "f" and not fractions and (labels % 1).any():
        raise ValueError(
            f"Unknown label type: continuous. y must hold classes, not proportions or other "
            f"fractions. {_COUNTS_ADVICE}"
        )
    if labels.dtype.kind not in "biuf":
        if isinstance(labels[0], bytes):
            raise ValueError(
                f"y holds bytes, such as {bytes(labels[0])!r}, which scikit-learn takes as no "
                "labels. Decode them, or give pandas.read_sas an encoding."
            )
        if not isinstance(_dtype(y), pd.CategoricalDtype):  # such as the intervals of pandas.cut
            check_classification_targets(labels)
    return labels


def _dtype(y: Any) -> Any:
    return y.dtypes.iloc[0] if isinstance(y, pd.DataFrame) else getattr(y, "dtype", None)


def _require_two(classes: NDArray[Any]) -> None:
    if len(classes) < 2:
        raise ValueError(
            f"y holds only one class, {listing(classes)}; a fit needs rows of two classes."
        )


def _class_weights(wanted: Any, classes: NDArray[Any], codes: Indices, sample: Sample) -> Floats:
    """Return each class's weight, with scikit-learn's meaning."""
    if isinstance(wanted, str):
        return 1 / np.bincount(codes, sample.omega)
    labels = classes.tolist()
    if (unknown := [key for key in wanted if key not in labels]) and {*labels} - {*wanted}:
        raise ValueError(
            f"class_weight names {listing(unknown)}, but the classes are {listing(labels)}."
        )
    return np.array([wanted.get(label, 1.0) for label in labels], dtype=np.float64)


def _check_class_order(y: Any, first: Any, second: Any) -> None:
    dtype = _dtype(y)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        order = list(dtype.categories)
        if order.index(first) > order.index(second):
            warn(
                f"y is ordered as {second!r} < {first!r}, but classes are sorted, as everywhere in "
                f"scikit-learn. So the model is for the odds of {second!r}, and every sign is the "
                f"reverse of R's. To model {first!r}, pass y == {first!r}."
            )
            return
    if numeric_order([first, second]):
        warn(
            f"The classes of y are text, which sorts {first!r} before {second!r}. So the model is "
            f"for the odds of the lower one, {second!r}. To model {first!r}, which reverses every "
            f"sign, pass y == {first!r}; to keep this model, pass y == {second!r}."
        )


def _require_categories(classes: NDArray[Any], counts: Floats, is_declared: bool) -> None:
    """Refuse what looks like an identifier or, unless it is text or a category, a measurement."""
    is_thin = len(classes) > 10 and np.median(counts) < 3
    if is_thin or len(classes) > (MOST_CLASSES if is_declared else _MOST_NUMBERED):
        raise ValueError(
            f"y has {len(classes):,} classes in {counts.sum():,.0f} rows, such as "
            f"{listing(classes, 5)}, so it looks like a measurement or an identifier. For a score "
            "use DebiasedOrdinalRegression, and for counts DebiasedPoissonRegressor. If they are "
            f"classes, make y a category, and merge rare ones until at most {MOST_CLASSES} "
            f"are left. {_COUNTS_ADVICE}"
        )


def ordered_outcome(y: Any, sample: Sample) -> tuple[OrderedOutcome, NDArray[Any]]:
    """Code ordered classes, and return them too, lowest first. Rows of weight 0 are dropped."""
    y = _ordered_as_declared(y)
    labels = read_labels(y, fractions=True)
    check_consistent_length(sample.omega, labels)
    is_used, dtype = sample.omega > 0, _dtype(y)
    classes, codes = np.unique(labels[is_used], return_inverse=True)
    _require_two(classes)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        order = np.argsort(dtype.categories.get_indexer(classes))
        classes, codes = classes[order], np.argsort(order)[codes]
        _check_sorted_as_text(dtype.categories, classes)
    elif labels.dtype.kind not in "biuf":
        raise ValueError(
            f"y holds text with no declared order: {listing(classes)}. Sorting it could scramble "
            "the scale. Give pandas.Categorical(y, categories=[lowest, ..., highest], "
            "ordered=True), or numbers."
        )
    is_fractional = labels.dtype.kind == "f" and (classes % 1).any()
    if len(classes) > MOST_CLASSES or (is_fractional and len(classes) > len(codes) / 2):
        raise ValueError(
            f"Unknown label type: continuous. y has {len(classes):,} distinct values in "
            f"{len(codes):,} rows, and each would need a threshold. Round it to at most "
            f"{MOST_CLASSES} values, or use a model for measurements."
        )
    return OrderedOutcome(d=1.0 * (codes > 0), sample=sample.rows(is_used), codes=codes), classes


def _ordered_as_declared(y: Any) -> Any:
    """Return ``y`` for pandas. The levels of a polars ``Enum`` are in order."""
    is_enum = str(getattr(y, "dtype", "")).startswith("Enum")
    y = to_pandas(y)
    if isinstance(y, pd.DataFrame) and y.shape[1] == 1 and _dtype(y) == "category":
        y = y.iloc[:, 0]
    return y.cat.as_ordered() if is_enum else y


def _check_sorted_as_text(declared: pd.Index, classes: NDArray[Any]) -> None:
    """Warn of a scale such as "0", "10", "5", unless the classes that occur are in order."""
    in_order = numeric_order(classes)
    if in_order and numeric_order(declared):
        warn(
            f"y is ordered as {listing(classes)}, so its numbers look sorted as text. That order "
            f"was used. If the scale is {listing(in_order)}, declare that with "
            "pandas.Categorical(y, categories=[lowest, ..., highest], ordered=True). If not, "
            "rename the classes."
        )


# --- Counts of events, and the exposure over which they were seen


def read_exposure(X: Floats, coding: Coding) -> Floats:
    """Return each row's exposure, which is 1 in a model that has none."""
    if coding.exposure is None:
        return np.ones(len(X))
    exposure = with_true_zeros(X[:, coding.spans[coding.exposure].start])
    if (negative := exposure < 0).any():
        raise ValueError(
            f"The exposure {coding.columns[coding.exposure]!r} is negative at "
            f"{rows_where(negative)}. Give the time or the population at risk itself, not its log."
        )
    return exposure


def count_outcome(y: Any, exposure: Floats, sample: Sample) -> tuple[Outcome, Mask]:
    """Code counts, and mark the rows that have some exposure.

    Fractions are no counts, so their variance may be any multiple of their mean. If it is a small
    one, they are put in the unit at which the two are equal.
    """
    counts = read_counts(y, exposure, sample.omega > 0)
    is_used = (sample.omega > 0) & (exposure > 0)
    if sample.repeats @ is_used == 1:
        raise ValueError("A fit needs several rows, but n_samples = 1.")
    if not counts[is_used].any():
        raise ValueError("y has no events: every count is 0, so nothing can be estimated.")
    counts, exposure, sample, unit = counts[is_used], exposure[is_used], sample.rows(is_used), 1.0
    if (counts % 1).any():
        expected = exposure * (sample.omega @ counts / (sample.omega @ exposure))
        pearson = np.average((counts - expected) ** 2 / expected, weights=sample.omega)
        unit = min(max(float(pearson), 1e-8 * expected.mean()), 1.0)
        sample = replace(sample, robust=True)
    return Outcome(
        d=counts / unit, sample=sample, offset=np.log(exposure / unit), unit=unit
    ), is_used


def read_counts(y: Any, exposure: Floats, present: Mask) -> Floats:
    array = np.asarray(to_pandas(y))
    if array.dtype.names is not None:
        raise ValueError("y is a structured array, not counts. For times, use a survival model.")
    counts = as_numbers(column_or_1d(array, warn=True), "y")
    check_consistent_length(exposure, counts)
    if np.isfinite(counts[present]).all():
        counts[present] = whole_if_rounded(counts[present])
    for bad, what in [
        (~np.isfinite(counts), "missing (NaN) or infinite counts"),
        (counts < 0, "negative counts"),
        ((counts > 0) & (exposure == 0), "events at an exposure of 0"),
    ]:
        if (bad & present).any():
            raise ValueError(f"y has {what} at {rows_where(bad & present)}. Correct or drop them.")
    return counts
