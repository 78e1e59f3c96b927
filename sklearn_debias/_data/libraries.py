"""Bring pandas, polars and pyarrow data to one form, and compare their labels."""

from __future__ import annotations

import sys
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd

from .._text import listing, warn


def to_pandas(data: Any) -> Any:
    """Convert a frame or series of any library to plain pandas, keeping its categories.

    The masked cells of a numpy array become None. Anything else is returned as it is.
    """
    if np.ma.isMaskedArray(data) and data.dtype.names is None and np.ma.is_masked(data):
        cells = data.data.astype(object)
        cells[data.mask] = None
        return cells

    # pandas' sparse columns become dense, and its columns of Arrow dictionaries become categories.
    if isinstance(data, pd.DataFrame) and any(map(_is_compressed, data.dtypes)):
        return pd.concat([to_pandas(column) for _, column in data.items()], axis=1)
    if isinstance(data, pd.Series) and _is_arrow_dictionary(data.dtype):
        categories = to_pandas(data.array.__arrow_array__())
        return categories.rename(data.name).set_axis(data.index)
    if isinstance(data, pd.Series) and isinstance(data.dtype, pd.SparseDtype):
        return data.sparse.to_dense()

    wrapped = in_narwhals(data)
    if isinstance(wrapped, nw.Series):
        return _to_pandas_series(wrapped)
    if isinstance(wrapped, nw.DataFrame):
        columns = {name: _to_pandas_series(wrapped[name]) for name in wrapped.columns}
        return pd.DataFrame(columns, copy=False)
    return data


def column_labels(table: Any) -> list[Any] | None:
    """Return the labels of a frame's columns, or None for anything else. Nothing is copied."""
    if isinstance(table, pd.DataFrame):
        # A subclass of str, such as numpy's, becomes plain text.
        return [str(label) if isinstance(label, str) else label for label in table.columns]
    wrapped = in_narwhals(table)
    return wrapped.columns if isinstance(wrapped, nw.DataFrame) else None


def column_names(labels: list[Any] | None, n_columns: int) -> list[str]:
    """Return a frame's labels if they are all text, or else x0, x1 and so on."""
    if labels and are_names(labels):
        return labels
    return [f"x{j}" for j in range(n_columns)]


def are_names(labels: list[Any] | None) -> bool:
    return labels is not None and all(isinstance(label, str) for label in labels)


def enum_columns(table: Any) -> list[int]:
    """Return the positions of a polars frame's Enums, which are factors even if they are digits."""
    wrapped = in_narwhals(table)
    if not isinstance(wrapped, nw.DataFrame):
        return []
    return [j for j, dtype in enumerate(wrapped.schema.dtypes()) if dtype == nw.Enum]


def in_narwhals(data: Any) -> Any:
    """Wrap a frame or series that is not pandas' in narwhals' common interface. Leave the rest."""
    if isinstance(data, np.ndarray | pd.DataFrame | pd.Series):
        return data
    if nw.dependencies.is_polars_lazyframe(data):
        raise TypeError("A lazy frame holds no rows yet. Call its collect() method first.")

    # pyarrow is optional, and data can be of its types only if the user has imported it. Of those
    # types, narwhals takes tables and chunked arrays.
    pyarrow = sys.modules.get("pyarrow")
    if pyarrow is not None:
        if isinstance(data, pyarrow.RecordBatch):
            data = pyarrow.Table.from_batches([data])
        elif isinstance(data, pyarrow.Array):
            data = pyarrow.chunked_array([data])
    return nw.from_native(data, eager_only=True, allow_series=True, pass_through=True)


def _is_compressed(dtype: Any) -> bool:
    return isinstance(dtype, pd.SparseDtype) or _is_arrow_dictionary(dtype)


def _is_arrow_dictionary(dtype: Any) -> bool:
    return isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "index_type")


def _to_pandas_series(column: Any) -> pd.Series:
    """Convert one narwhals series. The libraries' own converters would need pyarrow."""
    if column.dtype == nw.Enum:
        # Older releases of narwhals cannot get the categories from newer ones of polars, so we
        # ask polars itself.
        categories = column.to_native().dtype.categories.to_list()
        return pd.Series(pd.Categorical(column.to_list(), categories, ordered=True))
    if column.dtype == nw.Categorical:
        if column.implementation.is_polars():
            # Its columns share one dictionary, with no order. pandas sorts the values that occur.
            return pd.Series(pd.Categorical(column.to_list()))
        categories = column.cat.get_categories().drop_nulls().to_list()
        is_ordered = nw.is_ordered_categorical(column)
        return pd.Series(pd.Categorical(column.to_list(), categories, ordered=is_ordered))
    if column.dtype.is_numeric() or column.dtype == nw.Boolean:
        return pd.Series(column.to_numpy())
    return pd.Series(column.to_list(), dtype=object)


# --- Labels that show columns or rows to be out of order


def check_column_order(labels: list[Any] | None, fitted: list[str]) -> None:
    """Refuse a frame whose labels, which are not text, stood elsewhere in ``fit``.

    ``fitted`` is what ``label_texts`` gave in ``fit``. A label that ``fit`` never saw is no fault,
    since such columns are read by position.
    """
    fitted_labels = set(fitted)
    moved = [
        label
        for label, label_in_fit in zip(label_texts(labels), fitted, strict=False)
        if label != label_in_fit and label in fitted_labels
    ]
    if moved:
        raise ValueError(
            f"The columns of X are not in the order of fit: {listing(moved)} moved. Labels that "
            f"are not text are read by position, so put them in the order {listing(fitted)}."
        )


def label_texts(labels: list[Any] | None) -> list[str]:
    """Spell the labels of columns as text, unless they are text, which scikit-learn checks."""
    if labels is None or all(isinstance(label, str) for label in labels):
        return []
    return [str(label) for label in labels]


def check_row_order(**data: Any) -> None:
    """Warn, once, if two pandas objects label the same rows but in different orders."""
    indexes = [
        (name, argument.index)
        for name, argument in data.items()
        if isinstance(argument, pd.DataFrame | pd.Series)
    ]
    for place, (name, index) in enumerate(indexes):
        for earlier, earlier_index in indexes[:place]:
            if _is_reordering(index, earlier_index):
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
