"""The columns of ``X`` as the imputer sees them.

The *codes* of a column are the numbers that stand for it, such as its dummies, its log or its
spline's basis. A *donor* is a row in which the column was seen, and which informs the fit.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, reduce

import numpy as np
import pandas as pd
from scipy import sparse

from .._constants import (
    CHANCE_OF_SHARED_VALUES,
    MOST_TURNS,
)
from .._data.coding import Coding
from .._data.factors import level_codes, read_numbers
from .._data.formulas import column_products, variable_columns
from .._typing import Floats, Indices, Mask


@dataclass(frozen=True)
class Column:
    """One column of ``X``, as numbers."""

    #: (n, width): standardised, and 0 where it is missing. They are what the model makes of this
    #: column alone, such as its dummies, its log or its spline's basis.
    codes: Floats
    is_missing: Mask
    informs: Mask  # whether the row informs the fit
    units: Groups | None  # the strata or clusters within which it is constant, if it is
    fellows: Groups | None  # the smallest of any groups that are many

    @cached_property
    def is_donor(self) -> Mask:
        return self.informs & ~self.is_missing

    @cached_property
    def turns(self) -> list[Indices]:
        """Split the missing rows into sets that are drawn in turn.

        The members of a small group predict each other. Drawn at once, they would only swap places.
        """
        missing = np.flatnonzero(self.is_missing)
        if self.fellows is None or self.units is not None:
            return [missing]
        groups = self.fellows.of_row[missing]
        turn = pd.Series(groups).groupby(groups).cumcount().to_numpy() % MOST_TURNS
        return [missing[turn == each] for each in range(turn.max() + 1)]

    @cached_property
    def is_target(self) -> bool:
        return bool(self.is_missing.any())

    @cached_property
    def responses(self) -> Floats:
        """Return combinations of the codes that are uncorrelated, and have a variance of 1."""
        seen = self.codes[self.is_donor]
        variances, axes = np.linalg.eigh(seen.T @ seen / len(seen))
        varies = variances > _RANK_TOLERANCE * variances[-1]
        if not varies.any():
            return np.zeros((len(self.codes), 1))
        return self.codes @ axes[:, varies] / np.sqrt(variances[varies])


#: A combination of a column's codes is constant if it has this share of the greatest variance.
_RANK_TOLERANCE = 1e-9


@dataclass(frozen=True)
class Groups:
    """Strata, matched sets or clusters."""

    of_row: Indices

    @cached_property
    def sizes(self) -> Indices:
        return np.bincount(self.of_row)

    @cached_property
    def members(self) -> sparse.csr_array:
        """Return the matrix that sums the rows of each group."""
        n = len(self.of_row)
        return sparse.csr_array((np.ones(n), (self.of_row, np.arange(n))))

    def means_of_others(self, values: Floats) -> Floats:
        """Sum centred values over the rest of each row's group, and divide by the group's size.

        That is their mean, drawn towards 0 as if the row itself were typical.
        """
        totals = self.members @ values
        return (totals[self.of_row] - values) / self.sizes[self.of_row, None]


def make_column(
    codes: Floats, is_missing: Mask, informs: Mask, groupings: list[Indices], many: list[Groups]
) -> Column:
    """Standardise a column's codes over its donors, and see whether it belongs to some groups."""
    is_donor = informs & ~is_missing
    of_donors = standardised(codes[is_donor])
    scaled = np.zeros((len(codes), max(of_donors.shape[1], 1)))
    scaled[is_donor, : of_donors.shape[1]] = of_donors

    units = None
    if is_missing.any():
        _, value_of_donor = np.unique(codes[is_donor], axis=0, return_inverse=True)
        for groups in groupings:
            if _is_constant_within(value_of_donor.ravel(), groups[is_donor]):
                units = Groups(groups)
                break
    return Column(scaled, is_missing, informs, units, fellows=many[-1] if many else None)


def _is_constant_within(values: Indices, groups: Indices) -> bool:
    """Tell whether each group has one value, where chance would hardly give that."""
    value_of_group = np.zeros(groups.max() + 1, dtype=np.intp)
    value_of_group[groups] = values
    if (values != value_of_group[groups]).any():
        return False
    shares = np.bincount(values) / len(values)
    group_sizes = np.bincount(groups)
    sizes, counts = np.unique(group_sizes[group_sizes > 1], return_counts=True)
    # Independent rows of a group of m all agree with the chance sum(shares**m).
    chances = np.array([np.sum(shares**size) for size in sizes])
    return bool(np.prod(chances**counts) < CHANCE_OF_SHARED_VALUES)


# --- The codes of a column


def model_codes(frame: pd.DataFrame, coding: Coding, j: int, informs: Mask) -> Floats:
    """Code a column as the model does, with a dummy for every level of a factor."""
    formula = coding.formula
    if formula is None:
        return plain_codes(frame.iloc[:, j], coding.columns[j], coding.levels.get(j), informs)
    readers = [variable for variable in formula.variables if j in variable.sources]
    alone = [variable for variable in readers if len(variable.sources) == 1]
    blocks = [variable_columns(formula, variable, frame) for variable in alone]
    if len(alone) < len(readers):
        blocks.append(
            plain_codes(frame.iloc[:, j], coding.columns[j], formula.levels.get(j), informs)
        )
    return np.hstack([block[:, 1:] if _is_one_dummy(block) else block for block in blocks])


def _is_one_dummy(block: Floats) -> bool:
    return block.shape[1] == 2 and bool((block.sum(axis=1) == 1).all())


def plain_codes(column: pd.Series, name: str, levels: list[str] | None, rows: Mask) -> Floats:
    """Code some ``rows`` of a column as one number or as dummies. The other rows get 0."""
    if levels:
        dummies: Floats = np.eye(len(levels))[level_codes(column[rows], name, levels)]
        of_rows = dummies[:, 1:] if _is_one_dummy(dummies) else dummies
    else:
        of_rows = read_numbers(column[rows], name)[:, None]
    codes = np.zeros((len(column), of_rows.shape[1]))
    codes[rows] = of_rows
    return codes


def term_codes(term: Sequence[int], codes: dict[int, Floats]) -> Floats:
    """Multiply the codes of some columns, as their interaction does."""
    return reduce(column_products, [codes[j] for j in term])


#: A column is constant if its range is under this share of its size.
_CONSTANT_TOLERANCE = 1e-13


def standardised(values: Floats) -> Floats:
    """Centre some columns, scale them, and drop the constant ones.

    A column of two values is scaled by half its range, or a rare level would be expected to have a
    huge effect. Any other is scaled by its standard deviation.
    """
    low = values.min(axis=0)
    high = values.max(axis=0)
    is_dummy = ((values == low) | (values == high)).all(axis=0)
    scale = np.where(is_dummy, (high - low) / 2, values.std(axis=0))
    varies = high - low > _CONSTANT_TOLERANCE * np.abs(high)
    return (values - values.mean(axis=0))[:, varies] / scale[varies]


def with_ones(values: Floats) -> Floats:
    return np.column_stack([np.ones(len(values)), values])
