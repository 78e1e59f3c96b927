"""How the columns of ``X`` map to coefficients, and what both are called."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise, product, starmap
from math import prod
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._linalg import column_blocks
from .._text import listing, rows_where
from .._typing import Floats, Indices


@dataclass(frozen=True)
class Coding:
    """A column of numbers has one coefficient; a factor has one for each level but the first.

    A factor with a single level keeps one column, of zeros, so that it is reported as constant.
    A column of strata keeps one too, which holds the place of each row's level. So does the
    column of cluster ids, which nothing reads there, and that of exposure. With a formula, its
    terms come first, and then only those hidden columns.
    """

    columns: list[str]
    levels: dict[int, list[str]]  # of the factors, by their position in X
    strata: tuple[int, ...] = ()  # positions in X
    cluster: int | None = None  # likewise
    exposure: int | None = None
    formula: Formula | None = None

    @cached_property
    def apart(self) -> list[int]:
        """Return the positions in ``X`` of the columns that have a role, and no coefficient."""
        return sorted(j for j in {*self.strata, self.cluster, self.exposure} if j is not None)

    @cached_property
    def _labels(self) -> list[list[str]]:
        """Name the coefficients of each of a formula's terms, then of each column of ``X``."""
        formula = self.formula
        labels = [formula.labels(j) for j in range(len(formula.terms))] if formula else []
        for j, column in enumerate(self.columns):
            dummies = [f"{column}[{level}]" for level in self.levels.get(j, [])[1:]]
            labels.append([column] if j in self.apart else [] if formula else dummies or [column])
        return labels

    @cached_property
    def _spans(self) -> list[range]:
        return list(starmap(range, pairwise(accumulate(map(len, self._labels), initial=0))))

    @cached_property
    def spans(self) -> list[range]:
        """Return the positions in ``coef_`` of each column of ``X``."""
        return self._spans[len(self._spans) - len(self.columns) :]

    @cached_property
    def names(self) -> list[str]:
        """Return the name of each coefficient."""
        if not (self.levels or self.formula):
            return self.columns
        return [name for labels in self._labels for name in labels]

    @cached_property
    def hidden(self) -> list[int]:
        """Return the positions in ``coef_`` of the columns that are apart."""
        return [self.spans[j].start for j in self.apart]

    @cached_property
    def terms(self) -> list[Term]:
        """Return the terms of the formula, or else one for each column that has coefficients."""
        if formula := self.formula:
            return [
                Term(name, span, formula.reference(j), formula.above(j))
                for j, (name, span) in enumerate(zip(formula.names, self._spans, strict=False))
            ]
        return [
            Term(
                name,
                self.spans[j],
                f"{name}[{self.levels[j][0]}]" if j in self.levels else None,
                [],
            )
            for j, name in enumerate(self.columns)
            if j not in self.apart
        ]

    @cached_property
    def reference_of(self) -> dict[int, str]:
        """Map each dummy's position in ``coef_`` to the name of its factor's reference level."""
        terms = self.terms if self.levels or self.formula else []
        return {j: term.reference for term in terms if term.reference for j in term.span}

    @property
    def is_one_to_one(self) -> bool:
        """Tell whether coefficient j belongs to column j of ``X``, and to no other."""
        if self.apart or len(self.names) != len(self.columns):
            return False
        return all(self.select(j) == [j] for j in range(len(self.columns)) if self.formula)

    def renamed(self, columns: list[str]) -> Coding:
        return self if self.formula else replace(self, columns=columns)

    def labels(self, given: Sequence[str] | None) -> list[str]:
        """Name the coefficients, given the user's names for them or for the columns."""
        if given is None:
            return self.names
        names = [str(name) for name in given]
        if isinstance(given, str) or len(names) not in (len(self.columns), len(self.names)):
            raise ValueError(
                f"feature_names must list {len(self.columns)} names, one for each column "
                f"of X; got {listing(names)}."
            )
        if not self.formula:
            return self.renamed(names).names if len(names) == len(self.columns) else names
        if names != self.columns and len(names) != len(self.names):
            raise ValueError(
                f"With a formula, feature_names must list {len(self.names)} names, one for each "
                "entry of coef_names_."
            )
        return self.names if names == self.columns else names

    def column(self, feature: Any) -> int:
        """Return the position in ``X`` of a column, given that or its name."""
        count = len(self.columns)
        if isinstance(feature, str) and feature in self.columns:
            if self.columns.count(feature) > 1:
                raise ValueError(f"Several columns are named {feature!r}. Give a position.")
            return self.columns.index(feature)
        if is_position(feature) and -count <= feature < count:
            return int(feature) % count
        known = self.columns + [term.name for term in self.terms] + self.names
        raise ValueError(
            f"Unknown feature {feature!r}. Give a position from 0 to {count - 1}, or one of the "
            f"names {listing(dict.fromkeys(known))}."
        )

    def select(self, features: Any) -> list[int]:
        """Return the positions in ``coef_`` of some terms or columns, or of single levels by name.

        A column that is no term of the formula stands for all the terms that read it.
        """
        chosen: list[int] = []
        terms = {term.name: term.span for term in self.terms} if self.formula else {}
        for feature in as_list(features):
            name = feature if isinstance(feature, str) else self.columns[self.column(feature)]
            name = self._as_named(name)
            if name in terms:
                chosen.extend(terms[name])
            elif name in self.names and name not in self.columns:
                chosen.append(self.names.index(name))
            else:
                column = self.column(feature)
                reading = self.formula.reading(column) if self.formula else []
                chosen.extend(j for term in reading for j in self.terms[term].span)
                chosen.extend(self.spans[column])
        return sorted(set(chosen))

    def _as_named(self, name: str) -> str:
        """Return the name of a formula's term, given it with other spaces or quotes, or a ^."""

        def bare(text: str) -> str:
            return text.replace(" ", "").replace("^", "**").replace('"', "'")

        is_known = not self.formula or name in self.columns or name in self.names
        return (
            name
            if is_known
            else next((t.name for t in self.terms if bare(t.name) == bare(name)), name)
        )

    def holding(self, features: Any) -> list[Term]:
        """Return the further terms of a formula that hold some columns or terms.

        A test that left them in the model would depend on the reference levels and the origins.
        """
        names = [f if isinstance(f, str) else self.columns[self.column(f)] for f in features]
        names = [self._as_named(name) for name in names]
        places = {i for term in self.terms if term.name in names for i in term.above}
        for name in {*names} & {*self.columns} if self.formula else ():
            places.update(self.formula.reading(self.column(name)) if self.formula else ())
        return [self.terms[i] for i in sorted(places) if self.terms[i].name not in names]


class Term(NamedTuple):
    name: str
    span: range  # its positions in coef_
    reference: str | None  # the name of that level, if it is a factor
    above: list[int]  # the interactions that contain it


def is_position(feature: Any) -> bool:
    return isinstance(feature, Integral) and not isinstance(feature, bool)


def as_list(features: Any) -> list[Any]:
    is_group = isinstance(features, Iterable) and not isinstance(features, str)
    return list(features) if is_group else [features]


def resolve_integer_labels(features: Any, labels: list[Any] | None, direct: bool) -> list[Any]:
    """Refuse an integer that is both a position and the label of another column.

    ``direct`` says that these labels belong to the columns that the estimator sees.
    """
    resolved = as_list(features)
    for place, feature in enumerate(resolved):
        if labels and is_position(feature) and feature in labels:
            position = labels.index(feature)
            if position != feature and (not direct or -len(labels) <= feature < len(labels)):
                raise ValueError(
                    f"The feature {feature} is ambiguous: it is a position, and also the integer "
                    f"label of the column at position {position}. Use the name that summary() "
                    "shows, or make the labels text with X.rename(columns=str)."
                )
            resolved[place] = position
    return resolved


# --- A formula, once ``fit`` has fixed its terms


#: How a variable's code names the column of ``X`` at some position.
ALIAS = re.compile(r"\b_column(\d+)\b")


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


# --- Strata: groups of rows that each have a baseline of their own


def find_strata(X: Floats, coding: Coding) -> tuple[Indices, Indices]:
    """Return the combinations of levels that occur, one in each row, and the place of each of
    the rows of ``X`` among them.
    """
    codes = _level_codes(X, coding)
    places = rank_rows(codes)
    strata = np.empty((places.max() + 1, codes.shape[1]), dtype=np.intp)
    strata[places] = codes
    return strata, places


def _level_codes(X: Floats, coding: Coding) -> Indices:
    return X[:, [coding.spans[j].start for j in coding.strata]].astype(np.intp)


def rank_rows(codes: Indices) -> Indices:
    """Number the distinct rows, in sorted order."""
    ranks = np.zeros(len(codes), dtype=np.intp)
    for column in codes.T:
        ranks = np.unique(ranks * (column.max() + 1) + column, return_inverse=True)[1]
    return ranks


def stratum_of(X: Floats, coding: Coding, strata: Indices) -> Indices:
    """Return the place of each row's combination in ``strata``."""
    codes = _level_codes(X, coding)
    known, ranks = np.split(rank_rows(np.vstack([strata, codes])), [len(strata)])
    places = np.full(len(strata) + len(X), -1, dtype=np.intp)
    places[known] = np.arange(len(strata))
    places = places[ranks]
    if (unseen := places < 0).any():
        first = zip(coding.strata, codes[unseen.argmax()], strict=True)
        words = listing(f"{coding.columns[j]}[{coding.levels[j][code]}]" for j, code in first)
        raise ValueError(
            f"X has strata that fit did not see, such as {words}, at {rows_where(unseen)}. They "
            "have no baseline hazard. Merge small strata before splitting the data."
        )
    return places


def stratum_means(values: Floats, strata: Indices, omega: Floats, size: int) -> Floats:
    """Average ``values`` over the rows of each of ``size`` strata. An empty one gets 0."""
    totals = np.bincount(strata, omega, size)
    return np.bincount(strata, omega * values, size) / np.where(totals > 0, totals, 1.0)


def centre_within(columns: Floats, strata: Indices, omega: Floats) -> None:
    """Remove each stratum's mean from each column, in place."""
    shares = omega / np.maximum(np.bincount(strata, omega), 1e-300)[strata]
    averaging = sparse.csc_array((shares, strata, np.arange(len(strata) + 1)))
    for block in column_blocks(columns):
        columns[:, block] -= (averaging @ columns[:, block])[strata]
