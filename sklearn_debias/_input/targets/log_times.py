"""Code times for a parametric model, and check that they can give it a shape."""

import numpy as np

from ..._text import rows_where
from ..._typing import Mask
from ..sample import Sample
from .outcome import Outcome
from .survival_data import SurvivalData, require_events

#: An interval narrower than this, in log time, is an exact time with a rounding error.
_NARROW = 1e-6
#: A time that is this much shorter than most, on the log scale, may be a rounding error.
_VAST = 20.0
_AT_ZERO = (
    "Give the interval in which it fell with interval_target, use DebiasedCoxPH, or drop the row."
)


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
            f"produce. {_AT_ZERO}"
        )
    is_used = (data.time > 0) & (sample.omega > 0)
    time, event, sample = data.time[is_used], data.event[is_used], sample.rows(is_used)
    y, width = np.log(time), None
    if data.has_intervals:
        with np.errstate(divide="ignore"):
            width = y - np.log(data.lower[is_used])
        width = np.where(width > _NARROW, width, 0.0) if width.max(initial=0) > _NARROW else None
    centre = float(np.average(y, weights=sample.omega * event)) if event.any() else 0.0
    return Outcome(
        d=1.0 * event, sample=sample, time=time, y=y - centre, centre=centre, width=width
    ), is_used


def refuse_rounded_zeros(outcome: Outcome, is_used: Mask) -> None:
    """Refuse exact events so far below all other times that they are a 0 with a rounding error."""
    y = np.asarray(outcome.y)
    if np.ptp(y) < _VAST or (y.min() > (quartiles := np.quantile(y, [0.25, 0.75]))[1] - _VAST):
        return
    early = np.unique(y[y <= quartiles[1]])
    # Under any of our laws, a gap of 15 interquartile ranges has a chance of under 1e-10.
    body = np.ptp(np.quantile(y[y > quartiles[1] - _VAST], [0.25, 0.75]))
    gaps = np.flatnonzero(np.diff(early) > max(15 * body, _VAST / 2))
    if len(gaps) and (is_zero := (y <= early[gaps[-1]]) & (outcome.exact == 1)).any():
        rows = np.zeros(len(is_used), dtype=np.bool_)
        rows[is_used] = is_zero
        raise ValueError(
            f"y has events at times like {np.exp(y[is_zero].max() + outcome.centre):.2g}, at "
            f"{rows_where(rows)}, which look like 0 with a rounding error. Their logs would decide "
            f"the shape. {_AT_ZERO}"
        )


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
