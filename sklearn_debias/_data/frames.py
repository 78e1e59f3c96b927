"""Turn any table into a dense, finite float64 array, with dummies for its factors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_array, validate_data

from .._text import listing
from .._typing import Floats, Mask, Rows
from .coding import Coding, resolve_integer_labels
from .design import MAX_COLUMNS, MOST_CELLS, TO_PREDICT, width_refusal
from .factors import (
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
from .formulas import expanded, learnt, parse
from .libraries import column_labels, enum_columns, to_pandas
from .weights import Sample, read_clusters, read_weights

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
    """Return ``X`` coded, its rows' weights and clusters, and the coding.

    Given only roles, learn the coding, and the estimator's names. The array may share memory with
    the input, so it must not be written to. The levels of a row of weight 0 are not read, nor the
    cluster ids of ``held_out`` rows. With ``new_strata``, unknown strata get codes of their own.
    """
    if isinstance(coding, Coding) and coding.formula and hasattr(estimator, "feature_names_in_"):
        X = _by_name(X, coding, held_out)
    labels, is_training = column_labels(X), isinstance(coding, Roles)
    if labels is None and not hasattr(X, "shape"):
        X = np.asarray(X)
        X = X.astype(object) if X.dtype.kind == "U" else X
    if len(X.shape) != 2:
        check_array(X, dtype=None, ensure_all_finite=False)  # raises scikit-learn's advice
    _check_names(estimator, X, labels, is_training)
    _check_size(*X.shape)
    if isinstance(coding, Roles) and sparse.issparse(X):
        _check_sparse_width(X := X.tocsc(), coding)

    enums, X = enum_columns(X) if is_training else [], to_pandas(X)
    sample = read_weights(sample_weight, X.shape[0], weight_type)
    rows = _stand_ins(present := sample.omega > 0)
    if isinstance(coding, Roles):
        coding = _find_coding(estimator, X, labels, coding, sample.repeats, enums)
    is_plain = not (coding.levels or coding.formula or _text_columns(X))
    if coding.cluster is not None:
        ids = X[:, coding.cluster] if type(X) is np.ndarray else _frame(X).iloc[:, coding.cluster]
        if not held_out:
            name = coding.columns[coding.cluster]
            sample = replace(sample, cluster=read_clusters(ids, name, present))
        is_plain = is_plain and not held_out and bool(present.all())  # which spares a copy of X
    array: Any = X if is_plain else _coded(X, coding, rows, new_strata)
    # It is the size of X that counts, since the formula "1" leaves no column.
    if not (type(array) is np.ndarray and array.dtype == np.float64 and all(X.shape)):
        array = check_array(
            array,
            accept_sparse="csr",
            dtype=np.float64,
            ensure_all_finite=False,
            estimator=estimator,
        )
    if sparse.issparse(array):
        array = array.toarray()
    refuse_missing(array, coding.names)
    return array, sample, coding


def _by_name(X: Any, coding: Coding, held_out: bool) -> Any:
    """Lay out a frame as in ``fit``. It needs only the columns that a formula's model uses."""
    labels = column_labels(X)
    if labels is None or labels == coding.columns or not any(isinstance(x, str) for x in labels):
        return X
    assert coding.formula is not None
    places: set[int | None] = {j for variable in coding.formula.variables for j in variable.sources}
    places |= {*coding.strata, coding.exposure, None if held_out else coding.cluster}
    used = [name for j, name in enumerate(coding.columns) if j in places]
    if wrong := [name for name in used if labels.count(name) != 1]:
        raise ValueError(
            f"The model uses the columns {listing(used, limit=50)}, but X lacks or repeats "
            f"{listing(wrong)}."
        )
    frame, zeros = to_pandas(X), np.zeros(len(X))
    cells = {name: frame[name].array if name in used else zeros for name in coding.columns}
    return pd.DataFrame(cells, copy=False)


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


def _check_names(
    estimator: BaseEstimator, X: Any, labels: list[Any] | None, is_training: bool
) -> None:
    """Keep the names and the number of the columns, or compare them with those that were kept."""
    names = [label for label in labels or () if isinstance(label, str)]
    if is_training and (labels is None or len(set(names)) == len(labels) > 0):
        estimator.n_features_in_ = X.shape[1]  # as validate_data would, in a fraction of its time
        if names:
            estimator.feature_names_in_ = np.array(names, dtype=object)
    elif X.shape[1]:
        header = X if labels is None else pd.DataFrame(np.empty((0, len(labels))), columns=labels)
        validate_data(estimator, header, reset=is_training, skip_check_array=True)


def _check_size(rows: int, columns: int) -> None:
    if int(rows) * int(columns) > MAX_CELLS:
        raise ValueError(
            f"X is too large: {rows:,} rows by {columns:,} columns is over the limit of "
            f"{MAX_CELLS:,} cells, sparse or not. Use fewer columns, or fewer rows at a time."
        )


def _check_sparse_width(X: Any, roles: Roles) -> None:
    """Refuse too many columns before they are made dense."""
    cause = width_refusal(X.shape[1], int((X.max(axis=0) != X.min(axis=0)).sum()))
    if cause and X.shape[0] > MAX_COLUMNS:
        raise ValueError(cause)
    if cause and not roles.predicts:
        raise ValueError(f"{cause} {TO_PREDICT}")


def _stand_ins(present: Mask) -> Rows:
    """Let a row that is present stand in for each that is not."""
    return (
        slice(None)
        if present.all()
        else np.where(present, np.arange(len(present)), present.argmax())
    )


def _find_coding(
    estimator: BaseEstimator,
    X: Any,
    labels: list[Any] | None,
    roles: Roles,
    counts: Floats,
    enums: list[int],
) -> Coding:
    names = feature_names(estimator) if X.shape[1] else []
    places, cluster, exposure = (
        tuple(Coding(names, {}).select(resolve_integer_labels(given, labels, direct=True)))
        if given is not None
        else ()
        for given in (roles.strata, roles.cluster, roles.exposure)
    )
    if cluster and cluster == exposure:
        raise ValueError(f"Column {names[cluster[0]]!r} cannot be both cluster and exposure.")
    coding = Coding(names, {}, places, next(iter(cluster), None), next(iter(exposure), None))
    formula, used = None, set(range(len(names))) - set(coding.apart)
    if roles.formula is not None:
        formula = parse(roles.formula, names, coding.apart, intercept=roles.intercept)
        used = {j for variable in formula.variables for j in variable.sources}
    texts, factors = [j for j in _text_columns(X) if j in used], {}
    rows: Rows = slice(None) if counts.all() else np.flatnonzero(counts)
    frame = _frame(X) if texts or places or formula else X
    # Counted twice, the rows of a one-way table do not pass for those of an identifier.
    weights = counts * (1 + (roles.takes_tables and len(used) == 1 and len(counts) <= MOST_CELLS))
    for j in texts:
        column = frame.iloc[rows, j]
        if not labels:
            refuse_codes(column, names[j])
        elif levels := find_levels(column, names[j], weights[rows], is_factor=j in enums):
            factors[j] = levels
    strata = {j: distinct_labels(frame.iloc[rows, j], names[j]) or [""] for j in places}
    for j, levels in sorted((factors | strata).items()):
        check_levels(names[j], levels)
    if formula is None:
        return replace(coding, levels=dict(sorted((factors | strata).items())))
    formula = learnt(
        replace(formula, levels=factors), frame.iloc[_stand_ins(counts > 0)], counts, weights
    )
    return replace(coding, levels=strata, formula=formula)


def feature_names(estimator: BaseEstimator) -> list[str]:
    """Return the names seen in ``fit``, or ``x0``, ``x1`` and so on."""
    if hasattr(estimator, "feature_names_in_"):
        return list(estimator.feature_names_in_)
    return [f"x{j}" for j in range(estimator.n_features_in_)]


def _text_columns(X: Any) -> list[int]:
    """Return the positions of the columns whose type is not a number's."""
    if isinstance(X, pd.DataFrame):
        return [j for j, dtype in enumerate(X.dtypes) if dtype.kind not in "biufc"]
    return [] if np.dtype(X.dtype).kind in "biufc" else list(range(X.shape[1]))


def _frame(X: Any) -> pd.DataFrame:
    return pd.DataFrame(X.toarray() if sparse.issparse(X) else X, copy=False)


def _coded(X: Any, coding: Coding, rows: Rows, new_strata: bool) -> Floats:
    _check_size(X.shape[0], len(coding.names))
    frame = _frame(X)
    array = np.zeros((len(frame), len(coding.names)))
    if coding.formula and len(frame):
        expanded(coding.formula, frame.iloc[rows], array)
    for j, (_, column) in enumerate(frame.items()):
        name, span = coding.columns[j], coding.spans[j]
        if not span or (j == coding.cluster and j not in coding.strata):
            continue
        if j not in coding.levels:
            array[:, span.start] = read_numbers(column, name)
            continue
        if is_temporal(column.dtype):
            refuse_dates(name)
        column = column if isinstance(rows, slice) else column.iloc[rows]
        codes = level_codes(
            column, name, coding.levels[j], extend=new_strata and j in coding.strata
        )
        if j in coding.strata:
            array[:, span.start] = codes
        else:
            marked = np.flatnonzero(codes)
            array[marked, span.start + codes[marked] - 1] = 1.0
    return array
