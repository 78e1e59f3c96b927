"""Warn of labels that are probably slips.

They are another label's spelling, a mark for missing, or numbers that were sorted as text.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

from ..._text import listing, warn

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


def tidied(label: str) -> str:
    """Drop a label's padding and invisible characters, and put one plain space between words."""
    visible = "".join(c for c in label if unicodedata.category(c) != "Cf")
    return " ".join(unicodedata.normalize("NFKC", visible).split())


def spelt_alike(labels: list[str]) -> list[list[str]]:
    """Return the groups of labels that differ only in punctuation, spaces or case."""
    spaced = [tidied(label) for label in labels]
    folded = [_MARKS.sub("", text.casefold()) for text in spaced]
    # Where case is all that tells the labels apart, as with AA, Aa and aa, it is meant.
    spellings = defaultdict(list)
    for label, key in zip(labels, folded if len(set(folded)) > 1 else spaced, strict=True):
        spellings[key].append(label)
    return [group for group in spellings.values() if len(group) > 1]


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
