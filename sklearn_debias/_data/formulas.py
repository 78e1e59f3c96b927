"""Formulas: from the text to its terms, and from the columns of ``X`` to theirs.

Each column gets an alias before any parser sees it. ``expressions.py`` evaluates the pieces.
"""

from __future__ import annotations

import ast
import io
import re
from dataclasses import replace
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from .._text import listing, rows_where, warn
from .._typing import Floats
from .coding import ALIAS, Formula, Variable
from .design import MAX_WIDTH, width_refusal
from .expressions import (
    OtherRowsError,
    evaluate_expression,
    gives_numbers,
    ordered_columns,
    translate,
)
from .factors import (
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


_TOKEN = re.compile(
    r"""Q\((?P<q>"[^"]*"|'[^']*')\)|`(?P<quoted>[^`]*)`|"[^"]*"|'[^']*'"""
    r"""|(?<![])'"`\w.])(?P<bare>[\w.]+)(?P<call>\s*\(|\s*=(?!=))?|\^(?=[\s(-]*[\d.])"""
)
#: The start of a call, of an index or of code in braces; and what may go on with one.
_EXPRESSION = re.compile(r"(?<![\w.])[^\W\d][\w.]*\s*[(\[]|\{")
_CONTINUATION = re.compile(r"(?:\.\w+)*[(\[]|(?:\.\w+)+")
_PLACEHOLDER = re.compile(r"\b_expression\d+\b")
_R_SPELLINGS = {
    "offset": 'Give the Poisson model the column itself, and not its log, as exposure="name".',
    "strata": 'Give the Cox model strata=["name"].',
    "cluster": 'Give the estimator cluster="name".',
    "rcs": "For rcs(x, 4), write ns(x, df=3), or ns(x, knots=[...], Boundary_knots=[...]).",
    "relevel": 'Write C(x, Treatment("level")).',
    "as.factor": "Write factor(x).",
    "as.numeric": "For the places of a category's levels, write I(x.cat.codes).",
}
#: The terms of part of a formula, in order, by their sets of variables. The intercept has none.
_Terms = dict[frozenset[str], tuple[str, ...]]


def parse(text: str, columns: list[str], apart: list[int], *, intercept: bool) -> Formula:
    """Find the terms. A dot leaves out the columns that are ``apart``, in other roles."""
    from formulaic.errors import FormulaicError

    try:
        outline, expressions = _outlined(aliased(text, columns))
        parsed = _parser().get_ast(outline)
    except (FormulaicError, SyntaxError) as error:
        reason = _PLACEHOLDER.sub("...", _spelt(str(error).splitlines()[0], columns))
        raise ValueError(
            f"The formula {text!r} cannot be read: {reason} "
            "Put a name with spaces or signs in backticks, and arithmetic or a condition in I(). "
            "There, write x.isin([1, 2]) for R's %in%."
        ) from None
    codes = {placeholder: code for placeholder, (code, _) in expressions.items()}
    terms = _expanded(parsed or "1", codes, columns, apart)
    if terms.pop(frozenset(), None) is None and intercept:
        raise ValueError(
            f"The formula {text!r} removes the intercept, which is not its to say. Leave out the "
            "0 or -1; the logistic and Poisson models have fit_intercept=False."
        )
    ordered = sorted(terms.values(), key=len)
    places = {code: v for v, code in enumerate(dict.fromkeys(c for term in ordered for c in term))}
    spellings = dict(expressions.values())
    variables = [
        Variable(_spelt(spellings.get(code, code), columns, text), code, sources_of(code))
        for code in places
    ]
    return Formula(columns, variables, [[places[code] for code in term] for term in ordered])


def _outlined(text: str) -> tuple[str, dict[str, tuple[str, str]]]:
    """Put a placeholder for each expression, which formulaic would rewrite by Python's rules.

    Return that outline, and the code and the spelling that each placeholder stands for.
    """
    outline = ""
    expressions: dict[str, tuple[str, str]] = {}
    found = _EXPRESSION.search(text)
    while found:
        end = _end_of_expression(text, found.end())
        expression = text[found.start() : end]
        if found[0] == "{":
            expression = expression[1:-1].strip()
        placeholder = f"_expression{len(expressions)}"
        expressions[placeholder] = translate(expression)
        outline += f"{text[: found.start()]} {placeholder} "
        text = text[end:]
        found = _EXPRESSION.search(text)
    outline += text
    if "!" in outline:
        raise SyntaxError("'!' is no operator between terms.")
    return outline, expressions


def _end_of_expression(text: str, start: int) -> int:
    """Return where an expression ends, given the position after its first opening bracket."""
    depth = 1
    for place in range(start, len(text)):
        if text[place] in "([{":
            depth += 1
        elif text[place] in ")]}":
            depth -= 1
        if depth == 0:
            more = _CONTINUATION.match(text, place + 1)
            if more is None:
                return place + 1
            return _end_of_expression(text, more.end()) if more[0][-1] in "([" else more.end()
    raise SyntaxError("A bracket is not closed.")


def aliased(text: str, columns: list[str]) -> str:
    """Write ``_column3`` for the column at position 3, and ``**`` for a power's ``^``."""
    aliases = {name: f"_column{j}" for j, name in enumerate(columns)}

    def replaced(token: re.Match[str]) -> str:
        name = ast.literal_eval(token["q"]) if token["q"] else token["quoted"]
        if name is not None:
            alias = aliases.get(name) or _refuse(name, "there is no such column", columns)
            return f"Q({alias})" if token["q"] else alias
        if not (bare := token["bare"]):
            # Brackets within quotes must not be counted. Python's parser undoes these escapes.
            escaped = re.sub(r"[][(){}]", lambda match: f"\\x{ord(match[0]):x}", token[0])
            return "**" if token[0] == "^" else escaped
        if re.fullmatch(r"[\d.]+", bare):
            return "_dot" if token[0] == "." else token[0]
        if token["call"] and bare in _R_SPELLINGS:
            raise ValueError(f"The formula cannot use R's {bare}(). {_R_SPELLINGS[bare]}")
        # A name may hold dots itself, or go on to a method. A call or a keyword is no column.
        words = bare.split(".")
        for stop in range(len(words) - bool(token["call"]), 0, -1):
            if (name := ".".join(words[:stop])) in aliases and (name == bare or name != "np"):
                return aliases[name] + token[0][len(name) :]
        return token[0].replace("Boundary.knots", "Boundary_knots")

    return _TOKEN.sub(replaced, text)


def _refuse(name: str, reason: str, columns: list[str]) -> str:
    raise ValueError(
        f"The formula cannot use {name!r}: {reason}. The columns of X are {listing(columns)}. Put "
        "a name with spaces or signs in backticks."
    )


def _parser() -> Any:
    """Return formulaic's parser, with R's rank for ``%in%``: below ``:``, and above ``*``."""
    from formulaic.parser import DefaultFormulaParser, DefaultOperatorResolver

    class Resolver(DefaultOperatorResolver):  # type: ignore[misc, unused-ignore]
        @property
        def operators(self) -> list[Any]:
            operators = super().operators
            by_symbol = {operator.symbol: operator for operator in operators}
            by_symbol["in"].precedence = (by_symbol[":"].precedence + by_symbol["*"].precedence) / 2
            return operators

    return DefaultFormulaParser(operator_resolver=Resolver())


def _spelt(code: str, columns: list[str], text: str = "") -> str:
    """Put the columns' names back for their aliases, in backticks if need be or as in ``text``."""
    if whole := ALIAS.fullmatch(code):
        return columns[int(whole[1])]

    def name_of(match: re.Match[str]) -> str:
        name = columns[int(match[1])]
        is_bare = f"`{name}`" not in text and all(map(str.isidentifier, name.split(".")))
        return (
            repr(name) if code[: match.start()].endswith("Q(") else name if is_bare else f"`{name}`"
        )

    return ALIAS.sub(name_of, code)


def _expanded(tree: Any, codes: dict[str, str], columns: list[str], apart: list[int]) -> _Terms:
    """Work out a tree of Wilkinson's operators, and give up as soon as the terms are too many.

    ``codes`` has the code for which each placeholder stands.
    """
    if not hasattr(tree, "operator"):
        tree = codes.get(str(tree), str(tree))
        if tree == "_dot":
            return _listed((f"_column{j}",) for j in range(len(columns)) if j not in apart)
        if tree != "1" and not sources_of(tree):
            _refuse(
                tree, "it reads no column" if "(" in tree else "there is no such column", columns
            )
        return _listed([(tree,) * (tree != "1")])
    chain = []  # a long sum is a deep tree, which recursion could not climb
    while hasattr(tree, "operator"):
        symbol, arguments = tree.operator.symbol, tree.args
        if symbol == "|" or (symbol == "~" and len(arguments) > 1):
            raise ValueError(
                "The formula must be a right side alone, with no outcome and no '|'. Pass the "
                "outcome to fit as y, and for Surv(time, event) use survival_target or "
                "competing_target."
            )
        chain.append((symbol, arguments[-1]))
        tree = arguments[0] if len(arguments) > 1 else None
    terms = _expanded(tree, codes, columns, apart) if tree is not None else {}
    for operator, right in reversed(chain):
        if operator in ("**", "^"):
            terms = _power(terms, "" if hasattr(right, "operator") else str(right), columns)
        else:
            right_terms = _expanded(right, codes, columns, apart)
            terms = _combined(operator, terms, right_terms, columns, apart)
    return terms


def _listed(terms: Any) -> _Terms:
    listed: _Terms = {}
    for term in terms:
        listed.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(listed) > MAX_WIDTH + 1:
            raise ValueError(f"The formula has over {MAX_WIDTH:,} terms, which is too many to fit.")
    return listed


def sources_of(code: str) -> list[int]:
    return sorted({int(place) for place in ALIAS.findall(code)})


def _power(base: _Terms, power: str, columns: list[str]) -> _Terms:
    if len(base) == 1 or not (power.isdigit() and int(power)):
        name = _spelt(" + ".join(":".join(term) for term in base.values()), columns)
        raise ValueError(
            f"In a formula, a power crosses several terms a whole number of times, as (a + b)**2 "
            f"does. For a power of {name!r} itself, write I(x**2) or poly(x, 2)."
        )
    terms = base
    for _ in range(min(int(power), len(base)) - 1):
        terms = _crossed(terms, base)
    return terms


def _crossed(left: _Terms, right: _Terms) -> _Terms:
    return _listed(first + second for first in left.values() for second in right.values())


def _combined(
    operator: str, left: _Terms, right: _Terms, columns: list[str], apart: list[int]
) -> _Terms:
    if operator == "-":
        absent = [term for key, term in right.items() if key and key not in left]
        if len(absent) == len(right) and not {*sources_of(str(absent))} <= {*apart}:
            name = _spelt(":".join(absent[0]), columns)
            warn(
                f"The formula takes away {name!r}, which is not among the terms before it, so that "
                "did nothing. For a difference write I(a - b), and put a name with a hyphen in "
                "backticks."
            )
        return {key: term for key, term in left.items() if key not in right}
    if operator != "+" and any(list(side) == [frozenset()] for side in (left, right)):
        raise ValueError(
            "In a formula, 1 is the intercept, which cannot be crossed with a term or nested. For "
            "arithmetic use I(), as in I(1 / x)."
        )
    if operator == "in":
        return _crossed(_listed([sum(right.values(), ())]), left)
    if operator == "/":
        right = _crossed(_listed([sum(left.values(), ())]), right)
    crossed = _crossed(left, right) if operator in ":*" else {}
    return (
        crossed
        if operator == ":"
        else _listed([*left.values(), *right.values(), *crossed.values()])
    )


# --- From the columns of ``X`` to those of the terms


_Columns = dict[str, pd.Series]
_MOST_ROWS = 5e6
_CAUSES = {
    "zero encountered in log": "the log of 0. Add a constant, as log(x + 1) does",
    "value encountered in log": "the log of a negative number",
    "value encountered in sqrt": "the root of a negative number",
    "": "a division by 0, an overflow, or a value that it leaves undefined",
}


def learnt(formula: Formula, frame: pd.DataFrame, counts: Floats, weights: Floats) -> Formula:
    """Fix the types, knots and levels on these rows, each of which is observed ``counts`` times.

    In telling a factor from an identifier, each counts as ``weights`` rows.
    """
    computed = [each for each in formula.variables if not ALIAS.fullmatch(each.code)]
    read = sorted({j for each in computed for j in each.sources})
    formula = replace(formula, types={j: column_type(frame.iloc[:, j]) for j in read})
    _check_orders(formula, computed, frame)
    # Knots are quantiles of the rows that the counts stand for, thinned if those are too many.
    repeats = np.ceil(counts * min(_MOST_ROWS / counts.sum(), 1.0)).astype(np.intp)
    rows = np.repeat(np.arange(len(frame)), repeats)
    variables: list[Variable] = []
    for variable in formula.variables:
        if ALIAS.fullmatch(variable.code):
            levels, value = formula.levels.get(j := variable.sources[0]), frame.iloc[:, j]
            variable = replace(
                variable, labels=levels, is_factor=bool(levels), is_whole=bool(levels)
            )
        else:
            columns = _sources(formula, variable, frame)
            _value(formula, variable, columns)  # whose errors name the rows as they were given
            variable = replace(variable, states=_value(formula, variable, _rows(columns, rows))[1])
            variable = _described(variable, value := _value(formula, variable, columns)[0], weights)
            _check_rowwise(formula, variable, columns)
        if _is_condition(variable, value):
            variable = replace(variable, is_condition=True, is_whole=True)
        variables.append(variable)
    formula = replace(formula, variables=variables)
    if cause := width_refusal(formula.width, 0):
        raise ValueError(cause)
    _check_categories_of_numbers(formula, frame)
    return formula


def _check_orders(formula: Formula, expressions: list[Variable], frame: pd.DataFrame) -> None:
    """Warn, once for each column, of expressions that use the order of numbers sorted as text."""
    warned = set()
    for variable in expressions:
        for j, constants in ordered_columns(variable.code).items():
            name = formula.columns[j]
            kind, values, _ = formula.types[j]
            if kind not in ("category", "text") or j in warned:
                continue
            labels = values if kind == "category" else distinct_labels(frame.iloc[:, j], name)
            if constants & {int, float}:
                _require_numbers(variable, name, formula.levels.get(j, []))
                continue
            # Digits are compared as numbers, unless they are a factor or are compared with text.
            is_as_text = j in formula.levels or str in constants or ".codes" in variable.code
            in_order = numeric_order(labels) if is_as_text else None
            if in_order:
                warned.add(j)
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


def _sources(formula: Formula, variable: Variable, frame: pd.DataFrame) -> _Columns:
    """Check the columns that a variable reads, and give each the type that it had in ``fit``."""
    columns = {}
    for j in variable.sources:
        column = frame.iloc[:, j].reset_index(drop=True)
        name = formula.columns[j]
        alias = f"_column{j}"
        if j in formula.levels:
            level_codes(column, name, formula.levels[j])
        else:
            columns[alias] = pd.Series(read_numbers(column, name))
            refuse_missing(columns[alias].to_numpy()[:, None], [name])
        if j in formula.types:
            columns |= _views(column, name, alias, formula.types[j], columns.get(alias))
        columns.setdefault(alias, column)
    return columns


def _views(
    column: pd.Series, name: str, alias: str, known: Any, numbers: pd.Series | None
) -> _Columns:
    """Return a column as expressions see it: by default, as text, and as the levels of a factor."""
    if numbers is not None and column.dtype in (np.float32, "Float32"):  # so that its 0.3 is 0.3
        numbers = pd.Series(column.to_numpy(dtype=np.float32).astype(str).astype(np.float64))
    if numbers is not None and known[0] in ("number", "bool"):
        is_truth = known[0] == "bool" and numbers.isin([0, 1]).all()
        own = numbers.astype(np.bool_) if is_truth else numbers
        return {alias: own, f"{alias}_typed": own, f"{alias}_category": numbers}
    typed = typed_column(column, name, known)
    plain = typed if numbers is None else numbers
    levels = typed if known[0] == "category" else plain
    return {alias: plain, f"{alias}_typed": typed, f"{alias}_category": levels}


def _value(
    formula: Formula, variable: Variable, columns: _Columns, warns: bool = True
) -> tuple[Any, Any]:
    name, trace = variable.name, io.StringIO()
    try:
        with np.errstate(all="log", under="ignore", call=trace):
            value, states = evaluate_expression(
                variable.code, columns, variable.states, follows_r=formula.follows_r, warns=warns
            )
    except OtherRowsError:
        raise _other_rows(variable) from None
    except Warning:
        raise
    except Exception as error:
        raise ValueError(f"The formula's {name!r} cannot be evaluated: {error}.") from error
    if isinstance(value, dict) or np.ndim(value) == 2:
        value = pd.DataFrame(value)
        value = value.loc[:, [label for label in value if not str(label).startswith("__")]]
    if np.shape(value)[:1] != np.shape(next(iter(columns.values()))) or np.ndim(value) > 2:
        raise _other_rows(variable)
    value = value if isinstance(value, pd.DataFrame | pd.Series) else pd.Series(value)
    if (bad := ~np.isfinite(pd.DataFrame(value).select_dtypes("floating")).all(axis=1)).any():
        cause = next(text for key, text in _CAUSES.items() if key in trace.getvalue())
        raise ValueError(
            f"The formula gives missing (NaN) or infinite values for {name!r}, at "
            f"{rows_where(bad.to_numpy())}. That is {cause}."
        )
    return value, states


def _other_rows(variable: Variable) -> ValueError:
    return ValueError(
        f"The formula's {variable.name!r} depends on the other rows, so a new row would be "
        "predicted wrongly. It must give one value for each row, from that row alone. Use "
        "center(), scale() or poly(), which remember what fit saw, or write the numbers out."
    )


def _rows(columns: _Columns, rows: Any) -> _Columns:
    return {alias: column.iloc[rows].reset_index(drop=True) for alias, column in columns.items()}


def _described(variable: Variable, value: Any, counts: Floats) -> Variable:
    """Say whether an expression gives a factor, a basis or one number."""
    if isinstance(value, pd.DataFrame):
        if value.empty:
            raise ValueError(f"The formula's {variable.name!r} gives no column.")
        is_whole = value.shape[1] > 1 and bool(np.allclose(value.sum(axis=1), 1.0, rtol=1e-9))
        return replace(
            variable, labels=[str(j + 1) for j in range(value.shape[1])], is_whole=is_whole
        )
    if value.dtype.kind in "biufc":
        return variable
    name, wanted = variable.name, value.attrs.get("reference")
    check_levels(name, levels := find_levels(value, name, counts, is_factor=True))
    if wanted is not None and [label_of(wanted)] != levels[:1]:
        raise ValueError(
            f"The reference level of {name!r} does not occur. The levels are {listing(levels)}."
        )
    return replace(variable, labels=levels, is_factor=True, is_whole=True)


def _check_rowwise(formula: Formula, variable: Variable, columns: _Columns) -> None:
    """Refuse ranks, lags and the like, which change if the rows come in halves and in reverse."""
    whole = _block(formula, variable, columns, warns=False)
    order = np.argsort(whole[:, 0], kind="stable")[::-1]
    for rows in (*np.array_split(order, min(len(order), 2)), order[:1]):
        try:
            alone = _block(formula, variable, _rows(columns, rows), warns=False)
        except ValueError:
            raise _other_rows(variable) from None
        if not np.allclose(alone, whole[rows], rtol=1e-8, atol=1e-10 * np.abs(whole).max()):
            raise _other_rows(variable)


def _block(formula: Formula, variable: Variable, columns: _Columns, warns: bool = True) -> Floats:
    name, code = variable.name, variable.code
    value = columns[code] if code in columns else _value(formula, variable, columns, warns)[0]
    if variable.is_factor:
        levels = variable.labels or []
        return 1.0 * (level_codes(value, name, levels)[:, None] == np.arange(len(levels)))
    block = np.column_stack([read_numbers(each, name) for _, each in pd.DataFrame(value).items()])
    return np.hstack([1 - block, block]) if variable.is_condition else block


def _is_condition(variable: Variable, value: pd.Series | pd.DataFrame) -> bool:
    """Tell whether a variable holds only True and False, in whatever type, and would in R too."""
    if variable.labels or value.dtype.kind in "iufc" or gives_numbers(variable.code):
        return False
    return all(isinstance(cell, bool | np.bool_) for cell in value.unique())


def _check_categories_of_numbers(formula: Formula, frame: pd.DataFrame) -> None:
    """Warn where reading a category of two numbers as a number gives another model than R's."""
    as_factors = list(formula.variables)
    doubtful = set()
    for place, variable in enumerate(formula.variables):
        dtype = frame.dtypes.iloc[variable.sources[0]]
        is_number = ALIAS.fullmatch(variable.code) and not variable.is_whole
        if is_number and isinstance(dtype, pd.CategoricalDtype) and not dtype.ordered:
            as_factors[place] = replace(variable, is_condition=True, is_whole=True)
            doubtful.add(variable.name)
    if not doubtful:
        return
    for term, parts in zip(
        formula.names, replace(formula, variables=as_factors).parts, strict=True
    ):
        for variable, skip in parts:
            if variable.name in doubtful and not skip:
                warn(
                    f"{variable.name!r} is a category of two numbers, which was read as numbers. "
                    f"In the term {term!r}, R would give each of them an effect of its own. For "
                    "that, use factor(). To keep this model, make the column numeric."
                )
                return


def expanded(formula: Formula, frame: pd.DataFrame, out: Floats) -> None:
    """Fill the first columns of ``out``."""
    blocks, start = {}, 0
    for variable in formula.variables:
        blocks[variable.code] = _block(formula, variable, _sources(formula, variable, frame))
    for term in formula.parts:
        own = [blocks[variable.code][:, skip:] for variable, skip in term]
        block = reduce(lambda a, b: (a[:, None] * b[..., None]).reshape(len(a), -1), own)
        out[:, start : (start := start + block.shape[1])] = block
