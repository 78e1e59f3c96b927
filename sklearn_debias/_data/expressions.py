"""Evaluate the pieces of a formula, such as ``bs(age, df=4)``, with the meanings of R.

``translate`` turns the user's text into Python's *code*, which a fit stores. To run that code,
``evaluate_expression`` has ``_AsInR`` give its operators R's meanings. The syntax is in
"Interactions, splines and transforms", in ``doc/reporting.rst``.

Only the formula's own text is run. Columns reach it as values, under their aliases.
"""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Iterator, Mapping
from copy import deepcopy
from functools import lru_cache, partial, reduce
from types import CodeType
from typing import Any, NamedTuple, TypeGuard

import numpy as np
import pandas as pd
from scipy.interpolate import BSpline

from .._text import warn
from .._typing import Floats
from .coding import ALIAS
from .factors import label_of

#: The transforms that learn a *state* from the rows of the fit, such as knots or a mean.
_STATEFUL = ("bs", "ns", "cr", "cs", "cc", "poly", "center", "scale", "standardize")
#: An alias with one of these endings names another view of its column: with the type that it had
#: in ``fit``, or as ``factor()`` takes it. ``_views``, in ``formulas.py``, makes them.
TYPED_VIEW = "_typed"
FACTOR_VIEW = "_category"


class Evaluation(NamedTuple):
    """The value of an expression, and the state of each of its transforms, in order of call."""

    value: Any
    states: list[dict[str, Any]]


class OtherRowsError(ValueError):
    """An expression's value in one row depends on the others."""


def evaluate_expression(
    code: str,
    columns: Mapping[str, pd.Series],
    states: list[dict[str, Any]] | None,
    *,
    follows_r: bool,
    warns: bool,
) -> Evaluation:
    """Run some code on the columns, which are given by their aliases.

    The transforms use the ``states`` of an earlier evaluation, or with none learn their own from
    these rows. Unless ``follows_r``, the operators have Python's meanings. ``warns`` says whether
    to warn of values beyond the range of a spline.
    """
    from formulaic.transforms import TRANSFORMS

    used_states: list[dict[str, Any]] = []

    def stateful(name: str) -> Callable[..., Any]:
        def transform(values: Any, *args: Any, **kwargs: Any) -> Any:
            # The calls come in the same order each time, so the count so far picks the state.
            state = deepcopy(states[len(used_states)]) if states else {}
            used_states.append(state)
            return _apply_transform(name, values, args, kwargs, state, warns=warns)

        return transform

    def rowwise(value: Any) -> Any:
        n_rows = len(next(iter(columns.values())))
        if np.shape(value)[:1] != (n_rows,):
            raise OtherRowsError
        return value

    scope = {name: stateful(name) for name in _STATEFUL} | _FUNCTIONS | {"_rowwise": rowwise}
    scope |= {name: TRANSFORMS[name] for name in ("np", "contr", "Treatment")}
    # The code gets copies, so that it cannot write to X.
    scope |= {alias: column.copy() for alias, column in columns.items()}
    value = eval(_compiled(code, follows_r), scope)
    value = getattr(value, "__wrapped__", value)  # formulaic wraps its results in a proxy
    return Evaluation(value, _without_numpy(used_states))


def _apply_transform(
    name: str,
    values: Any,
    args: tuple[Any, ...],
    kwargs: dict[str, Any],
    state: dict[str, Any],
    *,
    warns: bool,
) -> Any:
    """Call one of the ``_STATEFUL`` transforms. An empty ``state`` is filled in place.

    ``ns`` is our own, and the others are formulaic's. Its ``bs`` is given R's knots, and like R's
    goes on beyond the boundary, unless the user has chosen an ``extrapolation``.
    """
    from formulaic.transforms import TRANSFORMS

    if isinstance(state.get("constraints"), list):  # a cubic spline's matrix, as it was stored
        state["constraints"] = np.array(state["constraints"])
    values = np.asarray(values, dtype=np.float64)
    if not np.isfinite(values).all():
        return values  # which the caller refuses, with their rows and their cause

    # A list that is given by position holds knots, which R takes in any order.
    args = tuple(sorted(argument) if np.ndim(argument) == 1 else argument for argument in args)
    kwargs = _with_sorted_knots(name, kwargs)
    if name == "bs" and "extrapolation" not in kwargs:
        if warns:
            _check_range(values, state)
        if not state:
            state.update(b_spline_knots(values, *args, **kwargs))
        kwargs["extrapolation"] = "extend"
    transform = TRANSFORMS.get(name, natural_spline)
    return transform(values, *args, _state=state, **kwargs)


def _with_sorted_knots(name: str, given: dict[str, Any]) -> dict[str, Any]:
    """Copy a spline's keywords, with its knots in order and its boundary as formulaic names it."""
    keywords = dict(given)
    if keywords.get("knots") is not None:
        keywords["knots"] = np.sort(np.ravel(keywords["knots"])).tolist()
    if name != "ns" and "Boundary_knots" in keywords:
        keywords["lower_bound"], keywords["upper_bound"] = sorted(keywords.pop("Boundary_knots"))
    return keywords


def _check_range(values: Floats, state: dict[str, Any]) -> None:
    """Warn of values beyond the boundary of a ``bs`` spline, if it has learnt one yet."""
    low = state.get("lower_bound", -np.inf)
    high = state.get("upper_bound", np.inf)
    if (values < low).any() or (values > high).any():
        warn(
            f"Some values lie outside the range of a bs() spline in fit, {low:g} to {high:g}. Its "
            "end pieces were extended, which soon goes wild. Give it lower_bound and upper_bound, "
            "or use ns(), which goes on in a straight line."
        )


def _without_numpy(value: Any) -> Any:
    """Turn numpy's values into Python's, at any depth, so that a fit can store them."""
    if isinstance(value, dict):
        return {key: _without_numpy(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_without_numpy(item) for item in value]
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    return value


# --- R's meanings of the operators


#: An ``&`` or a ``|``. Text in quotes is matched too, so that any within it are passed over.
_CONNECTIVE = re.compile(r""""[^"]*"|'[^']*'|([&|])""")
#: The methods of a series that match its cells with some constants, as ``==`` does.
_MATCHING_METHODS = ("isin", "map", "eq", "ne")


@lru_cache(maxsize=256)
def _compiled(code: str, follows_r: bool) -> CodeType:
    if follows_r:
        tree = _AsInR().visit(_parsed_as_in_r(code))
        ast.fix_missing_locations(tree)
    else:
        tree = ast.parse(code, mode="eval")
    return compile(tree, "<formula>", "eval")


def _parsed_as_in_r(code: str) -> ast.Expression:
    """Parse code with R's precedence of ``&`` and ``|``, by which ``a > 1 & b`` is ``(a > 1) & b``.

    Python's ``and`` and ``or`` have that precedence, so they stand in for the two.
    """
    words = {"&": " and ", "|": " or "}
    code = _CONNECTIVE.sub(lambda match: words.get(match[1], match[0]), code)
    return ast.parse(code, mode="eval")


class _AsInR(ast.NodeTransformer):
    """Rewrite a tree of code with calls of ``_FUNCTIONS``, so that it means what it would in R.

    Conditions count as 0 or 1 in arithmetic, and ``&``, ``|`` and ``~`` are logical. A column of
    digits is numbers, except where it is treated as text or made a factor.
    """

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        """Write ``_number(a) + _number(b)`` for ``a + b``, and likewise for all arithmetic."""
        self.generic_visit(node)
        if isinstance(node.op, ast.BitXor):  # a ^ before a number has already become **
            return _call("_either", node.left, node.right)
        return ast.BinOp(_call("_number", node.left), node.op, _call("_number", node.right))

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        """Write ``_and(_and(a, b), c)`` for ``a and b and c``, which then works row by row."""
        function = "_and" if isinstance(node.op, ast.And) else "_or"
        operands = [self.visit(operand) for operand in node.values]
        return reduce(partial(_call, function), operands)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        """Write ``_not(a)`` for ``~a`` and ``not a``, and ``-_number(a)`` for ``-a``."""
        operand = self.visit(node.operand)
        if isinstance(node.op, ast.Invert | ast.Not):
            return _call("_not", operand)
        return ast.UnaryOp(node.op, _call("_number", operand))

    def visit_Compare(self, node: ast.Compare) -> ast.AST:
        """Compare like with like. In ``~a > b``, negate the whole comparison, as R's ``!`` does."""
        left = node.left
        if isinstance(left, ast.UnaryOp) and isinstance(left.op, ast.Invert):
            node.left = left.operand
            return _call("_not", self.visit(node))
        node.left, *node.comparators = self._read_alike([left, *node.comparators])
        return node

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        """Let ``x.str`` and ``x.cat`` see the text or the category that ``x`` was in ``fit``."""
        if node.attr in ("str", "cat"):
            _switch_view(node.value, TYPED_VIEW)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.expr:
        """Have a call that reads a column checked for giving one value for each row.

        That refuses ``age.mean()``. Transforms, and methods such as ``isin``, are treated apart.
        """
        function = node.func
        name = function.id if isinstance(function, ast.Name) else None
        if name in _STATEFUL:
            # Only the first argument is rewritten. The others, such as knots, may well be quantiles
            # of a column.
            if node.args:
                node.args[0] = self.visit(node.args[0])
            return node
        if isinstance(function, ast.Attribute) and function.attr in _MATCHING_METHODS:
            function.value, *node.args = self._read_alike([function.value, *node.args])
            return node

        if name in ("C", "factor") and node.args:
            _switch_view(node.args[0], FACTOR_VIEW)
        reads_column = ALIAS.search(ast.unparse(node)) is not None
        self.generic_visit(node)
        return _call("_rowwise", node) if reads_column else node

    def _read_alike(self, sides: list[ast.expr]) -> list[ast.expr]:
        """Read all sides of a comparison as text, or as numbers, if one is written as that."""
        items = [item for side in sides for item in _items_of(side)]
        constant_types = {type(item.value) for item in items if isinstance(item, ast.Constant)}
        if str in constant_types:
            reader = "_text"
            for side in sides:
                _switch_view(side, TYPED_VIEW)
        elif constant_types & {int, float}:
            reader = "_digits"
        else:
            reader = "I"  # which changes nothing
        return [_call(reader, self.visit(side)) for side in sides]


def _call(name: str, *arguments: ast.expr) -> ast.expr:
    """Return the tree of a call of the function ``name``."""
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


def _is_call_of(node: ast.AST, *names: str) -> TypeGuard[ast.Call]:
    """Tell whether a node calls a function that has one of these names."""
    return isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and node.func.id in names


def _items_of(node: ast.expr) -> list[Any]:
    """Return the items of a list or of R's ``c()``, the keys of a dict, or else the node alone."""
    if _is_call_of(node, "c"):
        return node.args
    if isinstance(node, ast.List | ast.Tuple | ast.Set):
        return node.elts
    if isinstance(node, ast.Dict):
        return node.keys
    return [node]


def _switch_view(node: ast.expr, view: str) -> None:
    """If a node is a column, alone or in ``Q()``, make it name another view of that column."""
    if _is_call_of(node, "Q"):
        node = node.args[0]
    if isinstance(node, ast.Name) and ALIAS.fullmatch(node.id):
        node.id += view


# --- What some code does, without running it


_INEQUALITIES = (ast.Lt, ast.LtE, ast.Gt, ast.GtE)
#: The methods of a series that depend on the order of its values.
_ORDER_METHODS = ("lt", "le", "gt", "ge", "between", "clip")
#: A column, with at most such wrapping as leaves its order alone.
_BARE_COLUMN = re.compile(
    r"~?(?:(?:I|Q|C|factor)\()*_column(\d+)\)*(?:\.astype\('category'\))?(?:\.cat)?"
)


def gives_numbers(code: str) -> bool:
    """Tell whether the last step of some code makes numbers of conditions in R, but not here.

    For example, ``pmax(a > 0, b > 0)`` is 0 or 1 in R, where numpy keeps False and True.
    """
    node = _parsed_as_in_r(code).body
    while _is_call_of(node, "I") and node.args:
        node = node.args[0]
    return _is_call_of(node, "abs", "round", "pmin", "pmax")


def transform_calls(code: str) -> list[str]:
    """Return the code of each call of a transform that learns a state, in the order they run."""

    def calls_in(node: ast.AST) -> Iterator[str]:
        for child in ast.iter_child_nodes(node):
            yield from calls_in(child)
        if _is_call_of(node, *_STATEFUL):
            yield ast.unparse(node)

    return list(calls_in(ast.parse(code, mode="eval")))


def ordered_columns(code: str) -> dict[int, set[type]]:
    """Find the columns whose order some code uses, as ``x >= 'b'`` and ``x.cat.codes`` do.

    Map the position of each to the types of the constants that it is compared with.
    """
    compared_types: dict[int, set[type]] = {}
    for node in ast.walk(_parsed_as_in_r(code)):
        operands = _ordered_operands(node)
        types = {type(operand.value) for operand in operands if isinstance(operand, ast.Constant)}
        for operand in operands:
            column = _BARE_COLUMN.fullmatch(ast.unparse(operand))
            if column:
                compared_types.setdefault(int(column[1]), set()).update(types)
    return compared_types


def _ordered_operands(node: ast.AST) -> list[ast.expr]:
    """Return the operands of a step that depends on their order, or none for any other step."""
    if isinstance(node, ast.Compare) and isinstance(node.ops[0], _INEQUALITIES):
        return [node.left, *node.comparators]
    if isinstance(node, ast.Attribute) and node.attr == "codes":
        return [node.value]
    if _is_call_of(node, "pmin", "pmax"):
        return node.args
    if isinstance(node, ast.Call):
        method = node.func
        if isinstance(method, ast.Attribute) and method.attr in _ORDER_METHODS:
            return [method.value, *node.args]
    return []


# --- R's precedence of operators
#
# From the tightest, R has ``^``, a sign, ``%%``, a product, a sum, a comparison, ``!``, ``&`` and
# ``|``: see ``?Syntax``. Python's counterparts of the last three bind tighter than a comparison,
# and its ``%`` no tighter than a product. So we add brackets.


_TOKEN = re.compile(
    r"""\w*(?:"[^"]*"|'[^']*')"""  # text
    r"|[\d.]+[eE][-+]\d+|[\w.]+"  # a number or a name
    r"|\*\*|//|%%|[<>=!]=|\S"  # an operator, or any other character
)
_CLOSING_BRACKET = {"(": ")", "[": "]", "{": "}"}
#: Python's spellings of R's operators.
_IN_PYTHON = {"!": "~", "%%": "%"}
#: What binds more loosely than ``!``, and so ends its operand.
_BELOW_NEGATION = {"&", "|", ",", ":", "=", "and", "or", "if", "else", "for", "in"}
#: What binds more loosely than ``%%``, and so ends its operands.
_BELOW_REMAINDER = (
    _BELOW_NEGATION
    | {"*", "/", "//", "%", "+", "-", "^", "not"}
    | {"<", "<=", ">", ">=", "==", "!="}
)


class Translation(NamedTuple):
    """An expression of a formula, with an alias for each column."""

    code: str  # in Python's syntax
    spelling: str  # by which its coefficients are named


def translate(text: str) -> Translation:
    """Turn an expression, which may use R's operators, into Python's code.

    Two translations are made. The *bracketed* one has R's precedence written out. The *literal* one
    only respells each operator, and so stays close to what the user wrote. If both mean the same,
    the literal one is both the code and the spelling. If not, the bracketed one is the code, and
    the text itself is the spelling.
    """
    tokens = _TOKEN.findall(text)
    tree = _parsed_as_in_r(_bracketed(iter(tokens)))
    bracketed = ast.unparse(_Explicit().visit(tree))
    try:
        literal = ast.unparse(ast.parse(_respelt(tokens)))
    except SyntaxError:  # as for a & not b
        return Translation(code=bracketed, spelling=text)
    if _meaning(literal) == _meaning(bracketed):
        return Translation(code=literal, spelling=literal)
    return Translation(code=bracketed, spelling=text)


def _respelt(tokens: list[str]) -> str:
    """Join some tokens, with Python's spelling for each of R's operators."""
    return " ".join(_IN_PYTHON.get(token, token) for token in tokens)


def _meaning(code: str) -> str:
    """Spell out the tree that is run for some code, so that two spellings can be compared."""
    return ast.dump(_AsInR().visit(_parsed_as_in_r(code)))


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
    if _is_call_of(node, "c"):
        return ast.parse(f"np.array({ast.unparse(node)})", mode="eval").body
    return node


def _bracketed(tokens: Iterator[str], closing: str = "") -> str:
    """Read up to a closing bracket, and put each ``!`` and ``%%`` in brackets with its operands.

    So ``!a * b & c`` becomes ``(~(a * b)) & c``.
    """
    # An item is a token, or all that lies between two brackets, which is dealt with first.
    items = []
    for token in tokens:
        if token == closing:
            break
        if token in _CLOSING_BRACKET:
            inside = _bracketed(tokens, _CLOSING_BRACKET[token])
            items.append(token + inside + _CLOSING_BRACKET[token])
        else:
            items.append(token)

    # The last negation goes first, since it may be part of an earlier one's operand.
    negations = [index for index, item in enumerate(items) if item == "!"]
    for start in reversed(negations):
        end = start + 1
        while end < len(items) and items[end] not in _BELOW_NEGATION:
            end += 1
        operand = _with_remainders(items[start + 1 : end])
        items[start:end] = [f"(~({operand}))"]
    return _with_remainders(items)


def _with_remainders(items: list[str]) -> str:
    """Join some items, with brackets round each run that ``%%`` holds together.

    So ``a * b %% 2`` becomes ``a * (b % 2)``.
    """
    # Split the items at each operator that is looser than %%. That one is a run by itself.
    runs: list[list[str]] = [[]]
    for item in items:
        run = runs[-1]
        awaits_operand = not run or run[-1] in ("**", "%%", "+", "-", "~")
        is_sign = item in ("+", "-") and awaits_operand
        if item in _BELOW_REMAINDER and not is_sign:
            runs.append([item])
            runs.append([])
        else:
            run.append(item)

    parts = []
    for run in runs:
        code = _respelt(run)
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
    """Return the basis of a natural cubic spline, of shape (n, df), as R's ``splines::ns`` does.

    Unless they are given, the boundary is the range of ``x``, and the ``df - 1`` inner knots are
    quantiles of the values within it. The first call puts all the knots in ``_state``.
    """
    if "knots" not in _state:
        if Boundary_knots is None:
            Boundary_knots = [x.min(), x.max()]
        low, high = sorted(Boundary_knots)
        if knots is None:
            knots = _quantile_knots(x[(low <= x) & (x <= high)], n_intervals=df or 1)
        if not all(low < knot < high for knot in knots):
            raise ValueError(_KNOT_OUTSIDE)
        _state["knots"] = [low, *knots, high]
    low, *inner_knots, high = _state["knots"]

    # 1. Take all the cubic B-splines but the first, since with it they would span the intercept.
    degree = 3
    n_splines = len(inner_knots) + degree + 1
    coefficients = np.eye(n_splines)[:, 1:]
    splines = BSpline(_padded_knots(low, inner_knots, high, degree), coefficients, degree)

    # 2. Beyond the boundary, follow the tangent at the nearer end.
    clipped = np.clip(x, low, high)
    slopes = splines(clipped, nu=1)
    basis = splines(clipped) + (x - clipped)[:, None] * slopes

    # 3. Keep the combinations with no curvature at either end. The first two columns of Q span the
    # two constraints, so the other columns span their null space.
    end_curvatures = splines([low, high], nu=2)
    Q, _ = np.linalg.qr(end_curvatures.T, mode="complete")
    return basis @ Q[:, 2:]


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
        n_knots = 0 if df is None else df - degree - int(include_intercept)
        if n_knots < 0:
            raise ValueError(f"df must be at least {degree + int(include_intercept)}")
        inside = x[(low <= x) & (x <= high)]
        if len(inside) == 0:
            raise ValueError("no value is inside the boundary")
        knots = _quantile_knots(inside, n_intervals=n_knots + 1)

    # The end pieces serve the values beyond the boundary, and the last also those on it. A knot
    # that is not inside leaves no such piece.
    lacks_piece_below = x.min() < low and any(knot <= low for knot in knots)
    lacks_piece_above = x.max() > high and any(knot >= high for knot in knots)
    if lacks_piece_below or lacks_piece_above or (x.max() == high and high in knots):
        raise ValueError(_KNOT_OUTSIDE)
    padded_knots = _padded_knots(low, list(knots), high, degree)
    return {"lower_bound": low, "upper_bound": high, "knots": padded_knots}


def _quantile_knots(values: Floats, n_intervals: int) -> Floats:
    """Return the ``n_intervals - 1`` quantiles that split the values into equal shares."""
    probabilities = np.linspace(0, 1, n_intervals + 1)[1:-1]
    return np.quantile(values, probabilities)


def _padded_knots(low: float, inner_knots: list[float], high: float, degree: int) -> list[float]:
    """Return the knots of a B-spline basis, in which each end comes ``degree + 1`` times."""
    return [low] * (degree + 1) + inner_knots + [high] * (degree + 1)


# --- The functions that an expression may call


def _unary(function: np.ufunc) -> Callable[[Any], Any]:
    """Wrap a function of numpy, which would take a second argument as the place for its result."""
    return lambda x: function(_number(x))


def _categories(values: Any, contrasts: Any = None, *, levels: Any = None) -> pd.Series:
    """Stand in for formulaic's ``C`` and R's ``factor``, so that our own rules code the factor.

    Return a category, in this order: the base of any treatment contrasts, then any ``levels``, and
    then the other values. If the user gave either, ``attrs["reference"]`` has the first category,
    so that the caller can check that it occurs.
    """
    from formulaic.transforms.contrasts import TreatmentContrasts

    if isinstance(contrasts, list):  # in R, the second argument is the levels
        levels = contrasts
        contrasts = None
    values = pd.Series(values).astype("category")
    categories = values.cat.categories
    category_of_label = {label_of(category): category for category in categories}

    def as_category(level: Any) -> Any:
        return category_of_label.get(label_of(level), level)  # so that 1 finds 1.0, or "1"

    order = list(categories) if levels is None else [as_category(level) for level in levels]
    # The class itself may be given, as in C(x, Treatment), and then names no base.
    if contrasts not in (None, TreatmentContrasts):
        if type(contrasts) is not TreatmentContrasts:
            raise ValueError("only treatment contrasts are supported. Use contrast() for others")
        if isinstance(contrasts.base, str | int | float):
            base = as_category(contrasts.base)
            order = [base, *(level for level in order if level != base)]
    order += [category for category in categories if category not in order]

    values = values.cat.set_categories(order)
    has_chosen_order = levels is not None or contrasts is not None
    values.attrs["reference"] = order[0] if has_chosen_order else None
    return values


def _number(value: Any) -> Any:
    """Make a condition 0 or 1 for arithmetic, where numpy would take True + True for True."""
    is_condition = getattr(value, "dtype", None) == np.bool_
    return value.astype(np.float64) if is_condition else value


def _digits(value: Any) -> Any:
    """Read levels as numbers, for a comparison with a number."""
    if not isinstance(value, pd.Series) or value.dtype.kind != "O":
        return value
    return pd.to_numeric(value.astype(object), errors="coerce")


def _text(value: Any) -> Any:
    """Spell numbers as levels, for a comparison with text."""
    return value.map(label_of, na_action="ignore") if isinstance(value, pd.Series) else value


def _either(first: Any, second: Any) -> Any:
    """Return the exclusive or of two conditions, which is what ``^`` means in Python."""
    if not np.asarray(first).dtype == np.asarray(second).dtype == np.bool_:
        raise TypeError("^ is a power only before a number. Write ** instead")
    return first != second


def _ifelse(condition: Any, yes: Any, no: Any) -> Any:
    """Choose a value for each row. Keep the category of either side, if it has all those values."""
    chosen = np.where(_truth(condition), yes, no)
    for side in (yes, no):
        dtype = getattr(side, "dtype", None)
        if isinstance(dtype, pd.CategoricalDtype) and set(chosen) <= set(dtype.categories):
            return pd.Series(chosen, dtype=dtype)
    return chosen


def _truth(value: Any) -> Any:
    """Read a value as a condition. As in R, any number but 0 is true."""
    if np.asarray(value).dtype.kind not in "biuf":
        raise TypeError("text is no condition. Compare it with a level, as x == 'yes' does")
    return value != 0


#: The names that an expression may use, besides the columns and those that ``evaluate_expression``
#: adds.
_FUNCTIONS: dict[str, Any] = {
    # Python's own
    "__builtins__": {
        builtin.__name__: builtin for builtin in (abs, bool, float, int, list, range, round, str)
    },
    # Those of R and of formulaic
    "log": lambda x, base=None: np.log(_number(x)) / (1.0 if base is None else np.log(base)),
    "log2": _unary(np.log2),
    "log10": _unary(np.log10),
    "log1p": _unary(np.log1p),
    "exp": _unary(np.exp),
    "exp2": _unary(np.exp2),
    "sqrt": _unary(np.sqrt),
    "pmin": lambda *columns: reduce(np.minimum, columns),
    "pmax": lambda *columns: reduce(np.maximum, columns),
    "ifelse": _ifelse,
    "c": lambda *cells: list(cells),
    "I": lambda x: x,
    "Q": lambda x: x,  # whose name has already become an alias
    "C": _categories,
    "factor": _categories,
    "TRUE": True,
    "FALSE": False,
    # Those that ``_AsInR`` writes in
    "_number": _number,
    "_digits": _digits,
    "_text": _text,
    "_either": _either,
    "_and": lambda first, second: _truth(first) & _truth(second),
    "_or": lambda first, second: _truth(first) | _truth(second),
    "_not": lambda value: np.logical_not(_truth(value)),
}
