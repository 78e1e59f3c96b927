"""Read the causes in which times end: which label is censoring, and which may be slips."""

import re
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ..._text import listing, rows_where, warn
from ..._typing import Mask
from ..frames.factors import as_meant, label_of
from ..frames.lookalikes import missing_marks, spelt_alike, tidied
from ..rounding import with_true_zeros

#: The label that censoring is given, and the others that stand for it.
CENSORED = "0"
_CENSORED_WORDS = ("censor", "censored", "censoring", "alive", "none", "no event", "event-free")
_NOT_A_LETTER = re.compile(r"[\W_]+")
_CENSORED_LETTERS = {_NOT_A_LETTER.sub("", word) for word in _CENSORED_WORDS}
_WHOLE_NUMBER = re.compile(r"(\d+)(?:\.0*)?")
_LIKE_CENSORING = re.compile(
    r"lost|censor|\bcens\b|withdr|drop|follow|ltfu|alive|living|surviv|moved|emigr|ongoing"
    r"|free\b|^no[-_ ]|end.of.study|study.end",
    re.IGNORECASE,
)
#: The key, in the metadata of a dtype, for the causes of which ``competing_target`` has warned.
WARNED_CAUSES = "warned_causes"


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


def cause_codes(causes: NDArray[Any], *, any_spelling: bool = True) -> NDArray[Any]:
    """Return whole numbers, or else text. Censoring is 0 or "0"."""
    refuse_missing_causes(pd.isna(causes))
    if causes.dtype == object and any_spelling:
        causes = pd.Series(causes, dtype=object).infer_objects().to_numpy()
    if causes.dtype.kind in "biuf":
        numbers = with_true_zeros(causes.astype(np.float64)) if any_spelling else causes
        bad = ~np.isfinite(numbers) | (numbers < 0) | (np.round(1.0 * numbers) != numbers)
        if bad.any():
            raise ValueError(
                f"Causes must be labels, or whole numbers with 0 for censoring; see "
                f"{rows_where(bad)}."
            )
        return causes.astype(np.int64)
    codes, distinct = pd.factorize(causes)
    labels = [cause_label(each, any_spelling=any_spelling) for each in distinct]
    if any_spelling:
        refuse_missing_causes(np.array([not tidied(label) for label in labels], np.bool_)[codes])
    is_numeric = all(label.isdecimal() for label in labels)
    return np.array(labels, dtype=np.int64 if is_numeric else np.str_)[codes]


def refuse_missing_causes(missing: Mask) -> None:
    if missing.any():
        raise ValueError(
            f"y has missing or blank causes at {rows_where(missing)}. If those rows are censored, "
            "give them the cause 0."
        )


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


def check_lone_cause(cause: str) -> None:
    """Warn if the only cause, which a model of one kind of event takes as that, may be none."""
    if missing_marks([cause]) or _LIKE_CENSORING.search(cause):
        warn(
            f"The only cause in y is {cause!r}, which may mean censoring or a missing value. It "
            "was read as the event. Say which rows had one, with survival_target."
        )


def _doubts(causes: Collection[str], checked: Collection[str], wanted: str | None) -> Iterator[str]:
    new = [label for label in causes if label not in (*checked, CENSORED)]
    # Censoring is always in the list, so that causes which differ only in case do not look meant.
    groups = spelt_alike(sorted({CENSORED, *causes, *checked}))
    alike = [listing(group) for group in groups if set(group) & set(new)]
    if alike:
        yield (
            f"y has causes that differ only in punctuation, spaces or case: {'; '.join(alike[:10])}"
            ". They were kept apart, so one competes with the other. If they are the same, give "
            "them one spelling; if not, rename them."
        )
    others = [label for label in new if label != wanted]
    marks = missing_marks(others) + [label for label in others if re.fullmatch(r"-\d+", label)]
    if marks:
        yield (
            f"y has the cause {listing(marks)}, which often marks a missing value. It was read as "
            "an event. If those rows are censored, recode it as 0; if they had an event of unknown "
            'cause, rename it, to "unknown" for example.'
        )
    unclear = [label for label in others if _LIKE_CENSORING.search(label)]
    if unclear:
        yield (
            f"{listing(unclear)} was read as a competing event, and not as "
            "censoring. If those people could still have the event, recode it as 0."
        )
    if not checked and CENSORED not in causes:
        yield (
            f"No row is censored: each of {listing(causes)} was read as a cause. If one of them "
            "means censoring, recode it as 0."
        )
