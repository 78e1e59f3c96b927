"""Bring pandas, polars and pyarrow data to one form, and compare their row labels."""

from __future__ import annotations

import sys
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd

from .._text import listing, warn


def column_labels(table: Any) -> list[Any] | None:
    """Return the labels of a frame's columns, or None for anything else. Nothing is copied."""
    if isinstance(table, pd.DataFrame):
        return [str(label) if isinstance(label, str) else label for label in table.columns]
    wrapped = _wrapped(table)
    return wrapped.columns if isinstance(wrapped, nw.DataFrame) else None


def _wrapped(data: Any) -> Any:
    if isinstance(data, np.ndarray | pd.DataFrame | pd.Series):
        return data
    if nw.dependencies.is_polars_lazyframe(data):
        raise TypeError("A lazy frame holds no rows yet. Call its collect() method first.")
    if arrow := sys.modules.get("pyarrow"):
        if isinstance(data, arrow.RecordBatch):
            data = arrow.Table.from_batches([data])
        elif isinstance(data, arrow.Array):
            data = arrow.chunked_array([data])
    return nw.from_native(data, eager_only=True, allow_series=True, pass_through=True)


def enum_columns(table: Any) -> list[int]:
    """Return the positions of the columns whose type is for levels, whatever they look like."""
    wrapped = _wrapped(table)
    types = wrapped.schema.dtypes() if isinstance(wrapped, nw.DataFrame) else []
    return [j for j, dtype in enumerate(types) if dtype == nw.Enum]


def to_pandas(data: Any) -> Any:
    """Convert any frame or series, keeping its categories. Masked cells become missing."""
    if np.ma.isMaskedArray(data) and data.dtype.names is None and np.ma.is_masked(data):
        cells = data.data.astype(object)
        cells[data.mask] = None
        return cells
    if isinstance(data, pd.DataFrame) and any(map(_is_packed, data.dtypes)):
        return pd.concat([to_pandas(column) for _, column in data.items()], axis=1)
    if isinstance(data, pd.Series) and _is_arrow_dictionary(data.dtype):
        return to_pandas(data.array.__arrow_array__()).rename(data.name).set_axis(data.index)
    if isinstance(data, pd.Series) and isinstance(data.dtype, pd.SparseDtype):
        return data.sparse.to_dense()
    wrapped = _wrapped(data)
    if isinstance(wrapped, nw.Series):
        return _series(wrapped)
    if isinstance(wrapped, nw.DataFrame):
        return pd.DataFrame({name: _series(wrapped[name]) for name in wrapped.columns}, copy=False)
    return data


def _is_packed(dtype: Any) -> bool:
    return isinstance(dtype, pd.SparseDtype) or _is_arrow_dictionary(dtype)


def _is_arrow_dictionary(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type")


def _series(column: Any) -> pd.Series:
    """Convert one column. The libraries' own converters would need pyarrow."""
    if column.dtype == nw.Enum:
        # Read from polars itself, since older releases of narwhals cannot ask newer ones of it.
        declared = column.to_native().dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_list(), declared, ordered=True))
    if column.dtype == nw.Categorical:
        if column.implementation.is_polars():  # which shares one dictionary, with no order
            return pd.Series(pd.Categorical(column.to_list()))
        declared = column.cat.get_categories().drop_nulls().to_list()
        ordered = nw.is_ordered_categorical(column)
        return pd.Series(pd.Categorical(column.to_list(), declared, ordered))
    if column.dtype.is_numeric() or column.dtype == nw.Boolean:
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object)


def check_column_order(labels: list[Any] | None, fitted: list[str]) -> None:
    """Refuse a frame whose labels, which are not text, stood elsewhere in ``fit``."""
    given = label_texts(labels)
    known, pairs = set(fitted), zip(given, fitted, strict=False)
    if moved := [new for new, old in pairs if new != old and new in known]:
        raise ValueError(
            f"The columns of X are not in the order of fit: {listing(moved)} moved. Labels that "
            f"are not text are read by position, so put them in the order {listing(fitted)}."
        )


def label_texts(labels: list[Any] | None) -> list[str]:
    """Spell the labels that scikit-learn does not check, which are all but text."""
    is_text = all(isinstance(label, str) for label in labels or ())
    return [] if is_text else [str(label) for label in labels or ()]


def check_row_order(**data: Any) -> None:
    """Warn if two pandas objects label the same rows, but in different orders."""
    labelled = [(k, v.index) for k, v in data.items() if isinstance(v, pd.DataFrame | pd.Series)]
    for place, (name, index) in enumerate(labelled):
        for earlier, other in labelled[:place]:
            if _is_reordering(index, other):
                warn(
                    f"{earlier} and {name} have the same index labels in a different order. "
                    "Their rows were paired by position, not by label. If the labels identify "
                    f"the rows, pass {name}.loc[{earlier}.index]; if not, reset both indexes."
                )
                return


def _is_reordering(first: pd.Index, second: pd.Index) -> bool:
    if len(first) != len(second) or first.nlevels != second.nlevels or first.equals(second):
        return False
    return bool(first.isin(second).all() and second.isin(first).all())
