"""A forest plot of raw beside corrected coefficients."""

from __future__ import annotations

import json
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from math import ceil
from textwrap import fill, wrap
from typing import Any, Self

import numpy as np
import pandas as pd

from .._data.coding import Term
from .._inference.estimates import exponentiated
from .._models.base import result_of
from .._result import FitResult
from .._text import counted, listing, plain_label, warn
from .._typing import Floats, Indices
from .plotting import (
    FONT_SIZE,
    POINTS_PER_INCH,
    REFERENCE_LINE,
    escape_dollars,
    import_pyplot,
    nth_color,
    use_log_axis,
)
from .pooling import imputed_fits, is_several_fits, pooled_table
from .table_scale import confidence_level, effect_name, holds_ratios
from .wrappers import unwrap

#: A new figure gets another panel for each so many lines, up to the most that fit side by side.
_LINES_PER_PANEL = 60
_MOST_PANELS = 5
#: What the size of a new figure allows, in inches: for each line of text and each letter, for a
#: panel's bars, and for the margins.
_LINE_INCHES = 0.19
_LETTER_INCHES = 0.065
_BARS_INCHES = 2.9
_SIDE_MARGINS_INCHES = 0.8
_END_MARGINS_INCHES = 1.1
#: A figure is as tall as for this many lines, even if it has fewer.
_LEAST_LINES = 6
#: The space above the first line's middle and below the last one's, in lines.
_END_SPACE = 0.7
#: The space between the axes and a column of text.
_GAP_POINTS = 4
#: This stands in for an infinite limit, and is just within the range of a float.
_LARGEST_FINITE = 1e300
#: One for each of the fits that are drawn together.
_MARKERS = "osD^v"
#: The width of an estimate's marker, and the thickness of its interval's bar.
_MARKER_POINTS = 4
_BAR_POINTS = 1.2
#: A reference level has a hollow circle of about the same size, in front of the line of no effect.
_HOLLOW_MARKER = {"s": 14, "c": "white", "edgecolors": "0.3", "zorder": 3}
#: In font sizes. These are tighter than matplotlib's, so that two entries fit above the bars.
_LEGEND_GAPS = {"columnspacing": 1.0, "handletextpad": 0.2}
#: The note below the axes wraps at this many letters, which is about the width of the bars.
_NOTE_LETTERS = 44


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
        So are the differences from :func:`adjusted_risk` or :func:`adjusted_mean` or, with
        ``exponentiate``, their ratios. Any columns ``rows`` and ``events`` are printed. A dict
        of such tables with different ``by`` is drawn one under another.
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
        self._fit_names: list[Any] = []
        self._spline_terms: list[str] = []
        self._stacked: dict[Any, pd.DataFrame] = {}
        if isinstance(table, Mapping):
            named = {name: _drawable(one, exponentiate) for name, one in table.items()}
            if _are_other_subgroups(list(named.values())):
                self._stacked = named
                table = _joined([_unlabelled(one) for one in named.values()])
                self._fit_of_row = np.zeros(len(table), dtype=np.intp)
            else:
                self._fit_names = list(named)
                table, self._fit_of_row = _side_by_side(named)
        else:
            table = _drawable(table, exponentiate)
            self._fit_of_row = np.zeros(len(table), dtype=np.intp)

        table = table.copy(deep=False)  # so that the user's ``attrs`` stay as they are
        is_ratio = holds_ratios(table)
        table.attrs["exponentiated"] = is_ratio
        table_level = confidence_level(table, is_ratio, level)
        self.table = exponentiated(table) if exponentiate else table
        self.level = table_level or level
        self._knows_level = table_level is not None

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
        is_several = isinstance(estimator, Mapping)
        fits = estimator if is_several else {"": estimator}
        tables = {}
        spline_terms = []
        for name, fit in fits.items():
            tables[name], terms = _coefficient_rows(fit, level, feature_names)
            spline_terms += terms

        display = cls(tables if is_several else tables[""], level=level, exponentiate=exponentiate)
        display._spline_terms = list(dict.fromkeys(spline_terms))  # each once, in order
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
        if self._stacked:
            lines = list(_stacked_lines(self._stacked, self.table))
        else:
            lines = list(forest_lines(self.table, merge=bool(self._fit_names)))
        n_panels = 1
        if ax is None:
            n_panels = min(ceil(len(lines) / _LINES_PER_PANEL), _MOST_PANELS)
        per_panel = ceil(len(lines) / n_panels)
        panels = [lines[start : start + per_panel] for start in range(0, len(lines), per_panel)]
        height = max(sum(line.height for line in panel) for panel in panels)
        if ax is None:
            size = _figure_size(lines, n_panels, height)
            _, ax = plt.subplots(1, len(panels), figsize=size, sharex=True, layout="constrained")

        axes = np.atleast_1d(ax)
        for panel_ax, panel in zip(axes, panels, strict=False):
            self._draw_panel(panel_ax, panel, height)
        self._draw_legend(axes[0])
        self.ax_ = ax
        self.figure_ = axes[0].figure
        return self

    def _draw_panel(self, ax: Any, lines: list[Line], height: float) -> None:
        """Draw one panel of the plot: its ``lines`` from the top down, with their bars and text.

        ``height`` is that of the tallest panel, in lines of text. All panels take it, so that
        their lines are equally spaced.
        """
        heights = np.array([line.height for line in lines])
        y = np.cumsum(heights) - (heights + 1) / 2  # each line's middle; 0 for a plain first one

        is_ratio = bool(self.table.attrs.get("exponentiated"))
        ratio_name = self.table.attrs.get("ratio")
        if is_ratio:
            no_effect = 1
            quantity = ratio_name or "ratio"
            use_log_axis(ax, self.table)
        else:
            no_effect = 0
            quantity = effect_name(self.table)
        ax.axvline(no_effect, **REFERENCE_LINE)

        rows = [line.row for line in lines if line.row is not None]
        has_row = [line.row is not None for line in lines]
        self._draw_estimates(ax, rows, y[has_row], is_ratio=is_ratio)

        reference_y = y[[line.numbers == "reference" for line in lines]]
        reference_x = np.full_like(reference_y, no_effect)
        ax.scatter(reference_x, reference_y, **_HOLLOW_MARKER)

        ax.set_ylim(height - (1 - _END_SPACE), -_END_SPACE)
        ax.set_xlabel(quantity, fontsize=FONT_SIZE)
        ax.tick_params(axis="x", labelsize=FONT_SIZE)
        ax.spines[["left", "right", "top"]].set_visible(False)
        _write_labels(ax, y, lines)

    def _draw_estimates(self, ax: Any, rows: list[int], y: Floats, *, is_ratio: bool) -> None:
        """Draw the intervals and the estimates of some rows of the table, at the heights ``y``."""
        table = self.table.iloc[rows]
        fit_of_row = self._fit_of_row[rows]
        limits = table[["ci_lower", "ci_upper"]].astype(np.float64)
        if is_ratio:  # a log axis can show neither 0 nor infinity
            limits = limits.clip(1 / _LARGEST_FINITE, _LARGEST_FINITE)
        colors = [nth_color(fit) for fit in fit_of_row]
        ax.hlines(y, limits["ci_lower"], limits["ci_upper"], colors=colors, linewidth=_BAR_POINTS)

        if self._knows_level:
            single_label = f"corrected, {100 * self.level:g}% interval"
        else:
            single_label = "corrected, with interval"
        for fit, name in enumerate(self._fit_names or [single_label]):
            in_fit = fit_of_row == fit
            marker = _MARKERS[fit % len(_MARKERS)]
            x = table["estimate"][in_fit]
            ax.plot(
                x,
                y[in_fit],
                marker,
                color=nth_color(fit),
                markersize=_MARKER_POINTS,
                label=str(name),
            )
        if not self._fit_names and "raw_estimate" in table:
            ax.plot(
                table["raw_estimate"], y, "x", color="C1", markersize=_MARKER_POINTS, label="raw"
            )

    def _draw_legend(self, ax: Any) -> None:
        """Put the legend above the axes, and a note on any splines below them."""
        ax.legend(
            loc="lower center",
            bbox_to_anchor=(0.5, 1),
            ncols=2,
            **_LEGEND_GAPS,
            frameon=False,
            fontsize=FONT_SIZE,
        )
        if self._spline_terms:
            splines = ", ".join(self._spline_terms)
            note = fill(f"Splines are not shown: {splines}", width=_NOTE_LETTERS)
            ax.set_xlabel(f"{ax.get_xlabel()}\n{escape_dollars(note)}", fontsize=FONT_SIZE)


def _figure_size(lines: list[Line], n_panels: int, height: float) -> tuple[float, float]:
    """Return a figure's width and height in inches, given its tallest panel's height in lines."""
    label_letters = max(len(text) for line in lines for text in line.label.split("\n"))
    number_letters = max(len(line.numbers) for line in lines)
    count_letters = max(len(line.counts) for line in lines)
    panel_inches = _BARS_INCHES + _LETTER_INCHES * (label_letters + number_letters + count_letters)
    return (
        _SIDE_MARGINS_INCHES + n_panels * panel_inches,
        _END_MARGINS_INCHES + _LINE_INCHES * max(height, _LEAST_LINES),
    )


def _write_labels(ax: Any, y: Any, lines: list[Line]) -> None:
    """Set the names flush left, and the numbers on the right."""
    ax.set_yticks(y, [line.label for line in lines], fontsize=FONT_SIZE, ha="left")
    labels = ax.get_yticklabels()
    for label, line in zip(labels, lines, strict=True):
        label.set_fontweight("bold" if line.is_heading else "normal")
    # A label that is flush left starts at its tick, so all move out by the width of the widest.
    ax.tick_params(axis="y", length=0, pad=_widest_points(ax, labels) + _GAP_POINTS)

    numbers = _write_on_right(ax, y, [line.numbers for line in lines], _GAP_POINTS)
    if any(line.counts for line in lines):
        pad = _widest_points(ax, numbers) + 3 * _GAP_POINTS
        _write_on_right(ax, y, [line.counts for line in lines], pad)
    ax.grid(axis="y", color="0.93")
    ax.set_axisbelow(True)


def _write_on_right(ax: Any, y: Any, texts: list[str], pad: float) -> Any:
    """Set a column of text ``pad`` points to the right of the axes, and return its labels."""
    column = ax.secondary_yaxis("right")
    column.set_yticks(y, texts, fontsize=FONT_SIZE)
    column.tick_params(length=0, pad=pad)
    column.spines["right"].set_visible(False)
    return column.get_yticklabels()


def _widest_points(ax: Any, labels: Any) -> float:
    widest_pixels = max(label.get_window_extent().width for label in labels)
    return float(widest_pixels * POINTS_PER_INCH / ax.figure.dpi)


# --- The table to draw
#
# A table of comparisons has these ``attrs``, beside a summary's:
#
# reference          the value against which every row is compared
# by                 the level of the index that has the subgroups
# rows, events       the count of each, by subgroup
# several_arms       whether those counts take in more values than a comparison's two
# has_follow_up      whether the events include those after the table's time
# interaction        the p-value that the subgroups are alike, or a dict of them by time or class
# ratio_interaction  the same for the ratios of an adjusted table
# comparisons        the number of rows that such a test covers
# origins            the index as it was made, with a number from each row: see ``record_origins``


def record_origins(table: pd.DataFrame, column: str) -> None:
    """Keep a table's index in its ``attrs``, beside the numbers of one column.

    The counts and the tests in ``attrs`` go by label, and pandas leaves them as they are when the
    user renames the labels. A row's number then tells what it was.
    """
    if table.index.nlevels > 1:
        table.attrs["origins"] = {
            "names": list(table.index.names),
            "keys": table.index.tolist(),
            "numbers": table[column].tolist(),
        }


def _origins(table: pd.DataFrame, column: str) -> pd.MultiIndex | None:
    """Return each row's labels as ``record_origins`` kept them, or None if some are not known."""
    record = table.attrs.get("origins")
    if record is None:
        return None
    keys = []
    for own_key, number in table[column].items():
        is_same = np.isclose(record["numbers"], number, rtol=0, atol=0, equal_nan=True)
        candidates = list(compress(record["keys"], is_same))
        if own_key in candidates:
            keys.append(own_key)
        elif len(candidates) == 1:
            keys.append(candidates[0])
        else:
            return None
    return pd.MultiIndex.from_tuples(keys, names=record["names"])


def _has_own_levels(table: pd.DataFrame, origins: pd.MultiIndex | None) -> bool:
    """Tell whether a table's index has all the levels that it was made with, in their order.

    The plot tells a subgroup from a time by its place, and could not name one that was dropped.
    """
    if "origins" not in table.attrs:
        return True
    names = table.attrs["origins"]["names"]
    if table.index.nlevels != len(names):
        return False
    for place, name in enumerate(table.index.names):
        if name in names and name != names[place]:
            return False
        if origins is not None:
            # Whatever its name and its labels now are, a level divides the rows as it did.
            groups_now, _ = pd.factorize(table.index.codes[place])
            groups_as_made, _ = pd.factorize(origins.codes[place])
            if not np.array_equal(groups_now, groups_as_made):
                return False
    return True


_KEEP_LEVELS = (
    "The table's index has lost or moved a level, as by xs or swaplevel, so the plot cannot say "
    "what each row is of. Select rows by xs(..., drop_level=False), and keep the levels' order."
)


def check_levels_of_curves(table: pd.DataFrame) -> None:
    """Warn if a table from ``effects`` no longer has the levels that name its curves."""
    if not _has_own_levels(table, origins=None):
        warn(_KEEP_LEVELS)


def _drawable(table: pd.DataFrame, exponentiate: bool) -> pd.DataFrame:
    """Restate a table of adjusted averages as one from ``effects``, and describe any subgroups.

    It then holds the differences or the ratios, with any time or class first in its index.
    """
    if "estimate" in table:
        origins = _origins(table, "ci_upper")
        if not _has_own_levels(table, origins):
            warn(f"{_KEEP_LEVELS} It was drawn without any sizes or test, so check its labels.")
            return table
        return _with_subgroups(table, origins, "interaction", by_level=-2, occasion_level=0)

    quantity = "ratio" if exponentiate else "difference"
    _check_adjusted_table(table, quantity)
    # The reference, against itself, has an interval of no width at 0.
    is_reference = (table[["difference", "difference_lower", "difference_upper"]] == 0).all(axis=1)
    if is_reference.all():
        raise ValueError("The table has no comparison to draw. Give at least two values.")
    compared = table.loc[~is_reference]
    origins = _origins(compared, "difference_upper")
    references = table.index[is_reference].get_level_values(-1)
    is_last_compared = not compared.index.get_level_values(-1).isin(references).any()
    if not (is_last_compared and _has_own_levels(compared, origins)):
        raise ValueError(_KEEP_LEVELS)
    if compared[quantity].isna().any():
        raise ValueError("Some averages are not positive, and have no ratio. Draw the differences.")

    names = {quantity: "estimate", f"{quantity}_lower": "ci_lower", f"{quantity}_upper": "ci_upper"}
    kept = [*names, *table.columns.intersection(["rows", "events"])]
    drawn = compared[kept].rename(columns=names)
    test = "ratio_interaction" if exponentiate else "interaction"
    drawn = _with_subgroups(drawn, origins, test, by_level=0, occasion_level=1)

    reference = references[0] if len(references) else None
    against = "its reference" if reference is None else _label(reference)
    drawn.columns.name = f"{table.index.names[-1]} against {against}"

    if drawn.index.nlevels == 3:  # from (subgroup, occasion, value), keeping the order within each
        occasions, _ = pd.factorize(drawn.index.get_level_values(1))
        drawn = drawn.iloc[np.argsort(occasions, kind="stable")].swaplevel(0, 1)
    defaults = {"effect": "difference", "ratio": "ratio"}
    drawn.attrs = defaults | table.attrs | {"reference": reference, "exponentiated": exponentiate}
    return drawn


def _check_adjusted_table(table: pd.DataFrame, quantity: str) -> None:
    """Refuse a table that lacks the columns or the index to draw its differences or its ratios."""
    needed = [
        f"{name}{end}" for name in ("difference", quantity) for end in ("", "_lower", "_upper")
    ]
    if not set(needed) <= set(table.columns):
        raise ValueError(
            "The table needs the column estimate, as a summary has, or else an adjusted table's "
            f"{listing(dict.fromkeys(needed), 6)}. Pass it with all its columns."
        )
    if None in table.index.names:
        raise ValueError(
            "An adjusted table needs its own index, and this one has a level with no name. Pass "
            "several tables as a dict, without pandas.concat. From a file, read it with index_col."
        )


def _with_subgroups(
    table: pd.DataFrame,
    origins: pd.MultiIndex | None,
    test: str,
    *,
    by_level: int,
    occasion_level: int,
) -> pd.DataFrame:
    """Add what a table knows of its subgroups as columns, which stay with their rows.

    They are ``rows`` and ``events``; ``counted``, which says what those take in; ``tested``, which
    numbers the sets of rows that have one test; and ``interaction``, the p-value that ``attrs``
    has for that set under the name ``test``. The two levels are positions in ``origins``.
    """
    attrs = table.attrs
    if "by" not in attrs:
        return table
    if origins is None:
        warn(
            "The table's rows are no longer those that were computed, as after rounding or "
            "scaling. So the subgroups' sizes and the test of interaction are left out. Draw the "
            "table as it came, which the plot rounds itself, or add the columns rows and events."
        )
        return table

    subgroups = origins.get_level_values(by_level)
    columns: dict[str, Any] = {
        name: [attrs[name].get(subgroup, np.nan) for subgroup in subgroups]
        for name in ("rows", "events")
        if name in attrs and name not in table
    }
    scope = []
    if "events" in columns and attrs.get("has_follow_up"):
        scope.append("in all follow-up")
    if columns and attrs["several_arms"]:
        scope.append(f"of any {origins.names[-1]}")
    if scope:
        columns["counted"] = ", ".join(scope)

    if isinstance(attrs[test], dict):
        occasions = origins.get_level_values(occasion_level)
        columns["tested"], _ = pd.factorize(occasions)
        columns["interaction"] = [attrs[test][occasion] for occasion in occasions]
    else:
        columns["tested"] = 0
        columns["interaction"] = attrs[test]
    return table.assign(**columns)


def _coefficient_rows(
    estimator: Any, level: float, names: Sequence[str] | None
) -> tuple[pd.DataFrame, list[str]]:
    """Return the summary's rows for a fit's coefficients, and the names of the terms left out.

    Those are the splines. The fits to several imputations are pooled.
    """
    if is_several_fits(estimator):
        results = imputed_fits(estimator)
        fit_result = results[0]
        table = pooled_table(results, level, names, exponentiate=False)
    else:
        model, _, known_names = unwrap(estimator)
        fit_result = result_of(model)
        table = model.summary(level, known_names if names is None else names)

    estimates = fit_result.estimates
    splines = _spline_terms(fit_result)
    spline_columns = [j for term in splines for j in term.span]
    shown = np.setdiff1d(estimates.columns, spline_columns).astype(np.intp)
    return table.iloc[estimates.every_row_of(shown)], [term.name for term in splines]


def _spline_terms(fit_result: FitResult) -> list[Term]:
    """Return a formula's terms that hold a basis: a variable of several columns, but no factor."""
    coding = fit_result.coding
    if not coding.formula:
        return []
    splines = []
    for term, parts in zip(coding.terms, coding.formula.parts, strict=False):
        if any(len(variable.labels or ()) > 1 and not variable.is_factor for variable, _ in parts):
            splines.append(term)
    return splines


def _side_by_side(named_tables: Mapping[str, pd.DataFrame]) -> tuple[pd.DataFrame, Indices]:
    """Join tables so that each coefficient's rows are neighbours.

    Return the joined table, and for each of its rows the index of the table that it came from.
    """
    tables = list(named_tables.values())
    joined = _joined(tables)
    table_of_row = np.repeat(np.arange(len(tables)), [len(table) for table in tables])
    coefficient_of_row, _ = pd.factorize(joined.index)  # numbered as they first appear
    order = np.argsort(coefficient_of_row, kind="stable")
    return joined.iloc[order], table_of_row[order]


def _joined(tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Put tables one under another, with the ``attrs`` that they share."""
    _warn_if_unlike(tables)
    joined = pd.concat(tables)
    joined.attrs = {
        key: value
        for key, value in tables[0].attrs.items()
        if all(table.attrs.get(key) == value for table in tables)
    }
    for quantity in ("effect", "ratio"):
        names = _stated(tables, quantity)
        if len(names) > 1:
            joined.attrs[quantity] = " or ".join(names)
    if len(_stated(tables, "level")) > 1:
        joined.attrs["level"] = None
    joined.attrs["references"] = json.dumps(_merged_references(tables))
    return joined


def _unlabelled(table: pd.DataFrame) -> pd.DataFrame:
    """Give a table a flat index and no title, so that it can be joined to any other."""
    return table.set_axis(table.index.to_flat_index()).rename_axis(columns=None)


def _are_other_subgroups(tables: list[pd.DataFrame]) -> bool:
    """Tell whether tables of effects are indexed by different columns, and so share no line."""
    indices = {(table.attrs.get("by"), *table.index.names) for table in tables}
    return len(indices) > 1 and all(_has_one_reference(table) for table in tables)


def _stated(tables: list[pd.DataFrame], key: str) -> list[Any]:
    """Return the distinct values that the tables' ``attrs`` have for a key, in their order."""
    values = dict.fromkeys(table.attrs.get(key) for table in tables)
    return [value for value in values if value is not None]


def _warn_if_unlike(tables: list[pd.DataFrame]) -> None:
    effects = _stated(tables, "ratio" if tables[0].attrs.get("exponentiated") else "effect")
    if len(effects) > 1:
        warn(f"The fits have different effects, {listing(effects)}, but share one axis.")
    titles = {table.columns.name for table in tables} - {None}
    if len(titles) > 1:
        warn(f"The tables are of different things, {listing(sorted(titles))}, but share one axis.")
    levels = _stated(tables, "level")
    if len(levels) > 1:
        warn(f"The tables have different levels, {listing(levels)}, but share one axis.")


def _references(table: pd.DataFrame) -> dict[str, list[str]]:
    """Map the name of each row that is a factor's level to that factor and its reference level."""
    references: dict[str, list[str]] = json.loads(table.attrs.get("references", "{}"))
    return references


def _merged_references(tables: list[pd.DataFrame]) -> dict[str, list[str]]:
    merged: dict[str, list[str]] = {}
    for table in tables:
        for name, reference in _references(table).items():
            if name in merged and merged[name] != reference:
                raise ValueError(
                    "The fits give a factor different reference levels. Make them the same."
                )
            merged[name] = reference
    return merged


# --- The lines of the plot: what each says, and where it stands


#: A label wraps at this many letters, and each further line of it adds this much to its height.
_LABEL_LETTERS = 36
_WRAPPED_HEIGHT = 0.7
_INDENT = "    "
#: A smaller p-value is printed as a bound.
_LEAST_PRINTED_P = 0.001
#: Numbers get enough decimals for an interval to span 10**0.7, or five, units of the last one.
_INTERVAL_DIGITS = 0.7
#: A narrower interval gets no more decimals than one of this width.
_NARROWEST_PRINTED = 1e-8
#: From this size on, a number is printed with an exponent.
_LARGE_NUMBER = 1e4


@dataclass(frozen=True)
class Line:
    """A coefficient, a factor's heading, or its reference level."""

    label: str  # the text on the left
    numbers: str = ""  # the text on the right
    row: int | None = None  # of the table, if the line has an estimate
    is_heading: bool = False
    counts: str = ""  # a subgroup's rows and events, further to the right

    @property
    def height(self) -> float:
        return 1 + _WRAPPED_HEIGHT * self.label.count("\n")


def forest_lines(table: pd.DataFrame, *, merge: bool = False) -> Iterator[Line]:
    """Yield the lines from the top down, with any test of interaction under its subgroups.

    With ``merge``, several fits stand side by side. A run of rows that have the same name is then
    labelled only once, and no test is shown.
    """
    tests = {} if merge else _interaction_tests(table)
    is_joint = len(tests) == 1 and "raw_estimate" in table and table.index.nlevels == 3
    label = "interaction, in any class" if is_joint else "interaction"
    for line in _estimate_lines(table, merge=merge):
        yield line
        if line.row in tests:
            yield Line(_wrapped(label, _INDENT), _p_value_text(tests[line.row]))


def _stacked_lines(named_tables: dict[Any, pd.DataFrame], joined: pd.DataFrame) -> Iterator[Line]:
    """Yield each table's lines in turn, with its name, and with the numbers of the ``joined``."""
    start = 0
    for name, table in named_tables.items():
        block = joined.iloc[start : start + len(table)].set_axis(table.index)
        block.columns = block.columns.rename(table.columns.name)
        block.attrs = table.attrs | {"exponentiated": joined.attrs["exponentiated"]}
        yield Line(_wrapped(str(name)), is_heading=True)
        for line in forest_lines(block):
            yield line if line.row is None else replace(line, row=start + line.row)
        start += len(table)


def _interaction_tests(table: pd.DataFrame) -> dict[int | None, float]:
    """Map the last row of each set of subgroups to the p-value of their interaction.

    Each of any times or classes has its own. A test is left out unless all its rows are drawn.
    """
    if "tested" not in table:
        return {}
    tests: dict[int | None, float] = {}
    for number in table["tested"].dropna().unique():
        rows = np.flatnonzero(table["tested"] == number)
        if len(rows) == table.attrs["comparisons"]:
            tests[int(rows[-1])] = float(table["interaction"].iloc[rows[-1]])
    return tests


def _estimate_lines(table: pd.DataFrame, *, merge: bool) -> Iterator[Line]:
    """Yield a line for each row of a table, and the headings between them.

    A heading opens each block of rows, such as a class. A factor's levels are indented under its
    name and its reference level. ``merge`` is as in ``forest_lines``.
    """
    is_ratio = bool(table.attrs.get("exponentiated"))
    keys = table.index.tolist()
    references = _references(table)
    open_reference = None  # that of the factor whose levels are being listed

    for row, (key, cells) in enumerate(table.iterrows()):
        is_dropped = bool(np.isnan(cells["estimate"]))
        numbers = "" if is_dropped else _estimate_text(cells, is_ratio)
        if merge and row > 0 and key == keys[row - 1]:
            yield Line("", numbers, row, counts=_counts_text(cells))
            continue

        heading, name = _heading_and_name(table, row)
        if heading and (row == 0 or heading != _heading_and_name(table, row - 1)[0]):
            yield Line(_wrapped(heading), is_heading=True)
            open_reference = None

        reference = references.get(name)
        if reference:
            factor, reference_level = reference
            if reference != open_reference:
                yield Line(_wrapped(plain_label(factor)), is_heading=True)
                yield Line(_wrapped(reference_level, _INDENT), "reference")
            name = name[len(factor) + 1 : -1]  # from "factor[level]" to "level"
        open_reference = reference

        label = plain_label(name)
        if is_dropped:
            label += " (dropped)"
        indent = _INDENT if reference or _has_one_reference(table) else ""
        yield Line(_wrapped(label, indent), numbers, row, counts=_counts_text(cells))


def _counts_text(cells: Any) -> str:
    counts = {noun: cells.get(f"{noun}s") for noun in ("row", "event")}
    phrases = [counted(round(count), noun) for noun, count in counts.items() if pd.notna(count)]
    if pd.notna(cells.get("counted")):
        phrases.append(cells["counted"])
    return ", ".join(phrases)


def _label(value: Any) -> str:
    return f"{value:g}" if isinstance(value, float) else str(value)


def _has_one_reference(table: pd.DataFrame) -> bool:
    """Tell whether a table compares values of one column, as from ``effects`` or ``_drawable``."""
    return "reference" in table.attrs


def _heading_and_name(table: pd.DataFrame, row: int) -> tuple[str, str]:
    """Return the heading of a row's block, which may be empty, and the row's own name.

    The index of a summary has the coefficient. That of a table from ``effects`` has the value of
    the varied column, after any subgroup. Either may begin with a class, and a table of adjusted
    averages with a time.
    """
    key = table.index[row]
    level_names = list(table.index.names)
    key_parts = key if isinstance(key, tuple) else [key]
    labels = [_label(part) for part in key_parts]
    title = str(table.columns.name or "")

    is_named_occasion = level_names[0] in ("class", "time") and len(labels) > 1
    is_occasion = is_named_occasion or (_has_one_reference(table) and len(labels) == 3)
    is_subgroup = len(labels) == 2 and "by" in table.attrs
    prefix = ""
    if is_occasion and not is_subgroup:
        if "raw_estimate" not in table:
            prefix = f"{level_names[0]} {labels.pop(0)}, "
        elif level_names[0] != "time":
            # A multinomial fit's title goes on from its class, as in "III against I".
            prefix = f"{labels.pop(0)} "

    if not _has_one_reference(table):
        heading = prefix + title if prefix else ""
        return heading, ", ".join(labels)
    if len(labels) == 1:
        return prefix + title, labels[0]

    subgroup = f"{level_names[-2]} {labels[0]}"
    value = labels[1]
    column = level_names[-1]
    if len(table.index.unique(-1)) > 1 or f"{column} against" not in title:
        return prefix + title, f"{subgroup}: {value}"
    # All rows have the same value, so the heading names it once.
    title = title.replace(f"{column} against", f"{column}: {value} against")
    return prefix + title, subgroup


def _estimate_text(cells: Any, is_ratio: bool) -> str:
    """Print an estimate and its limits, with enough decimals to tell them apart."""
    estimate, lower, upper = cells[["estimate", "ci_lower", "ci_upper"]].to_numpy(dtype=np.float64)
    width = upper - min(lower, _LARGEST_FINITE)  # since both may be infinite
    if np.isnan(width) or width == 0:  # as for a row with no limits, or a reference
        width = 1.0
    width = np.clip(width, _NARROWEST_PRINTED, 1.0)
    decimals = max(2, int(np.ceil(_INTERVAL_DIGITS - np.log10(width))))
    last_decimal = 10.0**-decimals

    def text(value: float) -> str:
        is_tiny_ratio = is_ratio and value < last_decimal
        if abs(value) >= _LARGE_NUMBER or is_tiny_ratio:
            return f"{value:.2g}"
        return f"{value:z.{decimals}f}"

    return f"{text(estimate)} ({text(lower)} to {text(upper)})"


def _p_value_text(p_value: float) -> str:
    if np.isnan(p_value):
        return "not tested"
    if p_value < _LEAST_PRINTED_P:
        return f"p < {_LEAST_PRINTED_P}"
    return f"p = {p_value:.2g}"


def _wrapped(text: str, indent: str = "") -> str:
    lines = wrap(text, _LABEL_LETTERS, initial_indent=indent, subsequent_indent=indent)
    return escape_dollars("\n".join(lines))
