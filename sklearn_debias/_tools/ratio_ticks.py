"""Ticks at round ratios. They are chosen at each drawing, so they suit a figure of any size."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.ticker import Locator, MaxNLocator, NullFormatter

#: The width of a digit, and the gap between two labels, in digits.
_DIGIT_INCHES = 0.09
_GAP_DIGITS = 1.5
#: At most about this many powers of ten get a tick.
_MOST_POWERS = 6
#: An axis that spans less than the first factor may also have ticks at 2 and 5 times a power of
#: ten. Below the second, it may have evenly spaced ones too.
_SPAN_FOR_TWOS_AND_FIVES = 3000
_SPAN_FOR_EVEN_TICKS = 10


def label_ratios(axis: Any) -> None:
    """Label a log axis with plain numbers."""
    axis.set_major_locator(_RatioLocator())
    axis.set_major_formatter("{x:g}")
    axis.set_minor_formatter(NullFormatter())


class _RatioLocator(Locator):
    def __call__(self) -> list[float]:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        box = axis.axes.bbox
        # Labels that are stacked need about half the room of those that stand side by side.
        pixels = box.width if axis.axis_name == "x" else 2 * box.height
        return _round_ratios(low, high, inches=pixels / axis.axes.figure.dpi)


def _round_ratios(low: float, high: float, inches: float) -> list[float]:
    """Choose the ticks of an axis of this length: the roundest first, each if its label fits."""
    candidates = _candidates(low, high)
    inches_per_log = inches / np.log(high / low)

    def labels_fit(first: float, second: float) -> bool:
        distance = inches_per_log * abs(np.log(first / second))
        digits = len(f"{first:g}") + len(f"{second:g}")  # of which half lie between the ticks
        return bool(distance > _DIGIT_INCHES * (digits / 2 + _GAP_DIGITS))

    ticks: list[float] = []
    for candidate in candidates:
        if all(labels_fit(candidate, tick) for tick in ticks):
            ticks.append(candidate)
    return sorted(ticks)


def _candidates(low: float, high: float) -> list[float]:
    """List the round ratios from ``low`` to ``high``, the roundest first. Some may repeat."""
    lowest_power = int(np.floor(np.log10(low)))
    highest_power = int(np.log10(high))
    powers = sorted(range(lowest_power, highest_power + 1), key=abs)
    stride = int(np.ceil(len(powers) / _MOST_POWERS))
    ratios = [10.0**power for power in powers if power % stride == 0]

    if high < _SPAN_FOR_TWOS_AND_FIVES * low:
        ratios += [digit * 10.0**power for digit in (2, 5) for power in powers]
    if high < _SPAN_FOR_EVEN_TICKS * low:
        for n_bins in (3, 6):
            ratios.extend(MaxNLocator(n_bins, steps=[1, 2, 5, 10]).tick_values(low, high))

    # Rounding turns 0.30000000000000004 into 0.3.
    return [float(f"{ratio:.10g}") for ratio in ratios if low <= ratio <= high]
