"""Evaluate the pieces of a formula, such as ``bs(age, df=4)``, with the meanings of R.

Only the formula's own text is run. Columns reach it as values, under their aliases.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from functools import lru_cache, partial, reduce
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

from .._text import warn
from .._typing import Floats
from .coding import ALIAS
from .factors import label_of

_LEARNING = ("bs", "ns", "cr", "cs", "cc", "poly", "center", "scale", "standardize")
_CONNECTIVE = re.compile(r""""[^"]*"|'[^']*'|([&|])""")
_INEQUALITIES = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_ORDER_METHODS = ("lt", "le", "gt", "ge", "between", "clip")
#: A column, with at most such wrapping as leaves its order alone.
_BARE_COLUMN = re.compile(
    r"~?(?:(?:I|Q|C|factor)\()*_column(\d+)\)*(?:\.astype\('category'\))?(?:\.cat)?"
)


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


class OtherRowsError(ValueError):
    """An expression's value in one row depends on the others."""


@lru_cache(maxsize=256)
def _compiled(code: str, follows_r: bool) -> Any:
    if follows_r:
        tree = ast.fix_missing_locations(_AsInR().visit(parsed_as_in_r(code)))
    else:
        tree = ast.parse(code, mode="eval")
    return compile(tree, "<formula>", "eval")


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


def _plain(value: Any) -> Any:
    """Turn numpy's values into Python's, at any depth."""
    if isinstance(value, dict):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else value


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


# --- R's precedence of operators
#
# From the tightest, R has ``^``, a sign, ``%%``, a product, a sum, a comparison, ``!``, ``&`` and
# ``|``: see ``?Syntax``. Python's counterparts of the last three bind tighter than a comparison,
# and its ``%`` no tighter than a product. So we add brackets.


_TOKEN = re.compile(
    r"""\w*(?:"[^"]*"|'[^']*')"""  # text
    r"|[\d.]+[eE][-+]\d+|[\w.]+"  # a number or a name
    r"|\*\*|//|%%|[<>=!]=|\S"
)
_BRACKETS = {"(": ")", "[": "]", "{": "}"}
_IN_PYTHON = {"!": "~", "%%": "%"}
#: What binds more loosely than ``!``, and so ends its operand.
_BELOW_NEGATION = {"&", "|", ",", ":", "=", "and", "or", "if", "else", "for", "in"}
#: Likewise for ``%%``.
_BELOW_REMAINDER = _BELOW_NEGATION | {
    *("*", "/", "//", "%", "+", "-", "^", "not"),
    *("<", "<=", ">", ">=", "==", "!="),
}


def translate(text: str) -> tuple[str, str]:
    """Return Python's code for an expression, and the spelling by which to name its coefficients.

    The name is the code, with ``&`` and ``|`` as they were written. Where code so spelt would mean
    something else, the name is the text itself.
    """
    tokens = _TOKEN.findall(text)
    code = ast.unparse(_Explicit().visit(parsed_as_in_r(_bracketed(iter(tokens)))))
    try:
        literal = ast.unparse(ast.parse(" ".join(_IN_PYTHON.get(each, each) for each in tokens)))
    except SyntaxError:  # as for a & not b
        return code, text
    if meaning(literal) == meaning(code):
        return literal, literal
    return code, text


class _Explicit(ast.NodeTransformer):
    """Rewrite what would lose its meaning once Python's code is written out and run."""

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        # Python would write (~a) > b as ~a > b, which we read as ~(a > b). It keeps (not a) > b.
        left = node.left
        is_in_brackets = left.col_offset > node.col_offset
        if is_in_brackets and isinstance(left, ast.UnaryOp) and isinstance(left.op, ast.Invert):
            left.op = ast.Not()
        return self.generic_visit(node)

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        return ast.BinOp(_as_vector(node.left), node.op, _as_vector(node.right))


def _as_vector(node: ast.expr) -> ast.expr:
    """Make ``c(4, 6)`` an array, since a list times 10 would be repeated and not multiplied."""
    if isinstance(node, ast.Call) and ast.unparse(node.func) == "c":
        return ast.parse(f"np.array({ast.unparse(node)})", mode="eval").body
    return node


def _bracketed(tokens: Iterator[str], closing: str = "") -> str:
    """Read up to a closing bracket, and put each ``!`` and ``%%`` in brackets with its operands."""
    items = []
    for token in tokens:
        if token == closing:
            break
        if token in _BRACKETS:
            items.append(token + _bracketed(tokens, _BRACKETS[token]) + _BRACKETS[token])
        else:
            items.append(token)
    # The last goes first, since it may be part of an earlier one's operand.
    for start in reversed([place for place, item in enumerate(items) if item == "!"]):
        ends = (place for place in range(start, len(items)) if items[place] in _BELOW_NEGATION)
        end = next(ends, len(items))
        items[start:end] = [f"(~({_with_remainders(items[start + 1 : end])}))"]
    return _with_remainders(items)


def _with_remainders(items: list[str]) -> str:
    """Join some items, with brackets round each run that ``%%`` holds together."""
    runs: list[list[str]] = [[]]
    for item in items:
        run = runs[-1]
        awaits_operand = not run or run[-1] in ("**", "%%", "+", "-", "~")
        is_sign = item in ("+", "-") and awaits_operand
        if item in _BELOW_REMAINDER and not is_sign:
            runs += [[item], []]
        else:
            run.append(item)
    parts = []
    for run in runs:
        code = " ".join(_IN_PYTHON.get(item, item) for item in run)
        parts.append(f"({code})" if "%%" in run else code)
    return " ".join(parts).strip()


# --- Splines as R has them


_KNOT_OUTSIDE = "a knot is not inside the boundary. Use a smaller df, or give other knots"


def natural_spline(
    x: Floats,
    df: int | None = None,
    knots: Any = None,
    Boundary_knots: Any = None,
    *,
    _state: dict[str, Any],
) -> Floats:
    """Return the basis, of shape (n, df). The first call puts the knots in ``_state``."""
    if "knots" not in _state:
        low, high = (x.min(), x.max()) if Boundary_knots is None else sorted(Boundary_knots)
        if knots is None:
            knots = np.quantile(x[(low <= x) & (x <= high)], np.linspace(0, 1, (df or 1) + 1)[1:-1])
        if not all(low < knot < high for knot in knots):
            raise ValueError(_KNOT_OUTSIDE)
        _state["knots"] = [low, *knots, high]
    low, *inner, high = _state["knots"]
    spline = BSpline([low] * 4 + inner + [high] * 4, np.eye(len(inner) + 4)[:, 1:], 3)
    inside = np.clip(x, low, high)
    basis = spline(inside) + (x - inside)[:, None] * spline(inside, 1)
    # These combinations have no curvature at either end.
    return basis @ np.linalg.qr(spline([low, high], 2).T, mode="complete")[0][:, 2:]


def b_spline_knots(
    x: Floats,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    include_intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> dict[str, Any]:
    """Return the state of formulaic's ``bs``, given its arguments, with the knots that R chooses.

    Those are quantiles of the values within the boundary, where formulaic would use all values.
    """
    low = float(x.min() if lower_bound is None else lower_bound)
    high = float(x.max() if upper_bound is None else upper_bound)
    if knots is None:
        count = 0 if df is None else df - degree - int(include_intercept)
        if count < 0:
            raise ValueError(f"df must be at least {degree + int(include_intercept)}")
        inside = x[(low <= x) & (x <= high)]
        if not len(inside):
            raise ValueError("no value is inside the boundary")
        knots = np.quantile(inside, np.linspace(0, 1, count + 2)[1:-1])
    # The end pieces serve the values beyond the boundary, and the last also those on it. A knot
    # that is not inside leaves no such piece.
    lacks_first_piece = x.min() < low and any(knot <= low for knot in knots)
    lacks_last_piece = x.max() > high and any(knot >= high for knot in knots)
    if lacks_first_piece or lacks_last_piece or (x.max() == high and high in knots):
        raise ValueError(_KNOT_OUTSIDE)
    padded = [low] * (degree + 1) + list(knots) + [high] * (degree + 1)
    return {"lower_bound": low, "upper_bound": high, "knots": padded}


# --- The functions that an expression may call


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


def _number(value: Any) -> Any:
    return value.astype(np.float64) if getattr(value, "dtype", None) == np.bool_ else value


def _digits(value: Any) -> Any:
    """Read levels as numbers, for a comparison with a number."""
    if not isinstance(value, pd.Series) or value.dtype.kind != "O":
        return value
    return pd.to_numeric(value.astype(object), errors="coerce")


def _text(value: Any) -> Any:
    """Spell numbers as levels, for a comparison with text."""
    return value.map(label_of, na_action="ignore") if isinstance(value, pd.Series) else value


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


def _truth(value: Any) -> Any:
    if np.asarray(value).dtype.kind not in "biuf":
        raise TypeError("text is no condition. Compare it with a level, as x == 'yes' does")
    return value != 0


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
