"""A forest plot of raw beside corrected coefficients."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from .._estimators.base import record_of
from .._inference.summary import exponentiated
from .pyplot import import_pyplot
from .unwrap import unwrap

_ROW_INCHES, _ROWS_PER_PANEL = 0.17, 50


class CoefficientDisplay:
    """Forest plot of corrected coefficients and their intervals, beside the raw ones.

    Create it with :meth:`from_estimator`, or from the feature rows of any ``summary()``,
    such as the bootstrap's.

    Parameters
    ----------
    table : DataFrame
        One row for each coefficient, with the columns of ``summary()``.
    level : float, default=0.95
        The confidence level of the table's intervals, for the legend.
    exponentiate : bool, default=False
        Whether to draw ratios, on a log axis. A table of ratios is always drawn so.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    ax_ : matplotlib Axes, or ndarray of them
        The axes. More than 50 features are set in several panels, on one scale.
    """

    def __init__(
        self, table: pd.DataFrame, *, level: float = 0.95, exponentiate: bool = False
    ) -> None:
        self.table = exponentiated(table) if exponentiate else table
        self.level = level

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
        shown = record_of(model).estimates.shown
        features = table.iloc[int(shown[0]) :].iloc[: shown[1:-1].sum()]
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
        if not (rows := len(self.table)):
            raise ValueError(
                "There is no coefficient to draw, as when every column of X is one of the strata."
            )
        if ax is None:
            panels = int(np.clip(np.ceil(rows / _ROWS_PER_PANEL), 1, 5))
            rows = -(-rows // panels)
            label_inches = 0.06 * max(len(str(name)) for name in self.table.index)
            size = (2.5 + panels * (2.6 + label_inches), 1.4 + _ROW_INCHES * max(rows, 6))
            _, ax = plt.subplots(1, panels, figsize=size, sharex=True, layout="constrained")
        axes = np.atleast_1d(ax)
        for panel, axis in enumerate(axes):
            self._draw(axis, self.table.iloc[panel * rows : (panel + 1) * rows], rows)
        axes[0].legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2, frameon=False, fontsize=8)
        self.ax_, self.figure_ = ax, axes[0].figure
        return self

    def _draw(self, ax: Any, table: pd.DataFrame, rows: int) -> None:
        place = np.arange(len(table))
        is_ratio = bool(self.table.attrs.get("exponentiated"))
        if is_ratio:
            _use_log_axis(ax)
        ax.axvline(int(is_ratio), color="0.6", linewidth=0.8)
        ax.hlines(place, table["ci_lower"], table["ci_upper"], color="C0", linewidth=1.2)
        label = f"corrected, {100 * self.level:g}% interval"
        ax.plot(table["estimate"], place, "o", color="C0", markersize=4, label=label)
        ax.plot(table["raw_estimate"], place, "x", color="C1", markersize=4, label="raw")
        names = [
            f"{name} (dropped)" if np.isnan(value) else str(name)
            for name, value in table["estimate"].items()
        ]
        ax.set_yticks(place, [name.replace("$", r"\$") for name in names], fontsize=8)
        ax.set(ylim=(rows - 0.3, -0.7), xlabel="ratio" if is_ratio else "coefficient")
        ax.grid(axis="y", color="0.93")
        ax.set_axisbelow(True)


def _use_log_axis(ax: Any) -> None:
    """Label it with plain numbers, as journals do."""
    from matplotlib.ticker import LogLocator, NullFormatter

    ax.set_xscale("log")
    ax.xaxis.set_major_locator(LogLocator(subs=(1.0, 2.0, 5.0)))
    ax.xaxis.set_major_formatter("{x:g}")
    ax.xaxis.set_minor_formatter(NullFormatter())
