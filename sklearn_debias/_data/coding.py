"""How the columns of ``X`` map to coefficients, and what both are called.

A ``Coding`` holds that map, and a ``Formula`` the part of it that a formula decides. They only
describe: ``frames.py`` and ``formulas.py`` learn them, and apply them to rows.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import accumulate, pairwise, product
from math import prod
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from .._linalg import column_blocks
from .._text import listing, rows_where
from .._typing import Floats, Indices
from .factors import ColumnType


@dataclass(frozen=True)
class Coding:
    """The coefficients of each column of ``X``, which are also the columns of the coded array.

    - A column of numbers has one coefficient.
    - A factor has one for each level but the first. With a single level it keeps one column, of
      zeros, so that it is reported as constant.
    - A column that is set *apart*, for the strata, the cluster ids or the exposure, keeps one
      *hidden* column. That holds the index of each row's level for strata, and the values for
      exposure. Nothing reads the cluster ids there.

    With a formula, the columns of its terms come first, and then only the hidden ones.
    """

    columns: list[str]  # the names of the columns of X
    levels: dict[int, list[str]]  # of the factors and the strata, by their position in X
    strata: tuple[int, ...] = ()  # positions in X
    cluster: int | None = None  # a position in X
    exposure: int | None = None  # a position in X
    formula: Formula | None = None

    @cached_property
    def apart(self) -> list[int]:
        """Return the positions in ``X`` of the columns that have a role, and no coefficient."""
        with_roles = {*self.strata, self.cluster, self.exposure}
        return sorted(j for j in with_roles if j is not None)

    @cached_property
    def _name_groups(self) -> list[list[str]]:
        """Name the coefficients: a list for each of a formula's terms, then for each column."""
        groups = []
        if self.formula:
            groups = [self.formula.labels(term) for term in range(len(self.formula.terms))]
        for j, column in enumerate(self.columns):
            if j in self.apart:
                groups.append([column])
            elif self.formula:
                groups.append([])
            else:
                dummies = [f"{column}[{level}]" for level in self.levels.get(j, [])[1:]]
                groups.append(dummies or [column])
        return groups

    @cached_property
    def _group_spans(self) -> list[range]:
        """Return the positions in ``coef_`` of each of ``_name_groups``."""
        edges = accumulate(map(len, self._name_groups), initial=0)
        return [range(start, stop) for start, stop in pairwise(edges)]

    @cached_property
    def spans(self) -> list[range]:
        """Return the positions in ``coef_`` of each column of ``X``.

        With a formula, the coefficients belong to its terms, and only a hidden column has any.
        """
        n_formula_terms = len(self.formula.terms) if self.formula else 0
        return self._group_spans[n_formula_terms:]

    @cached_property
    def names(self) -> list[str]:
        """Return the name of each coefficient."""
        if not (self.levels or self.formula):
            return self.columns
        return [name for group in self._name_groups for name in group]

    @cached_property
    def hidden(self) -> list[int]:
        """Return the positions in ``coef_`` of the columns that are apart."""
        return [self.spans[j].start for j in self.apart]

    @cached_property
    def terms(self) -> list[Term]:
        """Return the terms of the formula, or else one for each column that is not apart."""
        formula = self.formula
        if formula:
            return [
                Term(name, self._group_spans[term], formula.reference(term), formula.above(term))
                for term, name in enumerate(formula.names)
            ]
        terms = []
        for j, name in enumerate(self.columns):
            if j not in self.apart:
                reference = f"{name}[{self.levels[j][0]}]" if j in self.levels else None
                terms.append(Term(name, self.spans[j], reference, above=[]))
        return terms

    @cached_property
    def reference_of(self) -> dict[int, str]:
        """Map each dummy's position in ``coef_`` to the name of its factor's reference level."""
        if not (self.levels or self.formula):  # which spares making a term of every column
            return {}
        return {j: term.reference for term in self.terms if term.reference for j in term.span}

    @cached_property
    def interactions(self) -> list[tuple[int, ...]]:
        """List the columns of each term that reads several, as ``a:b`` and ``I(a / b)`` do."""
        formula = self.formula
        if formula is None:
            return []
        members = [
            tuple(sorted({j for v in term for j in formula.variables[v].sources}))
            for term in formula.terms
        ]
        return [columns for columns in dict.fromkeys(members) if len(columns) > 1]

    @property
    def is_one_to_one(self) -> bool:
        """Tell whether coefficient j belongs to column j of ``X``, and to no other."""
        if self.apart or len(self.names) != len(self.columns):
            return False
        if not self.formula:
            return True
        return all(self.select(j) == [j] for j in range(len(self.columns)))

    def renamed(self, columns: list[str]) -> Coding:
        """Give the columns of ``X`` other names, unless a formula has named the coefficients."""
        return self if self.formula else replace(self, columns=columns)

    def labels(self, given: Sequence[str] | None) -> list[str]:
        """Name the coefficients, given the user's names for them or for the columns of ``X``.

        With a formula the columns cannot be renamed, so only their own names are taken for them.
        """
        if given is None:
            return self.names
        names = [str(name) for name in given]
        is_one_per_column = len(names) == len(self.columns)
        is_one_per_coefficient = len(names) == len(self.names)
        if isinstance(given, str) or not (is_one_per_column or is_one_per_coefficient):
            raise ValueError(
                f"feature_names must list {len(self.columns)} names, one for each column "
                f"of X; got {listing(names)}."
            )
        if not self.formula:
            return self.renamed(names).names if is_one_per_column else names
        if names == self.columns:
            return self.names
        if not is_one_per_coefficient:
            raise ValueError(
                f"With a formula, feature_names must list {len(self.names)} names, one for each "
                "entry of coef_names_."
            )
        return names

    def column(self, feature: Any) -> int:
        """Return the position in ``X`` of a column, given its name or its position.

        A negative position counts from the end.
        """
        n_columns = len(self.columns)
        if isinstance(feature, str) and feature in self.columns:
            if self.columns.count(feature) > 1:
                raise ValueError(f"Several columns are named {feature!r}. Give a position.")
            return self.columns.index(feature)
        if is_position(feature) and -n_columns <= feature < n_columns:
            return int(feature) % n_columns
        known_names = self.columns + [term.name for term in self.terms] + self.names
        raise ValueError(
            f"Unknown feature {feature!r}. Give a position from 0 to {n_columns - 1}, or one of "
            f"the names {listing(dict.fromkeys(known_names))}."
        )

    def select(self, features: Any) -> list[int]:
        """Return the positions in ``coef_`` of some terms or columns, or of single levels by name.

        A column that is no term of the formula stands for all the terms that read it.
        """
        span_of_term = {term.name: term.span for term in self.terms} if self.formula else {}
        positions: set[int] = set()
        for feature in as_list(features):
            name = self._name_of(feature)
            if name in span_of_term:
                positions.update(span_of_term[name])
            elif name in self.names and name not in self.columns:
                positions.add(self.names.index(name))
            else:
                column = self.column(feature)
                positions.update(self.spans[column])
                if self.formula:
                    for term in self.formula.reading(column):
                        positions.update(self.terms[term].span)
        return sorted(positions)

    def terms_containing(self, features: Any) -> list[Term]:
        """Return the further terms of a formula that contain some columns or terms.

        For ``a``, those are ``a:b`` and ``log(a)``. A test of ``a`` that left its interactions in
        the model would depend on the reference levels and the origins of the other variables.
        """
        names = [self._name_of(feature) for feature in features]
        containing = {i for term in self.terms if term.name in names for i in term.above}
        if self.formula:
            for name in set(names) & set(self.columns):
                containing.update(self.formula.reading(self.column(name)))
        terms = [self.terms[i] for i in sorted(containing)]
        return [term for term in terms if term.name not in names]

    def _name_of(self, feature: Any) -> str:
        """Return the name of a column, a term or a coefficient, as this coding spells it.

        A column may be given by position, and a formula's term with other spaces or quotes, or with
        ``^`` for ``**``. An unknown name is returned as it is.
        """
        name = feature if isinstance(feature, str) else self.columns[self.column(feature)]
        if not self.formula or name in self.columns or name in self.names:
            return name
        for term in self.terms:
            if _standard_spelling(term.name) == _standard_spelling(name):
                return term.name
        return name


def _standard_spelling(term_name: str) -> str:
    return term_name.replace(" ", "").replace("^", "**").replace('"', "'")


class Term(NamedTuple):
    """The coefficients that code one column of ``X``, or one term of a formula."""

    name: str
    span: range  # its positions in coef_
    reference: str | None  # the name of the reference level, if it is a factor
    above: list[int]  # the interactions that contain it, as indices of ``Coding.terms``


def is_position(feature: Any) -> bool:
    return isinstance(feature, Integral) and not isinstance(feature, bool)


def as_list(features: Any) -> list[Any]:
    """Return a new list of some features, which may be given as one name or position alone."""
    is_group = isinstance(features, Iterable) and not isinstance(features, str)
    return list(features) if is_group else [features]


def resolve_integer_labels(features: Any, labels: list[Any] | None, direct: bool) -> list[Any]:
    """List some features, with the position of its column for each that is an integer label.

    An integer that could be both a position and the label of another column is refused. ``direct``
    says that these labels belong to the columns that the estimator sees. If they do not, the number
    of those columns is unknown here, and any integer could be a position.
    """
    resolved = as_list(features)
    if not labels:
        return resolved
    for index, feature in enumerate(resolved):
        if not (is_position(feature) and feature in labels):
            continue
        position = labels.index(feature)
        could_be_position = not direct or -len(labels) <= feature < len(labels)
        if position != feature and could_be_position:
            raise ValueError(
                f"The feature {feature} is ambiguous: it is a position, and also the integer "
                f"label of the column at position {position}. Use the name that summary() "
                "shows, or make the labels text with X.rename(columns=str)."
            )
        resolved[index] = position
    return resolved


# --- A formula, once ``fit`` has fixed its terms


#: How a variable's code names the column of ``X`` at some position.
ALIAS = re.compile(r"\b_column(\d+)\b")


def alias_of(column: int) -> str:
    """Return the name that ``ALIAS`` matches, for the column of ``X`` at some position."""
    return f"_column{column}"


@dataclass(frozen=True)
class Formula:
    """The terms of a formula, with the levels and the knots that ``fit`` fixed.

    A term is a product of variables: ``log(dose):arm`` has two. The methods take a term, or a
    variable, by its index in ``terms`` or in ``variables``.
    """

    columns: list[str]  # the names of the columns of X
    variables: list[Variable]
    terms: list[list[int]]  # the variables of each
    levels: dict[int, list[str]] = field(default_factory=dict)  # of the columns that are factors
    #: The type in ``fit`` of each column that an expression reads. A column that is not listed is
    #: read as numbers, or as it comes if it is a factor.
    types: dict[int, ColumnType] = field(default_factory=dict)
    #: False only for some stored fits. Their operators have Python's meanings, and their factors
    #: leave out a reference by the rule that ``_drops_reference`` gives for conditions.
    follows_r: bool = True

    @cached_property
    def names(self) -> list[str]:
        """Return the name of each term."""
        return [":".join(self.variables[v].name for v in term) for term in self.terms]

    @property
    def sources(self) -> set[int]:
        """Return the positions of the columns of ``X`` that some variable reads."""
        return {j for variable in self.variables for j in variable.sources}

    @cached_property
    def parts(self) -> list[list[tuple[Variable, int]]]:
        """List each term's variables, each with the number of its first columns that are left out.

        That number is 1 if the variable leaves out its reference in this term, and otherwise 0.
        """
        return [
            [(self.variables[v], int(self._drops_reference(v, term))) for v in variables]
            for term, variables in enumerate(self.terms)
        ]

    def _drops_reference(self, variable: int, term: int) -> bool:
        """Tell whether a variable leaves out its first column in a term.

        The columns of a factor add up to 1, so with all of them the term would span the *rest*,
        which is the product of its other variables. The first is left out if an earlier term spans
        the rest already. Such a term is the rest itself, or the rest times factors.

        A condition leaves out False if any earlier term contains the rest. That is R's rule, which
        for a factor could make the model depend on the reference. See ``x:z + x:site`` under
        "Interactions, splines and transforms", in ``doc/reporting.rst``.
        """
        if not (self.variables[variable].is_whole and self.variables[variable].width > 1):
            return False
        rest = set(self.terms[term]) - {variable}
        if not rest:  # a main effect, whose rest is the intercept
            return True

        earlier_terms = [other for other in self._terms_containing(rest) if other < term]
        if self.variables[variable].is_condition or not self.follows_r:
            return bool(earlier_terms)
        for earlier in earlier_terms:
            further_variables = set(self.terms[earlier]) - rest
            if all(self.variables[v].is_whole for v in further_variables):
                return True
        return False

    @cached_property
    def _terms_of_variable(self) -> dict[int, set[int]]:
        """Map each variable to the terms that contain it, which spares a search of all terms."""
        terms_of = defaultdict(set)
        for term, variables in enumerate(self.terms):
            for v in variables:
                terms_of[v].add(term)
        return terms_of

    def _terms_containing(self, variables: set[int]) -> set[int]:
        """Return the terms that contain every one of some variables."""
        return set.intersection(*(self._terms_of_variable[v] for v in variables))

    @property
    def width(self) -> int:
        """Count the coefficients without naming them, since they may be too many to fit."""
        return sum(prod(variable.width - skip for variable, skip in term) for term in self.parts)

    def labels(self, term: int) -> list[str]:
        """Name a term's columns. The first variable's levels change fastest."""
        names_by_variable = [variable.column_names(skip) for variable, skip in self.parts[term]]
        # ``product`` changes its last argument fastest, so the order is reversed and then restored.
        combinations = product(*reversed(names_by_variable))
        return [":".join(reversed(names)) for names in combinations]

    def reference(self, term: int) -> str | None:
        """Name the reference level of a term that is a factor alone."""
        if len(self.parts[term]) > 1:
            return None
        variable, skip = self.parts[term][0]
        if variable.is_factor and skip and variable.labels:
            return f"{variable.name}[{variable.labels[0]}]"
        return None

    def above(self, term: int) -> list[int]:
        """Return the interactions that contain a term."""
        return sorted(self._terms_containing(set(self.terms[term])) - {term})

    def reading(self, column: int) -> list[int]:
        """Return the terms that depend on a column of ``X``."""
        readers = [v for v, variable in enumerate(self.variables) if column in variable.sources]
        return sorted({term for v in readers for term in self._terms_of_variable[v]})


@dataclass(frozen=True)
class Variable:
    """A column or an expression, of which terms are products.

    It gives one number, a factor, a condition, or a basis of several columns such as a spline's.
    """

    name: str
    code: str  # Python's code for it, with an alias for each column
    sources: list[int]  # the columns of X that it reads
    states: list[dict[str, Any]] | None = None  # what each transform learnt, in order of call
    labels: list[str] | None = None  # of its levels, or of the columns of a basis
    is_factor: bool = False
    is_whole: bool = False  # whether its columns add up to 1, as a factor's do
    #: Whether it is true or false, and so coded as a factor of two levels, as in R. Fits of
    #: formats 3 and 4 took a condition as a number.
    is_condition: bool = False

    @property
    def is_column(self) -> bool:
        """Tell whether it is a column of ``X`` as it stands, and no expression."""
        return ALIAS.fullmatch(self.code) is not None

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
        if self.labels is None:  # one number, or a condition's column for True
            return [self.name]
        return [f"{self.name}[{label}]" for label in self.labels[skip:]]


# --- Strata: groups of rows that each have a baseline of their own
#
# A stratum is a combination of levels, one from each column of strata. Here ``X`` is the coded
# array, whose hidden columns hold the indices of those levels.


def find_strata(X: Floats, coding: Coding) -> tuple[Indices, Indices]:
    """Find the strata that occur in ``X``.

    Returns
    -------
    strata : ndarray of shape (n_strata, len(coding.strata))
        The levels of each stratum, in sorted order.
    stratum_of_row : ndarray of shape (n,)
        The index of each row's stratum among those.
    """
    codes = _strata_codes(X, coding)
    stratum_of_row = rank_rows(codes)
    n_strata = stratum_of_row.max() + 1
    strata = np.empty((n_strata, codes.shape[1]), dtype=np.intp)
    strata[stratum_of_row] = codes
    return strata, stratum_of_row


def stratum_of(X: Floats, coding: Coding, strata: Indices) -> Indices:
    """Return the index of each row's stratum in ``strata``, which ``find_strata`` gave in ``fit``.

    A combination of levels that is not there is refused.
    """
    # Ranked together, a row and a stratum with the same levels get the same rank.
    codes = _strata_codes(X, coding)
    ranks = rank_rows(np.vstack([strata, codes]))
    stratum_ranks, row_ranks = np.split(ranks, [len(strata)])
    stratum_of_rank = np.full(len(ranks), -1, dtype=np.intp)
    stratum_of_rank[stratum_ranks] = np.arange(len(strata))
    stratum_of_row = stratum_of_rank[row_ranks]

    is_unseen = stratum_of_row < 0
    if is_unseen.any():
        first_unseen = codes[is_unseen.argmax()]
        example = listing(
            f"{coding.columns[j]}[{coding.levels[j][code]}]"
            for j, code in zip(coding.strata, first_unseen, strict=True)
        )
        raise ValueError(
            f"X has strata that fit did not see, such as {example}, at {rows_where(is_unseen)}. "
            "They have no baseline hazard. Merge small strata before splitting the data."
        )
    return stratum_of_row


def _strata_codes(X: Floats, coding: Coding) -> Indices:
    """Return each row's level in each column of strata, in shape (n, len(coding.strata))."""
    positions = [coding.spans[j].start for j in coding.strata]
    return X[:, positions].astype(np.intp)


def rank_rows(codes: Indices) -> Indices:
    """Number the distinct rows of a matrix of non-negative integers from 0, in sorted order."""
    ranks = np.zeros(len(codes), dtype=np.intp)
    for column in codes.T:
        # Append the column as one more digit. Ranking after each keeps the keys from overflowing.
        keys = ranks * (column.max() + 1) + column
        _, ranks = np.unique(keys, return_inverse=True)
    return ranks


def stratum_means(values: Floats, strata: Indices, omega: Floats, size: int) -> Floats:
    """Return the mean of ``values``, weighted by ``omega``, in each of ``size`` strata.

    ``strata`` has the stratum of each row. One with no weight gets the mean 0.
    """
    total_weights = np.bincount(strata, omega, minlength=size)
    weighted_sums = np.bincount(strata, omega * values, minlength=size)
    return weighted_sums / np.where(total_weights > 0, total_weights, 1.0)


def centre_within(columns: Floats, strata: Indices, omega: Floats) -> None:
    """Subtract each stratum's mean, weighted by ``omega``, from each column, in place.

    ``columns`` has the shape (n, p), and ``strata`` has the stratum of each row.
    """
    total_weights = np.maximum(np.bincount(strata, omega), 1e-300)
    shares = omega / total_weights[strata]
    # This matrix has the shape (n_strata, n). Its column i has one entry, which is the share of row
    # i in its stratum's weight. So its product with the columns is their means in each stratum.
    column_starts = np.arange(len(strata) + 1)
    averaging = sparse.csc_array((shares, strata, column_starts))
    for block in column_blocks(columns):  # so that the means never take as much memory as the whole
        means = averaging @ columns[:, block]
        columns[:, block] -= means[strata]
