"""Formulas: from the text to its terms, and from the columns of ``X`` to those of the terms.

There are three steps. ``parse`` finds the terms, ``learn_formula`` fixes their levels and knots on
the rows of the fit, and ``fill_term_columns`` codes any rows. The syntax is in "Interactions,
splines and transforms", in ``doc/reporting.rst``.

Each column gets an *alias*, such as ``_column3``, before any parser sees it, so that a name is
never run as code. ``expressions.py`` evaluates the pieces, such as ``log(dose)``.
"""

from __future__ import annotations

import ast
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import reduce
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._text import listing, rows_where, warn
from .._typing import Floats, Indices, Mask
from .coding import ALIAS, Formula, Variable, alias_of
from .design import MAX_WIDTH, width_refusal
from .expressions import (
    FACTOR_VIEW,
    TYPED_VIEW,
    Evaluation,
    OtherRowsError,
    Translation,
    evaluate_expression,
    gives_numbers,
    ordered_columns,
    transform_calls,
    translate,
)
from .factors import (
    NUMERIC_KINDS,
    ColumnType,
    check_levels,
    column_type,
    distinct_labels,
    find_levels,
    label_of,
    level_codes,
    numeric_order,
    read_numbers,
    refuse_missing,
    typed_column,
)

# --- From the text to its terms


#: The pieces of a formula that ``aliased`` may replace.
_TOKEN = re.compile(
    r"""Q\((?P<in_q>"[^"]*"|'[^']*')\)"""  # a name in Q("...")
    r"|`(?P<in_backticks>[^`]*)`"
    r"""|"[^"]*"|'[^']*'"""  # text in quotes
    r"""|(?<![])'"`\w.])(?P<bare>[\w.]+)"""  # a name or a number, after no ) ] or quote
    r"(?P<call>\s*\(|\s*=(?!=))?"  # and what makes that name a function or a keyword
    r"|\^(?=[\s(-]*[\d.])"  # a ^ before a number
)
#: The start of a call, of an index or of code in braces.
_EXPRESSION_START = re.compile(r"(?<![\w.])[^\W\d][\w.]*\s*[(\[]|\{")
#: What may follow an expression's closing bracket: another call or index, or attributes.
_CONTINUATION = re.compile(r"(?:\.\w+)*[(\[]|(?:\.\w+)+")
#: What stands for an expression while formulaic parses the operators between terms.
_PLACEHOLDER = re.compile(r"\b_expression\d+\b")
#: What stands for the dot, which means all the columns.
_DOT = "_dot"
#: R's functions that a formula cannot use, and what to do instead.
_ADVICE_FOR_R = {
    "offset": 'Give the Poisson model the column itself, and not its log, as exposure="name".',
    "strata": 'Give the Cox model strata=["name"].',
    "cluster": 'Give the estimator cluster="name".',
    "rcs": "For rcs(x, 4), write ns(x, df=3), or ns(x, knots=[...], Boundary_knots=[...]).",
    "relevel": 'Write C(x, Treatment("level")).',
    "as.factor": "Write factor(x).",
    "as.numeric": "For the places of a category's levels, write I(x.cat.codes).",
}

#: The terms of part of a formula, in order. Each is the codes of its variables as they were
#: written, and its key is the set of those, so that ``a:b`` and ``b:a`` are one term.
_Terms: TypeAlias = dict[frozenset[str], tuple[str, ...]]
#: The key of the intercept, which is the term with no variable.
_INTERCEPT: frozenset[str] = frozenset()


def parse(text: str, columns: list[str], apart: list[int], *, intercept: bool) -> Formula:
    """Find the terms of a formula, and their variables. No rows are needed for that.

    A dot leaves out the columns that are ``apart``, in other roles. If the model has an
    ``intercept``, the formula may not remove it.
    """
    from formulaic.errors import FormulaicError

    try:
        outline, expressions = _outlined(aliased(text, columns))
        tree = _parser().get_ast(outline)
    except (FormulaicError, SyntaxError) as error:
        first_line = str(error).splitlines()[0]
        reason = _PLACEHOLDER.sub("...", _with_names(first_line, columns))
        raise ValueError(
            f"The formula {text!r} cannot be read: {reason} "
            "Put a name with spaces or signs in backticks, and arithmetic or a condition in I(). "
            "There, write x.isin([1, 2]) for R's %in%."
        ) from None

    code_of = {placeholder: expression.code for placeholder, expression in expressions.items()}
    terms = _terms_of_tree(tree or "1", code_of, columns, apart)
    if intercept and _INTERCEPT not in terms:
        raise ValueError(
            f"The formula {text!r} removes the intercept, which is not its to say. Leave out the "
            "0 or -1; the linear, logistic and Poisson models have fit_intercept=False."
        )
    terms.pop(_INTERCEPT, None)

    # As in R, the main effects come first, then the interactions of two, and so on.
    sorted_terms = sorted(terms.values(), key=len)
    codes = list(dict.fromkeys(code for term in sorted_terms for code in term))
    spelling_of = {expression.code: expression.spelling for expression in expressions.values()}
    variables = []
    for code in codes:
        name = _with_names(spelling_of.get(code, code), columns, text)
        variables.append(Variable(name, code, _sources_of(code)))
    index_of = {code: index for index, code in enumerate(codes)}
    return Formula(columns, variables, [[index_of[code] for code in term] for term in sorted_terms])


def aliased(text: str, columns: list[str]) -> str:
    """Write ``_column3`` for the column at position 3, and ``**`` for a power's ``^``.

    A name in backticks or in ``Q()`` must be a column's. A bare one that is not is left alone.
    """
    aliases = {name: alias_of(j) for j, name in enumerate(columns)}

    def required_alias(name: str) -> str:
        if name not in aliases:
            raise _unusable_name_error(name, "there is no such column", columns)
        return aliases[name]

    def replacement(token: re.Match[str]) -> str:
        if token["in_q"]:
            return f"Q({required_alias(ast.literal_eval(token['in_q']))})"
        if token["in_backticks"] is not None:
            return required_alias(token["in_backticks"])
        if token["bare"]:
            return _aliased_bare_name(token, aliases)
        if token[0] == "^":
            return "**"
        # Brackets within quotes must not be counted. Python's parser undoes these escapes.
        return re.sub(r"[][(){}]", lambda bracket: f"\\x{ord(bracket[0]):x}", token[0])

    return _TOKEN.sub(replacement, text)


def _aliased_bare_name(token: re.Match[str], aliases: dict[str, str]) -> str:
    """Return the replacement for a name or a number that stands in no quotes.

    A column's name may hold dots itself, or go on to a method, as in ``body.mass.clip(``. So the
    column is the longest run of the first words that names one.
    """
    bare = token["bare"]
    if re.fullmatch(r"[\d.]+", bare):
        return _DOT if token[0] == "." else token[0]
    if token["call"] and bare in _ADVICE_FOR_R:
        raise ValueError(f"The formula cannot use R's {bare}(). {_ADVICE_FOR_R[bare]}")

    words = bare.split(".")
    if token["call"]:
        words.pop()  # the name of a function or a keyword is no column
    for n_words in range(len(words), 0, -1):
        name = ".".join(words[:n_words])
        is_numpy = name == "np" and name != bare  # as in np.log, even beside a column named np
        if name in aliases and not is_numpy:
            return aliases[name] + token[0].removeprefix(name)
    return token[0].replace("Boundary.knots", "Boundary_knots")


def _unusable_name_error(name: str, reason: str, columns: list[str]) -> ValueError:
    return ValueError(
        f"The formula cannot use {name!r}: {reason}. The columns of X are {listing(columns)}. Put "
        "a name with spaces or signs in backticks."
    )


def _sources_of(code: str) -> list[int]:
    """Return the positions in ``X`` of the columns that some code reads."""
    return sorted({int(position) for position in ALIAS.findall(code)})


def _with_names(code: str, columns: list[str], formula_text: str = "") -> str:
    """Put the columns' names back for their aliases.

    Within an expression, a name gets backticks if it needs them or has them in ``formula_text``.
    """
    lone_alias = ALIAS.fullmatch(code)
    if lone_alias:
        return columns[int(lone_alias[1])]

    def name_of(alias: re.Match[str]) -> str:
        name = columns[int(alias[1])]
        if code[: alias.start()].endswith("Q("):
            return repr(name)
        needs_backticks = not all(word.isidentifier() for word in name.split("."))
        if needs_backticks or f"`{name}`" in formula_text:
            return f"`{name}`"
        return name

    return ALIAS.sub(name_of, code)


def _outlined(text: str) -> tuple[str, dict[str, Translation]]:
    """Put a placeholder for each expression, which formulaic would rewrite by Python's rules.

    Return that outline of the formula, and the expression that each placeholder stands for.
    """
    outline = ""
    expressions: dict[str, Translation] = {}
    opening = _EXPRESSION_START.search(text)
    while opening:
        end = _end_of_expression(text, opening.end())
        expression = text[opening.start() : end]
        if opening[0] == "{":
            expression = expression[1:-1].strip()
        placeholder = f"_expression{len(expressions)}"
        expressions[placeholder] = translate(expression)
        outline += f"{text[: opening.start()]} {placeholder} "
        text = text[end:]
        opening = _EXPRESSION_START.search(text)
    outline += text
    if "!" in outline:
        raise SyntaxError("'!' is no operator between terms.")
    return outline, expressions


def _end_of_expression(text: str, start: int) -> int:
    """Return where an expression ends, given the position after its first opening bracket."""
    depth = 1
    for position in range(start, len(text)):
        if text[position] in "([{":
            depth += 1
        elif text[position] in ")]}":
            depth -= 1
        if depth == 0:
            continuation = _CONTINUATION.match(text, position + 1)
            if continuation is None:
                return position + 1
            if continuation[0].endswith(("(", "[")):
                return _end_of_expression(text, continuation.end())
            return continuation.end()
    raise SyntaxError("A bracket is not closed.")


def _parser() -> Any:
    """Return formulaic's parser, with R's precedence for ``%in%``: below ``:``, and above ``*``."""
    from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver

    class Resolver(DefaultOperatorResolver):  # type: ignore[misc, unused-ignore]
        @property
        def operators(self) -> list[Any]:
            operators = super().operators
            by_symbol = {operator.symbol: operator for operator in operators}
            by_symbol["in"].precedence = (by_symbol[":"].precedence + by_symbol["*"].precedence) / 2
            return operators

    return DefaultFormulaParser(operator_resolver=Resolver())


# --- The operators between terms, which are those of ``?formula`` in R


def _terms_of_tree(
    tree: Any, code_of: dict[str, str], columns: list[str], apart: list[int]
) -> _Terms:
    """Work out the terms of formulaic's tree of operators. Give up as soon as they are too many.

    ``code_of`` has the code for which each placeholder stands.
    """
    if _is_leaf(tree):
        code = code_of.get(str(tree), str(tree))
        return _terms_of_leaf(code, columns, apart)

    # A long sum is a tree too deep for recursion. So walk down its left side, and note each
    # operator with its right operand. A unary operator has no left operand, and ends the walk.
    steps = []
    while not _is_leaf(tree):
        operator = tree.operator.symbol
        is_binary = len(tree.args) > 1
        if operator == "|" or (operator == "~" and is_binary):
            raise ValueError(
                "The formula must be a right side alone, with no outcome and no '|'. Pass the "
                "outcome to fit as y, and for Surv(time, event) use survival_target or "
                "competing_target."
            )
        steps.append((operator, tree.args[-1]))
        tree = tree.args[0] if is_binary else None

    terms = {} if tree is None else _terms_of_tree(tree, code_of, columns, apart)
    for operator, right in reversed(steps):
        if operator in ("**", "^"):
            exponent = str(right) if _is_leaf(right) else ""
            terms = _power(terms, exponent, columns)
            continue
        right_terms = _terms_of_tree(right, code_of, columns, apart)
        if operator == "-":
            terms = _difference(terms, right_terms, columns, apart)
        else:
            terms = _combined(operator, terms, right_terms)
    return terms


def _is_leaf(tree: Any) -> bool:
    return not hasattr(tree, "operator")


def _terms_of_leaf(code: str, columns: list[str], apart: list[int]) -> _Terms:
    """Return the terms of the intercept, of the dot, or of one variable."""
    if code == "1":
        return {_INTERCEPT: ()}
    if code == _DOT:
        return _distinct_terms((alias_of(j),) for j in range(len(columns)) if j not in apart)
    if not _sources_of(code):
        reason = "it reads no column" if "(" in code else "there is no such column"
        raise _unusable_name_error(code, reason, columns)
    return _distinct_terms([(code,)])


def _distinct_terms(terms: Iterable[tuple[str, ...]]) -> _Terms:
    """Keep the first of each term, and in it the first of each variable: ``a:a`` is ``a``."""
    distinct: _Terms = {}
    for term in terms:
        distinct.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(distinct) > MAX_WIDTH + 1:  # one of them may be the intercept
            raise ValueError(f"The formula has over {MAX_WIDTH:,} terms, which is too many to fit.")
    return distinct


def _combined(operator: str, left: _Terms, right: _Terms) -> _Terms:
    """Apply ``+``, ``:``, ``*``, ``/`` or ``%in%`` to two lists of terms.

    ``a * b`` is ``a + b + a:b``, ``(a + b) / c`` is ``a + b + a:b:c``, and ``c %in% (a + b)`` is
    ``a:b:c``. A leading ``~`` is a sum with nothing on its left.
    """
    has_lone_intercept = [_INTERCEPT] in (list(left), list(right))
    if operator not in ("+", "~") and has_lone_intercept:
        raise ValueError(
            "In a formula, 1 is the intercept, which cannot be crossed with a term or nested. For "
            "arithmetic use I(), as in I(1 / x)."
        )
    if operator == ":":
        return _interactions(left, right)
    if operator == "*":
        return _sum(left, right, _interactions(left, right))
    if operator == "/":
        return _sum(left, _interactions(_as_one_term(left), right))
    if operator == "in":
        return _interactions(_as_one_term(right), left)
    return _sum(left, right)


def _sum(*parts: _Terms) -> _Terms:
    return _distinct_terms(term for part in parts for term in part.values())


def _interactions(left: _Terms, right: _Terms) -> _Terms:
    """Return the interaction of each term on the left with each on the right."""
    return _distinct_terms(first + second for first in left.values() for second in right.values())


def _as_one_term(terms: _Terms) -> _Terms:
    """Return the one interaction of all the variables of some terms."""
    variables = tuple(code for term in terms.values() for code in term)
    return _distinct_terms([variables])


def _difference(left: _Terms, right: _Terms, columns: list[str], apart: list[int]) -> _Terms:
    """Return ``left - right``, and warn if that takes nothing away.

    There is no warning for the intercept, nor for columns that are ``apart``, as in ``. - id``.
    """
    takes_nothing = all(key != _INTERCEPT and key not in left for key in right)
    sources = {j for term in right.values() for code in term for j in _sources_of(code)}
    if takes_nothing and not sources.issubset(apart):
        first_term = next(iter(right.values()))
        name = _with_names(":".join(first_term), columns)
        warn(
            f"The formula takes away {name!r}, which is not among the terms before it, so that "
            "did nothing. For a difference write I(a - b), and put a name with a hyphen in "
            "backticks."
        )
    return {key: term for key, term in left.items() if key not in right}


def _power(base: _Terms, exponent: str, columns: list[str]) -> _Terms:
    """Return the interactions of up to ``exponent`` of some terms, as in ``(a + b + c)**2``.

    A power of a single term is refused. It would be that term, where the user meant arithmetic.
    """
    is_positive_integer = exponent.isdigit() and int(exponent) > 0
    if len(base) == 1 or not is_positive_integer:
        name = _with_names(" + ".join(":".join(term) for term in base.values()), columns)
        raise ValueError(
            f"In a formula, a power crosses several terms a whole number of times, as (a + b)**2 "
            f"does. For a power of {name!r} itself, write I(x**2) or poly(x, 2)."
        )
    highest_order = min(int(exponent), len(base))  # a higher power adds no term
    terms = base
    for _ in range(highest_order - 1):
        terms = _interactions(terms, base)
    return terms


# --- Fixing the levels and the knots, on the rows of the fit


#: The columns that a variable reads, by the names that its code has for them.
_Columns: TypeAlias = dict[str, pd.Series]
#: What the transforms of some expressions have learnt, such as knots and centres, by their code.
Knots: TypeAlias = dict[str, list[dict[str, Any]] | None]
#: Knots are learnt on repeated rows. To save memory, counts are scaled down to about this total.
_MAX_REPEATED_ROWS = 5e6
#: The relative tolerance within which the columns of a basis add up to 1.
_SUM_TOLERANCE = 1e-9
#: How far a row's value may change with the other rows: as a share of itself, and of the largest.
_ROWWISE_RTOL = 1e-8
_ROWWISE_ATOL_SHARE = 1e-10


def learn_formula(
    formula: Formula, frame: pd.DataFrame, repeats: Floats, level_weights: Floats, knots: Knots
) -> Formula:
    """Fix the types, the knots and the levels of a parsed formula on the rows of ``frame``.

    Each row was observed ``repeats`` times. In telling a factor from an identifier, it counts as
    ``level_weights`` rows. ``formula.levels`` must already have the columns that are factors.
    An expression that is in ``knots`` takes those, and learns none.
    """
    expressions = [variable for variable in formula.variables if not variable.is_column]
    sources = sorted({j for variable in expressions for j in variable.sources})
    formula = replace(formula, types={j: column_type(frame.iloc[:, j]) for j in sources})
    _check_orders(formula, expressions, frame)

    # Counts must give the knots and the means that repeated rows would, so the rows are repeated.
    thinning = min(_MAX_REPEATED_ROWS / repeats.sum(), 1.0)
    n_copies = np.ceil(repeats * thinning).astype(np.intp)
    repeated_rows = np.repeat(np.arange(len(frame)), n_copies)

    variables = []
    for variable in formula.variables:
        if variable.is_column:
            variables.append(_learn_column(formula, variable, frame))
        else:
            columns = _read_sources(formula, variable, frame)
            given = replace(variable, states=knots.get(variable.code))
            learnt = _learn_expression(formula, given, columns, repeated_rows, level_weights)
            variables.append(learnt)
    formula = replace(formula, variables=variables)

    refusal = width_refusal(formula.width, 0)
    if refusal:
        raise ValueError(refusal)
    _check_categories_of_numbers(formula, frame)
    return formula


def learnt_numbers(formula: Formula | None) -> dict[str, dict[str, Any]]:
    """Return the ``knots``, ``centres``, ``scales`` and ``polynomials`` that a formula has learnt.

    Each maps the text of a transform, such as ``center(age)``, to its numbers. A spline's knots
    start and end with its boundary. An orthogonal polynomial has the ``coefs`` of R's ``poly``.
    """
    learnt: dict[str, dict[str, Any]] = {
        "knots": {},
        "centres": {},
        "scales": {},
        "polynomials": {},
    }
    for name, state in _named_states(formula) if formula else ():
        if "knots" in state:
            # A B-spline's state repeats its boundary once for each degree.
            low, *others, high = state["knots"]
            inner = [knot for knot in others if low < knot < high]
            learnt["knots"][name] = [float(knot) for knot in (low, *inner, high)]
        if state.get("center") is not None:
            learnt["centres"][name] = state["center"]
        if state.get("scale") is not None:
            learnt["scales"][name] = state["scale"]
        if state.get("alpha"):
            alpha = [value for _, value in sorted(state["alpha"].items())]
            norms = [value for _, value in sorted(state["norms2"].items())]
            learnt["polynomials"][name] = {"alpha": alpha, "norm2": [1.0, *norms]}
    return learnt


def _named_states(formula: Formula) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield the text and the state of each transform."""
    for variable in formula.variables:
        if not variable.states:
            continue
        calls = transform_calls(variable.code)
        if len(calls) != len(variable.states):  # as when a loop or a choice makes the calls
            calls = [f"{variable.code}, call {k + 1}" for k in range(len(variable.states))]
        for call, state in zip(calls, variable.states, strict=True):
            is_whole = call == variable.code
            yield variable.name if is_whole else _with_names(call, formula.columns), state


def knots_of_seen_rows(formula: Formula, frame: pd.DataFrame, is_seen: Mask) -> Knots:
    """Return knots for every imputation: those of the cells that were seen, shape (n, columns).

    ``frame`` has some seen value in each of the other cells, and ``formula`` was learnt on it. An
    expression of several columns keeps those knots, since few rows may have all of its cells.
    """
    knots: Knots = {}
    for variable in formula.variables:
        if variable.states and len(variable.sources) > 1:
            knots[variable.code] = variable.states
        elif variable.states:
            columns = _read_sources(formula, variable, frame[is_seen[:, variable.sources[0]]])
            unlearnt = replace(variable, states=None)
            knots[variable.code] = _evaluate(formula, unlearnt, columns).states
    return knots


def _learn_column(formula: Formula, variable: Variable, frame: pd.DataFrame) -> Variable:
    """Settle whether a variable that is a column of ``X`` is a factor, a condition or a number."""
    position = variable.sources[0]
    levels = formula.levels.get(position)
    is_factor = bool(levels)
    variable = replace(variable, labels=levels, is_factor=is_factor, is_whole=is_factor)
    if _is_condition(variable, frame.iloc[:, position]):
        return _as_condition(variable)
    return variable


def _learn_expression(
    formula: Formula,
    variable: Variable,
    columns: _Columns,
    repeated_rows: Indices,
    level_weights: Floats,
) -> Variable:
    """Fix what an expression's transforms learn, and settle what kind of variable it gives.

    They learn on ``repeated_rows``, which has each row's index as often as the row was observed.
    """
    # Try the rows as they were given first, so that an error names those and not their copies.
    _evaluate(formula, variable, columns)
    states = _evaluate(formula, variable, _take_rows(columns, repeated_rows)).states
    variable = replace(variable, states=states)

    value = _evaluate(formula, variable, columns).value
    if isinstance(value, pd.DataFrame):
        variable = _as_basis(variable, value)
    elif value.dtype.kind not in NUMERIC_KINDS:
        variable = _as_factor(variable, value, level_weights)
    _check_rowwise(formula, variable, columns)
    if _is_condition(variable, value):
        return _as_condition(variable)
    return variable


def _as_basis(variable: Variable, basis: pd.DataFrame) -> Variable:
    """Number the columns of a basis from 1, and note whether they add up to 1."""
    if basis.empty:
        raise ValueError(f"The formula's {variable.name!r} gives no column.")
    n_columns = basis.shape[1]
    adds_up_to_one = n_columns > 1 and np.allclose(basis.sum(axis=1), 1.0, rtol=_SUM_TOLERANCE)
    labels = [str(j + 1) for j in range(n_columns)]
    return replace(variable, labels=labels, is_whole=bool(adds_up_to_one))


def _as_factor(variable: Variable, value: pd.Series, level_weights: Floats) -> Variable:
    """Find the levels of an expression that gives text or a category."""
    name = variable.name
    levels = find_levels(value, name, level_weights, is_factor=True)
    check_levels(name, levels)
    reference = value.attrs.get("reference")  # if C() or factor() was given one
    if reference is not None and levels[:1] != [label_of(reference)]:
        raise ValueError(
            f"The reference level of {name!r} does not occur. The levels are {listing(levels)}."
        )
    return replace(variable, labels=levels, is_factor=True, is_whole=True)


def _as_condition(variable: Variable) -> Variable:
    return replace(variable, is_condition=True, is_whole=True)


def _is_condition(variable: Variable, value: pd.Series | pd.DataFrame) -> bool:
    """Tell whether a variable holds only True and False, in whatever type, and would in R too."""
    if variable.labels:  # a factor or a basis
        return False
    if value.dtype.kind in "iufc" or gives_numbers(variable.code):
        return False
    return all(isinstance(cell, bool | np.bool_) for cell in value.unique())


def _check_rowwise(formula: Formula, variable: Variable, columns: _Columns) -> None:
    """Refuse an expression whose value in one row depends on the others, as a rank or a lag does.

    The rows are sorted by its value, from the greatest down. It is evaluated again on each half of
    them, and on the first row alone. A value that is the row's own stays the same.
    """
    on_all_rows = _as_numbers(formula, variable, columns, warns=False)
    descending = np.argsort(on_all_rows[:, 0], kind="stable")[::-1]
    halves = np.array_split(descending, min(len(descending), 2))
    atol = _ROWWISE_ATOL_SHARE * np.abs(on_all_rows).max()
    for rows in [*halves, descending[:1]]:
        try:
            subset = _take_rows(columns, rows)
            on_subset = _as_numbers(formula, variable, subset, warns=False)
        except ValueError:
            raise _other_rows_error(variable) from None
        if not np.allclose(on_subset, on_all_rows[rows], rtol=_ROWWISE_RTOL, atol=atol):
            raise _other_rows_error(variable)


def _take_rows(columns: _Columns, rows: Indices) -> _Columns:
    return {alias: column.iloc[rows].reset_index(drop=True) for alias, column in columns.items()}


def _check_orders(formula: Formula, expressions: list[Variable], frame: pd.DataFrame) -> None:
    """Warn, once for each column, of expressions that use the order of numbers sorted as text.

    For example, ``grade >= '5'`` is false for "10". See "Classes" in ``doc/data.rst``.
    """
    warned_columns = set()
    for variable in expressions:
        for j, compared_types in ordered_columns(variable.code).items():
            name = formula.columns[j]
            kind, categories, _ = formula.types[j]
            if kind not in ("category", "text") or j in warned_columns:
                continue
            if compared_types & {int, float}:
                _require_numbers(variable, name, formula.levels.get(j, []))
                continue
            # Digits are compared as numbers, unless they are a factor or are compared with text.
            is_as_text = j in formula.levels or str in compared_types or ".codes" in variable.code
            if not is_as_text:
                continue

            labels = categories if kind == "category" else distinct_labels(frame.iloc[:, j], name)
            in_order = numeric_order(labels)
            if in_order:
                warned_columns.add(j)
                warn(
                    f"The formula's {variable.name!r} depends on the order of column {name!r}, "
                    f"whose numbers look sorted as text: {listing(labels)}. That order was used. "
                    f"If it should be {listing(in_order)}, declare that with pandas.Categorical("
                    "x, categories=[lowest, ..., highest], ordered=True)."
                )


def _require_numbers(variable: Variable, name: str, levels: list[str]) -> None:
    """Refuse ``band > 5`` for a level such as "5-9", for which it would silently be false."""
    is_text = pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").isna()
    if is_text.any():
        raise ValueError(
            f"The formula's {variable.name!r} compares column {name!r} with a number, but its "
            f"level {levels[is_text.argmax()]!r} is none. Compare an ordered category with one of "
            "its levels, in quotes, or list the levels with x.isin([...])."
        )


def _check_categories_of_numbers(formula: Formula, frame: pd.DataFrame) -> None:
    """Warn where reading a category of two numbers as a number gives another model than R's.

    R reads it as a factor. One dummy spans the same model as the number does, so the two differ
    only in a term where the factor would keep both of its levels.
    """
    variables_in_r = list(formula.variables)
    category_names = set()
    for index, variable in enumerate(formula.variables):
        dtype = frame.dtypes.iloc[variable.sources[0]]
        is_read_as_number = variable.is_column and not variable.is_whole
        if is_read_as_number and isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
            variables_in_r[index] = _as_condition(variable)  # which has two levels, and R's rule
            category_names.add(variable.name)
    if not category_names:
        return

    formula_in_r = replace(formula, variables=variables_in_r)
    for term, parts in zip(formula.names, formula_in_r.parts, strict=True):
        for variable, skip in parts:
            if variable.name in category_names and not skip:
                warn(
                    f"{variable.name!r} is a category of two numbers, which was read as numbers. "
                    f"In the term {term!r}, R would give each of them an effect of its own. For "
                    "that, use factor(). To keep this model, make the column numeric."
                )
                return


# --- From the columns of ``X`` to those of the terms


#: Why a value is not finite, by the words that numpy logs.
_CAUSE_OF_LOGGED = {
    "zero encountered in log": "the log of 0. Add a constant, as log(x + 1) does",
    "value encountered in log": "the log of a negative number",
    "value encountered in sqrt": "the root of a negative number",
}
_OTHER_CAUSES = "a division by 0, an overflow, or a value that it leaves undefined"


def fill_term_columns(formula: Formula, frame: pd.DataFrame, out: Floats) -> None:
    """Code the rows of ``frame``, into the first ``formula.width`` columns of ``out``."""
    columns_of = {
        variable.code: variable_columns(formula, variable, frame) for variable in formula.variables
    }

    start = 0
    for parts in formula.parts:
        blocks = [columns_of[variable.code][:, skip:] for variable, skip in parts]
        term_columns = reduce(column_products, blocks)
        stop = start + term_columns.shape[1]
        out[:, start:stop] = term_columns
        start = stop


def variable_columns(formula: Formula, variable: Variable, frame: pd.DataFrame) -> Floats:
    """Code one variable in the rows of ``frame``, in shape (n, variable.width)."""
    return _as_numbers(formula, variable, _read_sources(formula, variable, frame))


def column_products(first: Floats, second: Floats) -> Floats:
    """Multiply each column of ``first``, of shape (n, a), by each of ``second``, of shape (n, b).

    In the result, of shape (n, a * b), those of ``first`` change fastest, as in ``Formula.labels``.
    """
    products = first[:, None, :] * second[:, :, None]
    return products.reshape(len(first), -1)


def _as_numbers(
    formula: Formula, variable: Variable, columns: _Columns, warns: bool = True
) -> Floats:
    """Code a variable as numbers, in shape (n, variable.width). No reference is left out yet."""
    if variable.is_column:
        value = columns[variable.code]
    else:
        value = _evaluate(formula, variable, columns, warns).value

    if variable.is_factor:
        levels = variable.labels or []
        codes = level_codes(value, variable.name, levels)
        dummies = codes[:, None] == np.arange(len(levels))
        return dummies.astype(np.float64)
    numbers = np.column_stack(
        [read_numbers(column, variable.name) for _, column in pd.DataFrame(value).items()]
    )
    if variable.is_condition:
        return np.hstack([1 - numbers, numbers])  # the dummies of False and of True
    return numbers


def _read_sources(formula: Formula, variable: Variable, frame: pd.DataFrame) -> _Columns:
    """Check the columns that a variable reads, and give each the type that it had in ``fit``."""
    columns: _Columns = {}
    for j in variable.sources:
        column = frame.iloc[:, j].reset_index(drop=True)
        name = formula.columns[j]
        alias = alias_of(j)
        if j in formula.levels:
            level_codes(column, name, formula.levels[j])  # refuses missing and unknown levels
            numbers = None
        else:
            numbers = pd.Series(read_numbers(column, name))
            refuse_missing(numbers.to_numpy()[:, None], [name])

        if j in formula.types:
            columns |= _views(column, name, alias, formula.types[j], numbers)
        else:
            columns[alias] = column if numbers is None else numbers
    return columns


def _views(
    column: pd.Series, name: str, alias: str, type_in_fit: ColumnType, numbers: pd.Series | None
) -> _Columns:
    """Return the three views that an expression may take of a column, by their names in its code.

    ``numbers`` is the column read as numbers, or None for a factor. Every view of a factor has the
    type that it had in ``fit``. The views of numbers may differ, as for text that is all digits:

    - The default view is the numbers, or True and False if the column was logical.
    - ``TYPED_VIEW`` has the type that the column had in ``fit``.
    - ``FACTOR_VIEW`` is the numbers, unless the column was a category, whose order it then keeps.
    """
    kind, _, _ = type_in_fit
    if numbers is not None and column.dtype in (np.float32, "Float32"):
        # Widened directly, a float32's 0.3 would be 0.30000001, and so greater than a formula's
        # 0.3. Its shortest spelling is "0.3".
        spellings = column.to_numpy(dtype=np.float32).astype(str)
        numbers = pd.Series(spellings.astype(np.float64))

    if numbers is not None and kind in ("number", "bool"):
        is_logical = kind == "bool" and numbers.isin([0, 1]).all()
        default = numbers.astype(np.bool_) if is_logical else numbers
        typed = default
        as_factor = numbers
    else:
        typed = typed_column(column, name, type_in_fit)
        default = typed if numbers is None else numbers
        as_factor = typed if kind == "category" else default
    return {alias: default, alias + TYPED_VIEW: typed, alias + FACTOR_VIEW: as_factor}


def _evaluate(
    formula: Formula, variable: Variable, columns: _Columns, warns: bool = True
) -> Evaluation:
    """Evaluate a variable that is an expression, and explain any fault in the user's terms.

    The value is a series, or a frame for a basis. It has one row for each row of ``columns``.
    """
    # numpy writes its floating-point faults here, so that an error can give the cause of a NaN.
    numpy_log = io.StringIO()
    try:
        with np.errstate(all="log", under="ignore", call=numpy_log):
            value, states = evaluate_expression(
                variable.code, columns, variable.states, follows_r=formula.follows_r, warns=warns
            )
    except OtherRowsError:
        raise _other_rows_error(variable) from None
    except Warning:  # which the user's filters have made an error
        raise
    except Exception as error:
        raise ValueError(
            f"The formula's {variable.name!r} cannot be evaluated: {error}."
        ) from error

    if isinstance(value, dict) or np.ndim(value) == 2:
        basis = pd.DataFrame(value)
        # formulaic marks with "__" the entries that are no columns.
        value = basis.loc[:, [label for label in basis if not str(label).startswith("__")]]
    n_rows = len(next(iter(columns.values())))
    if np.shape(value)[:1] != (n_rows,) or np.ndim(value) > 2:
        raise _other_rows_error(variable)
    if not isinstance(value, pd.DataFrame | pd.Series):
        value = pd.Series(value)
    _refuse_undefined(variable, value, numpy_log.getvalue())
    return Evaluation(value, states)


class UndefinedCombinationError(ValueError):
    """An expression of several columns has no value in some row, as imputed cells may cause."""


def _refuse_undefined(variable: Variable, value: pd.Series | pd.DataFrame, numpy_log: str) -> None:
    """Refuse an expression's NaN and infinities, with the cause that numpy's log suggests."""
    floats = pd.DataFrame(value).select_dtypes("floating")
    is_undefined = ~np.isfinite(floats).all(axis=1)
    if is_undefined.any():
        causes = [cause for words, cause in _CAUSE_OF_LOGGED.items() if words in numpy_log]
        cause = causes[0] if causes else _OTHER_CAUSES
        error = UndefinedCombinationError if len(variable.sources) > 1 else ValueError
        raise error(
            f"The formula gives missing (NaN) or infinite values for {variable.name!r}, at "
            f"{rows_where(is_undefined.to_numpy())}. That is {cause}."
        )


def _other_rows_error(variable: Variable) -> ValueError:
    return ValueError(
        f"The formula's {variable.name!r} depends on the other rows, so a new row would be "
        "predicted wrongly. It must give one value for each row, from that row alone. Use "
        "center(), scale() or poly(), which remember what fit saw, or write the numbers out."
    )
