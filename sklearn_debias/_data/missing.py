"""Missing cells: where they are, the copies that fill them, and the filling of new rows.

A *table* is a frame of any library, or an array. An imputation fills each missing cell with the
cell of a *donor*, which is a row in which that column was seen. See ``doc/missing.rst``.
"""

from __future__ import annotations

from dataclasses import dataclass
from hashlib import sha256
from typing import Any

import narwhals.stable.v1 as nw
import numpy as np
import pandas as pd
from scipy import sparse

from .._constants import ROWS_FOR_A_FREE_TERM
from .._linalg import invert, solve_linear, weighted_gram
from .._text import rows_where
from .._typing import Floats, Indices, Mask
from .coding import Coding
from .factors import NUMERIC_KINDS, as_meant, level_codes, read_numbers
from .libraries import column_labels, in_narwhals, to_pandas

#: With more coded columns than this, their covariance is not kept, and nor are they imputed.
MAX_IMPUTED_WIDTH = 1000


def as_table(X: Any) -> Any:
    """Return a frame as it is, and anything else as an array. A sparse one is made dense."""
    if column_labels(X) is not None:
        return X
    if sparse.issparse(X):
        return X.toarray()
    table = np.asarray(to_pandas(X))
    return table.astype(object) if table.dtype.kind in "US" else table


def as_frame(X: Any) -> pd.DataFrame:
    return pd.DataFrame(to_pandas(as_table(X)), copy=False)


def missing_cells(X: Any) -> Mask:
    """Mark the missing cells of a table, among which blank text counts.

    Anything that has none, or is no table, gives a mask with no row.
    """
    none = np.zeros((0, 0), dtype=np.bool_)
    if sparse.issparse(X) and not pd.isna(X.tocoo().data).any():
        return none
    if len(as_table(X).shape) != 2:
        return none
    frame = as_frame(X)
    is_missing = frame.isna().to_numpy(dtype=np.bool_, copy=True)
    for j, dtype in enumerate(frame.dtypes):
        if dtype.kind == "f" and not isinstance(dtype, np.dtype):  # which may hold NaN beside NA
            is_missing[:, j] = np.isnan(frame.iloc[:, j].to_numpy(np.float64, na_value=np.nan))
        elif dtype.kind not in NUMERIC_KINDS:
            is_missing[:, j] |= [_is_blank(cell) for cell in frame.iloc[:, j].tolist()]
    return is_missing if is_missing.any() else none


def _is_blank(cell: Any) -> bool:
    return isinstance(cell, str | bytes) and not as_meant(cell).strip()


def taken(X: Any, rows: Indices) -> Any:
    """Return some rows of a table, which may repeat, in the table's own library."""
    table = as_table(X)
    if isinstance(table, np.ndarray | pd.DataFrame):
        return table.take(rows, axis=0)
    return nw.to_native(in_narwhals(table)[rows])


def with_donors(X: Any, is_missing: Mask, donors: dict[int, Indices]) -> Any:
    """Return a copy of a table, with the missing cells of some columns copied from other rows.

    ``donors`` maps a column's position to the row that each of its missing cells comes from. The
    table keeps its library and its types, and a pandas frame the labels of its rows.
    """
    sources = {j: np.arange(len(is_missing)) for j in donors}
    for j, source in sources.items():
        source[is_missing[:, j]] = donors[j]

    table = as_table(X)
    if isinstance(table, np.ndarray):
        array = table.copy()
        for j, source in sources.items():
            array[:, j] = table[source, j]
        return array
    if isinstance(table, pd.DataFrame):
        frame = table.copy()
        for j, source in sources.items():
            frame.isetitem(j, table.iloc[:, j].take(source).set_axis(frame.index))
        return frame
    wrapped = in_narwhals(table)
    columns = [wrapped[wrapped.columns[j]][source] for j, source in sources.items()]
    return nw.to_native(wrapped.with_columns(columns))


def _incomplete_columns(X: Any, is_missing: Mask, names: list[str]) -> dict[int, int]:
    """Map the position in ``fit`` of each column that lacks a cell to its position in ``X``.

    ``names`` are those of the columns in ``fit``. A table that has no names is read by position.
    """
    incomplete = np.flatnonzero(is_missing.any(axis=0)).tolist()
    labels = column_labels(X) or []
    if not set(labels) & set(names):
        return {position: position for position in incomplete if position < len(names)}
    return {names.index(labels[j]): j for j in incomplete if labels[j] in names}


# --- The imputations of the training rows


@dataclass(frozen=True)
class Imputations:
    """Which row each missing cell is copied from. It holds no value of the table.

    After a fit with counts, the *imputed table* has each training row as often as its count.
    """

    names: list[str]  # of the table's columns
    counts: Indices | None  # of the training rows, if some were repeated
    #: For each imputed column, by its position: the donors of its missing cells, as rows of the
    #: imputed table. The shape is (imputations, missing cells).
    donors: dict[int, Indices]
    #: For each of those columns, digests of its cells in the training table and in the imputed one.
    digests: dict[int, list[str]]

    @property
    def origin(self) -> Indices:
        """After a fit with counts, return the training row that each imputed row is."""
        assert self.counts is not None
        return np.repeat(np.arange(len(self.counts)), self.counts)

    def incomplete_columns(self, X: Any) -> dict[int, int]:
        """Map each imputed column that has a missing cell in ``X`` to its position there."""
        incomplete = _incomplete_columns(X, missing_cells(X), self.names)
        return {j: position for j, position in incomplete.items() if j in self.donors}

    def are_of(self, X: Any) -> bool:
        """Tell whether some imputed columns have missing cells, and those are as in training."""
        frame = as_frame(X)
        is_missing = missing_cells(X)
        incomplete = self.incomplete_columns(X)
        return bool(incomplete) and all(
            digest(frame.iloc[:, position], is_missing[:, position]) in self.digests[j]
            for j, position in incomplete.items()
        )

    def filled(self, X: Any, imputation: int) -> Any:
        """Return one imputation of the imputed table, whose rows are already repeated.

        A column that is no longer missing anywhere, as when it was set to one value, is left alone.
        """
        incomplete = self.incomplete_columns(X)
        if not incomplete:
            return X
        if not self.are_of(X):
            raise ValueError(
                "X has missing cells, but is not the table that was imputed. Pass that one whole, "
                "in the same order. For some of its rows, use by or sample_weight, or take them "
                "from each of complete(X) and pass those with estimators_."
            )
        donors = {position: self.donors[j][imputation] for j, position in incomplete.items()}
        return with_donors(X, missing_cells(X), donors)


def digest(column: pd.Series, is_missing: Mask) -> str:
    """Hash which cells are missing, and the ``value_ranks`` of the others."""
    ranks = value_ranks(column, is_missing)
    return sha256(is_missing.tobytes() + ranks.astype("<i8").tobytes()).hexdigest()


def value_ranks(column: pd.Series, is_missing: Mask) -> Indices:
    """Number the distinct values of the seen cells: numbers by size, and text as it first appears.

    That does not depend on a column's type, nor on the rounding errors of a scaler.
    """
    seen = column[~is_missing].infer_objects()
    is_numeric = seen.dtype.kind in NUMERIC_KINDS
    ranks, _ = pd.factorize(seen.to_numpy(np.float64) if is_numeric else seen, sort=is_numeric)
    return np.asarray(ranks, dtype=np.intp)


# --- New rows, which are filled without the outcome


@dataclass(frozen=True)
class RowFiller:
    """Gives the missing part of a coded row its mean, given the rest of that row.

    It is the coded columns that are filled, so a factor gets the chance of each level, and a spline
    the mean of its basis. A linear predictor then has its mean given what was seen.
    """

    #: For each column of X that may be filled, a value that can be coded. It reaches no result.
    stand_ins: dict[int, Any]
    mean: Floats  # of each coded column
    scale: Floats  # its standard deviation, or 0 if it is constant or hidden
    #: The inverse of their correlations plus a ridge. With too many columns it is None, and a
    #: missing cell gets its column's mean.
    precision: Floats | None

    def with_stand_ins(self, X: Any, coding: Coding) -> tuple[Any, Mask]:
        """Return a table that can be coded, and a mask of the coded cells that must be filled."""
        is_missing = missing_cells(X)
        is_unknown = np.zeros((len(is_missing), len(coding.names)), dtype=np.bool_)
        if not len(is_missing):
            return X, is_unknown
        frame = as_frame(X).copy(deep=False)
        for j, position in _incomplete_columns(X, is_missing, coding.columns).items():
            rows = is_missing[:, position]
            if j in (*coding.strata, coding.exposure):
                refuse_missing_role(rows, coding, j)
            if j not in self.stand_ins:
                continue
            stand_in = self.stand_ins[j]
            column = frame.iloc[:, position]
            keeps_type = column.dtype.kind == "f" and not isinstance(stand_in, str)
            cells = column.to_numpy(None if keeps_type else object, copy=True)
            cells[rows] = stand_in
            frame.isetitem(position, cells)
            is_unknown[:, _coefficients_of(coding, j)] |= rows[:, None]
        return frame if column_labels(X) is not None else frame.to_numpy(), is_unknown

    def fill(self, rows: Floats, is_unknown: Mask) -> Floats:
        """Return a copy of some coded rows, with the unknown cells filled."""
        rows = np.where(is_unknown, self.mean, rows)
        if self.precision is None:
            return rows
        # With the precision K, the unknown part u of a standardised row has the mean
        # -inv(K[u, u]) @ K[u, :] @ row, if that part of the row is 0.
        standardised = (rows - self.mean) / np.where(self.scale > 0, self.scale, np.inf)
        for i in np.flatnonzero(is_unknown.any(axis=1)):
            unknown = np.flatnonzero(is_unknown[i])
            of_unknown = self.precision[unknown]
            shift = solve_linear(of_unknown[:, unknown], of_unknown @ standardised[i])
            rows[i, unknown] -= shift * self.scale[unknown]
        return rows


def refuse_missing_role(is_missing: Mask, coding: Coding, column: int) -> None:
    """Refuse missing cells in a column of strata, clusters or exposure."""
    if not is_missing.any():
        return
    role = "clusters" if column == coding.cluster else "exposure"
    if column in coding.strata:
        role = "strata"
    raise ValueError(
        f"Column {coding.columns[column]!r} holds the {role}, which cannot be imputed, but is "
        f"missing at {rows_where(is_missing)}. Fill it in, or drop those rows."
    )


def _coefficients_of(coding: Coding, column: int) -> list[int]:
    """Return the positions in ``coef_`` of all that a column of ``X`` enters."""
    if coding.formula is None:
        return list(coding.spans[column])
    return [j for term in coding.formula.reading(column) for j in coding.terms[term].span]


@dataclass(frozen=True)
class Moments:
    """The weighted means and covariances of some coded rows."""

    mean: Floats
    covariance: Floats | None  # None if the columns are too many
    size: float

    @classmethod
    def of(cls, rows: Floats, omega: Floats) -> Moments:
        size = float(omega.sum())
        mean = omega @ rows / size
        if rows.shape[1] > MAX_IMPUTED_WIDTH:
            return cls(mean, None, size)
        return cls(mean, weighted_gram(rows - mean, omega) / size, size)


#: A column is constant if its standard deviation is under this share of its mean.
_CONSTANT_TOLERANCE = 1e-12
#: This ridge only keeps the correlations of aliased columns invertible.
_LEAST_RIDGE = 1e-10


def make_filler(moments: list[Moments], coding: Coding, stand_ins: dict[int, Any]) -> RowFiller:
    """Average the moments of the imputations.

    The ridge is ``p / n``. That is the best one for a regression on p columns that explain half of
    the variance between them.
    """
    mean = np.mean([one.mean for one in moments], axis=0)
    if moments[0].covariance is None:
        return RowFiller(stand_ins, mean, np.zeros_like(mean), None)
    covariance = np.mean([np.asarray(one.covariance) for one in moments], axis=0)
    scale = np.sqrt(np.diag(covariance))
    scale[scale <= _CONSTANT_TOLERANCE * np.abs(mean)] = 0.0
    scale[coding.hidden] = 0.0
    divisor = np.where(scale > 0, scale, np.inf)
    correlation = covariance / divisor / divisor[:, None]
    size = moments[0].size
    ridge = np.full(len(mean), max(int(np.count_nonzero(scale)), 1) / size)

    # If a has a large mean, a:b is mostly a multiple of b. Shrinking that slope would let the
    # origin of a move the predictions.
    interacting = {j for columns in coding.interactions for j in columns}
    free = sorted({place for j in interacting for place in _coefficients_of(coding, j)})
    if len(free) * ROWS_FOR_A_FREE_TERM <= size:
        ridge[free] = _LEAST_RIDGE
    return RowFiller(stand_ins, mean, scale, invert(correlation + np.diag(ridge)))


def stand_ins_of(frame: pd.DataFrame, coding: Coding, columns: list[int]) -> dict[int, Any]:
    """Return each of some complete columns' median or, for a factor, its commonest level."""
    levels_of = coding.formula.levels if coding.formula else coding.levels
    stand_ins: dict[int, Any] = {}
    for j in columns:
        column = frame.iloc[:, j]
        name = coding.columns[j]
        if j in levels_of:
            codes = level_codes(column, name, levels_of[j])
            stand_ins[j] = levels_of[j][np.bincount(codes).argmax()]
        else:
            stand_ins[j] = float(np.quantile(read_numbers(column, name), 0.5, method="lower"))
    return stand_ins
