"""Turn any table into a dense, finite float64 array, with dummies for its factors."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from .._text import listing, rows_where
from .._typing import Floats
from .coding import Coding
from .design import check_width
from .factors import find_levels, is_temporal, level_codes, numbers, refuse_dates
from .frames import column_labels, to_pandas

MAX_CELLS = 500_000_000


def read_features(
    estimator: BaseEstimator, X: Any, coding: Coding | None = None
) -> tuple[Floats, Coding]:
    """Validate and code ``X``. With no ``coding``, learn one, and the estimator's names.

    The result may share memory with the input, so it must not be written to.
    """
    labels, is_training = column_labels(X), coding is None
    if labels is None and not hasattr(X, "shape"):
        X = np.asarray(X)
        X = X.astype(object) if X.dtype.kind == "U" else X
    if len(X.shape) != 2:
        check_array(X, dtype=None, ensure_all_finite=False)  # raises scikit-learn's advice
    header = X if labels is None else pd.DataFrame(np.empty((0, len(labels))), columns=labels)
    if X.shape[1]:
        validate_data(estimator, header, reset=is_training, skip_check_array=True)
    _check_size(*X.shape)
    if is_training and sparse.issparse(X):
        X = X.tocsc()
        check_width(X.shape[1], int((X.max(axis=0) != X.min(axis=0)).sum()))

    X = to_pandas(X)
    if coding is None:
        names = feature_names(estimator) if X.shape[1] else []
        texts = _text_columns(X) if labels else []
        levels = {j: find_levels(X.iloc[:, j], names[j]) for j in texts}
        coding = Coding(names, {j: found for j, found in levels.items() if found})
    array: Any = _coded(X, coding) if coding.levels or _text_columns(X) else X
    if not (type(array) is np.ndarray and array.dtype == np.float64 and array.size):
        array = check_array(
            array,
            accept_sparse="csr",
            dtype=np.float64,
            ensure_all_finite=False,
            estimator=estimator,
        )
    if sparse.issparse(array):
        array = array.toarray()
    _refuse_missing(array, coding.names)
    return array, coding


def feature_names(estimator: BaseEstimator) -> list[str]:
    """Return the names seen in ``fit``, or ``x0``, ``x1`` and so on."""
    if hasattr(estimator, "feature_names_in_"):
        return list(estimator.feature_names_in_)
    return [f"x{j}" for j in range(estimator.n_features_in_)]


def _check_size(rows: int, columns: int) -> None:
    if int(rows) * int(columns) > MAX_CELLS:
        raise ValueError(
            f"X is too large: {rows:,} rows by {columns:,} columns is over the limit of "
            f"{MAX_CELLS:,} cells, sparse or not. Use fewer columns, or fewer rows at a time."
        )


def _text_columns(X: Any) -> list[int]:
    """Return the positions of the columns whose type is not a number's."""
    if isinstance(X, pd.DataFrame):
        return [j for j, dtype in enumerate(X.dtypes) if dtype.kind not in "biufc"]
    return [] if np.dtype(X.dtype).kind in "biufc" else list(range(X.shape[1]))


def _coded(X: Any, coding: Coding) -> Floats:
    _check_size(X.shape[0], len(coding.names))
    frame = pd.DataFrame(X.toarray() if sparse.issparse(X) else X)
    array, texts = np.zeros((len(frame), len(coding.names))), set(_text_columns(frame))
    for j, (name, span) in enumerate(zip(coding.columns, coding.spans, strict=True)):
        column = frame.iloc[:, j]
        if is_temporal(column.dtype):
            refuse_dates(name)
        if j in coding.levels:
            codes = level_codes(column, name, coding.levels[j])
            rows = np.flatnonzero(codes)
            array[rows, span.start + codes[rows] - 1] = 1.0
        elif column.dtype.kind == "c":
            raise ValueError(f"Complex data not supported, but X holds some in {name!r}.")
        elif j in texts:
            array[:, span.start] = numbers(column, name)
        else:
            array[:, span.start] = column.to_numpy(dtype=np.float64, na_value=np.nan)
    return array


def _refuse_missing(array: Floats, names: list[str]) -> None:
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(array.sum()):
            return
    bad: Any = ~np.isfinite(array)
    if bad.any():
        raise ValueError(
            "X has missing (NaN) or infinite values in columns "
            f"{listing(np.asarray(names)[bad.any(axis=0)])}, at {rows_where(bad.any(axis=1))}. "
            "Impute them, for example with SimpleImputer, or drop the rows."
        )
