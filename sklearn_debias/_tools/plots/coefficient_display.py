"""A forest plot of raw beside corrected coefficients."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from ..._estimators.base import result_of
from ..._inference.summary import exponentiated
from ..unwrap import unwrap
from .forest_rows import Line, forest_lines
from .pyplot import import_pyplot
from .table_scale import confidence_level, holds_ratios

_ROW_INCHES, _ROWS_PER_PANEL, _POINTS = 0.19, 60, 8
#: An axis of ratios ends at most this far beyond the estimates.
_MOST_REACH = 100.0
#: The labels leave an axis about this wide, and a digit under it takes this much.
_AXIS_INCHES, _DIGIT_INCHES = 2.9, 0.09


class CoefficientDisplay:
    """Forest plot of corrected coefficients and their intervals, beside the raw ones.

    A factor's levels stand under its name, with its reference, and the numbers beside the bars.
    Create it with :meth:`from_estimator`, or from the feature rows of any ``summary()``,
    such as the bootstrap's.

    Parameters
    ----------
    table : DataFrame
        One row for each coefficient, with the columns of ``summary()``. Several may be joined by
        ``pandas.concat``.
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

    def __init__(
        self, table: pd.DataFrame, *, level: float = 0.95, exponentiate: bool = False
    ) -> None:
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
        estimator : estimator
            A fitted estimator of this package, or a pipeline or search that ends in one.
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
        model, _, names = unwrap(estimator)
        table = model.summary(level, names if feature_names is None else feature_names)
        estimates = result_of(model).estimates
        rows = np.arange(len(table)).reshape(-1, np.count_nonzero(estimates.shown) or 1)
        features = table.iloc[rows[:, estimates.rows_of(estimates.columns)].ravel()]
        return cls(features, level=level, exponentiate=exponentiate).plot(ax=ax)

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
                "There is no coefficient to draw, as when every column of X is one of the strata."
            )
        lines = list(forest_lines(self.table))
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
        self.ax_, self.figure_ = ax, axes[0].figure
        return self

    def _draw(self, ax: Any, lines: list[Line], height: float) -> None:
        heights = np.array([line.height for line in lines])
        places = np.cumsum(heights) - (heights + 1) / 2
        place = places[[line.row is not None for line in lines]]
        table = self.table.iloc[[line.row for line in lines if line.row is not None]]
        limits, ratio = table[["ci_lower", "ci_upper"]], self.table.attrs.get("ratio")
        quantity = f"log {ratio}" if ratio else "coefficient"
        if is_ratio := bool(self.table.attrs.get("exponentiated")):
            limits, quantity = limits.clip(1e-300, 1e300), ratio or "ratio"
            _use_log_axis(ax, self.table)
        ax.axvline(int(is_ratio), color="0.6", linewidth=0.8)
        ax.hlines(place, limits["ci_lower"], limits["ci_upper"], color="C0", linewidth=1.2)
        label = f"corrected, {f'{100 * self.level:g}%' if self._knows_level else 'with'} interval"
        ax.plot(table["estimate"], place, "o", color="C0", markersize=4, label=label)
        ax.plot(table["raw_estimate"], place, "x", color="C1", markersize=4, label="raw")
        references = places[[line.numbers == "reference" for line in lines]]
        ax.scatter(0 * references + is_ratio, references, 14, "white", edgecolors="0.3", zorder=3)
        ax.set(ylim=(height - 0.3, -0.7), xlabel=quantity)
        ax.spines[["left", "right", "top"]].set_visible(False)
        _label(ax, places, lines)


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


def _use_log_axis(ax: Any, table: pd.DataFrame) -> None:
    """Label it with plain numbers, as journals do. A vast interval runs off its end."""
    from matplotlib.ticker import NullFormatter

    points = np.append(table[["estimate", "raw_estimate"]].to_numpy(), 1.0).clip(1e-100, 1e100)
    low = np.nanmin([*points, *table["ci_lower"].clip(np.nanmin(points) / _MOST_REACH)])
    high = np.nanmax([*points, *table["ci_upper"].clip(None, np.nanmax(points) * _MOST_REACH)])
    margin = max(high / low, 1.001) ** 0.05
    ax.set(xscale="log", xlim=(low / margin, high * margin))
    inches = ax.get_position().width * ax.figure.get_figwidth()
    ticks = _ratio_ticks(low / margin, high * margin, min(inches, _AXIS_INCHES))
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.xaxis.set_minor_formatter(NullFormatter())


def _ratio_ticks(low: float, high: float, inches: float) -> list[float]:
    """Choose round ratios, the roundest first, each only if its label has room."""
    from matplotlib.ticker import MaxNLocator

    powers = sorted(range(int(np.floor(np.log10(low))), int(np.log10(high)) + 1), key=abs)
    stride = int(np.ceil(len(powers) / 6))
    wanted = [10.0**power for power in powers if power % stride == 0]
    if high < 3000 * low:
        wanted += [digit * 10.0**power for digit in (2, 5) for power in powers]
    if high < 10 * low:
        wanted += [
            t
            for bins in (3, 6)
            for t in MaxNLocator(bins, steps=[1, 2, 5, 10]).tick_values(low, high)
        ]
    scale, ticks = inches / np.log(high / low), list[float]()
    for tick in (float(f"{tick:.10g}") for tick in wanted if low <= tick <= high):
        room = [scale * abs(np.log(tick / other)) for other in ticks]
        needed = [_DIGIT_INCHES * (len(f"{tick:g}{other:g}") / 2 + 1.5) for other in ticks]
        ticks += [tick] * all(np.greater(room, needed))
    return sorted(ticks)
