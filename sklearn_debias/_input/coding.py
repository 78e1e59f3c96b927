"""How the columns of ``X`` map to coefficients, and what both are called."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np

from .._text import listing


@dataclass(frozen=True)
class Coding:
    """A column of numbers has one coefficient; a factor has one for each level but the first.

    A factor with a single level keeps one column, of zeros, so that it is reported as constant.
    A column of strata keeps one too, which holds the place of each row's level. So does the
    column of cluster ids, but nothing reads its values there.
    """

    columns: list[str]
    levels: dict[int, list[str]]  # of the factors, by their position in X
    strata: tuple[int, ...] = ()  # positions in X
    cluster: int | None = None  # likewise

    def _dummies(self, column: int) -> list[str]:
        return [] if column in self.strata else self.levels.get(column, [])[1:]

    @cached_property
    def spans(self) -> list[range]:
        """Return the positions in ``coef_`` of each column of ``X``."""
        spans, start = [], 0
        for j in range(len(self.columns)):
            spans.append(range(start, start + max(len(self._dummies(j)), 1)))
            start = spans[-1].stop
        return spans

    @cached_property
    def names(self) -> list[str]:
        """Return the name of each coefficient."""
        if not self.levels:
            return self.columns
        return [
            name
            for j, column in enumerate(self.columns)
            for name in [f"{column}[{level}]" for level in self._dummies(j)] or [column]
        ]

    @cached_property
    def hidden(self) -> list[int]:
        """Return the positions in ``coef_`` of the columns of strata and clusters."""
        return sorted(self.spans[j].start for j in {*self.strata, self.cluster} if j is not None)

    @cached_property
    def factor_of(self) -> dict[int, int]:
        """Map each dummy's position in ``coef_`` to its factor's in ``X``."""
        return {j: column for column in self.levels for j in self.spans[column]}

    def reference_of(self, dummies: list[int]) -> str | None:
        """Name the reference level, if these positions in ``coef_`` are a factor's."""
        column = self.factor_of.get(dummies[0])
        return None if column is None else f"{self.columns[column]}[{self.levels[column][0]}]"

    def renamed(self, columns: list[str]) -> "Coding":
        return replace(self, columns=columns)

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
        return self.renamed(names).names if len(names) == len(self.columns) else names

    def column(self, feature: Any) -> int:
        """Return the position in ``X`` of a column, given that or its name."""
        count = len(self.columns)
        if isinstance(feature, str) and feature in self.columns:
            if self.columns.count(feature) > 1:
                raise ValueError(f"Several columns are named {feature!r}. Give a position.")
            return self.columns.index(feature)
        if is_position(feature) and -count <= feature < count:
            return int(feature) % count
        raise ValueError(
            f"Unknown feature {feature!r}. Give a position from 0 to {count - 1}, or one of the "
            f"names {listing(dict.fromkeys(self.columns + self.names))}."
        )

    def select(self, features: Any) -> list[int]:
        """Return the positions in ``coef_`` of some columns, or of single levels by name."""
        chosen: list[int] = []
        for feature in as_list(features):
            if isinstance(feature, str) and feature in self.names and feature not in self.columns:
                chosen.append(self.names.index(feature))
            else:
                chosen.extend(self.spans[self.column(feature)])
        return sorted(set(chosen))

    def flattened(self) -> tuple[Any, Any]:
        """Return all the levels, and the column of each, as plain arrays to store."""
        owners = [j for j, levels in self.levels.items() for _ in levels]
        flat = [level for levels in self.levels.values() for level in levels]
        return np.array(flat, dtype=str), np.array(owners, dtype=np.intp)

    @classmethod
    def restored(
        cls, columns: list[str], flat: Any, owners: Any, strata: Any, cluster: int | None
    ) -> "Coding":
        levels = {j: flat[owners == j].tolist() for j in dict.fromkeys(owners.tolist())}
        return cls(columns, levels, tuple(strata.tolist()), cluster)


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
