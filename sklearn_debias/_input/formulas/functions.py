"""The functions that a formula's expressions may call, with the meanings that they have in R."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from ..frames.factors import label_of


def _number(value: Any) -> Any:
    if isinstance(value, pd.Series) and value.dtype.kind == "O":  # which + would paste together
        raise TypeError("text is no number. Compare it with a level, as x == 'yes' does")
    return value.astype(np.float64) if getattr(value, "dtype", None) == np.bool_ else value


def _digits(value: Any) -> Any:
    """Read levels as numbers, for a comparison with a number."""
    if not isinstance(value, pd.Series) or value.dtype.kind != "O":
        return value
    return pd.to_numeric(value.astype(object), errors="coerce")


def _text(value: Any) -> Any:
    """Spell numbers as levels, for a comparison with text."""
    return value.map(label_of, na_action="ignore") if isinstance(value, pd.Series) else value


def _truth(value: Any) -> Any:
    if np.asarray(value).dtype.kind not in "biuf":
        raise TypeError("text is no condition. Compare it with a level, as x == 'yes' does")
    return value != 0


def _either(first: Any, second: Any) -> Any:
    if not np.asarray(first).dtype == np.asarray(second).dtype == np.bool_:
        raise TypeError("^ is a power only before a number. Write ** instead")
    return first != second


def _ifelse(condition: Any, yes: Any, no: Any) -> Any:
    chosen = np.where(_truth(condition), yes, no)
    for kind in (getattr(each, "dtype", None) for each in (yes, no)):
        if isinstance(kind, pd.CategoricalDtype) and {*chosen} <= {*kind.categories}:
            return pd.Series(chosen, dtype=kind)
    return chosen


def _unary(function: np.ufunc) -> Callable[[Any], Any]:
    """Keep numpy from taking a second argument as the place for its result."""
    return lambda x: function(_number(x))


def _categories(values: Any, contrasts: Any = None, *, levels: Any = None) -> pd.Series:
    """Stand in for formulaic's ``C`` and R's ``factor``, so that our own rules code the factor."""
    from formulaic.transforms.contrasts import TreatmentContrasts

    if isinstance(contrasts, list):  # R's second argument
        contrasts, levels = None, contrasts
    values = pd.Series(values).astype("category")
    known = {label_of(level): level for level in values.cat.categories}
    order = list(
        values.cat.categories if levels is None else (known.get(label_of(x), x) for x in levels)
    )
    if contrasts not in (None, TreatmentContrasts):
        if type(contrasts) is not TreatmentContrasts:
            raise ValueError("only treatment contrasts are supported. Use contrast() for others")
        if isinstance(contrasts.base, str | int | float):
            base = known.get(label_of(contrasts.base), contrasts.base)
            order = [base, *(level for level in order if level != base)]
    order += [level for level in values.cat.categories if level not in order]
    values = values.cat.set_categories(order)
    values.attrs["reference"] = order[0] if levels is not None or contrasts is not None else None
    return values


FUNCTIONS: dict[str, Any] = {
    "__builtins__": {
        each.__name__: each for each in (abs, bool, float, int, list, range, round, str)
    },
    **{
        name: _unary(getattr(np, name))
        for name in ("log2", "log10", "log1p", "exp", "exp2", "sqrt")
    },
    **dict.fromkeys(["I", "Q"], lambda x: x),
    **dict.fromkeys(["C", "factor"], _categories),
    **{each.__name__: each for each in (_number, _digits, _text, _either)},
    "log": lambda x, base=None: np.log(_number(x)) / (1.0 if base is None else np.log(base)),
    "pmin": lambda *columns: reduce(np.minimum, columns),
    "pmax": lambda *columns: reduce(np.maximum, columns),
    "ifelse": _ifelse,
    "c": lambda *cells: list(cells),
    "TRUE": True,
    "FALSE": False,
    "_and": lambda first, second: _truth(first) & _truth(second),
    "_or": lambda first, second: _truth(first) | _truth(second),
    "_not": lambda value: np.logical_not(_truth(value)),
}
