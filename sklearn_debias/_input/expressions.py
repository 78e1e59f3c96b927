"""Evaluate the pieces of a formula, such as ``bs(age, df=4)``, with formulaic's transforms.

Only the formula's own text is run. Columns reach it as values, under names of our making.
"""

import ast
import re
from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from functools import lru_cache
from itertools import chain, repeat
from typing import Any

import numpy as np
import pandas as pd

from .._text import warn

#: What each transform has learnt, such as its knots, in the order of the calls.
States = list[dict[str, Any]]

_QUOTED = re.compile(r"""Q\((["'])(.*?)\1\)|"[^"]*"|'[^']*'|`([^`]*)`""")
_LEARNING = ("bs", "cr", "cs", "cc", "poly", "center", "scale", "standardize")
_BUILTINS = {each.__name__: each for each in (abs, bool, float, int, list, range, round, str)}


@lru_cache(maxsize=256)
def compiled(text: str, columns: tuple[str, ...]) -> tuple[Any, tuple[int, ...]]:
    """Return an expression's code, and the positions of the columns that it reads."""
    aliases = {name: f"_column{j}" for j, name in enumerate(columns)}

    def unquoted(match: re.Match[str]) -> str:
        name = match[2] or match[3]
        if name and name not in aliases:
            raise NameError(f"name {name!r} is not defined")
        return aliases[name] if name else match[0]

    tree = ast.parse(_QUOTED.sub(unquoted, text), mode="eval")
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    names = [node for node in ast.walk(tree) if isinstance(node, ast.Name)]
    for node in names:
        node.id = node.id if id(node) in called else aliases.get(node.id, node.id)
    used = {node.id for node in names}
    read = tuple(j for j in range(len(columns)) if f"_column{j}" in used)
    return compile(tree, "<formula>", "eval"), read


def evaluate(
    code: Any, columns: Mapping[int, pd.Series], states: States | None
) -> tuple[Any, States]:
    """Return the value and the states. With none given, the transforms learn them."""
    from formulaic.transforms import TRANSFORMS

    learnt: States = []
    known: Iterator[dict[str, Any]] = chain(states or [], repeat({}))

    def stateful(name: str) -> Callable[..., Any]:
        def transform(values: Any, *args: Any, **kwargs: Any) -> Any:
            learnt.append(state := deepcopy(next(known)))
            if isinstance(state.get("constraints"), list):
                state["constraints"] = np.array(state["constraints"])
            values = np.asarray(values, dtype=np.float64)
            if not np.isfinite(values).all():
                raise FloatingPointError(f"{name} was given missing or infinite values")
            if name == "bs" and "extrapolation" not in kwargs:
                kwargs["extrapolation"] = "extend"
                _check_range(values, state)
            return TRANSFORMS[name](values, *args, _state=state, **kwargs)

        return transform

    scope = {name: stateful(name) for name in _LEARNING}
    scope |= {name: TRANSFORMS[name] for name in ("np", "contr", "Treatment", "I")}
    scope |= {name: getattr(np, name) for name in ("log", "log2", "log10", "exp", "exp2", "sqrt")}
    scope |= {f"_column{j}": column for j, column in columns.items()}
    with np.errstate(all="ignore"):
        value = eval(code, {"__builtins__": _BUILTINS, "C": _categories, **scope})
    return getattr(value, "__wrapped__", value), _plain(learnt)


def _check_range(values: Any, state: dict[str, Any]) -> None:
    low, high = state.get("lower_bound", -np.inf), state.get("upper_bound", np.inf)
    if values.min(initial=low) < low or values.max(initial=high) > high:
        warn(
            f"Some values lie outside the range of a bs() spline in fit, {low:g} to {high:g}. Its "
            "end pieces were extended, which soon goes wild. Give it lower_bound and upper_bound, "
            "or use cr(), which goes on in a straight line."
        )


def _categories(values: Any, contrasts: Any = None, *, levels: Any = None) -> pd.Series:
    """Stand in for formulaic's ``C``, so that our own rules code the factor."""
    from formulaic.transforms.contrasts import TreatmentContrasts

    values = pd.Series(values).astype("category")
    order = list(values.cat.categories if levels is None else levels)
    if contrasts not in (None, TreatmentContrasts):
        if type(contrasts) is not TreatmentContrasts:
            raise ValueError("only treatment contrasts are supported. Use contrast() for others")
        if isinstance(contrasts.base, str | int | float):
            order = [contrasts.base, *(level for level in order if level != contrasts.base)]
    order += [level for level in values.cat.categories if level not in order]
    values = values.cat.set_categories(order)
    values.attrs["reference"] = order[0] if levels is not None or contrasts is not None else None
    return values


def _plain(value: Any) -> Any:
    """Turn numpy's values into Python's, at any depth."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
