"""Turn any table into a dense, finite float64 array, with dummies for its factors.

``doc/data.rst`` gives the rules, as a user sees them.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from .._constants import MOST_TABLE_CELLS
from .._text import listing
from .._typing import Floats, Mask, Rows
from .coding import Coding, Formula, resolve_integer_labels
from .design import MAX_COLUMNS, TO_PREDICT, width_refusal
from .factors import (
    NUMERIC_KINDS,
    check_levels,
    distinct_labels,
    find_levels,
    is_temporal,
    level_codes,
    read_numbers,
    refuse_codes,
    refuse_dates,
    refuse_missing,
)
from .formulas import Knots, fill_term_columns, learn_formula, parse
from .libraries import column_labels, enum_columns, to_pandas
from .weights import Sample, read_clusters, read_weights

#: The most cells that ``X`` may have, before or after it is coded. As float64 they take 4 GB.
MAX_CELLS = 500_000_000


def read_features(
    estimator: BaseEstimator,
    X: Any,
    coding: Coding | Roles,
    *,
    sample_weight: Any = None,
    weight_type: str | None = None,
    held_out: bool = True,
    new_strata: bool = False,
) -> tuple[Floats, Sample, Coding]:
    """Check ``X`` and its weights, and code it as numbers.

    Parameters
    ----------
    coding : Coding or Roles
        ``fit`` passes the roles. The coding is then learnt from ``X``, and the estimator gets its
        ``n_features_in_`` and ``feature_names_in_``. Later calls pass the coding that was learnt.
    held_out : bool
        Whether the rows are other than those of the fit. Their cluster ids are then not read.
    new_strata : bool
        Whether a stratum that ``fit`` did not see gets a code of its own, in place of an error.

    Returns
    -------
    array : ndarray of shape (n, len(coding.names))
        It may share memory with ``X``, so it must not be written to. The levels of a row of
        weight 0 are not read: that row gets those of another.
    sample : Sample
        The rows' weights and clusters.
    coding : Coding
        The one that was given, or learnt.
    """
    # 1. Check the shape of X, and the names of its columns.
    is_training = isinstance(coding, Roles)
    if isinstance(coding, Coding) and coding.formula and hasattr(estimator, "feature_names_in_"):
        X = _in_layout_of_fit(X, coding, held_out)
    labels = column_labels(X)
    X = _as_table(X, labels)
    check_names(estimator, X, labels, is_training)
    _check_size(*X.shape)
    if is_training and labels is not None and not X.shape[1]:
        raise ValueError(
            "X has no columns. For the null model, keep at least one column in X, and leave it out "
            'of the model with formula="~ 1".'
        )
    if isinstance(coding, Roles) and sparse.issparse(X):
        X = X.tocsc()
        _check_sparse_width(X, coding)

    # 2. Read the weights, and in a fit learn the coding. pandas has no type that marks an Enum, so
    # those columns are noted before the conversion.
    enums = enum_columns(X) if is_training else []
    X = to_pandas(X)
    sample = read_weights(sample_weight, X.shape[0], weight_type)
    present = sample.omega > 0
    if isinstance(coding, Roles):
        coding = _learn_coding(estimator, X, labels, coding, sample.repeats, enums)

    # 3. Read the clusters. A table of plain numbers needs no coding, which spares a copy of it.
    needs_coding = bool(coding.levels or coding.formula or _text_columns(X))
    if coding.cluster is not None:
        ids = _column_at(X, coding.cluster)
        if not held_out:
            clusters = read_clusters(ids, coding.columns[coding.cluster], present)
            sample = replace(sample, cluster=clusters)
        # An id that was not read may be missing. Coding puts zeros in that column.
        has_unread_ids = held_out or not present.all()
        needs_coding = needs_coding or has_unread_ids

    # 4. Make the array.
    table = _coded(X, coding, _stand_ins(present), new_strata) if needs_coding else X
    array = _as_dense_floats(table, X.shape, estimator)
    refuse_missing(array, coding.names)
    return array, sample, coding


@dataclass(frozen=True)
class Roles:
    """The columns that a user has set apart, by name or position, and any formula."""

    strata: Any = ()
    cluster: Any = None
    exposure: Any = None
    formula: str | None = None
    intercept: bool = True
    takes_tables: bool = False  # whether each level of a lone factor may have one row
    predicts: bool = False  # whether the columns may be too many for inference
    knots: Knots = field(default_factory=dict)  # any that the formula is not to learn from X


def feature_names(estimator: BaseEstimator) -> list[str]:
    """Return the names seen in ``fit``, or ``x0``, ``x1`` and so on."""
    if hasattr(estimator, "feature_names_in_"):
        return list(estimator.feature_names_in_)
    return [f"x{j}" for j in range(estimator.n_features_in_)]


# --- The shape of ``X``, and the names of its columns


def _in_layout_of_fit(X: Any, coding: Coding, held_out: bool) -> Any:
    """Give a frame the columns that it had in ``fit``, in that order, by their names.

    With a formula, a new frame needs only the columns that the model uses. The others are filled
    with zeros. A table with no names is read by position, and is returned as it is.
    """
    labels = column_labels(X)
    if labels is None or labels == coding.columns:
        return X
    if not any(isinstance(label, str) for label in labels):
        return X

    assert coding.formula is not None
    used_columns: set[int | None] = {*coding.formula.sources, *coding.strata, coding.exposure}
    if not held_out:
        used_columns.add(coding.cluster)
    used_names = [name for j, name in enumerate(coding.columns) if j in used_columns]
    absent_or_repeated = [name for name in used_names if labels.count(name) != 1]
    if absent_or_repeated:
        raise ValueError(
            f"The model uses the columns {listing(used_names, limit=50)}, but X lacks or repeats "
            f"{listing(absent_or_repeated)}."
        )

    frame = to_pandas(X)
    zeros = np.zeros(len(X))
    columns = {name: frame[name].array if name in used_names else zeros for name in coding.columns}
    return pd.DataFrame(columns, copy=False)


def _as_table(X: Any, labels: list[Any] | None) -> Any:
    """Make an array of nested lists and the like, and refuse anything that has not two axes."""
    if labels is None and not hasattr(X, "shape"):
        X = np.asarray(X)
        if X.dtype.kind == "U":
            X = X.astype(object)
    if len(X.shape) != 2:
        check_array(X, dtype=None, ensure_all_finite=False)  # raises scikit-learn's advice
    return X


def check_names(
    estimator: BaseEstimator, X: Any, labels: list[Any] | None, is_training: bool
) -> None:
    """In a fit, store the names and the number of the columns. Later, compare them with those."""
    names = [label for label in labels or () if isinstance(label, str)]
    is_usual = labels is None or (len(labels) > 0 and len(set(names)) == len(labels))
    if is_training and is_usual:
        # With no labels, or a distinct name for each column, this is all that validate_data would
        # do, in a fraction of its time.
        estimator.n_features_in_ = X.shape[1]
        if names:
            estimator.feature_names_in_ = np.array(names, dtype=object)
    elif X.shape[1] > 0 or not is_training:
        # Only the labels are checked, so a pandas frame with no rows stands for any library's.
        header = X if labels is None else pd.DataFrame(np.empty((0, len(labels))), columns=labels)
        validate_data(estimator, header, reset=is_training, skip_check_array=True)


def _check_size(n_rows: int, n_columns: int) -> None:
    if int(n_rows) * int(n_columns) > MAX_CELLS:
        raise ValueError(
            f"X is too large: {n_rows:,} rows by {n_columns:,} columns is over the limit of "
            f"{MAX_CELLS:,} cells, sparse or not. Use fewer columns, or fewer rows at a time."
        )


def _check_sparse_width(X: Any, roles: Roles) -> None:
    """Refuse a sparse matrix with too many columns, before it is made dense."""
    n_rows, n_columns = X.shape
    n_varying = int((X.max(axis=0) != X.min(axis=0)).sum())
    refusal = width_refusal(n_columns, n_varying)
    if not refusal:
        return
    if n_rows > MAX_COLUMNS:  # with the rows as many, not even predictions are offered
        raise ValueError(refusal)
    if not roles.predicts:
        raise ValueError(f"{refusal} {TO_PREDICT}")


# --- Learning the coding


def _learn_coding(
    estimator: BaseEstimator,
    X: Any,
    labels: list[Any] | None,
    roles: Roles,
    repeats: Floats,
    enums: list[int],
) -> Coding:
    """Find the columns that have a role, the levels of the factors, and the terms of any formula.

    Each row was observed ``repeats`` times, and one that never was adds no level. ``enums`` has
    the positions of the columns that are factors whatever their values look like.
    """
    names = feature_names(estimator) if X.shape[1] else []
    coding = coding_of_roles(roles, names, labels)
    formula, used_columns = terms_of_roles(roles, coding)

    text_columns = [j for j in _text_columns(X) if j in used_columns]
    observed: Rows = slice(None) if repeats.all() else np.flatnonzero(repeats)
    # A sparse matrix is made dense only if some column must be looked at.
    frame = _as_frame(X) if text_columns or coding.strata or formula else X

    # A one-way table has one row for each level, just as an identifier has. Counting each row
    # twice lets it pass for a factor.
    may_be_table = (
        roles.takes_tables and len(used_columns) == 1 and len(repeats) <= MOST_TABLE_CELLS
    )
    level_weights = 2 * repeats if may_be_table else repeats

    factor_levels = {}
    for j in text_columns:
        column = frame.iloc[observed, j]
        if not labels:  # in an array, text can only be read as numbers
            refuse_codes(column, names[j])
            continue
        levels = find_levels(column, names[j], level_weights[observed], is_factor=j in enums)
        if levels:
            factor_levels[j] = levels

    # A column of strata with no value at all gets one blank level. Coding refuses its cells.
    strata_levels = {
        j: distinct_labels(frame.iloc[observed, j], names[j]) or [""] for j in coding.strata
    }
    all_levels = dict(sorted((factor_levels | strata_levels).items()))
    for j, levels in all_levels.items():
        check_levels(names[j], levels)
    if formula is None:
        return replace(coding, levels=all_levels)

    # A formula codes its own factors, so only the strata keep their levels in the coding.
    formula = replace(formula, levels=factor_levels)
    present_frame = frame.iloc[_stand_ins(repeats > 0)]
    formula = learn_formula(formula, present_frame, repeats, level_weights, roles.knots)
    return replace(coding, levels=strata_levels, formula=formula)


def coding_of_roles(roles: Roles, names: list[str], labels: list[Any] | None) -> Coding:
    """Return a coding that knows where the strata, the cluster ids and the exposure are."""
    strata = _positions_of(roles.strata, names, labels)
    cluster = _positions_of(roles.cluster, names, labels)
    exposure = _positions_of(roles.exposure, names, labels)
    if cluster and cluster == exposure:
        raise ValueError(f"Column {names[cluster[0]]!r} cannot be both cluster and exposure.")
    return Coding(
        columns=names,
        levels={},
        strata=tuple(strata),
        cluster=cluster[0] if cluster else None,
        exposure=exposure[0] if exposure else None,
    )


def terms_of_roles(roles: Roles, coding: Coding) -> tuple[Formula | None, set[int]]:
    """Parse any formula. Return it, and the positions of the columns that the terms read."""
    if roles.formula is None:
        return None, set(range(len(coding.columns))) - set(coding.apart)
    formula = parse(roles.formula, coding.columns, coding.apart, intercept=roles.intercept)
    return formula, formula.sources


def _positions_of(features: Any, names: list[str], labels: list[Any] | None) -> list[int]:
    """Return the positions in ``X`` of some columns that are given by name or by position."""
    if features is None:
        return []
    # With no factors, the position of a coefficient is that of its column.
    return Coding(names, levels={}).select(resolve_integer_labels(features, labels, direct=True))


def _text_columns(X: Any) -> list[int]:
    """Return the positions of the columns whose type is not a number's."""
    if isinstance(X, pd.DataFrame):
        return [j for j, dtype in enumerate(X.dtypes) if dtype.kind not in NUMERIC_KINDS]
    if np.dtype(X.dtype).kind in NUMERIC_KINDS:
        return []
    return list(range(X.shape[1]))


# --- Applying the coding


def _coded(X: Any, coding: Coding, stand_ins: Rows, new_strata: bool) -> Floats:
    """Return the array with a column for each of ``coding.names``.

    Levels, and all that a formula reads, are taken from the rows ``stand_ins``, so that a row of
    weight 0 may hold an unknown level. The column of cluster ids is left as zeros.
    """
    _check_size(X.shape[0], len(coding.names))
    frame = _as_frame(X)
    array = np.zeros((len(frame), len(coding.names)))
    if coding.formula and len(frame):
        fill_term_columns(coding.formula, frame.iloc[stand_ins], array)

    for j, (_, column) in enumerate(frame.items()):
        name = coding.columns[j]
        span = coding.spans[j]  # which is empty if a formula stands for this column
        is_stratum = j in coding.strata
        if not span or (j == coding.cluster and not is_stratum):
            continue
        if j not in coding.levels:
            array[:, span.start] = read_numbers(column, name)
            continue

        if is_temporal(column.dtype):
            refuse_dates(name)
        if not isinstance(stand_ins, slice):
            column = column.iloc[stand_ins]
        codes = level_codes(column, name, coding.levels[j], extend=new_strata and is_stratum)
        if is_stratum:
            array[:, span.start] = codes
        else:
            # The reference has the code 0 and no dummy, so level i has dummy i - 1.
            rows = np.flatnonzero(codes)
            array[rows, span.start + codes[rows] - 1] = 1.0
    return array


def _stand_ins(present: Mask) -> Rows:
    """Index each row that is present by itself, and each other row by the first that is present."""
    if present.all():
        return slice(None)
    first_present = present.argmax()
    return np.where(present, np.arange(len(present)), first_present)


def _as_dense_floats(table: Any, shape_of_X: tuple[int, ...], estimator: BaseEstimator) -> Floats:
    """Convert a table of numbers to a float64 array, and refuse an ``X`` that is empty."""
    # An array that needs no conversion skips scikit-learn's check, which would refuse one with no
    # column. The formula "1" leaves none, so it is the shape of X that must not be empty.
    if type(table) is np.ndarray and table.dtype == np.float64 and all(shape_of_X):
        return table
    array = check_array(
        table, accept_sparse="csr", dtype=np.float64, ensure_all_finite=False, estimator=estimator
    )
    return array.toarray() if sparse.issparse(array) else array


def _as_frame(X: Any) -> pd.DataFrame:
    return pd.DataFrame(X.toarray() if sparse.issparse(X) else X, copy=False)


def _column_at(X: Any, position: int) -> Any:
    if type(X) is np.ndarray:
        return X[:, position]
    return _as_frame(X).iloc[:, position]
