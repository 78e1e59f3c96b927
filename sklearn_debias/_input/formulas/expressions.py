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

from ..._text import warn
from .formula import ALIAS
from .functions import FUNCTIONS
from .splines import b_spline_knots, natural_spline

_LEARNING = ("bs", "ns", "cr", "cs", "cc", "poly", "center", "scale", "standardize")
_CONNECTIVE = re.compile(r""""[^"]*"|'[^']*'|([&|])""")
_INEQUALITIES = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_ORDER_METHODS = ("lt", "le", "gt", "ge", "between", "clip")
#: A column, with at most such wrapping as leaves its order alone.
_BARE_COLUMN = re.compile(
    r"~?(?:(?:I|Q|C|factor)\()*_column(\d+)\)*(?:\.astype\('category'\))?(?:\.cat)?"
)


class OtherRowsError(ValueError):
    """An expression's value in one row depends on the others."""


class _AsInR(ast.NodeTransformer):
    """Make conditions count in arithmetic, and make ``&``, ``|`` and ``~`` logical.

    A column of digits is numbers, except where it is treated as text or made a factor.
    """

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.op, ast.BitXor):
            return _call("_either", node.left, node.right)
        return ast.BinOp(_call("_number", node.left), node.op, _call("_number", node.right))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        name = "_and" if isinstance(node.op, ast.And) else "_or"
        return reduce(partial(_call, name), map(self.visit, node.values))

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Invert | ast.Not):
            return _call("_not", operand)
        return ast.UnaryOp(node.op, _call("_number", operand))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        if isinstance(left := node.left, ast.UnaryOp) and isinstance(left.op, ast.Invert):
            node.left = left.operand  # R negates the whole comparison
            return _call("_not", self.visit(node))
        node.left, *node.comparators = self._alike([node.left, *node.comparators])
        return node

    def _alike(self, sides: list[ast.expr]) -> list[ast.expr]:
        """Read the sides of a comparison as text or as numbers, if one is written as that."""
        kinds = {type(getattr(cell, "value", None)) for side in sides for cell in _cells(side)}
        _as_typed(sides * (str in kinds))
        sides = [self.visit(side) for side in sides]
        reader = "_text" if str in kinds else "_digits" if kinds & {int, float} else "I"
        return [_call(reader, side) for side in sides]

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        _as_typed([node.value] * (node.attr in ("str", "cat")))
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        name = getattr(node.func, "id", None)
        if name in _LEARNING:  # whose other arguments, such as knots, may well be quantiles
            node.args[:1] = map(self.visit, node.args[:1])
            return node
        if isinstance(method := node.func, ast.Attribute) and method.attr in (
            "isin",
            "map",
            "eq",
            "ne",
        ):
            method.value, *node.args = self._alike([method.value, *node.args])
            return node
        _as_typed(node.args[:1] * (name in ("C", "factor")), "_category")
        reads = ALIAS.search(ast.unparse(node))
        self.generic_visit(node)
        return _call("_rowwise", node) if reads else node


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _cells(node: ast.expr) -> list[Any]:
    """Return the items of a list, of R's ``c()``, or the keys of a dict; or else the node."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "c":
        return node.args
    return getattr(node, "elts", getattr(node, "keys", [node]))


def _as_typed(nodes: list[ast.expr], view: str = "_typed") -> None:
    for node in nodes:
        node = (
            node.args[0] if isinstance(node, ast.Call) and ast.unparse(node.func) == "Q" else node
        )
        if isinstance(node, ast.Name) and ALIAS.fullmatch(node.id):
            node.id += view


def parsed_as_in_r(code: str) -> ast.Expression:
    """Parse some code with R's rank for ``&`` and ``|``, by which a > 1 & b is (a > 1) & b."""
    words = {"&": " and ", "|": " or "}
    code = _CONNECTIVE.sub(lambda match: words.get(match[1], match[0]), code)
    return ast.parse(code, mode="eval")


def meaning(code: str) -> str:
    """Spell out what is run for some code, so that two spellings can be compared."""
    return ast.dump(_AsInR().visit(parsed_as_in_r(code)))


def gives_numbers(code: str) -> bool:
    """Tell whether the last step of some code makes numbers of conditions in R, but not here."""
    node = parsed_as_in_r(code).body
    while isinstance(node, ast.Call) and ast.unparse(node.func) == "I" and node.args:
        node = node.args[0]
    return isinstance(node, ast.Call) and ast.unparse(node.func) in ("abs", "round", "pmin", "pmax")


def ordered_columns(code: str) -> dict[int, set[type]]:
    """Find the columns whose order some code uses, as ``x >= 'b'`` and ``x.cat.codes`` do.

    Map the position of each to the types of the constants that it is compared with.
    """
    found: dict[int, set[type]] = {}
    for node in ast.walk(parsed_as_in_r(code)):
        sides = _ordered_sides(node)
        types = {type(side.value) for side in sides if isinstance(side, ast.Constant)}
        for side in sides:
            column = _BARE_COLUMN.fullmatch(ast.unparse(side))
            if column:
                found.setdefault(int(column[1]), set()).update(types)
    return found


def _ordered_sides(node: ast.AST) -> list[ast.expr]:
    """Return the operands of a step that depends on their order, or none for any other step."""
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], _INEQUALITIES):
        return [node.left, *node.comparators]
    if isinstance(node, ast.Attribute) and node.attr == "codes":
        return [node.value]
    if not isinstance(node, ast.Call):
        return []
    if isinstance(node.func, ast.Attribute) and node.func.attr in _ORDER_METHODS:
        return [node.func.value, *node.args]
    return node.args if ast.unparse(node.func) in ("pmin", "pmax") else []


@lru_cache(maxsize=256)
def _compiled(code: str, follows_r: bool) -> Any:
    if follows_r:
        tree = ast.fix_missing_locations(_AsInR().visit(parsed_as_in_r(code)))
    else:
        tree = ast.parse(code, mode="eval")
    return compile(tree, "<formula>", "eval")


def evaluate_expression(
    code: str,
    columns: Mapping[str, pd.Series],
    states: list[dict[str, Any]] | None,
    *,
    follows_r: bool,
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
            kwargs = _with_sorted_knots(name, kwargs)
            if name == "bs" and "extrapolation" not in kwargs:
                _check_range(values, state if warns else {})
                if not state:
                    state.update(b_spline_knots(values, *args, **kwargs))
                kwargs["extrapolation"] = "extend"
            return TRANSFORMS.get(name, natural_spline)(values, *args, _state=state, **kwargs)

        return transform

    def rowwise(value: Any) -> Any:
        if np.shape(value)[:1] != np.shape(next(iter(columns.values()))):
            raise OtherRowsError
        return value

    scope = {name: stateful(name) for name in _LEARNING} | FUNCTIONS | {"_rowwise": rowwise}
    scope |= {name: TRANSFORMS[name] for name in ("np", "contr", "Treatment")}
    value = eval(_compiled(code, follows_r), scope | {k: v.copy() for k, v in columns.items()})
    return getattr(value, "__wrapped__", value), _plain(learnt)


def _with_sorted_knots(name: str, given: dict[str, Any]) -> dict[str, Any]:
    """Return a spline's keywords with its knots in order, and its boundary as it is named here."""
    keywords = dict(given)
    if keywords.get("knots") is not None:
        keywords["knots"] = np.sort(np.ravel(keywords["knots"])).tolist()
    if name != "ns" and "Boundary_knots" in keywords:
        keywords["lower_bound"], keywords["upper_bound"] = sorted(keywords.pop("Boundary_knots"))
    return keywords


def _check_range(values: Any, state: dict[str, Any]) -> None:
    low, high = state.get("lower_bound", -np.inf), state.get("upper_bound", np.inf)
    if values.min(initial=low) < low or values.max(initial=high) > high:
        warn(
            f"Some values lie outside the range of a bs() spline in fit, {low:g} to {high:g}. Its "
            "end pieces were extended, which soon goes wild. Give it lower_bound and upper_bound, "
            "or use ns(), which goes on in a straight line."
        )


def _plain(value: Any) -> Any:
    """Turn numpy's values into Python's, at any depth."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value
