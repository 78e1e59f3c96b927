"""Set one column of the user's table to each of some values."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._data.coding import Coding, as_list, resolve_integer_labels
from .._data.factors import as_meant, distinct_labels, find_levels, level_codes
from .._data.libraries import column_labels, enum_columns, to_pandas
from .._models.base import result_of
from .._text import listing
from .._typing import Mask
from .wrappers import steps, unwrap

_MOST_GROUPS = 12


def settable(estimator: Any, X: Any, column: Any, *, used: bool = True) -> SettableColumn:
    """Return a column of ``X`` as it enters an estimator or a pipeline."""
    coding = result_of(unwrap(estimator)[0]).coding if len(steps(estimator)) == 1 else None
    return SettableColumn(X, column, coding, used=used)


class SettableColumn:
    """A table with one column to set. ``coding`` is the estimator's, if ``X`` reaches it as is.

    If it must be ``used``, a column on which no coefficient depends is refused.
    """

    def __init__(self, X: Any, column: Any, coding: Coding | None, *, used: bool = True) -> None:
        labels, enums, X = column_labels(X), enum_columns(X), to_pandas(X)
        self._table = X.toarray() if sparse.issparse(X) else X if labels else np.asarray(X)
        if self._table.ndim != 2 or not len(self._table):
            raise ValueError(f"X must be a table with some rows; its shape is {self._table.shape}.")
        is_text = labels is not None and all(isinstance(label, str) for label in labels)
        names = labels if labels and is_text else [f"x{j}" for j in range(self._table.shape[1])]
        if not labels and coding and len(coding.columns) == len(names):
            names = coding.columns
        self._place = Coding(names, {}).column(resolve_integer_labels([column], labels, True)[0])
        self._column = pd.DataFrame(self._table).iloc[:, self._place].dropna()
        self.name, self._is_enum = names[self._place], self._place in enums
        self._levels: list[str] | None = None
        is_named = bool(coding and coding.formula and is_text and self.name in coding.columns)
        is_foreign = (
            coding and coding.formula and is_text and not is_named and "x0" not in coding.columns
        )
        unused = ValueError(f"No coefficient of the model depends on column {self.name!r}.")
        if is_foreign and used:
            raise unused
        if coding and not is_foreign and (is_named or self._place < len(coding.columns)):
            formula = coding.formula  # whose model takes the columns in any order
            place = coding.columns.index(self.name) if is_named else self._place
            has_role = place in (*coding.strata, coding.exposure)
            if used and not (has_role or set(coding.select(place)) - set(coding.hidden)):
                raise unused
            self._levels = coding.levels.get(place) or (
                formula.levels.get(place) if formula else None
            )
            for each in formula.variables if formula else ():
                if each.is_factor and each.sources == [place] and self._are_levels(each.labels):
                    self._levels = each.labels  # in the order that the formula gives them

    def _are_levels(self, labels: list[str] | None) -> bool:
        """Tell whether a formula's factor has the column's own values as its levels."""
        if self._levels:
            return set(labels or ()) == set(self._levels)
        return set(distinct_labels(self._column, self.name)) <= set(labels or ())

    @property
    def cells(self) -> pd.Series:
        """Return the cells that are not missing, by their positions."""
        column = pd.DataFrame(self._table).iloc[:, self._place]
        return column.reset_index(drop=True).dropna()

    @property
    def is_measurement(self) -> bool:
        """Tell whether the column holds numbers, and more than two of them."""
        is_numeric = pd.to_numeric(self._column.astype(object), errors="coerce").notna().all()
        is_factor = self._levels or self._is_enum or self._column.dtype == "category"
        return bool(is_numeric and not is_factor and self._column.nunique() > 2)

    def groups(self) -> dict[Any, Mask]:
        """Mark the rows of each level, or of each of a few numbers."""
        cells = self.cells
        if len(cells) < len(self._table) or (
            self.is_measurement and cells.nunique() > _MOST_GROUPS
        ):
            raise ValueError(
                f"by must name a factor, or a column of at most {_MOST_GROUPS} numbers, with no "
                f"missing cell. Make such a column from {self.name!r}, with pandas.cut for example."
            )
        codes, distinct = pd.factorize(cells)
        places = {as_meant(value): code for code, value in enumerate(distinct.tolist())}
        order = self.values(None) if len(places) > 1 and not self.is_measurement else sorted(places)
        return {value: codes == places[value] for value in order if value in places}

    def values(self, given: Any) -> list[Any]:
        """Return the values that were given, or else the column's levels or its two values."""
        if given is not None:
            if not (values := as_list(given)):
                raise ValueError("values is empty. Give at least one, or leave it out.")
            return values
        distinct, levels = self._column.drop_duplicates(), self._levels
        if not levels and self._column.dtype.kind not in "biuf":
            levels = find_levels(self._column, self.name, is_factor=self._is_enum)
        if levels:  # each as X spells it, if it occurs there
            codes = level_codes(distinct, self.name, levels).tolist()
            spelt = dict(zip(codes, map(as_meant, distinct.tolist()), strict=True))
            return [spelt.get(j, level) for j, level in enumerate(levels)]
        if len(distinct) != 2:
            raise ValueError(
                f"Column {self.name!r} is no factor, and has {len(distinct)} different values in "
                f"X, such as {listing(distinct, limit=3)}. Give the values to compare."
            )
        return sorted(map(as_meant, distinct.tolist()), key=float)

    def filled(self, value: Any) -> Any:
        """Return the table as it is or, if the column has missing cells, set to ``value``."""
        return self._table if len(self._column) == len(self._table) else self.set_to(value)

    def set_to(self, value: Any) -> Any:
        """Return a copy, in which the column keeps its type if that can hold the value."""
        if isinstance(self._table, np.ndarray):
            is_numeric = self._table.dtype.kind in "biuf" and not isinstance(value, str)
            table = self._table.astype(np.float64 if is_numeric else object)
            table[:, self._place] = value
            return table
        table, dtype = self._table.copy(deep=False), self._column.dtype
        is_level = isinstance(dtype, pd.CategoricalDtype) and value in dtype.categories
        cells = pd.Series([value], dtype=dtype if is_level else None).repeat(len(table))
        table.isetitem(self._place, cells.set_axis(table.index))
        return table
