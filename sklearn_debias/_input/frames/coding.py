"""How the columns of ``X`` map to coefficients, and what both are called."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate, pairwise, starmap
from numbers import Integral
from typing import Any, NamedTuple

from ..._text import listing
from ..formulas.formula import Formula


class Term(NamedTuple):
    name: str
    span: range  # its positions in coef_
    reference: str | None  # the name of that level, if it is a factor
    above: list[int]  # the interactions that contain it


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

    def renamed(self, columns: list[str]) -> "Coding":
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
