"""From a formula's text to its terms. Each column gets an alias before any parser sees it."""

import ast
import re
from typing import Any

from ..._text import listing, warn
from ..columns.design import MAX_WIDTH
from .formula import ALIAS, Formula, Variable
from .precedence import translate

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


def sources_of(code: str) -> list[int]:
    return sorted({int(place) for place in ALIAS.findall(code)})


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


def _listed(terms: Any) -> _Terms:
    listed: _Terms = {}
    for term in terms:
        listed.setdefault(frozenset(term), tuple(dict.fromkeys(term)))
        if len(listed) > MAX_WIDTH + 1:
            raise ValueError(f"The formula has over {MAX_WIDTH:,} terms, which is too many to fit.")
    return listed
