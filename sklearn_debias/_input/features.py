"""Turn any table of numbers into a dense, finite float64 array."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import validate_data

from .._text import listing, rows_where
from .._typing import Floats

MAX_CELLS = 500_000_000


def read_features(estimator: BaseEstimator, X: Any, *, reset: bool) -> Floats:
    """Validate ``X`` as scikit-learn does, with errors that name rows and columns.

    The result may share memory with the input, so it must not be written to.
    """
    shape: Any = getattr(X, "shape", ())
    if len(shape) == 2 and int(shape[0]) * int(shape[1]) > MAX_CELLS:
        raise ValueError(
            f"X is too large: {shape[0]:,} rows by {shape[1]:,} columns is over the limit "
            f"of {MAX_CELLS:,} cells, sparse or not. Use fewer columns, or fewer rows at a time."
        )
    X = unmasked(X)
    _refuse_dates(X)
    try:
        array = validate_data(
            estimator,
            X,
            reset=reset,
            accept_sparse="csr",
            dtype=np.float64,
            ensure_all_finite=False,
        )
    except (TypeError, ValueError) as error:
        if "feature names" not in str(error).lower():
            _explain_cells(X)
        raise
    if sparse.issparse(array):
        array = array.toarray()
    with np.errstate(over="ignore", invalid="ignore"):
        suspect = not np.isfinite(array.sum())
    if suspect:
        _refuse_missing(~np.isfinite(array), feature_names(estimator))
    return array


def unmasked(values: Any) -> Any:
    """Turn masked cells into missing ones; converting to an array would drop the mask."""
    if np.ma.isMaskedArray(values) and values.dtype.names is None and np.ma.is_masked(values):
        cells = values.data.astype(object)
        cells[values.mask] = None
        return cells
    return values


def feature_names(estimator: BaseEstimator) -> list[str]:
    """Return the names seen in ``fit``, or ``x0``, ``x1`` and so on."""
    if hasattr(estimator, "feature_names_in_"):
        return list(estimator.feature_names_in_)
    return [f"x{j}" for j in range(estimator.n_features_in_)]


def _refuse_missing(bad: Any, names: list[str]) -> None:
    if bad.any():
        raise ValueError(
            "X has missing (NaN) or infinite values in columns "
            f"{listing(np.asarray(names)[bad.any(axis=0)])}, at {rows_where(bad.any(axis=1))}. "
            "Impute them, for example with SimpleImputer, or drop the rows."
        )


def _refuse_dates(X: Any) -> None:
    """Dates would otherwise turn into counts of an arbitrary unit, in silence."""
    dtypes = list(X.dtypes) if hasattr(X, "columns") else [getattr(X, "dtype", None)]
    temporal = {dtype for dtype in set(dtypes) if is_temporal(dtype)}
    if temporal:
        names = getattr(X, "columns", ["all"])
        found = [name for name, dtype in zip(names, dtypes, strict=True) if dtype in temporal]
        raise ValueError(
            f"X has dates or durations in columns {listing(found)}. Convert them to "
            "numbers in a unit of your choice, such as days."
        )


def is_temporal(dtype: Any) -> bool:
    """Tell whether a numpy, pandas or polars type holds dates or durations."""
    if hasattr(dtype, "is_temporal"):
        return bool(dtype.is_temporal())
    return getattr(dtype, "kind", None) in ("m", "M")


def _explain_cells(X: Any) -> None:
    """Raise an error that names the columns, if text or missing cells are to blame."""
    cells = np.asarray(X, dtype=object)
    if cells.ndim != 2:
        return
    names = [str(name) for name in getattr(X, "columns", [f"x{j}" for j in range(cells.shape[1])])]
    text = {}
    for name, column in zip(names, cells.T, strict=True):
        words = pd.Series([cell for cell in column if isinstance(cell, str)], dtype=object)
        words = words[pd.to_numeric(words, errors="coerce").isna()]
        if len(words):
            text[name] = words.iloc[0]
    if text:
        raise ValueError(
            f"X has text in columns {listing(text)}, such as {next(iter(text.values()))!r}; "
            "could not convert string to float. Encode categories first, for example with "
            "OneHotEncoder."
        )
    _refuse_missing(pd.isna(cells), names)
