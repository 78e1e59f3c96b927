"""Turn the columns of ``X`` into those of a formula's terms."""

from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from .._text import listing
from .._typing import Floats
from .expressions import compiled, evaluate
from .factors import distinct_labels, find_levels, level_codes, read_numbers, refuse_missing
from .formula import Formula, Variable
from .lookalikes import check_levels

_Columns = dict[int, pd.Series]
_MOST_ROWS = 5e6


def learnt(formula: Formula, frame: pd.DataFrame, counts: Floats) -> Formula:
    """Fix the knots and the levels on these rows, each of which is observed ``counts`` times."""
    columns, variables = _sources(formula, frame), []
    # Knots are quantiles of the rows that the counts stand for, thinned if those are too many.
    repeats = np.ceil(counts * min(_MOST_ROWS / counts.sum(), 1.0)).astype(np.intp)
    rows = np.repeat(np.arange(len(frame)), repeats)
    every = {j: _rows(column, rows) for j, column in columns.items()}
    for variable in formula.variables:
        if variable.is_column:
            levels = formula.levels.get(variable.sources[0])
            variable = replace(
                variable, labels=levels, is_factor=bool(levels), is_whole=bool(levels)
            )
        else:
            variable = replace(variable, states=_value(formula, variable, every)[1])
            variable = _described(variable, _value(formula, variable, columns)[0], counts)
            _check_rowwise(formula, variable, columns)
        variables.append(variable)
    return replace(formula, variables=variables)


def expanded(formula: Formula, frame: pd.DataFrame, out: Floats) -> None:
    """Fill the first columns of ``out``."""
    columns, start = _sources(formula, frame), 0
    blocks = [_block(formula, variable, columns) for variable in formula.variables]
    for j, term in enumerate(formula.terms):
        own = [blocks[v][:, skip:] for v, skip in zip(term, formula.skips(j), strict=True)]
        block = reduce(lambda a, b: (a[:, None] * b[..., None]).reshape(len(a), -1), own)
        out[:, start : (start := start + block.shape[1])] = block


def _rows(column: pd.Series, rows: Any) -> pd.Series:
    return column.iloc[rows].reset_index(drop=True)


def _sources(formula: Formula, frame: pd.DataFrame) -> _Columns:
    """Check the columns that are read, by the rules for any ``X``."""
    columns = {}
    for j in sorted({j for variable in formula.variables for j in variable.sources}):
        column, name = frame.iloc[:, j].reset_index(drop=True), formula.columns[j]
        if j in formula.levels:
            level_codes(column, name, formula.levels[j])
        else:
            column = pd.Series(read_numbers(column, name))
            refuse_missing(column.to_numpy()[:, None], [name])
        columns[j] = column
    return columns


def _value(formula: Formula, variable: Variable, columns: _Columns) -> tuple[Any, Any]:
    code = compiled(variable.name, tuple(formula.columns))[0]
    try:
        value, states = evaluate(
            code, {j: columns[j].copy() for j in variable.sources}, variable.states
        )
    except Warning:
        raise
    except Exception as error:
        raise ValueError(
            f"The formula's {variable.name!r} cannot be evaluated: {error}."
        ) from error
    if isinstance(value, dict) or np.ndim(value) == 2:
        value = pd.DataFrame(value)
        value = value.loc[:, [label for label in value if not str(label).startswith("__")]]
    if np.shape(value)[:1] != (len(columns[variable.sources[0]]),) or np.ndim(value) > 2:
        raise ValueError(f"The formula's {variable.name!r} must give one value for each row.")
    return value if isinstance(value, pd.DataFrame | pd.Series) else pd.Series(value), states


def _described(variable: Variable, value: Any, counts: Floats) -> Variable:
    """Say whether an expression gives a factor, a basis or one number."""
    if isinstance(value, pd.DataFrame):
        is_whole = value.shape[1] > 1 and bool(np.allclose(value.sum(axis=1), 1.0, rtol=1e-9))
        return replace(
            variable, labels=[str(j + 1) for j in range(value.shape[1])], is_whole=is_whole
        )
    if value.dtype.kind in "biufc":
        return variable
    name, wanted = variable.name, value.attrs.get("reference")
    levels = find_levels(value, name, counts, is_factor=True)
    check_levels(name, levels)
    if wanted is not None and distinct_labels(pd.Series([wanted]), name) != levels[:1]:
        raise ValueError(
            f"The reference level of {name!r} does not occur. The levels are {listing(levels)}."
        )
    return replace(variable, labels=levels, is_factor=True, is_whole=True)


def _block(formula: Formula, variable: Variable, columns: _Columns) -> Floats:
    name = variable.name
    value = (
        columns[variable.sources[0]]
        if variable.is_column
        else _value(formula, variable, columns)[0]
    )
    if variable.is_factor:
        levels = variable.labels or []
        return 1.0 * (level_codes(value, name, levels)[:, None] == np.arange(len(levels)))
    block = np.column_stack([read_numbers(each, name) for _, each in pd.DataFrame(value).items()])
    refuse_missing(block, [name] * block.shape[1])
    return block


def _check_rowwise(formula: Formula, variable: Variable, columns: _Columns) -> None:
    """Refuse an expression whose value in a row depends on the other rows."""
    whole = _block(formula, variable, columns)
    for row in {0, len(whole) // 2, int(whole[:, 0].argmin()), int(whole[:, 0].argmax())}:
        try:
            alone = _block(
                formula, variable, {j: _rows(columns[j], [row]) for j in variable.sources}
            )
        except ValueError:
            alone = np.full((1, whole.shape[1]), np.nan)
        if not np.allclose(alone, whole[[row]], rtol=1e-8, atol=1e-10 * np.abs(whole).max()):
            raise ValueError(
                f"The formula's {variable.name!r} depends on the other rows, so a new row would be "
                "predicted wrongly. Use center(), scale() or poly(), which remember what they "
                "learn in fit, or write the numbers out."
            )
