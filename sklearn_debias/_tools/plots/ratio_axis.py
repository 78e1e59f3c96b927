"""A log axis of ratios, labelled as journals do."""

from typing import Any

import numpy as np
import pandas as pd

#: An axis of ratios ends at most this far beyond the estimates.
_MOST_REACH = 100.0
#: The labels leave an axis about this wide, and a digit under it takes this much.
_AXIS_INCHES, _DIGIT_INCHES = 2.9, 0.09


def use_log_axis(ax: Any, table: pd.DataFrame) -> None:
    """Label it with plain numbers, as journals do. A vast interval runs off its end."""
    from matplotlib.ticker import NullFormatter

    points = np.append(table[["estimate", "raw_estimate"]].to_numpy(), 1.0).clip(1e-100, 1e100)
    low = np.nanmin([*points, *table["ci_lower"].clip(np.nanmin(points) / _MOST_REACH)])
    high = np.nanmax([*points, *table["ci_upper"].clip(None, np.nanmax(points) * _MOST_REACH)])
    margin = max(high / low, 1.001) ** 0.05
    ax.set(xscale="log", xlim=(low / margin, high * margin))
    inches = ax.get_position().width * ax.figure.get_figwidth()
    ticks = ratio_ticks(low / margin, high * margin, min(inches, _AXIS_INCHES))
    ax.set_xticks(ticks, [f"{tick:g}" for tick in ticks])
    ax.xaxis.set_minor_formatter(NullFormatter())


def ratio_ticks(low: float, high: float, inches: float) -> list[float]:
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
