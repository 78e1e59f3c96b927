"""Tell a column of levels from one of numbers, and match cells to levels."""

import datetime
import re
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from ..._text import listing, rows_where, warn
from ..._typing import Floats, Indices
from ..rounding import SAS_ZERO, with_true_zeros

TEMPORAL = (
    *(datetime.date, datetime.time, datetime.timedelta),
    *(np.datetime64, np.timedelta64, pd.Period),
)
#: What files hold in place of a number: a mark for a missing one, or one with a comma.
_SPOILT = re.compile(
    r"(#?n[./]?[ad]\.?|nan|<na>|null|none|missing|[-+]?inf|#\w+[/0!?]+|[-.?*]*)"
    r"|[-+]?[\d. ]*\d,[\d,.]*\d",
    re.IGNORECASE,
)
#: A number with a bound, a currency or a unit, or a date.
_MEASURED = re.compile(
    r"[<>~$€£]?=? ?[-+\u2212]?\d[\d.,' ]*[%a-zµ/ ]{0,6}|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}.*",
    re.IGNORECASE,
)
#: Digits with a leading zero, which no number has.
_CODE = re.compile(r" *0\d+(\.\d+)? *")
_BYTES = re.compile(r"^b'([^'\\]|\\[\\'nrt]|\\x[0-9a-f]{2})*'$")
_FEW_LEVELS, _MANY_LEVELS = 10, 100
_DECLARE = 'If its values really are levels, declare that with astype("category").'


def is_temporal(dtype: Any) -> bool:
    """Tell whether a numpy or pandas type holds dates or durations."""
    return getattr(dtype, "kind", None) in ("m", "M") or isinstance(dtype, pd.PeriodDtype)


def refuse_dates(name: str) -> None:
    """Dates would otherwise turn into counts of an arbitrary unit, or into levels."""
    raise ValueError(
        f"X has dates or durations in column {name!r}. Convert them to numbers in a unit of "
        "your choice, such as days."
    )


def find_levels(
    column: pd.Series, name: str, weights: Floats | None = None, *, is_factor: bool = False
) -> list[str]:
    """Return the levels that occur, with the reference first. Numbers have none.

    Each cell stands for ``weights`` rows. ``is_factor`` says that the column's type is for levels.
    """
    codes, values = _distinct(column, name)
    weights = np.ones(len(codes)) if weights is None else weights
    counts, rows = np.bincount(codes + 1, weights, len(values) + 1)[1:], round(weights.sum())
    is_number = np.isfinite(_parse(values))
    is_factor = is_factor or bool(_codes(values[counts > 0]))
    declared = isinstance(column.dtype, pd.CategoricalDtype)
    may_be_numbers = not is_factor and (not declared or column.dtype.ordered or len(values) <= 2)
    if may_be_numbers and is_number.all():
        return []
    labels = np.array([label_of(value) for value in values], dtype=str)
    if declared and not is_factor:
        _check_labelled_numbers(name, values[counts > 0])
    if not declared:
        if not is_factor:
            if not any(isinstance(value, str | pd.Interval) for value in values[~is_number]):
                return []  # infinities or foreign objects, which reading them as numbers reports
            _refuse_spoilt_numbers(name, labels, counts, is_number)
        if all(isinstance(value, pd.Interval) for value in values):
            labels = labels[np.argsort(values)]
        else:
            labels = np.sort(labels)
    levels = list(dict.fromkeys(labels[counts > 0].tolist()))
    mostly_single = len(levels) > max(rows / 2, min(_FEW_LEVELS, rows - 1))
    if mostly_single or (len(levels) > _MANY_LEVELS and not declared):
        raise ValueError(
            f"Column {name!r} of X has {len(levels):,} different values in {rows:,} rows, "
            f"such as {levels[0]!r}, so it looks like an identifier and not a factor. Drop it, "
            f"convert it to numbers, or merge its levels. {'' if mostly_single else _DECLARE}"
        )
    return levels


def _check_labelled_numbers(name: str, values: Any) -> None:
    """Warn of many numbers beside some text, as pandas.read_stata gives for a labelled value."""
    texts = [value for value in values if isinstance(value, str)]
    if texts and (count := sum(isinstance(value, Real) for value in values)) > _FEW_LEVELS:
        warn(
            f"Column {name!r} of X is a category of {count} numbers and the text {listing(texts)}, "
            "as when a file labels some values of a measurement. It was fitted as a factor, with a "
            "level for each number. For one slope, read it with convert_categoricals=False, and "
            "deal with any codes for missing. If they are levels, make them all text."
        )


def _codes(values: Any) -> list[str]:
    return [str(value) for value in values if isinstance(value, str) and _CODE.fullmatch(value)]


def refuse_codes(column: pd.Series, name: str) -> None:
    """Refuse them where text can only be read as numbers."""
    if codes := _codes(_distinct(column, name)[1]):
        raise ValueError(
            f"X has text with a leading zero in column {name!r}, such as {codes[0]!r}, so it holds "
            "codes and not numbers. Pass a data frame, in which it is a factor."
        )


def distinct_labels(column: pd.Series, name: str) -> list[str]:
    """Return every value that occurs as a level, whatever its type."""
    codes, values = _distinct(column, name)
    return sorted({label_of(value) for value in values[np.unique(codes[codes >= 0])]})


def level_codes(
    column: pd.Series, name: str, levels: list[str], *, extend: bool = False
) -> Indices:
    """Return each cell's place in ``levels``. With ``extend``, new levels follow those.

    Text must match exactly, but the integer 1 matches the float 1.0.
    """
    codes, values = _distinct(column, name)
    labels = [label_of(value) for value in values]
    missing = np.array([not label.strip() for label in labels] + [True])[codes]
    if missing.any():
        raise ValueError(
            f"X has missing levels in column {name!r}, at {rows_where(missing)}. Give them a "
            'level of their own, such as "unknown", impute them, or drop the rows.'
        )
    # A stored level may spell bytes as Python prints them.
    places = {_BYTES.sub(_decoded, level): j for j, level in enumerate(levels)}
    places |= {level: j for j, level in enumerate(levels)}
    is_text = all(isinstance(value, str) for value in values)
    numeric = {} if is_text else {_whole(level): j for j, level in enumerate(levels)} | places
    matches = [
        places.get(label, -1) if isinstance(value, str) else numeric.get(_whole(label), -1)
        for value, label in zip(values, labels, strict=True)
    ]
    matched = np.array(matches, dtype=np.intp)
    if extend:
        new = np.unique(np.array(labels, dtype=str)[matched < 0], return_inverse=True)[1]
        matched[matched < 0] = len(levels) + new
    unseen = matched[codes] < 0
    if unseen.any():
        raise ValueError(
            f"Column {name!r} of X has levels that fit did not see: "
            f"{listing(labels[j] for j in np.unique(codes[unseen]))}, at {rows_where(unseen)}. "
            f"The known ones are {listing(levels)}. Merge rare levels before splitting the data."
        )
    return matched[codes]


def column_type(column: pd.Series) -> tuple[str, list[Any], bool]:
    """Describe a column plainly: its kind, any values that it has, and if they are ordered."""
    if column.dtype.kind in "biufc":
        return "bool" if column.dtype.kind == "b" else "number", [], False
    values = [
        value.item() if isinstance(value, np.generic) else value
        for value in _distinct(column, str(column.name))[1]
    ]
    values = [
        v if isinstance(v, str | int | float) and v not in (np.inf, -np.inf) else label_of(v)
        for v in values
    ]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category", list(dict.fromkeys(values)), bool(column.dtype.ordered)
    if not any(isinstance(value, str) for value in values):
        return "bool" if all(isinstance(value, bool) for value in values) else "number", [], False
    # Digits are not kept, since they may be a measurement of which each row has its own.
    return "text", [value for value in values if not isinstance(value, str)], False


def typed_column(column: pd.Series, name: str, known: tuple[str, list[Any], bool]) -> pd.Series:
    """Make a column the text or the category that ``column_type`` described, whatever it is now."""
    (kind, values, ordered), (codes, cells) = known, _distinct(column, name)
    meant = {label_of(value): value for value in values}
    meant = {_whole(label): value for label, value in meant.items()} | meant
    matched = [
        meant.get(label_of(cell), label_of(cell) if kind == "text" else cell) for cell in cells
    ]
    rows = pd.Series(matched, dtype=object).iloc[codes].reset_index(drop=True)
    if kind == "text":
        return rows
    return pd.Series(pd.Categorical(rows, list(dict.fromkeys([*values, *rows.unique()])), ordered))


def read_numbers(column: pd.Series, name: str) -> Floats:
    """Read a column of any type as numbers, with NaN where it is missing."""
    if is_temporal(column.dtype):
        refuse_dates(name)
    if column.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, but X holds some in {name!r}.")
    if column.dtype.kind in "biuf":
        return with_true_zeros(column.to_numpy(dtype=np.float64, na_value=np.nan))
    codes, values = _distinct(column, name)
    parsed = _parse(values)
    for place in np.flatnonzero(np.isnan(parsed)):
        if (rows := codes == place).any():
            if not isinstance(values[place], str | pd.Interval):
                float(values[place])  # raises the TypeError that scikit-learn's users expect
            raise ValueError(
                f"X has text in columns {name!r}, such as {values[place]!r} at {rows_where(rows)}; "
                "could not convert string to float. Text is read as a factor only in a data "
                "frame, and only if the column was one in fit."
            )
    return np.append(parsed, np.nan)[codes]


def refuse_missing(array: Floats, names: list[str]) -> None:
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(array.sum()):
            return
    bad: Any = ~np.isfinite(array)
    if bad.any():
        raise ValueError(
            "X has missing (NaN) or infinite values in columns "
            f"{listing(dict.fromkeys(np.asarray(names)[bad.any(axis=0)]))}, at "
            f"{rows_where(bad.any(axis=1))}. Drop the rows, or impute them several times with "
            "IterativeImputer and pool the fits: help(pooled_summary) has an example. Imputing "
            "once gives intervals that are too short."
        )


def _distinct(column: pd.Series, name: str) -> tuple[Indices, Any]:
    """Return codes, which are -1 where a cell is missing, and the values that they stand for."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, values = column.array.codes, column.dtype.categories
    else:
        try:
            codes, values = pd.factorize(column.to_numpy() if column.dtype == object else column)
        except TypeError:
            raise TypeError(
                f"Column {name!r} of X holds lists or other containers, but each cell of the "
                "argument must be a string or a real number."
            ) from None
    values = np.asarray(values if values.dtype == object else values.astype(object))
    if any(issubclass(kind, TEMPORAL) for kind in set(map(type, values))):
        refuse_dates(name)
    return codes.astype(np.intp), np.fromiter(map(as_meant, values), object, len(values))


def as_meant(value: Any) -> Any:
    """Undo what a file's reader did to a cell: bytes for text, NUL as padding, a tiny 0."""
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")  # which is SAS's default
    if isinstance(value, str):
        return value.rstrip("\0")
    return 0.0 if isinstance(value, float) and value == SAS_ZERO else value


def _decoded(printed: re.Match[str]) -> str:
    return as_meant(printed[0][2:-1].encode().decode("unicode_escape").encode("latin-1", "replace"))


def _parse(values: Any) -> Floats:
    def parse(value: Any) -> float:
        try:
            # Python would read the level "1_2" as twelve.
            return np.nan if isinstance(value, str) and "_" in value else float(value)
        except (TypeError, ValueError):
            return np.nan

    return np.array([parse(value) for value in values], dtype=np.float64)


def label_of(value: Any) -> str:
    """Spell a level, so that 7, 7.0 and "7" are one."""
    return _whole(str(value)) if type(value) is not str and isinstance(value, Real) else str(value)


def _whole(label: str) -> str:
    """Drop the ``.0`` of a whole number, alone or at the end of an interval, and a zero's sign."""
    return re.sub(r"-(?=0(?:$|[,)\]]))", "", re.sub(r"(?<=\d)\.0(?=$|[,)\]])", "", label))


def _refuse_spoilt_numbers(name: str, labels: Any, counts: Any, is_number: Any) -> None:
    words = [label.strip() for label in labels[~is_number].tolist()]
    spoilt = [word for word in words if _SPOILT.fullmatch(word)]
    has_numbers = is_number.any() or any("," in word for word in spoilt)
    measured = is_number.sum() + sum(bool(_MEASURED.fullmatch(word)) for word in words)
    if (
        (has_numbers and len(spoilt) == len(words))
        or measured > max(_FEW_LEVELS, len(labels) / 2)
        or counts[is_number].sum() > 0.95 * counts.sum()
    ):
        raise ValueError(
            f"X has text in columns {name!r}, such as {(spoilt or words)[0]!r}, among what look "
            "like numbers or dates. Convert the column to numbers (pandas.read_csv has the "
            f"arguments na_values and decimal), and impute any that are missing. {_DECLARE}"
        )
