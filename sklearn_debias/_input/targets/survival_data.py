"""Times and events, once they have been read."""

from dataclasses import dataclass, replace

import numpy as np

from ..._text import rows_where, warn
from ..._typing import Floats, Indices, Mask
from ..rounding import TIME_TOLERANCE, merged


@dataclass(frozen=True)
class SurvivalData:
    """Valid times and events. An event fell in ``(lower, time]``, or at ``time`` if they agree."""

    time: Floats
    event: Mask
    lower: Floats  # equal to time in a censored row
    entry: Floats | None = None
    plain: bool = False  # y was times alone
    competing: Mask | None = None  # the rows without the event that had one of another cause
    causes: tuple[str, ...] = ()  # with those, the labels that y has; censoring's is "0"

    @property
    def has_intervals(self) -> bool:
        return self.lower is not self.time and bool((self.lower < self.time).any())

    def rows(self, chosen: Mask) -> "SurvivalData":
        return self if chosen.all() else self.taken(np.flatnonzero(chosen))

    def taken(self, chosen: Indices) -> "SurvivalData":
        """Return the rows at some positions, which may repeat."""
        time, lower, entry = self.time[chosen], self.lower[chosen], self.entry
        entry = None if entry is None else entry[chosen]
        competing = None if self.competing is None else self.competing[chosen]
        own = replace(self, time=time, event=self.event[chosen], lower=lower)
        return replace(own, entry=entry, competing=competing)

    def tied(self, chosen: Mask | None = None) -> "SurvivalData":
        """Make equal the times that differ by rounding alone, among any ``chosen`` rows."""
        at = slice(None) if chosen is None else chosen
        other = self.lower if self.has_intervals else self.entry
        columns = np.array([self.time] if other is None else [self.time, other])
        columns[:, at] = merged(columns[:, at], TIME_TOLERANCE)
        time, other = columns[0], columns[-1]
        if self.entry is None:
            return replace(self, time=time, lower=other if self.has_intervals else time)
        if (empty := other >= time).any():
            raise ValueError(
                f"y has an entry that equals its time, but for rounding, at {rows_where(empty)}. "
                "Such a row is never at risk. Correct or drop it."
            )
        return replace(self, time=time, lower=time, entry=other)


def require_events(event: Mask) -> None:
    if not event.any():
        raise ValueError(
            "y has no events: every row is censored, so nothing can be estimated. "
            "Check that the indicator is True or 1 for an event."
        )


def check_event_as_weight(data: SurvivalData, omega: Floats) -> None:
    """Warn of what looks like ``fit(X, time, event)``."""
    if data.plain and omega.min() == 0 and omega.max() == 1:
        if data.competing is None:
            builder = "survival_target(time=..., event=...)"
        else:
            builder = "competing_target(time=..., cause=...)"
        warn(
            "y holds times alone, and sample_weight only 0 and 1. The rows of weight 0 were "
            "dropped, and all others were read as events. If the third argument is the event "
            f"indicator, pass y={builder} instead. If it does select rows, build y that way too, "
            "with an event in every row."
        )
