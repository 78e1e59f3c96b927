"""Read the forms in which people hold right-censored times."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import column_or_1d

from .._text import listing, rows_where, warn
from .._typing import Floats, Mask
from .factors import TEMPORAL
from .frames import check_row_order, to_pandas

_Column = NDArray[Any]
_EVENT_WORDS = {"event", "events", "status", "observed", "death", "dead", "died", "delta"}
_TIME_WORDS = {"time", "times", "duration", "days", "weeks", "months", "years"}
#: Names under which 1 means censored, names that data sets use both ways, and negated ones.
_REVERSED = re.compile(r"cnsr|censored|censorship")
_TWO_WAY = re.compile(r"censor|\bcens(?!us)|cens\b|alive|survived|\bliving")
_NEGATED = re.compile(r"(\b|is)(un|non|not|no) ?(cens|cnsr|alive)")


@dataclass(frozen=True)
class SurvivalData:
    """Valid times and events. A time of 0 is always censored."""

    time: Floats
    event: Mask
    plain: bool  # y was times alone


def survival_target(*, time: ArrayLike, event: ArrayLike) -> NDArray[np.void]:
    """Build the ``y`` of a right-censored data set.

    Parameters
    ----------
    time : array-like of shape (n_samples,)
        Time to the event or to censoring, in any one unit. Only a censored row may
        have time 0.
    event : array-like of shape (n_samples,)
        True or 1 where the event was seen, False or 0 where the row is censored.

    Returns
    -------
    ndarray of shape (n_samples,)
        A structured array with the fields ``event`` and ``time``, as scikit-survival
        uses.

    Examples
    --------
    >>> from sklearn_debias import survival_target
    >>> survival_target(time=[5, 12], event=[1, 0]).tolist()
    [(True, 5.0), (False, 12.0)]
    """
    check_row_order(time=time, event=event)
    times, events = np.asarray(to_pandas(time)), np.asarray(to_pandas(event))
    if times.ndim != 1 or times.shape != events.shape:
        raise ValueError(
            "time and event must be one-dimensional and of one length, but their shapes "
            f"are {times.shape} and {events.shape}."
        )
    data = _validated(times, events)
    y = np.empty(len(times), dtype=[("event", np.bool_), ("time", np.float64)])
    y["event"], y["time"] = data.event, data.time
    return y


def read_survival(y: Any) -> SurvivalData:
    """Read plain times, or times and events as two fields or columns in either order."""
    y = to_pandas(y)
    if isinstance(y, pd.DataFrame) and y.shape[1] == 2:
        return _from_pair([np.asarray(y.iloc[:, j]) for j in (0, 1)], [str(n) for n in y.columns])
    array = np.asarray(y)
    if array.dtype.names is not None:
        if len(array.dtype.names) != 2 or array.ndim != 1:
            raise ValueError(
                "A structured y must be one-dimensional with two fields, the event and the "
                f"time, but it has shape {array.shape} and fields {listing(array.dtype.names)}."
            )
        names = list(array.dtype.names)
        # scikit-survival's layout, in which the first field always marks the events.
        return _from_pair([array[name] for name in names], names, array.dtype[0] == np.bool_)
    if array.ndim == 2 and array.shape[1] == 2:
        return _from_pair(list(array.T), ["column 0", "column 1"])
    if array.ndim > 1 and array.shape[1:] != (1,):
        raise ValueError(
            f"y has shape {array.shape}, but it must be times alone or two columns, the "
            "event and the time. Only right censoring is supported."
        )
    return _validated(column_or_1d(array, warn=True), None)


def _from_pair(
    columns: list[_Column], names: list[str], conventional: bool = False
) -> SurvivalData:
    """Find the indicator by type, then by values, and last by name."""
    numbers = [_numbers(column, name) for column, name in zip(columns, names, strict=True)]
    seen = [values[~np.isnan(values)] for values in numbers]
    words = [set(_words(name).split()) for name in names]
    for clue in (
        [column.dtype == np.bool_ for column in columns],
        [np.isin(values, (0, 1)).all() for values in seen],
        [bool(word & _EVENT_WORDS) and not word & _TIME_WORDS for word in words],
        [not word & _TIME_WORDS for word in words],
        [np.isin(values, (-1, 0, 1, 2, 3)).all() for values in seen],  # miscoded events
    ):
        if sum(clue) == 1:
            event = int(np.argmax(clue))
            _check_indicator_name(names[event], conventional)
            return _validated(numbers[1 - event], numbers[event])
    raise ValueError(
        f"The time and the event indicator cannot be told apart in y ({listing(names)}): "
        "exactly one must be boolean or hold only 0 and 1. Build y with "
        "survival_target(time=..., event=...)."
    )


def _words(name: str) -> str:
    return " ".join(re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower()))


def _check_indicator_name(name: str, conventional: bool) -> None:
    words = _words(name)
    if _NEGATED.search(words):
        return
    remedy = (
        "Say which is meant with survival_target(time=..., event=...): if 1 means censored, "
        f"pass event=y[{name!r}] == 0."
    )
    if _REVERSED.search(words.replace(" ", "")):
        raise ValueError(
            f"The indicator in y is named {name!r}, but True or 1 must mean that the event was "
            f"seen. {remedy}"
        )
    if _TWO_WAY.search(words) and not conventional:
        warn(
            f"The indicator in y is named {name!r}, which some data sets use for the censored "
            f"rows. True or 1 was read as an event. {remedy}"
        )


def _numbers(column: _Column, name: str) -> Floats:
    """Convert to floats, with NaN for every kind of missing value."""
    is_object = column.dtype == object
    if column.dtype.kind in "mM" or (is_object and any(isinstance(c, TEMPORAL) for c in column)):
        raise ValueError(
            f"y holds dates or timedeltas in {name!r}. Give times as numbers in a unit of "
            "your choice, such as (end - start) / pandas.Timedelta(days=1)."
        )
    if column.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, but y holds some in {name!r}.")
    try:
        return (np.where(pd.isna(column), np.nan, column) if is_object else column).astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"y holds text or other non-numbers in {name!r} ({error}). Give times as "
            "numbers, and events as booleans, such as status == 'dead'."
        ) from None


def _validated(times: _Column, events: _Column | None) -> SurvivalData:
    time = _numbers(times, "time")
    for bad, what in (
        (np.isnan(time), "missing (NaN)"),
        (np.isinf(time), "infinite"),
        (time < 0, "negative"),
    ):
        if bad.any():
            raise ValueError(f"y has {what} times at {rows_where(bad)}. Correct or drop them.")
    event = np.ones(len(time), dtype=np.bool_) if events is None else _events(events)
    instant = event & (time == 0)
    if instant.any():
        raise ValueError(
            f"y has an event at time 0 at {rows_where(instant)}, which these models cannot "
            "produce: event times must be positive. Record the time in a finer unit, or "
            "drop the row."
        )
    return SurvivalData(time, event, plain=events is None)


def _events(column: _Column) -> Mask:
    codes = _numbers(column, "event")
    if np.isnan(codes).any():
        raise ValueError(f"y has missing (NaN) events at {rows_where(np.isnan(codes))}.")
    unknown = ~np.isin(codes, (0, 1))
    if unknown.any():
        found = np.unique(codes)
        remedy = (
            "If 1 is censored and 2 is an event, as in R, pass event == 2."
            if set(found) <= {1, 2}
            else "If these are competing risks, pass event == the cause of interest."
        )
        raise ValueError(
            "Events must be boolean, or 0 for censored and 1 for an event, but y codes them "
            f"as {listing(f'{code:g}' for code in found)}; see {rows_where(unknown)}. {remedy}"
        )
    return codes == 1
