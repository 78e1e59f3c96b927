"""A made-up row of the user's table, with each column at its median or its commonest level."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._estimators.base import result_of
from ..._input.frames.factors import as_meant
from ..._input.frames.libraries import column_labels, to_pandas
from ..._typing import Floats
from ..unwrap import steps, unwrap

_Setting = dict[str, Any]


def stacked(frames: list[Any]) -> Any:
    """Return the rows of several imputations as one table."""
    if len(frames) == 1:
        return frames[0]
    if column_labels(frames[0]) is None:
        return np.vstack(frames)
    return pd.concat([to_pandas(frame) for frame in frames], ignore_index=True)


class TypicalRow:
    """Makes copies of that row with some cells set, in the form and the types of ``X``."""

    def __init__(self, X: Any) -> None:
        labels, X = column_labels(X), to_pandas(X)
        self._is_frame = labels is not None
        self._table = pd.DataFrame(X.toarray() if sparse.issparse(X) else X)
        is_text = labels is not None and all(isinstance(label, str) for label in labels)
        self._names = (
            labels if labels and is_text else [f"x{j}" for j in range(self._table.shape[1])]
        )
        self._columns = [column.dropna() for _, column in self._table.items()]
        self._typical = dict(zip(self._names, map(_typical, self._columns), strict=True))

    def rows(self, settings: list[_Setting]) -> Any:
        """Return a row for each setting."""
        columns = {}
        for j, (name, typical) in enumerate(self._typical.items()):
            cells, dtype = [own.get(name, typical) for own in settings], self._columns[j].dtype
            is_level = isinstance(dtype, pd.CategoricalDtype) and {*cells} <= {*dtype.categories}
            columns[j] = pd.Series(cells, dtype=dtype if is_level else None)
        frame = pd.DataFrame(columns).set_axis(self._table.columns, axis=1)
        return frame if self._is_frame else frame.to_numpy()

    def mattering(
        self,
        fit: Any,
        measure: Callable[[list[_Setting]], Floats],
        blocks: list[_Setting],
        varied: str,
    ) -> _Setting:
        """Return where those columns were held that change what ``measure`` gives in some block."""
        suspects = self._names if len(steps(fit)) > 1 else _partners(fit, varied)
        held, usual = {}, measure(blocks)
        for name, column in zip(self._names, self._columns, strict=True):
            if name in (varied, *blocks[0]) or name not in suspects:
                continue
            others = _sorted(column.drop_duplicates())
            probes = measure(
                [{**block, name: each} for each in others[:1] + others[-1:] for block in blocks]
            )
            if not np.allclose(probes.reshape(-1, *usual.shape), usual, rtol=1e-9, atol=0):
                held[name] = self._typical[name]
        return held


def _partners(fit: Any, column: str) -> list[str]:
    """Return the columns that share a term of the fit's formula with one column."""
    formula = result_of(unwrap(fit)[0]).coding.formula
    if not formula:
        return []
    terms = (formula.terms[j] for j in formula.reading(formula.columns.index(column)))
    return [
        formula.columns[j] for term in terms for v in term for j in formula.variables[v].sources
    ]


def _sorted(cells: pd.Series) -> list[Any]:
    values = [as_meant(each) for each in cells.tolist()]
    return sorted(values, key=None if cells.dtype.kind in "biuf" else str)


def _typical(column: pd.Series) -> Any:
    """Return the median of numbers, or else the commonest value; on a tie, the first in order."""
    if not len(column):
        return np.nan
    if column.dtype == object and not any(isinstance(cell, str | bytes) for cell in column[:100]):
        column = column.infer_objects()
    if column.dtype.kind in "iuf":
        return as_meant(np.quantile(column.to_numpy(), 0.5, method="lower").item())
    counts = column.value_counts()
    return _sorted(counts.index[counts == counts.max()].to_series())[0]
