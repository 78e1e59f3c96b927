"""What the displays share: the late import of matplotlib, and a log axis of ratios."""

from __future__ import annotations

from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

#: An axis of ratios ends at most this far beyond the estimates.
_MOST_REACH = 100.0


def import_pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot as plt
    except ImportError as error:
        raise ImportError(
            'Plotting needs matplotlib. Install it, or this package\'s "plot" extra.'
        ) from error
    return plt


def use_log_axis(ax: Any, table: pd.DataFrame) -> None:
    """Label it with plain numbers, as journals do. A vast interval runs off its end."""
    from .ratio_ticks import label_ratios  # which imports matplotlib

    points = np.append(table[["estimate", "raw_estimate"]].to_numpy(), 1.0).clip(1e-100, 1e100)
    low = np.nanmin([*points, *table["ci_lower"].clip(np.nanmin(points) / _MOST_REACH)])
    high = np.nanmax([*points, *table["ci_upper"].clip(None, np.nanmax(points) * _MOST_REACH)])
    margin = max(high / low, 1.001) ** 0.05
    ax.set(xscale="log", xlim=(low / margin, high * margin))
    label_ratios(ax.xaxis)
