"""A formula over the columns of ``X``: its terms, and all that ``fit`` fixes of them."""

import ast
from dataclasses import asdict, dataclass, replace
from functools import cached_property, lru_cache
from itertools import product
from typing import Any

from .._text import listing
from .expressions import States, compiled


@dataclass(frozen=True)
class Variable:
    """A column or an expression, of which terms are products."""

    name: str
    is_column: bool
    sources: list[int]  # the columns of X that it reads
    states: States | None = None
    labels: list[str] | None = None  # of its levels, or of the columns of a basis
    is_factor: bool = False
    is_whole: bool = False  # whether its columns add up to 1, as a factor's do


@dataclass(frozen=True)
class Formula:
    """It holds plain values only."""

    columns: list[str]  # of X
    levels: dict[int, list[str]]  # of those that are factors
    variables: list[Variable]
    terms: list[list[int]]  # the variables of each

    def stored(self) -> str:
        return repr(asdict(self))

    @cached_property
    def names(self) -> list[str]:
        return [":".join(self.variables[v].name for v in term) for term in self.terms]

    def skips(self, term: int) -> list[int]:
        """Tell how many first columns each variable leaves out of a term.

        As in R, a factor leaves out its reference if the rest of the term is in the model too.
        """
        own, earlier = self.terms[term], [set(), *map(set, self.terms[:term])]
        return [
            int(
                self.variables[v].is_whole
                and len(self.variables[v].labels or ()) > 1
                and any(set(own) - {v} <= other for other in earlier[len(own) > 1 :])
            )
            for v in own
        ]

    def labels(self, term: int) -> list[str]:
        """Name a term's columns. The first variable's levels change fastest."""
        parts = [
            [each.name]
            if each.labels is None
            else [f"{each.name}[{x}]" for x in each.labels[skip:]]
            for each, skip in zip(
                (self.variables[v] for v in self.terms[term]), self.skips(term), strict=True
            )
        ]
        return [":".join(reversed(names)) for names in product(*reversed(parts))]

    def reference(self, term: int) -> str | None:
        """Name the reference level of a term that is a factor alone."""
        first, *others = (self.variables[v] for v in self.terms[term])
        is_factor = first.is_factor and not others and self.skips(term)[0]
        return f"{first.name}[{first.labels[0]}]" if is_factor and first.labels else None

    def above(self, term: int) -> list[int]:
        """Return the interactions that contain a term."""
        return [j for j, other in enumerate(self.terms) if set(other) > set(self.terms[term])]

    def reading(self, column: int) -> list[int]:
        """Return the terms that depend on a column of ``X``."""
        used = {v for v, each in enumerate(self.variables) if column in each.sources}
        return [j for j, term in enumerate(self.terms) if used & set(term)]


@lru_cache(maxsize=32)
def restored_formula(text: str) -> Formula:
    formula = Formula(**(fields := ast.literal_eval(text)))
    return replace(formula, variables=[Variable(**each) for each in fields["variables"]])


def parse(text: str, columns: list[str], apart: list[int], *, intercept: bool) -> Formula:
    """Find the terms. A dot leaves out the columns that are ``apart``, in other roles."""
    from formulaic import Formula as Parsed
    from formulaic import SimpleFormula
    from formulaic.errors import FormulaicError

    free = [name for j, name in enumerate(columns) if j not in apart]
    try:
        parsed = Parsed(text, _context={"__formulaic_variables_available__": free})
    except (FormulaicError, SyntaxError) as error:
        reason = str(error).splitlines()[0]
        raise ValueError(
            f"The formula {text!r} cannot be read: {reason} Put a name with spaces or signs in "
            "backticks."
        ) from None
    if not isinstance(parsed, SimpleFormula):
        raise ValueError(
            f"The formula must be a right side alone, with no outcome and no '|'; got {text!r}. "
            "Pass the outcome to fit as y."
        )
    if intercept and "1" not in map(str, parsed):
        raise ValueError(
            f"The formula {text!r} removes the intercept, which is not its to say. Leave out the "
            "0 or -1; the logistic and Poisson models have fit_intercept=False."
        )
    factors = {f.expr: f for term in parsed if str(term) != "1" for f in term.factors}
    variables = [_variable(factor, columns) for factor in factors.values()]
    places = {name: v for v, name in enumerate(factors)}
    terms = [[places[f.expr] for f in term.factors] for term in parsed if str(term) != "1"]
    return Formula(columns=columns, levels={}, variables=variables, terms=terms)


def _variable(factor: Any, columns: list[str]) -> Variable:
    name, method = factor.expr, factor.eval_method.value
    if method == "lookup" and name in columns:
        return Variable(name=name, is_column=True, sources=[columns.index(name)])
    reason = "there is no such column"
    if method == "python":
        try:
            if sources := compiled(name, tuple(columns))[1]:
                return Variable(name=name, is_column=False, sources=list(sources))
            reason = "it reads no column"
        except (NameError, SyntaxError) as error:
            reason = str(error)
    raise ValueError(
        f"The formula cannot use {name!r}: {reason}. The columns of X are {listing(columns)}. Put "
        "a name with spaces or signs in backticks."
    )
