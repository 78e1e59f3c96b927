"""Factors: tell a column of levels from one of numbers, match cells to levels, and spot slips."""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from .._text import listing, rows_where, warn
from .._typing import Floats, Indices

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


def refuse_dates(name: str) -> None:
    """Dates would otherwise turn into counts of an arbitrary unit, or into levels."""
    raise ValueError(
        f"X has dates or durations in column {name!r}. Convert them to numbers in a unit of "
        "your choice, such as days."
    )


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


def _parse(values: Any) -> Floats:
    def parse(value: Any) -> float:
        try:
            # Python would read the level "1_2" as twelve.
            return np.nan if isinstance(value, str) and "_" in value else float(value)
        except (TypeError, ValueError):
            return np.nan

    return np.array([parse(value) for value in values], dtype=np.float64)


def _codes(values: Any) -> list[str]:
    return [str(value) for value in values if isinstance(value, str) and _CODE.fullmatch(value)]


def label_of(value: Any) -> str:
    """Spell a level, so that 7, 7.0 and "7" are one."""
    return _whole(str(value)) if type(value) is not str and isinstance(value, Real) else str(value)


def _whole(label: str) -> str:
    """Drop the ``.0`` of a whole number, alone or at the end of an interval, and a zero's sign."""
    return re.sub(r"-(?=0(?:$|[,)\]]))", "", re.sub(r"(?<=\d)\.0(?=$|[,)\]])", "", label))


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


def _decoded(printed: re.Match[str]) -> str:
    return as_meant(printed[0][2:-1].encode().decode("unicode_escape").encode("latin-1", "replace"))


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


def is_temporal(dtype: Any) -> bool:
    """Tell whether a numpy or pandas type holds dates or durations."""
    return getattr(dtype, "kind", None) in ("m", "M") or isinstance(dtype, pd.PeriodDtype)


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


# --- Labels that are probably slips
#
# They are another label's spelling, a mark for missing, or numbers that were sorted as text.


_MISSING = re.compile(r"#?n[./]?a\.?|nan|nat|<na>|null|[.?]|-+", re.IGNORECASE)
#: Punctuation that ends a word, and what may join two words. Signs and decimal points have meaning.
_MARKS = re.compile(r"(?<=\w)[.,;:!]+(?= |$)|(?<=[^\W\d_]{2})[-_ ]+(?=[^\W\d_]{2})")
#: A label that holds a number, such as "grade 10" or "<5 years". A dash after a word is no sign.
_NUMBERED = re.compile(
    r"(?P<before>\D*?)(?P<number>(?:(?<!\w)-)?(?:\d{1,3}(?:,\d{3})+(?!\d)|\d*\.\d+|\d+))(?P<after>.*)"
)
#: What makes a band open below or above its number, and what joins the two ends of a band.
_BELOW = re.compile(r"[<≤]|\b(?:under|below|up to|(?:less|fewer)(?: than)?)\b|-inf\b")
_ABOVE = re.compile(r"[>≥+]|\b(?:over|above|plus|older|(?:more|greater)(?: than)?|at least|inf)\b")
_JOINING = {"to", "or", "and"}


def check_ids(name: str, ids: list[str]) -> None:
    """Warn of cluster ids that differ only in the spaces, or the zeros, that pad them."""
    spellings = defaultdict(list)
    for id_ in ids:
        bare = id_.strip().removesuffix(".0")
        spellings[bare.lstrip("0") or "0" if bare.isdigit() else bare].append(id_)
    if alike := [listing(group) for group in spellings.values() if len(group) > 1]:
        warn(
            f"The cluster column {name!r} has ids that differ only in padding: "
            f"{'; '.join(alike[:10])}. They were taken as different clusters. If they are the "
            "same, give them one spelling, or the intervals will be too short."
        )


def check_levels(name: str, levels: list[str]) -> None:
    """Warn of a factor's levels that are spelt nearly alike, or that may mean missing."""
    alike = [listing(group) for group in spelt_alike(levels)]
    if alike:
        warn(
            f"Column {name!r} of X has levels that differ only in punctuation, spaces or case: "
            f"{'; '.join(alike[:10])}. They were kept apart, and the first level is {levels[0]!r}. "
            "If they are the same, give them one spelling, as "
            f"X[{name!r}].str.strip(' .').str.lower() may; if not, rename them."
        )
    marks = missing_marks(levels)
    if marks:
        warn(
            f"Column {name!r} of X has the text {listing(marks)}, which often marks a missing "
            f"value. It was kept as a level, and the first level is {levels[0]!r}. If it is "
            'missing, impute it or drop the rows; if not, rename it, to "unknown" for example.'
        )


def spelt_alike(labels: list[str]) -> list[list[str]]:
    """Return the groups of labels that differ only in punctuation, spaces or case."""
    spaced = [tidied(label) for label in labels]
    folded = [_MARKS.sub("", text.casefold()) for text in spaced]
    # Where case is all that tells the labels apart, as with AA, Aa and aa, it is meant.
    spellings = defaultdict(list)
    for label, key in zip(labels, folded if len(set(folded)) > 1 else spaced, strict=True):
        spellings[key].append(label)
    return [group for group in spellings.values() if len(group) > 1]


def tidied(label: str) -> str:
    """Drop a label's padding and invisible characters, and put one plain space between words."""
    visible = "".join(c for c in label if unicodedata.category(c) != "Cf")
    return " ".join(unicodedata.normalize("NFKC", visible).split())


def missing_marks(labels: list[str]) -> list[str]:
    """Return the labels that often mark a missing value. Beside a plus, a minus is a result."""
    spaced = [tidied(label) for label in labels]
    has_signs = any("+" in text for text in spaced)
    return [
        label
        for label, text in zip(labels, spaced, strict=True)
        if _MISSING.fullmatch(text) and not (has_signs and text[0] == "-")
    ]


def numeric_order(labels: Iterable[object]) -> list[str] | None:
    """If sorting as text has put some numbered labels out of order, return them in order.

    Only labels with the same words are compared, since "12 hours" does come before "2 days". Those
    with no number are left out. An order that is not that of the text was chosen, and is trusted.
    """
    given = list(labels)
    texts = [label for label in given if isinstance(label, str)]
    if len(texts) < len(given):
        return None
    is_sorted = texts == sorted(texts)
    is_reversed = len(texts) > 2 and texts == sorted(texts, reverse=True)
    if not (is_sorted or is_reversed):
        return None
    scales: dict[tuple[str, ...], dict[str, tuple[float, int]]] = defaultdict(dict)
    for label in texts:
        text = tidied(label).casefold().replace("\u2212", "-")
        parts = _NUMBERED.fullmatch(text)
        if parts:
            number = float(parts["number"].replace(",", ""))
            scales[_words(text)][label] = (number, _side(parts["before"], parts["after"]))
    for places in scales.values():
        in_order = sorted(places, key=places.__getitem__)
        descends = list(places) == in_order[::-1]
        if list(places) != in_order and not (is_reversed and descends):
            return [str(label) for label in in_order]
    return None


def _words(text: str) -> tuple[str, ...]:
    """Return the words that say what a label counts, such as "grade" or "year", in the singular."""
    words = re.findall(r"[^\W\d_]+", _ABOVE.sub(" ", _BELOW.sub(" ", text)))
    return tuple(word.removesuffix("s") for word in words if word not in _JOINING)


def _side(before: str, after: str) -> int:
    """Return -1 for a band below its first number, 1 for one that is open above, or else 0."""
    has_two_ends = any(character.isdigit() for character in after)
    if has_two_ends:
        return 0
    if _BELOW.search(f"{before} {after}"):
        return -1
    return 1 if _ABOVE.search(f"{before} {after}") else 0


# --- Numbers that only rounding tells apart


#: The tolerance of ``timefix`` in R's survival package, for times.
TIME_TOLERANCE = float(np.sqrt(np.finfo(np.float64).eps))
#: Numbers that differ by this share of themselves are distinct, however small they are.
_DISTINCT = 1e-5
#: What pandas.read_sas makes of a 0 in a transport file.
SAS_ZERO = 16.0**-65


def with_true_zeros(values: Floats) -> Floats:
    """Return the values, or a copy if that is needed to put 0 in the place of ``SAS_ZERO``."""
    return np.where(is_zero, 0.0, values) if (is_zero := values == SAS_ZERO).any() else values


def whole_if_rounded(values: Floats) -> Floats:
    """Return whole numbers, if all the values are that but for a float's rounding."""
    whole = np.round(values)
    is_near = np.abs(values - whole) <= np.clip(1e-6 * whole, 1e-6, 0.01)
    return whole + 0.0 if is_near.all() and whole.any() else values


def ranks_among(known: Floats | Indices, values: Floats | Indices) -> Indices:
    """Count the sorted ``known`` numbers up to each value. A long table is searched in order."""
    if len(known) < 20_000:
        return np.searchsorted(known, values, side="right")
    order, ranks = np.argsort(values), np.empty(len(values), dtype=np.intp)
    ranks[order] = np.searchsorted(known, values[order], side="right")
    return ranks


def merged(values: Floats, tolerance: float) -> Floats:
    """Replace each run of nearly equal values by its least.

    Gaps are judged against the values or, for small ones, the median, since a difference of two
    large numbers keeps their rounding errors. Nothing depends on the unit.
    """
    distinct = np.unique(values)
    distinct = distinct[np.isfinite(distinct)]
    if len(distinct) < 2:
        return values
    size, gaps = np.abs(distinct), np.diff(distinct)
    typical, own = np.median(size), np.maximum(size[:-1], size[1:])
    limit = np.minimum(tolerance * np.maximum(own, typical), _DISTINCT * own)
    limit[distinct[:-1] == 0] = 1e-12 * typical
    if not (is_close := gaps <= limit).any():
        return values
    first = np.maximum.accumulate(np.where(np.append(False, is_close), 0, np.arange(len(size))))
    # Rounding scatters a value only so far. A longer run is of distinct values that lie close.
    is_moved = np.append(False, is_close & (distinct[1:] - distinct[first[1:]] <= 2 * limit))
    if not is_moved.any():
        return values
    old, new = distinct[is_moved], distinct[first[is_moved]]
    place = np.minimum(np.searchsorted(old, values), len(old) - 1)
    return np.where(old[place] == values, new[place], values)
