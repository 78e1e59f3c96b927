"""Ticks at round ratios. They are chosen at each drawing, so they suit a figure of any size."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.ticker import Locator, MaxNLocator, NullFormatter

#: The room that a digit takes.
_DIGIT_INCHES = 0.09


def label_ratios(axis: Any) -> None:
    """Label a log axis with plain numbers."""
    axis.set_major_locator(_RatioLocator())
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


class _RatioLocator(Locator):
    def __call__(self) -> list[float]:
        axis: Any = self.axis
        box, (low, high) = axis.axes.bbox, sorted(axis.get_view_interval())
        # Labels that are stacked need about half the room of those that stand side by side.
        pixels = box.width if axis.axis_name == "x" else 2 * box.height
        return _round_ratios(low, high, pixels / axis.axes.figure.dpi)


def _round_ratios(low: float, high: float, inches: float) -> list[float]:
    """Choose round ratios, the roundest first, each only if its label has room."""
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
