"""Factors: tell a column of levels from one of numbers, match cells to levels, and spot slips.

The rules are in "Factors" and "Files from SAS and Stata", in ``doc/data.rst``. A *value* is what a
cell holds, its *label* is its spelling as text, and a factor's *levels* are labels.
"""

from __future__ import annotations

import datetime
import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from .._constants import FEW_LEVELS, MANY_LEVELS, NUMERIC_ROW_SHARE
from .._text import listing, rows_where, warn
from .._typing import Floats, Indices, Mask

#: numpy's codes for the kinds of numbers: boolean, integer, unsigned, floating and complex.
NUMERIC_KINDS = "biufc"
#: The types of dates, times of day and durations.
TEMPORAL = (
    datetime.date,
    datetime.time,
    datetime.timedelta,
    np.datetime64,
    np.timedelta64,
    pd.Period,
)
#: What files hold in place of a number.
_SPOILT_NUMBER = re.compile(
    r"(#?n[./]?[ad]\.?|nan|<na>|null|none|missing|[-+]?inf"  # NA, n/a, n.d., nan and the like
    r"|#\w+[/0!?]+"  # a spreadsheet's error, such as #DIV/0!
    r"|[-.?*]*)"  # a blank, or only punctuation
    r"|[-+]?[\d. ]*\d,[\d,.]*\d",  # a number with a comma, such as 1,5 or 12,000
    re.IGNORECASE,
)
#: Text that holds a measurement.
_MEASUREMENT = re.compile(
    r"[<>~$€£]?=? ?[-+\u2212]?\d[\d.,' ]*[%a-zµ/ ]{0,6}"  # with a bound, a currency or a unit
    r"|\d{1,4}[-/.]\d\d?[-/.]\d{1,4}.*",  # a date
    re.IGNORECASE,
)
#: Digits with a leading zero, such as "042", which make a code and not a number.
_ZERO_PADDED = re.compile(r" *0\d+(\.\d+)? *")
#: Bytes as Python prints them, such as ``b'placebo'``.
_PRINTED_BYTES = re.compile(r"^b'([^'\\]|\\[\\'nrt]|\\x[0-9a-f]{2})*'$")
#: The ".0" of a whole number, and the sign of a zero, alone or at an end of an interval.
_POINT_ZERO = re.compile(r"(?<=\d)\.0(?=$|[,)\]])")
_SIGN_OF_ZERO = re.compile(r"-(?=0(?:$|[,)\]]))")
_DECLARE = 'If its values really are levels, declare that with astype("category").'


# --- Finding the levels


def find_levels(
    column: pd.Series, name: str, weights: Floats | None = None, *, is_factor: bool = False
) -> list[str]:
    """Return the levels that occur, with the reference first, or none for a column of numbers.

    A category keeps its order, and any other column is sorted. Each cell stands for ``weights``
    rows. With ``is_factor``, the values are levels even if they look like numbers.

    Raises
    ------
    ValueError
        If the column looks like numbers with some stray text, or like an identifier.
    """
    codes, values = _factorize(column, name)
    if weights is None:
        weights = np.ones(len(codes))
    # Missing cells have the code -1. They fall in the first bin, which is dropped.
    counts = np.bincount(codes + 1, weights, minlength=len(values) + 1)[1:]
    occurs = counts > 0
    n_rows = round(weights.sum())
    is_number = np.isfinite(_as_floats(values))
    is_category = isinstance(column.dtype, pd.CategoricalDtype)

    is_factor = is_factor or bool(_zero_padded(values[occurs]))
    if not is_factor and _is_read_as_numbers(column, values, is_number):
        return []

    labels = np.array([label_of(value) for value in values], dtype=str)
    if not is_factor:
        if is_category:
            _check_labelled_numbers(name, values[occurs])
        else:
            _refuse_spoilt_numbers(name, labels, counts, is_number)
    if not is_category:
        are_intervals = all(isinstance(value, pd.Interval) for value in values)
        labels = labels[np.argsort(values)] if are_intervals else np.sort(labels)

    # Two values may have one label, as 7 and "7" do.
    levels = list(dict.fromkeys(labels[occurs].tolist()))
    _refuse_identifier(name, levels, n_rows, is_category)
    return levels


def _is_read_as_numbers(column: pd.Series, values: Any, is_number: Mask) -> bool:
    """Tell whether a column is no factor, given its distinct values and which are finite numbers.

    An unordered category of three or more numbers is a factor, since those are codes.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return bool(is_number.all() and (column.dtype.ordered or len(values) <= 2))
    # Only text and intervals make levels. Infinities and other objects count as numbers here, and
    # are refused when the column is read.
    return not any(isinstance(value, str | pd.Interval) for value in values[~is_number])


def _refuse_identifier(name: str, levels: list[str], n_rows: int, is_category: bool) -> None:
    """Refuse a factor with too few rows for each level, or undeclared text with too many levels."""
    n_levels = len(levels)
    is_many_for_the_rows = n_levels > FEW_LEVELS or n_levels >= n_rows
    has_thin_levels = is_many_for_the_rows and n_levels > n_rows / 2
    if has_thin_levels or (n_levels > MANY_LEVELS and not is_category):
        advice = "" if has_thin_levels else _DECLARE
        raise ValueError(
            f"Column {name!r} of X has {n_levels:,} different values in {n_rows:,} rows, "
            f"such as {levels[0]!r}, so it looks like an identifier and not a factor. Drop it, "
            f"convert it to numbers, or merge its levels. {advice}"
        )


def _check_labelled_numbers(name: str, values: Any) -> None:
    """Warn of many numbers beside some text, as pandas.read_stata gives for a labelled value."""
    texts = [value for value in values if isinstance(value, str)]
    if not texts:
        return
    count = sum(isinstance(value, Real) for value in values)
    if count > FEW_LEVELS:
        warn(
            f"Column {name!r} of X is a category of {count} numbers and the text {listing(texts)}, "
            "as when a file labels some values of a measurement. It was fitted as a factor, with a "
            "level for each number. For one slope, read it with convert_categoricals=False, and "
            "deal with any codes for missing. If they are levels, make them all text."
        )


def _refuse_spoilt_numbers(name: str, labels: Any, counts: Any, is_number: Mask) -> None:
    """Refuse a column of text that was probably meant as numbers or dates.

    ``labels``, ``counts`` and ``is_number`` have an entry for each distinct value.
    """
    texts = [label.strip() for label in labels[~is_number].tolist()]
    spoilt = [text for text in texts if _SPOILT_NUMBER.fullmatch(text)]
    has_numbers = is_number.any() or any("," in text for text in spoilt)
    n_measurements = is_number.sum() + sum(bool(_MEASUREMENT.fullmatch(text)) for text in texts)

    all_text_stands_for_numbers = has_numbers and len(spoilt) == len(texts)
    most_values_are_measurements = n_measurements > max(FEW_LEVELS, len(labels) / 2)
    nearly_all_rows_are_numbers = counts[is_number].sum() > NUMERIC_ROW_SHARE * counts.sum()
    if all_text_stands_for_numbers or most_values_are_measurements or nearly_all_rows_are_numbers:
        example = spoilt[0] if spoilt else texts[0]
        raise ValueError(
            f"X has text in columns {name!r}, such as {example!r}, among what look "
            "like numbers or dates. Convert the column to numbers (pandas.read_csv has the "
            f"arguments na_values and decimal), and impute any that are missing. {_DECLARE}"
        )


def refuse_codes(column: pd.Series, name: str) -> None:
    """Refuse digits with a leading zero in a column of an array, which cannot be a factor."""
    _, values = _factorize(column, name)
    padded = _zero_padded(values)
    if padded:
        raise ValueError(
            f"X has text with a leading zero in column {name!r}, such as {padded[0]!r}, so it "
            "holds codes and not numbers. Pass a data frame, in which it is a factor."
        )


def _zero_padded(values: Any) -> list[str]:
    return [value for value in values if isinstance(value, str) and _ZERO_PADDED.fullmatch(value)]


def distinct_labels(column: pd.Series, name: str) -> list[str]:
    """Return the sorted labels of the values that occur in a column, whatever its type."""
    codes, values = _factorize(column, name)
    occurring = values[np.unique(codes[codes >= 0])]
    return sorted({label_of(value) for value in occurring})


# --- The values of a column, and their labels


def _factorize(column: pd.Series, name: str) -> tuple[Indices, Any]:
    """Return a code for each cell, and the array of objects that the codes index.

    A missing cell has the code -1. The values of a category include any that do not occur. Each
    value has been through ``as_meant``, so two of them may be equal. Dates are refused.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.array.codes
        values = column.dtype.categories
    else:
        cells = column.to_numpy() if column.dtype == object else column
        try:
            codes, values = pd.factorize(cells)
        except TypeError:
            raise TypeError(
                f"Column {name!r} of X holds lists or other containers, but each cell of the "
                "argument must be a string or a real number."
            ) from None
    if values.dtype != object:
        values = values.astype(object)
    values = np.asarray(values)

    value_types = set(map(type, values))
    if any(issubclass(value_type, TEMPORAL) for value_type in value_types):
        refuse_dates(name)
    return codes.astype(np.intp), np.fromiter(map(as_meant, values), object, len(values))


def as_meant(value: Any) -> Any:
    """Undo what a file's reader did to a cell: bytes for text, NUL as padding, ``SAS_ZERO``."""
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            value = value.decode("latin-1")  # which is SAS's default
    if isinstance(value, str):
        return value.rstrip("\0")
    if isinstance(value, float) and value == SAS_ZERO:
        return 0.0
    return value


def label_of(value: Any) -> str:
    """Spell a value as a level, so that 7, 7.0 and "7" are one."""
    # Text is the usual case, and its type is much quicker to test than the abstract class.
    is_number = type(value) is not str and isinstance(value, Real)
    return _without_point_zero(str(value)) if is_number else str(value)


def _without_point_zero(label: str) -> str:
    """Spell "7.0" as "7", "-0.0" as "0", and the interval "(1.0, 2.0]" as "(1, 2]"."""
    return _SIGN_OF_ZERO.sub("", _POINT_ZERO.sub("", label))


def _as_floats(values: Any) -> Floats:
    """Read each value as a number, or as NaN if it is none."""
    return np.array([_as_float(value) for value in values], dtype=np.float64)


def _as_float(value: Any) -> float:
    if isinstance(value, str) and "_" in value:  # Python would read the level "1_2" as twelve
        return np.nan
    try:
        return float(value)
    except (TypeError, ValueError):
        return np.nan


# --- Reading a column as it was in ``fit``


def level_codes(
    column: pd.Series, name: str, levels: list[str], *, extend: bool = False
) -> Indices:
    """Return the index of each cell's level in ``levels``.

    A missing or blank cell is refused. So is an unknown level, unless ``extend`` is true. The new
    levels then get the codes from ``len(levels)`` on, in sorted order.
    """
    codes, values = _factorize(column, name)
    labels = [label_of(value) for value in values]
    is_blank = [not label.strip() for label in labels]
    is_missing = np.array([*is_blank, True])[codes]  # the code -1 picks the last entry
    if is_missing.any():
        raise MissingCellsError(
            f"X has missing levels in column {name!r}, at {rows_where(is_missing)}. If they are a "
            'real answer, such as "not done", give them a level of their own.'
        )

    level_of_value = _match_levels(values, labels, levels)
    if extend:
        is_new = level_of_value < 0
        new_labels = np.array(labels, dtype=str)[is_new]
        _, new_ranks = np.unique(new_labels, return_inverse=True)
        level_of_value[is_new] = len(levels) + new_ranks

    level_of_cell = level_of_value[codes]
    is_unseen = level_of_cell < 0
    if is_unseen.any():
        unseen_labels = [labels[code] for code in np.unique(codes[is_unseen])]
        raise ValueError(
            f"Column {name!r} of X has levels that fit did not see: "
            f"{listing(unseen_labels)}, at {rows_where(is_unseen)}. "
            f"The known ones are {listing(levels)}. Merge rare levels before splitting the data."
        )
    return level_of_cell


def _match_levels(values: Any, labels: list[str], levels: list[str]) -> Indices:
    """Return the index in ``levels`` of each value, whose label is given too, or -1 if it has none.

    Text must match exactly, but the number 1 also matches the level "1.0".
    """
    # A stored level may spell bytes as Python prints them. In each union of two lookups, the
    # stricter one comes last, and so wins.
    by_decoded_text = {_PRINTED_BYTES.sub(_decoded, level): j for j, level in enumerate(levels)}
    by_text = by_decoded_text | {level: j for j, level in enumerate(levels)}
    by_number = {}
    if not all(isinstance(value, str) for value in values):
        by_number = {_without_point_zero(level): j for j, level in enumerate(levels)} | by_text

    matches = []
    for value, label in zip(values, labels, strict=True):
        if isinstance(value, str):
            matches.append(by_text.get(label, -1))
        else:
            matches.append(by_number.get(_without_point_zero(label), -1))
    return np.array(matches, dtype=np.intp)


def _decoded(printed_bytes: re.Match[str]) -> str:
    """Return the text that some bytes stand for, given them as Python prints them."""
    between_quotes = printed_bytes[0][2:-1]
    # Undoing the escapes leaves one character for each byte, and Latin-1 maps each back to it.
    unescaped = between_quotes.encode().decode("unicode_escape")
    return as_meant(unescaped.encode("latin-1", "replace"))


#: A column's kind, its values, and whether those are ordered. The kind is "number", "bool", "text"
#: or "category". It is a plain tuple of plain values, because pickles store it.
ColumnType: TypeAlias = tuple[str, list[Any], bool]


def column_type(column: pd.Series) -> ColumnType:
    """Describe a column, so that ``typed_column`` can give new rows the same type.

    The values of a category are all its categories. Those of a column of text are only the ones
    that are not text, such as numbers among the words. Other kinds have none.
    """
    if column.dtype.kind == "b":
        return "bool", [], False
    if column.dtype.kind in NUMERIC_KINDS:
        return "number", [], False

    _, distinct_values = _factorize(column, str(column.name))
    values = [_storable(value) for value in distinct_values]
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "category", list(dict.fromkeys(values)), bool(column.dtype.ordered)
    if any(isinstance(value, str) for value in values):
        # The text is not kept. It may be the digits of a measurement, and so differ in every row.
        return "text", [value for value in values if not isinstance(value, str)], False
    if all(isinstance(value, bool) for value in values):
        return "bool", [], False
    return "number", [], False


def _storable(value: Any) -> Any:
    """Return text or a finite number in Python's own type, and the label of anything else."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, str | int | float) and value not in (np.inf, -np.inf):
        return value
    return label_of(value)


def typed_column(column: pd.Series, name: str, type_in_fit: ColumnType) -> pd.Series:
    """Make a column of any type the text or the category that ``column_type`` described.

    A cell with the label of a value of the fit becomes that value. Any other cell becomes its label
    in a column of text, and a further category in a category. No cell may be missing.
    """
    kind, fitted_values, is_ordered = type_in_fit
    codes, values = _factorize(column, name)
    by_label = {label_of(value): value for value in fitted_values}
    by_number = {_without_point_zero(label): value for label, value in by_label.items()}
    fitted_value_of = by_number | by_label

    typed_values = []
    for value in values:
        label = label_of(value)
        if_unknown = label if kind == "text" else value
        typed_values.append(fitted_value_of.get(label, if_unknown))
    cells = pd.Series(typed_values, dtype=object).iloc[codes].reset_index(drop=True)
    if kind == "text":
        return cells
    categories = list(dict.fromkeys([*fitted_values, *cells.unique()]))
    return pd.Series(pd.Categorical(cells, categories, ordered=is_ordered))


def read_numbers(column: pd.Series, name: str) -> Floats:
    """Read a column of any type as numbers, with NaN where it is missing.

    Dates, complex numbers, and text that is no number are refused.
    """
    if is_temporal(column.dtype):
        refuse_dates(name)
    if column.dtype.kind == "c":
        raise ValueError(f"Complex data not supported, but X holds some in {name!r}.")
    if column.dtype.kind in NUMERIC_KINDS:
        return with_true_zeros(column.to_numpy(dtype=np.float64, na_value=np.nan))

    codes, values = _factorize(column, name)
    numbers = _as_floats(values)
    for code in np.flatnonzero(np.isnan(numbers)):
        rows = codes == code
        if not rows.any():  # a category that does not occur
            continue
        if not isinstance(values[code], str | pd.Interval):
            float(values[code])  # raises the TypeError that scikit-learn's users expect
        raise ValueError(
            f"X has text in columns {name!r}, such as {values[code]!r} at {rows_where(rows)}; "
            "could not convert string to float. Text is read as a factor only in a data "
            "frame, and only if the column was one in fit."
        )
    return np.append(numbers, np.nan)[codes]  # the code -1 picks the last entry


def is_temporal(dtype: Any) -> bool:
    """Tell whether a numpy or pandas type holds dates or durations."""
    return getattr(dtype, "kind", None) in ("m", "M") or isinstance(dtype, pd.PeriodDtype)


def refuse_dates(name: str) -> None:
    """Raise the error for dates, which would turn into counts of an arbitrary unit, or levels."""
    raise ValueError(
        f"X has dates or durations in column {name!r}. Convert them to numbers in a unit of "
        "your choice, such as days."
    )


class MissingCellsError(ValueError):
    """Says where cells are missing. A caller that has another remedy reads ``cause``."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        remedy = "For missing cells, fit MultipleImputation(estimator) in place of the estimator."
        return f"{self.cause} {remedy}"


def refuse_missing(array: Floats, names: list[str]) -> None:
    """Refuse NaN and infinities in an array of shape (n, len(names)), and say where they are."""
    # A finite sum shows that every cell is finite, with no need for a mask as large as the array.
    # The converse fails if the sum overflows, so the cells are then looked at.
    with np.errstate(over="ignore", invalid="ignore"):
        if np.isfinite(array.sum()):
            return
    is_bad: Any = ~np.isfinite(array)
    if is_bad.any():
        bad_names = np.asarray(names)[is_bad.any(axis=0)]
        cause = (
            "X has missing (NaN) or infinite values in columns "
            f"{listing(dict.fromkeys(bad_names))}, at {rows_where(is_bad.any(axis=1))}."
        )
        if np.isnan(array).any():
            raise MissingCellsError(cause)
        raise ValueError(f"{cause} Correct those cells.")


# --- Labels that are probably slips
#
# They are another label's spelling, a mark for missing, or numbers that were sorted as text.


#: Text that often stands for a missing value.
_MISSING_MARK = re.compile(r"#?n[./]?a\.?|nan|nat|<na>|null|[.?]|-+", re.IGNORECASE)
#: Punctuation that does not change what a label means. Signs and decimal points do change it.
_IDLE_PUNCTUATION = re.compile(
    r"(?<=\w)[.,;:!]+(?= |$)"  # at the end of a word
    r"|(?<=[^\W\d_]{2})[-_ ]+(?=[^\W\d_]{2})"  # between two words, each of two letters or more
)
#: A label that holds a number, such as "grade 10" or "<5 years", split at its first number.
_NUMBERED = re.compile(
    r"(?P<before>\D*?)"
    r"(?P<number>(?:(?<!\w)-)?"  # a dash after a word is no sign
    r"(?:\d{1,3}(?:,\d{3})+(?!\d)|\d*\.\d+|\d+))"  # 12,000 or 0.5 or 12
    r"(?P<after>.*)"
)
#: What makes a band open below or above its number, and what joins the two ends of a band.
_BELOW = re.compile(r"[<≤]|\b(?:under|below|up to|(?:less|fewer)(?: than)?)\b|-inf\b")
_ABOVE = re.compile(r"[>≥+]|\b(?:over|above|plus|older|(?:more|greater)(?: than)?|at least|inf)\b")
_JOINING = {"to", "or", "and"}
#: A warning shows this many groups of labels that are spelt alike.
_MAX_GROUPS_SHOWN = 10


def check_ids(name: str, ids: list[str]) -> None:
    """Warn of cluster ids that differ only in the spaces, or the zeros, that pad them."""
    spellings = defaultdict(list)
    for id_ in ids:
        unpadded = id_.strip().removesuffix(".0")
        if unpadded.isdigit():
            unpadded = unpadded.lstrip("0") or "0"
        spellings[unpadded].append(id_)
    groups = [listing(group) for group in spellings.values() if len(group) > 1]
    if groups:
        warn(
            f"The cluster column {name!r} has ids that differ only in padding: "
            f"{'; '.join(groups[:_MAX_GROUPS_SHOWN])}. They were taken as different clusters. If "
            "they are the same, give them one spelling, or the intervals will be too short."
        )


def check_levels(name: str, levels: list[str]) -> None:
    """Warn of a factor's levels that are spelt nearly alike, or that may mean missing."""
    groups = [listing(group) for group in spelt_alike(levels)]
    if groups:
        warn(
            f"Column {name!r} of X has levels that differ only in punctuation, spaces or case: "
            f"{'; '.join(groups[:_MAX_GROUPS_SHOWN])}. They were kept apart, and the first level "
            f"is {levels[0]!r}. If they are the same, give them one spelling, as "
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
    tidy_labels = [tidied(label) for label in labels]
    keys = [_IDLE_PUNCTUATION.sub("", label.casefold()) for label in tidy_labels]
    if len(set(keys)) <= 1:
        # If nothing else tells any labels apart, as with the genotypes AA, Aa and aa, their case
        # and punctuation are meant. Only a difference in spacing is then a slip.
        keys = tidy_labels
    spellings = defaultdict(list)
    for label, key in zip(labels, keys, strict=True):
        spellings[key].append(label)
    return [group for group in spellings.values() if len(group) > 1]


def tidied(label: str) -> str:
    """Drop a label's padding and invisible characters, and put one plain space between words."""
    # Unicode's category Cf holds the invisible marks of format, such as a space of zero width.
    visible = "".join(character for character in label if unicodedata.category(character) != "Cf")
    words = unicodedata.normalize("NFKC", visible).split()
    return " ".join(words)


def missing_marks(labels: list[str]) -> list[str]:
    """Return the labels that often mark a missing value.

    A dash is no such mark if some label has a plus, since "+" and "-" are the results of a test.
    """
    tidy_labels = [tidied(label) for label in labels]
    has_plus = any("+" in text for text in tidy_labels)
    marks = []
    for label, text in zip(labels, tidy_labels, strict=True):
        is_negative_result = has_plus and text.startswith("-")
        if _MISSING_MARK.fullmatch(text) and not is_negative_result:
            marks.append(label)
    return marks


def numeric_order(labels: Iterable[object]) -> list[str] | None:
    """If sorting as text has put some numbered labels out of order, return them in order.

    Only labels with the same words are compared, since "12 hours" does come before "2 days". Those
    with no number are left out. An order that is not that of the text was chosen, and is trusted.
    See "Classes" in ``doc/data.rst``.
    """
    given = list(labels)
    texts = [label for label in given if isinstance(label, str)]
    if len(texts) < len(given):
        return None
    is_sorted = texts == sorted(texts)
    # Any two labels are either sorted or reversed, so it takes three to show a reversed sort.
    is_reversed = len(texts) > 2 and texts == sorted(texts, reverse=True)
    if not (is_sorted or is_reversed):
        return None

    for sort_keys in _numbered_scales(texts):
        given_order = list(sort_keys)
        ascending = sorted(sort_keys, key=sort_keys.__getitem__)
        descends_rightly = is_reversed and given_order == ascending[::-1]
        if given_order != ascending and not descends_rightly:
            return [str(label) for label in ascending]
    return None


def _numbered_scales(labels: list[str]) -> list[dict[str, tuple[float, int]]]:
    """Group the labels that hold a number by their words, and give each label its sort key.

    The key is the label's first number, and then its ``_open_side``: "<5" < "5-9" < "5+".
    """
    scales: dict[tuple[str, ...], dict[str, tuple[float, int]]] = defaultdict(dict)
    for label in labels:
        text = tidied(label).casefold().replace("\N{MINUS SIGN}", "-")
        parts = _NUMBERED.fullmatch(text)
        if parts:
            number = float(parts["number"].replace(",", ""))
            side = _open_side(parts["before"], parts["after"])
            scales[_unit_words(text)][label] = (number, side)
    return list(scales.values())


def _unit_words(text: str) -> tuple[str, ...]:
    """Return the words that say what a label counts, such as "grade" or "year", in the singular."""
    without_bounds = _ABOVE.sub(" ", _BELOW.sub(" ", text))
    words = re.findall(r"[^\W\d_]+", without_bounds)
    return tuple(word.removesuffix("s") for word in words if word not in _JOINING)


def _open_side(before: str, after: str) -> int:
    """Return -1 for a band that is open below, 1 for one that is open above, or else 0.

    The arguments are the text before and after the band's first number.
    """
    has_two_ends = any(character.isdigit() for character in after)
    if has_two_ends:
        return 0
    if _BELOW.search(f"{before} {after}"):
        return -1
    if _ABOVE.search(f"{before} {after}"):
        return 1
    return 0


# --- Numbers that only rounding tells apart


#: The tolerance of ``timefix`` in R's survival package, for times.
TIME_TOLERANCE = float(np.sqrt(np.finfo(np.float64).eps))
#: What pandas.read_sas makes of a 0 in a transport file.
SAS_ZERO = 16.0**-65
#: Numbers that differ by more than this share of themselves are distinct, however small they are.
_DISTINCT_SHARE = 1e-5
#: The value next above 0 is merged with it up to this share of the median size of the values.
_ZERO_SHARE = 1e-12
#: A count may be off by this share of itself, which is some ten rounding errors of a float32.
_COUNT_TOLERANCE = 1e-6
#: However large a count is, it may be off by no more than this.
_MAX_COUNT_ERROR = 0.01
#: From this length on, a sorted table is quicker to search if the queries are sorted too.
_LONG_TABLE = 20_000


def with_true_zeros(values: Floats) -> Floats:
    """Return the values, or a copy if that is needed to put 0 in the place of ``SAS_ZERO``."""
    is_zero = values == SAS_ZERO
    return np.where(is_zero, 0.0, values) if is_zero.any() else values


def whole_if_rounded(values: Floats) -> Floats:
    """Round the values, if every one is a whole number but for a float's rounding error.

    Values that would all round to 0 are left as they are.
    """
    rounded = np.round(values)
    tolerance = np.clip(_COUNT_TOLERANCE * rounded, _COUNT_TOLERANCE, _MAX_COUNT_ERROR)
    is_near = np.abs(values - rounded) <= tolerance
    if is_near.all() and rounded.any():
        return rounded + 0.0  # which turns -0.0 into 0.0
    return values


def ranks_among(known: Floats | Indices, values: Floats | Indices) -> Indices:
    """For each value, count the ``known`` numbers that are no greater. Those must be sorted."""
    if len(known) < _LONG_TABLE:
        return np.searchsorted(known, values, side="right")
    # In sorted order, each search reads the part of the table that the last one left in the cache.
    order = np.argsort(values)
    ranks = np.empty(len(values), dtype=np.intp)
    ranks[order] = np.searchsorted(known, values[order], side="right")
    return ranks


def merged(values: Floats, tolerance: float) -> Floats:
    """Replace each run of nearly equal values by its least, so that they are tied.

    A run is a sequence of sorted values, each within ``_rounding_gaps`` of the one before. Nothing
    depends on the unit. Values that are not finite stay as they are, and the input itself is
    returned if nothing moves. See "The Cox model" in ``doc/survival.rst``.
    """
    distinct = np.unique(values)
    distinct = distinct[np.isfinite(distinct)]
    if len(distinct) < 2:
        return values
    max_gaps = _rounding_gaps(distinct, tolerance)
    is_close = np.diff(distinct) <= max_gaps
    if not is_close.any():
        return values

    # Carry the index at which each run starts forward over that run.
    continues_run = np.append(False, is_close)
    run_start = np.maximum.accumulate(np.where(continues_run, 0, np.arange(len(distinct))))
    least_of_run = distinct[run_start]

    # Rounding scatters a value only so far to each side. Beyond that, a run is of distinct values
    # that lie close together, and those stay.
    is_near_least = distinct[1:] - least_of_run[1:] <= 2 * max_gaps
    is_moved = np.append(False, is_close & is_near_least)
    if not is_moved.any():
        return values

    old_values = distinct[is_moved]
    new_values = least_of_run[is_moved]
    match = np.minimum(np.searchsorted(old_values, values), len(old_values) - 1)
    return np.where(old_values[match] == values, new_values[match], values)


def _rounding_gaps(distinct: Floats, tolerance: float) -> Floats:
    """Return the widest gap that rounding may explain, for each pair of sorted neighbours.

    With ``size`` the greater absolute value of the pair, and the median taken over all the absolute
    values, that gap is::

        min(tolerance * max(size, median), _DISTINCT_SHARE * size)

    The median enters because a small difference of two large numbers keeps their rounding errors.
    """
    sizes = np.abs(distinct)
    median_size = np.median(sizes)
    pair_sizes = np.maximum(sizes[:-1], sizes[1:])
    max_gaps = np.minimum(
        tolerance * np.maximum(pair_sizes, median_size), _DISTINCT_SHARE * pair_sizes
    )
    # Every number differs from 0 by the whole of itself, so the rule above would never join them.
    max_gaps[distinct[:-1] == 0] = _ZERO_SHARE * median_size
    return max_gaps
