"""Evaluate the pieces of a formula, such as ``bs(age, df=4)``.

Only the formula's own text is run. Columns reach it as values, under their aliases.
"""

import ast
import re
from collections.abc import Callable, Mapping
from copy import deepcopy
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from .._text import warn
from .formula_syntax import ALIAS
from .splines import natural_spline

_LEARNING = ("bs", "ns", "cr", "cs", "cc", "poly", "center", "scale", "standardize")
_BUILTINS = {each.__name__: each for each in (abs, bool, float, int, list, range, round, str)}
_CONNECTIVE = re.compile(r""""[^"]*"|'[^']*'|([&|])""")


class OtherRowsError(ValueError):
    """An expression's value in one row depends on the others."""


class _AsInR(ast.NodeTransformer):
    """Make conditions count in arithmetic, and make ``&``, ``|`` and ``~`` logical.

    A column of digits is numbers, except where it is treated as text or made a factor.
    """

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        return ast.BinOp(_call("_number", node.left), node.op, _call("_number", node.right))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        name = "_logical_and" if isinstance(node.op, ast.And) else "_logical_or"
        return reduce(partial(_call, name), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Invert | ast.Not):
            return _call("_logical_not", operand)
        return ast.UnaryOp(node.op, _call("_number", operand))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        _as_typed([node.left, *node.comparators] * _has_text(node.left, *node.comparators))
        return self.generic_visit(node)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        _as_typed([node.value] * (node.attr in ("str", "cat")))
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = getattr(node.func, "id", None)
        if name in _LEARNING:  # whose other arguments, such as knots, may well be quantiles
            node.args[:1] = map(self.visit, node.args[:1])
            return node
        if isinstance(node.func, ast.Attribute) and node.func.attr != "astype":
            _as_typed([node.func.value] * _has_text(*node.args))
        _as_typed(node.args[:1] * (name in ("C", "factor")), "_category")
        reads = ALIAS.search(ast.unparse(node))
        self.generic_visit(node)
        return _call("_rowwise", node) if reads else node


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _has_text(*nodes: ast.expr) -> bool:
    cells = (
        cell for node in nodes for cell in getattr(node, "elts", getattr(node, "keys", [node]))
    )
    return any(isinstance(getattr(cell, "value", None), str) for cell in cells)


def _as_typed(nodes: list[ast.expr], view: str = "_typed") -> None:
    for node in nodes:
        node = (
            node.args[0] if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" else node
        )
        if isinstance(node, ast.Name) and ALIAS.fullmatch(node.id):
            node.id += view


@lru_cache(maxsize=256)
def _compiled(code: str, is_older: bool) -> Any:
    if not is_older:  # Python would read a > 1 & b as a > (1 & b), and R does not
        code = _CONNECTIVE.sub(
            lambda found: {"&": " and ", "|": " or "}.get(found[1], found[0]), code
        )
    tree = ast.parse(code, mode="eval")
    tree = tree if is_older else ast.fix_missing_locations(_AsInR().visit(tree))
    return compile(tree, "<formula>", "eval")


def evaluate(
    code: str,
    columns: Mapping[str, pd.Series],
    states: list[dict[str, Any]] | None,
    *,
    is_older: bool,
    warns: bool,
) -> tuple[Any, list[dict[str, Any]]]:
    """Return the value, and what the transforms know. With no ``states``, they learn it."""
    from formulaic.transforms import TRANSFORMS

    learnt: list[dict[str, Any]] = []

    def stateful(name: str) -> Callable[..., Any]:
        def transform(values: Any, *args: Any, **kwargs: Any) -> Any:
            learnt.append(state := deepcopy(states[len(learnt)]) if states else {})
            if isinstance(state.get("constraints"), list):
                state["constraints"] = np.array(state["constraints"])
            if not np.isfinite(values := np.asarray(values, dtype=np.float64)).all():
                return values  # which the caller explains
            args = tuple(sorted(each) if np.ndim(each) == 1 else each for each in args)
            if kwargs.get("knots") is not None:
                kwargs["knots"] = np.sort(np.ravel(kwargs["knots"])).tolist()
            if name == "bs" and "extrapolation" not in kwargs:
                kwargs["extrapolation"] = "extend"
                _check_range(values, state if warns else {})
            return TRANSFORMS.get(name, natural_spline)(values, *args, _state=state, **kwargs)

        return transform

    def rowwise(value: Any) -> Any:
        if np.shape(value)[:1] != np.shape(next(iter(columns.values()))):
            raise OtherRowsError
        return value

    scope = {name: stateful(name) for name in _LEARNING} | _SCOPE | {"_rowwise": rowwise}
    scope |= {name: TRANSFORMS[name] for name in ("np", "contr", "Treatment")}
    value = eval(_compiled(code, is_older), scope | {k: v.copy() for k, v in columns.items()})
    return getattr(value, "__wrapped__", value), _plain(learnt)


def _check_range(values: Any, state: dict[str, Any]) -> None:
    low, high = state.get("lower_bound", -np.inf), state.get("upper_bound", np.inf)
    if values.min(initial=low) < low or values.max(initial=high) > high:
        warn(
            f"Some values lie outside the range of a bs() spline in fit, {low:g} to {high:g}. Its "
            "end pieces were extended, which soon goes wild. Give it lower_bound and upper_bound, "
            "or use ns(), which goes on in a straight line."
        )


def _number(value: Any) -> Any:
    return value.astype(np.float64) if getattr(value, "dtype", None) == np.bool_ else value


def _categories(values: Any, contrasts: Any = None, *, levels: Any = None) -> pd.Series:
    """Stand in for formulaic's ``C`` and R's ``factor``, so that our own rules code the factor."""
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


_SCOPE: dict[str, Any] = {
    "__builtins__": _BUILTINS,
    **{
        name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "exp2", "sqrt")
    },
    **{f"_{name}": getattr(np, name) for name in ("logical_and", "logical_or", "logical_not")},
    **{"I": lambda x: x, "Q": lambda x: x, "C": _categories, "_number": _number},
    **{"factor": _categories, "c": lambda *cells: list(cells), "TRUE": True, "FALSE": False},
    **{"ifelse": np.where, "pmin": np.minimum, "pmax": np.maximum},
}
