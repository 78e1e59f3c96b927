"""Read an outcome of classes, ordered or not, or of counts. ``times.py`` reads times."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_consistent_length, column_or_1d

from .._constants import (
    MOST_CLASSES,
    MOST_NUMBERED_CLASSES,
    MOST_THIN_CLASSES,
    ROWS_FOR_A_CLASS,
    ROWS_FOR_A_FRACTIONAL_CLASS,
)
from .._text import listing, rows_where, warn
from .._typing import Floats, Indices, Mask
from .coding import Coding
from .factors import numeric_order, whole_if_rounded, with_true_zeros
from .libraries import to_pandas
from .study import ClassOutcome, NominalOutcome, OrderedOutcome, Outcome
from .times import as_numbers
from .weights import Sample

#: The unit of fractional counts is at least this share of their mean. It would be 0 if all rows had
#: one rate.
_LEAST_UNIT = 1e-8


# --- Classes


_COUNTS_ADVICE = (
    "For successes out of trials, give each group two rows, and the counts as weights: "
    "fit(np.repeat(X, 2, axis=0), np.tile([1, 0], len(X)), "
    "sample_weight=np.column_stack([successes, failures]).ravel())."
)


def class_outcome(y: Any, sample: Sample, class_weight: Any) -> tuple[Outcome, NDArray[Any]]:
    """Code classes that have no order. Rows of weight 0 are dropped.

    Return the outcome of the other rows, and the sorted classes.
    """
    y = to_pandas(y)
    labels = read_labels(y)
    check_consistent_length(sample.omega, labels)
    is_used = sample.omega > 0
    classes, codes = np.unique(labels[is_used], return_inverse=True)
    _require_two(classes)

    sample = sample.rows(is_used)
    if class_weight is not None:
        factors = _class_weights(class_weight, classes, codes, sample)
        sample = sample.reweighted(factors[codes])

    if len(classes) == 2:
        first, second = classes.tolist()
        _check_class_order(y, first, second)
        return ClassOutcome(d=codes.astype(np.float64), sample=sample), classes

    is_declared = labels.dtype.kind not in "iuf" or isinstance(_dtype(y), pd.CategoricalDtype)
    class_sizes = np.bincount(codes, sample.repeats).astype(np.float64)
    _require_categories(classes, class_sizes, is_declared)
    is_rarest = codes == class_sizes.argmin()
    return NominalOutcome(d=is_rarest.astype(np.float64), sample=sample, codes=codes), classes


def read_labels(y: Any, *, fractions: bool = False) -> NDArray[Any]:
    """Return the classes of the rows, shape (n,), or refuse what are not labels.

    Numbers must be whole, unless ``fractions`` is set.
    """
    labels = _as_one_column(y)
    _refuse_missing(labels)
    if labels.dtype == object:  # as from pandas' nullable types
        labels = _of_one_type(labels)

    if labels.dtype.kind == "f":
        labels = with_true_zeros(labels)
        if not fractions and (labels % 1).any():
            raise ValueError(
                f"Unknown label type: continuous. y must hold classes, not proportions or other "
                f"fractions. {_COUNTS_ADVICE}"
            )
    elif labels.dtype.kind not in "biu":
        if isinstance(labels[0], bytes):
            raise ValueError(
                f"y holds bytes, such as {bytes(labels[0])!r}, which scikit-learn takes as no "
                "labels. Decode them, or give pandas.read_sas an encoding."
            )
        # A category's levels may be any objects, such as the intervals of pandas.cut.
        if not isinstance(_dtype(y), pd.CategoricalDtype):
            check_classification_targets(labels)
    return labels


def _as_one_column(y: Any) -> NDArray[Any]:
    labels = np.asarray(y)
    if labels.ndim == 2 and labels.shape[1] == 2:
        raise ValueError(f"y should be a 1d array of labels, not two columns. {_COUNTS_ADVICE}")
    if labels.ndim != 1 or labels.dtype.kind == "c":
        # scikit-learn flattens a single column with its usual warning, and refuses the rest.
        labels = column_or_1d(labels, warn=True)
    if labels.dtype.names is not None:
        raise ValueError("y is a structured array, not labels. For times, use a survival model.")
    return labels


def _refuse_missing(labels: NDArray[Any]) -> None:
    is_missing = ~np.isfinite(labels) if labels.dtype.kind == "f" else pd.isna(labels)
    if is_missing.any():
        raise ValueError(
            f"y has missing (NaN) or infinite labels at {rows_where(is_missing)}. Drop those rows."
        )


def _of_one_type(labels: NDArray[Any]) -> NDArray[Any]:
    """Give an array of objects the dtype of its contents, and refuse a mixture of types."""
    labels = pd.Series(labels, dtype=object).infer_objects().to_numpy()
    if labels.dtype == object and len({type(label) for label in labels}) > 1:
        raise ValueError("y mixes labels of different types. Make them all text or all numbers.")
    return labels


def _dtype(y: Any) -> Any:
    """Return the dtype of ``y``, or of a frame's first column. A list has None."""
    return y.dtypes.iloc[0] if isinstance(y, pd.DataFrame) else getattr(y, "dtype", None)


def _require_two(classes: NDArray[Any]) -> None:
    if len(classes) < 2:
        raise ValueError(
            f"y holds only one class, {listing(classes)}; a fit needs rows of two classes."
        )


def _class_weights(
    class_weight: Any, classes: NDArray[Any], codes: Indices, sample: Sample
) -> Floats:
    """Return each class's weight, with scikit-learn's meaning, up to a common factor."""
    if isinstance(class_weight, str):  # "balanced": every class gets the same total weight
        return 1 / np.bincount(codes, sample.omega)
    labels = classes.tolist()
    unknown = [key for key in class_weight if key not in labels]
    # A fold may lack a class. So an unknown key is an error only if some class has no weight.
    if unknown and not set(labels) <= set(class_weight):
        raise ValueError(
            f"class_weight names {listing(unknown)}, but the classes are {listing(labels)}."
        )
    return np.array([class_weight.get(label, 1.0) for label in labels], dtype=np.float64)


def _check_class_order(y: Any, first: Any, second: Any) -> None:
    """Warn if sorting has put two classes in the reverse of the order that was probably meant.

    The model is for the odds of the ``second``. See "Classes" in ``doc/data.rst``.
    """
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


def _require_categories(classes: NDArray[Any], class_sizes: Floats, is_declared: bool) -> None:
    """Refuse classes that look like the values of an identifier or of a measurement.

    ``is_declared`` says that ``y`` is text or a category. It may then have more classes.
    """
    are_thin = len(classes) > MOST_THIN_CLASSES and np.median(class_sizes) < ROWS_FOR_A_CLASS
    max_classes = MOST_CLASSES if is_declared else MOST_NUMBERED_CLASSES
    if are_thin or len(classes) > max_classes:
        raise ValueError(
            f"y has {len(classes):,} classes in {class_sizes.sum():,.0f} rows, such as "
            f"{listing(classes, limit=5)}, so it looks like a measurement or an identifier. For a "
            "score use DebiasedOrdinalRegression, and for counts DebiasedPoissonRegressor. If they "
            f"are classes, make y a category, and merge rare ones until at most {MOST_CLASSES} "
            f"are left. {_COUNTS_ADVICE}"
        )


def ordered_outcome(y: Any, sample: Sample) -> tuple[OrderedOutcome, NDArray[Any]]:
    """Code ordered classes, which are numbers or an ordered category. Rows of weight 0 are dropped.

    Return the outcome of the other rows, and the classes, lowest first.
    """
    y = _ordered_as_declared(y)
    labels = read_labels(y, fractions=True)
    check_consistent_length(sample.omega, labels)
    is_used = sample.omega > 0
    classes, codes = np.unique(labels[is_used], return_inverse=True)
    _require_two(classes)

    dtype = _dtype(y)
    if isinstance(dtype, pd.CategoricalDtype) and dtype.ordered:
        # Go from the sorted order to the declared one.
        order = np.argsort(dtype.categories.get_indexer(classes))
        classes = classes[order]
        codes = np.argsort(order)[codes]
        _check_sorted_as_text(dtype.categories, classes)
    elif labels.dtype.kind not in "biuf":
        raise ValueError(
            f"y holds text with no declared order: {listing(classes)}. Sorting it could scramble "
            "the scale. Give pandas.Categorical(y, categories=[lowest, ..., highest], "
            "ordered=True), or numbers."
        )
    _refuse_continuous(classes, n_rows=len(codes))

    d = (codes > 0).astype(np.float64)
    return OrderedOutcome(d=d, sample=sample.rows(is_used), codes=codes), classes


def _refuse_continuous(classes: NDArray[Any], n_rows: int) -> None:
    """Refuse ordered classes that are too many for each to have a threshold."""
    has_fractions = classes.dtype.kind == "f" and (classes % 1).any()
    are_thin = len(classes) > n_rows / ROWS_FOR_A_FRACTIONAL_CLASS
    if len(classes) > MOST_CLASSES or (has_fractions and are_thin):
        raise ValueError(
            f"Unknown label type: continuous. y has {len(classes):,} distinct values in "
            f"{n_rows:,} rows, and each would need a threshold. Round it to at most "
            f"{MOST_CLASSES} values, or use a model for measurements."
        )


def _ordered_as_declared(y: Any) -> Any:
    """Convert ``y`` to pandas, keeping any order of its levels. A polars ``Enum`` has one."""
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
    position = coding.spans[coding.exposure].start
    exposure = with_true_zeros(X[:, position])
    is_negative = exposure < 0
    if is_negative.any():
        raise ValueError(
            f"The exposure {coding.columns[coding.exposure]!r} is negative at "
            f"{rows_where(is_negative)}. Give the time or the population at risk itself, not its "
            "log."
        )
    return exposure


def count_outcome(y: Any, exposure: Floats, sample: Sample) -> tuple[Outcome, Mask]:
    """Code counts, with the log of their exposure as an offset.

    Return the outcome of the rows that have some weight and some exposure, and a mask of those.
    """
    counts = read_counts(y, exposure, sample.omega > 0)
    is_used = (sample.omega > 0) & (exposure > 0)
    if sample.repeats @ is_used == 1:
        raise ValueError("A fit needs several rows, but n_samples = 1.")
    counts = counts[is_used]
    if not counts.any():
        raise ValueError("y has no events: every count is 0, so nothing can be estimated.")
    exposure = exposure[is_used]
    sample = sample.rows(is_used)

    unit = 1.0
    if (counts % 1).any():
        # Fractions are not Poisson's counts. Their variance may be any multiple of their mean, so
        # the errors must come from the sandwich.
        unit = _unit_of_fractions(counts, exposure, sample.omega)
        sample = replace(sample, robust=True)
    outcome = Outcome(d=counts / unit, sample=sample, offset=np.log(exposure / unit), unit=unit)
    return outcome, is_used


def _unit_of_fractions(counts: Floats, exposure: Floats, omega: Floats) -> float:
    """Return the unit in which the variance of ``counts`` equals their mean, or 1 if that is less.

    It is Pearson's dispersion, ``mean((count - mu)**2 / mu)``, where ``mu`` is the exposure times
    the overall rate. See "The identity for counts" in ``doc/theory.rst``.
    """
    rate = omega @ counts / (omega @ exposure)
    expected = exposure * rate
    dispersion = float(np.average((counts - expected) ** 2 / expected, weights=omega))
    return min(max(dispersion, _LEAST_UNIT * expected.mean()), 1.0)


def read_counts(y: Any, exposure: Floats, present: Mask) -> Floats:
    """Return ``y`` as counts, shape (n,). Only those of the ``present`` rows need be valid."""
    array = np.asarray(to_pandas(y))
    if array.dtype.names is not None:
        raise ValueError("y is a structured array, not counts. For times, use a survival model.")
    counts = as_numbers(column_or_1d(array, warn=True), "y")
    check_consistent_length(exposure, counts)
    if np.isfinite(counts[present]).all():
        counts[present] = whole_if_rounded(counts[present])
    faults = {
        "missing (NaN) or infinite counts": ~np.isfinite(counts),
        "negative counts": counts < 0,
        "events at an exposure of 0": (counts > 0) & (exposure == 0),
    }
    for fault, has_fault in faults.items():
        is_invalid = has_fault & present
        if is_invalid.any():
            raise ValueError(f"y has {fault} at {rows_where(is_invalid)}. Correct or drop them.")
    return counts
