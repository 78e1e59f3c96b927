"""What a table's numbers say of its scale and its level.

A summary records both in its ``attrs``. But a file, a join or a concatenation loses those, and
arithmetic by hand leaves them stale. A plot must not then draw ratios as coefficients.
"""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr

from .._likelihood.families import bisect
from .._text import listing, warn
from .._typing import Floats, Mask

#: A ``z`` this near to 0 may have either sign, whatever that of the estimate.
_SIGN_TOLERANCE = 0.05
#: An estimate is midway between its limits if its distances to them differ by this share of both.
_SYMMETRY_TOLERANCE = 1e-7
#: A row whose numbers have no more decimals than this has been rounded.
_MOST_ROUNDED_DECIMALS = 8
#: Beyond this ``z``, a p-value is taken as too small to show its degrees of freedom.
_MOST_TELLING_Z = 8
#: The log of the degrees of freedom is sought in this range.
_LOG_DEGREES_RANGE = (-1.0, 20.0)
#: Wald rows have one level if the levels that they imply lie within this range.
_LEVEL_TOLERANCE = 2e-3
#: Profile limits agree with a stated level if the ratio of the two tail areas is in this range.
_TAIL_RATIO_RANGE = (0.6, 1.4)


class _Columns(NamedTuple):
    """The columns of a summary, each of shape (rows,)."""

    estimate: Floats
    std_error: Floats
    z: Floats
    p_value: Floats
    ci_lower: Floats
    ci_upper: Floats

    @classmethod
    def of(cls, table: pd.DataFrame) -> _Columns:
        """Read a table, with NaN for any column that it lacks."""
        cells = table.reindex(columns=list(cls._fields)).to_numpy(dtype=np.float64)
        return cls(*cells.T)

    def logged(self) -> _Columns:
        """Take ratios back to coefficients. The errors follow by the delta method."""
        return self._replace(
            estimate=np.log(self.estimate),
            std_error=self.std_error / self.estimate,
            ci_lower=np.log(self.ci_lower),
            ci_upper=np.log(self.ci_upper),
        )

    def is_symmetric(self) -> Mask:
        """Mark the rows whose estimate is midway between its limits, as with Wald's."""
        return self.asymmetry() < _SYMMETRY_TOLERANCE

    def has_sign_of_z(self) -> Mask:
        """Mark the rows whose estimate has the sign of its ``z``, as a coefficient does.

        A row with no ``z`` is marked too, since nothing speaks against it.
        """
        return (np.sign(self.estimate) * self.z > -_SIGN_TOLERANCE) | np.isnan(self.z)

    def is_rounded(self) -> Mask:
        """Mark the rows whose limits have been rounded, and so may be symmetric by chance."""
        limits = np.array([self.ci_lower, self.ci_upper])
        is_short: Mask = (limits == limits.round(_MOST_ROUNDED_DECIMALS)).all(axis=0)
        return is_short

    def asymmetry(self) -> Floats:
        """Return each estimate's distance from midway between its limits, over half the width."""
        distance = np.abs(self.ci_lower + self.ci_upper - 2 * self.estimate)
        return distance / (self.ci_upper - self.ci_lower)

    def wald_misfit(self) -> Floats:
        """Return how far each ``estimate / std_error`` is from its ``z``, on the log scale."""
        return np.abs(np.log(self.estimate / self.std_error / self.z))


def effect_name(table: pd.DataFrame) -> str:
    """Say what a table's coefficients are. One from an earlier release names only their ratio."""
    ratio = table.attrs.get("ratio")
    return str(table.attrs.get("effect", f"log {ratio}" if ratio else "coefficient"))


@np.errstate(all="ignore")
def holds_ratios(table: pd.DataFrame) -> bool:
    """Tell whether a table is exponentiated, from the scale that explains its tests and limits.

    Raises
    ------
    ValueError
        If some rows can only be ratios, and others can only be coefficients.
    """
    if not len(table):
        return bool(table.attrs.get("exponentiated"))
    columns = _Columns.of(table)
    is_coefficient, is_ratio = _evident_scales(columns)
    # The shape is never exponentiated, and its limits are always symmetric in its log.
    is_shape = np.array(["(rho)" in str(name) for name in table.index], dtype=np.bool_)
    is_coefficient &= ~is_shape
    is_ratio &= ~is_shape

    if is_coefficient.any() and is_ratio.any():
        raise ValueError(
            f"The table mixes ratios, such as {listing(table.index[is_ratio], 2)}, with "
            f"coefficients, such as {listing(table.index[is_coefficient], 2)}. Give every summary "
            "in it the same exponentiate. For an adjusted table's ratios, give that to the display."
        )
    if is_coefficient.any() or is_ratio.any():
        return bool(is_ratio.any())
    if "exponentiated" in table.attrs:
        return bool(table.attrs["exponentiated"])
    logged = columns.logged()

    # Ratios that were made by hand keep the coefficients' errors. A summary that had made them
    # itself would have said so, unless its ``attrs`` are lost.
    as_ratios = [logged._replace(std_error=columns.std_error)]
    if "ratio" not in table.attrs:
        as_ratios.append(logged)
    gains = [columns.wald_misfit() - reading.wald_misfit() for reading in as_ratios]
    if np.isfinite(gains).any():
        return any(gain[np.isfinite(gain)].sum() > 0 for gain in gains)

    # Only positive estimates and limits are left. The widest interval shows its scale best, and
    # suffers least from rounding.
    widths = np.nan_to_num(logged.ci_upper - logged.ci_lower, posinf=0.0)
    seem_ratios = bool((logged.asymmetry() < columns.asymmetry())[widths.argmax()])
    guess = "ratios" if seem_ratios else "coefficients"
    warn(
        "The table does not say whether it holds ratios or coefficients, as from a file or after "
        f"numpy.exp. By its limits it was taken to hold {guess}. To be sure, set its "
        'attrs["exponentiated"] to True or False.'
    )
    return seem_ratios


def _evident_scales(columns: _Columns) -> tuple[Mask, Mask]:
    """Mark the rows that can only be coefficients, and those that can only be ratios."""
    logged = columns.logged()
    can_be_coefficient = columns.has_sign_of_z()
    can_be_ratio = (columns.ci_lower >= 0) & logged.has_sign_of_z()

    # Where the signs allow both, a Wald row shows its scale by its symmetry.
    is_exact = ~columns.is_rounded()
    suggests_coefficient = (
        (columns.ci_lower < 0)
        | (can_be_coefficient & ~can_be_ratio)
        | (is_exact & columns.is_symmetric())
    )
    suggests_ratio = can_be_ratio & (~can_be_coefficient | (is_exact & logged.is_symmetric()))
    return suggests_coefficient & ~suggests_ratio, suggests_ratio & ~suggests_coefficient


@np.errstate(all="ignore")
def confidence_level(table: pd.DataFrame, is_ratio: bool, stated: float) -> float | None:
    """Return the level of a table's intervals: ``stated``, unless the table shows otherwise.

    None means that the table contradicts it, but has several levels or does not show its own.
    """
    if "level" in table.attrs:
        return cast("float | None", table.attrs["level"])
    columns = _Columns.of(table)
    is_exact = ~columns.is_rounded()
    if is_ratio:
        columns = columns.logged()
    shows_degrees = abs(columns.z) < _MOST_TELLING_Z
    levels = _implied_levels(columns, shows_degrees)

    # Wald's limits show their level exactly.
    wald_levels = levels[is_exact & columns.is_symmetric() & np.isfinite(levels) & shows_degrees]
    if len(wald_levels):
        is_one_level = np.ptp(wald_levels) < _LEVEL_TOLERANCE
        return round(float(wald_levels.mean()), 3) if is_one_level else None

    # Profile limits show it only roughly.
    rough_levels = levels[np.isfinite(levels)]
    if not len(rough_levels):
        return stated
    tail_ratio = (1 - np.median(rough_levels)) / (1 - stated)
    low, high = _TAIL_RATIO_RANGE
    return stated if low < tail_ratio < high else None


def _implied_levels(columns: _Columns, shows_degrees: Mask) -> Floats:
    """Return the level at which Wald's limits would be as wide as each row's, shape (rows,).

    The law is Student's t, with the degrees of freedom that turn the row's ``z`` into its p-value.
    Outside ``shows_degrees`` it is the normal.
    """

    def p_value_excess(log_degrees: Floats) -> Floats:
        return columns.p_value - 2 * stdtr(np.exp(log_degrees), -abs(columns.z))

    low, high = (np.full_like(columns.z, end) for end in _LOG_DEGREES_RANGE)
    degrees = np.exp(bisect(p_value_excess, low, high))
    critical = (columns.ci_upper - columns.ci_lower) / (2 * columns.std_error)
    return 2 * np.where(shows_degrees, stdtr(degrees, critical), ndtr(critical)) - 1
