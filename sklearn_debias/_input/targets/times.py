"""Read the forms in which people hold censored times."""

import re
from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import column_or_1d

from ..._text import listing, rows_where, warn
from ..._typing import Floats, Mask
from ..frames.factors import TEMPORAL
from ..frames.libraries import check_row_order, to_pandas
from ..rounding import with_true_zeros
from .causes import (
    CENSORED,
    cause_codes,
    cause_label,
    check_causes,
    check_lone_cause,
    distinct_causes,
    refuse_missing_causes,
    warned_causes,
)
from .survival_data import SurvivalData

_Column = NDArray[Any]
_EVENT_WORDS = {"event", "events", "status", "observed", "death", "dead", "died", "delta"}
_TIME_WORDS = {"time", "times", "duration", "days", "weeks", "months", "years"}
#: Names under which 1 means censored, names that data sets use both ways, and negated ones.
_REVERSED = re.compile(r"cnsr|censored|censorship")
_TWO_WAY = re.compile(r"censor|\bcens(?!us)|cens\b|alive|survived|\bliving")
_NEGATED = re.compile(r"(\b|is)(un|non|not|no) ?(cens|cnsr|alive)")
_CHOICES = (
    "For the risk of one cause, and the effects on it, use DebiasedFineGray with competing_target. "
    "For cause-specific hazard ratios, pass survival_target(time=..., event=cause == the one of "
    "interest). That model's risks overstate, since it censors the other causes as if those people "
    "could still have the event."
)


def columns_of(**given: ArrayLike) -> list[_Column]:
    """Read some arguments that must each hold one value for each row."""
    check_row_order(**given)
    columns = [np.asarray(to_pandas(column)) for column in given.values()]
    if any(column.ndim != 1 or column.shape != columns[0].shape for column in columns):
        raise ValueError(
            f"{' and '.join(given)} must be one-dimensional and of one length, but their shapes "
            f"are {' and '.join(str(column.shape) for column in columns)}."
        )
    return columns


def field_names(y: Any) -> list[Any]:
    """Return the names of the columns of a frame or of a structured array, if ``y`` is one."""
    dtype = getattr(y, "dtype", None)
    return list(y.columns if isinstance(y, pd.DataFrame) else getattr(dtype, "names", None) or ())


def read_survival(y: Any) -> SurvivalData:
    """Read plain times, times and events as two columns in either order, or named fields."""
    y = to_pandas(y)
    if _has_causes(y):
        return _one_cause(y)
    named = field_names(y)
    for fields, read in _NAMED_FORMS.items():
        if len(named) == len(fields) and set(named) == set(fields):
            return read(*columns_of(**{name: y[name] for name in fields}))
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
            "event and the time. For other forms, use survival_target or interval_target."
        )
    data = timed_data(column_or_1d(array, warn=True), None)
    is_flag = np.isin(data.time, (0, 1)).all()
    if is_flag and (array.dtype == np.bool_ or 0 < data.time.sum() < len(data.time)):
        raise ValueError(
            "y holds only booleans, or 0 and 1, so it looks like an event indicator without its "
            "times. Pass y=survival_target(time=..., event=...), or model the indicator alone "
            "with DebiasedLogisticRegression."
        )
    return data


def _from_pair(
    columns: list[_Column], names: list[str], conventional: bool = False
) -> SurvivalData:
    """Find the indicator by type, then by values, and last by name."""
    numbers = [as_numbers(column, name) for column, name in zip(columns, names, strict=True)]
    present = [values[~np.isnan(values)] for values in numbers]
    words = [set(_words(name).split()) for name in names]
    for clues in (
        (column.dtype == np.bool_ for column in columns),
        (np.isin(values, (0, 1)).all() for values in present),
        (bool(word & _EVENT_WORDS) and not word & _TIME_WORDS for word in words),
        (not word & _TIME_WORDS for word in words),
        (np.isin(values, (-1, 0, 1, 2, 3)).all() for values in present),  # miscoded events
    ):
        if sum(clue := list(map(bool, clues))) == 1:
            event = int(np.argmax(clue))
            _check_indicator_name(names[event], conventional)
            return timed_data(numbers[1 - event], numbers[event])
    raise ValueError(
        f"The time and the event indicator cannot be told apart in y ({listing(names)}): "
        "exactly one must be boolean or hold only 0 and 1. Build y with "
        "survival_target(time=..., event=...), or interval_target(lower=..., upper=...)."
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


def as_numbers(column: _Column, name: str) -> Floats:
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
        cells = np.where(pd.isna(column), np.nan, column) if is_object else column
        return with_true_zeros(cells.astype(float))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"y holds text or other non-numbers in {name!r} ({error}). Give times as "
            "numbers, and events as booleans, such as status == 'dead'."
        ) from None


def _times(
    column: _Column, name: str, noun: str, *, bounded: bool = True, hint: str = ""
) -> Floats:
    time = as_numbers(column, name)
    for bad, what in (
        (np.isnan(time), "missing (NaN)"),
        (np.isinf(time) & bounded, "infinite"),
        (time < 0, "negative"),
    ):
        if bad.any():
            raise ValueError(
                f"y has {what} {noun} at {rows_where(bad)}. Correct or drop them.{hint}"
            )
    return time


def timed_data(
    times: _Column, events: _Column | None, entries: _Column | None = None
) -> SurvivalData:
    time = _times(times, "time", "times")
    event = np.ones(len(time), dtype=np.bool_) if events is None else _events(events)
    entry = None if entries is None else _times(entries, "entry", "entry times")
    if entry is not None and (late := entry >= time).any():
        raise ValueError(
            f"y has an entry at or after its time at {rows_where(late)}. A row is at risk in "
            "(entry, time], and both count from the same origin. Correct or drop those rows."
        )
    return SurvivalData(time, event, time, entry, plain=events is None)


def interval_data(lowers: _Column, uppers: _Column) -> SurvivalData:
    hint = " A left-censored row has lower=0, and a right-censored one has upper=numpy.inf."
    lower = _times(lowers, "lower", "lower bounds", hint=hint)
    upper = _times(uppers, "upper", "upper bounds", bounded=False, hint=hint)
    if (backward := lower > upper).any():
        raise ValueError(
            f"y has reversed bounds at {rows_where(backward)}: lower must not exceed upper."
        )
    event = np.isfinite(upper)
    return SurvivalData(np.where(event, upper, lower), event, lower)


def _has_causes(y: Any) -> bool:
    names = field_names(y)
    return len(names) == 2 and set(names) == {"time", "cause"}


def _one_cause(y: Any) -> SurvivalData:
    """Read times and causes for a model of one kind of event."""
    times, causes = columns_of(time=y["time"], cause=y["cause"])
    if causes.dtype.kind in "biuf":  # of which any one but 0 may mark the events
        refuse_missing_causes(np.isnan(causes))
        causes = with_true_zeros(causes) if causes.dtype.kind == "f" else causes
        is_event = causes != 0
    else:
        causes = cause_codes(causes)
        is_event = causes.astype(np.str_) != CENSORED
    distinct = distinct_causes(causes[is_event])
    if len(distinct) > 1:
        raise ValueError(
            f"y has the causes {listing(np.unique(causes[is_event]))}. If some are one cause, give "
            f"them one spelling, and give censoring as 0. {_CHOICES}"
        )
    if distinct and not warned_causes(y):
        check_lone_cause(distinct[0])
    return timed_data(times, is_event)


def read_competing(y: Any, cause: Any, *, any_spelling: bool = True) -> SurvivalData:
    """Read times whose event is this ``cause``. In a ``y`` without causes, the one cause is 1.

    The labels are not checked: see ``check_competing``. For ``any_spelling``, see ``cause_label``.
    """
    y = to_pandas(y)
    if _has_causes(y):
        time, causes = columns_of(time=y["time"], cause=y["cause"])
        causes = cause_codes(causes, any_spelling=any_spelling)
        data = timed_data(time, np.ones(len(time)))
    else:
        data = _without_causes(y)
        causes = data.event.astype(np.int64)
    wanted = cause_label(cause, any_spelling=any_spelling)
    if causes.dtype.kind == "U":
        is_event = causes == wanted
        is_censored = causes == CENSORED
    else:
        is_event = causes == (int(wanted) if wanted.isdecimal() else -1)
        is_censored = causes == 0
    return replace(
        data,
        event=is_event & ~is_censored,
        competing=~is_event & ~is_censored,
        causes=distinct_causes(causes),
    )


def _without_causes(y: Any) -> SurvivalData:
    """Read a ``y`` of one kind of event, for Fine and Gray's model."""
    try:
        data = read_survival(y)
    except ValueError as error:
        if "competing_target" in str(error):
            raise
        raise ValueError(
            f"{error} But with competing risks, keep every cause: pass "
            "y=competing_target(time=..., cause=...)."
        ) from None
    if data.entry is not None or data.has_intervals:
        raise ValueError(
            "Fine and Gray's model takes neither delayed entry nor intervals here. Fit "
            "cause-specific hazards instead, with DebiasedCoxPH or a parametric model."
        )
    return data


def require_cause(data: SurvivalData, cause: Any) -> None:
    """Refuse times that have no event of this cause."""
    if not data.event.any():
        seen = [int(each) if each.isdecimal() else each for each in data.causes if each != CENSORED]
        raise ValueError(
            f"y has no event of the cause {cause!r}. Its causes are {listing(seen) or 'none'}; "
            "name one as cause."
        )


def check_competing(y: Any, data: SurvivalData, cause: Any, fitted: Collection[str]) -> None:
    """Warn of doubtful causes in ``y``, which was read as ``data``, unless that has been done.

    ``fitted`` are the causes that a fit saw, and are empty while it is being made.
    """
    y = to_pandas(y)
    if _has_causes(y):
        check_causes(data.causes, (*fitted, *warned_causes(y)), cause_label(cause))
    elif not (fitted or data.plain):
        warn(
            "y has a single kind of event, so nothing competes, and this is the Cox model. If "
            "other causes were coded as censoring, give them with competing_target."
        )


_NAMED_FORMS: dict[tuple[str, ...], Callable[..., SurvivalData]] = {
    ("time", "event", "entry"): timed_data,
    ("lower", "upper"): interval_data,
}


def _events(column: _Column) -> Mask:
    codes = as_numbers(column, "event")
    if np.isnan(codes).any():
        raise ValueError(f"y has missing (NaN) events at {rows_where(np.isnan(codes))}.")
    unknown = ~np.isin(codes, (0, 1))
    if unknown.any():
        distinct = np.unique(codes)
        remedy = (
            "If 1 is censored and 2 is an event, as in R, pass event == 2."
            if set(distinct) <= {1, 2}
            else f"These look like competing risks. {_CHOICES}"
        )
        raise ValueError(
            "Events must be boolean, or 0 for censored and 1 for an event, but y codes them "
            f"as {listing(f'{code:g}' for code in distinct)}; see {rows_where(unknown)}. {remedy}"
        )
    return codes == 1
