"""Code times for a parametric model, and check that they can give it a shape."""

import numpy as np

from .._text import rows_where
from .._typing import Mask
from .outcome import Outcome
from .sample import Sample
from .survival_data import SurvivalData, require_events

#: An interval narrower than this, in log time, is an exact time with a rounding error.
_NARROW = 1e-6


def timed_outcome(data: SurvivalData, sample: Sample) -> tuple[Outcome, Mask]:
    """Code times for a parametric model, and mark the rows that tell it anything."""
    if data.entry is not None:
        raise ValueError(
            "y has entry times, which only DebiasedCoxPH takes. Use that model, or leave entry "
            "out if every row was followed from time 0."
        )
    if (instant := data.event & (data.time == 0) & (sample.omega > 0)).any():
        raise ValueError(
            f"y has an event at time 0 at {rows_where(instant)}, which a parametric model cannot "
            "produce. Give the interval in which it fell with interval_target, use DebiasedCoxPH, "
            "or drop the row."
        )
    seen = (data.time > 0) & (sample.omega > 0)
    time, event, sample = data.time[seen], data.event[seen], sample.rows(seen)
    y, width = np.log(time), None
    if data.has_intervals:
        with np.errstate(divide="ignore"):
            width = y - np.log(data.lower[seen])
        width = np.where(width > _NARROW, width, 0.0) if width.max(initial=0) > _NARROW else None
    centre = float(np.average(y, weights=sample.omega * event)) if event.any() else 0.0
    return Outcome(
        d=1.0 * event, sample=sample, time=time, y=y - centre, centre=centre, width=width
    ), seen


def require_shape(outcome: Outcome) -> None:
    """Refuse times for which no penalty gives a finite shape."""
    y, event = outcome.y, outcome.d == 1
    assert y is not None
    require_events(event)
    if (y - (0.0 if outcome.width is None else outcome.width)).max() - y[event].min() > 1e-12:
        return
    first = np.exp(y[event].min() + outcome.centre)
    cause = f"every event is at time {first:g} and no row is followed for longer"
    if outcome.width is not None:
        cause = f"every event could have been at time {first:g}"
    elif np.ptp(y) <= 1e-12:
        cause = "all times are equal"
    raise ValueError(
        f"The shape has no finite estimate, because {cause}. A fit needs an event that is known "
        "to be earlier than some other row's time."
    )
