"""A formula over the columns of ``X``: its terms, and all that ``fit`` fixes of them."""

import re
from collections import defaultdict
from dataclasses import dataclass, field
from functools import cached_property
from itertools import product
from math import prod
from typing import Any

#: How a variable's code names the column of ``X`` at some position.
ALIAS = re.compile(r"\b_column(\d+)\b")


@dataclass(frozen=True)
class Variable:
    """A column or an expression, of which terms are products."""

    name: str
    code: str  # the same, with an alias for each column
    sources: list[int]  # the columns of X that it reads
    states: list[dict[str, Any]] | None = None  # what each transform learnt, in order of call
    labels: list[str] | None = None  # of its levels, or of the columns of a basis
    is_factor: bool = False
    is_whole: bool = False  # whether its columns add up to 1, as a factor's do
    #: Whether it is true or false, and so coded as a factor of two levels, as in R. Fits of
    #: formats 3 and 4 took a condition as a number.
    is_condition: bool = False

    @property
    def width(self) -> int:
        """Count its columns, before any reference is left out."""
        if self.is_condition:
            return 2
        return len(self.labels) if self.labels else 1

    def column_names(self, skip: int) -> list[str]:
        """Name its columns, without the first ``skip``."""
        if self.is_condition and not skip:
            return [f"{self.name}[False]", f"{self.name}[True]"]
        if self.labels is None:
            return [self.name]
        return [f"{self.name}[{label}]" for label in self.labels[skip:]]


@dataclass(frozen=True)
class Formula:
    """The terms of a formula, with the levels and the knots that ``fit`` fixed."""

    columns: list[str]  # of X
    variables: list[Variable]
    terms: list[list[int]]  # the variables of each
    levels: dict[int, list[str]] = field(default_factory=dict)  # of the columns that are factors
    #: The kind of each column that an expression reads, any values that it has, and if they are
    #: ordered. A column that is not listed is read as numbers, or as it comes if it is a factor.
    types: dict[int, tuple[str, list[Any], bool]] = field(default_factory=dict)
    follows_r: bool = True  # or else Python in its operators, and any earlier term in its coding

    @cached_property
    def names(self) -> list[str]:
        return [":".join(self.variables[v].name for v in term) for term in self.terms]

    @cached_property
    def _terms_with(self) -> dict[int, set[int]]:
        holders = defaultdict(set)
        for j, term in enumerate(self.terms):
            for v in term:
                holders[v].add(j)
        return holders

    def _holding(self, variables: set[int]) -> set[int]:
        return set.intersection(*(self._terms_with[v] for v in variables))

    @cached_property
    def parts(self) -> list[list[tuple[Variable, int]]]:
        """Pair each term's variables with how many first columns each leaves out.

        A factor leaves out its reference if an earlier term spans the rest of its term. That one
        is the rest itself, or the rest times factors. A condition leaves out False if any earlier
        term holds the rest. That is R's rule, which for a factor could make the model depend on the
        reference.
        """

        def skips(v: int, term: int) -> bool:
            if not (self.variables[v].is_whole and self.variables[v].width > 1):
                return False
            rest = {*self.terms[term]} - {v}
            extras = (
                ({*self.terms[j]} - rest for j in self._holding(rest) if j < term)
                if rest
                else [rest]
            )
            any_term_serves = self.variables[v].is_condition or not self.follows_r
            return any(
                any_term_serves or all(self.variables[u].is_whole for u in e) for e in extras
            )

        return [
            [(self.variables[v], int(skips(v, j))) for v in term]
            for j, term in enumerate(self.terms)
        ]

    @property
    def width(self) -> int:
        """Count the coefficients, without naming them."""
        return sum(prod(v.width - skip for v, skip in term) for term in self.parts)

    def labels(self, term: int) -> list[str]:
        """Name a term's columns. The first variable's levels change fastest."""
        parts = [each.column_names(skip) for each, skip in self.parts[term]]
        return [":".join(reversed(names)) for names in product(*reversed(parts))]

    def reference(self, term: int) -> str | None:
        """Name the reference level of a term that is a factor alone."""
        (first, skip), *others = self.parts[term]
        is_factor = first.is_factor and skip and not others
        return f"{first.name}[{first.labels[0]}]" if is_factor and first.labels else None

    def above(self, term: int) -> list[int]:
        """Return the interactions that contain a term."""
        return sorted(self._holding({*self.terms[term]}) - {term})

    def reading(self, column: int) -> list[int]:
        """Return the terms that depend on a column of ``X``."""
        used = (v for v, each in enumerate(self.variables) if column in each.sources)
        return sorted({j for v in used for j in self._terms_with[v]})
