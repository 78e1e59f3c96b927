"""A column's effect, as a curve with its band."""

from textwrap import fill
from typing import Any, Self

import numpy as np
import pandas as pd

from ..reporting.column_effects import effects
from .coefficient_display import CoefficientDisplay
from .pyplot import import_pyplot

_POINTS, _STYLES = 8, ("-", "--", ":", "-.")


class EffectDisplay:
    """The effect of a measurement against a reference value, with its pointwise band.

    A factor's effects are drawn as a forest plot instead. Create it with :meth:`from_estimator`.

    Parameters
    ----------
    table : DataFrame
        One from :func:`effects`.

    Attributes
    ----------
    figure_ : matplotlib Figure
        The figure.
    ax_ : matplotlib Axes
        The axes.
    """

    def __init__(self, table: pd.DataFrame) -> None:
        if "reference" not in table.attrs:
            raise ValueError("EffectDisplay needs a table from effects, with its attrs.")
        self.table = table

    @classmethod
    def from_estimator(
        cls,
        estimator: Any,
        X: Any,
        column: str | int,
        values: Any = None,
        *,
        reference: Any = None,
        by: Any = None,
        level: float = 0.95,
        exponentiate: bool = False,
        ax: Any = None,
    ) -> Self:
        """Draw a column's effect in a fitted estimator.

        Parameters
        ----------
        estimator, X, column, values, reference, by, level, exponentiate
            As in :func:`effects`. Each level of ``by`` gets a curve.
        ax : matplotlib Axes, default=None
            Where to draw. By default a figure is made, as wide as a journal's column.

        Returns
        -------
        EffectDisplay
            The drawn display.
        """
        options = {"reference": reference, "by": by, "level": level, "exponentiate": exponentiate}
        return cls(effects(estimator, X, column, values, **options)).plot(ax=ax)

    def plot(self, *, ax: Any = None) -> Self:
        """Draw the table.

        Parameters
        ----------
        ax : matplotlib Axes, default=None
            Where to draw. By default a figure is made, as wide as a journal's column.

        Returns
        -------
        EffectDisplay
            This display.
        """
        if not self.table.attrs["is_curve"]:
            ax = CoefficientDisplay(self.table).plot(ax=ax).ax_
        else:
            ax = ax or import_pyplot().subplots(figsize=(3.5, 2.8), layout="constrained")[1]
            self._draw(ax)
        self.ax_, self.figure_ = ax, np.ravel(ax)[0].figure
        return self

    def _draw(self, ax: Any) -> None:
        table, (*outer, name) = self.table, self.table.index.names
        is_ratio, attrs = bool(table.attrs.get("exponentiated")), table.attrs
        blocks = (
            table.groupby([table.index.get_level_values(j) for j in range(len(outer))], sort=False)
            if outer
            else [((), table)]
        )
        for place, (key, block) in enumerate(blocks):
            block = block.iloc[np.argsort(block.index.get_level_values(-1))]
            x, colour = (
                block.index.get_level_values(-1).to_numpy(dtype=np.float64),
                f"C{place % 10}",
            )
            limits = (
                block[end].clip(*(1e-100, 1e100) if is_ratio else ())
                for end in ("ci_lower", "ci_upper")
            )
            ax.fill_between(x, *limits, color=colour, alpha=0.18, linewidth=0)
            ax.plot(
                x,
                block["estimate"],
                _STYLES[place % 4],
                color=colour,
                label=_plain(", ".join(map(str, key))),
            )
        ax.axhline(int(is_ratio), color="0.6", linewidth=0.8, zorder=0)
        if is_ratio:
            from .ratio_ticks import label_ratios  # which imports matplotlib

            ax.set_yscale("log")
            label_ratios(ax.yaxis)
        quantity = attrs["ratio"] if is_ratio else f"log {attrs['ratio']}"
        ax.set_xlabel(_plain(str(name)), fontsize=_POINTS)
        ax.set_ylabel(
            fill(f"{quantity}, with {100 * attrs['level']:g}% band", 36), fontsize=_POINTS
        )
        ax.set_title(_plain(fill(str(table.columns.name), 52)), fontsize=_POINTS)
        ax.tick_params(labelsize=_POINTS)
        ax.spines[["right", "top"]].set_visible(False)
        if outer:
            title = _plain(", ".join(map(str, outer)))
            ax.legend(title=title, frameon=False, fontsize=_POINTS, title_fontsize=_POINTS)


def _plain(text: str) -> str:
    return text.replace("$", r"\$")
