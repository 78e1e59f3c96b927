"""What the displays share: the late import of matplotlib, their style, and a log axis of ratios."""

from __future__ import annotations

from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

#: In points. Journals ask for about this size in a figure as wide as a column.
FONT_SIZE = 8
POINTS_PER_INCH = 72
#: The line of no effect, or of perfect calibration, is thin and grey, and lies behind the results.
REFERENCE_LINE = {"color": "0.6", "linewidth": 0.8, "zorder": 1}
#: Curves differ in style as well as in colour, so that they can be told apart in grey print.
_LINE_STYLES = ("-", "--", ":", "-.")
#: The length of matplotlib's default cycle of colours.
_N_COLORS = 10
#: A confidence band or a shaded region lets the lines behind it show.
BAND_OPACITY = 0.2
#: An axis of ratios ends at most this factor beyond the estimates.
_MOST_REACH = 100.0
#: It spans at least this factor, and then gets a margin of this share of its length at each end.
_LEAST_SPAN = 1.001
_MARGIN_SHARE = 0.05
#: A ratio of 0 or infinity counts as this far from 1, so that the axis's ends are finite floats.
LARGEST_RATIO = 1e100


def import_pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            'Plotting needs matplotlib. Install it, or this package\'s "plot" extra.'
        ) from error
    return plt


def nth_color(number: int) -> str:
    """Return the colour of one of several curves or fits, which are numbered from 0."""
    return f"C{number % _N_COLORS}"


def nth_line_style(number: int) -> str:
    """Return the line style of one of several curves, which are numbered from 0."""
    return _LINE_STYLES[number % len(_LINE_STYLES)]


def escape_dollars(text: str) -> str:
    """Keep matplotlib from reading what lies between two dollar signs as mathematics."""
    return text.replace("$", r"\$")


def use_log_axis(ax: Any, table: pd.DataFrame) -> None:
    """Make the x axis a log axis for a table of ratios, labelled with plain numbers as in journals.

    It covers 1, the estimates and their intervals. But a vast interval runs off its end.
    """
    from .ratio_ticks import label_ratios  # which imports matplotlib

    estimates = table.filter(["estimate", "raw_estimate"]).to_numpy()
    points = np.append(estimates, 1.0).clip(1 / LARGEST_RATIO, LARGEST_RATIO)
    lower_limits = table["ci_lower"].clip(lower=np.nanmin(points) / _MOST_REACH)
    upper_limits = table["ci_upper"].clip(upper=np.nanmax(points) * _MOST_REACH)
    low = np.nanmin([*points, *lower_limits])
    high = np.nanmax([*points, *upper_limits])

    margin = max(high / low, _LEAST_SPAN) ** _MARGIN_SHARE
    ax.set(xscale="log", xlim=(low / margin, high * margin))
    label_ratios(ax.xaxis)
