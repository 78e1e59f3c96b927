"""A forest plot of raw beside corrected coefficients."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from textwrap import fill, wrap
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtr

from .._inference.estimates import exponentiated
from .._likelihood.families import bisect
from .._models.base import result_of
from .._text import listing, plain_label, warn
from .._typing import Floats, Indices, Mask
from .plotting import import_pyplot, use_log_axis
from .pooling import is_list_of_fits, pooled_summary
from .wrappers import unwrap

_ROW_INCHES, _ROWS_PER_PANEL, _POINTS = 0.19, 60, 8


class CoefficientDisplay:
    """Forest plot of corrected coefficients and their intervals, beside the raw ones.

    A factor's levels stand under its name, with its reference, and the numbers beside the bars.
    Create it with :meth:`from_estimator`, or from the feature rows of any ``summary()``,
    such as the bootstrap's.

    Parameters
    ----------
    table : DataFrame, or dict of them
        One row for each coefficient, with the columns of ``summary()``. Several may be joined by
        ``pandas.concat``. A dict of named tables, such as crude and adjusted, is drawn with each
        coefficient's rows together. A table from :func:`effects` is drawn as one of subgroups.
    level : float, default=0.95
        The confidence level for the legend, if the table does not show its own.
    exponentiate : bool, default=False
        Whether to draw ratios, on a log axis. A table of ratios is always drawn so.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    ax_ : matplotlib Axes, or ndarray of them
        The axes. More than 60 lines are set in several panels, on one scale.
    """

    def __init__(self, table: Any, *, level: float = 0.95, exponentiate: bool = False) -> None:
        self._fits, self._left_out = list(table) if isinstance(table, Mapping) else [], list[str]()
        self._fit_of = np.zeros(len(table), dtype=np.intp)
        if self._fits:
            table, self._fit_of = _side_by_side(table)
        table = table.copy(deep=False)
        table.attrs["exponentiated"] = is_ratio = holds_ratios(table)
        shown_level = confidence_level(table, is_ratio, level)
        self.table = exponentiated(table) if exponentiate else table
        self.level, self._knows_level = shown_level or level, shown_level is not None

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        *,
        level: float = 0.95,
        feature_names: Sequence[str] | None = None,
        ax: Any = None,
        exponentiate: bool = False,
    ) -> Self:
        """Draw the coefficients of a fitted estimator.

        Parameters
        ----------
        estimator : estimator, or dict of them
            A fitted estimator of this package, or a pipeline or search that ends in one. A list
            of fits to imputations is pooled. The coefficients of a spline's basis are no ratios,
            so a note takes their place.
        level : float, default=0.95
            Confidence level.
        feature_names : sequence of str, default=None
            Names in place of those that the estimator or pipeline knows.
        ax : matplotlib Axes, default=None
            Where to draw all the features. By default a figure is sized to fit them.
        exponentiate : bool, default=False
            Whether to draw odds, hazard or time ratios, on a log axis.

        Returns
        -------
        CoefficientDisplay
            The drawn display.
        """
        fits = estimator if isinstance(estimator, Mapping) else {"": estimator}
        found = {name: _features(fit, level, feature_names) for name, fit in fits.items()}
        tables = {name: table for name, (table, _) in found.items()}
        display = cls(
            tables if fits is estimator else tables[""], level=level, exponentiate=exponentiate
        )
        display._left_out = list(
            dict.fromkeys(term for _, terms in found.values() for term in terms)
        )
        return display.plot(ax=ax)

    def plot(self, *, ax: Any = None) -> Self:
        """Draw the table.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw all the features. By default a figure is sized to fit them.

        Returns
        -------
        CoefficientDisplay
            This display.
        """
        plt = import_pyplot()
        if not len(self.table):
            raise ValueError(
                "There is no coefficient to draw, as when every column of X is one of the strata. "
                "For a spline, use EffectDisplay."
            )
        lines = list(forest_lines(self.table, merge=bool(self._fits)))
        panels = 1 if ax is not None else int(np.clip(np.ceil(len(lines) / _ROWS_PER_PANEL), 1, 5))
        rows = -(-len(lines) // panels)
        parts = [lines[start : start + rows] for start in range(0, len(lines), rows)]
        height = max(sum(line.height for line in part) for part in parts)
        if ax is None:
            letters = max(len(text) for line in lines for text in line.label.split("\n"))
            letters += max(len(line.numbers) for line in lines)
            size = (0.8 + panels * (2.9 + 0.065 * letters), 1.1 + _ROW_INCHES * max(height, 6))
            _, ax = plt.subplots(1, len(parts), figsize=size, sharex=True, layout="constrained")
        axes = np.atleast_1d(ax)
        for axis, part in zip(axes, parts, strict=False):
            self._draw(axis, part, height)
        place = {"loc": "lower center", "bbox_to_anchor": (0.5, 1), "columnspacing": 1.0}
        axes[0].legend(**place, ncols=2, frameon=False, fontsize=_POINTS, handletextpad=0.2)
        if self._left_out:
            note = fill(f"Splines are not shown: {', '.join(self._left_out)}", 44).replace(
                "$", r"\$"
            )
            axes[0].set_xlabel(f"{axes[0].get_xlabel()}\n{note}", fontsize=_POINTS)
        self.ax_, self.figure_ = ax, axes[0].figure
        return self

    def _draw(self, ax: Any, lines: list[Line], height: float) -> None:
        heights = np.array([line.height for line in lines])
        places = np.cumsum(heights) - (heights + 1) / 2
        place = places[[line.row is not None for line in lines]]
        table = self.table.iloc[rows := [line.row for line in lines if line.row is not None]]
        limits, ratio = table[["ci_lower", "ci_upper"]], self.table.attrs.get("ratio")
        quantity = f"log {ratio}" if ratio else "coefficient"
        if is_ratio := bool(self.table.attrs.get("exponentiated")):
            limits, quantity = limits.clip(1e-300, 1e300), ratio or "ratio"
            use_log_axis(ax, self.table)
        ax.axvline(int(is_ratio), color="0.6", linewidth=0.8)
        fit_of = self._fit_of[rows]
        colours = [f"C{fit % 10}" for fit in fit_of]
        ax.hlines(place, limits["ci_lower"], limits["ci_upper"], colors=colours, linewidth=1.2)
        label = f"corrected, {f'{100 * self.level:g}%' if self._knows_level else 'with'} interval"
        for fit, name in enumerate(self._fits or [label]):
            style = {"color": f"C{fit % 10}", "markersize": 4, "label": str(name)}
            ax.plot(
                table["estimate"][fit_of == fit], place[fit_of == fit], "osD^v"[fit % 5], **style
            )
        if not self._fits:
            ax.plot(table["raw_estimate"], place, "x", color="C1", markersize=4, label="raw")
        references = places[[line.numbers == "reference" for line in lines]]
        ax.scatter(0 * references + is_ratio, references, 14, "white", edgecolors="0.3", zorder=3)
        ax.set_ylim(height - 0.3, -0.7)
        ax.set_xlabel(quantity, fontsize=_POINTS)
        ax.tick_params(axis="x", labelsize=_POINTS)
        ax.spines[["left", "right", "top"]].set_visible(False)
        _label(ax, places, lines)


def _side_by_side(tables: Mapping[str, pd.DataFrame]) -> tuple[pd.DataFrame, Indices]:
    """Join tables so that each coefficient's rows are neighbours. Add the table of each row."""
    parts = [table.copy() for table in tables.values()]
    if len(ratios := {table.attrs.get("ratio") for table in parts} - {None}) > 1:
        warn(f"The fits have different effects, {listing(sorted(ratios))}, but share one axis.")
    if len(titles := {table.columns.name for table in parts} - {None}) > 1:
        warn(f"The tables are of different things, {listing(sorted(titles))}, but share one axis.")
    if len(levels := {table.attrs.get("level") for table in parts} - {None}) > 1:
        warn(f"The tables have different levels, {listing(sorted(levels))}, but share one axis.")
    joined = pd.concat(parts)
    joined.attrs = {
        k: v for k, v in parts[0].attrs.items() if all(t.attrs.get(k) == v for t in parts)
    }
    references = [json.loads(table.attrs.get("references", "{}")) for table in parts]
    merged = {name: own for each in references for name, own in each.items()}
    if any(merged[name] != own for each in references for name, own in each.items()):
        raise ValueError("The fits give a factor different reference levels. Make them the same.")
    joined.attrs["references"] = json.dumps(merged)
    order = np.argsort(pd.factorize(joined.index)[0], kind="stable")
    return joined.iloc[order], np.repeat(np.arange(len(parts)), [len(t) for t in parts])[order]


def _features(
    estimator: Any, level: float, names: Sequence[str] | None
) -> tuple[pd.DataFrame, list[str]]:
    """Return the rows of a fit's coefficients, but for those of a basis, and any such terms."""
    fits = list(estimator) if is_list_of_fits(estimator) else []
    model, _, known = unwrap(fits[0] if fits else estimator)
    table, fit_result = model.summary(level, known if names is None else names), result_of(model)
    if fits:
        table.iloc[:] = pooled_summary(fits, level=level).to_numpy()
    formula, estimates = fit_result.coding.formula, fit_result.estimates
    bases = [
        term
        for term, parts in zip(
            fit_result.coding.terms, formula.parts if formula else (), strict=False
        )
        if any(len(each.labels or ()) > 1 and not each.is_factor for each, _ in parts)
    ]
    shown = np.setdiff1d(estimates.columns, [j for term in bases for j in term.span]).astype(
        np.intp
    )
    return table.iloc[estimates.every_row_of(shown)], [term.name for term in bases]


def _label(ax: Any, places: Any, lines: list[Line]) -> None:
    """Set the names flush left, and the numbers on the right."""
    ax.set_yticks(places, [line.label for line in lines], fontsize=_POINTS, ha="left")
    labels = ax.get_yticklabels()
    for label, line in zip(labels, lines, strict=True):
        label.set_fontweight("bold" if line.is_heading else "normal")
    widest = max(label.get_window_extent().width for label in labels) * 72 / ax.figure.dpi
    ax.tick_params(axis="y", length=0, pad=widest + 4)
    numbers = ax.secondary_yaxis("right")
    numbers.set_yticks(places, [line.numbers for line in lines], fontsize=_POINTS)
    numbers.tick_params(length=0)
    numbers.spines["right"].set_visible(False)
    ax.grid(axis="y", color="0.93")
    ax.set_axisbelow(True)


# --- Its lines: what each says, and where it stands


_WIDTH, _INDENT = 36, "    "


def forest_lines(table: pd.DataFrame, *, merge: bool = False) -> Iterator[Line]:
    """Group the levels of each factor under its name. With ``merge``, name a run of rows once."""
    is_ratio, names = bool(table.attrs.get("exponentiated")), table.index.tolist()
    references, last = json.loads(table.attrs.get("references", "{}")), None
    for row, (name, cells) in enumerate(table.iterrows()):
        is_dropped = bool(np.isnan(cells["estimate"]))
        numbers = "" if is_dropped else _numbers(cells, is_ratio)
        if merge and row and name == names[row - 1]:
            yield Line("", numbers, row)
            continue
        heading, name = _split(table, row)
        if heading and not (row and heading == _split(table, row - 1)[0]):
            yield Line(_wrapped(heading), is_heading=True)
            last = None
        reference, indent = references.get(name), _INDENT * ("reference" in table.attrs)
        if reference:
            factor, level = reference
            if reference != last:
                yield Line(_wrapped(plain_label(factor)), is_heading=True)
                yield Line(_wrapped(level, _INDENT), "reference")
            name, indent = name[len(factor) + 1 : -1], _INDENT
        last = reference
        yield Line(_wrapped(plain_label(name) + " (dropped)" * is_dropped, indent), numbers, row)
    if (chance := table.attrs.get("interaction", np.nan)) >= 0:
        yield Line(
            _wrapped("interaction", _INDENT), "p < 0.001" if chance < 0.001 else f"p = {chance:.2g}"
        )


def _numbers(cells: Any, is_ratio: bool) -> str:
    """Print an estimate and its limits, with enough decimals to tell them apart."""
    values = cells[["estimate", "ci_lower", "ci_upper"]].to_numpy(dtype=np.float64)
    width = np.clip(np.nan_to_num(values[2] - min(values[1], 1e300), nan=1.0), 1e-8, 1.0)
    decimals = max(2, int(np.ceil(0.7 - np.log10(width))))
    first, lower, upper = (
        f"{x:.2g}" if abs(x) >= 1e4 or (is_ratio and x < 10.0**-decimals) else f"{x:.{decimals}f}"
        for x in values
    )
    return f"{first} ({lower} to {upper})"


@dataclass(frozen=True)
class Line:
    """A coefficient, a factor's heading, or its reference level."""

    label: str
    numbers: str = ""
    row: int | None = None  # of the table
    is_heading: bool = False

    @property
    def height(self) -> float:
        return 1 + 0.7 * self.label.count("\n")


def _split(table: pd.DataFrame, row: int) -> tuple[str, str]:
    """Return the heading of a row's block, if it has one, and the row's own name."""
    key, levels = table.index[row], list(table.index.names)
    parts = [
        f"{part:g}" if isinstance(part, float) else str(part)
        for part in (key if isinstance(key, tuple) else [key])
    ]
    heading = str(table.columns.name or "")
    of_class = f"{parts.pop(0)} " if levels[0] == "class" and len(parts) > 1 else ""
    if "reference" not in table.attrs:
        return of_class and of_class + heading, ", ".join(parts)
    if len(parts) == 1:
        return of_class + heading, parts[0]
    # A subgroup, and the value if there are several.
    if len(table.index.unique(-1)) > 1:
        return of_class + heading, f"{levels[-2]} {parts[0]}: {parts[1]}"
    heading = heading.replace(f"{levels[-1]} against", f"{levels[-1]}: {parts[1]} against")
    return of_class + heading, f"{levels[-2]} {parts[0]}"


def _wrapped(text: str, indent: str = "") -> str:
    lines = wrap(text, _WIDTH, initial_indent=indent, subsequent_indent=indent) or [""]
    return "\n".join(lines).replace("$", r"\$")


# --- What the numbers of a table say of it, once pandas or a file has lost its ``attrs``


_COLUMNS = ["estimate", "std_error", "z", "p_value", "ci_lower", "ci_upper"]


@np.errstate(all="ignore")
def holds_ratios(table: pd.DataFrame) -> bool:
    """Tell whether a table is exponentiated, from the scale that explains its tests and limits."""
    estimate, error, z, _, lower, upper = _cells(table)
    log = np.log(estimate)
    can_be_log = np.sign(estimate) * z > -0.05
    can_be_ratio = (lower >= 0) & (np.sign(log) * z > -0.05)
    # Where the signs allow both, a Wald row shows its scale by its symmetry.
    is_log = (lower < 0) | (can_be_log & ~can_be_ratio) | _is_midway(lower, estimate, upper)
    is_ratio = (can_be_ratio & ~can_be_log) | _is_midway(np.log(lower), log, np.log(upper))
    is_ratio &= can_be_ratio
    is_shape = np.array(["(rho)" in str(name) for name in table.index], dtype=np.bool_)
    is_log, is_ratio = is_log & ~is_ratio & ~is_shape, is_ratio & ~is_log & ~is_shape
    if is_log.any() and is_ratio.any():
        raise ValueError(
            f"The table mixes ratios, such as {listing(table.index[is_ratio], 2)}, with "
            f"coefficients, such as {listing(table.index[is_log], 2)}. Give every summary in it "
            "the same exponentiate."
        )
    if is_log.any() or is_ratio.any():
        return bool(is_ratio.any())
    if "exponentiated" in table.attrs or "ratio" in table.attrs:
        return bool(table.attrs.get("exponentiated"))
    as_log, as_ratio = (np.abs(np.log(x / error / z)) for x in (estimate, log * estimate))
    return bool(np.nansum(as_ratio) < np.nansum(as_log))


def _cells(table: pd.DataFrame) -> Floats:
    """Return the columns, with NaN for any that the table lacks."""
    return table.reindex(columns=_COLUMNS).to_numpy(dtype=np.float64).T


def _is_midway(lower: Floats, middle: Floats, upper: Floats) -> Mask:
    return np.abs(lower + upper - 2 * middle) < 1e-7 * (upper - lower)


@np.errstate(all="ignore")
def confidence_level(table: pd.DataFrame, is_ratio: bool, stated: float) -> float | None:
    """Return the level of a table's intervals: ``stated``, unless the table shows otherwise.

    None means that the table contradicts it, but has several levels or does not show its own.
    """
    if "level" in table.attrs:
        return float(table.attrs["level"])
    estimate, error, z, p_value, lower, upper = _cells(table)
    if is_ratio:
        error, estimate, lower, upper = error / estimate, *np.log([estimate, lower, upper])
    # A row's p-value gives away its degrees of freedom.
    degrees = np.exp(
        bisect(lambda x: p_value - 2 * stdtr(np.exp(x), -abs(z)), 0 * z - 1, 0 * z + 20)
    )
    reach = (upper - lower) / (2 * error)
    levels = 2 * np.where(abs(z) < 8, stdtr(degrees, reach), ndtr(reach)) - 1
    is_wald = _is_midway(lower, estimate, upper) & np.isfinite(levels) & (abs(z) < 8)
    if is_wald.any():
        return round(float(levels[is_wald].mean()), 3) if np.ptp(levels[is_wald]) < 2e-3 else None
    # Profile limits show it only roughly.
    known = levels[np.isfinite(levels)]
    return stated if not len(known) or 0.6 < (1 - np.median(known)) / (1 - stated) < 1.4 else None
