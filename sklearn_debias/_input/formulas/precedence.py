"""Give an expression's operators the precedence that they have in R.

From the tightest, R has ``^``, a sign, ``%%``, a product, a sum, a comparison, ``!``, ``&`` and
``|``: see ``?Syntax``. Python's counterparts of the last three bind tighter than a comparison, and
its ``%`` no tighter than a product. So we add brackets.
"""

import ast
import re
from collections.abc import Iterator

from .expressions import meaning, parsed_as_in_r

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
