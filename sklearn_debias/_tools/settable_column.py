"""Set one column of the user's table to each of some values."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._data.coding import Coding, as_list, resolve_integer_labels
from .._data.factors import as_meant, distinct_labels, find_levels, level_codes
from .._data.libraries import are_names, column_labels, column_names, enum_columns, to_pandas
from .._models.base import result_of
from .._text import listing, warn
from .._typing import Mask
from .wrappers import steps, unwrap

#: A column of numbers can mark subgroups if it has at most this many different ones.
_MOST_GROUPS = 12


def settable(estimator: Any, X: Any, column: Any, *, used: bool = True) -> SettableColumn:
    """Return a column of ``X`` as it enters an estimator or a pipeline.

    If it must be ``used``, a column on which no coefficient depends is refused.
    """
    # Behind a transformer, the fit's coding describes other columns than those of X.
    has_transformers = len(steps(estimator)) != 1
    coding = None if has_transformers else result_of(unwrap(estimator)[0]).coding
    return SettableColumn(X, column, coding, used=used)


class SettableColumn:
    """One column of the user's table, which can make copies of the table with that column set.

    ``column`` is a name or a position. ``coding`` is the fit's, if ``X`` reaches the estimator as
    it is. ``used`` is as in ``settable``.
    """

    def __init__(self, X: Any, column: Any, coding: Coding | None, *, used: bool = True) -> None:
        """Find the column in ``X``, and learn from ``coding`` whether it is a factor or stratum."""
        labels = column_labels(X)
        enum_positions = enum_columns(X)
        self._table = _as_table(X, is_frame=bool(labels))

        names = column_names(labels, self._table.shape[1])
        if not labels and coding and len(coding.columns) == len(names):
            names = coding.columns  # an array takes the names that the fit knows
        column = resolve_integer_labels([column], labels, direct=True)[0]
        self._position = Coding(names, {}).column(column)
        self.table_names = names
        self.name = names[self._position]
        self._is_enum = self._position in enum_positions
        self._column = pd.DataFrame(self._table).iloc[:, self._position].dropna()

        #: The column's levels, if the fit took it as a factor.
        self._levels: list[str] | None = None
        self._is_stratum = False
        if coding:
            fitted_position = self._position_in_fit(coding, are_names(labels), used=used)
            if fitted_position is not None:
                self._levels = self._levels_in_fit(coding, fitted_position)
                self._is_stratum = fitted_position in coding.strata

    def _position_in_fit(self, coding: Coding, has_names: bool, *, used: bool) -> int | None:
        """Return the column's position among those that ``fit`` saw, or None if it saw no such.

        A model with a formula finds a frame's columns by their names, in any order, unless it was
        fitted to an array and so knows them as x0, x1 and so on. Any other goes by position.
        """
        unused = ValueError(f"No coefficient of the model depends on column {self.name!r}.")
        goes_by_name = coding.formula is not None and has_names
        if goes_by_name and self.name in coding.columns:
            position = coding.columns.index(self.name)
        elif goes_by_name and "x0" not in coding.columns:
            if used:
                raise unused
            return None
        elif self._position < len(coding.columns):
            position = self._position
        else:
            return None  # X has too many columns, which the estimator itself will say

        # Strata and exposure have no coefficient, but move the predictions.
        has_role = position in (*coding.strata, coding.exposure)
        if used and not has_role and set(coding.select(position)) <= set(coding.hidden):
            raise unused
        return position

    def _levels_in_fit(self, coding: Coding, position: int) -> list[str] | None:
        """Return the levels that ``fit`` gave the column at this position, in their order.

        A formula can make a factor of numbers, or give a factor another reference level.
        """
        levels = coding.levels.get(position)
        if coding.formula is None:
            return levels
        levels = levels or coding.formula.levels.get(position)

        for variable in coding.formula.variables:
            if not (variable.is_factor and variable.sources == [position]):
                continue
            # Its levels serve only if they are the column's own values, and not bins of them, say.
            variable_levels = set(variable.labels or ())
            if levels:
                has_same_levels = variable_levels == set(levels)
            else:
                has_same_levels = set(distinct_labels(self._column, self.name)) <= variable_levels
            if has_same_levels:
                levels = variable.labels
        return levels

    @property
    def cells(self) -> pd.Series:
        """Return the cells that are not missing, indexed by the positions of their rows."""
        column = pd.DataFrame(self._table).iloc[:, self._position]
        return column.reset_index(drop=True).dropna()

    @property
    def is_measurement(self) -> bool:
        """Tell whether the column is no factor, and holds more than two different numbers."""
        is_numeric = pd.to_numeric(self._column.astype(object), errors="coerce").notna().all()
        is_factor = self._levels or self._is_enum or self._column.dtype == "category"
        return bool(is_numeric and not is_factor and self._column.nunique() > 2)

    @property
    def is_continuous(self) -> bool:
        """Tell whether it is a measurement with too many different numbers to mark subgroups."""
        return self.is_measurement and self._column.nunique() > _MOST_GROUPS

    @property
    def _has_missing_cells(self) -> bool:
        return len(self._column) < len(self._table)

    def groups(self) -> dict[Any, Mask]:
        """Mark the rows of each level that occurs, or of each of a few numbers, in their order."""
        if self._has_missing_cells or self.is_continuous:
            raise ValueError(
                f"by must name a factor, or a column of at most {_MOST_GROUPS} numbers, with no "
                f"missing cell. Make such a column from {self.name!r}, with pandas.cut for example."
            )
        codes, distinct = pd.factorize(self.cells)
        code_of = {as_meant(value): code for code, value in enumerate(distinct.tolist())}
        has_levels = len(code_of) > 1 and not self.is_measurement
        ordered_values = self.values(None) if has_levels else sorted(code_of)
        return {value: codes == code_of[value] for value in ordered_values if value in code_of}

    def values(self, given: Any) -> list[Any]:
        """Return the values that the column is to be set to.

        These are the ``given`` ones or, if that is None, a factor's levels in their order, or the
        two values of a binary column. A measurement has no default, and is refused.
        """
        if given is not None:
            values = as_list(given)
            if not values:
                raise ValueError("values is empty. Give at least one, or leave it out.")
            return values

        distinct = self._column.drop_duplicates()
        levels = self._levels
        if not levels and self._column.dtype.kind not in "biuf":
            levels = find_levels(self._column, self.name, is_factor=self._is_enum)
        if levels:
            # The levels are kept as text. One that occurs in X is returned as X holds it, which
            # may be as a number.
            codes = level_codes(distinct, self.name, levels).tolist()
            cell_of = dict(zip(codes, map(as_meant, distinct.tolist()), strict=True))
            return [cell_of.get(code, level) for code, level in enumerate(levels)]

        if len(distinct) != 2:
            raise ValueError(
                f"Column {self.name!r} is no factor, and has {len(distinct)} different values in "
                f"X, such as {listing(distinct, limit=3)}. Give the values to compare."
            )
        return sorted(map(as_meant, distinct.tolist()), key=float)

    def check_reference(self, reference: Any) -> None:
        """Warn if a stratum's default reference is not its category's first. Strata are sorted."""
        if not (self._is_stratum and isinstance(self._column.dtype, pd.CategoricalDtype)):
            return
        first = as_meant(self._column.sort_values().tolist()[0])
        if first != reference:
            warn(
                f"The levels of strata are sorted, so {self.name!r} was compared with "
                f"{reference!r}, and not with its first category. For that, give values that "
                f"start with {first!r}."
            )

    @property
    def has_several_arms(self) -> bool:
        """Tell whether it is a factor of over two levels, so that a comparison leaves some out."""
        return not self.is_measurement and self._column.nunique() > 2

    def filled(self, value: Any) -> Any:
        """Return the table as it is or, if the column has missing cells, ``set_to(value)``."""
        return self.set_to(value) if self._has_missing_cells else self._table

    def set_to(self, value: Any) -> Any:
        """Return a copy of the table, with ``value`` in every cell of the column.

        A categorical column stays so if the value is one of its categories.
        """
        if isinstance(self._table, np.ndarray):
            is_numeric = self._table.dtype.kind in "biuf" and not isinstance(value, str)
            table = self._table.astype(np.float64 if is_numeric else object)
            table[:, self._position] = value
            return table

        dtype = self._column.dtype
        is_category = isinstance(dtype, pd.CategoricalDtype) and value in dtype.categories
        cells = pd.Series([value], dtype=dtype if is_category else None).repeat(len(self._table))
        # A shallow copy will do, since ``isetitem`` replaces the column and writes into none.
        frame = self._table.copy(deep=False)
        frame.isetitem(self._position, cells.set_axis(frame.index))
        return frame


def _as_table(X: Any, *, is_frame: bool) -> Any:
    """Return ``X`` as a pandas frame or a dense array, which must have some rows."""
    table = to_pandas(X)
    if sparse.issparse(table):
        table = table.toarray()
    elif not is_frame:
        table = np.asarray(table)
    if table.ndim != 2 or not len(table):
        raise ValueError(f"X must be a table with some rows; its shape is {table.shape}.")
    return table
