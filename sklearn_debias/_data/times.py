"""Read the forms in which people hold censored times.

See "The forms of ``y``" and, for causes, "Competing risks" in ``doc/survival.rst``.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from sklearn.utils.validation import column_or_1d

from .._text import MOST_LISTED, listing, rows_where, warn
from .._typing import Floats, Indices, Mask
from .factors import (
    TEMPORAL,
    TIME_TOLERANCE,
    as_meant,
    is_temporal,
    label_of,
    merged,
    missing_marks,
    spelt_alike,
    tidied,
    with_true_zeros,
)
from .libraries import check_row_order, to_pandas

_Column = NDArray[Any]
#: Words that suggest, in a column's name, that it is the event indicator or the time.
_EVENT_WORDS = {"event", "events", "status", "observed", "death", "dead", "died", "delta"}
_TIME_WORDS = {"time", "times", "duration", "days", "weeks", "months", "years"}
#: Values that an indicator may have if it is miscoded, as with R's 1 and 2, or with several causes.
_LIKELY_EVENT_CODES = (-1, 0, 1, 2, 3)
#: Names of an indicator under which 1 means censored.
_REVERSED = re.compile(r"cnsr|censored|censorship")
#: Names under which 1 means censored in some data sets, and an event in others.
_TWO_WAY = re.compile(r"censor|\bcens(?!us)|cens\b|alive|survived|\bliving")
#: Negations of those, such as "uncensored", under which 1 does mean an event.
_NEGATED = re.compile(r"(\b|is)(un|non|not|no) ?(cens|cnsr|alive)")
_CHOICES = (
    "For the risk of one cause, and the effects on it, use DebiasedFineGray with competing_target. "
    "For cause-specific hazard ratios, pass survival_target(time=..., event=cause == the one of "
    "interest). That model's risks overstate, since it censors the other causes as if those people "
    "could still have the event."
)


def read_survival(y: Any) -> SurvivalData:
    """Read the ``y`` of a model with one kind of event.

    It may be plain times, times and events as two columns in either order, or named fields.
    """
    y = to_pandas(y)
    # 1. Fields whose names say what each is.
    if _has_causes(y):
        return _one_cause(y)
    if _has_fields(y, "time", "event", "entry"):
        time, event, entry = columns_of(time=y["time"], event=y["event"], entry=y["entry"])
        return timed_data(time, event, entry)
    if has_bounds(y):
        lower, upper = columns_of(lower=y["lower"], upper=y["upper"])
        return interval_times(lower, upper)

    # 2. Two columns, of which one is the event indicator.
    if isinstance(y, pd.DataFrame) and y.shape[1] == 2:
        columns = [np.asarray(y.iloc[:, j]) for j in (0, 1)]
        return _from_pair(columns, [str(name) for name in y.columns])
    array = np.asarray(y)
    if array.dtype.names is not None:
        return _from_structured(array, list(array.dtype.names))
    if array.ndim == 2 and array.shape[1] == 2:
        return _from_pair(list(array.T), ["column 0", "column 1"])

    # 3. Times alone.
    return _from_plain_times(array)


def _from_structured(array: NDArray[Any], names: list[str]) -> SurvivalData:
    """Read a structured array whose fields, with these ``names``, are the event and the time."""
    if len(names) != 2 or array.ndim != 1:
        raise ValueError(
            "A structured y must be one-dimensional with two fields, the event and the "
            f"time, but it has shape {array.shape} and fields {listing(names)}."
        )
    # A boolean first field is scikit-survival's layout, in which True always marks an event.
    is_conventional = array.dtype[0] == np.bool_
    return _from_pair([array[name] for name in names], names, is_conventional)


def _from_plain_times(array: NDArray[Any]) -> SurvivalData:
    """Read one column of times, all of them events. Refuse what looks like an indicator."""
    if array.ndim > 1 and array.shape[1:] != (1,):
        raise ValueError(
            f"y has shape {array.shape}, but it must be times alone or two columns, the "
            "event and the time. For other forms, use survival_target or interval_target."
        )
    data = timed_data(column_or_1d(array, warn=True), None)
    is_binary = np.isin(data.time, (0, 1)).all()
    has_both_values = is_binary and 0 < data.time.sum() < len(data.time)
    if array.dtype == np.bool_ or has_both_values:
        raise ValueError(
            "y holds only booleans, or 0 and 1, so it looks like an event indicator without its "
            "times. Pass y=survival_target(time=..., event=...), or model the indicator alone "
            "with DebiasedLogisticRegression."
        )
    return data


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

    label = cause_label(cause, any_spelling=any_spelling)
    if causes.dtype.kind == "U":
        has_the_cause = causes == label
        is_censored = causes == CENSORED
    else:
        code = int(label) if label.isdecimal() else -1  # which no row has
        has_the_cause = causes == code
        is_censored = causes == 0
    return replace(
        data,
        event=has_the_cause & ~is_censored,
        competing=~has_the_cause & ~is_censored,
        causes=distinct_causes(causes),
    )


def has_bounds(y: Any) -> bool:
    """Tell whether ``y`` has the fields of an ``interval_target``."""
    return _has_fields(y, "lower", "upper")


def _has_causes(y: Any) -> bool:
    return _has_fields(y, "time", "cause")


def _has_fields(y: Any, *fields: str) -> bool:
    """Tell whether ``y`` is a frame or a structured array with just these fields, in any order."""
    if isinstance(y, pd.DataFrame):
        names = list(y.columns)
    else:
        dtype = getattr(y, "dtype", None)
        names = list(getattr(dtype, "names", None) or ())
    return len(names) == len(fields) and set(names) == set(fields)


def _one_cause(y: Any) -> SurvivalData:
    """Read times and causes for a model of one kind of event.

    Besides censoring there must be only one cause, and it is the event, whatever its label.
    """
    times, causes = columns_of(time=y["time"], cause=y["cause"])
    if causes.dtype.kind in "biuf":  # here the cause may be any number but 0, even a fraction
        refuse_missing_causes(np.isnan(causes))
        if causes.dtype.kind == "f":
            causes = with_true_zeros(causes)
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


def timed_data(
    times: _Column, events: _Column | None, entries: _Column | None = None
) -> SurvivalData:
    """Check the times, the event indicators and any entry times of right-censored rows.

    Without ``events``, every time is that of an event.
    """
    time = _valid_times(times, name="time", noun="times")
    event = np.ones(len(time), dtype=np.bool_) if events is None else _valid_events(events)
    entry = None
    if entries is not None:
        entry = _valid_times(entries, name="entry", noun="entry times")
        is_never_at_risk = entry >= time
        if is_never_at_risk.any():
            raise ValueError(
                f"y has an entry at or after its time at {rows_where(is_never_at_risk)}. A row is "
                "at risk in (entry, time], and both count from the same origin. Correct or drop "
                "those rows."
            )
    return SurvivalData(time=time, event=event, lower=time, entry=entry, plain=events is None)


def _valid_times(
    column: _Column, *, name: str, noun: str, may_be_infinite: bool = False, hint: str = ""
) -> Floats:
    """Return a column as times, or refuse it if some are missing, infinite or negative.

    ``name`` is the column's, and ``noun`` is what an error calls its values. ``hint`` ends that
    error's message.
    """
    time = as_numbers(column, name)
    faults = {"missing (NaN)": np.isnan(time), "infinite": time == np.inf, "negative": time < 0}
    if may_be_infinite:
        del faults["infinite"]
    for fault, has_fault in faults.items():
        if has_fault.any():
            raise ValueError(
                f"y has {fault} {noun} at {rows_where(has_fault)}. Correct or drop them.{hint}"
            )
    return time


def as_numbers(column: _Column, name: str) -> Floats:
    """Convert a column of ``y`` to floats, with NaN for every kind of missing value."""
    is_object = column.dtype == object
    has_temporal_objects = is_object and any(isinstance(cell, TEMPORAL) for cell in column)
    if column.dtype.kind in "mM" or has_temporal_objects:
        raise ValueError(
            f"y holds dates or timedeltas in {name!r}. Give numbers, in a unit of "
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


def _valid_events(column: _Column) -> Mask:
    """Return an event indicator as booleans, or refuse it unless it holds only 0 and 1."""
    codes = as_numbers(column, "event")
    if np.isnan(codes).any():
        raise ValueError(f"y has missing (NaN) events at {rows_where(np.isnan(codes))}.")
    is_unknown = ~np.isin(codes, (0, 1))
    if is_unknown.any():
        distinct = np.unique(codes)
        if set(distinct) <= {1, 2}:
            remedy = "If 1 is censored and 2 is an event, as in R, pass event == 2."
        else:
            remedy = f"These look like competing risks. {_CHOICES}"
        shown_codes = listing(f"{code:g}" for code in distinct)
        raise ValueError(
            "Events must be boolean, or 0 for censored and 1 for an event, but y codes them "
            f"as {shown_codes}; see {rows_where(is_unknown)}. {remedy}"
        )
    return codes == 1


def interval_times(lowers: _Column, uppers: _Column) -> SurvivalData:
    """Check the bounds of intervals of time, which cannot be negative."""
    hint = " A left-censored time has lower=0, and a right-censored one has upper=numpy.inf."
    lower = _valid_times(lowers, name="lower", noun="lower bounds", hint=hint)
    upper = _valid_times(uppers, name="upper", noun="upper bounds", may_be_infinite=True, hint=hint)
    return interval_data(lower, upper)


def interval_data(lowers: _Column, uppers: _Column) -> SurvivalData:
    """Check the bounds of intervals. A row with no finite upper bound is censored at its lower."""
    lower = as_numbers(lowers, "lower")
    upper = as_numbers(uppers, "upper")
    faults = {
        "missing (NaN) lower bounds": np.isnan(lower),
        "missing (NaN) upper bounds": np.isnan(upper),
        "infinite lower bounds": lower == np.inf,
        "upper bounds of minus infinity": upper == -np.inf,
    }
    for fault, has_fault in faults.items():
        if has_fault.any():
            raise ValueError(
                f"y has {fault} at {rows_where(has_fault)}. Correct or drop them. A row with no "
                "upper bound has upper=numpy.inf. One with no lower bound has lower=0 if it is a "
                "time, and lower=-numpy.inf if it is a measurement."
            )
    is_reversed = lower > upper
    if is_reversed.any():
        raise ValueError(
            f"y has reversed bounds at {rows_where(is_reversed)}: lower must not exceed upper."
        )
    event = np.isfinite(upper)
    return SurvivalData(time=np.where(event, upper, lower), event=event, lower=lower)


def _from_pair(
    columns: list[_Column], names: list[str], is_conventional: bool = False
) -> SurvivalData:
    """Read two columns, of which one is the event indicator and the other the time.

    The first clue that points to just one of them decides which is the indicator. For
    ``is_conventional``, see ``_check_indicator_name``.
    """
    numbers = [as_numbers(column, name) for column, name in zip(columns, names, strict=True)]
    for may_be_indicator in _indicator_clues(columns, numbers, names):
        if sum(may_be_indicator) == 1:
            indicator = may_be_indicator.index(True)
            _check_indicator_name(names[indicator], is_conventional)
            return timed_data(times=numbers[1 - indicator], events=numbers[indicator])
    raise ValueError(
        f"The time and the event indicator cannot be told apart in y ({listing(names)}): "
        "exactly one must be boolean or hold only 0 and 1. Build y with "
        "survival_target(time=..., event=...), or interval_target(lower=..., upper=...)."
    )


def _indicator_clues(
    columns: list[_Column], numbers: list[Floats], names: list[str]
) -> Iterator[list[bool]]:
    """For each clue, the strongest first, tell which of the columns it would make the indicator.

    ``numbers`` holds the same columns as floats.
    """
    # The type.
    yield [column.dtype == np.bool_ for column in columns]

    # The values.
    observed = [values[~np.isnan(values)] for values in numbers]
    yield [bool(np.isin(values, (0, 1)).all()) for values in observed]

    # The name: that of an event, or at least not that of a time.
    word_sets = [set(_words(name).split()) for name in names]
    yield [bool(words & _EVENT_WORDS) and not words & _TIME_WORDS for words in word_sets]
    yield [not words & _TIME_WORDS for words in word_sets]

    # A miscoded indicator is found too, so that the error can say how to recode it.
    yield [bool(np.isin(values, _LIKELY_EVENT_CODES).all()) for values in observed]


def _words(name: str) -> str:
    """Spell a name as lower-case words, so that "isCensored" and "IS_CENSORED_2" are alike."""
    spaced = re.sub("(?<=[a-z])(?=[A-Z][a-z])", " ", name)
    return " ".join(re.findall("[a-z]+", spaced.lower()))


def _check_indicator_name(name: str, is_conventional: bool) -> None:
    """Refuse an indicator whose name says that 1 means censored, and warn if it may say so.

    ``is_conventional`` says that ``y`` has scikit-survival's layout, which settles a doubtful name.
    """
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
    if _TWO_WAY.search(words) and not is_conventional:
        warn(
            f"The indicator in y is named {name!r}, which some data sets use for the censored "
            f"rows. True or 1 was read as an event. {remedy}"
        )


def _without_causes(y: Any) -> SurvivalData:
    """Read a ``y`` of one kind of event, for Fine and Gray's model."""
    try:
        data = read_survival(y)
    except ValueError as error:
        if "competing_target" in str(error):  # the message has that advice already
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
        labels = [label for label in data.causes if label != CENSORED]
        # Numbers are shown without quotes, as the user would pass them.
        seen = [int(label) if label.isdecimal() else label for label in labels]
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
        checked = (*fitted, *warned_causes(y))
        check_causes(data.causes, checked, wanted=cause_label(cause))
    elif not (fitted or data.plain):
        warn(
            "y has a single kind of event, so nothing competes, and this is the Cox model. If "
            "other causes were coded as censoring, give them with competing_target."
        )


# --- Times and events, once they have been read


def require_events(event: Mask) -> None:
    if not event.any():
        raise ValueError(
            "y has no events: every row is censored, so nothing can be estimated. "
            "Check that the indicator is True or 1 for an event."
        )


def check_event_as_weight(data: SurvivalData, omega: Floats) -> None:
    """Warn of what looks like ``fit(X, time, event)``, where the indicator becomes the weights."""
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


@dataclass(frozen=True)
class SurvivalData:
    """Valid times and events. An event fell in ``(lower, time]``, or at ``time`` if they agree."""

    time: Floats
    event: Mask
    lower: Floats  # equal to time in a censored row
    entry: Floats | None = None
    plain: bool = False  # y was times alone
    competing: Mask | None = None  # the rows without the event that had one of another cause
    causes: tuple[str, ...] = ()  # for competing risks, the labels in y; censoring's is "0"

    @property
    def has_intervals(self) -> bool:
        """Tell whether some event is known only to lie in an interval."""
        # Data without intervals mostly hold one array for both, which spares the comparison.
        return self.lower is not self.time and bool((self.lower < self.time).any())

    def rows(self, chosen: Mask) -> SurvivalData:
        """Return the ``chosen`` rows, with no copy if they are all."""
        return self if chosen.all() else self.taken(np.flatnonzero(chosen))

    def taken(self, chosen: Indices) -> SurvivalData:
        """Return the rows at some positions, which may repeat."""
        return replace(
            self,
            time=self.time[chosen],
            event=self.event[chosen],
            lower=self.lower[chosen],
            entry=None if self.entry is None else self.entry[chosen],
            competing=None if self.competing is None else self.competing[chosen],
        )

    def tied(self, chosen: Mask | None = None) -> SurvivalData:
        """Make equal the times that differ by rounding alone, among any ``chosen`` rows.

        Lower bounds or entry times are tied together with them. See "The Cox model" in
        ``doc/survival.rst``.
        """
        if self.has_intervals:
            time, lower = _tied_together([self.time, self.lower], chosen)
            return replace(self, time=time, lower=lower)
        if self.entry is None:
            time = _tied_together([self.time], chosen)[0]
            return replace(self, time=time, lower=time)

        time, entry = _tied_together([self.time, self.entry], chosen)
        is_never_at_risk = entry >= time
        if is_never_at_risk.any():
            raise ValueError(
                "y has an entry that equals its time, but for rounding, at "
                f"{rows_where(is_never_at_risk)}. Such a row is never at risk. Correct or drop it."
            )
        return replace(self, time=time, lower=time, entry=entry)


def _tied_together(columns: list[Floats], chosen: Mask | None) -> Floats:
    """Return copies of some columns of times, with near ties merged within and between them."""
    rows = slice(None) if chosen is None else chosen
    copies = np.array(columns)
    copies[:, rows] = merged(copies[:, rows], TIME_TOLERANCE)
    return copies


# --- The causes in which times end: which label is censoring, and which may be slips


#: The label that censoring is given, and the others that stand for it.
CENSORED = "0"
_CENSORED_WORDS = ("censor", "censored", "censoring", "alive", "none", "no event", "event-free")
_NOT_A_LETTER = re.compile(r"[\W_]+")
_CENSORED_LETTERS = {_NOT_A_LETTER.sub("", word) for word in _CENSORED_WORDS}
_WHOLE_NUMBER = re.compile(r"(\d+)(?:\.0*)?")
#: Labels that sound like censoring. They are read as causes, with a warning.
_LIKE_CENSORING = re.compile(
    r"lost|censor|\bcens\b|withdr|drop|follow|ltfu|alive|living|surviv|moved|emigr|ongoing"
    r"|free\b|^no[-_ ]|end.of.study|study.end",
    re.IGNORECASE,
)
#: The key, in the metadata of a dtype, for the causes of which ``competing_target`` has warned.
WARNED_CAUSES = "warned_causes"


def cause_codes(causes: NDArray[Any], *, any_spelling: bool = True) -> NDArray[Any]:
    """Code each row's cause: as integers if all are whole numbers, and otherwise as text.

    Censoring becomes 0 or "0". For ``any_spelling``, see ``cause_label``.
    """
    refuse_missing_causes(pd.isna(causes))
    if causes.dtype == object and any_spelling:
        causes = pd.Series(causes, dtype=object).infer_objects().to_numpy()

    if causes.dtype.kind in "biuf":
        numbers: Floats = causes.astype(np.float64)
        if any_spelling:
            numbers = with_true_zeros(numbers)
        is_valid = np.isfinite(numbers) & (numbers >= 0) & (np.round(numbers) == numbers)
        if not is_valid.all():
            raise ValueError(
                f"Causes must be labels, or whole numbers with 0 for censoring; see "
                f"{rows_where(~is_valid)}."
            )
        return causes.astype(np.int64)

    # Each distinct cell is spelt only once.
    index_of_row, cells = pd.factorize(causes)
    labels = [cause_label(cell, any_spelling=any_spelling) for cell in cells]
    if any_spelling:
        is_blank = np.array([not tidied(label) for label in labels], dtype=np.bool_)
        refuse_missing_causes(is_blank[index_of_row])
    is_numeric = all(label.isdecimal() for label in labels)
    return np.array(labels, dtype=np.int64 if is_numeric else np.str_)[index_of_row]


def refuse_missing_causes(missing: Mask) -> None:
    if missing.any():
        raise ValueError(
            f"y has missing or blank causes at {rows_where(missing)}. If those rows are censored, "
            "give them the cause 0."
        )


def cause_label(cell: Any, *, any_spelling: bool = True) -> str:
    """Spell one cause, so that 1, 1.0 and " 1" are one, and censoring is "0".

    Without ``any_spelling``, only its case and its padding may vary, as in pickles of format 4.
    """
    label = label_of(as_meant(cell))
    if not any_spelling:
        return CENSORED if label.strip().lower() in (CENSORED, *_CENSORED_WORDS) else label
    if isinstance(cell, bool | np.bool_):
        return str(int(cell))
    text = tidied(label).casefold()
    number = _WHOLE_NUMBER.fullmatch(text)
    if number:
        return str(int(number[1]))
    return CENSORED if _NOT_A_LETTER.sub("", text) in _CENSORED_LETTERS else label


def distinct_causes(codes: NDArray[Any]) -> tuple[str, ...]:
    """Return the labels of the causes that occur, with that of censoring."""
    return tuple(str(code) for code in np.unique(codes))


def warned_causes(y: Any) -> tuple[str, ...]:
    """Return the causes that ``competing_target`` saw, if it made ``y`` and warned of them."""
    metadata = getattr(getattr(y, "dtype", None), "metadata", None) or {}
    return metadata.get(WARNED_CAUSES, ())


def check_causes(
    causes: Collection[str], checked: Collection[str] = (), wanted: str | None = None
) -> bool:
    """Give one warning for all that is doubtful in some causes, and tell whether there was any.

    ``checked`` are the causes of the data from which these rows come, if those have been checked.
    Only new labels are then doubted, and the rows need not include a censored one. ``wanted`` is
    the cause of interest, if it is known.
    """
    doubts = list(_doubts(causes, checked, wanted))
    if doubts:
        warn(" ".join(doubts))
    return bool(doubts)


def _doubts(causes: Collection[str], checked: Collection[str], wanted: str | None) -> Iterator[str]:
    """Yield a message for each kind of doubtful label. The arguments are ``check_causes``'s."""
    new = [label for label in causes if label not in (*checked, CENSORED)]
    # Censoring is always in the list, so that causes which differ only in case do not look meant.
    groups = spelt_alike(sorted({CENSORED, *causes, *checked}))
    alike = [listing(group) for group in groups if set(group) & set(new)]
    if alike:
        yield (
            "y has causes that differ only in punctuation, spaces or case: "
            f"{'; '.join(alike[:MOST_LISTED])}. They were kept apart, so one competes with the "
            "other. If they are the same, give them one spelling; if not, rename them."
        )

    competing = [label for label in new if label != wanted]
    negative_numbers = [label for label in competing if re.fullmatch(r"-\d+", label)]
    like_missing = missing_marks(competing) + negative_numbers
    if like_missing:
        yield (
            f"y has the cause {listing(like_missing)}, which often marks a missing value. It was "
            "read as an event. If those rows are censored, recode it as 0; if they had an event of "
            'unknown cause, rename it, to "unknown" for example.'
        )

    like_censoring = [label for label in competing if _LIKE_CENSORING.search(label)]
    if like_censoring:
        yield (
            f"{listing(like_censoring)} was read as a competing event, and not as "
            "censoring. If those people could still have the event, recode it as 0."
        )

    if not checked and CENSORED not in causes:
        yield (
            f"No row is censored: each of {listing(causes)} was read as a cause. If one of them "
            "means censoring, recode it as 0."
        )


def check_lone_cause(cause: str) -> None:
    """Warn if the only cause, which is read as the event, sounds like censoring or missing."""
    if missing_marks([cause]) or _LIKE_CENSORING.search(cause):
        warn(
            f"The only cause in y is {cause!r}, which may mean censoring or a missing value. It "
            "was read as the event. Say which rows had one, with survival_target."
        )


# --- Building ``y`` from its columns


def survival_target(
    *, time: ArrayLike, event: ArrayLike, entry: ArrayLike | None = None
) -> NDArray[np.void]:
    """Build the ``y`` of a right-censored data set.

    Parameters
    ----------
    time : array-like of shape (n_samples,)
        Time to the event or to censoring, in any one unit. Only the Cox model takes an
        event at time 0.
    event : array-like of shape (n_samples,)
        True or 1 where the event was seen, False or 0 where the row is censored.
    entry : array-like of shape (n_samples,), default=None
        For delayed entry, in the Cox model only: a row is at risk in ``(entry, time]``.

    Returns
    -------
    ndarray of shape (n_samples,)
        A structured array with the fields ``event`` and ``time``, as scikit-survival
        uses, and ``entry`` if that is given.

    Examples
    --------
    >>> from sklearn_debias import survival_target
    >>> survival_target(time=[5, 12], event=[1, 0]).tolist()
    [(True, 5.0), (False, 12.0)]
    """
    if entry is None:
        data = timed_data(*columns_of(time=time, event=event))
        return _structured(event=data.event, time=data.time)
    data = timed_data(*columns_of(time=time, event=event, entry=entry))
    return _structured(event=data.event, time=data.time, entry=np.asarray(data.entry))


def interval_target(*, lower: ArrayLike, upper: ArrayLike) -> NDArray[np.void]:
    """Build the ``y`` of times or measurements that are known only within bounds.

    Each lies in ``(lower, upper]``. Exact, left-censored, right-censored and interval-censored rows
    may be mixed freely. It serves the parametric models of times, which refuse negative bounds, and
    :class:`DebiasedLinearRegression`.

    Parameters
    ----------
    lower : array-like of shape (n_samples,)
        The last time at which the event had not happened, or a measurement's lower bound. A
        left-censored time has 0, and a measurement under a limit of detection has ``-numpy.inf``.
    upper : array-like of shape (n_samples,)
        The first time at which it had, or the upper bound. If that equals ``lower`` the row is
        exact, and ``numpy.inf`` makes it right-censored.

    Returns
    -------
    ndarray of shape (n_samples,)
        A structured array with the fields ``lower`` and ``upper``.

    Examples
    --------
    >>> import numpy as np
    >>> from sklearn_debias import interval_target
    >>> interval_target(lower=[0, 3, 5, 12], upper=[3, 6, 5, np.inf]).tolist()
    [(0.0, 3.0), (3.0, 6.0), (5.0, 5.0), (12.0, inf)]
    """
    data = interval_data(*columns_of(lower=lower, upper=upper))
    upper_bounds = np.where(data.event, data.time, np.inf)
    return _structured(lower=data.lower, upper=upper_bounds)


def _structured(**fields: _Column) -> NDArray[np.void]:
    """Join some columns of one length into a structured array, in the order given."""
    dtype = [(name, column.dtype) for name, column in fields.items()]
    n = len(next(iter(fields.values())))
    y = np.empty(n, dtype=dtype)
    for name, column in fields.items():
        y[name] = column
    return y


def competing_target(*, time: ArrayLike, cause: ArrayLike) -> NDArray[np.void]:
    """Build the ``y`` of times that end in one of several causes, for Fine and Gray's model.

    Parameters
    ----------
    time : array-like of shape (n_samples,)
        Time to the first event of any cause, or to censoring.
    cause : array-like of shape (n_samples,)
        Whole numbers or labels. 0 is censoring, as are the labels "censor", "censored",
        "censoring", "alive", "none", "no event" and "event-free", whatever their case, spaces
        and punctuation. Other labels must match exactly, and those that nearly do get a warning.

    Returns
    -------
    ndarray of shape (n_samples,)
        A structured array with the fields ``cause`` and ``time``.

    Examples
    --------
    >>> from sklearn_debias import competing_target
    >>> competing_target(time=[5, 12, 7], cause=[1, 0, 2]).tolist()
    [(1, 5.0), (0, 12.0), (2, 7.0)]
    """
    times, causes = columns_of(time=time, cause=cause)
    distinct = distinct_causes(cause_codes(causes))
    # A label such as "Event free" is left for the model to read, since a fit that was saved in
    # format 4 took it as a cause, and must go on doing so.
    codes = cause_codes(causes, any_spelling=False)
    fields = [("cause", codes.dtype), ("time", np.float64)]
    has_warned = check_causes(distinct)
    # The dtype remembers a warning, so that fit does not give it again.
    dtype = np.dtype(fields, metadata={WARNED_CAUSES: distinct}) if has_warned else np.dtype(fields)
    y = np.empty(len(times), dtype=dtype)
    y["cause"] = codes
    y["time"] = timed_data(times, None).time
    return y


# --- The times and probabilities at which a prediction is asked for


def read_levels(q: ArrayLike) -> Floats:
    """Return the probabilities ``q`` at which quantiles are asked for."""
    levels = np.asarray(q, dtype=np.float64)
    if not np.all((levels > 0) & (levels < 1)):
        raise ValueError(f"q must lie strictly between 0 and 1; got {q!r}.")
    return levels


def read_given(given: ArrayLike, X: Any, n: int) -> Floats | None:
    """Return the time that each of the ``n`` rows of ``X`` is known to outlive, shape (n, 1).

    If all are 0 the prediction is not conditional, and the result is None.
    """
    check_row_order(X=X, given=given)
    times = read_times(given, "given")
    if times.shape not in ((), (n,)) or np.isinf(times).any():
        raise ValueError(f"given must be one finite time, or one for each of the {n} rows of X.")
    return np.broadcast_to(times, n)[:, None] if times.any() else None


def read_times(times: ArrayLike, name: str = "times") -> Floats:
    """Return non-negative times, of any shape, as floats. An error calls the argument ``name``."""
    values = np.asarray(times)
    if is_temporal(values.dtype) or not np.all(values.astype(np.float64) >= 0):
        raise ValueError(
            f"{name} must be non-negative numbers, in the unit of the training times; got {values}."
        )
    return values.astype(np.float64)
